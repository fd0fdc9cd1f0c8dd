"""Do robust intervals and ``gof`` hold their levels in models with nested or crossed groupings?

    python benchmarks/outer_levels.py {coverage,gof} [--portfolios 100] [--only LINE ...]

Prints a Markdown table of percentages. Every portfolio has its own seed, and is drawn without
credmodels.
"""

import argparse
import warnings
import zlib
from typing import NamedTuple

import numpy as np
import pandas as pd
from calibration import markdown

import credmodels as cm

YEARS = 3
#: The true coefficients of a rating factor of the row, and of one of its outer group.
SLOPES = pd.Series({"x": 0.3, "g": 0.2})
#: The variance of an outer group's log level.
OUTER_VARIANCE = 0.2


class Setting(NamedTuple):
    """A kind of portfolio, and the model that is fitted to it."""

    model: str
    #: How a row is drawn, given its mean: a key of `ROWS`.
    rows: str
    risks: int
    groups: int
    is_crossed: bool = True
    #: The variance of the risks' gamma levels.
    variance: float = 0.5
    #: The mean of a row in the base class.
    mean: float = 1.0


ROWS = {
    "Poisson": lambda rng, mean: rng.poisson(mean),
    "overdispersed": lambda rng, mean: rng.poisson(mean * rng.gamma(1, 1, len(mean))),
    "extra zeros": lambda rng, mean: rng.poisson(mean / 0.8) * (rng.random(len(mean)) < 0.8),
    "gamma": lambda rng, mean: rng.gamma(2, mean / 2),
    "lognormal": lambda rng, mean: mean * rng.lognormal(-0.5, 1, len(mean)),
}
COVERAGE = [
    Setting("PoissonGamma", rows, 200, groups, mean=2.0)
    for rows in ("Poisson", "overdispersed")
    for groups in (20, 120)
]
GOODNESS = [
    Setting("PoissonGamma", "Poisson", 2400, 400, is_crossed=False, mean=0.15),
    Setting("PoissonGamma", "Poisson", 400, 100),
    Setting("PoissonGamma", "Poisson", 1200, 20),
    Setting("PoissonGamma", "extra zeros", 2400, 400, is_crossed=False),
    Setting("PoissonGamma", "extra zeros", 400, 100),
    Setting("Gamma", "gamma", 600, 400, variance=0.0),
    Setting("Gamma", "lognormal", 600, 400, variance=0.0),
]


def build(setting: Setting, number: int):
    """Return the model of one simulated portfolio."""
    rng = np.random.default_rng(zlib.crc32(repr((*setting, number)).encode()))
    risk = np.arange(setting.risks).repeat(YEARS)
    if setting.is_crossed:
        group = rng.integers(setting.groups, size=len(risk))
        options = {"groups": "risk", "crossed": "group"}
    else:
        group = risk % setting.groups
        options = {"groups": ["group", "risk"]}
    data = pd.DataFrame({"risk": risk, "group": group, "g": group % 2})
    data["x"] = rng.integers(2, size=len(risk))

    mean = setting.mean * np.exp(data[SLOPES.index] @ SLOPES)
    mean *= rng.lognormal(-OUTER_VARIANCE / 2, np.sqrt(OUTER_VARIANCE), setting.groups)[group]
    if setting.variance:
        mean *= rng.gamma(1 / setting.variance, setting.variance, setting.risks)[risk]
    data["y"] = ROWS[setting.rows](rng, mean)
    return getattr(cm, setting.model).from_formula("y ~ x + g", data, **options)


def coverage(setting: Setting, number: int) -> dict[str, bool]:
    """Say whether each slope's 95% interval covers it, under each covariance."""
    model = build(setting, number)
    usual = model.fit()
    robust = model.fit(usual.params, cov_type="HC0")
    covered = {}
    for name, slope in SLOPES.items():
        for fit in (usual, robust):
            covered[f"{name}, {fit.cov_type}"] = (
                abs(fit.params[name] - slope) < 1.96 * fit.bse[name]
            )
    return covered


def goodness(setting: Setting, number: int) -> dict[str, bool]:
    """Say whether ``gof`` rejects the model at the 5% level."""
    return {"rejected": build(setting, number).fit().gof().pvalue < 0.05}


def describe(setting: Setting) -> str:
    kind = "crossed" if setting.is_crossed else "nested"
    return (
        f"{setting.model} on {setting.rows} rows of mean {setting.mean:g}, "
        f"{setting.risks} risks, {setting.groups} {kind} groups"
    )


def main() -> None:
    studies = {"coverage": (coverage, COVERAGE), "gof": (goodness, GOODNESS)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--portfolios", type=int, default=100)
    parser.add_argument("--only", type=int, nargs="+", help="the table's lines, from 0")
    options = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)

    trial, settings = studies[options.study]
    if options.only:
        settings = [settings[line] for line in options.only]
    shares = [
        pd.DataFrame([trial(setting, number) for number in range(options.portfolios)]).mean()
        for setting in settings
    ]
    names = pd.Index([describe(setting) for setting in settings], name="Setting")
    print(markdown((100 * pd.DataFrame(shares, names)).round(1)))


if __name__ == "__main__":
    main()
