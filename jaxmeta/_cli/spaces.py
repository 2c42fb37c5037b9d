"""The [space] table of a study file, and the data files that a study names."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import numpy as np

import jaxmeta as jm

from ..kernels import Kernel
from ..kernels._names import family_named
from . import tables
from .tables import Keys, Value

Read = TypeVar("Read")
_KINDS = (
    "chain",
    "ring",
    "lattice",
    "complete",
    "network",
    "laplacian",
    "landscape",
    "line",
    "plane",
)


def read_file(where: str, given: Value, folder: Path, reader: Callable[..., Read]) -> Read:
    """A file's name, or a table of its name and the reader's options."""
    known = ["file", *list(inspect.signature(reader).parameters)[1:]]
    keys = tables.table(where, _as_table(given), known, ["file"])
    return reader(folder / tables.text(where, keys.pop("file")), **keys)


def _as_table(file: Value) -> Value:
    return {"file": file} if isinstance(file, str) else file


def read_spaces(given: Value, folder: Path) -> jm.Space | dict[str, jm.Space]:
    """The one space of [space], or one for each species."""
    keys = tables.table("[space]", given)
    if keys and "kind" not in keys and all(isinstance(value, dict) for value in keys.values()):
        return {name: _space(f"[space.{name}]", value, folder) for name, value in keys.items()}
    return _space("[space]", keys, folder)


def _space(where: str, given: Value, folder: Path) -> jm.Space:
    keys = tables.table(where, given)
    if "kernel" in keys:
        keys["kernel"] = _kernel(f"kernel in {where}", keys["kernel"], folder)
    if keys.get("kind") == "landscape" and "patches" in keys:
        found = read_file(f"patches in {where}", keys.pop("patches"), folder, jm.read_patches)
        keys = {"coordinates": found[["x", "y"]], "areas": found.area, **found.attrs} | keys
    elif keys.get("kind") in ("network", "laplacian") and "edges" in keys:
        links = read_file(f"edges in {where}", keys.pop("edges"), folder, jm.read_edges)
        keys["matrix"] = links.matrix
    elif isinstance(keys.get("matrix"), str | dict):
        # The reader turns the matrix, so the network must not turn it again.
        file = tables.table(where, _as_table(keys["matrix"]))
        file |= {"sources": keys.pop("sources")} if "sources" in keys else {}
        keys["matrix"] = read_file(f"matrix in {where}", file, folder, jm.read_matrix).matrix
    if keys.get("kind") == "laplacian" and "matrix" in keys:
        keys["graph"] = keys.pop("matrix")
    return tables.build(where, keys, {name: getattr(jm, name) for name in _KINDS})


def read_start(given: Value, folder: Path) -> Value | np.ndarray:
    """A start, in which `{census = file}` stands for that file's first census."""
    if not isinstance(given, dict):
        return given
    if set(given) != {"census"}:
        return {name: read_start(value, folder) for name, value in given.items()}
    first = read_file("census in the start", given["census"], folder, jm.read_census).iloc[:, 0]
    return np.array(first.fillna(first.mean()))


def _kernel(where: str, given: Value, folder: Path) -> Kernel:
    keys = tables.table(where, given)
    if "fit" in keys:
        tables.table(where, keys, ["fit"])
        return _kernel_of(where, jm.load_fit(folder / tables.text(where, keys["fit"])))
    kind = tables.table(where, keys, required=["kind"])["kind"]
    if kind == "mixture":
        tables.table(where, keys, ("kind", "kernels", "weights"), ("kernels", "weights"))
        parts = [_kernel(where, part, folder) for part in keys["kernels"]]
        return jm.kernels.Mixture(parts, keys["weights"])
    family = family_named(kind)
    if "distances" in keys or "counts" in keys:
        return _kernel_of(where, _fitted(where, family, keys, folder))
    if "scale" in keys:
        # A Gaussian calls it sigma.
        keys[family._scale_name] = keys.pop("scale")
    return tables.build(where, keys, {kind: family})


def _fitted(where: str, family: type[Kernel], keys: Keys, folder: Path) -> jm.Fit:
    options = {k: v for k, v in keys.items() if k not in ("kind", "distances", "counts")}
    if "distances" in keys:
        data = read_file(where, keys["distances"], folder, jm.read_distances)
        options |= {"weights": data.get("weight"), "upper": data.get("upper")}
        return jm.fit_distances(data.distance, family, **options)
    data = read_file(where, keys["counts"], folder, jm.read_counts)
    return jm.fit_counts(data.distance, data["count"], family, effort=data.effort, **options)


def _kernel_of(where: str, fit: jm.Fit) -> Kernel:
    if not fit.converged:
        raise ValueError(f"{where}: {fit.notes[0]}")
    if fit.kernel is None:
        raise ValueError(
            f"{where}: the saved fit of {fit.family} holds no kernel; name a fit of a kernel family."
        )
    return fit.kernel
