"""The [space] table of a study file, and the data files that a study names."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import jaxmeta as jm

from ..kernels._names import family_named
from . import tables

_KINDS = ("chain", "ring", "lattice", "complete", "network", "landscape", "line", "plane")


def read_file(where: str, given: Any, folder: Path, reader: Callable[..., Any]) -> Any:
    """A file's name, or a table of its name and the reader's options."""
    known = ["file", *list(inspect.signature(reader).parameters)[1:]]
    keys = tables.table(
        where, {"file": given} if isinstance(given, str) else given, known, ["file"]
    )
    return reader(folder / tables.text(where, keys.pop("file")), **keys)


def read_space(where: str, given: Any, folder: Path) -> Any:
    """The space that a table describes."""
    keys = tables.table(where, given)
    if "kernel" in keys:
        keys["kernel"] = _kernel(f"kernel in {where}", keys["kernel"], folder)
    if keys.get("kind") == "landscape" and "patches" in keys:
        found = read_file(f"patches in {where}", keys.pop("patches"), folder, jm.read_patches)
        keys = {"coordinates": found[["x", "y"]], "areas": found.area, **found.attrs} | keys
    elif keys.get("kind") == "network" and "edges" in keys:
        keys["matrix"] = read_file(
            f"edges in {where}", keys.pop("edges"), folder, jm.read_edges
        ).matrix
    elif isinstance(file := keys.get("matrix"), str | dict):
        file = {"file": file} if isinstance(file, str) else file
        file = file | {"sources": keys.pop("sources")} if "sources" in keys else file
        keys["matrix"] = read_file(f"matrix in {where}", file, folder, jm.read_matrix).matrix
    return tables.build(where, keys, {name: getattr(jm, name) for name in _KINDS})


def read_start(given: Any, folder: Path) -> Any:
    """A start, in which `{census = file}` stands for that file's first census."""
    if not isinstance(given, dict):
        return given
    if set(given) != {"census"}:
        return {name: read_start(value, folder) for name, value in given.items()}
    first = read_file("census in x0", given["census"], folder, jm.read_census).iloc[:, 0]
    return np.array(first.fillna(first.mean()))


def _kernel(where: str, given: Any, folder: Path) -> Any:
    keys = tables.table(where, given)
    if "fit" in keys:
        tables.table(where, keys, ["fit"])
        return _converged(where, jm.load_fit(folder / tables.text(where, keys["fit"])))
    kind = tables.table(where, keys, required=["kind"])["kind"]
    if kind == "mixture":
        parts = tables.table(where, keys, ("kind", "kernels", "weights"), ("kernels", "weights"))
        return jm.kernels.Mixture(
            [_kernel(where, one, folder) for one in parts["kernels"]], parts["weights"]
        )
    family, options = (
        family_named(kind),
        {k: v for k, v in keys.items() if k not in ("kind", "distances", "counts")},
    )
    if "distances" in keys:
        data = read_file(where, keys["distances"], folder, jm.read_distances)
        options |= {"weights": data.get("weight"), "upper": data.get("upper")}
        return _converged(where, jm.fit_distances(data.distance, family, **options))
    if "counts" in keys:
        data = read_file(where, keys["counts"], folder, jm.read_counts)
        return _converged(
            where,
            jm.fit_counts(data.distance, data["count"], family, effort=data.effort, **options),
        )
    if "scale" in keys:
        keys[next(iter(inspect.signature(family).parameters))] = keys.pop("scale")
    return tables.build(where, keys, {kind: family})


def _converged(where: str, fit: Any) -> Any:
    if not fit.converged:
        raise ValueError(f"{where}: {fit.notes[0]}")
    return fit.kernel
