"""Threads to run compiled code on, and a way to stop them."""

import threading
from collections.abc import Callable

import numpy as np

from .generate import MOST_INSTRUCTIONS

# Room for the longest program to spill two vectors an instruction. Pages are used only if touched.
_STACK_BYTES = 2**20 * (8 + MOST_INSTRUCTIONS * 2 * 64 // 2**20)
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
