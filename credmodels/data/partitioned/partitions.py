"""A Dask table as portfolios of whole risks, which all have one layout."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from credmodels._types import Array, Column
from credmodels.data.formula.basis import pruned, stack, triangle
from credmodels.data.formula.design import learn_design
from credmodels.data.grouping import find_labels
from credmodels.data.layout import Layout, build
from credmodels.data.partitioned.survey import Survey, joined, representative_source, survey
from credmodels.data.partitioned.tasks import Fault, gather, hold, lazily, raise_faults, table
from credmodels.data.portfolio import NOTHING, Dropped, Portfolio, cleaned, variables
from credmodels.data.response import Response
from credmodels.data.sources import Source
from credmodels.data.values.columns import column, encode
from credmodels.data.values.labels import spell
from credmodels.errors import DataError

#: The rows of a sample of risks: enough for the check of their dispersion.
_SAMPLE = 200_000
#: Up to so many labels, their hashes may come to the client to show that no risk is split.
_HASHED = 2 * 10**7
KEY = " key"


@dataclass
class Partitions:
    """Until `prepare` has run, only ``pieces``, ``layout`` and ``witness`` are known."""

    #: Dask's promises of tables, in each of which every risk is whole.
    pieces: list[Any]
    layout: Layout
    #: A few rows that have every level and every extreme, and their table.
    representative_rows: Portfolio
    shown: pd.DataFrame
    size: int
    nobs: float = 0
    risks: int = 0
    #: The average manual rate.
    manual: float = 0
    #: A fair sample of the risks, and its table.
    sample: Any = None
    sampled: Any = None

    def map(self, function: Callable[[Portfolio, pd.DataFrame], Any]) -> list[Any]:
        """Promises of ``function`` of each portfolio and its table, which are read afresh."""
        return lazily(partial(_of_rows, self.layout, function), self.pieces)

    def prepare(self, function: Callable[[Portfolio], Any]) -> list[Any]:
        """Have the workers keep ``function`` of each portfolio, and count what there is."""
        share = 1 / len(self.pieces)
        held = hold(self.map(partial(_prepared, function, share)))
        sums, samples = zip(*gather(lazily(lambda each: each[1:], held)), strict=True)
        nobs, risks, volume, manual = np.sum(sums, axis=0).tolist()
        self.nobs = nobs if "freq_weights" in self.layout.roles else self.size
        self.risks, self.manual = int(risks), manual / volume
        self.sampled = joined(list(samples))
        self.sample = self.layout.read(self.sampled)
        return lazily(lambda each: each[0], held)


def _of_rows(layout: Layout, function: Callable[..., Any], frame: pd.DataFrame) -> Any:
    try:
        rows = layout.read(frame) if len(frame) else None
    except DataError as error:
        # Its rows have been counted among those that were dropped.
        if not str(error).startswith(NOTHING):
            raise
        rows = None
    return rows and function(rows, frame if rows.kept is None else frame[rows.kept])


def _prepared(
    function: Callable[[Portfolio], Any], share: float, rows: Portfolio, frame: pd.DataFrame
) -> tuple[Any, ...]:
    count, volume = len(rows.risks.labels), rows.weights * rows.volume
    sums = rows.nobs, count, volume.sum(), volume @ rows.get("manual", 0)
    # Whole risks, or a share of the rows of at least fifty if they are large.
    wanted = max(_SAMPLE * count / len(rows.y), 50) * share
    at = np.flatnonzero(rows.risks.codes % max(int(count / wanted), 1) == 0)
    return function(rows), sums, frame.iloc[at[:: max(int(len(at) / (_SAMPLE * share)), 1)]]


def partition(
    source: Source, kind: Response, roles: Mapping[str, Column], groups: list[Column]
) -> Partitions:
    """Learn the layout, and bring each risk's rows together."""
    roles = {role: value for role, value in roles.items() if value is not None}
    for role, value in (*roles.items(), *(("groups", each) for each in groups)):
        if not (isinstance(value, str) or (np.isscalar(value) and role != "groups")):
            raise DataError(
                f"With a Dask table, {role} must be a column's name. Use assign() first."
            )
    data = source.table
    data = data.reset_index() if data.index.name in {*groups} - {*data.columns} else data
    names = [e for each in (source.response, *source.factors) for e in each.columns]
    names += [each for each in (*roles.values(), *groups) if isinstance(each, str)]
    names = [
        e.strip() for name in names for e in ([name] if name in data.columns else name.split(":"))
    ]
    for name in names:
        column(data._meta, name)
    # Only these columns are read from the files.
    pieces = data[list(dict.fromkeys(names))].to_delayed()
    bare = replace(source, table=None, namespace={})
    surveys = gather(lazily(partial(survey, bare, kind, roles, groups), pieces))
    # Indexes that each count from zero are made to count through the table, as in memory.
    sizes = np.cumsum([0] + [each.dropped.rows for each in surveys[:-1]]).tolist()
    starts = sizes if all(each.counted for each in surveys) else [0] * len(sizes)
    raise_faults(map(_moved, surveys, starts))
    dropped = sum((each.dropped for each in surveys), Dropped())
    dropped.report(source.missing == "drop")
    shown = representative_source(source, surveys)
    layout, representative_rows = build(shown, kind, roles, groups, [])
    pieces = lazily(
        lambda frame, start: frame.set_axis(frame.index + start) if start else frame, pieces, starts
    )
    if layout.coding.aliases:
        layout, representative_rows = _with_true_aliases(layout, shown, pieces)
    for factor in (layout.response, *layout.factors):
        factor.shown = None
    if groups and not _whole(surveys, pieces, groups[0]):
        pieces = shuffled(
            lazily(partial(keyed, groups[0]), pieces),
            keyed(groups[0], data._meta[list(dict.fromkeys(names))]),
        )
    return Partitions(
        pieces,
        layout,
        representative_rows,
        shown.frame,
        dropped.rows - dropped.missing - dropped.empty,
    )


def _with_true_aliases(
    layout: Layout, shown: Source, pieces: list[Any]
) -> tuple[Layout, Portfolio]:
    """A cell that is empty in the witness may have rows elsewhere, so look at them all."""

    def root(rows: Portfolio, _: pd.DataFrame) -> Array:
        return triangle(rows.design, np.ones(rows.design.n_cells))

    data = cleaned(variables(shown.frame, shown.factors), None)
    whole = replace(layout, coding=learn_design(shown.terms, data, shown.frame.index).coding)
    roots = gather(lazily(partial(_of_rows, whole, root), pieces))
    layout = replace(layout, coding=pruned(whole.coding, reduce(stack, roots)))
    return layout, layout.read(shown.frame)


def _moved(found: Survey, start: int) -> Fault | None:
    if found.fault and start and (rows := vars(found.fault.error).get("_rows")):
        return Fault(rows._replace(first=[each + start for each in rows.first]).error())
    return found.fault


def _whole(surveys: list[Survey], pieces: list[Any], name: str) -> bool:
    """Whether no risk has rows in two partitions."""
    with suppress(TypeError):
        ends = sorted(each.risks for each in surveys if each.risks)
        if all(before[1] < after[0] for before, after in itertools.pairwise(ends)):
            return True
    if sum(each.risks[2] for each in surveys if each.risks) > _HASHED:
        return False
    keys = np.concatenate(
        gather(lazily(lambda frame: hashes(encode(find_labels(frame, name))[1]), pieces))
    )
    return len(pd.unique(keys)) == len(keys)


def hashes(labels: pd.Index) -> Array:
    """Numbers that are equal for labels that are, or may be, the same risk's."""
    if labels.dtype.kind in "iu" or labels.dtype == "str":
        text = pd.Series(labels).astype("string")
    else:
        text = pd.Series([spell(each) for each in labels], dtype="string")
    text = text.str.strip().str.lower().str.replace(r"^0+|\.0*$", "", regex=True)
    # Dask turns a key into a float, which holds 53 bits.
    return (pd.util.hash_array(text.to_numpy(object), categorize=False) >> np.uint64(11)).astype(
        np.int64
    )


def keyed(name: str, frame: pd.DataFrame) -> pd.DataFrame:
    """The table with its risks' `hashes`."""
    codes, labels = encode(find_labels(frame, name))
    return frame.assign(**{KEY: np.append(hashes(labels), 0)[codes]})


def shuffled(pieces: list[Any], like: pd.DataFrame, count: int | None = None) -> list[Any]:
    """The same rows, with those of one `KEY` in one partition."""
    return table(pieces, like).shuffle(KEY, npartitions=count).to_delayed()
