"""The base of every fit's results.

`Results` is the public face of a fit, and the list of what a family must supply. The work behind
each method is done by a plain function, in `predicting`, `inference`, `diagnostics` or `saving`.
"""

from __future__ import annotations

import copy
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special

from credmodels._cached import cached_property
from credmodels._types import Array, Seed, State, Values
from credmodels.data.formula.base_class import ALL_ZERO
from credmodels.data.formula.factors import Factor
from credmodels.data.portfolio import Portfolio
from credmodels.data.response import Response
from credmodels.distributions.shapes import Position
from credmodels.errors import FormatError, check_choice, check_whole, silenced, suggestion
from credmodels.estimation import saving
from credmodels.estimation.diagnostics import checks, residuals
from credmodels.estimation.diagnostics.checks import Check
from credmodels.estimation.diagnostics.dispersion import Dispersion
from credmodels.estimation.inference import intervals
from credmodels.estimation.inference.bootstrap import bootstrap
from credmodels.estimation.inference.prediction import Prediction
from credmodels.estimation.inference.wald import WaldResults, critical_value
from credmodels.estimation.model import Model
from credmodels.estimation.options import rejecting_unknown_keywords
from credmodels.estimation.predicting import partitioned, tables
from credmodels.estimation.predicting.price import Price, price
from credmodels.estimation.predicting.reading import base_class, observed_rows
from credmodels.estimation.predicting.rows import PricingRows, Risks
from credmodels.estimation.predicting.tables import Credibility, Totals
from credmodels.estimation.pricer import Pricer
from credmodels.estimation.record import Fit, filled_fields
from credmodels.estimation.shrinkage import terms_table
from credmodels.estimation.summary import Frames, Table, Tables, estimates, summary_tables


class Results(WaldResults, Pricer):
    """A fitted model. Every model's ``fit`` returns a subclass of this."""

    def __init__(self, model: Model, fit: Fit, risks: Risks | None = None) -> None:
        self.model = model
        self._fit = fit
        model._shrinkage = fit.shrinkage
        if risks is not None:
            self._risks = risks

    # What every family must supply.

    @abstractmethod
    def _summarise(self, portfolio: Portfolio) -> Risks:
        """Compute all that prices need to know of each risk, its ``weight`` among them."""

    @abstractmethod
    def _unit_price(self, rows: PricingRows, rule: str) -> Price:
        """The price of one unit of volume in each row, before any loading."""

    @abstractmethod
    def _risk_rows(self, depth: int) -> PricingRows:
        """The row that stands for each risk of a grouping in the coming period."""

    @abstractmethod
    def _credibility(self, depth: int, rows: PricingRows, premium: Price) -> Credibility:
        """The columns that explain the premiums of `_risk_rows`."""

    @abstractmethod
    def premiums(self, rule: str = "bayes") -> pd.DataFrame:
        """Each risk's ``weight``, ``observed``, ``collective``, ``z``, ``premium`` and ``se``."""

    @abstractmethod
    def predict(self, exog: Any = None, *, which: str = "mean", rule: str = "bayes") -> pd.Series:
        """The premium of each row."""

    @property
    @abstractmethod
    def _measure(self) -> str:
        """What the likelihood is of, in words. Only fits with equal measures can be ranked."""

    # What a family may supply for its prices.

    #: Whether a risk's premium depends on the period that it is for, besides the formula.
    _depends_on_time = False

    def _check_rows(self, rows: PricingRows) -> None:
        """Refuse rows whose price the data do not determine."""

    def _check_premiums(self, premiums: Array) -> None:
        """Refuse, or warn of, prices that cannot be charged."""

    def _modification_limits(self, depth: int, premiums: pd.DataFrame, alpha: float) -> Array:
        """The lower and the upper limits of the modifications, from the premiums' errors."""
        premium, se, collective = premiums[["premium", "se", "collective"]].to_numpy().T
        lower, upper = self.model._link.interval(premium, se, critical_value(alpha))
        # A normal interval is cut off at zero, unless the premium is itself below that.
        return np.array([np.maximum(lower, np.minimum(premium, 0)), upper]) / collective

    def _counted_totals(self, premiums: pd.DataFrame) -> dict[str, Array]:
        """Further columns of `modifications`, if the model reweighs what happened."""
        return {}

    def _totals_before_version_4(self, depth: int) -> Totals:
        """What stands in for the totals of `modifications` in a file that does not hold them."""
        raise NotImplementedError

    @property
    def _coming_period(self) -> float:
        """The period after the last, in a family that `_depends_on_time`."""
        raise NotImplementedError

    @property
    def _latest_factors(self) -> list[Factor]:
        """The ``latest`` terms, which `_risk_rows` has in their last period."""
        return [factor for factor in self.model._layout.factors if factor.is_latest]

    def _with_params(self, params: Array) -> Self:
        """The fit at slightly different parameters, to price newcomers with."""
        return type(self)(self.model, replace(self._fit, params=params), [])

    def _risk_predictors(self) -> Array:
        """Each risk's average a-priori linear predictor."""
        return np.log(np.maximum(self._risk_statistics["scale"], 1e-300))

    def _average_class(self) -> Any:
        """The distribution of a year's claims at the average a-priori frequency, or None."""

    @property
    def _varies(self) -> bool:
        """Whether risks differ in anything but their rating factors."""
        return True

    # What a family may supply for its tests, diagnostics and summary.

    @property
    def _by_likelihood(self) -> bool:
        """Whether the estimates maximise a likelihood."""
        return self.method != "moments"

    def _contains(self, small: Results) -> tuple[Position | None, bool]:
        """Where a smaller fit's law lies in this one, or None; and whether its groups matter."""
        return Position.INSIDE if type(small.model) is type(self.model) else None, True

    def _simulate(self, count: int, seed: Seed) -> Iterator[Portfolio]:
        """Portfolios like the fitted one, with responses drawn from the fit."""
        raise ValueError("bootstrap= is for the mixed distributions.")

    @property
    def _power(self) -> float:
        """A ratio's variance is ``scale·mean^power`` over its volume."""
        return self.model._response.power

    def _unit_variance(self, rows: Portfolio, mean: Array) -> Array:
        """Each fitted row's variance, over `scale`."""
        return residuals.power_variance(rows, mean, self._power)

    def _unit_deviance(self, rows: Portfolio, mean: Array) -> Array:
        """Each fitted row's part of the deviance."""
        return residuals.power_deviance(rows, mean, self._power)

    def _tails(self, rows: Portfolio) -> tuple[Array, Array, Array]:
        """For each fitted row, the probabilities of less, of just as much, and of more."""
        raise NotImplementedError(
            f"{type(self.model).__name__} assumes no distribution, so it has no quantile "
            "residuals. Use resid_pearson."
        )

    #: For counts: the ``observed`` and ``expected`` rows by their claims, in cells of a least size.
    _frequencies: Callable[[float], pd.DataFrame] | None = None

    def _cumulative(self) -> pd.DataFrame:
        """The observed and expected cumulative shares of a P-P plot."""
        return residuals.normal_cumulative(self)

    def _quantiles(self, shares: Array) -> Array | None:
        """The fitted quantiles, if all rows have one continuous distribution."""
        return None

    def _overdispersion(self) -> Dispersion | None:
        """How much the rows of a risk vary, if the model assumes that and does not measure it."""
        return None

    def _own_checks(self) -> Iterator[Check]:
        """The checks of the family's dispersion and distribution."""
        yield checks.dispersion_check(self, 1.0)

    def _row_variances(self, rows: Portfolio, mean: Array, largest: float) -> Array:
        """Each row's variance, given the largest response. By default it is its squared error."""
        return (rows.y - mean) ** 2

    def _collected(self) -> float:
        """What the premiums of a model that adds its terms would have brought in on its rows."""
        rows = self.model._portfolio
        return float(rows.weights @ self._expected(rows))

    def _structure_tables(self) -> tuple[list[Table], list[str]]:
        """The summary's last tables, and its notes on them."""
        return [], []

    # The fit's risks and its base class.

    @cached_property
    def _risks(self) -> Risks:
        if self.model._data.partitions:
            return partitioned.collect_risks(self)
        risks = []
        for labels, statistics in self._summarise(self.model._portfolio):
            # A loaded copy has this order in memory, and so both give identical sums.
            contiguous = {name: np.ascontiguousarray(array) for name, array in statistics.items()}
            risks.append((labels, contiguous))
        return risks

    @property
    def _risk_statistics(self) -> dict[str, Array]:
        """The statistics of the innermost risks."""
        return self._risks[self._depth(None)][1]

    def _depth(self, level: str | int | None) -> int:
        """The place of a grouping that is named or, among the nested ones, numbered."""
        layout = self.model._layout
        names = layout.groups + layout.crossed
        if isinstance(level, str):
            if level not in names:
                raise ValueError(f"There is no level {level!r}. {suggestion(level, names)}")
            return names.index(level)
        nested = max(len(layout.groups), 1)
        if level is not None and not -nested <= level < nested:
            raise ValueError(f"level must be from 0 to {nested - 1}; got {level}.")
        return (-1 if level is None else level) % nested

    @property
    def _copies(self) -> Values:
        """How many times each risk occurs."""
        return 1.0 if self.model._layout.groups else self.model._portfolio.get("freq_weights", 1)

    @property
    def _coefficients(self) -> Array:
        return self._fit.params[: len(self.model.exog_names)]

    @cached_property
    def _base(self) -> tuple[float, str]:
        """The base class's linear predictor, and its description."""
        return base_class(self)

    @property
    def _base_note(self) -> list[str]:
        words = self._base[1]
        if self._fit.shrinkage:
            return [f"The last tables are for {words}, before the shrunk terms' relativities."]
        if len(self._coefficients) <= 1 and words == ALL_ZERO:
            return []
        return [f"The last tables are for {words}."]

    @property
    def _identity(self) -> tuple[str, Response, str]:
        return type(self.model).__name__, self.model._response, self._base[1]

    # Prices.

    def _expected(self, portfolio: Portfolio, rule: str = "bayes") -> Array:
        """The expected response in observed rows, given the fitted experience.

        Their claims are taken to be capped as the fitted ones were.
        """
        return price(self, observed_rows(self, portfolio), rule).mean / self._fit.excess_loading

    def _without_excess(self) -> Self:
        """The fit before any loading for capped claims, which prices the rows as it saw them."""
        if self._fit.excess_loading == 1:
            return self
        return type(self)(self.model, replace(self._fit, excess_loading=1.0), self._risks)

    def _predictor_variance(self, rows: PricingRows) -> Array:
        """The variance that the coefficients' error gives each row's linear predictor."""
        assert rows.design is not None
        return self._fit.predictor_variance(rows.design)

    def _with_variance_uncertainty(
        self, predict: Callable[[Self], Prediction], which: str
    ) -> Prediction:
        """The intervals of ``get_prediction``. A class's mean does not depend on the variances."""
        if (loading := self._fit.excess_loading) != 1:
            unloaded = self._without_excess()._with_variance_uncertainty(predict, which)
            return unloaded._times(loading)
        if which == "prior":
            return predict(self)
        return intervals.add_variance_uncertainty(self, predict)

    def _premiums_of(self, depth: int, rule: str = "bayes") -> pd.DataFrame:
        """The premiums of one grouping, by its place among the nested and then the crossed."""
        return tables.premium_table(self, depth, self._risk_rows(depth), rule)

    def _premiums_at(self, values: dict[str, Any], rule: str) -> pd.DataFrame:
        """The premiums of each risk's last rows, with some columns set to these values."""
        return tables.premiums_at(self, values, rule)

    def modifications(
        self, level: str | int | None = None, balance: bool = False, *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Each group's experience modification, with its interval.

        Parameters
        ----------
        level : str or int, optional
            A column of ``groups`` or ``crossed``; by default the innermost of the groups.
        balance : bool
            Rescale the modifications, so that the modified expected total is the actual one.
        alpha : float
            One less the coverage.

        Returns
        -------
        DataFrame
            By label: the ``weight``; the ``actual`` total that happened; the total ``expected`` of
            the same rows from the rating factors and all the outer and crossed levels; ``z``; the
            ``modification``, which is the premium over the a-priori premium; and its ``lower``
            and ``upper`` limits. A distribution-free model adds ``counted_actual`` and
            ``counted_expected``: both totals as it counts them, after any cap, decay and
            weighting. Its modification is ``z·counted_actual/counted_expected + 1 - z``.
        """
        depth = self._depth(level)
        table = tables.modification_table(self, depth, self._premiums_of(depth), alpha)
        return tables.balanced(table, self._copies) if balance else table

    def terms(self) -> pd.DataFrame:
        """The formula's ``shrink`` and ``smooth`` terms.

        Returns
        -------
        DataFrame
            By term: the ``variance`` of its levels' log relativities or, for a smooth, of one step
            between bands; its effective degrees of freedom, ``edf``; and its number of ``levels``.
            A term with a variance of zero earns no credibility, and moves no price.
        """
        return terms_table(self.model._layout.coding, self._fit.shrinkage)

    def _random_effects(self) -> pd.DataFrame:
        return tables.random_effects(self)

    @property
    def random_effects(self) -> dict[Any, pd.Series]:
        """By label, what each innermost risk's experience adds to its linear predictor.

        Where the terms multiply, that is the log of its `modifications`, and so of a posterior
        mean. For many risks, or for another level, use that table.
        """
        if not self.model._layout.groups:
            raise NotImplementedError("A model without groups= has no random effects.")
        return dict(self._random_effects().iterrows())

    # How the fit went.

    @property
    def llf(self) -> float:
        """The log-likelihood, with all its constants."""
        return self._fit.llf

    @property
    def aic(self) -> float:
        """Akaike's criterion, ``-2·llf + 2·k_params``."""
        return -2 * self.llf + 2 * self.k_params

    @property
    def bic(self) -> float:
        """Schwarz's criterion, ``-2·llf + k_params·log(nobs)``."""
        return -2 * self.llf + self.k_params * float(np.log(self.nobs))

    @property
    def converged(self) -> bool:
        """Whether the fit ended at a verified optimum, which may be on the boundary."""
        return self._fit.converged

    @property
    def on_boundary(self) -> bool:
        """Whether an estimate lies on the edge of its range. The summary says what that means."""
        return bool(self._fit.boundary)

    @property
    def method(self) -> str:
        """The method of the fit."""
        return self._fit.method

    @property
    def mle_retvals(self) -> dict[str, Any]:
        """Convergence and the number of iterations, where statsmodels keeps them."""
        return {"converged": self.converged, "iterations": self._fit.iterations}

    def _check_and_warn(self) -> Self:
        """Check a new fit against its data, and warn of whatever the user must know."""
        checks.record_cautions(self)
        self._fit.announce()
        return self

    def check(self, *, time: str | None = None) -> pd.DataFrame:
        """Whether the prices can be trusted, and what to do if not.

        Parameters
        ----------
        time : str, optional
            The column of periods. By default that of the fit, or one named like ``year``. Dates
            are grouped into years, quarters or months.

        Returns
        -------
        DataFrame
            By check: its ``value``, whether it is ``ok``, and its ``advice``. Without the fitted
            rows there are only the checks from ``convergence`` to ``dispersion``.
        """
        return checks.check_table(self, time)

    # Residuals, and the model without covariates.

    @property
    def scale(self) -> float:
        """The dispersion: an observation's variance, over its mean to the model's power.

        That is 1 for counts, the squared coefficient of variation of a claim, Tweedie's φ, and
        ``epv`` where the terms add. With groups, it is given the risk's level.
        """
        return 1.0

    @property
    def fittedvalues(self) -> pd.Series:
        """The expected response in each fitted row; in a panel, given the risk's experience."""
        rows = self.model._portfolio
        return pd.Series(self._expected(rows) / self.model._response_divisor(rows), rows.index)

    @property
    def resid(self) -> pd.Series:
        """The response less `fittedvalues`."""
        return -self.fittedvalues + self.model.endog

    resid_response = resid

    @property
    def resid_pearson(self) -> pd.Series:
        """`resid` over the root of the variance function. As in a GLM, `scale` is left out."""
        return residuals.pearson_residuals(self)

    @property
    def resid_deviance(self) -> pd.Series:
        """The signed root of each row's part of `deviance`."""
        return residuals.deviance_residuals(self)

    def resid_quantile(self, seed: Seed = 0) -> pd.Series:
        """Randomised quantile residuals (Dunn and Smyth 1996): standard normal under the model.

        Each is of the row's a-priori distribution, so a risk's residuals are correlated. Any outer
        levels are held at one draw from their posterior, which does not depend on ``seed``.

        Parameters
        ----------
        seed : int or Generator
            What spreads a count, a zero loss or a capped claim over its own probability.

        Returns
        -------
        Series
        """
        return residuals.quantile_residuals(self, seed)

    @property
    def deviance(self) -> float:
        """That of the model's variance function about `fittedvalues`, without `scale`."""
        return residuals.counted_sum(self, self.resid_deviance.to_numpy() ** 2)

    @property
    def pearson_chi2(self) -> float:
        """The sum of squares of `resid_pearson`."""
        return residuals.counted_sum(self, self.resid_pearson.to_numpy() ** 2)

    @cached_property
    def _null(self) -> Results:
        return residuals.fit_without_covariates(self)

    def _null_by_likelihood(self) -> Results:
        if not self._by_likelihood or self.method == "reml":
            raise NotImplementedError(
                f"A likelihood ratio needs maximum likelihood, and the method is {self.method!r}. "
                "Fit by that, if the model has a likelihood, or use credmodels.backtest."
            )
        return self._null

    @property
    def llnull(self) -> float:
        """`llf` with an intercept alone. The exposure, the groups and the shapes stay."""
        return self._null_by_likelihood().llf

    @property
    def llr(self) -> float:
        """The likelihood-ratio statistic of the covariates, ``2·(llf - llnull)``."""
        return 2 * (self.llf - self.llnull)

    @property
    def llr_pvalue(self) -> float:
        """The chi-square p-value of `llr`; NaN without covariates, or with shrunk terms."""
        if self._fit.shrinkage:
            return np.nan
        df = self.k_params - self._null_by_likelihood().k_params
        return float(special.chdtrc(df, max(self.llr, 0))) if df > 0 else np.nan

    @property
    def prsquared(self) -> float:
        """McFadden's pseudo R², ``1 - llf/llnull``. For amounts it depends on the currency."""
        return 1 - self.llf / self.llnull

    @property
    def null_deviance(self) -> float:
        """The deviance about the `fittedvalues` of the model with an intercept alone."""
        null_means = residuals.fitted_means(self._null)
        return residuals.counted_sum(self, self._unit_deviance(self.model._portfolio, null_means))

    # Intervals and other covariances.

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
        if method == "wald":
            return table
        if self.cov_type != "nonrobust":
            raise ValueError(
                f"A profile interval assumes the model, and cov_type={self.cov_type!r} does "
                "not. Fit by maximum likelihood with the default cov_type."
            )
        self.model._data.representative_rows  # noqa: B018  A fit without rows is refused here.
        for name in table.index:
            place = self.model.param_names.index(name)
            table.loc[name] = intervals.profile_limits(self, place, alpha)
        return table

    # statsmodels derives these from score_obs, which is wrong under weights and at a boundary.

    @property
    def covjhj(self) -> pd.DataFrame:
        """The sandwich covariance, as from ``fit(cov_type="HC0")``."""
        return self._refit(self.model, cov_type="HC0").cov_params()

    @property
    def bsejhj(self) -> pd.Series:
        """The standard errors from `covjhj`."""
        return self._series(np.sqrt(np.diag(self.covjhj)))

    @property
    def covjac(self) -> Any:
        """Not offered: use `cov_params` or `covjhj`."""
        raise AttributeError("covjac is not offered. Use cov_params(), or fit(cov_type='HC0').")

    bsejac = covjac

    def _refit(self, model: Model, **options: Any) -> Self:
        """Fit another model as this one was fitted, without warnings."""
        with silenced():
            return model.fit(method=self.method, **filled_fields(self._fit.options), **options)

    @partial(rejecting_unknown_keywords, ignored=("method", "disp", "store"))
    def bootstrap(self, nrep: int = 100, *, seed: Seed = 0) -> tuple[pd.Series, pd.Series, Array]:
        """Refit to portfolios of whole risks drawn with replacement.

        The levels of any crossed grouping are drawn too.

        Parameters
        ----------
        nrep : int
            The number of portfolios.
        seed : int or Generator
            The source of randomness.

        Returns
        -------
        mean, std : Series
            Of the finite estimates. A `FitWarning` counts the others.
        estimates : ndarray
            One row a portfolio: NaN where the fit failed, and inf for a parameter without bound.
        """
        return bootstrap(self, check_whole("nrep", nrep, 1), np.random.default_rng(seed))

    # Showing and saving.

    def summary(
        self,
        alpha: float = 0.05,
        *,
        title: str | None = None,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
    ) -> Tables:
        """The fit's statistics, estimates and credibility structure.

        Parameters
        ----------
        alpha : float
            One less the coverage of the intervals.
        title : str, optional
            A heading in place of the model's name.
        yname : str, optional
            Another name for the response.
        xname : list of str, optional
            Other names for the coefficients, or for all the parameters.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        return summary_tables(self, alpha, title, yname, xname)

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> Frames:
        """`summary`, whose ``tables`` are two DataFrames: the facts, and the estimates.

        It prints as `summary` does, so ``float_format`` has no effect.
        """
        shown = self.summary(alpha, title=title, yname=yname, xname=xname)
        limits, _ = intervals.summary_limits(self, alpha)
        return Frames(shown, estimates(self, alpha, limits, xname))

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def __repr__(self) -> str:
        return f"<Results of {repr(self.model)[1:-1]}, llf {self.llf:.4f}>"

    def remove_data(self) -> None:
        """Drop the fitted rows. Predictions, the summary and a panel's premiums still work."""
        risks = saving.prepare_to_drop_rows(self)
        self.model = self.model._with_rows(None)
        for cached in ("_risks", "_fitted_posterior", "_null"):
            self.__dict__.pop(cached, None)
        if risks is not None:
            self._risks = risks

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Save the fit, for `credmodels.load`.

        Parameters
        ----------
        fname : str or path
            The JSON file, which holds no raw rows. As in statsmodels, a name ending in ``.pkl``
            or ``.pickle``, or an open binary file, gets a pickle instead. A fit to a Dask table
            with over a million risks keeps them beside the JSON file, in one that ends in
            ``risks.parquet``.
        remove_data : bool
            Leave the rows out of a pickle too.
        """
        saving.save(self, fname, remove_data)

    @classmethod
    def load(cls, fname: Any) -> Any:
        """Open what `save` wrote. A pickle runs code: open only those that you trust."""
        if not saving.is_json_path(fname):
            return super().load(fname)
        fits = saving.read_fits(fname, None)
        if len(fits) > 1:
            raise FormatError(f"{fname} holds two models. Open it with credmodels.load.")
        return fits[0]

    def __copy__(self) -> Self:
        return type(self)(self.model, self._fit, vars(self).get("_risks"))

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return type(self)(copy.copy(self.model), copy.deepcopy(self._fit), vars(self).get("_risks"))

    def __reduce__(self) -> tuple[Callable[[State], Results], tuple[State]]:
        return unpickle_results, (saving.results_state(self, with_rows=True),)


def unpickle_results(saved: State) -> Results:
    """Pickles name this function, so it must not move."""
    return saving.restore_results(saved)
