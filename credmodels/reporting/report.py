"""A self-contained HTML report on fitted models, which opens with its verdict."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from html import escape
from importlib import resources
from typing import Any

import numpy as np
import pandas as pd

from .._version import __version__
from ..comparison.backtest import ranked
from ..comparison.ranking import compare, named
from ..comparison.scores import Scores, score
from ..errors import ComparisonWarning
from ..estimation.checks import TOLERANCE
from ..estimation.results import Results
from ..estimation.view import View
from ..pricing.scale import BonusMalusScale
from ..storage.document import write_bytes
from . import charts, sections
from .markup import caution, figure, figures, html_table, section, text

_HEADINGS = {
    "k": "Parameters",
    "llf": "Log-likelihood",
    "aic": "AIC",
    "bic": "BIC",
    "delta_aic": "ΔAIC",
    "likelihood": "Likelihood of",
    "deviance": "Deviance",
    "se": "Error of the gap",
    "mse": "Squared error",
    "balance": "Predicted / actual",
    "gini": "Gini",
}
#: A model that fails one of these gives wrong prices, and not merely doubtful ones.
_VITAL = ("convergence", "balance", "negative premiums", "dispersion")


@dataclass
class Study:
    """Some fits, the one that was chosen, and the evidence."""

    fits: dict[Any, Results]
    chosen: Any
    reason: str = ""
    #: The premiums of a backtest.
    scores: Scores | None = None
    holdout: Any = None
    time: str | None = None


def write_report(
    results: Results | Iterable[Results] | Mapping[Any, Results],
    path: str | os.PathLike[str],
    *,
    holdout: Any = None,
    chosen: Any = None,
    rule: str = "bayes",
    title: str = "Credibility report",
    scale: BonusMalusScale | None = None,
) -> None:
    """Write one HTML file with a verdict, the comparison, and the chosen model's fit and prices.

    Parameters
    ----------
    results : Results, list or dict
        Fits to the same data, as for `compare`. They must still hold their rows.
    path : str or path
        The file. It needs nothing else to display. It holds no rows, but names the largest movers.
    holdout : DataFrame, optional
        Later rows, to score the models on.
    chosen : str, optional
        The name of the model to describe; by default the first of the comparison.
    rule : str
        The premium rule.
    title : str
        The heading.
    scale : BonusMalusScale, optional
        A scale to give the relativities of.
    """
    fits = named(results)
    with warnings.catch_warnings(action="ignore"):
        name = compare(fits).index[0] if chosen is None else chosen
    write_studies([Study(fits, name, holdout=holdout)], path, rule, title, scale)


def write_studies(
    studies: list[Study],
    path: str | os.PathLike[str],
    rule: str,
    title: str,
    scale: BonusMalusScale | None,
) -> None:
    """The report on one response, or on a frequency and then a severity."""
    style = resources.files(__package__).joinpath("report.css").read_text()
    heads, bodies = list[str](), list[str]()
    with warnings.catch_warnings(action="ignore"):
        for study, part in zip(
            studies, ["Frequency: ", "Severity: "] if studies[1:] else [""], strict=True
        ):
            view = View(study.fits[study.chosen])
            evidence = [("the backtest", study.scores)] if study.scores else []
            if study.holdout is not None:
                evidence.append(("the holdout", score(study.fits, study.holdout, rule)))
            checks = view.results.check(time=study.time)
            heads += section(f"{part}Verdict", _verdict(study, view, checks, evidence))
            for heading, content in {
                "Data": sections.data(view),
                "Model comparison": _comparison(study, evidence),
                "Premiums": sections.premiums(view, rule),
                "Modifications": sections.modifications(view),
                "Bonus-malus": sections.bonus_malus(view, rule),
                "Scale": sections.scale(view, scale if study is studies[0] else None),
                "Rating factors": sections.rating_factors(view),
                "Actual against expected": sections.actual_expected(view, study.time),
                "The tail": sections.tail(view),
                "Goodness of fit": sections.goodness(view),
                "Checks": _checks(checks),
                "The fitted model": iter([view.results.summary().as_html()]),
            }.items():
                bodies += section(part + heading, content)
    parts = [
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(title)}</title><style>{style}</style></head><body>",
        f"<h1>{escape(title)}</h1>",
        *heads,
        *bodies,
        f"<footer>Written by credmodels {__version__}.</footer></body></html>",
    ]
    write_bytes("\n".join(parts).encode(), path)


def misses(name: Any, evidence: list[tuple[str, Scores]]) -> Iterator[str]:
    """What rows that a model has not seen say against it."""
    for rows, scores in evidence:
        if name not in scores.expected:
            continue
        table = ranked(scores)
        own, best = table.loc[[name]].iloc[0], table.iloc[0]
        if abs(own["balance"] - 1) > 2 * TOLERANCE:
            yield (
                f"On {rows} the premiums come to {own['balance']:.0%} of the actual total. Look "
                "for a trend, large losses, or claims that are not yet reported, before setting "
                "the level."
            )
        if (
            own["deviance"] - best["deviance"] > 2 * np.nan_to_num(own["se"])
            and own.name != best.name
        ):
            yield f"On {rows}, {best.name} prices clearly better."


def _verdict(
    study: Study, view: View, checks: pd.DataFrame, evidence: list[tuple[str, Scores]]
) -> Iterator[str]:
    failed = checks[~checks["ok"]]
    doubts = [*failed["advice"], *misses(study.chosen, evidence), *view.record.boundary]
    if failed.index.isin(_VITAL).any():
        kind, words = "bad", "Do not use these prices as they stand."
    elif len(doubts) > len(view.record.boundary):
        kind, words = "warning", "Use these prices with care: see the points below."
    else:
        kind, words = "good", f"These prices pass all {len(checks)} checks."
    yield f'<p class="verdict {kind}">{words}</p>'
    model = view.results.model
    yield text(f"{study.chosen} model of {model.formula or model.endog_names}. {study.reason}")
    if not evidence:
        yield text("They have not been tried on rows that the model has not seen.")
    yield from map(caution, doubts)


def _comparison(study: Study, evidence: list[tuple[str, Scores]]) -> Iterator[str]:
    for rows, scores in evidence or [("", score({study.chosen: study.fits[study.chosen]}, None))]:
        table = ranked(scores)
        if rows:
            yield text(
                f"Scored on {rows}. A lower deviance is better, and a gap counts if it is over "
                "twice its error. A higher Gini separates good risks from bad more sharply."
            )
            yield html_table(
                table.dropna(axis=1, how="all").rename(columns=_HEADINGS),
                lambda name, x: figure(x, 5 if name == "Deviance" else 3),
            )
        else:
            yield text(
                "On the fitted rows, which flatter it, the model's Gini is "
                f"{table['gini'].iloc[0]:.3f}."
            )
            rivals = score(study.fits, None) if len(study.fits) > 1 else scores
            scores, table = rivals, ranked(rivals)
        if (
            study.chosen in scores.expected
            and np.ptp(scores.expected[study.chosen] / scores.volume) > 1e-12
        ):
            # The simplest candidate comes first, and is the one to beat.
            rival = [name for name in study.fits if name != study.chosen and name in table.index][
                :1
            ]
            pairs = [[study.chosen], [study.chosen, *rival]][: 1 + len(rival)]
            yield figures(*(partial(charts.lift, scores, names) for names in pairs))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fits = {name: each for name, each in study.fits.items() if not np.isnan(each.llf)}
        ranking = compare(fits).drop(columns="weight") if fits else None
    if ranking is not None:
        yield text("By likelihood. A lower AIC is better, and a gap of more than 10 is decisive.")
        yield html_table(
            ranking.rename(columns=_HEADINGS),
            lambda name, x: f"{x:,.1f}" if "IC" in name or "Log" in name else figure(x),
        )
        yield from (
            caution(str(e.message))
            for e in caught
            if not evidence or e.category is not ComparisonWarning
        )


def _checks(checks: pd.DataFrame) -> Iterator[str]:
    shown = checks.assign(ok=np.where(checks["ok"], "passed", "FAILED")).drop(columns="advice")
    yield html_table(shown.set_axis(["Value", "Outcome"], axis=1), lambda _, x: figure(x, 3))
