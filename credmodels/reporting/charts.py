"""The report's own charts."""

from typing import Any

import numpy as np
import pandas as pd

from credmodels._drawing import BLUE, GREY, RED, axes, literal, ticks
from credmodels.comparison.scores import Scores


def actual_expected(name: str, table: pd.DataFrame, ax: Any) -> Any:
    """Each class's ratio, with two standard errors to either side."""
    ax, x = axes(ax, literal(name), "", "Actual / expected"), np.arange(len(table))
    ax.vlines(
        x,
        (table["ratio"] - 2 * table["se"]).clip(0),
        table["ratio"] + 2 * table["se"],
        color=BLUE,
        alpha=0.4,
        linewidth=2.5,
    )
    ax.plot(x, table["ratio"], "o", color=BLUE, markersize=4)
    ax.axhline(1, color=GREY, linewidth=0.8)
    low, high = ax.get_ylim()
    ax.set_ylim(max(min(low, 0.8), 0), min(max(high, 1.2), 3))
    ticks(ax, x, table.index)
    return ax


def curve(name: str, table: pd.DataFrame, ax: Any) -> Any:
    """A number's effect, with its interval."""
    ax = axes(ax, literal(name), literal(name), str(table.columns[0]).capitalize())
    ax.fill_between(table.index, table["lower"], table["upper"], color=BLUE, alpha=0.2, linewidth=0)
    ax.plot(table.index, table.iloc[:, 0], color=BLUE)
    return ax


def lift(scores: Scores, names: list[Any], ax: Any) -> Any:
    """In bands by one model's rate or, for a double lift, by the ratio of two models'."""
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
    ax.plot(rates.iloc[:, 0], "o", color="black", markersize=4, label="Actual")
    for name, colour in zip(names, (BLUE, RED), strict=False):
        column = 1 + list(scores.expected).index(name)
        ax.plot(rates.iloc[:, column], color=colour, label=literal(name))
    ax.set_xticks(range(1, 11))
    ax.legend(frameon=False)
    return ax


def spread(name: str, volume: str, table: pd.DataFrame, ax: Any) -> Any:
    """How much of the ``volume``, which is exposure or claims, has each modification."""
    ax = axes(ax, f"Modifications by {literal(name)}", "Modification", f"Share of {volume}")
    low, high = np.quantile(table["modification"], [0.001, 0.999]) + np.array([-0.01, 0.01])
    shown = table["modification"].clip(low, high)
    ax.hist(
        shown,
        np.linspace(low, high, 41),
        weights=table["weight"] / table["weight"].sum(),
        color=BLUE,
        alpha=0.7,
    )
    ax.axvline(1, color=GREY, linewidth=0.8)
    return ax
