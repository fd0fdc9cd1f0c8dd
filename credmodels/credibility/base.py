"""The base class of the distribution-free models.

Their response is a ratio with ``weights``, or a total with ``exposure``. Two options change how a
row counts in a fit: ``cap`` limits its total, and ``decay`` reduces its volume with its age. The
*counted* rows are the rows after both changes.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from credmodels._cached import cached_property
from credmodels._types import Array, Values
from credmodels.credibility.engine.between_periods import RiskPeriods
from credmodels.credibility.engine.gaussian import ratios, volumes
from credmodels.data.portfolio import Portfolio
from credmodels.data.response import RATIO
from credmodels.data.sources import Source
from credmodels.data.values.columns import describe
from credmodels.data.wide import to_long
from credmodels.errors import DataError, check_choice, check_positive
from credmodels.estimation.diagnostics.dispersion import (
    CountScatter,
    Dispersion,
    overdispersion,
    sample,
)
from credmodels.estimation.inference.bootstrap import expand
from credmodels.estimation.model import Model
from credmodels.estimation.options import ModelOptions

UNSCALED = (
    "The credibility constant was given, and no risk has several rows to show its variance, so "
    "there are no variances or standard errors."
)
#: An old row keeps at least this share of its volume. Otherwise the share could underflow, and
#: leave a risk with no weight at all.
_LEAST_SHARE_KEPT = 1e-30
#: Rows with frequency weights are written out for a simulation if that gives fewer than this.
_MOST_EXPANDED_ROWS = 1e6


class DistributionFreeModel(Model):
    """A model that assumes only means and variances."""

    _response = RATIO
    _advice = {
        "between": (
            "It is an option of fit in Buhlmann, BuhlmannStraub and MultiplicativeCredibility, "
            "for one grouping whose levels are constant in time."
        )
    }
    #: The options that `from_wide` passes to the class, unless the user gives others.
    _wide_options: ClassVar[dict[str, str]] = {}

    def _checked_options(self, options: ModelOptions, source: Source) -> ModelOptions:
        if options.cap is not None:
            check_positive(cap=options.cap)
            options = replace(options, cap=float(options.cap))
        if options.decay is not None:
            check_positive(decay=options.decay)
            if options.time is None or options.decay > 1:
                raise ValueError(
                    "decay must be at most 1, and needs time=, the period of each row."
                )
            options = replace(options, decay=float(options.decay))
        if options.weights is not None and options.exposure is not None:
            raise TypeError("Give weights= with a ratio, or exposure= with a total, but not both.")
        return options

    def _read(self, endog: Values, exog: Values, options: ModelOptions) -> None:
        """Read the data, and record the last period, from which ``decay`` measures ages."""
        super()._read(endog, exog, options)
        if self._options.decay:
            latest = float(self._portfolio.columns["time"].max())
            self._options = replace(self._options, latest=latest)

    @cached_property
    def _counted(self) -> Portfolio:
        """The fitted rows, after the cap and the decay."""
        return self._capped_and_decayed(self._portfolio)

    def _capped_and_decayed(self, rows: Portfolio) -> Portfolio:
        """Return the rows as they count: with their totals capped, and their volumes decayed."""
        if self._options.cap:
            # The cap is on a row's total, so a ratio is capped at cap/weight.
            largest_response = self._options.cap / rows.get("weights", 1)
            rows = replace(rows, y=np.minimum(rows.y, largest_response))
        return self._decayed(rows)

    def _decayed(self, rows: Portfolio) -> Portfolio:
        """Return the rows with each volume multiplied by ``decay^age``.

        Ages are measured from the last period of the fitted rows or of these rows, whichever is
        later. A total decays with its exposure, so that no row's ratio changes.
        """
        if not self._options.decay:
            return rows
        time = rows.columns["time"]
        latest = time.max()
        if self._options.latest is not None:
            latest = max(latest, self._options.latest)
        age = latest - time
        share_kept = np.maximum(self._options.decay**age, _LEAST_SHARE_KEPT)
        volume = volumes(rows) * share_kept
        if "exposure" in rows.columns:
            return replace(rows, y=rows.y * share_kept, columns=rows.columns | {"exposure": volume})
        return replace(rows, columns=rows.columns | {"weights": volume})

    def _cap_loading(self, capped_premiums: Array) -> float:
        """Return the factor on every premium that pays for the losses above the cap.

        It is ``1 + (losses above the cap) / (capped premiums)``, both summed over the counted rows.
        """
        capped = self._counted
        uncapped = self._decayed(self._portfolio)
        excess = capped.weights @ (uncapped.y - capped.y)
        return 1 + excess / (capped.weights @ capped_premiums)

    def _risk_periods(self, between: str | None, k: float | None) -> RiskPeriods | None:
        """Check ``between``. Return the rows by risk and period if it asks for them, else None."""
        if between is None:
            return None
        check_choice("between", between, ("periods",))
        if k is not None:
            raise ValueError(
                "With k given there is no variance between risks to estimate. Leave out between."
            )
        if self._data.partitions:
            raise DataError(
                "between='periods' takes no Dask table. Call compute() on it, or leave out between."
            )
        rows = self._counted
        if "time" not in rows.columns:
            raise ValueError("between='periods' needs the model's time=, the period of each row.")
        if rows.outer:
            raise DataError(
                "between='periods' is for one grouping, and not for nested groups= or crossed=. "
                "Leave out between, or the other groupings."
            )
        periods = RiskPeriods(rows)
        if not periods.has_pairs:
            time = describe("time", self._layout.roles["time"])
            raise DataError(
                f"No risk has two periods in {time}, and between='periods' compares a risk's "
                "different periods. Check groups= and time=, or leave out between."
            )
        return periods

    def predict(self, params: Values, exog: Any = None, **options: Any) -> pd.Series:
        """Predict at given parameters. The options are those of the results' ``predict``."""
        results = self._results_at(self._vector(params))
        if self._options.cap:
            results._fit.loading = self._cap_loading(results._unloaded_premiums(self._counted))
        return results.predict(exog, **options)

    @classmethod
    def from_wide(
        cls,
        data: Any,
        ratios: Sequence[Any] | None = None,
        *,
        weights: Any = None,
        exposure: Any = None,
        groups: str | Sequence[str] | None = None,
        terms: str = "1",
        **options: Any,
    ) -> Self:
        """Create a model from a table with one row a risk and one column a period.

        Parameters
        ----------
        data : DataFrame or array_like
            The table. An empty cell is a period that was not observed.
        ratios : list, optional
            The columns of ratios (or totals, with ``exposure``). By default, all those that no
            other argument names. Labels such as 2019, ``loss_2020`` or ``2020Q1`` give the order
            and any gaps; without them, the first column is the oldest.
        weights, exposure : list or table, optional
            The matching columns of volumes, or a table of them with the same shape.
        groups : str or list of str, optional
            The columns that label the risks; by default the index.
        terms : str
            The right side of the formula. It may use the other columns, and ``period``, which
            counts from 1.
        **options
            The other arguments of the class, such as ``cap`` and ``decay``. For
            ``fit(between="periods")``, give ``time="period"``.

        Returns
        -------
        Model
        """
        options = cls._wide_options | options
        if "decay" in options:
            options["time"] = "period"
        volume_columns = {"weights": weights, "exposure": exposure}
        long_table, roles = to_long(data, ratios, volume_columns, groups)
        return cls.from_formula(f"ratio ~ {terms}", long_table, eval_env=1, **roles, **options)

    def _responses(self) -> list[Array]:
        """Return the response as ratios and as totals: another fit may have used either form."""
        ratio = ratios(self._portfolio)
        total = ratio * volumes(self._portfolio)
        return [ratio, total]

    def _conditions(self) -> dict[str, Array]:
        """Return the known columns that the likelihood is conditional on."""
        rows = self._portfolio
        conditions = {"weights": volumes(rows)}
        if "time" in rows.columns:
            time = rows.columns["time"]
            conditions["time"] = time - time.min()
        if self._layout.has_offset:
            conditions["offset"] = rows.known
        return conditions


def poisson_dispersion(rows: Portfolio, rate: Array, between: float) -> Dispersion | None:
    """Return a warning if the claim counts scatter more than ``within="poisson"`` assumes.

    ``rate`` is each row's a-priori claim frequency, and ``between`` is the variance of the risks'
    levels, whose mean is one. The counts are compared with simulated ones, which are Poisson given
    a gamma level for each risk.
    """
    # The rate is made a column, so that it stays with its row through sampling and expanding.
    positive_rate = np.maximum(rate, 1e-100)
    rows = sample(replace(rows, columns=rows.columns | {"rate": positive_rate}))
    if "freq_weights" in rows.columns and rows.nobs < _MOST_EXPANDED_ROWS:
        # Otherwise all the copies of a row would share one simulated count.
        rows = expand(rows)
    mean = rows.columns["rate"] * volumes(rows)

    def simulate_claims(rng: np.random.Generator) -> Array:
        level = rng.gamma(1 / between, between, len(rows.risks.labels))
        return rng.poisson(mean * level[rows.risks.codes])

    no_excess_variance = np.zeros_like(mean)
    scatter = CountScatter(rows, mean, no_excess_variance, between)
    claims = ratios(rows) * volumes(rows)
    remedy = "Leave out within='poisson' to measure it."
    return overdispersion(scatter, claims, simulate_claims, remedy)
