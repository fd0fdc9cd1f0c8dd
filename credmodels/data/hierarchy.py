"""Which groupings are nested and which are crossed, and whether the data can tell them apart."""

import itertools
from collections.abc import Sequence

import numpy as np

from credmodels.data.grouping import Grouping, group
from credmodels.data.sources import Source
from credmodels.errors import DataError, FitWarning, warn


def from_bars(source: Source) -> tuple[list[str], list[str]]:
    """The nested groupings and the crossed ones of a formula. The largest is the innermost."""
    chains = [bar.groups for bar in source.bars]

    if len(chains) == 1:
        return chains[0], []

    def paths(chain: list[str]) -> list[str]:
        return list(itertools.accumulate(chain, "{}:{}".format))

    def grouping(name: str) -> Grouping:
        # Rows with a missing label are dropped later. Until then they are a group.
        found = group(source.labels(name), name)
        return Grouping(found.codes + 1, found.labels.insert(0, found.labels[0]))

    known = {name: grouping(name) for chain in chains for name in paths(chain)}
    chains.sort(key=lambda chain: -len(known[paths(chain)[-1]].labels))
    nested, crossed = chains[0], list[str]()
    for chain in chains[1:]:
        if known[nested[0]].lies_in(known[chain[-1] if len(chain) == 1 else paths(chain)[-1]]):
            nested = chain + nested
        else:
            crossed += paths(chain)
    return nested, crossed


def check_groupings(nested: Sequence[Grouping], crossed: Sequence[Grouping], strict: bool) -> None:
    """Refuse a grouping that repeats another. If ``strict``, warn of labels with two parents."""
    every = [*nested, *crossed]
    for each in every[: len(every) * (len(every) > 1)]:
        if len(each.labels) < 2:
            raise DataError(
                f"{_name(each)} has only one label, so it has no variance. Leave it out."
            )
    for first, second in itertools.combinations(every, 2):
        if len(first.labels) == len(second.labels) and second.lies_in(first):
            raise DataError(
                f"{_name(second)} repeats {_name(first)}: both group the rows alike, so their "
                "variances cannot be told apart. Leave one out; groups go from the outermost in."
            )
    for outer, inner in itertools.pairwise(nested if strict else []):
        labels = inner.labels.get_level_values(-1)
        if (again := labels[labels.duplicated()].unique()).size:
            warn(
                f"{_name(inner)} is not nested in {_name(outer)}: {len(again):,} labels, such "
                f"as {again[:1].tolist()[0]!r}, occur under several, and count as a separate risk "
                f"under each. If that is meant, write (1 | {_name(outer)}/{_name(inner)}) in the "
                f"formula; if not, correct the labels or pass crossed={_name(outer)!r}.",
                FitWarning,
            )


def _name(grouping: Grouping) -> str:
    return str(grouping.labels.names[-1] or f"level {np.size(grouping.labels.names) - 1} of groups")
