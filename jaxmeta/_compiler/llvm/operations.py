"""The operations of a graph's plain nodes. Each is defined, and cannot trap, for any operands."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from . import elementary, special
from .assembly import FLOAT64, Value, shared_function

Operation: TypeAlias = Callable[..., Value]

# Functions that are taken from the C library, a lane at a time, always or for rare arguments.
_ONLY_IN_C = "exp2 tan sinh cosh asin acos atan atan2 asinh acosh atanh cbrt erf erfc".split()
C_FUNCTIONS = (*_ONLY_IN_C, "sin", "cos", "fmod", "lgamma")


def _arithmetic(name: str) -> Operation:
    """With `contract`, LLVM may round a product and a sum once, as XLA lets it."""
    return lambda x, y: x.binary(f"f{name} contract" if x.dtype.kind == "f" else name, y)


def _extreme(name: str) -> Operation:
    def operation(x: Value, y: Value) -> Value:
        if x.dtype.kind == "f":
            return x.intrinsic(f"{name}imum", y)
        return x.intrinsic(("s" if x.dtype.kind == "i" else "u") + name, y)

    return operation


def _div(x: Value, y: Value) -> Value:
    """For integers, x / 0 has every bit set, and the most negative number over -1 is itself."""
    if x.dtype.kind == "f":
        return x / y
    signed, zero = x.dtype.kind == "i", y.compare("eq", 0)
    minus_one = y.compare("eq", -1) if signed else zero
    safe = (zero | minus_one).choose(y.like(1), y)
    if x.dtype.itemsize <= 4 and (x.wide or y.wide) and not y.is_constant:
        # Processors divide vectors of floats only, and float64 holds these quotients exactly.
        exact = convert(x, FLOAT64) / convert(safe, FLOAT64)
        quotient = exact.cast("fptosi" if signed else "fptoui", x.dtype)
    else:
        quotient = x.binary("sdiv" if signed else "udiv", safe)
    return zero.choose(~x.like(0), minus_one.choose(-x, quotient))


def convert(x: Value, dtype: np.dtype) -> Value:
    """To another type that is not a flag. Floats become integers by truncating and saturating."""
    source, longer = x.dtype, dtype.itemsize > x.dtype.itemsize
    if source.kind == "f" and dtype.kind == "f":
        return x.cast("fpext" if longer else "fptrunc", dtype)
    if dtype.kind == "f":
        return x.cast("sitofp" if source.kind == "i" else "uitofp", dtype)
    if source.kind != "f":
        extend = "sext" if source.kind == "i" else "zext"
        return x.cast(extend if longer or source.kind == "b" else "trunc", dtype)
    limits = np.iinfo(dtype)
    high, low = x.compare("ge", float(limits.max + 1)), x.compare("le", float(limits.min))
    inside = (high | low | x.compare("ne", x)).choose(x.like(0), x)
    whole = inside.cast("fptosi" if dtype.kind == "i" else "fptoui", dtype)
    return high.choose(whole.like(limits.max), low.choose(whole.like(limits.min), whole))


def _settle(x: Value) -> Value:
    """The number as it was rounded: LLVM may not fuse the arithmetic before it with that after."""
    return x.intrinsic("arithmetic.fence")


def _round(x: Value) -> Value:
    """To the nearest whole number, and away from zero at a half."""
    return (
        x
        + x.like(math.nextafter(0.5, 0) if x.dtype == FLOAT64 else 0.5 - 2**-25).intrinsic(
            "copysign", x
        )
    ).intrinsic("trunc")


def _in_float64(function: Operation) -> Operation:
    def operation(*operands: Value) -> Value:
        return convert(function(*(convert(x, FLOAT64) for x in operands)), operands[0].dtype)

    return operation


def _called(function: Operation) -> Operation:
    return _in_float64(functools.partial(shared_function, f"vector.{function.__name__}", function))


_OPERATIONS: dict[str, Operation] = {
    **{name: _arithmetic(name) for name in ("add", "sub", "mul")},
    **{name: _extreme(name) for name in ("min", "max")},
    **{name: lambda x, y, name=name: x.compare(name, y) for name in ("lt", "le", "eq", "ne")},
    **{name: lambda x, y, name=name: x.binary(name, y) for name in ("and", "or", "xor")},
    **{
        name: lambda x, *more, name=name: x.intrinsic(name, *more)
        for name in ("sqrt", "floor", "ceil", "roundeven", "copysign")
    },
    "div": _div,
    "rem": lambda x, y: x - _div(x, y) * y,
    "neg": lambda x: -x,
    "abs": abs,
    "round": _round,
    "select": Value.choose,
    "settle": _settle,
    "shift_left": lambda x, bits: x << bits,
    "shift_right": lambda x, bits: x >> bits,
    "rotate_left": lambda x, bits: x.intrinsic("fshl", x, bits),
    "clz": lambda x: x.intrinsic("ctlz", flag="i1 false"),
    "population_count": lambda x: x.intrinsic("ctpop"),
    # These are short and common, so they are written out where they are used.
    **{f.__name__: _in_float64(f) for f in (elementary.exp, elementary.log, elementary.log1p)},
    **{
        f.__name__: _called(f)
        for f in (
            elementary.expm1,
            elementary.tanh,
            elementary.sin,
            elementary.cos,
            elementary.fmod,
        )
    },
    "pow": _called(elementary.power),
    **{f.__name__: _called(f) for f in (special.lgamma, special.digamma, special.erf_inv)},
    **{
        name: _in_float64(functools.partial(elementary.from_c_library, name)) for name in _ONLY_IN_C
    },
}


def apply(op: str, dtype: np.dtype, operands: Sequence[Value]) -> Value:
    """Write one operation, whose result has this type."""
    if op == "convert":
        return convert(operands[0], dtype)
    if op == "bitcast":
        return operands[0].cast("bitcast", dtype)
    return _OPERATIONS[op](*operands)


def over_lanes(op: str, x: Value) -> Value:
    """The lanes of a vector, combined into one number."""
    if not x.wide:
        return x
    function, width = x.function, x.function.module.width
    distance = width // 2
    while distance:
        lanes = ", ".join(f"i32 {lane ^ distance}" for lane in range(width))
        text = function.pure(f"shufflevector {x}, {x.type} poison, <{width} x i32> <{lanes}>")
        x, distance = apply(op, x.dtype, [x, Value(function, text, x.dtype, True)]), distance // 2
    return x.lane(0)
