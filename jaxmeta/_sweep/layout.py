"""How many members run together, and on how many threads. Users set none of this."""

import math
from typing import Any, NamedTuple

import numpy as np

from .._numerics.fusion import is_apart
from .._numerics.machine import cores
from .._numerics.programs import every_equation
from .program import Program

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


def choose_layout(
    program: Program, members: int, devices: list[Any], threads: int | None = None
) -> Layout:
    """Small groups and a thread a core on a CPU; on an accelerator, as many members as fit."""
    equations = list(every_equation(program.traced))
    shapes = [getattr(v.aval, "shape", ()) for equation in equations for v in equation.outvars]
    sizes = [math.prod(shape) for shape in shapes] or [1]
    if devices[0].platform != "cpu":
        free = (devices[0].memory_stats() or {}).get("bytes_limit", 2**32)
        # Half the memory, if some tens of the largest arrays are alive at once.
        fit = free / 2 / (32 * 8 * max(1, *sizes) + program.member_bytes)
        return Layout(min(_power_of_two(fit), _power_of_two(2 * members / len(devices) - 1)), 1, 1)

    threads = threads or max(1, cores() // len(devices))
    usual = max(1.0, float(np.percentile(sizes, 90)))
    # Members that take unequal numbers of steps wait for each other, so fewer go together.
    waiting = any(e.primitive.name == "while" for e in equations)
    width = min(
        _power_of_two(_CACHED_VALUES * (1 if waiting else 4) / usual),
        _WIDEST_ON_CPU * (1 if waiting else 2),
        _power_of_two(members / (2 * threads * len(devices))),
        _power_of_two(2**22 / max(1, *sizes)),
    )
    stepped = [v.aval.shape for e in equations if is_apart(e) for v in e.outvars]  # type: ignore[attr-defined]
    if any(shape and shape[-1] >= _LONG_AXIS for shape in stepped):
        width = 1
    factored: list[Any] = [e.invars[0].aval for e in equations if e.primitive.name in _LAPACK]
    if factored:
        # LAPACK gains nothing from a batch, and jaxlib can deadlock if two threads give it one.
        width = 1
        if any(
            a.ndim > 2 and math.prod(a.shape[:-2]) > 1 and a.size * a.shape[-1] > 5000
            for a in factored
        ):
            threads = 0
    groups = min(_MOST_GROUPS, _power_of_two(_BLOCK_BYTES / (width * program.member_bytes)))
    return Layout(width, groups, threads)
