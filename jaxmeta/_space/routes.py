"""Where each individual who jumps may land, as a row of choices for each source patch."""

import abc

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax
from jaxtyping import Float, Int

from .._types import ByPatch, Checked, Count
from .base import Space
from .dense import DenseNetwork
from .network import Network
from .regular import Complete, Regular

# A row of chances that is this near to 1 loses nobody.
_ROUNDING = 1e-12

Targets = Int[Array | np.ndarray, " patch"]


class Routes(eqx.Module):
    """Those who have taken none of the routes so far take the next with some chance. The rest are lost."""

    count: int = eqx.field(static=True)
    # Whether it is known that all who are left take the last.
    exhaustive: bool = eqx.field(static=True)

    @abc.abstractmethod
    def __call__(self, route: Count | int) -> tuple[Targets, ByPatch]:
        """Each patch's target on this route, or the number of patches for none; and that chance."""


class _Listed(Routes):
    targets: Int[Array | np.ndarray, "route patch"]
    chances: Float[Array | np.ndarray, "route patch"]

    def __call__(self, route: Count | int) -> tuple[Targets, ByPatch]:
        if isinstance(route, int):
            return self.targets[route], jnp.asarray(self.chances[route])
        return jnp.asarray(self.targets)[route], jnp.asarray(self.chances)[route]


class _ToAll(Routes):
    """Route j leads j patches on, round a circle. So no table is needed."""

    space: Complete

    def __call__(self, route: Count | int) -> tuple[Targets, ByPatch]:
        n, stay = self.space._sides()[0], 0.0 if self.space.stay is None else self.space.stay
        chance = jnp.where(
            route == 0, jnp.where(n > 1, stay, 1), 1 / jnp.maximum(n - route, 1).astype(float)
        )
        return (jnp.arange(self.count) + route) % n, jnp.full(self.count, chance)


def routes_of(space: Space) -> Routes:
    """For a space of patches that is ready."""
    n = space.patches
    if isinstance(space, Complete):
        return _ToAll(n, True, space)
    if isinstance(space, Regular):
        return _to_neighbours(space)
    if isinstance(space, DenseNetwork):
        dense = jnp.asarray(space.chances)
        if (departures := space._departures()) is not None:
            dense = dense * (1 - jnp.eye(n)) / jnp.where(departures > 0, departures, 1)[:, None]
        return _listed(np.broadcast_to(np.arange(n)[:, None], (n, n)), dense.T)
    if isinstance(space, Network):
        links = _of_individuals(space)
        chances = jnp.asarray(links.data)
    else:
        pattern, sizes = space._links(), space._sizes()
        assert pattern is not None
        links, sources = pattern, np.repeat(np.arange(n), np.diff(pattern.indptr))
        chances = space._link_values() * sizes[links.indices] / sizes[sources]
    degrees = np.diff(links.indptr)
    route = np.arange(max(degrees.max(), 1))[:, None]
    entries = np.where(route < degrees[None], links.indptr[None, :-1] + route, links.nnz)
    return _listed(np.append(links.indices, n)[entries], jnp.append(chances, 0)[entries])


def _to_neighbours(space: Regular) -> Routes:
    xp, n, steps = np if space.count is None else jnp, space.patches, space._steps()
    targets = [
        xp.where(inside | (not space.absorbing), target, n)
        for target, inside in map(space._neighbour, steps)
    ]
    chances = np.broadcast_to(1 / np.arange(len(steps), 0, -1)[:, None], (len(steps), n))
    if space.stay is None:
        return _Listed(len(steps), True, xp.stack(targets), chances)
    staying = jnp.full((1, n), space.stay)
    return _Listed(
        len(steps) + 1,
        True,
        xp.stack([xp.arange(n), *targets]),
        jnp.concatenate([staying, chances]),
    )


def _of_individuals(space: Network) -> scipy.sparse.csr_array:
    """The chances of a jump, from the matrix that acts on densities."""
    diagonal, sizes = scipy.sparse.diags_array, space.links.sizes
    matrix = diagonal(1 / sizes) @ space.links.matrix @ diagonal(sizes)
    if space._departures() is not None:
        # A Laplacian's links are rates, and those who leave choose among them in proportion.
        matrix = matrix - diagonal(matrix.diagonal())
        totals = matrix.sum(1)
        matrix = diagonal(1 / np.where(totals > 0, totals, 1)) @ matrix
    return scipy.sparse.csr_array(matrix).sorted_indices()


def _listed(targets: Checked, chances: Float[Array, "route patch"]) -> Routes:
    """From each route's share of all who jump."""
    chances = chances.astype(float)
    later = lax.cumsum(chances, 0, reverse=True)
    lost = jnp.where(later[:1] < 1 - _ROUNDING, 1 - later[:1], 0)
    # The last route with any chance then has exactly 1, unless some are lost.
    rest = chances + (jnp.concatenate([later[1:], jnp.zeros_like(lost)]) + lost)
    return _Listed(
        len(targets),
        False,
        targets,
        jnp.where(rest <= chances, 1.0 * (chances > 0), chances / jnp.where(rest == 0, 1, rest)),
    )
