"""Tweedie losses. The real figures are from mgcv, glmmTMB 1.1.5 and a separate integration."""

import cases
import numpy as np
import pytest
from numpy.testing import assert_allclose
from portfolios import TERMS, belgian, french_2017
from pytest import approx
from scipy import special, stats

import credmodels as cm

pytestmark = pytest.mark.filterwarnings("ignore::credmodels.FitWarning")
WISCONSIN = "y ~ LnCoverage + lnDeduct + TypeCity + TypeCounty + TypeMisc + TypeSchool + TypeTown"


def compound(mean, power, phi):
    """The numbers of claims, their log probabilities, and the law of their total."""
    claims, order = mean ** (2 - power) / (phi * (2 - power)), (2 - power) / (power - 1)
    j = np.arange(1, 3 * claims + 3000)[:, None]
    return (
        stats.poisson.logpmf(j, claims),
        stats.gamma(j * order, scale=mean / (claims * order)),
        claims,
    )


@pytest.mark.parametrize("power", [1.02, 1.3, 1.6, 1.98])
@pytest.mark.parametrize("phi", [1e-3, 0.2, 5, 300])
def test_the_density_is_the_compound_sum(power, phi):
    (logs, totals, claims), x = compound(2, power, phi), np.array([1e-6, 0.3, 1.9, 2.5, 6])
    expected = [-claims, *special.logsumexp(logs + totals.logpdf(x), axis=0)]
    assert_allclose(cm.Tweedie.from_params(2, power, phi).logpdf([0, *x]), expected, 1e-9, 1e-8)


def test_a_given_power_and_the_interval_of_a_loss():
    data = cases.data()
    fit = cm.Tweedie.from_formula("loss ~ x", data, exposure="volume", power=1.4).fit()
    assert fit.params.power == 1.4 and fit.k_params == 3 and not fit.on_boundary
    assert (
        cm.lr_test(fit, cm.Tweedie.from_formula("loss ~ x", data, exposure="volume").fit()).df == 1
    )
    for volume in (1, 400):
        found = fit.get_prediction({"x": 0, "volume": volume}).summary_frame().iloc[0]
        logs, totals, claims = compound(found["mean"] / volume, 1.4, fit.params.dispersion / volume)
        below = np.exp(-claims) + np.exp(logs[:, 0]) @ totals.cdf(found.obs_ci_upper / volume)
        assert below == approx(0.975, abs=1e-5) and (found.obs_ci_lower == 0) == (volume == 1)


def test_premiums_are_posterior_means():
    data = cases.data()
    fit = cm.GLMMCredibility.from_formula(
        "loss ~ x", data, groups="policy", exposure="volume", family="tweedie"
    ).fit()
    rows, p = data[data.policy == "P004"], fit.params
    z = np.linspace(-9, 9, 361)
    level = np.exp(np.sqrt(p.sigma2) * z - p.sigma2 / 2)
    mean = np.exp(p.Intercept + p.x * rows.x.to_numpy())[:, None] * level
    own = rows.loss.to_numpy()[:, None] * mean ** (1 - p.power) / (1 - p.power)
    own -= rows.volume.to_numpy()[:, None] * mean ** (2 - p.power) / (2 - p.power)
    weight = special.softmax(own.sum(axis=0) / p.dispersion - z**2 / 2)
    assert_allclose(fit.predict(rows), rows.volume * (mean @ weight))


def test_the_glms(real):
    terms = "veh_value + veh_age + agecat + I(gender == 'M')"
    fit = cm.Tweedie.from_formula(
        f"claimcst0 ~ {terms}", real("australian_auto"), exposure="exposure"
    ).fit()
    assert fit.llf == approx(-58924.47607, abs=1e-4)
    assert_allclose(
        fit.params[["Intercept", "power", "dispersion"]], [6.023400, 1.570718, 174.7709], 1e-5
    )
    fit = cm.Tweedie.from_formula(WISCONSIN, real("wisconsin_policies")).fit()
    assert fit.llf == approx(-22140.31660, abs=1e-4)
    assert_allclose(fit.params.iloc[[0, 1, -2, -1]], [5.842529, 0.773551, 1.668691, 167.1795], 1e-5)


def test_the_glmm(real):
    model = cm.GLMMCredibility.from_formula(
        WISCONSIN, real("wisconsin_policies"), groups="PolicyNum", family="tweedie"
    )
    fit, laplace = model.fit(), model.fit(n_quad=1)
    assert (fit.llf, laplace.llf) == approx((-21636.27314, -21627.70171), abs=2e-4)
    assert_allclose(fit.params[-3:], [1.519332, 1.569403, 222.7801], 1e-4)
    assert_allclose(laplace.params[-3:], [1.615402, 1.568833, 222.9990], 1e-4)
    assert_allclose([fit.params.LnCoverage, fit.bse.LnCoverage], [0.941394, 0.0547], 1e-3)


@pytest.mark.parametrize(
    ("load", "bars", "llf", "shapes"),
    [
        pytest.param(
            belgian,
            "(1 | district/postcode)",
            -165050.9167,
            [0.226899, 1.627747, 134.4462, 0.006654],
            marks=cases.costly,
        ),
        (french_2017, "(1 | make/model)", -98501.0823, [0.077211, 1.502092, 177.7932, 0.001348]),
        (
            french_2017,
            "(1 | department) + (1 | model)",
            -98438.8423,
            [0.064455, 1.499361, 178.0006, 0.057358],
        ),
    ],
)
def test_several_levels_reproduce_glmmtmb_and_warn_of_noise(real, load, bars, llf, shapes):
    model = cm.GLMMCredibility.from_formula(
        f"amount ~ {TERMS} + {bars}", load(real)[0], exposure="expo", family="tweedie"
    )
    with pytest.warns(cm.FitWarning, match="too much credibility"):
        fit = model.fit(n_quad=1)
    assert fit.converged and fit.llf == approx(llf, abs=3e-4)
    assert_allclose(fit.params[-4:], shapes, 1e-3, 3e-5)
