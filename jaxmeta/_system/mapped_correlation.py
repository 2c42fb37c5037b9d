"""Correlation that falls with distance among many mapped patches, with no dense matrix.

Patches are drawn from coarse to fine, each given its nearest earlier ones (Vecchia 1988).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.spatial
from jax import Array, lax
from jaxtyping import Float, Int

from .._space.landscape import distances_between
from .._types import Scalar

_NEIGHBOURS = 40
# This share of each patch's noise is its own, so that close patches give a solvable regression.
_OWN = 1e-4
_CHECKED_PATCHES = 8


class Regressions(NamedTuple):
    """In the order of drawing: each patch and its neighbours, their weights, and the sd that is left."""

    patches: Int[Array | np.ndarray, " turn"]
    neighbours: Int[Array | np.ndarray, "turn neighbour"]
    weights: Float[Array, "turn neighbour"]
    sd: Float[Array, " turn"]

    def mixed(self, z: Float[Array, "entry patch"]) -> Float[Array, "entry patch"]:
        """Correlated numbers from independent ones."""

        def draw(found: Array, turn: Regressions) -> tuple[Array, None]:
            value = (
                turn.weights.astype(z.dtype) @ found[turn.neighbours]
                + turn.sd.astype(z.dtype) * found[turn.patches]
            )
            return found.at[turn.patches].set(value), None

        return lax.scan(draw, z.T, self)[0].T


def regressions(
    places: np.ndarray, geographic: bool, correlation: Callable[[Array], Array]
) -> tuple[Regressions, Scalar]:
    """The regressions, and their largest error in a few patches' correlations with all the others."""
    points = _on_sphere(places) if geographic else places
    order = _coarse_to_fine(points)
    earlier = _nearest_earlier(points[order])
    neighbours = order[earlier]
    groups = places[np.column_stack([neighbours, order])]
    within = jax.jit(
        jax.vmap(lambda group: distances_between(group, group, geographic=geographic))
    )(groups)
    found = Regressions(order, neighbours, *_fitted(correlation(within), earlier >= 0))
    sample = order[:: len(order) // _CHECKED_PATCHES]
    wanted = correlation(distances_between(places[sample], places, geographic=geographic))
    return found, _largest_error(lax.stop_gradient(found), sample, lax.stop_gradient(wanted))


def _on_sphere(places: np.ndarray) -> np.ndarray:
    east, north = np.radians(places).T
    return np.column_stack(
        [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
    )


def _coarse_to_fine(points: np.ndarray) -> Int[np.ndarray, " turn"]:
    """An order whose first points are spread evenly, which makes the regressions far more accurate."""
    order = np.random.default_rng(0).permutation(len(points))
    scaled = (points[order] - points.min(0)) / (np.ptp(points, axis=0).max() or 1)
    levels = np.zeros(len(points), int)
    # A point comes early if it is the first in its cell of many ever finer grids.
    for cells in 2 ** np.arange(0, 16, 0.5):
        levels[
            np.unique(
                np.floor(scaled * cells) @ (2.0**17) ** np.arange(points.shape[1]),
                return_index=True,
            )[1]
        ] -= 1
    return order[np.argsort(levels, kind="stable")]


def _nearest_earlier(points: np.ndarray) -> Int[np.ndarray, "turn neighbour"]:
    """For each point, the nearest of those before it; -1 where there are too few."""
    found, start = np.full((len(points), _NEIGHBOURS), -1), 1
    while start < len(points):
        # At least half of the points in this tree come before any of this block.
        end = min(2 * start, len(points))
        near = scipy.spatial.KDTree(points[:end]).query(
            points[start:end], min(end, 3 * _NEIGHBOURS)
        )[1]
        before = near < np.arange(start, end)[:, None]
        first = np.argsort(~before, axis=1, kind="stable")[:, :_NEIGHBOURS]
        found[start:end, : first.shape[1]] = np.take_along_axis(
            np.where(before, near, -1), first, 1
        )
        start = end
    return found


@jax.jit
def _fitted(correlations: Array, present: Array) -> tuple[Array, Array]:
    """Each group's last patch regressed on the others."""
    pairs = present[:, :, None] & present[:, None]
    among = jnp.where(
        pairs & ~jnp.eye(_NEIGHBOURS, dtype=bool)[None],
        (1 - _OWN) * correlations[:, :-1, :-1],
        jnp.eye(_NEIGHBOURS)[None],
    )
    with_last = jnp.where(present, (1 - _OWN) * correlations[:, :-1, -1], 0)
    weights = jnp.linalg.solve(among, with_last[:, :, None])[:, :, 0]
    return weights, jnp.sqrt(1 - (weights * with_last).sum(1))


@jax.jit
def _largest_error(found: Regressions, sample: Array, wanted: Array) -> Scalar:
    chosen = jax.nn.one_hot(sample, wanted.shape[1], dtype=wanted.dtype)
    (effects,) = jax.vjp(found.mixed, chosen)[1](chosen)
    return abs(found.mixed(effects) - wanted).max()
