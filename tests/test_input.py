"""What bad and awkward input gets."""

import warnings

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose
from pytest import approx

import credmodels as cm
from credmodels.data.values.columns import encode


def build(data, terms="area + power", **options):
    options = {"groups": "policy", "exposure": "exposure"} | options
    return cm.PoissonGamma.from_formula(f"claims ~ {terms}", data, **options)


def with_cell(data, column, value, row=7):
    changed = data.astype({column: object if isinstance(value, str) else float})
    changed.loc[row, column] = value
    return changed


def test_missing_and_unobserved_rows_go_before_transforms_learn(panel):
    dirty = with_cell(with_cell(panel, "claims", np.nan), "power", 50.0)
    dirty.loc[9, ["exposure", "claims", "power"]] = 0, 0, 90
    dirty.loc[11, "area"], dirty.loc[12, "policy"] = None, None
    with pytest.warns(
        cm.DroppedRowsWarning, match="Dropped 4 of 1200 rows: 3 with missing.*1 with zero"
    ) as caught:
        fit = build(dirty, "area + center(power)").fit()
    assert len(caught) == 1 and caught[0].filename == __file__
    clean = build(panel.drop([7, 9, 11, 12]), "area + center(power)").fit()
    assert_allclose(fit.params, clean.params)
    pd.testing.assert_frame_equal(fit.premiums(), clean.premiums())


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("exposure", -1, "exposure 'exposure' is negative"),
        ("exposure", np.inf, "exposure 'exposure' is infinite"),
        ("exposure", "one", "must be numeric, but holds text such as 'one'"),
        ("claims", -1, "claims is negative"),
        ("claims", 0.5, "claims is not a whole number"),
        ("claims", np.inf, "claims is infinite or undefined"),
        ("power", -np.inf, "power is infinite or undefined"),
    ],
)
def test_bad_values_name_the_column_and_the_row(panel, column, value, message):
    with pytest.raises(cm.DataError, match=rf"{message} in 1 row \(107\)\. \w+"):
        build(with_cell(panel, column, value).set_axis(panel.index + 100))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("power + I(2 * power)", r"collinear: I\(2 \* power\) is a combination of power"),
        ("area + I(area == 'city')", "collinear"),
        ("area + (area | policy)", "not both"),
        ("area + offset(power)", "offset="),
        ("aera", "no column 'aera'. Did you mean 'area'"),
        ("area +", "Cannot read the formula"),
        ("np.log(power)", "infinite or undefined"),
        ("nothing(power)", "Cannot evaluate"),
        ("0", "no terms"),
        ("C(policy):C(amount)", "limit is 2,000.*groups="),
    ],
)
def test_bad_formulas(panel, terms, message):
    with pytest.raises(cm.DataError, match=message):
        build(panel, terms)


def test_a_factor_with_a_million_levels_is_refused():
    data = pd.DataFrame({"claims": 1, "policy_id": np.arange(10**6)})
    with pytest.raises(cm.DataError, match="1,000,000 coefficients.*groups="):
        cm.Poisson.from_formula("claims ~ C(policy_id)", data)


def test_too_little_data(panel):
    for data, cause in (
        (panel[:0], "no rows"),
        (panel.assign(claims=np.nan), "no rows"),
        (panel.assign(claims=0), "zero in every row"),
        (panel.assign(policy=1), "only one risk"),
        (panel.assign(exposure=0), "exposure 'exposure' is zero although claims is not"),
    ):
        with pytest.raises(cm.DataError, match=cause):
            build(data)


@pytest.mark.parametrize(
    "model",
    [cm.Poisson, cm.PoissonGamma, cm.PoissonLindley, cm.NegativeBinomialLognormal, cm.TwoPoisson],
)
@pytest.mark.parametrize("level", ["city", "town"])
def test_a_level_without_claims(panel, model, level):
    data = panel.assign(claims=panel.claims.mask(panel.area == level, 0))
    with pytest.warns(cm.BoundaryWarning, match=f"no claims in level '{level}' of area"):
        fit = model.from_formula("claims ~ area + power", data, groups="policy").fit()
    with warnings.catch_warnings(action="ignore", category=cm.BoundaryWarning):
        rest = model.from_formula(
            "claims ~ area + power", data[data.area != level], groups="policy"
        ).fit()
    assert fit.converged and fit.llf == approx(rest.llf, abs=1e-7)
    assert (fit.params["power"], fit.bse["power"]) == approx(
        (rest.params["power"], rest.bse["power"]), rel=1e-4
    )
    assert fit.predict()[data.area == level].max() < 1e-12 and np.isnan(fit.bse["area[T.town]"])
    assert (
        np.isnan(fit.wald_test_terms().table.loc["area", "pvalue"])
        and fit.t_test("power = 0").sd > 0
    )


def test_an_interaction_without_claims(panel):
    data = panel.assign(
        claims=panel.claims.mask((panel.area == "town") & (panel.age == "young"), 0)
    )
    with pytest.warns(cm.BoundaryWarning, match=r"area\[T.town\]:age\[T.young\]"):
        assert build(data, "area * age").fit().bse.isna().sum() == 1


def test_series_are_matched_by_index(panel):
    expected = build(panel).fit().params
    assert_allclose(
        build(panel, exposure=panel.exposure[::-1], groups=panel.policy[::-1]).fit().params,
        expected,
    )
    assert build(panel[5:], exposure=panel.exposure).nobs == len(panel) - 5
    with pytest.raises(cm.DataError, match="index lacks"):
        build(panel, exposure=panel.exposure[5:])
    with pytest.raises(cm.DataError, match="1,200 rows"):
        build(panel, exposure=[1, 2])
    assert build(panel, subset=panel.year > 2).nobs == 600


def test_the_callers_names_and_awkward_columns(panel):
    def doubled(x):
        return 2 * x

    shift, outside = 3, panel.power.to_numpy()
    slope = build(panel, "power").fit().params["power"]
    data = panel.assign(**{"horse power": panel.power, "alpha": panel.power})
    for terms, factor in (
        ("doubled(power + shift)", 2),
        ("outside", 1),
        ("Q('horse power')", 1),
        ("alpha", 1),
    ):
        fit = cm.PoissonGamma.from_formula(
            f"claims ~ {terms}", data, groups="policy", exposure="exposure"
        ).fit()
        assert factor * fit.params.iloc[1] == approx(slope) and fit.params.index.is_unique
    assert shift and len(outside) and "outside" not in data


@pytest.mark.parametrize(
    "terms",
    [
        "standardize(exposure) + bs(power, df=4)",
        "cr(power, df=3, constraints='center') + C(year, Poly)",
        "0 + area:age + power:area",
        "pd.cut(power, [-9, 0, 1, 9]) + I(year > 2) + I((age == 'young') | (area == 'town'))",
        "te(cr(power, df=3), cc(exposure, df=3), constraints='center')",
    ],
)
def test_the_design_is_patsys(panel, terms, tmp_path):
    expected = patsy.dmatrix(terms, panel)
    fit = cm.Poisson.from_formula(f"claims ~ {terms}", panel).fit()
    assert fit.model.exog_names == expected.design_info.column_names
    assert_allclose(fit.model.exog, expected, atol=1e-12)
    fit.save(tmp_path / "model.json")
    assert_allclose(cm.load(tmp_path / "model.json").predict(panel[:3]), fit.fittedvalues[:3])


def test_narrow_integers_do_not_overflow(panel):
    data = panel.assign(age=(panel.year * 20).astype("int8"))
    assert build(data, "I(age**2)").exog[:, 1].max() == 6400


def test_changing_the_table_later_changes_nothing(panel):
    expected, model = build(panel.copy()).fit().params, build(panel)
    panel.loc[:, ["claims", "exposure", "power"]] = 1
    assert_allclose(model.fit().params, expected)


def test_prediction_errors(panel):
    fit, new = build(panel).fit(), panel[:3]
    for data, message in (
        (new.drop(columns="exposure"), "exposure=1"),
        (new.assign(area="moon"), "level 'moon'"),
        (new.assign(power=np.nan), "power is missing"),
        (new.assign(exposure=-1), "negative"),
        (new.drop(columns="area"), "no column 'area'"),
    ):
        with pytest.raises(cm.DataError, match=message):
            fit.predict(data)
    assert fit.predict(new[:0]).empty
    assert_allclose(fit.predict(new.astype({"policy": float})), fit.predict(new))
    assert_allclose(fit.predict(new.assign(policy=None)), fit.predict(new, which="prior"))
    with pytest.raises(ValueError, match="rule must be one of"):
        fit.predict(new, rule="plugin")


@pytest.mark.parametrize("ascending", [True, False])
@pytest.mark.parametrize(
    "term",
    [
        "I(power - power.mean())",
        "I(power - power.min())",
        "I(power > power.median())",
        "np.minimum(power, power.quantile(0.9))",
        "power.rank()",
        "pd.qcut(power, 2, labels=False)",
        "area.astype('category').cat.codes",
    ],
)
def test_a_term_that_depends_on_all_rows_cannot_price_new_ones(panel, term, ascending):
    fit = build(panel.sort_values("power", ascending=ascending), term).fit()
    with pytest.raises(cm.DataError, match=r"center\(\)"):
        fit.predict(panel[:3])


def test_a_transformed_series_is_not_mistaken_for_its_column(panel):
    fit = build(panel, exposure=panel.exposure * 12).fit()
    with pytest.raises(cm.DataError, match="exposure="):
        fit.predict(panel)
    assert_allclose(
        build(panel, exposure=panel.exposure).fit().predict(panel), fit.predict(), rtol=1e-6
    )


def test_history_prices_without_a_refit(panel):
    fit = build(panel, "1").fit()
    history = pd.DataFrame({"policy": [900, 900, 1], "claims": [2, 1, 0], "exposure": [1, 0.5, 2]})
    found = fit.predict(pd.DataFrame({"policy": [900, 1, 2]}), exposure=1, history=history)
    assert_allclose(found, fit.premium([1.5, 2, 0], [3, 0, 0]))


def test_clusters_must_hold_whole_risks(panel):
    with pytest.raises(cm.DataError, match="changes cluster"):
        build(panel).fit(cov_type="cluster", cov_kwds={"groups": "year"})
    with pytest.raises(cm.DataError, match="cov_kwds"):
        build(panel, groups=None).fit(cov_type="cluster")


@pytest.mark.parametrize("storage", ["python", "pyarrow"])
@pytest.mark.parametrize("order", ["sorted", "reversed", "sorted twice", "with gaps"])
def test_long_columns_of_text_are_grouped_as_short_ones(order, storage):
    numbers = np.arange(51_000)
    numbers = {"reversed": numbers[::-1], "sorted twice": numbers % 40_000}.get(order, numbers)
    labels = pd.Series([f"P{each:05d}" for each in numbers.repeat(3)], dtype=f"string[{storage}]")
    if order == "with gaps":
        labels[[30_000, 30_001, 30_002, 60_001]] = None
    codes, found = encode(labels)
    expected = pd.factorize(labels.astype(object), sort=True)
    assert (codes == expected[0]).all() and found.tolist() == expected[1].tolist()
