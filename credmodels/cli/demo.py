"""The ``demo`` command, a tour of the package on data that come with it."""

import argparse
import warnings

import pandas as pd

from credmodels import datasets
from credmodels.comparison.ranking import compare
from credmodels.errors import BoundaryWarning
from credmodels.models import counts, mixtures, severity
from credmodels.pricing.bonus_malus import BonusMalus


def demo(options: argparse.Namespace) -> None:
    """Fit, compare and price a published table and a simulated panel. Needs no files."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BoundaryWarning)
        _frequency_table()
        _panel()


def _show(heading: str, content: object, digits: int = 2) -> None:
    if isinstance(content, pd.DataFrame):
        content = content.to_string(float_format=f"{{:.{digits}f}}".format, na_rep="")
    print(f"{heading}\n\n{content}\n")


def _frequency_table() -> None:
    """Fit the count models to a published table, and show the best one's bonus-malus table."""
    table = datasets.load_singapore()
    models = [
        counts.Poisson,
        counts.PoissonGamma,
        counts.PoissonExponential,
        counts.PoissonLindley,
        counts.PoissonGammaLindley,
        counts.PoissonInverseGaussian,
        counts.PoissonLognormal,
        counts.NegativeBinomialLindley,
        mixtures.TwoPoisson,
    ]
    fits = {model.__name__: model.from_table(table).fit() for model in models}
    ranking = compare(fits)
    best = fits[ranking.index[0]]
    source = table.attrs["source"]
    _show(f"1. Claim counts of {table.sum():,} Singapore motor policies, from {source}", ranking)
    _show("The best model by AIC", best.summary())
    _show("Its bonus-malus table, where a newcomer pays 100", best.bonus_malus(), digits=1)


def _panel() -> None:
    """Rank models of a simulated panel on its last year, and add a severity to the best."""
    data = datasets.simulate_portfolio(policies=4000, years=6)
    past = data[data.year < 6]
    latest = data[data.year == 6]
    models = [
        counts.Poisson,
        counts.PoissonGamma,
        counts.PoissonLognormal,
        counts.NegativeBinomialLognormal,
    ]
    formula = "claims ~ area + age + power"
    fits = {}
    for model_class in models:
        model = model_class.from_formula(formula, past, groups="policy", exposure="exposure")
        fits[model_class.__name__] = model.fit()
    ranking = compare(fits, holdout=latest)
    best = fits[ranking.index[0]]
    _show(
        "2. A simulated panel of 4,000 policies, fitted on five years and scored on the sixth",
        ranking.drop(columns=["llf", "bic"]),
        digits=3,
    )
    _show("The first policies' expected claims a year", best.premiums().head(), digits=4)
    sizes = severity.ExponentialGamma.from_formula(
        "amount ~ power", past[past.claims > 0], groups="policy", counts="claims"
    ).fit()
    system = BonusMalus(best, sizes)
    _show("3. Frequency and severity together", system.summary())
    _show("The premium by years and claims, if the claims total 3,000", system.table(3000))
