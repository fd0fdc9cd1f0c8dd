"""A self-contained HTML report on fitted models, which opens with its verdict."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from credmodels.comparison.backtest import ranked
from credmodels.comparison.ranking import compare, named
from credmodels.comparison.scores import Scores
from credmodels.errors import ComparisonWarning, DataError, recorded, silenced, suggestion
from credmodels.estimation.diagnostics.checks import TOLERANCE
from credmodels.estimation.results import Results
from credmodels.estimation.view import View
from credmodels.pricing.scale import BonusMalusScale
from credmodels.reporting import charts, prices, sections
from credmodels.reporting.drift import drift
from credmodels.reporting.exhibit import Exhibit
from credmodels.reporting.layers import layers
from credmodels.reporting.markup import (
    caution,
    figure,
    figures,
    html_table,
    section,
    text,
    write_page,
)
from credmodels.reporting.thin import thin_levels
from credmodels.reporting.verdict import Finding, Gravity, Review, Study, review, verdict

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
_VERDICT_STYLES = {Gravity.NOTE: "good", Gravity.DOUBT: "warning", Gravity.FAULT: "bad"}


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
    if chosen is None:
        with silenced():
            chosen = compare(fits).index[0]
    elif chosen not in fits:
        raise DataError(f"There is no model {chosen!r}. {suggestion(chosen, fits)}")
    checked = review(Study(fits, chosen, holdout=holdout), rule)
    findings = checked.findings + thin_levels(checked.study) + drift([checked.study])
    write_reviews([checked], findings, Exhibit(rule, scale=scale), path, title)


def write_reviews(
    reviews: list[Review],
    findings: list[Finding],
    exhibit: Exhibit,
    path: str | os.PathLike[str],
    title: str = "Credibility report",
) -> None:
    """The report on one response, or on a frequency and then a severity.

    ``findings`` are all that the verdict rests on, those of the reviews included.
    """
    with silenced():
        body = section("Verdict", _verdict(reviews, findings))
        if len(reviews) > 1:
            frequency, severity = (View(part.study.fit) for part in reviews)
            body += section("Pure premium", prices.pure_premiums(frequency, exhibit))
            body += section("Rating factors", prices.combined_factors(frequency, severity))
        for part in reviews:
            for heading, content in _sections(part, exhibit).items():
                body += section(part.study.prefix + heading, content)
    write_page(title, body, path)


def _sections(part: Review, exhibit: Exhibit) -> dict[str, Iterator[str]]:
    """The sections about one fit, by their headings."""
    view = View(part.study.fit)
    exhibit = replace(exhibit, rule=part.study.rule_for(exhibit.rule))
    exhibit = replace(exhibit, excess_loading=view.record.excess_loading)
    scale = None if part.study.part == "Severity" else exhibit.scale
    return {
        "Data": sections.data(view),
        "Model comparison": _comparison(part),
        "Premiums": prices.premiums(view, exhibit),
        "Modifications": prices.modifications(view, exhibit),
        "Bonus-malus": sections.bonus_malus(view, exhibit.rule),
        "Scale": sections.scale(view, scale),
        "Rating factors": prices.rating_factors(view),
        "Actual against expected": sections.actual_expected(view, part.study.time),
        "The tail": prices.limits(view, exhibit),
        "Layers": layers(view),
        "Goodness of fit": sections.goodness(view),
        "Checks": _checks(part.checks),
        "The fitted model": iter([view.results.summary().as_html()]),
    }


def _verdict(reviews: list[Review], findings: list[Finding]) -> Iterator[str]:
    """The verdict, what speaks against the prices, and then the models and what was done."""
    outcome = verdict(findings, reviews)
    yield f'<p class="verdict {_VERDICT_STYLES[outcome.gravity]}">{outcome.words}</p>'
    for finding in sorted(findings, key=lambda finding: -finding.gravity):
        if finding.gravity > Gravity.NOTE:
            yield caution(finding.words)
    for part in reviews:
        study = part.study
        model = study.fit.model
        words = f"{study.prefix}{study.chosen} model of {model.formula or model.endog_names}."
        if study.reason:
            words += f" {study.reason}"
        if not part.evidence:
            words += " Its prices have not been tried on rows that it has not seen."
        yield text(words)
    notes = [finding.words for finding in findings if finding.gravity == Gravity.NOTE]
    if notes:
        yield "<ul>" + "".join(f"<li>{escape(note)}</li>" for note in notes) + "</ul>"


def _comparison(part: Review) -> Iterator[str]:
    """The models by their scores and by likelihood. The fitted rows would flatter a model, so
    there is a lift or a Gini only for rows that it has not seen."""
    for rows, scores in part.evidence.items():
        yield from _scores(part.study, rows, scores)
    fits = {name: fit for name, fit in part.study.fits.items() if not np.isnan(fit.llf)}
    if not fits:
        return
    with recorded() as caught:
        ranking = compare(fits).drop(columns="weight")
    words = "By likelihood, on the fitted rows. A lower AIC is better, and a gap over 10 is clear."
    if part.evidence:
        words += " It judges the whole distribution, whereas the scores above judge the prices."
    yield text(words)
    yield html_table(
        ranking.rename(columns=_HEADINGS),
        lambda name, x: f"{x:,.1f}" if "IC" in name or "Log" in name else figure(x),
    )
    for message, category in caught:
        # That likelihoods do not compare matters only if nothing else ranks the models.
        if not part.evidence or category is not ComparisonWarning:
            yield caution(message)


def _scores(study: Study, rows: str, scores: Scores) -> Iterator[str]:
    table = ranked(scores)
    yield text(
        f"Scored on {rows}, whose rows the models had not seen. A lower deviance is better, and a "
        "gap counts if it is over twice its error. A higher Gini separates good risks from bad "
        "more sharply."
    )
    yield html_table(
        table.dropna(axis=1, how="all").rename(columns=_HEADINGS),
        lambda name, x: figure(x, 5 if name == "Deviance" else 3),
    )
    if study.chosen not in scores.expected:
        return
    balance = table.loc[[study.chosen], "balance"].iloc[0]
    if abs(balance - 1) > TOLERANCE:
        yield text(
            f"There, {study.chosen} charged {balance:.0%} of the actual total. That may be chance, "
            "or a trend that the next period's prices need too."
        )
    if np.ptp(scores.expected[study.chosen] / scores.volume) <= 1e-12:
        return
    drawings = [partial(charts.lift, scores, [study.chosen])]
    # The simplest candidate comes first, and is the one to beat.
    rivals = [name for name in study.fits if name != study.chosen and name in table.index]
    if rivals:
        drawings.append(partial(charts.lift, scores, [study.chosen, rivals[0]]))
    yield figures(*drawings)


def _checks(checks: pd.DataFrame) -> Iterator[str]:
    outcomes = np.where(checks["ok"], "passed", "FAILED")
    shown = pd.DataFrame({"Value": checks["value"], "Outcome": outcomes})
    yield html_table(shown, lambda _, x: figure(x, 3))
