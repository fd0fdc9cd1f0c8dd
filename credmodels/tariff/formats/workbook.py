"""A tariff as a workbook: a calculator, the base rate and loadings, and a sheet for each table."""

from __future__ import annotations

import io
import zipfile
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from credmodels._optional import require
from credmodels.errors import DataError, FormatError
from credmodels.files.decoding import check_size
from credmodels.files.writer import EXCEL_ROWS, excel_value
from credmodels.tariff.formats.calculator import shown_labels, write_calculator
from credmodels.tariff.formats.edits import NO_PRICE, Entry, ReadLine, edited_rates, edited_table
from credmodels.tariff.formats.sheets import (
    CALCULATOR,
    CHOICES,
    FIRST_ROW,
    HEADING_ROW,
    OUTLINE,
    RATE_ROWS,
    RATES,
    SPARE_ROWS,
    Pen,
    TableSheet,
    letter,
    money_format,
    table_sheets,
)
from credmodels.tariff.state import TariffData, outline_pieces, read_outline
from credmodels.tariff.tables import NUMBERS, Bands, Labels, RatingTable

#: By the name of each number on the sheet of rates, its words.
_RATES = {
    "base": "Base rate",
    "fixed": "Fixed expenses",
    "variable": "Variable expenses",
    "profit": "Profit",
    "minimum": "Minimum premium",
}
#: The rates that are shares of the premium. The others are money.
_SHARES = ("variable", "profit")
_TABLE_NOTE = "The yellow relativities are charged. Lower and upper are the fitted 95% limits."
_RATES_NOTE = "One unit pays (pure premium + fixed) / (1 - variable - profit), or the minimum."


# Writing.


def write(data: TariffData) -> bytes:
    book = require("openpyxl", "files").Workbook()
    pen = Pen()
    calculator = book.active
    calculator.title = CALCULATOR
    _write_rates(book.create_sheet(RATES), data, pen)
    sheets = table_sheets(data.tables)
    for table_sheet in sheets:
        _write_table(book.create_sheet(table_sheet.name), table_sheet, pen)

    choices, outline = book.create_sheet(CHOICES), book.create_sheet(OUTLINE)
    choices.sheet_state = outline.sheet_state = "hidden"
    for row, piece in enumerate(outline_pieces(data), 1):
        pen.put(outline, row, 1, piece)
    write_calculator(calculator, choices, sheets, money_format(data.base), pen)
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


def _write_rates(sheet: Any, data: TariffData, pen: Pen) -> None:
    pen.head(sheet, "Base rate and loadings", _RATES_NOTE)
    pen.headings(sheet, HEADING_ROW, ["For one unit of exposure", "value"])
    values = {"base": data.base, **asdict(data.loadings)}
    for name, words in _RATES.items():
        number_format = "0.0#%" if name in _SHARES else money_format(data.base)
        pen.put(sheet, RATE_ROWS[name], 1, words)
        pen.mark_as_input(pen.put(sheet, RATE_ROWS[name], 2, values[name], number_format))
    pen.set_widths(sheet, [26, 16])


def _write_table(sheet: Any, layout: TableSheet, pen: Pen) -> None:
    table = layout.table
    if FIRST_ROW + len(table.numbers) + SPARE_ROWS > EXCEL_ROWS:
        raise DataError(f"{table.name} has more lines than a sheet has rows. Save it as CSV.")
    n_keys = layout.relativity_column - 1
    pen.head(sheet, table.name, _TABLE_NOTE, _how_to_read(table))
    pen.headings(sheet, HEADING_ROW, layout.headings, n_keys)
    sheet.freeze_panes = sheet.cell(FIRST_ROW, 1)
    sheet.print_title_rows = f"1:{HEADING_ROW}"

    keys = _key_cells(table)
    formats = ["#,##0.0" if name == "exposure" else "0.0000" for name in NUMBERS]
    lines = zip(keys, table.numbers.to_numpy().tolist(), strict=True)
    for row, (key, numbers) in enumerate(lines, FIRST_ROW):
        for column, value in enumerate(key, 1):
            cell = pen.put(sheet, row, column, value)
            if not isinstance(value, str):
                pen.align(cell, "left")
        for column, (value, number_format) in enumerate(zip(numbers, formats, strict=True)):
            if np.isfinite(value):
                pen.put(sheet, row, n_keys + 1 + column, value, number_format)
        if np.isnan(numbers[0]):
            pen.put(sheet, row, n_keys + 1, NO_PRICE, formats[0])
        pen.mark_as_input(sheet.cell(row, n_keys + 1))

    by_column = zip(layout.headings, *keys, strict=False)
    widths = [max(len(str(value)) for value in column) for column in by_column][:n_keys]
    pen.set_widths(sheet, [*widths, *[10] * len(NUMBERS)])


def _key_cells(table: RatingTable) -> list[list[Any]]:
    """For each line, its labels and its bands' edges. An unbounded edge is blank."""
    if not table.axes:
        return [[table.levels[0]]]
    by_axis: list[list[list[Any]]] = []
    for axis in table.axes:
        if isinstance(axis, Labels):
            by_axis.append([[label] for label in shown_labels(axis)])
        else:
            by_axis.append([[end if np.isfinite(end) else None for end in b] for b in axis.ends])
    keys = [
        [value for cells, code in zip(by_axis, cell, strict=True) for value in cells[code]]
        for cell in table.cells.tolist()
    ]
    if table.has_other:
        keys.append([table.levels[-1], *[None] * (len(keys[0]) - 1)])
    return keys


def _how_to_read(table: RatingTable) -> str:
    sentences = []
    for side in {axis.closed for axis in table.axes if isinstance(axis, Bands)}:
        sentences.append(f"A band includes its {'upper' if side == 'right' else 'lower'} edge.")
    if table.is_experience:
        sentences.append("Any other risk has 1.")
    if table.slope and not table.slope.is_rate:
        column, origin = table.slope.column, table.slope.origin
        sentences.append(f"The relativity applies for each unit of {column} above {origin:.15g}.")
    return " ".join(sentences)


# Reading.


def read(content: bytes) -> TariffData:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            check_size(sum(member.file_size for member in archive.infolist()))
    except zipfile.BadZipFile:
        raise FormatError("This is not an .xlsx workbook, or it is truncated.") from None
    # A relativity may be a formula, whose value the spreadsheet program has stored.
    load_workbook = require("openpyxl", "files").load_workbook
    book = load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    if OUTLINE not in book.sheetnames:
        raise FormatError(f"This is not a tariff that Tariff.save wrote: no sheet is {OUTLINE!r}.")
    saved = read_outline([row[0].value for row in _rows(book, OUTLINE, 1).values()])
    tables = [_read_table(book, table_sheet) for table_sheet in table_sheets(saved.tables)]
    return replace(edited_rates(saved, _read_rates(book)), tables=tables)


def _rows(book: Any, name: str, width: int) -> dict[int, list[Entry]]:
    """A sheet's first columns, by the number of each row that holds anything there."""
    if name not in book.sheetnames:
        raise FormatError(f"The sheet {name!r} is gone. Put it back, or give it its name again.")
    sheet = book[name]
    # Some programs record a sheet's size wrongly.
    sheet.reset_dimensions()
    letters = [letter(column) for column in range(1, width + 1)]
    rows = {}
    for number, values in enumerate(sheet.iter_rows(max_col=width, values_only=True), 1):
        values = [None if value == "" else value for value in values]
        if any(value is not None for value in values):
            places = (f"sheet {name!r}, cell {column}{number}" for column in letters)
            rows[number] = list(map(Entry, values, places))
    return rows


def _read_rates(book: Any) -> dict[str, Entry]:
    by_words = {words.value: number for words, number in _rows(book, RATES, 2).values()}
    for name, words in _RATES.items():
        if words not in by_words:
            place = f"sheet {RATES!r}, cell A{RATE_ROWS[name]}"
            raise Entry(None, place).error(f"{words!r} was saved here, and is gone. Put it back.")
    return {name: by_words[words] for name, words in _RATES.items()}


def _read_table(book: Any, layout: TableSheet) -> RatingTable:
    table = layout.table
    rows = _rows(book, layout.name, len(layout.headings))
    # Someone may have added rows above the headings.
    starts = (number for number, row in rows.items() if row[0].value == layout.headings[0])
    heading_row = next((number for number in starts if number > 1), HEADING_ROW)
    for column, heading in enumerate(layout.headings):
        place = f"sheet {layout.name!r}, cell {letter(column + 1)}{heading_row}"
        entry = rows[heading_row][column] if heading_row in rows else Entry(None, place)
        if entry.value not in (heading, excel_value(heading)):
            raise entry.error(
                f"the heading must be {heading!r}, but there is {entry.shown}. Keep the columns as "
                "they were saved, and put your own to their right."
            )

    lines = []
    for row in (row for number, row in rows.items() if number > heading_row):
        numbers = dict(zip(NUMBERS, row[layout.relativity_column - 1 :], strict=True))
        if table.has_other and row[0].value == table.levels[-1]:
            lines.append(ReadLine(None, numbers))
        else:
            keys = [[row[column - 1] for column in columns] for columns in layout.key_columns]
            lines.append(ReadLine(list(keys), numbers))

    def place_of_line(line: int) -> str:
        return f"sheet {layout.name!r}, cell A{heading_row + 1 + line}"

    return edited_table(table, lines, place_of_line)
