"""Pin a cycle down by shooting, and differentiate it by the implicit function theorem."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._model.model import Model
from ..._numerics.linear import identity_like, product, solve
from ..._results.status import Status, first_failure, passed_on
from ..._system.integrate import Integrator
from ..._system.modes import ChosenModes
from ..._system.orbit import follow
from ..._system.tangents import by_modes, field_for, in_full, joined, parted, stretch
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
    model: Model, x: Array, period: Array, steps: int, how: Integrator
) -> tuple[Array, Array, Array]:
    """The state one period on, its derivative by the start, and a status."""
    vectors = jnp.eye(x.size, dtype=x.dtype).reshape(1, x.size, *x.shape)
    run = stretch(
        model,
        in_full,
        x,
        vectors,
        1 + x.ndim,
        period_marks(model, period, steps),
        model,
        how,
        period,
    )
    matrix = run.vectors.reshape(x.size, x.size).T * (jnp.exp(run.logs[0, 0]) * x.size**0.5)
    return run.state, matrix, run.status


def mode_monodromy(
    model: Model, x: Array, period: Array, steps: int, modes: ChosenModes, how: Integrator
) -> tuple[Array, Array | None, Array]:
    """Each mode's matrix over a period, (species, species, mode); a flow's determinants; a status."""
    k, dtype = len(x), modes.values[0].dtype
    start = parted(jnp.broadcast_to(jnp.eye(k, dtype=dtype)[:, :, None], (k, k, modes.count)))
    state = (x, jnp.zeros((modes.parts, modes.count), x.dtype))
    marks, args = period_marks(model, period, steps), (model, [*map(parted, modes.values)])
    run = stretch(model, by_modes, state, start[None], 3, marks, args, how, period)
    matrices = joined(run.vectors[0] * (jnp.exp(run.logs) * k**0.5)[None])
    return matrices, None if model._is_map else jnp.exp(joined(run.state[1])), run.status


def period_marks(model: Model, period: Array, steps: int) -> Any:
    """The marks for `stretch` over one period."""
    return (0, steps) if model._is_map else jnp.stack([0 * period, period])


def _corrector(model: Model, x: Array, matrix: Array, timed: bool) -> tuple[Array, Array]:
    """The linear maps from the gap left after one period to changes of the state and the period.

    Damping leaves a neutral direction alone, so an orbit of a neutral family stays that orbit.
    """
    scale = speed_scale(model, x).ravel()
    identity = identity_like(matrix)
    slope = matrix * scale[None] / scale[:, None] - identity
    across, ahead = identity, jnp.zeros_like(scale)
    if timed:
        flow = field_for(x)(jnp.zeros((), x.dtype), x, model).ravel() / scale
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
    model: Model, x: Array, period: Array, search: Search, how: Integrator, wanted: Array
) -> Any:
    timed = search.stride is None
    allowed = 300 * (jnp.finfo(x.dtype).eps * 100 if model._is_map else how.rtol)

    def improve(s: Any) -> Any:
        x, period, _, _, tries, _ = s
        end, matrix, status = monodromy(model, x, period, search.steps, how)
        corrector, scale = _corrector(model, x, matrix, timed), speed_scale(model, x)
        change, delay = _corrected(corrector, end - x)
        closed = (abs(end - x) <= allowed * scale + 100 * how.atol).all()
        share = 0.5 / jnp.maximum(
            0.5,
            jnp.maximum(
                abs(change / jnp.maximum(scale, 1e-3 * scale.max())).max(), 2 * abs(delay / period)
            ),
        )
        x += share * change
        return (
            x if model.signed else jnp.maximum(x, 0),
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
        speed = abs(field_for(x)(0 * period, x, model)) / speed_scale(model, x)
        closed &= speed.max() * period > jnp.sqrt(how.rtol)
    return x, period, corrector, closed


def find_cycle(
    model: Model, x0: Array, search: Search, how: Integrator
) -> tuple[Array, Array, Array]:
    """A point of the cycle through or attracting `x0`, its least period, and a status."""
    fixed, start, plan = jax.tree.map(
        lambda v: lax.stop_gradient(v) if isinstance(v, Array) else v, (model, x0, search)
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
                fixed, x, plan.stride, plan.longest, rounds, 1e-5 if timed else 1e-8, how
            )
            x, period = (
                jnp.where(found.found, found.state, x),
                jnp.where(found.found, found.period, period),
            )
            through &= found.at_once
            status = jnp.where((done > 0) | guessed, 0, return_status(found))
        x, period, corrector, closed = _shoot(fixed, x, period, plan, how, status == 0)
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
    if not timed and not model._is_map:
        period = _varying_as(period, search.stride * lax.stop_gradient(period / search.stride))
    change, delay = _corrected(corrector, _one_period(model, x, period, search.steps, how) - x)
    return _varying_as(x, x + change), _varying_as(period, period + delay), status


def _one_period(model: Model, x: Array, period: Array, steps: int, how: Integrator) -> Array:
    field = field_for(x)
    if not model._is_map:
        return follow(model, field, x, period_marks(model, period, steps), model, how)[0][-1]
    return lax.fori_loop(
        0, steps, lambda i, x: jnp.where(i < period, field(jnp.asarray(i, x.dtype), x, model), x), x
    )


@jax.custom_jvp
def _varying_as(value: Array, guide: Array) -> Array:
    """`value`, with the derivative of `guide`, which is computed only for a derivative."""
    return value


_varying_as.defjvp(lambda primals, tangents: (primals[0], tangents[1]))
