"""The terms ``shrink(...)`` and ``smooth(...)``, whose levels each have an effect and no column.

A `ShrunkFactor` is made of one or more *parts*, each of which turns one variable into codes: those
of its labels, or those of its bands. The term's levels are the combinations of codes that occur in
the fitted rows. A smooth has one part, and keeps its empty bands too.

A row whose level was never fitted has the code ``len(levels)``, and no effect.
"""

from __future__ import annotations

import ast
import copy
import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from credmodels._types import Array, Values
from credmodels.data.formula.expressions import BUILTINS, names_in, parse
from credmodels.data.formula.factors import Columns, Factor
from credmodels.data.values.columns import as_labels, combine
from credmodels.data.values.labels import match, spell
from credmodels.errors import DataError, UnmatchedWarning, warn

#: The bands of ``smooth(x)``. More would add little, as each is drawn toward its neighbours.
SMOOTH_BANDS = 32
#: The most levels of one term. The largest term's equations are eliminated one level at a time.
MAX_LEVELS = 20_000
#: The most levels of all the other terms together. Their equations are dense, so time grows with
#: the cube of this number.
MAX_OTHER_LEVELS = 4000

_USAGE = (
    "Write shrink(x), shrink(a, b), shrink(a, bands(x, 8)), smooth(x) or "
    "smooth(x, edges=[20, 30]), each as a term of its own."
)


class LabelFactor(Factor):
    """``C`` of an expression, which gives a label that it has not seen the code ``len(levels)``."""

    def _match_levels(self, codes: Array, labels: pd.Index, index: pd.Index) -> Array:
        levels = self.levels or []
        same, alike = match(as_labels(levels), labels)
        if (alike >= 0).any():
            first = int(np.argmax(alike >= 0))
            warn(
                f"{', '.join(self.columns)} holds {labels.tolist()[first]!r}, where the fit had "
                f"{levels[alike[first]]!r}, so it is priced as a new level. Spell it as in the "
                "fit.",
                UnmatchedWarning,
            )
        return np.where(same >= 0, same, len(levels))[codes]


@dataclass
class Part:
    """One variable of a shrunk term, taken by its labels or cut into bands."""

    factor: Factor
    #: The inner edges of the bands, which are closed on the right. None for labels.
    edges: list[float] | None = None
    #: If the edges are to be learnt from the fitted rows, the most bands that they may make.
    n_bands: int | None = None

    @property
    def is_banded(self) -> bool:
        return self.edges is not None or self.n_bands is not None

    @property
    def labels(self) -> list[Any]:
        """The label of each code."""
        if self.edges is None:
            return self.factor.levels or []
        return band_labels(self.edges)

    def learn(self, data: Columns, index: pd.Index, show: Callable[[Array], Array]) -> Array:
        """Learn the labels or the edges, and return each row's code.

        ``show`` turns the rows' numbers into those from which the edges are learnt.
        """
        if not self.is_banded:
            return self.factor.learn(data, index)[0]
        numbers = self.learn_numbers(data, index)
        if self.n_bands is not None:
            self.edges = band_edges(show(numbers), self.n_bands)
        return band_of(self.edges, numbers)

    def learn_numbers(self, data: Columns, index: pd.Index) -> Array:
        """Evaluate a banded variable on the fitted rows."""
        values, _ = self.factor.learn(data, index)
        if self.factor.levels is not None or values.shape[1] != 1:
            code = self.factor.code
            raise DataError(
                f"{code} must be one number a row to be cut into bands. For labels, write "
                f"shrink({code}), or number them in their order."
            )
        return values[:, 0]

    def apply(self, data: Columns, index: pd.Index) -> Array:
        """Return the codes of new rows."""
        values = self.factor.apply(data, index)
        return band_of(self.edges, values[:, 0]) if self.is_banded else values


def band_edges(numbers: Array, n_bands: int) -> list[float]:
    """Return inner edges at the distinct values or, if those are too many, at equal quantiles."""
    edges = np.unique(numbers)
    largest = edges[-1]
    if len(edges) > n_bands:
        shares = np.arange(1, n_bands) / n_bands
        edges = np.unique(np.quantile(numbers, shares, method="inverted_cdf"))
    return edges[edges < largest].tolist()


def band_of(edges: Values, numbers: Values) -> Array:
    """Return each number's band. A band holds its upper edge, and both end bands are unbounded."""
    return np.asarray(np.searchsorted(edges, numbers, side="left"))


def band_labels(edges: Sequence[float]) -> list[str]:
    """Name the bands as intervals, such as ``(20, 25]``, with digits enough to tell them apart."""
    for digits in (10, 17):
        ends = [f"{edge:.{digits}g}" for edge in (-np.inf, *edges, np.inf)]
        if len(set(ends)) == len(ends):
            break
    labels = [f"({lower}, {upper}]" for lower, upper in itertools.pairwise(ends)]
    labels[-1] = labels[-1].replace("]", ")")
    return labels


@dataclass
class ShrunkFactor(Factor):
    """A term ``shrink(...)`` or ``smooth(...)``. Only its parts are evaluated, never its code."""

    parts: list[Part] = field(default_factory=list)
    #: Whether each level is drawn toward its neighbours, and not toward zero.
    is_smooth: bool = False
    #: Each level's code in each part, in rising order; shape (levels, parts).
    cells: Array = field(default_factory=lambda: np.zeros((0, 0), dtype=int), compare=False)

    @property
    def is_column(self) -> bool:
        return False

    @property
    def needs_seen_levels(self) -> bool:
        return False

    @property
    def needs(self) -> list[str]:
        return [name for part in self.parts for name in part.factor.needs]

    def learn(self, data: Columns, index: pd.Index) -> tuple[Array, Any]:
        codes = []
        for position, part in enumerate(self.parts):
            codes.append(part.learn(data, index, partial(self._show, position)))
            self.schema |= part.factor.schema
        if self.is_smooth:
            self.set_cells(np.arange(len(self.parts[0].labels))[:, None])
        else:
            self.set_cells(occurring_cells(codes))
        return self.locate(codes), None

    def _show(self, position: int, numbers: Array) -> Array:
        """Return a part's numbers or, in a Dask table, those of all the partitions."""
        return numbers if self.shown is None else self.shown(position, None, numbers)

    def set_cells(self, cells: Array) -> None:
        """Make these combinations of the parts' codes the levels, and name them."""
        self.cells = np.unique(cells, axis=0)
        _check_levels(self.code, len(self.cells))

        # A level has its part's label or, with several parts, a text such as "town:B".
        labels_by_part = [part.labels for part in self.parts]
        self.levels = []
        for cell in self.cells.tolist():
            labels = [labels[code] for labels, code in zip(labels_by_part, cell, strict=True)]
            self.levels.append(labels[0] if len(labels) == 1 else ":".join(map(spell, labels)))

    def distinct(self, data: Columns, index: pd.Index) -> list[Array]:
        positions = []
        for position, part in enumerate(copy.deepcopy(self.parts)):
            positions += part.factor.distinct(data, index)
            if part.factor.memory:
                raise DataError(
                    f"{part.factor.code} cannot be learnt from partitions inside {self.code}. "
                    "Store it as a column."
                )
            if part.is_banded:
                self._show(position, part.learn_numbers(data, index))
            else:
                # This refuses too many labels, before they are sent anywhere.
                n_labels = len(np.unique(part.learn(data, index, np.asarray)))
                _check_levels(self.code, n_labels)
        return positions

    def apply(self, data: Columns, index: pd.Index) -> Array:
        return self.locate(self.part_codes(data, index))

    def part_codes(self, data: Columns, index: pd.Index) -> list[Array]:
        """Return the codes of new rows in each part."""
        return [part.apply(data, index) for part in self.parts]

    def locate(self, codes: Sequence[Array]) -> Array:
        """Return each row's level, given its code in each part."""
        # A cell's key counts through all the combinations. Each part has a code for new labels.
        sizes = [len(part.labels) + 1 for part in self.parts]
        fitted_keys = pd.Index(np.ravel_multi_index(tuple(self.cells.T), sizes))
        positions = fitted_keys.get_indexer(np.ravel_multi_index(tuple(codes), sizes))
        return np.where(positions >= 0, positions, len(self.cells)).astype(np.int32)


def occurring_cells(codes: Sequence[Array]) -> Array:
    """Return the distinct combinations (cells, parts) of the rows' codes in each part."""
    _, example_rows = combine(codes, len(codes[0]))
    return np.column_stack([part_codes[example_rows] for part_codes in codes]).astype(int)


def _check_levels(code: str, n_levels: int) -> None:
    if n_levels > MAX_LEVELS:
        raise DataError(
            f"{code} has {n_levels:,} levels, and the limit is {MAX_LEVELS:,}. Pass a factor with "
            "so many levels as groups=, or cut a number into bands by smooth()."
        )


def check_total_levels(factors: Sequence[ShrunkFactor]) -> None:
    """Refuse terms whose dense equations would be too many."""
    sizes = {factor.code: len(factor.cells) for factor in factors}
    unordered = [factor.code for factor in factors if not factor.is_smooth]
    if unordered:
        del sizes[max(unordered, key=sizes.__getitem__)]
    if sum(sizes.values()) > MAX_OTHER_LEVELS:
        largest = max(sizes, key=sizes.__getitem__)
        raise DataError(
            f"Besides the largest shrink(), the shrunk terms have {sum(sizes.values()):,} levels, "
            f"and the limit is {MAX_OTHER_LEVELS:,}. {largest} has {sizes[largest]:,}: merge some "
            "of them, leave it out, or pass its factor as groups=."
        )


# Reading a term's text.


def as_shrunk(whole: Factor, make_factor: Callable[[str], Factor]) -> Factor:
    """Return the shrunk term that an expression stands for, or else the expression as it is.

    ``make_factor`` makes the factor of an inner expression. A function of the caller's own that is
    named ``shrink``, ``smooth`` or ``bands`` keeps its meaning.
    """
    _, called = names_in(whole.code)
    ours = (called & {"shrink", "smooth", "bands"}) - whole.namespace.keys()
    if not ours:
        return whole

    call: Any = parse(whole.code)
    if "smooth" in ours and _is_call_of("smooth", call):
        parts = [_banded_part(call, whole, make_factor)]
    elif "shrink" in ours and _is_call_of("shrink", call) and call.args and not call.keywords:
        parts = [
            _banded_part(argument, whole, make_factor)
            if "bands" in ours and _is_call_of("bands", argument)
            else _label_part(argument, make_factor)
            for argument in call.args
        ]
    else:
        raise DataError(f"Cannot read {whole.code}. {_USAGE}")
    is_smooth = _is_call_of("smooth", call)
    return ShrunkFactor(
        whole.code, whole.columns, whole.namespace, parts=parts, is_smooth=is_smooth
    )


def _is_call_of(name: str, node: ast.AST) -> bool:
    return isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id == name


def _label_part(argument: Any, make_factor: Callable[[str], Factor]) -> Part:
    if _is_call_of("latest", argument):
        raise DataError("latest() cannot be shrunk. Write it as a term of its own.")
    if _is_call_of("C", argument) and argument.args:
        # Every level has an effect, so a contrast or a reference level would mean nothing.
        argument = argument.args[0]
    factor = make_factor(f"C({ast.unparse(argument)})")
    return Part(LabelFactor(factor.code, factor.columns, factor.namespace))


def _banded_part(call: Any, whole: Factor, make_factor: Callable[[str], Factor]) -> Part:
    """Read ``smooth(x)``, ``bands(x, 8)``, or either of them with ``edges=``."""
    keywords = {keyword.arg: keyword.value for keyword in call.keywords}
    has_count = _is_call_of("bands", call) and len(call.args) == 2 and not keywords
    if not has_count and (len(call.args) != 1 or keywords.keys() - {"edges"}):
        raise DataError(f"Cannot read {whole.code}. {_USAGE}")

    factor = make_factor(ast.unparse(call.args[0]))
    if "edges" in keywords:
        return Part(factor, edges=_checked_edges(_constant(keywords["edges"], whole), whole.code))
    n_bands = _constant(call.args[1], whole) if has_count else SMOOTH_BANDS
    if not isinstance(n_bands, int | np.integer) or n_bands < 2:
        raise DataError(f"In {whole.code}, the number of bands must be a whole number over 1.")
    return Part(factor, n_bands=int(n_bands))


def _constant(node: ast.expr, whole: Factor) -> Any:
    """Evaluate an argument that may use the caller's variables, but no column."""
    scope: Mapping[str, Any] = BUILTINS | whole.namespace
    try:
        return eval(ast.unparse(node), dict(scope))
    except Exception as error:
        raise DataError(f"Cannot evaluate {ast.unparse(node)} in {whole.code}: {error}") from error


def _checked_edges(given: Any, code: str) -> list[float]:
    """Return the inner edges. Infinite ends, as ``pd.cut`` needs them, are left out."""
    try:
        edges = np.array(given, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        edges = np.array([np.nan])
    if edges.ndim != 1 or np.isnan(edges).any() or (np.diff(edges) <= 0).any():
        raise DataError(f"In {code}, edges must be a list of rising numbers, such as [20, 30, 50].")
    return edges[np.isfinite(edges)].tolist()


def check_stand_alone(terms: Sequence[Sequence[Factor]]) -> None:
    """Refuse a shrunk term inside an interaction."""
    for term in terms:
        if len(term) > 1 and any(isinstance(factor, ShrunkFactor) for factor in term):
            name = ":".join(factor.code for factor in term)
            raise DataError(f"{name} has a shrunk term in an interaction. {_USAGE}")


def refuse_shrunk(factors: Sequence[Factor], where: str, remedy: str) -> None:
    """Refuse any shrunk term among these factors, as it cannot be used ``where``."""
    for factor in factors:
        if isinstance(factor, ShrunkFactor):
            raise DataError(f"{factor.code} cannot be used {where}. {remedy}")
