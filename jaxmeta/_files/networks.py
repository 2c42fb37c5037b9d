"""Edge lists and matrices, from CSV, TSV or xlsx."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Float

from .._results.messages import one_of
from .._types import FilePath
from .readers import names_in
from .table import Table, is_missing, is_value, label, tidy

_SOURCE = "from|source|origin|src|upstream"
_TARGET = "to|target|destination|dest|downstream|sink"


class Connections(NamedTuple):
    """`matrix[i, j]` is the link from patch i to patch j; `patches` holds their names."""

    matrix: Float[np.ndarray, "patch patch"] | scipy.sparse.csr_array
    patches: list[str]


def read_edges(
    path: FilePath,
    *,
    source: str | None = None,
    target: str | None = None,
    weight: str | None = None,
    directed: bool = True,
    patches: Sequence[str | float] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Connections:
    """A sparse matrix from a row for each link, of weight 1 if the file has none.

    A row without a target is a patch that leads nowhere, such as a river's mouth. Patches are in
    the order of `patches`, or else as they first appear, sources before targets.
    """
    table = Table(path, sheet, encoding, decimal, [_SOURCE, _TARGET])
    table.take_header()
    # A river's table often lists each reach by its own name, beside the one downstream.
    own_name = "(reach|patch|site|node|id)$"
    start = table.column("source", source, _SOURCE if table.matching(_SOURCE) else own_name)
    end = table.column("target", target, _TARGET)
    weighed = table.optional_column("weight", weight, "weight|prob|probability|chance|flow|rate")
    if patches is None:
        cells = (row.cells[j] for j in (start, end) for row in table.rows)
        known = [label(cell) for cell in cells if not is_missing(cell)]
    else:
        known = [label(str(name)) for name in patches]
    places = {name: i for i, name in enumerate(dict.fromkeys(known))}
    for row in table.rows:
        for j in (start,) if is_missing(row.cells[end]) else (start, end):
            if label(row.cells[j]) not in places:
                table.refuse(row, j, "is not a patch; mend it, or add it to patches=.")
    table.rows = [row for row in table.rows if not is_missing(row.cells[end])]
    weights = (
        np.ones(len(table.rows)) if weighed is None else table.numbers([weighed], least=0).ravel()
    )
    matrix = scipy.sparse.dok_array((len(places), len(places)))
    seen: dict[tuple[int, int], int] = {}
    for row, value in zip(table.rows, weights, strict=True):
        i, j = (places[label(row.cells[k])] for k in (start, end))
        for pair in {(i, j), (i, j) if directed else (j, i)}:
            if pair in seen:
                table.refuse(row, end, f"repeats the link of row {seen[pair]}; keep one of them.")
            matrix[pair], seen[pair] = value, row.number
    return Connections(matrix.tocsr(), list(places))


def read_matrix(
    path: FilePath,
    *,
    sources: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Connections:
    """A square matrix, with or without names, turned so that its rows are the sources.

    `sources` is "rows" or "columns". It is needed unless the matrix is symmetric, or its header
    says "from" or "to".
    """
    table = Table(path, sheet, encoding, decimal)
    first, height = table.rows[0].cells, len(table.rows)
    worded = (
        not first[0]
        or not all(map(is_value, first[1:]))
        or (not is_value(first[0]) and height == len(first))
    )
    # Names that are numbers show only in the one row too many.
    if worded or height == len(first) + 1:
        table.take_header(always=True)
    n, width = len(table.rows), len(first)
    if width - n not in (0, 1) and not (width - n == 2 and table.header and not table.header[0]):
        raise ValueError(
            f"{path} has {n} rows of {width} cells; a matrix needs a row and a column for each patch."
        )
    matrix, heads = table.numbers(range(width - n, width)), [*map(label, table.header[width - n :])]
    names = names_in(table, width - n - 1) if width > n else heads or names_in(table, None)
    # Columns may be in another order than the rows, and carry a prefix such as "to" or R's "X".
    bare = [re.sub(r"(?i)^(from|to|X(?=\d))[\W_]*", "", head) for head in heads]
    for columns in (heads, bare):
        if sorted(columns) == sorted(names):
            matrix = matrix[:, [columns.index(name) for name in names]]
            break
    if sources is None and table.header:
        sources = _direction(tidy(table.header[width - n - 1]) * (width > n), [*map(tidy, heads)])
    if sources is None and not np.allclose(matrix, matrix.T, rtol=1e-6, atol=0):
        raise ValueError(
            f'{path} is not symmetric, and does not say which way it runs; pass sources="rows" if '
            'entry [i, j] goes from i to j, or sources="columns".'
        )
    one_of("sources", sources or "rows", ("rows", "columns"))
    return Connections(matrix.T if sources == "columns" else matrix, names)


def _direction(corner: str, heads: list[str]) -> str | None:
    """Whether rows or columns are the sources, if the header says so."""
    said = {
        sources
        for sources, down, across in (("rows", _SOURCE, _TARGET), ("columns", _TARGET, _SOURCE))
        if re.fullmatch(down, corner) or all(re.match(rf"({across})[_\d]", head) for head in heads)
    }
    return said.pop() if len(said) == 1 else None
