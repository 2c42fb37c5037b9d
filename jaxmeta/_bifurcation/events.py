"""Find and locate what changes between two neighbouring points of a branch."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import polynomial
from scipy.optimize import brentq

from .arclength import Stretch
from .problem import Local

# Events nearer than this along a branch, in scaled units, are one.
_SAME = 1e-6


@dataclasses.dataclass(eq=False)
class Event:
    """Eigenvalues that reach the edge of stability at one point."""

    share: float
    local: Local
    kind: str
    value: complex
    # The mode of each eigenvalue that crosses.
    modes: list[int]
    # 1 if they grow beyond it in the parameter, -1 if before it, 0 if they only touch the edge.
    unstable_side: float
    # For those that only touch: whether they decay on both sides.
    decays: bool = False


def _census(point: Local) -> np.ndarray:
    """For each mode, how many eigenvalues grow; and of those, how many are positive, or negative."""
    values = point.others
    grows, real = point.growth_of(values) > point.neutral, values.imag == 0
    return np.stack(
        [
            (grows & kind).sum(1)
            for kind in (True, real & (values.real > 0), real & (values.real < 0))
        ]
    )


def events_in(stretch: Stretch, turns: bool) -> list[Event]:
    """What happens along a stretch, in order. With `turns`, the parameter's turning counts too."""
    events: list[Event] = []
    for event in sorted(_crossings(stretch, 0.0, 1.0), key=lambda event: event.share):
        twin = [e for e in events if _together(stretch, e, event, _SAME) and e.kind == event.kind]
        if twin:
            twin[0].modes += event.modes
        else:
            events.append(event)
    a, b = stretch.a.tangent[-1], stretch.b.tangent[-1]
    if turns and a * b < 0 and min(abs(a), abs(b)) > 1e3 * stretch.a.problem.noise:
        turn = _turning(stretch)
        steady = [e for e in events if e.kind == "branch" and _together(stretch, e, turn, 1e-4)]
        if steady and _is_regular(steady[0].local, stretch):
            own = [e for e in steady if 0 in e.modes] or steady
            own[0].kind = "fold"
        elif not _is_regular(turn.local, stretch) or stretch.a.problem.timed:
            events = [*(e for e in events if e not in steady), turn]
    return sorted(events, key=lambda event: event.share)


def _together(stretch: Stretch, a: Event, b: Event, distance: float) -> bool:
    return abs(a.share - b.share) * stretch.length < distance


def _is_regular(point: Local, stretch: Stretch) -> bool:
    """Whether only one branch passes, judged against the equations' size at the stretch's ends."""
    usual = max(np.linalg.norm(end.jacobian * end.unit, 2) for end in (stretch.a, stretch.b))
    return bool(np.linalg.svd(point.jacobian * point.unit, compute_uv=False)[-1] > 1e-6 * usual)


def _crossings(stretch: Stretch, low: float, high: float) -> list[Event]:
    before, after = _census(stretch.at(low)), _census(stretch.at(high))
    change = after - before
    # One eigenvalue may enter as another leaves, or two that grow may only have met.
    hidden = (abs(change[1:]).sum(0) + abs(change[0] - change[1:].sum(0)) > abs(change[0])).any()
    if hidden and high - low > 0.01:
        middle = (low + high) / 2
        return _crossings(stretch, low, middle) + _crossings(stretch, middle, high)
    rising = np.sign(stretch.b.u[-1] - stretch.a.u[-1]) * np.sign(change[0])
    return [
        _located(stretch, low, high, int(mode), root, rising[mode])
        for mode in np.flatnonzero(change[0])
        for root in range(*sorted((before[0, mode], after[0, mode])))
    ]


def _located(stretch: Stretch, low: float, high: float, mode: int, root: int, side: float) -> Event:
    def growth(point: Local) -> float:
        return point.growth_of(point.others[mode, root])

    ends = growth(stretch.at(low)), growth(stretch.at(high))
    if ends[0] * ends[1] >= 0:  # One end is itself neutral.
        share = low if abs(ends[0]) < abs(ends[1]) else high
        point = stretch.at(share)
    else:
        share, point = _root(stretch, low, high, growth)
    value = complex(point.others[mode, root])
    if abs(value.imag) > 1e-6 * (1 if point.multiplies else abs(point.eigenvalues).max()):
        kind = "neimark_sacker" if point.multiplies else "hopf"
    else:
        kind = "flip" if point.multiplies and value.real < 0 else "branch"
    return Event(share, point, kind, value, [mode], side)


def _root(
    stretch: Stretch, low: float, high: float, test: Callable[[Local], float]
) -> tuple[float, Local]:
    """A zero of `test`. At a branch point the equations are singular, so it is interpolated."""
    tried = [low]

    def at(share: float) -> float:
        tried.append(share)
        return test(stretch.at(share))

    try:
        share = brentq(at, low, high, xtol=10 * stretch.a.problem.noise / stretch.length)
        if np.linalg.cond(stretch.at(share).jacobian) < 1e5 if stretch.a.jacobian.size else True:
            return share, stretch.at(share)
    except FloatingPointError:
        share = tried[-1]
    return _interpolated(stretch, share, test, 0)


def _interpolated(
    stretch: Stretch, share: float, test: Callable[[Local], float], order: int
) -> tuple[float, Local]:
    """The zero of `test`, or of its derivative, from four points at a safe distance."""
    nodes, gap = np.array([-2.0, -1, 1, 2]), 2 * stretch.a.problem.noise**0.25 / stretch.length
    gap = min(gap, 0.4)
    for _ in range(4):
        points = [stretch.at(share + gap * node) for node in nodes]
        fitted = polynomial.polyder(polynomial.polyfit(nodes, list(map(test, points)), 3), order)
        roots = polynomial.polyroots(fitted)
        offset = float(np.clip(roots[abs(roots).argmin()].real, -1 / gap, 1 / gap))
        share += gap * offset
        if abs(offset) < 0.3:
            break

    def between(values: list[Any]) -> Any:
        return polynomial.polyval(offset, polynomial.polyfit(nodes, values, 3))

    point = stretch.system(between([p.u for p in points]), stretch.a)
    tangent = between([p.tangent for p in points])
    point.tangent = tangent / np.linalg.norm(tangent)
    return share, point


def _turning(stretch: Stretch) -> Event:
    """Where the parameter turns. Without a fold, that is a pitchfork met from its side."""
    a, b = stretch.a.tangent[-1], stretch.b.tangent[-1]
    share, point = _interpolated(stretch, a / (a - b), lambda p: p.u[-1], 1)
    edge = float(point.multiplies)
    beside = max(stretch.a, stretch.b, key=lambda p: abs(p.tangent[-1]))
    nearest = beside.eigenvalues[0, abs(beside.eigenvalues[0] - edge).argmin()]
    if point.problem.timed and stretch.a.found.rates[0, 0] @ stretch.b.found.rates[0, 0] < 0:
        value = 2j * np.pi / point.orbit.period
        return Event(share, point, "hopf", value, [0, 0], 0, beside.growth_of(nearest) < 0)
    count = max(
        1, int((abs(point.eigenvalues[0] - edge) < 1e-6 * abs(point.eigenvalues).max()).sum())
    )
    return Event(share, point, "branch", edge, [0] * count, 0, beside.growth_of(nearest) < 0)
