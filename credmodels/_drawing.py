"""Drawing that the public plots and the report share.

matplotlib is optional, so its objects are typed as ``Any``. A ``link`` is a `data.response.Link`.
"""

import ast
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
#: A term's levels stand side by side up to this many, and are otherwise drawn against exposure.
_SIDE_BY_SIDE = 48
#: The cells of a pair stand side by side up to this many, in at most so many colours.
_CELLS_SIDE_BY_SIDE = 80
_COLOURS = 8
#: The bars of exposure take this share of a chart's height.
_BAR_SHARE = 0.22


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


def ticks(ax: Any, places: Any, labels: Any, most: int = 24) -> None:
    """Label the x axis with ``most`` labels or fewer, which are turned if they would touch."""
    step = 1 + len(places) // (most + 1)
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

    _scale_to_fit(ax, "x", table, link)

    labels = [f"{term}: {level}" if level else term for term, level in table.index]
    ax.set_yticks(y, [literal(label) for label in labels])
    # The axis runs downward, so that the rows read in the table's order.
    ax.set_ylim(len(table) - 0.5, -0.5)
    return ax


def _scale_to_fit(ax: Any, direction: str, table: pd.DataFrame, link: Any) -> None:
    """Make the "x" or "y" axis logarithmic if the relativities' intervals span a wide range."""
    lowest = table["lower"].min()
    highest = table["upper"].max()
    if link.multiplies and highest > 8 * lowest:
        _log_scale(ax, direction, lowest, highest)


def _log_scale(ax: Any, direction: str, lowest: float, highest: float) -> None:
    ax.set(**{f"{direction}scale": "log"})
    axis = ax.xaxis if direction == "x" else ax.yaxis
    if highest < 300 * lowest:
        # Powers of ten alone would label little but the 1.
        ticker = require("matplotlib.ticker", "plot")
        axis.set_major_locator(ticker.LogLocator(base=10, subs=(1, 2, 5)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter("")


def extremes(table: pd.DataFrame, column: str, count: int) -> pd.DataFrame:
    """Keep the ``count`` rows that are highest in a column and the ``count`` lowest, in order."""
    ordered = table.dropna(subset=column).sort_values(column, ascending=False, kind="stable")
    if len(ordered) <= 2 * count:
        return ordered
    return pd.concat([ordered.head(count), ordered.tail(count)])


def draw_term(term: str, table: pd.DataFrame, shrunk: Any, link: Any, volume: str, ax: Any) -> Any:
    """Draw one term's relativities with their intervals and exposures.

    ``table`` is indexed by level. ``volume`` is the label for its column ``exposure``. ``shrunk``
    is the term's `ShrunkFactor`, or None for a plain factor.
    """
    ax = axes(ax, literal(term), "", link.effect.capitalize())
    # A level without an interval keeps its label and its exposure, but gets no point.
    table = table.assign(value=table[link.effect].where(table["lower"].notna()))
    ax.axhline(link.inverse(np.zeros(())), color=GREY, linewidth=0.8, zorder=1)
    _scale_to_fit(ax, "y", table, link)
    cells = None if shrunk is None else _cells(term, table.index)
    if shrunk is not None and shrunk.is_smooth:
        _draw_bands(table, volume, ax)
    elif cells is not None and _fit_side_by_side(cells):
        _draw_cells(table, cells, volume, ax)
    elif len(table) <= _SIDE_BY_SIDE:
        _draw_levels(table, volume, ax)
    else:
        _draw_against_exposure(table, volume, ax)
    return ax


def _draw_bands(table: pd.DataFrame, volume: str, ax: Any) -> None:
    """Draw bands as steps of equal width, because a price is constant within each."""
    x = np.arange(len(table))
    edges = np.arange(len(table) + 1) - 0.5
    ax.stairs(table["upper"], edges, baseline=table["lower"], fill=True, color=BLUE, alpha=0.2)
    ax.stairs(table["value"], edges, baseline=None, color=BLUE, linewidth=1.8)
    # A label such as "(20, 25]" ends with its band's upper edge, which is all that the axis needs.
    upper_edges = [f"{float(label.split(',')[1][:-1]):g}" for label in table.index[:-1]]
    ticks(ax, edges[1:-1], upper_edges, most=12)
    ax.set_xlabel("The bands' edges; a band includes the edge on its right")
    _draw_exposure(x, table["exposure"], 0.85, GREY, volume, ax)


def _draw_levels(table: pd.DataFrame, volume: str, ax: Any) -> None:
    x = np.arange(len(table))
    ax.vlines(x, table["lower"], table["upper"], color=BLUE, alpha=0.5, linewidth=2.5)
    ax.plot(x, table["value"], "o", color=BLUE, markersize=4)
    # Levels have no order from which to guess a label that is left out, so all are shown.
    ticks(ax, x, table.index, most=len(table))
    if len(table) > 24:
        for label in ax.get_xticklabels():
            label.set(fontsize=7, rotation=90, ha="center", rotation_mode="default")
    ax.set_xlim(-0.6, len(table) - 0.4)
    _draw_exposure(x, table["exposure"], 0.7, GREY, volume, ax)


def _cells(term: str, levels: pd.Index) -> pd.DataFrame | None:
    """Split a pair's levels into two columns of ordered labels; None if the term is no pair."""
    call = ast.parse(term, mode="eval").body
    labels = [str(level).split(":") for level in levels]
    if not isinstance(call, ast.Call) or len(call.args) != 2 or set(map(len, labels)) != {2}:
        return None
    cells = {}
    for argument, values in zip(call.args, zip(*labels, strict=True), strict=True):
        cells[ast.unparse(argument)] = pd.Categorical(values, sorted(set(values), key=_label_order))
    return pd.DataFrame(cells) if len(cells) == 2 else None


def _label_order(label: str) -> tuple[float, str]:
    """Order numbers by their values, bands by their lower edges, and then words by the alphabet."""
    try:
        return float(label.lstrip("(").split(",")[0]), label
    except ValueError:
        return np.inf, label


def _fit_side_by_side(cells: pd.DataFrame) -> bool:
    fewer, more = sorted(cells.nunique())
    return fewer <= _COLOURS and more <= 24 and fewer * more <= _CELLS_SIDE_BY_SIDE


def _draw_cells(table: pd.DataFrame, cells: pd.DataFrame, volume: str, ax: Any) -> None:
    """Draw a pair with one part along the axis, and the part with fewer labels as colours."""
    coloured, along = sorted((labels for _, labels in cells.items()), key=pd.Series.nunique)
    colour_codes = coloured.cat.codes.to_numpy()
    count = len(coloured.cat.categories)
    width = 0.8 / count
    x = along.cat.codes.to_numpy() + (colour_codes - (count - 1) / 2) * width
    shades = require("matplotlib", "plot").colormaps["viridis"](np.linspace(0, 0.85, count))
    for code, label in enumerate(coloured.cat.categories):
        rows = table[colour_codes == code]
        places = x[colour_codes == code]
        ax.vlines(places, rows["lower"], rows["upper"], color=shades[code], alpha=0.5)
        ax.plot(
            places, rows["value"], "o", color=shades[code], markersize=3.5, label=literal(label)
        )
    ticks(ax, np.arange(len(along.cat.categories)), along.cat.categories)
    ax.set_xlabel(literal(along.name))
    # Labels are passed in, because matplotlib would skip one that starts with an underscore.
    ax.legend(
        ax.lines[-count:],
        map(literal, coloured.cat.categories),
        title=literal(coloured.name),
        frameon=False,
        fontsize="small",
        loc="upper left",
        bbox_to_anchor=(1, 1),
    )
    _draw_exposure(x, table["exposure"], width, shades[colour_codes], volume, ax)


def _draw_exposure(
    x: Array, exposure: pd.Series, width: float, colour: Any, volume: str, ax: Any
) -> None:
    """Add bars of exposure below what has been drawn, with their own scale on the right."""
    if not exposure.max() > 0:
        return
    # The relativities move up to make room. The transform makes this hold on a log scale too.
    scale = ax.yaxis.get_transform()
    low, high = scale.transform(np.array(ax.get_ylim()))
    floor = high - (high - low) / (1 - _BAR_SHARE - 0.03)
    visible_low, visible_high = ax.get_ylim()
    marks = [mark for mark in ax.get_yticks() if visible_low <= mark <= visible_high]
    ax.set_yticks(marks)
    ax.set_yticks([], minor=True)
    ax.set_ylim(*scale.inverted().transform(np.array([floor, high])))

    bars = ax.twinx()
    bars.bar(x, exposure, width, color=colour, alpha=0.45, linewidth=0)
    bars.set_ylim(0, exposure.max() / _BAR_SHARE)
    round_figure = float(f"{exposure.max():.2g}")
    label = f"{round_figure:,.0f}" if round_figure >= 10 else f"{round_figure:g}"
    bars.set_yticks([0, round_figure], ["0", label])
    bars.set_ylabel(volume, loc="bottom")
    bars.spines[["top", "left", "bottom"]].set_visible(False)
    bars.spines["right"].set_bounds(0, round_figure)


def _draw_against_exposure(table: pd.DataFrame, volume: str, ax: Any) -> None:
    """Draw many levels against their exposure, and name the highest and the lowest."""
    # The more levels overlap, the fainter each is.
    opacity = min(0.3, 60 / len(table))
    x = table["exposure"]
    ax.vlines(x, table["lower"], table["upper"], color=BLUE, alpha=max(opacity, 0.02), linewidth=1)
    ax.plot(x, table["value"], "o", color=BLUE, markersize=2.5, alpha=max(3 * opacity, 0.25))
    _log_scale(ax, "x", x.min(), x.max())
    ax.set_xlabel(f"{volume} of each of the {len(table):,} levels")

    # The names stand in the margin, in their points' order, so that no two collide.
    named = extremes(table, "value", 3)
    heights = (0.95, 0.87, 0.79, 0.21, 0.13, 0.05)
    ax.plot(named["exposure"], named["value"], "o", color=RED, markersize=3.5)
    for (label, level), height in zip(named.iterrows(), heights, strict=False):
        ax.annotate(
            literal(str(label)[:24]),
            (level["exposure"], level["value"]),
            (1.02, height),
            textcoords="axes fraction",
            fontsize="small",
            va="center",
            arrowprops={"arrowstyle": "-", "color": RED, "linewidth": 0.5, "relpos": (0, 0.5)},
        )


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


def draw_tail(table: pd.DataFrame, critical: float, coverage: float, ax: Any) -> Any:
    """Draw a `tail_table`, with intervals of ``critical`` standard errors."""
    ax = axes(ax, "Tail index", "Threshold, and the claims above it", "xi")
    x, xi = table.index.to_numpy(), table["xi"]
    lower, upper = xi - critical * table["se"], xi + critical * table["se"]
    label = f"{coverage:.0%} interval"
    ax.vlines(x, lower, upper, color=BLUE, alpha=0.4, linewidth=2.5, label=label)
    ax.plot(x, xi, "o-", color=BLUE, markersize=4, linewidth=1, label="Estimate")
    ax.axhline(1, color=RED, linewidth=0.8, linestyle="--", label="Infinite mean from here")
    ax.axhline(0.5, color=GREY, linewidth=0.8, linestyle=":", label="Infinite variance from here")
    ax.set_xscale("log")

    # Labels stand a seventh of the axis apart, so that they do not touch.
    least_gap = np.log(x[-1] / x[0]) / 7
    shown = [0]
    for place in range(1, len(x)):
        if np.log(x[place] / x[shown[-1]]) >= least_gap:
            shown.append(place)
    labels = []
    for threshold, n_claims in table["claims"].iloc[shown].items():
        amount = f"{threshold:,.0f}" if threshold >= 100 else f"{threshold:.3g}"
        labels.append(f"{amount}\n{n_claims:,}")
    ax.set_xticks(x[shown], labels)
    ax.set_xticks([], minor=True)
    # The legend stands above the chart, where no interval can cross it.
    ax.set_title("Tail index", pad=34)
    ax.legend(frameon=False, fontsize="small", ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
    return ax
