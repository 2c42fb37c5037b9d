"""A noisy model near an equilibrium: its Jacobian, and the covariance that each kind of noise adds.

At a flat equilibrium these are a small matrix for each mode, (species, species, mode). Otherwise they
are one matrix for the whole system, with states ordered by species and then by patch.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._model.densities import PerSpecies
from .._model.model import Model
from .._model.noise import Demographic, Fluctuating
from .._model.parameters import Parameters, PerPatch
from .._model.rules import Rule
from .._modules import replaced
from .._numerics.covariance import transformed
from .._types import FlatOrFull, Matrices, Scalar, Time
from . import modes
from .base import System
from .chosen_modes import ChosenModes
from .correlation import Mixing
from .equations import advance_all
from .individuals import capacities, chance_rules
from .weather import Source, by_entry, growth_only, movement_only, with_values


class Forcing(NamedTuple):
    """One source's covariance in a generation, or its long-run covariance a unit of time; and its memory."""

    covariance: Matrices
    memory: Scalar | None


class LinearNoise:
    """The linearisation at `x`, which is by modes if `x` is flat."""

    def __init__(self, system: System, x: FlatOrFull) -> None:
        self.system, self.x = system.ready(), x
        self.connectivity = ChosenModes(system, None).values if x.ndim == 1 else None
        self.model = self.system.model
        self.jacobian = self._slopes(self.model, x)

    def _slopes(self, model: Model, x: FlatOrFull, parameter: str | None = None) -> Matrices:
        """Of a model's equations, by the densities or else by a parameter's value in each patch."""
        if self.connectivity is not None:
            return modes.mode_matrices(
                model, x, 0.0, self.connectivity, lambda s: s.connectivity(), parameter
            )
        if parameter is None:
            return jax.jacfwd(lambda x: advance_all(model, 0.0, x))(x).reshape(x.size, -1)
        mean = by_entry(model.params[parameter], model)
        at = jnp.broadcast_to(mean, (len(mean), model.patches))
        return jax.jacfwd(lambda v: advance_all(with_values(model, parameter, v), 0.0, x))(
            at
        ).reshape(x.size, -1)

    def _diagonal(self, values: Array) -> Matrices:
        """From (entry, patch)."""
        matrix = (
            jnp.diag(values.ravel())
            if self.connectivity is None
            else jnp.diag(values[:, 0])[:, :, None]
        )
        return jnp.broadcast_to(matrix, (*matrix.shape[:2], *self.jacobian.shape[2:])).astype(
            self.jacobian.dtype
        )

    def _correlated(self, sd: Array, mixing: Mixing) -> Matrices:
        """The covariance of entries that are independent of each other, but not between patches."""
        if self.connectivity is not None:
            return (
                self._diagonal(sd**2)
                * jnp.asarray(mixing.by_mode(), self.jacobian.dtype)[None, None]
            )
        root = mixing(jnp.eye(mixing.draws, dtype=sd.dtype))
        return jnp.kron(jnp.eye(len(sd), dtype=sd.dtype), root.T @ root) * jnp.outer(
            sd.ravel(), sd.ravel()
        )

    def forcings(self, sources: Sequence[Source]) -> list[Forcing]:
        """One for each source, and one for any individuals."""
        model, is_map, found = self.model, self.system.is_map, []
        x = self.system.in_every_patch(self.x)
        grown = advance_all(growth_only(model), 0.0, x) if is_map else x
        # In a map, movement acts on whatever the noise has added.
        moving = self._slopes(movement_only(model), self._like_state(grown)) if is_map else None
        for source in sources:
            sd = source.sd(model, 0.0, x)
            if isinstance(source.noise, Fluctuating):
                effect = self._slopes(model, self.x, source.noise.name)
                covariance = transformed(effect, self._correlated(sd, source.mixing))
                covariance *= 1 if is_map else 2 * jnp.asarray(source.memory, covariance.dtype)
            else:
                covariance = self._correlated(sd * grown, source.mixing)
                covariance = covariance if moving is None else transformed(moving, covariance)
            found.append(Forcing(covariance, source.memory))
        if moving is not None and any(isinstance(one, Demographic) for one in model.noise):
            found.append(Forcing(self._of_individuals(x, grown, moving), None))
        return found

    def _like_state(self, values: Array) -> FlatOrFull:
        return values[:, 0] if self.x.ndim == 1 else values

    def _of_individuals(self, x: Array, grown: Array, moving: Matrices) -> Matrices:
        """Arrivals would be independent Poisson counts, but that the number born changes who leaves."""
        capacity = capacities(self.model).astype(x.dtype)
        births = self._diagonal(grown / capacity)
        at_fixed_chances = self._slopes(self._with_chances_of(grown), self._like_state(grown))
        return (
            self._diagonal(x / capacity)
            + transformed(moving, births)
            - transformed(at_fixed_chances, births)
        )

    def _with_chances_of(self, grown: Array) -> Model:
        """Movement alone, with the chances that these densities set, whatever the densities then are."""
        model, movement = movement_only(self.model), self.model.movement
        if movement is None:
            return model
        for name, rule in chance_rules(model).items():

            def fixed(x: PerSpecies, p: Parameters, t: Time, rule: Rule = rule) -> PerSpecies:
                return rule(p._values["_grown"], p, t)

            movement = replaced(movement, **{name: fixed})
        held = grown[:, 0] if self.x.ndim == 1 else PerPatch(grown.T)
        return replaced(model, movement=movement, params=model.params | {"_grown": held})
