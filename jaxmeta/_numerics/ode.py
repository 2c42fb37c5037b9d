"""An initial value problem, as the stepper and the step-size controller see it."""

import abc
import enum
from typing import Literal

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._types import ByTime, DType, Flag, Scalar
from .inverses import DenseInverse, Inverse, finite_or_zero, shifted_inverse

# Which entries of the state something holds for: all, none, or some.
Mask = bool | np.ndarray


class Equations(eqx.Module):
    """dy/dt, and what interrupts it."""

    @abc.abstractmethod
    def rate(self, t: Scalar, y: Array) -> Array:
        """dy/dt."""

    def inverse(self, t: Scalar, y: Array, shift: Scalar) -> Inverse:
        """The factors of shift I - J for an implicit step, or a preconditioner. These are dense."""
        jacobian = jax.jacfwd(self.rate, 1)(t, y).reshape(y.size, y.size)
        return DenseInverse(shifted_inverse(finite_or_zero(jacobian), shift, pivoting=False))

    @property
    def has_breaks(self) -> bool:
        """Whether the state or the rate may jump at times that do not depend on the state."""
        return False

    def step_end(self, t0: Scalar, t1: Scalar) -> Scalar:
        """How far towards `t1` a step from `t0` may go without passing a break."""
        return t1

    def after_step(self, t0: Scalar, t1: Scalar, y: Array) -> Array:
        """The state from which the next step starts."""
        return y


class Integrator(eqx.Module):
    """How to integrate.

    Attributes:
        rtol: The relative error a step.
        atol: The absolute error a step, if `unresolved` is None; otherwise the least number of note.
        unresolved: If the user gave no atol: the error allowed, as a share of its typical size, in an
            entry that cannot be followed relative to itself.
        max_step: The longest step.
        solver: "explicit" for Tsit5 with its stages written out, "stiff" for the backward
            differentiation formulas, or one of diffrax's.
        derivatives: "reverse" or "forward".
        stops_early: Whether the caller will turn to the stiff solver. If so the explicit one stops
            as soon as that would be quicker, and otherwise only if it has no hope.
    """

    rtol: Scalar
    atol: Scalar
    unresolved: Scalar | None
    max_step: Scalar
    solver: Literal["explicit", "stiff"] | diffrax.AbstractSolver = eqx.field(static=True)
    derivatives: str = eqx.field(static=True)
    stops_early: bool = eqx.field(static=True, default=False)

    @property
    def is_explicit(self) -> bool:
        return isinstance(self.solver, str) and self.solver == "explicit"

    @property
    def is_stiff(self) -> bool:
        return isinstance(self.solver, str) and self.solver == "stiff"

    @property
    def interpolates(self) -> bool:
        """Whether outputs may fall within steps. diffrax's implicit solvers interpolate coarsely."""
        return isinstance(self.solver, str)


class Entries(eqx.Module):
    """What is known of the entries of the state. The first `groups * members` are amounts.

    Attributes:
        typical: Each entry's typical size.
        count: How many count in the error norm; a padded state has fewer than its size.
        groups, members: The amounts as a table, such as species by patch.
        relative: Whether amounts keep their relative accuracy however small they become.
        nonnegative: Whether they stop at zero.
        rounding: The equations' own error in an amount's rate, as a share of its typical size.
    """

    typical: Array
    count: Scalar
    groups: int = eqx.field(static=True)
    members: int = eqx.field(static=True)
    relative: bool = eqx.field(static=True)
    nonnegative: bool = eqx.field(static=True)
    rounding: float = eqx.field(static=True, default=0.0)

    @property
    def amounts(self) -> Mask:
        """Where the amounts are."""
        size, shape = self.groups * self.members, self.typical.shape
        return size == self.typical.size or np.arange(self.typical.size).reshape(shape) < size

    def by_group(self, y: Array) -> Array:
        """The amounts, (group, member)."""
        return y.ravel()[: self.groups * self.members].reshape(self.groups, self.members)


class InitialValueProblem(eqx.Module):
    """All but the start. diffrax passes it to the stepper and the controller as `args`."""

    equations: Equations
    times: ByTime
    entries: Entries
    integrator: Integrator

    @property
    def is_relative(self) -> bool:
        """Whether small amounts have their own, relative, error control."""
        return self.entries.relative and self.integrator.unresolved is not None

    @property
    def absolute(self) -> Array:
        """The error allowed in an entry that has no relative control."""
        integrator, amounts = self.integrator, self.entries.amounts
        if integrator.unresolved is not None:
            return integrator.unresolved * self.entries.typical + integrator.atol
        # A tiny atol is meant for rare amounts; in the other entries it would chase rounding.
        others = jnp.maximum(integrator.atol, 1e-4 * integrator.rtol)
        return integrator.atol if amounts is True else jnp.where(amounts, integrator.atol, others)

    @property
    def least_floor(self) -> Array | float:
        """The same in an amount that has."""
        least, rounding = least_amount(self.times.dtype), self.entries.rounding
        return least + rounding / self.integrator.rtol * self.entries.typical if rounding else least

    def is_shortest(self, t0: Scalar, t1: Scalar) -> Flag:
        """Whether no step could be much shorter."""
        return t1 - t0 <= 1.5 * self.shortest_step(t0)

    def shortest_step(self, t: Scalar) -> Scalar:
        """A few units of the rounding of the time."""
        return rounding_of(abs(t) + 1e-12 * (self.times[-1] - self.times[0]))


class Failure(enum.IntEnum):
    """Why an integration stopped, or cannot be trusted."""

    NONE = 0
    #: Even the shortest step is refused: the solution is blowing up, or is NaN.
    STALLED = 1
    STIFF = 2
    #: A discontinuity in the state pushes it back from both sides.
    CHATTER = 3
    TOO_MANY_STEPS = 4
    #: A group came back from below `least_amount`, where its size was lost.
    UNDERFLOW = 5


def rounding_of(t: Scalar) -> Scalar:
    """Times that are nearer than this count as one, as 3 * 0.1 and 0.3 should."""
    return 8 * jnp.finfo(t.dtype).eps * abs(t)


def least_amount(dtype: DType) -> float:
    """The smallest amount that is followed: 1e-277, or 7e-35 in float32. It leaves room for its error."""
    return float(jnp.finfo(dtype).tiny) ** 0.9
