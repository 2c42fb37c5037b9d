"""Operations that need not wait for run time: on known numbers, or with a neutral operand."""

from collections.abc import Callable, Sequence

import numpy as np

# Only those for which NumPy gives the very number that the processor would.
_EXACT: dict[str, Callable[..., np.ndarray]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "neg": np.negative,
    "abs": np.abs,
    "sqrt": np.sqrt,
    "floor": np.floor,
    "lt": np.less,
    "le": np.less_equal,
    "eq": np.equal,
    "ne": np.not_equal,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "select": np.where,
}
_FOR_FLOATS: dict[str, Callable[..., np.ndarray]] = {"div": np.divide}
_FOR_INTEGERS: dict[str, Callable[..., np.ndarray]] = {
    "min": np.minimum,
    "max": np.maximum,
    "rem": np.fmod,
    "div": lambda x, y: (x - np.fmod(x, y)) // y,
    # The rules keep shifts within the width of the type.
    "shift_left": np.left_shift,
    "shift_right": np.right_shift,
}


def folded(op: str, dtype: np.dtype, known: Sequence[np.ndarray | None]) -> np.ndarray | None:
    """The result, if every operand is known and NumPy can be trusted with it."""
    values = [v for v in known if v is not None]
    if len(values) < len(known) or any(map(_has_subnormals, values)):
        return None
    if op in ("div", "rem") and dtype.kind != "f" and (values[1] <= 0).any():
        return None
    function = _EXACT.get(op) or (_FOR_FLOATS if dtype.kind == "f" else _FOR_INTEGERS).get(op)
    with np.errstate(all="ignore"):
        if op == "bitcast":
            return values[0].view(dtype)
        if op == "convert" and (values[0].dtype.kind != "f" or dtype.kind == "f"):
            result = values[0].astype(dtype)
        elif function is not None:
            result = function(*values)
        else:
            return None
    return None if _has_subnormals(result) else result


def _has_subnormals(values: np.ndarray) -> bool:
    """The compiled code takes these for zero, as XLA's does, and NumPy does not."""
    if values.dtype.kind != "f":
        return False
    return bool(((values != 0) & (abs(values) < np.finfo(values.dtype).tiny)).any())


def shortcut(op: str, dtype: np.dtype, known: Sequence[np.ndarray | None]) -> int | None:
    """Which operand is itself the result, if one is. Like XLA, this takes x + 0 for x."""
    numbers = [v[0] if v is not None and len(v) == 1 else None for v in known]
    if op == "select":
        return None if numbers[0] is None else 1 if numbers[0] else 2
    for side, number in enumerate(numbers):
        if number is None:
            continue
        if op in ("and", "or") and dtype.kind == "b":
            return side if bool(number) == (op == "or") else 1 - side
        if number == 0 and (op in ("add", "or", "xor") or (op == "sub" and side == 1)):
            return 1 - side
        if number == 1 and (op == "mul" or (op == "div" and side == 1)):
            return 1 - side
    return None
