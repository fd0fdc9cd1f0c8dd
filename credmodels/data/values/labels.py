"""Find known labels among new ones, which another program may have spelt differently.

Two labels are *certainly* the same if they differ only in what a file format or a dtype changes,
and no other label could be meant. They are *alike* if they differ in what people change: case,
punctuation or padding. Only certain matches are made; the others are reported.
"""

import datetime
import decimal
import functools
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
#: A spreadsheet keeps this many digits of a number, and writes zeros for the rest.
_SPREADSHEET_DIGITS = 15
#: With fewer known labels than this, `_candidates` does not trouble to sieve them.
_FEWEST_TO_SIEVE = 5000

#: Such as 007 or -7.50.
_DECIMAL = re.compile(r"[+-]?\d+(\.\d*)?", re.ASCII)
#: Such as 1.23457E+11, which is how a spreadsheet shows a long number.
_SCIENTIFIC = re.compile(r"[1-9]([.,]\d+)?[eE]\+\d\d", re.ASCII)
#: Such as 1,234,567 or 1 234 567.
_GROUPED = re.compile(r"[1-9]\d{0,2}([,.' \xa0]\d{3})+", re.ASCII)
#: Such as 2020-12-31 or 31/12/2020, perhaps at midnight.
_DATE = re.compile(r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4})( 00:00(:00)?)?")
_UUID = re.compile(r"[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}", re.IGNORECASE)


class Match(NamedTuple):
    """For each new label, positions among the known labels; -1 stands for none."""

    #: The known label that is certainly the same.
    same: Array
    #: For a label without a certain match, a known label that it resembles.
    alike: Array


def spell(label: object) -> str:
    """Write a label as the text that a file would hold: 7.0 as ``7``, a midnight as its date."""
    if isinstance(label, bytes):
        label = label.decode(errors="backslashreplace")
    if isinstance(label, str):
        text = from_csv(label.strip())
        if not text.isascii():
            # An accented letter may be stored as one character or as two.
            text = unicodedata.normalize("NFC", text)
        if len(text) == 36 and _UUID.fullmatch(text):
            return text.lower()
        # A date takes ten characters.
        if text[10:] in (" 00:00:00", "T00:00:00"):
            return text[:10]
        return text
    if isinstance(label, datetime.datetime | np.datetime64):
        return str(pd.Timestamp(label)).removesuffix(" 00:00:00")
    if isinstance(label, float | np.floating) and abs(float(label)) >= FLOAT_LIMIT:
        # The last digits are lost, so this must not be spelt like any whole number.
        return f"{label:.16e}"
    if isinstance(label, float | np.floating | decimal.Decimal):
        is_whole = np.isfinite(float(label)) and label == int(label)
        if is_whole:
            return str(int(label))
    return str(label)


def natural_order(labels: list[Any]) -> list[int]:
    """Return the labels' positions in reading order, with "type 2" before "type 10".

    Only text in alphabetical order is reordered. Any other order was chosen by someone, and stays.
    """
    positions = list(range(len(labels)))
    is_text = all(isinstance(label, str) for label in labels)
    if not is_text or labels != sorted(labels):
        return positions
    return sorted(positions, key=lambda position: _natural_key(labels[position]))


def _natural_key(label: str) -> list[str | int]:
    """Split a label into text and numbers by turns: "Type 10" gives ``["type ", 10, ""]``."""
    pieces = re.split(r"([0-9]{1,30})", label.casefold())
    return [int(piece) if place % 2 else piece for place, piece in enumerate(pieces)]


def match(known: pd.Index, new: pd.Index) -> Match:
    """Match distinct new labels to distinct known ones.

    Equal labels are matched first. The rest are compared by their spellings, strictly for a certain
    match and then loosely for a resemblance.
    """
    same = _identical(known, new)
    alike = np.full(len(new), -1)
    unmatched = np.flatnonzero(same < 0)
    both_are_integers = known.dtype.kind in "iu" and new.dtype.kind in "iu"
    if not unmatched.size or not len(known) or both_are_integers:
        return Match(same, alike)

    # From here on, each array has one entry for each unmatched label: a position in `candidates`.
    candidates = _candidates(known, new[unmatched])
    new_labels = new[unmatched].tolist()
    known_texts = [spell(label) for label in known[candidates].tolist()]
    new_texts = [spell(label) for label in new_labels]
    by_text = _pair(known_texts, new_texts, key=str)
    by_number = _pair(known_texts, new_texts, key=_as_number)

    # A number has no spelling of its own: 7 could be either of "7" and "007".
    is_number = np.array([isinstance(label, numbers.Number) for label in new_labels])
    certain = np.where(is_number, by_number, by_text)

    # Text that matches only as a number, as "7" does "007", may have lost or gained its padding.
    may_be_repadded = (certain < 0) & (by_number >= 0)
    if known.dtype.kind != "f":
        # As text, 1.10 follows 1.9, and is not 1.1.
        has_fraction = np.array(["." in _as_number(text) for text in new_texts])
        may_be_repadded &= ~has_fraction
    if may_be_repadded.any() and _lost_padding(known, new):
        # The match is certain only if no other new label claims the same known one.
        is_taken = np.isin(candidates[by_number], same) | np.isin(by_number, certain)
        is_contested = pd.Index(by_number).duplicated(keep=False)
        certain = np.where(may_be_repadded & ~is_contested & ~is_taken, by_number, certain)

    similar = _pair(known_texts, new_texts, key=_loose_key, unique=False)
    similar = np.where(similar < 0, _pair_rounded(known_texts, new_texts), similar)

    # The position -1 picks the appended entry, and so stays -1.
    position_in_known = np.append(candidates, -1)
    same[unmatched] = position_in_known[certain]
    alike[unmatched] = np.where(certain < 0, position_in_known[similar], -1)
    return Match(same, alike)


def _identical(known: pd.Index, new: pd.Index) -> Array:
    """Return the position of the known label that equals each new one, or -1.

    pandas alone would compare integers with floats as floats, and so confuse long ones.
    """
    if known.dtype == new.dtype:
        may_mix_types = known.dtype == object and not (_is_text(known) and _is_text(new))
        if not may_mix_types:
            return known.get_indexer(new)
    if known.dtype.kind in "iu" and _is_text(new):
        return known.astype(str).get_indexer(new)
    if known.dtype == np.int64 and new.dtype == np.float64:
        is_whole = (np.abs(new) < FLOAT_LIMIT) & (np.floor(new) == new)
        integers = np.where(is_whole, new, 0).astype(np.int64)
        return np.where(is_whole, known.get_indexer(integers), -1)

    position_of = {_exact_key(label): position for position, label in enumerate(known.tolist())}
    positions = [position_of.get(_exact_key(label), -1) for label in new.tolist()]
    return np.array(positions, dtype=np.intp)


def _exact_key(label: Hashable) -> Hashable:
    """Return a key under which a float that has lost digits equals no integer."""
    if isinstance(label, float) and abs(label) >= FLOAT_LIMIT:
        return (float, label)
    return label


def _is_text(labels: pd.Index) -> bool:
    return labels.inferred_type == "string"


def _candidates(known: pd.Index, new: pd.Index) -> Array:
    """Return the positions of the known labels that may match or resemble a new one.

    This sieve spares a large portfolio the work of spelling its labels one by one. Where the sieve
    does not apply, every known label is a candidate.
    """
    everything = np.arange(len(known))
    if len(known) < _FEWEST_TO_SIEVE or not _is_text(new):
        return everything
    if not (_is_text(known) or known.dtype.kind in "iu"):
        return everything
    printable_ascii = r"[ -~]*"
    if not new.str.fullmatch(printable_ascii).all():
        return everything
    # A rounded number or a date may resemble a label that has other digits, or another order.
    if new.str.fullmatch(f"{_SCIENTIFIC.pattern}|{_DATE.pattern}").any():
        return everything
    return np.flatnonzero(_skeletons(known).isin(_skeletons(new)))


def _skeletons(labels: pd.Index) -> pd.Index:
    """Reduce labels to their letters, in lower case, and their digits other than zero."""
    return labels.astype(str).str.lower().str.replace("[^a-z1-9]", "", regex=True)


def _pair(
    known: Iterable[str], new: Iterable[str], key: Callable[[str], Hashable], *, unique: bool = True
) -> Array:
    """For each new spelling, return the position of the known one with the same key, or -1.

    If several known spellings share the key, the result is -1 if ``unique``, and else the last.
    """
    position_of: dict[Hashable, int] = {}
    for position, known_key in enumerate(map(key, known)):
        is_ambiguous = unique and known_key in position_of
        position_of[known_key] = -1 if is_ambiguous else position
    return np.array([position_of.get(new_key, -1) for new_key in map(key, new)], dtype=np.intp)


def _as_number(text: str) -> str:
    """Spell a text as it would be after passing through a column of numbers: 007 and 7.0 as 7."""
    if not _DECIMAL.fullmatch(text):
        return text
    sign = "-" if text[0] == "-" else ""
    whole, _, fraction = text.lstrip("+-").partition(".")
    whole = _without_leading_zeros(whole)
    fraction = fraction.rstrip("0")
    if fraction:
        return f"{sign}{whole}.{fraction}"
    return f"{sign}{whole}"


def _without_leading_zeros(text: str) -> str:
    stripped = text.lstrip("0")
    return stripped if stripped else "0"


def _loose_key(text: str) -> Hashable:
    """Return what is left of a label without its case, punctuation and padding."""
    if _GROUPED.fullmatch(text):
        # A single point, as in 123.456, is taken for a decimal point.
        is_decimal = "." in text and len(text) <= 7
        if not is_decimal:
            return re.sub(r"\D", "", text)
    if _DECIMAL.fullmatch(text):
        return _as_number(text)

    folded = unicodedata.normalize("NFKC", text).casefold()
    # Each piece is a run of digits or a run of letters.
    pieces = re.findall(r"\d+|[^\W\d_]+", folded)
    if _DATE.fullmatch(text):
        # The day, the month and the year may come in any order.
        return ("date", *sorted(map(int, pieces[:3])))
    joined = "".join(pieces)
    if len(joined) == 32:
        # This is the length of a UUID without its hyphens.
        return joined

    key = " ".join(map(_without_leading_zeros, pieces)).removeprefix("0 ")
    # A label that is all punctuation is left as it is.
    return key if key else text


def _lost_padding(known: pd.Index, new: pd.Index) -> bool:
    """Tell whether one side has no leading zeros. If both have some, 7 and 007 may be two risks."""
    return not (_has_leading_zeros(known) and _has_leading_zeros(new))


def _has_leading_zeros(labels: pd.Index) -> bool:
    return bool(labels.astype(str).str.match(r"\s*0\d+(\.0*)?\s*$").any())


def _pair_rounded(known: list[str], new: list[str]) -> Array:
    """Pair long numbers of which one has lost its last digits, to a float or to a spreadsheet.

    Return the position of the known spelling for each new one, or -1.
    """
    positions = np.full(len(new), -1)
    precisions = {_digits_left(text) for text in (*known, *new)} - {0}
    for digits in precisions:
        rounded = functools.partial(_round_long_number, digits)
        pairs = _pair(known, new, key=rounded, unique=False)
        for new_position in np.flatnonzero(pairs >= 0):
            known_position = pairs[new_position]
            # Two numbers that merely round alike are no pair: one must have been rounded so.
            if digits in (_digits_left(new[new_position]), _digits_left(known[known_position])):
                positions[new_position] = known_position
    return positions


def _round_long_number(digits: int, text: str) -> str:
    """Round a long number to so many significant digits. Return other text as it is."""
    is_long = _SCIENTIFIC.fullmatch(text) or (len(text) > 11 and _DECIMAL.fullmatch(text))
    if not is_long:
        return text
    number = float(text.replace(",", "."))
    return f"{number:.{digits - 1}e}"


def _digits_left(text: str) -> int:
    """Count the significant digits of a number that was rounded. Return 0 for any other text."""
    if _SCIENTIFIC.fullmatch(text):
        # Two of the digits belong to the exponent.
        significant = sum(map(str.isdigit, text)) - 2
        return min(significant, _SPREADSHEET_DIGITS)
    if len(text) > _SPREADSHEET_DIGITS and text.isdigit():
        ends_in_zeros = not text[_SPREADSHEET_DIGITS:].strip("0")
        if ends_in_zeros:
            return _SPREADSHEET_DIGITS
    return 0
