"""Summarise a fit's data in a few sums, which tell whether two fits had the same columns.

The sums do not depend on the order of the rows, and can still be compared when the rows are gone.
"""

from typing import Any

import numpy as np

from credmodels._types import Array, State
from credmodels.data.grouping import Grouping
from credmodels.data.portfolio import Portfolio

#: The length of `_grouping_sums`.
_SUMS_PER_GROUPING = 5


def features(values: Array) -> Array:
    """Return ``x``, ``sqrt|x|`` and ``|x| / (1 + |x|)`` for a column x; shape (3, rows).

    The last two stay modest under a heavy tail, so that one large value does not hide the others.
    """
    size = np.abs(values)
    return np.array([values, np.sqrt(size), size / (1 + size)])


def signature(rows: Portfolio, y: Array, roles: dict[str, Array]) -> State:
    """Sum each column of the design, each role and each grouping against the response ``y``.

    Each is summed with three weightings of the rows: the frequency weight times 1, ``sqrt|y|`` and
    ``|y| / (1 + |y|)``. The keys of the result are:

    - ``columns``: each design column's three sums and its sum of squares; shape (columns, 4).
    - ``roles``: for each role, the three sums of each of its three `features`; shape (9,).
    - ``exposures``: the result of `exposures`.
    - ``groups``: `_grouping_sums` for the crossed and then the nested groupings; (groupings, 5).
    """
    freq_weights = rows.get("freq_weights", 1)
    # Shape (3, rows).
    weightings = freq_weights * np.vstack([np.ones(len(y)), features(y)[1:]])

    design = rows.design
    column_sums = np.array([design.sum(weighting) for weighting in weightings])
    cell_weights = design.totals(freq_weights)
    column_squares = sum(cell_weights[cells] @ matrix**2 for cells, matrix in design.chunks())

    role_sums = {}
    for role, values in roles.items():
        # An infinite limit would make every sum infinite, so -1 stands for it.
        finite_values = np.where(np.isinf(values), -1, values)
        role_sums[role] = (features(finite_values) @ weightings.T).ravel()

    groupings = rows.crossed + rows.groupings
    grouping_sums = [_grouping_sums(grouping, weightings) for grouping in groupings]
    return {
        "columns": np.vstack([column_sums, column_squares]).T,
        "roles": role_sums,
        "exposures": exposures(rows),
        "groups": np.array(grouping_sums, dtype=float).reshape(len(groupings), _SUMS_PER_GROUPING),
    }


def _grouping_sums(grouping: Grouping, weightings: Array) -> list[float]:
    """Describe a grouping by five numbers that do not depend on its labels.

    They are the number of risks, the sum of the risks' squared totals of each of the three
    weightings, and the sum of the square roots of their totals of the second weighting.
    """
    # Shape (3, risks).
    risk_totals = np.array([grouping.sum(weighting) for weighting in weightings])
    sums_of_squares = (risk_totals**2).sum(axis=1)
    sum_of_roots = np.sqrt(risk_totals[1]).sum()
    return [len(grouping.labels), *sums_of_squares, sum_of_roots]


def exposures(rows: Portfolio) -> list[Array | None]:
    """Return the volume at each level, for each factor of every formula; None for a numeric one."""
    volumes: list[Array | None] = []
    for design in (rows.design, *rows.sides.values()):
        cell_volumes = design.totals(rows.weights * rows.volume)
        for factor, codes in zip(design.coding.factors, design.values, strict=True):
            levels = factor.levels
            if levels is None:
                volumes.append(None)
            else:
                volumes.append(np.bincount(codes, weights=cell_volumes, minlength=len(levels)))
    return volumes


def same(first: Array, second: Array) -> bool:
    """Tell whether two sets of sums differ by rounding alone."""
    largest = np.abs(first).max(initial=0)
    return bool(np.allclose(first, second, rtol=1e-9, atol=1e-11 * largest))


def among(columns: Array, others: Array) -> bool:
    """Tell whether each of the ``columns`` has the same sums as one of the ``others``."""
    return all(_has_twin(sums, others) for sums in columns)


def _has_twin(sums: Array, others: Array) -> bool:
    return any(same(sums, other) for other in others)


def added(first: Any, second: Any) -> Any:
    """Add the signatures of two sets of rows, entry by entry. No risk may have rows in both."""
    if first is None:
        return None
    if isinstance(first, dict):
        return {name: added(sums, second[name]) for name, sums in first.items()}
    if isinstance(first, list):
        return list(map(added, first, second))
    return first + second
