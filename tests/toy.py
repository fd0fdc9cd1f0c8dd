"""A family from outside the package: Poisson rows whose risks are good or bad in equal shares.

It uses none of the mixed distributions' engine, and so shows what the contract asks of a family.
"""

import numpy as np
from scipy import special, stats

from credmodels.data.response import COUNT
from credmodels.distributions.shapes import Shape
from credmodels.distributions.special import differentiate
from credmodels.estimation.fitting.likelihood import LikelihoodModel
from credmodels.estimation.fitting.objective import Objective
from credmodels.estimation.fitting.optimiser import Point
from credmodels.estimation.predicting.price import Price, quote
from credmodels.estimation.predicting.reading import read_rows, risk_rows
from credmodels.estimation.predicting.tables import Credibility
from credmodels.estimation.pricer import RatingClass
from credmodels.estimation.results import Results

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

    def _unit_price(self, rows, rule):
        prior, gap = np.exp(rows.predictor(self._fit)), self.params["gap"]
        claims, expected = (rows.experience.statistic(0, name, 0.0) for name in ("total", "s"))
        level = posterior(claims, expected, gap)
        return Price(prior * level, prior**2 * (gap**2 - (level - 1) ** 2))

    def _risk_rows(self, depth):
        return risk_rows(
            self, depth, offset=np.log(self._risk_statistics["s"] / self._risk_statistics["weight"])
        )

    def _credibility(self, depth, rows, premium):
        risks = self._risk_statistics
        z = risks["s"] / (risks["s"] + self.params["gap"] ** -2)
        return Credibility(risks["total"] / risks["weight"], z, np.sqrt(premium.mse))

    def predict(self, exog=None, *, which="mean", rule="bayes"):
        return quote(self, read_rows(self, exog, which=which), rule)

    def premiums(self, rule="bayes"):
        return self._premiums_of(0, rule)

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

    _keywords = _required = ("groups", "exposure")

    def _make_objective(self):
        return HalvesObjective(self._portfolio, self._basis)
