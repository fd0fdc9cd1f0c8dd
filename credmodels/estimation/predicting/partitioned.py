"""A fit's prices as Dask collections, computed one partition at a time."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
import pandas as pd

from credmodels._optional import require
from credmodels._types import Array, Method
from credmodels.data.grouping import find_labels
from credmodels.data.layout import Layout
from credmodels.data.partitioned.folder_keys import find_keys, with_plain_keys
from credmodels.data.partitioned.partitions import KEY, hashes, keyed, shuffled, usable_rows_of
from credmodels.data.partitioned.tasks import aloud, gather, lazily, table
from credmodels.data.portfolio import Portfolio
from credmodels.data.values.columns import is_dask
from credmodels.errors import DataError, DroppedRowsWarning, silenced
from credmodels.estimation.predicting.rows import Risks
from credmodels.estimation.predicting.tables import with_totals
from credmodels.storage.apart import as_table, from_table

if TYPE_CHECKING:
    from credmodels.estimation.results import Results

#: Beyond so many risks, their statistics are neither sent to every worker nor saved as JSON.
MANY = 10**6
#: The column that says which partition asked for a risk. The space keeps it apart from any other.
_PARTITION = " part"
#: The column that holds a risk's label during a shuffle.
_LABEL = " label"

PriceFrame = Callable[[pd.DataFrame, "Results"], pd.Series]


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
    """Price a Dask table, or the fitted one if ``data`` is None.

    Each partition of the prices is computed from that partition of the table and has its index.
    Dask then assigns them to the right rows, even if the index repeats.
    """
    for name, value in options.items():
        if value is not None and not np.isscalar(value):
            raise DataError(f"With a Dask table, {name}= takes only a column's name or a number.")

    layout = fit.model._layout
    price_rows: PriceFrame = partial(_price_every_row, options)
    if data is None:
        partitions = fit.model._data.partitions
        assert partitions is not None
        partitions.check_unchanged()
        data = partitions.table
        if partitions.has_dropped_rows:
            omits_dropped = partitions.has_increasing_index
            price_rows = partial(_price_usable_rows, options, layout, omits_dropped)

    named_columns = [value for value in options.values() if isinstance(value, str)]
    plain_keys = partial(with_plain_keys, find_keys(data, [*layout.columns, *named_columns]))

    def price_frame(frame: pd.DataFrame, part: Results) -> pd.Series:
        return price_rows(plain_keys(frame), part)

    example = pd.Series(index=data._meta.index, dtype=float)
    uses_experience = bool(layout.groups) and options.get("which", "mean") == "mean"
    if uses_experience and has_many_risks(fit):
        has_labels = find_labels(data._meta, layout.groups[0]) is not None
        if has_labels and not options.get("groups"):
            return _price_beside_risks(fit, price_frame, data, example)
    # As one task, the risks reach each worker once.
    light_fit = copy_for_worker(fit, fit._risks if uses_experience else [])
    task = require("dask", "dask").delayed(light_fit, pure=False, traverse=False)
    return data.map_partitions(price_frame, task, meta=example)


def _price_every_row(options: dict[str, Any], frame: pd.DataFrame, fit: Results) -> pd.Series:
    if not len(frame):
        return pd.Series(index=frame.index, dtype=float)
    return aloud(partial(fit.predict, frame, **options))


def _price_usable_rows(
    options: dict[str, Any], layout: Layout, omits_dropped: bool, frame: pd.DataFrame, fit: Results
) -> pd.Series:
    """Price the rows of a partition that the fit used.

    The others are omitted, as they are in memory, or else are NaN. They can be omitted only if the
    index names each row, as otherwise nothing would show which rows the prices belong to.
    """
    with silenced(DroppedRowsWarning):
        rows = usable_rows_of(layout, frame)
    is_used = np.full(len(frame), rows is not None)
    if rows is not None and rows.kept is not None:
        is_used = rows.kept

    used_prices = _price_every_row(options, frame[is_used], fit)
    if omits_dropped:
        return used_prices
    prices = np.full(len(frame), np.nan)
    prices[is_used] = used_prices.to_numpy()
    return pd.Series(prices, frame.index)


# Risks that are too many to send to every worker.


@dataclass
class _RisksOfPartition:
    """What the fit knows of the risks that one partition has rows of."""

    #: The hashes of the labels that the partition asked for, in sorted order.
    keys: Array
    #: The statistics of those that are known, as `as_table` gives them.
    statistics: pd.DataFrame


def _price_beside_risks(
    fit: Results, price_frame: PriceFrame, data: Any, example: pd.Series
) -> Any:
    """Send each partition the statistics of its own risks. The rows stay where they are."""
    from credmodels.data.partitioned.aligned import map_beside

    group_column = fit.model._layout.groups[0]
    assert group_column is not None
    light_fit = copy_for_worker(fit, [])
    risks = risk_tables(fit)

    def ask(frame: pd.DataFrame) -> pd.DataFrame:
        return pd.DataFrame({KEY: np.unique(keyed(group_column, frame)[KEY])})

    def priced(frame: pd.DataFrame, known: _RisksOfPartition) -> pd.Series:
        if not np.array_equal(ask(frame)[KEY], known.keys):
            raise DataError(
                "The rows of the Dask table changed while they were being priced. Price "
                "table.persist(), or files that do not change."
            )
        return price_frame(frame, copy_for_worker(light_fit, [from_table(known.statistics)]))

    answer = partial(_risks_by_partition, risks.pieces, risks.example())
    return map_beside(data, ask, answer, priced, example)


def _risks_by_partition(risks: list[Any], like: pd.DataFrame, questions: list[Any]) -> list[Any]:
    """Return a piece with the `_RisksOfPartition` for each piece of ``questions``.

    A question is a table of `KEY`. ``risks`` are the pieces of `risk_tables`, with the columns of
    ``like``.
    """

    def numbered(question: pd.DataFrame, number: int) -> pd.DataFrame:
        return question.assign(**{_PARTITION: number})

    def with_key(statistics: pd.DataFrame) -> pd.DataFrame:
        labels = statistics.index
        return statistics.assign(**{KEY: hashes(labels), _LABEL: labels}).reset_index(drop=True)

    def matched(question: pd.DataFrame, statistics: pd.DataFrame) -> pd.DataFrame:
        return statistics.merge(question, on=KEY).drop(columns=KEY)

    def answered(question: pd.DataFrame, statistics: pd.DataFrame) -> _RisksOfPartition:
        by_label = statistics.set_index(_LABEL).rename_axis(like.index.name)
        return _RisksOfPartition(question[KEY].to_numpy(), by_label)

    # Questions and risks are shuffled by the same hash of the label, and so meet in one partition.
    count = max(len(questions), len(risks))
    no_question = numbered(pd.DataFrame({KEY: np.zeros(0, dtype=np.int64)}), 0)
    numbered_questions = lazily(numbered, questions, range(len(questions)))
    questions_by_key = shuffled(numbered_questions, no_question, count)
    risks_by_key = shuffled(lazily(with_key, risks), with_key(like), count)
    no_match = matched(no_question, with_key(like))
    matches = table(lazily(matched, questions_by_key, risks_by_key), no_match)
    returned = matches.set_index(_PARTITION, divisions=list(range(len(questions) + 1)))
    return lazily(answered, questions, returned.to_delayed())
