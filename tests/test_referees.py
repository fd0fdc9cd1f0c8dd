"""Agreement with R on unbalanced random panels. ``referees/run.R`` made the data and figures."""

import json
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx

import credmodels as cm

FOLDER = Path(__file__).parent / "referees"
R = json.loads((FOLDER / "figures.json").read_text())
RATIOS, COUNTS = (pd.read_csv(FOLDER / f"{name}.csv") for name in ("ratios", "counts"))
NEXT = RATIOS.drop_duplicates("risk").assign(year=10)
LEVELS = ["region", "sector", "risk"]


def build(model, terms="1", groups="risk"):
    return model.from_formula(f"ratio ~ {terms}", RATIOS, groups=groups, weights="weight")


@pytest.mark.parametrize("key", R["actuar"])
def test_actuar_hierarchies(key):
    depth, method = key.split()
    fit = build(cm.HierarchicalCredibility, groups=LEVELS[-int(depth) :]).fit(method)
    assert_allclose(fit.params[1:], R["actuar"][key]["variances"], rtol=1e-8)
    for level, premiums in enumerate(R["actuar"][key]["premiums"]):
        assert_allclose(fit.premiums(level=level)["premium"], premiums, rtol=1e-9)


@pytest.mark.parametrize("center", [False, True])
def test_actuar_regression(center):
    fit = build(cm.Hachemeister, "year").fit(center=center)
    assert_allclose(fit.predict(NEXT), R["regression"][str(center).lower()], rtol=1e-8)


@pytest.mark.parametrize("key", R["lmer"])
def test_lmer(key):
    name, method = key.split()
    fit = {
        "straub": lambda: build(cm.BuhlmannStraub),
        "covariates": lambda: build(cm.BuhlmannStraub, "year + C(region)"),
        "hierarchy": lambda: build(cm.HierarchicalCredibility, groups=LEVELS),
        "regression": lambda: build(cm.Hachemeister, "year"),
    }[name]().fit(method)
    theirs = R["lmer"][key]
    assert fit.converged and fit.llf == approx(theirs["llf"], abs=1e-7)
    found = fit.params["epv"], fit.params["Intercept"], fit.bse["Intercept"]
    assert found == approx((theirs["epv"], theirs["intercept"], theirs["se"]), rel=1e-5)
    assert_allclose(fit.predict(NEXT), theirs["premiums"], rtol=1e-6)


def test_glmmtmb_autoregression():
    fit = cm.RecursiveCredibility.from_formula(
        "ratio ~ 1", RATIOS, groups="risk", time="year"
    ).fit()
    assert fit.llf == approx(R["drift"]["llf"], abs=1e-6)
    assert_allclose(fit.params[1:], [R["drift"][name] for name in ("vhm", "rho", "epv")], rtol=1e-4)


def counts(model, **options):
    return model.from_formula("claims ~ x", COUNTS, groups="policy", exposure="exposure", **options)


def test_glmer():
    fit = counts(cm.PoissonLognormal).fit()
    intercept, slope, sigma2 = fit.params
    assert [intercept - sigma2 / 2, slope] == approx(R["glmer"]["coefficients"], abs=1e-4)
    assert (sigma2, fit.bse["x"]) == approx((R["glmer"]["sigma2"], R["glmer"]["se"]), rel=1e-3)


@pytest.mark.parametrize(
    ("family", "model"),
    [("poisson", cm.PoissonLognormal), ("nbinom2", cm.NegativeBinomialLognormal)],
)
def test_one_node_is_glmmtmbs_laplace_fit(family, model):
    fit = counts(model).fit(n_quad=1)
    assert fit.converged and fit.llf == approx(R["laplace"][family]["llf"], abs=1e-5)
    assert fit.params["sigma2"] == approx(R["laplace"][family]["sigma2"], rel=1e-4)


@pytest.mark.parametrize("classes", R["flexmix"])
def test_mixtures_reach_flexmix(classes):
    fit = counts(cm.PoissonMixture, n_components=int(classes)).fit()
    assert R["flexmix"][classes] - 1e-6 <= fit.llf
    assert fit.converged and fit.dist_params.filter(like="lambda").is_monotonic_increasing
