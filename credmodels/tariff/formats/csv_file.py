"""A tariff as one CSV file, with a row for each line of each table.

The rows of the factor ``(rates)`` hold the base rate and the loadings, in the column of the
relativities. The last rows, of the factor ``(outline)``, hold the rest of the tariff's state.
"""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Mapping
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np

from credmodels._text import for_csv, from_csv
from credmodels.errors import FormatError
from credmodels.tariff.formats.edits import NO_PRICE, Entry, ReadLine, edited_rates, edited_table
from credmodels.tariff.state import (
    LOADING_NAMES,
    TariffData,
    outline_pieces,
    read_outline,
)
from credmodels.tariff.tables import NUMBERS, Bands, Labels, RatingTable

_COLUMNS = ("factor", "level", "from", "to", *NUMBERS)
_RATES = "(rates)"
_OUTLINE = "(outline)"
#: A row's entries by the name of their column.
Row = Mapping[str, Entry]


def write(data: TariffData) -> bytes:
    text = io.StringIO()
    # With this ending, the writer also quotes a label that holds a carriage return.
    writer = csv.writer(text, lineterminator="\r\n")
    writer.writerow(_COLUMNS)
    for name, value in {"base": data.base, **asdict(data.loadings)}.items():
        writer.writerow(_padded([_RATES, name, "", "", repr(value)]))
    for table in data.tables:
        lines = table.as_frame()[list(_COLUMNS[2:])]
        for level, values in zip(lines.index, lines.to_numpy().tolist(), strict=True):
            cells = [repr(value) if np.isfinite(value) else "" for value in values]
            cells[2] = cells[2] or NO_PRICE
            writer.writerow([for_csv(table.name), for_csv(level), *cells])
    writer.writerows(_padded([_OUTLINE, piece]) for piece in outline_pieces(data))
    content = text.getvalue()
    # Excel takes a file without a byte-order mark to be in the local code page.
    return content.encode("utf-8" if content.isascii() else "utf-8-sig")


def _padded(cells: list[str]) -> list[str]:
    return cells + [""] * (len(_COLUMNS) - len(cells))


def read(content: bytes) -> TariffData:
    rows_by_factor = _read_rows(content)
    if _OUTLINE not in rows_by_factor:
        raise FormatError(
            f"This is not a tariff that Tariff.save wrote: it has no {_OUTLINE} rows."
        )
    saved = read_outline([row["level"].value for row in rows_by_factor.pop(_OUTLINE)])

    rates = {row["level"].value: row["relativity"] for row in rows_by_factor.pop(_RATES, [])}
    for number, name in enumerate(["base", *LOADING_NAMES], 2):
        if name not in rates:
            raise FormatError(f"Row {number}: {name!r} was saved here, and is gone. Put it back.")

    tables = []
    first_row = len(rates) + 2
    for table in saved.tables:
        line_of_level = {level: line for line, level in enumerate(table.levels)}
        lines = [_line(table, line_of_level, row) for row in rows_by_factor.pop(table.name, [])]
        tables.append(edited_table(table, lines, partial(_place_of_line, first_row)))
        first_row += len(table.levels)
    for name, rows in rows_by_factor.items():
        raise rows[0]["factor"].error(f"the tariff has no factor {name!r}.")
    return replace(edited_rates(saved, rates), tables=tables)


def _place_of_line(first_row: int, line: int) -> str:
    return f"row {first_row + line}"


def _read_rows(content: bytes) -> dict[Any, list[Row]]:
    """Read the rows of each factor. A spreadsheet may have saved them with semicolons."""
    try:
        text = content.decode("utf-8-sig")
    except UnicodeDecodeError:
        raise FormatError("The file is not in UTF-8. Save it as 'CSV UTF-8'.") from None
    separator = ";" if re.match(r'"?factor"?;', text) else ","
    try:
        header, *records = csv.reader(io.StringIO(text, newline=""), delimiter=separator)
    except (csv.Error, ValueError) as error:
        raise FormatError(f"The file cannot be read as CSV: {error}.") from None
    if tuple(header[: len(_COLUMNS)]) != _COLUMNS:
        raise FormatError(f"Row 1: a tariff's columns are {', '.join(_COLUMNS)}.")

    rows_by_factor: dict[Any, list[Row]] = {}
    for number, record in enumerate(records, 2):
        if not any(record):
            continue
        row = {}
        for name, cell in zip(_COLUMNS, _padded(record), strict=False):
            value = from_csv(cell) if name in _COLUMNS[:2] else _number(cell, separator)
            row[name] = Entry(value, f"row {number}, column {name!r}")
        rows_by_factor.setdefault(row["factor"].value, []).append(row)
    return rows_by_factor


def _number(cell: str, separator: str) -> Any:
    """Return a cell as a number or as None if it is one, and else as its text."""
    try:
        return float(cell.replace(",", ".") if separator == ";" else cell) if cell else None
    except ValueError:
        return cell


def _line(table: RatingTable, line_of_level: Mapping[str, int], row: Row) -> ReadLine:
    level = row["level"]
    line = line_of_level.get(level.value)
    if line == len(table.cells):
        return ReadLine(None, row)
    if len(table.axes) == 1 and isinstance(table.axes[0], Bands):
        return ReadLine([[row["from"], row["to"]]], row)
    if len(table.axes) == 1 and table.slope is None:
        return ReadLine([[level]], row)
    if line is None:
        raise level.error(f"{table.name} has no level {level.value!r}.")

    keys: list[Any] = []
    for axis, code in zip(table.axes, table.cells[line], strict=True):
        values = [axis.texts[code]] if isinstance(axis, Labels) else axis.ends[code]
        keys.append([Entry(value, level.place) for value in values])
    bands = [place for place, axis in enumerate(table.axes) if isinstance(axis, Bands)]
    if bands:
        keys[bands[0]] = [row["from"], row["to"]]
    return ReadLine(keys, row)
