"""What the results of count and amount models share."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from credmodels._types import Array, Values
from credmodels.data.response import LOG
from credmodels.distributions.kernels.base import Estimate, Experience
from credmodels.distributions.special import differentiate
from credmodels.distributions.terms import Rows
from credmodels.errors import DataError, FitWarning, UndefinedMomentError, listing, warn
from credmodels.estimation.inference.prediction import Prediction
from credmodels.estimation.inference.wald import critical_value
from credmodels.estimation.options import Use
from credmodels.estimation.predicting.price import Price, checked_price, price
from credmodels.estimation.predicting.reading import class_row, risk_rows
from credmodels.estimation.predicting.rows import PricingRows
from credmodels.estimation.predicting.tables import Credibility, Totals
from credmodels.estimation.summary import Table, facts_table, number, structure_table
from credmodels.models.mixed.results.diagnosis import Diagnosis
from credmodels.models.mixed.results.intervals import MixedIntervals
from credmodels.models.mixed.results.unit_price import (
    Levels,
    a_priori_scale,
    known_levels,
    law_shapes,
    unit_price,
)
from credmodels.structure import Structure

#: The relative step in a limit by which the slope of a capped mean is measured.
_LIMIT_STEP = 1.0001
ONLY_BAYES = "An outer or crossed level has only the Bayes premium, without a limit."


class MixedResults(Diagnosis):
    """A fitted mixed distribution."""

    def _unit_price(self, rows: PricingRows, rule: str) -> Price:
        return unit_price(self, rows, rule)

    def _risk_level(self, levels: Levels, rule: str, limit: Values, deductible: Values) -> Estimate:
        """The innermost risk's level. Only a claim's amount has a limit or a deductible."""
        return self._kernel.estimate(levels.statistics, levels.shape, rule)

    def _check_premiums(self, premiums: Array) -> None:
        self._kernel.require_finite(premiums)

    def _risk_rows(self, depth: int) -> PricingRows:
        statistics = self._risks[depth][1]
        scale = statistics["scale"]
        if "parent" in statistics:
            # "above" is the mean of all the outer levels, and "parent" that of the nested ones.
            scale = scale * statistics["above"] / statistics["parent"]
        with np.errstate(divide="ignore"):
            return risk_rows(self, depth, offset=np.log(scale))

    def _premiums_of(self, depth: int, rule: str = "bayes") -> pd.DataFrame:
        if depth != self._depth(None) and rule != "bayes":
            raise ValueError(ONLY_BAYES)
        return super()._premiums_of(depth, rule)

    def _credibility(self, depth: int, rows: PricingRows, premium: Price) -> Credibility:
        statistics = self._risks[depth][1]
        if depth == self._depth(None):
            z = self._kernel.z(statistics, self._with_law(statistics.get("shape")))
        else:
            z = statistics["z"]
        return Credibility(statistics["total"] / statistics["weight"], z, np.sqrt(premium.mse))

    def _modification_limits(self, depth: int, premiums: pd.DataFrame, alpha: float) -> Array:
        statistics, kernel = self._risks[depth][1], self._kernel
        # In a class without claims the a-priori premium is all but zero, and the ratio still holds.
        modification = (premiums["premium"] / premiums["collective"]).to_numpy()
        if depth != self._depth(None):
            se = modification * np.sqrt(np.expm1(statistics["doubt"]))
            return LOG.interval(modification, se, critical_value(alpha))
        if not kernel.sufficient or kernel.law.discrete:
            se = (premiums["se"] / premiums["collective"]).to_numpy()
            return LOG.interval(modification, se, critical_value(alpha))

        # The quantiles of the risk's own posterior. Its parent's error passes to it by the share z.
        parent_variance: Values = 0.0
        if depth:
            parent_variance = self._risk_rows(depth).experience.statistic(depth - 1, "spread", 0.0)
        variance = premiums["z"].to_numpy() ** 2 * parent_variance
        shape = self._with_law(statistics.get("shape"))
        outer_correction = statistics.get("factor", 1.0) / statistics.get("parent", 1.0)
        scale = np.broadcast_to(outer_correction / kernel.prior(shape)[0], len(modification))
        observations, eta = kernel.condense(statistics["n"], statistics["s"])
        history = (np.arange(len(modification)), observations, eta)
        intervals = MixedIntervals(kernel, shape, [history], scale, modification, variance, True)
        return intervals(alpha, False).T

    def _totals_before_version_4(self, depth: int) -> Totals:
        statistics = self._risks[depth][1]
        if self.model._layout.roles.keys() & {"deductible", "limit"}:
            warn(
                "The model was saved by an earlier release, so its expected totals ignore the "
                "limits and deductibles under which the actual ones were seen. Fit it again.",
                FitWarning,
            )
        if depth == self._depth(None):
            prior_level = self._kernel.prior(self._with_law(statistics.get("shape")))[0]
        else:
            prior_level = statistics["above"]
        scales = statistics.get("expected", statistics["scale"] * statistics["weight"])
        return Totals(statistics["total"], scales * prior_level)

    def _with_params(self, params: Array) -> Self:
        moved = super()._with_params(params)
        if self.model._slopes:
            # The law's first shape is kept as a standard deviation too, which must move with it.
            law, place = self._kernel.law, slice(len(self._coefficients), None)
            before, after = (
                law.to_sd(law.internal(values[place][:1])[0])
                for values in (self._fit.params, params)
            )
            sd = self._fit.estimates.sd * (after / before if before else 1.0)
            moved._fit.estimates = replace(self._fit.estimates, sd=sd)
        return moved

    def _histories(
        self, rows: PricingRows, statistics: Experience
    ) -> Iterator[tuple[Array, Rows, Array]]:
        """Some rows' positions, with observations and predictors that hold their experience."""
        rest, depth = np.arange(len(rows)), self._depth(None)
        if depth in rows.experience.positions and not self._kernel.sufficient:
            past = rows.experience.history or self.model._portfolio
            panel, x = self._panel(self._conditioned(past))
            slots, start = np.append(panel.slot, -1)[rows.experience.places(depth)], 0
            for block, eta in panel.map(lambda block, matrix: (block, block.eta(matrix, x))):
                at = np.flatnonzero((slots >= start) & (slots < start + len(block.count)))
                yield at, block.rows.take(slots[at] - start), eta[:, slots[at] - start]
                start += len(block.count)
            rest = np.flatnonzero(slots < 0)
        observations, eta = self._kernel.condense(statistics["n"][rest], statistics["s"][rest])
        yield rest, observations, eta

    def _prediction(self, rows: PricingRows, rule: str) -> Prediction:
        premium = checked_price(self, rows, rule)
        levels = known_levels(self, rows)
        of_predictor = self._predictor_variance(rows)
        slope: Values = 1.0
        if rows.limit is not None:
            # A capped mean moves by less than the scale does. Raising the scale by some share is
            # lowering the limit by that share, and then scaling the price up.
            lowered = price(self, rows.up_to(rows.limit / _LIMIT_STEP), rule).mean
            slope = 1 + np.log(lowered / premium.mean) / np.log(_LIMIT_STEP)
        of_parameters = slope**2 * of_predictor + self._shapes_variance(rows, levels, rule, slope)
        # Experience makes up for the share z of the parameters' error.
        z = self._kernel.z(levels.statistics, levels.shape)
        variance = (1 - z) ** 2 * np.maximum(of_parameters, 0)
        names_risks = rows.experience.names_risks
        intervals = MixedIntervals(
            kernel=self._kernel,
            shape=levels.shape,
            histories=list(self._histories(rows, levels.statistics)),
            scale=rows.volume * a_priori_scale(self, rows) * levels.outer_mean,
            mean=premium.mean,
            variance=variance,
            own=names_risks,
            classes=self._class_variances(rows, of_predictor),
            extra=levels.outer_variance,
            size=rows.volume if self._kernel.size_role == "exposure" else None,
            limit=rows.limit,
            real=np.broadcast_to(self._not_extra_zero(rows.sides), len(rows)),
        )
        se = np.sqrt((premium.mse if names_risks else 0.0) + premium.mean**2 * variance)
        return Prediction(pd.Series(premium.mean, index=rows.index), se, intervals)

    def _shapes_variance(
        self, rows: PricingRows, levels: Levels, rule: str, slope: Values = 1.0
    ) -> Values:
        """What the shapes' error adds to the log mean's, which moves with eta by ``slope``."""
        gradient, width = self._shapes_gradient(rows, levels, rule), len(self._coefficients)
        if gradient is None:
            return 0.0
        assert rows.design is not None
        covariance = self._fit.covariance[:, width:]
        both = (rows.design.dot(covariance[:width]) * gradient).sum(axis=1)
        return 2 * slope * both + ((gradient @ covariance[width:]) * gradient).sum(axis=1)

    def _shapes_gradient(self, rows: PricingRows, levels: Levels, rule: str) -> Array | None:
        """The slopes (rows, shapes) of the log of a class's mean, if the shapes move that."""
        return None

    def _class_variances(self, rows: PricingRows, of_scale: Array) -> Array | None:
        """For a finite mixture, the variance of each row's log mean were it in each class."""
        law, width = self._kernel.law, len(self._coefficients)
        if not (law.discrete and law.shapes):
            return None
        assert rows.design is not None
        part, covariance = slice(width, width + len(law.shapes)), self._fit.covariance
        values = self._fit.params[part]
        with np.errstate(all="ignore"):
            first, _ = differentiate(
                lambda x: np.log(law.classes(law.internal(x))[1]),
                values,
                1e-6 * values,
                mixed=False,
            )
        slopes = np.nan_to_num(first)
        of_levels = np.einsum("ik,ij,jk->k", slopes, covariance[part, part], slopes)
        both = rows.design.dot(covariance[:width, part] @ slopes)
        return np.maximum(of_scale[:, None] + 2 * both + of_levels, 0)

    @property
    def dist_params(self) -> pd.Series:
        """The parameters in the literature's terms, for the base class of `get_distribution`."""
        return self._distribution_of(self._class_row(None)).params

    def get_distribution(self, exog: Any = None) -> Any:
        """The fitted distribution of one class of risks, which needs no data.

        Parameters
        ----------
        exog : dict, Series or DataFrame of one row, optional
            The class's rating factors. By default, the class whose covariates are all zero:
            the reference level of each factor. Where that is far outside the data, as the year
            0 is, a typical row takes its place, and the summary says which.

        Returns
        -------
        CountDistribution or SeverityDistribution
        """
        return self._distribution_of(self._class_row(exog))

    def _class_row(self, exog: Any) -> PricingRows:
        """One newcomer in the class that ``exog`` describes, or else in the base class."""
        row = class_row(self, exog)
        # A variance needs the square of the scale, which overflows beyond exp(354). A fit that
        # identifies only large claims has a scale near zero, and gives no variance.
        farthest = 650 if self._fit.estimates.above else 300
        if abs(row.predictor(self._coefficients)[0]) > farthest:
            raise DataError(
                "This class lies too far from the data to have a distribution. Pass exog= with "
                "a real class, or center() the covariates that are far from zero."
            )
        return row

    def _distribution_of(self, row: PricingRows, **options: Any) -> Any:
        """The distribution whose mean is the price of this newcomer."""
        if "zero_inflation" in row.sides:
            options["zeros"] = 1 - self._not_extra_zero(row.sides)[0]
        predictor = row.predictor(self._coefficients)[0]
        return self._distribution_at(predictor, law_shapes(self, row), **options)

    def _distribution_at(self, eta: Values, law: Values = None, **options: Any) -> Any:
        """That of a risk in an average outer group; by default with the base class's law."""
        model = self.model
        if law is None and "heterogeneity" not in model._layout.sides:
            law = self._laws(np.exp([eta]), None)
        shape = self._shape if law is None else self._with_law(np.ravel(law))[:, 0]
        scale, grouped = np.exp(eta) * self._prior_outer.prod(), bool(model._layout.groups)
        values = self._kernel.natural(shape)[: len(shape) - self._kernel.trailing]
        options = (
            {"zeros": self._fit.estimates.inflation} | model._options.given(Use.SETTING) | options
        )
        options.pop("inflation", None)
        return model._distribution(scale, *values, grouped=grouped, **options)

    def structure(self, exog: Any = None) -> Structure:
        """Bühlmann's parameters for one class, chosen as in `get_distribution`."""
        return self._distribution_of(self._class_row(exog)).structure()

    def _structure_tables(self) -> tuple[list[Table], list[str]]:
        notes, tables = [], []
        try:
            facts = {name: number(value, 7) for name, value in self.dist_params.items()}
            tables.append(facts_table(facts, "Distribution"))
            tables.append(structure_table(self.structure()))
        except (UndefinedMomentError, DataError) as error:
            notes.append(str(error))
        notes += self._base_note if tables else []
        layout, nodes = self.model._layout, self._fit.options.n_quad
        if nodes:
            notes.append(f"The likelihood is approximated by {nodes} Gauss-Hermite nodes.")
        elif layout.crossed:
            others = listing([*layout.groups[:-1], *layout.crossed])
            notes.append(
                f"The integral is exact over {layout.groups[-1]}, and by Laplace's method over "
                f"{others}."
            )
        if tables and self._kernel.trailing > 1:
            notes.append("Their share of extra zeros is the portfolio's average.")
        if tables and self.model._outer:
            notes.append("They are of a risk within its outer groups, whose levels are average.")
        return tables, notes
