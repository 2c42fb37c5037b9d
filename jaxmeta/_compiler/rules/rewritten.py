"""Primitives that are rewritten in JAX, in terms of simpler ones.

Each function takes the primitive's parameters and then its operands.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.random import threefry_prng_impl as threefry

from ..graph import NotCoveredError
from .distributions import gamma_tails, incomplete_beta, scaled_bessel

Params: TypeAlias = Mapping[str, Any]
Rewrite: TypeAlias = Callable[..., Array | Sequence[Array]]

# Above this size LAPACK is faster, even one matrix at a time.
_LARGEST_MATRIX = 48


def _over_leading(function: Rewrite, axes: int) -> Rewrite:
    return functools.reduce(lambda f, _: jax.vmap(f), range(axes), function)


def _keys(words: Array | Sequence[Array]) -> Array:
    return jax.random.wrap_key_data(jnp.asarray(words), impl="threefry2x32")


def _random_seed(params: Params, seeds: Array) -> Array:
    return _keys(_over_leading(threefry.seed, seeds.ndim)(seeds))


def _random_split(params: Params, keys: Array) -> Array:
    split = _over_leading(lambda key: threefry.split(key, params["shape"]), keys.ndim)
    return _keys(split(jax.random.key_data(keys)))


def _random_fold_in(params: Params, keys: Array, data: Array) -> Array:
    shape = jnp.broadcast_shapes(keys.shape, data.shape)
    words = jnp.broadcast_to(jax.random.key_data(keys), (*shape, 2))
    return _keys(_over_leading(threefry.fold_in, len(shape))(words, jnp.broadcast_to(data, shape)))


def _random_bits(params: Params, keys: Array) -> Array | Sequence[Array]:
    def bits(key: Array) -> Array:
        return threefry.random_bits(key, params["bit_width"], params["shape"])

    return _over_leading(bits, keys.ndim)(jax.random.key_data(keys))


def _cumulative(combine: Callable[[Array, Array], Array]) -> Rewrite:
    def rewrite(params: Params, x: Array) -> Array:
        def step(total: Array, row: Array) -> tuple[Array, Array]:
            return (combine(total, row),) * 2

        rows = jnp.moveaxis(x, params["axis"], 0)
        if len(rows) < 2:
            return x
        rows = rows[::-1] if params["reverse"] else rows
        rows = jnp.concatenate(
            [rows[:1], lax.scan(step, rows[0], rows[1:], unroll=len(rows) <= 8)[1]]
        )
        return jnp.moveaxis(rows[::-1] if params["reverse"] else rows, 0, params["axis"])

    return rewrite


def _sortable(key: Array) -> Array:
    """Integers in the order of `lax.sort`, where zeros are equal and NaN comes last."""
    if jnp.iscomplexobj(key):
        raise NotCoveredError("it sorts complex numbers")
    if not jnp.issubdtype(key.dtype, jnp.floating):
        return key
    return _ordered_bits(jnp.where(jnp.isnan(key), jnp.nan, jnp.where(key == 0, 0, key)))


def _ordered_bits(x: Array) -> Array:
    bits = lax.bitcast_convert_type(x, jnp.dtype(f"int{8 * x.dtype.itemsize}"))
    return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)


def _order(keys: Sequence[Array]) -> Array:
    """The stable order along the first axis, by Batcher's bitonic network.

    Every member makes the same comparisons. In this form of the network the smaller of a pair
    always moves to the front, so pairs that reach past the end can be left out.
    """
    length = len(keys[0])
    place = jnp.arange(length, dtype=jnp.int32)
    flips = []
    for level in range(1, (length - 1).bit_length() + 1):
        flips += [2**level - 1, *(2**lower for lower in reversed(range(level - 1)))]

    def exchange(rows: list[Array], flip: Array) -> tuple[list[Array], None]:
        partner = jnp.where(place ^ flip < length, place ^ flip, place)
        others = [row.at[partner].get(mode="promise_in_bounds") for row in rows]
        ahead = jnp.zeros(rows[0].shape, bool)
        for own, other in zip(rows[::-1], others[::-1], strict=True):
            ahead = (other < own) | ((other == own) & ahead)
        swap = ahead == jnp.expand_dims(partner > place, range(1, ahead.ndim))
        return [jnp.where(swap, other, own) for own, other in zip(rows, others, strict=True)], None

    start = [*keys, lax.broadcasted_iota(jnp.int32, keys[0].shape, 0)]
    return lax.scan(exchange, start, jnp.array(flips, jnp.int32))[0][-1]


def _sort(params: Params, *arrays: Array) -> list[Array]:
    axis = params["dimension"]
    rows = [jnp.moveaxis(array, axis, 0) for array in arrays]
    order = _order([_sortable(key) for key in rows[: params["num_keys"]]])
    return [jnp.moveaxis(jnp.take_along_axis(row, order, 0, mode="clip"), 0, axis) for row in rows]


def _top_k(params: Params, x: Array) -> list[Array]:
    axis = params.get("axis", -1)
    rows = jnp.moveaxis(x, axis, 0)
    key = _ordered_bits(rows) if jnp.issubdtype(x.dtype, jnp.floating) else rows
    order = _order([~key])[: params["k"]]
    found = jnp.take_along_axis(rows, order, 0, mode="clip")
    return [jnp.moveaxis(found, 0, axis), jnp.moveaxis(order, 0, axis)]


def _require_small(matrix: Array) -> None:
    if max(matrix.shape[-2:]) > _LARGEST_MATRIX:
        raise NotCoveredError("LAPACK is faster at its large linear systems")


def _lu(params: Params, matrices: Array) -> Array | Sequence[Array]:
    """Gaussian elimination with partial pivoting, in the form of LAPACK's `getrf`."""
    _require_small(matrices)
    rows, columns = (jnp.arange(length, dtype=jnp.int32) for length in matrices.shape[-2:])

    def eliminate(state: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        matrix, order = state
        size = abs(matrix[:, k].real) + abs(matrix[:, k].imag)
        pivot = lax.argmax(jnp.where(rows >= k, size, -1), 0, jnp.int32)
        best = matrix[pivot]
        matrix = matrix.at[pivot].set(matrix[k]).at[k].set(best)
        order = order.at[pivot].set(order[k]).at[k].set(order[pivot])
        factors = matrix[:, k] / jnp.where(best[k] == 0, 1, best[k])
        cleared = jnp.where(
            (columns == k)[None], factors[:, None], matrix - factors[:, None] * best[None]
        )
        changed = (rows > k)[:, None] & (columns >= k)[None]
        return (jnp.where(changed, cleared, matrix), order), pivot

    def factor(matrix: Array) -> list[Array]:
        (matrix, order), pivots = lax.scan(eliminate, (matrix, rows), rows[: len(columns)])
        return [matrix, pivots, order]

    return _over_leading(factor, matrices.ndim - 2)(matrices)


def _pivots_to_permutation(params: Params, pivots: Array) -> Array | Sequence[Array]:
    def one(pivots: Array) -> Array:
        def exchange(k: Array, order: Array) -> Array:
            return order.at[pivots[k]].set(order[k]).at[k].set(order[pivots[k]])

        order = jnp.arange(params["permutation_size"], dtype=jnp.int32)
        return lax.fori_loop(0, len(pivots), exchange, order)

    return _over_leading(one, pivots.ndim - 1)(pivots)


def _triangular_solve(params: Params, matrices: Array, right: Array) -> Array | Sequence[Array]:
    """Forward or back substitution, a column of the matrix at a time."""
    _require_small(matrices)
    transposed = params["transpose_a"] == params["left_side"]
    lower, rows = params["lower"] != transposed, jnp.arange(matrices.shape[-1], dtype=jnp.int32)

    def one(matrix: Array, right: Array) -> Array:
        matrix = matrix.conj() if params["conjugate_a"] else matrix
        columns = matrix if transposed else matrix.T

        def substitute(x: Array, k: Array) -> tuple[Array, Array]:
            solved = x[k] if params["unit_diagonal"] else x[k] / columns[k, k]
            return x - columns[k][:, None] * solved[None], solved

        start = right if params["left_side"] else right.T
        solution = lax.scan(substitute, start, rows, reverse=not lower)[1]
        return solution if params["left_side"] else solution.T

    return _over_leading(one, matrices.ndim - 2)(matrices, right)


REWRITES: dict[str, Rewrite] = {
    "random_seed": _random_seed,
    "random_split": _random_split,
    "random_fold_in": _random_fold_in,
    "random_bits": _random_bits,
    "cumsum": _cumulative(lax.add),
    "cumprod": _cumulative(lax.mul),
    "cummax": _cumulative(lax.max),
    "cummin": _cumulative(lax.min),
    "cumlogsumexp": _cumulative(jnp.logaddexp),
    "sort": _sort,
    "top_k": _top_k,
    "le_to": lambda params, x, y: _ordered_bits(x) <= _ordered_bits(y),
    "lt_to": lambda params, x, y: _ordered_bits(x) < _ordered_bits(y),
    "igamma": lambda params, a, x: gamma_tails(a, x)[0],
    "igammac": lambda params, a, x: gamma_tails(a, x)[1],
    "regularized_incomplete_beta": lambda params, a, b, x: incomplete_beta(a, b, x),
    "bessel_i0e": lambda params, x: scaled_bessel(0, x),
    "bessel_i1e": lambda params, x: scaled_bessel(1, x),
    "lu": _lu,
    "lu_pivots_to_permutation": _pivots_to_permutation,
    "triangular_solve": _triangular_solve,
}
