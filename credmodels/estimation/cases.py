"""The rows to be priced, each matched to its risk's experience."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .._types import Array, Column
from ..data.design import Design
from ..data.grouping import locate, path_of
from ..data.origins import warn_of_stray_labels
from ..data.portfolio import Portfolio
from ..errors import DataError, UnmatchedWarning, check_choice, warn
from .results import Results
from .saving import Risks

_NEUTRAL = {"exposure": 1, "weights": 1, "offset": 0}


@dataclass
class Cases:
    """Rows to be priced."""

    frame: pd.DataFrame
    design: Design
    columns: dict[str, Array]
    risks: Risks
    #: For each level that is known, each row's place in ``risks``, or -1 for a new risk.
    where: list[Array]
    #: The experience behind ``risks``, unless it is the fitted rows.
    history: Portfolio | None = None
    #: The same as ``where``, for the crossed groupings, with which ``risks`` ends.
    across: list[Array] = field(default_factory=list)
    #: The designs of further formulas, if they need not be read from ``frame``.
    sides: dict[str, Design] = field(default_factory=dict)

    @property
    def index(self) -> pd.Index:
        return self.frame.index

    @classmethod
    def of(cls, results: Results, rows: Portfolio) -> Cases:
        """The rows of a portfolio, to be priced from the fitted experience."""
        risks = results._risks if rows.groupings else []
        fitted = rows is results.model._rows
        where, across = _own_places(rows) if fitted else _places(risks, *_labels(rows))
        columns, frame = (
            rows.columns | {"offset": rows.known},
            pd.DataFrame(index=rows.index),
        )
        return cls(frame, rows.design, columns, risks, where, None, across, rows.sides)


def _own_places(rows: Portfolio) -> tuple[list[Array], list[Array]]:
    return [each.codes for each in rows.groupings], [each.codes for each in rows.crossed]


def _labels(rows: Portfolio) -> tuple[list[pd.Series], list[pd.Series | None]]:
    path = path_of(rows.risks.labels[rows.risks.codes]) if rows.groupings else []
    return path, [pd.Series(each.labels[each.codes]) for each in rows.crossed]


def _places(
    risks: Risks, path: list[pd.Series], across: list[pd.Series | None]
) -> tuple[list[Array], list[Array]]:
    known, depth = [labels for labels, _ in risks], len(risks) - len(across)
    crossed = zip(known[depth:], across, strict=True)
    others = [
        np.array(-1) if each is None else locate([labels], [each])[0] for labels, each in crossed
    ]
    return locate(known[:depth], path), others


def read_cases(
    results: Results,
    exog: Any,
    roles: Mapping[str, Column],
    groups: Column,
    history: Any,
    which: str,
    **extras: Column,
) -> Cases:
    """``roles`` fall back on their fitted columns when None; ``extras`` are then left out."""
    if which in ("prob", "var"):
        raise ValueError(f"For which={which!r}, use get_distribution(row).pmf(k), or its var().")
    check_choice("which", which, ("mean", "prior", "linear"))
    model, layout = results.model, results.model._layout
    roles = {
        role: e
        for role, e in roles.items()
        if role != "manual" or e is not None or role in layout.roles
    }
    if "manual" in roles and "manual" not in layout.roles:
        raise DataError(
            "The model was fitted without manual=, so its premiums are no multiple of one."
        )
    wanted = {**roles, **{role: value for role, value in extras.items() if value is not None}}
    if exog is None:
        rows = model._portfolio
        frame, design, path = model._fitted_frame(), rows.design, None
        fitted = {role: rows.get(role, _NEUTRAL.get(role, np.nan)) for role in roles}
        fitted |= {"exposure": np.ones(len(frame))} if "var_weights" in layout.roles else {}
        wanted = {role: fitted[role] if value is None else value for role, value in wanted.items()}
    else:
        frame, path = layout.frame(exog), None
        design = layout.design(frame)
    if groups is not None or (exog is not None and (which == "mean" or history is not None)):
        path = layout.path(frame, groups)
    columns = {
        role: layout.numbers(role, frame, value, _NEUTRAL.get(role))
        for role, value in wanted.items()
    }
    if "manual" in columns:
        columns["offset"] = columns["offset"] + np.log(columns["manual"])
    if history is not None and not layout.groups:
        raise DataError("history= needs a model fitted with groups=, to match rows to their risks.")
    if history is not None and path == []:
        raise DataError(f"history= needs the column {layout.groups[0]!r} in the rows to price too.")
    sides = rows.sides if exog is None else {}
    if which != "mean" or not layout.groups:
        return Cases(frame, design, columns, [], [], sides=sides)
    past = None if history is None else layout.read(history)
    risks = results._risks if past is None else results._summarise(past)
    if path is None and past is None:
        where, places = _own_places(rows)
        return Cases(frame, design, columns, risks, where, None, places, sides)
    if path is not None and groups is None and len(path) < len(layout.groups) and len(frame):
        known = risks[len(path)][0].get_level_values(-1).unique()
        warn_of_stray_labels(frame, layout.groups[len(path)], known, layout.columns)
    own, across = _labels(rows) if exog is None else ([], layout.across(frame))
    absent = [name for name, each in zip(layout.crossed, across, strict=True) if each is None]
    if absent and (path or len(absent) < len(across)):
        warn(
            f"The data has no column {absent[0]!r}, so no row gets that level's experience.",
            UnmatchedWarning,
        )
    where, places = _places(risks, own if path is None else path, across)
    return Cases(frame, design, columns, risks, where, past, places, sides)
