"""Formats that store each column's type: Parquet, Feather, SAS and Stata."""

import io
from pathlib import Path
from typing import IO, Any

import pandas as pd

from credmodels._optional import require
from credmodels.data.values.columns import plain, to_pandas
from credmodels.files.cells import Cells
from credmodels.files.decoding import check_size, decode
from credmodels.files.frame import check_shape
from credmodels.files.sources import reading


def from_typed(source: IO[bytes] | Path, kind: str) -> pd.DataFrame:
    """The table in a file or, for Parquet, in a folder of parts."""
    with reading(kind):
        if kind in ("Parquet", "Feather"):
            frame = to_pandas(_arrow(source, kind))
            index = [name for name in frame.index.names if name and name not in frame.columns]
            return frame.reset_index(index).reset_index(drop=True)
        content = io.BytesIO(source.read())  # type: ignore[union-attr]
        if kind == "Stata":
            return pd.read_stata(content)
        frame = pd.read_sas(content, format="sas7bdat" if kind == "SAS" else "xport")
    for name, values in frame.items():
        if values.dtype == object and len(texts := values.dropna().unique()):
            words = decode(b"\n\1\n".join(texts), None).split("\n\1\n")
            frame[name] = values.map(dict(zip(texts, words, strict=True)))
    # pandas reads the zero of a transport file as the least number that the format has.
    return frame.replace(16.0**-65, 0.0)


def _arrow(source: IO[bytes] | Path, kind: str) -> Any:
    pa, datasets = require("pyarrow", "files"), require("pyarrow.dataset", "files")
    if isinstance(source, Path):
        check_size(sum(each.stat().st_size for each in source.rglob("*")))
        table = datasets.dataset(source, format="parquet", partitioning="hive")
        schemas = [each.physical_schema for each in table.get_fragments()]
        # By default the first part's columns are taken for all, and any others are lost.
        schema = pa.unify_schemas([table.schema, *schemas], promote_options="permissive")
        table, names = datasets.dataset(source, schema, "parquet", partitioning="hive"), schema
    else:
        format_ = datasets.ParquetFileFormat if kind == "Parquet" else datasets.IpcFileFormat
        table = format_().make_fragment(pa.py_buffer(source.read()))
        names = table.physical_schema
    check_shape(rows := table.count_rows(), len(names))
    if not rows:
        raise ValueError("it holds no rows")
    return table.to_table()


def stored(values: pd.Series, as_text: bool) -> Any:
    """A column that has its type already. Long ids beside a blank stay whole."""
    if as_text or pd.api.types.infer_dtype(values) == "string":
        return Cells.of(values.index, values.to_numpy(object), typed=True).as_text()
    if values.dtype != object:
        return values
    known = plain(values.dropna())
    long = known.dtype.kind in "iu" and (known.abs() >= 2**53).any()
    return values if long and values.hasnans else known.reindex(values.index)
