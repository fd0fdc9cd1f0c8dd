"""Checking the size of a binary Excel workbook, whose parts are sequences of records."""

import re
import struct
import zipfile
from collections.abc import Iterator

from credmodels.files.workbook.extent import MAX_WORKBOOK_CELLS, Extent

# The types of record, from Microsoft's specification [MS-XLSB].
_ROW = 0
_CELLS_WITH_VALUES = range(2, 12)
_DIMENSIONS = 148


def check_sheets(archive: zipfile.ZipFile) -> None:
    """Refuse a workbook with a sheet that is too large to hold."""
    for name in archive.namelist():
        if re.fullmatch(r"xl/worksheets/[^/]+\.bin", name):
            _check_sheet(archive.read(name))


def _check_sheet(content: bytes) -> None:
    extent = Extent()
    row = 0
    for kind, start in _records(content):
        if kind == _DIMENSIONS:
            # These take in empty cells that have a format, so only a small size settles it.
            _, last_row, _, last_column = struct.unpack_from("<4I", content, start)
            if (last_row + 1) * (last_column + 1) <= MAX_WORKBOOK_CELLS:
                return
        elif kind == _ROW:
            (row,) = struct.unpack_from("<I", content, start)
        elif kind in _CELLS_WITH_VALUES:
            (column,) = struct.unpack_from("<I", content, start)
            extent.include(row + 1, column + 1)


def _records(content: bytes) -> Iterator[tuple[int, int]]:
    """Yield each record's type, and the position of its data."""
    position = 0
    while position < len(content):
        kind, position = _number_at(content, position)
        length, position = _number_at(content, position)
        yield kind, position
        position += length


def _number_at(content: bytes, position: int) -> tuple[int, int]:
    """Read a number of up to four bytes, with seven bits in each. Return it, and where it ends."""
    number = 0
    for shift in (0, 7, 14, 21):
        byte = content[position]
        position += 1
        number += (byte & 0x7F) << shift
        is_last = byte < 0x80
        if is_last:
            break
    return number, position
