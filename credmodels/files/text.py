"""From delimited text to a grid: the dialect from a sample, and the rest in bulk if it allows."""

import csv
import io
import os
import re
import warnings
from collections import Counter
from contextlib import suppress
from functools import partial
from typing import IO, Any

import pandas as pd

from credmodels._text import from_csv
from credmodels.errors import DataError, ReadWarning, warn
from credmodels.files import bulk
from credmodels.files.cells import Cells, is_number, tidy
from credmodels.files.decoding import as_utf8
from credmodels.files.frame import Grid, check_shape

#: The rows that are read cell by cell, to decide how to read the others.
SAMPLE = 1000
_RAW = {"dtype": object, "na_filter": False, "skip_blank_lines": False}
#: In order of preference, since a comma may also be part of a number.
_SEPARATORS = "\t;|,"


def from_text(file: IO[bytes], sep: str | None, encoding: str | None, header: int | None) -> Grid:
    file, count, ending = as_utf8(file, encoding)
    lines = io.StringIO(file.read(2**22).decode("utf-8-sig", "ignore"), None).readlines()[:500]
    if not "".join(lines).strip():
        raise DataError("The file is empty.")
    if declared := re.match(r'"?sep=(.)"?\n', "".join(lines[:1])):
        sep, lines = sep or declared[1], lines[1:]
    if sep is not None and (len(sep) != 1 or sep in '"\n'):
        raise DataError(f"sep must be one character, such as ';'; got {sep!r}.")
    sep = sep or _separator(lines)
    widths = _widths(lines, sep)
    check_shape(count + ending, width := max(widths, default=1))
    size = (header or 0) + SAMPLE
    sample = _parse(file, sep, width, nrows=size, **_RAW).iloc[int(bool(declared)) :]
    head = {
        at: [from_csv(tidy(each)) for each in row]
        for at, *row in sample[: (header or 0) + 300].itertuples()
    }
    # R's write.table has no name over its row names, which it quotes or numbers.
    longer = {*widths[1:]} == {sum(widths[:1]) + 1} and sample[width - 1].any()
    if longer and sample[0].is_unique and (lines[1][0] == '"' or sep != ","):
        names, first, *_ = head.values()
        if any(map(is_number, first)) and not any(map(is_number, names)):
            names.insert(0, names.pop())

    def body(line: int) -> list[Cells]:
        table = sample
        if line < sample.index[-1] == size:
            # A cell above the table may hold line ends.
            rows = count - line - "".join(sample.loc[:line].to_numpy().ravel()).count("\n")
            # Any skiprows makes pandas half as slow again.
            start = {"header": 0} if (line, widths[0]) == (1, width) else {"skiprows": line}
            parse = partial(_parse, file, sep, width, keep_default_na=False, **start)
            with suppress(DataError):
                lines = pd.RangeIndex(line + 1, line + 1 + rows)
                if sep.isascii() and (
                    found := bulk.read(parse, file, sep, lines, _cells(sample, line))
                ):
                    return found
        if sample.index[-1] == size:
            table = _parse(file, sep, width, **_RAW)
        _check_quotes(file, sep, columns := _cells(table, line))
        return columns

    return Grid(head, body, sep if width > 1 else "", _short(file, sep, width))


def _cells(table: pd.DataFrame, line: int) -> list[Cells]:
    table = table.loc[line + 1 :]
    return [Cells.of(table.index, each.to_numpy()) for _, each in table.items()]


def _parse(file: IO[bytes], sep: str, width: int, **options: Any) -> pd.DataFrame:
    options = {"header": None, "skipinitialspace": sep != "\t"} | options
    # Only given a name can pandas use several threads.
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
    return table if sep.isascii() else table.fillna("")


def _widths(lines: list[str], sep: str) -> list[int]:
    try:
        rows = csv.reader(lines, delimiter=sep, skipinitialspace=sep != "\t")
        return [len(row) for row in rows if len(row) > 1 or "".join(row).strip()]
    except csv.Error as error:
        raise DataError(f"Cannot split the file: {error}. Look for a stray quote.") from None


def _separator(lines: list[str]) -> str:
    """The one that splits most lines into the same number of fields."""

    def regularity(sep: str) -> int:
        counts = Counter(each for each in _widths(lines, sep) if each > 1)
        return max(counts.values()) if counts and counts.total() >= min(len(lines) / 2, 2) else 0

    if re.fullmatch(r'"[^"]*"( "[^"]*")+\n', "".join(lines[:1])):
        return " "
    sep, spaced = max(_SEPARATORS, key=regularity), _widths(lines, " ")[1:]
    return " " if not regularity(sep) and len({*spaced}) == 1 and spaced[0] > 2 else sep


def _short(file: IO[bytes], sep: str, width: int) -> str | None:
    file.seek(max(file.seek(0, 2) - 2**16, 0))
    tail = file.read().decode(errors="ignore").replace("\r", "")
    lines = tail.rstrip("\n").split("\n")[-3:]
    *before, last = _widths(lines, sep) or [width]
    even = not any(each.count('"') % 2 for each in lines)
    return (
        tail[len(tail.rstrip("\n")) :] if even and {*before} == {width} and last < width else None
    )


def _check_quotes(file: IO[bytes], sep: str, columns: list[Cells]) -> None:
    """A stray quote runs on to the next, and makes one cell of the rows between."""
    for each in columns:
        for place, cell in each.raw[each.raw.str.contains("\n")].items():
            if cell.count(sep) >= max(len(columns) - 1, 1) * cell.count("\n"):
                line = each.lines[(each.codes == place).argmax()]
                problem = (
                    f"A quote on line {line} opens a cell that holds whole rows: {cell[:40]!r}."
                )
                file.seek(0)
                if cell.replace('"', '""').encode() + b'"' not in file.read():
                    raise DataError(f"{problem} Remove the stray quote.")
                warn(f"{problem} Remove it if it is stray.", ReadWarning)
                return
