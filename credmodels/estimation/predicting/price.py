"""The price of a row. Every premium and every table of prices is computed here."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

from credmodels._types import Array
from credmodels.errors import DataError
from credmodels.estimation.predicting.rows import PricingRows

if TYPE_CHECKING:
    from credmodels.estimation.results import Results


class Price(NamedTuple):
    """The expected response in each of some rows."""

    mean: Array
    #: The mean squared error about the risk's true mean, were the parameters known.
    mse: Array


def price(fit: Results, rows: PricingRows, rule: str = "bayes") -> Price:
    """Price some rows: the family's price for one unit, times the volume and any cap's loading.

    The price may be infinite or negative. `checked_price` checks it before a user sees it.
    """
    if rows.limit is not None or rows.deductible is not None:
        refuse_excess_loading(fit)
    unit = fit._unit_price(rows, rule)
    factor = rows.volume * fit._fit.loading * fit._fit.excess_loading
    return Price(factor * unit.mean, factor**2 * unit.mse)


def refuse_excess_loading(fit: Results) -> None:
    """Refuse a price that depends on the sizes of claims which the fit has only seen capped."""
    if fit._fit.excess_loading != 1:
        raise DataError(
            "This model was fitted to capped claims and loaded for their excess, so it has no "
            "price for a limit, a deductible or a layer. Fit the uncapped claims for those."
        )


def checked_price(fit: Results, rows: PricingRows, rule: str) -> Price:
    """The `price`, unless the fit cannot give one that an insurer could charge."""
    fit._check_rows(rows)
    premium = price(fit, rows, rule)
    fit._check_premiums(premium.mean)
    return premium


def quote(fit: Results, rows: PricingRows, rule: str) -> pd.Series:
    """The `checked_price` as ``predict`` gives it, labelled by row."""
    return pd.Series(checked_price(fit, rows, rule).mean, index=rows.index)
