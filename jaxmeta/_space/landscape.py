"""Mapped patches, joined by a dispersal kernel."""

import math
from collections.abc import Mapping
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .._modules import replaced
from .._results import checks
from .._tracing.programs import digest_of_values
from .._types import Checked, Number, Numbers
from ..kernels._base import Kernel, checked_kernel
from .base import JumpMatrix, Space
from .continuum import changed_kernel
from .dense import DenseNetwork

# The mean radius, in metres.
_EARTH_RADIUS = 6_371_008.8
# The dense matrix of this many patches takes 0.8 GB.
_MOST_PATCHES = 10_000


def distances_between(
    points: Numbers, others: Numbers, *, geographic: bool = False
) -> Float[Array, "point other"]:
    """The matrix from each of `points` to each of `others`, both (count, 2) or (count,).

    With `geographic` they are longitude and latitude, and distances are metres. The gradient at no
    distance is 0.
    """
    a = jnp.asarray(checked_places("points", points, geographic))
    b = jnp.asarray(checked_places("others", others, geographic))
    if a.shape[1] != b.shape[1]:
        raise ValueError(
            f"points has shape {a.shape} and others {b.shape}; give both the same axes."
        )
    if geographic:
        # The haversine formula, which stays accurate for near points.
        (east, north), (other_east, other_north) = jnp.radians(a).T, jnp.radians(b).T
        across = jnp.sin((east[:, None] - other_east[None]) / 2) ** 2
        square = jnp.sin((north[:, None] - other_north[None]) / 2) ** 2
        square += jnp.cos(north)[:, None] * jnp.cos(other_north)[None] * across
    else:
        square = ((a[:, None] - b[None]) ** 2).sum(2)
    root = jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1)), 0)
    return 2 * _EARTH_RADIUS * jnp.arcsin(jnp.minimum(root, 1)) if geographic else root


class Landscape(DenseNetwork):
    """Its `chances` are None until a run needs them, so that they follow the kernel's parameters."""

    coordinates: Float[Array, "patch axis"]
    kernel: Kernel
    normalise: bool = eqx.field(static=True)
    geographic: bool = eqx.field(static=True)

    def distances(self) -> Float[Array, "patch patch"]:
        """The matrix of distances between the patches' centres."""
        return distances_between(self.coordinates, self.coordinates, geographic=self.geographic)

    def _ready(self) -> Self:
        return self if self.chances is not None else replaced(self, chances=_chances(self))

    def _parameters(self) -> Mapping[str, Number]:
        return self.kernel._numbers()

    def _setting_names(self) -> list[str]:
        return []

    def _with_parameters(self, values: Mapping[str, Number]) -> Self:
        kernel = changed_kernel(self.kernel, values, self.coordinates.shape[1])
        return replaced(self, kernel=kernel, chances=None)

    def __repr__(self) -> str:
        key = "traced"
        if not checks.traced(self.coordinates, self.sizes):
            key = digest_of_values([self.coordinates, self.sizes, self.normalise])[:8]
        return f"landscape({self.patches} patches, {self.kernel!r}, {key})"


@jax.jit
def _chances(space: Landscape) -> JumpMatrix:
    """In logs, so that a patch far beyond the kernel's scale still has a nearest neighbour."""
    (n, dim), distances = space.coordinates.shape, space.distances()
    own = jnp.eye(n, dtype=bool)
    # Some densities are infinite at 0, so patches that share a centre count as very near.
    distances = jnp.where(own, 1, jnp.maximum(distances, 1e-9 * distances.max() + 1e-30))
    logs = space.kernel._log_spatial(distances.ravel(), dim).reshape(n, n)
    logs += jnp.log(space.sizes)[None]
    logs = jnp.where(own, -jnp.inf, logs)
    if space.normalise:
        # Those who can reach no other patch stay.
        stranded = (logs == -jnp.inf).all(1, keepdims=True)
        return jax.nn.softmax(jnp.where(own & stranded, 0, logs), 1)
    radii = space.sizes / 2 if dim == 1 else jnp.sqrt(space.sizes / math.pi)
    chances = jnp.exp(logs) + jnp.diag(space.kernel._tails(radii, dim)[0])
    return chances / jnp.maximum(chances.sum(1, keepdims=True), 1)


def landscape(
    coordinates: Numbers,
    areas: Numbers,
    kernel: Kernel,
    *,
    normalise: bool = True,
    geographic: bool = False,
) -> Space:
    """Mapped patches: a jump from i lands in j in proportion to the kernel's density there times j's area.

    It is differentiable in the kernel, whose parameters can be swept and fitted.

    Args:
        coordinates: The patches' centres, (patch, 2); or (patch,) along a line.
        areas: One for each patch, or one for all. States are densities.
        kernel: In the unit of the coordinates.
        normalise: If True, every jump ends in another patch, and the areas may have any unit. If
            False, a jump that ends between patches is lost, and one that ends within its own patch
            (taken as a disc) stays; the areas must then be in the coordinates' unit, squared.
        geographic: Whether the coordinates are longitude and latitude. Distances are then metres.
    """
    places = checked_places("coordinates", coordinates, geographic)
    if len(places) > _MOST_PATCHES:
        raise ValueError(
            f"coordinates holds {len(places)} patches, and a landscape is limited to "
            f"{_MOST_PATCHES}. Build a sparse matrix for jm.network, or use jm.plane."
        )
    areas = checks.within("areas", areas, 0, above=True)
    if areas.shape not in ((), (len(places),)):
        raise ValueError(
            f"areas has shape {areas.shape}; give one, or one for each of {len(places)}."
        )
    kernel = checked_kernel(kernel, places.shape[1])
    sizes = jnp.asarray(areas * np.ones(len(places)))
    return Landscape(None, sizes, jnp.asarray(places), kernel, bool(normalise), bool(geographic))


def checked_places(name: str, value: Numbers, geographic: bool = False) -> Checked:
    """Points as (count, 1) or (count, 2)."""
    places = checks.floats(name, value)
    places = places[:, None] if places.ndim == 1 else places
    if places.ndim != 2 or not len(places) or places.shape[1] not in (1 + geographic, 2):
        raise ValueError(f"{name} has shape {places.shape}; give a row of x and y for each point.")
    if geographic:
        checks.within(f"latitude (the second column of {name})", places[:, 1], -90, 90)
        checks.within(f"longitude (the first column of {name})", places[:, 0], -180, 360)
    return places
