"""Make the nodes of a graph, and simplify them as they are made."""

import contextlib
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import TypeVar

import numpy as np
import numpy.typing as npt

from .folding import folded, shortcut
from .graph import (
    INDEX,
    Constant,
    Node,
    NotCoveredError,
    Operand,
    Places,
    Positions,
    Read,
    Region,
    is_elementwise,
)

AnyNode = TypeVar("AnyNode", bound=Node)

_MOST_NODES = 400_000
# Operations that cost less to repeat than to store and load.
_CHEAP = frozenset("add sub mul neg abs select lt le eq ne and or xor convert min max".split())
_MOST_PARTS = 32
_DEEPEST_PART = 64


class Builder:
    """A graph under construction. `root` runs once, and `member` once for each member."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.root = Region(None)
        self.member = self.region = Region(self.root)
        self._made: dict[Hashable, Node] = {}
        self._places: dict[Hashable, Places] = {}
        self._parts: dict[Operand, Operand] = {}

    def add(self, node: AnyNode) -> AnyNode:
        """Number a new node."""
        node.number = len(self.nodes)
        if node.number > _MOST_NODES:
            raise NotCoveredError("the program is too long")
        self.nodes.append(node)
        return node

    def once(self, key: Hashable, make: Callable[[], Node]) -> Node:
        """The node made earlier for this key, if it is still in scope; otherwise a new one."""
        node = self._made.get(key)
        if node is None or not node.region.is_open:
            node = self._made[key] = make()
        return node

    def outermost(self, operands: Sequence[Operand]) -> Region:
        """Where to compute from these operands: outside every loop in which they do not change."""
        depth = max([self.region.floor, *(operand.node.region.depth for operand in operands)])
        region = self.region
        while region.parent is not None and region.depth > depth:
            region = region.parent
        return region

    @contextlib.contextmanager
    def inside(self, *, branch: bool) -> Iterator[Region]:
        """Build the body of a loop or of a branch."""
        outer = self.region
        floor = outer.depth + 1 if branch else outer.floor
        self.region = body = Region(outer, floor, outer.loops + (not branch))
        try:
            yield body
        finally:
            body.is_open, self.region = False, outer

    def places(self, positions: Positions) -> Places:
        """The one `Places` object for these positions."""
        count, start = len(positions), int(positions[0])
        stride: int | None = int(positions[1]) - start if count > 1 else 1
        if count > 2 and (positions[1:] - positions[:-1] != stride).any():
            stride = None
        key = positions.astype(INDEX).tobytes() if stride is None else (start, stride, count)
        if key not in self._places:
            self._places[key] = Places(positions.astype(np.int64), stride)
        return self._places[key]

    def all_of(self, node: Node) -> Operand:
        """Every element of a node, in order."""
        if node.length == 1:
            return Operand(node)
        known = self._places.get((0, 1, node.length))
        return Operand(node, known or self.places(np.arange(node.length)))

    def constant(self, values: npt.ArrayLike, dtype: np.dtype) -> Operand:
        """A known number, or a flat array of them."""
        flat = np.asarray(values, dtype).ravel()
        data = flat.tobytes()
        if data == data[: dtype.itemsize] * len(flat):
            flat, data = flat[:1], data[: dtype.itemsize]
        return self.all_of(
            self.once(
                (dtype, data),
                lambda: self.add(
                    Constant("constant", dtype, len(flat), (), self.root, values=flat)
                ),
            )
        )

    def elements(self, node: Node, positions: Positions, depth: int = 0) -> Operand:
        """Some elements of a node, as an operand."""
        if node.length == 1:
            return Operand(node)
        if isinstance(node, Constant):
            return self.constant(node.values[positions], node.dtype)
        places = self.places(positions)
        if places.stride == 0:
            places = self.places(positions[:1])
        if depth < _DEEPEST_PART and self._is_worth_splitting(node, places):
            return self._part(node, places, depth)
        if places.count == 1:
            return self.read(node, self.constant(0, INDEX), places)
        return Operand(node, places)

    def _is_worth_splitting(self, node: Node, places: Places) -> bool:
        return (
            is_elementwise(node)
            and node.op in _CHEAP
            and node.region is self.region
            and places.stride == 1
            and 2 * places.count <= node.length <= _MOST_PARTS * places.count
        )

    def _part(self, node: Node, places: Places, depth: int) -> Operand:
        """Compute a stretch of an array by itself, so that it can join the loop that uses it.

        Thus arithmetic on a whole (row, column) array fuses with the work on each of its rows.
        """
        key = Operand(node, places)
        if key not in self._parts:
            operands = [
                Operand(source)
                if at is None
                else self.elements(source, at.positions[places.positions], depth + 1)
                for source, at in node.operands
            ]
            self._parts[key] = self.apply(node.op, node.dtype, operands)
        return self._parts[key]

    def read(self, array: Node, offset: Operand, places: Places) -> Operand:
        """`array[offset + places]`. The caller keeps the offset within bounds."""
        operands, count = (Operand(array), offset), places.count

        def make() -> Node:
            region = self.outermost(operands)
            return self.add(
                Read("read", array.dtype, count, operands, region, count, places=places)
            )

        return self.all_of(self.once((operands, places), make))

    def apply(self, op: str, dtype: np.dtype, operands: Sequence[Operand]) -> Operand:
        """An operation on each element. Single numbers among the operands are repeated."""
        known = [_values(operand) for operand in operands]
        if any(values is not None for values in known):
            if (values := folded(op, dtype, known)) is not None:
                return self.constant(values, dtype)
            if (which := shortcut(op, dtype, known)) is not None:
                return operands[which]
        if op == "select" and operands[1] == operands[2]:
            return operands[1]
        if op in ("add", "mul", "and", "or") and operands[0].node.number > operands[1].node.number:
            operands = operands[::-1]
        given = tuple(operands)

        def make() -> Node:
            length = max(1 if places is None else places.count for _, places in given)
            return self.add(Node(op, dtype, length, given, self.outermost(given), length))

        return self.all_of(self.once((op, dtype, given), make))


def _values(operand: Operand) -> np.ndarray | None:
    node, places = operand
    if not isinstance(node, Constant):
        return None
    return node.values if places is None else node.values[places.positions]
