"""What all the plots share."""

from typing import Any

import numpy as np
import pandas as pd

from credmodels._optional import require
from credmodels._types import Array

BLUE, RED, GREY = "#2b6a9f", "#c2452d", "#8a8f98"
#: Plots thin their points to about this many.
_POINTS = 2000


def evenly(size: int, most: int = _POINTS) -> Array:
    """At most so many positions, evenly from the first to the last."""
    return np.unique(np.linspace(0, size - 1, most).round().astype(int))


def axes(ax: Any, title: str, x: str, y: str) -> Any:
    if ax is None:
        ax = require("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
    ax.set(title=title, xlabel=x, ylabel=y)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def literal(text: object) -> str:
    """A label that matplotlib will not read as mathematics."""
    return str(text).replace("$", r"\$")


def ticks(ax: Any, places: Any, labels: Any) -> None:
    """Label the x axis: with at most 24 labels, which are turned if they would touch."""
    step = 1 + len(places) // 25
    shown = [literal(str(each)[:24]) for each in list(labels)[::step]]
    crowded = len(shown) * (1 + max(map(len, shown), default=0)) > 50
    ax.set_xticks(
        list(places)[::step],
        shown,
        **({"rotation": 60, "ha": "right", "rotation_mode": "anchor"} if crowded else {}),
    )


def draw_relativities(table: pd.DataFrame, link: Any, ax: Any) -> Any:
    """Points with their intervals, by term and level."""
    y = np.arange(len(table))
    ax = axes(ax, "Rating factors", link.effect.capitalize(), "")
    table = table.where(table["lower"].notna())
    ax.hlines(y, table["lower"], table["upper"], color=BLUE, alpha=0.5, linewidth=2.5)
    ax.plot(table[link.effect], y, "o", color=BLUE, markersize=4)
    ax.axvline(link.inverse(np.zeros(())), color=GREY, linewidth=0.8)
    if link.multiplies and table["upper"].max() > 8 * table["lower"].min():
        ax.set_xscale("log")
        if table["upper"].max() < 300 * table["lower"].min():
            # Powers of ten alone would label little but the 1.
            ax.xaxis.set_major_locator(
                require("matplotlib.ticker", "plot").LogLocator(10, (1, 2, 5))
            )
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter("")
    ax.set_yticks(
        y, [literal(f"{term}: {level}" if level else term) for term, level in table.index]
    )
    ax.set_ylim(len(table) - 0.5, -0.5)
    return ax


def draw_premiums(
    table: pd.DataFrame, link: Any, critical: float, coverage: float, risks: int, ax: Any
) -> Any:
    """Some risks of a table of premiums, each with its observed mean and its interval."""
    which = "Risks, by premium"
    if len(table) > risks:
        which = f"{risks} of {len(table):,} risks, evenly from the lowest premium"
    ax = axes(ax, "Observed and credibility premium", which, "Per unit of weight")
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
    if premium.min() > 0 and premium.max() > 50 * np.median(premium):
        ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(np.median(premium))))
    if len(table) <= 12:
        ticks(ax, x, table.index.get_level_values(-1))
    else:
        ticks(ax, [], [])
    ax.legend(frameon=False)
    return ax


def draw_credibility(table: pd.DataFrame, volume: str, ax: Any) -> Any:
    """The credibility in a table of premiums against its weight, which is called ``volume``."""
    table = table.sort_values(["weight", "z"]).iloc[evenly(len(table))]
    ax = axes(ax, "Credibility", volume, "Z")
    opacity = 0.9 if len(table) < 100 else 0.3
    ax.plot(table["weight"], table["z"], "o", color=BLUE, markersize=4, alpha=opacity)
    ax.set_ylim(-0.02, 1.02)
    if table["weight"].quantile(0.99) > 30 * table["weight"].median():
        ax.set_xscale("log")
    return ax
