"""How each column of the fits' formulas is tabulated.

An expression uses a column in one of four ways:

- by its *labels*, as ``area``, ``C(age)`` and ``shrink(postcode)`` do;
- in *steps*, as ``smooth(age)``, ``pd.cut(age, ...)`` and ``I(age < 25)`` do;
- in a straight *line*, as ``power`` and ``center(power)`` do;
- in a *curve*, as any other function of a number does.

A column that anything uses by its labels is tabulated by them, and one with a curve is cut into
fine bands. Otherwise its steps are one `Variable`, and its line is another.
"""

from __future__ import annotations

import ast
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from credmodels._types import Array
from credmodels.data.formula.expressions import callee, name_of, parse
from credmodels.data.formula.factors import Factor
from credmodels.data.formula.shrunk import Part, ShrunkFactor, band_of
from credmodels.data.portfolio import cleaned
from credmodels.errors import DataError, listing, silenced
from credmodels.estimation.predicting.newcomers import MAIN
from credmodels.estimation.view import View
from credmodels.pricing.classes import key_of, terms_of
from credmodels.tariff.tables import Bands

#: Halving the gap between two numbers this often leaves neighbouring floats.
_HALVINGS = 64
#: An edge that was found by halving is rounded to the digits that someone could have typed.
_EDGE_DIGITS = 12
#: A band that must leave out its upper edge ends this share of the edge below it.
_JUST_BELOW = 1e-9


class Variable(NamedTuple):
    """A column's labels or bands, or else its straight line."""

    column: str
    is_slope: bool = False


class Edge(NamedTuple):
    """Where a step lies, and which of its edges the band that holds that very number includes."""

    value: float
    closed: Literal["left", "right"] = "right"


@dataclass
class Use:
    """How one expression uses one column."""

    column: str
    kind: Literal["labels", "steps", "line", "curve"]
    edges: list[Edge] = field(default_factory=list)
    #: The fitted labels, if the expression is the column itself.
    labels: list[Any] | None = None
    #: Whether a new label has a price, as it has in ``shrink(column)``.
    is_open: bool = False


@dataclass
class FitTerm:
    """A term of one of the fits, or the whole of a further formula such as ``zero_inflation=``."""

    view: View
    name: str
    factors: list[Factor]
    #: Each factor's uses of its columns.
    uses: list[list[Use]]

    @property
    def all_uses(self) -> list[Use]:
        return [use for of_factor in self.uses for use in of_factor]

    @property
    def stands_apart(self) -> bool:
        """Whether this is a shrunk term of several columns, which holds no main effect."""
        return isinstance(self.factors[0], ShrunkFactor) and len(self.factors[0].columns) > 1


class Variables:
    """The terms of some fits, and the variables in which a tariff tabulates them.

    The ``fixed`` columns have one value in the tariff, and so are no variables.
    """

    def __init__(self, views: Sequence[View], fixed: Collection[str]) -> None:
        self.terms = [term for view in views for term in _fit_terms(view, fixed)]
        self.uses: dict[str, list[Use]] = {}
        for term in self.terms:
            for use in term.all_uses:
                self.uses.setdefault(use.column, []).append(use)
        for term in self.terms:
            self._check_numbers(term)

    def kind(self, name: str) -> str:
        """Return ``"labels"``, ``"curve"`` or, if it has only steps and lines, ``"steps"``."""
        kinds = {use.kind for use in self.uses[name]}
        return next((kind for kind in ("labels", "curve") if kind in kinds), "steps")

    def of_use(self, use: Use) -> Variable:
        return Variable(use.column, use.kind == "line" and self.kind(use.column) == "steps")

    def of_term(self, term: FitTerm) -> tuple[Variable, ...]:
        return tuple(dict.fromkeys(map(self.of_use, term.all_uses)))

    def _check_numbers(self, term: FitTerm) -> None:
        """Refuse a term that varies smoothly with two numbers, which no one table can follow."""
        smooth = [use for use in term.all_uses if use.kind in ("line", "curve")]
        columns = [use.column for use in smooth if self.kind(use.column) != "labels"]
        slopes = [use for use in smooth if self.of_use(use).is_slope]
        if len(set(columns)) > 1 or len(slopes) > 1:
            raise DataError(
                f"{term.name} varies with several numbers at once ({listing(columns)}), so it is "
                "no product of tables. Store it as one column, or write "
                f"shrink(bands({columns[0]}, 8), bands({columns[-1]}, 8)), and fit again."
            )


def bands_from(name: str, edges: Collection[Edge]) -> Bands:
    """Return the bands that some steps make."""
    if edges and all(edge.closed == "left" for edge in edges):
        return Bands(name, sorted({edge.value for edge in edges}), "left")
    values = {
        edge.value - _JUST_BELOW * max(abs(edge.value), 1) * (edge.closed == "left")
        for edge in edges
    }
    return Bands(name, sorted(values))


def fitted_column(view: View, name: str, code: str) -> pd.Series:
    """Return a column of a fit's rows, which the expression ``code`` needs to be tabulated."""
    if not view.holds_table:
        raise DataError(
            f"{code} can be tabulated only with the fitted rows, which a loaded fit, or one to a "
            "Dask table, does not hold. Make the tariff from a fit in memory, or write the term "
            f"as smooth({name})."
        )
    return cleaned({name: view.fitted_frame()[name]}, None)[name]


def _fit_terms(view: View, fixed: Collection[str]) -> list[FitTerm]:
    terms = []
    for formula, coding in view.price_formulas.items():
        factors = {
            factor.code: factor
            for factor in coding.factors
            if not factor.is_latest and not set(factor.columns) <= set(fixed)
        }
        if formula != MAIN:
            # The price follows this formula through a curve, so its terms do not separate.
            groups = {f"{formula}=": list(factors.values())}
        else:
            ordinary = [f for f in factors.values() if not isinstance(f, ShrunkFactor)]
            groups = {
                term.name: [factor for factor in ordinary if key_of(factor) in term.keys]
                for term in terms_of(coding)
            }
            groups |= {code: [f] for code, f in factors.items() if isinstance(f, ShrunkFactor)}

        for name, members in groups.items():
            uses = [_uses(view, factor, is_curved=formula != MAIN) for factor in members]
            uses = [[use for use in of_factor if use.column not in fixed] for of_factor in uses]
            if members:
                terms.append(FitTerm(view, name, members, uses))
    return terms


def _uses(view: View, factor: Factor, is_curved: bool) -> list[Use]:
    if isinstance(factor, ShrunkFactor):
        return [use for part in factor.parts for use in _uses_of_part(view, part)]
    if factor.levels is not None and factor.is_column:
        return [Use(factor.columns[0], "labels", labels=factor.levels)]
    if factor.levels is None and not is_curved and _is_line(factor):
        return [Use(factor.columns[0], "line")]
    return _uses_of_function(view, Part(factor), is_stepped=factor.levels is not None)


def _uses_of_part(view: View, part: Part) -> list[Use]:
    if not part.factor.is_column:
        return _uses_of_function(view, part, is_stepped=True)
    (name,) = part.factor.columns
    if part.edges is None:
        return [Use(name, "labels", labels=part.labels, is_open=True)]
    return [Use(name, "steps", [Edge(edge) for edge in part.edges])]


def _uses_of_function(view: View, part: Part, is_stepped: bool) -> list[Use]:
    """Find how an expression that is more than a column uses its columns, from the fitted rows."""
    factor = part.factor
    uses = []
    for name in factor.columns:
        values = fitted_column(view, name, factor.code)
        if values.hasnans:
            raise DataError(
                f"{factor.code} prices rows in which {name} is missing, and a table has no line "
                "for those. Store it as a column, and fit again."
            )
        if values.dtype.kind not in "iuf":
            uses.append(Use(name, "labels"))
        elif is_stepped and len(factor.columns) == 1:
            edges = _find_steps(part, np.unique(values.to_numpy(float)))
            uses.append(Use(name, "labels") if edges is None else Use(name, "steps", edges))
        else:
            uses.append(Use(name, "curve"))
    return uses


def _is_line(factor: Factor) -> bool:
    """Tell whether an expression is one column, shifted and scaled by constants."""
    if len(factor.columns) != 1 or factor.is_column:
        return factor.is_column
    (name,) = factor.columns

    def is_constant(node: ast.AST) -> bool:
        return all(name_of(inner) != name for inner in ast.walk(node))

    def is_line(node: ast.AST) -> bool:
        match node:
            case ast.Call(args=[argument]) if name_of(node) is None:
                is_ours = callee(node) not in factor.namespace
                shifts = callee(node) in ("I", "center", "standardize", "scale")
                return is_ours and shifts and is_line(argument)
            case ast.UnaryOp(op=ast.USub() | ast.UAdd(), operand=operand):
                return is_line(operand)
            case ast.BinOp(left=left, op=ast.Add() | ast.Sub() | ast.Mult(), right=right) if (
                is_constant(left)
            ):
                return is_line(right)
            case ast.BinOp(
                left=left, op=ast.Add() | ast.Sub() | ast.Mult() | ast.Div(), right=right
            ):
                return is_line(left) and is_constant(right)
        return name_of(node) == name

    return is_line(parse(factor.code))


def _find_steps(part: Part, values: Array) -> list[Edge] | None:
    """Find where an expression's level changes between these sorted values of its one column.

    Return None if it is no function of bands: if some number between two fitted values has a third
    level, or none.
    """
    factor = part.factor
    (name,) = factor.columns

    def level_at(numbers: Array) -> Array:
        with silenced():
            result = factor.apply({name: pd.Series(numbers)}, pd.RangeIndex(len(numbers)))
        return band_of(part.edges, result[:, 0]) if part.is_banded else result

    levels = level_at(values)
    changes = np.flatnonzero(np.diff(levels))
    if not changes.size:
        return []
    last_below, first_above = values[changes], values[changes + 1]
    below, above = last_below, first_above
    try:
        for _ in range(_HALVINGS):
            middle = (below + above) / 2
            is_below = level_at(middle) == levels[changes]
            below = np.where(is_below, middle, below)
            above = np.where(is_below, above, middle)
        if (level_at(above) != levels[changes + 1]).any():
            return None
        # The second rounding makes zero of an edge such as 1e-20.
        rounded = np.array([round(float(f"{edge:.{_EDGE_DIGITS}g}"), 15) for edge in below])
        # An edge at a fitted number with many digits was not typed, and must keep them.
        was_typed = np.isclose(rounded, below, rtol=1e-14, atol=1e-15)
        rounded = np.where(was_typed, rounded, below).clip(last_below, first_above)
        is_below = level_at(rounded) == levels[changes]
    except DataError:
        return None
    sides: Any = np.where(is_below, "right", "left").tolist()
    return list(map(Edge, rounded.tolist(), sides))
