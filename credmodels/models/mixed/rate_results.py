"""Results whose premium is for one unit of exposure: of claim counts, or of losses."""

from __future__ import annotations

from typing import Any

import pandas as pd

from ..._types import Column
from ...estimation.cases import read_cases
from ...estimation.dispersion import LossScatter
from ...estimation.prediction import Prediction
from ...estimation.spread import by_partition, of_partitions
from .results import MixedResults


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
        which : {"mean", "prior"}
            With each risk's experience, or without.
        rule : {"bayes", "buhlmann"}
            The posterior mean, or the best linear approximation to it.

        Returns
        -------
        Series
            With the index of ``exog``.
        """
        given = {"exposure": exposure, "offset": offset, "manual": manual}
        return self._predict(read_cases(self, exog, given, groups, history, which), rule)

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
        given = {"exposure": exposure, "offset": offset, "manual": manual}
        return self._with_doubt(
            lambda fit: fit._prediction(read_cases(fit, exog, given, groups, history, which), rule),
            which,
        )


class LossResults(RateResults):
    """A fitted Tweedie model."""

    _measure = "density of ratios, with a mass at zero"
    _scatter = LossScatter
