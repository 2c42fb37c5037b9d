"""Find an equilibrium, and never pass off a negative or extinct one as coexistence."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool

from ..._numerics.newton import Residual, implicit_root, newton, value_and_jacobian
from ..._results.codes import first_failure
from ..._results.status import Status
from ..._system.base import System
from ..._system.conserved import Totals, conserved_totals, no_totals
from ..._system.limits import space_failures
from ..._types import Code, Flag, FlatOrFull, Vector


class Equilibrium(NamedTuple):
    """What a search found. `extinct` marks the species that the guess has and the state lacks."""

    state: FlatOrFull
    status: Code
    extinct: Bool[Array, " species"]
    totals: Totals


class Allowed(NamedTuple):
    """What a search must allow for. Both are fixed before it is compiled."""

    extinctions: bool = False
    totals: bool = True


_USUAL = Allowed()


class _Attempt(NamedTuple):
    x: Vector
    found: Flag
    # Whether the next attempt is on per-capita rates, and whether there is to be one.
    per_capita: Flag
    going: Flag


def search_equilibrium(system: System, guess: FlatOrFull, allowed: Allowed = _USUAL) -> Equilibrium:
    """The equilibrium near a guess that has the guess's conserved totals, by Newton's method.

    A (species,) guess seeks a flat one. The first attempt is on per-capita rates, which have no
    extinct roots. If that fails, a second on the plain equations tells why.
    """
    totals = conserved_totals(system, guess) if allowed.totals else no_totals(guess)

    def equations(system: System, totals: Totals, guess: FlatOrFull) -> Residual:
        def residual(x: Vector) -> Vector:
            rates = system.residual(x.reshape(guess.shape)).ravel()
            return totals.held(rates, x - guess.ravel())

        return residual

    fixed_system, fixed_totals, start = lax.stop_gradient((system, totals, guess))
    residual = equations(fixed_system, fixed_totals, start)

    def attempt(last: _Attempt) -> _Attempt:
        iterations = jnp.where(last.per_capita, 40, 100)
        x, found = newton(
            residual, start.ravel(), iterations=iterations, per_capita=last.per_capita
        )
        return _Attempt(x, found, last.per_capita & found, last.per_capita & ~found)

    no = jnp.zeros((), bool)
    per_capita = no if system.signed else (start >= 0).all() & ~_is_dying_out(fixed_system, start)
    last = lax.while_loop(lambda s: s.going, attempt, _Attempt(start.ravel(), no, per_capita, ~no))
    x, negative, extinct = last.x, no, jnp.zeros(len(guess), bool)
    if not system.signed:
        x, negative, extinct = _signs(residual, last, start)
    status = first_failure(
        *space_failures(system.model),
        (~last.found, Status.NO_EQUILIBRIUM),
        (negative, Status.NEGATIVE_DENSITY),
        (extinct.any() & (not allowed.extinctions), Status.EXTINCT),
    )
    x = implicit_root(equations(system, totals, guess), x)
    return Equilibrium(x.reshape(guess.shape), status, extinct & last.found & ~negative, totals)


def _is_dying_out(system: System, x: FlatOrFull) -> Flag:
    """Whether `x` is at rest but for densities that decline and are too low to affect any rate.

    So ends a run in which species are excluded. The equilibrium nearby is the one without them, and
    per-capita rates would lead away from it, perhaps to a distant saddle.
    """

    def per_capita(x: FlatOrFull) -> FlatOrFull:
        return jnp.where(x > 0, system.residual(x) / jnp.where(x > 0, x, 1), 0)

    rates = per_capita(x)
    slight = 1e-3 * abs(rates).max()
    declining = rates < -slight
    halved = per_capita(jnp.where(declining, x / 2, x))
    return declining.any() & ((rates <= slight) & (abs(halved - rates) <= slight)).all()


def _signs(
    residual: Residual, root: _Attempt, guess: FlatOrFull
) -> tuple[Vector, Flag, Bool[Array, " species"]]:
    """The root with exact zeros, whether any density is negative, and which species have died out."""
    eps, by_species = jnp.finfo(guess.dtype).eps, (len(guess), -1)
    x, scale = root.x.reshape(by_species), abs(guess).reshape(by_species).max(1, keepdims=True)
    # The plain equations' root is accurate only relative to the guess.
    nothing = jnp.where(root.per_capita, 16 * eps, eps**0.6)
    nothing *= jnp.where(scale > 0, scale, abs(x).max())
    # A density too small to move any equation is zero, whatever the species' units.
    effect = abs(value_and_jacobian(residual, root.x)[1] * root.x[None])
    lost = (effect <= 64 * eps * effect.sum(1, keepdims=True)).all(0) & (effect > 0).any(0)
    extinct = ((x <= nothing) | lost.reshape(by_species)).all(1) & (scale[:, 0] > 0)
    negative = (x < -nothing) & ~lost.reshape(by_species)
    return jnp.where((x < 0) | extinct[:, None], 0, x).ravel(), negative.any(), extinct


def find_equilibrium(system: System, guess: FlatOrFull) -> tuple[FlatOrFull, Code]:
    """The state and the status of `search_equilibrium`."""
    found = search_equilibrium(system, guess)
    return found.state, found.status
