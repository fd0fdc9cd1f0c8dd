"""Writing a table as CSV, TSV or Excel, so that its labels stay text and never run as formulas."""

import datetime
import decimal
import gzip
import io
import math
import numbers
import os
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from credmodels._optional import require
from credmodels._text import for_csv
from credmodels.data.values.columns import refuse, to_pandas
from credmodels.errors import DataError
from credmodels.storage.document import write_bytes

#: Excel's limits on the rows below a header, on the columns, and on the characters of a cell.
EXCEL_ROWS = 1_048_575
_EXCEL_COLUMNS = 16_384
_EXCEL_CHARACTERS = 32_767
#: What XML cannot hold, which a workbook spells as _x0001_, and text that looks like that spelling.
_UNWRITABLE = re.compile(r"[\0-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]|_(?=x[\da-fA-F]{4}_)")
SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".csv.gz", ".tsv.gz")


def check_suffix(path: str | os.PathLike[str]) -> None:
    """Refuse a name whose ending is that of a format which cannot be written."""
    if Path(path).suffix and not str(path).lower().endswith(SUFFIXES):
        raise DataError(f"Cannot write {path}: a table's name must end in {', '.join(SUFFIXES)}.")


def write_table(
    table: pd.DataFrame | pd.Series, path: str | os.PathLike[str], *, index: bool = True
) -> None:
    """Write a table as CSV, TSV or Excel, whole or not at all.

    A label such as ``=1+1`` stays text: a workbook stores it as a string, and a text file gets an
    apostrophe before it.

    Parameters
    ----------
    table : DataFrame or Series
        Such as ``results.premiums()``.
    path : str or path
        Its ending gives the format: ``.csv`` or ``.tsv``, either with ``.gz``, or ``.xlsx``.
    index : bool
        Write the index as the first columns. A polars or Arrow table has none.
    """
    check_suffix(path)
    frame = pd.DataFrame(to_pandas(table))
    is_from_pandas = not hasattr(table, "to_pandas")
    if index and is_from_pandas:
        frame = frame.reset_index(allow_duplicates=True)
    if frame.columns.nlevels > 1:
        joined_names = [" ".join(map(str, levels)).strip() for levels in frame.columns]
        frame = frame.set_axis(joined_names, axis=1)

    name = str(path).lower()
    if name.endswith(".xlsx"):
        content = _as_workbook(frame)
    elif ".tsv" in name[-len(".tsv.gz") :]:
        content = as_csv(frame, "\t")
    else:
        content = as_csv(frame, ",")
    if name.endswith(".gz"):
        # Without a time stamp, the same table always gives the same bytes.
        content = gzip.compress(content, mtime=0)
    write_bytes(content, path)


def as_csv(frame: pd.DataFrame, sep: str = ",") -> bytes:
    """Return the columns, without the index, as delimited text in UTF-8."""
    # The names may repeat, so the columns are collected under their positions.
    columns = [_safe_column(values, sep).array for _, values in frame.items()]
    safe = pd.DataFrame(dict(enumerate(columns)))
    header = [for_csv(str(name)) for name in frame.columns]
    text = safe.to_csv(sep=sep, index=False, header=header, lineterminator="\n")
    # Excel takes a file without a byte-order mark to be in the local code page.
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")


def _safe_column(values: pd.Series, sep: str) -> pd.Series:
    """Prepare a column so that it reads back as it was, and no label runs as a formula."""
    if values.dtype.kind == "f" and sep != ",":
        # Between tabs, a column of nothing but 1.125 and 2.375 might be of thousands. A fourth
        # decimal settles it.
        ambiguous = r"-?[1-9]\d{0,2}\.\d{3}"
        if all(re.fullmatch(ambiguous, str(value)) for value in values.dropna().to_numpy()):
            return values.map("{:.4f}".format, na_action="ignore")
    # Truth values, numbers, durations and dates need no guard.
    if values.dtype.kind in "biufmM":
        return values
    cells = [
        for_csv(value.replace("\r", " ")) if isinstance(value, str) else value
        for value in values.tolist()
    ]
    return pd.Series(cells, dtype=object)


def _as_workbook(frame: pd.DataFrame) -> bytes:
    """Return the columns as an Excel file with one sheet."""
    if len(frame) > EXCEL_ROWS or frame.shape[1] > _EXCEL_COLUMNS:
        raise DataError(
            f"A sheet holds {EXCEL_ROWS:,} rows and {_EXCEL_COLUMNS:,} columns, but there are "
            f"{len(frame):,} and {frame.shape[1]:,}. Use CSV."
        )
    header = [str(name) for name in frame.columns]
    rows = [header, *frame.astype(object).to_numpy().tolist()]
    for position, name in enumerate(header):
        cells = (row[position] for row in rows)
        lengths = np.array([len(cell) if isinstance(cell, str) else 0 for cell in cells])
        problem = f"{name[:40]} is longer than a cell's {_EXCEL_CHARACTERS:,} characters"
        refuse(lengths > _EXCEL_CHARACTERS, pd.RangeIndex(len(rows)), problem, "Use CSV.")

    openpyxl = require("openpyxl", "files")
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("table")

    def as_cell(value: Any) -> Any:
        value = excel_value(value)
        if not isinstance(value, str):
            return value
        cell = openpyxl.cell.WriteOnlyCell(sheet, value)
        # Without this type, a label such as =1+1 would be a formula.
        cell.data_type = "s"
        return cell

    for row in rows:
        sheet.append([as_cell(value) for value in row])
    out = io.BytesIO()
    book.save(out)
    return out.getvalue()


def excel_value(value: Any) -> float | datetime.date | str | None:
    """Return a value as a number or a date if a sheet can hold it as one, and else as text."""
    if isinstance(value, np.number | np.bool_):
        value = value.item()
    if pd.isna(value) is True:
        return None
    if isinstance(value, numbers.Real | decimal.Decimal):
        # A sheet keeps 15 digits, so a longer id goes as text. So does an infinite float.
        size_limit = math.inf if isinstance(value, float) else 1e15
        if abs(float(value)) < size_limit:
            return value if isinstance(value, int) else float(value)
    # A sheet's dates start in 1900, and have no time zone.
    is_date = isinstance(value, datetime.date) and value.year >= 1900
    if is_date and getattr(value, "tzinfo", None) is None:
        return value
    return _UNWRITABLE.sub(lambda match: f"_x{ord(match[0]):04X}_", str(value))
