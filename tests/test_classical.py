"""Distribution-free credibility. The figures are from actuar 3.3-2 and lme4 1.1-31."""

import numpy as np
import pandas as pd
import pytest
from cases import data
from numpy.testing import assert_allclose
from pytest import approx
from scipy import stats

import credmodels as cm

NEXT = pd.DataFrame({"state": range(1, 6), "period": 13})


def build(model, frame, terms="1", groups="state", **options):
    return model.from_formula(f"ratio ~ {terms}", frame, groups=groups, weights="weight", **options)


def structure(fit):
    found = fit.structure()
    return found.mean, found.vhm, found.epv


def test_buhlmann(hachemeister):
    fit = cm.Buhlmann.from_formula("ratio ~ 1", hachemeister, groups="state").fit()
    assert structure(fit) == approx((1671.016667, 72310.02462, 46040.47121), rel=1e-9)
    expected = [2044.040993, 1518.587744, 1814.234331, 1375.987329, 1602.232937]
    assert_allclose(fit.premiums()["premium"], expected, atol=1e-6)


@pytest.mark.parametrize(
    ("method", "expected", "premiums"),
    [
        (
            "moments",
            (1683.713437, 89638.72623, 139120025.9),
            [2055.165350, 1523.706278, 1793.443604, 1442.966549, 1603.285404],
        ),
        (
            "iterative",
            (1688.89497, 64366.50716, 139120025.9),
            [2053.062554, 1528.634648, 1789.941768, 1467.977256, 1604.858623],
        ),
    ],
)
def test_buhlmann_straub(hachemeister, method, expected, premiums):
    fit = build(cm.BuhlmannStraub, hachemeister).fit(method=method)
    table = fit.premiums()
    assert structure(fit) == approx(expected, rel=3e-9)
    assert_allclose(table["premium"], premiums, atol=2e-6)
    assert table.premium @ table.weight == approx(hachemeister.ratio @ hachemeister.weight)
    rest = 1 - table.z
    assert_allclose(table.se**2, expected[1] * rest * (1 + rest / table.z.sum()))


@pytest.mark.parametrize(
    ("method", "vhm", "epv", "llf", "premiums"),
    [
        (
            "ml",
            50214.20,
            139003667,
            -429.243921,
            [2051.0374, 1533.4801, 1786.9873, 1489.1649, 1606.4934],
        ),
        (
            "reml",
            64859.73,
            139053562,
            -423.578134,
            [2053.1218, 1528.4942, 1790.0341, 1467.3172, 1604.8125],
        ),
    ],
)
def test_likelihood_fits(hachemeister, method, vhm, epv, llf, premiums):
    fit = build(cm.BuhlmannStraub, hachemeister).fit(method=method)
    assert structure(fit)[1:] == approx((vhm, epv), rel=2e-7)
    assert fit.llf == approx(llf, abs=1e-6) and fit.aic == approx(6 - 2 * llf)
    assert_allclose(fit.premiums()["premium"], premiums, atol=1e-4)


def test_hachemeister(hachemeister):
    model = build(cm.Hachemeister, hachemeister, "period")
    with pytest.warns(cm.BoundaryWarning, match="singular"):
        fit = model.fit()
    assert_allclose(
        fit.predict(NEXT), [2436.752, 1650.533, 2073.296, 1507.070, 1759.403], atol=1e-3
    )
    assert np.linalg.eigvalsh(fit.between).min() > -1e-9
    assert_allclose(fit.coefficients @ [1, 13], fit.premiums(exog={"period": 13})["premium"])
    assert_allclose(
        model.fit(center=True).predict(NEXT),
        [2456.519, 1651.005, 2071.252, 1596.987, 1697.871],
        atol=1e-3,
    )


@pytest.mark.filterwarnings("ignore::credmodels.BoundaryWarning")
@pytest.mark.parametrize("options", [{}, {"center": True}, {"method": "reml"}])
def test_a_risk_seen_once_is_priced_by_the_best_linear_predictor(hachemeister, options):
    frame = pd.concat(
        [hachemeister, pd.DataFrame([{"state": 6, "period": 4, "ratio": 2500, "weight": 900}])]
    )
    fit = build(cm.Hachemeister, frame, "period").fit(**options)
    between, beta, seen, later = (
        fit.between.to_numpy(),
        fit.params[:2],
        np.array([1, 4]),
        np.array([1, 13]),
    )
    gain = later @ between @ seen / (seen @ between @ seen + fit.params["epv"] / 900)
    assert fit.predict({"state": 6, "period": 13}).item() == approx(
        later @ beta + gain * (2500 - seen @ beta)
    )


@pytest.mark.parametrize(
    ("method", "variances", "premiums"),
    [
        (
            "buhlmann-gisler",
            [87263.696, 13414.843],
            [2049.732556, 1522.031650, 1864.280056, 1488.504347, 1587.096721],
        ),
        (
            "ohlsson",
            [88476.109, 11628.445],
            [2048.750246, 1523.250816, 1871.491333, 1494.228905, 1585.748414],
        ),
        (
            "iterative",
            [88981.289, 10951.907],
            [2048.323658, 1523.799691, 1874.625419, 1496.562992, 1585.168722],
        ),
    ],
)
def test_hierarchy(hachemeister, method, variances, premiums):
    frame = hachemeister.assign(cohort=np.repeat([1, 2, 1, 2, 2], 12))
    fit = build(cm.HierarchicalCredibility, frame, groups=["cohort", "state"]).fit(method=method)
    assert_allclose(fit.params[1:3], variances, atol=1e-3)
    assert_allclose(fit.premiums()["premium"].sort_index(level="state"), premiums, atol=2e-6)
    for level in ("cohort", "state"):
        table = fit.premiums(level=level)
        assert_allclose(table.premium, table.z * table.observed + (1 - table.z) * table.collective)


def test_inner_labels_may_repeat_and_new_risks_take_an_ancestor(hachemeister):
    frame = hachemeister.assign(
        cohort=np.repeat(list("abab") + ["b"], 12), unit=np.repeat([1, 1, 2, 2, 3], 12)
    )
    fit = build(cm.HierarchicalCredibility, frame, groups=["cohort", "unit"]).fit()
    assert fit.premiums().loc[("a", 2), "premium"] == approx(1864.280056)
    cohorts = fit.premiums(level=0)["premium"]
    new = pd.DataFrame({"cohort": ["a", "b", "z"], "unit": [3, 1, 1]})
    assert fit.predict(new).tolist() == approx([cohorts["a"], 1522.031650, fit.params["Intercept"]])
    assert fit.predict(new[["cohort"]]).tolist()[:2] == approx(cohorts.tolist())
    with pytest.raises(cm.DataError, match="no column 'cohort'"):
        fit.predict(new[["unit"]])


@pytest.mark.filterwarnings("ignore::credmodels.BoundaryWarning")
@pytest.mark.parametrize("seed", range(4))
def test_hachemeister_reaches_its_fixed_point_quickly_when_slopes_hardly_vary(seed):
    rng, x = np.random.default_rng(seed), np.c_[np.ones(3), [-1, 0, 1]]
    y = (rng.normal(size=(2000, 2)) * [1, 0.1]) @ x.T + rng.normal(size=(2000, 3))
    fit = cm.Hachemeister.from_wide(y, terms="I(period - 2)").fit(maxiter=1000)
    own = np.linalg.lstsq(x, y.T, rcond=None)[0]
    # On a balanced panel, the fixed point is the positive part of this excess.
    root = np.diag(np.sqrt(fit.params["epv"] / np.diag(x.T @ x)))
    values, vectors = np.linalg.eigh(np.linalg.inv(root) @ np.cov(own) @ np.linalg.inv(root))
    expected = root @ (vectors * np.maximum(values - 1, 0)) @ vectors.T @ root
    assert fit.converged
    assert_allclose(fit.between, expected, atol=1e-7)


def test_ohlsson_truncates_where_actuar_gives_negative_premiums(hachemeister):
    frame = hachemeister.assign(cohort=np.repeat([1, 1, 2, 2, 2], 12))
    with pytest.warns(cm.BoundaryWarning, match=r"vhm\[cohort\] is zero"):
        fit = build(cm.HierarchicalCredibility, frame, groups=["cohort", "state"]).fit("ohlsson")
    table = fit.premiums()
    assert (
        table.z.between(0, 1).all()
        and table.premium.between(table.observed.min(), table.observed.max()).all()
    )
    assert (fit.premiums(level=0).z == 0).all()


def test_workers_compensation(real):
    with pytest.warns(cm.DroppedRowsWarning, match="Dropped 2 of"):
        model = cm.BuhlmannStraub.from_formula(
            "LOSS ~ 1", real("workers_comp"), groups="CL", exposure="PR"
        )
    fit = model.fit()
    assert structure(fit) == approx((0.0162685217, 7.8259709e-5, 7556.879), rel=1e-7)
    assert_allclose(
        fit.premiums()["premium"][:3], [0.02598483675, 0.01887354191, 0.01263715027], rtol=1e-9
    )
    assert fit.fittedvalues.sum() == approx(real("workers_comp").LOSS.sum())


def test_a_zero_weight_is_not_observed(hachemeister):
    with pytest.warns(cm.DroppedRowsWarning):
        fit = build(
            cm.BuhlmannStraub, hachemeister.assign(weight=lambda f: f.weight.mask(f.period > 10, 0))
        ).fit()
    assert_allclose(
        fit.premiums(),
        build(cm.BuhlmannStraub, hachemeister[hachemeister.period <= 10]).fit().premiums(),
    )


@pytest.mark.parametrize("method", ["moments", "iterative", "ml", "reml"])
def test_without_variance_the_mean_is_weighted_by_exposure(method):
    ratios, weights = np.array([1, 9, 8, 2, 3, 7.5]), np.array([1, 2, 3, 4, 5, 6])
    with pytest.warns(cm.BoundaryWarning, match="vhm is zero"):
        fit = cm.BuhlmannStraub(ratios, groups=list("aabbcc"), weights=weights).fit(method)
    assert fit.converged and fit.on_boundary and fit.structure().k == np.inf
    assert_allclose(fit.premiums()["premium"], ratios @ weights / weights.sum())


def test_other_collectives(hachemeister):
    model = build(cm.BuhlmannStraub, hachemeister)
    z, mean = model.fit().premiums().z, np.average(hachemeister.ratio, weights=hachemeister.weight)
    for collective, value, k in (("exposure", mean, 3), (1500, 1500, 2)):
        fit = model.fit(collective=collective)
        table = fit.premiums()
        assert_allclose(table.premium, z * table.observed + (1 - z) * value)
        assert fit.k_params == k
    assert_allclose(table.se**2, (1 - z) * fit.params["vhm"])


@pytest.mark.parametrize("groups", [None, np.arange(1875)])
def test_poisson_form_needs_one_row_a_risk(groups):
    claims = np.repeat(np.arange(5), [1563, 271, 32, 7, 2])
    model = cm.BuhlmannStraub(claims, groups=groups)
    fit = model.fit(within="poisson")
    assert structure(fit) == approx(
        (claims.mean(), claims.var(ddof=1) - claims.mean(), claims.mean())
    )
    assert fit.bonus_malus(1, 2).loc[1].tolist() == approx(
        100 * fit.structure().premium(1, np.arange(3)) / claims.mean()
    )
    with pytest.raises(cm.DataError, match="within='poisson'"):
        model.fit()


def test_table_5_of_xie_li_and_parsa():
    """The paper's Bühlmann-Straub fit is not public, so K and the mean come from its first row."""
    printed = [
        [0.94, 1.39, 1.84, 2.29, 2.74, 3.19, 3.64],
        [0.88, 1.30, 1.73, 2.15, 2.58, 3.00, 3.42],
        [0.83, 1.23, 1.63, 2.03, 2.43, 2.83, 3.23],
        [0.79, 1.16, 1.54, 1.92, 2.30, 2.68, 3.06],
        [0.75, 1.11, 1.46, 1.82, 2.18, 2.54, 2.90],
    ]
    table = cm.BuhlmannStraub.from_params(mean=0.139, epv=15, vhm=1).bonus_malus(5, 6, base=1)
    assert_allclose(table[1:], printed, atol=0.015)


def covariance(fit, a, b):
    """Between the levels of two sets of rows, straight from the model's definition."""
    same, p = a.policy.to_numpy()[:, None] == b.policy.to_numpy(), fit.params
    if isinstance(fit.model, cm.RecursiveCredibility):
        return same * p["vhm"] * p["rho"] ** np.abs(a.year.to_numpy()[:, None] - b.year.to_numpy())
    if isinstance(fit.model, cm.Hachemeister):
        return same * (np.c_[a.x**0, a.x] @ fit.between.to_numpy() @ np.c_[b.x**0, b.x].T)
    if isinstance(fit.model, cm.HierarchicalCredibility):
        return (
            same * p["vhm[policy]"]
            + (a.sector.to_numpy()[:, None] == b.sector.to_numpy()) * p["vhm[sector]"]
        )
    return same * p["vhm"]


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (cm.BuhlmannStraub, {"groups": "policy"}),
        (cm.Hachemeister, {"groups": "policy"}),
        (cm.HierarchicalCredibility, {"groups": ["sector", "policy"]}),
        (cm.RecursiveCredibility, {"groups": "policy", "time": "year"}),
    ],
)
def test_against_dense_matrices(model, options):
    frame = data().sample(300, random_state=1).assign(year=lambda f: 2 * f.year - (f.x > 1))
    frame = pd.concat([frame, frame[:9].assign(ratio=29.0)])
    new = data()[::7].assign(year=lambda f: 2.5 * f.year)
    new = pd.concat([new, new[:2].assign(policy="new"), new[:1].assign(policy="new", sector="new")])
    fit = model.from_formula("ratio ~ x", frame, weights="volume", **options).fit("ml")
    x, x_new, beta = np.c_[frame.x**0, frame.x], np.c_[new.x**0, new.x], fit.params[:2].to_numpy()
    total = covariance(fit, frame, frame) + np.diag(fit.params["epv"] / frame.volume)
    assert fit.llf == approx(stats.multivariate_normal(x @ beta, total).logpdf(frame.ratio))
    spread = np.linalg.inv(x.T @ np.linalg.solve(total, x))
    assert_allclose(fit.cov_params().iloc[:2, :2], spread)
    gain = np.linalg.solve(total, covariance(fit, frame, new)).T
    found, rest = fit.get_prediction(new), x_new - gain @ x
    assert_allclose(found.predicted_mean, x_new @ beta + gain @ (frame.ratio - x @ beta))
    mse = covariance(fit, new, new) - gain @ covariance(fit, frame, new) + rest @ spread @ rest.T
    assert_allclose(found.se_mean**2, mse.diagonal())
    width = found.conf_int(obs=True).diff(axis=1)["upper"] / 2 / stats.norm.ppf(0.975)
    assert_allclose(width**2, mse.diagonal() + fit.params["epv"] / new.volume)


def test_moments_with_covariates_are_unbiased():
    rng, frame, found = np.random.default_rng(0), data()[:90], []
    risk = pd.factorize(frame.policy)[0]
    for _ in range(300):
        ratio = (
            3 * frame.year
            + rng.normal(0, 2, 99)[risk]
            + rng.normal(0, 1, 90) / np.sqrt(frame.volume)
        )
        model = cm.BuhlmannStraub.from_formula(
            "ratio ~ year + sector", frame.assign(ratio=ratio), groups="policy", weights="volume"
        )
        found.append(model.fit().params[["year", "vhm", "epv"]])
    assert (np.abs(np.mean(found, axis=0) - [3, 4, 1]) < 3 * stats.sem(found)).all()


def test_recursive_weights():
    law = cm.RecursiveCredibility.from_params(mean=2, epv=4, vhm=1, rho=0.8)
    weights = [0.04658166, 0.06346751, 0.09066683, 0.13259951]
    assert_allclose(law.history_weights(4), weights, atol=1e-8)
    assert law.premium([2, 2, 2, 3]) == approx(2 + weights[-1])
    assert_allclose(cm.RecursiveCredibility.from_params(2, 4, 1, 1).history_weights(4), 1 / 8)


def test_recursive_premiums_follow_the_history_weights(hachemeister):
    fit = build(cm.RecursiveCredibility, hachemeister, time="period").fit()
    rows, mean = hachemeister[hachemeister.state == 4], fit.params["Intercept"]
    weights, table = fit.history_weights(12, rows.weight), fit.premiums()
    assert table.loc[4, ["z", "premium"]].tolist() == approx(
        [weights.sum(), mean + weights @ (rows.ratio - mean)]
    )
    assert_allclose(table["premium"], fit.predict(NEXT))
    with pytest.raises(cm.DataError, match="time="):
        fit.predict(NEXT[["state"]])


def test_recursive_without_drift_is_buhlmann_straub():
    rng = np.random.default_rng(1)
    noise = np.diff(rng.normal(size=(50, 7)), axis=1)  # Negatively correlated, so rho ends at 1.
    wide = 10 + rng.normal(size=(50, 1)) + noise
    with pytest.warns(cm.BoundaryWarning, match="rho is 1"):
        fit = cm.RecursiveCredibility.from_wide(wide).fit()
    other = cm.BuhlmannStraub.from_wide(wide).fit("ml")
    assert fit.llf == approx(other.llf, abs=1e-8) and cm.lr_test(other, fit).pvalue == 1
    assert_allclose(fit.premiums(), other.premiums(), rtol=1e-5)


@pytest.mark.parametrize("method", ["ml", "reml", "moments"])
def test_recursive_estimates_are_consistent_in_any_unit_of_time(method):
    rng, lags = np.random.default_rng(0), np.abs(np.subtract.outer(range(6), range(6)))
    wide = rng.multivariate_normal(np.full(6, 10), 2 * 0.7**lags + np.eye(6), 4000)
    risk, month = np.indices(wide.shape).reshape(2, -1)
    fit = cm.RecursiveCredibility(wide.ravel(), groups=risk, time=12 * month).fit(method)
    assert [*fit.params[["vhm", "epv"]], fit.params["rho"] ** 12] == approx([2, 1, 0.7], rel=0.08)


def test_one_row_a_risk(hachemeister):
    expected = build(cm.BuhlmannStraub, hachemeister[1:]).fit().premiums()
    ratios, weights = (
        hachemeister[1:].pivot(index="state", columns="period", values=v)
        for v in ("ratio", "weight")
    )
    pd.testing.assert_frame_equal(
        cm.BuhlmannStraub.from_wide(ratios, weights=weights).fit().premiums(), expected
    )
    both = ratios.add_prefix("r").join(weights.add_prefix("w")).reset_index()
    model = cm.BuhlmannStraub.from_wide(
        both, weights=[f"w{t}" for t in range(1, 13)], groups="state"
    )
    pd.testing.assert_frame_equal(model.fit().premiums(), expected)
    trend = cm.Hachemeister.from_wide(ratios, weights=weights, terms="period").fit(center=True)
    assert_allclose(
        trend.params, build(cm.Hachemeister, hachemeister[1:], "period").fit(center=True).params
    )


def test_unidentified_models_are_refused(hachemeister):
    for make, cause in (
        (lambda: build(cm.BuhlmannStraub, hachemeister[:12]), "only one risk"),
        (lambda: build(cm.BuhlmannStraub, hachemeister, "C(state)"), "mean of its own"),
        (lambda: build(cm.BuhlmannStraub, hachemeister.assign(ratio=7.1)), "does not vary"),
        (
            lambda: build(cm.Hachemeister, hachemeister[hachemeister.period < 3], "period"),
            "too few periods",
        ),
        (
            lambda: build(
                cm.RecursiveCredibility, hachemeister[hachemeister.period < 3], time="period"
            ),
            "three times",
        ),
        (
            lambda: build(
                cm.HierarchicalCredibility,
                hachemeister.assign(c=hachemeister.state),
                groups=["c", "state"],
            ),
            "Each parent",
        ),
    ):
        with pytest.raises(cm.DataError, match=cause):
            make().fit()


def test_a_capped_fits_interval_for_an_observation_is_loaded_too(hachemeister):
    """Without process variance, an observation's interval is as wide as the premium's."""
    fit = build(cm.BuhlmannStraub, hachemeister, cap=3e6).fit()
    prediction = fit.get_prediction(NEXT, weights=1e14)
    # The two are widened for the variances' error on different scales, so they are not identical.
    widths = np.diff(prediction.conf_int(obs=True)), np.diff(prediction.conf_int())
    assert_allclose(*widths, rtol=1e-2)
