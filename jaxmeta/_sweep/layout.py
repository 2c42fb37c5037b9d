"""How many members run together, and on how many threads. Users set none of this."""

import math
from typing import Any, NamedTuple

import numpy as np

from .._machine import cores
from .._numerics.fusion import is_apart
from .._tracing.programs import every_equation
from .program import Program, remembered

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


class Layout(NamedTuple):
    """Each thread runs blocks of up to `groups` groups of `width` members."""

    width: int
    groups: int
    threads_a_device: int


def _power_of_two(at_most: float) -> int:
    return 2 ** max(0, math.floor(math.log2(max(at_most, 1))))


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
    sizes = [math.prod(getattr(v.aval, "shape", ())) for e in equations for v in e.outvars] or [1]
    stepped = [v.aval.shape for e in equations if is_apart(e) for v in e.outvars]  # type: ignore[attr-defined]
    factored: list[Any] = [e.invars[0].aval for e in equations if e.primitive.name in _LAPACK]
    return _Traits(
        max(1.0, float(np.percentile(sizes, 90))),
        max(1, *sizes),
        bool(stepped) and any(e.primitive.name == "while" for e in equations),
        bool(factored) or any(shape and shape[-1] >= _LONG_AXIS for shape in stepped),
        any(
            a.ndim > 2 and math.prod(a.shape[:-2]) > 1 and a.size * a.shape[-1] > 5000
            for a in factored
        ),
    )


def choose_layout(
    program: Program, members: int, devices: list[Any], threads: int | None = None
) -> Layout:
    """Small groups and a thread a core on a CPU; on an accelerator, as many members as fit."""
    traits = remembered((program.digest, "traits"), lambda: _traits(program))
    if devices[0].platform != "cpu":
        free = (devices[0].memory_stats() or {}).get("bytes_limit", 2**32)
        # Half the memory, if some tens of the largest arrays are alive at once.
        fit = free / 2 / (32 * 8 * traits.largest_size + program.member_bytes)
        return Layout(min(_power_of_two(fit), _power_of_two(2 * members / len(devices) - 1)), 1, 1)

    threads = threads or max(1, cores() // len(devices))
    width = min(
        1 if traits.one_at_a_time else _WIDEST_ON_CPU * (1 if traits.waiting else 2),
        _power_of_two(_CACHED_VALUES * (1 if traits.waiting else 4) / traits.usual_size),
        _power_of_two(members / (2 * threads * len(devices))),
        _power_of_two(2**22 / traits.largest_size),
    )
    groups = min(_MOST_GROUPS, _power_of_two(_BLOCK_BYTES / (width * program.member_bytes)))
    return Layout(width, groups, 0 if traits.one_thread else threads)
