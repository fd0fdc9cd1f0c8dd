"""One expression of a formula, such as ``C(age)`` or ``center(x)``, evaluated by patsy.

A `Factor` first *learns* from the fitted rows: its levels, the types of its columns, and the state
of its transforms. It is then *applied* to new rows, and gives them exactly the values that they
would have had among the fitted rows, or else refuses.

Throughout, ``data`` holds columns by name, and ``index`` holds the rows' labels for error messages.
A *raw* value is whatever the expression returns. A factor's *values* are the codes of its levels,
of shape (rows,), or its numbers, of shape (rows, columns).
"""

from __future__ import annotations

import ast
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from credmodels._types import Array, State, Values
from credmodels.data.formula.expressions import (
    BUILTINS,
    calls_methods,
    can_overflow,
    check_carets,
    hoist_scopes,
    names_allowed_missing,
    parse,
)
from credmodels.data.formula.transforms import (
    ArgumentHook,
    clip_splines,
    for_used_levels,
    learn_through_hook,
    learnt_state,
    limit_splines,
)
from credmodels.data.values.columns import as_labels, combine, encode, numbers, plain, refuse
from credmodels.data.values.labels import FLOAT_LIMIT, match
from credmodels.data.values.periods import read_times
from credmodels.data.values.schema import ColumnType, refuse_unseen
from credmodels.errors import DataError

#: What patsy's ``C`` returns: a box that holds the ``data``, and any ``contrast`` and ``levels``.
_CategoricalBox = type(patsy.builtins.C([]))
#: A file's spelling of these types does not match their values, so they are always converted.
_ALWAYS_CONVERTED = ("boolean", "duration")
#: The most labels of one column for which a partition gives a representative row.
_MAX_REPRESENTED_LABELS = 20_000
#: The most rows that are recorded to show whether the caller's function has changed.
_MAX_RECORDED_ROWS = 2000
Columns = Mapping[str, pd.Series]


@dataclass
class Factor:
    """An expression, with all that it learnt from the fitted rows."""

    code: str
    #: The columns of the data that the expression reads.
    columns: list[str]
    #: The caller's functions, and copies of the caller's constants, that the expression uses.
    namespace: dict[str, Any] = field(default_factory=dict)
    #: The state of each stateful transform, such as the mean inside ``center``.
    memory: list[State] = field(default_factory=list)
    #: None for a numeric factor.
    levels: list[Any] | None = None
    #: False if a row's value depends on the other rows, as in ``I(x - x.mean())``.
    rowwise: bool = True
    #: The type that each column had in the fitted rows.
    schema: dict[str, ColumnType] = field(default_factory=dict)
    #: Some fitted rows and their values, which show if a function has changed since. Never saved.
    recorded_outputs: tuple[Columns, Array] | None = field(default=None, repr=False, compare=False)
    #: While a Dask table is learnt, this says what each stateful transform is shown. Never saved.
    shown: ArgumentHook | None = field(default=None, repr=False, compare=False)

    # What kind of expression this is.

    @property
    def is_column(self) -> bool:
        """Whether this is one column as it stands, or ``C`` or ``latest`` of one column."""
        if len(self.columns) != 1:
            return False
        code = self.code
        if self.is_latest:
            code = code.replace("latest", "C", 1)
        name = self.columns[0]
        for spelling in (name, f'Q("{name}")', f"Q('{name}')"):
            if code in (spelling, f"C({spelling})") or code.startswith(f"C({spelling}, "):
                return True
        return False

    @property
    def is_latest(self) -> bool:
        """Whether this is ``latest`` of some periods, the last of which is its last level."""
        if not self.code.startswith("latest("):
            return False
        tree = parse(self.code)
        is_one_call = isinstance(tree, ast.Call) and isinstance(tree.func, ast.Name)
        # The caller may have a function of the same name.
        return is_one_call and "latest" not in self.namespace

    @property
    def needs_seen_levels(self) -> bool:
        """Whether this has levels, each with a coefficient that rests on its own rows alone."""
        return self.levels is not None

    @property
    def needs(self) -> list[str]:
        """The columns that must have a value in a row."""
        if self._is_bare_column:
            return list(self.columns)
        may_be_missing = names_allowed_missing(self.code)
        return [name for name in self.columns if name not in may_be_missing]

    @property
    def _is_bare_column(self) -> bool:
        """Whether the code is just a column's name, which need not be valid Python."""
        return self.columns == [self.code]

    @property
    def _uses_callers_code(self) -> bool:
        """Whether the caller's own code takes part, which no copy can freeze."""
        return any(map(_is_callers_code, self.namespace.values()))

    # Learning from the fitted rows.

    def learn(self, data: Columns, index: pd.Index) -> tuple[Array, Any]:
        """Evaluate on the fitted rows. Return the values, and any contrast that the code names."""
        raw = self._learn_raw(data)
        if _is_numeric(raw):
            values = self._as_numbers(raw, index)
            contrast = None
        else:
            values, contrast = self._learn_levels(raw, index)
        self._learn_reusability(data, index, values)
        return values, contrast

    def distinct(self, data: Columns, index: pd.Index) -> list[Array]:
        """Return the positions of rows that show each level, and each column's labels or extremes.

        These are the factor's share of the representative rows of a Dask table's partition.
        """
        raw = self._learn_raw(data)
        columns = [data[name] for name in self.columns]
        kind = getattr(getattr(raw, "dtype", None), "kind", "f")
        if not isinstance(raw, _CategoricalBox) and kind in "iuf":
            # This is called only to refuse bad rows.
            self._as_numbers(raw, index)
        elif not self._is_bare_column:
            codes, _ = self._as_codes(raw, index)
            columns.append(pd.Series(pd.Categorical(codes)))
        return [_representative_positions(column) for column in columns]

    def _learn_raw(self, data: Columns) -> Values:
        """Learn the columns' types and the transforms' state, and return the raw value."""
        data = {name: data[name] for name in self.columns}
        self.schema = {
            name: ColumnType.of(values, with_labels=not self.is_column)
            for name, values in data.items()
        }
        if not self._is_bare_column:
            check_carets(self.code, data)
        return self.evaluate(data, learning=True)

    def _learn_levels(self, raw: Values, index: pd.Index) -> tuple[Array, Any]:
        """Learn the levels that have rows. Return each row's code, and any contrast."""
        kind = getattr(raw, "dtype", np.dtype(int)).kind
        if kind in "mM":
            what = "dates" if kind == "M" else "durations"
            raise DataError(f"{self.code} holds {what}. Use a number, or C({self.code}).")
        codes, labels = self._as_codes(raw, index)
        self.levels = labels.tolist()
        if not isinstance(raw, _CategoricalBox):
            return codes, None

        if self.is_latest:
            # The periods are put in order of time, and the latest is the reference level.
            order = np.argsort(self._times(self.levels))
            self.levels = [self.levels[position] for position in order]
            new_codes = np.argsort(order)
            return new_codes[codes], patsy.Treatment(self.levels[-1])

        # The user may have declared levels that have no rows, in C() or in the column's dtype.
        if raw.levels is not None:
            declared = pd.Index(raw.levels).tolist()
            self.levels = [level for level in declared if level in labels]
            codes = self._match_levels(codes, labels, index)
        elif _is_categorical(raw.data):
            declared = raw.data.dtype.categories.tolist()
        else:
            declared = self.levels
        if raw.contrast is None:
            return codes, None
        return codes, for_used_levels(raw.contrast, declared, self.levels, self.code)

    def _learn_reusability(self, data: Columns, index: pd.Index, values: Array) -> None:
        """Learn what `_check_reusable` needs, given the ``values`` of all the fitted rows.

        A few rows are evaluated alone, to see whether the other rows matter to them.
        """
        if self.is_column:
            return
        first_output = pd.Series(values.reshape(len(values), -1)[:, 0])
        inputs = {name: data[name] for name in self.columns}
        for rows in _extreme_rows([first_output, *inputs.values()]):
            self.rowwise = self._reproduces(_take_rows(inputs, rows), values[rows])
            if not self.rowwise:
                return
        if self._uses_callers_code:
            # One row for each of the first distinct inputs, so that a rare label is among them.
            rows = np.flatnonzero(~pd.DataFrame(inputs).duplicated())[:_MAX_RECORDED_ROWS]
            self.recorded_outputs = _take_rows(inputs, rows), values[rows]

    # Applying what was learnt.

    def apply(self, data: Columns, index: pd.Index) -> Array:
        """Return the values of new rows, evaluated exactly as the fitted rows were."""
        self._check_reusable()
        return self._values(self._with_fitted_types(data, index), index, aloud=True)

    def respond(self, data: Columns, index: pd.Index, *, learning: bool) -> Array:
        """Evaluate as a response. Return one number for each row, which may be an invalid one."""
        if learning:
            raw = self._learn_raw(data)
        else:
            self._check_reusable()
            if not self.is_column:
                data = self._with_fitted_types(data, index)
            raw = self.evaluate(data)
        if np.shape(raw) != (len(index),):
            raise DataError(f"The response {self.code} must be one number a row.")
        y = numbers(raw, self.code, index).copy()
        if learning and len(y) and np.isfinite(y).all():
            self._learn_reusability(data, index, y[:, None])
        return y

    def _check_reusable(self) -> None:
        """Refuse an expression that would not mean on new rows what it meant on the fitted ones."""
        if not self.rowwise:
            raise DataError(
                f"{self.code} depends on all the rows at once, so it would mean something else "
                "on new data. Use center() or standardize(), or store it as a column, and refit."
            )
        if self.recorded_outputs is not None and not self._reproduces(*self.recorded_outputs):
            raise DataError(
                f"{self.code} no longer gives the values that it was fitted with: its function, or "
                "something that it reads, has changed. Undo that change, or refit."
            )

    def _reproduces(self, data: Columns, expected: Array) -> bool:
        """Tell whether these rows, evaluated by themselves, have the ``expected`` values."""
        try:
            values = self._values(data, pd.RangeIndex(len(expected)))
        except DataError:
            return False
        if values.shape != expected.shape:
            return False
        return np.allclose(values, expected, rtol=1e-9, atol=1e-12)

    def _with_fitted_types(self, data: Columns, index: pd.Index) -> Columns:
        """Return the expression's columns, converted to the types that they were fitted with."""
        # A column of levels needs no conversion, as its labels are matched to the levels.
        holds_levels = self.is_column and self.levels is not None
        converted = {}
        for name in self.columns:
            fitted_type = self.schema.get(name)
            if fitted_type is None or (holds_levels and fitted_type.kind not in _ALWAYS_CONVERTED):
                converted[name] = data[name]
            else:
                converted[name] = fitted_type.convert(data[name], name, index)
        return converted

    def _values(self, data: Columns, index: pd.Index, aloud: bool = False) -> Array:
        """Evaluate, and return numbers or the codes of the fitted levels."""
        raw = self.evaluate(data, aloud=aloud)
        if self.levels is None:
            return self._as_numbers(raw, index)
        codes, labels = self._as_codes(raw, index)
        return self._match_levels(codes, labels, index)

    # Evaluating the expression.

    def evaluate(self, data: Columns, *, learning: bool = False, aloud: bool = False) -> Values:
        """Return the expression's raw value, in floats wherever integers would overflow.

        With ``learning``, the stateful transforms learn from these rows. With ``aloud``, rows
        beyond the ends of a spline cause a warning.
        """
        if self._is_bare_column:
            return data[self.code]
        data = {name: data[name] for name in self.columns}
        integer_columns = [name for name, values in data.items() if _holds_small_integers(values)]
        if not integer_columns or not can_overflow(self.code):
            return self._run(data, learning, aloud)

        # Evaluate in floats and in integers. The integers' result stands if they did not overflow.
        try:
            in_floats = self._run(_cast(data, integer_columns, float), learning, aloud)
        except DataError:
            return self._run(data, learning, aloud)
        memory_in_floats = self.memory
        with suppress(DataError):
            in_integers = self._run(data, learning)
            if _agree(in_integers, in_floats):
                return in_integers
            # The results may differ because other code cares for the type, as str() does.
            # Python's own integers cannot overflow, so they show whether that is the cause.
            if self._uses_callers_code or calls_methods(self.code):
                in_python_integers = self._run(_cast(data, integer_columns, object), learning=False)
                if _agree(in_integers, in_python_integers):
                    return in_integers
        self.memory = memory_in_floats
        return in_floats

    def _run(self, data: Columns, learning: bool, aloud: bool = False) -> Values:
        """Have patsy evaluate the expression once, on the columns as they are."""
        code, hoisted_functions = hoist_scopes(self.code)
        patsy_factor = patsy.EvalFactor(code)
        state: State = {}
        try:
            with np.errstate(all="ignore"):
                environment = patsy.EvalEnvironment([hoisted_functions, self.namespace, BUILTINS])
                # This call also puts new transforms, which have learnt nothing, into the state.
                passes = patsy_factor.memorize_passes_needed(state, environment)
                transforms = list(state["transforms"].values())
                if learning:
                    if self.shown:
                        learn_through_hook(state, self.shown, self.code, passes)
                    limit_splines(state, transforms)
                    for pass_number in range(passes):
                        patsy_factor.memorize_chunk(state, pass_number, data)
                        patsy_factor.memorize_finish(state, pass_number)
                    self.memory = [learnt_state(transform) for transform in transforms]
                for transform, memory in zip(transforms, self.memory, strict=True):
                    vars(transform).update(memory)
                if not learning:
                    clip_splines(state, self.code if aloud else None)
                return patsy_factor.eval(state, data)
        except (patsy.PatsyError, TypeError, ValueError) as error:
            reason = str(error.__cause__ or error).splitlines()[0]
            raise DataError(f"Cannot evaluate {self.code}: {reason}") from error

    # From a raw value to numbers or codes.

    def _as_numbers(self, raw: Values, index: pd.Index) -> Array:
        """Return a raw value as finite numbers, of shape (rows, columns)."""
        try:
            values = np.asarray(raw, dtype=float)
        except (TypeError, ValueError):
            raise DataError(f"{self.code} was fitted as a number, but holds text.") from None
        self._check_length(values, index)
        if values.ndim != 2:
            values = values[:, None]
        bad = ~np.isfinite(values).all(axis=1)
        refuse(bad, index, f"{self.code} is infinite or undefined", "Correct or drop those rows.")
        return values

    def _as_codes(self, raw: Values, index: pd.Index) -> tuple[Array, pd.Index]:
        """Return each row's code among the labels that occur in a raw value, and those labels."""
        values = _unboxed(raw)
        self._check_length(values, index)
        codes, labels = encode(plain(pd.Series(values)), keep_order=True)
        refuse(codes < 0, index, f"{self.code} is undefined", "Correct or drop those rows.")
        smallest_signed_type = np.min_scalar_type(-len(labels) - 1)
        return codes.astype(smallest_signed_type), labels

    def _match_levels(self, codes: Array, labels: pd.Index, index: pd.Index) -> Array:
        """Turn codes among ``labels`` into codes among the fitted levels, and refuse new labels."""
        levels = self.levels or []
        # Each label's position among the levels is negative if the label is new.
        positions = match(as_labels(levels), labels).same.astype(np.int32)
        is_new = positions < 0
        if self.is_latest and is_new.any():
            # A period after the last fitted one takes that one's level.
            last_level = len(levels) - 1
            times = self._times([*levels, *labels])
            is_later = times[len(levels) :] > times[last_level]
            positions[is_new & is_later] = last_level
        refuse_unseen(positions, codes, labels, levels, self.code, index)
        return positions[codes]

    def _times(self, periods: list[Any]) -> Array:
        """Return the labels of periods as numbers that increase with time."""
        times, _ = read_times(pd.Series(periods), self.code, pd.RangeIndex(len(periods)), None)
        return times

    def _check_length(self, values: Values, index: pd.Index) -> None:
        if np.shape(values)[:1] != (len(index),):
            raise DataError(f"{self.code} does not give one value for each row of the data.")


def _is_callers_code(value: object) -> bool:
    """Tell whether a value is a function or a module from outside NumPy, pandas and patsy."""
    is_code = callable(value) or isinstance(value, ModuleType)
    if not is_code or isinstance(value, np.ufunc):
        return False
    # A function names its module in __module__, and a module names itself in __name__.
    module = getattr(value, "__module__", getattr(value, "__name__", ""))
    return not str(module).startswith(("numpy", "pandas", "patsy"))


def _representative_positions(column: pd.Series) -> Array:
    """Return the rows of a column's extremes and of any first gap, or a row for each label."""
    if column.dtype.kind in "iufmM" and column.notna().any():
        return np.array([column.argmin(), column.argmax(), column.isna().argmax()])
    codes, _ = pd.factorize(column)
    # A missing value has the code -1, and counts as a label here.
    _, example_rows = combine([codes + 1], len(column))
    return example_rows[:_MAX_REPRESENTED_LABELS]


def _extreme_rows(columns: list[pd.Series]) -> Iterator[Array]:
    """Yield small sets of rows in which one of these columns is at its least or its greatest.

    If an expression uses a mean, a quantile or a rank, that shows in the rows at either extreme of
    its result or of an input, or in the rows where an input is missing.
    """
    for column in columns:
        is_missing = column.isna().to_numpy()
        if is_missing.any():
            yield _at_most_fifty(is_missing)
        if column.dtype.kind in "biuf":
            keys = column.to_numpy()
        else:
            keys, _ = pd.factorize(column)
        keys = np.nan_to_num(keys)
        lowest = _at_most_fifty(keys == keys.min())
        highest = _at_most_fifty(keys == keys.max())
        for rows, opposite in ((lowest, highest), (highest, lowest)):
            yield rows[-1:]
            if len(rows) > 1:
                yield rows
            # A quantile that is tied with an extreme moves only beside rows from the other end.
            yield np.union1d(rows[-1:], opposite)


def _at_most_fifty(mask: Array) -> Array:
    """Return the positions of evenly spaced rows among those that a mask picks."""
    rows = np.flatnonzero(mask)
    return rows[:: 1 + len(rows) // 50]


def _take_rows(data: Columns, rows: Array) -> Columns:
    return {name: values.iloc[rows] for name, values in data.items()}


def _holds_small_integers(column: pd.Series) -> bool:
    """Tell whether a column holds integers, all of which a float represents exactly."""
    return column.dtype.kind in "iu" and not (column.abs() >= FLOAT_LIMIT).any()


def _cast(data: Columns, names: list[str], dtype: type) -> Columns:
    """Return the columns, with those in ``names`` converted to ``dtype``."""
    converted = {name: data[name].astype(dtype) for name in names}
    return {**data, **converted}


def _agree(first_raw: Values, second_raw: Values) -> bool:
    """Tell whether two raw values are equal, apart from the rounding error of numbers."""
    first = np.asarray(_unboxed(first_raw))
    second = np.asarray(_unboxed(second_raw))
    if first.shape != second.shape:
        return False
    if first.dtype.kind in "iuf" and second.dtype.kind in "iuf":
        return np.allclose(first, second, rtol=1e-12, atol=0, equal_nan=True)
    return pd.Series(first.ravel(), dtype=object).equals(pd.Series(second.ravel(), dtype=object))


def _unboxed(raw: Values) -> Values:
    """Return the data inside ``C(...)``, or any other raw value as it is."""
    if isinstance(raw, _CategoricalBox):
        return raw.data
    return raw


def _is_numeric(raw: Values) -> bool:
    """Tell whether a raw value holds numbers that are not marked as categories."""
    if isinstance(raw, _CategoricalBox) or _is_categorical(raw):
        return False
    sample = raw[:1] if np.ndim(raw) else raw
    return np.asarray(sample).dtype.kind in "iuf"


def _is_categorical(raw: Values) -> bool:
    return isinstance(getattr(raw, "dtype", None), pd.CategoricalDtype)
