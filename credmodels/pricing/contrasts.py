"""Sums and differences of newcomers' log prices, with their errors by the delta method."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from credmodels._types import Array
from credmodels.data.formula.design import Coding
from credmodels.estimation.predicting.newcomers import MAIN
from credmodels.estimation.view import View
from credmodels.pricing.classes import ClassEffects, RatingClass, class_effects, design_rows

#: The values by which a class differs from the base class.
Changes = frozenset[tuple[str, Any]]
#: A sum of newcomers' log prices: the weight of each class in it.
Contrast = dict[Changes, float]
BASE: Changes = frozenset()


@dataclass
class Line:
    """A line of the table."""

    term: str
    level: str
    contrast: Contrast
    exposure: float = np.nan
    #: For a line that is one coefficient of the main formula, and no class: its place.
    coefficient: int | None = None
    #: For a line of one factor: that factor's key, and its value.
    own: tuple[str, Any] | None = None


class LinePrices(NamedTuple):
    """The contrasts of some lines, on the scale of the link."""

    value: Array
    #: NaN where a line has no standard error.
    variance: Array
    #: Whether a line involves a class without claims, whose price is held near zero.
    is_unbounded: Array
    #: Whether the fit has seen all the levels, and the combinations of them, that a line compares.
    is_priced: Array


def newcomer_rate(view: View, rating_class: RatingClass, rule: str = "bayes") -> float:
    """A newcomer's price for one unit in a class, before any offset or manual rate."""
    classes = [rating_class]
    matrices = {
        name: coding.without_spare(design_rows(coding, classes))
        for name, coding in view.price_formulas.items()
    }
    return float(view.newcomer_price(matrices, class_effects(view, classes).total, rule)[0])


def price_lines(view: View, base_class: RatingClass, lines: Sequence[Line]) -> LinePrices:
    """Price every class that the lines compare, and combine the prices line by line."""
    matrices, effects, weights, is_priced = _classes_to_price(view, base_class, lines)
    prices = view.link_prices(matrices, effects.total)
    value = weights @ prices.values
    in_predictors = weights @ sparse.diags_array(prices.slope)
    variance = view.record.variance_of(weights @ prices.gradient, in_predictors @ effects.weights)
    if shrinkage := view.record.shrinkage:
        # All that is known of an unseen level's effect is its term's variance.
        variance += (in_predictors @ effects.is_unseen) ** 2 @ shrinkage.plausible_variances

    of_coefficients = weights @ matrices[MAIN]
    is_unbounded, is_undefined = _without_errors(view, of_coefficients)
    variance[is_unbounded | is_undefined | ~is_priced] = np.nan
    return LinePrices(value, variance, is_unbounded, is_priced)


def _classes_to_price(
    view: View, base_class: RatingClass, lines: Sequence[Line]
) -> tuple[dict[str, Array], ClassEffects, Any, Array]:
    """The classes' designs and effects, the lines' weights on them, and the lines with a price."""
    # The base class is first, and a copy of it follows for each line that is a coefficient.
    places = {BASE: 0}
    classes = [dict(base_class)]
    raised_coefficients = {}
    weights = {}
    for row, line in enumerate(lines):
        for changes, weight in line.contrast.items():
            if changes not in places:
                places[changes] = len(classes)
                classes.append({**base_class, **dict(changes)})
            weights[row, places[changes]] = weight
        if line.coefficient is not None:
            raised_coefficients[len(classes)] = line.coefficient
            weights |= {(row, len(classes)): 1.0, (row, 0): -1.0}
            classes.append(dict(base_class))
    entries = np.reshape(list(weights), (-1, 2)).astype(int).T
    matrix = sparse.csr_array((list(weights.values()), entries), shape=(len(lines), len(classes)))

    matrices = {}
    is_priced = np.ones(len(lines), dtype=bool)
    for name, coding in view.price_formulas.items():
        whole = design_rows(coding, classes)
        is_priced &= _is_estimated(coding, matrix @ whole)
        matrices[name] = coding.without_spare(np.nan_to_num(whole))
    for place, coefficient in raised_coefficients.items():
        matrices[MAIN][place, coefficient] += 1
    return matrices, class_effects(view, classes), matrix, is_priced


def _is_estimated(coding: Coding, contrasts: Array) -> Array:
    """Whether each line needs only levels, and combinations of them, that the fit has seen."""
    has_levels = np.isnan(contrasts).sum(axis=1) == 0
    if not coding.aliases:
        return has_levels
    # Rounding removes what is left of the columns that cancel in a line.
    spare_columns = coding.aliases.needed(np.nan_to_num(contrasts).round(9))
    return has_levels & (spare_columns.sum(axis=1) == 0)


def _without_errors(view: View, contrasts: Array) -> tuple[Array, Array]:
    """Which contrasts of the coefficients involve a class without claims, or a flat direction."""
    width = contrasts.shape[1]
    undefined = view.record.undefined[:width]
    # The directions in which the coefficients of classes without claims run off to infinity.
    directions = view.record.unbounded
    if directions is None:
        directions = np.zeros((width, 0))
    is_unbounded = np.abs(contrasts @ directions).sum(axis=1) > 1e-9
    flat = undefined & ~directions.any(axis=1)
    return is_unbounded, np.abs(contrasts[:, flat]).sum(axis=1) > 1e-12
