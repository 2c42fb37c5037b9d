"""Threads to run compiled code on, and a way to stop them."""

import collections
import queue
import threading
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from .._machine import cores
from .generate import MOST_INSTRUCTIONS

Done = TypeVar("Done")

# Room for the longest program to spill a vector an instruction. Pages are used only if touched.
_STACK_BYTES = 2**20 * (8 + MOST_INSTRUCTIONS * 64 // 2**20)
_resizing = threading.Lock()


class Stop:
    """A flag that compiled code reads at every turn of every loop."""

    def __init__(self) -> None:
        self.flag = np.zeros(1, np.int32)

    def set(self) -> None:
        """Ask the code to return at once. Its results are then worthless."""
        self.flag[0] = 1

    def is_set(self) -> bool:
        """Whether the code has been asked to stop."""
        return bool(self.flag[0])


def started_thread(work: Callable[[], None]) -> threading.Thread:
    """A running thread with a stack for any compiled program, whatever the system's default.

    It is a daemon, so that work that cannot be stopped holds up neither Ctrl-C nor the exit.
    """
    thread = threading.Thread(target=work, daemon=True)
    with _resizing:
        before = threading.stack_size(_STACK_BYTES)
        try:
            thread.start()
        finally:
            threading.stack_size(before)
    return thread


def on_threads(work: Callable[[int, Stop], Done], tasks: Sequence[int]) -> list[Done]:
    """Do each task, on a thread a core. This thread only waits, so that it can take Ctrl-C."""
    stop, waiting, done = Stop(), collections.deque(tasks), dict[int, Done]()
    outcomes = queue.SimpleQueue[BaseException | None]()

    def take_tasks() -> None:
        try:
            while not stop.is_set():
                try:
                    task = waiting.popleft()
                except IndexError:
                    break
                done[task] = work(task, stop)
            outcomes.put(None)
        except BaseException as error:
            outcomes.put(error)

    try:
        for _ in [started_thread(take_tasks) for _ in range(min(cores(), len(tasks)))]:
            if (error := outcomes.get()) is not None:
                raise error
    finally:
        stop.set()
    return [done[task] for task in tasks]
