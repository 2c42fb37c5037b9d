"""Integrals over distance, on Gauss panels that grow geometrically and crowd about the bulk."""

import math
from collections.abc import Callable
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import i0e
from jaxtyping import Float
from numpy.polynomial import legendre

from .._numerics.special import bessel_j, hankel_envelope
from .._types import Scalar
from ._arrays import Points, Tails

AtNodes: TypeAlias = Float[Array, "panel node"]

_ORDER = 16
_NODES, _WEIGHTS = legendre.leggauss(_ORDER)
# Takes values at the nodes to Legendre coefficients.
_EXPANSION = legendre.legvander(_NODES, _ORDER - 1) * np.outer(_WEIGHTS, np.arange(_ORDER) + 0.5)
# A panel with more radians than this in half its width is too fast for Gauss's rule.
_FAST = 10.0


def _nodes(low: Points, high: Points) -> tuple[AtNodes, AtNodes]:
    """The nodes and weights of Gauss and Legendre's rule on each interval."""
    half = (high - low)[:, None] / 2
    return low[:, None] + half * (1 + _NODES[None]), half * _WEIGHTS[None]


class Panels:
    """Distances from exp(-30) to exp(30), or to `reach`; the bulk has this centre and log width."""

    def __init__(
        self, centre: Scalar | float, width: Scalar | float, reach: float = math.inf
    ) -> None:
        crowd = jnp.log(centre) + jnp.minimum(width, 0.25) * np.sinh(np.linspace(-3.5, 3.5, 33))
        logs = jnp.sort(lax.stop_gradient(jnp.concatenate([np.linspace(-30, 30, 81), crowd])))
        self.edges, self.bounded = jnp.minimum(jnp.exp(logs), reach), reach < math.inf
        self.r, self.weights = _nodes(self.edges[:-1], self.edges[1:])

    def of(self, function: Callable[[Points], Points]) -> AtNodes:
        """A function's values at the nodes, (panel, node)."""
        return function(self.r.ravel()).reshape(self.r.shape)

    def moment(self, logs: AtNodes, order: Scalar | float) -> Scalar:
        """The integral of exp(logs) r^order. Beyond each end it goes on as a power of r."""
        parts = (self.weights * jnp.exp(logs + order * jnp.log(self.r))).sum(1)
        return parts.sum() + _continued(*parts[:2]) + _continued(*parts[:-3:-1])

    def tails(self, log_density: Callable[[Points], Points], r: Points) -> Tails:
        """The integrals of a density below and above each of `r`."""

        def integrals(low: Points, high: Points) -> Points:
            # Far in a tail, nearly all of an interval's mass lies at its near end.
            split = low + (high - low) / 8
            nodes, weights = _nodes(jnp.append(low, split), jnp.append(split, high))
            densities = jnp.exp(log_density(nodes.ravel())).reshape(nodes.shape)
            return (weights * densities).sum(1).reshape(2, -1).sum(0)

        parts = integrals(self.edges[:-1], self.edges[1:])
        below = jnp.cumsum(jnp.append(_continued(*parts[:2]), parts))
        above = jnp.cumsum(jnp.append(parts, _continued(*parts[:-3:-1]))[::-1])[::-1]
        r = jnp.clip(r, self.edges[0], self.edges[-1])
        panel = jnp.maximum(jnp.searchsorted(self.edges, r) - 1, 0)
        rest = integrals(r, self.edges[panel + 1])
        return jnp.stack([jnp.maximum(below[panel + 1] - rest, 0), above[panel + 1] + rest])

    def fourier(self, logs: AtNodes, k: Scalar, dim: int) -> Scalar:
        """The integral of exp(logs) times cos(k r), or J0(k r) in the plane.

        Filon's rule integrates the wave exactly, so no wavenumber is too high for the panels. The
        integral of a Legendre polynomial against a wave is a spherical Bessel function.
        """
        density, z = jnp.exp(logs), k * self.r
        slow = (self.weights * density * (jnp.cos(z) if dim == 1 else bessel_j(0, z))).sum(1)
        half = jnp.diff(self.edges) / 2
        turn = jnp.maximum(k * half, _FAST)

        def next_order(
            pair: tuple[Points, Points], n: Scalar
        ) -> tuple[tuple[Points, Points], Points]:
            this, following = pair
            return (following, (2 * n + 3) / turn * following - this), this

        first = jnp.sin(turn) / turn
        start = first, (first - jnp.cos(turn)) / turn
        spherical = lax.scan(next_order, start, jnp.arange(_ORDER, dtype=turn.dtype))[1]
        weights = spherical.T @ (2 * _EXPANSION * 1j ** np.arange(_ORDER)).T
        smooth = density if dim == 1 else density * hankel_envelope(0, z)
        fast = half * (jnp.exp(1j * k * (self.edges[:-1] + half)) * (smooth * weights).sum(1)).real
        return jnp.where(k * half < _FAST, slow, fast).sum()

    def mgf_less_one(self, logs: AtNodes, s: Scalar, dim: int) -> Scalar:
        """The integral of exp(logs) times cosh(s r) - 1, or I0(s r) - 1; infinite if it never ends."""
        z = s * self.r
        tilted = jnp.where(logs > -jnp.inf, logs + z, -jnp.inf)
        rest = (1 + jnp.exp(-2 * z)) / 2 if dim == 1 else i0e(z)
        terms = self.weights * (jnp.exp(jnp.minimum(tilted, 600)) * rest - jnp.exp(logs))
        last = jnp.where(logs.ravel() > -jnp.inf, jnp.arange(logs.size), 0).max()
        # A density that is computed without logs underflows; one that truly ends does so higher up.
        goes_on = (last == logs.size - 1) | (logs.ravel()[last] < -200)
        endless = goes_on & (tilted.ravel()[last] > tilted.max() - 20) & (not self.bounded)
        return jnp.where(endless | (tilted.max() >= 600), jnp.inf, terms.sum())


def _continued(last: Scalar, before: Scalar) -> Scalar:
    """The rest of a geometric series that has these two terms."""
    falling, tiny = last < before * (1 - 1e-9), last < 1e-100
    rest = last * (last / jnp.where(falling & ~tiny, before - last, 1))
    return jnp.where(falling | tiny, rest, jnp.inf)
