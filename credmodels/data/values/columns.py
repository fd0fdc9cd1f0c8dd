"""Read single columns of a user's table.

The functions come in the order of that work:

1. `as_frame`, `column` and `align` find a column.
2. `plain` and `numbers` give it a dtype that is safe to compute with.
3. `encode` and `combine` turn labels into integer codes.
4. `check_role` and `unobserved` check the values of a *role*, such as the exposure or the limit.
5. `refuse` raises the error that names the bad rows, at any of these steps.
"""

import operator
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types
from pandas.api.extensions import ExtensionArray

from credmodels._types import Array, Column, Values
from credmodels.errors import DataError, listing, suggestion

#: The roles in which a zero means that the row was not observed.
VOLUMES = ("exposure", "weights", "freq_weights", "counts")
#: The usual remedy in an error about bad rows.
CORRECT = "Correct or drop those rows."

#: What pandas' ``infer_dtype`` calls a column of objects that are all numbers.
_NUMERIC_OBJECTS = ("integer", "floating", "mixed-integer-float", "decimal")
#: An error lists this many of the bad rows.
_ROWS_LISTED = 5
#: From this many rows, `encode` tries its shortcuts for text.
_LONG_TEXT_COLUMN = 50_000
#: A shortcut is first tried on this many rows, to see whether it applies.
_TRIAL_ROWS = 2000


def is_dask(data: object) -> bool:
    """Tell whether this is one of Dask's collections, without importing Dask."""
    return hasattr(type(data), "__dask_graph__") and hasattr(type(data), "npartitions")


def as_frame(data: Values) -> pd.DataFrame:
    """Make a DataFrame from a table, a mapping of columns, or one row as a mapping or Series."""
    if isinstance(data, pd.DataFrame):
        return data
    if is_dask(data):
        raise DataError("Only from_formula and predict take a Dask table. Call compute() on it.")
    if isinstance(data, pd.Series):
        return data.to_frame().T.infer_objects()
    if isinstance(data, Mapping) and data:
        is_one_row = all(np.ndim(value) == 0 for value in data.values())
        if is_one_row:
            return pd.DataFrame([data])
    if hasattr(data, "to_pandas"):
        return pd.DataFrame(to_pandas(data))
    try:
        if isinstance(data, Mapping):
            data = {name: _keep_integers(values) for name, values in data.items()}
        return pd.DataFrame(data)
    except (TypeError, ValueError) as error:
        raise DataError(f"The data must be a DataFrame or a dict of columns: {error}") from None


def to_pandas(value: Values) -> Values:
    """Convert a polars or Arrow table or column to pandas. Return anything else as it is."""
    if not hasattr(value, "to_pandas"):
        return value
    try:
        # By default a blank turns integers into floats, and long ids lose their last digits.
        return value.to_pandas(integer_object_nulls=True)
    except TypeError:
        return value.to_pandas()


def _keep_integers(values: Values) -> Values:
    """Convert a list of integers to an array, of objects if a blank would make them floats."""
    if not isinstance(values, list | tuple):
        return values
    if types.infer_dtype(values) not in ("integer", "integer-na"):
        return values
    if pd.isna(list(values)).any():
        return np.array(values, dtype=object)
    return np.array(values)


def column(frame: pd.DataFrame, name: Hashable) -> pd.Series:
    """Return the column called ``name``. Raise an error if there is none, or more than one."""
    if name not in frame.columns:
        raise DataError(f"The data has no column {name!r}. {suggestion(name, frame.columns)}")
    values = frame[name]
    if values.ndim > 1:
        raise DataError(f"The data has several columns called {name!r}. Rename all but one.")
    return values


def align(value: Column, role: str, frame: pd.DataFrame) -> pd.Series:
    """Return one value for each row of ``frame``, from a column name, Series, array or number.

    A Series is matched to the rows by its index, and an array by position.
    """
    if isinstance(value, str):
        return column(frame, value)
    if hasattr(value, "to_pandas"):
        # A polars or Arrow column has no index, so it is matched by position.
        value = to_pandas(value).to_numpy()
    if isinstance(value, pd.DataFrame) and value.shape[1] == 1:
        value = value.iloc[:, 0]
    if isinstance(value, pd.Series):
        return _match_by_index(value, role, frame.index)
    if np.ndim(value) == 0:
        return pd.Series(np.full(len(frame), value), index=frame.index)
    if np.ndim(value) == 2 and np.shape(value)[1] == 1:
        value = np.ravel(value)
    if np.shape(value) != (len(frame),):
        raise DataError(
            f"{role} has shape {np.shape(value)}, but the data has {len(frame):,} rows. "
            "Give one value a row, or a column name."
        )
    return pd.Series(_keep_integers(value), index=frame.index)


def _match_by_index(series: pd.Series, role: str, index: pd.Index) -> pd.Series:
    """Return the Series' values in the order of ``index``. It must have all those labels."""
    if series.index.equals(index):
        return series
    remedy = "Pass a column name, or an array to match by position."
    if not series.index.is_unique:
        raise DataError(f"{role} cannot be matched by index, as its labels repeat. {remedy}")
    positions = series.index.get_indexer(index)
    refuse(positions < 0, index, f"{role} is a Series whose index lacks the data's labels", remedy)
    return series.iloc[positions]


def plain(values: pd.Series) -> pd.Series:
    """Convert a column without missing values to the dtype that formulas expect.

    Truth values become NumPy's bool, and numbers become 64-bit integers or floats. Text, dates and
    categories stay as they are.
    """
    dtype = values.dtype
    if isinstance(dtype, pd.ArrowDtype):
        is_ordinary = dtype.kind in "biufmM" or dtype.type is str
        if not is_ordinary:
            return _plain_objects(values.astype(object))
    if types.is_object_dtype(dtype):
        return _plain_objects(values)
    if types.is_bool_dtype(dtype) and not isinstance(dtype, pd.CategoricalDtype):
        return values.astype(bool)
    if types.is_integer_dtype(dtype):
        return _widen_integers(values)
    if types.is_numeric_dtype(dtype) and dtype != np.float64:
        widened = values.astype(np.float64)
        is_single_precision = dtype.itemsize == 4
        if is_single_precision:
            return pd.Series(_as_written(widened.to_numpy()), widened.index)
        return widened
    return values


def _plain_objects(values: pd.Series) -> pd.Series:
    """Convert a column of Python objects, if they are all truth values or all numbers."""
    kind = types.infer_dtype(values)
    if kind == "boolean":
        return values.astype(bool)
    if kind not in _NUMERIC_OBJECTS:
        return values
    if kind == "decimal" and all(value == value.to_integral_value() for value in values):
        values = values.map(int, na_action="ignore").astype(object)

    numeric = pd.to_numeric(values)
    # Integers too long for 64 bits are ids, and stay whole.
    has_lost_digits = numeric.dtype.kind == "f" and types.infer_dtype(values) == "integer"
    if has_lost_digits or numeric.dtype == object:
        return values
    return plain(numeric)


def _widen_integers(values: pd.Series) -> pd.Series:
    """Convert integers to 64 bits. Narrow ones overflow silently in terms such as I(age**2)."""
    if values.dtype == np.int64:
        return values
    fits_signed = values.dtype.kind == "i" or values.empty or values.max() < 2**63
    return values.astype(np.int64 if fits_signed else np.uint64)


def _as_written(values: Array) -> Array:
    """Recover the decimals behind single-precision numbers: 0.7, where widening gives 0.699999988.

    A value is rounded to six or else seven significant digits, if that gives the same number in
    single precision. Single precision keeps every decimal of six digits, and most of seven.
    """
    recovered = values
    with np.errstate(all="ignore"):
        exponent = np.floor(np.log10(np.abs(values)))
        # Six digits come last, so that they prevail where both fit.
        for digits in (7, 6):
            # 10**22 is the largest power of ten that a float holds exactly.
            decimal_places = np.clip(digits - 1 - exponent, 0, 22)
            scale = 10.0**decimal_places
            rounded = np.rint(values * scale) / scale
            recovered = np.where(rounded.astype(np.float32) == values, rounded, recovered)
    return recovered


def numbers(values: Values, name: str, index: pd.Index) -> Array:
    """Convert a column to floats, with NaN for missing values. Refuse dates and other text."""
    series = values if isinstance(values, pd.Series) else pd.Series(values)
    if series.dtype.kind in "mM":
        raise DataError(f"{name} holds dates or durations. Convert it to a number, such as years.")
    if not types.is_numeric_dtype(series.dtype):
        parsed = pd.to_numeric(series.astype(object), errors="coerce")
        is_unreadable = (parsed.isna() & series.notna()).to_numpy()
        if is_unreadable.any():
            example = series[is_unreadable].iloc[0]
            problem = f"{name} must be numeric, but holds text such as {example!r}"
            refuse(is_unreadable, index, problem, "Correct those values.")
        series = parsed
    if series.dtype == np.float64:
        return series.to_numpy()
    return series.to_numpy(dtype=np.float64, na_value=np.nan)


def encode(values: Values, *, keep_order: bool = False) -> tuple[Array, pd.Index]:
    """Return each row's integer code (-1 where missing), and the sorted labels that occur.

    With ``keep_order``, the labels of a categorical column keep the order of its categories.
    """
    series = values if isinstance(values, pd.Series) else pd.Series(_keep_integers(values))
    if len(series) >= _LONG_TEXT_COLUMN and isinstance(series.dtype, pd.StringDtype):
        encoded = _encode_long_text(series)
        if encoded is not None:
            return encoded

    # These codes number the labels in the order in which they first occur.
    codes, labels = pd.factorize(series)
    if keep_order and isinstance(labels, pd.CategoricalIndex):
        order = np.argsort(labels.codes)
        labels = _plain_labels(labels)
    else:
        labels = _plain_labels(labels)
        if labels.is_monotonic_increasing:
            return codes, labels
        try:
            order = labels.argsort()
        except TypeError:
            # Labels of mixed types are sorted as text.
            order = labels.map(str).argsort()
    # The extra last entry is picked by the code -1, and keeps it -1.
    rank = np.full(len(order) + 1, -1)
    rank[order] = np.arange(len(order))
    return rank[codes], labels[order]


def _encode_long_text(series: pd.Series) -> tuple[Array, pd.Index] | None:
    """Encode a long column of text without hashing every row. Return None if no shortcut applies.

    Comparing neighbours is cheaper than hashing, and a policy's rows tend to be together.
    """
    text = series.array
    trial = text[:_TRIAL_ROWS]

    # If the labels come in runs, only the first row of each run needs encoding.
    if _differs_from_previous(trial).mean() <= 0.4:
        starts_run = np.concatenate([[True], _differs_from_previous(text)])
        run_starts = np.flatnonzero(starts_run)
        run_codes, labels = encode(series.iloc[run_starts])
        run_lengths = np.diff(run_starts, append=len(series))
        return np.repeat(run_codes, run_lengths), labels

    # If the labels strictly increase, they are distinct and sorted already.
    if _is_increasing(trial) and _is_increasing(text):
        return np.arange(len(text)), _plain_labels(pd.Index(text))

    # If the labels can be read as integers, only one row of each label needs encoding.
    keys = _as_integers(text)
    if keys is None:
        return None
    codes, example_rows = combine([keys], len(keys))
    if len(example_rows) == len(keys):
        return None
    ranks, labels = encode(series.iloc[example_rows])
    is_sorted_already = (np.diff(ranks) > 0).all()
    if is_sorted_already:
        return codes, labels
    return ranks[codes], labels


def _differs_from_previous(text: ExtensionArray) -> Array:
    """Mark each value, from the second on, that differs from the one before it."""
    return _compare_with_previous(text, operator.ne, if_missing=True)


def _is_increasing(text: ExtensionArray) -> bool:
    return bool(_compare_with_previous(text, operator.gt, if_missing=False).all())


def _compare_with_previous(
    text: ExtensionArray, compare: Callable[[Any, Any], Any], if_missing: bool
) -> Array:
    """Compare each value with the one before it; shape (rows - 1,)."""
    outcomes = pd.array(compare(text[1:], text[:-1]), copy=False)
    return outcomes.to_numpy(bool, na_value=if_missing)


def _as_integers(text: ExtensionArray) -> Array | None:
    """Give each text an integer, equal only for equal texts. Return None if that cannot be done.

    This suits Arrow's texts of one length, such as policy numbers, and is quicker than hashing.
    The bytes of a text are read as the digits of a number, with a separate base for each place::

        base[j]        = highest[j] - lowest[j] + 1
        place_value[j] = base[j + 1] * base[j + 2] * ...
        key            = Σ (byte[j] - lowest[j]) * place_value[j]
    """
    text_bytes = _byte_matrix(text)
    if text_bytes is None:
        return None
    lowest, highest = _column_extremes(text_bytes)
    bases = highest - lowest + 1.0
    # The sums are made in floats, which are exact up to 2**53, and a byte is below 256.
    if bases.prod() * 256 > 2**53:
        return None

    place_values = np.ones(len(bases))
    place_values[:-1] = np.cumprod(bases[:0:-1])[::-1]
    # A place that has the same byte in every text tells none apart.
    place_values[bases == 1] = 0
    smallest_key = lowest @ place_values

    keys = np.empty(len(text_bytes), dtype=np.int64)
    # The product converts the bytes to floats, so it is taken a block of rows at a time.
    block_size = 8192
    for start in range(0, len(keys), block_size):
        block = slice(start, start + block_size)
        keys[block] = text_bytes[block] @ place_values - smallest_key
    return keys


def _byte_matrix(text: ExtensionArray) -> Array | None:
    """View Arrow's texts as bytes, shape (rows, width).

    Return None unless all the texts are present and have the same width, of 1 to 32 bytes.
    """
    if text.dtype.storage == "python":
        return None
    chunks = text.__arrow_array__()
    if chunks.null_count:
        return None
    array = chunks.chunk(0) if chunks.num_chunks == 1 else chunks.combine_chunks()

    # Arrow keeps all the bytes in one buffer, and the boundaries between the texts in another.
    _, boundary_buffer, byte_buffer = array.buffers()
    boundary_dtype = np.int64 if str(array.type) == "large_string" else np.int32
    boundaries = np.frombuffer(boundary_buffer, boundary_dtype)
    boundaries = boundaries[array.offset : array.offset + len(text) + 1]
    width = int(boundaries[1] - boundaries[0])
    if not 0 < width <= 32 or (np.diff(boundaries) != width).any():
        return None
    all_bytes = np.frombuffer(byte_buffer, np.uint8)
    return all_bytes[boundaries[0] : boundaries[-1]].reshape(-1, width)


def _column_extremes(matrix: Array) -> tuple[Array, Array]:
    """Return the minimum and the maximum of each column of a tall, narrow matrix.

    NumPy reduces a few long rows far faster than many short ones, so the rows are first laid side
    by side, 512 at a time.
    """
    width = matrix.shape[1]
    n_folded = len(matrix) // 512 * 512
    folded = matrix[:n_folded].reshape(-1, 512 * width)
    minima = folded.min(axis=0).reshape(-1, width)
    maxima = folded.max(axis=0).reshape(-1, width)
    candidates = np.vstack([minima, maxima, matrix[n_folded:]])
    return candidates.min(axis=0), candidates.max(axis=0)


def _plain_labels(labels: pd.Index) -> pd.Index:
    """Give labels pandas' default dtype for their kind, whichever way they were stored."""
    has_numpy_dtype = isinstance(labels.dtype, np.dtype) and labels.dtype != object
    if has_numpy_dtype or labels.dtype == "str":
        return labels
    return as_labels(labels.tolist())


def as_labels(values: Values) -> pd.Index:
    """Make an index of these values, in which integers beside floats stay integers."""
    is_mixed = isinstance(values, list) and types.infer_dtype(values) == "mixed-integer-float"
    return pd.Index(values, dtype=object if is_mixed else None, tupleize_cols=False)


def is_mostly_distinct(values: Array) -> bool:
    """Tell whether a long column is so varied that looking for equal rows would not pay."""
    if len(values) < 20_000:
        return False
    step = len(values) // 10_000
    sample = values[::step]
    return len(pd.unique(sample)) > 0.9 * len(sample)


def combine(codes: Iterable[Array], rows: int) -> tuple[Array, Array]:
    """Number the distinct combinations of several columns of codes, none of them negative.

    Return the number of each row's combination, shape (rows,), and the position of one row that
    has each combination, shape (combinations,).
    """
    # A row's codes are the digits of one integer key, which is below `n_possible`.
    key = np.zeros(rows, dtype=np.int64)
    n_possible = 1
    for column_codes in codes:
        base = int(column_codes.max(initial=0)) + 1
        if n_possible * base >= 2**62:
            # The keys could overflow, so those that occur are renumbered from 0.
            key, distinct_keys = pd.factorize(key)
            n_possible = len(distinct_keys)
        key *= base
        key += column_codes
        n_possible *= base

    if n_possible <= 4 * rows:
        # A table of all the possible keys is small enough to take the place of hashing.
        occurs = np.zeros(n_possible, dtype=bool)
        occurs[key] = True
        # A key's new number is the count of the smaller keys that occur.
        key = (np.cumsum(occurs) - 1)[key]
        n_combinations = int(occurs.sum())
    else:
        key, distinct_keys = pd.factorize(key)
        n_combinations = len(distinct_keys)

    example_rows = np.empty(n_combinations, dtype=np.int64)
    example_rows[key] = np.arange(rows)
    return key, example_rows


def describe(role: str, value: Column) -> str:
    """Name a role in a message, with its column if it has one."""
    if isinstance(value, str):
        return f"{role} {value!r}"
    return role


def hint_for_blank(role: str) -> str:
    """Return a hint for the roles in which users leave a blank to mean that there is none."""
    value_for_none = {"limit": "inf", "deductible": "0"}
    if role not in value_for_none:
        return ""
    return f" A blank {role} is unknown: where there is none, write {value_for_none[role]}."


def check_role(role: str, values: Array, name: str, index: pd.Index) -> None:
    """Refuse values that make no sense as an exposure, a weight, a limit and so on."""
    # The extremes show whether a mask of the rows is needed at all.
    lowest = values.min(initial=1.0)
    highest = values.max(initial=1.0)
    if role == "limit":
        refuse(values <= 0, index, f"{name} is not positive", "Use inf for no limit.")
    elif np.isinf(lowest) or np.isinf(highest):
        refuse(np.isinf(values), index, f"{name} is infinite", CORRECT)
    if lowest < 0 and role in (*VOLUMES, "deductible"):
        refuse(values < 0, index, f"{name} is negative", CORRECT)
    if role == "manual":
        refuse(values <= 0, index, f"{name} is not positive", "Give those rows their manual rate.")
    if role == "counts":
        remedy = "Give the number of claims behind each amount."
        refuse(values != np.rint(values), index, f"{name} is not a whole number", remedy)


def unobserved(
    y: Array, columns: Mapping[str, Array], names: Mapping[str, str], index: pd.Index
) -> Array | None:
    """Mark the rows with zero exposure or weight. Return None if there are no such rows.

    A row that has claims but no exposure, or an amount but no claims, is refused. ``names`` holds
    the words for each role, and for the ``"response"``, in that error.
    """
    is_empty = None
    for role in VOLUMES:
        if role not in columns or columns[role].min(initial=1.0) != 0:
            continue
        is_zero = columns[role] == 0
        if role in ("exposure", "counts"):
            problem = f"{names[role]} is zero although {names['response']} is not,"
            remedy = f"Give those rows their true {role}, or drop them."
            refuse(is_zero & (np.abs(y) > 0), index, problem, remedy)
        is_empty = is_zero if is_empty is None else is_empty | is_zero
    return is_empty


class BadRows(NamedTuple):
    """The parts of an error about rows, kept so that those of several partitions can be added."""

    problem: str
    #: The number of bad rows.
    total: int
    #: The index labels of the first few.
    first: list[Any]
    remedy: str

    def error(self) -> DataError:
        """Make the error, which carries these parts as its attribute ``_rows``."""
        noun = "rows" if self.total > 1 else "row"
        examples = listing(self.first[:_ROWS_LISTED])
        if self.total > _ROWS_LISTED:
            examples += ", ..."
        error = DataError(f"{self.problem} in {self.total:,} {noun} ({examples}). {self.remedy}")
        error.__dict__["_rows"] = self
        return error


def refusal(bad: Array, index: pd.Index, problem: str, remedy: str) -> DataError:
    """Make the error that `refuse` raises."""
    labels = index[bad]
    return BadRows(problem, len(labels), list(labels[:_ROWS_LISTED]), remedy).error()


def refuse(bad: Array, index: pd.Index, problem: str, remedy: str) -> None:
    """Raise a DataError that names the first rows where ``bad`` is true, if there are any."""
    if bad.any():
        raise refusal(bad, index, problem, remedy)
