"""Splitting delimited text into a grid of cells.

The first lines decide the separator and the number of columns. The cells stay text here, so
``12,5`` in a semicolon file is one cell, whose decimal mark `interpretation` decides later. The
exception is a long file, whose plain numbers `bulk` converts if that is safe.
"""

import csv
import io
import os
import re
import warnings
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import IO, Any

import pandas as pd

from credmodels._text import from_csv
from credmodels.errors import DataError, ReadWarning, warn
from credmodels.files import bulk
from credmodels.files.cells import Cells, is_number, tidy
from credmodels.files.decoding import as_utf8
from credmodels.files.frame import HEAD_LINES, Grid, check_shape

#: The number of rows that are read cell by cell, to decide how to read the others.
SAMPLE = 1000
#: The separator is detected from at most so many bytes and lines at the start of the file.
_FIRST_BYTES = 2**22
_FIRST_LINES = 500
#: So many bytes at the end of the file are searched for a line that was cut off.
_LAST_BYTES = 2**16
#: With these options, `pandas.read_csv` keeps every line and leaves every cell as text.
_AS_TEXT = {"dtype": object, "na_filter": False, "skip_blank_lines": False}
#: The separators in order of preference. The comma is last, as it may also be part of a number.
_SEPARATORS = "\t;|,"


def from_text(file: IO[bytes], sep: str | None, encoding: str | None, header: int | None) -> Grid:
    """Decode a text file, find its separator, and split its first lines into cells.

    The rest of the file is split only when the grid's ``body`` is called.
    """
    file, line_count, trailing_empty_lines = as_utf8(file, encoding)
    lines = _first_lines(file)
    if not "".join(lines).strip():
        raise DataError("The file is empty.")

    # Excel lets a file declare its separator in a first line such as "sep=;".
    declaration = re.match(r'"?sep=(.)"?\n', lines[0])
    if declaration:
        lines = lines[1:]
        if not sep:
            sep = declaration[1]
    if sep is None:
        sep = detect_separator(lines)
    elif len(sep) != 1 or sep in '"\n':
        raise DataError(f"sep must be one character, such as ';'; got {sep!r}.")

    widths = _cells_per_line(lines, sep)
    width = max(widths, default=1)
    check_shape(line_count + trailing_empty_lines, width)

    sample_end = (header or 0) + SAMPLE
    sample = _parse(file, sep, width, nrows=sample_end, **_AS_TEXT)
    if declaration:
        sample = sample.iloc[1:]
    head = {}
    for line, *row in sample[: (header or 0) + HEAD_LINES].itertuples():
        head[line] = [from_csv(tidy(cell)) for cell in row]
    if _may_have_row_names(lines, widths, sample, sep):
        _shift_header_right(head)

    body = _Body(file, sep, width, widths, line_count, sample, sample_end)
    return Grid(
        head,
        body.columns_below,
        sep=sep if width > 1 else "",
        after_short_line=_after_short_last_line(file, sep, width),
    )


def _first_lines(file: IO[bytes]) -> list[str]:
    text = file.read(_FIRST_BYTES).decode("utf-8-sig", "ignore")
    return io.StringIO(text, newline=None).readlines()[:_FIRST_LINES]


def detect_separator(lines: list[str]) -> str:
    """Choose the separator that splits the most lines into the same number of cells.

    A tie goes to the earlier of `_SEPARATORS`. So if the semicolon and the comma both split lines
    such as ``A;1,5`` evenly, the semicolon wins, and the comma stays inside the number.
    """
    # R's write.table quotes the names, and puts spaces between them.
    if lines and re.fullmatch(r'"[^"]*"( "[^"]*")+\n', lines[0]):
        return " "
    regularity = {sep: _regularity(lines, sep) for sep in _SEPARATORS}
    best = max(_SEPARATORS, key=lambda sep: regularity[sep])

    # Spaces are the last resort. They must split all the rows alike, into three cells or more.
    widths_by_space = set(_cells_per_line(lines, " ")[1:])
    if regularity[best] == 0 and len(widths_by_space) == 1 and min(widths_by_space) > 2:
        return " "
    return best


def _regularity(lines: list[str], sep: str) -> int:
    """Count the lines that a separator splits into its most common number of cells.

    A separator that splits only a single line scores zero, unless that is half of the lines.
    """
    lines_by_width = Counter(width for width in _cells_per_line(lines, sep) if width > 1)
    if not lines_by_width or lines_by_width.total() < min(len(lines) / 2, 2):
        return 0
    return max(lines_by_width.values())


def _cells_per_line(lines: list[str], sep: str) -> list[int]:
    """Count the cells in each line that is not blank."""
    try:
        rows = csv.reader(lines, delimiter=sep, skipinitialspace=sep != "\t")
        return [len(row) for row in rows if len(row) > 1 or "".join(row).strip()]
    except csv.Error as error:
        raise DataError(f"Cannot split the file: {error}. Look for a stray quote.") from None


def _may_have_row_names(
    lines: list[str], widths: list[int], sample: pd.DataFrame, sep: str
) -> bool:
    """Whether the rows start with names that have no header, as R's write.table leaves them.

    Every row is then one cell longer than the header. R quotes or numbers its row names.
    """
    if not widths or set(widths[1:]) != {widths[0] + 1}:
        return False
    first_column = sample.iloc[:, 0]
    last_column = sample.iloc[:, -1]
    if not last_column.any() or not first_column.is_unique:
        return False
    return lines[1].startswith('"') or sep != ","


def _shift_header_right(head: dict[int, list[str]]) -> None:
    """Move the names one column to the right, in place, if they are words above some numbers."""
    names, first_row, *_ = head.values()
    if any(map(is_number, first_row)) and not any(map(is_number, names)):
        empty_name = names.pop()
        names.insert(0, empty_name)


@dataclass(frozen=True)
class _Body:
    """What is needed to read a file's rows, once the line of its header is known."""

    file: IO[bytes]
    sep: str
    #: The number of columns.
    width: int
    #: The number of cells in each of the first lines.
    widths: list[int]
    line_count: int
    #: The first lines as text, indexed by their numbers from 1.
    sample: pd.DataFrame
    #: The line at which the sample stops if the file is long enough.
    sample_end: int

    def columns_below(self, header_line: int) -> list[Cells]:
        """Read the rows below the header: in bulk if possible, and otherwise all as text."""
        sample_is_whole_file = self.sample.index[-1] != self.sample_end
        if sample_is_whole_file:
            table = self.sample
        else:
            if header_line < self.sample_end and self.sep.isascii():
                # If the fast path fails, the careful one below reports the fault.
                with suppress(DataError):
                    columns = self._read_in_bulk(header_line)
                    if columns:
                        return columns
            table = _parse(self.file, self.sep, self.width, **_AS_TEXT)
        columns = _as_cells(table, header_line)
        _check_quotes(self.file, self.sep, columns)
        return columns

    def _read_in_bulk(self, header_line: int) -> list[Cells] | None:
        # A cell above the table may hold line ends, which are not rows.
        text_above = "".join(self.sample.loc[:header_line].to_numpy().ravel())
        row_count = self.line_count - header_line - text_above.count("\n")
        lines = pd.RangeIndex(header_line + 1, header_line + 1 + row_count)

        # Any skiprows makes pandas half as slow again, so it is avoided where possible.
        if header_line == 1 and self.widths[0] == self.width:
            skip_header = {"header": 0}
        else:
            skip_header = {"skiprows": header_line}
        parse = partial(
            _parse, self.file, self.sep, self.width, keep_default_na=False, **skip_header
        )
        return bulk.read(parse, self.file, self.sep, lines, _as_cells(self.sample, header_line))


def _as_cells(table: pd.DataFrame, header_line: int) -> list[Cells]:
    """Turn the part of a table of text that lies below the header into columns."""
    rows = table.loc[header_line + 1 :]
    return [Cells.of(rows.index, column.to_numpy()) for _, column in rows.items()]


def _parse(file: IO[bytes], sep: str, width: int, **options: Any) -> pd.DataFrame:
    """Split the file with `pandas.read_csv`. Columns are numbered from 0, and rows from 1."""
    options = {"header": None, "skipinitialspace": sep != "\t"} | options
    # Only when it is given a file's name can pandas use several threads.
    source = os.path.abspath(file.name) if isinstance(file, io.BufferedReader) else file
    engine = "c" if sep.isascii() else "python"
    file.seek(0)
    try:
        with warnings.catch_warnings(action="error", category=pd.errors.ParserWarning):
            table = pd.read_csv(
                source,
                sep=sep,
                engine=engine,
                compression=None,
                names=range(width),
                index_col=False,
                **options,
            )
    except (pd.errors.ParserError, pd.errors.ParserWarning, csv.Error) as error:
        reason = str(error).split("error: ")[-1].strip()
        raise DataError(
            f"Cannot split the file at {sep!r}: {reason}. Look for a stray separator or quote."
        ) from None
    table.index += 1
    if engine == "python":
        return table.fillna("")
    return table


def _after_short_last_line(file: IO[bytes], sep: str, width: int) -> str | None:
    """Look for a last line with fewer cells than the two before it, as in a file that is cut off.

    Return the line ends that follow such a line, which may be none, or None if there is no such
    line.
    """
    size = file.seek(0, io.SEEK_END)
    file.seek(max(size - _LAST_BYTES, 0))
    tail = file.read().decode(errors="ignore").replace("\r", "")
    content = tail.rstrip("\n")
    last_lines = content.split("\n")[-3:]
    widths = _cells_per_line(last_lines, sep)
    # An odd number of quotes means that a cell spans lines, so the widths say nothing.
    has_open_quote = any(line.count('"') % 2 for line in last_lines)
    if has_open_quote or set(widths[:-1]) != {width} or widths[-1] >= width:
        return None
    return tail[len(content) :]


def _check_quotes(file: IO[bytes], sep: str, columns: list[Cells]) -> None:
    """Report a stray quote, which runs on to the next and makes one cell of the rows between."""
    separators_per_row = max(len(columns) - 1, 1)
    for column in columns:
        multiline_cells = column.raw[column.raw.str.contains("\n")]
        for code, cell in multiline_cells.items():
            if cell.count(sep) < separators_per_row * cell.count("\n"):
                continue
            line = column.lines[(column.codes == code).argmax()]
            problem = f"A quote on line {line} opens a cell that holds whole rows: {cell[:40]!r}."
            # A cell that was quoted on purpose ends in a quote, and has its inner quotes doubled.
            properly_quoted = cell.replace('"', '""').encode() + b'"'
            file.seek(0)
            if properly_quoted not in file.read():
                raise DataError(f"{problem} Remove the stray quote.")
            warn(f"{problem} Remove it if it is stray.", ReadWarning)
            return
