"""The base class of the linear credibility models' results: prices and their errors.

A row's premium is ``x'β + effect``. A subclass reduces each risk's experience to a few statistics
(`_summarise`), and computes the rows' `Effects` from those (`_effects`).

A design row is *in the basis* once it is multiplied by `LinearEstimates.basis`. The risks'
statistics and the coefficients' covariance are kept in that form. In the shapes of arrays, N counts
the priced rows, R the risks and P the coefficients.
"""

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
    """What experience adds to each row's a-priori mean ``x'β``."""

    #: (N,) The amount that is added.
    effect: Array
    #: (N,) Its mean squared error, were the coefficients known.
    mse: Array
    #: (N, P) The part of the design row, in the basis, whose coefficients experience has replaced.
    #: In Bühlmann-Straub it is ``z·x̄``, as the premium is ``(x - z·x̄)'β + z·ȳ``.
    replaced: Array


class LinearResults(DistributionFreeResults):
    """A fitted distribution-free model. ``llf`` is that of the Gaussian mixed model."""

    model: LinearModel
    _fit: Fit[LinearEstimates]

    #: A row's variance goes with its mean to this power, and so does not depend on it.
    _power = 0.0

    @property
    def scale(self) -> float:
        """The variance within risks, ``epv``."""
        return float(self._fit.params[-1])

    @property
    def _theta(self) -> Array:
        return self._fit.estimates.theta

    @property
    def _epv(self) -> float:
        """The variance within risks. Unlike `scale`, it is a number even if the fit is unscaled."""
        return self._theta[-1]

    @property
    def _vhm(self) -> float:
        """The variance between risks that `structure` reports."""
        return self._theta[0]

    @property
    def _basis(self) -> Array:
        return self._fit.estimates.basis

    # Design rows in the basis.

    def _in_basis(self, rows: PricingRows) -> Array:
        """Return the rows' design in the basis (N, P)."""
        assert rows.design is not None
        return rows.design.dot(self._basis)

    def _from_basis(self, x: Array) -> Design:
        """Return the design whose rows in the basis are ``x``. This undoes `_in_basis`."""
        return Design.from_matrix(np.linalg.solve(self._basis.T, x.T).T)

    def _prior_mean(self, x: Array) -> Array:
        """Return the a-priori mean of design rows that are given in the basis."""
        return x @ np.linalg.solve(self._basis, self._coefficients)

    # The risks' statistics.

    def _dependence_and_contrast(self, rows: Portfolio) -> tuple[Any, Array]:
        """Return the `Dependence` of some rows, and the contrast (P + 1,) that gives residuals.

        The columns of its sample are the design in the basis, and then the residual from
        provisional coefficients. Those columns times the contrast are ``y - x'β`` at this fit's β.
        So is any linear function of the columns, such as a risk's mean, times the contrast.
        """
        if rows is self.model._data.rows:
            dependence = self.model._dependence
            shift = dependence.sample.coefficients - self._coefficients
            shift_in_basis = np.linalg.solve(self._basis, shift)
        else:
            counted = self.model._capped_and_decayed(rows)
            sample = Sample(counted, self._basis, self._coefficients)
            dependence = self.model._make_dependence(sample)
            shift_in_basis = np.zeros(len(self._basis))
        return dependence, np.append(shift_in_basis, 1.0)

    def _move_to_latest(self, portfolio: Portfolio, mass: Array) -> dict[str, Array]:
        """Return the statistic ``to_latest`` (R, P), if the formula has ``latest`` terms.

        It is how far each risk's weighted average design row, in the basis, moves when those terms
        take their values of the last period.
        """
        latest = portfolio.design.at_latest()
        if latest is portfolio.design:
            return {}
        moves = latest.dot(self._basis) - portfolio.design.dot(self._basis)
        totals = np.column_stack([portfolio.risks.sum(mass * column) for column in moves.T])
        return {"to_latest": totals / portfolio.risks.sum(mass)[:, None]}

    def _mean_rows(self) -> Array:
        """Return each risk's weighted average design row in the basis, in the latest period."""
        return self._risk_statistics["x"] + self._risk_statistics.get("to_latest", 0.0)

    def _risk_predictors(self) -> Array:
        """Return the average a-priori mean of each risk of the outermost grouping."""
        _, statistics = self._risks[0]
        if "collective" in statistics:
            return statistics["collective"]
        return self._prior_mean(statistics["x"])

    # Prices and their errors.

    @abstractmethod
    def _effects(self, rows: PricingRows) -> Effects:
        """Return what each row's experience adds to its a-priori mean."""

    def _unit_price(self, rows: PricingRows, rule: str) -> Price:
        """Return ``x'β + effect``, which every rule gives in the Gaussian model."""
        effects = self._effects(rows)
        return Price(rows.predictor(self._fit) + effects.effect, effects.mse)

    def _root_mse(self, mse: Array, a_priori_part: Array) -> Array:
        """Return the premiums' root mean squared error, with that of the coefficients added.

        It is ``√(mse + a'Ca)``. C is the covariance of the coordinates, and a (N, P) is the part of
        the design row that experience has not replaced, through which the premium depends on them.
        """
        estimates = self._fit.estimates
        if estimates.unscaled:
            return np.full(len(a_priori_part), np.nan)
        coefficient_mse = np.einsum("ij,ij->i", a_priori_part @ estimates.spread, a_priori_part)
        return np.sqrt(mse + coefficient_mse)

    def _check_premiums(self, premiums: Array) -> None:
        """Warn of premiums below zero, which additive terms can give."""
        if self._fit.estimates.signed:
            return
        n_negative = int((premiums < 0).sum())
        if n_negative:
            warn(
                f"{n_negative:,} premiums are negative, because this model adds its terms. For "
                "rating factors that multiply, fit MultiplicativeCredibility.",
                NegativePremiumWarning,
            )

    def _check_rule_and_time(self, rule: str, time: Column) -> None:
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
        self._check_rule_and_time(rule, time)
        columns = {"exposure": exposure, "groups": groups, "time": time}
        rows = read_rows(self, exog, which=which, history=history, **columns)
        return quote(self, rows, rule)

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
        """`predict`, with normal intervals. The interval for an observed ratio uses ``weights``."""
        self._check_rule_and_time(rule, time)
        columns = {"exposure": exposure, "groups": groups, "time": time}

        def read_weights() -> Array:
            return self._ratio_weights(exog, weights)

        def predict_with(results: LinearResults) -> Prediction:
            rows = read_rows(results, exog, which=which, history=history, **columns)
            return results._prediction(rows, read_weights)

        return self._with_variance_uncertainty(predict_with, which)

    def _prediction(self, rows: PricingRows, read_weights: Callable[[], Array]) -> Prediction:
        """Return the rows' premiums with normal intervals, taking the variances as known."""
        premiums = quote(self, rows, "bayes")
        effects = self._effects(rows)
        a_priori_part = self._in_basis(rows) - effects.replaced
        # Rows that name no risk stand for their class, whose mean has no error of a risk's level.
        level_mse = effects.mse if rows.experience.names_risks else np.zeros(len(rows))
        se = self._fit.loading * rows.volume * self._root_mse(level_mse, a_priori_part)

        def observation_sd() -> Array:
            with np.errstate(divide="ignore"):
                process_variance = self._epv * rows.volume / read_weights()
            premium_error = rows.volume * self._root_mse(effects.mse, a_priori_part)
            # Under a cap, the variances are those of capped values, which the loading scales up.
            return self._fit.loading * np.sqrt(premium_error**2 + process_variance)

        def limits(alpha: float, obs: bool) -> Array:
            sd = observation_sd() if obs else se
            half_width = critical_value(alpha) * sd
            centre = premiums.to_numpy()
            return np.column_stack([centre - half_width, centre + half_width])

        return Prediction(premiums, se, limits)

    # Comparing with other fits.

    @property
    def _by_likelihood(self) -> bool:
        return self.method in ("ml", "reml")

    @property
    def _measure(self) -> str:
        """What the likelihood is of, in words. Only fits with equal words can be ranked."""
        if self.method == "reml":
            measure = f"restricted density (REML) of {', '.join(self.model.exog_names)}"
        elif self.model._layout.roles.keys() <= {"time", "freq_weights"}:
            measure = "density"
        else:
            measure = "density of ratios"
        options = self.model._options
        if options.cap:
            measure += f", with cap {options.cap:g}"
        if options.decay:
            measure += f", with decay {options.decay:g}"
        return measure

    def _contains(self, small: Results) -> tuple[Position | None, bool]:
        """Say where a smaller model lies in this one, if it does. Its groups always matter."""
        return _position_within(self.model, small.model), True

    # The structure parameters.

    def structure(self) -> Structure:
        """Bühlmann's parameters. The mean is that of the base class, which the summary names."""
        if self._fit.estimates.unscaled:
            raise DataError(UNSCALED)
        base_mean, _ = self._base
        return Structure(base_mean, self._epv, self._vhm)

    def _structure_tables(self) -> tuple[list[Table], list[str]]:
        """Return the summary's table of the structure parameters, and the notes under it."""
        if self._fit.estimates.unscaled:
            return [], [UNSCALED]
        notes = ["The likelihood and standard errors are those of the Gaussian mixed model."]
        if self.method == "reml":
            notes.append("Restricted likelihoods compare only between fits of the same formula.")
        notes += self._between_note()
        return [structure_table(self.structure())], notes + self._base_note + self._cap_note()


def _position_within(large: LinearModel, small: object) -> Position | None:
    """Say where the small model's variances lie among the large one's; None if they do not."""
    if not isinstance(small, LinearModel):
        return None
    # Every dependence has constant levels as a special case.
    small_kind = small._dependence_class
    if not (small_kind.constant or issubclass(large._dependence_class, small_kind)):
        return None

    # A term that varies by risk in the small model must vary in the large one.
    small_varying = set(small._options.random or ())
    large_varying = set(large._options.random or large._layout.coding.terms)
    if not small_varying <= large_varying:
        return None

    small_shapes = [shape.name for shape in small._shapes]
    large_shapes = [shape.name for shape in large._shapes]
    return Position.INSIDE if small_shapes == large_shapes else Position.EDGE
