"""A user's censuses, in any of their forms, as one array."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float

from .._results import checks
from .._results.messages import one_of
from .._system.base import System
from .._types import Numbers

# A table of patch by time; one for each species, by name; or an array of (time, species, patch).
Census: TypeAlias = Numbers | Mapping[str, Numbers]
# With NaN in its gaps.
CensusTable: TypeAlias = Float[np.ndarray, "time species patch"]


def table_and_times(
    system: System, census: Census, times: Numbers | None
) -> tuple[CensusTable, Float[np.ndarray, " time"]]:
    """The checked censuses, and their times, which a DataFrame's columns may give."""
    k, n = len(system.species), system.patches
    by_species = _by_species(system, census)
    frames = {name: one for name, one in by_species.items() if isinstance(one, pd.DataFrame)}
    first = next(iter(frames.values()), None)
    if times is None and first is None:
        raise ValueError(
            "times is missing: give the time of each census, or a table from jm.read_census."
        )
    if times is None and first is not None:
        times = first.columns
    times = np.asarray(system.checked_times(times))
    table = np.full((len(times), k, n), np.nan) if by_species else np.array(census, float)
    if table.shape != (len(times), k, n):
        raise ValueError(
            f"census has shape {table.shape}; give (time, species, patch), {(len(times), k, n)}."
        )
    for name, one in by_species.items():
        rows = np.atleast_2d(np.asarray(one, float))
        if rows.shape != (n, len(times)):
            raise ValueError(
                f"census has shape {rows.shape}; give a row for each of {n} patches, "
                f"and a column for each of {len(times)} times."
            )
        if first is not None and not np.array_equal(frames.get(name, first).columns, first.columns):
            raise ValueError(
                f"census: {name!r} has other times than the first species; reindex both to all times."
            )
        table[:, system.species.index(name)] = rows.T
    checks.floats("census", np.where(np.isnan(table), 0, table))
    return table, times


def _by_species(system: System, census: Census) -> Mapping[str, Numbers]:
    """The table of each species that was counted; none if the census is one whole array."""
    if isinstance(census, Mapping):
        if not census:
            raise ValueError(f"census is empty; pass {{{system.species[0]!r}: table}}.")
        for name in census:
            one_of("species in census", name, system.species)
        return census
    if np.asarray(census).ndim >= 3:
        return {}
    if len(system.species) > 1:
        raise ValueError(
            f"census is one table, but the model has {len(system.species)} species; "
            f"pass {{{system.species[0]!r}: table}}."
        )
    return {system.species[0]: census}


def with_gaps_filled(
    system: System, first: Float[np.ndarray, "species patch"]
) -> Float[np.ndarray, "species patch"]:
    """The first census as a start, with each species' mean in its gaps."""
    for name, row in zip(system.species, first, strict=True):
        if np.isnan(row).all():
            raise ValueError(f"the first census has no {name!r}, so the start is unknown; give x0.")
    return np.where(np.isnan(first), np.nanmean(first, 1, keepdims=True), first)
