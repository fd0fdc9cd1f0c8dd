"""statsmodels' measures of fit: residuals, deviance, and the model without covariates."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from credmodels._cached import cached_property
from credmodels._types import Array, Seed
from credmodels.data.formula.base_class import ALL_ZERO
from credmodels.data.formula.design import INTERCEPT, Design
from credmodels.data.portfolio import Portfolio
from credmodels.data.response import tweedie_deviance
from credmodels.errors import DataError
from credmodels.estimation.model import Model


class Residuals:
    """The part of a fit's results that sets its fitted rows beside their premiums."""

    model: Model
    llf: Any
    k_params: Any
    method: Any
    _refit: Any
    _by_likelihood: Any
    _expected: Any

    @property
    def _power(self) -> float:
        """A ratio's variance is ``scale·mean^power`` over its volume."""
        return self.model._response.power

    @property
    def scale(self) -> float:
        """The dispersion: an observation's variance, over its mean to the model's power.

        That is 1 for counts, the squared coefficient of variation of a claim, Tweedie's φ, and
        ``epv`` where the terms add. With groups, it is given the risk's level.
        """
        return 1.0

    def _unit_variance(self, rows: Portfolio, mean: Array) -> Array:
        """Each fitted row's variance, over `scale`."""
        return (mean / rows.volume) ** self._power * rows.volume / rows.get("weights", 1)

    def _unit_deviance(self, rows: Portfolio, mean: Array) -> Array:
        """Each fitted row's part of the deviance."""
        if self._power and rows.y.min() < 0:
            raise NotImplementedError("A negative response has no deviance. Use resid_pearson.")
        y, mean, volume = rows.y / rows.volume, mean / rows.volume, rows.volume
        unit = tweedie_deviance(y, mean, self._power) if self._power else (y - mean) ** 2
        return unit * volume * rows.get("weights", 1)

    def _tails(self, rows: Portfolio) -> tuple[Array, Array, Array]:
        """For each fitted row, the probabilities of less, of just as much, and of more."""
        raise NotImplementedError(
            f"{type(self.model).__name__} assumes no distribution, so it has no quantile "
            "residuals. Use resid_pearson."
        )

    def _beside(self) -> tuple[Portfolio, Array]:
        """The fitted rows and their means, where those have a variance function."""
        rows = self.model._portfolio
        if rows.get("deductible", 0).any() or np.isfinite(rows.get("limit", np.inf)).any():
            raise NotImplementedError(
                "Truncated or capped amounts have no variance function, and so no deviance or "
                "Pearson residuals. Use resid_quantile()."
            )
        if not np.isfinite(mean := self._expected(rows)).all():
            raise NotImplementedError("The fitted mean is infinite. Use resid_quantile().")
        return rows, mean

    @property
    def fittedvalues(self) -> pd.Series:
        """The expected response in each fitted row; in a panel, given the risk's experience."""
        rows = self.model._portfolio
        return pd.Series(
            self._expected(rows) / self.model._response_divisor(rows), index=rows.index
        )

    @property
    def resid(self) -> pd.Series:
        """The response less `fittedvalues`."""
        return -self.fittedvalues + self.model.endog

    resid_response = resid

    @property
    def resid_pearson(self) -> pd.Series:
        """`resid` over the root of the variance function. As in a GLM, `scale` is left out."""
        rows, mean = self._beside()
        spread = np.sqrt(np.maximum(self._unit_variance(rows, mean), 1e-300))
        return pd.Series((rows.y - mean) / spread, rows.index)

    @property
    def resid_deviance(self) -> pd.Series:
        """The signed root of each row's part of `deviance`."""
        rows, mean = self._beside()
        root = np.sqrt(np.maximum(self._unit_deviance(rows, mean), 0))
        return pd.Series(np.sign(rows.y - mean) * root, rows.index)

    def resid_quantile(self, seed: Seed = 0) -> pd.Series:
        """Randomised quantile residuals (Dunn and Smyth 1996): standard normal under the model.

        Each is of the row's a-priori distribution, given any outer levels, so a risk's residuals
        are correlated.

        Parameters
        ----------
        seed : int or Generator
            What spreads a count, a zero loss or a capped claim over its own probability.

        Returns
        -------
        Series
        """
        rows = self.model._portfolio
        below, at, above = self._tails(rows)
        share = np.random.default_rng(seed).random(len(at))
        below, above = below + share * at, above + (1 - share) * at
        # Each tail keeps its own digits. Beyond 37 deviations none are left.
        z = special.ndtri(np.maximum(np.minimum(below, above), 1e-300))
        return pd.Series(np.where(below < above, z, -z), rows.index)

    def _squares(self, residuals: pd.Series) -> float:
        return float(residuals.to_numpy() ** 2 @ self.model._portfolio.get("freq_weights", 1))

    @property
    def deviance(self) -> float:
        """That of the model's variance function about `fittedvalues`, without `scale`."""
        return self._squares(self.resid_deviance)

    @property
    def pearson_chi2(self) -> float:
        """The sum of squares of `resid_pearson`."""
        return self._squares(self.resid_pearson)

    @cached_property
    def _null(self) -> Any:
        """The fit with an intercept in place of the formula, and all else the same."""
        model, rows = self.model, self.model._portfolio
        design = Design.of(INTERCEPT, [], len(rows.y))
        null = model._with_rows(replace(rows, design=design))
        null._data.layout = replace(model._layout, coding=INTERCEPT)
        null._data.summary = replace(
            null._data.summary, baseline=[1.0], base=ALL_ZERO, constant=True, trends={}
        )
        # Without covariates there are no random slopes, nor any means for a variance to follow.
        null._options = replace(model._options, random=None)
        if model._options.heterogeneity == "power" and not np.ptp(rows.known):
            null._options = replace(null._options, heterogeneity=None)
        try:
            return self._refit(null)
        except DataError as error:
            raise NotImplementedError(f"There is no fit without covariates: {error}") from error

    def _likely_null(self) -> Any:
        if not self._by_likelihood or self.method == "reml":
            raise NotImplementedError(
                f"A likelihood ratio needs maximum likelihood, and the method is {self.method!r}. "
                "Fit by that, if the model has a likelihood, or use credmodels.backtest."
            )
        return self._null

    @property
    def llnull(self) -> float:
        """`llf` with an intercept alone. The exposure, the groups and the shapes stay."""
        return self._likely_null().llf

    @property
    def llr(self) -> float:
        """The likelihood-ratio statistic of the covariates, ``2·(llf - llnull)``."""
        return 2 * (self.llf - self.llnull)

    @property
    def llr_pvalue(self) -> float:
        """The chi-square p-value of `llr`; NaN without covariates."""
        df = self.k_params - self._likely_null().k_params
        return float(special.chdtrc(df, max(self.llr, 0))) if df > 0 else np.nan

    @property
    def prsquared(self) -> float:
        """McFadden's pseudo R², ``1 - llf/llnull``. For amounts it depends on the currency."""
        return 1 - self.llf / self.llnull

    @property
    def null_deviance(self) -> float:
        """The deviance about the `fittedvalues` of the model with an intercept alone."""
        rows, mean = self._null._beside()
        unit = self._unit_deviance(self.model._portfolio, mean)
        return float(unit @ rows.get("freq_weights", 1))
