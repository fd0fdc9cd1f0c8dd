"""What calamine leaves to us in .ods, .xlsb and .xlsx files, which are built here part by part."""

import io
import struct
import zipfile

import pytest

import credmodels as cm

OFFICE = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
MAIN = 'xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main"'


def zipped(members):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


@pytest.fixture
def unread(monkeypatch):
    """Make any sheet fail that gets as far as calamine, where it would take all the memory."""
    monkeypatch.setattr("python_calamine.CalamineWorkbook.get_sheet_by_name", None)


# OpenDocument


def ods(*sheets):
    kind = "application/vnd.oasis.opendocument.spreadsheet"
    spaces = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for name in ("office", "table", "text")
    )
    tables = "".join(
        f'<table:table table:name="S{number}">{"".join(rows)}</table:table>'
        for number, rows in enumerate(sheets)
    )
    body = f"<office:body><office:spreadsheet>{tables}</office:spreadsheet></office:body>"
    content = f"<office:document-content {spaces}>{body}</office:document-content>"
    return zipped({"mimetype": kind, "META-INF/manifest.xml": "<a/>", "content.xml": content})


def row(*cells, times=1):
    start = f'<table:table-row table:number-rows-repeated="{times}">'
    return f"{start}{''.join(cells)}</table:table-row>"


def cell(value=None, times=1, down=1):
    start = f'table:table-cell table:number-columns-repeated="{times}"'
    if value is None:
        return f"<{start}/>"
    kind = '"string"' if isinstance(value, str) else f'"float" office:value="{value}"'
    start += f' table:number-rows-spanned="{down}" office:value-type={kind}'
    return f"<{start}><text:p>{value}</text:p></table:table-cell>"


COVERED = "<table:covered-table-cell/>"


def test_ods_merged_cells_hold_for_each_row(read):
    first = [row(cell("a"), cell("b")), row(cell("x"), cell(1)), row(cell(), cell(2))]
    second = [
        row(cell(), times=2),
        row(cell("n"), cell("m"), cell("policy")),
        row(cell(0, times=2), cell("A", down=3), cell(times=16_000)),
        row(cell(1, times=2), COVERED, times=2),
        row(cell(2, times=2), cell("B", down=2)),
        row(cell(3, times=2), COVERED),
        row(cell(times=16_384), times=1_000_000),
    ]
    assert read(ods(first, second), sheet=1).policy.tolist() == list("AAABB")
    assert read(ods(first, second), sheet=0).a.isna().tolist() == [False, True]


def test_ods_merged_number_is_reported(read):
    rows = [row(cell("a"), cell("b")), row(cell("x"), cell(5, down=2)), row(cell("y"), COVERED)]
    with pytest.warns(cm.ReadWarning, match="merged number on line 2"):
        assert read(ods(rows)).b.tolist() == [5, 5]


@pytest.mark.parametrize(
    "sheets",
    [
        [[row(cell(1, times=4000), times=20_000)]],
        [[row(cell(1)), row(cell(), times=1_000_000), row(cell(times=99), cell(1))]],
        [[row(cell(1, times=1000), times=30_000)]] * 2,
        [[row(cell("x" * 10_000), times=1_000_000)]],
        [[row(cell('a<text:s text:c="3000000000"/>'))]],
    ],
    ids=["runs", "far cell", "two sheets", "long text", "spaces"],
)
def test_ods_is_measured_before_it_is_unpacked(read, monkeypatch, sheets):
    monkeypatch.setattr("python_calamine.load_workbook", None)
    with pytest.raises(cm.DataError, match="limit"):
        read(ods(*sheets))


# Excel


def excel(suffix, parts):
    def links(kind, target):
        link = f'<Relationship Id="rId1" Type="{OFFICE}/{kind}" Target="{target}"/>'
        space = "http://schemas.openxmlformats.org/package/2006/relationships"
        return f'<Relationships xmlns="{space}">{link}</Relationships>'

    frame = {
        "[Content_Types].xml": "<Types/>",
        "_rels/.rels": links("officeDocument", f"xl/workbook.{suffix}"),
        f"xl/_rels/workbook.{suffix}.rels": links("worksheet", f"worksheets/a-1.{suffix}"),
    }
    return zipped(frame | {f"xl/{name}.{suffix}": part for name, part in parts.items()})


def xlsx(rows, after="", text="x"):
    """A workbook with one shared text, and whose style 1 has the format 000."""
    sheets = '<sheets><sheet name="S" sheetId="1" r:id="rId1"/></sheets>'
    formats = '<numFmts><numFmt numFmtId="164" formatCode="000"/></numFmts>'
    styles = '<cellXfs><xf numFmtId="0"/><xf numFmtId="164"/></cellXfs>'
    parts = {
        "workbook": f'<workbook {MAIN} xmlns:r="{OFFICE}">{sheets}</workbook>',
        "styles": f"<styleSheet {MAIN}>{formats}{styles}</styleSheet>",
        "sharedStrings": f"<sst {MAIN}><si><t>{text}</t></si></sst>",
        "worksheets/a-1": f"<worksheet {MAIN}><sheetData>{rows}</sheetData>{after}</worksheet>",
    }
    return excel("xml", parts)


SHARED = '<c t="s"><v>0</v></c>'


def test_xlsx_without_addresses_or_a_default_style(read):
    rows = f'<row>{SHARED}</row><row><c s="1"><v>7</v></c></row><row><c s="1"><v>12</v></c></row>'
    assert read(xlsx(rows, '<extLst><ext uri="a"/></extLst>')).x.tolist() == ["007", "012"]


def test_xlsx_far_cell_without_a_value_is_harmless(read):
    rows = f'<row>{SHARED}</row><row><c><v>7</v></c></row><row><c r="XFD1000000" s="1"/></row>'
    assert read(xlsx(rows)).x.tolist() == [7]


@pytest.mark.parametrize(
    "rows",
    [
        '<row><c r="CZ1"><v>1</v></c></row><row><c r="A500000"><v>1</v></c></row>',
        '<row><c s="0" r="CZ1000000"><v>1</v></c></row>',
        '<row r="1000000">' + "<c><v>1</v></c>" * 60 + "</row>",
        '<row r="999999"><c r="CZ999999"><v>1</v></c></row><row r="1"><c r="A1"><v>1</v></c></row>',
        '<row><c r="A900000000"><v>1</v></c></row>',
    ],
    ids=range(5),
)
def test_xlsx_far_cell_is_refused_however_it_is_written(read, unread, rows):
    with pytest.raises(cm.DataError, match="50,000,000 cells"):
        read(xlsx(rows))


def test_xlsx_long_text_in_many_cells(read, unread):
    with pytest.raises(cm.DataError, match="larger than the limit"):
        read(xlsx(f"<row>{SHARED}</row>" * 3000, text="x" * 10**6))


def test_xlsx_long_text_merged_over_many_rows(read):
    rows = f'<row>{SHARED}</row><row r="3000"><c r="B3000"><v>1</v></c></row>'
    merged = '<mergeCells><mergeCell ref="A1:A3000"/></mergeCells>'
    with pytest.raises(cm.DataError, match="larger than the limit"):
        read(xlsx(rows, merged, text="x" * 10**6))


def record(kind, data=b""):
    start = [kind] if kind < 128 else [kind % 128 + 128, kind // 128]
    return bytes([*start, len(data)]) + data


def wide(text):
    return struct.pack("<I", len(text)) + text.encode("utf-16-le")


def xlsb(rows):
    """A binary workbook. ``rows`` maps each row's number, from 0, to its values."""
    width = max(map(len, rows.values()))
    sheet = record(129) + record(148, struct.pack("<4I", 0, max(rows), 0, width - 1)) + record(145)
    for number, values in rows.items():
        sheet += record(0, struct.pack("<I", number) + bytes(13))
        for column, value in enumerate(values):
            place = struct.pack("<II", column, 0)
            if isinstance(value, str):
                sheet += record(6, place + wide(value))
            else:
                sheet += record(5, place + struct.pack("<d", value))
    sheet += record(146) + record(130)
    entry = record(156, struct.pack("<II", 0, 1) + wide("rId1") + wide("S"))
    book = record(131) + record(143) + entry + record(144) + record(157, bytes(26)) + record(132)
    return excel("bin", {"workbook": book, "worksheets/a-1": sheet})


def test_xlsb_gives_its_table(read):
    table = read(xlsb({0: ["policy", "amount"], 1: ["007", 0], 2: ["Zürich", 1234.5]}))
    assert table.to_dict("list") == {"policy": ["007", "Zürich"], "amount": [0, 1234.5]}


def test_xlsb_far_cell_is_refused(read, unread):
    with pytest.raises(cm.DataError, match="1,000,000 rows and 60 columns"):
        read(xlsb({0: [1] * 60, 999_999: [1]}))
