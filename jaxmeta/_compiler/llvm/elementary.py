"""Elementary functions of float64, in every lane at once, to within two units in the last place.

Each reduces its argument to a small range (Cody and Waite 1980) and evaluates a polynomial there:
a Taylor series, shortened by Chebyshev economisation. Where rounding would show, a number is
carried as a sum of two floats (Dekker 1971). Subnormal numbers count as zero throughout.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from .assembly import FLOAT64, INT32, INT64, Value, alike, shared_function

# Functions of the C library are known to the compiled code by this prefix and their name.
C_PREFIX = "jaxmeta_c_"

# Adding this rounds a float to a whole number, which is then found in the sum's lowest bits.
_ROUNDER = 1.5 * 2**52
# Constants as sums of floats. The first part of log 2 is short, so its multiples are exact.
_LOG_2 = float.fromhex("0x1.62e42fee00000p-1"), float.fromhex("0x1.a39ef35793c76p-33")
_HALF_PI = math.pi / 2, 6.123233995736766e-17, -1.4973849048591698e-33
_TWO_THIRDS = 2 / 3, 2**-53 / 3


def _economised(series: Sequence[float], low: float, high: float, terms: int) -> list[float]:
    """Fewer coefficients, for nearly the least error between `low` and `high`."""
    coefficients = np.array(series)
    while len(coefficients) > terms:
        ripple = Chebyshev.basis(len(coefficients) - 1, [low, high]).convert(kind=Polynomial).coef
        coefficients = (coefficients - ripple * (coefficients[-1] / ripple[-1]))[:-1]
    return coefficients.tolist()


# (exp(r) - 1 - r) / r^2, in r.
_EXP = _economised([1 / math.factorial(n) for n in range(2, 16)], -0.347, 0.347, 10)
_EXPM1 = _economised([1 / math.factorial(n) for n in range(2, 16)], -0.347, 0.347, 11)
# (2 atanh(s) - 2 s) / s^3, and (2 atanh(s) - 2 s - 2 s^3 / 3) / s^5, in s^2.
_ATANH = _economised([2 / n for n in range(3, 27, 2)], 0, 0.0295, 7)
_ATANH_TAIL = _economised([2 / n for n in range(5, 31, 2)], 0, 0.0295, 8)
# (sin(r) - r) / r^3, and (cos(r) - 1 + r^2 / 2) / r^4, in r^2.
_SIN = _economised([(-1) ** n / math.factorial(2 * n + 1) for n in range(1, 10)], 0, 0.62, 7)
_COS = _economised([(-1) ** n / math.factorial(2 * n) for n in range(2, 11)], 0, 0.62, 6)


def polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    """Lowest power first. Even and odd powers are summed side by side, which halves the wait."""
    square = x * x

    def horner(some: Sequence[float]) -> Value:
        total = x.like(some[-1])
        for coefficient in some[-2::-1]:
            total = total.fma(square, coefficient)
        return total

    return horner(coefficients[1::2]).fma(x, horner(coefficients[::2]))


def from_c_library(name: str, *operands: Value) -> Value:
    """A function of the C library, called for one lane after another."""

    def write(*values: Value) -> Value:
        first, function = values[0], values[0].function
        if not first.wide:
            return Value(
                function, function.call("double", C_PREFIX + name, [*map(str, values)]), FLOAT64
            )
        result = "poison"
        for lane in range(function.module.width):
            one = write(*(value.lane(lane) for value in values))
            result = function.pure(f"insertelement {first.type} {result}, {one}, i32 {lane}")
        return Value(function, result, FLOAT64, True)

    return shared_function(f"each.{name}", write, *operands)


def _unless(rare: Value, usual: Value, name: str, *operands: Value) -> Value:
    """The usual result, and the C library's in the lanes where that does not hold."""
    return usual.function.either(
        rare.any(), lambda: rare.choose(from_c_library(name, *operands), usual), lambda: usual
    )


def _within(x: Value, low: float, high: float) -> Value:
    """Clipped, but NaN stays."""
    x = (x > high).choose(x.like(high), x)
    return (x < low).choose(x.like(low), x)


def _two_sum(large: Value, small: Value) -> tuple[Value, Value]:
    """A sum and its rounding error, if `large` is zero or no smaller than `small`."""
    total = large + small
    return total, (large - total) + small


def _as_float(exponent: Value) -> Value:
    return exponent.cast("trunc", INT32).cast("sitofp", FLOAT64)


def exp(x: Value, low_part: Value | None = None) -> Value:
    """exp(x) = 2^k exp(r). The power of two is applied in halves, so that neither overflows."""
    x = _within(x, -746, 710)
    rounded = x.fma(1 / math.log(2), _ROUNDER + 2 * 1023)
    k = rounded - (_ROUNDER + 2 * 1023)
    r = k.fma(-_LOG_2[0], x)
    r = k.fma(-_LOG_2[1], r) if low_part is None else r + k.fma(-_LOG_2[1], low_part)
    near_one = polynomial(r, _EXP).fma(r * r, r) + 1
    if near_one.wide and x.function.module.has_avx512:
        # One instruction scales every lane; the last operands say so, and keep the usual rounding.
        given = [str(near_one), str(k.widened()), str(near_one), "i8 -1", "i32 4"]
        scaled = x.function.call(near_one.type, "llvm.x86.avx512.mask.scalef.pd.512", given)
        return Value(x.function, scaled, FLOAT64, True)
    whole = rounded.cast("bitcast", np.uint64)
    half = (whole >> 1) << 52
    return (
        near_one * half.cast("bitcast", FLOAT64) * ((whole << 52) - half).cast("bitcast", FLOAT64)
    )


def _expm1_in_parts(x: Value) -> tuple[Value, Value]:
    """2^k - 1 + 2^k (exp(r) - 1) as a sum of two floats, for x between -40 and 40."""
    rounded = x.fma(1 / math.log(2), _ROUNDER + 1023)
    k = rounded - (_ROUNDER + 1023)
    r, r_low = _two_sum(k.fma(-_LOG_2[0], x), k * -_LOG_2[1])
    power = (rounded.cast("bitcast", INT64) << 52).cast("bitcast", FLOAT64)
    high, low = _two_sum(power - 1, power * r)
    return _two_sum(high, polynomial(r, _EXPM1).fma(r * r, r_low.fma(r, r_low)).fma(power, low))


def expm1(x: Value) -> Value:
    """exp(x) - 1."""
    moderate, _ = _expm1_in_parts(_within(x, -40, 40))
    return (x > 36).choose(exp(x) - 1, moderate).intrinsic("copysign", x)


def tanh(x: Value) -> Value:
    """e / (e + 2) for e = exp(2 |x|) - 1, with the quotient corrected by its remainder."""
    high, low = _expm1_in_parts(_within(abs(x) * 2, 0, 40))
    larger = high > 2
    below, below_low = _two_sum(larger.choose(high, 2), larger.choose(x.like(2), high))
    inverse = 1 / below
    quotient = high * inverse
    remainder = (-quotient).fma(below, high) + (-quotient).fma(below_low + low, low)
    return remainder.fma(inverse, quotient).intrinsic("copysign", x)


def _mantissa(x: Value) -> tuple[Value, Value]:
    """k and f, where x = 2^k (1 + f) and 1 + f lies between the roots of 1/2 and of 2."""
    bits = x.cast("bitcast", INT64)
    k = (bits - int(np.float64(math.sqrt(0.5)).view(np.int64))) >> 52
    return k, (bits - (k << 52)).cast("bitcast", FLOAT64) - 1


def _logarithm(x: Value, lost: Value | None = None) -> Value:
    """log(x + lost), from log(1 + f) = 2 atanh(s) with s = f / (2 + f)."""
    exponent, f = _mantissa(x)
    k, s = _as_float(exponent), f / (f + 2)
    square, half = s * s, f * f * 0.5
    small = k * _LOG_2[1]
    if lost is not None:
        # lost / x is below rounding, so a rough 1 / x serves.
        scale = ((1023 - exponent.intrinsic("smin", 1000)) << 52).cast("bitcast", FLOAT64)
        small = (lost * scale).fma((square - s).fma(2, 1), small)
    small = s.fma(polynomial(square, _ATANH).fma(square, half), small)
    return _log_at_ends(x, k.fma(_LOG_2[0], f - (half - small)))


def _log_at_ends(x: Value, usual: Value) -> Value:
    positive = (x < math.inf).choose(usual, x)
    return (x > 0).choose(positive, x.compare("eq", 0).choose(x.like(-math.inf), math.nan))


def log(x: Value) -> Value:
    """The natural logarithm."""
    return _logarithm(x)


def log1p(x: Value) -> Value:
    """log(1 + x), corrected for what the sum loses."""
    total = x + 1
    return (abs(x) < 2**-54).choose(x, _logarithm(total, x - (total - 1)))


def _log_in_parts(x: Value) -> tuple[Value, Value]:
    """The logarithm of a positive, finite number, to about 64 bits."""
    exponent, f = _mantissa(x)
    k = _as_float(exponent)
    below, below_low = _two_sum(f.like(2), f)
    inverse = 1 / below
    s = f * inverse
    s_low = (-s).fma(below_low, (-s).fma(below, f)) * inverse
    square = s * s
    cube = square * s
    cube_low = s.fma(s, -square).fma(s, square.fma(s, -cube))
    third = cube * _TWO_THIRDS[0]
    third_low = cube.fma(_TWO_THIRDS[0], -third) + cube_low.fma(
        _TWO_THIRDS[0], cube * _TWO_THIRDS[1]
    )
    high, first_low = _two_sum(k * _LOG_2[0], s * 2)
    high, second_low = _two_sum(high, third)
    # The derivative of 2 atanh(s) carries the low part of s.
    low = (s_low * 2).fma(square.fma(square, square) + 1, k.fma(_LOG_2[1], third_low))
    low = (cube * square).fma(polynomial(square, _ATANH_TAIL), low + (first_low + second_low))
    return _two_sum(high, low)


def power(x: Value, y: Value) -> Value:
    """exp(y log |x|), with the signs and special cases of C's `pow`."""
    size = abs(x)
    high, low = _log_in_parts(size)
    high = _log_at_ends(size, high)
    product = y * high
    product_low = (abs(product) < 1000).choose(y.fma(low, y.fma(high, -product)), 0)
    result = size.compare("eq", 1).choose(x.like(1), exp(product, product_low))
    result = (size.compare("eq", 1) & (x < 0) & y.compare("ne", y)).choose(y, result)
    whole = y.intrinsic("floor").compare("eq", y)
    odd = whole & (y * 0.5).intrinsic("floor").compare("ne", y * 0.5)
    result = odd.choose(result.intrinsic("copysign", x), result)
    result = ((x < 0) & (size < math.inf) & ~whole).choose(x.like(math.nan), result)
    return y.compare("eq", 0).choose(x.like(1), result)


def _sine(x: Value, quarter_turns: int, name: str) -> Value:
    """sin(x + quarter_turns pi / 2)."""
    rounded = x.fma(2 / math.pi, _ROUNDER)
    k = rounded - _ROUNDER
    first, second = k.fma(-_HALF_PI[0], x), k * -_HALF_PI[1]
    # Either may be the larger, but `first` ends in so many zero bits that the sum is still exact.
    r, r_low = _two_sum(first, second)
    r, r_low = _two_sum(r, k.fma(-_HALF_PI[2], r_low + k.fma(-_HALF_PI[1], -second)))
    square = r * r
    sine = r + (r * square).fma(polynomial(square, _SIN), r_low.fma(square * -0.5, r_low))
    near_one, lost = _two_sum(x.like(1), square * -0.5)
    cosine = near_one + (square * square).fma(polynomial(square, _COS), (-r).fma(r_low, lost))
    quadrant = rounded.cast("bitcast", INT64) + quarter_turns
    result = (quadrant & 1).compare("eq", 0).choose(sine, cosine)
    result = (quadrant & 2).compare("eq", 0).choose(result, -result)
    return _unless(abs(x) > 2**30, result, name, x)


def sin(x: Value) -> Value:
    """The sine."""
    return (abs(x) < 2**-27).choose(x, _sine(x, 0, "sin"))


def cos(x: Value) -> Value:
    """The cosine."""
    return _sine(x, 1, "cos")


def fmod(x: Value, y: Value) -> Value:
    """The exact remainder, with the sign of x. A rounded quotient is at most one too large."""
    x, y = alike(x, y)
    size, period = abs(x), abs(y)
    quotient = (size / period).intrinsic("floor")
    left = (-quotient).fma(period, size)
    left = (left < 0).choose(left + period, left)
    usual = (quotient < 2**52) & (period < math.inf) & (period > 1e-290)
    return _unless(~usual, left.intrinsic("copysign", x), "fmod", x, y)
