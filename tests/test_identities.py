"""Every table of a fit agrees with its prices, whichever options are on.

The combinations cover each pair of options. Once all tables ask one place for their prices, two
routes can agree and both be wrong, so `test_prices_by_hand.py` has independent values.
"""

import pickle

import awkward
import numpy as np
import pandas as pd
import pytest
from awkward import LAST_YEAR, MATRIX
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import credmodels as cm
from credmodels.models.mixed.model import MixedModel

# Few of these models are the one that the book came from.
pytestmark = [
    pytest.mark.filterwarnings("ignore::credmodels.NegativePremiumWarning"),
    pytest.mark.filterwarnings("ignore::credmodels.BoundaryWarning"),
    pytest.mark.filterwarnings("ignore::credmodels.FitWarning"),
]
SMOOTH = "smooth(age, edges=[30, 50])"
AGES = {"(-inf, 30]": 30, "(30, 50]": 40, "(50, inf)": 51}
LIMITS = np.array([300.0, 1500.0, 6000.0])


@pytest.mark.parametrize("combination", MATRIX, ids=lambda each: each.name)
@pytest.mark.usefixtures("no_profiles")
def test_identities(combination, tmp_path):
    """The identities share one test, so that parallel workers do not each repeat the fit."""
    fit = combination.fitted
    relativities_are_ratios_of_newcomers_prices(combination, fit)
    premiums_are_next_years_prices(combination, fit)
    a_distribution_has_the_price_as_its_mean(combination, fit)
    layers_are_differences_of_limited_prices(combination, fit)
    actual_is_what_happened(combination, fit)
    the_model_prices_as_the_fit(combination, fit)
    a_tariff_gives_the_fits_prices(combination, fit)
    live = tables(combination, fit)
    a_saved_fit_gives_the_same(combination, fit, live, tmp_path / "fit.json")
    if combination.has("counted"):
        counted_rows_are_the_rows_written_out(combination, fit, live)


def next_year(rows):
    """One unit of these rows in the coming year."""
    return rows.assign(year=LAST_YEAR + 1, volume=1.0)


def newcomers(**columns):
    row = {"area": "a", "channel": "agent", "x": 0.0, "year": LAST_YEAR, "volume": 1.0}
    row |= {"shift": 0.3, "rate": 1.3, "make": "unseen", "age": 40}
    return pd.DataFrame(row | columns, index=[0])


def prior(fit, rows, **options):
    return fit.predict(rows, which="prior", **options).item()


def counted_median(combination, values):
    copies = awkward.book().copies if combination.has("counted") else 1
    return np.quantile(np.repeat(values.to_numpy(), copies), 0.5, method="lower")


def volumes(combination, rows):
    """The exposure, or the claims, behind each row."""
    volume = rows.volume if combination.has("exposure", "weights") else 1.0
    volume = volume * (rows["count"] if combination.has("counts") else 1)
    return pd.Series(volume * (rows.copies if combination.has("counted") else 1), rows.index)


def relativities_are_ratios_of_newcomers_prices(combination, fit):
    rows = awkward.book()
    volume = volumes(combination, rows)
    largest = {name: volume.groupby(rows[name]).sum().idxmax() for name in ("area", "channel")}
    largest["make"] = volume.groupby(rows.make).sum().idxmax()
    age_bands = np.array(list(AGES.values()))[np.searchsorted([30, 50], rows.age)]
    largest["age"] = volume.groupby(age_bands).sum().idxmax()
    largest["year"] = volume.groupby(rows.year).sum().idxmax()
    largest["x"] = counted_median(combination, rows.x)
    known = rows["shift"] * combination.has("offset") + np.log(rows.rate) * combination.has(
        "manual"
    )
    # Under heterogeneity="power", an amount's relativities are those at the median offset.
    median = counted_median(combination, known)
    typical = {"shift": median, "rate": 1.0 if combination.has("offset") else np.exp(median)}

    for base, columns in {"reference": typical, "largest": typical | largest}.items():
        table = cm.relativities(fit, base=base)
        terms = {"area"} | ({"x"} & combination.settings)
        terms |= {"latest(year)"} if combination.has("latest") else set()
        moves_amounts = combination.has("by-channel") and combination.kind == "amount"
        terms |= {"channel"} if combination.has("zeros") or moves_amounts else set()
        terms |= {"shrink(make)", SMOOTH} if combination.has("shrunk") else set()
        assert set(table.index.get_level_values("term")) == terms
        if base == "reference" and combination.has("shrunk"):
            # The base is between a smooth's bands, so no newcomer has its price.
            continue
        base_price = prior(fit, newcomers(**columns))
        for (term, level), line in table.iterrows():
            change = {term: level}
            if term == "x":
                change = {"x": columns.get("x", 0.0) + 1}
            elif term == "latest(year)":
                change = {"year": int(level)}
            elif term == "shrink(make)":
                change = {"make": level}
            elif term == SMOOTH:
                change = {"age": AGES[level]}
            price = prior(fit, newcomers(**columns | change))
            if "effect" in table:
                assert line.effect == pytest.approx(price - base_price, rel=1e-8, abs=1e-8)
            else:
                assert line.relativity == pytest.approx(price / base_price, rel=1e-8)
            assert not (line.lower > line.iloc[0] or line.upper < line.iloc[0])


def variance_follows_the_amount(combination):
    """Then a known risk keeps the variance of its fitted mean, and a newcomer has its row's."""
    return combination.kind == "amount" and combination.has("power")


def premiums_are_next_years_prices(combination, fit):
    rows = awkward.book()
    if combination.has("rows"):
        # Each row is a risk. Its own claims move its premium, but not its a-priori rate.
        if not (combination.has("latest") and variance_follows_the_amount(combination)):
            prices = fit.predict(next_year(rows))
            assert_allclose(fit.premiums().collective, prices, rtol=1e-9)
        return
    steady = next_year(rows[~rows.changes].groupby("policy").head(1))
    limits = [{}, {"limit": 1500}] if combination.kind == "amount" else [{}]
    for options in limits:
        table = fit.premiums(**options)
        table = table.set_axis(table.index.get_level_values(-1)).loc[steady.policy]
        assert_allclose(table.premium, fit.predict(steady, **options), rtol=1e-8)
        if not (combination.has("latest") and variance_follows_the_amount(combination)):
            as_new = fit.predict(steady.assign(policy="new"), **options)
            assert_allclose(table.collective, as_new, rtol=1e-8)
    table = fit.premiums()
    assert_allclose(fit.modifications().modification, table.premium / table.collective, rtol=1e-9)


def a_distribution_has_the_price_as_its_mean(combination, fit):
    if not hasattr(fit, "get_distribution"):
        return
    row = newcomers(area="c", channel="web", x=0.6, year=LAST_YEAR - 1, shift=0.5, rate=0.6)
    distribution = pickle.loads(pickle.dumps(fit.get_distribution(row)))
    assert distribution.mean() == pytest.approx(prior(fit, row), rel=1e-9)
    if np.isfinite(distribution.var()):
        assert fit.structure(row).mean == pytest.approx(prior(fit, row), rel=1e-9)
    if combination.kind == "claims":
        assert fit.premium(0, 0, exog=row) == pytest.approx(prior(fit, row), rel=1e-9)
    if combination.has("policies") and combination.kind != "loss" and not combination.has("zeros"):
        a_table_is_the_price_of_its_history(combination, fit, row.assign(policy="new"))


def a_table_is_the_price_of_its_history(combination, fit, row):
    past = row.assign(claims=2, claims_rate=2.0, amount=900.0, total=900.0, copies=1, count=1)
    past = past.assign(deductible=0.0, limit=np.inf)
    price = fit.predict(row, history=past).item()
    if combination.kind == "claims":
        assert fit.premium(1, 2, exog=row) == pytest.approx(price, rel=1e-7)
        cell = fit.bonus_malus(exog=row).loc[1, 2]
    else:
        assert fit.premium(1, 900, exog=row) == pytest.approx(price, rel=1e-6)
        cell = fit.bonus_malus([900], exog=row).loc[900, 1]
    assert cell == pytest.approx(100 * price / prior(fit, row), rel=1e-6)


def layers_are_differences_of_limited_prices(combination, fit):
    if combination.kind != "amount":
        return
    row = newcomers(area="c", channel="web", x=0.6, shift=0.5, rate=0.6)
    for above in (0, 100):
        seen = {"above": above} if above else {}
        limited = np.array([prior(fit, row, limit=limit, **seen) for limit in LIMITS])
        distribution = fit.get_distribution(row, above=above)
        layer = LIMITS[:-1], np.diff(LIMITS)
        assert_allclose(fit.lev(LIMITS, exog=row, above=above), limited, rtol=1e-9)
        assert_allclose(fit.ilf(LIMITS, 300, exog=row, above=above), limited / limited[0], 1e-9)
        assert_allclose(fit.layer(*layer, exog=row, above=above), np.diff(limited), rtol=1e-8)
        assert_allclose(distribution.lev(LIMITS), limited, rtol=1e-9)
        assert_allclose(distribution.layer(*layer), np.diff(limited), rtol=1e-5)


def levels_of(combination):
    if combination.has("rows"):
        return [None]
    return ["policy", *{"nested": ["sector"], "crossed": ["make"]}.get(grouping(combination), [])]


def grouping(combination):
    (name,) = combination.settings & awkward.OPTIONS["groups"].keys()
    return name


def actual_is_what_happened(combination, fit):
    rows = awkward.book()
    copies = rows.copies if combination.has("counted") and not combination.has("rows") else 1
    happened = rows["total" if combination.has("counts") else combination.kind]
    happened = np.minimum(happened, rows["limit"]) if combination.has("limit") else happened
    cover = {"limit": "limit"} if combination.has("limit") else {}
    cover |= {"above": "deductible"} if combination.has("deductible") else {}
    size = rows.volume if combination.has("weights") else 1
    size = rows["count"] if combination.has("counts") else size

    for level in levels_of(combination):
        labels = rows.index if level is None else rows[level]
        table = fit.modifications(level)
        table = table.set_axis(table.index.get_level_values(-1)).sort_index()
        assert_allclose(table.actual, (copies * happened).groupby(labels).sum(), rtol=1e-12)
        if variance_follows_the_amount(combination) and level is not None:
            continue
        unknown = {"policy": "new"} if level == "sector" else {}
        unknown |= {} if level is None else {level: "new"}
        expected = copies * size * fit.predict(rows.assign(**unknown), **cover)
        assert_allclose(table.expected, expected.groupby(labels).sum(), rtol=1e-8)
        if "counted_actual" in table:
            ratio = table.counted_actual / table.counted_expected
            assert_allclose(table.modification, table.z * ratio + 1 - table.z, rtol=1e-7)


def the_model_prices_as_the_fit(combination, fit):
    rows = next_year(awkward.book()[:30])
    assert_allclose(fit.model.predict(fit.params, rows), fit.predict(rows), rtol=1e-6)


def a_tariff_gives_the_fits_prices(combination, fit):
    if "effect" in cm.relativities(fit) or variance_follows_the_amount(combination):
        with pytest.raises(cm.DataError, match="no product of tables"):
            cm.Tariff.from_fits(fit)
        return
    rows = next_year(awkward.book())
    rows = pd.concat([rows, rows[:20].assign(policy="new"), rows[:9].assign(sector="", policy="")])
    tariff = cm.Tariff.from_fits(fit)
    assert_allclose(tariff.price(rows), fit.predict(rows), rtol=1e-10)


def tables(combination, fit):
    """Everything that a fit says of its prices without needing its rows."""
    rows = next_year(awkward.book()[:30])
    found = {"predict": fit.predict(rows).to_frame()}
    for base in ("reference", "largest"):
        found[base] = cm.relativities(fit, base=base)
    for level in levels_of(combination) if not combination.has("rows") else ():
        found[f"modifications by {level}"] = fit.modifications(level)
        found[f"balanced by {level}"] = fit.modifications(level, balance=True)
    if not combination.has("rows"):
        found["premiums"] = fit.premiums()
    if combination.kind == "claims":
        found["bonus-malus"] = fit.bonus_malus(2, 2, exog=newcomers())
    if combination.kind == "amount":
        found["layers"] = pd.DataFrame(fit.layer(LIMITS, 500, exog=newcomers()))
    return found


def a_saved_fit_gives_the_same(combination, fit, live, path):
    fit.save(path)
    loaded = cm.load(path)
    for name, table in tables(combination, loaded).items():
        assert_frame_equal(table, live[name], rtol=1e-10, obj=name)
    checks = loaded.check()
    assert_frame_equal(checks[["ok"]], fit.check().loc[checks.index, ["ok"]])


def counted_rows_are_the_rows_written_out(combination, counted, counted_tables):
    # A climb leaves the counted fit's estimates unless they are the maximum for these rows too.
    climbs = isinstance(counted.model, MixedModel)
    start = {"start_params": counted.params} if climbs else {}
    plain = combination.fit(awkward.written_out(awkward.book()), counted=False, **start)
    expected = tables(combination, plain)
    for name, table in counted_tables.items():
        assert_frame_equal(table, expected[name], rtol=1e-4, atol=1e-6, obj=name)
    columns = ["value", "ok"]
    # The check of dispersion simulates, and the draws follow the order of the rows.
    checks, expected_checks = (fit.check()[columns].drop("dispersion") for fit in (counted, plain))
    assert_frame_equal(checks, expected_checks, rtol=1e-3, atol=1e-6)
    scores, expected_scores = (
        cm.backtest([fit], time="year", periods=1) for fit in (counted, plain)
    )
    assert_frame_equal(scores, expected_scores, rtol=1e-3, atol=1e-6)
