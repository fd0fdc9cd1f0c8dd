"""Read dates as people and programs write them, without guessing.

A text such as 01/04/20 has several *readings*. pandas and dateutil would choose one for each value,
and swap its day and month if it did not fit. Here `readings` returns all those that fit every value
of several columns, and the caller refuses if the choice among them matters.

A moment is what the local clock showed, in whole seconds: an offset from UTC is ignored.
"""

from __future__ import annotations

import datetime
import functools
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from dateutil import parser  # type: ignore[import-untyped]

from credmodels._types import Array
from credmodels.data.values.labels import spell

#: The orders in which a day, a month and a year may be written.
ORDERS = ("dmy", "mdy", "ymd")
SECONDS_PER_DAY = 86_400

#: A text is a date only in these years, unless it is an open end.
_YEARS = range(1900, 2200)
#: A spreadsheet's serial number counts the days since this one.
_SERIAL_ZERO = datetime.date(1899, 12, 30)
#: The serial numbers of 1970 to 2099. SAS's own counts of days, and counts of months, are lower.
_FIRST_SERIAL = 25_569
_LAST_SERIAL = 73_050
#: Counts of days or weeks that are misread as ddmmyy scatter over more years than this.
_MOST_YEARS_SPANNED = 20

#: A time of day after a date, as in 2021-03-31T14:00:00+01:00, 31MAR2021:14:00:00 or 2:00 PM.
_CLOCK = re.compile(
    r"(?:,?\s+|[T:_])(\d\d?:\d\d(?::\d\d)?)(?:[.,]\d+)?\s*([AP]M)?"
    r"\s*(?:[A-Z]{1,4})?\s*(?:[+-]\d\d?(?::?\d\d)?)?$",
    re.IGNORECASE,
)
#: A time without colons after a date that starts with its year: 20210331T1400, 20210331140000.
_COMPACT_CLOCK = re.compile(
    r"(?P<day>\d{4}-?\d\d-?\d\d)(?:[T ]|(?=\d{4}))(?P<hour>\d\d)(?P<minute>\d\d)?(?P<second>\d\d)?"
    r"(?:Z|[+-]\d\d(?::?\d\d)?)?"
)
_THREE_NUMBERS = re.compile(r"(\d{1,4})(?:[-/.\s]|\. )(\d\d?)(?:[-/.\s]|\. )(\d{1,4})", re.ASCII)
#: A day or a month has lost its leading zero if the digits are five or seven.
_COMPACT = re.compile(r"\d{5,8}", re.ASCII)
_SERIAL = re.compile(r"\d{5}", re.ASCII)
_SERIAL_WITH_TIME = re.compile(r"(?P<day>\d{5})(?P<fraction>\.\d+)", re.ASCII)
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)([eE][+-]?\d+)?|inf)", re.ASCII)
#: By custom, 01.04.2020 and 01-Apr-20 have their day first.
_DAY_FIRST_BY_CUSTOM = re.compile(r"\d\d?\. ?\d\d?\. ?\d{4}|.*[A-Za-z].*")
#: A year with the number of a quarter or a week, such as 20204 or 202053.
_YEAR_AND_NUMBER = re.compile(r"(19|20)\d\d[0-5]?\d")
_YEAR_AND_QUARTER = re.compile(r"(19|20)\d\d[1-4]")
#: The year 9999 or 2999, alone or in a date or a period. Its last day has the serial 2958465.
_OPEN_NUMBER = re.compile(r"[2-9]999(\d\d|\d{4})?|\d{3,4}[2-9]999|9{4,}|2958465(\.\d+)?")
_OPEN_YEAR = re.compile(r"(?<!\d)[2-9]999(?!\d)")


class _Style(NamedTuple):
    """One way to read the days that can be read in several."""

    order: str
    #: Whether 40123 is a spreadsheet's serial number, or else a date such as 04/01/23.
    serials: bool


class DateColumn:
    """The distinct labels of a column, each split into its day and its time of day.

    A million timestamps fall on a few thousand days, and only those are read in each style.
    """

    def __init__(self, labels: pd.Index) -> None:
        moments = _as_moments(labels)
        #: Labels that are dates already need no reading, and may be in any year.
        self._moments = moments
        if moments is not None:
            midnights = moments.astype("datetime64[D]")
            day_codes, days = pd.factorize(midnights.astype(np.int64))
            days = np.datetime_as_string(days.astype("datetime64[D]"))
            seconds = (moments - midnights).astype(np.int64)
        else:
            parts = [_split(spell(label)) for label in labels.tolist()]
            day_codes, days = pd.factorize(np.array([day for day, _ in parts], dtype=object))
            seconds = np.array([second for _, second in parts], dtype=np.int64)
        self._days: list[str] = days.tolist()
        self._day_codes = day_codes
        self._seconds = seconds
        is_open_day = np.array([_is_open_end(day) for day in self._days], dtype=bool)
        #: Whether each label stands for an end that is still open.
        self.is_open: Array = is_open_day[day_codes]
        #: The distinct texts without their times of day, other than the open ends.
        self.texts: list[str] = days[~is_open_day].tolist()

    def misfits(self, order: str | None) -> Array:
        """Mark the labels that are not dates, in the style that fits the most."""
        if self._moments is not None:
            return np.zeros(len(self._moments), dtype=bool)
        marks = []
        for style in _styles(order):
            is_misfit = np.array([not _fits(day, style) for day in self._days], dtype=bool)
            marks.append(is_misfit[self._day_codes])
        return min(marks, key=np.count_nonzero)

    def read(self, style: _Style) -> Array | None:
        """Return each label's moment, with NaT for an open end, or None unless all are dates."""
        if self._moments is not None:
            return np.where(self.is_open, np.datetime64("NaT", "s"), self._moments)
        if not all(_fits(day, style) for day in self._days):
            return None
        days = [None if _is_open_end(day) else _read_day(day, style) for day in self._days]
        midnights = np.array(days, dtype="datetime64[D]")[self._day_codes]
        return midnights + self._seconds.astype("timedelta64[s]")


def readings(columns: Sequence[DateColumn], order: str | None = None) -> list[list[Array]]:
    """Return the different ways to read all the columns as dates; each has an array a column.

    The columns share one order of day and month. If none fits them all, as when two tables come
    from two countries, each column must settle its own.
    """
    by_style = {}
    for style in _styles(order):
        moments = [column.read(style) for column in columns]
        fitting = [values for values in moments if values is not None]
        if len(fitting) == len(columns):
            by_style[style] = fitting

    if not by_style and len(columns) > 1:
        alone = [readings([column], order) for column in columns]
        if all(len(choices) == 1 for choices in alone):
            return [[choices[0][0] for choices in alone]]

    texts = [text for column in columns for text in column.texts]
    different: list[list[Array]] = []
    for style in _likely_styles(by_style, texts, order):
        reading = by_style[style]
        if not any(_are_same(reading, earlier) for earlier in different):
            different.append(reading)
    return different


def are_numbers(texts: Iterable[str]) -> bool:
    """Tell whether all the texts are numbers."""
    return all(_NUMBER.fullmatch(text) for text in texts)


def are_period_numbers(texts: Sequence[str]) -> bool:
    """Tell whether the texts are plain numbers, and not dates that are written as numbers.

    If most of them are dates, the rest are taken for mistakes.
    """
    if not are_numbers(texts):
        return False
    if all(_YEAR_AND_QUARTER.fullmatch(text) for text in texts):
        return True
    days = {_split(text)[0] for text in texts}
    candidates = [day for day in days if _COMPACT.fullmatch(day)]
    may_be_weeks = all(_YEAR_AND_NUMBER.fullmatch(text) for text in texts)
    may_count_days = all(len(day) <= 5 for day in days)
    for style in _styles(None):
        dates = [_read_day(day, style) for day in candidates]
        years = [date.year for date in dates if date is not None]
        if len(years) <= len(days) / 2 or (may_be_weeks and len(years) < len(days)):
            continue
        is_scattered = not style.serials and max(years) - min(years) > _MOST_YEARS_SPANNED
        if not (is_scattered and (may_be_weeks or may_count_days)):
            return False
    return True


def _styles(order: str | None) -> list[_Style]:
    orders = ORDERS if order is None else [order]
    return [_Style(name, serials) for serials in (False, True) for name in orders]


def _likely_styles(
    by_style: dict[_Style, list[Array]], texts: list[str], order: str | None
) -> list[_Style]:
    """Of the styles that fit, leave out those that nobody would have meant."""
    styles = list(by_style)
    has_serials = any(_SERIAL.fullmatch(text) for text in texts)
    has_six_digits = any(len(text) == 6 and text.isdigit() for text in texts)
    may_count_days = any(style.serials for style in styles) or not (has_six_digits or order)
    if has_serials and may_count_days:
        compact = [
            style
            for style in styles
            if not style.serials and _years_spanned(by_style[style]) <= _MOST_YEARS_SPANNED
        ]
        if compact and order is not None:
            return compact
        styles = compact + [style for style in styles if style.serials]

    day_first = [style for style in styles if style.order == "dmy"]
    follows_custom = all(
        _DAY_FIRST_BY_CUSTOM.fullmatch(text) or not _depends_on_order(text, styles)
        for text in texts
    )
    if day_first and follows_custom:
        return day_first
    return styles


def _depends_on_order(text: str, styles: list[_Style]) -> bool:
    return len({_read_day(text, style) for style in styles}) > 1


def _years_spanned(reading: list[Array]) -> int:
    moments = np.concatenate(reading)
    years = moments[~np.isnat(moments)].astype("datetime64[Y]").astype(int)
    return int(np.ptp(years))


def _are_same(reading: list[Array], other: list[Array]) -> bool:
    return np.array_equal(np.concatenate(reading), np.concatenate(other), equal_nan=True)


def _as_moments(labels: pd.Index) -> Array | None:
    """Return the labels' local times if all are dates or timestamps, and not texts or numbers."""
    if isinstance(labels, pd.DatetimeIndex):
        return labels.tz_localize(None).to_numpy().astype("datetime64[s]")
    if not all(isinstance(label, datetime.date) for label in labels):
        return None
    local_times = [datetime.datetime(*label.timetuple()[:6]) for label in labels]
    return np.array(local_times, dtype="datetime64[s]")


def _split(text: str) -> tuple[str, int]:
    """Split a text into its day and the seconds since midnight. Leave it whole if it has none."""
    if serial := _SERIAL_WITH_TIME.fullmatch(text):
        elapsed = round(float(serial["fraction"]) * SECONDS_PER_DAY)
        return serial["day"], min(elapsed, SECONDS_PER_DAY - 1)
    if clock := _CLOCK.search(text):
        day = text[: clock.start()]
        seconds = _seconds_of_clock(clock[1], clock[2])
    elif clock := _COMPACT_CLOCK.fullmatch(text):
        day = clock["day"]
        seconds = _seconds_of_clock(":".join(clock.groups("00")[1:]), None)
        if _read_day(day, _Style("ymd", serials=False)) is None:
            # It is some other long number, such as a count of milliseconds.
            return text, 0
    else:
        return text, 0
    return (text, 0) if seconds is None else (day, seconds)


@functools.lru_cache(maxsize=2**17)
def _seconds_of_clock(clock: str, half_of_day: str | None) -> int | None:
    """Convert h:mm or h:mm:ss to seconds, or to None if no clock shows that time."""
    hour, minute, second = map(int, f"{clock}:00".split(":")[:3])
    if half_of_day:
        hour = hour % 12 + (12 if half_of_day.upper() == "PM" else 0)
    seconds = 3600 * hour + 60 * minute + second
    if minute > 59 or second > 59 or seconds > SECONDS_PER_DAY:
        return None
    # 24:00 is the end of its own day.
    return min(seconds, SECONDS_PER_DAY - 1)


def _is_open_end(text: str) -> bool:
    """Tell whether a day or a period is blank or in a year such as 9999, and so is no end."""
    if _NUMBER.fullmatch(text):
        return _OPEN_NUMBER.fullmatch(text) is not None
    return not text or _OPEN_YEAR.search(text) is not None


def _fits(text: str, style: _Style) -> bool:
    """Tell whether a text is a day or an open end in this style. 12/31/9999 shows its order."""
    if _read_day(text, style) is not None:
        return True
    return _is_open_end(text) and not any(_read_day(text, other) for other in _styles(None))


def _read_day(text: str, style: _Style) -> datetime.date | None:
    """Read a day without a time, or return None if it is not one in this style."""
    if style.serials and _NUMBER.fullmatch(text) and float(text) < 1e6:
        if _FIRST_SERIAL <= float(text) <= _LAST_SERIAL:
            return _SERIAL_ZERO + datetime.timedelta(days=float(text))
        return None

    if _COMPACT.fullmatch(text):
        digits = text.zfill(6 if len(text) <= 6 else 8)
        day = _from_fields(digits[:2], digits[2:4], digits[4:], style.order)
        if day is None and len(text) == 8:
            day = _from_fields(digits[:4], digits[4:6], digits[6:], "ymd")
        return day
    if fields := _THREE_NUMBERS.fullmatch(text):
        starts_with_year = len(fields[1]) == 4
        order = "ymd" if starts_with_year else style.order
        return _from_fields(fields[1], fields[2], fields[3], order)
    return _read_named_day(text, year_first=style.order == "ymd")


def _from_fields(first: str, second: str, third: str, order: str) -> datetime.date | None:
    """Make a date of three numbers in this order, or return None if there is no such day."""
    fields = dict(zip(order, (first, second, third), strict=True))
    if len(fields["y"]) not in (2, 4) or len(fields["d"]) > 2:
        return None
    year = _ENGLISH.convertyear(int(fields["y"]), century_specified=len(fields["y"]) == 4)
    try:
        day = datetime.date(year, int(fields["m"]), int(fields["d"]))
    except ValueError:
        return None
    return day if _is_usual_year(year) else None


def _is_usual_year(year: int) -> bool:
    return year in _YEARS or _is_open_end(str(year))


class _English(parser.parserinfo):
    """dateutil's names of months and weekdays, with a century that does not move with today."""

    def convertyear(self, year: int, century_specified: bool = False) -> int:
        """Put a year of two digits between 1969 and 2068, as pandas and POSIX do."""
        if century_specified or year >= 100:
            return year
        return year + (1900 if year >= 69 else 2000)


_ENGLISH = _English()


@functools.lru_cache(maxsize=2**15)
def _read_named_day(text: str, year_first: bool) -> datetime.date | None:
    """Read a day whose month has a name, such as 31MAR2021 or March 31st, 2021."""
    # dateutil would fill in whatever is missing, so there must be a month and two numbers.
    pieces = re.findall(r"\d+|[^\W\d]+", text)
    digit_counts = sorted(len(piece) for piece in pieces if piece.isdigit())
    has_day_and_year = digit_counts in ([1, 2], [2, 2], [1, 4], [2, 4])
    words = [piece for piece in pieces if not piece.isdigit()]
    names = [word for word in words if not _ENGLISH.jump(word) and _ENGLISH.weekday(word) is None]
    if not has_day_and_year or len(names) != 1 or not _ENGLISH.month(names[0]):
        return None
    try:
        moment = parser.parse(" ".join(pieces), _ENGLISH, yearfirst=year_first)
    except ValueError:
        return None
    return moment.date() if _is_usual_year(moment.year) else None
