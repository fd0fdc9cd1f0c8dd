"""The levels and bands at which a tariff asks the fits for prices, and its base class."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from credmodels._cached import cached_property
from credmodels._types import Array
from credmodels.data.formula.factors import Factor
from credmodels.data.formula.shrunk import ShrunkFactor
from credmodels.data.portfolio import cleaned
from credmodels.data.values.columns import as_labels, encode
from credmodels.data.values.labels import match, natural_order
from credmodels.errors import DataError, silenced
from credmodels.estimation.view import View
from credmodels.tariff import curves
from credmodels.tariff.tables import Axis, Bands, Labels, RatingTable, plain_label
from credmodels.tariff.variables import FitTerm, Use, Variable, Variables, bands_from, fitted_column

#: The most by which the bands of all the curves together may misprice a fitted row.
MAX_ERROR = 0.01


class Points(NamedTuple):
    """An axis, and the value of its column at which each of its codes is priced."""

    axis: Axis
    values: pd.Series


class Book(NamedTuple):
    """Some columns of a fit's rows, and the rows' volumes."""

    frame: pd.DataFrame
    volumes: Array
    #: False if a fit without rows has only made up one row for each level of a factor.
    is_real: bool = True


class Grid:
    """What a tariff of some fits tabulates. The ``fixed`` columns have one value throughout."""

    def __init__(self, views: Sequence[View], fixed: Mapping[str, Any]) -> None:
        self.views = views
        self.fixed = fixed
        self.variables = Variables(views, fixed)
        self._bases: dict[Variable, pd.Series] = {}
        self._curves: dict[str, Bands] = {}
        self._books: dict[tuple[str, ...], Book | None] = {}

    # Which terms make a table.

    def terms_in_table(self, variables: Sequence[Variable]) -> list[FitTerm]:
        """The terms that have a part in the table of these variables."""
        terms = []
        for term in self.variables.terms:
            own = set(self.variables.of_term(term))
            if own == set(variables) or (own > set(variables) and not term.stands_apart):
                terms.append(term)
        return terms

    def name_of(self, variables: Sequence[Variable]) -> str:
        """A table's name, which is that of its columns."""
        names = []
        for variable in variables:
            has_bands = any(use.kind == "steps" for use in self.variables.uses[variable.column])
            names.append(variable.column + " (linear)" * (variable.is_slope and has_bands))
        return ":".join(names)

    def takes_new_labels(self, variables: Sequence[Variable], terms: Sequence[FitTerm]) -> bool:
        """Whether the table has labels, and the fits can price any new one."""
        columns = [v.column for v in variables if self.variables.kind(v.column) == "labels"]
        uses = [use for term in terms for use in term.all_uses if use.column in columns]
        return bool(uses) and all(use.is_open for use in uses) and self._are_shrunk(terms)

    @staticmethod
    def _are_shrunk(terms: Sequence[FitTerm]) -> bool:
        return all(isinstance(term.factors[0], ShrunkFactor) for term in terms)

    # The axes.

    def points(self, variable: Variable, terms: Sequence[FitTerm]) -> Points:
        """A variable's axis in the table that these terms make."""
        name = variable.column
        kind = self.variables.kind(name)
        if kind == "labels":
            return self._labels[name]
        uses = [use for term in terms for use in term.all_uses if use.column == name]
        if kind == "curve" and any(use.kind != "steps" for use in uses):
            bands = self._curve(name)
        else:
            bands = _bands_of(name, uses)
        book = self.book([name])
        distinct = np.zeros(0) if book is None else np.unique(book.frame[name].to_numpy(float))
        return Points(bands, pd.Series(curves.middles(bands, distinct)))

    @cached_property
    def _labels(self) -> dict[str, Points]:
        names = [name for name in self.variables.uses if self.variables.kind(name) == "labels"]
        return {name: self._labels_of(name) for name in names}

    def _labels_of(self, name: str) -> Points:
        """The labels that any fit has seen: the first fit's in their order, and then the others."""
        labels: list[Any] = []
        for term in self.variables.terms:
            for use in term.all_uses:
                if use.column != name or use.kind != "labels":
                    continue
                seen = use.labels
                if seen is None:
                    values = fitted_column(term.view, name, term.name)
                    seen = encode(values, keep_order=True)[1].tolist()
                is_new = match(as_labels(labels), as_labels(seen)).same < 0
                labels += [label for label, new in zip(seen, is_new, strict=True) if new]
        labels = [labels[place] for place in natural_order(labels)]
        return Points(Labels(name, list(map(plain_label, labels))), pd.Series(as_labels(labels)))

    def _curve(self, name: str) -> Bands:
        """The bands in which the fits' prices follow a number closely enough."""
        if name in self._curves:
            return self._curves[name]
        terms = [t for t in self.variables.terms if any(u.column == name for u in t.all_uses)]
        views = [view for view in self.views if any(term.view is view for term in terms)]
        rows = self.priceable_rows(views)
        if rows is None:
            raise DataError(
                f"{name} is cut into bands on the fitted rows, and no fit holds rows with all the "
                f"columns of both. Write smooth({name}), or fit both models to one table."
            )
        # Rows that agree in every column of the number's terms have the same error.
        columns = list(dict.fromkeys(use.column for term in terms for use in term.all_uses))
        rows = rows.drop_duplicates(columns)

        def log_prices(values: Array) -> Array:
            moved = rows.assign(**{name: values})
            return np.sum([np.log(self.class_prices(view, moved)) for view in views], axis=0)

        n_curves = sum(self.variables.kind(other) == "curve" for other in self.variables.uses)
        # Each curve has an equal share of the error, and a little is kept back for rounding.
        tolerance = 0.99 * np.log1p(MAX_ERROR) / n_curves
        steps = _bands_of(name, self.variables.uses[name])
        self._curves[name] = curves.refine(steps, rows[name].to_numpy(float), log_prices, tolerance)
        return self._curves[name]

    # The fitted rows.

    def class_prices(self, view: View, rows: pd.DataFrame, rule: str = "bayes") -> Array:
        """A fit's price for one unit of a newcomer in each row's class, before any offset."""
        with silenced():
            return view.class_prices(rows.assign(**self.fixed), self.fixed, rule)

    def priceable_rows(self, views: Sequence[View]) -> pd.DataFrame | None:
        """The first fitted rows with all these fits' columns, less those of unknown levels."""
        columns = {name for view in views for name in view.layout.factor_columns}
        holders = [view.fitted_frame() for view in self.views if view.holds_table]
        rows = next((frame for frame in holders if columns <= set(frame.columns)), None)
        if rows is None:
            return None
        rows = rows[list(columns)].dropna(subset=list(columns & self.variables.uses.keys()))
        for term in self.variables.terms:
            for use in term.all_uses if term.view in views else ():
                if use.labels is not None and not use.is_open:
                    with silenced():
                        codes = Labels(use.column, use.labels).codes(rows[use.column], is_open=True)
                    rows = rows[codes < len(use.labels)]
        return rows

    def book(self, columns: Sequence[str]) -> Book | None:
        """The rows of the first fit that has these columns, or what a loaded fit knows of them."""
        key = tuple(columns)
        if key not in self._books:
            books = (_book_of(view, list(columns)) for view in self.views)
            self._books[key] = next((book for book in books if book is not None), None)
        return self._books[key]

    def exposures(self, table: RatingTable, roughly: bool = False) -> Array:
        """The volume in each of a table's lines; NaN if that is not known.

        A fit without rows cannot divide a band's volume. ``roughly`` gives it all to one piece.
        """
        book = self.book([axis.column for axis in table.axes]) if table.axes else None
        n_lines = len(table.numbers)
        if book is None:
            return np.full(n_lines, np.nan)
        for axis in table.axes:
            is_divided = isinstance(axis, Bands) and len(axis) > book.frame[axis.column].nunique()
            if is_divided and not (book.is_real or roughly):
                return np.full(n_lines, np.nan)
        with silenced():
            return np.bincount(table.lines_of(book.frame), book.volumes, n_lines + 1)[:n_lines]

    # The base class.

    def base_values(self, variable: Variable, size: int) -> pd.Series:
        """A variable's value in the base class, repeated."""
        if variable not in self._bases:
            self._bases[variable] = self._base(variable)
        return self._bases[variable].repeat(size).reset_index(drop=True)

    def _base(self, variable: Variable) -> pd.Series:
        """A number's median, or the level with the most exposure that every fit can price."""
        name = variable.column
        if variable.is_slope:
            medians = [view.spreads[name]["median"] for view in self.views if name in view.spreads]
            return pd.Series([medians[0] if medians else 0.0])

        terms = self.terms_in_table([variable]) or self.variables.terms
        axis, values = self.points(variable, terms)
        cells = np.arange(len(axis))[:, None]
        lines = RatingTable(name, [axis], cells, pd.DataFrame(index=cells[:, 0]))
        volumes = np.nan_to_num(self.exposures(lines, roughly=True), nan=1.0)
        for use in self.variables.uses[name]:
            if use.labels is not None and not use.is_open:
                volumes[match(as_labels(use.labels), pd.Index(values)).same < 0] = -1
        return values.iloc[[volumes.argmax()]]


def _bands_of(name: str, uses: Sequence[Use]) -> Bands:
    return bands_from(name, [edge for use in uses for edge in use.edges])


def _book_of(view: View, columns: list[str]) -> Book | None:
    if view.holds_table:
        frame = view.fitted_frame()
        if not set(columns) <= set(frame.columns) or frame[columns].isna().any(axis=None):
            return None
        rows = view.rows
        data = cleaned({name: frame[name] for name in columns}, None)
        return Book(pd.DataFrame(data), rows.weights * rows.volume)

    # A fit without rows still has the volume at each level of its factors.
    by_factor = zip(view.layout.factors, view.exposures, strict=False)
    for factor, volumes in sorted(by_factor, key=lambda pair: len(pair[0].columns)):
        if volumes is None or not set(columns) <= set(factor.columns):
            continue
        if levels := _levels_as_rows(factor):
            return Book(pd.DataFrame(levels), volumes, is_real=False)
    return None


def _levels_as_rows(factor: Factor) -> dict[str, Any]:
    """Columns with one row in each of a factor's levels; none if those cannot be told."""
    if not isinstance(factor, ShrunkFactor):
        return {factor.columns[0]: as_labels(factor.levels)} if factor.is_column else {}
    columns = {}
    for part, codes in zip(factor.parts, factor.cells.T, strict=True):
        if not part.factor.is_column:
            return {}
        (name,) = part.factor.columns
        if part.edges is None:
            columns[name] = as_labels(part.labels)[codes]
        else:
            columns[name] = curves.middles(Bands(name, part.edges), np.zeros(0))[codes]
    return columns
