"""The defining equations of a branch at one vector of unknowns, and the eigenvalues there."""

import dataclasses
import functools

import numpy as np
import scipy.linalg
from jaxtyping import Bool, Float, Inexact, Int

from .._analysis.equilibria.classifier import neutral_margin, without_trivial_multiplier
from .arrays import Eigenvalues, RealMatrix, Reals
from .eigenvalues import eigenvalues_of, growth_of, put_last, without_totals
from .equations import Linearised
from .orbit import Orbit
from .unknowns import ALIKE, Unknowns


@dataclasses.dataclass(eq=False)
class Solution:
    """A point of a branch, or a trial for one."""

    unknowns: Unknowns
    u: Reals
    residual: Reals
    jacobian: RealMatrix
    linearised: Linearised
    # The rate that a flow's equations were divided by.
    unit: float = 1.0
    # The unit direction of the branch, once the point lies on it.
    tangent: Reals = dataclasses.field(default_factory=lambda: np.zeros(0))
    # On a bifurcation curve, those of `telling_eigenvalues` that define it.
    critical: Bool[np.ndarray, "mode root"] | None = None

    @property
    def orbit(self) -> Orbit:
        """The point in the model's own units."""
        return self.unknowns.unpacked(self.u)

    @property
    def feasible(self) -> bool:
        """Whether densities and movement rates are within their limits."""
        positive = self.unknowns.system.signed or self.linearised.path.min() >= -ALIKE
        return bool(positive and not self.linearised.rate_status.any())

    def reversed(self) -> "Solution":
        """The same point, heading the other way."""
        return dataclasses.replace(self, tangent=-self.tangent)

    @property
    def segment_matrices(self) -> Inexact[np.ndarray, "segment mode entry entry"]:
        """Each segment's derivative by its start. A state that is not flat has one mode."""
        by_mode = self.linearised.mode_matrices
        whole = self.linearised.slopes[:, None, :, : self.unknowns.entries]
        return whole if by_mode is None else by_mode

    @functools.cached_property
    def matrices(self) -> Inexact[np.ndarray, "mode entry entry"]:
        """The Jacobian or the monodromy matrix of each mode."""
        return _in_turn(self.segment_matrices)

    @functools.cached_property
    def matrices_across(self) -> Inexact[np.ndarray, "mode entry entry"]:
        """The same, with 0 in place of the trivial multiplier of a cycle.

        The direction of the flow is projected out after every segment. Done once, after the whole
        period, that would leave the rounding of a product whose entries can be vast.
        """
        if self.linearised.rates is None:
            return self.matrices
        each, flows = self.segment_matrices.copy(), np.roll(self.linearised.rates[:, 0], -1, 0)
        for matrices, flow in zip(each, flows, strict=True):
            matrices[0] = without_trivial_multiplier(matrices[0].real, flow, np.ones(len(flow)))[0]
        return _in_turn(each)

    @functools.cached_property
    def eigenvalues(self) -> Eigenvalues:
        """Those of `matrices_across`, the fastest growing first."""
        values = eigenvalues_of(self.matrices_across, self.unknowns.directed)
        return np.take_along_axis(values, np.argsort(-self.growth_of(values), 1, stable=True), 1)

    @functools.cached_property
    def telling_eigenvalues(self) -> Eigenvalues:
        """Those that bear on stability. Those of conserved totals come last, as if they decayed at once."""
        totals, multipliers = self.unknowns.totals, self.unknowns.multipliers
        if totals is None:
            return self.eigenvalues
        return without_totals(self.eigenvalues, totals.by_mode, multipliers)

    @functools.cached_property
    def free_eigenvalues(self) -> Eigenvalues:
        """The same, with those that define a curve put last too."""
        if self.critical is None:
            return self.telling_eigenvalues
        return put_last(self.telling_eigenvalues, self.critical, self.unknowns.multipliers)

    @functools.cached_property
    def growing(self) -> Int[np.ndarray, "3 mode"]:
        """How many free eigenvalues grow; and of those, how many are positive, and how many negative."""
        values = self.free_eigenvalues
        grows = self.growth_of(values) > self.noise
        real = grows & (values.imag == 0)
        return np.array([grows, real & (values.real > 0), real & (values.real < 0)]).sum(2)

    def growth_of(
        self, values: Inexact[np.ndarray, "*axes"] | complex
    ) -> Float[np.ndarray, "*axes"]:
        """Real parts, or the logs of multipliers' moduli."""
        return growth_of(values, self.unknowns.multipliers)

    @functools.cached_property
    def noise(self) -> float:
        """Growth closer to 0 than this may be the error of the equations, or of solving them."""
        # Newton's method stops some way short of the equations' own accuracy.
        accuracy = 16 * self.unknowns.accuracy
        if self.unknowns.multipliers:
            return float(neutral_margin(accuracy))
        # The parameter's effect gives a rate even where every eigenvalue is 0.
        by_parameter = abs(self.linearised.slopes[0, :, self.unknowns.entries :]).max()
        rate = max(abs(self.eigenvalues).max(), 1e-3 * by_parameter)
        return float(neutral_margin(accuracy, rate))


def _in_turn(
    each: Inexact[np.ndarray, "segment mode entry entry"],
) -> Inexact[np.ndarray, "mode entry entry"]:
    return functools.reduce(lambda before, after: after @ before, each)


def trial_at(unknowns: Unknowns, u: Reals) -> Solution:
    """The residual and its Jacobian, which has one more column than rows for each parameter."""
    trial = _periodicity_or_rest(unknowns, u)
    if unknowns.totals is not None:
        size = unknowns.basis.shape[1]
        excess = unknowns.totals.excess(u[:size] * unknowns.norm, trial.orbit.values)
        trial.residual[:size] += excess.value / unknowns.norm
        trial.jacobian[:size, :size] += excess.by_state
        trial.jacobian[:size, -excess.by_parameter.shape[1] :] += (
            excess.by_parameter / unknowns.norm
        )
    return trial


def _periodicity_or_rest(unknowns: Unknowns, u: Reals) -> Solution:
    """The equations without regard to conserved totals.

    A flow's equilibrium has no rate of change. Anything else is solved by multiple shooting: each
    segment ends where the next starts (Kuznetsov, Elements of Applied Bifurcation Theory, ch. 10).
    """
    found, basis, entries = unknowns.linearised(u), unknowns.basis, unknowns.entries
    count = unknowns.segments * basis.shape[1]
    residual = (found.value @ basis).ravel() / unknowns.norm
    blocks = basis.T @ found.slopes[:, :, :entries] @ basis
    by_state = blocks[0] if len(blocks) == 1 else scipy.linalg.block_diag(*blocks)
    by_state = by_state.reshape(count, count)
    parameters = len(unknowns.continuation.names)
    by_parameter = (basis.T @ found.slopes[:, :, entries:]).reshape(count, parameters)
    by_parameter = by_parameter / unknowns.norm
    if not unknowns.multipliers:
        # A flow's unit of time is arbitrary, and must not decide what counts as small.
        unit = abs(found.slopes[0, :, :entries]).max() + abs(by_parameter).max(initial=0) or 1.0
        jacobian = np.hstack([by_state, by_parameter])
        return Solution(unknowns, u, residual / unit, jacobian / unit, found, unit)
    following = np.roll(np.eye(count), basis.shape[1], 1)
    residual, by_state = residual - following @ u[:count], by_state - following
    if found.rates is None:
        return Solution(unknowns, u, residual, np.hstack([by_state, by_parameter]), found)
    starting, ending = ((found.rates[:, end] @ basis).ravel() / unknowns.norm for end in (0, 1))
    by_period = ending[:, None] * unknowns.first_period / unknowns.segments
    # The phase condition: corrections go across the cycle, never along it.
    phase = np.pad(starting / (np.linalg.norm(starting) or 1), (0, len(u) - count))
    jacobian = np.vstack([np.hstack([by_state, by_period, by_parameter]), phase])
    return Solution(unknowns, u, np.append(residual, 0), jacobian, found)
