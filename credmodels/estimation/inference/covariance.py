"""Robust covariances."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import sparse

from credmodels._types import Array, Column
from credmodels.data.portfolio import Portfolio
from credmodels.data.values.columns import align, encode, refuse
from credmodels.errors import DataError, check_choice

COV_TYPES = ("nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster")
AS_HC0 = "As in statsmodels' likelihood models, {} has no small-sample factor, and equals HC0."


def spelt(cov_type: str) -> str:
    """A covariance's name, given in any case."""
    found = {each.lower(): each for each in COV_TYPES}.get(str(cov_type).lower(), cov_type)
    check_choice("cov_type", found, COV_TYPES)
    return found


def find_clusters(
    portfolio: Portfolio, frame: pd.DataFrame | None, cov_type: str, cov_kwds: Mapping | None
) -> Array | None:
    """Check the options, and give each risk's cluster if there are clusters."""
    options = dict(cov_kwds or {})
    given: Column = options.pop("groups", None) if cov_type == "cluster" else None
    if options:
        raise TypeError(
            f"cov_kwds takes only 'groups', with cov_type='cluster'; got {list(options)}."
        )
    if cov_type != "cluster":
        return None
    risks = portfolio.groupings[0] if portfolio.groupings else portfolio.risks
    if given is None:
        if not portfolio.groupings:
            raise DataError("cov_type='cluster' needs cov_kwds={'groups': ...}, or a panel model.")
        codes = portfolio.groupings[0].codes
    elif frame is None or (np.shape(given) == portfolio.y.shape and not hasattr(given, "iloc")):
        codes = encode(align(given, "cov_kwds['groups']", pd.DataFrame(index=portfolio.index)))[0]
    else:
        values = align(given, "cov_kwds['groups']", frame)
        codes = encode(values if portfolio.kept is None else values[portfolio.kept])[0]
    refuse(codes < 0, portfolio.index, "The cluster is missing", "Fill those rows in.")
    clusters = np.empty(len(risks.labels), dtype=int)
    clusters[risks.codes] = codes
    remedy = "A risk's rows are dependent, so each risk must lie in one cluster."
    refuse(clusters[risks.codes] != codes, portfolio.index, "A risk changes cluster", remedy)
    if clusters.max() == 0:
        raise DataError("cov_type='cluster' needs at least two clusters.")
    return clusters


def sandwich(
    bread: Array, scores: Array, slot: Array, portfolio: Portfolio, clusters: Array | None
) -> Array:
    """The robust covariance, from the distinct risks' scores and each risk's ``slot`` in them."""
    copies = np.ones(len(slot)) if portfolio.groupings else portfolio.get("freq_weights", 1)
    influence = scores @ bread
    if clusters is None:
        return (influence.T * np.bincount(slot, copies, len(scores))) @ influence
    sums = (
        sparse.coo_array((copies, (clusters, slot)), (clusters.max() + 1, len(scores))) @ influence
    )
    return sums.T @ sums * small_sample(len(sums), portfolio.nobs, len(bread))


def small_sample(clusters: int, rows: float, parameters: int) -> float:
    """The factor of statsmodels and Stata on a clustered covariance."""
    return clusters / (clusters - 1) * (rows - 1) / max(rows - parameters, 1)
