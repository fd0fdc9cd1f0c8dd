"""Dates are read in one way for all their columns, or are refused."""

import datetime

import numpy as np
import pandas as pd
import pytest

import credmodels as cm
from credmodels.cli import main
from credmodels.data.values.periods import PLAIN, read_times

RENEWED = ["2020-04-01", "2021-04-01"]


def counts(days, starts, ends=None, **options):
    policies = pd.DataFrame({"id": 7, "start": starts, "end": ends})
    claims = pd.DataFrame({"id": 7, "day": days})
    end = None if ends is None else "end"
    rows = cm.attach_claims(
        policies, claims, on="id", date="day", start="start", end=end, **options
    )
    return rows.claims.tolist()


def times(labels, unit=None):
    values = pd.Series(labels)
    periods, unit = read_times(values, "period", values.index, unit)
    return periods.tolist(), unit


def serial(days):
    return (days - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)


def written(days, form):
    if form == "serial":
        return serial(days)
    if form.startswith("int "):
        return days.dt.strftime(form[4:]).astype(int)
    return days.dt.strftime(form)


FORMS = [
    *("%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%d.%m.%Y", "%Y/%m/%d", "%d/%m/%y", "%m/%d/%y"),
    *("%d%m%y", "%m%d%Y", "%Y%m%d", "int %d%m%y", "int %m%d%y", "int %d%m%Y", "int %Y%m%d"),
    *("%d%b%Y", "%d-%b-%y", "%B %d, %Y", "%a, %d %b %Y", "serial"),
]


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_rows_of_the_true_dates(form):
    starts = pd.Series(pd.date_range("2015-01-20", periods=12, freq="73D"))
    ends = starts + pd.Timedelta(days=72)
    days = pd.concat([starts, ends, starts + pd.Timedelta(days=30)])
    assert counts(*(written(column, form) for column in (days, starts, ends))) == [3] * 12
    assert counts(days, written(starts, form), written(ends, form)) == [3] * 12


@pytest.mark.parametrize(
    "day",
    [
        *("31MAR2021:14:00:00", "31MAR21:23:59:59.999", "2021-03-31\xa014:00", "31/03/2021 14:00"),
        *("3/31/2021 11:30 PM", "2021-03-31T23:30:00-05:00", "2021-03-31 23:30:00 UTC"),
        *(
            "20210331T2330Z",
            20210331233000,
            "March 31st, 2021",
            44286,
            44286.99,
            "31/03/2021 24:00",
        ),
        pd.Timestamp("2021-03-31 23:30", tz="America/New_York"),
        datetime.date(2021, 3, 31),
    ],
)
def test_a_claim_keeps_its_local_day(day):
    assert counts([day], RENEWED) == [1, 0]


def test_a_column_may_mix_dates_serial_numbers_and_text():
    days = [datetime.datetime(2021, 3, 31), 44286, "13/04/2021", "2021-04-01T00:30+01:00"]
    assert counts(days, RENEWED) == [2, 2]


def test_any_column_settles_the_order_for_all():
    assert counts(["01/04/2020"], ["12/15/2019", "03/15/2020"]) == [1, 0]
    assert counts(["01/04/2020"], ["15/12/2019", "15/03/2020"]) == [0, 1]
    assert counts(["01/04/2020"], ["01/01/2020", "02/02/2020"], ["02/02/2020", "12/31/9999"]) == [
        1,
        0,
    ]
    assert counts(["01.04.2020"], ["01.01.2020", "02.02.2020"]) == [0, 1]


@pytest.mark.parametrize(
    ("day", "rows"), [("01/04/2020", {"dmy": 1, "mdy": 0}), ("200120", {"dmy": 0, "ymd": 0})]
)
def test_the_order_may_be_given(day, rows):
    for order, row in rows.items():
        assert counts([day], ["2020-01-01", "2020-03-01"], date_order=order)[row] == 1


def test_an_open_order_is_refused_only_if_it_matters():
    assert counts(["01/04/2020"], ["2020-01-01", "2021-01-01"]) == [1, 0]
    message = r"1 row \(1\).*'01/04/2020' may be 2020-04-01 or 2020-01-04.*date_order.*--date-order"
    with pytest.raises(cm.DataError, match=message):
        counts(["01/01/2020", "01/04/2020"], ["2020-01-01", "2020-03-01"], unmatched="drop")
    with pytest.raises(cm.DataError, match="date_order"):
        counts(["150623"], ["010120"], ["311220"])
    with pytest.raises(cm.DataError, match="date_order"):
        counts([61520], [40120, 40121])
    assert counts([61520], [40120, 40121], date_order="mdy") == [1, 0]
    assert counts(["150623"], ["010120"], ["311220"], date_order="dmy", unmatched="drop") == [0]
    assert counts([3152021], [1012020], [6302020], unmatched="drop") == [0]


def test_tables_that_differ_in_order_must_each_be_plain():
    assert counts(["03/31/2021"], ["15/04/2020", "15/04/2021"]) == [1, 0]
    with pytest.raises(cm.DataError, match="No one order"):
        counts(["03/31/2021"], ["01/04/2020"], ["30/04/2021"])


@pytest.mark.parametrize(
    "days",
    [
        ["31/03/2021", "30/03/2021", "03/29/2021"],
        ["2021-03-31", "2021-03-30", "2021-02-29"],
        ["2021-03-31", "2021-03-30", "2021-03-30 25:00"],
        ["31MAR2021", "30MAR2021", "32MAR2021"],
        ["31MAR2021", "30MAR2021", "MAR2021"],
        [20210331, 20210330, 20210231],
    ],
)
def test_what_is_no_date_is_refused_with_its_row(days):
    with pytest.raises(cm.DataError, match=r"day holds .* not a date .* 1 row \(2\)"):
        counts(days, [20200401], [20210401])
    with pytest.raises(cm.DataError, match=r"not a period .* 1 row \(2\)"):
        times(days)


def test_a_wrong_order_is_refused():
    with pytest.raises(cm.DataError, match="not a date in the order mdy"):
        counts(["31/03/2021"], RENEWED, date_order="mdy")
    with pytest.raises(ValueError, match="date_order must be one of"):
        counts(["31/03/2021"], RENEWED, date_order="dym")


@pytest.mark.parametrize(
    "end",
    ["9999-12-31", "31DEC9999:00:00:00", 99991231, 31129999, 99999999, 2958465, "2999-01-01", None]
    + [datetime.datetime.max, datetime.date.max, datetime.date(4712, 12, 31), 9999, 999912, " "],
)
def test_open_ends(end):
    assert counts(["2050-06-15"], ["2020-01-01"], [end]) == [1]


@pytest.mark.parametrize(
    "end", [datetime.datetime.max.replace(year=2020), "2020-12-31 23:59:59.9999999", 43999]
)
def test_nines_elsewhere_are_no_open_end(end):
    assert counts(["2021-01-01", "2020-06-17"], ["2020-01-01"], [end], unmatched="drop") == [1]


def test_times_of_day_in_the_policies():
    starts = ["2020-01-01 00:01", "2021-01-01 00:01", "2021-06-30 12:00"]
    ends = ["2020-12-31", "2021-06-30 12:00", "2021-12-31 23:59"]
    days = ["2020-12-31 14:00", "2021-06-30 11:59", "2021-06-30 12:00", "2021-12-31 23:59:30"]
    assert counts(days, starts, ends) == [1, 1, 2]
    assert counts(["2020-01-01", "2021-01-01", "2021-06-30"], starts, ends) == [1, 1, 1]
    assert counts(["2020-12-31"], ["2019-12-31 24:00", "2020-12-31 24:00"]) == [1, 0]


def test_a_year_from_a_leap_day():
    assert counts(["2021-02-28", "2021-03-01"], ["2020-02-29"], unmatched="drop") == [1]
    assert counts(["2020-02-29", "2020-03-01"], ["2019-03-01"], unmatched="drop") == [1]


@pytest.mark.parametrize("first", [1, 2018, 20201, 24240, 201201, 202011, 202049, 1000001])
def test_numbers_of_periods_stay_so(first):
    assert counts([first, first + 1, first + 2], [first, first + 1], unmatched="drop") == [1, 1]
    assert np.diff(times([first, first + 1])[0]) == [1]


def test_counts_of_days_and_weeks_are_not_compact_dates():
    assert counts([22099, 22150, 22370], [22001, 22120], [22119, 22380]) == [1, 2]
    weeks = [201001, 201014, 201027, 201040, 201101]
    assert times(weeks) == (weeks, PLAIN)
    with pytest.raises(cm.DataError, match="Write the dates as 2020-12-31"):
        counts([22370], RENEWED, unmatched="drop")


def test_a_fault_among_periods_is_named():
    with pytest.raises(cm.DataError, match=r"'soon'.* 1 row \(1\)"):
        counts(["2020-05-05"], ["2020Q1", "2020Q2"], ["2020Q1", "soon"])


def test_numbered_periods_may_have_no_end():
    assert counts([1e-5, 2, 900], [0, 2], [1, np.inf]) == [1, 2]


def test_an_end_that_names_a_month_lasts_that_month():
    starts = ["Jan 2020", "Jan 2021"]
    assert counts(
        ["2020-12-31", "2022-01-01"], starts, ["Dec 2020", "Dec 2021"], unmatched="drop"
    ) == [1, 0]


@pytest.mark.parametrize("labels", [[44286, 44651, 45016], [10100, 20200, 30300], [10, 99999]])
def test_a_time_column_of_short_numbers_keeps_its_own_unit(labels):
    assert times(labels) == (labels, PLAIN)
    assert times([str(label) for label in labels]) == (labels, PLAIN)


# In two of the forms, these days have five digits, and so are short numbers.
@pytest.mark.parametrize("form", [form for form in FORMS if form not in ("serial", "int %d%m%y")])
@pytest.mark.parametrize("frequency", ["QS", "QE"])
def test_a_time_column_takes_each_form(form, frequency):
    days = pd.Series(pd.date_range("2019-01-01", periods=9, freq=frequency))
    assert times(written(days, form)) == times(days)
    assert times(days)[1] == 3


def test_months_with_short_names_are_not_years():
    assert times(["Jan 2020", "Feb 2020", "Jan 2021"]) == times(["2020-01", "2020-02", "2021-01"])
    assert times(["Jul 2020", "Jul 2021"]) == ([2020, 2021], 12)


def test_a_time_column_is_not_guessed():
    assert times([50001, 50002, 50005]) == ([50001, 50002, 50005], PLAIN)
    weekly = times(["12/21/2020", "12/28/2020"])[1]
    with pytest.raises(cm.DataError, match="2021-04-01 or 2021-01-04"):
        times(["01/04/2021"], weekly)


def test_a_time_column_of_missing_integers_is_refused(hachemeister):
    data = hachemeister.assign(period=pd.array([None] * len(hachemeister), dtype="Int64"))
    with pytest.raises(cm.DataError):
        cm.RecursiveCredibility.from_formula("ratio ~ 1", data, groups="state", time="period").fit()


def test_the_french_fleets(real):
    policies, claims = real("french_fleet_policies"), real("french_fleet_claims")
    keys = ["PolicyID", "LicNb"]
    expected = cm.attach_claims(policies, claims, on=[*keys, "BeginDate"]).claims

    def rewritten(table):
        dates = table[["BeginDate", "EndDate"]]
        return table.assign(**dates.apply(lambda iso: iso.str[5:] + "-" + iso.str[:4]))

    rows = cm.attach_claims(
        rewritten(policies),
        rewritten(claims),
        on=keys,
        date="BeginDate",
        start="BeginDate",
        end="EndDate",
    )
    assert rows.claims.equals(expected)


def test_rate_names_its_own_flags(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    policies = {"id": [1, 1, 2, 2], "from": ["01/01/2020", "03/03/2020"] * 2, "late": [0, 1] * 2}
    pd.DataFrame(policies).to_csv("policies.csv", index=False)
    claims = {"id": [1, 2, 2, 1], "day": ["01/04/2020"] * 3 + ["02/02/2020"], "paid": 50}
    pd.DataFrame(claims).to_csv("claims.csv", index=False)
    rate = "rate policies.csv --formula claims~late --claims claims.csv --on id"

    def error(flags):
        assert main(f"{rate} {flags}".split()) == 1
        return capsys.readouterr().err

    assert "--amount. The columns of claims.csv are 'id', 'day', 'paid'." in error(
        "--severity amount~1"
    )
    assert "Give --date and --start, or repeat --on" in error("")
    assert "--date and --start go together" in error("--date day")
    assert "--date-order needs --date" in error("--date-order dmy")
    assert "--date-order" in error("--date day --start from")
    flags = "--date day --start from --date-order dmy --model Poisson --save fit.json"
    assert main(f"{rate} {flags}".split()) == 0
    assert np.exp(cm.load("fit.json").params["late"]) == pytest.approx(3)
