"""The modes of any matrix of jumps, however far it is from symmetric. This runs in NumPy.

Along a river the entries of a mode span hundreds of orders of magnitude, and a general eigensolver
loses both them and the eigenvalues. So the network is split into its strongly connected blocks, each
is scaled towards symmetry and solved alone, and each mode is then carried downstream by substitution.
"""

import contextlib
import graphlib
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from jaxtyping import Float, Inexact, Int
from scipy.sparse.csgraph import connected_components

_Square: TypeAlias = Float[np.ndarray, "patch patch"]
_ByPatch: TypeAlias = Float[np.ndarray, " patch"]
_Values: TypeAlias = Inexact[np.ndarray, " mode"]
_Columns: TypeAlias = Inexact[np.ndarray, "patch mode"]

# Eigenvalues nearer than this, beside the largest, count as one.
_EQUAL = 1e-12
# Log scales that span less than this magnify rounding to at most 1e-10.
MODEST_SCALES = 14


class Modes(NamedTuple):
    """The eigenvalues of Q, by falling real part, and how a pattern is made up of their modes."""

    values: _Values
    # A row for each mode, whose largest entry is 1.
    shapes: Inexact[np.ndarray, "mode patch"]
    # `u @ analysis` gives amplitudes. Each belongs to a group of modes that have one eigenvalue,
    # and which share the sum of its squared amplitudes equally.
    analysis: Inexact[np.ndarray, "patch amplitude"]
    group_of_amplitude: Int[np.ndarray, " amplitude"]
    group_of_mode: Int[np.ndarray, " mode"]


class _Block(NamedTuple):
    """Patches that can all reach each other. The `vectors` are those of the scaled block."""

    patches: Int[np.ndarray, " patch"]
    scales: _ByPatch
    values: _Values
    vectors: _Columns
    left_vectors: _Columns


class _Scaled(NamedTuple):
    """Numbers beyond the range of floats: `phases * exp(logs)`."""

    phases: _Columns
    logs: Float[np.ndarray, "patch mode"]

    def relative_to(self, logs: np.ndarray) -> _Columns:
        return self.phases * np.exp(self.logs - np.where(np.isfinite(logs), logs, 0))


def _scaled(numbers: _Columns, logs: np.ndarray) -> _Scaled:
    sizes = abs(numbers)
    with np.errstate(divide="ignore"):
        return _Scaled(np.sign(numbers), np.log(sizes) + logs)


def falling_order(values: _Values) -> Int[np.ndarray, " mode"]:
    """By falling real part, and within a complex pair by falling imaginary part."""
    return np.lexsort((-values.imag, -values.real.round(12)))


def with_unit_peaks(shapes: Inexact[np.ndarray, "mode patch"]) -> Inexact[np.ndarray, "mode patch"]:
    """Each row over its largest entry; of near ties, the first."""
    return shapes / shapes[np.arange(len(shapes)), abs(shapes).round(12).argmax(1), None]


def directed_modes(matrix: _Square, scales: _ByPatch, sizes: _ByPatch) -> Modes:
    """The modes of `u @ matrix`, given the `scales_within_blocks` of its transpose.

    Identical patches in a one-way row have one eigenvalue and only one shape among them. Each then
    has that shape, and together they have whatever part of a pattern the other modes leave.
    """
    acting = matrix.T
    blocks = [_solved(acting, patches, scales) for patches in _from_upstream(matrix)]
    values = np.concatenate([block.values for block in blocks])
    right, defective = _whole_vectors(acting, blocks, values)
    # The left eigenvectors are the modes of the reversed network.
    duals = [b._replace(scales=-b.scales, vectors=b.left_vectors) for b in blocks]
    left, left_defective = _whole_vectors(matrix, duals, values, against_flow=True)

    peaks = right.logs.max(0)
    shapes = right.relative_to(peaks)
    left = left._replace(logs=left.logs + peaks)
    order = falling_order(values)
    groups, defective = _groups_of(values[order]), (defective | left_defective)[order]
    left = _Scaled(left.phases[:, order], left.logs[:, order])
    weights = np.sqrt(sizes / sizes.mean())
    return Modes(
        values[order],
        with_unit_peaks(shapes.T[order]),
        *_analysis(shapes[:, order], left, weights, groups, np.isin(groups, groups[defective])),
    )


def _from_upstream(matrix: _Square) -> list[Int[np.ndarray, " patch"]]:
    """The strongly connected blocks, each after all that send to it."""
    links = scipy.sparse.coo_array(matrix != 0)
    count, labels = connected_components(links, connection="strong")
    senders: dict[int, set[int]] = {label: set() for label in range(count)}
    for source, target in np.unique([labels[links.row], labels[links.col]], axis=1).T.tolist():
        senders[target] |= {source} - {target}
    return [np.flatnonzero(labels == b) for b in graphlib.TopologicalSorter(senders).static_order()]


def _balanced(acting: _Square, patches: np.ndarray, scales: _ByPatch) -> _Square:
    block = acting[np.ix_(patches, patches)]
    return block * np.exp(np.where(block != 0, scales[None] - scales[:, None], 0))


def _solved(acting: _Square, patches: np.ndarray, scales: _ByPatch) -> _Block:
    block = _balanced(acting, patches, scales[patches])
    if np.allclose(block, block.T, rtol=1e-10, atol=0):
        values, vectors = scipy.linalg.eigh((block + block.T) / 2)
        return _Block(patches, scales[patches], values, vectors, vectors)
    values, vectors = np.linalg.eig(block)
    return _Block(patches, scales[patches], values, vectors, np.linalg.pinv(vectors).T)


def _whole_vectors(
    acting: _Square, blocks: list[_Block], values: _Values, against_flow: bool = False
) -> tuple[_Scaled, np.ndarray]:
    """Each block's eigenvectors over the whole network, and which of them meet their own eigenvalue.

    Downstream of its own block, a mode solves (value - block) x = what flows in.
    """
    n, size = len(values), abs(values).max() or 1.0
    dtype = np.result_type(values, *{block.vectors.dtype for block in blocks})
    whole = _Scaled(np.zeros((n, n), dtype), np.full((n, n), -np.inf))
    defective = np.zeros(n, bool)
    firsts = np.cumsum([0, *(len(block.patches) for block in blocks)])
    for first, block in list(zip(firsts, blocks, strict=False))[:: -1 if against_flow else 1]:
        rows, balanced = block.patches, _balanced(acting, block.patches, block.scales)
        inflow, logs = _inflow(acting, block, whole)
        reached = np.flatnonzero(inflow.any(0))
        found = _shifted_solves(balanced, values[reached], inflow[:, reached], 1e-15 * size)
        defective[reached] |= (abs(values[reached, None] - block.values) < _EQUAL * size).any(1)
        cells = np.ix_(rows, reached)
        whole.phases[cells], whole.logs[cells] = _scaled(
            found, logs[reached] + block.scales[:, None]
        )
        own = np.ix_(rows, first + np.arange(len(rows)))
        whole.phases[own], whole.logs[own] = _scaled(
            _refined(balanced, block), block.scales[:, None]
        )
    return whole, defective


def _inflow(acting: _Square, block: _Block, whole: _Scaled) -> tuple[_Columns, np.ndarray]:
    """What each mode sends into a block, in that block's scaling, with a log factor for each mode."""
    links = acting[block.patches]
    sources = np.setdiff1d(np.flatnonzero(links.any(0)), block.patches)
    sent = _Scaled(whole.phases[sources], whole.logs[sources])
    top = sent.logs.max(0, initial=-np.inf)
    arriving = _scaled(links[:, sources] @ sent.relative_to(top), top - block.scales[:, None])
    top = arriving.logs.max(0)
    return arriving.relative_to(top), top


def _refined(balanced: _Square, block: _Block) -> _Columns:
    """The block's eigenvectors, with their smallest entries accurate too where scaling magnifies them.

    A step of inverse iteration finds those entries. It is not taken for a vector that already
    satisfies each patch's equation, since it would turn exact zeros, as below two equal
    tributaries, into magnified rounding.
    """
    if np.ptp(block.scales) < MODEST_SCALES:
        return block.vectors
    size, sparse = abs(block.values).max(), scipy.sparse.csr_array(balanced)
    vectors = np.where(abs(block.vectors) > 1e-11 * abs(block.vectors).max(0), block.vectors, 0)
    residuals = abs(sparse @ vectors - vectors * block.values)
    rough = (residuals > 1e-10 * (abs(sparse) @ abs(vectors) + size * abs(vectors))).any(0)
    start = vectors[:, rough]
    better = _shifted_solves(balanced, block.values[rough], start, 1e-15 * size)
    vectors[:, rough] = better * (abs(start) ** 2).sum(0) / (start.conj() * better).sum(0)
    return vectors


def _shifted_solves(matrix: _Square, values: _Values, columns: _Columns, nudge: float) -> _Columns:
    """Solve (value - matrix) x = column for each pair, by elimination, which keeps small entries.

    A value may be an eigenvalue, so it is moved by `nudge`, or further if the system is still singular.
    """
    n, sparse = len(matrix), scipy.sparse.csc_array(matrix)

    def solved(value: complex, column: np.ndarray) -> np.ndarray:
        for shift in value + nudge * 4.0 ** np.arange(8):
            with contextlib.suppress(np.linalg.LinAlgError, RuntimeError):
                if sparse.nnz > n * n / 10:
                    found = np.linalg.solve(shift * np.eye(n) - matrix, column)
                else:
                    shifted = shift * scipy.sparse.eye_array(n, format="csc") - sparse
                    found = scipy.sparse.linalg.splu(shifted.astype(column.dtype)).solve(column)
                if np.isfinite(found).all():
                    return found
        return np.full_like(column, np.nan)

    if n <= 32 or not len(values):
        with contextlib.suppress(np.linalg.LinAlgError):
            shifted = (values + nudge)[:, None, None] * np.eye(n) - matrix
            found = np.linalg.solve(shifted, columns.T[:, :, None])[:, :, 0].T
            if np.isfinite(found).all():
                return found
    return np.transpose([solved(v, b) for v, b in zip(values, columns.T, strict=True)])


def _groups_of(values: _Values) -> Int[np.ndarray, " mode"]:
    """For each eigenvalue, the first that equals it."""
    tolerance = _EQUAL * abs(values).max()
    return np.array([(abs(values - value) <= tolerance).argmax() for value in values])


def _analysis(
    shapes: _Columns, left: _Scaled, weights: _ByPatch, groups: np.ndarray, defective: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The last three fields of `Modes`, from left eigenvectors whose products with `shapes` are 1.

    A group's power is the squared length of the pattern's spectral projection on it, whichever
    shapes were chosen for the group. One factor scales all, since amplitudes may overflow.
    """
    simple = ~defective
    top = left.logs[:, simple].max(initial=0)
    analysis = _Scaled(left.phases, np.where(simple, left.logs, -np.inf)).relative_to(top)
    rest = np.exp(-top) * np.eye(len(shapes)) - analysis @ shapes.T if defective.any() else None
    for group in np.unique(groups[simple]):
        own = groups == group
        triangle = np.linalg.qr(shapes[:, own] * weights[:, None]).R
        analysis[:, own] = analysis[:, own] @ triangle.T
    if rest is None:
        return analysis, groups, groups
    groups = np.where(defective, defective.argmax(), groups)
    owners = np.append(groups, np.full(len(groups), defective.argmax()))
    return np.hstack([analysis, rest * weights]), owners, groups
