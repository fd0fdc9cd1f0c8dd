"""Reading the formats that store each column's type.

``statistical``
    Has pyreadstat read the files of SAS, SPSS and Stata.
``arrow``
    Has Arrow read a Parquet or Feather file.
``folders``
    Finds which Parquet files in a folder make up its table, and what its keys mean.
``sizes``
    Measures what a Parquet or Feather file would unpack to, before it is read.
"""

from pathlib import Path
from typing import IO

import pandas as pd

from credmodels._types import Values
from credmodels.data.values.columns import plain
from credmodels.files.cells import Cells
from credmodels.files.decoding import check_size
from credmodels.files.typed.arrow import read_feather, read_parquet
from credmodels.files.typed.folders import read_folder
from credmodels.files.typed.statistical import read_statistical


def from_typed(source: IO[bytes] | Path, kind: str, encoding: str | None = None) -> list[pd.Series]:
    """Read the columns of a file or, given a path, of a folder of Parquet parts."""
    if isinstance(source, Path):
        frame = read_folder(source)
    elif kind == "Parquet":
        frame = read_parquet(source.read())
    elif kind == "Feather":
        frame = read_feather(source.read())
    else:
        frame = read_statistical(source.read(), kind, encoding)
    return [column for _, column in frame.items()]


def typed_values(values: pd.Series, as_text: bool) -> Values:
    """Return the values of a column that has its type already. Text is tidied."""
    if as_text and isinstance(values.dtype, pd.CategoricalDtype):
        # A category is stored once, but as text it takes its room in every row.
        counts = values.value_counts()
        check_size(sum(len(str(label)) * count for label, count in counts.items()))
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
