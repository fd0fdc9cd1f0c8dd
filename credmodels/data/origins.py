"""Work out which column an argument came from, and warn if new rows keep their labels elsewhere.

A model that is given ``exposure=data.years`` should find the exposure of new rows by that name. It
may do so only if the Series really is that column.
"""

import re
import sys
from collections.abc import Collection, Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from credmodels._types import Column
from credmodels.data.sources import Source
from credmodels.data.values.columns import align, encode, to_pandas
from credmodels.data.values.labels import match
from credmodels.errors import DataError, UnmatchedWarning, outside_frame, warn

#: Only this many rows are searched for stray labels.
_ROWS_SEARCHED = 5000
#: Smaller numbers match a risk's label by chance, as ages and row numbers do.
_SMALLEST_DISTINCTIVE_NUMBER = 10_000


class Origin(NamedTuple):
    """The column that an argument came from."""

    #: None if the argument is not a column of any table.
    name: str | None
    #: False if the name is that of a Series, and there was no table to compare the Series with.
    is_confirmed: bool


_NO_COLUMN = Origin(None, is_confirmed=True)


def origin(value: Column, source: Source) -> Origin:
    """Find the name of the column that holds ``value``, and whether a table confirms it.

    ``data.days / 365`` is still called ``days``, so a Series is compared with the column of its
    name: in the model's table or, where that has none, in the tables that the caller can see.
    """
    if isinstance(value, str):
        return Origin(value, is_confirmed=True)
    name = getattr(value, "name", None)
    if not isinstance(name, str) or not name:
        return _NO_COLUMN

    if name in source.frame.columns:
        if _same_values(source.align(value, name), source.frame[name]):
            return Origin(name, is_confirmed=True)
        return _NO_COLUMN

    verdicts = [_table_holds(table, name, value) for table in _visible_tables(name)]
    if True in verdicts:
        return Origin(name, is_confirmed=True)
    if False in verdicts:
        return _NO_COLUMN
    return Origin(name, is_confirmed=False)


def _visible_tables(name: str) -> Iterator[Any]:
    """Yield the pandas and polars tables among the caller's variables that have this column."""
    caller, _ = outside_frame(sys._getframe())
    if caller is None:
        return
    variables = {**caller.f_globals, **caller.f_locals}
    for variable in variables.values():
        is_table = isinstance(variable, pd.DataFrame) or hasattr(type(variable), "get_column")
        if is_table and name in variable.columns:
            yield variable


def _table_holds(table: Any, name: str, value: Column) -> bool | None:
    """Tell whether the table's column equals ``value``; None if they cover different rows."""
    try:
        series = pd.Series(to_pandas(value))
        table_column = align(table[name], name, series.to_frame())
        return _same_values(series, table_column)
    except DataError:
        return None


def _same_values(series: pd.Series, table_column: pd.Series) -> bool:
    """Tell whether two columns hold the same values, row by row."""
    if table_column.ndim > 1:
        # The table has several columns of that name.
        return False
    series = series.reset_index(drop=True)
    table_column = table_column.reset_index(drop=True)
    if series.dtype == table_column.dtype:
        return series.equals(table_column)

    # A change of dtype alone leaves it the same column, so the values are compared as labels.
    series_codes, series_labels = encode(series)
    table_codes, table_labels = encode(table_column)
    table_code_of_label = match(table_labels, series_labels).same
    # A missing value has the code -1, which picks the appended entry.
    translated_codes = np.append(table_code_of_label, -1)[series_codes]
    return np.array_equal(translated_codes, table_codes)


def warn_of_stray_labels(
    frame: pd.DataFrame,
    name: str | None,
    known: pd.Index,
    used: Collection[Hashable],
    remedy: str = "Pass groups= with their labels or, for new business, which='prior'.",
) -> None:
    """Warn if rows that lack the group column ``name`` seem to have their labels elsewhere.

    Rows without that column are priced as new business. That is probably a mistake if the index, or
    a column that is not ``used`` by the model, holds the labels of ``known`` risks.
    """
    if name is None:
        warn(
            f"The fit took its groups as an array, so these rows are priced as new risks. {remedy}",
            UnmatchedWarning,
        )
        return

    is_distinctive = known.dtype.kind not in "iuf" or known.min() >= _SMALLEST_DISTINCTIVE_NUMBER
    for place, title, values in _places_to_search(frame[:_ROWS_SEARCHED], used, is_distinctive):
        try:
            _, labels = encode(values)
        except TypeError:
            # Values such as lists cannot be labels.
            continue
        recognised = labels[match(known, labels).same >= 0]
        if not len(recognised):
            continue

        is_mostly_known = len(recognised) > len(labels) / 2
        is_beyond_chance = is_distinctive or len(recognised) >= max(len(known) / 2, 100)
        has_similar_title = _fold(name) in _fold(title) or _fold(title) == "id"
        if (is_mostly_known and is_beyond_chance) or has_similar_title:
            example = recognised[:1].tolist()[0]
            warn(
                f"The data has no column {name!r}, so its {len(frame):,} rows are priced as new "
                f"risks, but the {place} holds known labels such as {example!r}. {remedy}",
                UnmatchedWarning,
            )
            return


def _places_to_search(
    frame: pd.DataFrame, used: Collection[Hashable], is_distinctive: bool
) -> list[tuple[str, Hashable, pd.Series]]:
    """List the unused columns and the index levels: their words in a message, title and values."""
    places = []
    for title, values in frame.items():
        if title not in used:
            places.append((f"column {title!r}", title, values))
    for depth, title in enumerate(frame.index.names):
        level = frame.index.get_level_values(depth)
        may_be_row_numbers = title is None and not is_distinctive and level.is_unique
        if not may_be_row_numbers:
            places.append(("index", title, pd.Series(level)))
    return places


def _fold(name: object) -> str:
    """Reduce a name to its letters and digits in lower case: ``Policy_ID`` gives ``policyid``."""
    return re.sub(r"[\W_]", "", str(name)).casefold()
