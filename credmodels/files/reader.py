"""Reading a table from a file."""

from __future__ import annotations

import io
import os
import warnings
from collections.abc import Collection, Sequence
from contextlib import suppress
from pathlib import Path

import pandas as pd

from .._optional import require
from ..data.columns import plain
from ..errors import DataError, ReadWarning, check_choice, listing, suggestion, warn
from . import grid as grids
from .cells import Cells, tidy
from .decoding import decode, read_bytes
from .frame import find_columns, find_header


def read_table(
    path: str | os.PathLike[str],
    *,
    columns: Sequence[str] | None = None,
    text: str | Collection[str] = (),
    decimal: str | None = None,
    sep: str | None = None,
    encoding: str | None = None,
    header: int | None = None,
    sheet: str | int | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel or Parquet file, gzipped or not, as people really save them.

    No option is needed unless the file is ambiguous, and then the error names the one to give.

    Parameters
    ----------
    path : str or path
        The file. Its kind is found from its content.
    columns : list of str, optional
        Read only these. They match despite case and outer spaces, and take the spelling given.
    text : str or list of str
        Columns to keep as text. Codes with leading zeros are kept so in any case.
    decimal : {".", ","}, optional
        The decimal mark.
    sep : str, optional
        The separator of a text file.
    encoding : str, optional
        The encoding of a text file, such as ``"cp1250"``.
    header : int, optional
        The line of the column names, counting from 1.
    sheet : str or int, optional
        The name of a workbook's sheet, or its position from 0.

    Returns
    -------
    DataFrame

    Raises
    ------
    DataError
        If the file is damaged, ambiguous or too large.
    """
    table = Table(path, columns or (), sep=sep, encoding=encoding, header=header, sheet=sheet)
    wanted = table.match(columns) if columns is not None else dict(enumerate(table.names))
    return table.frame(wanted, table.match([text] if isinstance(text, str) else text), decimal)


class Table:
    """A file's columns, found but not yet interpreted."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        needed: Collection[str],
        *,
        sep: str | None,
        encoding: str | None,
        header: int | None,
        sheet: str | int | None,
    ) -> None:
        content, self._sep = read_bytes(Path(path)), ""
        self._typed: pd.DataFrame | None = None
        self._cells: list[Cells] = []
        if content[:4] == b"PAR1":
            self._typed = _parquet(content)
            self.names = [tidy(name) for name in self._typed.columns]
            return
        if content[:4] == b"\xd0\xcf\x11\xe0":
            raise DataError(
                "This is an old (.xls) or password-protected workbook. Save it as .xlsx."
            )
        if content[:4] == b"PK\x03\x04":
            grid = _choose_sheet(grids.from_workbook(content, sheet), needed, header)
        else:
            grid, self._sep = grids.from_text(decode(content, encoding), sep)
        self._cells = find_columns(grid, header)
        self.names = [each.name for each in self._cells]

    def match(self, wanted: Collection[str], *, optional: bool = False) -> dict[int, str]:
        """The position of each wanted column, despite case and outer spaces."""
        found: dict[int, str] = {}
        for name in wanted:
            places = [at for at, each in enumerate(self.names) if each == name]
            places = places or [
                at for at, each in enumerate(self.names) if _fold(each) == _fold(name)
            ]
            if len(places) > 1:
                raise DataError(
                    f"The file has several columns called {name!r}. Rename all but one."
                )
            if not places and not optional:
                raise DataError(f"The file has no column {name!r}. {suggestion(name, self.names)}")
            if places and found.setdefault(places[0], name) != name:
                raise DataError(
                    f"{found[places[0]]!r} and {name!r} are one column. Use one spelling."
                )
        return found

    def others(self, wanted: dict[int, str]) -> dict[int, str]:
        """The remaining columns, as far as their names are distinct."""
        first = {name: at for at, name in reversed(list(enumerate(self.names)))}
        return {
            at: name
            for name, at in reversed(first.items())
            if at not in wanted and name not in wanted.values()
        }

    def frame(
        self, wanted: dict[int, str], text: Collection[int], decimal: str | None
    ) -> pd.DataFrame:
        """The columns at these positions, under these names; those in ``text`` as they stand."""
        if decimal is not None:
            check_choice("decimal", decimal, (".", ","))
        if len(set(wanted.values())) < len(wanted):
            self.match(list(wanted.values()))
        if self._typed is not None:
            return pd.DataFrame(
                {name: _stored(self._typed.iloc[:, at], at in text) for at, name in wanted.items()}
            )
        values = [each for at, each in enumerate(self._cells) if at not in text]
        evidence = set().union(*(each.marks for each in values))
        # R writes NA for a missing number or label alike.
        na = any((each.text == "NA").any() and each.numeric for each in values)
        return pd.DataFrame(
            {
                name: self._cells[at].as_text(verbatim=True)
                if at in text
                else self._cells[at].interpret(decimal, evidence, self._sep, na)
                for at, name in wanted.items()
            }
        )


def _fold(name: str) -> str:
    return tidy(name).casefold()


def _parquet(content: bytes) -> pd.DataFrame:
    parquet = require("pyarrow.parquet", "files")
    with grids.reading("Parquet"):
        file = parquet.ParquetFile(io.BytesIO(content))
        grids.check_shape(file.metadata.num_rows, file.metadata.num_columns)
        frame = file.read().to_pandas()
        return frame.reset_index(drop=not any(frame.index.names))


def _stored(values: pd.Series, as_text: bool) -> pd.Series:
    """A Parquet column, which has its type already."""
    if as_text or pd.api.types.infer_dtype(values) == "string":
        return pd.Series(Cells("", values).as_text(verbatim=True))
    return plain(values) if values.dtype == object and not values.hasnans else values


def _choose_sheet(
    sheets: dict[str, pd.DataFrame], needed: Collection[str], header: int | None
) -> pd.DataFrame:
    """The one sheet with a table that has the needed columns."""
    fitting = []
    for name, grid in sheets.items():
        with suppress(DataError), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            line, names = find_header(grid, header)
            found = {_fold(each) for each in names if each}
            if len(found) > 1 and line < grid.index[-1] and found >= set(map(_fold, needed)):
                fitting.append(name)
    if len(fitting) > 1:
        raise DataError(
            f"The workbook has tables on the sheets {listing(map(repr, fitting))}. Name one in the "
            "sheet option."
        )
    name = fitting[0] if fitting else max(sheets, key=lambda name: sheets[name].size)
    if len(sheets) > 1:
        warn(f"Read the sheet {name!r}. Name another in the sheet option.", ReadWarning)
    return sheets[name]
