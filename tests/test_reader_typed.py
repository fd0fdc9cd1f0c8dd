"""Parquet files and folders, Delta tables, Feather, and the files of SAS, SPSS and Stata."""

import datetime
import io
import json
import struct
import sys

import deltalake
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
from pyarrow import feather

import credmodels as cm

ENDS = [datetime.datetime(2020, 12, 31, 12), datetime.datetime(9999, 12, 31)]
WRITERS = {
    "xpt5": lambda *given, **more: pyreadstat.write_xport(*given, file_format_version=5, **more),
    "xpt8": pyreadstat.write_xport,
    "sav": pyreadstat.write_sav,
    "zsav": lambda *given, **more: pyreadstat.write_sav(*given, compress=True, **more),
    "dta": pyreadstat.write_dta,
}


def part(path, **columns):
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table(columns), path)


def saved(folder, kind, columns, **options):
    WRITERS[kind](pd.DataFrame(columns), folder / "table", **options)
    return folder / "table"


# Parquet


@pytest.mark.parametrize(
    ("written", "expected"),
    [
        (["01", "02", "75"], ["01", "02", "75"]),
        (["9", "10", "2020"], [9, 10, 2020]),
        (["-1", "3000000000"], [-1, 3_000_000_000]),
        (["0x10", "16"], ["0x10", "16"]),
        (["a%2Fb", "c%20d"], ["a/b", "c d"]),
        (["1", "__HIVE_DEFAULT_PARTITION__"], [1, None]),
        (["01", "__HIVE_DEFAULT_PARTITION__"], ["01", None]),
    ],
)
def test_partition_keys(tmp_path, written, expected):
    folder = tmp_path / "outer=1"
    for key in written:
        part(folder / f"_key={key}" / "n=5.parquet", claims=[0])
    table = cm.read_table(folder)
    assert list(table) == ["claims", "_key"]
    assert [None if pd.isna(key) else key for key in table["_key"]] == expected


def test_a_key_that_the_parts_hold_too(tmp_path):
    part(tmp_path / "dept=1" / "a.parquet", dept=["01"], claims=[3])
    assert cm.read_table(tmp_path).to_dict("list") == {"dept": ["01"], "claims": [3]}


def test_parts_come_in_their_natural_order(tmp_path):
    places = [(month, number) for month in (2, 10) for number in (1, 2, 10)]
    for row, (month, number) in enumerate(places):
        part(tmp_path / f"month={month}" / f"part.{number}.parquet", row=[row])
    assert cm.read_table(tmp_path).row.tolist() == list(range(6))


def test_a_writers_own_files_are_left_out(tmp_path):
    for name in ("a.parquet", "_metadata", ".a.parquet.crc", ".hidden/a.parquet"):
        part(tmp_path / name, claims=[1])
    assert len(cm.read_table(tmp_path)) == 1
    part(tmp_path / "_2020.parquet", claims=[1])
    with pytest.warns(cm.ReadWarning, match="Left out _2020.parquet"):
        assert len(cm.read_table(tmp_path)) == 1


@pytest.mark.parametrize("within", ["", "book", "book/data", "book/data/year=2020"])
@pytest.mark.parametrize(
    ("log", "name"), [("metadata/v1.metadata.json", "Iceberg"), (".hoodie/a", "Hudi")]
)
def test_tables_with_other_logs_are_refused(tmp_path, log, name, within):
    part(tmp_path / "book/data/year=2020/a.parquet", claims=[1])
    part(tmp_path / "book" / log, claims=[1])
    with pytest.raises(cm.DataError, match=name):
        cm.read_table(tmp_path / within)


@pytest.mark.parametrize("name", ["", "t.parquet"])
def test_int96_and_checksums(tmp_path, name):
    path = tmp_path / "t.parquet"
    options = {"use_deprecated_int96_timestamps": True, "write_page_checksum": True}
    table = pa.table({"end": ENDS, "amount": [100.0, 250.0]})
    pq.write_table(table, path, compression="none", store_schema=False, **options)
    assert cm.read_table(tmp_path / name).end.tolist() == ENDS
    path.write_bytes(path.read_bytes().replace(struct.pack("<d", 250), struct.pack("<d", 500)))
    with pytest.raises(cm.DataError, match="checksum"):
        cm.read_table(tmp_path / name)


# Delta


def test_delta_table_has_only_its_current_rows(tmp_path, monkeypatch):
    def write(mode, depts, claims):
        rows = pa.table({"dept": depts, "claims": claims})
        deltalake.write_deltalake(folder, rows, mode=mode, partition_by="dept")

    folder = tmp_path / "my book"
    write("error", ["01"], [9])
    write("overwrite", ["a b/%:é"], [1])
    write("append", ["01", "01"], [2, 3])
    expected = {"dept": ["a b/%:é", "01", "01"], "claims": [1, 2, 3]}
    assert cm.read_table(folder).to_dict("list") == expected
    for other in (tmp_path, folder / "dept=01"):
        with pytest.raises(cm.DataError, match="my book is a Delta table"):
            cm.read_table(other)
    monkeypatch.setitem(sys.modules, "deltalake", None)
    with pytest.raises(cm.DataError, match=r"Delta table.*pip install deltalake"):
        cm.read_table(folder)


def test_delta_keys_keep_their_types(tmp_path):
    columns = {"year": [2020, None], "day": [ENDS[1].date(), None], "end": ENDS, "n": [1, 2]}
    deltalake.write_deltalake(tmp_path, pa.table(columns), partition_by=["year", "day"])
    table = cm.read_table(tmp_path).sort_values("n")
    assert table.end.tolist() == ENDS
    assert table.dropna()[["year", "day"]].values.tolist() == [[2020, ENDS[1].date()]]


def delta_log(folder, protocol, metadata=None, configuration=None, **addition):
    """A log by which the table is ``a.parquet``, with the one column ``claims``."""
    field = {"name": "claims", "type": "long", "nullable": True, "metadata": metadata or {}}
    about = {
        "id": "0",
        "format": {"provider": "parquet", "options": {}},
        "schemaString": json.dumps({"type": "struct", "fields": [field]}),
        "partitionColumns": [],
        "configuration": configuration or {},
    }
    added = {"path": "a.parquet", "size": (folder / "a.parquet").stat().st_size}
    added |= {"modificationTime": 0, "partitionValues": {}, "dataChange": True} | addition
    actions = [{"protocol": protocol}, {"metaData": about}, {"add": added}]
    (folder / "_delta_log").mkdir()
    (folder / "_delta_log" / f"{0:020}.json").write_text("\n".join(map(json.dumps, actions)))


def test_delta_column_that_was_renamed(tmp_path):
    part(tmp_path / "a.parquet", old=[4, 5])
    mapping = {"delta.columnMapping.id": 1, "delta.columnMapping.physicalName": "old"}
    mode = {"delta.columnMapping.mode": "name", "delta.columnMapping.maxColumnId": "1"}
    delta_log(tmp_path, {"minReaderVersion": 2, "minWriterVersion": 5}, mapping, mode)
    assert cm.read_table(tmp_path).claims.tolist() == [4, 5]


def test_delta_rows_that_are_marked_as_deleted(tmp_path):
    part(tmp_path / "a.parquet", claims=[0, 1, 2])
    # A portable Roaring bitmap that holds the row 1, in the base 85 of ZeroMQ.
    bitmap = struct.pack("<IQIIIHHIH", 1681511377, 1, 0, 12346, 1, 0, 0, 16, 1)
    digits = "0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]{}@%$#"
    words = struct.unpack(">9I", bitmap + bytes(2))
    inline = "".join(digits[word // 85**power % 85] for word in words for power in range(4, -1, -1))
    vector = {"storageType": "i", "pathOrInlineDv": inline, "sizeInBytes": 34, "cardinality": 1}
    protocol = {"minReaderVersion": 3, "minWriterVersion": 7}
    protocol |= dict.fromkeys(["readerFeatures", "writerFeatures"], ["deletionVectors"])
    delta_log(tmp_path, protocol, deletionVector=vector, stats='{"numRecords": 3}')
    assert cm.read_table(tmp_path).claims.tolist() == [0, 2]


def test_delta_part_outside_the_folder_is_refused(tmp_path):
    part(tmp_path / "a.parquet", claims=[0])
    protocol = {"minReaderVersion": 1, "minWriterVersion": 2}
    delta_log(tmp_path, protocol, path=(tmp_path.parent / "a.parquet").as_uri())
    with pytest.raises(cm.DataError, match="outside its folder"):
        cm.read_table(tmp_path)


# Files that unpack past the limit


@pytest.fixture
def one_megabyte(monkeypatch):
    """Lower the limit on a table's bytes."""
    for module in ("decoding", "typed.sizes"):
        monkeypatch.setattr(f"credmodels.files.{module}.MAX_BYTES", 2**20)


def repeated_text(rows):
    return pa.array(["x" * 1000] * rows)


LAYOUTS = {
    "numbers": lambda rows: (np.zeros(125 * rows), {}),
    "dictionary": lambda rows: (repeated_text(rows), {}),
    "short first": lambda rows: (pa.array([None, "a"] + ["x" * 1000] * rows), {}),
    "one long": lambda rows: (pa.array(["a"] * 100 * rows + ["x" * 200 * rows]), {}),
    "plain": lambda rows: (repeated_text(rows), {"use_dictionary": False}),
    "prefixes": lambda rows: (
        repeated_text(rows),
        {"use_dictionary": False, "column_encoding": "DELTA_BYTE_ARRAY"},
    ),
    "groups": lambda rows: (repeated_text(rows), {"row_group_size": 100}),
    "list": lambda rows: (pa.ListArray.from_arrays([0, rows], repeated_text(rows)), {}),
    "struct": lambda rows: (pa.StructArray.from_arrays([repeated_text(rows)], ["a"]), {}),
    "fixed": lambda rows: (pa.array([b"x" * 1000] * rows, pa.binary(1000)), {}),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_parquet_is_measured_before_it_is_unpacked(tmp_path, one_megabyte, layout):
    def write(name, rows):
        values, options = LAYOUTS[layout](rows)
        pq.write_table(pa.table({"x": values}), tmp_path / name, compression="zstd", **options)
        return tmp_path / name

    assert len(cm.read_table(write("a", 900)))
    write("b", 900)
    with pytest.raises(cm.DataError, match="larger than the limit"):
        cm.read_table(tmp_path)
    with pytest.raises(cm.DataError, match="larger than the limit"):
        cm.read_table(write("a", 1100))


def test_categories_count_only_when_they_become_text(tmp_path, one_megabyte):
    part(tmp_path / "t", x=repeated_text(2000).dictionary_encode())
    assert len(cm.read_table(tmp_path / "t")) == 2000
    with pytest.raises(cm.DataError, match="larger than the limit"):
        cm.read_table(tmp_path / "t", text="x")


@pytest.mark.parametrize("compression", ["zstd", "lz4"])
@pytest.mark.parametrize("in_dictionary", [False, True])
def test_feather_is_measured_before_it_is_unpacked(read, one_megabyte, compression, in_dictionary):
    def content(rows):
        values = repeated_text(rows)
        if in_dictionary:
            values = pa.array(["x" * 1000 * rows]).dictionary_encode()
        file = io.BytesIO()
        feather.write_feather(pa.table({"x": values}), file, compression, chunksize=500)
        return file.getvalue()

    assert len(read(content(1000)))
    with pytest.raises(cm.DataError, match="larger than the limit"):
        read(content(1100))


@pytest.mark.skipif(int(pa.__version__.split(".")[0]) < 18, reason="Arrow has no views of text")
def test_feather_whose_rows_share_one_text(read, one_megabyte):
    def content(rows):
        views = pa.py_buffer(struct.pack("<i4sii", 1000, b"xxxx", 0, 0) * rows)
        values = pa.Array.from_buffers(
            pa.string_view(), rows, [None, views, pa.py_buffer(b"x" * 1000)]
        )
        feather.write_feather(pa.table({"x": values}), file := io.BytesIO())
        return file.getvalue()

    assert len(read(content(1000))) == 1000
    with pytest.raises(cm.DataError, match="larger than the limit"):
        read(content(1100))


def test_compressed_spss_is_measured_before_it_is_unpacked(tmp_path, one_megabyte):
    with pytest.raises(cm.DataError, match="larger than the limit"):
        cm.read_table(saved(tmp_path, "zsav", {"x": ["x" * 200] * 6000}))


# SAS, SPSS and Stata


@pytest.mark.parametrize("kind", WRITERS)
def test_statistical_files_give_their_table(tmp_path, monkeypatch, kind):
    columns = {
        "amount": [0, 0.1, -2.5, np.nan, 5],
        "note": ["007", "Zürich, windscreen", "", "", ""],
        "end": [day.date() for day in ENDS] + [None] * 3,
    }
    path = saved(tmp_path, kind, columns)
    table = cm.read_table(path)
    np.testing.assert_array_equal(table.amount, columns["amount"])
    assert table.note.dropna().tolist() == columns["note"][:2]
    assert table.end.dropna().dt.date.tolist() == columns["end"][:2]
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(ImportError, match="pip install pyreadstat"):
        cm.read_table(path)


@pytest.mark.parametrize(
    ("kind", "number_format", "number", "expected"),
    [
        ("xpt8", "DDMMYYP10.", 22005, "2020-03-31"),
        ("xpt5", "MONYY7.", -1, "1959-12-31"),
        ("xpt8", "DATETIME22.3", 22005 * 86400 + 3600.25, "2020-03-31 01:00:00.25"),
        ("xpt8", "COMMA12.2", 22005, None),
        ("sav", "EDATE10", 13804992000, "2020-03-31"),
        ("sav", "DOLLAR8", 22005, None),
        ("dta", "%tdDD/NN/CCYY", 22005, "2020-03-31"),
        ("dta", "%tc", 22005 * 86400e3 + 1, "2020-03-31 00:00:00.001"),
        ("dta", "%tw", 60 * 52 + 2, "2020-01-15"),
        ("dta", "%tm", -1, "1959-12-01"),
        ("dta", "%tq", 241, "2020-04-01"),
        ("dta", "%th", 121, "2020-07-01"),
        ("dta", "%ty", 2020, "2020-01-01"),
    ],
)
def test_formats_of_dates(tmp_path, kind, number_format, number, expected):
    path = saved(tmp_path, kind, {"x": [float(number)]}, variable_format={"x": number_format})
    assert cm.read_table(path).x[0] == (pd.Timestamp(expected) if expected else number)


def test_seconds_under_a_format_for_days_stay_numbers(tmp_path):
    path = saved(tmp_path, "xpt8", {"x": [1.9e9]}, variable_format={"x": "DATE9."})
    with pytest.warns(cm.ReadWarning, match="too large"):
        assert cm.read_table(path).x[0] == 1.9e9


@pytest.mark.parametrize("kind", ["sav", "dta"])
def test_value_labels(tmp_path, kind):
    columns = {"area": [2, 1, np.nan], "age": [20, 30, 99], "twin": [1, 2, 3]}
    labels = {
        "area": {1: "town", 2: "country", 3: "unused"},
        "age": {99: "99 or over"},
        "twin": {1: "other", 2: "other", 3: "car"},
    }
    with pytest.warns(cm.ReadWarning, match="'age' was read as numbers.*'99 or over' for 99"):
        table = cm.read_table(saved(tmp_path, kind, columns, variable_value_labels=labels))
    assert table.area.cat.categories.tolist() == ["town", "country"]
    assert table.area.cat.codes.tolist() == [1, 0, -1]
    assert table.age.tolist() == [20, 30, 99]
    assert table.twin.tolist() == ["other (1)", "other (2)", "car"]


def test_codes_that_spss_declares_missing(tmp_path):
    path = saved(tmp_path, "sav", {"age": [20, 999]}, missing_ranges={"age": [999]})
    assert cm.read_table(path).age.isna().tolist() == [False, True]


def test_statas_narrow_types_are_kept(read):
    table = pd.DataFrame({"id": [1, 2], "exposure": np.float32([0.1, 0.7])})
    table.to_stata(file := io.BytesIO(), write_index=False)
    pd.testing.assert_frame_equal(read(file.getvalue()), table)


@pytest.mark.parametrize("kind", ["xpt5", "sav", "dta"])
def test_text_in_a_code_page(read, tmp_path, kind):
    content = saved(tmp_path, kind, {"town": ["Z?rich", "Bern"]}).read_bytes()
    content = content.replace(b"Z?rich", b"Z\xf8rich")
    with pytest.warns(cm.ReadWarning, match="cp1252"):
        assert read(content).town.tolist() == ["Zørich", "Bern"]
    assert read(content, encoding="cp1250").town.tolist() == ["Zřrich", "Bern"]


def test_transport_file_that_is_cut_short_or_holds_two_tables(read, tmp_path):
    content = saved(tmp_path, "xpt5", dict.fromkeys("abc", np.arange(100.0))).read_bytes()
    for lost in (7, 24, 80):
        with pytest.raises(cm.DataError, match="truncated"):
            read(content[:-lost])
    with pytest.raises(cm.DataError, match="several data sets"):
        read(content + content[240:])


def packed(size, *fields):
    """So many zero bytes, but for these fields: each an offset, a layout and its values."""
    block = bytearray(size)
    for offset, layout, *values in fields:
        struct.pack_into("<" + layout, block, offset, *values)
    return bytes(block)


def sas7bdat(policies, deleted):
    """A 32-bit data set of one column and up to 8 rows, some of them marked as deleted."""
    page = 1024
    count = len(policies)
    magic = bytes(12) + bytes.fromhex("c2ea8160b31411cfbd92080009c7318c181f10112222003222010232")
    header = [(0, "40s", magic), (70, "B", 20), (84, "8s", b"SAS FILE")]
    header += [(196, "3i", page, page, 2), (216, "8s", b"9.0401M7")]
    subheaders = {
        "rows": packed(480, (0, "I", 0xF7F7F7F7), (20, "3i", 8, count, len(deleted))),
        "columns": packed(12, (0, "Ii", 0xF6F6F6F6, 1)),
        "text": packed(56, (0, "iH", -3, 44), (16, "30s", b"DATASTEPpolicy".rjust(30))),
        "name": packed(28, (0, "iH", -1, 16), (12, "3H", 0, 36, 6)),
        "type": packed(32, (0, "iH", -4, 20), (12, "iiHB", 0, 8, 4, 1)),
        "format": packed(52, (0, "i", -1026)),
    }
    metadata = [(16, "3H", 0, 6, 6)]
    start = page
    for number, subheader in enumerate(subheaders.values()):
        start -= len(subheader)
        metadata.append((24 + 12 * number, "ii", start, len(subheader)))
        metadata.append((start, f"{len(subheader)}s", subheader))
    marks = sum(0x80 >> row for row in deleted)
    rows = [(16, "2H", 0x180, count), (24, f"{count}dB", *policies, marks)]
    return b"".join(packed(page, *fields) for fields in (header, metadata, rows))


@pytest.mark.parametrize(("deleted", "expected"), [([], [0, 2, 3.5, 4]), ([1, 3], [0, 3.5])])
def test_sas_data_set_without_its_deleted_rows(read, deleted, expected):
    content = sas7bdat([0, 2, 3.5, 4], deleted)
    assert read(content).policy.tolist() == expected
    with pytest.raises(cm.DataError, match="truncated"):
        read(content[:-1024])
