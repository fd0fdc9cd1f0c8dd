"""The ``demo`` command."""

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
    table = datasets.load_singapore()
    models = [
        *(counts.Poisson, counts.PoissonGamma, counts.PoissonExponential, counts.PoissonLindley),
        *(counts.PoissonGammaLindley, counts.PoissonInverseGaussian, counts.PoissonLognormal),
        *(counts.NegativeBinomialLindley, mixtures.TwoPoisson),
    ]
    fits = {model.__name__: model.from_table(table).fit() for model in models}
    ranking = compare(fits)
    best = fits[ranking.index[0]]
    source = table.attrs["source"]
    _show(f"1. Claim counts of {table.sum():,} Singapore motor policies, from {source}", ranking)
    _show("The best model by AIC", best.summary())
    _show("Its bonus-malus table, where a newcomer pays 100", best.bonus_malus(), 1)


def _panel() -> None:
    data = datasets.simulate_portfolio(4000, 6)
    past, latest = data[data.year < 6], data[data.year == 6]
    fits = {
        model.__name__: model.from_formula(
            "claims ~ area + age + power", past, groups="policy", exposure="exposure"
        ).fit()
        for model in (
            counts.Poisson,
            counts.PoissonGamma,
            counts.PoissonLognormal,
            counts.NegativeBinomialLognormal,
        )
    }
    ranking = compare(fits, holdout=latest)
    best = fits[ranking.index[0]]
    _show(
        "2. A simulated panel of 4,000 policies, fitted on five years and scored on the sixth",
        ranking.drop(columns=["llf", "bic"]),
        3,
    )
    _show("The first policies' expected claims a year", best.premiums().head(), 4)
    sizes = severity.ExponentialGamma.from_formula(
        "amount ~ power", past[past.claims > 0], groups="policy", counts="claims"
    ).fit()
    system = BonusMalus(best, sizes)
    _show("3. Frequency and severity together", system.summary())
    _show("The premium by years and claims, if the claims total 3,000", system.table(3000))
