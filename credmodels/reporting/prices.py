"""The sections of the report that show prices. One that means nothing for a fit is empty."""

from collections.abc import Iterator
from functools import partial
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from credmodels._drawing import (
    draw_credibility,
    draw_premiums,
    draw_relativities,
    draw_term,
    extremes,
)
from credmodels._types import Values
from credmodels.data.values.labels import spell
from credmodels.estimation.inference.wald import critical_value
from credmodels.estimation.view import View
from credmodels.pricing.limits import limit_table
from credmodels.pricing.relativities import (
    BaseRate,
    base_rate,
    combined_relativities,
    curves,
    relativities,
)
from credmodels.reporting import charts
from credmodels.reporting.exhibit import Exhibit
from credmodels.reporting.markup import figure, figures, html_table, text
from credmodels.reporting.verdict import money

#: A table of groups is shown whole up to this length, and else by its percentiles.
_WHOLE = 25
#: How many rises, and how many falls, stand for a long table of modifications.
_MOVERS = 5
#: A chart of more relativities than this is too tall to read.
_DRAWN = 80
#: A shrunk term is tabled whole up to this many levels, and else by so many at each extreme.
_WHOLE_TERM = 40
_EXTREMES = 8
#: Less credibility than this is rounding.
_NO_CREDIBILITY = 1e-6
_PERCENTILES = {
    "1st percentile": 0.01,
    "Lower quartile": 0.25,
    "Median": 0.5,
    "Upper quartile": 0.75,
    "99th percentile": 0.99,
}


def pure_premiums(frequency: View, exhibit: Exhibit) -> Iterator[str]:
    """The table of a frequency times a severity."""
    table = exhibit.table
    assert table is not None
    volume = table["weight"] * frequency.copies
    total = volume @ table["premium"]
    yield text(
        "Each premium is for one unit of exposure. It is the risk's expected number of paid claims "
        "times its expected claim, each with the credibility that its model gives to experience. "
        f"{_loadings(exhibit)}{_basis(exhibit)} "
        f"At their past exposure of {money(volume.sum())}, the {len(table):,} risks would pay "
        f"{money(total)}, or {figure(total / volume.sum())} a unit."
    )
    headings = {
        "weight": "Exposure",
        "frequency": "Frequency",
        "severity": "Severity",
        "premium": "Pure premium",
    }
    yield from _by_risk(frequency, table, headings, frequency.copies)


def premiums(view: View, exhibit: Exhibit) -> Iterator[str]:
    """One fit's premiums, for the level, the period and the rule that were asked for."""
    if not view.layout.groups and view.response.is_amount:
        return
    table = exhibit.premiums(view)
    unit = "one claim" if view.response.is_amount else f"one unit of {_volume(view).lower()}"
    if view.response.is_count:
        unit += ", in claims"
    period = f" The premiums are at {table.attrs['period']}." if "period" in table.attrs else ""
    credible = table["z"].max() > _NO_CREDIBILITY
    headings = {"weight": _volume(view)}
    if credible:
        origin = "moves from the a-priori rate towards the risk's own experience"
        headings |= {"collective": "A-priori rate", "z": "Credibility Z"}
    else:
        origin = "is the a-priori rate, whatever the risk's own experience"
    headings["premium"] = "Premium"
    basis = f"{_loadings(exhibit)}{period}{_basis(exhibit)}"
    yield text(f"Each premium is for {unit}, and {origin}. {basis}")
    yield from _by_risk(view, table, headings, view.copies)
    if credible:
        yield figures(
            partial(draw_premiums, table, view.link, critical_value(0.05), 0.95, 40),
            partial(draw_credibility, table, _volume(view)),
        )


def _volume(view: View) -> str:
    return "Exposure" if "exposure" in view.layout.roles else view.response.labels[0]


def _loadings(exhibit: Exhibit) -> str:
    """What a premium allows for, and what it does not."""
    words = "It has no loading for expenses, trend or profit."
    if exhibit.restated:
        words = f"The losses are {exhibit.restated}. There is no loading for expenses or profit."
    if exhibit.excess_loading != 1:
        words += f" It is multiplied by {exhibit.excess_loading:.5f} for the claims above the cap."
    return words


def _basis(exhibit: Exhibit) -> str:
    """The options that differ from the usual, as sentences to follow another."""
    words = ""
    if exhibit.level is not None:
        words += f" The premiums are by {exhibit.level}."
    if exhibit.rule != "bayes":
        words += f" The rule is {exhibit.rule}."
    return words


def _by_risk(
    view: View, table: pd.DataFrame, headings: dict[str, str], copies: Values
) -> Iterator[str]:
    """Some columns of a table of risks: whole if it is short, and else by their percentiles."""
    shown = table[list(headings)].rename(columns=headings).rename_axis(columns=None)
    if view.layout.groups and len(table) <= _WHOLE:
        yield html_table(shown)
        return
    copies = np.broadcast_to(copies, len(table))
    shares = np.array(list(_PERCENTILES.values()))
    spread = {}
    for heading, column in shown.items():
        values = column.to_numpy()
        order = np.argsort(values)
        running = np.cumsum(copies[order])
        # Where a share falls between two risks, as the median of an even number does, go halfway.
        below = np.searchsorted(running, shares * running[-1], "left")
        above = np.searchsorted(running, shares * running[-1], "right")
        spread[heading] = (values[order[below]] + values[order[above]]) / 2
    yield text("Each line shows how one measure is spread over the risks.")
    yield html_table(pd.DataFrame.from_dict(spread, "index", columns=list(_PERCENTILES)))


def modifications(view: View, exhibit: Exhibit) -> Iterator[str]:
    """What each level's experience does to its price."""
    for place, name in enumerate(view.layout.groups + view.layout.crossed):
        innermost = place == len(view.layout.groups) - 1
        values = exhibit.values if innermost else {}
        # Groups that were given as an array have no name, and go by their place.
        level: Any = place if name is None else name
        table = view.modifications_at(level, values, exhibit.rule)
        label = name or "risk"
        if not table["z"].max() > _NO_CREDIBILITY:
            yield text(f"The model gives no credibility to experience by {label}.")
            continue
        table.index = table.index.get_level_values(-1)
        table["change"] = table["expected"] * (table["modification"] - 1)
        shown = table.sort_values("change", ascending=False, kind="stable")
        words = (
            f"By {label}: what experience multiplies the expected total by, with its 95% interval, "
            "and the change that this makes to that total."
        )
        if len(table) > _WHOLE:
            shown = pd.concat([shown.head(_MOVERS), shown.tail(_MOVERS)])
            words += f" These are the {_MOVERS} largest rises and falls."
        totals = ["actual", "expected"]
        counted = ["counted_actual", "counted_expected"]
        if counted[0] in table and not np.allclose(table[counted], table[totals]):
            totals += counted
            words += " Z applies to the counted totals, after any cap, decay and weighting."
        yield text(words)
        shown = shown[[*totals, "z", "modification", "lower", "upper", "change", "premium"]]
        shown = shown.rename(columns=lambda name: name.replace("_", " ").capitalize())
        yield html_table(shown, _modification_cell)
        if len(table) > _WHOLE:
            yield figures(partial(charts.spread, label, _volume(view).lower(), table), height=2.6)


def _modification_cell(heading: str, value: float) -> str:
    is_ratio = heading in ("Z", "Modification", "Lower", "Upper")
    return f"{value:.4f}" if is_ratio and abs(value) < 1000 else figure(value)


def rating_factors(view: View) -> Iterator[str]:
    """One fit's base rate and relativities."""
    base = base_rate(view)
    unit = "claim" if view.response.is_amount else f"unit of {_volume(view).lower()}"
    yield _base(base, unit, view)
    volume = "claims" if view.response.is_amount else "exposure"
    table = relativities(view.results, base="largest")
    shapes = curves(view, 60)
    table = table[~table.index.get_level_values("term").isin(list(shapes))]
    if len(table) or shapes:
        words = (
            f"Each level's {view.link.action} the base rate, with its 95% interval. The base level "
            f"is that with the most {volume}."
        )
        if (table.index.get_level_values("level") == "").any():
            words += " A number's is for one unit."
        if shapes:
            words += " A curve is relative to the median."
        yield text(words)
    plain = _plain_terms(table, [view])
    if len(plain):
        yield _relativities(plain.rename(columns={"exposure": volume}), view)
    if shapes:
        drawings = [partial(charts.curve, name, curve) for name, curve in shapes.items()]
        yield figures(*drawings, height=3)
    if view.layout.coding.shrunk:
        yield from _term_variances(view)
        yield from _shrunk_terms(table, [view], volume)


def combined_factors(frequency: View, severity: View) -> Iterator[str]:
    """The pure premium's base rate and relativities."""
    base, table = combined_relativities(frequency, severity)
    yield _base(base, "unit of exposure", frequency)
    if len(table):
        yield text(
            "Each relativity is the frequency's times the severity's, with its 95% interval. A "
            "risk's own experience then modifies the product of the base rate and its relativities."
        )
    plain = _plain_terms(table, [frequency, severity])
    if len(plain):
        yield _relativities(plain, frequency)
    yield from _shrunk_terms(table, [frequency, severity], "exposure")


def _shrunk_factors(views: list[View]) -> dict[str, Any]:
    """The ``shrink`` and ``smooth`` factors by their terms' names, as the first fit has each."""
    factors: dict[str, Any] = {}
    for view in views:
        for factor in view.layout.coding.shrunk:
            factors.setdefault(factor.code, factor)
    return factors


def _plain_terms(table: pd.DataFrame, views: list[View]) -> pd.DataFrame:
    return table[~table.index.get_level_values("term").isin(list(_shrunk_factors(views)))]


def _term_variances(view: View) -> Iterator[str]:
    """The table of the shrunk terms, with what each variance means."""
    terms = view.results.terms()
    factors = _shrunk_factors([view])
    meanings = []
    for term, variance in terms["variance"].items():
        typical = f"{100 * np.expm1(np.sqrt(variance)):.2g}%" if variance < 0.4 else "90% or more"
        if variance == 0:
            meanings.append("It earns no credibility, and changes no price")
        elif factors[term].is_smooth:
            meanings.append(f"A typical step between bands is {typical}")
        else:
            meanings.append(f"A typical level is {typical} from the rest")
    yield text(
        "Each term below has its own variance, which is estimated from the data. Its effective "
        "degrees of freedom (edf) say how many free parameters its levels amount to. A level's "
        "credibility Z is the weight of its own experience. The remainder goes to the average "
        "level or, for a band, to its neighbours."
    )
    headings = {"variance": "Variance", "edf": "edf", "levels": "Levels"}
    shown = terms[list(headings)].rename(columns=headings).assign(Meaning=meanings)
    yield html_table(shown, lambda name, x: f"{x:,.0f}" if name == "Levels" else figure(x, 3))


def _shrunk_terms(table: pd.DataFrame, views: list[View], volume: str) -> Iterator[str]:
    """Each shrunk term that moves a price: its relativities, beside their chart."""
    link = views[0].link
    credible: set[str] = set()
    for view in views:
        if view.layout.coding.shrunk:
            credible.update(view.results.terms().query("variance > 0").index)
    for term, factor in _shrunk_factors(views).items():
        if term not in credible:
            continue
        levels = table.loc[term]
        yield f"<h3>{escape(term)}</h3>"
        shown = levels
        if len(levels) > _WHOLE_TERM:
            shown = extremes(levels, link.effect, _EXTREMES)
            yield text(
                f"The table has the {_EXTREMES} highest and the {_EXTREMES} lowest of "
                f"{len(levels):,} levels. The function relativities() of the fit lists them all."
            )
        chart = figures(partial(draw_term, term, levels, factor, link, volume.capitalize()))
        yield _beside(shown.rename(columns={"exposure": volume}), chart, views[0])


def _base(base: BaseRate, unit: str, view: View) -> str:
    amount = figure(base.rate) if np.isfinite(base.rate) else "infinite"
    if "manual" in view.layout.roles:
        words = f"The base rate is {amount} times the manual rate. It is a newcomer's price"
    else:
        words = f"The base rate is {amount} per {unit}. It is a newcomer's price"
    if base.words:
        words += f" in the base class: {base.words}"
    if "offset" in view.layout.roles:
        words += ", before the offset"
    return text(f"{words}.")


def _relativities(table: pd.DataFrame, view: View) -> str:
    """A table of relativities, beside its chart."""
    chart = ""
    if len(table) <= _DRAWN:
        chart = figures(partial(draw_relativities, table, view.link), height=1 + 0.3 * len(table))
    return _beside(table, chart, view)


def _beside(table: pd.DataFrame, chart: str, view: View) -> str:
    def cell(heading: str, value: float) -> str:
        if heading == "Z":
            return f"{value:.2f}"
        is_factor = view.link.multiplies and heading not in ("Exposure", "Claims")
        # Three decimals line up, but would hide the effect of one unit of a large number.
        if is_factor and 0.01 <= value < 1000 and not 0 < abs(value - 1) < 0.001:
            return f"{value:.3f}"
        return figure(value, 6 if is_factor else 4)

    shown = table.dropna(axis=1, how="all").rename(columns=str.capitalize)
    return f'<div class="beside">{html_table(shown, cell)}{chart}</div>'


def limits(view: View, exhibit: Exhibit) -> Iterator[str]:
    """What a claim costs up to each limit."""
    if not view.response.is_amount:
        return
    if view.record.excess_loading != 1:
        yield text("The model has seen only capped claims, so it prices no limits or layers.")
        return
    table = limit_table(view, exhibit.limits, exhibit.values)
    words = (
        "What a claim costs on average up to each limit, over the portfolio's mix of classes, and "
        "how many in a thousand exceed it. Beyond the largest claim, the model alone speaks."
    )
    if exhibit.values:
        setting = ", ".join(f"{name} = {spell(value)}" for name, value in exhibit.values.items())
        words += f" The fitted figures are at {setting}."
    yield text(words)
    table[["above", "observed_above"]] *= 1000
    table.index = pd.Index(map(figure, table.index), name="limit")
    headings = {
        "lev": "Fitted cost",
        "ilf": "Increased limit factor",
        "observed": "Observed cost",
        "above": "Fitted above, ‰",
        "observed_above": "Observed above, ‰",
    }
    yield html_table(table.rename(columns=headings).dropna(axis=1, how="all"), _limit_cell)


def _limit_cell(heading: str, value: float) -> str:
    if heading == "Increased limit factor":
        return f"{value:.3f}"
    if heading.endswith("‰"):
        return "< 0.001" if 0 < value < 0.001 else figure(value, 3)
    return figure(value)
