"""The [space] table of a study file."""

import inspect
from pathlib import Path
from typing import Any

import jaxmeta as jm

from ..kernels._names import family_named
from . import tables

_KINDS = ("chain", "ring", "lattice", "complete", "network", "landscape", "line", "plane")


def read_space(where: str, given: Any, folder: Path) -> Any:
    """The space that a table describes."""
    keys = tables.table(where, given)
    if "kernel" in keys:
        keys["kernel"] = _kernel(f"kernel in {where}", keys["kernel"], folder)
    return tables.build(where, keys, {name: getattr(jm, name) for name in _KINDS})


def _kernel(where: str, given: Any, folder: Path) -> Any:
    keys = tables.table(where, given, required=["kind"])
    if keys["kind"] == "mixture":
        parts = tables.table(where, keys, ("kind", "kernels", "weights"), ("kernels", "weights"))
        kernels = [_kernel(where, one, folder) for one in parts["kernels"]]
        return jm.kernels.Mixture(kernels, parts["weights"])
    family = family_named(keys["kind"])
    if "scale" in keys:
        keys[next(iter(inspect.signature(family).parameters))] = keys.pop("scale")
    return tables.build(where, keys, {keys["kind"]: family})
