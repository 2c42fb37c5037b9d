"""Find an equilibrium, and never pass off a negative or extinct one as coexistence."""

import jax.numpy as jnp
from jax import Array, lax

from ..._compiler.calls import compiled
from ..._numerics.newton import Residual, differentiable_root, newton, value_and_jacobian
from ..._results.codes import first_failure
from ..._results.status import Status
from ..._system.base import System


def find_equilibrium(system: System, guess: Array) -> tuple[Array, Array]:
    """The equilibrium near a guess, and a status. A (species,) guess seeks a flat one."""
    by_species = (len(guess), -1)

    def search(function: Residual, start: Array) -> tuple[Array, Array]:
        # First on per-capita rates, which have no extinct roots; then plainly, to learn the cause.
        def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            first = state[2] == 0
            return *newton(
                function, start, iterations=jnp.where(first, 40, 100), per_capita=first
            ), state[2] + 1

        skip = jnp.asarray(system.signed | (start < 0).any(), jnp.int32)
        x, found, tried = lax.while_loop(
            lambda s: ~s[1] & (s[2] < 2), attempt, (start, jnp.zeros((), bool), skip)
        )
        if system.signed:
            return x, first_failure((~found, Status.NO_EQUILIBRIUM))
        eps = jnp.finfo(x.dtype).eps
        x, scale = x.reshape(by_species), abs(start).reshape(by_species).max(1, keepdims=True)
        nothing = jnp.where(tried == 1, 16 * eps, eps**0.6) * jnp.where(
            scale > 0, scale, abs(x).max()
        )
        # A density too small to move any equation is zero, whatever the species' units.
        effect = abs(value_and_jacobian(function, x.ravel())[1] * x.ravel()[None])
        lost = (effect <= 64 * eps * effect.sum(1, keepdims=True)).all(0) & (effect > 0).any(0)
        gone = (x <= nothing) | lost.reshape(by_species)
        status = first_failure(
            (~found, Status.NO_EQUILIBRIUM),
            ((x < -nothing).any(), Status.NEGATIVE_DENSITY),
            ((gone.all(1) & (scale[:, 0] > 0)).any(), Status.EXTINCT),
        )
        return jnp.where((x < 0) & (x >= -nothing), 0, x).ravel(), status

    root, status = differentiable_root(
        lambda v: system.residual(v.reshape(guess.shape)).ravel(), guess.ravel(), search
    )
    return root.reshape(guess.shape), status


@compiled
def equilibrium_near(system: System, guess: Array) -> tuple[Array, Array]:
    """`find_equilibrium`, compiled; flat only where the model has a flat state."""
    return find_equilibrium(system, system.in_every_patch(guess) if system.why_no_modes else guess)
