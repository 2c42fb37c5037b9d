"""Sums, extremes and products of matrices."""

import functools
import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Int

from ..builder import Builder
from ..graph import INDEX, Across, Contract, Node, NotCoveredError, Operand, Reduce
from ..tensor import (
    UNROLLED,
    Tensor,
    constant,
    in_one_node,
    located,
    operand_of,
    pieces,
    stored,
    tensor_of,
    where,
)
from .arithmetic import combine, for_type
from .rearranging import padded
from .site import Rule, Site

# Up to this many terms, a sum is written out; and up to this many long sums get a loop each.
_FEW_TERMS = 8
_FEW_SUMS = 16
# Beyond this many multiplications, a tuned library is faster than our plain loops.
_LARGEST_PRODUCT = 2**21


def neutral(op: str, dtype: np.dtype) -> np.ndarray:
    """The number that an operation leaves others unchanged by."""
    if op in ("min", "max"):
        ends = (
            (-np.inf, np.inf) if dtype.kind == "f" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
        )
        return np.array(ends[op == "min"], dtype)
    return ~np.zeros((), dtype) if op == "and" else np.array(op == "mul", dtype)


def reduce(op: str, x: Tensor, axes: Sequence[int]) -> Tensor:
    """Combine the elements along some axes."""
    op, kept = for_type(op, x.dtype), [a for a in range(len(x.shape)) if a not in axes]
    shape = [x.shape[axis] for axis in kept]
    count, terms = math.prod(shape), math.prod(x.shape[axis] for axis in axes)
    if not count or not terms:
        return x.like(neutral(op, x.dtype)).broadcast(shape)
    rows = x.transpose([*kept, *axes]).reshape(count, terms)
    if terms > UNROLLED and count <= min(terms, _FEW_SUMS):
        result = x.arranged([_total(op, rows[i]).references for i in range(count)])
    elif terms <= _FEW_TERMS:
        result = functools.reduce(
            lambda a, b: a.apply(op, b), (rows[:, term] for term in range(terms))
        )
    else:
        node, positions = located(x.builder, in_one_node(rows).references.ravel())
        positions = positions.reshape(count, terms)
        stride = int(positions[0, 1] - positions[0, 0])
        if node.length == 1 or (np.diff(positions) != stride).any():
            node, positions, stride = stored(rows), np.arange(0, rows.size, terms)[:, None], 1
        result = _contract(x.builder, op, terms, [(node, positions[:, 0], stride)])
    return result.reshape(*shape)


def _total(op: str, row: Tensor) -> Tensor:
    """One number from a row: a loop for each node that it draws on, and then pairs of pairs."""
    builder, totals = row.builder, []
    for part in pieces([row.references]):
        operand = operand_of(builder, row.references[part])
        node = operand.node if len(part) == 1 else _reduced(builder, op, operand, len(part))
        totals.append(tensor_of(builder, node, ()))
    while len(totals) > 1:
        pairs = zip(totals[::2], totals[1::2], strict=False)
        totals = [a.apply(op, b) for a, b in pairs] + totals[len(totals) // 2 * 2 :]
    return totals[0]


def _reduced(builder: Builder, op: str, operand: Operand, turns: int) -> Node:
    if operand.places is None and op in ("min", "max", "and", "or"):
        return operand.node
    region, dtype = builder.outermost([operand]), operand.node.dtype
    return builder.once(
        ("reduce", op, operand, turns),
        lambda: builder.add(Reduce(op, dtype, 1, (operand,), region, turns)),
    )


def _contract(
    builder: Builder,
    op: str,
    terms: int,
    arrays: Sequence[tuple[Node, Int[np.ndarray, " element"], int]],
) -> Tensor:
    """A `Contract` of (array, the first term's positions, the stride between terms)."""
    operands = tuple(Operand(node) for node, _, _ in arrays)
    walks = tuple((builder.places(first), stride) for _, first, stride in arrays)
    dtype, count, region = operands[0].node.dtype, walks[0][0].count, builder.outermost(operands)
    node = builder.once(
        (op, operands, walks, terms),
        lambda: builder.add(
            Contract(op, dtype, count, operands, region, count, terms=terms, walks=walks)
        ),
    )
    return tensor_of(builder, node, (count,))


def matrix_product(a: Tensor, b: Tensor) -> Tensor:
    """(batch, term, row) and (batch, term, column) give (batch, row, column)."""
    (batches, terms, rows), columns = a.shape, b.shape[2]
    shape = (batches, rows, columns)
    if terms * rows * columns > _LARGEST_PRODUCT:
        raise NotCoveredError("XLA is faster at its large matrix products")
    if not terms or math.prod(shape) <= UNROLLED:
        return reduce("add", combine("mul", a[:, :, :, None], b[:, :, None]), [1])
    if terms <= UNROLLED:
        products = (combine("mul", a[:, k, :, None], b[:, k, None]) for k in range(terms))
        return functools.reduce(functools.partial(combine, "add"), products)
    if a.dtype.kind == "b":
        return matrix_product(a.astype(INDEX), b.astype(INDEX)).differs(0)
    batch, row, column = np.indices(shape).reshape(3, -1)
    arrays = [
        (stored(a), batch * terms * rows + row, rows),
        (stored(b), batch * terms * columns + column, columns),
    ]
    return _contract(a.builder, "add", terms, arrays).reshape(*shape)


def dot_general(site: Site, a: Tensor, b: Tensor) -> Tensor:
    """Any product of two arrays, summed over some axes."""
    summed, batched = site.params["dimension_numbers"]

    def as_matrices(x: Tensor, side: int) -> Tensor:
        free = [n for n in range(len(x.shape)) if n not in (*summed[side], *batched[side])]
        axes = batched[side], summed[side], free
        lengths = [math.prod(x.shape[axis] for axis in group) for group in axes]
        return (
            x.astype(site.dtype).transpose([n for group in axes for n in group]).reshape(*lengths)
        )

    return matrix_product(as_matrices(a, 0), as_matrices(b, 1)).reshape(*site.shape)


def convolve(site: Site, signal: Tensor, kernel: Tensor) -> Tensor:
    """A convolution along one axis, as a product that slides along the padded signal."""
    params = site.params
    numbers = params["dimension_numbers"]
    signal = signal.astype(site.dtype).transpose(numbers.lhs_spec)
    kernel = kernel.astype(site.dtype).transpose(numbers.rhs_spec)
    if signal.shape[1] != 1 or len(signal.shape) != 3 or params["batch_group_count"] != 1:
        raise NotCoveredError("it convolves along several axes or channels")
    shape = [site.shape[axis] for axis in numbers.out_spec]
    if not math.prod(shape) or not kernel.size:
        return signal.like(0)
    widths = (*params["padding"][0], params["lhs_dilation"][0] - 1)
    signal = padded(signal, signal.like(0), [(0, 0, 0), (0, 0, 0), widths])
    batch, feature, place = np.indices(shape).reshape(3, -1)
    starts = batch * signal.shape[2] + place * params["window_strides"][0]
    terms = kernel.shape[2]
    arrays = [
        (stored(signal), starts, params["rhs_dilation"][0]),
        (stored(kernel), feature * terms, 1),
    ]
    result = _contract(site.builder, "add", terms, arrays).reshape(*shape)
    return result.transpose(np.argsort(numbers.out_spec).tolist())


def _reduction(op: str) -> Rule:
    return lambda site, x: reduce(op, x, site.params["axes"])


def _position_of(op: str) -> Rule:
    """The first extreme along an axis; NaN counts as the most extreme."""

    def rule(site: Site, x: Tensor) -> Tensor:
        (axis,) = site.params["axes"]
        x = x.arranged(np.moveaxis(x.references, axis, -1))
        x = x.apply("settle") if x.dtype.kind == "f" else x
        last, length = len(x.shape) - 1, x.shape[-1]
        extreme = reduce(op, x, [last]).reshape(*site.shape, 1)
        positions = constant(site.builder, np.arange(length), site.dtype)
        return reduce("min", where(x.equals(extreme) | x.differs(x), positions, length - 1), [last])

    return rule


def _largest_of_members(op: str, x: Tensor) -> Tensor:
    builder = x.builder
    operand = operand_of(builder, reduce(op, x, range(len(x.shape))).references.ravel())
    if operand.node.op == "constant":
        return tensor_of(builder, operand.node, ())
    return tensor_of(
        builder, builder.add(Across("max", x.dtype, 1, (operand,), builder.region)), ()
    )


RULES: dict[str, Rule] = {
    **{f"reduce_{op}": _reduction(op) for op in ("min", "max", "and", "or", "xor")},
    "reduce_sum": _reduction("add"),
    "reduce_prod": _reduction("mul"),
    "argmax": _position_of("max"),
    "argmin": _position_of("min"),
    "dot_general": dot_general,
    "conv_general_dilated": convolve,
    # Equinox's reductions over the members of a batch, which keep their loops in step.
    "unvmap_any": lambda site, x: _largest_of_members("max", x.astype(bool)),
    "unvmap_all": lambda site, x: ~_largest_of_members("max", ~x.astype(bool)),
    "unvmap_max": lambda site, x: _largest_of_members("max", x),
}
