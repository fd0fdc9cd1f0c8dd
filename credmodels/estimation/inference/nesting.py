"""Whether one fit is a special case of another. Names are no evidence of that."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from credmodels._types import Array
from credmodels.data.formula.basis import find_basis, regress
from credmodels.data.portfolio import Portfolio
from credmodels.data.signature import among, same
from credmodels.data.values.columns import combine
from credmodels.distributions.shapes import Position
from credmodels.errors import ComparisonWarning, DataError, warn
from credmodels.estimation.results import Results

_COLUMNS = "the second's terms cannot give all that the first's can"
_GROUPS = "they group the rows differently"


def position_in(small: Results, large: Results) -> Position:
    """Where the first fit lies in the second. Refuse fits that a likelihood ratio cannot test."""
    if not all(each._by_likelihood and each.converged for each in (small, large)):
        raise DataError("A likelihood-ratio test needs converged maximum-likelihood fits.")
    if small._measure != large._measure:
        raise DataError(f"The likelihoods differ in kind: {small._measure}, and {large._measure}.")
    if large.k_params <= small.k_params:
        raise DataError("The second model must be the larger one, with more parameters.")
    # Where risks do not differ, neither their grouping nor the mesh that integrates them matters.
    found, varies = large._contains(small)
    why: str | None = "the first is not a special case of the second"
    if found is None or (why := _obstacle(small.model, large.model, varies)):
        raise DataError(f"The models are not nested: {why}. Use compare() to rank them.")
    nodes = [each._fit.options.n_quad for each in (small, large)]
    if varies and nodes[0] != nodes[1]:
        raise DataError(
            f"The likelihoods are approximated differently, with n_quad={nodes[0]} and {nodes[1]}, "
            "so their difference is partly the approximation's error. Fit both without n_quad."
        )
    return found


def _obstacle(small: Any, large: Any, grouped: bool) -> str | None:
    """Why the first model's data are not nested in the second's, if they are not.

    ``grouped`` says whether the first model's groups matter to its likelihood.
    """
    ours, theirs = small._signature, large._signature
    if ours is None or theirs is None:
        return _by_names(small, large, grouped)
    for role in sorted(ours["roles"].keys() & theirs["roles"].keys() - {"offset"}):
        if not same(ours["roles"][role], theirs["roles"][role]):
            return f"they differ in their {role}"
    order = _row_order(small, large)
    if grouped and not _same_groups(small, large, order):
        return _GROUPS
    offsets = [each["roles"].get("offset", np.zeros(1)) for each in (ours, theirs)]
    if order is None:
        if not same(*offsets):
            return "they differ in their exposure or offset"
        constant = small._data.summary.baseline == [1.0] and large.k_constant
        if constant or among(ours["columns"], theirs["columns"]):
            return None
        return f"{_COLUMNS}, as far as can be told without the same rows in both"
    inner, outer = small._data.rows.design, large._data.rows.design
    # A random direction lies in the span only if all do. The basis gives it a length of one.
    direction = find_basis(inner).matrix @ np.random.default_rng(0).normal(size=inner.width)
    if regress(outer, inner.dot(direction)[order])[1] > 1e-6:
        return _COLUMNS
    if "offset" in ours["roles"]:
        gap = small._conditions()["offset"][order] - large._conditions()["offset"]
        if regress(outer, gap)[1] > 1e-6:
            return "they differ in their exposure or offset"
    return None


def _row_order(small: Any, large: Any) -> Array | None:
    """For each row of the larger model, that of the smaller, if they hold the same rows."""
    ours, theirs = small._data.rows, large._data.rows
    if ours is None or theirs is None or len(ours.y) != len(theirs.y):
        return None
    orders = [np.arange(len(ours.y))]
    if ours.index.is_unique and not ours.index.equals(theirs.index):
        orders.insert(0, ours.index.get_indexer(theirs.index))
    for order in orders:
        pairs = zip(small._responses(), large._responses(), strict=True)
        if order.min() >= 0 and all(np.allclose(a[order], b, rtol=1e-12) for a, b in pairs):
            return order
    return None


def _same_groups(small: Any, large: Any, order: Array | None) -> bool:
    ours, theirs = small._signature["groups"], large._signature["groups"]
    if not len(ours):
        # Each row is its own risk.
        return not len(theirs) or theirs[-1, 0] == large.nobs
    if order is None:
        return among(ours, theirs)
    rows: Portfolio = large._data.rows
    return all(
        any(
            len(level.labels)
            == len(other.labels)
            == len(combine([level.codes[order], other.codes], len(order))[1])
            for other in (rows.groupings or [rows.risks]) + rows.crossed
        )
        for level in small._data.rows.groupings + small._data.rows.crossed
    )


def _by_names(small: Any, large: Any, grouped: bool) -> str | None:
    if grouped and not set(small._data.summary.risks) <= set(large._data.summary.risks):
        return _GROUPS
    if not (
        set(small.exog_names) <= set(large.exog_names) or small._data.summary.baseline == [1.0]
    ):
        return _COLUMNS
    warn(
        "One of the models was saved without the sums that identify its columns, so the nesting "
        "is judged by names alone. Fit it again to have that checked.",
        ComparisonWarning,
    )
    return None


# Whether fits are to the same data, and whether their likelihoods measure the same thing.


def require_same_data(fits: Mapping[Any, Results]) -> None:
    """Refuse fits whose responses differ."""
    (first_name, first), *others = fits.items()
    for name, other in others:
        if not np.isclose(first.nobs, other.nobs, rtol=1e-12, atol=0):
            why = f"they have {first.nobs:.12g} and {other.nobs:.12g} rows"
        elif not any(
            np.allclose(a, b, rtol=1e-10, atol=1e-12 * a[1] ** 2 / first.nobs)
            for a in first.model._fingerprints
            for b in other.model._fingerprints
        ):
            why = "their responses differ"
        else:
            continue
        raise DataError(
            f"{first_name} and {name} were fitted to different data: {why}. Fit both to the same "
            "rows, dropping first those that either has missing values in."
        )


def likelihood_kinds(fits: Mapping[Any, Results]) -> Array:
    """What each likelihood is of. Under other weights or another cover, it is of something else."""
    kinds, seen = [], dict[str, list[tuple[Any, Results]]]()
    for name, fit in fits.items():
        earlier = seen.setdefault(fit._measure, [])
        first = next((other for other, each in earlier if not _other_terms(fit, each)), name)
        if first == name:
            earlier.append((name, fit))
        roles = _other_terms(fit, earlier[0][1])
        kinds.append(f"{fit._measure}, with the {roles} of {first}" if roles else fit._measure)
    return np.array(kinds)


def _other_terms(first: Results, second: Results) -> str:
    """The roles that change what a likelihood measures, and differ between two fits."""
    if first is second or first.model._response.is_count:
        return ""
    ours, theirs = first.model._signature, second.model._signature
    if ours is None or theirs is None:
        return ""
    shared = ours["roles"].keys() & theirs["roles"].keys() & {"weights", "deductible", "limit"}
    return " and ".join(r for r in sorted(shared) if not same(ours["roles"][r], theirs["roles"][r]))
