"""The same blocks on dask.distributed. Results come back, so workers need no shared disk."""

import threading
import time
import uuid
from collections.abc import Iterable
from typing import Any

import numpy as np

from .blocks import Deliver, Held, Runner, Waiting
from .identity import computation
from .program import Program

_TASK_SECONDS = 1.0
_TASK_BYTES = 2**24

# On a worker: the latest sweep, traced once, and a lock that some programs need.
_runners: dict[str, tuple[Runner, threading.Lock]] = {}
_preparing = threading.Lock()


def _run_span(
    pickled: bytes, token: str, expected: str, span: range
) -> tuple[list[np.ndarray], float]:
    import cloudpickle

    with _preparing:
        if token not in _runners:
            program = Program(*cloudpickle.loads(pickled))
            if computation(program) != expected:
                raise ValueError(
                    "client: a worker would compute something else than this process. Give it the same "
                    "versions of jaxmeta and JAX, the same modules and the same JAX settings."
                )
            if len(_runners) >= 4:
                del _runners[next(iter(_runners))]
            _runners[token] = Runner(program, threads=1), threading.Lock()
        runner, alone = _runners[token]
    held = Held(runner.program, span)
    with threading.Lock() if runner.layout.threads_a_device else alone:
        began = time.perf_counter()
        runner.run([span], held.add)
    return held.arrays, time.perf_counter() - began


def run_on_cluster(client: Any, program: Program, spans: Iterable[range], deliver: Deliver) -> None:
    """Keep a few tasks a thread in flight, each about a second long. Dask redoes those of a lost worker."""
    import cloudpickle
    from distributed import as_completed

    token, expected, waiting = uuid.uuid4().hex, computation(program), Waiting(spans)
    # Unlike scattered data, a task's result comes back after its worker dies.
    source = client.submit(
        bytes, cloudpickle.dumps(program.arguments), key=f"jaxmeta-sweep-{token}"
    )
    running: dict[Any, range] = {}
    finished, size, threads, counted = as_completed(loop=client.loop), 1, 1, 0.0
    try:
        while waiting.count or running:
            if time.monotonic() > counted + 2:
                threads, counted = max(1, sum(client.nthreads().values())), time.monotonic()
            while waiting.count and len(running) < 2 * threads:
                span = waiting.take(
                    max(1, min(size, max(size // 8, waiting.count // (2 * threads))))
                )
                task = client.submit(_run_span, source, token, expected, span, pure=False)
                running[task] = span
                finished.add(task)
            task = next(finished)
            (values, seconds), span = task.result(), running.pop(task)
            deliver(span, values)
            aimed = int(len(span) * _TASK_SECONDS / max(seconds, 1e-4))
            size = max(1, min(max(aimed, size // 2), _TASK_BYTES // program.member_bytes))
            # Whole groups of a power of two leave no lane idle.
            size = 2 ** (size.bit_length() - 1)
    finally:
        client.cancel([*running, source])
