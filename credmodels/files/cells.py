"""One column of raw cells, and what they mean: numbers, truth values or text."""

from __future__ import annotations

import re
import unicodedata
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._types import Array
from ..errors import DataError, ReadWarning, warn

_INVISIBLE = re.compile(r"\x1b\[[\d;]*m|[\u200b\u2060\ufeff\xad]")
#: What is unlikely to be the only difference between two labels that are meant to differ.
_DECORATION = re.compile(r"[\t\n][\s\S]*|</?\w+>|&nbsp;|\*\*|\.$| ")
_MISSING = {
    "",
    "n/a",
    "nan",
    "null",
    "<na>",
    "#n/a",
    "#div/0!",
    "#value!",
    "#ref!",
    "#name?",
    "#num!",
    "#null!",
}
#: These are labels in a column of text, and missing values among numbers.
_MISSING_NUMBER = _MISSING | {"na", "none", ".", "?", "n.a.", "#nv"}
_CURRENCY = (
    r"(?:[A-Z]{1,2})?[$€£¥₹₩₪₺₽฿₫₱₦]"
    r"|(?<![A-Za-z])(?:EUR|USD|GBP|CHF|JPY|CAD|AUD|SEK|NOK|DKK|PLN|CZK|kr\.?|zł|Kč|Fr\.)(?![A-Za-z])"
)


def _number(point: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}"
    # Without a sign or a fraction, 12E3 is more likely a policy number.
    return re.compile(
        rf"[+-]?(?:(?:\d+{point}\d*|{point}\d+)(?:e[+-]?\d+)?|\d+(?:e[+-]\d+)?"
        rf"|(?:{grouped})(?:{point}\d*)?|inf|infinity)",
        re.IGNORECASE | re.ASCII,
    )


_NUMBERS = {".": _number(r"\.", ","), ",": _number(",", r"\.")}
_PLAIN = re.compile(r"-?[\d.,]+", re.ASCII)


def tidy(cell: Any) -> str:
    """A cell as text, without outer spaces or invisible marks."""
    if not isinstance(cell, str):
        return "" if cell is None or cell != cell else str(cell)
    if cell.isascii() and "\x1b" not in cell:
        return cell.strip()
    return unicodedata.normalize("NFC", _INVISIBLE.sub("", cell)).strip()


def bare(text: str) -> str:
    """A number's digits, marks and sign, without currency, percent sign or spaces."""
    if _PLAIN.fullmatch(text):
        return text
    text = unicodedata.normalize("NFKC", text).replace("\u2212", "-").replace("\u2013", "-")
    text = re.sub(rf"\s*(?:{_CURRENCY})\s*|\s*%$", "", text)
    text = re.sub(r"^\((.*)\)$|^(.*\d)-$", lambda found: f"-{found[1] or found[2]}", text)
    if re.fullmatch(r"[+-]?[1-9]\d{0,2}(?:[ '’]\d{3})+(?:[.,]\d*)?", text):
        return re.sub("[ '’]", "", text)
    return text


def is_number(cell: Any) -> bool:
    """Whether a cell is a number under either decimal mark."""
    return any(pattern.fullmatch(bare(tidy(cell))) for pattern in _NUMBERS.values())


class Cells:
    """A column, held as its distinct cells so that each is examined once."""

    def __init__(self, name: str, raw: pd.Series) -> None:
        self.name, self.lines = name, raw.index
        self.codes, distinct = pd.factorize(raw.to_numpy(dtype=object), use_na_sentinel=False)
        self.text = np.array([tidy(each) for each in distinct], dtype=object)
        #: A workbook's own numbers have no decimal mark to doubt.
        self.native = np.array([not isinstance(each, str) for each in distinct], dtype=bool)

    def _among(self, words: set[str]) -> Array:
        return np.array([len(each) < 8 and each.lower() in words for each in self.text], dtype=bool)

    def _first(self, chosen: Array) -> str:
        row = np.argmax(chosen[self.codes])
        return f"{self.text[self.codes[row]]!r} (line {self.lines[row]})"

    @cached_property
    def missing(self) -> Array:
        return self._among(_MISSING_NUMBER)

    @cached_property
    def digits(self) -> list[str]:
        return [bare(each) for each in self.text]

    @cached_property
    def fits(self) -> dict[str, Array]:
        """Which cells are numbers under each decimal mark."""
        return {
            mark: self.native
            | np.array([bool(pattern.fullmatch(e)) for e in self.digits], dtype=bool)
            for mark, pattern in _NUMBERS.items()
        }

    @cached_property
    def words(self) -> Array:
        return ~(self.fits["."] | self.fits[","] | self.missing)

    @cached_property
    def numeric(self) -> bool:
        """Whether these are numbers. Codes with leading zeros, or too long for a float, are not."""
        codes = (e.isdigit() and (len(e) > 15 or (e[0] == "0" and len(e) > 1)) for e in self.text)
        return not self.words.any() and not any(codes)

    @cached_property
    def marks(self) -> set[str]:
        """The decimal marks that these cells prove to be in use."""
        if not self.numeric:
            return set()
        return {mark for mark, other in (".,", ",.") if (self.fits[mark] & ~self.fits[other]).any()}

    def as_text(self, *, verbatim: bool = False, na_is_missing: bool = False) -> Array:
        """The column as labels."""
        missing = (
            self.text == ""
            if verbatim
            else self._among(_MISSING) | (na_is_missing & (self.text == "NA"))
        )
        return np.where(missing, np.array(None), self.text)[self.codes]

    def interpret(
        self, decimal: str | None, evidence: set[str], sep: str, na_is_missing: bool
    ) -> Any:
        """The column's values. ``evidence`` is the decimal marks that the whole file proves."""
        if self.numeric:
            return self._as_numbers(decimal or self._mark(evidence, sep))
        true, false = self._among({"true"}), self._among({"false"})
        if (true | false | self.missing).all():
            values = pd.arrays.BooleanArray(true[self.codes], self.missing[self.codes])
            return values if self.missing.any() else true[self.codes]
        self._check_text(na_is_missing)
        return self.as_text(na_is_missing=na_is_missing)

    def _mark(self, evidence: set[str], sep: str) -> str:
        marked = np.array(["." in each or "," in each for each in self.digits], dtype=bool)
        marked &= ~self.native & ~self.missing
        if not marked.any():
            return "."
        if sep == "," and evidence:
            # Commas between the cells speak for decimal points, whatever another column shows.
            evidence = evidence | {"."}
        if len(self.marks or evidence) == 1:
            return next(iter(self.marks or evidence))
        if len(self.marks) == 2:
            point, comma = (self._first(self.fits[a] & ~self.fits[b]) for a, b in (".,", ",."))
            raise DataError(
                f"Column {self.name!r} mixes decimal marks: {point} and {comma}. Use one."
            )
        # A program that writes 177 would write 178.08, so then 178.080 may well be a count.
        whole = (~marked & ~self.missing).any()
        if (
            sep == ","
            and not evidence
            and not (whole and any(re.search(r"\.\d\d0$", e) for e in self.digits))
        ):
            return "."
        raise DataError(
            f"In column {self.name!r}, {self._first(marked)} may have a decimal mark or a "
            "thousands separator, and the rest of the file does not settle which. Give the decimal "
            "option: '.' or ','."
        )

    def _as_numbers(self, mark: str) -> Array:
        if (wrong := ~self.fits[mark] & ~self.missing).any():
            raise DataError(
                f"In column {self.name!r}, {self._first(wrong)} is not a number with the decimal "
                f"mark {mark!r}. Check the decimal option."
            )
        dressed = [each for each in self.text if not _PLAIN.fullmatch(each)]
        if len(signs := {sign for each in dressed for sign in re.findall(_CURRENCY, each)}) > 1:
            raise DataError(f"Column {self.name!r} mixes the currencies {sorted(signs)}. Use one.")
        group, values = "," if mark == "." else ".", np.full(len(self.text), np.nan)
        for place in np.flatnonzero(~self.missing):
            text = self.text[place]
            digits = (
                text
                if self.native[place]
                else self.digits[place].replace(group, "").replace(mark, ".")
            )
            values[place] = float(digits) / (100 if text.endswith("%") else 1)
        whole = (np.abs(values) < 2**53).all() and (values == np.rint(values)).all()
        return (values.astype(np.int64) if whole else values)[self.codes]

    def _check_text(self, na_is_missing: bool) -> None:
        """Text where numbers were meant, or two spellings of one label, would become levels."""
        numbers = ~self.words & ~self.missing
        dashes = self._among({"-", "–", "—"})
        doubtful = (self.words & ~dashes)[self.codes].sum() <= max(
            numbers[self.codes].sum() / 10, 1
        )
        if self.words.any() and numbers.sum() > self.words.sum() - dashes.sum() and doubtful:
            problem = f"Column {self.name!r} holds numbers, but also {self._first(self.words)}."
            if dashes.any() or any(
                re.search(r"[.,]\d", self.text[at]) for at in np.flatnonzero(numbers)
            ):
                raise DataError(
                    f"{problem} Correct that cell, or name the column in the text option."
                )
            warn(f"{problem} It was read as text.", ReadWarning)
        if not na_is_missing and (self.text == "NA").any():
            warn(
                f"In column {self.name!r}, {self._first(self.text == 'NA')} was read as a label. "
                "Empty those cells if it means missing.",
                ReadWarning,
            )
        seen: dict[str, str] = {}
        for label in self.text[self.words]:
            key = _DECORATION.sub("", unicodedata.normalize("NFKC", label)).casefold()
            if seen.setdefault(key, label) != label:
                warn(
                    f"Column {self.name!r} has both {seen[key]!r} and "
                    f"{self._first(self.text == label)}, which were kept as different labels.",
                    ReadWarning,
                )
                break
