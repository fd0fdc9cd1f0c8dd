"""Finding the table in a grid: its header, and the rows that are not data."""

import re
import statistics

import numpy as np
import pandas as pd

from .._types import Array
from ..errors import DataError, ReadWarning, listing, warn
from .cells import Cells, is_number, tidy

_TOTAL = re.compile(
    r"(grand |sub-?|.+ (?=total))?"
    r"(totals?|totale|totaal|totalt|sum|summe|summa|gesamt|gesamtergebnis|somme)"
    r"( général)?:?",
    re.IGNORECASE,
)


def find_header(grid: pd.DataFrame, header: int | None) -> tuple[int, list[str]]:
    """The header's line, and its cells. Titles and notes above it fill fewer cells."""
    if header is not None:
        if header not in grid.index:
            raise DataError(f"There is no line {header} to take the header from.")
        return header, [tidy(cell) for cell in grid.loc[header]]
    rows = {line: [tidy(cell) for cell in row] for line, *row in grid[:300].itertuples(name=None)}
    rows = {line: row for line, row in rows.items() if any(row) and not re.match("# |```", row[0])}
    if not rows:
        raise DataError("The file is empty.")
    filled = {line: sum(map(bool, row)) for line, row in rows.items()}
    usual = max(statistics.multimode(list(filled.values())[len(rows) // 2 :]))
    # A column of row numbers may have no name.
    full = [
        line
        for line, row in rows.items()
        if filled[line] + (not row[0] and filled[line] > 1) >= usual
    ]
    wordy = [line for line in full[:10] if not any(map(is_number, rows[line]))]
    line = full[0]
    if wordy and (rows[line][0].endswith(":") or not _could_be_header(rows[line])):
        line = next((each for each in wordy if not rows[each][0].endswith(":")), line)
    earlier = [each for each in rows if each < line and not any(map(is_number, rows[each]))]
    if not _could_be_header(rows[line]):
        if earlier and filled[earlier[-1]] > usual / 2:
            return earlier[-1], rows[earlier[-1]]
        raise DataError(
            f"Line {line} looks like data, but there is no header above it. Add column names, or "
            "give their line in the header option."
        )
    return line, rows[line]


def _could_be_header(row: list[str]) -> bool:
    """Names are words, but for a run of years or periods."""
    numbers = [cell for cell in row if is_number(cell)]
    if not numbers:
        return True
    whole = all(re.fullmatch(r"[1-9]\d{0,3}|0", cell) for cell in numbers)
    return (
        whole and len(numbers) > 1 and set(np.diff([int(cell) for cell in numbers])) in ({1}, {-1})
    )


def find_columns(grid: pd.DataFrame, header: int | None) -> list[Cells]:
    """The table's columns, without rows that are empty, repeat the header, or are no data."""
    line, names = find_header(grid, header)
    body = grid.loc[grid.index > line]
    columns = [Cells(name, body.iloc[:, place]) for place, name in enumerate(names)]
    filled = np.array([(each.text != "")[each.codes] for each in columns]).reshape(len(names), -1)
    keep = filled.any(axis=0)
    keep &= ~np.logical_and.reduce([(each.text == each.name)[each.codes] for each in columns])
    for kind, rows in _not_data(columns, filled, keep).items():
        if rows.any():
            warn(f"Left out line {listing(body.index[rows])}: {kind}.", ReadWarning)
            keep &= ~rows
    if not keep.any():
        raise DataError(f"The table has a header, on line {line}, but no rows.")

    named, found = [place for place, name in enumerate(names) if name], []
    for place, each in enumerate(columns):
        used = filled[place] & keep
        if not each.name and used.any() and place > max(named, default=-1):
            raise DataError(
                f"Line {body.index[used][0]} has more cells than the header has names. Look for a "
                "separator inside a number or a label, or name that column."
            )
        if each.name or used.any():
            each.name = each.name or f"column_{place + 1}"
            found.append(each if keep.all() else Cells(each.name, body.iloc[keep, place]))
    return found


def _not_data(columns: list[Cells], filled: Array, keep: Array) -> dict[str, Array]:
    found = {
        kind: np.zeros_like(keep) for kind in ("it holds units", "it is a note", "it is a total")
    }
    units, note, total = found.values()
    rows, count = np.flatnonzero(keep), filled.sum(axis=0)
    if len(rows) < 3:
        return found
    first, second = ([each.text[each.codes[row]] for each in columns] for row in rows[:2])
    if not any(map(is_number, first)):
        over_numbers = [a for a, b in zip(first, second, strict=True) if is_number(b)]
        units[rows[0]] = any(
            a.lower() not in ("", "na", "n/a", "nan", "null") for a in over_numbers
        )
    if np.median(count[rows]) > 2:
        note[rows[np.flatnonzero(count[rows] > 1)[-1] + 1 :]] = True
    leading = filled.argmax(axis=0)
    for place, each in enumerate(columns[:3]):
        named = np.array(
            [len(text) < 60 and bool(_TOTAL.fullmatch(text)) for text in each.text], dtype=bool
        )
        total |= named[each.codes] & (leading == place) & keep & ~note
    # A risk may be called Total; a total leaves cells empty, or stands alone at the end.
    alone = np.zeros_like(keep)
    alone[np.flatnonzero(keep & ~note)[-1]] = total.sum() == 1
    total &= (count < np.median(count[rows])) | alone
    return found
