"""Several levels on real portfolios.

The figures with ``n_quad=1`` are glmmTMB 1.1.5's, whose levels have a log of mean zero. Those of
the panels are from a separate implementation by automatic differentiation.
"""

import cases
import numpy as np
import pytest
from numpy.testing import assert_allclose
from portfolios import TERMS, belgian, french_2017
from pytest import approx

import credmodels as cm

pytestmark = pytest.mark.filterwarnings(
    "ignore::credmodels.BoundaryWarning", "ignore::credmodels.FitWarning"
)
LEVELS = {
    "B": (belgian, "(1 | district/postcode)"),
    "Fn": (french_2017, "(1 | make/model)"),
    "Fc": (french_2017, "(1 | department) + (1 | model)"),
}


@pytest.mark.parametrize(
    ("family", "name", "llf", "outer", "inner", "intercept", "slope", "holdout"),
    [
        ("poisson", "B", -49670.1516, 0.021203, 0.009965, -2.05463, -0.13334, 17548.21),
        ("poisson", "Fn", -30166.2016, 0.000998, 0.004097, -2.44589, -0.21925, 10712.80),
        ("poisson", "Fc", -30139.1354, 0.013777, 0.004592, -2.43250, -0.22209, 10692.39),
        ("gamma", "B", -105527.3385, 0, 0.205073, 7.03854, -0.23830, 7596.60),
        ("gamma", "Fn", -63610.4659, 0, 0.060871, 6.34596, -0.26610, 2283.15),
        ("gamma", "Fc", -63562.6158, 0.031334, 0.047870, 6.37073, -0.28562, 2290.77),
    ],
)
def test_one_node_reproduces_glmmtmb(
    real, family, name, llf, outer, inner, intercept, slope, holdout
):
    counts, (load, bars) = family == "poisson", LEVELS[name]
    train, test = (each if counts else each[each.nclaims == 1] for each in load(real))
    formula, roles = (
        f"{'nclaims' if counts else 'amount'} ~ {TERMS} + {bars}",
        {"exposure": "expo"} if counts else {},
    )
    fit = cm.GLMMCredibility.from_formula(formula, train, family=family, **roles).fit(n_quad=1)
    assert fit.converged and fit.llf == approx(llf, abs=2e-4)
    assert_allclose([fit.params.iloc[-1], fit.params.sigma2], [outer, inner], rtol=1e-3, atol=2e-6)
    shift = (1 if counts else -1) * (outer + inner) / 2
    assert_allclose(fit.params[:2], [intercept + shift, slope], atol=3e-4)
    # glmmTMB predicts at the modes, and we by posterior means.
    assert cm.compare([fit], test).deviance.item() * len(test) == approx(
        holdout, rel=2e-4 if counts else 0.02
    )


@pytest.mark.parametrize(
    ("cell", "heterogeneity", "llf", "shapes", "deviance"),
    [
        (False, "power", -119881.8023, [np.exp(1.01064), -0.69560], 0.482262),
        (True, None, -119991.9068, [np.exp(0.11923), 0.13806], 0.483658),
        (True, "power", -119575.3893, [np.exp(1.37347), -0.76952, 0.15380], 0.479853),
    ],
)
def test_the_french_panel(real, cell, heterogeneity, llf, shapes, deviance):
    fit, score = french(real, "", cell, heterogeneity)
    assert (
        fit.converged and fit.llf == approx(llf, abs=1e-3) and score == approx(deviance, abs=2e-6)
    )
    assert_allclose(fit.params[-len(shapes) :], shapes, rtol=1e-4)


def french(real, more, cell, heterogeneity):
    data = real("french_motor_panel")
    fit = cm.PoissonGamma.from_formula(
        "NbClaim ~ Usage + VehType + VehPower" + more,
        data[data.Year < 2007],
        groups=["Usage:VehType:VehPower"] * cell + ["IDpol"],
        exposure="Expo",
        heterogeneity=heterogeneity,
    ).fit()
    return fit, cm.compare([fit], data[data.Year == 2007]).deviance.item()


def test_the_french_panel_by_vehicle_type(real):
    fit, score = french(real, "", False, "~ VehType")
    assert fit.converged and fit.llf > -120233.101 and score == approx(0.48555, abs=1e-5)


@cases.costly
def test_the_french_panel_at_the_latest_year(real):
    assert french(real, " + latest(Year)", True, "power")[1] < 0.4790


def test_wisconsin(real):
    terms = "LnCoverage + lnDeduct + TypeCity + TypeCounty + TypeMisc + TypeSchool + TypeTown"
    fit = cm.PoissonGamma.from_formula(
        f"Freq ~ {terms}", real("wisconsin_policies"), groups="PolicyNum", heterogeneity="power"
    ).fit()
    assert fit.llf == approx(-5540.92324, abs=1e-4)
    assert_allclose(fit.params[-2:], [np.exp(0.10959), 0.37199], rtol=1e-4)
