"""Primitives that act on each element of real numbers, integers and flags."""

import functools
from collections.abc import Callable

import numpy as np

from ..graph import NotCoveredError, Operand
from ..tensor import Tensor, elementwise, piecewise, where
from .site import Rule, Site


def operation(op: str) -> Rule:
    """The rule for a primitive that is one operation of `llvm/operations.py`."""
    return lambda site, *operands: elementwise(op, site.dtype, operands)


def for_type(op: str, dtype: np.dtype) -> str:
    """The operation itself; but the sums, products and extremes of flags are logical operations."""
    logical = {"add": "or", "max": "or", "mul": "and", "min": "and"}
    return logical.get(op, op) if dtype.kind == "b" else op


def combine(op: str, x: Tensor, y: Tensor) -> Tensor:
    """A sum, product, minimum or maximum of any type."""
    return x.apply(for_type(op, x.dtype), y)


def combining(op: str) -> Rule:
    """The rule for `combine`."""
    return lambda site, x, y: combine(op, x.astype(site.dtype), y.astype(site.dtype))


def divide(x: Tensor, y: Tensor) -> Tensor:
    """A quotient of floats. Within a loop, `passes.py` may make it a product with 1 / y."""
    builder, dtype = x.builder, x.dtype
    if not builder.region.loops:
        return x / y
    one = builder.constant(1, dtype)

    def make(operands: list[Operand], _: np.ndarray) -> Operand:
        if one in operands or all(operand.node.op == "constant" for operand in operands):
            return builder.apply("div", dtype, operands)
        reciprocal = builder.apply("div", dtype, [one, operands[1]])
        return builder.apply("quotient", dtype, [*operands, reciprocal])

    return piecewise([x, y], dtype, make)


def power_by_squaring(
    exponent: int, base: list[Tensor], times: Callable[[list[Tensor], list[Tensor]], list[Tensor]]
) -> list[Tensor]:
    """A positive whole power of a number in one or two parts, in the order that JAX multiplies."""
    factors = []
    while exponent:
        if exponent & 1:
            factors.append(base)
        exponent >>= 1
        base = times(base, base) if exponent else base
    return functools.reduce(times, factors)


def _integer_pow(site: Site, x: Tensor) -> Tensor:
    exponent = site.params["y"]
    if exponent == 0:
        return x.like(1)
    (power,) = power_by_squaring(abs(exponent), [x], lambda a, b: [a[0] * b[0]])
    return power if exponent > 0 else x.like(1) / power


def _pow(site: Site, x: Tensor, y: Tensor) -> Tensor:
    if site.dtype.kind != "f":
        raise NotCoveredError("it raises integers to a power that is not fixed")
    y = y.astype(x.dtype)
    known = y.known()
    if known is not None and (known == 2).all():
        return x * x
    return x if known is not None and (known == 1).all() else x.apply("pow", y)


def _shift(op: str, kind: str) -> Rule:
    def rule(site: Site, x: Tensor, by: Tensor) -> Tensor:
        size = site.dtype.itemsize
        x, by = x.view(f"{kind}{size}"), by.view(f"u{size}")
        shifted = x.apply(op, by.apply("min", 8 * size - 1).view(x.dtype))
        # An arithmetic shift fills with the sign, however far it goes.
        return (shifted if kind == "i" else where(by < 8 * size, shifted, 0)).view(site.dtype)

    return rule


def _sign(site: Site, x: Tensor) -> Tensor:
    if site.dtype.kind == "f":
        zero_or_nan = where(x.equals(0), x.like(0).apply("copysign", x), x)
        return where(abs(x) > 0, x.like(1).apply("copysign", x), zero_or_nan)
    return (x > 0).astype(x.dtype) - (x < 0).astype(x.dtype)


def _nextafter(site: Site, x: Tensor, towards: Tensor) -> Tensor:
    """On the bits, since subnormal numbers compare as zero."""
    integers = np.dtype(f"i{site.dtype.itemsize}")
    sign = np.iinfo(integers).min
    bits, goal = x.view(integers), towards.view(integers)
    size, goal_size = bits & ~sign, goal & ~sign
    inwards = (size > goal_size) | ((bits ^ goal) < 0)
    moved = where(size.equals(0), (goal & sign) | 1, bits + where(inwards, bits.like(-1), 1))
    arrived = bits.equals(goal) | (size | goal_size).equals(0)
    result = where(arrived, goal, moved).view(site.dtype)
    return where(x.differs(x) | towards.differs(towards), x.like(np.nan), result)


def select(site: Site, which: Tensor, *cases: Tensor) -> Tensor:
    """`select_n`. Where the choice is known, nothing is computed."""
    known = which.known()
    result = cases[0]
    for number, case in enumerate(cases[1:], 1):
        if known is not None:
            result = case.arranged(np.where(known >= number, case.references, result.references))
        else:
            result = where(which if which.dtype.kind == "b" else which >= number, case, result)
    return result


def _bitcast(site: Site, x: Tensor) -> Tensor:
    if x.dtype.itemsize != site.dtype.itemsize:
        raise NotCoveredError("it reads bits as a type of another width")
    return x.view(site.dtype)


def _barrier(site: Site, x: Tensor) -> Tensor:
    return x.apply("settle") if x.dtype.kind == "f" else x


_SAME_NAME = """sub neg and or xor sqrt floor ceil exp exp2 expm1 log log1p sin cos tan tanh sinh cosh
    asin acos atan atan2 asinh acosh atanh cbrt erf erfc erf_inv lgamma digamma clz
    population_count""".split()

RULES: dict[str, Rule] = {
    **{name: operation(name) for name in _SAME_NAME},
    **{name: combining(name) for name in ("add", "mul", "min", "max")},
    "add_any": combining("add"),
    "abs": lambda site, x: abs(x) if site.dtype.kind in "if" else x,
    "not": lambda site, x: ~x,
    "eq": lambda site, x, y: x.equals(y),
    "ne": lambda site, x, y: x.differs(y),
    "lt": lambda site, x, y: x < y,
    "le": lambda site, x, y: x <= y,
    "gt": lambda site, x, y: x > y,
    "ge": lambda site, x, y: x >= y,
    "div": lambda site, x, y: divide(x, y) if site.dtype.kind == "f" else x / y,
    "rem": lambda site, x, y: x.apply("fmod" if site.dtype.kind == "f" else "rem", y),
    "pow": _pow,
    "integer_pow": _integer_pow,
    "square": lambda site, x: x * x,
    "rsqrt": lambda site, x: x.like(1) / x.apply("sqrt"),
    "logistic": lambda site, x: x.like(1) / ((-x).apply("exp") + 1),
    "sign": _sign,
    "round": lambda site, x: x.apply("roundeven" if site.params["rounding_method"] else "round"),
    "is_finite": lambda site, x: abs(x) < np.inf,
    "nextafter": _nextafter,
    "clamp": lambda site, low, x, high: combine("min", combine("max", x, low), high),
    "shift_left": _shift("shift_left", "u"),
    "shift_right_logical": _shift("shift_right", "u"),
    "shift_right_arithmetic": _shift("shift_right", "i"),
    "select_n": select,
    "convert_element_type": lambda site, x: x.astype(site.dtype),
    "bitcast_convert_type": _bitcast,
    "optimization_barrier": _barrier,
}
