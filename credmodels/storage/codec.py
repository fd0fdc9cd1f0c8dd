"""Writing trees of plain values as strict JSON, and reading them back.

A value of a type that JSON lacks is written as an object whose key ``"$"`` names the type:

- ``{"$": "date", "text": "2020-01-31"}`` for a value that its own text describes;
- ``{"$": "tuple", "items": [1, 2]}`` for a value that is made of others;
- ``{"$": "array", "dtype": "int64", "shape": [2], "items": [1, 2]}`` for a NumPy array;
- ``{"$": "listed", "text": "np.log"}`` for a function or module that `safety` lists;
- ``{"$": "external", "text": "function"}`` for anything else, which the file does not hold.
"""

import datetime
import decimal
import fractions
import importlib
import math
import pkgutil
import uuid
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from credmodels._types import Array
from credmodels.data.values.columns import as_labels
from credmodels.storage.safety import import_path, listed_object

#: The types of array that are saved as arrays. Any other is saved as a list.
_DTYPES = {
    "bool",
    "float32",
    "float64",
    *(f"int{bits}" for bits in (8, 16, 32, 64)),
    *(f"uint{bits}" for bits in (8, 16, 32, 64)),
    *(f"datetime64[{unit}]" for unit in ("s", "ms", "us", "ns")),
    *(f"timedelta64[{unit}]" for unit in ("s", "ms", "us", "ns")),
}


class _TextForm(NamedTuple):
    """How to save a value that its own text describes."""

    #: A type, or a union of types.
    types: Any
    from_text: Callable[[str], Any]


class _ItemsForm(NamedTuple):
    """How to save a value that is made of others."""

    #: A type, or a union of types.
    types: Any
    to_items: Callable[[Any], list[Any]]
    from_items: Callable[[list[Any]], Any]


#: The first form that fits a value is used, so a subclass must come before its base.
_TEXT_FORMS = {
    "float": _TextForm(float, float),
    "timestamp": _TextForm(datetime.datetime | np.datetime64, pd.Timestamp),
    "timedelta": _TextForm(datetime.timedelta | np.timedelta64, pd.Timedelta),
    "date": _TextForm(datetime.date, datetime.date.fromisoformat),
    "time": _TextForm(datetime.time, datetime.time.fromisoformat),
    "decimal": _TextForm(decimal.Decimal, decimal.Decimal),
    "uuid": _TextForm(uuid.UUID, uuid.UUID),
}
_ITEMS_FORMS = {
    "dict": _ItemsForm(
        Mapping,
        to_items=lambda mapping: [list(pair) for pair in mapping.items()],
        from_items=dict,
    ),
    "tuple": _ItemsForm(tuple | range, to_items=list, from_items=tuple),
    "set": _ItemsForm(
        set | frozenset,
        to_items=lambda members: sorted(members, key=repr),
        from_items=frozenset,
    ),
    "bytes": _ItemsForm(bytes, to_items=list, from_items=lambda items: bytes(list(items))),
    "fraction": _ItemsForm(
        fractions.Fraction,
        to_items=lambda fraction: [fraction.numerator, fraction.denominator],
        from_items=lambda items: fractions.Fraction(items[0], items[1]),
    ),
    "interval": _ItemsForm(
        pd.Interval,
        to_items=lambda interval: [interval.left, interval.right, interval.closed],
        from_items=lambda items: pd.Interval(*items),
    ),
    "period": _ItemsForm(
        pd.Period,
        to_items=lambda period: [str(period), period.freqstr],
        from_items=lambda items: pd.Period(*items),
    ),
    "series": _ItemsForm(
        pd.Series,
        to_items=lambda series: [series.index.tolist(), series.tolist()],
        from_items=lambda items: pd.Series(items[1], index=as_labels(items[0])),
    ),
    "index": _ItemsForm(
        pd.Index | pd.api.extensions.ExtensionArray,
        to_items=lambda index: index.tolist(),
        from_items=as_labels,
    ),
}


class External(NamedTuple):
    """Stands in for one of the caller's functions or objects, which a file cannot hold."""

    description: str


@dataclass
class Reference:
    """Stands in for a module or a listed function, and comes back from a pickle as that object."""

    name: str
    #: Whether `safety` lists the name. If it does not, the name is that of a module.
    listed: bool

    def __reduce__(self) -> tuple[Any, tuple[str]]:
        if not self.listed:
            return importlib.import_module, (self.name,)
        return pkgutil.resolve_name, (import_path(self.name),)


def encode(value: Any) -> Any:
    """Return the value in a form that the ``json`` module writes as strict JSON."""
    if isinstance(value, np.generic):
        if value.dtype.kind == "f":
            value = float(value)
        elif value.dtype.kind in "biuU":
            value = value.item()

    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, float) and math.isfinite(value):
        return value
    if isinstance(value, list):
        return [encode(item) for item in value]
    if isinstance(value, dict) and all(isinstance(key, str) and key != "$" for key in value):
        return {key: encode(item) for key, item in value.items()}
    if isinstance(value, np.ndarray):
        return _encode_array(value)
    return _encode_tagged(value)


def _encode_array(array: Array) -> Any:
    if str(array.dtype) not in _DTYPES:
        return encode(array.tolist())
    flat = array.ravel()
    if array.dtype.kind in "mM":
        # Dates and durations are saved as counts of their unit.
        flat = flat.view(np.int64)
    items = flat.tolist()
    if not np.isfinite(flat).all():
        # Strict JSON has no NaN or infinity, so those need their tags.
        items = encode(items)
    return {"$": "array", "dtype": str(array.dtype), "shape": list(array.shape), "items": items}


def _encode_tagged(value: object) -> dict[str, Any]:
    """Encode a value that is not an array, and for which JSON has no type."""
    if isinstance(value, External):
        return {"$": "external", "text": value.description}
    for tag, text_form in _TEXT_FORMS.items():
        if isinstance(value, text_form.types):
            return {"$": tag, "text": str(value)}
    # A mapping with defaults is more than its items, so it cannot be saved.
    has_defaults = hasattr(type(value), "__missing__")
    for tag, items_form in _ITEMS_FORMS.items():
        if isinstance(value, items_form.types) and not has_defaults:
            return {"$": tag, "items": encode(items_form.to_items(value))}
    if isinstance(value, Reference) and value.listed:
        return {"$": "listed", "text": value.name}
    return {"$": "external", "text": type(value).__name__}


def decode(node: dict[str, Any]) -> Any:
    """Undo `encode` for one JSON object. This is the ``object_hook`` of ``json.loads``."""
    tag = node.get("$")
    if tag is None:
        return node
    if tag == "array":
        if node["dtype"] not in _DTYPES:
            raise ValueError(f"unknown dtype {node['dtype']!r}")
        return np.array(node["items"], dtype=node["dtype"]).reshape(node["shape"])
    if tag == "external":
        return External(node["text"])
    if tag == "listed":
        return listed_object(node["text"])
    if tag in _TEXT_FORMS:
        return _TEXT_FORMS[tag].from_text(node["text"])
    return _ITEMS_FORMS[tag].from_items(node["items"])


def is_external(value: object) -> bool:
    """Tell whether any part of a value, encoded or decoded, was left out of its file."""
    if isinstance(value, External):
        return True
    if isinstance(value, dict):
        if value.get("$") == "external":
            return True
        return any(map(is_external, [*value, *value.values()]))
    if isinstance(value, pd.Series):
        return is_external([value.index, value.tolist()])
    if isinstance(value, list | tuple | frozenset | pd.Index):
        return any(map(is_external, value))
    return False
