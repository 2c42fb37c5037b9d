"""How far apart a space's patches are."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from .base import Space
from .landscape import distances_between
from .regular import Complete, Grid

# The distances between this many patches take 0.13 GB.
MOST_PAIRED = 4000


def cell_sides(grid: Grid) -> Float[Array, " axis"]:
    """The distance between neighbours along each axis: 1, except on a line or plane."""
    return jnp.asarray(getattr(grid, "_cell", jnp.ones(len(grid.shape))), float)


def has_places(space: Space) -> bool:
    """False for a network that was given no coordinates."""
    return isinstance(space, Grid) or space._coordinates() is not None


def dimensions(space: Space) -> int:
    """1 along a line, and 2 on a map."""
    return (
        len(space.shape) if isinstance(space, Grid) else jnp.asarray(space._coordinates()).shape[1]
    )


def pair_distances(space: Space, purpose: str, remedy: str) -> Float[Array, "patch patch"]:
    """Straight distances, the short way round a ring or torus; 1 between any two of `complete`."""
    if not has_places(space):
        raise ValueError(
            f"{purpose} needs distances, but {space!r} has links and no places. {remedy}"
        )
    if space.patches > MOST_PAIRED:
        raise ValueError(
            f"{purpose} needs the distance between every two patches, and is limited to {MOST_PAIRED} of "
            f"them; {space!r} has more. {remedy}"
        )
    return _pair_distances(space)


@eqx.filter_jit
def _pair_distances(space: Space) -> Float[Array, "patch patch"]:
    if not isinstance(space, Grid):
        places = jnp.asarray(space._coordinates())
        return distances_between(places, places, geographic=getattr(space, "geographic", False))
    if isinstance(space, Complete):
        return 1 - jnp.eye(space.patches)
    square = jnp.zeros((space.patches, space.patches))
    axes = space._places(jnp.arange(space.patches)), space._sides(), cell_sides(space)
    for place, side, cell in zip(*axes, strict=True):
        apart = abs(place[:, None] - place[None])
        square += (cell * (jnp.minimum(apart, side - apart) if space.periodic else apart)) ** 2
    return jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1)), 0)
