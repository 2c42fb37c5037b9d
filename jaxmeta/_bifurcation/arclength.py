"""Pseudo-arclength continuation of any system with one more unknown than it has conditions."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.linalg

from .problem import Local

# (unknowns, a solved point nearby) -> the equations there.
System = Callable[[np.ndarray, Local], Local]

LIMIT, CLOSED, JOINED = "reached a limit", "closed on itself", "joined another branch"
UNBOUNDED, SLOW = "the densities grew without bound", "the period grew without bound"
STUCK = "no step converged, however short; the equations may be singular or not smooth here"
LONG = "took too many steps; narrow the limits"
_MOST_TURN = 0.15


def least_squares(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The shortest solution, which ignores a direction that symmetry leaves free."""
    size = np.maximum(abs(matrix).max(1), 1e-5)
    return scipy.linalg.lstsq(matrix / size[:, None], right / size, 1e-13, lapack_driver="gelsy")[0]


def corrected(system: System, u: np.ndarray, normal: np.ndarray, near: Any) -> Local | None:
    """The solution in the plane through `u` with this normal, or None."""
    before = np.inf
    for _ in range(12):
        try:
            here = system(u, near)
        except np.linalg.LinAlgError:
            return None
        if not (np.isfinite(here.jacobian).all() and np.isfinite(here.residual).all()):
            return None
        bordered = np.vstack([here.jacobian, normal])
        step = least_squares(bordered, np.append(-here.residual, 0))
        size, small = (
            np.linalg.norm(step) / np.maximum(1, np.linalg.norm(u)),
            30 * here.problem.noise,
        )
        at_rounding = size > before / 2 and size < 1e-7
        if (size < small or at_rounding) and abs(here.residual).max(initial=0) < 1e-8:
            tangent = least_squares(bordered, np.eye(len(bordered))[-1])
            here.tangent = tangent / np.linalg.norm(tangent)
            return here
        if size > 2 * before or size > 1:
            return None
        u, before = u + step, size
    return None


def walk(system: System, start: Local, home: Local | None) -> Iterator[Local | str]:
    """The points that follow `start` along its tangent, and last the reason to stop."""
    here, setting = start, start.problem.setting
    count, longest = len(setting.names), 1 / setting.steps
    step = longest / 4
    for taken in itertools.count():
        u, tangent = here.u, here.tangent
        size = max(1.0, float(np.linalg.norm(u[:-count])) / 2)
        heading = np.where(tangent[-count:] == 0, 1e-300, tangent[-count:])
        room = ((heading > 0) - u[-count:]) / heading
        if room.min() <= 1e-12:
            yield LIMIT
        elif size > 1e6:
            yield UNBOUNDED
        elif here.orbit.period > 30 * here.problem.period > 0:
            yield SLOW
        elif step < 1e-8:
            yield STUCK
        elif taken > 100 * setting.steps:
            yield LONG
        step = min(step, 3 * longest * size, longest / abs(heading).max())
        last = step >= room.min()
        length = room.min() if last else step
        normal = (
            np.eye(len(u))[room.argmin() - count] * np.sign(heading[room.argmin()])
            if last
            else tangent
        )
        ahead = corrected(system, u + length * tangent, normal, here)
        turn = np.inf if ahead is None else _turn(here, ahead)
        if ahead is None or turn > _MOST_TURN or abs(ahead.u[-count:] - 0.5).max() > 0.5 + 1e-12:
            step = length / 2
            continue
        if home is not None and _passes(here, ahead, home):
            yield reversed_at(home)
            yield CLOSED
        yield ahead
        here, step = ahead, step * min(2, 0.7 * _MOST_TURN / max(turn, 1e-9))


def _turn(a: Local, b: Local) -> float:
    """How much a step bent. A jump to another branch shows in the chord."""
    chord = (b.u - a.u) / np.linalg.norm(b.u - a.u)
    apart = (a.tangent - b.tangent, 1.5 * (chord - a.tangent), 1.5 * (chord - b.tangent))
    return float(max(map(np.linalg.norm, apart)))


def _passes(a: Local, b: Local, home: Local) -> bool:
    """Whether a step passes the first point of the other direction, coming from beyond it."""
    chord, offset = b.u - a.u, home.u - a.u
    share = offset @ chord / (chord @ chord)
    near = np.linalg.norm(offset - share * chord) < 0.05 * np.linalg.norm(chord)
    return bool(1e-9 < share <= 1 and near and home.tangent @ a.tangent < -0.9)


def reversed_at(point: Local) -> Local:
    """The same point, heading the other way."""
    return dataclasses.replace(point, tangent=-point.tangent)


class Stretch:
    """The branch between two neighbouring points, as a function of the share of the way."""

    def __init__(self, system: System, a: Local, b: Local) -> None:
        self.system, self.a, self.b = system, a, b
        self.length = float(np.linalg.norm(b.u - a.u))
        self.solved = {0.0: a, 1.0: b}

    def _predicted(self, s: float) -> np.ndarray:
        a, b, chord = self.a, self.b, self.b.u - self.a.u
        bend = (1 - s) * (self.length * a.tangent - chord) - s * (self.length * b.tangent - chord)
        return a.u + s * chord + s * (1 - s) * bend

    def at(self, s: float) -> Local:
        """Raises FloatingPointError where the branch cannot be solved."""
        if s not in self.solved:
            nearest = min(self.solved, key=lambda known: abs(known - s))
            guess = self._predicted(s) + self.solved[nearest].u - self._predicted(nearest)
            found = corrected(self.system, guess, (self.b.u - self.a.u) / self.length, self.a)
            if found is None:
                raise FloatingPointError
            self.solved[s] = found
        return self.solved[s]
