"""Reading a workbook's sheets into grids.

Calamine reads the cells, because it is fast. It does not tell of a formula that was never
calculated, or of leading zeros that a cell's format adds. If the workbook's XML shows signs of
either, openpyxl reads the sheet a second time to supply them.
"""

import io
import re
import zipfile
from functools import partial
from typing import IO, Any

import numpy as np
import pandas as pd

from credmodels._optional import require
from credmodels._types import Array
from credmodels.errors import DataError, ReadWarning, listing, suggestion, warn
from credmodels.files.cells import UNCALCULATED, Cells, tidy
from credmodels.files.frame import HEAD_LINES, Grid, check_shape
from credmodels.files.sources import reading

MAX_WORKBOOK_CELLS = 50_000_000
_SHEET_COLUMNS = 16_384
#: The XML of a cell with a formula. The groups are the cell's attributes and its stored value.
_FORMULA = rb"<c ([^>]*)><f[^>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v>([^<]*)</v>)?</c>"

#: The (row, column) of the top left and of the bottom right of some merged cells, from 0.
MergedRange = tuple[tuple[int, int], tuple[int, int]]


def from_workbook(file: IO[bytes], sheet: str | int | None, header: int | None) -> dict[str, Grid]:
    """Return the grid of the chosen sheet, or else of every visible sheet that holds anything."""
    calamine = require("python_calamine", "files")
    content = file.read()
    grids = {}
    with reading("Excel"):
        uncalculated_values = None
        is_zip = content.startswith(b"PK")
        if is_zip:
            uncalculated_values = _inspect_xml(zipfile.ZipFile(io.BytesIO(content)))
        book = calamine.load_workbook(io.BytesIO(content))
        names = _sheets_to_read(book, sheet)
        for name in names:
            worksheet = book.get_sheet_by_name(name)
            cells = np.array(worksheet.to_python(skip_empty_area=False), dtype=object, ndmin=2)
            if not cells.size:
                continue
            if uncalculated_values is not None:
                _add_from_openpyxl(cells, content, name, uncalculated_values)
            merged = worksheet.merged_cell_ranges or []
            # A cell merged downwards holds for each of its rows. A title is merged sideways.
            for (top, left), (bottom, _) in merged:
                cells[top : bottom + 1, left : left + 1] = cells[top : top + 1, left : left + 1]
            table_start = header or worksheet.start[0]
            first_rows = cells[: table_start + HEAD_LINES]
            head = {line: list(map(tidy, row)) for line, row in enumerate(first_rows, 1)}
            grids[name] = Grid(head, partial(_columns_below, cells, merged))
    if not grids:
        raise DataError(f"The sheets {listing(map(repr, names))} are empty.")
    return grids


def _sheets_to_read(book: Any, wanted: str | int | None) -> list[str]:
    """Name the sheet that is wanted, by name or position, or else all the visible ones."""
    calamine = require("python_calamine", "files")
    sheets = [
        sheet for sheet in book.sheets_metadata if sheet.typ == calamine.SheetTypeEnum.WorkSheet
    ]
    if wanted is None:
        visible = calamine.SheetVisibleEnum.Visible
        return [sheet.name for sheet in sheets if sheet.visible == visible]
    names = [
        sheet.name for position, sheet in enumerate(sheets) if wanted in (position, sheet.name)
    ]
    if not names:
        raise DataError(
            f"The workbook has no sheet {wanted!r}. {suggestion(wanted, book.sheet_names)}"
        )
    return names


def _inspect_xml(archive: zipfile.ZipFile) -> set[int | str] | None:
    """Refuse a sheet that is too large to hold, and find whether openpyxl is needed.

    Return None if it is not. Otherwise return the values that calamine gives for this workbook's
    uncalculated formulas, which are none if only leading zeros are at stake.
    """
    parts = {
        name: archive.read(name)
        for name in archive.namelist()
        if re.search(r"sheets/\w+\.xml$|xl/(styles|workbook)\.xml", name)
    }
    # Each distinct result of a formula: whether it is text, and its stored value.
    results: set[tuple[bool, bytes]] = set()
    for name, xml in parts.items():
        if "sheets/" not in name:
            continue
        _check_sheet_size(xml)
        if b"><f" in xml:
            for attributes, value in re.findall(_FORMULA, xml):
                results.add((b'"str"' in attributes, value))

    # Some programs write 0 for every formula, and ask for them to be calculated on opening.
    calculates_on_opening = b'fullCalcOnLoad="1"' in parts.get("xl/workbook.xml", b"")
    if results == {(False, b"0")} and calculates_on_opening:
        return {0}
    if (False, b"") in results:
        return {""}
    pads_with_zeros = re.search(rb'formatCode="00+"', parts.get("xl/styles.xml", b""))
    return set() if pads_with_zeros else None


def _check_sheet_size(xml: bytes) -> None:
    """Calamine fills a sheet's whole rectangle, so one far cell could take all the memory."""
    last_value = max(xml.rfind(b"v>"), xml.rfind(b"is>"), 0)
    last_row_tag = xml.rfind(b'row r="', 0, last_value)
    if last_row_tag <= 0:
        return
    row_count = int(xml[last_row_tag : last_row_tag + 20].split(b'"')[1])
    if row_count * _SHEET_COLUMNS > MAX_WORKBOOK_CELLS:
        far_columns = set(re.findall(rb'c r="([A-Z]{2,3})\d+"[^>/]*>', xml))
        width = max(map(_column_number, far_columns), default=1)
        check_shape(row_count, width, MAX_WORKBOOK_CELLS)


def _column_number(letters: bytes) -> int:
    """Convert a column's letters to its number: A is 1, Z is 26, and AA is 27."""
    number = 0
    for letter in letters:
        number = 26 * number + letter - ord("A") + 1
    return number


def _add_from_openpyxl(
    cells: Array, content: bytes, name: str, uncalculated_values: set[int | str]
) -> None:
    """Mark the formulas without a value, and add the zeros that a format shows, in place."""
    openpyxl = require("openpyxl", "files")
    sheet = openpyxl.load_workbook(io.BytesIO(content), read_only=True)[name]
    sheet.reset_dimensions()
    for row, values in zip(sheet.iter_rows(), cells, strict=False):
        for position, (cell, value) in enumerate(zip(row, values, strict=False)):
            if cell.data_type == "f" and value in uncalculated_values:
                values[position] = UNCALCULATED
            elif type(value) is float and re.fullmatch("00+", cell.number_format or ""):
                values[position] = tidy(value).zfill(len(cell.number_format))


def _columns_below(cells: Array, merged: list[MergedRange], header_line: int) -> list[Cells]:
    """Turn the rows below the header into columns. ``cells`` has the shape (rows, columns)."""
    _warn_of_merged_number(cells, merged, header_line)
    lines = pd.RangeIndex(header_line + 1, len(cells) + 1)
    columns = []
    for values in cells[header_line:].T:
        # Numbers of up to 15 digits are kept in bulk, and 0.0 stands in for them as a cell.
        is_plain = np.array(
            [type(value) in (float, int) and abs(value) < 1e15 for value in values], dtype=bool
        )
        column = Cells.of(lines, np.where(is_plain, 0.0, values), typed=True)
        if is_plain.any():
            column.bulk = np.where(is_plain, values, np.nan).astype(float)
            column.reread = partial(Cells.of, lines, values, typed=True)
        columns.append(column)
    return columns


def _warn_of_merged_number(cells: Array, merged: list[MergedRange], header_line: int) -> None:
    """Warn of the first number that is merged over several rows, as each row now counts it."""
    for (top, left), (bottom, _) in merged:
        # A slice is empty, and no error, where the range lies outside the cells that hold values.
        corner = cells[top : top + 1, left : left + 1]
        is_number = any(type(value) in (float, int) for value in corner.flat)
        if header_line <= top < bottom and is_number:
            warn(
                f"Gave the merged number on line {top + 1} to each of its rows, as for any below.",
                ReadWarning,
            )
            return
