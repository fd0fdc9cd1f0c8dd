"""Goodness of fit: Pearson's test for counts and Kolmogorov-Smirnov for amounts."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy import interpolate, sparse, special, stats

from credmodels._types import Array, Values
from credmodels.data.portfolio import Portfolio
from credmodels.data.values.columns import combine
from credmodels.distributions.kernels.amounts import AmountKernel
from credmodels.distributions.kernels.base import Kernel
from credmodels.errors import DataError
from credmodels.estimation.inference.bootstrap import bootstrap_pvalue

_MOST_CELLS = 10**8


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
        df = "" if np.isnan(self.df) else f", df {self.df:g}"
        line = f"{self.test}: statistic {self.statistic:.6g}{df}, p-value {self.pvalue:.4g}"
        return "\n".join(filter(None, [line, self.note, df and self.table.to_string()]))

    def _against(self, simulated: list[float]) -> GoodnessOfFit:
        note = f"The p-value is from a parametric bootstrap of {len(simulated)} portfolios."
        return replace(self, pvalue=bootstrap_pvalue(self.statistic, simulated), note=note)


def _probabilities(kernel: Kernel, shape: Array, scales: Array, top: int) -> Array:
    """For each scale, the probabilities of 0 to ``top`` claims, and of more."""
    eta, counts = np.log(np.maximum(scales, 1e-300)), np.arange(top + 1)
    # A cubic spline through steps of 0.02 is right to about 1e-9 of the mean.
    grid = np.unique(np.unique(np.floor(eta / 0.02))[:, None] + np.arange(-2, 4)) * 0.02
    if shape.ndim == 1 and len(eta) > 2 * len(grid):
        p = np.exp(
            interpolate.CubicSpline(grid, kernel.marginal(counts, grid[:, None], shape))(eta)
        )
    else:
        p = np.exp(
            kernel.marginal(counts, eta[:, None], shape if shape.ndim == 1 else shape[..., None])
        )
    return np.column_stack([p, np.maximum(1 - p.sum(axis=1), 0)])


def count_probabilities(
    kernel: Kernel, shape: Array, rows: Portfolio, scale: Array, real: Values
) -> tuple[Array, Array]:
    """The `_probabilities` of each distinct row up to the most claims, and each row's place."""
    keys = [scale, *shape[: shape.ndim - 1], *[real] * np.ndim(real)]
    which, example = combine((pd.factorize(each)[0] for each in keys), len(scale))
    scales, shape = scale[example], shape if shape.ndim == 1 else shape[:, example]
    top = int(rows.y.max())
    if top * len(scales) > _MOST_CELLS or top > 10**6:
        raise DataError(f"Counts as large as {top:,} give too many cells for this test.")
    p = _probabilities(kernel, shape, scales, top)
    if np.ndim(real):
        p *= real[example, None]
        p[:, 0] += 1 - real[example]
    return p, which


def pearson(
    kernel: Kernel,
    shape: Array,
    rows: Portfolio,
    scale: Array,
    real: Values,
    min_expected: float,
    spent: int,
    scores: Array | None,
) -> GoodnessOfFit:
    """``spent`` parameters cost a degree of freedom each. A panel gives its risks' ``scores``.

    ``real`` is the probability that each row is no extra zero.
    """
    (p, which), y = count_probabilities(kernel, shape, rows, scale, real), rows.y.astype(int)
    weights = rows.get("freq_weights", 1)
    expected = np.bincount(which, weights) @ p
    starts = _pool(expected, min_expected)
    observed = np.add.reduceat(np.bincount(y, weights, p.shape[1]), starts)
    expected = np.add.reduceat(expected, starts)
    labels = [
        f"{a}" if b == a + 1 else f"{a}-{b - 1}" for a, b in zip(starts, starts[1:], strict=False)
    ]
    index = pd.Index([*labels, f"{starts[-1]}+"], name="claims")
    table = pd.DataFrame({"observed": observed, "expected": expected}, index=index)

    expected = np.maximum(expected, 1e-250)
    statistic, df = float(((observed - expected) ** 2 / expected).sum()), len(starts) - 1 - spent
    if df < 1:
        return GoodnessOfFit(
            statistic, max(df, 0), np.nan, table, "Pearson", "Too few cells are left to test."
        )
    if scores is None:
        return GoodnessOfFit(statistic, df, float(special.chdtrc(df, statistic)), table, "Pearson")
    risk, cell = rows.risks.codes, np.searchsorted(starts, y, "right") - 1
    misses = sparse.coo_array((weights, (risk, cell)), (len(scores), len(starts))).toarray()
    misses -= sparse.coo_array((weights, (risk, which))) @ np.add.reduceat(p, starts, axis=1)
    note = "The p-value allows for the dependence between a risk's rows."
    pvalue = _dependent_pvalue(statistic, misses / np.sqrt(expected), scores)
    return GoodnessOfFit(statistic, df, pvalue, table, "Pearson", note)


def _pool(expected: Array, least: float) -> Array:
    """The first count of each cell, pooling from the tail."""
    starts, total = [], 0.0
    for count in range(len(expected) - 1, -1, -1):
        total += expected[count]
        if total >= least:
            starts.append(count)
            total = 0.0
    return np.array([0, *starts[-2::-1]])


def _dependent_pvalue(statistic: float, misses: Array, scores: Array) -> float:
    """Match an F law to the statistic's two moments, and to the error of estimating its mean."""
    # Estimation removes the part of each risk's misses that its score explains.
    explained = np.column_stack([np.ones(len(scores)), scores])
    basis, sizes, _ = np.linalg.svd(explained, full_matrices=False)
    basis = basis[:, sizes > 1e-9 * sizes[0]]
    # Residuals are too small by their leverage, which matters when risks are few.
    free = np.maximum(1 - (basis**2).sum(axis=1, keepdims=True), 1e-6)
    misses = (misses - basis @ (basis.T @ misses)) / np.sqrt(free)
    squares = (misses**2).sum(axis=1)
    mean, own = squares.sum(), squares @ squares
    # A risk's product with itself would inflate the estimate of the variance.
    half_variance = ((misses.T @ misses) ** 2).sum() - own
    if mean <= 1e-12 or half_variance <= 1e-12 * own:
        return np.nan
    error = max(len(squares) * squares.var() / mean**2, 1e-9)
    return float(special.fdtrc((mean**2 - own) / half_variance, 2 / error, statistic / mean))


def kolmogorov(kernel: AmountKernel, shape: Array, rows: Portfolio, scale: Array) -> GoodnessOfFit:
    """Test each uncapped amount's probability under its own class, deductible and limit."""
    counts, deductible, limit = (
        rows.get("counts", 1),
        rows.get("deductible", 0),
        rows.get("limit", np.inf),
    )

    def survival(x: Array) -> Array:
        return kernel.survival_above(x / scale, deductible / scale, counts, shape)

    finite = np.isfinite(limit)
    end = survival(np.where(finite, limit, rows.y)) * finite if finite.any() else 0.0
    exact = rows.y < limit
    fitted = np.clip((1 - survival(rows.y)) / (1 - end), 0, 1)[exact]
    order = np.argsort(fitted, kind="stable")
    fitted, weights = fitted[order], rows.get("freq_weights", 1)[exact][order]
    size = weights.sum()
    observed = np.cumsum(weights) / size
    statistic = float(np.maximum(observed - fitted, fitted - observed + weights / size).max())
    index = pd.Index(rows.y[exact][order], name="amount")
    table = pd.DataFrame({"observed": observed, "expected": fitted}, index=index)
    note = "This p-value is too kind, because the parameters were estimated from the same claims"
    note += "; it also ignores the dependence within a risk. " if rows.groupings else ". "
    note += "Use gof(bootstrap=200) for one that holds."
    pvalue = float(stats.kstwo.sf(statistic, max(round(size), 1)))
    return GoodnessOfFit(statistic, np.nan, pvalue, table, "Kolmogorov-Smirnov", note)
