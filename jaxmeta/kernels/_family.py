"""A family is one shape, stretched by a scale. What it has no formula for comes by quadrature."""

import abc
import math
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._modules import replaced
from .._results import checks
from . import _cells, _quadrature
from ._base import Kernel, checked_dim, log_surface

POSITIVE = (0.0, math.inf)


def near_zero(z: Array) -> Array:
    """A distance that is safe to square and take the log of."""
    return jnp.maximum(z, jnp.finfo(z.dtype).tiny ** 0.4)


class Family(Kernel):
    """Methods named `_unit_...` describe the kernel at scale 1, and take one axis of values."""

    scale: Array

    _scale_name: ClassVar[str] = "scale"

    def __init__(self, scale: Any, *, dim: int | None = None) -> None:
        self.scale, self.dim = jnp.asarray(checks.number("scale", scale)), checked_dim(dim)

    def __check_init__(self) -> None:
        self._check(self.dim or 1)

    @property
    def params(self) -> dict[str, Array]:
        return {self._scale_name: self.scale}

    def _numbers(self) -> dict[str, Array]:
        return self.params | {"scale": self.scale}

    def _limits(self, dim: int) -> dict[str, tuple[float, float]]:
        return dict.fromkeys(self.params, POSITIVE)

    def _check(self, dim: int) -> None:
        for name, (low, high) in self._limits(dim).items():
            where = f" with dim={dim}" * (self._limits(1) != self._limits(2))
            label = f"{type(self).__name__}'s {name}{where}"
            checks.number(label, self.params[name], low, high, above=low >= 0)

    def _changed(self, values: dict[str, Array]) -> Self:
        named = {"scale" if name == self._scale_name else name: v for name, v in values.items()}
        changed = replaced(self, **named)
        changed._check(self.dim or 1)
        return changed

    def _stretched(self, factor: Array) -> Self:
        return replaced(self, scale=self.scale * factor)

    def __repr__(self) -> str:
        shown = [
            f"{name}={'traced' if checks.traced(v) else np.asarray(v) if np.ndim(v) else f'{v:.6g}'}"
            for name, v in self.params.items()
        ]
        return f"{type(self).__name__}({', '.join(shown + [f'dim={self.dim}'] * bool(self.dim))})"

    def _log_spatial(self, x: Array, dim: int) -> Array:
        found = self._unit_log_spatial(near_zero(abs(x)) * (1 / self.scale), dim)
        return self._at_zero(x, found - dim * jnp.log(self.scale), dim, dim - 1)

    def _log_distance(self, r: Array, dim: int) -> Array:
        found = self._unit_log_distance(near_zero(r / self.scale), dim) - jnp.log(self.scale)
        return jnp.where(r < 0, -jnp.inf, self._at_zero(r, found, dim, 0))

    def _at_zero(self, r: Array, logs: Array, dim: int, lost_powers: int) -> Array:
        """The exact limit at 0, where the density is 0 or infinite."""
        power = self._power_at_zero(dim) - lost_powers
        return jnp.where((r == 0) & (power != 0), jnp.where(power > 0, -jnp.inf, jnp.inf), logs)

    def _power_at_zero(self, dim: int) -> Any:
        """The power of r with which the density of distance starts."""
        return dim - 1

    def _tails(self, r: Array, dim: int) -> Array:
        found = self._unit_tails(near_zero(r / self.scale), dim)
        return jnp.where(r[None] > 0, found, jnp.arange(2, dtype=r.dtype)[:, None])

    def _moment(self, order: Array, dim: int) -> Array:
        return times_or_infinite(self.scale**order, self._unit_moment(order, dim))

    def _fourier(self, k: Array, dim: int) -> Array:
        return self._unit_fourier(k * self.scale, dim)

    def _mgf(self, s: Array, dim: int) -> Array:
        fat = self._is_fat()
        if fat is True:
            return jnp.where(s == 0, 1.0, jnp.inf)
        return jnp.where(s == 0, 1.0, jnp.where(fat, jnp.inf, self._unit_mgf(s * self.scale, dim)))

    def _on_grid(self, points: tuple[int, ...], cell: Array) -> Array:
        return _cells.chances(lambda r: self._tails(r, len(points))[1], points, cell)

    def _is_fat(self) -> Any:
        """Whether the tail falls more slowly than any exponential."""
        return False

    def _panels(self) -> _quadrature.Panels:
        return _quadrature.Panels(1.0, 0.25)

    def _unit_log_spatial(self, z: Array, dim: int) -> Array:
        return self._unit_log_distance(z, dim) - log_surface(z, dim)

    def _unit_log_distance(self, z: Array, dim: int) -> Array:
        return self._unit_log_spatial(z, dim) + log_surface(z, dim)

    @abc.abstractmethod
    def _unit_tails(self, z: Array, dim: int) -> Array: ...

    @abc.abstractmethod
    def _unit_moment(self, order: Array, dim: int) -> Array: ...

    def _unit_fourier(self, k: Array, dim: int) -> Array:
        panels = self._panels()
        logs = panels.of(lambda z: self._unit_log_distance(z, dim))
        nearest = self._unit_tails(panels.edges[:1], dim)[0, 0]
        found = jax.lax.map(lambda k: panels.fourier(logs, k, dim), abs(k), batch_size=64)
        return jnp.where(k == 0, 1, nearest + found)

    def _unit_mgf(self, s: Array, dim: int) -> Array:
        panels = self._panels()
        logs = panels.of(lambda z: self._unit_log_distance(z, dim))
        return 1 + jax.vmap(lambda s: panels.mgf_less_one(logs, s, dim))(abs(s))


class Shaped(Family):
    """A family with a second parameter, which has no unit."""

    shape: Array

    def __init__(self, scale: Any, shape: Any, *, dim: int | None = None) -> None:
        super().__init__(scale, dim=dim)
        self.shape = jnp.asarray(checks.number("shape", shape))

    @property
    def params(self) -> dict[str, Array]:
        return {"scale": self.scale, "shape": self.shape}


def times_or_infinite(factor: Array, value: Array) -> Array:
    """A product that does not let an infinite value spoil gradients."""
    finite = value < jnp.inf
    return jnp.where(finite | (factor == 0), factor * jnp.where(finite, value, 0), jnp.inf)


def below_one(share: Array, exponent: Any) -> Array:
    """(1 - share) ** -exponent, or infinity from a share of 1 on."""
    return jnp.where(share < 1, (1 - jnp.where(share < 1, share, 0)) ** -exponent, jnp.inf)


def from_log_survival(logs: Array) -> Array:
    """The cdf and the survival."""
    return jnp.stack([-jnp.expm1(logs), jnp.exp(logs)])
