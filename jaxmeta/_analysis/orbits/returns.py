"""Follow an orbit until it comes back to where it has been. Not differentiable.

A point of the orbit is the anchor. A map or a forced flow is compared with it after each stride, and
any other flow whenever it passes the Poincare section through it. Densities are compared relative to
themselves, so a trough counts as much as a peak; but one that stays negligible and falls is dying
out, and need not come back.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from ..._numerics.eigen import entry_at, first_largest
from ..._results.codes import first_failure, passed_on
from ..._results.status import Status
from ..._system.base import System
from ..._system.integrator import Integrator
from ..._types import Checked, Code, Count, Flag, FlatOrFull, Scalar, Time, Vector

Samples = Float[Array, "sample entry"]
Tree = TypeVar("Tree")

# How many samples one call of the solver gives: of an unforced flow, and of a forcing period.
_SAMPLES, _SAMPLES_A_PERIOD = 32, 16
# How many more anchors an orbit gets while it keeps growing: of an unforced flow, and otherwise.
_WHILE_GROWING = 8, 256


class Return(NamedTuple):
    """The outcome of a search.

    Attributes:
        state: The point that the orbit came back to, or else where the search ended.
        period: How long that took.
        found: Whether it came back.
        at_rest: Whether it stands still.
        at_once: Whether the point is the start itself.
        status: That of the simulation.
        dying: Which densities stayed negligible since the last anchor, and fell or were 0.
        growing: Whether a species was still growing throughout, when the search ended.
    """

    state: FlatOrFull
    period: Scalar
    found: Flag
    at_rest: Flag
    at_once: Flag
    status: Code
    dying: Bool[Array, "species ..."]
    growing: Flag


class _Limits(NamedTuple):
    longest: int
    rounds: Count | int
    closeness: float
    negligible: Scalar | None
    while_growing: bool


class _Seen(NamedTuple):
    """What the orbit has done since the anchor."""

    anchor: Vector
    low: Vector
    high: Vector
    # Each species' highest size in the first quarter of the round, and its lowest in the second half.
    # The largest of all densities comes last, as one more species.
    early_high: Vector
    late_low: Vector

    @property
    def growing(self) -> Flag:
        return ((self.late_low > self.early_high) & (self.late_low < jnp.inf)).any()


def find_return(
    system: System,
    x: FlatOrFull,
    stride: Checked | int | None,
    longest: int,
    rounds: Count | int,
    closeness: float,
    integrator: Integrator,
    t: Time | Checked = 0.0,
    *,
    negligible: Scalar | None = None,
    while_growing: bool = False,
) -> Return:
    """Try up to `rounds` anchors, and follow each for up to `longest` loops or strides.

    A map, or a flow that is forced from time `t` on, is looked at every `stride`. A density is
    `negligible` below 1e-9 of the largest by default. `while_growing` allows more rounds to an orbit
    that grows, to learn whether it stops.
    """
    limits = _Limits(longest, rounds, closeness, negligible, while_growing)
    if stride is None:
        found = _through_section(system, x, limits, integrator)
    else:
        found = _by_strides(
            system, x, jnp.asarray(stride, x.dtype), jnp.asarray(t, x.dtype), limits, integrator
        )
    return found._replace(state=found.state.reshape(x.shape), dying=found.dying.reshape(x.shape))


def return_status(found: Return) -> Code:
    """Why a search gave no cycle."""
    return first_failure(passed_on(found.status), (~found.found, Status.NO_CYCLE))


def speed_scale(system: System, x: Array) -> Array:
    """The size against which each entry's change is judged."""
    largest = abs(x).max()
    size = jnp.full_like(x, largest) if system.signed else abs(x) + 1e-9 * largest
    return jnp.where(size > 0, size, 1)


def _chosen(flag: Flag, new: Tree, old: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), new, old)


def _anchored(system: System, x: Vector) -> _Seen:
    none = jnp.zeros(len(system.species) + 1, x.dtype)
    return _Seen(x, x, x, none, none + jnp.inf)


def _after(system: System, seen: _Seen, path: Samples, progress: Scalar) -> _Seen:
    """With some more of the orbit, which starts this share of the way through the round."""
    sizes = abs(path).reshape(len(path), len(system.species), -1).max(2)
    sizes = jnp.concatenate([sizes, sizes.max(1, keepdims=True)], 1)
    return _Seen(
        seen.anchor,
        jnp.minimum(seen.low, path.min(0)),
        jnp.maximum(seen.high, path.max(0)),
        jnp.maximum(seen.early_high, jnp.where(progress < 0.25, sizes.max(0), 0)),
        jnp.minimum(seen.late_low, jnp.where(progress >= 0.5, sizes.min(0), jnp.inf)),
    )


def _dying(system: System, seen: _Seen, x: Array, limits: _Limits) -> Array:
    """For one state, or for a row of `x` each."""
    largest = jnp.maximum(seen.high, -seen.low)
    negligible = 1e-9 * largest.max() if limits.negligible is None else limits.negligible
    small, anchor = (jnp.broadcast_to(v, x.shape) for v in (largest <= negligible, seen.anchor))
    # A signed state may swing through 0 on its way there.
    return small & ((abs(x) <= (1 - 1e-7) * abs(anchor)) | system.signed)


def _own_scale(system: System, seen: _Seen) -> Vector:
    """A density's own size. Its log changes as much as its rate allows, so a deep trough gets more room."""
    if system.signed:
        by_species = jnp.maximum(seen.high, -seen.low).reshape(len(system.species), -1)
        return jnp.broadcast_to(by_species.max(1, keepdims=True), by_species.shape).ravel()
    size = abs(seen.anchor)
    # The logs are taken apart, since the ratio can overflow.
    return size * (1 + jnp.where(size > 0, jnp.log(seen.high) - jnp.log(size), 0))


def _most_rounds(limits: _Limits, growing: Flag, more: int) -> Count:
    return limits.rounds + jnp.where(growing & limits.while_growing, more, 0)


def _nothing_yet(x: Vector) -> Return:
    no = jnp.zeros((), bool)
    return Return(x, jnp.zeros((), x.dtype), no, no, no, jnp.int32(0), jnp.zeros(x.shape, bool), no)


class _Striding(NamedTuple):
    seen: _Seen
    x: Vector
    strides: Count
    outcome: Return


def _by_strides(
    system: System,
    x0: FlatOrFull,
    stride: Scalar,
    t: Scalar,
    limits: _Limits,
    integrator: Integrator,
) -> Return:
    noise = 100 * (jnp.finfo(x0.dtype).eps if system.is_map else integrator.rtol)
    floor = 0 if system.is_map else integrator.atol
    samples = 1 if system.is_map else _SAMPLES_A_PERIOD

    def step(s: _Striding) -> _Striding:
        since_anchor = s.strides % limits.longest
        seen = _chosen(since_anchor == 0, _anchored(system, s.x), s.seen)
        times = t + stride * (s.strides + jnp.arange(samples + 1) / samples).astype(x0.dtype)
        path, status, _ = system.follow(s.x.reshape(x0.shape), times, integrator)
        path = path.reshape(samples + 1, -1)
        x, seen = path[-1], _after(system, seen, path[-1:], since_anchor / limits.longest)
        # Growth is judged at one phase of the forcing, but persistence over all of them.
        seen = seen._replace(high=jnp.maximum(seen.high, path.max(0)))
        dying = _dying(system, seen, x, limits)
        back = abs(x - seen.anchor) <= (limits.closeness + noise) * _own_scale(system, seen) + floor
        found = (back | dying).all()
        outcome = Return(
            jnp.where(found, seen.anchor, x),
            stride * (since_anchor + 1).astype(x.dtype),
            found,
            found & (since_anchor == 0) & (not system.is_forced),
            s.strides < limits.longest,
            status,
            dying,
            jnp.where(since_anchor + 1 == limits.longest, seen.growing, s.outcome.growing) & ~found,
        )
        return _Striding(seen, x, s.strides + 1, outcome)

    def going(s: _Striding) -> Flag:
        most = limits.longest * _most_rounds(limits, s.outcome.growing, _WHILE_GROWING[1])
        return ~s.outcome.found & (s.outcome.status == 0) & (s.strides < most)

    x = x0.ravel()
    return lax.while_loop(
        going, step, _Striding(_anchored(system, x), x, jnp.int32(0), _nothing_yet(x))
    ).outcome


class _Round(NamedTuple):
    """The search from one anchor of a flow."""

    seen: _Seen
    # The section's normal, and the orbit's speed through it, in `speed_scale`.
    normal: Vector
    speed: Scalar
    elapsed: Scalar
    loops: Count
    calls: Count


class _Sectioning(NamedTuple):
    round: _Round
    x: Vector
    # The time between samples.
    gap: Scalar
    rounds: Count
    # How far the orbit ranged in the previous round.
    extent: Scalar
    outcome: Return


def _through_section(
    system: System, x0: FlatOrFull, limits: _Limits, integrator: Integrator
) -> Return:
    zero, rtol, atol = jnp.int32(0), integrator.rtol, integrator.atol

    def rate(x: Vector) -> Vector:
        own = system.advance(0.0, x.reshape(x0.shape)).ravel()
        return own if system.signed else jnp.where((x == 0) & (own < 0), 0, own)

    def begun(x: Vector, slope: Vector) -> _Round:
        scale = speed_scale(system, x)
        velocity = slope / scale
        return _Round(
            _anchored(system, x), velocity / scale, abs(velocity).max(), 0 * x[0], zero, zero
        )

    def follow_on(s: _Sectioning) -> _Sectioning:
        r, last_round = s.round, s.rounds + 1 >= limits.rounds
        times = s.gap * jnp.arange(_SAMPLES + 1, dtype=x0.dtype)
        path, status, steps = system.follow(s.x.reshape(x0.shape), times, integrator)
        path = path.reshape(_SAMPLES + 1, -1)
        slopes, x, anchor = jax.vmap(rate)(path), path[-1], r.seen.anchor
        # Steady growth lets the gap double until the time overflows, with the state close behind.
        overflowing = abs(x).max() > float(jnp.finfo(x.dtype).max) ** 0.9
        status = first_failure(passed_on(status), (overflowing, Status.DIVERGED))
        crossed, share, points = _crossings(path, s.gap * slopes, anchor, r.normal)
        # Early anchors lie off the attractor, and deserve less patience than the last.
        patience = jnp.where(
            last_round, limits.longest, jnp.minimum(2 << jnp.minimum(s.rounds, 20), limits.longest)
        )
        seen = _after(
            system, r.seen, path, jnp.maximum(r.loops / patience, r.calls / (32 * patience))
        )
        scale, ranged, dying = (
            _own_scale(system, seen),
            seen.high - seen.low,
            _dying(system, seen, x, limits),
        )
        moving = ((ranged > jnp.sqrt(rtol) * scale + 1e3 * atol) & ~dying).any()
        allowed = limits.closeness * jnp.minimum(ranged, scale)
        near = abs(points - anchor[None]) <= (allowed + 100 * (atol + rtol * scale))[None]
        back = crossed & (near | _dying(system, seen, points, limits)).all(1) & moving
        period = r.elapsed + entry_at(
            times[:-1] + s.gap * share, first_largest(back.astype(x.dtype))
        )
        r = r._replace(
            seen=seen,
            elapsed=r.elapsed + times[-1],
            loops=r.loops + crossed.sum(dtype=jnp.int32),
            calls=r.calls + 1,
        )

        # A loop through deep troughs takes many steps, so an orbit that still moves gets more calls.
        size = scale if system.signed else abs(x)
        still = (jnp.ptp(path, 0) <= jnp.sqrt(rtol) * size + 1e3 * atol).all()
        most_calls = jnp.where(moving, jnp.where(still, 32, 256) * patience, 16)
        spent = (r.loops >= patience) | (r.calls >= most_calls)
        at_rest = spent & ~moving & ((ranged.max() <= s.extent) | last_round)
        growing = jnp.where(spent, seen.growing, s.outcome.growing) & ~back.any() & ~at_rest
        at_once = (anchor == x0.ravel()).all()
        outcome = Return(
            jnp.where(back.any(), anchor, x),
            period,
            back.any(),
            at_rest,
            at_once,
            status,
            dying,
            growing,
        )
        # Beside a saddle the orbit hardly moves, and a section there is lost in rounding.
        fresh = begun(x, slopes[-1])
        r = _chosen(spent | ((fresh.speed > 1e3 * r.speed) & moving), fresh, r)
        # About one sample a step resolves whatever the solver resolves; far fewer could miss a return.
        gap = s.gap * jnp.clip(_SAMPLES / steps.astype(x.dtype), 0.02, 2)
        now = _Sectioning(
            r, x, gap, s.rounds + spent, jnp.where(spent, ranged.max(), s.extent), outcome
        )
        too_coarse = (steps > 3 * _SAMPLES) & crossed.any() & ~back.any() & (status == 0)
        return _chosen(too_coarse & (s.gap > 1e-6 * r.elapsed), s._replace(gap=gap), now)

    def going(s: _Sectioning) -> Flag:
        most = _most_rounds(limits, s.outcome.growing, _WHILE_GROWING[0])
        return ~s.outcome.found & ~s.outcome.at_rest & (s.outcome.status == 0) & (s.rounds < most)

    x = x0.ravel()
    slope = rate(x)
    gap = 0.01 * abs(slope).max() / abs(jax.jvp(rate, (x,), (slope,))[1]).max()
    gap = jnp.where((gap > 0) & (gap < jnp.inf), gap, 0.01)
    start = _Sectioning(begun(x, slope), x, gap, zero, 0 * gap - 1, _nothing_yet(x))
    return lax.while_loop(going, follow_on, start).outcome


def _crossings(
    path: Samples, slopes: Samples, anchor: Vector, normal: Vector
) -> tuple[Array, Vector, Samples]:
    """For each gap between samples: whether the path rises through the section, when, and where.

    The path is Hermite's cubic between them, and Newton's method finds the share of the gap.
    """
    rise = path[1:] - path[:-1]
    terms = (
        slopes[:-1],
        3 * rise - 2 * slopes[:-1] - slopes[1:],
        slopes[:-1] + slopes[1:] - 2 * rise,
    )
    heights = ((path - anchor[None]) * normal[None]).sum(1)
    a, end = heights[:-1], heights[1:]
    b, c, d = ((term * normal[None]).sum(1) for term in terms)
    crossed = (a < 0) & (end >= 0)
    s = a / jnp.where(crossed, a - end, 1)
    for _ in range(3):
        s = jnp.clip(s - (a + s * (b + s * (c + s * d))) / (b + s * (2 * c + 3 * s * d)), 0, 1)
    u = s[:, None]
    return crossed, s, path[:-1] + u * (terms[0] + u * (terms[1] + u * terms[2]))
