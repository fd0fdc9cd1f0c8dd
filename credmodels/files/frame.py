"""Finding the table in a grid: its header, and the rows that are not data."""

import re
import statistics
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from credmodels._types import Array
from credmodels.errors import DataError, ReadWarning, listing, warn
from credmodels.files.cells import Cells, is_number

MAX_COLUMNS = 5000
MAX_CELLS = 500_000_000
_SUM = "totals?|totale|totaa?lt?|sum|summe|summa|gesamt|(?:gesamt)?ergebnis|somme"
_TOTAL = rf"(?i:(?:grand |sub-?|sous-)?(?:{_SUM})(?: général)?:?|.+ total)"
_YEAR = r"(19[5-9]|20\d)\d(0[1-9]|1[0-2])?"


class Grid(NamedTuple):
    """A text file or a sheet."""

    #: The first lines, tidied, by their numbers.
    head: dict[int, list[str]]
    #: The columns below a line.
    body: Callable[[int], list[Cells]]
    #: The separator, which is empty in a file of one column; None for a sheet.
    sep: str | None = None
    #: If the last line is shorter than the others, the text from its end to the file's.
    short: str | None = None


def check_shape(rows: int, columns: int, most: int = MAX_CELLS) -> None:
    if columns > MAX_COLUMNS or rows * columns > most:
        raise DataError(
            f"The table has {rows:,} rows and {columns:,} columns. The limits are "
            f"{MAX_COLUMNS:,} columns and {most:,} cells."
        )


def find_header(head: dict[int, list[str]], line: int | None) -> tuple[int, list[str], int]:
    """The header's line, its names, and the table's right edge, beyond which notes may stand."""
    rows = {at: row for at, row in head.items() if any(row) and not row[0].startswith("```")}
    if not rows:
        raise DataError("The file is empty.")
    used: Array = np.array([list(map(bool, row)) for row in rows.values()]).max(axis=0)
    edge = int(np.argmax((np.cumsum(np.r_[used, 1]) > 1) & ~np.r_[used, False])) or len(used)
    if line is not None and line not in head:
        raise DataError(f"There is no line {line} to take the header from.")
    found = line or _header_line({at: row[:edge] for at, row in rows.items() if any(row[:edge])})
    last, below = list(rows.values())[-1], rows.get(found + 1, [])
    if not line and _repeats(head[found]) and any(map(is_number, last)):
        lags = [each for each in below if is_number(each) and not re.fullmatch(_YEAR, each)]
        found += bool(below and not lags and _could_be_header(below, last))
    names, above = head[found], rows.get(found - 1, [])
    if (
        len({*filter(None, names[:edge])}) < used[:edge].sum()
        and sum(map(bool, above)) > 1
        and above[0][-1:] != ":"
    ):
        # Of two header rows, the upper names a single column, or spans those to its right.
        spans = np.maximum.accumulate([at * bool(each) for at, each in enumerate(above)])
        joined = [
            f"{above[span] * _repeats(names)} {name}" if name and name != upper else upper
            for name, upper, span in zip(names, above, spans, strict=True)
        ]
        if len({*map(str.strip, joined[:edge])} - {""}) >= used[:edge].sum():
            names = [each.strip() for each in joined]
    return found, names, edge


def _repeats(names: list[str]) -> bool:
    return len({*filter(None, names)}) < sum(map(bool, names))


def _header_line(rows: dict[int, list[str]]) -> int:
    """Titles and notes above the header fill fewer cells."""
    filled = {line: sum(map(bool, row)) for line, row in rows.items()}
    usual = max(statistics.multimode(list(filled.values())[len(rows) // 2 :]))
    # A column of row numbers may have no name.
    full = [at for at, row in rows.items() if filled[at] + (not row[0] and filled[at] > 1) >= usual]
    last = list(rows.values())[-1]
    wordy = [at for at in rows if at <= full[:10][-1] and _could_be_header(rows[at], last)]
    plain = [at for at in wordy if at in full and not re.match("# |.*:$", rows[at][0])]
    line = full[0]
    if line in wordy and (not plain or line in plain or any(map(is_number, rows[plain[0]]))):
        return line
    above = [at for at in wordy if at < line][-1:]
    if above and filled[above[0]] > 1 and (above[0] - 1 in rows or filled[above[0]] > usual / 2):
        return next((at for at in plain[:1] if at < line + 2), above[0])
    if not plain:
        raise DataError(
            f"Line {line} looks like data, but there is no header above it. Add column names, or "
            "give their line in the header option."
        )
    return plain[0]


def _could_be_header(row: list[str], data: list[str]) -> bool:
    """Names are words, but for years above other numbers, or lags that rise in even steps."""
    numbers = {at: cell for at, cell in enumerate(row) if is_number(cell)}
    years = [{bool(re.fullmatch(_YEAR, each[at])) for at in numbers} for each in (row, data)]
    if not numbers or years == [{True}, {False}] and not "".join(row[:1]).endswith(":"):
        return True
    if not all(re.fullmatch(r"-?[1-9]\d{0,3}|0", cell) for cell in numbers.values()):
        return False
    steps = {*np.abs(np.diff(lags := [int(cell) for cell in numbers.values()]))}
    ordered = len({*lags}) == len(lags) and lags in (sorted(lags), sorted(lags)[::-1])
    return ordered and (
        steps == {1} or len(lags) > 2 and (len(steps) == 1 or steps <= {3, 6, 12, 24})
    )


def find_columns(grid: Grid, header: int | None) -> list[Cells]:
    """The table's columns, without rows that are empty, repeat the header, or are no data."""
    line, names, edge = find_header(grid.head, header)
    columns = grid.body(line)
    lines, filled = columns[0].lines, np.array([~each.rows(each.fits("")) for each in columns])
    used, named = filled.any(axis=1), np.array(list(map(bool, names)))
    last = len(lines) - np.argmax(filled.max(axis=0)[::-1]) - 1 if len(lines) else 0
    unnamed = np.flatnonzero(used & (np.arange(len(names)) > np.flatnonzero(named).max(initial=-1)))
    if unnamed.size and unnamed[0] < edge and grid.sep is not None:
        raise DataError(
            f"Line {lines[filled[unnamed[0]]][0]} has more cells than the header has names. Look "
            "for a separator inside a number or a label, or name that column."
        )
    if unnamed.size or not _could_be_header(names[edge:], [""] * len(names)):
        edge = min([edge, *unnamed])
        warn(f"Left out a note to the right of the table, beyond column {edge}.", ReadWarning)
        columns, filled = columns[:edge], filled[:edge]
    keep, repeats = filled.any(axis=0), np.ones(len(lines), dtype=bool)
    for place, (each, name) in enumerate(zip(columns, names, strict=False)):
        each.name = name or f"column_{place + 1}"
        if repeats.any():
            repeats &= each.rows((each.text == grid.head[line][place]).to_numpy(bool))
    keep &= ~repeats
    rows = np.flatnonzero(keep)
    for kind, find in (("holds units", _units), ("is a note", _notes), ("is a total", _totals)):
        if len(rows) > 2 and len(left := find(columns, filled, rows, keep)):
            warn(f"Left out line {listing(lines[left])}: it {kind}.", ReadWarning)
            keep[left] = False
            rows = np.flatnonzero(keep)
    if not keep.any():
        raise DataError(f"The table has a header, on line {line}, but no rows.")
    if grid.short is not None and keep[last]:
        problem = f"Line {lines[last]} has fewer cells than the others, so the file may be cut off."
        if not grid.short:
            raise DataError(f"{problem} Copy the file again, or complete that line.")
        warn(problem, ReadWarning)
    found = [each for at, each in enumerate(columns) if named[at] or (filled[at] & keep).any()]
    return found if keep.all() else [each.take(keep) for each in found]


def _units(columns: list[Cells], filled: Array, rows: Array, keep: Array) -> Array:
    """A first row of words that no other row repeats, some of them over numbers."""
    first, second = rows[:2]
    cells = [(each, each.text[each.codes[first]]) for each in columns]
    over = [
        text
        for each, text in cells
        if each.words[each.codes[first]] and is_number(each.text[each.codes[second]])
    ]
    if not over or any(is_number(text) or re.search(r"[1-9]\d*$", text) for _, text in cells):
        return np.zeros(0, dtype=int)
    again = any(text and (each.codes == each.codes[first]).sum() > 1 for each, text in cells)
    # One word over the first column alone is a policy's label, unless nothing is beside it.
    label = over == [cells[0][1]] and filled[1:, first].any()
    return np.array([first] * (not again and not label), dtype=int)


def _notes(columns: list[Cells], filled: Array, rows: Array, keep: Array) -> Array:
    """Single cells below a table: one of several columns, or one that a blank line has ended."""
    rows = rows[-1000:]
    count = filled[:, rows].sum(axis=0)
    end = np.flatnonzero(count > 1).max(initial=-1) + 1
    apart = 0 < end < len(rows) and rows[end] > rows[end - 1] + 1
    worded = all(each.words[each.codes[rows[end:]]].any() for each in columns[:1])
    return rows[end:] if np.median(count) > 2 or apart and worded else rows[:0]


def _totals(columns: list[Cells], filled: Array, rows: Array, keep: Array) -> Array:
    """A risk may be called Total. A real one adds up, leaves cells empty, or ends the table."""
    some = filled[:, rows[:: 1 + len(rows) // 1000]]
    usual, leading = np.median(some.sum(axis=0)), np.argmax(some.mean(axis=1) > 0.5)
    hinted, called = np.zeros_like(keep), np.zeros_like(keep)
    for place, each in enumerate(columns[:3]):
        if (hint := each.fits(rf"(?i:(?:.* |sub-?|sous-)?(?:{_SUM})(?:[ :].*)?)")).any():
            hinted |= hint[each.codes] & keep
            called |= each.fits(_TOTAL)[each.codes] & keep & ~filled[:place].any(axis=0)
    at = np.flatnonzero(called)
    found = at[(filled[:, at].sum(axis=0) < usual) | (at == rows[-1]) & (len(at) == 1)]
    blank = np.flatnonzero(~filled[leading] & keep & ~hinted)
    for at, terms in ((np.flatnonzero(hinted), 1), (blank, 2), (rows[-1:], 2), (rows[:1], 2)):
        # A row that looks like any other must add up throughout, and not by chance.
        sure = len(at) == 1 and terms > 1 and filled[leading, at[0]]
        if not len(at) or sure and not _are_large(columns, at[0], rows[:1000]):
            continue
        data = keep.copy()
        data[found], data[at] = False, False
        if (
            _add_up(
                columns, at, data, *((5, 1) if sure else (terms, 0.5 if terms == 1 else 0.6))
            ).mean()
            > 0.5
        ):
            found = np.union1d(found, at)
    return found


def _are_large(columns: list[Cells], row: int, head: Array) -> bool:
    """A quick test: a total is on the scale of the first rows' sum, which may include it twice."""
    largest = 0.0
    for each in (each for each in columns if not each.words[each.codes[row]]):
        own, *others = np.nan_to_num(each.values(rows=np.r_[row, head]))
        if own and abs(own) < abs(sum(others)) / 3:
            return False
        largest = max(largest, abs(own))
    return largest >= 100


def _add_up(columns: list[Cells], at: Array, data: Array, terms: int, share: float) -> Array:
    """Whether a share of each row's numbers are sums of the data above, below or all around it."""
    hits, numbers = np.zeros((2, len(at)))
    for each in (each for each in columns if not each.words[each.codes[at]].all()):
        values = np.nan_to_num(each.values())
        own, values = values[at], np.r_[0, np.where(data, values, 0)]
        sums = np.add.reduceat([values, values != 0], np.r_[0, at + 1], axis=1)
        parts = np.array([sums[:, :-1], sums[:, 1:], sums.sum(axis=1, keepdims=True) + 0 * own])
        # A file may show its numbers rounded.
        hit = (np.isclose(parts[:, 0], own, 1e-3, 0) & (parts[:, 1] >= terms)).any(axis=0)
        # Small numbers add up by chance, so a large one counts double.
        hits += (hit & (own != 0)) * (1 + (share < 1) * (np.abs(own) >= 100))
        numbers += own != 0
    return (hits >= share * numbers)[numbers > 0] if numbers.any() else hits
