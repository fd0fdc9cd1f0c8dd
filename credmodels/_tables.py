"""The layout of a bonus-malus table, and checks on the histories it prices."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from ._checks import check_whole
from ._types import Array, Values
from .errors import DataError


def scalar_or_array(values: Array) -> Values:
    """A Python number for a zero-dimensional array."""
    return values.item() if values.ndim == 0 else values


def check_history(**given: Values) -> list[Array]:
    """Broadcast years, claims and totals together, and refuse impossible ones."""
    arrays = np.broadcast_arrays(*(np.asarray(each, dtype=float) for each in given.values()))
    for name, values in zip(given, arrays, strict=True):
        if not (np.isfinite(values) & (values >= 0)).all():
            raise DataError(f"{name} must be finite and not negative.")
        if name == "claims" and (values != np.rint(values)).any():
            raise DataError("claims must be a whole number.")
    return list(arrays)


def claims_table(years: int, claims: int, premium: Callable[[Array, Array], Array]) -> pd.DataFrame:
    """``premium(years, claims)`` for every possible history; NaN for claims in year 0."""
    t, n = np.indices((check_whole("years", years) + 1, check_whole("claims", claims) + 1))
    possible, values = (t > 0) | (n == 0), np.full(t.shape, np.nan)
    values[possible] = premium(t[possible], n[possible])
    index, columns = (
        pd.RangeIndex(years + 1, name="years"),
        pd.RangeIndex(claims + 1, name="claims"),
    )
    return pd.DataFrame(values, index=index, columns=columns)
