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
from credmodels.models.mixed.results.diagnosis import row_variances
from credmodels.models.mixed.results.rates import RateResults
from credmodels.models.mixed.results.risks import given_drawn_levels
from credmodels.models.mixed.results.unit_price import Levels

#: More a-priori classes than this are interpolated from this many.
_MOST_CLASSES = 48
#: More laws than this are put in as many bands, each with fewer classes.
_MOST_LAWS = 24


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

        Any outer or crossed levels are held at one seeded draw from their posterior.

        Parameters
        ----------
        min_expected : float
            Neighbouring cells are pooled until each expects this many rows.

        Returns
        -------
        GoodnessOfFit
        """
        rows = self.model._portfolio
        # A panel's p-value allows for its risks' dependent rows and, by the scores, for the fit.
        scores = None
        if rows.outer:
            scores = self._fitted_posterior.draw.scores
        elif rows.groupings:
            scores = self.model._by_risk(self._fit.params, True)
        return self._pearson(min_expected, scores)

    def _frequencies(self, min_expected: float) -> pd.DataFrame:
        """The table of `gof`, without the risks' scores that only its p-value needs."""
        return self._pearson(min_expected, None).table

    def _pearson(self, min_expected: float, scores: Array | None) -> goodness.GoodnessOfFit:
        parameters = self._parameters
        fitted = self.model._portfolio
        rows = given_drawn_levels(self, fitted)
        estimated = 1 + len(self.model._shapes)
        return goodness.pearson(
            self._kernel,
            parameters.shapes_by_row(fitted),
            rows,
            parameters.scale(rows),
            parameters.not_extra_zero(rows.sides),
            min_expected,
            estimated,
            scores,
        )

    def _cumulative(self) -> pd.DataFrame:
        table = self._frequencies(0).reset_index(drop=True)
        return table.cumsum() / table.sum()

    def _unit_variance(self, rows: Portfolio, mean: Array) -> Array:
        return row_variances(self, rows, mean)

    def _unit_deviance(self, rows: Portfolio, mean: Array) -> Array:
        """The negative binomial's deviance, for the variance ``μ + aμ²``; at a = 0, Poisson's."""
        fitted = self._expected(rows)
        extra_variance = row_variances(self, rows, fitted) - fitted
        a = np.maximum(extra_variance / np.maximum(fitted, 1e-100) ** 2, 1e-200)
        if not np.isfinite(a).all():
            raise NotImplementedError("The fitted variance is infinite. Use resid_quantile().")
        y = rows.y
        log_ratio = np.log1p(a * (y - mean) / (1 + a * mean))
        return 2 * (special.rel_entr(y, mean) - (y + 1 / a) * log_ratio)

    def _tails(self, rows: Portfolio) -> tuple[Array, Array, Array]:
        parameters = self._parameters
        conditioned = given_drawn_levels(self, rows)
        # The table has a line for each kind of row, and a column for each number of claims.
        table, kinds = goodness.count_probabilities(
            self._kernel,
            parameters.shapes_by_row(rows),
            conditioned,
            parameters.scale(conditioned),
            parameters.not_extra_zero(rows.sides),
        )
        below = table.cumsum(axis=1) - table
        above = table[:, ::-1].cumsum(axis=1)[:, ::-1] - table
        claims = rows.y.astype(int)
        return below[kinds, claims], table[kinds, claims], above[kinds, claims]

    def _shapes_gradient(self, rows: PricingRows, levels: Levels, rule: str) -> Array | None:
        """Only the extra zeros move a mean: ``log(1 - p)`` has the slope ``-p`` in their logit."""
        design = rows.sides.get("zero_inflation")
        if design is None:
            return None
        to_shapes = np.eye(len(self._fit.params))[self.model._inflation, len(self._coefficients) :]
        extra_zero = 1 - self._parameters.not_extra_zero(rows.sides)
        return -extra_zero[:, None] * design.dot(to_shapes)

    def _average_class(self) -> CountDistribution:
        statistics = self._risk_statistics
        weights = statistics["weight"] * self._copies
        law_shape = None
        if "heterogeneity" in self.model._layout.sides:
            law_shape = np.average(statistics["shape"], weights=weights)
        frequency = np.average(statistics["scale"], weights=weights)
        return self._class_with_frequency(np.log(frequency), law_shape)

    def _class_with_frequency(self, log_frequency: float, law_shape: Values) -> CountDistribution:
        """The class with this frequency, in which any extra zeros are the portfolio's average."""
        extra_zero = self._fit.estimates.inflation or 0
        return self._distribution_at(log_frequency - np.log1p(-extra_zero), law_shape)

    def _rating_classes(self) -> list[RatingClass]:
        layout = self.model._layout
        if not (layout.factors or layout.has_offset or self.model._outer):
            return self.get_distribution()._rating_classes()
        statistics = self._risk_statistics
        frequency = statistics["scale"] * statistics.get("above", 1)
        # A class without claims has no logarithm, and rounding joins classes that differ by noise.
        log_frequency = np.log(np.maximum(frequency, 1e-7)).round(12)
        weights = statistics["weight"] * self._copies
        shares = weights / weights.sum()

        # Where the law does not follow from the frequency alone, like laws are taken together.
        law_shapes = statistics.get("shape") if layout.sides or self.model._outer else None
        bands = np.zeros(len(shares)) if law_shapes is None else _bands_of_laws(law_shapes)
        most = _MOST_CLASSES if law_shapes is None else _MOST_CLASSES // 4
        classes = []
        for band in np.unique(bands):
            in_band = bands == band
            law_shape = None
            if law_shapes is not None:
                law_shape = np.average(law_shapes[in_band], weights=shares[in_band])
            nodes, node_shares = _few_classes(log_frequency[in_band], shares[in_band], most)
            for node, share in zip(nodes, node_shares, strict=True):
                (rating_class,) = self._class_with_frequency(node, law_shape)._rating_classes()
                classes.append(rating_class._replace(share=share))
        return classes


def _bands_of_laws(law_shapes: Array) -> Array:
    """Number the risks' distinct laws or, if those are many, equal bands of their shape."""
    distinct, bands = np.unique(law_shapes, return_inverse=True)
    if len(distinct) <= _MOST_LAWS:
        return bands
    return (_MOST_LAWS * (law_shapes - law_shapes.min()) / np.ptp(law_shapes)).astype(int)


def _few_classes(log_frequency: Array, shares: Array, most: int) -> tuple[Array, Array]:
    """Log frequencies and their shares, which stand for many in any smooth function of them.

    The function is interpolated at Chebyshev points, so each point takes its part of every share.
    """
    distinct, which = np.unique(log_frequency, return_inverse=True)
    shares = np.bincount(which, shares)
    if len(distinct) <= most:
        return distinct, shares
    nodes = distinct[0] + np.ptp(distinct) * (1 - np.cos(np.linspace(0, np.pi, most))) / 2
    lagrange = interpolate.BarycentricInterpolator(nodes, np.eye(most))
    # The pieces bound the size of the table of classes by nodes.
    pieces = np.array_split(np.arange(len(distinct)), 1 + len(distinct) // 2**15)
    return nodes, np.sum([shares[piece] @ lagrange(distinct[piece]) for piece in pieces], axis=0)
