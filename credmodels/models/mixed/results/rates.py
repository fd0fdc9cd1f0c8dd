"""Results whose premium is for one unit of exposure: of claim counts, or of losses."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from credmodels._types import Array, Column
from credmodels.data.portfolio import Portfolio
from credmodels.distributions.terms import Mesh
from credmodels.estimation.diagnostics.dispersion import LossScatter
from credmodels.estimation.inference.prediction import Prediction
from credmodels.estimation.predicting.linear import or_linear
from credmodels.estimation.predicting.partitioned import by_partition, of_partitions
from credmodels.estimation.predicting.price import quote
from credmodels.estimation.predicting.reading import read_rows
from credmodels.models.mixed.results.base import MixedResults
from credmodels.models.mixed.results.prediction import predict_with_errors
from credmodels.models.mixed.results.risks import given_drawn_levels


class RateResults(MixedResults):
    """A fitted model of totals over an exposure."""

    @by_partition
    def premiums(self, rule: str = "bayes", *, level: str | int | None = None) -> pd.DataFrame:
        """Each risk's expected claims, or loss, for one unit of exposure.

        Parameters
        ----------
        rule : {"bayes", "buhlmann"}
            The posterior mean, or the best linear approximation to it.
        level : str or int, optional
            A column of ``groups`` or ``crossed``; by default the innermost of the groups.

        Returns
        -------
        DataFrame
            One row a risk: its exposure (``weight``), ``observed`` rate, a-priori rate
            averaged over its rows (``collective``), Bühlmann's ``z``, the ``premium``, and its
            root mean squared error at the fitted parameters (``se``).
        """
        return self._premiums_of(self._depth(level), rule)

    @of_partitions
    @or_linear
    def predict(
        self,
        exog: Any = None,
        *,
        exposure: Column = None,
        offset: Column = None,
        manual: Column = None,
        groups: Column = None,
        history: Any = None,
        which: str = "mean",
        rule: str = "bayes",
    ) -> pd.Series:
        """The expected claims, or loss, in each row.

        Parameters
        ----------
        exog : DataFrame, optional
            The rows to price; by default the fitted ones.
        exposure, offset, manual, groups : str or array_like, optional
            By default, the columns of ``exog`` that have the fitted names. A new risk, or a table
            without the group column, gets the a-priori premium.
        history : DataFrame, optional
            Experience to price from in place of the fitted rows. Nothing is refitted.
        which : {"mean", "prior", "linear"}
            With each risk's experience, or without; or the linear predictor, which has none.
        rule : {"bayes", "buhlmann"}
            The posterior mean, or the best linear approximation to it.

        Returns
        -------
        Series
            With the index of ``exog``.
        """
        columns = {"exposure": exposure, "offset": offset, "manual": manual, "groups": groups}
        return quote(self, read_rows(self, exog, which=which, history=history, **columns), rule)

    @or_linear
    def get_prediction(
        self,
        exog: Any = None,
        *,
        exposure: Column = None,
        offset: Column = None,
        manual: Column = None,
        groups: Column = None,
        history: Any = None,
        which: str = "mean",
        rule: str = "bayes",
    ) -> Prediction:
        """`predict`, with intervals for the expected total and for the total itself."""
        columns = {"exposure": exposure, "offset": offset, "manual": manual, "groups": groups}

        def predict_with(fit: RateResults) -> Prediction:
            rows = read_rows(fit, exog, which=which, history=history, **columns)
            return predict_with_errors(fit, rows, rule)

        return self._with_variance_uncertainty(predict_with, which)


class LossResults(RateResults):
    """A fitted Tweedie model."""

    _measure = "density of ratios, with a mass at zero"
    _scatter = LossScatter

    @property
    def _power(self) -> float:
        return float(self._kernel.natural(self._parameters.shape)[-2])

    @property
    def scale(self) -> float:
        """The dispersion φ, where a ratio's variance is ``φ·mean^power / exposure``."""
        return float(self._kernel.natural(self._parameters.shape)[-1])

    def _tails(self, rows: Portfolio) -> tuple[Array, Array, Array]:
        kernel, shape = self._kernel, self._parameters.shape
        exposure = rows.get("exposure", 1)
        scale = np.maximum(self._parameters.scale(given_drawn_levels(self, rows)), 1e-100)
        # The distribution function changes over a total's relative error, so the nodes must too.
        squared_cv = kernel.row_moment(2, scale, exposure, shape) - 1
        mesh = Mesh(22.0, max_step=np.sqrt(squared_cv.min()).clip(0.02, 0.5))
        no_experience = kernel.condense(np.zeros(1), np.zeros(1))
        levels, probabilities = kernel.grid(*no_experience, shape, mesh)
        cdf = np.zeros(len(scale))
        for level, probability in zip(levels, probabilities, strict=True):
            cdf += probability * kernel.conditional_cdf(rows.y, scale, level, shape, exposure)
        has_loss = rows.y > 0
        # That sum leaves out about 1e-7, so the upper tail has no digits below this floor.
        above = np.maximum(1 - cdf, 1e-9)
        return np.where(has_loss, cdf, 0), np.where(has_loss, 0, cdf), above
