"""A simulated motor portfolio with known parameters."""

import numpy as np
import pandas as pd

from credmodels._types import Seed
from credmodels.distributions.mixing import LAWS
from credmodels.errors import check_choice, check_whole

#: The true relativities of the claim frequency.
_AREAS = {"city": 1.0, "rural": 0.7, "town": 0.85}
_AGES = {"adult": 1.0, "senior": 0.9, "young": 1.6}


def simulate_portfolio(
    policies: int = 2000,
    years: int = 5,
    *,
    frequency: float = 0.2,
    variance: float = 0.6,
    mixing: str = "gamma",
    seed: Seed = 0,
) -> pd.DataFrame:
    """Simulate a panel with one row for each policy and year.

    Claims are Poisson with mean ``exposure · frequency · area · age · exp(0.2·power) · Θ``. The
    relativities are 0.7 for rural and 0.85 for town against city, and 0.9 for senior and 1.6 for
    young against adult. Claim sizes are exponential with rate ``Φ/m``, where a policy's Φ is
    gamma with mean 1 and shape 4, and ``m = 1500·exp(0.1·power)``.

    Parameters
    ----------
    policies, years : int
        The size of the panel. About a fifth of the rows cover part of a year.
    frequency : float
        The expected claims a year of an adult in the city, at ``power`` zero.
    variance : float
        The variance of a policy's level Θ, which has mean one.
    mixing : {"gamma", "lognormal", "inverse_gaussian"}
        The law of Θ.
    seed : int or Generator
        The source of randomness.

    Returns
    -------
    DataFrame
        ``policy``, ``year``, ``area``, ``age``, ``power``, ``exposure``, the number of ``claims``,
        their total ``amount``, and the policy's true ``level`` Θ.
    """
    check_choice("mixing", mixing, LAWS)
    rows = check_whole("policies", policies, 1) * check_whole("years", years, 1)
    if not (frequency > 0 and variance >= 0):
        raise ValueError("frequency must be positive, and variance not negative.")
    rng = np.random.default_rng(seed)
    law = LAWS[mixing]()
    law_parameters = law.starts(variance)[0]
    # The order of the random draws fixes what a seed gives, so it must not change.
    by_policy = pd.DataFrame(
        {
            "policy": np.arange(1, policies + 1),
            "area": rng.choice(list(_AREAS), policies),
            "age": rng.choice(list(_AGES), policies, p=[0.6, 0.2, 0.2]),
            "power": rng.normal(size=policies).round(1),
            "level": law.rvs(policies, law_parameters, rng),
        }
    )
    data = by_policy.loc[by_policy.index.repeat(years)].reset_index(drop=True)
    data.insert(1, "year", np.tile(np.arange(1, years + 1), policies))
    level = data.pop("level")

    is_part_year = rng.random(rows) < 0.2
    months = rng.integers(1, 12, rows)
    data["exposure"] = np.where(is_part_year, months / 12, 1.0)

    tariff = frequency * data.area.map(_AREAS) * data.age.map(_AGES) * np.exp(0.2 * data.power)
    data["claims"] = rng.poisson(data.exposure * tariff * level)

    phi = rng.gamma(shape=4, scale=1 / 4, size=policies).repeat(years)
    mean_claim = 1500 * np.exp(0.1 * data.power) / phi
    # The total of n exponential claims is gamma with shape n. It is rounded up to whole cents.
    total = rng.gamma(shape=data.claims, scale=mean_claim)
    data["amount"] = np.ceil(100 * total) / 100
    data["level"] = level
    return data


def simulate_claims(portfolio: pd.DataFrame, *, seed: Seed = 0) -> pd.DataFrame:
    """Split each total of a simulated portfolio into its single claims.

    Parameters
    ----------
    portfolio : DataFrame
        From `simulate_portfolio`.
    seed : int or Generator
        The source of randomness.

    Returns
    -------
    DataFrame
        One row a claim, with its ``amount`` and its policy's rating factors.
    """
    row_of_claim = np.arange(len(portfolio)).repeat(portfolio["claims"])
    # Given their total, exponential claims share it as independent exponentials do.
    draws = np.random.default_rng(seed).exponential(size=len(row_of_claim))
    row_totals = np.bincount(row_of_claim, weights=draws)
    claims = portfolio.iloc[row_of_claim]
    claims = claims.drop(columns=["claims", "exposure", "level"], errors="ignore")
    claims["amount"] *= draws / row_totals[row_of_claim]
    return claims.reset_index(drop=True)
