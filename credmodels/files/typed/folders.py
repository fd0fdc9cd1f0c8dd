"""Reading a folder of Parquet parts as one table.

In a plain folder every part belongs to the table. Delta, Iceberg and Hudi keep the parts that they
have replaced, and only their logs say which are current. deltalake reads Delta's log.
"""

import re
from pathlib import Path, PurePosixPath
from typing import Any
from urllib.parse import unquote

import pandas as pd

from credmodels._optional import require
from credmodels.data.partitioned.folder_keys import MISSING_KEY, are_whole_numbers
from credmodels.errors import DataError, ReadWarning, listing, warn
from credmodels.files.decoding import check_size
from credmodels.files.frame import check_shape
from credmodels.files.sources import reading
from credmodels.files.typed.arrow import as_frame, parquet_format
from credmodels.files.typed.sizes import check_parquet_size

#: What marks a folder as a table with a log.
_LOGS = {
    "a Delta table": "_delta_log",
    "an Iceberg table": "metadata/*.metadata.json*",
    "a Hudi table": ".hoodie",
}


def read_folder(folder: Path) -> pd.DataFrame:
    """Read a Delta table, or a plain folder of Parquet parts."""
    folder = folder.resolve()
    if (folder / "_delta_log").is_dir():
        with reading("Delta"):
            return as_frame(_read_delta(folder))
    with reading("Parquet"):
        files = _files_in(folder)
    _check_no_log(folder, files)
    parts = _parts_among(files)
    with reading("Parquet"):
        return as_frame(_read_parts(folder, parts))


def check_plain_folder(folder: Path) -> None:
    """Refuse a table with a log, for a reader such as Dask's that takes every part it finds."""
    folder = folder.resolve()
    if (folder / "_delta_log").is_dir():
        raise DataError(
            f"{folder} is a Delta table, whose files may hold rows that were deleted or replaced. "
            "Read it in memory, or export it to plain Parquet files."
        )
    _check_no_log(folder, _files_in(folder))


def _files_in(folder: Path) -> list[PurePosixPath]:
    """List the files at any depth, relative to the folder, with part 2 before part 10."""
    filesystems = require("pyarrow.fs", "files")
    selector = filesystems.FileSelector(folder.as_posix(), recursive=True)
    entries = filesystems.LocalFileSystem().get_file_info(selector)
    paths = sorted((entry.path for entry in entries if entry.is_file), key=_natural_key)
    return [PurePosixPath(path).relative_to(folder.as_posix()) for path in paths]


def _natural_key(path: str) -> tuple[list[str], str]:
    """Pad the numbers in a path with zeros, so that they sort by their values."""
    padded = re.sub("[0-9]+", lambda digits: digits[0].zfill(20), path)
    return padded.split("/"), path


def _check_no_log(folder: Path, files: list[PurePosixPath]) -> None:
    """Refuse a folder that is, holds or belongs to a table with a log."""
    inner = {parent for file in files for parent in file.parents if not _is_hidden(parent)}
    candidates = [folder, *(folder / parent for parent in sorted(inner))]
    # A table's parts lie below it in folders such as year=2020, and Iceberg's in "data".
    outer = folder
    while "=" in outer.name or outer.name == "data":
        outer = outer.parent
        candidates.append(outer)

    for candidate in candidates:
        for kind, log in _LOGS.items():
            if not any(candidate.glob(log)):
                continue
            if log == "_delta_log":
                remedy = "Read that folder itself."
            else:
                remedy = "Export the table to plain Parquet files."
            raise DataError(
                f"{candidate} is {kind}, whose files may hold rows that were deleted or replaced. "
                f"{remedy}"
            )


def _is_hidden(path: PurePosixPath) -> bool:
    """Whether this is a writer's bookkeeping, such as _SUCCESS. A key such as _year=2020 is not."""
    return any(name[0] == "." or (name[0] == "_" and "=" not in name) for name in path.parts)


def _parts_among(files: list[PurePosixPath]) -> list[PurePosixPath]:
    """Leave out the hidden files, and warn of any that look like data."""
    skipped = [
        str(file)
        for file in files
        if file.suffix == ".parquet"
        and _is_hidden(file)
        and not any(name.startswith(".") for name in file.parts)
    ]
    if skipped:
        warn(
            f"Left out {listing(skipped)}, since a name that begins with '_' marks what is "
            "unfinished or no data. Rename any that belong to the table.",
            ReadWarning,
        )
    parts = [file for file in files if not _is_hidden(file)]
    if not parts:
        raise DataError("The folder holds no Parquet files.")
    return parts


def _read_parts(folder: Path, parts: list[PurePosixPath]) -> Any:
    """Return Arrow's table of these parts, with a column for each key in their folders' names."""
    pyarrow = require("pyarrow", "files")
    datasets = require("pyarrow.dataset", "files")
    paths = [(folder / part).as_posix() for part in parts]
    fragments = datasets.dataset(paths, format=parquet_format()).get_fragments()
    schemas = [fragment.physical_schema for fragment in fragments]
    # By default the first part's columns are taken for all, and any others are lost.
    stored = pyarrow.unify_schemas(schemas, promote_options="permissive")

    keys = []
    for name, values in _key_values(parts).items():
        if all(name in schema.names for schema in schemas):
            continue
        if name in stored.names:
            keys.append(stored.field(name))
        elif are_whole_numbers(values - {MISSING_KEY}):
            keys.append(pyarrow.field(name, pyarrow.int64()))
        else:
            keys.append(pyarrow.field(name, pyarrow.string()))
    key_schema = pyarrow.schema(keys)

    dataset = datasets.dataset(
        paths,
        pyarrow.unify_schemas([stored, key_schema]),
        parquet_format(),
        partitioning=datasets.HivePartitioning(key_schema, null_fallback=MISSING_KEY),
        partition_base_dir=folder.as_posix(),
    )
    check_shape(dataset.count_rows(), len(dataset.schema))
    check_parquet_size(paths)
    return dataset.to_table()


def _key_values(parts: list[PurePosixPath]) -> dict[str, set[str]]:
    """Collect the values of each key, from folders with names such as year=2020."""
    values: dict[str, set[str]] = {}
    for part in parts:
        for name in part.parent.parts:
            key, equals, value = name.partition("=")
            if equals:
                values.setdefault(unquote(key), set()).add(unquote(value))
    return values


def _read_delta(folder: Path) -> Any:
    """Return Arrow's table of the latest version of a Delta table, with its oldest part first."""
    try:
        deltalake = require("deltalake", "delta")
    except ImportError as error:
        raise DataError(f"The folder is a Delta table. {error}") from error
    pyarrow = require("pyarrow", "delta")
    datasets = require("pyarrow.dataset", "delta")
    filesystems = require("pyarrow.fs", "delta")

    table = deltalake.DeltaTable(folder)
    if not table.file_uris():
        raise ValueError("it holds no rows")
    additions = pyarrow.table(table.get_add_actions())
    parts = additions.select(["path", "modification_time"]).to_pylist()
    for part, keys in zip(parts, _delta_keys(additions), strict=True):
        if re.match("[A-Za-z][A-Za-z0-9+.-]*:|/", part["path"]):
            raise DataError(
                f"The Delta table has a part outside its folder, {part['path']}. Only a table that "
                "lies wholly in its folder is read, so copy it with a deep clone."
            )
        part["path"] = (folder / unquote(part["path"])).as_posix()
        part["keys"] = keys
    parts.sort(key=lambda part: (part["modification_time"], _natural_key(part["path"])))
    paths = [part["path"] for part in parts]
    check_parquet_size(paths)

    protocol = table.protocol()
    if protocol.min_reader_version > 1 and protocol.reader_features != ["timestampNtz"]:
        # Rows that are only marked as deleted, and renamed columns, need deltalake's own engine.
        return _collect(pyarrow.RecordBatchReader.from_stream(table.scan()))

    # Arrow reads the parts where it can, as it keeps their order and verifies their checksums.
    dataset = datasets.FileSystemDataset.from_paths(
        paths,
        pyarrow.schema(table.schema().to_arrow()),
        parquet_format(),
        filesystems.LocalFileSystem(),
        partitions=[part["keys"] for part in parts],
    )
    check_shape(dataset.count_rows(), len(dataset.schema))
    return dataset.to_table()


def _delta_keys(additions: Any) -> list[Any]:
    """State each part's keys as Arrow wants them: as a condition that holds for all its rows."""
    datasets = require("pyarrow.dataset", "delta")
    conditions = [datasets.scalar(True)] * len(additions)
    if "partition" in additions.column_names:
        for position, keys in enumerate(additions["partition"]):
            for name, value in keys.items():
                column = datasets.field(name)
                conditions[position] &= (column == value) if value.is_valid else column.is_null()
    return conditions


def _collect(stream: Any) -> Any:
    """Gather a stream of Arrow's batches into a table, unless it passes a limit on the way."""
    batches = []
    row_count = 0
    size = 0
    for batch in stream:
        batches.append(batch)
        row_count += batch.num_rows
        size += batch.nbytes
        check_shape(row_count, batch.num_columns)
        check_size(size)
    return require("pyarrow", "delta").Table.from_batches(batches, stream.schema)
