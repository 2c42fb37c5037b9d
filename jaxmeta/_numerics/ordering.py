"""The order in which to eliminate a graph's nodes, and how much work that takes."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jaxtyping import Int

# Lattices and river networks need under this many operations a node, up to 10^5 nodes. Random
# graphs and wide kernels need far more, and mix so well that an iterative method is quick on them.
_WORK_A_NODE = 40_000
_SMALL_WORK = 2e7
# Beyond both of these, even finding the order is not worth its time.
_MANY_LINKS, _MANY_LINKS_A_NODE = 10**6, 40


class Ordering(NamedTuple):
    """Each node's place in the order, and the entries of one triangular factor."""

    places: Int[np.ndarray, " node"]
    entries: int


def elimination_order(links: scipy.sparse.csr_array) -> Ordering | None:
    """Minimum degree (Liu 1985), with hubs last. None if the factors would be nearly dense."""
    nodes = links.shape[0]
    if links.nnz > max(_MANY_LINKS, _MANY_LINKS_A_NODE * nodes):
        return None
    graph = scipy.sparse.csr_array((links + links.T).astype(bool), dtype=float)
    # Updating a hub's degree after each elimination would take quadratic time.
    is_hub = np.diff(graph.indptr) > max(16, 10 * np.sqrt(nodes))
    rest = np.flatnonzero(~is_hub)
    order = np.append(rest[_minimum_degree(graph[rest][:, rest])], np.flatnonzero(is_hub))
    most_work = _SMALL_WORK + _WORK_A_NODE * nodes
    entries = _entries_of_factor(graph[order][:, order], most_work)
    return None if entries is None else Ordering(np.argsort(order), entries)


def _minimum_degree(graph: scipy.sparse.csr_array) -> Int[np.ndarray, " node"]:
    """SciPy offers the ordering only with a factorisation, so ask for one that drops everything."""
    if not graph.nnz:
        return np.arange(graph.shape[0])
    dominant = scipy.sparse.csc_array(graph + scipy.sparse.diags_array(1e6 + graph.sum(0)))
    factors = scipy.sparse.linalg.spilu(
        dominant, drop_tol=1, permc_spec="MMD_AT_PLUS_A", options={"SymmetricMode": True}
    )
    return np.argsort(factors.perm_c)


def _entries_of_factor(graph: scipy.sparse.csr_array, most_work: float) -> int | None:
    """Symbolic elimination: a node hands its later neighbours on to the first of them."""
    later = scipy.sparse.triu(graph, 1, "csr")
    starts, neighbours = later.indptr.tolist(), later.indices
    inherited: dict[int, set[int]] = {}
    entries = work = 0
    for node in range(graph.shape[0]):
        own = inherited.pop(node, set())
        own.discard(node)
        own.update(neighbours[starts[node] : starts[node + 1]].tolist())
        entries, work = entries + len(own) + 1, work + len(own) ** 2
        if work > most_work:
            return None
        if own:
            heir = min(own)
            smaller, larger = sorted((own, inherited.get(heir, set())), key=len)
            larger |= smaller
            inherited[heir] = larger
    return entries
