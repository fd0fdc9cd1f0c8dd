"""What we add to patsy's stateful transforms."""

from __future__ import annotations

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
import patsy
from patsy.splines import BS

from credmodels._types import State
from credmodels.errors import DataError, ExtrapolationWarning, ReadWarning, listing, warn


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


# A factor's contrast, when some of its declared levels have no rows.


def for_used_levels(contrast: Any, declared: list[Any], used: list[Any], code: str) -> Any:
    """The contrast that means for the ``used`` levels what it meant for the ``declared`` ones."""
    rows = [declared.index(level) for level in used]
    for kind, field in ((patsy.Treatment, "reference"), (patsy.Sum, "omit")):
        if isinstance(contrast, kind) and getattr(contrast, field) is not None:
            return kind(_reference(getattr(contrast, field), declared, used, code))
    if isinstance(contrast, patsy.Poly) and contrast.scores is not None:
        return patsy.Poly(_rows(contrast.scores, declared, code)[rows])
    if isinstance(contrast, patsy.ContrastMatrix):
        matrix = _rows(contrast.matrix, declared, code)[rows]
        return patsy.ContrastMatrix(matrix, contrast.column_suffixes)
    return _rows(contrast, declared, code)[rows] if np.ndim(contrast) else contrast


def _reference(given: Any, declared: list[Any], used: list[Any], code: str) -> Any:
    """patsy takes an integer that is no level for a position. Among numbers, that may be a slip."""
    position = isinstance(given, int | np.integer) and given not in declared
    if position and -len(declared) <= given < len(declared):
        if given > 0 and isinstance(declared[given], int | float):
            warn(
                f"{code} has no level {given}, so that was taken as a position, and the reference "
                f"level is {declared[given]!r}. Name the level itself.",
                ReadWarning,
            )
        given = declared[given]
    if given not in used:
        raise DataError(
            f"The reference level {given!r} of {code} has no rows. Name one of "
            f"{listing(map(repr, used), 12)}."
        )
    return given


def _rows(values: Any, declared: list[Any], code: str) -> Any:
    if len(values) != len(declared):
        raise DataError(
            f"The contrast of {code} has {len(values)} rows, but there are {len(declared)} levels: "
            f"{listing(map(repr, declared), 12)}. Give one row a level, or name them in levels=."
        )
    return np.asarray(values)
