"""The class of risks, and the period, that summaries and tables describe by default."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from credmodels._types import Array, State, Values
from credmodels.data.formula.basis import regress
from credmodels.data.formula.design import Design
from credmodels.data.portfolio import Portfolio
from credmodels.data.values.columns import combine
from credmodels.data.values.periods import read_times
from credmodels.errors import DataError

#: Zero is far from a covariate if it is this many times as far from the mean as any row is.
_FAR = 2.5
#: Cells enough to show a covariate's range and centre.
_CELLS = 20_000
_TIME = re.compile(r"(^|_)(year|yr|period|quarter|month|time|trend)$", re.IGNORECASE)
#: The median, and nine quantiles that leave out the half per cent at each end.
_SHARES = np.r_[0.5, np.linspace(0.005, 0.995, 9)]
ALL_ZERO = "the class whose covariates are all zero"


class BaseClass(NamedTuple):
    """A row of the design, and its description."""

    row: Array
    words: str
    #: Whether the design has an intercept, or columns that add up to one.
    constant: bool


def find_base(design: Design, data: Mapping[str, pd.Series]) -> BaseClass:
    """The class with every covariate zero or, where there can be no such risk, a typical row.

    ``data`` holds the columns in the design's rows.
    """
    if not design.width:
        return BaseClass(np.zeros(0), ALL_ZERO, False)
    row, words, empty = _zero_row(design), ALL_ZERO, False
    if aliases := design.coding.aliases:
        row, empty = row[aliases.kept], bool(aliases.needed(row).any())
    constant = bool(row.any())
    if not constant:
        shares, miss = regress(design, np.ones(len(design.cell)))
        constant = miss < 1e-8
        dummies = [at for at in np.flatnonzero(np.isclose(shares, 1)) if _is_flag(design, at)]
        if constant and dummies:
            row[dummies[0]] = 1
            words = (
                f"the class with {design.coding.names[dummies[0]]} = 1 and other covariates zero"
            )
    cells = np.unique(np.linspace(0, design.n_cells - 1, _CELLS).astype(int))
    if empty or (constant and not row.any()) or any(map(_is_far, _covariates(design, cells))):
        cell = _typical(design, cells)
        at, row = int(np.argmax(design.cell == cell)), design.matrix(np.array([cell]))[0]
        shown = (f"{name} = {_show(values.iloc[at])}" for name, values in data.items())
        words = f"the class with {', '.join(shown)}, as none has covariates near zero"
    return BaseClass(row, words, constant)


def _zero_row(design: Design) -> Array:
    """The row with every covariate zero: the intercept or, without one, the first dummy."""
    aliases = design.coding.aliases
    row, start = np.zeros(len(aliases.kept) if aliases else design.width), 0
    for product in design.coding.products:
        parts = [design.values[place] if c is None else c for place, c in product]
        dummies = all(c is not None and c.shape[0] == c.shape[1] for _, c in product)
        if dummies or all(part.shape[1] == 1 and (part == part[0]).all() for part in parts):
            row[start] = math.prod(part[0, 0] for part in parts)
            break
        start += math.prod(part.shape[1] for part in parts)
    return row


def _is_flag(design: Design, column: np.intp) -> bool:
    return all(np.isin(matrix[:, column], [0, 1]).all() for _, matrix in design.chunks())


def _covariates(design: Design, cells: Array) -> list[Array]:
    """The numeric factors that vary, side by side where they are of one column, as x and x²."""
    together: dict[tuple[str, ...], list[Array]] = {}
    for factor, values in zip(design.coding.factors, design.values, strict=True):
        if factor.levels is None and np.ptp(values, axis=0).any():
            ends = np.r_[cells, values[:, 0].argmin(), values[:, 0].argmax()]
            together.setdefault(tuple(factor.columns), []).append(values[ends])
    return [np.hstack(each) for each in together.values()]


def _is_far(values: Array) -> bool:
    """Whether zero is beyond the range by more than its width, or far in Mahalanobis' distance."""
    low, high = values.min(axis=0), values.max(axis=0)
    if (np.maximum(low, -high) > (high - low))[high > low].any():
        return True
    centred = (np.vstack([values, 0 * low]) - values.mean(axis=0)) / np.maximum(high - low, 1e-300)
    # The ridge makes a direction in which no row varies a long way, not an error.
    spread = centred[:-1].T @ centred[:-1] / len(values) + 1e-12 * np.eye(len(low))
    distance = np.einsum("ij,ji->i", centred, np.linalg.solve(spread, centred.T))
    outside = (low > 0).any() or (high < 0).any() or len(low) > 1
    return bool(outside and distance[-1] > _FAR**2 * distance[:-1].max())


def _typical(design: Design, cells: Array) -> int:
    """The cell nearest to the covariates' means, among those with most reference levels."""
    weights = design.totals(None)[cells]
    off_reference, distance = np.zeros(len(cells)), np.zeros(len(cells))
    contrasts = {place: c for product in design.coding.products[::-1] for place, c in product}
    for place, values in enumerate(design.values):
        values = values[cells]
        if (contrast := contrasts.get(place)) is not None:
            off_reference += values != np.argmax(~contrast.any(axis=1))
        elif values.ndim == 2:
            squares = (values - np.average(values, axis=0, weights=weights)) ** 2
            variance = np.maximum(np.average(squares, axis=0, weights=weights), 1e-300)
            distance += (squares / variance).mean(axis=1)
    # Ties go to the larger covariates, such as the later year, whatever the rows' order.
    keys = [-each[cells, 0] if each.ndim == 2 else each[cells] for each in design.values]
    return int(cells[np.lexsort([*keys, distance.round(9), off_reference])[0]])


def _show(value: object) -> str:
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def find_trends(rows: Portfolio, data: Mapping[str, pd.Series]) -> dict[str, float]:
    """The numeric columns that count a panel's periods, with their averages."""
    found: dict[str, float] = {}
    # A panel's first rows need not hold a risk twice, but those of its first risks do.
    some = np.flatnonzero(rows.risks.codes < 200) if rows.groupings and data else np.zeros(0, int)
    for name, values in data.items():
        if values.dtype.kind not in "iuf" or not some.size:
            continue
        risks = pd.Series(values.to_numpy()[some]).groupby(rows.risks.codes[some])
        distinct, size = risks.nunique(), risks.size()
        counts = distinct.sum() >= 0.9 * size.sum() and risks.obj.nunique() <= 2 * size.max()
        if distinct.max() > 1 and (counts or _TIME.search(name)):
            found[name] = average(rows, values)
    return found


def find_spreads(rows: Portfolio, data: Mapping[str, pd.Series]) -> dict[str, State]:
    """For each number that a formula reads: its median, and the values to show its curve at."""
    factors = [
        factor for side in (rows.design, *rows.sides.values()) for factor in side.coding.factors
    ]
    names = [name for factor in factors if factor.levels is None for name in factor.columns]
    copies = rows.columns.get("freq_weights")
    spreads = {}
    for name in dict.fromkeys(names):
        if data[name].dtype.kind not in "iuf":
            continue
        values = data[name].to_numpy(float)
        is_known = np.isfinite(values)
        if is_known.any():
            known_copies = None if copies is None else copies[is_known]
            median, *quantiles = counted_quantiles(values[is_known], known_copies, _SHARES).tolist()
            spreads[name] = {"median": median, "quantiles": quantiles}
    return spreads


def counted_quantiles(values: Array, copies: Array | None, shares: Values) -> Array:
    """NumPy's ``method="lower"`` quantiles of the values, each written out ``copies`` times."""
    if copies is None:
        return np.quantile(values, shares, method="lower")
    order = np.argsort(values)
    reached = np.cumsum(copies[order])
    ranks = np.floor(np.multiply(shares, max(reached[-1] - 1, 0)))
    return values[order[np.searchsorted(reached, ranks, "right").clip(max=len(values) - 1)]]


def period_names(names: Iterable[object]) -> list[str]:
    """The columns that are named as periods are."""
    # The year of a birth, or of a vehicle, is a rating factor.
    found = (name for name in names if isinstance(name, str) and _TIME.search(name.strip()))
    return [name for name in found if not re.search("(?i)birth|veh|car|model|buil|licen", name)]


def is_period(values: pd.Series, risks: Array | None) -> bool:
    """Whether a column so named counts periods: a few, through which the risks pass."""
    codes, labels = pd.factorize(values)
    if not 1 < len(labels) <= 120 or codes.min() < 0 or risks is None:
        return False
    try:
        read_times(values.drop_duplicates(), "", pd.RangeIndex(len(labels)), None)
    except DataError:
        return False
    return len(combine([risks + 1, codes], len(codes))[1]) > len(pd.unique(risks))


def average(rows: Portfolio, values: pd.Series) -> float:
    """A column's mean over the portfolio's volume."""
    return float(np.average(values.to_numpy(float), weights=rows.weights * rows.volume))
