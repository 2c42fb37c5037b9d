"""Arrays with shapes, while a program is being translated.

A tensor is a NumPy array of references, each to one element of one node. Slicing, stacking,
transposing and broadcasting only rearrange references, so NumPy does them and they cost nothing
at run time. Arithmetic sorts the elements by the nodes that they come from: each large group
becomes one node, and so one loop, and a small group is unrolled into single numbers.
"""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

import numpy as np
import numpy.typing as npt
from jaxtyping import Int

from .builder import Builder
from .graph import BOOL, INDEX, Constant, Draft, Node, Operand, Positions, Write, Written

# A reference is a node's number, shifted by `_SHIFT` bits, plus a position in that node.
References: TypeAlias = Int[np.ndarray, "*shape"]
_SHIFT = 32
_POSITION = (1 << _SHIFT) - 1

# Up to this many elements, a loop costs more than it saves.
UNROLLED = 4
# An operation in more pieces than this first copies its operands into one array each.
_MOST_PIECES = 24


@dataclasses.dataclass(frozen=True, eq=False, slots=True)
class Tensor:
    """An array of real numbers, integers or flags. Operators act on each element."""

    builder: Builder
    references: References
    dtype: np.dtype

    @property
    def shape(self) -> tuple[int, ...]:
        """The length of each axis."""
        return self.references.shape

    @property
    def size(self) -> int:
        """The number of elements."""
        return self.references.size

    def arranged(self, references: npt.ArrayLike) -> Tensor:
        """A tensor of the same type, from other references."""
        return Tensor(self.builder, np.asarray(references), self.dtype)

    def reshape(self, *shape: int) -> Tensor:
        """The same elements in another shape."""
        return self.arranged(self.references.reshape(shape))

    def transpose(self, axes: Sequence[int]) -> Tensor:
        """The axes in another order."""
        return self.arranged(self.references.transpose(axes))

    def broadcast(self, shape: Sequence[int]) -> Tensor:
        """Repeated to fill a shape."""
        if self.size == 1 and math.prod(shape) <= _MOST_PIECES:
            # For a few elements this is several times faster than NumPy's broadcasting.
            return self.arranged(np.full(shape, self.references.item()))
        return self.arranged(np.broadcast_to(self.references, shape))

    def like(self, values: Tensor | npt.ArrayLike) -> Tensor:
        """Known numbers as a tensor of this type."""
        return values if isinstance(values, Tensor) else constant(self.builder, values, self.dtype)

    def known(self) -> np.ndarray | None:
        """The values, if all are known while compiling."""
        flat = self.references.ravel()
        values = np.empty(len(flat), self.dtype)
        for chosen in groups([flat]):
            node, positions = located(self.builder, flat[chosen])
            if not isinstance(node, Constant):
                return None
            values[chosen] = node.values[positions]
        return values.reshape(self.shape)

    def apply(self, op: str, *others: Tensor | float, dtype: np.dtype | None = None) -> Tensor:
        """An operation of `llvm/operations.py`, on this tensor and any others."""
        return elementwise(op, dtype or self.dtype, [self, *map(self.like, others)])

    def astype(self, dtype: npt.DTypeLike) -> Tensor:
        """Converted to another type."""
        dtype = np.dtype(dtype)
        if dtype == self.dtype:
            return self
        return self.differs(0) if dtype == BOOL else self.apply("convert", dtype=dtype)

    def view(self, dtype: npt.DTypeLike) -> Tensor:
        """The same bits, as another type of equal width."""
        return self if dtype == self.dtype else self.apply("bitcast", dtype=np.dtype(dtype))

    def equals(self, other: Tensor | float) -> Tensor:
        """`==` for each element."""
        return self.apply("eq", other, dtype=BOOL)

    def differs(self, other: Tensor | float) -> Tensor:
        """`!=` for each element."""
        return self.apply("ne", other, dtype=BOOL)

    def __getitem__(self, index: int | slice | tuple[int | slice | None, ...]) -> Tensor:
        return self.arranged(self.references[index])

    def __add__(self, other: Tensor | float) -> Tensor:
        return self.apply("add", other)

    def __sub__(self, other: Tensor | float) -> Tensor:
        return self.apply("sub", other)

    def __mul__(self, other: Tensor | float) -> Tensor:
        return self.apply("mul", other)

    def __truediv__(self, other: Tensor | float) -> Tensor:
        return self.apply("div", other)

    def __neg__(self) -> Tensor:
        return self.apply("neg")

    def __abs__(self) -> Tensor:
        return self.apply("abs")

    def __and__(self, other: Tensor | int) -> Tensor:
        return self.apply("and", other)

    def __or__(self, other: Tensor | int) -> Tensor:
        return self.apply("or", other)

    def __xor__(self, other: Tensor | int) -> Tensor:
        return self.apply("xor", other)

    def __invert__(self) -> Tensor:
        return self ^ self.like(~np.zeros((), self.dtype))

    def __lt__(self, other: Tensor | float) -> Tensor:
        return self.apply("lt", other, dtype=BOOL)

    def __le__(self, other: Tensor | float) -> Tensor:
        return self.apply("le", other, dtype=BOOL)

    def __gt__(self, other: Tensor | float) -> Tensor:
        return self.like(other) < self

    def __ge__(self, other: Tensor | float) -> Tensor:
        return self.like(other) <= self


def where(flag: Tensor, chosen: Tensor, otherwise: Tensor | float) -> Tensor:
    """`chosen` where the flag is set, and `otherwise` elsewhere."""
    return elementwise("select", chosen.dtype, [flag, chosen, chosen.like(otherwise)])


def constant(builder: Builder, values: npt.ArrayLike, dtype: np.dtype) -> Tensor:
    """Numbers that are known while compiling."""
    values = np.asarray(values, dtype)
    references = np.empty(values.size, np.int64)
    if values.size:
        references[:] = references_to(builder.constant(values, dtype))
    return Tensor(builder, references.reshape(values.shape), dtype)


def tensor_of(builder: Builder, node: Node, shape: Sequence[int]) -> Tensor:
    """The first elements of a node, in a shape."""
    first = node.number << _SHIFT
    references = np.arange(first, first + math.prod(shape), dtype=np.int64)
    return Tensor(builder, references.reshape(shape), node.dtype)


def references_to(operand: Operand) -> References | int:
    """References to an operand's elements."""
    first = operand.node.number << _SHIFT
    return first if operand.places is None else operand.places.positions + first


def located(builder: Builder, references: References) -> tuple[Node, Positions]:
    """The node that all these references share, and their positions in it."""
    return builder.nodes[int(references[0]) >> _SHIFT], references & _POSITION


def operand_of(builder: Builder, references: References) -> Operand:
    """Elements of one node, as an operand."""
    node = builder.nodes[references.item(0) >> _SHIFT]
    return Operand(node) if node.length == 1 else builder.elements(node, references & _POSITION)


def groups(columns: Sequence[References]) -> list[Positions]:
    """Sort the elements into groups, within each of which every column refers to one node."""
    count = len(columns[0])
    mixed = [n for n in (column >> _SHIFT for column in columns) if (n != n[:1]).any()]
    if not mixed:
        return [np.arange(count)] if count else []
    order = np.lexsort(mixed)
    changes = np.any([n[order[1:]] != n[order[:-1]] for n in mixed], axis=0)
    bounds = [0, *(np.flatnonzero(changes) + 1).tolist(), count]
    return sorted(
        (order[start:stop] for start, stop in itertools.pairwise(bounds)),
        key=lambda group: group[0],
    )


def pieces(columns: Sequence[References]) -> Iterator[Positions]:
    """The groups that get a loop, and one by one the elements of those that are too small."""
    for group in groups(columns):
        if len(group) > UNROLLED:
            yield group
        else:
            yield from group[:, None]


def piecewise(
    tensors: Sequence[Tensor],
    dtype: np.dtype,
    make: Callable[[list[Operand], Positions], Operand],
) -> Tensor:
    """Broadcast tensors, and call `make` with their operands for each piece of the result."""
    builder = tensors[0].builder
    shapes = {tensor.shape for tensor in tensors} - {()}
    shape = np.broadcast_shapes(*shapes) if len(shapes) > 1 else next(iter(shapes), ())

    def flat(tensor: Tensor) -> References:
        return (tensor if tensor.shape == shape else tensor.broadcast(shape)).references.ravel()

    columns = [flat(tensor) for tensor in tensors]
    if len(columns[0]) <= UNROLLED:
        parts = list(np.arange(len(columns[0]))[:, None])
    else:
        parts = list(pieces(columns))
    if len(parts) > _MOST_PIECES:
        columns = [flat(in_one_node(tensor)) for tensor in tensors]
        parts = [np.arange(len(columns[0]))]
    result = np.empty(len(columns[0]), np.int64)
    for part in parts:
        result[part] = references_to(make([operand_of(builder, c[part]) for c in columns], part))
    return Tensor(builder, result.reshape(shape), dtype)


def elementwise(op: str, dtype: np.dtype, tensors: Sequence[Tensor]) -> Tensor:
    """An operation of `llvm/operations.py`, on each element of broadcast tensors."""
    builder = tensors[0].builder
    return piecewise(tensors, dtype, lambda operands, _: builder.apply(op, dtype, operands))


def in_one_node(tensor: Tensor) -> Tensor:
    """The same values, copied if they come from several nodes. Repeated elements are copied once."""
    numbers = tensor.references >> _SHIFT
    if (numbers == numbers.flat[0]).all():
        return tensor
    _, first, inverse = np.unique(tensor.references, return_index=True, return_inverse=True)
    order = np.argsort(first)
    array = stored(tensor.arranged(tensor.references.ravel()[first[order]]))
    positions = np.argsort(order)[inverse].reshape(tensor.shape)
    return tensor.arranged(positions + (array.number << _SHIFT))


def whole_node(tensor: Tensor) -> Node | None:
    """The array that holds exactly these elements in this order, if there is one."""
    flat = tensor.references.ravel()
    node, _ = located(tensor.builder, flat[:1])
    if node.length != len(flat) or node.length == 1:
        return None
    return node if (flat == tensor_of(tensor.builder, node, flat.shape).references).all() else None


def stored(tensor: Tensor) -> Node:
    """An array that holds a tensor's elements in order. It is made only if there is none."""
    builder = tensor.builder
    if (node := whole_node(tensor)) is not None:
        return node
    if (values := tensor.known()) is not None:
        node = builder.constant(values, tensor.dtype).node
        if node.length > 1:
            return node
    return builder.once(tensor.references.tobytes(), lambda: copied(tensor, hoisted=True))


def copied(tensor: Tensor, *, hoisted: bool = False, over: Node | None = None) -> Node:
    """A new array of a tensor's elements. Given `over`, only those that differ from it are written."""
    builder, flat = tensor.builder, tensor.references.ravel()
    targets = np.arange(len(flat))
    if over is not None:
        targets = targets[flat != tensor_of(builder, over, flat.shape).references]
    parts = [targets[part] for part in pieces([flat[targets]])]
    values = [operand_of(builder, flat[part]) for part in parts]
    region = builder.outermost(values) if hoisted else builder.region
    base = () if over is None else (Operand(over),)
    draft = builder.add(Draft("draft", tensor.dtype, max(2, len(flat)), base, region))
    zero, always = builder.constant(0, INDEX), builder.constant(True, BOOL)
    writes = [
        write(builder, draft, "set", (zero, value, always), part)
        for value, part in zip(values, parts, strict=True)
    ]
    return finished(builder, draft, writes)


def write(
    builder: Builder, draft: Node, op: str, operands: Sequence[Operand], positions: Positions
) -> Node:
    """A `Write` of (offset, value, allowed) into a draft."""
    places, given = builder.places(positions), (Operand(draft), *operands)
    return builder.add(Write(op, draft.dtype, 1, given, draft.region, places.count, places=places))


def finished(builder: Builder, draft: Node, writes: Sequence[Node]) -> Node:
    """The array that a draft holds after these writes."""
    operands = tuple(map(Operand, (draft, *writes)))
    return builder.add(Written("written", draft.dtype, draft.length, operands, draft.region))
