"""Reading a table from a file."""

from __future__ import annotations

import os
from collections.abc import Collection, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import pandas as pd

from credmodels.errors import DataError, ReadWarning, check_choice, listing, suggestion, warn
from credmodels.files.cells import Cells, tidy
from credmodels.files.frame import Grid, find_columns, find_header
from credmodels.files.sources import opened
from credmodels.files.text import from_text
from credmodels.files.typed import from_typed, stored
from credmodels.files.workbook import from_workbook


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
    """Read a text file, a workbook, or a Parquet, SAS or Stata file, as people really save them.

    No option is needed unless the file is ambiguous, and then the error names the one to give.

    Parameters
    ----------
    path : str or path
        The file, which may be zipped; a folder of Parquet parts; or ``"-"`` for standard input.
        Its kind is found from its content.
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
    with TableFile(path, columns or (), sep, encoding, header, sheet) as table:
        wanted = table.match(columns) if columns is not None else dict(enumerate(table.names))
        return table.frame(wanted, decimal, table.match([text] if isinstance(text, str) else text))


class TableFile(ExitStack):
    """A file's columns, found but not yet interpreted. It keeps the file open to look again."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        needed: Collection[str],
        sep: str | None,
        encoding: str | None,
        header: int | None,
        sheet: str | int | None,
    ) -> None:
        super().__init__()
        self._columns: list[Any]
        with ExitStack() as stack:
            folder = Path(path).is_dir()
            file, kind = (
                (Path(path), "Parquet") if folder else stack.enter_context(opened(os.fspath(path)))
            )
            if isinstance(file, Path) or kind not in ("text", "Excel"):
                self._columns = [each for _, each in from_typed(file, kind).items()]
            else:
                grid = (
                    from_text(file, sep, encoding, header)
                    if kind == "text"
                    else _choose_sheet(from_workbook(file, sheet, header), needed, header)
                )
                self._columns, self._sep = find_columns(grid, header), grid.sep or ""
            self.push(stack.pop_all())
        self.names = [tidy(each.name) for each in self._columns]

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

    def frame(
        self,
        wanted: dict[int, str],
        decimal: str | None,
        text: Collection[int] = (),
        labels: Collection[int] = (),
    ) -> pd.DataFrame:
        """The columns at these positions, under these names.

        Those in ``text`` stay as they stand, and ``labels`` become numbers only if they are whole.
        """
        if decimal is not None:
            check_choice("decimal", decimal, (".", ","))
        if len(set(wanted.values())) < len(wanted):
            self.match(list(wanted.values()))
        cells = [
            each
            for at, each in enumerate(self._columns)
            if isinstance(each, Cells) and at not in (*text, *labels)
        ]
        evidence = {mark for each in cells for mark in each.evidence}
        # R writes NA for a missing number or label alike.
        na = any(each.numeric and each.fits("NA").any() for each in cells)

        def values(at: int, each: Any) -> Any:
            if not isinstance(each, Cells):
                return stored(each, at in text)
            each.check()
            if at in text:
                return each.as_text()
            return each.interpret(decimal, evidence, self._sep, na, at in labels)

        return pd.DataFrame(
            {n: values(at, self._columns[at]) for at, n in wanted.items()}, copy=False
        )

    def as_found(self, places: Sequence[int], typed: bool) -> pd.DataFrame:
        """Columns to be written out again, to a ``typed`` file or to text."""
        columns = (self._columns[at] for at in places)
        found = [each.as_found(typed) if isinstance(each, Cells) else each for each in columns]
        frame = pd.DataFrame(dict(enumerate(found)))
        return frame.set_axis([self.names[at] for at in places], axis=1)


def _fold(name: str) -> str:
    return tidy(name).casefold()


def _choose_sheet(sheets: dict[str, Grid], needed: Collection[str], header: int | None) -> Grid:
    """The one sheet with a table that has the needed columns."""
    fitting = []
    for name, grid in sheets.items():
        with suppress(DataError):
            line, names, _ = find_header(grid.head, header)
            found = {_fold(each) for each in names if each}
            if len(found) > 1 and line < max(grid.head) and found >= set(map(_fold, needed)):
                fitting.append(name)
    if len(fitting) > 1:
        raise DataError(
            f"The workbook has tables on the sheets {listing(map(repr, fitting))}. Name one in the "
            "sheet option."
        )
    name = fitting[0] if fitting else max(sheets, key=lambda name: len(sheets[name].head))
    if len(sheets) > 1:
        warn(f"Read the sheet {name!r}. Name another in the sheet option.", ReadWarning)
    return sheets[name]
