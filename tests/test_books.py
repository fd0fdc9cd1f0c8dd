"""Books as they come: nil claims, recoveries, blanks, stray claims and unwanted rows."""

import io
import os
import re
import shlex
from html import unescape
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from scipy import stats

import credmodels as cm
from credmodels.cli import main
from credmodels.cli.rating import candidates

FLEETS = "--groups fleet --exposure vehicles"
BOTH = "--formula claims~area --severity amount~1 --exposure vehicles --model PoissonGamma"
PINNED = f"{BOTH} --groups fleet --severity-model Gamma"
LISTING = "--claims claims.csv --on fleet --on year --amount paid"
LOSSES = f"--formula amount~1 {FLEETS} --model BuhlmannStraub"


class Run(NamedTuple):
    #: None after an error.
    table: pd.DataFrame | None
    said: str
    html: str

    @property
    def verdict(self):
        return re.search(r'class="verdict (\w+)', self.html)[1]

    @property
    def opening(self):
        """The text of the report's first section."""
        return unescape(self.html.split("<h2>")[1])

    def shows(self, *values):
        """Whether one row of a table in the report has all these numbers, but for rounding."""
        for row in re.findall(r"<tr.*?</tr>", self.html, re.S):
            cells = [float(x.replace(",", "")) for x in re.findall(r">(\d[\d,]*\.?\d*)<", row)]
            if all(approx(value, rel=0.002) in cells for value in values):
                return True
        return False


@pytest.fixture
def rate(tmp_path, monkeypatch, capsys):
    """Run on a table and on further ones by name. A report has no charts, which are slow."""
    monkeypatch.chdir(tmp_path)
    for module in ("prices", "report", "sections"):
        monkeypatch.setattr(f"credmodels.reporting.{module}.figures", lambda *_, **__: "")

    def rate(data, options, **files):
        for name, table in {"book": data, **files}.items():
            table.to_csv(f"{name}.csv", index=False)
        failed = main(shlex.split(f"rate book.csv {options} --out - --report r.html"))
        out, said = capsys.readouterr()
        if failed:
            return Run(None, said, "")
        return Run(pd.read_csv(io.StringIO(out)), said, Path("r.html").read_text("utf-8"))

    return rate


def book(mean=lambda rows: 0.08, seed=0, fleets=60):
    """Fleets of unequal size over four years, with `mean` claims a vehicle of about 1,000 each."""
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"fleet": range(fleets)}).merge(
        pd.DataFrame({"year": range(2020, 2024)}), how="cross"
    )
    rows["area"] = np.array([*"abc"])[rows.fleet % 3]
    rows["use"] = np.array([*"xy"])[rows.fleet % 2]
    rows["vehicles"] = 5 + rows.fleet % 11
    rows["claims"] = rng.poisson(rows.vehicles * mean(rows))
    return rows.assign(amount=rng.gamma(2 * rows.claims, 500).round(2))


def with_nil_and_recoveries(data):
    data = data.copy()
    claimed = data.index[data.claims > 0]
    data.loc[claimed[::4], "amount"] = 0
    data.loc[claimed[1::6], "amount"] = -900
    data.loc[data.index[data.claims == 0][0], "amount"] = -2000
    return data


def in_two_files(data):
    """The policies, and a listing in which some claims are nil and some are recoveries."""
    claims = data.loc[data.index.repeat(data.claims), ["fleet", "year"]].reset_index(drop=True)
    claims["paid"] = np.random.default_rng(2).gamma(2, 500, len(claims)).round(2)
    claims.loc[::5, "paid"] = -600
    claims.loc[1::7, "paid"] = 0
    return data.drop(columns=["claims", "amount"]), claims


def collected(run):
    return run.table.premium @ run.table.weight


# Nil claims and recoveries


@pytest.mark.parametrize("more", ["--groups fleet", "", "--groups area --groups fleet"])
def test_row_totals_collect_the_net_losses(rate, more):
    data = with_nil_and_recoveries(book())
    run = rate(data, f"{BOTH.replace('~area', '~use')} {more} --select aic")
    assert collected(run) == approx(data.amount.sum(), rel=0.025)
    assert run.table.claims.sum() == data.claims[data.amount > 0].sum()
    for words in (run.said, run.opening):
        assert f"does not count {data.claims[data.amount == 0].sum()} nil claims" in words
        assert f"of the net losses of {data.amount.sum():,.0f}." in words


@pytest.mark.parametrize("cap", [None, 1500])
def test_a_listing_is_netted_claim_by_claim(rate, cap):
    policies, claims = in_two_files(book())
    run = rate(
        policies, f"{PINNED} {LISTING}" + (f" --claim-cap {cap}" if cap else ""), claims=claims
    )
    net = claims.paid.clip(upper=cap).sum()
    assert run.table.claims.sum() == (claims.paid > 0).sum()
    assert_allclose(run.table.severity, net / (claims.paid > 0).sum(), rtol=1e-6)
    assert collected(run) == approx(net, rel=0.01)
    assert f"{(claims.paid == 0).sum()} nil claims and {(claims.paid < 0).sum()} recov" in run.said


def test_counted_rows_are_netted_as_if_written_out(rate):
    data = with_nil_and_recoveries(book())
    data["copies"] = np.where(data.amount < 0, 1, 1 + data.fleet % 3)
    counted = rate(data, f"{PINNED} --freq-weights copies")
    written_out = rate(data.loc[data.index.repeat(data.copies)], PINNED)
    pd.testing.assert_frame_equal(counted.table, written_out.table, rtol=1e-5, check_dtype=False)
    assert f"of the net losses of {data.amount @ data.copies:,.0f}." in counted.said


def test_a_computed_amount_is_netted(rate):
    data = with_nil_and_recoveries(book()).assign(fees=lambda rows: 0.1 * rows.amount)
    run = rate(data, PINNED.replace("amount~1", "'I(amount + fees) ~ 1'"))
    assert collected(run) == approx(1.1 * data.amount.sum(), rel=0.01)


def test_the_saved_pair_gives_the_prices_of_the_table(rate, capsys):
    policies, claims = in_two_files(book())
    options = PINNED.replace("amount~1", "amount~use").replace("-model Gamma", "-model GammaGamma")
    run = rate(policies, f"{options} {LISTING} --save m.json", claims=claims)
    assert main(["predict", "m.json", "book.csv", "--exposure", "1"]) == 0
    predicted = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert_allclose(predicted.groupby("fleet").premium.last(), run.table.premium)


def test_a_holdout_is_cleaned_and_netted_as_the_book_is(rate):
    data = with_nil_and_recoveries(book())
    data["amount"] = data.amount.where(data.amount != 0)
    later = data.assign(area=data.area.where(data.fleet != 7, "moon"))
    options = f"{PINNED} --holdout later.csv --blank-as-zero amount --where 'fleet != 7'"
    run = rate(data, options, later=later)
    assert "Holdout: Kept 236 of 240 rows" in run.opening
    assert "Holdout: The frequency does not count" in run.opening
    assert "On the holdout the premiums come to" not in run.said


def test_a_severity_must_collect_the_losses(rate):
    data = book(lambda rows: 0.15)
    # A Pareto that fits the body of lognormal claims has far too large a mean.
    data["amount"] = data.claims * np.random.default_rng(0).lognormal(6, 1.3, len(data))
    pinned = rate(data, f"{BOTH} --severity-model Pareto")
    assert pinned.verdict == "bad" and "warning: On the fitted rows, frequency times" in pinned.said
    chosen = rate(data, BOTH)
    assert collected(chosen) == approx(data.amount.sum(), rel=0.025)
    ruled_out = "Ruled out for not collecting the losses to within 2.5%: .*ExponentialGamma"
    assert re.search(ruled_out, chosen.opening)


def test_a_severity_factor_that_the_frequency_lacks_is_named(rate):
    data = book(lambda rows: np.where(rows.use == "x", 0.05, 0.2))
    data["amount"] *= np.where(data.use == "x", 4, 1)
    run = rate(data, PINNED.replace("amount~1", "amount~use") + " --model Poisson --select Poisson")
    assert collected(run) > 1.3 * data.amount.sum()
    assert run.verdict == "bad" and "Add use to --formula" in run.opening


def test_the_plugin_rule_is_the_severitys_alone(rate):
    data = book()
    run = rate(data, f"{BOTH} --groups fleet --severity-model Pareto --rule plugin --save m.json")
    assert_allclose(
        run.table.premium,
        cm.load("m.json")
        .predict(
            run.table.assign(area=data.groupby("fleet").area.last()), exposure=1, rule="plugin"
        )
        .premium,
    )


def test_a_holdout_takes_its_claims_from_the_listing(rate):
    policies, claims = in_two_files(book())
    past, later = policies.query("year < 2023"), policies.query("year == 2023")
    options = f"{PINNED} {LISTING} --holdout later.csv"
    run = rate(past, options, claims=claims, later=later)
    assert collected(run) == approx(claims.query("year < 2023").paid.sum(), rel=0.01)
    later_losses = claims.query("year == 2023").paid.sum()
    assert re.search(f"Holdout: .* leaves the net {later_losses:,.0f}", run.said)


def test_the_french_fleets_collect_their_net_losses(real, tmp_path, capsys):
    folder = Path(os.environ["CREDMODELS_REFERENCE_DATA"])
    command = f"""rate {folder}/french_fleet_policies.csv.gz
        --claims {folder}/french_fleet_claims.csv.gz
        --on PolicyID --on LicNb --on BeginDate --amount ClaimCharge
        --formula claims~Area+VehiclAge+VehiclPower+PayFreq+ChannelDist+FleetSizeCateg
        --severity amount~VehiclAge --groups PolicyID --exposure Exposure --time Year
        --model PoissonGamma --severity-model Gamma --out {tmp_path}/fleets.csv"""
    assert main(command.split()) == 0
    table = pd.read_csv(tmp_path / "fleets.csv")
    assert table.premium @ table.weight == approx(6_403_022, rel=0.01)
    assert "2 nil claims and 597 recoveries" in capsys.readouterr().err


# Blanks, stray claims and unwanted rows


def test_blank_losses_are_refused_or_taken_as_zero(rate):
    data = book()
    blank = data.assign(amount=data.amount.where(data.claims > 0))
    assert "give --blank-as-zero amount" in rate(blank, LOSSES).said
    filled = rate(blank, f"{LOSSES} --blank-as-zero AMOUNT")
    pd.testing.assert_frame_equal(filled.table, rate(data, LOSSES).table)
    assert f"Took {(data.claims == 0).sum()} blanks in amount as zero" in filled.opening
    assert rate(blank, PINNED).table.equals(rate(data, PINNED).table)


def test_a_few_blank_losses_spoil_the_verdict(rate):
    data = book()
    assert rate(data, LOSSES).verdict == "good"
    data.loc[data.index[data.claims == 0][:9], "amount"] = np.nan
    run = rate(data, LOSSES)
    assert run.verdict == "warning"
    assert re.search("Left out 9 rows .* --blank-as-zero amount", run.opening)


def test_claims_of_unknown_amount_cost_the_average(rate):
    data = book()
    open_rows = data.index[data.claims > 0][::5]
    known = data.drop(open_rows)
    data.loc[open_rows, "amount"] = np.nan
    run = rate(data, PINNED)
    average = known.amount.sum() / known.claims.sum()
    assert collected(run) == approx(average * data.claims.sum(), rel=0.01)
    assert run.verdict == "warning" and "give --blank-as-zero amount" in run.opening
    as_nil = rate(data, f"{PINNED} --blank-as-zero amount")
    assert collected(as_nil) == approx(known.amount.sum(), rel=0.01)


@pytest.mark.parametrize(
    "options",
    [
        f"--formula amount~use {FLEETS} --model MultiplicativeCredibility",
        PINNED.replace("amount~1", "amount~use"),
    ],
)
def test_dropped_rows_are_in_the_verdict_with_their_losses(rate, options):
    data = book()
    largest = data.amount.nlargest(3).index
    data.loc[largest, "use"] = None
    run = rate(data, options)
    assert run.verdict == "warning"
    for words in (run.said, run.opening):
        assert "Left out 3 rows with missing values in use" in words
        assert f"{data.amount[largest].sum():,.0f} in amount" in words


def test_rows_that_one_candidate_cannot_use_are_left_out_of_all(rate):
    data = book()
    data["year"] = data.year.mask(data.index == data.amount.idxmax())
    models = "--model BuhlmannStraub --model RecursiveCredibility"
    run = rate(data, f"--formula amount~1 {FLEETS} --time year {models}")
    assert f"values in year, and with a total of {data.amount.max():,.0f} in amount" in run.opening


@pytest.mark.usefixtures("blank_charts")
def test_a_report_from_python_counts_dropped_rows_but_not_unobserved_ones(tmp_path):
    def verdict(data):
        with pytest.warns(cm.DroppedRowsWarning):
            fit = cm.Poisson.from_formula("claims ~ area", data, exposure="vehicles").fit()
        cm.write_report(fit, tmp_path / "r.html")
        return Run(None, "", (tmp_path / "r.html").read_text("utf-8")).verdict

    data = book()
    assert verdict(data.assign(area=data.area.where(data.index != 5))) == "warning"
    idle = data.index == data.claims.argmin()
    assert verdict(data.assign(vehicles=data.vehicles.mask(idle, 0))) == "good"


def test_unmatched_and_blank_claims_name_their_flags(rate):
    policies, claims = in_two_files(book())
    claims.loc[[2, 3], ["fleet", "paid"]] = 999, 4000
    claims.loc[4, "paid"] = np.nan
    options = f"{PINNED} {LISTING}"
    assert "--unmatched drop" in rate(policies, options, claims=claims).said
    assert "--blank-as-zero paid" in rate(policies, f"{options} --unmatched drop").said
    run = rate(policies, f"{options} --unmatched drop --blank-as-zero paid")
    assert run.verdict == "warning" and "Left out 2 claims of 8,000.00" in run.opening
    assert collected(run) == approx(claims.paid.sum() - 8000, rel=0.01)


@pytest.mark.parametrize(
    ("where", "query"),
    [
        ("(use == 'x') & ~np.isin(YEAR, [2020])", "use == 'x' and year != 2020"),
        ("claims < 3", "claims < 3"),
    ],
)
def test_where_is_as_if_the_rows_and_their_claims_were_not_there(rate, where, query):
    data = book()
    policies, claims = in_two_files(data)
    run = rate(policies, f'{PINNED} {LISTING} --where "{where}"', claims=claims)
    kept = policies.loc[data.query(query).index]
    by_hand = rate(kept, f"{PINNED} {LISTING}", claims=claims.merge(kept[["fleet", "year"]]))
    pd.testing.assert_frame_equal(run.table, by_hand.table)
    assert f"Kept {len(kept)} of 240 rows" in run.opening and "matching policy" not in run.said


def test_where_removes_duplicates_before_they_compete_for_claims(rate):
    policies, claims = in_two_files(book())
    twice = pd.concat([policies.assign(status="void"), policies.assign(status="live")])
    run = rate(twice, f"{PINNED} {LISTING} --where \"status == 'live'\"", claims=claims)
    assert collected(run) == approx(claims.paid.sum(), rel=0.01)


def test_where_keeps_each_rows_number_and_other_columns(rate):
    data = book()
    run = rate(data, "--formula claims~area --model Poisson --where 'year == 2022'")
    assert list(run.table.row) == list(data.index[data.year == 2022] + 1)
    assert list(run.table.fleet) == list(range(60)) and (run.table.year == 2022).all()


# Bad input

COUNTS = f"--formula claims~area+year {FLEETS}"
ISLAND = {"area": "island", "claims": 0, "amount": 0}


@pytest.mark.parametrize(
    ("options", "first_row", "message"),
    [
        (f"{COUNTS} --severity amount~", {}, "Cannot read the formula"),
        (f"{COUNTS} --severity amount~log(year-2020)", {}, "Severity: log(year - 2020) is inf"),
        (f"{COUNTS} --severity amount~area", ISLAND, "do not show how to price all the others"),
        (f"{COUNTS} --severity amount~1", {"claims": 0, "amount": 5}, "not zero although claims"),
        (f"{COUNTS} --severity amount~1", {"claims": -1, "amount": 0}, "claims is negative"),
        (f"{COUNTS} --severity amount~1 --severity-model Poisson", {}, "Poisson is not one"),
        (f"{COUNTS} --severity amount~1 --model BuhlmannStraub", {}, "a model of claim counts"),
        (f"{COUNTS} --severity-model Gamma", {}, "--severity-model needs --severity"),
        (f"{COUNTS} --at yaer=2025", {}, "Did you mean 'year'"),
        (f"{COUNTS} --at year=soon", {}, "--at gives a value that cannot be priced"),
        (f"{COUNTS} --at area=moon", {}, "--at gives a value that cannot be priced"),
        (f"{COUNTS} --level flet", {}, "Did you mean 'fleet'"),
        (f"{COUNTS} --select best", {}, "no candidate 'best'"),
        (f"{COUNTS} --select holdout", {}, "needs --holdout"),
        (f"{COUNTS} --limits 100", {}, "--limits needs a model of claim amounts"),
        (f"{COUNTS} --rule plugin", {}, "--rule plugin needs a model of claim amounts"),
        ("--formula amount~1 --exposure vehicles", {"amount": -5}, "To price recoveries, give"),
        (f"{COUNTS} --holdout later.csv", {}, "Holdout: "),
        (f"{COUNTS} --unmatched drop", {}, "--unmatched needs --claims"),
        (f"{COUNTS} --blank-as-zero use", {}, "must be numeric"),
        (f"{COUNTS} --where year=2020", {}, "Write == for equality"),
        (f"{COUNTS} --where year", {}, "must be true or false"),
        (f"{COUNTS} --where year>2030", {}, "keeps none of the 240 rows"),
        (f"{COUNTS} --where 'year > 1 and year < 9'", {}, "in brackets by & and |"),
        (f"{COUNTS} --where year.duplicated()", {}, "--where cannot use year.duplicated()"),
        (COUNTS, {"vehicles": 0, "claims": 1}, '--where "vehicles > 0"'),
        ("--formula amount~1 --model Gamma", {}, '--where "amount > 0"'),
        (f"{LOSSES} --scale 5,2", {}, "--scale needs a model of claim counts"),
    ],
)
def test_bad_input_is_found_before_any_fit(rate, monkeypatch, options, first_row, message):
    monkeypatch.setattr(candidates, "fit_all", lambda _: pytest.fail("A fit has started."))
    data = book()
    for name, value in first_row.items():
        data.loc[0, name] = value
    run = rate(data, options, later=book().assign(area="moon"))
    assert run.table is None and message in run.said.splitlines()[-1]
    assert not Path("r.html").exists()


@pytest.mark.parametrize("option", ["--where x>0", "--blank-as-zero x", "--unmatched drop"])
def test_workers_refuse_the_cleaning_flags_by_name(option, capsys):
    assert main(f"rate folder --formula y~1 --workers 1 {option}".split()) == 1
    assert f"{option.split()[0]} needs all the rows in memory" in capsys.readouterr().err


def test_one_output_that_fails_leaves_all_the_old_files(rate):
    outputs = ["out.xlsx", "m.json", "r.html"]
    for name in outputs:
        Path(name).write_text("old")
    # A workbook cannot hold so long a cell, and the table is the last to be written.
    book().assign(note=["x" * 40_000] + ["y"] * 239).to_csv("book.csv", index=False)
    options = "--formula claims~1 --model Poisson --out out.xlsx --save m.json --report r.html"
    assert main(f"rate book.csv {options}".split()) == 1
    assert [Path(name).read_text() for name in outputs] == ["old"] * 3
    assert sorted(os.listdir()) == sorted(["book.csv", *outputs])


# The choice


def far_from_additive():
    """A book whose cheapest class an additive model prices below zero, with a few recoveries."""
    means = {"ax": 0.03, "bx": 0.1, "cx": 0.6, "ay": 0.5, "by": 0.7, "cy": 1.2}
    data = book(lambda rows: (rows.area + rows.use).map(means), seed=6, fleets=120)
    data.loc[data.index[data.claims > 0][5::80], "amount"] = -150
    return data


@pytest.mark.parametrize("select", ["", "--select backtest", "--select holdout --holdout book.csv"])
def test_negative_premiums_are_never_chosen(rate, select):
    run = rate(far_from_additive(), f"--formula amount~area+use {FLEETS} {select}")
    assert run.table.premium.min() > 0
    assert "Ruled out for negative premiums: BuhlmannStraub" in run.opening


@pytest.mark.parametrize("how", ["--model", "--select"])
def test_a_named_model_with_negative_premiums_is_condemned(rate, how):
    run = rate(far_from_additive(), f"--formula amount~area+use {FLEETS} {how} BuhlmannStraub")
    assert f"warning: {(run.table.premium < 0).sum()} of the 120 premiums are negative" in run.said
    assert run.verdict == "bad" and "warning: Do not use these prices" in run.said


def test_a_response_of_either_sign_may_have_negative_premiums(rate):
    data = book()
    data["result"] = data.fleet % 5 - 2 + np.random.default_rng(0).normal(size=len(data))
    run = rate(data, "--formula result~1 --groups fleet --model BuhlmannStraub")
    assert run.table.premium.min() < 0 and "negative" not in run.said


def test_premiums_that_turn_negative_in_the_coming_year_are_not_chosen(rate):
    data = book(lambda rows: 1 - 0.2 * (rows.year - 2020))
    run = rate(data, f"--formula amount~year {FLEETS} --at year=2030")
    assert run.table.premium.min() > 0 and "Ruled out for negative premiums" in run.opening


def test_a_named_model_is_checked_like_any_other(rate):
    data = book(lambda rows: 0.2 + 0.2 * (rows.year == 2023))
    data.loc[0, ["area", "claims"]] = "island", 1
    said = rate(data, f"--formula claims~area {FLEETS} --model Poisson").said
    assert re.search("warning: .*area island", said) and "warning: Where year is 2023" in said


def test_a_warning_about_the_severity_says_so(rate):
    data = book()
    data.loc[data.index[data.claims == 1][:2], "use"] = "island"
    run = rate(data, PINNED.replace("amount~1", "amount~use"))
    warned = [line for line in run.said.splitlines() if re.match("warning.*island", line)]
    assert warned and all(line.startswith("warning: Severity: ") for line in warned)


@pytest.mark.parametrize("volume", ["claims", "vehicles"])
def test_averages_with_weights_and_no_groups(rate, volume):
    data = book().query(f"{volume} > 0").eval(f"average = amount / {volume}")
    run = rate(data[["area", "average", volume]], f"--formula average~area --weights {volume}")
    totals = data.groupby("area")[["amount", volume]].sum()
    assert_allclose(run.table.premium, data.area.map(totals.amount / totals[volume]), rtol=1e-4)


def test_no_credibility_and_no_claims_are_written_as_zero(rate):
    data = book(lambda rows: 0.03)
    options = f"--formula amount~area+use {FLEETS}"
    table = rate(data, f"{options} --select 'MultiplicativeCredibility (no credibility)'").table
    assert (table.z == 0).all()
    table = rate(data, f"{options} --model BuhlmannStraub --modifications").table
    claim_free = table.actual[data.groupby("fleet").claims.sum() == 0]
    assert len(claim_free) and (claim_free == 0).all()


# The report against the table


def test_limits_are_for_the_coming_year_in_the_table_and_in_the_report(rate):
    year = np.repeat(range(2010, 2020), 40)
    logs = np.random.default_rng(1).normal(7 + 0.08 * (year - 2010))
    options = "--formula loss~year --model Lognormal --limits 1500,7500,30000 --at year=2021"
    run = rate(pd.DataFrame({"year": year, "loss": np.exp(logs)}), options)
    line = np.polyfit(year, logs, 1)
    mu = np.polyval(line, 2021)
    sigma = np.std(logs - np.polyval(line, year))
    z = (np.log(run.table.limit) - mu) / sigma
    lev = np.exp(mu + sigma**2 / 2) * stats.norm.cdf(z - sigma) + run.table.limit * stats.norm.sf(z)
    assert_allclose(run.table.lev, lev, rtol=1e-4)
    assert all(run.shows(row.limit, row.lev, row.ilf) for row in run.table.itertuples())


def test_a_true_heavy_tail_is_not_condemned(rate):
    claims = pd.DataFrame({"loss": 1000 * np.random.default_rng(3).pareto(1.3, 500)})
    assert rate(claims, "--formula loss~1 --model Pareto --limits 1000,10000").verdict != "bad"


def unequal_fleets():
    level = np.random.default_rng(5).lognormal(-1.5, 0.7, 60)
    return book(lambda rows: level[rows.fleet] * (1 + rows.fleet % 3) * 1.15 ** (rows.year - 2020))


@pytest.mark.parametrize(
    "options",
    [
        f"--formula amount~year {FLEETS} --model MultiplicativeCredibility --at year=2026",
        f"--formula claims~year {FLEETS} --model PoissonLognormal --rule buhlmann --at year=2026",
        f"--formula claims~1 --groups area {FLEETS} --model PoissonLognormal --level area",
        f"{BOTH} --groups fleet --severity-model GammaGamma",
    ],
)
def test_the_report_shows_the_tables_premiums(rate, options):
    run = rate(unequal_fleets(), options)
    premiums = run.table.premium
    if len(premiums) == 3:
        assert all(run.shows(row.z, row.premium) for row in run.table.itertuples())
    else:
        assert run.shows(premiums.min(), premiums.median(), premiums.max())


def test_the_report_shows_the_tables_modifications(rate):
    options = f"--formula claims~year {FLEETS} --model PoissonLognormal --modifications"
    run = rate(unequal_fleets(), f"{options} --rule buhlmann --at year=2026")
    assert_allclose(run.table.premium, run.table.collective * run.table.modification)
    change = run.table.expected * (run.table.modification - 1)
    for row in run.table.loc[[change.idxmin(), change.idxmax()]].itertuples():
        assert run.shows(row.actual, row.modification, row.premium)


def test_the_report_shows_the_capped_totals_behind_a_modification(rate):
    options = f"--formula amount~1 {FLEETS} --model MultiplicativeCredibility --modifications"
    run = rate(unequal_fleets().query("fleet < 20"), f"{options} --cap 9000")
    for row in run.table.itertuples():
        assert run.shows(row.actual, row.counted_actual, row.counted_expected, row.modification)


def test_the_report_gives_the_base_rate_and_the_combined_relativities(rate):
    data = unequal_fleets()
    data["amount"] *= np.where(data.area == "b", 2, 1)
    options = "--formula claims~area --severity amount~area --exposure vehicles"
    run = rate(data, f"{options} --model Poisson --severity-model Gamma")
    totals = data.groupby("area")[["vehicles", "claims", "amount"]].sum()
    rates = totals.div(totals.vehicles, axis=0)
    base = rates.loc[totals.vehicles.idxmax()]
    shown = re.search(r"The base rate is ([\d,.]+) per unit of exposure", run.html)[1]
    assert float(shown.replace(",", "")) == approx(base.amount, rel=0.001)
    for _, area in (rates / base).iterrows():
        assert run.shows(area.claims, area.amount / area.claims, area.amount)


def test_lift_and_gini_are_out_of_sample_or_absent(rate, monkeypatch):
    drawn = []
    monkeypatch.setattr("credmodels.reporting.report.figures", lambda *lifts: drawn.append(1) or "")
    data = unequal_fleets()
    options = f"--formula claims~area {FLEETS} --model PoissonGamma"
    assert "Gini" not in rate(data, options).html and not drawn
    past, later = data[data.year < 2023], data[data.year == 2023]
    assert "Gini" in rate(past, f"{options} --holdout later.csv", later=later).html and drawn


def test_the_table_of_limits_counts_every_claim(rate):
    data = book().query("claims > 0").assign(copies=lambda rows: 1 + 3 * (rows.amount > 1500))
    run = rate(data, "--formula amount~1 --model Gamma --freq-weights copies --limits 1000,2000")
    amounts = np.repeat(data.amount, data.copies)
    assert_allclose(run.table.observed_above, [(amounts > 1000).mean(), (amounts > 2000).mean()])

    data["amount"] *= np.where(data.claims > 1, 2, 1)
    run = rate(data, "--formula amount~area --model Exponential --counts claims --limits 1000")
    by_area = data.groupby("area")[["claims", "amount"]].sum()
    means = by_area.amount / by_area.claims
    limited = -means * np.expm1(-1000 / means)
    assert run.table.lev.item() == approx(np.average(limited, weights=by_area.claims))


def test_the_totals_of_a_pure_premium_count_repeated_rows(rate):
    data = book().assign(copies=lambda rows: 2 + rows.fleet % 3)
    data.loc[data.index[data.claims > 0][::9], "amount"] = np.nan
    run = rate(data, f"{BOTH} --severity-model Gamma --freq-weights copies")
    unknown = data[data.amount.isna()]
    assert f"blank for {unknown.claims @ unknown.copies} claims" in run.opening
    assert f"At their past exposure of {data.vehicles @ data.copies:,}," in run.html
    share = re.search(r"On the fitted rows.*? which is ([\d.]+)%", run.opening)[1]
    assert float(share) == approx(100, abs=1)


def test_the_reports_quartiles_count_repeated_rows(rate):
    data = book().assign(copies=lambda rows: 1 + 4 * (rows.vehicles > 12))
    options = "--formula claims~area --exposure vehicles --model Poisson --freq-weights copies"
    vehicles = np.repeat(data.vehicles, data.copies)
    quartiles = np.quantile(vehicles, [0.25, 0.5, 0.75], method="averaged_inverted_cdf")
    assert rate(data, options).shows(*quartiles)
