"""What Wald's intervals miss: shapes near a boundary, and their error's part in a premium's."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from credmodels._types import Array, State, Values
from credmodels.errors import DataError, UndefinedMomentError, check_choice, listing
from credmodels.estimation.inference.prediction import Prediction
from credmodels.estimation.inference.wald import Inference, critical_value
from credmodels.estimation.record import filled_fields

#: Wald's interval misleads once the error is this share of the way to the end of the range.
_MISLEADS = 0.25
#: A variance that is known to this share of itself widens a premium's interval by under 2%.
_KNOWN = 0.05
#: A summary does not wait for the profiles of more shapes than this.
_MOST_SHAPES = 7
#: The only level whose profile limits a saved fit keeps.
_ALPHA = 0.05


class Doubt(Inference):
    """The part of a fit's results that profiles its likelihood."""

    _risks: Any
    _many: Any

    def conf_int(
        self, alpha: float = 0.05, cols: Values = None, *, method: str = "wald"
    ) -> pd.DataFrame:
        """Confidence intervals for the parameters.

        Parameters
        ----------
        alpha : float
            One less the coverage.
        cols : list of int or str, optional
            Give only these parameters.
        method : {"wald", "profile"}
            Wald's interval for a shape is formed on the log or logit scale, and there is none on a
            boundary. A profile interval holds the values that a likelihood-ratio test would
            accept, and may end on the boundary. It refits the model a few times for each limit.

        Returns
        -------
        DataFrame
            The lower limits in column 0 and the upper in column 1.
        """
        check_choice("method", method, ("wald", "profile"))
        table = self._wald(alpha).loc[self._chosen(cols)]
        if method == "profile":
            if self.cov_type != "nonrobust":
                raise ValueError(
                    f"A profile interval assumes the model, and cov_type={self.cov_type!r} does "
                    "not. Fit by maximum likelihood with the default cov_type."
                )
            self.model._data.representative_rows  # noqa: B018  A fit without its rows is refused here.
            for name in table.index:
                table.loc[name] = self._profiled(self.model.param_names.index(name), alpha)
        return table

    def _profiled(self, place: int, alpha: float) -> list[float]:
        profile, critical = self.model._profile(self._fit, place), critical_value(alpha)
        limits = (profile and profile.limit(side, critical) for side in (-1, 1))
        low, high = (each.value if each else np.nan for each in limits)
        # An estimate by moments may lie outside.
        return [min(low, self._fit.params[place]), max(high, self._fit.params[place])]

    def _doubt(self, place: int) -> float:
        """A shape's standard error over its distance from the nearer end of its range."""
        shape, value = (
            self.model._shapes[place - len(self.model.exog_names)],
            self._fit.params[place],
        )
        room, se = np.abs(value - np.array(shape.span)).min(), self.bse.iloc[place]
        return se / room if np.isfinite(se) and room else np.inf

    @property
    def _can_profile(self) -> bool:
        model = self.model
        ready = model._data.is_held and self.converged and np.isfinite(self._fit.llf)
        return ready and len(model._shapes) <= _MOST_SHAPES

    def _profiles(self, alpha: float) -> dict[str, list[float]]:
        """The profile limits of the shapes whose Wald limits would mislead."""
        diagnostics, names = self._fit.diagnostics, self.model.param_names
        if alpha == _ALPHA and diagnostics.profiles is not None:
            return diagnostics.profiles
        if not self._can_profile or self.cov_type != "nonrobust":
            return {}
        places = range(len(self.model.exog_names), len(names))
        doubtful, linked = {e for e in places if self._doubt(e) > _MISLEADS}, self.model._linked
        doubtful |= linked if doubtful & linked else set()
        found = {names[e]: self._profiled(e, alpha) for e in sorted(doubtful)}
        found = {name: limits for name, limits in found.items() if not np.isnan(limits).any()}
        if alpha == _ALPHA:
            diagnostics.profiles = found
        return found

    def _best_limits(self, alpha: float) -> tuple[pd.DataFrame, list[str]]:
        """A summary's intervals, and its note on them."""
        table, found = self._wald(alpha), self._profiles(alpha)
        for name, limits in found.items():
            table.loc[name] = limits
        note = (
            f"Profile-likelihood intervals are shown for {listing(found, 7)}: Wald's would mislead."
        )
        return table, [note] * bool(found)

    def _wider(self) -> list[State]:
        """The fit at the upper limit of each variance that is in doubt, as it is saved."""
        diagnostics, model = self._fit.diagnostics, self.model
        if (
            diagnostics.wider is None
            and self._can_profile
            and model._layout.groups
            and not self._many
        ):
            points = (self._upper(place) for place in model._variances)
            diagnostics.wider = [self._state_at(each) for each in points if each is not None]
        return diagnostics.wider or []

    def _upper(self, place: int) -> Array | None:
        fit, doubt, critical = self._fit, self._doubt(place), critical_value(_ALPHA)
        if doubt < _KNOWN:
            return None
        return self.model._widened(fit, place, critical, exactly=doubt > _MISLEADS / 2)

    def _state_at(self, params: Array) -> State:
        state = {
            "params": params,
            "settings": filled_fields(self.model._estimates_at(params, self._fit.estimates)),
        }
        with np.errstate(all="ignore"):
            return state | {"risks": [values for _, values in self._moved(state)._risks]}

    def _moved(self, state: State) -> Any:
        fit = replace(
            self._fit,
            params=state["params"],
            estimates=replace(self._fit.estimates, **state["settings"]),
        )
        labels = (each for each, _ in self._risks)
        risks = list(zip(labels, state["risks"], strict=True)) if "risks" in state else None
        return type(self)(self.model, fit, risks)  # type: ignore[call-arg]

    def _with_variance_uncertainty(
        self, predict: Callable[[Any], Prediction], which: str
    ) -> Prediction:
        """What ``predict`` gives for this fit, with the variances' error in its intervals."""

        def others() -> list[Prediction]:
            found = []
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                # Whatever the rows call for has been said once.
                warnings.simplefilter("ignore")
                for state in self._wider():
                    with suppress(DataError, UndefinedMomentError):
                        found.append(predict(self._moved(state)))
            return found

        own = predict(self)
        return own if which == "prior" else own._widened(others, self.model._link.multiplies)
