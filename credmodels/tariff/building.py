"""Filling a tariff's tables with the fits' own prices.

Let L be the log of a newcomer's price, as a function of the variables that differ from the base
class. The table of one variable holds ``L(a) - L()``, and that of two holds what their own tables
leave, ``L(a, b) - L(a) - L(b) + L()``, and so on. The tables' logs then add up to L. A shrunk term
of several columns is a factor of the price already, and so it enters its own table alone.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from credmodels._cached import cached_property
from credmodels._types import Array
from credmodels.data.formula.factors import Factor
from credmodels.data.formula.shrunk import LabelFactor, Part, ShrunkFactor
from credmodels.errors import DataError, silenced
from credmodels.estimation.inference.wald import critical_value
from credmodels.estimation.view import View
from credmodels.pricing.classes import design_rows, key_of
from credmodels.pricing.contrasts import Contrast, Line, newcomer_rate, price_lines
from credmodels.pricing.shrunk_levels import Band, Cell
from credmodels.tariff.grid import Grid, Points
from credmodels.tariff.tables import RatingTable, Slope, line_numbers
from credmodels.tariff.variables import FitTerm, Variable

#: The most combinations of levels that one table is made from.
_MAX_COMBINATIONS = 200_000
#: The value of a factor at a level that its fit has not seen.
_UNSEEN = object()

#: By variable, its value in each of some lines.
Settings = Mapping[Variable, pd.Series]


@dataclass
class FitPart:
    """One fit's part of a tariff: the frequency's, the severity's, or the whole price."""

    view: View
    #: The name of its column among the tables' numbers; None for a fit of loss cost.
    column: str | None
    rule: str
    grid: Grid

    @cached_property
    def terms(self) -> list[FitTerm]:
        return [term for term in self.grid.variables.terms if term.view is self.view]

    @cached_property
    def base_class(self) -> dict[str, Any]:
        base = {}
        for coding in self.view.price_formulas.values():
            for factor in coding.factors:
                if factor.is_latest and not set(factor.columns) <= self.grid.fixed.keys():
                    base[key_of(factor)] = (factor.levels or [])[-1]
                elif set(factor.columns) <= self.grid.fixed.keys():
                    base |= self._at_fixed_values(factor)
        for term in self.terms:
            base |= {key: values[0] for key, values in self._class_values(term, {}, 1)}
        return base

    def _at_fixed_values(self, factor: Factor) -> dict[str, Any]:
        data = {name: pd.Series([self.grid.fixed[name]]) for name in factor.columns}
        if factor.needs_seen_levels:
            # This refuses a level that the fit has not seen.
            return {key_of(factor): (factor.levels or [])[factor.apply(data, pd.RangeIndex(1))[0]]}
        return {key_of(factor): _values_of(factor, data, 1)[0]}

    def base_rate(self) -> float:
        """The price of one unit in the base class, before any offset that differs by row."""
        offset = self.view.layout.roles.get("offset")
        manual = self.view.layout.roles.get("manual")
        rate = newcomer_rate(self.view, self.base_class, self.rule)
        rate *= math.exp(offset) if isinstance(offset, float) else 1.0
        return rate * manual if isinstance(manual, float) else rate

    def _class_values(
        self, term: FitTerm, settings: Settings, size: int
    ) -> Iterator[tuple[str, list[Any]]]:
        """Yield each factor's key and its values, with the other variables at their base."""
        for factor, uses in zip(term.factors, term.uses, strict=True):
            data = {name: pd.Series([value] * size) for name, value in self.grid.fixed.items()}
            for use in uses:
                variable = self.grid.variables.of_use(use)
                at_base = self.grid.base_values(variable, size)
                data[use.column] = settings.get(variable, at_base)
            yield key_of(factor), _values_of(factor, data, size)

    def _changes(self, terms: list[FitTerm], settings: Settings, size: int) -> list[frozenset[Any]]:
        """For each line, the values of those terms' factors which read one of the settings."""
        changed: dict[str, list[Any]] = {}
        for term in terms:
            if not settings.keys().isdisjoint(self.grid.variables.of_term(term)):
                changed |= dict(self._class_values(term, settings, size))
        by_line = zip(*changed.values(), strict=True) if changed else [()] * size
        return [frozenset(zip(changed, values, strict=True)) for values in by_line]

    def _apart(self, variables: Sequence[Variable]) -> list[FitTerm]:
        of_term = self.grid.variables.of_term
        return [t for t in self.terms if t.stands_apart and set(of_term(t)) == set(variables)]

    def knows(self, settings: Settings, size: int) -> Array:
        """Whether each line is a fitted cell of one of the shrunk terms that stand apart."""
        is_known = np.zeros(size, dtype=bool)
        for term in self._apart(list(settings)):
            (factor,) = term.factors
            data = {name: pd.Series([value] * size) for name, value in self.grid.fixed.items()}
            data |= {variable.column: values for variable, values in settings.items()}
            with silenced():
                is_known |= factor.apply(data, pd.RangeIndex(size)) < len(factor.levels or ())
        return is_known

    def effects(self, settings: Settings, size: int, has_other: bool) -> tuple[Array, Array]:
        """Return the lines' log relativities and their variances, as the module describes them."""
        joined = [term for term in self.terms if not term.stands_apart]
        apart = self._apart(list(settings))
        contrasts: list[Contrast] = [{} for _ in range(size)]

        def add(changes: list[frozenset[Any]], weight: float) -> None:
            for contrast, changed in zip(contrasts, changes, strict=True):
                contrast[changed] = contrast.get(changed, 0.0) + weight

        of_term = self.grid.variables.of_term
        within = [term for term in joined if set(settings) <= set(of_term(term))]
        if within:
            for count in range(len(settings) + 1):
                for subset in itertools.combinations(settings, count):
                    some = {variable: settings[variable] for variable in subset}
                    add(self._changes(joined, some, size), (-1.0) ** (len(settings) - count))
        if apart:
            add(self._changes(apart, settings, size), 1.0)
            add([frozenset()] * size, -1.0)
        if has_other:
            keys = [key_of(term.factors[0]) for term in within + apart]
            contrasts.append({frozenset(dict.fromkeys(keys, _UNSEEN).items()): 1.0})
            contrasts[-1][frozenset()] = contrasts[-1].get(frozenset(), 0.0) - 1.0

        lines = [Line("", "", contrast) for contrast in contrasts]
        prices = price_lines(self.view, self.base_class, lines)
        own_terms = [term.name for term in within if len(of_term(term)) == len(settings)]
        has_price = self._has_price(self._changes(joined, settings, size), own_terms)
        has_price = np.append(has_price, [True] * has_other).astype(bool)
        return np.where(has_price, prices.value, np.nan), prices.variance

    def _has_price(self, changes: list[frozenset[Any]], term_names: list[str]) -> Array:
        """Whether the fit has seen each line's levels, and its cell in any of these terms."""
        classes = [self.base_class | dict(changed) for changed in changes]
        has_price = np.ones(len(classes), dtype=bool)
        for coding in self.view.price_formulas.values():
            rows = design_rows(coding, classes)
            has_price &= ~np.isnan(rows).any(axis=1)
            if coding.aliases:
                is_own = np.zeros(len(coding.aliases.kept), dtype=bool)
                for name in coding.aliases.terms.keys() & term_names:
                    is_own[slice(*coding.aliases.terms[name])] = True
                needed = coding.aliases.needed(np.nan_to_num(rows))
                has_price &= ~needed[:, is_own[~coding.aliases.kept]].any(axis=1)
        return has_price


def _values_of(factor: Factor, data: Mapping[str, pd.Series], size: int) -> list[Any]:
    """A factor's value in each of some lines, as a class of newcomers holds it."""
    if isinstance(factor, ShrunkFactor):
        by_part = [_values_of_part(part, data, size) for part in factor.parts]
        return by_part[0] if len(by_part) == 1 else list(map(Cell, zip(*by_part, strict=True)))
    if factor.levels is None:
        with silenced():
            return list(map(tuple, factor.apply(data, pd.RangeIndex(size)).tolist()))
    return _values_of_part(Part(LabelFactor(**vars(factor))), data, size)


def _values_of_part(part: Part, data: Mapping[str, pd.Series], size: int) -> list[Any]:
    with silenced():
        values = part.factor.apply(data, pd.RangeIndex(size))
    if part.is_banded:
        return [Band(number, "") for number in values[:, 0].tolist()]
    labels = [*part.labels, _UNSEEN]
    return [labels[code] for code in values.tolist()]


def rating_tables(grid: Grid, parts: Sequence[FitPart]) -> Iterator[RatingTable]:
    """Yield a table for each term's variables, and for each smaller set of an ordinary term's."""
    sets: dict[frozenset[Variable], tuple[Variable, ...]] = {}
    for term in grid.variables.terms:
        variables = grid.variables.of_term(term)
        counts = [len(variables)] if term.stands_apart else range(1, len(variables) + 1)
        for count in counts:
            for subset in itertools.combinations(variables, count):
                sets.setdefault(frozenset(subset), subset)
    for variables in sorted(sets.values(), key=len):
        yield _rating_table(grid, parts, variables)


def _rating_table(
    grid: Grid, parts: Sequence[FitPart], variables: tuple[Variable, ...]
) -> RatingTable:
    terms = grid.terms_in_table(variables)
    name = grid.name_of(variables)
    on_axes = {variable: grid.points(variable, terms) for variable in variables if not variable[1]}
    sizes = [len(points.axis) for points in on_axes.values()]
    if math.prod(sizes) > _MAX_COMBINATIONS:
        raise DataError(
            f"The table of {name} would be made from {math.prod(sizes):,} combinations of levels, "
            f"and the limit is {_MAX_COMBINATIONS:,}. Merge some levels, or leave the term out."
        )
    cells = np.array(list(np.ndindex(*sizes)), dtype=int).reshape(math.prod(sizes), len(sizes))

    has_other = grid.takes_new_labels(variables, terms)
    if has_other and len(variables) > 1:
        # The line for other levels prices every cell that no fit has seen.
        settings = _settings(grid, variables, on_axes, cells)
        cells = cells[np.any([part.knows(settings, len(cells)) for part in parts], axis=0)]
    settings = _settings(grid, variables, on_axes, cells)
    by_part = [part.effects(settings, len(cells), has_other) for part in parts]

    # The two fits are independent, so the variances of their log relativities add.
    effect, variance = np.sum(by_part, axis=0)
    half_width = critical_value(0.05) * np.sqrt(variance)
    with np.errstate(over="ignore"):
        numbers = line_numbers(
            len(effect),
            relativity=np.exp(effect),
            lower=np.exp(effect - half_width),
            upper=np.exp(effect + half_width),
        )
    for part, (part_effect, _) in zip(parts, by_part, strict=True):
        if part.column:
            numbers[part.column] = np.exp(part_effect)

    slopes = [Slope(v.column, grid.base_values(v, 1).item()) for v in variables if v.is_slope]
    axes = [points.axis for points in on_axes.values()]
    table = RatingTable(name, axes, cells, numbers, has_other, slopes[0] if slopes else None)
    numbers["exposure"] = grid.exposures(table)
    return table


def _settings(
    grid: Grid, variables: Sequence[Variable], on_axes: Mapping[Variable, Points], cells: Array
) -> Settings:
    """Each variable's value in each line. A slope is one unit above its origin."""
    settings = {}
    for variable in variables:
        if variable.is_slope:
            settings[variable] = grid.base_values(variable, len(cells)) + 1
        else:
            codes = cells[:, list(on_axes).index(variable)]
            settings[variable] = on_axes[variable].values.iloc[codes].reset_index(drop=True)
    return settings
