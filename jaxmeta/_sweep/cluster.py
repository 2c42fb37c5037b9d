"""The same blocks on dask.distributed. Results come back, so workers need no shared disk."""

import contextlib
import threading
import time
import uuid
from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .backends import automatic
from .blocks import Backend, Deliver, Runner
from .identity import computation
from .program import Program
from .schedule import Capacity, Choice, FixedLength, Lengths, Waiting, power_of_two, timed_lengths

if TYPE_CHECKING:
    from distributed import Client, Future

_TASK_SECONDS = 1.0
_TASK_BYTES = 2**24

# On a worker: the latest sweeps, each traced once.
_runners: dict[str, Runner] = {}
_preparing, _taking_turns = threading.Lock(), threading.Lock()


class _Task(NamedTuple):
    sweep: str
    # The hash that the worker's own trace must have.
    computation: str
    # About how many members each thread of the cluster will run in all.
    share: int
    spans: list[range]
    # With any padding.
    length: int


class _Finished(NamedTuple):
    blocks: list[tuple[range, list[np.ndarray]]]
    # Without compilation, or waiting for a turn.
    seconds: float
    capacity: Capacity
    choice: Choice


def _runner(pickled: bytes, task: _Task) -> Runner:
    import cloudpickle

    with _preparing:
        if task.sweep not in _runners:
            arguments, backend = cloudpickle.loads(pickled)
            program = Program(*arguments)
            if computation(program) != task.computation:
                raise ValueError(
                    "client: a worker would compute something else than this process. Give it the same "
                    "versions of jaxmeta and JAX, the same modules and the same JAX settings."
                )
            if len(_runners) >= 4:
                del _runners[next(iter(_runners))]
            _runners[task.sweep] = Runner(program, backend, threads=1)
        _runners[task.sweep].prepared(task.share)
        return _runners[task.sweep]


def _run_task(pickled: bytes, task: _Task) -> _Finished:
    runner = _runner(pickled, task)
    executor = runner.prepared(task.share)
    capacity = executor.capacity
    blocks: list[tuple[range, list[np.ndarray]]] = []
    if not task.spans:
        return _Finished(blocks, 0.0, capacity, executor.choice)
    length = min(capacity.most, max(capacity.width, power_of_two(task.length / capacity.devices)))
    with _taking_turns if capacity.exclusive else contextlib.nullcontext():
        for device in range(capacity.devices):
            executor.prepare(length, device)
        began = time.perf_counter()
        runner.run(task.spans, lambda *block: blocks.append(block), FixedLength(length, capacity))
        return _Finished(blocks, time.perf_counter() - began, capacity, executor.choice)


def _task_lengths(worker: Capacity, program: Program, members: int, threads: int) -> Lengths:
    """A task fills a worker's lanes however slow its members are, since that takes no longer."""
    width = worker.width * power_of_two(worker.devices)
    most = max(width, power_of_two(_TASK_BYTES / program.member_bytes))
    tasks = Capacity(width, most, recompiles=worker.recompiles)
    return timed_lengths(tasks, _TASK_SECONDS, members, 2 * threads)


def run_on_cluster(
    client: "Client",
    program: Program,
    spans: Iterable[range],
    deliver: Deliver,
    backend: Backend = automatic,
) -> set[Choice]:
    """Keep two tasks a thread in flight, each about a second long. Dask redoes those of a lost worker."""
    import cloudpickle
    from distributed import as_completed

    waiting, threads = Waiting(spans), max(1, sum(client.nthreads().values()))
    members, counted = waiting.count, time.monotonic()
    empty = _Task(uuid.uuid4().hex, computation(program), members // threads, [], 0)
    # Unlike scattered data, a task's result comes back after its worker dies.
    source = client.submit(
        bytes, cloudpickle.dumps((program.arguments, backend)), key=f"jaxmeta-sweep-{empty.sweep}"
    )
    running: dict[Future, _Task] = {}
    choices: set[Choice] = set()
    finished, lengths = as_completed(loop=client.loop), None

    def submit(task: _Task) -> None:
        future = client.submit(_run_task, source, task, pure=False)
        running[future] = task
        finished.add(future)

    try:
        # Empty tasks set the workers compiling, and the first to end tells how wide a task must be.
        for _ in range(threads):
            submit(empty)
        while waiting.count or any(task.spans for task in running.values()):
            future = next(finished)
            task, (blocks, seconds, capacity, choice) = running.pop(future), future.result()
            choices.add(choice)
            for block in blocks:
                deliver(*block)
            lengths = lengths or _task_lengths(capacity, program, members, threads)
            if task.spans:
                lengths.record(task.length, seconds)
            if time.monotonic() > counted + 2:
                threads, counted = max(1, sum(client.nthreads().values())), time.monotonic()
            while waiting.count and len(running) < 2 * threads:
                length = lengths.choose(waiting.count)
                submit(empty._replace(spans=waiting.take(length), length=length))
    finally:
        client.cancel([*running, source])
    return choices
