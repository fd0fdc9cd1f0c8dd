"""The fixed point of an iteration, by Anderson's (1965) mixing."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from credmodels._types import Array
from credmodels.estimation.fitting.optimiser import Report


class FixedPoint(NamedTuple):
    """Where an iteration ended. ``state`` is what its last pass returned."""

    state: Array
    passes: int
    converged: bool


def fixed_point(
    one_pass: Callable[[Array], Array],
    state: Array,
    maxiter: int,
    tolerance: float,
    report: Report | None = None,
    memory: int = 10,
) -> FixedPoint:
    """Repeat a pass until it moves no element of the state by the tolerance.

    Each pass starts from that mixture of the last ``memory`` results whose moves most nearly
    cancel. Plain repetition would take thousands of passes for a term that is constant within
    credible groups.
    """
    results: list[Array] = []
    moves: list[Array] = []
    smallest = np.inf
    for passes in range(1, maxiter + 1):
        result = one_pass(state)
        size = np.abs(result - state).max()
        if report:
            report(passes, size, result)
        if not np.isfinite(size):
            return FixedPoint(result, passes, False)
        if size < tolerance:
            return FixedPoint(result, passes, True)
        if size >= 3 * smallest:
            # A variance that reaches zero is a kink, across which the past misleads.
            results.clear()
            moves.clear()
        smallest = min(size, 3 * smallest)
        results = [*results[-memory:], result]
        moves = [*moves[-memory:], result - state]
        shares = np.linalg.lstsq(np.diff(moves, axis=0).T, moves[-1], rcond=1e-10)[0]
        leap = shares @ np.diff(results, axis=0)
        # The state is on a log scale, where a leap of more than one is not to be trusted.
        state = result - leap / max(1, np.abs(leap).max())
    return FixedPoint(result, maxiter, False)
