"""From eigenvalues to a verdict, for equilibria and cycles alike.

Everything here runs in NumPy when it is given NumPy's arrays, so that a loop on the host compiles
nothing, and in JAX otherwise. Eigenvalues are (root, *batch). Those of a map or a cycle are
multipliers, which are neutral at modulus 1; those of a flow's equilibrium are neutral at real part 0.
"""

from types import ModuleType
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Inexact, Int

from ..._results.verdicts import Verdict

_Either: TypeAlias = Array | np.ndarray
Eigenvalues: TypeAlias = Inexact[_Either, "root ..."]
Reals: TypeAlias = Float[_Either, "*batch"]
Flags: TypeAlias = Bool[_Either, "*batch"]


class Leading(NamedTuple):
    """Each mode's fastest eigenvalue that is not set apart, its growth, and its `neutral_margin`."""

    real: Float[Array, " mode"]
    imaginary: Float[Array, " mode"]
    growth: Float[Array, " mode"]
    margin: Float[Array, " mode"]


class Classification(NamedTuple):
    """The fields that results share; `Stability` describes them."""

    leading_growth: Float[Array, ""]
    leading_mode: Int[Array, ""]
    frequency: Float[Array, ""]
    stable: Bool[Array, ""]
    dispersal_driven: Bool[Array, ""]
    verdict: Int[Array, ""]


def _library(*values: _Either | float) -> ModuleType:
    return jnp if any(isinstance(value, jax.Array) for value in values) else np


def growth_rates(real: Reals, imaginary: Reals, multipliers: bool) -> Reals:
    """Real parts; or for multipliers log |z|, with a finite gradient at z = 0."""
    if not multipliers:
        return real
    xp, square = _library(real, imaginary), real**2 + imaginary**2
    return xp.where(square == 0, -np.inf, 0.5 * xp.log(xp.where(square == 0, 1, square)))


def neutral_margin(
    accuracy: Reals | float | np.floating, size: Reals | float = 1.0, cycle: bool = False
) -> Reals:
    """Growth closer to 0 than this cannot be told from it.

    Args:
        accuracy: The relative error of the matrix: the machine's epsilon, or a solver's tolerance.
        size: For a flow's equilibrium, the largest modulus of its eigenvalues; 1 for multipliers.
        cycle: Whether the matrix spans a period. A family of cycles has a double multiplier at 1,
            which is only as good as the square root of the error.
    """
    return (10 * accuracy**0.5 if cycle else 64 * accuracy) * size  # type: ignore[return-value]


def of_conserved_totals(
    values: Eigenvalues, count: Int[_Either, "*batch"] | int, multipliers: bool
) -> Bool[_Either, "root ..."]:
    """Which eigenvalues belong to `count` conserved totals: those nearest to 0, or to 1.

    They say nothing of stability, since no departure that keeps the totals excites them. Where they
    are all that there is, as when every rate is 0, none is set apart and the verdict is neutral.
    """
    xp = _library(values, count)
    distance = xp.abs(values - 1 if multipliers else values)
    rank = xp.argsort(xp.argsort(distance, axis=0, stable=True), axis=0, stable=True)
    near = distance <= 1e-3 * (1 if multipliers else distance.max(0)[None])
    count = xp.reshape(count, (1,) * (values.ndim - xp.ndim(count)) + xp.shape(count))
    return (rank < count) & near & (count < len(values))


def without_trivial_multiplier(
    monodromy: Float[_Either, "entry entry"],
    flow: Float[_Either, " entry"],
    scale: Float[_Either, " entry"],
) -> tuple[Float[_Either, "entry entry"], Float[_Either, ""]]:
    """The matrix with 0 in place of the multiplier along an unforced flow's cycle; and that multiplier.

    This is Wielandt's deflation, which leaves the other multipliers as they are. Picking out the one
    nearest to 1 would not do: at a fold of cycles a second one meets it, and both lose half their digits.

    Args:
        monodromy: The derivative of the state after one period by the state at its start.
        flow: The rates at that state, which are the trivial multiplier's eigenvector.
        scale: A typical size of each entry, so that units play no part.
    """
    normal = flow / scale / scale
    along = ((normal / (normal * flow).sum())[:, None] * monodromy).sum(0)
    return monodromy - flow[:, None] * along[None], (along * flow).sum()


def classify(
    modes: Leading,
    multipliers: bool,
    *,
    failed: Flags | bool = False,
    unstable_alone: Flags | bool = False,
    comparable: Flags | bool = True,
) -> Classification:
    """The verdict and its companions.

    Args:
        modes: The leading eigenvalue of each mode.
        multipliers: Whether those are multipliers.
        failed: Whether there is nothing to classify.
        unstable_alone: Whether the state is unstable without differences between patches.
        comparable: Whether that is known, so that an instability can be put down to dispersal.
    """
    xp = _library(*modes, failed)
    growth = modes.growth
    if xp is jnp:
        # XLA may otherwise compute it twice, and round it in two ways.
        growth = jax.lax.optimization_barrier(jax.lax.stop_gradient(growth))
    # Of modes that tie but for rounding, the first leads.
    eps, top, place = (
        xp.finfo(growth.dtype).eps,
        growth.max(),
        xp.arange(len(growth), dtype="int32"),
    )
    ties = (growth == top) | (growth >= top - 16 * eps * abs(top))
    mode = xp.where(ties, place, len(growth) - 1).min()
    real, imaginary, fastest = (xp.where(place == mode, v, 0).sum() for v in modes[:3])

    oscillates = abs(imaginary) > 100 * eps**0.6 * abs(real)
    frequency = xp.where(oscillates, abs(imaginary), 0)
    if multipliers:
        frequency = xp.arctan2(frequency, xp.where(oscillates | (real != 0), real, 1))
    grows = (growth > modes.margin).any()
    verdict = xp.asarray(Verdict.STABLE, "int32")
    # Each line overrules those above it.
    for holds, name in (
        ((growth >= -modes.margin).any(), Verdict.NEUTRAL),
        (grows, Verdict.STATIONARY),
        (grows & (real < 0) & multipliers, Verdict.FLIP),
        (grows & oscillates, Verdict.OSCILLATORY),
        (grows & xp.logical_not(comparable), Verdict.UNSTABLE),
        (grows & unstable_alone, Verdict.UNSTABLE_ALONE),
        (failed, Verdict.FAILED),
    ):
        verdict = xp.where(holds, np.int32(name), verdict)
    return Classification(
        leading_growth=xp.where(failed, np.nan, fastest),
        leading_mode=xp.where(failed, -1, mode),
        frequency=xp.where(failed, np.nan, frequency),
        stable=verdict == Verdict.STABLE,
        dispersal_driven=(verdict >= Verdict.STATIONARY) & (verdict <= Verdict.FLIP),
        verdict=verdict,
    )
