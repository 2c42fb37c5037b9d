"""Censuses, long or wide, from CSV, TSV or xlsx."""

import contextlib
import datetime
import re

import numpy as np
import pandas as pd

from .._results.messages import warn
from .._types import FilePath
from .readers import COUNT, PATCH, names_in
from .table import Table, is_missing, label

_TIME = "year|time|date|day|t|generation|week|census"


def _moment(cell: str) -> float | datetime.datetime | None:
    """A number, bare or after a word as in X1972, or a date written year first."""
    if found := re.fullmatch(rf"(?i)(?:(?:x|y|yr|{_TIME})[ _.]?)?(-?\d+(?:[.,]\d+)?)", cell):
        return float(found[1].replace(",", "."))
    with contextlib.suppress(ValueError):
        return datetime.datetime.fromisoformat(
            re.sub(r"^X?(\d{4})[./](\d\d)[./]", r"\1-\2-", cell)
        ).replace(tzinfo=None)
    return None


def read_census(
    path: FilePath,
    *,
    patch: str | None = None,
    time: str | None = None,
    value: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """A table for `fit_model`: a row for each patch, a column for each time, and NaN in the gaps.

    The file is long (columns for patch, time and value), or wide, with a column for each time or
    for each patch. Dates, written year first, become days since the first.
    """
    table = Table(path, sheet, encoding, decimal, [_TIME, PATCH])
    table.take_header(always=True)
    when = table.optional_column("time", time, f"({_TIME})s?$")
    where = table.optional_column("patch", patch, f"({PATCH})(_?id|_name)?$")
    if when is None:
        return _in_order(table, _by_columns(table, where))
    times = [_moment(row.cells[when]) for row in table.rows]
    if None in times:
        table.refuse(
            table.rows[times.index(None)],
            when,
            "is not a time; write a number, or a date as 2024-05-31.",
        )
    if where is None:
        columns = [j for j, name in enumerate(table.header) if j != when and name]
        names = [label(table.header[j]) for j in columns]
        return _in_order(table, pd.DataFrame(table.numbers(columns, gaps=True).T, names, times))
    rest = table.value_columns((when, where))
    value = table.header[rest[0]] if value is None and len(rest) == 1 else value
    numbers = table.numbers([table.column("value", value, f"{COUNT}|density|value")], gaps=True)
    found: dict[float | datetime.datetime | None, dict[str, float]] = {}
    for row, moment, (number,) in zip(table.rows, times, numbers, strict=True):
        name = label(row.cells[where])
        if is_missing(name) or name in found.setdefault(moment, {}):
            table.refuse(
                row,
                where,
                "is missing, or comes twice at this time; keep one row a patch and time.",
            )
        found[moment][name] = number
    return _in_order(
        table, pd.DataFrame(found, list(dict.fromkeys(label(r.cells[where]) for r in table.rows)))
    )


def _by_columns(table: Table, where: int | None) -> pd.DataFrame:
    """A wide table with a column for each time."""
    times = {
        j: moment for j, name in enumerate(table.header) if (moment := _moment(name)) is not None
    }
    if len(times) < 2:
        raise ValueError(
            f"{table.path}: the header {table.header[:6]} holds no times. Head each column with a number "
            "or a date as 2024-05-31, or name the column of times with time=."
        )
    where = 0 if where is None and 0 not in times else where
    if unused := [
        name for j, name in enumerate(table.header) if name and j != where and j not in times
    ]:
        warn(f"{table.path}: left out the columns {unused}, which are not times.")
    return pd.DataFrame(
        table.numbers(list(times), gaps=True), names_in(table, where), list(times.values())
    )


def _in_order(table: Table, frame: pd.DataFrame) -> pd.DataFrame:
    """With its times as rising numbers."""
    times = list(frame.columns)
    dated = [isinstance(time, datetime.datetime) for time in times]
    if any(dated) != all(dated) or frame.columns.has_duplicates:
        cause = (
            f"has the time {frame.columns[frame.columns.duplicated()][0]} twice"
            if frame.columns.has_duplicates
            else "mixes dates and numbers"
        )
        raise ValueError(
            f"{table.path} {cause}; give each census its own time, or name the column of patches with patch=."
        )
    if all(dated):
        times = [(time - min(times)).total_seconds() / 86400 for time in times]
    return (
        frame.set_axis(np.array(times, float), axis=1)
        .sort_index(axis=1)
        .rename_axis(index="patch", columns="time")
    )
