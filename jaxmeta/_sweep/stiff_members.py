"""Redo the members that turned out stiff, with a second program that is traced only if there are any."""

import contextlib
import functools
import threading

import numpy as np
from jaxtyping import Int

from .._results.status import Status
from .backends import automatic, named
from .executors import Backend, Executor
from .program import Program


class StiffMembers:
    """The same sweep with the stiff solver in the explicit one's place."""

    def __init__(self, program: Program, backend: Backend, threads: int | None) -> None:
        self._program, self._threads = program, threads
        # Sparse solves are left to XLA, which is no reason to fail a sweep that has begun.
        self._backend = automatic if backend is named("native") else backend
        self._status = [v.name for v in program.outputs.variables].index("status")
        self._lock, self._running = threading.Lock(), set[Executor]()

    @functools.cached_property
    def _executor(self) -> Executor | None:
        """None if the analysis does not run the model that it is given, so that nothing would change."""
        second = Program(*self._program.arguments, if_stiff="solve")
        if second.digest.arithmetic == self._program.digest.arithmetic:
            return None
        # A store's check moves the members' values a little.
        second.members = self._program.members
        # Stiff members come a few at a time, so the back end is set up for a few.
        return self._backend(second, 1, self._threads)

    def redone(
        self, numbers: Int[np.ndarray, " member"], values: list[np.ndarray], device: int
    ) -> list[np.ndarray]:
        """A block's variables, with those of its stiff members replaced. Any padding follows them."""
        places = np.flatnonzero(values[self._status][: len(numbers)] == Status.STIFF)
        if not len(places):
            return values
        with self._lock:
            executor = self._executor
        if executor is None:
            return values
        self._running.add(executor)
        capacity, values = executor.capacity, [np.array(v) for v in values]
        for start in range(0, len(places), capacity.most):
            part = places[start : start + capacity.most]
            length = -(-len(part) // capacity.width) * capacity.width
            if capacity.recompiles:
                length = 1 << (length - 1).bit_length()
            padded = np.pad(numbers[part], (0, length - len(part)), "edge")
            with self._lock if capacity.exclusive else contextlib.nullcontext():
                found = executor.run(padded, device % capacity.devices)
            for whole, new in zip(values, found, strict=True):
                whole[part] = new[: len(part)]
        return values

    def stop(self) -> None:
        """End the blocks that are under way, if the back end can."""
        for executor in self._running:
            executor.stop()
