"""Results of the distribution-free models."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from credmodels._types import Array, Column
from credmodels.credibility.base import UNSCALED
from credmodels.credibility.engine.gaussian import Sample
from credmodels.credibility.linear import LinearEstimates, LinearModel
from credmodels.credibility.results import RULES, DistributionFreeResults
from credmodels.data.formula.design import Design
from credmodels.data.portfolio import Portfolio
from credmodels.distributions.shapes import Position
from credmodels.errors import DataError, NegativePremiumWarning, check_choice, warn
from credmodels.estimation.inference.prediction import Prediction
from credmodels.estimation.inference.wald import critical_value
from credmodels.estimation.predicting.linear import or_linear
from credmodels.estimation.predicting.partitioned import of_partitions
from credmodels.estimation.predicting.price import Price, quote
from credmodels.estimation.predicting.reading import read_rows
from credmodels.estimation.predicting.rows import PricingRows
from credmodels.estimation.record import Fit
from credmodels.estimation.results import Results
from credmodels.estimation.summary import Table, structure_table
from credmodels.structure import Structure


class Effects(NamedTuple):
    """What experience adds to each row's a-priori mean."""

    effect: Array
    #: Its mean squared error, were the coefficients known.
    mse: Array
    #: The part of the design row, in the basis, whose coefficients experience has replaced.
    replaced: Array


class LinearResults(DistributionFreeResults):
    """A fitted distribution-free model. ``llf`` is that of the Gaussian mixed model."""

    model: LinearModel
    _fit: Fit[LinearEstimates]

    @property
    def _theta(self) -> Array:
        return self._fit.estimates.theta

    _power = 0.0

    @property
    def scale(self) -> float:
        """The variance within risks, ``epv``."""
        return float(self._fit.params[-1])

    @property
    def _basis(self) -> Array:
        return self._fit.estimates.basis

    @property
    def _measure(self) -> str:
        options = self.model._options
        terms = ""
        if options.cap:
            terms += f", with cap {options.cap:g}"
        if options.decay:
            terms += f", with decay {options.decay:g}"
        if self.method == "reml":
            return f"restricted density (REML) of {', '.join(self.model.exog_names)}{terms}"
        return (
            "density"
            if self.model._layout.roles.keys() <= {"time", "freq_weights"}
            else "density of ratios"
        ) + terms

    def _dependence(self, rows: Portfolio) -> tuple[Any, Array]:
        """The rows' sample, and the combination of its columns that is the fit's residual."""
        if rows is not self.model._data.rows:
            sample = Sample(self.model._capped_and_decayed(rows), self._basis, self._coefficients)
            return self.model._depend(sample), np.r_[np.zeros(len(self._basis)), 1]
        dependence = self.model._dependence
        shift = dependence.sample.coefficients - self._coefficients
        return dependence, np.r_[np.linalg.solve(self._basis, shift), 1]

    @abstractmethod
    def _effects(self, rows: PricingRows) -> Effects:
        """What each row's experience adds."""

    def _unit_price(self, rows: PricingRows, rule: str) -> Price:
        """``x'β + effect``. Every rule gives this in the Gaussian model."""
        effects = self._effects(rows)
        return Price(rows.predictor(self._coefficients) + effects.effect, effects.mse)

    def _in_basis(self, rows: PricingRows) -> Array:
        """The rows' design in the orthonormal basis."""
        assert rows.design is not None
        return rows.design.dot(self._basis)

    def _from_basis(self, x: Array) -> Design:
        """The inverse of `_in_basis`."""
        return Design.from_matrix(np.linalg.solve(self._basis.T, x.T).T)

    def _move_to_latest(self, portfolio: Portfolio, mass: Array) -> dict[str, Array]:
        """The statistic ``to_latest``: what the ``latest`` terms move each risk's mean row by."""
        latest = portfolio.design.at_latest()
        if latest is portfolio.design:
            return {}
        moves = latest.dot(self._basis) - portfolio.design.dot(self._basis)
        totals = np.column_stack([portfolio.risks.sum(mass * column) for column in moves.T])
        return {"to_latest": totals / portfolio.risks.sum(mass)[:, None]}

    def _mean_rows(self) -> Array:
        """Each risk's weighted average design row in the basis, in the latest period."""
        return self._risk_statistics["x"] + self._risk_statistics.get("to_latest", 0.0)

    def _se(self, mse: Array, rest: Array) -> Array:
        """Add the coefficients' error, which acts through ``rest`` of the design row."""
        if self._fit.estimates.unscaled:
            return np.full(len(rest), np.nan)
        return np.sqrt(mse + np.einsum("ij,ij->i", rest @ self._fit.estimates.spread, rest))

    def _prior_mean(self, x: Array) -> Array:
        """The a-priori mean of design rows that are given in the basis."""
        return x @ np.linalg.solve(self._basis, self._coefficients)

    def _check_premiums(self, premiums: Array) -> None:
        """Warn of premiums below zero, which additive terms can give."""
        if not self._fit.estimates.signed and (count := int((premiums < 0).sum())):
            warn(
                f"{count:,} premiums are negative, because this model adds its terms. For "
                "rating factors that multiply, fit MultiplicativeCredibility.",
                NegativePremiumWarning,
            )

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
        if not {*(small.model._options.random or ())} <= {
            *(self.model._options.random or self.model._layout.coding.terms)
        }:
            return None, True
        same = [each.name for each in small.model._shapes] == [e.name for e in self.model._shapes]
        return Position.INSIDE if same else Position.EDGE, True

    def _check_options(self, rule: str, time: Column) -> None:
        check_choice("rule", rule, RULES)
        if time is not None and not self._depends_on_time:
            raise TypeError("time= is for RecursiveCredibility. Put a trend in the formula.")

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
        self._check_options(rule, time)
        columns = {"exposure": exposure, "groups": groups, "time": time}
        return quote(self, read_rows(self, exog, which=which, history=history, **columns), rule)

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
        self._check_options(rule, time)
        columns = {"exposure": exposure, "groups": groups, "time": time}

        def predict_with(fit: LinearResults) -> Prediction:
            rows = read_rows(fit, exog, which=which, history=history, **columns)
            return fit._prediction(rows, lambda: self._ratio_weights(exog, weights))

        return self._with_variance_uncertainty(predict_with, which)

    def _prediction(self, rows: PricingRows, read_weights: Callable[[], Array]) -> Prediction:
        premiums = quote(self, rows, "bayes")
        effects = self._effects(rows)
        a_priori_part = self._in_basis(rows) - effects.replaced
        # Rows that name no risk stand for their class, whose mean has no error of a risk's level.
        level_mse = effects.mse if rows.experience.names_risks else np.zeros(len(rows))
        se = self._fit.loading * rows.volume * self._se(level_mse, a_priori_part)

        def limits(alpha: float, obs: bool) -> Array:
            spread = se
            if obs:
                with np.errstate(divide="ignore"):
                    noise = self._theta[-1] * rows.volume / read_weights()
                spread = np.sqrt((rows.volume * self._se(effects.mse, a_priori_part)) ** 2 + noise)
            return premiums.to_numpy()[:, None] + critical_value(alpha) * spread[:, None] * [-1, 1]

        return Prediction(premiums, se, limits)

    def structure(self) -> Structure:
        """Bühlmann's parameters. The mean is that of the base class, which the summary names."""
        if self._fit.estimates.unscaled:
            raise DataError(UNSCALED)
        return Structure(self._base[0], self._theta[-1], self._vhm)

    @property
    def _vhm(self) -> float:
        return self._theta[0]

    def _structure_tables(self) -> tuple[list[Table], list[str]]:
        if self._fit.estimates.unscaled:
            return [], [UNSCALED]
        notes = ["The likelihood and standard errors are those of the Gaussian mixed model."]
        if self.method == "reml":
            notes.append("Restricted likelihoods compare only between fits of the same formula.")
        return [structure_table(self.structure())], notes + self._base_note + self._cap_note()
