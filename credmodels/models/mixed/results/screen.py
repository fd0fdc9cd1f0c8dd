"""The screen for pairs of variables, which holds a fit as it is.

Take a row's score r and its information W, both in its linear predictor, and sum them over each
cell c of a pair. If the cells had normal effects of variance v, the log-likelihood would rise by

    gain(v) = ½·Σ [r_c²·v / (1 + v·W_c) - log(1 + v·W_c)].

A pair's gain is the most that this reaches for any of a range of variances.
"""

from __future__ import annotations

import itertools
import keyword
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from credmodels._types import Array
from credmodels.data.formula.factors import Factor
from credmodels.data.formula.shrunk import LabelFactor, Part, ShrunkFactor, band_edges
from credmodels.data.partitioned.tasks import gather
from credmodels.data.portfolio import Portfolio, cleaned, variables
from credmodels.distributions.terms import Mesh
from credmodels.errors import DataError
from credmodels.estimation.predicting.partitioned import copy_for_worker
from credmodels.models.mixed.engine.blocks import Block, add_by_entry
from credmodels.models.mixed.results.risks import blocks_of, given_outer_levels
from credmodels.models.mixed.shrunk_fit import is_gamma_glm, row_information

if TYPE_CHECKING:
    from credmodels.models.mixed.results.base import MixedResults

#: A factor with more levels than this has cells too thin to show anything.
_MAX_LEVELS = 100
#: A number is cut into this many bands, so that a pair's cells stay large and few.
_BANDS = 8
#: From cells that differ by 1% to cells that differ by a factor of e.
_VARIANCES = np.logspace(-4, 0, 17)
#: The scores need no more accuracy than this mesh gives.
_MESH = Mesh(18.0)


class _Variable(NamedTuple):
    """A variable as ``shrink`` takes it: its text there, and how rows get their codes."""

    text: str
    part: Part


def screen_pairs(fit: MixedResults) -> pd.DataFrame:
    """The table of ``results.interactions()``."""
    data = fit.model._data
    if data.layout.formula is None or (data.frame is None and data.partitions is None):
        raise DataError("This needs a model from from_formula that still holds its table.")
    table = data.partitions.sampled if data.partitions else data.fitted_frame()
    candidates = {variable.text: variable for variable in _variables(fit, table)}
    present = [set(factor.columns) for factor in data.layout.coding.shrunk if factor.parts[1:]]
    pairs = []
    for first, second in itertools.combinations(candidates.values(), 2):
        first_columns, second_columns = first.part.factor.columns, second.part.factor.columns
        if first_columns != second_columns and {*first_columns, *second_columns} not in present:
            pairs.append((first, second))

    if data.partitions:
        sum_cells = partial(_cell_sums, copy_for_worker(fit, []), pairs)
        by_partition = gather(data.partitions.map(sum_cells))
    else:
        by_partition = [_cell_sums(fit, pairs, data.portfolio, table)]
    squares, *cell_sums = add_by_entry(by_partition, np.add)

    dispersion = 1.0
    if is_gamma_glm(fit._kernel):
        # Pearson's estimate, as in the fit of shrunk terms. The shape c is no coefficient.
        dispersion = squares / max(fit.df_resid + 1, 1)
    gains = pd.DataFrame(
        {
            "term": [f"shrink({first.text}, {second.text})" for first, second in pairs],
            "gain": np.array([_gain(*sums / dispersion) for sums in cell_sums]),
        }
    )
    return gains.sort_values("gain", ascending=False, kind="stable", ignore_index=True)


def _gain(scores: Array, information: Array) -> float:
    variances = _VARIANCES[:, None]
    signal = variances * information
    by_cell = scores**2 * variances / (1 + signal) - np.log1p(signal)
    return float(by_cell.sum(axis=1).max() / 2)


def _variables(fit: MixedResults, table: pd.DataFrame) -> Iterator[_Variable]:
    """The formula's factors of few levels, and its numbers in bands. Some may be repeated."""
    for factor in fit.model._layout.coding.factors:
        if isinstance(factor, ShrunkFactor):
            for part in factor.parts:
                if part.is_banded:
                    yield from _in_bands(part.factor.code, part.factor, table)
                else:
                    yield from _by_labels(part.factor)
        elif factor.levels is None:
            # A spline or a polynomial stands for the columns that it is made of.
            for name in factor.columns:
                if pd.api.types.is_numeric_dtype(table[name]) and table[name].notna().all():
                    yield from _in_bands(_quoted(name), Factor(name, [name]), table)
        elif not factor.is_latest:
            yield from _by_labels(factor)


def _by_labels(factor: Factor) -> Iterator[_Variable]:
    if 1 < len(factor.levels or ()) <= _MAX_LEVELS:
        text = _quoted(factor.columns[0]) if factor.is_column else factor.code
        yield _Variable(text, Part(LabelFactor(**vars(factor))))


def _in_bands(code: str, factor: Factor, table: pd.DataFrame) -> Iterator[_Variable]:
    numbers = factor.apply(cleaned(variables(table, [factor]), None), table.index)[:, 0]
    if edges := band_edges(numbers, _BANDS):
        yield _Variable(f"bands({code}, {_BANDS})", Part(factor, edges))


def _quoted(name: str) -> str:
    """A column's name as a formula reads it."""
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"Q({name!r})"


def _cell_sums(
    fit: MixedResults,
    pairs: list[tuple[_Variable, _Variable]],
    rows: Portfolio,
    table: pd.DataFrame,
) -> list[Array]:
    """Pearson's sum of squares and then, for each pair, the sums (2, cells) of r and of W."""
    scores, information = _row_derivatives(fit, rows)
    parts = {variable.text: variable.part for pair in pairs for variable in pair}
    data = cleaned(variables(table, [part.factor for part in parts.values()]), None)
    codes = {text: part.apply(data, rows.index) for text, part in parts.items()}

    sums = [np.sum(scores**2 / np.maximum(information, 1e-100))]
    for first, second in pairs:
        shape = len(first.part.labels), len(second.part.labels)
        cells = np.ravel_multi_index((codes[first.text], codes[second.text]), shape)
        totals = [
            np.bincount(cells, values, shape[0] * shape[1]) for values in (scores, information)
        ]
        sums.append(np.array(totals))
    return sums


def _row_derivatives(fit: MixedResults, rows: Portfolio) -> tuple[Array, Array]:
    """Each row's score and information. In a gamma GLM they still lack the dispersion."""
    if is_gamma_glm(fit._kernel):
        claims = rows.weights * rows.volume
        return claims * (rows.y / fit._expected(rows) - 1), claims

    rows = given_outer_levels(fit, rows)
    parameters = fit._parameters
    law_shapes = parameters.law_shapes_by_risk(rows)
    n_rows = len(rows.y)
    panel, coordinates = blocks_of(fit, rows, law_shapes, {"row": np.arange(n_rows)})
    scores, information = np.zeros((2, n_rows))

    def add_block(block: Block, matrix: Array) -> None:
        shape = parameters.shapes_with(None if law_shapes is None else block.extra["law"][0])
        terms = fit._kernel.terms(block.rows, block.eta(matrix, coordinates), shape, _MESH, True)
        np.add.at(scores, block.extra["row"], terms.d_eta * block.count)
        np.add.at(information, block.extra["row"], row_information(block, terms) * block.count)

    with np.errstate(all="ignore"):
        list(panel.map(add_block))
    return scores, information
