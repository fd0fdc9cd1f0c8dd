"""What the distribution-free models share: ratios or totals, a cap, and fading weights."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from credmodels._cached import cached_property
from credmodels._types import Array, Values
from credmodels.credibility.engine.gaussian import ratios, volumes
from credmodels.data.portfolio import Portfolio
from credmodels.data.response import RATIO
from credmodels.data.sources import Source
from credmodels.data.wide import to_long
from credmodels.errors import check_positive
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


class DistributionFreeModel(Model):
    """A model that assumes only means and variances."""

    _response = RATIO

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
        super()._read(endog, exog, options)
        if self._options.decay:
            latest = float(self._portfolio.columns["time"].max())
            self._options = replace(self._options, latest=latest)

    def _capped_and_decayed(self, rows: Portfolio, *, capped: bool = True) -> Portfolio:
        """The rows as they count: with their totals capped, and their volumes decayed."""
        if capped and self._options.cap:
            rows = replace(rows, y=np.minimum(rows.y, self._options.cap / rows.get("weights", 1)))
        if not self._options.decay:
            return rows
        time = rows.columns["time"]
        age = (
            max(time.max(), -np.inf if self._options.latest is None else self._options.latest)
            - time
        )
        # Long ago a weight would underflow, and leave its risk with none at all.
        left, totals = np.maximum(self._options.decay**age, 1e-30), "exposure" in rows.columns
        volume = {"exposure" if totals else "weights": volumes(rows) * left}
        return replace(rows, y=rows.y * left if totals else rows.y, columns=rows.columns | volume)

    @cached_property
    def _counted(self) -> Portfolio:
        """The fitted rows, as they count."""
        return self._capped_and_decayed(self._portfolio)

    def _loading(self, fitted: Array) -> float:
        """What spreads the excess over the cap, given the capped premiums of the counted rows."""
        rows = self._counted
        excess = rows.weights @ (self._capped_and_decayed(self._portfolio, capped=False).y - rows.y)
        return 1 + excess / (rows.weights @ fitted)

    def predict(self, params: Values, exog: Any = None, **options: Any) -> pd.Series:
        """Predict at given parameters. The options are those of the results' ``predict``."""
        fit = self._results_at(self._vector(params))
        if self._options.cap:
            fit._fit.loading = self._loading(fit._capped(self._counted))
        return fit.predict(exog, **options)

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
            The other arguments of the class, such as ``cap`` and ``decay``.

        Returns
        -------
        Model
        """
        options |= {"time": "period"} if "decay" in options else {}
        long, roles = to_long(data, ratios, {"weights": weights, "exposure": exposure}, groups)
        return cls.from_formula(
            f"ratio ~ {terms}", long, eval_env=1, **roles, **(cls._wide_options | options)
        )

    _wide_options: ClassVar[dict[str, str]] = {}

    def _responses(self) -> list[Array]:
        each = ratios(self._portfolio)
        return [each, each * volumes(self._portfolio)]

    def _conditions(self) -> dict[str, Array]:
        rows = self._portfolio
        times = (
            {"time": rows.columns["time"] - rows.columns["time"].min()}
            if "time" in rows.columns
            else {}
        )
        known = {"offset": rows.known} if self._layout.has_offset else {}
        return {"weights": volumes(rows), **times, **known}


def poisson_dispersion(rows: Portfolio, rate: Array, between: float) -> Dispersion | None:
    """The warning, if counts of these rates scatter more than ``within="poisson"`` assumes."""
    rows = sample(replace(rows, columns=rows.columns | {"rate": np.maximum(rate, 1e-100)}))
    if "freq_weights" in rows.columns and rows.nobs < 1e6:
        # Repeated rows would be drawn as one, so write them out unless they are past counting.
        rows = expand(rows)
    mean = rows.columns["rate"] * volumes(rows)

    def draw(rng: np.random.Generator) -> Array:
        level = rng.gamma(1 / between, between, len(rows.risks.labels))
        return rng.poisson(mean * level[rows.risks.codes])

    scatter, claims = CountScatter(rows, mean, 0 * mean, between), ratios(rows) * volumes(rows)
    return overdispersion(scatter, claims, draw, "Leave out within='poisson' to measure it.")
