"""Standard errors, intervals and Wald tests, on labelled parameters."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy import special
from statsmodels.base.model import GenericLikelihoodModelResults, LikelihoodModelResults
from statsmodels.stats.contrast import MultiCompResult, WaldTestResults, t_test_multi

from credmodels._types import Array, Values
from credmodels.errors import suggestion
from credmodels.estimation.model import Model
from credmodels.estimation.options import not_offered, rejecting_unknown_keywords
from credmodels.estimation.record import Fit


class _Arrays(LikelihoodModelResults):
    """statsmodels' tests, with NaN for just the restrictions that touch an undefined variance."""

    def __init__(self, model: Model, fit: Fit, df_resid: float) -> None:
        super().__init__(model, fit.params, fit.covariance)
        self._undefined, self.df_resid, self.use_t = fit.undefined, df_resid, False

    def cov_params(self, r_matrix: Values = None, **options: Any) -> Array:
        rows = np.eye(len(self.params)) if r_matrix is None else np.atleast_2d(r_matrix)
        covariance = np.array(super().cov_params(r_matrix=rows, **options), ndmin=2)
        if options.get("cov_p") is None:
            touched = (rows[:, self._undefined] != 0).any(axis=1)
            covariance[touched], covariance[:, touched] = np.nan, np.nan
        return covariance


class WaldResults(GenericLikelihoodModelResults):
    """The part of a fit's results that needs only its estimates and their covariance."""

    model: Model
    _fit: Fit
    use_t = False

    def _series(self, values: Values) -> pd.Series:
        return pd.Series(values, index=self.model.param_names, dtype=float, copy=True)

    @property
    def params(self) -> pd.Series:
        """The coefficients, then the shape parameters on their natural scale."""
        return self._series(self._fit.params)

    @property
    def fe_params(self) -> pd.Series:
        """The coefficients alone."""
        return self.params.iloc[: len(self.model.exog_names)]

    @property
    def bse(self) -> pd.Series:
        """Standard errors; NaN for a parameter on the boundary."""
        variances = np.maximum(np.diag(self._fit.covariance), 0)
        return self._series(np.where(self._fit.undefined, np.nan, np.sqrt(variances)))

    @property
    def tvalues(self) -> pd.Series:
        """z statistics of the coefficients. Shapes have none: zero is on their boundary."""
        values = self.params / self.bse
        values.iloc[len(self.model.exog_names) :] = np.nan
        return values

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of `tvalues`."""
        return self._series(2 * special.ndtr(-np.abs(self.tvalues)))

    @property
    def nobs(self) -> float:
        """The number of rows, frequency weights included."""
        return self.model.nobs

    @property
    def k_params(self) -> int:
        """The number of estimated parameters, shapes included."""
        return len(self._fit.params) - self._fit.given

    df_modelwc = k_params

    @property
    def df_model(self) -> int:
        """The number of coefficients besides the intercept."""
        return self.model.df_model

    @property
    def k_constant(self) -> int:
        """1 if the design has an intercept, or a full set of dummies in its place; else 0."""
        return self.model.k_constant

    @property
    def df_resid(self) -> float:
        """``nobs`` less `k_params`."""
        return self.nobs - self.k_params

    @property
    def cov_type(self) -> str:
        """How the covariance was estimated."""
        return self._fit.cov_type

    @property
    def normalized_cov_params(self) -> pd.DataFrame:
        """The covariance of the estimates."""
        return self.cov_params()

    @property
    def _arrays(self) -> _Arrays:
        return _Arrays(self.model, self._fit, self.df_resid)

    @rejecting_unknown_keywords
    def cov_params(self, r_matrix: Values = None, column: Values = None) -> pd.DataFrame | Array:
        """The covariance of the estimates.

        Parameters
        ----------
        r_matrix : array_like, optional
            Give the covariance of these linear combinations instead.
        column : list of int or str, optional
            Give only these parameters.

        Returns
        -------
        DataFrame, or an array with ``r_matrix``
        """
        covariance, names = self._arrays.cov_params(r_matrix), self.model.param_names
        if r_matrix is not None:
            return covariance
        chosen = self._chosen(column)
        return pd.DataFrame(covariance, index=names, columns=names).loc[chosen, chosen]

    def _chosen(self, columns: Values) -> list[str]:
        names = self.model.param_names
        chosen = names if columns is None else np.atleast_1d(np.array(columns, dtype=object))
        return [each if isinstance(each, str) else names[each] for each in chosen]

    def _wald(self, alpha: float) -> pd.DataFrame:
        """A shape's interval is formed on the log or logit scale, so it stays in range."""
        half = critical_value(alpha) * self.bse.to_numpy()[:, None] * [-1, 1]
        limits = self._fit.params[:, None] + half
        for place, shape in enumerate(self.model._shapes, len(self.model.exog_names)):
            low, high = shape.span
            above = self._fit.params[place] - low
            with np.errstate(all="ignore"):
                if np.isfinite(high):
                    share = above / (high - low)
                    logit = special.logit(share) + half[place] / (above * (1 - share))
                    limits[place] = low + (high - low) * special.expit(logit)
                elif np.isfinite(low):
                    limits[place] = low + above * np.exp(half[place] / above)
        return pd.DataFrame(limits, index=self.model.param_names)

    def t_test(self, r_matrix: Values, cov_p: Values = None, use_t: bool | None = None) -> Any:
        """Test each linear restriction, given as in statsmodels: a matrix, tuple or string."""
        return self._arrays.t_test(r_matrix, cov_p=cov_p, use_t=use_t)

    @rejecting_unknown_keywords
    def wald_test(
        self, r_matrix: Values, cov_p: Values = None, use_f: bool | None = None, scalar: bool = True
    ) -> Any:
        """Test linear restrictions jointly, given as in statsmodels: a matrix, tuple or string."""
        return self._arrays.wald_test(r_matrix, cov_p=cov_p, use_f=use_f, scalar=scalar)

    @rejecting_unknown_keywords
    def f_test(self, r_matrix: Values, cov_p: Values = None) -> Any:
        """`wald_test`, against the F distribution."""
        return self.wald_test(r_matrix, cov_p, use_f=True)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Values]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test each term of the formula, such as all the levels of a factor at once.

        Parameters
        ----------
        skip_single : bool
            Leave out terms with one coefficient.
        extra_constraints : list of (str, str or array_like), optional
            Further named restrictions, given as for `wald_test`.
        combine_terms : list of str, optional
            For each string, also test together all the terms that contain it.
        scalar : bool
            Accepted as in statsmodels; the statistics are always scalars.

        Returns
        -------
        WaldTestResults
        """
        identity = np.eye(len(self._fit.params))
        terms = {name: identity[a:b] for name, (a, b) in self.model._layout.coding.terms.items()}
        tests = [(name, rows) for name, rows in terms.items() if len(rows) > skip_single]
        for text in combine_terms or ():
            tests.append((text, np.vstack([rows for name, rows in terms.items() if text in name])))
        found = []
        for _, given in (tests := tests + list(extra_constraints or ())):
            restriction = patsy.DesignInfo(self.model.param_names).linear_constraint(given)
            rows = restriction.coefs
            defined = len(rows) and not np.isnan(self._arrays.cov_params(rows)).any()
            test = self.wald_test((rows, restriction.constants)) if defined else None
            found.append([*((test.statistic, test.pvalue) if test else (np.nan,) * 2), len(rows)])
        columns = ["statistic", "pvalue", "df_constraint"]
        table = pd.DataFrame(found, index=[name for name, _ in tests], columns=columns)
        return WaldTestResults(None, "chi2", None, table=table.astype({"pvalue": float}))

    def t_test_pairwise(
        self,
        term_name: str,
        method: str | list[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[str] | None = None,
    ) -> MultiCompResult:
        """Test each pair of a factor's levels, with p-values corrected for their number.

        Parameters
        ----------
        term_name : str
            The factor, as the formula writes it.
        method : str or list of str
            The correction, as in statsmodels' ``multipletests``.
        alpha : float
            The level at which to reject.
        factor_labels : list of str, optional
            Other names for the levels.

        Returns
        -------
        MultiCompResult
            Its ``result_frame`` is the table.
        """
        factors = self.model._layout.coding.main_effects(len(self._fit.params))
        if term_name not in factors:
            hint = suggestion(term_name, factors) if factors else "It has none."
            raise ValueError(f"{term_name!r} is not a categorical factor of the formula. {hint}")
        place, rows = factors[term_name]
        levels = self.model._layout.coding.factors[place].levels
        labels = list(levels or () if factor_labels is None else factor_labels)
        if len(labels) != len(rows):
            raise ValueError(f"factor_labels needs {len(rows)} names; got {len(labels)}.")
        first, second = np.triu_indices(len(rows), 1)
        names = [f"{labels[b]}-{labels[a]}" for a, b in zip(first, second, strict=True)]
        contrasts = rows[second] - rows[first]
        # A level without claims has no test, and must not spoil the others' correction.
        tested = np.isfinite(np.diag(self._arrays.cov_params(contrasts)))
        own = [name for name, each in zip(names, tested, strict=True) if each]
        table = pd.DataFrame()
        if own:
            table = t_test_multi(self, contrasts[tested], method, alpha, contrast_names=own)
        return MultiCompResult(
            result_frame=table.reindex(names),
            contrasts=contrasts,
            term=term_name,
            contrast_labels=names,
            term_encoding_matrix=rows[:, rows.any(axis=0)],
        )

    get_nlfun = not_offered("get_nlfun", "Apply your function to the estimates of bootstrap().")
    get_margeff = not_offered("get_margeff", "Use credmodels.relativities for each term's effect.")
    get_influence = not_offered("get_influence", "Look at resid_deviance, or at check().")
    initialize = not_offered(
        "initialize", "Use model.predict(params) to price at other parameters."
    )


def critical_value(alpha: float) -> float:
    """The normal quantile for a two-sided interval."""
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must lie between 0 and 1; got {alpha}.")
    return float(-special.ndtri(alpha / 2))
