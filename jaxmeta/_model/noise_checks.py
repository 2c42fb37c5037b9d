"""Refuse noise that does not suit a model's dynamics, space or parameters."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._results import checks
from .._space.continuum import Continuum
from .infection import AgeOfInfection
from .local import Map
from .movement import DoubleJump, Emigration
from .noise import Demographic, Fluctuating, Noise, Params, Weather
from .patch import Patch


def check_noise(noise: Sequence[Noise], patch: Patch, params: Params, signed: bool) -> None:
    """Raise, with the reason and a remedy, unless the model can have this noise."""
    if noise and isinstance(patch.local, AgeOfInfection):
        raise ValueError(
            "noise: an AgeOfInfection model takes none; write its stages as a Flow or a Map."
        )
    if sum(isinstance(one, Demographic) for one in noise) > 1:
        raise ValueError("noise holds Demographic twice; give one.")
    for one in noise:
        one._check(params)
        if isinstance(one, Demographic) and (reason := _why_no_individuals(patch, signed)):
            raise ValueError(f"noise: Demographic {reason}")
        matrix, patches = (
            one._pattern if isinstance(one, Weather) else None,
            patch.spaces[0].patches,
        )
        if isinstance(matrix, np.ndarray | Array) and len(matrix) != patches:
            raise ValueError(
                f"correlation has shape {matrix.shape}, but the space has {patches} patches; give a row "
                "and a column for each."
            )
        if isinstance(one, Fluctuating) and not isinstance(patch.local, Map):
            memory = one._shared("memory", params)
            if not checks.traced(memory) and not memory:
                raise ValueError(
                    f"parameter {one.name!r} fluctuates with no memory, which in a flow would average out "
                    "at once. Give it memory=, the time for which a value lasts; or use "
                    "noise=jm.Environmental(sd) for white noise in the growth rate."
                )


def _why_no_individuals(patch: Patch, signed: bool) -> str:
    movement = patch.movement
    if not isinstance(patch.local, Map):
        return (
            "is for a Map. A Flow gives only births less deaths, and the noise depends on each apart. "
            "Write the model as a Map, or use jm.Environmental."
        )
    if signed:
        return "counts individuals, so the model cannot be signed."
    if any(isinstance(space, Continuum) for space in patch.spaces):
        return "counts individuals in patches, and a line or plane has none. Use jm.lattice or jm.landscape."
    if not isinstance(movement, Emigration | DoubleJump | None) or getattr(
        movement, "kernel", None
    ):
        return (
            "moves each individual, which takes a chance of leaving and fixed chances of landing. "
            "Use jm.Emigration without kernel=, or jm.DoubleJump."
        )
    if jnp.result_type(float) != np.float64:
        return "counts in float64, which is turned off in JAX here; unset JAX_ENABLE_X64=0."
    return ""
