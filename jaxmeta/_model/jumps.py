"""The `jump` of a user's movement rule, while that rule is recorded and when it is replayed.

What lands depends on the space and on the other patches, which a record knows nothing of. So each
call of `jump` is recorded as one operation, which a replay hands to the real `jump`.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn, Primitive

from .._tracing.evaluation import bind
from .._tracing.records import Template, traced_leaves
from .densities import (
    Densities,
    PerSpecies,
    Returned,
    Value,
    densities_of,
    for_each_species,
    is_zero,
)


class Jump(Protocol):
    """What lands in this patch when each patch sends out its own `amounts`."""

    def __call__(
        self,
        amounts: PerSpecies,
        whose: Sequence[str | None] = (),
        settings: Mapping[str, Returned] = ...,
    ) -> PerSpecies:
        """There is an amount for each species, or else for each of `whose`; None is anyone."""


class _Call(NamedTuple):
    amounts: PerSpecies
    whose: tuple[str | None, ...]
    settings: dict[str, Returned]


_jump = Primitive("jaxmeta_jump")
_jump.multiple_results = True
_jump.def_abstract_eval(
    lambda *_, call, shapes, dtype: [jax.core.ShapedArray(shape, dtype) for shape in shapes]
)


def recorded_jump(
    all_species: tuple[str, ...],
    dtype: np.dtype,
    u: Returned,
    species: str | None = None,
    **settings: Returned,
) -> Densities | Value:
    """`jump` as a user's rule calls it, after the first two arguments."""
    single = not isinstance(u, Sequence | Mapping) and jnp.ndim(u) == 0  # type: ignore[arg-type]
    amounts = for_each_species(u, all_species[:1] if single else all_species, "jump was given")
    settings = {k: tuple(v) if isinstance(v, Densities) else v for k, v in settings.items()}
    call = _Call(amounts, (species,) * single, settings)
    whole = isinstance(amounts, Array)
    shapes = ((len(amounts),),) if whole else ((),) * len(amounts)
    landed = _jump.bind(*traced_leaves(call), call=Template(call), shapes=shapes, dtype=dtype)
    if whole:
        return densities_of(all_species, landed[0])
    landed = [0.0 if is_zero(u) else v for u, v in zip(amounts, landed, strict=True)]
    return landed[0] if single else densities_of(all_species, landed)


def replayed(jump: Jump, equation: JaxprEqn, inputs: list[Array]) -> list[Array]:
    """One operation of a recorded rule, with the real `jump` in the place of a recorded one."""
    if equation.primitive is not _jump:
        return bind(equation, inputs)
    params = equation.params
    landed = jump(*params["call"].filled(inputs))
    whole = params["shapes"][0] != ()
    return [jnp.asarray(values, params["dtype"]) for values in ([landed] if whole else landed)]
