"""Cutting a number into bands so fine that a curve in it is followed closely.

Each band is priced at one fitted value near its middle. A band in which that misprices some fitted
row by too much is halved, until none is left.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from credmodels._types import Array
from credmodels.tariff.tables import Bands


def refine(
    bands: Bands, values: Array, log_prices: Callable[[Array], Array], tolerance: float
) -> Bands:
    """Divide the bands until no row's log price is out by more than ``tolerance``.

    ``values`` holds the number in some rows, and ``log_prices`` prices them at other values of it.
    """
    exact = log_prices(values)
    distinct = np.unique(values)
    while True:
        band = bands.band_of(values)
        errors = np.abs(log_prices(middles(bands, distinct)[band]) - exact)
        too_wide = np.unique(band[errors > tolerance])
        lowest, highest = _ranges(bands, distinct)
        cuts = [_round_cut(lowest[wide], highest[wide]) for wide in too_wide.tolist()]
        edges = sorted({*bands.edges, *cuts})
        if len(edges) == len(bands.edges):
            return bands
        bands = replace(bands, edges=edges)


def middles(bands: Bands, distinct: Array) -> Array:
    """Return the value at which each band is priced, given the column's sorted, distinct values.

    That is the first of those values from the middle of the band's. A band without any is priced at
    a number inside it.
    """
    lowest, highest = _ranges(bands, distinct)
    is_empty = np.isnan(lowest)
    positions = np.searchsorted(distinct, np.nan_to_num((lowest + highest) / 2))
    fitted = np.append(distinct, np.nan)[positions]

    edges = bands.edges or [0.0]
    ends = np.array([edges[0] - 2, *bands.edges, edges[-1] + 2])
    return np.where(is_empty, (ends[:-1] + ends[1:]) / 2, fitted)


def _ranges(bands: Bands, distinct: Array) -> tuple[Array, Array]:
    """Return the least and the greatest value in each band; NaN in an empty one."""
    lowest, highest = np.full((2, len(bands)), np.nan)
    band = bands.band_of(distinct)
    np.fmin.at(lowest, band, distinct)
    np.fmax.at(highest, band, distinct)
    return lowest, highest


def _round_cut(lowest: float, highest: float) -> float:
    """Return the number with the fewest digits in the middle half of a range."""
    middle = (lowest + highest) / 2
    for digits in range(1, 16):
        cut = float(f"{middle:.{digits}g}")
        if abs(cut - middle) <= (highest - lowest) / 4:
            return cut
    return float(middle)
