"""A simulated motor portfolio with known parameters."""

import numpy as np
import pandas as pd

from credmodels._types import Seed
from credmodels.distributions.mixing import LAWS
from credmodels.errors import check_choice, check_whole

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
    rng, law = np.random.default_rng(seed), LAWS[mixing]()
    data = pd.DataFrame(
        {
            "policy": np.arange(1, policies + 1),
            "area": rng.choice(list(_AREAS), policies),
            "age": rng.choice(list(_AGES), policies, p=[0.6, 0.2, 0.2]),
            "power": rng.normal(size=policies).round(1),
            "level": law.rvs(policies, law.starts(variance)[0], rng),
        }
    )
    data = data.loc[data.index.repeat(years)].reset_index(drop=True)
    data.insert(1, "year", np.tile(np.arange(1, years + 1), policies))
    data["exposure"] = np.where(rng.random(rows) < 0.2, rng.integers(1, 12, rows) / 12, 1.0)
    tariff = frequency * data.area.map(_AREAS) * data.age.map(_AGES) * np.exp(0.2 * data.power)
    data["claims"] = rng.poisson(data.exposure * tariff * data.level)
    scale = 1500 * np.exp(0.1 * data.power) / rng.gamma(4, 1 / 4, policies).repeat(years)
    data["amount"] = np.ceil(100 * rng.gamma(data.claims, scale)) / 100
    return data.assign(level=data.pop("level"))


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
    row = np.arange(len(portfolio)).repeat(portfolio["claims"])
    # Given their total, exponential claims share it as independent exponentials do.
    share = np.random.default_rng(seed).exponential(size=len(row))
    claims = portfolio.iloc[row].drop(columns=["claims", "exposure", "level"], errors="ignore")
    claims["amount"] *= share / np.bincount(row, share)[row]
    return claims.reset_index(drop=True)
