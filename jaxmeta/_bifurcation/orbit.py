"""What is followed, an equilibrium or a cycle, and what stays the same while it is."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._system.base import System
from .._system.integrator import Integrator
from .arrays import Densities, ParameterValues, SpeciesScales
from .equations import Linearised, at_values, evaluate


class Orbit(NamedTuple):
    """An equilibrium or a cycle, in the model's own units."""

    # The start of each of a cycle's segments, which take equal times; an equilibrium has one.
    states: Float[np.ndarray, "segment species patch"]
    # 0 for an equilibrium.
    period: float
    values: ParameterValues

    def moved(self, change: "Orbit", size: float) -> "Orbit":
        """This orbit plus `size` times a change."""
        return Orbit(
            self.states + size * change.states,
            self.period + size * change.period,
            self.values + size * change.values,
        )

    def times(self, factor: float) -> "Orbit":
        """A multiple of a change."""
        return Orbit(factor * self.states, factor * self.period, factor * self.values)


class Continuation(NamedTuple):
    """What stays the same along a branch, and along the branches that leave it."""

    system: System
    # The parameters that are followed.
    names: tuple[str, ...]
    limits: Float[np.ndarray, "parameter 2"]
    # A typical density of each species.
    scale: SpeciesScales
    # The fewest steps in which to cross the limits.
    steps: int
    integrator: Integrator
    # The state whose conserved totals are held; None if the equations conserve nothing.
    held: Densities | None = None
    # Which parameter, if any, is the time between pulses, so that the period is a multiple of it.
    interval: int | None = None

    @property
    def widths(self) -> ParameterValues:
        """Each parameter's range."""
        return self.limits[:, 1] - self.limits[:, 0]

    def at(self, values: ParameterValues) -> System:
        """The system at these values of the parameters."""
        return at_values(self.system, self.names, values)

    def linearised(self, orbit: Orbit, flat: bool) -> Linearised:
        """The scaled equations along an orbit; those of its first patch, if it is `flat`."""
        states, segments = orbit.states / self.scale[:, None], len(orbit.states)
        found = evaluate(
            self.system,
            self.names,
            np.concatenate([orbit.values, self.widths, self.scale, [orbit.period]]),
            states[:, :, 0] if flat else states,
            self.integrator if orbit.period else None,
            round(orbit.period / segments) if orbit.period and self.system.is_map else 0,
        )
        return Linearised._make(None if v is None else np.asarray(v) for v in found)


def segment_count(entries: int) -> int:
    """How many segments a flow's cycle has. More tame a more unstable one, but cost more to solve."""
    return int(np.clip(256 // entries, 2, 8))
