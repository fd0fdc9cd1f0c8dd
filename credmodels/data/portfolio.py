"""A validated portfolio, and the layout that reads further tables in the same way."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._types import Array, Column
from ..errors import DataError, DroppedRowsWarning, listing, warn
from .columns import align, as_frame, column, numbers, plain, refuse
from .design import Coding, Design, learn_design
from .factors import Factor
from .grouping import Grouping, group, nest
from .rules import check_response, check_role, unobserved
from .sources import Source


@dataclass
class Portfolio:
    """The rows that a model sees: all observed, all valid."""

    y: Array
    design: Design
    index: pd.Index
    #: Numeric columns by role: exposure, offset, weights and so on.
    columns: dict[str, Array]
    #: Outermost first; empty when each row is its own risk.
    levels: list[Grouping]
    #: Which rows of the user's table these are, unless all.
    kept: Array | None = None

    @property
    def nobs(self) -> float:
        """The number of rows, frequency weights included."""
        weights = self.columns.get("freq_weights")
        return len(self.y) if weights is None else float(weights.sum())

    @property
    def risks(self) -> Grouping:
        """The innermost grouping."""
        return self.levels[-1] if self.levels else Grouping(np.arange(len(self.y)), self.index)

    @property
    def weights(self) -> Array:
        """How much each row's response counts in a total."""
        return self.get("freq_weights", 1) * self.get("weights", 1)

    @property
    def volume(self) -> Array:
        """The exposure, or the claims, that each row's response is a total over."""
        return self.get("exposure", 1) * self.get("counts", 1)

    def get(self, role: str, default: float) -> Array:
        """A numeric column, or ``default`` in every row."""
        return self.columns.get(role, np.broadcast_to(float(default), len(self.index)))

    def take(self, rows: Array) -> Portfolio:
        """Some of the rows, which may repeat."""
        return Portfolio(
            self.y[rows],
            replace(self.design, cell=self.design.cell[rows]),
            self.index[rows],
            {role: values[rows] for role, values in self.columns.items()},
            [level.take(rows) for level in self.levels],
        )


@dataclass
class Layout:
    """Where a fitted model finds its columns."""

    formula: str | None
    #: ``"count"``, ``"amount"`` or ``"ratio"``.
    kind: str
    response: Factor
    coding: Coding
    #: For each role, a column name, one number for all rows, or None for an unnamed array.
    roles: dict[str, str | float | None]
    #: The column name of each grouping level, or None for an unnamed array.
    groups: list[str | None]

    def frame(self, data: Any) -> pd.DataFrame:
        """New data as a DataFrame; a plain array is a design matrix."""
        if self.formula is not None or isinstance(data, Mapping):
            return as_frame(data)
        if isinstance(data, pd.DataFrame):
            return data.rename(columns=str)
        names = self.coding.names
        values = np.asarray(data, dtype=float)
        if values.ndim == 1:
            values = values[:, None] if len(names) == 1 else values[None, :]
        if values.ndim != 2 or values.shape[1] != len(names):
            raise DataError(f"exog needs {len(names)} columns, but has shape {values.shape}.")
        index = data.index if isinstance(data, pd.Series) and len(names) == 1 else None
        return pd.DataFrame(values, columns=names, index=index)

    def design(self, frame: pd.DataFrame) -> Design:
        """The design of rows to be priced. Each must be complete."""
        data = _variables(frame, self.coding.factors)
        for name, values in data.items():
            remedy = "A premium needs every rating factor: fill them in, or drop those rows."
            refuse(values.isna().to_numpy(), frame.index, f"{name} is missing", remedy)
        return self.coding.apply(_clean(data, None), frame.index)

    def numbers(self, role: str, frame: pd.DataFrame, given: Column, neutral: int | None) -> Array:
        """A role's values for rows to be priced: as given, as fitted, or else ``neutral``."""
        if given is None:
            given = self.roles.get(role, neutral)
            if given is None or (isinstance(given, str) and given not in frame.columns):
                where = f"The data has no column {given!r}" if given else "The fit used an array"
                without = "" if neutral is None else f", or {role}={neutral} to do without"
                raise DataError(f"{where} for the {role}. Pass {role}= with its values{without}.")
        name = _describe(role, given)
        values = numbers(align(given, role, frame), name, frame.index)
        refuse(np.isnan(values), frame.index, f"{name} is missing", "Fill those rows in.")
        check_role(role, values, name, frame.index)
        return values

    def path(self, frame: pd.DataFrame, given: Column) -> list[pd.Series]:
        """The labels of rows to be priced, from the outermost level to the last one present."""
        if given is not None:
            if not self.groups:
                raise DataError("The model was fitted without groups, so it knows no risks.")
            return [align(each, "groups", frame) for each in split_levels(given)]
        present = [name is not None and name in frame.columns for name in self.groups]
        depth = [*present, False].index(False)
        if any(present[depth:]):
            raise DataError(
                f"The data has no column {self.groups[depth]!r}, which identifies the risks "
                "nested in it. Add that column."
            )
        return [column(frame, name) for name in self.groups[:depth]]

    def read(self, data: Any) -> Portfolio:
        """Further experience, such as a holdout year, checked as the fitted rows were."""
        frame = self.frame(data)
        unnamed = [role for role, name in self.roles.items() if name is None]
        if unnamed or None in self.groups:
            raise DataError(
                f"The fit took {listing(unnamed or ['groups'])} as an array, so there is no "
                "column to read from other data. Refit with column names."
            )
        source = Source(frame, self.response, [self.coding.factors])
        return _assemble(source, self.kind, self.roles, self.groups, self.coding)


def split_levels(groups: Column) -> list[Column]:
    """One entry for each grouping level."""
    if isinstance(groups, pd.DataFrame):
        return [values for _, values in groups.items()]
    if isinstance(groups, np.ndarray) and groups.ndim == 2:
        return list(groups.T)
    if isinstance(groups, list | tuple) and any(np.ndim(each) for each in groups[:9]):
        return list(groups)
    return [groups]


def build(
    source: Source, kind: str, roles: Mapping[str, Column], groups: list[Column]
) -> tuple[Layout, Portfolio]:
    """Validate a model's data, and learn its design."""
    roles = {role: value for role, value in roles.items() if value is not None}
    portfolio = _assemble(source, kind, roles, groups, None)
    layout = Layout(
        source.formula,
        kind,
        source.response,
        portfolio.design.coding,
        {
            role: float(value) if _is_number(value) else _name(value, source)
            for role, value in roles.items()
        },
        [_name(each, source) for each in groups],
    )
    return layout, portfolio


def _is_number(value: Column) -> bool:
    return np.ndim(value) == 0 and not isinstance(value, str)


def _name(value: Column, source: Source) -> str | None:
    """The column that holds ``value``. ``np.log(data.x)`` is still called x, so compare."""
    name = value if isinstance(value, str) else getattr(value, "name", None)
    if not isinstance(name, str):
        return None
    if isinstance(value, pd.Series) and name in source.frame.columns:
        same = align(value, name, source.frame).equals(column(source.frame, name))
        return name if same else None
    return name


def _describe(role: str, value: Column) -> str:
    return f"{role} {value!r}" if isinstance(value, str) else role


def _variables(frame: pd.DataFrame, factors: Iterable[Factor]) -> dict[str, pd.Series]:
    return {name: column(frame, name) for factor in factors for name in factor.columns}


def _clean(data: Mapping[str, pd.Series], rows: Array | None) -> dict[str, pd.Series]:
    return {
        name: plain((values if rows is None else values[rows]).reset_index(drop=True))
        for name, values in data.items()
    }


def _assemble(
    source: Source,
    kind: str,
    roles: Mapping[str, Column],
    groups: list[Column],
    coding: Coding | None,
) -> Portfolio:
    frame, response = source.frame, source.response
    index = frame.index
    names = {role: _describe(role, value) for role, value in roles.items()}
    data = _variables(frame, [response, *(factor for term in source.terms for factor in term)])
    columns = {
        role: numbers(align(value, role, frame), names[role], index).copy()
        for role, value in roles.items()
    }
    levels = [group(align(each, "groups", frame), _name(each, source)) for each in groups]

    gaps = {name: values.isna().to_numpy() for name, values in data.items()}
    gaps |= {names[role]: np.isnan(values) for role, values in columns.items()}
    gaps |= {f"groups {each.labels.name or ''}".strip(): each.codes < 0 for each in levels}
    gaps = {name: gap for name, gap in gaps.items() if gap.any()}
    kept = ~np.logical_or.reduce(list(gaps.values())) if gaps else None
    if kept is not None:
        index, columns = index[kept], {role: each[kept] for role, each in columns.items()}
    missing = len(frame) - len(index)

    for role, values in columns.items():
        check_role(role, values, names[role], index)
    own = _clean({name: data[name] for name in response.columns}, kept)
    raw = response.evaluate(own, learning=coding is None)
    if np.shape(raw) != (len(index),):
        raise DataError(f"The response {response.code} must be one number a row.")
    y = numbers(raw, response.code, index).copy()
    empty = unobserved(y, columns, names | {"response": response.code}, index)
    if empty is not None:
        kept = np.ones(len(frame), dtype=bool) if kept is None else kept
        kept[kept] = ~empty
        y, index = y[~empty], index[~empty]
        columns = {role: each[~empty] for role, each in columns.items()}
    check_response(kind, y, columns, response.code, index)
    _report_dropped(len(frame), missing, len(frame) - missing - len(y), gaps)

    data = _clean(_variables(frame, (each for term in source.terms for each in term)), kept)
    design = coding.apply(data, index) if coding else learn_design(source.terms, data, index)
    if kept is not None:
        levels = [each.take(kept) for each in levels]
    return Portfolio(y, design, index, columns, nest(levels), kept)


def _report_dropped(rows: int, missing: int, empty: int, gaps: Iterable[str]) -> None:
    reasons = [f"{missing} with missing values in {listing(gaps)}"] if missing else []
    reasons += [f"{empty} with zero exposure or weight"] if empty else []
    if missing + empty == rows:
        why = f": {' and '.join(reasons)}" if reasons else ""
        raise DataError(f"The data has no rows that can be used{why}.")
    if reasons:
        message = f"Dropped {missing + empty} of {rows} rows: {' and '.join(reasons)}."
        warn(message, DroppedRowsWarning)
