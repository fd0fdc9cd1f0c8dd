"""Deductibles and limits for every severity, layers, and fits that run off to a limit."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import credmodels as cm


def quietly(model):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cm.BoundaryWarning)
        warnings.simplefilter("ignore", cm.FitWarning)
        return model.fit()


@pytest.fixture
def readings(real):
    claims = real("wisconsin_claims")
    return claims[claims.Claim > claims.Deduct], claims.assign(Claim=claims.Claim + claims.Deduct)


@pytest.mark.parametrize(
    ("model", "reading", "llf", "params"),
    [
        (cm.Weibull, 0, -32884.85106, [0.2154511, 25.0010]),
        (cm.Weibull, 1, -62556.88596, [0.4714870, 1177.921]),
        (cm.Lognormal, 0, -32847.39779, [6.641743, 2.037391]),
        (cm.Lognormal, 1, -61966.00902, [8.107771, 0.9598469]),
        (cm.Pareto, 0, -32800.92937, [1.063050, 1611.321]),
        (cm.Pareto, 1, -61894.47845, [4.470841, 16150.04]),
        (cm.Burr, 0, -32788.02813, [0.5154739, 1.764809, 1150.865]),
        (cm.Burr, 1, -61863.51872, [3.316025, 1.188264, 11083.07]),
    ],
)
def test_truncated_claims_from_wisconsin(readings, model, reading, llf, params):
    fit = model.from_formula("Claim ~ 1", readings[reading], deductible="Deduct").fit()
    assert fit.llf == pytest.approx(llf, abs=2e-5)
    assert fit.dist_params.tolist() == pytest.approx(params, rel=3e-5)


@pytest.mark.parametrize(
    ("reading", "llf", "scale"), [(0, -33655.00483, 105712.3), (1, -64047.13656, 35287.31)]
)
def test_the_gamma_ends_on_its_boundary_there(readings, reading, llf, scale):
    with pytest.warns(cm.BoundaryWarning, match="identify only the claims above 500"):
        fit = cm.Gamma.from_formula("Claim ~ 1", readings[reading], deductible="Deduct").fit()
    assert fit.converged and fit.llf == pytest.approx(llf, abs=2e-5)
    assert fit.dist_params.tolist() == pytest.approx([0, scale], rel=1e-6, abs=1e-9)
    mean = scale * np.exp(-1000 / scale) / special.exp1(1000 / scale)
    assert fit.predict(above=1000).iloc[0] == pytest.approx(mean, rel=1e-6)


def covered(risks=25):
    rng = np.random.default_rng(2)
    data = pd.DataFrame({"risk": np.arange(risks).repeat(8), "x": rng.normal(size=8 * risks)})
    level = rng.lognormal(0, 0.6, risks)[data.risk]
    data["y"] = rng.gamma(2, 500 * level * np.exp(0.2 * data.x))
    data["d"], data["limit"] = (
        rng.choice([0, 200, 500], len(data)),
        rng.choice([2500, np.inf], len(data)),
    )
    return data[data.y > data.d].reset_index(drop=True)


def parts(fit, m):
    """SciPy's law of a claim given u, and the density of u."""
    p = fit.params
    if "tau2" in p:
        return lambda u: stats.lognorm(p.sigma2**0.5, scale=m * np.exp(u)), stats.norm(
            0, p.tau2**0.5
        ).pdf
    if "alpha" in p:
        prior = stats.loggamma(p.alpha, loc=-np.log(p.alpha)).pdf
    else:
        prior = stats.norm(-p.sigma2 / 2, p.sigma2**0.5).pdf
    if isinstance(fit.model, cm.Burr):
        return lambda u: stats.weibull_min(p.c, scale=m * np.exp(-u / p.c)), prior
    return lambda u: stats.gamma(p.c, scale=m * np.exp(-u) / p.c), prior


U = np.linspace(-9, 4, 2601)[:, None]
PANELS = [
    (cm.GammaGamma, {}),
    (cm.Lognormal, {}),
    (cm.Burr, {}),
    (cm.GLMMCredibility, {"family": "gamma"}),
]


@pytest.mark.parametrize(("model", "options"), PANELS)
@pytest.mark.usefixtures("no_profiles")
def test_a_covered_panel_against_brute_force(model, options, tmp_path):
    data = covered()
    fit = quietly(
        model.from_formula("y ~ x", data, groups="risk", deductible="d", limit="limit", **options)
    )
    fit.save(tmp_path / "fit.json")
    loaded, llf = cm.load(tmp_path / "fit.json"), 0
    for risk, rows in data.groupby("risk"):
        given, prior = parts(fit, np.exp(fit.params.Intercept + fit.params.x * rows.x.to_numpy()))
        law, y = given(U), rows.y.to_numpy()
        with np.errstate(all="ignore"):
            logs = np.where(
                y < rows.limit.to_numpy(), law.logpdf(y), law.logsf(rows.limit.to_numpy())
            )
            p = np.nan_to_num(
                np.exp((logs - law.logsf(rows.d.to_numpy())).sum(axis=1)), posinf=0
            ) * prior(U[:, 0])
        llf, p = llf + np.log(p.sum() * 0.005), p / p.sum()
        if risk < 3:
            claim, new = parts(fit, np.exp(fit.params.Intercept))[0](U), {"x": [0], "risk": [risk]}
            x, w = special.roots_legendre(60)
            lev = 1500 * claim.sf(1500 * (x + 1)) @ w
            excess = 1000 * np.exp(claim.logsf(1000 * (x + 2)) - claim.logsf(1000)) @ w
            assert loaded.predict(new).iloc[0] == pytest.approx(p @ claim.mean()[:, 0], rel=1e-6)
            assert loaded.predict(new, limit=3000).iloc[0] == pytest.approx(p @ lev, rel=1e-6)
            found = loaded.predict(new, above=1000, limit=3000).iloc[0]
            assert found == pytest.approx(1000 + p @ np.nan_to_num(excess), rel=1e-6)
    assert fit.converged and fit.llf == pytest.approx(llf, abs=1e-6)
    assert np.abs(fit.model.score(fit.params) * fit.bse).max() < 1e-3
    step = 1e-4 * np.eye(len(fit.params))
    slopes = [
        (fit.model.score(fit.params + e) - fit.model.score(fit.params - e)) / 2e-4 for e in step
    ]
    assert fit.model.hessian(fit.params) == pytest.approx(np.array(slopes), rel=2e-3, abs=1e-3)
    assert fit.fittedvalues.sum() / data.y.clip(upper=data.limit).sum() == pytest.approx(
        1, abs=0.06
    )
    assert fit.gof().pvalue > 0.05
    table = fit.get_prediction(data[:9], limit=3000).summary_frame()
    assert table["mean"].between(table.mean_ci_lower, table.mean_ci_upper).all()
    with pytest.raises(ValueError, match="rule"):
        fit.premiums("buhlmann")


@pytest.mark.parametrize("model", [cm.Gamma, cm.GammaGamma, cm.Lognormal, cm.Weibull, cm.Burr])
def test_without_groups_a_deductible_truncates_the_whole_law(model):
    data = covered(60)
    fit = quietly(model.from_formula("y ~ 1", data, deductible="d", limit="limit"))
    law = fit.get_distribution()
    logs = np.where(data.y < data.limit, law.logpdf(data.y), np.log(law.sf(data.limit) + 1e-300))
    assert fit.llf == pytest.approx((logs - np.log(law.sf(data.d))).sum(), abs=1e-7)
    above = fit.get_distribution(above=800)
    expected = 800 + integrate.quad(law.sf, 800, 5000)[0] / law.sf(800)
    assert [fit.predict(above=800, limit=5000)[0], above.lev(5000)] == pytest.approx([expected] * 2)
    assert above.mean() == pytest.approx(800 + integrate.quad(law.sf, 800, np.inf)[0] / law.sf(800))
    assert above.cdf(above.ppf([0.1, 0.9])) == pytest.approx([0.1, 0.9])
    assert above.pdf([700, 900]) == pytest.approx([0, law.pdf(900) / law.sf(800)])
    assert 0.02 < fit.gof(bootstrap=3).pvalue <= 1


@pytest.mark.parametrize(
    "options",
    [
        {"groups": ["sector", "risk"]},
        {"groups": "risk", "crossed": "other"},
        {"groups": "risk", "heterogeneity": "power"},
        {"heterogeneity": "power"},
    ],
)
@pytest.mark.parametrize("model", [cm.GammaGamma, cm.Lognormal, cm.Burr])
def test_a_cover_that_hardly_bites_changes_nothing(model, options):
    if model is cm.Lognormal and "groups" not in options:
        options = {}
    data = covered(12).assign(sector=lambda rows: rows.risk // 3, other=lambda rows: rows.index % 4)
    plain = quietly(model.from_formula("y ~ x", data, **options))
    model = model.from_formula("y ~ x", data, deductible=1e-7, **options)
    assert model.loglike(plain.params) == pytest.approx(plain.llf, abs=1e-5)
    for limit in (None, 2000):
        assert model.predict(plain.params, limit=limit).to_numpy() == pytest.approx(
            plain.predict(limit=limit).to_numpy(), rel=1e-5
        )


@pytest.mark.parametrize(
    ("model", "seed"),
    [(cm.Pareto, 4), (cm.ExponentialInverseGaussian, 1), (cm.Lognormal, 1), (cm.Weibull, 1)],
)
def test_a_fit_that_runs_off_prices_only_the_excess(model, seed, tmp_path):
    y = 1 + np.random.default_rng(seed).pareto(1.3, 2000 if seed == 1 else 500)
    with pytest.warns(cm.BoundaryWarning, match="run off"):
        fit = model(y, deductible=1).fit()
    assert fit.converged and fit.on_boundary and fit.mle_retvals["iterations"] < 150
    assert "run off" in str(fit.summary()) and len(fit.check())
    fit.save(tmp_path / "fit.json")
    for each in (fit, cm.load(tmp_path / "fit.json")):
        for name, given in (("predict", [[[1]]]), ("lev", [5]), ("layer", [0.5, 1])):
            with pytest.raises(cm.UndefinedMomentError, match="above=1"):
                getattr(each, name)(*given)
        layer = each.layer(1, 9, above=1)
        assert layer == pytest.approx(np.minimum(y - 1, 9).mean(), rel=0.15)
        assert each.predict([[1]], above=1, limit=10)[0] == pytest.approx(1 + layer)
        with pytest.warns(cm.BoundaryWarning, match="a claim above 1"):
            assert each.layer(1, 9) == layer
    if model is cm.Pareto:
        assert fit.params["shape"] == pytest.approx(1 / np.log(y).mean(), rel=1e-5)


LAWS = [
    (cm.Gamma.from_params(20, 10), stats.gamma(20, scale=10)),
    (cm.Gamma.from_params(0.3, 10), stats.gamma(0.3, scale=10)),
    (cm.Weibull.from_params(0.5, 100), stats.weibull_min(0.5, scale=100)),
    (cm.Burr.from_params(2, 1.5, 100), stats.burr12(1.5, 2, scale=100)),
    (cm.Pareto.from_params(0.8, 100), stats.lomax(0.8, scale=100)),
    (cm.Lognormal.from_params(5, 1.2, 0.9), stats.lognorm(1.5, scale=np.exp(5))),
    (cm.GammaGamma.from_params(100, 3, 6), stats.betaprime(6, 3, scale=50)),
    (
        cm.GLMMCredibility.from_params(family="gamma", mixing="gamma", scale=1, alpha=3, c=3),
        stats.betaprime(3, 3),
    ),
]


@pytest.mark.parametrize(("ours", "theirs"), LAWS)
def test_both_tails_and_layers_against_scipy(ours, theirs):
    q = np.array([1e-30, 1e-12, 1e-3, 0.3, 0.999, 1 - 1e-12])
    x = np.r_[theirs.ppf(q[:-1]), theirs.isf(1 - q[-1])]
    x = np.where(x > 0, x, ours.ppf(q))
    for name in ("cdf", "sf", "pdf"):
        assert getattr(ours, name)(x) == pytest.approx(getattr(theirs, name)(x), rel=1e-8, abs=0)
    assert ours.cdf(ours.ppf(q[:3])) == pytest.approx(q[:3], rel=1e-9, abs=0)
    assert ours.sf(ours.ppf(q[3:])) == pytest.approx(1 - q[3:], rel=1e-9, abs=0)
    for low in (0, *x[3:]):
        area = integrate.quad(theirs.sf, low, low + x[3], epsabs=0)[0]
        assert ours.layer(low, x[3]) == pytest.approx(area, rel=1e-6, abs=0)
    assert ours.layer(0) == pytest.approx(theirs.mean() if np.isfinite(theirs.mean()) else np.inf)
    assert ours.ilf(x[3:5], x[3]) == pytest.approx(
        [1, 1 + ours.layer(x[3], x[4] - x[3]) / ours.lev(x[3])]
    )


def test_the_far_tails_of_a_law_that_needs_quadrature():
    law = cm.GLMMCredibility.from_params(family="gamma", scale=1, v=0.1, c=4)
    u, s2 = np.linspace(-9, 9, 20001), np.log(1.1)
    p, given = (
        stats.norm(-s2 / 2, s2**0.5).pdf(u) * (u[1] - u[0]),
        stats.gamma(4, scale=np.exp(-u) / 4),
    )
    assert [law.cdf(1e-9), law.sf(900)] == pytest.approx(
        [p @ given.cdf(1e-9), p @ given.sf(900)], rel=1e-8, abs=0
    )


def test_a_burr_premium_from_a_total_averages_over_its_splits():
    law, alpha, c = cm.Burr.from_params(3, 0.7, 1000), 3, 0.7

    def weight(y, power):
        s = (y / 1000) ** c + ((5000 - y) / 1000) ** c
        own = special.gamma(alpha + 2 - power / c) * (1 + s) ** (power / c - alpha - 2)
        return (y * (5000 - y)) ** (c - 1) * own

    top, bottom = (integrate.quad(weight, 0, 2500, args=power)[0] for power in (1, 0))
    assert law.premium(2, 5000) == pytest.approx(
        1000 * special.gamma(1 + 1 / c) * top / bottom, rel=1e-6
    )


def test_intervals_for_a_capped_claim():
    data = covered()
    fit = quietly(cm.ExponentialLindley2.from_formula("y ~ x", data, groups="risk"))
    new = pd.DataFrame({"x": [0, 0], "risk": [3, -1]})
    table = fit.get_prediction(new, limit=2000).summary_frame()
    assert table["mean"].tolist() == fit.predict(new, limit=2000).tolist()
    assert (table.mean_ci_lower < table["mean"]).all() and (
        table["mean"] < table.mean_ci_upper
    ).all()
    assert (table.mean_ci_upper <= 2000).all() and (table.obs_ci_upper == 2000).all()


def test_a_class_means_interval_has_the_error_of_the_shapes():
    y = np.random.default_rng(0).lognormal(5, 2, 400)
    fit = cm.Lognormal(y).fit()
    s2, found = fit.params["sigma2"], fit.get_prediction([[1]])
    assert (found.se_mean / found.predicted_mean)[0] ** 2 == pytest.approx(
        (s2 + s2**2 / 2) / 400, rel=1e-4
    )


def test_a_narrow_posterior_keeps_its_variance():
    data = pd.DataFrame({"risk": [0, 1, 2, 3], "n": 1e9, "y": [1e9, 2e9, 1.5e9, 0.8e9]})
    model = cm.ExponentialGamma.from_formula("y ~ 1", data, groups="risk", counts="n")
    table = model._results_at(np.array([0.0, 5.0])).premiums()
    assert (table.se / table.premium).tolist() == pytest.approx([1e9**-0.5] * 4, rel=1e-4)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (lambda: cm.Poisson.from_params(5000), stats.poisson(5000)),
        (lambda: cm.PoissonGamma.from_params(0.05, 0.01), stats.nbinom(0.05, 0.01 / 1.01)),
        (lambda: cm.PoissonGamma.from_params(300, 2), stats.nbinom(300, 2 / 3)),
    ],
)
def test_count_tails_keep_their_digits_whatever_was_asked_before(ours, theirs):
    q, law = np.array([1e-30, 1e-5, 0.5, 0.995, 1 - 1e-9, 1 - 1e-13]), ours()
    k = law.ppf(q)
    assert np.abs(k - theirs.ppf(q)).max() <= 1
    k = np.r_[k, 1.2 * k[-1] // 1]
    assert law.cdf(k) == pytest.approx(theirs.cdf(k), rel=1e-9, abs=0)
    assert law.sf(k) == pytest.approx(theirs.sf(k), rel=1e-8, abs=0)
    assert [ours().sf(each) for each in k] == [law.sf(each) for each in k]


def test_heavy_count_tails_add_up():
    for law in (
        cm.PoissonLognormal.from_params(0.5, 5),
        cm.NegativeBinomialLindley.from_params(2, 2.5),
    ):
        between = law.pmf(np.arange(3001, 6001)).sum()
        assert law.sf(3000) - law.sf(6000) == pytest.approx(between, rel=1e-7, abs=0)


def test_draws_follow_the_global_seed():
    draws = []
    for _ in range(2):
        np.random.seed(0)  # noqa: NPY002
        draws.append(cm.PoissonGamma.from_params(3, 1).rvs(30).tolist())
    assert draws[0] == draws[1]


def test_each_copy_of_a_claim_is_truncated_at_its_deductible(panel):
    rows = panel[panel.amount > panel.claim_deductible][:120]
    cover = {"groups": "policy", "deductible": "claim_deductible", "limit": "claim_limit"}
    make = cm.GammaGamma.from_formula
    counted = make("amount ~ 1", rows, freq_weights="repeats", offset="log_factor", **cover)
    written_out = make(
        "amount ~ 1", rows.loc[rows.index.repeat(rows.repeats)], offset="log_factor", **cover
    )
    params = [7.0, 3.0, 1.5]
    assert counted.loglike(params) == pytest.approx(written_out.loglike(params), abs=1e-6)
