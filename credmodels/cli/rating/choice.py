"""Choosing among the fits, and saying why."""

import warnings
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from credmodels.cli.console import progress
from credmodels.comparison.backtest import CLEARLY_BEHIND, out_of_sample, ranked, ranking_loss
from credmodels.comparison.capping import ClaimCap
from credmodels.comparison.ranking import compare
from credmodels.comparison.scores import score
from credmodels.data.values.columns import CORRECT, refuse
from credmodels.data.values.periods import read_times
from credmodels.errors import ComparisonWarning, DataError, FitWarning, listing, suggestion, warn
from credmodels.estimation.results import Results
from credmodels.estimation.view import View
from credmodels.pricing.limits import limit_table
from credmodels.reporting.verdict import Study

METHODS = ("aic", "bic", "backtest", "holdout")
#: How far a listing's fitted cost may be from the observed one, at any limit.
_LIMIT_ERROR = 0.1


@dataclass
class Criteria:
    """How the user wants a model chosen."""

    #: One of `METHODS`, or a candidate's name. With None, the data decide the method.
    select: str | None = None
    time: str | None = None
    holdout: pd.DataFrame | None = None
    #: Whether the user named the models. They are then ranked by AIC.
    named: bool = False
    #: Whether claims are priced by limit, and so are to be judged by that.
    by_limit: bool = False
    #: Whether to try a backtest even where AIC could rank the models.
    tested: bool = False
    #: With ``--load-excess``, the claims behind the capped losses that the models are fitted to.
    cap: ClaimCap | None = None

    def load(self, fits: dict[str, Results]) -> None:
        """Make each fit's prices pay for the excess over the cap, if that is asked for."""
        if self.cap is not None:
            for fit in fits.values():
                self.cap.load(fit)

    def check(self, names: Collection[str], data: pd.DataFrame) -> None:
        """Refuse a ``--select`` that must fail, before any fit."""
        if self.select not in (None, *METHODS, *names):
            choices = suggestion(self.select, [*names, *METHODS])
            raise DataError(f"There is no candidate {self.select!r}. {choices}")
        if self.select == "holdout" and self.holdout is None:
            raise DataError("--select holdout needs --holdout.")
        if self.select == "backtest" and self.time:
            periods = read_times(data[self.time], self.time, data.index, None)[0]
            refuse(np.isnan(periods), data.index, f"{self.time} is missing", CORRECT)
            if np.ptp(periods) == 0:
                raise DataError(f"{self.time} has one period. Leave out --time, to test by folds.")


def choose(fits: dict[str, Results], criteria: Criteria, barred: dict[str, str]) -> Study:
    """By backtest where there are periods or no common likelihood, and else by AIC.

    ``barred`` says what is wrong with some fits. One of those is chosen only if it is selected by
    name, or if there is no other.
    """
    with warnings.catch_warnings(action="ignore"):
        ranking = compare(fits)
    sound = converged(fits, ranking)
    eligible = [name for name in sound if name not in barred] or sound
    study = Study(fits, eligible[0], holdout=criteria.holdout, time=criteria.time)
    select = criteria.select
    no_common_likelihood = "likelihood" in ranking

    if select not in (None, *METHODS):
        if select not in fits:
            raise DataError(f"{select} could not be fitted. Select another candidate.")
        study.chosen = select
        study.reason = "It was selected by name."
        return study
    if select == "holdout":
        scores = score({name: fits[name] for name in eligible}, criteria.holdout)
        study.chosen = ranked(scores).index[0]
        study.reason = "It has the lowest deviance on the holdout."
    elif select in ("aic", "bic"):
        study.chosen = _by_criterion(ranking, eligible, select)
        study.reason = f"It has the lowest {select.upper()}."
    elif select == "backtest":
        _by_backtest(study, eligible, criteria.cap, insist=True)
    elif len(fits) == 1:
        study.reason = "It was the only candidate."
    elif not criteria.named and (criteria.tested or criteria.time or no_common_likelihood):
        _by_backtest(study, eligible, criteria.cap, insist=False)
    elif not criteria.named and criteria.by_limit:
        _by_limits(study, eligible)
    else:
        study.chosen, study.reason = by_aic(fits, eligible)

    for objection in dict.fromkeys(barred.values()):
        passed_over = [name for name in sound if name not in eligible and barred[name] == objection]
        if passed_over:
            study.reason += f" Ruled out for {objection}: {listing(passed_over, 9)}."
    return study


def converged(fits: dict[str, Results], ranking: pd.DataFrame) -> list[str]:
    """The fits that converged, in the order of a ranking."""
    names = [name for name in ranking.index if fits[name].converged]
    if not names:
        raise DataError("No model converged, so there are no premiums. Try a simpler formula.")
    return names


def _faults(fit: Any) -> list[str]:
    """The advice of each check that a model should pass to be chosen, and that this one fails."""
    view = View(fit)
    faults = [check.advice for check in view.vital_checks() if not check.ok]
    if "dispersion" in view.record.cautions:
        faults.insert(0, view.record.cautions["dispersion"])
    return faults


def by_aic(fits: dict[str, Results], order: list[str]) -> tuple[str, str]:
    """The first of these that passes the checks, and the reason."""
    chosen = next((name for name in order if not _faults(fits[name])), order[0])
    passed_over = order[: order.index(chosen)]
    if not passed_over:
        return chosen, "It has the lowest AIC."
    fault = _faults(fits[passed_over[0]])[0]
    message = f"Passed over {listing(passed_over)} for {chosen}, despite a better AIC. {fault}"
    warn(message, FitWarning)
    return chosen, "It has the lowest AIC of those that pass the checks."


def _by_criterion(ranking: pd.DataFrame, eligible: list[str], criterion: str) -> str:
    ranking = ranking.loc[eligible].dropna(subset=criterion)
    if ranking.empty:
        raise DataError("These models have no likelihood. Use --select backtest.")
    if "likelihood" in ranking:
        # Only those of the commonest kind of likelihood can be ranked.
        ranking = ranking[ranking["likelihood"] == ranking["likelihood"].mode()[0]]
    return ranking[criterion].idxmin()


def _by_limits(study: Study, order: list[str]) -> None:
    errors = {}
    for name in order:
        table = limit_table(View(study.fits[name])).dropna(subset="observed")
        errors[name] = (table["lev"] / table["observed"] - 1).abs().max() if len(table) else 0.0
        if errors[name] <= _LIMIT_ERROR:
            study.chosen = name
            study.reason = (
                f"It has the lowest AIC of those within {_LIMIT_ERROR:.0%} of the observed cost at "
                "every limit."
            )
            return
    study.chosen = min(errors, key=errors.__getitem__)
    study.reason = (
        f"It comes closest to the observed cost at every limit: within {errors[study.chosen]:.0%}."
    )


def _by_backtest(study: Study, eligible: list[str], cap: ClaimCap | None, insist: bool) -> None:
    """By period or, failing that, by random parts. Unless the user insists, AIC is the last resort.

    Only the eligible are tested: each test is several fits. If the user insists, they are all
    tested to the end.
    """
    fits = {name: fit for name, fit in study.fits.items() if name in eligible}
    for time in [study.time, None] if study.time else [None]:
        try:
            study.scores = out_of_sample(
                fits, time, report=progress, cap=cap, drop_early=not insist
            )
            break
        except DataError as error:
            if insist:
                raise
            by_period = f" by {time}" if time else ""
            warn(f"There is no backtest{by_period}. {error}", ComparisonWarning)
    else:
        study.chosen, study.reason = by_aic(study.fits, eligible)
        return

    table = ranked(study.scores)
    loss = table[ranking_loss(table)]
    best = table.index[0]
    # Within one standard error the backtest cannot tell models apart, and the checks decide.
    close = table.index[loss - loss.iloc[0] <= np.nan_to_num(table["se"])]
    study.chosen = next((name for name in close if not _faults(fits[name])), best)
    if study.chosen == best:
        merit = f"the lowest {loss.name}"
    else:
        merit = f"passed the checks that {best} fails, and is within one standard error of it"
    study.reason = f"It has {merit} in a backtest on {backtest_rows(time)}."
    if behind := study.scores.behind:
        gaps = [f"{name} by {gap:.1f}" for name, gap in behind.items()]
        study.reason += (
            f" These left the backtest early, over {CLEARLY_BEHIND} standard errors behind: "
            f"{listing(gaps, len(gaps))}. --select backtest tests them all to the end."
        )


def backtest_rows(time: str | None) -> str:
    """Say which rows a backtest prices."""
    if time:
        return f"the last periods of {time}, each priced from those before"
    return "five random parts, each priced from the others"
