"""Minimise a likelihood's cost from many starts or for many weightings, on all cores.

One compiled program serves a fit's starts, its profiles and its bootstrap.
"""

import concurrent.futures
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jaxtyping import Bool, Float

from .._machine import cores
from .._numerics.eigen import eigenvalues
from .._numerics.linear import solve
from .._types import Count, Flag, Scalar
from .likelihood import ByObservation, ByParameter, Hessian, Likelihood
from .parameters import Starts

# Less momentum than is usual, because so few steps are taken.
_ADAM = optax.adam(0.2, b1=0.5)
_NEWTON_STEPS = 80

Weights: TypeAlias = Float[np.ndarray, "*start observation"]
# The fields of `Optimum`, while they are traced.
_TracedOptimum: TypeAlias = tuple[Array, Array, Array, Array]


class Optimum(NamedTuple):
    """Where one minimisation ended, or several. `cost` is minus the log-likelihood."""

    u: Float[np.ndarray, "*start parameter"]
    cost: Float[np.ndarray, "*start"]
    hessian: Float[np.ndarray, "*start parameter parameter"]
    converged: Bool[np.ndarray, "*start"]

    def covariance(self) -> Float[np.ndarray, "parameter parameter"]:
        """The inverse of one optimum's Hessian; directions without curvature get a huge variance."""
        values, vectors = np.linalg.eigh(np.nan_to_num(self.hessian))
        return (vectors / np.maximum(values, 1e-12 * max(values.max(), 1))) @ vectors.T


class _Point(NamedTuple):
    u: ByParameter
    cost: Scalar
    gradient: ByParameter
    hessian: Hessian


class _OptimiserState(NamedTuple):
    best: _Point
    # The coordinates to evaluate next.
    trial: ByParameter
    # The squared Newton decrement at `best`: twice the fall in cost that a whole step predicts.
    decrement: Scalar
    # The most that a Newton step may change any coordinate.
    trust_radius: Scalar
    adam: optax.OptState
    steps: Count


def _newton_step(point: _Point) -> ByParameter:
    """Newton's step, with a multiple of the identity added to the Hessian.

    The shift reverses the most negative eigenvalue, so that the step leads downhill from a saddle.
    Its second term keeps a flat direction from taking over.
    """
    hessian = point.hessian
    shift = 2 * jnp.maximum(-eigenvalues(hessian)[0].min(), 0)
    shift += 1e3 * jnp.finfo(hessian.dtype).eps * abs(hessian).max()
    return -solve(hessian + shift * jnp.eye(len(hessian)), point.gradient)


def _minimise_one(
    likelihood: Likelihood,
    start: ByParameter,
    weights: ByObservation,
    free: Bool[Array, " parameter"],
    adam_steps: Count,
) -> _TracedOptimum:
    """Adam (Kingma and Ba 2015) for `adam_steps`, and then Newton's method in a trust region.

    Adam's steps do not depend on the gradient's size, which is extreme far from the optimum.
    Newton's method, with a modified Hessian (Nocedal and Wright 2006, section 3.4), then converges
    quadratically. One loop does both, so that the likelihood is compiled once.
    """
    identity, eps = jnp.eye(len(start)), jnp.finfo(start.dtype).eps

    def evaluated(u: ByParameter) -> _Point:
        cost, gradient, hessian = likelihood.derivatives(u, weights)
        hessian = jnp.where(free[:, None] & free[None], (hessian + hessian.T) / 2, identity)
        return _Point(u, cost, jnp.where(free, gradient, 0), hessian)

    def step(state: _OptimiserState) -> _OptimiserState:
        point = evaluated(state.trial)
        finite = (
            jnp.isfinite(point.cost)
            & jnp.isfinite(point.gradient).all()
            & jnp.isfinite(point.hessian).all()
        )
        accepted = finite & (point.cost <= state.best.cost)
        best = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), point, state.best)

        tried = abs(state.trial - state.best.u).max()
        radius = jnp.where(accepted, jnp.minimum(2 * state.trust_radius, 2), tried / 4)
        radius = jnp.where(state.steps <= adam_steps, 1, radius)
        newton = _newton_step(best)
        decrement = -(newton * best.gradient).sum()
        newton *= radius / jnp.maximum(abs(newton).max(), radius)

        update, adam = _ADAM.update(jnp.where(finite, point.gradient, 0), state.adam)
        in_adam = state.steps < adam_steps
        trial = jnp.where(in_adam & finite, state.trial + update, best.u + newton)
        decrement = jnp.where(in_adam, jnp.inf, decrement)
        return _OptimiserState(best, trial, decrement, radius, adam, state.steps + 1)

    def last_step_is_short(state: _OptimiserState) -> Flag:
        """Whether the quadratic model is so good that the trial need not be evaluated."""
        length = abs(state.trial - state.best.u).max()
        return (state.decrement < 1e-4) & (length < 1e-2 * state.trust_radius)

    def unfinished(state: _OptimiserState) -> Flag:
        flat = state.decrement < 1e-7 + 10 * eps * abs(state.best.cost)
        can_improve = (state.best.cost < jnp.inf) & (state.trust_radius > 1e-8)
        has_steps = state.steps < adam_steps + _NEWTON_STEPS
        return (state.steps == 0) | (can_improve & has_steps & ~flat & ~last_step_is_short(state))

    infinity, one = jnp.full((), jnp.inf, start.dtype), jnp.ones((), start.dtype)
    unevaluated = _Point(start, infinity, jnp.zeros_like(start), identity)
    first = _OptimiserState(unevaluated, start, infinity, one, _ADAM.init(start), jnp.int32(0))
    last = lax.while_loop(unfinished, step, first)
    best, short = last.best, last_step_is_short(last)
    return (
        jnp.where(short, last.trial, best.u),
        best.cost - jnp.where(short, last.decrement / 2, 0),
        best.hessian,
        (last.decrement < 1e-3 + 100 * eps * abs(best.cost)) & (best.cost < jnp.inf),
    )


@jax.jit
def _minimise_batch(
    likelihood: Likelihood,
    starts: Float[Array, "start parameter"],
    weights: Float[Array, "start observation"],
    free: Bool[Array, " parameter"],
    adam_steps: Count,
    count: Count,
) -> _TracedOptimum:
    """A CPU takes the first `count` in turn, since the data fill its lanes; an accelerator takes all."""

    def one(start: ByParameter, weights: ByObservation) -> _TracedOptimum:
        return _minimise_one(likelihood, start, weights.astype(start.dtype), free, adam_steps)

    if jax.default_backend() != "cpu":
        return jax.vmap(one)(starts, weights)

    def fill(i: Count, found: _TracedOptimum) -> _TracedOptimum:
        return jax.tree.map(
            lambda rows, row: rows.at[i].set(row), found, one(starts[i], weights[i])
        )

    (n, p), dtype = starts.shape, starts.dtype
    empty = starts, jnp.zeros(n, dtype), jnp.zeros((n, p, p), dtype), jnp.zeros(n, bool)
    return lax.fori_loop(0, count, fill, empty)


def batch_size(observations: int) -> int:
    """How many minimisations go into one call: at most 128, with about a million weights."""
    return int(np.clip(2**20 // observations, 1, 128))


def minimise(
    likelihood: Likelihood,
    starts: Starts,
    weights: Weights,
    *,
    adam_steps: int = 0,
    held: int | None = None,
) -> Optimum:
    """From each start, with the same weights or a row each; coordinate `held` stays as it is."""
    size, count = batch_size(weights.shape[-1]), len(starts)
    weights = np.broadcast_to(weights, (count, weights.shape[-1]))
    free = np.arange(starts.shape[1]) != held
    # Distant starts take long enough to be worth a thread each.
    stride = min(size, -(-count // cores())) if adam_steps else size

    def batch(first: int) -> Optimum:
        n = min(stride, count - first)
        # Every batch is padded to one size, so that there is one compilation.
        rows = slice(first, first + n) if n == size else first + np.minimum(np.arange(size), n - 1)
        found = _minimise_batch(
            likelihood, starts[rows], weights[rows], free, np.int32(adam_steps), np.int32(n)
        )
        return Optimum._make(np.asarray(field)[:n] for field in found)

    return in_threads(batch, range(0, count, stride))


def in_threads(batch: Callable[[int], Optimum], firsts: range) -> Optimum:
    """Run the batch that begins at each of `firsts`, on a thread a core, and join them in order."""
    if len(firsts) == 1:
        return batch(firsts[0])
    with concurrent.futures.ThreadPoolExecutor(cores()) as pool:
        return Optimum._make(map(np.concatenate, zip(*pool.map(batch, firsts), strict=True)))
