"""Periods as people label them, on one evenly spaced scale."""

from __future__ import annotations

import datetime
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from credmodels._types import Array
from credmodels.data.values.columns import encode, numbers, refusal
from credmodels.data.values.labels import spell
from credmodels.errors import DataError

#: A clock's unit is a number of months, or else one of these.
PLAIN, DAYS = 0, -1
_YEAR = r"((?:19|20|21)\d\d)"
#: Labels of a part of a year: the pattern, the order of year and part, and the part's months.
_PARTS = (
    (re.compile(rf"{_YEAR}[-_/ .]?Q([1-4])", re.IGNORECASE), 1, 3),
    (re.compile(rf"Q([1-4])[-_/ .]?{_YEAR}", re.IGNORECASE), -1, 3),
    (re.compile(rf"{_YEAR}[-_/ .]?[HS]([12])", re.IGNORECASE), 1, 6),
    (
        re.compile(rf"{_YEAR}(?:[-_/]|\.(?=\d\d)|[-_ ]?M|(?=\d\d))(0?[1-9]|1[0-2])", re.IGNORECASE),
        1,
        1,
    ),
    (re.compile(rf"(0?[1-9]|1[0-2])[-/.]{_YEAR}"), -1, 1),
)
_SEASON = re.compile(rf"(?:[A-Z]{{1,2}} ?)?{_YEAR}[-/–](\d\d|\d{{4}})")
_NAMED_YEAR = re.compile(rf"[A-Za-z]{{1,3}}[-_ ]?{_YEAR}")
_DATE_FORMATS = ("ISO8601", "%d.%m.%Y", "%d%b%Y", "%d-%b-%Y", "%d %b %Y", "%b %Y", "%b-%Y", "%B %Y")
#: The mean length of a month in days: 365.25 / 12.
_MONTH = 30.4375
_HOW = "Give numbers, dates such as 2020-12-31, or periods such as 2020Q1, 2020/21 or 202001."


def _seasons(texts: list[str]) -> Array | None:
    found = [_SEASON.fullmatch(each) or _NAMED_YEAR.fullmatch(each) for each in texts]
    years = [int(each[1]) for each in found if each]
    ends = [each[2][-2:] for each in found if each and each.re is _SEASON]
    if len(years) < len(texts) or len(ends) not in (0, len(years)):
        return None
    follows = all(int(end) == (year + 1) % 100 for year, end in zip(years, ends, strict=False))
    return 12.0 * np.array(years) if follows else None


def _parts(texts: list[str]) -> tuple[Array, int] | None:
    for pattern, order, months in _PARTS:
        if all(found := [pattern.fullmatch(each) for each in texts]):
            year, part = np.array([each.groups()[::order] for each in found if each], float).T
            return 12 * year + months * (part - 1), months
    return None


def read_dates(labels: list[Any], texts: list[str]) -> pd.DatetimeIndex | None:
    """Distinct labels, and their spellings, as dates; None unless all are."""
    if all(isinstance(each, datetime.date | pd.Period) for each in labels):
        starts = (pd.Timestamp(getattr(each, "start_time", each)) for each in labels)
        return pd.DatetimeIndex([each.tz_localize(None) for each in starts])
    if not all(len(each) >= 8 for each in texts):
        return None
    readings = []
    for format_ in (*_DATE_FORMATS, "%d/%m/%Y", "%m/%d/%Y"):
        found = pd.to_datetime(pd.Index(texts), format=format_, errors="coerce", utc=True)
        if found.notna().all() and (found.year >= 1900).all() and (found.year < 2200).all():
            readings.append(found.tz_localize(None))
    if len(readings) == 2 and not readings[0].equals(readings[1]):
        # 01/04/2020 and 01/07/2020 are quarters' first days, not two days of one January.
        readings = [each for each in readings if (each.day == 1).all()]
        if len(readings) != 1:
            raise DataError(f"{texts[-1]!r} may have its day or its month first. {_HOW}")
    return readings[0] if readings else None


def calendar(labels: Sequence[Any], unit: int | None = None) -> tuple[Array, int] | None:
    """Distinct labels as months since the year 0, and their unit; None unless all are periods.

    A fitted ``unit`` settles what the labels leave open, such as whether 2011-12 is a month.
    """
    labels, texts = list(labels), [spell(each) for each in labels]
    if not labels:
        return np.zeros(0), unit or PLAIN
    if unit != 1 and (seasons := _seasons(texts)) is not None:
        return seasons, 12
    if parts := _parts(texts):
        return parts
    if (dates := read_dates(labels, texts)) is None:
        return None
    months = 12.0 * dates.year.to_numpy() + dates.month.to_numpy() - 1
    ends, day = dates.is_month_end, dates.day.to_numpy()
    if unit is None:
        monthly = (ends.all() or np.ptp(day) == 0) and len(set(months)) == len(months)
        step = int(np.gcd.reduce(np.diff(months).astype(int), initial=12))
        unit = step if monthly else DAYS
    if unit == DAYS:
        days = (dates - pd.Timestamp("1970-01-01")) / pd.Timedelta(days=1)
        return 12 * 1970 + days.to_numpy() / _MONTH, DAYS
    return months + (day - 1) / 31 * ~ends, unit


def read_times(
    values: pd.Series, name: str, index: pd.Index, unit: int | None
) -> tuple[Array, int]:
    """A ``time`` column in periods, NaN where it is missing, and its unit: found, or as fitted."""
    numeric = values.dtype.kind in "iuf"
    # 190001 is the first month, as a number, that is told from a plain count of periods.
    if unit == PLAIN or (unit is None and numeric and not values.min() >= 190001):
        return numbers(values, name, index), PLAIN
    codes, labels = encode(values)
    found = calendar(labels.tolist(), unit)
    if found is None:
        plain = pd.to_numeric(pd.Series(labels.tolist(), dtype=object), errors="coerce").notna()
        if unit is None and plain.all():
            return numbers(values, name, index), PLAIN
        first = int(np.argmin([calendar([each], unit) is not None for each in labels[:1000]]))
        problem = f"{name} holds {labels[first : first + 1].tolist()[0]!r}, which is not a period"
        raise refusal(codes == first, index, f"{problem} like the others,", _HOW)
    unit = found[1] if unit is None else unit
    return np.append(found[0] / (12 if unit == DAYS else unit), np.nan)[codes], unit


def label_of(time: float, unit: int) -> str:
    """The inverse of `read_times`, for a message."""
    if unit == PLAIN:
        return f"{time:.6g}"
    if unit == DAYS:
        return str(datetime.date(1970, 1, 1) + datetime.timedelta(round((time - 1970) * 365.25)))
    year, month = divmod(int(time * unit + 1e-6), 12)
    if month % unit == 0 and unit in (3, 12):
        return f"{year}Q{month // 3 + 1}" if unit == 3 else str(year)
    return f"{year}-{month + 1:02d}"


def column_periods(names: Sequence[Any], *, oldest_first: bool) -> Array | None:
    """Each column's period, from 1, by the labels; None if they do not say.

    ``oldest_first`` is the user's word that they are in order, which falling lags do not belie.
    """
    texts = [spell(each) for each in names]
    # Leave out what all the names share, as in loss_2019 and loss_2020.
    cores = [found for each in texts if (found := re.fullmatch(r"(\D*?)(Q?\d.*?)(\D*)", each))]
    rests = {each[1] + each[3] for each in cores}
    shared = len(cores) == len(texts) and len(rests) == 1
    texts = [each[2] for each in cores] if shared else texts
    if dated := calendar(names) or calendar(texts):
        return _counted(dated[0] * (_MONTH if dated[1] == DAYS else 1))
    if not all(each.isdigit() for each in texts):
        return None
    times = np.array(texts, dtype=float)
    back = re.search(r"lag|ago|prev|prior|back|^[nty]?-$", rests.pop(), re.IGNORECASE)
    falling = oldest_first and (np.diff(times) < 0).all()
    return _counted(-times if times.max() < 1900 and (back or falling) else times)


def _counted(times: Array) -> Array | None:
    """Evenly spaced labels are 1, 2, 3, and a gap among them is kept."""
    steps = np.rint(times - times.min()).astype(np.int64)
    if len(set(steps)) < len(steps):
        return None
    return steps // max(np.gcd.reduce(steps), 1) + 1
