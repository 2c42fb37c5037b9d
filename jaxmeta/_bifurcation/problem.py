"""The equations that a branch solves, in scaled unknowns: states, a flow's period, parameters."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.linalg

from .._system.base import System
from .._system.integrator import checked_integrator
from .._system.requirements import require_dense
from .equations import Evaluated, evaluate

_ALIKE = 1e-7


class Orbit(NamedTuple):
    """An equilibrium, (1, species, patch), or the starts of a cycle's segments."""

    states: np.ndarray
    # A flow's period; 0 for an equilibrium or a map.
    period: float
    values: np.ndarray

    def moved(self, change: "Orbit", size: float) -> "Orbit":
        """This orbit plus `size` times a change."""
        return Orbit(
            self.states + size * change.states,
            self.period + size * change.period,
            self.values + size * change.values,
        )


class Setting(NamedTuple):
    """What stays the same along a branch and the branches that leave it."""

    model: System
    names: tuple[str, ...]
    limits: np.ndarray
    # A typical density of each species.
    scale: np.ndarray
    steps: int
    solver: Any


def first_alike(rows: np.ndarray, tolerance: float) -> np.ndarray:
    """For each row, the index of the first that equals it."""
    first = np.arange(len(rows))
    for i in range(len(rows)):
        if first[i] == i:
            first[i:][(abs(rows[i:] - rows[i]).max(1) <= tolerance) & (first[i:] >= i)] = i
    return first


class Problem:
    """Unknowns are confined to the subspace in which `orbit` lies, if that is invariant.

    Patches that are alike then stay alike, and absent species stay absent. A branch point that
    breaks either is a regular point here, and so can be located and followed like any other.
    """

    def __init__(self, setting: Setting, orbit: Orbit, confined: bool = True) -> None:
        self.setting, self.model = setting, setting.model
        self.timed, self.period = bool(orbit.period), orbit.period
        self.segments, k, n = orbit.states.shape
        scaled = orbit.states / setting.scale[:, None]
        self.flat = (
            confined and not self.model.why_no_modes and np.ptp(scaled, axis=2).max() <= _ALIKE
        )
        if not self.flat:
            require_dense(self.model, "continuation", "the state is not flat")
        scaled = scaled[:, :, :1] if self.flat else scaled
        self.shape = (k,) if self.flat else (k, n)
        self.scale = np.repeat(setting.scale, scaled.shape[2])
        self.how = checked_integrator(float, 1e-11, 1e-14, setting.solver) if self.timed else None
        self.noise = 1e-10 if self.timed else 1e-14
        self.basis = np.eye(len(self.scale))
        if confined:
            self._confine(scaled, orbit)

    def _confine(self, scaled: np.ndarray, orbit: Orbit) -> None:
        whole, columns = self.basis, []
        for species, rows in enumerate(scaled.transpose(1, 2, 0)):
            first = first_alike(rows, _ALIKE)
            for patch in np.unique(first):
                if abs(rows[patch]).max() > _ALIKE:
                    column = np.zeros(scaled.shape[1:])
                    column[species, first == patch] = (first == patch).sum() ** -0.5
                    columns.append(column.ravel())
        self.basis = np.reshape(columns, (-1, len(whole))).T
        if len(columns) < len(whole):
            u = self.packed(orbit)
            nearby = self._evaluated(u + 1e-3 * np.sin(1 + np.arange(len(u)) ** 2))
            value = nearby.value / self.scale
            stray = abs(value - value @ self.basis @ self.basis.T).max()
            if not stray <= 1e-12 * abs(nearby.slopes).max():
                self.basis = whole

    @property
    def _weight(self) -> float:
        return (self.segments * len(self.scale) / len(self.setting.scale)) ** 0.5

    @property
    def widths(self) -> np.ndarray:
        """Each parameter's range."""
        return self.setting.limits[:, 1] - self.setting.limits[:, 0]

    def packed(self, orbit: Orbit, change: bool = False) -> np.ndarray:
        """The unknowns of an orbit, or of a `change` to one. Parameters run from 0 to 1."""
        states = orbit.states.mean(2) if self.flat else orbit.states.reshape(self.segments, -1)
        inside = (states / self.scale @ self.basis).ravel() / self._weight
        values = (orbit.values - (0 if change else self.setting.limits[:, 0])) / self.widths
        return np.concatenate([inside, [orbit.period / self.period] if self.timed else [], values])

    def unpacked(self, u: np.ndarray, change: bool = False) -> Orbit:
        """The inverse of `packed`."""
        count, size = len(self.widths), self.segments * self.basis.shape[1]
        states = u[:size].reshape(self.segments, -1) @ self.basis.T * self.scale * self._weight
        states = states.reshape(self.segments, self.shape[0], -1) * np.ones(self.model.patches)
        values = u[-count:] * self.widths + (0 if change else self.setting.limits[:, 0])
        return Orbit(states, u[size] * self.period if self.timed else 0.0, values)

    def _evaluated(self, u: np.ndarray) -> Evaluated:
        states, period, values = self.unpacked(u)
        states = states[:, :, 0] if self.flat else states
        length = np.float64(max(period, 1e-9 * self.period) / self.segments)
        found = evaluate(self.model, self.setting.names, states, length, values, self.how)
        return jax.tree.map(np.asarray, found)

    def at(self, u: np.ndarray) -> "Local":
        """The equations at one point."""
        found, (m, size), basis = self._evaluated(u), (self.segments, len(self.scale)), self.basis
        inside, outward = (
            basis.T / self.scale / self._weight,
            basis * self.scale[:, None] * self._weight,
        )
        count = m * basis.shape[1]
        residual = (found.value @ inside.T).ravel()
        by_state = scipy.linalg.block_diag(*(inside @ found.slopes[:, :, :size] @ outward)).reshape(
            count, count
        )
        if self.timed or self.model.is_map:
            following = np.roll(np.eye(count), basis.shape[1], 1)
            residual, by_state = residual - following @ u[:count], by_state - following
        by_value = (inside @ found.slopes[:, :, size:]).reshape(
            count, len(self.widths)
        ) * self.widths
        if not self.timed:
            # A flow's unit of time is arbitrary, and must not decide what counts as small.
            jacobian = np.hstack([by_state, by_value])
            unit = (
                1
                if self.model.is_map
                else abs(found.slopes[0, :, :size]).max() + abs(by_value).max(initial=0) or 1
            )
            return Local(self, u, residual / unit, jacobian / unit, found, unit)
        starting, ending = ((found.rates[:, i] @ inside.T).ravel() for i in (0, 1))
        jacobian = np.hstack([by_state, ending[:, None] * self.period / m, by_value])
        # Corrections go across the cycle, never along it.
        phase = np.pad(starting / (np.linalg.norm(starting) or 1), (0, len(u) - count))
        return Local(self, u, np.append(residual, 0), np.vstack([jacobian, phase]), found)


@dataclasses.dataclass(eq=False)
class Local:
    """The equations at one point, and what follows from them."""

    problem: Problem
    u: np.ndarray
    residual: np.ndarray
    jacobian: np.ndarray
    found: Evaluated
    # What the equations were divided by.
    unit: float = 1.0
    # The unit direction of the branch, once the point lies on it.
    tangent: Any = None
    # On a bifurcation curve: the (mode, root) places of the eigenvalues that define it.
    critical: Any = None

    @property
    def multiplies(self) -> bool:
        """Whether the eigenvalues are multipliers."""
        return self.problem.timed or self.problem.model.is_map

    @functools.cached_property
    def matrices(self) -> np.ndarray:
        """The Jacobian or the monodromy matrix of each mode; one for a state that is not flat."""
        size = len(self.problem.scale)
        each = self.found.matrices if self.problem.flat else self.found.slopes[:, None, :, :size]
        return functools.reduce(lambda before, after: after @ before, each)

    @functools.cached_property
    def eigenvalues(self) -> np.ndarray:
        """(mode, root), fastest growing first. A cycle's trivial multiplier counts as 0."""
        matrices = self.matrices.copy()
        if self.problem.timed:
            flow = self.found.rates[0, 0]
            normal = flow / self.problem.scale**2
            matrices[0] -= np.outer(flow, normal @ matrices[0]) / (normal @ flow)
        values = np.linalg.eigvals(matrices).astype(complex)
        return np.take_along_axis(values, np.argsort(-self.growth_of(values), 1, stable=True), 1)

    def growth_of(self, values: Any) -> Any:
        """Real parts, or logs of moduli."""
        return np.log(np.maximum(abs(values), 1e-300)) if self.multiplies else np.real(values)

    @functools.cached_property
    def others(self) -> np.ndarray:
        """The eigenvalues with those that define a curve put last, as if they decayed at once."""
        if self.critical is None:
            return self.eigenvalues
        values = np.where(self.critical, 0 if self.multiplies else -1e300, self.eigenvalues)
        return np.take_along_axis(values, np.argsort(self.critical, 1, stable=True), 1)

    @functools.cached_property
    def pace(self) -> float:
        """A typical rate, which stays so where every eigenvalue is 0."""
        by_value = self.found.slopes[0, :, len(self.problem.scale) :] * self.problem.widths
        drift = abs(by_value / self.problem.scale[:, None]).max()
        return float(max(abs(self.eigenvalues).max(), 1e-3 * min(drift, 1))) or 1.0

    @property
    def neutral(self) -> float:
        """Growth below this is rounding."""
        size = 1 if self.multiplies else self.pace
        return 1e3 * self.problem.noise * size

    @property
    def orbit(self) -> Orbit:
        """The point in the model's own units."""
        return self.problem.unpacked(self.u)

    @property
    def feasible(self) -> bool:
        """Whether densities and movement rates are within their limits."""
        lowest = (self.found.path.reshape(-1, len(self.problem.scale)) / self.problem.scale).min()
        return bool(
            (self.problem.model.signed or lowest >= -_ALIKE) and not self.found.status.any()
        )
