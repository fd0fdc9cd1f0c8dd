"""Compare actual with expected losses, class by class, on the fitted rows.

`by_column` takes its classes from the rating factors and the period. `by_known_part` takes them
from the manual rate and the offset.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from credmodels._types import Array
from credmodels.data.formula.base_class import is_period, period_names
from credmodels.data.portfolio import Portfolio
from credmodels.data.values.columns import column, combine
from credmodels.errors import DataError
from credmodels.estimation.diagnostics.balance import TOLERANCE, actual, finite_expected
from credmodels.estimation.diagnostics.bands import Classes, bands, levels_or_bands, periods

if TYPE_CHECKING:
    from credmodels.estimation.results import Results

#: A mispriced class is off by over this many standard errors. By chance, one in 2,000 is.
_CRITICAL_Z = 3.5
#: The known parts of a price, by their roles, and what the tables call them.
KNOWN_PARTS = {"manual": "manual rate", "offset": "offset"}


class Comparison(NamedTuple):
    """Actual against expected losses, for one way of dividing the rows into classes."""

    #: By class: ``exposure``, ``actual``, ``expected``, their ``ratio`` and its ``se``.
    table: pd.DataFrame
    #: The class that is most clearly off, its ratio, and whether that is beyond doubt.
    worst: str
    ratio: float
    mispriced: bool


def period_column(fit: Results, time: str | None) -> str | None:
    """Name the column of periods, if there is one.

    It is ``time``, else the model's own, else the first whose name and values suggest periods.
    """
    frame = fit.model._data.fitted_frame()
    if time is not None:
        return column(frame, time).name
    fitted = fit.model._layout.roles.get("time")
    if fitted in frame.columns:
        return str(fitted)
    rows = fit.model._portfolio
    risks = rows.risks.codes if rows.groupings else None
    for name in period_names(frame.columns):
        if is_period(frame[name], risks):
            return name
    return None


def by_column(fit: Results, time: str | None) -> dict[str, Comparison]:
    """Compare losses with experience-rated premiums, by each formula column and by period."""
    rows = fit.model._portfolio
    frame = fit.model._data.fitted_frame()
    period = period_column(fit, time)
    wanted: list[str] = []
    for factor in fit.model._layout.coding.factors:
        wanted += factor.columns
    if period is not None:
        wanted.append(period)
    names = [name for name in dict.fromkeys(wanted) if name in frame.columns]
    if not names:
        return {}
    expected = finite_expected(fit, rows)
    squares, pooled = _row_errors(fit, rows, expected)
    comparisons = {}
    for name in names:
        classes = _classes(frame[name], rows, is_period=name == period)
        variance = np.maximum(_by_class(classes, squares), _by_class(classes, pooled))
        table = _table(rows, classes, expected, variance)
        # The check of balance judges the whole book. Under a heavy tail, the book may be far off
        # by chance, and every class with it. So a class must differ from the book's ratio too.
        with np.errstate(all="ignore"):
            book_ratio = table["actual"].sum() / table["expected"].sum()
        miss = np.minimum((table["ratio"] - 1).abs(), (table["ratio"] - book_ratio).abs())
        comparisons[name] = _judged(table, miss)
    return comparisons


def by_known_part(fit: Results) -> dict[str, Comparison]:
    """Compare losses with a-priori premiums, by bands of the manual rate and of the offset.

    Experience rating would absorb a wrong manual rate, so these premiums have none. They are
    scaled to the losses, because only the differences between the bands are in question.
    """
    rows = fit.model._portfolio
    roles = [role for role in KNOWN_PARTS if np.ptp(rows.get(role, 0)) > 0]
    if not roles:
        return {}
    prior = finite_expected(fit, replace(rows, groupings=[], crossed=[]))
    with np.errstate(all="ignore"):
        prior = prior * (rows.weights @ actual(rows)) / (rows.weights @ prior)
    # The rows' noise is their variance about the experience-rated premiums.
    _, noise = _row_errors(fit, rows, finite_expected(fit, rows))
    copies = rows.get("freq_weights", 1)
    comparisons = {}
    for role in roles:
        values = pd.Series(rows.columns[role])
        fine = _against_prior(fit, rows, levels_or_bands(values, copies), prior, noise)
        # A book of few risks shows nothing in narrow bands, but its two halves may.
        halves = bands(values, copies, 2)
        coarse = _against_prior(fit, rows, halves, prior, noise)
        matters = abs(coarse.ratio - 1) > 2 * TOLERANCE
        differ = coarse.mispriced or (matters and _halves_differ(rows, halves, prior, noise))
        if differ and not fine.mispriced:
            fine = Comparison(fine.table, coarse.worst, coarse.ratio, True)
        comparisons[KNOWN_PARTS[role]] = fine
    return comparisons


def _classes(values: pd.Series, rows: Portfolio, is_period: bool) -> Classes:
    """Divide the rows by a column. Its missing values, if any, make a last class of their own."""
    copies = rows.get("freq_weights", 1)
    classes = None
    if is_period:
        risks = rows.risks.codes if rows.groupings else None
        try:
            classes = periods(values, str(values.name), copies, risks)
        except DataError:
            # Labels that are no times, such as seasons' names, still divide the rows.
            classes = None
    if classes is None:
        classes = levels_or_bands(values, copies)
    codes, labels = classes
    if codes.min() < 0:
        return Classes(np.where(codes < 0, len(labels), codes), [*labels, "missing"])
    return Classes(codes, labels)


def _by_class(classes: Classes, values: Array) -> Array:
    return np.bincount(classes.codes, values, len(classes.labels))


def _row_errors(fit: Results, rows: Portfolio, expected: Array) -> tuple[Array, Array]:
    """Estimate in two ways what each row adds to the variance of a total.

    The first estimate is the row's own squared error. The second pools the squared errors of the
    whole book, and shares them out in proportion to a power of each row's mean. A class without
    large losses looks steadier than it is, so the second estimate serves as a floor to the first.
    """
    response = fit.model._response
    power = 1.0 if response.is_count else max(response.power, 1.5)
    squares = rows.weights * rows.get("weights", 1) * (actual(rows) - expected) ** 2
    with np.errstate(all="ignore"):
        relative = rows.weights * np.abs(expected / rows.volume) ** power * rows.volume
        pooled = relative * squares.sum() / relative.sum()
    return squares, pooled


def _against_prior(
    fit: Results, rows: Portfolio, classes: Classes, prior: Array, noise: Array
) -> Comparison:
    """Compare each class's losses with its a-priori premiums, by the largest estimate of error."""
    squares, pooled = _row_errors(fit, rows, prior)
    variance = np.maximum(_by_class(classes, squares), _by_class(classes, pooled))
    for grouping in rows.groupings + rows.crossed:
        clustered = _clustered(rows, classes, grouping.codes, prior, noise)
        variance = np.maximum(variance, clustered)
    # The premiums were scaled to the losses. A class with the share s of them is thus off by
    # (1 - s) times its own error, less s times that of the others.
    with np.errstate(all="ignore"):
        share = _by_class(classes, rows.weights * prior) / (rows.weights @ prior)
    variance = (1 - share) ** 2 * variance + share**2 * (variance.sum() - variance)
    table = _table(rows, classes, prior, variance)
    return _judged(table, (table["ratio"] - 1).abs())


def _clustered(
    rows: Portfolio, classes: Classes, groups: Array, prior: Array, noise: Array
) -> Array:
    """Return the variance of each class's total, if the rows of a group share a hidden level.

    A cell holds one group's rows in one class, and has the variance ``noise + between·expected²``.
    That serves as a floor to the cells' own squared errors, which say little when they are few.
    """
    cell, row_of_cell = combine([classes.codes, groups], len(groups))
    expected = np.bincount(cell, rows.weights * prior)
    squares = (np.bincount(cell, rows.weights * actual(rows)) - expected) ** 2
    cell_noise = np.bincount(cell, noise)
    # With these weights no cell counts for more than one, however large it is.
    weights = 1 / np.maximum(cell_noise + expected**2, 1e-300)
    between = max(weights @ (squares - cell_noise), 0) / max(weights @ expected**2, 1e-300)
    cell_classes = Classes(classes.codes[row_of_cell], classes.labels)
    pooled = cell_noise + between * expected**2
    return np.maximum(_by_class(cell_classes, squares), _by_class(cell_classes, pooled))


def _halves_differ(rows: Portfolio, halves: Classes, prior: Array, noise: Array) -> bool:
    """Tell whether two halves of the book differ in actual over expected, under every grouping.

    A badly wrong manual rate swells the errors about the premiums, and so hides itself among few
    risks. This is Student's test of the log ratios, with errors about each half's own ratio.
    """
    groupings = rows.groupings + rows.crossed
    for grouping in groupings:
        cell, row_of_cell = combine([halves.codes, grouping.codes], len(prior))
        expected = np.maximum(np.bincount(cell, rows.weights * prior), 1e-100)
        ratios = np.bincount(cell, rows.weights * actual(rows)) / expected
        # Like credibility factors, these weights keep a large group from deciding alone.
        weights = expected**2 / (np.bincount(cell, noise) + expected**2)
        half_of_cell = halves.codes[row_of_cell]
        log_means = []
        variances = []
        effective_sizes = []
        for half in (half_of_cell == 0, half_of_cell == 1):
            shares = weights[half] / weights[half].sum()
            mean = shares @ ratios[half]
            if not mean > 0 or half.sum() < 3:
                return False
            # A group draws the mean towards itself, so the jackknife divides by 1 - its share.
            errors = shares * (ratios[half] / mean - 1) / np.maximum(1 - shares, 1e-9)
            log_means.append(np.log(mean))
            variances.append(errors @ errors)
            effective_sizes.append(1 / (shares @ shares))
        df = max(sum(effective_sizes) - 2, 1)
        critical = special.stdtrit(df, special.ndtr(_CRITICAL_Z))
        if not abs(log_means[1] - log_means[0]) > critical * np.sqrt(sum(variances)):
            return False
    return bool(groupings)


def _table(rows: Portfolio, classes: Classes, expected: Array, variance: Array) -> pd.DataFrame:
    """Build `Comparison.table`, from the rows' ``expected`` and the classes' ``variance``."""
    columns = {"exposure": rows.volume, "actual": actual(rows), "expected": expected}
    totals = {name: _by_class(classes, rows.weights * values) for name, values in columns.items()}
    with np.errstate(all="ignore"):
        totals["ratio"] = totals["actual"] / totals["expected"]
        totals["se"] = np.sqrt(variance) / np.abs(totals["expected"])
    return pd.DataFrame(totals, classes.labels)


def _judged(table: pd.DataFrame, miss: pd.Series) -> Comparison:
    """Find the worst class, given by how much each class's ratio misses what it should be.

    A class is mispriced if its miss is both large enough to matter and too large to be chance.
    """
    z = (miss / table["se"]).fillna(0).to_numpy()
    is_mispriced = (miss.to_numpy() > 2 * TOLERANCE) & (z > _CRITICAL_Z)
    any_mispriced = bool(is_mispriced.any())
    if any_mispriced:
        z = np.where(is_mispriced, z, 0)
    worst = int(np.argmax(z))
    return Comparison(table, table.index[worst], table["ratio"].iloc[worst], any_mispriced)
