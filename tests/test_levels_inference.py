"""Robust covariances and goodness of fit, in models with nested or crossed groups."""

import cases
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx

import credmodels as cm
from credmodels.models.mixed.results.goodness import _statistic_after_refit

pytestmark = pytest.mark.filterwarnings(
    "ignore::credmodels.BoundaryWarning", "ignore::credmodels.FitWarning"
)
CROSSED = {"groups": "policy", "crossed": "make"}
NESTED = {"groups": ["sector", "policy"]}


def book(policies, groups, acting="make", mean=2.0, seed=0):
    """Three years of each policy. Only the ``acting`` grouping has levels, of log variance 0.3."""
    rng = np.random.default_rng(seed)
    policy = np.arange(policies).repeat(3)
    make = rng.integers(groups, size=len(policy))
    data = pd.DataFrame({"policy": policy, "sector": policy % groups, "make": make})
    data["x"] = rng.integers(2, size=len(data))
    data["large"] = data[acting] % 2
    data["years"] = rng.choice([0.5, 1.0], len(data))
    level = rng.lognormal(-0.15, np.sqrt(0.3), groups)[data[acting]]
    data["mean"] = mean * np.exp(0.3 * data.x) * level
    own_level = rng.gamma(2, 0.5, policies)[policy]
    data["claims"] = rng.poisson(data["mean"] * data.years * own_level)
    data["plain"] = rng.poisson(data["mean"])
    data["amount"] = rng.gamma(4, data["mean"] / 4)
    return data


def test_a_crossed_sandwich_equals_that_of_the_normal_model_by_hand():
    data = book(60, 12)
    data["amount"] *= np.exp(0.5 * np.sin(data.policy))
    model = cm.Lognormal.from_formula("amount ~ x + large", data, **CROSSED)
    fit = model.fit(cov_type="HC0")
    between, within, crossed = fit.params.iloc[3:]

    # The log amounts are normal, so the slopes are generalised least squares: weights·log(y).
    design = np.column_stack([np.ones(len(data)), data.x, data.large])
    same_policy = np.equal.outer(*[data.policy.to_numpy()] * 2)
    of_makes = crossed * np.equal.outer(*[data.make.to_numpy()] * 2)
    precision = np.linalg.inv(between * same_policy + within * np.eye(len(data)) + of_makes)
    weights = np.linalg.solve(design.T @ precision @ design, design.T @ precision)
    residuals = np.log(data.amount) - design @ weights @ np.log(data.amount)
    # These are the posterior mean and variance of the rows' errors, apart from their makes'.
    errors = residuals - of_makes @ precision @ residuals
    doubt = of_makes - of_makes @ precision @ of_makes
    middle = same_policy * (np.outer(errors, errors) + doubt) + of_makes
    by_hand = np.sqrt(np.diag(weights @ middle @ weights.T))
    # The formula by hand takes the variances as known.
    assert_allclose(fit.bse[["x", "large"]], by_hand[1:], rtol=0.02)


@pytest.mark.parametrize("model", [cm.PoissonGamma, cm.PoissonLindley])
@pytest.mark.parametrize("robust", [{"cov_type": "HC0"}, {"cov_type": "cluster"}])
def test_a_crossed_grouping_without_variance_leaves_the_usual_sandwich(model, robust):
    # Each row is in both makes, which therefore cannot differ.
    data = pd.concat([cases.data().assign(make=make) for make in "ab"])
    crossed = model.from_formula("claims2 ~ x", data, **CROSSED).fit(**robust)
    plain = model.from_formula("claims2 ~ x", data, groups="policy").fit(**robust)
    assert crossed.params["sigma2[make]"] == 0
    # The clusters' small-sample factor counts one more parameter.
    assert_allclose(crossed.bse[:-1], plain.bse, rtol=1e-3)


def test_clusters_of_whole_small_groups_give_a_true_models_errors():
    data = book(1200, 1200, acting="sector", mean=0.7).assign(policy=lambda rows: rows.index)
    model = cm.Poisson.from_formula("plain ~ x + large", data, groups="policy", crossed="sector")
    usual = model.fit()
    robust = model.fit(usual.params, cov_type="cluster", cov_kwds={"groups": "sector"})
    # The ratio's sampling error is about 0.02. The scores at the mode alone would give 0.83.
    assert robust.bse["large"] / usual.bse["large"] == approx(1, abs=0.05)


def test_a_crossed_sandwich_sees_overdispersion_and_is_saved(tmp_path):
    data = book(300, 15)
    # Claims that come in fours have four times Poisson's variance, and so twice its errors.
    data["claims"] = 4 * data.plain
    model = cm.Poisson.from_formula("claims ~ x", data, **CROSSED)
    usual, robust = model.fit(), model.fit(cov_type="HC0")
    assert robust.bse["x"] / usual.bse["x"] == approx(2, rel=0.1)
    assert robust.bse["sigma2[make]"] == approx(usual.bse["sigma2[make]"])
    assert np.linalg.eigvalsh(robust.cov_params()).min() > 0
    robust.save(tmp_path / "fit.json")
    saved = cm.load(tmp_path / "fit.json")
    assert_allclose(saved.bse, robust.bse)
    assert "HC0" in str(saved.summary())


def test_gof_given_small_nested_groups_holds_its_level_and_sees_a_wrong_law():
    def test(model, seed):
        data = book(3000, 1500, acting="sector", seed=seed)
        return model.from_formula("claims ~ x", data, exposure="years", **NESTED).fit().gof()

    right = [test(cm.PoissonGamma, seed).pvalue for seed in range(4)]
    # The least of four uniform p-values is under 0.01 one time in 25.
    assert min(right) > 0.01
    assert test(cm.Poisson, 0).pvalue < 1e-6


@pytest.mark.parametrize(("acting", "options"), [("sector", NESTED), ("make", CROSSED)])
def test_amounts_of_small_groups_pass_their_checks(acting, options):
    data = book(1000, 1000, acting)
    if acting == "sector":
        data["policy"] = data.index
    model = cm.Gamma.from_formula("amount ~ x", data, **options)
    fit = model.fit()
    # The sampling error is 0.013. Given the levels' posterior means, it would be about 0.86.
    assert fit.resid_quantile().std() == approx(1, abs=0.04)
    assert fit.gof().pvalue > 0.05
    shuffled = cm.Gamma.from_formula("amount ~ x", data.sample(frac=1, random_state=0), **options)
    assert shuffled.fit().gof().statistic == approx(fit.gof().statistic, rel=1e-4)


def test_gof_leaves_out_what_a_refit_given_the_drawn_levels_would_remove():
    # Residuals about the mean 0 of a sample whose mean is 1 are that mean's own scores.
    sample = np.random.default_rng(0).normal(1, 1, (500, 1))
    assert _statistic_after_refit(sample, sample) == approx(0, abs=1e-12)
    # At the estimate the scores sum to zero, and a refit changes nothing.
    assert _statistic_after_refit(sample, sample - sample.mean()) == approx(sample.sum() ** 2)
