"""A fit's prices as Dask collections, computed one partition at a time."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
import pandas as pd

from credmodels._optional import require
from credmodels._types import Method
from credmodels.data.grouping import find_labels
from credmodels.data.partitioned.partitions import KEY, hashes, keyed, shuffled
from credmodels.data.partitioned.tasks import aloud, gather, lazily, table
from credmodels.data.portfolio import Portfolio
from credmodels.data.values.columns import is_dask
from credmodels.errors import DataError
from credmodels.estimation.predicting.rows import Risks
from credmodels.estimation.predicting.tables import with_totals
from credmodels.storage.apart import as_table, from_table

if TYPE_CHECKING:
    from credmodels.estimation.results import Results

#: Beyond so many risks, their statistics are neither sent to every worker nor saved as JSON.
MANY = 10**6
#: The columns that say where a row came from. The spaces keep them apart from the user's.
_PARTITION, _ROW = " part", " row"

PriceFrame = Callable[["Results", pd.DataFrame], pd.Series]


class Mapped(NamedTuple):
    """A function's results on the partitions."""

    #: One delayed result for each partition.
    pieces: list[Any]
    #: Computes the result for one row, which shows Dask the columns and their types.
    example: Callable[[], Any]

    def as_collection(self) -> Any:
        """The results as one Dask table or column."""
        return table(self.pieces, self.example())


def has_many_risks(fit: Results) -> bool:
    """Whether the fit is to a Dask table whose risks must stay on the workers."""
    partitions = fit.model._data.partitions
    return partitions is not None and bool(fit.model._layout.groups) and partitions.risks > MANY


def copy_for_worker(fit: Results, risks: Risks) -> Results:
    """Return a copy of the fit that is small enough to send to a Dask worker.

    It keeps only these risks, and drops the rows and the refits that intervals use.
    """
    model = fit.model._copy_for_worker() if fit.model._data.is_held else fit.model
    diagnostics = replace(fit._fit.diagnostics, wider=None)
    return type(fit)(model, replace(fit._fit, diagnostics=diagnostics), risks)


def map_partitions(
    fit: Results, function: Callable[[Results, Portfolio, pd.DataFrame], Any]
) -> Mapped:
    """Apply a function to each partition's rows and table, with a fit that knows its risks."""
    partitions = fit.model._data.partitions
    assert partitions is not None
    light_fit = copy_for_worker(fit, [])

    def apply(rows: Portfolio, frame: pd.DataFrame) -> Any:
        return function(copy_for_worker(light_fit, light_fit._summarise(rows)), rows, frame)

    def example() -> Any:
        return apply(partitions.sample.take(np.arange(1)), partitions.sampled[:1])

    return Mapped(partitions.map(apply), example)


def risk_tables(fit: Results) -> Mapped:
    """For each partition, the statistics of its risks as a table."""

    def tabulate(part: Results, rows: Portfolio, _: pd.DataFrame) -> pd.DataFrame:
        ((labels, statistics),) = with_totals(part, part._risks, rows)
        return as_table(labels, statistics)

    return map_partitions(fit, tabulate)


def collect_risks(fit: Results) -> Risks:
    """Fetch the statistics of all the risks from the workers."""
    if not fit.model._layout.groups:
        # Each row is then a risk, and asking for all the rows gives the error that says so.
        fit.model._portfolio  # noqa: B018
    return [from_table(pd.concat(gather(risk_tables(fit).pieces)))]


def by_partition(premiums: Method) -> Method:
    """Have ``premiums`` give a Dask table, if the fit is to one."""

    @functools.wraps(premiums)
    def method(self: Any, *args: Any, **options: Any) -> Any:
        if self.model._data.partitions is None:
            return premiums(self, *args, **options)

        def of_partition(part: Results, *_: Any) -> pd.DataFrame:
            return aloud(partial(part.premiums, *args, **options))

        return map_partitions(self, of_partition).as_collection()

    return cast(Method, method)


def of_partitions(predict: Method) -> Method:
    """Have ``predict`` give a Dask column for a Dask table, or for the fitted one."""

    @functools.wraps(predict)
    def method(self: Any, exog: Any = None, **options: Any) -> Any:
        prices_fitted_partitions = exog is None and self.model._data.partitions is not None
        if is_dask(exog) or prices_fitted_partitions:
            return _predict_partitions(self, exog, options)
        return predict(self, exog, **options)

    return cast(Method, method)


def _predict_partitions(fit: Results, data: Any, options: dict[str, Any]) -> Any:
    for name, value in options.items():
        if value is not None and not np.isscalar(value):
            raise DataError(f"With a Dask table, {name}= takes only a column's name or a number.")

    def price_frame(part: Results, frame: pd.DataFrame) -> pd.Series:
        if not len(frame):
            return pd.Series(index=frame.index, dtype=float)
        return aloud(partial(part.predict, frame, **options))

    if data is None:
        return map_partitions(fit, lambda part, _, frame: price_frame(part, frame)).as_collection()

    groups = fit.model._layout.groups
    example = pd.Series(index=data._meta.index, dtype=float)
    uses_experience = bool(groups) and options.get("which", "mean") == "mean"
    if uses_experience and has_many_risks(fit):
        has_labels = find_labels(data._meta, groups[0]) is not None
        if has_labels and not options.get("groups"):
            return _price_beside_risks(fit, price_frame, data, example)
    # As one task, the risks reach each worker once.
    light_fit = copy_for_worker(fit, fit._risks if uses_experience else [])
    task = require("dask", "dask").delayed(light_fit, pure=False, traverse=False)
    return data.map_partitions(lambda frame, part: price_frame(part, frame), task, meta=example)


def _price_beside_risks(
    fit: Results, price_frame: PriceFrame, data: Any, example: pd.Series
) -> Any:
    """Send each row to the partition of its risk, and its price back to the row's own place."""
    group_column = fit.model._layout.groups[0]
    assert group_column is not None
    light_fit = copy_for_worker(fit, [])
    risks = risk_tables(fit)
    frames = data.to_delayed()

    def with_key_and_place(frame: pd.DataFrame, number: int) -> pd.DataFrame:
        place = {_PARTITION: number, _ROW: np.arange(len(frame))}
        return keyed(group_column, frame).assign(**place)

    def with_key(statistics: pd.DataFrame) -> pd.DataFrame:
        return statistics.assign(**{KEY: hashes(statistics.index)})

    def priced(frame: pd.DataFrame, statistics: pd.DataFrame) -> pd.DataFrame:
        part = copy_for_worker(light_fit, [from_table(statistics.drop(columns=KEY))])
        prices = price_frame(part, frame).to_numpy() if len(frame) else 0.0
        return frame[[_PARTITION, _ROW]].assign(price=prices)

    def in_order(frame: pd.DataFrame, prices: pd.DataFrame) -> pd.Series:
        return pd.Series(prices.sort_values(_ROW)["price"].to_numpy(), frame.index)

    # Rows and risks are shuffled by the same hash of the label, and so meet in one partition.
    count = max(len(frames), len(risks.pieces))
    no_rows = with_key_and_place(data._meta, 0)
    rows_by_key = shuffled(lazily(with_key_and_place, frames, range(len(frames))), no_rows, count)
    risks_by_key = shuffled(lazily(with_key, risks.pieces), with_key(risks.example()), count)
    no_prices = no_rows[[_PARTITION, _ROW]].assign(price=0.0)
    prices = table(lazily(priced, rows_by_key, risks_by_key), no_prices)
    returned = prices.set_index(_PARTITION, divisions=list(range(len(frames) + 1)))
    return table(lazily(in_order, frames, returned.to_delayed()), example)
