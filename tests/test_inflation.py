"""Zero inflation."""

import pickle
import warnings

import cases
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import credmodels as cm

W = "Freq ~ LnCoverage + lnDeduct + TypeCity + TypeCounty + TypeMisc + TypeSchool + TypeTown"
A = "numclaims ~ veh_value + veh_age + agecat + I(1 * (gender == 'M'))"


def quietly(model, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cm.BoundaryWarning)
        warnings.simplefilter("ignore", cm.FitWarning)
        return model.fit(**options)


def test_wisconsin_against_pscl(real):
    data, options = real("wisconsin_policies"), {"zero_inflation": "~ LnCoverage + lnDeduct"}
    fit = cm.Poisson.from_formula(W, data, **options).fit()
    assert fit.llf == pytest.approx(-8181.68323, abs=2e-5)
    expected = [-2.957374, 0.989274, 0.092369, -0.733090, -0.907929, -2.166099, -0.739922, 0.272738]
    assert fit.params.tolist() == pytest.approx(
        [*expected, -4.739612, -0.258731, 0.690224], abs=2e-5
    )
    fit = cm.PoissonGamma.from_formula(W, data, **options).fit()
    assert fit.llf == pytest.approx(-5472.14531, abs=2e-5)
    assert fit.params[-4:].tolist() == pytest.approx(
        [0.776798, -8.199195, -0.423785, 1.020653], abs=5e-5
    )
    assert list(fit.params.index[-3:]) == [
        "inflation[Intercept]",
        "inflation[LnCoverage]",
        "inflation[lnDeduct]",
    ]


def test_australia_against_pscl(real):
    options = {"exposure": "exposure", "zero_inflation": "~ np.log(exposure)"}
    fit = cm.Poisson.from_formula(A, real("australian_auto"), **options).fit()
    expected = [-1.121080, 0.033872, -0.034287, -0.087034, -0.028801, -0.361534, 0.671262]
    assert fit.llf == pytest.approx(-17359.63020, abs=2e-5)
    assert fit.params.tolist() == pytest.approx(expected, abs=2e-5)
    with pytest.warns(cm.BoundaryWarning, match="alpha"):
        mixed = cm.PoissonGamma.from_formula(A, real("australian_auto"), **options).fit()
    assert mixed.llf == pytest.approx(fit.llf, abs=1e-6)


def test_wisconsin_with_a_policy_effect(real):
    data = real("wisconsin_policies")
    model = cm.PoissonLognormal.from_formula(W, data, groups="PolicyNum", zero_inflation="~ 1")
    for options, llf, share, variance, intercept in [
        ({}, -5290.59402, 0.174617, 0.736722, -0.215038),
        ({"n_quad": 1}, -5290.88802, 0.169569, 0.736508, -0.221826),
    ]:
        fit = quietly(model, **options)
        found = (
            special.expit(fit.params.iloc[-1]),
            fit.params.sigma2,
            fit.params.Intercept - fit.params.sigma2 / 2,
        )
        assert fit.llf == pytest.approx(llf, abs=1e-4)
        assert found == pytest.approx((share, variance, intercept), abs=1e-4)


def portfolio():
    data = cases.data()[:200]
    extra = np.random.default_rng(1).random(len(data)) < special.expit(data.x - 0.7)
    return data.assign(claims=np.where(extra, 0, data.claims + data.claims2.clip(upper=3)))


COUNTS = [case for case in cases.ALL if case.kind == "count" and "GLMM" not in case.name]
# Rows without groups go through the same kernels.
COUNTS = [case for case in COUNTS if "groups" in case.options or case in cases.TYPICAL]
COUNTS = [
    pytest.param(case, marks=cases.costly) if case.name == "NegativeBinomialMixture" else case
    for case in COUNTS
]


@pytest.mark.parametrize("case", COUNTS, ids=cases.names)
def test_every_count_model_takes_extra_zeros(case, tmp_path):
    data = portfolio().assign(claims2=lambda rows: rows.claims)
    plain, fit = case.fit(data, "x"), case.fit(data, "x", zero_inflation="~ x")
    model, size = fit.model, len(fit.params)
    assert fit.converged and fit.llf > plain.llf - 1e-6
    none = {**plain.params, "inflation[Intercept]": -30, "inflation[x]": 0}
    assert model.loglike(none) == pytest.approx(plain.llf, abs=1e-5)
    assert model.predict(none).to_numpy() == pytest.approx(plain.predict().to_numpy(), rel=1e-5)
    if not fit.on_boundary and "crossed" not in case.options:
        at = fit.params + 0.1 * fit.bse * (-1) ** np.arange(size) * (
            fit.bse < 0.5 * fit.params.abs()
        )
        steps = 1e-4 * np.diag(fit.bse)
        slopes = [(model.loglike(at + e) - model.loglike(at - e)) / 2e-4 for e in steps]
        assert model.score(at) * fit.bse.to_numpy() == pytest.approx(slopes, abs=1e-4)
        bends = [
            (model.score(at + e) - model.score(at - e)) * fit.bse.to_numpy() / 2e-4 for e in steps
        ]
        assert model.hessian(at) * np.outer(fit.bse, fit.bse) == pytest.approx(
            np.array(bends), rel=2e-3, abs=2e-3
        )
    if case in cases.LEVELS:
        assert fit.predict(data).to_numpy() == pytest.approx(fit.fittedvalues.to_numpy())
        return
    fit.save(tmp_path / "fit.json")
    loaded = cm.load(tmp_path / "fit.json")
    assert loaded.predict(data).to_numpy() == pytest.approx(fit.fittedvalues.to_numpy())
    assert str(loaded.summary()) == str(fit.summary()) and len(fit.check())
    assert fit.gof().table.sum().tolist() == pytest.approx([len(data)] * 2)


def test_a_posterior_with_two_modes():
    """Forty zeros are a good risk's, or all extra."""
    data = pd.DataFrame(
        {"risk": np.repeat([0, 1], 40), "y": np.r_[np.zeros(40), np.tile([0, 90], 20)]}
    )
    model = cm.PoissonLognormal.from_formula("y ~ 1", data, groups="risk", zero_inflation="~ 1")
    u = np.linspace(-20, 8, 28001)[:, None]
    share, prior = 0.7, stats.norm(-0.5, 1).pdf(u[:, 0]) * 0.001
    rows = share * (data.y.to_numpy() == 0) + (1 - share) * stats.poisson.pmf(
        data.y, 100 * np.exp(u)
    )
    p = np.array([rows[:, :40].prod(axis=1), rows[:, 40:].prod(axis=1)]) * prior
    params = [np.log(100), 1, special.logit(share)]
    assert model.loglike(params) == pytest.approx(np.log(p.sum(axis=1)).sum(), abs=1e-7)
    assert model.predict(params)[[0, 40]].tolist() == pytest.approx(
        30 * p @ np.exp(u[:, 0]) / p.sum(axis=1)
    )


@pytest.mark.parametrize(
    "model", [cm.PoissonGamma, cm.NegativeBinomialLognormal, cm.NegativeBinomialLindley]
)
def test_a_class_has_its_distribution_and_table(model):
    fit = quietly(
        model.from_formula("claims ~ 1", portfolio(), groups="policy", zero_inflation="~ 1")
    )
    law, k = pickle.loads(pickle.dumps(fit.get_distribution())), np.arange(3000)
    p = law.pmf(k)
    assert np.array([p.sum(), p[51:].sum()]) + law.sf(2999) == pytest.approx([1, law.sf(50)])
    if np.isfinite(law.var()):
        assert [p @ k, p @ k**2 - law.mean() ** 2] == pytest.approx(
            [law.mean(), law.var()], rel=1e-3
        )
    assert (law.rvs(20_000, 1) == 0).mean() == pytest.approx(p[0], abs=0.015)
    assert fit.predict({"policy": ["new"]})[0] == pytest.approx(law.mean())
    limits = fit.get_prediction({"policy": ["new"]}).conf_int(obs=True).iloc[0]
    assert limits.tolist() == law.ppf([0.025, 0.975]).tolist()
    # Three claims in two years came as 0 and 3, or as 1 and 2.
    splits = pd.DataFrame({"policy": [*"aabb"], "claims": [0, 3, 1, 2]})
    each = fit.predict({"policy": [*"ab"]}, history=splits).to_numpy()
    again = model.from_formula("claims ~ 1", splits, groups="policy", zero_inflation="~ 1")
    odds = np.exp(again.loglikeobs(fit.params))
    assert fit.premium(2, 3) == pytest.approx(each @ odds / odds.sum(), rel=1e-6)
    scale = cm.BonusMalusScale(6, 3, 1, 2)
    assert scale.transition_matrix(fit).loc[3, 2] == pytest.approx(p[0])


def test_no_extra_zeros_is_a_boundary_that_a_test_allows_for():
    data = cm.datasets.simulate_portfolio(300, frequency=1, variance=0).assign(
        claims=lambda d: d.claims.clip(upper=2)
    )
    plain = cm.Poisson.from_formula("claims ~ area", data).fit()
    with pytest.warns(cm.BoundaryWarning, match="no zeros beyond"):
        fit = cm.Poisson.from_formula("claims ~ area", data, zero_inflation="~ 1").fit()
    assert fit.llf == pytest.approx(plain.llf) and cm.lr_test(plain, fit).pvalue >= 0.5
    fits = [
        cm.Poisson.from_formula("claims ~ 1", portfolio(), zero_inflation=e).fit()
        for e in (None, "~ 1")
    ]
    test = cm.lr_test(*fits)
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2, abs=0)


def test_bad_formulas_are_refused():
    for given, words in ((True, "a formula like"), ("~ 0 + x", "keep its intercept")):
        with pytest.raises(cm.DataError, match=words):
            cm.Poisson.from_formula("claims ~ 1", portfolio(), zero_inflation=given)
