"""Conjugate pairs against their posterior means by integration, and limited fluctuation."""

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import credmodels as cm
from credmodels import conjugate
from credmodels.limited_fluctuation import full_credibility, partial_credibility

GAMMA, BETA = stats.gamma(4.5, scale=1 / 3), stats.beta(4.5, 3)
#: The structure, its K, the prior, the distribution given the parameter, and observations.
PAIRS = {
    "poisson": (conjugate.poisson_gamma(4.5, 3), 3, GAMMA, stats.poisson, [0, 3, 1]),
    "bernoulli": (conjugate.bernoulli_beta(4.5, 3), 7.5, BETA, stats.bernoulli, [0, 0, 1]),
    "binomial": (
        conjugate.binomial_beta(5, 4.5, 3),
        1.5,
        BETA,
        lambda p: stats.binom(5, p),
        [0, 4, 1],
    ),
    "geometric": (
        conjugate.geometric_beta(4.5, 3),
        3.5,
        BETA,
        lambda p: stats.nbinom(1, p),
        [0, 4, 1],
    ),
    "negative binomial": (
        conjugate.negative_binomial_beta(2, 4.5, 3),
        1.75,
        BETA,
        lambda p: stats.nbinom(2, p),
        [0, 4],
    ),
    "exponential": (
        conjugate.exponential_gamma(4.5, 3),
        3.5,
        GAMMA,
        lambda t: stats.expon(scale=1 / t),
        [0.2, 4],
    ),
    "gamma": (
        conjugate.gamma_gamma(2, 4.5, 3),
        1.75,
        GAMMA,
        lambda t: stats.gamma(2, scale=1 / t),
        [0.2, 4],
    ),
    "normal": (
        conjugate.normal_normal(1, 4, 9),
        2.25,
        stats.norm(1, 2),
        lambda m: stats.norm(m, 3),
        [-2, 7, 4],
    ),
}


def grid(prior):
    points = np.linspace(*prior.ppf([1e-14, 1 - 1e-14]), 200_001)
    return points, prior.pdf(points) / prior.pdf(points).sum()


@pytest.mark.parametrize("name", PAIRS)
def test_the_premium_is_the_posterior_mean(name):
    structure, k, prior, given, observed = PAIRS[name]
    points, p = grid(prior)
    law = given(points)
    assert (structure.mean, structure.epv) == approx((p @ law.mean(), p @ law.var()), rel=1e-5)
    p = p * np.prod(
        [getattr(law, "pmf" if hasattr(law.dist, "pmf") else "pdf")(x) for x in observed], axis=0
    )
    assert structure.k == approx(k)
    assert structure.premium(len(observed), np.mean(observed)) == approx(
        p @ law.mean() / p.sum(), rel=1e-8
    )


def test_pareto_gamma_is_linear_in_the_log_amounts():
    amounts, (index, p) = np.array([1.5, 8.0, 1.1]), grid(GAMMA)
    p = p * stats.pareto.pdf(amounts[:, None], index).prod(axis=0)
    premium = conjugate.pareto_gamma(4.5, 3).premium(3, np.log(amounts).mean())
    assert premium == approx(p @ (1 / index) / p.sum(), rel=1e-8)


def test_natural_family():
    """Poisson counts are the natural family with x0 the prior's shape and t0 its rate."""
    structure = conjugate.natural(x0=4.5, t0=3)
    assert structure.k == 3 and structure.premium(2, 4) == approx(PAIRS["poisson"][0].premium(2, 4))


def test_bad_priors_are_refused():
    with pytest.raises(cm.UndefinedMomentError, match="shape > 2"):
        conjugate.exponential_gamma(2, 1)
    with pytest.raises(ValueError, match="rate must be"):
        conjugate.poisson_gamma(1, -1)
    with pytest.raises(cm.DataError, match="weight"):
        conjugate.poisson_gamma(1, 1).z(-1)


def test_limited_fluctuation():
    standard = full_credibility(0.9, 0.05)
    assert standard == approx(1082.217, abs=1e-3)
    assert full_credibility(kind="severity", cv=2) == approx(4 * standard)
    assert full_credibility(kind="pure_premium", cv=2, dispersion=1.5) == approx(5.5 * standard)
    assert partial_credibility([0, standard / 4, 9999], standard).tolist() == approx([0, 0.5, 1])
    with pytest.raises(ValueError, match="cv="):
        full_credibility(kind="severity")
