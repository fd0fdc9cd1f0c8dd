"""What the results of the distribution-free models share."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import pandas as pd

from credmodels._types import Array, Column
from credmodels.credibility.base import DistributionFreeModel
from credmodels.data.portfolio import Portfolio
from credmodels.errors import FitWarning, warn
from credmodels.estimation.predicting.price import price
from credmodels.estimation.predicting.reading import observed_rows
from credmodels.estimation.predicting.tables import Totals
from credmodels.estimation.results import Results

#: There is one premium, which either rule names.
RULES = ("buhlmann", "bayes")


class DistributionFreeResults(Results):
    """A fitted model that assumes only means and variances."""

    model: DistributionFreeModel

    def _cap_note(self) -> list[str]:
        """What a summary says of a cap."""
        if not self.model._options.cap:
            return []
        excess = self._fit.loading - 1
        return [
            f"The estimates are of capped totals. The excess adds {excess:.2%} to every premium."
        ]

    def _capped(self, counted: Portfolio) -> Array:
        """The premiums of the fitted rows under their decayed volumes, before any loading."""
        rows = replace(observed_rows(self, self.model._portfolio), volume=counted.volume)
        return price(self, rows).mean / self._fit.loading

    def _ratio_weights(self, exog: Any, weights: Column) -> Array:
        """The volume behind each priced ratio, which only an interval for the ratio needs."""
        layout = self.model._layout
        if exog is not None:
            return layout.numbers("weights", layout.frame(exog), weights, 1)
        if weights is None:
            return self.model._portfolio.get("weights", 1)
        return layout.numbers("weights", self.model._data.fitted_frame(), weights, 1)

    def _counted_totals(self, premiums: pd.DataFrame) -> dict[str, Array]:
        weight, observed, collective = premiums[["weight", "observed", "collective"]].to_numpy().T
        return {"counted_actual": weight * observed, "counted_expected": weight * collective}

    def _totals_before_version_4(self, depth: int) -> Totals:
        options = self.model._options
        is_weighted = options.power not in (None, 1) or self._depends_on_time
        if is_weighted or options.cap or options.decay or self._latest_factors:
            warn(
                "The model was saved by an earlier release, so its actual and expected totals are "
                "as the model counts them, and not as they happened. Fit it again.",
                FitWarning,
            )
        return Totals(*self._counted_totals(self._premiums_of(depth)).values())
