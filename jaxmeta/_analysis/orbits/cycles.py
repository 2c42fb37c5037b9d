"""Pin a cycle down by shooting, and differentiate it by the implicit function theorem."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._numerics.integrate import Integrator
from ..._numerics.linear import identity_like, product, solve
from ..._results.codes import first_failure, passed_on
from ..._results.status import Status
from ..._system.base import System
from ..._system.chosen_modes import ChosenModes
from ..._system.tangents import OfWholeState, Tangents, from_parts, real_parts
from .returns import find_return, return_status, speed_scale

_ROUNDS_OF_FLOW, _ROUNDS_OF_STRIDES = 14, 300
_NEWTON_STEPS = 25


class Search(NamedTuple):
    """What is known of a cycle beforehand."""

    # How often a map or a forced flow is looked at; None for a flow that sets its own period.
    stride: Any
    # A first value for the period, or None to let the orbit find it.
    period: Any
    longest: int
    # The most generations that a map's cycle can take.
    steps: int


def monodromy(
    system: System, x: Array, period: Array, steps: int, integrator: Integrator
) -> tuple[Array, Array, Array]:
    """The state one period on, its derivative by the start, and a status."""
    vectors = jnp.eye(x.size, dtype=x.dtype).reshape(1, x.size, *x.shape)
    run = system.stretch(
        OfWholeState(1 + x.ndim),
        Tangents(x, vectors),
        period_times(system, period, steps),
        integrator,
        period,
    )
    matrix = run.end.vectors.reshape(x.size, x.size).T * (jnp.exp(run.logs[0, 0]) * x.size**0.5)
    return run.end.state, matrix, run.status


def mode_monodromy(
    system: System, x: Array, period: Array, steps: int, modes: ChosenModes, integrator: Integrator
) -> tuple[Array, Array | None, Array]:
    """Each mode's matrix over a period, (species, species, mode); a flow's determinants; a status."""
    k, dtype = len(x), modes.values[0].dtype
    vectors = real_parts(jnp.broadcast_to(jnp.eye(k, dtype=dtype)[:, :, None], (k, k, modes.count)))
    start = Tangents(x, vectors[None], jnp.zeros((modes.parts, modes.count), x.dtype))
    run = system.stretch(
        modes.linearisation, start, period_times(system, period, steps), integrator, period
    )
    matrices = from_parts(run.end.vectors[0] * (jnp.exp(run.logs) * k**0.5)[None])
    traces = run.end.traces
    return matrices, None if traces is None else jnp.exp(from_parts(traces)), run.status


def period_times(system: System, period: Array, steps: int) -> Any:
    """The times for `stretch` over one period."""
    return (0, steps) if system.is_map else jnp.stack([0 * period, period])


def _corrector(system: System, x: Array, matrix: Array, timed: bool) -> tuple[Array, Array]:
    """The linear maps from the gap left after one period to changes of the state and the period.

    Damping leaves a neutral direction alone, so an orbit of a neutral family stays that orbit.
    """
    scale = speed_scale(system, x).ravel()
    identity = identity_like(matrix)
    slope = matrix * scale[None] / scale[:, None] - identity
    across, ahead = identity, jnp.zeros_like(scale)
    if timed:
        flow = system.advance(jnp.zeros((), x.dtype), x).ravel() / scale
        ahead = flow / (flow**2).sum()
        across = identity - flow[:, None] * ahead[None]
    reduced = product(product(across, slope), across)
    damping = jnp.finfo(x.dtype).eps ** 0.6 * (1 + 1e-4 * (reduced**2).sum())
    moved = -solve(product(reduced.T, reduced) + damping * identity, reduced.T)
    delay = -(ahead[:, None] * (identity + product(slope, moved))).sum(0)
    return moved * scale[:, None] / scale[None], delay / scale


def _corrected(corrector: tuple[Array, Array], gap: Array) -> tuple[Array, Array]:
    change = (corrector[0] * gap.reshape(1, -1)).sum(1).reshape(gap.shape)
    return change, (corrector[1] * gap.ravel()).sum()


def _shoot(
    system: System, x: Array, period: Array, search: Search, integrator: Integrator, wanted: Array
) -> Any:
    timed = search.stride is None
    allowed = 300 * (jnp.finfo(x.dtype).eps * 100 if system.is_map else integrator.rtol)

    def improve(s: Any) -> Any:
        x, period, _, _, tries, _ = s
        end, matrix, status = monodromy(system, x, period, search.steps, integrator)
        corrector, scale = _corrector(system, x, matrix, timed), speed_scale(system, x)
        change, delay = _corrected(corrector, end - x)
        closed = (abs(end - x) <= allowed * scale + 100 * integrator.atol).all()
        share = 0.5 / jnp.maximum(
            0.5,
            jnp.maximum(
                abs(change / jnp.maximum(scale, 1e-3 * scale.max())).max(), 2 * abs(delay / period)
            ),
        )
        x += share * change
        return (
            x if system.signed else jnp.maximum(x, 0),
            period + share * delay,
            corrector,
            closed,
            tries + 1,
            status,
        )

    zero = jnp.zeros((), jnp.int32)
    empty = jnp.zeros((x.size, x.size), x.dtype), jnp.zeros(x.size, x.dtype)
    x, period, corrector, closed, _, _ = lax.while_loop(
        lambda s: wanted & ~s[3] & (s[4] < _NEWTON_STEPS) & (s[5] == 0),
        improve,
        (x, period, empty, zero > 0, zero, zero),
    )
    if timed:
        speed = abs(system.advance(0 * period, x)) / speed_scale(system, x)
        closed &= speed.max() * period > jnp.sqrt(integrator.rtol)
    return x, period, corrector, closed


def find_cycle(
    system: System, x0: Array, search: Search, integrator: Integrator
) -> tuple[Array, Array, Array]:
    """A point of the cycle through or attracting `x0`, its least period, and a status."""
    fixed, start, plan = jax.tree.map(
        lambda v: lax.stop_gradient(v) if isinstance(v, Array) else v, (system, x0, search)
    )
    timed, guessed = search.stride is None, search.period is not None
    patience = _ROUNDS_OF_FLOW if timed else _ROUNDS_OF_STRIDES

    # A slow approach that alternates sides first closes after two loops; a second pass undoes that.
    def one_pass(s: Any) -> Any:
        x, period, _, through, _, done = s
        status = jnp.zeros((), jnp.int32)
        if not (timed and guessed):
            rounds = jnp.where(done > 0, 1, 0 if guessed else patience)
            found = find_return(
                fixed, x, plan.stride, plan.longest, rounds, 1e-5 if timed else 1e-8, integrator
            )
            x, period = (
                jnp.where(found.found, found.state, x),
                jnp.where(found.found, found.period, period),
            )
            through &= found.at_once
            status = jnp.where((done > 0) | guessed, 0, return_status(found))
        x, period, corrector, closed = _shoot(fixed, x, period, plan, integrator, status == 0)
        return (
            x,
            period,
            corrector,
            through,
            first_failure(passed_on(status), (~closed, Status.NO_CYCLE)),
            done + 1,
        )

    zero, n = jnp.zeros((), jnp.int32), x0.size
    empty = jnp.zeros((n, n), x0.dtype), jnp.zeros(n, x0.dtype)
    first = (
        start,
        jnp.asarray(plan.period if guessed else 1, x0.dtype),
        empty,
        zero == 0,
        zero,
        zero,
    )
    x, period, corrector, through, status, _ = lax.while_loop(
        lambda s: (s[4] == 0) & (s[5] < (1 if timed and guessed else 2)), one_pass, first
    )
    # A failed member must not hold the others up in what follows.
    x, period = jnp.where(status == 0, x, start), jnp.where(status == 0, period, 1e-6)
    x = _varying_as(x, jnp.where(through, x0, 0))
    if not timed and not system.is_map:
        period = _varying_as(period, search.stride * lax.stop_gradient(period / search.stride))
    change, delay = _corrected(
        corrector, _one_period(system, x, period, search.steps, integrator) - x
    )
    return _varying_as(x, x + change), _varying_as(period, period + delay), status


def _one_period(
    system: System, x: Array, period: Array, steps: int, integrator: Integrator
) -> Array:
    if not system.is_map:
        return system.follow(x, period_times(system, period, steps), integrator).states[-1]
    return lax.fori_loop(
        0,
        steps,
        lambda i, x: jnp.where(i < period, system.advance(jnp.asarray(i, x.dtype), x), x),
        x,
    )


@jax.custom_jvp
def _varying_as(value: Array, guide: Array) -> Array:
    """`value`, with the derivative of `guide`, which is computed only for a derivative."""
    return value


_varying_as.defjvp(lambda primals, tangents: (primals[0], tangents[1]))
