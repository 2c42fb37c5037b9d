"""The special functions that random draws and likelihoods call most, in every lane at once."""

import functools
import math

import numpy as np
from numpy.polynomial import Chebyshev

from .assembly import Value
from .elementary import from_c_library, log, log1p, polynomial

# The Bernoulli numbers B2, B4, ..., for Stirling's series.
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510)
# From here on, those terms reach rounding.
_ASYMPTOTIC = 10


def lgamma(x: Value) -> Value:
    """log |gamma(x)| by Stirling's series. Small arguments, near its zeros, go to the C library."""
    inverse = 1 / x
    series = [b / (2 * n * (2 * n - 1)) for n, b in enumerate(_BERNOULLI, 1)]
    tail = polynomial(inverse * inverse, series).fma(inverse, 0.5 * math.log(2 * math.pi) - 0.5)
    large = (x - 0.5).fma(log(x) - 1, tail)
    small = x < _ASYMPTOTIC
    large = x.compare("eq", math.inf).choose(x, large)
    return x.function.either(
        small.any(), lambda: small.choose(from_c_library("lgamma", x), large), lambda: large
    )


def digamma(x: Value) -> Value:
    """The derivative of `lgamma`: reflected if x is negative, raised by recurrence, then the series."""
    negative = x < 0
    z, total = negative.choose(1 - x, x), x.like(0)
    for _ in range(_ASYMPTOTIC):
        total, z = total - 1 / z, z + 1
    inverse = 1 / z
    square = inverse * inverse
    series = polynomial(square, [b / (2 * n) for n, b in enumerate(_BERNOULLI, 1)])
    result = total + (log(z) - series.fma(square, inverse * 0.5))

    def reflected() -> Value:
        turn = (x - x.intrinsic("roundeven")) * math.pi
        return negative.choose(result - math.pi / from_c_library("tan", turn), result)

    result = x.function.either(negative.any(), reflected, lambda: result)
    pole = negative & x.compare("eq", x.intrinsic("floor"))
    return pole.choose(x.like(math.nan), result)


@functools.cache
def _erf_inv_series(low: float, high: float, rooted: bool) -> list[float]:
    """Chebyshev coefficients of erfinv(x) / x, in w = -log(1 - x^2) or in its root."""
    from scipy.special import erfcinv, erfinv

    def ratio(variable: np.ndarray) -> np.ndarray:
        w = variable**2 if rooted else variable
        x = np.sqrt(-np.expm1(-w))
        return np.where(x < 0.5, erfinv(x), erfcinv(np.exp(-w) / (1 + x))) / x

    # Many more points than terms average out the rounding of the samples.
    points = (low + high) / 2 + (high - low) / 2 * np.cos(np.pi * (np.arange(400) + 0.5) / 400)
    series = Chebyshev.fit(points, ratio(points), 31 if rooted else 24, [low, high])
    series += Chebyshev.fit(points, ratio(points) - series(points), series.degree(), [low, high])
    return series.coef.astype(float).tolist()


def _clenshaw(variable: Value, low: float, high: float, rooted: bool) -> Value:
    first, *others = _erf_inv_series(low, high, rooted)
    twice = variable.fma(4 / (high - low), -2 * (high + low) / (high - low))
    later, latest = variable.like(0), variable.like(0)
    for coefficient in reversed(others):
        later, latest = twice.fma(later, coefficient - latest), later
    return (twice * 0.5).fma(later, first - latest)


def erf_inv(x: Value) -> Value:
    """The inverse error function, in the variables of Giles (2011, "Approximating the erfinv function")."""
    w = -(log1p(x) + log1p(-x))
    central, outer = _clenshaw(w, 0, 6.25, False), w > 6.25

    def with_tails() -> Value:
        tails = _clenshaw(w.intrinsic("sqrt"), 2.5, 6.1, True)
        return outer.choose((w < math.inf).choose(tails, w), central)

    return x.function.either(outer.any(), with_tails, lambda: central) * x
