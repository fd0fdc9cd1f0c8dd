"""GLMM credibility against Xie, Li and Parsa (2018), and against brute-force integration."""

import cases
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from scipy import special, stats
from test_counts import WISCONSIN

import credmodels as cm

FRENCH = "NbClaim ~ Usage + VehType + VehPower"
LONG = "numclaims ~ C(agecat) + C(valuecat)"


def test_table_3():
    """As printed, but for year 2, where the paper repeats a cell."""
    printed = [
        [0.88, 2.17, 3.45, 4.73, 6.02, 7.30, 8.58],
        [0.79, 1.94, 3.08, 4.23, 5.38, 6.53, 7.68],
        [0.71, 1.75, 2.79, 3.83, 4.87, 5.91, 6.94],
        [0.65, 1.60, 2.55, 3.50, 4.44, 5.39, 6.34],
        [0.60, 1.47, 2.34, 3.22, 4.09, 4.96, 5.83],
    ]
    law = cm.PoissonLognormal.from_params(mean=np.exp(-2.387), v=1.455)
    assert_allclose(law.bonus_malus(5, 6, base=1, rule="buhlmann")[1:], printed, atol=0.01)


def test_table_4():
    """The printed parameters are rounded, which moves the table by up to 0.035."""
    printed = [
        [0.85, 1.89, 2.92, 3.96, 5.00, 6.03, 7.07],
        [0.74, 1.64, 2.55, 3.45, 4.35, 5.25, 6.15],
        [0.66, 1.46, 2.25, 3.05, 3.85, 4.65, 5.45],
        [0.59, 1.31, 2.02, 2.74, 3.46, 4.17, 4.89],
        [0.53, 1.18, 1.83, 2.48, 3.13, 3.78, 4.43],
    ]
    mean, v, k = np.exp(-1.942), 1.281, 0.1434
    law = cm.NegativeBinomialLognormal.from_params(mean=mean, v=v, k=k)
    assert_allclose(law.bonus_malus(5, 6, base=1, rule="buhlmann")[1:], printed, atol=0.035)
    assert law.structure().k == approx((1 + k * mean * (v + 1)) / (v * mean))


def test_wisconsin_poisson(real):
    fit = cm.GLMMCredibility.from_formula(
        WISCONSIN, real("wisconsin_policies"), groups="PolicyNum"
    ).fit()
    assert (fit.llf, fit.params["Intercept"]) == approx((-5476.16858, 0.05623), abs=1e-5)
    found = fit.params["LnCoverage"], fit.bse["LnCoverage"], fit.params["sigma2"] ** 0.5
    assert found == approx((0.745395, 0.035782, 0.873506), abs=2e-6)


@pytest.mark.parametrize(
    ("family", "mixing", "llf", "coefficients", "shapes"),
    [
        ("poisson", "gamma", -5554.1520, [-1.0405, 0.88371], [1.0002]),
        ("poisson", "inverse_gaussian", -5506.1470, [-0.2167, 0.80295], [1.3834]),
        ("negative_binomial", "lognormal", -5166.8078, [0.3593, 0.76499], [0.82371**2, 0.42060]),
    ],
)
def test_wisconsin_other_laws(real, family, mixing, llf, coefficients, shapes):
    data = real("wisconsin_policies")
    fit = cm.GLMMCredibility.from_formula(
        WISCONSIN, data, groups="PolicyNum", family=family, mixing=mixing
    ).fit()
    assert [fit.llf, *fit.params[:2], *fit.params[8:]] == approx(
        [llf, *coefficients, *shapes], abs=6e-5
    )


def test_claims_long(real):
    model = cm.PoissonLognormal.from_formula(LONG, real("claims_long"), groups="policyID")
    fit = model.fit()
    assert fit.llf == approx(-60139.99913, abs=1e-5)
    assert (fit.params["sigma2"] ** 0.5, fit.params["Intercept"]) == approx(
        (1.664468, -0.976816), abs=2e-6
    )
    laplace = model.fit(n_quad=1)
    assert laplace.converged and laplace.llf == approx(-59312.0, abs=0.05)
    assert laplace.params["sigma2"] ** 0.5 == approx(1.798, abs=1e-3)
    assert abs(model.fit(n_quad=25).llf - fit.llf) == approx(0.045, abs=1e-3)
    assert abs(model.fit(n_quad=15).llf - fit.llf) == approx(1.2, abs=0.05)


def test_claims_long_negative_binomial_ends_cleanly(real):
    model = cm.NegativeBinomialLognormal.from_formula(LONG, real("claims_long"), groups="policyID")
    fit = model.fit()
    assert (
        fit.converged and fit.llf > -60139.99913 and np.linalg.eigvalsh(fit.cov_params()).min() > 0
    )
    data = real("claims_long").assign(mean=fit.predict(which="prior"))
    risks = data.pivot(
        index=["policyID", "mean"], columns="period", values="numclaims"
    ).reset_index("mean")
    distinct, (sigma2, k) = risks.value_counts(), fit.params[-2:]
    u = np.linspace(-16, 10, 1301)
    mean, *years = np.array(distinct.index.tolist()).T[..., None]
    joint = sum(stats.nbinom.logpmf(y, 1 / k, 1 / (1 + k * mean * np.exp(u))) for y in years)
    joint += stats.norm.logpdf(u, -sigma2 / 2, sigma2**0.5) + np.log(u[1] - u[0])
    assert fit.llf == approx(special.logsumexp(joint, axis=1) @ distinct, abs=1e-4)


def test_french_panel(real):
    fit = cm.PoissonLognormal.from_formula(
        FRENCH, real("french_motor_panel"), groups="IDpol", exposure="Expo"
    ).fit()
    assert fit.llf == approx(-143964.78152, abs=1e-4)
    assert (fit.params["sigma2"] ** 0.5, fit.params["Intercept"]) == approx(
        (0.912307, -3.496854), abs=1e-5
    )


def test_french_holdout(real):
    data = real("french_motor_panel")
    past, latest = data[data.Year < 2007], data[data.Year == 2007]
    fits = [
        model.from_formula(FRENCH, past, groups="IDpol", exposure="Expo").fit()
        for model in (cm.Poisson, cm.PoissonLognormal)
    ]
    table = cm.compare(fits, holdout=latest)
    assert table["deviance"].tolist() == approx([0.48558, 0.52789], abs=6e-6)
    assert (table["balance"] > 1).all()
    assert cm.compare(fits, latest, rule="buhlmann")["deviance"].iloc[0] == approx(
        0.48775, abs=6e-6
    )


def test_gamma_levels_make_both_rules_equal(panel):
    fit = cm.PoissonGamma.from_formula(
        "claims ~ area + year", panel, groups="policy", exposure="exposure"
    ).fit()
    bayes, linear = fit.premiums("bayes"), fit.premiums("buhlmann")
    assert_allclose(bayes["premium"], linear["premium"], rtol=1e-12)
    assert_allclose(bayes["premium"], bayes.z * bayes.observed + (1 - bayes.z) * bayes.collective)
    assert_allclose(fit.predict(panel), fit.predict(panel, rule="buhlmann"), rtol=1e-12)


DENSITIES = {
    "lognormal": lambda s2: stats.lognorm(s2**0.5, scale=np.exp(-s2 / 2)),
    "gamma": lambda alpha: stats.gamma(alpha, scale=1 / alpha),
    "inverse_gaussian": lambda v: stats.invgauss(v, scale=1 / v),
}


@pytest.mark.parametrize("mixing", DENSITIES)
@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "gamma"])
def test_likelihood_and_premiums_against_brute_force(family, mixing):
    frame, counts = cases.data(), family != "gamma"
    options = {"groups": "policy", "family": family, "mixing": mixing} | (
        {"exposure": "volume"} if counts else {}
    )
    fit = cm.GLMMCredibility.from_formula(
        f"{'claims' if counts else 'amount'} ~ x", frame, **options
    ).fit()
    u = np.linspace(-25, 6, 6201)
    level, mean = (
        np.exp(u),
        np.exp(fit.params.iloc[0] + fit.params["x"] * frame.x.to_numpy())[:, None],
    )
    y, own = fit.model.endog[:, None], fit.params.iloc[-1]
    if family == "gamma":
        rows = stats.gamma.logpdf(y, own, scale=mean / level / own)
    else:
        mu = mean * frame.volume.to_numpy()[:, None] * level
        rows = (
            stats.poisson.logpmf(y, mu)
            if family == "poisson"
            else stats.nbinom.logpmf(y, 1 / own, 1 / (1 + own * mu))
        )
    joint = (
        np.add.reduceat(rows, np.flatnonzero(frame.year == 1))
        + DENSITIES[mixing](fit.params.iloc[2]).logpdf(level)
        + u
    )
    assert fit.llf == approx(
        (special.logsumexp(joint, axis=1) + np.log(u[1] - u[0])).sum(), abs=1e-7
    )
    p, values, table = (
        special.softmax(joint, axis=1),
        level if counts else 1 / level,
        fit.premiums(),
    )
    scale = table["premium"] / (p @ values)
    assert_allclose(
        table["collective"] / scale,
        1 if counts else DENSITIES[mixing](fit.params.iloc[2]).expect(lambda t: 1 / t),
        rtol=1e-6,
    )
    assert_allclose(table["se"] / scale, np.sqrt(p @ values**2 - (p @ values) ** 2), rtol=1e-5)


def test_the_linear_rule_is_the_best_linear_predictor_under_unequal_means():
    frame = cases.data()
    fit = cm.NegativeBinomialLognormal.from_formula(
        "claims ~ x", frame, groups="policy", exposure="volume"
    ).fit()
    rows = frame[frame.policy == frame.policy.value_counts().idxmax()]
    mu, (v, k) = fit.predict(rows, which="prior").to_numpy(), fit.dist_params[["v", "k"]]
    covariance = v * np.outer(mu, mu) + np.diag(mu + k * (1 + v) * mu**2)
    level = 1 + v * mu @ np.linalg.solve(covariance, rows.claims - mu)
    assert_allclose(fit.predict(rows, rule="buhlmann"), level * mu)


def test_intervals_are_the_posterior_quantiles():
    data = cm.datasets.simulate_portfolio(40_000, 3, frequency=0.5)
    fit = cm.PoissonGamma.from_formula("claims ~ 1", data, groups="policy").fit()
    new = data[:90:3].assign(policy=lambda frame: frame.policy.mask(frame.policy == 1, -1))
    alpha, tau = fit.dist_params
    claims, years = (
        new.policy.map(data.groupby("policy").claims.agg(f)).fillna(0) for f in ("sum", "size")
    )
    table = fit.get_prediction(new).summary_frame(alpha=0.1)
    posterior = stats.gamma(alpha + claims, scale=1 / (tau + years))
    assert_allclose(table["mean_se"], posterior.std(), rtol=1e-3)
    assert_allclose(
        table[["mean_ci_lower", "mean_ci_upper"]].T, posterior.ppf([[0.05], [0.95]]), rtol=3e-3
    )
    count = stats.nbinom(alpha + claims, (tau + years) / (tau + years + 1))
    assert_allclose(table[["obs_ci_lower", "obs_ci_upper"]].T, count.ppf([[0.05], [0.95]]))


def test_without_groups_the_interval_is_that_of_the_class_mean(panel):
    fit = cm.Poisson.from_formula("claims ~ 1", panel).fit()
    assert_allclose(fit.get_prediction(panel[:1]).conf_int(), np.exp(fit.conf_int()))


def test_no_variance_is_a_boundary_fit():
    counts, groups = [0, 1, 2, 1, 2, 0] * 40, np.arange(80).repeat(3)
    with pytest.warns(cm.BoundaryWarning, match="sigma2 is on its boundary.*k is on its boundary"):
        fit = cm.GLMMCredibility(counts, groups=groups, family="negative_binomial").fit()
    assert fit.converged and fit.llf == approx(cm.Poisson(counts).fit().llf, abs=1e-9)
    assert (fit.premiums()["z"] == 0).all()


def test_progress_and_interruption(panel, capsys, monkeypatch):
    model = cm.PoissonLognormal.from_formula("claims ~ area", panel, groups="policy")
    model.fit(disp=True)
    assert "Iteration   1: log-likelihood -" in capsys.readouterr().out

    def interrupt(*args):
        raise KeyboardInterrupt

    monkeypatch.setattr("credmodels.distributions.mixing.place", interrupt)
    with pytest.raises(KeyboardInterrupt):
        model.fit()


@pytest.mark.parametrize("model", [cm.PoissonLognormal, cm.NegativeBinomialLognormal])
@pytest.mark.filterwarnings("ignore::credmodels.FitWarning")
def test_blocks_and_caching_change_nothing(model, monkeypatch):
    def fit():
        return model.from_formula(
            "claims ~ x + area", cases.data(), groups="sector", exposure="volume"
        ).fit()

    whole = fit()
    monkeypatch.setattr("credmodels.models.mixed.engine.blocks._BLOCK_ROWS", 16)
    monkeypatch.setattr("credmodels.models.mixed.engine.blocks._CACHE", 0)
    monkeypatch.setattr("credmodels.data.formula.design.CHUNK", 64)
    pieces = fit()
    assert_allclose([pieces.params, pieces.bse], [whole.params, whole.bse], rtol=1e-5)


def test_long_columns_take_the_short_cuts_to_the_same_fit():
    """Runs of labels and covariates that never repeat are handled apart above some length."""
    data = cm.datasets.simulate_portfolio(12_000, 5)
    data = data.assign(
        x=np.random.default_rng(0).normal(size=len(data)), name=data.policy.astype("string")
    )
    data.loc[[7, 8], "name"] = None
    with pytest.warns(cm.DroppedRowsWarning):
        fit = cm.PoissonGamma.from_formula("claims ~ area + x", data, groups="name").fit()
    rest = data.drop([7, 8])
    n, s = (
        each.groupby(rest.policy).sum() for each in (rest.claims, fit.predict(rest, which="prior"))
    )
    alpha = fit.params["alpha"]
    llf = (
        stats.nbinom.logpmf(n, alpha, alpha / (alpha + s)).sum() - stats.poisson.logpmf(n, s).sum()
    )
    assert fit.llf == approx(
        llf + stats.poisson.logpmf(rest.claims, fit.predict(rest, which="prior")).sum()
    )


@pytest.mark.parametrize("model", [cm.PoissonLognormal, cm.PoissonGamma])
@pytest.mark.parametrize("rare", [False, True])
def test_a_start_from_a_sample_reaches_the_same_optimum(model, rare, monkeypatch):
    data = cm.datasets.simulate_portfolio(9000, 2, frequency=0.6)
    data["x"] = np.random.default_rng(0).normal(size=len(data))
    # The sample is of every third policy, and so has none of these.
    data.loc[rare & (data.policy % 300 == 2), "area"] = "island"
    arguments = {"formula": "claims ~ area + x", "data": data, "groups": "policy"}
    plain = model.from_formula(**arguments).fit()
    monkeypatch.setattr("credmodels.models.mixed.engine.search._HUGE", 1000)
    monkeypatch.setattr("credmodels.estimation.diagnostics.dispersion._ROWS", 6000)
    quick = model.from_formula(**arguments).fit()
    assert quick.converged and quick.llf == approx(plain.llf, abs=1e-5)
    assert quick.params.tolist() == approx(plain.params.tolist(), abs=1e-6)
    assert quick.bse.tolist() == approx(plain.bse.tolist(), rel=1e-3)
    assert quick.params.equals(plain.params) == rare


@pytest.mark.parametrize("zeros", [None, "~ 1"])
@pytest.mark.parametrize("groups", [None, "policy"])
def test_the_derivatives_in_k_are_smooth_where_their_method_changes(panel, groups, zeros):
    model = cm.NegativeBinomialLognormal.from_formula(
        "claims ~ 1", panel, groups=groups, zero_inflation=zeros
    )
    below, above = ([-0.7, 0.5, 0.05**2 + e, *[-1.0] * bool(zeros)] for e in (-1e-8, 1e-8))
    assert_allclose(model.score(below), model.score(above), rtol=1e-4, atol=1e-4)
    assert_allclose(model.hessian(below), model.hessian(above), rtol=5e-3, atol=0.05)
