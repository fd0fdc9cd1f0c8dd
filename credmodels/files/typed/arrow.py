"""Reading Parquet and Feather, through Arrow."""

from typing import Any

import pandas as pd

from credmodels._optional import require
from credmodels.data.values.columns import to_pandas
from credmodels.files.frame import check_shape
from credmodels.files.sources import reading
from credmodels.files.typed.sizes import check_feather_size, check_parquet_size, check_shared_text


def read_parquet(content: bytes) -> pd.DataFrame:
    """Read one Parquet file."""
    buffer = require("pyarrow", "files").py_buffer(content)
    with reading("Parquet"):
        fragment = parquet_format().make_fragment(buffer)
        check_shape(fragment.count_rows(), len(fragment.physical_schema))
        check_parquet_size([buffer])
        return as_frame(fragment.to_table())


def read_feather(content: bytes) -> pd.DataFrame:
    """Read one Feather file."""
    buffer = require("pyarrow", "files").py_buffer(content)
    datasets = require("pyarrow.dataset", "files")
    with reading("Feather"):
        check_feather_size(buffer)
        fragment = datasets.IpcFileFormat().make_fragment(buffer)
        check_shape(fragment.count_rows(), len(fragment.physical_schema))
        table = fragment.to_table()
        check_shared_text(table)
        return as_frame(table)


def parquet_format() -> Any:
    """Return Arrow's options for reading Parquet."""
    datasets = require("pyarrow.dataset", "files")
    # By default Spark's INT96 timestamps are read as nanoseconds, which wrap round after 2262.
    return datasets.ParquetFileFormat(
        read_options=datasets.ParquetReadOptions(coerce_int96_timestamp_unit="us"),
        default_fragment_scan_options=datasets.ParquetFragmentScanOptions(
            page_checksum_verification=True
        ),
    )


def as_frame(table: Any) -> pd.DataFrame:
    """Convert Arrow's table. A named index that pandas stored becomes ordinary columns."""
    if not table.num_rows:
        raise ValueError("it holds no rows")
    frame = to_pandas(table)
    index_names = [name for name in frame.index.names if name and name not in frame.columns]
    return frame.reset_index(index_names).reset_index(drop=True)
