"""The limit on a sheet's size.

Calamine fills a sheet's whole rectangle, so one far cell could take all the memory.
"""

from dataclasses import dataclass

from credmodels.files.frame import check_shape

MAX_WORKBOOK_CELLS = 50_000_000

#: The (row, column) of the top left and of the bottom right of some merged cells, from 0.
MergedRange = tuple[tuple[int, int], tuple[int, int]]


@dataclass
class Extent:
    """The rectangle from a sheet's first cell to the furthest values that were seen so far."""

    rows: int = 0
    columns: int = 0

    def include(self, row: int, column: int) -> None:
        """Stretch to a cell, counted from 1, and refuse the sheet if it is then too large."""
        if row > self.rows or column > self.columns:
            self.rows = max(self.rows, row)
            self.columns = max(self.columns, column)
            check_shape(self.rows, self.columns, MAX_WORKBOOK_CELLS)
