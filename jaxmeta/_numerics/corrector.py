"""Solve an implicit step's equation by Newton's method, with a factorisation that lasts for many steps.

The equation is residual(d) = 0, whose Jacobian is c J - I. The factors are renewed when c has changed
by much, or when the iteration fails with them (Hindmarsh et al. 2005, on CVODE). Where they are only a
preconditioner, each iteration is a GMRES solve with the exact Jacobian.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jax import Array, lax

from .._types import Count, Flag, Scalar
from .inverses import Inverse, by_gmres

_OfState = Callable[[Array], Array]

_MOST_ITERATIONS = 4
# The error that may be left, as a share of the step's tolerance.
_LEFT = 0.1
# How far c may move from the value that was factorised.
_DRIFT = 1.7
# A derivative takes this many iterations, each of which must shrink its error by this factor.
_TANGENT_ITERATIONS, _TANGENT_CONTRACTION = 5, 0.35


class Lagged(NamedTuple):
    """The factors of I / c - J from an earlier step."""

    inverse: Inverse
    # It is 0 if there are none yet.
    c: Scalar
    # By how much an iteration with them has lately shrunk the error.
    contraction: Scalar

    def times(self, c: Scalar, v: Array, transposed: bool = False) -> Array:
        """About the inverse of I - c J, times `v`. The factor lies between those for slow and fast rates."""
        return self.inverse(v.ravel(), transposed).reshape(v.shape) * (2 / (c + self.c))


class Implicit(NamedTuple):
    """One step's equation for the correction d to a predicted state."""

    residual: _OfState
    c: Scalar
    # Factorises I / c - J at the predicted state.
    factorise: Callable[[], Inverse]
    # The error allowed in each entry, given the correction.
    allowed: _OfState
    # Each entry's size, by which a derivative's error is judged.
    scale: Array
    # The entries that are held at zero, whose rates are not the Jacobian's.
    frozen: Array


class Corrected(NamedTuple):
    """Where the iteration stands."""

    d: Array
    # The latest change, and its size beside what is allowed.
    change: Array
    size: Scalar
    lagged: Lagged
    iterations: Count
    converged: Flag
    diverging: Flag


def corrected(equation: Implicit, lagged: Lagged, for_derivatives: bool) -> Corrected:
    """Iterate with the old factors if they may still serve, and otherwise with new ones."""
    c, zero, no = equation.c, jnp.zeros_like(equation.scale), jnp.zeros((), bool)
    stale = ~((c < _DRIFT * lagged.c) & (lagged.c < _DRIFT * c))
    if for_derivatives and lagged.inverse.is_exact:
        stale |= ~(_worst_contraction(equation, lagged) < _TANGENT_CONTRACTION)
    start = Corrected(zero, zero, jnp.zeros_like(c), lagged, jnp.int32(0), no, no)

    def attempt(state: tuple[Corrected, Flag]) -> tuple[Corrected, Flag]:
        old, fresh = state[0].lagged, stale | (state[0].iterations > 0)

        def renewed() -> Lagged:
            new = Lagged(equation.factorise(), c, jnp.ones_like(c))
            return jax.tree.map(lambda a, b: jnp.where(fresh, a, b), new, old)

        return lax.while_loop(
            lambda s: ~s.converged & ~s.diverging & (s.iterations < _MOST_ITERATIONS),
            lambda s: _iterated(equation, s, fresh),
            start._replace(lagged=lax.cond(unvmap_any(fresh), renewed, lambda: old)),
        ), fresh

    return lax.while_loop(lambda s: ~s[0].converged & ~s[1], attempt, (start, no))[0]


def _iterated(equation: Implicit, s: Corrected, fresh: Flag) -> Corrected:
    c, lagged = equation.c, s.lagged
    if lagged.inverse.is_exact:
        change, solved = lagged.times(c, equation.residual(s.d)), jnp.ones((), bool)
    else:
        value, slope = jax.linearize(equation.residual, s.d)
        weights = equation.allowed(abs(s.d) + abs(lagged.times(c, value)))
        change, left = _by_krylov(slope, lambda v: lagged.times(c, v), -value, weights, 1e-3, 3)
        solved = left < 0.3
    change = jnp.where(equation.frozen, 0, change)
    size = jnp.sqrt(((change / equation.allowed(s.d + change)) ** 2).mean())
    # A contraction that has not been measured for some steps is trusted less and less.
    drift = abs(c - lagged.c) / (c + lagged.c) * lagged.inverse.is_exact
    expected = jnp.maximum(2 * lagged.contraction, drift)
    first = s.iterations == 0
    rate = jnp.clip(jnp.where(first, expected, size / jnp.where(first, 1, s.size)), 1e-3, 2)
    # Stopping after one rough iteration would leave part of the predictor, which is unstable.
    converged = (rate < jnp.where(first, 0.05, 0.9)) & (rate * size < _LEFT * (1 - rate))
    # With new factors a small change means a small error, even if it is all rounding.
    converged |= (size == 0) | (fresh & (size < _LEFT))
    return Corrected(
        s.d + change,
        change,
        size,
        lagged._replace(contraction=rate),
        s.iterations + 1,
        converged & solved,
        ~solved | ~jnp.isfinite(size) | (~first & (rate > 0.9)),
    )


def _by_krylov(
    slope: _OfState, rough: _OfState, right: Array, weights: Array, aim: float, restarts: int
) -> tuple[Array, Scalar]:
    """Solve slope(x) = right, with each entry measured against its weight."""

    def weighted(linear: _OfState) -> _OfState:
        return lambda v: (linear(v.reshape(right.shape) * weights) / weights).ravel()

    found, left = by_gmres(
        weighted(slope), weighted(rough), (right / weights).ravel(), aim, restarts
    )
    return found.reshape(right.shape) * weights, left


def _worst_contraction(equation: Implicit, lagged: Lagged) -> Scalar:
    """That of an irregular vector. A derivative may point where the state's own error never does."""
    scale = equation.scale
    probe = np.random.default_rng(0).uniform(-1, 1, scale.shape).astype(scale.dtype) * scale
    probe = jnp.where(equation.frozen, 0, probe)
    moved = jax.jvp(equation.residual, (jnp.zeros_like(probe),), (probe,))[1]
    left = jnp.where(equation.frozen, 0, probe + lagged.times(equation.c, moved))
    return abs(left / scale).max()


def with_derivatives(residual: _OfState, fixed: Implicit, found: Corrected) -> Array:
    """The correction, with derivatives by the implicit function theorem."""
    c, lagged = fixed.c, found.lagged

    def solver(transposed: bool) -> Callable[[_OfState, Array], Array]:
        def rough(v: Array) -> Array:
            moving = lagged.times(c, jnp.where(fixed.frozen, 0, v), transposed)
            return jnp.where(fixed.frozen, v, moving)

        def solved(slope: _OfState, right: Array) -> Array:
            if lagged.inverse.is_exact:
                # With a fixed count, reverse mode is the exact transpose of forward mode.
                return lax.fori_loop(
                    0,
                    _TANGENT_ITERATIONS,
                    lambda _, x: x + rough(slope(x) - right),
                    jnp.zeros_like(right),
                )
            aim, weights = float(jnp.finfo(c.dtype).eps) ** 0.7, fixed.scale ** (-1) ** transposed
            x, left = _by_krylov(slope, rough, right, weights, aim, 25)
            return jnp.where((left < aim**0.5) | ~found.converged, x, jnp.nan)

        return solved

    def tangent(slope: _OfState, right: Array) -> Array:
        return lax.custom_linear_solve(slope, right, solver(False), solver(True))

    return lax.custom_root(residual, found.d, lambda _, d: d, tangent)
