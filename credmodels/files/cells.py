"""One column of raw cells, and which of them are numbers, missing values or words.

Every cell is tried as a number twice: with a decimal point, and with a decimal comma. ``12,5`` is
a number only with the comma, so it *proves* that mark. ``1,250`` is a number with either, and
proves nothing. `interpretation` chooses the mark from these facts, and `Cells.values` converts.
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

#: The type of a column of text. Arrow runs the patterns if it is installed, so they keep to the
#: syntax that its engine shares with Python's.
TEXT = pd.StringDtype("pyarrow" if find_spec("pyarrow") else "python")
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


def full_matches(text: pd.Series, pattern: str) -> Array:
    """Mark the strings that match a pattern from their start to their end."""
    # On so few strings, Arrow takes longer to start than Python takes to finish.
    if len(text) < 500:
        matches = [bool(re.fullmatch(pattern, cell, re.ASCII)) for cell in text.tolist()]
        return np.array(matches, dtype=bool)
    return text.str.fullmatch(f"(?:{pattern})").to_numpy(bool)


def clean_where(text: pd.Series, symptom: str, clean: Callable[[str], str]) -> pd.Series:
    """Apply ``clean``, which is slow, to only those strings that contain the ``symptom``."""
    needs_cleaning = full_matches(text, f"(?s:.*(?:{symptom}).*)")
    if not needs_cleaning.any():
        return text
    cleaned = text[needs_cleaning].map(clean).astype(TEXT)
    return text.mask(needs_cleaning, cleaned)


def default_text_dtype() -> Any:
    """Return the type that pandas gives to text, which depends on its version and options."""
    return pd.Series([""]).dtype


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
    raw: pd.Series
    #: For each row, the plain number or id that was read in bulk, and NaN in the other rows. A
    #: single cell of ``raw`` stands in for all of these values.
    bulk: Any = None
    #: If ``bulk`` holds numbers, this reads the column again, in case their text is needed.
    reread: Callable[[], Cells] | None = None
    name: str = ""

    @classmethod
    def of(cls, lines: pd.Index, cells: Values, *, typed: bool = False) -> Cells:
        """Make a column from one cell for each row.

        ``typed`` cells may be any objects, and their text has no apostrophe in front to guard it.
        """
        codes, distinct = pd.factorize(cells, use_na_sentinel=False)
        return cls(lines, codes, pd.Series(distinct, dtype=object if typed else TEXT))

    def take(self, rows: Array) -> Cells:
        """Keep some of the rows, and only the distinct cells that they use."""
        codes, used_cells = pd.factorize(self.codes[rows])
        raw = self.raw.iloc[used_cells].reset_index(drop=True)
        subset = Cells(self.lines[rows], codes, raw, name=self.name)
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
    def text(self) -> pd.Series:
        """The distinct cells as tidy text."""
        if self.raw.dtype != TEXT:
            return self.raw.map(tidy).astype(TEXT)
        # Only an outer space, a guarding apostrophe or an unusual character needs tidying.
        return clean_where(self.raw, "^[ ']| $|[^ -~]", lambda cell: from_csv(tidy(cell)))

    @cached_property
    def bare_text(self) -> pd.Series:
        """The distinct cells without what may surround a number, such as a currency."""
        return clean_where(self.text, rf"[^!-~]|[%('']|-$|{CURRENCY}", _bare_number)

    @cached_property
    def is_stored_number(self) -> Array:
        """A mask of the cells that a workbook stores as numbers. They have no mark to doubt."""
        if self.raw.dtype == TEXT:
            return np.zeros(len(self.raw), dtype=bool)
        return np.array([type(cell) in (int, float) for cell in self.raw], dtype=bool)

    @cached_property
    def is_number_with(self) -> dict[str, Array]:
        """For each decimal mark, "." and ",", a mask of the cells that are numbers with it."""
        return {
            mark: self.is_stored_number | full_matches(self.bare_text, pattern)
            for mark, pattern in _NUMBER_PATTERNS.items()
        }

    @cached_property
    def is_missing(self) -> Array:
        """A mask of the cells that would be missing values in a column of numbers."""
        return self.matches(_MISSING_AMONG_NUMBERS)

    @cached_property
    def is_word(self) -> Array:
        """A mask of the cells that are neither numbers nor missing."""
        return ~(self.is_number_with["."] | self.is_number_with[","] | self.is_missing)

    def proves(self, mark: str) -> Array:
        """Mask the cells that are numbers with this decimal mark, but not with the other."""
        return self.is_number_with[mark] & ~self.is_number_with[_OTHER_MARK[mark]]

    def matches(self, pattern: str) -> Array:
        """Mask the cells whose whole text matches a pattern."""
        return full_matches(self.text, pattern)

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
        if self.is_word.any() or self.matches(_CODE).any():
            return False
        is_month = self.matches(_MONTH) & ~self.is_stored_number
        holds_months = is_month.sum() >= 2 and (is_month | self.is_missing).all()
        return not holds_months

    @cached_property
    def proven_marks(self) -> set[str]:
        """The decimal marks that some cell proves to be in use, if the column is numeric."""
        if not self.is_numeric:
            return set()
        return {mark for mark in ".," if self.proves(mark).any()}

    @property
    def marks_proven_for_file(self) -> set[str]:
        """What this column proves about the others. 10.2020 may be a month, and proves nothing."""
        if (self.matches(_MONTH) | self.is_missing).all():
            return set()
        return self.proven_marks

    @cached_property
    def may_be_dotted_labels(self) -> bool:
        """Whether the cells may all be labels such as 1.9 and 1.10."""
        is_dotted = self.matches(r"[1-9]\d*\.[1-9]\d*") & ~self.is_stored_number
        return bool((is_dotted | self.is_missing).all())

    def merging_label(self) -> str | None:
        """Cite a label such as 1.10, which as a number would merge with the column's 1.1."""
        if not self.may_be_dotted_labels:
            return None
        ends_in_zero = self.matches(".*0")
        has_shorter_twin = self.text.str.rstrip("0").isin(self.text).to_numpy(bool)
        merges = ends_in_zero & has_shorter_twin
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
        """Convert each distinct cell to its number, or NaN: "1.234,5" to "1234.5" to 1234.5."""
        if not mark:
            if self.proves(",").any():
                mark = ","
            elif self.proves(".").any():
                mark = "."
        if mark:
            is_readable = self.is_number_with[mark]
            thousands_separator = f"[{_OTHER_MARK[mark]}]"
        else:
            # Marks that no cell proves to be decimal are taken to separate thousands.
            is_readable = self.is_number_with["."]
            thousands_separator = "[.,]"

        ungrouped = self.bare_text.str.replace(thousands_separator, "", regex=True)
        with_point = ungrouped.str.replace(",", ".")
        # A workbook's stored numbers have a point, whatever the mark of its text may be.
        with_point = with_point.mask(self.is_stored_number, self.text)
        numbers = np.full(len(is_readable), np.nan)
        numbers[is_readable] = with_point[is_readable].to_numpy(object)
        is_percentage = self.matches(".*%")
        return numbers / np.where(is_percentage, 100, 1)

    def as_text(self, missing: str = "") -> Values:
        """Return each row's label. Empty cells, and those that match ``missing``, are missing."""
        holds_bulk_ids = self.bulk is not None and self.reread is None
        if holds_bulk_ids:
            return self.bulk
        cells = self.in_full
        labels = cells.text.mask(cells.matches(missing), "")
        # Single quotes around every label are dropped, unless the text is to stay as it stands.
        is_quoted = full_matches(labels, "'.+'")
        if missing and is_quoted.any() and (is_quoted | cells.is_missing).all():
            labels = labels.str.strip("'")
        is_empty = full_matches(labels, "")
        labels = labels.astype(default_text_dtype()).mask(is_empty)
        return labels.array.take(cells.codes)

    def as_found(self, typed: bool) -> Values:
        """Return the column as it stands, to be written out again.

        Only a ``typed`` file needs numbers as such, and it gets them only if they are certain.
        """
        cells = self.in_full
        if cells.raw.dtype != TEXT:
            has_no_value = cells.matches(f"|{UNCALCULATED}")
            return cells.raw.mask(has_no_value).to_numpy()[cells.codes]
        if typed and cells.is_numeric:
            mark_is_certain = len(cells.proven_marks) == 1 or not cells.matches(WITH_MARK).any()
            if mark_is_certain and not cells.merging_label():
                return cells.values()
        return cells.as_text()
