"""A sweep's dataset as CSV or NetCDF, for R and spreadsheets."""

import itertools
import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._writing import replacing

FORMATS = (".csv", ".nc")
_CELLS_AT_ONCE = 2**21


def export(dataset: xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Write a sweep's dataset to a ".csv" or ".nc" (NetCDF) file.

    The CSV has a row for each member, and a column for each number, such as `growth_3` or
    `amplitude_prey`. In both, a complex variable becomes `name_real` and `name_imag`.
    """
    path = Path(path)
    if path.suffix.lower() not in FORMATS:
        raise ValueError(f"path is {str(path)!r}; end it in {' or '.join(FORMATS)}.")
    if "status" not in dataset:
        raise ValueError('dataset has no "status"; keep it, so that failures stay marked.')
    if path.suffix.lower() == ".nc" and dataset.nbytes > 2 * 10**9:
        raise ValueError(
            f"dataset takes {dataset.nbytes / 1e9:.1f} GB, over this NetCDF format's 2 GB; export a "
            "selection, or a CSV."
        )
    with replacing(path) as temporary:
        if path.suffix.lower() == ".nc":
            _real(dataset).drop_encoding().to_netcdf(temporary, engine="scipy")
        else:
            _write_table(dataset, temporary)


def _real(dataset: xr.Dataset) -> xr.Dataset:
    for name, values in dict(dataset.variables).items():
        if values.dtype.kind == "T":
            dataset = dataset.assign_coords({name: values.values.tolist()})
        if values.dtype.kind == "c":
            parts = {f"{name}_real": values.real, f"{name}_imag": values.imag}
            dataset = dataset.drop_vars([name]).assign(parts)
    return dataset


def _write_table(dataset: xr.Dataset, path: Path) -> None:
    swept = list(dataset["status"].dims)
    if not swept:
        dataset, swept = dataset.expand_dims("member"), ["member"]
    dataset = dataset.assign_coords({dim: dataset[dim] for dim in swept})
    length = dataset.sizes[swept[0]]
    stride = max(1, _CELLS_AT_ONCE * length // sum(v.size for v in dataset.data_vars.values()))
    with path.open("w", encoding="utf-8", newline="") as file:
        for start in range(0, length, stride):
            part = _real(dataset.isel({swept[0]: slice(start, start + stride)}).load())
            _rows(part, swept).to_csv(file, header=start == 0, index=False, na_rep="NA")


def _rows(dataset: xr.Dataset, swept: list[Any]) -> pd.DataFrame:
    sizes = {dim: dataset.sizes[dim] for dim in swept}
    axes = [name for name, c in dataset.coords.items() if c.ndim <= 1 and set(c.dims) <= set(swept)]
    names, columns = [], []
    for name in [*axes, *dataset.data_vars]:
        variable = dataset[name].variable
        inner = {dim: n for dim, n in variable.sizes.items() if dim not in sizes}
        flat = variable.set_dims(sizes | inner).values.reshape(np.prod(list(sizes.values())), -1)
        for labels, column in zip(
            itertools.product(*(dataset[dim].values for dim in inner)), flat.T, strict=True
        ):
            names.append(as_text("_".join(map(str, (name, *labels)))))
            columns.append(column)
    return pd.DataFrame(dict(enumerate(columns))).set_axis(names, axis=1)


def as_text(cell: str) -> str:
    """A cell that a spreadsheet will show, not run as a formula."""
    return "'" + cell if cell.lstrip().startswith(("=", "+", "-", "@")) else cell
