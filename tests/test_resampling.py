"""Bootstraps and simulations, against values that are known without them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from scipy import stats

import credmodels as cm


@pytest.mark.parametrize("groups", [None, "policy"])
def test_the_bootstrap_of_a_mean_has_its_known_spread(panel, groups):
    fit = cm.Poisson.from_formula("claims ~ 1", panel, groups=groups).fit()
    totals = panel.claims.groupby(panel.policy if groups else panel.index).sum()
    mean, std, estimates = fit.bootstrap(400)
    # The standard error of a log mean, by the delta method. 400 replicates measure it to 3.5%.
    error = totals.std(ddof=0) / np.sqrt(len(totals)) / totals.mean()
    assert std.item() == approx(error, rel=0.12)
    assert mean.item() == approx(fit.params.item(), abs=error / 5)
    assert (mean.item(), std.item()) == approx((estimates.mean(), estimates.std(ddof=1)))


def test_failed_replicates_are_counted(panel):
    rare = panel.policy[panel.claims > 0].iloc[0]
    data = panel.assign(area=panel.area.mask(panel.policy == rare, "rare"))
    fit = cm.Poisson.from_formula("claims ~ area", data, groups="policy").fit()
    with pytest.warns(cm.FitWarning, match="of 20 replicates could not be fitted") as caught:
        mean, _, estimates = fit.bootstrap(20)
    failed = np.isnan(estimates).all(axis=1)
    assert str(caught[0].message).startswith(f"{failed.sum()} of") and 0 < failed.sum() < 20
    assert_allclose(mean, estimates[~failed].mean(axis=0))


def test_infinite_estimates_are_not_averaged(panel):
    fit = cm.PoissonGamma.from_table([180, 40, 8]).fit()
    with pytest.warns(cm.FitWarning, match=r"infinite: alpha in \d+ of 30"):
        mean, std, estimates = fit.bootstrap(30)
    assert np.isinf(estimates[:, 1]).any() and max(mean["alpha"], std["alpha"]) < 1e4
    data = panel.assign(claims=panel.claims.mask(panel.area == "town", 0))
    data.loc[(data.area == "town").idxmax(), "claims"] = 1
    with pytest.warns(cm.FitWarning, match=r"infinite: area\[T.town\]"):
        mean, _, estimates = cm.Poisson.from_formula("claims ~ area", data).fit().bootstrap(10)
    assert estimates[:, 2].min() == -np.inf and mean.iloc[2] > -6


def test_a_bootstrap_needs_the_rows(panel):
    fit = cm.Poisson.from_formula("claims ~ 1", panel).fit()
    fit.remove_data()
    with pytest.raises(cm.DataError, match="needs the fitted rows"):
        fit.bootstrap(3)


def test_the_bootstrap_of_a_likelihood_ratio_finds_its_chi_square_law(panel):
    noise = panel.assign(x=np.random.default_rng(3).normal(size=len(panel)))
    noise["claims"] = np.random.default_rng(4).poisson(1, len(panel))
    small, large = (cm.Poisson.from_formula(f"claims ~ {t}", noise).fit() for t in ("1", "x"))
    exact = cm.lr_test(small, large).pvalue
    assert 0.15 < exact < 0.8
    assert cm.lr_test(small, large, bootstrap=300).pvalue == approx(exact, abs=0.08)


def test_the_bootstrap_of_kolmogorovs_test_finds_lilliefors_law():
    amounts = np.random.default_rng(2).exponential(1000, 60)
    known = stats.goodness_of_fit(
        stats.expon, amounts, known_params={"loc": 0}, statistic="ks", n_mc_samples=3000,
        random_state=0,
    )  # fmt: skip
    assert 0.15 < known.pvalue < 0.8
    assert cm.Exponential(amounts).fit().gof(bootstrap=300).pvalue == approx(known.pvalue, abs=0.08)


@pytest.mark.parametrize("grouped", [False, True])
def test_simulated_claims_lie_above_their_deductible(grouped):
    rng = np.random.default_rng(0)
    amounts = 3000 + rng.exponential(1000 / rng.gamma(6, 1 / 6, 1000).repeat(4))
    groups = np.arange(4000) // 4 if grouped else None
    fit = cm.ExponentialGamma(amounts, groups=groups, deductible=3000).fit() if grouped else None
    fit = fit or cm.Exponential(amounts, deductible=3000).fit()
    (sample,) = fit._simulate(1, 0)
    assert sample.y.min() >= 3000 and sample.y.mean() == approx(amounts.mean(), rel=0.03)


def test_a_deductible_selects_the_simulated_levels():
    losses = 2000 * np.random.default_rng(0).pareto(3, 40_000)
    fit = cm.Pareto(losses[losses > 1500], deductible=1500).fit()
    (sample,), (shape, scale) = fit._simulate(1, 0), fit.dist_params
    assert stats.kstest(sample.y - 1500, stats.lomax(shape, scale=scale + 1500).cdf).pvalue > 0.01
