"""Results of the claim amount models."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from credmodels._types import Array, Column, Seed, Values
from credmodels.data.portfolio import Portfolio
from credmodels.distributions.kernels.amounts import AmountKernel
from credmodels.distributions.kernels.base import Estimate
from credmodels.errors import BoundaryWarning, DataError, ReadWarning, UndefinedMomentError, warn
from credmodels.estimation.diagnostics.dispersion import AmountScatter
from credmodels.estimation.inference.prediction import Prediction
from credmodels.estimation.predicting.linear import or_linear
from credmodels.estimation.predicting.partitioned import by_partition, of_partitions
from credmodels.estimation.predicting.price import price, quote
from credmodels.estimation.predicting.reading import read_rows
from credmodels.estimation.predicting.rows import PricingRows
from credmodels.estimation.predicting.tables import premium_table
from credmodels.models.layers import layer_table
from credmodels.models.mixed.frozen.severity import (
    SeverityDistribution,
    checked_amounts,
    limit_factors,
)
from credmodels.models.mixed.results import goodness
from credmodels.models.mixed.results.base import ONLY_BAYES, MixedResults
from credmodels.models.mixed.results.prediction import predict_with_errors
from credmodels.models.mixed.results.risks import given_drawn_levels
from credmodels.models.mixed.results.unit_price import Levels, a_priori_scale
from credmodels.structure import Structure, scalar_or_array

#: A layer that is a smaller share of the limited price than this is not found by subtraction.
_THIN_LAYER = 1e-4


class SeverityResults(MixedResults):
    """A fitted claim amount model."""

    _scatter = AmountScatter

    @property
    def _measure(self) -> str:
        truncated, capped = self._fit.estimates.cover or (0, 0)
        if not (truncated or capped):
            return "density"
        return f"density ({truncated:g} truncated, {capped:g} capped)"

    def _risk_level(self, levels: Levels, rule: str, limit: Values, deductible: Values) -> Estimate:
        kernel: AmountKernel = self._kernel
        if deductible is None:
            if limit is not None and not np.all(limit > 0):
                raise DataError("limit must be positive.")
            return kernel.price(levels.statistics, levels.shape, rule, limit)
        if limit is not None and not np.all(limit > deductible):
            raise DataError("limit must be positive, and exceed above.")
        level = kernel.price_above(levels.statistics, levels.shape, rule, deductible, limit)
        return Estimate(level, np.zeros_like(level))

    def _check_rows(self, rows: PricingRows) -> None:
        self._require_identified(0.0 if rows.deductible is None else rows.deductible)

    def _require_identified(self, above: Values = 0.0) -> None:
        """Refuse a price that includes small claims, if the data identify only the large ones."""
        floor = self._fit.estimates.above or 0.0
        if not np.all(np.asarray(above) >= 0):
            raise DataError("above must not be negative or missing.")
        if np.any(np.asarray(above) < floor):
            raise UndefinedMomentError(
                f"The data identify only the claims above {floor:g}, so there is no price that "
                f"includes smaller ones. Pass above={floor:g} to predict, lev, ilf or layer."
            )

    def _shapes_gradient(self, rows: PricingRows, levels: Levels, rule: str) -> Array | None:
        kernel = self._kernel
        # A known risk's interval has the error of the law's shape from the wider fits.
        if rows.experience.names_risks or kernel.law.tie or not kernel.shapes or self.model._slopes:
            return None
        width = len(self._coefficients)
        places = slice(width, width + len(kernel.shapes))
        shapes = self._fit.params[places]
        scale = a_priori_scale(self, rows) * levels.outer_mean
        limit = None if rows.limit is None else rows.limit / scale

        def log_mean(values: Array) -> Array:
            shape = kernel.internal(values)
            return np.log(kernel.price(kernel.no_experience(shape), shape, rule, limit).level)

        gradient = np.zeros((len(rows), len(self._fit.params) - width))
        for place in np.flatnonzero(~self._fit.undefined[places]):
            step = np.zeros(len(shapes))
            step[place] = 1e-5 * shapes[place]
            difference = log_mean(shapes + step) - log_mean(shapes - step)
            gradient[:, place] = difference / (2 * step[place])
        return np.nan_to_num(gradient, posinf=0, neginf=0)

    @property
    def scale(self) -> float:
        """A claim's squared coefficient of variation; with groups, given its risk's level."""
        shape = self._parameters.shape
        # A claim's second moment over its squared mean, given the level.
        ratio = self._kernel.row_moment(2, np.array(1.0), 1.0, shape)
        if self.model._layout.groups:
            return float(ratio - 1)
        level, variance = self._kernel.prior(shape)
        return float(ratio * (1 + variance / level**2) - 1) if np.isfinite(variance) else np.inf

    def _tails(self, rows: Portfolio) -> tuple[Array, Array, Array]:
        scale = self._parameters.scale(given_drawn_levels(self, rows))
        limit = rows.get("limit", np.inf)
        survival = self._kernel.survival_above(
            np.minimum(rows.y, limit) / scale,
            rows.get("deductible", 0) / scale,
            rows.get("counts", 1),
            self._parameters.shapes_by_row(rows),
        )
        # Below 1e-16 the difference has no digits left.
        below = np.maximum(1 - survival, 1e-16)
        # A capped claim has the whole tail as its own probability.
        is_capped = rows.y >= limit
        return below, np.where(is_capped, survival, 0), np.where(is_capped, 0, survival)

    def _cumulative(self) -> pd.DataFrame:
        return self.gof().table

    def _quantiles(self, shares: Array) -> Array | None:
        rows = self.model._portfolio
        has_one_class = rows.design.n_cells == 1 and rows.columns.keys() <= {"freq_weights"}
        if not has_one_class or rows.outer or rows.sides:
            return None
        return self.get_distribution().ppf(shares)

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
        depth = self._depth(level)
        if limit is None:
            return self._premiums_of(depth, rule)
        if depth != self._depth(None):
            raise ValueError(ONLY_BAYES)
        rows = self._risk_rows(depth).up_to(limit)
        # A capped claim depends on how uncertain the crossed levels are, not only on their mean.
        variance = self._risks[depth][1].get("crossed_variance", 0.0)
        rows = replace(rows, experience=replace(rows.experience, averaged_variance=variance))
        return premium_table(self, depth, rows, rule)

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
        columns = {"offset": offset, "manual": manual, "groups": groups}
        rows = read_rows(
            self, exog, which=which, history=history, limit=limit, above=above, **columns
        )
        return quote(self, rows, rule)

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
        self._require_identified()
        columns = {"offset": offset, "manual": manual, "groups": groups, "limit": limit}

        def predict_with(fit: SeverityResults) -> Prediction:
            rows = read_rows(fit, exog, which=which, history=history, **columns)
            return predict_with_errors(fit, rows, rule)

        return self._with_variance_uncertainty(predict_with, which)

    def get_distribution(self, exog: Any = None, *, above: float | None = None) -> Any:
        """The fitted distribution of a claim in one class of risks, which needs no data.

        Parameters
        ----------
        exog : dict, Series or DataFrame of one row, optional
            The class's rating factors, with any offset or manual rate; by default the base class,
            which the summary names. The claim is a newcomer's, whatever labels the row has.
        above : float, optional
            Give that of a claim that is seen above this deductible. If the fit identifies no
            other, that is what is given, with a warning.

        Returns
        -------
        SeverityDistribution
        """
        row = self._claim_row(exog, above)
        return self._distribution_of(row)

    def _claim_row(self, exog: Any, above: float | None) -> PricingRows:
        """A newcomer's claim in one class, seen above a deductible that the fit can price."""
        if above is None and (above := self._fit.estimates.above):
            warn(
                f"This is for a claim above {above:g}, as the data identify no smaller ones. Pass "
                f"above={above:g} to say so.",
                BoundaryWarning,
            )
        self._require_identified(above or 0.0)
        if exog is None and not isinstance(self.model._layout.roles.get("offset", 0.0), float):
            warn(
                "The size of a claim depends on the offset, and this one is priced at an offset of "
                "0. Pass exog= with the offset's column.",
                ReadWarning,
            )
        return self._class_row(exog).above(above or None)

    def _distribution_of(self, row: PricingRows, **options: Any) -> Any:
        above = None if row.deductible is None else row.deductible[0]
        return super()._distribution_of(
            row, above=above, outer=self._parameters.outer_variances.sum()
        )

    def structure(self, exog: Any = None) -> Structure:
        """Bühlmann's parameters for one class, chosen as in `get_distribution`."""
        self._require_identified()
        return super().structure(exog)

    def _limited_prices(self, row: PricingRows, limits: Array) -> Array:
        """The price of one claim up to each of some limits."""
        floor = 0.0 if row.deductible is None else row.deductible[0]
        # A limit that every claim reaches costs just that limit, and is not the kernel's to price.
        prices = limits.copy()
        is_open = limits > floor * (1 + 1e-14)
        rows = row.take(np.zeros(is_open.sum(), dtype=int)).up_to(limits[is_open])
        if len(rows):
            prices[is_open] = np.minimum(price(self, rows).mean, limits[is_open])
        return prices

    def lev(self, limit: Values, *, exog: Any = None, above: float = 0) -> Values:
        """`SeverityDistribution.lev` for one class, chosen as in `get_distribution`."""
        row = self._claim_row(exog, above)
        return scalar_or_array(self._limited_prices(row, checked_amounts("limit", limit)))

    def ilf(self, limits: Values, basic: float, *, exog: Any = None, above: float = 0) -> Values:
        """`SeverityDistribution.ilf` for one class, chosen as in `get_distribution`."""
        return limit_factors(lambda limit: self.lev(limit, exog=exog, above=above), limits, basic)

    def layer(
        self,
        attachment: Values,
        limit: Values = np.inf,
        *,
        exog: Any = None,
        above: float | None = None,
    ) -> Values:
        """`SeverityDistribution.layer` for one class, chosen as in `get_distribution`."""
        if above is None and self._fit.estimates.above:
            self._require_identified(attachment)
        row = self._claim_row(exog, above)
        bottom, width = np.broadcast_arrays(
            checked_amounts("attachment", attachment), checked_amounts("limit", limit)
        )
        up_to_top = self._limited_prices(row, np.array(bottom + width))
        with np.errstate(invalid="ignore"):
            cost = np.array(up_to_top - self._limited_prices(row, bottom))
        # That difference has few digits left in a high or narrow layer, so integrate the tail.
        is_thin = ~(cost >= _THIN_LAYER * up_to_top)
        if is_thin.any():
            cost[is_thin] = self._distribution_of(row).layer(bottom[is_thin], width[is_thin])
        return scalar_or_array(cost)

    layer_table = layer_table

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

        Any outer or crossed levels are held at one seeded draw from their posterior.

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
        fitted = self.model._portfolio
        rows = given_drawn_levels(self, fitted)
        shapes = self._parameters.shapes_by_row(fitted)
        test = goodness.kolmogorov(self._kernel, shapes, rows, self._parameters.scale(rows))
        return goodness.bootstrapped(self, test, bootstrap, seed)
