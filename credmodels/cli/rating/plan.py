"""All that ``rate`` does before its first fit, so that bad input costs no waiting."""

import argparse
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from credmodels._optional import require
from credmodels.cli import tariffs
from credmodels.cli.console import about, check_outputs, flag
from credmodels.cli.rating import candidates, inputs, tables, where
from credmodels.cli.rating.amounts import large_claims, tails
from credmodels.cli.rating.amounts.netting import Netted, net_claims, one_row_a_claim
from credmodels.cli.rating.candidates import Candidate, Prepared
from credmodels.cli.rating.choice import Criteria
from credmodels.cli.rating.inputs import Book
from credmodels.cli.rating.pure_premium import SeverityPlan, plan_severity
from credmodels.cli.rating.restating import restate_books
from credmodels.cli.rating.shrink.rewriting import Specification, quoted
from credmodels.cli.rating.shrink.trial import Trial, plan_trial
from credmodels.data.layout import Layout
from credmodels.data.portfolio import Portfolio
from credmodels.data.sources import formula_columns
from credmodels.data.values.columns import refuse
from credmodels.errors import DataError, silenced
from credmodels.estimation.view import ModelView
from credmodels.files.writer import check_suffix
from credmodels.reporting.exhibit import Exhibit
from credmodels.reporting.verdict import Finding


@dataclass
class Plan:
    """The models to fit, which have all accepted the data, and what to do with them."""

    book: Book
    #: The models of ``--formula``.
    models: dict[str, Prepared]
    criteria: Criteria
    exhibit: Exhibit
    severity: SeverityPlan | None
    #: What was done to the rows of the book and of the holdout.
    findings: list[Finding]
    #: With ``--shrink``, the trial that decides which models are fitted in place of ``models``.
    trial: Trial | None
    #: The columns that ``--at`` sets in the tariff.
    tariff_values: dict[str, Any]
    #: The amount at which each claim is capped.
    claim_cap: float | None


def make_plan(options: argparse.Namespace) -> Plan:
    """Read the files and prepare the models. Bad input is refused here."""
    _check_options(options)
    try:
        return _plan(options)
    except DataError as error:
        raise DataError(_with_flags(str(error), options)) from None


def _check_options(options: argparse.Namespace) -> None:
    """Refuse options that must fail, before any file is read."""
    outputs = [options.out, options.report, options.save, options.tariff]
    tariffs.check_options(options)
    check_outputs([options.file, options.holdout, options.claims], outputs)
    for name in ("on", "claim_cap", "unmatched", "date_order", *inputs.CLAIMS):
        if getattr(options, name) and not options.claims:
            raise DataError(f"{flag(name)} needs --claims.")
    large_claims.check_options(options)
    tails.check_options(options)
    for source in options.development or ():
        check_outputs([source], outputs)
    if options.date_order and not options.date:
        raise DataError("--date-order needs --date and --start.")
    _refuse_with_severity(options, "level", "modifications")
    if options.trend is None and not options.tariff:
        _refuse_with_severity(options, "at")
    if options.severity_model and not options.severity:
        raise DataError("--severity-model needs --severity, the formula of the amounts.")
    if options.scale and not options.report:
        raise DataError("--scale needs --report, which shows it.")
    for name in [*(options.model or ()), options.severity_model]:
        if name is not None:
            candidates.by_name(name)
    for formula in inputs.formulas(options):
        formula_columns(formula)
    where.columns_of(options.where)
    if options.out:
        check_suffix(options.out)
    if options.report:
        require("matplotlib.figure", "plot")


def _refuse_with_severity(options: argparse.Namespace, *names: str) -> None:
    for name in names:
        if getattr(options, name) and options.severity:
            raise DataError(f"--{name} does not go with --severity. Use --save, and then predict.")


def _plan(options: argparse.Namespace) -> Plan:
    book, holdout = inputs.read_books(options)
    time = inputs.find_period(book.data, options)
    options, restated = restate_books(book, holdout, time, options)
    # The trend has by now taken its period from --at.
    if not options.tariff:
        _refuse_with_severity(options, "at")
    claim_cap = large_claims.cap_books(book, holdout, options)
    netted = netted_holdout = None
    if options.severity:
        netted = _net(book, options)
        if holdout is not None:
            with about("Holdout"):
                netted_holdout = _net(holdout, options)

    with about("Frequency" if options.severity else ""):
        models, trial = _models_and_trial(options, book.data, holdout, time)
        if _drop_disputed_rows(book, models, options):
            models, trial = _models_and_trial(options, book.data, holdout, time)
    views = [prepared.view for prepared in models.values()]
    first = views[0]
    _refuse_blank_losses(first.layout, first.rows, book.data, options)
    if options.severity and not all(view.layout.kind.is_count for view in views):
        raise DataError("--severity needs a model of claim counts for --formula.")
    exhibit = tables.plan_exhibit(options, views, book.data)
    exhibit.restated = restated
    cap = large_claims.loaded_cap(book, options)
    criteria = Criteria(
        options.select,
        time,
        None if holdout is None else holdout.data,
        named=bool(options.model),
        by_limit=tables.is_by_limit(options, first.layout),
        cap=None if options.severity else cap,
    )
    names = models if trial is None else models | trial.shrunk.models
    criteria.check(names, book.data.loc[first.rows.index])

    severity = None
    if netted is not None:
        with about("Severity"):
            severity = plan_severity(
                options, netted, netted_holdout, first, book.data, criteria.time, cap
            )

    findings = list(book.findings)
    tariff_values = exhibit.values
    if severity is not None and options.at:
        of_severity = [prepared.view for prepared in severity.models.values()]
        tariff_values = tables.values_at(options, views + of_severity, book.data)
        findings.append(
            Finding("With --severity, --at sets the tariff alone, and not the other premiums.")
        )
    if holdout is not None:
        with about("Holdout"):
            _check_holdout(holdout, views, options)
            if severity is not None:
                for prepared in severity.models.values():
                    prepared.view.layout.read(severity.criteria.holdout)
        findings += [replace(note, words=f"Holdout: {note.words}") for note in holdout.findings]
    return Plan(
        book, models, criteria, exhibit, severity, findings, trial, tariff_values, claim_cap
    )


def _net(book: Book, options: argparse.Namespace) -> Netted:
    netted = net_claims(book, options)
    return one_row_a_claim(netted, book) if tails.severity_is_spliced(options) else netted


def _models_and_trial(
    options: argparse.Namespace, data: pd.DataFrame, holdout: Book | None, time: str | None
) -> tuple[dict[str, Prepared], Trial | None]:
    """The models of ``--formula``, and with ``--shrink`` its trial against the rewritten one."""
    kind = _kind(options, data)
    if not options.shrink:
        return _prepare(options, kind, data, time), None

    def prepare(specification: Specification) -> dict[str, Prepared]:
        changes = {
            "formula": specification.formula,
            "groups": list(specification.groups),
            "crossed": list(specification.crossed),
        }
        models = _prepare(argparse.Namespace(**vars(options) | changes), kind, data, time)
        if holdout is not None:
            # A plain formula refuses a level that is new in the holdout, and a shrunk one does not.
            with about("Holdout"), silenced():
                next(iter(models.values())).view.layout.read(holdout.data)
        return models

    given = Specification(options.formula, tuple(options.groups), tuple(options.crossed))
    trial = plan_trial(given, data, time, options.level, prepare)
    return trial.models, trial


def _kind(options: argparse.Namespace, data: pd.DataFrame) -> str | None:
    """What the response is; None if the user has named the models, so that it does not matter."""
    if options.model:
        return None
    if options.severity:
        return "count"
    if options.kind:
        return options.kind
    if options.threshold is not None:
        return "amount"
    if inputs.fit_settings(options):
        return "ratio"
    return candidates.kind_of(options.formula, data, inputs.arguments(options))


def _prepare(
    options: argparse.Namespace, kind: str | None, data: pd.DataFrame, time: str | None
) -> dict[str, Prepared]:
    """The models of ``--formula``: those that are named, or else those that suit the data."""
    common = inputs.arguments(options)
    settings = inputs.fit_settings(options)
    if kind is None:
        named = [candidates.by_name(name) for name in options.model]
        models = candidates.prepare_all(named, options.formula, data, common, settings)
        return _with_tariffs(models, options)

    if kind == "ratio" and settings and "manual" in common:
        # Only the k of Poisson's variance is in the unit of the expected total.
        common.setdefault("power", 1)
    suitable = candidates.suitable(kind, options.formula, data, common)
    if kind == "amount":
        suitable += tails.spliced_candidates(options, common, len(data))
    if kind == "ratio" and time and not options.time:
        suitable += candidates.for_found_period(options.formula, data, common, time)
    useful = [candidate for candidate in suitable if _serves(candidate, options)]
    tried = [candidate for candidate in useful if not candidate.refused(common, settings)]
    # If none takes the options, the last will say which it refuses.
    tried = tried or useful[-1:] or suitable[-1:]
    models = candidates.prepare_all(tried, options.formula, data, common, settings)
    return _with_tariffs(models, options)


def _with_tariffs(models: dict[str, Prepared], options: argparse.Namespace) -> dict[str, Prepared]:
    """With ``--tariff``, leave out the models that can have none, and say why."""
    if not options.tariff:
        return models
    refusals = {}
    for name, prepared in models.items():
        try:
            tariffs.check_candidate(prepared.view, options)
        except DataError as error:
            refusals[name] = DataError(f"--tariff: {error}")
    candidates.report_failures(refusals, fatal=len(refusals) == len(models))
    return {name: prepared for name, prepared in models.items() if name not in refusals}


def _drop_disputed_rows(
    book: Book, models: dict[str, Prepared], options: argparse.Namespace
) -> bool:
    """Leave out rows that only some models can use, as fits to different rows do not compare.

    Returns whether there were any.
    """
    views = [prepared.view for prepared in models.values()]
    used = np.array([book.data.index.isin(view.rows.index) for view in views])
    disputed = np.ptp(used.astype(int), axis=0) > 0
    if disputed.any():
        in_use = {name for view in views for name in view.layout.columns}
        book.drop_incomplete(disputed, in_use, options)
    return bool(disputed.any())


def _serves(candidate: Candidate, options: argparse.Namespace) -> bool:
    """Whether a candidate can give the tables that are asked for."""
    if candidate.fit and (inputs.fit_settings(options) or options.modifications):
        return False
    needs_distribution = options.severity or options.scale or options.limits
    if needs_distribution and candidate.model == "MultiplicativeCredibility":
        return False
    return not (options.level and "groups" in candidate.arguments)


def _refuse_blank_losses(
    layout: Layout, rows: Portfolio, data: pd.DataFrame, options: argparse.Namespace
) -> None:
    """Refuse a response that has blanks but no zero. Its blanks are then likely to be the rows
    without claims, and dropping those would overprice. Other blanks are dropped, and reported."""
    if layout.kind.is_amount or (rows.y == 0).any():
        return
    observed = np.ones(len(data), dtype=bool)
    for volume in (options.exposure, options.weights, options.freq_weights):
        if volume in data.columns:
            observed &= (pd.to_numeric(data[volume], errors="coerce") > 0).to_numpy(bool)
    for name in layout.response.needs:
        remedy = (
            f"If a blank means no loss, give --blank-as-zero {name}. If the value is unknown, "
            f'leave those rows out with --where "{quoted(name)}.notna()".'
        )
        blank = observed & data[name].isna().to_numpy()
        refuse(blank, data.index, f"{name} is never zero, but is blank", remedy)


def _check_holdout(holdout: Book, models: list[ModelView], options: argparse.Namespace) -> None:
    """Refuse a holdout that a model cannot read, and note the rows that cannot be scored."""
    layout = models[0].layout
    rows = layout.read(holdout.data)
    for model in models[1:]:
        model.layout.read(holdout.data)
    _refuse_blank_losses(layout, rows, holdout.data, options)
    if rows.kept is not None:
        in_use = [name for name in layout.columns if name in holdout.data]
        incomplete = ~rows.kept & holdout.data[in_use].isna().any(axis=1).to_numpy()
        if incomplete.any():
            holdout.drop_incomplete(incomplete, in_use, options)


def _with_flags(message: str, options: argparse.Namespace) -> str:
    """A model's refusal, with the flag that does what it advises."""
    if "--where" in message or "--unmatched" in message:
        return message
    if "Give date and start, or more columns in on." in message:
        return message.replace(
            "Give date and start, or more columns in on.",
            "Give --date and --start, or repeat --on for each column that the files share.",
        )
    if "date and start go together" in message:
        return "--date and --start go together, --end needs them, and --claim-cap needs --amount."
    if subset := re.search(r"fit the subset data\[data\['(.*)'\] > 0\]\.", message):
        return message.replace(
            subset[0],
            f'keep them with --where "{quoted(subset[1])} > 0". Their average then overstates the '
            "cost of all the claims; for a pure premium that does not, use --severity.",
        )
    if "Set those rows to zero" in message:
        problem = message.partition("Set those rows to zero")[0]
        return f"{problem}To price recoveries, give --groups, or fit the counts with --severity."
    if options.exposure and "true exposure, or drop them." in message:
        return f'{message[:-1]} with --where "{quoted(options.exposure)} > 0".'
    if re.search(r"drop (them|those rows)\.", message):
        return f"{message} --where keeps only the rows that meet a condition."
    return message
