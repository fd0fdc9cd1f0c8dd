"""Restated losses, a drift in the verdict, and a scale that balances from its launch."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from test_books import FLEETS, LISTING, LOSSES, PINNED, book, in_two_files, rate  # noqa: F401

import credmodels as cm
from credmodels.cli import main

# ruff: noqa: F811

FACTORS = {2020: 1.0, 2021: 1.02, 2022: 1.1, 2023: 1.4}
PAIRS = "--development 2020=1,2021=1.02 --development 2022=1.1,2023=1.4"


def by_hand(table, name="amount", to=2024, factors=FACTORS):
    restated = table[name] * table.year.map(factors) * 1.05 ** (to - table.year)
    return table.assign(**{name: restated})


def test_restate_follows_its_formula_and_matches_series_by_index():
    data = book()
    yearly = pd.period_range("2020", periods=4, freq="Y")
    for index in (list(FACTORS), list(map(str, FACTORS)), yearly, yearly.to_timestamp()):
        factors = pd.Series(FACTORS.values(), index)[::-1]
        restated = cm.restate(
            data.amount, data.year[::-1], to=2024, trend=0.05, development=factors
        )
        pd.testing.assert_series_equal(restated, by_hand(data).amount)


def test_the_trend_is_yearly_for_quarters():
    restated = cm.restate([1, 1, np.nan], ["2023Q1", "2023Q3", "2023Q3"], to="2024Q1", trend=0.21)
    assert_allclose(restated, [1.21, 1.1, np.nan])
    assert_allclose(cm.restate([1], ["2011-06"], to="2011-12", trend=0.21), [1.1])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"development": {2022: 1}}, "no development factor for period 2023"),
        ({"development": {2022: 1, 2023: 0}}, "2023 must be positive"),
        ({"periods": [2022, None]}, "period is missing"),
        ({"to": 4}, "Cannot restate to '4'"),
        ({"trend": -1}, "above -1"),
    ],
)
def test_restate_refuses(changes, message):
    with pytest.raises(ValueError, match=message):
        cm.restate([1, 2], **{"periods": [2022, 2023], "to": 2024, "trend": 0.1} | changes)


def test_rate_prices_and_saves_at_the_restated_level(rate):
    data = book()
    run = rate(data, f"{LOSSES} --trend 5% {PAIRS} --save m.json")
    assert_allclose(run.table.premium, rate(by_hand(data), LOSSES).table.premium)
    assert_allclose(cm.load("m.json").premiums().premium, run.table.premium)
    assert "trended by 5% a year to year 2024" in run.opening
    assert "1.47 for 2023" in run.said
    assert "no loading for expenses, trend" not in run.html


def test_claims_are_restated_before_their_cap_and_in_the_holdout_too(rate):
    policies, claims = in_two_files(book())
    past, later = policies[policies.year < 2023], policies[policies.year == 2023]
    options = f"{PINNED} {LISTING} --claim-cap 1500 --holdout later.csv --where fleet>3"
    factors = pd.DataFrame(FACTORS.items(), columns=["origin", "factor"])
    flags = "--trend 0.05 --development f.csv --at year=2026"
    run = rate(past, f"{options} {flags}", claims=claims, later=later, f=factors)
    expected = rate(past, options, claims=by_hand(claims, "paid", to=2026))
    assert run.table is not None, run.said
    pd.testing.assert_frame_equal(run.table, expected.table)
    scores = r"Scored on the holdout.*?</table>"
    assert re.findall(scores, run.html, re.S) == re.findall(scores, expected.html, re.S) != []


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (f"--formula claims~1 {FLEETS} --trend 0.05", "claims holds claim counts"),
        (f"{LOSSES} --development 2020=1,2021=1,2022=1", "no development factor for year 2023"),
        (f"{LOSSES} {PAIRS} --development 2020=2", "several development factors for 2020"),
        (f"{LOSSES} --development 2020=1,2", "Cannot read '2'"),
        ("--formula amount~1 --limit 9000 --trend 0.05", "does not go with --limit"),
        (f"{PINNED} --trend 0.05 --at area=a", "--at does not go with --severity"),
        (f"{LOSSES} --trend 0.05 --workers 1", "--trend and --development need all the rows"),
    ],
)
def test_rate_refuses(rate, options, message):
    assert message in rate(book(), options).said


def test_a_trend_of_five_is_not_taken_for_five_per_cent(capsys):
    with pytest.raises(SystemExit):
        main(["rate", "book.csv", "--formula", "amount~1", "--trend", "5"])
    assert "such as 0.05 or 5%" in capsys.readouterr().err


def test_the_verdict_names_a_drift_and_the_trend_that_removes_it(rate):
    steady = book(lambda rows: 3.0)
    assert "drifts" not in rate(steady, LOSSES).said
    rising = steady.assign(amount=steady.amount * 1.06 ** (steady.year - 2020))
    for options in (LOSSES, PINNED):
        run = rate(rising, options)
        suggested = re.search(r"drifts with year.*--trend ([\d.]+)", run.opening)[1]
        # The slope's standard error is about 0.012.
        assert float(suggested) == approx(0.06, abs=0.025)
        assert run.verdict != "good"
    assert "drifts" not in rate(rising, f"{PINNED} --trend {suggested}").said
    too_much = rate(rising, f"{PINNED} --trend 0.2").said
    corrected = re.search(r"falls.*--trend ([\d.]+) in place of 0.2", too_much)[1]
    assert float(corrected) == approx(float(suggested), abs=0.002)


def test_a_drift_in_counts_is_left_to_the_formula(rate):
    rising = book(lambda rows: 3 * 1.1 ** (rows.year - 2020))
    options = f"{FLEETS} --model Poisson --formula"
    assert "Put latest(year) or a trend" in rate(rising, f"{options} claims~1").said
    for term in ("latest(year)", "year"):
        run = rate(rising, f"{options} claims~{term}")
        assert run.table is not None and "drifts" not in run.said


def test_good_and_bad_years_are_no_drift(rate):
    levels = {2020: 2.4, 2021: 3.9, 2022: 2.4, 2023: 3.9}
    run = rate(book(lambda rows: rows.year.map(levels)), LOSSES)
    assert run.table is not None and "drifts" not in run.said


# A scale's first years. The figures are from Gauss-Laguerre rules of 60 and 150 nodes, which agree.

SCALE = cm.BonusMalusScale(levels=9, start=4, bonus=1, malus=2)
FREQUENCY = cm.PoissonGamma.from_params(alpha=1.5, tau=15)
BY_HORIZON = {
    5: [0.789474, 0.833333, 0.882353, 1.011706, 1.062141, 1.505576, 1.695330, 2.077191, 2.392346],
    10: [0.766078, 0.971767, 1.038695, 1.078469, 1.150030, 1.681844, 1.868931, 2.298907, 2.615925],
}


@pytest.mark.parametrize("horizon", BY_HORIZON)
def test_a_scale_balances_over_its_horizon(horizon):
    optimal = SCALE.relativities(FREQUENCY, horizon=horizon)
    assert_allclose(optimal, BY_HORIZON[horizon], atol=1e-6)
    shares = sum(SCALE.distribution(FREQUENCY, moves) for moves in range(horizon)) / horizon
    assert shares @ optimal == approx(1)
    assert shares @ SCALE.relativities(FREQUENCY, horizon=horizon, linear=True) == approx(1)


def test_the_linear_form_and_the_difference_from_years():
    linear = SCALE.relativities(FREQUENCY, horizon=5, linear=True)
    assert_allclose(linear, np.linspace(0.671934, 1.691848, 9), atol=1e-6)
    at_five = SCALE.relativities(FREQUENCY, years=5)
    assert_allclose(at_five[:5], [0.75, np.nan, 1.25, np.nan, 1.756468], atol=1e-6)
    assert SCALE.relativities(FREQUENCY, horizon=1).dropna().to_dict() == {4: approx(1)}
    for wrong in ({"horizon": 0}, {"horizon": 5, "years": 5}):
        with pytest.raises(ValueError, match="horizon"):
            SCALE.relativities(FREQUENCY, **wrong)


def test_the_report_shows_what_a_new_scale_collects(rate):
    data = book(lambda rows: 0.02 + 0.05 * (rows.fleet % 4))
    options = f"--formula claims~1 {FLEETS} --model PoissonGamma --scale 9,4,1,2 --save m.json"
    run = rate(data, options)
    fit = cm.PoissonGamma.from_formula("claims~1", data, groups="fleet", exposure="vehicles").fit()
    long_run, at_launch = SCALE.relativities(fit), SCALE.relativities(fit, horizon=5)
    assert run.shows(long_run[8], at_launch[8])
    assert run.shows(long_run[4], SCALE.distribution(fit, 4) @ long_run, 1)
