"""Name what the growth rates of an equilibrium or a cycle amount to."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._numerics.eigen import entry_at, first_largest
from ..._results.codes import first_failure
from ..._results.result import blanked
from ..._results.verdicts import Verdict
from .spectrum import Spectrum


def judge(
    modes: Spectrum, status: Array, unstable_alone: Array, comparable: Any, is_map: bool
) -> dict[str, Any]:
    """The verdict and its companions, from each mode's fastest eigenvalue."""
    failed, mode = status != 0, first_largest(modes.growth)
    real, imaginary, growth = (entry_at(values, mode) for values in modes[:3])
    turning = abs(imaginary) > 100 * jnp.finfo(real.dtype).eps ** 0.6 * abs(real)
    imaginary = jnp.where(turning, abs(imaginary), 0)
    grows = (modes.growth > modes.noise).any()
    verdict = first_failure(
        (failed, Verdict.FAILED),
        (grows & unstable_alone, Verdict.UNSTABLE_ALONE),
        (grows & jnp.logical_not(comparable), Verdict.UNSTABLE),
        (grows & turning, Verdict.OSCILLATORY),
        (grows & (real < 0) & is_map, Verdict.FLIP),
        (grows, Verdict.STATIONARY),
        ((modes.growth >= -modes.noise).any(), Verdict.NEUTRAL),
    )
    frequency = (
        jnp.arctan2(imaginary, jnp.where(turning | (real != 0), real, 1)) if is_map else imaginary
    )
    return {
        "leading_growth": blanked(failed, growth),
        "leading_mode": jnp.where(failed, -1, mode),
        "frequency": blanked(failed, frequency),
        "stable": verdict == Verdict.STABLE,
        "dispersal_driven": (verdict >= Verdict.STATIONARY) & (verdict <= Verdict.FLIP),
        "verdict": verdict,
    }
