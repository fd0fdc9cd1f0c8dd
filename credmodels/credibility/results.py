"""Results of the distribution-free models."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._types import Array, Column
from ..data.portfolio import Portfolio
from ..distributions.shapes import Position
from ..errors import DataError, NegativePremiumWarning, check_choice, warn
from ..estimation.cases import Cases, read_cases
from ..estimation.inference import critical_value
from ..estimation.linear import or_linear
from ..estimation.prediction import Prediction
from ..estimation.results import Results, premium_table
from ..estimation.spread import of_partitions
from ..estimation.summary import Table, structure_table
from ..structure import Structure
from .free import UNSCALED, cap_note
from .gaussian import Sample
from .model import LinearModel


class Effects(NamedTuple):
    """What experience adds to each case's a-priori mean."""

    effect: Array
    #: Its mean squared error, were the coefficients known.
    mse: Array
    #: The part of the design row, in the basis, whose coefficients experience has replaced.
    replaced: Array


class LinearResults(Results):
    """A fitted distribution-free model. ``llf`` is that of the Gaussian mixed model."""

    model: LinearModel
    #: Whether a premium depends on the period that it is for.
    _timed = False

    @property
    def _theta(self) -> Array:
        return self._fit.settings["theta"]

    _power = 0.0

    @property
    def scale(self) -> float:
        """The variance within risks, ``epv``."""
        return float(self._fit.params[-1])

    @property
    def _basis(self) -> Array:
        return self._fit.settings["basis"]

    @property
    def _measure(self) -> str:
        options = self.model._options
        terms = "".join(
            f", with {name} {options[name]:g}" for name in ("cap", "decay") if name in options
        )
        if self.method == "reml":
            return f"restricted density (REML) of {', '.join(self.model.exog_names)}{terms}"
        return (
            "density"
            if self.model._layout.roles.keys() <= {"time", "freq_weights"}
            else "density of ratios"
        ) + terms

    @property
    def _loading(self) -> float:
        return self._fit.settings.get("loading", 1.0)

    def _capped(self, rows: Portfolio) -> Array:
        """The premiums of the fitted rows as they count, before any loading."""
        return (
            self._expected(self.model._portfolio)
            * rows.get("exposure", 1)
            / self.model._portfolio.get("exposure", 1)
            / self._loading
        )

    def _dependence(self, rows: Portfolio) -> tuple[Any, Array]:
        """The rows' sample, and the combination of its columns that is the fit's residual."""
        if rows is not self.model._rows:
            sample = Sample(self.model._weighed(rows), self._basis, self._coefficients)
            return self.model._depend(sample), np.r_[np.zeros(len(self._basis)), 1]
        dependence = self.model._dependence
        shift = dependence.sample.coefficients - self._coefficients
        return dependence, np.r_[np.linalg.solve(self._basis, shift), 1]

    @abstractmethod
    def _effects(self, cases: Cases) -> Effects:
        """What each case's experience adds."""

    def _se(self, mse: Array, rest: Array) -> Array:
        """Add the coefficients' error, which acts through ``rest`` of the design row."""
        if self._fit.settings.get("unscaled"):
            return np.full(len(rest), np.nan)
        return np.sqrt(mse + np.einsum("ij,ij->i", rest @ self._fit.settings["spread"], rest))

    def _prior_mean(self, x: Array) -> Array:
        """The a-priori mean of design rows that are given in the basis."""
        return x @ np.linalg.solve(self._basis, self._coefficients)

    def _mean(self, cases: Cases, effects: Effects) -> Array:
        exposure = cases.columns.get("exposure", 1.0)
        return self._loading * exposure * (cases.design.dot(self._coefficients) + effects.effect)

    def _checked(self, premiums: Array) -> Array:
        """Warn of premiums below zero, which additive terms can give."""
        if not self._fit.settings.get("signed") and (count := int((premiums < 0).sum())):
            warn(
                f"{count:,} premiums are negative, because this model adds its terms. For "
                "rating factors that multiply, fit MultiplicativeCredibility.",
                NegativePremiumWarning,
            )
        return premiums

    def _table(self, labels: pd.Index, *columns: Array, period: str | None = None) -> pd.DataFrame:
        table = premium_table(labels, *columns)
        if self._loading != 1:
            table[["observed", "collective", "premium", "se"]] *= self._loading
        self._checked(table["premium"].to_numpy())
        return self._captioned(table, period)

    def _risk_predictors(self) -> Array:
        values = self._risks[0][1]
        return values["collective"] if "collective" in values else self._prior_mean(values["x"])

    @property
    def _by_likelihood(self) -> bool:
        return self.method in ("ml", "reml")

    def _contains(self, small: Results) -> tuple[Position | None, bool]:
        ours, theirs = self.model._dependence_class, getattr(small.model, "_dependence_class", None)
        if theirs is None or not (theirs.constant or issubclass(ours, theirs)):
            return None, True
        if not {*small.model._options.get("random", ())} <= {
            *self.model._options.get("random", self.model._layout.coding.terms)
        }:
            return None, True
        same = [each.name for each in small.model._shapes] == [e.name for e in self.model._shapes]
        return Position.INSIDE if same else Position.EDGE, True

    def _expected(self, portfolio: Portfolio, rule: str = "bayes") -> Array:
        cases = Cases.of(self, portfolio)
        return self._mean(cases, self._effects(cases))

    def _cases(self, exog: Any, exposure: Column, time: Column, rule: str, **options: Any) -> Cases:
        check_choice("rule", rule, ("buhlmann", "bayes"))
        timed = self._timed
        if time is not None and not timed:
            raise TypeError("time= is for RecursiveCredibility. Put a trend in the formula.")
        cases = read_cases(self, exog, {"exposure": exposure}, **options)
        if exog is None:
            cases.columns = self.model._portfolio.columns | cases.columns
        if timed and cases.where and (exog is not None or time is not None):
            cases.columns["time"] = self.model._layout.numbers("time", cases.frame, time, None)
        return cases

    @of_partitions
    @or_linear
    def predict(
        self,
        exog: Any = None,
        *,
        exposure: Column = None,
        groups: Column = None,
        time: Column = None,
        history: Any = None,
        which: str = "mean",
        rule: str = "buhlmann",
    ) -> pd.Series:
        """The credibility premium of each row: a ratio, or a total if there is an exposure.

        Parameters
        ----------
        exog : DataFrame, optional
            The rows to price; by default the fitted ones.
        exposure, groups, time : str or array_like, optional
            By default, the columns of ``exog`` that have the fitted names. A new risk gets the
            a-priori premium or, in a hierarchy, that of its nearest known ancestor.
        history : DataFrame, optional
            Experience to price from in place of the fitted rows. Nothing is refitted.
        which : {"mean", "prior", "linear"}
            With each risk's experience, or without; or the linear predictor, which has none.
        rule : {"buhlmann", "bayes"}
            The two are equal in the Gaussian model.

        Returns
        -------
        Series
            With the index of ``exog``.
        """
        cases = self._cases(exog, exposure, time, rule, groups=groups, history=history, which=which)
        return pd.Series(self._checked(self._mean(cases, self._effects(cases))), index=cases.index)

    @or_linear
    def get_prediction(
        self,
        exog: Any = None,
        *,
        exposure: Column = None,
        weights: Column = None,
        groups: Column = None,
        time: Column = None,
        history: Any = None,
        which: str = "mean",
        rule: str = "buhlmann",
    ) -> Prediction:
        """`predict`, with normal intervals. That for a ratio itself needs its ``weights``."""
        given = {"groups": groups, "history": history, "which": which}
        return self._with_doubt(
            lambda fit: fit._prediction(fit._cases(exog, exposure, time, rule, **given), weights),
            which,
        )

    def _prediction(self, cases: Cases, weights: Column) -> Prediction:
        effects, size = self._effects(cases), cases.columns["exposure"]
        mean, rest = self._mean(cases, effects), cases.design.dot(self._basis) - effects.replaced
        se = self._loading * size * self._se(effects.mse * bool(cases.where), rest)

        def limits(alpha: float, obs: bool) -> Array:
            half = se
            if obs:
                given = cases.columns.get("weights") if weights is None else weights
                weight = self.model._layout.numbers("weights", cases.frame, given, 1)
                with np.errstate(divide="ignore"):
                    noise = self._theta[-1] * size / weight
                half = np.sqrt((size * self._se(effects.mse, rest)) ** 2 + noise)
            return mean[:, None] + critical_value(alpha) * half[:, None] * [-1, 1]

        return Prediction(pd.Series(self._checked(mean), index=cases.index), se, limits)

    def structure(self) -> Structure:
        """Bühlmann's parameters. The mean is that of the base class, which the summary names."""
        if self._fit.settings.get("unscaled"):
            raise DataError(UNSCALED)
        return Structure(self._base[0], self._theta[-1], self._vhm)

    @property
    def _vhm(self) -> float:
        return self._theta[0]

    def _structure_tables(self) -> tuple[list[Table], list[str]]:
        if self._fit.settings.get("unscaled"):
            return [], [UNSCALED]
        notes = ["The likelihood and standard errors are those of the Gaussian mixed model."]
        if self.method == "reml":
            notes.append("Restricted likelihoods compare only between fits of the same formula.")
        return [structure_table(self.structure())], notes + self._base_note + cap_note(self._fit)
