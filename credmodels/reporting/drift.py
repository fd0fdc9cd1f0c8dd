"""A steady drift in the level from period to period, which the prices do not follow.

The check of actual against expected judges each period alone, and so misses a drift of a few per
cent a year. Here a line is fitted to the logs of all the periods' ratios.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from credmodels.data.values.periods import read_times
from credmodels.errors import DataError, silenced
from credmodels.estimation.diagnostics import bands
from credmodels.estimation.diagnostics.checks import TOLERANCE
from credmodels.estimation.view import View
from credmodels.pricing.restating import in_years
from credmodels.reporting.verdict import Finding, Gravity, Study

#: A slope is a drift if chance gives one as steep, up or down, less often than this.
_SIGNIFICANCE = 0.02
#: Two periods show a change, but not that it is steady.
_FEWEST_PERIODS = 3


class _Line(NamedTuple):
    """The line through the logs of actual over expected."""

    period: str
    #: The change in a year, and its variance.
    slope: float
    variance: float
    #: The years from the centre of the experience to the coming period.
    years_ahead: float


def drift(studies: list[Study], trend: float | None = None) -> list[Finding]:
    """Name a drift that is both clear and large enough to matter.

    A frequency and a severity are judged by their product, as one trend corrects it. ``trend`` is
    the rate by which the losses have been trended already.
    """
    lines = [line for study in studies if (line := _fit_line(study)) is not None]
    if not lines:
        return []
    slope = sum(line.slope for line in lines)
    error = np.sqrt(sum(line.variance for line in lines))
    coming_level = np.exp(sum(line.slope * line.years_ahead for line in lines))
    is_clear = abs(slope) > -special.ndtri(_SIGNIFICANCE / 2) * error
    if not is_clear or abs(coming_level - 1) <= TOLERANCE:
        return []

    period = lines[0].period
    rate = np.expm1(slope)
    words = (
        f"The level drifts with {period}: the actual {'rises' if rate > 0 else 'falls'} against "
        f"the expected by {abs(rate):.1%} a year, with a standard error of {error:.1%}. If that "
        f"goes on, prices at the past's average level will collect {1 / coming_level:.0%} of the "
        "coming period's total."
    )
    remedy = _remedy(View(studies[-1].fit), period, rate, trend)
    return [Finding(f"{words} {remedy}", Gravity.DOUBT)]


def _remedy(view: View, period: str, rate: float, trend: float | None) -> str:
    """Say how to follow the drift. Counts, and claims under a cover, cannot be restated."""
    has_cover = any(role in view.layout.roles for role in ("deductible", "limit"))
    if view.response.is_count or has_cover:
        remedy = f"Put latest({period}) or a trend in the formula"
    else:
        whole_rate = (1 + (trend or 0)) * (1 + rate) - 1
        remedy = f"Restate the losses with --trend {whole_rate:.3f}"
        remedy += f" in place of {trend:g}" if trend else " (in Python, restate)"
    if rate < 0 and not view.response.is_count:
        return f"{remedy}. But if the latest claims are not yet settled, give --development first."
    return f"{remedy}, if you expect the drift to last."


def _fit_line(study: Study) -> _Line | None:
    """Fit the line by weighted least squares. Return None if the fit gives no ground for one."""
    view = View(study.fit)
    period = view.period(study.time)
    # A formula that reads the period follows the level already.
    if period is None or period in view.layout.factor_columns:
        return None
    values = view.fitted_frame()[period]
    rows = view.rows
    risks = rows.risks.codes if rows.groupings else None
    try:
        years = in_years(*read_times(values, period, values.index, None))
        codes, labels = bands.periods(values, period, rows.get("freq_weights", 1), risks)
    except DataError:
        # Labels that are no times, such as the names of seasons, have no order to drift in.
        return None
    if len(labels) < _FEWEST_PERIODS:
        return None
    with silenced():
        # A last class, for the rows without a period, is left out.
        table = view.actual_expected(period)[period].iloc[: len(labels)]
    dated = codes >= 0
    times = np.bincount(codes[dated], years[dated]) / np.bincount(codes[dated])
    coming_time = times[-1] + np.median(np.diff(times))

    usable = ((table["actual"] > 0) & (table["expected"] > 0) & (table["se"] > 0)).to_numpy()
    if usable.sum() < _FEWEST_PERIODS:
        return None
    table, times = table[usable], times[usable]
    log_ratios = np.log(table["ratio"].to_numpy())
    # A ratio near one has about the same standard error as its log.
    weights = 1 / table["se"].to_numpy() ** 2
    centre = np.average(times, weights=weights)
    elapsed = times - centre
    information = weights @ elapsed**2
    slope = weights @ (elapsed * log_ratios) / information

    # Good and bad years scatter about the line by more than their rows explain, and are no drift.
    residuals = log_ratios - np.average(log_ratios, weights=weights) - slope * elapsed
    scatter = weights @ residuals**2 / (len(times) - 2)
    return _Line(period, slope, max(scatter, 1) / information, coming_time - centre)
