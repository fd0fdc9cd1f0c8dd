"""Results of Bühlmann-Straub and of a hierarchy."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..data.portfolio import Portfolio
from ..errors import check_choice
from ..estimation.cases import Cases
from ..estimation.dispersion import Dispersion
from ..estimation.results import PREMIUM_COLUMNS
from ..estimation.saving import Risks
from ..estimation.spread import by_partition
from .free import poisson_dispersion
from .results import Effects, LinearResults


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

    def _effects(self, cases: Cases) -> Effects:
        size, variances = len(cases.index), self._theta[:-1]
        found = Effects(
            np.zeros(size), np.full(size, variances.sum()), np.zeros((size, len(self._basis)))
        )
        for depth, where in enumerate(cases.where):
            known, values = where >= 0, cases.risks[depth][1]
            for name, column in found._asdict().items():
                column[known] = values[name][where[known]]
            found.mse[known] += variances[depth + 1 :].sum()
        return found

    def _overdispersion(self) -> Dispersion | None:
        # Only within="poisson" assumes the variance within risks, and does not measure it.
        (vhm, *_), rate = self._theta, self._theta[-1]
        if not self._fit.settings.get("options", {}).get("within") or not vhm:
            return None
        rows = self.model._sample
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
        check_choice("rule", rule, ("buhlmann", "bayes"))
        return self._premiums_of(self._depth(level))

    def _premiums_of(self, depth: int) -> pd.DataFrame:
        labels, values = self._risks[depth]
        return self._table(labels, *(values[name] for name in PREMIUM_COLUMNS))

    def bonus_malus(
        self, years: int = 7, claims: int = 4, base: float = 100, rule: str = "buhlmann"
    ) -> pd.DataFrame:
        """`Structure.bonus_malus` of this fit, whose response must be a count or a frequency."""
        check_choice("rule", rule, ("buhlmann",))
        return self.structure().bonus_malus(years, claims, base)
