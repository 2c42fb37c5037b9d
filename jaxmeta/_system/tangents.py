"""Small departures from an orbit, and how to keep them orthonormal.

Vectors are (count, *vector, *batch). Keeping them orthonormal stops them from overflowing, fading or
all turning towards the fastest one; the logs of the lengths taken out are their growth.
"""

import abc
from typing import ClassVar, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from .._numerics.linear import positions, product
from .._types import ByMode, BySpecies, Code, DType, FlatOrFull, ModeMatrices, Time

Vectors = Float[Array, "count ..."]


class Equations(Protocol):
    """What a linearisation needs of a system."""

    def advance(self, t: Time, x: FlatOrFull) -> FlatOrFull: ...

    def mode_matrices(self, t: Time, x: BySpecies, connectivity: list[ByMode]) -> ModeMatrices: ...


class Tangents(NamedTuple):
    """A state, and departures from it."""

    state: FlatOrFull
    vectors: Vectors
    # Along a flow, the integral of each mode's trace, (part, mode), if it is wanted.
    traces: Array | None = None


class Stretching(NamedTuple):
    """Where a run ended, and each vector's log length gained from the first time to each later one."""

    end: Tangents
    logs: Float[Array, "time count *batch"]
    status: Code


class Linearisation(eqx.Module):
    """The equations of a state and its departures."""

    @property
    @abc.abstractmethod
    def rank(self) -> int:
        """How many axes one vector has."""

    @abc.abstractmethod
    def __call__(self, system: Equations, t: Time, at: Tangents) -> Tangents:
        """The state's rate or next value, the Jacobian times each vector, and its traces."""


class OfWholeState(Linearisation):
    """Forms no Jacobian. The last axes of the vectors are the state's."""

    axes: int = eqx.field(static=True)

    @property
    def rank(self) -> int:
        return self.axes

    def __call__(self, system: Equations, t: Time, at: Tangents) -> Tangents:
        listed = at.vectors.reshape(-1, *at.state.shape)

        def along(vector: Array) -> tuple[Array, Array]:
            return jax.jvp(lambda x: system.advance(t, x), (at.state,), (vector,))

        value, moved = (
            along(listed[0]) if len(listed) == 1 else jax.vmap(along, 0, (None, 0))(listed)
        )
        return Tangents(value, moved.reshape(at.vectors.shape))


class OfModes(Linearisation):
    """Each mode about a flat state. Vectors are (1, part, species, column, mode)."""

    # Each space's eigenvalues as `real_parts`, since diffrax takes no complex numbers.
    connectivity: list[Array]
    rank: ClassVar[int] = 3

    def __call__(self, system: Equations, t: Time, at: Tangents) -> Tangents:
        matrices = system.mode_matrices(t, at.state, [*map(from_parts, self.connectivity)])
        moved = product(matrices, from_parts(at.vectors[0]))
        same = positions(len(matrices), 0, 3) == positions(len(matrices), 1, 3)
        traces = None if at.traces is None else real_parts(jnp.where(same, matrices, 0).sum((0, 1)))
        return Tangents(system.advance(t, at.state), real_parts(moved)[None], traces)


class InUnits(Linearisation):
    """Another linearisation, for departures that are measured in each species' own unit.

    Exponents are the same in any units. But where those differ a millionfold, vectors of length 1
    swing from one axis to another faster than any step can follow.
    """

    plain: Linearisation
    # Shaped to broadcast against the vectors.
    units: Array

    @property
    def rank(self) -> int:
        return self.plain.rank

    def __call__(self, system: Equations, t: Time, at: Tangents) -> Tangents:
        moved = self.plain(system, t, at._replace(vectors=at.vectors * self.units))
        return moved._replace(vectors=moved.vectors * (1 / self.units))


def real_parts(values: Array) -> Array:
    """Real parts, and imaginary ones if there are any, along a new first axis."""
    return jnp.stack([values.real, values.imag]) if jnp.iscomplexobj(values) else values[None]


def from_parts(parts: Array) -> Array:
    """The inverse of `real_parts`."""
    return parts[0] if len(parts) == 1 else lax.complex(parts[0], parts[1])


def generic_vectors(shape: tuple[int, ...], dtype: DType) -> Vectors:
    """Fixed directions that no symmetry of a model shares."""
    return jnp.asarray(np.random.default_rng(0).normal(size=shape[::-1]).T, dtype)


def _dots(a: Vectors, b: Vectors, rank: int) -> Array:
    return (a * b).sum(tuple(range(1, 1 + rank)), keepdims=True)


def _unit(vector: Vectors, rank: int) -> tuple[Vectors, Array]:
    square = _dots(vector, vector, rank)
    length = jnp.sqrt(jnp.where(square == 0, 1, square))
    return vector * (1 / length), jnp.where(square == 0, 0, length)


def orthonormal(vectors: Vectors, rank: int) -> tuple[Vectors, Array]:
    """Modified Gram-Schmidt, in plain arithmetic so that it vectorises over members.

    Returns unit vectors q and weights s, where vector j is the sum of s[i, j] q[i].
    """
    count = len(vectors)
    if count == 1:
        unit, length = _unit(vectors, rank)
        return unit, length[None]
    place = positions(count, 0, vectors.ndim)

    def project_out(rest: Vectors, i: Array) -> tuple[Vectors, Array]:
        unit, length = _unit(lax.dynamic_index_in_dim(rest, i), rank)
        along = jnp.where(place > i, _dots(rest, unit, rank), 0)
        weights = jnp.where(place == i, length, along)
        return jnp.where(place == i, unit, rest - along * unit), weights

    return lax.scan(project_out, vectors, jnp.arange(count, dtype=jnp.int32), unroll=count <= 3)


def diagonal(weights: Array, rank: int) -> Float[Array, "count ..."]:
    """Each vector's own entry of (count, count, *ones, *batch)."""
    same = positions(len(weights), 0, weights.ndim) == positions(len(weights), 1, weights.ndim)
    return jnp.where(same, weights, 0).sum(range(1, 2 + rank))


def renormalised(moved: Vectors, rank: int, spare: Vectors) -> tuple[Vectors, Array]:
    """Orthonormal vectors, and the log lengths taken out (Benettin et al. 1980).

    A critical point of a map wipes a vector out; its log is minus infinity, and a `spare` takes over.
    """
    vectors, weights = orthonormal(moved, rank)
    lengths = diagonal(weights, rank)
    lost = lengths == 0
    vectors = jnp.where(jnp.expand_dims(lost, range(1, 1 + rank)), spare, vectors)
    return vectors, jnp.where(lost, -jnp.inf, jnp.log(jnp.where(lost, 1, lengths)))


def no_growth(vectors: Vectors, rank: int) -> Float[Array, "count ..."]:
    """Logs of 0 for these vectors."""
    return jnp.zeros((len(vectors), *vectors.shape[1 + rank :]), vectors.dtype)
