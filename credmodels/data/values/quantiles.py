"""A cap or a threshold, which is given as an amount or as a quantile such as ``"95%"``."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np

from credmodels._types import Array
from credmodels.errors import DataError


def quantile_share(name: str, given: Any) -> float | None:
    """Return 0.95 for ``"95%"``, and None for a positive amount. Refuse anything else."""
    if isinstance(given, numbers.Real) and not isinstance(given, bool) and float(given) > 0:
        return None
    try:
        share = float(given.strip().removesuffix("%")) / 100 if given.strip()[-1] == "%" else np.nan
    except (AttributeError, IndexError, ValueError):
        share = np.nan
    if not 0 < share <= 1:
        raise DataError(
            f"{name} must be a positive amount, or a quantile such as '95%'; got {given!r}."
        )
    return share


def amount_or_quantile(name: str, given: Any, claims: Array, copies: Array | None = None) -> float:
    """Return the amount, or that quantile of the claims, each counted ``copies`` times.

    The quantile is interpolated linearly, as NumPy's is by default.
    """
    share = quantile_share(name, given)
    if share is None:
        return float(given)
    if not len(claims):
        raise DataError(f"{name} is a quantile of the positive claims, and there are none.")
    if copies is None or (copies == 1).all():
        return float(np.quantile(claims, share))
    order = np.argsort(claims)
    last_ranks = np.cumsum(copies[order]) - 1
    rank = share * max(last_ranks[-1], 0)
    neighbours = np.searchsorted(last_ranks, [np.floor(rank), np.ceil(rank)])
    below, above = claims[order[neighbours.clip(max=len(claims) - 1)]]
    return float(below + (above - below) * (rank % 1))
