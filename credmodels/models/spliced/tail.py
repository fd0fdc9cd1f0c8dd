"""The generalised Pareto tail alone, and how its index ξ moves with the threshold."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from credmodels._types import Array, Values
from credmodels.data.values.columns import numbers, refuse, to_pandas
from credmodels.data.values.quantiles import amount_or_quantile
from credmodels.distributions.shapes import Shape, bounds, positive
from credmodels.distributions.special import differentiate
from credmodels.errors import DataError
from credmodels.estimation.fitting.optimiser import Point, Problem, invert_information, maximise
from credmodels.models.spliced.law import pareto_log_density

#: Below ξ = -1/2 the likelihood is not regular, and its standard errors would not hold.
TAIL_SHAPES = (
    positive("beta", 1e-100, 1e100),
    Shape(
        "xi",
        lower=-0.5,
        upper=10.0,
        at_lower="the largest claims end abruptly, as they do at a policy limit",
        span=(-np.inf, np.inf),
    ),
)
#: With fewer claims above a threshold, no tail is fitted there.
FEWEST_CLAIMS = 10
_DEFAULT_THRESHOLDS = ("80%", "85%", "90%", "92.5%", "95%", "97.5%", "99%", "99.5%")
#: A default threshold, or one in the test of stability, has at least this many claims above it.
_ENOUGH_CLAIMS = 30
#: The test of stability uses the thresholds that leave these shares of the model's tail.
_SHARES_LEFT = (0.5, 0.25, 0.1)


def tail_terms(excess: Array, x: Array) -> tuple[Array, Array, Array]:
    """Return each excess's log density, and its derivatives in ``x = (log β, ξ)``.

    They are differenced, because their formulas lose all their digits near ξ = 0.
    """

    def log_density(x: Array) -> Array:
        return pareto_log_density(excess, np.exp(x[0]), x[1])

    value = log_density(x)
    return value, *differentiate(log_density, x, 1e-4, *bounds(TAIL_SHAPES), value=value)


def tail_start(excess: Array) -> Array:
    """Return the ``(log β, ξ)`` that has the excesses' median, with a moderate ξ of 1/2."""
    return np.array([np.log(np.median(excess) / (2 * (np.sqrt(2) - 1))), 0.5])


class Tail(NamedTuple):
    """The tail above one threshold. The fields are the columns of `tail_table`."""

    claims: float
    mean_excess: float
    xi: float
    se: float
    beta: float


def fit_tail(amounts: Array, copies: Array, threshold: float) -> Tail:
    """Fit the excesses over a threshold by maximum likelihood."""
    is_above = amounts > threshold
    excess, copies = amounts[is_above] - threshold, copies[is_above]
    n_claims = copies.sum()
    mean_excess = excess @ copies / n_claims if n_claims else np.nan
    if n_claims < FEWEST_CLAIMS or np.ptp(excess) == 0:
        return Tail(n_claims, mean_excess, np.nan, np.nan, np.nan)

    def log_likelihood(x: Array, derivatives: bool) -> Point:
        return Point(*(terms @ copies for terms in tail_terms(excess, x)))

    problem = Problem(log_likelihood, *bounds(TAIL_SHAPES), held=np.zeros(2, dtype=bool))
    optimum = maximise(problem, tail_start(excess), 100)
    if not optimum.converged:
        return Tail(n_claims, mean_excess, np.nan, np.nan, np.nan)
    covariance, _ = invert_information(-optimum.point.hessian, optimum.fixed)
    se = np.nan if optimum.fixed.any() else np.sqrt(covariance[1, 1])
    log_beta, xi = optimum.x
    return Tail(n_claims, mean_excess, xi, se, np.exp(log_beta))


def tail_table(amounts: Values, thresholds: Any = None) -> pd.DataFrame:
    """The generalised Pareto tail of some claims, above each of several thresholds.

    Where such a tail holds, ``xi`` is the same at every higher threshold, but for chance. The mean
    claim is infinite from ``xi = 1``, and its variance from ``xi = 0.5``.

    Parameters
    ----------
    amounts : array_like
        Single claims.
    thresholds : list, optional
        Amounts, or quantiles such as ``"95%"``. By default, those from 80% to 99.5% that leave at
        least 30 claims.

    Returns
    -------
    DataFrame
        By threshold: the ``claims`` above it, their ``mean_excess`` over it, the tail index ``xi``
        with its standard error ``se``, and the scale ``beta``. With under 10 claims, those three
        are NaN.

    Examples
    --------
    >>> import credmodels as cm
    >>> claims = cm.Spliced.from_params(2000, 0.2, mu=7, sigma=1, beta=1500, xi=0.5).rvs(50_000, 0)
    >>> cm.tail_table(claims, ["90%", "95%"])["xi"].round(1).tolist()
    [0.5, 0.5]
    """
    amounts = to_pandas(amounts)
    if np.ndim(amounts) != 1 or not len(amounts):
        raise DataError("amounts must be one column of claims, with at least one row.")
    series = pd.Series(amounts)
    name = str(series.name or "amounts")
    values = numbers(series, name, series.index)
    refuse(~np.isfinite(values), series.index, f"{name} is missing or infinite", "Drop those rows.")

    given = _DEFAULT_THRESHOLDS if thresholds is None else np.array(thresholds, object, ndmin=1)
    levels = [amount_or_quantile("A threshold", each, values[values > 0]) for each in given]
    if thresholds is None:
        levels = [level for level in levels if (values > level).sum() >= _ENOUGH_CLAIMS] or levels[
            :1
        ]
        levels = list(dict.fromkeys(levels))
    tails = [fit_tail(values, np.ones(len(values)), level) for level in levels]
    table = pd.DataFrame(tails, pd.Index(levels, name="threshold"), Tail._fields)
    return table.astype({"claims": int})


class Stability(NamedTuple):
    """Whether the tail index is the same above a threshold and above higher ones."""

    pvalue: float
    thresholds: list[float]
    indices: list[float]


def tail_stability(amounts: Array, copies: Array, threshold: float) -> Stability:
    """Test that the estimates of ξ at this threshold and at higher ones differ only by chance.

    An estimate from n claims has the variance ``(1 + ξ)²/n``. It is efficient, so the changes from
    each threshold to the next are independent, and their variances are the differences of those.
    """
    in_tail = amounts > threshold
    tails = {threshold: fit_tail(amounts, copies, threshold)}
    for share in _SHARES_LEFT:
        higher = amount_or_quantile("", f"{100 * (1 - share)}%", amounts[in_tail], copies[in_tail])
        tail = fit_tail(amounts, copies, higher)
        fewest_so_far = min(earlier.claims for earlier in tails.values())
        if _ENOUGH_CLAIMS <= tail.claims < fewest_so_far and not np.isnan(tail.xi):
            tails[higher] = tail

    n_claims, indices = np.array([(tail.claims, tail.xi) for tail in tails.values()]).T
    variances = (1 + indices[0]) ** 2 * np.diff(1 / n_claims)
    statistic = np.sum(np.diff(indices) ** 2 / variances)
    pvalue = special.chdtrc(len(variances), statistic) if len(variances) else np.nan
    return Stability(float(pvalue), list(tails), indices.tolist())
