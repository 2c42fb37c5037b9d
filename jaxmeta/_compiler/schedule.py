"""Put the nodes of each region in order, and fuse the arrays among them into loops.

Each node is computed as late as its users allow. Arrays of one length that are due at the same
time share a loop, in which values pass through registers. An array goes to memory only if it is
read in another loop, or at other places than those being computed, as by a stencil.
"""

import collections
import dataclasses
from collections.abc import Iterator, Sequence

from .graph import (
    Argument,
    Constant,
    Contract,
    Draft,
    Loop,
    Node,
    Operand,
    Read,
    Region,
    Write,
    is_elementwise,
)


@dataclasses.dataclass
class Schedule:
    """The steps of one region. A step is a single node, or the nodes of one fused loop."""

    steps: list[list[Node]]
    step_of: dict[Node, int]
    # For each array in memory, the steps that read it and their operands. The region's results
    # are read at a step after the last.
    readers: dict[Node, list[tuple[int, Node | None, Operand]]]
    # The nodes of enclosing regions that it uses.
    captured: list[Node]


def is_computed_in_loop(node: Node) -> bool:
    """Whether a node is an array whose elements come one to each turn of its loop."""
    return node.length > 1 and (is_elementwise(node) or isinstance(node, Read | Contract))


def is_scattered(node: Node) -> bool:
    """Whether a node writes at positions that may repeat."""
    if not isinstance(node, Write):
        return False
    return node.operands[1].places is not None or node.op != "set" or node.places.stride == 0


class Scheduler:
    """Schedules a region and all within it. With `lone_scatters`, a scatter gets its own loop."""

    def __init__(self, nodes: Sequence[Node], *, lone_scatters: bool) -> None:
        self.schedules: dict[Region, Schedule] = {}
        self._lone_scatters = lone_scatters
        self._nodes: dict[Region, list[Node]] = collections.defaultdict(list)
        for node in nodes:
            if not isinstance(node, Constant | Argument) and node.op != "current":
                self._nodes[node.region].append(node)

    def schedule(self, region: Region, results: Sequence[Node]) -> Schedule:
        """Order a region, at whose end these nodes are still needed."""
        nodes = self._nodes[region]
        for node in nodes:
            if isinstance(node, Loop):
                self.schedule(node.body, [node.again, *(c.following for c in node.carries)])
        operands = {node: list(self._operands(node)) for node in nodes}
        steps = self._steps(nodes, self._ranks(nodes, operands))
        step_of = {node: number for number, step in enumerate(steps) for node in step}
        uses: list[tuple[int, Node | None, Operand]] = [
            (step_of[node], node, operand) for node in nodes for operand in operands[node]
        ]
        uses += [(len(steps), None, Operand(node)) for node in results]
        readers, captured = collections.defaultdict(list), dict[Node, None]()
        for step, user, operand in uses:
            source = operand.node
            if source.region is not region:
                captured[source] = None
            elif source.length > 1 and step_of.get(source) != step:
                readers[source].append((step, user, operand))
        self.schedules[region] = Schedule(steps, step_of, dict(readers), list(captured))
        return self.schedules[region]

    def _operands(self, node: Node) -> Iterator[Operand]:
        yield from node.operands
        if isinstance(node, Loop):
            initial = [carry.initial for carry in node.carries]
            yield from map(Operand, [node.enter, *initial, *self.schedules[node.body].captured])

    def _is_alone(self, node: Node) -> bool:
        return self._lone_scatters and is_scattered(node)

    def _ranks(self, nodes: list[Node], operands: dict[Node, list[Operand]]) -> dict[Node, int]:
        """How many rounds before the end each node is due. A round is single nodes, then loops."""
        ranks = dict.fromkeys(nodes, 0)
        # Who takes over an array's memory; its earlier readers must then have finished.
        heirs: dict[Node, Node] = {}
        for node in reversed(nodes):
            for source, _ in operands[node]:
                if source in heirs:
                    ranks[node] = max(ranks[node], ranks[heirs[source]] + (node.turns > 1))
            for source, places in operands[node]:
                if source in ranks:
                    fused = (
                        places is not None
                        and is_computed_in_loop(source)
                        and places.covers(source)
                        and not self._is_alone(node)
                    )
                    waits = source.turns > 1 and not fused
                    ranks[source] = max(ranks[source], ranks[node] + waits)
            if isinstance(node, Draft):
                heirs |= dict.fromkeys(node.inputs(), node)
            elif isinstance(node, Loop):
                heirs |= {c.initial: node for c in node.carries if c.initial.length > 1}
        return ranks

    def _steps(self, nodes: list[Node], ranks: dict[Node, int]) -> list[list[Node]]:
        steps: dict[tuple[int, bool, int], list[Node]] = collections.defaultdict(list)
        for node in nodes:
            looped = node.turns > 1
            fuses = looped and not self._is_alone(node)
            steps[-ranks[node], looped, -node.turns if fuses else node.number].append(node)
        return [steps[key] for key in sorted(steps)]
