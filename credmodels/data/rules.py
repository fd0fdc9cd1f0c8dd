"""What each kind of column may hold."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from .._types import Array, Column
from .columns import refuse

#: Roles in which a zero means that the row was not observed.
VOLUMES = ("exposure", "weights", "freq_weights", "counts")
CORRECT = "Correct or drop those rows."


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
        refuse(np.isinf(values), index, f"{name} is infinite", CORRECT)
    if low < 0 and role in (*VOLUMES, "deductible"):
        refuse(values < 0, index, f"{name} is negative", CORRECT)
    if role == "manual":
        refuse(values <= 0, index, f"{name} is not positive", "Give those rows their manual rate.")
    if role == "counts":
        refuse(
            values != np.rint(values),
            index,
            f"{name} is not a whole number",
            "Give the number of claims behind each amount.",
        )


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
