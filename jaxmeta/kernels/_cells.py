"""A kernel on a grid: the chance of landing in each cell, from the centre of one.

Whole cells are integrated, so the chances are never negative, sum to 1, and suit a density that is
infinite at its centre.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Survival = Callable[[Array], Array]
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(5)
_MOST_AT_ONCE = 2**15


def chances(survival: Survival, points: tuple[int, ...], cell: Array) -> Array:
    """For offsets from 1 - points to points - 1 along each axis."""
    edges = [(jnp.arange(n) + 0.5) * side for n, side in zip(points, cell, strict=True)]
    if len(points) == 1:
        beyond = survival(edges[0]) / 2
        part = -jnp.diff(beyond, prepend=0.5)
    else:
        # By the divergence theorem, a cell holds what crosses its edges inwards less outwards.
        rows, columns = _crossing(survival, *edges), _crossing(survival, *edges[::-1]).T
        part = -jnp.diff(rows, axis=0, prepend=0) - jnp.diff(columns, axis=1, prepend=0)
        part = part.at[0, 0].add(0.25)
    for axis in range(len(points)):
        centre, rest = jnp.split(jnp.maximum(part, 0), [1], axis)
        part = jnp.concatenate([jnp.flip(rest, axis), 2 * centre, rest], axis)
    return part


def _crossing(survival: Survival, lines: Array, ends: Array) -> Array:
    """The share of jumps that cross each line between neighbouring ends, the first from 0."""

    def along(line: Array) -> Array:
        upper = jnp.arctan2(ends, line)
        width = jnp.diff(upper, prepend=0)
        angles = upper[None] - width[None] * (1 + _NODES[:, None]) / 2
        beyond = survival(line / jnp.cos(angles.ravel())).reshape(angles.shape)
        return (beyond * _WEIGHTS[:, None]).sum(0) * width / (4 * np.pi)

    rows = max(
        n
        for n in range(1, len(lines) + 1)
        if n == 1 or (len(lines) % n == 0 and n * len(ends) <= _MOST_AT_ONCE)
    )
    return lax.map(along, lines, batch_size=rows)
