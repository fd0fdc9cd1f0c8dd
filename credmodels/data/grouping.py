"""Which risk each row belongs to, at one level or several nested ones."""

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
    """Each row's risk, and each risk's label. A nested risk is labelled by its whole path."""

    codes: Array
    labels: pd.Index

    def take(self, rows: Array) -> Grouping:
        """The grouping of some rows, without the risks that have none left."""
        codes = self.codes[rows]
        used = np.bincount(codes, minlength=len(self.labels)) > 0
        labels = self.labels[used]
        if (
            labels.dtype.kind == "f"
            and (np.abs(labels) < FLOAT_LIMIT).all()
            and (labels % 1 == 0).all()
        ):
            # A missing label had turned whole numbers into floats.
            labels = labels.astype(np.int64)
        return Grouping((np.cumsum(used) - 1)[codes], labels)

    def parents(self, outer: Grouping) -> Array:
        """Each risk's group in another grouping: that of its last row, if it has several."""
        found = np.empty(len(self.labels), dtype=int)
        found[self.codes] = outer.codes
        return found

    def lies_in(self, outer: Grouping) -> bool:
        """Whether each risk's rows all lie in one group of the other."""
        return bool((self.parents(outer)[self.codes] == outer.codes).all())

    def sum(self, values: Array | None) -> Array:
        """The sum of ``values`` over each risk's rows; without values, its number of rows."""
        return np.bincount(self.codes, values, len(self.labels))


def group(values: pd.Series, name: str | None) -> Grouping:
    """Group by one column. Missing labels get the code -1."""
    codes, labels = encode(values)
    if labels.dtype.kind == "f" and len(labels) and _too_long(labels).any():
        warn(
            f"The labels of {name or 'groups'} are floats, such as {labels[-1]:.17g}, too long to "
            "keep their last digits, so different risks may have merged. Read that column as text.",
            UnmatchedWarning,
        )
    return Grouping(codes, labels.rename(name))


def find_labels(frame: pd.DataFrame, name: str | None) -> pd.Series | None:
    """The column of a grouping's name; or else a level of the index, or the parts of ``a:b``."""
    if name in frame.columns:
        return align(name, "groups", frame)
    if name is not None and list(frame.index.names).count(name) == 1:
        return pd.Series(frame.index.get_level_values(name), frame.index)
    if name is None or ":" not in name:
        return None
    parts = [find_labels(frame, each.strip()) for each in name.split(":")]
    if missing := [each for each, part in zip(name.split(":"), parts, strict=True) if part is None]:
        if len(missing) < len(parts):
            raise DataError(f"The data has no column {missing[0]!r}, which is part of {name!r}.")
        return None
    encoded = [encode(each) for each in parts]
    codes, example = combine((each + 1 for each, _ in encoded), len(frame))
    # A colon in a label is escaped, so that no two combinations are spelt alike.
    texts = [
        [spell(e).replace("\\", "\\\\").replace(":", "\\:") for e in labels]
        for _, labels in encoded
    ]
    rows = np.transpose([each[example] for each, _ in encoded]).reshape(len(example), len(parts))
    labels = [
        ":".join(map(list.__getitem__, texts, row)) if row.min() >= 0 else None for row in rows
    ]
    return pd.Series(pd.Categorical(labels).take(codes), frame.index)


def _too_long(labels: pd.Index) -> Array:
    """Floats whose neighbours are more than one apart."""
    return np.spacing(np.abs(labels.to_numpy())) > 1


def nest(levels: Sequence[Grouping]) -> list[Grouping]:
    """Make each level's risks distinct across parents, so that inner labels may repeat."""
    nested = list(levels[:1])
    for depth, level in enumerate(levels[1:], start=2):
        codes, example = combine([nested[-1].codes, level.codes], len(level.codes))
        order = np.lexsort([level.codes[example], nested[-1].codes[example]])
        path = [each.labels[each.codes[example[order]]] for each in levels[:depth]]
        nested.append(Grouping(np.argsort(order)[codes], pd.MultiIndex.from_arrays(path)))
    return nested


def path_of(labels: pd.Index) -> list[pd.Series]:
    """The labels of nested risks, as one column for each grouping."""
    return [pd.Series(labels.get_level_values(depth)) for depth in range(labels.nlevels)]


def locate(known: Sequence[pd.Index], path: Sequence[pd.Series]) -> list[Array]:
    """For each level of ``path``, each row's position among the ``known`` risks of that level.

    A new risk is -1, with a warning if it seems to be a known one.
    """
    if len(path) > len(known):
        raise DataError(f"groups has {len(path)} levels, but the model has {len(known)}.")
    places: list[Array] = []
    for depth, (risks, values) in enumerate(zip(known, path, strict=False)):
        if not depth:
            places.append(_find(risks, values))
            continue
        assert isinstance(risks, pd.MultiIndex)
        parents = known[depth - 1].get_indexer(risks.droplevel(-1))
        labels = _find(risks.levels[-1], values)
        rows = pd.MultiIndex.from_arrays([places[-1], labels])
        places.append(pd.MultiIndex.from_arrays([parents, risks.codes[-1]]).get_indexer(rows))
        strays = np.flatnonzero((places[-1] < 0) & (labels >= 0))
        if strays.size:
            _place_strays(known, path, places, strays, labels[strays])
    return places


def _place_strays(
    known: Sequence[pd.Index],
    path: Sequence[pd.Series],
    places: list[Array],
    strays: Array,
    labels: Array,
) -> None:
    """Deal with rows whose innermost label is known, but not under the outer labels they have.

    Where an outer label is blank and one risk alone has the inner label, the row is that risk's,
    and ``places`` is corrected. A row that may be a known risk's gets a warning.
    """
    depth = len(places) - 1
    risks = known[depth]
    assert isinstance(risks, pd.MultiIndex)
    holders = np.bincount(risks.codes[-1], minlength=len(risks.levels[-1]))
    # Inner labels may be reused, as where each fleet numbers its vehicles from 1.
    labels_identify = (holders[risks.codes[-1]] == 1).mean() > 0.5
    holder = np.zeros(len(holders), dtype=int)
    holder[risks.codes[-1]] = np.arange(len(risks))

    is_blank = np.zeros(len(strays), dtype=bool)
    is_determined = labels_identify & (holders[labels] == 1)
    ancestors = []
    for outer in range(depth):
        inner_levels = list(range(outer + 1, depth + 1))
        ancestor = known[outer].get_indexer(risks[holder[labels]].droplevel(inner_levels))
        blank = encode(path[outer])[0][strays] < 0
        is_blank |= blank
        is_determined &= blank | (places[outer][strays] == ancestor)
        ancestors.append(ancestor)
    for outer, ancestor in enumerate([*ancestors, holder[labels]]):
        places[outer] = places[outer].copy()
        places[outer][strays[is_determined]] = ancestor[is_determined]

    is_doubtful = (holders[labels] > 0) & ~is_determined & (is_blank | labels_identify)
    if is_doubtful.any():
        *outer_labels, label = risks[holder[labels[is_doubtful][0]]]
        name = risks.names[-1] or "label"
        outer_names = " and ".join(str(outer or "outer label") for outer in risks.names[:-1])
        warn(
            f"{is_doubtful.sum():,} of {len(places[-1]):,} rows are priced as new risks, although "
            f"their {name} is known under another {outer_names}: {spell(label)} was fitted under "
            f"{', '.join(map(spell, outer_labels))}. To use their experience, give the fitted "
            f"{outer_names}, or pass history= with their past rows under the new one.",
            UnmatchedWarning,
        )


def _find(known: pd.Index, values: pd.Series) -> Array:
    if not known.is_unique:
        raise DataError(
            "The model was saved without its risks' labels, so no row can be matched to its "
            "experience. Fit and save it again, or pass which='prior'."
        )
    codes, labels = encode(values)
    same, alike = match(known, labels)
    if labels.dtype.kind == "f" and labels.dtype.itemsize < 8:
        alike = np.where(_too_long(labels), np.maximum(same, 0), alike)
        same = np.where(_too_long(labels), -1, same)
    if (doubtful := np.flatnonzero(alike >= 0)).size:
        at, rows = doubtful[:1], int(np.isin(codes, doubtful).sum())
        warn(
            f"{rows:,} of {len(codes):,} rows are priced as new risks, although their "
            f"{known.name or 'label'} resembles a known one: {labels[at].tolist()[0]!r} is not "
            f"{known[alike[at]].tolist()[0]!r}. To use their experience, spell the labels as in "
            "the fit, and read them as text.",
            UnmatchedWarning,
        )
    return np.append(same, -1)[codes]
