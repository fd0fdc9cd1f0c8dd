"""The tables by risk: premiums, and modifications. Their prices all come from `price`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from credmodels._types import Array
from credmodels.data.portfolio import Portfolio
from credmodels.data.values.labels import spell
from credmodels.errors import DataError, UndefinedMomentError, listing
from credmodels.estimation.predicting.price import Price, checked_price, price
from credmodels.estimation.predicting.reading import fitted_rows_at
from credmodels.estimation.predicting.rows import PricingRows, RiskExperience, Risks

if TYPE_CHECKING:
    from credmodels.estimation.results import Results


class Credibility(NamedTuple):
    """The columns of a table of premiums that explain each premium."""

    #: The risk's own experience for one unit of weight, as the model counts it.
    observed: Array
    z: Array
    #: The root mean squared error of the premium.
    se: Array


class Totals(NamedTuple):
    """By risk, over its fitted rows and under their own limits and deductibles."""

    #: The claims or losses that happened.
    actual: Array
    #: What the same rows would have been charged without the risk's own experience.
    expected: Array


def own_experience(fit: Results, depth: int) -> range:
    """The groupings that make up a risk's own experience: its own, and those nested in it."""
    nested = len(fit.model._layout.groups)
    return range(depth, max(nested, depth + 1))


def premium_table(
    fit: Results, depth: int, rows: PricingRows, rule: str, period: str | None = None
) -> pd.DataFrame:
    """What every ``premiums()`` returns. ``rows`` holds one row for each risk of the grouping."""
    premium = checked_price(fit, rows, rule)
    collective = price(fit, rows.without_experience(own_experience(fit, depth)), rule).mean
    loading = fit._fit.excess_loading
    unloaded = Price(premium.mean / loading, premium.mse / loading**2)
    credibility = fit._without_excess()._credibility(depth, rows, unloaded)
    observed = loading * credibility.observed
    if not fit.model._link.multiplies:
        # This is the collective mean plus a residual, which leaves a claim-free risk off zero.
        observed = np.where(np.abs(observed) < 1e-11 * np.abs(collective), 0.0, observed)
    columns = {
        "weight": fit._risks[depth][1]["weight"],
        "observed": observed,
        "collective": collective,
        "z": credibility.z,
        "premium": premium.mean,
        "se": loading * credibility.se,
    }
    table = pd.DataFrame(columns, index=rows.index)
    return _with_period(table, period or _default_period(fit))


def _default_period(fit: Results) -> str:
    """Which period the premiums are for, in words; empty if the formula has no trend."""
    trends = fit.model._data.summary.trends
    words = {name: f"own average {name} (about {mean:.6g})" for name, mean in trends.items()}
    for factor in fit._latest_factors:
        name = factor.columns[0]
        words[name] = f"{name} = {spell((factor.levels or [])[-1])}"
    return ", ".join(words.values())


def _with_period(table: pd.DataFrame, period: str) -> pd.DataFrame:
    if period:
        table.attrs["period"] = period
        table.columns.name = f"at {period}"
    return table


def premiums_at(fit: Results, values: Mapping[str, Any], rule: str) -> pd.DataFrame:
    """The premiums of each risk's last rows, with some columns set to these values."""
    portfolio = fit.model._portfolio
    weights = portfolio.weights * portfolio.volume * _in_last_period(fit, values)
    last = np.flatnonzero(weights)
    rows = fitted_rows_at(fit, values).take(last).above(None)
    risks = portfolio.risks.take(last)
    charged = weights[last] * checked_price(fit, rows, rule).mean
    premium = risks.sum(charged) / risks.sum(weights[last])
    table = fit.premiums(rule)
    # The risk's experience moves with its premium, so the table's other columns keep their sense.
    moved = ["observed", "collective", "premium"]
    if fit.model._link.multiplies:
        table[[*moved, "se"]] *= (premium / table["premium"].to_numpy())[:, None]
    else:
        table[moved] += (premium - table["premium"].to_numpy())[:, None]
    period = ", ".join(f"{name} = {spell(value)}" for name, value in values.items())
    return _with_period(table, period)


def _in_last_period(fit: Results, values: Mapping[str, Any]) -> Array:
    """Whether each fitted row is among its risk's last, of which a fleet has one a vehicle."""
    portfolio = fit.model._portfolio
    frame = fit.model._data.fitted_frame()
    ordered = [name for name in values if frame[name].dtype.kind in "iufM"]
    if "time" in portfolio.columns:
        period = pd.Series(portfolio.columns["time"])
    elif ordered:
        period = frame[ordered[0]].reset_index(drop=True)
    else:
        period = pd.Series(np.arange(len(frame)))
    rank = period.rank(method="dense", na_option="top")
    return (rank == rank.groupby(portfolio.risks.codes).transform("max")).to_numpy()


def modification_table(
    fit: Results, depth: int, premiums: pd.DataFrame, alpha: float
) -> pd.DataFrame:
    """What ``modifications()`` returns, given the grouping's table of premiums."""
    collective = premiums["collective"].to_numpy()
    if np.isinf(collective).any():
        fit._check_premiums(collective)
    if (collective <= 0).any():
        raise DataError(
            f"The a-priori premium of {listing(premiums.index[collective <= 0])} is not positive, "
            "so there is nothing to modify. Fit a model whose terms multiply."
        )
    # A modification compares the capped losses with what was expected of them.
    premiums = premiums.copy()
    premiums[["observed", "collective", "premium", "se"]] /= fit._fit.excess_loading
    collective = premiums["collective"].to_numpy()
    fit = fit._without_excess()
    totals = _totals_of(fit, depth)
    lower, upper = fit._modification_limits(depth, premiums, alpha)
    columns = {
        "weight": premiums["weight"].to_numpy(),
        "actual": totals.actual,
        "expected": totals.expected,
        "z": premiums["z"].to_numpy(),
        "modification": premiums["premium"].to_numpy() / collective,
        "lower": lower,
        "upper": upper,
    }
    return pd.DataFrame(columns | fit._counted_totals(premiums), index=premiums.index)


def balanced(table: pd.DataFrame, copies: Array) -> pd.DataFrame:
    """Modifications rescaled so that the modified expected total is the actual total."""
    actual = (copies * table["actual"]).sum()
    modified = (copies * table["expected"] * table["modification"]).sum()
    table[["modification", "lower", "upper"]] *= actual / modified
    return table


def _totals_of(fit: Results, depth: int) -> Totals:
    """From the saved statistics if they hold the totals, and else from the fitted rows."""
    statistics = fit._risks[depth][1]
    if "actual_total" in statistics:
        return Totals(statistics["actual_total"], statistics["expected_total"])
    if fit.model._data.rows is None:
        return fit._totals_before_version_4(depth)
    return _totals_from_rows(fit, fit._risks, fit.model._data.rows, depth)


def _totals_from_rows(fit: Results, risks: Risks, portfolio: Portfolio, depth: int) -> Totals:
    rows = PricingRows.of_portfolio(portfolio, RiskExperience.of_own_rows(risks, portfolio))
    expected = price(fit, rows.without_experience(own_experience(fit, depth))).mean
    actual = np.minimum(portfolio.y, portfolio.get("limit", np.inf))
    if not portfolio.groupings:
        # Each row is a risk, and its frequency weight counts risks that are like it.
        weights = portfolio.get("weights", 1)
        return Totals(weights * actual, weights * expected)
    grouping = (portfolio.groupings + portfolio.crossed)[depth]
    weights = portfolio.weights
    return Totals(grouping.sum(weights * actual), grouping.sum(weights * expected))


def with_totals(fit: Results, risks: Risks, portfolio: Portfolio) -> Risks:
    """The risks' statistics with their `Totals`, for a copy of the fit that will have no rows."""
    completed = []
    for depth, (labels, statistics) in enumerate(risks):
        with np.errstate(all="ignore"):
            totals = _totals_from_rows(fit._without_excess(), risks, portfolio, depth)
        added = {"actual_total": totals.actual, "expected_total": totals.expected}
        completed.append((labels, statistics | added))
    return completed


def random_effects(fit: Results) -> pd.DataFrame:
    """What each innermost risk's experience adds to its linear predictor."""
    table = fit._premiums_of(fit._depth(None))
    premium, collective = table["premium"], table["collective"]
    if np.isinf(collective).any():
        raise UndefinedMomentError(
            "The a-priori mean is infinite, so no effect is relative to it. Use premiums()."
        )
    if fit.model._link.multiplies:
        effect = np.log(premium / collective)
    else:
        effect = premium - collective
    return effect.to_frame(fit.model._layout.groups[-1] or "Group")
