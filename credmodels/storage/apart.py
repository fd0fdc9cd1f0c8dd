"""Saving risks that are too many for JSON, in a Parquet file beside their model's file.

The model's file holds a *fingerprint* of the risks, by which it recognises its own Parquet file.
"""

from __future__ import annotations

import os
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from credmodels._optional import require
from credmodels._types import Array
from credmodels.errors import FormatError
from credmodels.storage.document import drafted


def as_table(labels: pd.Index, values: dict[str, Array]) -> pd.DataFrame:
    """Return the risks' statistics as a table with one row for each risk.

    A statistic with several values for each risk gets the columns ``name:0``, ``name:1`` and so on.
    """
    columns: dict[str, Array] = {}
    for name, statistic in values.items():
        if statistic.ndim == 1:
            columns[name] = statistic
        else:
            for position, column in enumerate(statistic.T):
                columns[f"{name}:{position}"] = column
    return pd.DataFrame(columns, labels)


def from_table(table: pd.DataFrame) -> tuple[pd.Index, dict[str, Array]]:
    """Undo `as_table`. Return the labels in sorted order, and the statistics by name."""
    table = table.sort_index()
    statistic_names = pd.Index([column.split(":")[0] for column in table.columns])
    values = {}
    for name in statistic_names.unique():
        if name in table:
            statistic = table[name]
        else:
            statistic = table.loc[:, statistic_names == name]
        values[name] = np.ascontiguousarray(statistic)
    return table.index, values


def path_of(model: str | os.PathLike[str]) -> Path:
    """Return the path of the risks' file, given that of the model's. No two models share one.

    ``motor.json`` has ``motor.risks.parquet``. Any other name is kept whole and gets another
    ending, as in ``motor.2024-risks.parquet``, so it cannot meet that of ``motor.2024.json``.
    """
    path = Path(model)
    if path.suffix == ".json":
        return path.with_suffix(".risks.parquet")
    return path.with_name(f"{path.name}-risks.parquet")


def write(tables: Iterable[pd.DataFrame], model: str | os.PathLike[str]) -> list[float]:
    """Write the tables one after another beside the ``model``, and return their fingerprint."""
    arrow = require("pyarrow", "dask")
    parquet = require("pyarrow.parquet", "dask")
    writer: Any = None
    fingerprints = []
    with drafted(path_of(model)) as draft, ExitStack() as stack:
        for table in tables:
            if not len(table):
                continue
            # The first table decides the types of the file's columns.
            schema = None if writer is None else writer.schema
            arrow_table = arrow.Table.from_pandas(table, schema, preserve_index=True)
            if writer is None:
                writer = stack.enter_context(
                    parquet.ParquetWriter(draft, arrow_table.schema, write_page_checksum=True)
                )
            writer.write_table(arrow_table)
            fingerprints.append(_fingerprint(table))
    return np.sum(fingerprints, axis=0).tolist()


def read(model: str | os.PathLike[str], sums: list[float]) -> tuple[pd.Index, dict[str, Array]]:
    """Read the risks beside the ``model``, and check that ``sums`` is their fingerprint."""
    # Earlier releases replaced the suffix of the model's name, whatever it was.
    places = dict.fromkeys([path_of(model), Path(model).with_suffix(".risks.parquet")])
    refusals = []
    for path in places:
        if path.is_file():
            try:
                return _read_file(path, model, sums)
            except FormatError as refusal:
                refusals.append(refusal)
    if refusals:
        raise refusals[0]
    raise FormatError(
        f"{model} keeps its risks in {path_of(model).name}, which must lie beside it."
    )


def _read_file(
    path: Path, model: str | os.PathLike[str], sums: list[float]
) -> tuple[pd.Index, dict[str, Array]]:
    try:
        parquet = require("pyarrow.parquet", "dask")
        table = parquet.read_table(path, page_checksum_verification=True).to_pandas()
    except (OSError, ValueError) as error:
        raise FormatError(f"{path} is damaged: {error}") from None
    fingerprint = _fingerprint(table)
    if len(fingerprint) != len(sums) or not np.allclose(fingerprint, sums, rtol=1e-10, atol=0):
        raise FormatError(f"{path} holds the risks of another fit than {model}.")
    return from_table(table)


def _fingerprint(table: pd.DataFrame) -> list[float]:
    """Return the number of rows and, for each column x, the sum of arctan(x²).

    These are all sums over rows, so the fingerprints of a table's parts add up to the table's.
    """
    column_sums = [np.arctan(column.to_numpy(float) ** 2).sum() for _, column in table.items()]
    return [len(table), *column_sums]
