"""Climb a likelihood from many starts or for many weightings, on all cores.

One compiled program serves a fit's starts, its profiles and its bootstrap.
"""

import concurrent.futures
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from .._machine import cores
from .._numerics.eigen import eigenvalues
from .._numerics.linear import solve
from .problem import Problem

_ADAM = optax.adam(0.2, b1=0.5)
_NEWTON_STEPS = 80


class Summit(NamedTuple):
    """Where a climb ended. `cost` is minus the log-likelihood."""

    u: Any
    cost: Any
    hessian: Any
    converged: Any


class _Climb(NamedTuple):
    u: Array
    cost: Array
    gradient: Array
    hessian: Array
    trial: Array
    # Twice the gain that a whole Newton step promises.
    promise: Array
    radius: Array
    adam: Any
    steps: Array


def _climb(problem: Problem, start: Array, weights: Array, free: Array, warming: Array) -> Summit:
    """Adam crosses the rough ground for `warming` steps; Newton's method then finishes."""
    identity, eps = jnp.eye(len(start)), jnp.finfo(start.dtype).eps

    def step(s: _Climb) -> _Climb:
        cost, gradient, hessian = problem.derivatives(s.trial, weights)
        gradient = jnp.where(free, gradient, 0)
        hessian = jnp.where(free[:, None] & free[None], (hessian + hessian.T) / 2, identity)
        usable = jnp.isfinite(cost) & jnp.isfinite(gradient).all() & jnp.isfinite(hessian).all()
        better = usable & (cost <= s.cost)
        best = jax.tree.map(
            lambda a, b: jnp.where(better, a, b), (s.trial, cost, gradient, hessian), s[:4]
        )
        update, adam = _ADAM.update(jnp.where(usable, gradient, 0), s.adam)
        exploring = s.steps < warming
        tried = abs(s.trial - s.u).max()
        radius = jnp.where(
            s.steps <= warming, 1, jnp.where(better, jnp.minimum(2 * s.radius, 2), tried / 4)
        )
        # The shift turns a saddle into a slope, and keeps a flat direction from taking over.
        shift = 2 * jnp.maximum(-eigenvalues(best[3])[0].min(), 0) + 1e3 * eps * abs(best[3]).max()
        newton = -solve(best[3] + shift * identity, best[2])
        promise = -(newton * best[2]).sum()
        newton *= radius / jnp.maximum(abs(newton).max(), radius)
        trial = jnp.where(exploring & usable, s.trial + update, best[0] + newton)
        return _Climb(
            *best, trial, jnp.where(exploring, jnp.inf, promise), radius, adam, s.steps + 1
        )  # type: ignore[call-arg]

    def is_near(s: _Climb) -> Array:
        """Newton's last step is short enough to be taken on trust."""
        return (s.promise < 1e-4) & (abs(s.trial - s.u).max() < 1e-2 * s.radius)

    def going(s: _Climb) -> Array:
        level = s.promise < 1e-7 + 10 * eps * abs(s.cost)
        usable = (s.steps == 0) | (s.cost < jnp.inf)
        return (s.steps == 0) | (
            usable & ~level & ~is_near(s) & (s.radius > 1e-8) & (s.steps < warming + _NEWTON_STEPS)
        )

    far, one = jnp.full((), jnp.inf, start.dtype), jnp.ones((), start.dtype)
    first = _Climb(
        start, far, 0 * start, identity, start, far, one, _ADAM.init(start), jnp.int32(0)
    )
    last = lax.while_loop(going, step, first)
    near = is_near(last)
    return Summit(
        jnp.where(near, last.trial, last.u),
        last.cost - jnp.where(near, last.promise / 2, 0),
        last.hessian,
        (last.promise < 1e-3 + 100 * eps * abs(last.cost)) & (last.cost < jnp.inf),
    )


def _climb_batch(
    problem: Problem, starts: Array, weights: Array, free: Array, warming: Array, count: Array
) -> Summit:
    """A CPU climbs the first `count` in turn, since the data fill its lanes; an accelerator takes all."""

    def one(start: Array, weights: Array) -> Summit:
        return _climb(problem, start, weights.astype(start.dtype), free, warming)

    def in_turn() -> Summit:
        def fill(i: Array, held: Summit) -> Summit:
            return jax.tree.map(lambda h, v: h.at[i].set(v), held, one(starts[i], weights[i]))

        (n, p), dtype = starts.shape, starts.dtype
        return lax.fori_loop(
            0,
            count,
            fill,
            Summit(starts, jnp.zeros(n, dtype), jnp.zeros((n, p, p), dtype), jnp.zeros(n, bool)),
        )

    return in_turn() if jax.default_backend() == "cpu" else jax.vmap(one)(starts, weights)


_compiled = jax.jit(_climb_batch)


def batch_size(observations: int) -> int:
    """How many climbs go into one call."""
    return int(np.clip(2**20 // observations, 1, 128))


def climb(
    problem: Problem, starts: np.ndarray, weights: np.ndarray, *, warming: int = 0, held: int = -1
) -> Summit:
    """From each start, with the same weights or a row each; coordinate `held` stays as it is."""
    size, count = batch_size(weights.shape[-1]), len(starts)
    weights = np.broadcast_to(weights, (count, weights.shape[-1]))
    free = np.arange(starts.shape[1]) != held

    def part(first: int) -> Summit:
        n = min(stride, count - first)
        rows = [v[first : first + n] for v in (starts, weights)]
        rows = [v if n == size else v[np.minimum(np.arange(size), n - 1)] for v in rows]
        found = _compiled(problem, *rows, free, np.int32(warming), np.int32(n))
        return Summit._make(np.asarray(v)[:n] for v in found)

    stride = min(size, -(-count // cores())) if warming else size
    return side_by_side(part, range(0, count, stride))


def side_by_side(function: Callable[[int], Summit], parts: range) -> Summit:
    """Run parts on a thread a core, and join their results in order."""
    if len(parts) == 1:
        return function(parts[0])
    with concurrent.futures.ThreadPoolExecutor(cores()) as pool:
        return Summit._make(map(np.concatenate, zip(*pool.map(function, parts), strict=True)))
