"""Ohlsson's model. The figures on real data are actuaRE 1.0.1's, at its fixed point."""

import cases
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from portfolios import TERMS, belgian, french_2017
from pytest import approx

import credmodels as cm

Model = cm.MultiplicativeCredibility
quiet = pytest.mark.filterwarnings("ignore::credmodels.BoundaryWarning")


@pytest.mark.parametrize(
    ("power", "collective", "first", "epv", "vhm", "mean", "relativities", "z", "alpha"),
    [
        (
            1,
            "credibility",
            [-4.166063, -0.07150147],
            5510.652,
            7.073606e-5,
            0.01551322,
            [1.638396, 1.188357, 0.9941579, 1.377174],
            0.6962308,
            1,
        ),
        (
            1.5,
            "credibility",
            [-4.183219, -0.06933925],
            5083.077,
            6.992715e-5,
            0.01549217,
            [1.639765, 1.197140, 0.9938643, 1.374992],
            0.7045165,
            1.016481,
        ),
        (
            2,
            "credibility",
            [-4.217889, -0.06080963],
            4560.506,
            6.706008e-5,
            0.01522415,
            [1.640457, 1.204699, 0.9935354, 1.367489],
            0.7121341,
            1.034375,
        ),
        (
            1.5,
            "glm",
            [-4.411881, -0.06940633],
            5089.572,
            7.000241e-5,
            0.01213234,
            [2.012803, 1.420421, 0.9938670, 1.567564],
            0.7044199,
            1.016423,
        ),
    ],
)
def test_workers_comp(real, power, collective, first, epv, vhm, mean, relativities, z, alpha):
    data = real("workers_comp").query("PR > 0")
    model = Model.from_formula("LOSS ~ C(YR)", data, groups="CL", exposure="PR", power=power)
    fit, balanced = (model.fit(collective=collective, balance=each) for each in (False, True))
    table, structure = fit.modifications(), fit.structure()
    assert fit.converged and np.isnan([fit.llf, fit.aic, fit.bic]).all()
    assert_allclose(
        [*fit.params[:2], structure.epv, structure.vhm, structure.mean],
        [*first, epv, vhm, mean],
        1e-6,
    )
    assert_allclose([*table.modification[[1, 2, 19, 124]], table.z[1]], [*relativities, z], 1e-6)
    assert_allclose(balanced.fittedvalues, alpha * fit.fittedvalues, 1e-6)
    assert balanced.fittedvalues.sum() == approx(data.LOSS.sum())


@pytest.mark.parametrize(
    ("power", "first", "variances", "relativities"),
    [
        (1, [-2.037577, -0.1336930], [1.685267e-4, 3.912880e-4, 0.1585647], [1.189364, 1.376889]),
        (1.5, [-2.039904, -0.1281107], [1.670310e-4, 3.456503e-4, 0.1612423], [1.191700, 1.342878]),
        (2, [-2.039907, -0.1247622], [1.665100e-4, 3.109222e-4, 0.1689545], [1.193126, 1.308642]),
    ],
)
def test_belgian_districts_within_zones(real, power, first, variances, relativities):
    data = belgian(real)[0].assign(zone=lambda d: d.district // 10)
    formula = f"nclaims ~ {TERMS} + (1 | zone/district)"
    fit = Model.from_formula(formula, data, exposure="expo", power=power).fit(balance=False)
    assert_allclose([*fit.params[:2], *fit.params[-3:]], first + variances, 2e-6)
    found = fit.modifications("zone").modification[1], fit.modifications().modification[1, 10]
    assert_allclose(found, relativities, 1e-6)


def deviance(fit, test):
    return cm.compare([fit], test).deviance.item() * len(test)


def test_poisson_within_revives_the_postcodes(real):
    train, test = belgian(real)
    model = Model.from_formula(
        f"nclaims ~ {TERMS} + (1 | district/postcode)", train, exposure="expo", power=1
    )
    with pytest.warns(cm.BoundaryWarning, match=r"vhm\[postcode\] is zero"):
        assert deviance(model.fit(), test) == approx(17549.77, abs=0.01)
    fit = model.fit(within="poisson")
    assert_allclose(
        [*fit.params[-3:-1], fit.structure().mean], [5.868514e-4, 7.764914e-5, 0.1306921], 1e-6
    )
    assert deviance(fit, test) == approx(17548.10, abs=0.01)


@quiet
def test_crossed_departments_and_models(real):
    train, test = french_2017(real)
    fit = Model.from_formula(
        f"nclaims ~ {TERMS}", train, groups="department", crossed="model", power=1
    ).fit()
    assert fit.params["vhm[model]"] == 0 and deviance(fit, test) == approx(10695.05, abs=0.01)


def test_without_a_tariff_it_is_the_additive_model():
    options = {"groups": ["sector", "policy"], "exposure": "volume"}
    fit = Model.from_formula("claims2 ~ 1", cases.data(), **options, power=1).fit()
    same = cm.HierarchicalCredibility.from_formula("claims2 ~ 1", cases.data(), **options).fit(
        "ohlsson"
    )
    for level in (0, 1):
        assert_allclose(
            fit.premiums(level=level).iloc[:, :5],
            same.premiums(level=level).iloc[:, :5],
            atol=1e-14,
        )
    assert fit.bse.Intercept * fit.structure().mean == approx(same.bse.Intercept)


@pytest.mark.parametrize("collective", ["credibility", "glm"])
def test_a_term_that_is_constant_within_credible_groups_converges(collective):
    rng, risk = np.random.default_rng(0), np.arange(30).repeat(6)
    data = pd.DataFrame(
        {"risk": risk, "kind": risk % 3, "years": 10.0 ** rng.uniform(3, 4, 30)[risk]}
    )
    data["claims"] = rng.poisson(data.years * (1 + data.kind) * rng.gamma(5, 0.02, 30)[risk])
    model = Model.from_formula("claims ~ C(kind)", data, groups="risk", exposure="years", power=1)
    fit = model.fit(collective=collective)
    assert fit.converged and fit.premiums().z.min() > 0.98
    assert_allclose(fit.resid.groupby(data.kind).sum(), 0, atol=1e-4)


def test_the_modifications_intervals_cover():
    rng, risk = np.random.default_rng(1), np.arange(3000).repeat(5)
    level, manual = rng.gamma(6, 1 / 6, 3000), rng.uniform(500, 5000, len(risk))
    data = pd.DataFrame({"risk": risk, "manual": manual})
    data["loss"] = rng.gamma(2 * rng.poisson(level[risk] * manual / 1000), 500)
    table = (
        Model.from_formula("loss ~ 0", data, groups="risk", manual="manual", power=1)
        .fit()
        .modifications()
    )
    assert 0.92 < ((table.lower < level) & (level < table.upper)).mean() < 0.98


@given(st.integers(0, 999), st.sampled_from([1, 1.5, 2]), st.sampled_from(["1", "x", "0"]))
@quiet
def test_no_premium_is_negative_even_after_recoveries(seed, power, terms):
    rng, data = np.random.default_rng(seed), cases.data()
    data["loss"] = data.claims2 * rng.lognormal(6, 1, len(data)) - 900 * (
        rng.random(len(data)) < 0.1
    )
    options = {
        "groups": ["sector", "policy"],
        "crossed": "model",
        "manual": 700,
        "exposure": "volume",
    }
    fit = Model.from_formula(f"loss ~ {terms}", data, **options, power=power).fit()
    assert fit.converged and (fit.fittedvalues > 0).all() and (fit.premiums().premium > 0).all()
    for level in ("sector", "policy", "model"):
        table = fit.modifications(level)
        ratio = table.counted_actual / table.counted_expected
        assert_allclose(table.modification, table.z * ratio + 1 - table.z)


@pytest.mark.parametrize("groups", ["policy", "row"])
@pytest.mark.parametrize("name", ["fit.json", "fit.pkl"])
def test_an_infinite_k_gives_the_plain_glm(groups, name, tmp_path):
    data = cases.data().assign(row=lambda d: np.arange(len(d)))
    model = Model.from_formula("claims2 ~ x", data, groups=groups, exposure="volume", power=1)
    fit = model.fit(k=np.inf)
    glm = cm.Poisson.from_formula("claims2 ~ x", data, exposure="volume").fit()
    fit.save(tmp_path / name)
    for result in (fit, type(fit).load(tmp_path / name)):
        assert not result.on_boundary and "Intercept" in str(result.summary())
        assert (result.premiums().z == 0).all()
        assert_allclose(result.modifications().modification, 1, 1e-14)
        assert_allclose(result.predict(data), glm.predict(data), 1e-6)
