"""The fast path for the rows of a long text file.

The careful path reads every cell as text, and examines each distinct one. Here pandas converts the
columns that look like plain numbers in a sample of the first rows, with the decimal mark that the
sample proves. The result must be the same, so a column is read again as text if anything in it
could have been misread. For example, pandas would turn the code 007 into the number 7.
"""

import io
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import IO, Any

import numpy as np
import pandas as pd

from credmodels._types import Array, Values
from credmodels.files.cells import TEXT, WITH_MARK, Cells, default_text_dtype
from credmodels.files.decoding import chunks

#: Ids and dates in one case, which no tidying could change and no word for missing could be.
_ID_PATTERNS = ("[A-Z_/-]*[0-9][0-9A-Z_/-]*", "[a-z_/-]*[0-9][0-9a-z_/-]*")
#: A column with fewer distinct labels than this in the sample is read as categories.
_FEW_LABELS = 50
#: Before version 3.1, pandas misses a float's last digit unless it is told not to.
_EXACT = {} if pd.__version__.split(".")[:2] >= ["3", "1"] else {"float_precision": "round_trip"}


def read(
    parse: Callable[..., pd.DataFrame],
    file: IO[bytes],
    sep: str,
    lines: pd.Index,
    sample: list[Cells],
) -> list[Cells] | None:
    """Read the columns of a file's rows, or return None if they need the careful path.

    ``parse`` takes options of `pandas.read_csv`, and reads the rows, whose numbers in the file are
    ``lines``. ``sample`` holds the first rows of each column.
    """
    mark = _sample_decimal_mark(sample, sep)
    # By its position, each column of plain numbers has its word for a missing one.
    missing_words = {}
    dtypes: dict[int, Any] = {}
    for position, column in enumerate(sample):
        if _holds_plain_numbers(column, mark):
            missing_words[position] = "NA" if column.matches("NA").any() else ""
        elif not column.is_word.any():
            dtypes[position] = TEXT
        elif len(column.raw) < _FEW_LABELS:
            dtypes[position] = "category"
        # Other text gets no type, as it is quickest if pandas finds for itself that it is text.

    columns_with = partial(_columns_with, file, sep, len(sample), lines[0] - 1)
    with ThreadPoolExecutor() as pool, warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.DtypeWarning)
        # The bytes are searched for codes in a thread, while pandas parses them.
        search_for_codes = pool.submit(columns_with, partial(_marks_of_codes, sep=sep))
        if not isinstance(file, io.BufferedReader):
            # This file cannot be opened twice, and the parser needs its one position too.
            search_for_codes.result()
        table = parse(
            dtype=dtypes,
            na_values={position: [word] for position, word in missing_words.items()},
            decimal=mark,
            skipinitialspace=sep == " ",
            **_EXACT,
        )
    if len(table) != len(lines):
        return None

    suspect_columns = search_for_codes.result()
    # A blank turns whole numbers into floats, among which 1.000 would pass for 1.
    became_floats = {
        position
        for position in missing_words
        if table[position].dtype.kind == "f" and not sample[position].proven_marks
    }
    if became_floats:
        with_mark = columns_with(lambda text: text[1:-1] == ord(mark))
        suspect_columns |= became_floats & with_mark

    def reread(position: int) -> Cells:
        text = parse(dtype=TEXT, usecols=[position])[position]
        return Cells.of(lines, text.array)

    columns = []
    for position, values in table.items():
        if position not in missing_words:
            labels = _labels(lines, values, sample[position])
            columns.append(reread(position) if labels is None else labels)
        elif position in suspect_columns or not _are_short_numbers(values):
            columns.append(reread(position))
        else:
            # The stand-in proves the same decimal mark as the numbers that it stands for.
            stand_in = f"0{mark}5" if sample[position].proven_marks else "0"
            numbers = _with_stand_in(
                lines, values.to_numpy(), values.isna(), stand_in, missing_words[position]
            )
            numbers.reread = partial(reread, position)
            columns.append(numbers)

    # The careful path skips a space before a quote, and so would split the line differently.
    if any(column.raw.str.match(' +"').any() for column in columns):
        return None
    return columns


def _sample_decimal_mark(sample: list[Cells], sep: str) -> str:
    """Return the mark of the first column that proves one other than the separator, or "."."""
    for column in sample:
        if column.proven_marks - {sep}:
            return min(column.proven_marks)
    return "."


def _holds_plain_numbers(sample: Cells, mark: str) -> bool:
    """Whether a column's sample has only undecorated numbers, whose meaning is not in doubt."""
    number_or_missing = rf"-?\d+(?:[{mark}]\d+)?(?:e-\d+)?|NA|"
    if not sample.matches(number_or_missing).all():
        return False
    if not sample.is_numeric or sample.may_be_dotted_labels:
        return False
    return bool(sample.marks_proven_for_file) or not sample.matches(WITH_MARK).any()


def _are_short_numbers(values: pd.Series) -> bool:
    """Whether pandas found numbers, of at most 15 digits. Longer ones may be ids."""
    if values.dtype.kind not in "if":
        return False
    numbers = values.to_numpy()
    # Unlike min and max, fmin and fmax pass over NaN.
    return bool(-1e15 < np.fmin.reduce(numbers) <= np.fmax.reduce(numbers) < 1e15)


def _with_stand_in(
    lines: pd.Index, values: Values, is_blank: pd.Series, stand_in: str, blank_text: str
) -> Cells:
    """Make a column whose only distinct cells are a stand-in for the values, and the blank."""
    codes = is_blank.to_numpy(bool).view(np.int8)
    cells = [stand_in]
    if codes.any():
        cells.append(blank_text)
    return Cells(lines, codes, pd.Series(cells, dtype=TEXT), bulk=values)


def _labels(lines: pd.Index, values: pd.Series, sample: Cells) -> Cells | None:
    """Make a column from the text that pandas read, or return None if it is not all text."""
    is_categorical = isinstance(values.dtype, pd.CategoricalDtype)
    labels = values.cat.categories if is_categorical else values
    # pandas takes some of our words, such as 12E3, for numbers.
    if pd.api.types.infer_dtype(labels, skipna=False) != "string":
        return None
    if is_categorical:
        return Cells(lines, values.array.codes, pd.Series(labels, dtype=TEXT))

    # Clean ids need no examining, which saves finding the distinct ones among very many.
    for pattern in _id_patterns(sample):
        ids = values.astype(default_text_dtype())
        # A policy's rows tend to lie together, and each run of equal ids needs only one look.
        differs_from_previous = np.asarray(ids.array[1:] != ids.array[:-1])
        starts_run = np.concatenate([[True], differs_from_previous])
        if ids[starts_run].str.fullmatch(f"(?:{pattern})?").all():
            is_blank = ids == ""
            if is_blank.any():
                ids = ids.mask(is_blank)
            return _with_stand_in(lines, ids.array, is_blank, stand_in="ID0", blank_text="")
    return Cells.of(lines, values.array)


def _id_patterns(sample: Cells) -> list[str]:
    """List the patterns of ids that every filled cell of a column's sample matches."""
    is_filled = ~sample.matches("")
    all_words = sample.is_word[is_filled].all()
    padded_digits = not sample.is_word.any() and sample.matches(r"0\d+").any()
    # Very long ids must be examined, because a spreadsheet may have rounded them.
    if not (all_words or padded_digits) or sample.matches(r"\d{16,}").any():
        return []
    return [pattern for pattern in _ID_PATTERNS if sample.matches(pattern)[is_filled].all()]


def _marks_of_codes(text: Array, sep: str) -> Array:
    """Mark the bytes that show digits to be a code: the first 0 of 007, or the E of 12E3.

    ``text`` holds n bytes. The result has n - 2 entries, for all but the first and the last.
    """
    previous, current, following = text[:-2], text[1:-1], text[2:]
    # The bytes are unsigned, so those below "0" wrap around to large values.
    is_digit = text - ord("0") < 10
    after_digit = is_digit[:-2]
    before_digit = is_digit[2:]

    # Below "#" lie the line end, the tab, the space and the quote.
    starts_cell = (previous == ord(sep)) | (previous < ord("#"))
    is_leading_zero = (current == ord("0")) & before_digit & starts_cell

    # Setting the bit of value 32 turns a capital letter into its small one.
    is_e_after_digit = ((current | 32) == ord("e")) & after_digit
    if not is_e_after_digit.any():
        return is_leading_zero
    is_exponent = is_e_after_digit & (before_digit | (following == ord("+")))
    return is_leading_zero | is_exponent


def _columns_with(
    file: IO[bytes], sep: str, width: int, skip: int, mark_bytes: Callable[[Array], Array]
) -> set[int]:
    """Find the columns in which ``mark_bytes`` marks some byte, after the first ``skip`` lines.

    ``mark_bytes`` is a function like `_marks_of_codes`. If the lines differ in their numbers of
    cells, a byte's column is unknown, and all the ``width`` columns are returned.
    """
    columns: set[int] = set()
    with _reopened(file) as stream:
        for chunk in chunks(stream, skip):
            # The added line ends give each byte a neighbour on both sides.
            padded = np.frombuffer(b"\n" + chunk.rstrip(b"\r\n") + b"\n", np.uint8)
            is_marked = mark_bytes(padded)
            if not is_marked.any():
                continue

            text = padded[1:]
            ends_line = text == ord("\n")
            ends_cell = ends_line | (text == ord(sep))
            if b'"' in chunk:
                inside_quotes = np.logical_xor.accumulate(text == ord('"'))
                ends_cell &= ~inside_quotes
            cell_ends = np.flatnonzero(ends_cell)
            row_ends = cell_ends[width - 1 :: width]
            if not np.array_equal(row_ends, np.flatnonzero(ends_line)):
                return set(range(width))
            marked_cells = np.searchsorted(cell_ends, np.flatnonzero(is_marked))
            columns.update(np.unique(marked_cells % width))
    return columns


def _reopened(file: IO[bytes]) -> AbstractContextManager[IO[bytes]]:
    """Open a file on disk again, so that a thread can read it at its own position."""
    if isinstance(file, io.BufferedReader):
        return open(file.name, "rb")
    return nullcontext(file)
