"""Reading a table from a file. The package's docstring follows a file through the steps.

Reading has two stages. Opening a `TableFile` finds the columns and their names, and
`TableFile.frame` then converts the wanted ones to numbers, truth values or text.
"""

from __future__ import annotations

import os
from collections.abc import Collection, Sequence
from contextlib import ExitStack
from pathlib import Path

import pandas as pd

from credmodels.errors import DataError, ReadWarning, check_choice, listing, suggestion, warn
from credmodels.files.cells import Cells, tidy
from credmodels.files.frame import Grid, find_columns, find_header
from credmodels.files.interpretation import Conventions, check_spreadsheet_losses, interpret
from credmodels.files.sources import opened
from credmodels.files.text import from_text
from credmodels.files.typed import from_typed, typed_values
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
    """Read a text file, a workbook, or a Parquet, SAS, SPSS or Stata file, as people save them.

    No option is needed unless the file is ambiguous, and then the error names the one to give.

    Parameters
    ----------
    path : str or path
        The file, which may be zipped; a folder of Parquet parts, or a Delta table; or ``"-"`` for
        standard input. Its kind is found from its content.
    columns : list of str, optional
        Read only these. They match despite case and outer spaces, and take the spelling given.
    text : str or list of str
        Columns to keep as text. Codes with leading zeros are kept so in any case.
    decimal : {".", ","}, optional
        The decimal mark.
    sep : str, optional
        The separator of a text file.
    encoding : str, optional
        The encoding of a text, SAS, SPSS or Stata file, such as ``"cp1250"``.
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
    text_names = [text] if isinstance(text, str) else text
    with TableFile(path, columns or (), sep, encoding, header, sheet) as table:
        if columns is None:
            wanted = dict(enumerate(table.names))
        else:
            wanted = table.match(columns)
        return table.frame(wanted, decimal, table.match(text_names))


class TableFile(ExitStack):
    """A file's columns, found but not yet interpreted.

    Use it in a ``with`` block, which closes the file. The ``needed`` columns serve to choose a
    workbook's sheet, and the other arguments are those of `read_table`.
    """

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
        #: `Cells` for a text file or a workbook, and Series for a file that stores types.
        self._columns: Sequence[Cells | pd.Series]
        self._sep = ""
        # This inner stack closes the file if reading fails, and hands it over otherwise.
        with ExitStack() as stack:
            if Path(path).is_dir():
                self._columns = from_typed(Path(path), "Parquet")
            else:
                file, kind = stack.enter_context(opened(os.fspath(path)))
                if kind == "text":
                    grid = from_text(file, sep, encoding, header)
                    self._columns = find_columns(grid, header)
                    self._sep = grid.sep or ""
                elif kind == "Excel":
                    grid = _choose_sheet(from_workbook(file, sheet, header), needed, header)
                    self._columns = find_columns(grid, header)
                else:
                    self._columns = from_typed(file, kind, encoding)
            self.push(stack.pop_all())
        self.names = [tidy(column.name) for column in self._columns]

    def match(self, wanted: Collection[str], *, optional: bool = False) -> dict[int, str]:
        """Map the position of each wanted column to its name, as the caller spells it.

        A column that the file lacks is an error, unless it is ``optional``.
        """
        matched: dict[int, str] = {}
        for name in wanted:
            positions = self._positions_of(name)
            if len(positions) > 1:
                raise DataError(
                    f"The file has several columns called {name!r}. Rename all but one."
                )
            if not positions:
                if optional:
                    continue
                raise DataError(f"The file has no column {name!r}. {suggestion(name, self.names)}")
            first_spelling = matched.setdefault(positions[0], name)
            if first_spelling != name:
                raise DataError(
                    f"{first_spelling!r} and {name!r} are one column. Use one spelling."
                )
        return matched

    def _positions_of(self, wanted: str) -> list[int]:
        """Find the columns with exactly this name or, failing that, despite case and spaces."""
        exact = [position for position, name in enumerate(self.names) if name == wanted]
        if exact:
            return exact
        folded = _fold(wanted)
        return [position for position, name in enumerate(self.names) if _fold(name) == folded]

    def frame(
        self,
        wanted: dict[int, str],
        decimal: str | None,
        text: Collection[int] = (),
        labels: Collection[int] = (),
    ) -> pd.DataFrame:
        """Convert the ``wanted`` columns, which map positions to names, to their values.

        The columns at the positions in ``text`` stay text. Those in ``labels`` become numbers
        only if they are whole. ``decimal`` is the user's decimal mark, or None to detect it.
        """
        if decimal is not None:
            check_choice("decimal", decimal, (".", ","))
        if len(set(wanted.values())) < len(wanted):
            # Two columns have one name, and `match` raises the error for that.
            self.match(list(wanted.values()))

        # Columns that are not wanted also show how the file writes its numbers.
        value_columns = [
            column
            for position, column in enumerate(self._columns)
            if isinstance(column, Cells) and position not in text and position not in labels
        ]
        conventions = Conventions(value_columns, decimal, self._sep)

        values = {}
        for position, name in wanted.items():
            column = self._columns[position]
            if not isinstance(column, Cells):
                values[name] = typed_values(column, as_text=position in text)
                continue
            check_spreadsheet_losses(column)
            if position in text:
                values[name] = column.as_text()
            else:
                values[name] = interpret(column, conventions, are_labels=position in labels)
        return pd.DataFrame(values, copy=False)

    def as_found(self, places: Sequence[int], typed: bool) -> pd.DataFrame:
        """Return some columns as they stand, to be written to a ``typed`` file or as text."""
        columns = []
        for position in places:
            column = self._columns[position]
            columns.append(column.as_found(typed) if isinstance(column, Cells) else column)
        # The names may repeat, so the table is built under numbers and named afterwards.
        frame = pd.DataFrame(dict(enumerate(columns)))
        return frame.set_axis([self.names[position] for position in places], axis=1)


def _fold(name: str) -> str:
    """Reduce a column's name to a form that ignores case and outer spaces."""
    return tidy(name).casefold()


def _choose_sheet(sheets: dict[str, Grid], needed: Collection[str], header: int | None) -> Grid:
    """Choose the one sheet whose table has the needed columns or, if none has, the longest."""
    suitable = [name for name, grid in sheets.items() if _has_table(grid, needed, header)]
    if len(suitable) > 1:
        raise DataError(
            f"The workbook has tables on the sheets {listing(map(repr, suitable))}. Name one in "
            "the sheet option."
        )
    if suitable:
        chosen = suitable[0]
    else:
        chosen = max(sheets, key=lambda name: len(sheets[name].head))
    if len(sheets) > 1:
        warn(f"Read the sheet {chosen!r}. Name another in the sheet option.", ReadWarning)
    return sheets[chosen]


def _has_table(sheet: Grid, needed: Collection[str], header: int | None) -> bool:
    """Whether a sheet has a header of several names, the needed among them, with rows below."""
    try:
        header_line, names, _ = find_header(sheet.head, header)
    except DataError:
        return False
    present = {_fold(name) for name in names if name}
    has_rows = header_line < max(sheet.head)
    return len(present) > 1 and has_rows and present.issuperset(map(_fold, needed))
