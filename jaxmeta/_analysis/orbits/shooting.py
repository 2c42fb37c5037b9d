"""Close an orbit by single shooting: Newton's method on the gap that is left after one period."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from ..._numerics.linear import identity_like, product, solve
from ..._system.base import System
from ..._system.integrator import Integrator
from ..._types import Count, Flag, FlatOrFull, Matrix, Scalar, Vector
from .monodromy import monodromy, own_sizes

_NEWTON_STEPS = 25


class Corrector(NamedTuple):
    """One step of Newton's method, as linear maps from the gap and from errors in conserved totals."""

    to_state: Matrix
    to_period: Vector
    # Turns each total's excess into a gap of its own.
    from_totals: Matrix

    def step(self, gap: FlatOrFull, excess: Vector) -> tuple[FlatOrFull, Scalar]:
        """The changes of the state and of the period."""
        whole = gap.ravel() - (self.from_totals * excess[None]).sum(1)
        change = (self.to_state * whole[None]).sum(1)
        return change.reshape(gap.shape), (self.to_period * whole).sum()


class Shot(NamedTuple):
    """A point and a period, whether they close the orbit, and the last Newton step's maps."""

    state: FlatOrFull
    period: Scalar
    corrector: Corrector
    closed: Flag


class Target(NamedTuple):
    """What a cycle must keep to: the conserved totals of `start`, and a relative distance from it."""

    start: FlatOrFull
    weights: Matrix
    radius: Scalar | float

    def excess(self, x: FlatOrFull) -> Vector:
        """How far each total of `x` lies above the start's."""
        return (self.weights * (x - self.start).reshape(1, -1)).sum(1)


class _Iteration(NamedTuple):
    shot: Shot
    tries: Count
    going: Flag


def untried(x: FlatOrFull, period: Scalar) -> Shot:
    """A first guess."""
    zeros = jnp.zeros((x.size, x.size), x.dtype)
    return Shot(x, period, Corrector(zeros, zeros[0], zeros), jnp.zeros((), bool))


def shoot(
    system: System, first: Shot, target: Target, steps: int, integrator: Integrator, wanted: Flag
) -> Shot:
    """Correct a point, and an unforced flow's period, until the orbit closes. Not differentiable."""
    allowed = 300 * (jnp.finfo(system.dtype).eps * 100 if system.is_map else integrator.rtol)
    floor = 0 if system.is_map else 100 * integrator.atol

    def distance(x: FlatOrFull) -> Scalar:
        return (abs(x - target.start) / own_sizes(system, target.start)).max()

    def improve(s: _Iteration) -> _Iteration:
        x, period = s.shot.state, s.shot.period
        end, matrix, status = monodromy(system, x, period, steps, integrator)
        corrector, sizes = _corrector(system, x, matrix, target.weights), own_sizes(system, x)
        change, delay = corrector.step(end - x, target.excess(x))
        # It is a density's log that the solver follows, so a deep trough gets more room.
        room = allowed * sizes * (1 + jnp.log(sizes.max() / sizes)) + floor
        closed = (abs(end - x) <= room).all() & (status == 0)
        # A density that the step would all but cancel is dying out; an absent one stays absent.
        gone = ((x == 0) & (end == 0)) | ((end < x) & (abs(x + change) < 1e-4 * x))
        gone &= not system.signed
        # Nothing changes by more than half, nor the period by more than a quarter.
        stride = jnp.maximum(jnp.where(gone, 0, abs(change) / sizes).max(), 2 * abs(delay / period))
        share = 0.5 / jnp.maximum(0.5, stride)
        x = jnp.where(gone, 0, x + share * change)
        x = x if system.signed else jnp.maximum(x, 0)
        shot = Shot(x, period + share * delay, corrector, closed & (distance(x) <= target.radius))
        hopeful = (status == 0) & (distance(x) <= 3 * target.radius) & (s.tries + 1 < _NEWTON_STEPS)
        return _Iteration(shot, s.tries + 1, ~closed & hopeful)

    shot = lax.while_loop(lambda s: s.going, improve, _Iteration(first, jnp.int32(0), wanted)).shot
    if not has_free_period(system):
        return shot
    # An equilibrium closes after any time, but is no cycle.
    speed = abs(system.advance(0.0, shot.state)) / own_sizes(system, shot.state)
    moves = speed.max() * shot.period > jnp.sqrt(integrator.rtol)
    return shot._replace(closed=shot.closed & moves)


def has_free_period(system: System) -> bool:
    """Whether it is an unforced flow, whose cycles set their own periods."""
    return not (system.is_map or system.is_forced)


def _corrector(system: System, x: FlatOrFull, matrix: Matrix, weights: Matrix) -> Corrector:
    """By damped least squares (Levenberg 1944), in relative changes, and across an unforced flow.

    Damping leaves a neutral direction alone, so an orbit of a neutral family stays that orbit.
    """
    sizes, identity = own_sizes(system, x).ravel(), identity_like(matrix)
    totals = weights * sizes[None]
    lengths = abs(totals).sum(1, keepdims=True)
    lengths = jnp.where(lengths > 0, lengths, 1)
    totals /= lengths
    slope = matrix * sizes[None] / sizes[:, None] - identity - product(totals.T, totals)
    across, along = identity, jnp.zeros_like(sizes)
    if has_free_period(system):
        flow = system.advance(0.0, x).ravel() / sizes
        along = flow / (flow**2).sum()
        across = identity - flow[:, None] * along[None]
    reduced = product(product(across, slope), across)
    damping = jnp.finfo(x.dtype).eps ** 0.6 * (1 + 1e-4 * (reduced**2).sum())
    moved = -solve(product(reduced.T, reduced) + damping * identity, reduced.T)
    delay = -(along[:, None] * (identity + product(slope, moved))).sum(0)
    return Corrector(
        moved * sizes[:, None] / sizes[None], delay / sizes, sizes[:, None] * (totals / lengths).T
    )
