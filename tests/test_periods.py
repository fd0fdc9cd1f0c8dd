"""Periods are ordered and spaced by their labels, and tables name their class and period."""

import datetime
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx

import credmodels as cm

pytestmark = pytest.mark.filterwarnings("ignore::credmodels.BoundaryWarning")
LABELS = {
    "quarters": lambda t: f"{2019 + t // 4}Q{t % 4 + 1}",
    "quarter first": lambda t: f"Q{t % 4 + 1} {2019 + t // 4}",
    "seasons": lambda t: f"{1995 + t}/{(96 + t) % 100:02d}",
    "months": lambda t: 100 * (2019 + (t + 5) // 12) + (t + 5) % 12 + 1,
    "months as text": lambda t: f"{2011 + (t + 5) // 12}-{(t + 5) % 12 + 1:02d}",
    "month ends": lambda t: pd.Timestamp("2019-06-30") + pd.offsets.MonthEnd(t),
    "anniversaries": lambda t: datetime.date(2000 + t, 7, 15),
    "dates as text": lambda t: f"{2000 + t}-04-01",
    "day first": lambda t: f"01/{t % 4 * 3 + 1:02d}/{2019 + t // 4}",
    "periods": lambda t: pd.Period("2019Q1") + t,
}


@pytest.fixture
def gapped(hachemeister):
    return hachemeister[~hachemeister.period.isin([4, 5, 9])]


def recursive(data, terms="1"):
    options = {"groups": "state", "time": "period", "weights": "weight"}
    return cm.RecursiveCredibility.from_formula(f"ratio ~ {terms}", data, **options).fit()


@pytest.mark.parametrize("label", LABELS.values(), ids=LABELS)
@pytest.mark.usefixtures("no_profiles")
def test_time_takes_labels_with_their_spacing(gapped, label, tmp_path):
    expected, fit = recursive(gapped), recursive(gapped.assign(period=gapped.period.map(label)))
    assert_allclose(fit.params, expected.params, rtol=1e-5)
    assert_allclose(fit.premiums(time=label(15)), expected.premiums(time=15), rtol=1e-5)
    fit.save(tmp_path / "model.json")
    found = cm.load(tmp_path / "model.json").predict({"state": 1, "period": label(16)})
    assert_allclose(found, expected.predict({"state": 1, "period": 16}), rtol=1e-5)


def test_weekly_dates_are_evenly_spaced(gapped):
    dates = pd.Timestamp("2020-01-06") + pd.to_timedelta(7 * gapped.period, "D")
    table = recursive(gapped.assign(period=dates)).premiums()
    assert_allclose(table, recursive(gapped).premiums(), rtol=1e-4)
    assert table.attrs["period"] == "period = 2020-04-06"


def test_what_is_no_period_is_refused(gapped):
    data = gapped.assign(period=gapped.period.map(LABELS["quarters"]))
    with pytest.raises(cm.DataError, match="holds 'soon', which is not a period.*2020Q1"):
        recursive(data.replace({"2020Q3": "soon"}))
    with pytest.raises(cm.DataError, match="holds 13, which is not a period"):
        recursive(data).predict({"state": 1, "period": 13})
    with pytest.raises(cm.DataError, match="day or its month first"):
        recursive(gapped.assign(period=gapped.period.map("{:02d}/02/2020".format)))


@pytest.mark.parametrize(
    "label",
    [lambda t: 2010 + t, "ratio.{}".format, lambda t: f"y{2010 + t}_lr", lambda t: f"lag{13 - t}"]
    + [LABELS[each] for each in ("quarters", "seasons", "months", "month ends")],
)
def test_wide_columns_are_ordered_and_spaced_by_their_labels(gapped, label):
    data = gapped.assign(period=gapped.period.map(label))
    ratio, weight = (
        data.pivot(index="state", columns="period", values=v) for v in ("ratio", "weight")
    )
    fit = cm.RecursiveCredibility.from_wide(ratio.iloc[:, ::-1], weights=weight).fit()
    assert_allclose(fit.params, recursive(gapped).params, rtol=1e-5)


def test_wide_columns_without_periods_keep_their_order(hachemeister):
    ratio = hachemeister.pivot(index="state", columns="period", values="ratio")
    expected = cm.Hachemeister.from_wide(ratio, terms="period").fit().params
    for names in (list("zyxwvutsrqpo"), [f"r{t}" for t in range(12, 0, -1)], range(12, 156, 12)):
        named = ratio.set_axis(names, axis=1)
        found = cm.Hachemeister.from_wide(named, list(names), terms="period").fit().params
        assert_allclose(found, expected)


@pytest.mark.parametrize("exog", [None, {"period": 13}])
def test_a_regression_premium_reconciles_and_names_its_period(hachemeister, exog):
    options = {"groups": "state", "weights": "weight"}
    fit = cm.Hachemeister.from_formula("ratio ~ period", hachemeister, **options).fit()
    table = fit.premiums(exog=exog)
    assert_allclose(table.z * table.observed + (1 - table.z) * table.collective, table.premium)
    assert ("period = 13" if exog else "own average period (about 6.4") in str(table)


def test_a_drifting_premium_takes_its_trend_to_its_period(hachemeister):
    fit = recursive(hachemeister, "period")
    table = fit.premiums()
    assert table.attrs["period"] == "period = 13"
    assert_allclose(table.premium, fit.predict({"state": table.index, "period": 13}))
    assert_allclose(table.z * table.observed + (1 - table.z) * table.collective, table.premium)


@pytest.mark.parametrize("model", [cm.PoissonGamma, cm.BuhlmannStraub])
def test_only_a_trend_is_named_over_the_premiums(panel, model):
    data = panel.assign(t=panel.year)
    trend, flat = (
        model.from_formula(f"claims ~ {t}", data, groups="policy").fit() for t in ("t", "power")
    )
    assert trend.premiums().attrs == {"period": "own average t (about 2.5)"}
    assert flat.premiums().attrs == {} and flat.premiums().columns.name is None


@pytest.mark.parametrize("model", [cm.PoissonGamma, cm.BuhlmannStraub])
@pytest.mark.parametrize("terms", ["year", "np.log(year)", "year + I(year**2)", "area * year"])
def test_the_year_zero_is_no_base_class(panel, model, terms):
    data = panel.assign(year=panel.year + 2019)
    fit = model.from_formula(f"claims ~ {terms}", data, groups="policy").fit()
    year = re.search(r"year = (202[12]), as none has covariates near", fit.summary().extra_txt)[1]
    expected = fit.predict({"year": int(year), "area": "city"}).item()
    assert fit.structure().mean == approx(expected)
    assert 100 < fit.bonus_malus().loc[1, 1] < 300


def test_a_zero_near_the_data_stays_the_base_class(panel):
    fit = cm.PoissonGamma.from_formula("claims ~ area + year + power", panel).fit()
    assert fit.structure().mean == approx(np.exp(fit.params["Intercept"]))
    assert "covariates are all zero" in fit.summary().extra_txt


def test_dummies_as_arrays_have_a_constant_and_a_real_base_class(panel):
    exog = pd.get_dummies(panel.area, dtype=float).assign(power=panel.power)
    fit = cm.PoissonGamma(panel.claims, exog, groups=panel.policy).fit()
    assert (fit.model.k_constant, fit.df_model) == (1, 3)
    assert fit.structure().mean == approx(np.exp(fit.params["city"]))
    assert "city = 1" in fit.summary().extra_txt
    spline = cm.PoissonGamma.from_formula("claims ~ 0 + cr(power, df=3)", panel).fit()
    assert spline.fittedvalues.min() <= spline.structure().mean <= spline.fittedvalues.max()
