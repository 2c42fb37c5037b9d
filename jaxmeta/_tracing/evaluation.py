"""Run a traced program equation by equation, so that a caller can replace some of them."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from .programs import CALLS, opened

Value = TypeVar("Value")


def bind(equation: JaxprEqn, inputs: Sequence[Array]) -> list[Array]:
    """Apply an equation's primitive, as JAX itself would."""
    primitive = equation.primitive
    with equation.ctx.manager:
        found = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return list(found) if primitive.multiple_results else [found]


def evaluate(
    jaxpr: Jaxpr,
    inputs: Sequence[Value],
    apply: Callable[[JaxprEqn, list[Value]], Sequence[Value]],
    of_literal: Callable[[Array], Value],
) -> list[Value]:
    """The outputs of a program whose constants and arguments are `inputs`, in that order."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(variable: Var | Literal) -> Value:
        return of_literal(variable.val) if isinstance(variable, Literal) else values[variable]

    for equation in jaxpr.eqns:
        results = apply(equation, [*map(read, equation.invars)])
        values.update(zip(equation.outvars, results, strict=True))
    return [*map(read, jaxpr.outvars)]


def used_inputs(jaxpr: Jaxpr, wanted: Sequence[bool]) -> list[bool]:
    """For each argument of a program, whether a `wanted` output can depend on it.

    It looks inside calls. A loop or a branch counts as using all that it is given.
    """
    outputs = zip(jaxpr.outvars, wanted, strict=True)
    used = {v for v, flag in outputs if flag and not isinstance(v, Literal)}
    for equation in reversed(jaxpr.eqns):
        needed = [v in used for v in equation.outvars]
        if not any(needed):
            continue
        flags = [True] * len(equation.invars)
        if equation.primitive.name in CALLS:
            flags = used_inputs(opened(equation.params[CALLS[equation.primitive.name]])[0], needed)
        inputs = zip(equation.invars, flags, strict=True)
        used.update(v for v, flag in inputs if flag and not isinstance(v, Literal))
    return [v in used for v in jaxpr.invars]
