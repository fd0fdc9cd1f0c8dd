"""Newcomers' prices on the scale of the link, with their slopes in the parameters.

A relativity is a difference of two such prices, and the delta method gives its interval.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from credmodels._types import Array
from credmodels.data.formula.design import Coding, Design
from credmodels.estimation.predicting.price import price
from credmodels.estimation.predicting.rows import PricingRows

if TYPE_CHECKING:
    from credmodels.estimation.model import Model
    from credmodels.estimation.results import Results

#: The name of the model's own formula, beside those of ``zero_inflation`` and ``heterogeneity``.
MAIN = ""
#: The step of a central difference: in the linear predictor, or in a shape's standard errors.
_STEP = 1e-4


class LinkPrices(NamedTuple):
    """The log of each price or, where the terms add, the price itself."""

    values: Array
    #: Their derivatives (rows, parameters).
    gradient: Array
    #: Their derivatives in their own linear predictors.
    slope: Array


def price_formulas(fit: Results) -> dict[str, Coding]:
    """The formulas whose terms move a newcomer's price."""
    layout = fit.model._layout
    formulas = {MAIN: layout.coding, **layout.sides}
    if not _variance_moves_price(fit):
        formulas.pop("heterogeneity", None)
    return formulas


def is_linear(fit: Results) -> bool:
    """Whether the link of a newcomer's price is just ``x'β`` and a constant."""
    has_extra_zero_factors = any(side.factors for side in _sides(fit))
    return fit.model._is_proportional and not (has_extra_zero_factors or _variance_moves_price(fit))


def _sides(fit: Results) -> list[Coding]:
    return [coding for name, coding in price_formulas(fit).items() if name != MAIN]


def _variance_moves_price(fit: Results) -> bool:
    # The level Θ has mean one. It multiplies a count, but it divides an amount, and the mean of
    # 1/Θ grows with the variance.
    return fit.model._response.is_amount and fit.model._options.heterogeneity is not None


def ratios_depend_on_level(model: Model) -> bool:
    """Whether the ratio of two classes' prices depends on the level of the prices."""
    variance_follows_mean = model._options.heterogeneity == "power"
    return not model._is_proportional or (variance_follows_mean and model._response.is_amount)


def newcomer_price(fit: Results, matrices: Mapping[str, Array], effects: Array, rule: str) -> Array:
    """The price of one unit in each row of these designs, before any offset or manual rate.

    ``effects`` holds each row's sum of the shrunk terms' effects.
    """
    return price(fit, _rows(fit, matrices, effects), rule).mean


def link_prices(fit: Results, matrices: Mapping[str, Array], effects: Array) -> LinkPrices:
    """The newcomers' prices for these designs of `price_formulas`, up to a common constant."""
    if ratios_depend_on_level(fit.model):
        design, offset = matrices[MAIN], fit.model._data.summary.median_offset
    else:
        # Rows are taken relative to the first, so that no price overflows, as in the year 0.
        design, offset = matrices[MAIN] - matrices[MAIN][0], 0.0
    rows = _rows(fit, {**matrices, MAIN: design}, offset + effects)

    with np.errstate(all="ignore"):
        # Where the mean claim is infinite, the plug-in price is still proportional to the scale.
        is_finite = np.isfinite(price(fit, rows.take(np.arange(1))).mean).all()
        rule = "plugin" if fit.model._response.is_amount and not is_finite else "bayes"
        if not fit.model._is_proportional:
            fit._check_premiums(price(fit, rows).mean)

        def on_link(fit: Results, rows: PricingRows) -> Array:
            prices = price(fit, rows, rule).mean
            return np.log(prices) if fit.model._link.multiplies else prices

        raised = on_link(fit, replace(rows, offset=rows.offset + _STEP))
        lowered = on_link(fit, replace(rows, offset=rows.offset - _STEP))
        slope = (raised - lowered) / (2 * _STEP)
        gradient = np.zeros((len(rows), len(fit._fit.params)))
        gradient[:, : design.shape[1]] = slope[:, None] * design
        for place in _moving_shapes(fit):
            step = np.zeros(len(fit._fit.params))
            step[place] = _STEP * np.sqrt(fit._fit.covariance[place, place])
            raised = on_link(fit._with_params(fit._fit.params + step), rows)
            lowered = on_link(fit._with_params(fit._fit.params - step), rows)
            gradient[:, place] = (raised - lowered) / (2 * step[place])
        return LinkPrices(on_link(fit, rows), gradient, slope)


def _moving_shapes(fit: Results) -> list[int]:
    """The places of the estimated shapes that can move one price against another."""
    if is_linear(fit):
        return []
    record = fit._fit
    places = range(len(fit._coefficients), len(record.params))
    return [place for place in places if record.covariance[place, place] > 0]


def _rows(fit: Results, matrices: Mapping[str, Array], offset: Array) -> PricingRows:
    size = len(matrices[MAIN])
    # A formula that leaves the price alone still needs a row, and any row will do.
    sides = {
        name: Design.from_matrix(matrices.get(name, np.zeros((size, len(coding.names)))))
        for name, coding in fit.model._layout.sides.items()
    }
    return PricingRows.of_newcomers(Design.from_matrix(matrices[MAIN]), offset, sides)
