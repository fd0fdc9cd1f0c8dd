"""Results of the multiplicative credibility model."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._types import Array, Column
from ..data.portfolio import Portfolio
from ..errors import DataError, check_choice
from ..estimation.cases import Cases, read_cases
from ..estimation.dispersion import Dispersion
from ..estimation.inference import critical_value
from ..estimation.linear import or_linear
from ..estimation.prediction import Prediction
from ..estimation.results import Results, premium_table
from ..estimation.saving import Risks
from ..estimation.summary import Table, structure_table
from ..structure import Structure
from .free import UNSCALED, FreeModel, cap_note, poisson_dispersion
from .multiplicative_risks import risk_statistics

_RULES = ("buhlmann", "bayes")


class MultiplicativeResults(Results):
    """A fitted `MultiplicativeCredibility`. With no likelihood, ``llf`` and ``aic`` are NaN."""

    model: FreeModel
    _measure, _by_likelihood = "no likelihood", False

    @property
    def _variances(self) -> Array:
        """Those of the relativities, at each grouping."""
        pairs = zip(self._fit.settings["thetas"], self._fit.settings["means"], strict=True)
        return np.concatenate([theta[:-1] / mean**2 for theta, mean in pairs])

    @property
    def _power(self) -> float:
        return self.model._options["power"]

    @property
    def scale(self) -> float:
        """The dispersion φ, where a ratio's variance is ``φ·mean^power / weight``."""
        return float(self._fit.params[-1] / self._fit.settings["means"][0] ** self._power)

    def _summarise(self, portfolio: Portfolio) -> Risks:
        return risk_statistics(self.model, self._fit, portfolio)

    def _premiums_of(self, depth: int) -> pd.DataFrame:
        labels, own = self._risks[depth]
        scale = own["scale"] * self._fit.settings.get("loading", 1.0)
        se = scale * np.sqrt(own["mse"]) * (np.nan if self._fit.settings.get("unscaled") else 1)
        columns = scale * own["ratio"], scale * own["above"], own["z"], scale * own["mean"], se
        return self._captioned(premium_table(labels, own["weight"], *columns))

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
        check_choice("rule", rule, _RULES)
        return self._premiums_of(self._depth(level))

    def _price(self, cases: Cases) -> tuple[Array, Array, Array]:
        """Each case's premium, its squared relative error, and the share that is a-priori."""
        size, depth, variances = len(cases.index), len(self.model._layout.groups), self._variances
        mean, mse, rest = np.ones(size), np.full(size, variances[:depth].sum()), np.ones(size)
        for at, where in enumerate(cases.where):
            seen, own = where >= 0, cases.risks[at][1]
            mean[seen], rest[seen] = own["mean"][where[seen]], 1 - own["replaced"][where[seen]]
            mse[seen] = own["mse"][where[seen]] + variances[at + 1 : depth].sum()
        error = mse / mean**2 + (0 if cases.across else variances[depth:].sum())
        for at, where in enumerate(cases.across, depth):
            own = cases.risks[at][1]
            mean = mean * np.append(own["mean"], 1.0)[where]
            error = error + np.append(own["mse"] / own["mean"] ** 2, variances[at])[where]
        prior = np.exp(cases.design.dot(self._coefficients) + cases.columns["offset"])
        return (
            prior
            * mean
            * cases.columns.get("exposure", 1.0)
            * self._fit.settings.get("loading", 1.0),
            error,
            rest,
        )

    def _expected(self, portfolio: Portfolio, rule: str = "bayes") -> Array:
        return self._price(Cases.of(self, portfolio))[0]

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
        check_choice("rule", rule, _RULES)
        given = {"exposure": exposure, "offset": offset, "manual": manual}
        cases = read_cases(self, exog, given, groups, history, which)
        return pd.Series(self._price(cases)[0], index=cases.index)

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
        check_choice("rule", rule, _RULES)
        given = {"exposure": exposure, "offset": offset, "manual": manual}
        cases, settings = read_cases(self, exog, given, groups, history, which), self._fit.settings
        (mean, error, rest), width = self._price(cases), len(self._coefficients)
        tariff = rest**2 * np.maximum(
            cases.design.quadratic(self._fit.covariance[:width, :width]), 0
        )
        unit = np.nan if settings.get("unscaled") else 1.0
        se = unit * mean * np.sqrt(error * bool(cases.where) + tariff)

        def limits(alpha: float, obs: bool) -> Array:
            critical, power = critical_value(alpha), self.model._options["power"]
            with np.errstate(all="ignore"):
                if not obs:
                    return np.where(mean > 0, self.model._link.interval(mean, se, critical), 0).T
                own = self.model._portfolio.columns.get("weights") if exog is None else None
                weight = self.model._layout.numbers(
                    "weights", cases.frame, own if weights is None else weights, 1
                )
                size, phi = (
                    cases.columns["exposure"],
                    settings["thetas"][0][-1] / settings["means"][0] ** power,
                )
                square = unit * (
                    error + tariff + phi * (mean / size) ** (power - 2) / (size * weight)
                )
                ends = (
                    special.gammaincinv(1 / square, [[alpha / 2], [1 - alpha / 2]]) * square * mean
                )
                return np.where(mean > 0, ends, 0).T

        return Prediction(pd.Series(mean, index=cases.index), se, limits)

    def structure(self) -> Structure:
        """Bühlmann's parameters of the innermost groups, in the class whose tariff is one."""
        settings = self._fit.settings
        if settings.get("unscaled"):
            raise DataError(UNSCALED)
        return Structure(settings["means"][0], *settings["thetas"][0][:-3:-1])

    def _overdispersion(self) -> Dispersion | None:
        between = self._variances[self._depth(None)]
        if not self._fit.settings["options"]["within"] or not between:
            return None
        rows, own = self.model._portfolio, self._own
        rate = (
            self._expected(rows)
            / rows.get("exposure", 1)
            * (own["above"] / own["mean"])[rows.risks.codes]
        )
        return poisson_dispersion(rows, rate, between)

    def _structure_tables(self) -> tuple[list[Table], list[str]]:
        notes = [
            "A row's variance is taken to go with its mean to the power "
            f"{self.model._options['power']:g}."
        ]
        if self._fit.settings.get("unscaled"):
            return [], [*notes, UNSCALED, *cap_note(self._fit)]
        notes.append("The variances are on the ratio's scale, and the standard errors approximate.")
        return [structure_table(self.structure())], notes + cap_note(self._fit)
