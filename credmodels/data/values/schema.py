"""What a column was in the fit, and new rows converted to it.

An expression such as ``I(area == '75000')`` means something else on another type, without any
error. So nothing is evaluated on new rows until they have the fitted types.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from credmodels._types import Array
from credmodels.data.values.columns import as_labels, encode, numbers, plain, refuse
from credmodels.data.values.labels import FLOAT_LIMIT, match, spell
from credmodels.errors import DataError, listing

#: A column with more labels than this is as large as the rows, which a saved model must not hold.
_MOST_LABELS = 10_000
_TRUTH = {"true": True, "1": True, "false": False, "0": False}


@dataclass
class ColumnType:
    """The type of one column. These fields are saved under their own names."""

    #: ``"integer"``, ``"float"``, ``"boolean"``, ``"text"``, ``"date"``, ``"duration"``,
    #: ``"categories"``, ``"ordered categories"`` or ``"other"``. Of a model that was saved without
    #: its types, only ``"number"`` or ``"not a number"`` may be known.
    kind: str
    #: The categories in their order, or else the labels that were seen, if they are needed.
    labels: list[Any] | None = None
    #: The dtype of dates and durations, which holds their unit and zone.
    dtype: str | None = None

    @classmethod
    def of(cls, values: pd.Series, *, with_labels: bool) -> ColumnType:
        """The type of a column that has been through `plain`."""
        dtype = values.dtype
        if isinstance(dtype, pd.CategoricalDtype):
            labels = dtype.categories.tolist() if with_labels else None
            return cls("ordered categories" if dtype.ordered else "categories", labels)
        if dtype.kind in "mM":
            return cls("date" if dtype.kind == "M" else "duration", dtype=str(dtype))
        if dtype.kind in "biuf":
            return cls({"b": "boolean", "f": "float"}.get(dtype.kind, "integer"))
        kind = {"string": "text", "date": "date"}.get(types.infer_dtype(values[:1000]), "other")
        if not with_labels or kind == "date":
            return cls(kind)
        seen = encode(values)[1]
        # Sorted text has its leading zeros first, and `_relabel` needs to know of them.
        return cls(kind, seen[: _MOST_LABELS if len(seen) <= _MOST_LABELS else 10].tolist())

    def convert(self, values: pd.Series, name: str, index: pd.Index) -> pd.Series:
        """New values in this type. ``index`` names the rows in an error."""
        if values.hasnans:
            # Only a term that fills its own gaps is shown any.
            there = values.notna().to_numpy()
            if not there.any():
                kind = float if self.kind in ("integer", "float") else object
                return pd.Series(np.nan, values.index, kind)
            return self.convert(plain(values[there]), name, index[there]).reindex(values.index)
        if self.kind == "not a number":
            problem = f"{name} is compared with text in the formula, but is a number"
            numeric = np.full(len(values), values.dtype.kind in "biuf")
            refuse(numeric, index, problem, "Read that column as text.")
            return values
        if isinstance(values.dtype, pd.CategoricalDtype):
            values = plain(values.astype(object))
        if self.kind in ("integer", "float", "number"):
            return self._as_numbers(values, name, index)
        if self.kind == "boolean":
            return values if values.dtype == bool else _as_truths(values, name, index)
        if self.kind in ("date", "duration"):
            return self._as_times(values, name, index)
        return self._as_labels(values, name, index)

    def _as_numbers(self, values: pd.Series, name: str, index: pd.Index) -> pd.Series:
        if values.dtype.kind not in "iuf":
            found = numbers(values, name, index)
            long = self.kind == "integer" and (np.abs(found) >= FLOAT_LIMIT).any()
            values = plain(pd.to_numeric(values)) if long else pd.Series(found, values.index)
        if self.kind == "float":
            return values.astype(float)
        whole = ((values.abs() < FLOAT_LIMIT) & (np.floor(values) == values)).all()
        return values.astype(np.int64) if self.kind == "integer" and whole else values

    def _as_times(self, values: pd.Series, name: str, index: pd.Index) -> pd.Series:
        if str(values.dtype) == self.dtype:
            return values
        zone = getattr(types.pandas_dtype(self.dtype or object), "tz", None)
        if values.dtype.kind in "biuf":
            found = pd.Series(pd.NaT, values.index)
        elif self.kind == "duration":
            found = pd.to_timedelta(values, errors="coerce")
        else:
            found = pd.to_datetime(values, errors="coerce", format="ISO8601", utc=bool(zone))
        example = "30 days" if self.kind == "duration" else "2024-12-31"
        problem = f"{name} was fitted as a {self.kind}, but is not one"
        refuse(found.isna().to_numpy(), index, problem, f"Write it as in {example}.")
        try:
            return found.dt.date if self.dtype is None else found.astype(self.dtype)
        except TypeError:
            raise DataError(f"{name} has a time zone, but was fitted without one.") from None

    def _as_labels(self, values: pd.Series, name: str, index: pd.Index) -> pd.Series:
        codes, found = encode(values)
        labels, places = self._relabel(codes, found, name, index)
        if "categories" not in self.kind:
            return pd.Series(as_labels(labels).take(codes), values.index)
        known = self.labels or []
        if self.kind == "ordered categories":
            refuse_unseen(places, codes, found, known, name, index)
        unseen = found[places < 0].tolist()
        places[places < 0] = len(known) + np.arange(len(unseen))
        dtype = pd.CategoricalDtype(as_labels(known + unseen), self.kind != "categories")
        return pd.Series(pd.Categorical.from_codes(places[codes], dtype=dtype), values.index)

    def _relabel(
        self, codes: Array, found: pd.Index, name: str, index: pd.Index
    ) -> tuple[list[Any], Array]:
        """The labels as the fit spelt them, and their places among the fitted ones."""
        known, labels = self.labels or [], found.tolist()
        same, alike = match(as_labels(known), found)
        if (alike >= 0).any():
            at = int(np.argmax(alike >= 0))
            problem = f"{name} holds {labels[at]!r}, where the fit had {known[alike[at]]!r},"
            refuse(alike[codes] >= 0, index, problem, "Spell it as in the fit.")
        if self.kind == "text" and found.inferred_type != "string":
            if any(str(each)[:1] == "0" and str(each)[1:2].isdigit() for each in known):
                problem = f"{name} was fitted as text with leading zeros, but holds numbers"
                refuse(same[codes] < 0, index, problem, "Read that column as text.")
            labels = [spell(each) for each in labels]
        return [each if at < 0 else known[at] for each, at in zip(labels, same, strict=True)], same


def _as_truths(values: pd.Series, name: str, index: pd.Index) -> pd.Series:
    codes, found = encode(values)
    truths = np.array([_TRUTH.get(spell(each).lower(), np.nan) for each in found], dtype=float)
    problem = f"{name} was fitted as true or false, but is neither"
    refuse(np.isnan(truths)[codes], index, problem, "Correct those rows.")
    return pd.Series(truths.astype(bool)[codes], values.index)


def refuse_unseen(
    places: Array, codes: Array, found: pd.Index, known: list[Any], name: str, index: pd.Index
) -> None:
    """Refuse the rows whose label, ``found[codes]``, has no place among the ``known`` levels."""
    if (places < 0).any():
        unseen = listing(map(repr, found[places < 0].tolist()))
        refuse(
            places[codes] < 0,
            index,
            f"{name} has the level {unseen}, which the fit has not seen,",
            f"The fitted levels are {listing(map(repr, known), 12)}.",
        )
