"""One column of raw cells, and what they mean: numbers, truth values or text."""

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
from credmodels._types import Array
from credmodels.errors import DataError, ReadWarning, warn

#: Arrow runs the patterns if it is there, so they keep to what its engine shares with Python's.
TEXT = pd.StringDtype("pyarrow" if find_spec("pyarrow") else "python")
#: Stands in a workbook's cell whose formula has never been calculated.
UNCALCULATED = "#UNCALCULATED!"
_MISSING = r"(?i:|n/a|nan|null|<na>|#n/a|#(?:div/0|value|ref|num|null)!|#name\?)"
#: These are labels in a column of text, and missing values among numbers.
_MISSING_NUMBER = rf"{_MISSING}|(?i:na|none|\.|\?|n\.a\.|#nv)"
_CURRENCY = (
    r"[A-Z]{0,2}[$€£¥₹₩₪₺₽฿₫₱₦]|EUR|USD|GBP|CHF|JPY|CAD|AUD|[SN][EO]K|DKK|PLN|CZK|kr\.?|zł|Kč|Fr\."
)
#: Without a sign or a fraction, 12E3 is more likely a policy number than an exponent.
_NUMBER = (
    r"[+-]?(?i:(?:#+P#*|P#+)(?:e[+-]?#+)?|#+(?:e[+-]#+)?|inf|infinity"
    r"|(?:[1-9]#{0,2}(?:G###)+|[1-9]#?(?:G##)+G###)(?:P#*)?)"
).replace("#", "[0-9]")
_NUMBERS = {p: _NUMBER.replace("P", f"[{p}]").replace("G", f"[{g}]") for p, g in (".,", ",.")}
_MONTH = r"(?:0[1-9]|1[0-2])\.(?:19|20)\d\d|(?:19|20)\d\d\.(?:0[1-9]|1[0-2])"


def tidy(cell: Any) -> str:
    """A cell as text, without outer spaces or invisible marks."""
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e22:
        return f"{cell:.0f}"
    if not isinstance(cell, str):
        return "" if pd.isna(cell) is True else str(cell).removesuffix(" 00:00:00")
    if cell.isascii() and "\x1b" not in cell:
        return cell.strip()
    visible = re.sub(r"\x1b\[[\d;]*m|[\u200b\u2060\ufeff\xad]", "", cell)
    return unicodedata.normalize("NFC", visible).strip()


def _bare(text: str) -> str:
    """A number's digits, marks and sign, without currency, percent sign or spaces."""
    text = unicodedata.normalize("NFKC", text).replace("\u2212", "-").replace("\u2013", "-")
    text, signs = re.subn(rf"\s*(?:{_CURRENCY})\s*", "", text)
    if signs and text in ("-", "—"):
        return "0"  # As accountants write it.
    text = re.sub(r"^\((.*)\)$|^(.*\d)-$", r"-\1\2", re.sub(r"\s*%$", "", text))
    spaced = re.fullmatch(r"[+-]?[1-9]\d{0,2}(?:[ '’]\d{3})+(?:[.,]\d*)?", text)
    return re.sub("[ '’]", "", text) if spaced else text


def _undecorated(label: str) -> str:
    """Without what is unlikely to be the only difference between two distinct labels."""
    label = unicodedata.normalize("NFKC", label).casefold()
    return re.sub(r"[\t\n][\s\S]*|</?\w+>|&nbsp;|\*\*|\.$| ", "", label)


def is_number(text: str) -> bool:
    """Whether a cell is a number under either decimal mark."""
    return any(re.fullmatch(pattern, _bare(text)) for pattern in _NUMBERS.values())


def _fits(text: pd.Series, pattern: str) -> Array:
    if len(text) < 500:  # Arrow takes longer to start than Python to finish.
        return np.array([bool(re.fullmatch(pattern, e, re.ASCII)) for e in text.tolist()], bool)
    return text.str.fullmatch(f"(?:{pattern})").to_numpy(bool)


def _mended(text: pd.Series, sign: str, mend: Callable[[str], str]) -> pd.Series:
    """Python looks only at the cells that show some sign of needing it."""
    odd = _fits(text, f"(?s:.*(?:{sign}).*)")
    return text.mask(odd, text[odd].map(mend).astype(TEXT)) if odd.any() else text


def _narrowed(values: Array) -> Array:
    for part in (values[:1000], values) if values.dtype.kind == "f" else ():
        if not ((np.rint(part) == part) & (np.abs(part) < 2**53)).all():
            return values
    return values.astype(np.int64, copy=False)


@dataclass
class Cells:
    """A column, held as its distinct cells so that each is examined once."""

    lines: pd.Index
    #: Each row's place in ``raw``.
    codes: Array
    raw: pd.Series
    #: Plain numbers or ids that were read in bulk, and NaN elsewhere. One cell of ``raw`` stands
    #: for them all, and ``reread`` gives the numbers' own text if that is needed after all.
    bulk: Any = None
    reread: Callable[[], Cells] | None = None
    name: str = ""

    @classmethod
    def of(cls, lines: pd.Index, cells: Any, *, typed: bool = False) -> Cells:
        """``typed`` cells are any objects, and their text has no apostrophe to guard it."""
        codes, distinct = pd.factorize(cells, use_na_sentinel=False)
        return cls(lines, codes, pd.Series(distinct, dtype=object if typed else TEXT))

    def take(self, rows: Array) -> Cells:
        codes, used = pd.factorize(self.codes[rows])
        raw, reread = self.raw.iloc[used].reset_index(drop=True), self.reread
        bulk = None if self.bulk is None else self.bulk[rows]
        return Cells(
            self.lines[rows], codes, raw, bulk, reread and (lambda: reread().take(rows)), self.name
        )

    @cached_property
    def whole(self) -> Cells:
        return replace(self.reread(), name=self.name) if self.reread else self

    @cached_property
    def text(self) -> pd.Series:
        if self.raw.dtype != TEXT:
            return self.raw.map(tidy).astype(TEXT)
        return _mended(self.raw, "^[ ']| $|[^ -~]", lambda cell: from_csv(tidy(cell)))

    @cached_property
    def _native(self) -> Array:
        """A workbook's own numbers have no decimal mark to doubt."""
        if self.raw.dtype == TEXT:
            return np.zeros(len(self.raw), dtype=bool)
        return np.array([type(each) in (int, float) for each in self.raw], dtype=bool)

    @cached_property
    def _digits(self) -> pd.Series:
        return _mended(self.text, rf"[^!-~]|[%('']|-$|{_CURRENCY}", _bare)

    @cached_property
    def _numbers(self) -> dict[str, Array]:
        """Which cells are numbers under each decimal mark."""
        return {mark: self._native | _fits(self._digits, each) for mark, each in _NUMBERS.items()}

    @cached_property
    def _missing(self) -> Array:
        return self.fits(_MISSING_NUMBER)

    @cached_property
    def words(self) -> Array:
        return ~(self._numbers["."] | self._numbers[","] | self._missing)

    @cached_property
    def numeric(self) -> bool:
        """Whether these are numbers: not months, codes with leading zeros, or long ids."""
        if self.words.any() or self.fits(r"0\d+|\d{16,}|0[1-9]\.(?:19|20)\d\d").any():
            return False
        months = self.fits(_MONTH) & ~self._native
        return months.sum() < 2 or not (months | self._missing).all()

    @cached_property
    def marks(self) -> set[str]:
        """The decimal marks that these cells prove to be in use."""
        if not self.numeric:
            return set()
        return {a for a, b in (".,", ",.") if (self._numbers[a] & ~self._numbers[b]).any()}

    @property
    def evidence(self) -> set[str]:
        """What these cells prove of other columns. The month 10.2020 proves nothing."""
        return set() if (self.fits(_MONTH) | self._missing).all() else self.marks

    @cached_property
    def dotted(self) -> bool:
        """Whether these may be labels such as 1.9 and 1.10."""
        return bool((self.fits(r"[1-9]\d*\.[1-9]\d*") & ~self._native | self._missing).all())

    def fits(self, pattern: str) -> Array:
        """Which distinct cells match."""
        return _fits(self.text, pattern)

    def rows(self, chosen: Array) -> Array:
        """Which rows hold one of the chosen cells."""
        return chosen[self.codes] if chosen.any() else np.zeros(len(self.codes), dtype=bool)

    def _first(self, chosen: Array) -> str:
        row = np.argmax(chosen[self.codes])
        return f"{self.text[self.codes[row]]!r} (line {self.lines[row]})"

    def _parsed(self, mark: str | None) -> Array:
        """Each distinct cell's number, or NaN. Marks that no cell proves separate thousands."""
        proven = [a for a, b in (".,", ",.") if (self._numbers[a] > self._numbers[b]).any()]
        mark = mark or min(proven, default="")
        known, group = self._numbers[mark or "."], {".": ",", ",": "[.]", "": "[.,]"}[mark]
        digits = self._digits.str.replace(group, "", regex=True).str.replace(",", ".")
        values = np.full(len(known), np.nan)
        values[known] = digits.mask(self._native, self.text)[known].to_numpy(object)
        return values / np.where(self.fits(".*%"), 100, 1)

    def values(self, mark: str | None = None, rows: Array | slice = slice(None)) -> Array:
        """The numbers in some rows, and NaN for other cells. Whole numbers are integers."""
        values = self._parsed(mark)
        if not self.reread:
            return _narrowed(values)[self.codes[rows]]
        bulk = self.bulk[rows]
        if (~np.isnan(values)).sum() > 1:
            bulk = np.where(np.isnan(bulk), values[self.codes[rows]], bulk)
        return _narrowed(bulk)

    def as_text(self, missing: str = "") -> Any:
        """The column as labels, but for the cells that match ``missing``."""
        if self.bulk is not None and not self.reread:
            return self.bulk
        cells = self.whole
        text = cells.text.mask(cells.fits(missing), "")
        if (quoted := _fits(text, "'.+'")).any() and (quoted | cells._missing).all() and missing:
            text = text.str.strip("'")
        return text.astype(pd.Series([""]).dtype).mask(_fits(text, "")).array.take(cells.codes)

    def as_found(self, typed: bool) -> Any:
        """The column to be written out again. Only a ``typed`` file needs its numbers as such."""
        cells = self.whole
        if cells.raw.dtype != TEXT:
            return cells.raw.mask(cells.fits(f"|{UNCALCULATED}")).to_numpy()[cells.codes]
        certain = (
            typed and cells.numeric and (len(cells.marks) == 1 or not cells.fits(".*[.,].*").any())
        )
        return cells.values() if certain and not cells._merged() else cells.as_text()

    def interpret(
        self, decimal: str | None, evidence: set[str], sep: str, na: bool, labels: bool
    ) -> Any:
        """The column's values. ``evidence`` is the decimal marks that the whole file proves.

        ``na`` says that NA is missing among text. ``labels`` are numbers only if they are whole.
        """
        numeric = self.numeric and (
            not labels or (self.fits(r"-?\d+(?:\.0)?") | self._missing).all()
        )
        if self.reread and not (numeric and len(self.marks | {decimal} - {None}) < 2):
            return self.whole.interpret(decimal, evidence, sep, na, labels)
        if numeric:
            return self._as_numbers("." if labels else decimal or self._mark(evidence, sep))
        true, false = self.fits("(?i:true)"), self.fits("(?i:false)")
        if (true | false | self._missing).all():
            values = pd.arrays.BooleanArray(true[self.codes], self._missing[self.codes])
            return values if self._missing.any() else true[self.codes]
        self._check_text(na, labels)
        return self.as_text(_MISSING + "|NA" * na)

    def _mark(self, evidence: set[str], sep: str) -> str:
        marked = _fits(self._digits, ".*[.,].*") & ~self._native & ~self._missing
        # Commas between the cells speak for decimal points, whatever another column shows.
        proven = self.marks or evidence | ({"."} if sep == "," and evidence else set())
        if len(proven) == 1 or not marked.any():
            return min(proven, default=".")
        if self.marks:
            point, comma = (
                self._first(self._numbers[a] > self._numbers[b]) for a, b in (".,", ",.")
            )
            raise DataError(
                f"Column {self.name!r} mixes decimal marks: {point} and {comma}. Use one."
            )
        # A program that writes 177 would write 178.08, so then 178.080 may well be a count.
        count = (~marked & ~self._missing).any() and _fits(self._digits, r".*\.\d\d0").any()
        if sep == "," and not evidence and not count:
            return "."
        raise DataError(
            f"In column {self.name!r}, {self._first(marked)} may have a decimal mark or a "
            "thousands separator, and the rest of the file does not settle which. Give the decimal "
            "option: '.' or ','."
        )

    def _as_numbers(self, mark: str) -> Array:
        if (wrong := ~self._numbers[mark] & ~self._missing).any():
            raise DataError(
                f"In column {self.name!r}, {self._first(wrong)} is not a number with the decimal "
                f"mark {mark!r}. Check the decimal option."
            )
        dressed = self.text[(self.text != self._digits).to_numpy(bool)]
        if len(signs := set(re.findall(_CURRENCY, " ".join(dressed)))) > 1:
            raise DataError(f"Column {self.name!r} mixes the currencies {sorted(signs)}. Use one.")
        if merged := self._merged():
            self._warn(
                f"{merged} equals a shorter number. If they are labels, use the text option."
            )
        return self.values(mark)

    def _merged(self) -> str | None:
        """A label such as 1.10, which is 1.1 as a number."""
        if not self.dotted:
            return None
        twins = self.fits(".*0") & self.text.str.rstrip("0").isin(self.text).to_numpy(bool)
        return self._first(twins) if twins.any() else None

    def _warn(self, message: str) -> None:
        warn(f"In column {self.name!r}, {message}", ReadWarning)

    def check(self) -> None:
        """Report what a spreadsheet has lost."""
        if (lost := self.fits(UNCALCULATED)).any():
            raise DataError(
                f"Column {self.name!r} has a formula without a value: {self._first(lost)}. Open "
                "the workbook in a spreadsheet program, and save it again."
            )
        long, rounded = (
            self.fits(r"\d{16,}"),
            self.fits(r"[1-9](?:[.,]\d{1,5})?E\+(?:1[1-9]|[2-9]\d)"),
        )
        # A spreadsheet keeps 15 digits, and writes zeros for the rest.
        zeros = long.sum() > 3 and self.fits(r"\d{15}0+")[long].all()
        if (rounded := rounded | long & (zeros | self._native)).any():
            self._warn(
                f"{self._first(rounded)} seems to have been rounded by a spreadsheet, so different "
                "ids may have merged. Export that column as text."
            )

    def _check_text(self, na: bool, labels: bool) -> None:
        """Text where numbers were meant, or two spellings of one label, would become levels."""
        numbers, dashes = ~self.words & ~self._missing, self.fits("[-–—]")
        words = self.words & ~dashes
        likely = not labels and self.words.any() and numbers.sum() > words.sum()
        if likely and words[self.codes].sum() <= max(numbers[self.codes].sum() / 10, 1):
            problem = f"Column {self.name!r} holds numbers, but also {self._first(self.words)}."
            if dashes.any() or self.fits(r".*[.,]\d.*")[numbers].any():
                remedy = "Correct that cell, or name the column in the text option."
                raise DataError(f"{problem} {remedy}")
            warn(f"{problem} It was read as text.", ReadWarning)
        if not na and (found := self.fits("NA")).any():
            self._warn(f"{self._first(found)} was read as a label. Empty it if it means missing.")
        text = self.text[self.words]
        keys = _mended(text, "[^!-~]|[<&*.]", _undecorated).str.upper()
        if (keys != text).any() and (
            twins := text[keys.duplicated(keep=False)].drop_duplicates()
        ).size:
            alike = twins[keys[twins.index] == keys[twins.index[0]]].tolist()
            if len(alike) > 1:
                warn(
                    f"Column {self.name!r} has both {alike[0]!r} and "
                    f"{self._first((self.text == alike[1]).to_numpy(bool))}, which were kept as "
                    "different labels.",
                    ReadWarning,
                )
