"""Robust (sandwich) covariances of the estimates, with or without clusters of risks."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import sparse

from credmodels._types import Array, Column
from credmodels.data.portfolio import Portfolio
from credmodels.data.values.columns import align, encode, refuse
from credmodels.errors import DataError, check_choice

COV_TYPES = ("nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster")
#: The summary's note for HC1, HC2 and HC3.
AS_HC0 = "As in statsmodels' likelihood models, {} has no small-sample factor, and equals HC0."


def standard_cov_type(cov_type: str) -> str:
    """Return the entry of `COV_TYPES` that the user named, in upper or lower case."""
    by_lower_case = {name.lower(): name for name in COV_TYPES}
    standard_name = by_lower_case.get(str(cov_type).lower(), cov_type)
    check_choice("cov_type", standard_name, COV_TYPES)
    return standard_name


def find_clusters(
    portfolio: Portfolio, frame: pd.DataFrame | None, cov_type: str, cov_kwds: Mapping | None
) -> Array | None:
    """Check ``cov_kwds``, and return each risk's cluster; None unless the covariance is clustered.

    In a nested model, a risk here is a group of the outermost grouping.
    """
    options = dict(cov_kwds or {})
    groups: Column = None
    if cov_type == "cluster":
        groups = options.pop("groups", None)
    if options:
        raise TypeError(
            f"cov_kwds takes only 'groups', with cov_type='cluster'; got {list(options)}."
        )
    if cov_type != "cluster":
        return None

    cluster_of_row = _cluster_of_rows(portfolio, frame, groups)
    refuse(cluster_of_row < 0, portfolio.index, "The cluster is missing", "Fill those rows in.")

    risks = portfolio.groupings[0] if portfolio.groupings else portfolio.risks
    cluster_of_risk = np.empty(len(risks.labels), dtype=int)
    cluster_of_risk[risks.codes] = cluster_of_row
    changes_cluster = cluster_of_risk[risks.codes] != cluster_of_row
    remedy = "A risk's rows are dependent, so each risk must lie in one cluster."
    refuse(changes_cluster, portfolio.index, "A risk changes cluster", remedy)
    if cluster_of_risk.max() == 0:
        raise DataError("cov_type='cluster' needs at least two clusters.")
    return cluster_of_risk


def _cluster_of_rows(portfolio: Portfolio, frame: pd.DataFrame | None, groups: Column) -> Array:
    """Number each fitted row's cluster from 0, with -1 where the cluster is missing."""
    if groups is None:
        if not portfolio.groupings:
            raise DataError("cov_type='cluster' needs cov_kwds={'groups': ...}, or a panel model.")
        return portfolio.groupings[0].codes

    if frame is None or (np.shape(groups) == portfolio.y.shape and not hasattr(groups, "iloc")):
        # There is one label for each fitted row.
        labels = align(groups, "cov_kwds['groups']", pd.DataFrame(index=portfolio.index))
    else:
        # The labels belong to the user's table, which may have rows that the fit dropped.
        labels = align(groups, "cov_kwds['groups']", frame)
        if portfolio.kept is not None:
            labels = labels[portfolio.kept]
    codes, _ = encode(labels)
    return codes


def sandwich(
    bread: Array, scores: Array, slot: Array, portfolio: Portfolio, clusters: Array | None
) -> Array:
    """Return the robust covariance ``Σ u'u``, summed over the risks or over their clusters.

    A risk's influence on the estimates is ``u = score · bread``, and a cluster's influence is the
    sum of its risks' influences. ``bread`` is the inverse of the information matrix.

    Identical risks share one row of ``scores``, whose shape is (distinct risks, parameters).
    ``slot`` gives each risk's row in it, and ``clusters`` gives each risk's cluster.
    """
    if portfolio.groupings:
        copies = np.ones(len(slot))
    else:
        # Each row is a risk, so a frequency weight is a number of identical risks.
        copies = portfolio.get("freq_weights", 1)
    influence = scores @ bread

    if clusters is None:
        risks_per_slot = np.bincount(slot, weights=copies, minlength=len(scores))
        return (influence.T * risks_per_slot) @ influence

    n_clusters = clusters.max() + 1
    membership = sparse.coo_array((copies, (clusters, slot)), shape=(n_clusters, len(scores)))
    cluster_influence = membership @ influence
    correction = small_sample_factor(len(cluster_influence), portfolio.nobs, len(bread))
    return cluster_influence.T @ cluster_influence * correction


def small_sample_factor(clusters: int, rows: float, parameters: int) -> float:
    """Return the factor by which statsmodels and Stata multiply a clustered covariance.

    With G clusters, N rows and K parameters, it is ``G/(G - 1) · (N - 1)/(N - K)``.
    """
    df_resid = max(rows - parameters, 1)
    return clusters / (clusters - 1) * (rows - 1) / df_resid
