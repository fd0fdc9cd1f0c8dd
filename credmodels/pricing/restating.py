"""Past losses, developed to their final cost and trended to the level of one period."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from credmodels._types import Array, Values
from credmodels.data.values.columns import align, as_labels, encode, numbers, refuse
from credmodels.data.values.labels import match, spell
from credmodels.data.values.periods import DAYS, PLAIN, label_of, read_times
from credmodels.errors import DataError, listing

Development: TypeAlias = Mapping[Any, float] | pd.Series


def restate(
    losses: Values,
    periods: Values,
    *,
    to: Any,
    trend: float = 0,
    development: Development | None = None,
) -> Values:
    """Restate losses as ``losses · development[period] · (1 + trend)^(to − period)``.

    Parameters
    ----------
    losses : array_like or Series
        Amounts, loss costs or loss ratios. A missing one stays missing.
    periods : array_like or Series
        Each loss's period: a number, a date, or a label such as ``2020Q1``. Two Series are
        matched by their index.
    to : number, date or str
        The period whose level is wanted, written as the periods are.
    trend : float
        The yearly rate of change, such as 0.05. It is yearly for quarters, months and dates too.
        Plain numbers are taken to count years.
    development : mapping or Series, optional
        For each period, the cumulative factor that takes its losses to their final cost.

    Returns
    -------
    Series or ndarray
        A Series if ``losses`` is one, with its index and its name.

    Raises
    ------
    DataError
        If a period is missing, or has no development factor. The message names it.

    Examples
    --------
    >>> import credmodels as cm
    >>> factors = {2022: 1.0, 2023: 1.5}
    >>> cm.restate([100, 100], [2022, 2023], to=2024, trend=0.1, development=factors)
    array([121., 165.])
    """
    if hasattr(losses, "dask") or hasattr(periods, "dask"):
        raise TypeError(
            "restate does not take Dask columns. Call it on each partition, with map_partitions."
        )
    if np.ndim(losses) != 1:
        raise DataError("losses must be one column, with a loss in each row.")
    given = losses if isinstance(losses, pd.Series) else pd.Series(np.asarray(losses))
    if isinstance(periods, pd.Series) and not isinstance(losses, pd.Series):
        periods = periods.reset_index(drop=True)
    if np.ndim(periods) == 0:
        periods = [periods] * len(given)
    name = getattr(periods, "name", None) or "period"
    period_of_row = align(periods, "periods", given.to_frame()).set_axis(given.index).rename(name)

    amounts = numbers(given, "losses", given.index)
    restated = amounts * restating_factors(period_of_row, to, trend, development)
    if isinstance(losses, pd.Series):
        return pd.Series(restated, losses.index, name=losses.name)
    return restated


def restating_factors(
    periods: pd.Series, to: Any, trend: float, development: Development | None
) -> Array:
    """Return what each row's losses are multiplied by. The arguments are those of `restate`."""
    if not (np.isfinite(trend) and trend > -1):
        raise ValueError(f"trend must be a yearly rate above -1, such as 0.05; got {trend!r}.")
    remedy = "Fill it in, or leave those rows out."
    refuse(periods.isna().to_numpy(), periods.index, f"{periods.name} is missing", remedy)
    factors = np.ones(len(periods))
    if development is not None:
        factors *= _development_factors(periods, development)
    if trend != 0 and len(periods):
        factors *= (1 + trend) ** _years_until(to, periods)
    return factors


def in_years(times: Array, unit: int) -> Array:
    """Convert the result of `read_times` to years. Plain numbers are taken to count years."""
    return times if unit in (PLAIN, DAYS) else times * unit / 12


def coming_period(periods: pd.Series) -> str | None:
    """Label the period after the last. Dates and fractions of years have none."""
    times, unit = read_times(periods, str(periods.name), periods.index, None)
    are_fractions = unit == PLAIN and (times % 1 > 0).any()
    if unit == DAYS or are_fractions:
        return None
    return label_of(np.nanmax(times) + 1, unit)


def _years_until(to: Any, periods: pd.Series) -> Array:
    """Return the time from each row's period to the period ``to``, in years."""
    times, unit = read_times(periods, str(periods.name), periods.index, None)
    years = in_years(times, unit)
    unlike = DataError(
        f"Cannot restate to {spell(to)!r}. Write that period as those of {periods.name} are "
        f"written, such as {spell(periods.iloc[0])!r}."
    )
    target = pd.Series([to])
    # Beside months, 2011-12 is December. Alone, it would be read as a season.
    target_unit = unit if unit == 1 else None
    try:
        target_year = in_years(*read_times(target, "to", target.index, target_unit))[0]
    except DataError:
        raise unlike from None
    # The year 2024 beside the periods 1, 2 and 3 would compound the trend for millennia.
    is_calendar_year = np.array([target_year, years.max()]) >= 1900
    if not np.isfinite(target_year) or is_calendar_year[0] != is_calendar_year[1]:
        raise unlike
    return target_year - years


def _development_factors(periods: pd.Series, development: Development) -> Array:
    """Look up each row's development factor."""
    if not isinstance(development, Mapping | pd.Series):
        raise TypeError("development must be a mapping or a Series, from each period to a factor.")
    known = as_labels(list(development.keys()))
    given = pd.Series([factor for _, factor in development.items()], dtype=object)
    factors = numbers(given, "A development factor", known)
    is_yearly = isinstance(known, pd.DatetimeIndex) and known.is_year_start.all()
    if is_yearly and periods.dtype.kind in "iuf":
        # A triangle often names each year of origin by its first day.
        known = known.year
    if known.has_duplicates:
        repeated = listing(map(spell, known[known.duplicated()].unique()))
        raise DataError(f"There are several development factors for {repeated}. Keep one.")

    codes, labels = encode(periods)
    positions = match(known, labels).same
    # A period that is not known has the position -1, which picks the appended NaN.
    factor_of_period = np.append(factors, np.nan)[positions]
    absent = np.isnan(factor_of_period)
    if absent.any():
        raise DataError(
            f"There is no development factor for {periods.name} "
            f"{listing(map(spell, labels[absent]), 12)}. Give every period one, with 1 for a "
            "period that is fully developed."
        )
    impossible = np.isinf(factor_of_period) | (factor_of_period <= 0)
    if impossible.any():
        raise DataError(
            f"The development factor for {periods.name} {listing(map(spell, labels[impossible]))} "
            "must be positive and finite."
        )
    return factor_of_period[codes]
