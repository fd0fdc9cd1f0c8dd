"""How ``rate`` chooses, and its renewals, pure premiums and listings."""

import io
import shlex

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import credmodels as cm
from credmodels.cli import main

DATA = cm.datasets.simulate_portfolio(400, 4, frequency=0.6)
COUNTS = "--formula claims~age --groups policy --exposure exposure"


@pytest.fixture
def rate(tmp_path, monkeypatch, capsys):
    """Run on a table. Gives what was written, and all that was said."""
    monkeypatch.chdir(tmp_path)

    def rate(data, options, code=0):
        data.to_csv("t.csv", index=False)
        assert main(["rate", "t.csv", *shlex.split(options), "--out", "out.xlsx"]) == code
        return None if code else cm.read_table("out.xlsx"), "".join(capsys.readouterr())

    return rate


def test_periods_bring_a_backtest_unless_another_way_is_selected(rate):
    assert "in a backtest on the last periods of year" in rate(DATA, COUNTS)[1]
    assert "It has the lowest AIC." in rate(DATA.drop(columns="year"), COUNTS)[1]
    assert "It has the lowest BIC." in rate(DATA, f"{COUNTS} --select bic")[1]
    assert "Chose Poisson." in rate(DATA, f"{COUNTS} --select Poisson")[1]
    assert "no candidate 'best'" in rate(DATA, f"{COUNTS} --select best", 1)[1]
    assert "PoissonGamma Results" in rate(DATA, f"{COUNTS} --time year --model PoissonGamma")[1]


def test_heavy_tails_in_large_groups_get_no_false_credibility(rate):
    rng = np.random.default_rng(0)
    table, said = rate(
        pd.DataFrame({"zip": rng.integers(40, size=1500), "size": rng.lognormal(7, 1.5, 1500)}),
        "--formula size~1 --groups zip",
    )
    assert "five random parts" in said and table.premium.max() < 1.5 * table.premium.min()


def test_workers_comp_by_period_is_in_balance(rate, real):
    data = real("workers_comp")
    table, said = rate(data, "--formula LOSS~1 --groups CL --exposure PR --time YR")
    assert (
        "RecursiveCredibility (permanent)" in said
        and abs(table.premium @ table.weight / data.LOSS.sum() - 1) < 0.05
    )


def test_fleets_with_manual_premiums_to_a_workbook_that_reconciles(rate):
    data = DATA.assign(fleet=DATA.policy // 10, manual=1100 + 50 * DATA.year)
    options = "--formula amount~0 --groups fleet --exposure exposure --manual manual"
    for more in ("", "--cap 9000 --decay 0.8 --time year --at YEAR=5", "--k 50000"):
        table = rate(data, f"{options} --modifications {more}")[0]
        ratio = table.counted_actual / table.counted_expected
        assert_allclose(table.modification, table.z * ratio + 1 - table.z)
        assert_allclose(table.actual, data.groupby("fleet").amount.sum())
        assert_allclose(table.premium, table.collective * table.modification)
    assert_allclose(table.z, table.expected / (table.expected + 50000))


def test_at_prices_a_coming_period_and_level_an_outer_group(rate):
    options = (
        "--formula claims~year --groups area --groups policy --model PoissonGamma --save m.json"
    )
    table, said = rate(DATA, f"{options} --at YEAR=6")
    assert_allclose(table.premium, cm.load("m.json").predict(table.assign(year=6)))
    assert "at year = 6" in said and list(rate(DATA, f"{options} --level area")[0].area) == [
        "city",
        "rural",
        "town",
    ]
    assert "Did you mean 'year'" in rate(DATA, f"{options} --at yeer=6", 1)[1]


@pytest.mark.usefixtures("blank_charts")
def test_a_pure_premium_in_one_command(rate, capsys):
    table, _ = rate(
        DATA,
        f"{COUNTS} --model PoissonGamma --severity amount~power --save m.json --report r.html "
        f"--scale 6,3",
    )
    both = cm.load("m.json")
    assert_allclose(table.premium, table.frequency * table.severity)
    assert abs(table.premium @ table.weight / DATA.amount.sum() - 1) < 0.05
    assert main(["predict", "m.json", "t.csv", "--exposure", "1", "--limit", "5000"]) == 0
    priced = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert_allclose(
        priced.premium,
        both.frequency.predict(DATA, exposure=1) * both.severity.predict(DATA, limit=5000),
    )


@pytest.mark.usefixtures("blank_charts")
def test_a_listing_of_claims_gets_limits(rate):
    claims = pd.DataFrame({"size": 1000 * np.random.default_rng(0).pareto(1.5, 3000)})
    table, _ = rate(claims, "--formula size~1 --limits 2000,20000 --save m.json --report r.html")
    assert_allclose(table.lev, cm.load("m.json").lev([2000, 20000]))
    assert_allclose(
        table.lev, [np.minimum(claims["size"], each).mean() for each in (2000, 20000)], 0.05
    )
    assert_allclose(table.ilf, table.lev / table.lev[0])
