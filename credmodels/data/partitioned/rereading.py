"""Reading a fitted Dask table again: the same rows, on whichever scheduler is in use by then.

A Dask table is a recipe, which reads its files each time that it is computed. A fit keeps a
*digest* of each partition, and refuses a partition that no longer has it. It also makes its pieces
anew when the client that they were made for has gone.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from credmodels._optional import require
from credmodels.errors import DataError

#: What to do, at the end of each message that a fit has lost its cluster.
SAVE_SOONER = (
    "Call save() or remove_data() before the client closes; the fit then needs no cluster."
)

#: A partition's number of rows, and the sum of their hashes modulo 2**64.
Digest = tuple[int, int]


def digest_of(frame: pd.DataFrame) -> Digest:
    """Return a partition's digest. The order of its rows, which a shuffle varies, has no effect."""
    if frame.empty:
        return len(frame), 0
    row_hashes = pd.util.hash_pandas_object(frame, index=False).to_numpy()
    return len(frame), int(row_hashes.sum(dtype=np.uint64))


def unchanged(frame: pd.DataFrame, digest: Digest) -> pd.DataFrame:
    """Return the partition, if it still has the rows that had this digest."""
    if digest_of(frame) != tuple(digest):
        raise DataError(
            "The rows of the Dask table have changed since the model first read them, and this "
            "needs the rows that were fitted. Restore the files, or fit the model again. To keep "
            "a fit while its files change, call save() or remove_data() first, or fit to "
            "table.persist()."
        )
    return frame


def active_client() -> Any:
    """Return the ``distributed`` client that would compute now, or None for a local scheduler."""
    distributed = sys.modules.get("distributed")
    if distributed is None:
        return None
    # With a client, Dask's scheduler is that client's method `get`.
    scheduler = require("dask.base", "dask").get_scheduler()
    client = getattr(scheduler, "__self__", None)
    return client if isinstance(client, distributed.Client) else None


def futures_in(piece: Any) -> list[Any]:
    """Return the handles on the workers' results that a piece is computed from."""
    distributed = sys.modules.get("distributed")
    return [] if distributed is None else distributed.futures_of(piece)


def are_lost(futures: list[Any]) -> bool:
    """Tell whether any of these results went with a client that has closed or restarted."""
    return any(future.cancelled() or future.client.status == "closed" for future in futures)


class RenewedPieces:
    """One piece for each partition, made anew whenever the scheduler in use could not run them.

    Results that workers hold go with their client, and a shuffle that was planned for a cluster
    cannot run without one.
    """

    def __init__(self, make: Callable[[], list[Any]]) -> None:
        self._make = make
        self._renew()

    def _renew(self) -> None:
        self._pieces = self._make()
        self._client = active_client()
        # All of a client's results are lost together, so the first piece speaks for the others.
        self._futures = futures_in(self._pieces[0])

    def __iter__(self) -> Iterator[Any]:
        if active_client() is not self._client or are_lost(self._futures):
            self._renew()
        return iter(self._pieces)

    def __len__(self) -> int:
        return len(self._pieces)
