"""Divide rows into classes: by a column's levels, by bands of a number, or by period."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from credmodels._types import Array
from credmodels.data.values.columns import encode
from credmodels.data.values.labels import natural_order, spell
from credmodels.data.values.periods import DAYS, PLAIN, label_of, read_times

#: A numeric column is cut into this many bands, if it has over twice as many distinct values.
BANDS = 8
#: Evenly spaced numbers are taken for periods up to this many: ten years of months.
_MOST_PERIODS = 120
#: Years, quarters and months: each one's length in months, and how many the dates must cover.
_CALENDAR = ((12, 3), (3, 4), (1, 3))
#: A calendar period with less than this share of the usual rows joins its neighbour.
_SLIVER = 0.25


class Classes(NamedTuple):
    """Each row's class, counted from 0 in the order of the labels; -1 where a value is missing."""

    codes: Array
    labels: list[str]


def levels(values: pd.Series) -> Classes:
    """Make one class for each distinct value."""
    codes, labels = encode(values, keep_order=True)
    order = natural_order(labels.tolist())
    # A missing value has the code -1, which picks the -1 at the end.
    ranks = np.append(np.argsort(order), -1)
    names = [_name(label) for label in labels[order]]
    return Classes(ranks[codes], names)


def bands(values: pd.Series, copies: Array, count: int = BANDS) -> Classes:
    """Make bands with about equally many rows, counting each row as often as its ``copies``."""
    codes, labels = encode(values)
    present = codes >= 0
    rows_per_value = np.bincount(codes[present], copies[present], len(labels))
    rows_up_to = np.cumsum(rows_per_value)
    # With the rows sorted, each band starts at the value of its first row. Ties may merge bands.
    first_rows = np.floor(np.arange(count) / count * max(rows_up_to[-1] - 1, 0))
    starts = np.unique(np.searchsorted(rows_up_to, first_rows, "right"))
    if len(starts) == 1 and len(labels) > 1:
        # Most rows have the lowest value, so the others make the second band.
        starts = np.array([0, 1])
    ends = np.append(starts[1:], len(labels)) - 1
    names = [_range(low, high) for low, high in zip(labels[starts], labels[ends], strict=True)]
    return Classes(np.searchsorted(starts, codes, "right") - 1, names)


def _name(value: object, digits: int = 6) -> str:
    """Write a value as a label, rounding a float to some significant digits."""
    return f"{value:.{digits}g}" if isinstance(value, float) else spell(value)


def _range(low: object, high: object) -> str:
    """Label a band by its lowest and its highest value."""
    if low == high:
        return _name(low, 5)
    return f"{_name(low, 5)} to {_name(high, 5)}"


def levels_or_bands(values: pd.Series, copies: Array) -> Classes:
    """Make bands of a number or a date that has many values, and levels of anything else."""
    if values.dtype.kind in "iufM" and values.nunique() > 2 * BANDS:
        return bands(values, copies)
    return levels(values)


def periods(values: pd.Series, name: str, copies: Array, risks: Array | None) -> Classes:
    """Divide a column of times into periods, the earliest first, each a real stretch of the book.

    Values that label periods already are kept. Dates, and years with fractions, are grouped by
    the calendar. Any other finely spaced numbers are cut into bands.
    """
    times, unit = read_times(values, name, values.index, None)
    codes, distinct = pd.factorize(times, sort=True)
    if _are_periods_already(distinct, unit, codes, risks):
        # Each period is named as the user wrote it in its first row. The code -1 is no period.
        present_codes, first_rows = np.unique(codes, return_index=True)
        labels = values.iloc[first_rows[present_codes >= 0]].tolist()
        return Classes(codes, [_name(label) for label in labels])

    look_like_years = 1900 <= distinct[0] <= distinct[-1] < 2200
    if unit == DAYS or look_like_years:
        months = _months(distinct, unit)
        rows = np.bincount(codes[codes >= 0], copies[codes >= 0])
        for length, least in _CALENDAR:
            grouped = _by_calendar(months // length, rows, length)
            if len(grouped.labels) >= least:
                # A missing time has the code -1, which picks the -1 at the end.
                period_of_time = np.append(grouped.codes, -1)
                return Classes(period_of_time[codes], grouped.labels)

    banded = bands(pd.Series(times), copies).codes
    spans = pd.Series(times[banded >= 0]).groupby(banded[banded >= 0]).agg(["min", "max"])
    names = [_range(label_of(low, unit), label_of(high, unit)) for low, high in spans.to_numpy()]
    return Classes(banded, names)


def _are_periods_already(distinct: Array, unit: int, codes: Array, risks: Array | None) -> bool:
    """Tell whether each of these distinct times is a period by itself."""
    if unit not in (PLAIN, DAYS) or len(distinct) < 2:
        return True
    gaps = np.diff(distinct)
    if unit == DAYS:
        # Dates are periods if there is at most one a month, such as its last working day.
        return bool(gaps.min() * 365.25 > 20)
    steps = gaps / gaps.min()
    # The slack lets in months that are written as years with two decimals.
    evenly_spaced = np.abs(steps - np.rint(steps)).max() < 0.15
    if len(distinct) <= 2 * BANDS or (evenly_spaced and steps.sum() <= 1.15 * _MOST_PERIODS):
        return True
    # Many times are periods too in a long panel, where the usual one has a quarter of the risks.
    rows = np.bincount(codes[codes >= 0])
    return risks is not None and bool(np.median(rows) >= max(len(pd.unique(risks)) / 4, 2))


def _months(times: Array, unit: int) -> Array:
    """Return the month of each time, counted from the year 0."""
    if unit == PLAIN:
        return np.floor(12 * times + 1e-6).astype(int)
    # `read_times` gives a date as 1970 plus its days since then over 365.25.
    days = np.floor((times - 1970) * 365.25 + 1e-6).astype(int)
    return 12 * 1970 + days.astype("datetime64[D]").astype("datetime64[M]").astype(int)


def _by_calendar(period: Array, rows: Array, months: int) -> Classes:
    """Group rising times by their calendar ``period``, each of which lasts so many ``months``.

    ``rows`` is the number of rows at each time. A sliver, which is a period with few rows, joins
    the last full period before it. Slivers at the very start join the first full period.
    """
    numbers, codes = np.unique(period, return_inverse=True)
    sizes = np.bincount(codes, rows)
    # This is the mean size of the period that a row is in, which slivers hardly move.
    usual = sizes @ sizes / sizes.sum()
    median_size = np.median(sizes[sizes >= usual / 20])
    full = np.flatnonzero(sizes >= _SLIVER * min(usual, median_size))
    last_full = np.searchsorted(full, np.arange(len(numbers)), "right") - 1
    merged = np.maximum(last_full, 0)
    names = []
    for code in range(len(full)):
        members = numbers[merged == code]
        names.append(_range(label_of(members[0], months), label_of(members[-1], months)))
    return Classes(merged[codes], names)
