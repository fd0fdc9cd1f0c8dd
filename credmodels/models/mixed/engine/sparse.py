"""The factorisation of the sparse symmetric matrix in Laplace's method for crossed groupings.

The unknowns come in sets: one for each grouping, and a last, auxiliary set. A row of data is in
one group of each grouping, so the block of the matrix that joins a set to itself is diagonal. With
the largest set put first, the matrix is

    [[D, B], [B', C]],

where D is diagonal. Only the Schur complement ``S = C - B'D⁻¹B`` then needs a real factorisation,
and the log determinant is ``log|D| + log|S|``.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from credmodels._types import Array

#: For a matrix of up to this many elements, dense algebra is the faster.
_DENSE = 2**21

Matrix: TypeAlias = Array | sparse.csr_array
#: A function that solves a linear system for a vector, or for each column of a matrix.
Solver = Callable[[Array], Array]


class Triplets(NamedTuple):
    """Entries of a matrix, as three arrays that broadcast together. Repeated entries add up."""

    rows: Array
    columns: Array
    values: Array


#: For each pair of sets, the entries of their block. An unknown is numbered within its own set.
Entries = defaultdict[tuple[int, int], list[Triplets]]


@dataclass
class Factorised:
    """The matrix ``[[D, B], [B', C]]``, factorised through its Schur complement S.

    The auxiliary unknowns have zero on the right side, and their solution is not returned.
    """

    #: The diagonal of D.
    diagonal: Array
    #: B, which has a line for each unknown of the largest set and a column for each other unknown.
    border: Matrix
    solve_schur: Solver
    logdet: float
    #: Where the largest set lies among all the unknowns.
    largest: slice
    #: The number of unknowns that are not auxiliary.
    n_wanted: int

    @classmethod
    def of(cls, entries: Entries, sizes: list[int], ridge: float) -> Factorised | None:
        """Factorise the entries plus a diagonal, or return None if that is not positive definite.

        ``sizes`` gives the number of unknowns in each set. The diagonal that is added is one for
        the auxiliary set, and ``ridge`` for the others.
        """
        largest_set = int(np.argmax(sizes))
        n_largest = sizes[largest_set]
        n_others = sum(sizes) - n_largest
        largest_start = sum(sizes[:largest_set])
        largest = slice(largest_start, largest_start + n_largest)

        whole_diagonal, border_entries, upper_entries = _partition(
            entries, sizes, largest_set, ridge
        )
        diagonal = whole_diagonal[largest]
        if not np.isfinite(whole_diagonal).all() or diagonal.min() <= 0:
            return None

        dense = max(n_largest, n_others) * n_others <= _DENSE
        others = np.arange(n_others)
        diagonal_entries = Triplets(others, others, np.delete(whole_diagonal, largest))
        border = _assemble(border_entries, (n_largest, n_others), dense)
        c_upper = _assemble(upper_entries, (n_others, n_others), dense)
        c_diagonal = _assemble([diagonal_entries], (n_others, n_others), dense)
        if dense:
            scaled_border = (1 / diagonal)[:, None] * border
        else:
            scaled_border = sparse.diags_array(1 / diagonal) @ border
        eliminated = border.T @ scaled_border
        factorisation = _factorise(c_diagonal + c_upper + c_upper.T - eliminated)
        if factorisation is None:
            return None
        solve_schur, schur_logdet = factorisation
        logdet = schur_logdet + np.log(diagonal).sum()
        return cls(diagonal, border, solve_schur, logdet, largest, n_wanted=sum(sizes[:-1]))

    def solve(self, right: Array) -> Array:
        """Solve the system for a vector, or for each column of a matrix.

        If the right side is a for the largest set and b for the others, the solution is
        ``v = S⁻¹(b - B'D⁻¹a)`` for the others and ``D⁻¹a - D⁻¹Bv`` for the largest set.
        """
        n_unknowns = sum(self.border.shape)
        padded = np.zeros((n_unknowns, *right.shape[1:]))
        padded[: self.n_wanted] = right
        of_largest = self._divide_by_diagonal(padded[self.largest])
        right_of_others = np.delete(padded, self.largest, axis=0)
        of_others = self.solve_schur(right_of_others - self.border.T @ of_largest)
        of_largest -= self._divide_by_diagonal(self.border @ of_others)
        return self._in_original_order(of_largest, of_others)

    def variances(self) -> Array:
        """Return the diagonal of the inverse.

        That is the diagonal of ``D⁻¹ + D⁻¹BS⁻¹B'D⁻¹`` for the largest set, and of ``S⁻¹`` for the
        others. The columns of ``S⁻¹`` are computed a few at a time, to bound the memory.
        """
        n_largest, n_others = self.border.shape
        largest_is_wanted = self.largest.start < self.n_wanted
        of_largest = 1 / self.diagonal
        of_others = np.empty(n_others)
        n_chunks = 1 + n_others * (n_largest + n_others) // _DENSE
        for chunk in np.array_split(np.arange(n_others), n_chunks):
            unit_columns = (np.arange(n_others)[:, None] == chunk).astype(float)
            inverse_columns = self.solve_schur(unit_columns)
            of_others[chunk] = inverse_columns[chunk, np.arange(len(chunk))]
            if largest_is_wanted:
                products = self.border[:, chunk] * (self.border @ inverse_columns)
                of_largest += products.sum(axis=1) / self.diagonal**2
        return self._in_original_order(of_largest, of_others)

    def _divide_by_diagonal(self, values: Array) -> Array:
        """Return ``D⁻¹·values``, for a vector or a matrix."""
        return (values.T / self.diagonal).T

    def _in_original_order(self, of_largest: Array, of_others: Array) -> Array:
        """Put the largest set's values back among the others, and drop the auxiliary set's."""
        start = self.largest.start
        merged = np.concatenate([of_others[:start], of_largest, of_others[start:]])
        return merged[: self.n_wanted]


def _partition(
    entries: Entries, sizes: list[int], largest_set: int, ridge: float
) -> tuple[Array, list[Triplets], list[Triplets]]:
    """Return the whole matrix's diagonal, the entries of B, and those above C's diagonal."""
    starts = np.cumsum([0, *sizes])
    # This is where each set starts in C, from which the largest set is left out.
    starts_in_c = starts.copy()
    starts_in_c[largest_set + 1 :] -= sizes[largest_set]

    diagonal = np.concatenate([np.full(sum(sizes[:-1]), ridge), np.ones(sizes[-1])])
    border = []
    upper = []
    for (row_set, column_set), parts in entries.items():
        rows, columns, values = _concatenate([_flatten(part) for part in parts])
        if row_set == column_set:
            sums = np.bincount(rows, weights=values, minlength=sizes[row_set])
            diagonal[starts[row_set] : starts[row_set + 1]] += sums
        elif row_set == largest_set:
            border.append(Triplets(rows, columns + starts_in_c[column_set], values))
        elif column_set == largest_set:
            border.append(Triplets(columns, rows + starts_in_c[row_set], values))
        else:
            rows_in_c = rows + starts_in_c[row_set]
            upper.append(Triplets(rows_in_c, columns + starts_in_c[column_set], values))
    return diagonal, border, upper


def _flatten(part: Triplets) -> Triplets:
    """Broadcast the three arrays against each other, and make them vectors."""
    rows, columns, values = part
    if not rows.shape == columns.shape == values.shape:
        rows, columns, values = np.broadcast_arrays(*part)
    return Triplets(rows.ravel(), columns.ravel(), values.ravel())


def _concatenate(parts: list[Triplets]) -> Triplets:
    """Join flat triplets end to end."""
    if not parts:
        empty = np.zeros(0, dtype=int)
        return Triplets(empty, empty, empty)
    if len(parts) == 1:
        return parts[0]
    rows, columns, values = zip(*parts, strict=True)
    return Triplets(np.concatenate(rows), np.concatenate(columns), np.concatenate(values))


def _assemble(parts: list[Triplets], shape: tuple[int, int], dense: bool) -> Matrix:
    """Build a dense or a sparse matrix from flat triplets."""
    rows, columns, values = _concatenate(parts)
    if not dense:
        return sparse.csr_array((values, (rows, columns)), shape)
    n_rows, n_columns = shape
    flat = np.bincount(rows * n_columns + columns, weights=values, minlength=n_rows * n_columns)
    return flat.reshape(shape)


def _factorise(matrix: Matrix) -> tuple[Solver, float] | None:
    """Return a solver and the log determinant, or None if the matrix is not positive definite."""
    size = matrix.shape[0]
    if size == 0:
        return np.asarray, 0.0
    if not isinstance(matrix, np.ndarray):
        # Once a fiftieth of the elements are filled, the factor of such a matrix is all but full.
        if matrix.nnz < size**2 / 50:
            return _factorise_sparse(matrix)
        matrix = matrix.toarray()
    try:
        root, is_lower = linalg.cho_factor(matrix)
    except ValueError:
        # This covers a matrix that is not finite, and `LinAlgError` too.
        return None
    solver = partial(linalg.cho_solve, (root, is_lower), check_finite=False)
    return solver, 2 * np.log(root.diagonal()).sum()


def _factorise_sparse(matrix: sparse.csr_array) -> tuple[Solver, float] | None:
    """Factorise by LU with pivots on the diagonal, which are positive if the matrix is definite."""
    lu = splu(
        matrix.tocsc(),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0.0,
        options={"SymmetricMode": True},
    )
    pivots = lu.U.diagonal()
    if pivots.min() > 0:
        return lu.solve, np.log(pivots).sum()
    return None
