"""Growth rates from a linearisation, for flows and maps alike."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._model.model import Model
from ..._numerics.eigen import eigenvalues, in_descending_order
from ..._system.equations import advance

# The dense Jacobian of this many states takes 0.5 GB and some minutes.
_MOST_STATES = 8000


class Spectrum(NamedTuple):
    """Eigenvalues along the first axis, fastest growing first."""

    real: Array
    imaginary: Array
    growth: Array
    # Growth closer to zero than this is rounding, and counts as neutral.
    noise: Array


def log_modulus(real: Array, imaginary: Array) -> Array:
    """log |z|, with a finite gradient at z = 0."""
    square = real**2 + imaginary**2
    return jnp.where(square == 0, -jnp.inf, 0.5 * jnp.log(jnp.where(square == 0, 1, square)))


def spectrum(matrices: Array, is_map: bool) -> Spectrum:
    """The spectra of (k, k, *batch) Jacobians."""
    real, imaginary = eigenvalues(matrices)
    real, imaginary = in_descending_order(
        real**2 + imaginary**2 if is_map else real, real, imaginary
    )
    size = (
        jnp.ones_like(real[0]) if is_map else lax.stop_gradient(abs(real) + abs(imaginary)).max(0)
    )
    growth = log_modulus(real, imaginary) if is_map else real
    return Spectrum(real, imaginary, growth, 64 * jnp.finfo(real.dtype).eps * size)


def full_jacobian(model: Model, x: Array) -> Array:
    """The whole system's Jacobian, with states ordered by species and then by patch."""
    return jax.jacfwd(advance, 1)(jnp.zeros((), x.dtype), x, model).reshape(x.size, x.size)


def require_dense(model: Model, analysis: str, reason: str) -> None:
    """Refuse a full Jacobian that is too large, or whose size varies."""
    if model._spaces[0]._count is not None:
        raise ValueError(
            f'{analysis} cannot sweep "patches" here, because {reason}; loop over counts.'
        )
    if (states := len(model.species) * model.patches) > _MOST_STATES:
        raise ValueError(
            f"{analysis} needs the full Jacobian, because {reason}, but {states} states exceed the "
            f"limit of {_MOST_STATES}. Use lyapunov or simulate, which do not form it."
        )
