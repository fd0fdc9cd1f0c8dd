"""Results of Bühlmann-Straub and of a hierarchy."""

from __future__ import annotations

import numpy as np
import pandas as pd

from credmodels.credibility.base import poisson_dispersion
from credmodels.credibility.linear_results import Effects, LinearResults
from credmodels.credibility.results import RULES
from credmodels.data.portfolio import Portfolio
from credmodels.errors import check_choice
from credmodels.estimation.diagnostics.dispersion import Dispersion
from credmodels.estimation.predicting.partitioned import by_partition
from credmodels.estimation.predicting.price import Price
from credmodels.estimation.predicting.reading import risk_rows
from credmodels.estimation.predicting.rows import PricingRows, Risks
from credmodels.estimation.predicting.tables import Credibility


class NestedResults(LinearResults):
    """A fitted Bühlmann, Bühlmann-Straub or hierarchical model."""

    def _summarise(self, portfolio: Portfolio) -> Risks:
        nested, contrast = self._dependence(portfolio)
        risks, above = [], np.zeros(1)
        for level, parents, found in zip(
            nested.groupings, nested.parents, nested.predict(self._theta), strict=True
        ):
            x, replaced = found["means"][:, :-1], found["effect"][:, :-1]
            prior, effect = self._prior_mean(x), found["effect"] @ contrast
            if (latest := portfolio.design.at_latest()) is not portfolio.design:
                moved = latest.dot(self._coefficients) - portfolio.design.dot(self._coefficients)
                prior = prior + level.sum(moved * nested.sample.mass) / found["weight"]
            values = {
                "weight": found["weight"],
                "observed": prior + found["means"] @ contrast,
                "collective": prior if parents is None else prior + above[parents.codes],
                "z": found["z"],
                "premium": prior + effect,
                "se": self._se(found["mse"], x - replaced),
            }
            risks.append((level.labels, values | Effects(effect, found["mse"], replaced)._asdict()))
            above = effect
        return risks

    def _effects(self, rows: PricingRows) -> Effects:
        # A known group's effect includes its ancestors'. A new group has its parent's.
        experience = rows.experience
        effect = np.zeros(len(rows))
        mse = np.zeros(len(rows))
        replaced = np.zeros((len(rows), len(self._basis)))
        for depth, vhm in enumerate(self._theta[:-1]):
            if depth not in experience.averaged:
                effect = experience.statistic(depth, "effect", effect)
                mse = experience.statistic(depth, "mse", mse + vhm)
                replaced = experience.statistic(depth, "replaced", replaced)
        return Effects(effect, mse, replaced)

    def _risk_rows(self, depth: int) -> PricingRows:
        statistics = self._risks[depth][1]
        return risk_rows(self, depth, offset=statistics["premium"] - statistics["effect"])

    def _credibility(self, depth: int, rows: PricingRows, premium: Price) -> Credibility:
        statistics = self._risks[depth][1]
        observed = self._fit.loading * statistics["observed"]
        return Credibility(observed, statistics["z"], self._fit.loading * statistics["se"])

    def _overdispersion(self) -> Dispersion | None:
        # Only within="poisson" assumes the variance within risks, and does not measure it.
        (vhm, *_), rate = self._theta, self._theta[-1]
        if not self._fit.options.within or not vhm:
            return None
        rows = self.model._data.sample
        return poisson_dispersion(rows, np.full(len(rows.y), rate), vhm / rate**2)

    @property
    def _vhm(self) -> float:
        return self._theta[-2]

    @by_partition
    def premiums(self, rule: str = "buhlmann", *, level: str | int = -1) -> pd.DataFrame:
        """Each risk's credibility premium, for one unit of weight.

        Parameters
        ----------
        rule : {"buhlmann", "bayes"}
            The two are equal in the Gaussian model.
        level : str or int
            In a hierarchy, the name or position of a grouping column; by default the innermost.

        Returns
        -------
        DataFrame
            One row a risk: its ``weight``, ``observed`` mean, the ``collective`` premium (in a
            hierarchy, its parent's), ``z``, the ``premium``, and its root mean squared error
            (``se``). Above the innermost level, ``observed`` is weighted by credibility.
        """
        check_choice("rule", rule, RULES)
        return self._premiums_of(self._depth(level))

    def bonus_malus(
        self, years: int = 7, claims: int = 4, base: float = 100, rule: str = "buhlmann"
    ) -> pd.DataFrame:
        """`Structure.bonus_malus` of this fit, whose response must be a count or a frequency."""
        check_choice("rule", rule, ("buhlmann",))
        return self.structure().bonus_malus(years, claims, base)
