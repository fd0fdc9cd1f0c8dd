"""Which risk each row belongs to, at one level or several nested ones."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandas.api import types

from .._types import Array
from ..errors import DataError
from .columns import combine, encode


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
        if labels.dtype.kind == "f" and (np.abs(labels) < 2**53).all() and (labels % 1 == 0).all():
            # A missing label had turned whole numbers into floats.
            labels = labels.astype(np.int64)
        return Grouping((np.cumsum(used) - 1)[codes], labels)

    def sum(self, values: Array | None) -> Array:
        """The sum of ``values`` over each risk's rows; without values, its number of rows."""
        return np.bincount(self.codes, values, len(self.labels))


def group(values: pd.Series, name: str | None) -> Grouping:
    """Group by one column. Missing labels get the code -1."""
    codes, labels = encode(values)
    return Grouping(codes, labels.rename(name))


def nest(levels: Sequence[Grouping]) -> list[Grouping]:
    """Make each level's risks distinct across parents, so that inner labels may repeat."""
    nested = list(levels[:1])
    for depth, level in enumerate(levels[1:], start=2):
        codes, example = combine([nested[-1].codes, level.codes], len(level.codes))
        order = np.lexsort([level.codes[example], nested[-1].codes[example]])
        path = [each.labels[each.codes[example[order]]] for each in levels[:depth]]
        nested.append(Grouping(np.argsort(order)[codes], pd.MultiIndex.from_arrays(path)))
    return nested


def locate(known: pd.Index, path: Sequence[pd.Series]) -> Array:
    """Each row's position among ``known`` risks, or -1 for a new risk."""
    for depth, values in enumerate(path):
        _check_kind(known.get_level_values(depth), values)
    if len(path) == 1:
        codes, labels = encode(path[0])
        return np.append(known.get_indexer(labels), -1)[codes]
    return known.get_indexer(pd.MultiIndex.from_arrays([each.astype(object) for each in path]))


def _check_kind(known: pd.Index, values: pd.Series) -> None:
    """Labels of another type would all look like new risks, and lose their experience."""
    sample = values.dropna()[:100].astype(object)
    kinds = {types.infer_dtype(known[:100]), types.infer_dtype(sample)}
    if "string" in kinds and kinds & {"integer", "floating", "mixed-integer-float"}:
        raise DataError(
            f"The fitted risks have labels such as {known[:1].tolist()[0]!r}, but the new data "
            f"has {sample.iloc[0]!r}. Make both text, or both numbers."
        )
