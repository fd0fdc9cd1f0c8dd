"""Tests of goodness of fit: Pearson's for counts, and Kolmogorov-Smirnov for amounts.

Both compare each row with its own fitted distribution, as a row of a new risk. In their arguments,
``scale`` (N,) is ``exp(eta)`` for each of the N rows. ``shape`` holds the kernel's shapes on their
internal scale, and is (S,), or (S, N) if the mixing law differs by risk.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import interpolate, sparse, special, stats

from credmodels._types import Array, Seed, Values
from credmodels.data.portfolio import Portfolio
from credmodels.data.values.columns import combine
from credmodels.distributions.kernels.amounts import AmountKernel
from credmodels.distributions.kernels.base import Kernel
from credmodels.errors import DataError
from credmodels.estimation.inference.bootstrap import bootstrap_pvalue

#: The table of probabilities, by distinct row and by count, may have this many entries.
_MOST_CELLS = 10**8
#: No row may have more claims than this.
_MOST_CLAIMS = 10**6
#: A cubic spline through log means this far apart is right to about 1e-9 of the mean.
_SPLINE_STEP = 0.02
#: A direction of the scores is rounding error if its singular value is this share of the largest.
_LEAST_SINGULAR = 1e-9


@dataclass(frozen=True)
class GoodnessOfFit:
    """The outcome of ``results.gof()``.

    Attributes
    ----------
    statistic : float
        Pearson's chi-square, or the Kolmogorov-Smirnov distance.
    df : float
        The degrees of freedom; NaN for Kolmogorov-Smirnov.
    pvalue : float
        NaN if no degree of freedom is left.
    table : DataFrame
        ``observed`` and ``expected``: rows by number of claims, or cumulative shares by amount.
    test, note : str
        The test's name, and how to read its p-value.
    """

    statistic: float
    df: float
    pvalue: float
    table: pd.DataFrame = field(compare=False)
    test: str
    note: str = ""

    def __repr__(self) -> str:
        # Only Pearson's test has degrees of freedom, and only its table is printed.
        is_pearson = not np.isnan(self.df)
        df = f", df {self.df:g}" if is_pearson else ""
        lines = [f"{self.test}: statistic {self.statistic:.6g}{df}, p-value {self.pvalue:.4g}"]
        if self.note:
            lines.append(self.note)
        if is_pearson:
            lines.append(self.table.to_string())
        return "\n".join(lines)

    def _against(self, simulated: list[float]) -> GoodnessOfFit:
        """Return this test with its p-value taken from the statistics of simulated portfolios."""
        note = f"The p-value is from a parametric bootstrap of {len(simulated)} portfolios."
        return replace(self, pvalue=bootstrap_pvalue(self.statistic, simulated), note=note)


def count_probabilities(
    kernel: Kernel, shape: Array, rows: Portfolio, scale: Array, not_extra_zero: Values
) -> tuple[Array, Array]:
    """Tabulate the fitted probabilities of the numbers of claims, for each distinct row.

    ``not_extra_zero`` is the probability that each row is not an extra zero. It is a scalar if the
    model has no extra zeros.

    Return the table, and each row's line in it (N,). The table's columns are the counts from zero
    to the largest that was observed, and then all larger counts together.
    """
    law_differs = shape.ndim > 1
    has_extra_zeros = np.ndim(not_extra_zero) > 0

    # Rows that agree in these have one distribution. A law differs only in its first shape.
    keys = [scale]
    if law_differs:
        keys.append(shape[0])
    if has_extra_zeros:
        keys.append(not_extra_zero)
    line_of_row, examples = combine((pd.factorize(key)[0] for key in keys), len(scale))

    largest = int(rows.y.max())
    if largest * len(examples) > _MOST_CELLS or largest > _MOST_CLAIMS:
        raise DataError(f"Counts as large as {largest:,} give too many cells for this test.")
    if law_differs:
        shape = shape[:, examples]
    probabilities = _marginal_probabilities(kernel, shape, scale[examples], largest)

    if has_extra_zeros:
        probabilities *= not_extra_zero[examples, None]
        probabilities[:, 0] += 1 - not_extra_zero[examples]
    return probabilities, line_of_row


def _marginal_probabilities(kernel: Kernel, shape: Array, scales: Array, largest: int) -> Array:
    """Return for each scale the probabilities of 0 to ``largest`` claims, and then of more."""
    eta = np.log(np.maximum(scales, 1e-300))
    counts = np.arange(largest + 1)

    # The grid has three points on either side of each eta.
    steps_below = np.unique(np.floor(eta / _SPLINE_STEP))
    grid = np.unique(steps_below[:, None] + np.arange(-2, 4)) * _SPLINE_STEP

    if shape.ndim > 1:
        log_probabilities = kernel.marginal(counts, eta[:, None], shape[..., None])
    elif len(eta) > 2 * len(grid):
        # With so many scales, it is quicker to integrate on the grid and interpolate.
        on_grid = kernel.marginal(counts, grid[:, None], shape)
        log_probabilities = interpolate.CubicSpline(grid, on_grid)(eta)
    else:
        log_probabilities = kernel.marginal(counts, eta[:, None], shape)

    probabilities = np.exp(log_probabilities, out=log_probabilities)
    tail = np.maximum(1 - probabilities.sum(axis=1), 0)
    return np.column_stack([probabilities, tail])


def pearson(
    kernel: Kernel,
    shape: Array,
    rows: Portfolio,
    scale: Array,
    not_extra_zero: Values,
    min_expected: float,
    n_estimated: int,
    scores: Array | None,
) -> GoodnessOfFit:
    """Test the numbers of rows with 0, 1, 2, ... claims, by ``Σ (observed - expected)²/expected``.

    The counts are pooled into cells that each expect at least ``min_expected`` rows. Each of the
    ``n_estimated`` parameters costs a degree of freedom.

    Independent rows give a chi-square statistic. A panel's rows are not independent, so it must
    pass its risks' ``scores``, from which `_dependent_pvalue` finds the p-value.
    """
    probabilities, line_of_row = count_probabilities(kernel, shape, rows, scale, not_extra_zero)
    claims = rows.y.astype(int)
    weights = rows.get("freq_weights", 1)
    expected_by_count = np.bincount(line_of_row, weights) @ probabilities
    observed_by_count = np.bincount(claims, weights, minlength=probabilities.shape[1])

    cell_starts = _pool_counts(expected_by_count, min_expected)
    observed = np.add.reduceat(observed_by_count, cell_starts)
    expected = np.add.reduceat(expected_by_count, cell_starts)
    index = pd.Index(_cell_labels(cell_starts), name="claims")
    table = pd.DataFrame({"observed": observed, "expected": expected}, index=index)

    # The floor prevents a division by zero.
    expected = np.maximum(expected, 1e-250)
    statistic = float(((observed - expected) ** 2 / expected).sum())
    n_cells = len(cell_starts)
    df = n_cells - 1 - n_estimated
    if df < 1:
        note = "Too few cells are left to test."
        return GoodnessOfFit(statistic, max(df, 0), np.nan, table, "Pearson", note)
    if scores is None:
        pvalue = float(special.chdtrc(df, statistic))
        return GoodnessOfFit(statistic, df, pvalue, table, "Pearson")

    # Split observed - expected among the risks: (risks, cells).
    risk_of_row = rows.risks.codes
    cell_of_row = np.searchsorted(cell_starts, claims, side="right") - 1
    rows_by_cell = sparse.coo_array((weights, (risk_of_row, cell_of_row)), (len(scores), n_cells))
    rows_by_line = sparse.coo_array((weights, (risk_of_row, line_of_row)))
    cell_probabilities = np.add.reduceat(probabilities, cell_starts, axis=1)
    residuals = rows_by_cell.toarray()
    residuals -= rows_by_line @ cell_probabilities
    residuals /= np.sqrt(expected)

    note = "The p-value allows for the dependence between a risk's rows."
    tested = statistic
    if rows.outer:
        tested = _statistic_after_refit(residuals, scores)
        note += " It is given one draw of the outer levels."
    pvalue = _dependent_pvalue(tested, residuals, scores)
    return GoodnessOfFit(statistic, df, pvalue, table, "Pearson", note)


def _pool_counts(expected: Array, min_expected: float) -> Array:
    """Pool the counts into cells, from the tail down, and return each cell's first count."""
    starts = []
    total = 0.0
    for count in reversed(range(len(expected))):
        total += expected[count]
        if total >= min_expected:
            starts.append(count)
            total = 0.0
    starts.reverse()
    # The lowest cell also takes any counts that are left over below it.
    return np.array([0, *starts[1:]])


def _cell_labels(cell_starts: Array) -> list[str]:
    """Name the cells, as in ``["0", "1", "2-3", "4+"]``."""
    labels = []
    for first, next_first in zip(cell_starts[:-1], cell_starts[1:], strict=True):
        last = next_first - 1
        labels.append(f"{first}" if first == last else f"{first}-{last}")
    labels.append(f"{cell_starts[-1]}+")
    return labels


def _statistic_after_refit(residuals: Array, scores: Array) -> float:
    """Return what ``|Σ r|²`` would be, to first order, at parameters where the scores sum to zero.

    The scores given drawn outer levels do not sum to zero, because the fit integrates those levels
    out. A refit would take ``b'·Σ score`` from Σ r, where b is the regression of the risks'
    ``residuals`` r on their ``scores``.
    """
    slopes = np.linalg.lstsq(scores - scores.mean(axis=0), residuals, rcond=_LEAST_SINGULAR)[0]
    total = residuals.sum(axis=0) - scores.sum(axis=0) @ slopes
    return float(total @ total)


def _dependent_pvalue(statistic: float, residuals: Array, scores: Array) -> float:
    """Return the p-value of Pearson's statistic when only the risks are independent.

    ``residuals`` (risks, cells) holds each risk's part r of ``(observed - expected)/√expected``, so
    the statistic is ``|Σ r|²``. If Σ r has the covariance V, the statistic has the mean ``tr V``
    and the variance ``2·tr V²``. With i and j different risks, the estimates are

        tr V = Σ |r_i|²,        (tr V)² = Σ |r_i|²·|r_j|²,        tr V² = Σ (r_i·r_j)².

    The statistic over its mean is referred to an F law. The numerator's ``(tr V)² / tr V²`` degrees
    of freedom match the two moments. The denominator's match the error in the estimate of the mean.
    The result is NaN if the residuals are too small to estimate these.
    """
    residuals = _unexplained_by_scores(residuals, scores)
    squared_lengths = (residuals**2).sum(axis=1)
    mean = squared_lengths.sum()

    # The terms with i = j would inflate the estimate of the variance, so they are taken out.
    same_risk_terms = squared_lengths @ squared_lengths
    half_variance = ((residuals.T @ residuals) ** 2).sum() - same_risk_terms
    if mean <= 1e-12 or half_variance <= 1e-12 * same_risk_terms:
        return np.nan
    numerator_df = (mean**2 - same_risk_terms) / half_variance

    # A chi-square with d degrees of freedom has the squared coefficient of variation 2/d.
    squared_cv_of_mean = len(squared_lengths) * squared_lengths.var() / mean**2
    denominator_df = 2 / max(squared_cv_of_mean, 1e-9)
    return float(special.fdtrc(numerator_df, denominator_df, statistic / mean))


def _unexplained_by_scores(residuals: Array, scores: Array) -> Array:
    """Regress the risks' residuals on a constant and their scores, and return what is left.

    Estimating the parameters removes from the statistic the part that the scores explain.
    """
    regressors = np.column_stack([np.ones(len(scores)), scores])
    basis, singular_values, _ = np.linalg.svd(regressors, full_matrices=False)
    basis = basis[:, singular_values > _LEAST_SINGULAR * singular_values[0]]
    unexplained = residuals - basis @ (basis.T @ residuals)
    # What is left is too small by its leverage, which matters when the risks are few.
    leverage = (basis**2).sum(axis=1, keepdims=True)
    return unexplained / np.sqrt(np.maximum(1 - leverage, 1e-6))


def kolmogorov(kernel: AmountKernel, shape: Array, rows: Portfolio, scale: Array) -> GoodnessOfFit:
    """Test whether the uncapped amounts' fitted probabilities are uniform.

    Let S be the survival function of a row's amount, given its class and its deductible. An amount
    y below the limit L has the probability ``(1 - S(y)) / (1 - S(L))``. The statistic is the
    greatest distance between the empirical distribution function of those and the uniform one.
    """
    counts = rows.get("counts", 1)
    deductible = rows.get("deductible", 0)
    limit = rows.get("limit", np.inf)

    def survival(amounts: Array) -> Array:
        return kernel.survival_above(amounts / scale, deductible / scale, counts, shape)

    has_limit = np.isfinite(limit)
    probability_capped: Values = 0.0
    if has_limit.any():
        # In a row without a limit, the amount stands in for it and the result is not used.
        finite_limit = np.where(has_limit, limit, rows.y)
        probability_capped = np.where(has_limit, survival(finite_limit), 0.0)
    fitted = np.clip((1 - survival(rows.y)) / (1 - probability_capped), 0, 1)
    return uniformity(rows, fitted)


def uniformity(rows: Portfolio, fitted: Array) -> GoodnessOfFit:
    """The Kolmogorov-Smirnov test that the uncapped rows' ``fitted`` probabilities are uniform."""
    # Keep the uncapped rows, in the order of their probabilities.
    uncapped = np.flatnonzero(rows.y < rows.get("limit", np.inf))
    order = uncapped[np.argsort(fitted[uncapped], kind="stable")]
    fitted = fitted[order]
    weights = rows.get("freq_weights", 1)[order]

    # The empirical function jumps at each amount, so it is compared on both sides of the jump.
    size = weights.sum()
    observed = np.cumsum(weights) / size
    distance_after = observed - fitted
    distance_before = fitted - observed + weights / size
    statistic = float(np.maximum(distance_after, distance_before).max())
    pvalue = float(stats.kstwo.sf(statistic, max(round(size), 1)))

    index = pd.Index(rows.y[order], name="amount")
    table = pd.DataFrame({"observed": observed, "expected": fitted}, index=index)
    note = "This p-value is too kind, because the parameters were estimated from the same claims"
    if rows.groupings:
        note += "; it also ignores the dependence within a risk"
    note += ". Use gof(bootstrap=200) for one that holds."
    return GoodnessOfFit(statistic, np.nan, pvalue, table, "Kolmogorov-Smirnov", note)


def bootstrapped(fit: Any, test: GoodnessOfFit, count: int, seed: Seed) -> GoodnessOfFit:
    """Take a test's p-value from so many simulated and refitted sets of amounts, if any."""
    if not count:
        return test
    refits = (fit._refit(fit.model._with_rows(rows)) for rows in fit._simulate(count, seed))
    return test._against([refit.gof().statistic for refit in refits])
