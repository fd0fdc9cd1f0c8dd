"""Which column a role came from, and where new rows keep their risks' labels."""

import re
import sys
from collections.abc import Collection, Iterator
from types import FrameType
from typing import Any

import numpy as np
import pandas as pd

from credmodels._types import Column
from credmodels.data.sources import Source
from credmodels.data.values.columns import align, encode, to_pandas
from credmodels.data.values.labels import match
from credmodels.errors import DataError, UnmatchedWarning, outside_frame, warn


def origin(value: Column, source: Source) -> tuple[str | None, bool]:
    """The name of the column that holds ``value``, and whether a table bears that out.

    ``data.days / 365`` is still called ``days``, so a Series is compared with the column of its
    name: in the model's table or, where that has none, in the tables that the caller can see.
    """
    if isinstance(value, str):
        return value, True
    name = getattr(value, "name", None)
    if not isinstance(name, str) or not name:
        return None, True
    if name in source.frame.columns:
        same = _equal(source.align(value, name), source.frame[name])
        return name if same else None, True
    verdicts = [_holds(table, name, value) for table in _visible_tables(name)]
    if any(verdicts) or False not in verdicts:
        return name, any(verdicts)
    return None, True


def _visible_tables(name: str) -> Iterator[Any]:
    frame: FrameType | None = outside_frame(sys._getframe())[0]
    for each in list({**frame.f_globals, **frame.f_locals}.values()) if frame else ():
        is_table = isinstance(each, pd.DataFrame) or hasattr(type(each), "get_column")
        if is_table and name in each.columns:
            yield each


def _holds(table: Any, name: str, value: Column) -> bool | None:
    """Whether the table's column is ``value``; None if they are not of the same rows."""
    try:
        given = pd.Series(to_pandas(value))
        return _equal(given, align(table[name], name, given.to_frame()))
    except DataError:
        return None


def _equal(given: pd.Series, held: pd.Series) -> bool:
    if held.ndim > 1:
        return False
    given, held = given.reset_index(drop=True), held.reset_index(drop=True)
    if given.dtype == held.dtype:
        return given.equals(held)
    # A change of dtype alone leaves it the same column.
    (ours, labels), (theirs, others) = encode(given), encode(held)
    return np.array_equal(np.append(match(others, labels).same, -1)[ours], theirs)


def warn_of_stray_labels(
    frame: pd.DataFrame, name: str | None, known: pd.Index, used: Collection[Any]
) -> None:
    """Rows without their group column are new business, unless the labels seem to be elsewhere."""
    remedy = "Pass groups= with their labels or, for new business, which='prior'."
    if name is None:
        warn(
            f"The fit took its groups as an array, so these rows are priced as new risks. {remedy}",
            UnmatchedWarning,
        )
        return
    # Small whole numbers match by chance, as ages and row numbers do.
    telling = known.dtype.kind not in "iuf" or known.min() >= 10_000
    head = frame[:5000]
    places = [
        (f"column {each!r}", each, values) for each, values in head.items() if each not in used
    ]
    for depth, each in enumerate(head.index.names):
        values = head.index.get_level_values(depth)
        if each is not None or telling or not values.is_unique:
            places.append(("index", each, pd.Series(values)))
    for where, title, values in places:
        try:
            labels = encode(values)[1]
        except TypeError:
            continue
        found = labels[match(known, labels).same >= 0]
        many = len(found) > len(labels) / 2 and (telling or len(found) >= max(len(known) / 2, 100))
        if len(found) and (many or _fold(name) in _fold(title) or _fold(title) == "id"):
            warn(
                f"The data has no column {name!r}, so its {len(frame):,} rows are priced as new "
                f"risks, but the {where} holds known labels such as {found[:1].tolist()[0]!r}. "
                f"{remedy}",
                UnmatchedWarning,
            )
            return


def _fold(name: object) -> str:
    return re.sub(r"[\W_]", "", str(name)).casefold()
