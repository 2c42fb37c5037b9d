"""Find an equilibrium, and never pass off a negative or extinct one as coexistence."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool

from ..._numerics.newton import newton
from ..._results.codes import first_failure
from ..._results.status import Status
from ..._system.base import System
from ..._system.conserved import Totals, conserved_totals, no_totals
from ..._system.limits import space_failures
from ..._types import Code, Flag, FlatOrFull, Vector
from .steady import DenseSteady, Steady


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
    """The equilibrium near a guess that has the guess's conserved totals; flat if that is (species,)."""
    totals = conserved_totals(system, guess) if allowed.totals else no_totals(guess)
    return Equilibrium(*solve_steady(DenseSteady(system, guess, totals), allowed), totals)


def solve_steady(
    equations: Steady, allowed: Allowed
) -> tuple[FlatOrFull, Code, Bool[Array, " species"]]:
    """The first three fields of an `Equilibrium`, by Newton's method.

    The first attempt is on per-capita rates, which have no extinct roots. If that fails, a second on
    the plain equations tells why.
    """
    fixed = lax.stop_gradient(equations)
    system, start = fixed.system, fixed.guess

    def attempt(last: _Attempt) -> _Attempt:
        iterations = jnp.where(last.per_capita, 40, 100)
        x, found = newton(
            fixed.residual,
            start.ravel(),
            iterations=iterations,
            per_capita=last.per_capita,
            tangent=fixed.tangent,
        )
        return _Attempt(x, found, last.per_capita & found, last.per_capita & ~found)

    no = jnp.zeros((), bool)
    per_capita = no if system.signed else (start >= 0).all() & ~_is_dying_out(system, start)
    last = lax.while_loop(lambda s: s.going, attempt, _Attempt(start.ravel(), no, per_capita, ~no))
    x, negative, extinct = last.x, no, jnp.zeros(len(start), bool)
    if not system.signed:
        x, negative, extinct = _signs(fixed, last)
    status = first_failure(
        *space_failures(system.model),
        (~last.found, Status.NO_EQUILIBRIUM),
        (negative, Status.NEGATIVE_DENSITY),
        (extinct.any() & (not allowed.extinctions), Status.EXTINCT),
    )
    x = equations.with_derivative(x)
    return x.reshape(start.shape), status, extinct & last.found & ~negative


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


def _signs(equations: Steady, root: _Attempt) -> tuple[Vector, Flag, Bool[Array, " species"]]:
    """The root with exact zeros, whether any density is negative, and which species have died out."""
    guess = equations.guess
    eps, by_species = jnp.finfo(guess.dtype).eps, (len(guess), -1)
    x, scale = root.x.reshape(by_species), abs(guess).reshape(by_species).max(1, keepdims=True)
    # The plain equations' root is accurate only relative to the guess.
    nothing = jnp.where(root.per_capita, 16 * eps, eps**0.6)
    nothing *= jnp.where(scale > 0, scale, abs(x).max())
    lost = equations.lost(root.x)
    extinct = ((x <= nothing) | lost.reshape(by_species)).all(1) & (scale[:, 0] > 0)
    negative = (x < -nothing) & ~lost.reshape(by_species)
    return jnp.where((x < 0) | extinct[:, None], 0, x).ravel(), negative.any(), extinct


def find_equilibrium(system: System, guess: FlatOrFull) -> tuple[FlatOrFull, Code]:
    """The state and the status of `search_equilibrium`."""
    found = search_equilibrium(system, guess)
    return found.state, found.status
