"""A line or a plane with a dispersal kernel: `jump` is a convolution, by FFT."""

from collections.abc import Mapping
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._modules import replaced
from .._results import checks
from .._results.messages import one_of, warn
from ..kernels._base import Kernel, checked_kernel
from .base import Space
from .network import TracedNetwork
from .regular import Grid

_EDGES = ("periodic", "reflecting", "absorbing")


class Continuum(Grid):
    """Equal cells, numbered row by row, with x along the last axis of `shape`."""

    kernel: Kernel
    length: Array
    # Each axis's extent over `length`.
    _proportions: tuple[float, ...] = eqx.field(static=True)
    edges: str = eqx.field(static=True)
    _transform: Array | None = None

    @property
    def positions(self) -> Array:
        """The cells' centres, about 0: (patch,) on a line; x and y as (2, patch) in the plane."""
        places = jnp.stack(self._places(jnp.arange(self.patches)))
        centred = (places - (np.array(self.shape)[:, None] - 1) / 2) * self._cell[:, None]
        return centred[0] if len(self.shape) == 1 else centred[::-1]

    @property
    def _cell(self) -> Array:
        return self.length * (np.array(self._proportions) / self.shape)

    def _by_offset(self) -> Array:
        return self.kernel._on_grid(self.shape, self._cell)

    def _wave_factor(self, k: Array) -> Array:
        """What a jump multiplies exp(i k x) by, where there are no edges and no grid."""
        return self.kernel._fourier(k, len(self.shape))

    def _front_factor(self, s: Array) -> Array:
        """The same for exp(-s x)."""
        return self.kernel._mgf(s, len(self.shape))

    def _endless(self) -> Self:
        """The space with edges that lose nothing."""
        return replaced(self, edges="periodic", periodic=True, _transform=None)

    def _on_torus(self) -> Array:
        """The chances by offset, wrapped. Other edges take a torus twice as long."""
        chances = self._by_offset()
        for axis, n in enumerate(self.shape):
            gap = [(int(a == axis), 0) for a in range(chances.ndim)]
            behind, ahead = jnp.split(jnp.pad(chances, gap), [n], axis)
            chances = ahead + behind if self.periodic else jnp.concatenate([ahead, behind], axis)
        # A jump longer than the whole space lands anywhere.
        return chances + (self.edges != "absorbing") * (1 - chances.sum()) / chances.size

    def _ready(self) -> Self:
        if self._transform is not None:
            return self
        transform = jnp.fft.rfftn(self._on_torus())
        parts = [transform.real, transform.imag][: 1 + self.kernel._biased]
        return replaced(self, _transform=jnp.stack(parts))

    def jump(self, u: Array) -> Array:
        u = jnp.asarray(u, jnp.result_type(u, 0.0))
        parts: Any = self._ready()._transform.astype(u.dtype)  # type: ignore[union-attr]
        torus = [n * (2 - self.periodic) for n in self.shape]
        waves = jnp.fft.rfftn(u.reshape(self.shape), torus)
        waves *= parts[0].astype(waves.dtype) if len(parts) == 1 else lax.complex(*parts)
        landed = jnp.fft.irfftn(waves, torus)
        for axis in range(0 if self.periodic else len(torus)):
            inside, beyond = jnp.split(landed, 2, axis)
            landed = inside + jnp.flip(beyond, axis) if self.edges == "reflecting" else inside
        # Rounding would seed an invader far ahead of its front, and may be negative.
        noise = 8 * jnp.finfo(u.dtype).eps * abs(u).max() * abs(parts).max()
        return (landed - lax.stop_gradient(jnp.where(abs(landed) < noise, landed, 0))).ravel()

    def connectivity(self) -> Array:
        if self._arriving is None:
            return self._as_network().connectivity()
        factors = jnp.fft.fftn(self._on_torus())[tuple(map(slice, self.shape))].ravel()
        return (factors if self.kernel._biased else factors.real).at[0].set(1) - 1

    def mode_shape(self, mode: Any) -> Array:
        if self._arriving is None:
            return self._as_network().mode_shape(mode)
        return super().mode_shape(mode)

    def _as_network(self) -> Space:
        if self.patches > 5000:
            raise ValueError(f"{self!r} has too many cells to find its modes; use dispersion.")
        return TracedNetwork(self.matrix(), jnp.ones(self.patches))

    @property
    def _arriving(self) -> Any:
        piles_up = self.edges == "reflecting" and self.kernel._biased
        return None if self.edges == "absorbing" or piles_up else 1.0

    def _parameters(self) -> dict[str, Any]:
        return self.kernel._numbers() | {"length": self.length}

    def _setting_names(self) -> list[str]:
        return [*self.kernel._numbers(), "stretch"]

    def _with_parameters(self, values: Mapping[str, Any]) -> Self:
        own = dict(values)
        length = checks.number("length", own.pop("length", self.length), 0, above=True)
        kernel = changed_kernel(self.kernel, own, len(self.shape))
        changed = replaced(self, kernel=kernel, length=jnp.asarray(length), _transform=None)
        return changed._checked()

    def _checked(self) -> Self:
        """Warn of a grid that misrepresents the kernel."""
        if checks.traced(self):
            return self
        extents = float(self.length) * np.array(self._proportions)
        cell, half = (extents / self.shape).max(), extents.min() / 2
        with jax.ensure_compile_time_eval():
            beyond = np.asarray(self.kernel.survival([cell, half], dim=len(self.shape)))
        if beyond[0] < 0.5:
            warn(
                f"the grid is too coarse for {self.kernel!r}: {1 - beyond[0]:.0%} of jumps are "
                f"shorter than a cell, {cell:.3g}. Use more points."
            )
        if beyond[1] > 0.01 and self.edges != "absorbing":
            warn(
                f"the space is too short for {self.kernel!r}: {beyond[1]:.1%} of jumps exceed half "
                f"of it, {half:.3g}, so its edges shape the result. Use a greater length."
            )
        return self

    def __repr__(self) -> str:
        def shown(values: Any) -> str:
            text = ", ".join(f"{v:g}" for v in values[::-1])
            return text if len(values) == 1 else f"({text})"

        known = not checks.traced(self.length) and self.length.ndim == 0
        length = shown(float(self.length) * np.array(self._proportions)) if known else "traced"
        kind = "line" if len(self.shape) == 1 else "plane"
        return f'{kind}({length}, {shown(self.shape)}, {self.kernel!r}, edges="{self.edges}")'


def changed_kernel(kernel: Kernel, values: Mapping[str, Any], dim: int) -> Kernel:
    """The kernel with new parameters; "stretch" multiplies every distance."""
    kernel = kernel.with_params(**{k: v for k, v in values.items() if k != "stretch"})
    checked_kernel(kernel, dim)
    return kernel._stretched(values["stretch"]) if "stretch" in values else kernel


class Diffusion(Continuum):
    """The limit of short jumps: central differences with the kernel's first two moments."""

    def _by_offset(self) -> Array:
        drift, square = self.kernel.axis_moments(dim=len(self.shape))
        centre = tuple(n - 1 for n in self.shape)
        weights = jnp.zeros([2 * n - 1 for n in self.shape]).at[centre].set(1)
        for axis, side in enumerate(self._cell):
            lean = drift / (2 * side) * (axis == len(centre) - 1)
            for step in (-1, 1):
                beside = tuple(c + step * (a == axis) for a, c in enumerate(centre))
                share = square / (2 * side**2) + step * lean
                weights = weights.at[beside].add(share).at[centre].add(-share)
        return weights

    def _wave_factor(self, k: Array) -> Array:
        factor = self._front_factor(-1j * k)
        return factor if self.kernel._biased else factor.real

    def _front_factor(self, s: Array) -> Array:
        drift, square = self.kernel.axis_moments(dim=len(self.shape))
        return 1 + s * (drift + s * square / 2)

    def _checked(self) -> Self:
        return self

    def __repr__(self) -> str:
        return f"diffusion limit of {super().__repr__()}"


def _continuum(lengths: Any, points: Any, kernel: Any, edges: str) -> Continuum:
    one_of("edges", edges, _EDGES)
    shape = tuple(checks.whole("points", n, 2) for n in points[::-1])
    sides = [checks.number("length", side, 0, above=True) for side in lengths]
    if lengths[0] is lengths[-1]:
        proportions = (1.0,) * len(shape)
    elif checks.traced(sides):
        raise TypeError("length: a pair cannot be traced; change it by with_params(length=...).")
    else:
        proportions = (float(sides[1] / sides[0]), 1.0)
    kernel = checked_kernel(kernel, len(shape))
    return Continuum(
        shape, edges == "periodic", kernel, jnp.asarray(sides[0]), proportions, edges
    )._checked()


def line(length: Any, points: int, kernel: Kernel, *, edges: str = "periodic") -> Continuum:
    """A line from -length / 2 to length / 2, in `points` equal cells, which count as patches.

    `edges` is "periodic", "reflecting" or "absorbing" (a jump past an end is lost). The kernel's
    parameters and `length` can be swept like the model's own. `positions` gives the cells' centres.
    """
    return _continuum([length], [points], kernel, edges)


def plane(length: Any, points: Any, kernel: Kernel, *, edges: str = "periodic") -> Continuum:
    """A square about 0, as for `line`; for a rectangle give `length` and `points` as (x, y).

    Cells are numbered row by row: `x, y = space.positions`, and `u.reshape(space.shape)` is a picture.
    """

    def pair(name: str, value: Any) -> list[Any]:
        if jnp.shape(checks.floats(name, value)) not in ((), (2,)):
            raise ValueError(f"{name} must be one number, or two for x and y; got {value!r}.")
        return list(value) if np.ndim(value) else [value, value]

    return _continuum(pair("length", length), pair("points", points), kernel, edges)
