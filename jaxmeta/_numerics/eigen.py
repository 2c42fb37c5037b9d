"""Eigenvalues of many small matrices, (k, k, *batch), with derivatives of any order.

Two rows take the quadratic formula, and three real rows Newton's method on the characteristic
cubic. Up to `SMALL` rows take the QR algorithm of `qr.py`, and more go to LAPACK.
"""

from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Complex, Float, Inexact, Int, Shaped

from .._types import Matrices, Matrix, Vector
from .linear import SMALL, identity_like, positions, product, settled, size_of, solve
from .qr import Band, quasi_triangular

# One number for each matrix of a batch, and one for each of their eigenvalues.
_ByMatrix: TypeAlias = Float[Array, "*batch"]
_ByEigenvalue: TypeAlias = Float[Array, " eigenvalue *batch"]
# Real parts and imaginary parts.
_Spectrum: TypeAlias = tuple[_ByEigenvalue, _ByEigenvalue]


def complex_type(array: Inexact[Array, "*shape"]) -> jnp.dtype:
    """The complex type of the same precision."""
    return jnp.dtype("complex128" if jnp.finfo(array.dtype).bits == 64 else "complex64")


def eigenvalues(matrix: Matrices) -> _Spectrum:
    """Real and imaginary parts, each (k, *batch), in no particular order."""
    if len(matrix) == 1:
        return matrix[0].real, matrix[0].imag
    if len(matrix) <= SMALL:
        return _small(matrix)
    finite = jnp.isfinite(matrix).all((0, 1), keepdims=True)
    stacked = jnp.moveaxis(jnp.where(finite, matrix, 0), (0, 1), (-2, -1))
    values = jnp.where(finite[0], jnp.moveaxis(jnp.linalg.eigvals(stacked), -1, 0), jnp.nan)
    return values.real, values.imag


@jax.custom_jvp
@jax.jit
def _small(matrix: Matrices) -> _Spectrum:
    k = len(matrix)
    if k == 3 and not jnp.iscomplexobj(matrix):
        return lax.optimization_barrier(_cubic(matrix))
    if k == 2:
        bands = jnp.stack([matrix[0, 0], matrix[1, 1]]), matrix[0, 1:], matrix[1, :1]
    else:
        bands = quasi_triangular(matrix)
    return lax.optimization_barrier(_of_blocks(*bands))


@_small.defjvp
def _small_tangent(
    primals: tuple[Matrices], tangents: tuple[Matrices]
) -> tuple[_Spectrum, _Spectrum]:
    """The squared resolvent just beside an eigenvalue is its spectral projector, up to scale.

    The eigenvalue moves by the trace of that projector times the matrix's change (Kato,
    Perturbation Theory for Linear Operators, chapter II). Unlike eigenvectors the projector is
    smooth, and stays finite where eigenvalues coincide.
    """
    (matrix,), (change,) = primals, tangents
    real, imaginary = _small(matrix)
    dtype = complex_type(matrix)
    resolvent = _resolvent(matrix.astype(dtype)[:, :, None], lax.complex(real, imaginary))
    projector = product(resolvent, resolvent)
    projector /= (projector * identity_like(projector)).sum((0, 1), keepdims=True)
    moved = (projector * jnp.swapaxes(change, 0, 1).astype(dtype)[:, :, None]).sum((0, 1))
    return (real, imaginary), (moved.real, moved.imag)


def _resolvent(matrix: Matrices, values: Complex[Array, " eigenvalue *batch"]) -> Matrices:
    """The inverse of the matrix less a number just beside each eigenvalue, scaled to a size near 1."""
    size = lax.stop_gradient(size_of(values).max(0, keepdims=True))
    beside = jnp.finfo(size.dtype).eps ** 0.6 * jnp.where(size > 0, size, 1)
    # A complex offset cannot land on another eigenvalue of a real matrix by symmetry.
    offset = beside.astype(values.dtype) * (0.6 + 0.8j)
    shifted = matrix - identity_like(matrix) * (values + offset)[None, None]
    return solve(
        shifted, jnp.broadcast_to(identity_like(matrix) * offset[None, None], shifted.shape)
    )


def eigenvector(matrix: Matrix, value: Inexact[Array, ""]) -> Vector:
    """The vector of one matrix for a known eigenvalue, by inverse iteration; its largest entry is 1."""
    matrix = matrix.astype(value.dtype)
    size = lax.stop_gradient(size_of(matrix).max())
    beside = 64 * jnp.finfo(size.dtype).eps * jnp.where(size > 0, size, 1)
    shifted = matrix - identity_like(matrix) * (value + beside.astype(value.dtype))
    # Irregular entries, so that no symmetry makes the start blind to the vector.
    vector = solve(
        shifted, (1.5 + jnp.sin(jnp.arange(len(matrix), dtype=size.dtype) ** 2)).astype(value.dtype)
    )
    return vector / entry_at(vector, first_largest(abs(vector)))


def first_largest(values: Float[Array, " candidate *batch"]) -> Int[Array, "*batch"]:
    """`argmax` along the first axis; of near ties, the first, whatever the rounding."""
    values = settled(values)
    top = values.max(0, keepdims=True)
    near = (values == top) | (values >= top - 16 * jnp.finfo(values.dtype).eps * abs(top))
    return jnp.where(near, positions(len(values), 0, values.ndim), len(values) - 1).min(0)


def entry_at(
    values: Shaped[Array, "..."], index: Int[Array, "..."], axis: int = 0
) -> Shaped[Array, "..."]:
    """`values[index]` along an axis, as arithmetic: this vectorises better than a gather."""
    chosen = positions(values.shape[axis], axis, values.ndim) == index
    return jnp.where(chosen, values, 0).sum(axis)


def in_descending_order(key: _ByEigenvalue, *values: Band) -> list[Band]:
    """Sort arrays along the first axis by `key`, largest first; equal keys keep their order."""
    k = len(key)
    if k > SMALL:
        order = jnp.argsort(-key, 0, stable=True)
        return [jnp.take_along_axis(v, order, 0) for v in values]
    key, place = settled(key), positions(k, 0, key.ndim)
    ahead = [(key[j : j + 1] > key) | ((key[j : j + 1] == key) & (j < place)) for j in range(k)]
    # An entry's place is the number of entries ahead of it.
    rank = jnp.stack(ahead).sum(0, dtype=jnp.int32)
    ordered = [jnp.full_like(v, jnp.nan) for v in values]
    for j in range(k):
        here = rank[j : j + 1] == place
        ordered = [jnp.where(here, v[j : j + 1], o) for v, o in zip(values, ordered, strict=True)]
    return ordered


def _quadratic_roots(
    middle: _ByMatrix, square: _ByMatrix
) -> tuple[list[_ByMatrix], list[_ByMatrix]]:
    """The real and the imaginary parts of middle +- sqrt(square)."""
    root = jnp.sqrt(abs(square))
    along, across = jnp.where(square < 0, 0, root), jnp.where(square < 0, root, 0)
    return [middle + along, middle - along], [across, -across]


def _of_blocks(diagonal: Band, above: Band, below: Band) -> _Spectrum:
    """The eigenvalues of blocks of one or two rows; `below` is 0 between blocks."""
    middle = (diagonal[:-1] + diagonal[1:]) / 2
    square = ((diagonal[:-1] - diagonal[1:]) / 2) ** 2 + above * below
    if jnp.iscomplexobj(diagonal):
        roots = middle + jnp.sqrt(square), middle - jnp.sqrt(square)
        pairs = [root.real for root in roots], [root.imag for root in roots]
    else:
        pairs = _quadratic_roots(middle, square)
    joined = (below != 0) | jnp.isnan(above)

    def placed(alone: _ByEigenvalue, upper: _ByEigenvalue, lower: _ByEigenvalue) -> _ByEigenvalue:
        alone = jnp.concatenate([jnp.where(joined, upper, alone[:-1]), alone[-1:]])
        return jnp.concatenate([alone[:1], jnp.where(joined, lower, alone[1:])])

    return placed(diagonal.real, *pairs[0]), placed(diagonal.imag, *pairs[1])


def _cubic(matrix: Matrices) -> _Spectrum:
    """Find the root of the depressed cubic that stands apart, which is well conditioned; then deflate."""
    a, b, c, d, e, f, g, h, i = (matrix[row, column] for row in range(3) for column in range(3))
    mean = (a + e + i) * (1 / 3)
    a, e, i = a - mean, e - mean, i - mean
    p = (a * e + e * i + a * i) - (b * d + c * g + f * h)
    q = b * (d * i - f * g) - a * (e * i - f * h) - c * (d * h - e * g)
    isolated = _isolated_root(p, q)
    middle, gap = -0.5 * isolated, 1.5 * isolated
    square = -(p + 0.75 * isolated**2)

    # Where the other two are close, the polynomial has lost half their digits. Take the isolated
    # root's projector (its adjugate, scaled) out of the matrix, and read them from what is left.
    close = abs(square) < 0.01 * gap**2
    share = gap / jnp.where(close, 3 * isolated**2 + p, 1)
    u, v, w = a - isolated, e - isolated, i - isolated
    diagonal = (
        (a - middle - share * (v * w - f * h)) ** 2
        + (e - middle - share * (u * w - c * g)) ** 2
        + (i - middle - share * (u * v - b * d)) ** 2
    )
    across = (
        (b - share * (c * h - b * w)) * (d - share * (f * g - d * w))
        + (c - share * (b * f - c * v)) * (g - share * (d * h - g * v))
        + (f - share * (c * d - f * u)) * (h - share * (b * g - h * u))
    )
    refined = jnp.clip(0.5 * diagonal + across, -0.02 * gap**2, 0.02 * gap**2)
    real, imaginary = _quadratic_roots(mean + middle, jnp.where(close, refined, square))
    return jnp.stack([*real, mean + isolated]), jnp.stack([*imaginary, jnp.zeros_like(isolated)])


def _isolated_root(p: _ByMatrix, q: _ByMatrix) -> _ByMatrix:
    """The real root of t^3 + p t + q that lies furthest from the other two."""
    tiny = jnp.finfo(p.dtype).tiny
    scale = jnp.maximum(jnp.sqrt(abs(p)), jnp.exp(jnp.log(abs(q) + tiny) * (1 / 3)))
    inverse = 1 / scale
    linear, constant = p * inverse * inverse, abs(q) * inverse * inverse * inverse
    linear = jnp.where((p == 0) & (q == 0), 1, linear)
    # Within 0.09 of the root all round the unit square, so four Newton steps reach rounding.
    root = 0.5 + 0.5 * constant - linear * (0.5 - 0.18 * constant)
    for _ in range(4):
        root = (2 * root**3 + constant) / (3 * root**2 + linear)
    return jnp.where(q > 0, -scale, scale) * root
