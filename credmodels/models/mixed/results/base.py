"""What the results of count and amount models share."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from credmodels._cached import cached_property
from credmodels._types import Array, Seed, Values
from credmodels.data.portfolio import Portfolio
from credmodels.distributions.kernels.base import Estimate
from credmodels.distributions.shapes import Position
from credmodels.errors import DataError, FitWarning, UndefinedMomentError, listing, warn
from credmodels.estimation.diagnostics.checks import Check, dispersion_check, fit_check
from credmodels.estimation.diagnostics.dispersion import Dispersion, Scatter
from credmodels.estimation.options import Use
from credmodels.estimation.predicting.price import Price
from credmodels.estimation.predicting.reading import class_row, risk_rows
from credmodels.estimation.predicting.rows import PricingRows, Risks
from credmodels.estimation.predicting.tables import Credibility, Totals
from credmodels.estimation.record import Fit
from credmodels.estimation.results import Results
from credmodels.estimation.summary import Table, facts_table, number, structure_table
from credmodels.models.mixed.engine.posterior import Posterior
from credmodels.models.mixed.model import MixedEstimates, MixedModel
from credmodels.models.mixed.results import diagnosis
from credmodels.models.mixed.results.parameters import MixedParameters
from credmodels.models.mixed.results.prediction import modification_limits
from credmodels.models.mixed.results.risks import find_posterior, summarise_risks
from credmodels.models.mixed.results.screen import screen_pairs
from credmodels.models.mixed.results.unit_price import (
    Levels,
    law_shapes,
    unit_price,
)
from credmodels.structure import Structure

ONLY_BAYES = "An outer or crossed level has only the Bayes premium, without a limit."


class MixedResults(Results):
    """A fitted mixed distribution."""

    model: MixedModel
    _fit: Fit[MixedEstimates]
    #: How the scatter of a risk's rows is measured.
    _scatter: type[Scatter]

    @property
    def _kernel(self) -> Any:
        return self.model._kernel

    @cached_property
    def _parameters(self) -> MixedParameters:
        return MixedParameters(self.model, self._fit)

    @cached_property
    def _fitted_posterior(self) -> Posterior:
        return find_posterior(self, self.model._portfolio)

    # Prices.

    def _summarise(self, portfolio: Portfolio) -> Risks:
        return summarise_risks(self, portfolio)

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
            z = self._kernel.z(statistics, self._parameters.shapes_with(statistics.get("shape")))
        else:
            z = statistics["z"]
        return Credibility(statistics["total"] / statistics["weight"], z, np.sqrt(premium.mse))

    def _modification_limits(self, depth: int, premiums: pd.DataFrame, alpha: float) -> Array:
        return modification_limits(self, depth, premiums, alpha)

    def _totals_before_version_4(self, depth: int) -> Totals:
        statistics = self._risks[depth][1]
        if self.model._layout.roles.keys() & {"deductible", "limit"}:
            warn(
                "The model was saved by an earlier release, so its expected totals ignore the "
                "limits and deductibles under which the actual ones were seen. Fit it again.",
                FitWarning,
            )
        if depth == self._depth(None):
            prior_level = self._kernel.prior(self._parameters.shapes_with(statistics.get("shape")))[
                0
            ]
        else:
            prior_level = statistics["above"]
        scales = statistics.get("expected", statistics["scale"] * statistics["weight"])
        return Totals(statistics["total"], scales * prior_level)

    def _with_params(self, params: Array) -> Self:
        moved = super()._with_params(params)
        sd = self._fit.estimates.sd
        if sd:
            # The law's first shape is kept as a standard deviation too, which must move with it.
            law = self._kernel.law
            first_shape = slice(len(self._coefficients), len(self._coefficients) + 1)
            before = law.to_sd(law.internal(self._fit.params[first_shape])[0])
            after = law.to_sd(law.internal(params[first_shape])[0])
            ratio = after / before if before else 1.0
            moved._fit.estimates = replace(self._fit.estimates, sd=sd * ratio)
        return moved

    def _shapes_gradient(self, rows: PricingRows, levels: Levels, rule: str) -> Array | None:
        """The slopes (rows, shapes) of the log of a class's mean, if the shapes move that."""
        return None

    # Tests and diagnostics.

    @property
    def _varies(self) -> bool:
        return bool(self._kernel.law.shapes)

    def _contains(self, small: Results) -> tuple[Position | None, bool]:
        if not isinstance(small, MixedResults):
            return None, True
        return diagnosis.special_case(small.model, self.model)

    def _simulate(self, count: int, seed: Seed) -> Iterator[Portfolio]:
        return diagnosis.simulated_portfolios(self, count, seed)

    def _overdispersion(self) -> Dispersion | None:
        return diagnosis.scatter_within_risks(self)

    def _row_variances(self, rows: Portfolio, mean: Array, largest: float) -> Array:
        # A tail beyond the largest row may make the variance huge or infinite, yet it hardly
        # moves the usual total. Up to that row, E[Y²] is at most largest·E[Y].
        return np.fmin(diagnosis.row_variances(self, rows, mean), np.maximum(largest, mean) * mean)

    def _own_checks(self) -> Iterator[Check]:
        is_measured = self._fit.diagnostics.dispersion is not None
        yield dispersion_check(self, np.nan if is_measured else diagnosis.pearson_dispersion(self))
        if hasattr(self, "gof"):
            yield from fit_check(self)

    def interactions(self) -> pd.DataFrame:
        """Screen the pairs of the formula's variables for interactions, without refitting.

        The variables are the factors of at most 100 levels, and the numbers, each cut into 8
        bands. A pair that is a shrunk term already is left out.

        Returns
        -------
        DataFrame
            The best pair first: the ``term`` to add to the formula, and its ``gain``, which is
            about the rise in the log-likelihood with the cells' effects integrated out. A gain
            over 3 is worth trying.
        """
        return screen_pairs(self)

    # The distribution of one class.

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
        if abs(row.predictor(self._fit)[0]) > farthest:
            raise DataError(
                "This class lies too far from the data to have a distribution. Pass exog= with "
                "a real class, or center() the covariates that are far from zero."
            )
        return row

    def _distribution_of(self, row: PricingRows, **options: Any) -> Any:
        """The distribution whose mean is the price of this newcomer."""
        if "zero_inflation" in row.sides:
            options["zeros"] = 1 - self._parameters.not_extra_zero(row.sides)[0]
        predictor = row.predictor(self._fit)[0]
        return self._distribution_at(predictor, law_shapes(self, row), **options)

    def _distribution_at(self, predictor: Values, law_shape: Values = None, **options: Any) -> Any:
        """The distribution of a newcomer with this linear predictor and this shape of its law."""
        model, parameters = self.model, self._parameters
        if law_shape is None and "heterogeneity" not in model._layout.sides:
            law_shape = parameters.law_shapes(np.exp([predictor]), None)
        shape = parameters.shape
        if law_shape is not None:
            shape = parameters.shapes_with(np.ravel(law_shape))[:, 0]
        # The coefficients of the extra zeros come last, and their probability stands for them.
        shapes = self._kernel.natural(shape)[: len(shape) - self._kernel.trailing]
        options.setdefault("zeros", self._fit.estimates.inflation)
        settings = replace(model._options, inflation=None).given(Use.SETTING)
        scale = np.exp(predictor) * parameters.outer_means.prod()
        grouped = bool(model._layout.groups)
        return model._distribution(scale, *shapes, grouped=grouped, **settings, **options)

    def structure(self, exog: Any = None) -> Structure:
        """Bühlmann's parameters for one class, chosen as in `get_distribution`."""
        return self._distribution_of(self._class_row(exog)).structure()

    def _structure_tables(self) -> tuple[list[Table], list[str]]:
        tables: list[Table] = []
        notes: list[str] = []
        try:
            facts = {name: number(value, 7) for name, value in self.dist_params.items()}
            tables.append(facts_table(facts, "Distribution"))
            tables.append(structure_table(self.structure()))
        except (UndefinedMomentError, DataError) as error:
            notes.append(str(error))
        if tables:
            notes += self._base_note
        layout = self.model._layout
        if nodes := self._fit.options.n_quad:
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
