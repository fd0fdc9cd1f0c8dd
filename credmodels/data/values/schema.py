"""Record the type that a column had in the fit, and convert new rows to that type.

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
#: The kind of a column, by the letter that NumPy gives its dtype.
_NUMERIC_KINDS = {"b": "boolean", "i": "integer", "u": "integer", "f": "float"}
_TIME_KINDS = {"M": "date", "m": "duration"}
#: The kind of any other column, by what pandas infers from its values.
_INFERRED_KINDS = {"string": "text", "date": "date"}
_TRUTH_VALUES = {"true": True, "1": True, "false": False, "0": False}


@dataclass
class ColumnType:
    """The type of one column. These fields are saved under their own names."""

    #: ``"integer"``, ``"float"``, ``"boolean"``, ``"text"``, ``"date"``, ``"duration"``,
    #: ``"categories"``, ``"ordered categories"`` or ``"other"``. For a model that was saved without
    #: its types, only ``"number"`` or ``"not a number"`` may be known.
    kind: str
    #: The categories in their order, or else the labels that were seen, if they are needed.
    labels: list[Any] | None = None
    #: The dtype of dates and durations, which holds their unit and zone. It is None for a column
    #: of Python's own dates.
    dtype: str | None = None

    @classmethod
    def of(cls, values: pd.Series, *, with_labels: bool) -> ColumnType:
        """Find the type of a column that has been through `plain`."""
        dtype = values.dtype
        if isinstance(dtype, pd.CategoricalDtype):
            kind = "ordered categories" if dtype.ordered else "categories"
            categories = dtype.categories.tolist() if with_labels else None
            return cls(kind, categories)
        if dtype.kind in _TIME_KINDS:
            return cls(_TIME_KINDS[dtype.kind], dtype=str(dtype))
        if dtype.kind in _NUMERIC_KINDS:
            return cls(_NUMERIC_KINDS[dtype.kind])

        kind = _INFERRED_KINDS.get(types.infer_dtype(values[:1000]), "other")
        if not with_labels or kind == "date":
            return cls(kind)
        _, labels = encode(values)
        if len(labels) > _MOST_LABELS:
            # The first few are kept. Sorted text has its leading zeros first, and
            # `_in_fitted_spelling` needs to know of them.
            labels = labels[:10]
        return cls(kind, labels.tolist())

    def convert(self, values: pd.Series, name: str, index: pd.Index) -> pd.Series:
        """Convert new values to this type, or refuse them. ``index`` names the rows in an error."""
        if values.hasnans:
            return self._convert_with_gaps(values, name, index)
        if self.kind == "not a number":
            problem = f"{name} is compared with text in the formula, but is a number"
            is_number = np.full(len(values), values.dtype.kind in _NUMERIC_KINDS)
            refuse(is_number, index, problem, "Read that column as text.")
            return values

        if isinstance(values.dtype, pd.CategoricalDtype):
            values = plain(values.astype(object))
        if self.kind in ("integer", "float", "number"):
            return self._as_numbers(values, name, index)
        if self.kind == "boolean":
            return _as_booleans(values, name, index)
        if self.kind in ("date", "duration"):
            return self._as_times(values, name, index)
        return self._as_labels(values, name, index)

    def _convert_with_gaps(self, values: pd.Series, name: str, index: pd.Index) -> pd.Series:
        """Convert the values that are present, and leave the others missing.

        Missing values get this far only for a term that fills them in itself.
        """
        is_present = values.notna().to_numpy()
        if not is_present.any():
            dtype = float if self.kind in ("integer", "float") else object
            return pd.Series(np.nan, index=values.index, dtype=dtype)
        converted = self.convert(plain(values[is_present]), name, index[is_present])
        return converted.reindex(values.index)

    def _as_numbers(self, values: pd.Series, name: str, index: pd.Index) -> pd.Series:
        """Convert to numbers. A column fitted as integers stays in floats if it has fractions."""
        if values.dtype.kind not in "iuf":
            floats = numbers(values, name, index)
            if self.kind == "integer" and (np.abs(floats) >= FLOAT_LIMIT).any():
                # Floats would lose the last digits of these integers.
                values = plain(pd.to_numeric(values))
            else:
                values = pd.Series(floats, values.index)
        if self.kind == "float":
            return values.astype(float)
        if self.kind == "integer":
            is_whole = (values.abs() < FLOAT_LIMIT) & (np.floor(values) == values)
            if is_whole.all():
                return values.astype(np.int64)
        return values

    def _as_times(self, values: pd.Series, name: str, index: pd.Index) -> pd.Series:
        """Convert to dates or durations, in the fitted unit and time zone."""
        if str(values.dtype) == self.dtype:
            return values
        zone = None
        if self.dtype:
            zone = getattr(types.pandas_dtype(self.dtype), "tz", None)

        other_kind = "M" if self.kind == "duration" else "m"
        if values.dtype.kind in _NUMERIC_KINDS or values.dtype.kind == other_kind:
            # A number has no unit, and a date is no duration, so every row is refused below.
            times = pd.Series(pd.NaT, values.index)
        elif self.kind == "duration":
            times = pd.to_timedelta(values, errors="coerce")
        else:
            times = pd.to_datetime(values, errors="coerce", format="ISO8601", utc=bool(zone))
        example = "30 days" if self.kind == "duration" else "2024-12-31"
        problem = f"{name} was fitted as a {self.kind}, but is not one"
        refuse(times.isna().to_numpy(), index, problem, f"Write it as in {example}.")

        if self.dtype is None:
            return times.dt.date
        try:
            return times.astype(self.dtype)
        except TypeError:
            raise DataError(f"{name} has a time zone, but was fitted without one.") from None

    def _as_labels(self, values: pd.Series, name: str, index: pd.Index) -> pd.Series:
        """Convert to text, other labels or categories, spelt as they were in the fit."""
        codes, new_labels = encode(values)
        respelt, positions = self._in_fitted_spelling(codes, new_labels, name, index)
        if self.kind not in ("categories", "ordered categories"):
            return pd.Series(as_labels(respelt).take(codes), values.index)

        known = self.labels or []
        is_ordered = self.kind == "ordered categories"
        if is_ordered:
            # A new category would have no place in the order.
            refuse_unseen(positions, codes, new_labels, known, name, index)
        # New categories follow the fitted ones.
        is_unseen = positions < 0
        unseen = new_labels[is_unseen].tolist()
        positions[is_unseen] = len(known) + np.arange(len(unseen))
        dtype = pd.CategoricalDtype(as_labels(known + unseen), ordered=is_ordered)
        return pd.Series(pd.Categorical.from_codes(positions[codes], dtype=dtype), values.index)

    def _in_fitted_spelling(
        self, codes: Array, new_labels: pd.Index, name: str, index: pd.Index
    ) -> tuple[list[Any], Array]:
        """Return the labels as the fit spelt them, and their positions among the fitted labels.

        A new label has the position -1. A label that only resembles a fitted one is refused.
        """
        known = self.labels or []
        labels = new_labels.tolist()
        same, alike = match(as_labels(known), new_labels)

        is_misspelt = alike >= 0
        if is_misspelt.any():
            first = int(np.argmax(is_misspelt))
            problem = f"{name} holds {labels[first]!r}, where the fit had {known[alike[first]]!r},"
            refuse(is_misspelt[codes], index, problem, "Spell it as in the fit.")

        if self.kind == "text" and new_labels.inferred_type != "string":
            if any(_has_leading_zero(label) for label in known):
                problem = f"{name} was fitted as text with leading zeros, but holds numbers"
                refuse(same[codes] < 0, index, problem, "Read that column as text.")
            labels = [spell(label) for label in labels]

        respelt = [
            known[position] if position >= 0 else label
            for label, position in zip(labels, same, strict=True)
        ]
        return respelt, same


def _has_leading_zero(label: object) -> bool:
    """Tell whether a label starts with a zero and another digit, as the postcode 01234 does."""
    text = str(label)
    return text.startswith("0") and text[1:2].isdigit()


def _as_booleans(values: pd.Series, name: str, index: pd.Index) -> pd.Series:
    """Convert true and false, or 1 and 0, in any dtype and any case, to booleans."""
    if values.dtype == bool:
        return values
    codes, labels = encode(values)
    texts = [spell(label).lower() for label in labels]
    truths = np.array([_TRUTH_VALUES.get(text, np.nan) for text in texts], dtype=float)
    problem = f"{name} was fitted as true or false, but is neither"
    refuse(np.isnan(truths)[codes], index, problem, "Correct those rows.")
    return pd.Series(truths.astype(bool)[codes], values.index)


def refuse_unseen(
    places: Array, codes: Array, labels: pd.Index, known: list[Any], name: str, index: pd.Index
) -> None:
    """Refuse the rows whose label is not among the ``known`` levels.

    The rows' labels are ``labels[codes]``. ``places`` holds the position of each of the ``labels``
    among the known levels, or -1.
    """
    is_unseen = places < 0
    if not is_unseen.any():
        return
    unseen = listing(map(repr, labels[is_unseen].tolist()))
    refuse(
        is_unseen[codes],
        index,
        f"{name} has the level {unseen}, which the fit has not seen,",
        f"The fitted levels are {listing(map(repr, known), 12)}.",
    )
