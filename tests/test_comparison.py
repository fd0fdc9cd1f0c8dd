"""compare and lr_test."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from scipy import stats

import credmodels as cm

pytestmark = pytest.mark.filterwarnings("ignore::credmodels.BoundaryWarning")


def fit(model, data, terms="area", method=None, **options):
    options = {"groups": "policy", "exposure": "exposure"} | options
    built = model.from_formula(f"claims ~ {terms}", data, **options)
    return built.fit(method=method) if method else built.fit()


def test_ranking(panel):
    fits = [
        fit(cm.Poisson, panel),
        fit(cm.PoissonGamma, panel),
        fit(cm.PoissonGamma, panel[::-1], "1"),
    ]
    table = cm.compare(fits)
    assert list(table) == ["k", "llf", "aic", "bic", "delta_aic", "weight"]
    assert set(table.index) == {"Poisson", "PoissonGamma", "PoissonGamma (2)"}
    assert table.aic.is_monotonic_increasing and table.loc["Poisson", "bic"] == fits[0].bic
    assert_allclose(table.weight, np.exp(-table.delta_aic / 2) / np.exp(-table.delta_aic / 2).sum())


def test_a_table_and_its_rows_are_the_same_data():
    table = cm.compare(
        {
            1: cm.Poisson.from_table([30, 8, 5]).fit(),
            2: cm.Poisson(np.repeat([2, 1, 0], [5, 8, 30])).fit(),
        }
    )
    assert table.delta_aic.tolist() == approx([0, 0], abs=1e-9)


def test_different_data_are_refused(panel):
    for other in (panel[1:], panel.assign(claims=panel.claims.mask(panel.index == 3, 9))):
        with pytest.raises(cm.DataError, match="different data"):
            cm.compare([fit(cm.Poisson, panel), fit(cm.Poisson, other)])
    with pytest.raises(TypeError, match=r"call .fit\(\)"):
        cm.compare([cm.Poisson([0, 1])])


def test_any_mix_of_models_is_scored_on_a_holdout(panel):
    past, latest = panel[panel.year < 4], panel[panel.year == 4]
    ratios = past.assign(claims=past.claims / past.exposure)
    fits = {
        "gamma": fit(cm.PoissonGamma, past),
        "straub": fit(cm.BuhlmannStraub, past),
        "reml": fit(cm.BuhlmannStraub, past, method="reml"),
        "drift": fit(cm.RecursiveCredibility, past, time="year"),
    }
    with pytest.warns(
        cm.ComparisonWarning, match="probability mass; density of ratios; restricted"
    ):
        table = cm.compare(fits, holdout=latest)
    assert table.groupby("likelihood").weight.sum().tolist() == approx([1, 1, 1])
    for name, each in fits.items():
        y, mu = latest.claims, each.predict(latest)
        deviance = 2 * (stats.poisson.logpmf(y, y) - stats.poisson.logpmf(y, mu)).mean()
        expected = [((y - mu) ** 2).mean(), deviance, mu.sum() / y.sum()]
        assert table.loc[name, ["mse", "deviance", "balance"]].tolist() == approx(expected)
    weighted = fit(cm.BuhlmannStraub, ratios, exposure=None, weights="exposure")
    assert cm.compare([weighted, fits["straub"]]).delta_aic.tolist() == approx([0, 0], abs=1e-8)


def test_amounts_are_scored_by_the_gamma_deviance(panel):
    claims = cm.datasets.simulate_claims(panel)
    past, latest = claims[claims.year < 4], claims[claims.year == 4]
    model = cm.Pareto.from_formula("amount ~ 1", past, groups="policy").fit()
    ratio = latest.amount / model.predict(latest)
    assert cm.compare([model], latest).deviance.item() == approx(
        2 * (ratio - 1 - np.log(ratio)).mean()
    )
    capped = cm.Pareto.from_formula("amount ~ 1", past, groups="policy", limit=4000).fit()
    with pytest.warns(cm.ComparisonWarning, match="capped"):
        cm.compare([model, capped])


def test_all_models_are_scored_on_the_same_rows(panel):
    fits, holdout = [fit(cm.Poisson, panel), fit(cm.Poisson, panel, "power")], panel[:50].copy()
    holdout.loc[:9, "power"] = np.nan
    with pytest.warns(cm.DroppedRowsWarning, match="Dropped 10 holdout rows"):
        table = cm.compare(fits, holdout)
    pd.testing.assert_frame_equal(table, cm.compare(fits, holdout[10:]))


@pytest.mark.parametrize(
    ("small", "large", "df", "edge"),
    [
        ((cm.PoissonGamma, "1"), (cm.PoissonGamma, "area"), 2, False),
        ((cm.Poisson, "year"), (cm.Poisson, "C(year)"), 2, False),
        ((cm.PoissonExponential, "1"), (cm.PoissonGamma, "1"), 1, False),
        ((cm.PoissonLindley, "1"), (cm.PoissonGammaLindley, "1"), 1, False),
        ((cm.Poisson, "1"), (cm.PoissonLognormal, "1"), 1, True),
        ((cm.Poisson, "1"), (cm.PoissonGamma, "area"), 3, True),
        ((cm.PoissonLognormal, "1"), (cm.NegativeBinomialLognormal, "1"), 1, True),
        ((cm.PoissonExponential, "1"), (cm.NegativeBinomialLindley, "1"), 1, True),
        ((cm.BuhlmannStraub, "1", "ml"), (cm.BuhlmannStraub, "area", "ml"), 2, False),
        ((cm.BuhlmannStraub, "year", "reml"), (cm.Hachemeister, "year", "reml"), 2, True),
    ],
)
def test_likelihood_ratios(panel, small, large, df, edge):
    small, large = (fit(model, panel, *rest) for model, *rest in (small, large))
    test = cm.lr_test(small, large)
    assert test.df == df and test.statistic == approx(2 * (large.llf - small.llf), abs=1e-6)
    tails = [
        stats.chi2.sf(test.statistic, each) if each else test.statistic == 0
        for each in (df, df - edge)
    ]
    assert test.pvalue == approx(np.mean(tails), rel=1e-9, abs=0)


def test_tests_that_mean_nothing_are_refused(panel):
    for small, large, cause in (
        ((cm.PoissonGamma, "area"), (cm.Poisson, "area"), "must be the larger"),
        ((cm.PoissonGamma, "1"), (cm.PoissonLognormal, "area"), "not nested"),
        ((cm.Poisson, "power"), (cm.Poisson, "area"), "not nested"),
        ((cm.Poisson, "1"), (cm.PoissonLindley2, "1"), "not nested"),
        ((cm.Poisson, "1"), (cm.PoissonGamma, "1", "moments"), "maximum-likelihood"),
        ((cm.BuhlmannStraub, "1", "reml"), (cm.BuhlmannStraub, "area", "reml"), "differ in kind"),
    ):
        with pytest.raises(cm.DataError, match=cause):
            cm.lr_test(*(fit(model, panel, *rest) for model, *rest in (small, large)))


def test_the_number_of_classes_needs_a_bootstrap():
    small, large = (
        model.from_table([200, 40, 25, 12]).fit() for model in (cm.Poisson, cm.TwoPoisson)
    )
    with pytest.warns(cm.ComparisonWarning, match="bootstrap="):
        cm.lr_test(small, large)
    assert cm.lr_test(small, large, bootstrap=9).pvalue == approx(0.1)


def test_relativities(panel):
    model = fit(cm.PoissonGamma, panel, "area + power + age:power")
    table = cm.relativities(model)
    assert table.loc["area", "city"].tolist() == [1, 1, 1] and len(table) == 6
    assert_allclose(
        table.loc["area", "town"],
        np.exp([model.params["area[T.town]"], *model.conf_int().loc["area[T.town]"]]),
    )
    assert cm.relativities(fit(cm.BuhlmannStraub, panel, "1")).empty


def saved(result, path):
    result.save(path)
    return cm.load(path)


@pytest.mark.filterwarnings("ignore::credmodels.FitWarning")
@pytest.mark.parametrize("form", ["fitted", "shuffled", "renumbered", "loaded"])
def test_nesting_is_decided_by_the_data(panel, form, tmp_path):
    rng = np.random.default_rng(0)
    noise = panel.assign(power=rng.permutation(panel.power), policy=rng.permutation(panel.policy))
    order = panel if form == "fitted" else panel.sample(frac=1, random_state=0)
    order = order.reset_index(drop=True) if form == "renumbered" else order
    large = fit(cm.PoissonGamma, order, "power + area")
    large = saved(large, tmp_path / "large.json") if form == "loaded" else large
    renamed = panel.assign(force=panel.power, contract=-panel.policy)
    assert cm.lr_test(fit(cm.PoissonGamma, renamed, "force", groups="contract"), large).df == 2
    assert cm.lr_test(fit(cm.Poisson, panel, "1", groups=None), large).df == 4
    for small, why in (
        (fit(cm.PoissonGamma, panel, "power", exposure=None), "exposure or offset"),
        (fit(cm.PoissonGamma, panel.assign(policy=noise.policy), "1"), "group the rows"),
        (fit(cm.PoissonGamma, panel, "1", groups=None), "group the rows"),
        (fit(cm.PoissonGamma, panel.assign(power=noise.power), "power"), "terms cannot give"),
    ):
        with pytest.raises(cm.DataError, match=f"not nested: .*{why}"):
            cm.lr_test(small, large)


def test_an_offset_is_nested_in_its_own_coefficient(panel):
    large = fit(cm.Poisson, panel, "area + np.log(exposure)", exposure=None)
    assert cm.lr_test(fit(cm.Poisson, panel), large).df == 1


def test_an_intercept_is_not_nested_in_a_design_without_one(panel):
    with pytest.raises(cm.DataError, match="not nested"):
        cm.lr_test(fit(cm.Poisson, panel, "1"), fit(cm.Poisson, panel, "0 + year + power"))


def test_exact_and_approximate_likelihoods_are_not_tested_together(panel):
    small, large = (fit(cm.PoissonLognormal, panel, each).model for each in ("1", "area"))
    with pytest.raises(cm.DataError, match="n_quad=None and 1"):
        cm.lr_test(small.fit(), large.fit(n_quad=1))
    assert cm.lr_test(small.fit(n_quad=1), large.fit(n_quad=1)).df == 2
    assert cm.lr_test(fit(cm.Poisson, panel), large.fit(n_quad=1)).df == 1


def test_other_weights_are_noticed(panel):
    data, options = panel.assign(other=panel.exposure**2), {"exposure": None, "method": "ml"}
    one = fit(cm.BuhlmannStraub, data, "1", weights="exposure", **options)
    two = fit(cm.BuhlmannStraub, data, "area", weights="other", **options)
    with pytest.warns(cm.ComparisonWarning, match="with the weights of two"):
        table = cm.compare({"one": one, "two": two}, holdout=data)
    errors = (data.claims - two.predict(data)) ** 2
    assert table.weight.tolist() == [1, 1]
    assert table.mse["two"] == approx(np.average(errors, weights=data.exposure))
    with pytest.raises(cm.DataError, match="differ in their weights"):
        cm.lr_test(one, two)
