"""The command line."""

import io
import os
import subprocess
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import credmodels as cm
from credmodels.cli import main

RATE = [
    "rate",
    "policies.csv",
    "--formula",
    "claims ~ area",
    "--groups",
    "policy",
    "--exposure",
    "exposure",
]
GAMMA = [*RATE, "--model", "poissongamma"]


@pytest.fixture
def data(panel, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = panel.assign(policy=panel.policy.map("{:03d}".format))
    data.rename(columns={"claims": " Claims ", "area": "AREA"}).to_csv(
        "policies.csv", index=False, sep=";", decimal=","
    )
    return data


def expected(data):
    return cm.PoissonGamma.from_formula(
        "claims ~ area", data, groups="policy", exposure="exposure"
    ).fit()


def test_a_closed_pipe_does_not_stop_the_files(data):
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-um", "credmodels", *GAMMA, "--out", "p.csv", "--save", "m.json"]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")
    assert_allclose(pd.read_csv("p.csv").premium, expected(data).premiums().premium)
    assert cm.load("m.json").llf == pytest.approx(expected(data).llf)


def test_demo(tmp_path):
    done = subprocess.run(
        [sys.executable, "-m", "credmodels", "demo"], capture_output=True, text=True, cwd=tmp_path
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert all(
        text in done.stdout
        for text in ("-75113.1873", "deviance", "financially balanced", "total 3,000")
    )


def test_from_a_file_to_premiums_a_report_and_renewals(data, capsys, tmp_path):
    assert (
        main([*RATE, "--out", "premiums.xlsx", "--report", "report.html", "--save", "model.json"])
        == 0
    )
    out, best = capsys.readouterr().out, cm.load("model.json")
    assert "PoissonLognormal" in out and f"{type(best.model).__name__} Results" in out
    pd.testing.assert_frame_equal(
        cm.read_table("premiums.xlsx").set_index("policy"), best.premiums()
    )
    assert "Bonus-malus" in (tmp_path / "report.html").read_text(encoding="utf-8")

    # No policy number here has a leading zero, so only the model shows that they are text.
    renewals = data[data.policy >= "298"].assign(note="1,5")
    renewals.to_csv("renewals.csv", index=False)
    assert main(["predict", "model.json", "renewals.csv", "--exposure", "1"]) == 0
    out, err = capsys.readouterr()
    priced = pd.read_csv(io.StringIO(out))
    assert "Matched 12 of 12 rows to a known policy; 0 are priced as new." in err
    assert_allclose(priced.premium, best.predict(renewals, exposure=1))
    assert list(priced) == [*renewals, "premium"] and (priced.note == "1,5").all()


def test_standard_output_holds_the_premiums_alone(data, capsys):
    assert main([*GAMMA, "--out", "-"]) == 0
    out, err = capsys.readouterr()
    table = pd.read_csv(io.StringIO(out), dtype={"policy": str}, index_col="policy")
    pd.testing.assert_frame_equal(table, expected(data).premiums())
    assert "PoissonGamma Results" in err and "\x1b" not in err


@pytest.mark.parametrize(
    ("arguments", "model"),
    [
        ("--formula amount~1 --groups policy --exposure exposure", "\nBuhlmannStraub "),
        ("--formula amount~1 --groups area --groups policy", "\nHierarchicalCredibility "),
        ("--formula amount~1 --groups policy --time year", "\nRecursiveCredibility "),
        ("--formula claims~1 --groups area --groups policy", "\nPoissonLognormal (one level)"),
        ("--formula amount~power --groups policy --counts claims", "GammaGamma "),
        ("--formula claims~1 --holdout policies.csv", "deviance"),
    ],
)
@pytest.mark.usefixtures("blank_charts")
def test_the_suitable_models_are_chosen(data, capsys, arguments, model):
    assert main(["rate", "policies.csv", *arguments.split(), "--report", "report.html"]) == 0
    assert model in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([*RATE[:3], "claims ~ aera"], "no column 'aera'. Did you mean 'AREA'?"),
        ([*RATE, "--model", "PoisonGama"], "Did you mean 'PoissonGamma'?"),
        ([*RATE, "--model", "Lognormal"], "Lognormal cannot take --exposure"),
        (["rate", "nothing.csv", *RATE[2:]], "nothing.csv: No such file"),
        ([*RATE, "--out", "./policies.csv"], "already an input"),
        ([*RATE, "--out", "a.csv", "--save", "a.csv"], "already an input or an output"),
        ([*RATE, "--out", "no/where.csv"], "Cannot write"),
        ([*RATE, "--out", "premiums.pdf"], "must end in"),
        ([*RATE[:3], "power ~ 1", "--kind", "count"], "power is negative"),
        (["predict", "policies.csv", "policies.csv"], "is not JSON"),
    ],
)
def test_errors_are_one_line(data, capsys, tmp_path, arguments, message):
    before = (tmp_path / "policies.csv").read_bytes()
    assert main(arguments) == 1
    out, err = capsys.readouterr()
    assert out == "" and err.startswith("error: ") and message in err and err.count("\n") == 1
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


def test_a_wrong_flag_is_one_line(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["rate", "policies.csv"])
    assert capsys.readouterr().err.count("\n") == 1


def test_an_interrupted_write_leaves_the_old_file(data, monkeypatch, tmp_path, capsys):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    (tmp_path / "premiums.csv").write_text("old")
    monkeypatch.setattr("os.replace", interrupt)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert main([*GAMMA, "--out", "premiums.csv"]) == 130
    assert (tmp_path / "premiums.csv").read_text() == "old" and len(list(tmp_path.iterdir())) == 2
    assert "Fitting PoissonGamma (1 of 1)" in capsys.readouterr().err


def test_labels_stay_text(panel, tmp_path):
    labels = ["=1+1", "<b>", "@A1", "-2+3", r"$\input{x}_%"]
    data = panel.assign(
        policy=panel.policy.map(dict(enumerate(labels, 1))).fillna(panel.policy.astype(str))
    )
    data = data.assign(
        area=data.area.replace({"town": "<b>", "rural": labels[-1]}), **{"=x": data.power}
    )
    fit = cm.PoissonGamma.from_formula("claims ~ 0 + area", data, groups="policy").fit()
    for name in ("table.csv", "table.xlsx"):
        cm.write_table(fit.premiums().loc[labels], tmp_path / name)
    assert pd.read_csv(tmp_path / "table.csv").policy.tolist() == [
        "'=1+1",
        "<b>",
        "'@A1",
        "'-2+3",
        labels[-1],
    ]
    cells = openpyxl.load_workbook(tmp_path / "table.xlsx").active["A"][1:]
    assert [(cell.value, cell.data_type) for cell in cells] == [(label, "s") for label in labels]
    cm.write_report({"<b>": fit}, tmp_path / "report.html", title="<b>")
    for html in (
        (tmp_path / "report.html").read_text(encoding="utf-8"),
        fit._repr_html_(),
        fit.summary().tables[1].as_html(),
    ):
        assert "<b>" not in html and "&lt;b&gt;" in html
    assert r"\$\textbackslash{}input\{x\}\_\%" in fit.summary().as_latex()
    assert "\n'=x," in cm.Poisson(data.claims, data[["=x"]]).fit().summary().as_csv()


@pytest.mark.usefixtures("blank_charts")
def test_the_french_panel_goes_from_file_to_report(real, tmp_path, capsys):
    real("french_motor_panel").to_csv(tmp_path / "french.csv", index=False)
    options = ["--groups", "IDpol", "--exposure", "Expo", "--report", str(tmp_path / "report.html")]
    options += ["--model", "Poisson", "--model", "PoissonLognormal"]
    assert (
        main(
            [
                "rate",
                str(tmp_path / "french.csv"),
                "--formula",
                "NbClaim ~ Usage + VehType + VehPower",
                *options,
            ]
        )
        == 0
    )
    assert "-143964.7815" in capsys.readouterr().out
    assert (tmp_path / "report.html").read_text(encoding="utf-8").count("<img") > 7


def test_renewals_may_spell_labels_otherwise_and_bring_new_business(panel, tmp_path, capsys):
    data = panel.assign(zone=panel.area.map({"city": "75000", "town": "2A004", "rural": "69000"}))
    fit = cm.PoissonGamma.from_formula("claims ~ I(zone == '75000')", data, groups="policy").fit()
    fit.save(tmp_path / "model.json")
    (tmp_path / "new.csv").write_text("policy,zone\n007,75000\n8.0,75000\nN-1,69000\n,69000\n")
    assert main(["predict", str(tmp_path / "model.json"), str(tmp_path / "new.csv")]) == 0
    out, err = capsys.readouterr()
    rows = {"policy": [7, 8, 0, 0], "zone": ["75000", "75000", "69000", "69000"]}
    assert_allclose(pd.read_csv(io.StringIO(out)).premium, fit.predict(rows))
    assert err == "Matched 2 of 4 rows to a known policy; 2 are priced as new.\n"


def test_a_model_that_fails_the_dispersion_check_is_passed_over(tmp_path, capsys):
    amounts = np.random.default_rng(0).lognormal(7, 1.3, 2000)
    pd.DataFrame({"zone": np.arange(2000) // 40, "amount": amounts}).to_csv(tmp_path / "claims.csv")
    rate = ["rate", str(tmp_path / "claims.csv"), "--formula", "amount ~ 1", "--groups", "zone"]
    assert main([*rate, "--model", "GammaGamma", "--model", "Gamma"]) == 0
    out, err = capsys.readouterr()
    assert " Gamma Results" in out and "Passed over GammaGamma for Gamma" in err
    assert main([*rate, "--model", "GammaGamma"]) == 0
    assert "too much credibility" in capsys.readouterr().err


def test_predict_follows_the_rule(data):
    fit = cm.PoissonLognormal.from_formula("claims ~ area", data, groups="policy").fit()
    fit.save("m.json")
    assert main(["predict", "m.json", "policies.csv", "--rule", "buhlmann", "--out", "p.csv"]) == 0
    assert_allclose(pd.read_csv("p.csv").premium, fit.predict(rule="buhlmann"))
    assert not np.allclose(fit.predict(rule="buhlmann"), fit.predict(), rtol=0.01)
