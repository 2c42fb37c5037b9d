"""Which mapped patches lie near each other, and how much habitat may lie further off. In NumPy."""

import numpy as np
import scipy.sparse
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree

from .._tracing.programs import digest_of_values
from .places import cartesian, chord

_ByRadius = Float[np.ndarray, " radius"]
_Levels = Int[np.ndarray, " patch"]

# The links in a row of the table. Longer rows waste more slots, and shorter ones are slower to sum.
_WIDTH = 16
# The radii that a patch's links may reach: 2% apart, down to 2^-24 of the map's width.
_OCTAVES, _STEPS_AN_OCTAVE = 24, 32


class Survey:
    """A map, ready for searches.

    Attributes:
        radii: A ladder of distances, the last of which spans the map. A patch's level is the place
            on it of the radius within which it is linked to all others.
        crowding: For each radius, a bound on the area of all patches so near to any one point.
    """

    def __init__(self, places: np.ndarray, areas: np.ndarray, geographic: bool) -> None:
        self.points = cartesian(places, geographic)
        self.tree = KDTree(self.points)
        # A way over the globe is at most pi / 2 times as long as the straight one.
        width = float(np.linalg.norm(np.ptp(self.points, axis=0))) * (1.6 if geographic else 1.01)
        steps = np.arange(-_OCTAVES * _STEPS_AN_OCTAVE, 1)
        self.radii: _ByRadius = (width or 1.0) * 2.0 ** (steps / _STEPS_AN_OCTAVE)
        # The slack keeps rounding from losing a patch that lies just on a radius.
        self._chords = chord(self.radii, geographic) * (1 + 1e-9)
        self.crowding = self._crowding(areas)

    def _crowding(self, areas: np.ndarray) -> _ByRadius:
        """A ball meets only so many cells of a grid, and none holds more than the fullest."""
        bound, dim = np.full(len(self.radii), areas.sum()), self.points.shape[1]
        offsets = self.points - self.points.min(0)
        # Finer grids would have more cells than an integer can number.
        for side in self.radii[-1] / 2.0 ** np.arange(21):
            cells = (offsets / side).astype(np.int64) @ (1 << 21) ** np.arange(dim)
            fullest = np.bincount(np.unique(cells, return_inverse=True)[1], areas).max()
            bound = np.minimum(bound, fullest * (2 * self.radii // side + 2) ** dim)
        return bound

    def nearest(self, count: int) -> Int[np.ndarray, "patch other"]:
        """The patches nearest to each, itself among them."""
        return self.tree.query(self.points, range(1, min(count, len(self.points)) + 1))[1]

    def levels_past_nearest(self, reach: float) -> _Levels:
        """The radii that pass each patch's nearest neighbour by this much."""
        gaps = np.interp(self.tree.query(self.points, [2])[0][:, 0], self._chords, self.radii)
        return np.searchsorted(self.radii, gaps + reach)

    def expected_links(self, levels: _Levels) -> float:
        """About how many links these levels give, from a sample of the patches."""
        sample = np.random.default_rng(0).permutation(len(levels))[:500]
        radii = self._chords[levels[sample]]
        counts = self.tree.query_ball_point(self.points[sample], radii, return_length=True)
        return float(counts.mean() * len(levels))

    def pairs(self, levels: _Levels) -> scipy.sparse.csr_array:
        """True where either of two patches lies within the other's radius, and on the diagonal."""
        n, order = len(levels), np.argsort(levels, kind="stable")
        # A search has one radius, and few enough patches to take little memory.
        cuts = np.union1d(np.flatnonzero(np.diff(levels[order])) + 1, np.arange(500, n, 500))
        blocks = []
        for patches in np.split(order, cuts):
            found = KDTree(self.points[patches]).sparse_distance_matrix(
                self.tree, self._chords[levels[patches[0]]], output_type="ndarray"
            )
            places = found["i"].astype(np.int32), found["j"].astype(np.int32)
            entries = np.ones(len(found), bool), places
            blocks.append(scipy.sparse.csr_array(entries, (len(patches), n)))
        outward = scipy.sparse.vstack(blocks, format="csr")[np.argsort(order)]
        both_ways = scipy.sparse.csr_array(outward + outward.T)
        both_ways.sort_indices()
        return both_ways


class Neighbours:
    """The linked pairs, as a table in which each patch has as many short rows as it needs.

    This is the sliced ELLPACK format: sums along rows of one length are several times as fast as
    a scatter of single links. Spare slots name the patch itself. The table is hashed by its content,
    so that it can be a static part of a compiled function.

    Attributes:
        owners: The patch that each row belongs to, in rising order.
        others: The patches linked to it.
    """

    def __init__(self, survey: Survey, levels: _Levels) -> None:
        self.levels, self.radii, self.crowding = levels, survey.radii, survey.crowding
        pairs = survey.pairs(levels)
        self._degrees = np.diff(pairs.indptr)
        rows = -(-self._degrees // _WIDTH)
        self.owners = np.repeat(np.arange(len(levels), dtype=np.int32), rows)
        self._starts = np.append(0, np.cumsum(rows)).astype(np.int32)
        self.others = np.repeat(self.owners[:, None], _WIDTH, 1)
        self.others[self.filled()] = pairs.indices
        self.key = digest_of_values([survey.points, survey.crowding, levels])

    def __repr__(self) -> str:
        return f"Neighbours({self.key})"

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Neighbours) and other.key == self.key

    def filled(self) -> Bool[np.ndarray, "row other"]:
        """Which slots are not spare. In order, they are the entries of `pattern`."""
        before = _WIDTH * (np.arange(len(self.owners)) - self._starts[self.owners])
        return np.arange(_WIDTH) < (self._degrees[self.owners] - before)[:, None]

    def matrix(self, values: np.ndarray) -> scipy.sparse.csr_array:
        """A value for each slot of the table, as a matrix that shares their memory."""
        parts = values.ravel(), self.others.ravel(), _WIDTH * self._starts
        return scipy.sparse.csr_array(parts, (len(self.levels),) * 2)

    def pattern(self) -> scipy.sparse.csr_array:
        """True for each linked pair, and on the diagonal."""
        pattern = self.matrix(np.ones(self.others.shape, bool)).copy()
        pattern.sum_duplicates()
        return pattern
