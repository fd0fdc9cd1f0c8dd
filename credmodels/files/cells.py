"""One column of raw cells, and which of them are numbers, missing values or words.

Every cell is tried as a number twice: with a decimal point, and with a decimal comma. ``12,5`` is
a number only with the comma, so it *proves* that mark. ``1,250`` is a number with either, and
proves nothing. `interpretation` chooses the mark from these facts, and `Cells.values` converts.

Only the distinct cells are examined. Most of those are plain numbers, which need few of the checks,
so each check names the cells ``among`` which it looks.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass, replace
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd

from credmodels._cached import cached_property
from credmodels._text import from_csv
from credmodels._types import Array, Values

#: Arrow runs the patterns if it is installed, so they keep to the syntax that its engine shares
#: with Python's.
HAS_ARROW = find_spec("pyarrow") is not None
#: On fewer strings than this, Arrow takes longer to start than Python takes to finish.
_MANY_STRINGS = 500
#: The text that stands in a workbook's cell whose formula has never been calculated.
UNCALCULATED = "#UNCALCULATED!"
#: These cells are missing in any column: the empty one, some words, and a spreadsheet's errors.
MISSING = r"(?i:|n/a|nan|null|<na>|#n/a|#(?:div/0|value|ref|num|null)!|#name\?)"
#: Among numbers, these cells are missing too. In a column of text they are labels.
_MISSING_AMONG_NUMBERS = rf"{MISSING}|(?i:na|none|\.|\?|n\.a\.|#nv)"
CURRENCY = (
    r"[A-Z]{0,2}[$€£¥₹₩₪₺₽฿₫₱₦]|EUR|USD|GBP|CHF|JPY|CAD|AUD|[SN][EO]K|DKK|PLN|CZK|kr\.?|zł|Kč|Fr\."
)
#: A cell that holds a point or a comma.
WITH_MARK = ".*[.,].*"
#: A month, written as 10.2020 or 2020.10.
_MONTH = r"(?:0[1-9]|1[0-2])\.(?:19|20)\d\d|(?:19|20)\d\d\.(?:0[1-9]|1[0-2])"
#: Digits that are no quantity: a code with a leading zero, a long id, or a month such as 03.2020.
_CODE = r"0\d+|\d{16,}|0[1-9]\.(?:19|20)\d\d"
#: Numbers without any decoration. They are no codes, and need no tidying.
_PLAIN_WHOLE = r"-?(?:0|[1-9]\d{0,14})"
_PLAIN_FRACTION = rf"{_PLAIN_WHOLE}[.,]\d+"
#: A round number as SAS writes it, such as 1E8. A code may look the same.
_ROUND_NUMBER = r"-?[1-9][eE](?:[1-9]|1[0-5])"
#: Whichever of the two is not the decimal mark separates the thousands.
_OTHER_MARK = {".": ",", ",": "."}


def _number_pattern(decimal_mark: str) -> str:
    """Build the pattern of a number with this decimal mark. The examples use the comma."""
    digit = "[0-9]"
    mark = f"[{decimal_mark}]"
    separator = f"[{_OTHER_MARK[decimal_mark]}]"
    # 12,5 or ,5 or 1,25e3
    fraction = f"(?:{digit}+{mark}{digit}*|{mark}{digit}+)(?:e[+-]?{digit}+)?"
    # 12 or 12e+3. Without a sign or a fraction, 12E3 is more likely a policy number.
    whole = f"{digit}+(?:e[+-]{digit}+)?"
    # 1.234.567, or the Indian 12.34.567. Either may have a fraction.
    thousands = f"[1-9]{digit}{{0,2}}(?:{separator}{digit}{{3}})+"
    lakhs = f"[1-9]{digit}?(?:{separator}{digit}{{2}})+{separator}{digit}{{3}}"
    grouped = f"(?:{thousands}|{lakhs})(?:{mark}{digit}*)?"
    return f"[+-]?(?i:{fraction}|{whole}|inf|infinity|{grouped})"


_NUMBER_PATTERNS = {mark: _number_pattern(mark) for mark in ".,"}


def tidy(cell: Any) -> str:
    """Return a cell as text, without outer spaces or invisible marks."""
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e22:
        return f"{cell:.0f}"
    if not isinstance(cell, str):
        if pd.isna(cell) is True:
            return ""
        return str(cell).removesuffix(" 00:00:00")
    if cell.isascii() and "\x1b" not in cell:
        return cell.strip()
    # These are a terminal's colour codes, characters without width, and the soft hyphen.
    visible = re.sub(r"\x1b\[[\d;]*m|[\u200b\u2060\ufeff\xad]", "", cell)
    return unicodedata.normalize("NFC", visible).strip()


def _bare_number(text: str) -> str:
    """Keep a number's digits, marks and sign, and drop its currency, percent sign and spaces."""
    text = unicodedata.normalize("NFKC", text)
    text = text.replace("\N{MINUS SIGN}", "-").replace("\N{EN DASH}", "-")
    text, currency_count = re.subn(rf"\s*(?:{CURRENCY})\s*", "", text)
    # Accountants write zero as "$ -", and a negative number as "(12)" or "12-".
    if currency_count and text in ("-", "—"):
        return "0"
    text = re.sub(r"\s*%$", "", text)
    text = re.sub(r"^\((.*)\)$|^(.*\d)-$", r"-\1\2", text)
    # Spaces or apostrophes may separate the thousands, as in 1 234,5 and 1'234.5.
    if re.fullmatch(r"[+-]?[1-9]\d{0,2}(?:[ '’]\d{3})+(?:[.,]\d*)?", text):
        return re.sub("[ '’]", "", text)
    return text


def is_number(text: str) -> bool:
    """Whether a cell is a number under either decimal mark."""
    bare = _bare_number(text)
    return any(re.fullmatch(pattern, bare) for pattern in _NUMBER_PATTERNS.values())


def _suits_arrow(strings: Any) -> bool:
    return HAS_ARROW and len(strings) >= _MANY_STRINGS


def as_strings(strings: Any) -> Values:
    """Hold many strings in an array that is backed by Arrow, and a few in one of NumPy."""
    if _suits_arrow(strings):
        import pyarrow as pa

        return pd.arrays.ArrowExtensionArray(pa.array(strings))
    return np.asarray(strings, dtype=object)


def full_matches(text: Values, pattern: str, among: Array | None = None) -> Array:
    """Mark the strings that match a pattern from start to end. Only those ``among`` can match."""
    if among is not None and not among.all():
        matches = np.zeros(len(text), dtype=bool)
        if among.any():
            matches[among] = full_matches(text[among], pattern)
        return matches
    if _suits_arrow(text):
        import pyarrow as pa
        import pyarrow.compute

        return np.array(pyarrow.compute.match_substring_regex(pa.array(text), f"^(?:{pattern})$"))
    fullmatch = re.compile(pattern, re.ASCII).fullmatch
    return np.array([fullmatch(cell) is not None for cell in np.asarray(text)], dtype=bool)


def clean_where(
    text: Values, symptom: str, clean: Callable[[str], str], among: Array | None = None
) -> Values:
    """Apply ``clean``, which is slow, to only those strings that contain the ``symptom``."""
    needs_cleaning = full_matches(text, f"(?s:.*(?:{symptom}).*)", among)
    if not needs_cleaning.any():
        return text
    cleaned = np.array(text, dtype=object)
    cleaned[needs_cleaning] = [clean(cell) for cell in cleaned[needs_cleaning]]
    return as_strings(cleaned)


def _as_floats(text: Values, replacements: dict[str, str]) -> Array:
    """Convert text to the nearest floats, after replacing some characters in the given order."""
    if _suits_arrow(text):
        import pyarrow as pa
        import pyarrow.compute

        strings = pa.array(text)
        for old, new in replacements.items():
            strings = pyarrow.compute.replace_substring(strings, old, new)
        return np.asarray(strings.cast(pa.float64()))
    cells = list(np.asarray(text))
    for old, new in replacements.items():
        cells = [cell.replace(old, new) for cell in cells]
    return np.array(cells, dtype=float)


def _integers_if_whole(values: Array) -> Array:
    """Convert floats to integers if all are whole, and below 2**53, where floats are exact."""
    if values.dtype.kind == "f":
        # Most columns of fractions show it in their first rows, which saves a pass over all.
        for part in (values[:1000], values):
            is_whole = (np.rint(part) == part) & (np.abs(part) < 2**53)
            if not is_whole.all():
                return values
    return values.astype(np.int64, copy=False)


@dataclass
class Cells:
    """A column, held as its distinct cells so that each is examined only once.

    A *mask* here is a boolean array with one entry for each distinct cell, not for each row.
    """

    #: Each row's line in the file, for messages.
    lines: pd.Index
    #: Each row's position in ``raw``.
    codes: Array
    #: The distinct cells: text from a text file, or any objects from a workbook.
    raw: Values
    #: Whether the cells may be any objects. Their text then has no apostrophe in front to guard it.
    typed: bool = False
    #: For each row of a workbook, its stored number or NaN. One cell of ``raw`` stands in for all
    #: of these numbers, which saves turning each into text.
    bulk: Any = None
    #: If there is a stand-in, this reads the column again without it.
    reread: Callable[[], Cells] | None = None
    name: str = ""

    @classmethod
    def of(cls, lines: pd.Index, cells: Values, *, typed: bool = False) -> Cells:
        """Make a column from one cell for each row."""
        codes, distinct = pd.factorize(cells, use_na_sentinel=False)
        return cls(lines, codes, distinct if typed else as_strings(distinct), typed)

    def take(self, rows: Array) -> Cells:
        """Keep some of the rows, and only the distinct cells that they use."""
        codes, used_cells = pd.factorize(self.codes[rows])
        subset = Cells(self.lines[rows], codes, self.raw[used_cells], self.typed, name=self.name)
        if self.bulk is not None:
            subset.bulk = self.bulk[rows]
        reread = self.reread
        if reread is not None:
            subset.reread = lambda: reread().take(rows)
        return subset

    @cached_property
    def in_full(self) -> Cells:
        """The column with each number's real cell, in place of the stand-in for ``bulk``."""
        if self.reread is None:
            return self
        return replace(self.reread(), name=self.name)

    # What each distinct cell is

    @cached_property
    def _raw_text(self) -> Values:
        return as_strings([tidy(cell) for cell in self.raw]) if self.typed else self.raw

    @cached_property
    def is_plain_whole(self) -> Array:
        """A mask of the cells that are written like 1250."""
        return full_matches(self._raw_text, _PLAIN_WHOLE)

    @cached_property
    def is_plain(self) -> Array:
        """A mask of the cells that are written like 1250, 12.5 or 12,5."""
        is_fraction = full_matches(self._raw_text, _PLAIN_FRACTION, among=~self.is_plain_whole)
        return self.is_plain_whole | is_fraction

    @cached_property
    def text(self) -> Values:
        """The distinct cells as tidy text."""
        if self.typed:
            return self._raw_text
        # Only an outer space, a guarding apostrophe or an unusual character needs tidying.
        symptom = "^[ ']| $|[^ -~]"
        return clean_where(self.raw, symptom, lambda cell: from_csv(tidy(cell)), ~self.is_plain)

    @cached_property
    def bare_text(self) -> Values:
        """The distinct cells without what may surround a number, such as a currency."""
        return clean_where(self.text, rf"[^!-~]|[%('']|-$|{CURRENCY}", _bare_number, ~self.is_plain)

    @cached_property
    def is_stored_number(self) -> Array:
        """A mask of the cells that a workbook stores as numbers. They have no mark to doubt."""
        if not self.typed:
            return np.zeros(len(self.raw), dtype=bool)
        return np.array([type(cell) in (int, float) for cell in self.raw], dtype=bool)

    @cached_property
    def is_number_with(self) -> dict[str, Array]:
        """For each decimal mark, "." and ",", a mask of the cells that are numbers with it."""
        is_certain = self.is_plain_whole | self.is_stored_number
        masks = {
            mark: is_certain | full_matches(self.bare_text, pattern, among=~is_certain)
            for mark, pattern in _NUMBER_PATTERNS.items()
        }
        is_round = self._round_numbers(is_number=masks["."] | masks[","])
        return {mark: mask | is_round for mark, mask in masks.items()}

    def _round_numbers(self, is_number: Array) -> Array:
        """Mask the cells such as 1E8, if the rest of the column shows them to be numbers.

        The rest must all be numbers. Cells of one length, such as 101 and 1E2, may be codes.
        """
        no_cells = np.zeros_like(is_number)
        is_other = ~is_number & ~self.is_missing
        if not is_number.any() or not is_other.any():
            return no_cells
        if not self.matches(_ROUND_NUMBER, among=is_other)[is_other].all():
            return no_cells
        cells = np.asarray(self.text[~self.is_missing])
        may_be_codes = len(set(map(len, cells))) == 1 and all(map(str.isalnum, cells))
        return no_cells if may_be_codes else is_other

    @cached_property
    def is_missing(self) -> Array:
        """A mask of the cells that would be missing values in a column of numbers."""
        return self.matches(_MISSING_AMONG_NUMBERS, among=~self.is_plain)

    @cached_property
    def is_empty(self) -> Array:
        return self.matches("", among=self.is_missing)

    @cached_property
    def is_na(self) -> Array:
        """A mask of the cell NA, which is either R's missing value or a label."""
        return self.matches("NA", among=self.is_missing)

    @cached_property
    def is_word(self) -> Array:
        """A mask of the cells that are neither numbers nor missing."""
        return ~(self.is_number_with["."] | self.is_number_with[","] | self.is_missing)

    @cached_property
    def is_unusual_number(self) -> Array:
        """A mask of the numbers that are not plain, such as 007, 1.2E+15 or 5%."""
        return ~(self.is_plain | self.is_word | self.is_missing)

    def proves(self, mark: str) -> Array:
        """Mask the cells that are numbers with this decimal mark, but not with the other."""
        return self.is_number_with[mark] & ~self.is_number_with[_OTHER_MARK[mark]]

    def matches(self, pattern: str, among: Array | None = None) -> Array:
        """Mask the cells whose whole text matches a pattern."""
        return full_matches(self.text, pattern, among)

    def all_match(self, pattern: str) -> bool:
        """Whether every cell matches a pattern, or is missing."""
        # Most columns fail in their first cells, which saves a pass over all.
        if not (full_matches(self.text[:20], pattern) | self.is_missing[:20]).all():
            return False
        return bool((self.matches(pattern) | self.is_missing).all())

    def in_rows(self, mask: Array) -> Array:
        """Expand a mask of the distinct cells to one entry for each row."""
        if not mask.any():
            return np.zeros(len(self.codes), dtype=bool)
        return mask[self.codes]

    def text_at(self, row: int) -> str:
        return self.text[self.codes[row]]

    def is_word_at(self, rows: Array | int) -> Array:
        return self.is_word[self.codes[rows]]

    def cite(self, mask: Array) -> str:
        """Quote the first cell that a mask selects, with its line, for a message."""
        row = int(np.argmax(mask[self.codes]))
        return f"{self.text_at(row)!r} (line {self.lines[row]})"

    # What the column is as a whole

    @cached_property
    def is_numeric(self) -> bool:
        """Whether the column holds numbers, and not words, months, codes or long ids."""
        if self.is_word.any() or self.matches(_CODE, among=self.is_unusual_number).any():
            return False
        holds_months = self.all_match(_MONTH) and not self.is_stored_number.any()
        return not (holds_months and (~self.is_missing).sum() >= 2)

    @cached_property
    def proven_marks(self) -> set[str]:
        """The decimal marks that some cell proves to be in use, if the column is numeric."""
        if not self.is_numeric:
            return set()
        return {mark for mark in ".," if self.proves(mark).any()}

    @property
    def marks_proven_for_file(self) -> set[str]:
        """What this column proves about the others. 10.2020 may be a month, and proves nothing."""
        if self.all_match(_MONTH):
            return set()
        return self.proven_marks

    def merging_label(self) -> str | None:
        """Cite a label such as 1.10, which as a number would merge with the column's 1.1."""
        if self.is_stored_number.any() or not self.all_match(r"[1-9]\d*\.[1-9]\d*"):
            return None
        labels = pd.Series(self.text, dtype="string")
        has_shorter_twin = labels.str.rstrip("0").isin(labels).to_numpy(bool)
        merges = self.matches(".*0", among=has_shorter_twin)
        return self.cite(merges) if merges.any() else None

    # Converting the column

    def values(self, mark: str | None = None, rows: Array | slice = slice(None)) -> Array:
        """Convert some rows to numbers with a decimal mark, and give NaN for other cells.

        Without a ``mark``, the one that the cells prove is used. Whole numbers become integers.
        """
        numbers = self._distinct_numbers(mark)
        if self.reread is None:
            return _integers_if_whole(numbers)[self.codes[rows]]
        values = self.bulk[rows]
        # One number is the stand-in for ``bulk``. Any others belong in the rows that it lacks.
        if (~np.isnan(numbers)).sum() > 1:
            values = np.where(np.isnan(values), numbers[self.codes[rows]], values)
        return _integers_if_whole(values)

    def _distinct_numbers(self, mark: str | None) -> Array:
        """Convert each distinct cell to its number, or to NaN."""
        if not mark:
            if self.proves(",").any():
                mark = ","
            elif self.proves(".").any():
                mark = "."
        is_readable = self.is_number_with[mark or "."]
        # With the comma, "1.234,5" becomes "1234,5" and then "1234.5". Marks that no cell proves to
        # be decimal are taken to separate thousands.
        replacements = {_OTHER_MARK[mark]: "", mark: "."} if mark else {".": "", ",": ""}

        numbers = np.full(len(self.raw), np.nan)
        numbers[self.is_plain_whole] = _as_floats(self.text[self.is_plain_whole], {})
        may_have_marks = is_readable & ~self.is_plain_whole & ~self.is_stored_number
        numbers[may_have_marks] = _as_floats(self.bare_text[may_have_marks], replacements)
        if self.typed:
            numbers[self.is_stored_number] = self.raw[self.is_stored_number]
        numbers[self.matches(".*%", among=self.is_unusual_number)] /= 100
        return numbers

    def as_text(self, missing: str = "") -> Values:
        """Return each row's label. Empty cells, and those that match ``missing``, are missing."""
        cells = self.in_full
        # This is the type that pandas gives to text, which depends on its version and options.
        labels = pd.Series(cells.text, dtype=pd.Index([""]).dtype)
        is_absent = cells.matches(missing, among=cells.is_missing) | cells.is_empty
        # Single quotes around every label are dropped, unless the text is to stay as it stands.
        if missing and cells.all_match("'.+'"):
            labels = labels.str.strip("'")
            is_absent |= (labels == "").to_numpy(bool)
        # The position -1 gives a missing value.
        positions = np.where(is_absent, -1, np.arange(len(labels)))
        return labels.array.take(positions, allow_fill=True).take(cells.codes)

    def as_found(self, typed: bool) -> Values:
        """Return the column as it stands, to be written out again.

        Only a ``typed`` file needs numbers as such, and it gets them only if they are certain.
        """
        cells = self.in_full
        if cells.typed:
            has_no_value = cells.matches(f"|{UNCALCULATED}")
            return np.where(has_no_value, np.nan, cells.raw)[cells.codes]
        if typed and cells.is_numeric:
            mark_is_certain = len(cells.proven_marks) == 1 or not cells.matches(WITH_MARK).any()
            if mark_is_certain and not cells.merging_label():
                return cells.values()
        return cells.as_text()
