"""What a back end offers to the code that hands out blocks of members."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from jaxtyping import Int

from .program import Program
from .schedule import Capacity, Choice


class Executor(Protocol):
    """A back end, set up for one sweep. It computes blocks, and leaves their order to `Runner`.

    Several threads call it at once. `device` counts from 0 to `capacity.devices - 1`.
    """

    @property
    def capacity(self) -> Capacity:
        """The blocks that it can run."""

    @property
    def choice(self) -> Choice:
        """Which back end it is, and why that was chosen."""

    def prepare(self, length: int, device: int) -> None:
        """Compile whatever a block of this length still needs. This is not timed."""

    def run(self, numbers: Int[np.ndarray, " member"], device: int) -> list[np.ndarray]:
        """Each variable of these members, with the members along its first axis."""

    def stop(self) -> None:
        """Make the calls of `run` that are under way raise soon, if that can be done."""


# Sets up a back end for (a program, how many members it will run, threads a device or None for all).
Backend = Callable[[Program, int, int | None], Executor]
