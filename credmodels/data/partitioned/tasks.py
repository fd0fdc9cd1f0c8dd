"""Running a function on each partition, with Dask's active client or else its local scheduler.

A *piece* is one of Dask's delayed values: a partition, or something to be computed from one. Its
value is None if the partition has no usable rows, and a `Fault` if its rows were refused. Both
pass unchanged through every later step, until `gather` drops the one and raises the other.
"""

from __future__ import annotations

import ctypes
import os
import sys
import warnings
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from credmodels._optional import require
from credmodels.data.values.columns import BadRows
from credmodels.errors import REDIRECT, DataError

#: The numbers by which glibc's ``mallopt`` knows two of its settings.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3


class _FileGone(DataError, FileNotFoundError):
    """A file of a Dask table is no longer there."""


class Fault(NamedTuple):
    """A partition's refusal, held back so that the other partitions can add their rows to it."""

    error: DataError

    @property
    def bad_rows(self) -> BadRows | None:
        """The rows that were refused, or None if the error is not about particular rows."""
        return vars(self.error).get("_rows")


def lazily(
    function: Callable[..., Any], pieces: Iterable[Any], *others: Iterable[Any]
) -> list[Any]:
    """Return the pieces that result from calling ``function`` on each piece, without computing.

    Each of ``others`` gives one further argument for each piece. The function is not called on a
    piece that is empty or refused.
    """
    dask = require("dask", "dask")
    # Dask would take a dataclass among the arguments apart, but leaves a partial alone.
    task = dask.delayed(partial(_run, function), pure=False)
    return [task(*arguments) for arguments in zip(pieces, *others, strict=True)]


def _run(function: Callable[..., Any], piece: Any, *others: Any) -> Any:
    """Call the function on a worker, without warnings, and return a refusal as a `Fault`."""
    if piece is None or isinstance(piece, Fault):
        return piece
    _reuse_memory()
    # Any warning about the rows was given when they were surveyed.
    token = REDIRECT.set(lambda message, category: None)
    try:
        with np.errstate(all="ignore"):
            return function(piece, *others)
    except DataError as error:
        return Fault(error)
    finally:
        REDIRECT.reset(token)


@cache
def _reuse_memory() -> None:
    """Let a worker keep 64 MB of freed memory, as glibc does by itself in any other process.

    Dask starts workers with a limit of 64 kB. Each array over a block's nodes is then asked of the
    system afresh, which doubles the time of a fit. A limit that the user has set is left alone.
    """
    if sys.platform == "linux" and os.environ.get("MALLOC_TRIM_THRESHOLD_") == "65536":
        with suppress(OSError, AttributeError):
            libc = ctypes.CDLL(None)
            libc.mallopt(_M_TRIM_THRESHOLD, 2**26)
            libc.mallopt(_M_MMAP_THRESHOLD, 2**25)


def aloud(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function whose warnings must reach the user, even if it runs on a worker."""
    send_warning: Callable[..., Any] = warnings.warn
    # The errors mean that `distributed` is not in use, or that this process is not a worker.
    with suppress(KeyError, ValueError):
        distributed = sys.modules["distributed"]
        distributed.get_worker()
        send_warning = distributed.warn
    token = REDIRECT.set(send_warning)
    try:
        return function(*arguments)
    finally:
        REDIRECT.reset(token)


def hold(pieces: list[Any]) -> list[Any]:
    """Have the workers compute and keep these pieces. Dask remakes any that a worker loses."""
    dask = require("dask", "dask")
    return list(dask.persist(*pieces))


def gather(pieces: Iterable[Any]) -> list[Any]:
    """Compute the pieces, raise any refusal, and return the results that are not empty."""
    dask = require("dask", "dask")
    try:
        results = dask.compute(*pieces)
    except FileNotFoundError as error:
        raise _FileGone(
            f"A file of the Dask table cannot be found: {error}. A model reads its table again "
            "to summarise, price and save, so restore the file or fit the model again. After "
            "save() or remove_data(), a fit needs its files no longer."
        ) from error
    raise_faults(results)
    return [result for result in results if result is not None]


def raise_faults(results: Iterable[Any]) -> None:
    """Raise the first refusal, with the rows that all the partitions refused for that reason."""
    faults = [result for result in results if isinstance(result, Fault)]
    if not faults:
        return
    first_refusal = faults[0].bad_rows
    if first_refusal is None:
        raise faults[0].error

    total = 0
    row_labels = []
    for fault in faults:
        refusal = fault.bad_rows
        if refusal is not None and refusal.problem == first_refusal.problem:
            total += refusal.total
            row_labels += refusal.first
    raise first_refusal._replace(total=total, first=row_labels).error()


def table(pieces: list[Any], like: pd.DataFrame | pd.Series) -> Any:
    """Return the Dask table or column whose partitions these are. ``like`` has its types."""
    dask = require("dask", "dask")
    empty = like.iloc[:0]
    as_partition = dask.delayed(partial(_as_partition, empty), pure=False)
    # Dask would turn any column of objects, such as dates, into text.
    with dask.config.set({"dataframe.convert-string": False}):
        dask_dataframe = require("dask.dataframe", "dask")
        partitions = [as_partition(piece) for piece in pieces]
        return dask_dataframe.from_delayed(partitions, empty, verify_meta=False)


def _as_partition(empty: pd.DataFrame | pd.Series, piece: Any) -> pd.DataFrame | pd.Series:
    """Raise a piece's refusal, and replace a piece without rows by an ``empty`` table."""
    raise_faults([piece])
    if piece is None:
        return empty
    return piece
