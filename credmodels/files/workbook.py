"""From a workbook's sheets to grids."""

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
from credmodels.files.frame import Grid, check_shape
from credmodels.files.sources import reading

MAX_WORKBOOK_CELLS = 50_000_000
_FORMULA = rb"<c ([^>]*)><f[^>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v>([^<]*)</v>)?</c>"


def from_workbook(file: IO[bytes], sheet: str | int | None, header: int | None) -> dict[str, Grid]:
    """The grid of the chosen sheet, or else those of all the visible sheets that hold anything."""
    calamine, content, grids = require("python_calamine", "files"), file.read(), {}
    with reading("Excel"):
        lost = _inspect(zipfile.ZipFile(io.BytesIO(content))) if content[:2] == b"PK" else None
        book = calamine.load_workbook(io.BytesIO(content))
        sheets = [e for e in book.sheets_metadata if e.typ == calamine.SheetTypeEnum.WorkSheet]
        names = [e.name for at, e in enumerate(sheets) if sheet in (at, e.name)]
        if sheet is None:
            names = [e.name for e in sheets if e.visible == calamine.SheetVisibleEnum.Visible]
        elif not names:
            raise DataError(
                f"The workbook has no sheet {sheet!r}. {suggestion(sheet, book.sheet_names)}"
            )
        for name in names:
            found = book.get_sheet_by_name(name)
            cells = np.array(found.to_python(skip_empty_area=False), dtype=object, ndmin=2)
            if cells.size:
                cells = cells if lost is None else _patched(cells, content, name, lost)
                merged = found.merged_cell_ranges or []
                # A cell merged downwards holds for each of its rows. A title is merged sideways.
                for (top, left), (bottom, _) in merged:
                    cells[top : bottom + 1, left : left + 1] = cells[top : top + 1, left : left + 1]
                first = cells[: (header or found.start[0]) + 300]
                head = {at: list(map(tidy, row)) for at, row in enumerate(first, 1)}
                grids[name] = Grid(head, partial(_columns, cells, merged))
    if not grids:
        raise DataError(f"The sheets {listing(map(repr, names))} are empty.")
    return grids


def _inspect(archive: zipfile.ZipFile) -> set[Any] | None:
    """Refuse a sheet too large to hold. If `_patched` is needed, what a lost formula reads as."""
    parts = {
        e: archive.read(e)
        for e in archive.namelist()
        if re.search(r"sheets/\w+\.xml$|xl/(styles|workbook)\.xml", e)
    }
    formulas: set[tuple[bool, bytes]] = set()
    for xml in (each for name, each in parts.items() if "sheets/" in name):
        end = xml.rfind(b'row r="', 0, max(xml.rfind(b"v>"), xml.rfind(b"is>"), 0))
        rows = int(xml[end : end + 20].split(b'"')[1]) if end > 0 else 0
        # Calamine fills the rectangle, so one far cell could take all the memory.
        if rows * 16384 > MAX_WORKBOOK_CELLS:
            letters = {b"A", *re.findall(rb'c r="([A-Z]{2,3})\d+"[^>/]*>', xml)}
            width = max(sum((c - 64) * 26**at for at, c in enumerate(e[::-1])) for e in letters)
            check_shape(rows, width, MAX_WORKBOOK_CELLS)
        if b"><f" in xml:
            formulas |= {(b'"str"' in kind, value) for kind, value in re.findall(_FORMULA, xml)}
    # Some programs write 0 for every formula, and ask for them to be calculated on opening.
    if formulas == {(False, b"0")} and b'fullCalcOnLoad="1"' in parts.get("xl/workbook.xml", b""):
        return {0}
    padded = re.search(rb'formatCode="00+"', parts.get("xl/styles.xml", b""))
    return {""} if (False, b"") in formulas else set() if padded else None


def _patched(cells: Array, content: bytes, name: str, lost: set[Any]) -> Array:
    """Add what calamine does not tell: formulas without a value, and zeros that a format adds."""
    sheet = require("openpyxl", "files").load_workbook(io.BytesIO(content), read_only=True)[name]
    sheet.reset_dimensions()
    for row, values in zip(sheet.iter_rows(), cells, strict=False):
        for at, (cell, value) in enumerate(zip(row, values, strict=False)):
            if cell.data_type == "f" and value in lost:
                values[at] = UNCALCULATED
            elif type(value) is float and re.fullmatch("00+", cell.number_format or ""):
                values[at] = tidy(value).zfill(len(cell.number_format))
    return cells


def _columns(cells: Array, merged: list[Any], line: int) -> list[Cells]:
    lines, columns = pd.RangeIndex(line + 1, len(cells) + 1), []
    for (top, left), (bottom, _) in merged:
        if line <= top < bottom and any(
            type(e) in (float, int) for e in cells[top : top + 1, left : left + 1].flat
        ):
            warn(
                f"Gave the merged number on line {top + 1} to each of its rows, as for any below.",
                ReadWarning,
            )
            break
    for column in cells[line:].T:
        plain = np.array(
            [type(each) in (float, int) and abs(each) < 1e15 for each in column], dtype=bool
        )
        found = Cells.of(lines, np.where(plain, 0.0, column), typed=True)
        if plain.any():
            found.bulk = np.where(plain, column, np.nan).astype(float)
            found.reread = partial(Cells.of, lines, column, typed=True)
        columns.append(found)
    return columns
