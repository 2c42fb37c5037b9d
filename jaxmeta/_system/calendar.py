"""When a model's pulses happen."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .._model.model import Model
from .._numerics.ode import rounding_of
from .._results import checks
from .._types import Checked, Flag, Scalar


class Calendar(NamedTuple):
    """One pulse's times: those listed, or else `first` and then `every` so often."""

    times: Checked | None = None
    every: Checked | None = None
    first: Checked | None = None

    def next_after(self, t: Scalar) -> Scalar:
        """The first of them that is later than `t` by more than rounding; infinity if there is none."""
        t = t + rounding_of(t)
        if self.times is not None:
            times = jnp.asarray(self.times, t.dtype)
            return jnp.where(times > t, times, jnp.inf).min()
        every, first = jnp.asarray(self.every, t.dtype), jnp.asarray(self.first, t.dtype)
        passed = jnp.maximum(jnp.floor((t - first) / every), 0)
        # The quotient may have rounded either way, so the times themselves decide.
        passed += first + passed * every <= t
        passed += first + passed * every <= t
        return jnp.where(every > 0, first + passed * every, jnp.inf)

    def is_due(self, t0: Scalar, t1: Scalar) -> Flag:
        """Whether one falls after `t0`, and at or before `t1`."""
        return self.next_after(t0) <= t1 + rounding_of(t1)

    def is_impossible(self, whole: bool) -> Flag:
        """Whether a swept value is one that the model would have refused."""
        wrong = jnp.zeros((), bool) if self.every is None else ~jnp.asarray(self.every > 0)
        for value in self if whole else ():
            wrong |= value is not None and jnp.any(value % 1 != 0)
        return wrong


def calendars_of(model: Model) -> list[Calendar]:
    """One for each pulse."""
    return [Calendar(**pulse._timing(model._first_patch)) for pulse in model.pulses]


def shared_period(calendars: list[Calendar]) -> Checked | None:
    """The longest time between pulses, if all repeat after it."""
    gaps = [calendar.every for calendar in calendars if calendar.every is not None]
    if not gaps or len(gaps) == 1 or checks.traced(gaps):
        return gaps[0] if len(gaps) == 1 else None
    longest = max(gaps, key=float)
    return longest if all(_divides(gap, longest) for gap in gaps) else None


def _divides(gap: Checked, period: Checked | int) -> bool:
    count = float(period) / float(gap)
    return abs(count - round(count)) < 1e-6 * count


def require_periodic(
    calendars: list[Calendar], period: Checked | int, analysis: str, from_start: bool
) -> None:
    """Refuse pulses that do not repeat with this period; if `from_start`, from time 0 on."""
    for times, every, first in calendars:
        if times is not None and from_start:
            raise ValueError(
                f"{analysis} needs pulses that repeat, but one has a list of times; "
                "give it every= and first=."
            )
        if every is None or first is None or checks.traced(every, first, period):
            continue
        if not _divides(every, period):
            raise ValueError(
                f"period is {np.asarray(period):g}, but a pulse comes every {float(every):g}; "
                "give a multiple of that."
            )
        if from_start and float(first) > float(every):
            raise ValueError(
                f"{analysis} follows one period from time 0, but a pulse that comes every {float(every):g} "
                f"starts only at {float(first):g}; give it first={float(first) % float(every):g}."
            )
