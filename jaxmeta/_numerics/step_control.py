"""Whether to keep a step, how long the next is, and when to give up.

The step follows the usual integral controller (Hairer, Norsett & Wanner, Solving Ordinary Differential
Equations I, section II.4), with an absolute tolerance, or floor, for each entry. An amount that is
fed from nothing grows as a high power of the time, which no step resolves; so it has a floor until a
step has resolved it, and from then on none. Where rounding in the equations hides its true rate, the
floor comes back.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import diffrax
import jax.numpy as jnp
from diffrax import RESULTS
from equinox.internal import unvmap_any
from jax import Array, lax
from jaxtyping import Bool

from .._types import Code, Count, Flag, Scalar
from .ode import Failure, InitialValueProblem, least_amount
from .stepper import Estimate

MOST_STEPS = 10**8
# While the end is over this many steps away, the controller asks why.
_SLOW = 1e5
# How much evidence settles that steps are hopelessly short; that they meet noise; and a threshold.
_HOPELESS, _NOISE, _CHATTER = 400, 200, 2000


class Evidence(NamedTuple):
    """Scores that rise with each step that shows a thing, and fall with each that does not."""

    # The end is out of reach.
    hopeless: Count
    # Stability limits the step.
    stiff: Count
    # The error limits the step although the state hardly moves.
    futile: Count


class ControlState(NamedTuple):
    """What each try hands to the next."""

    # The length that the error allows, which a break or the end may cut short.
    h: Scalar
    # Each entry's absolute tolerance, if amounts have relative control.
    floor: Array | None
    # Likewise: which groups have sunk to the least amount.
    sunk: Bool[Array, " group"] | None
    evidence: Evidence
    steps: Count
    failure: Code


class Controller(diffrax.AbstractStepSizeController):
    """It reads everything from `args`, which is an `InitialValueProblem`."""

    def wrap(self, direction: int) -> Self:  # type: ignore[override]
        return self

    def init(  # type: ignore[override]
        self,
        terms: diffrax.ODETerm,
        t0: Scalar,
        t1: Scalar,
        y0: Array,
        dt0: None,
        args: InitialValueProblem,
        func: Callable[..., Array],
        error_order: float,
    ) -> tuple[Scalar, ControlState]:
        """A cautious first step; the controller lengthens it tenfold a step."""
        problem, y, slope = lax.stop_gradient((args, y0, func(terms, t0, y0, args)))
        span, size = problem.times[-1] - problem.times[0], abs(y) + problem.entries.typical
        guess = 0.01 / abs(slope / size).max()
        h = jnp.minimum(
            jnp.where(guess < 1e-3 * span, guess, 1e-3 * span), problem.integrator.max_step
        )
        h, zero, floor, sunk = jnp.maximum(h, problem.shortest_step(t0)), jnp.int32(0), None, None
        if problem.is_relative:
            floor = jnp.where(
                problem.entries.amounts & (y != 0), problem.least_floor, problem.absolute
            )
            sunk = jnp.zeros(problem.entries.groups, bool)
        state = lax.stop_gradient(
            ControlState(h, floor, sunk, Evidence(zero, zero, zero), zero, zero)
        )
        return _step_end(args, t0, state.h), state

    def adapt_step_size(  # type: ignore[override]
        self,
        t0: Scalar,
        t1: Scalar,
        y0: Array,
        y1_candidate: Array,
        args: InitialValueProblem,
        y_error: Estimate,
        error_order: float,
        controller_state: ControlState,
    ) -> tuple[Flag, Scalar, Scalar, bool, ControlState, RESULTS]:
        fixed = lax.stop_gradient((args, t0, t1, y0, y1_candidate))
        keep, state = _judged(*fixed, y_error, error_order, controller_state)
        start = jnp.where(keep, t1, t0)
        result = RESULTS.where(state.failure == 0, RESULTS.successful, RESULTS.dt_min_reached)
        return keep, start, _step_end(args, start, state.h), False, state, result


def _step_end(problem: InitialValueProblem, t: Scalar, h: Scalar) -> Scalar:
    times = problem.times
    end = times[-1]
    if problem.integrator.solver is not None and len(times) > 2:
        end = times[jnp.minimum(jnp.searchsorted(times, t, "right"), len(times) - 1)]
    return problem.equations.step_end(t, jnp.where(t + h < end, t + h, end))


def _judged(
    problem: InitialValueProblem,
    t0: Scalar,
    t1: Scalar,
    y0: Array,
    after: Array,
    estimate: Estimate,
    order: float,
    state: ControlState,
) -> tuple[Flag, ControlState]:
    integrator, h, y1 = problem.integrator, t1 - t0, estimate.y1
    # Unlike `maximum`, this selection needs no test for NaN.
    size = jnp.where(abs(y0) > abs(y1), abs(y0), abs(y1))
    allowed = (problem.absolute if state.floor is None else state.floor) + integrator.rtol * size
    if problem.entries.nonnegative and integrator.solver is None:
        # An amount below its floor is otherwise free to cross zero by error alone. (The noise of
        # an implicit solver's Newton iteration would trip this rule at every step size.)
        crossing = problem.entries.amounts & (y0 > least_amount(y0.dtype)) & (y1 < 0)
        allowed = jnp.where(crossing & (1e-6 * size < allowed), 1e-6 * size, allowed)
    squared = _mean_square(problem, estimate.error / allowed)
    shortest = h <= 1.5 * problem.shortest_step(t0)
    remaining = (problem.times[-1] - t0) / jnp.maximum(h, state.h)

    def examined() -> tuple[Flag, Array | None, Evidence]:
        # No step can be shorter, so a jump in a small amount's rate is judged against its typical size.
        coarse = 100 * (problem.absolute + integrator.rtol * (size + problem.entries.typical))
        keep = (squared < 1) | (shortest & (_mean_square(problem, estimate.error / coarse) < 1))
        evidence = _weighed(problem, h, y0, estimate, allowed, keep, remaining, state.evidence)
        if state.floor is None:
            return keep, None, evidence
        noisy = (evidence.futile >= _NOISE) & (abs(estimate.error) > 0.1 * allowed)
        most = jnp.maximum(problem.absolute, 100 * jnp.finfo(h.dtype).eps * abs(y0).max())
        raised = jnp.maximum(state.floor, jnp.minimum(1e3 * abs(estimate.error), most))
        return keep, jnp.where(noisy, raised, state.floor), evidence

    def plain() -> tuple[Flag, Array | None, Evidence]:
        return squared < 1, state.floor, Evidence(*(jnp.zeros_like(v) for v in state.evidence))

    keep, floor, evidence = lax.cond(unvmap_any(shortest | (remaining > _SLOW)), examined, plain)
    factor = jnp.clip(0.9 * jnp.exp(jnp.log(squared + 1e-30) * (-0.5 / order)), 0.2, 10)
    wanted = h * jnp.where(jnp.isnan(squared), 0.2, factor)
    # A step that a break cut short says nothing against the length that was planned.
    wanted = jnp.where((factor >= 1) & (wanted < state.h), state.h, wanted)
    wanted = jnp.maximum(jnp.minimum(wanted, integrator.max_step), problem.shortest_step(t1))

    sunk, returned = state.sunk, jnp.zeros((), bool)
    if floor is not None and sunk is not None:
        floor, sunk, returned = _followed(problem, estimate, after, keep, floor, sunk)
    hopeless = (evidence.hopeless > _HOPELESS) | (state.steps >= MOST_STEPS)
    failure = jnp.int32(Failure.NONE)
    for happened, kind in (
        (returned, Failure.UNDERFLOW),
        (hopeless, Failure.TOO_MANY_STEPS),
        (hopeless & (evidence.stiff > _HOPELESS // 4), Failure.STIFF),
        (
            (evidence.futile > jnp.where(hopeless, _NOISE, _CHATTER)) & (remaining > 1e6),
            Failure.CHATTER,
        ),
        (shortest & ~keep, Failure.STALLED),
    ):
        failure = jnp.where(happened, jnp.int32(kind), failure)
    return keep, ControlState(wanted, floor, sunk, evidence, state.steps + 1, failure)


def _mean_square(problem: InitialValueProblem, values: Array) -> Scalar:
    return (values**2).sum() / problem.entries.count


def _weighed(
    problem: InitialValueProblem,
    h: Scalar,
    y0: Array,
    estimate: Estimate,
    allowed: Array,
    keep: Flag,
    remaining: Scalar,
    before: Evidence,
) -> Evidence:
    """The evidence after one more step, when `remaining` more like it would reach the end."""
    rtol, stiff = problem.integrator.rtol, jnp.zeros((), bool)
    hopeless = stiff
    if estimate.spread is not None:
        # Hairer and Wanner's test: two slopes at one time estimate the fastest rate. An explicit step
        # that stability limits is 2 to 4 times its inverse; across a jump in the rate it is anything.
        states, slopes = (_mean_square(problem, v / allowed) for v in estimate.spread)
        stiff = (h**2 * slopes > 4 * states) & (h**2 * slopes < 36 * states)
        hopeless = (stiff & (remaining > 1e6)) | (remaining > 10 * MOST_STEPS)
    # A smooth step that just meets the tolerance changes the state by about rtol^(1/5) of itself.
    # Noise and thresholds allow far less, and either get steps refused or leave an error that is
    # not far below the whole change.
    moved, error = (_mean_square(problem, v / allowed) for v in (estimate.y1 - y0, estimate.error))
    rough = ~keep | ((error > 0.01) & (moved < 1e6 * error))
    futile = rough & (jnp.sqrt(moved) * rtol < 0.2 * rtol**0.2)
    scores = (
        before.hopeless + jnp.where(hopeless, 2, -1),
        before.stiff + jnp.where(stiff, 2, -1),
        before.futile + jnp.where(stiff, -8, jnp.where(futile, 6, -1)),
    )
    return Evidence(
        *(
            jnp.where(remaining > _SLOW, jnp.clip(v, 0, 2 * _CHATTER), 0).astype(jnp.int32)
            for v in scores
        )
    )


def _followed(
    problem: InitialValueProblem,
    estimate: Estimate,
    after: Array,
    keep: Flag,
    floor: Array,
    sunk: Array,
) -> tuple[Array, Array, Flag]:
    """The floors after a step; the groups that have sunk; and whether one of those has come back."""
    least, entries = least_amount(after.dtype), problem.entries
    resolved = entries.amounts & (
        abs(estimate.error) < 0.1 * problem.integrator.rtol * abs(estimate.y1)
    )
    floor = jnp.where(keep & resolved, problem.least_floor, floor)
    floor = jnp.where(keep & (after == 0), problem.absolute, floor)
    largest = abs(entries.by_group(after)).max(1)
    # What a break adds is no echo of the size that was lost.
    refilled = largest > 2 * abs(entries.by_group(estimate.y1)).max(1) + 2 * least
    sunk = jnp.where(keep, (sunk & ~refilled) | (largest == least), sunk)
    return floor, sunk, keep & (sunk & (largest > least**0.72)).any()
