"""Results of the claim count models."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import interpolate, special

from credmodels._types import Array, Values
from credmodels.data.portfolio import Portfolio
from credmodels.estimation.diagnostics.dispersion import CountScatter
from credmodels.estimation.predicting.rows import PricingRows
from credmodels.estimation.pricer import RatingClass
from credmodels.models.mixed.frozen.counts import CountDistribution
from credmodels.models.mixed.results import goodness
from credmodels.models.mixed.results.rates import RateResults
from credmodels.models.mixed.results.unit_price import Levels

#: More a-priori classes than this are interpolated from this many.
_CLASSES = 48
#: More laws than this are put in as many bands, each with fewer classes.
_LAWS = 24


class CountResults(RateResults):
    """A fitted claim count model."""

    _measure = "probability mass"
    _scatter = CountScatter

    def premium(
        self, years: Values, claims: Values, rule: str = "bayes", *, exog: Any = None
    ) -> Values:
        """`CountDistribution.premium` for one class, chosen as in `get_distribution`."""
        return self.get_distribution(exog).premium(years, claims, rule)

    def bonus_malus(
        self,
        years: int = 7,
        claims: int = 4,
        base: float = 100,
        rule: str = "bayes",
        *,
        exog: Any = None,
    ) -> pd.DataFrame:
        """`CountDistribution.bonus_malus` for one class, chosen as in `get_distribution`."""
        distribution: CountDistribution = self.get_distribution(exog)
        return distribution.bonus_malus(years, claims, base, rule)

    def gof(self, min_expected: float = 5) -> goodness.GoodnessOfFit:
        """Pearson's test of the numbers of rows with 0, 1, 2, ... claims.

        Parameters
        ----------
        min_expected : float
            Neighbouring cells are pooled until each expects this many rows.

        Returns
        -------
        GoodnessOfFit
        """
        rows = self.model._portfolio
        scores = np.zeros((len(rows.risks.labels), 0)) if rows.groupings else None
        if rows.groupings and not rows.outer:
            scores = self.model._by_risk(self._fit.params, True)
        return self._pearson(min_expected, scores)

    def _frequencies(self, min_expected: float) -> pd.DataFrame:
        """The table of `gof`, without the risks' scores that only its p-value needs."""
        return self._pearson(min_expected, None).table

    def _unit_variance(self, rows: Portfolio, mean: Array) -> Array:
        return self._variance(rows, mean)

    def _unit_deviance(self, rows: Portfolio, mean: Array) -> Array:
        """That of the variance ``μ + aμ²``: the negative binomial's, and Poisson's at a = 0."""
        y, own = rows.y, self._expected(rows)
        a = np.maximum((self._variance(rows, own) - own) / np.maximum(own, 1e-100) ** 2, 1e-200)
        if not np.isfinite(a).all():
            raise NotImplementedError("The fitted variance is infinite. Use resid_quantile().")
        return 2 * (
            special.rel_entr(y, mean) - (y + 1 / a) * np.log1p(a * (y - mean) / (1 + a * mean))
        )

    def _tails(self, rows: Portfolio) -> tuple[Array, Array, Array]:
        given, y = self._conditioned(rows), rows.y.astype(int)
        p, which = goodness.count_probabilities(
            self._kernel,
            self._row_shapes(),
            given,
            self._scale(given),
            self._not_extra_zero(rows.sides),
        )
        below, above = p.cumsum(axis=1) - p, p[:, ::-1].cumsum(axis=1)[:, ::-1] - p
        return below[which, y], p[which, y], above[which, y]

    def _cumulative(self) -> pd.DataFrame:
        table = self._frequencies(0).reset_index(drop=True)
        return table.cumsum() / table.sum()

    def _average_class(self) -> CountDistribution:
        risks, weight = self._risk_statistics, self._risk_statistics["weight"] * self._copies
        law = (
            np.average(risks["shape"], weights=weight)
            if "heterogeneity" in self.model._layout.sides
            else None
        )
        return self._with_mean(np.log(np.average(risks["scale"], weights=weight)), law)

    def _with_mean(self, log: float, law: Values) -> CountDistribution:
        """The class with this log frequency, any extra zeros being the portfolio's average."""
        return self._distribution_at(log - np.log1p(-(self._fit.estimates.inflation or 0)), law)

    def _shapes_gradient(self, rows: PricingRows, levels: Levels, rule: str) -> Array | None:
        if (design := rows.sides.get("zero_inflation")) is None:
            return None
        own = np.eye(len(self._fit.params))[self.model._inflation, len(self._coefficients) :]
        return (self._not_extra_zero(rows.sides) - 1)[:, None] * design.dot(own)

    def _rating_classes(self) -> list[RatingClass]:
        layout = self.model._layout
        if not (layout.factors or layout.has_offset or self.model._outer):
            return self.get_distribution()._rating_classes()
        risks, found = self._risk_statistics, []
        logs = np.log(np.maximum(risks["scale"] * risks.get("above", 1), 1e-7)).round(12)
        weight = risks["weight"] * self._copies / (risks["weight"] * self._copies).sum()
        # Where the law does not follow from the frequency alone, like laws are taken together.
        laws = risks.get("shape") if layout.sides or self.model._outer else None
        kinds = np.zeros(len(logs)) if laws is None else np.unique(laws, return_inverse=True)[1]
        if laws is not None and kinds.max() >= _LAWS:
            kinds = (_LAWS * (laws - laws.min()) / np.ptp(laws)).astype(int)
        for own in (kinds == kind for kind in np.unique(kinds)):
            law = None if laws is None else np.average(laws[own], weights=weight[own])
            for log, share in zip(*_few(logs[own], weight[own], laws is not None), strict=True):
                found.append(self._with_mean(log, law)._rating_classes()[0]._replace(share=share))
        return found

    def _pearson(self, min_expected: float, scores: Array | None) -> goodness.GoodnessOfFit:
        rows, spent = self._conditioned(self.model._portfolio), 1 + len(self.model._shapes)
        shape = self._row_shapes()
        return goodness.pearson(
            self._kernel,
            shape,
            rows,
            self._scale(rows),
            self._not_extra_zero(rows.sides),
            min_expected,
            spent,
            scores,
        )


def _few(logs: Array, weight: Array, banded: bool) -> tuple[Array, Array]:
    """Log frequencies and their shares. Results are smooth, so Chebyshev points stand for many."""
    logs, which = np.unique(logs, return_inverse=True)
    shares, count = np.bincount(which, weight), _CLASSES // 4 if banded else _CLASSES
    if len(logs) <= count:
        return logs, shares
    nodes = logs[0] + np.ptp(logs) * (1 - np.cos(np.linspace(0, np.pi, count))) / 2
    basis = interpolate.BarycentricInterpolator(nodes, np.eye(count))
    pieces = np.array_split(np.arange(len(logs)), 1 + len(logs) // 2**15)
    return nodes, np.sum([shares[at] @ basis(logs[at]) for at in pieces], axis=0)
