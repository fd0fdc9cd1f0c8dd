"""A tariff gives its fits' prices, and `renew` charges them within limits.

`test_identities.py` tries a tariff with every pair of options, and `test_tariff_files.py` saves it.
"""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal
from pytest import approx
from tariffs import BOOK, CLAIMS, frequency, severity, tariff_of

import credmodels as cm


def pure_premium(counts, amounts, rows):
    return counts.predict(rows, exposure=1) * amounts.predict(rows)


@pytest.mark.parametrize(
    ("of_counts", "of_amounts"),
    [
        ("1", "1"),
        ("area * fuel + power", "area + center(power)"),
        ("0 + C(zone, Sum) + area:power", "I(power / 10 - 3) + sporty"),
        ("shrink(zone) + smooth(age)", "shrink(zone) + smooth(age) + age"),
        ("shrink(zone, bands(age, 4)) + fuel", "shrink(zone, bands(age, 4)) + shrink(fuel, area)"),
        ("fuel * area + shrink(fuel, area) + smooth(log(power))", "shrink(area)"),
        ("pd.cut(age, [0, 25, 40.5, 99]) * fuel", "I(age < 30) + C(area.isin(['town']))"),
        ("C(age // 10) + C(zone % 2)", "I(power >= 60)"),
        ("I(area == 'town'):power + C(zone) + zone:fuel", "1"),
    ],
)
def test_factors_bands_interactions_and_lines_are_exact(of_counts, of_amounts):
    counts, amounts = frequency(of_counts), severity(of_amounts)
    tariff = cm.Tariff.from_fits(counts, amounts)
    assert tariff.approximation == 0
    # Shuffled columns make combinations that no fitted row has, at ages between the fitted ones.
    rng = np.random.default_rng(0)
    mixed = BOOK.apply(rng.permutation).assign(age=lambda rows: rows.age.clip(19) - 0.5)
    for rows in (BOOK, mixed):
        assert_allclose(tariff.price(rows), pure_premium(counts, amounts, rows), rtol=1e-11)
    table = tariff.table
    assert_allclose(table.frequency * table.severity, table.relativity, rtol=1e-12)


def test_the_table_is_that_of_the_relativities():
    counts = frequency("area + shrink(zone) + smooth(age, edges=[30, 50]) + power")
    tariff = cm.Tariff.from_fits(counts)
    expected = cm.relativities(counts, base="largest")
    names = {"area": "area", "zone": "shrink(zone)", "age": "smooth(age, edges=[30, 50])"}
    columns = ["relativity", "lower", "upper", "exposure"]
    for factor, term in names.items():
        lines = tariff.table.loc[factor].drop("(other)", errors="ignore")
        assert_frame_equal(lines[columns], expected.loc[term, columns], rtol=1e-9)
        assert lines.relativity[lines.exposure.idxmax()] == 1
    assert tariff.table.loc["age", ["from", "to"]].to_numpy().tolist() == [
        [-np.inf, 30],
        [30, 50],
        [50, np.inf],
    ]
    line = tariff.table.loc["power", "per unit"]
    assert line.relativity == approx(np.exp(counts.params["power"]))
    base = {name: tariff.table.loc[name].exposure.idxmax() for name in ("area", "zone")}
    newcomer = base | {"zone": int(base["zone"]), "age": 51, "power": line.origin}
    assert tariff.base == approx(counts.predict(newcomer, exposure=1).item())
    assert_series_equal(tariff.modifications, counts.modifications().modification)


@pytest.mark.parametrize(
    ("of_counts", "of_amounts"),
    [
        ("bs(age, df=5)", "bs(age, df=4) + log(power)"),
        ("age + I(age**2) + fuel:log(power)", "smooth(age)"),
        ("np.minimum(age, 40) + I(power * (area == 'town'))", "1"),
    ],
)
def test_a_curve_is_cut_into_bands_that_are_within_one_per_cent(of_counts, of_amounts):
    counts, amounts = frequency(of_counts), severity(of_amounts)
    tariff = cm.Tariff.from_fits(counts, amounts)
    with cm.errors.silenced(cm.ExtrapolationWarning):
        errors = tariff.price(BOOK) / pure_premium(counts, amounts, BOOK) - 1
    assert 1e-4 < tariff.approximation == approx(errors.abs().max()) and errors.abs().max() < 0.01
    assert len(tariff.table) < 800


def test_a_new_level_is_priced_only_where_the_fits_can():
    counts = frequency("area + shrink(zone) + shrink(zone, fuel)")
    tariff = cm.Tariff.from_fits(counts)
    rows = BOOK[:3].assign(zone=[99, 1, 1], fuel=["diesel", "hydrogen", "diesel"], policy="new")
    assert_allclose(tariff.price(rows), counts.predict(rows, exposure=1), rtol=1e-12)
    with pytest.raises(cm.DataError, match="area has the level 'moon'.* in 1 row"):
        tariff.price(rows.assign(area=["town", "moon", "town"]))
    with pytest.raises(cm.DataError, match="zone is missing"):
        tariff.price(rows.assign(zone=None))
    with pytest.warns(cm.UnmatchedWarning, match="'Diesel', where the tariff has 'diesel'"):
        tariff.price(rows.assign(fuel="Diesel"))
    with pytest.warns(cm.UnmatchedWarning, match="priced as new"):
        tariff.price(BOOK.rename(columns={"policy": "number"}))


def test_a_level_that_the_severity_lacks_has_no_price_until_one_is_selected():
    amounts = severity("area", CLAIMS.query("area != 'city'"))
    with pytest.warns(cm.BoundaryWarning, match="area has no claims at 'city'"):
        tariff = cm.Tariff.from_fits(frequency("area"), amounts)
    with pytest.raises(cm.DataError, match="no relativity for 'city' of area.*override"):
        tariff.price(BOOK)
    assert tariff.override({"area": {"city": 1.2}}).price(BOOK).notna().all()


def test_an_empty_cell_is_refused_and_its_neighbours_are_not():
    # The two largest levels never meet, so even the base class has no price.
    largest = (BOOK.area == "town") & (BOOK.fuel == "petrol")
    rows = BOOK[~largest].assign(years=lambda rows: rows.years + 3 * (rows.area == "town"))
    rows["years"] += 3 * (rows.fuel == "petrol")
    counts = frequency("area * fuel", rows)
    tariff = cm.Tariff.from_fits(counts)
    assert_allclose(tariff.price(rows), counts.predict(rows, exposure=1), rtol=1e-11)
    with pytest.raises(cm.DataError, match="no relativity for 'town:petrol' of area:fuel"):
        tariff.price(BOOK[largest])


def test_groupings_that_differ_between_the_fits():
    counts = frequency("fuel", groups=["zone", "policy"])
    amounts = cm.GammaGamma.from_formula("amount ~ fuel", CLAIMS, groups="zone:area").fit()
    tariff = cm.Tariff.from_fits(counts, amounts)
    rows = pd.concat([BOOK, BOOK[:50].assign(policy="new"), BOOK[:5].assign(zone=99, policy="new")])
    assert_allclose(tariff.price(rows), pure_premium(counts, amounts, rows), rtol=1e-11)
    assert tariff.modifications.index.unique("factor").tolist() == ["zone", "policy", "zone:area"]


def test_a_period_is_the_latest_or_the_one_that_is_asked_for():
    counts = frequency("area * latest(year)")
    next_year = BOOK.assign(year=4)
    tariff = cm.Tariff.from_fits(counts)
    assert tariff.columns == ["area", "policy"]
    assert_allclose(tariff.price(BOOK), counts.predict(next_year, exposure=1), rtol=1e-11)
    first = cm.Tariff.from_fits(counts, at={"year": 1})
    assert_allclose(first.price(BOOK), counts.predict(BOOK.assign(year=1), exposure=1), rtol=1e-11)
    trending = frequency("area * year")
    tariff = cm.Tariff.from_fits(trending, at={"year": 4})
    assert_allclose(tariff.price(BOOK), trending.predict(next_year, exposure=1), rtol=1e-11)


def test_a_loaded_fit_or_one_to_a_dask_table_gives_the_same_tariff(tmp_path):
    terms = "area + shrink(zone) + smooth(age) + shrink(fuel, bands(age, 4)) + center(power)"
    frequency(terms).save(tmp_path / "fit.json")
    expected = cm.Tariff.from_fits(frequency(terms))
    assert_frame_equal(cm.Tariff.from_fits(cm.load(tmp_path / "fit.json")).table, expected.table)
    partitions = dd.from_pandas(BOOK, 3)
    tariff = cm.Tariff.from_fits(frequency(terms, partitions))
    prices = tariff.price(partitions, "years")
    assert isinstance(prices, dd.Series)
    assert_series_equal(prices.compute(), expected.price(BOOK, "years"), rtol=1e-5)

    frequency("log(power)").save(tmp_path / "fit.json")
    with pytest.raises(cm.DataError, match=r"log\(power\) can be tabulated only with the fitted"):
        cm.Tariff.from_fits(cm.load(tmp_path / "fit.json"))


@pytest.mark.parametrize("terms", ["age:power", "I(age / power)", "smooth(age / power)"])
def test_a_term_in_two_numbers_is_refused(terms):
    with pytest.raises(cm.DataError, match=r"no product of tables.*shrink\(bands\("):
        cm.Tariff.from_fits(frequency(terms))


def test_the_fits_must_be_a_frequency_and_then_a_severity():
    with pytest.raises(TypeError, match="frequency comes first"):
        cm.Tariff.from_fits(severity("1"), frequency("1"))
    with pytest.raises(TypeError, match="Did you call .fit"):
        cm.Tariff.from_fits(frequency("1").model)


def test_explain_multiplies_up_to_the_premium():
    tariff = tariff_of("area + smooth(age)", "fuel").with_loadings(20, 0.1, minimum=400)
    steps = tariff.explain(BOOK)
    assert list(steps) == ["base", "area", "age", "fuel", "policy", "loadings", "premium"]
    assert_allclose(steps.drop(columns="premium").prod(axis=1), steps.premium)
    assert_series_equal(steps.premium, tariff.price(BOOK))
    assert_frame_equal(pickle.loads(pickle.dumps(tariff)).explain(BOOK), steps)


@pytest.mark.parametrize("minimum", [0, 450])
def test_override_changes_only_what_is_selected(minimum):
    tariff = tariff_of("C(zone) + smooth(age, edges=[30]) + power", "1")
    selected = {"zone": {2: 1.5, "3": 0.9}, "age": {"(-inf, 30]": 2.0}, "policy": {"P007": 3.0}}
    changed = tariff.override(selected | {"power": 1.01})
    expected = tariff.explain(BOOK).drop(columns="premium")
    expected["zone"] = BOOK.zone.map({2: 1.5, 3: 0.9}).fillna(expected.zone)
    expected.loc[BOOK.age <= 30, "age"] = 2.0
    expected.loc[BOOK.policy == "P007", "policy"] = 3.0
    expected["power"] = 1.01 ** (BOOK.power - tariff.table.origin.max())
    assert_allclose(changed.price(BOOK), expected.prod(axis=1))
    assert tariff.table.relativity["zone", "2"] != 1.5

    loaded = tariff.with_loadings(fixed=30, minimum=minimum)
    balanced = loaded.override(selected, rebalance=BOOK, exposure="years")
    assert balanced.price(BOOK, "years").sum() == approx(loaded.price(BOOK, "years").sum(), 1e-12)
    assert balanced.base != loaded.base and balanced.table.relativity["zone", "2"] == 1.5

    for bad, message in (
        ({"zones": {}}, "Did you mean 'zone'"),
        ({"zone": {77: 1}}, "zone has no level 77"),
        ({"zone": {2: -1}}, "must be a positive number"),
    ):
        with pytest.raises(cm.DataError, match=message):
            tariff.override(bad)


def with_pure_premiums(premiums):
    """A tariff, and rows whose pure premiums are these."""
    tariff = tariff_of("C(zone)", "1")
    selected = dict(enumerate(np.divide(premiums, tariff.base)))
    rows = pd.DataFrame({"zone": range(len(premiums)), "policy": "new"})
    return tariff.override({"zone": selected}), rows


def test_loadings_by_hand():
    tariff, rows = with_pure_premiums([40, 100, 250])
    loaded = tariff.with_loadings(fixed=20, variable=0.15, profit=0.05, minimum=100)
    assert_allclose(loaded.price(rows), [100, 150, 337.5])
    assert_allclose(loaded.price(rows, exposure=0.5), [50, 75, 168.75])
    assert_allclose(loaded.with_loadings().price(rows), [40, 100, 250])
    with pytest.raises(cm.DataError, match="shares of the premium"):
        tariff.with_loadings(variable=15)


def renewal(**options):
    tariff, rows = with_pure_premiums([70, 250, 310, 220, 240, 160])
    rows["paid"] = [100, 200, 300, 150, 250, None]
    rows["side"] = list("aabbba")
    return cm.renew(tariff, rows.set_axis(list("ABCDEE")), current="paid", **options)


@pytest.mark.parametrize(
    ("target", "factor", "premiums", "capped"),
    [
        (None, 1, [90, 240, 310, 180, 240, 160], "ABD"),
        (0.03, 0.95, [90, 237.5, 294.5, 180, 228, 152], "AD"),
        ("indicated", 58 / 55, [90, 240, 310 * 58 / 55, 180, 240 * 58 / 55, 160 * 58 / 55], "ABD"),
        (0.2, 12 / 7, [120, 240, 360, 180, 300, 160 * 12 / 7], "BCDE"),
    ],
)
def test_a_renewal_by_hand(target, factor, premiums, capped):
    result = renewal(limits=(-0.1, 0.2), target=target)
    table = result.table
    assert result.factor == approx(factor, rel=1e-12)
    assert_allclose(table.premium, premiums, rtol=1e-12)
    assert "".join(table.index[table.capped]) == capped
    assert_allclose(table.change, table.premium / table.current - 1)


def test_limits_may_be_absent_and_must_reach_the_target():
    assert renewal(target=0.03).factor == approx(1030 / 1090)
    assert renewal(limits=(0, None), target=0.5).table.premium[:5].sum() == approx(1500)
    with pytest.raises(cm.DataError, match=r"is \+25% in total.* only -10% to \+20%"):
        renewal(limits=(-0.1, 0.2), target=0.25)
    for options in ({"limits": (-10, 20)}, {"limits": (0.2, -0.1)}, {"target": "3%"}):
        with pytest.raises(cm.DataError, match=f"{next(iter(options))} must be"):
            renewal(**options)
    tariff, rows = with_pure_premiums([70, 250])
    with pytest.raises(cm.DataError, match="not a positive amount in 1 row"):
        cm.renew(tariff, rows, current=[0, 100])
    with pytest.warns(cm.UnmatchedWarning, match="no column 'policy'"):
        cm.renew(tariff, rows[["zone"]], current=[50, 100])


def test_the_dislocation():
    result = renewal(limits=(-0.1, 0.2), target=0.03)
    table = result.dislocation()
    counts = {"-10% to -5%": 2, "-5% to -1%": 1, "+10% to +20%": 2, "new business": 1}
    assert table.policies[table.policies > 0].to_dict() == counts and len(table) == 10
    assert table.loc["+10% to +20%"].tolist() == approx([2, 350, 417.5, 417.5 / 350 - 1, 1])
    by_side = result.dislocation("side")
    assert by_side.premium.to_dict() == approx({"a": 327.5, "b": 702.5, "new business": 152})
    assert "+3.0% in total, 2 at a limit; 1 new" in repr(result)
