"""Follow an orbit until it comes back to where it has been. Not differentiable."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._numerics.eigen import entry_at, first_largest
from ..._numerics.integrate import Integrator
from ..._results.codes import first_failure, passed_on
from ..._results.status import Status
from ..._system.base import System

_SAMPLES = 32


class Return(NamedTuple):
    """A point that the orbit came back to, and after how long; or else where the search ended."""

    state: Array
    period: Array
    found: Array
    at_rest: Array
    # Whether the point is the start itself.
    at_once: Array
    status: Array


def find_return(
    system: System,
    x: Array,
    stride: Any,
    longest: int,
    rounds: Any,
    closeness: float,
    integrator: Integrator,
    t: Any = 0.0,
) -> Return:
    """Try up to `rounds` points of the orbit, and follow each for up to `longest` loops or strides.

    A map, or a flow that is forced from time `t` on, is looked at every `stride`.
    """
    if stride is None:
        return _through_section(system, x, longest, rounds, closeness, integrator)
    return _by_strides(
        system, x, stride, longest, rounds, closeness, integrator, jnp.asarray(t, x.dtype)
    )


def _by_strides(
    system: System,
    x: Array,
    stride: Any,
    longest: int,
    rounds: Any,
    closeness: float,
    integrator: Integrator,
    t: Array,
) -> Return:
    stride = jnp.asarray(stride, x.dtype)
    noise = 100 * (jnp.finfo(x.dtype).eps if system.is_map else integrator.rtol)

    def step(s: Any) -> Any:
        anchor, x, done, _, _ = s
        anchor = jnp.where(done % longest == 0, x, anchor)
        times = t + stride * (done + jnp.arange(2)).astype(x.dtype)
        (_, x), status, _ = system.follow(x, times, integrator)
        size = abs(anchor).reshape(len(x), -1).max(1).reshape(-1, *[1] * (x.ndim - 1))
        found = (abs(x - anchor) <= (closeness + noise) * size + integrator.atol).all()
        return anchor, x, done + 1, found, status

    def going(s: Any) -> Array:
        return ~s[3] & (s[4] == 0) & (s[2] < longest * rounds)

    zero = jnp.zeros((), jnp.int32)
    anchor, x, done, found, status = lax.while_loop(going, step, (x, x, zero, zero > 0, zero))
    strides = (done - 1) % longest + 1
    at_rest = found & (strides == 1) & (not system.is_forced)
    period = stride * strides.astype(x.dtype)
    return Return(jnp.where(found, anchor, x), period, found, at_rest, done <= longest, status)


class _Watch(NamedTuple):
    """The search from one anchor."""

    anchor: Array
    x: Array
    elapsed: Array
    low: Array
    high: Array
    loops: Array
    chunks: Array


def speed_scale(system: System, x: Array) -> Array:
    """The size against which each entry's change is judged."""
    largest = abs(x).max()
    size = jnp.full_like(x, largest) if system.signed else abs(x) + 1e-9 * largest
    return jnp.where(size > 0, size, 1)


def _through_section(
    system: System, x0: Array, longest: int, rounds: Any, closeness: float, integrator: Integrator
) -> Return:
    """Watch the plane through the anchor that lies across the flow."""
    zero = jnp.zeros((), jnp.int32)
    nought = jnp.zeros((), x0.dtype)

    def rate(x: Array) -> Array:
        return system.advance(nought, x.reshape(x0.shape)).ravel()

    def fresh(x: Array) -> _Watch:
        return _Watch(x, x, nought, x, x, zero, zero)

    def chunk(s: Any) -> Any:
        w, gap, tried, before, _ = s
        times = gap * jnp.arange(_SAMPLES + 1, dtype=x0.dtype)
        path, status, steps = system.follow(w.x.reshape(x0.shape), times, integrator)
        path = path.reshape(_SAMPLES + 1, -1)
        scale = speed_scale(system, w.anchor)
        crossed, share, points = _crossings(
            path - w.anchor[None], gap * jax.vmap(rate)(path), rate(w.anchor) / scale**2
        )
        low, high = jnp.minimum(w.low, path.min(0)), jnp.maximum(w.high, path.max(0))
        allowed = closeness * jnp.minimum(high - low, scale) + 100 * (
            integrator.atol + integrator.rtol * scale
        )
        moving = (high - low > jnp.sqrt(integrator.rtol) * scale + 1e3 * integrator.atol).any()
        back = crossed & (abs(points) <= allowed[None]).all(1) & moving
        period = w.elapsed + entry_at(
            times[:-1] + gap * share, first_largest(back.astype(gap.dtype))
        )
        loops = w.loops + crossed.sum(dtype=jnp.int32)
        w = _Watch(w.anchor, path[-1], w.elapsed + times[-1], low, high, loops, w.chunks + 1)

        # Early anchors lie off the attractor, and deserve less patience than the last.
        patience = jnp.where(
            tried + 1 >= rounds, longest, jnp.minimum(2 << jnp.minimum(tried, 20), longest)
        )
        spent = (w.loops >= patience) | (w.chunks >= jnp.where(moving, 32 * patience, 16))
        extent = (high - low).max()
        at_rest = spent & ~moving & ((extent <= before) | (tried + 1 >= rounds))
        outcome = Return(
            jnp.where(back.any(), w.anchor, w.x), period, back.any(), at_rest, tried == 0, status
        )
        w = jax.tree.map(lambda a, b: jnp.where(spent, a, b), fresh(w.x), w)
        # About one sample a step resolves whatever the solver resolves.
        gap *= jnp.clip(_SAMPLES / steps.astype(gap.dtype), 0.25, 2)
        return w, gap, tried + spent, jnp.where(spent, extent, before), outcome

    def going(s: Any) -> Array:
        return ~s[4].found & ~s[4].at_rest & (s[4].status == 0) & (s[2] < rounds)

    x, no = x0.ravel(), zero > 0
    slope, bend = jax.jvp(rate, (x,), (rate(x),))
    gap = 0.01 * abs(slope).max() / abs(bend).max()
    gap = jnp.where((gap > 0) & (gap < jnp.inf), gap, 0.01)
    start = (fresh(x), gap, zero, nought - 1, Return(x, nought, no, no, no, zero))
    outcome = lax.while_loop(going, chunk, start)[4]
    return outcome._replace(state=outcome.state.reshape(x0.shape))


def _crossings(path: Array, slopes: Array, normal: Array) -> tuple[Array, Array, Array]:
    """For each gap between samples: whether the path rises through the plane, when, and where."""
    rise = path[1:] - path[:-1]
    terms = (
        path[:-1],
        slopes[:-1],
        3 * rise - 2 * slopes[:-1] - slopes[1:],
        slopes[:-1] + slopes[1:] - 2 * rise,
    )
    a, b, c, d = ((term * normal[None]).sum(1) for term in terms)
    end = (path[1:] * normal[None]).sum(1)
    crossed = (a < 0) & (end >= 0)
    s = a / jnp.where(crossed, a - end, 1)
    for _ in range(3):
        s = jnp.clip(s - (a + s * (b + s * (c + s * d))) / (b + s * (2 * c + 3 * s * d)), 0, 1)
    u = s[:, None]
    return crossed, s, terms[0] + u * (terms[1] + u * (terms[2] + u * terms[3]))


def return_status(found: Return) -> Array:
    """Why a search gave no cycle."""
    return first_failure(passed_on(found.status), (~found.found, Status.NO_CYCLE))
