"""A text file or a worksheet as rows of text, each with its number in the file."""

import collections
import csv
import io
import re
import zipfile
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from .._results.messages import one_of, warn

if TYPE_CHECKING:
    from _csv import Reader

MOST_BYTES = 100 * 10**6
_MOST_CELLS = 2 * 10**7
_BYTE_ORDER_MARKS = {
    b"\xff\xfe\0\0": "utf-32",
    b"\0\0\xfe\xff": "utf-32",
    b"\xff\xfe": "utf-16",
    b"\xfe\xff": "utf-16",
}


class Row(NamedTuple):
    """A row that is not empty. Its number counts from 1, as an editor shows it."""

    number: int
    cells: list[str]


def _refuse_size(path: Path, size: int, what: str = "") -> None:
    if size > MOST_BYTES:
        raise ValueError(
            f"{path} takes {size / 1e6:.0f} MB{what}, over the limit of {MOST_BYTES / 1e6:.0f} MB. Load it "
            "with pandas and pass the arrays."
        )


def read_bytes(path: Path) -> bytes:
    """A file within the size limit."""
    if not path.is_file():
        raise ValueError(f"there is no file {str(path)!r}; check the name and the folder.")
    _refuse_size(path, path.stat().st_size)
    return path.read_bytes()


def decoded(path: Path, content: bytes, encoding: str | None = None) -> str:
    """Text with plain line ends. What is neither marked nor UTF-8 is taken as Windows-1252."""
    chosen = encoding or next(
        (name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark)), None
    )
    # Unmarked UTF-16 shows in the zero byte of each plain character.
    if chosen is None and content[:200].count(0) > len(content[:200]) / 5:
        chosen = (
            "utf-16-le" if content[1:200:2].count(0) > content[:200:2].count(0) else "utf-16-be"
        )
    try:
        text = content.decode(chosen or "utf-8")
    except LookupError:
        raise ValueError(f'encoding is {encoding!r}; give a name such as "cp1250".') from None
    except UnicodeError as error:
        text = "\0" if chosen else content.decode("cp1252", "replace")
        if encoding:
            raise ValueError(f"{path} is not in the encoding {encoding!r}: {error}") from None
        if "\0" not in text:
            line = content[: getattr(error, "start", 0)].count(b"\n") + 1
            warn(
                f"{path} is not UTF-8 (see row {line}), and is read as Windows-1252. Numbers are not "
                "affected; if names look wrong, save it as UTF-8 or pass encoding=."
            )
    if re.search("[\0-\x08]", text.rstrip("\0")):
        raise ValueError(
            f"{path} is not a text file, or holds control characters; save it as CSV, TSV or xlsx."
        )
    return text.lstrip("\ufeff").rstrip("\0\x1a").replace("\r\n", "\n").replace("\r", "\n")


def read_rows(path: Path, sheet: str | None, encoding: str | None) -> tuple[list[Row], str]:
    """The rows, and what parts their cells: a character, "sheet", or nothing in a single column."""
    content = read_bytes(path)
    if content.startswith(b"PK\x03\x04"):
        found, separator = _worksheet(path, content, sheet), "sheet"
    elif content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{path} is an old or locked Excel file; save it as xlsx or CSV.")
    else:
        found, separator = _split(path, decoded(path, content, encoding))
    rows = [Row(n, [cell.strip(" \t\n\xa0\u200b\ufeff") for cell in cells]) for n, cells in found]
    rows = [row for row in rows if any(row.cells)]
    if not rows:
        raise ValueError(f"{path} is empty.")
    return rows, separator


def _parsed(lines: list[str], separator: str) -> "Reader":
    lines = [line.strip() + "\n" for line in lines] if separator == " " else lines
    return csv.reader(lines, delimiter=separator or "\x1f", skipinitialspace=True)


def _separator(lines: list[str]) -> str:
    """The first candidate that splits most of a sample's later lines, which are past any title."""
    sample = [line for line in lines[:2000] if line.strip() and not line.startswith("#")][:200]
    numbers = [re.fullmatch(r"\s*(-?\d+(,\d+)?|NA)\s*", line) for line in sample]
    header = next((sample[i - 1] for i, number in enumerate(numbers) if number and i), ",")
    # Under a header without a comma, "28,6" is one number.
    if sample and not numbers[0] and numbers[-1] and "," not in header:
        return ""
    for separator in "\t;,| ":
        counts = collections.Counter(
            len(cells) for cells in _parsed(sample[len(sample) // 2 :], separator)
        )
        if counts and counts.most_common(1)[0][0] > 1:
            return separator
    return ""


def _split(path: Path, text: str) -> tuple[list[tuple[int, list[str]]], str]:
    lines, found = io.StringIO(text, newline="\n").readlines(), []
    declared = re.match(r'"?sep=(.)"?\n', text)
    if declared:  # as Excel allows; the blank line keeps the rows' numbers
        lines[0] = "\n"
    try:
        separator = declared[1] if declared else _separator(lines)
        reader = _parsed(lines, separator)
        for cells in reader:
            if any(
                cell.count("\n") > 20 or (cell.endswith("\n") and reader.line_num == len(lines))
                for cell in cells
            ):
                raise csv.Error("a quotation mark is never closed")
            found.append((reader.line_num, cells))
    except csv.Error as error:
        raise ValueError(
            f"{path}, row {found[-1][0] + 1 if found else 1}: {error}; mend its quotation marks."
        ) from None
    return found, separator


def _worksheet(path: Path, content: bytes, sheet: str | None) -> list[tuple[int, list[str]]]:
    import openpyxl

    damaged = ValueError(f"{path} is not a whole xlsx workbook; save it again, as xlsx or CSV.")
    try:
        unpacked = sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(content)).infolist())
    except zipfile.BadZipFile:
        raise damaged from None
    _refuse_size(path, unpacked, " unpacked")
    try:
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        sheets, cells = {}, 0
        for one in book.worksheets:
            if one.title == sheet or (sheet is None and one.sheet_state == "visible"):
                # Some programs declare a wrong size.
                one.reset_dimensions()
                sheets[one.title] = rows = list[tuple[int, list[str]]]()
                for n, row in enumerate(one.iter_rows(values_only=True), 1):
                    if (cells := cells + len(row)) > _MOST_CELLS:
                        break
                    if any(v is not None for v in row):
                        rows.append((n, ["" if v is None else str(v) for v in row]))
    except Exception:  # openpyxl passes on whatever its parsers raise
        raise damaged from None
    if cells > _MOST_CELLS:
        raise ValueError(
            f"{path} has over {_MOST_CELLS} cells; load it with pandas and pass the arrays."
        )
    if sheet is not None:
        one_of("sheet", sheet, book.sheetnames)
    filled = {name: rows for name, rows in sheets.items() if rows}
    if len(filled) > 1:
        raise ValueError(
            f"{path} has the sheets {', '.join(map(repr, filled))}; choose one with sheet=."
        )
    rows = next(iter(filled.values()), [])
    width = max((len(cells) for _, cells in rows), default=0)
    return [(n, cells + [""] * (width - len(cells))) for n, cells in rows]
