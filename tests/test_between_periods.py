"""``fit(between="periods")``: its formula, the options that go with it, and its refusals."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import credmodels as cm
from credmodels.cli import main
from credmodels.cli.rating import candidates
from credmodels.errors import BoundaryWarning, DataError

BY_HAND = pd.DataFrame({"risk": list("AABBC"), "year": [1, 2, 1, 2, 1], "y": [1, 3, 5, 7, 24]})

both_models = pytest.mark.parametrize("family", [cm.BuhlmannStraub, cm.MultiplicativeCredibility])


def model_of(family, data, formula="y ~ 1", **options):
    return family.from_formula(formula, data, **{"groups": "risk", "time": "year"} | options)


def fitted(*arguments, **options):
    return model_of(*arguments, **options).fit(between="periods")


@pytest.fixture
def book():
    """An unbalanced panel in no order, in which a risk may have several rows in a year."""
    rng = np.random.default_rng(0)
    size = 200
    risk = rng.integers(30, size=size)
    x = rng.normal(size=size) + rng.normal(size=30)[risk]
    level = rng.gamma(4, 1 / 4, size=30)[risk]
    return pd.DataFrame(
        {
            "risk": risk,
            "year": rng.integers(2020, 2024, size=size),
            "x": x,
            "y": 10 + rng.gamma(4, 5 * level * np.exp(0.05 * x)),
            "w": rng.uniform(0.5, 3, size),
            "copies": rng.integers(1, 4, size),
            "manual": rng.uniform(0.8, 1.2, size),
        }
    )


def by_matrices(book, y, weight, design, epv):
    """Equate the quadratic form over the pairs of rows to its expectation, in dense matrices."""
    y, weight = np.asarray(y), np.asarray(weight)
    same_risk = np.equal.outer(book.risk.to_numpy(), book.risk.to_numpy())
    same_year = np.equal.outer(book.year.to_numpy(), book.year.to_numpy())
    pairs = np.outer(weight, weight) * (same_risk & ~same_year)
    hat = design @ np.linalg.solve(design.T * weight @ design, design.T * weight)
    to_residuals = np.eye(len(y)) - hat
    form = to_residuals.T @ pairs @ to_residuals
    return (y @ form @ y - epv * np.sum(np.diag(form) / weight)) / np.sum(form * same_risk)


@pytest.mark.parametrize("family", [cm.Buhlmann, cm.BuhlmannStraub, cm.MultiplicativeCredibility])
def test_by_hand(family):
    # The mean is 8 and epv is 2, with S = (70, 6, 0) and P = (2, 2, 0).
    model = model_of(family, BY_HAND)
    assert_allclose(model.fit(between="periods").params[["vhm", "epv"]], [77.6 / 2.24, 2])
    assert_allclose(model.fit().params["vhm"], 332 / 3.2)

    balanced = model_of(family, BY_HAND.query("risk != 'C'"))
    assert_allclose(balanced.fit(between="periods").params["vhm"], 7)
    assert_allclose(balanced.fit().params["vhm"], 7)


def test_hachemeister(hachemeister):
    # The figures are from a separate implementation in NumPy.
    options = {"groups": "state", "weights": "weight", "time": "period"}
    fit = fitted(cm.BuhlmannStraub, hachemeister, "ratio ~ 1", **options)
    assert_allclose(fit.params[["Intercept", "vhm"]], [1681.146, 108735.177], rtol=0, atol=5e-4)
    premiums = [2056.131, 1521.491, 1795.217, 1430.280, 1602.611]
    assert_allclose(fit.premiums().premium, premiums, rtol=0, atol=5e-4)

    ratios = hachemeister.pivot(index="state", columns="period", values="ratio")
    weights = hachemeister.pivot(index="state", columns="period", values="weight")
    wide = cm.BuhlmannStraub.from_wide(ratios, weights=weights, time="period")
    assert_allclose(wide.fit(between="periods").params, fit.params)


@pytest.mark.parametrize("formula", ["y ~ 1", "y ~ x + C(year)"])
def test_it_is_the_unbiased_quadratic_form(book, formula):
    fit = fitted(cm.BuhlmannStraub, book, formula, weights="w")
    assert_allclose(fit.params["epv"], fit.model.fit().params["epv"])
    expected = by_matrices(book, book.y, book.w, fit.model.exog, fit.params["epv"])
    assert_allclose(fit.params["vhm"], expected)


def test_ohlssons_iteration_applies_it_to_the_ratios_over_the_tariff(book):
    fit = fitted(cm.MultiplicativeCredibility, book, "y ~ x", weights="w", manual="manual")
    tariff = book.manual * np.exp(fit.params["x"] * book.x)
    intercept = np.ones((len(book), 1))
    weight = book.w * tariff ** (2 - 1.5)
    expected = by_matrices(book, book.y / tariff, weight, intercept, fit.params["epv"])
    assert_allclose(fit.params["vhm"], expected)


@both_models
def test_options_act_as_the_rows_that_they_stand_for(family, book):
    def variances(data, **options):
        return fitted(family, data, "y ~ x", **options).params[["vhm", "epv"]]

    written_out = book.loc[book.index.repeat(book.copies)].reset_index()
    assert_allclose(variances(book, freq_weights="copies"), variances(written_out))
    assert_allclose(variances(book, cap=40), variances(book.assign(y=book.y.clip(upper=40))))
    decayed = book.assign(w=0.8 ** (2023 - book.year))
    assert_allclose(variances(book, decay=0.8), variances(decayed, weights="w"))
    totals = book.assign(y=book.y * book.w)
    assert_allclose(variances(totals, exposure="w"), variances(book, weights="w"))


@both_models
def test_poisson_variance_within(family):
    options = {"power": 1} if family is cm.MultiplicativeCredibility else {}
    fit = model_of(family, BY_HAND, **options).fit(between="periods", within="poisson")
    # As by hand, but with the mean of 8 as epv.
    assert_allclose(fit.params[["vhm", "epv"]], [(76 + 8 * 4 / 5) / 2.24, 8])


@both_models
def test_a_negative_estimate_is_zero(family):
    with pytest.warns(BoundaryWarning, match="vhm is zero"):
        fit = fitted(family, BY_HAND.assign(y=[1, 9, 8, 2, 5]))
    assert fit.params["vhm"] == 0


@both_models
def test_the_summary_names_it_and_a_saved_fit_keeps_it(family, book, tmp_path, no_profiles):
    fit = fitted(family, book)
    fit.save(tmp_path / "fit.json")
    loaded = cm.load(tmp_path / "fit.json")
    assert "between='periods'" in str(loaded.summary())
    assert "between='periods'" not in str(fit.model.fit().summary())
    coming = book[["risk"]]
    assert_allclose(loaded.predict(coming), fit.predict(coming))


@both_models
def test_backtests_and_the_bootstrap_repeat_it(family, book):
    fit = fitted(family, book)
    table = cm.backtest({"periods": fit, "classical": fit.model}, time="year", periods=1)
    past, last = book.query("year < 2023"), book.query("year == 2023")
    errors = last.y - fitted(family, past).predict(last)
    assert_allclose(table.mse["periods"], np.mean(errors**2))
    assert table.mse["periods"] != pytest.approx(table.mse["classical"])

    drawn = np.random.default_rng(5).integers(30, size=30)
    resampled = [book[book.risk == risk].assign(risk=new) for new, risk in enumerate(drawn)]
    _, _, estimates = fit.bootstrap(1, seed=5)
    assert_allclose(estimates[0], fitted(family, pd.concat(resampled, ignore_index=True)).params)


@both_models
def test_refusals(family, book):
    with pytest.raises(ValueError, match="between='periods' needs the model's time="):
        fitted(family, book, time=None)
    with pytest.raises(DataError, match="No risk has two periods in time 'year'"):
        fitted(family, book.assign(year=book.risk % 3))
    with pytest.raises(ValueError, match="Leave out between"):
        model_of(family, book).fit(between="periods", k=3)
    with pytest.raises(ValueError, match="between.*periods"):
        model_of(family, book).fit(between="years")


def test_refusals_of_one_model(book):
    book = book.assign(sector=book.risk % 5, channel=book.index % 7)
    for groupings in ({"groups": ["sector", "risk"]}, {"crossed": "channel"}):
        with pytest.raises(DataError, match="not for nested groups= or crossed="):
            fitted(cm.MultiplicativeCredibility, book, **groupings)
    for family in (cm.HierarchicalCredibility, cm.Hachemeister, cm.RecursiveCredibility):
        with pytest.raises(TypeError, match="cannot take between=.*BuhlmannStraub"):
            fitted(family, book)
    with pytest.raises(ValueError, match="Leave out between, or method='reml'"):
        model_of(cm.BuhlmannStraub, book).fit("reml", between="periods")

    only_a_has_two_periods = BY_HAND.assign(risk=list("AABCD"))
    with pytest.raises(DataError, match="already fits the level of each risk that has two"):
        fitted(cm.BuhlmannStraub, only_a_has_two_periods, "y ~ I(risk == 'A')")


def test_a_dask_table_is_refused(book):
    table = pytest.importorskip("dask.dataframe").from_pandas(book.sort_values("risk"), 1)
    with pytest.raises(DataError, match="between='periods' takes no Dask table"):
        fitted(cm.BuhlmannStraub, table)


CANDIDATE = "MultiplicativeCredibility (periods)"


def test_rate_tries_it_for_ratios_with_periods_and_one_grouping(book):
    def is_tried(settings=None, **common):
        suitable = candidates.suitable("ratio", "y ~ 1", book, common)
        usable = [each for each in suitable if not each.refused(common, settings or {})]
        return CANDIDATE in [each.name for each in usable]

    assert is_tried(groups="risk", time="year")
    assert not is_tried(groups="risk")
    assert not is_tried(groups="risk", time="year", crossed="copies")
    assert not is_tried({"k": 3}, groups="risk", time="year")


@pytest.mark.parametrize("time", ["--time year", ""])
def test_rate_prices_by_it(book, tmp_path, monkeypatch, time):
    monkeypatch.chdir(tmp_path)
    book.to_csv("book.csv", index=False)
    command = f"rate book.csv --formula y~x --groups risk --weights w {time} --out out.csv"
    assert main([*command.split(), "--select", CANDIDATE]) == 0
    expected = fitted(cm.MultiplicativeCredibility, book, "y ~ x", weights="w").premiums()
    assert_allclose(pd.read_csv("out.csv").premium, expected.premium)
