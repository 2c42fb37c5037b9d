"""One generation of a map in a random environment."""

from collections.abc import Sequence

import jax.numpy as jnp

from .._model.model import Model
from .._numerics.random_numbers import Word
from .._results.codes import first_failure, passed_on
from .._results.status import Status
from .._types import Flag, Scalar, State
from .correlation import Mixed
from .equations import advance_all
from .maps import MapSystem
from .noisy import NoisySystem, Progress
from .weather import Draw, Source, growth_only, in_weather, movement_only


class NoisyMap(NoisySystem, MapSystem):
    """Growth, then the environment, then movement, then any pulse."""

    def _draw(self, source: Source, index: Word, past: Mixed | None) -> tuple[Draw, Mixed | None]:
        return source.in_generation(self.seed, index, past, self.dtype)

    def _grown(self, run: Progress, draws: Sequence[Draw]) -> tuple[Model, State, Flag]:
        """The model in this weather, the densities before movement, and whether an sd is negative."""
        t = self.time_after(run.steps)
        model = in_weather(self.model, self.sources, draws, t, run.x)
        grown = advance_all(growth_only(model), t, run.x)
        environment, negative = self._environment(model, t, run.x, draws)
        if environment:
            grown *= jnp.exp(sum(sd * draw.value for sd, draw in environment))
        return model, grown, negative

    def _under(self, run: Progress, draws: Sequence[Draw], share: Scalar | None = None) -> Progress:
        t = self.time_after(run.steps)
        model, grown, negative = self._grown(run, draws)
        x = MapSystem(model).pulsed(t, advance_all(movement_only(model), t, grown))
        return self._checked(run, model, grown, x, negative)

    def _checked(
        self, run: Progress, model: Model, grown: State, x: State, bad_noise: Flag
    ) -> Progress:
        """The run at the densities `x`, with any fault of this generation."""
        x = self.without_padding(x, fill=run.x)
        fault = first_failure(
            passed_on(run.fault),
            (bad_noise, Status.BAD_NOISE),
            passed_on(self._rate_fault(movement_only(model), self.time_after(run.steps), grown)),
            (not self.signed and (x < 0).any(), Status.NEGATIVE_DENSITY),
        )
        return run._replace(x=x, fault=fault)
