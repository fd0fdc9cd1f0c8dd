"""A panel whose blocks are held by Dask's workers, with one ordinary `Panel` for each partition.

The rows stay with the workers. Only functions go out to them, and only sums come back.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg

from credmodels._types import Array, Values
from credmodels.data.formula.basis import (
    Basis,
    basis_from_root,
    find_basis,
    null_space,
    stack,
    triangle,
)
from credmodels.data.formula.design import Coding, Design
from credmodels.data.partitioned.tasks import gather, lazily
from credmodels.data.portfolio import Portfolio
from credmodels.distributions.kernels.base import Kernel
from credmodels.errors import DataError
from credmodels.models.mixed.engine.blocks import Block, Combiner, Panel, add_by_entry
from credmodels.models.mixed.engine.heterogeneity import Heterogeneity

#: The bytes of design matrix that all the partitions together keep between iterations.
_CACHE = 2**29
#: At most this many cells may come to the client, to be searched for a class without claims.
_MOST_CELLS = 10**6

#: A function that gives the claims of each of a block's rows. Its result broadcasts to (T, R).
RowClaims = Callable[[Block], Array]


def panel_of(
    kernel: Kernel,
    variation: Heterogeneity | None,
    share: float,
    rows: Portfolio,
    basis: Basis | None = None,
) -> Panel:
    """Build one partition's panel, which may use this ``share`` of the cache of design matrices.

    The panel serves only for sums, so it drops each row's cell and each risk's slot.
    """
    extra = None if variation is None else variation.extra(rows)
    panel = Panel(rows, kernel, basis, extra)
    panel.design = replace(panel.design, cell=np.zeros(0, dtype=int))
    panel.slot = np.zeros(0, dtype=int)
    panel.cache_room = int(_CACHE * share)
    return panel


class RemotePanel(Panel):
    """A panel without blocks of its own. It offers `total`, and the methods that are built on it.

    ``held`` has Dask's handle on each partition's `Panel`. The ``design`` is None, unless some
    class has no claims; it then holds only the few cells that show which class that is.
    """

    def __init__(self, held: Iterable[Any], coding: Coding, claims: RowClaims) -> None:
        self._partitions = held
        counts = gather(lazily(_count_partition, held))
        self.risks, self.size, n_truncated = np.sum(counts, axis=0)
        self.truncated = bool(n_truncated)
        self.basis, self.design = self._find_basis(coding, claims)

    def total(
        self,
        function: Callable[[Block, Array], Values],
        add: Combiner = np.add,
        design: bool = True,
    ) -> Any:
        """Compute `Panel.total` on each worker, and combine the partitions' results."""
        task = partial(_total_of_partition, self.basis, function, add, design)
        return add_by_entry(gather(lazily(task, self._partitions)), add)

    def _find_basis(self, coding: Coding, claims: RowClaims) -> tuple[Basis, Any]:
        """Do what `find_basis` does, without bringing the whole design to the client.

        Return the basis, and the design of the cells that decided it if some class has no claims.
        """
        triangles = gather(lazily(partial(_claims_triangle, claims), self._partitions))
        roots, claim_totals = zip(*triangles, strict=True)
        root = functools.reduce(stack, roots) / np.sqrt(sum(claim_totals))
        basis = basis_from_root(root)
        if basis is not None:
            return basis, None

        # The cells with claims leave some combination of the coefficients undetermined.
        task = partial(_deciding_cells, claims, null_space(root))
        by_partition = gather(lazily(task, self._partitions))
        columns = [np.concatenate(parts) for parts in zip(*by_partition, strict=True)]
        *factor_values, has_claims = columns
        n_cells = len(has_claims)
        if n_cells > _MOST_CELLS:
            raise DataError(
                "Some class has no claims, and too many rows to examine. Merge its level."
            )
        design = Design(coding, factor_values, np.arange(n_cells), n_cells)
        return find_basis(design, has_claims), design


def _count_partition(panel: Panel) -> tuple[float, int, bool]:
    """Return a partition's number of risks, its number of rows, and whether it has deductibles."""
    return panel.risks, panel.size, panel.truncated


def _total_of_partition(
    basis: Basis, function: Callable[..., Values], add: Combiner, design: bool, panel: Panel
) -> Any:
    """Return one partition's `Panel.total`, in the basis of the whole portfolio."""
    panel.basis = basis
    return panel.total(function, add, design)


def _claims_by_cell(claims: RowClaims, panel: Panel) -> Array:
    """Return a partition's claims in each cell of its design."""
    totals = np.zeros(panel.design.n_cells)
    for block in panel.blocks:
        row_claims = np.broadcast_to(claims(block), block.offset.shape)
        totals[block.cells] += block.to_cells(block.rows.weigh(row_claims))
    return totals


def _claims_triangle(claims: RowClaims, panel: Panel) -> tuple[Array, float]:
    """Return a triangular R with ``R'R = X'diag(claims)X`` for a partition, and its claims."""
    cell_claims = _claims_by_cell(claims, panel)
    total_claims = cell_claims.sum()
    # `triangle` scales the weights to sum to one. That is undone so that partitions can be joined.
    return triangle(panel.design, cell_claims) * np.sqrt(total_claims), total_claims


def _deciding_cells(claims: RowClaims, null: Array, panel: Panel) -> list[Array]:
    """Return the cells of a partition that decide which classes have no claims.

    These are a few cells with claims whose design rows span those of all the cells with claims, and
    every cell without claims that lies outside the span. The columns of ``null`` are the directions
    that the whole portfolio's cells with claims leave undetermined.

    The result holds each factor's values in these cells, and last a one for each cell with claims.
    """
    cell_claims = _claims_by_cell(claims, panel)
    design = panel.design
    spanning = np.zeros(0, dtype=int)
    outside_span = []
    for cells, matrix in design.chunks():
        # A product counts as zero if it is tiny beside the terms that it is the sum of.
        is_nonzero = np.abs(matrix @ null) > 1e-7 * (np.abs(matrix) @ np.abs(null))
        outside_span.append(cells[(cell_claims[cells] == 0) & is_nonzero.any(axis=1)])

        candidates = np.concatenate([spanning, cells[cell_claims[cells] > 0]])
        if candidates.size:
            # QR with pivoting puts first a set of cells that spans the rest.
            _, pivots = linalg.qr(design.matrix(candidates).T, mode="r", pivoting=True)
            spanning = candidates[pivots[: design.width]]

    chosen = np.concatenate([spanning, *outside_span])
    factor_values = [values[chosen] for values in design.values]
    has_claims = (cell_claims[chosen] > 0).astype(float)
    return [*factor_values, has_claims]
