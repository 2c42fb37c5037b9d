"""Preconditioners for an implicit step of a state together with departures from it.

Each departure follows the state's own Jacobian, or its mode's. What couples them is left to GMRES.
"""

import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._numerics.inverses import Inverse, shifted_inverse
from .._numerics.linear import identity_like, product
from .._types import FlatOrFull, Scalar, Vector
from .base import System
from .jacobian import Jacobian
from .tangents import InUnits, Linearisation, OfModes, Tangents, from_parts, real_parts


class _Preconditioner(Inverse):
    is_exact: ClassVar[bool] = False


class EachRow(_Preconditioner):
    """One inverse, for any number of vectors of this size."""

    inverse: Inverse
    size: int = eqx.field(static=True)

    def __call__(self, right: Vector, transposed: bool = False) -> Vector:
        return jax.vmap(lambda v: self.inverse(v, transposed))(right.reshape(-1, self.size)).ravel()


class _EachMode(_Preconditioner):
    # As `real_parts`: (part, species, species, mode).
    matrices: Array

    def __call__(self, right: Vector, transposed: bool = False) -> Vector:
        parts, species, _, modes = self.matrices.shape
        matrices = from_parts(self.matrices)
        matrices = jnp.swapaxes(matrices, 0, 1).conj() if transposed else matrices
        vectors = from_parts(right.reshape(parts, species, -1, modes))
        return real_parts(product(matrices, vectors)).ravel()


class _OfTangents(_Preconditioner):
    """For a state, its vectors, and then integrals that nothing depends on."""

    of_state: Inverse
    of_vectors: Inverse
    # For each entry of the vectors.
    units: Vector
    shift: Scalar
    states: int = eqx.field(static=True)

    def __call__(self, right: Vector, transposed: bool = False) -> Vector:
        state, vectors, rest = jnp.split(right, [self.states, self.states + len(self.units)])
        units = 1 / self.units if transposed else self.units
        vectors = self.of_vectors(vectors * units, transposed) / units
        return jnp.concatenate([self.of_state(state, transposed), vectors, rest / self.shift])


def state_inverse(system: System, t: Scalar, x: FlatOrFull, shift: Scalar) -> Inverse:
    """That of the state alone."""
    return Jacobian.at(system, t, x).inverse(shift, for_steps=True)


def tangents_inverse(
    system: System,
    linearisation: Linearisation,
    t: Scalar,
    at: Tangents,
    growth: Array,
    shift: Scalar,
) -> Inverse:
    """For vectors that are kept at length 1, by taking out this rate of `growth`."""
    units = jnp.ones_like(at.vectors)
    if isinstance(linearisation, InUnits):
        units, linearisation = units * linearisation.units, linearisation.plain
    of_state, states = state_inverse(system, t, at.state, shift), math.prod(at.state.shape)
    of_vectors: Inverse = EachRow(of_state, states)
    if isinstance(linearisation, OfModes):
        matrices = system.mode_matrices(t, at.state, [*map(from_parts, linearisation.connectivity)])
        matrices -= identity_like(matrices) * growth[None].astype(matrices.dtype)
        of_vectors = _EachMode(
            real_parts(shifted_inverse(matrices, shift.astype(matrices.dtype), True))
        )
    return _OfTangents(of_state, of_vectors, units.ravel(), shift, states)
