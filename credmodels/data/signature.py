"""Sums that tell whether two fits had the same columns, in any order and without the rows."""

from typing import Any

import numpy as np

from credmodels._types import Array, State
from credmodels.data.portfolio import Portfolio


def features(values: Array) -> Array:
    """Three functions of a column, of which the last two stay modest under a heavy tail."""
    size = np.abs(values)
    return np.array([values, np.sqrt(size), size / (1 + size)])


def signature(rows: Portfolio, y: Array, roles: dict[str, Array]) -> State:
    """For each column of the design, each role and each grouping, its sums against ``y``."""
    copies = rows.get("freq_weights", 1)
    against = copies * np.vstack([np.ones(len(y)), features(y)[1:]])
    columns = np.array([rows.design.sum(each) for each in against])
    totals = rows.design.totals(copies)
    squares = sum(totals[cells] @ matrix**2 for cells, matrix in rows.design.chunks())
    groups = []
    for level in rows.crossed + rows.groupings:
        sums = np.array([level.sum(each) for each in against])
        groups.append([len(level.labels), *(sums**2).sum(axis=1), np.sqrt(sums[1]).sum()])
    return {
        "columns": np.vstack([columns, squares]).T,
        "roles": {
            role: (features(np.where(np.isinf(values), -1, values)) @ against.T).ravel()
            for role, values in roles.items()
        },
        "exposures": exposures(rows),
        "groups": np.array(groups, dtype=float).reshape(len(groups), 5),
    }


def exposures(rows: Portfolio) -> list[Array | None]:
    """For each factor of every formula, the volume at each of its levels; None for a number."""
    volumes: list[Array | None] = []
    for design in (rows.design, *rows.sides.values()):
        totals = design.totals(rows.weights * rows.volume)
        for factor, codes in zip(design.coding.factors, design.values, strict=True):
            levels = factor.levels
            volumes.append(None if levels is None else np.bincount(codes, totals, len(levels)))
    return volumes


def same(first: Array, second: Array) -> bool:
    """Whether two sets of sums differ by rounding alone."""
    return bool(np.allclose(first, second, rtol=1e-9, atol=1e-11 * np.abs(first).max(initial=0)))


def among(some: Array, others: Array) -> bool:
    """Whether each of some columns' sums is that of one of the others."""
    return all(any(same(each, other) for other in others) for each in some)


def added(first: Any, second: Any) -> Any:
    """The sums of two sets of whole risks together."""
    if isinstance(first, dict):
        return {name: added(each, second[name]) for name, each in first.items()}
    if isinstance(first, list):
        return list(map(added, first, second))
    return None if first is None else first + second
