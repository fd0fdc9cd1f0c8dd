"""The results of Bühlmann, Bühlmann-Straub and hierarchical credibility.

At each level of the hierarchy, ``premium = z·observed + (1 - z)·collective``. The collective
premium of a group is its a-priori mean plus its parent's effect.
"""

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

    @property
    def _vhm(self) -> float:
        """The variance between the innermost risks."""
        return self._theta[-2]

    def _summarise(self, portfolio: Portfolio) -> Risks:
        """Return each grouping's labels and statistics, outermost first.

        The statistics are the columns of `premiums`, before any loading, and the groups' `Effects`.
        """
        nested, contrast = self._dependence_and_contrast(portfolio)
        predictions = nested.predict(self._theta)
        design = portfolio.design
        latest_design = design.at_latest()

        risks: Risks = []
        for grouping, parents, predicted in zip(
            nested.groupings, nested.parents, predictions, strict=True
        ):
            # The means and effects (R, P + 1) are given for every column of the sample.
            mean_row = predicted["means"][:, :-1]
            mean_residual = predicted["means"] @ contrast
            replaced = predicted["effect"][:, :-1]
            effect = predicted["effect"] @ contrast

            prior = self._prior_mean(mean_row)
            if latest_design is not design:
                move = latest_design.dot(self._coefficients) - design.dot(self._coefficients)
                prior = prior + grouping.sum(move * nested.sample.mass) / predicted["weight"]

            collective = prior
            if parents is not None:
                _, parent_statistics = risks[-1]
                collective = prior + parent_statistics["effect"][parents.codes]

            statistics = {
                "weight": predicted["weight"],
                "observed": prior + mean_residual,
                "collective": collective,
                "z": predicted["z"],
                "premium": prior + effect,
                "se": self._root_mse(predicted["mse"], mean_row - replaced),
                "effect": effect,
                "mse": predicted["mse"],
                "replaced": replaced,
            }
            risks.append((grouping.labels, statistics))
        return risks

    def _effects(self, rows: PricingRows) -> Effects:
        """Look up each row's effect, going down the hierarchy.

        A known group's effect includes its ancestors'. A new group has its parent's effect, with
        the variance of its own level added to the error.
        """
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
        """Return a row for each group, which has the group's a-priori mean as its offset."""
        _, statistics = self._risks[depth]
        prior = statistics["premium"] - statistics["effect"]
        return risk_rows(self, depth, offset=prior)

    def _credibility(self, depth: int, rows: PricingRows, premium: Price) -> Credibility:
        _, statistics = self._risks[depth]
        observed = self._fit.loading * statistics["observed"]
        se = self._fit.loading * statistics["se"]
        return Credibility(observed, statistics["z"], se)

    def _overdispersion(self) -> Dispersion | None:
        """Check the variance within risks, if ``within="poisson"`` assumed it to be the mean."""
        vhm = self._theta[0]
        if not self._fit.options.within or not vhm:
            return None
        rate = self._epv
        rows = self.model._data.sample
        return poisson_dispersion(rows, np.full(len(rows.y), rate), vhm / rate**2)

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
