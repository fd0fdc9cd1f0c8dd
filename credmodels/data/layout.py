"""Where a model found its columns, so that it reads further tables in the same way."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from credmodels._types import Array, Column
from credmodels.data.formula.design import Coding, Design
from credmodels.data.formula.factors import Factor
from credmodels.data.grouping import find_labels
from credmodels.data.origins import origin
from credmodels.data.portfolio import Portfolio, assemble, cleaned, needed, variables
from credmodels.data.response import Response
from credmodels.data.sources import Source
from credmodels.data.values.columns import (
    align,
    as_frame,
    check_role,
    describe,
    if_blank,
    numbers,
    refuse,
    to_pandas,
)
from credmodels.data.values.periods import PLAIN, read_times
from credmodels.errors import DataError, ReadWarning, listing, warn


@dataclass
class Layout:
    """Where a fitted model finds its columns."""

    formula: str | None
    kind: Response
    response: Factor
    coding: Coding
    #: For each role, a column name, one number for all rows, or None for an unnamed array.
    roles: dict[str, str | float | None]
    #: The column name of each grouping level, or None for an unnamed array.
    groups: list[str | None]
    #: Names taken from Series that no table bore out: their values may have been computed.
    presumed: list[str] = field(default_factory=list)
    #: The unit of ``time``, as `read_times` gives it.
    clock: int = PLAIN
    crossed: list[str | None] = field(default_factory=list)
    #: The codings of further formulas, by the name of their argument.
    sides: dict[str, Coding] = field(default_factory=dict)

    @property
    def factors(self) -> list[Factor]:
        """Those of every formula."""
        return [each for coding in (self.coding, *self.sides.values()) for each in coding.factors]

    @property
    def factor_columns(self) -> list[str]:
        """The columns that those read."""
        return list(dict.fromkeys(name for each in self.factors for name in each.columns))

    @property
    def has_offset(self) -> bool:
        """Whether rows differ by a known term, besides their exposure."""
        return bool(self.roles.keys() & {"offset", "manual"})

    @property
    def columns(self) -> list[str]:
        """The names of all the columns that the model reads."""
        factors = (name for each in (self.response, *self.factors) for name in each.columns)
        names = [*factors, *self.roles.values(), *self.groups, *self.crossed]
        names += [
            e.strip() for name in (*self.groups, *self.crossed) if name for e in name.split(":")
        ]
        return [name for name in dict.fromkeys(names) if isinstance(name, str)]

    @property
    def _built(self) -> list[str]:
        """The names that mark a table as a design matrix."""
        return [f" design {name}" for name in self.coding.names]

    def frame(self, data: Any) -> pd.DataFrame:
        """New data as a DataFrame; a plain array is a design matrix."""
        if self.formula is not None and isinstance(data, np.ndarray) and not data.dtype.names:
            if data.ndim == 2 and data.shape[1] == len(self.coding.names):
                return pd.DataFrame(data, columns=self._built)
            raise DataError(
                f"An array is read as rows of the design, with {len(self.coding.names)} columns, "
                f"but has shape {data.shape}. Pass a table of the formula's columns."
            )
        if self.formula is not None or isinstance(data, Mapping):
            return as_frame(data)
        names, foreign, data = self.coding.names, hasattr(data, "to_pandas"), to_pandas(data)
        nameless = all(re.fullmatch(r"const|x\d+", name) for name in names)
        if isinstance(data, pd.DataFrame):
            by_place = foreign and nameless and not set(names) <= set(data.columns)
            if not (by_place and self.coding.factors):
                return data.rename(columns=str)
        elif isinstance(data, pd.Series) and set(names) <= set(map(str, data.index[:5000])):
            return as_frame(data).rename(columns=str)
        values = np.asarray(data, dtype=float)
        if values.ndim == 1:
            values = values[:, None] if len(names) == 1 else values[None, :]
        if values.ndim != 2 or values.shape[1] != len(names):
            raise DataError(f"exog needs {len(names)} columns, but has shape {values.shape}.")
        index = data.index if isinstance(data, pd.Series) and len(names) == 1 else None
        return pd.DataFrame(values, columns=names, index=index)

    def design(self, frame: pd.DataFrame, side: str = "") -> Design:
        """The design of rows to be priced, or that of a further formula. Each must be complete."""
        coding = self.sides[side] if side else self.coding
        if not side and self._built and self._built[0] in frame.columns:
            factors = [Factor(name, [name]) for name in self._built]
            coding = Coding(factors, coding.names, [[(at, None)] for at in range(len(factors))], {})
        data = variables(frame, coding.factors)
        whole = needed(coding.factors)
        for name in (each for each in data if each in whole):
            remedy = "A premium needs every rating factor: fill them in, or drop those rows."
            refuse(data[name].isna().to_numpy(), frame.index, f"{name} is missing", remedy)
        return coding.apply(cleaned(data, None), frame.index)

    def numbers(self, role: str, frame: pd.DataFrame, given: Column, neutral: int | None) -> Array:
        """A role's values for rows to be priced: as given, as fitted, or else ``neutral``."""
        if given is None:
            given = self.roles.get(role, neutral)
            if given is None or (isinstance(given, str) and given not in frame.columns):
                where = f"The data has no column {given!r}" if given else "The fit used an array"
                without = "" if neutral is None else f", or {role}={neutral} to do without"
                raise DataError(f"{where} for the {role}. Pass {role}= with its values{without}.")
            self._caution(given, role)
        name = describe(role, given)
        raw, index = align(given, role, frame), frame.index
        values = (
            read_times(raw, name, index, self.clock)[0]
            if role == "time"
            else numbers(raw, name, index)
        )
        refuse(
            np.isnan(values),
            frame.index,
            f"{name} is missing",
            f"Fill those rows in.{if_blank(role)}",
        )
        check_role(role, values, name, frame.index)
        return values

    def _caution(self, name: Any, role: str) -> None:
        if name in self.presumed:
            warn(
                f"The {role} is read from the column {name!r}, after the name of the Series that "
                "the fit was given. If that Series was computed, the prices are wrong: pass "
                f"{role}= with its values, or fit with a column's name.",
                ReadWarning,
            )

    def path(self, frame: pd.DataFrame, given: Column) -> list[pd.Series]:
        """The labels of rows to be priced, from the outermost level to the last one present."""
        if given is not None:
            if not self.groups:
                raise DataError("The model was fitted without groups, so it knows no risks.")
            return [
                Source(frame, self.response, []).labels(each) for each in split_levels(given, frame)
            ]
        found = [find_labels(frame, name) for name in self.groups]
        present = [each is not None for each in found]
        depth = [*present, False].index(False)
        if any(present[depth:]):
            name = self.groups[depth]
            raise DataError(
                f"The data has no column {name!r}, which identifies the risks nested in it. "
                + ("Add that column." if name else "The fit used an array: pass groups=.")
            )
        for name in self.groups[:depth]:
            self._caution(name, "groups")
        return [each for each in found if each is not None]

    def across(self, frame: pd.DataFrame) -> list[pd.Series | None]:
        """The labels of rows to be priced in each crossed grouping, where they have them."""
        for name in self.crossed:
            self._caution(name, "crossed")
        return [find_labels(frame, name) for name in self.crossed]

    def read(self, data: Any) -> Portfolio:
        """Further experience, such as a holdout year, checked as the fitted rows were."""
        frame = self.frame(data)
        unnamed = [role for role, name in self.roles.items() if name is None]
        if unnamed or None in self.groups:
            raise DataError(
                f"The fit took {listing(unnamed or ['groups'])} as an array, so there is no "
                "column to read from other data. Refit with column names."
            )
        for role, name in [*self.roles.items(), *(("groups", each) for each in self.groups)]:
            self._caution(name, role)
        labels = ((name, find_labels(frame, name)) for name in (*self.groups, *self.crossed))
        groups = [(name, name if each is None else each) for name, each in labels]
        sides = {name: [each.factors] for name, each in self.sides.items()}
        source = Source(frame, self.response, [self.coding.factors], sides=sides)
        codings = {"": self.coding, **self.sides}
        return assemble(
            source, self.kind, self.roles, groups, len(self.crossed), codings, self.clock
        )


def split_levels(groups: Column, frame: pd.DataFrame) -> list[Column]:
    """One entry for each grouping. A list of texts is of names, unless it labels the rows."""
    if groups is None:
        return []
    if isinstance(groups, list | tuple) and all(isinstance(each, str) for each in groups):
        named = len(groups) != len(frame) or all(each in frame.columns for each in groups)
        return list(groups) if named and len(groups) < 20 else [groups]
    if hasattr(groups, "to_pandas") and len(getattr(groups, "shape", ())) == 2:
        return list(groups.columns if hasattr(groups, "column_names") else groups.get_columns())
    if isinstance(groups, pd.DataFrame):
        return [values for _, values in groups.items()]
    if isinstance(groups, np.ndarray) and groups.ndim == 2:
        return list(groups.T)
    if isinstance(groups, list | tuple) and any(np.ndim(each) for each in groups[:9]):
        return list(groups)
    return [groups]


def build(
    source: Source,
    kind: Response,
    roles: Mapping[str, Column],
    groups: list[Column],
    crossed: list[Column],
) -> tuple[Layout, Portfolio]:
    """Validate a model's data, and learn its design."""
    roles = {role: value for role, value in roles.items() if value is not None}
    of_groups = [origin(each, source) for each in groups + crossed]
    if None in [name for name, _ in of_groups[len(groups) :]]:
        raise DataError("crossed takes the names of columns, so that new rows can be priced.")
    names = [name for name, _ in of_groups]
    portfolio = assemble(
        source, kind, roles, list(zip(names, groups + crossed, strict=True)), len(crossed), None
    )
    of_roles = {role: origin(value, source) for role, value in roles.items()}
    layout = Layout(
        source.formula,
        kind,
        source.response,
        portfolio.design.coding,
        {
            role: float(value) if _is_number(value) else of_roles[role][0]
            for role, value in roles.items()
        },
        names[: len(groups)],
        [name for name, proven in (*of_roles.values(), *of_groups) if name and not proven],
        portfolio.clock,
        names[len(groups) :],
        {name: each.coding for name, each in portfolio.sides.items()},
    )
    return layout, portfolio


def _is_number(value: Column) -> bool:
    return np.ndim(value) == 0 and not isinstance(value, str)
