"""One step of a flow in a random environment."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._numerics.random_numbers import Word
from .._numerics.stochastic import lawson_step
from .._results import checks
from .._results.codes import first_failure, passed_on
from .._results.status import Status
from .._types import Count, Number, Scalar, State, Time
from .base import ReadingTimes
from .correlation import Mixed, root_or_zero
from .flows import FlowSystem
from .iteration import whole_readings
from .noisy import NoisySystem, Progress
from .weather import Draw, Source, in_weather


class _Within(NamedTuple):
    """A flow's run, part of the way through a step."""

    run: Progress
    t: Scalar


class NoisyFlow(NoisySystem, FlowSystem):
    """Stochastic differential equations. A pulse splits the step that it falls in."""

    @property
    def noise_note(self) -> str:
        return f"{super().noise_note}; stochastic Heun steps of {self.step:g}"

    def reading_times(
        self, duration: Number | None, transient: Number | None, count: int
    ) -> ReadingTimes:
        if checks.traced(duration, transient):
            raise TypeError(
                "duration and transient set a noisy flow's number of steps, so they cannot be swept."
            )
        times = np.asarray(super().reading_times(duration, transient, 1), float)
        first, last = self.steps_to(np.zeros(()), times)[0].tolist()
        return tuple(n * self.step for n in whole_readings(first, max(last - first, 1), count))

    def _draw(self, source: Source, index: Word, past: Mixed | None) -> tuple[Draw, Mixed | None]:
        return source.in_step(self.seed, index, past, self.dtype, self.step, self.halvings)

    def _under(self, run: Progress, draws: Sequence[Draw], share: Scalar | None = None) -> Progress:
        t0, calendars = self.time_after(run.steps), self.calendars
        system = FlowSystem(in_weather(self.model, self.sources, draws, t0, run.x))
        if not calendars:
            return self._part(system, run, draws, 0.0, 1.0 if share is None else share)
        end = self.time_after(run.steps + 1) if share is None else t0 + share * self.step

        def to_next_pulse(s: _Within) -> _Within:
            t = jnp.min(jnp.stack([end, *(one.next_after(s.t) for one in calendars)]))
            until = jnp.where(t < end, (t - t0) / self.step, 1.0 if share is None else share)
            run = self._part(system, s.run, draws, (s.t - t0) / self.step, until)
            for calendar, pulse in zip(calendars, system.pulse_maps, strict=True):
                due = calendar.is_due(*lax.stop_gradient((s.t, t)))
                run = run._replace(x=jnp.where(due, pulse.advance(t, run.x), run.x))
            return _Within(run, t)

        def turn(_: Count, s: _Within) -> _Within:
            return lax.cond(s.t < end, to_next_pulse, lambda s: s, s)

        run, t = lax.fori_loop(0, len(calendars) + 1, turn, _Within(run, t0))
        return run._replace(fault=first_failure(passed_on(run.fault), (t < end, Status.ROUGH_STEP)))

    def _part(
        self, system: FlowSystem, run: Progress, draws: Sequence[Draw], since: Time, until: Time
    ) -> Progress:
        """From one share of the step to a later one."""
        t, dt = self.time_after(run.steps) + since * self.step, (until - since) * self.step
        environment, negative = self._environment(system.model, t, run.x, draws)
        log_factor = jnp.zeros_like(run.x)
        for sd, draw in environment:
            change = _brownian(draw, until) - _brownian(draw, since)
            log_factor += sd * change * self.step**0.5 - sd**2 * (dt / 2)

        def held(x: State) -> State:
            """A density that runs out stays at 0."""
            return x if self.signed else jnp.where(x < 0, 0, x)

        start, length = jnp.asarray(t), jnp.asarray(dt, self.dtype)
        x, error = lawson_step(
            lambda t, x: system.advance(t, held(x)), start, length, run.x, log_factor
        )
        x = self.without_padding(held(x), fill=run.x)
        sizes = (
            lax.stop_gradient(self.without_padding(abs(v), fill=0)).max(1)
            for v in (error, jnp.maximum(abs(x), abs(run.x)))
        )
        # NaN is left out of the sums, so that they still tell whether long steps led to it.
        errors = tuple(
            total + jnp.where(jnp.isfinite(size), size, 0)
            for total, size in zip(run.errors or (), sizes, strict=True)
        )
        fault = first_failure(
            passed_on(run.fault),
            (negative, Status.BAD_NOISE),
            passed_on(self._rate_fault(system.model, t, run.x)),
        )
        return run._replace(x=x, fault=fault, errors=errors)


def _brownian(draw: Draw, share: Time) -> Mixed | float:
    """W after a share of the step, over the root of the step. Between the ends it is a Brownian bridge."""
    if isinstance(share, float):
        return draw.value if share else 0.0
    assert draw.bridge is not None
    return share * draw.value + root_or_zero(share * (1 - share)) * draw.bridge
