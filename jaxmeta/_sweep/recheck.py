"""Redo some of a store's members, to learn whether this sweep computes what the store holds.

Two runs of one sweep differ by rounding, and between versions by the solver's error; chaos can
magnify either without limit. So a member that disagrees is redone again with slightly moved inputs,
and counts against the store only if it disagrees by far more than those runs do among themselves.
This is small-sample condition estimation (Kenney & Laub 1994, SIAM J. Sci. Comput. 15: 36).
"""

import copy
import dataclasses
import re
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from .._analysis.orbits.attractor import Motion
from .blocks import Backend, Runner
from .outputs import Variable
from .program import Program

Values: TypeAlias = Shaped[np.ndarray, " member *entry"]
ByMember: TypeAlias = Bool[np.ndarray, " member"]

_MOVED_RUNS = 4
# How many times the spread of those runs a disagreement must be.
_MARGIN = 10


class Tolerance(NamedTuple):
    """How far two runs of one sweep may differ, where nothing magnifies the difference."""

    relative: float
    absolute: float
    # The relative change of the inputs that stands for that noise.
    moved: float


_ROUNDING = Tolerance(1e-7, 1e-12, 1e-9)
_SOLVER_ERROR = Tolerance(1e-3, 2e-5, 1e-5)
_FLOAT32 = Tolerance(1e-2, 2e-3, 1e-4)


class Findings(NamedTuple):
    """How many members could be compared, how many of them differ, and one that does, in words."""

    compared: int
    differing: int
    example: str


def recheck(
    program: Program,
    backend: Backend,
    numbers: Int[np.ndarray, " member"],
    stored: dict[str, Values],
    same_code: bool,
) -> Findings:
    """Compare these members, in ascending order, which succeeded when they were stored.

    `same_code` says that they came from these versions on this kind of machine.
    """
    tolerance = _tolerance(program, same_code)
    variables = [v for v in program.outputs.variables if v.name in stored]
    variables = variables if same_code else _steadiest(variables, stored)
    redone = _run(program, backend, numbers, len(numbers))
    comparable, suspect = np.zeros((2, len(numbers)), bool)
    for v in variables:
        comparable |= _any(np.isfinite(stored[v.name]))
        suspect |= _any(_distance(stored[v.name], redone[v.name], tolerance) > tolerance.relative)
    suspect = comparable & (suspect | (redone["status"] != 0))
    agreeing = int((comparable & ~suspect).sum())
    if not suspect.any():
        return Findings(agreeing, 0, "")

    runs = [
        _run(_moved(program, tolerance.moved, seed), backend, numbers[suspect], len(numbers))
        for seed in range(_MOVED_RUNS)
    ]
    compared, examples = agreeing, []
    for i, member in enumerate(np.flatnonzero(suspect)):
        there, here = ({k: v[member] for k, v in one.items()} for one in (stored, redone))
        nearby = [{k: v[i] for k, v in run.items()} for run in runs if run["status"][i] == 0]
        if here["status"] != 0:
            determined, example = not nearby, f"status is 0 there, and {here['status']} here"
        else:
            determined, example = _judged(variables, there, here, nearby, tolerance)
        compared += determined
        if determined and example:
            examples.append(example + _place(program, numbers[member]))
    return Findings(compared, len(examples), examples[0] if examples else "")


def _tolerance(program: Program, same_code: bool) -> Tolerance:
    usual = _ROUNDING if same_code else _SOLVER_ERROR
    usual = usual if program.arguments[1].dtype == np.float64 else _FLOAT32
    # Another version takes other steps, and a run's error is some tens of times that of one step.
    loose = [Tolerance(30 * t.rtol, 30 * t.atol, t.rtol) for t in program.tolerances]
    return usual if same_code else Tolerance(*np.max([usual, *loose], axis=0).tolist())


def _steadiest(variables: Sequence[Variable], stored: dict[str, Values]) -> list[Variable]:
    """The variables that the equations determine, rather than the method; if none, the others."""
    # Steps count work. An error is an estimate, and a class or period follows from thresholds.
    # A cycle's state is at whichever phase the search ended.
    has_period = any(v.name.endswith("period") for v in variables)
    by_method = "(^|_)(error|period|trivial" + "|state" * has_period + ")$"
    results = [v for v in variables if not re.search("(^|_)(steps|status)$", v.name)]
    measured = [
        v
        for v in results
        if stored[v.name].dtype.kind in "fc" and np.isfinite(stored[v.name]).any()
        if not re.search(by_method, v.name)
    ]
    return measured or results


def is_of_attractor(variable: Variable) -> bool:
    """Whether it is one of `attractor`'s classes, which rest on thresholds that a release may mend."""
    return variable.codes is Motion or variable.name.endswith(("persists", "patterned"))


def _any(flags: Bool[np.ndarray, " member *entry"]) -> ByMember:
    return np.asarray(flags.any(tuple(range(1, flags.ndim))))


def _distance(a: Values, b: Values, tolerance: Tolerance) -> Float[np.ndarray, "*entry"]:
    """The relative difference of each entry; 0 unless both are finite."""
    if a.dtype.kind in "biu":
        return np.asarray(a != b, float)
    with np.errstate(invalid="ignore", over="ignore"):
        size = np.maximum(abs(a), abs(b)) + tolerance.absolute / tolerance.relative
        return np.nan_to_num(abs(a - b) / size, nan=0, posinf=0)


def _judged(
    variables: Sequence[Variable],
    there: dict[str, np.ndarray],
    here: dict[str, np.ndarray],
    nearby: list[dict[str, np.ndarray]],
    tolerance: Tolerance,
) -> tuple[bool, str]:
    """Whether any entry of one member is well determined, and in words one that differs."""
    determined = False
    for v in variables if nearby else ():
        old, new = there[v.name], here[v.name]
        allowed = tolerance.relative + _MARGIN * _spread(v, new, nearby, tolerance)
        determined |= bool((np.isfinite(old) & (allowed < 1)).any())
        excess = _distance(old, new, tolerance) - allowed
        if (excess > 0).any():
            old, new = (np.ravel(values)[np.argmax(excess)] for values in (old, new))
            return True, f"{v.name} is {old:.9g} there, and {new:.9g} here"
    return determined, ""


def _spread(
    variable: Variable, new: np.ndarray, nearby: list[dict[str, np.ndarray]], tolerance: Tolerance
) -> Float[np.ndarray, "*entry"]:
    """How far each entry of one member moves with the inputs, relative to its size."""

    def pooled(spread: np.ndarray) -> np.ndarray:
        others = tuple(axis for axis, dim in enumerate(variable.dims) if dim != "time")
        spread = np.max(spread, others, keepdims=True, initial=0)
        if "time" in variable.dims:
            return np.maximum.accumulate(spread, variable.dims.index("time"))
        return spread

    own = np.max([_distance(new, run[variable.name], tolerance) for run in nearby], axis=0)
    size = np.nan_to_num(abs(1.0 * new), posinf=0) + tolerance.absolute / tolerance.relative
    # Chaotic runs can meet by chance in a few entries. So each entry is given the largest spread of
    # all, or in a time series, of all up to its own time. Taken as a ratio, that is inflated by an
    # entry near 0, and taken as a difference, by a large entry; so the smaller counts.
    return np.minimum(pooled(own), pooled(own * size) / size)


def _place(program: Program, member: int) -> str:
    values = zip(program.members.columns, program.members.take(np.array([member])), strict=True)
    named = [f"{column.name} = {value[0]:g}" for column, value in values if value.ndim == 1]
    return f" (at {', '.join(named)})" if named else ""


def in_fixed_order(values: Values) -> Values:
    """Eigenvalues come in any order along their last axis, so their two parts are each sorted."""
    if values.dtype.kind != "c" or values.ndim < 2:
        return values
    ordered = np.sort(values.real).astype(values.dtype)
    ordered.imag = np.sort(values.imag)
    return ordered


def _run(
    program: Program, backend: Backend, numbers: Int[np.ndarray, " member"], sample: int
) -> dict[str, Values]:
    found: dict[int, list[np.ndarray]] = {}
    runner = Runner(program, backend)
    # Set up for the whole sample, so that every run uses the same compiled code.
    runner.prepared(sample)
    runner.run([range(n, n + 1) for n in numbers], lambda n, values: found.update({n[0]: values}))
    return {
        v.name: in_fixed_order(np.concatenate([found[n][i] for n in numbers]))
        for i, v in enumerate(program.outputs.variables)
    }


def _moved(program: Program, size: float, seed: int) -> Program:
    """The sweep with its axes and constants (parameters, starts, times) slightly changed."""
    random = np.random.default_rng(seed)

    def moved(values: np.ndarray) -> np.ndarray:
        if not jax.dtypes.issubdtype(values.dtype, np.floating):
            return values
        # One factor an array keeps a flat start flat. One sign a run keeps a value that lies at
        # the end of its range within it, in half of the runs.
        factor = 1 + (-1) ** seed * size * random.uniform(0.2, 1)
        return np.asarray(np.asarray(values) * factor, values.dtype)

    changed = copy.copy(program)
    changed.constants = jax.tree.map(moved, program.constants)
    columns = [dataclasses.replace(c, values=moved(c.values)) for c in program.members.columns]
    changed.members = dataclasses.replace(program.members, columns=tuple(columns))
    return changed
