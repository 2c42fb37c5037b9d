"""Turn independent normal numbers into ones that are correlated between patches.

Except on a large map, they are multiplied by the symmetric square root of the correlation matrix. That
root is unique, so a seed's path does not depend on the machine, and changes smoothly with the correlation.
"""

import abc
import functools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from .._model.model import Model
from .._model.noise import Weather
from .._model.rules import Rule
from .._results import checks
from .._space.distances import MOST_PAIRED, cell_sides, dimensions, pair_distances
from .._space.regular import Complete, Grid
from .._types import ByMode, Checked, Flag
from ..kernels._base import Kernel
from .mapped_correlation import Regressions, regressions

Draws = Float[Array, "entry draw"]
Mixed = Float[Array, "entry patch"]

# On a grid with more patches than this, Fourier transforms take the place of a matrix.
_FEW_PATCHES = 256
# A function of distance can be slightly impossible, as a Gaussian is round a ring. The nearest
# possible correlations are used if none of them differs by more than this.
_SLACK = 0.02


class Mixing(eqx.Module):
    """A correlation between patches.

    Attributes:
        draws: How many independent numbers it takes.
        impossible: Whether no noise can have it.
    """

    draws: int = eqx.field(static=True)
    impossible: Checked | np.bool_

    @abc.abstractmethod
    def __call__(self, z: Draws) -> Mixed:
        """Numbers of variance 1, one for each patch."""

    def by_mode(self) -> ByMode | None:
        """The correlation's eigenvalues, if it has the modes of its grid."""
        return None


class _Uniform(Mixing):
    """One correlation for every pair; None for independent patches."""

    correlation: Checked | None
    in_use: Bool[Array | np.ndarray, " patch"]

    def _eigenvalues(self, correlation: Checked) -> tuple[Checked, Checked]:
        """Of the flat mode, and of any other."""
        return 1 + (self.in_use.sum().astype(correlation.dtype) - 1) * correlation, 1 - correlation

    def __call__(self, z: Draws) -> Mixed:
        if self.correlation is None:
            return z
        flat, other = map(root_or_zero, self._eigenvalues(self.correlation))
        mean = jnp.where(self.in_use[None], z, 0).sum(1, keepdims=True) / self.in_use.sum().astype(
            z.dtype
        )
        return other * z + (flat - other) * mean

    def by_mode(self) -> ByMode:
        if self.correlation is None:
            return jnp.ones(self.draws)
        return jnp.where(jnp.arange(self.draws) == 0, *self._eigenvalues(self.correlation))


class _ByMatrix(Mixing):
    root: Float[Array, "patch patch"]
    # The grid's shape, if the correlation depends only on the offset round a torus.
    torus: tuple[int, ...] | None = eqx.field(static=True)

    def __call__(self, z: Draws) -> Mixed:
        return z @ self.root

    def by_mode(self) -> ByMode | None:
        if self.torus is None:
            return None
        return jnp.fft.fftn(self.root[0].reshape(self.torus)).real.ravel() ** 2


class _OnTorus(Mixing):
    """Circulant embedding (Dietrich & Newsam 1997): the grid is one corner of a torus."""

    root_spectrum: Float[Array, "*wave"]
    shape: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, z: Draws) -> Mixed:
        torus = self.root_spectrum.shape
        half = self.root_spectrum[..., : torus[-1] // 2 + 1]

        def one(z: Array) -> Array:
            field = jnp.fft.irfftn(jnp.fft.rfftn(z.reshape(torus)) * half, torus)
            return field[tuple(map(slice, self.shape))].ravel()

        return jax.vmap(one)(z)

    def by_mode(self) -> ByMode | None:
        return self.root_spectrum.ravel() ** 2 if self.root_spectrum.shape == self.shape else None


class _ByNeighbours(Mixing):
    regressions: Regressions

    def __call__(self, z: Draws) -> Mixed:
        return self.regressions.mixed(z)


@jax.jit
def root_or_zero(value: Array) -> Array:
    """A square root that is 0, with a slope of 0, where the value is not above 0."""
    return jnp.where(value > 0, jnp.sqrt(jnp.where(value > 0, value, 1)), 0)


def mixing_of(model: Model, noise: Weather) -> Mixing:
    """The noise's correlation on the model's space. What is known is worked out now, and checked."""
    with jax.ensure_compile_time_eval():
        mixing = _uniform(model, noise) if noise._pattern is None else _patterned(model, noise)
    if checks.traced(mixing.impossible) or not mixing.impossible:
        return mixing
    if isinstance(mixing, _ByNeighbours):
        raise ValueError(
            f"correlation: beyond {MOST_PAIRED} mapped patches, each is drawn given its neighbours, which "
            f"misses the correlations of {noise!r} by over {_SLACK}. Use one that is 1 at no distance and "
            "falls at once, such as jm.kernels.Exponential."
        )
    if isinstance(mixing, _Uniform):
        raise ValueError(
            f"correlation is {np.asarray(mixing.correlation):g}, but {model.patches} "
            f"patches cannot all differ so much; the least is {-1 / (model.patches - 1):.3g}."
        )
    raise ValueError(
        f"correlation: no noise on {model._spaces[0]!r} has the correlations of {noise!r}. "
        "They must be 1 at no distance, and fall as an exponential or a Gaussian does, over well under "
        "the width of the space. "
        "Shorten their range, or give one number for weather that all patches share."
    )


def _uniform(model: Model, noise: Weather) -> Mixing:
    padded, given = model._spaces[0]._in_use(), noise._shared("correlation", model.params)
    in_use = np.ones(model.patches, bool) if padded is None else padded
    if given is None:
        return _Uniform(model.patches, np.False_, None, in_use)
    impossible = (given > 1) | (1 + (in_use.sum() - 1) * given < -1e-6)
    return _Uniform(model.patches, impossible, given.astype(model.dtype), in_use)


def _patterned(model: Model, noise: Weather) -> Mixing:
    space, pattern, n = model._spaces[0], noise._pattern, model.patches
    padded, torus = space._count is not None, None
    if padded and (n > _FEW_PATCHES or not isinstance(pattern, Kernel | Rule)):
        raise ValueError(
            f'"patches" cannot be swept with a matrix as correlation, nor beyond {_FEW_PATCHES} with a '
            "function of distance; loop over the counts."
        )
    if not isinstance(pattern, Kernel | Rule):
        matrix = jnp.asarray(pattern)
    elif isinstance(space, Grid) and not isinstance(space, Complete) and n > _FEW_PATCHES:
        return _embedded(model, pattern, space)
    elif (
        n > MOST_PAIRED
        and (places := space._coordinates()) is not None
        and not isinstance(space, Grid)
        and not checks.traced(places)
    ):
        of_distance = functools.partial(_at_distances, model, pattern)
        found, error = regressions(
            np.asarray(places), getattr(space, "geographic", False), of_distance
        )
        return _ByNeighbours(n, ~(error <= _SLACK), found)
    else:
        remedy = "Give the correlation as one number or as a matrix."
        matrix = _at_distances(
            model, pattern, pair_distances(space, "a correlation that falls with distance", remedy)
        )
        if (in_use := space._in_use()) is not None:
            matrix = jnp.where(in_use[:, None] & in_use[None], matrix, jnp.eye(n))
        elif isinstance(space, Grid) and space.periodic:
            torus = space.shape
    root, impossible = _matrix_root(matrix)
    return _ByMatrix(n, impossible, root.astype(model.dtype), torus)


def _at_distances(model: Model, pattern: Kernel | Rule, distances: Array) -> Array:
    if isinstance(pattern, Kernel):
        return _of_kernel(pattern, distances, dimensions(model._spaces[0]))
    if uneven := pattern.parameters_read & set(model._varying):
        raise ValueError(
            f"correlation reads {min(uneven)!r}, which differs by patch; give one number for all."
        )
    # In the widest precision, since a root magnifies the rounding of small eigenvalues.
    p = model.astype(None)._first_patch
    values = jax.vmap(lambda d: pattern([d], p, 0.0)[0])(distances.ravel())
    return jnp.asarray(values, float).reshape(distances.shape)


@eqx.filter_jit
def _of_kernel(kernel: Kernel, distances: Array, dim: int) -> Array:
    logs = kernel._log_spatial(jnp.append(distances.ravel(), 0), dim)
    return jnp.exp(logs[:-1] - logs[-1]).reshape(distances.shape)


@jax.jit
def _matrix_root(matrix: Array) -> tuple[Array, Flag]:
    fixed = lax.stop_gradient(matrix)
    values, vectors = jnp.linalg.eigh(jnp.nan_to_num(fixed))
    roots = root_or_zero(
        jnp.where(values > 8 * jnp.finfo(values.dtype).eps * values[-1], values, 0)
    )
    # The derivative of the root, written out since that of eigh fails where eigenvalues are equal.
    sums = roots[:, None] + roots[None]
    change = vectors.T @ (matrix - fixed) @ vectors / jnp.where(sums > 0, sums, jnp.inf)
    root = vectors @ (jnp.diag(roots) + change) @ vectors.T
    root /= jnp.sqrt((root**2).sum(0, keepdims=True))
    return root, ~(abs(root.T @ root - fixed) <= _SLACK).all()


def _embedded(model: Model, pattern: Kernel | Rule, grid: Grid) -> Mixing:
    torus = tuple(side if grid.periodic or side == 1 else 2 * side for side in grid.shape)
    offsets = np.meshgrid(
        *(np.minimum(np.arange(n), n - np.arange(n)) for n in torus), indexing="ij"
    )
    square = sum(
        (cell * offset) ** 2 for cell, offset in zip(cell_sides(grid), offsets, strict=True)
    )
    wanted = _at_distances(model, pattern, root_or_zero(jnp.asarray(square)))
    root, impossible = _root_spectrum(wanted)
    return _OnTorus(math.prod(torus), impossible, root.astype(model.dtype), grid.shape)


@jax.jit
def _root_spectrum(wanted: Array) -> tuple[Array, Flag]:
    spectrum = jnp.fft.fftn(wanted).real
    spectrum = jnp.where(spectrum > 8 * jnp.finfo(spectrum.dtype).eps * spectrum.max(), spectrum, 0)
    spectrum /= spectrum.mean()
    return root_or_zero(spectrum), ~(abs(jnp.fft.ifftn(spectrum).real - wanted) <= _SLACK).all()
