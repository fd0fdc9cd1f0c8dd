"""What we add to patsy's stateful transforms."""

from __future__ import annotations

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
from patsy.splines import BS

from .._types import State
from ..errors import DataError, ExtrapolationWarning, warn


def hold_splines(state: State, code: str | None) -> None:
    """Make each B-spline level beyond its ends, where patsy refuses. Warn, given its ``code``."""
    for name, spline in list(state["transforms"].items()):

        def transform(x: Any, *args: Any, own: Any = spline, **options: Any) -> Any:
            low, high = own._all_knots.min(), own._all_knots.max()
            if code and (count := int(np.sum((x < low) | (x > high)))):
                warn(
                    f"{code} was fitted from {low:g} to {high:g}, and is priced as at its end "
                    f"in {count:,} row{'s' * (count > 1)} beyond.",
                    ExtrapolationWarning,
                )
            return own.transform(np.clip(x, low, high), *args, **options)

        if isinstance(spline, BS):
            state["transforms"][name] = SimpleNamespace(transform=transform)


def remember(transform: Any) -> State:
    """A transform's attributes in double precision, so that a saved copy is identical."""
    return {
        name: value.astype(float) if isinstance(value, np.ndarray) else value
        for name, value in vars(transform).items()
    }


def intercept(state: State, shown: Callable[[int, Any, Any], Any], code: str, passes: int) -> None:
    """Have each transform memorise what ``shown`` makes of its argument."""
    for at, (name, transform) in enumerate(list(state["transforms"].items())):
        if passes > 1 or not type(transform).__module__.startswith(("patsy.", "credmodels.")):
            raise DataError(f"{code} cannot be learnt from partitions. Store it as a column.")

        def memorize(
            x: Any, *args: Any, at: int = at, own: Any = transform, **options: Any
        ) -> None:
            own.memorize_chunk(shown(at, own, x), *args, **options)

        methods = {"memorize_finish": transform.memorize_finish, "transform": transform.transform}
        state["transforms"][name] = SimpleNamespace(memorize_chunk=memorize, **methods)
