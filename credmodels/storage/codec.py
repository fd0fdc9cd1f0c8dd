"""Trees of plain values as strict JSON. What JSON lacks is an object with the key ``"$"``."""

import datetime
import decimal
import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

_DTYPES = {
    *("bool", "float32", "float64"),
    *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)),
    *(
        f"{kind}64[{unit}]"
        for kind in ("datetime", "timedelta")
        for unit in ("s", "ms", "us", "ns")
    ),
}
_FROM_TEXT: dict[str, Any] = {
    "float": float,
    "timestamp": pd.Timestamp,
    "timedelta": pd.Timedelta,
    "date": datetime.date.fromisoformat,
    "decimal": decimal.Decimal,
}


class External(NamedTuple):
    """One of the caller's functions or objects, which a file cannot hold."""

    description: str


def encode(value: Any) -> Any:
    """A value that the ``json`` module writes as strict JSON."""
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        value = float(value) if value.dtype.kind == "f" else value.item()
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, float):
        return value if math.isfinite(value) else {"$": "float", "text": str(value)}
    if isinstance(value, list):
        return [encode(each) for each in value]
    if isinstance(value, dict):
        if all(isinstance(key, str) and key != "$" for key in value):
            return {key: encode(each) for key, each in value.items()}
        return {"$": "dict", "items": [encode(list(each)) for each in value.items()]}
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
    if isinstance(value, tuple | range):
        return {"$": "tuple", "items": encode(list(value))}
    if isinstance(value, pd.Interval):
        return {"$": "interval", "items": encode([value.left, value.right, value.closed])}
    if isinstance(value, pd.Period):
        return {"$": "period", "items": [str(value), value.freqstr]}
    for name, kind in (
        ("timestamp", datetime.datetime),
        ("timedelta", datetime.timedelta),
        ("date", datetime.date),
        ("decimal", decimal.Decimal),
    ):
        if isinstance(value, kind):
            return {"$": name, "text": str(value)}
    return {"$": "external", "text": type(value).__name__}


def decode(node: dict[str, Any]) -> Any:
    """The ``object_hook`` that undoes `encode`."""
    tag = node.get("$")
    if tag is None:
        return node
    if tag == "array":
        if node["dtype"] not in _DTYPES:
            raise ValueError(f"unknown dtype {node['dtype']!r}")
        return np.array(node["items"], dtype=node["dtype"]).reshape(node["shape"])
    if tag == "external":
        return External(node["text"])
    if tag in _FROM_TEXT:
        return _FROM_TEXT[tag](node["text"])
    if tag in ("interval", "period"):
        return (pd.Interval if tag == "interval" else pd.Period)(*node["items"])
    return {"tuple": tuple, "dict": dict}[tag](node["items"])
