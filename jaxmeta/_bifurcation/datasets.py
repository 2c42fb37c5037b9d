"""Branches, curves and their points as labelled datasets."""

import enum
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from .._results.codes import flag_attributes
from .._results.result import Declared, Labels
from .._results.status import Status
from .._types import Numbers

if TYPE_CHECKING:
    import xarray as xr


class Kind(enum.IntEnum):
    """The kinds of bifurcation. Their numbers are stored in users' files: never renumber."""

    NONE = 0
    FOLD = 1
    BRANCH = 2
    HOPF = 3
    FLIP = 4
    NEIMARK_SACKER = 5
    # On a curve, where two things happen at once.
    DOUBLE_ZERO = 6
    ZERO_HOPF = 7
    DOUBLE_HOPF = 8
    ZERO_FLIP = 9
    DOUBLE_FLIP = 10
    ZERO_NEIMARK_SACKER = 11
    NEIMARK_SACKER_FLIP = 12
    DOUBLE_NEIMARK_SACKER = 13


def column(
    values: Numbers | None, *dims: str, codes: type[enum.IntEnum] | None = None
) -> tuple[Numbers | None, Declared]:
    """A variable of a dataset, and its axes. One without values is left out."""
    return values, Declared(dims, codes)


def dataset_of(
    status: int,
    columns: Mapping[str, tuple[Numbers | None, Declared]],
    labels: Mapping[str, Labels],
    parameters: Mapping[str, Numbers],
    **notes: str,
) -> "xr.Dataset":
    """A dataset like a `Result`'s. Each parameter is a coordinate, unless its name is taken."""
    import xarray as xr

    variables = {
        name: xr.Variable(
            declared.dims,
            np.array(values, np.int32 if declared.codes else None),
            flag_attributes(declared.codes),
        )
        for name, (values, declared) in {"status": column(status, codes=Status), **columns}.items()
        if values is not None
    }
    dataset = xr.Dataset(variables, {dim: list(names) for dim, names in labels.items()}, notes)
    rows = ("point",) if "point" in dataset.dims else ()
    for name, values in parameters.items():
        if name not in dataset.variables and name not in dataset.dims:
            dataset.coords[name] = rows, np.array(values)
    return dataset.assign_attrs(rows="point") if rows else dataset
