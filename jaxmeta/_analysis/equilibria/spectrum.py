"""Growth rates from a linearisation, for flows and maps alike."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._numerics.eigen import eigenvalues, in_descending_order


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
