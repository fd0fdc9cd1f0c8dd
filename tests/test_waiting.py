"""While ``rate`` works: the work that it spares itself, its progress, and Ctrl-C."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from pandas.testing import assert_frame_equal
from pytest import approx

import credmodels as cm
from credmodels.cli import main
from credmodels.comparison import backtest
from credmodels.distributions.shapes import variance
from credmodels.estimation.diagnostics import dispersion
from credmodels.estimation.fitting.optimiser import Point, Problem
from credmodels.estimation.inference.profile import Profile, linear

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

DATA = cm.datasets.simulate_portfolio(400, 5, frequency=2, variance=1)
RATE = "rate book.csv --formula claims~age --groups policy --exposure exposure --out out.csv"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("book.csv", index=False)
    return tmp_path


@pytest.fixture
def any_table_is_large(monkeypatch):
    monkeypatch.setattr(backtest, "_WORTH_DROPPING", 0)


def models():
    """The two that give no credibility are far behind the three that do."""
    kinds = {
        "simplest": (cm.Poisson, "1"),
        "poor": (cm.Poisson, "age"),
        "gamma": (cm.PoissonGamma, "age"),
        "flat gamma": (cm.PoissonGamma, "1"),
        "inverse Gaussian": (cm.PoissonInverseGaussian, "age"),
    }
    return {
        name: kind.from_formula(f"claims ~ {terms}", DATA, groups="policy", exposure="exposure")
        for name, (kind, terms) in kinds.items()
    }


@pytest.mark.parametrize("time", ["year", None])
def test_dropping_a_model_leaves_the_others_their_scores(any_table_is_large, time):
    stages = []
    scores = backtest.out_of_sample(models(), time, report=stages.append, drop_early=True)
    assert list(scores.behind) == ["poor"] and scores.behind["poor"] > backtest.CLEARLY_BEHIND
    assert sum("poor" in stage for stage in stages) < sum("simplest" in stage for stage in stages)
    in_full = cm.backtest(models(), time=time)
    assert_frame_equal(backtest.ranked(scores), in_full.drop("poor"))


def test_a_small_table_is_tested_to_the_end():
    scores = backtest.out_of_sample(models(), "year", drop_early=True)
    assert not scores.behind and "poor" in scores.expected


def test_the_dropped_return_if_another_model_fails(any_table_is_large, monkeypatch):
    usual_fit = cm.PoissonGamma._usual_fit

    def fit_only_to_four_years(model):
        if model.nobs < 1600:
            raise cm.DataError("Too few rows.")
        return usual_fit(model)

    monkeypatch.setattr(cm.PoissonGamma, "_usual_fit", fit_only_to_four_years)
    scores = backtest.out_of_sample(models(), "year", drop_early=True)
    assert list(scores.expected) == ["simplest", "poor", "inverse Gaussian"] and not scores.behind


def test_rate_names_the_dropped(folder, any_table_is_large, blank_charts, monkeypatch, capsys):
    monkeypatch.setattr(backtest, "CLEARLY_BEHIND", 0)
    assert main([*RATE.split(), "--report", "report.html"]) == 0
    assert "left the backtest early" in capsys.readouterr().out
    assert "left the backtest early" in (folder / "report.html").read_text()
    assert main([*RATE.split(), "--select", "backtest"]) == 0
    assert "left the backtest early" not in capsys.readouterr().out


def test_a_backtest_skips_the_dispersion_check_and_a_later_fit_does_not(monkeypatch):
    checked = []
    monkeypatch.setattr(dispersion.Scatter, "ratio", lambda _, y: checked.append(len(y)) or 1.0)
    model = models()["gamma"]
    cm.backtest([model], time="year")
    model.fit()
    assert checked == [len(DATA)]


@pytest.mark.parametrize(("sd", "is_settled"), [(0.01, True), (0.1, False)])
def test_six_standard_deviations_settle_only_a_well_measured_dispersion(sd, is_settled):
    simulated = [1 - sd, 1 + sd] * 10
    assert dispersion._is_beyond_doubt(1 + 6 * sd, simulated) == is_settled
    assert not dispersion._is_beyond_doubt(1 + 4 * sd, simulated)


def test_a_profile_that_flattens_towards_zero_is_exact_in_few_evaluations():

    # The likelihood is normal in a variance, about 2 with an error of 1. It is held as its root.
    places = []

    def loglike(x, derivatives):
        places.append(x)
        miss = x**2 - 2
        return Point(-(miss[0] ** 2) / 2, -2 * x * miss, np.diag(-4 * x**2 - 2 * miss))

    problem = Problem(loglike, np.zeros(1), np.full(1, np.inf), np.zeros(1, dtype=bool))
    profile = Profile(problem, np.sqrt([2]), linear(np.ones(1)), np.square, variance("v"))
    assert profile.limit(-1, 1.96).value == approx(0.04, abs=1e-4)
    assert len(places) <= 6


def test_every_long_step_shows_on_a_terminal_only(folder, monkeypatch, capsys):
    command = [*RATE.split(), "--model", "Poisson", "--model", "PoissonGamma"]
    command += ["--select", "backtest"]
    steps = ["Reading", "Preparing", "Fitting", "Backtest 3 of 3", "Pricing", "Checking"]
    steps += ["Finding the summary", "Writing"]
    assert main(command) == 0
    piped = capsys.readouterr().err
    assert "\r" not in piped and not any(step in piped for step in steps)

    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert main(command) == 0
    shown = capsys.readouterr().err
    places = [shown.index(f"\r\x1b[K{step}") for step in steps]
    assert places == sorted(places) and shown.endswith("out.csv\n")


@pytest.mark.parametrize(
    "step",
    [
        "credmodels.cli.rating.candidates.Prepared.fit",
        "credmodels.reporting.markup._image",
        # By this step the report's draft is complete.
        "credmodels.cli.console.write_table",
    ],
)
def test_ctrl_c_leaves_the_old_files(folder, blank_charts, monkeypatch, capsys, step):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    for name in ("out.csv", "report.html"):
        (folder / name).write_text("old")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    monkeypatch.setattr(step, interrupt)
    assert main([*RATE.split(), "--model", "Poisson", "--report", "report.html"]) == 130
    assert capsys.readouterr().err == "error: interrupted\n"
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_ctrl_c_during_the_imports_is_one_line():
    script = """
import signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)
def interrupt_numpy(event, details):
    if event == "import" and details[0] == "numpy":
        signal.raise_signal(signal.SIGINT)
sys.addaudithook(interrupt_numpy)
from _credmodels_command import main
sys.exit(main())
"""
    root = Path(__file__).parents[1]
    done = subprocess.run([sys.executable, "-c", script], cwd=root, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (130, "error: interrupted\n")
