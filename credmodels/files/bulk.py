"""The body of a large text file, converted by pandas wherever `Cells` would give the same."""

import io
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from functools import partial
from typing import IO, Any

import numpy as np
import pandas as pd

from credmodels._types import Array
from credmodels.files.cells import TEXT, Cells
from credmodels.files.decoding import chunks

#: Ids and dates in one case, which no tidying could change and no word for missing could be.
_IDS = ("[A-Z_/-]*[0-9][0-9A-Z_/-]*", "[a-z_/-]*[0-9][0-9a-z_/-]*")
#: Before 3.1, pandas misses a float's last digit unless told not to.
_EXACT = {} if pd.__version__.split(".")[:2] >= ["3", "1"] else {"float_precision": "round_trip"}


def read(
    parse: Callable[..., pd.DataFrame],
    file: IO[bytes],
    sep: str,
    lines: pd.Index,
    sample: list[Cells],
) -> list[Cells] | None:
    """The columns of these lines, which ``parse`` reads; None if they need the careful parser."""
    mark = next((min(each.marks) for each in sample if each.marks - {sep}), ".")
    # Each column of plain numbers, with its word for a missing one.
    plain = {
        at: "NA" * int(e.fits("NA").any()) for at, e in enumerate(sample) if _is_plain(e, mark)
    }
    # Few labels are read as categories. Text is quickest if pandas finds for itself that it is.
    kinds = {at: TEXT for at, each in enumerate(sample) if at not in plain and not each.words.any()}
    kinds |= {at: "category" for at, e in enumerate(sample) if e.words.any() and len(e.raw) < 50}
    scan = partial(_columns_with, file, sep, len(sample), lines[0] - 1)
    with ThreadPoolExecutor() as pool, warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.DtypeWarning)
        codes = pool.submit(scan, _codes)
        if not isinstance(file, io.BufferedReader):
            codes.result()  # It has one position, which the parser needs too.
        nulls = {at: [each] for at, each in plain.items()}
        table = parse(
            dtype=kinds, na_values=nulls, decimal=mark, skipinitialspace=sep == " ", **_EXACT
        )
    if len(table) != len(lines):
        return None
    odd = codes.result()
    # A blank turns whole numbers into floats, among which 1.000 would pass for 1.
    if whole := {at for at in plain if table[at].dtype.kind == "f" and not sample[at].marks}:
        odd |= whole & scan(lambda text, sep: text[1:-1] == ord(mark))

    def reread(at: int) -> Cells:
        return Cells.of(lines, parse(dtype=TEXT, usecols=[at])[at].array)

    found = []
    for at, values in table.items():
        if at not in plain:
            cells = _labels(lines, values, sample[at])
        elif at in odd or values.dtype.kind not in "if" or not _is_modest(values.to_numpy()):
            cells = None
        else:
            stand_in = f"0{mark}5" if sample[at].marks else "0"
            cells = _stand_in(lines, [stand_in, plain[at]], values.to_numpy(), values.isna())
            cells.reread = partial(reread, at)
        found.append(cells or reread(at))
    # The careful parser skips a space before a quote.
    return None if any(each.raw.str.match(' +"').any() for each in found) else found


def _is_plain(sample: Cells, mark: str) -> bool:
    if not sample.fits(rf"-?\d+(?:[{mark}]\d+)?(?:e-\d+)?|NA|").all() or not sample.numeric:
        return False
    return not sample.dotted and (bool(sample.evidence) or not sample.fits(".*[.,].*").any())


def _is_modest(values: Array) -> bool:
    """Longer numbers may be ids."""
    return bool(-1e15 < np.fmin.reduce(values) <= np.fmax.reduce(values) < 1e15)


def _stand_in(lines: pd.Index, cells: list[str], values: Any, blank: pd.Series) -> Cells:
    codes = blank.to_numpy(bool).view(np.int8)
    return Cells(lines, codes, pd.Series(cells[: 1 + codes.any()], dtype=TEXT), values)


def _labels(lines: pd.Index, values: pd.Series, sample: Cells) -> Cells | None:
    few = isinstance(values.dtype, pd.CategoricalDtype)
    # pandas takes some of our words, such as 12E3, for numbers.
    if pd.api.types.infer_dtype(values.cat.categories if few else values, False) != "string":
        return None
    if few:
        return Cells(lines, values.array.codes, pd.Series(values.cat.categories, dtype=TEXT))
    filled = ~sample.fits("")
    kinds = sample.words[filled].all() or not sample.words.any() and sample.fits(r"0\d+").any()
    for pattern in _IDS if kinds and not sample.fits(r"\d{16,}").any() else ():
        if not sample.fits(pattern)[filled].all():
            continue
        # A policy's rows tend to lie together, and each run needs one look.
        text = values.astype(pd.Series([""]).dtype)
        starts = np.r_[True, np.asarray(text.array[1:] != text.array[:-1])]
        if text[starts].str.fullmatch(f"(?:{pattern})?").all():
            blank = text == ""
            return _stand_in(
                lines, ["ID0", ""], (text.mask(blank) if blank.any() else text).array, blank
            )
    return Cells.of(lines, values.array)


def _codes(text: Array, sep: str) -> Array:
    """Where digits may be a code, as 007 or 12E3, among all the bytes but the first and last."""
    before, here, after = text[:-2], text[1:-1], text[2:]
    digit = text - ord("0") < 10
    # Below the hash lie the line end, the tab, the space and the quote.
    zero = (here == ord("0")) & digit[2:] & ((before == ord(sep)) | (before < ord("#")))
    exponent = (here | 32 == ord("e")) & digit[:-2]
    return zero | exponent & (digit[2:] | (after == ord("+"))) if exponent.any() else zero


def _columns_with(
    file: IO[bytes], sep: str, width: int, skip: int, find: Callable[[Array, str], Array]
) -> set[int]:
    """The columns in which ``find`` marks some byte; all, if the lines are uneven."""
    found: set[int] = set()
    with open(file.name, "rb") if isinstance(file, io.BufferedReader) else nullcontext(file) as own:
        for chunk in chunks(own, skip):
            text = np.frombuffer(b"\n" + chunk.rstrip(b"\r\n") + b"\n", np.uint8)
            if not (hits := find(text, sep)).any():
                continue
            text = text[1:]
            ends = (text == ord(sep)) | (text == ord("\n"))
            if b'"' in chunk:
                ends &= ~np.logical_xor.accumulate(text == ord('"'))
            ends, lines = np.flatnonzero(ends), np.flatnonzero(text == ord("\n"))
            if not np.array_equal(ends[width - 1 :: width], lines):
                return {*range(width)}
            found |= {*np.unique(np.searchsorted(ends, np.flatnonzero(hits)) % width)}
    return found
