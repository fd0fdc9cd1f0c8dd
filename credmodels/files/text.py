"""Splitting delimited text into a grid of cells.

Python's `csv` splits the first lines, which decide the separator, the number of columns and the
header. Arrow splits the rows below, or pandas if Arrow cannot. The cells stay text here, so
``12,5`` in a semicolon file is one cell, whose decimal mark `interpretation` decides later.
"""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable
from functools import partial
from itertools import islice
from typing import IO

import numpy as np
import pandas as pd

from credmodels._text import from_csv
from credmodels.errors import DataError, ReadWarning, warn
from credmodels.files.cells import HAS_ARROW, Cells, as_strings, full_matches, is_number, tidy
from credmodels.files.decoding import as_utf8
from credmodels.files.frame import HEAD_LINES, Grid, Lines, check_shape

#: The separator and the number of columns are found from so many lines.
_FIRST_LINES = 500
#: Row names are recognised from so many rows.
_NAMED_ROWS = 1000
#: So many bytes at the end of the file are searched for a line that was cut off.
_LAST_BYTES = 2**16
#: The separators in order of preference. The comma is last, as it may also be part of a number.
_SEPARATORS = "\t;|,"


def from_text(file: IO[bytes], sep: str | None, encoding: str | None, header: int | None) -> Grid:
    """Decode a text file, find its separator, and split its first lines into cells.

    The rest of the file is split only when the grid's ``body`` is called.
    """
    size = file.seek(0, io.SEEK_END)
    file.seek(0)
    # Told the size, Python reads the bytes without copying them twice.
    content = as_utf8(file.read(size), encoding)
    lines = [line.replace("\r\n", "\n") for line in islice(_lines(content), _FIRST_LINES)]
    if not "".join(lines).strip():
        raise DataError("The file is empty.")

    # Excel lets a file declare its separator in a first line such as "sep=;".
    declaration = re.match(r'"?sep=(.)"?\n', lines[0])
    if declaration:
        lines = lines[1:]
        # An empty line takes its place, so that the others keep their numbers.
        content = content[content.index(b"\n") :]
        if not sep:
            sep = declaration[1]
    if sep is None:
        sep = detect_separator(lines)
    elif len(sep) != 1 or sep in '"\n':
        raise DataError(f"sep must be one character, such as ';'; got {sep!r}.")

    widths = _cells_per_line(lines, sep)
    first_rows = _split(_lines(content), sep, (header or 0) + HEAD_LINES)
    width = max(1, *widths, *map(len, first_rows))
    check_shape(content.count(b"\n"), width)

    if "\n" in "".join(first_rows[-1]):
        # A quote that is never closed would hide the header, so pandas has to report it now.
        _split_with_pandas(content, sep, width, header_line=0)
    head = _tidy_rows(first_rows, width)
    if declaration:
        del head[1]
    if _may_have_row_names(content, lines, widths, sep):
        _shift_header_right(head)

    return Grid(
        head,
        partial(_columns_below, content, sep, width),
        sep=sep if width > 1 else "",
        after_short_line=_after_short_last_line(content, sep, width),
    )


def _lines(content: bytes) -> Iterable[str]:
    return io.TextIOWrapper(io.BytesIO(content), "utf-8", newline="")


def _split(lines: Iterable[str], sep: str, max_rows: int | None = None) -> list[list[str]]:
    """Split some lines into rows of cells. A row spans several lines if a quoted cell does."""
    rows = csv.reader(lines, delimiter=sep, skipinitialspace=sep != "\t")
    try:
        return list(islice(rows, max_rows))
    except csv.Error as error:
        raise DataError(f"Cannot split the file: {error}. Look for a stray quote.") from None


def _tidy_rows(rows: list[list[str]], width: int) -> Lines:
    """Tidy the cells, fill each row to the same width, and number the rows from 1."""
    tidied = {cell: from_csv(tidy(cell)) for cell in set().union(*rows)}
    return {
        line: [tidied[cell] for cell in row] + [""] * (width - len(row))
        for line, row in enumerate(rows, 1)
    }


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
    if regularity[best] > 0:
        return best

    # Spaces are the last resort. They must split all the rows alike, into three cells or more.
    widths_by_space = set(_cells_per_line(lines, " ")[1:])
    if len(widths_by_space) == 1 and min(widths_by_space) > 2:
        return " "
    return best


def _regularity(lines: list[str], sep: str) -> int:
    """Count the lines that a separator splits into its most common number of cells.

    A separator that splits only a single line scores zero, unless that is half of the lines.
    """
    if not any(sep in line for line in lines):
        return 0
    lines_by_width = Counter(width for width in _cells_per_line(lines, sep) if width > 1)
    if not lines_by_width or lines_by_width.total() < min(len(lines) / 2, 2):
        return 0
    return max(lines_by_width.values())


def _cells_per_line(lines: list[str], sep: str) -> list[int]:
    """Count the cells in each line that is not blank."""
    return [len(row) for row in _split(lines, sep) if len(row) > 1 or "".join(row).strip()]


def _may_have_row_names(content: bytes, lines: list[str], widths: list[int], sep: str) -> bool:
    """Whether the rows start with names that have no header, as R's write.table leaves them.

    Every row is then one cell longer than the header. R quotes or numbers its row names.
    """
    if not widths or set(widths[1:]) != {widths[0] + 1}:
        return False
    rows = [row for row in _split(_lines(content), sep, _NAMED_ROWS) if row]
    names_are_unique = len({row[0] for row in rows}) == len(rows)
    last_column_is_used = any(row[-1] for row in rows if len(row) > widths[0])
    if not names_are_unique or not last_column_is_used:
        return False
    return lines[1].startswith('"') or sep != ","


def _shift_header_right(head: Lines) -> None:
    """Move the names one column to the right, in place, if they are words above some numbers."""
    names, first_row, *_ = head.values()
    if any(map(is_number, first_row)) and not any(map(is_number, names)):
        empty_name = names.pop()
        names.insert(0, empty_name)


def _columns_below(content: bytes, sep: str, width: int, header_line: int) -> list[Cells]:
    """Split the rows below the header into columns of text."""
    columns = _split_with_arrow(content, sep, width, header_line)
    if columns is None:
        columns = _split_with_pandas(content, sep, width, header_line)
        _check_quotes(content, sep, columns)
    return columns


def _split_with_arrow(content: bytes, sep: str, width: int, header_line: int) -> list[Cells] | None:
    """Split a regular file, several times as fast as pandas does. Return None for any other."""
    if not HAS_ARROW or not sep.isascii() or sep == " ":
        return None
    import pyarrow as pa
    import pyarrow.csv

    # Arrow skips lines, not rows, and a cell above the table may hold line ends.
    rows_above = _split(_lines(content), sep, header_line)
    lines_above = header_line + sum("".join(row).count("\n") for row in rows_above)
    names = [str(position) for position in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(content if content.endswith(b"\n") else content + b"\n"),
            pyarrow.csv.ReadOptions(column_names=names, skip_rows=lines_above, use_threads=False),
            pyarrow.csv.ParseOptions(
                delimiter=sep, newlines_in_values=True, ignore_empty_lines=False
            ),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()), check_utf8=False
            ),
        )
    except pa.ArrowInvalid:
        # Some row has too few cells, or too many.
        return None

    lines = pd.RangeIndex(header_line + 1, header_line + 1 + len(table))
    columns = []
    for cells in table.columns:
        encoded = cells.dictionary_encode().combine_chunks()
        column = Cells(lines, encoded.indices.to_numpy(), as_strings(encoded.dictionary))
        # Arrow overlooks a quote after a space. It also accepts a quote that is never closed, whose
        # cell then holds the last line end.
        if full_matches(column.raw, r'(?s: +".*|.*\n.*)', among=~column.is_plain).any():
            return None
        columns.append(column)
    return columns


def _split_with_pandas(content: bytes, sep: str, width: int, header_line: int) -> list[Cells]:
    """Split any file, and fill its short rows with empty cells."""
    # pandas splits at a single byte, so a control character takes the place of a wider separator.
    delimiter = sep if sep.isascii() else "\x1f"
    try:
        table = pd.read_csv(
            io.BytesIO(content.replace(sep.encode(), delimiter.encode())),
            sep=delimiter,
            names=range(width),
            index_col=False,
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=sep != "\t",
        )
    except pd.errors.ParserError as error:
        reason = str(error).split("error: ")[-1].strip()
        raise DataError(
            f"Cannot split the file at {sep!r}: {reason}. Look for a stray separator or quote."
        ) from None
    rows = table.iloc[header_line:]
    if delimiter != sep:
        rows = rows.map(lambda cell: cell.replace(delimiter, sep))
    lines = pd.RangeIndex(header_line + 1, len(table) + 1)
    return [Cells.of(lines, cells.to_numpy()) for _, cells in rows.items()]


def _after_short_last_line(content: bytes, sep: str, width: int) -> str | None:
    """Look for a last line with fewer cells than the two before it, as in a file that is cut off.

    Return the line ends that follow such a line, which may be none, or None if there is no such
    line.
    """
    tail = content[-_LAST_BYTES:].decode(errors="ignore").replace("\r", "")
    filled_lines = tail.rstrip("\n")
    last_lines = filled_lines.rsplit("\n", 3)[-3:]
    widths = _cells_per_line(last_lines, sep)
    # An odd number of quotes means that a cell spans lines, so the widths say nothing.
    has_open_quote = any(line.count('"') % 2 for line in last_lines)
    if has_open_quote or set(widths[:-1]) != {width} or widths[-1] >= width:
        return None
    return tail[len(filled_lines) :]


def _check_quotes(content: bytes, sep: str, columns: list[Cells]) -> None:
    """Report a stray quote, which runs on to the next and makes one cell of the rows between."""
    separators_per_row = max(len(columns) - 1, 1)
    for column in columns:
        is_multiline = full_matches(column.raw, r"(?s:.*\n.*)", among=~column.is_plain)
        for code in np.flatnonzero(is_multiline):
            cell = column.raw[code]
            if cell.count(sep) < separators_per_row * cell.count("\n"):
                continue
            line = column.lines[(column.codes == code).argmax()]
            problem = f"A quote on line {line} opens a cell that holds whole rows: {cell[:40]!r}."
            # A cell that was quoted on purpose ends in a quote, and has its inner quotes doubled.
            properly_quoted = cell.replace('"', '""').encode() + b'"'
            if properly_quoted not in content:
                raise DataError(f"{problem} Remove the stray quote.")
            warn(f"{problem} Remove it if it is stray.", ReadWarning)
            return
