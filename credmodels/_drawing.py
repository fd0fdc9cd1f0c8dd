"""Drawing that the public plots and the report share.

matplotlib is optional, so its objects are typed as ``Any``. A ``link`` is a `data.response.Link`.
"""

from typing import Any

import numpy as np
import pandas as pd

from credmodels._optional import require
from credmodels._types import Array

BLUE = "#2b6a9f"
RED = "#c2452d"
GREY = "#8a8f98"
#: Plots thin their points to about this many.
_POINTS = 2000


def evenly(size: int, most: int = _POINTS) -> Array:
    """Choose at most ``most`` of ``size`` positions, evenly from the first to the last."""
    return np.unique(np.linspace(0, size - 1, most).round().astype(int))


def axes(ax: Any, title: str, x_label: str, y_label: str) -> Any:
    """Label and style the axes, which are those of a new figure if ``ax`` is None."""
    if ax is None:
        pyplot = require("matplotlib.pyplot", "plot")
        _, ax = pyplot.subplots(layout="constrained")
    ax.set(title=title, xlabel=x_label, ylabel=y_label)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def literal(text: object) -> str:
    """Escape a label, so that matplotlib will not read it as mathematics."""
    return str(text).replace("$", r"\$")


def ticks(ax: Any, places: Any, labels: Any) -> None:
    """Label the x axis with at most about 24 labels, which are turned if they would touch."""
    step = 1 + len(places) // 25
    shown = [literal(str(label)[:24]) for label in list(labels)[::step]]
    longest = max(map(len, shown), default=0)
    style = {}
    # About 50 characters fit side by side.
    if len(shown) * (longest + 1) > 50:
        style = {"rotation": 60, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(list(places)[::step], shown, **style)


def draw_relativities(table: pd.DataFrame, link: Any, ax: Any) -> Any:
    """Draw a table of relativities as points with their intervals, by term and level."""
    y = np.arange(len(table))
    ax = axes(ax, "Rating factors", link.effect.capitalize(), "")
    # A level without an interval keeps its label, but gets no point.
    table = table.where(table["lower"].notna())
    ax.hlines(y, table["lower"], table["upper"], color=BLUE, alpha=0.5, linewidth=2.5)
    ax.plot(table[link.effect], y, "o", color=BLUE, markersize=4)
    no_effect = link.inverse(np.zeros(()))
    ax.axvline(no_effect, color=GREY, linewidth=0.8)

    lowest = table["lower"].min()
    highest = table["upper"].max()
    if link.multiplies and highest > 8 * lowest:
        ax.set_xscale("log")
        if highest < 300 * lowest:
            # Powers of ten alone would label little but the 1.
            ticker = require("matplotlib.ticker", "plot")
            ax.xaxis.set_major_locator(ticker.LogLocator(base=10, subs=(1, 2, 5)))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter("")

    labels = [f"{term}: {level}" if level else term for term, level in table.index]
    ax.set_yticks(y, [literal(label) for label in labels])
    # The axis runs downward, so that the rows read in the table's order.
    ax.set_ylim(len(table) - 0.5, -0.5)
    return ax


def draw_premiums(
    table: pd.DataFrame, link: Any, critical: float, coverage: float, risks: int, ax: Any
) -> Any:
    """Draw up to ``risks`` rows of a table of premiums, each with its observed mean and interval.

    The interval reaches ``critical`` standard errors, which has the probability ``coverage``.
    """
    x_label = "Risks, by premium"
    if len(table) > risks:
        x_label = f"{risks} of {len(table):,} risks, evenly from the lowest premium"
    ax = axes(ax, "Observed and credibility premium", x_label, "Per unit of weight")
    table = table.sort_values("premium", kind="stable").iloc[evenly(len(table), risks)]
    x = np.arange(len(table))
    premium = table["premium"].to_numpy()
    limits = link.interval(premium, table["se"].to_numpy(), critical)
    if (table[["observed", "premium"]] >= 0).all(axis=None):
        limits = limits.clip(0)
    ax.vlines(x, *limits, color=BLUE, alpha=0.4, linewidth=2.5, label=f"{coverage:.0%} interval")
    ax.plot(x, table["collective"], "_", color=GREY, markersize=8, label="Collective")
    ax.plot(x, table["observed"], "x", color=RED, markersize=5, label="Observed")
    ax.plot(x, premium, "o", color=BLUE, markersize=4, label="Premium")
    median = np.median(premium)
    if premium.min() > 0 and premium.max() > 50 * median:
        # The scale is linear up to the power of ten below the median, so that zeros still show.
        ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(median)))
    if len(table) <= 12:
        ticks(ax, x, table.index.get_level_values(-1))
    else:
        ticks(ax, [], [])
    ax.legend(frameon=False)
    return ax


def draw_credibility(table: pd.DataFrame, volume: str, ax: Any) -> Any:
    """Draw each risk's credibility against its weight, whose axis is labelled ``volume``."""
    table = table.sort_values(["weight", "z"]).iloc[evenly(len(table))]
    ax = axes(ax, "Credibility", volume, "Z")
    opacity = 0.9 if len(table) < 100 else 0.3
    ax.plot(table["weight"], table["z"], "o", color=BLUE, markersize=4, alpha=opacity)
    ax.set_ylim(-0.02, 1.02)
    if table["weight"].quantile(0.99) > 30 * table["weight"].median():
        ax.set_xscale("log")
    return ax
