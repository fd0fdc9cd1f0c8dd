"""All that a tariff holds, and the versioned form in which it is saved.

A JSON file is the whole state. A workbook and a CSV file show the numbers in lines that people may
edit, and carry the rest of the state, the *outline*, as JSON beside them.
"""

from __future__ import annotations

import json
import math
import numbers
import os
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from credmodels._types import Array, State
from credmodels._version import __version__
from credmodels.errors import DataError, FormatError
from credmodels.storage.document import MAX_BYTES, SIGNS_OF_DAMAGE
from credmodels.tariff.tables import NUMBERS, Axis, Bands, Labels, RatingTable, Slope, line_numbers

FORMAT = "credmodels tariff"
#: The version of the format that this release writes.
VERSION = 1
#: An outline is cut into pieces of this many characters, as a cell holds 32,767.
_PIECE = 30_000
#: Each piece begins and ends with this, so that no program takes it for a number, or trims it.
_GUARD = "|"
LOADING_NAMES = ("fixed", "variable", "profit", "minimum")


@dataclass(frozen=True)
class Loadings:
    """What turns a pure premium into a charge."""

    fixed: float = 0.0
    variable: float = 0.0
    profit: float = 0.0
    minimum: float = 0.0

    @classmethod
    def checked(cls, *values: Any) -> Loadings:
        for name, value in zip(LOADING_NAMES, values, strict=True):
            # An insurer may plan for a loss, but not for negative expenses.
            if not is_number(value) or (value < 0 and name != "profit"):
                raise DataError(f"{name} must be a number that is not negative; got {value!r}.")
        loadings = cls(*map(float, values))
        if loadings.variable + loadings.profit >= 1:
            raise DataError(
                "variable and profit are shares of the premium, such as 0.15, and must add up to "
                f"less than 1; got {loadings.variable:g} and {loadings.profit:g}."
            )
        return loadings

    def __bool__(self) -> bool:
        return any(asdict(self).values())

    def charge(self, pure: Array) -> Array:
        """The premium of one unit."""
        if not self:
            return pure
        return np.maximum((pure + self.fixed) / (1 - self.variable - self.profit), self.minimum)


@dataclass(frozen=True)
class TariffData:
    """A tariff's content."""

    base: float
    tables: list[RatingTable]
    approximation: float
    loadings: Loadings = Loadings()


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def is_positive_number(value: Any) -> bool:
    return is_number(value) and value > 0


# To a state.


def to_state(data: TariffData, with_numbers: bool = True) -> State:
    """Return a tree of values that JSON can hold."""
    return {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        "base": data.base,
        "loadings": asdict(data.loadings),
        "approximation": data.approximation,
        "tables": [_table_state(table, with_numbers) for table in data.tables],
    }


def _table_state(table: RatingTable, with_numbers: bool) -> State:
    state = {
        "name": table.name,
        "axes": [asdict(axis) for axis in table.axes],
        "cells": table.cells.T.tolist(),
        "has_other": table.has_other,
        "slope": asdict(table.slope) if table.slope else None,
        "is_experience": table.is_experience,
    }
    if with_numbers:
        # JSON has no NaN or infinity.
        finite = table.numbers.astype(object).where(np.isfinite(table.numbers), None)
        state["numbers"] = finite.to_dict("list")
    return state


def write_json(data: TariffData) -> bytes:
    return json.dumps(to_state(data), allow_nan=False).encode() + b"\n"


def outline_pieces(data: TariffData) -> list[str]:
    """Return the state without the lines' numbers, as pieces of text that each fit in a cell."""
    text = json.dumps(to_state(data, with_numbers=False), separators=(",", ":"))
    # A workbook would read _x0041_ as a letter, so JSON spells that underscore.
    text = text.replace("_x", r"\u005fx")
    return [_GUARD + text[start : start + _PIECE] + _GUARD for start in range(0, len(text), _PIECE)]


# From a state.


def from_state(state: Any) -> TariffData:
    """The inverse of `to_state`. Without the lines' numbers, they are NaN."""
    if not isinstance(state, dict) or state.get("format") != FORMAT:
        raise FormatError("This is not a tariff that Tariff.save wrote.")
    if state["version"] > VERSION:
        raise FormatError(
            f"The tariff was saved in format version {state['version']} by a newer credmodels, and "
            f"this release reads up to version {VERSION}. Upgrade credmodels."
        )
    if not is_positive_number(state["base"]):
        raise FormatError(f"The base must be a positive number; got {state['base']!r}.")
    loadings = Loadings.checked(*(state["loadings"][name] for name in LOADING_NAMES))
    tables = [_restore_table(table) for table in state["tables"]]
    return TariffData(float(state["base"]), tables, float(state["approximation"]), loadings)


def _restore_table(state: State) -> RatingTable:
    name = state["name"]
    axes = [_restore_axis(name, axis) for axis in state["axes"]]
    cells = np.array(state["cells"], dtype=int).T if axes else np.zeros((1, 0), dtype=int)
    is_on_axes = (cells >= 0) & (cells < [len(axis) for axis in axes])
    if not is_on_axes.all() or (axes and len(np.unique(cells, axis=0)) < len(cells)):
        raise FormatError(f"The cells of {name} do not match its axes.")

    columns = {key: values for key, values in state.get("numbers", {}).items() if key in NUMBERS}
    for value in columns.get("relativity", ()):
        if value is not None and not is_positive_number(value):
            raise FormatError(
                f"A relativity of {name} is {value!r}, and must be a positive number."
            )
    table_numbers = line_numbers(len(cells) + bool(state["has_other"]), **columns)
    slope = Slope(**state["slope"]) if state["slope"] else None
    return RatingTable(
        name, axes, cells, table_numbers, state["has_other"], slope, state["is_experience"]
    )


def _restore_axis(name: str, state: State) -> Axis:
    if "labels" in state:
        if len(set(state["labels"])) < len(state["labels"]):
            raise FormatError(f"{name} has a label twice.")
        return Labels(**state)
    edges = state["edges"]
    if not all(map(is_number, edges)) or (np.diff(edges) <= 0).any():
        raise FormatError(f"The edges of {name} must be rising numbers.")
    return Bands(**state)


def read_json(content: bytes) -> TariffData:
    return from_state(json.loads(content))


def read_outline(pieces: list[Any]) -> TariffData:
    """The inverse of `outline_pieces`."""
    return from_state(json.loads("".join(str(piece)[1:-1] for piece in pieces)))


def read_file(path: str | os.PathLike[str], read: Callable[[bytes], TariffData]) -> TariffData:
    """Read a file by one format's function, and name the file in any error."""
    if Path(path).stat().st_size > MAX_BYTES:
        raise FormatError(f"{path} is larger than the limit of {MAX_BYTES // 2**30} GB.")
    try:
        return read(Path(path).read_bytes())
    except DataError as error:
        raise FormatError(f"{path}: {error}") from None
    except SIGNS_OF_DAMAGE as error:
        raise FormatError(f"{path} is damaged: {type(error).__name__}: {error}") from error
