"""The diffusion and advection that a movement rule amounts to (Mendez et al. 2012, section 3)."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from .._compiler.calls import compiled
from .._numerics.eigen import eigenvalues
from .._space.continuum import Diffusion
from .._types import BySpecies, Flag, Matrix, State, Time, Vector
from .base import System

Coefficients = Float[Array, "density species species"]


@compiled
def coefficients(
    system: System, x: Float[Array, "species density"], t: Time
) -> tuple[Coefficients, Coefficients]:
    """Diffusion and advection: the matrix of exp(-s x) is J + advection s + diffusion s^2."""
    zero, one = jnp.zeros(1, x.dtype), jnp.ones(1, x.dtype)

    def at(x: BySpecies) -> tuple[Matrix, Matrix]:
        def matrix(s: Vector) -> Matrix:
            return system.pattern_matrices(t, x, lambda space: space._front_factor(s))[:, :, 0]

        first, second = jax.jvp(lambda s: jax.jvp(matrix, (s,), (one,))[1], (zero,), (one,))
        return second / 2, first

    return jax.vmap(at, 1)(x)


def is_ill_posed(system: System, t: Time, x: State) -> Flag | bool:
    """Whether a diffusion limit runs backwards at a state, or between neighbouring cells."""
    spaces = [space._endless() for space in system.spaces if isinstance(space, Diffusion)]
    if not spaces:
        return False
    system, x = lax.stop_gradient((system.with_spaces(spaces), x))
    # On a grid, a front can leap over the range in which D is negative.
    passed = [x[:, :-1] + share * jnp.diff(x) for share in (0.25, 0.5, 0.75)]
    diffusion, _ = coefficients(system, jnp.concatenate([x, *passed], 1), jnp.asarray(t, x.dtype))
    lowest = eigenvalues(jnp.moveaxis(diffusion, 0, -1))[0].min(0)
    return (lowest < -(jnp.finfo(x.dtype).eps ** 0.5) * abs(diffusion).max((1, 2))).any()
