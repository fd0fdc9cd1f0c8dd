"""Writing a table so that its labels stay text."""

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

_EXCEL_ROWS, _EXCEL_COLUMNS, _EXCEL_CHARACTERS = 1_048_575, 16_384, 32_767
#: What XML cannot hold, which a workbook spells as _x0001_, and text that looks like that spelling.
_UNWRITABLE = re.compile(r"[\0-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]|_(?=x[\da-fA-F]{4}_)")
SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".csv.gz", ".tsv.gz")


def check_suffix(path: str | os.PathLike[str]) -> None:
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
    frame, name = pd.DataFrame(to_pandas(table)), str(path).lower()
    if index and not hasattr(table, "to_pandas"):
        frame = frame.reset_index(allow_duplicates=True)
    if frame.columns.nlevels > 1:
        frame = frame.set_axis([" ".join(map(str, each)).strip() for each in frame.columns], axis=1)
    content = (
        _workbook(frame)
        if name.endswith(".xlsx")
        else as_csv(frame, "\t" if ".tsv" in name[-7:] else ",")
    )
    write_bytes(gzip.compress(content, mtime=0) if name.endswith(".gz") else content, path)


def as_csv(frame: pd.DataFrame, sep: str = ",") -> bytes:
    """The columns as UTF-8 text."""
    safe = pd.DataFrame({at: _guard(e, sep).array for at, (_, e) in enumerate(frame.items())})
    header = [for_csv(str(name)) for name in frame.columns]
    text = safe.to_csv(sep=sep, index=False, header=header, lineterminator="\n")
    # Excel takes a file without this mark to be in the local code page.
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")


def _guard(values: pd.Series, sep: str) -> pd.Series:
    if values.dtype.kind == "f" and sep != ",":
        # Between tabs, a column of nothing but 1.125 and 2.375 might be of thousands.
        known = values.dropna()
        if all(re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", str(each)) for each in known.to_numpy()):
            return values.map("{:.4f}".format, na_action="ignore")
    if values.dtype.kind in "biufmM":
        return values
    cells = (for_csv(x.replace("\r", " ")) if isinstance(x, str) else x for x in values.tolist())
    return pd.Series(cells, dtype=object)


def _workbook(frame: pd.DataFrame) -> bytes:
    if len(frame) > _EXCEL_ROWS or frame.shape[1] > _EXCEL_COLUMNS:
        raise DataError(
            f"A sheet holds {_EXCEL_ROWS:,} rows and {_EXCEL_COLUMNS:,} columns, but there are "
            f"{len(frame):,} and {frame.shape[1]:,}. Use CSV."
        )
    rows = [list(map(str, frame.columns)), *frame.astype(object).to_numpy().tolist()]
    for at, name in enumerate(rows[0]):
        long = np.array([len(row[at]) if isinstance(row[at], str) else 0 for row in rows])
        problem = f"{name[:40]} is longer than a cell's {_EXCEL_CHARACTERS:,} characters"
        refuse(long > _EXCEL_CHARACTERS, pd.RangeIndex(len(rows)), problem, "Use CSV.")
    openpyxl = require("openpyxl", "files")
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("table")

    def cell(value: Any) -> Any:
        value = value.item() if isinstance(value, np.number | np.bool_) else value
        if pd.isna(value) is True:
            return None
        # A sheet keeps 15 digits, so a longer id goes as text.
        size = abs(float(value)) if isinstance(value, numbers.Real | decimal.Decimal) else math.inf
        if size < (math.inf if isinstance(value, float) else 1e15):
            return value if isinstance(value, int) else float(value)
        dated = isinstance(value, datetime.date) and value.year >= 1900
        if dated and getattr(value, "tzinfo", None) is None:
            return value
        text = _UNWRITABLE.sub(lambda found: f"_x{ord(found[0]):04X}_", str(value))
        # Else a label such as =1+1 would be a formula.
        (written := openpyxl.cell.WriteOnlyCell(sheet, text)).data_type = "s"
        return written

    for row in rows:
        sheet.append([cell(value) for value in row])
    out = io.BytesIO()
    book.save(out)
    return out.getvalue()
