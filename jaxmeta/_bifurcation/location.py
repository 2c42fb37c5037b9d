"""Locate the zero, or the extreme, of a test function along an arc of a branch."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.polynomial import polynomial
from scipy.optimize import brentq

from .arclength import Arc
from .arrays import Reals
from .solutions import Solution

TestFunction: TypeAlias = Callable[[Solution], float]
_NODES = np.array([-2.0, -1, 1, 2])


class Located(NamedTuple):
    """A point, and its share of the way along the arc."""

    share: float
    solution: Solution


def zero_of(test: TestFunction, arc: Arc, low: float, high: float) -> Located:
    """By Brent's method; by interpolation at a branch point, where the equations are singular."""
    tried = [low]

    def at(share: float) -> float:
        tried.append(share)
        return test(arc.at(share))

    try:
        share = brentq(at, low, high, xtol=10 * arc.start.unknowns.accuracy / arc.length)
        found = arc.at(share)
        if not found.jacobian.size or np.linalg.cond(found.jacobian) < 1e5:
            return Located(share, found)
    except FloatingPointError:
        share = tried[-1]
    return interpolated(test, arc, share, derivative=0)


def interpolated(test: TestFunction, arc: Arc, share: float, derivative: int) -> Located:
    """The zero near `share` of a `derivative` of the test, from a cubic through points either side."""
    # At this distance the cubic's error is about that of the equations.
    gap = min(2 * arc.start.unknowns.accuracy**0.25 / arc.length, 0.4)
    for _ in range(4):
        points = [arc.at(share + gap * node) for node in _NODES]
        cubic = polynomial.polyfit(_NODES, [test(point) for point in points], 3)
        roots = polynomial.polyroots(polynomial.polyder(cubic, derivative))
        offset = float(np.clip(roots[abs(roots).argmin()].real, -1 / gap, 1 / gap))
        share += gap * offset
        if abs(offset) < 0.3:
            break

    def between(vectors: list[Reals]) -> Reals:
        return np.asarray(polynomial.polyval(offset, polynomial.polyfit(_NODES, vectors, 3)))

    found = arc.equations(between([point.u for point in points]))
    tangent = between([point.tangent for point in points])
    found.tangent = tangent / np.linalg.norm(tangent)
    return Located(share, found)
