"""One expression of a formula, such as ``C(age)`` or ``center(x)``, evaluated by patsy."""

from __future__ import annotations

import ast
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from credmodels._types import Array, State
from credmodels.data.formula.expressions import (
    BUILTINS,
    calls_methods,
    can_overflow,
    check_carets,
    fills,
    hoisted,
    parse,
)
from credmodels.data.formula.transforms import for_used_levels, hold_splines, intercept, remember
from credmodels.data.values.columns import as_labels, combine, encode, numbers, plain, refuse
from credmodels.data.values.labels import FLOAT_LIMIT, match
from credmodels.data.values.periods import read_times
from credmodels.data.values.schema import ColumnType, refuse_unseen
from credmodels.errors import DataError

_BOX = type(patsy.builtins.C([]))
#: Types whose spelling in a file is no match for their values.
_PARSED = ("boolean", "duration")
Columns = Mapping[str, pd.Series]


@dataclass
class Factor:
    """An expression, with all that it learnt from the fitted rows."""

    code: str
    columns: list[str]
    #: The caller's functions, and copies of the caller's constants, that the expression uses.
    namespace: dict[str, Any] = field(default_factory=dict)
    #: The state of each stateful transform, such as the mean inside ``center``.
    memory: list[State] = field(default_factory=list)
    #: None for a numeric factor.
    levels: list[Any] | None = None
    #: False if a row's value depends on the other rows, as in ``I(x - x.mean())``.
    rowwise: bool = True
    schema: dict[str, ColumnType] = field(default_factory=dict)
    #: Some fitted rows and their values, which show if a function has changed since. Never saved.
    recorded_outputs: tuple[Columns, Array] | None = field(default=None, repr=False, compare=False)
    #: While learning: what a stateful transform is shown, from its place, itself and its argument.
    shown: Callable[[int, Any, Any], Any] | None = field(default=None, repr=False, compare=False)

    @property
    def is_column(self) -> bool:
        """Whether this is one column as it stands, or ``C`` of one with any options."""
        name = self.columns[0] if len(self.columns) == 1 else None
        forms = (name, f'Q("{name}")', f"Q('{name}')")
        code = self.code.replace("latest", "C", self.is_latest)
        return any(code in (e, f"C({e})") or code.startswith(f"C({e}, ") for e in forms)

    @property
    def is_latest(self) -> bool:
        """Whether this is ``latest`` of some periods, the last of which is its last level."""
        tree = parse(self.code) if self.code.startswith("latest(") else None
        return isinstance(getattr(tree, "func", None), ast.Name) and "latest" not in self.namespace

    @property
    def needs(self) -> list[str]:
        """The columns that must have a value in a row."""
        own = set() if self.columns == [self.code] else fills(self.code)
        return [name for name in self.columns if name not in own]

    def learn(self, data: Columns, index: pd.Index) -> tuple[Array, Any]:
        """Evaluate on the fitted rows: codes or a matrix of numbers, and any contrast."""
        result, contrast = self._start(data), None
        numeric = not isinstance(result, _BOX) and not _is_categorical(result)
        if numeric and np.asarray(result[:1] if np.ndim(result) else result).dtype.kind in "iuf":
            values = self._numeric(result, index)
        else:
            values, contrast = self._learn_levels(result, index)
        self._examine(data, index, values)
        return values, contrast

    def distinct(self, data: Columns, index: pd.Index) -> list[Array]:
        """Rows that show each level, each label of the columns, and their extremes."""
        result = self._start(data)
        values, found = [data[name] for name in self.columns], []
        kind = getattr(getattr(result, "dtype", None), "kind", "f")
        if not isinstance(result, _BOX) and kind in "iuf":
            self._numeric(result, index)
        elif self.columns != [self.code]:
            values.append(pd.Series(pd.Categorical(self._encode(result, index)[0])))
        for each in values:
            if each.dtype.kind in "iufmM" and each.notna().any():
                found.append(np.array([each.argmin(), each.argmax(), each.isna().argmax()]))
            else:
                found.append(combine([pd.factorize(each)[0] + 1], len(each))[1][:20_000])
        return found

    def respond(self, data: Columns, index: pd.Index, *, learning: bool) -> Array:
        """Evaluate as a response: one number a row, which may be invalid."""
        if learning:
            raw = self._start(data)
        else:
            self._check_reusable()
            raw = self.evaluate(data if self.is_column else self._converted(data, index))
        if np.shape(raw) != (len(index),):
            raise DataError(f"The response {self.code} must be one number a row.")
        y = numbers(raw, self.code, index).copy()
        if learning and len(y) and np.isfinite(y).all():
            self._examine(data, index, y[:, None])
        return y

    def apply(self, data: Columns, index: pd.Index) -> Array:
        """Evaluate on new rows, exactly as on the fitted ones."""
        self._check_reusable()
        return self._values(self._converted(data, index), index, aloud=True)

    def _converted(self, data: Columns, index: pd.Index) -> Columns:
        # A column of levels needs no conversion, as its labels are matched to them.
        labelled = self.is_column and self.levels is not None
        return {
            name: data[name]
            if name not in self.schema or (labelled and self.schema[name].kind not in _PARSED)
            else self.schema[name].convert(data[name], name, index)
            for name in self.columns
        }

    def _values(self, data: Columns, index: pd.Index, aloud: bool = False) -> Array:
        result = self.evaluate(data, aloud=aloud)
        if self.levels is None:
            return self._numeric(result, index)
        return self._recode(*self._encode(result, index), index)

    def _start(self, data: Columns) -> Any:
        data = {name: data[name] for name in self.columns}
        self.schema = {
            name: ColumnType.of(values, with_labels=not self.is_column)
            for name, values in data.items()
        }
        if self.columns != [self.code]:
            check_carets(self.code, data)
        return self.evaluate(data, learning=True)

    def evaluate(self, data: Columns, *, learning: bool = False, aloud: bool = False) -> Any:
        """The expression's raw value, in floats wherever integers would overflow."""
        if self.columns == [self.code]:
            return data[self.code]
        data = {name: data[name] for name in self.columns}
        integers = {
            name: each
            for name, each in data.items()
            if each.dtype.kind in "iu" and not (each.abs() >= FLOAT_LIMIT).any()
        }
        if not integers or not can_overflow(self.code):
            return self._run(data, learning, aloud)

        def recast(dtype: type) -> Columns:
            return data | {name: each.astype(dtype) for name, each in integers.items()}

        try:
            wide = self._run(recast(float), learning, aloud)
        except DataError:
            return self._run(data, learning, aloud)
        memory = self.memory
        with suppress(DataError):
            narrow = self._run(data, learning)
            if _agree(narrow, wide):
                return narrow
            # Other code may care for the type, as str() does. Python's integers show whether so.
            foreign = self._has_functions or calls_methods(self.code)
            if foreign and _agree(narrow, self._run(recast(object), False)):
                return narrow
        self.memory = memory
        return wide

    @property
    def _has_functions(self) -> bool:
        """Whether the caller's own code takes part, which no copy can freeze."""
        ours = ("numpy", "pandas", "patsy")
        return any(
            (callable(each) or isinstance(each, ModuleType))
            and not isinstance(each, np.ufunc)
            and not str(getattr(each, "__module__", getattr(each, "__name__", ""))).startswith(ours)
            for each in self.namespace.values()
        )

    def _run(self, data: Columns, learning: bool, aloud: bool = False) -> Any:
        (code, functions), state = hoisted(self.code), dict[str, Any]()
        factor = patsy.EvalFactor(code)
        try:
            with np.errstate(all="ignore"):
                scope = patsy.EvalEnvironment([functions, self.namespace, BUILTINS])
                passes = factor.memorize_passes_needed(state, scope)
                transforms = list(state["transforms"].values())
                if learning:
                    if self.shown:
                        intercept(state, self.shown, self.code, passes)
                    for each in range(passes):
                        factor.memorize_chunk(state, each, data)
                        factor.memorize_finish(state, each)
                    self.memory = [remember(transform) for transform in transforms]
                for transform, memory in zip(transforms, self.memory, strict=True):
                    vars(transform).update(memory)
                if not learning:
                    hold_splines(state, self.code if aloud else None)
                return factor.eval(state, data)
        except (patsy.PatsyError, TypeError, ValueError) as error:
            reason = str(error.__cause__ or error).splitlines()[0]
            raise DataError(f"Cannot evaluate {self.code}: {reason}") from error

    def _numeric(self, result: Any, index: pd.Index) -> Array:
        try:
            values = np.asarray(result, dtype=float)
        except (TypeError, ValueError):
            raise DataError(f"{self.code} was fitted as a number, but holds text.") from None
        self._check_length(values, index)
        values = values if values.ndim == 2 else values[:, None]
        bad = ~np.isfinite(values).all(axis=1)
        refuse(bad, index, f"{self.code} is infinite or undefined", "Correct or drop those rows.")
        return values

    def _learn_levels(self, result: Any, index: pd.Index) -> tuple[Array, Any]:
        kind = getattr(result, "dtype", np.dtype(int)).kind
        if kind in "mM":
            what = "dates" if kind == "M" else "durations"
            raise DataError(f"{self.code} holds {what}. Use a number, or C({self.code}).")
        codes, found = self._encode(result, index)
        self.levels = declared = found.tolist()
        if not isinstance(result, _BOX):
            return codes, None
        if self.is_latest:
            order = np.argsort(self._times(declared))
            self.levels = [declared[at] for at in order]
            return np.argsort(order)[codes], patsy.Treatment(self.levels[-1])
        if result.levels is not None:
            declared = pd.Index(result.levels).tolist()
            self.levels = [level for level in declared if level in found]
            codes = self._recode(codes, found, index)
        elif _is_categorical(result.data):
            declared = result.data.dtype.categories.tolist()
        if result.contrast is None:
            return codes, None
        return codes, for_used_levels(result.contrast, declared, self.levels, self.code)

    def _encode(self, result: Any, index: pd.Index) -> tuple[Array, pd.Index]:
        values = result.data if isinstance(result, _BOX) else result
        self._check_length(values, index)
        codes, found = encode(plain(pd.Series(values)), keep_order=True)
        refuse(codes < 0, index, f"{self.code} is undefined", "Correct or drop those rows.")
        return codes.astype(np.min_scalar_type(-len(found) - 1)), found

    def _recode(self, codes: Array, found: pd.Index, index: pd.Index) -> Array:
        known = self.levels or []
        places = match(as_labels(known), found).same.astype(np.int32)
        if self.is_latest and (places < 0).any():
            times = self._times([*known, *found])
            places[(places < 0) & (times[len(known) :] > times[len(known) - 1])] = len(known) - 1
        refuse_unseen(places, codes, found, known, self.code, index)
        return places[codes]

    def _times(self, periods: list[Any]) -> Array:
        return read_times(pd.Series(periods), self.code, pd.RangeIndex(len(periods)), None)[0]

    def _check_length(self, values: Any, index: pd.Index) -> None:
        if np.shape(values)[:1] != (len(index),):
            raise DataError(f"{self.code} does not give one value for each row of the data.")

    def _examine(self, data: Columns, index: pd.Index, full: Array) -> None:
        """Evaluate a few rows alone, to see whether the others matter to them."""
        if self.is_column:
            return
        output = pd.Series(full.reshape(len(full), -1)[:, 0])
        for rows in _telling_rows([output, *(data[name] for name in self.columns)]):
            part = {name: data[name].iloc[rows] for name in self.columns}
            self.rowwise = self._repeats(part, full[rows])
            if not self.rowwise:
                return
        if self._has_functions:
            # One row for each of the first distinct inputs, so that a rare label is among them.
            inputs = pd.DataFrame({name: data[name] for name in self.columns})
            rows = np.flatnonzero(~inputs.duplicated())[:2000]
            self.recorded_outputs = (
                {name: data[name].iloc[rows] for name in self.columns},
                full[rows],
            )

    def _repeats(self, data: Columns, expected: Array) -> bool:
        try:
            found = self._values(data, pd.RangeIndex(len(expected)))
        except DataError:
            return False
        return found.shape == expected.shape and np.allclose(found, expected, 1e-9, 1e-12)

    def _check_reusable(self) -> None:
        if not self.rowwise:
            raise DataError(
                f"{self.code} depends on all the rows at once, so it would mean something else "
                "on new data. Use center() or standardize(), or store it as a column, and refit."
            )
        if self.recorded_outputs is not None and not self._repeats(*self.recorded_outputs):
            raise DataError(
                f"{self.code} no longer gives the values that it was fitted with: its function, or "
                "something that it reads, has changed. Undo that change, or refit."
            )


def _telling_rows(columns: list[pd.Series]) -> Iterator[Array]:
    """A mean, quantile or rank shows in the rows at either extreme of the result or of an input."""
    for values in columns:
        ranks = values.to_numpy() if values.dtype.kind in "biuf" else pd.factorize(values)[0]
        ranks = np.nan_to_num(ranks)
        for rows in (np.flatnonzero(ranks == end) for end in (ranks.min(), ranks.max())):
            yield rows[-1:]
            if len(rows) > 1:
                yield rows[:: 1 + len(rows) // 50]


def _agree(first: Any, second: Any) -> bool:
    first, second = (np.asarray(e.data if isinstance(e, _BOX) else e) for e in (first, second))
    if first.shape != second.shape:
        return False
    if first.dtype.kind in "iuf" and second.dtype.kind in "iuf":
        return np.allclose(first, second, rtol=1e-12, atol=0, equal_nan=True)
    return pd.Series(first.ravel(), dtype=object).equals(pd.Series(second.ravel(), dtype=object))


def _is_categorical(result: Any) -> bool:
    return isinstance(getattr(result, "dtype", None), pd.CategoricalDtype)
