"""Walk a branch or a curve both ways, and gather its points and events."""

from typing import NamedTuple

from .._results.messages import warn
from .._results.status import Status
from . import arclength
from .arclength import Stretch, System
from .events import Event, events_in
from .problem import Local


class Trace(NamedTuple):
    """Points in order, events among them, and why each end is where it is."""

    points: list[Local]
    events: list[Event]
    ends: tuple[str, str]
    status: Status


def trace(system: System, back: Local | None, ahead: Local, origin: Event | None = None) -> Trace:
    """Walk from `ahead` and from `back`, each along its own tangent. `origin` lies between them."""
    points, events, end = _one_way(system, ahead, back)
    earlier: tuple[list[Local], list[Event], str] = ([], [], arclength.JOINED)
    if end == arclength.CLOSED:
        earlier = ([], [], end)
    elif back is not None:
        earlier = _one_way(system, back, None)
    between = [] if origin is None else [origin]
    before = earlier[0][::-1] if between else earlier[0][:0:-1]
    status = Status.SUCCESS
    for last, reason in ((earlier[0], earlier[2]), (points, end)):
        if reason in (arclength.STUCK, arclength.LONG) and last[-1].feasible:
            names, status = ahead.problem.setting.names, Status.STOPPED_EARLY
            where = ", ".join(
                f"{n} = {v:.6g}" for n, v in zip(names, last[-1].orbit.values, strict=True)
            )
            warn(f"continuation stopped at {where}: {reason}.")
    return Trace(
        [*before, *(e.local for e in between), *points],
        [*earlier[1][::-1], *between, *events],
        (earlier[2], end),
        status,
    )


def _one_way(
    system: System, start: Local, home: Local | None
) -> tuple[list[Local], list[Event], str]:
    points, problem = [start], start.problem
    events: list[Event] = []
    for point in arclength.walk(system, start, home):
        if isinstance(point, str):
            return points, events, point
        try:
            found = events_in(Stretch(system, points[-1], point), start.critical is None)
        except FloatingPointError:
            break
        for event in found:
            events.append(event)
            points.append(event.local)
            # Beyond such a point a cycle only retraces itself, or its mirror image.
            if event.unstable_side == 0 and (problem.timed or problem.segments > 1):
                return points, events, arclength.JOINED
        points.append(point)
    return points, events, arclength.STUCK
