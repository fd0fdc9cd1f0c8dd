"""A sparse symmetric matrix of several sets of unknowns, each with a diagonal block of its own."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from credmodels._types import Array

#: For each pair of sets, the rows, columns and values of its block. Repeated entries add up.
Entries = defaultdict[tuple[int, int], list[tuple[Array, Array, Array]]]
#: Up to this many elements, dense algebra is the faster.
_DENSE = 2**21


@dataclass
class Factorised:
    """``[[D, B], [B', C]]`` by its Schur complement ``C - B'D⁻¹B``, where D is the largest set's.

    The last set is auxiliary: it has no right side, and its solution is not wanted.
    """

    diagonal: Array
    side: Any
    inverse: Callable[[Array], Array]
    logdet: float
    #: Where the largest set lies among the unknowns, and how many of those are wanted.
    largest: slice
    wanted: int

    @classmethod
    def of(cls, entries: Entries, sizes: list[int], ridge: float) -> Factorised | None:
        """The entries plus the identity; None unless that is positive definite."""
        big, starts = int(np.argmax(sizes)), np.cumsum([0, *sizes])
        largest, rest = slice(starts[big], starts[big + 1]), starts[-1] - sizes[big]
        whole = np.r_[np.full(starts[-2], ridge), np.ones(sizes[-1])]
        starts = starts - sizes[big] * (np.arange(len(starts)) > big)
        side, others = [], []
        for (a, b), parts in entries.items():
            i, j, values = (
                np.concatenate(e)
                for e in zip(*(map(np.ravel, np.broadcast_arrays(*p)) for p in parts), strict=True)
            )
            if a == b:
                whole[sum(sizes[:a]) : sum(sizes[: a + 1])] += np.bincount(i, values, sizes[a])
            elif big in (a, b):
                side.append((i, j + starts[b], values) if a == big else (j, i + starts[a], values))
            else:
                others.append((i + starts[a], j + starts[b], values))
        diagonal = whole[largest]
        if not (np.isfinite(whole).all() and diagonal.min() > 0):
            return None
        dense = max(sizes[big], rest) * rest <= _DENSE
        across, upper = (
            _matrix(side, (sizes[big], rest), dense),
            _matrix(others, (rest, rest), dense),
        )
        own = _matrix(
            [(np.arange(rest), np.arange(rest), np.delete(whole, largest))], (rest, rest), dense
        )
        found = _factorise(
            own + upper + upper.T - across.T @ (sparse.diags_array(1 / diagonal) @ across)
        )
        return found and cls(
            diagonal, across, found[0], found[1] + np.log(diagonal).sum(), largest, sum(sizes[:-1])
        )

    def solve(self, right: Array) -> Array:
        """The solution for a vector, or for each column of a matrix."""
        whole = np.zeros((sum(self.side.shape), *right.shape[1:]))
        whole[: self.wanted] = right
        own = (whole[self.largest].T / self.diagonal).T
        rest = self.inverse(np.delete(whole, self.largest, axis=0) - self.side.T @ own)
        own -= ((self.side @ rest).T / self.diagonal).T
        return np.concatenate([rest[: self.largest.start], own, rest[self.largest.start :]])[
            : self.wanted
        ]

    def variances(self) -> Array:
        """The diagonal of the inverse."""
        size = self.side.shape[1]
        own, rest = 1 / self.diagonal, np.empty(size)
        for at in np.array_split(np.arange(size), 1 + size * sum(self.side.shape) // _DENSE):
            columns = self.inverse(1.0 * (np.arange(size)[:, None] == at))
            rest[at] = columns[at, np.arange(len(at))]
            if self.largest.start < self.wanted:
                own += (self.side[:, at] * (self.side @ columns)).sum(axis=1) / self.diagonal**2
        return np.r_[rest[: self.largest.start], own, rest[self.largest.start :]][: self.wanted]


def _matrix(parts: list[tuple[Array, Array, Array]], shape: tuple[int, int], dense: bool) -> Any:
    i, j, values = map(np.concatenate, zip(*parts, strict=True)) if parts else np.zeros((3, 0), int)
    if dense:
        return np.bincount(i * shape[1] + j, values, shape[0] * shape[1]).reshape(shape)
    return sparse.csr_array((values, (i, j)), shape)


def _factorise(matrix: Any) -> tuple[Callable[[Array], Array], float] | None:
    size = matrix.shape[0]
    if not size:
        return np.asarray, 0.0
    # Beyond a fiftieth of its elements, the factor of such a matrix is all but full.
    if sparse.issparse(matrix) and matrix.nnz < size**2 / 50:
        lu = splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        pivots = lu.U.diagonal()
        return (lu.solve, np.log(pivots).sum()) if pivots.min() > 0 else None
    try:
        root = linalg.cho_factor(matrix.toarray() if sparse.issparse(matrix) else matrix)
    except ValueError:
        return None
    return partial(linalg.cho_solve, root, check_finite=False), 2 * np.log(root[0].diagonal()).sum()
