"""The ``rate`` command."""

import argparse
import sys
import warnings
from typing import Any

import pandas as pd

from .._optional import require
from ..comparison.backtest import ranked
from ..comparison.ranking import compare
from ..comparison.scores import score
from ..data.sources import formula_columns
from ..errors import ComparisonWarning, DataError, FitWarning
from ..estimation.view import View
from ..files.writer import check_suffix
from ..pricing.bonus_malus import BonusMalus
from ..reporting.report import Study, misses, write_studies
from . import candidates, inputs
from .choice import choose
from .cluster import rate_on_cluster
from .console import check_outputs, emit, progress, say
from .exhibit import exhibit


def rate(options: argparse.Namespace) -> None:
    """Fit the suitable models to a table, choose one, and price every risk."""
    if options.workers is not None or options.scheduler:
        rate_on_cluster(options)
        return
    chosen = _check(options)
    data, others = inputs.read(options.file, options, bool(options.claims))
    holdout = inputs.read(options.holdout, options, False)[0] if options.holdout else None
    time = options.time if chosen and not options.select else inputs.find_period(data, options)
    studies = [_study(options, chosen, data, holdout, time)]
    if options.severity:
        studies.append(_severity(options, studies[0], data, holdout))
    fits = [each.fits[each.chosen] for each in studies]
    for each in fits:
        View(each).record.announce()
    table = exhibit(fits, options, others)

    # Files come first: a reader that stops early, such as head, must not leave old ones in place.
    written = []
    if options.report:
        progress("Drawing the report ...")
        write_studies(studies, options.report, options.rule, "Credibility report", options.scale)
        written.append(f"Wrote the report to {options.report}")
    if options.save:
        (BonusMalus(*fits) if options.severity else fits[0]).save(options.save)
        written.append(f"Saved {' and '.join(each.chosen for each in studies)} to {options.save}")
    if options.out:
        written += emit(table, options.out)

    progress()
    screen = sys.stderr if options.out == "-" else sys.stdout
    for study in studies:
        print(*_describe(study, options.rule, bool(chosen)), sep="\n\n", file=screen)
    if not options.out:
        print(f"\nThe first rows; --out writes all {len(table):,}:")
        print(table.head(12).to_string(index=False))
    say(*written)


def _check(options: argparse.Namespace) -> list[candidates.Candidate]:
    """Refuse options that must fail, before any work. Gives the models that are named."""
    check_outputs(
        [options.file, options.holdout, options.claims], [options.out, options.report, options.save]
    )
    for name in ("on", "claim_cap", *inputs.CLAIMS):
        if getattr(options, name) and not options.claims:
            raise DataError(f"--{name.replace('_', '-')} needs --claims.")
    for name in ("at", "level", "modifications") if options.severity else ():
        if getattr(options, name):
            raise DataError(f"--{name} does not go with --severity. Use --save, and then predict.")
    if options.scale and not options.report:
        raise DataError("--scale needs --report, which shows it.")
    if options.out:
        check_suffix(options.out)
    if options.report:
        require("matplotlib.figure", "plot")
    return [candidates.by_name(name) for name in options.model or ()]


def _study(
    options: argparse.Namespace,
    chosen: list[candidates.Candidate],
    data: pd.DataFrame,
    holdout: Any,
    time: str | None,
) -> Study:
    common, formula = inputs.arguments(options), options.formula
    settings = {
        name: value for name in ("k", "within") if (value := getattr(options, name)) is not None
    }
    tried = chosen
    if not chosen:
        kind = (
            "count"
            if options.severity
            else options.kind
            or ("ratio" if settings else candidates.kind_of(formula, data, common))
        )
        # Only the k of Poisson's variance is in the unit of the expected total.
        common |= (
            {"power": 1}
            if kind == "ratio" and settings and "manual" in common and "power" not in common
            else {}
        )
        every = candidates.suitable(kind, formula, data, common)
        every = [each for each in every if not (each.fit and (settings or options.modifications))]
        every = [
            each
            for each in every
            if each.model != "MultiplicativeCredibility" or not (options.severity or options.scale)
        ]
        every = [each for each in every if not (options.level and "groups" in each.arguments)]
        tried = [each for each in every if not each.refused(common, settings)] or every[-1:]
    for each in tried:
        for name in each.refused(common, settings):
            raise DataError(f"{each.model} cannot take --{name.replace('_', '-')}.")
    fits = candidates.fit_all(tried, formula, data, common, settings)
    if options.scale and not all(View(each).response.is_count for each in fits.values()):
        raise DataError("--scale needs a model of claim counts.")
    return choose(fits, options.select, time, holdout, bool(chosen), listed=True)


def _severity(
    options: argparse.Namespace, frequency: Study, data: pd.DataFrame, holdout: Any
) -> Study:
    """The claim sizes, from the rows that have claims."""
    count = frequency.fits[frequency.chosen].model.endog_names
    if count not in data.columns or not View(frequency.fits[frequency.chosen]).response.is_count:
        raise DataError("--severity needs a column of claim counts on the left of --formula.")
    amount = formula_columns(options.severity)[0]
    if (lost := data.index[(data[count] == 0) & (data[amount] > 0)]).size:
        raise DataError(
            f"{amount} is not zero although {count} is, in {len(lost):,} rows, such as row "
            f"{lost[0]}. Correct them."
        )
    groups = View(frequency.fits[frequency.chosen]).layout.groups
    common = {"counts": count} | ({"groups": options.groups or groups[-1]} if groups else {})
    common |= {"freq_weights": options.freq_weights} if options.freq_weights else {}
    data, holdout = (None if each is None else each[each[count] > 0] for each in (data, holdout))
    tried = [
        e
        for e in candidates.suitable("amount", options.severity, data, common)
        if not e.refused(common, {})
    ]
    fits = candidates.fit_all(tried, options.severity, data, common, {})
    select = options.select if options.select in ("aic", "bic") else "backtest" if groups else None
    return choose(fits, select, frequency.time, holdout, False)


def _describe(study: Study, rule: str, named: bool) -> list[Any]:
    """What the screen shows of a study. Its doubts go to standard error."""
    fit, found = study.fits[study.chosen], []
    likely = {name: each for name, each in study.fits.items() if named or each.llf == each.llf}
    if likely:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)
            warnings.simplefilter("ignore" if study.scores else "always", ComparisonWarning)
            found.append(
                compare(likely, study.holdout, rule=rule).to_string(float_format="{:.4f}".format)
            )
    evidence = [("the backtest", study.scores)] if study.scores else []
    found += [ranked(each).to_string(float_format="{:.5g}".format) for _, each in evidence]
    if study.holdout is not None:
        evidence.append(("the holdout", score({study.chosen: fit}, study.holdout, rule)))
    failed = (
        fit.check(time=study.time).query("not ok")["advice"].tolist()
        if not named
        else [e.advice for e in View(fit).vital_checks() if not e.ok]
    )
    said = View(fit).record.cautions.values()
    say(
        *(
            f"warning: {each}"
            for each in [*failed, *misses(study.chosen, evidence)]
            if each not in said
        )
    )
    return [*found, f"Chose {study.chosen}. {study.reason}", fit.summary()]
