"""Adjustments to patsy's stateful transforms and contrasts.

A *stateful transform*, such as ``center`` or ``bs``, learns something from the fitted rows and
applies it to new ones. patsy keeps an expression's transforms in ``state["transforms"]``, by name.
A *contrast* turns a categorical factor's levels into columns of the design.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import patsy
from patsy.mgcv_cubic_splines import TE, CubicRegressionSpline
from patsy.splines import BS

from credmodels._types import Array, State, Values
from credmodels.errors import DataError, ExtrapolationWarning, ReadWarning, listing, warn

#: The most coefficients in a formula. The information matrix is dense, so time grows with the cube
#: of their number.
MAX_COEFFICIENTS = 2000

#: A function that says what a transform should learn from. It takes the transform's position in
#: the expression, the transform itself, and the argument that the expression gives it.
ArgumentHook = Callable[[int, Any, Values], Values]


def limit_splines(state: State, transforms: list[Any]) -> None:
    """Make each spline refuse too many columns when it is first called, before it builds any.

    ``transforms`` are patsy's own objects, for which the ``state`` may already hold stand-ins.
    """
    for (name, learner), transform in zip(state["transforms"].items(), transforms, strict=True):
        if isinstance(transform, BS | CubicRegressionSpline | TE):
            count_columns = _tensor_width if isinstance(transform, TE) else _spline_width
            state["transforms"][name] = SimpleNamespace(
                memorize_chunk=partial(_memorize_within_limit, learner, count_columns),
                memorize_finish=learner.memorize_finish,
                transform=learner.transform,
            )


def _memorize_within_limit(
    learner: Any, count_columns: Callable[..., float], /, *args: Any, **options: Any
) -> None:
    width = count_columns(*args, **options)
    if width > MAX_COEFFICIENTS:
        raise DataError(
            f"the spline needs about {width:,.0f} coefficients, and the limit is "
            f"{MAX_COEFFICIENTS:,}. Give it a smaller df, or fewer knots."
        )
    learner.memorize_chunk(*args, **options)


def _spline_width(
    x: Values, df: float | None = None, knots: Values = None, *args: Any, **options: Any
) -> float:
    """Return about how many columns ``bs``, ``cr`` or ``cc`` makes from these arguments."""
    if df is not None:
        return df
    inner_knots = 0 if knots is None else np.size(knots)
    return inner_knots + options.get("degree", 0)


def _tensor_width(*bases: Values, **options: Any) -> float:
    """Return how many columns ``te`` makes: one for each combination of its bases' columns."""
    return math.prod(math.prod(np.shape(basis)[1:]) for basis in bases)


def clip_splines(state: State, code: str | None) -> None:
    """Make each B-spline constant beyond its outer knots, where patsy would refuse.

    If the expression's ``code`` is given, rows beyond the knots cause a warning that names it.
    """
    for name, transform in list(state["transforms"].items()):
        if isinstance(transform, BS):
            clipped = partial(_clipped_spline, transform, code)
            state["transforms"][name] = SimpleNamespace(transform=clipped)


def _clipped_spline(
    spline: BS, code: str | None, /, x: Values, *args: Any, **options: Any
) -> Values:
    """Evaluate a B-spline, with each value beyond its outer knots moved to the nearer of them."""
    low = spline._all_knots.min()
    high = spline._all_knots.max()
    if code:
        count = int(np.sum((x < low) | (x > high)))
        if count:
            rows = "rows" if count > 1 else "row"
            warn(
                f"{code} was fitted from {low:g} to {high:g}, and is priced as at its end "
                f"in {count:,} {rows} beyond.",
                ExtrapolationWarning,
            )
    return spline.transform(np.clip(x, low, high), *args, **options)


def learnt_state(transform: object) -> State:
    """Return a transform's attributes in double precision, so that a saved copy is identical."""
    attributes = dict(vars(transform))
    for name, value in attributes.items():
        if isinstance(value, np.ndarray):
            attributes[name] = value.astype(float)
    return attributes


def learn_through_hook(state: State, hook: ArgumentHook, code: str, passes: int) -> None:
    """Make each transform learn from what ``hook`` returns, in place of its own argument.

    This is how a transform learns from all the partitions of a Dask table. It is refused for the
    user's own transforms, and for nested ones, which need several ``passes`` over the rows.
    """
    for position, (name, transform) in enumerate(list(state["transforms"].items())):
        is_built_in = type(transform).__module__.startswith(("patsy.", "credmodels."))
        if passes > 1 or not is_built_in:
            raise DataError(f"{code} cannot be learnt from partitions. Store it as a column.")
        state["transforms"][name] = SimpleNamespace(
            memorize_chunk=partial(_memorize_through_hook, hook, position, transform),
            memorize_finish=transform.memorize_finish,
            transform=transform.transform,
        )


def _memorize_through_hook(
    hook: ArgumentHook, position: int, transform: Any, /, x: Values, *args: Any, **options: Any
) -> None:
    transform.memorize_chunk(hook(position, transform, x), *args, **options)


def for_used_levels(contrast: Any, declared: list[Any], used: list[Any], code: str) -> Any:
    """Return a contrast that means for the ``used`` levels what it meant for the ``declared`` ones.

    The two differ when some declared levels have no rows. ``contrast`` is anything that patsy's
    ``C`` accepts as one, and ``code`` names the factor in messages.
    """
    used_positions = [declared.index(level) for level in used]
    if isinstance(contrast, patsy.Treatment) and contrast.reference is not None:
        return patsy.Treatment(_reference_level(contrast.reference, declared, used, code))
    if isinstance(contrast, patsy.Sum) and contrast.omit is not None:
        return patsy.Sum(_reference_level(contrast.omit, declared, used, code))
    if isinstance(contrast, patsy.Poly) and contrast.scores is not None:
        scores = _one_row_per_level(contrast.scores, declared, code)
        return patsy.Poly(scores[used_positions])
    if isinstance(contrast, patsy.ContrastMatrix):
        matrix = _one_row_per_level(contrast.matrix, declared, code)
        return patsy.ContrastMatrix(matrix[used_positions], contrast.column_suffixes)
    if np.ndim(contrast):
        return _one_row_per_level(contrast, declared, code)[used_positions]
    return contrast


def _reference_level(reference: Any, declared: list[Any], used: list[Any], code: str) -> Any:
    """Return the level that a contrast names as its reference, and refuse one without rows.

    patsy takes an integer that is not a level for a position among the levels. If the levels are
    numbers, that may be a slip, so it causes a warning.
    """
    is_position = isinstance(reference, int | np.integer) and reference not in declared
    level = reference
    if is_position and -len(declared) <= reference < len(declared):
        level = declared[reference]
        if reference > 0 and isinstance(level, int | float):
            warn(
                f"{code} has no level {reference}, so that was taken as a position, and the "
                f"reference level is {level!r}. Name the level itself.",
                ReadWarning,
            )
    if level not in used:
        raise DataError(
            f"The reference level {level!r} of {code} has no rows. Name one of "
            f"{listing(map(repr, used), 12)}."
        )
    return level


def _one_row_per_level(values: Values, declared: list[Any], code: str) -> Array:
    """Return a contrast's matrix or scores as an array, and check that each level has a row."""
    if len(values) != len(declared):
        raise DataError(
            f"The contrast of {code} has {len(values)} rows, but there are {len(declared)} levels: "
            f"{listing(map(repr, declared), 12)}. Give one row a level, or name them in levels=."
        )
    return np.asarray(values)
