"""The report's layers: their prices, and how those fared on claims that the fit had not seen."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import pandas as pd

from credmodels._types import Array
from credmodels.comparison.backtest import fits_by_fold
from credmodels.data.formula.base_class import counted_quantiles
from credmodels.data.portfolio import Portfolio
from credmodels.estimation.inference.wald import critical_value
from credmodels.estimation.view import View
from credmodels.pricing.limits import average_costs
from credmodels.reporting.markup import caution, figure, html_table, text


def layers(view: View) -> Iterator[str]:
    """The section of a fit of claim amounts. Any other fit has none."""
    if not (view.response.is_amount and hasattr(view.results, "layer_table")):
        return
    edges = layer_edges(view.rows)
    if len(edges) < 2 or view.record.excess_loading != 1:
        return
    labels = [f"{figure(low)} to {figure(high)}" for low, high in pairwise(edges)]
    names = pd.Index(labels, name="layer")
    try:
        yield from _priced(view, edges, names)
        yield from _tested(view, edges, names)
    except ValueError as error:
        yield caution(f"The layers could not be completed. {error}")


def layer_edges(rows: Portfolio) -> Array:
    """Round amounts, from the median claim to the first that no claim exceeds."""
    sizes = rows.y / rows.get("counts", 1)
    median = counted_quantiles(sizes, rows.weights * rows.volume, [0.5])[0]
    lowest = max(median, rows.get("deductible", 0).max())
    amounts = np.outer(10.0 ** np.arange(-6, 15), [1, 3]).ravel()
    edges = amounts[amounts > lowest]
    n_reached = np.count_nonzero(edges < sizes.max())
    return edges[: n_reached + 1]


def _priced(view: View, edges: Array, names: pd.Index) -> Iterator[str]:
    table = view.results.layer_table(edges[:-1], np.diff(edges))  # type: ignore[attr-defined]
    yield text(
        f"What each layer costs for one claim of a newcomer in the base class ({view.base}), with "
        "its 95% interval. The interval takes the model as right, so where few claims reached a "
        "layer the true doubt is greater."
    )
    shown = table.rename(columns={"claims": "Claims that reached it"}).set_axis(names)
    yield html_table(shown.dropna(axis=1, how="all").rename(columns=str.capitalize), _cell)


def _tested(view: View, edges: Array, names: pd.Index) -> Iterator[str]:
    rows = view.rows
    are_single = (rows.get("counts", 1) == 1).all()
    has_cover = bool(rows.columns.keys() & {"deductible", "limit"})
    if has_cover or not (are_single and view.holds_table and view.layout.formula):
        yield text(
            "The layers have not been tried on unseen claims. That needs a formula and a table of "
            "single claims, without limits or deductibles."
        )
        return
    table = unseen_layers(view, edges)
    yield text(
        "The predicted and the actual cost of each layer, out of sample: five random parts of the "
        "claims are each priced from the others. The 95% interval is that of the actual cost. A "
        "predicted cost far outside it speaks against the model's tail."
    )
    yield html_table(table.set_axis(names), _cell)


def unseen_layers(view: View, edges: Array) -> pd.DataFrame:
    """Price each fold's claims from the other folds, and total the costs between the edges."""
    predicted, actual, squares, reached = np.zeros((4, len(edges) - 1))
    for fit, claims in fits_by_fold(view.results):
        copies = claims.weights
        predicted += copies.sum() * np.diff(average_costs(View(fit), claims, edges))
        in_layers = np.diff(np.minimum(claims.y[:, None], edges), axis=1)
        actual += copies @ in_layers
        squares += copies @ in_layers**2
        reached += copies @ (in_layers > 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        # A compound Poisson total has the variance of its claims' sum of squares.
        factor = np.exp(critical_value(0.05) * np.sqrt(squares) / actual)
        columns = {
            "Claims that reached it": reached,
            "Predicted": predicted,
            "Actual": actual,
            "Lower": actual / factor,
            "Upper": actual * factor,
            "Predicted / actual": predicted / actual,
        }
    return pd.DataFrame(columns)


def _cell(heading: str, value: float) -> str:
    if heading == "Predicted / actual":
        return f"{value:.2f}"
    return f"{value:,.0f}" if heading.startswith("Claims") else figure(value)
