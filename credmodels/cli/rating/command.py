"""The ``rate`` command."""

import argparse
import sys
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from credmodels.cli import tariffs
from credmodels.cli.console import about, progress, say, write_outputs
from credmodels.cli.rating import candidates, tables
from credmodels.cli.rating.amounts import large_claims, tails
from credmodels.cli.rating.choice import choose
from credmodels.cli.rating.cluster import rate_on_cluster
from credmodels.cli.rating.plan import Plan, make_plan
from credmodels.cli.rating.pure_premium import study_severity
from credmodels.cli.rating.shrink.trial import settle
from credmodels.comparison.backtest import ranked
from credmodels.comparison.ranking import compare
from credmodels.errors import ComparisonWarning, FitWarning, warn
from credmodels.estimation.view import View
from credmodels.pricing.bonus_malus import BonusMalus
from credmodels.reporting.drift import drift
from credmodels.reporting.exhibit import Exhibit
from credmodels.reporting.report import write_reviews
from credmodels.reporting.thin import thin_levels
from credmodels.reporting.verdict import Finding, Gravity, Review, Study, review, verdict
from credmodels.tariff.tariff import Tariff


def rate(options: argparse.Namespace) -> None:
    """Fit the suitable models to a table, choose one, and price every risk."""
    if options.workers is not None or options.scheduler:
        rate_on_cluster(options)
        return
    plan = make_plan(options)
    _tell(plan.findings)
    findings = list(plan.findings)
    exhibit = plan.exhibit

    with about("Frequency" if plan.severity else ""):
        study = _study(plan)
    studies = [study]
    priced: Any = study.fit
    if plan.severity is None:
        progress("Pricing ...")
        exhibit.table = tables.price_table(study.fit, exhibit, options)
    else:
        with about("Severity"):
            severity, collection = study_severity(plan.severity, study.fit, options)
        study.part = "Frequency"
        severity.part = "Severity"
        studies.append(severity)
        findings += collection
        progress("Pricing ...")
        priced = BonusMalus(study.fit, severity.fit)
        exhibit.table = priced.premiums(options.rule)
        if tails.severity_is_spliced(options):
            # Its claims are not held by risk.
            exhibit.table = exhibit.table.drop(columns="total")
    chosen_fits = [part.fit for part in studies]
    findings += large_claims.account(plan.book, plan.claim_cap, chosen_fits, options)
    exhibit.excess_loading = View(chosen_fits[-1]).record.excess_loading

    tariff = None
    if options.tariff:
        progress("Making the tariff ...")
        tariff = tariffs.make_tariff(chosen_fits, plan.tariff_values, options)

    by_row = not View(study.fit).layout.groups and not plan.criteria.by_limit
    table = tables.with_labels(exhibit.table, plan.book.others if by_row else None)
    progress("Checking the prices ...")
    reviews = [review(part, options.rule) for part in studies]
    findings += [finding for part in reviews for finding in part.findings]
    for part in studies:
        findings += thin_levels(part, None if options.shrink else "--shrink")
    findings += drift(studies, options.trend)
    progress("Finding the summary's intervals ...")
    descriptions = [_describe(part, options) for part in studies]

    # Files come first: a reader that stops early, such as head, must not leave old ones in place.
    written = _write(options, table, priced, tariff, reviews, findings, exhibit)
    screen = sys.stderr if options.out == "-" else sys.stdout
    print(*descriptions, sep="\n\n", file=screen)
    if not options.out:
        print(f"\nThe first rows; --out writes all {len(table):,}:")
        print(table.head(12).to_string(index=False))
    screen.flush()
    if period := exhibit.table.attrs.get("period"):
        hint = "" if options.at else " For another period, use --at."
        say(f"The premiums are at {period}.{hint}")
    _tell(findings[len(plan.findings) :])
    outcome = verdict(findings, reviews)
    if outcome.gravity == Gravity.FAULT:
        _tell([outcome])
    else:
        say(outcome.words)
    say(*written)


def _study(plan: Plan) -> Study:
    """Fit the models of ``--formula``, and choose among those whose prices can be charged."""
    models, of_trial = settle(plan.trial, plan.criteria) if plan.trial else (plan.models, [])
    fits = candidates.fit_all(models)
    progress("Comparing the fits ...")
    plan.criteria.load(fits)
    negative = {name: tables.negative_premiums(fit, plan.exhibit) for name, fit in fits.items()}
    barred = {name: tables.NEGATIVE for name in fits if negative[name]}
    for name, fit in fits.items() if len(fits) > 1 else ():
        if objection := tails.missed_mean(fit, plan.criteria.by_limit):
            barred[name] = objection
    study = choose(fits, plan.criteria, barred)
    study.findings += of_trial
    if negative[study.chosen]:
        remedy = "Fit a model whose terms multiply, simplify the formula, or check the recoveries."
        study.findings.append(Finding(f"{negative[study.chosen]} {remedy}", Gravity.FAULT))
    elif study.chosen in barred:
        words = f"{study.chosen} has {barred[study.chosen]}. Try another model, such as Gamma."
        study.findings.append(Finding(words, Gravity.DOUBT))
    return study


def _write(
    options: argparse.Namespace,
    table: pd.DataFrame,
    priced: Any,
    tariff: Tariff | None,
    reviews: list[Review],
    findings: list[Finding],
    exhibit: Exhibit,
) -> list[str]:
    """Write all the outputs or none. Returns what to `say` about them."""
    writers: dict[str, Callable[[Path], None]] = {}
    written = []
    if options.report:
        writers[options.report] = partial(write_reviews, reviews, findings, exhibit)
        written.append(f"Wrote the report to {options.report}")
    if options.save:
        writers[options.save] = priced.save
        names = " and ".join(part.study.chosen for part in reviews)
        written.append(f"Saved {names} to {options.save}")
    if tariff is not None:
        writers[options.tariff] = tariff.save
        written += tariffs.describe(tariff, options.tariff)
    written += write_outputs(writers, table, options.out)
    return written


def _describe(study: Study, options: argparse.Namespace) -> str:
    """What the screen shows of a study: the comparisons, the choice and its summary."""
    parts = []
    named = bool(options.model)
    compared = {name: fit for name, fit in study.fits.items() if named or not np.isnan(fit.llf)}
    if compared:
        with about(study.part), warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)
            warnings.simplefilter("ignore" if study.scores else "always", ComparisonWarning)
            ranking = compare(compared, study.holdout, rule=study.rule_for(options.rule))
        parts.append(ranking.to_string(float_format="{:.4f}".format))
    if study.scores:
        parts.append(ranked(study.scores).to_string(float_format="{:.5g}".format))
    if options.shrink:
        parts.append(f"{study.prefix}Formula: {study.fit.model.formula}")
    parts.append(f"{study.prefix}Chose {study.chosen}. {study.reason}")
    parts.append(str(study.fit.summary()))
    return "\n\n".join(parts)


def _tell(findings: list[Finding]) -> None:
    for finding in findings:
        if finding.gravity == Gravity.NOTE:
            say(finding.words)
        else:
            warn(finding.words, FitWarning)
