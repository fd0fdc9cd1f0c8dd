"""What a portfolio's claims cost up to each limit."""

import numpy as np
import pandas as pd

from .._types import Values
from ..estimation.view import View

#: Rows enough to stand for the portfolio's mix of classes.
_ROWS = 1000


def limit_table(view: View, limits: Values = None) -> pd.DataFrame:
    """By limit: the fitted ``lev`` of a claim, the ``observed`` one, the ``ilf`` over the first
    limit, and the fitted and observed shares of claims above it."""
    rows = view.rows
    each, copies = rows.y / rows.get("counts", 1), rows.weights * rows.volume
    if limits is None:
        steps = np.outer(10.0 ** np.arange(-6, 15), [1, 2.5, 5]).ravel()
        limits = steps[
            (steps > max(np.quantile(each, 0.75), rows.get("deductible", 0).max()))
            & (steps < 10 * each.max())
        ][:12]
    # Evenly through the claims in order of their scale, so that dear classes have their share.
    order = np.argsort(
        rows.design.dot(view.results.params.to_numpy()[: rows.design.width]) + rows.known,
        kind="stable",
    )
    at = order[
        np.searchsorted(np.cumsum(copies[order]), (np.arange(_ROWS) + 0.5) / _ROWS * copies.sum())
    ]
    at, shares = np.unique(at, return_counts=True)
    some, found = rows.take(at), []
    single, floor = (rows.get("counts", 1) == 1).all(), rows.get("deductible", 0).max()
    for limit in limits:
        lev, beyond = (np.average(view.capped(some, limit * e), weights=shares) for e in (1, 1.001))
        seen = single and limit <= rows.get("limit", np.inf).min()
        own = [
            np.average(e, weights=copies) if seen else np.nan
            for e in (np.minimum(each, limit), each > limit)
        ]
        found.append(
            [lev, own[0], (beyond - lev) / (0.001 * limit) if limit > floor else np.nan, own[1]]
        )
    table = pd.DataFrame(
        found, pd.Index(limits, name="limit"), ["lev", "observed", "above", "observed_above"]
    )
    table.insert(1, "ilf", table["lev"] / table["lev"].iloc[0])
    return table
