"""Which members go into the next block, and how long it should be. Nothing here runs a block."""

import collections
import math
from collections.abc import Iterable
from typing import NamedTuple, Protocol


class Capacity(NamedTuple):
    """The blocks that a back end can run. `width` and `most` are powers of two."""

    # This many members cost about as much as one, so every block's length is a multiple of it.
    width: int
    # The longest block.
    most: int
    threads_a_device: int = 1
    devices: int = 1
    # Whether two Dask tasks in one process must take turns.
    exclusive: bool = False
    # Whether each new length of block costs a compilation, as on an accelerator.
    recompiles: bool = False


class Choice(NamedTuple):
    """Which back end runs a sweep, and why."""

    backend: str
    reason: str


def power_of_two(at_most: float) -> int:
    """The largest within a limit; at least 1."""
    return 2 ** math.floor(math.log2(max(at_most, 1)))


class Waiting:
    """The members that are still to be handed out."""

    def __init__(self, spans: Iterable[range]) -> None:
        self._spans = collections.deque(filter(None, spans))
        self.count = sum(map(len, self._spans))

    def take(self, most: int) -> list[range]:
        """The next members. They reach across gaps, so that only a sweep's last block is padded."""
        taken = []
        while most and self._spans:
            span = self._spans.popleft()
            if len(span) > most:
                self._spans.appendleft(span[most:])
            taken.append(span[:most])
            self.count -= len(taken[-1])
            most -= len(taken[-1])
        return taken


class Lengths(Protocol):
    """Chooses the lengths of blocks, or of Dask tasks, from the times of earlier ones."""

    def choose(self, waiting: int) -> int:
        """The next length, when this many members wait. Any excess is padding."""

    def record(self, length: int, seconds: float) -> None:
        """Learn from one that has finished."""


def timed_lengths(capacity: Capacity, seconds: float, members: int, at_once: int) -> Lengths:
    """Lengths that take about `seconds`, for `members` in all, with `at_once` blocks under way."""
    if capacity.recompiles:
        return _FewLengths(capacity, seconds, members, at_once)
    return _AnyLength(capacity, seconds, at_once)


class FixedLength(NamedTuple):
    """For the blocks within a Dask task, whose own length was chosen by time."""

    length: int
    capacity: Capacity

    def choose(self, waiting: int) -> int:
        if self.capacity.recompiles:
            return self.length
        return min(self.length, self.capacity.width * math.ceil(waiting / self.capacity.width))

    def record(self, length: int, seconds: float) -> None:
        """The times change nothing."""


class _AnyLength:
    """Guided self-scheduling: blocks shrink towards the end, so that all threads finish together.

    Polychronopoulos & Kuck (1987), IEEE Transactions on Computers C-36: 1425.
    """

    def __init__(self, capacity: Capacity, seconds: float, at_once: int) -> None:
        self._capacity, self._seconds, self._at_once = capacity, seconds, at_once
        self._length = float(capacity.width)

    def choose(self, waiting: int) -> int:
        width, fair = self._capacity.width, waiting / (2 * self._at_once - 1)
        return width * max(1, int(min(self._length, fair) / width))

    def record(self, length: int, seconds: float) -> None:
        aimed = length * self._seconds / max(seconds, 1e-6)
        # The first members may be the cheapest, so blocks grow by steps.
        self._length = max(self._capacity.width, min(aimed, 8 * self._length, self._capacity.most))


class _FewLengths:
    """A few powers of two, since each is compiled.

    Until an accelerator is full, a longer block takes no longer. So blocks grow beyond the time
    aimed at for as long as that raises the members done a second, and otherwise shrink towards it.
    """

    # Paces within this factor count as equal.
    _GAIN = 1.5
    _LONGEST_FIRST = 4096

    def __init__(self, capacity: Capacity, seconds: float, members: int, at_once: int) -> None:
        self._seconds, self._least = seconds, capacity.width
        self._most = max(self._least, min(capacity.most, power_of_two(members / (2 * at_once))))
        first = power_of_two(min(members / (16 * at_once), self._LONGEST_FIRST, self._most))
        self._first, self._most_padding = max(self._least, first), members // 8
        self._compiled = {self._first}
        self._times: dict[int, float] = {}

    def choose(self, waiting: int) -> int:
        length = self._wanted()
        if length > waiting:
            # The last members reuse compiled lengths: one block if it pads little, or else several.
            holding = min((n for n in self._compiled if n >= waiting), default=length)
            within = max((n for n in self._compiled if n <= waiting), default=holding)
            length = holding if holding - waiting <= self._most_padding else within
        self._compiled.add(length)
        return length

    def record(self, length: int, seconds: float) -> None:
        self._times[length] = max(seconds, 1e-6)

    def _wanted(self) -> int:
        if not self._times:
            return self._first
        pace = {length: length / seconds for length, seconds in self._times.items()}
        *shorter, longest = tried = sorted(pace)
        room = self._seconds / self._times[longest]
        gaining = not shorter or pace[longest] > self._GAIN * pace[shorter[-1]]
        if longest < self._most and (room >= 4 or gaining):
            return min(self._most, longest * power_of_two(min(max(room, 4), 16)))
        efficient = [n for n in tried if self._GAIN * pace[n] >= max(pace.values())]
        if prompt := [n for n in efficient if self._times[n] <= 2 * self._seconds]:
            return prompt[-1]
        return max(self._least, tried[0] // 4) if efficient[0] == tried[0] else efficient[0]
