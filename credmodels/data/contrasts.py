"""A factor's contrast, when some of its declared levels have no rows."""

from typing import Any

import numpy as np
import patsy

from ..errors import DataError, ReadWarning, listing, warn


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
