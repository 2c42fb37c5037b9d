"""Small linear systems in plain arithmetic, so that they vectorise over members.

Batched LAPACK takes one matrix at a time and can deadlock when two threads call it. Matrices
here have shape (k, k, *batch): batch axes come last.
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Inexact, Int

from .._types import Count, Matrices

_Numbers: TypeAlias = Inexact[Array, "*shape"]
# A vector (k, *batch), or columns (k, m, *batch).
_RightSide: TypeAlias = Inexact[Array, " row *rest"]

# Above this size LAPACK is faster, even one matrix at a time.
SMALL = 12


def positions(size: int, axis: int, rank: int) -> Int[Array, "..."]:
    """0, 1, ... along one axis, ready to broadcast against an array of that rank."""
    return lax.broadcasted_iota(jnp.int32, [size if a == axis else 1 for a in range(rank)], axis)


def identity_like(matrix: Matrices) -> Matrices:
    """The identity, ready to broadcast against a batch of matrices."""
    k, rank = len(matrix), matrix.ndim
    return (positions(k, 0, rank) == positions(k, 1, rank)).astype(matrix.dtype)


def size_of(value: _Numbers) -> Float[Array, "*shape"]:
    """A cheap modulus, within a factor of two."""
    return abs(value.real) + abs(value.imag) if jnp.iscomplexobj(value) else abs(value)


def settled(value: _Numbers) -> _Numbers:
    """A value to compare with itself. A compiler may otherwise compute it twice, and round it two ways."""
    return lax.optimization_barrier(lax.stop_gradient(value))


def product(a: Matrices, b: Matrices) -> Matrices:
    """The matrix product over the first two axes."""
    if a.shape[1] > SMALL:
        return jnp.einsum("ij...,jk...->ik...", a, b)
    return sum((a[:, j, None] * b[None, j] for j in range(1, len(b))), a[:, 0, None] * b[None, 0])


def solve(matrix: Matrices, right: _RightSide) -> _RightSide:
    """Solve for a vector (k, *batch) or for columns (k, m, *batch), with row pivoting."""
    if right.ndim < matrix.ndim:
        return solve(matrix, right[:, None])[:, 0]
    if len(matrix) == 1:
        return right / jnp.where(matrix == 0, jnp.finfo(matrix.dtype).eps ** 2, matrix)
    if len(matrix) > SMALL:
        a, b = (jnp.moveaxis(v, (0, 1), (-2, -1)) for v in (matrix, right))
        return jnp.moveaxis(jnp.linalg.solve(a, b), (-2, -1), (0, 1))
    return _gauss_jordan(matrix, right)


class _Elimination(NamedTuple):
    """Both sides of a system, whose first columns have become those of the identity."""

    matrix: Matrices
    right: Matrices


@jax.jit
def _gauss_jordan(matrix: Matrices, right: Matrices) -> Matrices:
    """Gauss-Jordan elimination with scaled partial pivoting.

    See Higham, Accuracy and Stability of Numerical Algorithms, chapter 14. Rows are exchanged by
    masks, so that every matrix of a batch takes the same steps.
    """
    k = len(matrix)
    rows = positions(k, 0, matrix.ndim)
    largest = lax.stop_gradient(size_of(matrix).max(1, keepdims=True))
    weight = (1 / jnp.where(largest > 0, largest, 1)).astype(matrix.dtype)

    def eliminate(j: Count, state: _Elimination) -> _Elimination:
        column = lax.dynamic_index_in_dim(state.matrix, j, 1)
        size = jnp.where(rows >= j, lax.stop_gradient(size_of(column)), -1)
        chosen = rows == lax.argmax(size, 0, jnp.int32)[None]

        def exchanged(block: Matrices) -> tuple[Matrices, Matrices]:
            """The block with row j in the pivot row's place, and the pivot row."""
            best = jnp.where(chosen, block, 0).sum(0, keepdims=True)
            return jnp.where(chosen, lax.dynamic_index_in_dim(block, j, 0), block), best

        column, pivot = exchanged(column)
        # An exactly singular matrix gives a huge answer, or 0 for a right side of 0: never NaN.
        inverse = 1 / jnp.where(pivot == 0, jnp.finfo(pivot.dtype).eps ** 2, pivot)

        def cleared(block: Matrices) -> Matrices:
            block, best = exchanged(block)
            return jnp.where(rows == j, best * inverse, block - column * (best * inverse))

        return _Elimination(cleared(state.matrix), cleared(state.right))

    start = _Elimination(matrix * weight, right * weight)
    return lax.fori_loop(0, k, eliminate, start, unroll=k <= 3).right
