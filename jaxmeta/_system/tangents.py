"""Carry small departures along an orbit, and measure how they stretch.

The departures are kept orthonormal, so they never overflow or fade: a map renormalises each step,
and a flow turns them continuously while the logs of their lengths are integrated beside them.
Vectors are (count, *vector, *batch), where a vector has `rank` axes.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from .._model.model import Model
from .._numerics.fusion import apart
from .._numerics.linear import positions, product
from .._results.status import Status, first_failure
from .._space.base import made_ready
from .equations import advance
from .integrate import Integrator, integrate
from .modes import advance_flat, mode_matrices

# (t, state, vectors, args) -> the state's rate or next value, and the Jacobian times each vector.
Linearised = Callable[[Any, Any, Array, Any], tuple[Any, Array]]


class Stretched(NamedTuple):
    """The last state and vectors; the log lengths gained from the first mark to each later one."""

    state: Any
    vectors: Array
    logs: Array
    status: Array


def field_for(x: Any) -> Callable[[Any, Array, Model], Array]:
    """The equations of a flat state, (species,), or of the whole system."""
    return advance_flat if x.ndim == 1 else advance


def in_full(t: Any, x: Array, vectors: Array, model: Model) -> tuple[Array, Array]:
    """Linearise without forming the Jacobian. The last axes of `vectors` are the state's."""
    value, linear = jax.linearize(lambda x: field_for(x)(t, x, model), x)
    listed = vectors.reshape(-1, *x.shape)
    moved = linear(listed[0]) if len(listed) == 1 else jax.vmap(linear)(listed)
    return value, moved.reshape(vectors.shape)


def by_modes(
    t: Any, state: tuple[Array, Array], vectors: Array, args: tuple[Model, Sequence[Array]]
) -> tuple[Any, Array]:
    """Linearise each mode. Vectors are (1, part, species, column, mode), real part first.

    Beside the flat densities, the state holds the integral of each mode's trace. The
    connectivity is `parted`, since diffrax takes no complex numbers.
    """
    model, connectivity = args
    matrices = mode_matrices(model, state[0], t, [joined(parts) for parts in connectivity])
    moved = product(matrices, joined(vectors[0]))
    trace = sum(matrices[i, i] for i in range(len(matrices)))
    return (advance_flat(t, state[0], model), parted(trace)), parted(moved)[None]


def parted(values: Any) -> Array:
    """Real parts, and imaginary ones if there are any, along a new first axis."""
    return jnp.stack([values.real, values.imag]) if jnp.iscomplexobj(values) else values[None]


def joined(parts: Array) -> Array:
    """The inverse of `parted`."""
    return parts[0] if len(parts) == 1 else lax.complex(parts[0], parts[1])


def generic_vectors(shape: tuple[int, ...], dtype: Any) -> Array:
    """Fixed directions that no symmetry of a model shares."""
    return jnp.asarray(np.random.default_rng(0).normal(size=shape[::-1]).T, dtype)


def _dots(a: Array, b: Array, rank: int) -> Array:
    return (a * b).sum(tuple(range(1, 1 + rank)), keepdims=True)


def _unit(vector: Array, rank: int) -> tuple[Array, Array]:
    square = _dots(vector, vector, rank)
    length = jnp.sqrt(jnp.where(square == 0, 1, square))
    return vector * (1 / length), jnp.where(square == 0, 0, length)


def orthonormal(vectors: Array, rank: int) -> tuple[Array, Array]:
    """Gram-Schmidt, written out so that loops stay one kernel.

    Returns unit vectors q and weights s, where vector j is the sum of s[i, j] q[i].
    """
    count = len(vectors)
    if count == 1:
        unit, length = _unit(vectors, rank)
        return unit, length[None]
    place = positions(count, 0, vectors.ndim)

    def sweep_out(rest: Array, i: Array) -> tuple[Array, Array]:
        unit, length = _unit(lax.dynamic_index_in_dim(rest, i), rank)
        along = jnp.where(place > i, _dots(rest, unit, rank), 0)
        return jnp.where(place == i, unit, rest - along * unit), jnp.where(
            place == i, length, along
        )

    return lax.scan(sweep_out, vectors, jnp.arange(count, dtype=jnp.int32), unroll=count <= 3)


def _diagonal(weights: Array, rank: int) -> Array:
    same = positions(len(weights), 0, weights.ndim) == positions(len(weights), 1, weights.ndim)
    return jnp.where(same, weights, 0).sum(range(1, 2 + rank))


def stretch(
    model: Model,
    linearised: Linearised,
    state: Any,
    vectors: Array,
    rank: int,
    marks: Any,
    args: Any,
    how: Integrator,
    stop: Array | None = None,
) -> Stretched:
    """Follow a state from time 0 to the last of `marks`.

    A map's marks must be concrete; `stop` may end it sooner.
    """
    vectors, args = orthonormal(vectors, rank)[0], made_ready(args)
    logs = jnp.zeros((len(vectors), *vectors.shape[1 + rank :]), vectors.dtype)
    if model._is_map:
        return _by_steps(linearised, (state, vectors, logs), rank, np.asarray(marks), args, stop)
    return _by_turning(model, linearised, (state, vectors, logs), rank, marks, args, how)


def _by_steps(
    linearised: Linearised, start: Any, rank: int, marks: np.ndarray, args: Any, stop: Array | None
) -> Stretched:
    first, last, slots = int(marks[0]), int(marks[-1]), len(marks) - 1
    later = jnp.asarray(marks[1:], jnp.int32)

    def step(i: Any, carried: Any) -> Any:
        (state, vectors, logs), kept, slot = carried
        state, moved = apart(linearised)(jnp.asarray(i, logs.dtype), state, vectors, args)
        vectors, weights = orthonormal(moved, rank)
        lengths = _diagonal(weights, rank)
        # A critical point wipes a vector out; a fresh one takes over.
        lost = lengths == 0
        vectors = jnp.where(jnp.expand_dims(lost, range(1, 1 + rank)), start[1], vectors)
        gained = jnp.where(lost, -jnp.inf, jnp.log(jnp.where(lost, 1, lengths)))
        now = state, vectors, jnp.where(i < first, 0, logs + gained)
        if stop is not None:
            now = jax.tree.map(lambda new, old: jnp.where(i < stop, new, old), now, carried[0])
        kept = lax.dynamic_update_index_in_dim(kept, now[2], slot, 0)
        return now, kept, slot + (i + 1 >= lax.dynamic_index_in_dim(later, slot, 0, False))

    kept = jnp.zeros((slots, *start[2].shape), start[2].dtype)
    (state, vectors, _), kept, _ = lax.fori_loop(0, last, step, (start, kept, jnp.int32(0)))
    finite = jnp.isfinite(jax.tree.leaves(state)[0]).all()
    return Stretched(state, vectors, kept, first_failure((~finite, Status.DIVERGED)))


def _by_turning(
    model: Model,
    linearised: Linearised,
    start: Any,
    rank: int,
    marks: Any,
    args: Any,
    how: Integrator,
) -> Stretched:
    y0, unpacked = ravel_pytree(start)
    count = len(start[1])

    def combined(weights: Array, vectors: Array) -> Array:
        return (weights * vectors[:, None]).sum(0)

    def field(t: Any, y: Array, args: Any) -> Array:
        state, vectors, _ = unpacked(y)
        units, weights = orthonormal(vectors, rank)
        rate, moved = linearised(t, state, units, args)
        rates = (units[:, None] * moved[None]).sum(tuple(range(2, 2 + rank)), keepdims=True)
        row, column = positions(count, 0, rates.ndim), positions(count, 1, rates.ndim)
        upper = jnp.where(row < column, rates + jnp.swapaxes(rates, 0, 1), rates * (row == column))
        # Keeping the weights fixed makes the solver's small errors neutral, not growing.
        turning = combined(weights, moved - combined(upper, units))
        return ravel_pytree((rate, turning, _diagonal(rates, rank)))[0]

    densities = not model.signed and np.arange(len(y0)) < jax.tree.leaves(start[0])[0].size
    times = jnp.concatenate([jnp.zeros(1, y0.dtype), jnp.asarray(marks, y0.dtype)])
    path, status, _ = integrate(field, y0, times, args, how, densities=densities)
    logs = jax.vmap(unpacked)(path[1:])[2]
    state, vectors, _ = unpacked(path[-1])
    return Stretched(state, vectors, logs[1:] - logs[:1], status)
