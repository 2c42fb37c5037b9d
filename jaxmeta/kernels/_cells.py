"""A kernel on a grid: the chance of landing in each cell, from the centre of one.

Whole cells are integrated, so the chances are never negative, sum to 1, and suit a density that is
infinite at its centre. They are differences of the survival function, not of the cdf, and so keep
their relative accuracy far into the tail.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ._arrays import CellSides, GridChances, Points

Survival = Callable[[Points], Points]
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(5)
_MOST_AT_ONCE = 2**15
_OUTER = 2.5 ** np.arange(16)


def chances(survival: Survival, points: tuple[int, ...], cell: CellSides) -> GridChances:
    """For a kernel without bias. One half of a line or quarter of a plane is found, and mirrored."""
    edges = [(jnp.arange(n) + 0.5) * side for n, side in zip(points, cell, strict=True)]
    if len(points) == 1:
        part = -jnp.diff(survival(edges[0]) / 2, prepend=0.5, append=0)
    else:
        part = _quadrant(survival, edges, cell)
    for axis in range(len(points)):
        centre, rest = jnp.split(jnp.maximum(part, 0), [1], axis)
        part = jnp.concatenate([jnp.flip(rest, axis), 2 * centre, rest], axis)
    return part


def _quadrant(survival: Survival, edges: list[Points], cell: CellSides) -> GridChances:
    """By the divergence theorem, a cell holds what crosses its edges inwards less outwards."""
    # Cells of growing size beyond the grid keep the place, along one axis, of jumps that leave
    # along the other. On a narrow strip there are many of those.
    down, across = (
        jnp.append(e, e[-1] + side * _OUTER) for e, side in zip(edges, cell, strict=True)
    )
    rows, columns = _crossing(survival, down, across), _crossing(survival, across, down).T
    part = -jnp.diff(rows, axis=0, prepend=0) - jnp.diff(columns, axis=1, prepend=0)
    part = part.at[0, 0].add(0.25).at[-1, -1].add(rows[-1].sum() + columns[:, -1].sum())
    for axis, own in enumerate(edges):
        inside, outside = jnp.split(part, [len(own)], axis)
        part = jnp.concatenate([inside, outside.sum(axis, keepdims=True)], axis)
    return part


def _crossing(survival: Survival, lines: Points, ends: Points) -> Float[Array, "line end"]:
    """The share of jumps that cross each line between neighbouring ends, the first from 0.

    That is an integral of the survival over the angle that the segment subtends, by Gauss's rule.
    """

    def along(line: Float[Array, ""]) -> Points:
        upper = jnp.arctan2(ends, line)
        width = jnp.diff(upper, prepend=0)
        angles = upper[None] - width[None] * (1 + _NODES[:, None]) / 2
        beyond = survival(line / jnp.cos(angles.ravel())).reshape(angles.shape)
        return (beyond * _WEIGHTS[:, None]).sum(0) * width / (4 * np.pi)

    # A batch that divides the lines evenly is compiled only once.
    most = max(_MOST_AT_ONCE // len(ends), 1)
    rows = max(n for n in range(1, most + 1) if len(lines) % n == 0)
    return lax.map(along, lines, batch_size=rows)
