"""A fit's prices as Dask collections, one partition at a time."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, cast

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
from credmodels.estimation.model import Model
from credmodels.estimation.predicting.rows import Risks
from credmodels.estimation.predicting.tables import with_totals
from credmodels.estimation.record import Fit
from credmodels.storage.apart import as_table, from_table

#: Beyond so many risks, their statistics are neither sent to every worker nor saved as JSON.
MANY = 10**6


class Spread:
    """The part of a fit's results that works where its rows are partitions."""

    model: Model
    _fit: Fit
    _risks: Any

    @property
    def _many(self) -> bool:
        parts = self.model._data.partitions
        return parts is not None and bool(self.model._layout.groups) and parts.risks > MANY

    def _copy_for_worker(self, risks: Risks) -> Any:
        """The fit with only these risks, and nothing else that would weigh on its way."""
        diagnostics = replace(self._fit.diagnostics, wider=None)
        model = self.model._copy_for_worker() if self.model._data.is_held else self.model
        return type(self)(model, replace(self._fit, diagnostics=diagnostics), risks)  # type: ignore[call-arg]

    def _map(
        self, function: Callable[[Any, Portfolio, pd.DataFrame], Any]
    ) -> tuple[list[Any], Any]:
        """Promises of a function of each partition's own fit, rows and table; and an example."""
        parts, bare = self.model._data.partitions, self._copy_for_worker([])
        assert parts is not None

        def apply(rows: Portfolio, frame: pd.DataFrame) -> Any:
            return function(bare._copy_for_worker(bare._summarise(rows)), rows, frame)

        return parts.map(apply), lambda: apply(parts.sample.take(np.arange(1)), parts.sampled[:1])

    def _risk_tables(self) -> tuple[list[Any], Any]:
        def frame(fit: Any, rows: Portfolio, _: pd.DataFrame) -> pd.DataFrame:
            return as_table(*with_totals(fit, fit._risks, rows)[0])

        return self._map(frame)

    def _collect(self) -> Risks:
        if not self.model._layout.groups:
            self.model._portfolio  # noqa: B018  Its risks are its rows.
        return [from_table(pd.concat(gather(self._risk_tables()[0])))]

    def _joined(
        self, predict: Callable[[Any, pd.DataFrame], pd.Series], data: Any, like: pd.Series
    ) -> Any:
        """Send each row to its risk, and its price back to its place."""
        name, bare, (pieces, example) = (
            self.model._layout.groups[0],
            self._copy_for_worker([]),
            self._risk_tables(),
        )
        assert name is not None
        rows, ours = data.to_delayed(), example()

        def placed(frame: pd.DataFrame, number: int) -> pd.DataFrame:
            return keyed(name, frame).assign(**{" part": number, " row": np.arange(len(frame))})

        def with_key(risks: pd.DataFrame) -> pd.DataFrame:
            return risks.assign(**{KEY: hashes(risks.index)})

        def priced(frame: pd.DataFrame, risks: pd.DataFrame) -> pd.DataFrame:
            fit = bare._copy_for_worker([from_table(risks.drop(columns=KEY))])
            return frame[[" part", " row"]].assign(
                price=predict(fit, frame).to_numpy() if len(frame) else 0.0
            )

        def back(frame: pd.DataFrame, prices: pd.DataFrame) -> pd.Series:
            return pd.Series(prices.sort_values(" row")["price"].to_numpy(), frame.index)

        count, empty = max(len(rows), len(pieces)), placed(data._meta, 0)
        new = shuffled(lazily(placed, rows, range(len(rows))), empty, count)
        prices = lazily(priced, new, shuffled(lazily(with_key, pieces), with_key(ours), count))
        home = table(prices, empty[[" part", " row"]].assign(price=0.0))
        home = home.set_index(" part", divisions=list(range(len(rows) + 1)))
        return table(lazily(back, rows, home.to_delayed()), like)


def by_partition(premiums: Method) -> Method:
    """Have ``premiums`` of a fit to a Dask table be one too."""

    @functools.wraps(premiums)
    def method(self: Any, *args: Any, **options: Any) -> Any:
        if self.model._data.partitions is None:
            return premiums(self, *args, **options)
        pieces, example = self._map(lambda fit, *_: aloud(partial(fit.premiums, *args, **options)))
        return table(pieces, example())

    return cast(Method, method)


def of_partitions(predict: Method) -> Method:
    """Have ``predict`` give a Dask column for a Dask table, or for the fitted one."""

    @functools.wraps(predict)
    def method(self: Any, exog: Any = None, **options: Any) -> Any:
        if not (is_dask(exog) or (exog is None and self.model._data.partitions)):
            return predict(self, exog, **options)
        for name, value in options.items():
            if value is not None and not np.isscalar(value):
                raise DataError(
                    f"With a Dask table, {name}= takes only a column's name or a number."
                )

        def price(fit: Any, frame: pd.DataFrame) -> pd.Series:
            return (
                aloud(partial(fit.predict, frame, **options))
                if len(frame)
                else pd.Series(index=frame.index, dtype=float)
            )

        if exog is None:
            pieces, example = self._map(lambda fit, rows, frame: price(fit, frame))
            return table(pieces, example())
        groups, like = self.model._layout.groups, pd.Series(index=exog._meta.index, dtype=float)
        own = bool(groups) and options.get("which", "mean") == "mean"
        if (
            own
            and self._many
            and find_labels(exog._meta, groups[0]) is not None
            and not options.get("groups")
        ):
            return self._joined(price, exog, like)
        # As one task, the risks reach each worker once.
        fit = require("dask", "dask").delayed(
            self._copy_for_worker(self._risks if own else []), pure=False, traverse=False
        )
        return exog.map_partitions(lambda frame, fit: price(fit, frame), fit, meta=like)

    return cast(Method, method)
