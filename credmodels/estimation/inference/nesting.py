"""Decide whether the likelihoods of two fits can be compared.

There are three questions. `require_same_data` asks whether the fits had the same responses.
`likelihood_kinds` asks whether their likelihoods measure the same thing. `nesting_position` asks
whether one fit is a special case of the other, as a likelihood-ratio test needs.

The answers come from the data and not from the columns' names, because two columns with one name
may hold different values. A fit without its rows still has the sums of `data.signature`.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from credmodels._types import Array, State
from credmodels.data.formula.basis import find_basis, regress
from credmodels.data.formula.design import Design
from credmodels.data.formula.shrunk import refuse_shrunk
from credmodels.data.grouping import Grouping
from credmodels.data.signature import among, same
from credmodels.data.values.columns import combine
from credmodels.distributions.shapes import Position
from credmodels.errors import ComparisonWarning, DataError, warn
from credmodels.estimation.model import Model
from credmodels.estimation.results import Results

_COLUMNS_DIFFER = "the second's terms cannot give all that the first's can"
_GROUPS_DIFFER = "they group the rows differently"
_OFFSETS_DIFFER = "they differ in their exposure or offset"
#: A vector lies in the span of a design if no residual from its regression on it exceeds this.
_SPAN_TOLERANCE = 1e-6


def require_same_data(fits: Mapping[Any, Results]) -> None:
    """Raise a `DataError` unless all the fits had the same responses."""
    (first_name, first), *others = fits.items()
    for name, other in others:
        difference = _difference_in_data(first, other)
        if difference is not None:
            raise DataError(
                f"{first_name} and {name} were fitted to different data: {difference}. Fit both to "
                "the same rows, dropping first those that either has missing values in."
            )


def _difference_in_data(first: Results, second: Results) -> str | None:
    """Say how the responses of two fits differ, or return None if they are the same."""
    if not np.isclose(first.nobs, second.nobs, rtol=1e-12, atol=0):
        return f"they have {first.nobs:.12g} and {second.nobs:.12g} rows"
    # A model has one set of sums for each form of its response. Any two forms may match.
    for first_sums in first.model._fingerprints:
        rounding = 1e-12 * first_sums[1] ** 2 / first.nobs
        for second_sums in second.model._fingerprints:
            if np.allclose(first_sums, second_sums, rtol=1e-10, atol=rounding):
                return None
    return "their responses differ"


def likelihood_kinds(fits: Mapping[Any, Results]) -> Array:
    """Describe what each fit's likelihood measures. Fits with equal descriptions are comparable.

    Under other weights, deductibles or limits, a likelihood measures something else. The
    description then names the first fit that had those weights, deductibles or limits.
    """
    kinds = []
    # For each measure, the first fit of each kind, by its name.
    examples_by_measure: dict[str, dict[Hashable, Results]] = {}
    for name, fit in fits.items():
        examples = examples_by_measure.setdefault(fit._measure, {})
        alike = (other for other, example in examples.items() if not _differing_roles(fit, example))
        example_name = next(alike, name)
        examples.setdefault(example_name, fit)

        first_of_measure = next(iter(examples.values()))
        roles = _differing_roles(fit, first_of_measure)
        if roles:
            kinds.append(f"{fit._measure}, with the {' and '.join(roles)} of {example_name}")
        else:
            kinds.append(fit._measure)
    return np.array(kinds)


def _differing_roles(first: Results, second: Results) -> list[str]:
    """List the roles that change what a likelihood measures, and that differ between two fits."""
    if first is second or first.model._response.is_count:
        return []
    first_sums = first.model._signature
    second_sums = second.model._signature
    if first_sums is None or second_sums is None:
        return []
    first_roles = first_sums["roles"]
    second_roles = second_sums["roles"]
    shared = first_roles.keys() & second_roles.keys() & {"weights", "deductible", "limit"}
    return [role for role in sorted(shared) if not same(first_roles[role], second_roles[role])]


def nesting_position(small: Results, large: Results) -> Position:
    """Say where the smaller fit lies among the parameters of the larger one.

    Raise a `DataError` if a likelihood ratio cannot test the one against the other.
    """
    for fit in (small, large):
        refuse_shrunk(
            fit.model._layout.coding.shrunk,
            "in a likelihood-ratio test, as its effects do not maximise the likelihood and no "
            "chi-square law holds",
            "Use compare(), which counts effective degrees of freedom, or backtest().",
        )
    if not all(fit._by_likelihood and fit.converged for fit in (small, large)):
        raise DataError("A likelihood-ratio test needs converged maximum-likelihood fits.")
    if small._measure != large._measure:
        raise DataError(f"The likelihoods differ in kind: {small._measure}, and {large._measure}.")
    if large.k_params <= small.k_params:
        raise DataError("The second model must be the larger one, with more parameters.")

    # If the smaller model's risks do not differ, then neither their grouping nor the number of
    # quadrature nodes affects its likelihood.
    position, risks_differ = large._contains(small)
    if position is None:
        raise _not_nested("the first is not a special case of the second")
    obstacle = _obstacle_to_nesting(small.model, large.model, risks_differ)
    if obstacle is not None:
        raise _not_nested(obstacle)

    small_nodes = small._fit.options.n_quad
    large_nodes = large._fit.options.n_quad
    if risks_differ and small_nodes != large_nodes:
        raise DataError(
            f"The likelihoods are approximated differently, with n_quad={small_nodes} and "
            f"{large_nodes}, so their difference is partly the approximation's error. "
            "Fit both without n_quad."
        )
    return position


def _not_nested(reason: str) -> DataError:
    return DataError(f"The models are not nested: {reason}. Use compare() to rank them.")


def _obstacle_to_nesting(small: Model, large: Model, groups_matter: bool) -> str | None:
    """Say why the smaller model's data are not nested in the larger's, or return None if they are.

    ``groups_matter`` says whether the smaller model's groups affect its likelihood.
    """
    small_sums = small._signature
    large_sums = large._signature
    if small_sums is None or large_sums is None:
        return _obstacle_by_names(small, large, groups_matter)

    # The offsets are checked later, because the larger model's terms may make up their difference.
    shared_roles = small_sums["roles"].keys() & large_sums["roles"].keys()
    for role in sorted(shared_roles - {"offset"}):
        if not same(small_sums["roles"][role], large_sums["roles"][role]):
            return f"they differ in their {role}"

    order = _row_order(small, large)
    if groups_matter and not _same_groups(small, large, order):
        return _GROUPS_DIFFER
    if order is None:
        return _obstacle_by_sums(small, large)
    return _obstacle_by_rows(small, large, order)


def _obstacle_by_rows(small: Model, large: Model, order: Array) -> str | None:
    """Check that the larger design spans the smaller one, and any difference between the offsets.

    ``order`` is the result of `_row_order`.
    """
    small_design = small._portfolio.design
    large_design = large._portfolio.design
    # One regression tests all the columns, because a random combination of them lies in the span
    # only if they all do. The basis gives that combination a length of about one.
    random_weights = np.random.default_rng(0).normal(size=small_design.width)
    direction = find_basis(small_design).matrix @ random_weights
    if not _lies_in_span(small_design.dot(direction)[order], large_design):
        return _COLUMNS_DIFFER

    if "offset" in _sums(small)["roles"]:
        offset_gap = small._conditions()["offset"][order] - large._conditions()["offset"]
        if not _lies_in_span(offset_gap, large_design):
            return _OFFSETS_DIFFER
    return None


def _lies_in_span(values: Array, design: Design) -> bool:
    _, largest_residual = regress(design, values)
    return not largest_residual > _SPAN_TOLERANCE


def _obstacle_by_sums(small: Model, large: Model) -> str | None:
    """Check by their sums that the offsets are equal, and that the larger model has each column."""
    small_sums = _sums(small)
    large_sums = _sums(large)
    no_offset = np.zeros(1)
    small_offset = small_sums["roles"].get("offset", no_offset)
    large_offset = large_sums["roles"].get("offset", no_offset)
    if not same(small_offset, large_offset):
        return _OFFSETS_DIFFER
    if _has_only_intercept(small) and large.k_constant:
        return None
    if among(small_sums["columns"], large_sums["columns"]):
        return None
    return f"{_COLUMNS_DIFFER}, as far as can be told without the same rows in both"


def _obstacle_by_names(small: Model, large: Model, groups_matter: bool) -> str | None:
    """Judge by the columns' names and the numbers of risks, for a fit saved without its sums."""
    small_risk_counts = set(small._data.summary.risks)
    large_risk_counts = set(large._data.summary.risks)
    if groups_matter and not small_risk_counts <= large_risk_counts:
        return _GROUPS_DIFFER
    has_all_names = set(small.exog_names) <= set(large.exog_names)
    if not (has_all_names or _has_only_intercept(small)):
        return _COLUMNS_DIFFER
    warn(
        "One of the models was saved without the sums that identify its columns, so the nesting "
        "is judged by names alone. Fit it again to have that checked.",
        ComparisonWarning,
    )
    return None


def _sums(model: Model) -> State:
    """Return the signature of a model that is known to have one."""
    assert model._signature is not None
    return model._signature


def _has_only_intercept(model: Model) -> bool:
    return model._data.summary.baseline == [1.0]


def _row_order(small: Model, large: Model) -> Array | None:
    """Return, for each row of the larger model, its position in the smaller one.

    The rows are matched by their index labels or, failing that, by their positions. The result is
    None if a model no longer holds its rows, or if neither match gives equal responses.
    """
    small_rows = small._data.rows
    large_rows = large._data.rows
    if small_rows is None or large_rows is None or len(small_rows.y) != len(large_rows.y):
        return None

    orders = []
    if small_rows.index.is_unique and not small_rows.index.equals(large_rows.index):
        orders.append(small_rows.index.get_indexer(large_rows.index))
    orders.append(np.arange(len(small_rows.y)))

    for order in orders:
        if order.min() < 0:
            continue
        responses = zip(small._responses(), large._responses(), strict=True)
        if all(np.allclose(first[order], second, rtol=1e-12) for first, second in responses):
            return order
    return None


def _same_groups(small: Model, large: Model, order: Array | None) -> bool:
    """Tell whether each grouping of the smaller model is also a grouping of the larger one."""
    # Each grouping has a row of sums, which starts with its number of risks.
    small_sums = _sums(small)["groups"]
    large_sums = _sums(large)["groups"]
    if len(small_sums) == 0:
        # Each row is its own risk, so the same must hold in the larger model's innermost grouping.
        return len(large_sums) == 0 or large_sums[-1, 0] == large.nobs
    if order is None:
        return among(small_sums, large_sums)

    small_rows = small._portfolio
    large_rows = large._portfolio
    large_nested = large_rows.groupings if large_rows.groupings else [large_rows.risks]
    large_groupings = large_nested + large_rows.crossed
    for grouping in small_rows.groupings + small_rows.crossed:
        if not any(_divide_alike(grouping, other, order) for other in large_groupings):
            return False
    return True


def _divide_alike(small: Grouping, large: Grouping, order: Array) -> bool:
    """Tell whether two groupings divide the rows in the same way, whatever their labels."""
    if len(small.labels) != len(large.labels):
        return False
    # They do if dividing the rows by both groupings at once makes no further groups.
    _, row_of_each_pair = combine([small.codes[order], large.codes], len(order))
    return len(row_of_each_pair) == len(small.labels)
