"""The rating factors of a fit, and the classes of newcomers that a table of relativities compares.

A *class* gives each factor a value: a level, or for a numeric factor a tuple of its columns.
"""

from __future__ import annotations

import hashlib
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from credmodels._types import Array, State
from credmodels.data.formula.design import Coding
from credmodels.data.formula.factors import Factor
from credmodels.data.formula.shrunk import Part, ShrunkFactor
from credmodels.data.portfolio import cleaned, variables
from credmodels.data.values.labels import natural_order, spell
from credmodels.errors import DataError
from credmodels.estimation.view import View
from credmodels.pricing.shrunk_levels import (
    ORIGIN,
    Cell,
    codes_of,
    effect_weights,
    finer_factor,
    levels_of,
)

#: By the key of each factor, its value.
RatingClass = Mapping[str, Any]
_INTERCEPTS = ("Intercept", "const")


def key_of(factor: Factor) -> str:
    """What identifies a factor in several formulas: ``area`` and ``C(area)`` are one factor."""
    if isinstance(factor, ShrunkFactor):
        return " by ".join(map(_key_of_part, factor.parts))
    if factor.levels is not None and factor.is_column:
        return f"levels of {factor.columns[0]}"
    if factor.memory:
        # One expression is two factors if it has learnt other knots, or another mean, in each fit.
        return f"{factor.code} with {_digest(factor.memory)}"
    return factor.code


def _digest(memory: list[State]) -> str:
    """A short text that differs if what some stateful transforms have learnt does."""
    learnt = [
        {name: np.asarray(value).tolist() for name, value in state.items()} for state in memory
    ]
    return hashlib.sha256(repr(learnt).encode()).hexdigest()


def _key_of_part(part: Part) -> str:
    return f"bands of {part.factor.code}" if part.is_banded else key_of(part.factor)


@dataclass(frozen=True)
class Term:
    """A term of a formula."""

    name: str
    #: The keys of its factors.
    keys: tuple[str, ...]


class RatingFactors:
    """The factors and terms that move the price of one fit, or of a frequency and a severity."""

    def __init__(self, views: Sequence[View]) -> None:
        self.views = views
        self.factors: dict[str, Factor] = {}
        #: The number of columns of each numeric factor.
        self.widths: dict[str, int] = {}
        terms: dict[frozenset[str], Term] = {}
        for coding in self.codings:
            for factor in coding.factors:
                self.factors.setdefault(key_of(factor), factor)
                if factor.levels is None:
                    self.widths[key_of(factor)] = _width(coding, factor)
            for term in terms_of(coding):
                # The two fits may spell different terms alike, as when each has its own knots.
                is_taken = any(term.name == other.name for other in terms.values())
                name = f"{term.name} (severity)" if is_taken else term.name
                terms.setdefault(frozenset(term.keys), Term(name, term.keys))
        self.terms = list(terms.values())
        #: The levels of each factor that has any.
        self.levels = {key: self._levels(key) for key in self.factors if not self.is_numeric(key)}
        #: By numeric column: its ``median``, and the ``quantiles`` at which a curve is shown.
        self.spreads: dict[str, Any] = {}
        for view in reversed(views):
            self.spreads |= view.spreads

    @property
    def codings(self) -> list[Coding]:
        return [coding for view in self.views for coding in view.price_formulas.values()]

    def is_numeric(self, key: str) -> bool:
        return self.factors[key].levels is None

    def _levels(self, key: str) -> list[Any]:
        if not self._has_bands_or_cells(key):
            return self.factors[key].levels or []
        shrunk = [factor for coding in self.codings for factor in coding.shrunk]
        return levels_of([factor for factor in shrunk if key_of(factor) == key])

    def _has_bands_or_cells(self, key: str) -> bool:
        factor = self.factors[key]
        if not isinstance(factor, ShrunkFactor):
            return False
        return len(factor.parts) > 1 or factor.parts[0].is_banded

    def natural_order(self, key: str) -> Sequence[int]:
        """The places of a factor's levels, in the order in which a reader expects them."""
        levels = self.levels[key]
        return range(len(levels)) if self._has_bands_or_cells(key) else natural_order(levels)

    def exposures(self, key: str) -> Array:
        """The volume at each level of a factor, in the first fit that has it."""
        for view in self.views:
            for factor, volumes in zip(view.layout.factors, view.exposures, strict=False):
                if key_of(factor) != key or volumes is None:
                    continue
                if isinstance(factor, ShrunkFactor) and len(volumes) != len(self.levels[key]):
                    return _exposures_of_finer_levels(view, factor, volumes, self.levels[key])
                return volumes
        raise DataError("The model was saved without its levels' exposures. Fit it again.")

    def largest_class(self) -> RatingClass:
        """Each factor's level with the most exposure, and each number's median."""
        base = self._numbers_at({name: spread["median"] for name, spread in self.spreads.items()})
        for key, levels in self.levels.items():
            # A severity knows no level without claims, and the base needs both prices.
            is_priced = self._are_known_to_all(key, levels)
            base[key] = levels[np.argmax(self.exposures(key) * is_priced)]
        for key, factor in self.factors.items():
            if isinstance(factor, ShrunkFactor) and len(factor.parts) > 1:
                # A pair's base is the cell in which its variables' own bases lie.
                largest = zip(map(_key_of_part, factor.parts), base[key].values, strict=True)
                base[key] = Cell(tuple(base.get(part, value) for part, value in largest))
        return base

    def reference_class(self) -> RatingClass:
        """Each factor's reference level, each number at zero, and no shrunk term's effect.

        Where relativities depend on the class, a number whose range excludes zero, such as a year,
        is at its median instead.
        """
        values = {}
        if not all(view.is_linear for view in self.views):
            for name, spread in self.spreads.items():
                holds_zero = spread["quantiles"][0] <= 0 <= spread["quantiles"][-1]
                values[name] = 0.0 if holds_zero else spread["median"]
        base = self._numbers_at(values)
        for coding in self.codings:
            for place, factor in enumerate(coding.factors):
                if factor.levels is not None and not isinstance(factor, ShrunkFactor):
                    base.setdefault(key_of(factor), _reference_level(coding, place))
        return dict.fromkeys(self.levels, ORIGIN) | base

    def _numbers_at(self, values: Mapping[str, float]) -> dict[str, Any]:
        """Each numeric factor at these values of its columns, or else at zero."""
        numbers = {key: (0.0,) * width for key, width in self.widths.items()}
        for key in numbers:
            if set(self.factors[key].columns) <= values.keys():
                with suppress(DataError):
                    numbers[key] = self.evaluate(key, values)
        return numbers

    def evaluate(self, key: str, values: Mapping[str, float]) -> tuple[float, ...]:
        """A numeric factor's columns at these values of the data's columns."""
        factor = self.factors[key]
        data = {name: pd.Series([values[name]]) for name in factor.columns}
        return tuple(factor.apply(data, pd.RangeIndex(1))[0])

    def _are_known_to_all(self, key: str, levels: list[Any]) -> Array:
        """Whether every formula with this factor can price each level. A shrunk term prices any."""
        is_known = np.ones(len(levels), dtype=bool)
        for coding in self.codings:
            for factor in coding.factors:
                if key_of(factor) == key and not isinstance(factor, ShrunkFactor):
                    is_known &= [level in (factor.levels or ()) for level in levels]
        return is_known

    def describe_largest(self) -> str:
        """The `largest_class`, in words."""
        base = self.largest_class()
        words = {}
        for key, factor in self.factors.items():
            if isinstance(factor, ShrunkFactor):
                values = base[key].values if len(factor.parts) > 1 else [base[key]]
                for part, value in zip(factor.parts, values, strict=True):
                    if len(values) == 1 or _name_of(part.factor) not in words:
                        words[_name_of(part.factor)] = spell(value)
            elif factor.levels is not None:
                words[_name_of(factor)] = spell(base[key])
            elif set(factor.columns) <= self.spreads.keys():
                words |= {name: f"{self.spreads[name]['median']:.6g}" for name in factor.columns}
            elif factor.code not in _INTERCEPTS:
                words[factor.code] = "0"
        return ", ".join(f"{name} = {value}" for name, value in words.items())


def _name_of(factor: Factor) -> str:
    return factor.columns[0] if factor.is_column else factor.code


def _exposures_of_finer_levels(
    view: View, factor: ShrunkFactor, volumes: Array, levels: list[Any]
) -> Array:
    """The volume at each of some levels, where another fit has cut the term's bands further."""
    if not view.holds_table:
        # Without the rows, a level's volume is shared equally among its pieces.
        codes = codes_of(factor, levels)
        return np.append(volumes, 0.0)[codes] / np.bincount(codes)[codes]
    finer = finer_factor(factor, levels)
    frame = view.fitted_frame()
    codes = finer.apply(cleaned(variables(frame, [factor]), None), frame.index)
    finer_volumes = np.bincount(codes, view.rows.weights * view.rows.volume, len(finer.cells) + 1)
    return finer_volumes[codes_of(finer, levels)]


class ClassEffects(NamedTuple):
    """What the shrunk terms give to each of some classes."""

    #: The sum of the class's effects.
    total: Array
    #: The sparse weights (classes, effects) of which that is the sum.
    weights: Any
    #: Whether the class has a level that the fit has not seen; shape (classes, terms).
    is_unseen: Array


def class_effects(view: View, classes: Sequence[RatingClass]) -> ClassEffects:
    """Look up the classes' levels in a fit's shrunk terms."""
    shrinkage = view.record.shrinkage
    if shrinkage is None:
        nothing = np.zeros((len(classes), 0))
        return ClassEffects(np.zeros(len(classes)), sparse.csr_array(nothing), nothing)
    by_term = []
    for factor in view.layout.coding.shrunk:
        key = key_of(factor)
        by_term.append(effect_weights(factor, [rating_class[key] for rating_class in classes]))
    weights_by_term, is_unseen = zip(*by_term, strict=True)
    weights = sparse.csr_array(sparse.hstack(weights_by_term))
    return ClassEffects(weights @ shrinkage.effects, weights, np.column_stack(is_unseen))


def design_rows(coding: Coding, classes: Sequence[RatingClass]) -> Array:
    """The classes' rows of a design, spare columns included. An unknown level gives NaN."""
    values = []
    for factor in coding.factors:
        key = key_of(factor)
        column = [rating_class[key] for rating_class in classes]
        if factor.levels is None:
            values.append(np.array(column, dtype=float))
        else:
            codes = {level: code for code, level in enumerate([*factor.levels, ORIGIN])}
            values.append(np.array([codes.get(level, len(codes)) for level in column]))

    def extended(contrast: Array | None) -> Array | None:
        """A contrast with two more rows: for `ORIGIN`, and for a level that it lacks."""
        if contrast is None:
            return None
        return np.vstack([contrast, 0 * contrast[:1], np.nan * contrast[:1]])

    products = [
        [(place, extended(contrast)) for place, contrast in product] for product in coding.products
    ]
    return replace(coding, products=products).whole_matrix(values, len(classes))


def _reference_level(coding: Coding, place: int) -> Any:
    """The level whose columns are all zero in the factor's simplest term, or else `ORIGIN`."""
    products = sorted(coding.products, key=len)
    contrast = next(matrix for product in products for at, matrix in product if at == place)
    assert contrast is not None
    zero_rows = np.flatnonzero(~contrast.any(axis=1))
    return (coding.factors[place].levels or [])[zero_rows[0]] if zero_rows.size else ORIGIN


def _width(coding: Coding, factor: Factor) -> int:
    """The number of a numeric factor's columns, which patsy names ``code[0]``, ``code[1]``, ..."""
    names = coding.names + (coding.aliases.names if coding.aliases else [])
    pattern = re.compile(rf"(?:^|:){re.escape(factor.code)}\[(\d+)\](?::|$)")
    return 1 + max((int(number) for name in names for number in pattern.findall(name)), default=0)


def terms_of(coding: Coding) -> list[Term]:
    """A formula's terms. A term's name joins its factors' codes, which may hold colons too."""
    factors = {factor.code: factor for factor in coding.factors}
    terms = []
    for name in coding.terms:
        keys, pieces = [], []
        for piece in name.split(":"):
            pieces.append(piece)
            if (code := ":".join(pieces)) in factors:
                keys.append(key_of(factors[code]))
                pieces = []
        if keys and name not in _INTERCEPTS:
            terms.append(Term(name, tuple(keys)))
    return terms + [Term(factor.code, (key_of(factor),)) for factor in coding.shrunk]
