"""From a file to a tariff and a renewal, on the command line."""

import sqlite3
from pathlib import Path

import duckdb
import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from test_tariff_files import fill_calculator, needs_libreoffice, through_libreoffice

import credmodels as cm
from credmodels.cli import main

pytestmark = pytest.mark.usefixtures("no_profiles")
BOOK = ["book.csv", "--groups", "policy", "--exposure", "exposure"]
PINNED = ["--model", "PoissonGamma", "--severity-model", "Gamma"]
RENEW = ["renew", "tariff.csv", "rows.csv", "--current", "premium"]


@pytest.fixture
def book(panel, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    book = panel.assign(policy=panel["policy"].map("{:03d}".format))
    book.to_csv("book.csv", index=False)
    return book


@pytest.fixture
def run(capsys):
    """Run a command, check its exit code, and return all that it printed."""

    def run(*arguments, code=0):
        try:
            outcome = main(arguments)
        except SystemExit as error:
            outcome = error.code
        printed = "".join(capsys.readouterr())
        assert outcome == code, printed
        return printed

    return run


@pytest.fixture
def no_fits(monkeypatch):
    monkeypatch.setattr("credmodels.cli.rating.candidates.fit_all", lambda _: pytest.fail("fitted"))


def test_the_tariff_has_the_rule_the_period_the_trend_and_the_loadings(book, run):
    formulas = ["--formula", "claims ~ area", "--severity", "amount ~ power + year"]
    models = ["--model", "PoissonLognormal", "--severity-model", "Gamma"]
    options = ["--rule", "buhlmann", "--at", "year=7", "--trend", "0.05", "--save", "model.json"]
    tariff = ["--tariff", "tariff.json", "--loadings", "30,0.15,0.05,600"]
    printed = run("rate", *BOOK, *formulas, *models, *options, *tariff)
    assert "to year 7" in printed and "cuts curves" not in printed
    pure = cm.load("model.json").predict(book.assign(year=7), exposure=1, rule="buhlmann")
    expected = np.maximum((pure["premium"] + 30) / 0.8, 600)
    assert 0 < (expected == 600).mean() < 1
    assert_allclose(cm.Tariff.read("tariff.json").price(book), expected, rtol=1e-10)

    assert "Matched 1,200 of 1,200" in run("predict", "tariff.json", "book.csv", "--out", "p.csv")
    assert_allclose(pd.read_csv("p.csv")["premium"], expected, rtol=1e-10)


def test_the_tariff_is_that_of_the_formula_that_shrink_keeps(book, run):
    rate = ["rate", "book.csv", "--formula", "claims ~ C(policy)", "--model", "Poisson"]
    run(*rate, "--shrink", "--tariff", "tariff.csv", "--save", "model.json")
    newcomer = book.assign(policy="new")
    expected = cm.load("model.json").predict(newcomer)
    assert_allclose(cm.Tariff.read("tariff.csv").price(newcomer), expected, rtol=1e-10)


def test_an_approximation_is_said(book, run):
    book.assign(x=np.linspace(0, 1, len(book))).to_csv("book.csv", index=False)
    rate = ["rate", "book.csv", "--formula", "claims ~ bs(x, df=4)", "--model", "Poisson"]
    printed = run(*rate, "--tariff", "tariff.csv")
    assert f"by up to {100 * cm.Tariff.read('tariff.csv').approximation:.2g}%" in printed


def test_a_candidate_whose_terms_add_is_left_out(book, run):
    models = ["--model", "BuhlmannStraub", "--model", "MultiplicativeCredibility"]
    printed = run("rate", *BOOK, "--formula", "amount ~ area", *models, "--tariff", "tariff.csv")
    assert "BuhlmannStraub was left out: --tariff: The terms of BuhlmannStraub add" in printed
    assert "Chose MultiplicativeCredibility" in printed


@pytest.mark.parametrize(
    ("arguments", "code", "words"),
    [
        ("--tariff t.txt", 1, "must end in .xlsx"),
        ("--tariff book.csv", 1, "already an input"),
        ("--tariff t.csv --out t.csv", 1, "already an input or an output"),
        ("--loadings 30", 1, "--loadings needs --tariff"),
        ("--tariff t.csv --loadings 30,15,5", 2, "less than 1"),
        ("--tariff t.csv --loadings 1,0,0,0,0", 2, "up to four numbers"),
        ("--tariff t.csv --workers 1", 1, "--tariff and --loadings do not go with --workers"),
        ("--tariff t.csv --model BuhlmannStraub", 1, "no product of tables"),
        ("--tariff t.csv --manual manual_rate --at manual_rate=2", 1, "only a rating factor"),
        (
            "--tariff t.csv --formula amount~area --where amount>0 --model GammaGamma "
            "--heterogeneity power",
            1,
            "depend on one another",
        ),
    ],
)
def test_what_must_fail_is_refused_before_any_fit(book, run, no_fits, arguments, code, words):
    rate = ["rate", "book.csv", "--groups", "policy", "--formula", "claims ~ area"]
    assert words in run(*rate, *arguments.split(), code=code)


def test_no_file_is_written_without_the_tariff(book, run, monkeypatch):
    def fail(*_):
        raise OSError("The disk is full.")

    monkeypatch.setattr(cm.Tariff, "save", fail)
    outputs = ["--save", "model.json", "--out", "p.csv", "--tariff", "tariff.csv"]
    run("rate", *BOOK, "--formula", "claims ~ 1", "--model", "Poisson", *outputs, code=1)
    assert [path.name for path in Path().iterdir()] == ["book.csv"]


@pytest.fixture
def renewing(book):
    """A tariff, and a German file of 300 policies. Two are new, and three have no premium."""
    book = book.assign(area="<i>" + book["area"].astype(str), zone=["01", "02", "x"] * 400)
    formula = "claims ~ area + zone + log_factor"
    fit = cm.PoissonGamma.from_formula(formula, book, groups="policy").fit()
    tariff = cm.Tariff.from_fits(fit).with_loadings(variable=0.999)
    tariff.save("tariff.csv")
    rows = book.drop_duplicates("policy").reset_index(drop=True)
    rows = rows.assign(zone="01", agent="007", premium=np.linspace(200, 700, len(rows)))
    rows.loc[:1, "policy"] = ["<b>new", "=1+1"]
    rows.loc[1:3, "premium"] = np.nan
    rows.to_csv("rows.csv", index=False, sep=";", decimal=",")
    return tariff, rows


@pytest.mark.parametrize(("flag", "target"), [("3%", 0.03), ("indicated", "indicated")])
def test_renew_adds_its_columns_to_the_file(renewing, run, flag, target):
    tariff, rows = renewing
    options = ["--limits=-0.5,", "--target", flag, "--exposure", "exposure", "--out", "out.csv"]
    printed = run(*RENEW, *options)
    expected = cm.renew(
        tariff, rows, current="premium", exposure="exposure", limits=(-0.5, None), target=target
    )
    written = pd.read_csv("out.csv", dtype={"policy": str, "zone": str, "agent": str})
    added = ["current", "indicated", "renewal_premium", "change", "capped"]
    assert list(written) == [*rows, *added]
    assert_allclose(written[added].astype(float), expected.table.astype(float), rtol=1e-10)
    assert list(written["policy"]) == ["<b>new", "'=1+1", *rows["policy"][2:]]
    assert set(written["zone"] + written["agent"]) == {"01007"}
    assert f"The factor on the tariff is {expected.factor:.6g}." in printed
    assert "Matched 298 of 300 rows to a known policy" in printed
    assert "new business: 3." in printed and "-20% to -10%" in printed


def test_the_renewal_report(renewing, run, blank_charts):
    tariff, rows = renewing
    run(*RENEW, "--limits=-0.1,0.2", "--target", "0.03", "--report", "report.html")
    page = Path("report.html").read_text(encoding="utf-8")
    assert "a change of +3.00%" in page and page.count("<img") == 5
    assert "<i>" not in page and "<b>" not in page and "&lt;i&gt;" in page
    assert "These are the 50 whose premiums the limit moves most" in page

    renewal = cm.renew(tariff, rows, current="premium", limits=(-0.1, 0.2), target=0.03)
    table = renewal.table
    at_top = table[table["capped"] & (table["change"] > 0)]
    assert f"At the upper limit of +20%: {len(at_top)}." in page
    most_moved = (renewal.factor * at_top["indicated"] - at_top["premium"]).idxmax()
    listed = page.partition("<h3>At the upper limit")[2].split("<tr>")[2]
    assert f">{rows.loc[most_moved, 'policy']}<".replace("<b>", "&lt;b&gt;") in listed
    for area, of_area in table.dropna().groupby(rows["area"].str.removeprefix("<i>")):
        line = page.partition(f"&lt;i&gt;{area}<")[2].partition("</tr>")[0]
        assert f"{of_area['premium'].sum() / of_area['current'].sum() - 1:+.2%}" in line
    assert page.partition("<h3>log_factor")[2].partition("</table>")[0].count(" to 0.") == 10


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("renew tariff.csv rows.csv --current paid", "no column 'paid'"),
        ("renew tariff.csv rows.csv --current premium --limits=0,0.1 --target 0.5", "allow only"),
        ("renew tariff.csv rows.csv --current premium --report rows.csv", "already an input"),
        ("renew model.bin rows.csv --current premium", "is not a tariff"),
        ("predict tariff.csv rows.csv --limit 5", "--limit needs a saved model"),
        ("predict tariff.csv rows.csv --rule buhlmann", "keeps the rule"),
    ],
)
def test_bad_use_of_a_tariff_is_refused(renewing, run, command, words):
    assert words in run(*command.split(), "--out", "out.csv", code=1)
    assert not Path("out.csv").exists()


@needs_libreoffice
def test_the_belgian_book_has_one_price_everywhere(real, run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    real("belgian_motor")[::10].to_csv("book.csv", index=False)
    rate = ["rate", "book.csv", "--exposure", "expo"]
    flat = ["--formula", "nclaims ~ 1", "--severity", "amount ~ 1", "--severity-model", "Gamma"]
    run(*rate, *flat, "--model", "Poisson", "--tariff", "old.json")
    run("predict", "old.json", "book.csv", "--exposure", "expo", "--out", "current.csv")

    formulas = ["--formula", "nclaims ~ coverage + fuel + smooth(ageph) + bm"]
    formulas += ["--severity", "amount ~ coverage", "--groups", "postcode"]
    run(*rate, *formulas, *PINNED, "--tariff", "tariff.xlsx", "--save", "model.json")
    terms = ["--current", "premium", "--exposure", "expo", "--limits=-0.1,0.2", "--target", "0.03"]
    run("renew", "tariff.xlsx", "current.csv", *terms, "--out", "renewal.csv")
    renewal = pd.read_csv("renewal.csv")
    assert renewal["renewal_premium"].sum() == pytest.approx(1.03 * renewal["premium"].sum())
    assert_allclose([renewal["change"].min(), renewal["change"].max()], [-0.1, 0.2])

    sample = pd.read_csv("book.csv")[::400].reset_index()
    expected = cm.load("model.json").predict(sample)["premium"]
    tariff = cm.Tariff.read("tariff.xlsx")
    assert tariff.modifications.std() > 0.01
    assert_allclose(renewal["indicated"][::400], expected, rtol=1e-9)
    assert_allclose(tariff.price(sample, "expo"), expected, rtol=1e-9)

    query = tariff.to_sql("policies", exposure="expo")
    lite, duck = sqlite3.connect(":memory:"), duckdb.connect()
    sample.to_sql("policies", lite, index=False)
    duck.register("policies", sample)
    results = [pd.read_sql(query, lite), duck.sql(query).df()]
    lite.close()
    duck.close()
    for result in results:
        assert_allclose(result.sort_values("index")["premium"], expected, rtol=1e-9)

    workbook = openpyxl.load_workbook("tariff.xlsx")
    premium_row = fill_calculator(workbook, sample.rename(columns={"expo": "years"}))
    workbook.save("filled.xlsx")
    recalculated = through_libreoffice(tmp_path / "filled.xlsx")
    _, *cells = openpyxl.load_workbook(recalculated, data_only=True)["Calculator"][premium_row]
    assert_allclose([cell.value for cell in cells], expected, rtol=1e-9)
