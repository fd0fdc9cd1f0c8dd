"""A year's loss to a layer, against exact sums, simulation, actuar and a separate FFT."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from scipy import stats

import credmodels as cm
from credmodels.models.annual import grid

LOGNORMAL = cm.Lognormal.from_params(9, 1.5)
HEAVY = cm.Spliced.from_params(16862.5, 0.1, mu=7.3, sigma=1.5, beta=19207.8, xi=0.9747)
INFINITE_MEAN = cm.Pareto.from_params(0.8, 5000)
GAMMA = cm.Gamma.from_params(0.5, 1000)
TWENTY = cm.PoissonGamma.from_params(5, 0.25)


def cover(frequency, severity, *terms):
    names = ["attachment", "limit", "aggregate_deductible", "aggregate_limit"]
    return cm.annual_loss(frequency, severity, **dict(zip(names, terms, strict=False)))


# From a separate implementation on one fixed grid, whose quantiles are multiples of its step.
@pytest.mark.parametrize(
    ("given", "step", "q", "expected"),
    [
        ((1250, HEAVY, 25e4, 75e4, 2e6, 3e6), 100, 0.9, (1172095.7, 1020331.5, 2908800, 2995602)),
        ((TWENTY, LOGNORMAL, 5e4, 2e5, 1e5, 6e5), 20, 0.99, (76276.47, 118422.97, 521820, 577921)),
        ((TWENTY, LOGNORMAL, 5e4, 2e5), 20, 0.99, (141252.27, 147865.46, 621820, 730752)),
        ((TWENTY, LOGNORMAL), 40, 0.99, (499185.11, 409936.09, 1906200, 2602209)),
    ],
    ids=list("ABCD"),
)
def test_four_covers(given, step, q, expected):
    year = cover(*given)
    mean, std, quantile, tvar = expected
    assert (year.mean(), year.std()) == approx((mean, std), rel=2e-6)
    assert year.ppf(q) == approx(quantile, abs=step / 2 + year.error * quantile)
    assert year.tvar(q) == approx(tvar, rel=year.error)
    assert 0 < year.error <= 1e-4


def test_against_actuar():
    figures = json.loads((Path(__file__).parent / "referees" / "annual.json").read_text())
    years = {
        "negative_binomial": cover(stats.nbinom(5, 0.2), LOGNORMAL, 5e4, 2e5, 1e5, 6e5),
        "infinite_mean": cover(stats.poisson(30), INFINITE_MEAN, 1e4, 1e5, 2e5, 1e6),
    }
    for name, year in years.items():
        theirs = figures[name]
        assert (year.mean(), year.std()) == approx((theirs["mean"], theirs["std"]), rel=1e-5)
        assert_allclose(year.cdf(theirs["x"]), theirs["cdf"], atol=1e-5)


@pytest.mark.parametrize(
    "count",
    [
        stats.poisson(1e-9),
        stats.poisson(0.7),
        stats.poisson(100_000),
        stats.nbinom(400, 0.1),
        cm.PoissonLognormal.from_params(300, 0.2),
    ],
)
def test_gamma_claims_against_their_exact_sum(count):
    """The sum of k claims is gamma, and so is its size-biased law, which gives the tail's mean."""
    year = cm.annual_loss(count, GAMMA)
    k = np.arange(max(count.ppf(1e-14), 1), count.ppf(1 - 1e-13) + 20)
    weights = count.pmf(k)
    tails = weights.sum() * np.array([0.99, 0.5, 0.01, 1e-5])
    for q in 1 - tails:
        x, tail = year.ppf(q), 1 - q
        # The stated error is relative to the amount, as measured from the grid's start.
        slack = year.error * (x - max(year.mean() - 8 * year.std(), 0))
        assert weights @ sums(x + slack, k) <= tail * (1 + year.error)
        assert weights @ sums(x - slack, k) >= tail * (1 - year.error)
        tail_cost = weights @ (500 * k * stats.gamma.sf(x, k / 2 + 1, scale=1000) - x * sums(x, k))
        assert year.tvar(q) == approx(x + tail_cost / tail, rel=1e-4)
    assert year.std() ** 2 == approx(count.mean() * 5e5 + count.var() * 500**2, rel=1e-9)


def sums(x, k):
    """The survival of a sum of k claims from GAMMA."""
    return stats.gamma.sf(x, k / 2, scale=1000)


@pytest.mark.parametrize("deductible", [2000, 20_000])
def test_an_unlimited_stop_loss_against_its_exact_moments(deductible):
    k = np.arange(1, 80)
    beyond = [
        stats.poisson.pmf(k, 6) @ (stats.gamma.moment(j, k / 2) * sums(deductible, k + 2 * j))
        for j in range(3)
    ] * 1000.0 ** np.arange(3)
    mean = beyond[1] - deductible * beyond[0]
    square = beyond[2] - 2 * deductible * beyond[1] + deductible**2 * beyond[0]
    for aggregate_limit in (np.inf, 1e15):
        year = cover(6, GAMMA, 0, np.inf, deductible, aggregate_limit)
        assert (year.mean(), year.std()) == approx((mean, np.sqrt(square - mean**2)), rel=1e-4)


def inflated():
    rng = np.random.default_rng(0)
    return cm.Poisson(rng.poisson(6, 400) * (rng.random(400) < 0.6), zero_inflation="~ 1").fit()


@pytest.mark.parametrize(
    "count",
    [
        cm.PoissonInverseGaussian.from_params(4, 0.5),
        cm.PoissonLindley.from_params(0.4),
        cm.NegativeBinomialLindley.from_params(8, 4),
        cm.NegativeBinomialLognormal.from_params(4, 0.3, 2),
        cm.TwoPoisson.from_params(0.7, 1, 9),
        inflated,
    ],
)
def test_every_kind_of_count_against_simulation(count):
    given = count() if callable(count) else count
    count = given.get_distribution() if callable(count) else count
    year = cover(given, LOGNORMAL, 1e4, 2e4, 5e3, 5e4)
    rng = np.random.default_rng(1)
    n_years = 100_000
    claims = count.rvs(n_years, rng).astype(int)
    costs = np.clip(rng.lognormal(9, 1.5, claims.sum()) - 1e4, 0, 2e4)
    paid = np.clip(np.bincount(np.repeat(range(n_years), claims), costs, n_years) - 5e3, 0, 5e4)
    assert year.mean() == approx(paid.mean(), abs=4 * paid.std() / np.sqrt(n_years))
    assert year.std() == approx(paid.std(), rel=0.01)
    x = np.array([0, 14_999, 15_000, 30_000, 49_999])
    assert_allclose(year.cdf(x), (paid[:, None] <= x).mean(axis=0), atol=2 / np.sqrt(n_years))

    k = np.arange(3000)
    no_loss = count.pmf(k) @ LOGNORMAL.cdf(1e4) ** k
    assert cover(given, LOGNORMAL, 1e4).cdf(0) == approx(no_loss, rel=1e-9)


@pytest.mark.parametrize("model", [cm.Lognormal, cm.Weibull, cm.ExponentialLognormal, cm.Spliced])
def test_claims_above_a_deductible_are_a_thinned_book(model):
    fit = model(cm.Pareto.from_params(3, 4000).rvs(500, 0)).fit()
    share = fit.get_distribution().sf(1000)
    seen = cover(8 * share, fit.get_distribution(above=1000), 2000, 5000, 1000)
    whole = cover(8, fit, 2000, 5000, 1000)
    assert (seen.mean(), seen.std(), seen.ppf(0.9)) == approx(
        (whole.mean(), whole.std(), whole.ppf(0.9)), rel=1e-6
    )


def test_the_atoms_are_exact():
    year = cover(TWENTY, LOGNORMAL, 5e4, 2e5, 0, 5e5)
    reaching = stats.nbinom(5, 5 / (5 + 20 * LOGNORMAL.sf(5e4)))
    one_total_loss = reaching.pmf(1) * LOGNORMAL.sf(25e4) / LOGNORMAL.sf(5e4)
    assert year.cdf(0) == approx(reaching.pmf(0), rel=1e-12)
    assert year.cdf(2e5) - year.cdf(2e5 - 1e-6) == approx(one_total_loss, rel=1e-8)
    assert year.ppf(year.cdf(2e5) - one_total_loss / 2) == 2e5
    exhausted = 1 - cover(TWENTY, LOGNORMAL, 5e4, 2e5).cdf(5e5)
    assert year.cdf([5e5 - 1e-6, 5e5]) == approx([1 - exhausted, 1])
    assert year.ppf([0, 0.15, 1 - exhausted / 2, 1]).tolist() == [0, 0, 5e5, 5e5]
    assert year.tvar([0, 1 - 1e-12, 1]) == approx([year.mean(), 5e5, 5e5])


def test_arrays_keep_their_shape():
    year = cover(3, LOGNORMAL)
    q = np.array([[0.1, 0.5], [0.9, 0.9999]])
    assert_allclose(year.cdf(year.ppf(q)), q, rtol=1e-9)
    assert year.tvar(q)[1, 0] == year.tvar(0.9) and year.ppf([]).shape == (0,)
    assert_allclose(year.cdf([-1, np.nan, 1e300, np.inf]), [0, np.nan, 1, 1])


def test_a_heavy_tail_is_followed_as_far_as_rounding_allows():
    year = cover(10, INFINITE_MEAN)
    assert year.mean() == year.std() == year.tvar(0.5) == np.inf
    # So far out, a year's total is its largest claim.
    assert year.ppf(1 - 1e-7) == approx(INFINITE_MEAN.ppf(1 - 1e-8), rel=1e-4)
    with pytest.raises(cm.DataError, match="lost in rounding"):
        year.ppf(1 - 1e-12)
    with pytest.raises(cm.DataError, match="too rare to compute"):
        cover(0.1, INFINITE_MEAN, 0, np.inf, 0, 1e40)
    barely_finite = cm.Pareto.from_params(2.02, 1000)
    mean_square = barely_finite.var() + barely_finite.mean() ** 2
    assert cover(1, barely_finite).std() ** 2 == approx(mean_square, rel=1e-8)
    assert cover(1, cm.Pareto.from_params(2, 1000)).std() == np.inf


def test_a_large_book_has_the_moments_of_its_claims(monkeypatch):
    # So few points are enough only if the variance that rounding adds is taken out.
    monkeypatch.setattr(grid, "_MOST_STEPS", 2**16)
    whole, capped = cover(1e5, HEAVY, 0, 1e6), cover(1e5, HEAVY, 0, 1e6, 0, 1e10)
    assert whole.mean() == approx(1e5 * HEAVY.lev(1e6))
    assert capped.mean() == approx(whole.mean(), rel=1e-9)
    assert capped.std() == approx(whole.std(), rel=1e-4)


def test_a_large_mixed_count_is_seldom_without_a_loss():
    count = cm.PoissonLognormal.from_params(3000, 0.01)
    year = cover(count, GAMMA, 0, np.inf, 0, 1e7)
    assert year.cdf(0) < 1e-12 and year.mean() == approx(3000 * 500)


def test_a_layer_that_no_claim_reaches_pays_nothing():
    bounded = cm.Spliced.from_params(3000, 0.1, mu=7, sigma=1, beta=1000, xi=-0.5)
    for year in (cover(0, LOGNORMAL), cover(5, bounded, 6000)):
        assert [year.mean(), year.std(), year.ppf(1), year.tvar(0.9), year.cdf(0)] == [0] * 4 + [1]


def test_what_cannot_be_priced_is_refused_with_its_remedy(monkeypatch):
    rows = pd.DataFrame({"amount": 100 + LOGNORMAL.rvs(60, 0), "area": ["a", "b"] * 30})
    with pytest.raises(cm.DataError, match=r"get_distribution\(exog\)"):
        cover(1, cm.Lognormal.from_formula("amount ~ area", rows).fit())
    with pytest.raises(cm.DataError, match=r"get_distribution\(above="):
        cover(1, cm.Lognormal.from_formula("amount ~ 1", rows, deductible=100).fit())
    for given in [(LOGNORMAL, GAMMA), (1, TWENTY), (stats.poisson(2, loc=1), GAMMA)]:
        with pytest.raises(TypeError, match="must be a"):
            cover(*given)
    for given in [(-1, GAMMA), (np.nan, GAMMA), (1, GAMMA, np.inf), (1, GAMMA, 0, [1, 2])]:
        with pytest.raises(cm.DataError, match="must be one"):
            cover(*given)
    with pytest.raises(cm.DataError, match="Write 0.99"):
        cover(1, GAMMA).ppf(99)
    monkeypatch.setattr(grid, "_MOST_STEPS", 2**12)
    with pytest.raises(cm.DataError, match="Raise the attachment"):
        cover(1e5, HEAVY)
