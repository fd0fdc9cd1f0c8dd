"""Finding the table in a grid of cells: its header, and the rows that are not data.

People put titles above a table, units below its header, totals among its rows, and notes below it
or to its right. `find_header` looks at the first lines, and `find_columns` at all the rows.
"""

import re
import statistics
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from credmodels._types import Array
from credmodels.errors import DataError, ReadWarning, listing, warn
from credmodels.files.cells import Cells, is_number

MAX_COLUMNS = 5000
MAX_CELLS = 500_000_000
#: The header is looked for among so many lines.
HEAD_LINES = 300
_SUM = "totals?|totale|totaa?lt?|sum|summe|summa|gesamt|(?:gesamt)?ergebnis|somme"
#: The label of a total, such as "Grand total" or "North total".
_TOTAL_LABEL = rf"(?i:(?:grand |sub-?|sous-)?(?:{_SUM})(?: général)?:?|.+ total)"
#: Any label with a word for a total in it, such as "Total Insurance Ltd".
_MENTIONS_TOTAL = rf"(?i:(?:.* |sub-?|sous-)?(?:{_SUM})(?:[ :].*)?)"
#: A year from 1950 to 2099, perhaps with a month, as in 202010.
_YEAR = r"(19[5-9]|20\d)\d(0[1-9]|1[0-2])?"
#: Numbers below this size often add up by chance.
_LARGE = 100

#: The tidied cells of some lines, by the lines' numbers. All have the same length.
Lines = dict[int, list[str]]


class Grid(NamedTuple):
    """The cells of a text file or of a sheet."""

    #: The first lines.
    head: Lines
    #: Given the header's line, this reads the columns below it.
    body: Callable[[int], list[Cells]]
    #: The separator. It is empty in a file of one column, and None for a sheet.
    sep: str | None = None
    #: If the last line is shorter than the others, the text from its end to that of the file.
    after_short_line: str | None = None


def check_shape(rows: int, columns: int, max_cells: int = MAX_CELLS) -> None:
    """Refuse a table that is too large to hold."""
    if columns > MAX_COLUMNS or rows * columns > max_cells:
        raise DataError(
            f"The table has {rows:,} rows and {columns:,} columns. The limits are "
            f"{MAX_COLUMNS:,} columns and {max_cells:,} cells."
        )


# The header


def find_header(head: Lines, line: int | None) -> tuple[int, list[str], int]:
    """Return the header's line, its names, and the table's width, beyond which notes may stand.

    ``line`` is the header's line if the user gave it.
    """
    # Empty lines do not count, and nor does the fence around a block of Markdown.
    rows = {number: row for number, row in head.items() if any(row) and row[0][:3] != "```"}
    if not rows:
        raise DataError("The file is empty.")
    is_used = np.array([any(cells) for cells in zip(*rows.values(), strict=True)])
    # The table ends at the first empty column that follows at least two used ones.
    gaps = np.flatnonzero(~is_used & (np.cumsum(is_used) > 1))
    width = int(gaps[0]) if gaps.size else len(is_used)

    if line is None:
        inside_table = {number: row[:width] for number, row in rows.items() if any(row[:width])}
        line = _guess_header_line(inside_table)
        if _is_upper_header_row(rows, line):
            line += 1
    elif line not in head:
        raise DataError(f"There is no line {line} to take the header from.")

    # If some columns lack a name of their own, the header may have two rows.
    names = head[line]
    above = rows.get(line - 1, [])
    column_count = is_used[:width].sum()
    lacks_names = _count_distinct(names[:width]) < column_count
    if lacks_names and _count_filled(above) > 1 and not above[0].endswith(":"):
        joined = _join_header_rows(above, names)
        if _count_distinct(joined[:width]) >= column_count:
            names = joined
    return line, names, width


def _count_filled(row: list[str]) -> int:
    return len(row) - row.count("")


def _count_distinct(row: list[str]) -> int:
    return len(set(row) - {""})


def _has_repeats(names: list[str]) -> bool:
    return _count_distinct(names) < _count_filled(names)


def _is_year(cell: str) -> bool:
    return re.fullmatch(_YEAR, cell) is not None


def _guess_header_line(rows: Lines) -> int:
    """Find the header among lines that are not empty. Titles above it fill fewer cells."""
    filled = {line: _count_filled(row) for line, row in rows.items()}
    # The later half of the lines is taken to be data.
    later_counts = list(filled.values())[len(rows) // 2 :]
    usual_count = max(statistics.multimode(later_counts))

    def is_full(line: int) -> bool:
        # A first column of row numbers may have no name.
        if not rows[line][0] and filled[line] > 1:
            return filled[line] + 1 >= usual_count
        return filled[line] >= usual_count

    full_lines = [line for line in rows if is_full(line)]
    first_full = full_lines[0]
    # The search stops at the tenth full line.
    last_searched = full_lines[:10][-1]
    data_row = rows[max(rows)]
    candidates = [
        line for line in rows if line <= last_searched and _could_be_header(rows[line], data_row)
    ]
    # A strong candidate is full, and is neither a comment ("# ...") nor a caption ("Date:").
    strong = [
        line for line in candidates if is_full(line) and not re.match("# |.*:$", rows[line][0])
    ]

    # The first full line wins, unless it is a comment or caption before a line without numbers.
    if first_full in candidates:
        yields = bool(strong) and first_full not in strong
        if not yields or any(map(is_number, rows[strong[0]])):
            return first_full

    # A header in which some names are missing stands above the first full line.
    earlier = [line for line in candidates if line < first_full]
    if earlier:
        nearest = earlier[-1]
        follows_a_line = nearest - 1 in rows
        if filled[nearest] > 1 and (follows_a_line or filled[nearest] > usual_count / 2):
            if strong and strong[0] <= first_full + 1:
                return strong[0]
            return nearest

    if not strong:
        raise DataError(
            f"Line {first_full} looks like data, but there is no header above it. Add column "
            "names, or give their line in the header option."
        )
    return strong[0]


def _could_be_header(row: list[str], data_row: list[str]) -> bool:
    """Whether a row could hold names, given a row of the data.

    Names are words, or years that stand above other numbers, or the lags of a triangle.
    """
    positions = [position for position, cell in enumerate(row) if is_number(cell)]
    if not positions:
        return True
    numbers = [row[position] for position in positions]
    above_years = any(_is_year(data_row[position]) for position in positions)
    if all(map(_is_year, numbers)) and not above_years and not row[0].endswith(":"):
        return True
    return _are_lags(numbers)


def _are_lags(numbers: list[str]) -> bool:
    """Whether numbers are small and whole, and rise or fall in even steps or in usual months."""
    if not all(re.fullmatch(r"-?[1-9]\d{0,3}|0", cell) for cell in numbers):
        return False
    changes = np.diff([int(cell) for cell in numbers])
    if not ((changes > 0).all() or (changes < 0).all()):
        return False
    steps = set(np.abs(changes))
    if steps == {1}:
        return True
    return len(numbers) > 2 and (len(steps) == 1 or steps <= {3, 6, 12, 24})


def _is_upper_header_row(rows: Lines, line: int) -> bool:
    """Whether a header repeats its names, and the line below it holds more names, not data."""
    data_row = rows[max(rows)]
    below = rows.get(line + 1)
    if not below or not _has_repeats(rows[line]) or not any(map(is_number, data_row)):
        return False
    if any(is_number(cell) and not _is_year(cell) for cell in below):
        return False
    return _could_be_header(below, data_row)


def _join_header_rows(upper_row: list[str], lower_row: list[str]) -> list[str]:
    """Make one name for each column from a header of two rows.

    An upper cell either names a single column, or spans the columns to its right. The spanning
    name goes in front of the lower one only if the lower names repeat.
    """
    needs_prefix = _has_repeats(lower_row)
    names = []
    spanning = ""
    for upper, lower in zip(upper_row, lower_row, strict=True):
        if upper:
            spanning = upper
        if not lower or lower == upper:
            name = upper
        elif needs_prefix:
            name = f"{spanning} {lower}"
        else:
            name = lower
        names.append(name.strip())
    return names


# The rows. Below, ``filled`` has the shape (columns, rows) and marks the cells that are not empty.
# ``keep`` marks the rows that still count as data, and ``rows`` lists their positions.


def find_columns(grid: Grid, header: int | None) -> list[Cells]:
    """Return the table's named columns, without rows that are empty or are not data."""
    header_line, names, width = find_header(grid.head, header)
    columns = grid.body(header_line)
    lines = columns[0].lines
    filled: Array = np.array([~column.in_rows(column.is_empty) for column in columns])
    keep: Array = np.any(filled, axis=0)
    last_row = len(keep) - 1 - np.argmax(keep[::-1]) if len(keep) else 0

    note_start = _start_of_side_note(grid, names, width, filled, lines)
    if note_start is not None:
        warn(f"Left out a note to the right of the table, beyond column {note_start}.", ReadWarning)
        columns = columns[:note_start]
        filled = filled[:note_start]
        keep = np.any(filled, axis=0)
    for position, column in enumerate(columns):
        column.name = names[position] or f"column_{position + 1}"

    keep &= ~_repeats_header(columns, grid.head[header_line], len(lines))
    _leave_out_units_notes_and_totals(columns, filled, keep, lines)
    if not keep.any():
        raise DataError(f"The table has a header, on line {header_line}, but no rows.")
    if grid.after_short_line is not None and keep[last_row]:
        _report_short_line(lines[last_row], has_line_end=bool(grid.after_short_line))

    columns = [
        column
        for position, column in enumerate(columns)
        if names[position] or (filled[position] & keep).any()
    ]
    if keep.all():
        return columns
    return [column.take(keep) for column in columns]


def _start_of_side_note(
    grid: Grid, names: list[str], width: int, filled: Array, lines: pd.Index
) -> int | None:
    """Return the first column of a note to the right of the table, or None if there is none."""
    last_named = max((position for position, name in enumerate(names) if name), default=-1)
    used_columns = np.flatnonzero(filled.any(axis=1))
    unnamed = used_columns[used_columns > last_named]
    if unnamed.size:
        first_unnamed = int(unnamed[0])
        # In a text file, a cell right beside the table may come from a separator inside a value.
        if first_unnamed < width and grid.sep is not None:
            line = lines[filled[first_unnamed]][0]
            raise DataError(
                f"Line {line} has more cells than the header has names. Look for a separator "
                "inside a number or a label, or name that column."
            )
        return min(width, first_unnamed)
    # Named columns beyond a gap belong to the table, if their names could be a header.
    if _could_be_header(names[width:], [""] * len(names)):
        return None
    return width


def _repeats_header(columns: list[Cells], header_row: list[str], row_count: int) -> Array:
    """Mark the rows that are copies of the header."""
    repeats = np.ones(row_count, dtype=bool)
    for column, name in zip(columns, header_row, strict=False):
        if not repeats.any():
            break
        repeats &= column.in_rows(np.asarray(column.text == name, dtype=bool))
    return repeats


def _report_short_line(line: int, has_line_end: bool) -> None:
    problem = f"Line {line} has fewer cells than the others, so the file may be cut off."
    if not has_line_end:
        raise DataError(f"{problem} Copy the file again, or complete that line.")
    warn(problem, ReadWarning)


def _leave_out_units_notes_and_totals(
    columns: list[Cells], filled: Array, keep: Array, lines: pd.Index
) -> None:
    """Clear ``keep``, in place, for the rows that are not data, and warn of each kind."""
    searches = {"holds units": _find_units, "is a note": _find_notes, "is a total": _find_totals}
    rows = np.flatnonzero(keep)
    for reason, search in searches.items():
        if len(rows) <= 2:
            return
        left_out = search(columns, filled, rows)
        if len(left_out):
            warn(f"Left out line {listing(lines[left_out])}: it {reason}.", ReadWarning)
            keep[left_out] = False
            rows = np.flatnonzero(keep)


def _find_units(columns: list[Cells], filled: Array, rows: Array) -> Array:
    """Find a first row of words that no other row repeats, some of them above numbers."""
    first, second = rows[:2]
    no_rows = rows[:0]
    cells = [column.text_at(first) for column in columns]
    # A number is data, and so is an id such as P17.
    if any(is_number(cell) or re.search(r"[1-9]\d*$", cell) for cell in cells):
        return no_rows
    words_above_numbers = [
        cell
        for column, cell in zip(columns, cells, strict=True)
        if column.is_word_at(first) and is_number(column.text_at(second))
    ]
    if not words_above_numbers:
        return no_rows
    for column, cell in zip(columns, cells, strict=True):
        if cell and (column.codes == column.codes[first]).sum() > 1:
            return no_rows
    # One word above the first column alone is a policy's label, unless nothing is beside it.
    if words_above_numbers == [cells[0]] and filled[1:, first].any():
        return no_rows
    return rows[:1]


def _find_notes(columns: list[Cells], filled: Array, rows: Array) -> Array:
    """Find the last rows that have a single cell, where they are notes below the table.

    In a table of more than two columns they always are. In a narrower one, a blank line must have
    ended the table, and they must have a word in the first column.
    """
    rows = rows[-1000:]
    cell_counts = filled[:, rows].sum(axis=0)
    table_end = np.flatnonzero(cell_counts > 1).max(initial=-1) + 1
    single_cells = rows[table_end:]
    if np.median(cell_counts) > 2:
        return single_cells
    follows_blank = 0 < table_end < len(rows) and rows[table_end] > rows[table_end - 1] + 1
    if follows_blank and columns[0].is_word_at(single_cells).any():
        return single_cells
    return rows[:0]


def _find_totals(columns: list[Cells], filled: Array, rows: Array) -> Array:
    """Find the rows of totals and subtotals.

    A label is not enough, since a risk may be called Total. A real total adds up, leaves cells
    empty, or ends the table.
    """
    keep = np.zeros(filled.shape[1], dtype=bool)
    keep[rows] = True
    # About a thousand rows, evenly spaced, show what is usual.
    sample = filled[:, rows[:: 1 + len(rows) // 1000]]
    usual_count = np.median(sample.sum(axis=0))
    # The first column that is mostly filled is taken to hold the rows' labels.
    has_label = filled[np.argmax(sample.mean(axis=1) > 0.5)]
    mentions_total, is_called_total = _labelled_as_totals(columns, filled, keep)

    called_total = np.flatnonzero(is_called_total)
    if len(called_total) == 1 and called_total[0] == rows[-1]:
        totals = called_total
    else:
        has_empty_cells = filled[:, called_total].sum(axis=0) < usual_count
        totals = called_total[has_empty_cells]

    def add_up(suspects: Array, min_terms: int, min_share: float) -> bool:
        is_data = keep.copy()
        is_data[totals] = False
        is_data[suspects] = False
        return _mostly_add_up(columns, suspects, is_data, min_terms, min_share)

    # The less a row looks like a total, the more exactly it has to add up.
    mentioning = np.flatnonzero(mentions_total)
    if len(mentioning) and add_up(mentioning, min_terms=1, min_share=0.5):
        totals = np.union1d(totals, mentioning)

    unlabelled = np.flatnonzero(~has_label & keep & ~mentions_total)
    if len(unlabelled) and add_up(unlabelled, min_terms=2, min_share=0.6):
        totals = np.union1d(totals, unlabelled)

    for end_row in (rows[-1:], rows[:1]):
        if has_label[end_row[0]]:
            # A row that looks like any other must add up throughout, and not by chance.
            is_large = _is_large_enough(columns, end_row[0], rows[:1000])
            is_total = is_large and add_up(end_row, min_terms=5, min_share=1)
        else:
            is_total = add_up(end_row, min_terms=2, min_share=0.6)
        if is_total:
            totals = np.union1d(totals, end_row)
    return totals


def _labelled_as_totals(columns: list[Cells], filled: Array, keep: Array) -> tuple[Array, Array]:
    """Mark the rows that mention a total, and those whose first filled cell calls them one.

    Only the first three columns are searched.
    """
    mentions_total = np.zeros_like(keep)
    is_called_total = np.zeros_like(keep)
    for position, column in enumerate(columns[:3]):
        mentions = column.matches(_MENTIONS_TOTAL, among=~column.is_plain)
        if mentions.any():
            mentions_total |= mentions[column.codes] & keep
            is_first_cell = ~filled[:position].any(axis=0)
            is_called_total |= column.matches(_TOTAL_LABEL)[column.codes] & keep & is_first_cell
    return mentions_total, is_called_total


def _is_large_enough(columns: list[Cells], row: int, first_rows: Array) -> bool:
    """Test quickly whether a row could be a total, before all the rows are added up.

    A total is on the scale of the first rows' sum, which may include it twice.
    """
    largest = 0.0
    for column in columns:
        if column.is_word_at(row):
            continue
        values = column.values(rows=np.append(row, first_rows))
        value, *first_values = np.nan_to_num(values)
        if value != 0 and abs(value) < abs(sum(first_values)) / 3:
            return False
        largest = max(largest, abs(value))
    return largest >= _LARGE


def _mostly_add_up(
    columns: list[Cells], suspects: Array, is_data: Array, min_terms: int, min_share: float
) -> bool:
    """Whether more than half of the suspected rows that hold numbers add up.

    A row adds up if at least ``min_share`` of its numbers other than zero are sums of the data.
    """
    scores = np.zeros(len(suspects))
    number_counts = np.zeros(len(suspects))
    for column in columns:
        if column.is_word_at(suspects).all():
            continue
        values = np.nan_to_num(column.values())
        stated = values[suspects]
        is_sum = _is_sum(values, suspects, is_data, min_terms) & (stated != 0)
        scores += is_sum
        if min_share < 1:
            # Small numbers add up by chance, so a large one counts double.
            scores += is_sum & (np.abs(stated) >= _LARGE)
        number_counts += stated != 0
    has_numbers = number_counts > 0
    if not has_numbers.any():
        return False
    adds_up = scores >= min_share * number_counts
    return bool(adds_up[has_numbers].mean() > 0.5)


def _is_sum(values: Array, suspects: Array, is_data: Array, min_terms: int) -> Array:
    """Mark the suspected rows whose value is the sum of the data above, below or all around.

    The k suspects cut the column into k + 1 blocks. A sum needs ``min_terms`` terms besides zeros.
    """
    # The zero in front keeps the first block from being empty, which reduceat would misread.
    data = np.append(0, np.where(is_data, values, 0))
    block_starts = np.append(0, suspects + 1)
    sums, term_counts = np.add.reduceat([data, data != 0], block_starts, axis=1)

    def equals(total: Array, terms: Array) -> Array:
        # A file may show its numbers rounded, so they need only agree to a thousandth.
        return np.isclose(total, values[suspects], rtol=1e-3, atol=0) & (terms >= min_terms)

    sums_block_above = equals(sums[:-1], term_counts[:-1])
    sums_block_below = equals(sums[1:], term_counts[1:])
    sums_all = equals(sums.sum(), term_counts.sum())
    return sums_block_above | sums_block_below | sums_all
