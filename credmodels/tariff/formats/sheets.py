"""Where everything stands in a tariff's workbook, and how its cells look."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from credmodels._cached import cached_property
from credmodels._optional import require
from credmodels.files.writer import excel_value
from credmodels.tariff.state import LOADING_NAMES
from credmodels.tariff.tables import NUMBERS, Labels, RatingTable

CALCULATOR = "Calculator"
RATES = "Rates"
#: A hidden sheet, with the tariff's outline.
OUTLINE = "Outline"
#: A hidden sheet, with the lists of the calculator's drop-downs.
CHOICES = "Choices"
#: Every sheet has a title and a note, and then its headings.
HEADING_ROW = 4
FIRST_ROW = HEADING_ROW + 1
#: The row of each number on the sheet of rates. The numbers are in column B.
RATE_ROWS = {name: row for row, name in enumerate(["base", *LOADING_NAMES], FIRST_ROW)}
#: The calculator looks this far below a table's last line, so that it finds lines added there.
SPARE_ROWS = 500
#: A sheet's name has at most 31 characters, and a few are kept for a number that makes it unique.
_NAME_LENGTH = 27
#: The font of a workbook's plain cells. A font without a name would be the program's choice.
_FONT = {"name": "Calibri", "size": 11}


def money_format(base: float) -> str:
    """Two decimals, or as many as show four digits of a small base rate, such as a frequency."""
    decimals = max(2, 3 - math.floor(math.log10(base)))
    return "#,##0." + "0" * decimals


def letter(column: int) -> str:
    """The name of a column, counted from 1."""
    return str(require("openpyxl.utils", "files").get_column_letter(column))


@dataclass
class TableSheet:
    """The sheet of one table: a column for each label and each band's edges, then the numbers."""

    table: RatingTable
    name: str

    @cached_property
    def key_columns(self) -> list[list[int]]:
        """For each axis, the column of its labels or those of its two edges."""
        columns = []
        start = 1
        for axis in self.table.axes:
            width = 1 if isinstance(axis, Labels) else 2
            columns.append(list(range(start, start + width)))
            start += width
        return columns

    @cached_property
    def headings(self) -> list[str]:
        axes = self.table.axes
        headings = [] if axes else ["level"]
        for axis in axes:
            if isinstance(axis, Labels):
                headings.append(axis.column if len(axes) > 1 else "level")
            else:
                headings += [f"{axis.column} {end}" if axes[1:] else end for end in ("from", "to")]
        return [*headings, *NUMBERS]

    @property
    def relativity_column(self) -> int:
        return len(self.headings) - len(NUMBERS) + 1

    def range_of(self, column: int) -> str:
        """A reference to one column of the lines, from another sheet."""
        last_row = FIRST_ROW + len(self.table.numbers) + SPARE_ROWS
        return f"{quoted(self.name)}!${letter(column)}${FIRST_ROW}:${letter(column)}${last_row}"


def quoted(sheet_name: str) -> str:
    return f"'{sheet_name}'"


def table_sheets(tables: Sequence[RatingTable]) -> list[TableSheet]:
    """Name each table's sheet after it, as far as a sheet's name allows.

    A saved workbook is read by these names, so the rule must not change.
    """
    # Excel keeps "History" for itself, and does not tell capitals from small letters.
    taken = {name.casefold() for name in (CALCULATOR, RATES, OUTLINE, CHOICES, "History")}
    sheets = []
    for table in tables:
        stem = re.sub(r"[^\w ()+.,-]", "_", table.name.replace(":", " x "))[:_NAME_LENGTH].strip()
        name = stem = stem or "factor"
        count = 1
        while name.casefold() in taken:
            count += 1
            name = f"{stem} {count}"
        taken.add(name.casefold())
        sheets.append(TableSheet(table, name))
    return sheets


class Pen:
    """Writes cells in the workbook's few styles."""

    def __init__(self) -> None:
        styles = require("openpyxl.styles", "files")
        self._styles = styles
        self._input_fill = styles.PatternFill("solid", fgColor="FFF9DB")
        self._heading_fill = styles.PatternFill("solid", fgColor="1F3864")

    def put(
        self, sheet: Any, row: int, column: int, value: Any, number_format: str | None = None
    ) -> Any:
        """Write a value, which stays text if it is text."""
        cell = sheet.cell(row, column)
        cell.value = excel_value(value)
        if isinstance(cell.value, str):
            # Without this type, a label such as =1+1 would be a formula.
            cell.data_type = "s"
            number_format = number_format or "@"
        if number_format:
            cell.number_format = number_format
        return cell

    def mark_as_input(self, cell: Any) -> None:
        cell.fill = self._input_fill

    def _font(self, **changes: Any) -> Any:
        return self._styles.Font(**(_FONT | changes))

    def embolden(self, cell: Any) -> None:
        cell.font = self._font(bold=True)

    def head(self, sheet: Any, title: str, *notes: str) -> None:
        """Write a sheet's title, and one or two lines of notes."""
        self.put(sheet, 1, 1, title).font = self._font(bold=True, size=14)
        for row, note in enumerate(notes, 2):
            # In the format of text, Excel shows a long note as a row of hashes.
            self.put(sheet, row, 1, note, "General").font = self._font(italic=True, color="595959")
        sheet.sheet_view.showGridLines = False
        sheet.page_setup.fitToHeight = 0
        sheet.sheet_properties.pageSetUpPr.fitToPage = True

    def headings(self, sheet: Any, row: int, headings: Sequence[str], n_left: int = 1) -> None:
        """Write a row of headings, of which the first ``n_left`` are aligned to the left."""
        for column, heading in enumerate(headings, 1):
            cell = self.put(sheet, row, column, heading)
            cell.font = self._font(bold=True, color="FFFFFF")
            cell.fill = self._heading_fill
            self.align(cell, "left" if column <= n_left else "right")

    def align(self, cell: Any, side: str) -> None:
        cell.alignment = self._styles.Alignment(horizontal=side)

    def set_widths(self, sheet: Any, widths: Sequence[float]) -> None:
        for column, width in enumerate(widths, 1):
            sheet.column_dimensions[letter(column)].width = min(max(width + 2, 12), 60)
