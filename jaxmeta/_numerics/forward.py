"""A bare stepping loop for sweeps that take no derivative.

It takes the same steps as `diffeqsolve` does, without the bookkeeping, scatter and host callbacks
that keep diffrax's loop from compiling to one kernel. `benchmarks/kernels.py` measures the gain.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from . import stepping


class _March(NamedTuple):
    t: Array
    h: Array
    y: Array
    slope: Array
    score: Array
    steps: Array
    status: Array
    # The latest step's length, start, first slope and halfway state, if outputs fall inside steps.
    latest: tuple[Array, ...]


def march(
    field: stepping.Field, y0: Array, times: Array, accuracy: stepping.Accuracy
) -> tuple[Array, Array, Array, Array]:
    """The states at `times`, a status, and the number of steps tried."""
    end, span, inside = times[-1], times[-1] - times[0], len(times) > 2

    def attempt(s: _March) -> _March:
        t1 = jnp.minimum(s.t + s.h, end)
        h = t1 - s.t
        piece, error, hopeless = stepping.step(field, s.t, h, s.y, s.slope, accuracy, end - t1)
        keep, next_h = stepping.judge(s.y, piece.y1, error, h, accuracy, 5)
        t, y, slope, score = jax.tree.map(
            lambda new, old: jnp.where(keep, new, old),
            (t1, piece.y1, piece.slope1, stepping.stiffness(s.score, hopeless)),
            (s.t, s.y, s.slope, s.score),
        )
        stalled = (t < end) & stepping.has_stalled(t, t1, next_h, keep, span)
        status = jnp.where(stalled, 1, 2 * stepping.is_stiff(score)).astype(jnp.int32)
        latest = (h, *piece[:3]) if inside else ()
        return _March(t, next_h, y, slope, score, s.steps + 1, status, latest)

    def reach(s: _March, time: Array) -> tuple[_March, Array]:
        s = lax.while_loop(lambda s: (s.t < time) & (s.status == 0), attempt, s)
        y = s.y
        if inside:
            h, y0, slope0, halfway = s.latest
            y = stepping.Piece(y0, slope0, halfway, s.y, s.slope).at(1 - (s.t - time) / h, h)
        return s, jnp.where((s.t >= time) & (s.status == 0), y, jnp.nan)

    slope, zero = field(times[0], y0), jnp.zeros((), jnp.int32)
    h = stepping.first_step(y0, slope, span, accuracy)
    latest = (h, y0, slope, y0) if inside else ()
    last, states = lax.scan(
        reach, _March(times[0], h, y0, slope, zero, zero, zero, latest), times[1:]
    )
    return jnp.concatenate([y0[None], states]), last.status == 2, last.status != 0, last.steps
