"""How many members XLA runs together, and on how many threads. Users set none of this."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from .._machine import cores
from .._tracing.programs import every_equation, shape_of
from .program import Program, remembered
from .schedule import Capacity, power_of_two

# On a CPU the arrays of one group should stay in the nearest caches.
_CACHED_VALUES = 512
_WIDEST_ON_CPU = 64
# A patch axis this long fills the vector lanes by itself, and then no member waits for another.
_LONG_AXIS = 10
_BLOCK_BYTES = 2**20
_MOST_GROUPS = 128
_LAPACK = frozenset(
    "cholesky eig eigh geqp3 geqrf hessenberg householder_product lu qr schur svd triangular_solve".split()
)


class _Traits(NamedTuple):
    """What the layout needs to know of a program."""

    usual_size: float
    largest_size: int
    # Members that take many steps, and unequal numbers of them, wait for each other.
    waiting: bool
    # LAPACK gains nothing from a batch, and a long axis fills the lanes by itself.
    one_at_a_time: bool
    # jaxlib can deadlock if two threads give LAPACK a batch.
    one_thread: bool


def _traits(program: Program) -> _Traits:
    equations = list(every_equation(program.traced))
    sizes = [math.prod(shape_of(v)) for e in equations for v in e.outvars] or [1]
    stepped = [shape_of(v) for e in equations if e.primitive.name == "while" for v in e.outvars]
    factored = [shape_of(e.invars[0]) for e in equations if e.primitive.name in _LAPACK]
    return _Traits(
        max(1.0, float(np.percentile(sizes, 90))),
        max(1, *sizes),
        bool(stepped),
        bool(factored) or any(shape and shape[-1] >= _LONG_AXIS for shape in stepped),
        any(
            math.prod(shape[:-2]) > 1 and math.prod(shape) * shape[-1] > 5000 for shape in factored
        ),
    )


def choose_layout(
    program: Program, members: int, devices: Sequence[jax.Device], threads: int | None = None
) -> Capacity:
    """Small groups and a thread a core on a CPU; on an accelerator, up to as many members as fit."""
    traits = remembered((program.digest, "traits"), lambda: _traits(program))
    if devices[0].platform != "cpu":
        memory = devices[0].memory_stats() or {}
        free = memory.get("bytes_limit", 2**32) - memory.get("bytes_in_use", 0)
        # Half the memory, if some tens of the largest arrays are alive at once.
        fit = free / 2 / (32 * 8 * traits.largest_size + program.member_bytes)
        return Capacity(1, power_of_two(fit), 1, len(devices), exclusive=True, recompiles=True)

    threads = threads or max(1, cores() // len(devices))
    width = min(
        1 if traits.one_at_a_time else _WIDEST_ON_CPU * (1 if traits.waiting else 2),
        power_of_two(_CACHED_VALUES * (1 if traits.waiting else 4) / traits.usual_size),
        power_of_two(members / (2 * threads * len(devices))),
        power_of_two(2**22 / traits.largest_size),
    )
    groups = min(_MOST_GROUPS, power_of_two(_BLOCK_BYTES / (width * program.member_bytes)))
    if traits.one_thread:
        return Capacity(width, width * groups, exclusive=True)
    return Capacity(width, width * groups, threads, len(devices))
