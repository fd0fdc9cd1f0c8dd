"""A fit to a Dask table owns what it fitted: its rows, its experience and its files."""

import shutil
from pathlib import Path

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from distributed import Client

import credmodels as cm
from credmodels.cli import main
from credmodels.storage import apart

pytestmark = [
    pytest.mark.filterwarnings("ignore::credmodels.FitWarning"),
    pytest.mark.filterwarnings("ignore::credmodels.DroppedRowsWarning"),
]

BOOK = cm.datasets.simulate_portfolio(60, 3, frequency=1.5, seed=1).assign(row=np.arange(180))
#: The years split every risk between the parts.
BY_YEAR = BOOK.sort_values("year", kind="stable", ignore_index=True)


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture
def many_risks(monkeypatch):
    monkeypatch.setattr("credmodels.estimation.predicting.partitioned.MANY", 10)


def fitted(rows, formula="claims ~ 1", model=cm.BuhlmannStraub):
    return model.from_formula(formula, rows, groups="policy", exposure="exposure").fit()


def written(rows, folder):
    """Three Parquet parts without an index, as Spark writes them."""
    folder.mkdir(exist_ok=True)
    for part in range(3):
        rows[60 * part : 60 * (part + 1)].to_parquet(folder / f"part.{part}.parquet", index=False)
    return folder


def of_parts(*parts):
    return dd.from_delayed([dask.delayed(part) for part in parts], parts[0][:0])


def assert_prices(table, right):
    """``right`` has the price of each row that has one, by its number."""
    by_row = table.compute().set_index("row").price.sort_index()
    assert by_row.tolist() == pytest.approx(right.reindex(range(180)).tolist(), nan_ok=True)


def with_gaps(rows):
    return rows.assign(exposure=rows.exposure.mask(rows.row % 7 == 0))


LAYOUTS = {
    "parts that count from zero": lambda rows, folder: dd.read_parquet(written(rows, folder)),
    "files that Dask joins": lambda rows, folder: dd.read_parquet(
        written(rows.assign(**{f"x{k}": k for k in range(20)}), folder)
    )[["policy", "claims", "exposure", "row"]],
    "the risk as index": lambda rows, _: dd.from_pandas(rows.set_index("policy"), npartitions=2),
    "one label, an empty part and a dropped one": lambda rows, _: of_parts(
        *(part.set_axis([5] * len(part)) for part in (rows[1:99], rows[:0], rows[:1], rows[99:]))
    ),
}


@pytest.mark.parametrize(
    ("layout", "most_risks"),
    [
        ("parts that count from zero", 10**6),
        ("the risk as index", 10**6),
        ("files that Dask joins", 10),
        ("one label, an empty part and a dropped one", 10),
    ],
)
def test_prices_land_on_their_rows(layout, most_risks, tmp_path, monkeypatch):
    monkeypatch.setattr("credmodels.estimation.predicting.partitioned.MANY", most_risks)
    data = with_gaps(BY_YEAR)
    whole = fitted(data.set_index(data.row.to_numpy()))
    rows = LAYOUTS[layout](data, tmp_path / "book")
    fit = fitted(rows)
    assert_prices(rows.assign(price=fit.predict()), whole.predict())
    per_unit = rows.assign(price=fit.predict(rows, exposure=1))[["row", "price"]]
    assert_prices(per_unit, whole.predict(BOOK, exposure=1))


def test_dropped_rows_are_omitted_only_if_the_index_names_each_row(tmp_path):
    data = with_gaps(BOOK)
    right = fitted(data).predict()
    prices = fitted(dd.from_pandas(data, npartitions=2)).predict().compute()
    pd.testing.assert_series_equal(prices, right)
    prices = fitted(dd.read_parquet(written(data, tmp_path))).predict().compute()
    assert prices.tolist() == pytest.approx(right.reindex(data.index).tolist(), nan_ok=True)


def test_a_part_of_newcomers_among_many_risks(many_risks):
    new = BOOK[:6].assign(policy=[900, 901, 902, 1, 2, 903])
    prices = fitted(dd.from_pandas(BOOK, npartitions=2)).predict(of_parts(new[:3], new[3:]))
    right = fitted(BOOK).predict(new).tolist()
    assert prices.compute().tolist() == pytest.approx(right)
    assert prices.partitions[1].compute().tolist() == pytest.approx(right[3:])


def test_changed_files_are_refused(tmp_path):
    data = BY_YEAR
    fit = fitted(dd.read_parquet(written(data, tmp_path / "book")))
    # Two rows exchange their claims, so that no column's total changes.
    changed = data.copy()
    pair = [data.claims[:60].idxmin(), data.claims[:60].idxmax()]
    changed.loc[pair, "claims"] = data.claims[pair[::-1]].to_numpy()
    written(changed, tmp_path / "book")
    for use in (fit.predict, fit.premiums().compute, lambda: fit.save(tmp_path / "fit.json")):
        with pytest.raises(cm.DataError, match="have changed since"):
            use()
    shutil.rmtree(tmp_path / "book")
    with pytest.raises(cm.DataError, match="restore the file"):
        fit.predict(data)

    # A column that the model does not use may change.
    written(data.assign(row=0), tmp_path / "book")
    fit.remove_data()
    written(changed, tmp_path / "book")
    assert fit.predict(data).tolist() == pytest.approx(fitted(data).predict().tolist())


def client():
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    return Client(processes=False, n_workers=1, threads_per_worker=1, silence_logs=50, **local)


@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_a_fit_outlives_its_client_or_says_why_not(tmp_path, monkeypatch):
    rows = dd.from_pandas(BY_YEAR, npartitions=2)
    with dask.config.set(scheduler=None):
        with client():
            small = fitted(rows)
            persisted = fitted(dd.from_pandas(BOOK, npartitions=1).persist())
            monkeypatch.setattr(
                "credmodels.data.partitioned.partitions._MAX_ROWS_WITHOUT_CLUSTER", 9
            )
            large = cm.Poisson.from_formula("claims ~ 1", dd.from_pandas(BOOK, npartitions=1))
        with pytest.raises(RuntimeError, match="persisted on a cluster whose client has closed"):
            persisted.summary()
        with pytest.raises(RuntimeError, match="Open a client and try again"):
            large.score([0.0])
        with client():
            assert large.score([0.0]) == pytest.approx([(BOOK.claims - 1).sum()])

    whole = fitted(BOOK)
    assert str(small.summary().tables[1]) == str(whole.summary().tables[1])
    small.save(tmp_path / "fit.json")
    prices = cm.load(tmp_path / "fit.json").predict(BOOK)
    assert prices.tolist() == pytest.approx(whole.predict().tolist())
    assert_prices(rows.assign(price=small.predict()), whole.predict())
    # The likelihood needs what the workers held.
    at_estimates = whole.model.loglike(whole.params)
    assert small.model.loglike(whole.params) == pytest.approx(at_estimates)


@pytest.mark.parametrize("reader", [{}, {"filesystem": "arrow"}], ids=["fsspec", "arrow"])
def test_keys_in_folders_names_are_numbers_and_text(reader, tmp_path):
    data = BOOK.assign(year=BOOK.year + 2019, dept=np.where(BOOK.policy % 2, "01", "75"))
    without_pandas = pa.Table.from_pandas(data).replace_schema_metadata()
    pq.write_to_dataset(without_pandas, tmp_path / "book", partition_cols=["year", "dept"])
    rows = dd.read_parquet(tmp_path / "book", **reader)
    options = {"formula": "claims ~ year + dept", "exposure": "exposure"}
    whole = cm.Poisson.from_formula(data=data, **options).fit()
    model = cm.Poisson.from_formula(data=rows, **options)
    assert model.exog_names == ["Intercept", "dept[T.75]", "year"]
    assert model.loglike(whole.params) == pytest.approx(whole.llf)
    assert_prices(rows.assign(price=whole.predict(rows)), whole.predict())


def test_a_renamed_key_is_a_number_and_the_users_own_categories_stay(tmp_path):
    BOOK.to_parquet(tmp_path / "book", partition_cols=["year"], index=False)
    rows = dd.read_parquet(tmp_path / "book").rename(columns={"year": "t"})
    rows = rows.assign(band=(rows.policy % 2).astype(pd.CategoricalDtype([1, 0])))
    names = cm.Poisson.from_formula("claims ~ t + band", rows).exog_names
    assert names == ["Intercept", "band[T.0]", "t"]


def test_keys_that_dask_confuses_are_refused(tmp_path):
    data = BOOK.assign(dept=np.where(BOOK.policy % 2, "01", "1"))
    data.to_parquet(tmp_path / "book", partition_cols=["dept"], index=False)
    with pytest.raises(cm.DataError, match="spell one dept in several ways"):
        fitted(dd.read_parquet(tmp_path / "book", filesystem="arrow"), "claims ~ dept")


@pytest.mark.filterwarnings("ignore:Constructing a Categorical")
def test_a_key_that_dask_loses_is_refused(tmp_path):
    data = BOOK.assign(dept=np.where(BOOK.policy % 2, "01", "75"))
    data.to_parquet(tmp_path / "book", partition_cols=["dept"], index=False)
    rows = dd.read_parquet(tmp_path / "book")
    if rows.compute().dept.notna().any():
        pytest.skip("These versions of Dask and pandas keep the key.")
    with pytest.raises(cm.DataError, match="lost the values of dept.*filesystem='arrow'"):
        fitted(rows, "claims ~ dept")


def test_no_two_models_share_a_file_of_risks(many_risks, tmp_path):
    books = {}
    for more, name in enumerate(["motor.2024", "motor.2025"]):
        books[name] = BOOK.assign(claims=BOOK.claims + more)
        fitted(dd.from_pandas(books[name], npartitions=1)).save(tmp_path / name)
    names = [*books, "motor", "motor.json", "motor.2024.json"]
    assert len({apart.path_of(name) for name in names}) == len(names)
    for name, book in books.items():
        prices = cm.load(tmp_path / name).predict(book)
        assert prices.tolist() == pytest.approx(fitted(book).predict().tolist())


def test_risks_under_their_earlier_name_are_found(tmp_path):
    saved = Path(__file__).parent / "fixtures" / "version3"
    shutil.copy(saved / "apart.json", tmp_path / "motor.2024")
    shutil.copy(saved / "apart.risks.parquet", tmp_path / "motor.risks.parquet")
    right = cm.load(saved / "apart.json").premiums()
    pd.testing.assert_frame_equal(cm.load(tmp_path / "motor.2024").premiums(), right)


def test_the_command_keeps_folder_keys_and_refuses_a_delta_table(tmp_path, capsys):
    rows = cm.datasets.simulate_portfolio(200, 3)
    rows["dept"] = np.where(rows.policy % 2, "01", "02")
    rows.to_parquet(tmp_path / "rows", partition_cols=["dept"])
    command = ["rate", str(tmp_path / "rows"), "--formula", "claims ~ dept", "--groups", "policy"]
    command += ["--model", "Poisson", "--workers", "1", "--save", str(tmp_path / "fit.json")]
    assert main(command) == 0
    expected = cm.Poisson.from_formula("claims ~ dept", rows).fit().params
    assert cm.load(tmp_path / "fit.json").params.to_dict() == pytest.approx(expected.to_dict())

    (tmp_path / "rows" / "_delta_log").mkdir()
    assert main(command) == 1
    assert "is a Delta table" in capsys.readouterr().err
