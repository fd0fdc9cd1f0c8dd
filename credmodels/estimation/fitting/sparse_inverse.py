"""The inverse of a sparse, positive definite matrix that has one large and nearly diagonal block.

That block is the largest factor's: a row lies in one of its levels, so two levels meet only if a
risk has moved between them. Take a set of levels of which no two meet, and put them first:

    A = [D   B]    with D diagonal.
        [B'  R]

With ``E = D⁻¹B`` and the Schur complement ``S = R - B'E``, which is small and dense,

    |A| = |D|·|S|,    A⁻¹ = [D⁻¹ + E·S⁻¹·E'   -E·S⁻¹]
                            [-S⁻¹·E'           S⁻¹  ].

The first block of the inverse is never formed.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import linalg, sparse

from credmodels._cached import cached_property
from credmodels._types import Array
from credmodels.errors import DataError

#: The most rows of the Schur complement, which then takes half a gigabyte.
_MAX_DENSE = 8000
#: The number of elements that `SparseInverse.quadratic` works on at once.
_CHUNK = 2**21


class SparseInverse:
    """A⁻¹, given A and the span of its large block.

    A matrix that is not positive definite raises `numpy.linalg.LinAlgError`.
    """

    def __init__(self, matrix: Any, large_block: slice) -> None:
        matrix = sparse.csr_array(matrix)
        is_first = np.zeros(matrix.shape[0], dtype=bool)
        is_first[large_block] = _never_meet(matrix[large_block, large_block])
        self._first = np.flatnonzero(is_first)
        self._rest = np.flatnonzero(~is_first)
        if len(self._rest) > _MAX_DENSE:
            raise DataError(
                f"So many risks move between the levels of a shrunk term that {len(self._rest):,} "
                f"equations are tied together, and the limit is {_MAX_DENSE:,}. Merge some levels."
            )

        self._pivots = matrix.diagonal()[self._first]  # D
        if not (self._pivots > 0).all():
            raise np.linalg.LinAlgError("The matrix is not positive definite.")
        columns = matrix[:, self._rest].toarray()
        coupling = columns[self._first]  # B
        self._multipliers = coupling / self._pivots[:, None]  # E
        schur = columns[self._rest] - coupling.T @ self._multipliers
        # S = LL', so S⁻¹ = W'W with W = L⁻¹.
        root = np.linalg.cholesky(schur)
        self._whitener = np.eye(len(root))
        # S is empty if the whole matrix is diagonal, and older releases of SciPy refuse that.
        if len(root):
            self._whitener = linalg.solve_triangular(root, self._whitener, lower=True)
        self.log_determinant = np.log(self._pivots).sum() + 2 * np.log(root.diagonal()).sum()

    def solve(self, right: Array) -> Array:
        """Return ``A⁻¹·right``, for a vector or a matrix."""
        reduced = right[self._rest] - self._multipliers.T @ right[self._first]
        solution = np.empty(right.shape)
        solution[self._rest] = self._whitener.T @ (self._whitener @ reduced)
        direct = (right[self._first].T / self._pivots).T
        solution[self._first] = direct - self._multipliers @ solution[self._rest]
        return solution

    @cached_property
    def diagonal(self) -> Array:
        """The diagonal of A⁻¹."""
        diagonal = np.empty(len(self._first) + len(self._rest))
        through_rest = self._multipliers @ self._whitener.T
        diagonal[self._first] = 1 / self._pivots + (through_rest**2).sum(axis=1)
        diagonal[self._rest] = (self._whitener**2).sum(axis=0)
        return diagonal

    def block(self, span: slice) -> Array:
        """Return a diagonal block of A⁻¹ that lies outside the large one."""
        start, stop = np.searchsorted(self._rest, [span.start, span.stop])
        columns = self._whitener[:, start:stop]
        return columns.T @ columns

    def quadratic(self, rows: Any) -> Array:
        """Return ``z'A⁻¹z`` for each row z of a sparse matrix."""
        rows = sparse.csr_array(rows)
        first, rest = rows[:, self._first], rows[:, self._rest]
        forms = first.power(2) @ (1 / self._pivots)
        chunk_size = _CHUNK // max(len(self._rest), 1)
        for start in range(0, len(forms), chunk_size):
            chunk = slice(start, start + chunk_size)
            reduced = rest[chunk].toarray() - first[chunk] @ self._multipliers
            forms[chunk] += ((reduced @ self._whitener.T) ** 2).sum(axis=1)
        return forms


def _never_meet(block: Any) -> Array:
    """Return a mask of rows among which a symmetric matrix is diagonal.

    Of two rows that meet, the one that meets more rows is left out.
    """
    entries = sparse.coo_array(block)
    size = block.shape[0]
    n_meetings = np.bincount(entries.row, minlength=size)
    rank = n_meetings * size + np.arange(size)
    is_chosen = np.ones(size, dtype=bool)
    is_chosen[entries.row[rank[entries.col] < rank[entries.row]]] = False
    return is_chosen
