"""Results of the claim count models."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import interpolate

from ..._types import Array, Column, Values
from ...estimation.cases import read_cases
from ...estimation.dispersion import CountScatter
from ...estimation.prediction import Prediction
from ...estimation.pricer import RatingClass
from . import goodness
from .distribution import CountDistribution
from .results import MixedResults

#: More a-priori classes than this are interpolated from this many.
_CLASSES = 48


class CountResults(MixedResults):
    """A fitted claim count model."""

    _measure = "probability mass"
    _scatter = CountScatter

    def premiums(self, rule: str = "bayes") -> pd.DataFrame:
        """Each risk's expected claims for one unit of exposure.

        Parameters
        ----------
        rule : {"bayes", "buhlmann"}
            The posterior mean, or the best linear approximation to it.

        Returns
        -------
        DataFrame
            One row a risk: its exposure (``weight``), ``observed`` frequency, a-priori frequency
            averaged over its rows (``collective``), Bühlmann's ``z``, the ``premium``, and its
            root mean squared error at the fitted parameters (``se``).
        """
        return self._premiums(rule, None)

    def predict(
        self,
        exog: Any = None,
        *,
        exposure: Column = None,
        offset: Column = None,
        groups: Column = None,
        history: Any = None,
        which: str = "mean",
        rule: str = "bayes",
    ) -> pd.Series:
        """The expected number of claims in each row.

        Parameters
        ----------
        exog : DataFrame, optional
            The rows to price; by default the fitted ones.
        exposure, offset, groups : str or array_like, optional
            By default, the columns of ``exog`` that have the fitted names. A new risk, or a table
            without the group column, gets the a-priori premium.
        history : DataFrame, optional
            Experience to price from in place of the fitted rows. Nothing is refitted.
        which : {"mean", "prior"}
            With each risk's experience, or without.
        rule : {"bayes", "buhlmann"}
            The posterior mean, or the best linear approximation to it.

        Returns
        -------
        Series
            With the index of ``exog``.
        """
        given = {"exposure": exposure, "offset": offset}
        return self._predict(read_cases(self, exog, given, groups, history, which), rule)

    def get_prediction(
        self,
        exog: Any = None,
        *,
        exposure: Column = None,
        offset: Column = None,
        groups: Column = None,
        history: Any = None,
        which: str = "mean",
        rule: str = "bayes",
    ) -> Prediction:
        """`predict`, with intervals for the expected count and for the count itself."""
        given = {"exposure": exposure, "offset": offset}
        return self._prediction(read_cases(self, exog, given, groups, history, which), rule)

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
        grouped = self.model._portfolio.groupings
        scores = self.model._by_risk(self._fit.params, True) if grouped else None
        return self._pearson(min_expected, scores)

    def _frequencies(self, min_expected: float) -> pd.DataFrame:
        """The table of `gof`, without the risks' scores that only its p-value needs."""
        return self._pearson(min_expected, None).table

    def _cumulative(self) -> pd.DataFrame:
        table = self._frequencies(0).reset_index(drop=True)
        return table.cumsum() / table.sum()

    def _average_class(self) -> CountDistribution:
        risks = self._risks[0][1]
        return self._distribution_at(
            np.log(np.average(risks["scale"], weights=risks["weight"] * self._copies))
        )

    def _rating_classes(self) -> list[RatingClass]:
        layout = self.model._layout
        if not layout.coding.factors and "offset" not in layout.roles:
            return self.get_distribution()._rating_classes()
        risks = self._risks[0][1]
        logs, which = np.unique(
            np.log(np.maximum(risks["scale"], 1e-7)).round(12), return_inverse=True
        )
        shares = np.bincount(which, risks["weight"] * self._copies)
        if len(logs) > _CLASSES:
            # Every result is smooth in the log frequency, so Chebyshev points stand for all.
            nodes = logs[0] + np.ptp(logs) * (1 - np.cos(np.linspace(0, np.pi, _CLASSES))) / 2
            basis = interpolate.BarycentricInterpolator(nodes, np.eye(_CLASSES))
            pieces = np.array_split(np.arange(len(logs)), 1 + len(logs) // 2**15)
            logs, shares = nodes, np.sum([shares[at] @ basis(logs[at]) for at in pieces], axis=0)
        classes = (self._distribution_at(each)._rating_classes()[0] for each in logs)
        return [e._replace(share=x) for e, x in zip(classes, shares / shares.sum(), strict=True)]

    def _pearson(self, min_expected: float, scores: Array | None) -> goodness.GoodnessOfFit:
        rows, spent = self.model._portfolio, 1 + len(self.model._shapes)
        return goodness.pearson(
            self._kernel, self._shape, rows, self._scale(rows), min_expected, spent, scores
        )
