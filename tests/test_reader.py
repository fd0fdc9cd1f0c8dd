"""Files as people save them give the clean file's table, or a message that names the cause."""

import gzip
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import credmodels as cm

CLEAN = pd.DataFrame(
    {
        "policy": ["007", "008", "120", "121"],
        "area": ["Zürich", "Saint-Étienne", "Zürich", "rural"],
        "claims": [0, 2, 1, 0],
        "amount": [0.0, 1234.5, -80.25, 1e6],
        "insured": [13000, 500, 178080, 2000],
    }
)
TEXT = CLEAN.to_csv(index=False)
EUROPEAN = """policy;area;claims;amount;insured
007;Zürich;0;0,00 €;13.000
008;Saint-Étienne;2;1.234,50 €;500
120;Zürich;1;80,25- €;178.080
121;rural;0;1.000.000,00 €;2.000
"""
ACCOUNTING = """policy,area,claims,amount,insured
007, Zu\u0308rich ,0.0,$0.00,"13,000"
008,Saint-Étienne\xa0,2.0,"$1,234.50",500
120,Zürich,１,($80.25),178 080
121,rural,0.0,1E+06,2'000
"""
SAME = {
    "plain": TEXT.encode(),
    "gzip": gzip.compress(TEXT.encode()),
    "mark": TEXT.encode("utf-8-sig"),
    "utf-16 tabs": TEXT.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 unmarked": TEXT.encode("utf-16-le"),
    "old Mac": TEXT.replace("\n", "\r").encode(),
    "declared": ("sep=|\n" + TEXT.replace(",", "|")).encode(),
    "European": EUROPEAN.encode(),
    "accounting": ACCOUNTING.encode(),
    "titles": (
        "Motor book, final,,,\n# Exported: 2020-01-01\nKeys,,Values,,\n,,,,\n" + TEXT
    ).encode(),
    "gaps": TEXT.replace("\n", ",\n\n  \n,,,,\n").encode(),
    "spaces": TEXT.replace(",", " , ").encode(),
    "header again": TEXT.replace("120", "policy,area,claims,amount,insured\n120").encode(),
}
WITH_A_WARNING = {
    "read as cp1252": EUROPEAN.encode("cp1252"),
    "line 6: it is a total": (TEXT + "Total,,3,1001154.25,193580\n").encode(),
    "line 2: it holds units": TEXT.replace("007", ",,-,EUR,EUR\n007").encode(),
    "line 7: it is a note": (TEXT + "\nSource: ledger\n").encode(),
}


@pytest.mark.parametrize("name", SAME)
def test_the_same_table(read, name):
    pd.testing.assert_frame_equal(read(SAME[name]), CLEAN)


@pytest.mark.parametrize("message", WITH_A_WARNING)
def test_decisions_are_reported(read, message):
    with pytest.warns(cm.ReadWarning, match=message):
        pd.testing.assert_frame_equal(read(WITH_A_WARNING[message]), CLEAN)


@pytest.mark.parametrize(
    ("encoding", "labels"),
    [
        ("cp1251", ["Москва", "Санкт-Петербург", "Нижний Новгород"]),
        ("cp1250", ["Łódź", "Białystok", "Częstochowa"]),
    ],
)
def test_other_code_pages(read, encoding, labels):
    content = (
        "".join(f"{label},1\n" for label in ["area", *labels]).replace("1", "n", 1).encode(encoding)
    )
    assert read(content, encoding=encoding).area.tolist() == labels
    with pytest.warns(cm.ReadWarning, match=f"read as {encoding}"):
        assert read(content).area.tolist() == labels


def test_workbooks_and_parquet(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet("Policies")
    for row in [
        ["Motor book"],
        [],
        [None, *CLEAN],
        *([None, int(p), *rest] for p, *rest in CLEAN.values),
    ]:
        sheet.append(row)
    for cell in sheet["B"]:
        cell.number_format = "000"
    book.save(tmp_path / "book.xlsx")
    with pytest.warns(cm.ReadWarning, match="sheet 'Policies'"):
        pd.testing.assert_frame_equal(cm.read_table(tmp_path / "book.xlsx"), CLEAN)
    book.copy_worksheet(sheet)
    book.save(tmp_path / "book.xlsx")
    with pytest.raises(cm.DataError, match="sheet option"):
        cm.read_table(tmp_path / "book.xlsx")
    pd.testing.assert_frame_equal(cm.read_table(tmp_path / "book.xlsx", sheet="Policies"), CLEAN)
    CLEAN.set_index("policy").to_parquet(tmp_path / "table.parquet")
    pd.testing.assert_frame_equal(cm.read_table(tmp_path / "table.parquet"), CLEAN)


@pytest.mark.parametrize("sep", ",;\t")
def test_a_count_or_a_decimal(read, sep):
    content = "claims,policies\n0,178.080\n1,19.224\n3,177\n".replace(",", sep)
    with pytest.raises(cm.DataError, match=r"'178.080' \(line 2\).*decimal option"):
        read(content)
    assert read(content, decimal=",").policies.tolist() == [178080, 19224, 177]
    assert read(content, decimal=".").policies.tolist() == [178.08, 19.224, 177]
    assert read(content.replace("\n3", "\n3.5")).policies[0] == 178.08
    assert read(content, columns=[" CLAIMS"]).to_dict("list") == {" CLAIMS": [0, 1, 3]}


def test_weak_evidence_does_not_settle_a_decimal_mark(read):
    for content in ("a;b\n1500;1\n13,000;2\n", 'a,b\n1.250,"1,5"\n2.125,"2,5"\n'):
        with pytest.raises(cm.DataError, match="decimal option"):
            read(content)


def test_kinds_of_column(read):
    table = read(
        "a,b,c,d,e,f\nNA,TRUE,12E3,5%,12345678901234567,NA\n2,false,7E1,0.5%,1,x\n", text=["C"]
    )
    assert (
        np.isnan(table.a[0])
        and table.b.tolist() == [True, False]
        and table.d.tolist() == [0.05, 0.005]
    )
    assert (table.c[0], table.e[0]) == (
        "12E3",
        "12345678901234567",
    ) and table.f.isna().tolist() == [True, False]
    assert list(read("risk,2019,2020\na,1.5,2\nb,3,4\n")) == ["risk", "2019", "2020"]
    assert list(read(",x,y\n0,1.5,2\n1,3,4\n")) == ["column_1", "x", "y"]
    assert read("insurer,x\nTotal,1\nAxa,2\nTotal,3\n").x.sum() == 6


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x,n\nadult,1\nADULT,2\n", "both 'adult' and 'ADULT'"),
        ("x,n\nadult,1\n<b>adult</b>,2\n", "different labels"),
        ("x,n\nNA,1\nEU,2\n", "read as a label"),
        ("x,n\n1,1\n2,1\n3+,2\n", r"also '3\+' \(line 4\)"),
    ],
)
def test_doubtful_labels(read, content, message):
    with pytest.warns(cm.ReadWarning, match=message):
        assert len(read(content)) == content.count("\n") - 1


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"a,b\n", "no rows"),
        (b"1.5,2\n3,7\n", "no header"),
        (b"a,a\n1,2\n", "several columns"),
        (b"a,b\n1,2\n3,4\n5,6\n1,000,4\n", "Line 5 has more cells"),
        (b'a,b\n1,"2\n3,4\n', "stray separator or quote"),
        (b"a;b\n1.5;1\n2,5;1\n", "mixes decimal marks"),
        ("a,b\n$1,1\n€2,1\n", "mixes the currencies"),
        (b"a,b\n1.5,1\n2.5,1\nabout 3,1\n", r"'about 3' \(line 4\)"),
        (b"a,b\n-,1\n-,1\n2,1\n", "also '-'"),
        ("a,b\né,1\né,2\n".encode() + b"\xe9,3\n", "line 4 holds a byte"),
        (gzip.compress(TEXT.encode())[:-9], "truncated"),
        (b"PK\x03\x04 broken", "not a readable Excel"),
        (b"PAR1 broken", "not a readable Parquet"),
        (b"\xd0\xcf\x11\xe0", "not a readable Excel"),
        (b"a," * 6000 + b"\n" + b"1," * 6000, "limits are 5,000 columns"),
    ],
    ids=range(16),
)
def test_refusals_name_the_cause(read, content, message):
    with pytest.raises(cm.DataError, match=message):
        read(content)


def test_size_is_judged_after_unpacking(read, tmp_path, monkeypatch):
    monkeypatch.setattr("credmodels.files.decoding.MAX_BYTES", 10_000)
    with zipfile.ZipFile(tmp_path / "big.xlsx", "w", zipfile.ZIP_DEFLATED) as file:
        file.writestr("sheet.xml", "x" * 20_000)
    for content in (
        b"x" * 20_000,
        gzip.compress(b"x" * 20_000),
        (tmp_path / "big.xlsx").read_bytes(),
    ):
        with pytest.raises(cm.DataError, match="larger than the limit"):
            read(content)


def test_the_real_portfolios_read_as_pandas_reads_them(real, tmp_path):
    for name in ("australian_auto", "wisconsin_policies", "workers_comp"):
        real(name).to_csv(tmp_path / "table.csv", index=False, sep=";", decimal=",")
        pd.testing.assert_frame_equal(
            cm.read_table(tmp_path / "table.csv"), real(name), check_dtype=False
        )
