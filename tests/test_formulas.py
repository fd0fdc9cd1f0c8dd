"""Formulas that R or statsmodels fit, against statsmodels."""

import tracemalloc

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from patsy import bs  # noqa: F401
from pytest import approx
from scipy import linalg

import credmodels as cm

pytestmark = pytest.mark.filterwarnings("ignore:The design matrix is rank")
TOP = 60


@pytest.fixture
def data():
    rows = cm.datasets.simulate_portfolio(400, 3, frequency=1.0)
    return rows.assign(driver=np.random.default_rng(0).integers(18, 80, len(rows)))


def same_as_statsmodels(terms, data, tmp_path, like=None, trust=False):
    fit = cm.Poisson.from_formula(f"claims ~ {terms}", data).fit()
    # statsmodels stops short of the optimum on a singular design, so give it the same span.
    span = linalg.orth(smf.glm(f"claims ~ {like or terms}", data).exog, 1e-9)
    theirs = sm.GLM(data.claims, span, sm.families.Poisson()).fit()
    assert (fit.llf, fit.nobs, fit.df_model) == approx((theirs.llf, theirs.nobs, theirs.df_model))
    fit.save(tmp_path / "fit.json")
    for each in (fit, cm.load(tmp_path / "fit.json", trust=trust)):
        assert_allclose(each.predict(data), theirs.fittedvalues, rtol=1e-6)
        assert_allclose(each.predict(data[:1]), theirs.fittedvalues[:1], rtol=1e-6)
    return fit


@pytest.mark.parametrize("empty", [("town", "young"), ("city", "senior"), ("city", "adult")])
@pytest.mark.parametrize("terms", ["area * age", "area:age", "0 + area:age + power"])
def test_an_empty_cell_is_fitted_but_never_priced(data, empty, terms, tmp_path):
    absent = (data.area == empty[0]) & (data.age == empty[1])
    fit = same_as_statsmodels(terms, data[~absent], tmp_path)
    assert "Left out" in fit.summary().extra_txt and fit.bse.notna().all()
    means = data[~absent].groupby(["area", "age"]).claims.mean()
    assert "power" in terms or np.isclose(means, fit.structure().mean).any()
    assert fit.wald_test_terms().table.df_constraint.sum() == len(fit.params)
    assert len(cm.relativities(fit, base="largest")) >= 7
    for each in (fit, cm.load(tmp_path / "fit.json")):
        with pytest.raises(cm.DataError, match=f"no rows to estimate .* in {absent.sum()} rows"):
            each.predict(data)


@pytest.mark.filterwarnings("ignore::credmodels.NegativePremiumWarning")
@pytest.mark.parametrize(
    "model", [cm.PoissonGamma, cm.BuhlmannStraub, cm.MultiplicativeCredibility]
)
def test_an_empty_cell_gives_the_fit_of_the_combined_factor(data, model):
    data = data.query("area != 'town' or age != 'young'").assign(cell=lambda d: d.area + d.age)
    fits = [
        model.from_formula(f"claims ~ {e}", data, groups="policy").fit()
        for e in ("area * age", "cell")
    ]
    assert_allclose(*(each.predict(data) for each in fits), rtol=1e-6)


def test_partitions_leave_out_only_what_no_partition_has(data):
    data = pd.concat([data] * 4, ignore_index=True).query("area != 'town' or age != 'young'")
    # One row of a cell, which the few rows that show each level are sure to miss.
    rare = (data.area == "rural") & (data.age == "senior")
    data = data[~rare | (data.index == data.index[rare & (data.claims == 1)][7])]
    fits = [
        cm.Poisson.from_formula("claims ~ area * age + center(power)", each).fit()
        for each in (data, dd.from_pandas(data, npartitions=2))
    ]
    assert fits[1].params.to_dict() == approx(fits[0].params.to_dict()) and len(fits[0].params) == 9


@pytest.mark.parametrize(
    "terms", ["cr(driver, df=4)", "area + cc(driver, df=4)", "cr(driver, df=3) + cr(power, df=3)"]
)
def test_a_natural_spline_beside_an_intercept(data, terms, tmp_path):
    fit = same_as_statsmodels(terms, data, tmp_path)
    assert fit.predict(data[:1].assign(driver=85)).item() > 0
    assert len(cm.relativities(fit, base="largest").loc["driver"]) == 9


@pytest.mark.parametrize(
    ("terms", "dtype"),
    [
        ("C(area.fillna('unknown'))", "float"),
        ("driver.fillna(40) + driver.isna()", "float"),
        ("I(driver.fillna(40) ** 2 / 100)", "Int64"),
        ("np.where(driver.notna(), driver, 0)", "float"),
    ],
)
def test_a_term_that_fills_its_own_gaps_keeps_its_rows(data, terms, dtype, tmp_path):
    gap = data.index % 7 == 0
    data = data.assign(area=data.area.mask(gap), driver=data.driver.mask(gap).astype(dtype))
    like = terms.replace("driver", "driver.astype(float)")
    assert same_as_statsmodels(terms, data, tmp_path, like).nobs == len(data)
    with pytest.warns(cm.DroppedRowsWarning, match="Dropped 172 "):
        cm.Poisson.from_formula(f"claims ~ {terms} + I(driver > 30):I(area == 'city')", data)


@pytest.mark.parametrize(
    "terms",
    [
        "driver.apply(lambda v: np.log(min(v, TOP)))",
        "driver.map(lambda power: np.log(min(power, 60)))",
        "np.array([np.log(min(driver, TOP)) for driver in driver])",
    ],
)
def test_lambdas_and_comprehensions(data, terms, tmp_path):
    fit = same_as_statsmodels(terms, data, tmp_path, "np.log(np.minimum(driver, 60))", trust=True)
    assert fit.predict({"driver": 70}).item() == fit.predict({"driver": 60}).item()
    with pytest.raises(cm.FormatError):
        cm.load(tmp_path / "fit.json")


@pytest.mark.parametrize("terms", ["bs(driver, df=4)", "bs(np.log(driver * 2), df=5):area"])
def test_a_spline_is_level_beyond_its_ends_and_says_so(data, terms, tmp_path):
    same_as_statsmodels(terms, data, tmp_path)
    fit, new = cm.load(tmp_path / "fit.json"), data[:3].assign(driver=[17, 40, 80])
    with pytest.warns(cm.ExtrapolationWarning, match="in 2 rows beyond") as said:
        prices = fit.predict(new)
    assert len(said) == 1 and prices.equals(fit.predict(new.assign(driver=[18, 40, 79])))


@pytest.mark.parametrize(
    "terms", ["C(policy % 30) + power", "C(year):bs(driver, df=3):area + age:power + C(year, Sum)"]
)
def test_the_sparse_product_with_a_basis_is_the_dense_one(data, terms):
    design = cm.Poisson.from_formula(f"claims ~ {terms}", data)._portfolio.design
    basis, cells = np.random.default_rng(0).normal(size=(design.width,) * 2), np.arange(9, 200)
    assert design.width >= 20 and design.n_cells > 10 * design.width
    assert_allclose(design.in_basis(basis)(cells), design.matrix(cells) @ basis, atol=1e-12)


def test_a_backtest_leaves_out_a_cell_that_the_past_lacks(data):
    late = (data.area == "town") & (data.age == "young")
    model = cm.Poisson.from_formula("claims ~ area * age", data[~late | (data.year == 3)])
    with pytest.warns(cm.DroppedRowsWarning, match=f"Left out {late.sum() // 3} rows"):
        assert np.isfinite(cm.backtest([model], time="year").deviance.item())


@pytest.mark.parametrize(
    "term",
    [
        "np.minimum(year, year.quantile(0.9))",
        "np.maximum(year, year.quantile(0.1))",
        "gappy.fillna(gappy.median())",
    ],
)
def test_statistic_of_the_whole_table_is_refused_even_where_it_is_tied(data, term):
    data["gappy"] = (data.driver - 40.0).mask(data.index % 50 == 7)
    fit = cm.Poisson.from_formula(f"claims ~ {term}", data).fit()
    with pytest.raises(cm.DataError, match="depends on all the rows"):
        fit.predict(data.head(3))


@pytest.mark.parametrize(
    "term",
    [
        "bs(driver, df=300000)",
        "bs(driver, 300000)",
        "bs(driver, knots=np.linspace(20, 70, 300000))",
        "cr(driver, df=300000)",
        "cc(driver, df=300000)",
        "te(bs(driver, df=300), bs(exposure, df=300))",
    ],
)
def test_oversized_spline_is_refused_before_it_is_built(data, term):
    tracemalloc.start()
    try:
        with pytest.raises(cm.DataError, match=r"needs about \d+,000 coefficients.*smaller df"):
            cm.Poisson.from_formula(f"claims ~ {term}", data)
        _, peak_bytes = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    # The smallest of these bases would take 860 MB.
    assert peak_bytes < 50e6


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_count_that_is_whole_but_for_rounding_error(data, dtype):
    data["years"] = np.random.default_rng(0).uniform(0.2, 1, len(data))
    data["frequency"] = (data.claims / data.years).astype(dtype)
    assert (data.frequency * data.years != data.claims).any()
    rebuilt = cm.Poisson.from_formula("I(frequency * years) ~ 1", data).fit()
    assert rebuilt.llf == approx(cm.Poisson.from_formula("claims ~ 1", data).fit().llf, rel=1e-14)
    with pytest.raises(cm.DataError, match="not a whole number"):
        cm.Poisson.from_formula("I(claims + 1e-4) ~ 1", data)


def test_subset_by_labels_that_the_index_repeats(data):
    def total(subset):
        fit = cm.Poisson.from_formula("claims ~ 1", by_policy, subset=subset).fit()
        return fit.nobs, round(fit.fittedvalues.sum())

    by_policy = data.set_index(data.policy.to_numpy())
    chosen = by_policy.index.isin(by_policy.index.unique()[5:50])
    expected = (chosen.sum(), by_policy.claims[chosen].sum())
    assert total(by_policy.index[chosen]) == expected
    assert total(by_policy.index[chosen].unique()) == expected
    with pytest.raises(cm.DataError, match="which of their rows"):
        total(by_policy.index[by_policy.year > 1])


def test_durations_given_as_dates_are_refused(data):
    data["held"] = pd.to_timedelta(data.driver, unit="D")
    fit = cm.Poisson.from_formula("claims ~ I(held.dt.days)", data).fit()
    with pytest.raises(cm.DataError, match="held"):
        fit.predict(data.assign(held=pd.Timestamp("2020-01-01")))
