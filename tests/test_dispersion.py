"""Noise within risks that the model cannot hold must not pass for differences between them."""

import warnings

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import credmodels as cm

pytestmark = pytest.mark.filterwarnings("ignore::credmodels.BoundaryWarning")


def warns(model):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit()
    return any(each.category is cm.FitWarning for each in caught)


@pytest.mark.parametrize("model", [cm.GammaGamma, cm.Pareto, cm.ExponentialLognormal])
@pytest.mark.parametrize("size", [8, 100])
def test_heavy_tails_without_any_difference_between_risks(model, size, tmp_path):
    amounts, groups = np.random.default_rng(0).lognormal(7, 1.3, 4000), np.arange(4000) // size
    with pytest.warns(cm.FitWarning, match="too much credibility. Cap the large claims"):
        fit = model(amounts, groups=groups).fit()
    fit.save(tmp_path / "model.json")
    assert "too much" in cm.load(tmp_path / "model.json").summary().extra_txt
    with pytest.warns(cm.FitWarning, match=f"{model.__name__} took noise"):
        cm.compare([fit, cm.Lognormal(amounts, groups=groups).fit()])


@pytest.mark.parametrize("model", [cm.PoissonGamma, cm.PoissonLognormal, cm.TwoPoisson])
def test_overdispersed_counts_in_large_groups(model):
    rng, groups = np.random.default_rng(0), np.arange(6000) // 100
    claims = rng.poisson(rng.gamma(1, 2, 6000))
    with pytest.warns(cm.FitWarning, match=r"vary (2\.9|3\.0)\d times.*NegativeBinomialLognormal"):
        model(claims, groups=groups).fit()
    assert not warns(cm.NegativeBinomialLognormal(claims, groups=groups))
    # Large true differences leave the credibility near one, whatever the noise.
    assert not warns(
        model(rng.poisson(rng.gamma(1, 2, 6000) * (1 + groups % 2 * 3)), groups=groups)
    )


def test_an_assumed_poisson_variance_is_checked():
    rng, groups = np.random.default_rng(0), np.arange(3000) // 50
    model = cm.BuhlmannStraub(rng.poisson(rng.gamma(1, 2, 3000)), groups=groups)
    with pytest.warns(cm.FitWarning, match="Leave out within='poisson'"):
        model.fit(within="poisson")


def test_a_table_of_repeated_rows_is_checked_as_its_rows_are():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"zone": np.arange(6000) // 100, "n": rng.poisson(rng.gamma(1, 2, 6000))})
    table = rows.value_counts().reset_index()
    assert warns(cm.PoissonGamma.from_formula("n ~ 1", table, groups="zone", freq_weights="count"))


@pytest.mark.parametrize(
    "sizes", [[2] * 150, [5] * 12, [3, 10, 200] * 4], ids=["many", "few", "mixed"]
)
def test_data_from_the_model_rarely_warn(sizes):
    rng, groups = np.random.default_rng(0), np.repeat(np.arange(len(sizes)), sizes)
    alarms = 0
    for _ in range(40):
        level, volume = rng.gamma(8, 1 / 8, len(sizes))[groups], rng.uniform(0.05, 2, len(groups))
        alarms += warns(
            cm.PoissonGamma(rng.poisson(volume * level), groups=groups, exposure=volume)
        )
        alarms += warns(cm.Pareto(rng.exponential(1 / level), groups=groups, limit=4))
    assert alarms <= 1


def test_shuffled_belgian_postcodes(real):
    claims = real("belgian_motor").query("nclaims == 1")
    shuffled = np.random.default_rng(0).permutation(claims.postcode)
    with pytest.warns(cm.FitWarning, match="too much credibility"):
        table = cm.GammaGamma(claims.amount, groups=shuffled).fit().premiums()
    assert (table.premium / table.collective).max() == approx(4.69, abs=0.01)
    table = cm.Lognormal(claims.amount, groups=shuffled).fit().premiums()
    assert (table.premium / table.collective).between(0.99, 1.01).all()


@pytest.mark.parametrize("model", [cm.BuhlmannStraub, cm.PoissonGamma])
def test_fractional_frequency_weights_in_a_panel(panel, model):
    weights = 0.8 ** (4 - panel.year)
    with pytest.warns(cm.FitWarning, match="some are fractions.*exposure= or weights="):
        model(panel.claims, groups=panel.policy, freq_weights=weights).fit()


def test_frequency_weights_that_leave_no_rows():
    with pytest.warns(cm.FitWarning, match="too few rows"):
        cm.PoissonGamma([0, 0, 1, 0, 5, 2, 0, 0, 7, 1], freq_weights=[0.01] * 10).fit()
