"""What each released format holds opens whole. Version 1's own fixtures are in test_storage."""

import gzip
import hashlib
import json
import pickle
import re
import subprocess
import sys
from pathlib import Path

import cases
import pytest
from numpy.testing import assert_allclose
from pytest import approx

import credmodels as cm

FIXTURES = Path(__file__).parent / "fixtures"
NUMBER = re.compile(r"\d+\.\d+")
EXPECTED = json.loads((FIXTURES / "version2" / "expected.txt").read_text())


@pytest.mark.parametrize("name", EXPECTED["models"])
def test_version_2_files_and_pickles_open_whole(name):
    expected = EXPECTED["models"][name]
    pickles = pickle.loads(gzip.decompress((FIXTURES / "version2" / "pickles.gz").read_bytes()))
    for fit in (cm.load(FIXTURES / "version2" / f"{name}.json"), pickles[name]):
        assert_allclose(fit.predict(EXPECTED["new"]), expected["predictions"], rtol=1e-9)
        assert f"{expected['aic']:.4f}" in str(fit.summary())
        assert fit.structure().mean == approx(expected["mean"])
        assert fit.premiums()["se"].sum() == approx(expected["se"], rel=1e-6)
        assert fit.premiums().attrs.get("period") == expected["period"]
        assert ("too much credibility" in (fit.summary().extra_txt or "")) == (name == "caution")
    assert len(fit.resid) == len(cases.data())


THIRD = json.loads((FIXTURES / "version3" / "expected.txt").read_text())


@pytest.mark.parametrize("name", THIRD["models"])
def test_version_3_files_and_pickles_open_whole(name):
    expected, folder = THIRD["models"][name], FIXTURES / "version3"
    pickles = pickle.loads(gzip.decompress((folder / "pickles.gz").read_bytes()))
    for fit in (cm.load(folder / f"{name}.json"), pickles[name]):
        assert_allclose(fit.predict(THIRD["new"]), expected["predictions"], rtol=1e-9)
        assert set(NUMBER.findall(expected["summary"])) <= set(NUMBER.findall(str(fit.summary())))
        if expected["limits"]:
            assert_allclose(fit.get_prediction(THIRD["new"]).conf_int(), expected["limits"], 1e-6)


def test_version_3_holds_a_frequency_and_a_severity():
    both = cm.load(FIXTURES / "version3" / "both.json")
    assert_allclose(both.predict(THIRD["new"]), THIRD["both"], rtol=1e-9)


def test_version_3_gives_the_modifications_that_it_holds():
    pickles = pickle.loads(gzip.decompress((FIXTURES / "version3" / "pickles.gz").read_bytes()))
    # A pickle has the rows, from which the totals are worked out anew.
    for name, level in [("nested", "policy"), ("nested", "sector"), ("crossed", "model")]:
        loaded = cm.load(FIXTURES / "version3" / f"{name}.json")
        assert_allclose(loaded.modifications(level), pickles[name].modifications(level), rtol=1e-6)
        assert_allclose(cm.relativities(loaded), cm.relativities(pickles[name]))
    for name in ("covered", "multiplicative"):
        with pytest.warns(cm.FitWarning, match="saved by an earlier release"):
            table = cm.load(FIXTURES / "version3" / f"{name}.json").modifications()
        assert_allclose(table.modification, pickles[name].modifications().modification)


def test_pickles_that_name_moved_modules_open_in_a_new_process():
    code = """
import gzip, pickle, sys
saved = pickle.load(gzip.open(sys.argv[1]))
assert abs(saved["fit"].predict({"year": 2}).item() / saved["price"] - 1) < 1e-12
assert saved["gof"].pvalue == saved["pvalue"] and saved["distribution"].mean() > 0
"""
    path = FIXTURES / "version3_paths" / "pickles.gz"
    subprocess.run([sys.executable, "-c", code, path], check=True)


def test_an_object_without_a_name_does_not_get_a_formula_past_the_guard(panel, tmp_path):
    path = tmp_path / "model.json"
    cm.Poisson.from_formula("claims ~ I(power)", panel).fit().save(path)
    document = json.loads(path.read_text())
    unnamed = {"": {"$": "external", "text": "function"}}
    document["model"]["layout"]["factors"][0] |= {"code": "I(power.abs())", "namespace": unnamed}
    # Anyone can compute the hash again, so it is no part of the guard.
    content = json.dumps([document[key] for key in ("model", "fit", "risks")], sort_keys=True)
    document["sha256"] = hashlib.sha256(content.encode()).hexdigest()
    path.write_text(json.dumps(document))
    with pytest.raises(cm.FormatError, match="is not a column, a literal"):
        cm.load(path)


@pytest.mark.filterwarnings("ignore::credmodels.NegativePremiumWarning")
@pytest.mark.parametrize("version", [4, 5])
def test_later_files_and_pickles_open_whole(version):
    folder = FIXTURES / f"version{version}"
    stored = json.loads((folder / "expected.txt").read_text())
    pickles = pickle.loads(gzip.decompress((folder / "pickles.gz").read_bytes()))
    if version == 4:
        assert pickles["claim"].layer(2000, 3000) == approx(stored["layer"], rel=1e-9)
    for name, expected in stored["models"].items():
        for fit in (cm.load(folder / f"{name}.json"), pickles[name]):
            assert_allclose(fit.predict(stored["new"]), expected["predictions"], rtol=1e-9)
            assert_allclose(fit.modifications(), expected["modifications"], rtol=1e-6)
            assert_allclose(cm.relativities(fit, base="largest"), expected["relativities"], 1e-6)
            assert fit.check()["ok"][:3].tolist() == expected["checks"]


def old(name):
    return cm.load(FIXTURES / "version1_cases" / f"{name}.json")


def test_version_1_refuses_a_number_where_the_formula_compares_text():
    fit = old("text")
    assert fit.predict({"zip": "75"}).item() != fit.predict({"zip": "13"}).item()
    with pytest.raises(cm.DataError, match="zip is compared with text"):
        fit.predict({"zip": 75})


def test_version_1_finds_a_real_base_class():
    fit = old("year")
    assert "the median risk" in fit.summary().extra_txt
    assert fit.structure().mean == approx(fit.premiums().collective.median())


@pytest.mark.filterwarnings("ignore::credmodels.FitWarning")
def test_version_1_with_an_imported_transform_needs_no_trust():
    rows = cases.data()[:150]
    fit = cm.PoissonGamma.from_formula("claims ~ standardize(x)", rows, groups="policy").fit()
    assert_allclose(old("imported").predict(rows), fit.fittedvalues)


def test_version_1_is_nested_by_names_with_a_warning():
    with pytest.warns(cm.ComparisonWarning, match="judged by names"):
        assert cm.lr_test(old("plain"), old("year")).df == 1
