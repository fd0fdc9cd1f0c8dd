"""Results of the claim amount models."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..._types import Array, Column, Seed, Values
from ...data.portfolio import Portfolio
from ...distributions.amount_kernels import AmountKernel
from ...distributions.kernel import Estimate
from ...errors import DataError
from ...estimation.cases import Cases, read_cases
from ...estimation.dispersion import AmountScatter
from ...estimation.prediction import Prediction
from . import goodness
from .distribution import SeverityDistribution
from .results import Known, MixedResults


class SeverityResults(MixedResults):
    """A fitted claim amount model."""

    _scatter = AmountScatter

    @property
    def _measure(self) -> str:
        truncated, capped = self._fit.settings["cover"]
        cover = f" ({truncated:g} truncated, {capped:g} capped)" if truncated or capped else ""
        return "density" + cover

    def _own_level(self, known: Known, rule: str, limit: Values) -> Estimate:
        kernel: AmountKernel = self._kernel
        if limit is not None and not np.all(limit > 0):
            raise DataError("limit must be positive.")
        return kernel.price(known.experience, known.shape, rule, limit)

    def _expected(self, portfolio: Portfolio, rule: str = "bayes") -> Array:
        cases, deductible = Cases.of(self, portfolio), portfolio.get("deductible", 0)
        known, scale = self._known(cases), self._cases_scale(cases)
        if not portfolio.groupings:
            known.experience["s"] += deductible / scale
        room = (portfolio.get("limit", np.inf) - deductible) / scale
        excess = (
            scale * self._level(known, rule, room if "limit" in portfolio.columns else None).level
        )
        return portfolio.get("counts", 1) * (deductible + excess)

    def _cumulative(self) -> pd.DataFrame:
        return self.gof().table

    def _quantiles(self, shares: Array) -> Array | None:
        rows = self.model._portfolio
        alike = rows.design.n_cells == 1 and rows.columns.keys() <= {"freq_weights"}
        alike = alike and not (rows.outer or rows.sides)
        return self.get_distribution().ppf(shares) if alike else None

    def premiums(
        self, rule: str = "bayes", *, limit: float | None = None, level: str | int | None = None
    ) -> pd.DataFrame:
        """The expected amount of each risk's next claim.

        Parameters
        ----------
        rule, limit
            As in `SeverityDistribution.premium`.
        level : str or int, optional
            A column of ``groups`` or ``crossed``; by default the innermost of the groups.

        Returns
        -------
        DataFrame
            One row a risk: its claims (``weight``), their mean (``observed``), a newcomer's
            expected claim (``collective``), ``z``, the ``premium``, and its root mean squared
            error at the fitted parameters (``se``).
        """
        return self._premiums_of(self._depth(level), rule, limit)

    def predict(
        self,
        exog: Any = None,
        *,
        offset: Column = None,
        manual: Column = None,
        groups: Column = None,
        history: Any = None,
        which: str = "mean",
        rule: str = "bayes",
        limit: Column = None,
    ) -> pd.Series:
        """The expected amount of one claim, before any deductible, for each row.

        The arguments are those of `CountResults.predict`. ``rule`` may also be ``"plugin"``, and
        ``limit`` (a number, column or array) caps the claim; the fitted limit does not.
        """
        cases = read_cases(
            self, exog, {"offset": offset, "manual": manual}, groups, history, which, limit=limit
        )
        return self._predict(cases, rule, cases.columns.get("limit"))

    def get_prediction(
        self,
        exog: Any = None,
        *,
        offset: Column = None,
        manual: Column = None,
        groups: Column = None,
        history: Any = None,
        which: str = "mean",
        rule: str = "bayes",
    ) -> Prediction:
        """`predict` with no limit, with intervals for the expected claim and the claim itself."""
        given = exog, {"offset": offset, "manual": manual}, groups, history, which
        return self._with_doubt(lambda fit: fit._prediction(read_cases(fit, *given), rule), which)

    def lev(self, limit: Values, *, exog: Any = None) -> Values:
        """`SeverityDistribution.lev` for one class, chosen as in `get_distribution`."""
        return self.get_distribution(exog).lev(limit)

    def premium(
        self,
        claims: Values,
        total: Values,
        limit: float | None = None,
        rule: str = "bayes",
        *,
        exog: Any = None,
    ) -> Values:
        """`SeverityDistribution.premium` for one class, chosen as in `get_distribution`."""
        return self.get_distribution(exog).premium(claims, total, limit, rule)

    def bonus_malus(
        self,
        total: Values = None,
        claims: int = 4,
        base: float = 100,
        rule: str = "bayes",
        limit: float | None = None,
        *,
        exog: Any = None,
    ) -> pd.DataFrame:
        """`SeverityDistribution.bonus_malus` for one class, chosen as in `get_distribution`."""
        distribution: SeverityDistribution = self.get_distribution(exog)
        return distribution.bonus_malus(total, claims, base, rule, limit)

    def gof(
        self, min_expected: float = 5, *, bootstrap: int = 0, seed: Seed = 0
    ) -> goodness.GoodnessOfFit:
        """The Kolmogorov-Smirnov test. Without ``bootstrap``, its p-value is too kind.

        Parameters
        ----------
        min_expected : float
            Has no effect: this test has no cells.
        bootstrap : int
            Take the p-value from this many portfolios, simulated from the fit and refitted.
        seed : int or Generator
            The source of randomness.

        Returns
        -------
        GoodnessOfFit
        """
        rows = self._conditioned(self.model._portfolio)
        test = goodness.kolmogorov(self._kernel, self._row_shapes(), rows, self._scale(rows))
        if not bootstrap:
            return test
        refits = (
            self._refit(self.model._with_rows(each)) for each in self._simulate(bootstrap, seed)
        )
        return test._against([each.gof().statistic for each in refits])
