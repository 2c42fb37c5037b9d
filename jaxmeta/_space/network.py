"""Any network of patches, from a dense matrix, a SciPy sparse one or a NetworkX graph."""

import functools
from collections.abc import Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse
from jax import Array

from .._numerics.fusion import apart
from .._results import checks
from .._results.messages import one_of
from .._tracing.programs import digest_of_values
from .base import Space

# Finding every mode needs the dense matrix: about a minute and a gigabyte at this size.
_MOST_MODES = 5000
# Lets rows of rounded chances, such as three of 0.333333, count as summing to 1.
_SLACK = 1e-5


class Links:
    """A known matrix that acts on densities. Its modes are found once, when first wanted."""

    def __init__(self, matrix: scipy.sparse.csr_array, sizes: np.ndarray) -> None:
        self.matrix, self.sizes = matrix, sizes
        self.key = digest_of_values([matrix.data, matrix.indices, matrix.indptr, sizes])
        arrivals = matrix.sum(0)
        flat = np.ptp(arrivals) <= 1e-12 * arrivals.max()
        mean = float(arrivals.mean())
        self.arriving = (1.0 if abs(mean - 1) <= 1e-12 else mean) if flat else None

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Links) and other.key == self.key

    @functools.cached_property
    def modes(self) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues of Q, by falling real part, and their patterns as rows."""
        n = len(self.sizes)
        if n > _MOST_MODES:
            raise ValueError(
                f"the network has {n} patches, and finding all its modes is limited to "
                f"{_MOST_MODES}. Give stability a range with connectivity=, or simulate."
            )
        dense, root = self.matrix.toarray(), np.sqrt(self.sizes)
        balanced = dense * root[None] / root[:, None]
        symmetric = np.allclose(balanced, balanced.T, rtol=0, atol=1e-14)
        if symmetric and self.arriving is not None:
            # Lifting the flat mode parts it from equal eigenvalues of a network in pieces.
            balanced = balanced + np.outer(root, root) / self.sizes.sum()
        values, vectors = scipy.linalg.eigh(balanced) if symmetric else np.linalg.eig(balanced.T)
        order = np.lexsort((-values.imag, -values.real.round(12)))
        values, shapes = values[order], vectors.T[order] / root[None]
        if self.arriving is not None:
            values[0], shapes[0] = self.arriving, 1.0
        peaks = shapes[np.arange(n), abs(shapes).round(12).argmax(1)]
        return values, shapes / peaks[:, None]

    @functools.cached_property
    def amplitudes(self) -> np.ndarray:
        """The matrix that takes a pattern to the amplitudes of modes of unit length."""
        shapes = self.modes[1]
        lengths = np.sqrt(abs(shapes) ** 2 @ (self.sizes / self.sizes.mean()))
        return np.linalg.pinv(shapes / lengths[:, None])


class Network(Space):
    """A network whose matrix is known before compiling, so that its structure can be used."""

    links: Links = eqx.field(static=True)

    @property
    def patches(self) -> int:
        return len(self.links.sizes)

    def jump(self, u: Array) -> Array:
        matrix, n = self.links.matrix, self.patches
        if n <= 8 or matrix.nnz > n * n // 8:
            return u @ jnp.asarray(matrix.toarray(), u.dtype)
        inward = matrix.tocsc()
        degrees = np.diff(inward.indptr)
        targets = np.repeat(np.arange(n, dtype=np.int32), degrees)
        if n * degrees.max() > 4 * inward.nnz:
            carried = u[inward.indices] * jnp.asarray(inward.data, u.dtype)
            return jax.ops.segment_sum(carried, targets, n, indices_are_sorted=True)
        # With even degrees, a table of each patch's sources avoids the slower scatter.
        slots = np.arange(inward.nnz) - inward.indptr[targets]
        sources = np.tile(np.arange(n, dtype=np.int32), (max(degrees.max(), 1), 1))
        chances = np.zeros(sources.shape)
        sources[slots, targets], chances[slots, targets] = inward.indices, inward.data
        carried = apart(lambda u: u[sources] * jnp.asarray(chances, u.dtype))(u)
        # A long sum would become a library call, which splits a loop's kernel.
        return sum(carried[1:], carried[0]) if len(carried) <= 32 else carried.sum(0)

    def connectivity(self) -> Array:
        return jnp.asarray(self.links.modes[0] - 1)

    def mode_shape(self, mode: Any) -> Array:
        return jnp.asarray(self.links.modes[1])[mode]

    @property
    def _arriving(self) -> Any:
        return self.links.arriving

    @property
    def _family(self) -> Hashable:
        return self.links

    def _sizes(self) -> Array:
        return jnp.asarray(self.links.sizes)

    def _power(self, u: Array) -> Array:
        matrix = jnp.asarray(self.links.amplitudes)
        amplitude = u.astype(matrix.dtype) @ matrix
        return amplitude.real**2 + amplitude.imag**2

    def __repr__(self) -> str:
        return (
            f"network({self.patches} patches, {self.links.matrix.nnz} links, {self.links.key[:8]})"
        )


class TracedNetwork(Space):
    """A network whose matrix is computed under `jit`, `vmap` or `grad`; no flat state is assumed."""

    chances: Any
    sizes: Array

    @property
    def patches(self) -> int:
        return len(self.sizes)

    def jump(self, u: Array) -> Array:
        sizes = self.sizes.astype(jnp.result_type(u, 0.0))
        return (u * sizes) @ self._ready().chances.astype(sizes.dtype) / sizes

    def matrix(self) -> Array:
        return self._ready().chances * self.sizes[:, None] / self.sizes[None]

    def connectivity(self) -> Array:
        return self._modes()[0] - 1

    def mode_shape(self, mode: Any) -> Array:
        return self._modes()[1][mode]

    def _modes(self) -> tuple[Array, Array]:
        values, vectors = jnp.linalg.eig(self.matrix().T)
        order = jnp.argsort(-values.real)
        return values[order], vectors.T[order]

    @property
    def _arriving(self) -> Any:
        return None

    def _sizes(self) -> Array:
        return self.sizes

    def _power(self, u: Array) -> Array:
        shapes = self._modes()[1]
        return abs(jnp.linalg.solve(shapes.T, u.astype(shapes.dtype))) ** 2


def network(
    matrix: Any,
    *,
    sizes: Any = None,
    loss: Any = 0.0,
    normalise: bool | str | None = None,
    sources: str = "rows",
) -> Space:
    """Patches joined by any matrix: `matrix[i, j]` is the chance that a jump from i lands in j.

    Args:
        matrix: A square array, a SciPy sparse matrix or a NetworkX graph (edges weigh their
            "weight", or 1; patches are in the order of its nodes). What a row lacks of 1 is lost
            on the way.
        sizes: The patches' areas. States are densities, so migrants thin out in a larger patch.
        loss: A further chance of dying on a jump: one number, or one for each source patch.
        normalise: For weights that are not chances. True divides each row by its sum; "largest"
            divides all by the largest row sum, which keeps their proportions. The default is
            True for a graph and False for a matrix. With True, a patch without links keeps its
            migrants.
        sources: "columns" if `matrix[i, j]` is the chance of going from j to i.
    """
    one_of("sources", sources, ("rows", "columns"))
    if hasattr(matrix, "adj") and hasattr(matrix, "nodes"):
        import networkx

        matrix = networkx.to_scipy_sparse_array(matrix, dtype=float)
        normalise = True if normalise is None else normalise
    if normalise not in (None, True, False, "largest"):
        raise ValueError(f'normalise must be True, False or "largest", got {normalise!r}.')
    weights = _weights(matrix)
    weights = weights.T if sources == "columns" else weights
    n = weights.shape[0]
    sizes = _each(
        "sizes", checks.within("sizes", 1.0 if sizes is None else sizes, 0, above=True), n
    )
    survive = 1 - _each("loss", checks.within("loss", loss, 0, 1), n)
    totals = weights.sum(1)
    if not normalise and not checks.traced(totals) and totals.max() > 1 + _SLACK:
        raise ValueError(
            f"matrix: the chances of a jump from patch {totals.argmax()} sum to {totals.max():g}, "
            'above 1. Pass normalise=True (or "largest") if these are weights, or '
            'sources="columns" if the matrix is transposed.'
        )
    xp: Any = jnp if checks.traced(totals, sizes, survive) else np
    if normalise == "largest":
        totals = xp.full(n, totals.max())
    elif not normalise:
        totals = xp.where(abs(totals - 1) <= _SLACK, totals, 1) if xp is np else xp.ones(n)
    kept = xp.where(totals > 0, 0, survive)
    scale = survive / xp.where(totals > 0, totals, 1)
    if xp is jnp:
        dense = weights.toarray() if scipy.sparse.issparse(weights) else weights
        return TracedNetwork(dense * scale[:, None] + jnp.diag(kept), jnp.asarray(sizes))
    diagonal = scipy.sparse.diags_array
    acting = scipy.sparse.csr_array(
        diagonal(scale * sizes) @ weights @ diagonal(1 / sizes) + diagonal(kept)
    )
    acting.eliminate_zeros()
    acting.sort_indices()
    return Network(Links(acting, np.array(sizes)))


def _weights(matrix: Any) -> Any:
    """The matrix, checked: traced if it was, otherwise sparse."""
    sparse = scipy.sparse.issparse(matrix)
    if not sparse:
        matrix = checks.floats("matrix", matrix)
    if len(matrix.shape) != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        raise ValueError(
            f"matrix must be square, with a row and a column a patch; got shape {matrix.shape}."
        )
    if checks.traced(matrix):
        return matrix
    entries = scipy.sparse.coo_array(matrix, dtype=float)
    wrong = np.flatnonzero(~np.isfinite(entries.data) | (entries.data < 0))
    if wrong.size:
        i = wrong[0]
        raise ValueError(
            f"matrix holds {entries.data[i]:g} at [{entries.row[i]}, {entries.col[i]}]; chances "
            "must be finite and not negative. If this is the matrix C = Q - I, add the identity."
        )
    return entries.tocsr()


def _each(name: str, values: Any, patches: int) -> Any:
    if values.shape not in ((), (patches,)):
        raise ValueError(
            f"{name} must be one number or one for each of the {patches} patches, "
            f"got shape {values.shape}."
        )
    return values * np.ones(patches)
