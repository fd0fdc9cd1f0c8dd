"""Manual rates, caps, fading weights, a given k, and the other options of a renewal."""

import cases
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from scipy import linalg, stats

import credmodels as cm

pytestmark = pytest.mark.filterwarnings(
    "ignore::credmodels.BoundaryWarning", "ignore::credmodels.FitWarning"
)
FLEET = pd.DataFrame(
    {
        "fleet": "A",
        "year": [2022, 2023, 2024],
        "cars": [10, 12, 14],
        "rate": 500,
        "loss": [3000, 20000, 4000],
    }
)
ROLES = {"groups": "policy", "exposure": "volume"}
FREE = [cm.BuhlmannStraub, cm.MultiplicativeCredibility, cm.Hachemeister]


def fleet(data=FLEET, **options):
    roles = {"groups": "fleet", "exposure": "cars", "manual": "rate", "power": 1}
    return cm.MultiplicativeCredibility.from_formula("loss ~ 0", data, **roles, **options).fit(
        k=9000
    )


def test_one_fleet_against_its_manual_rate(tmp_path):
    fleet().save(tmp_path / "fleet.json")
    fit = cm.load(tmp_path / "fleet.json")
    assert_allclose(fit.modifications().iloc[0, :5], [36, 27000, 18000, 2 / 3, 4 / 3])
    assert fit.predict({"fleet": "A", "cars": 15, "rate": 600}).item() == approx(12000)
    assert fit.predict({"fleet": "B", "cars": 15, "rate": 600}).item() == approx(9000)
    assert "vhm" in str(fit.summary())


def test_one_row_is_enough_but_has_no_errors():
    fit = fleet(FLEET[:1])
    assert fit.modifications().modification.item() == approx((3000 + 9000) / (5000 + 9000))
    assert fit.premiums().se.isna().all() and "no variances" in fit.summary().extra_txt
    fit = cm.BuhlmannStraub.from_formula("loss ~ 1", FLEET[:1], groups="fleet", exposure="cars")
    assert fit.fit(k=30, collective=500).premiums().premium.item() == approx(450)
    with pytest.raises(cm.DataError, match="only one risk"):
        fit.fit()


def test_a_given_k_equal_to_the_estimate_changes_nothing():
    model = cm.BuhlmannStraub.from_formula("claims ~ x", cases.data(), **ROLES)
    fit = model.fit()
    assert_allclose(model.fit(k=fit.structure().k).premiums(), fit.premiums())


def test_decay_by_hand():
    actual, expected = 750 + 10000 + 4000, 1250 + 3000 + 7000
    found = fleet(decay=0.5, time="year").modifications().modification.item()
    assert found == approx((actual + 9000) / (expected + 9000))
    with pytest.raises(ValueError, match="needs time="):
        fleet(decay=0.5)


@pytest.mark.parametrize("model", FREE)
def test_decay_is_smaller_weights(model):
    data = cases.data().assign(faded=lambda d: d.volume * 0.8 ** (6 - d.year))
    fit = model.from_formula(
        "ratio ~ x", data, groups="policy", weights="volume", decay=0.8, time="year"
    ).fit()
    same = model.from_formula("ratio ~ x", data, groups="policy", weights="faded").fit()
    assert_allclose(fit.premiums(), same.premiums())
    assert_allclose(fit.predict(data.drop(columns="year"), history=data), same.fittedvalues)


@pytest.mark.parametrize("model", FREE)
def test_a_cap_spreads_its_excess(model, tmp_path):
    data = cases.data().assign(loss=lambda d: d.ratio * d.volume)
    model.from_formula("loss ~ x", data, **ROLES, cap=50).fit().save(tmp_path / "m.json")
    capped = model.from_formula("np.minimum(loss, 50) ~ x", data, **ROLES).fit().fittedvalues
    expected = capped * (1 + (data.loss - 50).clip(0).sum() / capped.sum())
    fit = cm.load(tmp_path / "m.json")
    assert_allclose(fit.predict(data), expected)
    assert_allclose(fit.predict(data, history=data), expected)
    table = fit.premiums()
    assert_allclose(table.premium, table.z * table.observed + (1 - table.z) * table.collective)


@pytest.mark.parametrize(
    ("model", "response"),
    [
        (cm.PoissonGamma, "claims"),
        (cm.GammaGamma, "amount"),
        (cm.Tweedie, "loss"),
        (cm.MultiplicativeCredibility, "loss"),
    ],
)
@pytest.mark.parametrize("terms", ["0", "area"])
@pytest.mark.usefixtures("blank_charts")
def test_a_manual_rate_is_an_offset(model, response, terms, tmp_path):
    data = cases.data().assign(rate=lambda d: d[response].mean() * np.exp(0.3 * d.x))
    fit, same = (
        model.from_formula(
            f"{response} ~ {terms}", data.assign(log=np.log(data.rate)), groups="policy", **role
        ).fit()
        for role in ({"manual": "rate"}, {"offset": "log"})
    )
    assert_allclose(fit.params, same.params)
    fit.save(tmp_path / "m.json")
    assert_allclose(
        cm.load(tmp_path / "m.json").predict(data.assign(rate=2 * data.rate)), 2 * same.fittedvalues
    )
    assert "Dep. Variable" in str(fit.summary())
    cm.write_report(fit, tmp_path / "report.html")
    with pytest.raises(cm.DataError, match="no column 'rate' for the manual"):
        fit.predict(data.drop(columns="rate"))


def test_a_manual_rate_alone_is_the_complement():
    data = cases.data().assign(rate=1.5)
    fit = cm.PoissonGamma.from_formula("claims ~ 0", data, **ROLES, manual="rate").fit()
    table, alpha = fit.modifications(), fit.params.alpha
    assert_allclose(table.modification, (alpha + table.actual) / (alpha + 1.5 * table.weight))
    assert_allclose(
        table.upper, stats.gamma.ppf(0.975, alpha + table.actual) / (alpha + table.expected), 3e-3
    )
    assert fit.bonus_malus().loc[2, 1] == approx(100 * (alpha + 1) / (alpha + 3))
    assert cm.Poisson.from_formula("claims ~ 0", data, manual=2).fit().llf == approx(
        stats.poisson.logpmf(data.claims, 2).sum()
    )
    with pytest.raises(cm.DataError, match="manual 'x' is not positive in"):
        cm.Poisson.from_formula("claims ~ 0", data, manual="x")


def test_a_negative_total_after_recoveries():
    data = cases.data().assign(loss=lambda d: d.ratio * d.volume * np.where(d.index == 3, -0.2, 1))
    fit = cm.BuhlmannStraub.from_formula("loss ~ 1", data, **ROLES).fit()
    assert fit.fittedvalues.sum() == approx(data.loss.sum())


def gaussian(data, mean, covariance, epv):
    """The log-likelihood, and each row's best linear predictor."""
    between = linalg.block_diag(*(covariance(rows) for _, rows in data.groupby("policy")))
    whole = between + np.diag(epv / data.volume)
    return stats.multivariate_normal.logpdf(
        data.ratio, mean, whole
    ), mean + between @ np.linalg.solve(whole, data.ratio - mean)


def test_a_lasting_level_against_the_dense_model():
    data, rng = cases.data(), np.random.default_rng(2)
    data["ratio"] += 3 * rng.normal(size=len(data))
    model = cm.RecursiveCredibility.from_formula(
        "ratio ~ x", data, groups="policy", weights="volume", time="year", permanent=True
    )
    p = pd.Series({"Intercept": 30, "x": 1.5, "vhm": 4, "rho": 0.6, "permanent": 5, "epv": 2})

    def covariance(rows):
        return p.permanent + p.vhm * p.rho ** np.abs(np.subtract.outer(*[rows.year.to_numpy()] * 2))

    llf, fitted = gaussian(data, p.Intercept + p.x * data.x, covariance, p.epv)
    assert model.loglike(p) == approx(llf)
    assert_allclose(model.predict(p), fitted)
    fit, rows = model.fit(), data[data.policy == data.policy[data.year == 6].iloc[0]]
    weights = fit.history_weights(6, rows.volume)
    own = fit.premiums().loc[rows.policy.iloc[0]]
    assert own.premium - own.collective == approx(
        weights @ (rows.ratio - fit.predict(rows, which="prior"))
    )
    assert own.z == approx(weights.sum()) and fit.converged


def test_a_lasting_level_keeps_a_steady_class_near_its_rate(real):
    data = real("workers_comp").query("PR > 0")
    options = {"groups": "CL", "exposure": "PR", "time": "YR"}
    plain, fit = (
        cm.RecursiveCredibility.from_formula("LOSS ~ 1", data, **options, permanent=e).fit()
        for e in (False, True)
    )
    assert plain.premiums().premium[112] > 0.007 and fit.premiums().premium[112] < 0.003
    assert cm.lr_test(plain, fit).df == 1


def test_fixed_covariates_beside_a_random_trend(tmp_path):
    data = cases.data()
    fit = cm.Hachemeister.from_formula(
        "ratio ~ area + x + year + (year | policy)", data, weights="volume"
    ).fit("ml")

    def covariance(rows):
        return (
            np.c_[rows.year**0, rows.year]
            @ fit.between.to_numpy()
            @ np.c_[rows.year**0, rows.year].T
        )

    llf, fitted = gaussian(data, fit.predict(which="prior"), covariance, fit.params.epv)
    fit.save(tmp_path / "m.json")
    assert fit.llf == approx(llf) and list(fit.between) == ["Intercept", "year"]
    assert_allclose(cm.load(tmp_path / "m.json").predict(data), fitted)
    assert_allclose(fit.model.score(fit.params), 0, atol=1e-2)
    assert fit.coefficients.x.std() < 1e-12 < fit.coefficients.year.std()
    level = cm.Hachemeister.from_formula("ratio ~ x + (1 | policy)", data, weights="volume").fit()
    same = cm.BuhlmannStraub.from_formula("ratio ~ x + (1 | policy)", data, weights="volume").fit(
        "reml"
    )
    assert_allclose(level.premiums(), same.premiums(), 1e-5)
    with pytest.raises(cm.DataError, match="add year to the formula"):
        cm.Hachemeister.from_formula("ratio ~ x + (year | policy)", data)


def test_a_frequency_table_equals_its_policies():
    table = [600, 90, 20, 3]
    fit = cm.Buhlmann.from_table(table).fit(within="poisson")
    same = cm.Buhlmann(np.repeat(range(4), table)).fit(within="poisson")
    assert_allclose(
        [*fit.params, *fit.bse[:2], fit.llf], [*same.params, *same.bse[:2], same.llf], 1e-6
    )
    assert_allclose(fit.premiums(), same.premiums().drop_duplicates())


def test_a_structure_from_classes():
    found = cm.Structure.from_classes([0.75, 0.25], [0.4, 0.7], [0.44, 0.61])
    assert (found.mean, found.epv, found.vhm) == approx((0.475, 0.4825, 0.016875))
    with pytest.raises(ValueError, match="sum to one"):
        cm.Structure.from_classes([0.7, 0.2], [1, 2], [1, 1])
