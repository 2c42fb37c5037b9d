"""Find the rows of a matrix that are linear combinations of the others, whatever their units."""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from .._types import Flag, Matrix, Vector
from .eigen import entry_at
from .linear import identity_like, positions, product, solve

Weights: TypeAlias = Float[Array, "row row"]
# The column in which each row was a pivot; -1 for a row that never was.
Pivots: TypeAlias = Int[Array, " row"]


class _Elimination(NamedTuple):
    # What is left of each row, and the sum of the sizes of the terms that made each entry.
    rest: Matrix
    sizes: Matrix
    # `rest` is these weights times the matrix.
    weights: Weights
    pivots: Pivots
    going: Flag


def may_be_singular(matrix: Matrix, sizes: Matrix) -> Flag:
    """A cheap test that no singular square matrix escapes: one step of inverse iteration."""
    rows = sizes.sum(1, keepdims=True)
    right = 1.5 + jnp.sin(jnp.arange(len(matrix), dtype=matrix.dtype) ** 2)
    found = solve(matrix / jnp.where(rows > 0, rows, 1), right)
    return ~(abs(found).max() < jnp.finfo(matrix.dtype).eps ** -0.45)


def dependent_rows(matrix: Matrix, sizes: Matrix, priority: Vector) -> tuple[Weights, Pivots]:
    """For each row that depends on the others, the weights `w` with `w @ matrix = 0`; and the pivots.

    This is Gaussian elimination with complete pivoting. An entry counts as 0 once it has cancelled
    to rounding, judged against its own terms and not against the matrix's norm. So a row or column
    that is merely small is never taken for a dependent one. Not differentiable; see `following`.

    Args:
        matrix: The rows to compare.
        sizes: For each entry, the size to which its rounding error is proportional.
        priority: A factor on each row's claim to be a pivot. Rows with the least come out as dependent.

    Returns:
        A dependent row has weight 1 in its own combination and 0 in the others'. The remaining rows of
        weights are 0.
    """
    tolerance = max(1e-12, 32 * float(jnp.finfo(matrix.dtype).eps))
    row, column = positions(len(matrix), 0, 1), positions(matrix.shape[1], 0, 1)

    def eliminate(s: _Elimination) -> _Elimination:
        free = (s.pivots < 0)[:, None]
        rest = jnp.where(abs(s.rest) > tolerance * s.sizes, s.rest, 0)
        # Prefer a pivot that is large, in a column whose entries have lost few digits by cancelling.
        left = jnp.where(free & (s.sizes > 0), abs(rest) / s.sizes, 1)
        merit = jnp.where(free, abs(rest) * left * (left.min(0, keepdims=True) + tolerance), 0)
        i = lax.argmax(merit.max(1) * priority, 0, jnp.int32)
        best, going = entry_at(merit, i), merit.max() > 0
        j = lax.argmax(best, 0, jnp.int32)
        pivot_row = entry_at(rest, i)
        pivot = jnp.where(going, entry_at(pivot_row, j), 1)
        below = free & (row != i)[:, None] & going
        factors = jnp.where(below, entry_at(rest, j, 1)[:, None] / pivot, 0)
        return _Elimination(
            jnp.where(column[None] == j, 0, rest - factors * pivot_row[None]),
            s.sizes + abs(factors) * abs(pivot_row)[None],
            s.weights - factors * entry_at(s.weights, i)[None],
            jnp.where(going & (row == i), j, s.pivots),
            going,
        )

    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    none = jnp.full(len(matrix), -1, jnp.int32)
    first = _Elimination(matrix, sizes, identity, none, jnp.ones((), bool))
    last = lax.while_loop(lambda s: s.going, eliminate, first)
    return jnp.where((last.pivots < 0)[:, None], last.weights, 0), last.pivots


def annuls(weights: Weights, matrix: Matrix, sizes: Matrix) -> Bool[Array, " row"]:
    """Whether each row of weights makes every finite column cancel to about its rounding error."""
    tolerance = max(1e-10, 64 * float(jnp.finfo(matrix.dtype).eps))
    return ~(abs(product(weights, matrix)) > tolerance * product(abs(weights), sizes)).any(1)


@jax.custom_jvp
def following(matrix: Matrix, weights: Weights, pivots: Pivots) -> Weights:
    """The weights, with the derivative that keeps `weights @ matrix` at 0 in the pivots' columns."""
    return weights


@following.defjvp
def _following_tangent(
    primals: tuple[Matrix, Weights, Pivots], tangents: tuple[Matrix, Weights, Pivots]
) -> tuple[Weights, Weights]:
    matrix, _, pivots = primals
    weights, used = following(*primals), (pivots >= 0)[None]
    square = jnp.where(used, matrix[:, pivots], identity_like(weights))
    change = product(weights, jnp.where(used, tangents[0][:, pivots], 0))
    inverse = solve(square, jnp.eye(len(square), dtype=square.dtype))
    return weights, -product(change, inverse)
