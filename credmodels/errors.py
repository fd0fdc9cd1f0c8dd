"""The errors and warnings that credmodels raises."""

import difflib
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from pathlib import Path
from types import FrameType
from typing import Any

import numpy as np

_PACKAGE = str(Path(__file__).parent)
#: Where our warnings go while a partition is worked on, as no user sees a worker's own.
REDIRECT: ContextVar[Callable[[str, type[Warning]], None] | None] = ContextVar("warn", default=None)
#: The categories of our own warnings that this thread does not give at present.
_SILENCED: ContextVar[tuple[type[Warning], ...]] = ContextVar("silenced", default=())


class DataError(ValueError):
    """The data cannot be used as given. The message names the cause and the remedy."""


class UndefinedMomentError(ValueError):
    """A mean or variance that the answer needs is infinite."""


class FormatError(DataError):
    """A saved model is damaged, is from a newer release, or needs ``trust=True``."""


class DroppedRowsWarning(UserWarning):
    """Rows with missing values, or with nothing observed, were left out."""


class BoundaryWarning(UserWarning):
    """An estimate lies on the edge of its range. The message says what that means."""


class NegativePremiumWarning(UserWarning):
    """A linear model priced below zero, although no observation was."""


class UnmatchedWarning(UserWarning):
    """Known risks seem to be priced as new ones, without their experience."""


class ExtrapolationWarning(UserWarning):
    """Rows lie beyond the range of a spline, and are priced as at its end."""


class FitWarning(UserWarning):
    """The data contradict the model in a way that spoils its prices."""


class ReadWarning(UserWarning):
    """Reading a file or a table took a decision that the user should check."""


class ComparisonWarning(UserWarning):
    """Some of the compared models cannot be ranked against each other by likelihood."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn, pointing at the first caller outside this package."""
    if issubclass(category, _SILENCED.get()):
        return
    if redirect := REDIRECT.get():
        redirect(message, category)
        return
    warnings.warn(message, category, stacklevel=1 + outside_frame(sys._getframe())[1])


@contextmanager
def silenced(*categories: type[Warning]) -> Iterator[None]:
    """Hold back our own warnings of these categories; without any, all of ours and NumPy's.

    ``warnings.catch_warnings`` swaps the filters of the whole process, so two threads that use it
    can leave the caller's warnings switched off for good. This acts on one thread alone.
    """
    token = _SILENCED.set(_SILENCED.get() + (categories or (Warning,)))
    try:
        with nullcontext() if categories else np.errstate(all="ignore"):
            yield
    finally:
        _SILENCED.reset(token)


@contextmanager
def recorded() -> Iterator[list[tuple[str, type[Warning]]]]:
    """Collect the messages and categories of our own warnings, silenced or not, and give none."""
    collected: list[tuple[str, type[Warning]]] = []
    silence = _SILENCED.set(())
    redirection = REDIRECT.set(lambda message, category: collected.append((message, category)))
    try:
        yield collected
    finally:
        REDIRECT.reset(redirection)
        _SILENCED.reset(silence)


def outside_frame(frame: FrameType | None) -> tuple[FrameType | None, int]:
    """The first caller outside this package, and how many frames above ``frame`` it is."""
    depth = 0
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def check_choice(name: str, value: object, choices: Iterable[str]) -> None:
    """Raise ValueError unless ``value`` is one of ``choices``."""
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def listing(items: Iterable[object], most: int = 5) -> str:
    """The first few items, for a message."""
    items = list(items)
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + more


def suggestion(name: object, known: Iterable[object]) -> str:
    """A sentence offering the closest known name, or else listing them."""
    folded = {str(each).strip().casefold(): each for each in known}
    close = difflib.get_close_matches(str(name).strip().casefold(), folded, n=1)
    if close:
        return f"Did you mean {folded[close[0]]!r}?"
    return f"The choices are {listing(map(repr, folded.values()), 12)}."


# Checks on arguments that are not data.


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
