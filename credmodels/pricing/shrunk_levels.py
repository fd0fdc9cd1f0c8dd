"""The values that a class of newcomers gives to shrunk terms, and the effects that they select.

A part that is taken by its labels has a label as its value, and one that is cut into bands has a
`Band`. A term of several parts has a `Cell` of those. A frequency and a severity may cut one number
at different edges, and a table of both then has the bands that all their edges make.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from credmodels._types import Array
from credmodels.data.formula.shrunk import Part, ShrunkFactor, band_labels, band_of
from credmodels.data.values.labels import spell

#: The value of a factor at which all its columns, or its effect, are zero if no level is so: as
#: under ``Sum``, or in a shrunk term.
ORIGIN = object()


@dataclass(frozen=True)
class Band:
    """The numbers up to and including ``upper``, from the edge before it."""

    upper: float
    label: str = field(compare=False)

    def __str__(self) -> str:
        return self.label


@dataclass(frozen=True)
class Cell:
    """A label or a `Band` for each part of a term."""

    values: tuple[Any, ...]

    def __str__(self) -> str:
        return ":".join(spell(value) for value in self.values)


def levels_of(factors: Sequence[ShrunkFactor]) -> list[Any]:
    """The levels of one term, which several fits may have: the first's, and then any others."""
    bands_by_part = [
        _common_bands(parts) for parts in zip(*(f.parts for f in factors), strict=True)
    ]
    levels: dict[Any, None] = {}
    for factor in factors:
        by_part = list(map(_values_by_code, factor.parts, bands_by_part))
        for cell in factor.cells.tolist():
            choices = [values[code] for values, code in zip(by_part, cell, strict=True)]
            for values in itertools.product(*choices):
                levels[Cell(values) if len(values) > 1 else values[0]] = None
    return list(levels)


def _common_bands(parts: Sequence[Part]) -> list[Band]:
    edges = sorted({edge for part in parts for edge in part.edges or ()})
    return list(map(Band, [*edges, np.inf], band_labels(edges)))


def _values_by_code(part: Part, bands: list[Band]) -> list[list[Any]]:
    """For each of a part's codes, its label, or else the common bands that its own band holds."""
    if not part.is_banded:
        return [[label] for label in part.labels]
    values: list[list[Any]] = [[] for _ in part.labels]
    for band in bands:
        values[int(band_of(part.edges, band.upper))].append(band)
    return values


def finer_factor(factor: ShrunkFactor, levels: Sequence[Any]) -> ShrunkFactor:
    """The same term with its numbers cut at the edges of these levels' bands."""
    parts = []
    for place, part in enumerate(factor.parts):
        if part.is_banded:
            bands = [level.values[place] if isinstance(level, Cell) else level for level in levels]
            edges = {band.upper for band in bands} | set(part.edges or ())
            part = replace(part, edges=sorted(edges - {np.inf}))
        parts.append(part)
    finer = replace(factor, parts=parts)
    finer.cells = np.unique(np.column_stack(_part_codes(finer, levels)), axis=0)
    return finer


def codes_of(factor: ShrunkFactor, values: Sequence[Any]) -> Array:
    """The code of each value's level. `ORIGIN` has that of a level which the fit has not seen."""
    return factor.locate(_part_codes(factor, values))


def _part_codes(factor: ShrunkFactor, values: Sequence[Any]) -> list[Array]:
    n_parts = len(factor.parts)
    cells = [value.values if isinstance(value, Cell) else (value,) * n_parts for value in values]
    codes = []
    for place, part in enumerate(factor.parts):
        unseen = len(part.labels)
        code_of = {label: code for code, label in enumerate(part.labels)}
        part_codes = [
            band_of(part.edges, value.upper)
            if isinstance(value, Band)
            else code_of.get(value, unseen)
            for value in (cell[place] for cell in cells)
        ]
        codes.append(np.array(part_codes, dtype=int))
    return codes


def effect_weights(factor: ShrunkFactor, values: Sequence[Any]) -> tuple[Any, Array]:
    """The sparse weights (values, levels) on a term's effects, and which values are unseen levels.

    A smooth's `ORIGIN` is the mean of its effects. That is zero, but the error of the difference
    from it leaves out what the effects share with the intercept.
    """
    n_levels = len(factor.cells)
    codes = codes_of(factor, values)
    is_origin = np.array([value is ORIGIN for value in values])
    weights = sparse.eye_array(n_levels + 1, n_levels, format="csr")[codes]
    if factor.is_smooth:
        weights = weights + sparse.csr_array(np.outer(is_origin, np.full(n_levels, 1 / n_levels)))
    return weights, (codes == n_levels) & ~is_origin
