"""Checks, backtests, relativities by exposure, and the report's verdict."""

import re

import cases
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from scipy import special

import credmodels as cm
from credmodels.reporting.markup import figure, html_table

ROLES = {"groups": "policy", "exposure": "exposure"}
DATA = cm.datasets.simulate_portfolio(800, 5, frequency=0.5)


def model(kind=cm.PoissonGamma, terms="area + age", data=DATA, **options):
    return kind.from_formula(f"claims ~ {terms}", data, **ROLES | options)


def failed(fit):
    return fit.check().query("not ok").advice.to_dict()


def test_a_true_model_passes_and_shows_its_balance(tmp_path):
    fit = model(terms="area + age + power").fit()
    table = fit.check()
    assert list(table) == ["value", "ok", "advice"] and table.ok.all()
    assert {"dispersion", "fit", "actual/expected by power", "actual/expected by year"} < {
        *table.index
    }
    fit.save(tmp_path / "m.json")
    assert cm.load(tmp_path / "m.json").check().value.balance == approx(
        fit.fittedvalues.sum() / DATA.claims.sum()
    )
    assert re.search(r"Balance: +1\.0000", str(fit.summary()))


@pytest.mark.parametrize("case", cases.ALL, ids=cases.names)
def test_every_model_is_checked(case):
    table = case.fitted.check()
    assert (
        table.ok.convergence
        and table.advice.str.len().min() > 10
        and np.isfinite(table.value.balance)
    )


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_each_fault_is_named():
    late = DATA.assign(claims=DATA.claims * (1 + (DATA.year == 5)))
    assert "latest(year)" in failed(model(data=late).fit())["actual/expected by year"]
    bent = DATA.assign(claims=DATA.claims * (1 + 2 * (DATA.power.abs() > 1)))
    assert "actual/expected by power" in failed(model(cm.Poisson, "power", bent).fit())
    assert "fit" in failed(model(cm.Poisson, groups=None).fit())
    rare = DATA.assign(area=DATA.area.mask(DATA.index < 2, "isle"))
    assert "area isle" in failed(model(data=rare).fit())["thin levels"]
    assert "convergence" in failed(model().fit(maxiter=0))
    steep = DATA.assign(claims=DATA.claims * (DATA.power > 1))
    assert "negative premiums" in failed(model(cm.BuhlmannStraub, "power", steep).fit())
    assert (
        "collect 200%"
        in failed(model(cm.Poisson, "0", manual=2 * DATA.claims.sum() / DATA.exposure.sum()).fit())[
            "balance"
        ]
    )


def test_drift_without_a_lasting_level_is_out_of_balance(real):
    data = real("workers_comp").query("PR > 0")
    fit = cm.RecursiveCredibility.from_formula(
        "LOSS ~ 1", data, groups="CL", exposure="PR", time="YR"
    ).fit()
    assert fit.check().value.balance == approx(1.30, abs=0.005) and "balance" in failed(fit)


def test_a_backtest_by_period_by_hand():
    kinds, losses = (cm.Poisson, cm.PoissonGamma), []
    table, later = cm.backtest(list(map(model, kinds)), time="year", periods=2), DATA[DATA.year > 3]
    for kind in kinds:
        fits = {year: model(kind, data=DATA[DATA.year < year]).fit() for year in (4, 5)}
        mean = pd.concat(
            [fit.predict(DATA[DATA.year == year]) for year, fit in fits.items()]
        ).sort_index()
        losses.append(2 * special.kl_div(later.claims, mean))
    gap = losses[0] - losses[1]
    sums = (gap - gap.mean()).groupby(later.policy).sum()
    assert list(table.index) == ["PoissonGamma", "Poisson"] and list(table) == [
        "deviance",
        "se",
        "mse",
        "balance",
        "gini",
    ]
    assert_allclose(table.deviance, [losses[1].mean(), losses[0].mean()])
    assert_allclose(table.se, [0, sums.std() * np.sqrt(len(sums)) / len(gap)])
    order = (
        later.assign(rate=mean / later.exposure)
        .sort_values("rate")[["exposure", "claims"]]
        .cumsum()
    )
    shares = np.vstack([[0, 0], order / order.iloc[-1]])
    area = np.diff(shares[:, 0]) @ (shares[1:, 1] + shares[:-1, 1]) / 2
    assert table.gini.iloc[0] == approx(1 - 2 * area, abs=2e-3) and table.balance.iloc[0] == approx(
        mean.sum() / later.claims.sum()
    )


def test_folds_take_arrays_ratios_gaps_and_fits():
    data = DATA.assign(rate=DATA.claims / DATA.exposure, power=DATA.power.mask(DATA.index == 3))
    with pytest.warns(cm.DroppedRowsWarning):
        gappy = model(terms="power", data=data)
    models = {
        "total": model(cm.BuhlmannStraub, "1", data),
        "arrays": model(
            cm.BuhlmannStraub,
            "1",
            data,
            groups=data.policy.to_numpy(),
            exposure=data.exposure.to_numpy(),
        ),
        "ratio": cm.BuhlmannStraub.from_formula(
            "rate ~ 1", data, groups="policy", weights="exposure"
        ),
        "k": model(cm.BuhlmannStraub, "1", data).fit(k=1e9),
        "gappy": gappy,
    }
    table = cm.backtest(models)
    assert_allclose(table.loc[["arrays", "ratio"]], table.loc[["total", "total"]], atol=1e-9)
    assert table.index[-1] == "k" and table.deviance.notna().all()


def test_what_a_backtest_cannot_price():
    with pytest.raises(cm.DataError, match=r"latest\(year\)"):
        cm.backtest([model(terms="C(year)")], time="year")
    new = DATA.assign(area=DATA.area.mask((DATA.year == 5) & (DATA.policy < 40), "isle"))
    with pytest.warns(cm.DroppedRowsWarning, match="Left out 39 rows"):
        cm.backtest([model(terms="area + latest(year)", data=new)], time="year")
    with pytest.raises(cm.DataError, match="different tables"):
        cm.backtest([model(), model(data=DATA[5:])])


def test_relativities_on_the_largest_level_in_natural_order(tmp_path):
    data = DATA.assign(band=(DATA.policy % 12).clip(upper=10).map("B{}".format))
    fit = model(terms="band + bs(power, 4)", data=data).fit()
    table, same = (
        cm.relativities(fit, base="largest"),
        model(terms="C(band, Treatment('B10')) + bs(power, 4)", data=data).fit(),
    )
    assert list(table.loc["band"].index) == [f"B{at}" for at in range(11)]
    assert_allclose(table.loc["band"].sort_index().iloc[:, :3], cm.relativities(same)[:11], 1e-6)
    assert_allclose(table.loc["band"].exposure.sort_index(), data.groupby("band").exposure.sum())
    rows = pd.DataFrame(
        {"power": [*table.loc["power"].index.astype(float), data.power.median()], "band": "B1"}
    )
    prices = fit.predict(rows, exposure=1)
    assert_allclose(table.loc["power"].relativity, prices[:-1] / prices.iloc[-1])
    fit.save(tmp_path / "m.json")
    assert (
        cm.relativities(cm.load(tmp_path / "m.json"), base="largest")
        .loc["band"]
        .equals(table.loc["band"])
    )


@pytest.mark.usefixtures("blank_charts")
def test_the_report_opens_with_its_verdict(tmp_path):
    def report(fit, **options):
        cm.write_report(fit, tmp_path / "r.html", **options)
        return (tmp_path / "r.html").read_text("utf-8")

    fit = model(terms="area + age + power").fit()
    html = report(fit, scale=cm.BonusMalusScale(5, 2))
    headings = re.findall("<h2>(.*?)<", html)
    assert (
        headings[0] == "Verdict"
        and "pass all" in html
        and {"Modifications", "Scale", "Bonus-malus"} < {*headings}
    )
    assert "come to 50% of the actual" in report(fit, holdout=DATA.assign(claims=2 * DATA.claims))
    assert "Do not use" in report(model(cm.Poisson, "0", manual=1).fit())
    assert "Bonus-malus" not in report(model(cm.NegativeBinomialLognormal, "1", groups="age").fit())


def test_the_reports_tables_keep_names_and_show_no_false_decimal():
    shown = html_table(
        pd.DataFrame({"x": [590.04]}, pd.Index(["a"], name="IDpol")), lambda _, x: figure(x, 3)
    )
    assert ">IDpol<" in shown and ">590<" in shown
