"""Decide which groupings are nested and which crossed, and check that the data tells them apart."""

import itertools
from collections.abc import Sequence

from credmodels.data.grouping import Grouping, group
from credmodels.data.sources import Source
from credmodels.errors import DataError, FitWarning, warn


def nested_and_crossed(source: Source) -> tuple[list[str], list[str]]:
    """Return the names of a formula's nested groupings, and those of its crossed groupings.

    Each term such as ``(1 | fleet/vehicle)`` gives a *chain* of names, outermost first. The chain
    with the most risks is the innermost. Each other chain, from larger to smaller, is nested
    outside those before it if the data bears that out, and is crossed with them otherwise.
    """
    chains = [bar.groups for bar in source.bars]
    if len(chains) == 1:
        return chains[0], []

    groupings = {}
    for chain in chains:
        for name in _combined_names(chain):
            groupings[name] = _group_with_missing(source, name)

    def innermost(chain: list[str]) -> Grouping:
        return groupings[_combined_names(chain)[-1]]

    chains.sort(key=lambda chain: -len(innermost(chain).labels))
    nested = chains[0]
    crossed: list[str] = []
    for chain in chains[1:]:
        outermost_so_far = groupings[nested[0]]
        if outermost_so_far.lies_in(innermost(chain)):
            nested = chain + nested
        else:
            crossed += _combined_names(chain)
    return nested, crossed


def _combined_names(chain: list[str]) -> list[str]:
    """Turn ``["a", "b", "c"]`` into ``["a", "a:b", "a:b:c"]``."""
    return [":".join(chain[: depth + 1]) for depth in range(len(chain))]


def _group_with_missing(source: Source, name: str) -> Grouping:
    """Group the rows, with the missing labels as group 0. Those rows are only dropped later."""
    grouping = group(source.labels(name), name)
    placeholder = grouping.labels[0]
    return Grouping(grouping.codes + 1, grouping.labels.insert(0, placeholder))


def check_groupings(nested: Sequence[Grouping], crossed: Sequence[Grouping], strict: bool) -> None:
    """Refuse groupings whose variances cannot be estimated or told apart.

    If ``strict``, also warn of inner labels that occur under several outer labels.
    """
    groupings = [*nested, *crossed]
    if len(groupings) > 1:
        for grouping in groupings:
            if len(grouping.labels) < 2:
                raise DataError(
                    f"{_name(grouping)} has only one label, so it has no variance. Leave it out."
                )
    for first, second in itertools.combinations(groupings, 2):
        if len(first.labels) == len(second.labels) and second.lies_in(first):
            raise DataError(
                f"{_name(second)} repeats {_name(first)}: both group the rows alike, so their "
                "variances cannot be told apart. Leave one out; groups go from the outermost in."
            )
    if strict:
        for outer, inner in itertools.pairwise(nested):
            _warn_of_several_parents(outer, inner)


def _warn_of_several_parents(outer: Grouping, inner: Grouping) -> None:
    """Warn if a label of ``inner`` occurs under more than one label of ``outer``."""
    labels = inner.labels.get_level_values(-1)
    repeated = labels[labels.duplicated()].unique()
    if not repeated.size:
        return
    example = repeated[:1].tolist()[0]
    warn(
        f"{_name(inner)} is not nested in {_name(outer)}: {len(repeated):,} labels, such "
        f"as {example!r}, occur under several, and count as a separate risk "
        f"under each. If that is meant, write (1 | {_name(outer)}/{_name(inner)}) in the "
        f"formula; if not, correct the labels or pass crossed={_name(outer)!r}.",
        FitWarning,
    )


def _name(grouping: Grouping) -> str:
    """Name a grouping in a message: by its column, or else by its depth."""
    names = grouping.labels.names
    if names[-1]:
        return str(names[-1])
    return f"level {len(names) - 1} of groups"
