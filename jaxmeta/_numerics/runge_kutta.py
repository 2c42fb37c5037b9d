"""One step of Tsitouras's (2011) Runge-Kutta pair of orders 5 and 4, on diffrax's tableau.

The stages are written out, where diffrax loops over them, so that a whole step compiles as one piece.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import diffrax
from jax import Array

from .._types import Scalar

Rate = Callable[[Scalar, Array], Array]

_TABLEAU = diffrax.Tsit5.tableau
# The stages' weights in Tsit5's interpolant, halfway through a step.
_HALFWAY = (
    0.10741235230096871,
    0.01135625,
    0.39560903056045305,
    -0.34475214352593553,
    1.3161853649581645,
    -1.0170608542936508,
    0.03125,
)


class Quartic(NamedTuple):
    """The solution within one step: the polynomial with these values and slopes."""

    y0: Array
    slope0: Array
    halfway: Array
    y1: Array
    slope1: Array

    def at(self, share: Scalar, length: Scalar) -> Array:
        """The state after this share of the step: the chord, plus terms that vanish at both ends."""
        rise = self.y1 - self.y0
        bend0, bend1 = length * self.slope0 - rise, rise - length * self.slope1
        bulge = 16 * (self.halfway - self.y0) - 8 * rise - 2 * (bend0 + bend1)
        rest = 1 - share
        return self.y0 + share * (rise + rest * (rest * bend0 + share * (bend1 + rest * bulge)))


class Step(NamedTuple):
    """A step that has been tried."""

    course: Quartic
    error: Array
    # Another state at the step's end, and its slope; they show the fastest rate. Tsit5's sixth stage.
    beside: tuple[Array, Array] | None


def _weighted(weights: Iterable[float], slopes: Sequence[Array]) -> Array:
    terms = [float(w) * slope for w, slope in zip(weights, slopes, strict=False)]
    return sum(terms[1:], terms[0])


def tsit5_step(rate: Rate, t: Scalar, h: Scalar, y: Array, slope: Array) -> Step:
    """A step of length `h` from `y`, whose slope is known. The last stage is the result."""
    slopes, stages = [slope], [y]
    for fraction, weights in zip(_TABLEAU.c, _TABLEAU.a_lower, strict=True):
        stages.append(y + h * _weighted(weights, slopes))
        slopes.append(rate(t + float(fraction) * h, stages[-1]))
    course = Quartic(y, slope, y + h * _weighted(_HALFWAY, slopes), stages[-1], slopes[-1])
    return Step(course, h * _weighted(_TABLEAU.b_error, slopes), (stages[-2], slopes[-2]))
