"""What Wald's intervals miss: shapes near a boundary, and a variance's error in a premium's."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, TypeVar

import numpy as np
import pandas as pd

from credmodels._types import Array, State
from credmodels.errors import DataError, UndefinedMomentError, listing, silenced
from credmodels.estimation.inference.prediction import Prediction
from credmodels.estimation.inference.wald import critical_value
from credmodels.estimation.predicting.partitioned import has_many_risks
from credmodels.estimation.record import filled_fields

if TYPE_CHECKING:
    from credmodels.estimation.results import Results

_Results = TypeVar("_Results", bound="Results")

#: Wald's interval misleads once the error is this share of the way to the end of the range.
_MISLEADS = 0.25
#: A variance that is known to this share of itself widens a premium's interval by under 2%.
_WELL_KNOWN = 0.05
#: A summary does not wait for the profiles of more shapes than this.
_MOST_SHAPES = 7
#: The only level whose profile limits a saved fit keeps.
SAVED_ALPHA = 0.05


def profile_limits(fit: Results, place: int, alpha: float) -> list[float]:
    """The values of one parameter that a likelihood-ratio test would just accept; else NaN."""
    profile = fit.model._profile(fit._fit, place)
    ends = []
    for side in (-1, 1):
        limit = profile.limit(side, critical_value(alpha)) if profile else None
        ends.append(limit.value if limit else np.nan)
    # An estimate by moments may lie outside the likelihood's interval.
    estimate = fit._fit.params[place]
    return [min(ends[0], estimate), max(ends[1], estimate)]


def summary_limits(fit: Results, alpha: float) -> tuple[pd.DataFrame, list[str]]:
    """The intervals that a summary shows, and its note on those that are not Wald's."""
    table = fit._wald(alpha)
    profiles = _profiles_in_place_of_wald(fit, alpha)
    for name, limits in profiles.items():
        table.loc[name] = limits
    if not profiles:
        return table, []
    names = listing(profiles, 7)
    return table, [f"Profile-likelihood intervals are shown for {names}: Wald's would mislead."]


def _profiles_in_place_of_wald(fit: Results, alpha: float) -> dict[str, list[float]]:
    """The profile limits of the shapes whose Wald limits would mislead."""
    diagnostics = fit._fit.diagnostics
    if alpha == SAVED_ALPHA and diagnostics.profiles is not None:
        return diagnostics.profiles
    if not _can_profile(fit) or fit.cov_type != "nonrobust":
        return {}
    names = fit.model.param_names
    shapes = range(len(fit.model.exog_names), len(names))
    misleading = {place for place in shapes if _relative_error(fit, place) > _MISLEADS}
    if misleading & fit.model._linked:
        misleading |= fit.model._linked
    profiles = {}
    for place in sorted(misleading):
        limits = profile_limits(fit, place, alpha)
        if not np.isnan(limits).any():
            profiles[names[place]] = limits
    if alpha == SAVED_ALPHA:
        diagnostics.profiles = profiles
    return profiles


def _can_profile(fit: Results) -> bool:
    has_likelihood = fit.converged and np.isfinite(fit.llf)
    return fit.model._data.is_held and has_likelihood and len(fit.model._shapes) <= _MOST_SHAPES


def _relative_error(fit: Results, place: int) -> float:
    """A shape's standard error over its distance from the nearer end of its range."""
    shape = fit.model._shapes[place - len(fit.model.exog_names)]
    distance = np.abs(fit._fit.params[place] - np.array(shape.span)).min()
    se = fit.bse.iloc[place]
    return se / distance if np.isfinite(se) and distance else np.inf


def fits_at_upper_variance(fit: Results) -> list[State]:
    """For each uncertain variance between risks, the fit at its upper 95% limit, as it is saved."""
    diagnostics = fit._fit.diagnostics
    is_needed = bool(fit.model._layout.groups) and not has_many_risks(fit)
    if diagnostics.wider is None and is_needed and _can_profile(fit):
        points = [_params_at_upper_limit(fit, place) for place in fit.model._variances]
        diagnostics.wider = [_state_at(fit, params) for params in points if params is not None]
    return diagnostics.wider or []


def _params_at_upper_limit(fit: Results, place: int) -> Array | None:
    error = _relative_error(fit, place)
    if error < _WELL_KNOWN:
        return None
    # Well short of where Wald's interval misleads, its limit is near enough, and costs no refit.
    exactly = error > _MISLEADS / 2
    return fit.model._widened(fit._fit, place, critical_value(SAVED_ALPHA), exactly)


def _state_at(fit: Results, params: Array) -> State:
    """What prices at these parameters need, so that a saved fit can give them too."""
    estimates = fit.model._estimates_at(params, fit._fit.estimates)
    state: State = {"params": params, "settings": filled_fields(estimates)}
    with np.errstate(all="ignore"):
        state["risks"] = [statistics for _, statistics in _fit_at(fit, state)._risks]
    return state


def _fit_at(fit: _Results, state: State) -> _Results:
    """The inverse of `_state_at`. Without ``risks`` in the state, they come from the rows."""
    estimates = replace(fit._fit.estimates, **state["settings"])
    record = replace(fit._fit, params=state["params"], estimates=estimates)
    risks = None
    if "risks" in state:
        risks = list(zip([labels for labels, _ in fit._risks], state["risks"], strict=True))
    return type(fit)(fit.model, record, risks)


def add_variance_uncertainty(
    fit: _Results, predict: Callable[[_Results], Prediction]
) -> Prediction:
    """What ``predict`` gives for the fit, with the variances' error in its intervals."""

    def at_upper_variances() -> list[Prediction]:
        predictions = []
        # Any warning that the rows call for has been given once already.
        with silenced():
            for state in fits_at_upper_variance(fit):
                with suppress(DataError, UndefinedMomentError):
                    predictions.append(predict(_fit_at(fit, state)))
        return predictions

    return predict(fit)._widened(at_upper_variances, fit.model._link.multiplies)
