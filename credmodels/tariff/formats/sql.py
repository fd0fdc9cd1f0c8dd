"""A tariff's prices as one SQL query, in the syntax that SQLite, DuckDB and PostgreSQL share.

Each table's multiplier is NULL where `Tariff.price` would refuse the row, and so is the product.
"""

from __future__ import annotations

from dataclasses import astuple
from typing import Any

import numpy as np

from credmodels.errors import DataError
from credmodels.tariff.state import TariffData
from credmodels.tariff.tables import Axis, Bands, Labels, RatingTable

#: A table with more lines than this is joined, because CASE tries its lines one by one.
_MAX_CASES = 2000
#: Every finite number is within this. Some databases rank NaN or text above all numbers.
_LARGEST = "1.797e308"
_ROWS = '"rated"'


def query(data: TariffData, table_name: str, exposure: str | None, name: str) -> str:
    """The text of `Tariff.to_sql`."""
    factors = [_number(data.base)]
    joins = []
    for place, table in enumerate(data.tables, 1):
        if len(table.cells) > _MAX_CASES:
            joins.append(_join(table, f'"lines{place}"'))
            factors.append(_multiplier(table, _joined_relativity(table, f'"lines{place}"')))
        else:
            factors.append(_multiplier(table, _case(table)))
    premium = "\n  * ".join(factors)

    fixed, variable, profit, minimum = astuple(data.loadings)
    if data.loadings:
        premium = f"({premium}\n  + {_number(fixed)}) / {_number(1 - variable - profit)}"
    if minimum:
        # GREATEST is not portable, and in some databases it would turn NULL into the minimum.
        least = _number(minimum)
        premium = f"CASE WHEN {premium} < {least} THEN {least} ELSE {premium} END"
    if exposure is not None:
        volume = _column(exposure)
        premium = f"({premium})\n  * CASE WHEN {volume} BETWEEN 0 AND {_LARGEST} THEN {volume} END"

    source = ".".join(map(_name, table_name.split(".")))
    lines = [f"SELECT {_ROWS}.*,", f"  {premium} AS {_name(name)}", f"FROM {source} AS {_ROWS}"]
    return "\n".join([*lines, *joins])


def _multiplier(table: RatingTable, relativity: str) -> str:
    if table.slope is None:
        return relativity
    value = _column(table.slope.column)
    if table.slope.is_rate:
        return f"{relativity} * CASE WHEN {value} > 0 AND {value} <= {_LARGEST} THEN {value} END"
    power = f"POWER({relativity}, {value} - {_number(table.slope.origin)})"
    return f"CASE WHEN {_is_finite(value)} THEN {power} END"


def _case(table: RatingTable) -> str:
    """A table's relativity, as one test for each line."""
    if not table.axes:
        return _number(table.relativities[0])
    tests_by_axis = [_tests(axis) for axis in table.axes]
    cases = []
    for cell, relativity in zip(table.cells.tolist(), table.relativities, strict=False):
        tests = [of_axis[code] for of_axis, code in zip(tests_by_axis, cell, strict=True)]
        cases.append(f"WHEN {' AND '.join(tests)} THEN {_number(relativity)}")
    return "\n    ".join(["CASE", *cases, f"ELSE {_without_line(table)} END"])


def _tests(axis: Axis) -> list[str]:
    """For each of an axis's codes, the test that a row has it."""
    if isinstance(axis, Labels):
        return [f"{_label_of(axis)} = {label}" for label in _literals(axis)]
    return [_within(axis, _number(lower), _number(upper)) for lower, upper in axis.ends]


def _within(axis: Bands, lower: str, upper: str) -> str:
    value = _column(axis.column)
    above, below = (">", "<=") if axis.closed == "right" else (">=", "<")
    return f"{value} {above} {lower} AND {value} {below} {upper}"


def _without_line(table: RatingTable) -> str:
    """The relativity of a row that matches no line."""
    if table.is_experience:
        return "1e0"
    if not table.has_other:
        return "NULL"
    is_complete = [
        f"{_column(axis.column)} IS NOT NULL"
        if isinstance(axis, Labels)
        else _is_finite(_column(axis.column))
        for axis in table.axes
    ]
    return f"CASE WHEN {' AND '.join(is_complete)} THEN {_number(table.relativities[-1])} END"


def _join(table: RatingTable, alias: str) -> str:
    """Join a long table's lines, as a list of values."""
    columns: dict[str, list[str]] = {}
    tests = []
    for place, axis in enumerate(table.axes):
        codes = table.cells[:, place].tolist()
        if isinstance(axis, Labels):
            literals = _literals(axis)
            columns[f"label{place}"] = [literals[code] for code in codes]
            tests.append(f"{_label_of(axis)} = {alias}.label{place}")
        else:
            ends = axis.ends
            columns[f"from{place}"] = [_number(ends[code][0]) for code in codes]
            columns[f"to{place}"] = [_number(ends[code][1]) for code in codes]
            tests.append(_within(axis, f"{alias}.from{place}", f"{alias}.to{place}"))
    columns["relativity"] = [_number(value) for value in table.relativities[: len(table.cells)]]
    values = ",\n  ".join(f"({', '.join(line)})" for line in zip(*columns.values(), strict=True))
    # Only WITH names the columns of a list of values in every database.
    lines = f"(WITH listed ({', '.join(columns)}) AS (VALUES\n  {values})\n  SELECT * FROM listed)"
    return f"LEFT JOIN {lines} AS {alias} ON {' AND '.join(tests)}"


def _joined_relativity(table: RatingTable, alias: str) -> str:
    first = "label0" if isinstance(table.axes[0], Labels) else "from0"
    otherwise = _without_line(table)
    return f"CASE WHEN {alias}.{first} IS NULL THEN {otherwise} ELSE {alias}.relativity END"


# Names and values.


def _has_text(axis: Labels) -> bool:
    return any(isinstance(label, str) for label in axis.labels)


def _label_of(axis: Labels) -> str:
    """A row's label, in the form in which it is compared with the `_literals`."""
    if not _has_text(axis):
        return _column(axis.column)
    text = f"CAST({_column(axis.column)} AS VARCHAR)"
    # As in `price`, spaces around a label do not make it another, unless the tariff's have some.
    return text if any(label != label.strip(" ") for label in axis.texts) else f"TRIM({text})"


def _literals(axis: Labels) -> list[str]:
    if _has_text(axis):
        return [_quoted(text, "'") for text in axis.texts]
    return [_number(label) if isinstance(label, float) else str(label) for label in axis.labels]


def _number(value: Any) -> str:
    """Write a float with all its digits. The exponent keeps it from being read as a decimal."""
    if np.isnan(value):
        return "NULL"
    if np.isinf(value):
        text = _LARGEST
    else:
        text = repr(abs(float(value)))
        text += "" if "e" in text else "e0"
    return f"(-{text})" if value < 0 else text


def _is_finite(value: str) -> str:
    return f"{value} BETWEEN -{_LARGEST} AND {_LARGEST}"


def _column(name: str) -> str:
    # Without its table's name, SQLite would take a column that it lacks for a text.
    return f"{_ROWS}.{_name(name)}"


def _name(name: str) -> str:
    return _quoted(name, '"')


def _quoted(text: str, mark: str) -> str:
    if "\0" in text:
        raise DataError(f"SQL cannot hold the null character in {text!r}. Rename it, and refit.")
    return mark + text.replace(mark, 2 * mark) + mark
