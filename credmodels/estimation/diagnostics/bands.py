"""Dividing rows into classes: by a column's levels, by bands of a number, or by period."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from credmodels._types import Array
from credmodels.data.values.columns import encode
from credmodels.data.values.labels import natural_order, spell
from credmodels.data.values.periods import DAYS, PLAIN, label_of, read_times

#: A number with more than twice as many values is cut into this many bands.
BANDS = 8
#: Evenly spaced numbers are taken for periods up to this many: ten years of months.
_MOST_PERIODS = 120
#: Calendar periods, the longest first: their months, and how many of them the dates must cover.
_CALENDAR = ((12, 3), (3, 4), (1, 3))
#: A calendar period with less than this share of the usual rows joins its neighbour.
_SLIVER = 0.25


class Classes(NamedTuple):
    """Each row's class, counted from 0 in the order of the labels; -1 where a value is missing."""

    codes: Array
    labels: list[str]


def levels(values: pd.Series) -> Classes:
    """One class for each distinct value."""
    codes, labels = encode(values, keep_order=True)
    order = natural_order(labels.tolist())
    ranks = np.append(np.argsort(order), -1)
    names = [
        f"{label:.6g}" if isinstance(label, float) else spell(label) for label in labels[order]
    ]
    return Classes(ranks[codes], names)


def bands(values: pd.Series, copies: Array, count: int = BANDS) -> Classes:
    """Bands with about equally many rows, each row counting as often as its ``copies``."""
    codes, labels = encode(values)
    present = codes >= 0
    rows_up_to = np.cumsum(np.bincount(codes[present], copies[present], len(labels)))
    first_rows = np.floor(np.arange(count) / count * max(rows_up_to[-1] - 1, 0))
    starts = np.unique(np.searchsorted(rows_up_to, first_rows, "right"))
    if len(starts) == 1 and len(labels) > 1:
        # Most rows have the lowest value, so the others make the second band.
        starts = np.array([0, 1])
    ends = np.r_[starts[1:], len(labels)] - 1
    names = [_range(low, high) for low, high in zip(labels[starts], labels[ends], strict=True)]
    return Classes(np.searchsorted(starts, codes, "right") - 1, names)


def _range(low: object, high: object) -> str:
    first, last = (f"{end:.5g}" if isinstance(end, float) else spell(end) for end in (low, high))
    return first if low == high else f"{first} to {last}"


def levels_or_bands(values: pd.Series, copies: Array) -> Classes:
    """Bands of a number or a date that has many values, and the levels of anything else."""
    if values.dtype.kind in "iufM" and values.nunique() > 2 * BANDS:
        return bands(values, copies)
    return levels(values)


def periods(values: pd.Series, name: str, copies: Array, risks: Array | None) -> Classes:
    """The periods of a column of times, the earliest first. Each is a real stretch of the book.

    Values that label periods already are kept. Dates, and years with fractions, are grouped by
    the calendar. Any other finely spaced numbers are cut into bands.
    """
    times, unit = read_times(values, name, values.index, None)
    codes, distinct = pd.factorize(times, sort=True)
    if _label_periods(distinct, unit, codes, risks):
        examples = np.unique(codes, return_index=True)[1][int(codes.min() < 0) :]
        labels = values.iloc[examples].tolist()
        return Classes(codes, [f"{x:.6g}" if isinstance(x, float) else spell(x) for x in labels])
    if unit == DAYS or 1900 <= distinct[0] <= distinct[-1] < 2200:
        months = _months(distinct, unit)
        rows = np.bincount(codes[codes >= 0], copies[codes >= 0])
        for length, least in _CALENDAR:
            grouped = _by_calendar(months // length, rows, length)
            if len(grouped.labels) >= least:
                return Classes(np.append(grouped.codes, -1)[codes], grouped.labels)
    banded = bands(pd.Series(times), copies).codes
    spans = pd.Series(times[banded >= 0]).groupby(banded[banded >= 0]).agg(["min", "max"])
    names = [_range(label_of(low, unit), label_of(high, unit)) for low, high in spans.to_numpy()]
    return Classes(banded, names)


def _label_periods(distinct: Array, unit: int, codes: Array, risks: Array | None) -> bool:
    """Whether each of these distinct times is a period by itself."""
    if unit not in (PLAIN, DAYS) or len(distinct) < 2:
        return True
    gaps = np.diff(distinct)
    if unit == DAYS:
        # One date a month at most, such as its last working day.
        return bool(gaps.min() * 365.25 > 20)
    steps = gaps / gaps.min()
    # The slack lets in months that are written as years with two decimals.
    evenly_spaced = np.abs(steps - np.rint(steps)).max() < 0.15
    if len(distinct) <= 2 * BANDS or (evenly_spaced and steps.sum() <= 1.15 * _MOST_PERIODS):
        return True
    # A long panel: the usual period sees a good part of the risks.
    rows = np.bincount(codes[codes >= 0])
    return risks is not None and bool(np.median(rows) >= max(len(pd.unique(risks)) / 4, 2))


def _months(times: Array, unit: int) -> Array:
    """The month of each time, counted from the year 0."""
    if unit == PLAIN:
        return np.floor(12 * times + 1e-6).astype(int)
    # `read_times` gives a date as 1970 plus its days since then over 365.25.
    days = np.floor((times - 1970) * 365.25 + 1e-6).astype(int)
    return 12 * 1970 + days.astype("datetime64[D]").astype("datetime64[M]").astype(int)


def _by_calendar(period: Array, rows: Array, months: int) -> Classes:
    """Classes of rising times, given each one's calendar ``period`` and its number of ``rows``."""
    numbers, codes = np.unique(period, return_inverse=True)
    sizes = np.bincount(codes, rows)
    # The size of the period that the usual row is in, which slivers hardly move.
    usual = sizes @ sizes / sizes.sum()
    full = np.flatnonzero(sizes >= _SLIVER * min(usual, np.median(sizes[sizes >= usual / 20])))
    merged = np.maximum(np.searchsorted(full, np.arange(len(numbers)), "right") - 1, 0)
    names = []
    for code in range(len(full)):
        members = numbers[merged == code]
        names.append(_range(label_of(members[0], months), label_of(members[-1], months)))
    return Classes(merged[codes], names)
