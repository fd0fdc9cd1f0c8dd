"""Functions of each partition, run by Dask's active client or else its local scheduler."""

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

from credmodels._optional import require
from credmodels.errors import REDIRECT, DataError


class Fault(NamedTuple):
    """A partition's refusal, held back so that the others can add their rows to it."""

    error: DataError


def lazily(
    function: Callable[..., Any], pieces: Iterable[Any], *others: Iterable[Any]
) -> list[Any]:
    """``function`` of each piece, but of none that is empty or refused. Nothing is computed yet."""
    # Dask would take a dataclass among the arguments apart, but leaves a partial alone.
    task = require("dask", "dask").delayed(partial(_run, function), pure=False)
    return [task(*each) for each in zip(pieces, *others, strict=True)]


def _run(function: Callable[..., Any], piece: Any, *others: Any) -> Any:
    if piece is None or isinstance(piece, Fault):
        return piece
    _reuse_memory()
    # What the rows call for was said when they were surveyed.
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
        trim_threshold, mmap_threshold = -1, -3
        with suppress(OSError, AttributeError):
            ctypes.CDLL(None).mallopt(trim_threshold, 2**26)
            ctypes.CDLL(None).mallopt(mmap_threshold, 2**25)


def aloud(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function whose warnings must reach the user, from wherever it runs."""
    send: Any = warnings.warn
    with suppress(KeyError, ValueError):
        sys.modules["distributed"].get_worker()
        send = sys.modules["distributed"].warn
    token = REDIRECT.set(send)
    try:
        return function(*arguments)
    finally:
        REDIRECT.reset(token)


def hold(pieces: list[Any]) -> list[Any]:
    """Have the workers keep these. Those of a worker that dies are made again from their source."""
    return list(require("dask", "dask").persist(*pieces))


def gather(pieces: list[Any]) -> list[Any]:
    """The results, without the empty ones."""
    found = require("dask", "dask").compute(*pieces)
    raise_faults(found)
    return [each for each in found if each is not None]


def raise_faults(found: Iterable[Any]) -> None:
    """Raise the first refusal, with the rows that all the partitions refused for that reason."""
    if not (errors := [each.error for each in found if isinstance(each, Fault)]):
        return
    if not (first := vars(errors[0]).get("_rows")):
        raise errors[0]
    same = [e for each in errors if (e := vars(each).get("_rows")) and e.problem == first.problem]
    rows = [row for each in same for row in each.first]
    raise first._replace(total=sum(each.total for each in same), first=rows).error()


def table(pieces: list[Any], like: Any) -> Any:
    """The Dask table or column whose partitions these are. ``like`` has its types."""
    dask, empty = require("dask", "dask"), like.iloc[:0]
    whole = dask.delayed(partial(_or_empty, empty), pure=False)
    # Dask would turn any column of objects, such as dates, into text.
    with dask.config.set({"dataframe.convert-string": False}):
        frames = require("dask.dataframe", "dask")
        return frames.from_delayed([whole(each) for each in pieces], empty, verify_meta=False)


def _or_empty(empty: Any, piece: Any) -> Any:
    raise_faults([piece])
    return empty if piece is None else piece
