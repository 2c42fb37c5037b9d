"""Parameters, as users give them and as their functions see them."""

from collections.abc import Mapping

import equinox as eqx
import numpy as np
from jax import Array

from .._results.messages import unknown
from .._types import Numbers


class Parameters:
    """The `p` of a user's function: one patch's parameters, as `p.name` or `p["name"]`."""

    __slots__ = ("_dtype", "_values")

    def __init__(self, values: Mapping[str, Array], dtype: np.dtype) -> None:
        self._values, self._dtype = values, dtype

    def __getattr__(self, name: str) -> Array:
        if name.startswith("_"):
            raise AttributeError(name)
        if name not in self._values:
            raise AttributeError(unknown("parameter", name, self._values) + " Or add it to params.")
        return self._values[name]

    def __getitem__(self, name: str) -> Array:
        if not isinstance(name, str):
            raise TypeError(
                f"p holds the parameters by name, not by position; write p.name, not p[{name!r}]."
            )
        return self.__getattr__(name)


class PerPatch(eqx.Module):
    """A parameter with one value for each patch, along its first axis."""

    values: Array


def per_patch(values: Numbers) -> PerPatch:
    """Mark a parameter as differing by patch. Each patch's functions see only its own value."""
    return PerPatch(values)  # type: ignore[arg-type]  # the model checks and converts them


def of_first_patch(params: Mapping[str, Array | PerPatch], dtype: np.dtype) -> Parameters:
    """The parameters as the first patch sees them."""
    return Parameters(
        {name: v.values[0] if isinstance(v, PerPatch) else v for name, v in params.items()}, dtype
    )
