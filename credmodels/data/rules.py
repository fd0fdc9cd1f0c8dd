"""What each kind of column may hold."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from .._types import Array, Column
from .columns import refuse

#: Roles in which a zero means that the row was not observed.
VOLUMES = ("exposure", "weights", "freq_weights", "counts")
_CORRECT = "Correct or drop those rows."


def describe(role: str, value: Column) -> str:
    """A role in a message, with its column if it has one."""
    return f"{role} {value!r}" if isinstance(value, str) else role


def if_blank(role: str) -> str:
    """What to write for a blank that usually means that there is none."""
    value = {"limit": "inf", "deductible": "0"}.get(role)
    return f" A blank {role} is unknown: where there is none, write {value}." if value else ""


def check_role(role: str, values: Array, name: str, index: pd.Index) -> None:
    """Refuse values that make no sense as an exposure, weight, limit and so on."""
    low, high = values.min(initial=1.0), values.max(initial=1.0)
    if role == "limit":
        refuse(values <= 0, index, f"{name} is not positive", "Use inf for no limit.")
    elif np.isinf(low) or np.isinf(high):
        refuse(np.isinf(values), index, f"{name} is infinite", _CORRECT)
    if low < 0 and role in (*VOLUMES, "deductible"):
        refuse(values < 0, index, f"{name} is negative", _CORRECT)
    if role == "counts":
        refuse(values != np.rint(values), index, f"{name} is not a whole number", _CORRECT)


def unobserved(
    y: Array, columns: Mapping[str, Array], names: Mapping[str, str], index: pd.Index
) -> Array | None:
    """The rows with no exposure or weight, if any. Claims without exposure are refused."""
    empty = None
    for role in VOLUMES:
        if role in columns and columns[role].min(initial=1.0) == 0:
            zero = columns[role] == 0
            if role in ("exposure", "counts"):
                problem = f"{names[role]} is zero although {names['response']} is not,"
                remedy = f"Give those rows their true {role}, or drop them."
                refuse(zero & (np.abs(y) > 0), index, problem, remedy)
            empty = zero if empty is None else empty | zero
    return empty


def check_response(
    kind: str, y: Array, columns: Mapping[str, Array], name: str, index: pd.Index
) -> None:
    """Refuse a response that is not a valid ``"count"``, ``"amount"`` or ``"ratio"``."""
    low, high = y.min(initial=1.0), y.max(initial=1.0)
    if not (np.isfinite(low) and np.isfinite(high)):
        refuse(~np.isfinite(y), index, f"{name} is infinite or undefined", _CORRECT)
    if kind == "amount":
        subset = f"A severity model takes claims only: fit the subset data[data[{name!r}] > 0]."
        refuse(y <= 0, index, f"{name} is zero or negative", subset)
        _check_cover(y, columns, name, index)
    elif low < 0 and (kind == "count" or "exposure" in columns):
        refuse(y < 0, index, f"{name} is negative", _CORRECT)
    if kind == "count":
        remedy = "Give the number of claims, and pass its volume as exposure=."
        refuse(y != np.rint(y), index, f"{name} is not a whole number", remedy)


def _check_cover(y: Array, columns: Mapping[str, Array], name: str, index: pd.Index) -> None:
    counts = columns.get("counts", np.ones(1))
    floor = counts * columns.get("deductible", 0.0)
    refuse(
        (y < floor) | ((y == floor) & (counts > 1)),
        index,
        f"{name} is below its deductible",
        "Give the whole loss, deductible included, and only for claims above it.",
    )
    if "limit" in columns:
        limit = columns["limit"]
        low = limit <= columns.get("deductible", 0.0)
        refuse(low, index, "The limit is not above the deductible", _CORRECT)
        refuse(
            (counts > 1) & (y >= limit),
            index,
            f"{name} is a total of several claims that reaches the limit",
            "It does not show which claims were capped: give one row a claim.",
        )
