"""Regular spaces: `jump` is a stencil, and the modes are cosines and waves."""

import math
from collections.abc import Hashable, Mapping
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import jax.scipy.fft
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from .._modules import replaced
from .._results import checks
from .._results.messages import one_of
from .._types import ByMode, ByPatch, Count, Number, Scalar
from .base import Index, Pattern, Space


class Grid(Space):
    """One or two axes, numbered row by row. The modes are cosines, or waves if it is periodic."""

    shape: tuple[int, ...] = eqx.field(static=True)
    periodic: bool = eqx.field(static=True)

    @property
    def patches(self) -> int:
        return math.prod(self.shape)

    def mode_shape(self, mode: Index) -> Pattern:
        places, shape = self._places(jnp.arange(self.patches)), jnp.ones(self.patches)
        for side, wave, place in zip(self._sides(), self._places(mode), places, strict=True):
            # Whole turns are taken out in integers, so that the phase is exact.
            if self.periodic:
                turns = (wave * place % side / side).astype(complex)
                shape = shape.astype(complex) * jnp.exp(2j * jnp.pi * turns)
            else:
                shape *= jnp.cos(jnp.pi * (wave * (2 * place + 1) % (4 * side)) / (2 * side))
        return shape

    def _sides(self) -> tuple[int | Count, ...]:
        """The patches in use along each axis."""
        return self.shape

    def _places(self, index: Index) -> tuple[Int[Array, "*patch"], ...]:
        """The row and column of a patch, or the waves down and across of a mode."""
        index = jnp.asarray(index, int)
        return (index,) if len(self.shape) == 1 else jnp.divmod(index, self._sides()[1])

    @property
    def _family(self) -> Hashable:
        return self.shape, self.periodic

    def _power(self, u: ByPatch) -> Float[Array, " mode"]:
        if self._count is not None:
            return super()._power(u)
        transform = jnp.fft.fftn if self.periodic else jax.scipy.fft.dctn
        amplitude = transform(u.reshape(self.shape), norm="ortho").ravel()
        return amplitude.real**2 + amplitude.imag**2


class Regular(Grid):
    """Patches whose migrants go to their neighbours."""

    # Nobody staying is None, not 0, so that the common case costs no arithmetic.
    stay: Scalar | None = None
    # The patches in use, where a sweep has padded the patch axis.
    count: Count | None = None

    def jump(self, u: ByPatch) -> ByPatch:
        landed = self._scatter(u)
        if self.stay is None:
            return landed
        return landed + jnp.asarray(self.stay, landed.dtype) * (u - landed)

    def connectivity(self) -> ByMode:
        return self._leaving() if self.stay is None else (1 - self.stay) * self._leaving()

    def _scatter(self, u: ByPatch) -> ByPatch:
        """Where those who do not stay land: equally on each neighbour."""
        if self.count is not None:
            neighbours = [u[index] for index in self._neighbours()]
        else:
            grid, neighbours = u.reshape(self.shape), []
            for axis in range(grid.ndim):
                neighbours += _shifted_both_ways(grid, axis, self.periodic)
        return (sum(neighbours[1:], neighbours[0]) * (1 / len(neighbours))).reshape(u.shape)

    def _leaving(self) -> ByMode:
        """The connectivity if nobody stays. Squared sines keep the small eigenvalues exact."""
        turn = jnp.pi if self.periodic else jnp.pi / 2
        total = jnp.zeros(self.patches)
        for side, wave in zip(self._sides(), self._places(jnp.arange(self.patches)), strict=True):
            wave = jnp.minimum(wave, side - wave) if self.periodic else wave
            total -= jnp.sin(turn * (wave / side).astype(float)) ** 2
        return total * (2 / len(self.shape))

    def _sides(self) -> tuple[int | Count, ...]:
        if self.count is None:
            return self.shape
        side = self.count if len(self.shape) == 1 else jnp.rint(jnp.sqrt(self.count)).astype(int)
        return (side.astype(int),) * len(self.shape)

    def _neighbours(self) -> list[Int[Array, " patch"]]:
        """Each patch's neighbour in each direction, on a grid whose size is traced."""
        index, sides = jnp.arange(self.patches), self._sides()
        strides = (1,) if len(sides) == 1 else (sides[1], 1)
        found = []
        for side, place, stride in zip(sides, self._places(index), strides, strict=True):
            for moved in (place - 1, place + 1):
                moved = moved % side if self.periodic else jnp.clip(moved, 0, side - 1)
                found.append(index + (moved - place) * stride)
        return found

    @property
    def _count(self) -> Count | None:
        return self.count

    def _parameters(self) -> Mapping[str, Number]:
        return {"stay": 0.0 if self.stay is None else self.stay}

    def _with_parameters(self, values: Mapping[str, Number]) -> Self:
        return replaced(self, stay=jnp.asarray(checks.number("stay", values["stay"], 0, 1)))

    def _padded(self, patches: int, count: Count) -> Self:
        shape = (patches,) if len(self.shape) == 1 else (math.isqrt(patches),) * 2
        return replaced(self, shape=shape, count=count)

    def _check_counts(self, counts: Int[np.ndarray, " member"]) -> None:
        wrong = np.sqrt(counts) % 1 != 0
        if len(self.shape) == 2 and wrong.any():
            raise ValueError(
                f'"patches" holds {checks.first(counts, wrong)}, but a swept lattice is square; '
                "give counts such as 4, 9, 16."
            )

    def __repr__(self) -> str:
        if len(self.shape) == 2:
            return self._described("lattice", ', edges="periodic"' * self.periodic)
        return self._described("ring" if self.periodic else "chain")

    def _described(self, kind: str, more: str = "") -> str:
        shown = "traced" if checks.traced(self.stay) else self.stay
        stay = "" if self.stay is None else f", stay={shown}"
        return f"{kind}({', '.join(map(str, self.shape))}{more}{stay})"


class Complete(Regular):
    """Every patch is every other's neighbour. Any pattern is a mode; a ring's serve as well."""

    def _scatter(self, u: ByPatch) -> ByPatch:
        in_use, n = self._in_use(), jnp.asarray(self._sides()[0], u.dtype)
        total = u.sum() if in_use is None else jnp.where(in_use, u, 0).sum()
        return jnp.where(n > 1, (total - u) / jnp.maximum(n - 1, 1), u)

    def _leaving(self) -> ByMode:
        n = jnp.asarray(self._sides()[0], float)
        return jnp.where(jnp.arange(self.patches) == 0, 0, -n / jnp.maximum(n - 1, 1))

    def __repr__(self) -> str:
        return self._described("complete")


def _shifted_both_ways(
    grid: Float[Array, "*place"], axis: int, periodic: bool
) -> list[Float[Array, "*place"]]:
    """Each patch's neighbour before and after it. At a reflecting end, that is the patch itself."""
    first, last = (lax.index_in_dim(grid, i, axis) for i in (0, -1))
    n = grid.shape[axis]
    before = [last if periodic else first, lax.slice_in_dim(grid, 0, n - 1, axis=axis)]
    after = [lax.slice_in_dim(grid, 1, n, axis=axis), first if periodic else last]
    return [jnp.concatenate(before, axis), jnp.concatenate(after, axis)]


def _staying(stay: Number) -> Scalar | None:
    stay = checks.number("stay", stay, 0, 1)
    return jnp.asarray(stay) if checks.traced(stay) or stay > 0 else None


def chain(patches: int, *, stay: Number = 0.0) -> Space:
    """Patches in a row. A jump goes left or right; one that would pass an end stays in place.

    `stay` is the chance that a jump lands where it began. Mode j has j half waves.
    """
    return Regular((checks.whole("patches", patches),), False, _staying(stay))


def ring(patches: int, *, stay: Number = 0.0) -> Space:
    """Patches in a circle. A jump goes left or right, or with chance `stay` lands where it began.

    Modes j and `patches - j` are the two waves with j crests. In `ring(2)` every jump crosses.
    """
    return Regular((checks.whole("patches", patches),), True, _staying(stay))


def lattice(
    rows: int, columns: int | None = None, *, edges: str = "reflecting", stay: Number = 0.0
) -> Space:
    """A grid with four neighbours a patch, square by default, numbered row by row.

    `edges` is "reflecting" or "periodic". Mode `a * columns + b` has wave a down and b across.
    """
    one_of("edges", edges, ("reflecting", "periodic"))
    shape = (
        checks.whole("rows", rows),
        checks.whole("columns", rows if columns is None else columns),
    )
    return Regular(shape, edges == "periodic", _staying(stay))


def complete(patches: int, *, stay: Number = 0.0) -> Space:
    """A jump lands in any other patch with equal chance, or with chance `stay` where it began."""
    return Complete((checks.whole("patches", patches),), True, _staying(stay))
