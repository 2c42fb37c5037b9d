"""Apply one function to many rows of arguments, on all cores."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from .functions import native_function, signature_of
from .graph import FailedCheckError
from .threads import Stop, on_threads

# Arrays with a row for each member of a batch.
Columns: TypeAlias = Sequence[np.ndarray]


def over_rows(
    function: Callable[..., Sequence[Array]],
    shared: PyTree,
    batch: Callable[[int], Columns],
    firsts: range,
    longest: int,
) -> list[np.ndarray]:
    """`function(shared, *row)` for the rows of `batch(first)`, for each of `firsts`, joined in order.

    A batch has at most `longest` rows, and is made by the thread that runs it.
    """
    opening = batch(firsts[0])
    known = signature_of(((shared, *(column[0, ...] for column in opening)), {}))
    native = known and native_function(function, known[0], len(opening))
    if known and native:
        memory = native.kernel.share([*native.constants, *known[1][: -len(opening)]])

    def run(first: int, stop: Stop) -> list[np.ndarray]:
        columns = opening if first == firsts[0] else batch(first)
        count = len(columns[0])
        if native:
            with contextlib.suppress(FailedCheckError):
                return native.kernel.run(memory, columns, count, native.kernel.workspace(), stop)
        # Every batch is padded to one size, so that there is one compilation.
        padded = [column[np.minimum(np.arange(longest), count - 1)] for column in columns]
        return [np.asarray(v)[:count] for v in _with_xla(function, shared, padded, np.int32(count))]

    return [np.concatenate(parts) for parts in zip(*on_threads(run, firsts), strict=True)]


@functools.partial(jax.jit, static_argnums=0)
def _with_xla(
    function: Callable[..., Sequence[Array]], shared: PyTree, columns: Sequence[Array], count: Array
) -> Sequence[Array]:
    """A CPU takes the first `count` rows in turn; an accelerator takes all at once."""
    one = jax.jit(functools.partial(function, shared))
    if jax.default_backend() != "cpu":
        return jax.vmap(one)(*columns)

    def fill(i: Array, found: list[Array]) -> list[Array]:
        row = one(*(column[i] for column in columns))
        return [rows.at[i].set(value) for rows, value in zip(found, row, strict=True)]

    shapes = jax.eval_shape(one, *(column[0] for column in columns))
    empty = [jnp.zeros((len(columns[0]), *v.shape), v.dtype) for v in shapes]
    return lax.fori_loop(0, count, fill, empty)
