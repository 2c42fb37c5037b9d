"""Whether rounding leaves the sign of a whole system's leading growth in doubt."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Complex

from ..._numerics.eigen import eigenvector
from ..._types import Flag, Matrix


def is_in_doubt(matrix: Matrix, value: Complex[Array, ""], multiplier: bool) -> Flag:
    """Whether an eigenvalue's rounding error is large, and could carry it across the neutral line.

    The error is the matrix's, divided by the cosine between the left and right eigenvectors
    (Wilkinson 1965). Balance the matrix first, since that removes most of it.
    """
    matrix, value = lax.stop_gradient((matrix, value))
    right, left = eigenvector(matrix, value), eigenvector(matrix.T, value)
    cosine = abs((left * right).sum()) / (jnp.linalg.norm(left) * jnp.linalg.norm(right))
    eps, size = jnp.finfo(matrix.dtype).eps, abs(matrix).sum(1).max()
    # Of a cluster of n eigenvalues that rounding has scattered, this estimate is n times too small.
    error = len(matrix) * eps * size / cosine
    distance = abs(abs(value) - 1) if multiplier else abs(value.real)
    return (error > distance) & (error > eps ** (1 / 3) * size)
