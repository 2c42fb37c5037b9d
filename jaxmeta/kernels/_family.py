"""A family is one shape, stretched by a scale. What it has no formula for comes by quadrature."""

import abc
import math
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from .._modules import replaced
from .._results import checks
from .._types import Flag, Number, Scalar
from . import _cells, _quadrature
from ._arrays import CellSides, GridChances, Points, Tails, Transform
from ._base import Kernel, checked_dim, log_surface

POSITIVE = (0.0, math.inf)


def near_zero(z: Points) -> Points:
    """A distance that is safe to square and take the log of."""
    return jnp.maximum(z, jnp.finfo(z.dtype).tiny ** 0.4)


class Family(Kernel):
    """Methods named `_unit_...` describe the kernel at scale 1, and take one axis of values."""

    scale: Scalar

    _scale_name: ClassVar[str] = "scale"

    def __init__(self, scale: Number, *, dim: int | None = None) -> None:
        self.scale, self.dim = jnp.asarray(checks.number("scale", scale)), checked_dim(dim)

    def __check_init__(self) -> None:
        self._check(self.dim or 1)

    @property
    def params(self) -> dict[str, Scalar]:
        return {self._scale_name: self.scale}

    def _numbers(self) -> dict[str, Scalar]:
        return self.params | {"scale": self.scale}

    def _limits(self, dim: int) -> dict[str, tuple[float, float]]:
        return dict.fromkeys(self.params, POSITIVE)

    def _check(self, dim: int) -> None:
        for name, (low, high) in self._limits(dim).items():
            where = f" with dim={dim}" * (self._limits(1) != self._limits(2))
            label = f"{type(self).__name__}'s {name}{where}"
            checks.number(label, self.params[name], low, high, above=low >= 0)

    def _changed(self, values: dict[str, Scalar]) -> Self:
        named = {"scale" if name == self._scale_name else name: v for name, v in values.items()}
        changed = replaced(self, **named)
        changed._check(self.dim or 1)
        return changed

    def _stretched(self, factor: Scalar) -> Self:
        return replaced(self, scale=self.scale * factor)

    def __repr__(self) -> str:
        shown = [f"{name}={_as_text(value)}" for name, value in self.params.items()]
        return f"{type(self).__name__}({', '.join(shown + [f'dim={self.dim}'] * bool(self.dim))})"

    def _log_spatial(self, x: Points, dim: int) -> Points:
        found = self._unit_log_spatial(near_zero(abs(x)) * (1 / self.scale), dim)
        return self._at_zero(x, found - dim * jnp.log(self.scale), dim, dim - 1)

    def _log_distance(self, r: Points, dim: int) -> Points:
        found = self._unit_log_distance(near_zero(r / self.scale), dim) - jnp.log(self.scale)
        return jnp.where(r < 0, -jnp.inf, self._at_zero(r, found, dim, 0))

    def _at_zero(self, r: Points, logs: Points, dim: int, lost_powers: int) -> Points:
        """The exact limit at 0, where the density is 0 or infinite."""
        power = self._power_at_zero(dim) - lost_powers
        return jnp.where((r == 0) & (power != 0), jnp.where(power > 0, -jnp.inf, jnp.inf), logs)

    def _power_at_zero(self, dim: int) -> Scalar | float:
        """The power of r with which the density of distance starts."""
        return dim - 1

    def _tails(self, r: Points, dim: int) -> Tails:
        found = self._unit_tails(near_zero(r / self.scale), dim)
        return jnp.where(r[None] > 0, found, jnp.arange(2, dtype=r.dtype)[:, None])

    def _moment(self, order: Points, dim: int) -> Points:
        return times_or_infinite(self.scale**order, self._unit_moment(order, dim))

    def _fourier(self, k: Points, dim: int) -> Transform:
        return self._unit_fourier(k * self.scale, dim)

    def _mgf(self, s: Points, dim: int) -> Points:
        fat = self._is_fat()
        if fat is True:
            return jnp.where(s == 0, 1.0, jnp.inf)
        return jnp.where(s == 0, 1.0, jnp.where(fat, jnp.inf, self._unit_mgf(s * self.scale, dim)))

    def _on_grid(self, points: tuple[int, ...], cell: CellSides) -> GridChances:
        return _cells.chances(lambda r: self._tails(r, len(points))[1], points, cell)

    def _is_fat(self) -> Flag | bool:
        """Whether the tail falls more slowly than any exponential."""
        return False

    def _panels(self) -> _quadrature.Panels:
        """Where quadrature should crowd its nodes."""
        return _quadrature.Panels(1.0, 0.25)

    # A family defines one of these two, and the other follows.

    def _unit_log_spatial(self, z: Points, dim: int) -> Points:
        return self._unit_log_distance(z, dim) - log_surface(z, dim)

    def _unit_log_distance(self, z: Points, dim: int) -> Points:
        return self._unit_log_spatial(z, dim) + log_surface(z, dim)

    @abc.abstractmethod
    def _unit_tails(self, z: Points, dim: int) -> Tails: ...

    @abc.abstractmethod
    def _unit_moment(self, order: Points, dim: int) -> Points: ...

    def _unit_fourier(self, k: Points, dim: int) -> Transform:
        panels = self._panels()
        logs = panels.of(lambda z: self._unit_log_distance(z, dim))
        # Jumps shorter than the first panel have no phase to speak of.
        nearest = self._unit_tails(panels.edges[:1], dim)[0, 0]
        found = jax.lax.map(lambda k: panels.fourier(logs, k, dim), abs(k), batch_size=64)
        return jnp.where(k == 0, 1, nearest + found)

    def _unit_mgf(self, s: Points, dim: int) -> Points:
        panels = self._panels()
        logs = panels.of(lambda z: self._unit_log_distance(z, dim))
        return 1 + jax.vmap(lambda s: panels.mgf_less_one(logs, s, dim))(abs(s))


class Shaped(Family):
    """A family with a second parameter, which has no unit."""

    shape: Scalar

    def __init__(self, scale: Number, shape: Number, *, dim: int | None = None) -> None:
        super().__init__(scale, dim=dim)
        self.shape = jnp.asarray(checks.number("shape", shape))

    @property
    def params(self) -> dict[str, Scalar]:
        return {"scale": self.scale, "shape": self.shape}


def _as_text(value: Scalar) -> str:
    if checks.traced(value):
        return "traced"
    return str(np.asarray(value)) if np.ndim(value) else f"{value:.6g}"


def times_or_infinite(factor: Scalar | Points, value: Points) -> Points:
    """A product that does not let an infinite value spoil gradients."""
    finite = value < jnp.inf
    return jnp.where(finite | (factor == 0), factor * jnp.where(finite, value, 0), jnp.inf)


def below_one(share: Points, exponent: Scalar | float) -> Points:
    """(1 - share) ** -exponent, or infinity from a share of 1 on."""
    return jnp.where(share < 1, (1 - jnp.where(share < 1, share, 0)) ** -exponent, jnp.inf)


def from_log_survival(logs: Points) -> Tails:
    """The cdf and the survival."""
    return jnp.stack([-jnp.expm1(logs), jnp.exp(logs)])
