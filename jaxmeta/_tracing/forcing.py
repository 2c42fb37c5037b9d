"""What a traced program does with the time alone, read off so that no step passes over it.

An error estimate sees only the moments at which the equations are evaluated, so a short season can
fall between two of them. But every way in which the time enters is in the program. Each comparison,
remainder or look-up of the time has a branch that is taken, which stays the same until it switches.
Each sine or exponential of it has an argument, over a small change of which it is smooth.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from .evaluation import bind, evaluate
from .programs import CALLS, inner_programs, opened

_COMPARISONS = frozenset({"lt", "le", "gt", "ge", "max", "min"})
_ROUNDINGS = frozenset({"floor", "ceil", "round", "sign"})
_WAVES = {"sin": 0.5, "cos": 0.0, "tan": 0.5}
_SATURATING = frozenset({"exp", "exp2", "expm1", "tanh", "logistic", "erf", "erfc", "cosh", "sinh"})
# These can turn a broad hump into a narrow one.
_SHARPENING = frozenset({"pow", "integer_pow", "div", "clamp"})


class Switch(NamedTuple):
    """The branch that is taken, as a number; and a smooth quantity whose level decides it."""

    branch: Array
    level: Array


class Forcing(NamedTuple):
    """A step may change no switch, and no phase by more than 1."""

    switches: list[Switch]
    phases: list[Array]


class Known(NamedTuple):
    """A value of the program; None if it depends on the state."""

    value: Array | None
    of_time: bool = False
    # Switches at which it turns from rising to falling, or back.
    turns: tuple[Switch, ...] = ()


def forcing_in(jaxpr: Jaxpr, inputs: Sequence[Known]) -> Forcing:
    """The switches and phases of a program, whose constants and arguments are `inputs`."""
    found = Forcing([], [])

    def run(program: ClosedJaxpr, inputs: Sequence[Known]) -> list[Known]:
        inner, constants = opened(program)
        return evaluate(inner, [*map(Known, constants), *inputs], apply, Known)

    def apply(equation: JaxprEqn, inputs: list[Known]) -> list[Known]:
        name, of_time = equation.primitive.name, any(one.of_time for one in inputs)
        if name in CALLS and of_time:
            return run(equation.params[CALLS[name]], inputs)
        if name == "cond" and of_time:
            for branch in equation.params["branches"]:
                run(branch, inputs[1:])
        values = [one.value for one in inputs if one.value is not None]
        if len(values) < len(inputs) or equation.effects or name == "jaxmeta_jump":
            return [Known(None)] * len(equation.outvars)
        results = bind(equation, values)
        if not of_time:
            return [*map(Known, results)]
        turns = tuple({id(turn): turn for one in inputs for turn in one.turns}.values())
        switches, phases = _switches(equation, values, results), _phases(name, values)
        found.phases.extend(phases)
        if switches or name in _SHARPENING or name in _SATURATING:
            # Between its turns a value is monotonic, so its ends tell if it has passed a level.
            found.switches.extend([*turns, *switches])
            turns = ()
        turns += _turns(name, [*map(jnp.asarray, values)], [one.of_time for one in inputs])
        return [Known(value, True, turns) for value in results]

    evaluate(jaxpr, inputs, apply, Known)
    return found


def _is_float(value: Array) -> bool:
    return jnp.issubdtype(jnp.result_type(value), jnp.floating)


def _switches(equation: JaxprEqn, inputs: list[Array], results: list[Array]) -> list[Switch]:
    name = equation.primitive.name
    if inner_programs(equation) or name == "call_hi_primitive":
        # The search of a table, a loop or one operation by JAX's version, shows its branch in the
        # index that it finds.
        return [Switch(v, jnp.zeros_like(v)) for v in results if not _is_float(v)]
    if not _is_float(inputs[0]):
        return []
    if name in _COMPARISONS:
        return [Switch(inputs[0] > inputs[1], inputs[0] - inputs[1])]
    if name == "clamp":
        low, value, high = inputs
        return [Switch(value > limit, value - limit) for limit in (low, high)]
    if name == "rem":
        # Taken from the remainder, the quotient changes at the very moment that it does.
        return [Switch(jnp.rint((inputs[0] - results[0]) / inputs[1]), inputs[0] / inputs[1])]
    if name in _ROUNDINGS or (name == "convert_element_type" and not _is_float(results[0])):
        return [Switch(results[0], inputs[0])]
    return []


def _phases(name: str, inputs: list[Array]) -> list[Array]:
    if name in _WAVES:
        return [inputs[0]]
    # Beyond 40, these are as good as flat, or too large to go unnoticed.
    return (
        [jnp.clip(inputs[0], -40, 40) / 4] if name in _SATURATING and _is_float(inputs[0]) else []
    )


def _turns(name: str, inputs: list[Array], of_time: list[bool]) -> tuple[Switch, ...]:
    if name in _WAVES:
        return (Switch(jnp.floor(inputs[0] / math.pi + _WAVES[name]), inputs[0]),)
    if name in ("abs", "square", "integer_pow", "pow", "cosh") or (name == "mul" and all(of_time)):
        return tuple(
            Switch(v > 0, v)
            for v, timed in zip(inputs, of_time, strict=True)
            if timed and _is_float(v)
        )
    return ()
