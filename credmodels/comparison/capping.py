"""A cap on each claim that is paid for, and that a backtest finds afresh in its training rows."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from credmodels._types import Array
from credmodels.data.values.quantiles import amount_or_quantile
from credmodels.errors import DataError
from credmodels.estimation.results import Results
from credmodels.estimation.view import View


@dataclass(frozen=True)
class ClaimCap:
    """The single claims behind the column ``amount`` of a table, and their cap."""

    #: An amount, or a quantile of the positive claims such as ``"95%"``.
    given: float | str
    #: The claims before any cap, each under the label of its row.
    claims: pd.Series
    #: A severity has the paid claims alone. The recoveries come to this share of them.
    recovered_share: float = 0.0

    def claims_in(self, index: pd.Index) -> tuple[Array, Array]:
        """Return the claims of some rows, and the position of each one's row."""
        positions = index.get_indexer(self.claims.index)
        is_there = positions >= 0
        return self.claims.to_numpy()[is_there], positions[is_there]

    def amount_in(self, index: pd.Index, copies: Array) -> float:
        """Return the cap that these rows set, each of which occurs ``copies`` times."""
        claims, rows = self.claims_in(index)
        is_paid = claims > 0
        return amount_or_quantile("The cap", self.given, claims[is_paid], copies[rows[is_paid]])

    def _totals(self, index: pd.Index, cap: float = np.inf) -> Array:
        claims, rows = self.claims_in(index)
        return np.bincount(rows, np.minimum(claims, cap), len(index))

    def losses(self, index: pd.Index) -> Array:
        """Return each row's losses without the cap."""
        return self._totals(index) * (1 - self.recovered_share)

    def capped_losses(self, index: pd.Index, copies: Array) -> Array:
        """Return each row's losses under the cap that these rows set."""
        capped = self._totals(index, self.amount_in(index, copies))
        if not self.recovered_share:
            return capped
        recovered = self.recovered_share * (copies @ self._totals(index))
        return capped * (1 - recovered / (copies @ capped))

    def load(self, fit: Results) -> None:
        """Multiply the prices of a fit to capped rows by their losses over their capped losses."""
        view = View(fit)
        rows = view.rows
        capped_total = rows.weights @ rows.y
        if not capped_total > 0:
            raise DataError(
                "The recoveries cancel the capped claims, so no loading can pay for the excess. "
                "Raise the cap."
            )
        view.record.excess_loading = float(rows.weights @ self.losses(rows.index) / capped_total)
