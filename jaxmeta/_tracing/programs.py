"""Questions about a traced JAX program (a jaxpr), asked before it is compiled."""

import dataclasses
import enum
import functools
import hashlib
import importlib.util
import os
import re
import sys
import types
import weakref
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias, cast, overload

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jax.typing import ArrayLike

# With or without its constants. Newer JAX has one class for both.
AnyJaxpr: TypeAlias = Jaxpr | ClosedJaxpr

# Primitives that only call another program, and the parameter that holds it.
CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "remat2": "jaxpr",
}

_HOLDERS = (Jaxpr, ClosedJaxpr, tuple, list)
_LIBRARIES = ("jax", "jaxlib", "equinox", "diffrax", "lineax", "optimistix", "jaxmeta")
# Settings that hold functions, which the operation's own jaxpr or its result's type also shows.
_SHOWN_ELSEWHERE = {("reduce", "computation"), ("random_seed", "impl"), ("random_wrap", "impl")}


def opened(program: AnyJaxpr) -> tuple[Jaxpr, Sequence[jax.Array]]:
    """Split a program into its equations and its constants."""
    if isinstance(program, ClosedJaxpr):
        return program.jaxpr, program.consts
    return program, ()


def shape_of(variable: Var | Literal) -> tuple[int, ...]:
    """Empty for what is not an array, such as a token."""
    return getattr(variable.aval, "shape", ())


def _programs_in(value: object) -> list[AnyJaxpr]:
    if isinstance(value, Jaxpr | ClosedJaxpr):
        return [value]
    if isinstance(value, tuple | list):
        return [program for item in value for program in _programs_in(item)]
    return []


def inner_programs(equation: JaxprEqn) -> list[AnyJaxpr]:
    """The programs that an equation calls or loops over."""
    nested = [v for v in equation.params.values() if isinstance(v, _HOLDERS)]
    return _programs_in(nested) if nested else []


def needed_equations(jaxpr: Jaxpr, outputs: Sequence[Var | Literal]) -> list[JaxprEqn]:
    """The equations that `outputs` or a side effect depend on, in order."""
    needed = {v for v in outputs if not isinstance(v, Literal)}
    kept = []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or any(v in needed for v in equation.outvars):
            kept.append(equation)
            needed.update(v for v in equation.invars if not isinstance(v, Literal))
    return kept[::-1]


def every_equation(program: AnyJaxpr) -> Iterator[JaxprEqn]:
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

    def sliced(outer: Sequence[Var | Literal], inner: Sequence[Var | Literal]) -> int:
        pairs = zip(outer, inner, strict=True)
        return sum(len(shape_of(a)) != len(shape_of(b)) for a, b in pairs)

    carried = len(body.outvars) - sliced(equation.outvars, body.outvars)
    return len(body.invars) - sliced(equation.invars, body.invars) - carried, carried


def digest_of_values(values: Iterable[ArrayLike | Sequence[float]]) -> str:
    """A hash of arrays' types, shapes and contents."""
    state = hashlib.sha256()
    for value in values:
        if "key" in str(getattr(value, "dtype", "")):
            value = jax.random.key_data(cast(jax.Array, value))
        array = np.asarray(value)
        state.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
    return state.hexdigest()


class _Same:
    """Equal only to another holder of the very same object, which it keeps alive."""

    def __init__(self, held: object) -> None:
        self.held = held

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.held is other.held

    def __hash__(self) -> int:
        return id(self.held)


class Digest(NamedTuple):
    """A key that is equal for two traces of the same computation."""

    # A hash of all that the trace shows. It is the same in any process.
    arithmetic: str
    # Python functions that the trace cannot look into: callbacks, and users' own derivative rules.
    opaque: tuple[_Same, ...]


_digests: weakref.WeakKeyDictionary[Jaxpr, Digest] = weakref.WeakKeyDictionary()


@overload
def digest(jaxpr: Jaxpr) -> Digest: ...
@overload
def digest(jaxpr: Jaxpr, *, portable: bool) -> str: ...
def digest(jaxpr: Jaxpr, *, portable: bool = False) -> Digest | str:
    """What a program computes; if `portable`, only the hash of its arithmetic.

    The program's own constants are left out: they are passed to it as arguments.
    """
    if jaxpr not in _digests:
        names: dict[Var, int] = {}

        def name(v: Var | Literal) -> str:
            if isinstance(v, Literal):
                return f"{np.asarray(v.val).tolist()!r}:{v.aval}"
            return f"v{names.setdefault(v, len(names))}:{v.aval}"

        lines, opaque = [" ".join(map(name, [*jaxpr.constvars, *jaxpr.invars]))], list[_Same]()
        for equation in jaxpr.eqns:
            operands = [name(v) for v in (*equation.invars, *equation.outvars)]
            lines.append(
                " ".join([equation.primitive.name, *_settings(equation, opaque), *operands])
            )
        lines.append(" ".join(map(name, jaxpr.outvars)))
        arithmetic = hashlib.sha256("\n".join(lines).encode()).hexdigest()
        _digests[jaxpr] = Digest(arithmetic, tuple(opaque))
    return _digests[jaxpr].arithmetic if portable else _digests[jaxpr]


def _settings(equation: JaxprEqn, opaque: list[_Same]) -> list[str]:
    name, settings = equation.primitive.name, equation.params
    if name not in CALLS:
        kept = sorted(key for key in settings if (name, key) not in _SHOWN_ELSEWHERE)
        return [f"{key}={_written(settings[key], opaque)}" for key in kept]
    # JAX traces a derivative rule only when it is needed. Those of libraries do not change.
    rule = settings.get("jvp_jaxpr_fun") or settings.get("bwd")
    if rule is not None and not (rule.debug_info.func_filename or "").startswith(
        _library_folders()
    ):
        opaque.append(_Same(rule))
    return [_written(settings[CALLS[name]], opaque)]


@functools.cache
def _library_folders() -> tuple[str, ...]:
    specs = filter(None, map(importlib.util.find_spec, _LIBRARIES))
    return tuple(f + os.sep for spec in specs for f in spec.submodule_search_locations or ())


def _written(value: object, opaque: list[_Same]) -> str:
    """An operation's setting, in full. What cannot be written is added to `opaque`."""

    def each(parts: Iterable[object]) -> str:
        return f"({','.join([_written(part, opaque) for part in parts])})"

    if value is None or isinstance(value, int | float | str | np.generic | np.dtype | enum.Enum):
        return repr(value)
    if isinstance(value, tuple | list):
        return each(value)
    if isinstance(value, Jaxpr | ClosedJaxpr):
        jaxpr, constants = opened(value)
        opaque.extend(digest(jaxpr).opaque)
        return digest(jaxpr).arithmetic + each(constants)
    if isinstance(value, jax.core.Tracer):
        # A library may leave a stale one in a program that it keeps only to compare with.
        return "tracer"
    if isinstance(value, np.ndarray | jax.Array) or hasattr(value, "__array__"):
        return digest_of_values([cast(ArrayLike, value)])
    if isinstance(value, Mapping):
        return each(value.items())
    if isinstance(value, set | frozenset):
        return str(sorted(_written(part, opaque) for part in value))
    if isinstance(value, jax.tree_util.PyTreeDef):
        return each([value.node_data(), value.num_leaves, *value.children()])
    kind = value if isinstance(value, type | types.FunctionType) else type(value)
    name, of_library = kind.__qualname__, (kind.__module__ or "").split(".")[0] in _LIBRARIES
    if isinstance(value, type) or kind is object:
        return name
    if dataclasses.is_dataclass(value) and (of_library or not callable(value)):
        return name + each(getattr(value, f.name, None) for f in dataclasses.fields(value))
    if of_library and hasattr(value, "pp_params"):
        # One of the compound operations of newer JAX, which lists the settings that define it.
        return name + each(value.pp_params().items())
    if of_library and (name == "Flatten" or getattr(value, "__closure__", True) is None):
        # Equinox's note of a result's structure, or a function that holds nothing of its own.
        return f"{kind.__module__}.{name}"
    if not callable(value):
        with np.printoptions(threshold=sys.maxsize, floatmode="unique"):
            if not re.search(r"0x[0-9a-f]{6}|\.\.\.", text := repr(value)):
                return text
    opaque.append(_Same(value))
    return "opaque"
