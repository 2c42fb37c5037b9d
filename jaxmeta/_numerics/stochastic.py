"""One step of dx = f(t, x) dt + s x dW, and of the processes that drive it."""

from collections.abc import Callable

import diffrax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._types import DType, Scalar
from .random_numbers import Stream, Word, normals

# Keeps the integrating factor and its reciprocal within float32.
_LARGEST_LOG = 40.0


def lawson_step(
    rate: Callable[[Scalar, Array], Array], t: Scalar, dt: Scalar, x: Array, log_factor: Array
) -> tuple[Array, Array]:
    """The state after `dt`, and its difference from Euler's.

    `log_factor` is s dW - s^2 dt / 2, by whose exponential the noise alone would multiply x. That
    factor is taken out exactly, so no draw can change a sign, and the stochastic Heun method follows
    the rest: a stochastic Lawson scheme (Debrabant, Kvaerno & Mattsson 2021). Its strong order is 1 and
    its weak order 2; they are 1/2 and 1 if s depends on x.
    """
    factor = jnp.exp(jnp.clip(log_factor, -_LARGEST_LOG, _LARGEST_LOG))

    def slope(share: Scalar, z: Array, _: None) -> Array:
        # Heun's method looks only at the two ends of the step.
        so_far = jnp.where(share > 0.5, factor, 1)
        return dt * rate(t + share * dt, z * so_far) / so_far

    begin, end = jnp.zeros((), x.dtype), jnp.ones((), x.dtype)
    term, solver = diffrax.ODETerm(slope), diffrax.Heun(scan_kind="bounded")  # type: ignore[arg-type]
    state = solver.init(term, begin, end, x, None)
    z, error, *_ = solver.step(term, begin, end, x, None, state, False)
    return z * factor, error * factor


def brownian_increments(
    stream: Stream, index: Word, halvings: int, count: int, dtype: DType
) -> Array:
    """The increments over one step, scaled to a variance of 1, as (table, count).

    Each halving splits the steps of the same paths by Levy's midpoint construction.
    """
    found = normals(stream.at(0), index >> halvings, count, dtype)
    for level in range(1, halvings + 1):
        half = index >> (halvings - level)
        detail = normals(stream.at(level), half >> 1, count, dtype)
        found = (found + jnp.where(half & 1, -detail, detail)) * float(np.sqrt(0.5))
    return found


def ornstein_uhlenbeck_step(
    u: Array, z: Array, other: Array, length: Scalar
) -> tuple[Array, Array]:
    """An exact step of a process of variance 1, and of its integral (Gillespie 1996).

    `length` is the step over the autocorrelation time; `z` is the Brownian increment that drives it, and
    `other` is an independent normal number. The integral is scaled to tend to `z` as the memory fades.
    """
    lost = -jnp.expm1(-length)
    shared = jnp.sqrt(2 / length) * lost
    # The difference cancels for a short step, where its series serves.
    series = length**3 / 6 * (1 - length + 0.55 * length**2)
    own = jnp.sqrt(jnp.where(length < 0.03, series, lost * (2 - lost) - shared**2))
    change = shared * z + own * other - lost * u
    return u + change, z - change / jnp.sqrt(2 * length)
