"""Whether a fit's prices can be trusted: each check's verdict, and its advice."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from credmodels._types import Array
from credmodels.data.portfolio import Portfolio
from credmodels.data.values.labels import spell
from credmodels.errors import DataError, UndefinedMomentError, listing
from credmodels.estimation.diagnostics.actual_expected import (
    by_column,
    by_known_part,
    period_column,
)
from credmodels.estimation.diagnostics.balance import TOLERANCE, Soundness, finite_expected, measure

if TYPE_CHECKING:
    from credmodels.estimation.results import Results

_FRACTIONS = (
    "freq_weights says how many times a row occurs, but some are fractions, so the fit counts "
    "too few rows and its variances and credibility are wrong. Give a volume or a year's "
    "importance as exposure= or weights=."
)
#: Losses that are less likely than this, on their side of the premiums, are not put down to chance.
_UNLIKELY = 0.005
#: With fewer claims, a level's relativity has an error of about a half.
_THIN = 5
#: Whole totals are numbers of claims if their variance is at most this many times their mean.
_COUNT_DISPERSION = 5
#: Whether this thread's new fits are checked against their data.
_CAUTIONS_WANTED = ContextVar("cautions_wanted", default=True)


class Check(NamedTuple):
    name: str
    value: float
    ok: bool
    advice: str


def check_table(fit: Results, time: str | None) -> pd.DataFrame:
    """What `Results.check` returns."""
    checks = vital_checks(fit)
    if fit.model._data.rows is None:
        checks.append(dispersion_check(fit, np.nan))
    else:
        checks += fit._own_checks()
        checks += [check for _, check in _class_checks(fit, time).values()]
        checks.append(_thin_levels_check(fit))
    for name, caution in fit._fit.cautions.items():
        if name not in ("convergence", "dispersion"):
            checks.append(Check(name, np.nan, False, caution))
    return pd.DataFrame(checks, columns=["check", *Check._fields[1:]]).set_index("check")


def vital_checks(fit: Results) -> list[Check]:
    """The checks that a model must pass to be chosen."""
    soundness = soundness_of(fit)
    checks = [_convergence_check(fit), _balance_check(soundness)]
    if fit.model._response.is_amount and not np.isnan(soundness.infinite):
        checks.append(_finite_check(soundness.infinite))
    if not np.isnan(soundness.negative):
        checks.append(_negative_check(soundness.negative))
    return checks


def actual_expected(fit: Results, time: str | None = None) -> dict[str, pd.DataFrame]:
    """Actual against expected: by each of the formula's columns, period, manual rate and offset."""
    return {name: table for name, (table, _) in _class_checks(fit, time).items()}


@contextmanager
def without_cautions() -> Iterator[None]:
    """Skip `record_cautions` for fits that no user sees. It can cost more than the fit itself."""
    token = _CAUTIONS_WANTED.set(False)
    try:
        yield
    finally:
        _CAUTIONS_WANTED.reset(token)


def record_cautions(fit: Results) -> None:
    """Note in a new fit's record what its data say against the model."""
    if not _CAUTIONS_WANTED.get():
        return
    rows = fit.model._data.sample
    record = fit._fit
    copies = rows.columns.get("freq_weights")
    has_fractions = copies is not None and (copies != np.rint(copies)).any()
    if has_fractions and (rows.groupings or fit.df_resid <= 0):
        record.cautions["freq_weights"] = _FRACTIONS
        return
    dispersion = fit._overdispersion() if rows.groupings else None
    if dispersion:
        record.diagnostics.dispersion = dispersion.ratio
        if dispersion.caution:
            record.cautions["dispersion"] = dispersion.caution


def dispersion_check(fit: Results, ratio: float) -> Check:
    """The verdict on the noise within risks. ``ratio`` is shown if the fit did not measure it."""
    caution = fit._fit.cautions.get("dispersion")
    measured = fit._fit.diagnostics.dispersion
    advice = caution or "No noise is taken for differences between risks."
    return Check("dispersion", float(ratio if measured is None else measured), not caution, advice)


def soundness_of(fit: Results) -> Soundness:
    """Measure the soundness when it is first asked for, and keep it among the diagnostics."""
    diagnostics = fit._fit.diagnostics
    if diagnostics.soundness is None and fit.model._data.is_held:
        measured = measure(fit)._asdict()
        diagnostics.balance = measured.pop("balance")
        diagnostics.soundness = measured
    balance = np.nan if diagnostics.balance is None else diagnostics.balance
    # A file may hold the balance alone. The rest is then unknown, and chance excuses nothing.
    unknown = dict.fromkeys(Soundness._fields[1:], np.nan)
    return Soundness(balance, **(diagnostics.soundness or unknown))


def _convergence_check(fit: Results) -> Check:
    if fit.converged:
        return Check("convergence", 1.0, True, "The fit reached a verified optimum.")
    advice = "The fit did not converge. Raise maxiter, or choose a simpler model."
    return Check("convergence", 0.0, False, fit._fit.cautions.get("convergence", advice))


def _balance_check(soundness: Soundness) -> Check:
    balance = soundness.balance
    if not abs(balance - 1) > TOLERANCE:
        return Check("balance", balance, True, "The premiums add up to about the losses.")
    size = "are infinite without a limit"
    if np.isfinite(balance):
        size = f"collect {balance:.0%} of the losses"
    if soundness.chance >= _UNLIKELY:
        advice = (
            f"On the fitted rows the premiums {size}. Under this model chance explains that gap of "
            f"{abs(balance - 1):.0%}, so the data leave the level of the premiums uncertain."
        )
        return Check("balance", balance, True, advice)
    advice = f"On the fitted rows the premiums {size}. Choose another model, or rescale them."
    return Check("balance", balance, False, advice)


def _finite_check(count: float) -> Check:
    advice = "The mean claim is finite."
    if count:
        advice = "The tail is so heavy that the mean claim is infinite. Price only up to a limit."
    return Check("finite premiums", count, not count, advice)


def _negative_check(count: float) -> Check:
    advice = "No premium is negative, unless the response takes either sign."
    if count:
        advice = (
            f"{count:,.0f} premiums of fitted rows and of risks are negative. Fit "
            "MultiplicativeCredibility."
        )
    return Check("negative premiums", count, not count, advice)


def fit_check(results: Any) -> Iterator[Check]:
    """The check of a distribution's ``gof``, unless it has too few cells or too many."""
    try:
        pvalue = float(results.gof().pvalue)
    except (DataError, UndefinedMomentError):
        return
    if pvalue < 1e-3:
        advice = (
            f"The data do not follow this distribution (p = {pvalue:.1g}). Its means may still be "
            "sound, but distrust its intervals, tails and tables, and judge its prices by a "
            "backtest."
        )
        yield Check("fit", pvalue, False, advice)
    else:
        yield Check("fit", pvalue, True, "The data do not contradict this distribution.")


def _class_checks(fit: Results, time: str | None) -> dict[str, tuple[pd.DataFrame, Check]]:
    """For each way of dividing the rows, its table of actual against expected, and its check."""
    period = period_column(fit, time)
    comparisons = {}
    for name, comparison in by_column(fit, time).items():
        term = f"latest({name}) or a trend" if name == period else "a spline or an interaction"
        fault = (
            f"Where {name} is {comparison.worst}, the actual is {comparison.ratio:.0%} of the "
            f"expected. Try {term} in the formula."
        )
        comparisons[name] = comparison, fault
    for part, comparison in by_known_part(fit).items():
        fault = (
            f"Where the {part} is {comparison.worst}, the actual is {comparison.ratio:.0%} of the "
            f"expected before experience rating. Correct the {part}, or add it to the formula too."
        )
        # The formula may read a column of the same name.
        comparisons[f"the {part}" if part in comparisons else part] = comparison, fault
    checks = {}
    for name, (comparison, fault) in comparisons.items():
        ok = not comparison.mispriced
        advice = f"No part of {name} is clearly mispriced." if ok else fault
        check = Check(f"actual/expected by {name}", float(comparison.ratio), ok, advice)
        checks[name] = comparison.table, check
    return checks


def _thin_levels_check(fit: Results) -> Check:
    rows = fit.model._portfolio
    design, thin = rows.design, []
    measures = [design.totals(values) for values in _measures_of_claims(fit, rows)]
    for factor, codes in zip(design.coding.factors, design.values, strict=True):
        if not factor.levels or not factor.needs_seen_levels:
            continue
        least, by_losses, by_volume = (np.bincount(codes, m, len(factor.levels)) for m in measures)
        # One huge loss is not many claims, so the level's volume must bear its losses out.
        claims = np.maximum(least, np.floor(np.minimum(by_losses, by_volume)))
        for level, count in zip(factor.levels, claims, strict=True):
            if count < _THIN:
                thin.append(f"{factor.code} {spell(level)} ({count:g})")
    advice = f"Every level has {_THIN} claims or more."
    if thin:
        remedy = "Merge them, or pass their factor as groups= or crossed=."
        if fit.model._shrinks and not rows.outer:
            remedy = "Write their factor as shrink(factor), or merge them."
        advice = f"These levels have fewer than {_THIN} claims: {listing(thin)}. {remedy}"
    return Check("thin levels", float(len(thin)), not thin, advice)


def _measures_of_claims(fit: Results, rows: Portfolio) -> tuple[Array, Array, Array]:
    """Each row's claims: at the least, as its losses suggest, and as its volume suggests.

    Losses do not say how many claims they are. But a compound Poisson total has the variance
    ``size·mean``, and ``mean / size`` claims of one size would be just as steady.
    """
    response, copies = fit.model._response, rows.get("freq_weights", 1)
    if response.is_count or response.is_amount:
        claims = copies * (rows.y if response.is_count else rows.get("counts", 1))
        return claims, claims, claims
    weights = rows.get("weights", 1)
    totals = np.abs(weights * rows.y)
    errors = weights * (rows.y - finite_expected(fit, rows))
    size = max(copies @ errors**2, 1e-100) / max(copies @ totals, 1e-100)
    # A frequency that was written to a file has lost its last digits.
    if size <= _COUNT_DISPERSION and np.allclose(totals, np.rint(totals), rtol=1e-3, atol=0):
        claims = copies * np.rint(totals)
        return claims, claims, claims
    by_losses = copies * totals / size
    volume = rows.weights * rows.volume
    return copies * (totals > 0), by_losses, volume * by_losses.sum() / volume.sum()
