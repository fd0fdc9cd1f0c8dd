"""Standard errors, Wald intervals and Wald tests, all from the estimates and their covariance.

statsmodels does the tests on plain arrays. This module labels the parameters, and keeps one whose
variance is undefined, such as a shape on its boundary, from spoiling the tests of the others.
"""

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


def critical_value(alpha: float) -> float:
    """Return the normal quantile for a two-sided interval with the coverage ``1 - alpha``."""
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must lie between 0 and 1; got {alpha}.")
    return float(-special.ndtri(alpha / 2))


def _limits_within_span(estimate: float, margins: Array, span: tuple[float, float]) -> Array:
    """Return a shape's two Wald limits, formed on a scale that keeps them within its span.

    ``margins`` is ``[-z·se, z·se]``. The delta method carries it to the scale of ``log(θ - low)``
    if only the lower end is finite, and of ``logit((θ - low) / (high - low))`` if both are.
    """
    low, high = span
    above_low = estimate - low
    with np.errstate(all="ignore"):
        if np.isfinite(high):
            share = above_low / (high - low)
            logit_limits = special.logit(share) + margins / (above_low * (1 - share))
            return low + (high - low) * special.expit(logit_limits)
        if np.isfinite(low):
            return low + above_low * np.exp(margins / above_low)
    return estimate + margins


class _ArrayResults(LikelihoodModelResults):
    """The estimates as plain arrays, on which statsmodels' own tests run."""

    def __init__(self, model: Model, fit: Fit, df_resid: float) -> None:
        super().__init__(model, fit.params, fit.covariance)
        self._undefined = fit.undefined
        self.df_resid = df_resid
        self.use_t = False

    def cov_params(self, r_matrix: Values = None, **options: Any) -> Array:
        """Return the covariance of some linear combinations of the parameters; by default, of all.

        It is NaN for just those combinations that involve a parameter with an undefined variance.
        """
        combinations = np.eye(len(self.params)) if r_matrix is None else np.atleast_2d(r_matrix)
        covariance = np.array(super().cov_params(r_matrix=combinations, **options), ndmin=2)
        # If the user gave a covariance as `cov_p`, it is taken as it is.
        if options.get("cov_p") is None:
            is_undefined = (combinations[:, self._undefined] != 0).any(axis=1)
            covariance[is_undefined, :] = np.nan
            covariance[:, is_undefined] = np.nan
        return covariance


class WaldResults(GenericLikelihoodModelResults):
    """The part of a fit's results that needs only its estimates and their covariance."""

    model: Model
    _fit: Fit
    use_t = False

    def _series(self, values: Values) -> pd.Series:
        """Label one value for each parameter."""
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
        """The z statistics of the coefficients. A shape has NaN, because zero is its boundary."""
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
    def _edf(self) -> float:
        """The shrunk terms' effective degrees of freedom; the integer 0 without such terms."""
        return float(self._fit.shrinkage.edf.sum()) if self._fit.shrinkage else 0

    @property
    def k_params(self) -> float:
        """The number of estimated parameters, shapes included. A shrunk term counts its edf."""
        return len(self._fit.params) - self._fit.given + self._edf

    df_modelwc = k_params

    @property
    def df_model(self) -> float:
        """The number of coefficients besides the intercept. A shrunk term counts its edf."""
        return self.model.df_model + self._edf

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
    def _arrays(self) -> _ArrayResults:
        return _ArrayResults(self.model, self._fit, self.df_resid)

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
        covariance = self._arrays.cov_params(r_matrix)
        if r_matrix is not None:
            return covariance
        names = self.model.param_names
        chosen = self._chosen(column)
        return pd.DataFrame(covariance, index=names, columns=names).loc[chosen, chosen]

    def _chosen(self, columns: Values) -> list[str]:
        """Name the parameters that the user chose by name or by position; with None, name all."""
        names = self.model.param_names
        if columns is None:
            return list(names)
        keys = np.atleast_1d(np.array(columns, dtype=object))
        return [key if isinstance(key, str) else names[key] for key in keys]

    def _wald(self, alpha: float) -> pd.DataFrame:
        """Return each parameter's Wald interval, ``estimate ± z·se``, in the columns 0 and 1.

        A shape's interval is formed on the log or logit scale, so that it stays in range.
        """
        estimates = self._fit.params
        half_widths = critical_value(alpha) * self.bse.to_numpy()
        margins = np.column_stack([-half_widths, half_widths])
        limits = estimates[:, None] + margins
        n_coefficients = len(self.model.exog_names)
        for place, shape in enumerate(self.model._shapes, start=n_coefficients):
            limits[place] = _limits_within_span(estimates[place], margins[place], shape.span)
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
        # A term's restriction has one row of the identity matrix for each of its coefficients.
        identity = np.eye(len(self._fit.params))
        term_columns = self.model._layout.coding.terms
        terms = {name: identity[start:stop] for name, (start, stop) in term_columns.items()}

        fewest_rows = 2 if skip_single else 1
        restrictions = [(name, rows) for name, rows in terms.items() if len(rows) >= fewest_rows]
        for text in combine_terms or ():
            matching = [rows for name, rows in terms.items() if text in name]
            restrictions.append((text, np.vstack(matching)))
        restrictions.extend(extra_constraints or ())

        table = pd.DataFrame(
            [self._joint_test(restriction) for _, restriction in restrictions],
            index=[name for name, _ in restrictions],
            columns=["statistic", "pvalue", "df_constraint"],
        )
        return WaldTestResults(None, "chi2", None, table=table.astype({"pvalue": float}))

    def _joint_test(self, restriction: Values) -> list[float]:
        """Return a restriction's Wald statistic, p-value and degrees of freedom.

        The first two are NaN if it involves a parameter whose variance is undefined.
        """
        constraint = patsy.DesignInfo(self.model.param_names).linear_constraint(restriction)
        rows = constraint.coefs
        if len(rows) == 0 or np.isnan(self._arrays.cov_params(rows)).any():
            return [np.nan, np.nan, len(rows)]
        test = self.wald_test((rows, constraint.constants))
        return [test.statistic, test.pvalue, len(rows)]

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
        labels, level_rows = self._factor_levels(term_name, factor_labels)
        first, second = np.triu_indices(len(labels), 1)
        pair_names = [f"{labels[j]}-{labels[i]}" for i, j in zip(first, second, strict=True)]
        contrasts = level_rows[second] - level_rows[first]

        # A level without claims has no test, and must not spoil the correction of the others.
        is_testable = np.isfinite(np.diag(self._arrays.cov_params(contrasts)))
        table = pd.DataFrame()
        if is_testable.any():
            tested_names = [pair_names[pair] for pair in np.flatnonzero(is_testable)]
            table = t_test_multi(
                self, contrasts[is_testable], method, alpha, contrast_names=tested_names
            )
        return MultiCompResult(
            result_frame=table.reindex(pair_names),
            contrasts=contrasts,
            term=term_name,
            contrast_labels=pair_names,
            term_encoding_matrix=level_rows[:, level_rows.any(axis=0)],
        )

    def _factor_levels(
        self, term_name: str, factor_labels: Sequence[str] | None
    ) -> tuple[list[Any], Array]:
        """Return a factor's labels, and the matrix that turns the parameters into its effects.

        The matrix has the shape (levels, parameters).
        """
        coding = self.model._layout.coding
        factors = coding.main_effects(len(self._fit.params))
        if term_name not in factors:
            hint = suggestion(term_name, factors) if factors else "It has none."
            raise ValueError(f"{term_name!r} is not a categorical factor of the formula. {hint}")
        position, level_rows = factors[term_name]
        if factor_labels is None:
            labels = list(coding.factors[position].levels or ())
        else:
            labels = list(factor_labels)
        if len(labels) != len(level_rows):
            raise ValueError(f"factor_labels needs {len(level_rows)} names; got {len(labels)}.")
        return labels, level_rows

    get_nlfun = not_offered("get_nlfun", "Apply your function to the estimates of bootstrap().")
    get_margeff = not_offered("get_margeff", "Use credmodels.relativities for each term's effect.")
    get_influence = not_offered("get_influence", "Look at resid_deviance, or at check().")
    initialize = not_offered(
        "initialize", "Use model.predict(params) to price at other parameters."
    )
