"""Compile the numerical core of an analysis for single calls."""

from collections.abc import Callable
from typing import ParamSpec, TypeVar

import equinox as eqx

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


def compiled(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """A function that is compiled once for each shape of its arrays and value of its other arguments."""
    return eqx.filter_jit(function)
