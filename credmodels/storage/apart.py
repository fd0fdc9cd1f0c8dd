"""Risks that are too many for JSON, in a Parquet file beside their model's."""

from __future__ import annotations

import os
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pandas as pd

from credmodels._optional import require
from credmodels._types import Array
from credmodels.errors import FormatError
from credmodels.storage.document import drafted


def as_table(labels: pd.Index, values: dict[str, Array]) -> pd.DataFrame:
    """Risks' statistics as columns. One with several for each risk gets ``name:0`` and so on."""
    columns: dict[str, Array] = {}
    for name, each in values.items():
        columns |= (
            {name: each} if each.ndim == 1 else {f"{name}:{at}": e for at, e in enumerate(each.T)}
        )
    return pd.DataFrame(columns, labels)


def from_table(table: pd.DataFrame) -> tuple[pd.Index, dict[str, Array]]:
    """The inverse of `as_table`, with the labels in order."""
    table, names = table.sort_index(), pd.Index([each.split(":")[0] for each in table.columns])
    values = {
        name: table[name] if name in table else table.loc[:, names == name]
        for name in names.unique()
    }
    return table.index, {name: np.ascontiguousarray(each) for name, each in values.items()}


def path_of(model: str | os.PathLike[str]) -> Path:
    return Path(model).with_suffix(".risks.parquet")


def write(tables: Iterable[pd.DataFrame], model: str | os.PathLike[str]) -> list[float]:
    """Write one table after another. Gives the `_sums` by which the model will know its file."""
    arrow, parquet, writer, sums = (
        require("pyarrow", "dask"),
        require("pyarrow.parquet", "dask"),
        None,
        [],
    )
    with drafted(path_of(model)) as draft, ExitStack() as stack:
        for each in filter(len, tables):
            part = arrow.Table.from_pandas(each, writer and writer.schema, preserve_index=True)
            writer = writer or stack.enter_context(
                parquet.ParquetWriter(draft, part.schema, write_page_checksum=True)
            )
            writer.write_table(part)
            sums.append(_sums(each))
    return np.sum(sums, axis=0).tolist()


def read(model: str | os.PathLike[str], sums: list[float]) -> tuple[pd.Index, dict[str, Array]]:
    if not (path := path_of(model)).is_file():
        raise FormatError(f"{model} keeps its risks in {path.name}, which must lie beside it.")
    try:
        table = (
            require("pyarrow.parquet", "dask")
            .read_table(path, page_checksum_verification=True)
            .to_pandas()
        )
    except (OSError, ValueError) as error:
        raise FormatError(f"{path} is damaged: {error}") from None
    if len(found := _sums(table)) != len(sums) or not np.allclose(found, sums, rtol=1e-10, atol=0):
        raise FormatError(f"{path} holds the risks of another fit than {model}.")
    return from_table(table)


def _sums(table: pd.DataFrame) -> list[float]:
    return [len(table), *(np.arctan(each.to_numpy(float) ** 2).sum() for _, each in table.items())]
