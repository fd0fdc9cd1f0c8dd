"""A new family touches nothing in comparison, pricing, plots, the report or saving."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from toy import Halves

import credmodels as cm

DATA = cm.datasets.simulate_portfolio(400, 5, frequency=0.6)
ROLES = {"groups": "policy", "exposure": "exposure"}


@pytest.fixture(scope="module")
def fit():
    return Halves.from_formula("claims ~ age", DATA, **ROLES).fit()


def test_it_gets_a_fit_with_covariances(fit):
    mixture = cm.TwoPoisson.from_formula("claims ~ age", DATA, **ROLES)
    same = [*fit.params[:-1], 0.5, 1 - fit.params["gap"]]
    assert fit.converged and fit.llf == approx(mixture.loglike(same))
    assert_allclose(fit.model.score(fit.params), 0, atol=1e-3)
    assert_allclose(fit.model.fit(cov_type="HC0").bse, fit.bse, rtol=0.6)
    assert "gap" in str(fit.summary())


def test_it_is_compared_and_tested(fit):
    plain = cm.Poisson.from_formula("claims ~ age", DATA, **ROLES).fit()
    table = cm.compare([plain, fit], DATA[DATA.year == 5])
    assert list(table.index) == ["Halves", "Poisson"] and table.deviance.is_monotonic_increasing
    small = Halves.from_formula("claims ~ 1", DATA, **ROLES).fit()
    test = cm.lr_test(small, fit)
    assert test.df == 2 and test.statistic == approx(2 * (fit.llf - small.llf))
    assert cm.relativities(fit).relativity.iloc[-1] == approx(np.exp(fit.params.iloc[2]))


@pytest.mark.usefixtures("blank_charts")
def test_it_is_plotted_and_reported(fit, tmp_path):
    for name in ("pp", "qq", "premium", "credibility", "relativity"):
        assert getattr(cm.plots, f"{name}_plot")(fit).has_data()
    assert cm.plots.lift_plot(fit, DATA).has_data()
    plt.close("all")
    cm.write_report(fit, tmp_path / "report.html", holdout=DATA)
    assert "Halves model of claims ~ age" in (tmp_path / "report.html").read_text("utf-8")


def test_it_prices_a_bonus_malus_system(fit):
    rate, gap = np.exp(fit.params["Intercept"]), fit.params["gap"]
    same = cm.TwoPoisson.from_params(0.5, rate * (1 - gap), rate * (1 + gap))
    sizes = cm.Exponential.from_formula("amount ~ 1", cm.datasets.simulate_claims(DATA)).fit()
    system, scale = cm.BonusMalus(fit, sizes), cm.BonusMalusScale(6, 3)
    assert_allclose(system.table(900), cm.BonusMalus(same, sizes).table(900))
    assert_allclose(system.premiums().frequency, fit.premiums().premium)
    assert_allclose(scale.relativities(fit), scale.relativities(same))


def test_it_is_saved(fit, tmp_path):
    fit.save(tmp_path / "model.json")
    for other in (cm.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(fit))):
        assert_allclose(other.predict(DATA), fit.fittedvalues)
