"""Read the claims' dates and the policies' starts and ends together, as spans on one scale."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from credmodels._types import Array
from credmodels.data.values.columns import encode, numbers, refuse
from credmodels.data.values.dates import (
    SECONDS_PER_DAY,
    DateColumn,
    are_numbers,
    are_period_numbers,
    readings,
)
from credmodels.data.values.labels import spell
from credmodels.data.values.periods import read_named_months, read_periods
from credmodels.errors import DataError

#: A start or an end from 23:59 on stands for the midnight that closes its day.
_LAST_MINUTE = np.timedelta64(60, "s")
_REMEDY = "Correct those values, or write the dates as 2020-12-31."


class Spans(NamedTuple):
    """The time that each value of a column covers: a day, a month, a year or a numbered period.

    Dates are in seconds since 1970. A blank value, or an end that is still open, is NaN.
    """

    begins: Array
    #: The first moment that the value no longer covers.
    stops: Array

    def day(self, row: int) -> np.datetime64:
        """Return the day on which a row's span begins."""
        return np.datetime64(int(self.begins[row] // SECONDS_PER_DAY), "D")


class _Column:
    """A column of dates, periods or numbers, with its distinct labels."""

    def __init__(self, values: pd.Series, is_start: bool) -> None:
        self.values = values
        self.is_start = is_start
        self.codes, self.labels = encode(values)
        self.dates = DateColumn(self.labels)
        #: When each label begins and stops, if the labels are years, quarters or months.
        self.periods = self._period_bounds()

    def _period_bounds(self) -> tuple[Array, Array] | None:
        texts = self.dates.texts
        is_closed = ~self.dates.is_open
        if len(texts) != is_closed.sum():
            # Several labels share a day, so they have times of day.
            return None
        bounds = np.full((2, len(self.labels)), np.datetime64("NaT", "s"))
        if isinstance(self.labels, pd.PeriodIndex):
            bounds[0, is_closed] = self.labels[is_closed].start_time
            bounds[1, is_closed] = (self.labels[is_closed] + 1).start_time
            return bounds[0], bounds[1]
        if not texts:
            return None

        # Periods are counted in months since the year 0.
        if all(re.fullmatch(r"(19|20)\d\d", text) for text in texts):
            first_months = 12 * np.array(texts, dtype=int)
            length = 12
        elif periods := read_named_months(texts):
            first_months = periods[0].astype(int)
            # As a start, Jan 2020 lasts as long as the starts are apart. As an end it is a month.
            length = max(periods[1], 1) if self.is_start else 1
        elif periods := read_periods(texts):
            first_months = periods[0].astype(int)
            length = periods[1]
        else:
            return None
        months = (first_months - 12 * 1970).astype("datetime64[M]")
        bounds[0, is_closed] = months
        bounds[1, is_closed] = months + np.timedelta64(length, "M")
        return bounds[0], bounds[1]

    def spans(self, begins: Array, stops: Array) -> Spans:
        """Give each row the moments at which its label begins and stops."""
        bounds = []
        for moments in (begins, stops):
            seconds = (moments - np.datetime64(0, "s")) / np.timedelta64(1, "s")
            # A blank has the code -1, and so picks the appended NaN.
            bounds.append(np.append(seconds, np.nan)[self.codes])
        return Spans(*bounds)


def read_spans(dated: list[pd.Series], order: str | None) -> list[list[Spans]]:
    """Return the ways to read the claims' dates, the policies' starts and perhaps their ends.

    There is at least one way, and each has the `Spans` of every column.
    """
    columns = [_Column(values, is_start=place == 1) for place, values in enumerate(dated)]
    _prefer_compact_dates(columns, order)
    unread = [column for column in columns if column.periods is None]
    texts = [text for column in unread for text in column.dates.texts]
    if len(unread) == len(columns) and order is None and are_period_numbers(texts):
        periods = [numbers(values, str(values.name), values.index) for values in dated]
        return [[Spans(period, period + 1) for period in periods]]

    choices = readings([column.dates for column in unread], order) if unread else [[]]
    if not choices:
        raise _not_dates(columns, order)
    return [_spans(columns, dict(zip(unread, reading, strict=True))) for reading in choices]


def _prefer_compact_dates(columns: list[_Column], order: str | None) -> None:
    """Beside dates of six digits, take 201210 for one too, and not for October 2012."""
    six_digits = [
        column
        for column in columns
        if column.dates.texts and all(re.fullmatch(r"\d{5,6}", text) for text in column.dates.texts)
    ]
    has_dates = any(
        column.periods is None and max(map(len, column.dates.texts)) == 6 for column in six_digits
    )
    if has_dates or (order is not None and len(six_digits) == len(columns)):
        # If the numbers are weeks, such as 202053, then 202001 is no month either.
        are_weeks = are_period_numbers(
            [text for column in six_digits for text in column.dates.texts]
        )
        for column in six_digits:
            if (has_dates and are_weeks) or readings([column.dates], order):
                column.periods = None


def _spans(columns: list[_Column], moments_of: dict[_Column, Array]) -> list[Spans]:
    """Turn one reading of the dates into the spans of every column."""
    claim_moments = moments_of.get(columns[0])
    claims_have_times = claim_moments is not None and bool(
        (claim_moments > _midnight(claim_moments)).any()
    )
    spans = []
    for column in columns:
        if column.periods is not None:
            bounds = column.periods
        elif column is columns[0]:
            bounds = (moments_of[column], moments_of[column])
        elif column.is_start:
            bounds = _start_bounds(moments_of[column], claims_have_times)
        else:
            bounds = _end_bounds(moments_of[column], claims_have_times)
        spans.append(column.spans(*bounds))
    return spans


def _midnight(moments: Array) -> Array:
    """Return the start of each moment's day."""
    return moments.astype("datetime64[D]")


def _start_bounds(starts: Array, claims_have_times: bool) -> tuple[Array, Array]:
    """Return when each start is, and the same moment a year later."""
    if not claims_have_times:
        starts = _midnight(starts + _LAST_MINUTE)
    # Counting from the first of the month takes 29 February to 1 March.
    month = starts.astype("datetime64[M]")
    return starts, month + np.timedelta64(12, "M") + (starts - month)


def _end_bounds(ends: Array, claims_have_times: bool) -> tuple[Array, Array]:
    """Return when each end begins and stops. One without a time of day covers its whole day."""
    last_day = _midnight(ends)
    next_day = last_day + np.timedelta64(1, "D")
    if not claims_have_times:
        return last_day, next_day
    covers_day = (ends == last_day) | (ends + _LAST_MINUTE >= next_day)
    return ends, np.where(covers_day, next_day, ends + np.timedelta64(1, "s"))


def _not_dates(columns: list[_Column], order: str | None) -> DataError:
    """Refuse the values that are no dates. If there are none, the columns disagree."""
    unread = [column for column in columns if column.periods is None]
    for column in unread:
        name = column.values.name
        is_misfit = column.dates.misfits(order)
        if not is_misfit.any():
            continue
        if order is None and are_numbers(column.dates.texts) and is_misfit.all():
            return DataError(
                f"{columns[0].values.name} and the policies' periods must both be dates, or both "
                f"be numbers, but {name} holds numbers such as {column.dates.texts[0]}."
            )
        # Among periods or numbers, the fault lies with the labels that are neither.
        texts = [spell(label) for label in column.labels[is_misfit].tolist()]
        is_other = [not are_numbers([text]) and read_periods([text]) is None for text in texts]
        if any(is_other):
            is_misfit[is_misfit] = is_other
        example = column.labels[is_misfit].tolist()[0]
        kind = "like the others" if order is None else f"in the order {order}"
        problem = f"{name} holds values such as {example!r}, which is not a date {kind},"
        refuse(np.append(is_misfit, False)[column.codes], column.values.index, problem, _REMEDY)
    names = ", ".join(dict.fromkeys(str(column.values.name) for column in unread))
    return DataError(
        f"No one order of day and month fits all of {names}. Write the dates as 2020-12-31."
    )
