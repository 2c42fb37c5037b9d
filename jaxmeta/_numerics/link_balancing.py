"""A scale for each patch that undoes drift along links, as `balancing` does for a dense matrix."""

from typing import TypeAlias

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jaxtyping import Float, Int
from scipy.sparse import csgraph
from scipy.special import logsumexp

LogScales: TypeAlias = Float[np.ndarray, " patch"]
_ByLink: TypeAlias = Float[np.ndarray, " link"]
_Ends: TypeAlias = Int[np.ndarray, " link"]

_STEP_LENGTHS = (1.0, 4.0, 0.25, 1 / 64)
_MOST_STEPS = 40


def link_scales(flows: scipy.sparse.csr_array, refine: bool) -> LogScales:
    """The logs `s` that minimise the sum of `flows[i, j] * exp(s[i] - s[j])` (Osborne 1960).

    Levelling the two-way links of a spanning tree gives the answer for a reversible walk. Any other
    needs Newton's method, which factorises the graph's Laplacian and is used only to `refine`.
    """
    links, patches = scipy.sparse.coo_array(flows), flows.shape[0]
    used = (links.data > 0) & (links.row != links.col)
    sources, targets, logs = links.row[used], links.col[used], np.log(links.data[used])
    scales = np.zeros(patches)
    if not used.any():
        return scales

    def log_norm(scales: LogScales) -> float:
        return float(logsumexp(logs + scales[sources] - scales[targets]))

    def imbalance(scales: LogScales) -> tuple[_ByLink, LogScales, float]:
        sizes = np.exp(logs + scales[sources] - scales[targets] - log_norm(scales))
        out, into = (np.bincount(ends, sizes, patches) for ends in (sources, targets))
        return sizes, into - out, (abs(into - out) / np.maximum(into + out, 1e-300)).max()

    if imbalance(scales)[2] < 1e-9:
        return scales
    levelled = _along_tree(flows)
    if log_norm(levelled) <= log_norm(scales):
        scales = levelled
    for _ in range(_MOST_STEPS * refine):
        sizes, excess, worst = imbalance(scales)
        if worst < 1e-4:
            break
        step = _solve_laplacian(sources, targets, sizes, excess)
        best = min((scales + length * step for length in _STEP_LENGTHS), key=log_norm)
        if not log_norm(best) < log_norm(scales) - 1e-12:
            break
        scales = best
    return scales


def _along_tree(flows: scipy.sparse.csr_array) -> LogScales:
    """The scales that make each link of the strongest two-way spanning forest symmetric."""
    pairs = scipy.sparse.csr_array(flows.multiply(flows.T))
    pairs.eliminate_zeros()
    pairs.data = 1 / (1e-300 + pairs.data)
    tree = scipy.sparse.coo_array(csgraph.minimum_spanning_tree(pairs))
    patches = flows.shape[0]
    if not tree.nnz:
        return np.zeros(patches)
    tilts = np.log(flows[tree.col, tree.row] / flows[tree.row, tree.col]) / 2
    right = np.bincount(tree.row, tilts, patches) - np.bincount(tree.col, tilts, patches)
    return _solve_laplacian(tree.row, tree.col, np.ones(tree.nnz), right)


def _solve_laplacian(
    sources: _Ends, targets: _Ends, weights: _ByLink, right: LogScales
) -> LogScales:
    """One patch of each piece of the graph is tied to 0, since only differences are fixed."""
    graph = scipy.sparse.csr_array((weights, (sources, targets)), (len(right),) * 2)
    graph = graph + graph.T
    degrees = graph.sum(1)
    tied = np.unique(csgraph.connected_components(graph)[1], return_index=True)[1]
    degrees[tied] += np.where(degrees[tied] > 0, degrees[tied], 1)
    laplacian = scipy.sparse.csc_array(scipy.sparse.diags_array(degrees * (1 + 1e-15)) - graph)
    return scipy.sparse.linalg.spsolve(laplacian, right)
