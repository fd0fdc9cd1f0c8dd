"""Claim amount models. The figures are by brute-force integration and optimisation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from scipy import stats

import credmodels as cm


@pytest.fixture
def australian(real):
    return real("australian_auto").query("claimcst0 > 0")


@pytest.fixture
def claims():
    return cm.datasets.simulate_claims(cm.datasets.simulate_portfolio(400, 4, frequency=0.8))


@pytest.mark.parametrize(
    ("model", "llf", "params"),
    [
        (cm.Exponential, -39803.7558, {}),
        (cm.ExponentialLindley, -39351.9827, {"delta": 860.969}),
        (cm.Pareto, -39169.8520, {"shape": 2.046546, "scale": 2205.068}),
        (cm.Lognormal, -38852.1546, {}),
    ],
)
def test_australian_claims(australian, model, llf, params):
    fit = model.from_formula("claimcst0 ~ 1", australian).fit()
    assert fit.nobs == 4624 and fit.llf == approx(llf, abs=1e-4)
    assert fit.dist_params[list(params)].to_dict() == approx(params, rel=1e-6)


def test_australian_boundary_fits(australian):
    with pytest.warns(cm.BoundaryWarning, match="w is on its boundary, at 0"):
        fit = cm.ExponentialGammaLindley.from_formula("claimcst0 ~ 1", australian).fit()
    assert fit.converged and fit.llf == approx(-39169.9957, abs=1e-4)
    assert fit.dist_params["alpha"] == approx(2139.309, abs=1e-3) == fit.get_distribution().mean()
    with pytest.warns(cm.BoundaryWarning, match="c is on its boundary"):
        fit = cm.GammaGamma.from_formula("claimcst0 ~ 1", australian).fit()
    shape, _, scale = stats.invgamma.fit(australian.claimcst0, floc=0)
    assert fit.llf == approx(
        stats.invgamma.logpdf(australian.claimcst0, shape, scale=scale).sum(), abs=0.01
    )


def test_wisconsin_claims(real):
    with pytest.warns(cm.FitWarning, match="too much credibility"):
        fit = cm.ExponentialGamma.from_formula(
            "Claim ~ 1", real("wisconsin_claims"), groups="PolicyNum"
        ).fit()
    assert fit.params.tolist() == approx([8.6273, 1.21315], abs=1e-5)
    assert fit.llf == approx(-60651.758, abs=1e-3)
    table = fit.premiums()
    assert_allclose(table.z, table.weight / (table.weight + fit.params["shape"] - 1))


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (cm.Exponential.from_params(rate=0.01), stats.expon(scale=100)),
        (cm.Pareto.from_params(shape=3.5, scale=200), stats.lomax(3.5, scale=200)),
        (cm.Gamma.from_params(shape=0.7, scale=90), stats.gamma(0.7, scale=90)),
        (cm.GammaGamma.from_params(scale=60, alpha=4, c=3), stats.betaprime(3, 4, scale=80)),
        (cm.Lognormal.from_params(mu=4, sigma=0.6, tau=0.8), stats.lognorm(1, scale=np.exp(4))),
    ],
    ids=lambda each: type(each).__name__,
)
def test_against_scipy(ours, theirs):
    x = np.array([0.5, 80, 3000])
    for name in ("logpdf", "cdf", "sf"):
        assert_allclose(getattr(ours, name)(x), getattr(theirs, name)(x), rtol=1e-9, atol=1e-15)
    assert (ours.mean(), ours.var(), ours.ppf(0.9)) == approx(
        (theirs.mean(), theirs.var(), theirs.ppf(0.9))
    )


def test_the_lindley_densities_of_the_paper():
    x, a, d = np.array([10.0, 900, 5e4]), 2404.941, 11079.447
    expected = a**2 * (2 * d + 2 * d * a - a + x) / (d * (1 + a) * (x + a) ** 3)
    assert_allclose(cm.ExponentialGammaLindley.from_params(alpha=a, delta=d).pdf(x), expected)
    a = 1e-4
    expected = d**2 / (a * d + 1) * (a * x + a * d + 2) / (x + d) ** 3
    assert_allclose(cm.ExponentialLindley2.from_params(alpha=a, delta=d).pdf(x), expected)


@pytest.mark.parametrize("model", [cm.ExponentialGamma, cm.ExponentialLognormal])
def test_totals_say_as_much_as_single_exponential_claims(model, claims):
    totals = (
        claims.groupby(["policy", "year", "power"]).amount.agg(amount="sum", n="size").reset_index()
    )
    single = model.from_formula("amount ~ power", claims, groups="policy").fit()
    summed = model.from_formula("amount ~ power", totals, groups="policy", counts="n").fit()
    assert_allclose([summed.params, summed.bse], [single.params, single.bse], rtol=1e-5)
    assert_allclose(summed.premiums(), single.premiums(), rtol=1e-5)
    assert_allclose(summed.fittedvalues, totals.n * summed.predict())


def test_gamma_totals():
    rng = np.random.default_rng(0)
    n = rng.integers(1, 5, 500)
    total = rng.gamma(1.7 * n, 50)
    fit = cm.Gamma(total, counts=n).fit()
    shape, scale = fit.dist_params
    assert fit.llf == approx(stats.gamma.logpdf(total, shape * n, scale=scale).sum())
    assert fit.gof().statistic == approx(
        stats.kstest(stats.gamma.cdf(total, shape * n, scale=scale), "uniform")[0]
    )


@pytest.mark.parametrize("model", [cm.Exponential, cm.ExponentialGamma, cm.ExponentialLognormal])
def test_truncation_and_censoring_without_groups(model, claims):
    claims = claims.assign(d=np.where(claims.year > 2, 500, 100)).query("amount > d")
    fit = model.from_formula("amount ~ 1", claims, deductible="d", limit=6000).fit()
    law, x = fit.get_distribution(), claims.amount.to_numpy()
    each = np.where(x < 6000, law.pdf(x), law.sf(6000)) / law.sf(claims.d)
    assert fit.llf == approx(np.log(each).sum())
    assert_allclose(
        fit.fittedvalues, claims.d + (law.lev(6000) - law.lev(claims.d)) / law.sf(claims.d)
    )
    assert_allclose(fit.model.score(fit.params) * fit.bse, 0, atol=1e-5)
    step = np.diag(1e-4 * np.ones(len(fit.params)))
    bend = [
        (fit.model.score(fit.params + h) - fit.model.score(fit.params - h)) / 2e-4 for h in step
    ]
    assert_allclose(fit.bse**2, np.linalg.inv(np.negative(bend)).diagonal(), rtol=1e-3)


def test_with_groups_a_deductible_shifts_the_amounts(claims):
    claims = claims.query("amount > 300")
    cut = cm.ExponentialGamma.from_formula(
        "amount ~ power", claims, groups="policy", deductible=300, limit=5000
    ).fit()
    shifted = cm.ExponentialGamma.from_formula(
        "I(amount - 300) ~ power", claims, groups="policy", limit=4700
    ).fit()
    assert_allclose([cut.llf, *cut.params], [shifted.llf, *shifted.params])
    assert cut.gof().statistic == approx(shifted.gof().statistic)
    assert cut.params["shape"] == approx(4, rel=0.35)


def test_what_a_model_cannot_take_is_refused(claims):
    with pytest.raises(TypeError, match="Lognormal cannot take counts="):
        cm.Lognormal(claims.amount, counts=1)
    with pytest.raises(cm.DataError, match="one row a claim"):
        cm.Gamma(claims.amount, counts=2, deductible=1e-3)
    for options, cause in (
        ({"deductible": 500}, "below its deductible"),
        ({"counts": 2, "limit": 900}, "one row a claim"),
        ({"counts": 2, "deductible": 1e-3}, "needs groups="),
        ({"limit": 1e-3}, "at its limit in every row"),
    ):
        with pytest.raises(cm.DataError, match=cause):
            cm.ExponentialGamma(claims.amount, **options)


def test_zero_amounts_suggest_the_subset(panel):
    with pytest.raises(cm.DataError, match=r"data\[data\['amount'\] > 0\]"):
        cm.Pareto.from_formula("amount ~ 1", panel)


def test_lognormal_panel_is_the_gaussian_mixed_model(claims):
    fit = cm.Lognormal.from_formula("amount ~ power", claims, groups="policy").fit()
    logs = cm.Buhlmann.from_formula("np.log(amount) ~ power", claims, groups="policy").fit("ml")
    assert_allclose(fit.params, logs.params, rtol=1e-5)
    assert fit.llf == approx(logs.llf - np.log(claims.amount).sum())


def test_the_error_of_a_capped_premium(claims):
    fit = cm.Pareto.from_formula("amount ~ 1", claims, groups="policy").fit()
    (shape, scale), risk = fit.dist_params, fit.premiums(limit=2000).iloc[0]
    rate = stats.gamma(shape + risk.weight, scale=1 / (scale + risk.weight * risk.observed))
    ends = {"lb": rate.ppf(1e-14), "ub": rate.isf(1e-14)}
    mean = rate.expect(lambda x: -np.expm1(-2000 * x) / x, **ends)
    variance = rate.expect(lambda x: (-np.expm1(-2000 * x) / x - mean) ** 2, **ends)
    assert (risk.premium, risk.se**2) == approx((mean, variance), rel=1e-7)


@pytest.mark.parametrize("model", [cm.GammaGamma, cm.ExponentialLognormal, cm.Lognormal])
def test_a_capped_premium_has_no_error_where_risks_are_alike(model):
    with pytest.warns(cm.BoundaryWarning):
        fit = model([500.0, 900, 1700] * 20, groups=np.repeat(range(20), 3)).fit()
    assert fit.premiums(limit=1e5)["se"].max() < 1e-9


def test_moments(claims):
    x = claims.amount.to_numpy()
    for model in (cm.Gamma, cm.Pareto, cm.Lognormal, cm.ExponentialLognormal):
        law = model(x).fit(method="moments").get_distribution()
        assert (law.mean(), law.var()) == approx((x.mean(), x.var()))
    with pytest.raises(cm.UndefinedMomentError, match="maximum likelihood"):
        cm.ExponentialLindley(x).fit(method="moments")


def test_kolmogorov_smirnov_and_its_bootstrap():
    x = np.random.default_rng(1).gamma(1.25, 100, 150)
    fit = cm.Exponential(x).fit()
    test, expected = fit.gof(), stats.kstest(x, stats.expon(scale=x.mean()).cdf)
    assert (test.statistic, test.pvalue) == approx((expected.statistic, expected.pvalue))
    assert "too kind" in repr(test)
    simulated = fit.gof(bootstrap=99, seed=1)
    assert simulated.pvalue == fit.gof(bootstrap=99, seed=1).pvalue < test.pvalue


def test_the_bootstrap_keeps_deductibles_and_limits(claims):
    fit = cm.Pareto.from_formula(
        "amount ~ 1", claims.query("amount > 400")[:200], deductible=400, limit=8000
    ).fit()
    assert fit.gof(bootstrap=19).pvalue > 0.05


def test_a_total_below_the_sum_of_its_deductibles_is_refused():
    rows = {"total": [900.0, 250.0, 700.0], "count": [1, 3, 2]}
    with pytest.raises(cm.DataError, match="total is below its deductible"):
        cm.Exponential.from_formula("total ~ 1", rows, counts="count", deductible=100)


@pytest.mark.parametrize("shape", [0.5, 0.999, 1, 1.001, 3])
def test_density_at_zero_is_scipys(shape):
    pairs = [
        (cm.Gamma.from_params(shape=shape, scale=10), stats.gamma(shape, scale=10)),
        (cm.Weibull.from_params(shape=shape, scale=10), stats.weibull_min(shape, scale=10)),
        (cm.Pareto.from_params(shape=shape, scale=10), stats.lomax(shape, scale=10)),
        (cm.Lognormal.from_params(mu=0, sigma=shape), stats.lognorm(shape)),
    ]
    for ours, theirs in pairs:
        with np.errstate(divide="ignore"):
            expected = theirs.pdf([-1, 0, 1])
        assert_allclose(ours.pdf([-1, 0, 1]), expected)
