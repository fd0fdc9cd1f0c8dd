"""A layer's price with its error, for any fitted model of claim amounts."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from credmodels._types import Array, Values
from credmodels.data.formula.design import level_dummies
from credmodels.estimation.inference.wald import critical_value
from credmodels.estimation.predicting.rows import PricingRows

#: The step of a central difference: in a parameter's standard errors, or in the linear predictor.
_STEP = 1e-4


def log_variance(fit: Any, rows: PricingRows, prices: Callable[[Any, PricingRows], Array]) -> Array:
    """The variance of the log of some prices, by the delta method.

    ``prices`` gives them under any fit: one for each of the rows, or several for a single row.
    """
    record = fit._fit

    def slope(raised: tuple[Any, PricingRows], lowered: tuple[Any, PricingRows]) -> Array:
        with np.errstate(all="ignore"):
            return np.log(prices(*raised) / prices(*lowered)) / (2 * _STEP)

    in_params = np.zeros((len(prices(fit, rows)), len(record.params)))
    for place in np.flatnonzero(record.covariance.diagonal() > 0):
        se = np.sqrt(record.covariance[place, place])
        step = np.zeros(len(record.params))
        step[place] = _STEP * se
        raised, lowered = (fit._with_params(record.params + sign * step) for sign in (1, -1))
        in_params[:, place] = slope((raised, rows), (lowered, rows)) / se

    n_effects = fit.model._layout.coding.n_effects
    in_effects = np.zeros((len(in_params), n_effects))
    if n_effects and rows.design is not None:
        raised, lowered = (replace(rows, offset=rows.offset + sign * _STEP) for sign in (1, -1))
        dummies = level_dummies(rows.design.effect_positions(rows.design.cell), n_effects)
        in_effects = slope((fit, raised), (fit, lowered))[:, None] * dummies.toarray()
    return record.variance_of(in_params, in_effects)


def layer_table(
    self: Any,
    attachment: Values,
    limit: Values = np.inf,
    *,
    exog: Any = None,
    above: float | None = None,
    alpha: float = 0.05,
) -> pd.DataFrame:
    """The price of each layer, with its interval and the claims that reached it.

    The interval takes the model as right. Where few claims reached a layer, its price rests on the
    tail's assumed form, and the true doubt is greater.

    Parameters
    ----------
    attachment, limit, exog, above
        As in `layer`.
    alpha : float
        One less the coverage.

    Returns
    -------
    DataFrame
        By attachment and limit: the ``price`` for each claim; its ``lower`` and ``upper`` limits,
        by the delta method on the log scale; and how many of the fitted ``claims``, of any class,
        exceeded the attachment. That is NaN if the fit does not hold single claims.
    """
    bottoms, widths = (np.ravel(each) for each in np.broadcast_arrays(attachment, limit))
    price = self.layer(bottoms, widths, exog=exog, above=above)

    def prices(fit: Any, row: PricingRows) -> Array:
        if row.design is None:
            # The base class has no row of the design, only its predictor under these parameters.
            row = replace(row, offset=np.array([fit._base[0]]))
        return fit._distribution_of(row).layer(bottoms, widths)

    row = self._claim_row(exog, above)
    half_width = critical_value(alpha) * np.sqrt(log_variance(self, row, prices))
    with np.errstate(over="ignore", invalid="ignore"):
        # A price of zero has no log. Beyond a tail's fitted end, its upper limit stays unknown.
        upper = np.minimum(price * np.exp(half_width), widths)
        columns = {
            "price": price,
            "lower": np.where(price == 0, 0.0, price * np.exp(-half_width)),
            "upper": np.where(widths == 0, 0.0, upper),
            "claims": _claims_above(self, bottoms),
        }
    index = pd.MultiIndex.from_arrays([bottoms, widths], names=["attachment", "limit"])
    return pd.DataFrame(columns, index)


def _claims_above(fit: Any, amounts: Array) -> Array:
    rows = fit.model._data.rows
    if rows is None or (rows.get("counts", 1) != 1).any():
        return np.full(len(amounts), np.nan)
    return np.array([rows.weights @ (rows.y > amount) for amount in amounts])
