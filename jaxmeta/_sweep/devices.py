"""The back end that runs blocks through XLA, on the CPU or on every local accelerator."""

import contextlib

import jax
import numpy as np
from jaxtyping import Int

from . import xla
from .layout import choose_layout
from .program import Program
from .schedule import Choice


class XlaExecutor:
    """An `Executor`. A CPU loops over narrow groups of members; an accelerator takes one wide group."""

    def __init__(
        self, program: Program, members: int, threads: int | None = None, reason: str = ""
    ) -> None:
        self.choice = Choice("xla", reason)
        self._program, self._devices = program, jax.local_devices()
        self.capacity = choose_layout(program, members, self._devices, threads)
        self._constants = [jax.device_put(program.constants, d) for d in self._devices]
        self._functions: dict[tuple[int, int, int], jax.stages.Compiled] = {}
        # Halved whenever a device runs out of memory.
        self._fitting = self.capacity.most
        if not self.capacity.recompiles:
            for device in range(self.capacity.devices):
                self.prepare(self.capacity.width, device)

    def prepare(self, length: int, device: int) -> None:
        """Compile for this length. A lack of memory shows again in `run`, which deals with it."""
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            self._function(*self._shape(length), device)

    def run(self, numbers: Int[np.ndarray, " member"], device: int) -> list[np.ndarray]:
        """A block; in halves from now on, if the device runs out of memory."""
        width, groups = self._shape(len(numbers))
        if len(numbers) > (most := width * groups):
            parts = [self.run(numbers[i : i + most], device) for i in range(0, len(numbers), most)]
            return [np.concatenate(values) for values in zip(*parts, strict=True)]
        try:
            return self._in_groups(numbers, width, groups, device)
        except jax.errors.JaxRuntimeError as error:
            if "RESOURCE_EXHAUSTED" not in str(error) and "out of memory" not in str(error).lower():
                raise
            if most == 1:
                raise MemoryError(
                    f"one member does not fit in the memory of {self._devices[device]}. Use fewer "
                    "patches or output times, or a float32 model."
                ) from error
        self._fitting = min(self._fitting, max(1, width // 2))
        return self.run(numbers, device)

    def stop(self) -> None:
        """XLA cannot be interrupted; `Runner` leaves its blocks behind."""

    def _shape(self, length: int) -> tuple[int, int]:
        """The width of a group, and the most groups in a call."""
        fitting = self._fitting
        if self.capacity.recompiles:
            return min(length, fitting), 1
        width = min(self.capacity.width, fitting)
        return width, fitting // width

    def _function(self, width: int, groups: int, device: int) -> jax.stages.Compiled:
        if (key := (width, groups, device)) not in self._functions:
            self._functions[key] = xla.compiled(self._program, width, groups, self._devices[device])
        return self._functions[key]

    def _in_groups(
        self, numbers: Int[np.ndarray, " member"], width: int, groups: int, device: int
    ) -> list[np.ndarray]:
        count = len(numbers) // width
        columns = [np.zeros((groups, width, *i.shape), i.dtype) for i in self._program.inputs]
        for column, values in zip(columns, self._program.members.take(numbers), strict=True):
            column[:count] = values.reshape(column[:count].shape)
        function = self._function(width, groups, device)
        found = function(self._constants[device], columns, np.int32(count))
        return [np.asarray(v).reshape(groups * width, *v.shape[2:])[: len(numbers)] for v in found]
