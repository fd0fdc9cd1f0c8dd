"""The design matrix, which is held as its distinct rows and built a chunk at a time.

The words follow patsy's. A *factor* is one expression of a formula, such as ``C(area)`` or
``log(age)``. A *term* is an interaction of factors, and patsy codes it as one or more *products*.
A product has a column for each combination of its factors' columns, with the first factor varying
fastest. The intercept is the product of no factors.

The values of a categorical factor are the codes of its levels, of shape (rows,). Those of a
numeric factor have shape (rows, columns). Rows with equal values of every factor share one *cell*.

A *shrunk* term, such as ``shrink(area)``, is a factor that is in no product. Each of its levels has
an *effect* in place of a column, and the effects of all such terms lie end to end in one vector.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy
from scipy import sparse

from credmodels._cached import cached_property
from credmodels._types import Array
from credmodels.data.formula.factors import Factor
from credmodels.data.formula.shrunk import ShrunkFactor, check_total_levels
from credmodels.data.formula.transforms import MAX_COEFFICIENTS
from credmodels.data.values.columns import combine, is_mostly_distinct, refuse
from credmodels.errors import DataError

#: The number of elements of the design matrix that are built at once.
CHUNK = 2**19
#: With fewer columns than this, a dense product is quicker than a sparse one.
_MIN_SPARSE_WIDTH = 20

#: Factors whose columns multiply together. Each is given by its position among the coding's
#: factors and, if it is categorical, its contrast matrix of shape (levels, columns).
Product = list[tuple[int, Array | None]]


class Aliases(NamedTuple):
    """The spare columns that are left out, because the fitted rows cannot tell them apart."""

    #: The names of the columns that are left out.
    names: list[str]
    #: A mask, over all the columns, of those that are kept.
    kept: Array
    #: For each spare column, the combination of all the columns that is zero in every fitted row.
    #: Its shape is (all columns, spare columns).
    null: Array
    #: The terms' spans among all the columns.
    terms: dict[str, tuple[int, int]]

    def needed(self, rows: Array) -> Array:
        """Return a mask of the spare columns on which the price of each row would depend.

        ``rows`` has all the columns. A row needs a spare column if ``row @ null`` is not zero,
        beyond rounding error, as it is in every fitted row.
        """
        rounding = 1e-6 * np.abs(rows) @ np.abs(self.null)
        return np.abs(rows @ self.null) > rounding


@dataclass
class Coding:
    """The rule by which the values of factors become the columns of a design matrix."""

    factors: list[Factor]
    #: The names of the columns that have a coefficient.
    names: list[str]
    products: list[Product]
    #: The first column of each term, and the one after its last.
    terms: dict[str, tuple[int, int]]
    aliases: Aliases | None = None

    @property
    def whole_width(self) -> int:
        """The number of columns, including the spare ones that `aliases` leaves out."""
        if self.aliases:
            return len(self.aliases.kept)
        return len(self.names)

    @property
    def shrunk(self) -> list[ShrunkFactor]:
        """The shrunk terms."""
        return [factor for factor in self.factors if isinstance(factor, ShrunkFactor)]

    @property
    def n_effects(self) -> int:
        """The number of levels of all the shrunk terms."""
        return sum(len(factor.cells) for factor in self.shrunk)

    def matrix(self, values: Sequence[Array], rows: int) -> Array:
        """Return the dense design, of shape (rows, coefficients), for these values of factors."""
        return self.without_spare(self.whole_matrix(values, rows))

    def without_spare(self, whole: Array) -> Array:
        """Return those columns of a `whole_matrix` that have a coefficient."""
        if self.aliases:
            return whole[:, self.aliases.kept]
        return whole

    def whole_matrix(self, values: Sequence[Array], rows: int) -> Array:
        """Return the dense design, including the spare columns that `aliases` leaves out."""
        matrix = np.empty((rows, self.whole_width))
        start = 0
        for product in self.products:
            if product:
                columns = _product_columns(product, values, rows)
                matrix[:, start : start + columns.shape[1]] = columns
                start += columns.shape[1]
            else:
                # This is the intercept.
                matrix[:, start : start + 1] = 1.0
                start += 1
        return matrix

    def apply(self, data: Mapping[str, pd.Series], index: pd.Index) -> Design:
        """Return the design of new rows. ``index`` holds their labels, for error messages."""
        values = [factor.apply(data, index) for factor in self.factors]
        design = Design.of(self, values, len(index))
        if self.aliases:
            self._refuse_inestimable(design, self.aliases, index)
        return design

    def _refuse_inestimable(self, design: Design, aliases: Aliases, index: pd.Index) -> None:
        """Refuse rows whose price would depend on which columns were left out."""
        needs_spare = np.zeros((design.n_cells, len(aliases.names)), dtype=bool)
        for cells, _ in design.chunks():
            whole = self.whole_matrix([values[cells] for values in design.values], len(cells))
            needs_spare[cells] = aliases.needed(whole)
        cell_is_refused = np.asarray(needs_spare.any(axis=1))
        first_needed = aliases.names[needs_spare.any(axis=0).argmax()]
        refuse(
            cell_is_refused[design.cell],
            index,
            f"The fit has no rows to estimate {first_needed} from, which is needed",
            "Merge that combination of levels with another, or leave out the interaction.",
        )

    def main_effects(self, size: int) -> dict[str, tuple[int, Array]]:
        """Describe each term that is one categorical factor, by the term's name.

        Each has its factor's position, and a matrix of shape (levels, ``size``). That matrix times
        a vector of ``size`` parameters, which starts with the coefficients, gives the levels'
        effects.
        """
        single_factors = {}
        for product in self.products:
            if len(product) == 1:
                position, contrast = product[0]
                single_factors[self.factors[position].code] = position, contrast

        effects = {}
        for term, (start, stop) in self.terms.items():
            if term not in single_factors:
                continue
            position, contrast = single_factors[term]
            if contrast is not None:
                effects[term] = position, contrast @ np.eye(size)[start:stop]
        return effects

    def columns_of(self, name: str, value: float) -> tuple[list[int], Array]:
        """Return the design's columns that depend on the data's column ``name``.

        The result is their positions, and their values when that column is ``value``.
        """
        # These are the factors that read the column, by their positions.
        readers = {
            position: factor
            for position, factor in enumerate(self.factors)
            if name in factor.columns
        }
        products = []
        for product in self.products:
            positions = [position for position, _ in product]
            if readers.keys().isdisjoint(positions):
                continue
            if any(self.factors[position].columns != [name] for position in positions):
                raise DataError(f"{name} shares a term with another column.")
            products.append(product)
        codes = {factor.code for factor in readers.values()}
        terms = [term for term in self.terms if not codes.isdisjoint(term.split(":"))]

        # The chosen products never look at the other factors, whose values can stay empty.
        values = [np.zeros(0)] * len(self.factors)
        for position, factor in readers.items():
            values[position] = factor.apply({name: pd.Series([value])}, pd.RangeIndex(1))

        whole_spans = self.aliases.terms if self.aliases else self.terms
        whole_columns = _columns_of_terms(terms, whole_spans)
        coding = Coding(self.factors, [""] * len(whole_columns), products, {})
        row = coding.matrix(values, 1)[0]
        if self.aliases:
            row = row[self.aliases.kept[whole_columns]]
        return _columns_of_terms(terms, self.terms), row


def _product_columns(product: Product, values: Sequence[Array], rows: int) -> Array:
    """Multiply out the columns of a product of one or more factors, row by row."""
    factor_columns = [
        values[position] if contrast is None else contrast.take(values[position], axis=0)
        for position, contrast in product
    ]
    columns = factor_columns[0]
    for further in factor_columns[1:]:
        width = further.shape[1] * columns.shape[1]
        columns = (further[:, :, None] * columns[:, None, :]).reshape(rows, width)
    return columns


def _columns_of_terms(terms: list[str], spans: Mapping[str, tuple[int, int]]) -> list[int]:
    """Return the positions of these terms' columns."""
    columns: list[int] = []
    for term in terms:
        columns += range(*spans[term])
    return columns


INTERCEPT = Coding(factors=[], names=["Intercept"], products=[[]], terms={"Intercept": (0, 1)})


@dataclass
class Design:
    """A design matrix X. Rows with equal rating factors share one *cell*."""

    coding: Coding
    #: Each factor's value in each cell.
    values: list[Array]
    #: Each row's cell.
    cell: Array
    n_cells: int

    @classmethod
    def of(cls, coding: Coding, values: list[Array], rows: int) -> Design:
        """Build a design by finding the cells, given each factor's value in each row."""
        if not values:
            return cls(coding, [], np.zeros(rows, dtype=np.int8), 1)
        numeric_factors = (matrix for matrix in values if matrix.ndim == 2)
        if any(is_mostly_distinct(matrix[:, 0]) for matrix in numeric_factors):
            # Looking for equal rows would not pay, so each row is a cell of its own.
            return cls(coding, values, np.arange(rows), rows)
        cell, example_rows = combine(_column_codes(values), rows)
        cell_values = [row_values[example_rows] for row_values in values]
        return cls(coding, cell_values, cell, len(example_rows))

    @classmethod
    def from_matrix(cls, matrix: Array) -> Design:
        """Build a design from the rows of a matrix, which come from no formula."""
        rows, width = matrix.shape
        coding = Coding(factors=[], names=[""] * width, products=[[(0, None)]], terms={})
        return cls(coding, [matrix], np.arange(rows), rows)

    def take(self, rows: Array) -> Design:
        """Return the design of some of the rows, which may repeat."""
        return replace(self, cell=self.cell[rows])

    @property
    def width(self) -> int:
        """The number of coefficients."""
        return len(self.coding.names)

    @cached_property
    def is_intercept(self) -> bool:
        """Whether the design is one column of ones."""
        return self.width == self.n_cells == 1 and self.matrix(np.arange(1))[0, 0] == 1

    def matrix(self, cells: Array) -> Array:
        """Return the dense rows of these cells, of shape (cells, coefficients)."""
        cell_values = [values.take(cells, axis=0) for values in self.values]
        return self.coding.matrix(cell_values, len(cells))

    def effect_positions(self, cells: Array) -> Array:
        """Return where these cells' levels stand among the effects; shape (cells, shrunk terms).

        A level that the fit has not seen stands at `Coding.n_effects`, just after the last effect.
        """
        positions = np.empty((len(cells), len(self.coding.shrunk)), dtype=np.int32)
        term = start = 0
        for factor, codes in zip(self.coding.factors, self.values, strict=False):
            if isinstance(factor, ShrunkFactor):
                is_seen = codes[cells] < len(factor.cells)
                positions[:, term] = np.where(is_seen, start + codes[cells], self.coding.n_effects)
                term += 1
                start += len(factor.cells)
        return positions

    def sum_effects(self, effects: Array) -> Array:
        """Return each row's sum of its levels' ``effects``, which are a vector or a matrix."""
        positions = self.effect_positions(np.arange(self.n_cells))
        return (level_dummies(positions, len(effects)) @ effects)[self.cell]

    def level_totals(self, weights: Array) -> Array:
        """Return the sum of the rows' ``weights`` in each level of the shrunk terms."""
        positions = self.effect_positions(np.arange(self.n_cells))
        return level_dummies(positions, self.coding.n_effects).T @ self.totals(weights)

    def in_basis(self, basis: Array) -> Callable[[Array], Array]:
        """Return a function of cells that gives ``matrix(cells) @ basis``.

        For a wide design with many cells, that function avoids multiplying by the dummies' zeros.
        """
        is_small = self.width < _MIN_SPARSE_WIDTH or self.n_cells < 10 * self.width
        if self.coding.aliases or is_small:
            return lambda cells: self.matrix(cells) @ basis
        table, first_rows = _basis_table(self, basis)
        return partial(_look_up_in_basis_table, self, table, first_rows)

    def chunks(self, cells: Array | None = None) -> Iterator[tuple[Array, Array]]:
        """Yield some cells (by default all) with their dense rows, in chunks of bounded size."""
        if cells is None:
            cells = np.arange(self.n_cells)
        chunk_size = max(CHUNK // max(self.width, 1), 2 * self.width)
        for start in range(0, len(cells), chunk_size):
            chunk = cells[start : start + chunk_size]
            yield chunk, self.matrix(chunk)

    def dot(self, coefficients: Array) -> Array:
        """Return ``X @ coefficients`` for each row. The coefficients are a vector or a matrix."""
        by_cell = np.empty((self.n_cells, *coefficients.shape[1:]))
        for cells, matrix in self.chunks():
            by_cell[cells] = matrix @ coefficients
        if self.n_cells == 1:
            return np.broadcast_to(by_cell, (len(self.cell), *by_cell.shape[1:]))
        return by_cell[self.cell]

    def quadratic(self, form: Array) -> Array:
        """Return ``x' form x`` for each row x."""
        by_cell = np.empty(self.n_cells)
        for cells, matrix in self.chunks():
            by_cell[cells] = np.einsum("ij,ij->i", matrix @ form, matrix)
        return by_cell[self.cell]

    def totals(self, weights: Array | None) -> Array:
        """Return the sum of the rows' ``weights`` in each cell. None counts the rows."""
        if self.n_cells == 1:
            total = len(self.cell) if weights is None else weights.sum()
            return np.array([total], dtype=float)
        return np.bincount(self.cell, weights, self.n_cells).astype(float, copy=False)

    def sum(self, weights: Array | None) -> Array:
        """Return the weighted sum of the rows, ``X' weights``."""
        cell_weights = self.totals(weights)
        weighted_sum = np.zeros(self.width)
        for cells, matrix in self.chunks():
            weighted_sum += cell_weights[cells] @ matrix
        return weighted_sum

    def at_latest(self, keep: Collection[str] = ()) -> Design:
        """Return the same rows, moved to the last period of each ``latest`` term.

        A term that reads one of the columns in ``keep`` is not moved. If no term is moved, the
        design itself is returned.
        """
        values = list(self.values)
        has_moved = False
        for position, factor in enumerate(self.coding.factors):
            if factor.is_latest and set(factor.columns).isdisjoint(keep):
                last_level = len(factor.levels or ()) - 1
                values[position] = np.full_like(values[position], last_level)
                has_moved = True
        if not has_moved:
            return self
        return replace(self, values=values)


def level_dummies(positions: Array, n_effects: int) -> Any:
    """Return the sparse matrix (cells, effects) with a one at each of `Design.effect_positions`."""
    n_cells, n_terms = positions.shape
    row_starts = np.arange(n_cells + 1, dtype=np.int32) * n_terms
    is_seen = positions.ravel() < n_effects
    entries = (is_seen.astype(float), np.where(is_seen, positions.ravel(), 0), row_starts)
    return sparse.csr_array(entries, shape=(n_cells, n_effects))


def _column_codes(values: list[Array]) -> Iterator[Array]:
    """Yield integer codes for each categorical factor, and for each column of a numeric one."""
    for factor_values in values:
        if factor_values.ndim == 1:
            yield factor_values
        else:
            for column in factor_values.T:
                yield pd.factorize(column)[0]


# The sparse form of `Design.in_basis`.
#
# Write X = S·C. The sparse S has a dummy for every level, where X has a contrast's columns, and the
# block-diagonal C applies the contrasts. Then X·basis = S·table, where table = C·basis.


def _basis_table(design: Design, basis: Array) -> tuple[Array, list[int]]:
    """Return the table C·basis, and the row at which each product starts in it.

    A product has a row for each combination of its factors' levels and numeric columns.
    """
    blocks = []
    first_rows = []
    first_row = 0
    first_coefficient = 0
    for product in design.coding.products:
        contrasts: Array = np.ones((1, 1))
        # The factors are taken in reverse, so that the first of them varies fastest.
        for position, contrast in reversed(product):
            if contrast is None:
                contrast = np.eye(design.values[position].shape[1])
            contrasts = np.kron(contrasts, contrast)
        combinations, width = contrasts.shape
        blocks.append(contrasts @ basis[first_coefficient : first_coefficient + width])
        first_rows.append(first_row)
        first_row += combinations
        first_coefficient += width
    return np.vstack(blocks), first_rows


def _look_up_in_basis_table(
    design: Design, table: Array, first_rows: list[int], cells: Array
) -> Array:
    """Return S·table for these cells."""
    product_columns = []
    product_entries = []
    for product, first_row in zip(design.coding.products, first_rows, strict=True):
        columns, entries = _sparse_entries(design, product, first_row, cells)
        product_columns.append(columns)
        product_entries.append(entries)
    # Every cell has the same number of entries, so both have shape (cells, entries).
    columns = np.vstack(product_columns).T
    entries = np.vstack(product_entries).T
    row_starts = np.arange(len(cells) + 1) * columns.shape[1]
    dummies = sparse.csr_array(
        (entries.ravel(), columns.ravel(), row_starts), shape=(len(cells), len(table))
    )
    return dummies @ table


def _sparse_entries(
    design: Design, product: Product, first_column: int, cells: Array
) -> tuple[Array, Array]:
    """Return the columns of S in which one product has entries, and the values of those entries.

    Both have shape (entries, cells). A cell has one entry for each combination of the numeric
    factors' columns, and its levels decide where those entries stand.
    """
    columns = np.full((1, len(cells)), first_column)
    entries = np.ones((1, len(cells)))
    stride = 1
    for position, contrast in product:
        values = design.values[position].take(cells, axis=0)
        if contrast is None:
            width = values.shape[1]
            columns = np.vstack([columns + stride * offset for offset in range(width)])
            entries = np.vstack([entries * covariate for covariate in values.T])
            stride *= width
        else:
            columns = columns + stride * values.astype(int)
            stride *= len(contrast)
    return columns, entries


# Learning a design from the fitted rows.


def learn_design(
    terms: Sequence[Sequence[Factor]], data: Mapping[str, pd.Series], index: pd.Index
) -> Design:
    """Evaluate each factor on all the rows, and let patsy choose the design's columns."""
    factors_by_code = {}
    for term in terms:
        for factor in term:
            factors_by_code[factor.code] = factor
    factors = list(factors_by_code.values())
    learnt = [factor.learn(data, index) for factor in factors]

    check_total_levels([factor for factor in factors if isinstance(factor, ShrunkFactor)])
    terms = [term for term in terms if not (term and isinstance(term[0], ShrunkFactor))]

    # patsy needs only one row of each factor, with its levels and its contrast.
    samples = {}
    widths = {}
    for factor, (values, contrast) in zip(factors, learnt, strict=True):
        if factor.levels is None:
            samples[factor.code] = values[:1]
            widths[factor.code] = values.shape[1]
        else:
            samples[factor.code] = patsy.builtins.C(factor.levels[:1], contrast, factor.levels)
            widths[factor.code] = len(factor.levels)

    for term in terms:
        name = ":".join(factor.code for factor in term)
        _check_width(math.prod(widths[factor.code] for factor in term), name)
    coding = _coding_from_patsy(terms, factors, samples)
    _check_width(len(coding.names), "The formula")
    return Design.of(coding, [values for values, _ in learnt], len(index))


def _check_width(width: int, name: str) -> None:
    """Refuse a term, or a whole formula, that needs too many coefficients."""
    if width > MAX_COEFFICIENTS:
        raise DataError(
            f"{name} needs about {width:,} coefficients, and the limit is {MAX_COEFFICIENTS:,}. "
            "Pass a factor with so many levels as groups=, which gives each level credibility."
        )


def _coding_from_patsy(
    terms: Sequence[Sequence[Factor]], factors: list[Factor], samples: dict[str, Any]
) -> Coding:
    """Have patsy code the terms. ``samples`` holds one row of each factor, by its code."""
    if not terms:
        return Coding(factors, names=[], products=[], terms={})
    patsy_terms = []
    for term in terms:
        patsy_terms.append(patsy.Term([patsy.LookupFactor(factor.code) for factor in term]))
    try:
        (design_info,) = patsy.design_matrix_builders(
            [patsy_terms], lambda: iter([samples]), patsy.EvalEnvironment([{}])
        )
    except patsy.PatsyError as error:
        raise DataError(f"Cannot code the formula: {error.message}") from error

    positions = {factor.code: position for position, factor in enumerate(factors)}
    products = []
    for subterms in design_info.term_codings.values():
        products += [_as_product(subterm, positions) for subterm in subterms]
    spans = {name: (span.start, span.stop) for name, span in design_info.term_name_slices.items()}
    return Coding(factors, list(design_info.column_names), products, spans)


def _as_product(subterm: patsy.SubtermInfo, positions: Mapping[str, int]) -> Product:
    """Convert one of patsy's subterms. ``positions`` gives each factor's position by its code."""
    product: Product = []
    for factor in subterm.factors:
        contrast = subterm.contrast_matrices.get(factor)
        matrix = None if contrast is None else contrast.matrix
        product.append((positions[factor.name()], matrix))
    return product
