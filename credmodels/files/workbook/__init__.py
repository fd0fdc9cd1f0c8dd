"""Reading a workbook's sheets into grids.

Calamine reads the cells, because it is fast. It takes whatever memory a sheet asks for, and leaves
some facts out. A module for each kind of workbook makes up for that:

``xlsx``
    Checks the size, and finds uncalculated formulas and the leading zeros that a format adds.
``ods``
    Checks the size, and finds the merged cells.
``xlsb``
    Checks the size.
``extent``
    Holds the limit on a sheet's size.
"""

import io
import zipfile
from functools import partial
from typing import IO, Any

import numpy as np
import pandas as pd

from credmodels._optional import require
from credmodels._types import Array
from credmodels.errors import DataError, ReadWarning, listing, suggestion, warn
from credmodels.files.cells import Cells, tidy
from credmodels.files.decoding import check_size
from credmodels.files.frame import HEAD_LINES, Grid
from credmodels.files.sources import reading
from credmodels.files.workbook import ods, xlsb
from credmodels.files.workbook.extent import MergedRange
from credmodels.files.workbook.xlsx import XlsxParts


def from_workbook(file: IO[bytes], sheet: str | int | None, header: int | None) -> dict[str, Grid]:
    """Return the grid of the chosen sheet, or else of every visible sheet that holds anything."""
    calamine = require("python_calamine", "files")
    content = file.read()
    grids = {}
    with reading("Excel"):
        xlsx_parts = None
        merged_in_ods: dict[str, list[MergedRange]] = {}
        # An .xls file is no zip file, and its sheets have at most 65,536 rows and 256 columns.
        if content.startswith(b"PK"):
            archive = zipfile.ZipFile(io.BytesIO(content))
            if "content.xml" in archive.namelist():
                merged_in_ods = ods.survey(archive)
            elif "xl/workbook.bin" in archive.namelist():
                xlsb.check_sheets(archive)
            else:
                xlsx_parts = XlsxParts(archive)
        book = calamine.load_workbook(io.BytesIO(content))
        names = _sheets_to_read(book, sheet)
        for name in names:
            if xlsx_parts:
                xlsx_parts.survey(name)
            worksheet = book.get_sheet_by_name(name)
            cells = np.array(worksheet.to_python(skip_empty_area=False), dtype=object, ndmin=2)
            if not cells.size:
                continue
            if xlsx_parts:
                xlsx_parts.amend(name, cells)
            merged = merged_in_ods.get(name) or worksheet.merged_cell_ranges or []
            _fill_merged(cells, merged)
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


def _fill_merged(cells: Array, merged: list[MergedRange]) -> None:
    """Give a cell that is merged downwards to each of its rows. A title is merged sideways."""
    text_bytes = 0
    for (top, left), (bottom, _) in merged:
        rows = cells[top : bottom + 1, left : left + 1]
        if rows.size:
            text_bytes += len(str(rows[0, 0])) * len(rows)
            rows[:] = rows[0, 0]
    check_size(text_bytes)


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
