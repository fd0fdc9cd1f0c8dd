"""A statsmodels user's calls, against statsmodels where it has the same model."""

import inspect

import cases
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pytest import approx
from scipy import stats
from statsmodels.base.model import GenericLikelihoodModel, GenericLikelihoodModelResults
from statsmodels.discrete.discrete_model import DiscreteResults
from statsmodels.genmod.generalized_linear_model import GLMResults
from statsmodels.iolib.summary2 import summary_col, summary_model

import credmodels as cm

pytestmark = pytest.mark.filterwarnings("ignore::credmodels.FitWarning")
F, LOG = "claims ~ area + x", sm.families.links.Log()
MEASURES = ("deviance", "pearson_chi2", "resid_pearson", "resid_deviance", "null_deviance")


@pytest.fixture
def data():
    return cases.data()


def same(ours, theirs, *names, rtol=1e-6):
    for name in names:
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol, 1e-7, err_msg=name)


def test_poisson(data):
    fit = cm.Poisson.from_formula(F, data, exposure="volume").fit()
    glm = smf.glm(F, data, exposure=data.volume, family=sm.families.Poisson()).fit()
    same(fit, glm, *MEASURES, "scale", "resid_response", "llnull", "k_constant")
    plain = smf.poisson(F, data, exposure=data.volume).fit(disp=0)
    same(fit, plain, "llr", "prsquared", "llr_pvalue", rtol=1e-5)
    assert_allclose(fit.predict(which="linear"), glm.predict(which="linear"), atol=1e-7)
    linear = glm.get_prediction(data, exposure=data.volume, which="linear")
    assert_allclose(
        fit.get_prediction(data, which="linear").conf_int(), linear.conf_int(), atol=1e-6
    )
    ours, theirs = (each.t_test_pairwise("area").result_frame for each in (fit, glm))
    pd.testing.assert_frame_equal(ours, theirs, rtol=1e-5)
    pd.testing.assert_frame_equal(fit.summary2().tables[1], glm.summary2().tables[1], rtol=1e-4)
    extra = [("both", "area[T.b] = 0.1, x = 0.3")]
    assert fit.wald_test_terms(extra_constraints=extra).table.loc["both"].tolist() == approx(
        [(test := glm.wald_test(extra[0][1], scalar=True)).statistic, test.pvalue, 2], rel=1e-5
    )


def test_the_negative_binomial_and_extra_zeros(data):
    fit = cm.PoissonGamma.from_formula(F, data).fit()
    family = sm.families.NegativeBinomial(alpha=1 / fit.params.alpha)
    same(fit, smf.glm(F, data, family=family).fit(tol=1e-13), *MEASURES)
    same(fit, smf.negativebinomial(F, data).fit(disp=0), "llnull", "llr", "prsquared", rtol=1e-5)
    fit = cm.Poisson.from_formula(F, data, zero_inflation="~ 1").fit()
    theirs = sm.ZeroInflatedPoisson.from_formula(F, data).fit(method="newton", disp=0)
    same(fit, theirs, "resid_pearson")
    assert_allclose(fit.predict(which="linear"), theirs.predict(which="linear"), atol=1e-6)


@pytest.mark.parametrize(
    ("model", "total", "volume", "family", "options"),
    [
        (cm.Poisson, "claims", "volume", sm.families.Poisson(), {}),
        (cm.Gamma, "loss", "claims", sm.families.Gamma(LOG), {}),
        (cm.Tweedie, "loss", "volume", sm.families.Tweedie(LOG, 1.4), {"power": 1.4}),
    ],
)
def test_an_average_with_var_weights(data, model, total, volume, family, options, tmp_path):
    data = data[data[volume] > 0].assign(mean=lambda d: d[total] / d[volume])
    fit = model.from_formula("mean ~ area + x", data, var_weights=volume, **options).fit()
    glm = smf.glm("mean ~ area + x", data, family=family, var_weights=data[volume]).fit(tol=1e-13)
    same(fit, glm, "fittedvalues", "resid_response", *MEASURES)
    # Ours is by maximum likelihood, and statsmodels' by Pearson's statistic.
    assert fit.scale == approx(glm.scale, rel=0.35)
    fit.save(tmp_path / "fit.json")
    for prices in (fit.predict(), cm.load(tmp_path / "fit.json").predict(data[["area", "x"]])):
        assert_allclose(prices, glm.fittedvalues, 1e-6)
    role = {"counts" if model is cm.Gamma else "exposure": volume}
    totals = model.from_formula(f"{total} ~ area + x", data, **role, **options)
    assert fit.llf == approx(totals.fit().llf)
    assert np.ptp(cm.backtest({"mean": fit, "total": totals}).deviance) < 1e-9
    with pytest.raises(TypeError, match="leave out"):
        model.from_formula("mean ~ x", data, var_weights=volume, **role)


def test_weights_that_give_no_whole_claims_are_refused(data):
    with pytest.raises(cm.DataError, match="claims times var_weights is not a whole number"):
        cm.Poisson.from_formula(F, data, var_weights="volume")


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
@pytest.mark.parametrize("slope", [False, True])
def test_the_linear_mixed_model(data, slope):
    model = cm.Hachemeister if slope else cm.BuhlmannStraub
    fit = model.from_formula("ratio ~ x", data, groups="policy").fit(method="ml")
    theirs, null = (
        smf.mixedlm(
            f"ratio ~ {x}", data, groups="policy", re_formula=f"~{x}" if slope else None
        ).fit(reml=False)
        for x in ("x", "1")
    )
    assert (fit.scale, fit.llnull) == approx((theirs.scale, null.llf), rel=1e-3)
    assert_allclose(*(pd.DataFrame(each.random_effects) for each in (fit, theirs)), atol=5e-3)
    assert fit.deviance == approx(fit.pearson_chi2) == approx((theirs.resid**2).sum(), rel=2e-3)
    assert_allclose(fit.predict(data, which="linear"), theirs.predict(data), rtol=1e-4)
    with pytest.raises(NotImplementedError, match="needs maximum likelihood"):
        fit.model.fit(method="reml").llr  # noqa: B018


def test_random_effects_and_the_linear_predictor_give_the_premium(data):
    fit = cm.PoissonLognormal.from_formula(F, data, groups="policy", exposure="volume").fit()
    effects = pd.DataFrame(fit.random_effects).loc["policy"][data.policy].to_numpy()
    assert_allclose(np.exp(fit.predict(which="linear") + effects), fit.fittedvalues)


@pytest.mark.parametrize("model", [cm.Poisson, cm.BuhlmannStraub, cm.MultiplicativeCredibility])
def test_missing(data, model):
    data.loc[[3, 9], "x"] = np.nan
    assert model.from_formula(F, data, groups="policy", missing="drop").nobs == len(data) - 2
    assert model(data.claims, data[["x"]], groups=data.policy, missing="drop").nobs == len(data) - 2
    for word in ("raise", "none"):
        with pytest.raises(cm.DataError, match=r"x is missing in 2 rows \(3, 9\)"):
            model.from_formula(F, data, groups="policy", missing=word)
    with pytest.raises(ValueError, match="missing must be one of"):
        model.from_formula(F, data, groups="policy", missing="omit")


@pytest.mark.parametrize("name", ["hc0", "HC1", "Cluster"])
def test_cov_type(data, name):
    options = {"cov_kwds": {"groups": pd.factorize(data.policy)[0]}} if name == "Cluster" else {}
    fit = cm.Poisson.from_formula(F, data).fit(cov_type=name, **options)
    same(fit, smf.poisson(F, data).fit(cov_type=name.lower(), disp=0, **options), "bse")
    assert ("equals HC0" in str(fit.summary())) == (name == "HC1")


@pytest.mark.parametrize(
    ("model", "method"),
    [
        (cm.PoissonLognormal, "newton"),
        (cm.BuhlmannStraub, "ml"),
        (cm.MultiplicativeCredibility, "moments"),
    ],
)
def test_tol_and_callback(data, model, method):
    model, steps, fewer = model.from_formula(F, data, groups="policy"), [], []
    fit = model.fit(method=method, callback=steps.append, full_output=False, skip_hessian=True)
    rough = model.fit(method=method, callback=fewer.append, tol=0.01)
    assert_allclose(steps[-1][1:], fit.params[1 : len(steps[-1])], rtol=1e-4)
    assert 0 < len(fewer) < len(steps) and rough.converged
    assert ((rough.params - fit.params).abs() < 0.1 * fit.bse).all()


def test_a_design_matrix_is_priced(data):
    fit = cm.Poisson.from_formula(F, data).fit()
    assert_allclose(fit.model.predict(fit.params, fit.model.exog), fit.fittedvalues)
    assert_allclose(fit.predict(pd.DataFrame(fit.model.exog), transform=False), fit.fittedvalues)
    with pytest.raises(cm.DataError, match="with 4 columns"):
        fit.predict(np.ones((2, 3)))


def test_names_in_summaries_stay_text(data):
    fit = cm.PoissonGamma.from_formula("claims ~ x", data).fit()
    for summary in (fit.summary, fit.summary2):
        shown = summary(yname="<b>y", xname=["base", "50%_<i>"])
        assert "<b>y" in str(shown) and "alpha" in str(shown) and r"50\%\_" in shown.as_latex()
        assert "&lt;i&gt;" in shown.as_html() and "<b>" not in shown._repr_html_()
    with pytest.raises(ValueError, match="xname needs 2 names"):
        fit.summary(xname=["a"])


def test_pairs_with_a_level_without_claims_have_no_test(data):
    with pytest.warns(cm.BoundaryWarning):
        fit = cm.Poisson.from_formula("I(claims * (area != 'c')) ~ area", data).fit()
    table = fit.t_test_pairwise("area").result_frame
    assert table["pvalue-hs"].tolist() == approx([fit.pvalues.iloc[1], np.nan, np.nan], nan_ok=True)
    with pytest.raises(ValueError, match="Did you mean 'area'"):
        fit.t_test_pairwise("aera")


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (
            lambda d: cm.Lognormal.from_formula("amount ~ x", d, var_weights="volume"),
            "Fit Gamma|fit Gamma",
        ),
        (lambda d: cm.Poisson.from_formula(F, d, weights="volume"), "as exposure="),
        (lambda d: cm.Poisson.from_formula(F, d, exposur="volume"), "Did you mean 'exposure'"),
        (lambda d: cm.Poisson.from_formula(F, d).fit(gtol=1e-8), "Use tol="),
        (lambda d: cm.Buhlmann.from_formula(F, d, groups="policy").fit(reml=False), "method='ml'"),
    ],
)
def test_what_cannot_apply_says_why(data, call, words):
    with pytest.raises(TypeError, match=words):
        call(data)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (cm.PoissonGamma, {"groups": "policy", "exposure": "exposure", "zero_inflation": "~ 1"}),
        (cm.Pareto, {"deductible": 200, "limit": 3000}),
        (cm.GLMMCredibility, {"groups": "policy", "exposure": "exposure", "family": "tweedie"}),
    ],
)
def test_quantile_residuals_are_normal_under_the_model(model, options):
    data = cm.datasets.simulate_portfolio(1200, 2, frequency=1.5, mixing="lognormal")
    rng, y = np.random.default_rng(0), "claims" if "zero_inflation" in options else "amount"
    data["amount"] = rng.gamma(data.claims, 1000 * data.level**0.5)
    if model is cm.Pareto:
        data = data.assign(amount=3000 * rng.pareto(3, len(data))).query("amount > 200")
    data["claims"] *= rng.random(len(data)) < 0.8
    fit = model.from_formula(f"{y} ~ age", data, **options).fit()
    assert stats.kstest(fit.resid_quantile(), "norm").statistic < 0.025
    assert fit.resid_quantile(1).equals(fit.resid_quantile(1))
    assert not fit.resid_quantile(1).equals(fit.resid_quantile(2))


def test_quantile_residuals_lie_within_their_steps(data):
    fit = cm.Poisson.from_formula(F, data).fit()
    law, z = stats.poisson(fit.fittedvalues), fit.resid_quantile()
    assert (stats.norm.sf(z) <= law.sf(data.claims - 1) + 1e-9).all()
    assert (stats.norm.sf(z) >= law.sf(data.claims) - 1e-9).all()
    fit = cm.Gamma.from_formula("amount ~ x", data).fit()
    law = stats.gamma(1 / fit.scale, scale=fit.fittedvalues * fit.scale)
    assert_allclose(fit.resid_quantile(), stats.norm.ppf(law.cdf(data.amount)), atol=1e-8)


_ARGUMENTS = {"params": lambda fit: fit.params, "r_matrix": lambda fit: np.eye(len(fit.params))[:1]}
_OURS = (NotImplementedError, cm.UndefinedMomentError)


@pytest.mark.filterwarnings("ignore::credmodels.BoundaryWarning")
@pytest.mark.parametrize("case", cases.TYPICAL, ids=cases.names)
def test_nothing_of_statsmodels_crashes(case):
    fit, worked = case.fitted, set()
    theirs = GenericLikelihoodModel, GenericLikelihoodModelResults, GLMResults, DiscreteResults
    known = {name for each in theirs for name in dir(each)}
    known |= {*MEASURES, "llr_pvalue", "prsquared", "scale", "random_effects", "resid_quantile"}
    slow = {"fit", "bootstrap", "remove_data", "covjhj", "bsejhj", "covjac", "bsejac", "summary"}
    for owner in (fit, fit.model):
        for name in (e for e in dir(owner) if e in known - slow and e[0] != "_"):
            try:
                if inspect.ismethod(found := getattr(owner, name)):
                    needs = inspect.signature(found).parameters.values()
                    needs = [
                        e.name for e in needs if e.default is e.empty and e.kind < e.VAR_POSITIONAL
                    ]
                    if set(needs) <= set(_ARGUMENTS):
                        found(*(_ARGUMENTS[each](fit) for each in needs))
                worked.add(name)
            except _OURS as error:
                assert len(str(error).split()) > 5, name
            except cm.DataError as error:
                assert "Crossed groups" in str(error)
    assert worked > {"summary2", "scale", "t_test", "resid_response"}
    assert summary_model(fit)["Model:"] == case.model.__name__
    assert f"{fit.params.iloc[0]:.4f}" in str(summary_col([fit]))


def test_defaults_that_are_spelt_out_change_nothing(data, tmp_path):
    model = cm.Poisson.from_formula(F, data, drop_cols=None, hasconst=True)
    fit = model.fit(method="IRLS", use_t=False, retall=False)
    assert fit.cov_params(cov_p=None).equals(model.fit().cov_params())
    assert fit.bootstrap(2, method="nm", disp=0, store=1)[0].equals(fit.bootstrap(2)[0])
    assert fit.predict(linear=True).equals(fit.get_prediction(which="linear").predicted)
    with pytest.raises(TypeError, match="exposur"):
        fit.predict(which="linear", exposur=2)
    fit.save(tmp_path / "fit.json")
    assert "Deviance:" in summary_model(fit).keys() - summary_model(cm.load(tmp_path / "fit.json"))


def test_covariates_named_like_tweedies_shapes_are_not_taken_for_them(data):
    data = data.assign(power=data.x, dispersion=data.year)
    plain, clash = (
        cm.Tweedie.from_formula(f"loss ~ {terms}", data).fit()
        for terms in ("x + year", "power + dispersion")
    )
    same(clash, plain, "scale", "deviance", "pearson_chi2")


def test_the_null_model_counts_repeated_rows(data):
    fit = cm.Poisson.from_formula(F, data, exposure="volume", freq_weights="repeats").fit()
    glm = smf.glm(
        F, data, exposure=data.volume, freq_weights=data.repeats, family=sm.families.Poisson()
    ).fit()
    same(fit, glm, "deviance", "pearson_chi2", "null_deviance", "llnull")


def test_the_null_model_keeps_its_shape_parameters(data):
    fit = cm.PoissonGamma.from_formula("claims ~ area", data).fit()
    same(fit, smf.negativebinomial("claims ~ area", data).fit(disp=0), "llr_pvalue", rtol=1e-4)


def test_pearson_residuals_of_weighted_ratios(data):
    fit = cm.BuhlmannStraub.from_formula("ratio ~ x", data, groups="policy", weights="volume").fit()
    assert_allclose(fit.resid_pearson, (data.ratio - fit.fittedvalues) * np.sqrt(data.volume))
