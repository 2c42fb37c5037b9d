"""Francis's double-shift QR algorithm on a batch of matrices, (k, k, *batch), all in step.

Each matrix works on its own block, by masks. Loop bounds are reduced over `vmap` axes too, which
keeps every slice contiguous.
"""

from typing import Any

import jax.numpy as jnp
from equinox.internal import unvmap_any, unvmap_max
from jax import Array, lax

from .linear import positions, settled, size_of

_SWEEPS_A_ROW = 40


def quasi_triangular(matrix: Array) -> tuple[Array, Array, Array]:
    """The diagonal of a similar matrix with blocks of 1 or 2 rows, and its entries above and below.

    The entry below is 0 between blocks. All are NaN for NaN input, or if the iteration fails.
    """
    k = len(matrix)
    finite = jnp.isfinite(matrix).all((0, 1), keepdims=True)
    matrix = _hessenberg(_balanced(jnp.where(finite, matrix, 0)))
    negligible = settled(jnp.finfo(matrix.dtype).eps * size_of(matrix).max((0, 1)))[None]
    place = positions(k - 1, 0, matrix.ndim - 1)

    def lowest_block(h: Array) -> tuple[Array, Array]:
        """The first and last row of the lowest block of three or more; both 0 if there is none."""
        joined = size_of(_band(h, k, -1)) > negligible
        last = jnp.where(joined[1:] & joined[:-1], place[1:] + 1, 0).max(0)
        return jnp.where(~joined & (place < last[None]), place + 1, 0).max(0), last

    def sweep(state: Any) -> Any:
        h, first, last, stalled, count = state
        start = _first_column(h, k, first, last, stalled % 10 == 9)
        h = lax.fori_loop(
            0, unvmap_max(last.max()), lambda i, h: _chased(h, i, first, last, start), h
        )
        now = lowest_block(h)
        return h, *now, jnp.where(now[1] == last, stalled + 1, 0), count + 1

    def unfinished(state: tuple[Array, ...]) -> Array:
        return unvmap_any((state[2] > 0).any()) & (state[4] < _SWEEPS_A_ROW * k)

    # A spare row and column let the last reflection be three rows tall, like the others.
    h = jnp.pad(matrix, [(0, 1), (0, 1)] + [(0, 0)] * (matrix.ndim - 2))
    first, last = lowest_block(h)
    h, _, last, _, _ = lax.while_loop(unfinished, sweep, (h, first, last, 0 * last, jnp.int32(0)))
    below = _band(h, k, -1)
    diagonal = jnp.where(finite[0] & (last == 0)[None], _band(h, k, 0), jnp.nan)
    return diagonal, _band(h, k, 1), jnp.where(size_of(below) > negligible, below, 0)


def _band(h: Array, k: int, offset: int) -> Array:
    start = offset if offset >= 0 else -offset * len(h)
    stride = len(h) + 1
    return h.reshape(-1, *h.shape[2:])[start : start + (k - abs(offset) - 1) * stride + 1 : stride]


def _first_column(h: Array, k: int, first: Array, last: Array, jolt: Array) -> Array:
    """The first column of (H - s1)(H - s2), for the eigenvalues s of the block's lowest corner."""
    diagonal, above, below = (_band(h, k, offset) for offset in (0, 1, -1))

    def at(band: Array, index: Array) -> Array:
        return jnp.where(positions(len(band), 0, band.ndim) == index[None], band, 0).sum(0)

    a, d, joint = at(diagonal, last - 1), at(diagonal, last), at(below, last - 1)
    # Shifts that have stopped making progress are thrown off their cycle.
    size = (size_of(joint) + size_of(at(below, last - 2))).astype(h.dtype)
    coupling = jnp.where(jolt, -0.4 * size**2, joint * at(above, last - 1))
    a, d = jnp.where(jolt, d + 0.8 * size, a), jnp.where(jolt, d + 0.8 * size, d)
    top, link = at(diagonal, first), at(below, first)
    return jnp.stack(
        [
            (top - a) * (top - d) - coupling + at(above, first) * link,
            link * ((top - a) + (at(diagonal, first + 1) - d)),
            link * at(below, first + 1),
        ]
    )


def _reflection(head: Array, rest: Array) -> tuple[Array, Array]:
    """For a vector's first entry and the rest's squared length: v's first entry, and 2 / |v|^2."""
    size = abs(head)
    length = jnp.sqrt(size**2 + rest)
    idle = rest <= jnp.finfo(rest.dtype).tiny
    if jnp.iscomplexobj(head):
        phase = jnp.where(size > 0, head / jnp.where(size > 0, size, 1).astype(head.dtype), 1)
    else:
        phase = jnp.where(head < 0, -1, 1).astype(head.dtype)
    weight = jnp.where(idle, 0, 1 / jnp.where(idle, 1, length * (length + size)))
    return head + phase * length.astype(head.dtype), weight.astype(head.dtype)


def _squared(value: Array) -> Array:
    return (value * value.conj()).real


def _chased(h: Array, i: Array, first: Array, last: Array, start: Array) -> Array:
    """Move the bulge one row down."""
    v, weighted = _mirror(*_bulge(h, i, first, last, start))
    # What rounding leaves of the old bulge is cleared.
    kept = (positions(len(h), 1, h.ndim) >= i) | (positions(3, 0, h.ndim) == 0)
    rows = (
        lax.dynamic_slice_in_dim(h, i, 3, 0) - weighted[:, None] * _along(0)(h, i, v.conj())[None]
    )
    h = lax.dynamic_update_slice_in_dim(h, rows * kept.astype(h.dtype), i, 0)
    columns = (
        lax.dynamic_slice_in_dim(h, i, 3, 1) - _along(1)(h, i, v)[:, None] * weighted[None].conj()
    )
    return lax.dynamic_update_slice_in_dim(h, columns, i, 1)


def _along(axis: int) -> Any:
    """Three neighbouring rows or columns, weighted and summed."""

    def summed(h: Array, i: Array, v: Array) -> Any:
        lines = (
            lax.dynamic_index_in_dim(h, i + j, axis, False, allow_negative_indices=False)
            for j in range(3)
        )
        return sum(line * v[j, None] for j, line in enumerate(lines))

    return summed


def _bulge(h: Array, i: Array, first: Array, last: Array, start: Array) -> tuple[Array, ...]:
    """The three entries to reflect; for a matrix whose block lies elsewhere, the last two are 0."""
    corner = [i, jnp.maximum(i - 1, 0)] + [0 * i] * (h.ndim - 2)
    x, y, z = lax.dynamic_slice(h, corner, (3, 1, *h.shape[2:]))[:, 0]
    x, y, z = (jnp.where(i == first, new, old) for new, old in zip(start, (x, y, z), strict=True))
    active = (i >= first) & (i < last)
    return x, jnp.where(active, y, 0), jnp.where(active & (i + 2 <= last), z, 0)


def _mirror(x: Array, y: Array, z: Array) -> tuple[Array, Array]:
    x, weight = _reflection(x, _squared(y) + _squared(z))
    v = jnp.stack([x, y, z])
    return v, weight[None] * v


def _hessenberg(matrix: Array) -> Array:
    k = len(matrix)
    place = positions(k, 0, matrix.ndim - 1)

    def clear(j: Array, h: Array) -> Array:
        column = lax.dynamic_index_in_dim(h, j, 1, False)
        tail = jnp.where(place > j + 1, column, 0)
        head, weight = _reflection(
            lax.dynamic_index_in_dim(column, j + 1, 0, False), _squared(tail).sum(0)
        )
        v = jnp.where(place == j + 1, head[None], tail)
        h -= v[:, None] * (weight[None] * (v[:, None].conj() * h).sum(0))[None]
        h -= (weight[None] * (h * v[None]).sum(1))[:, None] * v[None].conj()
        return jnp.where((place[:, None] > j + 1) & (place[None] == j), 0, h)

    return lax.fori_loop(0, k - 2, clear, matrix)


def _balanced(matrix: Array) -> Array:
    """Even out each row against its column, and cut loose a row that has a triangular place.

    Neither changes the eigenvalues; both keep rounding from doing so.
    """
    k = len(matrix)
    across = positions(k, 0, matrix.ndim) != positions(k, 1, matrix.ndim)

    def even(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        h, _, count = state
        size = jnp.where(across, size_of(h), 0)
        row, column = size.sum(1), size.sum(0)
        loose = (row == 0) != (column == 0)
        uneven = ~loose & ((row > 16 * column) | (column > 16 * row))
        factor = jnp.sqrt(jnp.sqrt(jnp.where(uneven, row / column, 1)))
        scale = jnp.where(loose, 0, 1 / factor)[:, None] * jnp.where(loose, 0, factor)[None]
        return (
            jnp.where(across, h * scale.astype(h.dtype), h),
            unvmap_any((loose | uneven).any()),
            count + 1,
        )

    return lax.while_loop(
        lambda s: s[1] & (s[2] < 60), even, (matrix, jnp.array(True), jnp.int32(0))
    )[0]
