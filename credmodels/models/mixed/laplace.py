"""The likelihood under a given number of nodes, for reproducing other software."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._types import Array
from ...data.portfolio import Portfolio
from ...distributions.finite import PointLaw
from ...distributions.laws import LognormalLaw
from ...distributions.terms import Mesh
from ...estimation.objective import Objective
from ...estimation.optimiser import Point
from .search import Mixed


def approximated(exact: Mixed, rows: Portfolio, nodes: int) -> Objective | None:
    """With several groupings, one node is Laplace's method on all the lognormal ones at once."""
    kernel = exact.kernel
    if not rows.outer or (nodes > 1 and not rows.crossed):
        coarse = replace(exact, mesh=Mesh(nodes=nodes, outer=nodes))
        return coarse if kernel.integrates or rows.outer else None
    if nodes > 1:
        return None
    if type(kernel.law) is LognormalLaw and not exact.variation:
        return _Joint(exact, rows)
    return Mixed.of(kernel, rows, exact.basis, exact.further, exact.variation, laplace=True)


class _Joint(Objective):
    """The innermost grouping as a last crossed one, over rows that have no level of their own."""

    def __init__(self, exact: Mixed, rows: Portfolio) -> None:
        self.basis, self.shapes = exact.basis, exact.shapes
        kernel, further = exact.kernel.under(PointLaw()), (*exact.further, exact.shapes[0])
        alone = replace(rows, groupings=[], crossed=[*rows.outer, rows.risks])
        self._inner = Mixed.of(kernel, alone, exact.basis, further)
        self._order = np.r_[
            : self.width, self.width + 1 : self.width + len(self.shapes), self.width
        ]

    def __call__(self, x: Array, derivatives: bool) -> Point:
        point, back = self._inner(x[self._order], derivatives), np.argsort(self._order)
        if not point.gradient.size:
            return point
        return Point(point.value, point.gradient[back], point.hessian[np.ix_(back, back)])

    def starts(self) -> list[Array]:
        return [each[np.argsort(self._order)] for each in self._inner.starts()]

    def contributions(self, x: Array, derivatives: bool) -> tuple[Array, Array]:
        return self._inner.contributions(x[self._order], derivatives)
