"""A Dask table as portfolios of whole risks, which all have one layout.

`partition` surveys the table, learns the layout from its representative rows, and shuffles the
rows if some risk is split between partitions. `Partitions.prepare` then has the workers keep what
a model needs of each partition. The module `tasks` says what a *piece* is.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from credmodels._types import Array, Column
from credmodels.data.formula.basis import pruned, stack, triangle
from credmodels.data.formula.design import learn_design
from credmodels.data.formula.shrunk import ShrunkFactor, check_total_levels, occurring_cells
from credmodels.data.grouping import find_labels
from credmodels.data.layout import Layout, build
from credmodels.data.partitioned.folder_keys import find_keys, with_plain_keys
from credmodels.data.partitioned.rereading import (
    SAVE_SOONER,
    RenewedPieces,
    active_client,
    are_lost,
    futures_in,
    unchanged,
)
from credmodels.data.partitioned.survey import Survey, joined, representative_source, survey
from credmodels.data.partitioned.tasks import Fault, gather, hold, lazily, raise_faults, table
from credmodels.data.portfolio import NOTHING, Dropped, Portfolio, cleaned, variables
from credmodels.data.response import Response
from credmodels.data.sources import Source
from credmodels.data.values.columns import column, encode
from credmodels.data.values.labels import spell
from credmodels.errors import DataError

#: The sample of risks has about this many rows, which is enough to check their dispersion.
_SAMPLE_ROWS = 200_000
#: The sample aims at this many risks at least. If they are large, it takes a share of their rows.
_MIN_SAMPLE_RISKS = 50
#: The hashes of up to this many labels may come to the client, to show that no risk is split.
_MAX_HASHED_LABELS = 2 * 10**7
#: A fit that has lost its cluster prepares up to this many rows again in the user's own process.
#: They take about half a gigabyte.
_MAX_ROWS_WITHOUT_CLUSTER = 5 * 10**6
#: The name of the column that holds the hash of each row's risk.
KEY = " key"


@dataclass
class Partitions:
    """The partitions of a Dask table, and what is known of the table as a whole.

    The fields from ``nobs`` on are known only after `prepare` has run.
    """

    #: Dask's delayed tables, in each of which every risk is whole.
    pieces: RenewedPieces
    layout: Layout
    #: A few rows that have every level and every extreme.
    representative_rows: Portfolio
    #: The table from which the representative rows were read.
    shown: pd.DataFrame
    #: The number of usable rows.
    size: int
    #: The user's Dask table, with all its columns and in its own partitions.
    table: Any
    #: The pieces of that table which were surveyed. Each is refused if its rows have changed.
    surveyed: RenewedPieces
    #: Whether some of the table's rows were left out.
    has_dropped_rows: bool
    #: Whether the table's index strictly increases, so that each label names one row.
    has_increasing_index: bool
    #: The number of observations, which counts a row as often as its frequency weight says.
    nobs: float = 0
    #: The number of risks.
    risks: int = 0
    #: The average manual rate.
    manual: float = 0
    #: A fair sample of the risks, as a `Portfolio`.
    sample: Any = None
    #: The table from which that sample was read.
    sampled: Any = None

    def map(self, function: Callable[[Portfolio, pd.DataFrame], Any]) -> list[Any]:
        """Return pieces that read each partition afresh and call ``function(portfolio, table)``."""
        return lazily(partial(_call_on_portfolio, self.layout, function), self.pieces)

    def check_unchanged(self) -> None:
        """Read the table, and refuse it if its rows are no longer those that were fitted."""
        gather(lazily(len, self.surveyed))

    def prepare(self, function: Callable[[Portfolio], Any]) -> RenewedPieces:
        """Have the workers keep ``function`` of each portfolio, and return the pieces they keep.

        The same pass counts the observations and the risks, and draws the sample.
        """
        share = 1 / len(self.pieces)
        needs_cluster = active_client() is not None and self.size > _MAX_ROWS_WITHOUT_CLUSTER

        def hold_partitions() -> list[Any]:
            if needs_cluster and active_client() is None:
                raise RuntimeError(
                    f"This needs the fit's {self.size:,} rows on a cluster, and its Dask client "
                    "has closed. Open a client and try again: its workers will read the table "
                    f"afresh. {SAVE_SOONER}"
                )
            return hold(self.map(partial(_prepare_partition, function, share)))

        held = RenewedPieces(hold_partitions)
        summaries = gather(lazily(_summary_part, held))

        nobs, risks, volume, manual = np.sum([totals for totals, _ in summaries], axis=0).tolist()
        self.nobs = nobs if "freq_weights" in self.layout.roles else self.size
        self.risks = int(risks)
        self.manual = manual / volume
        self.sampled = joined([sample for _, sample in summaries])
        self.sample = self.layout.read(self.sampled)
        return RenewedPieces(partial(lazily, _prepared_part, held))


def usable_rows_of(layout: Layout, frame: pd.DataFrame) -> Portfolio | None:
    """Read a partition of the fitted table. Return None if it has no usable rows."""
    if not len(frame):
        return None
    try:
        return layout.read(frame)
    except DataError as error:
        if str(error).startswith(NOTHING):
            # The survey has counted this partition's rows among those that were dropped.
            return None
        raise


def _call_on_portfolio(
    layout: Layout, function: Callable[[Portfolio, pd.DataFrame], Any], frame: pd.DataFrame
) -> Any:
    """Read a partition, and call the function on its usable rows. Return None if it has none."""
    rows = usable_rows_of(layout, frame)
    if rows is None:
        return None
    if rows.kept is not None:
        frame = frame[rows.kept]
    return function(rows, frame)


#: A partition's totals (observations, risks, volume, and volume times manual rate) and its sample.
_Summary = tuple[tuple[float, int, float, float], pd.DataFrame]


def _prepare_partition(
    function: Callable[[Portfolio], Any], share: float, rows: Portfolio, frame: pd.DataFrame
) -> tuple[Any, _Summary]:
    """Return ``function(rows)``, and the partition's summary with its ``share`` of the sample."""
    volume = rows.weights * rows.volume
    totals = rows.nobs, len(rows.risks.labels), volume.sum(), volume @ rows.get("manual", 0)
    sample = frame.iloc[_sample_positions(rows, share)]
    return function(rows), (totals, sample)


def _prepared_part(held: tuple[Any, _Summary]) -> Any:
    return held[0]


def _summary_part(held: tuple[Any, _Summary]) -> _Summary:
    return held[1]


def _sample_positions(rows: Portfolio, share: float) -> Array:
    """Return the positions of the rows that make up this partition's ``share`` of the sample."""
    n_risks = len(rows.risks.labels)
    wanted_risks = max(_SAMPLE_ROWS * n_risks / len(rows.y), _MIN_SAMPLE_RISKS) * share
    risk_stride = max(int(n_risks / wanted_risks), 1)
    positions = np.flatnonzero(rows.risks.codes % risk_stride == 0)
    # The risks stay whole, unless they are so large that their rows must be thinned too.
    row_stride = max(int(len(positions) / (_SAMPLE_ROWS * share)), 1)
    return positions[::row_stride]


# Learning the layout.


def partition(
    source: Source, kind: Response, roles: Mapping[str, Column], groups: list[Column]
) -> Partitions:
    """Learn the layout of the source's Dask table, and bring each risk's rows together."""
    roles = {role: value for role, value in roles.items() if value is not None}
    _check_named_columns(roles, groups)
    data = _needed_columns(source, roles, groups)
    plain_keys = partial(with_plain_keys, find_keys(source.table, data.columns))
    pieces = data.to_delayed()
    persisted = futures_in(pieces[0])
    pieces = lazily(plain_keys, pieces)

    source_for_workers = replace(source, table=None, namespace={})
    surveys = gather(lazily(partial(survey, source_for_workers, kind, roles, groups), pieces))
    index_shifts = _index_shifts(surveys)
    raise_faults(map(_shifted_fault, surveys, index_shifts))
    dropped = sum((result.dropped for result in surveys), Dropped())
    dropped.report(source.missing == "drop")
    digests = [result.digest for result in surveys]

    def read_again() -> list[Any]:
        if are_lost(persisted):
            raise RuntimeError(
                "This needs the fitted rows. They were persisted on a cluster whose client has "
                f"closed or restarted, so fit the model again. {SAVE_SOONER}"
            )
        checked = lazily(unchanged, lazily(plain_keys, data.to_delayed()), digests)
        return lazily(_shift_index, checked, index_shifts)

    surveyed = RenewedPieces(read_again)

    representative = representative_source(source, surveys)
    layout, representative_rows = build(representative, kind, roles, groups, [])
    if layout.coding.aliases:
        layout = _with_true_aliases(layout, representative, surveyed)
    if layout.coding.shrunk:
        _learn_true_cells(layout, surveyed)
    if layout.coding.aliases or layout.coding.shrunk:
        representative_rows = layout.read(representative.frame)
    # The transforms have finished learning.
    for factor in (layout.response, *layout.factors):
        factor.shown = None

    def shuffle_by_risk() -> list[Any]:
        keyed_pieces = lazily(partial(keyed, groups[0]), surveyed)
        return shuffled(keyed_pieces, keyed(groups[0], plain_keys(data._meta)))

    whole_risks = surveyed
    if groups and not _risks_are_whole(surveys, surveyed, groups[0]):
        whole_risks = RenewedPieces(shuffle_by_risk)

    usable_rows = dropped.rows - dropped.missing - dropped.empty
    # An index that holds the risks' labels became a column, and the surveys saw another.
    saw_own_index = data.index.name == source.table.index.name
    return Partitions(
        pieces=whole_risks,
        layout=layout,
        representative_rows=representative_rows,
        shown=representative.frame,
        size=usable_rows,
        table=source.table,
        surveyed=surveyed,
        has_dropped_rows=usable_rows < dropped.rows,
        has_increasing_index=saw_own_index and _index_increases(surveys),
    )


def _check_named_columns(roles: Mapping[str, Column], groups: list[Column]) -> None:
    """Refuse arrays. A role must be a column's name or one number, and a grouping a name."""
    unnamed = [role for role, value in roles.items() if not np.isscalar(value)]
    if not all(isinstance(group, str) for group in groups):
        unnamed.append("groups")
    if unnamed:
        raise DataError(
            f"With a Dask table, {unnamed[0]} must be a column's name. Use assign() first."
        )


def _needed_columns(source: Source, roles: Mapping[str, Column], groups: list[str]) -> Any:
    """Return the Dask table with only the columns that the model uses, so no others are read."""
    data = source.table
    if data.index.name in groups and data.index.name not in data.columns:
        data = data.reset_index()

    mentioned = []
    for factor in (source.response, *source.factors):
        mentioned += factor.columns
    mentioned += [value for value in (*roles.values(), *groups) if isinstance(value, str)]

    names = []
    for name in mentioned:
        # A grouping such as "region:class" is made from several columns.
        parts = [name] if name in data.columns else name.split(":")
        names += [part.strip() for part in parts]
    for name in names:
        # This refuses a name that the table lacks, or has twice.
        column(data._meta, name)
    return data[list(dict.fromkeys(names))]


def _index_increases(surveys: list[Survey]) -> bool:
    """Tell whether the index strictly increases from the table's first row to its last."""
    ranges = []
    for result in surveys:
        if result.index_range is not None:
            ranges.append(result.index_range)
        elif result.dropped.rows:
            return False
    # Labels of mixed types may not be comparable.
    with suppress(TypeError):
        return all(last < first for (_, last), (first, _) in itertools.pairwise(ranges))
    return False


def _index_shifts(surveys: list[Survey]) -> list[int]:
    """Return what to add to each partition's index.

    Indexes that each count from zero are made to count through the table, as they would in memory.
    """
    if not all(result.counts_from_zero for result in surveys):
        return [0] * len(surveys)
    sizes = [result.dropped.rows for result in surveys]
    return np.cumsum([0, *sizes[:-1]]).tolist()


def _shift_index(frame: pd.DataFrame, shift: int) -> pd.DataFrame:
    if not shift:
        return frame
    return frame.set_axis(frame.index + shift)


def _shifted_fault(result: Survey, shift: int) -> Fault | None:
    """Return a survey's refusal, if it has one, with the rows named by their shifted index."""
    if result.fault is None or not shift:
        return result.fault
    bad_rows = result.fault.bad_rows
    if bad_rows is None:
        return result.fault
    labels = [label + shift for label in bad_rows.first]
    return Fault(bad_rows._replace(first=labels).error())


def _with_true_aliases(layout: Layout, representative: Source, pieces: Iterable[Any]) -> Layout:
    """Return the layout that leaves out only the columns which are spare in the whole table.

    A cell that is empty in the representative rows may have rows elsewhere, so this reads them all.
    """
    data = cleaned(variables(representative.frame, representative.factors), None)
    whole_coding = learn_design(representative.terms, data, representative.frame.index).coding
    whole_layout = replace(layout, coding=whole_coding)
    roots = gather(lazily(partial(_call_on_portfolio, whole_layout, _root_of_design), pieces))
    return replace(layout, coding=pruned(whole_coding, reduce(stack, roots)))


def _learn_true_cells(layout: Layout, pieces: Iterable[Any]) -> None:
    """Give each ``shrink`` term the levels that occur in the whole table.

    The representative rows have every label, but not every band or combination of labels.
    """
    factors = [
        factor
        for factor in layout.coding.shrunk
        if not factor.is_smooth and (len(factor.parts) > 1 or factor.parts[0].is_banded)
    ]
    if not factors:
        return
    find_cells = partial(_call_on_portfolio, layout, partial(_cells_in_partition, factors))
    by_partition = gather(lazily(find_cells, pieces))
    for factor, cells in zip(factors, zip(*by_partition, strict=True), strict=True):
        factor.set_cells(np.vstack(cells))
    check_total_levels(layout.coding.shrunk)


def _cells_in_partition(
    factors: list[ShrunkFactor], rows: Portfolio, frame: pd.DataFrame
) -> list[Array]:
    data = cleaned(variables(frame, factors), None)
    return [occurring_cells(factor.part_codes(data, rows.index)) for factor in factors]


def _root_of_design(rows: Portfolio, frame: pd.DataFrame) -> Array:
    return triangle(rows.design, np.ones(rows.design.n_cells))


# Bringing each risk's rows together.


def _risks_are_whole(surveys: list[Survey], pieces: Iterable[Any], name: str) -> bool:
    """Tell whether it is certain that no risk has rows in two partitions."""
    ranges = [result.risks for result in surveys if result.risks is not None]
    # That is so if the partitions' ranges of labels do not overlap. Labels of mixed types may not
    # be comparable.
    with suppress(TypeError):
        neighbours = itertools.pairwise(sorted(ranges))
        if all(before.last < after.first for before, after in neighbours):
            return True
    if sum(risk_range.n_risks for risk_range in ranges) > _MAX_HASHED_LABELS:
        return False
    keys = np.concatenate(gather(lazily(partial(_hashes_of_risks, name), pieces)))
    return len(pd.unique(keys)) == len(keys)


def _hashes_of_risks(name: str, frame: pd.DataFrame) -> Array:
    """Return one hash for each distinct risk in a partition."""
    _, labels = encode(find_labels(frame, name))
    return hashes(labels)


def hashes(labels: pd.Index) -> Array:
    """Return integers that are equal for any labels that are, or may be, the same risk's.

    Case, surrounding spaces, leading zeros and a final ``.0`` make no difference.
    """
    if labels.dtype.kind in "iu" or labels.dtype == "str":
        text = pd.Series(labels).astype("string")
    else:
        text = pd.Series([spell(label) for label in labels], dtype="string")
    text = text.str.strip().str.lower().str.replace(r"^0+|\.0*$", "", regex=True)
    full_hashes = pd.util.hash_array(text.to_numpy(object), categorize=False)
    # Dask turns a key into a float, which holds only 53 of these 64 bits.
    return (full_hashes >> np.uint64(11)).astype(np.int64)


def keyed(name: str, frame: pd.DataFrame) -> pd.DataFrame:
    """Return the table with the column `KEY`, which holds the hash of each row's risk."""
    codes, labels = encode(find_labels(frame, name))
    # A missing label has the code -1, which picks the appended zero.
    keys = np.append(hashes(labels), 0)[codes]
    return frame.assign(**{KEY: keys})


def shuffled(pieces: list[Any], like: pd.DataFrame, count: int | None = None) -> list[Any]:
    """Return the same rows in ``count`` partitions, with all those of one `KEY` in the same one."""
    return table(pieces, like).shuffle(KEY, npartitions=count).to_delayed()
