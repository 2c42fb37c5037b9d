"""How a store divides the members: into chunks that are both boxes and runs of numbers."""

import itertools
import math
from collections.abc import Iterable, Sequence

_CHUNK_BYTES = 2**22


def chunk_shape(sizes: Sequence[int], member_bytes: int) -> list[int]:
    """A crash loses a few of about 16 chunks of a small sweep, or of 256 or more of a large one."""
    count = math.prod(sizes)
    room = max(1, min(max(count // 256, min(count // 16, 1024)), _CHUNK_BYTES // member_bytes))
    shape = []
    for size in reversed(sizes):
        shape.append(-(-size // -(-size // room)))
        room = max(1, room // size)
    return shape[::-1]


class Chunks:
    """The chunks in order. Axes after the one that is split are whole; those before have length 1."""

    def __init__(self, sizes: Sequence[int], shape: Sequence[int]) -> None:
        self.grid = [-(-size // side) for size, side in zip(sizes, shape, strict=True)]
        self.count, self.members = math.prod(self.grid), math.prod(shape)
        split = max((axis for axis, n in enumerate(self.grid) if n > 1), default=0)
        self._row, self._in_row = math.prod(sizes[split:]), math.prod(self.grid[split:])

    def span(self, chunk: int) -> range:
        """Its members."""
        row, place = divmod(chunk, self._in_row)
        return range(row * self._row, (row + 1) * self._row)[place * self.members :][: self.members]

    def holding(self, member: int) -> int:
        """The chunk that a member lies in."""
        row, place = divmod(member, self._row)
        return row * self._in_row + place // self.members

    def key(self, chunk: int, inner_axes: int) -> str:
        """Its file's name."""
        name = ".0" * inner_axes
        for side in reversed(self.grid):
            chunk, place = divmod(chunk, side)
            name = f".{place}{name}"
        return "c" + name

    def of_part(self, part: int, parts: int) -> list[int]:
        """One job's share: short runs from all over the grid, so that the shares cost alike."""
        run = max(1, self.count // (16 * parts))
        return [chunk for chunk in range(self.count) if chunk // run % parts == part - 1]

    def spans(self, chunks: Iterable[int]) -> list[range]:
        """Their members, with neighbours joined."""
        runs = (
            [c for _, c in run]
            for _, run in itertools.groupby(enumerate(chunks), lambda p: p[1] - p[0])
        )
        return [range(self.span(run[0]).start, self.span(run[-1]).stop) for run in runs]
