"""The validated rows that a model sees, and the steps that make them from a table.

`validate` refuses bad rows, and leaves out those that have a missing value or no volume.
`assemble` calls it, and adds the designs and the nesting to make a `Portfolio`.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from credmodels._types import Array, Column
from credmodels.data.formula.basis import without_aliases
from credmodels.data.formula.design import Coding, Design, learn_design
from credmodels.data.formula.factors import Factor
from credmodels.data.grouping import Grouping, group, nest
from credmodels.data.response import Response
from credmodels.data.sources import Source
from credmodels.data.values.columns import (
    check_role,
    column,
    describe,
    hint_for_blank,
    numbers,
    plain,
    refuse,
    unobserved,
)
from credmodels.data.values.periods import PLAIN, read_times
from credmodels.errors import DataError, DroppedRowsWarning, listing, warn

NOTHING = "The data has no rows that can be used"


@dataclass
class Portfolio:
    """The rows that a model sees. All of them are observed and valid."""

    #: The response; shape (rows,).
    y: Array
    design: Design
    #: The rows' labels in the user's table.
    index: pd.Index
    #: Numeric columns by role (exposure, offset, weights and so on), each of shape (rows,).
    columns: dict[str, Array]
    #: The nested groupings, outermost first. The list is empty when each row is its own risk.
    groupings: list[Grouping]
    #: A mask of the rows of the user's table that are here, or None if all of them are.
    kept: Array | None = None
    #: The unit of the ``time`` column, as `read_times` gives it.
    clock: int = PLAIN
    #: Further groupings, which are not nested.
    crossed: list[Grouping] = field(default_factory=list)
    #: The designs of further formulas, such as ``zero_inflation=``, by the name of their argument.
    sides: dict[str, Design] = field(default_factory=dict)

    @property
    def nobs(self) -> float:
        """The number of rows, each counted as often as its frequency weight says."""
        freq_weights = self.columns.get("freq_weights")
        if freq_weights is None:
            return len(self.y)
        return float(freq_weights.sum())

    @property
    def risks(self) -> Grouping:
        """The innermost grouping. Without groups, each row is a risk."""
        if self.groupings:
            return self.groupings[-1]
        return Grouping(np.arange(len(self.y)), self.index)

    @property
    def outer(self) -> list[Grouping]:
        """All the groupings but the innermost: the nested ones, then the crossed ones."""
        return self.groupings[:-1] + self.crossed

    @property
    def weights(self) -> Array:
        """How much each row's response counts in a total."""
        return self.get("freq_weights", 1) * self.get("weights", 1)

    @property
    def volume(self) -> Array:
        """The exposure, or the number of claims, that each row's response is a total over."""
        return self.get("exposure", 1) * self.get("counts", 1)

    @property
    def offset(self) -> Array:
        """The known part of each row's log mean: ``log(exposure) + log(manual) + offset``."""
        exposure = self.columns.get("exposure")
        if exposure is None:
            return self.known
        return np.log(exposure) + self.known

    @property
    def known(self) -> Array:
        """The known part of the log mean for one unit of exposure: ``log(manual) + offset``."""
        offset = self.get("offset", 0)
        manual_rate = self.columns.get("manual")
        if manual_rate is None:
            return offset
        return np.log(manual_rate) + offset

    def get(self, role: str, default: float) -> Array:
        """Return a role's column or, if the model does not have it, ``default`` in every row."""
        return self.columns.get(role, np.broadcast_to(float(default), len(self.index)))

    def take(self, rows: Array) -> Portfolio:
        """Return a portfolio of some of the rows, which may repeat."""
        return Portfolio(
            y=self.y[rows],
            design=self.design.take(rows),
            index=self.index[rows],
            columns=_select_rows(self.columns, rows),
            groupings=[grouping.take(rows) for grouping in self.groupings],
            crossed=[grouping.take(rows) for grouping in self.crossed],
            sides={name: design.take(rows) for name, design in self.sides.items()},
        )


def _select_rows(columns: Mapping[str, Array], rows: Array) -> dict[str, Array]:
    return {role: values[rows] for role, values in columns.items()}


def variables(frame: pd.DataFrame, factors: Iterable[Factor]) -> dict[str, pd.Series]:
    """Return the columns that these factors read, by name."""
    data = {}
    for factor in factors:
        for name in factor.columns:
            data[name] = column(frame, name)
    return data


def cleaned(data: Mapping[str, pd.Series], rows: Array | None) -> dict[str, pd.Series]:
    """Prepare columns for a formula: the chosen rows, numbered from 0, in plain dtypes."""
    prepared = {}
    for name, values in data.items():
        if rows is not None:
            values = values[rows]
        values = values.reset_index(drop=True)
        if values.hasnans:
            # `plain` takes no missing values, so they are set aside and put back.
            prepared[name] = plain(values.dropna()).reindex(values.index)
        else:
            prepared[name] = plain(values)
    return prepared


def needed(factors: Iterable[Factor]) -> set[str]:
    """Return the names of the columns in which a missing value makes a row unusable."""
    names: set[str] = set()
    for factor in factors:
        names.update(factor.needs)
    return names


@dataclass
class Dropped:
    """How many rows were left out, and why. The counts of several partitions can be added."""

    #: The number of rows before any was left out.
    rows: int = 0
    #: The number of rows with a missing value.
    missing: int = 0
    #: The number of other rows with zero exposure or weight.
    empty: int = 0
    #: The columns with missing values, each with a hint of what to write there, or with "".
    gaps: dict[str, str] = field(default_factory=dict)

    def __add__(self, other: Dropped) -> Dropped:
        return Dropped(
            rows=self.rows + other.rows,
            missing=self.missing + other.missing,
            empty=self.empty + other.empty,
            gaps=self.gaps | other.gaps,
        )

    def report(self, asked: bool = False) -> None:
        """Warn of the dropped rows, or raise an error if no row is left.

        Missing values alone give no warning if the user has ``asked`` for their rows to be dropped.
        """
        reasons = []
        if self.missing:
            reasons.append(f"{self.missing} with missing values in {listing(self.gaps)}")
        if self.empty:
            reasons.append(f"{self.empty} with zero exposure or weight")
        explanation = ""
        if reasons:
            explanation = ": " + " and ".join(reasons)
        hints = "".join(self.gaps.values())

        n_dropped = self.missing + self.empty
        if n_dropped == self.rows:
            raise DataError(f"{NOTHING}{explanation}.{hints}")
        if self.empty or (self.missing and not asked):
            message = f"Dropped {n_dropped} of {self.rows} rows{explanation}.{hints}"
            warn(message, DroppedRowsWarning)


class ValidRows(NamedTuple):
    """The fields of a `Portfolio` that need no design, and the count of the rows left out."""

    y: Array
    index: pd.Index
    columns: dict[str, Array]
    #: Unlike the other fields, the groupings still have every row of the table.
    groupings: list[Grouping]
    kept: Array | None
    clock: int | None
    dropped: Dropped


def validate(
    source: Source,
    kind: Response,
    roles: Mapping[str, Column],
    groups: list[tuple[str | None, Column]],
    learning: bool,
    clock: int | None = None,
) -> ValidRows:
    """Refuse bad rows, and leave out those that have a missing value or no volume.

    ``groups`` holds the name and the labels of each grouping. ``learning`` is true for the rows of
    a fit, and false for further experience, which also brings the fitted ``clock``.
    """
    frame = source.frame
    response = source.response
    index = frame.index

    # Read every column. `names` holds the words for each role in a message.
    names = {role: describe(role, value) for role, value in roles.items()}
    data = variables(frame, [response, *source.factors])
    columns, clock = _read_roles(source, roles, names, clock)
    groupings = [group(source.labels(labels), name) for name, labels in groups]

    # Leave out the rows with a missing value.
    gaps = _find_gaps(source, data, columns, names, groupings)
    if source.missing in ("raise", "none"):
        remedy = "Fill those rows in, or pass missing='drop'."
        for name, is_missing in gaps.items():
            refuse(is_missing, index, f"{name} is missing", remedy)
    kept = None
    if gaps:
        kept = ~np.logical_or.reduce(list(gaps.values()))
        index = index[kept]
        columns = _select_rows(columns, kept)
    n_complete = len(index)

    # With statsmodels' var_weights, the response is an average and the weights are its volume.
    is_average = "var_weights" in columns
    if is_average:
        columns[kind.volume] = columns.pop("var_weights")
        names[kind.volume] = names["var_weights"]
    for role, values in columns.items():
        check_role(role, values, names[role], index)

    # Evaluate the response.
    response_data = cleaned({name: data[name] for name in response.columns}, kept)
    y = response.respond(response_data, index, learning=learning)
    response_name = response.code
    if is_average:
        y = kind.total(y, columns[kind.volume])
        if kind.volume != "weights":
            response_name += " times var_weights"
    y = kind.without_rounding_error(y)

    # Leave out the rows with zero exposure or weight.
    is_empty = unobserved(y, columns, names | {"response": response_name}, index)
    if is_empty is not None:
        is_observed = ~is_empty
        if kept is None:
            kept = np.ones(len(frame), dtype=bool)
        kept[kept] = is_observed
        y = y[is_observed]
        index = index[is_observed]
        columns = _select_rows(columns, is_observed)
    kind.check(y, columns, response_name, index)

    hints = dict.fromkeys(gaps, "")
    for role in roles:
        if names[role] in gaps:
            hints[names[role]] = hint_for_blank(role)
    dropped = Dropped(
        rows=len(frame), missing=len(frame) - n_complete, empty=n_complete - len(y), gaps=hints
    )
    return ValidRows(y, index, columns, groupings, kept, clock, dropped)


def _read_roles(
    source: Source, roles: Mapping[str, Column], names: Mapping[str, str], clock: int | None
) -> tuple[dict[str, Array], int | None]:
    """Read each role as floats, with NaN where it is missing. Also return the unit of ``time``.

    The values are copied, so that a later edit of the user's table does not change the model.
    """
    index = source.frame.index
    columns = {}
    for role, value in roles.items():
        if role != "time":
            columns[role] = numbers(source.align(value, role), names[role], index).copy()
    if "time" in roles:
        periods = source.align(roles["time"], "time")
        times, clock = read_times(periods, names["time"], index, clock)
        columns["time"] = times.copy()
    return columns, clock


def _find_gaps(
    source: Source,
    data: Mapping[str, pd.Series],
    columns: Mapping[str, Array],
    names: Mapping[str, str],
    groupings: list[Grouping],
) -> dict[str, Array]:
    """Return a mask of the missing rows for each required column that has any, by its name."""
    required = needed([source.response, *source.factors])
    masks = {}
    for name, series in data.items():
        if name in required:
            masks[name] = series.isna().to_numpy()
    for role, values in columns.items():
        masks[names[role]] = np.isnan(values)
    for grouping in groupings:
        name = f"groups {grouping.labels.name or ''}".strip()
        masks[name] = grouping.codes < 0
    return {name: is_missing for name, is_missing in masks.items() if is_missing.any()}


def assemble(
    source: Source,
    kind: Response,
    roles: Mapping[str, Column],
    groups: list[tuple[str | None, Column]],
    n_crossed: int,
    codings: Mapping[str, Coding] | None,
    clock: int | None = None,
) -> Portfolio:
    """Validate the rows, and make a portfolio of them.

    ``groups`` holds the name and the labels of each grouping: the nested ones, and then the
    ``n_crossed`` crossed ones. ``codings`` holds the fitted codings, under the same keys as
    `Source.formulas`. If it is None, the codings are learnt from these rows.
    """
    valid = validate(source, kind, roles, groups, learning=codings is None, clock=clock)
    valid.dropped.report(asked=source.missing == "drop")

    data = cleaned(variables(source.frame, source.factors), valid.kept)
    designs = {}
    for name, terms in source.formulas.items():
        if codings is None:
            designs[name] = learn_design(terms, data, valid.index)
        else:
            designs[name] = codings[name].apply(data, valid.index)
    design = designs.pop("")
    if not design.width and "manual" not in roles and "offset" not in roles:
        raise DataError(
            "The formula has no terms. Write 'response ~ 1' for an intercept alone, or give "
            "manual=."
        )
    if codings is None:
        design = without_aliases(design)

    groupings = valid.groupings
    if valid.kept is not None:
        groupings = [grouping.take(valid.kept) for grouping in groupings]
    n_nested = len(groupings) - n_crossed
    return Portfolio(
        y=valid.y,
        design=design,
        index=valid.index,
        columns=valid.columns,
        groupings=nest(groupings[:n_nested]),
        kept=valid.kept,
        clock=PLAIN if valid.clock is None else valid.clock,
        crossed=groupings[n_nested:],
        sides=designs,
    )
