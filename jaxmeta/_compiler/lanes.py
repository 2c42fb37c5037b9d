"""Run one member's program on many members at once, with the member axis last.

`jax.vmap` moves the member axis to the front of every loop and of most arithmetic. The innermost
axis is then a few species or patches long, too short for the processor's vector lanes. This
evaluator keeps members innermost. It knows loops, calls and elementwise arithmetic, and hands
every other operation to `jax.vmap`, so the answers are those of `jax.vmap`, to rounding.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn, Literal

from .._numerics.fusion import as_call, is_apart
from .._tracing.programs import CALLS, costly_divisions, needed_equations, opened, scan_layout

_ELEMENTWISE = frozenset(
    """abs add add_any and atan2 clamp complex div eq ge gt le lt max min mul ne nextafter or pow
    rem select_n shift_left shift_right_arithmetic shift_right_logical sub xor""".split()
)
# equinox's reductions over members: their result is one value that all members share.
_OVER_MEMBERS = frozenset({"unvmap_any", "unvmap_all", "unvmap_max"})

Flags = tuple[bool, ...]


def _either(a: Sequence[bool], b: Sequence[bool]) -> Flags:
    return tuple(x or y for x, y in zip(a, b, strict=True))


class Lanes:
    """Evaluates programs on `width` members.

    A value either varies by member, and then has a last axis of length `width`, or is shared.
    """

    def __init__(self, width: int, on_cpu: bool = True) -> None:
        self.width, self.on_cpu = width, on_cpu
        self._calls: dict[tuple[Any, Flags], Any] = {}
        self._known: dict[tuple[Any, Flags], Flags] = {}
        # A division costs several multiplications, which tells in the equations of a long run.
        self._divisors: dict[int, Any] = {}
        self._inverses: dict[Any, Any] = {}

    def varying_outputs(self, program: Any, varies: Sequence[bool]) -> Flags:
        """Which outputs vary by member, given which inputs do."""
        jaxpr, _ = opened(program)
        key = (jaxpr, tuple(varies))
        if key not in self._known:
            varying = {v for v, flag in zip(jaxpr.invars, varies, strict=True) if flag}
            for equation in jaxpr.eqns:
                flags = self._varying_results(equation, _among(equation.invars, varying))
                varying.update(v for v, flag in zip(equation.outvars, flags, strict=True) if flag)
            self._known[key] = _among(jaxpr.outvars, varying)
        return self._known[key]

    def _varying_results(self, equation: JaxprEqn, varies: Flags) -> Flags:
        name, params = equation.primitive.name, equation.params
        if not any(varies) or name in _OVER_MEMBERS:
            return (False,) * len(equation.outvars)
        if name == "optimization_barrier":
            return varies
        if name in CALLS:
            return self.varying_outputs(params[CALLS[name]], varies)
        if name == "while":
            first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
            carry = self._settled(params["body_jaxpr"], varies[first:second], varies[second:], ())
            (uneven,) = self.varying_outputs(params["cond_jaxpr"], varies[:first] + carry)
            return (True,) * len(carry) if uneven else carry
        if name == "scan":
            fixed, carried = scan_layout(equation)
            before, after = varies[:fixed], varies[fixed + carried :]
            carry = self._settled(params["jaxpr"], before, varies[fixed : fixed + carried], after)
            return carry + self.varying_outputs(params["jaxpr"], before + carry + after)[carried:]
        if name == "cond" and not varies[0]:
            branches = [self.varying_outputs(b, varies[1:]) for b in params["branches"]]
            return tuple(map(any, zip(*branches, strict=True)))
        return (True,) * len(equation.outvars)

    def _settled(self, body: Any, before: Flags, carry: Flags, after: Flags) -> Flags:
        while True:
            grown = _either(carry, self.varying_outputs(body, before + carry + after)[: len(carry)])
            if grown == carry:
                return carry
            carry = grown

    def run(
        self,
        program: Any,
        inputs: Sequence[Any],
        varies: Flags,
        widen: Sequence[bool] | None = None,
        constants: Sequence[Any] | None = None,
    ) -> list[Any]:
        """Evaluate a program. Outputs marked in `widen` get a member axis even if shared."""
        jaxpr, own = opened(program)
        constants = own if constants is None else constants
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))
        varying = {v for v, flag in zip(jaxpr.invars, varies, strict=True) if flag}

        def read(variables: Sequence[Any]) -> list[Any]:
            return [v.val if isinstance(v, Literal) else values[v] for v in variables]

        for equation in needed_equations(jaxpr, jaxpr.outvars):
            flags = _among(equation.invars, varying)
            result_flags = self._varying_results(equation, flags)
            with equation.ctx.manager:
                results = self._apply(equation, read(equation.invars), flags, result_flags)
            values.update(zip(equation.outvars, results, strict=True))
            varying.update(v for v, f in zip(equation.outvars, result_flags, strict=True) if f)
        outputs = read(jaxpr.outvars)
        return (
            outputs
            if widen is None
            else self._widened(outputs, _among(jaxpr.outvars, varying), widen)
        )

    def _widened(
        self, values: Sequence[Any], has: Sequence[bool], wants: Sequence[bool]
    ) -> list[Any]:
        return [
            lax.broadcast_in_dim(v, (*jnp.shape(v), self.width), range(jnp.ndim(v)))
            if want and not have
            else v
            for v, have, want in zip(values, has, wants, strict=True)
        ]

    def _apply(self, equation: JaxprEqn, inputs: list[Any], varies: Flags, results: Flags) -> Any:
        name, params = equation.primitive.name, equation.params

        def bind(*operands: Any) -> list[Any]:
            primitive = equation.primitive
            out = primitive.bind(*operands, **primitive.get_bind_params(params))
            return list(out) if primitive.multiple_results else [out]

        if not any(varies):
            return bind(*inputs)
        if self.on_cpu and is_apart(equation):
            key = (params["jaxpr"], varies)
            if key not in self._calls:
                self._divisors |= costly_divisions(opened(key[0])[0])
                outer, self._inverses = self._inverses, {}
                self._calls[key] = as_call(lambda *v: self.run(key[0], v, varies), inputs)
                self._inverses = outer
            return self._calls[key](*inputs)
        if name in CALLS:
            return self.run(params[CALLS[name]], inputs, varies)
        if name == "while":
            return self._while(equation, inputs, varies, results)
        if name == "scan":
            return self._scan(equation, inputs, varies, results)
        if name == "cond" and not varies[0]:
            branches = [
                lambda *operands, b=b: self.run(b, operands, varies[1:], results)
                for b in params["branches"]
            ]
            return lax.switch(inputs[0], branches, *inputs[1:])
        if name in _ELEMENTWISE:
            shape = (*equation.outvars[0].aval.shape, self.width)  # type: ignore[attr-defined]
            if id(equation) in self._divisors:
                inverse = self._inverse(self._divisors[id(equation)], inputs[1])
                return [
                    _stretched(inputs[0], varies[0], shape) * _stretched(inverse, varies[1], shape)
                ]
            return bind(*(_stretched(v, f, shape) for v, f in zip(inputs, varies, strict=True)))
        if name == "broadcast_in_dim":
            shape = (*params["shape"], self.width)
            axes = (*params["broadcast_dimensions"], len(shape) - 1)
            return [lax.broadcast_in_dim(inputs[0], shape, axes)]
        if name in ("concatenate", "stack"):
            join = jnp.concatenate if name == "concatenate" else jnp.stack
            axis = params["dimension" if name == "concatenate" else "axis"]
            return [join(self._widened(inputs, varies, [True] * len(inputs)), axis)]
        if name == "reshape" and params["dimensions"] is None:
            return [lax.reshape(inputs[0], (*params["new_sizes"], self.width))]
        if name == "optimization_barrier":
            return bind(*inputs)
        if name == "squeeze":
            return [lax.squeeze(inputs[0], params["dimensions"])]
        if name == "dynamic_slice" and not any(varies[1:]):
            starts = [*inputs[1:], jnp.zeros_like(inputs[1])]
            return [lax.dynamic_slice(inputs[0], starts, (*params["slice_sizes"], self.width))]
        if name == "dynamic_update_slice" and not any(varies[2:]):
            whole, part = self._widened(inputs[:2], varies[:2], (True, True))
            return [lax.dynamic_update_slice(whole, part, [*inputs[2:], jnp.zeros_like(inputs[2])])]
        in_axes = [-1 if flag else None for flag in varies]
        return jax.vmap(bind, in_axes, [-1 if flag else None for flag in results])(*inputs)

    def _inverse(self, number: Any, divisor: Any) -> Any:
        """One over a divisor, held in memory: XLA would otherwise divide again for each use."""
        if number not in self._inverses:
            self._inverses[number] = (
                as_call(lambda v: [1 / v], [divisor])(divisor)[0]
                if jnp.ndim(divisor)
                else 1 / divisor
            )
        return self._inverses[number]

    def _while(self, equation: JaxprEqn, inputs: list[Any], varies: Flags, carry: Flags) -> Any:
        params = equation.params
        first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

        def going(state: list[Any]) -> Any:
            return self.run(params["cond_jaxpr"], inputs[:first] + state, varies[:first] + carry)[0]

        def step(state: list[Any]) -> list[Any]:
            operands = inputs[first:second] + state
            after = self.run(params["body_jaxpr"], operands, varies[first:second] + carry, carry)
            active = going(state)
            if jnp.size(active) == 1:
                return after
            return [
                lax.select(_stretched(active, True, new.shape), new, old)
                for new, old in zip(after, state, strict=True)
            ]

        start = self._widened(inputs[second:], varies[second:], carry)
        return lax.while_loop(lambda state: jnp.any(going(state)), step, start)

    def _scan(self, equation: JaxprEqn, inputs: list[Any], varies: Flags, results: Flags) -> Any:
        params = equation.params
        fixed, carried = scan_layout(equation)
        end = fixed + carried
        flags = varies[:fixed] + results[:carried] + varies[end:]

        def step(state: list[Any], sliced: list[Any]) -> tuple[list[Any], list[Any]]:
            after = self.run(params["jaxpr"], inputs[:fixed] + state + sliced, flags, results)
            return after[:carried], after[carried:]

        start = self._widened(inputs[fixed:end], varies[fixed:end], results[:carried])
        last, stacked = lax.scan(
            step, start, inputs[end:], params["length"], params["reverse"], params["unroll"] or True
        )
        return last + stacked


def _among(variables: Sequence[Any], varying: set[Any]) -> Flags:
    return tuple(not isinstance(v, Literal) and v in varying for v in variables)


def _stretched(value: Any, varies: bool, shape: tuple[int, ...]) -> Any:
    """Broadcast an elementwise operand, which is a scalar or has the result's rank."""
    rank = jnp.ndim(value) - varies
    if jnp.shape(value) == shape or (rank == 0 and not varies):
        return value if rank else lax.broadcast_in_dim(value, shape, ())
    return lax.broadcast_in_dim(value, shape, (*range(rank), *([len(shape) - 1] * varies)))
