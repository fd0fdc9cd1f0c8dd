"""A model's data, as validated rows in memory or as a Dask table, and the summary of it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from credmodels._types import Column, State
from credmodels.data.formula.base_class import average, counted_quantiles, find_base, find_spreads
from credmodels.data.layout import Layout, build
from credmodels.data.partitioned.partitions import Partitions, partition
from credmodels.data.portfolio import Portfolio, cleaned, variables
from credmodels.data.response import Response
from credmodels.data.sources import Source
from credmodels.errors import DataError

#: From rows and the formula's columns in them, the average of each column that moves with time.
TrendFinder = Callable[[Portfolio, Mapping[str, pd.Series]], dict[str, float]]


class _NoRows(DataError, NotImplementedError):
    """The rows are not held. statsmodels' own summaries pass over what is not implemented."""


@dataclass(frozen=True)
class DataSummary:
    """What a model still knows of its data without the rows. Each field is saved by its name."""

    #: The number of rows, frequency weights included.
    nobs: float
    #: The number of risks in each nested grouping, and then in each crossed one.
    risks: list[int]
    #: The base class's row of the design, and its description.
    baseline: list[float] = field(default_factory=list)
    base: str | None = None
    #: Whether the design has an intercept, or columns that add up to one.
    constant: bool = False
    #: The average of each covariate that moves with time.
    trends: dict[str, float] = field(default_factory=dict)
    #: By numeric column, its ``median`` and some ``quantiles``.
    spreads: dict[str, State] = field(default_factory=dict)
    median_offset: float = 0.0
    #: The average manual rate, which a class has unless it is given its own.
    manual: float | None = None


@dataclass
class ModelData:
    """The data behind a model. A loaded model has only the layout and the summary."""

    layout: Layout
    summary: DataSummary
    rows: Portfolio | None = None
    #: The user's table, for columns that are asked for after the fit.
    frame: pd.DataFrame | None = None
    #: A Dask table, and what its workers hold ready for the family's likelihood.
    partitions: Partitions | None = None
    prepared: Any = None

    @classmethod
    def read(
        cls,
        source: Source,
        response: Response,
        columns: Mapping[str, Column],
        nested: list[Column],
        crossed: list[Column],
    ) -> ModelData:
        """Validate a table. The summary has only its sizes until `describe` has run."""
        if source.table is None:
            layout, rows = build(source, response, columns, nested, crossed)
            return cls(layout, DataSummary(rows.nobs, _numbers_of_risks(rows)), rows, source.frame)
        partitions = partition(source, response, columns, nested)
        # The numbers of rows and risks are known once the partitions have been prepared.
        return cls(partitions.layout, DataSummary(0, []), partitions=partitions)

    def prepare_partitions(self, prepare: Callable[[Portfolio], Any]) -> None:
        """Have each worker keep what a family needs of its partitions."""
        assert self.partitions is not None
        self.prepared = self.partitions.prepare(prepare)
        risks = [self.partitions.risks for _ in self.layout.groups]
        self.summary = DataSummary(self.partitions.nobs, risks)

    def describe(self, find_trends: TrendFinder) -> None:
        """Complete the summary with the base class, the trends and the numbers' spreads."""
        factors = self.layout.coding.factors
        if self.partitions:
            representative = cleaned(
                variables(self.partitions.shown, factors), self.representative_rows.kept
            )
            sampled = cleaned(variables(self.partitions.sampled, self.layout.factors), None)
        else:
            assert self.frame is not None
            numeric = [factor for factor in self.layout.factors if factor.levels is None]
            sampled = cleaned(variables(self.frame, [*factors, *numeric]), self.portfolio.kept)
            representative = sampled
        in_formula = dict.fromkeys(name for factor in factors for name in factor.columns)
        base = find_base(
            self.representative_rows.design, {name: representative[name] for name in in_formula}
        )
        self.summary = replace(
            self.summary,
            baseline=base.row.tolist(),
            base=base.words,
            constant=base.constant,
            trends=find_trends(self.sample, {name: sampled[name] for name in in_formula}),
            spreads=find_spreads(self.sample, sampled),
            median_offset=self._median_offset(),
            manual=self._average_manual_rate(),
        )

    def _median_offset(self) -> float:
        if not self.layout.has_offset:
            return 0.0
        copies = self.sample.columns.get("freq_weights")
        return float(counted_quantiles(self.sample.known, copies, 0.5))

    def _average_manual_rate(self) -> float | None:
        if "manual" not in self.layout.roles:
            return None
        if self.partitions:
            return self.partitions.manual
        return average(self.portfolio, pd.Series(self.portfolio.columns["manual"]))

    def with_rows(self, rows: Portfolio | None) -> ModelData:
        """The same layout with other rows, or with none."""
        summary = self.summary
        if rows is not None:
            summary = replace(summary, nobs=rows.nobs, risks=_numbers_of_risks(rows))
        return ModelData(self.layout, summary, rows)

    @property
    def is_held(self) -> bool:
        """Whether there are rows to compute from, in memory or in partitions."""
        return self.rows is not None or self.partitions is not None

    @property
    def portfolio(self) -> Portfolio:
        """All the rows, or else an error that says why they are not in memory."""
        if self.partitions:
            raise _NoRows(
                "This needs all the rows in memory, and the model was fitted to a Dask table. "
                "Use premiums() or predict(), or fit to a sample of the risks."
            )
        if self.rows is None:
            raise _NoRows(
                "This needs the fitted rows, which a loaded model, or one after remove_data(), "
                "does not hold. Pass the data in, or fit the model again."
            )
        return self.rows

    @property
    def representative_rows(self) -> Portfolio:
        """The rows or, of a Dask table, a few that have every level and every extreme."""
        return self.partitions.representative_rows if self.partitions else self.portfolio

    @property
    def sample(self) -> Portfolio:
        """The rows or, of a Dask table, those of a fair sample of the risks."""
        return self.partitions.sample if self.partitions else self.portfolio

    def fitted_frame(self) -> pd.DataFrame:
        """The user's table in the fitted rows; without columns if it is no longer held."""
        rows = self.portfolio
        if self.frame is None:
            return pd.DataFrame(index=rows.index)
        return self.frame if rows.kept is None else self.frame[rows.kept]


def _numbers_of_risks(rows: Portfolio) -> list[int]:
    return [len(grouping.labels) for grouping in rows.groupings + rows.crossed]
