"""Saved models: what they hold, what they refuse, and that old ones still open."""

import datetime
import decimal
import fractions
import gzip
import json
import math
import pickle
import uuid
from pathlib import Path, PurePosixPath

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose
from pytest import approx

import credmodels as cm

VERSION_1 = Path(__file__).parent / "fixtures" / "version1"
EXPECTED = json.loads((VERSION_1 / "expected.txt").read_text())
FITS, OTHERS = pickle.loads(gzip.decompress((VERSION_1 / "pickles.gz").read_bytes()))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.json"


# The rows to price put some of the hierarchy's policies in other sectors than their own.
@pytest.mark.filterwarnings("ignore:.*known under another sector")
@pytest.mark.parametrize("name", EXPECTED["models"])
def test_version_1_files_and_pickles_open_whole(name):
    expected = EXPECTED["models"][name]
    for fit in (cm.load(VERSION_1 / f"{name}.json"), FITS[name]):
        assert_allclose(
            fit.predict(EXPECTED["new"], **expected["options"]), expected["predictions"], rtol=1e-9
        )
        assert_allclose(fit.bse.fillna(-1), expected["bse"])
        assert f"{expected['aic']:.4f}" in str(fit.summary())
        if expected["se"] is not None:
            assert fit.premiums(**expected["options"])["se"].sum() == approx(
                expected["se"], abs=1e-6, rel=1e-6
            )
    assert len(fit.resid) == 90


def test_version_1_pickles_of_other_objects():
    assert OTHERS["model"].fit().aic == approx(FITS["PoissonGamma"].aic)
    assert OTHERS["distribution"].premium(5, 2) == approx(3.5 / 20) and OTHERS["structure"].k == 2
    assert OTHERS["recursive"].history_weights(4)[-1] == approx(0.13259951)
    assert OTHERS["system"].premium(0, 0, 0) == approx(100)
    assert OTHERS["scale"].stationary(0.1)[0] == approx(0.606531, abs=1e-6)


@pytest.mark.parametrize("groups", [None, "policy"])
def test_the_size_does_not_grow_with_the_rows(groups, path):
    sizes = []
    for years in (3, 300):
        data = cm.datasets.simulate_portfolio(40, years, frequency=1)
        fit = cm.PoissonGamma.from_formula(
            "claims ~ area + center(power)", data, groups=groups
        ).fit()
        fit.save(path)
        fit.premiums()
        fit.remove_data()
        sizes.append([path.stat().st_size, len(pickle.dumps(fit))])
    assert_allclose(sizes[1], sizes[0], rtol=0.15)
    assert json.loads(path.read_text(), parse_constant=pytest.fail)["version"] == 5
    with pytest.raises(cm.DataError, match="needs the fitted rows"):
        cm.load(path).resid  # noqa: B018


@pytest.mark.parametrize(
    "label",
    [
        float,
        "{:03d}".format,
        lambda n: (n, "a"),
        lambda n: n if n % 2 else f"P{n}",
        lambda n: datetime.date(1900 + n, 1, 1),
        lambda n: pd.Timestamp(1900 + n, 1, 1),
        lambda n: pd.Timestamp(1900 + n, 1, 1, tz="UTC"),
        lambda n: pd.Period(str(1900 + n), "Y"),
        lambda n: uuid.UUID(int=n),
        lambda n: b"\xff%d" % n,
        lambda n: datetime.time(n // 60, n % 60),
        lambda n: decimal.Decimal(10**30 + n),
        lambda n: fractions.Fraction(n, 7),
        lambda n: 2**64 + n,
    ],
)
def test_labels_of_every_kind_survive(panel, path, label):
    data = panel.assign(policy=panel.policy.map(label), year=panel.year.map(label))
    fit = cm.PoissonGamma.from_formula("claims ~ C(year)", data, groups="policy").fit()
    fit.save(path)
    assert cm.load(path).predict(data).equals(fit.predict(data))
    assert_allclose(fit.predict(data), fit.fittedvalues)
    assert cm.load(path).premiums().index.tolist() == fit.premiums().index.tolist()


def test_labels_of_the_callers_own_type_are_saved_as_their_text(panel, path):
    data = panel.assign(policy=[PurePosixPath(f"a/{each}") for each in panel.policy])
    fit = cm.PoissonGamma.from_formula("claims ~ 1", data, groups="policy").fit()
    fit.save(path)
    assert cm.load(path).predict(data).equals(fit.predict(data))
    things = {each: object() for each in panel.policy}
    fit = cm.Poisson(panel.claims, groups=panel.policy.map(things)).fit()
    with pytest.raises(cm.FormatError, match="no text that tells them apart"):
        fit.save(path)


@pytest.mark.parametrize(
    ("term", "names"),
    [
        ("I(power * 10**-3 + 2**-year + 10**20 / 10**21)", {}),
        ("I(power * base**2)", {"base": 3}),
        ("standardize(power)", {"standardize": patsy.standardize}),
        ("z(power) + ln(year)", {"z": patsy.standardize, "ln": np.log1p}),
        ("xp.sqrt(year)", {"xp": np}),
        ("C(area, levels=k)", {"k": pd.Series(["town", "city", "rural"]).unique()}),
        ("C(area, levels=k)", {"k": pd.Categorical(["town", "city", "rural"])}),
        ("np.isin(area, k)", {"k": pd.Series(["town"])}),
        ("pd.cut(power, k)", {"k": pd.Index([-9.0, 0, 9])}),
        ("pd.cut(power, k)", {"k": pd.interval_range(-9, 9, 2)}),
        ("pd.cut(year, [0] + k, labels=['a', 'b'])", {"k": [2, 9]}),
        ("pd.cut(np.log(year), np.log([0.5, 2, 9]))", {}),
        ("C(area, [[1, 0], [0, 1], [1, 1]])", {}),
        ("I(np.where(area == 'town', power, -1) * 2) + I((age == 'young') * year)", {}),
        ("bs(power, knots=k, degree=1)", {"k": np.array([-0.5, 0.5])}),
    ],
)
def test_all_that_the_manual_lists_loads_without_trust(panel, path, term, names):
    fit = cm.Poisson.from_formula(f"claims ~ {term}", panel, eval_env=names).fit()
    fit.save(path)
    for other in (cm.load(path), pickle.loads(pickle.dumps(fit))):
        assert other.predict(panel).equals(fit.predict(panel))


def banded(x):
    return x > 0


def test_the_callers_functions_need_trust_and_their_constants_do_not(panel, path):
    knots = [-0.5, 0.5]
    fit = cm.Poisson.from_formula("claims ~ bs(power, knots=knots, degree=1)", panel).fit()
    fit.save(path)
    del knots
    assert cm.load(path).predict(panel).equals(fit.predict(panel))
    fit = cm.Poisson.from_formula(
        f"claims ~ banded(power) + I(year * {math.__name__}.pi)", panel
    ).fit()
    fit.save(path)
    with pytest.raises(cm.FormatError, match="uses banded.*trust=True"):
        cm.load(path)
    for other in (cm.load(path, trust=True), pickle.loads(pickle.dumps(fit))):
        assert other.predict(panel).equals(fit.predict(panel))


@pytest.mark.parametrize(
    "code",
    [
        "__import__('os').getcwd()",
        "open('marker', 'w')",
        "power.to_csv('marker')",
        "np.save('marker', power)",
        "np.log.__class__",
        "pd.read_pickle('marker')",
        "C(power, eval)",
        "Q('eval')",
        "I([x for x in power])",
        "I((lambda: power)())",
        "I(power[0])",
        "np.log(power, out=power)",
        "I(power + 9**9**9)",
        "I(power + 'a' * 10**10)",
        "I(power + ([1] + [2]) * 10**10)",
        "I(power + knots * n)",
        "I(power + I(knots) * abs(n))",
        "I(power + [1] * np.abs(n))",
        "I(power + I(9) ** I(9) ** I(9))",
        "I(power + n**n)",
        "I(area * n)",
        "I(np.where(power > 0, 'a', 'b') * n)",
        "I('%9999999999d' % power)",
        "I((power * 10**30) ** n)",
        "np.power(power, n, dtype='O')",
        "np.maximum([[1], [2]], power)",
        "pd.cut(power, n)",
        "pd.cut(power, np.abs(n))",
    ],
)
def test_a_stored_formula_cannot_run_code(panel, path, code):
    cm.Poisson.from_formula("claims ~ power", panel).fit().save(path)
    document = json.loads(path.read_text())
    factor = document["model"]["layout"]["factors"][0]
    factor |= {"code": code, "columns": ["power", "area"], "namespace": {"knots": [1], "n": 10**10}}
    path.write_text(json.dumps(document))
    with pytest.raises(cm.FormatError, match="is not a column, a literal"):
        cm.load(path)


def test_truncated_newer_and_foreign_files(panel, path):
    fit = cm.Poisson.from_formula("claims ~ 1", panel).fit()
    fit.save(path)
    text = path.read_text()
    for content, message in (
        (text[:200].encode(), "truncated"),
        (text.replace('"version": 5', '"version": 6').encode(), "version 6 by a newer credmodels"),
        (text.replace('"nobs": 1200', '"nobs": 1201').encode(), "changed after it was saved"),
        (b"[1, 2]", "not a model saved by credmodels"),
        (pickle.dumps(fit), "is a pickle"),
    ):
        path.write_bytes(content)
        with pytest.raises(cm.FormatError, match=message):
            cm.load(path)
    path.write_text(json.dumps(json.loads(text), indent=2))
    assert cm.load(path).llf == fit.llf


def test_statsmodels_way_of_saving(panel, tmp_path):
    fit = cm.Poisson.from_formula("claims ~ 1", panel).fit()
    fit.save(tmp_path / "fit.pkl", remove_data=True)
    assert type(fit).load(tmp_path / "fit.pkl").model.endog is None and len(fit.resid) == 1200


def test_bands_that_are_closed_on_the_left_stay_so(panel, path):
    data = panel.assign(band=pd.cut(panel.power, [-9, 0, 1, 9], right=False))
    fit = cm.Poisson.from_formula("claims ~ band", data).fit()
    fit.save(path)
    assert_allclose(cm.load(path).predict(data), fit.fittedvalues)
