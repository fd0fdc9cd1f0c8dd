"""Actual against expected on the fitted rows: by rating factor, period, manual rate and offset."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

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

#: A class is off only by this many standard errors: by chance, once in 2,000 classes.
_SURE = 3.5
#: The known parts of a price, by their roles, and what the tables call them.
KNOWN_PARTS = {"manual": "manual rate", "offset": "offset"}


class Comparison(NamedTuple):
    """One way of dividing the rows, and how its classes fare."""

    #: By class: ``exposure``, ``actual``, ``expected``, their ``ratio`` and its ``se``.
    table: pd.DataFrame
    #: The class that is most clearly off, its ratio, and whether that is beyond doubt.
    worst: str
    ratio: float
    mispriced: bool


def period_column(fit: Any, time: str | None) -> str | None:
    """The column of periods: as given, as fitted, or as its name and its values suggest."""
    frame = fit.model._data.fitted_frame()
    if time is not None:
        return column(frame, time).name
    fitted = fit.model._layout.roles.get("time")
    if fitted in frame.columns:
        return str(fitted)
    rows = fit.model._portfolio
    risks = rows.risks.codes if rows.groupings else None
    return next(
        (name for name in period_names(frame.columns) if is_period(frame[name], risks)), None
    )


def by_column(fit: Any, time: str | None) -> dict[str, Comparison]:
    """By each column that the formula reads, and by period, at the experience-rated premiums."""
    rows, frame = fit.model._portfolio, fit.model._data.fitted_frame()
    period = period_column(fit, time)
    names = [name for factor in fit.model._layout.coding.factors for name in factor.columns]
    names = [name for name in dict.fromkeys([*names, period]) if name in frame.columns]
    if not names:
        return {}
    expected = finite_expected(fit, rows)
    squares, usual = _row_errors(fit, rows, expected)
    comparisons = {}
    for name in names:
        classes = _classes(frame[name], rows, is_period=name == period)
        variance = np.maximum(_by_class(classes, squares), _by_class(classes, usual))
        table = _table(rows, classes, expected, variance)
        # The level of the whole book is for the balance to judge. Under a heavy tail it may be
        # far off by chance, and every class with it. So a class must stand out from the book too.
        with np.errstate(all="ignore"):
            book = table["actual"].sum() / table["expected"].sum()
        miss = np.minimum((table["ratio"] - 1).abs(), (table["ratio"] - book).abs())
        comparisons[name] = _judged(table, miss)
    return comparisons


def by_known_part(fit: Any) -> dict[str, Comparison]:
    """By bands of the manual rate and of the offset, at the a-priori premiums.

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
    noise = _row_errors(fit, rows, finite_expected(fit, rows))[1]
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
    copies = rows.get("freq_weights", 1)
    classes = None
    if is_period:
        risks = rows.risks.codes if rows.groupings else None
        try:
            classes = periods(values, str(values.name), copies, risks)
        except DataError:
            # Labels that are no times, such as seasons' names, still divide the rows.
            classes = None
    codes, labels = classes or levels_or_bands(values, copies)
    if codes.min() < 0:
        return Classes(np.where(codes < 0, len(labels), codes), [*labels, "missing"])
    return Classes(codes, labels)


def _by_class(classes: Classes, values: Array) -> Array:
    return np.bincount(classes.codes, values, len(classes.labels))


def _row_errors(fit: Any, rows: Portfolio, expected: Array) -> tuple[Array, Array]:
    """What each row adds to the variance of a total: by its own error, and by the book's.

    A class without large losses looks steadier than it is, so the second is a floor. It takes a
    row's variance to go with a power of its mean.
    """
    response = fit.model._response
    power = 1.0 if response.is_count else max(response.power, 1.5)
    squares = rows.weights * rows.get("weights", 1) * (actual(rows) - expected) ** 2
    with np.errstate(all="ignore"):
        usual = rows.weights * np.abs(expected / rows.volume) ** power * rows.volume
        return squares, usual * squares.sum() / usual.sum()


def _against_prior(
    fit: Any, rows: Portfolio, classes: Classes, prior: Array, noise: Array
) -> Comparison:
    squares, usual = _row_errors(fit, rows, prior)
    variance = np.maximum(_by_class(classes, squares), _by_class(classes, usual))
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
    """The variance of each class's total, where the rows of a group share a hidden level.

    A cell, which is a group's rows in one class, has the variance ``noise + between·expected²``.
    That is a floor to the cells' own squared errors, which say little when they are few.
    """
    cell, example = combine([classes.codes, groups], len(groups))
    expected = np.bincount(cell, rows.weights * prior)
    squares = (np.bincount(cell, rows.weights * actual(rows)) - expected) ** 2
    cell_noise = np.bincount(cell, noise)
    # With these weights no cell counts for more than one, however large it is.
    weights = 1 / np.maximum(cell_noise + expected**2, 1e-300)
    between = max(weights @ (squares - cell_noise), 0) / max(weights @ expected**2, 1e-300)
    of_cells = Classes(classes.codes[example], classes.labels)
    pooled = cell_noise + between * expected**2
    return np.maximum(_by_class(of_cells, squares), _by_class(of_cells, pooled))


def _halves_differ(rows: Portfolio, halves: Classes, prior: Array, noise: Array) -> bool:
    """Whether the groups of two halves differ in their actual over expected, by every grouping.

    A badly wrong manual rate swells the errors about the premiums, and so hides itself among few
    risks. This is Student's test of the log ratios, with errors about each half's own ratio.
    """
    groupings = rows.groupings + rows.crossed
    for grouping in groupings:
        cell, example = combine([halves.codes, grouping.codes], len(prior))
        expected = np.maximum(np.bincount(cell, rows.weights * prior), 1e-100)
        ratios = np.bincount(cell, rows.weights * actual(rows)) / expected
        # Like credibility factors, these weights keep a large group from deciding alone.
        weights = expected**2 / (np.bincount(cell, noise) + expected**2)
        logs, variances, sizes = [], [], []
        for half in (halves.codes[example] == 0, halves.codes[example] == 1):
            shares = weights[half] / weights[half].sum()
            mean = shares @ ratios[half]
            if not mean > 0 or half.sum() < 3:
                return False
            # The jackknife's errors: a group with the share s draws the mean towards itself.
            errors = shares * (ratios[half] / mean - 1) / np.maximum(1 - shares, 1e-9)
            logs.append(np.log(mean))
            variances.append(errors @ errors)
            sizes.append(1 / (shares @ shares))
        critical = special.stdtrit(max(sum(sizes) - 2, 1), special.ndtr(_SURE))
        if not abs(logs[1] - logs[0]) > critical * np.sqrt(sum(variances)):
            return False
    return bool(groupings)


def _table(rows: Portfolio, classes: Classes, expected: Array, variance: Array) -> pd.DataFrame:
    columns = {"exposure": rows.volume, "actual": actual(rows), "expected": expected}
    totals = {name: _by_class(classes, rows.weights * values) for name, values in columns.items()}
    with np.errstate(all="ignore"):
        totals["ratio"] = totals["actual"] / totals["expected"]
        totals["se"] = np.sqrt(variance) / np.abs(totals["expected"])
    return pd.DataFrame(totals, classes.labels)


def _judged(table: pd.DataFrame, miss: pd.Series) -> Comparison:
    errors = (miss / table["se"]).fillna(0).to_numpy()
    off = (miss.to_numpy() > 2 * TOLERANCE) & (errors > _SURE)
    worst = int(np.argmax(np.where(off, errors, 0) if off.any() else errors))
    return Comparison(table, table.index[worst], table["ratio"].iloc[worst], bool(off.any()))
