"""The sections of the report that describe one fit. One that means nothing for it is empty."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .. import plots
from .._drawing import draw_relativities
from ..estimation.summary import facts_table
from ..estimation.view import View
from ..pricing.limits import limit_table
from ..pricing.relativities import curves, relativities
from ..pricing.scale import BonusMalusScale
from . import charts
from .markup import figure, figures, html_table, text

#: A risk with more years than this is no policy, but a postcode or a class.
_YEARS = 30


def data(view: View) -> Iterator[str]:
    rows, names = view.rows, view.response.labels
    volume, total = rows.weights @ rows.volume, rows.weights @ rows.y
    facts = {
        "Rows used": rows.nobs,
        "Rows left out": 0 if rows.kept is None else (~rows.kept).sum(),
    }
    groupings = zip(
        view.layout.groups + view.layout.crossed, rows.groupings + rows.crossed, strict=True
    )
    facts |= {f"Groups by {name or 'label'}": len(each.labels) for name, each in groupings}
    facts |= dict(zip(names, (volume, total, total / volume), strict=True))
    yield facts_table({name: figure(value, 5) for name, value in facts.items()}).as_html()


def premiums(view: View, rule: str) -> Iterator[str]:
    if not view.layout.groups and not view.response.is_count:
        return
    fit = view.results
    table = fit.premiums(rule)
    period = f" The premiums are at {table.attrs['period']}." if table.attrs else ""
    copies, shares, spread = (
        np.broadcast_to(view.copies, len(table)),
        np.array([0.01, 0.25, 0.5, 0.75, 0.99]),
        {},
    )
    headings = {
        "weight": view.response.labels[0],
        "collective": "A-priori rate",
        "z": "Credibility Z",
        "premium": "Premium",
    }
    for column, heading in headings.items():
        order = np.argsort(table[column].to_numpy())
        spread[heading] = table[column].to_numpy()[
            order[np.searchsorted(np.cumsum(copies[order]), shares * copies.sum())]
        ]
    yield text(
        "Each premium is for one unit of weight, and moves from the a-priori rate towards the "
        f"risk's own experience. It has no loading for expenses, trend or profit.{period} Each "
        "line below shows how one measure is spread over the risks."
    )
    columns = ["1st percentile", "Lower quartile", "Median", "Upper quartile", "99th percentile"]
    yield html_table(pd.DataFrame.from_dict(spread, "index", columns=columns))
    if table["z"].max() > 1e-6:
        yield figures(
            partial(_plot, plots.premium_plot, fit, rule=rule),
            partial(_plot, plots.credibility_plot, fit, rule=rule),
        )


def _plot(plot: Any, subject: Any, ax: Any, **options: Any) -> Any:
    return plot(subject, ax=ax, **options)


def modifications(view: View) -> Iterator[str]:
    for place, name in enumerate(view.layout.groups + view.layout.crossed):
        table = view.results.modifications(name or place)
        if not table["z"].max() > 1e-6:
            yield text(f"Experience by {name or 'risk'} earns no credibility.")
            continue
        table.index = table.index.get_level_values(-1)
        change = table["expected"] * (table["modification"] - 1)
        order = np.argsort(-change.to_numpy(), kind="stable")
        yield text(
            f"By {name or 'risk'}: what experience multiplies the expected total by, with its 95% "
            "interval."
            + " These are the five largest rises and falls in the total."
            * (len(table) > 10)
        )
        movers = table.assign(change=change).iloc[
            np.r_[order[:5], order[-5:]] if len(table) > 10 else order
        ]
        yield html_table(
            movers.drop(columns="weight").rename(columns=str.capitalize), lambda _, x: figure(x, 3)
        )
        if len(table) > 10:
            yield figures(partial(charts.spread, name or "risk", table), height=2.6)


def bonus_malus(view: View, rule: str) -> Iterator[str]:
    if not view.varies or (average := view.average_class()) is None:
        return
    rows = view.rows
    if (
        rows.groupings
        and np.median(np.maximum(rows.risks.sum(rows.volume), rows.risks.sum(None))) > _YEARS
    ):
        return
    table = average.bonus_malus(rule=rule)
    yield text(
        "The premium by years insured (rows) and claims in that time (columns), where a newcomer "
        f"pays 100, at the portfolio's average a-priori frequency of {average.mean():.4g}."
    )
    yield html_table(table, lambda _, value: "" if np.isnan(value) else f"{value:.1f}")
    yield figures(
        partial(_plot, plots.bonus_malus_curves, table),
        partial(_plot, plots.bonus_malus_heatmap, table),
    )


def scale(view: View, ladder: BonusMalusScale | None) -> Iterator[str]:
    if ladder is None:
        return
    fit = view.results
    yield text(
        f"Newcomers start at level {ladder.start}. Each level's premium is relative to the "
        "a-priori one."
    )
    columns = {"Long-run share": ladder.stationary(fit), "Relativity": ladder.relativities(fit)}
    columns["In equal steps"] = ladder.relativities(fit, linear=True)
    yield html_table(pd.DataFrame(columns), lambda _, value: f"{value:.3f}")


def rating_factors(view: View) -> Iterator[str]:
    table, shapes = relativities(view.results, base="largest"), curves(view, 60)
    table = table[~table.index.get_level_values("term").isin(list(shapes))]
    if len(table) or shapes:
        yield text(
            f"Each level's {view.link.action} the a-priori rate, with its 95% interval, relative "
            "to the level with most exposure. A number's is for one unit, and a curve's to the "
            "median."
        )
    if len(table):
        chart = (
            figures(partial(draw_relativities, table, view.link), height=1 + 0.3 * len(table))
            if len(table) <= 80
            else ""
        )
        shown = table.dropna(axis=1, how="all").rename(columns=str.capitalize)
        yield f'<div class="beside">{html_table(shown)}{chart}</div>'
    if shapes:
        yield figures(
            *(partial(charts.curve, name, curve.index, curve) for name, curve in shapes.items()),
            height=3,
        )


def actual_expected(view: View, time: str | None) -> Iterator[str]:
    tables = {name: each for name, each in view.actual_expected(time).items() if len(each) > 1}
    if tables:
        yield text(
            "On the fitted rows, by each rating factor and period, with two standard errors to "
            "either side."
        )
        yield figures(
            *(partial(charts.actual_expected, *each) for each in list(tables.items())[:12]),
            height=2.6,
        )


def tail(view: View) -> Iterator[str]:
    if not view.response.is_amount:
        return
    table = limit_table(view)
    yield text(
        "What a claim costs on average up to each limit, over the portfolio's mix of classes, and "
        "how many in a thousand exceed it. Beyond the largest claim, the model alone speaks."
    )
    table[["above", "observed_above"]] *= 1000
    table.index = pd.Index(map(figure, table.index), name="limit")
    headings = [
        "Fitted cost",
        "Increased limit factor",
        "Observed cost",
        "Fitted above, ‰",
        "Observed above, ‰",
    ]
    yield html_table(
        table.set_axis(headings, axis=1).dropna(axis=1, how="all"), lambda _, x: figure(x, 3)
    )


def goodness(view: View) -> Iterator[str]:
    if view.response.power == 1.5 or np.isnan(view.results.llf):
        return
    first = plots.rootogram if view.frequencies else plots.pp_plot
    yield figures(partial(_plot, first, view.results), partial(_plot, plots.qq_plot, view.results))
