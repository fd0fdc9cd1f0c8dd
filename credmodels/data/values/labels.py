"""Finding known labels among new ones, which another program may have spelt otherwise.

Two labels are *certainly* one if they differ only in what a file format or a dtype changes, and
no other label could be meant. They are *alike* if they differ in what people change: case,
punctuation, padding. Only certain matches are made; the others are reported.
"""

import datetime
import decimal
import numbers
import re
import unicodedata
from collections.abc import Callable, Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from credmodels._text import from_csv
from credmodels._types import Array

#: From here on, several whole numbers share one float.
FLOAT_LIMIT = 2**53
_DECIMAL = re.compile(r"[+-]?\d+(\.\d*)?", re.ASCII)
_SCIENTIFIC = re.compile(r"[1-9]([.,]\d+)?[eE]\+\d\d", re.ASCII)
_GROUPED = re.compile(r"[1-9]\d{0,2}([,.' \xa0]\d{3})+", re.ASCII)
_DATE = re.compile(r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4})( 00:00(:00)?)?")
_UUID = re.compile(r"[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}", re.IGNORECASE)


class Match(NamedTuple):
    """For each new label, a position among the known ones, or -1."""

    same: Array
    #: For a label without a certain match, one that it resembles.
    alike: Array


def spell(label: Any) -> str:
    """A label as the text that a file would hold."""
    if isinstance(label, bytes):
        label = label.decode(errors="backslashreplace")
    if isinstance(label, str):
        text = from_csv(label.strip())
        text = text if text.isascii() else unicodedata.normalize("NFC", text)
        if len(text) == 36 and _UUID.fullmatch(text):
            return text.lower()
        return text[:10] if text[10:] in (" 00:00:00", "T00:00:00") else text
    if isinstance(label, datetime.datetime | np.datetime64):
        return str(pd.Timestamp(label)).removesuffix(" 00:00:00")
    if isinstance(label, float | np.floating) and abs(float(label)) >= FLOAT_LIMIT:
        return f"{label:.16e}"
    if isinstance(label, float | np.floating | decimal.Decimal) and np.isfinite(float(label)):
        return str(int(label)) if label == int(label) else str(label)
    return str(label)


def natural_order(labels: list[Any]) -> list[int]:
    """Labels' places, with type 2 before type 10. An order that someone has chosen is kept."""
    places = list(range(len(labels)))
    if not all(isinstance(each, str) for each in labels) or labels != sorted(labels):
        return places
    parts = [re.split(r"([0-9]{1,30})", each.casefold()) for each in labels]
    return sorted(places, key=lambda at: [int(e) if i % 2 else e for i, e in enumerate(parts[at])])


def _as_number(text: str) -> str:
    """The spelling after a trip through a column of numbers: 007 and 7.0 are both 7."""
    if not _DECIMAL.fullmatch(text):
        return text
    whole, _, fraction = text.lstrip("+-").partition(".")
    return f"{'-' * (text[0] == '-')}{whole.lstrip('0') or 0}.{fraction.rstrip('0')}".rstrip(".")


def _loosely(text: str) -> Hashable:
    """What is left of a label without its case, punctuation and padding."""
    if _GROUPED.fullmatch(text) and (len(text) > 7 or "." not in text):
        return re.sub(r"\D", "", text)
    if _DECIMAL.fullmatch(text):
        return _as_number(text)
    parts = re.findall(r"\d+|[^\W\d_]+", unicodedata.normalize("NFKC", text).casefold())
    if _DATE.fullmatch(text):
        return "date", *sorted(map(int, parts[:3]))
    if len(hexadecimal := "".join(parts)) == 32:
        return hexadecimal
    parts = [each.lstrip("0") or "0" for each in parts]
    return " ".join(parts).removeprefix("0 ") or text


def match(known: pd.Index, new: pd.Index) -> Match:
    """Match distinct new labels to distinct known ones."""
    same, alike = _identical(known, new), np.full(len(new), -1)
    rest = np.flatnonzero(same < 0)
    if not rest.size or not len(known) or {known.dtype.kind, new.dtype.kind} <= set("iu"):
        return Match(same, alike)
    near = _candidates(known, new[rest])
    ours, theirs = known[near].tolist(), new[rest].tolist()
    spelt = list(map(spell, ours)), list(map(spell, theirs))
    found = _pair(*spelt, str)
    numeric = _pair(*spelt, _as_number)
    is_number = np.array([isinstance(each, numbers.Number) for each in theirs])
    # A number has no spelling of its own: 7 could be either of 7 and 007.
    found = np.where(is_number, numeric, found)
    # As text, 1.10 follows 1.9, and is not 1.1.
    dotted = np.array(["." in _as_number(each) for each in spelt[1]]) & (known.dtype.kind != "f")
    if (unsure := (found < 0) & (numeric >= 0) & ~dotted).any() and _lost_padding(known, new):
        taken = np.isin(near[numeric], same) | np.isin(numeric, found)
        once = ~pd.Index(numeric).duplicated(keep=False)
        found = np.where(unsure & once & ~taken, numeric, found)
    similar = _pair(*spelt, _loosely, unique=False)
    similar = np.where(similar < 0, _rounded(*spelt), similar)
    near = np.append(near, -1)
    same[rest], alike[rest] = near[found], np.where(found < 0, near[similar], -1)
    return Match(same, alike)


def _identical(known: pd.Index, new: pd.Index) -> Array:
    """Equal labels. pandas would compare integers with floats as floats, and lose long ones."""
    if known.dtype == new.dtype and (known.dtype != object or _is_text(known) and _is_text(new)):
        return known.get_indexer(new)
    if known.dtype.kind in "iu" and _is_text(new):
        return known.astype(str).get_indexer(new)
    if known.dtype == np.int64 and new.dtype == np.float64:
        whole = (np.abs(new) < FLOAT_LIMIT) & (np.floor(new) == new)
        return np.where(whole, known.get_indexer(np.where(whole, new, 0).astype(np.int64)), -1)
    places = {_exact(label): place for place, label in enumerate(known.tolist())}
    return np.array([places.get(_exact(label), -1) for label in new.tolist()], dtype=np.intp)


def _exact(label: Any) -> Hashable:
    return (float, label) if isinstance(label, float) and abs(label) >= FLOAT_LIMIT else label


def _is_text(labels: pd.Index) -> bool:
    return labels.inferred_type == "string"


def _candidates(known: pd.Index, new: pd.Index) -> Array:
    """Positions that may match. A sieve spares a large portfolio the work label by label."""
    plain = r"[ -~]*"
    special = f"{_SCIENTIFIC.pattern}|{_DATE.pattern}"
    if len(known) < 5000 or not _is_text(new) or not (_is_text(known) or known.dtype.kind in "iu"):
        return np.arange(len(known))
    if not new.str.fullmatch(plain).all() or new.str.fullmatch(special).any():
        return np.arange(len(known))
    ours, theirs = (
        each.astype(str).str.lower().str.replace("[^a-z1-9]", "", regex=True)
        for each in (known, new)
    )
    return np.flatnonzero(ours.isin(theirs))


def _pair(
    known: Iterable[str], new: Iterable[str], key: Callable[[str], Hashable], *, unique: bool = True
) -> Array:
    """For each new spelling, the known one with the same key."""
    places: dict[Hashable, int] = {}
    for place, each in enumerate(map(key, known)):
        places[each] = -1 if unique and each in places else place
    return np.array([places.get(each, -1) for each in map(key, new)], dtype=np.intp)


def _lost_padding(*sides: pd.Index) -> bool:
    """Whether one side has no leading zeros at all. If both have, 7 and 007 may be two risks."""
    return not all(each.astype(str).str.match(r"\s*0\d+(\.0*)?\s*$").any() for each in sides)


def _rounded(known: list[str], new: list[str]) -> Array:
    """Pairs in which one side lost its last digits, to a float or to a spreadsheet."""
    found = np.full(len(new), -1)
    shown = {_shown(each) for each in (*known, *new)} - {0}
    for digits in shown:

        def key(text: str, digits: int = digits) -> Hashable:
            long = _SCIENTIFIC.fullmatch(text) or (len(text) > 11 and _DECIMAL.fullmatch(text))
            return f"{float(text.replace(',', '.')):.{digits - 1}e}" if long else text

        pairs = _pair(known, new, key, unique=False)
        for at in np.flatnonzero(pairs >= 0):
            if digits in (_shown(new[at]), _shown(known[pairs[at]])):
                found[at] = pairs[at]
    return found


def _shown(text: str) -> int:
    """How many digits of a rounded number are left, or 0 if it is not rounded."""
    if _SCIENTIFIC.fullmatch(text):
        return min(sum(map(str.isdigit, text)) - 2, 15)
    # A spreadsheet keeps 15 digits, and writes zeros for the rest.
    return 15 if len(text) > 15 and text.isdigit() and not text[15:].strip("0") else 0
