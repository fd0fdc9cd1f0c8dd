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


def test_crossed_departments_and_models(real):
    """glmmTMB's Poisson GLMM has the variances 0.013777 and 0.004592, and the deviance 10692.39."""
    train, test = french_2017(real)
    fit = Model.from_formula(
        f"nclaims ~ {TERMS}", train, groups="department", crossed="model", power=1
    ).fit()
    department, model = fit.params[-3:-1] / fit.structure().mean ** 2
    assert department == approx(0.013777, rel=0.05) and model == approx(0.004592, rel=0.2)
    assert deviance(fit, test) == approx(10692.39, abs=1)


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


def book(seed, *, policies=400, makes=25, moving=0.01, power=1, rate=5, make_variance=0.16):
    """Policies over five years, and the makes' true levels. A share of the rows changes make."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"policy": np.arange(policies).repeat(5), "year": [*range(5)] * policies})
    size = len(data)
    usual = rng.integers(makes, size=policies)[data.policy]
    data["make"] = np.where(rng.random(size) < moving, rng.integers(makes, size=size), usual)
    data["sector"] = data.policy % 8
    data["agent"] = rng.integers(10, size=size)
    data["x"] = rng.normal(size=size)
    data["years"] = rng.uniform(0.3, 3, size)
    data["manual"] = rng.uniform(0.8, 1.2, size) * rate
    data["copies"] = rng.integers(1, 4, size)
    truth = rng.gamma(1 / make_variance, make_variance, makes) if make_variance else np.ones(makes)
    mean = data.manual * np.exp(0.3 * data.x) * truth[data.make]
    mean *= rng.gamma(1 / 0.3, 0.3, policies)[data.policy]
    if power == 1:
        data["y"] = rng.poisson(mean * data.years)
    else:
        data["y"] = rng.gamma(2 * data.years, mean / 2)
    return data, truth / truth.mean()


def crossed(data, formula="y ~ x", **options):
    options = {"groups": "policy", "crossed": "make", "exposure": "years", "power": 1} | options
    return Model.from_formula(formula, data, **options)


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ({}, {}),
        ({"moving": 1}, {}),
        ({"power": 2}, {"power": 2}),
        ({"rate": 0.3, "policies": 1000}, {}),
        ({}, {"groups": "make", "crossed": "policy"}),
        ({}, {"groups": ["sector", "policy"], "crossed": ["make", "agent"]}),
    ],
)
@quiet
def test_a_crossed_variance_is_found_and_its_intervals_cover(shape, options):
    ratios, covered = [], []
    for seed in range(10):
        data, truth = book(seed, **shape)
        fit = crossed(data, **options).fit()
        assert fit.converged
        ratios.append(fit.params["vhm[make]"] / fit.structure().mean ** 2 / truth.var(ddof=1))
        table = fit.modifications("make").sort_index()
        covered += list((table.lower < truth) & (truth < table.upper))
    assert np.mean(ratios) == approx(1, abs=0.3)
    assert 0.87 <= np.mean(covered) < 1


def test_a_crossed_factor_without_effect_gets_next_to_no_variance():
    with pytest.warns(cm.BoundaryWarning, match=r"vhm\[make\] is zero"):
        fits = [crossed(book(seed, make_variance=0)[0]).fit() for seed in range(5)]
    assert np.mean([fit.params["vhm[make]"] / fit.params["vhm[policy]"] for fit in fits]) < 0.03


def test_a_crossed_factor_that_the_formula_holds_has_no_variance():
    data = book(0, makes=5)[0]
    with pytest.warns(cm.BoundaryWarning, match=r"vhm\[make\] is zero"):
        fit = crossed(data, "y ~ x + C(make)").fit()
    plain = crossed(data, "y ~ x + C(make)", crossed=None).fit()
    assert fit.converged
    assert_allclose(fit.predict(), plain.predict(), 0.05)


def test_small_crossed_effects_have_the_variances_of_the_two_way_anova():
    """Effects that are small multiply as if they added, and in a balanced table REML is ANOVA."""
    rng = np.random.default_rng(0)
    table = 1e5 + rng.normal(0, 2, (30, 1)) + rng.normal(0, 1.5, 8) + rng.normal(0, 1, (30, 8))
    data = pd.DataFrame(table).rename_axis(index="policy", columns="make").stack()
    fit = crossed(data.rename("y").reset_index(), "y ~ 1", exposure=None).fit(tol=1e-13)
    by_policy, by_make = table.mean(axis=1), table.mean(axis=0)
    epv = np.sum((table - by_policy[:, None] - by_make + table.mean()) ** 2) / (29 * 7)
    right = [by_policy.var(ddof=1) - epv / 8, by_make.var(ddof=1) - epv / 30, epv]
    assert_allclose(fit.params[1:], right, 1e-3)
    # A mean square with f degrees of freedom has the variance 2·(its mean)²/f.
    of_make = 2 * by_make.var(ddof=1) ** 2 / 7 + 2 * (epv / 30) ** 2 / (29 * 7)
    assert fit.bse["vhm[make]"] == approx(np.sqrt(of_make), rel=1e-3)
    of_mean = right[0] / 30 + right[1] / 8 + epv / 240
    assert fit.bse["Intercept"] == approx(np.sqrt(of_mean) / 1e5, rel=1e-3)


OPTIONS = [
    ("y ~ x", {}, {}),
    ("y ~ x", {}, {"balance": False}),
    ("y ~ x", {}, {"collective": "glm"}),
    ("y ~ x", {}, {"collective": "glm", "balance": False}),
    ("y ~ 0 + C(sector)", {"manual": "manual"}, {"k": 4}),
    ("y ~ 0", {"manual": "manual", "crossed": "make"}, {}),
    ("y ~ 0 + x", {"manual": "manual", "crossed": "make"}, {}),
    ("y ~ x", {"groups": ["make", "policy"], "decay": 0.8, "time": "year"}, {}),
    ("y ~ x", {"crossed": "make", "power": 1}, {"within": "poisson"}),
    ("y ~ x", {"crossed": "make", "power": 2}, {"collective": "glm"}),
    ("y ~ x", {"crossed": ["make", "agent"], "decay": 0.8, "time": "year"}, {}),
    ("y ~ latest(year)", {"groups": ["sector", "policy"], "crossed": "make"}, {"balance": False}),
]
with_options = pytest.mark.parametrize(("formula", "options", "fitting"), OPTIONS)
unwarned = pytest.mark.filterwarnings(
    "ignore::credmodels.BoundaryWarning", "ignore::credmodels.FitWarning"
)


@with_options
@unwarned
def test_the_model_at_the_fitted_parameters_gives_the_fits_prices(formula, options, fitting):
    data = book(0, policies=80, makes=8, moving=0.3)[0]
    model = crossed(data, formula, **({"crossed": None, "power": 1.5} | options))
    fit = model.fit(**fitting)
    assert fit.converged
    assert_allclose(model.predict(fit.params), fit.predict(), 1e-6)


def test_parameters_without_variances_cannot_price_experience():
    model = crossed(book(0)[0].query("year == 0"), crossed=None)
    fit = model.fit(k=3)
    with pytest.raises(cm.DataError, match="variances among the parameters are NaN"):
        model.predict(fit.params)
    assert_allclose(model.predict(fit.params, which="prior"), fit.predict(which="prior"))


@with_options
@unwarned
def test_counted_rows_give_the_fit_of_the_rows_written_out(formula, options, fitting):
    data = book(1, policies=80, makes=8, moving=0.3)[0]
    options = {"crossed": None, "power": 1.5, "cap": 40} | options
    counted = crossed(data, formula, freq_weights="copies", **options).fit(**fitting)
    written = data.loc[data.index.repeat(data.copies)].reset_index(drop=True)
    plain = crossed(written, formula, **options).fit(**fitting)
    assert_allclose(counted.params, plain.params, 1e-5)
    assert_allclose(counted.bse, plain.bse, 1e-4)
    assert_allclose(counted.predict(data), plain.predict(data), 1e-6)
    for level in ["policy", *np.ravel(options["crossed"] or [])]:
        assert_allclose(counted.modifications(level), plain.modifications(level), 1e-5)


@quiet
def test_the_relative_errors_of_crossed_levels_add_in_squares():
    data = cases.data()
    options = {"groups": "model", "crossed": "policy", "exposure": "volume", "manual": 2}
    # A manual rate alone has no error, so only the levels have one.
    fit = Model.from_formula("claims2 ~ 0", data, **options, power=1).fit()
    policies = fit.premiums(level="policy")
    mse = (1 - policies.z) * fit.params["vhm[policy]"]
    assert_allclose(policies.se, policies.collective * np.sqrt(mse))
    squares = 0
    for level in ("policy", "model"):
        table = fit.premiums(level=level)
        squares += data[level].map(table.se / table.premium) ** 2
    prediction = fit.get_prediction(data)
    assert_allclose((prediction.se_mean / prediction.predicted_mean) ** 2, squares)


@quiet
def test_sparse_and_dense_algebra_agree(monkeypatch):
    model = crossed(book(0)[0])
    fits = []
    for most_elements in (0, np.inf):
        monkeypatch.setattr("credmodels.credibility.engine.working_model._DENSE", most_elements)
        fits.append(model.fit())
    assert_allclose(fits[0].params, fits[1].params, rtol=1e-7)
    assert_allclose(fits[0].bse, fits[1].bse, rtol=1e-7)
