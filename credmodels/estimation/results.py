"""The base of every fit's results: criteria, summary, resampling and saving."""

from __future__ import annotations

import warnings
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
from credmodels.errors import check_whole, listing, suggestion
from credmodels.estimation.diagnostics.checks import Checked
from credmodels.estimation.diagnostics.dispersion import Dispersion
from credmodels.estimation.diagnostics.residuals import Residuals
from credmodels.estimation.inference.bootstrap import bootstrap
from credmodels.estimation.inference.covariance import AS_HC0
from credmodels.estimation.inference.intervals import Doubt
from credmodels.estimation.inference.wald import critical_value
from credmodels.estimation.model import Model
from credmodels.estimation.options import rejecting_unknown_keywords
from credmodels.estimation.predicting import tables
from credmodels.estimation.predicting.partitioned import Spread
from credmodels.estimation.predicting.price import Price, price
from credmodels.estimation.predicting.reading import observed_rows
from credmodels.estimation.predicting.rows import PricingRows, Risks
from credmodels.estimation.predicting.tables import Credibility, Totals
from credmodels.estimation.pricer import Pricer
from credmodels.estimation.record import filled_fields
from credmodels.estimation.saving import Saved, restore_results
from credmodels.estimation.summary import (
    Frames,
    Table,
    Tables,
    estimate_tables,
    estimates,
    facts_table,
    fit_facts,
)

_FRACTIONS = (
    "freq_weights says how many times a row occurs, but some are fractions, so the fit counts "
    "too few rows and its variances and credibility are wrong. Give a volume or a year's "
    "importance as exposure= or weights=."
)


class Results(Spread, Saved, Residuals, Doubt, Pricer, Checked):
    """A fitted model. Every model's ``fit`` returns a subclass of this."""

    #: Whether a risk's premium depends on the period that it is for, besides the formula.
    _depends_on_time = False

    @cached_property
    def _risks(self) -> Risks:
        if self.model._data.partitions:
            return self._collect()
        # In the memory order that a loaded copy has, so that both give identical sums.
        return [
            (labels, {name: np.ascontiguousarray(each) for name, each in values.items()})
            for labels, values in self._summarise(self.model._portfolio)
        ]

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

    # What a family supplies so that its rows and risks can be priced.

    @abstractmethod
    def _unit_price(self, rows: PricingRows, rule: str) -> Price:
        """The price of one unit of volume in each row, before any loading."""

    @abstractmethod
    def _risk_rows(self, depth: int) -> PricingRows:
        """The row that stands for each risk of a grouping in the coming period."""

    @abstractmethod
    def _credibility(self, depth: int, rows: PricingRows, premium: Price) -> Credibility:
        """The columns that explain the premiums of `_risk_rows`."""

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

    # What follows from those.

    def _expected(self, portfolio: Portfolio, rule: str = "bayes") -> Array:
        """The expected response in observed rows, given the fitted experience."""
        return price(self, observed_rows(self, portfolio), rule).mean

    def _predictor_variance(self, rows: PricingRows) -> Array:
        """The variance that the coefficients' error gives each row's linear predictor."""
        assert rows.design is not None
        width = len(self._coefficients)
        return np.maximum(rows.design.quadratic(self._fit.covariance[:width, :width]), 0)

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

    @abstractmethod
    def premiums(self, rule: str = "bayes") -> pd.DataFrame:
        """Each risk's ``weight``, ``observed``, ``collective``, ``z``, ``premium`` and ``se``."""

    @abstractmethod
    def predict(self, exog: Any = None, *, which: str = "mean", rule: str = "bayes") -> pd.Series:
        """The premium of each row."""

    @abstractmethod
    def _summarise(self, portfolio: Portfolio) -> Risks:
        """All that premiums need to know of each risk, with its ``weight``."""

    @property
    @abstractmethod
    def _measure(self) -> str:
        """What the likelihood is of. Only equal measures can be ranked."""

    def _contains(self, small: Results) -> tuple[Position | None, bool]:
        """Where another fit's law lies in this one, if it does; and whether its groups matter."""
        return Position.INSIDE if type(small.model) is type(self.model) else None, True

    @property
    def _by_likelihood(self) -> bool:
        return self.method != "moments"

    @property
    def _varies(self) -> bool:
        """Whether risks differ in anything but their rating factors."""
        return True

    def _simulate(self, count: int, seed: Seed) -> Iterator[Portfolio]:
        """Portfolios like the fitted one, with responses drawn from the fit."""
        raise ValueError("bootstrap= is for the mixed distributions.")

    #: For counts: the ``observed`` and ``expected`` rows by their claims, in cells of a least size.
    _frequencies: Callable[[float], pd.DataFrame] | None = None

    def _cumulative(self) -> pd.DataFrame:
        """Observed and expected cumulative shares: by default, of the residuals as normal."""
        rows = self.model._portfolio
        residuals = rows.y - self._expected(rows)
        residuals = residuals * np.sqrt(rows.get("weights", 1) / rows.get("exposure", 1))
        order = np.argsort(residuals)
        residuals, copies = residuals[order], rows.get("freq_weights", 1)[order]
        centred = residuals - np.average(residuals, weights=copies)
        standardised = centred / np.sqrt(np.average(centred**2, weights=copies))
        observed = np.cumsum(copies) / copies.sum()
        shares = {"observed": observed, "expected": special.ndtr(standardised)}
        return pd.DataFrame(shares, standardised)

    def _quantiles(self, shares: Array) -> Array | None:
        """The fitted quantiles, if all rows have one continuous distribution."""
        return None

    def _average_class(self) -> Any:
        """The distribution of a year's claims at the average a-priori frequency, or None."""

    def _structure_tables(self) -> tuple[list[Table], list[str]]:
        """The summary's last tables, and its notes."""
        return [], []

    @property
    def _identity(self) -> tuple[str, Response, str]:
        return type(self.model).__name__, self.model._response, self._base[1]

    def _overdispersion(self) -> Dispersion | None:
        """How much the rows of a risk vary, where the model assumes that."""
        return None

    def _cache_before_removing_data(self) -> None:
        """Work out what needs the rows, before they go."""
        self._balance, self._best_limits(0.05), self._wider()

    def _check_and_warn(self) -> Self:
        """Check the fit against its data, and warn of whatever the user must know."""
        rows = self.model._data.sample
        copies = rows.get("freq_weights", 1)
        fractions = "freq_weights" in rows.columns and (copies != np.rint(copies)).any()
        if fractions and (rows.groupings or self.df_resid <= 0):
            self._fit.cautions["freq_weights"] = _FRACTIONS
        elif rows.groupings and (found := self._overdispersion()):
            self._fit.diagnostics.dispersion = found.ratio
            self._fit.cautions |= {"dispersion": found.caution} if found.caution else {}
        self._fit.announce()
        return self

    @property
    def _base_note(self) -> list[str]:
        shown = len(self._coefficients) > 1 or self._base[1] != ALL_ZERO
        return [f"The last tables are for {self._base[1]}."] * shown

    @cached_property
    def _base(self) -> tuple[float, str]:
        """The base class's linear predictor, and its description."""
        eta, words = float(self._coefficients @ self.model._baseline), self.model._data.summary.base
        layout = self.model._layout
        if words is None and layout.groups and layout.coding.factors and not layout.has_offset:
            # Saved without its base class: the risks show whether the all-zero one is near them.
            low, middle, high = np.quantile(self._risk_predictors(), [0, 0.5, 1])
            if abs(eta - middle) > max(
                3 * (high - low), np.log(2) if self.model._link.multiplies else abs(middle)
            ):
                return float(middle), "the median risk, as none has covariates near zero"
        if isinstance(offset := layout.roles.get("offset"), float):
            eta += offset
        if manual := self.model._data.summary.manual:
            return eta + np.log(manual), f"{words or ALL_ZERO}, at the average manual rate"
        return eta, words or ALL_ZERO

    def _risk_predictors(self) -> Array:
        """Each risk's average a-priori linear predictor."""
        return np.log(np.maximum(self._risk_statistics["scale"], 1e-300))

    @property
    def _coefficients(self) -> Array:
        return self._fit.params[: len(self.model.exog_names)]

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
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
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
        model = self.model
        last_tables, notes = self._structure_tables()
        failed = [] if self.converged else ["The fit did not converge: do not rely on it."]
        facts = fit_facts(self, model._data.summary.risks, self._balance)
        facts["Dep. Variable"] = yname or facts["Dep. Variable"]
        first = facts_table(facts, title or f"{type(model).__name__} Results")
        notes += [AS_HC0.format(self.cov_type)] * (self.cov_type in ("HC1", "HC2", "HC3"))
        limits, profiled = self._best_limits(alpha)
        if aliases := model._layout.coding.aliases:
            notes = [
                f"Left out, as other columns make them spare: {listing(aliases.names, 8)}.",
                *notes,
            ]
        notes = [*failed, *self._fit.cautions.values(), *self._fit.boundary, *profiled, *notes]
        return Tables([first, *estimate_tables(self, alpha, limits, xname), *last_tables], notes)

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
        return Frames(shown, estimates(self, alpha, self._best_limits(alpha)[0], xname))

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def __repr__(self) -> str:
        return f"<Results of {repr(self.model)[1:-1]}, llf {self.llf:.4f}>"

    def __reduce__(self) -> tuple[Callable[[State], Results], tuple[State]]:
        return unpickle_results, (self._state(rows=True),)


def unpickle_results(saved: State) -> Results:
    """Pickles name this function, so it must not move."""
    return restore_results(saved)
