"""Record where a model found its columns, so that it can read further tables in the same way.

`build` makes a `Layout` together with the fitted portfolio. The layout then reads rows to be
priced, and further experience. A *role* is an argument of a model that gives a number for each
row, such as ``exposure`` or ``limit``.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from credmodels._types import Array, Column, Values
from credmodels.data.formula.design import Coding, Design
from credmodels.data.formula.factors import Factor
from credmodels.data.formula.shrunk import refuse_shrunk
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
    hint_for_blank,
    numbers,
    refuse,
    to_pandas,
)
from credmodels.data.values.periods import PLAIN, read_times
from credmodels.errors import DataError, ReadWarning, listing, warn

#: A longer list of texts in ``groups=`` holds the rows' labels, and not the names of columns.
_MOST_GROUPINGS = 19


@dataclass
class Layout:
    """Where a fitted model finds its columns."""

    #: None if the model was given arrays.
    formula: str | None
    kind: Response
    response: Factor
    #: How the rating factors become the columns of the design.
    coding: Coding
    #: For each role, a column name, one number for all rows, or None for an unnamed array.
    roles: dict[str, str | float | None]
    #: The column name of each nested grouping, outermost first, or None for an unnamed array.
    groups: list[str | None]
    #: Names that were taken from a Series and that no table confirmed. Such a Series may have been
    #: computed, and then differs from the column of that name.
    presumed: list[str] = field(default_factory=list)
    #: The unit of ``time``, as `read_times` gives it.
    clock: int = PLAIN
    #: The column name of each crossed grouping.
    crossed: list[str | None] = field(default_factory=list)
    #: The codings of further formulas, such as ``zero_inflation=``, by the name of their argument.
    sides: dict[str, Coding] = field(default_factory=dict)

    @property
    def factors(self) -> list[Factor]:
        """The factors of the main formula and of every further formula."""
        factors = list(self.coding.factors)
        for coding in self.sides.values():
            factors.extend(coding.factors)
        return factors

    @property
    def factor_columns(self) -> list[str]:
        """The names of the columns that the factors read, each listed once."""
        names: list[str] = []
        for factor in self.factors:
            names.extend(factor.columns)
        return list(dict.fromkeys(names))

    @property
    def has_offset(self) -> bool:
        """Whether rows differ by a known term, besides their exposure."""
        return "offset" in self.roles or "manual" in self.roles

    @property
    def columns(self) -> list[str]:
        """The names of all the columns that the model reads, each listed once."""
        groupings = [*self.groups, *self.crossed]
        names = [*self.response.columns, *self.factor_columns, *self.roles.values(), *groupings]
        for grouping in groupings:
            if grouping:
                # The grouping "fleet:vehicle" reads two columns.
                names.extend(part.strip() for part in grouping.split(":"))
        return [name for name in dict.fromkeys(names) if isinstance(name, str)]

    @property
    def _design_matrix_names(self) -> list[str]:
        """The column names that mark a table as a ready-made design matrix."""
        return [f" design {name}" for name in self.coding.names]

    def frame(self, data: Values) -> pd.DataFrame:
        """Convert new data to a DataFrame. A plain array is read as a design matrix."""
        if self.formula is None and not isinstance(data, Mapping):
            return self._frame_of_exog(data)
        if isinstance(data, np.ndarray) and not data.dtype.names:
            width = len(self.coding.names)
            if data.ndim != 2 or data.shape[1] != width:
                raise DataError(
                    f"An array is read as rows of the design, with {width} columns, "
                    f"but has shape {data.shape}. Pass a table of the formula's columns."
                )
            return pd.DataFrame(data, columns=self._design_matrix_names)
        return as_frame(data)

    def _frame_of_exog(self, exog: Values) -> pd.DataFrame:
        """Convert new rows for a model that was fitted to arrays, by name or else by position."""
        names = self.coding.names
        is_polars_or_arrow = hasattr(exog, "to_pandas")
        exog = to_pandas(exog)

        if isinstance(exog, pd.DataFrame):
            names_are_generated = all(re.fullmatch(r"const|x\d+", name) for name in names)
            by_position = (
                is_polars_or_arrow
                and names_are_generated
                and not set(names) <= set(exog.columns)
                and len(self.coding.factors) > 0
            )
            if not by_position:
                return exog.rename(columns=str)
        elif isinstance(exog, pd.Series):
            is_one_row = set(names) <= set(map(str, exog.index[:5000]))
            if is_one_row:
                return as_frame(exog).rename(columns=str)

        values = np.asarray(exog, dtype=float)
        if values.ndim == 1:
            # A vector is the only column, or else the only row.
            values = values[:, None] if len(names) == 1 else values[None, :]
        if values.ndim != 2 or values.shape[1] != len(names):
            raise DataError(f"exog needs {len(names)} columns, but has shape {values.shape}.")
        index = None
        if isinstance(exog, pd.Series) and len(names) == 1:
            index = exog.index
        return pd.DataFrame(values, columns=names, index=index)

    def design(self, frame: pd.DataFrame, side: str = "") -> Design:
        """Build the design of rows to be priced, and refuse rows that lack a rating factor.

        ``side`` names a further formula, whose design is built in place of the main one.
        """
        coding = self.sides[side] if side else self._main_coding(frame)
        data = variables(frame, coding.factors)
        required = needed(coding.factors)
        remedy = "A premium needs every rating factor: fill them in, or drop those rows."
        for name, values in data.items():
            if name in required:
                refuse(values.isna().to_numpy(), frame.index, f"{name} is missing", remedy)
        return coding.apply(cleaned(data, None), frame.index)

    def _main_coding(self, frame: pd.DataFrame) -> Coding:
        """Return the fitted coding or, for a design matrix, one that leaves the columns alone."""
        marked_names = self._design_matrix_names
        if not marked_names or marked_names[0] not in frame.columns:
            return self.coding
        refuse_shrunk(self.coding.shrunk, "with rows of the design", "Pass a table of its columns.")
        factors = [Factor(name, [name]) for name in marked_names]
        positions = range(len(factors))
        return Coding(factors, self.coding.names, [[(place, None)] for place in positions], {})

    def numbers(
        self, role: str, frame: pd.DataFrame, supplied: Column, neutral: int | None
    ) -> Array:
        """Read and check a role's values for rows to be priced.

        The values are those ``supplied`` by the user. Without them, they come from where the fit
        took them. If the fit did not have the role, every row gets the ``neutral`` value.
        """
        if supplied is None:
            supplied = self._fitted_role(role, frame, neutral)
        name = describe(role, supplied)
        index = frame.index
        raw = align(supplied, role, frame)
        if role == "time":
            values, _ = read_times(raw, name, index, self.clock)
        else:
            values = numbers(raw, name, index)
        remedy = f"Fill those rows in.{hint_for_blank(role)}"
        refuse(np.isnan(values), index, f"{name} is missing", remedy)
        check_role(role, values, name, index)
        return values

    def _fitted_role(self, role: str, frame: pd.DataFrame, neutral: int | None) -> str | float:
        """Return the column name or the number that the fit used for a role."""
        fitted = self.roles.get(role, neutral)
        if fitted is None or (isinstance(fitted, str) and fitted not in frame.columns):
            problem = f"The data has no column {fitted!r}" if fitted else "The fit used an array"
            remedy = f"Pass {role}= with its values"
            if neutral is not None:
                remedy += f", or {role}={neutral} to do without"
            raise DataError(f"{problem} for the {role}. {remedy}.")
        self._warn_if_presumed(fitted, role)
        return fitted

    def _warn_if_presumed(self, name: str | float | None, role: str) -> None:
        """Warn before reading a column that may not be the Series that the fit was given."""
        if name in self.presumed:
            warn(
                f"The {role} is read from the column {name!r}, after the name of the Series that "
                "the fit was given. If that Series was computed, the prices are wrong: pass "
                f"{role}= with its values, or fit with a column's name.",
                ReadWarning,
            )

    def path(self, frame: pd.DataFrame, supplied: Column) -> list[pd.Series]:
        """Read the labels of rows to be priced, in each nested grouping from the outermost in.

        ``supplied`` is the user's ``groups=``; without it, the fitted columns are read. Inner
        groupings may be absent, and the list is then shorter than ``self.groups``.
        """
        if supplied is not None:
            if not self.groups:
                raise DataError("The model was fitted without groups, so it knows no risks.")
            source = Source(frame, self.response, [])
            return [source.labels(level) for level in split_levels(supplied, frame)]

        labels_by_depth = [find_labels(frame, name) for name in self.groups]
        path = []
        for labels in labels_by_depth:
            if labels is None:
                break
            path.append(labels)

        depth = len(path)
        if any(labels is not None for labels in labels_by_depth[depth:]):
            absent = self.groups[depth]
            remedy = "Add that column." if absent else "The fit used an array: pass groups=."
            raise DataError(
                f"The data has no column {absent!r}, which identifies the risks nested in it. "
                f"{remedy}"
            )
        for name in self.groups[:depth]:
            self._warn_if_presumed(name, "groups")
        return path

    def across(self, frame: pd.DataFrame) -> list[pd.Series | None]:
        """Read the labels of rows to be priced in each crossed grouping; None if it is absent."""
        for name in self.crossed:
            self._warn_if_presumed(name, "crossed")
        return [find_labels(frame, name) for name in self.crossed]

    def read(self, data: Values) -> Portfolio:
        """Read further experience, such as a holdout year, and check it as the fitted rows were."""
        frame = self.frame(data)
        self._check_column_names()

        groups: list[tuple[str | None, Column]] = []
        for name in (*self.groups, *self.crossed):
            labels = find_labels(frame, name)
            # An absent grouping is passed on by name, so that `assemble` reports the column.
            groups.append((name, name if labels is None else labels))

        side_terms = {name: [coding.factors] for name, coding in self.sides.items()}
        source = Source(frame, self.response, [self.coding.factors], sides=side_terms)
        codings = {"": self.coding, **self.sides}
        return assemble(
            source, self.kind, self.roles, groups, len(self.crossed), codings, self.clock
        )

    def _check_column_names(self) -> None:
        """Refuse if a role or a grouping has no column name, and warn if its name is presumed."""
        unnamed = [role for role, name in self.roles.items() if name is None]
        if not unnamed and None in self.groups:
            unnamed = ["groups"]
        if unnamed:
            raise DataError(
                f"The fit took {listing(unnamed)} as an array, so there is no "
                "column to read from other data. Refit with column names."
            )
        for role, name in self.roles.items():
            self._warn_if_presumed(name, role)
        for name in self.groups:
            self._warn_if_presumed(name, "groups")


def split_levels(groups: Column, frame: pd.DataFrame) -> list[Column]:
    """Split the argument ``groups=`` into one name or one column of labels for each grouping."""
    if groups is None:
        return []
    is_list = isinstance(groups, list | tuple)
    if is_list and all(isinstance(entry, str) for entry in groups):
        return list(groups) if _are_column_names(groups, frame) else [groups]

    is_polars_or_arrow = hasattr(groups, "to_pandas")
    if is_polars_or_arrow and len(getattr(groups, "shape", ())) == 2:
        is_arrow = hasattr(groups, "column_names")
        return list(groups.columns if is_arrow else groups.get_columns())
    if isinstance(groups, pd.DataFrame):
        return [labels for _, labels in groups.items()]
    if isinstance(groups, np.ndarray) and groups.ndim == 2:
        return list(groups.T)
    # The first few entries tell a list of columns from a long list of labels.
    if is_list and any(np.ndim(entry) > 0 for entry in groups[:9]):
        return list(groups)
    return [groups]


def _are_column_names(texts: list[str], frame: pd.DataFrame) -> bool:
    """Tell whether a list of texts names columns. The alternative is that it labels the rows."""
    if len(texts) > _MOST_GROUPINGS:
        return False
    return len(texts) != len(frame) or all(text in frame.columns for text in texts)


def build(
    source: Source,
    kind: Response,
    roles: Mapping[str, Column],
    groups: list[Column],
    crossed: list[Column],
) -> tuple[Layout, Portfolio]:
    """Validate a model's data, learn its design, and record where its columns came from."""
    roles = {role: value for role, value in roles.items() if value is not None}
    n_nested = len(groups)
    groupings = groups + crossed
    grouping_origins = [origin(labels, source) for labels in groupings]
    grouping_names = [name for name, _ in grouping_origins]
    if None in grouping_names[n_nested:]:
        raise DataError("crossed takes the names of columns, so that new rows can be priced.")

    named_groupings = list(zip(grouping_names, groupings, strict=True))
    portfolio = assemble(source, kind, roles, named_groupings, len(crossed), codings=None)

    role_origins = {role: origin(value, source) for role, value in roles.items()}
    fitted_roles: dict[str, str | float | None] = {}
    for role, value in roles.items():
        if _is_number(value):
            fitted_roles[role] = float(value)
        else:
            fitted_roles[role] = role_origins[role].name

    origins = [*role_origins.values(), *grouping_origins]
    layout = Layout(
        formula=source.formula,
        kind=kind,
        response=source.response,
        coding=portfolio.design.coding,
        roles=fitted_roles,
        groups=grouping_names[:n_nested],
        presumed=[name for name, is_confirmed in origins if name and not is_confirmed],
        clock=portfolio.clock,
        crossed=grouping_names[n_nested:],
        sides={name: design.coding for name, design in portfolio.sides.items()},
    )
    return layout, portfolio


def _is_number(value: Column) -> bool:
    return np.ndim(value) == 0 and not isinstance(value, str)
