"""Systems in discrete time."""

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._model.local import Map
from .._model.model import Model
from .._modules import replaced
from .._numerics.linear import product
from .._results import checks
from .._results.codes import first_failure
from .._results.status import Status
from .._types import (
    ByMode,
    BySpecies,
    ByTime,
    Checked,
    Count,
    FlatOrFull,
    ModeMatrices,
    Number,
    Numbers,
    Scalar,
    Time,
)
from .base import Extension, Path, ReadingTimes, System
from .integrator import Integrator
from .tangents import Linearisation, Stretching, Tangents, no_growth, orthonormal, renormalised

_Step = Callable[[Scalar, Array], Array]
# Output times as (gap, repeats) pairs.
_Runs = tuple[tuple[int, int], ...]


class _Stretched(NamedTuple):
    tangents: Tangents
    logs: Array
    # The logs at each reading time so far, and the row that the next reading fills.
    readings: Array
    row: Count


class MapSystem(System):
    """Time counts generations."""

    dynamics = "map"
    is_map = True

    @property
    def pulse_maps(self) -> tuple[System, ...]:
        return pulse_maps_of(self.model)

    def _pulses_after(self, t: Time) -> list[tuple[System, Scalar, Array]]:
        """Each pulse, the end of the generation that starts at `t`, and whether it is due then."""
        t = jnp.asarray(t, self.dtype)
        pairs = zip(self.pulse_maps, self.calendars, strict=True)
        return [(pulse, t + 1, calendar.is_due(t, t + 1)) for pulse, calendar in pairs]

    def advance(self, t: Time, x: FlatOrFull) -> FlatOrFull:
        """Growth, then movement, then any pulse that is due."""
        x = super().advance(t, x)
        for pulse, end, due in self._pulses_after(t):
            x = jnp.where(due, pulse.advance(end, x), x)
        return x

    def mode_matrices(self, t: Time, x: BySpecies, connectivity: Sequence[ByMode]) -> ModeMatrices:
        matrices = super().mode_matrices(t, x, connectivity)
        x = super().advance(t, x) if self.model.pulses else x
        for pulse, end, due in self._pulses_after(t):
            pulsed = product(pulse.mode_matrices(end, x, connectivity), matrices)
            matrices, x = jnp.where(due, pulsed, matrices), jnp.where(due, pulse.advance(end, x), x)
        return matrices

    def checked_times(self, times: Numbers | None) -> Checked:
        times = super().checked_times(times)
        if not checks.traced(times) and (wrong := times % 1 != 0).any():
            raise ValueError(
                f"times holds {checks.first(times, wrong)}, but a map counts whole generations; "
                "use numpy.arange."
            )
        return times

    def checked_duration(self, name: str, value: Number | None, *, above: bool = True) -> int:
        return checks.whole(f"{name} (a map counts generations)", value, int(above))

    def schedule(self, times: Checked) -> _Runs | None:
        """JAX can reverse a loop only if its length is known, so gradients need the gaps."""
        if checks.traced(times):
            return None
        gaps = np.diff(times).astype(int)
        starts = np.flatnonzero(np.diff(gaps, prepend=0))
        repeats = np.diff(starts, append=len(gaps))
        return tuple(zip(gaps[starts].tolist(), repeats.tolist(), strict=True))

    def reading_times(
        self, duration: Number | None, transient: Number | None, count: int
    ) -> ReadingTimes:
        length = self.checked_duration("duration", duration)
        first = (
            length // 10
            if transient is None
            else self.checked_duration("transient", transient, above=False)
        )
        spread = np.linspace(0, length, min(count, length) + 1)
        return tuple((first + np.rint(spread).astype(int)).tolist())

    def follow(
        self,
        y0: Array,
        times: ByTime,
        integrator: Integrator,
        schedule: Hashable = None,
        extension: Extension | None = None,
    ) -> Path:
        system = self.ready()

        def step(t: Scalar, y: Array) -> Array:
            return system.extended(extension, t, y)

        if not isinstance(schedule, tuple):
            states = _at_traced_times(step, y0, times)
        else:
            states = (_in_runs if len(schedule) <= 3 else _at_uneven_times)(
                step, y0, times, schedule
            )
        finite = jnp.isfinite(states)
        return Path(
            jnp.where(finite, states, jnp.nan),
            first_failure((~finite.all(), Status.DIVERGED)),
            (times[-1] - times[0]).astype(jnp.int32),
        )

    def stretch(
        self,
        linearisation: Linearisation,
        start: Tangents,
        times: ReadingTimes,
        integrator: Integrator,
        stop: Scalar | None = None,
        since: Time = 0.0,
    ) -> Stretching:
        """The vectors are orthonormalised after every generation."""
        system, rank = self.ready(), linearisation.rank
        first, last, later = int(times[0]), int(times[-1]), jnp.asarray(times[1:], jnp.int32)
        spare = orthonormal(start.vectors, rank)[0]

        def step(i: Count, s: _Stretched) -> _Stretched:
            moved = linearisation(system, since + jnp.asarray(i, self.dtype), s.tangents)
            vectors, gained = renormalised(moved.vectors, rank, spare)
            now = Tangents(moved.state, vectors), jnp.where(i < first, 0, s.logs + gained)
            if stop is not None:
                before = s.tangents, s.logs
                now = jax.tree.map(lambda new, old: jnp.where(i < stop, new, old), now, before)
            readings = lax.dynamic_update_index_in_dim(s.readings, now[1], s.row, 0)
            due = i + 1 >= lax.dynamic_index_in_dim(later, s.row, 0, False)
            return _Stretched(*now, readings, s.row + due)

        logs = no_growth(spare, rank)
        readings = jnp.zeros((len(later), *logs.shape), logs.dtype)
        begun = _Stretched(Tangents(start.state, spare), logs, readings, jnp.int32(0))
        end = lax.fori_loop(0, last, step, begun)
        status = first_failure((~jnp.isfinite(end.tangents.state).all(), Status.DIVERGED))
        return Stretching(end.tangents, end.readings, status)


def pulse_maps_of(model: Model) -> tuple[MapSystem, ...]:
    """Each pulse as a map of its own, so that whatever can follow a map can pass through it."""
    return tuple(
        MapSystem(replaced(model, local=Map(pulse._applied), movement=None, pulses=()))
        for pulse in model.pulses
    )


def _iterate(step: _Step, y: Array, start: Scalar, count: Count | int) -> Array:
    """Apply a map `count` times, the first at time `start`."""
    return lax.fori_loop(0, count, lambda i, y: step(start + jnp.asarray(i, y.dtype), y), y)


def _at_traced_times(step: _Step, y0: Array, times: ByTime) -> Array:
    def reach(y: Array, span: tuple[Scalar, Scalar]) -> tuple[Array, Array]:
        start, gap = span
        y = _iterate(step, y, start, jnp.rint(gap).astype(int))
        return y, y

    return jnp.concatenate([y0[None], lax.scan(reach, y0, (times[:-1], jnp.diff(times)))[1]])


def _in_runs(step: _Step, y0: Array, times: ByTime, runs: _Runs) -> Array:
    """A loop for each run of equal gaps."""
    parts, done = [y0[None]], 0
    for gap, repeats in runs:

        def stride(y: Array, t: Scalar, gap: int = gap) -> tuple[Array, Array]:
            y = _iterate(step, y, t, gap)
            return y, y

        parts.append(lax.scan(stride, parts[-1][-1], times[done : done + repeats])[1])
        done += repeats
    return jnp.concatenate(parts)


def _at_uneven_times(step: _Step, y0: Array, times: ByTime, runs: _Runs) -> Array:
    """One loop for any spacing: each step overwrites the row of the next output."""
    gaps = np.repeat(*np.array(runs).T)
    rows = np.repeat(np.arange(1, len(gaps) + 1), gaps)

    def advance(
        state: tuple[Array, Array], now: tuple[Scalar, Count]
    ) -> tuple[tuple[Array, Array], None]:
        (y, kept), (elapsed, row) = state, now
        y = step(times[0] + elapsed, y)
        return (y, lax.dynamic_update_index_in_dim(kept, y, row, 0)), None

    kept = jnp.broadcast_to(y0, (len(gaps) + 1, *y0.shape))
    generations = jnp.arange(len(rows), dtype=y0.dtype), jnp.asarray(rows)
    (_, kept), _ = lax.scan(advance, (y0, kept), generations)
    return kept
