"""Where a step of a forced flow must end, so that it passes over no season."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._model.model import Model
from .._model.parameters import Parameters
from .._model.rules import Rule
from .._numerics.ode import rounding_of
from .._tracing.forcing import Forcing, Known, forcing_in
from .._types import Flag, Scalar, Vector
from .equations import over_patches


class _Reading(NamedTuple):
    """The forcing of all rules and patches at one time, each as one vector."""

    branches: Vector
    levels: Vector
    phases: Vector


def _of_rule(rule: Rule, p: Parameters, t: Scalar) -> Forcing:
    record, captured = rule.record_for(p)
    value_of = rule.inputs((), p, t)
    inputs = [Known(constant) for constant in record.constants(captured)]
    for name in record.names:
        unknown = name not in record.inputs or name[0] in ("density", "vector")
        inputs.append(Known(None) if unknown else Known(value_of(name), name[0] == "time"))
    return forcing_in(record.jaxpr, inputs)


def _reading(model: Model, t: Scalar) -> _Reading:
    def joined(arrays: list[Array]) -> Vector:
        return jnp.concatenate(
            [jnp.zeros(0, t.dtype), *(jnp.ravel(v).astype(t.dtype) for v in arrays)]
        )

    def one(p: Parameters) -> _Reading:
        found = [_of_rule(rule, p, t) for rule in model._rules if rule.forced]
        switches = [switch for forcing in found for switch in forcing.switches]
        phases = [phase for forcing in found for phase in forcing.phases]
        return _Reading(
            joined([s.branch for s in switches]),
            joined([s.level for s in switches]),
            joined(phases),
        )

    return _Reading(
        *map(jnp.ravel, over_patches(model, one) if model._varying else one(model._first_patch))
    )


class _Bracket(NamedTuple):
    before: Scalar
    after: Scalar


def before_next_season(model: Model, t0: Scalar, t1: Scalar) -> Scalar:
    """`t1`, or sooner if the forcing switches or changes its phase by much on the way from `t0`."""
    fixed, start, end = lax.stop_gradient(
        (model, t0 + rounding_of(t0) / 2 + jnp.finfo(t0.dtype).tiny, t1)
    )
    first = _reading(fixed, start)

    def is_open(bracket: _Bracket) -> Flag:
        return (
            bracket.after - bracket.before
            > (rounding_of(bracket.after) + 1e-12 * rounding_of(t1 - t0)) / 4
        )

    def switched(t: Scalar) -> Array:
        # A comparison, unlike `!=`, is false for NaN.
        return abs(_reading(fixed, t).branches - first.branches) > 0

    def too_far(t: Scalar) -> Flag:
        return (abs(_reading(fixed, t).phases - first.phases) > 1).any() & is_open(
            _Bracket(start, t)
        )

    def bisected(bracket: _Bracket) -> _Bracket:
        middle = (bracket.before + bracket.after) / 2
        past = switched(middle).any()
        return _Bracket(
            jnp.where(past, bracket.before, middle), jnp.where(past, middle, bracket.after)
        )

    found, switches = end, jnp.zeros((), bool)
    if first.branches.size:
        switches = switched(end).any() & (start < end)
        found = lax.while_loop(
            is_open, bisected, _Bracket(jnp.where(switches, start, end), end)
        ).after
    moment = found
    if first.phases.size:
        # Up to the first switch the phases are monotonic, so their ends tell how far they went.
        found = lax.while_loop(too_far, lambda t: (start + t) / 2, found)
    if first.branches.size:
        found = _moving_with_switch(model, found, switched(moment) & switches & (found == moment))
    return jnp.where(lax.stop_gradient(found) < end, found, t1)


@jax.custom_jvp
def _moving_with_switch(model: Model, t: Scalar, switching: Array) -> Scalar:
    """The time of a switch, with its derivative by the parameters, such as a season's first day."""
    return t


@_moving_with_switch.defjvp
def _switch_tangent(
    primals: tuple[Model, Scalar, Array], changes: tuple[Model, Scalar, Array]
) -> tuple[Scalar, Scalar]:
    """By the implicit function theorem. Of several switches, the first causes the others."""
    (model, t, switching), cause = primals, jnp.argmax(primals[2])
    by_time = jax.jvp(lambda t: _reading(model, t).levels[cause], (t,), (jnp.ones_like(t),))[1]
    by_model = jax.jvp(lambda model: _reading(model, t).levels[cause], (model,), (changes[0],))[1]
    known = switching.any() & (abs(by_time) > 0)
    return t, by_model * jnp.where(known, -1 / jnp.where(known, by_time, 1), 0)
