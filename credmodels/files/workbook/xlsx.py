"""What calamine does not tell of an Excel workbook.

That is a sheet's size, the formulas that were never calculated, and the leading zeros that a
cell's format adds. Going through the cells in Python is slow, so it is done only where a search of
the XML shows signs of one of these.
"""

import posixpath
import re
import zipfile
from collections.abc import Iterator
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from credmodels._types import Array
from credmodels.errors import DataError
from credmodels.files.cells import UNCALCULATED, tidy
from credmodels.files.decoding import MAX_BYTES, check_size
from credmodels.files.frame import MAX_COLUMNS
from credmodels.files.workbook.extent import MAX_WORKBOOK_CELLS, Extent

#: The XML of a cell with a formula. The groups are the cell's attributes and its stored value.
_FORMULA = rb"<c ([^>]*)><f[^>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v>([^<]*)</v>)?</c>"


class XlsxParts:
    """The XML files within a workbook. Call `survey` before a sheet is read, and `amend` after."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        self._members = {_normal(name): name for name in archive.namelist()}
        book_path = self._links("_rels/.rels", "").get("officeDocument", "xl/workbook.xml")
        folder, book_name = posixpath.split(book_path)
        links = self._links(posixpath.join(folder, "_rels", f"{book_name}.rels"), folder)

        book = self._tree(book_path)
        self._sheet_paths = {}
        for sheet in book.iterfind("{*}sheets/{*}sheet"):
            link = next(value for key, value in sheet.items() if key.endswith("}id"))
            self._sheet_paths[sheet.get("name")] = links.get(link, "")
        # Some programs write 0 for every formula, and ask for them to be calculated on opening.
        self._calculates_on_opening = book.find("{*}calcPr[@fullCalcOnLoad='1']") is not None
        self._padded_widths = _padded_widths(self._tree(links.get("styles", "xl/styles.xml")))
        self._strings_path = links.get("sharedStrings", "xl/sharedstrings.xml")
        self._longest_string = _longest_string(self._read(self._strings_path))
        #: For each sheet, what calamine gives for its uncalculated formulas, if it has any.
        self._uncalculated: dict[str, int | str | None] = {}

    def survey(self, sheet: str) -> None:
        """Refuse a sheet that is too large to hold, and find whether it has formulas to mark."""
        xml = self._read(self._sheet_paths[sheet])
        value_count = xml.count(b"v>") // 2
        if value_count > MAX_WORKBOOK_CELLS:
            raise DataError(
                f"The sheet {sheet!r} has {value_count:,} cells, and the limit is "
                f"{MAX_WORKBOOK_CELLS:,}. Save the table as CSV."
            )
        # Calamine gives each cell its own copy of a text that the workbook stores once.
        if value_count * self._longest_string > MAX_BYTES:
            self._check_shared_strings(xml)
        if not _is_plainly_small(xml):
            extent = Extent()
            for row, column, cell in self._cells(sheet):
                if len(cell):
                    extent.include(row, column)
        self._uncalculated[sheet] = self._uncalculated_value(xml)

    def amend(self, sheet: str, cells: Array) -> None:
        """Mark the formulas without a value, and add the zeros that a format shows, in place."""
        uncalculated = self._uncalculated[sheet]
        if uncalculated is None and not self._padded_widths:
            return
        row_count, column_count = cells.shape
        for row, column, cell in self._cells(sheet):
            if row > row_count or column > column_count:
                continue
            value = cells[row - 1, column - 1]
            width = self._padded_widths.get(cell.get("s", "0"))
            if value == uncalculated and cell.find("{*}f") is not None:
                cells[row - 1, column - 1] = UNCALCULATED
            elif width and type(value) is float:
                cells[row - 1, column - 1] = tidy(value).zfill(width)

    def _uncalculated_value(self, xml: bytes) -> int | str | None:
        if b"><f" not in xml:
            return None
        # Each distinct result of a formula: whether it is text, and its stored value.
        results = {(b'"str"' in cell, value) for cell, value in re.findall(_FORMULA, xml)}
        if results == {(False, b"0")} and self._calculates_on_opening:
            return 0 if self._has_only_zero_results() else None
        return "" if (False, b"") in results else None

    def _has_only_zero_results(self) -> bool:
        """Whether no formula on any sheet has another result, which would show it calculated."""
        return all(
            value == b"0"
            for path in self._sheet_paths.values()
            for _, value in re.findall(_FORMULA, self._read(path))
        )

    def _check_shared_strings(self, xml: bytes) -> None:
        lengths = [len("".join(item.itertext())) for item in self._items(self._strings_path, "si")]
        text_bytes = 0
        for reference in re.finditer(rb"""t=["']s["'][^>]*>\s*<(?:\w+:)?v>\s*(\d+)""", xml):
            text_bytes += lengths[int(reference[1])]
        check_size(text_bytes)

    def _cells(self, sheet: str) -> Iterator[tuple[int, int, Element]]:
        """Yield each cell with its row and column, from 1. One without an address is the next."""
        row = 0
        for row_element in self._items(self._sheet_paths[sheet], "row"):
            row = int(row_element.get("r", row + 1))
            column = 0
            for cell in row_element:
                address = cell.get("r")
                if address:
                    letters = address.rstrip("0123456789")
                    row = int(address[len(letters) :])
                    column = _column_number(letters.upper())
                else:
                    column += 1
                yield row, column, cell

    def _items(self, path: str, tag: str) -> Iterator[Element]:
        """Yield a part's elements with this tag, holding one at a time."""
        with self._archive.open(self._members[path]) as xml:
            for _, element in ElementTree.iterparse(xml):
                if element.tag.rpartition("}")[2] == tag:
                    yield element
                    element.clear()

    def _links(self, path: str, folder: str) -> dict[str, str]:
        """Map both the id and the type of each of a part's relationships to the path it names."""
        links = {}
        for link in self._tree(path):
            target = _normal(posixpath.join(folder, link.get("Target", "")))
            links[link.get("Id", "")] = target
            links[posixpath.basename(link.get("Type", ""))] = target
        return links

    def _tree(self, path: str) -> Element:
        return ElementTree.fromstring(self._read(path) or "<absent/>")

    def _read(self, path: str) -> bytes:
        return self._archive.read(self._members[path]) if path in self._members else b""


def _normal(path: str) -> str:
    """Spell a part's path in one way, as programs differ in its case and its slashes."""
    return posixpath.normpath(path.replace("\\", "/")).lstrip("/").lower()


def _padded_widths(styles: Element) -> dict[str, int]:
    """Map the number of each style with a format such as 00000 to its count of digits."""
    widths = {}
    for number_format in styles.iterfind("{*}numFmts/{*}numFmt"):
        code = number_format.get("formatCode", "")
        if re.fullmatch("00+", code):
            widths[number_format.get("numFmtId")] = len(code)
    return {
        str(number): widths[style.get("numFmtId")]
        for number, style in enumerate(styles.iterfind("{*}cellXfs/{*}xf"))
        if style.get("numFmtId") in widths
    }


def _longest_string(xml: bytes) -> int:
    """Bound the length of the shared strings by that of their XML."""
    return max(map(len, re.split(rb"</(?:\w+:)?si>", xml)))


def _is_plainly_small(xml: bytes) -> bool:
    """Whether every cell gives its address, and none lies far enough out to pass the limit."""
    cell_count = xml.count(b"<c ")
    if not cell_count or xml.count(b'<c r="') < cell_count or b"<c>" in xml:
        return False
    far_columns = set(re.findall(rb'<c r="([A-Za-z]{2,})', xml))
    width = max((_column_number(letters.decode().upper()) for letters in far_columns), default=26)
    max_rows = str(MAX_WORKBOOK_CELLS // width)
    # A row number is safe if it has fewer digits than that, or as many and a lower first one.
    far_row = rf'<c r="[A-Za-z]+(?:[{max_rows[0]}-9]|\d\d)\d{{{len(max_rows) - 1}}}'
    return width <= MAX_COLUMNS and not re.search(far_row.encode(), xml)


def _column_number(letters: str) -> int:
    """Convert a column's letters to its number: A is 1, Z is 26, and AA is 27."""
    number = 0
    for letter in letters:
        number = 26 * number + ord(letter) - ord("A") + 1
    return number
