"""Systems that follow one seed's noise, in steps of one length.

A step's draws depend only on the seed and on the step's number, and outputs are read off beside the
steps. So the times asked for do not change the path.
"""

import abc
from collections.abc import Hashable, Sequence
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._model.model import Model
from .._model.noise import Environmental
from .._model.parameters import PerPatch
from .._modules import replaced
from .._numerics.random_numbers import Stream, Word
from .._results import checks
from .._results.codes import first_failure, passed_on
from .._results.status import Status
from .._types import BySpecies, ByTime, Checked, Code, Count, Flag, Scalar, State, Time
from .base import Extension, Path, ReadingTimes, System
from .correlation import Mixed
from .integrator import Integrator
from .iteration import Runs, counts_of, iterated, runs_of, stretched
from .limits import limits_status
from .tangents import Linearisation, Stretching, Tangents
from .weather import Draw, Source

# A step is too long if, on average, Heun's and Euler's differ by this share of a species' density.
# Steady growth then has a tenth of its time scale in one step, and an error of 0.2% in its rate.
_ROUGHEST = 5e-3
_MOST_STEPS = 10**9


class Progress(NamedTuple):
    """A noisy run, between two steps."""

    x: State
    # What each source remembers.
    past: tuple[Mixed | None, ...]
    steps: Count
    fault: Code
    # Along a flow, the sums of each species' estimated error and of its density.
    errors: tuple[BySpecies, ...] | None


class _Step(NamedTuple):
    """One step under given draws, as the map that a linearisation differentiates."""

    system: "NoisySystem"
    run: Progress
    draws: Sequence[Draw]

    def advance(self, t: Time, x: State) -> State:
        return self.system.expected(self.run._replace(x=x), self.draws)


class NoisySystem(System):
    """What noisy maps and flows share. Its `advance` is still that of the model without noise.

    Attributes:
        bad_seed: Whether a swept seed is no whole number.
        step: The length of a step, after any halvings.
        start: The time at which the first step starts.
    """

    seed: Stream
    bad_seed: Flag
    sources: tuple[Source, ...]
    step: float = eqx.field(static=True)
    halvings: int = eqx.field(static=True)
    start: Time = 0.0
    has_individuals: ClassVar[bool] = False

    @abc.abstractmethod
    def _draw(self, source: Source, index: Word, past: Mixed | None) -> tuple[Draw, Mixed | None]:
        """One source's noise in one step, and what it then remembers."""

    @abc.abstractmethod
    def _under(self, run: Progress, draws: Sequence[Draw], share: Scalar | None = None) -> Progress:
        """The densities, faults and errors after a step with these draws, or after a `share` of it."""

    def expected(self, run: Progress, draws: Sequence[Draw]) -> State:
        """The densities after a step with these draws, but for the luck of individuals."""
        return self._under(run, draws).x

    @property
    def noise_note(self) -> str:
        return ", ".join(map(repr, self.model.noise))

    def time_after(self, steps: Count) -> Scalar:
        """The time after so many steps."""
        return self.start + steps.astype(self.dtype) * self.step

    def _index(self, steps: Count) -> Word:
        """Steps are numbered from time 0, so that a run which carries on another meets new noise."""
        first = jnp.rint(
            lax.stop_gradient(jnp.asarray(self.start, float)) / (self.step * 2**self.halvings)
        )
        first = jnp.fmod(first, 2.0**31).astype(jnp.int32)
        return ((first << self.halvings) + steps).astype(jnp.uint32)

    def begun(self, t: Time, x: State) -> tuple[Self, Progress]:
        """The system set to start at `t`, and a run that has taken no step."""
        system, steps = replaced(self.ready(), start=jnp.asarray(t, self.dtype)), jnp.int32(0)
        past = tuple(
            one.at_start(self.seed, system._index(steps), self.dtype) for one in self.sources
        )
        errors = None if self.is_map else (jnp.zeros(len(x), x.dtype),) * 2
        return system, Progress(x, past, steps, system.fault_at_start(x), errors)

    def fault_at_start(self, x: State) -> Code:
        """Whether a swept value is one that the model would have refused."""
        wrong = [self.bad_seed, *(one.is_impossible(self.model) for one in self.sources)]
        wrong += [(one.sd(self.model, self.start, x) < 0).any() for one in self.sources]
        sizes = [one._shared("size", self.model.params) for one in self.model.noise]
        wrong += [jnp.asarray(size) <= 0 for size in sizes if size is not None]
        return first_failure(*((flag, Status.BAD_NOISE) for flag in wrong))

    def jitter(self, run: Progress, weights: State) -> BySpecies:
        """The standard deviation that white noise gives each species' weighted sum in one step."""
        variance, t = jnp.zeros(len(run.x), self.dtype), self.time_after(run.steps)
        for one in self.sources:
            if isinstance(one.noise, Environmental):
                draws = jnp.zeros((one.entries, one.mixing.draws), self.dtype)
                (effects,) = jax.vjp(one.mixing, draws)[1](
                    weights * run.x * one.sd(self.model, t, run.x)
                )
                white = 1 if one.memory is None else -jnp.expm1(-one.step_over_memory(self.step))
                variance += white**2 * (effects**2).sum(1) * self.step
        return jnp.sqrt(variance)

    def _draws(self, run: Progress) -> tuple[list[Draw], tuple[Mixed | None, ...]]:
        index = self._index(run.steps)
        drawn = [
            self._draw(one, index, past) for one, past in zip(self.sources, run.past, strict=True)
        ]
        return [draw for draw, _ in drawn], tuple(past for _, past in drawn)

    def stepped(self, run: Progress) -> Progress:
        """The run, one step on."""
        draws, past = self._draws(run)
        return self._under(run, draws)._replace(past=past, steps=run.steps + 1)

    def status_of(self, run: Progress) -> Code:
        """What has gone wrong so far."""
        rough = False if run.errors is None else (run.errors[0] > _ROUGHEST * run.errors[1]).any()
        return first_failure(
            passed_on(run.fault),
            (rough, Status.ROUGH_STEP),
            (~jnp.isfinite(run.x).all(), Status.DIVERGED),
        )

    def _environment(
        self, model: Model, t: Time, x: State, draws: Sequence[Draw]
    ) -> tuple[list[tuple[Mixed, Draw]], Flag]:
        """Each `Environmental`'s sd and draw, and whether any source's sd is negative."""
        sds = [one.sd(model, t, x) for one in self.sources]
        negative = jnp.any(jnp.array([(sd < 0).any() for sd in sds], bool))
        acting = zip(self.sources, sds, draws, strict=True)
        return [
            (sd, draw) for one, sd, draw in acting if isinstance(one.noise, Environmental)
        ], negative

    def _rate_fault(self, model: Model, t: Time, x: State) -> Code:
        """Whether the movement rule is beyond its limits in this weather. Padding is left out."""
        if self.patches_in_use is not None:
            drawn = {k: v.values for k, v in model.params.items() if isinstance(v, PerPatch)}
            first = {k: PerPatch(self.without_padding(v, 0, v[:1])) for k, v in drawn.items()}
            model, x = replaced(model, params=model.params | first), self.in_every_patch(x)
        return limits_status(model, x, t)

    def steps_to(self, start: Checked, times: Checked) -> tuple[Checked, Checked]:
        """The whole steps from `start` to each time, and the share of one more that is left."""
        xp = jnp if checks.traced(start, times) else np
        exact, eps = xp.asarray((times - start) / self.step), float(np.finfo(self.dtype).eps)
        slack = xp.minimum(4 * eps * (xp.abs(times) + xp.abs(start)) / self.step, 0.5)
        whole = xp.floor(exact + slack)
        if xp is np and np.max(whole) > _MOST_STEPS:
            raise ValueError(
                f"the run would take {np.max(whole):.3g} steps of {self.step:g}, "
                f"and the limit is {_MOST_STEPS:.0e}; "
                "shorten it, or give a flow a longer step=."
            )
        return xp.minimum(whole, _MOST_STEPS).astype(np.int32), xp.where(
            exact - whole > slack, exact - whole, 0
        )

    def schedule(self, times: Checked) -> Runs | None:
        return None if checks.traced(times) else runs_of(self.steps_to(times[0], times)[0])

    def follow(
        self,
        y0: Array,
        times: ByTime,
        integrator: Integrator,
        schedule: Hashable = None,
        extension: Extension | None = None,
    ) -> Path:
        system, begun = self.begun(times[0], y0)
        counts, shares = self.steps_to(times[0], times)
        if isinstance(schedule, tuple):
            # Rounding may put a time on either side of a step's end; the schedule has decided which.
            shares, counts = (
                jnp.clip(shares + (counts - counts_of(schedule)).astype(y0.dtype), 0, 1),
                counts_of(schedule),
            )
        runs = iterated(lambda _, run: system.stepped(run), begun, jnp.asarray(counts), schedule)
        if not self.is_map:
            runs = jax.vmap(lambda run, share: system._under(run, system._draws(run)[0], share))(
                runs, shares.astype(y0.dtype)
            )
        last = jax.tree.map(lambda values: values[-1], runs)
        status = first_failure(
            passed_on(self.status_of(last)), (last.steps >= _MOST_STEPS, Status.TOO_MANY_STEPS)
        )
        return Path(jnp.where(jnp.isfinite(runs.x), runs.x, jnp.nan), status, last.steps)

    def stretch(
        self,
        linearisation: Linearisation,
        start: Tangents,
        times: ReadingTimes,
        integrator: Integrator,
        stop: Scalar | None = None,
        since: Time = 0.0,
    ) -> Stretching:
        """Departures meet the same weather as the orbit, and follow the mean of any individuals' luck."""
        system, begun = self.begun(since, start.state)

        def step(_: Count, at: Tangents, run: Progress) -> tuple[Tangents, Progress]:
            moved = linearisation(_Step(system, run, system._draws(run)[0]), 0.0, at)  # type: ignore[arg-type]
            run = system.stepped(run)
            return Tangents(run.x, moved.vectors), run

        counts = tuple(round(time / self.step) for time in times)
        end, logs, last = stretched(step, start, begun, counts, linearisation.rank, stop)
        return Stretching(end, logs, self.status_of(last))
