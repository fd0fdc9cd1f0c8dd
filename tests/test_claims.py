"""Claims kept apart from their policies."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

import credmodels as cm
from credmodels.cli import main

DAYS = ["2020-01-01", "2020-12-31", "2021-01-01", "2021-12-31"]


def counts(policies, days, **options):
    policies = pd.DataFrame({"id": 7, **policies})
    options = {"start": "start", "end": "end" if "end" in policies else None} | options
    claims = {"id": ["007"] * len(days), "day": days}
    return cm.attach_claims(policies, claims, on="id", date="day", **options).claims.tolist()


@pytest.mark.parametrize(
    "policies",
    [
        {"start": ["2020-01-01", "2021-01-01"], "end": ["2020-12-31", "2021-12-31"]},
        {"start": ["2020-01-01", "2021-01-01"], "end": ["2021-01-01", "2022-01-01"]},
        {"start": ["01/01/2020", "01/01/2021"], "end": ["31/12/2020", None]},
        {"start": ["01.01.2020", "01.01.2021"], "end": ["31.12.2020", "31.12.9999"]},
        {"start": pd.to_datetime(["2020-01-01", "2021-01-01"])},
        {"start": [2020, 2021]},
        {"start": [2020, 2021], "end": [2020, 2021]},
        {"start": ["2020Q1", "2021Q1"], "end": ["2020Q4", "2021Q4"]},
        {"start": [202001, 202101], "end": [202012, 202112]},
        {"start": pd.period_range("2020", "2021", freq="Y")},
    ],
)
@pytest.mark.parametrize("days", [DAYS, pd.to_datetime(DAYS) + pd.Timedelta(hours=23)])
def test_first_and_last_days(policies, days):
    assert counts(policies, days) == [2, 2]


def test_plain_periods():
    assert counts({"start": [1, 2, 4]}, [1, 1.5, 4]) == [2, 0, 1]
    with pytest.raises(cm.DataError, match="both be dates, or both be numbers"):
        counts({"start": [1, 2]}, DAYS)


@pytest.mark.parametrize(
    ("policies", "message"),
    [
        ({"start": ["2020-01-02", "2021-01-01"]}, r"no policy row in 1 row \(0\).*007 2020-01-01"),
        ({"start": ["2020-01-01"]}, r"no policy row in 2 rows \(2, 3\)"),
        ({"start": [2020, 2020, 2021]}, r"several policy rows in 2 rows \(0, 1\)"),
        ({"start": [DAYS[0], "2020-07-01"], "end": DAYS[3]}, "several policy rows in 3 rows"),
        ({"start": [DAYS[2]], "end": [DAYS[0]]}, "end is before start"),
        ({"start": [2020, None]}, "start is missing"),
        ({"start": [2020, 2021], "claims": 0}, "'claims' already"),
    ],
)
def test_no_claim_is_lost_or_counted_twice(policies, message):
    with pytest.raises(cm.DataError, match=message):
        counts(policies, DAYS)


def test_blank_keys_and_amounts_are_refused():
    policies = {"id": ["a", None]}
    with pytest.raises(cm.DataError, match="no policy row"):
        cm.attach_claims(policies, {"id": ["a", None]}, on="id")
    with pytest.raises(cm.DataError, match="paid is missing"):
        cm.attach_claims(policies, {"id": ["a"], "paid": [np.nan]}, on="id", amount="paid")


def test_nil_and_unmatched_claims_may_be_left_out():
    policies = {"id": ["a", "b"]}
    claims = {"id": ["a", "a", "b", "b", "c", "c"], "paid": [0, 500, -80, 0, 1200, np.nan]}

    def attach(**options):
        return cm.attach_claims(policies, claims, on="id", amount="paid", **options)

    with pytest.raises(cm.DataError, match="unmatched='drop'"):
        attach(nil="drop")
    assert attach(unmatched="drop").claims.tolist() == [2, 2]
    rows = attach(unmatched="drop", nil="drop")
    assert rows.claims.tolist() == [1, 1] and rows.amount.tolist() == [500, -80]
    assert rows.attrs["reconciliation"] == (
        "Attached 2 of 6 claims to 2 of 2 policy rows: 420.00 of 1,620.00. Did not count 2 nil "
        "claims. Left out 2 claims of 1,200.00 in all, for want of a matching policy row."
    )
    with pytest.raises(ValueError, match="nil must be one of"):
        attach(nil="ignore")
    with pytest.raises(cm.DataError, match="needs amount"):
        cm.attach_claims(policies, claims, on="id", nil="drop")


@given(st.integers(0, 999), st.integers(0, 40), st.booleans())
def test_each_claim_goes_to_the_row_it_was_drawn_in(seed, count, shared_day):
    rng = np.random.default_rng(seed)
    policies = pd.DataFrame({"id": np.arange(30) // 5, "days": rng.integers(2, 365, 30)})
    after = pd.Timestamp("2019-05-01") + pd.to_timedelta(policies.groupby("id").days.cumsum(), "D")
    policies["start"] = after - pd.to_timedelta(policies.days, "D")
    policies["end"] = after - pd.Timedelta(days=1 - shared_day)
    policies = policies.sample(frac=1, random_state=seed)
    own = policies.iloc[rng.integers(30, size=count)]
    day = own.start + pd.to_timedelta(rng.integers(own.days), "D")
    claims = pd.DataFrame({"id": own.id, "day": day, "paid": rng.uniform(-10, 200, count)})
    found = cm.attach_claims(
        policies, claims, on="id", amount="paid", date="day", start="start", end="end", cap=150
    )
    expected = claims.paid.clip(upper=150).groupby(level=0).agg(["size", "sum"])
    expected = expected.reindex(policies.index, fill_value=0)
    assert found.claims.tolist() == expected["size"].tolist()
    assert found.amount.tolist() == approx(expected["sum"].tolist())


def test_rate_joins_two_files_and_prints_the_totals(panel, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    claims = panel.loc[panel.index.repeat(panel.claims), ["policy", "year"]].assign(paid=100.5)
    claims.assign(policy=claims.policy.map("{:04d}".format)).to_csv("claims.csv", index=False)
    panel.drop(columns=["claims", "amount"]).to_csv("policies.csv", index=False)
    rate = "rate policies.csv --formula claims~area --groups policy --model PoissonGamma --save m"
    rate += " --claims claims.csv --amount paid"
    assert main(f"{rate} --date year --start year --claim-cap 100".split()) == 0
    n = len(claims)
    said = f": {100 * n:,.2f} of {100.5 * n:,.2f}, with {n / 2:,.2f} above the cap."
    assert f"Attached {n} of {n} claims" in (err := capsys.readouterr().err) and said in err
    fit = cm.PoissonGamma.from_formula("claims ~ area", panel, groups="policy").fit()
    assert cm.load("m").llf == approx(fit.llf)
    assert main(rate.split()) == 1 and "several policy rows" in capsys.readouterr().err
    assert main(f"{rate} --on policy --on year".split()) == 0


def test_the_wisconsin_files(real):
    policies, claims = real("wisconsin_policies"), real("wisconsin_claims")
    keys = ["PolicyNum", "Year"]
    known = claims.set_index(keys).index.isin(policies.set_index(keys).index)
    with pytest.raises(cm.DataError, match=f"no policy row in {(~known).sum()} row"):
        cm.attach_claims(policies, claims, on=keys)
    found = cm.attach_claims(policies, claims[known], on=keys, amount="Claim")
    assert found.amount.sum() == approx(claims.Claim[known].sum())
    assert (found.claims == found.Freq).mean() > 0.99
