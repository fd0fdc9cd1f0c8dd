"""The results of the multiplicative credibility model.

A row's premium is its tariff, ``exp(x'β + offset)``, times the relativities of its groups.
`risk_statistics` finds those relativities from a portfolio's experience, at the fit's variances.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from credmodels._types import Array, Column
from credmodels.credibility.base import (
    UNSCALED,
    DistributionFreeModel,
    poisson_dispersion,
)
from credmodels.credibility.engine.crossed import with_joint_errors
from credmodels.credibility.engine.fixed_point import fixed_point
from credmodels.credibility.engine.gaussian import masses
from credmodels.credibility.engine.nested import NestedCovariance
from credmodels.credibility.engine.ohlsson import (
    MOST_PASSES,
    TOLERANCE,
    Step,
    credibility_steps,
    log_relativities,
    no_relativities,
    passes_remembered,
    relativities_by_row,
)
from credmodels.credibility.results import RULES, DistributionFreeResults
from credmodels.data.portfolio import Portfolio
from credmodels.errors import DataError, check_choice, warn
from credmodels.estimation.diagnostics.dispersion import Dispersion
from credmodels.estimation.inference.prediction import Prediction
from credmodels.estimation.inference.wald import critical_value
from credmodels.estimation.predicting.linear import or_linear
from credmodels.estimation.predicting.price import Price, price, quote
from credmodels.estimation.predicting.reading import read_rows, risk_rows
from credmodels.estimation.predicting.rows import PricingRows, Risks
from credmodels.estimation.predicting.tables import Credibility
from credmodels.estimation.record import Fit
from credmodels.estimation.summary import Table, structure_table
from credmodels.structure import Structure


@dataclass(frozen=True)
class MultiplicativeEstimates:
    """What the prices need besides the parameters: for the nested groups, then each crossed one."""

    #: Each hierarchy's variances between groups and then within them, on the ratio's scale.
    thetas: list[Array]
    #: The mean μ that each hierarchy's relativities refer to.
    means: list[float]
    #: Whether only the ratio of the variances is known, as after ``fit(k=)`` on one row a risk.
    unscaled: bool = False


class MultiplicativeResults(DistributionFreeResults):
    """A fitted `MultiplicativeCredibility`. With no likelihood, ``llf`` and ``aic`` are NaN."""

    _fit: Fit[MultiplicativeEstimates]
    _measure = "no likelihood"
    _by_likelihood = False

    @property
    def _variances(self) -> Array:
        """The variance of the relativities, ``vhm/μ²``, for each grouping."""
        pairs = zip(self._fit.estimates.thetas, self._fit.estimates.means, strict=True)
        return np.concatenate([theta[:-1] / mean**2 for theta, mean in pairs])

    @property
    def _power(self) -> float:
        return float(self.model._options.power or 1)

    @property
    def scale(self) -> float:
        """The dispersion φ, where a ratio's variance is ``φ·mean^power / weight``."""
        epv = self._fit.params[-1]
        mean = self._fit.estimates.means[0]
        return float(epv / mean**self._power)

    def _summarise(self, portfolio: Portfolio) -> Risks:
        return risk_statistics(self.model, self._fit, portfolio)

    def _unit_price(self, rows: PricingRows, rule: str) -> Price:
        """Return ``exp(x'β + offset)``, times the relativity of each of the row's groups."""
        experience = rows.experience
        n_nested = len(self.model._layout.groups)
        variances = self._variances

        # A known group's relativity includes its ancestors'. A new group has its parent's.
        relativity = np.ones(len(rows))
        mse = np.zeros(len(rows))
        for depth in range(n_nested):
            if depth not in experience.averaged:
                relativity = experience.statistic(depth, "mean", relativity)
                mse = experience.statistic(depth, "mse", mse + variances[depth])

        # The squared relative errors of independent factors add.
        relative_mse = mse / relativity**2
        for depth in range(n_nested, len(variances)):
            if depth not in experience.averaged:
                crossed = experience.statistic(depth, "mean", 1.0)
                crossed_mse = experience.statistic(depth, "mse", variances[depth])
                relativity = relativity * crossed
                relative_mse = relative_mse + crossed_mse / crossed**2

        mean = np.exp(rows.predictor(self._fit)) * relativity
        if self._fit.estimates.unscaled:
            return Price(mean, np.full(len(rows), np.nan))
        return Price(mean, mean**2 * relative_mse)

    def _risk_rows(self, depth: int) -> PricingRows:
        """Return a row for each group, whose offset is the log of the group's average tariff."""
        _, statistics = self._risks[depth]
        with np.errstate(divide="ignore"):
            return risk_rows(self, depth, offset=np.log(statistics["scale"]))

    def _credibility(self, depth: int, rows: PricingRows, premium: Price) -> Credibility:
        _, statistics = self._risks[depth]
        observed = self._fit.loading * statistics["scale"] * statistics["ratio"]
        return Credibility(observed, statistics["z"], np.sqrt(premium.mse))

    def premiums(self, rule: str = "buhlmann", *, level: str | int | None = None) -> pd.DataFrame:
        """Each group's credibility premium, for one unit of weight.

        Parameters
        ----------
        rule : {"buhlmann", "bayes"}
            There is one premium, which either names.
        level : str or int, optional
            A column of ``groups`` or ``crossed``; by default the innermost of the groups.

        Returns
        -------
        DataFrame
            The usual columns, with ``premium = z·observed + (1 - z)·collective``. ``observed``
            weighs the group's rows as the model does, and is at the tariff's level.
        """
        check_choice("rule", rule, RULES)
        return self._premiums_of(self._depth(level))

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
        rule: str = "buhlmann",
    ) -> pd.Series:
        """The premium of each row: a ratio, or a total if there is an exposure.

        The arguments are those of `CountResults.predict`.
        """
        check_choice("rule", rule, RULES)
        columns = {"exposure": exposure, "offset": offset, "manual": manual, "groups": groups}
        rows = read_rows(self, exog, which=which, history=history, **columns)
        return quote(self, rows, rule)

    @or_linear
    def get_prediction(
        self,
        exog: Any = None,
        *,
        exposure: Column = None,
        weights: Column = None,
        offset: Column = None,
        manual: Column = None,
        groups: Column = None,
        history: Any = None,
        which: str = "mean",
        rule: str = "buhlmann",
    ) -> Prediction:
        """`predict`, with a lognormal interval for the mean and a gamma one for the row itself."""
        check_choice("rule", rule, RULES)
        columns = {"exposure": exposure, "offset": offset, "manual": manual, "groups": groups}
        rows = read_rows(self, exog, which=which, history=history, **columns)
        mean, mse = price(self, rows, rule)

        # Experience replaces a share of the tariff, and so of the tariff's error.
        replaced = np.zeros(len(rows))
        for depth in range(len(self.model._layout.groups)):
            replaced = rows.experience.statistic(depth, "replaced", replaced)
        tariff_mse = (mean * (1 - replaced)) ** 2 * self._predictor_variance(rows)
        if rows.experience.names_risks:
            level_mse = mse
        else:
            # These rows stand for their class, whose mean has no error of a risk's level. An
            # error that is not known, as in an unscaled fit, stays so.
            level_mse = np.where(np.isfinite(mse), 0.0, np.nan)
        se = np.sqrt(tariff_mse + level_mse)

        def observation_limits(alpha: float) -> Array:
            volume = rows.volume * self._ratio_weights(exog, weights)
            ratio = mean / rows.volume
            relative_noise = self.scale * ratio ** (self._power - 2) / volume
            squared_cv = (mse + tariff_mse) / mean**2 + relative_noise
            # The gamma distribution with this mean and CV has shape 1/CV² and scale CV²·mean.
            probabilities = [[alpha / 2], [1 - alpha / 2]]
            return special.gammaincinv(1 / squared_cv, probabilities) * squared_cv * mean

        def limits(alpha: float, obs: bool) -> Array:
            with np.errstate(all="ignore"):
                if obs:
                    ends = observation_limits(alpha)
                else:
                    ends = self.model._link.interval(mean, se, critical_value(alpha))
            return np.where(mean > 0, ends, 0).T

        return Prediction(pd.Series(mean, index=rows.index), se, limits)

    def structure(self) -> Structure:
        """Bühlmann's parameters of the innermost groups, in the class whose tariff is one."""
        estimates = self._fit.estimates
        if estimates.unscaled:
            raise DataError(UNSCALED)
        *_, vhm, epv = estimates.thetas[0]
        return Structure(estimates.means[0], epv, vhm)

    def _overdispersion(self) -> Dispersion | None:
        """Check the variance within groups, if ``within="poisson"`` assumed it to be the mean."""
        between = self._variances[self._depth(None)]
        if not self._fit.options.within or not between:
            return None
        rows = self.model._portfolio
        statistics = self._risk_statistics
        fitted_rate = self._expected(rows) / rows.get("exposure", 1)
        # The check wants each rate before the risk's own experience: with its parent's relativity.
        to_parent = statistics["above"] / statistics["mean"]
        rate = fitted_rate * to_parent[rows.risks.codes]
        return poisson_dispersion(rows, rate, between)

    def _structure_tables(self) -> tuple[list[Table], list[str]]:
        notes = [f"A row's variance is taken to go with its mean to the power {self._power:g}."]
        if self._fit.estimates.unscaled:
            return [], [*notes, UNSCALED, *self._cap_note()]
        notes.append("The variances are on the ratio's scale, and the standard errors approximate.")
        notes += self._between_note()
        return [structure_table(self.structure())], notes + self._cap_note()


def risk_statistics(model: DistributionFreeModel, fit: Fit, portfolio: Portfolio) -> Risks:
    """Return each grouping's labels and statistics: the nested ones, and then the crossed.

    Beside those of `ohlsson.relativities`, a group has its ``weight``; its ``scale``, the average
    tariff of its rows in the latest period, with the other hierarchies' relativities; and
    ``above``, the relativity of its parent.
    """
    rows = model._capped_and_decayed(portfolio)
    coefficients = fit.params[: len(model.exog_names)]
    intercept = coefficients @ model._baseline if model.k_constant else 0.0
    tariff = np.exp(rows.design.dot(coefficients) + rows.known - intercept)
    power = float(model._options.power or 1)
    steps = _settled_steps(rows, power, tariff, fit)
    if rows.crossed:
        # No intercept was fitted to a history that is given later.
        centred = bool(model.k_constant) and portfolio is model._data.rows
        steps = with_joint_errors(steps, power, centred)

    mass = masses(rows)
    latest_tariff = np.exp(rows.design.at_latest().dot(coefficients) + rows.known)
    joint_relativity = np.prod([step.relativity for step in steps], axis=0)
    premium = mass * latest_tariff * joint_relativity
    risks = []
    for step in steps:
        groupings = step.nested.groupings
        for depth, grouping in enumerate(groupings):
            weight = grouping.sum(mass)
            scale = grouping.sum(premium / step.relativity) / weight
            if depth:
                parents = grouping.parents(groupings[depth - 1])
                above = step.levels[depth - 1]["mean"][parents]
            else:
                above = np.ones(len(weight))
            statistics = step.levels[depth] | {"weight": weight, "scale": scale, "above": above}
            risks.append((grouping.labels, statistics))
    return risks


def _settled_steps(rows: Portfolio, power: float, tariff: Array, fit: Fit) -> list[Step]:
    """Return each hierarchy's credibility step, at the fit's variances and tariff.

    Nested groups need one pass. Crossed ones depend on one another, so their passes are repeated
    until the relativities settle.
    """
    if np.isnan(np.concatenate(fit.estimates.thetas)).any():
        raise DataError(
            "The variances among the parameters are NaN, as after fit(k=) on one row a risk, so "
            "they do not say how credible a risk is. Use that fit's own predict, or give any two "
            "variances whose ratio is the credibility constant."
        )
    steps: list[Step] = []

    def structure(position: int, nested: NestedCovariance) -> tuple[Array, float]:
        return fit.estimates.thetas[position], fit.estimates.means[position]

    def advance(logs: Array) -> Array:
        nonlocal steps
        relativities = relativities_by_row(rows, logs)
        steps = credibility_steps(rows, power, tariff, relativities, structure)
        return log_relativities(steps)

    start = no_relativities(rows)
    if not rows.crossed:
        advance(start)
        return steps
    memory = passes_remembered(rows)
    outcome = fixed_point(advance, start, MOST_PASSES, TOLERANCE / 10, memory=memory)
    if not outcome.converged:
        warn(
            f"The crossed relativities had not settled after {MOST_PASSES} passes, so the "
            "premiums are not exact. If one grouping lies within another, nest them in groups=.",
            ConvergenceWarning,
        )
    return steps
