"""The vector of unknowns along a branch: states, then any unknown period, then the parameters."""

import functools

import numpy as np
from jaxtyping import Float

from .._system.requirements import require_dense
from .arrays import RealMatrix, Reals, first_alike
from .eigenvalues import is_directed
from .equations import Linearised
from .orbit import Continuation, Orbit
from .totals import HeldTotals

# Scaled densities that differ by less than this are the same.
ALIKE = 1e-7


def is_flat(continuation: Continuation, orbit: Orbit) -> bool:
    """Whether all patches are alike, so that the orbit splits into modes."""
    spread = np.ptp(orbit.states, axis=2) / continuation.scale
    return not continuation.system.why_no_modes and bool(spread.max() <= ALIKE)


class Unknowns:
    """How orbits like a given one are written as vectors whose entries are of order 1.

    If `confined`, the states stay in the subspace in which the given orbit lies, provided that the
    equations keep them there. Patches that are alike then stay alike, and absent species absent. A
    branch point that breaks either is a regular point within the subspace, and so can be located and
    followed like any other (Werner & Spence 1984).

    Attributes:
        flat: Whether one patch stands for all.
        free_period: Whether the period is unknown, as for a cycle of an unforced flow.
        multipliers: Whether the eigenvalues are multipliers, as for any cycle or map.
        basis: (entry, unknown): orthonormal columns that span the subspace, for one segment.
        totals: The conserved totals, if there are any.
        accuracy: The relative error of the equations.
    """

    def __init__(
        self, continuation: Continuation, orbit: Orbit, *, confined: bool = True, modes: bool = True
    ) -> None:
        system = continuation.system
        self.continuation, self.system = continuation, system
        self.segments, self.first_period = len(orbit.states), orbit.period
        self._first_values = orbit.values
        self.cyclic = orbit.period > 0
        self.integrated = self.cyclic and not system.is_map
        self.free_period = self.integrated and not system.is_forced
        self.multipliers = self.cyclic or system.is_map
        self.accuracy = 1e-10 if self.integrated else 1e-14
        self.flat = modes and is_flat(continuation, orbit)
        if not self.flat:
            require_dense(system, "continuation", "the state is not flat")
        self.patches = 1 if self.flat else system.patches
        self._every_patch = np.ones(system.patches)
        self.entries = len(system.species) * self.patches
        self.basis: RealMatrix = np.eye(self.entries)
        if confined:
            self._confine(orbit)
        self.totals = None
        if continuation.held is not None:
            self.totals = HeldTotals(continuation, continuation.held, orbit, self.flat, self.basis)

    def _confine(self, orbit: Orbit) -> None:
        scaled = self.scaled(orbit).reshape(self.segments, -1, self.patches)
        columns = []
        for species, by_patch in enumerate(scaled.transpose(1, 2, 0)):
            first = first_alike(by_patch, ALIKE)
            for patch in np.unique(first):
                if abs(by_patch[patch]).max() > ALIKE:
                    column = np.zeros(scaled.shape[1:])
                    column[species, first == patch] = (first == patch).sum() ** -0.5
                    columns.append(column.ravel())
        if len(columns) == self.entries:
            return
        self.basis = np.reshape(columns, (-1, self.entries)).T
        # The likeness may be chance. If it is not, it holds at an arbitrary point nearby too.
        u = self.packed(orbit)
        nearby = self.linearised(u + 1e-3 * np.sin(1 + np.arange(len(u)) ** 2))
        outside = nearby.value - nearby.value @ self.basis @ self.basis.T
        if not abs(outside).max() <= 1e-12 * abs(nearby.slopes).max():
            self.basis = np.eye(self.entries)

    @functools.cached_property
    def directed(self) -> bool:
        """Whether the whole system is solved, on a space that has a direction at either limit."""
        if self.flat or self.system.patches <= 2:
            return False
        if any(self.system.named_numbers[name] for name in self.continuation.names):
            return any(is_directed(self.continuation.at(v)) for v in self.continuation.limits.T)
        return is_directed(self.system)

    @property
    def norm(self) -> float:
        """What states are divided by, so that their length does not grow with patches or segments."""
        return (self.segments * self.patches) ** 0.5

    def scaled(self, orbit: Orbit) -> Float[np.ndarray, "segment entry"]:
        """An orbit's states in units of the typical densities."""
        states = orbit.states / self.continuation.scale[:, None]
        return states.mean(2) if self.flat else states.reshape(len(states), -1)

    def densities(
        self, scaled: Float[np.ndarray, "row entry"]
    ) -> Float[np.ndarray, "row species patch"]:
        """The inverse of `scaled`."""
        states = scaled.reshape(len(scaled), -1, self.patches) * self.continuation.scale[:, None]
        return states * self._every_patch

    def packed(self, orbit: Orbit, *, change: bool = False) -> Reals:
        """The unknowns of an orbit, or of a `change` to one. Parameters run from 0 to 1."""
        lowest = 0 if change else self.continuation.limits[:, 0]
        return np.concatenate(
            [
                (self.scaled(orbit) @ self.basis).ravel() / self.norm,
                [orbit.period / self.first_period] if self.free_period else [],
                (orbit.values - lowest) / self.continuation.widths,
            ]
        )

    def unpacked(self, u: Reals, *, change: bool = False) -> Orbit:
        """The inverse of `packed`."""
        count, widths = self.segments * self.basis.shape[1], self.continuation.widths
        states = self.densities(u[:count].reshape(self.segments, -1) @ self.basis.T * self.norm)
        values = u[-len(widths) :] * widths + (0 if change else self.continuation.limits[:, 0])
        if self.free_period:
            period = u[count] * self.first_period
        elif (interval := self.continuation.interval) is not None:
            period = self.first_period * values[interval] / self._first_values[interval]
        else:
            period = 0.0 if change else self.first_period
        return Orbit(states, period, values)

    def units(self, u: Reals) -> Reals:
        """The size against which each unknown's error is measured: 1, but less in a cycle's troughs.

        The time that a species takes to recover depends on the logarithm of its density there.
        """
        units = np.ones(len(u))
        if self.integrated and not self.system.signed:
            states = abs(u[: self.segments * self.basis.shape[1]]).reshape(self.segments, -1)
            rare = np.divide(
                100 * states, states.max(0), out=np.ones_like(states), where=states > 0
            )
            units[: states.size] = np.minimum(rare, 1).ravel()
        return units

    def linearised(self, u: Reals) -> Linearised:
        """The equations of each segment."""
        found, interval = self._at_fixed_times(u), self.continuation.interval
        if interval is None:
            return found
        # The variational equations do not know that the pulses move, so this slope is a difference.
        place, step = interval - len(self._first_values), 1e-5
        step *= self.unpacked(u).values[interval] / self.continuation.widths[interval]
        ahead, behind = (self._at_fixed_times(u + s * np.eye(len(u))[place]) for s in (step, -step))
        slopes = found.slopes.copy()
        slopes[:, :, place] = (ahead.value - behind.value) / (2 * step)
        return found._replace(slopes=slopes)

    def _at_fixed_times(self, u: Reals) -> Linearised:
        orbit = self.unpacked(u)
        # A wild Newton step must not ask for time to run backwards.
        orbit = orbit._replace(period=max(orbit.period, 1e-9 * self.first_period))
        return self.continuation.linearised(orbit, self.flat)
