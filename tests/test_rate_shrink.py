"""``rate --shrink``, the verdict's thin levels, and the plots and report of shrunk terms."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import special

import credmodels as cm
from credmodels.cli import main
from credmodels.cli.main import _parser
from credmodels.cli.rating import cluster
from credmodels.cli.rating.shrink import duel
from credmodels.cli.rating.shrink.rewriting import Specification, rewrite, with_one_grouping


def make_book(rows=2400):
    """Young and old drivers are dear, zones differ a little, and the colour means nothing."""
    rng = np.random.default_rng(1)
    book = pd.DataFrame(
        {
            "policy": np.arange(rows) // 3,
            "year": np.arange(rows) % 3 + 1,
            "age": rng.integers(2, 8, rows) * 10,
            "zone": rng.integers(12, size=rows),
            "fuel": rng.choice(["diesel", "petrol"], rows),
            "use": rng.choice(["home", "trade", "work"], rows),
            "exposure": rng.uniform(0.3, 1.5, rows),
        }
    )
    book["fleet"] = book.policy // 40
    book["colour"] = np.tile(["red", "red", "blue", "blue"], rows // 4)
    rate = 0.4 * np.exp(((book.age - 45) / 25) ** 2 + rng.normal(0, 0.3, 12)[book.zone])
    book["claims"] = rng.poisson(book.exposure * rate)
    book["amount"] = rng.gamma(2 * book.claims + 1e-12, 500) * (book.claims > 0)
    is_dear = (book.fuel == "diesel") == (book.use == "trade")
    book["paired"] = rng.poisson(book.exposure * rate * np.where(is_dear, 1.6, 0.6))
    return book


BOOK = make_book()
POISSON = "--exposure exposure --model Poisson"


@pytest.fixture
def rate(tmp_path, monkeypatch, capsys):
    """Run on a table, and return all that was said."""
    monkeypatch.chdir(tmp_path)

    def rate(formula, options, data=BOOK, code=0):
        data.to_csv("book.csv", index=False)
        outcome = main(["rate", "book.csv", "--formula", formula, *shlex.split(options)])
        said = "".join(capsys.readouterr())
        assert outcome == code, said
        return said

    return rate


def used(said):
    return re.findall(r"Formula: (.*)", said)


@pytest.mark.parametrize(
    ("plain", "expected"),
    [
        ("fuel + age", "shrink(fuel) + smooth(age)"),
        ("C(zone, Treatment(3)) + np.log(age)", "shrink(zone) + smooth(age)"),
        ("np.minimum(age, 50) + I(zone > 3)", "smooth(np.minimum(age, 50)) + shrink(I(zone > 3))"),
        ("0 + fuel", "shrink(fuel)"),
        ("0 + age", "0 + smooth(age)"),
        ("fuel * use", "shrink(fuel) + shrink(use) + shrink(fuel, use)"),
        ("fuel + fuel:age", "shrink(fuel) + shrink(fuel, bands(age, 8))"),
        ("age + I(age ** 2) + fuel", "age + I(age ** 2) + shrink(fuel)"),
        ("bs(age, df=4) + fuel", "bs(age, df=4) + shrink(fuel)"),
        ("year * use + fuel", "year + use + year:use + shrink(fuel)"),
        ("latest(fleet) + fuel", "latest(fleet) + shrink(fuel)"),
        ("age + smooth(age) + fuel + shrink(fuel)", "age + smooth(age) + shrink(fuel)"),
        ("Q('my age') + (1 | policy)", "smooth(Q('my age')) + (1 | policy)"),
    ],
)
def test_what_each_term_becomes(plain, expected):
    data = BOOK.assign(**{"my age": BOOK.age})
    assert rewrite(Specification(f"claims ~ {plain}"), data, None).formula == f"claims ~ {expected}"


def test_outer_and_crossed_groupings_become_terms():
    data = BOOK.assign(car=BOOK.policy % 40)
    crossed = with_one_grouping(Specification("claims ~ 1", ("fleet", "policy"), ("zone",)), data)
    assert crossed == Specification("claims ~ shrink(fleet) + shrink(zone)", ("policy",))
    # Each fleet has a car 0, and those are different risks.
    recurring = with_one_grouping(Specification("claims ~ 1", ("fleet", "car")), data)
    assert recurring.groups == ("fleet:car",)
    in_formula = with_one_grouping(Specification("claims ~ (1 | fleet/car)"), data)
    assert in_formula == Specification("claims ~ shrink(fleet) + (1 | fleet:car)")


def test_a_winner_is_priced_saved_and_reported_with_its_margin(rate):
    options = f"{POISSON} --time year --shrink --save model.json --out shrunk.csv"
    said = rate("claims ~ C(zone) + age", options)
    formula = "claims ~ shrink(zone) + smooth(age)"
    assert used(said) == [formula]

    past = BOOK[BOOK.year < 3]
    last = BOOK[BOOK.year == 3]
    deviances = []
    for version in (formula, "claims ~ C(zone) + age"):
        fit = cm.Poisson.from_formula(version, past, exposure="exposure").fit()
        deviances.append(2 * special.kl_div(last.claims, fit.predict(last)).mean())
    printed = re.search(r"deviance of (\S+) under Poisson, and the plain one (\S+)\. ", said)
    assert_allclose([float(figure) for figure in printed.groups()], deviances, rtol=1e-5)
    assert f"That is {deviances[1] - deviances[0]:.3g} " in said and "better" in said

    rate(formula, f"{POISSON} --time year --out written.csv")
    assert Path("written.csv").read_bytes() == Path("shrunk.csv").read_bytes()
    new = BOOK.head(4).assign(zone=[0, 1, 99, 99], age=[20, 45, 18, 120])
    new.to_csv("new.csv", index=False)
    assert main(["predict", "model.json", "new.csv", "--out", "priced.csv"]) == 0
    whole = cm.Poisson.from_formula(formula, BOOK, exposure="exposure").fit()
    assert_allclose(cm.read_table("priced.csv").premium, whole.predict(new), rtol=1e-6)


def test_a_straight_line_that_is_true_is_kept(rate):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.uniform(0, 3, 300)})
    data["claims"] = rng.poisson(np.exp(1.5 * data.x))
    said = rate("claims ~ x", "--model Poisson --shrink", data)
    assert used(said) == ["claims ~ x"]
    assert "tried claims ~ smooth(x)" in said and "five random parts" in said and "worse" in said


def test_pairs_are_added_but_never_screened_on_rows_that_are_scored(rate, monkeypatch):
    screened_years = []
    best_pairs = duel.best_pairs

    def watched(fit):
        screened_years.append(set(fit.model._data.fitted_frame().year))
        return best_pairs(fit)

    monkeypatch.setattr(duel, "best_pairs", watched)
    said = rate("paired ~ fuel + use", f"{POISSON} --time year --shrink")
    assert used(said) == ["paired ~ shrink(fuel) + shrink(use) + shrink(fuel, use)"]
    # Once for the final formula, and once in the trial, which scores the third year.
    assert screened_years == [{1, 2, 3}, {1, 2}]


def test_a_pair_that_only_the_scored_year_shows_wins_nothing(rate):
    claims = BOOK.claims.where(BOOK.year < 3, BOOK.paired)
    main_effects = np.where(BOOK.fuel == "diesel", 2, 1) * np.where(BOOK.use == "home", 2, 1)
    data = BOOK.assign(claims=claims, exposure=BOOK.exposure / main_effects)
    said = rate("claims ~ fuel + use", f"{POISSON} --time year --shrink", data)
    assert "shrink(fuel, use)" in said
    assert float(re.search(r"\((\S+)%\) (better|worse)", said)[1]) < 2


def test_a_rewritten_formula_that_does_not_converge_is_not_scored(rate, monkeypatch):
    monkeypatch.setattr(duel, "_with_pairs", lambda _, fit: fit.model.fit(maxiter=1))
    said = rate("claims ~ age", f"{POISSON} --time year --shrink")
    assert used(said) == ["claims ~ age"] and "did not converge" in said


def test_a_model_that_refuses_the_terms_keeps_the_plain_formula(rate):
    options = "--groups fleet --exposure exposure --shrink --model MultiplicativeCredibility"
    said = rate("claims ~ age", options)
    assert used(said) == ["claims ~ age"] and "could not use the rewritten formula" in said
    said = rate("claims ~ age", f"{options} --model PoissonGamma")
    assert used(said) == ["claims ~ smooth(age)"]
    assert "MultiplicativeCredibility was left out" in said


def test_nested_groups_are_rewritten_only_under_the_flag(rate):
    nested = "--groups fleet --groups policy --exposure exposure"
    assert "shrink(" in rate("claims ~ smooth(age)", nested, code=1)
    said = rate("claims ~ age", f"{nested} --model PoissonGamma --shrink")
    assert "claims ~ smooth(age) + shrink(fleet), with --groups policy alone" in said


def test_a_severity_may_have_levels_without_claims(rate):
    data = BOOK.assign(use=BOOK.use.mask((BOOK.claims == 0) & (BOOK.policy < 10), "farm"))
    options = f"{POISSON} --time year --severity amount~use --severity-model Gamma"
    assert "shrink()" in rate("claims ~ age", options, data, code=1)
    said = rate("claims ~ age", f"{options} --shrink --out premiums.csv", data)
    assert used(said) == ["claims ~ smooth(age)", "amount ~ shrink(use)"]
    assert "Severity: It had no rival" in said
    assert cm.read_table("premiums.csv").premium.gt(0).all()


def test_a_wide_factor_is_shrunk_in_both_formulas_and_abridged_in_the_report(rate):
    rng = np.random.default_rng(0)
    data = BOOK.assign(postcode=np.arange(len(BOOK)) // 10)
    data["claims"] = rng.poisson(rng.gamma(3, 1 / 3, 240)[data.postcode] * (1 + (data.age == 40)))
    said = rate(
        "claims ~ C(postcode) + age", "--model Poisson --time year --shrink --report r.html", data
    )
    assert "taken to be claims ~ shrink(postcode) + age" in said
    page = Path("r.html").read_text(encoding="utf-8")
    table = page.split("<h3>shrink(postcode)</h3>")[1].split("</table>")[0]
    assert "of 240 levels" in table and table.count("<tr") == 17 and ">Z<" in table
    assert 'alt="shrink(postcode)"' in page and 'alt="smooth(age)"' in page


def test_workers_are_refused_before_any_start(rate):
    assert "Run it on a sample" in rate("claims ~ age", "--shrink --workers 2", code=1)


def test_written_terms_price_groups_and_a_severity_and_are_saved(rate):
    options = "--groups fleet --exposure exposure --model PoissonGamma"
    options += " --severity amount~shrink(use) --severity-model Gamma"
    rate("claims ~ shrink(zone) + smooth(age)", f"{options} --save model.json")
    assert main(["predict", "model.json", "book.csv", "--out", "priced.csv"]) == 0
    frequency = cm.PoissonGamma.from_formula(
        "claims ~ shrink(zone) + smooth(age)", BOOK, groups="fleet", exposure="exposure"
    ).fit()
    assert_allclose(cm.read_table("priced.csv").frequency, frequency.predict(BOOK), rtol=1e-6)


@pytest.mark.filterwarnings("ignore::credmodels.BoundaryWarning")
def test_a_dask_table_passes_over_a_model_that_refuses_the_terms():
    dask = pytest.importorskip("dask.dataframe")
    command = "rate book.parquet --formula claims~shrink(zone) --groups fleet"
    options = _parser().parse_args(f"{command} --model BuhlmannStraub --model Poisson".split())
    with pytest.warns(cm.FitWarning, match=r"BuhlmannStraub was left out: shrink\(zone\)"):
        fits = cluster._fit_all(dask.from_pandas(BOOK, npartitions=1), options)
    assert list(fits) == ["Poisson"]


def test_the_verdict_names_thin_levels(rate):
    data = BOOK.assign(use=BOOK.use.mask(BOOK.policy < 3, "farm"))
    claims = data.claims[data.use == "farm"].sum()
    said = rate("claims ~ use + fuel", POISSON, data)
    assert f"relativities: use at farm ({claims}). Try --shrink" in said
    assert "are thin" not in rate("paired ~ shrink(use) + fuel", POISSON, data)
    counted = data.assign(copies=30)
    assert "are thin" not in rate("claims ~ use", f"{POISSON} --freq-weights copies", counted)


@pytest.fixture(scope="module")
def fit():
    formula = "paired ~ smooth(age) + shrink(zone) + shrink(fuel, use) + shrink(policy) + colour"
    return cm.Poisson.from_formula(formula, BOOK.head(360), exposure="exposure").fit()


def draw(fit, term):
    ax = cm.plots.relativity_plot(fit, term=term, base="largest", ax=Figure().subplots())
    return ax, cm.relativities(fit, base="largest").loc[ax.get_title()]


def bar_heights(ax):
    return [bar.get_height() for bar in ax.figure.axes[1].patches]


def test_bands_are_steps_above_their_exposure(fit):
    ax, table = draw(fit, "age")
    interval, steps = (patch.get_data() for patch in ax.patches)
    assert_allclose(steps.values, table.relativity)
    assert [text.get_text() for text in ax.get_xticklabels()] == ["20", "30", "40", "50", "60"]
    assert_allclose([interval.baseline, interval.values], table[["lower", "upper"]].T)
    assert_allclose(bar_heights(ax), BOOK.head(360).groupby("age").exposure.sum())


@pytest.mark.parametrize("column", ["zone", "colour"])
def test_levels_are_points_above_their_exposure(fit, column):
    ax, table = draw(fit, column)
    assert_allclose(ax.lines[-1].get_ydata(), table.relativity)
    assert_allclose(bar_heights(ax), BOOK.head(360).groupby(column).exposure.sum())


def test_a_pair_has_a_colour_for_each_label_of_its_smaller_part(fit):
    ax, table = draw(fit, "shrink(fuel,use)")
    assert [text.get_text() for text in ax.get_legend().texts] == ["diesel", "petrol"]
    assert [text.get_text() for text in ax.get_xticklabels()] == ["home", "trade", "work"]
    assert_allclose(ax.lines[-1].get_ydata(), table.relativity[table.index.str.contains("petrol")])


def test_many_levels_are_drawn_against_their_exposure(fit):
    ax, table = draw(fit, "policy")
    assert_allclose(ax.lines[1].get_xydata(), table[["exposure", "relativity"]])
    assert ax.texts[0].get_text() == table.relativity.idxmax()
    together = cm.plots.relativity_plot(fit, ax=Figure().subplots())
    assert sum("policy" in label.get_text() for label in together.get_yticklabels()) == 6
    with pytest.raises(cm.DataError, match=r"Did you mean 'shrink\(zone\)'"):
        draw(fit, "shrink(zones)")


def test_the_report_says_that_a_term_earns_nothing_and_escapes_labels(tmp_path):
    half = BOOK.head(300).assign(use=lambda data: "<b>" + data.use)
    # Both sides have the very same claims.
    data = pd.concat([half.assign(side="left"), half.assign(side="right")], ignore_index=True)
    fit = cm.Poisson.from_formula("paired ~ shrink(side) + shrink(fuel, use)", data).fit()
    cm.write_report(fit, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "It earns no credibility" in page and "<h3>shrink(side)" not in page
    assert "<h3>shrink(fuel, use)" in page and "&lt;b&gt;trade" in page and "<b>" not in page
