"""The columns that Dask takes from the names of folders, such as ``year=2020/dept=01/``.

Dask makes each such *key* a categorical, and drops its leading zeros. `read_table` makes ``year`` a
number and ``dept`` text. This module gives Dask's keys those types too, so that a formula means the
same model however the folder was read.
"""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any, NamedTuple
from urllib.parse import unquote

import pandas as pd

from credmodels._optional import require
from credmodels.errors import DataError, listing

#: The value in a folder's name that stands for a missing one.
MISSING_KEY = "__HIVE_DEFAULT_PARTITION__"
#: A number has no leading zero and at most 15 digits. Other digits are a code.
_WHOLE_NUMBER = re.compile(r"0|-?[1-9][0-9]{0,14}")


def are_whole_numbers(spellings: Iterable[str]) -> bool:
    """Tell whether a key holds numbers, and not codes. `read_table` follows this rule too."""
    return all(_WHOLE_NUMBER.fullmatch(text) for text in spellings)


class FolderKey(NamedTuple):
    """What the folders' names say of one key."""

    #: The value that each of Dask's categories stands for.
    values: dict[Any, Any]
    #: Whether some folder holds rows without a value.
    has_missing: bool


def find_keys(table: Any, columns: Iterable[str]) -> dict[str, FolderKey]:
    """Find which of these columns of a Dask table are keys that are still as Dask read them."""
    dtypes = table.dtypes
    categorical = [name for name in columns if isinstance(dtypes.get(name), pd.CategoricalDtype)]
    if not categorical:
        return {}

    parquet = require("dask.dataframe.dask_expr.io.parquet", "dask")
    spellings_by_column: dict[str, set[str]] = {}
    for reader in table.expr.find_operations(parquet.ReadParquet):
        spellings_by_key = _spellings_in_paths(_paths_of(reader))
        key_dtypes = {
            key: dtype for key, dtype in reader._meta.dtypes.items() if key in spellings_by_key
        }
        for name in categorical:
            key = _key_behind(name, dtypes[name], key_dtypes)
            if key is not None:
                spellings_by_column.setdefault(name, set()).update(spellings_by_key[key])
    return {
        name: FolderKey(_values_of(name, spellings - {MISSING_KEY}), MISSING_KEY in spellings)
        for name, spellings in spellings_by_column.items()
    }


def _paths_of(reader: Any) -> list[str]:
    """Return the paths of a reader's files. Dask's two readers keep them differently."""
    dataset = reader._dataset_info
    if "ds" in dataset:
        return dataset["ds"].files
    return [file.path for file in dataset["all_files"]]


def _spellings_in_paths(paths: list[str]) -> dict[str, set[str]]:
    """Return each key's values as the folders' names spell them."""
    spellings: dict[str, set[str]] = {}
    for path in paths:
        for folder in path.split("/")[:-1]:
            key, equals_sign, value = folder.partition("=")
            if equals_sign:
                spellings.setdefault(unquote(key), set()).add(unquote(value))
    return spellings


def _key_behind(name: str, dtype: pd.CategoricalDtype, key_dtypes: dict[str, Any]) -> str | None:
    """Return the key that a column is, even if it was renamed, or None if it is no key.

    A key is known by its categories, so one whose categories the user has changed is left alone.
    """
    if dtype.ordered:
        return None
    matching = []
    for key, key_dtype in key_dtypes.items():
        if isinstance(key_dtype, pd.CategoricalDtype):
            is_same_type = key_dtype.categories.dtype.kind == dtype.categories.dtype.kind
            if is_same_type and key_dtype.categories.tolist() == dtype.categories.tolist():
                matching.append(key)
    if name in matching:
        return name
    if len(matching) == 1 and len(dtype.categories):
        return matching[0]
    return None


def _values_of(name: str, spellings: set[str]) -> dict[Any, Any]:
    """Return the value for each category. Dask may hold a category as text or as an integer."""
    integers = {text: int(text) for text in spellings if text.removeprefix("-").isdecimal()}
    all_are_integers = len(integers) == len(spellings)
    if not all_are_integers:
        return {text: text for text in spellings}
    if len(set(integers.values())) < len(integers):
        raise DataError(
            f"The folders spell one {name} in several ways, which Dask cannot tell apart: "
            f"{listing(sorted(spellings))}. Rename the folders."
        )

    are_codes = not are_whole_numbers(spellings)
    values: dict[Any, Any] = {}
    for text, number in integers.items():
        values[text] = values[number] = text if are_codes else number
    return values


def with_plain_keys(keys: dict[str, FolderKey], frame: pd.DataFrame) -> pd.DataFrame:
    """Return a partition whose keys are numbers or text."""
    columns = {}
    for name, key in keys.items():
        if len(frame) and not key.has_missing and frame[name].isna().all():
            # Dask's default reader does this to digits that pandas wrote as text.
            raise DataError(
                f"Dask has lost the values of {name}, which are in the folders' names. Read them "
                "with dd.read_parquet(folder, filesystem='arrow')."
            )
        categorical = frame[name].astype("category").array
        plain = [key.values.get(category, category) for category in categorical.categories]
        if not plain:
            # No row then has a value, but the column needs its type.
            plain = list(key.values.values())
        # A missing value has the code -1, and so stays missing.
        columns[name] = pd.Series(plain).reindex(categorical.codes).set_axis(frame.index)
    return frame.assign(**columns)
