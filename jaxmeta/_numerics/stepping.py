"""One adaptive Runge-Kutta step on diffrax's Tsit5 tableau, and the rules for its size.

diffrax's loop (through `solvers.py`) and the forward loop of sweeps both take this step.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax import Array, lax

Field = Callable[[Any, Array], Array]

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
_STIFF_STEPS = 200


class Accuracy(eqx.Module):
    """How closely to follow a solution."""

    rtol: Any
    atol: Any
    max_step: Any
    # Entries that count in the error norm; a padded state has fewer than its size.
    entries: Any
    # Which entries are densities: True, False, or a mask.
    densities: Any


class Piece(NamedTuple):
    """What fixes the solution within one step: a quartic through these values."""

    y0: Array
    slope0: Array
    halfway: Array
    y1: Array
    slope1: Array

    def at(self, share: Array, length: Array) -> Array:
        """The state after this share of the step."""
        rise = self.y1 - self.y0
        bend0, bend1 = length * self.slope0 - rise, rise - length * self.slope1
        bulge = 16 * (self.halfway - self.y0) - 8 * rise - 2 * (bend0 + bend1)
        rest = 1 - share
        inside = self.y0 + share * (rise + rest * (rest * bend0 + share * (bend1 + rest * bulge)))
        return jnp.where(share >= 1, self.y1, inside)


def _blend(weights: Iterable[float], slopes: Sequence[Array]) -> Array:
    terms = [float(w) * slope for w, slope in zip(weights, slopes, strict=False)]
    return sum(terms[1:], terms[0])


def step(
    field: Field, t: Array, h: Array, y: Array, slope: Array, accuracy: Accuracy, remaining: Array
) -> tuple[Piece, Array, Array]:
    """Try one step. Returns it, its error estimate, and whether the end seems out of reach."""
    slopes, stages = [slope], [y]
    for fraction, weights in zip(_TABLEAU.c, _TABLEAU.a_lower, strict=True):
        stage = y + h * _blend(weights, slopes)
        if len(weights) == 6 and accuracy.densities is not False:
            # From exactly zero no step size removes a negative truncation error.
            stray = accuracy.densities & (y == 0) & (stage < 0) & (stage > -accuracy.atol)
            stage = jnp.where(stray, 0, stage)
        stages.append(stage)
        slopes.append(field(t + float(fraction) * h, stage))
    piece = Piece(y, slope, y + h * _blend(_HALFWAY, slopes), stages[-1], slopes[-1])

    def limited() -> Array:
        """The last two stages share a time, so their slopes estimate the fastest rate (Hairer's test)."""
        excess = (h * (slopes[-1] - slopes[-2])) ** 2 - 4 * (stages[-1] - stages[-2]) ** 2
        return excess.sum() > 0

    # Stiffness matters only while the end is a million steps away.
    far = remaining > 1e6 * h
    stiff = lax.cond(unvmap_any(far), limited, lambda: far)
    hopeless = far & (stiff | (remaining > 1e9 * h))
    return piece, h * _blend(_TABLEAU.b_error, slopes), hopeless


def stiffness(score: Array, hopeless: Array) -> Array:
    """Count the steps that show that the end is out of reach; others count against them."""
    return jnp.where(hopeless, score + 2, jnp.maximum(score - 1, 0))


def is_stiff(score: Array) -> Array:
    """Whether `stiffness` has seen enough."""
    return score > 2 * _STIFF_STEPS


def judge(
    y0: Array, y1: Array, error: Array, h: Array, accuracy: Accuracy, order: float
) -> tuple[Array, Array]:
    """Whether to keep a step, and the size of the next."""
    y0, y1, error = lax.stop_gradient((y0, y1, error))
    # Unlike maximum and minimum, these selections need no test for NaN.
    size = jnp.where(abs(y0) > abs(y1), abs(y0), abs(y1))
    allowed = accuracy.atol + accuracy.rtol * size
    if accuracy.densities is not False:
        # A density below atol is otherwise free to turn negative. It may cross zero only where
        # the step resolves it, which means that the equations themselves take it there.
        crossing = accuracy.densities & (y0 >= 0) & (y1 < 0)
        allowed = jnp.where(crossing & (1e-6 * size < allowed), 1e-6 * size, allowed)
    squared = ((error / allowed) ** 2).sum() / accuracy.entries
    keep = squared < 1
    factor = jnp.clip(0.9 * jnp.exp(jnp.log(squared + 1e-30) * (-0.5 / order)), 0.2, 10)
    factor = jnp.where(jnp.isnan(squared), 0.2, factor)
    return keep, lax.stop_gradient(jnp.minimum(h * factor, accuracy.max_step))


def first_step(y: Array, slope: Array, span: Array, accuracy: Accuracy) -> Array:
    """A cautious first step; the controller lengthens it tenfold a step."""
    scale = accuracy.atol + accuracy.rtol * abs(y).max()
    guess = 0.01 * (abs(y / scale).max() + 1) / (abs(slope / scale).max() + 1e-30)
    guess = jnp.where(guess > 0, guess, span)
    return lax.stop_gradient(jnp.minimum(jnp.minimum(guess, 1e-3 * span), accuracy.max_step))


def has_stalled(t: Array, tried: Array, h: Array, keep: Array, span: Array) -> Array:
    """Whether the next step, from `t`, rounds to nothing or to one just refused.

    The solution is then blowing up, or is NaN.
    """
    negligible = h < 1e-12 * jnp.finfo(h.dtype).eps * span
    return (t + h == t) | (~keep & (negligible | (t + h >= tried)))
