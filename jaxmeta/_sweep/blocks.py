"""Run a range of members, block by block, on every core or accelerator."""

import concurrent.futures
import threading
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .layout import choose_layout
from .program import Program

# Long enough to hide the cost of a call, short enough for progress, balance and Ctrl-C.
_BLOCK_SECONDS = 0.05


class Runner:
    """Hands out blocks of members to threads; JAX releases the GIL while each runs."""

    def __init__(self, program: Program, threads: int | None = None) -> None:
        self.program, devices = program, jax.local_devices()
        self.layout = choose_layout(program, program.members.count, devices, threads)
        self.devices = devices * self.layout.threads_a_device or devices[:1]
        self.constants = {device: jax.device_put(program.constants, device) for device in devices}
        self.functions = {device: program.compiled(*self.layout[:2], device) for device in devices}

    def run(self, start: int, stop: int, done: Callable[[int], Any]) -> list[np.ndarray]:
        """The variables of members `start` to `stop`; `done` hears of each finished block."""
        variables = self.program.outputs.variables
        results = [np.empty((stop - start, *v.shape), v.dtype) for v in variables]
        width, most, _ = self.layout
        lock, following = threading.Lock(), start

        def claim(groups: int) -> range:
            nonlocal following
            with lock:
                fair = (stop - following) // (2 * len(self.devices) * width)
                numbers = range(following, min(stop, following + width * max(1, min(groups, fair))))
                following = numbers.stop
                return numbers

        def work(device: Any) -> None:
            groups = 1
            while numbers := claim(groups):
                began = time.perf_counter()
                for result, values in zip(results, self._block(numbers, device), strict=True):
                    result[numbers.start - start : numbers.stop - start] = values
                pace = len(numbers) / width / max(time.perf_counter() - began, 1e-6)
                groups = max(1, min(most, 8 * groups, int(pace * _BLOCK_SECONDS)))
                with lock:
                    done(len(numbers))

        with concurrent.futures.ThreadPoolExecutor(len(self.devices)) as pool:
            try:
                tasks = [pool.submit(work, device) for device in self.devices]
                for task in concurrent.futures.as_completed(tasks):
                    task.result()
            finally:
                with lock:
                    following = stop
        return results

    def _block(self, numbers: range, device: Any) -> list[np.ndarray]:
        width, most, _ = self.layout
        count = -(-len(numbers) // width)
        # Spare lanes repeat the last member, so they cost no more steps than it does.
        padded = np.minimum(
            np.arange(numbers.start, numbers.start + count * width), numbers.stop - 1
        )
        columns = [np.zeros((most, width, *i.shape), i.dtype) for i in self.program.inputs]
        for column, values in zip(columns, self.program.members.take(padded), strict=True):
            column[:count] = values.reshape(column[:count].shape)
        found = self.functions[device](self.constants[device], columns, np.int32(count))
        return [np.asarray(v).reshape(most * width, *v.shape[2:])[: len(numbers)] for v in found]
