"""What all the plots share."""

from typing import Any

import numpy as np
import pandas as pd

from ._optional import require

BLUE, RED, GREY = "#2b6a9f", "#c2452d", "#8a8f98"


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
    ax.plot(table.iloc[:, 0], y, "o", color=BLUE, markersize=4)
    ax.axvline(link.inverse(np.zeros(())), color=GREY, linewidth=0.8)
    if link.multiplies and table["upper"].max() > 8 * table["lower"].min():
        ax.set_xscale("log")
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter("")
    ax.set_yticks(
        y, [literal(f"{term}: {level}" if level else term) for term, level in table.index]
    )
    ax.set_ylim(len(table) - 0.5, -0.5)
    return ax
