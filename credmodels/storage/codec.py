"""Trees of plain values as strict JSON. What JSON lacks is an object with the key ``"$"``."""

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

from credmodels.data.values.columns import as_labels
from credmodels.storage.safety import import_path, listed_object

_DTYPES = {
    *("bool", "float32", "float64"),
    *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)),
    *(
        f"{kind}64[{unit}]"
        for kind in ("datetime", "timedelta")
        for unit in ("s", "ms", "us", "ns")
    ),
}
#: Values that their own text describes: the type, and how to read it. A subclass comes first.
_AS_TEXT: dict[str, tuple[Any, Callable[[str], Any]]] = {
    "float": (float, float),
    "timestamp": (datetime.datetime | np.datetime64, pd.Timestamp),
    "timedelta": (datetime.timedelta | np.timedelta64, pd.Timedelta),
    "date": (datetime.date, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.fromisoformat),
    "decimal": (decimal.Decimal, decimal.Decimal),
    "uuid": (uuid.UUID, uuid.UUID),
}
#: Values made of others: the type, its items, and the value from those items.
_AS_ITEMS: dict[str, tuple[Any, Callable[[Any], list[Any]], Callable[[list[Any]], Any]]] = {
    "dict": (Mapping, lambda x: [list(each) for each in x.items()], dict),
    "tuple": (tuple | range, list, tuple),
    "set": (set | frozenset, lambda x: sorted(x, key=repr), frozenset),
    "bytes": (bytes, list, lambda items: bytes(list(items))),
    "fraction": (
        fractions.Fraction,
        lambda x: [x.numerator, x.denominator],
        lambda items: fractions.Fraction(items[0], items[1]),
    ),
    "interval": (pd.Interval, lambda x: [x.left, x.right, x.closed], lambda x: pd.Interval(*x)),
    "period": (pd.Period, lambda x: [str(x), x.freqstr], lambda x: pd.Period(*x)),
    "series": (
        pd.Series,
        lambda x: [x.index.tolist(), x.tolist()],
        lambda x: pd.Series(x[1], as_labels(x[0])),
    ),
    "index": (pd.Index | pd.api.extensions.ExtensionArray, lambda x: x.tolist(), as_labels),
}


class External(NamedTuple):
    """One of the caller's functions or objects, which a file cannot hold."""

    description: str


@dataclass
class Reference:
    """Stands in for a module or a listed function, and comes back from a pickle as that object."""

    name: str
    listed: bool

    def __reduce__(self) -> tuple[Any, tuple[str]]:
        if not self.listed:
            return importlib.import_module, (self.name,)
        return pkgutil.resolve_name, (import_path(self.name),)


def encode(value: Any) -> Any:
    """A value that the ``json`` module writes as strict JSON."""
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        value = float(value) if value.dtype.kind == "f" else value.item()
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, float) and math.isfinite(value):
        return value
    if isinstance(value, list):
        return [encode(each) for each in value]
    if isinstance(value, dict) and all(isinstance(key, str) and key != "$" for key in value):
        return {key: encode(each) for key, each in value.items()}
    if isinstance(value, np.ndarray):
        return _encode_array(value)
    return _encode_other(value)


def _encode_array(value: Any) -> Any:
    if str(value.dtype) not in _DTYPES:
        return encode(value.tolist())
    flat = value.ravel().view(np.int64) if value.dtype.kind in "mM" else value.ravel()
    items = flat.tolist() if np.isfinite(flat).all() else encode(flat.tolist())
    return {"$": "array", "dtype": str(value.dtype), "shape": list(value.shape), "items": items}


def _encode_other(value: Any) -> Any:
    if isinstance(value, External):
        return {"$": "external", "text": value.description}
    for tag, (kind, _) in _AS_TEXT.items():
        if isinstance(value, kind):
            return {"$": tag, "text": str(value)}
    for tag, (kind, items, _) in _AS_ITEMS.items():
        # A mapping with defaults is more than its items.
        if isinstance(value, kind) and not hasattr(type(value), "__missing__"):
            return {"$": tag, "items": encode(items(value))}
    if isinstance(value, Reference) and value.listed:
        return {"$": "listed", "text": value.name}
    return {"$": "external", "text": type(value).__name__}


def is_external(value: Any) -> bool:
    """Whether any part of a value, encoded or decoded, was left out of its file."""
    if isinstance(value, External) or (isinstance(value, dict) and value.get("$") == "external"):
        return True
    if isinstance(value, dict):
        return any(map(is_external, [*value, *value.values()]))
    if isinstance(value, pd.Series):
        return is_external([value.index, value.tolist()])
    return isinstance(value, list | tuple | frozenset | pd.Index) and any(map(is_external, value))


def decode(node: dict[str, Any]) -> Any:
    """The ``object_hook`` that undoes `encode`."""
    tag = node.get("$")
    if tag is None:
        return node
    if tag == "array":
        if node["dtype"] not in _DTYPES:
            raise ValueError(f"unknown dtype {node['dtype']!r}")
        return np.array(node["items"], dtype=node["dtype"]).reshape(node["shape"])
    if tag in ("external", "listed"):
        return (External if tag == "external" else listed_object)(node["text"])
    return _AS_TEXT[tag][1](node["text"]) if tag in _AS_TEXT else _AS_ITEMS[tag][2](node["items"])
