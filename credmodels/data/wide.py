"""Convert the compact tables of the textbooks into the rows that a model takes.

A *wide* table has one row for each risk and one column for each period. A *frequency table* gives
the number of policies with 0, 1, 2, ... claims.
"""

import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from credmodels._types import Array, Values
from credmodels.data.values.columns import as_frame, column, numbers
from credmodels.data.values.labels import spell
from credmodels.data.values.periods import column_periods
from credmodels.errors import DataError


def to_long(
    data: Values,
    ratios: Sequence[Hashable] | None,
    volumes: Mapping[str, Values],
    groups: str | Sequence[str] | None,
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Convert a wide table into one with a row for each risk and observed period.

    ``ratios`` names the columns of the periods; by default they are all those without another use.
    ``volumes`` gives, for each role such as ``weights``, a list of column names or a second wide
    table. ``groups`` names the columns that label the risks; by default the index does.

    Return the long table, which has the columns ``ratio``, ``period`` and one for each role, and
    the keyword arguments with which a model reads it.
    """
    frame = as_frame(data)
    volumes = {role: volume for role, volume in volumes.items() if volume is not None}
    volume_columns = []
    for volume in volumes.values():
        if np.ndim(volume) == 1:
            volume_columns.extend(volume)
    group_columns = [groups] if isinstance(groups, str) else list(groups or ())

    # A user who lists the ratios' columns lists the oldest first.
    oldest_first = ratios is not None
    if ratios is None:
        other_columns = (*volume_columns, *group_columns)
        ratios = [name for name in frame.columns if name not in other_columns]
    matrices, periods = _matrices_by_period(frame, ratios, volumes, oldest_first)

    risk_data = frame.drop(columns=[*ratios, *volume_columns])
    if not group_columns:
        group_columns = _index_names(frame.index)
        risk_data = risk_data.reset_index(names=group_columns)

    # A blank ratio means that the risk was not observed in that period.
    risk_of_row, period_of_row = np.nonzero(~np.isnan(matrices["ratio"]))
    values = {name: matrix[risk_of_row, period_of_row] for name, matrix in matrices.items()}
    long = risk_data.iloc[risk_of_row].assign(period=periods[period_of_row], **values)

    options: dict[str, Any] = {}
    options["groups"] = group_columns if len(group_columns) > 1 else group_columns[0]
    for role in volumes:
        options[role] = role
    return long, options


def _matrices_by_period(
    frame: pd.DataFrame,
    ratios: Sequence[Hashable],
    volumes: Mapping[str, Values],
    oldest_first: bool,
) -> tuple[dict[str, Array], Array]:
    """Return the ratios and each volume as a matrix (risks, periods), and the periods, in order."""
    ratio_matrix = _as_matrix(frame, ratios)
    periods = column_periods(ratios, oldest_first=oldest_first)

    matrices = {"ratio": ratio_matrix}
    for role, volume in volumes.items():
        table, names = _locate_volume(volume, frame, ratios)
        matrix = _as_matrix(table, names)
        if matrix.shape != ratio_matrix.shape:
            raise DataError(
                f"{role} has shape {matrix.shape}, but the ratios have {ratio_matrix.shape}."
            )
        # Pair the columns by period if both are labelled with the same ones, else by position.
        volume_periods = column_periods(names, oldest_first=oldest_first)
        both_have_periods = periods is not None and volume_periods is not None
        if both_have_periods and _digits(names) == _digits(ratios):
            matrix = matrix[:, pd.Index(volume_periods).get_indexer(periods)]
        matrices[role] = matrix

    if periods is None:
        periods = np.arange(1, len(ratios) + 1)
    order = np.argsort(periods)
    return {name: matrix[:, order] for name, matrix in matrices.items()}, periods[order]


def _locate_volume(
    volume: Values, frame: pd.DataFrame, ratios: Sequence[Hashable]
) -> tuple[pd.DataFrame, list[Hashable]]:
    """Return the table that holds a volume, and the names of the volume's columns in it."""
    if np.ndim(volume) == 1:
        return frame, list(volume)
    if isinstance(volume, pd.DataFrame) and not volume.index.equals(frame.index):
        volume = volume.reindex(frame.index)
    table = pd.DataFrame(volume)
    if set(table.columns) == set(ratios):
        return table, list(ratios)
    return table, list(table.columns)


def _index_names(index: pd.Index) -> list[str]:
    """Return the names of an index's levels. Unnamed ones become ``risk``, ``risk1`` and so on."""
    names = []
    for depth, name in enumerate(index.names):
        if not name:
            name = f"risk{depth}" if depth > 0 else "risk"
        names.append(name)
    return names


def _digits(names: Sequence[Hashable]) -> list[str]:
    """Return the digits in each name, sorted. ``loss_2020`` and ``weight_2020`` have the same."""
    return sorted(re.sub(r"\D", "", spell(name)) for name in names)


def _as_matrix(frame: pd.DataFrame, names: Sequence[Hashable]) -> Array:
    """Return the named columns as floats; shape (risks, periods)."""
    if isinstance(names, str) or not len(names):
        raise DataError("Give a list of columns, one for each period.")
    columns = [numbers(column(frame, name), str(name), frame.index) for name in names]
    return np.column_stack(columns)


def from_table(table: Values) -> tuple[pd.Series, Array]:
    """Return the numbers of claims that occur in a frequency table, and the policies with each."""
    if not isinstance(table, Mapping) and np.ndim(table) != 1:
        raise DataError("A frequency table is a list, dict or Series of numbers of policies.")
    series = pd.Series(table)
    policies = numbers(series, "The table", series.index)
    claims = pd.Series(series.index.to_numpy(), index=series.index.rename(None), name="claims")
    occurs = policies != 0
    return claims[occurs], policies[occurs]
