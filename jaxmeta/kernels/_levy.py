"""The Levy stable kernel. Its moments have a closed form, and the rest is their Mellin inverse."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from .._numerics.special import log_gamma
from ._base import log_surface
from ._family import POSITIVE, Shaped

# Along the contour, in units of the shape; the trapezoid rule's error is exp(-pi / (2 * step)).
_STEP, _COUNT = 0.05, 480
_NEAR = 1e-4


class Levy(Shaped):
    """The stable law whose Fourier transform is exp(-|scale k|^shape), for a shape up to 2.

    A shape of 1 is Cauchy's kernel. At 2 it is Gaussian, with densities accurate to about 1e-13.
    """

    def _limits(self, dim: int) -> dict[str, tuple[float, float]]:
        return {"scale": POSITIVE, "shape": (0.0, 2.0)}

    def _inverted(self, z: Array, dim: int, integrated: bool) -> Array:
        """The density of log z; or its integral from the nearer end, with a sign."""
        logs, sides = jnp.log(z), []
        for sign in (-1, 1):
            s = self.shape * (sign / 4 + 1j * _STEP * np.arange(_COUNT))
            ratio = log_gamma((dim + s) / 2) + log_gamma(1 - s / self.shape) - log_gamma(1 - s / 2)
            moments = jnp.exp(s * math.log(2) + ratio - math.lgamma(dim / 2))
            terms = (moments / s if integrated else moments).at[0].divide(2)
            total = jnp.polyval(
                terms[::-1], jnp.exp(-1j * self.shape * _STEP * logs), unroll=1
            ).real
            sides.append(total * jnp.exp(-sign * self.shape / 4 * logs))
        return jnp.where(z < 1, sides[0], sides[1]) * self.shape * _STEP / math.pi

    def _unit_log_spatial(self, z: Array, dim: int) -> Array:
        # Near 0 the inverse is lost in rounding, and the density is flat.
        flat = z < _NEAR ** jnp.maximum(1, 1 / self.shape)
        centre = gammaln(dim / self.shape) - jnp.log(self.shape * math.pi * dim)
        z = jnp.where(flat, 1, z)
        logs = jnp.log(jnp.maximum(self._inverted(z, dim, False), jnp.finfo(z.dtype).tiny))
        return jnp.where(flat, centre, logs - jnp.log(z) - log_surface(z, dim))

    def _unit_tails(self, z: Array, dim: int) -> Array:
        nearer = jnp.clip(self._inverted(z, dim, True) * jnp.where(z < 1, -1, 1), 0, 1)
        pair = jnp.stack([nearer, 1 - nearer])
        return jnp.where(z[None] < 1, pair, pair[::-1])

    def _unit_moment(self, order: Array, dim: int) -> Array:
        inside = order < self.shape
        n = jnp.where(inside, order, 0)
        tail = jnp.where(inside, gammaln(1 - n / self.shape) - gammaln(1 - n / 2), 0)
        found = 2**order * jnp.exp(gammaln((dim + order) / 2) - math.lgamma(dim / 2) + tail)
        return jnp.where(inside | (self.shape == 2), found, jnp.inf)

    def _unit_fourier(self, k: Array, dim: int) -> Array:
        return jnp.where(k == 0, 1, jnp.exp(-(abs(jnp.where(k == 0, 1, k)) ** self.shape)))

    def _is_fat(self) -> Any:
        return self.shape < 2

    def _unit_mgf(self, s: Array, dim: int) -> Array:
        return jnp.exp(s**2)
