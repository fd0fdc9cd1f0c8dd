"""A formula means on new rows what it meant in the fit, and each role is read from its column."""

import datetime
import decimal

import numpy as np
import pandas as pd
import patsy
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from pytest import approx

import credmodels as cm


@pytest.fixture
def data(panel):
    return panel.assign(
        zone=panel.area.map({"city": "75000", "town": "01000", "rural": "69000"}),
        band=pd.Categorical(panel.age, ["young", "adult", "senior"], ordered=True),
        driver=20 + panel.policy % 50,
        insured=50_000 * (20 + panel.policy % 50),
        flag=panel.policy % 3 == 0,
        start=pd.Timestamp("2020-01-01") + pd.to_timedelta(panel.policy, "D"),
        days=np.rint(365 * panel.exposure),
    )


def poisson(terms, data, names=None, **options):
    return cm.Poisson.from_formula(f"claims ~ {terms}", data, eval_env=names or {}, **options).fit()


@pytest.mark.parametrize(
    ("terms", "column", "change"),
    [
        ("I(zone == '75000')", "zone", lambda x: x.astype(int)),
        ("I(zone == '01000')", "zone", lambda x: x.astype(float)),
        ("zone", "zone", lambda x: x.astype(int)),
        ("zone.str[:2]", "zone", lambda x: x.astype(int)),
        ("I(driver == 30)", "driver", lambda x: x.astype(str)),
        ("C(year)", "year", lambda x: x.astype(str)),
        ("C(year.astype(str))", "year", lambda x: x.astype(float)),
        ("I(driver > 30)", "driver", lambda x: x.astype("category")),
        ("I(band >= 'adult')", "band", lambda x: x.astype(str)),
        ("I(band >= 'adult')", "band", lambda x: x.astype(str).astype("category").cat.as_ordered()),
        ("band.cat.codes", "band", lambda x: x.astype(str).astype("category")),
        ("I(power >= 0.7)", "power", lambda x: x.astype("float32")),
        ("C(power.clip(0, 0.3))", "power", lambda x: x.astype("Float32")),
        ("I(power >= 0.7)", "power", lambda x: x.map(lambda v: decimal.Decimal(str(v)))),
        ("I(~flag)", "flag", lambda x: x.astype(int)),
        ("flag", "flag", lambda x: x.astype(str).str.upper()),
        ("start.dt.month", "start", lambda x: x.astype(str)),
        ("start.dt.month", "start", lambda x: x.dt.date),
        ("I(start.astype('int64') / 1e15)", "start", lambda x: x.astype("datetime64[s]")),
    ],
)
def test_new_rows_take_the_fitted_types(data, terms, column, change, tmp_path):
    fit, new = poisson(terms, data), data.assign(**{column: change(data[column])})
    fit.save(tmp_path / "model.json")
    for each in (fit, cm.load(tmp_path / "model.json", trust=True)):
        assert_allclose(each.predict(new), fit.fittedvalues)
        assert_allclose(each.predict(new[-1:]), fit.fittedvalues[-1:])


@pytest.mark.parametrize(
    ("terms", "change", "message"),
    [
        (
            "I(area == 'city')",
            {"area": "City"},
            "holds 'City', where the fit had 'city', in 3 rows",
        ),
        ("zone.str[:2]", {"zone": 1001}, "leading zeros.*Read that column as text"),
        ("I(driver > 30)", {"driver": "old"}, "driver must be numeric"),
        ("I(band >= 'adult')", {"band": "child"}, "level 'child'"),
        ("I(~flag)", {"flag": 2}, "true or false"),
        ("start.dt.month", {"start": "03/04/2020"}, "fitted as a date.*2024-12-31"),
    ],
)
def test_what_cannot_be_converted_is_refused(data, terms, change, message):
    with pytest.raises(cm.DataError, match=message):
        poisson(terms, data).predict(data[:3].assign(**change))


def test_a_new_label_in_a_comparison_is_just_unequal(data):
    fit = poisson("I(area == 'city')", data)
    assert fit.predict({"area": "island"}).item() == approx(fit.predict({"area": "town"}).item())


@pytest.mark.parametrize("term", ["I(driver^2)", "I(driver^year)", "driver^2", "I(power^2 + 1)"])
def test_a_caret_between_numbers_is_refused(data, term):
    with pytest.raises(cm.DataError, match=r"exclusive or.*\*\*"):
        poisson(term, data)


def test_a_caret_between_truths_is_exclusive_or(data):
    model = poisson("I(flag ^ (driver > 30))", data).model
    assert (model.exog[:, 1] == (data.flag != (data.driver > 30))).all()


@pytest.mark.parametrize(
    "term",
    [
        "I(insured**3)",
        "I(insured * insured * insured)",
        "np.power(insured, 3)",
        "np.log(insured**3)",
        "center(insured**3)",
        "I(insured**3 > 1e19)",
        "insured.pow(3)",
        "cube(insured)",
        "I(insured**-1)",
    ],
)
def test_integers_do_not_overflow(data, term):
    names = {"cube": lambda x: x**3}
    fit, floats = (poisson(term, each, names) for each in (data, data.astype({"insured": float})))
    assert_allclose(fit.model.exog, floats.model.exog)
    assert_allclose(fit.predict(data), floats.fittedvalues)


def test_integers_stay_integers_where_that_matters(data):
    assert poisson("C(driver // 30 * 30)", data).params.index[1].endswith("[T.30]")
    model = poisson("is_one(year)", data, {"is_one": lambda x: x.astype(str) == "1"}).model
    assert model.exog[:, 1].sum() == 300


def test_single_precision_keeps_its_decimals(data):
    narrow = data.astype({"power": "float32"})
    assert (poisson("I(power >= 0.7)", narrow).model.exog[:, 1] == (data.power >= 0.7)).all()


def test_constants_are_copied(data):
    names = {"zones": {"city": "high", "town": "low", "rural": "low"}, "cut": np.array([-9, 0, 9])}
    fit = poisson("area.map(zones) + pd.cut(power, cut)", data, names)
    names["zones"]["town"], names["cut"][1] = "high", 1
    assert_allclose(fit.predict(data), fit.fittedvalues)


def test_a_function_that_has_changed_is_refused(data):
    zones = {"city": "high", "town": "low", "rural": "low"}
    fit = poisson("zoned(area)", data, {"zoned": lambda x: x.map(zones)})
    assert_allclose(fit.predict(data), fit.fittedvalues)
    zones["town"] = "high"
    with pytest.raises(cm.DataError, match="no longer gives the values"):
        fit.predict(data)


@pytest.mark.parametrize(
    "term", ["I(power * (year == year.max()))", "I(power * (area == area.mode()[0]))"]
)
def test_a_whole_table_term_shows_inside_a_product(data, term):
    with pytest.raises(cm.DataError, match="depends on all the rows"):
        poisson(term, data).predict(data[data.year == 2])


def test_a_whole_table_response_cannot_be_read_from_a_holdout(data):
    fit = cm.Buhlmann.from_formula("I(claims / claims.mean()) ~ 1", data, groups="policy").fit()
    with pytest.raises(cm.DataError, match="depends on all the rows"):
        cm.compare([fit], holdout=data[:100])


def test_durations_are_no_factor(data):
    with pytest.raises(cm.DataError, match="holds durations"):
        poisson("term", data.assign(term=data.year * datetime.timedelta(30)))


def test_contrasts_keep_their_meaning_beside_an_unused_level(data):
    data = data.assign(k=pd.Categorical(data.year, [1, 9, 2, 3, 4]))
    data["area"] = pd.Categorical(data.area, ["none", "city", "rural", "town"])
    for term in ("C(k, [[1], [2], [3], [4], [7]])", "C(area, [[0], [1], [5], [2]])"):
        assert_allclose(poisson(term, data).model.exog, patsy.dmatrix(term, data))
    assert "city" not in str(poisson("C(area, Treatment(1))", data).params.index)
    for term, message in (
        ("C(area, Treatment(0))", "no rows"),
        ("C(year, [[1], [2]])", "4 levels"),
    ):
        with pytest.raises(cm.DataError, match=message):
            poisson(term, data)
    with pytest.warns(cm.ReadWarning, match="no level 1.*reference level is 21"):
        poisson("C(driver, Treatment(1))", data)


def test_every_form_of_subset(data):
    late = data.year > 2
    expected = poisson("area", data[late], exposure="exposure").params
    for subset in (
        late,
        late.astype(int),
        late.to_numpy(int),
        late[::-1],
        "late",
        data.index[late],
    ):
        for exposure in (data.exposure.to_numpy(), data.exposure[late].to_numpy(), data.exposure):
            fit = poisson("area", data.assign(late=late), subset=subset, exposure=exposure)
            assert_allclose(fit.params, expected)
    for subset, message in (([5, 5000], "lacks: 5000"), ("year", "neither true nor false")):
        with pytest.raises(cm.DataError, match=message):
            poisson("1", data, subset=subset)


def test_arrow_tables_and_rows_are_matched_by_name(data):
    exog = data.assign(const=1.0)[["const", "power", "year"]]
    fit, turned = cm.Poisson(data.claims, pa.table(exog)).fit(), exog.iloc[:, ::-1]
    assert list(fit.params.index) == list(exog)
    assert_allclose(fit.predict(pa.table(turned)), fit.fittedvalues)
    assert_allclose(fit.predict(turned.iloc[0]), fit.fittedvalues[:1])


def test_a_computed_series_has_no_column_without_a_formula_either(data):
    fit = cm.Poisson(data.claims, exposure=data.days / 365).fit()
    with pytest.raises(cm.DataError, match="Pass exposure="):
        fit.predict(data)
    assert fit.predict(data, exposure=data.days / 365).sum() == approx(data.claims.sum())
    assert cm.Poisson(data.claims, exposure=data.days).fit().predict(data).sum() == approx(
        data.claims.sum()
    )


def test_a_series_that_no_table_bears_out_is_read_with_a_warning(data):
    fit = cm.Poisson(data.claims, exposure=data.days.rename("term")).fit()
    with pytest.warns(cm.ReadWarning, match="exposure is read from the column 'term'"):
        assert_allclose(fit.predict(data.assign(term=data.days)), fit.fittedvalues)


def mixed(data, groups="policy"):
    return cm.PoissonGamma.from_formula("claims ~ area", data, groups=groups).fit()


def test_labels_are_found_in_the_index(data):
    fit = mixed(data)
    for new in (data.set_index("policy"), data.set_index(["year", "policy"])):
        assert_allclose(fit.predict(new), fit.fittedvalues)
        assert_allclose(fit.predict(data, history=new), fit.fittedvalues)


def test_groups_without_a_column_are_asked_for(data):
    for groups in (data.policy.to_numpy(), data.policy + 1):
        fit = mixed(data, groups)
        with pytest.warns(cm.UnmatchedWarning, match="Pass groups="):
            assert_allclose(fit.predict(data), fit.predict(data, which="prior"))
        assert_allclose(fit.predict(data, groups=groups), fit.fittedvalues)


def test_known_labels_under_another_name_are_reported(data):
    fit = mixed(data)
    for new in (
        data.rename(columns={"policy": "Policy_No"})[:1],
        data.rename(columns={"policy": "contract"}),
        data.set_index("policy").rename_axis(None),
    ):
        with pytest.warns(cm.UnmatchedWarning, match="no column 'policy'.*known labels such as 1"):
            fit.predict(new)
    assert_allclose(fit.predict(data.drop(columns="policy")), fit.predict(which="prior"))


def test_a_blank_limit_is_explained(panel):
    claims = cm.datasets.simulate_claims(panel)
    claims["cap"] = np.where(claims.index % 10, 1e4, np.nan)
    with pytest.warns(cm.DroppedRowsWarning, match="where there is none, write inf"):
        fit = cm.Exponential.from_formula("amount ~ 1", claims, limit="cap").fit()
    with pytest.raises(cm.DataError, match="write inf"):
        fit.predict(claims, limit="cap")
