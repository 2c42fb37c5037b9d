"""Pseudo-arclength continuation of any equations with one more unknown than conditions.

A step along the tangent is corrected by Newton's method in the plane across it, so a branch can be
followed round a fold (Keller 1977; Allgower & Georg, Numerical Continuation Methods, 1990).
"""

import itertools
from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np
import scipy.linalg

from .arrays import RealMatrix, Reals
from .orbit import Continuation, Orbit
from .solutions import Solution, trial_at
from .unknowns import Unknowns

# From the unknowns, and a solution nearby, to the residual and its Jacobian.
DefiningEquations: TypeAlias = Callable[[Reals, Solution], Solution]

# Why a branch ends.
LIMIT, CLOSED, JOINED = "reached a limit", "closed on itself", "joined another branch"
UNBOUNDED, SLOW = "the densities grew without bound", "the period grew without bound"
STUCK = "no step converged, however short; the equations may be singular or not smooth here"
LONG = "took too many steps; narrow the limits"

# The most that the tangent may turn in a step, in radians.
_MOST_TURN = 0.15
_NEWTON_STEPS = 12


def branch_equations(u: Reals, near: Solution) -> Solution:
    """The defining equations of a branch in one parameter."""
    return trial_at(near.unknowns, u)


def _least_squares(matrix: RealMatrix, right: RealMatrix) -> RealMatrix:
    """The shortest solutions, which ignore a direction that symmetry leaves free."""
    size = np.maximum(abs(matrix).max(1, keepdims=True), 1e-5)
    return scipy.linalg.lstsq(
        matrix / size, right / size, 1e-13, check_finite=False, lapack_driver="gelsy"
    )[0]


def corrected(equations: Callable[[Reals], Solution], u: Reals, normal: Reals) -> Solution | None:
    """The solution in the plane through `u` with this normal, and its tangent; None if there is none."""
    before = np.inf
    for _ in range(_NEWTON_STEPS):
        try:
            here = equations(u)
        except np.linalg.LinAlgError:
            return None
        if not (np.isfinite(here.jacobian).all() and np.isfinite(here.residual).all()):
            return None
        # The Newton step stays in the plane; the tangent leaves it, and changes no residual.
        right = np.zeros((len(here.residual) + 1, 2))
        right[:-1, 0], right[-1, 1] = -here.residual, 1
        # The first equations are those of the states, and so share their units.
        units = here.unknowns.units(u)[:, None]
        bordered = np.vstack([here.jacobian, normal]) * units.T / units
        solved = _least_squares(bordered, right / units)
        step, tangent = (solved * units).T
        size = float(np.linalg.norm(solved[:, 0]) / np.maximum(1, np.linalg.norm(u)))
        converged, at_rounding = size < 30 * here.unknowns.accuracy, before / 2 < size < 1e-7
        if (converged or at_rounding) and abs(here.residual).max(initial=0) < 1e-8:
            # The last step is too short to change the linearisation, but still adds digits.
            here.u = u + step if converged else u
            here.tangent = tangent / np.linalg.norm(tangent)
            return here
        if size > 2 * before or size > 1:
            return None
        u, before = u + step, size
    return None


def solved_across(unknowns: Unknowns, orbit: Orbit, direction: Orbit) -> Solution | None:
    """The point of a branch that lies in the plane through `orbit`, across `direction`."""
    normal = unknowns.packed(direction, change=True)
    return corrected(
        lambda u: trial_at(unknowns, u), unknowns.packed(orbit), normal / np.linalg.norm(normal)
    )


def points_after(
    equations: DefiningEquations, start: Solution, other_way: Solution | None
) -> Iterator[Solution | str]:
    """The points that follow `start` along its tangent, and last the reason to stop.

    A branch that comes round to the first point of the `other_way` is closed.
    """
    here, continuation = start, start.unknowns.continuation
    count, longest = len(continuation.names), 1 / continuation.steps
    step = longest / 4
    for tried in itertools.count():
        u, tangent = here.u, here.tangent
        size = max(1.0, float(np.linalg.norm(u[:-count])) / 2)
        heading = np.where(tangent[-count:] == 0, 1e-300, tangent[-count:])
        # How far it is along the tangent to each parameter's limit, at 0 or 1.
        room = ((heading > 0) - u[-count:]) / heading
        if reason := _reason_to_stop(continuation, here, room.min(), size, step, tried):
            yield reason
            return
        step = min(step, 3 * longest * size, longest / abs(heading).max())
        length, normal = step, tangent
        if step >= room.min():
            # The last step is corrected with its parameter held at the limit.
            length, normal = room.min(), np.zeros(len(u))
            normal[room.argmin() - count] = np.sign(heading[room.argmin()])
        ahead = corrected(_near(equations, here), u + length * tangent, normal)
        turn = np.inf if ahead is None else _turn(here, ahead)
        if ahead is None or turn > _MOST_TURN or abs(ahead.u[-count:] - 0.5).max() > 0.5 + 1e-12:
            step = length / 2
        elif other_way is not None and _passes(here, ahead, other_way):
            yield other_way.reversed()
            yield CLOSED
            return
        else:
            yield ahead
            here, step = ahead, step * min(2, 0.7 * _MOST_TURN / max(turn, 1e-9))


def _near(equations: DefiningEquations, near: Solution) -> Callable[[Reals], Solution]:
    return lambda u: equations(u, near)


def _reason_to_stop(
    continuation: Continuation, here: Solution, room: float, size: float, step: float, tried: int
) -> str:
    """Empty if there is none."""
    if room <= 1e-12:
        return LIMIT
    if size > 1e6:
        return UNBOUNDED
    if here.unknowns.free_period and here.orbit.period > 30 * here.unknowns.first_period:
        return SLOW
    if step < 1e-8:
        return STUCK
    return LONG if tried > 100 * continuation.steps else ""


def _turn(a: Solution, b: Solution) -> float:
    """How much a step bent. A jump to another branch shows in the chord."""
    chord = (b.u - a.u) / np.linalg.norm(b.u - a.u)
    bends = (a.tangent - b.tangent, 1.5 * (chord - a.tangent), 1.5 * (chord - b.tangent))
    return float(max(map(np.linalg.norm, bends)))


def _passes(a: Solution, b: Solution, point: Solution) -> bool:
    """Whether the step from `a` to `b` passes a point, against that point's own direction."""
    chord, offset = b.u - a.u, point.u - a.u
    share = offset @ chord / (chord @ chord)
    near = np.linalg.norm(offset - share * chord) < 0.05 * np.linalg.norm(chord)
    return bool(1e-9 < share <= 1 and near and point.tangent @ a.tangent < -0.9)


class Arc:
    """The branch between two neighbouring points, as a function of the share of the way."""

    def __init__(self, equations: DefiningEquations, start: Solution, end: Solution) -> None:
        self.equations, self.start, self.end = _near(equations, start), start, end
        self.chord = end.u - start.u
        self.length = float(np.linalg.norm(self.chord))
        self._solved = {0.0: start, 1.0: end}

    def _predicted(self, share: float) -> Reals:
        """Hermite's cubic through both ends."""
        first, last = (self.length * p.tangent - self.chord for p in (self.start, self.end))
        bend = (1 - share) * first - share * last
        return self.start.u + share * self.chord + share * (1 - share) * bend

    def at(self, share: float) -> Solution:
        """Raises FloatingPointError where the branch cannot be solved."""
        if share not in self._solved:
            nearest = min(self._solved, key=lambda known: abs(known - share))
            guess = self._predicted(share) + self._solved[nearest].u - self._predicted(nearest)
            found = corrected(self.equations, guess, self.chord / self.length)
            if found is None:
                raise FloatingPointError
            self._solved[share] = found
        return self._solved[share]
