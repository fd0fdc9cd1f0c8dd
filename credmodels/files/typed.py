"""Reading the formats that store each column's type: Parquet, Feather, SAS and Stata."""

import io
from pathlib import Path
from typing import IO, Any

import pandas as pd

from credmodels._optional import require
from credmodels._types import Values
from credmodels.data.values.columns import plain, to_pandas
from credmodels.files.cells import Cells
from credmodels.files.decoding import check_size, decode
from credmodels.files.frame import check_shape
from credmodels.files.sources import reading

#: pandas reads the zero of a SAS transport file as this, the least number that the format has.
_SAS_ZERO = 16.0**-65


def from_typed(source: IO[bytes] | Path, kind: str) -> list[pd.Series]:
    """Read the columns of a file or, given a path, of a folder of Parquet parts."""
    if isinstance(source, Path) or kind in ("Parquet", "Feather"):
        frame = _read_arrow(source, kind)
    elif kind == "Stata":
        with reading(kind):
            frame = pd.read_stata(io.BytesIO(source.read()))
    else:
        frame = _read_sas(source, kind)
    return [column for _, column in frame.items()]


def _read_sas(file: IO[bytes], kind: str) -> pd.DataFrame:
    sas_format = "sas7bdat" if kind == "SAS" else "xport"
    with reading(kind):
        frame = pd.read_sas(io.BytesIO(file.read()), format=sas_format)
    for name, values in frame.items():
        if values.dtype != object:
            continue
        encoded = values.dropna().unique()
        if len(encoded):
            # A column's labels are decoded as one text, so that all get the same encoding.
            joint = "\n\1\n"
            decoded = decode(joint.encode().join(encoded), None).split(joint)
            frame[name] = values.map(dict(zip(encoded, decoded, strict=True)))
    return frame.replace(_SAS_ZERO, 0.0)


def _read_arrow(source: IO[bytes] | Path, kind: str) -> pd.DataFrame:
    """Read Parquet or Feather. A named index that pandas stored becomes ordinary columns."""
    with reading(kind):
        if isinstance(source, Path):
            dataset, schema = _open_arrow_folder(source)
        else:
            dataset, schema = _open_arrow_file(source, kind)
        row_count = dataset.count_rows()
        check_shape(row_count, len(schema))
        if not row_count:
            raise ValueError("it holds no rows")
        frame = to_pandas(dataset.to_table())
        index_names = [name for name in frame.index.names if name and name not in frame.columns]
        return frame.reset_index(index_names).reset_index(drop=True)


def _open_arrow_folder(folder: Path) -> tuple[Any, Any]:
    """Return Arrow's dataset of a folder of Parquet parts, and its schema."""
    pyarrow = require("pyarrow", "files")
    datasets = require("pyarrow.dataset", "files")
    check_size(sum(part.stat().st_size for part in folder.rglob("*")))
    # By default the first part's columns are taken for all, and any others are lost.
    default = datasets.dataset(folder, format="parquet", partitioning="hive")
    part_schemas = [part.physical_schema for part in default.get_fragments()]
    schema = pyarrow.unify_schemas([default.schema, *part_schemas], promote_options="permissive")
    return datasets.dataset(folder, schema, "parquet", partitioning="hive"), schema


def _open_arrow_file(file: IO[bytes], kind: str) -> tuple[Any, Any]:
    """Return Arrow's fragment for one Parquet or Feather file, and its schema."""
    pyarrow = require("pyarrow", "files")
    datasets = require("pyarrow.dataset", "files")
    file_format = datasets.ParquetFileFormat() if kind == "Parquet" else datasets.IpcFileFormat()
    fragment = file_format.make_fragment(pyarrow.py_buffer(file.read()))
    return fragment, fragment.physical_schema


def typed_values(values: pd.Series, as_text: bool) -> Values:
    """Return the values of a column that has its type already. Text is tidied."""
    if as_text or pd.api.types.infer_dtype(values) == "string":
        return Cells.of(values.index, values.to_numpy(object), typed=True).as_text()
    if values.dtype != object:
        return values
    present = plain(values.dropna())
    # A blank would turn integers into floats, which cannot hold an id from 2**53 upward.
    has_long_ids = present.dtype.kind in "iu" and (present.abs() >= 2**53).any()
    if has_long_ids and values.hasnans:
        return values
    return present.reindex(values.index)
