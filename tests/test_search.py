"""The search for the optimum: it wastes no iterations, and says why if it gives up."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import credmodels as cm
from credmodels.distributions.kernels.gamma import GammaKernel
from credmodels.distributions.laws import GammaLaw, InverseGaussianLaw, LognormalLaw, PointLaw
from credmodels.distributions.terms import EXACT, Rows
from credmodels.estimation.fitting import objective
from credmodels.estimation.fitting.optimiser import PATIENCE, Point, Problem, maximise
from credmodels.models.mixed.engine.crossed import _compress_factors

pytestmark = pytest.mark.filterwarnings("ignore::credmodels.BoundaryWarning")


@pytest.fixture(scope="module")
def book():
    """Fifty policies without extra zeros or heterogeneity."""
    rng = np.random.default_rng(3)
    policy = np.arange(50).repeat(4)
    rows = pd.DataFrame({"policy": policy, "sector": policy % 7, "make": rng.integers(7, size=200)})
    rows["area"] = rng.choice(["a", "b", "c"], 50)[policy]
    rows["x"] = rng.normal(size=200)
    level = rng.gamma(4, 1 / 4, 50)[policy] * np.exp(rng.normal(0, 0.25, 7))[rows.make]
    rows["claims"] = rng.binomial(4, np.minimum(0.2 * level, 1))
    rows["amount"] = rng.gamma(2, 500 * np.exp(0.2 * rows.x) / level)
    return rows


def in_logit(a, b):
    """The problem of maximising a·p - b·p² in x = log p."""

    def value(x, derivatives):
        p = np.exp(x)
        return Point((a * p - b * p**2)[0], a * p - 2 * b * p**2, np.diag(a * p - 4 * b * p**2))

    return Problem(value, np.array([-30.0]), np.array([30.0]), np.array([False]))


def test_a_logit_that_creeps_to_its_bound_leaps_there():
    optimum = maximise(in_logit(-3.0, 10.0), np.array([-1.0]), 200)
    assert optimum.converged
    assert optimum.x[0] == -30
    assert optimum.iterations < 8


@pytest.mark.parametrize("best", [1e-2, 1e-3, 1e-4])
def test_a_small_share_is_not_taken_for_none(best):
    optimum = maximise(in_logit(2000 * best, 1000.0), np.array([-1.0]), 200)
    assert np.exp(optimum.x[0]) == pytest.approx(best, rel=1e-3)


def test_a_share_comes_back_from_zero_if_it_is_wanted():
    optimum = maximise(in_logit(2.0, 1000.0), np.array([-30.0]), 200)
    assert np.exp(optimum.x[0]) == pytest.approx(1e-3, rel=1e-3)


def test_a_book_without_extra_zeros_gets_the_plain_fit_in_few_steps(book):
    options = {"groups": ["sector", "policy"]}
    plain = cm.PoissonGamma.from_formula("claims ~ area", book, **options).fit()
    fit = cm.PoissonGamma.from_formula("claims ~ area", book, zero_inflation="~ 1", **options).fit()
    assert fit.converged
    assert fit.llf == pytest.approx(plain.llf, abs=1e-7)
    assert fit.mle_retvals["iterations"] < 50


def bowl(hessian_share):
    """A quadratic whose optimum is at zero, and whose second curvature is misreported."""

    def value(x, derivatives):
        return Point(-x @ x / 2, -x, -np.diag([1.0, hessian_share]))

    return Problem(value, np.full(2, -np.inf), np.full(2, np.inf), np.zeros(2, dtype=bool))


def test_steps_that_circle_within_the_noise_have_arrived():
    optimum = maximise(bowl(0.5), np.array([1.0, 1e-4]), 200)
    assert optimum.converged
    assert optimum.iterations < 10


def test_a_climb_that_gets_nowhere_stops_early_and_names_the_coordinate():
    optimum = maximise(bowl(1e5), np.array([1.0, 2.0]), 200)
    assert not optimum.converged
    assert optimum.iterations <= PATIENCE + 2
    assert optimum.wandering == 1


def test_slow_but_real_progress_is_not_stopped():
    optimum = maximise(bowl(20.0), np.array([1.0, 2.0]), 400)
    assert optimum.converged
    assert abs(optimum.x[1]) < 0.02


def test_a_stuck_fit_says_why_once_and_keeps_the_reason(book, monkeypatch):
    def with_stiff_shape(problem, x, *arguments):
        honest = problem.objective

        def misreported(x, derivatives):
            point = honest(x, derivatives)
            if derivatives:
                # Newton's step in the shape then gains only 2e-5.
                point.hessian[-1, -1] = -(point.gradient[-1] ** 2) / 2e-5
            return point

        problem.objective = misreported
        return maximise(problem, x, *arguments)

    monkeypatch.setattr(objective, "maximise", with_stiff_shape)
    model = cm.Gamma.from_formula("amount ~ area", book)
    with pytest.warns(ConvergenceWarning, match="estimate of c would not settle") as caught:
        fit = model.fit(start_params=[7.0, 0.0, 0.0, 2.0])
    assert len(caught) == 1
    assert not fit.converged
    assert "would not settle" in fit.check().loc["convergence", "advice"]
    assert "would not settle" in " ".join(str(fit.summary()).split())


@pytest.mark.parametrize("law", [PointLaw(), LognormalLaw(), InverseGaussianLaw()])
@pytest.mark.parametrize("c", [0.3, 2.0, 400.0])
def test_the_gamma_kernel_has_exact_derivatives_in_its_shape(law, c):
    rng = np.random.default_rng(1)
    counts = rng.integers(1, 4, size=(3, 5)).astype(float)
    rows = Rows(rng.gamma(c * counts, 1 / c), weight=rng.integers(3, size=(3, 5)), counts=counts)
    eta = rng.normal(0, 0.1, (3, 5))
    kernel = GammaKernel(law)
    shape = np.array([0.4] * len(law.shapes) + [kernel.row_shapes[0].internal(c)])
    step = np.zeros(len(shape))
    step[-1] = 1e-5 * abs(shape[-1])

    terms = kernel.terms(rows, eta, shape, EXACT, True)
    up, down = (kernel.terms(rows, eta, shape + move, EXACT, True) for move in (step, -step))

    def slope(name):
        return (getattr(up, name) - getattr(down, name)) / (2 * step[-1])

    assert len(terms.d_shape) == len(shape)
    np.testing.assert_allclose(terms.d_shape[-1], slope("value"), rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(terms.dd_shape[-1], slope("d_shape"), rtol=1e-5, atol=1e-4)
    np.testing.assert_allclose(terms.cross[-1], slope("d_eta"), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("sd", [0.0, 0.05, 3.0])
def test_the_gamma_laws_slopes_are_those_of_its_density(sd):
    law, z, shape = GammaLaw(), np.linspace(-3, 1, 9), np.array([sd])
    _, slope, curvature = law.density_slopes(z, shape)
    _, by_differences, twice = super(GammaLaw, law).density_slopes(z, shape)
    np.testing.assert_allclose(slope, by_differences, rtol=1e-4, atol=1e-5)
    np.testing.assert_allclose(curvature, twice, rtol=1e-4)


def test_a_shrunk_fit_settles_where_its_elasticity_is_hardly_determined(book):
    formula = "amount ~ area + shrink(make) + smooth(x)"
    fit = cm.Lognormal.from_formula(formula, book, groups="policy", heterogeneity="power").fit()
    assert fit.converged
    assert fit.mle_retvals["iterations"] < 60


@pytest.mark.parametrize("shape", [(40, 4, 6), (5, 5, 6), (6, 30, 2)])
def test_a_crossed_risk_keeps_no_more_factors_than_it_has_rows(shape):
    factors = np.random.default_rng(0).normal(size=shape)
    fewer = _compress_factors(factors)
    assert len(fewer) <= shape[1]
    np.testing.assert_allclose(
        np.einsum("jtr,jur->tur", fewer, fewer), np.einsum("jtr,jur->tur", factors, factors)
    )
