"""Known parameters for each model class, and portfolios drawn from them without credmodels."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

YEARS = 3
SLOPE = 0.3


def _lindley(rng, n, w):
    return rng.gamma(1 + (rng.random(n) >= w), 1 / (2 - w))


def _tied(mean):
    return 4 / (3 + mean + np.sqrt((3 + mean) ** 2 - 8))


#: Levels with mean one, from the law's shape parameters.
LAWS = {
    "none": lambda rng, n: np.ones(n),
    "gamma": lambda rng, n, alpha: rng.gamma(alpha, 1 / alpha, n),
    "exponential": lambda rng, n: rng.exponential(size=n),
    "lindley": _lindley,
    "inverse": lambda rng, n, v: rng.wald(1, 1 / v, n),
    "lognormal": lambda rng, n, s2: rng.lognormal(-s2 / 2, np.sqrt(s2), n),
    "two": lambda rng, n, p, low: np.where(rng.random(n) < p, low, (1 - p * low) / (1 - p)),
}


@dataclass
class Truth:
    model: str
    draw: Callable
    law: str = "none"
    #: The shape parameters away from a boundary, and near one. A model without a boundary
    #: in its shapes is given few claims in its place.
    interior: tuple = ()
    near: tuple | None = None
    options: dict = field(default_factory=dict)
    method: str | None = None
    variant: str | None = None

    @property
    def name(self) -> str:
        return self.model + (f" ({word})" if (word := self.method or self.variant) else "")

    def portfolio(self, rng, risks: int, near: bool) -> tuple[pd.DataFrame, np.ndarray]:
        """Rows with the response ``y`` and its true ``mean``, and the true ``params``."""
        risk = np.arange(risks).repeat(YEARS)
        data = pd.DataFrame({"risk": risk, "year": np.tile(np.arange(YEARS), risks), "x": risk % 2})
        shapes = self.near if near and self.near else self.interior
        intercept = -2.0 if near and not self.near else 0.0
        data["scale"] = np.exp(intercept + SLOPE * data.x)
        return data, np.r_[intercept, SLOPE, self.draw(self, rng, data, shapes)]

    def levels(self, rng, data, shapes, sign):
        if self.law == "tied":
            centre = np.exp(sign * np.log(data.scale).mean())
            return _lindley(rng, len(data) // YEARS, _tied(centre))[data.risk] ** sign
        return LAWS[self.law](rng, len(data) // YEARS, *shapes)[data.risk] ** sign


def poisson(truth, rng, data, shapes):
    data["mean"] = data.scale * truth.levels(rng, data, shapes, 1)
    data["y"] = rng.poisson(data["mean"])
    return shapes


def with_outer(truth, rng, data, shapes):
    """Sectors of six risks, or twenty crossed groups."""
    crossed = "crossed" in truth.options
    data["sector"] = rng.integers(20, size=len(data)) if crossed else data.risk // 6
    data["scale"] *= LAWS["lognormal"](rng, len(data), shapes[-1])[data.sector]
    poisson(truth, rng, data, shapes[:-1])
    return shapes


def with_power(truth, rng, data, shapes):
    data["x"] = data.risk % 2 * 4 - 2
    data["scale"] = np.exp(SLOPE * data.x)
    alpha = shapes[0] / data.scale.to_numpy()[::YEARS] ** shapes[1]
    poisson(truth, rng, data, (alpha,))
    return shapes


def negative_binomial(truth, rng, data, shapes):
    data["mean"], k = data.scale * truth.levels(rng, data, shapes[:-1], 1), shapes[-1]
    data["y"] = rng.negative_binomial(1 / k, 1 / (1 + k * data["mean"]))
    return shapes


def lindley_odds(truth, rng, data, shapes):
    (theta,), n = shapes, len(data) // YEARS
    latent = rng.gamma(1 + (rng.random(n) > theta / (theta + 1)), 1 / theta)[data.risk]
    size = data.scale / (theta**3 / ((theta + 1) * (theta - 1) ** 2) - 1)
    data["mean"], data["y"] = size * np.expm1(latent), rng.negative_binomial(size, np.exp(-latent))
    return shapes


def exponential(truth, rng, data, shapes):
    gamma(truth, rng, data, (*shapes, 1.0))
    return shapes


def gamma(truth, rng, data, shapes):
    data["mean"] = data.scale * truth.levels(rng, data, shapes[:-1], -1)
    data["y"] = rng.gamma(shapes[-1], data["mean"] / shapes[-1])
    return shapes


def lognormal(truth, rng, data, shapes):
    median = data.scale * rng.lognormal(0, np.sqrt(shapes[0]), len(data) // YEARS)[data.risk]
    data["mean"], data["y"] = (
        median * np.exp(shapes[1] / 2),
        rng.lognormal(np.log(median), np.sqrt(shapes[1])),
    )
    return shapes


def normal(truth, rng, data, shapes):
    n, (*between, epv) = len(data) // YEARS, shapes
    data["sector"], data["weight"] = data.risk // 6, rng.uniform(0.5, 1.5, len(data))
    if truth.model == "Hachemeister":
        data["x"] = data.year - 1
        covariance = [between[:2], between[1:]]
        effect = (
            rng.multivariate_normal([0, 0], covariance, n)[data.risk] * np.c_[data.x**0, data.x]
        ).sum(axis=1)
    elif truth.model == "RecursiveCredibility":
        lags = np.abs(np.subtract.outer(range(YEARS), range(YEARS)))
        effect = rng.multivariate_normal(
            np.zeros(YEARS), between[0] * between[1] ** lags, n
        ).ravel()
    else:
        nodes = zip(between[::-1], (data.risk, data.sector), strict=False)
        effect = sum(rng.normal(0, np.sqrt(v), n)[node] for v, node in nodes)
    if truth.model == "Buhlmann":
        data["weight"] = 1.0
    data["mean"] = SLOPE * data.x + effect
    data["y"] = rng.normal(data["mean"], np.sqrt(epv / data.weight))
    return shapes


WEIGHTED = {"weights": "weight"}
NESTED = WEIGHTED | {"groups": ["sector", "risk"]}
TRUTHS = [
    Truth("Poisson", poisson),
    Truth("PoissonGamma", poisson, "gamma", (2.0,), (50.0,)),
    Truth(
        "PoissonGamma",
        with_outer,
        "gamma",
        (2.0, 0.2),
        (2.0, 0.01),
        {"groups": ["sector", "risk"]},
        variant="nested",
    ),
    Truth(
        "PoissonGamma",
        with_outer,
        "gamma",
        (2.0, 0.2),
        (2.0, 0.005),
        {"crossed": "sector"},
        variant="crossed",
    ),
    Truth(
        "PoissonGamma",
        with_power,
        "gamma",
        (2.0, -0.7),
        (15.0, -0.7),
        {"heterogeneity": "power"},
        variant="power",
    ),
    Truth("PoissonExponential", poisson, "exponential"),
    Truth("PoissonLindley", poisson, "tied"),
    Truth("PoissonLindley2", poisson, "lindley", (0.35,), (0.02,)),
    Truth("PoissonGammaLindley", poisson, "lindley", (0.35,), (0.9,)),
    Truth("PoissonInverseGaussian", poisson, "inverse", (0.6,), (0.02,)),
    Truth("PoissonLognormal", poisson, "lognormal", (0.6,), (0.02,)),
    Truth("TwoPoisson", poisson, "two", (0.7, 0.5), (0.7, 0.9)),
    Truth("PoissonMixture", poisson, "two", (0.5, 0.3), (0.3, 0.02)),
    Truth("NegativeBinomialLindley", lindley_odds, "none", (5.0,), (100.0,)),
    Truth("NegativeBinomialLognormal", negative_binomial, "lognormal", (0.6, 0.4), (0.6, 0.02)),
    Truth("NegativeBinomialMixture", negative_binomial, "two", (0.6, 0.35, 0.3), (0.6, 0.35, 0.02)),
    Truth("Exponential", exponential),
    Truth("ExponentialGamma", exponential, "gamma", (4.0,), (100.0,)),
    Truth("ExponentialLindley", exponential, "tied"),
    Truth("ExponentialLindley2", exponential, "lindley", (0.35,), (0.02,)),
    Truth("ExponentialGammaLindley", exponential, "lindley", (0.35,), (0.9,)),
    Truth("ExponentialInverseGaussian", exponential, "inverse", (0.4,), (0.01,)),
    Truth("ExponentialLognormal", exponential, "lognormal", (0.4,), (0.01,)),
    Truth("Gamma", gamma, "none", (1.5,), (0.2,)),
    Truth("GammaGamma", gamma, "gamma", (4.0, 1.5), (100.0, 1.5)),
    Truth("Lognormal", lognormal, "none", (0.3, 1.0), (0.01, 1.0)),
    Truth("GLMMCredibility", gamma, "lognormal", (0.3, 1.5), (0.01, 1.5), {"family": "gamma"}),
    Truth("Buhlmann", normal, "none", (0.5, 1.0), (0.01, 1.0), {}, "moments"),
    Truth("BuhlmannStraub", normal, "none", (0.5, 1.0), (0.01, 1.0), WEIGHTED, "moments"),
    Truth("BuhlmannStraub", normal, "none", (0.5, 1.0), (0.01, 1.0), WEIGHTED, "ml"),
    Truth(
        "HierarchicalCredibility", normal, "none", (0.4, 0.5, 1.0), (0.01, 0.5, 1.0), NESTED, "ml"
    ),
    Truth(
        "Hachemeister",
        normal,
        "none",
        (0.8, 0.2, 0.6, 1.0),
        (0.8, 0.0, 0.01, 1.0),
        WEIGHTED,
        "iterative",
    ),
    Truth(
        "Hachemeister", normal, "none", (0.8, 0.2, 0.6, 1.0), (0.8, 0.0, 0.01, 1.0), WEIGHTED, "ml"
    ),
    Truth(
        "RecursiveCredibility",
        normal,
        "none",
        (2.0, 0.7, 1.0),
        (2.0, 0.98, 1.0),
        WEIGHTED | {"time": "year"},
        "ml",
    ),
]
