"""Questions about a traced JAX program (a jaxpr), asked before it is compiled."""

import collections
import hashlib
import re
import weakref
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

# Primitives that only call another program, and the parameter that holds it.
CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "remat2": "jaxpr",
}

_HOLDERS = (Jaxpr, ClosedJaxpr, tuple, list)
_digests: weakref.WeakKeyDictionary[Any, tuple[str, str]] = weakref.WeakKeyDictionary()


def opened(program: Any) -> tuple[Jaxpr, Sequence[Any]]:
    """Split a program into its equations and its constants."""
    if isinstance(program, ClosedJaxpr):
        return program.jaxpr, program.consts
    return program, ()


def shape_of(variable: Var | Literal) -> tuple[int, ...]:
    """Empty for what is not an array, such as a token."""
    return getattr(variable.aval, "shape", ())


def _programs_in(value: Any) -> list[Any]:
    if isinstance(value, Jaxpr | ClosedJaxpr):
        return [value]
    if isinstance(value, tuple | list):
        return [program for item in value for program in _programs_in(item)]
    return []


def inner_programs(equation: JaxprEqn) -> list[Any]:
    """The programs that an equation calls or loops over."""
    nested = [v for v in equation.params.values() if isinstance(v, _HOLDERS)]
    return _programs_in(nested) if nested else []


def needed_equations(jaxpr: Jaxpr, outputs: Sequence[Any]) -> list[JaxprEqn]:
    """The equations that `outputs` or a side effect depend on, in order."""
    needed = {v for v in outputs if not isinstance(v, Literal)}
    kept = []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or any(v in needed for v in equation.outvars):
            kept.append(equation)
            needed.update(v for v in equation.invars if not isinstance(v, Literal))
    return kept[::-1]


def every_equation(program: Any) -> Iterator[JaxprEqn]:
    """Each equation at any depth; a program called twice is visited once."""
    waiting, seen = [program], set()
    while waiting:
        jaxpr, _ = opened(waiting.pop())
        if id(jaxpr) not in seen:
            seen.add(id(jaxpr))
            for equation in jaxpr.eqns:
                yield equation
                waiting.extend(inner_programs(equation))


def scan_layout(equation: JaxprEqn) -> tuple[int, int]:
    """How many of a scan's inputs are constants, and how many are carried.

    Read from the shapes, because JAX versions name these counts differently.
    """
    body, _ = opened(equation.params["jaxpr"])

    def sliced(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        pairs = zip(outer, inner, strict=True)
        return sum(len(a.aval.shape) != len(b.aval.shape) for a, b in pairs)

    carried = len(body.outvars) - sliced(equation.outvars, body.outvars)
    return len(body.invars) - sliced(equation.invars, body.invars) - carried, carried


def digest_of_values(values: Sequence[Any]) -> str:
    """A hash of arrays' types, shapes and contents."""
    state = hashlib.sha256()
    for value in values:
        if "key" in str(getattr(value, "dtype", "")):
            value = jax.random.key_data(value)
        array = np.asarray(value)
        state.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
    return state.hexdigest()


def digest(jaxpr: Jaxpr, *, portable: bool = False) -> str:
    """A hash that is equal for two traces of the same computation.

    The program's own constants are left out: they are passed to it as arguments. A callback is
    known only by its address, which a `portable` hash leaves out, so as to hold in any process.
    """
    if jaxpr not in _digests:
        names: dict[Any, int] = {}

        def name(v: Any) -> str:
            if isinstance(v, Literal):
                return f"{np.asarray(v.val).tolist()!r}:{v.aval}"
            return f"v{names.setdefault(v, len(names))}:{v.aval}"

        lines, callbacks = [" ".join(map(name, [*jaxpr.constvars, *jaxpr.invars]))], list[str]()
        for equation in jaxpr.eqns:
            operands = map(name, [*equation.invars, *equation.outvars])
            lines.append(
                " ".join([equation.primitive.name, *_settings(equation, callbacks), *operands])
            )
        lines.append(" ".join(map(name, jaxpr.outvars)))
        _digests[jaxpr] = hashlib.sha256("\n".join(lines).encode()).hexdigest(), "".join(callbacks)
    return _digests[jaxpr][0] if portable else "".join(_digests[jaxpr])


def _settings(equation: JaxprEqn, callbacks: list[str]) -> list[str]:
    parts = []
    for program in inner_programs(equation):
        jaxpr, constants = opened(program)
        # A library may leave a stale tracer in a program that it keeps only to compare with.
        known = [value for value in constants if not isinstance(value, jax.core.Tracer)]
        parts += [digest(jaxpr, portable=True), digest_of_values(known)]
        callbacks.append(_digests[jaxpr][1])
    if equation.primitive.name not in CALLS:
        for key, value in sorted(equation.params.items()):
            if key == "callback":
                callbacks.append(repr(value))
            elif not _programs_in(value):
                parts.append(re.sub(r"0x[0-9a-f]+", "", f"{key}={value!r}"))
    return parts


def costly_divisions(jaxpr: Jaxpr) -> dict[int, Any]:
    """By id, the divisions whose divisor serves several or a whole array; with a name for each divisor."""
    numbers: dict[Any, int] = {}
    dividends: dict[int, set[int]] = collections.defaultdict(set)
    divisions = []

    def number(v: Any) -> int:
        return numbers.setdefault(
            (repr(v.val), v.aval) if isinstance(v, Literal) else v, len(numbers)
        )

    for equation in needed_equations(jaxpr, jaxpr.outvars):
        operands: Any = tuple(map(number, equation.invars))
        if not inner_programs(equation) and not equation.effects:
            # The same operation on the same values gives the same value.
            for i, v in enumerate(equation.outvars):
                key = (equation.primitive, repr(equation.params), operands, i)
                numbers[v] = numbers.setdefault(key, len(numbers))
        result: Any = equation.outvars[0].aval if equation.outvars else None
        if equation.primitive.name == "div" and result.dtype.kind == "f":
            dividends[operands[1]].add(operands[0])
            divisor: Any = equation.invars[1].aval
            divisions.append((id(equation), operands[1], divisor.size < result.size))
    return {
        key: (id(jaxpr), divisor)
        for key, divisor, spread in divisions
        if spread or len(dividends[divisor]) > 1
    }
