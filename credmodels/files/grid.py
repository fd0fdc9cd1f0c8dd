"""From delimited text or a workbook to a grid of raw cells, indexed by line number."""

import csv
import io
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pandas as pd

from .._optional import require
from ..errors import DataError, listing, suggestion
from .decoding import check_size

MAX_COLUMNS = 5000
MAX_CELLS = 500_000_000
MAX_WORKBOOK_CELLS = 50_000_000
#: In order of preference, since a comma may also be part of a number.
_SEPARATORS = "\t;|,"


def check_shape(rows: int, columns: int, most: int = MAX_CELLS) -> None:
    if columns > MAX_COLUMNS or rows * columns > most:
        raise DataError(
            f"The table has {rows:,} rows and {columns:,} columns. The limits are "
            f"{MAX_COLUMNS:,} columns and {most:,} cells."
        )


def from_text(text: str, sep: str | None) -> tuple[pd.DataFrame, str]:
    """The grid, and the separator."""
    text = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    if declared := re.match(r'"?sep=(.)"?\n', text):
        sep, text = sep or declared[1], text[declared.end() - 1 :]
    if not text.strip():
        raise DataError("The file is empty.")
    if sep is not None and (len(sep) != 1 or sep in '"\n'):
        raise DataError(f"sep must be one character, such as ';'; got {sep!r}.")
    head = [line + "\n" for line in text[: 2**22].split("\n", 500)[:500]]
    sep = sep or max(_SEPARATORS, key=lambda each: _regularity(head, each))
    width = max(_widths(head, sep), default=1)
    check_shape(text.count("\n"), width)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", pd.errors.ParserWarning)
            grid = pd.read_csv(
                io.BytesIO(text.encode(errors="replace")),
                sep=sep,
                engine="c" if sep.isascii() else "python",
                header=None,
                names=range(width),
                index_col=False,
                dtype=object,
                na_filter=False,
                skip_blank_lines=False,
                skipinitialspace=sep != "\t",
            )
    except (pd.errors.ParserError, pd.errors.ParserWarning, csv.Error) as error:
        reason = str(error).split("error: ")[-1].strip()
        raise DataError(
            f"Cannot split the file at {sep!r}: {reason}. Look for a stray separator or quote."
        ) from None
    grid.index += 1
    return grid, sep if width > 1 else ""


def _widths(lines: list[str], sep: str) -> list[int]:
    try:
        rows = csv.reader(lines, delimiter=sep, skipinitialspace=sep != "\t")
        return [len(row) for row in rows if len(row) > 1 or "".join(row).strip()]
    except csv.Error as error:
        raise DataError(f"Cannot split the file: {error}. Look for a stray quote.") from None


def _regularity(lines: list[str], sep: str) -> int:
    """How many lines this separator splits into the commonest number of fields."""
    widths = _widths(lines, sep)
    counts = Counter(width for width in widths if width > 1)
    return (
        max(counts.values()) if counts.total() * 2 >= len(widths) > 0 or counts.total() > 1 else 0
    )


@contextmanager
def reading(kind: str) -> Iterator[None]:
    """Turn a library's many errors on a damaged file into ours."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (DataError, ImportError, MemoryError):
        raise
    except Exception as error:
        raise DataError(f"This is not a readable {kind} file: {error}") from error


def from_workbook(content: bytes, sheet: str | int | None) -> dict[str, pd.DataFrame]:
    """The grid of the chosen sheet, or else those of all the visible sheets that hold anything."""
    openpyxl = require("openpyxl", "files")
    with reading("Excel (.xlsx)"):
        check_size(sum(each.file_size for each in zipfile.ZipFile(io.BytesIO(content)).infolist()))
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        sheets = {each.title: each for each in book.worksheets}
        if sheet is None:
            chosen = [name for name, each in sheets.items() if each.sheet_state == "visible"]
        elif isinstance(sheet, int) and 0 <= sheet < len(sheets):
            chosen = [list(sheets)[sheet]]
        elif sheet in sheets:
            chosen = [sheet]
        else:
            raise DataError(f"The workbook has no sheet {sheet!r}. {suggestion(sheet, sheets)}")
        grids = {name: _sheet(sheets[name]) for name in chosen}
    if all(grid.empty for grid in grids.values()):
        raise DataError(f"The sheets {listing(map(repr, grids))} are empty.")
    return {name: grid for name, grid in grids.items() if not grid.empty}


def _sheet(sheet: Any) -> pd.DataFrame:
    # Some programs declare a wrong size, which would cut the table short.
    sheet.reset_dimensions()
    rows, width = {}, 0
    for number, row in enumerate(sheet.iter_rows(), 1):
        values = [_value(cell) for cell in row]
        while values and values[-1] == "":
            values.pop()
        if values:
            rows[number], width = values, max(width, len(values))
            check_shape(len(rows), width, MAX_WORKBOOK_CELLS)
    padded = [values + [""] * (width - len(values)) for values in rows.values()]
    return pd.DataFrame(padded, index=list(rows), dtype=object)


def _value(cell: Any) -> str | float:
    value = cell.value
    if value is None or isinstance(value, str):
        return value or ""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value).removesuffix(" 00:00:00")
    # A policy number may get its leading zeros from the cell's format alone.
    if isinstance(value, int) and re.fullmatch("00+", cell.number_format or ""):
        return str(value).zfill(len(cell.number_format))
    return value
