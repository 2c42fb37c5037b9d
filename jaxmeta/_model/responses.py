"""Responses to density whose gradients stay finite in an empty patch."""

import jax
import jax.numpy as jnp
from jax import Array

from .._types import Number


def power(x: Number, exponent: Number) -> Array:
    """`x ** exponent` for a density and an exponent of at least 0; `x` below 0 counts as 0.

    Where the true slope at 0 is infinite, the gradient is 0.
    """
    x = jnp.asarray(x)
    # The inner `where` keeps the branch that is not taken from putting NaN in the gradient.
    present = x > 0
    empty = jnp.where(exponent == 1, jnp.where(x < 0, 0, x), jnp.where(exponent == 0, 1, 0))
    return jnp.where(present, jnp.where(present, x, 1) ** exponent, empty)


def hill(x: Number, half: Number, exponent: Number) -> Array:
    """`x^n / (half^n + x^n)`: it rises with `x`, or falls for a negative exponent n.

    Where the true slope at 0 is infinite, the gradient is 0.
    """
    x = jnp.asarray(x)
    present = x > 0
    # As a logistic function of log x, it cannot overflow however steep it is.
    inside = jax.nn.sigmoid(exponent * jnp.log(jnp.where(present, x / half, 1)))
    slope = jnp.where(abs(exponent) == 1, jnp.sign(exponent), 0)
    return jnp.where(
        present, inside, (1 - jnp.sign(exponent)) / 2 + slope * jnp.where(x < 0, 0, x) / half
    )
