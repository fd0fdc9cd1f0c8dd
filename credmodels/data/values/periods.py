"""Read periods as people label them, such as 2020Q1 or 2020/21, onto one evenly spaced scale.

A label is first converted to months since the year 0, so that January 2020 is ``12 * 2020``. It is
then divided by the *unit*, the length of a period in months: 12 for years and 3 for quarters.
`PLAIN` and `DAYS` are two special units.
"""

from __future__ import annotations

import datetime
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from credmodels._types import Array
from credmodels.data.values.columns import as_labels, encode, numbers, refusal
from credmodels.data.values.dates import DateColumn, are_numbers, are_period_numbers, readings
from credmodels.data.values.labels import spell
from credmodels.errors import DataError

#: The unit of times that are plain numbers, and are used as they are.
PLAIN = 0
#: The unit of dates that are not whole months apart. Their times are measured in years.
DAYS = -1

#: The mean length of a month in days: 365.25 / 12.
_DAYS_PER_MONTH = 30.4375
#: Times that are all below this are counts of periods. That includes a spreadsheet's serial dates,
#: which count days.
_SIX_DIGITS = 100_000
_REMEDY = "Give numbers, dates such as 2020-12-31, or periods such as 2020Q1, 2020/21 or 202001."


class _PartOfYear(NamedTuple):
    """One way to label a part of a year."""

    #: A regular expression with the groups ``year`` and ``part``. The parts count from 1.
    pattern: re.Pattern[str]
    #: The length of a part.
    months: int


_YEAR = r"(?P<year>(?:19|20|21)\d\d)"
_QUARTER = r"Q(?P<part>[1-4])"
_HALF = r"[HS](?P<part>[12])"
_MONTH = r"(?P<part>0?[1-9]|1[0-2])"
#: What may stand between a year and its month. After a point or nothing, two digits must follow.
_BEFORE_MONTH = r"(?:[-_/]|\.(?=\d\d)|[-_ ]?M|(?=\d\d))"
_PARTS_OF_YEAR = (
    # 2020Q1
    _PartOfYear(re.compile(rf"{_YEAR}[-_/ .]?{_QUARTER}", re.IGNORECASE), months=3),
    # Q1 2020
    _PartOfYear(re.compile(rf"{_QUARTER}[-_/ .]?{_YEAR}", re.IGNORECASE), months=3),
    # 2020H1, 2020-S2
    _PartOfYear(re.compile(rf"{_YEAR}[-_/ .]?{_HALF}", re.IGNORECASE), months=6),
    # 2020-1, 2020.01, 2020M1, 202001
    _PartOfYear(re.compile(rf"{_YEAR}{_BEFORE_MONTH}{_MONTH}", re.IGNORECASE), months=1),
    # 01/2020
    _PartOfYear(re.compile(rf"{_MONTH}[-/.]{_YEAR}"), months=1),
)
#: A year that spans two calendar years, such as 2020/21 or FY 2020-2021.
_SEASON = re.compile(rf"(?:[A-Z]{{1,2}} ?)?{_YEAR}[-/–](?P<end>\d\d|\d{{4}})")
#: A year with a short prefix, such as AY2020.
_NAMED_YEAR = re.compile(rf"[A-Za-z]{{1,3}}[-_ ]?{_YEAR}")
#: Months with names, such as Jan 2020.
_NAMED_MONTH = re.compile(r"[A-Za-z]{3,9}[ -]\d{4}")


def _match_all(pattern: re.Pattern[str], texts: list[str]) -> list[re.Match[str]] | None:
    """Match the pattern to the whole of each text. Return None unless all the texts fit."""
    matches = []
    for text in texts:
        match = pattern.fullmatch(text)
        if match is None:
            return None
        matches.append(match)
    return matches


def _read_years(texts: list[str]) -> Array | None:
    """Read labels such as 2020/21 or AY2020 as months. Return None unless all are of one kind."""
    matches = _match_all(_SEASON, texts)
    if matches is not None:
        for season in matches:
            next_year = int(season["year"]) + 1
            if int(season["end"][-2:]) != next_year % 100:
                return None
    else:
        matches = _match_all(_NAMED_YEAR, texts)
        if matches is None:
            return None
    years = np.array([int(match["year"]) for match in matches])
    return 12.0 * years


def _read_parts_of_years(texts: list[str]) -> tuple[Array, int] | None:
    """Read labels of quarters, half-years or months as months, and give their unit, or None."""
    for pattern, months_per_part in _PARTS_OF_YEAR:
        matches = _match_all(pattern, texts)
        if matches is not None:
            years = np.array([match["year"] for match in matches], dtype=float)
            parts = np.array([match["part"] for match in matches], dtype=float)
            return 12 * years + months_per_part * (parts - 1), months_per_part
    return None


def read_named_months(texts: list[str], unit: int | None = None) -> tuple[Array, int] | None:
    """Read labels such as Jan 2020 as months, and give their unit, or None."""
    if _match_all(_NAMED_MONTH, texts) is None:
        return None
    first_days = _read_dates([f"1 {text}" for text in texts], unit)
    return None if first_days is None else _dates_as_months(first_days, unit)


def read_periods(texts: list[str], unit: int | None = None) -> tuple[Array, int] | None:
    """Read labels of years, quarters or months as `calendar` does, but not dates."""
    named_months = read_named_months(texts, unit)
    # Jul 2020 and Jul 2021 name years, as AY 2020 does. Jul 2020 and Aug 2020 do not.
    if named_months is not None and named_months[1] != 12:
        return named_months
    if unit != 1:
        months = _read_years(texts)
        if months is not None:
            return months, 12
    return named_months or _read_parts_of_years(texts)


def _read_dates(labels: list[Any], unit: int | None) -> pd.DatetimeIndex | None:
    """Read distinct labels as dates. Return None unless all are."""
    # A pandas Period stands for the moment at which it starts.
    column = DateColumn(as_labels([getattr(label, "start_time", label) for label in labels]))
    if column.is_open.any():
        return None
    choices = [pd.DatetimeIndex(moments) for (moments,) in readings([column])]
    if len(choices) <= 1:
        return choices[0] if choices else None

    if unit != DAYS:
        # 01/04/2020 and 01/07/2020 are quarters' first days, not two days of one January.
        whole_months = [days for days in choices if days.is_month_start.all()]
        whole_months += [days for days in choices if days.is_month_end.all()]
        if len(whole_months) == 1:
            return whole_months[0]
    example = int(np.argmax(choices[0] != choices[1]))
    raise DataError(
        f"{spell(labels[example])!r} may have its day or its month first, or its year: it may be "
        f"{choices[0][example].date()} or {choices[1][example].date()}. {_REMEDY}"
    )


def _are_plain_numbers(texts: list[str]) -> bool:
    """Tell whether distinct labels are numbers of periods, and not dates such as 311220."""
    if not are_numbers(texts):
        return False
    values = np.array(texts, dtype=float)
    # Short numbers that nearly follow one another are a count, whatever days they could be.
    is_count = len(values) > 1 and values.max() < 1e6 and np.ptp(values) < 3 * len(values)
    # A leading zero, as in 010420, is a sixth digit.
    are_short = values.max() < _SIX_DIGITS and not any(text.startswith("0") for text in texts)
    return is_count or are_short or are_period_numbers(texts)


def calendar(labels: Sequence[Any], unit: int | None = None) -> tuple[Array, int] | None:
    """Convert distinct labels to months since the year 0, and give their unit.

    Return None unless all the labels are periods of one kind. A fitted ``unit`` settles what the
    labels leave open, such as whether 2011-12 is a season or a month.
    """
    labels = list(labels)
    if not labels:
        return np.zeros(0), PLAIN if unit is None else unit
    texts = [spell(label) for label in labels]

    months_and_unit = read_periods(texts, unit)
    if months_and_unit is not None:
        return months_and_unit
    are_pandas_periods = isinstance(labels[0], pd.Period)
    if unit is None and not are_pandas_periods and _are_plain_numbers(texts):
        return None
    dates = _read_dates(labels, unit)
    if dates is None:
        return None
    return _dates_as_months(dates, unit)


def _dates_as_months(dates: pd.DatetimeIndex, unit: int | None) -> tuple[Array, int]:
    """Convert dates to months since the year 0. Infer their unit, unless it is given."""
    months = 12.0 * dates.year.to_numpy() + dates.month.to_numpy() - 1
    day = dates.day.to_numpy()
    is_month_end = dates.is_month_end

    if unit is None:
        on_same_day = is_month_end.all() or np.ptp(day) == 0
        in_distinct_months = len(set(months)) == len(months)
        if on_same_day and in_distinct_months:
            # The unit is the longest period that divides a year and all the gaps.
            gaps = np.diff(months).astype(int)
            unit = int(np.gcd.reduce(gaps, initial=12))
        else:
            unit = DAYS

    if unit == DAYS:
        days_since_1970 = (dates - pd.Timestamp("1970-01-01")) / pd.Timedelta(days=1)
        return 12 * 1970 + days_since_1970.to_numpy() / _DAYS_PER_MONTH, DAYS
    # A month's last day stands for that month, as its first day does.
    fraction_of_month = np.where(is_month_end, 0.0, (day - 1) / 31)
    return months + fraction_of_month, unit


def read_times(
    values: pd.Series, name: str, index: pd.Index, unit: int | None
) -> tuple[Array, int]:
    """Convert a ``time`` column to numbers of periods, with NaN where it is missing.

    ``unit`` is the fitted unit, or None to infer it. The unit is returned beside the times.
    """
    if unit is None and values.dtype.kind in "iuf":
        may_be_dates = values.notna().any() and values.max() >= _SIX_DIGITS
        if not may_be_dates:
            unit = PLAIN
    if unit == PLAIN:
        return numbers(values, name, index), PLAIN

    codes, labels = encode(values)
    months_and_unit = calendar(labels.tolist(), unit)
    if months_and_unit is None:
        as_numbers = pd.to_numeric(pd.Series(labels.tolist(), dtype=object), errors="coerce")
        if unit is None and as_numbers.notna().all():
            texts = [spell(label) for label in labels.tolist()]
            are_faulty_dates = are_numbers(texts) and not _are_plain_numbers(texts)
            if not are_faulty_dates:
                return numbers(values, name, index), PLAIN
        raise _not_a_period(codes, labels, name, index, unit)

    months, inferred_unit = months_and_unit
    if unit is None:
        unit = inferred_unit
    months_per_period = 12 if unit == DAYS else unit
    # A missing label has the code -1, which picks the appended NaN.
    time_of_label = np.append(months / months_per_period, np.nan)
    return time_of_label[codes], unit


def _not_a_period(
    codes: Array, labels: pd.Index, name: str, index: pd.Index, unit: int | None
) -> DataError:
    """Make the error for the first label that is not a period, or else for the first of all."""
    is_date = ~DateColumn(labels).misfits(None)
    if is_date.any():
        culprit = int(np.argmin(is_date))
    else:
        is_period = [read_periods([spell(label)], unit) is not None for label in labels[:1000]]
        culprit = int(np.argmin(is_period))
    label = labels[culprit : culprit + 1].tolist()[0]
    problem = f"{name} holds {label!r}, which is not a period like the others,"
    return refusal(codes == culprit, index, problem, _REMEDY)


def label_of(time: float, unit: int) -> str:
    """Write a time as a label for a message. This is the inverse of `read_times`."""
    if unit == PLAIN:
        return f"{time:.6g}"
    if unit == DAYS:
        days_since_1970 = round((time - 1970) * 365.25)
        return str(datetime.date(1970, 1, 1) + datetime.timedelta(days=days_since_1970))

    # The small addition keeps a rounding error from giving the month before. January is month 0.
    year, month = divmod(int(time * unit + 1e-6), 12)
    if unit == 12 and month == 0:
        return str(year)
    if unit == 3 and month % 3 == 0:
        return f"{year}Q{month // 3 + 1}"
    return f"{year}-{month + 1:02d}"


def column_periods(names: Sequence[Any], *, oldest_first: bool) -> Array | None:
    """Number the columns of a wide table by period, from 1. Return None if the names do not say.

    ``oldest_first`` means that the user has listed the columns in order of time. Falling numbers,
    as in ``claims3, claims2, claims1``, are then taken for lags.
    """
    texts, shared_text = _strip_shared_text([spell(name) for name in names])
    months_and_unit = calendar(names)
    if months_and_unit is None:
        months_and_unit = calendar(texts)
    if months_and_unit is not None:
        months, unit = months_and_unit
        if unit == DAYS:
            return _number_from_one(months * _DAYS_PER_MONTH)
        return _number_from_one(months)

    if not all(text.isdigit() for text in texts):
        return None
    times = np.array(texts, dtype=float)
    # Names such as lag1, 2_years_ago or t-1 count backwards.
    says_lag = re.search(r"lag|ago|prev|prior|back|^[nty]?-$", shared_text, re.IGNORECASE)
    is_falling = oldest_first and (np.diff(times) < 0).all()
    may_be_years = times.max() >= 1900
    if (says_lag or is_falling) and not may_be_years:
        return _number_from_one(-times)
    return _number_from_one(times)


def _strip_shared_text(texts: list[str]) -> tuple[list[str], str]:
    """Remove the text that all the names have around their numbers, as in loss_2019, loss_2020.

    Return the shortened names and the text removed. Names that share none are left as they are.
    """
    matches = _match_all(re.compile(r"(?P<prefix>\D*?)(?P<core>Q?\d.*?)(?P<suffix>\D*)"), texts)
    if matches is None:
        return texts, ""
    surroundings = {match["prefix"] + match["suffix"] for match in matches}
    if len(surroundings) != 1:
        return texts, ""
    return [match["core"] for match in matches], surroundings.pop()


def _number_from_one(times: Array) -> Array | None:
    """Number evenly spaced times 1, 2, 3, and keep any gap. Return None if two are the same."""
    elapsed = np.rint(times - times.min()).astype(np.int64)
    if len(set(elapsed)) < len(elapsed):
        return None
    spacing = max(np.gcd.reduce(elapsed), 1)
    return elapsed // spacing + 1
