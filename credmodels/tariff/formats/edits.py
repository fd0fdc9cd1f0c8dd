"""Reading back a table's lines, which someone may have edited in a workbook or a CSV file.

Any relativity may change, and the lines may be sorted. A table of one column's labels may gain
lines, and one of a column's bands may be cut in another way. Anything else is refused, with the
place at which it stands.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from credmodels.data.values.columns import as_labels
from credmodels.data.values.labels import match, spell
from credmodels.errors import DataError, FormatError
from credmodels.files.writer import excel_value
from credmodels.tariff.state import (
    LOADING_NAMES,
    Loadings,
    TariffData,
    is_number,
    is_positive_number,
)
from credmodels.tariff.tables import NUMBERS, Axis, Bands, Labels, RatingTable, line_numbers

#: What stands in a relativity's cell if the line has none.
NO_PRICE = "no price"
#: A spreadsheet keeps 15 digits, so an edge that is this near a saved one is the same edge.
_SAME_EDGE = 1e-14


class Entry(NamedTuple):
    """What a cell holds, and where it is, as in ``sheet 'area', cell B7``."""

    value: Any
    place: str

    def error(self, problem: str) -> FormatError:
        return FormatError(f"{self.place[0].upper()}{self.place[1:]}: {problem}")

    @property
    def shown(self) -> str:
        return "nothing" if self.value is None else repr(self.value)


class ReadLine(NamedTuple):
    """One line as it was read."""

    #: For each axis, the entry of a label or those of a band's two edges. None in the line (other).
    keys: list[Sequence[Entry]] | None
    numbers: Mapping[str, Entry]


def edited_rates(saved: TariffData, entries: Mapping[str, Entry]) -> TariffData:
    """Return the tariff with the base rate and the loadings that these entries hold."""
    base = entries["base"]
    if not is_positive_number(base.value):
        raise base.error(f"the base rate must be a positive number, but there is {base.shown}.")
    values = dict.fromkeys(LOADING_NAMES, 0.0)
    for name in values:
        values[name] = entries[name].value
        try:
            loadings = Loadings.checked(*values.values())
        except DataError as error:
            raise entries[name].error(str(error)) from None
    return replace(saved, base=float(base.value), loadings=loadings)


def edited_table(
    saved: RatingTable, lines: Sequence[ReadLine], place_of_line: Callable[[int], str]
) -> RatingTable:
    """Return the table that these lines make.

    ``place_of_line`` says where one of the saved lines was written, to name one that is gone.
    """
    others = [line for line in lines if line.keys is None]
    listed = [line for line in lines if line.keys is not None]
    if len(others) > 1:
        raise others[1].numbers["relativity"].error(f"{saved.levels[-1]} is there twice.")
    if saved.has_other and not others:
        raise _deleted(saved, len(saved.cells), place_of_line)

    is_one_column = len(saved.axes) == 1
    if is_one_column and isinstance(saved.axes[0], Bands) and listed:
        listed, bands = _recut(saved.axes[0], listed)
        axes: list[Axis] = [bands]
        cells = np.arange(len(bands))[:, None]
    else:
        axes = [_with_new_labels(saved.axes[0], listed)] if is_one_column else saved.axes
        listed, cells = _in_saved_order(saved, axes, listed, place_of_line)

    lines = [*listed, *others]
    columns = {"relativity": [_relativity(line.numbers["relativity"]) for line in lines]}
    for name in NUMBERS[1:]:
        columns[name] = [_information(line.numbers[name]) for line in lines]
    return replace(saved, axes=axes, cells=cells, numbers=line_numbers(len(lines), **columns))


def _deleted(saved: RatingTable, line: int, place_of_line: Callable[[int], str]) -> FormatError:
    return Entry(None, place_of_line(line)).error(
        f"the level {saved.levels[line]!r} of {saved.name} was saved here, and is gone. Put it "
        "back, as rows at that level need a price."
    )


def _relativity(entry: Entry) -> float:
    if entry.value == NO_PRICE:
        return np.nan
    if not is_positive_number(entry.value):
        raise entry.error(f"a relativity must be a positive number, but there is {entry.shown}.")
    return float(entry.value)


def _information(entry: Entry) -> float:
    """Read a number that sets no price, and so may be blank."""
    if entry.value is None:
        return np.nan
    if not is_number(entry.value):
        raise entry.error(f"there must be a number or nothing, but there is {entry.shown}.")
    return float(entry.value)


def _key(line: ReadLine, axis: int) -> Sequence[Entry]:
    assert line.keys is not None
    return line.keys[axis]


# Labels.


def _label_codes(axis: Labels, entries: Sequence[Entry]) -> list[int]:
    """Return each entry's code on an axis, or -1."""
    for entry in entries:
        if entry.value is None and "" not in axis.labels:
            raise entry.error(f"the level of {axis.column} is blank. Fill it in.")
    texts = [_text(entry.value) for entry in entries]
    # A workbook spells the characters that it cannot hold.
    code_of = {str(excel_value(text)): code for code, text in enumerate(axis.texts)}
    code_of |= {text: code for code, text in enumerate(axis.texts)}
    # A spreadsheet may have made a number of a text, or spelt a number in its own way.
    unknown = list(dict.fromkeys(text for text in texts if text not in code_of))
    code_of |= zip(unknown, match(as_labels(axis.labels), as_labels(unknown)).same, strict=True)
    return [int(code_of[text]) for text in texts]


def _text(value: Any) -> str:
    if value is None:
        return ""
    return value if isinstance(value, str) else spell(value)


def _with_new_labels(axis: Axis, lines: Sequence[ReadLine]) -> Axis:
    if isinstance(axis, Bands):
        return axis
    entries = [_key(line, 0)[0] for line in lines]
    are_numbers = all(map(is_number, axis.labels))
    new = []
    for entry, code in zip(entries, _label_codes(axis, entries), strict=True):
        if code >= 0:
            continue
        label = _text(entry.value)
        if are_numbers:
            try:
                label = int(label) if label.lstrip("-").isdigit() else float(label)  # type: ignore[assignment]
            except ValueError:
                raise entry.error(
                    f"the levels of {axis.column} are numbers, but not {label!r}."
                ) from None
        new.append(label)
    return Labels(axis.column, [*axis.labels, *dict.fromkeys(new)])


def _in_saved_order(
    saved: RatingTable,
    axes: Sequence[Axis],
    lines: Sequence[ReadLine],
    place_of_line: Callable[[int], str],
) -> tuple[list[ReadLine], Any]:
    """Return the lines in their saved order, with any new ones last, and their cells."""
    codes_by_axis = []
    for place, axis in enumerate(axes):
        keys = [_key(line, place) for line in lines]
        if isinstance(axis, Labels):
            codes = _label_codes(axis, [key[0] for key in keys])
        else:
            code_of = {ends: code for code, ends in enumerate(axis.ends)}
            codes = [code_of.get(_ends(axis, key), -1) for key in keys]
        if -1 in codes:
            raise keys[codes.index(-1)][0].error(
                f"{saved.name} has no such level of {axis.column}. Only a table of one column can "
                "take new levels or bands."
            )
        codes_by_axis.append(codes)

    by_cell: dict[tuple[int, ...], ReadLine] = {}
    for number, line in enumerate(lines):
        cell = tuple(codes[number] for codes in codes_by_axis)
        if cell in by_cell:
            first = by_cell[cell].numbers["relativity"].place
            entry = _key(line, 0)[0] if axes else line.numbers["relativity"]
            raise entry.error(f"this level has a relativity already, in {first}. Delete one line.")
        by_cell[cell] = line

    saved_cells = list(map(tuple, saved.cells.tolist()))
    for number, cell in enumerate(saved_cells):
        if cell not in by_cell:
            raise _deleted(saved, number, place_of_line)
    order = list(dict.fromkeys([*saved_cells, *by_cell]))
    cells = np.array(order, dtype=int).reshape(len(order), len(axes))
    return [by_cell[cell] for cell in order], cells


# Bands.


def _ends(axis: Bands, key: Sequence[Entry]) -> tuple[float, float]:
    """Read a band's edges. A blank one is unbounded, and a saved one gets its last digits back."""
    ends = []
    for entry, unbounded in zip(key, (-np.inf, np.inf), strict=True):
        if entry.value in (None, unbounded):
            ends.append(unbounded)
            continue
        if not is_number(entry.value):
            raise entry.error(f"a band's edge must be a number, but there is {entry.shown}.")
        place = int(np.searchsorted(axis.edges, entry.value))
        near = axis.edges[max(place - 1, 0) : place + 1]
        same = [edge for edge in near if math.isclose(edge, entry.value, rel_tol=_SAME_EDGE)]
        ends.append(min(same, key=lambda edge: abs(edge - entry.value), default=entry.value))
    return ends[0], ends[1]


def _recut(axis: Bands, lines: Sequence[ReadLine]) -> tuple[list[ReadLine], Bands]:
    """Sort the lines by their bands, and check that those cover every number once."""
    bands = sorted(((_ends(axis, _key(line, 0)), line) for line in lines), key=lambda pair: pair[0])
    reached = -np.inf
    for (lower, upper), line in bands:
        start, end = _key(line, 0)
        if upper <= lower:
            raise end.error(f"the band ends at {upper:g}, which is not above its start, {lower:g}.")
        if lower < reached:
            raise start.error(
                f"the bands overlap: this one starts at {lower:g}, and the one before it ends at "
                f"{reached:g}. Give both the same edge."
            )
        if lower > reached:
            raise start.error(
                f"no band holds {axis.column} from {reached:g} to {lower:g}. Start each band where "
                "the one before it ends, and leave the first band's start blank."
            )
        reached = upper
    if reached < np.inf:
        raise end.error(f"no band holds {axis.column} above {reached:g}. Leave the last end blank.")
    edges = [float(upper) for (_, upper), _ in bands[:-1]]
    return [line for _, line in bands], replace(axis, edges=edges)
