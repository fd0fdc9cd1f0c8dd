"""A validated portfolio, and how a table becomes one."""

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
    if_blank,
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
    """The rows that a model sees: all observed, all valid."""

    y: Array
    design: Design
    index: pd.Index
    #: Numeric columns by role: exposure, offset, weights and so on.
    columns: dict[str, Array]
    #: Outermost first; empty when each row is its own risk.
    groupings: list[Grouping]
    #: Which rows of the user's table these are, unless all.
    kept: Array | None = None
    #: The unit of the ``time`` column, as `read_times` gives it.
    clock: int = PLAIN
    #: Further groupings, which are not nested.
    crossed: list[Grouping] = field(default_factory=list)
    #: The designs of further formulas, by the name of their argument.
    sides: dict[str, Design] = field(default_factory=dict)

    @property
    def nobs(self) -> float:
        """The number of rows, frequency weights included."""
        weights = self.columns.get("freq_weights")
        return len(self.y) if weights is None else float(weights.sum())

    @property
    def risks(self) -> Grouping:
        """The innermost grouping."""
        return (
            self.groupings[-1] if self.groupings else Grouping(np.arange(len(self.y)), self.index)
        )

    @property
    def outer(self) -> list[Grouping]:
        """All the groupings but the innermost: the nested ones, then the crossed."""
        return self.groupings[:-1] + self.crossed

    @property
    def weights(self) -> Array:
        """How much each row's response counts in a total."""
        return self.get("freq_weights", 1) * self.get("weights", 1)

    @property
    def volume(self) -> Array:
        """The exposure, or the claims, that each row's response is a total over."""
        return self.get("exposure", 1) * self.get("counts", 1)

    @property
    def offset(self) -> Array:
        """The known part of each row's log mean."""
        exposure = self.columns.get("exposure")
        return self.known if exposure is None else np.log(exposure) + self.known

    @property
    def known(self) -> Array:
        """The same, for one unit of exposure."""
        manual, offset = self.columns.get("manual"), self.get("offset", 0)
        return offset if manual is None else np.log(manual) + offset

    def get(self, role: str, default: float) -> Array:
        """A numeric column, or ``default`` in every row."""
        return self.columns.get(role, np.broadcast_to(float(default), len(self.index)))

    def take(self, rows: Array) -> Portfolio:
        """Some of the rows, which may repeat."""
        return Portfolio(
            self.y[rows],
            self.design.take(rows),
            self.index[rows],
            {role: values[rows] for role, values in self.columns.items()},
            [level.take(rows) for level in self.groupings],
            crossed=[each.take(rows) for each in self.crossed],
            sides={name: side.take(rows) for name, side in self.sides.items()},
        )


def variables(frame: pd.DataFrame, factors: Iterable[Factor]) -> dict[str, pd.Series]:
    """The columns that these factors read."""
    return {name: column(frame, name) for factor in factors for name in factor.columns}


def cleaned(data: Mapping[str, pd.Series], rows: Array | None) -> dict[str, pd.Series]:
    """The chosen rows of these columns, as formulas expect them."""
    return {
        name: _plain((values if rows is None else values[rows]).reset_index(drop=True))
        for name, values in data.items()
    }


def _plain(values: pd.Series) -> pd.Series:
    return plain(values.dropna()).reindex(values.index) if values.hasnans else plain(values)


def needed(factors: Iterable[Factor]) -> set[str]:
    """The columns in which a gap makes a row unusable."""
    return {name for factor in factors for name in factor.needs}


@dataclass
class Dropped:
    """The rows that were left out, and why."""

    rows: int = 0
    missing: int = 0
    empty: int = 0
    #: The columns with missing values, each with any hint of what to write there.
    gaps: dict[str, str] = field(default_factory=dict)

    def __add__(self, other: Dropped) -> Dropped:
        counts = self.rows + other.rows, self.missing + other.missing, self.empty + other.empty
        return Dropped(*counts, self.gaps | other.gaps)

    def report(self, asked: bool = False) -> None:
        """Warn, but not of missing values if the user has ``asked`` for their rows to go."""
        count, hint = self.missing + self.empty, "".join(self.gaps.values())
        reasons = [f"{self.missing} with missing values in {listing(self.gaps)}"] * bool(
            self.missing
        )
        reasons += [f"{self.empty} with zero exposure or weight"] * bool(self.empty)
        if count == self.rows:
            why = f": {' and '.join(reasons)}" if reasons else ""
            raise DataError(f"{NOTHING}{why}.{hint}")
        if self.empty or (self.missing and not asked):
            message = f"Dropped {count} of {self.rows} rows: {' and '.join(reasons)}.{hint}"
            warn(message, DroppedRowsWarning)


class Valid(NamedTuple):
    """The fields of a `Portfolio` that need no design. The groupings still have every row."""

    y: Array
    index: pd.Index
    columns: dict[str, Array]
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
) -> Valid:
    """Refuse bad rows, and leave out those that are missing or empty."""
    frame, response = source.frame, source.response
    index = frame.index
    names = {role: describe(role, value) for role, value in roles.items()}
    data = variables(frame, [response, *source.factors])
    columns = {
        role: numbers(source.align(value, role), names[role], index).copy()
        for role, value in roles.items()
        if role != "time"
    }
    if "time" in roles:
        times, clock = read_times(source.align(roles["time"], "time"), names["time"], index, clock)
        columns["time"] = times.copy()
    groupings = [group(source.labels(each), name) for name, each in groups]

    whole = needed([response, *source.factors])
    gaps = {name: values.isna().to_numpy() for name, values in data.items() if name in whole}
    gaps |= {names[role]: np.isnan(values) for role, values in columns.items()}
    gaps |= {f"groups {each.labels.name or ''}".strip(): each.codes < 0 for each in groupings}
    gaps = {name: gap for name, gap in gaps.items() if gap.any()}
    for name, gap in gaps.items() if source.missing in ("raise", "none") else ():
        refuse(gap, index, f"{name} is missing", "Fill those rows in, or pass missing='drop'.")
    kept = ~np.logical_or.reduce(list(gaps.values())) if gaps else None
    if kept is not None:
        index, columns = index[kept], {role: each[kept] for role, each in columns.items()}
    missing = len(frame) - len(index)

    if averaged := "var_weights" in columns:
        columns[kind.volume], names[kind.volume] = columns.pop("var_weights"), names["var_weights"]
    for role, values in columns.items():
        check_role(role, values, names[role], index)
    own = cleaned({name: data[name] for name in response.columns}, kept)
    y = response.respond(own, index, learning=learning)
    y = kind.total(y, columns[kind.volume]) if averaged else y
    code = response.code + " times var_weights" * (averaged and kind.volume != "weights")
    empty = unobserved(y, columns, names | {"response": code}, index)
    if empty is not None:
        kept = np.ones(len(frame), dtype=bool) if kept is None else kept
        kept[kept] = ~empty
        y, index = y[~empty], index[~empty]
        columns = {role: each[~empty] for role, each in columns.items()}
    kind.check(y, columns, code, index)
    hints = dict.fromkeys(gaps, "") | {names[e]: if_blank(e) for e in roles if names[e] in gaps}
    dropped = Dropped(len(frame), missing, len(frame) - missing - len(y), hints)
    return Valid(y, index, columns, groupings, kept, clock, dropped)


def assemble(
    source: Source,
    kind: Response,
    roles: Mapping[str, Column],
    groups: list[tuple[str | None, Column]],
    crossed: int,
    codings: Mapping[str, Coding] | None,
    clock: int | None = None,
) -> Portfolio:
    """Validate the rows. Without ``codings``, by the names of `Source.formulas`, learn the designs.

    ``groups`` are names and labels: the nested ones, and then so many ``crossed``.
    """
    valid = validate(source, kind, roles, groups, codings is None, clock)
    y, index, columns, groupings, kept, clock, dropped = valid
    dropped.report(source.missing == "drop")
    data = cleaned(variables(source.frame, source.factors), kept)
    designs = {
        name: codings[name].apply(data, index) if codings else learn_design(terms, data, index)
        for name, terms in source.formulas.items()
    }
    if not (designs[""].width or roles.keys() & {"manual", "offset"}):
        raise DataError(
            "The formula has no terms. Write 'response ~ 1' for an intercept alone, or give "
            "manual=."
        )
    if kept is not None:
        groupings = [each.take(kept) for each in groupings]
    depth = len(groupings) - crossed
    nested, design = nest(groupings[:depth]), designs.pop("")
    design = design if codings else without_aliases(design)
    return Portfolio(
        y, design, index, columns, nested, kept, clock or PLAIN, groupings[depth:], designs
    )
