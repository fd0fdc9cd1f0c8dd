"""A rating table, and the look-up of rows in it.

A table has an *axis* for each column that it reads: the column's labels, or its bands. A row has a
*code* on each axis, and each *line* of the table is one combination of codes.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from credmodels._cached import cached_property
from credmodels._types import Array
from credmodels.data.formula.shrunk import band_labels
from credmodels.data.grouping import find_labels
from credmodels.data.values.columns import as_labels, column, encode, numbers, refuse
from credmodels.data.values.labels import match, spell
from credmodels.data.values.schema import ColumnType, refuse_unseen
from credmodels.errors import DataError, UnmatchedWarning, suggestion, warn

#: The level of the line that prices whatever the other lines do not.
OTHER = "(other)"
#: What a table knows of each line. Only the relativity sets a price.
NUMBERS = ("relativity", "frequency", "severity", "exposure", "lower", "upper")
_FILL_IN = "A premium needs every rating factor: fill them in, or drop those rows."


def plain_label(label: Any) -> Any:
    """Return a label as text, a number or a truth value, which every kind of file can hold."""
    if isinstance(label, np.number | np.bool_):
        label = label.item()
    is_plain = isinstance(label, str | int) or (isinstance(label, float) and np.isfinite(label))
    return label if is_plain else spell(label)


def finite_numbers(frame: pd.DataFrame, name: str) -> Array:
    """Read a numeric rating factor."""
    values = numbers(column(frame, name), name, frame.index)
    refuse(~np.isfinite(values), frame.index, f"{name} is missing or infinite", _FILL_IN)
    return values


@dataclass(frozen=True)
class Labels:
    """The labels of a column."""

    column: str
    labels: list[Any]

    def __len__(self) -> int:
        return len(self.labels)

    @cached_property
    def texts(self) -> list[str]:
        return [label if isinstance(label, str) else spell(label) for label in self.labels]

    @cached_property
    def _index(self) -> pd.Index:
        return as_labels(self.labels)

    def codes(self, values: pd.Series, is_open: bool) -> Array:
        """Return each row's code. A missing or, if ``is_open``, a new label has ``len(self)``."""
        if all(isinstance(label, bool) for label in self.labels) and len(values):
            values = ColumnType("boolean").convert(values, self.column, values.index)
        codes, labels = encode(values)
        same, alike = match(self._index, labels)
        if not is_open:
            refuse_unseen(same, codes, labels, self.labels, self.column, values.index)
        if (alike >= 0).any():
            first = int(np.argmax(alike >= 0))
            warn(
                f"{self.column} holds {labels.tolist()[first]!r}, where the tariff has "
                f"{self.labels[alike[first]]!r}, so it is priced as a new one. Spell it as the "
                "tariff does.",
                UnmatchedWarning,
            )
        # A missing label has the code -1, which picks the appended entry.
        return np.append(np.where(same >= 0, same, len(self)), len(self))[codes]


@dataclass(frozen=True)
class Bands:
    """The bands of a numeric column. Both end bands are unbounded."""

    column: str
    #: The inner edges, in rising order.
    edges: list[float]
    #: Which of its edges a band includes.
    closed: Literal["left", "right"] = "right"

    def __len__(self) -> int:
        return len(self.edges) + 1

    @property
    def ends(self) -> list[tuple[float, float]]:
        """Each band's lower and upper edge."""
        return list(itertools.pairwise([-np.inf, *self.edges, np.inf]))

    @cached_property
    def texts(self) -> list[str]:
        texts = band_labels(self.edges)
        if self.closed == "right":
            return texts
        return [f"{'[' if place else '('}{text[1:-1]})" for place, text in enumerate(texts)]

    def band_of(self, values: Array) -> Array:
        side: Any = "left" if self.closed == "right" else "right"
        return np.asarray(np.searchsorted(self.edges, values, side=side))


Axis = Labels | Bands


@dataclass(frozen=True)
class Slope:
    """A number by which a line's multiplier is ``relativity ** (number - origin)``.

    For a manual rate, the multiplier is the relativity times the rate itself.
    """

    column: str
    origin: float = 0.0
    is_rate: bool = False

    @property
    def words(self) -> str:
        return "as given" if self.is_rate else "per unit"

    def multipliers(self, relativities: Array, frame: pd.DataFrame) -> Array:
        values = finite_numbers(frame, self.column)
        if not self.is_rate:
            return relativities ** (values - self.origin)
        problem = f"{self.column} is not positive"
        refuse(values <= 0, frame.index, problem, "Give those rows their manual rate.")
        return relativities * values


@dataclass(frozen=True, eq=False)
class RatingTable:
    """One multiplier of a tariff."""

    name: str
    axes: list[Axis]
    #: Each line's code on each axis; shape (lines, axes). The line `OTHER` is not among them.
    cells: Array
    #: The `NUMBERS` of each line. A relativity of NaN means that the line has no price.
    numbers: pd.DataFrame
    #: Whether a last line, `OTHER`, prices the rows that match no cell. If not, they are refused.
    has_other: bool = False
    slope: Slope | None = None
    #: Whether these are known risks' modifications. Any other risk, or none at all, then has 1.
    is_experience: bool = False

    @property
    def relativities(self) -> Array:
        return self.numbers["relativity"].to_numpy()

    @property
    def columns(self) -> list[str]:
        """The columns that the table reads."""
        return [part.column for part in (*self.axes, self.slope) if part is not None]

    @cached_property
    def levels(self) -> list[str]:
        """Each line's name: its labels and bands, joined by colons."""
        texts = [axis.texts for axis in self.axes]
        if len(texts) > 1:
            # No two lines may have one name.
            texts = [[text.replace(":", r"\:") for text in of_axis] for of_axis in texts]
        suffix = [self.slope.words] if self.slope else []
        levels = []
        for cell in self.cells.tolist():
            parts = [of_axis[code] for of_axis, code in zip(texts, cell, strict=True)]
            levels.append(":".join(parts + suffix) or "all")
        if not self.has_other:
            return levels
        other = OTHER
        while other in levels:
            other = f"({other})"
        return [*levels, other]

    def lines_of(self, frame: pd.DataFrame) -> Array:
        """Return each row's line. A row that matches no cell has ``len(self.cells)``."""
        if not self.axes:
            return np.zeros(len(frame), dtype=int)
        codes = [self._codes(axis, frame) for axis in self.axes]
        # Each axis has one more code, for a label that it lacks.
        sizes = [len(axis) + 1 for axis in self.axes]
        keys = np.ravel_multi_index(tuple(self.cells.T), sizes)
        if len(self.axes) == 1:
            line_of_code = np.full(sizes[0], len(self.cells))
            line_of_code[keys] = np.arange(len(self.cells))
            return line_of_code[codes[0]]
        lines = pd.Index(keys).get_indexer(np.ravel_multi_index(tuple(codes), sizes))
        return np.where(lines >= 0, lines, len(self.cells))

    def _codes(self, axis: Axis, frame: pd.DataFrame) -> Array:
        if isinstance(axis, Bands):
            return axis.band_of(finite_numbers(frame, axis.column))
        if self.is_experience:
            labels = find_labels(frame, axis.column)
            if labels is None:
                return np.full(len(frame), len(axis))
            return axis.codes(labels, is_open=True)
        labels = column(frame, axis.column)
        refuse(labels.isna().to_numpy(), frame.index, f"{axis.column} is missing", _FILL_IN)
        return axis.codes(labels, self.has_other)

    def multipliers(self, frame: pd.DataFrame) -> Array:
        """Return each row's multiplier, or NaN if its line has no price."""
        by_line = self.relativities
        if not self.has_other:
            by_line = np.append(by_line, 1.0 if self.is_experience else np.nan)
        multipliers = by_line[self.lines_of(frame)]
        return self.slope.multipliers(multipliers, frame) if self.slope else multipliers

    def priced_multipliers(self, frame: pd.DataFrame) -> Array:
        """Return the `multipliers`, and refuse the rows that have none."""
        multipliers = self.multipliers(frame)
        is_unpriced = np.isnan(multipliers)
        if is_unpriced.any():
            line = self.lines_of(frame[is_unpriced][:1])[0]
            level = repr(self.levels[line]) if line < len(self.levels) else "this combination"
            refuse(
                is_unpriced,
                frame.index,
                f"The tariff has no relativity for {level} of {self.name}",
                "The fits had no rows there. Select one by override(), or use shrink().",
            )
        return multipliers

    def line_of(self, level: Any) -> int:
        """Find the line that a user names: by its level, its label, or a tuple of its labels."""
        parts = level if isinstance(level, tuple) else (level,)
        texts = [part if isinstance(part, str) else spell(part) for part in parts]
        if len(texts) > 1:
            texts = [text.replace(":", r"\:") for text in texts]
        for name in (":".join(texts), ":".join([*texts, self.slope.words if self.slope else ""])):
            if name in self.levels:
                return self.levels.index(name)
        raise DataError(f"{self.name} has no level {level!r}. {suggestion(level, self.levels)}")

    def with_relativities(self, relativities: Array) -> RatingTable:
        return replace(self, numbers=self.numbers.assign(relativity=relativities))

    def as_frame(self) -> pd.DataFrame:
        """The lines by level, with the edges of the first axis of bands, and any slope's origin."""
        table = self.numbers.set_axis(pd.Index(self.levels, name="level"))
        ends = np.full((len(table), 2), np.nan)
        for place, axis in reversed(list(enumerate(self.axes))):
            if isinstance(axis, Bands):
                ends[: len(self.cells)] = np.array(axis.ends)[self.cells[:, place]]
        table[["from", "to"]] = ends
        if self.slope and not self.slope.is_rate:
            table["origin"] = self.slope.origin
        return table


def line_numbers(size: int, **columns: Any) -> pd.DataFrame:
    """Make a table's `NUMBERS`. Those that are not given are NaN."""
    return pd.DataFrame(columns, index=range(size), dtype=float).reindex(columns=list(NUMBERS))
