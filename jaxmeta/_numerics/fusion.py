"""Keep XLA from fusing across a boundary.

On a CPU, XLA copies cheap arithmetic into each of its consumers: a stencil then recomputes a whole
Runge-Kutta stage for each neighbour, in a loop with branches. It drops optimisation barriers
before it fuses, but it respects a call that it may not inline.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import JaxprEqn


def apart(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a function whose arguments and results a sweep should hold in memory."""

    def kept_apart(*arguments: Any) -> Any:
        return function(*arguments)

    return jax.jit(kept_apart)


def is_apart(equation: JaxprEqn) -> bool:
    """Whether an equation calls a function marked by `apart`."""
    return equation.primitive.name == "jit" and equation.params["name"] == "kept_apart"


def as_call(function: Callable[..., list[Any]], inputs: Sequence[Any]) -> Callable[..., list[Any]]:
    """A function of arrays like `inputs`, as a call that is not inlined."""
    # Traced first, so that the calls within it do not take the mark too.
    traced = jax.make_jaxpr(jax.jit(function))(*inputs)

    def call(*values: Any) -> list[Any]:
        (equation,) = traced.eqns
        with set_xla_metadata(inlineable="false"):
            return equation.primitive.bind(*traced.consts, *values, **equation.params)

    return call
