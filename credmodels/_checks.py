"""Checks on arguments that are not data."""

from typing import Any

import numpy as np


def check_whole(name: str, value: object, least: int = 0) -> int:
    """Refuse anything but a whole number from ``least`` up."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be a whole number, at least {least}; got {value!r}.")
    return int(value)


def check_positive(*, zero: Any = False, **values: Any) -> None:
    """Refuse parameters that are not positive (or zero, if that is allowed) and finite."""
    for name, value in values.items():
        if not (np.isfinite(value) and (value > 0 or (zero and value == 0))):
            wanted = "not negative" if zero else "positive"
            raise ValueError(f"{name} must be finite and {wanted}; got {value!r}.")
