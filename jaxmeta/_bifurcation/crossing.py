"""Find where a growth rate first crosses zero, in a loop that JAX can compile and vectorise.

The limits are scanned until the growth changes sign. That bracket is then closed by the Illinois
form of false position (Dowell & Jarratt 1971).
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from .._results.codes import first_failure, passed_on
from .._results.status import Status
from .._types import Code, Count, Flag, Scalar

# What one value hands on to the next, such as the cycle that was found there.
Carried = TypeVar("Carried")
_MOST_CLOSING_STEPS = 120


class Growth(NamedTuple):
    """The growth at one value (NaN after a failure), the margin within which it is neutral, and a status."""

    rate: Scalar
    margin: Scalar
    status: Code


class Crossing(NamedTuple, Generic[Carried]):
    """Where the growth crosses, and whether it is the greater at higher values."""

    value: Scalar
    rising: Flag
    status: Code
    carried: Carried


class _End(NamedTuple):
    value: Scalar
    growth: Scalar
    # -1 if departures decay, 0 if they are neutral, 1 if they grow; NaN after a failure.
    sign: Scalar


class _Search(NamedTuple, Generic[Carried]):
    # The bracket; while scanning, only `latest` counts.
    other: _End
    latest: _End
    bracketed: Flag
    # The growth that is sought, and how much it changed across the first bracket.
    level: Scalar
    change: Scalar
    tries: Count
    # The first failure's status; 0 once any value has succeeded.
    failure: Code
    carried: Carried


def first_crossing(
    growth_at: Callable[[Scalar, Carried], tuple[Growth, Carried]],
    start: Carried,
    limits: Float[Array, " 2"],
    steps: int,
    precision: float | Scalar,
) -> Crossing[Carried]:
    """Search from `limits[0]` to `limits[1]`, to this relative `precision`. Not differentiable."""
    first, last = limits
    ratio = last / jnp.where(first == 0, jnp.inf, first)
    geometric = (ratio > 100) | ((ratio > 0) & (ratio < 0.01))

    def next_value(s: _Search[Carried]) -> Scalar:
        share = s.tries.astype(first.dtype) / steps
        scanned = jnp.where(geometric, first * abs(ratio) ** share, first + share * (last - first))
        a, b = s.other, s.latest
        secant = b.value - (b.growth - s.level) * (b.value - a.value) / (b.growth - a.growth)
        # A halving now and then gets past a kink.
        closer = jnp.where(s.tries % 4 == 0, (a.value + b.value) / 2, secant)
        return jnp.where(s.bracketed, closer, scanned)

    def step(s: _Search[Carried]) -> _Search[Carried]:
        value = next_value(s)
        (rate, margin, status), carried = growth_at(value, s.carried)
        rate = jnp.maximum(rate, -1e30)
        now = _End(value, rate, jnp.where(abs(rate) <= margin, 0, jnp.sign(rate)))
        opens = ~s.bracketed & (abs(now.sign - s.latest.sign) > 0)
        # The sign of a neutral growth is rounding, so then it is the margin that is crossed.
        level = jnp.where(opens, (now.sign + s.latest.sign) * margin, s.level)
        crossed = opens | (jnp.sign(rate - level) * jnp.sign(s.latest.growth - level) <= 0)
        kept = s.other._replace(growth=(s.other.growth + level) / 2)
        failure = jnp.where((s.tries == 0) | (status == 0), status, s.failure)
        # Such a value has an equilibrium, so passing over it could hide the first crossing.
        unresolved = (status == Status.UNRESOLVED) | (s.failure == Status.UNRESOLVED)
        return _Search(
            jax.tree.map(lambda new, old: jnp.where(crossed, new, old), s.latest, kept),
            now,
            s.bracketed | opens,
            level,
            jnp.where(opens, abs(rate - s.latest.growth), s.change),
            s.tries + 1,
            jnp.where(unresolved, Status.UNRESOLVED, failure).astype(jnp.int32),
            carried,
        )

    def going(s: _Search[Carried]) -> Flag:
        least = precision * (abs(s.latest.value) + precision * abs(last - first))
        unsolved = (abs(s.other.value - s.latest.value) > least) & (
            abs(s.latest.growth - s.level) > 0
        )
        return jnp.where(
            s.bracketed, unsolved & (s.tries < steps + _MOST_CLOSING_STEPS), s.tries <= steps
        )

    zero, count = jnp.zeros((), first.dtype), jnp.zeros((), jnp.int32)
    nowhere = _End(first, zero + jnp.nan, zero + jnp.nan)
    s = lax.while_loop(
        going, step, _Search(nowhere, nowhere, count > 0, zero, zero, count, count, start)
    )
    # A jump between two equilibria also closes the bracket, but with much of its change left. A map's
    # change is vast beside a superstable value, where it says nothing.
    left, slight = abs(s.latest.growth - s.level), jnp.finfo(first.dtype).eps ** 0.3
    found = s.bracketed & (
        (s.latest.sign == 0) | (left <= slight * jnp.where(s.change < 1e29, s.change, 1))
    )
    return Crossing(
        s.latest.value,
        (s.other.growth > s.level) == (s.other.value > s.latest.value),
        first_failure(passed_on(s.failure), (~found, Status.NO_CROSSING)),
        s.carried,
    )
