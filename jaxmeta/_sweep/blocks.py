"""Run ranges of members, block by block, on every core or accelerator."""

import functools
import queue
import threading
import time
from collections.abc import Callable, Iterable

import numpy as np
from jaxtyping import Int

from .._compiler.threads import started_thread
from .backends import automatic
from .executors import Backend, Executor
from .program import Program
from .schedule import Lengths, Waiting, timed_lengths
from .stiff_members import StiffMembers

# Long enough to hide the cost of a call, short enough for progress and balance.
_BLOCK_SECONDS = 0.05
_ACCELERATOR_SECONDS = 1.0
# How long Ctrl-C or an error waits for the blocks that are under way.
_GRACE_SECONDS = 1.0

# Takes finished members and their variables; it is called by one thread at a time.
Deliver = Callable[[range, list[np.ndarray]], None]


class Runner:
    """Hands out blocks of members to threads; a back end releases the GIL while each runs."""

    def __init__(
        self, program: Program, backend: Backend = automatic, threads: int | None = None
    ) -> None:
        self._program, self._backend, self._threads = program, backend, threads
        self._executor: Executor | None = None
        self._stiff = StiffMembers(program, backend, threads)

    def prepared(self, members: int) -> Executor:
        """The back end, set up at the first call for about this many members."""
        if self._executor is None:
            self._executor = self._backend(self._program, members, self._threads)
        return self._executor

    def run(self, spans: Iterable[range], deliver: Deliver, lengths: Lengths | None = None) -> None:
        """Compute these members, in no fixed order. Blocks are sized by time, or by `lengths`."""
        waiting = Waiting(spans)
        executor = self.prepared(waiting.count)
        capacity = executor.capacity
        devices = list(range(capacity.devices)) * capacity.threads_a_device
        seconds = _ACCELERATOR_SECONDS if capacity.recompiles else _BLOCK_SECONDS
        lengths = lengths or timed_lengths(capacity, seconds, waiting.count, len(devices))
        lock, stopping, abandoned = threading.Lock(), threading.Event(), threading.Event()
        outcomes = queue.SimpleQueue[BaseException | None]()

        def claim() -> tuple[list[range], int]:
            with lock:
                length = lengths.choose(waiting.count) if waiting.count else 0
                return waiting.take(length), length

        def work(device: int) -> None:
            try:
                while not stopping.is_set():
                    taken, length = claim()
                    if not taken:
                        break
                    numbers = np.concatenate([np.arange(s.start, s.stop) for s in taken])
                    executor.prepare(length, device)
                    began = time.perf_counter()
                    values = self._block(numbers, length, device)
                    took = time.perf_counter() - began
                    with lock:
                        lengths.record(length, took)
                        if not abandoned.is_set():
                            _deliver_spans(taken, values, deliver)
                outcomes.put(None)
            except BaseException as error:
                outcomes.put(error)

        threads: list[threading.Thread] = []
        try:
            for device in devices:
                threads.append(started_thread(functools.partial(work, device)))
            for _ in threads:
                if (error := outcomes.get()) is not None:
                    raise error
        except BaseException:
            stopping.set()
            executor.stop()
            self._stiff.stop()
            deadline = time.monotonic() + _GRACE_SECONDS
            for thread in filter(threading.Thread.is_alive, threads):
                thread.join(max(0, deadline - time.monotonic()))
            raise
        finally:
            with lock:
                abandoned.set()

    def _block(
        self, numbers: Int[np.ndarray, " member"], length: int, device: int
    ) -> list[np.ndarray]:
        # Spare places repeat the last member, so they cost no more steps than it does.
        padded = np.append(numbers, np.full(length - len(numbers), numbers[-1]))
        return self._stiff.redone(numbers, self.prepared(length).run(padded, device), device)


def _deliver_spans(spans: Iterable[range], values: list[np.ndarray], deliver: Deliver) -> None:
    """Hand over arrays that hold several spans, one after another, and then any padding."""
    start = 0
    for span in spans:
        deliver(span, [v[start : start + len(span)] for v in values])
        start += len(span)


class Held:
    """The variables of a range of members, filled in memory as blocks arrive."""

    def __init__(self, program: Program, span: range) -> None:
        self.span, self.lacking = span, len(span)
        self.arrays = [np.empty((len(span), *v.shape), v.dtype) for v in program.outputs.variables]

    def add(self, numbers: range, values: list[np.ndarray]) -> None:
        """Keep the part of a block that lies in the range."""
        start, stop = max(numbers.start, self.span.start), min(numbers.stop, self.span.stop)
        for array, block in zip(self.arrays, values, strict=True):
            array[start - self.span.start : stop - self.span.start] = block[
                start - numbers.start : stop - numbers.start
            ]
        self.lacking -= stop - start
