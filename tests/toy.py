"""A family from outside the package: Poisson rows whose risks are good or bad in equal shares.

It uses none of the mixed distributions' engine, and so shows what the contract asks of a family.
"""

import numpy as np
import pandas as pd
from scipy import special, stats

from credmodels.data.response import COUNT
from credmodels.distributions.differences import differentiate
from credmodels.distributions.shapes import Shape
from credmodels.estimation.cases import Cases, read_cases
from credmodels.estimation.likelihood import LikelihoodModel
from credmodels.estimation.objective import Objective
from credmodels.estimation.optimiser import Point
from credmodels.estimation.pricer import RatingClass
from credmodels.estimation.results import Results, premium_table

SHAPES = (Shape("gap", upper=0.99, span=(0, 1)),)
SIDES = np.array([[-1.0], [1.0]])


def log_odds(n, s, gap):
    level = 1 + SIDES * gap
    return n * np.log(level) - s * level - np.log(2)


def posterior(n, s, gap):
    return 1 + gap * (SIDES * special.softmax(log_odds(n, s, gap), axis=0)).sum(axis=0)


class HalvesObjective(Objective):
    shapes = SHAPES

    def __init__(self, rows, basis):
        self.rows, self.basis = rows, basis

    def values(self, x):
        rows, risks = self.rows, self.rows.risks
        eta = rows.design.dot(self.basis.matrix @ x[:-1]) + rows.offset
        mixed = special.logsumexp(log_odds(risks.sum(rows.y), risks.sum(np.exp(eta)), x[-1]), 0)
        return mixed + risks.sum(rows.y * eta - special.gammaln(rows.y + 1))

    def __call__(self, x, derivatives):
        slopes = differentiate(lambda x: self.values(x).sum(), x, 1e-4) if derivatives else ()
        return Point(self.values(x).sum(), *slopes)

    def starts(self):
        return [np.r_[np.zeros(self.width), 0.5]]

    def contributions(self, x, derivatives):
        found = differentiate(self.values, x, 1e-4)[0].T if derivatives else self.values(x)
        return found, np.arange(len(found))


class HalvesResults(Results):
    _measure = "probability mass"

    def _summarise(self, rows):
        mean = np.exp(rows.design.dot(self._coefficients) + rows.offset)
        total, s, weight = (rows.risks.sum(each) for each in (rows.y, mean, rows.volume))
        return [(rows.risks.labels, {"total": total, "s": s, "weight": weight})]

    def _price(self, cases):
        mean = np.exp(cases.design.dot(self._coefficients)) * cases.columns["exposure"]
        if not cases.where:
            return mean
        own = cases.risks[0][1]
        return (
            mean * np.r_[posterior(own["total"], own["s"], self.params["gap"]), 1][cases.where[0]]
        )

    def _expected(self, portfolio, rule="bayes"):
        return self._price(Cases.of(self, portfolio))

    def predict(self, exog=None, *, which="mean", rule="bayes"):
        cases = read_cases(self, exog, {"exposure": None}, None, None, which)
        return pd.Series(self._price(cases), cases.index)

    def premiums(self, rule="bayes"):
        ((labels, own),), gap = self._risks, self.params["gap"]
        level, prior = posterior(own["total"], own["s"], gap), own["s"] / own["weight"]
        z, se = own["s"] / (own["s"] + gap**-2), prior * np.sqrt(gap**2 - (level - 1) ** 2)
        observed = own["total"] / own["weight"]
        return premium_table(labels, own["weight"], observed, prior, z, prior * level, se)

    def premium(self, years, claims, rule="bayes"):
        rate = np.exp(self.params["Intercept"])
        return rate * posterior(claims, rate * years, self.params["gap"])

    def _rating_classes(self):
        rate, levels = np.exp(self.params["Intercept"]), 1 + SIDES[:, 0] * self.params["gap"]

        def logpmf(claims, level):
            return stats.poisson.logpmf(claims, rate * level)

        return [RatingClass(1.0, rate, lambda step: (levels, np.full(2, 0.5)), logpmf)]


class Halves(LikelihoodModel):
    _response, _shapes, _results_class = COUNT, SHAPES, HalvesResults

    def __init__(self, endog, exog=None, *, groups, exposure):
        self._read(endog, exog, groups, {"exposure": exposure})

    def _make_objective(self):
        return HalvesObjective(self._portfolio, self._basis)
