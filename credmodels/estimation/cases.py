"""The rows to be priced, each matched to its risk's experience."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._types import Array, Column
from ..data.design import Design
from ..data.grouping import locate
from ..data.origins import warn_of_stray_labels
from ..data.portfolio import Portfolio
from ..errors import DataError, check_choice
from .results import Results, Risks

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

    @property
    def index(self) -> pd.Index:
        return self.frame.index

    @classmethod
    def of(cls, results: Results, rows: Portfolio) -> Cases:
        """The rows of a portfolio, to be priced from the fitted experience."""
        risks = results._risks if rows.groupings else []
        if rows is results.model._rows:
            where = [level.codes for level in rows.groupings]
        else:
            where = _locate(risks, _path(rows))
        columns = {"offset": rows.get("offset", 0), **rows.columns}
        return cls(pd.DataFrame(index=rows.index), rows.design, columns, risks, where)


def _path(rows: Portfolio) -> list[pd.Series]:
    labels = rows.risks.labels[rows.risks.codes]
    return [pd.Series(labels.get_level_values(depth)) for depth in range(len(rows.groupings))]


def _locate(risks: Risks, path: list[pd.Series]) -> list[Array]:
    return locate([labels for labels, _ in risks], path)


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
    check_choice("which", which, ("mean", "prior"))
    model, layout = results.model, results.model._layout
    wanted = {**roles, **{role: value for role, value in extras.items() if value is not None}}
    if exog is None:
        rows = model._portfolio
        frame, design, path = model._fitted_frame(), rows.design, None
        fitted = {role: rows.get(role, _NEUTRAL.get(role, np.nan)) for role in roles}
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
    if history is not None and not layout.groups:
        raise DataError("history= needs a model fitted with groups=, to match rows to their risks.")
    if history is not None and path == []:
        raise DataError(f"history= needs the column {layout.groups[0]!r} in the rows to price too.")
    if which == "prior" or not layout.groups:
        return Cases(frame, design, columns, [], [])
    past = None if history is None else layout.read(history)
    risks = results._risks if past is None else results._summarise(past)
    if path is None and past is None:
        return Cases(frame, design, columns, risks, [level.codes for level in rows.groupings])
    if path is not None and groups is None and len(path) < len(risks) and len(frame):
        known = risks[len(path)][0].get_level_values(-1).unique()
        warn_of_stray_labels(frame, layout.groups[len(path)], known, layout.columns)
    where = _locate(risks, _path(rows) if path is None else path)
    return Cases(frame, design, columns, risks, where, past)
