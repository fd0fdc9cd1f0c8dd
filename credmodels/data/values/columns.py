"""Single columns: finding them, cleaning their dtype, and refusing bad rows."""

import operator
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from credmodels._types import Array, Column, Values
from credmodels.errors import DataError, listing, suggestion

_NUMERIC_OBJECTS = ("integer", "floating", "mixed-integer-float", "decimal")


def is_dask(data: Any) -> bool:
    """Whether this is one of Dask's collections, without importing Dask."""
    return hasattr(type(data), "__dask_graph__") and hasattr(type(data), "npartitions")


def as_frame(data: Any) -> pd.DataFrame:
    """A DataFrame from a frame, a mapping of columns, or one row given as a mapping or Series."""
    if isinstance(data, pd.DataFrame):
        return data
    if is_dask(data):
        raise DataError("Only from_formula and predict take a Dask table. Call compute() on it.")
    if isinstance(data, pd.Series):
        return data.to_frame().T.infer_objects()
    if isinstance(data, Mapping) and data and all(np.ndim(v) == 0 for v in data.values()):
        return pd.DataFrame([data])
    if hasattr(data, "to_pandas"):
        return pd.DataFrame(to_pandas(data))
    try:
        if isinstance(data, Mapping):
            data = {name: _exact(values) for name, values in data.items()}
        return pd.DataFrame(data)
    except (TypeError, ValueError) as error:
        raise DataError(f"The data must be a DataFrame or a dict of columns: {error}") from None


def to_pandas(value: Any) -> Any:
    """A polars or Arrow table or column as pandas' own; anything else as it is."""
    if not hasattr(value, "to_pandas"):
        return value
    try:
        # By default a blank turns integers into floats, and long ids lose their last digits.
        return value.to_pandas(integer_object_nulls=True)
    except TypeError:
        return value.to_pandas()


def _exact(values: Any) -> Any:
    """A list whose integers would become floats beside a blank, as objects."""
    if isinstance(values, list | tuple) and types.infer_dtype(values) in ("integer", "integer-na"):
        return np.array(values, dtype=object if pd.isna(list(values)).any() else None)
    return values


def column(frame: pd.DataFrame, name: Any) -> pd.Series:
    """The one column called ``name``."""
    if name not in frame.columns:
        raise DataError(f"The data has no column {name!r}. {suggestion(name, frame.columns)}")
    values = frame[name]
    if values.ndim > 1:
        raise DataError(f"The data has several columns called {name!r}. Rename all but one.")
    return values


def align(value: Column, role: str, frame: pd.DataFrame) -> pd.Series:
    """One value for each row of ``frame``, from a name, Series, array or number."""
    if isinstance(value, str):
        return column(frame, value)
    if hasattr(value, "to_pandas"):
        # Such a column has no index, so it is matched by position.
        value = to_pandas(value).to_numpy()
    if isinstance(value, pd.DataFrame) and value.shape[1] == 1:
        value = value.iloc[:, 0]
    if isinstance(value, pd.Series):
        return value if value.index.equals(frame.index) else _match(value, role, frame.index)
    if np.ndim(value) == 0:
        return pd.Series(np.full(len(frame), value), index=frame.index)
    if np.ndim(value) == 2 and np.shape(value)[1] == 1:
        value = np.ravel(value)
    if np.shape(value) != (len(frame),):
        raise DataError(
            f"{role} has shape {np.shape(value)}, but the data has {len(frame):,} rows. "
            "Give one value a row, or a column name."
        )
    return pd.Series(_exact(value), index=frame.index)


def _match(value: pd.Series, role: str, index: pd.Index) -> pd.Series:
    remedy = "Pass a column name, or an array to match by position."
    if not value.index.is_unique:
        raise DataError(f"{role} cannot be matched by index, as its labels repeat. {remedy}")
    where = value.index.get_indexer(index)
    refuse(where < 0, index, f"{role} is a Series whose index lacks the data's labels", remedy)
    return value.iloc[where]


def refuse(bad: Array, index: pd.Index, problem: str, remedy: str) -> None:
    """Raise a DataError naming the first rows where ``bad`` is true, if there are any."""
    if bad.any():
        raise refusal(bad, index, problem, remedy)


class BadRows(NamedTuple):
    """A refusal in parts, so that those of several partitions can be added up."""

    problem: str
    total: int
    first: list[Any]
    remedy: str

    def error(self) -> DataError:
        rows = f"{self.total:,} row{'s' * (self.total > 1)}"
        listed = listing(self.first[:5]) + ", ..." * (self.total > 5)
        error = DataError(f"{self.problem} in {rows} ({listed}). {self.remedy}")
        error.__dict__["_rows"] = self
        return error


def refusal(bad: Array, index: pd.Index, problem: str, remedy: str) -> DataError:
    """The error that `refuse` raises."""
    rows = index[bad]
    return BadRows(problem, len(rows), list(rows[:5]), remedy).error()


def plain(values: pd.Series) -> pd.Series:
    """A column without missing values, in the dtype that formulas expect."""
    dtype = values.dtype
    if isinstance(dtype, pd.ArrowDtype) and not (dtype.kind in "biufmM" or dtype.type is str):
        values, dtype = values.astype(object), np.dtype(object)
    if types.is_object_dtype(dtype):
        kind = types.infer_dtype(values)
        if kind == "boolean":
            return values.astype(bool)
        if kind == "decimal" and all(each == each.to_integral_value() for each in values):
            values = values.map(int, na_action="ignore").astype(object)
        numeric = pd.to_numeric(values) if kind in _NUMERIC_OBJECTS else values
        # Integers too long for 64 bits are ids, and stay whole.
        lossy = numeric.dtype.kind == "f" and types.infer_dtype(values) == "integer"
        return values if lossy or numeric.dtype == object else plain(numeric)
    if types.is_bool_dtype(dtype) and not isinstance(dtype, pd.CategoricalDtype):
        return values.astype(bool)
    if types.is_integer_dtype(dtype):
        # Narrow integers overflow silently in expressions such as I(age**2).
        fits = dtype.kind == "i" or values.empty or values.max() < 2**63
        return values if dtype == np.int64 else values.astype(np.int64 if fits else np.uint64)
    if types.is_numeric_dtype(dtype) and dtype != np.float64:
        wide = values.astype(np.float64)
        return pd.Series(_as_written(wide.to_numpy()), wide.index) if dtype.itemsize == 4 else wide
    return values


def _as_written(values: Array) -> Array:
    """The decimals behind single-precision numbers: 0.7, where widening gives 0.699999988."""
    found = values
    with np.errstate(all="ignore"):
        lead = np.floor(np.log10(np.abs(values)))
        # Single precision keeps every decimal of six digits, and most of seven.
        for digits in (7, 6):
            unit = 10.0 ** np.clip(digits - 1 - lead, 0, 22)
            short = np.rint(values * unit) / unit
            found = np.where(short.astype(np.float32) == values, short, found)
    return found


def numbers(values: Values, name: str, index: pd.Index) -> Array:
    """A column as floats, with NaN for missing values."""
    series = values if isinstance(values, pd.Series) else pd.Series(values)
    if series.dtype.kind in "mM":
        raise DataError(f"{name} holds dates or durations. Convert it to a number, such as years.")
    if not types.is_numeric_dtype(series.dtype):
        parsed = pd.to_numeric(series.astype(object), errors="coerce")
        text = (parsed.isna() & series.notna()).to_numpy()
        if text.any():
            problem = f"{name} must be numeric, but holds text such as {series[text].iloc[0]!r}"
            refuse(text, index, problem, "Correct those values.")
        series = parsed
    if series.dtype == np.float64:
        return series.to_numpy()
    return series.to_numpy(dtype=np.float64, na_value=np.nan)


def encode(values: Values, *, keep_order: bool = False) -> tuple[Array, pd.Index]:
    """Integer codes (-1 where missing) and the sorted labels that occur.

    With ``keep_order``, a categorical keeps the order of its categories.
    """
    series = values if isinstance(values, pd.Series) else pd.Series(_exact(values))
    # Comparing neighbours is cheaper than hashing, and a policy's rows tend to be together.
    if len(series) >= 50_000 and isinstance(series.dtype, pd.StringDtype):
        text = series.array
        if _steps(text[:2000], operator.ne, True).mean() <= 0.4:
            starts = np.flatnonzero(np.r_[True, _steps(text, operator.ne, True)])
            codes, labels = encode(series.iloc[starts])
            return np.repeat(codes, np.diff(starts, append=len(series))), labels
        if all(_steps(part, operator.gt, False).all() for part in (text[:2000], text)):
            return np.arange(len(text)), plain_labels(pd.Index(text))
        if (keys := _as_integers(text)) is not None:
            codes, example = combine([keys], len(keys))
            if len(example) < len(keys):
                ranks, labels = encode(series.iloc[example])
                return codes if (np.diff(ranks) > 0).all() else ranks[codes], labels
    codes, labels = pd.factorize(series)
    if isinstance(labels, pd.CategoricalIndex) and keep_order:
        order = np.argsort(labels.codes)
        labels = plain_labels(labels)
    else:
        labels = plain_labels(labels)
        if labels.is_monotonic_increasing:
            return codes, labels
        try:
            order = labels.argsort()
        except TypeError:
            order = labels.map(str).argsort()
    rank = np.full(len(order) + 1, -1)
    rank[order] = np.arange(len(order))
    return rank[codes], labels[order]


def _as_integers(text: Any) -> Array | None:
    """Arrow's texts of one length, as policy numbers are, read as digits: quicker than hashing."""
    if text.dtype.storage == "python" or (column := text.__arrow_array__()).null_count:
        return None
    column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    _, offsets, data = column.buffers()
    ends = np.frombuffer(offsets, np.int64 if str(column.type) == "large_string" else np.int32)
    ends = ends[column.offset :][: len(text) + 1]
    width = int(ends[1] - ends[0])
    if not 0 < width <= 32 or (np.diff(ends) != width).any():
        return None
    digits = np.frombuffer(data, np.uint8)[ends[0] : ends[-1]].reshape(-1, width)
    # NumPy reduces a few long rows far faster than many short ones.
    whole = len(digits) // 512 * 512
    long = digits[:whole].reshape(-1, 512 * width)
    seen = np.vstack([*np.reshape([long.min(0), long.max(0)], (2, -1, width)), digits[whole:]])
    low, bases = seen.min(axis=0), np.ptp(seen, axis=0) + 1.0
    if bases.prod() * 256 > 2**53:
        return None
    values = np.r_[np.cumprod(bases[:0:-1])[::-1], 1] * (bases > 1)
    keys = np.empty(len(digits), dtype=np.int64)
    for start in range(0, len(keys), 8192):
        keys[start : start + 8192] = digits[start : start + 8192] @ values - low @ values
    return keys


def _steps(text: Any, compare: Callable[[Any, Any], Any], missing: bool) -> Array:
    """Compare each value with the one before it."""
    return pd.array(compare(text[1:], text[:-1]), copy=False).to_numpy(bool, na_value=missing)


def plain_labels(labels: pd.Index) -> pd.Index:
    """Labels in pandas' default dtype for their kind, whichever way they were stored."""
    if isinstance(labels.dtype, np.dtype) and labels.dtype != object or labels.dtype == "str":
        return labels
    return as_labels(labels.tolist())


def as_labels(values: Any) -> pd.Index:
    """An index of these values. Integers beside floats stay whole."""
    mixed = isinstance(values, list) and types.infer_dtype(values) == "mixed-integer-float"
    return pd.Index(values, dtype=object if mixed else None, tupleize_cols=False)


def rarely_repeats(values: Array) -> bool:
    """Whether a long column is so varied that looking for equal rows would not pay."""
    sample = values[:: max(len(values) // 10_000, 1)]
    return len(values) >= 20_000 and len(pd.unique(sample)) > 0.9 * len(sample)


def combine(codes: Iterable[Array], rows: int) -> tuple[Array, Array]:
    """Number the distinct combinations of codes. Also gives one row that shows each."""
    key, span = np.zeros(rows, dtype=np.int64), 1
    for each in codes:
        size = int(each.max(initial=0)) + 1
        if span * size >= 2**62:
            key, seen = pd.factorize(key)
            span = len(seen)
        key *= size
        key += each
        span *= size
    if span <= 4 * rows:
        used = np.zeros(span, dtype=bool)
        used[key] = True
        key, count = (np.cumsum(used) - 1)[key], int(used.sum())
    else:
        key, seen = pd.factorize(key)
        count = len(seen)
    example = np.empty(count, dtype=np.int64)
    example[key] = np.arange(rows)
    return key, example


# What each kind of column may hold.

#: Roles in which a zero means that the row was not observed.
VOLUMES = ("exposure", "weights", "freq_weights", "counts")
CORRECT = "Correct or drop those rows."


def describe(role: str, value: Column) -> str:
    """A role in a message, with its column if it has one."""
    return f"{role} {value!r}" if isinstance(value, str) else role


def if_blank(role: str) -> str:
    """What to write for a blank that usually means that there is none."""
    value = {"limit": "inf", "deductible": "0"}.get(role)
    return f" A blank {role} is unknown: where there is none, write {value}." if value else ""


def check_role(role: str, values: Array, name: str, index: pd.Index) -> None:
    """Refuse values that make no sense as an exposure, weight, limit and so on."""
    low, high = values.min(initial=1.0), values.max(initial=1.0)
    if role == "limit":
        refuse(values <= 0, index, f"{name} is not positive", "Use inf for no limit.")
    elif np.isinf(low) or np.isinf(high):
        refuse(np.isinf(values), index, f"{name} is infinite", CORRECT)
    if low < 0 and role in (*VOLUMES, "deductible"):
        refuse(values < 0, index, f"{name} is negative", CORRECT)
    if role == "manual":
        refuse(values <= 0, index, f"{name} is not positive", "Give those rows their manual rate.")
    if role == "counts":
        refuse(
            values != np.rint(values),
            index,
            f"{name} is not a whole number",
            "Give the number of claims behind each amount.",
        )


def unobserved(
    y: Array, columns: Mapping[str, Array], names: Mapping[str, str], index: pd.Index
) -> Array | None:
    """The rows with no exposure or weight, if any. Claims without exposure are refused."""
    empty = None
    for role in VOLUMES:
        if role in columns and columns[role].min(initial=1.0) == 0:
            zero = columns[role] == 0
            if role in ("exposure", "counts"):
                problem = f"{names[role]} is zero although {names['response']} is not,"
                remedy = f"Give those rows their true {role}, or drop them."
                refuse(zero & (np.abs(y) > 0), index, problem, remedy)
            empty = zero if empty is None else empty | zero
    return empty
