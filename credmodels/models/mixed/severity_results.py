"""Results of the claim amount models."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..._types import Array, Column, Seed, Values
from ...data.portfolio import Portfolio
from ...distributions.amount_kernels import AmountKernel
from ...distributions.kernel import Estimate
from ...errors import BoundaryWarning, DataError, UndefinedMomentError, warn
from ...estimation.cases import Cases, read_cases
from ...estimation.dispersion import AmountScatter
from ...estimation.linear import or_linear
from ...estimation.prediction import Prediction
from ...estimation.spread import by_partition, of_partitions
from ...structure import Structure
from . import goodness
from .results import Known, MixedResults
from .severity_distribution import SeverityDistribution


class SeverityResults(MixedResults):
    """A fitted claim amount model."""

    _scatter = AmountScatter

    @property
    def _measure(self) -> str:
        truncated, capped = self._fit.settings["cover"]
        cover = f" ({truncated:g} truncated, {capped:g} capped)" if truncated or capped else ""
        return "density" + cover

    def _own_level(self, known: Known, rule: str, limit: Values, above: Values = None) -> Estimate:
        kernel: AmountKernel = self._kernel
        if limit is not None and not np.all(limit > (0 if above is None else above)):
            raise DataError(
                "limit must be positive"
                + "." * (above is None)
                + ", and exceed above." * (above is not None)
            )
        if above is None:
            return kernel.price(known.experience, known.shape, rule, limit)
        level = kernel.price_above(known.experience, known.shape, rule, above, limit)
        return Estimate(level, np.zeros_like(level))

    def _identified(self, above: Values = 0.0) -> None:
        """Refuse a price that needs the claims which a fit that has run off knows nothing of."""
        floor = self._fit.settings.get("above", 0.0)
        if not np.all(np.asarray(above) >= 0):
            raise DataError("above must not be negative or missing.")
        if np.any(np.asarray(above) < floor):
            raise UndefinedMomentError(
                f"The data identify only the claims above {floor:g}, so there is no price that "
                f"includes smaller ones. Pass above={floor:g} to predict, lev, ilf or layer."
            )

    def _premiums_of(
        self, depth: int, rule: str = "bayes", limit: float | None = None
    ) -> pd.DataFrame:
        self._identified()
        return super()._premiums_of(depth, rule, limit)

    def _expected(self, portfolio: Portfolio, rule: str = "bayes") -> Array:
        cases = Cases.of(self, portfolio)
        scale, columns = self._cases_scale(cases), portfolio.columns
        cover = (columns[e] / scale if e in columns else None for e in ("limit", "deductible"))
        return (
            portfolio.get("counts", 1) * scale * self._level(self._known(cases), rule, *cover).level
        )

    def _shapes_gradient(self, cases: Cases, known: Known, rule: str) -> Array | None:
        kernel, width = self._kernel, len(self._coefficients)
        # A known risk's interval has the error of the law's shape from the wider fits.
        if cases.where or kernel.law.tie or not kernel.shapes or self.model._slopes:
            return None
        limit, values = cases.columns.get("limit"), self._fit.params[width:][: len(kernel.shapes)]
        limit = None if limit is None else limit / (self._cases_scale(cases) * known.factor)
        found = np.zeros((len(cases.index), len(self._fit.params) - width))

        def log_mean(values: Array) -> Array:
            shape = kernel.internal(values)
            return np.log(kernel.price(kernel.no_experience(shape), shape, rule, limit).level)

        for at in np.flatnonzero(~self._fit.undefined[width:][: len(values)]):
            step = 1e-5 * values * np.eye(len(values))[at]
            found[:, at] = (log_mean(values + step) - log_mean(values - step)) / (2 * step[at])
        return np.nan_to_num(found, posinf=0, neginf=0)

    @property
    def scale(self) -> float:
        """A claim's squared coefficient of variation; with groups, given its risk's level."""
        kernel, shape = self._kernel, self._shape
        ratio, (level, variance) = (
            kernel.row_moment(2, np.array(1.0), 1.0, shape),
            kernel.prior(shape),
        )
        if self.model._layout.groups:
            return float(ratio - 1)
        return float(ratio * (1 + variance / level**2) - 1) if np.isfinite(variance) else np.inf

    def _tails(self, rows: Portfolio) -> tuple[Array, Array, Array]:
        scale, limit = self._scale(self._conditioned(rows)), rows.get("limit", np.inf)
        cover = rows.get("deductible", 0) / scale, rows.get("counts", 1), self._row_shapes()
        above = self._kernel.survival_above(np.minimum(rows.y, limit) / scale, *cover)
        # Below 1e-16 the difference has no digits left.
        return np.maximum(1 - above, 1e-16), above * (rows.y >= limit), above * (rows.y < limit)

    def _cumulative(self) -> pd.DataFrame:
        return self.gof().table

    def _quantiles(self, shares: Array) -> Array | None:
        rows = self.model._portfolio
        alike = rows.design.n_cells == 1 and rows.columns.keys() <= {"freq_weights"}
        alike = alike and not (rows.outer or rows.sides)
        return self.get_distribution().ppf(shares) if alike else None

    @by_partition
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

    @of_partitions
    @or_linear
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
        above: Column = None,
    ) -> pd.Series:
        """The expected amount of one claim, before any deductible, for each row.

        The arguments are those of `CountResults.predict`. ``rule`` may also be ``"plugin"``, and
        ``limit`` (a number, column or array) caps the claim; the fitted limit does not. With
        ``above``, the claim is one that is seen over such a deductible, and its amount includes
        that.
        """
        roles = {"offset": offset, "manual": manual}
        cases = read_cases(self, exog, roles, groups, history, which, limit=limit, above=above)
        self._identified(cases.columns.get("above", 0.0))
        return self._predict(cases, rule)

    @or_linear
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
        limit: Column = None,
    ) -> Prediction:
        """`predict`, with intervals for the expected claim and the claim itself."""
        self._identified()
        given = exog, {"offset": offset, "manual": manual}, groups, history, which
        return self._with_doubt(
            lambda fit: fit._prediction(read_cases(fit, *given, limit=limit), rule), which
        )

    def get_distribution(self, exog: Any = None, *, above: float | None = None) -> Any:
        """The fitted distribution of a claim in one class of risks, which needs no data.

        Parameters
        ----------
        exog : dict, Series or DataFrame of one row, optional
            The class's rating factors; by default the base class, which the summary names.
        above : float, optional
            Give that of a claim that is seen above this deductible. If the fit identifies no
            other, that is what is given, with a warning.

        Returns
        -------
        SeverityDistribution
        """
        if above is None and (above := self._fit.settings.get("above")):
            warn(
                f"This is for a claim above {above:g}, as the data identify no smaller ones. Pass "
                f"above={above:g} to say so.",
                BoundaryWarning,
            )
        self._identified(above or 0.0)
        return self._class(exog, above=above)

    def structure(self, exog: Any = None) -> Structure:
        """Bühlmann's parameters for one class, chosen as in `get_distribution`."""
        return self.get_distribution(exog, above=0).structure()

    def lev(self, limit: Values, *, exog: Any = None, above: float = 0) -> Values:
        """`SeverityDistribution.lev` for one class, chosen as in `get_distribution`."""
        return self.get_distribution(exog, above=above).lev(limit)

    def ilf(self, limits: Values, basic: float, *, exog: Any = None, above: float = 0) -> Values:
        """`SeverityDistribution.ilf` for one class, chosen as in `get_distribution`."""
        return self.get_distribution(exog, above=above).ilf(limits, basic)

    def layer(
        self,
        attachment: Values,
        limit: Values = np.inf,
        *,
        exog: Any = None,
        above: float | None = None,
    ) -> Values:
        """`SeverityDistribution.layer` for one class, chosen as in `get_distribution`."""
        if above is None and "above" in self._fit.settings:
            self._identified(attachment)
        return self.get_distribution(exog, above=above).layer(attachment, limit)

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
        return self.get_distribution(exog, above=0).premium(claims, total, limit, rule)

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
        distribution: SeverityDistribution = self.get_distribution(exog, above=0)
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
