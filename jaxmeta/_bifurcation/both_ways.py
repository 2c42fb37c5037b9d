"""Continue a branch or a curve both ways, and gather its points and events."""

from typing import NamedTuple

from .._results.messages import warn
from .._results.status import Status
from . import arclength
from .arclength import Arc, DefiningEquations
from .events import Event, crossings_in, events_in
from .solutions import Solution


class Continued(NamedTuple):
    """Points in order, the events among them, and why each end is where it is."""

    solutions: list[Solution]
    events: list[Event]
    ends: tuple[str, str]
    status: Status


class _OneWay(NamedTuple):
    solutions: list[Solution]
    events: list[Event]
    end: str


def continued(
    equations: DefiningEquations,
    back: Solution | None,
    ahead: Solution,
    origin: Event | None = None,
) -> Continued:
    """Continue from `ahead` and from `back`, each along its own tangent.

    They are one point, unless the `origin` of a new branch lies between them.
    """
    later = _one_way(equations, ahead, back)
    if later.end == arclength.CLOSED:
        earlier = _OneWay([], [], later.end)
    else:
        earlier = _OneWay([], [], arclength.JOINED) if back is None else _one_way(equations, back)
    status = Status.SUCCESS
    for way in (earlier, later):
        if way.end in (arclength.STUCK, arclength.LONG) and way.solutions[-1].feasible:
            values = zip(
                ahead.unknowns.continuation.names, way.solutions[-1].orbit.values, strict=True
            )
            where = ", ".join(f"{name} = {value:.6g}" for name, value in values)
            warn(f"continuation stopped at {where}: {way.end}.")
            status = Status.STOPPED_EARLY
    if origin is None:
        before, between = earlier.solutions[:0:-1], []
    else:
        before, between = [*earlier.solutions[::-1], origin.solution], [origin]
    return Continued(
        [*before, *later.solutions],
        [*earlier.events[::-1], *between, *later.events],
        (earlier.end, later.end),
        status,
    )


def _one_way(
    equations: DefiningEquations, start: Solution, other_way: Solution | None = None
) -> _OneWay:
    solutions, events = [start], list[Event]()
    # On a curve in two parameters, one parameter's turning is no event.
    detect = events_in if start.critical is None else crossings_in
    for point in arclength.points_after(equations, start, other_way):
        if isinstance(point, str):
            return _OneWay(solutions, events, point)
        try:
            found = detect(Arc(equations, solutions[-1], point))
        except FloatingPointError:
            break
        for event in found:
            events.append(event)
            solutions.append(event.solution)
            # Beyond such a point a cycle only retraces itself, or its mirror image.
            if event.unstable_side == 0 and start.unknowns.cyclic:
                return _OneWay(solutions, events, arclength.JOINED)
        solutions.append(point)
    return _OneWay(solutions, events, arclength.STUCK)
