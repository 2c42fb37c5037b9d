"""An empty Zarr 3 group: the labels and every array's description, but no results."""

import json
import struct
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TypeAlias

import numpy as np
import xarray as xr

from .._results.status import Status
from .._writing import replacing

_Json: TypeAlias = str | int | Sequence["_Json"] | Mapping[str, "_Json"]
# What a member that has not run reads as, by kind of number, as Zarr writes it.
_BLANKS: dict[str, _Json] = {
    "i": int(Status.NOT_RUN),
    "u": 0,
    "b": False,
    "f": "NaN",
    "c": ["NaN", "NaN"],
    "U": "",
}


def write_frame(path: Path, dataset: xr.Dataset, chunk: list[int]) -> None:
    """`chunk` gives the chunks' lengths along the swept axes; a label array is one chunk."""
    others = " ".join(str(name) for name in dataset.coords if name not in dataset.dims)
    arrays = {}
    for name, variable in dataset.variables.items():
        folder, is_label = path / str(name), name in dataset.coords
        folder.mkdir(parents=True)
        more = {"coordinates": others} if others and not is_label else {}
        arrays[name] = _described(variable, [] if is_label else chunk, more)
        if is_label:
            (folder / ("c" + ".0" * variable.ndim)).write_bytes(_encoded(variable.values))
        (folder / "zarr.json").write_text(json.dumps(arrays[name]))
    index = {"kind": "inline", "must_understand": False, "metadata": arrays}
    group = {"zarr_format": 3, "node_type": "group", "attributes": dataset.attrs}
    (path / "zarr.json").write_text(json.dumps(group | {"consolidated_metadata": index}))


def update_frame(path: Path, dataset: xr.Dataset, attributes: dict[str, str]) -> None:
    """Add attributes to a group, and the names of any codes that are newer than it is."""
    group = json.loads((path / "zarr.json").read_bytes())
    group["attributes"] |= attributes
    for name, array in group["consolidated_metadata"]["metadata"].items():
        if name in dataset.data_vars and "flag_values" in dataset[name].attrs:
            array["attributes"] |= dataset[name].attrs
            write_whole(path / name / "zarr.json", json.dumps(array).encode())
    write_whole(path / "zarr.json", json.dumps(group).encode())


def write_whole(path: Path, content: bytes) -> None:
    """Written aside and then renamed, so that no reader finds a part of it."""
    with replacing(path) as draft:
        draft.write_bytes(content)


def _described(variable: xr.Variable, chunk: list[int], more: dict[str, str]) -> dict[str, _Json]:
    text, whole = variable.dtype.kind == "U", [max(n, 1) for n in variable.shape[len(chunk) :]]
    plain: _Json = {"name": "bytes", "configuration": {"endian": "little"}}
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": variable.shape,
        "dimension_names": [str(dim) for dim in variable.dims],
        "data_type": "string" if text else variable.dtype.name,
        "fill_value": _BLANKS[variable.dtype.kind],
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": [*chunk, *whole]}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
        "codecs": [{"name": "vlen-utf8", "configuration": {}} if text else plain],
        "attributes": variable.attrs | more,
    }


def _encoded(values: np.ndarray) -> bytes:
    if values.dtype.kind != "U":
        return values.astype(values.dtype.newbyteorder("<")).tobytes()
    words = [word.encode() for word in values.ravel().tolist()]
    return struct.pack("<I", len(words)) + b"".join(struct.pack("<I", len(w)) + w for w in words)
