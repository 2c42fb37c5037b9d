"""Poisson and binomial counts of any mean, as float64, in bounded time.

Small means invert the distribution function, which fills a processor's lanes well. Large ones use
transformed rejection (Hormann 1993: PTRS and BTRS). Each count depends on its own key alone.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from .._types import Count, Scalar
from .random_numbers import Stream

Counts = Float[Array, "*shape"]

# Inversion serves while the chance of 0 is above the exponential of minus this.
_LARGE = 100
_TERMS_A_TURN, _MOST_TERMS = 8, 256
# Three tries in four succeed, so these never run out for a mean that float64 can count to.
_MOST_TRIES = 64


class _Search(NamedTuple):
    k: Scalar
    # The chance of k, and what is left of the uniform number after the chances below k.
    chance: Counts
    left: Counts
    found: Counts


class _Hat(NamedTuple):
    """The hat of transformed rejection: (2 a / (1/2 - |u|) + b) u + centre, for u within 1/2 of 0."""

    a: Counts
    b: Counts
    centre: Counts
    height: Counts
    # The log of the chance of a count, on the scale of `height`.
    log_chance: Callable[[Counts], Counts]


class _Tries(NamedTuple):
    made: Count
    found: Counts
    pending: Bool[Array, "*shape"]


def poisson(keys: Stream, mean: Counts) -> Counts:
    """A mean that is negative or not finite is returned as it is."""
    valid = (mean >= 0) & (mean < jnp.inf)
    large = valid & (mean > _LARGE)

    def hat() -> _Hat:
        b = 0.931 + 2.53 * jnp.sqrt(mean)
        return _Hat(
            -0.059 + 0.02483 * b,
            b,
            mean + 0.43,
            1.1239 + 1.1328 / (b - 3.4),
            lambda k: _log_poisson(k, mean),
        )

    count = _by_inversion(keys, jnp.exp(-mean), mean, 0.0, valid & ~large)
    return jnp.where(valid, _by_rejection(keys, hat, count, large), mean)


def binomial(keys: Stream, trials: Counts, chance: Counts) -> Counts:
    """A chance beyond 0 or 1 counts as that limit, and NaN gives NaN."""
    p = jnp.maximum(jnp.minimum(chance, 1 - chance), 0)
    odds, log_none = p / (1 - p), trials * jnp.log1p(-p)
    large = (log_none < -_LARGE) & (trials < jnp.inf)

    def hat() -> _Hat:
        mean, sd = trials * p, jnp.sqrt(trials * p * (1 - p))

        def log_weight(k: Counts) -> Counts:
            return _log_poisson(k, mean) + _log_poisson(trials - k, trials - mean)

        b, peak = 1.15 + 2.53 * sd, log_weight(jnp.floor((trials + 1) * p))
        return _Hat(
            -0.0873 + 0.0248 * b + 0.01 * p,
            b,
            mean + 0.5,
            (2.83 + 5.1 / b) * sd,
            lambda k: log_weight(k) - peak,
        )

    count = _by_inversion(
        keys, jnp.exp(log_none), (trials + 1) * odds, odds, (log_none < 0) & (log_none >= -_LARGE)
    )
    count = _by_rejection(keys, hat, count, large)
    return jnp.where(chance > 0.5, trials - count, jnp.where(chance <= 0.5, count, jnp.nan))


def _by_inversion(
    keys: Stream, first: Counts, a: Counts, b: Counts | float, wanted: Array
) -> Counts:
    """For chances that start at `first`, where that of k is (a / k - b) times the one before."""

    def turn(s: _Search) -> _Search:
        for _ in range(_TERMS_A_TURN):
            left, k = s.left - s.chance, s.k + 1
            s = _Search(k, s.chance * (a * (1 / k) - b), left, jnp.where(left >= 0, k, s.found))
        return s

    # The rounded chances may sum to a little under 1, so the uniform number stops short of it too.
    left = jnp.where(wanted, keys.uniform() * (1 - 2.0**-42), -1)
    start = _Search(jnp.zeros(()), jnp.where(wanted, first, 0), left, jnp.zeros_like(left))
    return lax.while_loop(lambda s: (s.left >= 0).any() & (s.k < _MOST_TERMS), turn, start).found


def _by_rejection(
    keys: Stream, hat_of: Callable[[], _Hat], others: Counts, wanted: Array
) -> Counts:
    """Counts where they are wanted, and `others` elsewhere."""

    def draw() -> Counts:
        hat = hat_of()

        def attempt(s: _Tries) -> _Tries:
            u, v = keys.at(s.made).two_uniforms()
            edge = 1 / (0.5 - abs(u - 0.5))
            k = jnp.floor((2 * hat.a * edge + hat.b) * (u - 0.5) + hat.centre)
            taken = s.pending & (
                jnp.log(v * hat.height / (hat.a * edge**2 + hat.b)) <= hat.log_chance(k)
            )
            return _Tries(s.made + 1, jnp.where(taken, k, s.found), s.pending & ~taken)

        start = _Tries(jnp.int32(0), jnp.where(wanted, jnp.floor(hat.centre), others), wanted)
        return lax.while_loop(
            lambda s: s.pending.any() & (s.made < _MOST_TRIES), attempt, start
        ).found

    return lax.cond(wanted.any(), draw, lambda: others)


def _log_poisson(k: Counts, mean: Counts) -> Counts:
    """The log of the chance of k, for a large mean, in a form whose terms do not cancel (Loader 2000)."""
    deviance = k * jnp.log1p((k - mean) / mean) - (k - mean)
    stirling = (1 / 12 - 1 / (360 * k**2)) / k
    return jnp.where(k >= 1, -deviance - stirling - 0.5 * jnp.log(2 * jnp.pi * k), -jnp.inf)
