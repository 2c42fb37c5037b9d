"""One step of the backward differentiation formulas of orders 1 to 5, for stiff equations.

The past is held as backward differences, which are interpolated when the step changes; step and order
change seldom (Shampine & Reichelt 1997). So one factorisation serves many steps, and each step takes
only a solve or two.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import Polynomial

from .._types import Count, Flag, Scalar
from .corrector import Implicit, Lagged, corrected, with_derivatives
from .ode import InitialValueProblem
from .runge_kutta import Quartic

HIGHEST = 5
# These formulas add up their whole local errors, which a Runge-Kutta pair overestimates. Steps are
# held to a tolerance this many times as tight, so that rtol gives about the same accuracy in both.
_STRICTNESS = 30

_RANKS = np.arange(1, HIGHEST + 2)
# The weight of each difference in the state that lies s steps ahead.
_BASIS = [Polynomial.fromroots(-np.arange(j)) / math.factorial(j) for j in _RANKS]
_HARMONIC = np.cumsum(1 / _RANKS)


def _respacing(new: int, old: int) -> np.ndarray:
    """The weight of an old difference in a new one, by powers of the ratio of the steps."""
    signed = [(-1) ** m * math.comb(new, m) for m in range(new + 1)]
    powers = [sum(w * (-m) ** p for m, w in enumerate(signed)) for p in range(old + 1)]
    return _BASIS[old - 1].coef * np.array(powers)


class History(NamedTuple):
    """What one step hands to the next."""

    # The first to the sixth, for steps of length `h`.
    differences: tuple[Array, ...]
    h: Scalar
    order: Count
    # The steps since the order or the length last changed.
    waited: Count
    # Whether the past says nothing of the future, as at the start and after a break.
    is_void: Flag
    lagged: Lagged


class Outlook(NamedTuple):
    """What the controller needs to choose the next length."""

    # The order of this step and of the next, and the error that the next one's would have made.
    order: Count
    next_order: Count
    next_error: Array
    # The most by which the next step may be longer.
    growth: Scalar


class BdfStep(NamedTuple):
    """A step that has been tried. Its error is NaN if Newton's method failed."""

    course: Quartic
    error: Array
    history: History
    outlook: Outlook


class Setting(NamedTuple):
    """A step that is to be tried."""

    problem: InitialValueProblem
    t0: Scalar
    t1: Scalar
    y0: Array
    slope: Array
    # The entries that stay at zero.
    frozen: Array


def no_history(problem: InitialValueProblem, t: Scalar, y: Array) -> History:
    """The state before the first step."""
    one = jnp.ones((), y.dtype)
    shapes = jax.eval_shape(lambda: problem.equations.inverse(t, y, one))
    lagged = Lagged(jax.tree.map(jnp.zeros_like, shapes), 0 * one, one)
    zeros = (jnp.zeros_like(y),) * len(_RANKS)
    return History(zeros, one, jnp.int32(1), jnp.int32(0), jnp.ones((), bool), lagged)


def bdf_step(
    rate: Callable[[Setting, Array], Array], step: Setting, past: History, for_derivatives: bool
) -> BdfStep:
    """`rate` gives dy/dt at the step's end."""
    h = step.t1 - step.t0
    past = _for_length(past, h, step)
    order, dtype = past.order, h.dtype
    used = [jnp.where(j <= order, v, 0) for j, v in zip(_RANKS, past.differences, strict=True)]
    used = used[:HIGHEST]
    harmonic = jnp.where(order >= _RANKS, 1 / _RANKS, 0).sum().astype(dtype)
    parts = step, step.y0 + sum(used), _weighted(_HARMONIC, used) / harmonic, h / harmonic
    fixed = _implicit(rate, *lax.stop_gradient(parts))
    found = corrected(fixed, lax.stop_gradient(past.lagged), for_derivatives)
    # A failed iteration may hold NaN, which must not reach the derivatives of the steps that are kept.
    usable = found.converged | step.problem.is_shortest(step.t0, step.t1)
    found = lax.stop_gradient(found._replace(d=jnp.where(usable, found.d, 0)))
    d = found.d
    if for_derivatives:
        d = with_derivatives(_implicit(rate, *parts).residual, fixed, found)

    y1 = parts[1] + d
    later = [jnp.where(j <= order + 1, sum(used[j - 1 :], d), 0) for j in _RANKS]
    strictness = _strictness(step.problem)
    error = strictness * (found.d / (order + 1).astype(dtype))
    # No step is shorter than the shortest, so it is judged by how far the iteration still moves.
    unsettled = jnp.where(usable, abs(error) + strictness * abs(found.change), jnp.nan)
    outlook = _outlook(
        fixed, *lax.stop_gradient((past, later, found.d, strictness)), for_derivatives
    )
    waited = jnp.where(outlook.next_order == order, past.waited + 1, 0)
    history = History(tuple(later), h, outlook.next_order, waited, past.is_void, found.lagged)
    course = _course(step.y0, y1, later, order, h)
    return BdfStep(course, jnp.where(found.converged, error, unsettled), history, outlook)


def after_step(history: History, stopped: Array, at_break: Flag | bool) -> History:
    """Forget the past of the entries that were `stopped` at zero, and of all at a break."""
    differences = tuple(jnp.where(stopped, 0, v) for v in history.differences)
    return history._replace(differences=differences, is_void=jnp.asarray(at_break))


def _weighted(weights: Sequence[float] | np.ndarray, arrays: Sequence[Array]) -> Array:
    terms = [float(weight) * array for weight, array in zip(weights, arrays, strict=False)]
    return sum(terms[1:], terms[0])


def _strictness(problem: InitialValueProblem) -> Scalar:
    """As far as rounding allows."""
    rtol = lax.stop_gradient(problem.integrator.rtol)
    return jnp.clip(rtol / (1000 * jnp.finfo(rtol.dtype).eps), 1, _STRICTNESS)


def _for_length(past: History, h: Scalar, step: Setting) -> History:
    """The same polynomial's differences for steps of `h`; or Euler's, if there is none."""
    # The differences of a sliver of a step are all rounding.
    void = past.is_void | (h > 100 * past.h)
    ratio, order = jnp.where(void, 1, h / past.h), jnp.where(void, 1, past.order)
    powers = [ratio**power for power in range(len(_RANKS) + 1)]
    differences = []
    for new in _RANKS.tolist():
        own = powers[new] * past.differences[new - 1]
        for old in range(new + 1, HIGHEST + 1):
            weight = _weighted(_respacing(new, old)[new:], powers[new:])
            own += jnp.where(old <= order, weight, 0) * past.differences[old - 1]
        own = jnp.where(void, h * step.slope if new == 1 else 0, own)
        differences.append(jnp.where(step.frozen, 0, own))
    waited = jnp.where(void | (ratio > 1.1) | (ratio < 0.8), 0, past.waited)
    lagged = past.lagged._replace(c=jnp.where(void, 0, past.lagged.c))
    return History(tuple(differences), h, order, waited, void, lagged)


def _implicit(
    rate: Callable[[Setting, Array], Array],
    step: Setting,
    predicted: Array,
    trend: Array,
    c: Scalar,
) -> Implicit:
    problem, strictness = step.problem, _strictness(step.problem)

    def residual(d: Array) -> Array:
        return jnp.where(step.frozen, 0, c * rate(step, predicted + d) - trend) - d

    def allowed(d: Array) -> Array:
        relative = problem.integrator.rtol * jnp.maximum(abs(step.y0), abs(predicted + d))
        floor = problem.absolute
        if problem.is_relative:
            # A step that corrects an amount by so much is kept only if that amount has a floor.
            resolved = problem.entries.amounts & (abs(d) * strictness < 20 * relative)
            floor = jnp.where(resolved, problem.least_floor, floor)
        return (floor + relative) / strictness

    # Just before the end, which may be a break.
    t = step.t0 + 0.999 * (step.t1 - step.t0)
    return Implicit(
        residual,
        c,
        lambda: problem.equations.inverse(t, predicted, 1 / c),
        allowed,
        abs(step.y0) + 1e-2 * problem.entries.typical,
        step.frozen,
    )


def _outlook(
    equation: Implicit,
    past: History,
    later: Sequence[Array],
    d: Array,
    strictness: Scalar,
    for_derivatives: bool,
) -> Outlook:
    """Of this order and the two beside it, the one that allows the longest step."""
    order, allowed = past.order, equation.allowed(d)
    # Derivatives have no error control. Where the state is at rest, slow growth keeps them accurate.
    most = 2.0 if for_derivatives else 10.0

    def ranked(differences: Sequence[Array], rank: Count) -> Array:
        chosen = [jnp.where(rank == j, v, 0) for j, v in zip(_RANKS, differences, strict=True)]
        return sum(chosen[1:], chosen[0])

    def error_and_growth(difference: Array, own: Count) -> tuple[Array, Scalar]:
        power = (own + 1).astype(d.dtype)
        squared = ((difference / power / allowed) ** 2).mean() + 1e-30
        growth = jnp.minimum(jnp.exp(jnp.log(squared) * (-0.5 / power)), 1.2 * most)
        return strictness * difference / power, jnp.where((own >= 1) & (own <= HIGHEST), growth, 0)

    settled, best = past.waited >= order, order
    error, growth = error_and_growth(d, order)
    lower = ranked(later, order), order - 1, 0.99
    higher = d - ranked(past.differences, order + 1), order + 1, 1.01
    for difference, own, bias in (lower, higher):
        its_error, its_growth = error_and_growth(difference, own)
        better = settled & (bias * its_growth > growth)
        error, growth = jnp.where(better, its_error, error), jnp.where(better, its_growth, growth)
        best = jnp.where(better, own, best)
    return Outlook(order, best, error, jnp.where(settled, most, 1).astype(d.dtype))


def _course(y0: Array, y1: Array, differences: Sequence[Array], order: Count, h: Scalar) -> Quartic:
    """The formula's own polynomial; at order 5, a quartic that is far nearer to it than the error."""
    used = [jnp.where(j <= order, v, 0) for j, v in zip(_RANKS[:-1], differences, strict=False)]
    slope0, slope1 = (_weighted([b.deriv()(s) for b in _BASIS], used) / h for s in (-1, 0))
    return Quartic(y0, slope0, y1 + _weighted([b(-0.5) for b in _BASIS], used), y1, slope1)
