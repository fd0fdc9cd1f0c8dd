"""One pass over a table's partitions, which learns all that gives them the same columns.

Each gives a few rows that show its levels and extremes. Together those are the *witness*, from
which the layout is learnt as from any table. A stateful transform is shown the whole distribution
of its argument instead.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from patsy.state import Center, Standardize

from credmodels._types import Array, Column
from credmodels.data.formula.factors import Factor
from credmodels.data.partitioned.tasks import Fault
from credmodels.data.portfolio import Dropped, cleaned, validate, variables
from credmodels.data.response import Response
from credmodels.data.sources import Source
from credmodels.errors import DataError

#: A partition tells so many distinct values of a transform's argument exactly.
_VALUES = 20_000
#: A transform is shown so many values at most. Its quantiles are then right to half a millionth.
_SHOWN = 2_000_001


class ColumnDistribution(NamedTuple):
    """The distribution of a column: values and how often each occurs, and its exact moments."""

    values: Array
    counts: Array
    mean: float
    squares: float

    @classmethod
    def of(cls, x: Any, code: str) -> ColumnDistribution:
        x = np.asarray(x, dtype=float)
        if x.size != len(x):
            raise DataError(f"{code} cannot be learnt from partitions. Store it as columns.")
        values, counts = np.unique(x, return_counts=True)
        if len(values) > _VALUES:
            # Bands of equal counts, with each extreme in a band of its own.
            edges = np.r_[0, np.linspace(1, len(x) - 1, _VALUES).astype(int), len(x)]
            values, counts = values.repeat(counts)[(edges[1:] + edges[:-1]) // 2], np.diff(edges)
        return cls(values, counts, x.mean(), x.var() * len(x))


def _shown(spreads: list[dict[int, ColumnDistribution]], at: int, transform: Any, x: Any) -> Array:
    """A column with the distribution of all the partitions' arguments together."""
    parts = [each[at] for each in spreads]
    values, counts = (np.concatenate(each) for each in list(zip(*parts, strict=True))[:2])
    order, sizes = np.argsort(values), np.array([each.counts.sum() for each in parts])
    ranks = np.linspace(0, sizes.sum() - 1, min(sizes.sum(), _SHOWN)).round()
    found = values[order][np.searchsorted(np.cumsum(counts[order]), ranks, "right")]
    if isinstance(transform, Center | Standardize) and found.std():
        mean = sizes @ (means := np.array([each.mean for each in parts])) / sizes.sum()
        squares = sum(each.squares for each in parts) + sizes @ (means - mean) ** 2
        found = mean + (found - found.mean()) * np.sqrt(squares / sizes.sum()) / found.std()
    return found.reshape(-1, *np.shape(x)[1:])


@dataclass
class Survey:
    """What one partition shows."""

    dropped: Dropped
    #: Whether its index merely counts from zero.
    counted: bool
    fault: Fault | None = None
    representative_rows: pd.DataFrame | None = None
    #: By a factor's code, and then by the place of a transform in it.
    spreads: dict[str, dict[int, ColumnDistribution]] = field(default_factory=dict)
    #: Its first and last risk, and their number.
    risks: tuple[Any, Any, int] | None = None


def survey(
    source: Source,
    kind: Response,
    roles: Mapping[str, Column],
    groups: list[str],
    frame: pd.DataFrame,
) -> Survey:
    found = Survey(Dropped(len(frame)), frame.index.equals(pd.RangeIndex(len(frame))))

    def watched(factor: Factor) -> Factor:
        def note(at: int, transform: Any, x: Any) -> Any:
            own = found.spreads.setdefault(factor.code, {})
            own[at] = own.get(at) or ColumnDistribution.of(x, factor.code)
            return x

        other = copy.copy(factor)
        other.shown = note
        return other

    try:
        own = replace(source, frame=frame, response=watched(source.response))
        valid = validate(own, kind, roles, [(e, e) for e in groups], True) if len(frame) else None
        found.dropped = valid.dropped if valid else found.dropped
        if valid is None or not len(valid.y):
            return found
        data, last = cleaned(variables(frame, source.factors), valid.kept), len(valid.y) - 1
        rows = [np.r_[np.linspace(0, last, 200).astype(int), valid.y.argmin(), valid.y.argmax()]]
        for factor in {each.code: each for each in source.factors}.values():
            rows += watched(factor).distinct(data, valid.index)
    except DataError as error:
        found.fault = Fault(error)
        return found
    places = np.arange(len(frame)) if valid.kept is None else np.flatnonzero(valid.kept)
    found.representative_rows = frame.iloc[places[np.unique(np.concatenate(rows))]]
    for labels in (each.labels for each in valid.groupings):
        found.risks = labels[0], labels[-1], len(labels)
    return found


def representative_source(source: Source, surveys: list[Survey]) -> Source:
    """The source of a few rows from which the whole table's layout can be learnt."""
    seen = [each for each in surveys if each.representative_rows is not None]
    for factor in (source.response, *source.factors):
        spreads = [each.spreads[factor.code] for each in seen if factor.code in each.spreads]
        factor.shown = partial(_shown, spreads)
    return replace(source, frame=joined([each.representative_rows for each in seen]), table=None)


def joined(frames: list[Any]) -> pd.DataFrame:
    """Partitions end to end. Their categories may differ, and keep the order that Dask gives."""
    whole = pd.concat(frames, ignore_index=True)
    for name in whole.columns:
        if all(isinstance(each[name].dtype, pd.CategoricalDtype) for each in frames):
            whole[name] = pd.api.types.union_categoricals([each[name] for each in frames])
    return whole
