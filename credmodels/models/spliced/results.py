"""A fitted spliced model."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from credmodels._types import Array, Column, Seed, Values
from credmodels.data.formula.design import Design
from credmodels.data.portfolio import Portfolio
from credmodels.distributions.shapes import Position
from credmodels.errors import DataError, UndefinedMomentError, check_choice, listing
from credmodels.estimation.diagnostics.checks import Check, fit_check
from credmodels.estimation.inference.bootstrap import expand
from credmodels.estimation.inference.prediction import Prediction
from credmodels.estimation.inference.wald import critical_value
from credmodels.estimation.predicting.linear import or_linear
from credmodels.estimation.predicting.partitioned import of_partitions
from credmodels.estimation.predicting.price import Price, price, quote
from credmodels.estimation.predicting.reading import class_row, read_rows, risk_rows
from credmodels.estimation.predicting.rows import PricingRows, Risks
from credmodels.estimation.predicting.tables import Credibility, premium_table
from credmodels.estimation.results import Results
from credmodels.estimation.summary import Table, facts_table, number
from credmodels.models.layers import layer_table, log_variance
from credmodels.models.mixed.results import goodness
from credmodels.models.spliced.distribution import INFINITE_MEAN, RULES, SplicedDistribution
from credmodels.models.spliced.law import SplicedLaw
from credmodels.models.spliced.tail import tail_stability
from credmodels.structure import Structure

if TYPE_CHECKING:
    from credmodels.models.spliced.model import Spliced

#: A tail index whose movement is less likely than this is not put down to chance.
_UNLIKELY = 0.01
#: An unlimited mean this many times the claims' own rests on claims that nobody has seen.
_FAR_ABOVE = 1.25


class SplicedResults(Results):
    """A fitted spliced model of claim amounts."""

    model: Spliced
    _measure = "density"
    _varies = False

    def _law(self, design: Design | None, offset: Values = 0.0) -> SplicedLaw:
        """The law of a claim in each row of a design."""
        assert design is not None
        body, tail, (sigma, beta, xi) = np.split(self._fit.params, [design.width, -3])
        p = special.expit(design.dot(tail))
        return SplicedLaw(self.model.threshold, p, design.dot(body) + offset, sigma, beta, xi)

    # Prices.

    def _summarise(self, portfolio: Portfolio) -> Risks:
        # Each row is a risk, and its frequency weight counts risks that are like it.
        return [(portfolio.index, {"weight": np.ones(len(portfolio.y)), "total": portfolio.y})]

    def _unit_price(self, rows: PricingRows, rule: str) -> Price:
        check_choice("rule", rule, RULES)
        limit = np.inf if rows.limit is None else rows.limit
        above = 0.0 if rows.deductible is None else rows.deductible
        if not np.all((np.asarray(limit) > above) & (np.asarray(above) >= 0)):
            raise DataError("limit must be positive and exceed above, which must not be negative.")
        mean = self._law(rows.design, rows.offset).limited_mean(limit, above)
        return Price(mean, np.zeros(len(rows)))

    def _check_premiums(self, premiums: Array) -> None:
        if np.isinf(premiums).any():
            raise UndefinedMomentError(INFINITE_MEAN)
        if np.isnan(premiums).any():
            raise DataError("By the fit, the claims end below some row's above=. Lower it.")

    def _risk_rows(self, depth: int) -> PricingRows:
        return risk_rows(self, depth, design=self.model._portfolio.design.at_latest())

    def _credibility(self, depth: int, rows: PricingRows, premium: Price) -> Credibility:
        nothing = np.zeros(len(rows))
        return Credibility(self._risk_statistics["total"], z=nothing, se=nothing)

    def premiums(self, rule: str = "bayes", *, limit: float | None = None) -> pd.DataFrame:
        """The expected claim in each fitted row's class, as `SeverityResults.premiums` lists it.

        Risks do not differ, so ``z`` is zero under every rule.
        """
        return premium_table(self, 0, self._risk_rows(0).up_to(limit), rule)

    @of_partitions
    @or_linear
    def predict(
        self,
        exog: Any = None,
        *,
        which: str = "mean",
        rule: str = "bayes",
        limit: Column = None,
        above: Column = None,
    ) -> pd.Series:
        """The expected amount of one claim in each row, as in `SeverityResults.predict`.

        ``which="linear"`` gives the body's log mean.
        """
        return quote(self, read_rows(self, exog, which=which, limit=limit, above=above), rule)

    @or_linear
    def get_prediction(
        self, exog: Any = None, *, which: str = "mean", rule: str = "bayes", limit: Column = None
    ) -> Prediction:
        """`predict`, with intervals for the expected claim and the claim itself."""
        rows = read_rows(self, exog, which=which, limit=limit)
        mean = quote(self, rows, rule)
        log_se = np.sqrt(log_variance(self, rows, lambda fit, rows: price(fit, rows).mean))
        ceiling = np.inf if rows.limit is None else rows.limit

        def limits(alpha: float, obs: bool) -> Array:
            if obs:
                tails = np.array([[alpha / 2], [1 - alpha / 2]])
                ends = self._law(rows.design).quantile(tails, 1 - tails)
            else:
                ends = mean.to_numpy() * np.exp(np.outer([-1, 1], critical_value(alpha) * log_se))
            return np.minimum(ends, ceiling).T

        return Prediction(mean, mean.to_numpy() * log_se, limits)

    # The distribution of one class.

    def _claim_row(self, exog: Any, above: float | None) -> PricingRows:
        if above is not None and not above >= 0:
            raise DataError("above must not be negative or missing.")
        if exog is None:
            base = Design.from_matrix(self.model._baseline[None])
            return PricingRows.of_newcomers(base, np.zeros(1), {}).above(above or None)
        return class_row(self, exog).above(above or None)

    def _distribution_of(self, row: PricingRows) -> SplicedDistribution:
        law = self._law(row.design, row.offset)
        above = None if row.deductible is None else float(row.deductible[0])
        return SplicedDistribution(replace(law, p=law.p[0], mu=law.mu[0]), above)

    def get_distribution(self, exog: Any = None, *, above: float | None = None) -> Any:
        """The distribution of a claim in one class, as in `SeverityResults.get_distribution`."""
        return self._distribution_of(self._claim_row(exog, above))

    @property
    def dist_params(self) -> pd.Series:
        """The parameters of the base class, as `Spliced.from_params` takes them."""
        return self.get_distribution().params

    def structure(self, exog: Any = None) -> Structure:
        """Bühlmann's parameters for one class, chosen as in `get_distribution`."""
        return self.get_distribution(exog).structure()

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
        return self.get_distribution(exog, above=above).layer(attachment, limit)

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
        """The expected claim in one class, which a risk's past claims do not move."""
        return self.get_distribution(exog).premium(claims, total, limit, rule)

    def _structure_tables(self) -> tuple[list[Table], list[str]]:
        distribution = self.get_distribution()
        facts = {name: number(value, 7) for name, value in distribution.params.items()}
        facts["mean"] = number(distribution.mean(), 7)
        note = "The coefficients move the body's log mean, and tail[...] the logit of the share p."
        return [facts_table(facts, "Distribution")], [note, *self._base_note]

    # Tests and diagnostics.

    @property
    def scale(self) -> float:
        """The squared coefficient of variation of a claim in the base class."""
        distribution = self.get_distribution()
        variance = distribution.var()
        return variance / distribution.mean() ** 2 if np.isfinite(variance) else np.inf

    def _contains(self, small: Results) -> tuple[Position | None, bool]:
        is_alike = (
            isinstance(small, SplicedResults) and small.model.threshold == self.model.threshold
        )
        return Position.INSIDE if is_alike else None, False

    def _simulate(self, count: int, seed: Seed) -> Iterator[Portfolio]:
        rows = expand(self.model._portfolio)
        law = self._law(rows.design)
        rng = np.random.default_rng(seed)
        for _ in range(count):
            below = rng.random(len(rows.y))
            yield replace(rows, y=law.quantile(below, 1 - below))

    def _tails(self, rows: Portfolio) -> tuple[Array, Array, Array]:
        law = self._law(rows.design)
        return law.cdf(rows.y), np.zeros(len(rows.y)), law.survival(rows.y)

    def _cumulative(self) -> pd.DataFrame:
        return self.gof().table

    def _quantiles(self, shares: Array) -> Array | None:
        has_one_class = self.model._portfolio.design.n_cells == 1
        return self.get_distribution().ppf(shares) if has_one_class else None

    def gof(
        self, min_expected: float = 5, *, bootstrap: int = 0, seed: Seed = 0
    ) -> goodness.GoodnessOfFit:
        """The Kolmogorov-Smirnov test, as in `SeverityResults.gof`."""
        rows = self.model._portfolio
        test = goodness.uniformity(rows, self._law(rows.design).cdf(rows.y))
        return goodness.bootstrapped(self, test, bootstrap, seed)

    def _own_checks(self) -> Iterator[Check]:
        yield from fit_check(self)
        yield self._stability_check()
        yield self._mean_check()

    def _stability_check(self) -> Check:
        rows = self.model._portfolio
        test = tail_stability(rows.y, rows.get("freq_weights", 1), self.model.threshold)
        if np.isnan(test.pvalue):
            advice = "Too few claims exceed the threshold to show whether xi holds above it."
            return Check("tail index", np.nan, True, advice)
        if test.pvalue >= _UNLIKELY:
            advice = "Above higher thresholds, xi differs by no more than chance."
            return Check("tail index", test.pvalue, True, advice)
        indices = listing(f"{xi:.2f}" for xi in test.indices)
        thresholds = listing(f"{threshold:.4g}" for threshold in test.thresholds)
        advice = (
            f"xi is {indices} above {thresholds}, which is more than chance (p = "
            f"{test.pvalue:.1g}). High layers are mispriced: see tail_table, and raise the "
            "threshold."
        )
        return Check("tail index", test.pvalue, False, advice)

    def _mean_check(self) -> Check:
        rows = self.model._portfolio
        ratio = float(rows.weights @ self._expected(rows) / (rows.weights @ rows.y))
        if ratio <= _FAR_ABOVE:
            return Check("unlimited mean", ratio, True, "It is not far above the claims' own mean.")
        size = f"{ratio:.1f} times the claims' own" if np.isfinite(ratio) else "infinite"
        advice = (
            f"The unlimited mean is {size}, as it rests on claims far larger than any seen. Price "
            "only up to a limit."
        )
        return Check("unlimited mean", ratio, False, advice)
