"""Loops and branches. `while`, `scan` and `cond` all become the one kind of `Loop` node."""

import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from .._tracing.programs import opened, scan_layout
from .builder import Builder
from .graph import BOOL, INDEX, Carried, Carry, Draft, Loop, Node, Operand, Region, Written
from .rules.indexing import read, update
from .rules.reductions import reduce
from .rules.site import ArrayType, Parts, type_of
from .tensor import (
    UNROLLED,
    Tensor,
    constant,
    copied,
    finished,
    operand_of,
    references_to,
    tensor_of,
    where,
    whole_node,
)

# Translates an inner program, given its inputs.
Inline: TypeAlias = Callable[[Jaxpr | ClosedJaxpr, Sequence[Parts]], list[Parts]]
# From a loop's variables to their next values, and whether to go on.
Turn: TypeAlias = Callable[[list[Parts]], tuple[Sequence[Parts], Tensor]]


def _numbers(tensor: Tensor) -> list[Node]:
    return [operand_of(tensor.builder, one).node for one in tensor.references.reshape(-1, 1)]


def _initial(tensor: Tensor) -> list[Node]:
    """The variables that carry a tensor: a register for each number, or else one array."""
    if tensor.size <= UNROLLED:
        return _numbers(tensor)
    return [whole_node(tensor) or copied(tensor)]


def _following(tensor: Tensor, current: Sequence[Node]) -> list[Node]:
    if tensor.size <= UNROLLED:
        return _numbers(tensor)
    (array,), node = current, whole_node(tensor)
    if node is array or (isinstance(node, Written | Carried) and node.op != "current"):
        return [node]
    # If most elements stay as they are, only the others are written.
    staying = tensor.references == tensor_of(tensor.builder, array, tensor.shape).references
    return [copied(tensor, over=array if 2 * staying.sum() > tensor.size else None)]


def _like(tensor: Tensor, variables: Sequence[Node]) -> Tensor:
    if tensor.size > UNROLLED:
        return tensor_of(tensor.builder, variables[0], tensor.shape)
    references = np.array([references_to(Operand(node)) for node in variables], np.int64)
    return tensor.arranged(references.reshape(tensor.shape))


def loop(enter: Tensor, state: Sequence[Parts], turn: Turn, *, once: bool = False) -> list[Parts]:
    """If `enter`, take turns until one says to stop. Returns the last state."""
    builder, tensors = enter.builder, [tensor for parts in state for tensor in parts]
    (flag,), initial = _numbers(enter), [_initial(tensor) for tensor in tensors]

    def variables(op: str, region: Region) -> list[list[Node]]:
        return [
            [builder.add(Carried(op, node.dtype, node.length, (), region)) for node in nodes]
            for nodes in initial
        ]

    def as_state(nodes: list[list[Node]]) -> list[Parts]:
        rebuilt = iter(map(_like, tensors, nodes))
        return [tuple(next(rebuilt) for _ in parts) for parts in state]

    with builder.inside(branch=once) as body:
        current = variables("current", body)
        after, going = turn(as_state(current))
        (again,) = _numbers(going)
        following = list(map(_following, [tensor for parts in after for tensor in parts], current))
    node = builder.add(
        Loop("loop", BOOL, 1, (), builder.region, body=body, enter=flag, again=again, carries=[])
    )
    final = variables("final", builder.region)
    for nodes in zip(initial, current, following, final, strict=True):
        node.carries += map(Carry, *nodes)
    for carry in node.carries:
        carry.final.operands = (Operand(node),)
    return as_state(final)


def _blank(builder: Builder, kind: ArrayType) -> Parts:
    """An array that will be written before it is read."""
    size = math.prod(kind.shape)

    def part() -> Tensor:
        if size <= UNROLLED:
            return constant(builder, np.zeros(kind.shape), kind.dtype)
        draft = builder.add(Draft("draft", kind.dtype, size, (), builder.region))
        return tensor_of(builder, finished(builder, draft, []), kind.shape)

    return tuple(part() for _ in range(kind.parts))


def _while(
    builder: Builder, inline: Inline, equation: JaxprEqn, inputs: list[Parts]
) -> list[Parts]:
    params = equation.params
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def going(state: list[Parts]) -> Tensor:
        return inline(params["cond_jaxpr"], inputs[:first] + state)[0][0]

    def turn(state: list[Parts]) -> tuple[list[Parts], Tensor]:
        after = inline(params["body_jaxpr"], inputs[first:second] + state)
        return after, going(after)

    enter = going(inputs[second:])
    if not enter.shape:
        return loop(enter, inputs[second:], turn)

    # Under `vmap` the test has batch axes, and those that have finished keep their state.
    def any_of(flags: Tensor) -> Tensor:
        return reduce("or", flags, range(len(flags.shape)))

    def batched_turn(state: list[Parts]) -> tuple[list[Parts], Tensor]:
        (flags,), before = state[0], state[1:]
        after = inline(params["body_jaxpr"], inputs[first:second] + before)

        def chosen(new: Tensor, old: Tensor) -> Tensor:
            spare = [1] * (len(new.shape) - len(flags.shape))
            return where(flags.reshape(*flags.shape, *spare), new, old)

        after = [tuple(map(chosen, new, old)) for new, old in zip(after, before, strict=True)]
        still = going(after)
        return [(still,), *after], any_of(still)

    return loop(any_of(enter), [(enter,), *inputs[second:]], batched_turn)[1:]


def _scan(builder: Builder, inline: Inline, equation: JaxprEqn, inputs: list[Parts]) -> list[Parts]:
    params, (fixed, carried) = equation.params, scan_layout(equation)
    length, reverse = params["length"], params["reverse"]
    constants, sliced = inputs[:fixed], inputs[fixed + carried :]

    def steps(whole: Tensor) -> np.ndarray:
        return np.arange(whole.size // length).reshape(whole.shape[1:])

    def turn(state: list[Parts]) -> tuple[list[Parts], Tensor]:
        ((done,), *rest) = state
        row = done.like(length - 1) - done if reverse else done

        def taken(whole: Tensor) -> Tensor:
            return read(whole, row * (whole.size // length), steps(whole))

        def placed(whole: Tensor, values: Tensor) -> Tensor:
            return update(whole, row * values.size, steps(whole), values)

        rows = [tuple(map(taken, parts)) for parts in sliced]
        after = inline(params["jaxpr"], constants + rest[:carried] + rows)
        pairs = zip(rest[carried:], after[carried:], strict=True)
        stacked = [tuple(map(placed, whole, values)) for whole, values in pairs]
        return [(done + 1,), *after[:carried], *stacked], done + 1 < length

    blanks = [_blank(builder, type_of(variable)) for variable in equation.outvars[carried:]]
    state = [(constant(builder, 0, INDEX),), *inputs[fixed : fixed + carried], *blanks]
    if length > 1 and 0 < params["unroll"] < length:
        return loop(constant(builder, True, BOOL), state, turn)[1:]
    for _ in range(length):
        state, _ = turn(state)
    return state[1:]


def _passed_through(branch: ClosedJaxpr) -> dict[int, int]:
    """For each result that is simply an operand, which one."""
    jaxpr, _ = opened(branch)
    position = {id(variable): n for n, variable in enumerate(jaxpr.invars)}
    return {n: position[id(v)] for n, v in enumerate(jaxpr.outvars) if id(v) in position}


def _cond(builder: Builder, inline: Inline, equation: JaxprEqn, inputs: list[Parts]) -> list[Parts]:
    """Each branch in turn overwrites the results, for the members that take it."""
    ((index,), *operands), branches = inputs, equation.params["branches"]
    last = len(branches) - 1
    index = index.astype(INDEX)
    if (known := index.known()) is not None:
        return inline(branches[int(known) if 0 <= known < last else last], operands)

    # A result that some branch passes through starts as that operand, and can change in place.
    passed: dict[int, int] = {}
    for branch in branches:
        passed |= _passed_through(branch)
    results = [
        operands[passed[n]] if n in passed else _blank(builder, type_of(variable))
        for n, variable in enumerate(equation.outvars)
    ]
    for number, branch in enumerate(branches):
        if len(passed) == len(results) and _passed_through(branch) == passed:
            continue

        def turn(state: list[Parts], branch: ClosedJaxpr = branch) -> tuple[list[Parts], Tensor]:
            given = list(operands)
            for result, operand in passed.items():
                given[operand] = state[result]
            return inline(branch, given), constant(builder, False, BOOL)

        taken = index.equals(number) if number < last else (index < 0) | (index >= last)
        results = loop(taken, results, turn, once=True)
    return results


def _linear_solve(
    builder: Builder, inline: Inline, equation: JaxprEqn, inputs: list[Parts]
) -> list[Parts]:
    counts = equation.params["const_lengths"]
    start = counts.matvec + counts.vecmat
    given = inputs[start : start + counts.solve] + inputs[sum(counts) :]
    return inline(equation.params["jaxprs"].solve, given)


CONTROL = {"while": _while, "scan": _scan, "cond": _cond, "custom_linear_solve": _linear_solve}
