"""Rows of text as a table: where it starts, which column is which, and what number a cell holds."""

import collections
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NoReturn

import numpy as np
from jaxtyping import Float

from .._results.messages import one_of, unknown, warn
from .._types import FilePath
from .cells import Row, read_rows

_MISSING = frozenset({"", "na", "n/a", "nan", "#n/a", "null", "none", "<na>", ".", "-"})
_NUMBER = re.compile(r"[-+\u2212]?[.,]?\d[\d.,'\u2019 \xa0\u202f]*([eE][-+]?\d+)?")
_SUMMARY = re.compile("(grand_|sub)?totals?|sum|mean|average")
_ROW_NAMES = re.compile(r"|1|unnamed_0|row_?names?")


def is_missing(cell: str) -> bool:
    """Whether a cell says that there is no value."""
    return cell.lower() in _MISSING


def is_value(cell: str) -> bool:
    """Whether a cell looks like a number or a gap."""
    return is_missing(cell) or bool(_NUMBER.fullmatch(cell))


def tidy(name: str) -> str:
    """A header without its case, accents, spacing and punctuation."""
    letters = "".join(
        c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c)
    )
    return re.sub(r"[\W_]+", "_", letters.casefold()).strip("_")


def label(cell: str) -> str:
    """A patch's name, the same whether a program wrote 7 or 7.0."""
    return re.sub(r"^(\d+)[.,]0+$", r"\1", cell)


class Table:
    """The rows from the header, or first row of values, on. All are equally long."""

    def __init__(
        self,
        path: FilePath,
        sheet: str | None,
        encoding: str | None,
        decimal: str | None,
        expected: Sequence[str] = (),
    ) -> None:
        self.path, self.header = Path(path), list[str]()
        rows, self.separator = read_rows(self.path, sheet, encoding)
        self.rows = self._rectangular(
            _without_title([r for r in rows if not r.cells[0].startswith("# ")] or rows, expected)
        )
        if len(self.rows) > 1 and _SUMMARY.fullmatch(tidy(self.rows[-1].cells[0])):
            self.refuse(self.rows[-1], 0, "marks a summary, not an observation; remove that row.")
        one_of("decimal", decimal or ".", (".", ","))
        self._decimal = decimal or ("." if self.separator == "sheet" else None)

    def _rectangular(self, rows: list[Row]) -> list[Row]:
        """Rows of one length, without the columns that are empty throughout."""
        width = collections.Counter(len(row.cells) for row in rows[1:] or rows).most_common(1)[0][0]
        first = rows[0].cells
        if len(first) == width - 1:
            # R leaves out the header of its row names; a stray separator ends each row with a blank.
            named = len({row.cells[0] for row in rows[1:]}) == len(rows) - 1
            if not any(row.cells[-1] for row in rows[1:]):
                first.append("")
            elif named:
                first.insert(0, "")
        width = (
            min(width, len(first)) if len(first) != width and not any(first[width:]) else len(first)
        )
        for row in rows:
            if len(row.cells) < width or any(row.cells[width:]):
                raise ValueError(
                    f"{self.path}, row {row.number} has {len(row.cells)} cells, but row {rows[0].number} has "
                    f"{width}. Mend or remove the row; a decimal comma needs quotes or semicolons."
                )
        used = [j for j in range(width) if any(row.cells[j] for row in rows)]
        return [Row(row.number, [row.cells[j] for j in used]) for row in rows]

    def take_header(self, always: bool = False) -> None:
        """Set the first row apart as names, unless it holds only values."""
        if always or not all(map(is_value, self.rows[0].cells)):
            self.header = self.rows.pop(0).cells
        else:
            self.header = [f"column {j + 1}" for j in range(len(self.rows[0].cells))]
        if not self.rows:
            raise ValueError(f"{self.path} has a header, but no rows under it.")

    def matching(self, pattern: str) -> list[int]:
        """The columns whose tidied name starts with the pattern, as a whole word."""
        return [
            j for j, name in enumerate(self.header) if re.match(f"({pattern})(_|$)", tidy(name))
        ]

    def column(self, option: str, given: str | None, pattern: str) -> int:
        """The column that the user names with an option, or the only one that looks right."""
        found = self.optional_column(option, given, pattern)
        if found is None:
            self._refuse_choice(option, range(len(self.header)), f"say which with {option}=")
        return found

    def optional_column(self, option: str, given: str | None, pattern: str) -> int | None:
        """The same, or None if the user names none and none looks right."""
        if given is None:
            found = self.matching(pattern)
        elif not (
            found := [j for j, name in enumerate(self.header) if tidy(name) == tidy(str(given))]
        ):
            raise ValueError(
                f"{self.path}: " + unknown(f"column for {option}", given, filter(None, self.header))
            )
        if len(found) > 1:
            self._refuse_choice(
                option, found, "rename one" if given else f"say which with {option}="
            )
        return found[0] if found else None

    def _refuse_choice(self, option: str, columns: Iterable[int], remedy: str) -> NoReturn:
        names = ", ".join(repr(self.header[j]) for j in columns)
        raise ValueError(
            f"{self.path}: the {option} could be any of the columns {names}; {remedy}."
        )

    def value_columns(self, taken: Iterable[int | None] = ()) -> list[int]:
        """Those that mostly hold numbers, row names aside."""
        return [
            j
            for j, name in enumerate(self.header)
            if j not in taken
            and not (j == 0 and len(self.header) > 1 and _ROW_NAMES.fullmatch(tidy(name)))
            and 2 * sum(bool(_NUMBER.fullmatch(row.cells[j])) for row in self.rows)
            >= len(self.rows)
        ]

    def refuse(self, row: Row, column: int, problem: str) -> NoReturn:
        """Report a bad cell."""
        name = repr(self.header[column]) if self.header and self.header[column] else column + 1
        raise ValueError(
            f"{self.path}, row {row.number}, column {name}: {row.cells[column]!r} {problem}"
        )

    def skip_missing(self, columns: Sequence[int]) -> None:
        """Leave out the rows with a gap in these columns, and say so."""
        gaps = {row.number for row in self.rows if any(is_missing(row.cells[j]) for j in columns)}
        if len(gaps) == len(self.rows):
            raise ValueError(
                f"{self.path} has no row with a value in {[self.header[j] for j in columns]}."
            )
        if gaps:
            listed = ", ".join(map(str, sorted(gaps)[:10])) + ", ..." * (len(gaps) > 10)
            warn(
                f"{self.path}: left out {len(gaps)} of {len(self.rows)} rows for a gap (row {listed})."
            )
            self.rows = [row for row in self.rows if row.number not in gaps]

    def numbers(
        self,
        columns: Sequence[int],
        *,
        gaps: bool = False,
        least: float = -math.inf,
        whole: bool = False,
    ) -> Float[np.ndarray, "row column"]:
        """The numbers in these columns, with NaN for a missing value if `gaps` are allowed."""
        mark = self._decimal or self._decimal_mark(columns)
        other = "," if mark == "." else r"\."
        # Digits in groups of three, as in 1,200.5 or 1 200,5.
        grouped = re.compile(
            rf"[-+]?[1-9]\d{{0,2}}([{other}'\u2019 \xa0\u202f]\d{{3}})+(\{mark}\d*)?"
        )

        def number(row: Row, column: int) -> float:
            cell = row.cells[column].replace("\u2212", "-")
            if is_missing(cell):
                if not gaps:
                    self.refuse(row, column, "is missing; fill it in or remove the row.")
                return math.nan
            if not cell.isdigit() and grouped.fullmatch(cell):
                cell = re.sub(rf"[^-\d\{mark}]", "", cell)
            try:
                value = (
                    math.nan if "_" in cell or other[-1] in cell else float(cell.replace(",", "."))
                )
            except ValueError:
                value = math.nan
            if not math.isfinite(value):
                self.refuse(
                    row,
                    column,
                    f"is not a number with the decimal mark {mark!r}; mend it, or write NA.",
                )
            if value < least or (whole and value % 1):
                self.refuse(
                    row,
                    column,
                    f"must be a {'whole ' * whole}number of at least {least:g}; mend it.",
                )
            return value

        return np.array([[number(row, j) for j in columns] for row in self.rows])

    def _decimal_mark(self, columns: Sequence[int]) -> str:
        """Each number that shows its mark has a vote; one such as 1,200 could have either."""
        votes, doubtful = collections.Counter[str](), None
        for row in self.rows:
            for j, cell in enumerate(row.cells):
                if (marks := re.findall("[.,]", cell)) and _NUMBER.fullmatch(cell):
                    if re.fullmatch(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", cell):
                        if j in columns and (marks[0] == ",") != (self.separator == ";"):
                            doubtful = doubtful or (row, j)
                    elif len(marks) == 1 or marks[-1] != marks[0]:
                        votes[marks[-1]] += 1
                    else:
                        votes["." if marks[0] == "," else ","] += 1
        if votes:
            return votes.most_common(1)[0][0]
        if doubtful:
            self.refuse(
                *doubtful,
                'may hold a decimal mark or a thousands mark; pass decimal="." or decimal=",".',
            )
        return "," if self.separator == ";" else "."


def _without_title(rows: list[Row], expected: Sequence[str]) -> list[Row]:
    """Title rows hold words, and fill fewer cells than the table does."""
    filled = [sum(map(bool, row.cells)) for row in rows]
    usual = int(np.median(filled))
    for i, row in enumerate(rows[:50]):
        numeric = all(map(is_value, row.cells))
        named = any(
            re.match(f"({p})(_|$)", tidy(c)) and len(c) < 40 for p in expected for c in row.cells
        )
        wide = filled[i] >= max(usual - 1, min(usual, 2))
        over_values = i + 1 == len(rows) or any(c and is_value(c) for c in rows[i + 1].cells)
        first_of_values = numeric and (wide or filled[i] > 1)
        # Over a single column, a title could hold the expected word too; but it is a sentence.
        header = named and wide and (usual > 1 or all(len(c.split()) <= 2 for c in row.cells))
        if first_of_values or header:
            return rows[i:]
        if wide and over_values:
            # Notes such as "site, 3" look like a table. A header just below them overrules that.
            for k in range(i + 1, i + 1 if named else min(i + 6, len(rows))):
                exact = any(re.fullmatch(p, tidy(c)) for p in expected for c in rows[k].cells)
                if exact and filled[k] >= filled[i]:
                    return rows[k:]
            return rows[i:]
    return rows[next((i for i, n in enumerate(filled) if n >= usual), 0) :]
