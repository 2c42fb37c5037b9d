"""Follow a flow or a map through time. Analyses call this, and need not know which it is."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._model.model import Model
from .._results import checks
from .._results.status import Status, first_failure
from .._space.base import made_ready
from .integrate import Field, Integrator, Path, integrate


def generations(name: str, value: Any, least: int = 0) -> int:
    """A map's count of steps."""
    return checks.whole(f"{name} (a map counts generations)", value, least)


def stride_of(model: Model, period: Any, analysis: str) -> Any:
    """How often a map or a forced flow may repeat itself; None for a flow that is not forced."""
    if not model._is_forced:
        return 1 if model._is_map else None
    if period is None:
        raise ValueError(f"the model is forced, so {analysis} needs the forcing's period=.")
    if model._is_map:
        return generations("period", period, 1)
    return checks.number("period", period, 0, above=True).astype(model.dtype)


def iterate(step: Field, y: Array, start: Any, count: Any, args: Any) -> Array:
    """Apply a map `count` times, the first at time `start`."""
    return lax.fori_loop(0, count, lambda i, y: step(start + jnp.asarray(i, y.dtype), y, args), y)


def runs_of(times: np.ndarray) -> tuple[tuple[int, int], ...]:
    """A map's output times as (gap, repeats) pairs; static, so that its loops can be reversed."""
    gaps = np.diff(times).astype(int)
    starts = np.flatnonzero(np.diff(gaps, prepend=0))
    return tuple(
        zip(gaps[starts].tolist(), np.diff(starts, append=len(gaps)).tolist(), strict=True)
    )


def follow(
    model: Model,
    field: Field,
    y0: Array,
    times: Array,
    args: Any,
    how: Integrator,
    runs: tuple[tuple[int, int], ...] = (),
    densities: Any = True,
) -> Path:
    """The states at `times`, a status and the number of steps.

    A map can be differentiated in reverse only if it is given `runs_of(times)`.
    """
    args = made_ready(args)
    if not model._is_map:
        count = model._spaces[0]._count
        padded = count is not None and y0.shape[-1] == model.patches
        entries = count * (y0.size // model.patches) if padded else None  # type: ignore[operator]
        return integrate(
            field,
            y0,
            times,
            args,
            how,
            densities=False if model.signed else densities,
            entries=entries,
        )
    if not runs:

        def reach(y: Array, span: tuple[Array, Array]) -> tuple[Array, Array]:
            y = iterate(field, y, span[0], jnp.rint(span[1]).astype(int), args)
            return y, y

        states = jnp.concatenate([y0[None], lax.scan(reach, y0, (times[:-1], jnp.diff(times)))[1]])
    elif len(runs) > 3:
        states = _uneven(field, y0, times[0], args, runs)
    else:
        parts, done = [y0[None]], 0
        for gap, repeats in runs:

            def stride(y: Array, t: Array, gap: int = gap) -> tuple[Array, Array]:
                y = iterate(field, y, t, gap, args)
                return y, y

            parts.append(lax.scan(stride, parts[-1][-1], times[done : done + repeats])[1])
            done += repeats
        states = jnp.concatenate(parts)
    status = first_failure((~jnp.isfinite(states).all(), Status.DIVERGED))
    return (
        jnp.where(jnp.isfinite(states), states, jnp.nan),
        status,
        (times[-1] - times[0]).astype(jnp.int32),
    )


def _uneven(
    field: Field, y0: Array, start: Array, args: Any, runs: tuple[tuple[int, int], ...]
) -> Array:
    """One loop for any spacing: each step overwrites the slot of the next output."""
    gaps = np.repeat(*np.array(runs).T)
    slots = np.repeat(np.arange(1, len(gaps) + 1), gaps)

    def step(state: tuple[Array, Array], now: tuple[Array, Array]) -> tuple[Any, None]:
        y = field(start + now[0], state[0], args)
        return (y, lax.dynamic_update_index_in_dim(state[1], y, now[1], 0)), None

    kept = jnp.broadcast_to(y0, (len(gaps) + 1, *y0.shape))
    return lax.scan(step, (y0, kept), (jnp.arange(len(slots), dtype=y0.dtype), jnp.asarray(slots)))[
        0
    ][1]
