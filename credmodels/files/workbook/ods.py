"""What calamine does not tell of an OpenDocument spreadsheet: its size, and its merged cells.

The format stores a run of equal cells or rows once, with a count. Calamine writes the runs out,
for all the sheets, as soon as it opens the file.
"""

import zipfile
from xml.parsers import expat

from credmodels.errors import DataError
from credmodels.files.decoding import check_size
from credmodels.files.workbook.extent import MAX_WORKBOOK_CELLS, Extent, MergedRange

# Calamine knows the elements by these prefixes, and not by their namespaces.
_CELLS = ("table:table-cell", "table:covered-table-cell")
_CONTENT = ("office:value-type", "office:value", "office:string-value", "table:formula")


def survey(archive: zipfile.ZipFile) -> dict[str, list[MergedRange]]:
    """Refuse a spreadsheet that is too large to hold, and return each sheet's merged cells."""
    if b"encryption-data" in archive.read("META-INF/manifest.xml"):
        raise DataError("The spreadsheet has a password. Save a copy without one.")
    walk = _Walk()
    parser = expat.ParserCreate()
    parser.StartElementHandler = walk.start
    parser.CharacterDataHandler = lambda text: walk.count_text(len(text))
    with archive.open("content.xml") as xml:
        parser.ParseFile(xml)

    cell_count = sum(extent.rows * extent.columns for extent in walk.extents)
    if cell_count > MAX_WORKBOOK_CELLS:
        raise DataError(
            f"The sheets have {cell_count:,} cells in all, and the limit is "
            f"{MAX_WORKBOOK_CELLS:,}. Save the table's sheet on its own."
        )
    return walk.merged


class _Walk:
    """Follows the XML from cell to cell, without writing out any run."""

    def __init__(self) -> None:
        self.merged: dict[str, list[MergedRange]] = {}
        self.extents: list[Extent] = []
        self._sheet = ""
        #: The rows and the columns that the current cell is repeated in, from 0.
        self._rows = range(0)
        self._columns = range(0)
        self._copies = 0
        self._text_bytes = 0

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        """Take note of an element as it opens."""
        if tag in _CELLS:
            self._columns = _next_run(self._columns, attributes, "table:number-columns-repeated")
            self._note_cell(attributes)
        elif tag == "table:table-row":
            self._rows = _next_run(self._rows, attributes, "table:number-rows-repeated")
            self._columns = range(0)
        elif tag == "text:s":
            # This is a run of spaces.
            self.count_text(max(int(attributes.get("text:c", 1)), 0))
        elif tag == "table:table":
            self._sheet = attributes.get("table:name", "")
            self._rows = range(0)
            self.extents.append(Extent())

    def count_text(self, length: int) -> None:
        """Add some text of the current cell, once for each of its copies."""
        self._text_bytes += length * self._copies
        check_size(self._text_bytes)

    def _note_cell(self, attributes: dict[str, str]) -> None:
        # Empty cells often run to the sheet's last row and column, and take no memory.
        if attributes.keys().isdisjoint(_CONTENT):
            self._copies = 0
            return
        self.extents[-1].include(self._rows.stop, self._columns.stop)
        self._copies = len(self._rows) * len(self._columns)
        for name in ("office:string-value", "table:formula"):
            if name in attributes:
                self.count_text(len(attributes[name]))

        height = int(attributes.get("table:number-rows-spanned", 1))
        if height > 1:
            top = self._rows[-1]
            ranges = self.merged.setdefault(self._sheet, [])
            ranges.extend(((top, left), (top + height - 1, left)) for left in self._columns)


def _next_run(previous: range, attributes: dict[str, str], count_name: str) -> range:
    count = max(int(attributes.get(count_name, 1)), 1)
    return range(previous.stop, previous.stop + count)
