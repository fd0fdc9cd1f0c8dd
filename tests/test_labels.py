"""Known risks keep their experience however their labels are spelt, or the user is told."""

import datetime
import decimal
import uuid

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import credmodels as cm
from credmodels.data.values.columns import encode

LONG = 202400000000000000
padded = "{:04d}".format


def day(n):
    return datetime.date(2000, 1, 1) + datetime.timedelta(n)


def fitted(data, label=int, **options):
    data = data.assign(policy=pd.Series([label(each) for each in data.policy], dtype=object))
    options = {"groups": "policy", "exposure": "exposure"} | options
    return cm.PoissonGamma.from_formula("claims ~ area", data, **options).fit()


def spelt(data, label):
    return data.assign(policy=[label(each) for each in data.policy])


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (int, str),
        (int, float),
        (int, padded),
        (int, "{}.0".format),
        (int, " {} ".format),
        (int, decimal.Decimal),
        (float, str),
        (str, int),
        (padded, int),
        (padded, float),
        (padded, str),
        (decimal.Decimal, str),
        (lambda n: uuid.UUID(int=10**30 * n), lambda n: str(uuid.UUID(int=10**30 * n)).upper()),
        (day, lambda n: str(day(n))),
        (day, lambda n: pd.Timestamp(day(n))),
        (lambda n: pd.Timestamp(day(n)), lambda n: f"{day(n)} 00:00:00"),
        ("@{}".format, "'@{}".format),
        ("P{}".format, lambda n: f"P{n}".encode()),
        ("\xe9{}".format, "e\u0301{}".format),
        (lambda n: LONG + n, lambda n: str(LONG + n)),
        (lambda n: LONG**2 + n, lambda n: decimal.Decimal(LONG**2 + n)),
    ],
)
def test_certain_matches_are_made_in_silence(panel, old, new):
    fit = fitted(panel, old)
    assert_allclose(fit.predict(spelt(panel, new)), fit.fittedvalues)
    assert_allclose(fit.predict(spelt(panel[40:41], new)), fit.fittedvalues[40:41])


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("P{}".format, "p{}".format),
        ("P-{:04d}".format, "P{}".format),
        (padded, "{:05d}".format),
        ("{}.1".format, "{}.10".format),
        (lambda n: 1000 * n, lambda n: f"{1000 * n:,}"),
        (day, lambda n: day(n).strftime("%d/%m/%Y")),
        (lambda n: uuid.UUID(int=10**30 * n), lambda n: uuid.UUID(int=10**30 * n).hex),
        (lambda n: LONG + n, lambda n: float(LONG + n)),
        (lambda n: LONG + n, lambda n: f"{LONG + n:.5E}"),
        (lambda n: LONG + n, lambda n: str(LONG)),
    ],
)
def test_doubtful_matches_are_reported_and_not_made(panel, old, new):
    fit = fitted(panel, old)
    with pytest.warns(cm.UnmatchedWarning, match="1,200 of 1,200 rows .* policy resembles"):
        found = fit.predict(spelt(panel, new))
    assert_allclose(found, fit.predict(which="prior"))


@pytest.mark.parametrize(("pair", "new"), [(("7", "007"), 7), (("1.1", "1.10"), 1.1)])
def test_a_number_that_two_labels_could_mean_takes_neither(panel, pair, new):
    fit = fitted(panel, lambda n: pair[n - 1] if n < 3 else f"P{n}")
    with pytest.warns(cm.UnmatchedWarning):
        found = fit.predict(panel[:1].assign(policy=new))
    assert_allclose(found, fit.predict(panel[:1], which="prior"))
    assert_allclose(fit.predict(panel[:8].assign(policy=np.repeat(pair, 4))), fit.fittedvalues[:8])


def test_a_second_spelling_does_not_share_a_risks_experience(panel):
    fit = fitted(panel)
    with pytest.warns(cm.UnmatchedWarning, match="1 of 2 rows.*'001' is not 1"):
        found = fit.predict(panel[:2].assign(policy=["1", "001"]))
    assert_allclose(found, [fit.fittedvalues[0], fit.predict(which="prior")[1]])


@pytest.mark.parametrize("old", [int, padded, "P{}".format])
@pytest.mark.parametrize("new", [5000, "5000", "N-1", "Q0001", -1, None])
def test_new_business_is_silent_in_any_form(panel, old, new):
    fit, labels = fitted(panel, old), np.array([old(1), new], dtype=object)
    expected = [fit.fittedvalues[0], fit.predict(which="prior")[1]]
    assert_allclose(fit.predict(panel[:2].assign(policy=labels)), expected)


def test_one_misspelt_label_is_found_in_a_large_portfolio():
    data = cm.datasets.simulate_portfolio(6000, 2, frequency=1)
    fit, rows = fitted(data, "P-{:05d}".format), data[:3]
    with pytest.warns(cm.UnmatchedWarning, match="1 of 3 rows.*'p5990' is not 'P-05990'"):
        found = fit.predict(rows.assign(policy=[" P-00001", "p5990", "P-59900"]))
    assert_allclose(found, [fit.fittedvalues[0], *fit.predict(rows, which="prior")[1:]])


@pytest.mark.parametrize("form", [dict, pa.table])
def test_long_ids_beside_a_blank_stay_whole(panel, form):
    columns = panel.to_dict("list") | {"policy": [None, *(LONG + panel.policy[1:]).tolist()]}
    with pytest.warns(cm.DroppedRowsWarning):
        fit = cm.PoissonGamma.from_formula("claims ~ 1", form(columns), groups="policy").fit()
    assert fit.premiums().index.tolist() == list(range(LONG + 1, LONG + 301))
    assert_allclose(fit.predict(form(columns))[1:], fit.fittedvalues)


def test_ids_that_floats_have_merged_are_reported(panel):
    with pytest.warns(cm.UnmatchedWarning, match="may have merged"):
        cm.Poisson.from_formula("claims ~ 1", panel, groups=panel.policy.to_numpy() + float(LONG))


def test_every_level_of_a_hierarchy_is_matched(panel):
    data = panel.assign(zone=panel.policy % 7, ratio=panel.level * 9 + panel.policy % 7)
    data["ratio"] += panel.claims
    fit = cm.HierarchicalCredibility.from_formula(
        "ratio ~ 1", data, groups=["zone", "policy"]
    ).fit()
    assert_allclose(fit.predict(spelt(data, padded).astype({"zone": str})), fit.fittedvalues)
    with pytest.warns(cm.UnmatchedWarning, match="policy is known under another zone: 1 was"):
        moved = fit.predict(data[:1].assign(zone=3))
    assert_allclose(moved, fit.premiums(level="zone").premium[3])


@pytest.mark.filterwarnings("ignore::credmodels.BoundaryWarning")
@pytest.mark.parametrize("blank", [["zone"], ["region"], ["region", "zone"]])
def test_a_policy_under_a_blank_outer_label_keeps_its_price(panel, blank):
    data = panel.assign(region=panel.policy % 3, zone=panel.policy % 12)
    groups = ["region", "zone", "policy"]
    fit = cm.PoissonGamma.from_formula("claims ~ 1", data, groups=groups).fit()
    rows = data[:40].astype(dict.fromkeys(blank, float))
    rows.loc[rows.index[::2], blank] = np.nan
    assert_allclose(fit.predict(rows), fit.predict(data[:40]))


@pytest.mark.filterwarnings("ignore::credmodels.BoundaryWarning")
def test_inner_labels_that_each_group_reuses_identify_no_risk(panel):
    data = panel.assign(fleet=panel.policy % 30, vehicle=panel.policy // 30)
    fit = cm.PoissonGamma.from_formula("claims ~ 1 + (1 | fleet/vehicle)", data).fit()
    newcomer = fit.predict({"fleet": 99, "vehicle": 99}).item()
    assert fit.predict({"fleet": 99, "vehicle": 1}).item() == newcomer
    with pytest.warns(cm.UnmatchedWarning, match="vehicle is known under another fleet"):
        assert fit.predict({"fleet": [None], "vehicle": [1]}).item() == newcomer


@pytest.mark.parametrize("form", ["P{:06d}", "{:06d}é", "AB-{:x}", "{:030d}"])
@pytest.mark.parametrize("stride", [1, 7919])
def test_long_columns_of_text_are_coded_as_pandas_does(form, stride):
    numbers = np.random.default_rng(0).integers(30_000, size=60_100) * stride % 10**6
    values = pd.Series([form.format(each) for each in numbers], dtype="string[pyarrow]")
    for column in (values[7:], pd.concat([values[3:], values[:100]])):
        codes, labels = encode(column)
        expected = pd.factorize(column, sort=True)
        assert (codes == expected[0]).all() and labels.tolist() == expected[1].tolist()
