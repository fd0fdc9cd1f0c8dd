"""The base class of the distribution-free models' results, linear and multiplicative."""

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

#: The values of ``rule`` that these models accept. Both give the same premium.
RULES = ("buhlmann", "bayes")


class DistributionFreeResults(Results):
    """A fitted model that assumes only means and variances."""

    model: DistributionFreeModel

    def _cap_note(self) -> list[str]:
        """Return the summary's note on the cap, if the model has one."""
        if not self.model._options.cap:
            return []
        excess = self._fit.loading - 1
        return [
            f"The estimates are of capped totals. The excess adds {excess:.2%} to every premium."
        ]

    def _between_note(self) -> list[str]:
        """Return the summary's note on the estimator of vhm, if it is not the classical one."""
        if self._fit.options.between is None:
            return []
        return ["vhm is estimated from products of different periods only (between='periods')."]

    def _unloaded_premiums(self, counted: Portfolio) -> Array:
        """Return the fitted rows' premiums for their decayed volumes, without the cap's loading."""
        rows = observed_rows(self, self.model._portfolio)
        rows = replace(rows, volume=counted.volume)
        return price(self, rows).mean / self._fit.loading

    def _ratio_weights(self, exog: Any, weights: Column) -> Array:
        """Read the weight behind each priced ratio, which only an interval for the ratio needs."""
        layout = self.model._layout
        if exog is not None:
            return layout.numbers("weights", layout.frame(exog), weights, 1)
        if weights is None:
            return self.model._portfolio.get("weights", 1)
        return layout.numbers("weights", self.model._data.fitted_frame(), weights, 1)

    def _counted_totals(self, premiums: pd.DataFrame) -> dict[str, Array]:
        """Return each risk's actual and expected totals, weighted as the model counts its rows."""
        weight = premiums["weight"].to_numpy()
        return {
            "counted_actual": weight * premiums["observed"].to_numpy(),
            "counted_expected": weight * premiums["collective"].to_numpy(),
        }

    def _totals_before_version_4(self, depth: int) -> Totals:
        """Return the counted totals, for a saved file that does not hold the true ones.

        The two differ if the model reweighs or changes its rows, and then the user is warned.
        """
        options = self.model._options
        is_weighted = options.power not in (None, 1) or self._depends_on_time
        if is_weighted or options.cap or options.decay or self._latest_factors:
            warn(
                "The model was saved by an earlier release, so its actual and expected totals are "
                "as the model counts them, and not as they happened. Fit it again.",
                FitWarning,
            )
        counted = self._counted_totals(self._premiums_of(depth))
        return Totals(counted["counted_actual"], counted["counted_expected"])
