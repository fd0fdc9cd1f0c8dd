"""Workbooks, archives and typed formats; and our own files, read back."""

import bz2
import datetime
import decimal
import gzip
import io
import lzma
import pickle
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import credmodels as cm
from credmodels.cli import main

TABLE = pd.DataFrame({"policy": ["007", "Zürich"], "claims": [0, 2], "amount": [0.0, 1234.5]})
TEXT = TABLE.to_csv(index=False).encode()
FILES = Path(__file__).parent / "fixtures" / "tables"


def zipped(**members):
    with zipfile.ZipFile(out := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return out.getvalue()


def workbook(*rows, merged=(), cells=None):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for span in merged:
        book.active.merge_cells(span)
    for place, value in (cells or {}).items():
        book.active[place] = value
    book.save(out := io.BytesIO())
    return out.getvalue()


def written(method, **options):
    getattr(TABLE, method)(out := io.BytesIO(), **options)
    return out.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        zipped(**{"data/t.csv": TEXT, "README.txt": "x", "__MACOSX/._t.csv": "x"}),
        zipped(t=gzip.compress(TEXT)),
        zipped(t=workbook(list(TABLE), *TABLE.values.tolist())),
        bz2.compress(TEXT),
        lzma.compress(TEXT),
        written("to_feather"),
        written("to_stata", write_index=False, version=114),
        written("to_stata", write_index=False, version=118),
        *(each.read_bytes() for each in sorted(FILES.glob("table.*"))),
    ],
    ids=range(11),
)
def test_every_format_gives_the_table(read, content):
    pd.testing.assert_frame_equal(read(content), TABLE, check_dtype=False, check_exact=True)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (gzip.compress(b"X\n\0\0\0\3"), "R data file"),
        (b"$FL2@(#)", "SPSS"),
        (b"SQLite format 3\0", "database"),
        (b"%PDF-1.4", "PDF"),
        (pickle.dumps(TABLE), "pickle"),
        (b'[{"a": 1, "b": 2}]', "JSON"),
        (b"<html><table>", "HTML"),
        (zipped(a=TEXT, b=TEXT), "one table, but has a, b"),
        (zipped(**{"word/document.xml": ""}), "Word"),
    ],
    ids=range(9),
)
def test_other_formats_are_named(read, content, message):
    with pytest.raises(cm.DataError, match=message):
        read(content)


def test_standard_input(monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(TEXT))))
    pd.testing.assert_frame_equal(cm.read_table("-"), TABLE)


def test_parquet_parts_keep_every_row_and_column(tmp_path):
    for year, table in ((2020, TABLE[["policy"]]), (2021, TABLE)):
        (tmp_path / f"year={year}").mkdir()
        table.to_parquet(tmp_path / f"year={year}" / "part.parquet")
    (tmp_path / "_SUCCESS").touch()
    table = cm.read_table(tmp_path)
    assert table.year.tolist() == [2020, 2020, 2021, 2021] and table.amount.sum() == 1234.5


@pytest.mark.parametrize("kind", [pa.int64(), pa.decimal128(38, 0)])
def test_parquet_ids_stay_whole(tmp_path, kind):
    ids = [10**18 + 1, 10**18 + 2]
    pq.write_table(pa.table({"id": pa.array([*ids, None], kind)}), tmp_path / "t")
    assert cm.read_table(tmp_path / "t").id[:2].tolist() == ids
    assert cm.read_table(tmp_path / "t", text="id").id[:2].tolist() == list(map(str, ids))


def test_merged_cells(read):
    rows = ["Book"], ["id", "Claims"], [None, "count", "amount"], ["a", 1, 2], [None, 3, 4]
    table = read(workbook(*rows, merged=["A1:C1", "A2:A3", "B2:C2", "A4:A5"]))
    assert table.to_dict("list") == {"id": ["a", "a"], "count": [1, 3], "amount": [2, 4]}
    with pytest.warns(cm.ReadWarning, match="merged number on line 2"):
        assert read(workbook(["a", "b"], ["x", 5], ["y"], merged=["B2:B3"])).b.tolist() == [5, 5]


def test_a_formula_without_a_value(read):
    for content in (
        workbook(["p", "x", "e"], ["a", 1, "=B2/2"], ["b", 2, "=B3/2"]),
        (FILES / "zeros-for-formulas.xlsx").read_bytes(),
    ):
        with pytest.raises(cm.DataError, match=r"'e' has a formula without a value.*line 2"):
            read(content)
        assert read(content, columns=["x"]).x.tolist() == [1, 2]


def test_long_numbers_in_a_workbook_have_been_rounded(read):
    with pytest.warns(cm.ReadWarning, match="rounded by a spreadsheet"):
        read(workbook(["id", "n"], [1234567890123450000, 1], [5, 2]))


def test_one_far_cell_is_refused_before_the_sheet_is_built(read):
    with pytest.raises(cm.DataError, match="1,000,000 rows and 4,082 columns"):
        read(workbook(["a", "b"], [1, 2], cells={"EZZ1000000": 1}))


LABELS = st.text("='+-@_x04 \t,;\"é\x01", min_size=1, max_size=8).map(
    lambda text: f"{text.strip()}z"
)


@settings(max_examples=4 * settings().max_examples)
@given(
    st.lists(st.tuples(LABELS, st.integers(-(10**6), 10**6)), min_size=1, max_size=2),
    st.sampled_from([".csv", ".tsv", ".csv.gz", ".xlsx"]),
)
@pytest.mark.filterwarnings("ignore::credmodels.ReadWarning")
def test_what_we_write_reads_back(tmp_path_factory, rows, suffix):
    table = pd.DataFrame([(label, n / 1000) for label, n in rows], columns=["=id", "x"])
    cm.write_table(table, path := tmp_path_factory.getbasetemp() / f"back{suffix}", index=False)
    assert cm.read_table(path).to_dict("list") == table.to_dict("list")


def test_a_character_that_xml_forbids_is_written_as_excel_escapes_it(tmp_path):
    cm.write_table(pd.DataFrame({"id": ["a\uffff"]}), tmp_path / "t.xlsx", index=False)
    assert openpyxl.load_workbook(tmp_path / "t.xlsx").active["A2"].value == "a_xFFFF_"


def test_a_workbook_gets_numbers_and_dates_as_such(tmp_path):
    day = datetime.datetime(2020, 1, 31)
    values = [decimal.Decimal("1.5"), np.int64(3), True, day, 10**16 + 1, np.inf, None]
    cm.write_table(pd.Series(values, name="a"), tmp_path / "t.xlsx")
    cells = [each.value for each in openpyxl.load_workbook(tmp_path / "t.xlsx").active["B"]]
    assert cells == ["a", 1.5, 3, True, day, str(10**16 + 1), "inf", None]


def test_a_workbooks_limits(tmp_path):
    for table in (pd.DataFrame({"a": ["x" * 40_000]}), pd.DataFrame([range(17_000)])):
        with pytest.raises(cm.DataError, match="Use CSV"):
            cm.write_table(table, tmp_path / "t.xlsx")


def test_other_tables_keep_their_header(tmp_path):
    cm.write_table(pa.Table.from_pandas(TABLE), tmp_path / "t.csv")
    assert cm.read_table(tmp_path / "t.csv").equals(TABLE)
    cm.write_table(TABLE.groupby("policy").agg(["sum"]), tmp_path / "t.csv")
    assert list(cm.read_table(tmp_path / "t.csv")) == ["policy", "claims sum", "amount sum"]


def test_groups_are_labels_and_unused_columns_pass_through(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    lines = ["id,n,paid,code,code", "1.1,5,12.50,NA,01", "1.1,4,-3.00,n/a,02", "1.10,0,,x,03"]
    Path("t.csv").write_text("\n".join([*lines, "1.10,0,1,y,04"]))
    rate = "rate t.csv --formula n~1 --groups id --model PoissonGamma --save m.json"
    assert main(rate.split()) == 0
    assert cm.load("m.json").premiums().index.tolist() == ["1.1", "1.10"]
    capsys.readouterr()
    assert main(["predict", "m.json", "t.csv"]) == 0
    assert [e.rsplit(",", 1)[0] for e in capsys.readouterr().out.splitlines()[:4]] == lines
    assert main(["predict", "m.json", "t.csv", "--out", "t.xlsx"]) == 0
    assert main(["predict", "m.json", "t.xlsx", "--out", "u.xlsx"]) == 0
    assert list(openpyxl.load_workbook("u.xlsx").active.values)[1][:5] == (
        "1.1",
        5,
        12.5,
        "NA",
        "01",
    )


def test_a_compressed_tsv_is_separated_by_tabs(tmp_path):
    cm.write_table(pd.DataFrame({"a": [1], "b": ["x"]}), tmp_path / "t.tsv.gz", index=False)
    assert gzip.decompress((tmp_path / "t.tsv.gz").read_bytes()) == b"a\tb\n1\tx\n"
