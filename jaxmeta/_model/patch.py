"""One patch's equations. The whole system and its modes are both built from these."""

from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._results.messages import one_of
from .._space.base import Space
from .._types import BySpecies, Scalar, Time
from .densities import PerSpecies, Returned, Value, as_vector, for_each_species, is_zero, total
from .local import LocalDynamics, Map
from .movement import MovementRule
from .parameters import Parameters


class Sent(NamedTuple):
    """What a patch sends out on one jump, and the index of the space that carries it."""

    # One number; or one for each species of a community that shares a space.
    amount: Scalar | BySpecies
    space: int
    # The space's numbers, where this patch sets them for its own jumps.
    settings: dict[str, Scalar]


# Takes what one call of `jump` sends out, and returns what lands in this patch.
Land = Callable[[list[Sent]], Sequence[Array]]


class Patch(NamedTuple):
    """The parts of a model that one patch's equations are made of."""

    species: tuple[str, ...]
    local: LocalDynamics
    movement: MovementRule | None
    # The one shared space, or one for each species.
    spaces: tuple[Space, ...]

    def advance(self, x: PerSpecies, p: Parameters, t: Time, land: Land) -> PerSpecies:
        """dx/dt of a flow, or the next state of a map, for each species."""
        local = _as_type(self.local.rule(x, p, t), p._dtype)
        if self.movement is None:
            return local

        def jump(
            amounts: PerSpecies,
            whose: Sequence[str | None] = (),
            settings: Mapping[str, Returned] = MappingProxyType({}),
        ) -> PerSpecies:
            if isinstance(amounts, Array) and len(self.spaces) == 1 and not settings:
                return land([Sent(amounts.astype(p._dtype), 0, {})])[0]
            owners = [self._index(name) for name in whose] or range(len(self.species))
            sent = [
                self._sent(amount, owner, settings, p._dtype)
                for amount, owner in zip(amounts, owners, strict=True)
                if not is_zero(amount)
            ]
            landed = iter(land(sent) if sent else ())
            return [0.0 if is_zero(amount) else next(landed) for amount in amounts]

        # In a map, growth comes first and movement acts on its result.
        present = local if isinstance(self.local, Map) else x
        return _as_type(total(local, self.movement._change(present, p, jump, t)), p._dtype)

    def limited(self, x: PerSpecies, p: Parameters, t: Time) -> dict[str, PerSpecies]:
        """The movement rule's rates and chances, by kind."""
        if self.movement is None:
            return {}
        present = self.local.rule(x, p, t) if isinstance(self.local, Map) else x
        found = self.movement._limited(present, p, t)
        return {kind: _as_type(values, p._dtype) for kind, values in found.items()}

    def _index(self, species: str | None) -> int:
        if species is None and len(self.spaces) > 1:
            raise ValueError(
                "each species has its own space, so say whose jump this is: "
                f"jump(u, {self.species[0]!r}), or pass a tuple with a value for each species."
            )
        one_of("species", species or self.species[0], self.species)
        return self.species.index(species or self.species[0])

    def _sent(
        self, amount: Value, species: int, settings: Mapping[str, Returned], dtype: np.dtype
    ) -> Sent:
        index, own = min(species, len(self.spaces) - 1), {}
        for name, value in sorted(settings.items()):
            space = self.spaces[index]
            one_of(f"setting of a jump on {space!r}", name, space._setting_names())
            if isinstance(value, Sequence | Mapping) or jnp.ndim(value):  # type: ignore[arg-type]
                value = for_each_species(value, self.species, "jump was given")[species]
            own[name] = jnp.asarray(value, dtype)
        return Sent(jnp.asarray(amount, dtype), index, own)


def _as_type(values: PerSpecies, dtype: np.dtype) -> PerSpecies:
    if isinstance(values, Array):
        return as_vector(values, dtype)
    return [jnp.asarray(value, dtype) for value in values]
