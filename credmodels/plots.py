"""Plots of fitted models. They need matplotlib, the ``plot`` extra.

Each function draws on ``ax``, or on a new figure, and returns the axes.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from credmodels._drawing import (
    BLUE,
    GREY,
    RED,
    axes,
    draw_credibility,
    draw_premiums,
    draw_relativities,
    draw_tail,
    draw_term,
    evenly,
    extremes,
    literal,
    ticks,
)
from credmodels._optional import require
from credmodels._types import Array
from credmodels.comparison.ranking import named
from credmodels.comparison.scores import score
from credmodels.errors import DataError, suggestion
from credmodels.estimation.inference.wald import critical_value
from credmodels.estimation.view import View
from credmodels.models.spliced.tail import tail_table
from credmodels.pricing.relativities import relativities

__all__ = [
    "bonus_malus_curves",
    "bonus_malus_heatmap",
    "credibility_plot",
    "lift_plot",
    "pp_plot",
    "premium_plot",
    "qq_plot",
    "relativity_plot",
    "rootogram",
    "tail_plot",
]


def _against_diagonal(ax: Any, x: Array, y: Array) -> Any:
    """Draw points, and the line y = x on which a perfect fit would put them."""
    ends = [min(x.min(), y.min()), max(x.max(), y.max())]
    ax.plot(ends, ends, color=GREY, linewidth=1)
    ax.plot(x, y, "o", color=BLUE, markersize=3 if len(x) > 40 else 5)
    return ax


def rootogram(results: Any, *, ax: Any = None) -> Any:
    """Hang the observed numbers of rows from the expected ones, on a square-root scale.

    A bar that ends away from zero is a number of claims that the count model misses.
    """
    frequencies = View(results).frequencies
    if frequencies is None:
        raise TypeError("A rootogram needs a claim count model. Use qq_plot.")
    table = frequencies(1)
    observed = np.sqrt(table["observed"])
    expected = np.sqrt(table["expected"])
    x = np.arange(len(table))
    ax = axes(ax, "Rootogram", "Claims", "Square root of rows")
    ax.bar(x, observed, bottom=expected - observed, color=BLUE, alpha=0.55, label="Observed")
    ax.plot(x, expected, "o-", color=RED, markersize=4, label="Expected")
    ax.axhline(0, color="black", linewidth=0.8)
    ticks(ax, x, table.index)
    ax.use_sticky_edges = False
    ax.legend(frameon=False)
    return ax


def pp_plot(results: Any, *, ax: Any = None) -> Any:
    """Plot observed against fitted cumulative probabilities, which shows the fit in the body.

    For a distribution-free model, these are of the standardised residuals against the normal.
    """
    table = View(results).cumulative()
    table = table.iloc[evenly(len(table))]
    ax = axes(ax, "P-P plot", "Fitted probability", "Observed probability")
    return _against_diagonal(ax, table["expected"].to_numpy(), table["observed"].to_numpy())


def qq_plot(results: Any, *, ax: Any = None) -> Any:
    """Plot observed against fitted quantiles, which shows the fit in the tail.

    Where rows differ in their distribution, amounts are first made normal scores. Fitted counts
    are interpolated, and end at one more than the largest observed.
    """
    view = View(results)
    cumulative = view.cumulative()
    if view.frequencies:
        return _count_qq_plot(cumulative, ax)

    # The points are thinned to 500, but the 50 largest values are all drawn.
    size = len(cumulative)
    shown = np.union1d(evenly(size, 500), np.arange(size)[-50:])
    # Each value is placed at the middle of its step in the observed distribution function.
    observed = cumulative["observed"].to_numpy()
    probabilities = (observed - np.diff(observed, prepend=0) / 2)[shown]

    fitted_amounts = view.quantiles(probabilities)
    if fitted_amounts is not None:
        ax = axes(ax, "Q-Q plot", "Fitted amount", "Observed amount")
        ax.set(xscale="log", yscale="log")
        return _against_diagonal(ax, fitted_amounts, cumulative.index.to_numpy()[shown])

    # A probability of exactly 0 or 1 would have an infinite normal score.
    fitted_probabilities = np.clip(cumulative["expected"].to_numpy()[shown], 1e-15, 1 - 1e-15)
    ax = axes(ax, "Q-Q plot", "Normal quantile", "Residual")
    return _against_diagonal(ax, special.ndtri(probabilities), special.ndtri(fitted_probabilities))


def _count_qq_plot(cumulative: pd.DataFrame, ax: Any) -> Any:
    """Draw the Q-Q plot of counts, from their observed and expected cumulative probabilities.

    Whole quantiles would fall a step off the diagonal however good the fit. So the plot uses
    mid-quantiles, and interpolates them in -log(P(N > n) + P(N = n) / 2).
    """
    probabilities = cumulative.diff().fillna(cumulative)
    mid_tail = 1 - cumulative + probabilities / 2
    minus_log_tail = -np.log(np.maximum(mid_tail, 1e-15))
    observed_counts = np.flatnonzero(probabilities["observed"] > 0)
    fitted_counts = np.interp(
        minus_log_tail["observed"][observed_counts], minus_log_tail["expected"], cumulative.index
    )
    ax = axes(ax, "Q-Q plot", "Fitted claims", "Observed claims")
    return _against_diagonal(ax, fitted_counts, observed_counts)


def tail_plot(amounts: Any, thresholds: Any = None, *, alpha: float = 0.05, ax: Any = None) -> Any:
    """Plot the tail index ``xi`` with its interval, by threshold.

    A generalised Pareto tail holds from the threshold at which the points become level.

    Parameters
    ----------
    amounts : array_like or DataFrame
        Single claims, or the table that `tail_table` has made of them.
    thresholds : list, optional
        As in `tail_table`.
    alpha : float
        One less the intervals' coverage.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes
    """
    is_table = isinstance(amounts, pd.DataFrame) and {"claims", "xi", "se"} <= set(amounts)
    if is_table and thresholds is not None:
        raise DataError("The table has its thresholds already. Pass the claims to choose others.")
    table = amounts if is_table else tail_table(amounts, thresholds)
    table = table.dropna(subset="xi").sort_index()
    if table.empty:
        raise DataError("No threshold has enough claims above it to fit a tail. Lower them.")
    return draw_tail(table, critical_value(alpha), 1 - alpha, ax)


def premium_plot(
    results: Any, *, risks: int = 40, alpha: float = 0.05, ax: Any = None, **options: Any
) -> Any:
    """Show how credibility moves each risk's observed mean, with an interval for its true one.

    ``risks`` of them are drawn, evenly from the lowest premium to the highest. The intervals are
    normal for a distribution-free model, and else lognormal with the premium's mean and ``se``.
    ``options`` go to ``results.premiums``.
    """
    table = results.premiums(**options)
    return draw_premiums(table, View(results).link, critical_value(alpha), 1 - alpha, risks, ax)


def credibility_plot(results: Any, *, ax: Any = None, **options: Any) -> Any:
    """Plot each risk's credibility factor Z against its exposure.

    ``options`` go to ``results.premiums``.
    """
    volume = "Claims" if View(results).response.is_amount else "Exposure"
    return draw_credibility(results.premiums(**options), volume, ax)


def _bonus_malus_table(source: Any) -> pd.DataFrame:
    """Return a table as it is, or a model's default one."""
    return source if isinstance(source, pd.DataFrame) else source.bonus_malus()


def bonus_malus_curves(table: Any, *, ax: Any = None) -> Any:
    """Draw a bonus-malus table, or a model's default one, as a curve for each number of claims."""
    table = _bonus_malus_table(table)
    ax = axes(ax, "Bonus-malus", str(table.index.name or "").capitalize(), "Premium")
    colour_map = require("matplotlib", "plot").colormaps["viridis"]
    shades = colour_map(np.linspace(0, 0.85, table.shape[1]))
    for (claims, values), shade in zip(table.items(), shades, strict=True):
        ax.plot(table.index, values, "o-", markersize=4, color=shade, label=literal(claims))
    ax.axhline(table.iloc[0, 0], color=GREY, linewidth=0.8, linestyle=":")
    ax.legend(title="Claims", frameon=False, reverse=True, loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def bonus_malus_heatmap(table: Any, *, ax: Any = None) -> Any:
    """Draw a bonus-malus table, or a model's default one, with bonuses blue and maluses red."""
    table = _bonus_malus_table(table)
    ax = axes(ax, "Bonus-malus", "Claims", str(table.index.name or "").capitalize())
    values = table.to_numpy()
    # The colour shows the log of the premium over a newcomer's, on a scale symmetric about zero.
    log_ratios = np.log(values / values[0, 0])
    extreme = max(np.nanmax(np.abs(log_ratios)), 1e-9)
    ax.imshow(log_ratios, cmap="RdBu_r", vmin=-extreme, vmax=extreme, aspect="auto")
    digits = 0 if np.nanmax(values) >= 50 else 2
    for row, column in np.argwhere(np.isfinite(values)):
        is_dark = abs(log_ratios[row, column]) > 0.6 * extreme
        label = f"{values[row, column]:,.{digits}f}"
        ax.text(column, row, label, ha="center", va="center", color="white" if is_dark else "black")
    ax.set_xticks(range(values.shape[1]), map(literal, table.columns))
    ax.set_yticks(range(len(values)), [f"{years:g}" for years in table.index])
    return ax


def lift_plot(
    results: Any | Iterable[Any] | Mapping[Any, Any],
    holdout: Any,
    *,
    bins: int = 10,
    ax: Any = None,
) -> Any:
    """Sort a holdout into bands of equal exposure by premium, and compare actual with predicted.

    ``results`` is one fit, or several as for `compare`. A steeper actual line is a sharper model.
    """
    fits = named(results)
    ax = axes(ax, "Holdout lift", "Band, by predicted rate", "Per unit of exposure")
    scores = score(fits, holdout)
    for column, (name, expected) in enumerate(scores.expected.items(), start=1):
        # Column 0 holds the actual rates, and the models' predicted rates follow in order.
        rates = scores.bands(expected / scores.volume, bins)
        prefix = f"{literal(name)}: " if len(fits) > 1 else ""
        (line,) = ax.plot(rates.iloc[:, 0], "o-", markersize=4, label=f"{prefix}actual")
        ax.plot(rates.iloc[:, column], "--", color=line.get_color(), label=f"{prefix}predicted")
    ax.set_xticks(np.arange(1, bins + 1))
    ax.legend(frameon=False)
    return ax


def relativity_plot(
    results: Any,
    *,
    alpha: float = 0.05,
    base: str = "reference",
    ax: Any = None,
    term: str | None = None,
) -> Any:
    """Draw the rating factors' `relativities` with their intervals, or one term with its exposure.

    Parameters
    ----------
    results : Results
        A fitted model.
    alpha, base
        As in `relativities`.
    ax : Axes, optional
        Where to draw.
    term : str, optional
        One term, such as ``"smooth(age)"`` or ``"area"``, to draw with the exposure of each level.
        A column's name stands for its term. By default all the terms share one chart, in which a
        shrunk term of over 12 levels shows only its three highest and three lowest.

    Returns
    -------
    Axes
    """
    view = View(results)
    table = relativities(results, alpha, base=base)
    if table.empty:
        raise DataError("The model has no rating factors.")
    if term is None:
        return draw_relativities(_abridged(table, view), view.link, ax)

    by_largest = table if base == "largest" else relativities(results, base="largest")
    has_exposure = by_largest["exposure"].notna()
    term = _find_term(term, by_largest.index[has_exposure].unique("term"), view)
    exposure = by_largest.loc[term, "exposure"]
    # The table from the largest levels has the natural order, which reads best along an axis.
    levels = table.loc[term].reindex(exposure.index).assign(exposure=exposure)
    volume = "Claims" if view.response.is_amount else "Exposure"
    shrunk = {factor.code: factor for factor in view.layout.coding.shrunk}
    return draw_term(term, levels, shrunk.get(term), view.link, volume, ax)


def _find_term(name: str, terms: pd.Index, view: View) -> str:
    """Find a term with levels by its name, whatever its spaces, or by its only column."""
    for term in terms:
        if term.replace(" ", "") == str(name).replace(" ", ""):
            return term
    of_column = [
        factor.code
        for factor in view.layout.factors
        if factor.columns == [name] and factor.code in terms
    ]
    if len(set(of_column)) == 1:
        return of_column[0]
    hint = suggestion(name, terms) if len(terms) else "Write C(x) or smooth(x) in the formula."
    raise DataError(f"The model has no term {name!r} with levels or bands. {hint}")


def _abridged(table: pd.DataFrame, view: View) -> pd.DataFrame:
    """Cut each long shrunk term down to its extremes, and say so in the term's name."""
    shrunk = {factor.code for factor in view.layout.coding.shrunk}
    parts = []
    for term, rows in table.groupby(level="term", sort=False):
        if term in shrunk and len(rows) > 12:
            name = f"{term}, 6 of {len(rows):,}"
            rows = extremes(rows, view.link.effect, 3).rename({term: name}, level="term")
        parts.append(rows)
    return pd.concat(parts)
