"""Whether a forced cycle keeps its period as a parameter changes."""

import jax.numpy as jnp
import numpy as np

from .._compiler.calls import compiled
from .._system.base import System
from .._system.calendar import shared_period
from .._types import Checked, Flag, FlatOrFull
from .arrays import Densities
from .orbit import Continuation, Orbit

# Shares of a period at which the equations are compared with those a period later.
_PHASES = (0.0137, 0.2361, 0.4721, 0.6180, 0.8541)


def period_after_change(before: System, after: System, period: Checked | int) -> Checked | int:
    """A cycle's period once a parameter has changed; it keeps in step with the time between pulses."""
    if before.is_map or before.is_seasonal:
        return period
    old, new = shared_period(before.calendars), shared_period(after.calendars)
    return period if old is None or new is None else period * (new / old)


@compiled
def repeats(system: System, x: FlatOrFull, period: Checked | int) -> Flag:
    """Whether the equations and the pulses are the same in the second period as in the first."""
    same, close = jnp.ones((), bool), jnp.finfo(x.dtype).eps ** 0.4
    for _, every, first in system.calendars:
        if every is not None and first is not None:
            count = period / every
            same &= (abs(count - jnp.round(count)) < close * count) & (first <= every)
    for phase in _PHASES if system.is_seasonal else ():
        t = jnp.asarray(jnp.floor(phase * period) if system.is_map else phase * period, x.dtype)
        # Off the cycle, since one on which a species is absent may not feel the forcing.
        now, later = (system.advance(s, 1.1 * x + 0.01 * abs(x).max()) for s in (t, t + period))
        same &= ~(abs(later - now) > close * abs(now).max()).any()
    return same


def with_forcing(continuation: Continuation, orbit: Orbit) -> Continuation:
    """Note a parameter that is the time between pulses; refuse others that change the period."""
    system, names = continuation.system, continuation.names
    if not system.is_forced:
        return continuation
    for index, name in enumerate(names):
        changed = [system.with_params(**{name: limit}) for limit in continuation.limits[index]]
        times = [
            np.hstack([[], *(v for c in s.calendars for v in c if v is not None)]) for s in changed
        ]
        if (times[0] != times[1]).any() and all(_is_interval(s, name) for s in changed):
            continuation = continuation._replace(interval=index)
        elif (times[0] != times[1]).any() or not all(_keeps_period(s, orbit) for s in changed):
            raise ValueError(
                f"the forcing does not keep its times, with a period of {orbit.period:g}, as {name!r} "
                "changes. Check the period. To follow the length of a season, measure time in seasons "
                "and multiply the rates by that length; for the date of a pulse, use jm.critical."
            )
    return continuation


def _is_interval(system: System, name: str) -> bool:
    """Whether this parameter is the time between all pulses, and nothing else keeps time."""
    value = system.value_of(name)
    in_step = all(every == value and first in (0, value) for _, every, first in system.calendars)
    return in_step and not (system.is_map or system.is_seasonal)


def _keeps_period(system: System, orbit: Orbit) -> bool:
    state: Densities = orbit.states[0]
    return not system.is_seasonal or bool(
        repeats(system, jnp.asarray(state), np.asarray(orbit.period))
    )
