"""Ways to apply the inverse of shift I - J to a vector: dense, sparse, or by Krylov iteration."""

import abc
from collections.abc import Callable
from typing import ClassVar, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import jax.scipy.sparse.linalg
from jax import Array, lax

from .._types import Matrices, Matrix, Vector
from .coupling import Coupling
from .host_solve import sparse_solve
from .linear import identity_like, positions, solve

Linear: TypeAlias = Callable[[Vector], Vector]

# GMRES keeps this many vectors, and starts afresh at most this often.
_BASIS, _RESTARTS = 40, 25


class Inverse(eqx.Module):
    """A factorisation. It holds only arrays, so a loop can carry it."""

    # If not, it is a preconditioner.
    is_exact: ClassVar[bool] = True

    @abc.abstractmethod
    def __call__(self, right: Vector, transposed: bool = False) -> Vector:
        """The inverse, or its transpose, times a vector."""


class DenseInverse(Inverse):
    """The inverse itself."""

    matrix: Matrix

    def __call__(self, right: Vector, transposed: bool = False) -> Vector:
        return right @ self.matrix if transposed else self.matrix @ right


class SparseInverse(Inverse):
    """The matrix's parts, whose LU factors the host keeps."""

    coupling: Coupling = eqx.field(static=True)
    pivoting: bool = eqx.field(static=True)
    shift: Array
    slopes: Array
    shares: list[Array]

    def __call__(self, right: Vector, transposed: bool = False) -> Vector:
        if jnp.iscomplexobj(right) and not jnp.iscomplexobj(self.shift):
            return lax.complex(self(right.real, transposed), self(right.imag, transposed))
        parts = self.coupling, self.shift, self.slopes, self.shares
        return sparse_solve(*parts, right, pivoting=self.pivoting, transposed=transposed)


class BlockInverse(Inverse):
    """The inverse of each patch's own block (block Jacobi)."""

    blocks: Matrices
    is_exact: ClassVar[bool] = False

    def __call__(self, right: Vector, transposed: bool = False) -> Vector:
        blocks = jnp.swapaxes(self.blocks, 0, 1) if transposed else self.blocks
        return (blocks * right.reshape(1, len(blocks), -1)).sum(1).ravel()


def finite_or_zero(slopes: Array) -> Array:
    """The slope of a root is infinite at 0, where Newton's method does better without it."""
    return jnp.where(jnp.isfinite(slopes), slopes, 0)


def shifted_inverse(matrices: Matrices, shift: Array, pivoting: bool) -> Matrices:
    """The inverse of shift I - J, for one small J or a batch.

    Without `pivoting` the result does not depend on the states' units, so no state's rounding error
    is passed to a far smaller one. That is safe where the shift is above the rates of growth.
    """
    identity = identity_like(matrices)
    shifted = shift * identity.astype(shift.dtype) - matrices.astype(shift.dtype)
    if pivoting:
        return solve(shifted, jnp.broadcast_to(identity, shifted.shape).astype(shift.dtype))
    size = len(shifted)
    rows, columns = (positions(size, axis, shifted.ndim) for axis in (0, 1))

    def exchange(j: int, a: Matrices) -> Matrices:
        """One step of Gauss-Jordan elimination in place."""
        row, column = (lax.dynamic_index_in_dim(a, j, axis) for axis in (0, 1))
        row = jnp.where(columns == j, 1, row) * (1 / lax.dynamic_index_in_dim(row, j, 1))
        return jnp.where(rows == j, row, jnp.where(columns == j, 0, a) - column * row)

    return lax.fori_loop(0, size, exchange, shifted, unroll=size <= 3)


def by_gmres(
    matrix: Linear,
    preconditioner: Linear,
    right: Vector,
    tolerance: float,
    restarts: int = _RESTARTS,
) -> tuple[Vector, Array]:
    """GMRES (Saad & Schultz 1986), preconditioned on the right; and the residual's share of `right`."""
    size = abs(right).max()
    # JAX's GMRES takes any vector that is shorter than the rounding of 1 to be zero.
    unit = right / jnp.where(size > 0, size, 1).astype(right.dtype)
    inner, _ = jax.scipy.sparse.linalg.gmres(
        lambda v: matrix(preconditioner(v)),
        unit,
        tol=tolerance,
        restart=_BASIS,
        maxiter=restarts,
        solve_method="incremental",
    )
    found = preconditioner(inner)
    left = jnp.linalg.norm(matrix(found) - unit) / jnp.maximum(jnp.linalg.norm(unit), 1)
    return found * size.astype(right.dtype), left
