"""A panel whose blocks lie with Dask's workers. Only functions and their sums travel."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg

from credmodels._types import Array, Values
from credmodels.data.formula.basis import Basis, find_basis, null_space, of_root, stack, triangle
from credmodels.data.formula.design import Coding, Design
from credmodels.data.partitioned.tasks import gather, lazily
from credmodels.data.portfolio import Portfolio
from credmodels.distributions.kernels.base import Kernel
from credmodels.errors import DataError
from credmodels.models.mixed.engine.blocks import Block, Panel
from credmodels.models.mixed.engine.heterogeneity import Heterogeneity

#: Bytes of design matrix that all the partitions together keep between iterations.
_CACHE = 2**29
#: Cells without claims that may come to the client, to be searched for a class that has none.
_MOST_CELLS = 10**6


def panel_of(
    kernel: Kernel,
    variation: Heterogeneity | None,
    share: float,
    rows: Portfolio,
    basis: Basis | None = None,
) -> Panel:
    """One partition's blocks, without what only its rows would need."""
    panel = Panel(rows, kernel, basis, variation.extra(rows) if variation else None)
    panel.design, panel.slot = replace(panel.design, cell=np.zeros(0, int)), np.zeros(0, int)
    panel.room = int(_CACHE * share)
    return panel


def _total(
    basis: Basis, function: Callable[..., Values], add: Any, design: bool, panel: Panel
) -> Any:
    panel.basis = basis
    return panel.total(function, add, design)


class RemotePanel(Panel):
    """It has a `total`, and all that follows from that, but no blocks of its own."""

    def __init__(self, held: list[Any], coding: Coding, claims: Callable[[Block], Array]) -> None:
        self._held = held
        facts = gather(lazily(lambda each: (each.risks, each.size, each.truncated), held))
        self.risks, self.size, truncated = np.sum(facts, axis=0)
        self.truncated = bool(truncated)
        self.basis, self.design = self._find_basis(coding, claims)

    def total(
        self, function: Callable[[Block, Array], Values], add: Any = np.add, design: bool = True
    ) -> Any:
        parts = gather(lazily(partial(_total, self.basis, function, add, design), self._held))
        return functools.reduce(lambda a, b: list(map(add, a, b)), parts)

    def _find_basis(self, coding: Coding, claims: Callable[[Block], Array]) -> tuple[Basis, Any]:
        """As `find_basis`, with a design of the few cells that decide it if a class is empty."""
        roots, totals = zip(*gather(lazily(partial(_root, claims), self._held)), strict=True)
        root = functools.reduce(stack, roots) / np.sqrt(sum(totals))
        if regular := of_root(root):
            return regular, None
        parts = gather(lazily(partial(_telling, claims, null_space(root)), self._held))
        *values, weights = (np.concatenate(each) for each in zip(*parts, strict=True))
        if len(weights) > _MOST_CELLS:
            raise DataError(
                "Some class has no claims, and too many rows to examine. Merge its level."
            )
        design = Design(coding, values, np.arange(len(weights)), len(weights))
        return find_basis(design, weights), design


def _claims_by_cell(claims: Callable[[Block], Array], panel: Panel) -> Array:
    totals = np.zeros(panel.design.n_cells)
    for block in panel.blocks:
        totals[block.cells] += block.to_cells(block.rows.weigh(claims(block) + 0 * block.offset))
    return totals


def _root(claims: Callable[[Block], Array], panel: Panel) -> tuple[Array, float]:
    weights = _claims_by_cell(claims, panel)
    return triangle(panel.design, weights) * np.sqrt(weights.sum()), weights.sum()


def _telling(claims: Callable[[Block], Array], null: Array, panel: Panel) -> list[Array]:
    """Cells with claims that span all such, and those without that leave that span."""
    weights, design, chosen = _claims_by_cell(claims, panel), panel.design, []
    spanning = np.zeros(0, dtype=int)
    for cells, matrix in design.chunks():
        moves = np.abs(matrix @ null) > 1e-7 * (np.abs(matrix) @ np.abs(null))
        chosen.append(cells[(weights[cells] == 0) & moves.any(axis=1)])
        if (some := np.r_[spanning, cells[weights[cells] > 0]]).size:
            spanning = some[
                linalg.qr(design.matrix(some).T, mode="r", pivoting=True)[1][: design.width]
            ]
    cells = np.concatenate([spanning, *chosen])
    return [*(each[cells] for each in design.values), 1.0 * (weights[cells] > 0)]
