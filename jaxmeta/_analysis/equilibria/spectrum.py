"""The eigenvalues of linearisations in order of growth, for flows and maps alike."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from ..._numerics.eigen import eigenvalues, in_descending_order
from ..._numerics.linear import positions
from ..._types import Count, Matrices
from .classifier import Leading, growth_rates, neutral_margin, of_conserved_totals


class Spectrum(NamedTuple):
    """Eigenvalues, the fastest growing first, and the margin within which growth is neutral."""

    real: Float[Array, "root ..."]
    imaginary: Float[Array, "root ..."]
    growth: Float[Array, "root ..."]
    margin: Float[Array, "*batch"]


def spectrum(matrices: Matrices, is_map: bool) -> Spectrum:
    """The spectra of Jacobians."""
    real, imaginary = eigenvalues(matrices)
    real, imaginary = in_descending_order(
        real**2 + imaginary**2 if is_map else real, real, imaginary
    )
    size = (
        jnp.ones_like(real[0]) if is_map else lax.stop_gradient(abs(real) + abs(imaginary)).max(0)
    )
    margin = jnp.asarray(neutral_margin(jnp.finfo(real.dtype).eps, size))
    return Spectrum(real, imaginary, jnp.asarray(growth_rates(real, imaginary, is_map)), margin)


def leading(found: Spectrum, conserved: Int[Array, "*batch"] | Count, is_map: bool) -> Leading:
    """The fastest eigenvalue of each matrix, once those of its `conserved` totals are set apart."""
    real, imaginary = lax.stop_gradient((found.real, found.imaginary))
    place = positions(len(real), 0, real.ndim)

    def first_kept(_: tuple[Array, Array]) -> tuple[Array, Array]:
        apart = of_conserved_totals(lax.complex(real, imaginary), conserved, is_map)
        return jnp.where(apart, len(real), place).min(0), jnp.zeros((), bool)

    # A loop of at most one round, since a sweep would take both sides of a branch.
    start = jnp.zeros(real.shape[1:], jnp.int32), (conserved > 0).any()
    first, _ = lax.while_loop(lambda state: state[1], first_kept, start)

    def chosen(values: Array) -> Array:
        return jnp.where(place == first[None], values, 0).sum(0)

    return Leading(chosen(found.real), chosen(found.imaginary), chosen(found.growth), found.margin)
