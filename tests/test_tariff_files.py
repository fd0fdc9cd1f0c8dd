"""A tariff's files and its SQL give its prices, and a change by hand reads back or is refused."""

import gzip
import json
import pickle
import shutil
import sqlite3
import subprocess
from pathlib import Path

import duckdb
import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from openpyxl.formula.translate import Translator
from pandas.testing import assert_frame_equal, assert_series_equal
from tariffs import BOOK, awkward_tariff, frequency, tariff_of, with_odd_text

import credmodels as cm
from credmodels.tariff.formats import sql

FUEL = 'the "fuel"'
SUFFIXES = ["json", "csv", "xlsx"]
needs_libreoffice = pytest.mark.skipif(
    not shutil.which("soffice"), reason="LibreOffice is not installed"
)


def sample():
    """Rows with a price, some of them at bands' edges or new; and rows that have none."""
    priced = with_odd_text(BOOK[::40]).reset_index(drop=True)
    edges = awkward_tariff().table.loc["power", "to"]
    priced.loc[:5, "power"] = edges[:6].to_numpy()
    priced.loc[:2, "age"] = [24, 25, 26]
    priced.loc[6:8, "zone"] = 99
    priced.loc[8:10, "policy"] = ["new", None, "P*"]
    refused = priced[:5].astype({"zone": float})
    changes = {"order": "7 ?", FUEL: "a:B", "power": np.nan, "zone": np.nan, "rate": 0.0}
    for row, (name, value) in enumerate(changes.items()):
        refused.loc[row, name] = value
    return priced, refused


def test_the_refused_rows_are_refused():
    _, refused = sample()
    for row in refused.index:
        with pytest.raises(cm.DataError):
            awkward_tariff().price(refused.loc[[row]])


@pytest.mark.parametrize("engine", ["sqlite", "duckdb"])
@pytest.mark.parametrize("max_cases", [2000, 0], ids=["cases", "joins"])
def test_sql_gives_the_price_or_null(engine, max_cases, monkeypatch):
    monkeypatch.setattr(sql, "_MAX_CASES", max_cases or 1)
    priced, refused = sample()
    rows = pd.concat([priced, refused], ignore_index=True).reset_index()
    query = awkward_tariff().to_sql("select", exposure="years")
    if engine == "sqlite":
        connection = sqlite3.connect(":memory:")
        rows.to_sql("select", connection, index=False)
        result = pd.read_sql(query, connection)
    else:
        connection = duckdb.connect()
        connection.register("select", rows)
        result = connection.sql(query).df()
    connection.close()
    assert list(result) == [*rows, "premium"]
    expected = [*awkward_tariff().price(priced, "years"), *[np.nan] * len(refused)]
    assert_allclose(result.sort_values("index").premium, expected, rtol=1e-12)


def test_sql_can_stand_beside_todays_premium():
    tariff = cm.Tariff.from_fits(frequency("area"))
    rows = BOOK[tariff.columns].assign(premium=-1.0)
    with duckdb.connect() as connection:
        connection.register("book", rows)
        result = connection.sql(tariff.to_sql("book", name="new premium")).df()
    assert list(result) == [*rows, "new premium"]
    assert_allclose(result["new premium"], tariff.price(rows), rtol=1e-12)


def assert_same(first, second, rtol=0):
    assert_frame_equal(first.table, second.table, rtol=rtol, atol=0)
    assert_series_equal(first.modifications, second.modifications, rtol=rtol, atol=0)
    assert first.loadings == second.loadings and first.approximation == second.approximation
    rows, _ = sample()
    assert_allclose(first.price(rows), second.price(rows), rtol=10 * rtol)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_saved_tariff_reads_back_whole(suffix, tmp_path):
    path = tmp_path / f"tariff.{suffix}"
    awkward_tariff().save(path)
    # A workbook holds 16 digits.
    assert_same(cm.Tariff.read(path), awkward_tariff(), rtol=1e-15 * (suffix == "xlsx"))
    flat = cm.Tariff.from_fits(cm.Poisson.from_formula("claims ~ 1", BOOK).fit())
    flat.save(path)
    assert cm.Tariff.read(path).price(BOOK).iloc[0] == pytest.approx(BOOK.claims.mean())


def test_labels_stay_text(tmp_path):
    awkward_tariff().save(tmp_path / "tariff.csv")
    cells = pd.read_csv(tmp_path / "tariff.csv", usecols=["factor", "level"]).stack()
    assert not cells.str.startswith("=").any() and (cells == "'=1+1").any()
    awkward_tariff().save(tmp_path / "tariff.xlsx")
    book = openpyxl.load_workbook(tmp_path / "tariff.xlsx")
    cells = [cell for sheet in book for row in sheet for cell in row]
    assert {cell.data_type for cell in cells if str(cell.value).startswith("=1+1")} == {"s"}
    assert {cell.parent.title for cell in cells if cell.data_type == "f"} == {"Calculator"}
    assert len(book["Calculator"].data_validations.dataValidation) == 5


@pytest.mark.parametrize(
    ("severity", "number_format"), [("1", "#,##0.00"), (None, "#,##0.0000")], ids=["money", "count"]
)
def test_the_workbook_is_fit_to_print(severity, number_format, tmp_path):
    fit = frequency("area + age")
    tariff = tariff_of("area + age", severity) if severity else cm.Tariff.from_fits(fit)
    tariff.save(tmp_path / "tariff.xlsx")
    book = openpyxl.load_workbook(tmp_path / "tariff.xlsx")
    premium = book["Calculator"]["B"][-1]
    assert premium.number_format == book["Rates"]["B5"].number_format == number_format
    assert {cell.font.name for sheet in book for row in sheet for cell in row} == {"Calibri"}
    assert book["area"].print_title_rows == "$1:$4"


def test_the_workbook_states_a_lines_origin_in_full(tmp_path):
    rows = BOOK.assign(age=BOOK.age + 0.123456789)
    tariff = cm.Tariff.from_fits(cm.Poisson.from_formula("claims ~ age", rows).fit())
    tariff.save(tmp_path / "tariff.xlsx")
    note = openpyxl.load_workbook(tmp_path / "tariff.xlsx")["age"]["A3"].value
    stated = float(note.split()[-1].rstrip("."))
    assert stated == pytest.approx(tariff.table["origin"].iloc[0], rel=1e-14)


def through_libreoffice(path, suffix="xlsx"):
    folder = path.parent / "saved"
    profile = f"-env:UserInstallation={(path.parent / 'profile').as_uri()}"
    command = ["soffice", profile, "--headless", "--convert-to", suffix, "--outdir", folder, path]
    subprocess.run(command, check=True, capture_output=True)
    return folder / f"{path.stem}.{suffix}"


def fill_calculator(book, rows):
    """Give each row a column of the calculator, and return the number of the premium's row."""
    sheet = book["Calculator"]
    for label, first in sheet.iter_rows(min_row=5, max_col=2):
        name = "years" if label.value == "Exposure" else label.value
        formula = first.value if first.data_type == "f" else None
        for column, (_, row) in enumerate(rows.iterrows(), 2):
            cell = sheet.cell(first.row, column)
            if formula:
                cell.value = Translator(formula, first.coordinate).translate_formula(
                    cell.coordinate
                )
            elif name in row:
                cell.value = cm.files.writer.excel_value(row[name])
                if isinstance(row[name], str | bool):
                    cell.value, cell.data_type = str(cell.value), "s"
    return first.row


@needs_libreoffice
def test_the_calculator_follows_a_change_by_hand_and_so_does_read(tmp_path):
    path = tmp_path / "tariff.xlsx"
    awkward_tariff().save(path)
    book = openpyxl.load_workbook(path)
    assert book["order"]["A6"].value == "=1+1"
    book["order"]["B6"] = "=1.1*1.5"
    book["Rates"]["B6"] = 35
    priced, refused = sample()
    premium_row = fill_calculator(book, pd.concat([priced, refused]))
    book.save(path)

    saved = through_libreoffice(path)
    expected = (
        awkward_tariff().override({"order": {"=1+1": 1.65}}).with_loadings(35, 0.15, 0.05, 400)
    )
    assert_same(cm.Tariff.read(saved), expected, rtol=1e-13)
    _, *premiums = openpyxl.load_workbook(saved, data_only=True)["Calculator"][premium_row]
    premiums = [cell.value for cell in premiums]
    assert_allclose(premiums[: len(priced)], expected.price(priced, "years"), rtol=1e-9)
    assert premiums[len(priced) :] == ["#N/A"] * len(refused)


def edited(tmp_path, change):
    path = tmp_path / "tariff.xlsx"
    tariff_of("area + smooth(age, edges=[30, 50]) + shrink(zone, fuel)", "1").save(path)
    book = openpyxl.load_workbook(path)
    change(book)
    book.save(path)
    return cm.Tariff.read(path)


def setting(sheet, **cells):
    def change(book):
        for name, value in cells.items():
            book[sheet][name] = value

    return change


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda book: book["area"].delete_rows(6), "'area', cell A6: the level 'country' .* gone"),
        (lambda book: book["zone x fuel"].delete_rows(21), r"cell A21: the level '\(other\)'"),
        (
            lambda book: book["age"].delete_rows(6),
            "'age', cell A6: no band holds age from 30 to 50",
        ),
        (lambda book: book["age"].delete_rows(7), "cell B6: no band holds age above 50"),
        (lambda book: book["area"].insert_cols(2), "cell B4: the heading must be 'relativity'"),
        (lambda book: book.remove(book["age"]), "sheet 'age' is gone"),
        (setting("area", B6="high"), "'area', cell B6: .* positive number, but there is 'high'"),
        (setting("area", B6=None), "cell B6: .* there is nothing"),
        (setting("area", B6=-1), "cell B6: .* positive"),
        (setting("area", A6="city"), "cell A6: this level has a relativity already, in .* B5"),
        (setting("age", A6=25), "'age', cell A6: the bands overlap"),
        (setting("age", B6="fifty"), "cell B6: a band's edge must be a number"),
        (setting("zone x fuel", B5="coal"), "cell B5: zone:fuel has no such level of fuel"),
        (setting("Rates", B5="free"), "'Rates', cell B5: the base rate must be"),
        (setting("Rates", B7=15), "'Rates', cell B7: variable and profit are shares"),
    ],
)
def test_a_faulty_change_is_refused_by_its_sheet_and_cell(tmp_path, change, message):
    with pytest.raises(cm.FormatError, match=message):
        edited(tmp_path, change)


def test_levels_may_be_added_and_bands_cut_again(tmp_path):
    def change(book):
        setting("area", A8="moon", B8=4)(book)
        setting("age", B7=70, A8=70, C8=3)(book)

    row = {"area": "moon", "age": 71, "zone": 0, "fuel": "diesel"}
    assert edited(tmp_path, change).explain(row).loc[0, ["area", "age"]].tolist() == [4, 3]


def test_a_csv_file_may_be_edited_too(tmp_path):
    path = tmp_path / "tariff.csv"
    tariff = cm.Tariff.from_fits(frequency("area"))
    tariff.save(path)
    table = pd.read_csv(path, dtype=str)
    table.loc[table.level == "city", "relativity"] = "1.25"
    table.iloc[::-1].to_csv(path, index=False)
    assert_allclose(
        cm.Tariff.read(path).price(BOOK), tariff.override({"area": {"city": 1.25}}).price(BOOK)
    )
    table[table.level != "country"].to_csv(path, index=False)
    with pytest.raises(cm.FormatError, match="Row 8: the level 'country' of area"):
        cm.Tariff.read(path)


def test_damaged_newer_and_foreign_files(tmp_path):
    for suffix in SUFFIXES:
        path = tmp_path / f"tariff.{suffix}"
        awkward_tariff().save(path)
        for content in (path.read_bytes()[:-300], b"", b"a,b\n1,2\n"):
            path.write_bytes(content)
            with pytest.raises(cm.FormatError, match=path.name):
                cm.Tariff.read(path)
    path = tmp_path / "tariff.json"
    awkward_tariff().save(path)
    with pytest.raises(cm.FormatError, match="Tariff.read"):
        cm.load(path)
    path.write_text(path.read_text().replace('"version": 1', '"version": 2'))
    with pytest.raises(cm.FormatError, match="version 2 by a newer credmodels"):
        cm.Tariff.read(path)


def test_version_1_opens_whole():
    folder = Path(__file__).parent / "fixtures" / "tariff1"
    stored = json.loads((folder / "expected.txt").read_text())
    tariffs = [cm.Tariff.read(folder / f"tariff.{suffix}") for suffix in SUFFIXES]
    tariffs.append(pickle.loads(gzip.decompress((folder / "pickle.gz").read_bytes())))
    for tariff in tariffs:
        assert_allclose(tariff.price(stored["rows"]), stored["prices"], rtol=1e-13)
        assert_allclose(tariff.table, stored["table"], rtol=1e-13)
