"""Choosing among the fits, and saying why."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from ..comparison.backtest import out_of_sample, ranked
from ..comparison.ranking import compare
from ..comparison.scores import score
from ..errors import DataError, listing, suggestion
from ..estimation.view import View
from ..pricing.limits import limit_table
from ..reporting.report import Study
from .console import progress, say

METHODS = ("aic", "bic", "backtest", "holdout")


def choose(
    fits: dict[str, Any],
    select: str | None,
    time: str | None,
    holdout: Any,
    named: bool,
    listed: bool = False,
) -> Study:
    """By backtest where there are periods or no common likelihood, and else by AIC.

    Models that were ``named`` are ranked by AIC, and passed over only for their dispersion. Claims
    that are ``listed`` without groups are priced by limit, and judged by that.
    """
    with warnings.catch_warnings(action="ignore"):
        ranking = compare(fits)
    if not (sound := [name for name in ranking.index if fits[name].converged]):
        raise DataError("No model converged, so there are no premiums. Try a simpler formula.")
    study = Study(fits, sound[0], "It was the only candidate.", holdout=holdout, time=time)
    if select not in (None, *METHODS):
        if select not in fits:
            raise DataError(
                f"There is no candidate {select!r}. {suggestion(select, [*fits, *METHODS])}"
            )
        study.chosen, study.reason = select, "It was selected by name."
    elif select == "holdout":
        if holdout is None:
            raise DataError("--select holdout needs --holdout.")
        study.chosen = ranked(score({name: fits[name] for name in sound}, holdout)).index[0]
        study.reason = "It has the lowest deviance on the holdout."
    elif select in ("aic", "bic"):
        if "likelihood" in ranking:
            # Only those of the commonest kind of likelihood can be ranked.
            kinds = ranking["likelihood"][ranking[select].notna()]
            sound = [name for name in sound if len(kinds) and kinds.get(name) == kinds.mode()[0]]
        if not (values := ranking.loc[sound, select].dropna()).size:
            raise DataError("These models have no likelihood. Use --select backtest.")
        study.chosen, study.reason = values.idxmin(), f"It has the lowest {select.upper()}."
    elif select or (len(fits) > 1 and not named and (time or "likelihood" in ranking)):
        _by_backtest(study, sound, insist=bool(select))
    elif (
        len(fits) > 1
        and not named
        and (view := View(fits[sound[0]])).response.is_amount
        and not view.layout.groups
        and listed
    ):
        _by_limits(study, sound)
    elif len(fits) > 1:
        study.chosen, study.reason = by_aic(study.fits, sound, named)
    return study


def _faults(fit: Any, only_dispersion: bool = False) -> list[str]:
    view = View(fit)
    found = [view.record.cautions["dispersion"]] if "dispersion" in view.record.cautions else []
    return found + [
        each.advice for each in ([] if only_dispersion else view.vital_checks()) if not each.ok
    ]


def by_aic(fits: dict[str, Any], order: list[str], named: bool) -> tuple[str, str]:
    """The first of these that passes the checks, and the reason."""
    chosen = next((e for e in order if not _faults(fits[e], named)), order[0])
    if passed := order[: order.index(chosen)]:
        say(
            f"warning: Passed over {listing(passed)} for {chosen}, despite a better AIC. "
            + _faults(fits[passed[0]], named)[0]
        )
    return chosen, "It has the lowest AIC" + " of those that pass the checks" * bool(passed) + "."


def _by_limits(study: Study, order: list[str]) -> None:
    errors = {}
    for name in order:
        table = limit_table(View(study.fits[name])).dropna(subset="observed")
        errors[name] = (table["lev"] / table["observed"] - 1).abs().max() if len(table) else 0.0
        if errors[name] <= 0.1:
            study.chosen = name
            study.reason = (
                "It has the lowest AIC of those within 10% of the observed cost at every limit."
            )
            return
    study.chosen = min(errors, key=errors.__getitem__)
    study.reason = (
        f"It comes closest to the observed cost at every limit: within {errors[study.chosen]:.0%}."
    )


def _by_backtest(study: Study, sound: list[str], insist: bool) -> None:
    fits, time = {name: each for name, each in study.fits.items() if name in sound}, study.time
    try:
        study.scores = out_of_sample(fits, time, report=progress)
    except DataError as error:
        if insist:
            raise
        say(f"warning: There is no backtest{f' by {time}' if time else ''}. {error}")
        if time:
            study.time = None
            _by_backtest(study, sound, insist)
            study.time = time
        else:
            study.chosen, study.reason = by_aic(study.fits, sound, False)
        return
    tested = (
        f"the last periods of {time}, each priced from those before"
        if time
        else "five random parts, each priced from the others"
    )
    table: pd.DataFrame = ranked(study.scores)
    loss = table["mse" if table["deviance"].isna().all() else "deviance"]
    # Within one standard error the backtest cannot tell models apart, and the checks decide.
    close = table.index[loss - loss.iloc[0] <= np.nan_to_num(table["se"])].tolist() or [
        table.index[0]
    ]
    study.chosen = next((name for name in close if not _faults(fits[name])), close[0])
    place = f"the lowest {loss.name}"
    if study.chosen != close[0]:
        place = f"passed the checks that {close[0]} fails, and is within one standard error of it"
    study.reason = f"It has {place} in a backtest on {tested}."
