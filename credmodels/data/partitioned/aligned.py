"""A column that needs a shuffle, but that Dask still knows to be aligned with its table.

``table.assign(price=column)`` goes partition by partition only if each partition of the column is
computed from that partition of the table. Otherwise Dask matches the rows by their index, and gives
the wrong values to rows whose index repeats. `map_beside` therefore makes an expression that
depends on the table alone. It brings in the shuffle only when Dask *lowers* it to tasks. By then
Dask has also settled the table's partitions, as it may first join small files together.

This module imports Dask, so import it only where there is a Dask table.
"""

from __future__ import annotations

import uuid
from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd
from dask.dataframe.dask_expr import new_collection
from dask.dataframe.dask_expr._expr import Blockwise

from credmodels.data.partitioned import tasks


def map_beside(
    table: Any,
    ask: Callable[[pd.DataFrame], pd.DataFrame],
    answer: Callable[[list[Any]], list[Any]],
    function: Callable[[pd.DataFrame, Any], pd.Series],
    like: pd.Series,
) -> Any:
    """Return the Dask column of ``function(partition, its answer)``. ``like`` has its type.

    ``ask`` says what one partition needs to know. ``answer`` takes the pieces that hold those
    questions, and returns a piece with the answer to each.
    """
    return new_collection(_MapBeside(table.expr, _Plan(ask, answer, function, like)))


class _Plan:
    """The arguments of `map_beside`, in one object that Dask does not look into."""

    def __init__(
        self,
        ask: Callable[..., Any],
        answer: Callable[..., Any],
        function: Callable[..., Any],
        like: pd.Series,
    ) -> None:
        self.ask = ask
        self.answer = answer
        self.function = function
        self.like = like
        self._token = uuid.uuid4().hex
        #: Dask lowers an expression several times, and must get the same tasks each time.
        self._columns: dict[str, Any] = {}

    def __dask_tokenize__(self) -> str:
        return self._token

    def column_of(self, frame: Any) -> Any:
        """Return the expression of the column, given the lowered expression of the table."""
        if frame._name not in self._columns:
            table = new_collection(frame)
            questions = table.map_partitions(self.ask, meta=self.ask(table._meta))
            # Fused with the reading, a question does not keep its partition in memory. Any
            # further optimisation could change the partitions.
            pieces = new_collection(questions.expr.fuse()).to_delayed(optimize_graph=False)
            boxes = tasks.table(tasks.lazily(_boxed, self.answer(pieces)), _boxed(None))
            function = partial(_call_with_answer, self.function)
            self._columns[frame._name] = table.map_partitions(function, boxes, meta=self.like).expr
        return self._columns[frame._name]


class _MapBeside(Blockwise):
    """The expression of `map_beside`'s column."""

    _parameters = ["frame", "plan"]  # noqa: RUF012

    @property
    def _meta(self) -> pd.Series:
        return self.plan.like

    def _lower(self) -> Any:
        return self.plan.column_of(self.frame.lower_completely())


def _boxed(answer: Any) -> pd.Series:
    """Put an answer in a column of one row, as only that can be a partition."""
    return pd.Series([answer], dtype=object)


def _call_with_answer(function: Callable[..., Any], frame: pd.DataFrame, box: pd.Series) -> Any:
    return function(frame, box.iloc[0])
