"""The incomplete gamma and beta functions and the scaled Bessel functions, written in JAX.

The series and continued fractions are those of Abramowitz and Stegun (1964).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

_MOST_TERMS = 100_000
# Where Bessel's asymptotic series takes over, and how many terms either series then needs.
_FAR, _BESSEL_TERMS = 20, 40


class _Lentz(NamedTuple):
    """A continued fraction so far, and the ratios of its successive numerators and denominators."""

    terms: Array
    value: Array
    numerators: Array
    denominators: Array
    going: Array


def _continued_fraction(
    first: Array, term: Callable[[Array], tuple[Array, Array]], wanted: Array
) -> Array:
    """b0 + a1 / (b1 + a2 / (b2 + ...)) by the modified Lentz method, where `term(n)` is (an, bn)."""
    limits = jnp.finfo(first.dtype)

    def nonzero(x: Array) -> Array:
        return jnp.where(abs(x) < limits.tiny**0.5, limits.tiny**0.5, x)

    def extend(s: _Lentz) -> _Lentz:
        a, b = term(s.terms + 1)
        numerators, denominators = (
            nonzero(b + a / s.numerators),
            1 / nonzero(b + a * s.denominators),
        )
        change = numerators * denominators
        value = jnp.where(s.going, s.value * change, s.value)
        going = s.going & (abs(change - 1) > 2 * limits.eps)
        return _Lentz(s.terms + 1, value, numerators, denominators, going)

    first = nonzero(first)
    start = _Lentz(jnp.zeros((), first.dtype), first, first, jnp.zeros_like(first), wanted)
    return lax.while_loop(lambda s: s.going.any() & (s.terms < _MOST_TERMS), extend, start).value


class _Series(NamedTuple):
    terms: Array
    term: Array
    total: Array


def gamma_tails(a: Array, x: Array) -> tuple[Array, Array]:
    """P(a, x) by the series 6.5.29 for small x, and Q(a, x) by the fraction 6.5.31 for large."""
    a, x = jnp.broadcast_arrays(a, x)
    usual = (a > 0) & (x > 0) & (a < jnp.inf) & (x < jnp.inf)
    small, eps = x < a + 1, jnp.finfo(x.dtype).eps
    weight = jnp.exp(a * jnp.log(x) - x - lax.lgamma(a))

    def add_term(s: _Series) -> _Series:
        term = s.term * x / (a + s.terms)
        return _Series(s.terms + 1, term, s.total + term)

    first = jnp.where(usual & small, 1 / a, 0)
    series = lax.while_loop(
        lambda s: (s.term > eps / 4 * s.total).any() & (s.terms < _MOST_TERMS),
        add_term,
        _Series(jnp.ones((), x.dtype), first, first),
    ).total
    fraction = _continued_fraction(
        x + 1 - a, lambda n: (n * (a - n), x + 1 - a + 2 * n), usual & ~small
    )
    tail = jnp.where(usual, weight * jnp.where(small, series, 1 / fraction), 0)
    lower = jnp.where(usual, small, x < a)
    tail = jnp.where((a >= 0) & (x >= 0) & ((a > 0) | (x > 0)), tail, jnp.nan)
    return jnp.where(lower, tail, 1 - tail), jnp.where(lower, 1 - tail, tail)


def incomplete_beta(a: Array, b: Array, x: Array) -> Array:
    """The regularised function, by the fraction 26.5.8 on the side where that converges fast."""
    a, b, x = jnp.broadcast_arrays(a, b, x)
    valid = (a >= 0) & (b >= 0) & (x >= 0) & (x <= 1) & ((a > 0) | (b > 0))
    at_start, at_end = (a == 0) | (b == jnp.inf), (b == 0) | (a == jnp.inf)
    mirrored = x > (a + 1) / (a + b + 2)
    p, q, y = jnp.where(mirrored, b, a), jnp.where(mirrored, a, b), jnp.where(mirrored, 1 - x, x)

    def term(n: Array) -> tuple[Array, Array]:
        m = jnp.floor(n / 2)
        above = jnp.where(n == 2 * m, m * (q - m), -(p + m) * (p + q + m))
        return above * y / ((p + n - 1) * (p + n)), jnp.ones_like(y)

    log_beta = lax.lgamma(p) + lax.lgamma(q) - lax.lgamma(p + q)
    weight = jnp.exp(p * jnp.log(y) + q * jnp.log1p(-y) - log_beta) / p
    tail = weight / _continued_fraction(jnp.ones_like(y), term, valid)
    result = jnp.where(
        at_start, x > 0, jnp.where(at_end, x == 1, jnp.where(mirrored, 1 - tail, tail))
    )
    return jnp.where(valid, result, jnp.nan)


def scaled_bessel(order: int, x: Array) -> Array:
    """exp(-|x|) I(x) of order 0 or 1, by the series 9.6.10 near zero and 9.7.1 far from it."""
    size = abs(x)
    near = size < _FAR

    def horner(step: Array, total: Array) -> Array:
        n = (_BESSEL_TERMS - step).astype(x.dtype)
        rising = size**2 / (4 * n * (n + order))
        falling = ((2 * n - 1) ** 2 - 4 * order) / (8 * n * size)
        return 1 + total * jnp.where(near, rising, falling)

    total = lax.fori_loop(jnp.int32(0), jnp.int32(_BESSEL_TERMS), horner, jnp.ones_like(x))
    far = jnp.sign(x) ** order / (math.sqrt(2 * math.pi) * jnp.sqrt(size))
    return total * jnp.where(near, (x / 2) ** order * jnp.exp(-size), far)
