"""Arrays in memory, and every load and store. This file alone keeps accesses within bounds.

Known places lie within their array by construction, and are checked here. An offset computed at
run time is clamped here. A vector of neighbouring elements may pass an array's end, so each
array is followed by a vector's worth of spare room.
"""

import collections
import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..graph import BOOL, INDEX, Places
from .assembly import INT32, INT64, Function, Value

ALIGNMENT = 64
_BYTE = np.dtype(np.uint8)


@dataclasses.dataclass(frozen=True, eq=False)
class Array:
    """Elements at `offset` bytes from a pointer. If `wide`, each holds a lane for each member."""

    pointer: str
    offset: int
    dtype: np.dtype
    length: int
    wide: bool


class Arena:
    """Hands out room for arrays behind one pointer. The stack is never used for them."""

    def __init__(self, pointer: str, width: int) -> None:
        self.pointer, self.width, self.size = pointer, width, 0
        self._free: dict[int, list[int]] = collections.defaultdict(list)

    def _bytes(self, dtype: np.dtype, length: int, wide: bool) -> int:
        elements = length * self.width if wide else length + self.width
        return -(-elements * dtype.itemsize // ALIGNMENT) * ALIGNMENT

    def take(self, dtype: np.dtype, length: int, wide: bool) -> Array:
        """Room for an array; that freed last if it fits, since it is still in the cache."""
        size = self._bytes(dtype, length, wide)
        if not self._free[size]:
            self._free[size].append(self.size)
            self.size += size
        return Array(self.pointer, self._free[size].pop(), dtype, length, wide)

    def free(self, array: Array) -> None:
        """Let later arrays use this room."""
        self._free[self._bytes(array.dtype, array.length, array.wide)].append(array.offset)


class Tables:
    """Arrays that are known while compiling, and are kept with the code."""

    def __init__(self, width: int) -> None:
        self._arena = Arena("%tables", width)
        self._arrays: dict[tuple[np.dtype, bytes], Array] = {}

    def holding(self, values: np.ndarray) -> Array:
        """An array of these values."""
        key = values.dtype, values.tobytes()
        if key not in self._arrays:
            self._arrays[key] = self._arena.take(values.dtype, values.size, False)
        return self._arrays[key]

    def contents(self) -> bytes:
        """All the tables, as the code expects to find them."""
        contents = bytearray(self._arena.size)
        for (_, data), array in self._arrays.items():
            contents[array.offset : array.offset + len(data)] = data
        return bytes(contents)


class Turn(NamedTuple):
    """Where a loop over elements has got to; a single number has no loop."""

    element: Value | None = None
    # Whether the lanes hold the elements from `element` on.
    vector: bool = False
    # The lanes that lie before the loop's end, if any turn has others.
    inside: Value | None = None


class Location(NamedTuple):
    """What one turn touches: position `start + element`, and its successors if `run`.

    A wide `element` gives each lane its own. With `irregular`, it may be negative,
    which says that the lanes' elements are instead listed there.
    """

    element: Value | None
    start: int
    run: bool = False
    irregular: Callable[[], Value] | None = None


class Memory:
    """Writes loads and stores into a function."""

    def __init__(self, function: Function, tables: Tables) -> None:
        self.function, self.tables, self.width = function, tables, function.module.width

    def repeat(
        self,
        turns: int,
        vector: bool,
        body: Callable[[Turn, list[Value]], Sequence[Value]],
        initial: Sequence[Value] = (),
    ) -> list[Value]:
        """A loop over elements, which carries some values from turn to turn."""

        def turn(current: list[Value]) -> tuple[list[Value], Value | None]:
            element, inside, step = current[0], None, self.width if vector else 1
            if vector and turns % self.width:
                inside = self._lanes() < (turns - element).cast("trunc", INT32)
            following = body(Turn(element, vector, inside), current[1:])
            return [element + step, *following], element + step < turns if turns > step else None

        return self.function.loop([self.function.constant(0, INT64), *initial], turn)[1:]

    def locate(self, array: Array, places: Places, turn: Turn, reach: int = 0) -> Location:
        """Where a turn finds its elements. The caller may move on from there by `reach` at most."""
        ends = places.positions.min() + min(reach, 0), places.positions.max() + max(reach, 0)
        if ends[0] < 0 or ends[1] >= array.length:
            raise IndexError(f"places {ends} lie outside an array of {array.length}")
        element = turn.element
        if element is None or places.stride == 0:
            return Location(None, places.start)
        if places.stride == 1:
            return Location(element, places.start, turn.vector)
        if turn.vector:
            return self._locate_vector(places, element)
        if places.stride is not None:
            return Location(element * places.stride, places.start)
        return Location(self._look_up(places.positions, element).cast("sext", INT64), 0)

    def _locate_vector(self, places: Places, element: Value) -> Location:
        """Most vectors of a stencil or a broadcast are runs or repeats, which need no gather."""
        spare = -places.count % self.width
        rows = np.pad(places.positions, (0, spare), "edge").reshape(-1, self.width)
        unused = (np.arange(rows.size) >= places.count).reshape(rows.shape)

        def listed() -> Value:
            return self._look_up(rows.ravel(), element, run=True)

        for run in (True, False):
            expected = rows[:, :1] + run * np.arange(self.width)
            regular = ((rows == expected) | unused).all(1)
            if regular.mean() >= 0.5:
                row = element >> (self.width.bit_length() - 1)
                first = self._look_up(np.where(regular, rows[:, 0], -1), row).cast("sext", INT64)
                return Location(first, 0, run, None if regular.all() else listed)
        return Location(listed(), 0)

    def _look_up(self, positions: np.ndarray, element: Value, run: bool = False) -> Value:
        return self.load(self.tables.holding(positions.astype(INDEX)), Location(element, 0, run))

    def locate_from(self, array: Array, places: Places, turn: Turn, offset: Value) -> Location:
        """The same, after an offset that is computed at run time."""
        if offset.text == "0":
            return self.locate(array, places, turn)
        # As an unsigned number, a negative offset is too large.
        offset = offset.intrinsic("umin", array.length - 1 - int(places.positions.max()))
        return self.moved(self.locate(array, places, turn), offset)

    def moved(self, location: Location, offset: Value) -> Location:
        """A location some elements further on."""
        if offset.wide or (location.element is not None and location.element.wide):
            return Location(self._listed(location) + offset.cast("trunc", INT32), 0)
        element, start, run, irregular = location
        far = offset.cast("sext", INT64)
        if element is None or irregular is None:
            return Location(far if element is None else element + far, start, run)
        near = offset.cast("trunc", INT32)
        return Location(
            (element < 0).choose(element, element + far), 0, run, lambda: irregular() + near
        )

    def _listed(self, location: Location) -> Value:
        """Each lane's element. Lanes past the end of a run may point into the spare room."""
        element, start, run, irregular = location
        if irregular is not None:
            return irregular()
        listed = self.function.constant(start, INT32).widened()
        listed = listed if element is None else listed + element.cast("trunc", INT32)
        return listed + self._lanes() if run else listed

    def _lanes(self) -> Value:
        numbers = ", ".join(f"i32 {lane}" for lane in range(self.width))
        return Value(self.function, f"<{numbers}>", INT32, True)

    def _address(self, array: Array, element: Value | None, start: int) -> str:
        size, pointer = array.dtype.itemsize * (self.width if array.wide else 1), array.pointer
        if element is not None:
            pointer = self.function.pure(f"getelementptr [{size} x i8], ptr {pointer}, {element}")
        return self.function.pure(
            f"getelementptr i8, ptr {pointer}, i64 {array.offset + start * size}"
        )

    def _addresses(self, array: Array, location: Location) -> str:
        listed = self._listed(location)
        listed = listed * self.width + self._lanes() if array.wide else listed
        first, size = self._address(array, None, 0), array.dtype.itemsize
        pointers = self.function.pure(f"getelementptr [{size} x i8], ptr {first}, {listed}")
        return f"<{self.width} x ptr> {pointers}"

    def load(self, array: Array, location: Location) -> Value:
        """The elements at a location."""
        function, (element, start, run, irregular) = self.function, location
        if element is not None and irregular is not None:
            return function.either(
                element < 0,
                lambda: self.load(array, Location(irregular(), 0)),
                lambda: self.load(array, Location(element, start, run)).widened(),
            )
        dtype, size = _BYTE if array.dtype == BOOL else array.dtype, array.dtype.itemsize
        if element is not None and element.wide:
            wide, vector = True, function.type(dtype, True)
            name = f"llvm.masked.gather.{function.suffix(dtype, True)}.v{self.width}p0"
            every = function.constant(True, BOOL).widened()
            given = [
                self._addresses(array, location),
                f"i32 {size}",
                str(every),
                f"{vector} poison",
            ]
            text = function.call(vector, name, given, pure=False)
        else:
            wide, address = run or array.wide, self._address(array, element, start)
            text = function.result(
                f"load {function.type(dtype, wide)}, ptr {address}, align {size}"
            )
        value = Value(function, text, dtype, wide)
        return value.compare("ne", 0) if array.dtype == BOOL else value

    def store(
        self, array: Array, location: Location, value: Value, mask: Value | None = None
    ) -> None:
        """Set the elements at a location, in the lanes of the mask."""
        function, (element, start, run, irregular) = self.function, location
        scattered = irregular is not None or (element is not None and element.wide)
        if mask is not None and not scattered:
            value = mask.choose(value, self.load(array, location))
        if value.wide and not (scattered or run or array.wide):
            raise TypeError("a vector does not fit in one number's place")
        value = value.widened(scattered or run or array.wide)
        value, size = (
            value.cast("zext", _BYTE) if array.dtype == BOOL else value,
            array.dtype.itemsize,
        )
        if scattered:
            mask = (mask or function.constant(True, BOOL)).widened()
            name = f"llvm.masked.scatter.{function.suffix(value.dtype, True)}.v{self.width}p0"
            given = [str(value), self._addresses(array, location), f"i32 {size}", str(mask)]
            function.call("void", name, given)
        else:
            function.lines.append(
                f"store {value}, ptr {self._address(array, element, start)}, align {size}"
            )
