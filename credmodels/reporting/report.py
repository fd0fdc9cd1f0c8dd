"""A self-contained HTML report on fitted models."""

from __future__ import annotations

import base64
import io
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from html import escape
from importlib import resources
from typing import Any

import numpy as np
import pandas as pd

from .. import plots
from .._optional import require
from .._version import __version__
from ..comparison.ranking import compare, named
from ..errors import DataError, UndefinedMomentError
from ..estimation.results import Results
from ..estimation.summary import Table, facts_table, number
from ..estimation.view import View
from ..pricing.relativities import relativities
from ..storage.document import write_bytes

_HEADINGS = {
    "k": "Parameters",
    "llf": "Log-likelihood",
    "aic": "AIC",
    "bic": "BIC",
    "delta_aic": "ΔAIC",
    "weight": "Weight",
    "mse": "Holdout MSE",
    "deviance": "Holdout deviance",
    "balance": "Predicted / actual",
}


def write_report(
    results: Results | Iterable[Results] | Mapping[Any, Results],
    path: str | os.PathLike[str],
    *,
    holdout: Any = None,
    chosen: Any = None,
    rule: str = "bayes",
    title: str = "Credibility report",
) -> None:
    """Write one HTML file with the data, the comparison, and the chosen model's fit and prices.

    Parameters
    ----------
    results : Results, list or dict
        Fits to the same data, as for `compare`. They must still hold their rows.
    path : str or path
        The file. It needs nothing else to display, and holds no rows.
    holdout : DataFrame, optional
        Later rows, to score the models on.
    chosen : str, optional
        The name of the model to describe; by default the first of the comparison.
    rule : str
        The premium rule.
    title : str
        The heading.
    """
    fits = named(results)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ranking = compare(fits, holdout, rule=rule)
    name = ranking.index[0] if chosen is None else chosen
    fit = fits[name]
    cautions = [str(each.message) for each in caught]
    cautions += [*View(fit).record.cautions.values(), *View(fit).record.boundary]
    style = resources.files(__package__).joinpath("report.css").read_text()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        parts = [
            '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{escape(title)}</title><style>{style}</style></head><body>",
            f"<h1>{escape(title)}</h1>",
            _text(f"{name} model of {fit.model.formula or fit.model.endog_names}"),
            *map(_caution, cautions),
            *_data(fit),
            *_comparison(fit, ranking, holdout),
            *_section("Premiums", _premiums(fit, rule)),
            *_section("Bonus-malus", _bonus_malus(fit, rule)),
            *_section("Rating factors", _rating_factors(fit)),
            *_section("Goodness of fit", _goodness(fit)),
            "<h2>The fitted model</h2>",
            fit.summary().as_html(),
            f"<footer>Written by credmodels {__version__}.</footer></body></html>",
        ]
    write_bytes("\n".join(parts).encode(), path)


def _text(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def _caution(text: str) -> str:
    return f'<p class="warning">{escape(text)}</p>'


def _table(frame: pd.DataFrame, format_: Callable[[Any, Any], str]) -> str:
    labels = [
        [str(part) for part in (key if frame.index.nlevels > 1 else [key])] for key in frame.index
    ]
    cells = [[format_(name, value) for name, value in row.items()] for _, row in frame.iterrows()]
    header = [str(name or "").capitalize() for name in frame.index.names] + [
        *map(str, frame.columns)
    ]
    rows = [label + row for label, row in zip(labels, cells, strict=True)]
    return Table(rows, header, left=range(frame.index.nlevels)).as_html()


def _figures(*drawings: Callable[[Any], Any], height: float = 3.8) -> str:
    images = []
    for draw in drawings:
        figure = require("matplotlib.figure", "plot").Figure((5.4, height), layout="constrained")
        ax, out = draw(figure.subplots()), io.BytesIO()
        figure.savefig(out, format="png", dpi=150, metadata={"Software": None})
        content = base64.b64encode(out.getvalue()).decode()
        images.append(f'<img alt="{escape(ax.get_title())}" src="data:image/png;base64,{content}">')
    return f'<div class="figures">{"".join(images)}</div>'


def _section(heading: str, parts: Iterator[str]) -> list[str]:
    """A section, if it has content. One that cannot be computed says why."""
    found: list[str] = []
    try:
        found.extend(parts)
    except (UndefinedMomentError, DataError) as error:
        found.append(_caution(str(error)))
    return [f"<h2>{heading}</h2>", *found] if found else []


def _data(fit: Any) -> Iterator[str]:
    rows, names = View(fit).rows, View(fit).response.labels
    volume, total = rows.weights @ rows.volume, rows.weights @ rows.y
    facts = {
        "Rows used": f"{fit.nobs:,.0f}",
        "Rows left out": f"{0 if rows.kept is None else int((~rows.kept).sum()):,}",
        "Risks": f"{len(rows.risks.labels) if rows.groupings else fit.nobs:,.0f}",
        names[0]: f"{volume:,.2f}".removesuffix(".00"),
        names[1]: f"{total:,.2f}".removesuffix(".00"),
        names[2]: number(total / volume, 5),
    }
    yield "<h2>Data</h2>"
    yield facts_table(facts).as_html()


def _comparison(fit: Results, ranking: pd.DataFrame, holdout: Any) -> Iterator[str]:
    def format_(column: str, value: Any) -> str:
        if column in ("Log-likelihood", "AIC", "BIC", "ΔAIC"):
            return f"{value:,.1f}"
        if column == "Weight":
            return f"{value:.3f}"
        return value if isinstance(value, str) else number(value, 5)

    yield "<h2>Model comparison</h2>"
    yield _text("A lower AIC is better, and a gap of more than 10 is decisive.")
    yield _table(ranking.rename(columns=_HEADINGS), format_)
    if holdout is not None:
        yield _figures(lambda ax: plots.lift_plot(fit, holdout, ax=ax))


def _premiums(fit: Any, rule: str) -> Iterator[str]:
    table = fit.premiums(rule)[["weight", "collective", "z", "premium"]]
    period = f" The premiums are at {table.attrs['period']}." if table.attrs else ""
    copies = np.broadcast_to(View(fit).copies, len(table))
    shares, spread = np.array([0.01, 0.25, 0.5, 0.75, 0.99]), {}
    for column, heading in zip(
        table, ("Weight", "A priori", "Credibility Z", "Premium"), strict=True
    ):
        order = np.argsort(table[column].to_numpy())
        at = np.searchsorted(np.cumsum(copies[order]), shares * copies.sum())
        spread[heading] = table[column].to_numpy()[order[at]]
    index = pd.Index([f"{share:.0%}" for share in shares], name="percentile of risks")
    yield _text(
        "Each premium is for one unit of weight, and moves from the a-priori rate towards the "
        f"risk's own experience. It has no loading for expenses, trend or profit.{period}"
    )
    yield _table(pd.DataFrame(spread, index=index), lambda _, value: number(value, 4))
    yield _figures(
        lambda ax: plots.premium_plot(fit, ax=ax, rule=rule),
        lambda ax: plots.credibility_plot(fit, ax=ax, rule=rule),
    )


def _bonus_malus(fit: Any, rule: str) -> Iterator[str]:
    if (average := View(fit).average_class()) is None:
        return
    table = average.bonus_malus(rule=rule)
    yield _text(
        "The premium by years insured (rows) and claims in that time (columns), where a newcomer "
        f"pays 100, at the portfolio's average a-priori frequency of {average.mean():.4g}."
    )
    yield _table(table, lambda _, value: "" if np.isnan(value) else f"{value:.1f}")
    yield _figures(
        lambda ax: plots.bonus_malus_curves(table, ax=ax),
        lambda ax: plots.bonus_malus_heatmap(table, ax=ax),
    )


def _rating_factors(fit: Any) -> Iterator[str]:
    table = relativities(fit)
    if table.empty:
        return
    yield _text(f"Each level's {View(fit).link.action} the a-priori rate, with its 95% interval.")
    if len(table) <= 80:
        figure = _figures(
            lambda ax: plots.relativity_plot(fit, ax=ax), height=1 + 0.33 * len(table)
        )
    else:
        figure = ""
    numbers = _table(table.rename(columns=str.capitalize), lambda _, value: number(value, 4))
    yield f'<div class="beside">{numbers}{figure}</div>'


def _goodness(fit: Any) -> Iterator[str]:
    first = plots.rootogram if View(fit).frequencies else plots.pp_plot
    if hasattr(fit, "gof"):
        test = fit.gof()
        yield _text(f"{repr(test).splitlines()[0]}. {test.note}")
    yield _figures(lambda ax: first(fit, ax=ax), lambda ax: plots.qq_plot(fit, ax=ax))
