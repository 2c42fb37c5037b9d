"""Matrices made of a small block for each patch, and of jumps along links; assembled by SciPy.

A patch's inputs are its states and then the amounts that land in it; its outputs are its results and
then the amounts that it sends. `Slopes` holds the derivative of each output by each input.

An amount that lands and is sent on stays an unknown of its own. Eliminating it would link every two
neighbours of a patch, which for a hub is every pair of patches.
"""

import functools
import hashlib
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jaxtyping import Float, Inexact, Int

from .ordering import Ordering, elimination_order

Slopes: TypeAlias = Float[np.ndarray, "output input patch"]
# For each graph, the share of what is sent that each link carries.
Shares: TypeAlias = Sequence[Float[np.ndarray, " link"]]
Columns: TypeAlias = Inexact[np.ndarray, "state ..."]

# The two factors then take about 2 GB.
_MOST_ENTRIES = 10**8


class Coupling:
    """Which patches each amount joins. It is hashed by content, so that compiled code can hold it.

    Attributes:
        states: How many a patch has.
        graphs: Patterns, with an entry at [source, target] for each link.
        carriers: For each amount, the graph that carries it.
    """

    def __init__(
        self,
        states: int,
        patches: int,
        graphs: Sequence[scipy.sparse.csr_array],
        carriers: Sequence[int],
    ) -> None:
        self.states, self.patches = states, patches
        self.graphs, self.carriers = tuple(graphs), tuple(carriers)
        content = hashlib.sha256(repr((states, patches, self.carriers)).encode())
        for graph in graphs:
            content.update(np.append(graph.indptr, graph.indices).astype(np.int64).tobytes())
        self._key = content.hexdigest()

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Coupling) and other._key == self._key

    def __repr__(self) -> str:
        return f"Coupling({self._key})"

    @property
    def has_sparse_factors(self) -> bool:
        """Whether an LU factorisation stays sparse enough to be worth its work and memory."""
        ordering = _ordering(self)
        return ordering is not None and ordering.entries * self.states**2 <= _MOST_ENTRIES

    def matrix(self, slopes: Slopes, shares: Shares) -> scipy.sparse.csr_array:
        """The matrix, ordered by state and then by patch."""
        plan, size = _plan_for(self, slopes, ordered=False), self.states * self.patches
        whole = plan.filled(slopes, shares, 0.0).tocsr()
        direct, sent, sent_on = whole[:size, :size], whole[size:, :size], whole[size:, size:]
        sent_on += scipy.sparse.eye_array(sent_on.shape[0])
        # An amount depends only on earlier ones, so this series ends.
        for _ in range(sent_on.shape[0] // self.patches):
            direct, sent = direct + whole[:size, size:] @ sent, sent_on @ sent
        return scipy.sparse.csr_array(direct)


class SparseLU:
    """SuperLU's factors (Demmel et al. 1999) of shift I - J. It must be freed by the thread that made it.

    Without `pivoting`, no state's rounding error is passed to a far smaller one.
    """

    def __init__(
        self, coupling: Coupling, slopes: Slopes, shares: Shares, shift: complex, pivoting: bool
    ) -> None:
        plan = _plan_for(coupling, slopes, ordered=True)
        matrix = -plan.filled(slopes, shares, shift)
        # The state that each unknown stands for; one past the last for an amount that is sent on.
        self._places, self._states = plan.places, np.full(matrix.shape[0], len(plan.places))
        self._states[plan.places] = np.arange(len(plan.places))
        self._factors = _factors(matrix, pivoting) if np.isfinite(matrix.data).all() else None

    def solve(self, right: Columns, transposed: bool = False) -> Columns:
        """NaN if the matrix was not finite. A real matrix takes only real right sides."""
        if self._factors is None:
            return np.full_like(right, np.nan)
        if len(self._states) > len(right):
            right = np.concatenate([right, np.zeros_like(right[:1])])
        ordered = right.take(self._states, 0)
        return self._factors.solve(ordered, "T" if transposed else "N").take(self._places, 0)


def _factors(matrix: scipy.sparse.csc_array, pivoting: bool) -> scipy.sparse.linalg.SuperLU | None:
    for nudge in (0, np.finfo(float).eps):
        if nudge:
            # An exactly singular matrix then gives a huge answer, which inverse iteration wants.
            matrix.setdiag(matrix.diagonal() + nudge * (abs(matrix.data).max() or 1))
        try:
            return scipy.sparse.linalg.splu(
                matrix,
                "NATURAL",
                diag_pivot_thresh=0.01 if pivoting else 0,
                panel_size=4,
                relax=4,
                options={"SymmetricMode": True},
            )
        except RuntimeError:
            continue
    return None


class _Plan(NamedTuple):
    """Where each term goes in a matrix over the states and the amounts that are sent on."""

    # The (result, input) of each slope within a patch.
    within: Int[np.ndarray, "2 term"]
    # For each term along links: its graph, amount and input; and the result that it changes, or None
    # if the amount is an unknown of its own.
    along: list[tuple[int, int, int, int | None]]
    # Each graph's sources and targets.
    ends: list[tuple[np.ndarray, np.ndarray]]
    # Each term's place among the matrix's entries, the diagonal's first.
    slots: Int[np.ndarray, " entry"]
    pattern: scipy.sparse.csc_array
    # The unknown that stands for each state.
    places: Int[np.ndarray, " state"]

    def filled(self, slopes: Slopes, shares: Shares, shift: complex) -> scipy.sparse.csc_array:
        """J - shift I on the states. An amount's row says that what lands is what was sent."""
        size, states = self.pattern.shape[0], len(self.places)
        terms = [np.zeros(states), np.full(size - states, -1.0), slopes[*self.within].ravel()]
        for graph, amount, source, result in self.along:
            sources, targets = self.ends[graph]
            carried = shares[graph] * slopes[amount, source][sources]
            terms.append(carried if result is None else carried * slopes[result, amount][targets])
        values = np.bincount(self.slots, np.concatenate(terms)).astype(np.result_type(shift, float))
        values[self.slots[:states]] -= shift
        return scipy.sparse.csc_array((values, self.pattern.indices, self.pattern.indptr))


@functools.lru_cache(16)
def _ordering(coupling: Coupling) -> Ordering | None:
    none = scipy.sparse.csr_array((coupling.patches,) * 2, dtype=bool)
    return elimination_order(sum(coupling.graphs, none))


def _plan_for(coupling: Coupling, slopes: Slopes, ordered: bool) -> _Plan:
    """Slopes that are 0 in every patch are left out, so a community's links cost one entry a species."""
    return _plan(coupling, (slopes != 0).any(2).tobytes(), ordered)


@functools.lru_cache(8)
def _plan(coupling: Coupling, nonzero: bytes, ordered: bool) -> _Plan:
    k, n, width = coupling.states, coupling.patches, coupling.states + len(coupling.carriers)
    acts = np.frombuffer(nonzero, bool).reshape(width, width)
    is_unknown = (np.arange(width) < k) | acts[k:].any(0)
    count, ordering = is_unknown.sum(), _ordering(coupling) if ordered else None
    # The number of each input in each patch, as an unknown.
    rank = np.cumsum(is_unknown)[:, None] - 1
    number = rank * n + np.arange(n) if ordering is None else rank + count * ordering.places
    within = np.array(np.nonzero(acts[:k] & is_unknown))
    rows = [number[is_unknown].ravel(), number[within[0]].ravel()]
    columns = [rows[0], number[within[1]].ravel()]
    ends = [(np.repeat(np.arange(n), np.diff(g.indptr)), g.indices) for g in coupling.graphs]
    along = []
    for amount, graph in enumerate(coupling.carriers, k):
        results = [None] if is_unknown[amount] else np.flatnonzero(acts[:k, amount]).tolist()
        for source in np.flatnonzero(acts[amount]).tolist():
            for result in results:
                along.append((graph, amount, source, result))
                rows.append(number[amount if result is None else result][ends[graph][1]])
                columns.append(number[source][ends[graph][0]])
    size = count * n
    entries, slots = np.unique(
        np.concatenate(columns).astype(np.int64) * size + np.concatenate(rows), return_inverse=True
    )
    starts = np.searchsorted(entries, np.arange(size + 1) * size)
    pattern = scipy.sparse.csc_array(
        (np.ones(len(entries), bool), (entries % size).astype(np.intc), starts.astype(np.intc))
    )
    return _Plan(within, along, ends, slots, pattern, number[:k].ravel())
