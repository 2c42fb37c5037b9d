"""Write LLVM's assembly language as text, which is several times faster than building objects."""

from __future__ import annotations

import dataclasses
import struct
from collections.abc import Callable, Sequence

import numpy as np
import numpy.typing as npt

from ..graph import BOOL

INT32, INT64, FLOAT64 = np.dtype(np.int32), np.dtype(np.int64), np.dtype(np.float64)


def element_type(dtype: np.dtype) -> str:
    """LLVM's name for a NumPy type."""
    if dtype.kind == "f":
        return "double" if dtype.itemsize == 8 else "float"
    return "i1" if dtype.kind == "b" else f"i{8 * dtype.itemsize}"


@dataclasses.dataclass(frozen=True, eq=False, slots=True)
class Value:
    """A number in a register or, if `wide`, one in each lane of a vector.

    Its operators round each result; integers wrap around.
    """

    function: Function
    text: str
    dtype: np.dtype
    wide: bool = False

    @property
    def type(self) -> str:
        """Its type in LLVM."""
        return self.function.type(self.dtype, self.wide)

    @property
    def is_constant(self) -> bool:
        """Whether it is written out as a number."""
        return not self.text.startswith("%")

    def __str__(self) -> str:
        return f"{self.type} {self.text}"

    def like(self, other: Value | float) -> Value:
        """A Python number as a value of this type."""
        return other if isinstance(other, Value) else self.function.constant(other, self.dtype)

    def widened(self, wide: bool = True) -> Value:
        """The same number in every lane."""
        if self.wide or not wide:
            return self
        function = self.function
        if self.is_constant:
            return Value(function, f"splat ({self})", self.dtype, True)
        vector, lanes = function.type(self.dtype, True), function.type(INT32, True)
        first = function.pure(f"insertelement {vector} poison, {self}, i32 0")
        text = f"shufflevector {vector} {first}, {vector} poison, {lanes} zeroinitializer"
        return Value(function, function.pure(text), self.dtype, True)

    def binary(
        self, instruction: str, other: Value | float, dtype: np.dtype | None = None
    ) -> Value:
        """An instruction with two operands."""
        x, y = alike(self, self.like(other))
        text = self.function.pure(f"{instruction} {x}, {y.text}")
        return Value(self.function, text, dtype or self.dtype, x.wide)

    def cast(self, instruction: str, dtype: npt.DTypeLike) -> Value:
        """An instruction that converts to another type."""
        function, dtype = self.function, np.dtype(dtype)
        text, target = self.text, function.type(dtype, self.wide)
        if target != self.type:
            text = function.pure(f"{instruction} {self} to {target}")
        return Value(function, text, dtype, self.wide)

    def intrinsic(self, name: str, *others: Value | float, flag: str = "") -> Value:
        """One of LLVM's own functions, whose operands and result have one type."""
        operands = alike(self, *map(self.like, others))
        first, function = operands[0], self.function
        name = f"llvm.{name}.{function.suffix(first.dtype, first.wide)}"
        text = function.call(first.type, name, [*map(str, operands), *([flag] if flag else [])])
        return Value(function, text, self.dtype, first.wide)

    def fma(self, factor: Value | float, term: Value | float) -> Value:
        """`self * factor + term`, rounded once."""
        return self.intrinsic("fma", factor, term)

    def compare(self, relation: str, other: Value | float) -> Value:
        """One of lt, le, gt, ge, eq and ne. Only ne holds for NaN."""
        if self.dtype.kind == "f":
            return self.binary("fcmp une" if relation == "ne" else f"fcmp o{relation}", other, BOOL)
        sign = "" if relation in ("eq", "ne") else "s" if self.dtype.kind == "i" else "u"
        return self.binary(f"icmp {sign}{relation}", other, BOOL)

    def choose(self, chosen: Value, otherwise: Value | float) -> Value:
        """`chosen` where this flag is set, and `otherwise` elsewhere."""
        x, y = alike(chosen.widened(self.wide), chosen.like(otherwise))
        return Value(self.function, self.function.pure(f"select {self}, {x}, {y}"), x.dtype, x.wide)

    def any(self) -> Value:
        """Whether this flag is set in any lane."""
        if not self.wide:
            return self
        function, bits = self.function, f"i{self.function.module.width}"
        packed = function.pure(f"bitcast {self} to {bits}")
        return Value(function, function.pure(f"icmp ne {bits} {packed}, 0"), BOOL)

    def lane(self, number: int) -> Value:
        """The number in one lane."""
        return Value(
            self.function, self.function.pure(f"extractelement {self}, i32 {number}"), self.dtype
        )

    def _arithmetic(self, name: str, other: Value | float) -> Value:
        return self.binary(f"f{name}" if self.dtype.kind == "f" else name, other)

    def __add__(self, other: Value | float) -> Value:
        return self._arithmetic("add", other)

    def __sub__(self, other: Value | float) -> Value:
        return self._arithmetic("sub", other)

    def __rsub__(self, other: float) -> Value:
        return self.like(other) - self

    def __mul__(self, other: Value | float) -> Value:
        return self._arithmetic("mul", other)

    def __truediv__(self, other: Value | float) -> Value:
        return self.binary("fdiv", other)

    def __rtruediv__(self, other: float) -> Value:
        return self.like(other) / self

    def __neg__(self) -> Value:
        if self.dtype.kind != "f":
            return 0 - self
        return Value(self.function, self.function.pure(f"fneg {self}"), self.dtype, self.wide)

    def __abs__(self) -> Value:
        if self.dtype.kind == "f":
            return self.intrinsic("fabs")
        return self.intrinsic("abs", flag="i1 false")

    def __and__(self, other: Value | int) -> Value:
        return self.binary("and", other)

    def __or__(self, other: Value | int) -> Value:
        return self.binary("or", other)

    def __invert__(self) -> Value:
        return self.binary("xor", self.function.constant(~np.zeros((), self.dtype), self.dtype))

    def __lshift__(self, bits: Value | int) -> Value:
        return self.binary("shl", bits)

    def __rshift__(self, bits: Value | int) -> Value:
        return self.binary("ashr" if self.dtype.kind == "i" else "lshr", bits)

    def __lt__(self, other: Value | float) -> Value:
        return self.compare("lt", other)

    def __gt__(self, other: Value | float) -> Value:
        return self.compare("gt", other)


def alike(*values: Value) -> Sequence[Value]:
    """The values, all wide if any is."""
    return [value.widened() for value in values] if any(v.wide for v in values) else values


class Module:
    """Functions whose vectors have `width` lanes."""

    def __init__(self, width: int, *, has_avx512: bool) -> None:
        self.width, self.has_avx512 = width, has_avx512
        self.declarations: dict[str, str] = {}
        self.functions: dict[str, Function] = {}

    def __str__(self) -> str:
        declared = [text for name, text in self.declarations.items() if name not in self.functions]
        # Without these, LLVM splits vectors of 512 bits on processors that it thinks prefer 256.
        widths = '"prefer-vector-width"="512" "min-legal-vector-width"="512"'
        attributes = f"attributes #0 = {{ nounwind noinline {widths} }}"
        return "\n".join([*declared, *map(str, self.functions.values()), attributes])


class Function:
    """A function that is being written, block by block."""

    def __init__(self, module: Module, name: str, result: str, parameters: Sequence[str]) -> None:
        self.module, self.block = module, "entry"
        self.lines = [f"define {result} @{name}({', '.join(parameters)}) #0 {{", "entry:"]
        self._count = 0
        self._in_block: dict[str, str] = {}
        module.functions[name] = self

    def __str__(self) -> str:
        return "\n".join([*self.lines, "}"])

    def type(self, dtype: np.dtype, wide: bool) -> str:
        """The type of a number, or of a vector of them."""
        return f"<{self.module.width} x {element_type(dtype)}>" if wide else element_type(dtype)

    def suffix(self, dtype: np.dtype, wide: bool) -> str:
        """The same, as it is spelt in the name of a function."""
        element = f"f{8 * dtype.itemsize}" if dtype.kind == "f" else element_type(dtype)
        return f"v{self.module.width}{element}" if wide else element

    def constant(self, number: float | np.generic | np.ndarray, dtype: np.dtype) -> Value:
        """A known number."""
        if dtype.kind == "f":
            text = "0x" + struct.pack(">d", dtype.type(number)).hex()
        else:
            text = str(bool(number)).lower() if dtype.kind == "b" else str(int(number))
        return Value(self, text, dtype)

    def name(self) -> str:
        """A name for a new register; without its first character, for a new block."""
        self._count += 1
        return f"%v{self._count}"

    def result(self, instruction: str) -> str:
        """Write an instruction, and give the register of its result."""
        name = self.name()
        self.lines.append(f"{name} = {instruction}")
        return name

    def pure(self, instruction: str) -> str:
        """The same for an instruction that does not touch memory, and so is written once a block."""
        name = self._in_block.get(instruction)
        if name is None:
            name = self._in_block[instruction] = self.result(instruction)
        return name

    def call(self, result: str, name: str, arguments: Sequence[str], *, pure: bool = True) -> str:
        """Call a function on arguments that are written as a type, a space and a name."""
        if name not in self.module.declarations:
            types = (_type_in(argument) for argument in arguments)
            self.module.declarations[name] = f"declare {result} @{name}({', '.join(types)})"
        instruction = f"call {result} @{name}({', '.join(arguments)})"
        if result == "void":
            self.lines.append(instruction)
            return ""
        return self.pure(instruction) if pure else self.result(instruction)

    def start(self, block: str) -> None:
        """Begin a block. The one before it must have ended in a jump."""
        self.lines.append(f"{block}:")
        self.block, self._in_block = block, {}

    def either(
        self, flag: Value, then: Callable[[], Value], otherwise: Callable[[], Value]
    ) -> Value:
        """Compute only one of two values."""
        *blocks, after = (self.name()[1:] for _ in range(3))
        self.lines.append(f"br {flag}, label %{blocks[0]}, label %{blocks[1]}")
        arrivals = []
        for block, compute in zip(blocks, (then, otherwise), strict=True):
            self.start(block)
            value = compute()
            arrivals.append(f"[{value.text}, %{self.block}]")
            self.lines.append(f"br label %{after}")
        self.start(after)
        text = self.result(f"phi {value.type} {', '.join(arrivals)}")
        return Value(self, text, value.dtype, value.wide)

    def loop(
        self,
        initial: Sequence[Value],
        turn: Callable[[list[Value]], tuple[Sequence[Value], Value | None]],
        enter: Value | None = None,
    ) -> list[Value]:
        """Unless `enter` is false, repeat `turn` while it gives a true flag, and give the last values.

        Each variable stays as wide as it starts. A turn that gives no flag is the only one.
        """
        before, body, after = self.block, self.name()[1:], self.name()[1:]
        self.lines.append(
            f"br {enter}, label %{body}, label %{after}" if enter else f"br label %{body}"
        )
        self.start(body)
        top = len(self.lines)
        self.lines.append("")
        current = [Value(self, self.name(), value.dtype, value.wide) for value in initial]
        following, again = turn(current)
        following = [new.widened(old.wide) for new, old in zip(following, initial, strict=True)]
        self.lines.append(
            f"br {again}, label %{body}, label %{after}" if again else f"br label %{after}"
        )
        firsts = [f"phi {value.type} [{value.text}, %{before}]" for value in initial]
        laters = [f", [{value.text}, %{self.block}]" for value in following]
        self.lines[top] = "\n".join(
            f"{value.text} = {first}{later if again else ''}"
            for value, first, later in zip(current, firsts, laters, strict=True)
        )
        self.start(after)
        if enter is None:
            return following
        return [
            Value(self, self.result(first + later), value.dtype, value.wide)
            for value, first, later in zip(initial, firsts, laters, strict=True)
        ]


def _type_in(argument: str) -> str:
    return argument[: argument.index(">") + 1] if argument[0] == "<" else argument.split()[0]


def shared_function(name: str, write: Callable[..., Value], *operands: Value) -> Value:
    """Call a function that is written once for each type, to keep long code out of loops."""
    operands = tuple(alike(*operands))
    first, caller = operands[0], operands[0].function
    name = f"{name}.{caller.suffix(first.dtype, first.wide)}"
    if name not in caller.module.functions:
        names = [f"%x{number}" for number in range(len(operands))]
        parameters = [f"{first.type} {text}" for text in names]
        function = Function(caller.module, name, f"internal {first.type}", parameters)
        result = write(*(Value(function, text, first.dtype, first.wide) for text in names))
        function.lines.append(f"ret {result}")
    text = caller.call(first.type, name, list(map(str, operands)))
    return Value(caller, text, first.dtype, first.wide)
