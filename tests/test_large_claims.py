"""A cap that is paid for, and the choice of a tail, on the command line."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import credmodels as cm
from credmodels.cli import main
from credmodels.cli.rating import command
from credmodels.estimation.view import View
from credmodels.reporting.layers import unseen_layers

pytestmark = pytest.mark.usefixtures("no_profiles")
BOOK = "book.csv --claims claims.csv --on policy --on year --amount paid --groups policy"
LOSS_COST = "--formula amount~area --exposure exposure --model MultiplicativeCredibility"
PAIR = "--formula claims~area --exposure exposure --model Poisson --severity amount~1"
GAMMA = f"{PAIR} --severity-model Gamma"
LOADED = "--claim-cap 90% --load-excess"


@pytest.fixture
def rate(capsys, tmp_path, monkeypatch):
    """Run ``rate``, and return what it printed. Its studies are kept in ``rate.studies``."""
    monkeypatch.chdir(tmp_path)
    review = command.review

    def run(arguments, code=0):
        run.studies = []
        outcome = main(["rate", *arguments.split()])
        printed = "".join(capsys.readouterr())
        assert outcome == code, printed
        return printed

    monkeypatch.setattr(command, "review", lambda s, rule: run.studies.append(s) or review(s, rule))
    return run


@pytest.fixture
def tables(rate):
    """Policies of three years and their claims, which are largest in the last year."""
    rng = np.random.default_rng(1)
    book = pd.DataFrame({"policy": np.repeat(range(150), 3), "year": [2020, 2021, 2022] * 150})
    book = book.assign(area=np.where(book["policy"] % 2, "a", "b"), exposure=1.0)
    counts = rng.poisson(np.repeat(rng.gamma(2, 1, 150), 3))
    claims = book.loc[book.index.repeat(counts), ["policy", "year"]].reset_index(drop=True)
    claims["paid"] = rng.lognormal(6, 1, len(claims)) * np.where(claims["year"] == 2022, 2, 1)
    book.to_csv("book.csv", index=False)
    claims.to_csv("claims.csv", index=False)
    return book, claims


def attach(book, claims, **options):
    return cm.attach_claims(book, claims, on=["policy", "year"], amount="paid", **options)


def cap_and_loading(paid):
    cap = np.quantile(paid[paid > 0], 0.9)
    return cap, paid.sum() / np.minimum(paid, cap).sum()


def test_a_quantile_is_of_the_positive_claims():
    claims = {"policy": [1] * 5, "paid": [-50, 0, 100, 200, 400]}
    rows = cm.attach_claims({"policy": [1]}, claims, on="policy", amount="paid", cap="75%")
    assert rows["amount"].item() == -50 + 100 + 200 + 300
    assert "100.00 above the cap of 300.00" in rows.attrs["reconciliation"]


@pytest.mark.parametrize(
    "models", [LOSS_COST, GAMMA, "--formula amount~area --exposure exposure --model BuhlmannStraub"]
)
def test_every_output_has_the_loading(tables, rate, models):
    book, claims = tables
    cap, loading = cap_and_loading(claims["paid"] * 1.1 ** (2023 - claims["year"]))
    tariff = "" if "Straub" in models else "--tariff tariff.csv"
    common = f"{BOOK} {models} --trend 0.1"
    printed = rate(f"{common} --claim-cap {cap} --out plain.csv --save plain.json")
    assert f"{1 - 1 / loading:.1%} of the losses" in printed and "--load-excess" in printed
    printed = rate(f"{common} {LOADED} --out loaded.csv --save loaded.json {tariff}")
    assert f"capped at {cap:,.0f}" in printed and f"loading of {loading:.5f}" in printed
    assert f"off {(len(claims) + 8) // 10} claims" in printed and "Do not use" not in printed

    before, after = pd.read_csv("plain.csv"), pd.read_csv("loaded.csv")
    in_money = before.columns.intersection(["observed", "collective", "premium", "se", "severity"])
    assert_allclose(after[in_money], loading * before[in_money], rtol=1e-6, atol=1e-6)
    plain, loaded = cm.load("plain.json"), cm.load("loaded.json")
    prices = loaded.predict(book)
    if models == GAMMA:
        plain, loaded, prices = plain.severity, loaded.severity, prices["premium"]
        with pytest.raises(cm.DataError, match="no price for a limit"):
            loaded.predict(book, limit=1000)
        with pytest.warns(cm.FitWarning, match="without the loading"):
            loaded.get_distribution()
    assert_allclose(loaded.predict(book), loading * plain.predict(book), rtol=1e-6)
    intervals = [fit.get_prediction(book[:5]).conf_int() for fit in (plain, loaded)]
    assert_allclose(intervals[1], loading * intervals[0], rtol=1e-6)
    assert_allclose(loaded.modifications(), plain.modifications(), rtol=1e-6)
    assert_allclose(loaded.check()["value"], plain.check()["value"], rtol=1e-6)
    if tariff:
        assert "before the loadings" in printed
        explained = cm.Tariff.read("tariff.csv").explain(book)
        assert_allclose(explained["excess loading"], loading)
        assert_allclose(explained["premium"], prices)


@pytest.mark.parametrize("models", [LOSS_COST, GAMMA])
def test_unseen_years_set_no_cap_and_are_scored_whole(tables, rate, models):
    book, claims = tables
    book.query("year < 2022").to_csv("early.csv", index=False)
    book.query("year == 2022").to_csv("late.csv", index=False)
    early_claims = claims.query("year < 2022")
    _, loading = cap_and_loading(early_claims["paid"])
    early = attach(book.query("year < 2022"), early_claims, cap="90%")
    late = attach(book, claims).query("year == 2022")
    if models == GAMMA:
        late = late.query("claims > 0")
        expected = late["claims"] * early_claims["paid"].mean()
    else:
        model = cm.MultiplicativeCredibility.from_formula(
            "amount ~ area", early, groups="policy", exposure="exposure"
        )
        expected = loading * model.fit().predict(late)

    rate(f"{BOOK.replace('book', 'early')} {models} {LOADED} --holdout late.csv")
    on_holdout = command.review(rate.studies[-1], "bayes").evidence["the holdout"]
    # A severity is backtested only if it has rivals.
    rate(f"{BOOK} {PAIR if models == GAMMA else f'{models} --select backtest'} {LOADED}")
    study = rate.studies[-1]
    for scores in (on_holdout, study.scores):
        assert_allclose(scores.actual, late["amount"])
        name = "Gamma" if models == GAMMA else study.chosen
        assert_allclose(scores.expected[name], expected, rtol=1e-6)


def test_a_loaded_pair_collects_the_losses_net_of_recoveries(tables, rate):
    _, claims = tables
    claims.loc[::9, "paid"] *= -0.5
    claims.to_csv("claims.csv", index=False)
    rate(f"{BOOK} {GAMMA} {LOADED} --out out.csv --report report.html")
    table = pd.read_csv("out.csv")
    assert_allclose(table["weight"] @ table["premium"], claims["paid"].sum(), rtol=1e-6)
    assert "for the claims above the cap" in Path("report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (f"{GAMMA} --load-excess", "needs --claim-cap"),
        (f"{GAMMA} --claim-cap 120%", "a quantile such as"),
        (f"--formula claims~1 {LOADED}", "needs the column amount"),
        (f"{GAMMA} {LOADED} --limits 100", "does not go with --limits"),
        (f"{GAMMA} --threshold 90%", "needs --severity-model Spliced"),
        (f"{PAIR} --severity-model Spliced --claim-cap 90%", "tail that --claim-cap removes"),
    ],
)
def test_refusals(rate, options, message):
    assert message in rate(f"{BOOK} {options}", code=1)


@pytest.mark.parametrize("book", [BOOK, BOOK.removesuffix(" --groups policy")])
def test_a_spliced_severity_is_fitted_to_the_single_claims(tables, rate, book):
    rate(f"{book} {PAIR} --severity-model Spliced --threshold 80% --out out.csv")
    fit = cm.Spliced.from_formula("paid ~ 1", tables[1], threshold="80%").fit()
    assert_allclose(pd.read_csv("out.csv")["severity"], fit.get_distribution().mean(), rtol=1e-6)


def test_a_tail_that_misses_the_mean_is_passed_over(rate):
    # Many equal small claims make a Burr fit best, with far too heavy a tail.
    rng = np.random.default_rng(0)
    paid = 200 + rng.gamma(0.5, 3000, 600) * (rng.random(600) > 0.2)
    pd.DataFrame({"paid": paid}).to_csv("claims.csv", index=False)
    command_line = "claims.csv --formula paid~1 --kind amount --select aic"
    printed = rate(f"{command_line} --model GammaGamma --model Gamma")
    (study,) = rate.studies
    assert study.fits["GammaGamma"].aic < study.fits["Gamma"].aic
    assert study.chosen == "Gamma" and "Ruled out for a" in printed
    rate(command_line)
    assert "Spliced" in rate.studies[0].fits


def test_layers_are_priced_from_the_other_folds(tables):
    paid = tables[1]["paid"].to_numpy()
    fit = cm.Exponential.from_formula("paid ~ 1", tables[1]).fit()
    table = unseen_layers(View(fit), np.array([1000.0, 3000.0])).iloc[0]
    fold = np.random.default_rng(0).permutation(len(paid)) % 5
    means = np.array([paid[fold != part].mean() for part in range(5)])[fold]
    predicted = means * (np.exp(-1000 / means) - np.exp(-3000 / means))
    assert_allclose(table["Predicted"], predicted.sum(), rtol=1e-6)
    assert_allclose(table["Actual"], np.clip(paid - 1000, 0, 2000).sum())
    assert table["Claims that reached it"] == (paid > 1000).sum()


@pytest.mark.skipif("CREDMODELS_REFERENCE_DATA" not in os.environ, reason="needs the real data")
def test_wisconsin_collects_its_uncapped_losses(rate):
    folder = Path(os.environ["CREDMODELS_REFERENCE_DATA"])
    files = [folder / f"wisconsin_{name}.csv.gz" for name in ("policies", "claims")]
    rate(
        f"{files[0]} --claims {files[1]} --on PolicyNum --on Year --amount Claim --unmatched drop "
        "--formula amount~LnCoverage+lnDeduct --groups PolicyNum --exposure 1 "
        "--model MultiplicativeCredibility --claim-cap 95% --load-excess --save model.json"
    )
    collected = cm.load("model.json").predict(pd.read_csv(files[0])).sum()
    assert collected == pytest.approx(pd.read_csv(files[1])["Claim"].sum(), rel=0.02)
