"""One pass over a Dask table, which learns what gives all its partitions the same design.

Each partition contributes a few rows that show its levels and extremes. Together those are the
*representative rows*, from which the layout is learnt as from any table in memory. They are not a
fair sample, so a stateful transform such as ``center`` or ``bs`` does not learn from them. It is
shown the distribution of its argument over the whole table instead.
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

from credmodels._types import Array, Column, Values
from credmodels.data.formula.factors import Factor
from credmodels.data.partitioned.rereading import Digest, digest_of
from credmodels.data.partitioned.tasks import Fault
from credmodels.data.portfolio import Dropped, ValidRows, cleaned, validate, variables
from credmodels.data.response import Response
from credmodels.data.sources import Source
from credmodels.errors import DataError

#: A partition reports up to this many distinct values of a transform's argument exactly.
_MAX_EXACT_VALUES = 20_000
#: A transform is shown this many values at most. Its quantiles are then right to half a millionth.
_MAX_SHOWN_VALUES = 2_000_001
#: A partition's representative rows include this many at even intervals.
_EVENLY_SPACED_ROWS = 200


class ColumnDistribution(NamedTuple):
    """The distribution of a column: its values, how often each occurs, and its exact moments."""

    values: Array
    counts: Array
    mean: float
    #: The sum of squared deviations from the mean.
    squares: float

    @classmethod
    def of(cls, column: Values, code: str) -> ColumnDistribution:
        """Summarise a transform's argument. ``code`` names the expression in an error."""
        x = np.asarray(column, dtype=float)
        if x.size != len(x):
            raise DataError(f"{code} cannot be learnt from partitions. Store it as columns.")
        values, counts = np.unique(x, return_counts=True)
        if len(values) > _MAX_EXACT_VALUES:
            # The sorted values are cut into bands of equal counts, with each extreme in a band of
            # its own. A band's middle value stands for the whole band.
            inner_edges = np.linspace(1, len(x) - 1, _MAX_EXACT_VALUES).astype(int)
            edges = np.concatenate([[0], inner_edges, [len(x)]])
            middle_ranks = (edges[1:] + edges[:-1]) // 2
            values = values.repeat(counts)[middle_ranks]
            counts = np.diff(edges)
        return cls(values, counts, x.mean(), x.var() * len(x))


#: The distribution of each transform's argument, by the transform's position in its expression.
ArgumentDistributions = dict[int, ColumnDistribution]


class RiskRange(NamedTuple):
    """The labels of a partition's first and last risk in sorted order, and its number of risks."""

    first: Any
    last: Any
    n_risks: int


@dataclass
class Survey:
    """What one partition shows."""

    dropped: Dropped
    #: Whether the partition's index merely counts from zero.
    counts_from_zero: bool
    #: The first and the last label of the index if it strictly increases, and otherwise None.
    index_range: tuple[Any, Any] | None = None
    digest: Digest = (0, 0)
    fault: Fault | None = None
    #: None if the partition has no usable rows.
    representative_rows: pd.DataFrame | None = None
    #: The distributions of the transforms' arguments, by the code of their factor.
    distributions: dict[str, ArgumentDistributions] = field(default_factory=dict)
    risks: RiskRange | None = None


# On a worker: surveying one partition.


def survey(
    source: Source,
    kind: Response,
    roles: Mapping[str, Column],
    groups: list[str],
    frame: pd.DataFrame,
) -> Survey:
    """Check the partition ``frame``, and collect what the layout must know of it.

    A refusal is recorded in the survey, and not raised.
    """
    counts_from_zero = frame.index.equals(pd.RangeIndex(len(frame)))
    result = Survey(Dropped(len(frame)), counts_from_zero)
    if not len(frame):
        return result
    if frame.index.is_monotonic_increasing and frame.index.is_unique:
        result.index_range = (frame.index[0], frame.index[-1])

    try:
        partition = replace(source, frame=frame, response=_recording(source.response, result))
        named_groups: list[tuple[str | None, Column]] = [(name, name) for name in groups]
        valid = validate(partition, kind, roles, named_groups, True)
        result.dropped = valid.dropped
        result.digest = digest_of(frame)
        if not len(valid.y):
            return result
        positions = _representative_positions(partition, valid, result)
    except DataError as error:
        result.fault = Fault(error)
        return result

    result.representative_rows = frame.iloc[positions]
    if valid.groupings:
        labels = valid.groupings[-1].labels
        result.risks = RiskRange(labels[0], labels[-1], len(labels))
    return result


def _representative_positions(partition: Source, valid: ValidRows, result: Survey) -> Array:
    """Return the positions of a partition's representative rows.

    The factors are evaluated on the way, and their transforms' arguments recorded in ``result``.
    """
    data = cleaned(variables(partition.frame, partition.factors), valid.kept)
    evenly_spaced = np.linspace(0, len(valid.y) - 1, _EVENLY_SPACED_ROWS).astype(int)
    extreme_responses = np.array([valid.y.argmin(), valid.y.argmax()])
    chosen = [evenly_spaced, extreme_responses]
    factors_by_code = {factor.code: factor for factor in partition.factors}
    for factor in factors_by_code.values():
        chosen += _recording(factor, result).distinct(data, valid.index)

    # Those are positions among the valid rows, and not yet among all the partition's rows.
    positions = np.unique(np.concatenate(chosen))
    if valid.kept is None:
        return positions
    return np.flatnonzero(valid.kept)[positions]


def _recording(factor: Factor, result: Survey) -> Factor:
    """Return a copy of the factor that records its transforms' arguments in the survey."""

    def record(position: int, transform: object, argument: Values) -> Values:
        distributions = result.distributions.setdefault(factor.code, {})
        if position not in distributions:
            distributions[position] = ColumnDistribution.of(argument, factor.code)
        return argument

    recording = copy.copy(factor)
    recording.shown = record
    return recording


# On the client: putting the surveys together.


def representative_source(source: Source, surveys: list[Survey]) -> Source:
    """Return a source of the representative rows, from which the table's layout can be learnt.

    This also sets each factor's ``shown``, so that its transforms learn from the whole table.
    """
    frames = []
    usable = []
    for result in surveys:
        if result.representative_rows is not None:
            frames.append(result.representative_rows)
            usable.append(result)
    for factor in (source.response, *source.factors):
        by_partition = [
            result.distributions[factor.code]
            for result in usable
            if factor.code in result.distributions
        ]
        factor.shown = partial(_pooled_argument, by_partition)
    return replace(source, frame=joined(frames), table=None)


def _pooled_argument(
    by_partition: list[ArgumentDistributions], position: int, transform: object, argument: Values
) -> Array:
    """Return a column that is distributed as a transform's argument is over all the partitions.

    The column holds evenly spaced quantiles. For ``center`` and ``standardize`` it is then shifted
    and scaled to have exactly the whole table's mean and variance.
    """
    parts = [distributions[position] for distributions in by_partition]
    values = np.concatenate([part.values for part in parts])
    counts = np.concatenate([part.counts for part in parts])
    n_rows = counts.sum()

    order = np.argsort(values)
    ranks = np.linspace(0, n_rows - 1, min(n_rows, _MAX_SHOWN_VALUES)).round()
    column = values[order][np.searchsorted(np.cumsum(counts[order]), ranks, "right")]
    if isinstance(transform, Center | Standardize) and column.std():
        mean, sd = _pooled_moments(parts)
        column = mean + (column - column.mean()) * sd / column.std()
    return column.reshape(-1, *np.shape(argument)[1:])


def _pooled_moments(parts: list[ColumnDistribution]) -> tuple[float, float]:
    """Return the mean and the standard deviation of all the partitions together.

    The total sum of squares is that within the partitions plus that between their means.
    """
    sizes = np.array([part.counts.sum() for part in parts])
    means = np.array([part.mean for part in parts])
    mean = sizes @ means / sizes.sum()
    within = sum(part.squares for part in parts)
    between = sizes @ (means - mean) ** 2
    return mean, np.sqrt((within + between) / sizes.sum())


def joined(frames: list[pd.DataFrame]) -> pd.DataFrame:
    """Put partitions end to end. Their categories may differ, and keep the order Dask gives."""
    whole = pd.concat(frames, ignore_index=True)
    for name in whole.columns:
        columns = [frame[name] for frame in frames]
        if all(isinstance(column.dtype, pd.CategoricalDtype) for column in columns):
            whole[name] = pd.api.types.union_categoricals(columns)
    return whole
