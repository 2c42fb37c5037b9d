"""Small linear systems in plain arithmetic, so that they vectorise over members.

Batched LAPACK takes one matrix at a time and can deadlock when two threads call it. Matrices
here have shape (k, k, *batch): batch axes come last.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

# Above this size LAPACK is faster, even one matrix at a time.
SMALL = 12


def positions(size: int, axis: int, rank: int) -> Array:
    """0, 1, ... along one axis, ready to broadcast against an array of that rank."""
    return lax.broadcasted_iota(jnp.int32, [size if a == axis else 1 for a in range(rank)], axis)


def identity_like(matrix: Array) -> Array:
    """The identity, ready to broadcast against a batch of matrices."""
    k, rank = len(matrix), matrix.ndim
    return (positions(k, 0, rank) == positions(k, 1, rank)).astype(matrix.dtype)


def size_of(value: Array) -> Array:
    """A cheap modulus, within a factor of two."""
    return abs(value.real) + abs(value.imag) if jnp.iscomplexobj(value) else abs(value)


def settled(value: Array) -> Array:
    """A value to compare with itself. XLA may otherwise compute it twice, and round it two ways."""
    return lax.optimization_barrier(lax.stop_gradient(value))


def product(a: Array, b: Array) -> Array:
    """The matrix product over the first two axes."""
    if a.shape[1] > SMALL:
        return jnp.einsum("ij...,jk...->ik...", a, b)
    return sum((a[:, j, None] * b[None, j] for j in range(1, len(b))), a[:, 0, None] * b[None, 0])


def solve(matrix: Array, right: Array) -> Array:
    """Solve for a vector (k, *batch) or for columns (k, m, *batch), with row pivoting."""
    if right.ndim < matrix.ndim:
        return solve(matrix, right[:, None])[:, 0]
    if len(matrix) == 1:
        return right / jnp.where(matrix == 0, jnp.finfo(matrix.dtype).eps ** 2, matrix)
    if len(matrix) > SMALL:
        a, b = (jnp.moveaxis(v, (0, 1), (-2, -1)) for v in (matrix, right))
        return jnp.moveaxis(jnp.linalg.solve(a, b), (-2, -1), (0, 1))
    return _gauss_jordan(matrix, right)


@jax.jit
def _gauss_jordan(matrix: Array, right: Array) -> Array:
    k = len(matrix)
    rows = positions(k, 0, matrix.ndim)
    largest = lax.stop_gradient(size_of(matrix).max(1, keepdims=True))
    weight = (1 / jnp.where(largest > 0, largest, 1)).astype(matrix.dtype)

    def eliminate(j: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        column = lax.dynamic_index_in_dim(state[0], j, 1)
        size = jnp.where(rows >= j, lax.stop_gradient(size_of(column)), -1)
        chosen = rows == lax.argmax(size, 0, jnp.int32)[None]

        def exchanged(block: Array) -> tuple[Array, Array]:
            best = jnp.where(chosen, block, 0).sum(0, keepdims=True)
            return jnp.where(chosen, lax.dynamic_index_in_dim(block, j, 0), block), best

        column, pivot = exchanged(column)
        # An exactly singular matrix gives a huge answer, or 0 for a right side of 0: never NaN.
        inverse = 1 / jnp.where(pivot == 0, jnp.finfo(pivot.dtype).eps ** 2, pivot)

        def cleared(block: Array) -> Array:
            block, best = exchanged(block)
            return jnp.where(rows == j, best * inverse, block - column * (best * inverse))

        return cleared(state[0]), cleared(state[1])

    return lax.fori_loop(0, k, eliminate, (matrix * weight, right * weight), unroll=k <= 3)[1]
