"""Shrunk terms agree with mgcv on the Swedish motorcycles. ``referees/shrink.R`` made its figures.

Its optimiser "efs" reaches the same fixed point as we do. Its Newton's method also differentiates
the rows' weights, and so it ends nearby.

A gamma fit weighs its levels by Pearson's dispersion, which is also the one that mgcv is given. The
fit's ``scale`` remains a likelihood estimate, so it is not compared.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from scipy import stats

import credmodels as cm

MGCV = json.loads((Path(__file__).parent / "referees" / "shrink.json").read_text())
FREQUENCY = "shrink(zon) + smooth(mcklass) + smooth(agarald, edges=[20, 25, 30, 35, 40, 50, 60])"
SEVERITY = "shrink(zon) + smooth(fordald, edges=[1, 3, 5, 10, 15])"
#: The largest levels: zone 4, class 3, an owner of 41 to 50, and a vehicle of 6 to 10 years.
BASE = pd.DataFrame(
    {"zon": [4], "mcklass": 3, "agarald": 45, "fordald": 8, "duration": 1.0, "antskad": 1}
)
#: Each fit, and the case in mgcv's figures that it must match.
CASES = {"frequency": "frequency", "totals": "severity", "averages": "severity"}


@pytest.fixture(scope="module")
def fits(real):
    policies = real("swedish_motorcycle").query("duration > 0")
    claims = policies.query("antskad > 0").eval("average = skadkost / antskad")
    models = {
        "frequency": cm.Poisson.from_formula(
            f"antskad ~ {FREQUENCY}", policies, exposure="duration"
        ),
        "totals": cm.Gamma.from_formula(f"skadkost ~ {SEVERITY}", claims, counts="antskad"),
        "averages": cm.Gamma.from_formula(f"average ~ {SEVERITY}", claims, var_weights="antskad"),
    }
    return {name: model.fit() for name, model in models.items()}


def price(fit, **changes):
    return fit.predict(BASE.assign(**changes)).item()


def tables_by_term(fit):
    """Each term's relativities, with the standard error of their logs. The base is ``BASE``."""
    table = cm.relativities(fit, base="largest")
    table["se"] = np.log(table["upper"] / table["relativity"]) / stats.norm.ppf(0.975)
    return [table.loc[term] for term in fit.terms().index]


@pytest.mark.parametrize("name", CASES)
def test_variances_and_base_rate_match_fellner_schall(fits, name):
    fit, mgcv = fits[name], MGCV[CASES[name]]["efs"]
    assert fit.converged
    assert_allclose(fit.terms()["variance"], mgcv["variances"], rtol=1e-4)
    assert_allclose(fit.terms()["edf"], mgcv["edf"], rtol=1e-4)
    assert price(fit) == approx(mgcv["base_rate"], rel=1e-4)


@pytest.mark.parametrize("name", CASES)
def test_every_relativity_with_its_error_and_credibility(fits, name):
    terms = MGCV[CASES[name]]["efs"]["terms"]
    for table, mgcv in zip(tables_by_term(fits[name]), terms, strict=True):
        for column in ("relativity", "se", "z"):
            assert_allclose(table[column], mgcv[column], rtol=1e-4, atol=1e-12, err_msg=column)


@pytest.mark.parametrize("name", CASES)
def test_exact_reml_is_near(fits, name):
    fit, mgcv = fits[name], MGCV[CASES[name]]["newton"]
    assert_allclose(fit.terms()["variance"], mgcv["variances"], rtol=0.07)
    assert price(fit) == approx(mgcv["base_rate"], rel=0.01)
    for table, term in zip(tables_by_term(fit), mgcv["terms"], strict=True):
        assert_allclose(table["relativity"], term["relativity"], rtol=0.01)


def test_the_likelihood_leaves_out_the_prior(fits):
    assert fits["frequency"].llf == approx(MGCV["frequency"]["efs"]["llf"], abs=1e-3)


def test_an_unseen_zone_has_no_effect_and_the_last_band_has_no_end(fits):
    rate = price(fits["frequency"], zon=99, agarald=120)
    assert rate == approx(MGCV["frequency"]["efs"]["unseen_zone_rate"], rel=1e-4)


def test_the_effects_are_centred_by_their_priors(fits):
    # mgcv centres a smooth over the rows, so these are from a separate implementation in NumPy.
    fit = fits["frequency"]
    assert fit.params["Intercept"] == approx(-4.434443, abs=1e-4)
    assert price(fit, zon=1) / price(fit, zon=99) == approx(2.991854, rel=1e-4)
