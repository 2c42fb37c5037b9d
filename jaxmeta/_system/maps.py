"""Systems in discrete time."""

from collections.abc import Hashable, Sequence

import jax.numpy as jnp
from jax import Array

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
from .iteration import Runs, iterated, runs_of, stretched, whole_readings
from .tangents import Linearisation, Stretching, Tangents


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
        return self.pulsed(t, super().advance(t, x))

    def pulsed(self, t: Time, x: FlatOrFull) -> FlatOrFull:
        """After the pulses that end the generation which starts at `t`."""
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

    def schedule(self, times: Checked) -> Runs | None:
        return None if checks.traced(times) else runs_of(times)

    def reading_times(
        self, duration: Number | None, transient: Number | None, count: int
    ) -> ReadingTimes:
        length = self.checked_duration("duration", duration)
        first = (
            length // 10
            if transient is None
            else self.checked_duration("transient", transient, above=False)
        )
        return whole_readings(first, length, count)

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

        states = iterated(step, y0, times, schedule)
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
        system = self.ready()

        def step(i: Count, at: Tangents, _: None) -> tuple[Tangents, None]:
            return linearisation(system, since + jnp.asarray(i, self.dtype), at), None

        end, logs, _ = stretched(
            step, start, None, tuple(map(int, times)), linearisation.rank, stop
        )
        return Stretching(
            end, logs, first_failure((~jnp.isfinite(end.state).all(), Status.DIVERGED))
        )


def pulse_maps_of(model: Model) -> tuple[MapSystem, ...]:
    """Each pulse as a map of its own, so that whatever can follow a map can pass through it."""
    return tuple(
        MapSystem(replaced(model, local=Map(pulse._applied), movement=None, pulses=()))
        for pulse in model.pulses
    )
