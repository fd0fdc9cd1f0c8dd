"""The charts that only the report has. Each function draws on ``ax``, and returns it."""

from typing import Any

import numpy as np
import pandas as pd

from credmodels._drawing import BLUE, GREY, RED, axes, evenly, literal, ticks
from credmodels.comparison.scores import Scores


def actual_expected(name: str, table: pd.DataFrame, ax: Any) -> Any:
    """Draw each class's ratio of actual to expected, with two standard errors to either side."""
    ax = axes(ax, literal(name), "", "Actual / expected")
    x = np.arange(len(table))
    lower = (table["ratio"] - 2 * table["se"]).clip(0)
    upper = table["ratio"] + 2 * table["se"]
    ax.vlines(x, lower, upper, color=BLUE, alpha=0.4, linewidth=2.5)
    ax.plot(x, table["ratio"], "o", color=BLUE, markersize=4)
    ax.axhline(1, color=GREY, linewidth=0.8)
    # The axis covers at least 0.8 to 1.2, and at most 0 to 3.
    low, high = ax.get_ylim()
    ax.set_ylim(np.clip(low, 0, 0.8), np.clip(high, 1.2, 3))
    ticks(ax, x, table.index)
    return ax


def curve(name: str, table: pd.DataFrame, ax: Any) -> Any:
    """Draw the effect of a numeric rating factor, the table's first column, with its interval."""
    ax = axes(ax, literal(name), literal(name), str(table.columns[0]).capitalize())
    ax.fill_between(table.index, table["lower"], table["upper"], color=BLUE, alpha=0.2, linewidth=0)
    ax.plot(table.index, table.iloc[:, 0], color=BLUE)
    return ax


def lift(scores: Scores, names: list[Any], ax: Any) -> Any:
    """Draw actual and predicted rates in ten bands of equal volume.

    With one name, the rows are banded by that model's rate. With two, which is a double lift, they
    are banded by the ratio of the first model's premium to the second's.
    """
    volume = "claims" if scores.response.is_amount else "exposure"
    unit = "Per claim" if scores.response.is_amount else "Per unit of exposure"
    if len(names) == 1:
        ax = axes(ax, "Lift, out of sample", f"Tenth of the {volume}, by premium", unit)
        divisor = scores.volume
    else:
        by = "the first model's premium over the second's"
        ax = axes(ax, "Double lift, out of sample", f"Tenth of the {volume}, by\n{by}", unit)
        divisor = scores.expected[names[1]]
    with np.errstate(all="ignore"):
        rates = scores.bands(scores.expected[names[0]] / divisor, 10)
    # Column 0 holds the actual rates, and the models' predicted rates follow in order.
    ax.plot(rates.iloc[:, 0], "o", color="black", markersize=4, label="Actual")
    for name, colour in zip(names, (BLUE, RED), strict=False):
        column = 1 + list(scores.expected).index(name)
        ax.plot(rates.iloc[:, column], color=colour, label=literal(name))
    ax.set_xticks(range(1, 11))
    ax.legend(frameon=False)
    return ax


def spread(name: str, volume: str, table: pd.DataFrame, ax: Any) -> Any:
    """Draw a histogram of the modifications, weighted by the ``volume``: exposure or claims."""
    ax = axes(ax, f"Modifications by {literal(name)}", "Modification", f"Share of {volume}")
    # The most extreme thousandth at each end is counted in the outermost bar.
    low, high = np.quantile(table["modification"], [0.001, 0.999])
    edges = np.linspace(low - 0.01, high + 0.01, 41)
    modifications = table["modification"].clip(edges[0], edges[-1])
    shares = table["weight"] / table["weight"].sum()
    ax.hist(modifications, edges, weights=shares, color=BLUE, alpha=0.7)
    ax.axvline(1, color=GREY, linewidth=0.8)
    return ax


def changes(shares: pd.Series, ax: Any) -> Any:
    """Draw a histogram of the renewing policies' changes, with rises in red and falls in blue."""
    ax = axes(ax, "Changes in premium", "Change (%)", "Policies")
    percents = (100 * shares).round(6)
    # The most extreme thousandth at each end is counted in the outermost bar.
    low, high = np.quantile(percents, [0.001, 0.999])
    width = max(high - low, 1) / 40
    # The bars are centred on multiples of their width, so that the one at zero is no change.
    counts = (percents.clip(low, high) / width).round().value_counts()
    ax.bar(counts.index * width, counts, 0.9 * width, color=_by_sign(counts.index))
    ax.axvline(0, color=GREY, linewidth=0.8)
    return ax


def current_and_new(table: pd.DataFrame, ax: Any) -> Any:
    """Draw each policy's new premium against its current one. Long tables are thinned evenly."""
    shown = table.sort_values("current").iloc[evenly(len(table))]
    title = "Each policy" if len(shown) == len(table) else f"{len(shown):,} of the policies"
    ax = axes(ax, title, "Current premium", "New premium")
    colours = _by_sign(shown["change"].round(8))
    ax.scatter(shown["current"], shown["premium"], s=8, c=colours, alpha=0.5, linewidths=0)
    ends = shown["current"].iloc[[0, -1]]
    ax.plot(ends, ends, color=GREY, linewidth=0.8, label="No change")
    ax.legend(frameon=False, loc="upper left")
    return ax


def change_by_level(name: str, shares: pd.Series, ax: Any) -> Any:
    """Draw the change in each level's total premium."""
    ax = axes(ax, literal(name), "", "Change in premium (%)")
    x = np.arange(len(shares))
    percents = (100 * shares).round(6)
    ax.bar(x, percents, color=_by_sign(percents))
    ax.axhline(0, color=GREY, linewidth=0.8)
    ticks(ax, x, shares.index)
    return ax


def _by_sign(values: Any) -> list[str]:
    """Colour each rise red, each fall blue, and no change grey."""
    return np.select([values > 0, values < 0], [RED, BLUE], GREY).tolist()
