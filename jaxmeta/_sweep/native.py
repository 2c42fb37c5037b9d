"""The back end that runs blocks as machine code from jaxmeta's own compiler."""

import threading

import numpy as np
from jaxtyping import Int

from .._compiler.graph import FailedCheckError, NotCoveredError
from .._compiler.kernel import Kernel
from .._compiler.threads import Stop
from .._machine import cores, free_memory
from .devices import XlaExecutor
from .program import Program, remembered
from .schedule import Capacity, Choice, power_of_two

# A block's inputs and results should stay in the cache until they are delivered.
_BLOCK_BYTES = 2**21
_SMALL_WORKSPACE = 2**26


def _kernel(program: Program) -> Kernel:
    outputs = len(program.outputs.variables)

    def build() -> Kernel | str:
        try:
            return Kernel(program.jaxpr, outputs)
        except NotCoveredError as error:
            return str(error)

    kernel = remembered((program.digest, outputs, "native"), build)
    if isinstance(kernel, str):
        raise NotCoveredError(kernel)
    return kernel


class NativeExecutor:
    """An `Executor` with a thread a core. Raises `NotCoveredError` for a program that is left to XLA."""

    def __init__(
        self, program: Program, members: int, threads: int | None = None, reason: str = ""
    ) -> None:
        self._program, self._kernel = program, _kernel(program)
        self._shared = self._kernel.share(program.constants)
        self._stop, self._own = Stop(), threading.local()
        plan, threads = self._kernel.plan, threads or cores()
        if threads * plan.workspace > _SMALL_WORKSPACE:
            threads = min(threads, int(free_memory() / 2 / plan.workspace))
            if not threads:
                raise NotCoveredError(f"it would need {plan.workspace / 1e9:.1f} GB of memory")
        groups = power_of_two(_BLOCK_BYTES / (plan.inputs.size + plan.outputs.size))
        self.capacity = Capacity(plan.members, plan.members * groups, threads)
        self.choice = Choice("native", reason)

    def prepare(self, length: int, device: int) -> None:
        """The same code runs blocks of any length."""

    def run(self, numbers: Int[np.ndarray, " member"], device: int) -> list[np.ndarray]:
        """Each variable of these members."""
        if not hasattr(self._own, "workspace"):
            self._own.workspace = self._kernel.workspace()
        columns = self._program.members.take(numbers)
        try:
            return self._kernel.run(
                self._shared, columns, len(numbers), self._own.workspace, self._stop
            )
        except FailedCheckError:
            return XlaExecutor(self._program, 1).run(numbers, 0)

    def stop(self) -> None:
        """End the blocks that are under way, within one turn of their innermost loop."""
        self._stop.set()
