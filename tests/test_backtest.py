"""Backtests, holdouts and checks: of counted rows, by dates, and with every option on."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from pytest import approx
from scipy import integrate

import credmodels as cm
from credmodels.comparison.backtest import out_of_sample
from credmodels.comparison.scores import score
from credmodels.estimation.diagnostics.bands import periods
from credmodels.estimation.view import View

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def book(risks=60):
    rng, size = np.random.default_rng(0), 4 * risks
    data = pd.DataFrame(
        {"policy": np.repeat(range(risks), 4), "year": [*range(2020, 2024)] * risks}
    )
    data["sector"], data["area"] = data.policy % 6, rng.choice([*"ab"], size)
    data["make"], data["x"] = rng.integers(8, size=size), rng.normal(size=size).round(1)
    data["volume"], data["manual"] = rng.uniform(0.5, 3, size), rng.uniform(0.5, 2, size).round(1)
    data["shift"] = rng.normal(0, 0.2, size)
    data["n"] = rng.integers(1, 4, size) + 3 * (data.x > 1)
    level = rng.gamma(5, 0.2, risks)[data.policy] * data.manual * np.exp(data["shift"])
    data["claims"] = rng.poisson(data.volume * level)
    data["loss"], data["number"] = rng.gamma(2 * data.claims, 500), data.claims + 1
    data["amount"] = 200 + rng.exponential(1000 * level)
    data["total"] = rng.gamma(data.number, 1000 * level)
    data["rate"], data["frequency"] = data.loss / data.volume, data.claims / data.volume
    data["average"] = data.total / data.number
    return data.sample(frac=1, random_state=0)


DATA = book()
WRITTEN_OUT = DATA.loc[DATA.index.repeat(DATA.n)].reset_index(drop=True)
COUNTED = {
    "rows": (cm.PoissonGamma, "claims", {"exposure": "volume", "manual": "manual"}),
    "panel": (cm.PoissonGamma, "claims", {"exposure": "volume", "groups": "policy"}),
    "amounts": (cm.Lognormal, "amount", {"deductible": 200, "limit": 5000}),
    "ratios": (cm.BuhlmannStraub, "rate", {"weights": "volume", "groups": "policy"}),
}


def both(name, terms):
    kind, response, options = COUNTED[name]
    formula = f"{response} ~ {terms}"
    return (
        kind.from_formula(formula, DATA, freq_weights="n", **options),
        kind.from_formula(formula, WRITTEN_OUT, **options),
    )


@pytest.mark.parametrize("time", [None, "year"])
@pytest.mark.parametrize("name", COUNTED)
def test_counted_rows_backtest_as_those_written_out(name, time):
    pairs = zip(both(name, "1"), both(name, "area"), strict=True)
    counted, plain = (cm.backtest(list(models), time=time, folds=3) for models in pairs)
    assert_frame_equal(counted, plain, rtol=1e-4)


@pytest.mark.parametrize("name", COUNTED)
def test_counted_rows_are_checked_and_scored_as_those_written_out(name):
    counted, plain = (model.fit() for model in both(name, "area + x"))
    assert_frame_equal(counted.check(time="year"), plain.check(time="year"), rtol=1e-3)
    for column, table in View(plain).actual_expected("year").items():
        assert_frame_equal(View(counted).actual_expected("year")[column], table, rtol=1e-4)
    ours, theirs = score({"m": counted}, DATA), score({"m": plain}, WRITTEN_OUT)
    assert_frame_equal(ours.table(), theirs.table(), rtol=1e-4)
    lifts = [scores.bands(scores.expected["m"] / scores.volume, 5) for scores in (ours, theirs)]
    assert_frame_equal(*lifts, rtol=1e-4)


@pytest.mark.parametrize("copies", [DATA.n * 10**9, DATA.n + 0.5], ids=["billions", "fractions"])
def test_every_copy_is_priced_once(copies):
    model = cm.Poisson.from_formula("claims ~ area", DATA, freq_weights=copies.to_numpy())
    scores = out_of_sample([model], None)
    assert scores.weights.sum() == approx(copies.sum(), rel=1e-12)
    assert scores.weights @ scores.actual == approx(copies @ DATA.claims, rel=1e-12)
    assert scores.table().balance.item() == approx(1, abs=0.01)


def test_what_has_no_common_basis_is_refused():
    def poisson(**options):
        return cm.Poisson.from_formula("claims ~ 1", DATA, **options)

    with pytest.raises(cm.DataError, match="different freq_weights"):
        cm.backtest([poisson(), poisson(freq_weights="n")])
    with pytest.raises(cm.DataError, match="freq_weights must be a column"):
        cm.backtest([poisson(freq_weights=2)])
    with pytest.raises(cm.DataError, match="different responses"):
        cm.backtest([poisson(), cm.Poisson.from_formula("number ~ 1", DATA)])
    limited = cm.Gamma.from_formula("amount ~ 1", DATA, limit=2000)
    with pytest.raises(cm.DataError, match="BuhlmannStraub cannot price up to a limit"):
        cm.backtest([limited, cm.BuhlmannStraub.from_formula("amount ~ 1", DATA, groups="policy")])


def test_claims_are_scored_up_to_the_lowest_limit():
    past, last = DATA[DATA.year < 2023], DATA[DATA.year == 2023]
    limits = {"none": None, "high": 5000, "low": 1500}

    def models(data):
        return {
            name: cm.Gamma.from_formula("amount ~ 1", data, limit=limit)
            for name, limit in limits.items()
        }

    fits = {name: model.fit() for name, model in models(past).items()}
    right = [fit.lev(1500) / last.amount.clip(upper=1500).mean() for fit in fits.values()]
    assert_allclose(cm.backtest(models(DATA), time="year", periods=1).balance[[*limits]], right)
    assert_allclose(cm.compare(fits, last).balance[[*limits]], right)


def test_a_ratio_is_scored_alike_with_its_weights_and_without():
    fits = {
        name: cm.BuhlmannStraub.from_formula("rate ~ 1", DATA, groups="policy", weights=name).fit()
        for name in (None, "volume")
    }
    right = [DATA.volume @ fit.predict(DATA) / DATA.loss.sum() for fit in fits.values()]
    assert_allclose(score(fits, DATA).table().balance, right)


KNOWN = {"manual": "manual", "offset": "shift", "groups": "policy"}
NESTED = {"groups": ["sector", "policy"]}
FADING = {"groups": "policy", "cap": 3000, "decay": 0.8, "time": "year"}
ZEROS = {"zero_inflation": "~ area", "exposure": "volume"}


@pytest.mark.parametrize(
    ("kind", "response", "options", "volume"),
    [
        (cm.PoissonGamma, "claims", KNOWN | ZEROS, None),
        (cm.PoissonGamma, "claims", KNOWN | NESTED | {"heterogeneity": "power"}, None),
        (cm.PoissonGamma, "frequency", KNOWN | {"var_weights": "volume"}, "volume"),
        (cm.Lognormal, "amount", KNOWN | {"crossed": "make"}, None),
        (cm.GammaGamma, "amount", KNOWN | {"deductible": 200, "limit": 3000}, None),
        (cm.GammaGamma, "total", KNOWN | {"counts": "number"}, None),
        (cm.Gamma, "average", {"var_weights": "number"}, "number"),
        (cm.BuhlmannStraub, "rate", FADING | {"var_weights": "volume"}, "volume"),
        (
            cm.MultiplicativeCredibility,
            "loss",
            KNOWN | FADING | NESTED | {"exposure": "volume", "crossed": "make"},
            None,
        ),
    ],
)
def test_actual_and_expected_have_one_basis(kind, response, options, volume):
    def model(data):
        formula = f"{response} ~ area + latest(year)"
        return kind.from_formula(formula, data, freq_weights="n", **options)

    fit, last = model(DATA[DATA.year < 2023]).fit(), DATA[DATA.year == 2023]
    cover = {"limit": 3000, "above": 200} if "limit" in options else {}
    prices = fit.predict(last, **cover) * (last.number if "counts" in options else 1)
    weights = last.n * (last[volume] if volume else 1)
    right = weights @ prices / (weights @ last[response].clip(upper=options.get("limit")))
    assert cm.backtest([model(DATA)], time="year", periods=1).balance.item() == approx(right)
    assert cm.compare([fit], last).balance.item() == approx(right)


def days(first, last):
    return pd.Series(pd.date_range(first, last))


@pytest.mark.parametrize(
    ("times", "labels"),
    [
        (days("2020-01-01", "2022-12-31"), ["2020", "2021", "2022"]),
        (days("2019-12-30", "2023-01-03").astype(str), ["2019 to 2020", "2021", "2022 to 2023"]),
        (days("2020-01-01", "2020-12-31"), ["2020Q1", "2020Q2", "2020Q3", "2020Q4"]),
        (days("2020-01-01", "2020-03-31"), ["2020-01", "2020-02", "2020-03"]),
        (days("2020-01-01", "2022-12-31").dt.strftime("%Y%m%d").astype(int), 3),
        (pd.Series(2020 + np.arange(1095) / 365), ["2020", "2021", "2022"]),
        (days("2020-01-01", "2020-01-24"), 8),
        (pd.Series(np.arange(1000)), 8),
        (pd.Series(pd.date_range("2020-01-01", periods=150, freq="MS")), 150),
        (pd.Series(pd.date_range("2020-01-01", periods=20, freq="BQE")), 20),
        (pd.Series((2020 + np.arange(60) / 12).round(2)), 60),
        (pd.Series(np.arange(1, 49)), 48),
    ],
)
def test_periods_are_real_stretches(times, labels):
    found = periods(times, "start", np.ones(len(times)), None)
    assert (len(found.labels) if isinstance(labels, int) else found.labels) == labels
    assert np.all(np.diff(found.codes) >= 0) and found.codes[-1] == len(found.labels) - 1


def test_a_long_numbered_panel_keeps_its_periods():
    times, risks = np.divmod(np.arange(2000), 10)
    assert len(periods(pd.Series(times), "t", np.ones(2000), risks).labels) == 200


def test_dates_give_what_their_years_give():
    day = np.random.default_rng(0).integers(365, size=len(DATA))
    data = DATA.assign(start=pd.to_datetime(DATA.year.astype(str)) + pd.to_timedelta(day, "D"))
    models = [
        kind.from_formula("claims ~ 1", data, groups="policy")
        for kind in (cm.Poisson, cm.PoissonGamma)
    ]
    assert_frame_equal(cm.backtest(models, time="start"), cm.backtest(models, time="year"))
    view = View(models[1].fit())
    assert_frame_equal(view.actual_expected("start")["start"], view.actual_expected("year")["year"])


def test_the_scores_of_totals_of_several_claims():
    model = cm.Gamma.from_formula("total ~ area + x", DATA, counts="number")
    scores = cm.backtest([model], time="year", periods=1).iloc[0]
    past, last = DATA[DATA.year < 2023], DATA[DATA.year == 2023]
    per_claim = cm.Gamma.from_formula("total ~ area + x", past, counts="number").fit().predict(last)
    ratio = last.average / per_claim
    assert scores.deviance == approx((2 * last.number * (ratio - 1 - np.log(ratio))).mean())
    # The Lorenz curve takes the rows by their premium a claim, not by their expected total.
    lorenz = last.groupby(per_claim.round(6))[["number", "total"]].sum().cumsum()
    lorenz = np.vstack([[0, 0], lorenz / lorenz.iloc[-1]])
    assert scores.gini == approx(1 - 2 * integrate.trapezoid(lorenz[:, 1], lorenz[:, 0]))
