"""The workbook's first sheet, on which a policy is priced by live formulas.

A policy is a column, which can be copied to the right for another. The formulas match a label with
EXACT, because the usual look-ups ignore case and take ``*`` and ``?`` for wildcards. Where
`Tariff.price` would refuse the policy, they give #N/A.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from credmodels._optional import require
from credmodels.tariff.formats.sheets import (
    CHOICES,
    FIRST_ROW,
    HEADING_ROW,
    RATE_ROWS,
    RATES,
    Pen,
    TableSheet,
    letter,
    quoted,
)
from credmodels.tariff.tables import Bands, Labels, RatingTable

_NOTE = "Choose or type in the yellow cells. Copy column B to the right to compare policies."
_MULTIPLIER = "0.0000"


def write_calculator(
    sheet: Any, choices: Any, sheets: Sequence[TableSheet], money: str, pen: Pen
) -> None:
    """Fill the calculator, and the hidden sheet of its drop-downs' ``choices``.

    ``money`` is the number format of the premiums.
    """
    pen.head(sheet, "Premium calculator", _NOTE)
    pen.headings(sheet, HEADING_ROW, ["Policy", "value"])
    examples = _example_policy([table_sheet.table for table_sheet in sheets])
    inputs = {name: f"B{row}" for row, name in enumerate(examples, FIRST_ROW)}
    for row, (name, value) in enumerate(examples.items(), FIRST_ROW):
        pen.put(sheet, row, 1, name)
        _write_input(sheet, row, value, pen)
    _add_drop_downs(sheet, choices, sheets, inputs, pen)
    exposure_row = FIRST_ROW + len(inputs)
    pen.put(sheet, exposure_row, 1, "Exposure")
    _write_input(sheet, exposure_row, 1, pen)

    base_row = exposure_row + 3
    pure_row = base_row + len(sheets) + 1
    rate = {name: f"{RATES}!$B${row}" for name, row in RATE_ROWS.items()}
    loaded = f"(B{pure_row}+{rate['fixed']})/(1-{rate['variable']}-{rate['profit']})"
    exposure = f"B{exposure_row}"
    steps = [
        ("Base rate", rate["base"], money),
        *((f"× {each.table.name}", _multiplier(each, inputs), _MULTIPLIER) for each in sheets),
        ("Pure premium", f"PRODUCT(B{base_row}:B{pure_row - 1})", money),
        ("With loadings", f"MAX({loaded},{rate['minimum']})", money),
        (
            "Premium",
            f"IF(AND(ISNUMBER({exposure}),{exposure}>=0),B{pure_row + 1}*{exposure},NA())",
            money,
        ),
    ]
    pen.headings(sheet, base_row - 1, ["Build-up", "value"])
    for row, (name, formula, number_format) in enumerate(steps, base_row):
        pen.put(sheet, row, 1, name)
        sheet.cell(row, 2, f"={formula}").number_format = number_format
    for column in (1, 2):
        pen.embolden(sheet.cell(pure_row + 2, column))
    pen.set_widths(sheet, [max(len(name) for name, _, _ in steps) + 4, 20])


def _write_input(sheet: Any, row: int, value: Any, pen: Pen) -> None:
    # A blank stands for a risk's label, which must keep any leading zeros when it is typed.
    cell = pen.put(sheet, row, 2, value, "@" if value is None else None)
    pen.mark_as_input(cell)
    pen.align(cell, "right")


def shown_labels(axis: Labels) -> list[Any]:
    """An axis's labels as its cells hold them: whole numbers as they are, and the rest as text."""
    return axis.labels if all(type(label) is int for label in axis.labels) else axis.texts


def _example_policy(tables: Sequence[RatingTable]) -> dict[str, Any]:
    """By column, its value in a new policy of about the base class."""
    policy: dict[str, Any] = {}
    for table in tables:
        exposures = np.nan_to_num(table.numbers["exposure"].to_numpy()[: len(table.cells)])
        largest = np.argmax((1 + exposures) * ~np.isnan(table.relativities[: len(table.cells)]))
        for axis, code in zip(table.axes, table.cells[largest], strict=True):
            if isinstance(axis, Labels):
                value = None if table.is_experience else shown_labels(axis)[code]
            else:
                value = _inside(axis, code)
            policy.setdefault(axis.column, value)
        if table.slope:
            policy.setdefault(table.slope.column, 1 if table.slope.is_rate else table.slope.origin)
    return policy


def _inside(axis: Bands, code: int) -> float:
    """A round number in a band."""
    lower, upper = axis.ends[code]
    if not axis.edges:
        return 0
    if axis.closed == "right":
        return upper if np.isfinite(upper) else np.floor(lower) + 1
    return lower if np.isfinite(lower) else np.ceil(upper) - 1


def _add_drop_downs(
    sheet: Any, choices: Any, sheets: Sequence[TableSheet], inputs: Mapping[str, str], pen: Pen
) -> None:
    """Offer each column's labels. They come from its own table's sheet, if it has one."""
    validation_class = require("openpyxl.worksheet.datavalidation", "files").DataValidation
    offered = set()
    for table_sheet in sorted(sheets, key=lambda each: len(each.table.axes)):
        table = table_sheet.table
        for axis in table.axes:
            if not isinstance(axis, Labels) or axis.column in offered:
                continue
            offered.add(axis.column)
            if len(table.axes) == 1:
                # The list ends at the last line, wherever that comes to be.
                lines = table_sheet.range_of(1)
                source = f"OFFSET({lines},0,0,COUNTA({lines}),1)"
            else:
                column = len(offered)
                for row, label in enumerate(shown_labels(axis), 1):
                    pen.put(choices, row, column, label)
                source = f"{quoted(CHOICES)}!${letter(column)}$1:${letter(column)}${len(axis)}"
            is_closed = not (table.has_other or table.is_experience)
            validation = validation_class(
                type="list", formula1=source, allow_blank=True, showErrorMessage=is_closed
            )
            validation.add(inputs[axis.column])
            sheet.add_data_validation(validation)


def _multiplier(sheet: TableSheet, inputs: Mapping[str, str]) -> str:
    """The formula of one table's multiplier."""
    table = sheet.table
    relativities = sheet.range_of(sheet.relativity_column)
    tests = [f'({relativities}<>"")']
    is_complete = []
    for axis, columns in zip(table.axes, sheet.key_columns, strict=True):
        value = inputs[axis.column]
        if isinstance(axis, Labels):
            tests.append(f'EXACT(TRIM({sheet.range_of(columns[0])}&""),TRIM({value}&""))')
            is_complete.append(f'{value}<>""' if not table.is_experience else "TRUE")
        else:
            lower, upper = map(sheet.range_of, columns)
            above, below = (">", "<=") if axis.closed == "right" else (">=", "<")
            tests.append(f'((({lower}="")+({value}{above}{lower}))>0)')
            tests.append(f'((({upper}="")+({value}{below}{upper}))>0)')
            is_complete.append(f"ISNUMBER({value})")

    otherwise = "1" if table.is_experience else "NA()"
    if table.has_other:
        is_other = f'EXACT({sheet.range_of(1)}&"","{table.levels[-1]}")'
        tests.append(f"(1-{is_other})")
        otherwise = f"SUMPRODUCT(1*{is_other},{relativities})"
    matches = "*".join(tests)
    # Text in a relativity's cell counts as zero, and 1/(1/0) makes an error of that.
    found = f"1/(1/SUMPRODUCT(1*{matches},{relativities}))"
    relativity = f"CHOOSE(1+MIN(SUMPRODUCT(1*{matches}),2),{otherwise},{found},NA())"

    if table.slope:
        value = inputs[table.slope.column]
        is_complete.append(f"ISNUMBER({value})")
        if table.slope.is_rate:
            is_complete.append(f"{value}>0")
            relativity = f"{relativity}*{value}"
        else:
            relativity = f"POWER({relativity},{value}-({table.slope.origin!r}))"
    return f"IF(AND({','.join(is_complete or ['TRUE'])}),IFERROR({relativity},NA()),NA())"
