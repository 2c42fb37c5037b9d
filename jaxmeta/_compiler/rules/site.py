"""What a rule is told about the equation that it translates."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jax.extend.core import Literal, Var

from ..builder import Builder
from ..graph import BOOL, NotCoveredError
from ..tensor import Tensor

# A JAX array: one tensor, or two for complex numbers (real, imaginary) and for random keys.
Parts: TypeAlias = tuple[Tensor, ...]


class Site(NamedTuple):
    """An equation's parameters, and the shape and type of its first result (or of that one's parts)."""

    builder: Builder
    params: Mapping[str, Any]
    shape: tuple[int, ...]
    dtype: np.dtype


# Each takes a `Site` and then the operands.
Rule: TypeAlias = Callable[..., Tensor | Sequence[Tensor]]
RuleOnParts: TypeAlias = Callable[..., Parts]


class ArrayType(NamedTuple):
    """How a JAX array is held: as `parts` tensors of this shape and type."""

    shape: tuple[int, ...]
    dtype: np.dtype
    parts: int


def type_of(variable: Var | Literal) -> ArrayType:
    """How a variable of a program is held."""
    aval = variable.aval
    if not isinstance(aval, jax.core.ShapedArray):
        raise NotCoveredError(f"it holds a value of type {aval}")
    if isinstance(aval.dtype, np.dtype):
        if aval.dtype == jax.dtypes.float0:
            return ArrayType(aval.shape, BOOL, 1)
        if aval.dtype.kind == "c":
            return ArrayType(aval.shape, np.finfo(aval.dtype).dtype, 2)
        if aval.dtype.kind in "biu" or aval.dtype in (np.float32, np.float64):
            return ArrayType(aval.shape, aval.dtype, 1)
    elif str(aval.dtype) == "key<fry>":
        return ArrayType(aval.shape, np.dtype(np.uint32), 2)
    raise NotCoveredError(f"it computes with numbers of type {aval.dtype}")


def split_into_parts(value: jax.typing.ArrayLike) -> list[np.ndarray]:
    """The parts of a concrete array."""
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            words = np.asarray(jax.random.key_data(value))
        return [words[..., 0], words[..., 1]]
    array = np.asarray(value)
    if array.dtype == jax.dtypes.float0:
        return [np.zeros(array.shape, bool)]
    return [array.real, array.imag] if array.dtype.kind == "c" else [array]
