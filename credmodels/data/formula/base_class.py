"""The class of risks, and the period, that summaries and tables describe by default.

The *base class* is normally the class whose covariates are all zero, so that the intercept alone
gives its price. If no risk is anything like that, as with a calendar year among the covariates, a
typical row of the data takes its place. This module also recognises the columns that count
periods, and finds the values at which a numeric rating factor is shown.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from credmodels._types import Array, State, Values
from credmodels.data.formula.basis import regress
from credmodels.data.formula.design import Design, Product
from credmodels.data.formula.shrunk import ShrunkFactor
from credmodels.data.portfolio import Portfolio
from credmodels.data.values.columns import combine
from credmodels.data.values.periods import read_times
from credmodels.errors import DataError

#: Zero is far from a covariate if it is this many times as far from the mean as any row is.
_FAR = 2.5
#: This many cells are enough to show a covariate's range and centre.
_SAMPLED_CELLS = 20_000
#: The floor of a divisor that may be zero.
_TINY = 1e-300
#: The number of risks whose rows are searched for a column that counts periods.
_SAMPLED_RISKS = 200
#: A column with more distinct values than this is not taken for a panel's periods.
_MAX_PERIODS = 120
_PERIOD_NAME = re.compile(r"(^|_)(year|yr|period|quarter|month|time|trend)$", re.IGNORECASE)
#: The year of a birth, or of a vehicle, is a rating factor and not a period.
_RATING_FACTOR_NAME = re.compile("birth|veh|car|model|buil|licen", re.IGNORECASE)
#: The median, and nine quantiles that leave out the half per cent at each end.
_QUANTILE_LEVELS = np.append(0.5, np.linspace(0.005, 0.995, 9))
ALL_ZERO = "the class whose covariates are all zero"


class BaseClass(NamedTuple):
    """The base class's row of the design, and its description."""

    row: Array
    words: str
    #: Whether the design has an intercept, or columns that add up to one.
    constant: bool


def find_base(design: Design, data: Mapping[str, pd.Series]) -> BaseClass:
    """Return the class with every covariate zero, or a typical row if no risk can be like that.

    ``data`` holds the columns that the formula reads, with one value for each row of the design.
    """
    if not design.width:
        return BaseClass(np.zeros(0), ALL_ZERO, constant=False)

    row = _zero_row(design)
    description = ALL_ZERO
    is_estimable = True
    aliases = design.coding.aliases
    if aliases:
        is_estimable = not aliases.needed(row).any()
        row = row[aliases.kept]

    has_constant = bool(row.any())
    if not has_constant:
        has_constant, dummy = _implicit_constant(design)
        if has_constant and dummy is not None:
            row[dummy] = 1
            name = design.coding.names[dummy]
            description = f"the class with {name} = 1 and other covariates zero"

    cells = np.unique(np.linspace(0, design.n_cells - 1, _SAMPLED_CELLS).astype(int))
    # If the columns add up to one in every row, then no risk has a row of zeros.
    is_impossible = has_constant and not row.any()
    if not is_estimable or is_impossible or any(map(_zero_is_far, _covariates(design, cells))):
        row, description = _typical_class(design, cells, data)
    return BaseClass(row, description, has_constant)


def _zero_row(design: Design) -> Array:
    """Return the row with every covariate zero, including any columns left out as aliases.

    The row holds only the intercept or, in a design without one, the first dummy.
    """
    row = np.zeros(design.coding.whole_width)
    start = 0
    for product in design.coding.products:
        matrices = [
            design.values[position] if contrast is None else contrast
            for position, contrast in product
        ]
        if _has_dummy_for_each_level(product) or all(map(_is_constant_column, matrices)):
            row[start] = math.prod(matrix[0, 0] for matrix in matrices)
            break
        start += math.prod(matrix.shape[1] for matrix in matrices)
    return row


def _has_dummy_for_each_level(product: Product) -> bool:
    """Tell whether every factor of the product is categorical, and has no reference level."""
    return all(
        contrast is not None and contrast.shape[0] == contrast.shape[1] for _, contrast in product
    )


def _is_constant_column(matrix: Array) -> bool:
    return matrix.shape[1] == 1 and bool((matrix == matrix[0]).all())


def _implicit_constant(design: Design) -> tuple[bool, int | None]:
    """Regress a column of ones on the design, to see whether its columns add up to one.

    Return whether they do, and the first column of zeros and ones whose coefficient is one.
    """
    coefficients, largest_residual = regress(design, np.ones(len(design.cell)))
    candidates = np.flatnonzero(np.isclose(coefficients, 1)).tolist()
    dummies = (column for column in candidates if _is_dummy(design, column))
    return largest_residual < 1e-8, next(dummies, None)


def _is_dummy(design: Design, column: int) -> bool:
    """Tell whether a column of the design holds only zeros and ones."""
    return all(np.isin(matrix[:, column], [0, 1]).all() for _, matrix in design.chunks())


def _covariates(design: Design, cells: Array) -> list[Array]:
    """Return the values of the numeric factors that vary, in these cells and at their extremes.

    Factors that are made from the same columns of the data, such as x and x², share one matrix.
    """
    by_columns: dict[tuple[str, ...], list[Array]] = {}
    for factor, values in zip(design.coding.factors, design.values, strict=True):
        if factor.levels is None and np.ptp(values, axis=0).any():
            extremes = [values[:, 0].argmin(), values[:, 0].argmax()]
            sampled = values[np.append(cells, extremes)]
            by_columns.setdefault(tuple(factor.columns), []).append(sampled)
    return [np.hstack(matrices) for matrices in by_columns.values()]


def _zero_is_far(values: Array) -> bool:
    """Tell whether zero lies far from the rows of ``values``, of shape (cells, columns).

    Zero is far if it lies beyond a column's range by more than the width of that range. It is also
    far if its Mahalanobis distance from the mean is over `_FAR` times that of any row, unless
    there is only one column and its range includes zero.
    """
    low = values.min(axis=0)
    high = values.max(axis=0)
    width = high - low
    gap_to_zero = np.maximum(low, -high)
    if (gap_to_zero > width)[high > low].any():
        return True

    # Zero is the last of the points.
    points = np.vstack([values, np.zeros_like(low)])
    scaled = (points - values.mean(axis=0)) / np.maximum(width, _TINY)
    # The ridge makes a direction in which no row varies a long way, not an error.
    ridge = 1e-12 * np.eye(len(low))
    covariance = scaled[:-1].T @ scaled[:-1] / len(values) + ridge
    squared_distance = np.einsum("ij,ji->i", scaled, np.linalg.solve(covariance, scaled.T))
    is_distant = squared_distance[-1] > _FAR**2 * squared_distance[:-1].max()
    may_be_outside = (low > 0).any() or (high < 0).any() or len(low) > 1
    return bool(may_be_outside and is_distant)


def _typical_class(
    design: Design, cells: Array, data: Mapping[str, pd.Series]
) -> tuple[Array, str]:
    """Return the design's row for the most typical of these cells, and its description."""
    cell = _typical_cell(design, cells)
    first_row = int(np.argmax(design.cell == cell))
    # The class has no effect of any shrunk term, so it does not name their columns.
    ordinary = [factor for factor in design.coding.factors if not isinstance(factor, ShrunkFactor)]
    names = dict.fromkeys(name for factor in ordinary for name in factor.columns)
    settings = [f"{name} = {_as_text(data[name].iloc[first_row])}" for name in names]
    description = f"the class with {', '.join(settings)}, as none has covariates near zero"
    return design.matrix(np.array([cell]))[0], description


def _typical_cell(design: Design, cells: Array) -> int:
    """Return the cell nearest to the covariates' means, among those with most reference levels.

    The distance is the sum over numeric factors of (x - mean)² / variance. A factor with several
    columns, such as a spline, contributes the average over its columns.
    """
    # A factor is judged by its contrast in the first product that uses it.
    contrasts: dict[int, Array | None] = {}
    for product in reversed(design.coding.products):
        contrasts.update(product)

    row_counts = design.totals(None)[cells]
    levels_off_reference = np.zeros(len(cells))
    distance = np.zeros(len(cells))
    tie_breakers = []
    for position, all_values in enumerate(design.values):
        values = all_values[cells]
        contrast = contrasts.get(position)
        if contrast is not None:
            # The reference level is the one whose row of the contrast is all zero.
            reference_level = np.argmax(~contrast.any(axis=1))
            levels_off_reference += values != reference_level
        elif values.ndim == 2:
            squares = (values - np.average(values, axis=0, weights=row_counts)) ** 2
            variance = np.maximum(np.average(squares, axis=0, weights=row_counts), _TINY)
            distance += (squares / variance).mean(axis=1)
        # Ties go to the larger covariates, such as the later year, whatever the rows' order.
        tie_breakers.append(-values[:, 0] if values.ndim == 2 else values)

    # lexsort sorts by its last key first.
    order = np.lexsort([*tie_breakers, distance.round(9), levels_off_reference])
    return int(cells[order[0]])


def _as_text(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.10g}"
    return str(value)


def find_trends(rows: Portfolio, data: Mapping[str, pd.Series]) -> dict[str, float]:
    """Return the average of each numeric column that counts a panel's periods, by its name."""
    if not rows.groupings or not data:
        return {}
    # A panel's first rows need not hold a risk twice, but the rows of its first risks do.
    sampled_rows = np.flatnonzero(rows.risks.codes < _SAMPLED_RISKS)
    if not sampled_rows.size:
        return {}
    risks = rows.risks.codes[sampled_rows]

    averages = {}
    for name, values in data.items():
        if values.dtype.kind not in "iuf":
            continue
        if _is_trend(name, pd.Series(values.to_numpy()[sampled_rows]), risks):
            averages[name] = average(rows, values)
    return averages


def _is_trend(name: str, values: pd.Series, risks: Array) -> bool:
    """Tell whether a column changes within risks, and behaves or is named like a period."""
    by_risk = values.groupby(risks)
    distinct_values = by_risk.nunique()
    row_counts = by_risk.size()
    if distinct_values.max() <= 1:
        return False
    # A period is new in nearly every row of a risk, and all the risks share the same few periods.
    changes_each_row = distinct_values.sum() >= 0.9 * row_counts.sum()
    if changes_each_row and values.nunique() <= 2 * row_counts.max():
        return True
    return _PERIOD_NAME.search(name) is not None


def find_spreads(rows: Portfolio, data: Mapping[str, pd.Series]) -> dict[str, State]:
    """Return the median and some quantiles of each numeric column that a formula reads.

    The quantiles are the values at which tables show that column's curve.
    """
    names = []
    for design in (rows.design, *rows.sides.values()):
        for factor in design.coding.factors:
            if factor.levels is None:
                names += factor.columns

    copies = rows.columns.get("freq_weights")
    spreads = {}
    for name in dict.fromkeys(names):
        if data[name].dtype.kind not in "iuf":
            continue
        values = data[name].to_numpy(float)
        is_known = np.isfinite(values)
        if not is_known.any():
            continue
        known_copies = None if copies is None else copies[is_known]
        quantiles = counted_quantiles(values[is_known], known_copies, _QUANTILE_LEVELS).tolist()
        spreads[name] = {"median": quantiles[0], "quantiles": quantiles[1:]}
    return spreads


def counted_quantiles(values: Array, copies: Array | None, shares: Values) -> Array:
    """Return the quantiles of the values, as if each were written out ``copies`` times.

    The rule is NumPy's ``method="lower"``: among n values, the quantile at share p is the value
    of rank floor(p·(n - 1)), counting from zero.
    """
    if copies is None:
        return np.quantile(values, shares, method="lower")
    order = np.argsort(values)
    cumulative_copies = np.cumsum(copies[order])
    last_rank = max(cumulative_copies[-1] - 1, 0)
    ranks = np.floor(np.multiply(shares, last_rank))
    positions = np.searchsorted(cumulative_copies, ranks, "right").clip(max=len(values) - 1)
    return values[order[positions]]


def period_names(names: Iterable[object]) -> list[str]:
    """Return the column names that suggest a period, such as ``year`` or ``policy_quarter``."""
    return [
        name
        for name in names
        if isinstance(name, str)
        and _PERIOD_NAME.search(name.strip())
        and not _RATING_FACTOR_NAME.search(name)
    ]


def is_period(values: pd.Series, risks: Array | None) -> bool:
    """Tell whether a column that is named like a period really counts periods.

    It must hold a few distinct times and no missing value, and some risk must pass through more
    than one of those times. ``risks`` holds the code of each row's risk.
    """
    codes, periods = pd.factorize(values)
    if not 1 < len(periods) <= _MAX_PERIODS or codes.min() < 0 or risks is None:
        return False
    try:
        read_times(values.drop_duplicates(), "", pd.RangeIndex(len(periods)), None)
    except DataError:
        return False
    _, risk_period_pairs = combine([risks + 1, codes], len(codes))
    return len(risk_period_pairs) > len(pd.unique(risks))


def average(rows: Portfolio, values: pd.Series) -> float:
    """Return a column's mean, weighted by the portfolio's volume."""
    return float(np.average(values.to_numpy(float), weights=rows.weights * rows.volume))
