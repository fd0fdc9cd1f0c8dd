"""What a portfolio's claims cost up to each limit."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from credmodels._types import Array, Values
from credmodels.data.formula.base_class import counted_quantiles
from credmodels.data.portfolio import Portfolio
from credmodels.estimation.predicting.rows import PricingRows
from credmodels.estimation.view import View

#: This many different claims are enough to stand for the portfolio's mix of classes.
_MOST_ROWS = 1000
#: The share of claims above a limit is the slope of the limited cost, measured over this step.
_STEP = 0.001
_COLUMNS = ["lev", "observed", "above", "observed_above"]


def limit_table(
    view: View, limits: Values = None, values: Mapping[str, Any] | None = None
) -> pd.DataFrame:
    """The cost of a claim up to each limit, over the portfolio's mix of classes.

    The claims are those of the coming period: with any ``latest`` term at its last level, and with
    the columns in ``values`` set so. The observed claims are restated to that level too.

    The table has the fitted ``lev``, its ``ilf`` over the first limit, the ``observed`` cost, and
    the fitted and the observed share of claims ``above`` the limit.
    """
    portfolio = view.rows
    rows = view.fitted_rows_at(values or {})
    claims = portfolio.weights * portfolio.volume
    predictor = rows.predictor(view.record)
    trend = np.exp(predictor - view.observed_rows(portfolio).predictor(view.record))
    sizes = trend * portfolio.y / portfolio.get("counts", 1)
    highest_deductible = portfolio.get("deductible", 0).max()
    if limits is None:
        limits = _round_limits(sizes, claims, highest_deductible)

    # The observed cost needs single claims. Restating one would also move its deductible.
    is_observed = (portfolio.get("counts", 1) == 1).all()
    is_observed &= highest_deductible == 0 or np.allclose(trend, 1)
    lowest_cap = (trend * portfolio.get("limit", np.inf)).min()

    sample, shares = _representatives(rows, predictor, claims)
    lines = []
    for limit in limits:
        line = dict.fromkeys(_COLUMNS, np.nan)
        line["lev"] = _average_cost(view, sample, shares, limit)
        if limit > highest_deductible:
            higher = _average_cost(view, sample, shares, limit * (1 + _STEP))
            line["above"] = (higher - line["lev"]) / (_STEP * limit)
        if is_observed and limit <= lowest_cap:
            line["observed"] = np.average(np.minimum(sizes, limit), weights=claims)
            line["observed_above"] = np.average(sizes > limit, weights=claims)
        lines.append(line)
    table = pd.DataFrame(lines, pd.Index(limits, name="limit"), _COLUMNS)
    table.insert(1, "ilf", table["lev"] / table["lev"].iloc[0] if len(table) else np.nan)
    return table


def average_costs(view: View, claims: Portfolio, limits: Array) -> Array:
    """The fitted cost of the average one of some single claims, up to each limit."""
    rows = view.observed_rows(claims)
    sample, shares = _representatives(rows, rows.predictor(view.record), claims.weights)
    return np.array([_average_cost(view, sample, shares, limit) for limit in limits])


def _round_limits(sizes: Array, claims: Array, deductible: float) -> Array:
    """Up to twelve round amounts, from the upper quartile to ten times the largest claim."""
    amounts = np.outer(10.0 ** np.arange(-6, 15), [1, 2.5, 5]).ravel()
    lowest = max(counted_quantiles(sizes, claims, [0.75])[0], deductible)
    return amounts[(amounts > lowest) & (amounts < 10 * sizes.max())][:12]


def _representatives(
    rows: PricingRows, predictor: Array, claims: Array
) -> tuple[PricingRows, Array]:
    """Some of the rows, and how many claims each stands for. A limited price is costly."""
    columns = [predictor, *rows.experience.positions.values()]
    if rows.deductible is not None:
        columns.append(rows.deductible)
    columns += [side.cell for side in rows.sides.values()]
    # Rows that agree in all these have one price. The kinds are numbered from the cheapest class.
    kinds = pd.DataFrame(dict(enumerate(columns))).groupby(list(range(len(columns)))).ngroup()
    _, examples = np.unique(kinds, return_index=True)
    shares = np.bincount(kinds, claims)
    if len(examples) > _MOST_ROWS:
        # Step evenly through the claims, so that the dear classes have their share.
        steps = (np.arange(_MOST_ROWS) + 0.5) / _MOST_ROWS * shares.sum()
        chosen, shares = np.unique(np.searchsorted(np.cumsum(shares), steps), return_counts=True)
        examples = examples[chosen]
    return rows.take(examples), shares


def _average_cost(view: View, rows: PricingRows, shares: Array, limit: float) -> float:
    # A claim that is seen exceeds its deductible, so a limit below that costs just the limit.
    floor = 0.0 if rows.deductible is None else rows.deductible * (1 + 1e-9)
    costs = view.price(rows.up_to(np.maximum(limit, floor))).mean
    return float(np.average(np.minimum(costs, limit), weights=shares))
