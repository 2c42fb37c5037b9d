"""Jumps of one length. Their density is 0 everywhere else, and infinite there."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import i0, i1

from .._numerics.special import bessel_j
from .._results import checks
from ._base import displaced
from ._family import POSITIVE, Family


class FixedJump(Family):
    """Every jump covers the distance `scale`, in any direction."""

    @property
    def _lean(self) -> Any:
        return 0.0

    def _unit_log_distance(self, z: Array, dim: int) -> Array:
        return jnp.where(z == 1, jnp.inf, -jnp.inf)

    def _unit_tails(self, z: Array, dim: int) -> Array:
        return jnp.stack([z >= 1, z < 1]).astype(z.dtype)

    def _power_at_zero(self, dim: int) -> Any:
        return math.inf

    def _quantile(self, chance: Array, dim: int) -> Array:
        return jnp.full_like(chance, self.scale)

    def _reach(self) -> Any:
        return self.scale

    def _drift(self, dim: int) -> Array:
        return self.scale * self._lean / dim

    def _unit_moment(self, order: Array, dim: int) -> Array:
        return jnp.ones_like(order)

    def _unit_fourier(self, k: Array, dim: int) -> Array:
        even, odd = (
            (jnp.cos(k), jnp.sin(k)) if dim == 1 else (bessel_j(0, k), k / 2 * bessel_j(1, k))
        )
        return jax.lax.complex(even, -self._lean * odd) if self._biased else even

    def _unit_mgf(self, s: Array, dim: int) -> Array:
        if dim == 1:
            return ((1 + self._lean) * jnp.exp(s) + (1 - self._lean) * jnp.exp(-s)) / 2
        return i0(s) + self._lean * i1(s)

    def _sample(self, key: Array, count: int, dim: int) -> Array:
        turn, chance = jax.random.uniform(key, (2, count))
        ends = displaced(jnp.ones(count), 2 * jnp.pi * turn, dim).reshape(count, dim)
        kept = chance < (1 + self._lean * ends[:, 0]) / 2
        ends = self.scale * jnp.where(kept[:, None], ends, -ends)
        return ends[:, 0] if dim == 1 else ends

    def _on_grid(self, points: tuple[int, ...], cell: Array) -> Array:
        """Each landing is shared between the nearest cells, which keeps it smooth in the scale."""

        def shares(axis: int, ends: np.ndarray) -> Array:
            offsets = jnp.arange(1 - points[axis], points[axis])
            apart = self.scale / cell[axis] * ends[:, None] - offsets[None]
            return jnp.maximum(1 - jnp.maximum(apart, -apart), 0)

        angles = np.linspace(0, 2 * np.pi, 2 if len(points) == 1 else 8 * max(points), False)
        along = (
            shares(-1, np.cos(angles)) * (1 + self._lean * np.cos(angles)[:, None]) / len(angles)
        )
        return along.sum(0) if len(points) == 1 else shares(0, np.sin(angles)).T @ along


class BiasedJump(FixedJump):
    """A jump of length `scale` that goes right with chance (1 + bias) / 2 (Mendez et al. 2012, eq. 31).

    In the plane, the angle from the x axis has the density (1 + bias cos(angle)) / (2 pi).
    """

    bias: Array

    def __init__(self, scale: Any, bias: Any, *, dim: int | None = None) -> None:
        Family.__init__(self, scale, dim=dim)
        self.bias = jnp.asarray(checks.number("bias", bias))

    @property
    def params(self) -> dict[str, Array]:
        return {"scale": self.scale, "bias": self.bias}

    def _limits(self, dim: int) -> dict[str, tuple[float, float]]:
        return {"scale": POSITIVE, "bias": (-1.0, 1.0)}

    @property
    def _biased(self) -> bool:
        return True

    @property
    def _lean(self) -> Any:
        return self.bias
