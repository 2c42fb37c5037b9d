"""Francis's double-shift QR algorithm for the eigenvalues of small matrices.

It follows Golub and Van Loan, Matrix Computations, sections 7.4 and 7.5, but is written so that
many matrices can go through it side by side: every index is fixed, and a matrix for which a step
is not meant gets a reflection that changes nothing.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax import Array, lax
from jaxtyping import Float, Inexact

from .._types import Count, Flag, Matrices, Matrix, Scalar, Vector
from .linear import settled, size_of

_Entry: TypeAlias = Inexact[Array, ""]
# A Hessenberg matrix by (row, column), without its zeros. Single numbers can stay in registers.
_Entries: TypeAlias = dict[tuple[int, int], _Entry]
Band: TypeAlias = Inexact[Array, " row *batch"]

_SWEEPS_A_ROW = 40
_BALANCING_ROUNDS = 60


class _Block(NamedTuple):
    """The first and last row of the lowest block of three or more; both 0 if there is none."""

    first: Count
    last: Count


class _QRState(NamedTuple):
    entries: _Entries
    block: _Block
    # The sweeps since the block last shrank, and in all.
    stalled: Count
    sweeps: Count


def quasi_triangular(matrix: Matrices) -> tuple[Band, Band, Band]:
    """The diagonal of a similar matrix with blocks of 1 or 2 rows, and its entries above and below.

    The entry below is 0 between blocks. All are NaN for NaN input, or if the iteration fails.
    """
    k, batch = len(matrix), matrix.shape[2:]
    listed = jnp.moveaxis(matrix.reshape(k, k, -1), -1, 0)
    # On a CPU one matrix stays in the registers, and does not wait for the slowest of the others.
    on_cpu = jax.default_backend() == "cpu"
    bands = lax.map(_of_one, listed) if on_cpu else jax.vmap(_of_one)(listed)
    diagonal, above, below = (band.T.reshape(band.shape[1], *batch) for band in bands)
    return diagonal, above, below


@jax.jit
def _of_one(matrix: Matrix) -> tuple[Vector, Vector, Vector]:
    k, finite = len(matrix), jnp.isfinite(matrix).all()
    matrix = _hessenberg(_balanced(jnp.where(finite, matrix, 0)))
    negligible = settled(jnp.finfo(matrix.dtype).eps * size_of(matrix).max())
    numbers = jnp.unstack(matrix.ravel())
    entries = {(i, j): numbers[i * k + j] for i in range(k) for j in range(max(i - 1, 0), k)}

    def sweep(state: _QRState) -> _QRState:
        entries, block = state.entries, state.block
        start = _first_column(entries, k, block, exceptional=state.stalled % 10 == 9)
        for row in range(k - 1):
            entries = _chase_bulge(entries, k, row, block, start)
        lowest = _lowest_block(_band(entries, k, -1), negligible)
        stalled = jnp.where(lowest.last == block.last, state.stalled + 1, 0)
        return _QRState(entries, lowest, stalled, state.sweeps + 1)

    def unfinished(state: _QRState) -> Flag:
        return unvmap_any(state.block.last > 0) & (state.sweeps < _SWEEPS_A_ROW * k)

    block, zero = _lowest_block(_band(entries, k, -1), negligible), jnp.int32(0)
    entries, block, _, _ = lax.while_loop(unfinished, sweep, _QRState(entries, block, zero, zero))
    diagonal, above, below = (_band(entries, k, offset) for offset in (0, 1, -1))
    diagonal = jnp.where(finite & (block.last == 0), diagonal, jnp.nan)
    return diagonal, above, jnp.where(size_of(below) > negligible, below, 0)


def _band(entries: _Entries, k: int, offset: int) -> Vector:
    rows = range(max(-offset, 0), min(k, k - offset))
    return jnp.stack([entries[row, row + offset] for row in rows])


@jax.jit
def _lowest_block(below: Vector, negligible: Scalar) -> _Block:
    joined, row = size_of(below) > negligible, lax.iota(jnp.int32, len(below)) + 1
    last = jnp.where(joined[1:] & joined[:-1], row[1:], 0).max()
    return _Block(jnp.where(~joined & (row <= last), row, 0).max(), last)


def _first_column(entries: _Entries, k: int, block: _Block, exceptional: Flag) -> list[_Entry]:
    """The first column of (H - s1)(H - s2), for the eigenvalues s of the block's lowest corner."""

    def corner(which: Count, pattern: Sequence[tuple[int, int]]) -> Sequence[_Entry]:
        """The entries at these offsets from the top left of one of the 3 x 3 diagonal blocks."""
        corners = [jnp.stack([entries[n + i, n + j] for i, j in pattern]) for n in range(k - 2)]
        return jnp.unstack(lax.select_n(jnp.maximum(which, 0), *corners))

    higher, a, over, under, d = corner(block.last - 2, [(1, 0), (1, 1), (1, 2), (2, 1), (2, 2)])
    top, beside, link, second, lower = corner(block.first, [(0, 0), (0, 1), (1, 0), (1, 1), (2, 1)])
    # Shifts that have stopped making progress are thrown off their cycle.
    size = (size_of(under) + size_of(higher)).astype(a.dtype)
    coupling = jnp.where(exceptional, -0.4 * size**2, under * over)
    a, d = (jnp.where(exceptional, d + 0.8 * size, usual) for usual in (a, d))
    return [
        (top - a) * (top - d) - coupling + beside * link,
        link * ((top - a) + (second - d)),
        link * lower,
    ]


def _chase_bulge(
    entries: _Entries, k: int, row: int, block: _Block, start: list[_Entry]
) -> _Entries:
    """Reflect three rows and columns, from `row` on, which moves the bulge one row down."""
    lines, zero = range(row, min(row + 3, k)), jnp.zeros_like(start[0])
    in_rows = [[(i, j) for j in range(max(row - 1, 0), k)] for i in lines]
    in_columns = [[(i, j) for i in range(min(row + 4, k))] for j in lines]
    touched = {place: entries.get(place, zero) for line in in_rows + in_columns for place in line}

    def reflected(part: _Entries) -> _Entries:
        part, bulge = dict(part), [part.get((i, row - 1), zero) for i in range(row, row + 3)]
        v, weighted = _reflector_at(jnp.int32(row), block, start, bulge)
        sides = (in_rows, v.conj(), weighted), (in_columns, v, weighted.conj())
        for places, measuring, moving in sides:
            old = [jnp.stack([part[place] for place in line]) for line in places]
            along = functools.reduce(lax.add, map(lax.mul, old, jnp.unstack(measuring)))
            for line, values, factor in zip(places, old, jnp.unstack(moving), strict=False):
                part.update(
                    zip(line, jnp.unstack(lax.sub(values, lax.mul(factor, along))), strict=True)
                )
        return part

    # The branch also makes XLA compute the bulge once. Near convergence the bulge is mostly rounding
    # error, and two differently rounded copies would give a reflection that is not orthogonal.
    touched = lax.cond(unvmap_any(block.last > row), reflected, dict, touched)
    # What rounding leaves of the old bulge is dropped.
    return {(i, j): v for (i, j), v in (entries | touched).items() if j >= row or i <= j + 1}


@jax.jit
def _reflector_at(
    row: Count, block: _Block, start: list[_Entry], bulge: list[_Entry]
) -> tuple[Vector, Vector]:
    """v and 2 v / |v|^2 for one step. The second is 0 if the block lies elsewhere."""
    x, y, z = (
        jnp.where(row == block.first, new, old) for new, old in zip(start, bulge, strict=True)
    )
    active = (row >= block.first) & (row < block.last)
    y, z = jnp.where(active, y, 0), jnp.where(active & (row + 2 <= block.last), z, 0)
    x, weight = _householder(x, _squared(y) + _squared(z))
    v = jnp.stack([x, y, z])
    return v, weight * v


def _householder(head: _Entry, rest: Scalar) -> tuple[_Entry, _Entry]:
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


def _squared(value: Inexact[Array, "*shape"]) -> Float[Array, "*shape"]:
    return (value * value.conj()).real


def _hessenberg(matrix: Matrix) -> Matrix:
    """A similar matrix that is zero below its first subdiagonal, by Householder reflections.

    What rounding leaves there is not cleared, since nothing reads it.
    """
    place = lax.iota(jnp.int32, len(matrix))

    def clear(j: Count, h: Matrix) -> Matrix:
        column = lax.dynamic_index_in_dim(h, j, 1, False)
        tail = jnp.where(place > j + 1, column, 0)
        below = lax.dynamic_index_in_dim(column, j + 1, 0, False)
        head, weight = _householder(below, _squared(tail).sum())
        v = jnp.where(place == j + 1, head, tail)
        h -= v[:, None] * (weight * (v.conj() @ h))[None]
        return h - (weight * (h * v[None]).sum(1))[:, None] * v[None].conj()

    return lax.fori_loop(0, len(matrix) - 2, clear, matrix)


class _BalancingState(NamedTuple):
    matrix: Matrix
    changed: Flag
    rounds: Count


def _balanced(matrix: Matrix) -> Matrix:
    """Even out each row against its column (Osborne 1960), and cut loose one with a triangular place.

    Neither changes the eigenvalues; both keep rounding from doing so.
    """
    across = ~jnp.eye(len(matrix), dtype=bool)

    def even(state: _BalancingState) -> _BalancingState:
        size = jnp.where(across, size_of(state.matrix), 0)
        row, column = size.sum(1), size.sum(0)
        loose = (row == 0) != (column == 0)
        uneven = ~loose & ((row > 16 * column) | (column > 16 * row))

        def scaled(h: Matrix) -> Matrix:
            factor = jnp.sqrt(jnp.sqrt(jnp.where(uneven, row / column, 1)))
            scale = jnp.where(loose, 0, 1 / factor)[:, None] * jnp.where(loose, 0, factor)[None]
            return jnp.where(across, h * scale.astype(h.dtype), h)

        changed = unvmap_any((loose | uneven).any())
        matrix = lax.cond(changed, scaled, lambda h: h, state.matrix)
        return _BalancingState(matrix, changed, state.rounds + 1)

    start = _BalancingState(matrix, jnp.array(True), jnp.int32(0))
    return lax.while_loop(lambda s: s.changed & (s.rounds < _BALANCING_ROUNDS), even, start).matrix
