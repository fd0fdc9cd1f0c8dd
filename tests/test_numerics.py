"""Accuracy in the tails and near the limits, against mpmath."""

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from scipy import stats

import credmodels as cm
from credmodels.distributions.laws import GammaLaw, InverseGaussianLaw, LindleyLaw, LognormalLaw
from credmodels.distributions.mixing import LAWS
from credmodels.distributions.quadrature import Tilt
from credmodels.distributions.special import harmonic, log_rise
from credmodels.distributions.terms import EXACT

mp.mp.dps = 50
RISKS = [(0, 1e-4), (0, 3.0), (1, 0.01), (4, 2.0), (0, 5e3), (3000, 40.0), (5000, 5100.0)]


@pytest.mark.parametrize("v", [1e-13, 1e-7, 0.04, 0.06, 1.0, 300.0])
@pytest.mark.parametrize("n", [0, 1, 2, 7.5, 4000])
def test_rising_factorials_and_their_derivatives(n, v):
    a = 1 / mp.mpf(v)
    assert log_rise(n, v) == approx(
        float(mp.loggamma(a + n) - mp.loggamma(a) - n * mp.log(a)), rel=1e-13, abs=1e-12
    )
    for power in (1, 2, 3):
        exact = (
            (-1) ** power
            * a**power
            * (mp.psi(power - 1, a) - mp.psi(power - 1, a + n))
            / mp.factorial(power - 1)
        )
        assert harmonic(np.array([n]), np.array([v]), power)[0] == approx(float(exact), rel=1e-11)


@pytest.mark.parametrize("v", [1e-8, 0.01, 1.0, 50.0, 1e4])
@pytest.mark.parametrize(("n", "s"), RISKS)
def test_inverse_gaussian_quadrature_against_bessel_functions(n, s, v):
    root, v_ = mp.sqrt(1 + 2 * mp.mpf(v) * s), mp.mpf(v)
    # K of half-integer order is a finite sum.
    order, term, total = max(n - 1, 0), mp.mpf(1), mp.mpf(1)
    for j in range(order):
        term *= (order + j + 1) * (order - j) * v_ / (2 * root * (j + 1))
        total += term
    exact = (1 - root) / v_ - n * mp.log(root) + mp.log(total)
    assert InverseGaussianLaw().log_m(n, s, np.sqrt([v])) == approx(float(exact), abs=2e-10)


@pytest.mark.parametrize("sigma", [1e-5, 0.3, 1.7, 5.0, 10.0])
@pytest.mark.parametrize(("n", "s"), RISKS)
def test_lognormal_quadrature(n, s, sigma):
    with mp.workdps(25):
        s2 = mp.mpf(sigma) ** 2
        root = mp.lambertw(s * s2 * mp.exp(s2 * (n - 0.5)))
        mode, width = s2 * (n - 0.5) - root, mp.sqrt(s2 / (1 + root))

        def log(u):
            return n * u - s * mp.exp(u) - (u + s2 / 2) ** 2 / (2 * s2)

        points = [mode + each * width for each in (-60, -20, -8, -3, -1, 0, 0.5, 1, 2, 4, 9)]
        area = mp.quad(lambda u: mp.exp(log(u) - log(mode)), points)
        exact = float(mp.log(area) + log(mode) - mp.log(2 * mp.pi * s2) / 2)
    assert LognormalLaw().log_m(n, s, np.array([sigma])) == approx(exact, abs=2e-10)


@pytest.mark.parametrize(
    ("law", "shape"),
    [
        *((GammaLaw(), x) for x in (1e-6, 0.3, 1.0, 2.5)),
        *((LindleyLaw(), w) for w in (0, 1e-6, 0.4, 1)),
    ],
)
def test_closed_forms_agree_with_their_densities(law, shape):
    (n, s), shape = np.transpose(RISKS), np.array([float(shape)])
    assert_allclose(
        law.integrate(Tilt(n, s), shape, EXACT, False).value, law.log_m(n, s, shape), atol=1e-9
    )


@pytest.mark.parametrize("name", LAWS)
def test_every_law_has_mass_one_and_mean_one(name):
    law = LAWS[name]()
    for shape in law.starts(0.3):
        assert_allclose(
            law.integrate(Tilt(np.arange(2.0), np.zeros(2)), shape, EXACT, False).value,
            0,
            atol=1e-9,
        )


@pytest.mark.parametrize(
    "law",
    [
        cm.PoissonGamma.from_params(1e14, 1e14 / 3000),
        cm.PoissonInverseGaussian.from_params(3000, 1e-14),
        cm.PoissonLognormal.from_params(3000, 1e-14),
        cm.NegativeBinomialLognormal.from_params(3000, 1e-14, 1e-14),
        cm.TwoPoisson.from_params(0.3, 3000, 3000),
    ],
    ids=repr,
)
def test_the_poisson_limit_at_thousands_of_claims(law):
    k = np.array([0, 2500, 3000, 3600])
    assert_allclose(law.logpmf(k), stats.poisson.logpmf(k, 3000), atol=1e-7)
    assert law.premium(2, 7000) == approx(3000, rel=1e-7)


def test_the_geometric_limit():
    law, k = cm.NegativeBinomialLindley.from_params(r=3e11, theta=1e12), np.array([0, 1, 5, 300])
    assert_allclose(law.logpmf(k), stats.geom.logpmf(k + 1, 1 / 1.3), atol=1e-6)


def test_far_tails_keep_their_digits():
    law, k = cm.PoissonGamma.from_params(alpha=1.3, tau=10), np.array([3, 20, 100])
    assert_allclose(law.sf(k), stats.nbinom.sf(k, 1.3, 10 / 11), rtol=1e-8)
    assert law.cdf([-1, 1e12, np.inf]).tolist() == approx([0, 1, 1])


def test_a_lognormal_premium_conditions_on_the_total():
    """With two claims, one integral over their split gives the density of the total."""
    sigma, tau, total = 1.1, 0.6, 9.0
    u, split = np.linspace(-7, 7, 701)[:, None], 1 / (1 + np.exp(-np.linspace(-25, 25, 2001)))
    claim = stats.lognorm(sigma, scale=np.exp(u))
    odds = (claim.pdf(total * split) * claim.pdf(total * (1 - split)) * split * (1 - split)).sum(
        axis=1
    )
    odds *= stats.norm.pdf(u[:, 0], scale=tau)
    exact = odds @ np.exp(u[:, 0] + sigma**2 / 2) / odds.sum()
    law = cm.Lognormal.from_params(mu=0, sigma=sigma, tau=tau)
    assert law.premium(2, total) == approx(exact, rel=1e-6)
    rng = np.random.default_rng(0)
    totals = rng.lognormal(rng.normal(0, tau, (200_000, 1)), sigma, (200_000, 5)).sum(axis=1)
    grid = np.geomspace(totals.min(), totals.max(), 60)
    premiums = np.exp(np.interp(np.log(totals), np.log(grid), np.log(law.premium(5, grid))))
    assert premiums.mean() == approx(law.mean(), rel=5e-3)


@pytest.mark.parametrize("model", [cm.PoissonExponential, cm.PoissonLindley])
def test_standard_errors_at_millions_of_claims(model):
    """Counts this large show each risk's level, so the information is that of the law itself."""
    fit = model(np.random.default_rng(0).gamma(2, 1e6, 50).round()).fit()
    shape = 1 if model is cm.PoissonExponential else 2
    assert fit.converged and fit.bse.item() == approx((50 * shape) ** -0.5, rel=1e-4)
