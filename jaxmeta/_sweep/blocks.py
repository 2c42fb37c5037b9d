"""Run ranges of members, block by block, on every core or accelerator."""

import collections
import concurrent.futures
import contextlib
import threading
import time
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from . import xla
from .layout import Layout, choose_layout
from .program import Program

# Long enough to hide the cost of a call, short enough for progress, balance and Ctrl-C.
_BLOCK_SECONDS = 0.05

# Takes a finished block's members and their variables; it is called by one thread at a time.
Deliver = Callable[[range, list[np.ndarray]], Any]


class Waiting:
    """The members that are still to be handed out."""

    def __init__(self, spans: Iterable[range]) -> None:
        self.spans = collections.deque(spans)
        self.count = sum(map(len, self.spans))

    def take(self, most: int) -> range:
        """The next neighbours; none when all are out."""
        if not self.spans:
            return range(0)
        span = self.spans.popleft()
        self.spans.extendleft([span[most:]] * (len(span) > most))
        self.count -= len(span[:most])
        return span[:most]


class Runner:
    """Hands out blocks of members to threads; JAX releases the GIL while each runs."""

    def __init__(self, program: Program, threads: int | None = None) -> None:
        self.program, devices = program, jax.local_devices()
        self.layout = choose_layout(program, program.members.count, devices, threads)
        self.devices = devices * self.layout.threads_a_device or devices[:1]
        self.constants = {device: jax.device_put(program.constants, device) for device in devices}
        self._functions: dict[tuple[Layout, Any], Any] = {}
        # Compiled now, so that it does not count as progress. A lack of memory shows again in `run`.
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            for device in self.constants:
                self._functions[self.layout, device] = xla.compiled(
                    program, *self.layout[:2], device
                )

    def run(self, spans: Iterable[range], deliver: Deliver) -> None:
        """Compute these members, in no fixed order."""
        waiting, lock = Waiting(spans), threading.Lock()

        def claim(groups: int) -> range:
            with lock:
                width = self.layout.width
                fair = waiting.count // ((2 * len(self.devices) - 1) * width)
                return waiting.take(width * max(1, min(groups, fair)))

        def work(device: Any) -> None:
            groups = 1
            while numbers := claim(groups):
                began = time.perf_counter()
                values = self._within_memory(numbers, device)
                pace = len(numbers) / self.layout.width / max(time.perf_counter() - began, 1e-6)
                groups = max(1, min(self.layout.groups, 8 * groups, int(pace * _BLOCK_SECONDS)))
                with lock:
                    deliver(numbers, values)

        with concurrent.futures.ThreadPoolExecutor(len(self.devices)) as pool:
            try:
                tasks = [pool.submit(work, device) for device in self.devices]
                for task in concurrent.futures.as_completed(tasks):
                    task.result()
            finally:
                with lock:
                    waiting.spans.clear()

    def _within_memory(self, numbers: range, device: Any) -> list[np.ndarray]:
        """A block; in halves from now on, if the device runs out of memory."""
        layout = self.layout
        most = layout.width * layout.groups
        if len(numbers) > most:
            parts = [
                self._within_memory(numbers[i : i + most], device)
                for i in range(0, len(numbers), most)
            ]
            return [np.concatenate(values) for values in zip(*parts, strict=True)]
        try:
            return self._block(numbers, device, layout)
        except jax.errors.JaxRuntimeError as error:
            if "RESOURCE_EXHAUSTED" not in str(error) and "out of memory" not in str(error).lower():
                raise
            if most == 1:
                raise MemoryError(
                    f"one member does not fit in the memory of {device}. Use fewer patches or output "
                    "times, or a float32 model."
                ) from error
        self.layout = min(self.layout, layout._replace(width=max(1, layout.width // 2), groups=1))
        return self._within_memory(numbers, device)

    def _block(self, numbers: range, device: Any, layout: Layout) -> list[np.ndarray]:
        width, most, _ = layout
        if (layout, device) not in self._functions:
            self._functions[layout, device] = xla.compiled(self.program, width, most, device)
        count = -(-len(numbers) // width)
        # Spare lanes repeat the last member, so they cost no more steps than it does.
        padded = np.minimum(
            np.arange(numbers.start, numbers.start + count * width), numbers.stop - 1
        )
        columns = [np.zeros((most, width, *i.shape), i.dtype) for i in self.program.inputs]
        for column, values in zip(columns, self.program.members.take(padded), strict=True):
            column[:count] = values.reshape(column[:count].shape)
        found = self._functions[layout, device](self.constants[device], columns, np.int32(count))
        return [np.asarray(v).reshape(most * width, *v.shape[2:])[: len(numbers)] for v in found]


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
