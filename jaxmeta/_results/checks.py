"""Checks on arguments. A traced value cannot be checked here, and passes."""

import numbers

import jax
import jax.numpy as jnp
import numpy as np

from .._types import Checked, DType, Number, Numbers


def traced(*values: object) -> bool:
    """Whether any number in these pytrees is known only at run time."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def floats(name: str, value: Numbers | None, dtype: DType = float) -> Checked:
    """An array of finite numbers: NumPy's if it is concrete, so that it stays so under `jit`."""
    if traced(value):
        return jnp.asarray(value, dtype)
    try:
        if isinstance(value, str) or value is None:
            raise TypeError
        if np.iscomplexobj(np.asarray(value)) and not np.issubdtype(dtype, np.complexfloating):
            raise TypeError
        array = np.asarray(value, dtype)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be real numbers, got {value!r}.") from None
    if not np.isfinite(array).all():
        raise ValueError(
            f"{name} holds {first(array, ~np.isfinite(array))}; give finite numbers only."
        )
    return array


def first(array: Checked, wrong: Checked) -> str:
    """The first wrong value and its position, for a message."""
    where = tuple(int(i) for i in np.argwhere(wrong)[0])
    return f"{array[where]:g}" + (f" at {list(where)}" if where else "")


def within(
    name: str, value: Numbers | None, low: float, high: float = np.inf, *, above: bool = False
) -> Checked:
    """Numbers from `low` (or strictly `above` it) to `high`."""
    array = floats(name, value)
    if not traced(array):
        wrong = (array <= low if above else array < low) | (array > high)
        if wrong.any():
            limits = f"above {low:g}" if above else f"at least {low:g}"
            limits += f" and at most {high:g}" if high < np.inf else ""
            raise ValueError(f"{name} must be {limits}, got {first(array, wrong)}.")
    return array


def number(
    name: str,
    value: Numbers | None,
    low: float = -np.inf,
    high: float = np.inf,
    *,
    above: bool = False,
) -> Checked:
    """One number within limits."""
    array = within(name, value, low, high, above=above)
    if array.ndim:
        raise ValueError(f"{name} must be one number, got an array of shape {array.shape}.")
    return array


def whole(name: str, value: Number | None, least: int = 1) -> int:
    """A whole number that fixes a shape, and so cannot be traced."""
    if traced(value):
        raise TypeError(f"{name} sets the size of an array, so it cannot be swept or traced.")
    if isinstance(value, np.ndarray | jax.Array) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or value % 1 or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}.")
    return int(float(value))


def sign(name: str, value: int) -> int:
    """1 or -1."""
    if value not in (1, -1):
        raise ValueError(f"{name} must be 1 or -1, got {value!r}.")
    return int(value)
