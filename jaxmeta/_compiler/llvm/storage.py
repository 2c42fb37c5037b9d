"""Which array of a region lies where, and when one may overwrite another."""

from collections.abc import Sequence

import numpy as np

from ..graph import Carry, Constant, Node, Operand, Read, Write, Written
from ..schedule import Schedule
from .memory import Arena, Array


class Storage:
    """The room that one region holds. An array's room is freed, or passed on, after its last reader."""

    def __init__(self, schedule: Schedule, arena: Arena, carried: dict[Carry, Array]) -> None:
        self._schedule, self._arena = schedule, arena
        self._held = {carry.current: array for carry, array in carried.items()}
        # The loop's own variables outlive the region.
        self._kept = set(carried.values())
        self._due: dict[int, list[Node]] = {}
        self._carry_of_draft = {
            carry.following.operands[0].node: carry
            for carry in carried
            if isinstance(carry.following, Written)
        }

    def is_read(self, node: Node) -> bool:
        """Whether an array is needed outside the step that computes it."""
        return node in self._schedule.readers

    def fresh(self, node: Node, wide: bool) -> Array:
        """New room for a node."""
        return self.hold(node, self._arena.take(node.dtype, node.length, wide))

    def hold(self, node: Node, array: Array) -> Array:
        """Let a node have this room until its last reader."""
        self._held[node] = array
        last = max((step for step, _, _ in self._schedule.readers.get(node, ())), default=-1)
        self._due.setdefault(last, []).append(node)
        return array

    def give_up(self, node: Node) -> Array:
        """A node's room, for another to hold."""
        return self._held.pop(node)

    def inherited(self, node: Node, step: int, wide: bool) -> Array | None:
        """A node's room, if one operand of this step is the last to read it."""
        if node not in self._held or self._held[node].wide != wide:
            return None
        later = [at for at, _, _ in self._schedule.readers[node] if at >= step]
        return self.give_up(node) if later == [step] else None

    def in_place(self, draft: Node, wide: bool) -> Array | None:
        """The room of the loop variable that this draft replaces, if no write comes before a read."""
        carry = self._carry_of_draft.get(draft)
        if carry is None or carry.current not in self._held:
            return None
        writes = [node for node in carry.following.inputs() if isinstance(node, Write)]
        if self._held[carry.current].wide != wide or self._overtakes(writes, carry.current):
            return None
        return self.give_up(carry.current)

    def _overtakes(self, writes: Sequence[Write], array: Node) -> bool:
        """Whether any element would be written before it is last read. A turn reads, then writes."""
        written_in = np.full(array.length, len(self._schedule.steps) + 1)
        written_at = np.zeros(array.length, int)
        for write in writes:
            written_in[write.places.positions] = self._schedule.step_of[write]
            written_at[write.places.positions] = np.arange(write.places.count)
        for step, user, operand in self._schedule.readers.get(array, ()):
            positions = _positions_read(user, operand)
            if positions is None:
                if written_in.min() <= step:
                    return True
                continue
            sooner = written_at[positions] < np.arange(len(positions))
            if ((written_in[positions] < step) | (written_in[positions] == step) & sooner).any():
                return True
        return False

    def finish(self, step: int) -> None:
        """Free the room of the arrays that no later step reads."""
        for node in self._due.pop(step, []) + self._due.pop(-1, []):
            array = self._held.pop(node, None)
            if array is not None and array not in self._kept:
                self._arena.free(array)


def _positions_read(user: Node | None, operand: Operand) -> np.ndarray | None:
    if operand.places is not None:
        return operand.places.positions
    if isinstance(user, Read) and operand == user.operands[0]:
        offset = user.operands[1].node
        if isinstance(offset, Constant) and not offset.values.any():
            return user.places.positions
    return None
