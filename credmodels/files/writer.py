"""Writing a table so that its labels stay text."""

import gzip
import io
import math
import os
from pathlib import Path
from typing import Any

import pandas as pd

from .._optional import require
from .._text import for_csv
from ..errors import DataError
from ..storage.document import write_bytes

_EXCEL_ROWS = 1_048_575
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
        Write the index as the first columns.
    """
    check_suffix(path)
    frame, name = pd.DataFrame(table), str(path).lower()
    frame = frame.reset_index(allow_duplicates=True) if index else frame
    content = (
        _workbook(frame)
        if name.endswith(".xlsx")
        else as_csv(frame, "\t" if ".tsv" in name[-7:] else ",")
    )
    write_bytes(gzip.compress(content, mtime=0) if name.endswith(".gz") else content, path)


def as_csv(frame: pd.DataFrame, sep: str = ",") -> bytes:
    """The columns as UTF-8 text."""
    safe = frame.reset_index(drop=True).apply(_guard) if len(frame) else frame
    header = [for_csv(str(name)) for name in frame.columns]
    text = safe.to_csv(sep=sep, index=False, header=header, lineterminator="\n")
    # Excel takes a file without this mark to be in the local code page.
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")


def _guard(values: pd.Series) -> pd.Series:
    if pd.api.types.is_numeric_dtype(values.dtype):
        return values
    return values.astype(object).map(
        lambda x: for_csv(x.replace("\r", " ")) if isinstance(x, str) else x
    )


def _workbook(frame: pd.DataFrame) -> bytes:
    if len(frame) > _EXCEL_ROWS:
        raise DataError(
            f"A sheet holds {_EXCEL_ROWS:,} rows, but there are {len(frame):,}. Use CSV."
        )
    openpyxl = require("openpyxl", "files")
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("table")

    def cell(value: Any) -> Any:
        if pd.isna(value) is True:
            return None
        if (
            isinstance(value, int | float)
            and math.isfinite(value)
            and (isinstance(value, float) or abs(value) < 1e15)
        ):
            return value
        text = openpyxl.cell.WriteOnlyCell(
            sheet, openpyxl.cell.cell.ILLEGAL_CHARACTERS_RE.sub("", str(value))
        )
        text.data_type = "s"
        return text

    for row in (map(str, frame.columns), *frame.astype(object).itertuples(index=False, name=None)):
        sheet.append([cell(value) for value in row])
    out = io.BytesIO()
    book.save(out)
    return out.getvalue()
