"""Distances, trap counts and patch tables, from CSV, TSV or xlsx."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from .._types import FilePath
from .table import Table, is_missing, label

# Patterns for the usual names of columns, once their case and punctuation are removed.
DISTANCE = "dist|distances?|d|displacement|dispersal_dist(ance)?"
COUNT = "counts?|catch|caught|captures|n|abundance"
PATCH = "patch|site|id|reach|name|plot|station"
_X, _Y = r"x|x_?coor\w*|east(ing)?", r"y|y_?coor\w*|north(ing)?"
_LONGITUDE, _LATITUDE = "lon|long|lng|longitude", "lat|latitude"


def _named(table: Table, columns: Mapping[str, int | None]) -> dict[str, int]:
    """The roles that have a column, no two the same one."""
    found = {name: j for name, j in columns.items() if j is not None}
    if len(set(found.values())) < len(found):
        raise ValueError(
            f"{table.path}: one column stands for two of {', '.join(found)}; name each with its option."
        )
    return found


def read_distances(
    path: FilePath,
    *,
    distance: str | None = None,
    weight: str | None = None,
    upper: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """A table with the column "distance", and "weight" and "upper" if you name those.

    The options name columns of the file. A gap in `upper` means "at least". Any other row with a
    gap is left out, with a warning. Every reader takes `sheet`, `encoding` and `decimal`.
    """
    table = Table(path, sheet, encoding, decimal, [DISTANCE])
    table.take_header()
    named = {"weight": weight, "upper": upper}
    others = {k: table.column(k, v, "") for k, v in named.items() if v is not None}
    alone = table.value_columns(others.values())
    if distance is None and not table.matching(DISTANCE) and len(alone) == 1:
        distance = table.header[alone[0]]
    columns = _named(table, {"distance": table.column("distance", distance, DISTANCE)} | others)
    table.skip_missing([j for name, j in columns.items() if name != "upper"])
    values = table.numbers(list(columns.values()), gaps=True, least=0)
    return pd.DataFrame(np.nan_to_num(values, nan=np.inf), columns=list(columns))


def read_counts(
    path: FilePath,
    *,
    distance: str | None = None,
    count: str | None = None,
    effort: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """A table of traps with "distance", "count" and "effort", which is 1 if the file has none.

    For many sources, the traps have coordinates instead: use `read_patches(path, values=["count"])`.
    """
    table = Table(path, sheet, encoding, decimal, [DISTANCE, COUNT])
    table.take_header()
    columns = _named(
        table,
        {
            "distance": table.column("distance", distance, DISTANCE),
            "count": table.column("count", count, COUNT),
            "effort": table.optional_column("effort", effort, "effort"),
        },
    )
    table.skip_missing(list(columns.values()))
    found = {k: table.numbers([j], least=0, whole=k == "count")[:, 0] for k, j in columns.items()}
    return pd.DataFrame(found | {"effort": found.get("effort", 1.0)})


def read_patches(
    path: FilePath,
    *,
    x: str | None = None,
    y: str | None = None,
    area: str | None = None,
    patch: str | None = None,
    values: list[str] | None = None,
    geographic: bool | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """A table with "x", "y", "area" (1 if the file has none) and any columns named in `values`.

    Its index holds the patches' names, or their numbers from 1. If the file has longitude and
    latitude, or `geographic` says so, x and y are those and `table.attrs["geographic"]` is True.
    """
    table = Table(path, sheet, encoding, decimal, [_X, _Y, _LONGITUDE, _LATITUDE])
    table.take_header()
    patterns = [f"{_X}|{_LONGITUDE}", f"{_Y}|{_LATITUDE}"]
    if geographic is not None and table.matching(_X) and table.matching(_LONGITUDE):
        patterns = [_LONGITUDE, _LATITUDE] if geographic else [_X, _Y]
    places = {"x": table.column("x", x, patterns[0]), "y": table.column("y", y, patterns[1])}
    columns = _named(
        table,
        places | {"area": table.optional_column("area", area, "area|size|patch_(area|size)")},
    )
    named = table.optional_column("patch", patch, f"({PATCH})(_?id|_name)?$")
    found = {
        k: table.numbers([j], least=0 if k == "area" else -np.inf)[:, 0] for k, j in columns.items()
    }
    for name in [values] if isinstance(values, str) else values or ():
        found[name] = table.numbers([table.column("values", name, "")])[:, 0]
    frame = pd.DataFrame(
        found | {"area": found.get("area", 1.0)}, pd.Index(names_in(table, named), name="patch")
    )
    frame.attrs["geographic"] = (
        columns["x"] in table.matching(_LONGITUDE) if geographic is None else geographic
    )
    return frame


def names_in(table: Table, column: int | None) -> list[str]:
    """A name for each row, no two alike."""
    if column is None:
        return [str(i + 1) for i in range(len(table.rows))]
    seen: dict[str, int] = {}
    for row in table.rows:
        name = label(row.cells[column])
        if is_missing(name) or name in seen:
            problem = f"is also in row {seen[name]}" if name in seen else "is missing"
            table.refuse(row, column, f"{problem}; give each patch its own name.")
        seen[name] = row.number
    return list(seen)
