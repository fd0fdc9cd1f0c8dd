"""check() allows for chance, and still sees real faults."""

import pickle

import cases
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from scipy import stats

import credmodels as cm
from credmodels.estimation.diagnostics.checks import soundness_of
from credmodels.estimation.view import View

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def panel(risks, years=4):
    policy = np.repeat(np.arange(risks), years)
    year = np.tile(2020 + np.arange(years), risks)
    return pd.DataFrame({"policy": policy, "year": year, "area": np.array([*"abcd"])[policy % 4]})


def fit(kind, data, terms="1", **options):
    return kind.from_formula(f"y ~ {terms}", data, **options).fit()


def chance(result):
    return soundness_of(result).chance


TRUE_MODELS = {
    "lognormal": (cm.Lognormal, lambda r: r.lognormal(7, 1.8, 400), {}),
    "panel": (cm.Lognormal, lambda r: r.lognormal(7, 2.2, 400), {"groups": "policy"}),
    "pareto": (cm.Pareto, lambda r: 1000 * r.pareto(1.3, 400), {}),
    "cover": (
        cm.Pareto,
        lambda r: np.minimum(500 + 1500 * r.pareto(1.1, 400), 1e6),
        {"deductible": 500, "limit": 1e6},
    ),
    "counts": (cm.PoissonLognormal, lambda r: r.poisson(r.lognormal(-1, 2, 400)), {}),
}


@pytest.mark.parametrize("name", TRUE_MODELS)
def test_a_heavy_tail_is_off_by_chance_and_passes(name):
    kind, draw, options = TRUE_MODELS[name]
    rng, off = np.random.default_rng(0), 0
    for _ in range(6):
        table = fit(kind, panel(100).assign(y=draw(rng)), "area", **options).check()
        assert table.ok.filter(regex="balance|actual").all()
        if abs(table.value.balance - 1) > 0.05:
            off += 1
            assert f"chance explains that gap of {abs(table.value.balance - 1):.0%}" in (
                table.advice.balance
            )
    assert off >= 2


def test_wrong_models_still_fail():
    rng = np.random.default_rng(0)
    for _ in range(5):
        assert not fit(cm.Lognormal, {"y": rng.exponential(1000, 500)}).check().ok.balance
    assert not fit(cm.Lognormal, {"y": 1 + rng.pareto(1.5, 2000)}).check().ok.balance
    assert not fit(cm.Pareto, {"y": rng.pareto(0.7, 500)}).check().ok["finite premiums"]


def test_the_chance_is_that_of_the_total():
    """With a manual rate alone nothing is estimated: the total is gamma, or Poisson."""
    manual = np.tile([500.0, 2000.0], 50)
    data = pd.DataFrame({"y": 0.85 * manual, "manual": manual})
    totals = np.random.default_rng(1).exponential(manual, (100_000, 100)).sum(axis=1)
    right = np.mean(totals <= data.y.sum())
    assert chance(fit(cm.Exponential, data, "0", manual="manual")) == approx(right, abs=0.02)
    counts = fit(cm.Poisson, {"y": np.tile([0, 1, 2, 2], 25)}, "0", manual=1.0)
    assert chance(counts) == approx(stats.norm.sf(25 / 10))


def test_a_few_rows_stand_for_a_large_book(monkeypatch):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"manual": rng.lognormal(7, 1, 6000), "limit": rng.choice([2e5, 1e7], 6000)}
    )
    data["y"] = np.minimum(0.9 * data.manual * rng.lognormal(-3.38, 2.6, 6000), data.limit)

    def measured():
        model = cm.Lognormal.from_formula("y ~ 1", data, manual="manual", limit="limit")
        return chance(model.fit())

    few = measured()
    monkeypatch.setattr("credmodels.estimation.diagnostics.balance._STRATA", 10**6)
    assert 0 < few == approx(measured(), abs=0.02)


def _books():
    rng, data = np.random.default_rng(3), panel(150)
    steep = rng.poisson(np.exp(3 * (data.policy % 3 == 0) + 2 * (data.area == "a") - 2))
    return {
        "chance": (cm.Pareto, data.assign(y=1000 * rng.pareto(1.6, 600)), "1", {}),
        "wrong": (cm.Lognormal, data.assign(y=rng.gamma(0.5, 1000, 600)), "1", {}),
        "infinite": (cm.Pareto, data.assign(y=rng.pareto(0.7, 600)), "1", {}),
        "negative": (
            cm.BuhlmannStraub,
            data.assign(y=steep, big=data.policy % 3 == 0),
            "area + big",
            {"groups": "policy"},
        ),
    }


@pytest.mark.parametrize(
    ("name", "failing"),
    [
        ("chance", []),
        ("wrong", ["balance"]),
        ("infinite", ["finite premiums"]),
        ("negative", ["negative premiums"]),
    ],
)
@pytest.mark.parametrize("form", ["saved", "removed", "dask"])
@pytest.mark.usefixtures("no_profiles")
def test_the_verdict_outlasts_the_rows(name, failing, form, tmp_path):
    kind, data, terms, options = _books()[name]
    live = fit(kind, data, terms, **options).check().loc[:"negative premiums"]
    assert list(live.index[~live.ok]) == failing
    if form == "dask":
        data = pytest.importorskip("dask.dataframe").from_pandas(data, npartitions=3)
    other = fit(kind, data, terms, **options)
    if form == "saved":
        other.save(tmp_path / "fit.json")
        other = cm.load(tmp_path / "fit.json")
    elif form == "removed":
        other.remove_data()
        other = pickle.loads(pickle.dumps(other))
    pd.testing.assert_frame_equal(other.check().loc[:"negative premiums"], live, rtol=1e-4)


def test_a_file_with_the_balance_alone_is_judged_by_the_tolerance():
    kind, data, terms, _ = _books()["chance"]
    result = fit(kind, data, terms)
    result.remove_data()
    assert result.check().ok.balance
    View(result).record.diagnostics.soundness = None
    assert result.check().ok.to_dict() == {
        "convergence": True,
        "balance": False,
        "dispersion": True,
    }


def test_recoveries_do_not_excuse_negative_premiums():
    kind, data, terms, options = _books()["negative"]
    data.loc[data.index[::100], "y"] = -1
    result = fit(kind, data, terms, **options)
    count = (result.predict() < 0).sum() + (result.premiums().premium < 0).sum()
    assert count > 0 and result.check().loc["negative premiums"].tolist()[:2] == [count, False]
    profits = fit(kind, data.assign(y=data.y - data.y.mean()), terms, **options)
    assert (profits.predict() < 0).any() and profits.check().ok["negative premiums"]


def test_a_negative_premium_for_the_coming_year_fails():
    rng, data = np.random.default_rng(0), panel(20)
    data["y"] = 35 - 10 * (data.year - 2020) + rng.normal(0, 1, 20)[data.policy]
    data["y"] += rng.normal(0, 0.5, 80)
    result = fit(cm.RecursiveCredibility, data, "year", groups="policy", time="year")
    assert result.predict().min() > 0 > result.premiums().premium.min()
    assert not result.check().ok["negative premiums"]


@pytest.mark.parametrize("size", [1, 1000], ids=["claims", "losses"])
@pytest.mark.parametrize("role", ["exposure", "weights"])
def test_thin_levels_count_claims(size, role):
    rng, data = np.random.default_rng(0), panel(100)
    data["kind"] = data.policy.map({0: "fleet", 1: "rare"}).fillna("private")
    data["volume"] = np.where(data.kind == "fleet", 1000.0, 1.0)
    claims = rng.poisson(0.5 * data.volume)
    claims[4:8] = [2, 0, 1, 0]
    data["y"] = claims if size == 1 else rng.gamma(claims, size).round()
    if size > 1:
        data.loc[4, "y"] = 20 * size
    if role == "weights":
        data["y"] /= data.volume
    options = {"groups": "policy", "power": 1, role: "volume"}
    thin = fit(cm.MultiplicativeCredibility, data, "kind", **options).check().loc["thin levels"]
    assert thin.value == 1 and f"kind rare ({3 if size == 1 else 2})" in thin.advice


def _draw(kind, rng, mean):
    if kind in (cm.Lognormal, cm.GammaGamma):
        return rng.gamma(3, mean / 3)
    claims = rng.poisson(mean)
    return rng.gamma(2 * claims, 0.5) if kind is cm.GLMMCredibility else claims


@pytest.mark.parametrize("role", ["manual", "offset"])
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (cm.MultiplicativeCredibility, {"groups": "policy", "power": 1}),
        (cm.MultiplicativeCredibility, {"groups": ["sector", "policy"], "power": 1}),
        (cm.PoissonGamma, {"groups": "policy"}),
        (cm.PoissonGamma, {}),
        (cm.GammaGamma, {"groups": "policy", "limit": 5}),
        (cm.Lognormal, {"groups": "policy", "crossed": "year"}),
        (cm.GLMMCredibility, {"groups": "policy", "family": "tweedie"}),
    ],
)
def test_a_reversed_manual_rate_fails_and_a_true_one_passes(kind, options, role):
    rng, data = np.random.default_rng(0), panel(120)
    if "crossed" in options:
        data["year"] = rng.integers(30, size=len(data))
    data["sector"] = data.policy % 40
    rate = rng.lognormal(0, 0.6, 120)[data.policy]
    data["y"] = _draw(kind, rng, 2 * rate * rng.gamma(4, 0.25, 120)[data.policy])
    name = "actual/expected by " + {"manual": "manual rate", "offset": "offset"}[role]
    for known, ok in ((rate, True), (1 / rate, False)):
        data["known"] = known if role == "manual" else np.log(known)
        assert fit(kind, data, **options, **{role: "known"}).check().ok[name] == ok


def test_the_manual_rates_table_is_at_prior_prices():
    rng, data = np.random.default_rng(0), panel(40)
    data["manual"] = np.where(data.policy % 2, 2, 0.5)
    data["y"] = rng.poisson(rng.gamma(4, 0.25, 40)[data.policy] * 3 / data.manual)
    result = fit(cm.PoissonGamma, data, groups="policy", manual="manual")
    table = View(result).actual_expected(None)["manual rate"]
    assert_allclose(table.expected, data.y.sum() * np.array([0.2, 0.8]))
    assert_allclose(table.actual, data.groupby("manual").y.sum())
    assert "before experience rating" in result.check().advice["actual/expected by manual rate"]


def test_the_unit_of_the_weights_changes_no_check():
    rows = cases.data()
    # The last years cost more than the model knows.
    rows["ratio"] *= np.where(rows.year > 4, 1.5, 1)
    checks = []
    for unit in (1, 1e-4):
        model = cm.BuhlmannStraub.from_formula(
            "ratio ~ x", rows.assign(volume=unit * rows.volume), groups="policy", weights="volume"
        )
        checks.append(model.fit().check(time="year")[["value", "ok"]])
    assert checks[0].ok["actual/expected by x"] and not checks[0].ok["actual/expected by year"]
    pd.testing.assert_frame_equal(*checks)
