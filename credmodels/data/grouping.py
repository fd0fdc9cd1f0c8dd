"""Assign each row to its risk, and find the risks of new rows among those of a fit.

Groupings may be nested, as vehicles are in fleets. They are listed from the outermost (depth 0) to
the innermost. A nested risk is labelled by its *path*: its label in each grouping down to its own.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from credmodels._types import Array
from credmodels.data.values.columns import align, combine, encode
from credmodels.data.values.labels import FLOAT_LIMIT, match, spell
from credmodels.errors import DataError, UnmatchedWarning, warn


@dataclass
class Grouping:
    """A division of the rows into risks."""

    #: Each row's position in ``labels``; shape (rows,).
    codes: Array
    #: Each risk's label; shape (risks,). Nested risks have a MultiIndex of their paths.
    labels: pd.Index

    def take(self, rows: Array) -> Grouping:
        """Return the grouping of some of the rows, without the risks that have no row left."""
        codes = self.codes[rows]
        has_rows = np.bincount(codes, minlength=len(self.labels)) > 0
        labels = self.labels[has_rows]
        if _are_whole_floats(labels):
            # A missing label had turned whole numbers into floats.
            labels = labels.astype(np.int64)
        new_code_of_risk = np.cumsum(has_rows) - 1
        return Grouping(new_code_of_risk[codes], labels)

    def parents(self, outer: Grouping) -> Array:
        """Return each risk's group in ``outer``. A risk in several gets that of its last row."""
        parents = np.empty(len(self.labels), dtype=int)
        parents[self.codes] = outer.codes
        return parents

    def lies_in(self, outer: Grouping) -> bool:
        """Tell whether every risk has all its rows in a single group of ``outer``."""
        parent_of_row = self.parents(outer)[self.codes]
        return bool((parent_of_row == outer.codes).all())

    def sum(self, values: Array | None) -> Array:
        """Sum ``values`` over each risk's rows. With None, count the rows."""
        return np.bincount(self.codes, weights=values, minlength=len(self.labels))


def _are_whole_floats(labels: pd.Index) -> bool:
    """Tell whether the labels are floats that hold whole numbers exactly."""
    if labels.dtype.kind != "f":
        return False
    return bool((np.abs(labels) < FLOAT_LIMIT).all() and (labels % 1 == 0).all())


def _has_lost_digits(labels: pd.Index) -> Array:
    """Mark the floats so large that neighbouring floats are more than one apart."""
    return np.spacing(np.abs(labels.to_numpy())) > 1


def group(values: pd.Series, name: str | None) -> Grouping:
    """Group the rows by one column. A row with a missing label gets the code -1."""
    codes, labels = encode(values)
    if labels.dtype.kind == "f" and len(labels) and _has_lost_digits(labels).any():
        warn(
            f"The labels of {name or 'groups'} are floats, such as {labels[-1]:.17g}, too long to "
            "keep their last digits, so different risks may have merged. Read that column as text.",
            UnmatchedWarning,
        )
    return Grouping(codes, labels.rename(name))


def find_labels(frame: pd.DataFrame, name: str | None) -> pd.Series | None:
    """Return each row's label in the grouping called ``name``, or None if the table lacks it.

    The name may be that of a column, that of a level of the index, or a combination of such names,
    as in ``fleet:vehicle``. They are tried in that order.
    """
    if name in frame.columns:
        return align(name, "groups", frame)
    if name is None:
        return None
    if list(frame.index.names).count(name) == 1:
        return pd.Series(frame.index.get_level_values(name), frame.index)
    if ":" not in name:
        return None

    parts = []
    absent = []
    for part_name in name.split(":"):
        part = find_labels(frame, part_name.strip())
        if part is None:
            absent.append(part_name)
        else:
            parts.append(part)
    if not parts:
        return None
    if absent:
        raise DataError(f"The data has no column {absent[0]!r}, which is part of {name!r}.")
    return _joined_labels(parts, frame.index)


def _joined_labels(parts: list[pd.Series], index: pd.Index) -> pd.Series:
    """Join several columns into labels such as ``"north:12"``, missing where any part is."""
    codes_by_part = []
    texts_by_part = []
    for part in parts:
        codes, labels = encode(part)
        codes_by_part.append(codes)
        texts_by_part.append([_escape_colons(spell(label)) for label in labels])

    # `combine` takes no negative codes, and a missing label has the code -1.
    combination_of_row, example_rows = combine((codes + 1 for codes in codes_by_part), len(index))
    # Shape (combinations, parts).
    combinations = np.column_stack([codes[example_rows] for codes in codes_by_part])

    joined: list[str | None] = []
    for combination in combinations.tolist():
        if min(combination) < 0:
            joined.append(None)
        else:
            pieces = [texts[code] for texts, code in zip(texts_by_part, combination, strict=True)]
            joined.append(":".join(pieces))
    return pd.Series(pd.Categorical(joined).take(combination_of_row), index)


def _escape_colons(text: str) -> str:
    """Escape the colons in a label, so that no two combinations are spelt alike."""
    return text.replace("\\", "\\\\").replace(":", "\\:")


def nest(levels: Sequence[Grouping]) -> list[Grouping]:
    """Nest each grouping in the one before it, so that inner labels may repeat.

    Vehicle 1 of fleet A and vehicle 1 of fleet B become two risks. The risks are sorted by their
    parent, and then by their own label.
    """
    nested = list(levels[:1])
    for depth in range(1, len(levels)):
        parent_codes = nested[-1].codes
        inner_codes = levels[depth].codes
        pair_of_row, example_rows = combine([parent_codes, inner_codes], len(inner_codes))

        order = np.lexsort([inner_codes[example_rows], parent_codes[example_rows]])
        rank_of_pair = np.argsort(order)
        sorted_examples = example_rows[order]
        path = [level.labels[level.codes[sorted_examples]] for level in levels[: depth + 1]]
        nested.append(Grouping(rank_of_pair[pair_of_row], pd.MultiIndex.from_arrays(path)))
    return nested


def path_of(labels: pd.Index) -> list[pd.Series]:
    """Split the labels of nested risks into one column for each grouping."""
    return [pd.Series(labels.get_level_values(depth)) for depth in range(labels.nlevels)]


def locate(known: Sequence[pd.Index], path: Sequence[pd.Series]) -> list[Array]:
    """Find each row's position among the known risks, for each grouping in ``path``.

    ``known`` holds the fitted risks' labels and ``path`` the rows' labels, both outermost first.
    A new risk has the position -1. There is a warning if it seems to be a known risk after all.
    """
    if len(path) > len(known):
        raise DataError(f"groups has {len(path)} levels, but the model has {len(known)}.")
    if not path:
        return []

    positions = [_find_among_known(known[0], path[0])]
    for depth in range(1, len(path)):
        risks = known[depth]
        assert isinstance(risks, pd.MultiIndex)
        # A nested risk is identified by a pair: its parent's position, and its own label's code.
        parent_of_risk = known[depth - 1].get_indexer(risks.droplevel(-1))
        label_codes = _find_among_known(risks.levels[-1], path[depth])
        pairs_of_risks = pd.MultiIndex.from_arrays([parent_of_risk, risks.codes[-1]])
        pairs_of_rows = pd.MultiIndex.from_arrays([positions[-1], label_codes])
        positions.append(pairs_of_risks.get_indexer(pairs_of_rows))

        stray_rows = np.flatnonzero((positions[-1] < 0) & (label_codes >= 0))
        if stray_rows.size:
            _place_strays(known, path, positions, stray_rows, label_codes[stray_rows])
    return positions


def _place_strays(
    known: Sequence[pd.Index],
    path: Sequence[pd.Series],
    positions: list[Array],
    stray_rows: Array,
    label_codes: Array,
) -> None:
    """Deal with rows whose innermost label is known, but not under the outer labels they have.

    Where an outer label is blank and only one risk has the inner label, the row belongs to that
    risk, and ``positions`` is corrected. Any other row that may belong to a known risk gets a
    warning. ``label_codes`` holds the code of the inner label of each of the ``stray_rows``.
    """
    depth = len(positions) - 1
    risks = known[depth]
    assert isinstance(risks, pd.MultiIndex)
    label_of_risk = risks.codes[-1]
    risks_per_label = np.bincount(label_of_risk, minlength=len(risks.levels[-1]))
    # Inner labels may be reused, as where each fleet numbers its vehicles from 1. They are taken
    # to identify risks only if most risks have a label to themselves.
    labels_identify = (risks_per_label[label_of_risk] == 1).mean() > 0.5

    risk_of_label = np.zeros(len(risks_per_label), dtype=int)
    risk_of_label[label_of_risk] = np.arange(len(risks))
    # For each stray row, a known risk that has the same inner label.
    candidates = risk_of_label[label_codes]
    candidate_paths = risks[candidates]

    has_blank = np.zeros(len(stray_rows), dtype=bool)
    is_determined = labels_identify & (risks_per_label[label_codes] == 1)
    candidate_positions = []
    for outer in range(depth):
        inner_levels = list(range(outer + 1, depth + 1))
        ancestors = known[outer].get_indexer(candidate_paths.droplevel(inner_levels))
        outer_codes, _ = encode(path[outer])
        is_blank = outer_codes[stray_rows] < 0
        has_blank |= is_blank
        is_determined &= is_blank | (positions[outer][stray_rows] == ancestors)
        candidate_positions.append(ancestors)
    candidate_positions.append(candidates)

    for level, corrected in enumerate(candidate_positions):
        positions[level] = positions[level].copy()
        positions[level][stray_rows[is_determined]] = corrected[is_determined]

    has_candidate = risks_per_label[label_codes] > 0
    is_doubtful = has_candidate & ~is_determined & (has_blank | labels_identify)
    if is_doubtful.any():
        example = candidates[is_doubtful][0]
        _warn_of_other_parent(risks, example, int(is_doubtful.sum()), len(positions[-1]))


def _warn_of_other_parent(risks: pd.MultiIndex, example: int, n_doubtful: int, n_rows: int) -> None:
    """Warn that some rows' inner labels were fitted under other outer labels."""
    *outer_labels, label = risks[example]
    name = risks.names[-1] or "label"
    outer_names = " and ".join(str(outer or "outer label") for outer in risks.names[:-1])
    warn(
        f"{n_doubtful:,} of {n_rows:,} rows are priced as new risks, although "
        f"their {name} is known under another {outer_names}: {spell(label)} was fitted under "
        f"{', '.join(map(spell, outer_labels))}. To use their experience, give the fitted "
        f"{outer_names}, or pass history= with their past rows under the new one.",
        UnmatchedWarning,
    )


def _find_among_known(known: pd.Index, values: pd.Series) -> Array:
    """Return each row's position among the known labels, or -1. Warn of near misses."""
    if not known.is_unique:
        raise DataError(
            "The model was saved without its risks' labels, so no row can be matched to its "
            "experience. Fit and save it again, or pass which='prior'."
        )
    codes, labels = encode(values)
    same, alike = match(known, labels)
    if labels.dtype.kind == "f" and labels.dtype.itemsize < 8:
        # A narrow float that has lost digits may equal another risk's label by accident, so it is
        # reported and never matched.
        is_rounded = _has_lost_digits(labels)
        alike = np.where(is_rounded, np.maximum(same, 0), alike)
        same = np.where(is_rounded, -1, same)

    doubtful = np.flatnonzero(alike >= 0)
    if doubtful.size:
        n_doubtful = int(np.isin(codes, doubtful).sum())
        first = doubtful[:1]
        new_label = labels[first].tolist()[0]
        known_label = known[alike[first]].tolist()[0]
        warn(
            f"{n_doubtful:,} of {len(codes):,} rows are priced as new risks, although their "
            f"{known.name or 'label'} resembles a known one: {new_label!r} is not "
            f"{known_label!r}. To use their experience, spell the labels as in "
            "the fit, and read them as text.",
            UnmatchedWarning,
        )
    # A missing label has the code -1, which picks the appended entry.
    return np.append(same, -1)[codes]
