"""Bootstraps and simulations, against values that are known without them."""

import numpy as np
import pandas as pd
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


def crossed_book():
    """120 policies over four years, in 12 sectors and among 12 makes that differ widely."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"policy": np.arange(120).repeat(4), "make": rng.integers(12, size=480)})
    data["sector"] = data.policy % 12
    data["x"] = rng.normal(size=480)
    data["copies"] = rng.integers(1, 4, 480)
    level = rng.gamma(4, 1 / 4, 12)[data.make] * rng.gamma(10, 1 / 10, 120)[data.policy]
    return data.assign(claims=rng.poisson(3 * level))


@pytest.mark.parametrize(
    ("family", "options"), [(cm.MultiplicativeCredibility, {"power": 1}), (cm.PoissonGamma, {})]
)
def test_the_bootstrap_resamples_crossed_levels_and_counts_the_noise_once(family, options):
    data = crossed_book()
    fit = family.from_formula("claims ~ x", data, groups="policy", crossed="make", **options).fit()
    _, std, estimates = fit.bootstrap(25)
    means = data.groupby("make").claims.mean()
    # The intercept is a mean over 12 makes. The slope has only the Poisson noise.
    assert std["Intercept"] == approx(means.std() / means.mean() / np.sqrt(12), rel=0.35)
    assert std["x"] == approx(1 / np.sqrt(data.claims.sum()), rel=0.35)
    assert_allclose(std, estimates.std(axis=0, ddof=1))


@pytest.mark.filterwarnings("ignore::credmodels.BoundaryWarning")
@pytest.mark.parametrize(
    "groups", [{"groups": ["sector", "policy"]}, {"groups": "policy", "crossed": "make"}]
)
def test_counted_rows_have_the_bootstrap_of_the_rows_written_out(groups):
    data = crossed_book()
    written = data.loc[data.index.repeat(data.copies)].reset_index(drop=True)
    make = cm.MultiplicativeCredibility.from_formula
    counted = make("claims ~ x", data, freq_weights="copies", **groups).fit().bootstrap(3)
    plain = make("claims ~ x", written, **groups).fit().bootstrap(3)
    assert_allclose(counted[2], plain[2], rtol=1e-4, atol=1e-7)


def test_the_bootstrap_of_nested_groups_draws_the_outermost():
    data = crossed_book()
    data["claims"] *= 1 + data.sector % 4
    model = cm.MultiplicativeCredibility.from_formula(
        "claims ~ 1", data, groups=["sector", "policy"], power=1
    )
    means = data.groupby("sector").claims.mean()
    right = means.std(ddof=0) / means.mean() / np.sqrt(12)
    assert model.fit().bootstrap(60)[1]["Intercept"] == approx(right, rel=0.25)
