"""Deciding what a column holds, numbers, truth values or text, and with which decimal mark.

`interpret` makes the decision, and `choose_decimal_mark` holds the rules for points and commas.
A column that could be read in two ways gets an error or a warning, and never a silent guess.
"""

import re
import unicodedata
from dataclasses import dataclass

import numpy as np
import pandas as pd

from credmodels._cached import cached_property
from credmodels._types import Array, Values
from credmodels.errors import DataError, ReadWarning, warn
from credmodels.files.cells import (
    CURRENCY,
    MISSING,
    UNCALCULATED,
    WITH_MARK,
    Cells,
    clean_where,
    full_matches,
)


@dataclass
class Conventions:
    """What the user and the file as a whole say about how its values are written.

    The other columns are examined only if a column in use leaves a doubt.
    """

    #: The file's columns of values, whether they are in use or not.
    columns: list[Cells]
    #: The user's decimal option, if there is one.
    decimal: str | None
    #: The separator of a text file. It is empty for a workbook, or a file of one column.
    sep: str

    @cached_property
    def proven_marks(self) -> set[str]:
        """The decimal marks that any of the columns prove."""
        return {mark for column in self.columns for mark in column.marks_proven_for_file}

    @cached_property
    def na_is_missing(self) -> bool:
        """Whether NA is missing among labels too. R writes it for a number and a label alike."""
        return any(column.is_na.any() and column.is_numeric for column in self.columns)


def interpret(column: Cells, conventions: Conventions, are_labels: bool) -> Values:
    """Convert a column to numbers or truth values if all its cells allow it, and else to text.

    Cells that ``are_labels``, such as policy numbers, become numbers only if they are all whole.
    """
    is_numeric = column.is_numeric
    if is_numeric and are_labels:
        is_numeric = column.all_match(r"-?\d+(?:\.0)?")

    # The stand-in for a workbook's numbers is of no use if text is wanted, or two marks are seen.
    if column.reread is not None:
        marks = set(column.proven_marks)
        if conventions.decimal is not None:
            marks.add(conventions.decimal)
        if not is_numeric or len(marks) > 1:
            return interpret(column.in_full, conventions, are_labels)

    if is_numeric:
        mark = "." if are_labels else choose_decimal_mark(column, conventions)
        return _as_numbers(column, mark)

    if column.all_match("(?i:true|false)"):
        return _as_truth_values(column)
    return _as_labels(column, conventions, are_labels)


def choose_decimal_mark(column: Cells, conventions: Conventions) -> str:
    """Choose "." or "," as the decimal mark of a numeric column.

    The first of these rules that applies decides:

    1. The user's decimal option.
    2. The column's own cells: ``12,5`` or ``1.234,50`` proves the comma. Both marks are an error.
    3. If no cell holds a point or a comma, the choice does not matter.
    4. The other columns, if they prove exactly one mark. This settles a cell such as ``1,250``.
    5. In a comma-separated file that proves nothing, the mark is the point.

    Otherwise the column is ambiguous, which is an error. A semicolon between the cells is not
    taken as evidence of a decimal comma.
    """
    if conventions.decimal:
        return conventions.decimal

    if len(column.proven_marks) == 1:
        (mark,) = column.proven_marks
        return mark
    if len(column.proven_marks) > 1:
        with_point = column.cite(column.proves("."))
        with_comma = column.cite(column.proves(","))
        raise DataError(
            f"Column {column.name!r} mixes decimal marks: {with_point} and {with_comma}. Use one."
        )

    may_have_mark = ~(column.is_plain_whole | column.is_stored_number | column.is_missing)
    is_ambiguous = full_matches(column.bare_text, WITH_MARK, among=may_have_mark)
    if not is_ambiguous.any():
        return "."

    file_marks = conventions.proven_marks
    if conventions.sep == "," and file_marks:
        # Commas between the cells speak for decimal points, whatever another column shows.
        file_marks = file_marks | {"."}
    if len(file_marks) == 1:
        (mark,) = file_marks
        return mark

    if conventions.sep == "," and not file_marks and not _may_be_counts(column, is_ambiguous):
        return "."
    raise DataError(
        f"In column {column.name!r}, {column.cite(is_ambiguous)} may have a decimal mark or a "
        "thousands separator, and the rest of the file does not settle which. Give the decimal "
        "option: '.' or ','."
    )


def _may_be_counts(column: Cells, is_ambiguous: Array) -> bool:
    """Whether the points may well separate thousands, as in a column with 177 and 178.080.

    A program that writes 177 without a fraction would write 178.08 without the last zero.
    """
    has_unmarked_number = (~is_ambiguous & ~column.is_missing).any()
    return bool(has_unmarked_number and full_matches(column.bare_text, r".*\.\d\d0").any())


def _as_numbers(column: Cells, mark: str) -> Array:
    """Convert a column with this decimal mark, after checking that no meaning is lost."""
    is_unreadable = ~column.is_number_with[mark] & ~column.is_missing
    if is_unreadable.any():
        raise DataError(
            f"In column {column.name!r}, {column.cite(is_unreadable)} is not a number with the "
            f"decimal mark {mark!r}. Check the decimal option."
        )
    has_currency = column.matches(f"(?s:.*(?:{CURRENCY}).*)", among=column.is_unusual_number)
    currencies = set(re.findall(CURRENCY, " ".join(column.text[has_currency])))
    if len(currencies) > 1:
        raise DataError(
            f"Column {column.name!r} mixes the currencies {sorted(currencies)}. Use one."
        )
    label = column.merging_label()
    if label:
        _warn(column, f"{label} equals a shorter number. If they are labels, use the text option.")
    return column.values(mark)


def _as_truth_values(column: Cells) -> Values:
    values = column.matches("(?i:true)")[column.codes]
    if column.is_missing.any():
        return pd.arrays.BooleanArray(values, column.is_missing[column.codes])
    return values


def _as_labels(column: Cells, conventions: Conventions, are_labels: bool) -> Values:
    """Convert a column to text, and report cells that would become levels by mistake."""
    if not are_labels:
        _check_for_stray_words(column)
    missing = MISSING
    if column.is_na.any():
        if conventions.na_is_missing:
            missing = f"{MISSING}|NA"
        else:
            na = column.cite(column.is_na)
            _warn(column, f"{na} was read as a label. Empty it if it means missing.")
    _check_for_two_spellings(column)
    return column.as_text(missing)


def _check_for_stray_words(column: Cells) -> None:
    """Report a column of numbers that a few words, or dashes, have turned into text."""
    is_number = ~column.is_word & ~column.is_missing
    if not column.is_word.any() or not is_number.any():
        return
    is_dash = column.matches("[-–—]")
    is_real_word = column.is_word & ~is_dash
    if is_number.sum() <= is_real_word.sum():
        return
    # The words count as stray in a single row, or in one row for every ten with a number.
    word_rows = is_real_word[column.codes].sum()
    number_rows = is_number[column.codes].sum()
    if word_rows > max(number_rows / 10, 1):
        return

    problem = f"Column {column.name!r} holds numbers, but also {column.cite(column.is_word)}."
    # Whole numbers beside a word may be labels, so they get only a warning.
    if is_dash.any() or column.matches(r".*[.,]\d.*")[is_number].any():
        raise DataError(f"{problem} Correct that cell, or name the column in the text option.")
    warn(f"{problem} It was read as text.", ReadWarning)


def _check_for_two_spellings(column: Cells) -> None:
    """Warn of the first two labels that differ only in case, spaces or markup."""
    # Labels of only capitals and digits, as most ids are, cannot differ in these ways.
    if not column.matches("(?s:.*[^0-9A-Z_/:+-].*)", among=column.is_word).any():
        return
    words = column.text[column.is_word]
    labels = pd.Series(words, dtype="string")
    keys = pd.Series(clean_where(words, "[^!-~]|[<&*.]", _undecorated), dtype="string").str.upper()
    if keys.is_unique:
        return
    twins = labels[keys.duplicated(keep=False)].drop_duplicates()
    if twins.empty:
        return
    twin_keys = keys[twins.index]
    spellings = twins[twin_keys == twin_keys.iloc[0]].tolist()
    if len(spellings) > 1:
        is_second_spelling = np.asarray(column.text == spellings[1], dtype=bool)
        warn(
            f"Column {column.name!r} has both {spellings[0]!r} and "
            f"{column.cite(is_second_spelling)}, which were kept as different labels.",
            ReadWarning,
        )


def _undecorated(label: str) -> str:
    """Remove what is unlikely to be the only difference between two distinct labels.

    That is case, all after a tab or a line end, HTML and Markdown, a final point, and spaces.
    """
    label = unicodedata.normalize("NFKC", label).casefold()
    return re.sub(r"[\t\n][\s\S]*|</?\w+>|&nbsp;|\*\*|\.$| ", "", label)


def check_spreadsheet_losses(column: Cells) -> None:
    """Report what a spreadsheet has lost: the value of a formula, or the digits of a long id."""
    is_uncalculated = column.matches(UNCALCULATED, among=column.is_word)
    if is_uncalculated.any():
        raise DataError(
            f"Column {column.name!r} has a formula without a value: "
            f"{column.cite(is_uncalculated)}. Open the workbook in a spreadsheet program, and save "
            "it again."
        )

    # A spreadsheet keeps 15 digits. It writes zeros for the rest, or a form such as 1.23457E+15.
    is_long = column.matches(r"\d{16,}", among=column.is_unusual_number)
    if is_long.sum() > 3 and column.matches(r"\d{15}0+")[is_long].all():
        is_truncated = is_long
    else:
        is_truncated = is_long & column.is_stored_number
    scientific = r"[1-9](?:[.,]\d{1,5})?E\+(?:1[1-9]|[2-9]\d)"
    is_scientific = column.matches(scientific, among=column.is_unusual_number)
    is_rounded = is_truncated | is_scientific
    if is_rounded.any():
        _warn(
            column,
            f"{column.cite(is_rounded)} seems to have been rounded by a spreadsheet, so different "
            "ids may have merged. Export that column as text.",
        )


def _warn(column: Cells, message: str) -> None:
    warn(f"In column {column.name!r}, {message}", ReadWarning)
