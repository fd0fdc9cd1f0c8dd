"""From one row a risk and one column a period, to one row for each risk and period."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from credmodels._types import Array
from credmodels.data.values.columns import as_frame, column, numbers
from credmodels.data.values.labels import spell
from credmodels.data.values.periods import column_periods
from credmodels.errors import DataError


def to_long(
    data: Any,
    ratios: Sequence[Any] | None,
    volumes: Mapping[str, Any],
    groups: str | Sequence[str] | None,
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The long table, with ``ratio`` and ``period`` columns, and the options that read it."""
    frame = as_frame(data)
    volumes = {role: value for role, value in volumes.items() if value is not None}
    named = [name for value in volumes.values() if np.ndim(value) == 1 for name in value]
    labels = [groups] if isinstance(groups, str) else list(groups or ())
    listed = ratios is not None
    if ratios is None:
        ratios = [name for name in frame.columns if name not in (*named, *labels)]
    cells = {"ratio": _block(frame, ratios)}
    periods = column_periods(ratios, oldest_first=listed)
    for role, value in volumes.items():
        if isinstance(value, pd.DataFrame) and not value.index.equals(frame.index):
            value = value.reindex(frame.index)
        table = frame if np.ndim(value) == 1 else pd.DataFrame(value)
        same = table is not frame and set(table.columns) == set(ratios)
        names = list(value if table is frame else ratios if same else table.columns)
        cells[role] = _block(table, names)
        if cells[role].shape != cells["ratio"].shape:
            raise DataError(
                f"{role} has shape {cells[role].shape}, but the ratios have {cells['ratio'].shape}."
            )
        # Pair the columns by period if both are labelled with the same ones, else by position.
        own = column_periods(names, oldest_first=listed)
        if periods is not None and own is not None and _digits(names) == _digits(ratios):
            cells[role] = cells[role][:, pd.Index(own).get_indexer(periods)]
    periods = np.arange(1, len(ratios) + 1) if periods is None else periods
    cells = {name: each[:, np.argsort(periods)] for name, each in cells.items()}
    rest = frame.drop(columns=[*ratios, *named])
    if not labels:
        labels = [name or f"risk{depth or ''}" for depth, name in enumerate(frame.index.names)]
        rest = rest.reset_index(names=labels)
    risk, period = np.nonzero(~np.isnan(cells["ratio"]))
    long = rest.iloc[risk].assign(
        period=np.sort(periods)[period], **{k: v[risk, period] for k, v in cells.items()}
    )
    options = {
        "groups": labels if len(labels) > 1 else labels[0],
        **{role: role for role in volumes},
    }
    return long, options


def _digits(names: Sequence[Any]) -> list[str]:
    return sorted(re.sub(r"\D", "", spell(name)) for name in names)


def _block(frame: pd.DataFrame, names: Sequence[Any]) -> Array:
    if isinstance(names, str) or not len(names):
        raise DataError("Give a list of columns, one for each period.")
    return np.column_stack([numbers(column(frame, name), str(name), frame.index) for name in names])


def from_table(table: Any) -> tuple[pd.Series, Array]:
    """A frequency table's numbers of claims that occur, and their numbers of policies."""
    if not isinstance(table, Mapping) and np.ndim(table) != 1:
        raise DataError("A frequency table is a list, dict or Series of numbers of policies.")
    series = pd.Series(table)
    policies = numbers(series, "The table", series.index)
    claims = pd.Series(series.index.to_numpy(), index=series.index.rename(None), name="claims")
    return claims[policies != 0], policies[policies != 0]
