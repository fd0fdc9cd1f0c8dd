"""The sections of the report that describe a fit and its data. One without meaning is empty."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from credmodels import plots
from credmodels.estimation.summary import facts_table
from credmodels.estimation.view import View
from credmodels.pricing.scale import BonusMalusScale
from credmodels.reporting import charts
from credmodels.reporting.markup import figure, figures, html_table, text

#: A risk with more years than this is no policy, but a postcode or a class.
_YEARS = 30
_MOST_CHARTS = 12
#: A new scale is shown balanced over this many years.
_HORIZON = 5


def data(view: View) -> Iterator[str]:
    rows = view.rows
    volume = rows.weights @ rows.volume
    total = rows.weights @ rows.y
    facts = {"Rows used": f"{rows.nobs:,.0f}"}
    if rows.kept is not None:
        facts["Rows left out"] = f"{(~rows.kept).sum():,}"
    names = view.layout.groups + view.layout.crossed
    for name, grouping in zip(names, rows.groupings + rows.crossed, strict=True):
        facts[f"Groups by {name or 'label'}"] = f"{len(grouping.labels):,}"
    for label, value in zip(view.response.labels, (volume, total, total / volume), strict=True):
        facts[label] = figure(value)
    yield facts_table(facts).as_html()


def _plot(plot: Any, subject: Any, ax: Any, **options: Any) -> Any:
    return plot(subject, ax=ax, **options)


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
    long_run_shares = ladder.stationary(fit)
    long_run = ladder.relativities(fit)
    at_launch = ladder.relativities(fit, horizon=_HORIZON)
    columns = {
        "Long-run share": long_run_shares,
        "Long-run relativity": long_run,
        "Long run, in equal steps": ladder.relativities(fit, linear=True),
        f"First {_HORIZON} years' relativity": at_launch,
        f"First {_HORIZON} years, in equal steps": ladder.relativities(
            fit, linear=True, horizon=_HORIZON
        ),
    }
    yield html_table(pd.DataFrame(columns), _share_or_blank)

    yield text(
        "The long-run relativities balance only once the policies have spread over the scale. "
        f"If everybody starts at level {ladder.start}, those of the first {_HORIZON} years balance "
        "over those years together, and must then be revised. The next table shows what each set "
        "collects, where 1 is the expected cost. It is blank where policies reach a level that "
        "has no relativity."
    )
    shares = {f"Year {moves + 1}": ladder.distribution(fit, moves) for moves in range(_HORIZON)}
    shares[f"Years 1 to {_HORIZON}"] = sum(shares.values()) / _HORIZON
    shares["Long run"] = long_run_shares
    sets = {"Long-run relativities": long_run, f"First {_HORIZON} years' relativities": at_launch}
    collected = {
        when: {name: share[share > 0] @ prices[share > 0] for name, prices in sets.items()}
        for when, share in shares.items()
    }
    yield html_table(pd.DataFrame(collected), _share_or_blank)


def _share_or_blank(_: str, value: float) -> str:
    return "" if np.isnan(value) else f"{value:.3f}"


def actual_expected(view: View, time: str | None) -> Iterator[str]:
    tables = {name: table for name, table in view.actual_expected(time).items() if len(table) > 1}
    # A GLM reproduces each of its own levels' totals, and a chart of that would show nothing.
    exact = [name for name, table in tables.items() if np.allclose(table["ratio"], 1, atol=1e-5)]
    if exact:
        names = ", ".join(exact)
        yield text(f"The fit makes the expected equal the actual at every level of {names}.")
    drawings = [
        partial(charts.actual_expected, name, table)
        for name, table in tables.items()
        if name not in exact
    ]
    if drawings:
        yield text("On the fitted rows, with two standard errors to either side.")
        yield figures(*drawings[:_MOST_CHARTS], height=2.6)


def goodness(view: View) -> Iterator[str]:
    if view.response.power == 1.5 or np.isnan(view.results.llf):
        return
    first = plots.rootogram if view.frequencies else plots.pp_plot
    yield figures(partial(_plot, first, view.results), partial(_plot, plots.qq_plot, view.results))
