"""``--severity``: the claim sizes that go with a frequency, and what the two collect."""

import argparse
import math
import warnings
from dataclasses import dataclass
from typing import Any

import pandas as pd

from credmodels.cli.console import about, progress
from credmodels.cli.rating import candidates
from credmodels.cli.rating.amounts import tails
from credmodels.cli.rating.amounts.netting import Netted, row_copies
from credmodels.cli.rating.choice import Criteria, choose
from credmodels.cli.rating.shrink.rewriting import Specification
from credmodels.cli.rating.shrink.trial import Trial, plan_trial, settle
from credmodels.comparison.capping import ClaimCap
from credmodels.errors import DataError, UndefinedMomentError, listing, silenced
from credmodels.estimation.diagnostics.checks import TOLERANCE
from credmodels.estimation.results import Results
from credmodels.estimation.view import ModelView, View
from credmodels.pricing.bonus_malus import BonusMalus
from credmodels.reporting.verdict import Finding, Gravity, Study, money

#: The verdict allows TOLERANCE. The choice is stricter, as the table prices each risk's latest
#: class and not its rows, and that moves the total a little further.
_CLOSE = TOLERANCE / 2
#: Severities whose totals differ by less than this share of the losses collect alike.
_TIE = 0.001


@dataclass
class SeverityPlan:
    """The severities to fit, which have all accepted the data."""

    models: dict[str, candidates.Prepared]
    criteria: Criteria
    #: What the premiums should collect, before any loading for the excess over a cap.
    losses: float
    #: With ``--shrink``, the trial that decides which models are fitted in place of ``models``.
    trial: Trial | None


def plan_severity(
    options: argparse.Namespace,
    netted: Netted,
    holdout: Netted | None,
    frequency: ModelView,
    data: pd.DataFrame,
    time: str | None,
    cap: ClaimCap | None,
) -> SeverityPlan:
    """Prepare the severities, and refuse a formula that cannot price all the frequency's rows."""
    groups = frequency.layout.groups
    given = Specification(netted.formula)
    if groups and "|" not in netted.formula and not tails.severity_is_spliced(options):
        given = Specification(netted.formula, tuple(options.groups or [str(groups[-1])]))

    # A candidate's name selects the frequency alone.
    select = options.select if options.select in ("aic", "bic", "holdout") else None
    # AIC rewards a severity that takes heavy tails for differences between groups.
    criteria = Criteria(
        select, time, None if holdout is None else holdout.rows, tested=bool(groups), cap=cap
    )

    def prepare(specification: Specification) -> dict[str, candidates.Prepared]:
        models = _prepare(specification, options, netted, frequency, data)
        if options.shrink and holdout is not None:
            with about("Holdout"), silenced():
                next(iter(models.values())).view.layout.read(holdout.rows)
        return models

    if not options.shrink:
        return SeverityPlan(prepare(given), criteria, netted.losses, None)
    trial = plan_trial(given, netted.rows, time, None, prepare)
    return SeverityPlan(trial.models, criteria, netted.losses, trial)


def _prepare(
    specification: Specification,
    options: argparse.Namespace,
    netted: Netted,
    frequency: ModelView,
    data: pd.DataFrame,
) -> dict[str, candidates.Prepared]:
    """The severities of one formula: that which is named, or else those that suit the data."""
    formula = specification.formula
    common: dict[str, Any] = {"counts": netted.count}
    if specification.groups:
        common["groups"] = list(specification.groups)
    if options.freq_weights:
        common["freq_weights"] = frequency.layout.roles["freq_weights"]
    if tails.severity_is_spliced(options):
        tried = [
            candidates.Candidate(
                tails.SPLICED, "", {"counts": None, "threshold": options.threshold}
            )
        ]
    elif options.severity_model:
        tried = [candidates.by_name(options.severity_model)]
        if "counts" in tried[0].refused(common, {}):
            raise DataError(
                f"--severity-model needs a model of claim amounts that takes the total of several "
                f"claims, such as Gamma or Lognormal. {tried[0].name} is not one."
            )
    else:
        suitable = candidates.suitable("amount", formula, netted.rows, common)
        tried = [candidate for candidate in suitable if not candidate.refused(common, {})]
    models = candidates.prepare_all(tried, formula, netted.rows, common, {})

    layout = next(iter(models.values())).view.layout
    try:
        with warnings.catch_warnings(action="ignore"):
            layout.design(data.loc[frequency.rows.index])
    except DataError as error:
        raise DataError(
            f"The rows with paid claims do not show how to price all the others. {error} Merge "
            "a level that has no claims with another, leave its rows out with --where, or give "
            "its factor credibility with shrink()."
        ) from None
    return models


def study_severity(
    plan: SeverityPlan, frequency: Results, options: argparse.Namespace
) -> tuple[Study, list[Finding]]:
    """Choose among the severities that collect the losses. Also gives what the pair collects."""
    models, of_trial = settle(plan.trial, plan.criteria) if plan.trial else (plan.models, [])
    fits = candidates.fit_all(models)
    progress("Comparing the fits ...")
    plan.criteria.load(fits)
    # Every candidate has the same rows, and so the same loading.
    losses = plan.losses * View(next(iter(fits.values()))).record.excess_loading
    collected = {name: _collected(frequency, fit, options) for name, fit in fits.items()}
    errors = {
        name: max(abs(total / losses - 1) for total in totals.values())
        for name, totals in collected.items()
    }
    closest = min((errors[name] for name in fits if fits[name].converged), default=math.inf)
    # If none is close, those that are about as good as the closest remain.
    allowed = _CLOSE if closest <= _CLOSE else closest + _TIE
    reason = f"not collecting the losses to within {allowed:.1%}"
    barred = {name: reason for name in fits if errors[name] > allowed}
    study = choose(fits, plan.criteria, barred)
    study.findings += of_trial

    findings = []
    for basis, total in collected[study.chosen].items():
        words = (
            f"{basis}, frequency times severity collects {money(total)}, which is "
            f"{total / losses:.1%} of the net losses of {money(losses)}."
        )
        if abs(total / losses - 1) > TOLERANCE:
            remedy = _remedy(frequency, study.fit, options)
            findings.append(Finding(f"{words} {remedy}", Gravity.FAULT))
            break
        if not findings:
            findings.append(Finding(words))
    return study, findings


def _collected(
    frequency: Results, severity: Results, options: argparse.Namespace
) -> dict[str, float]:
    """What the pure premiums would have brought in on the fitted rows, by how they are asked for.

    Without groups the table gives each row its own experience, which ``predict`` does not. So the
    table is totalled too, unless it is for a later period than the losses are.
    """
    view = View(frequency)
    rows = view.fitted_frame()
    copies = row_copies(rows, options)
    pair = BonusMalus(frequency, severity)
    factors = view.layout.factors + View(severity).layout.factors
    try:
        with warnings.catch_warnings(action="ignore"):
            premiums = pair.predict(rows, rule=options.rule)["premium"]
            totals = {"On the fitted rows": float(copies @ premiums)}
            if not view.layout.groups and not any(factor.is_latest for factor in factors):
                table = pair.premiums(options.rule)
                totals["In the table"] = float(copies @ (table["weight"] * table["premium"]))
    except UndefinedMomentError:
        return {"On the fitted rows": math.inf}
    return totals


def _remedy(frequency: Results, severity: Results, options: argparse.Namespace) -> str:
    """The likeliest cure for a pair that does not collect the losses."""
    if options.rule == "plugin":
        return "The plugin rule charges less than the expected cost: use --rule bayes."
    in_frequency = View(frequency).layout.factor_columns
    absent = [name for name in View(severity).layout.factor_columns if name not in in_frequency]
    if absent:
        return f"Add {listing(absent)} to --formula, so that it puts the claims where they occur."
    if options.severity_model:
        return "Leave out --severity-model, or try Gamma."
    return "Write the severity's numbers as bands, or try another --model."
