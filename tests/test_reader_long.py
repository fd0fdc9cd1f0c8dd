"""Long files, whose cells Arrow examines, and the same files where Arrow is not installed."""

import numpy as np
import pandas as pd
import pytest

import credmodels as cm

#: Enough distinct cells for Arrow, and more rows than are searched for the header.
ROWS = 700


@pytest.fixture(autouse=True, params=["Arrow", "pandas"])
def parser(request, monkeypatch):
    if request.param == "pandas":
        monkeypatch.setattr("credmodels.files.cells.HAS_ARROW", False)
        monkeypatch.setattr("credmodels.files.text.HAS_ARROW", False)
    return request.param


def ending_in(last_line):
    return "id,n,label\n" + "".join(f"P{row},{row},a\n" for row in range(ROWS)) + last_line


@pytest.mark.parametrize(
    "options",
    [
        {"quoting": 2},
        {"na_rep": "NA"},
        {"sep": ";", "decimal": ",", "lineterminator": "\r\n"},
        {"sep": "\t"},
    ],
)
@pytest.mark.parametrize("title", ["", '\ufeff"Two\nlines"\n\n'])
def test_an_export_is_read_exactly(read, parser, monkeypatch, options, title):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "policy": [f"P-{row}" for row in range(ROWS)],
            "code": [f"{row:04d}" for row in range(ROWS)],
            "area": rng.choice(["Köln, Nord", 'the "City"', "a;b"], ROWS).tolist(),
            "count": np.arange(ROWS) - 5,
            "amount": rng.lognormal(0, 9, ROWS),
        }
    )
    table.loc[600, ["policy", "area", "amount"]] = np.nan
    if parser == "Arrow":
        # A regular file must not be left to the slower parser.
        monkeypatch.delattr(pd, "read_csv")
    result = read(title + table.to_csv(index=False, **options))
    pd.testing.assert_frame_equal(result, table, check_exact=True)


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        ("007", "007"),
        ("12345678901234567", "12345678901234567"),
        (" +4 ", 4),
        ("5%", 0.05),
        ('"$1,234.50"', 1234.5),
        (' "2,5"', 2.5),
        ("(12)", -12),
        ("1E8", 1e8),
        ("-inf", -np.inf),
    ],
)
def test_an_unusual_number_in_the_last_row(read, cell, value):
    assert read(ending_in(f"Q,{cell},a\n")).n.iloc[-1] == value


@pytest.mark.parametrize(
    ("cell", "label"), [(' "b"', "b"), ('"b\nc"', "b\nc"), ('5" pipe', '5" pipe'), ("'=b", "=b")]
)
def test_an_unusual_label_in_the_last_row(read, cell, label):
    assert read(ending_in(f"Q,1,{cell}")).label.iloc[-1] == label


@pytest.mark.parametrize(
    ("last_line", "message"),
    [
        ('Q,1,"cut', "stray separator or quote"),
        ('Q,1,"open\nR,2,a\n', "stray separator or quote"),
        ("Q,1,000,a\n", "Expected 3 fields in line 702"),
        ("Q,1", "Line 702 .* cut off"),
        ("\nQ,-,a\n", r"also '-' \(line 703\)"),
    ],
)
def test_a_fault_in_the_last_row(read, last_line, message):
    with pytest.raises(cm.DataError, match=message):
        read(ending_in(last_line))


def test_two_spellings_among_many_ids(read):
    with pytest.warns(cm.ReadWarning, match=r"both 'P7' and 'p7' \(line 702\)"):
        read(ending_in("p7,1,a\n"))


def test_an_open_quote_that_hides_the_header(read):
    with pytest.raises(cm.DataError, match="stray separator or quote"):
        read('"a,b\n1,2\n3,4\n')


@pytest.mark.parametrize("sep", ";¦")
def test_a_declared_separator(read, sep):
    assert read(f'sep={sep}\na\n"x{sep}y"\n\nz\n').a.tolist() == [f"x{sep}y", "z"]


def test_unused_columns_settle_doubts(read):
    content = "area;insured;rate;age\nNA;1.250;0,5;NA\nEU;2.500;1,5;40\n"
    table = read(content, columns=["area", "insured"])
    assert table.insured.tolist() == [1250, 2500]
    assert table.area.isna().tolist() == [True, False]


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        ("500000 1E8 250000 2E8", [5e5, 1e8, 2.5e5, 2e8]),
        ("1.5E8 1e8 . -2E10", [1.5e8, 1e8, np.nan, -2e10]),
        ("0,5 1E6 1E6 1E6", [0.5, 1e6, 1e6, 1e6]),
    ],
)
def test_exponents_among_plain_numbers(read, cells, values):
    table = read("id;limit\n" + "".join(f"a;{cell}\n" for cell in cells.split()))
    np.testing.assert_array_equal(table.limit, values)


@pytest.mark.parametrize("cells", ["101 102 1E2", "7 8000 12E3", "7 8000 1E99"])
def test_codes_that_look_like_exponents(read, cells):
    with pytest.warns(cm.ReadWarning, match="read as text"):
        table = read("id;code\n" + "".join(f"a;{cell}\n" for cell in cells.split()))
    assert table.code.tolist() == cells.split()
