"""A diffrax solver that takes another's step, and then sees to breaks and to amounts that reach zero.

An amount that a fixed loss drives to zero stays there, while the rest carries on. One that another
entry drives below zero cannot be an amount; it is let go, and the caller is told.
"""

from typing import Any, ClassVar, NamedTuple, TypedDict, TypeVar, cast, get_origin

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix as optx
from diffrax import RESULTS
from equinox.internal import unvmap_any
from jax import Array, lax

from .._modules import replaced
from .._types import Flag, Scalar
from . import bdf
from .ode import Equations, InitialValueProblem, least_amount, rounding_of
from .runge_kutta import Quartic, Rate, Step, tsit5_step

Inner = TypeVar("Inner")
SUCCESSFUL = cast(RESULTS, RESULTS.successful)


class Interpolant(diffrax.AbstractLocalInterpolation):
    """The solution within a step. At its end, that is the state after any break there."""

    t0: Scalar  # type: ignore[misc]
    t1: Scalar  # type: ignore[misc]
    course: Quartic
    after: Array

    def evaluate(self, t0: Scalar, t1: Scalar | None = None, left: bool = True) -> Array:  # type: ignore[override]
        if t1 is not None:
            return self.evaluate(t1) - self.evaluate(t0)
        length = self.t1 - self.t0
        inside = self.course.at((t0 - self.t0) / jnp.where(length > 0, length, 1), length)
        return jnp.where(t0 + rounding_of(t0) >= self.t1, self.after, inside)


class Dense(TypedDict):
    """What an `Interpolant` is built from, beside its times."""

    course: Quartic
    after: Array


class StepperState(NamedTuple):
    """What one accepted step hands to the next."""

    slope: Array
    # Whether an amount has reached zero in finite time.
    ran_out: Flag
    # Whether amounts have been let go below zero.
    negative: Flag
    # The stiff solver's history, or the state of a diffrax solver.
    inner: Any


class Estimate(NamedTuple):
    """What the controller judges a step by. diffrax passes it on as the error."""

    # The step before anything was done to it.
    step: Step
    # 1 if an amount was set to zero, and otherwise 0. diffrax takes only floats here.
    at_zero: Scalar
    # Only from the stiff solver.
    outlook: bdf.Outlook | None = None


@eqx.filter_jit
def _rate(equations: Equations, t: Scalar, y: Array) -> Array:
    """Under `jit`, all stages share one trace of the equations."""
    return equations.rate(t, y)


class Stepper(diffrax.AbstractAdaptiveSolver):
    """It reads everything from `args`, which is an `InitialValueProblem`."""

    error_exponent: float = eqx.field(static=True)
    for_derivatives: bool = eqx.field(static=True)
    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = Interpolant

    def error_order(self, terms: diffrax.ODETerm) -> float:  # type: ignore[override]
        return self.error_exponent

    def func(  # type: ignore[override]
        self, terms: diffrax.ODETerm, t0: Scalar, y0: Array, args: InitialValueProblem
    ) -> Array:
        return _rate(args.equations, t0, y0)

    def init(  # type: ignore[override]
        self, terms: diffrax.ODETerm, t0: Scalar, t1: Scalar, y0: Array, args: InitialValueProblem
    ) -> StepperState:
        inner, no = None, jnp.zeros((), bool)
        if args.integrator.is_stiff:
            inner = bdf.no_history(args, t0, y0)
        elif not args.integrator.is_explicit:
            solver, own = _diffrax_solver(args, lambda t, y: _rate(args.equations, t, y))
            inner = solver.init(own, t0, t1, y0, None)
        return StepperState(self.func(terms, t0, y0, args), no, no, inner)

    def step(  # type: ignore[override]
        self,
        terms: diffrax.ODETerm,
        t0: Scalar,
        t1: Scalar,
        y0: Array,
        args: InitialValueProblem,
        solver_state: StepperState,
        made_jump: bool,
    ) -> tuple[Array, Estimate, Dense, StepperState, RESULTS]:
        problem, state = args, solver_state
        shortest = problem.is_shortest(t0, t1)
        held = problem.entries.nonnegative and ~state.negative & problem.entries.amounts
        if problem.integrator.is_stiff:
            return *_stiff_step(problem, t0, t1, y0, held, state, self.for_derivatives), SUCCESSFUL
        if problem.integrator.is_explicit:
            rate = _rate_within(problem, t0, t1, held)
            slope = rate(t0, y0) if problem.equations.has_breaks else state.slope
            step = tsit5_step(rate, t0, t1 - t0, y0, slope)
        else:
            slope = _rate_within(problem, t0, t1, False)(t0, y0)
            # Newton's method needs smooth equations, so only what is already empty is held.
            rate = _rate_within(problem, t0, t1, held & (shortest | ((y0 == 0) & (slope < 0))))
            step, inner = _diffrax_step(problem, rate, t0, t1, y0, slope, state.inner)
            state = state._replace(inner=inner)
        y1, at_zero, state = (
            step.course.y1,
            jnp.zeros((), bool),
            state._replace(slope=step.course.slope1),
        )
        if problem.entries.nonnegative:
            y1, at_zero, state = _held_at_zero(problem, t0, t1, step.course, state)
        after = problem.equations.after_step(t0, t1, y1)
        estimate = lax.stop_gradient(Estimate(step, at_zero.astype(t0.dtype)))
        return after, estimate, {"course": step.course, "after": after}, state, SUCCESSFUL


def _stiff_step(
    problem: InitialValueProblem,
    t0: Scalar,
    t1: Scalar,
    y0: Array,
    held: Array | bool,
    state: StepperState,
    for_derivatives: bool,
) -> tuple[Array, Estimate, Dense, StepperState]:
    equations, clipped = problem.equations, _rate_within(problem, t0, t1, held)
    slope = clipped(t0, y0) if equations.has_breaks else state.slope
    frozen = held & is_spent(problem, t0, t1, Quartic(y0, slope, y0, y0, slope))
    # Newton's method needs smooth equations, so amounts may pass zero while steps can shorten.
    bounded = False if held is False else held & problem.is_shortest(t0, t1)

    def rate(step: bdf.Setting, y: Array) -> Array:
        return _rate_within(step.problem, step.t0, step.t1, bounded)(step.t1, y)

    setting = bdf.Setting(problem, t0, t1, y0, slope, frozen)
    course, error, history, outlook = bdf.bdf_step(rate, setting, state.inner, for_derivatives)
    # What happens at zero is told by the equations' slopes, and not by the polynomial's.
    last_slope = clipped(t1, jnp.where(frozen, 0, course.y1))
    step = Step(course._replace(slope0=slope, slope1=last_slope), error, None)
    y1, at_zero, state = course.y1, jnp.zeros((), bool), state._replace(slope=last_slope)
    if problem.entries.nonnegative:
        y1, at_zero, state = _held_at_zero(problem, t0, t1, step.course, state)
    at_break: Flag | bool = False
    if equations.has_breaks:
        end, margin = lax.stop_gradient((t1, 3 * rounding_of(t1)))
        at_break = lax.stop_gradient(equations).step_end(end - margin, end + margin) < end + margin
    after = equations.after_step(t0, t1, y1)
    state = state._replace(inner=bdf.after_step(history, y1 != course.y1, at_break))
    estimate = lax.stop_gradient(Estimate(step, at_zero.astype(t0.dtype), outlook))
    return after, estimate, {"course": course, "after": after}, state


def _rate_within(problem: InitialValueProblem, t0: Scalar, t1: Scalar, held: Array | bool) -> Rate:
    """The equations as one step sees them: on its own side of a break, and with nothing `held` below 0."""
    lowest = None if held is False else jnp.where(held, 0, -jnp.inf).astype(t0.dtype)
    margin = jnp.minimum(rounding_of(jnp.maximum(abs(t0), abs(t1))), t1 - t0) / 2

    def rate(t: Scalar, y: Array) -> Array:
        if problem.equations.has_breaks:
            t = _with_value(t, jnp.clip(t, t0 + margin, t1 - margin))
        return _rate(
            problem.equations, t, y if lowest is None else jnp.where(y < lowest, lowest, y)
        )

    return rate


@jax.custom_jvp
def _with_value(changing: Array, value: Array) -> Array:
    """`value`, with the derivative of `changing`."""
    return value


_with_value.defjvp(lambda primals, tangents: (primals[1], tangents[0]))


def is_spent(problem: InitialValueProblem, t0: Scalar, t1: Scalar, course: Quartic) -> Array:
    """Where a step starts from nothing and loses; or from what the shortest step would use up."""
    instant = (t1 - t0) * jnp.where(problem.is_shortest(t0, t1), 1, jnp.finfo(t0.dtype).eps)
    return course.y0 + instant * course.slope0 < 0


def _held_at_zero(
    problem: InitialValueProblem, t0: Scalar, t1: Scalar, course: Quartic, state: StepperState
) -> tuple[Array, Flag, StepperState]:
    """The step's result with no amount below zero, and whether any had to be set to that."""
    y0, y1, amounts = course.y0, course.y1, problem.entries.amounts
    if problem.is_relative:
        # Left to underflow, an amount could never come back, and nobody would know.
        least = least_amount(y0.dtype)
        y1 = jnp.where((y0 >= least) & (y1 < least) & (y1 > -2 * least) & amounts, least, y1)
    spent = is_spent(problem, t0, t1, course) & amounts
    empty = spent | ((y1 < 0) & amounts)
    at_zero = empty.any() & ~state.negative

    def examined() -> tuple[Flag, Flag]:
        # What is lost when all amounts are zero is a fixed loss. Any more is another entry's doing.
        none = lax.stop_gradient(jnp.where(amounts, 0, y1))
        fixed = _rate_within(problem, t0, t1, False)(t1, none)
        excess = jnp.where(fixed < 0, fixed * (1 + 1e-4), 0) - course.slope1
        span = problem.times[-1] - problem.times[0]
        driven = (empty & (excess * span > 1e4 * problem.absolute)).any()
        return state.ran_out | (at_zero & spent.any()), state.negative | driven

    ran_out, negative = lax.cond(
        unvmap_any(at_zero), examined, lambda: (state.ran_out, state.negative)
    )
    return (
        jnp.where(empty & ~negative, 0, y1),
        at_zero,
        state._replace(ran_out=ran_out, negative=negative),
    )


def _diffrax_solver(
    problem: InitialValueProblem, rate: Rate
) -> tuple[diffrax.AbstractSolver, diffrax.AbstractTerm]:
    """The user's solver with tolerances for its Newton iteration, and the equations as it takes them."""
    solver, term = (
        problem.integrator.solver,
        diffrax.ODETerm(lambda t, y, _: rate(jnp.asarray(t), y)),
    )
    assert not isinstance(solver, str)
    rtol, atol = lax.stop_gradient((problem.integrator.rtol, problem.absolute.min()))

    implicit_explicit = get_origin(solver.term_structure) is diffrax.MultiTerm

    def with_tolerances(part: object) -> object:
        if not isinstance(part, optx.AbstractRootFinder):
            return part
        if implicit_explicit and isinstance(part, diffrax.VeryChord):
            # With these solvers, diffrax's chord iteration reports divergence at any step size.
            return optx.Newton(rtol, atol, optx.rms_norm)  # type: ignore[arg-type]
        # diffrax leaves a placeholder, which is no number and no function, where the user gave none.
        given = {name: getattr(part, name) for name in ("rtol", "atol", "norm")}
        ours = {"rtol": rtol, "atol": atol, "norm": optx.rms_norm}
        unset = [k for k, v in given.items() if not (eqx.is_array_like(v) or callable(v))]
        return replaced(part, **{name: ours[name] for name in unset})

    solver = jax.tree.map(
        with_tolerances, solver, is_leaf=lambda v: isinstance(v, optx.AbstractRootFinder)
    )
    if implicit_explicit:
        # An implicit-explicit solver takes all of the equations as its implicit part.
        return solver, diffrax.MultiTerm(diffrax.ODETerm(lambda t, y, _: jnp.zeros_like(y)), term)
    return solver, term


def _diffrax_step(
    problem: InitialValueProblem,
    rate: Rate,
    t0: Scalar,
    t1: Scalar,
    y0: Array,
    slope: Array,
    state: Inner,
) -> tuple[Step, Inner]:
    """Such steps end at every output, since implicit solvers interpolate their long steps coarsely."""
    solver, term = _diffrax_solver(problem, rate)
    y1, error, _, state, result = solver.step(term, t0, t1, y0, None, state, True)
    # Newton's method cannot cross a jump in the rate. If no step can be shorter, Euler's does.
    solved, h = result == RESULTS.successful, t1 - t0
    y1 = jnp.where(solved, y1, y0 + h * slope)
    slope1 = rate(t1, y1)
    error = jnp.where(
        solved,
        cast(Array, error),
        jnp.where(problem.is_shortest(t0, t1), h * (slope1 - slope), jnp.inf),
    )
    return Step(Quartic(y0, slope, (y0 + y1) / 2, y1, slope1), error, None), state
