"""statsmodels' measures of fit: residuals, deviance, and the model without covariates."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from credmodels._types import Array, Seed
from credmodels.data.formula.base_class import ALL_ZERO
from credmodels.data.formula.design import INTERCEPT, Design
from credmodels.data.portfolio import Portfolio
from credmodels.data.response import tweedie_deviance
from credmodels.errors import DataError

if TYPE_CHECKING:
    from credmodels.estimation.results import Results


def power_variance(rows: Portfolio, mean: Array, power: float) -> Array:
    """Each row's variance over the dispersion, where a ratio's goes with this power of its mean."""
    rate = mean / rows.volume
    return rate**power * rows.volume / rows.get("weights", 1)


def power_deviance(rows: Portfolio, mean: Array, power: float) -> Array:
    """Each row's part of the deviance of that variance function."""
    if power and rows.y.min() < 0:
        raise NotImplementedError("A negative response has no deviance. Use resid_pearson.")
    observed = rows.y / rows.volume
    rate = mean / rows.volume
    unit_deviance = tweedie_deviance(observed, rate, power) if power else (observed - rate) ** 2
    return unit_deviance * rows.volume * rows.get("weights", 1)


def fitted_means(fit: Results) -> Array:
    """The fitted rows' means, if the rows have a variance function about them."""
    rows = fit.model._portfolio
    if rows.get("deductible", 0).any() or np.isfinite(rows.get("limit", np.inf)).any():
        raise NotImplementedError(
            "Truncated or capped amounts have no variance function, and so no deviance or "
            "Pearson residuals. Use resid_quantile()."
        )
    mean = fit._expected(rows)
    if not np.isfinite(mean).all():
        raise NotImplementedError("The fitted mean is infinite. Use resid_quantile().")
    return mean


def pearson_residuals(fit: Results) -> pd.Series:
    """``(y - mean) / sqrt(V(mean))``, where V is the variance function."""
    rows = fit.model._portfolio
    mean = fitted_means(fit)
    variance = np.maximum(fit._unit_variance(rows, mean), 1e-300)
    return pd.Series((rows.y - mean) / np.sqrt(variance), rows.index)


def deviance_residuals(fit: Results) -> pd.Series:
    """``sign(y - mean) · sqrt(d)``, where d is the row's part of the deviance."""
    rows = fit.model._portfolio
    mean = fitted_means(fit)
    deviance = np.maximum(fit._unit_deviance(rows, mean), 0)
    return pd.Series(np.sign(rows.y - mean) * np.sqrt(deviance), rows.index)


def quantile_residuals(fit: Results, seed: Seed) -> pd.Series:
    """``Φ⁻¹(P(Y < y) + U·P(Y = y))`` with U uniform (Dunn and Smyth 1996)."""
    rows = fit.model._portfolio
    below, equal, above = fit._tails(rows)
    uniform = np.random.default_rng(seed).random(len(equal))
    lower_tail = below + uniform * equal
    upper_tail = above + (1 - uniform) * equal
    # The smaller tail keeps its digits. Beyond 1e-300, or 37 deviations, none are left.
    z = special.ndtri(np.maximum(np.minimum(lower_tail, upper_tail), 1e-300))
    return pd.Series(np.where(lower_tail < upper_tail, z, -z), rows.index)


def counted_sum(fit: Results, values: Array) -> float:
    """The sum of a value of each fitted row, with the rows' frequency weights."""
    return float(values @ fit.model._portfolio.get("freq_weights", 1))


def normal_cumulative(fit: Results) -> pd.DataFrame:
    """The ``observed`` share up to each standardised residual, and that ``expected`` if normal."""
    rows = fit.model._portfolio
    residuals = rows.y - fit._expected(rows)
    residuals = residuals * np.sqrt(rows.get("weights", 1) / rows.get("exposure", 1))
    order = np.argsort(residuals)
    copies = rows.get("freq_weights", 1)[order]
    centred = residuals[order] - np.average(residuals[order], weights=copies)
    standardised = centred / np.sqrt(np.average(centred**2, weights=copies))
    shares = {"observed": np.cumsum(copies) / copies.sum(), "expected": special.ndtr(standardised)}
    return pd.DataFrame(shares, standardised)


def fit_without_covariates(fit: Results) -> Results:
    """The fit with an intercept in place of the formula, and all else the same."""
    model = fit.model
    rows = model._portfolio
    data = model._data.with_rows(replace(rows, design=Design.of(INTERCEPT, [], len(rows.y))))
    data.layout = replace(data.layout, coding=INTERCEPT)
    data.summary = replace(data.summary, baseline=[1.0], base=ALL_ZERO, constant=True, trends={})
    # Without covariates there are no random slopes, nor any means for a variance to follow.
    options = replace(model._options, random=None)
    if options.heterogeneity == "power" and not np.ptp(rows.known):
        options = replace(options, heterogeneity=None)
    try:
        return fit._refit(model._from_data(data, options))
    except DataError as error:
        raise NotImplementedError(f"There is no fit without covariates: {error}") from error
