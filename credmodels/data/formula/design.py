"""The design matrix, held as its distinct rows and built a piece at a time."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy
from scipy import sparse

from credmodels._cached import cached_property
from credmodels._types import Array
from credmodels.data.formula.factors import Factor
from credmodels.data.values.columns import combine, rarely_repeats, refuse
from credmodels.errors import DataError

#: The information matrix is dense, so time grows with the cube of this.
MAX_COEFFICIENTS = 2000
#: Elements of the design matrix that are built at once.
CHUNK = 2**19
#: With fewer columns, a dense product is quicker than a sparse one.
_WIDE = 20

#: Factors whose columns multiply together: each one's position, and its contrast if categorical.
Product = list[tuple[int, Array | None]]


class Aliases(NamedTuple):
    """Columns of the products that are left out, as the fitted rows cannot tell them apart."""

    names: list[str]
    kept: Array
    #: For each, the combination of all the columns that is zero in every fitted row.
    null: Array
    #: The terms' spans among all the columns.
    terms: dict[str, tuple[int, int]]

    def needed(self, rows: Array) -> Array:
        """Which of them each of some rows, with all their columns, depends on."""
        return np.abs(rows @ self.null) > 1e-6 * np.abs(rows) @ np.abs(self.null)


@dataclass
class Coding:
    """How the values of factors become the columns of a design matrix."""

    factors: list[Factor]
    names: list[str]
    products: list[Product]
    #: The first column of each term, and the one after its last.
    terms: dict[str, tuple[int, int]]
    aliases: Aliases | None = None

    def matrix(self, values: Sequence[Array], rows: int) -> Array:
        """The dense design for these values of the factors."""
        return self.without_spare(self.whole_matrix(values, rows))

    def without_spare(self, whole: Array) -> Array:
        """Rows of `whole_matrix`, in the columns that have a coefficient."""
        return whole[:, self.aliases.kept] if self.aliases else whole

    def whole_matrix(self, values: Sequence[Array], rows: int) -> Array:
        """`matrix`, with the spare columns that `aliases` leaves out."""
        out, start = np.empty((rows, len(self.aliases.kept if self.aliases else self.names))), 0
        for product in self.products:
            block = None
            for place, contrast in product:
                part = values[place] if contrast is None else contrast.take(values[place], axis=0)
                if block is not None:
                    width = part.shape[1] * block.shape[1]
                    part = (part[:, :, None] * block[:, None, :]).reshape(rows, width)
                block = part
            stop = start + (1 if block is None else block.shape[1])
            out[:, start:stop] = 1.0 if block is None else block
            start = stop
        return out

    def apply(self, data: Mapping[str, pd.Series], index: pd.Index) -> Design:
        """The design of new rows."""
        design = Design.of(self, [factor.apply(data, index) for factor in self.factors], len(index))
        if self.aliases:
            self._refuse_unknown(design, self.aliases, index)
        return design

    def _refuse_unknown(self, design: Design, aliases: Aliases, index: pd.Index) -> None:
        """Refuse rows whose price would depend on which columns were left out."""
        unknown = np.zeros((design.n_cells, len(aliases.names)), dtype=bool)
        for cells, _ in design.chunks():
            whole = self.whole_matrix([each[cells] for each in design.values], len(cells))
            unknown[cells] = aliases.needed(whole)
        name = aliases.names[unknown.any(axis=0).argmax()]
        refuse(
            (unknown.sum(axis=1) > 0)[design.cell],
            index,
            f"The fit has no rows to estimate {name} from, which is needed",
            "Merge that combination of levels with another, or leave out the interaction.",
        )

    def main_effects(self, size: int) -> dict[str, tuple[int, Array]]:
        """Each categorical term's factor, and its levels as rows of ``size`` parameters."""
        alone = {self.factors[p[0][0]].code: p[0] for p in self.products if len(p) == 1}
        found = {}
        for term, (start, stop) in self.terms.items():
            place, contrast = alone.get(term, (0, None))
            if contrast is not None:
                found[term] = place, contrast @ np.eye(size)[start:stop]
        return found

    def columns_of(self, name: str, value: float) -> tuple[list[int], Array]:
        """The design's columns that depend on one column of the data, and their values there."""
        data, index = {name: pd.Series([value])}, pd.RangeIndex(1)
        own = {at: each for at, each in enumerate(self.factors) if name in each.columns}
        products = [each for each in self.products if any(at in own for at, _ in each)]
        if any(self.factors[at].columns != [name] for each in products for at, _ in each):
            raise DataError(f"{name} shares a term with another column.")
        terms = [
            term for term in self.terms if any(e.code in term.split(":") for e in own.values())
        ]

        def places(spans: Mapping[str, tuple[int, int]]) -> list[int]:
            return [column for term in terms for column in range(*spans[term])]

        whole = places(self.aliases.terms if self.aliases else self.terms)
        values = [
            own[at].apply(data, index) if at in own else index for at in range(len(self.factors))
        ]
        row = Coding(self.factors, [""] * len(whole), products, {}).matrix(values, 1)[0]
        return places(self.terms), row[self.aliases.kept[whole]] if self.aliases else row


INTERCEPT = Coding([], ["Intercept"], [[]], {"Intercept": (0, 1)})


@dataclass
class Design:
    """A design matrix. Rows with equal rating factors share one *cell*."""

    coding: Coding
    #: Each factor's value in each cell.
    values: list[Array]
    #: Each row's cell.
    cell: Array
    n_cells: int

    @classmethod
    def of(cls, coding: Coding, values: list[Array], rows: int) -> Design:
        """Find the cells, given each factor's value in each row."""
        if not values:
            return cls(coding, [], np.zeros(rows, dtype=np.int8), 1)
        if any(rarely_repeats(each[:, 0]) for each in values if each.ndim == 2):
            return cls(coding, values, np.arange(rows), rows)
        cell, example = combine((codes for each in values for codes in _codes(each)), rows)
        return cls(coding, [each[example] for each in values], cell, len(example))

    @classmethod
    def from_matrix(cls, matrix: Array) -> Design:
        """A design whose rows are given, and come from no formula."""
        rows, width = matrix.shape
        coding = Coding([], [""] * width, [[(0, None)]], {})
        return cls(coding, [matrix], np.arange(rows), rows)

    def take(self, rows: Array) -> Design:
        """The design of some of the rows, which may repeat."""
        return replace(self, cell=self.cell[rows])

    @property
    def width(self) -> int:
        """The number of coefficients."""
        return len(self.coding.names)

    def matrix(self, cells: Array) -> Array:
        """The dense rows of these cells."""
        return self.coding.matrix([each.take(cells, axis=0) for each in self.values], len(cells))

    def in_basis(self, basis: Array) -> Callable[[Array], Array]:
        """A function of cells that gives ``matrix(cells) @ basis``, without the dummies' zeros."""
        coding, tables, start = self.coding, [], 0
        if coding.aliases or self.width < _WIDE or self.n_cells < 10 * self.width:
            return lambda cells: self.matrix(cells) @ basis
        # A product's rows of the basis, for each combination of its levels and numeric columns.
        for product in coding.products:
            parts = [np.eye(self.values[at].shape[1]) if c is None else c for at, c in product]
            whole = functools.reduce(np.kron, parts[::-1], np.ones((1, 1)))  # type: ignore[arg-type]
            tables.append(whole @ basis[start : (start := start + whole.shape[1])])
        table, firsts = np.vstack(tables), np.cumsum([0, *map(len, tables)])

        def matrix(cells: Array) -> Array:
            places, entries = [], []
            for product, first in zip(coding.products, firsts, strict=False):
                place, entry, stride = np.full((1, len(cells)), first), np.ones((1, len(cells))), 1
                for at, contrast in product:
                    own = self.values[at].take(cells, axis=0)
                    if contrast is None:
                        place = np.vstack([place + stride * each for each in range(own.shape[1])])
                        entry = np.vstack([entry * each for each in own.T])
                    else:
                        place = place + stride * own.astype(int)
                    stride *= own.shape[1] if contrast is None else len(contrast)
                places.append(place)
                entries.append(entry)
            place, entry = np.vstack(places).T, np.vstack(entries).T
            starts = np.arange(len(cells) + 1) * place.shape[1]
            shape = len(cells), len(table)
            return sparse.csr_array((entry.ravel(), place.ravel(), starts), shape=shape) @ table

        return matrix

    def chunks(self, cells: Array | None = None) -> Iterator[tuple[Array, Array]]:
        """Some cells (by default all) and their dense rows, in pieces of bounded size."""
        cells = np.arange(self.n_cells) if cells is None else cells
        step = max(CHUNK // max(self.width, 1), 2 * self.width)
        for start in range(0, len(cells), step):
            yield cells[start : start + step], self.matrix(cells[start : start + step])

    def dot(self, coefficients: Array) -> Array:
        """The design times a vector or matrix, for each row."""
        out = np.empty((self.n_cells, *coefficients.shape[1:]))
        for cells, matrix in self.chunks():
            out[cells] = matrix @ coefficients
        if self.n_cells == 1:
            return np.broadcast_to(out, (len(self.cell), *out.shape[1:]))
        return out[self.cell]

    def quadratic(self, form: Array) -> Array:
        """``x' form x`` for each row."""
        out = np.empty(self.n_cells)
        for cells, matrix in self.chunks():
            out[cells] = np.einsum("ij,ij->i", matrix @ form, matrix)
        return out[self.cell]

    def totals(self, weights: Array | None) -> Array:
        """The sum of ``weights`` in each cell."""
        if self.n_cells == 1:
            return np.array([len(self.cell) if weights is None else weights.sum()], dtype=float)
        return np.bincount(self.cell, weights, self.n_cells).astype(float, copy=False)

    def sum(self, weights: Array | None) -> Array:
        """The weighted sum of the rows."""
        totals = self.totals(weights)
        return sum(
            (totals[cells] @ matrix for cells, matrix in self.chunks()), np.zeros(self.width)
        )

    def at_latest(self, keep: Collection[str] = ()) -> Design:
        """The same rows in the last period of each ``latest`` term, but for columns to ``keep``.

        A design without such a term is returned itself.
        """
        values, moved = list(self.values), False
        for place, factor in enumerate(self.coding.factors):
            if factor.is_latest and not set(factor.columns) & set(keep):
                values[place] = np.full_like(values[place], len(factor.levels or ()) - 1)
                moved = True
        return replace(self, values=values) if moved else self

    @cached_property
    def is_intercept(self) -> bool:
        """Whether the design is one column of ones."""
        return self.width == self.n_cells == 1 and self.matrix(np.arange(1))[0, 0] == 1


def _codes(values: Array) -> list[Array]:
    return [values] if values.ndim == 1 else [pd.factorize(each)[0] for each in values.T]


def learn_design(
    terms: Sequence[Sequence[Factor]], data: Mapping[str, pd.Series], index: pd.Index
) -> Design:
    """Evaluate each factor on all the rows, and let patsy choose the columns."""
    factors = list({factor.code: factor for term in terms for factor in term}.values())
    learnt = [factor.learn(data, index) for factor in factors]
    samples, widths = {}, {}
    for factor, (values, contrast) in zip(factors, learnt, strict=True):
        if factor.levels is None:
            samples[factor.code], widths[factor.code] = values[:1], values.shape[1]
        else:
            samples[factor.code] = patsy.builtins.C(factor.levels[:1], contrast, factor.levels)
            widths[factor.code] = len(factor.levels)
    for term in terms:
        name = ":".join(factor.code for factor in term)
        _check_width(math.prod(widths[factor.code] for factor in term), name)
    coding = _ask_patsy(terms, factors, samples)
    _check_width(len(coding.names), "The formula")
    return Design.of(coding, [values for values, _ in learnt], len(index))


def _check_width(width: int, name: str) -> None:
    if width > MAX_COEFFICIENTS:
        raise DataError(
            f"{name} needs about {width:,} coefficients, and the limit is {MAX_COEFFICIENTS:,}. "
            "Pass a factor with so many levels as groups=, which gives each level credibility."
        )


def _ask_patsy(
    terms: Sequence[Sequence[Factor]], factors: list[Factor], samples: dict[str, Any]
) -> Coding:
    if not terms:
        return Coding([], [], [], {})
    lookups = [patsy.Term([patsy.LookupFactor(each.code) for each in term]) for term in terms]
    try:
        (info,) = patsy.design_matrix_builders(
            [lookups], lambda: iter([samples]), patsy.EvalEnvironment([{}])
        )
    except patsy.PatsyError as error:
        raise DataError(f"Cannot code the formula: {error.message}") from error
    place = {factor.code: number for number, factor in enumerate(factors)}
    products: list[Product] = [
        [
            (place[each.name()], getattr(subterm.contrast_matrices.get(each), "matrix", None))
            for each in subterm.factors
        ]
        for subterms in info.term_codings.values()
        for subterm in subterms
    ]
    spans = {name: (span.start, span.stop) for name, span in info.term_name_slices.items()}
    return Coding(factors, list(info.column_names), products, spans)
