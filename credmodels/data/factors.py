"""One expression of a formula, such as ``C(age)`` or ``center(x)``, evaluated by patsy."""

from __future__ import annotations

import ast
import inspect
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins
from patsy.state import Standardize

from .._types import Array, State
from ..errors import DataError, listing
from .columns import encode, plain, refuse

_BOX = type(patsy.builtins.C([]))


class _Standardize(Standardize):
    """Patsy's transform, without its Python loop over rows."""

    def memorize_chunk(self, x: Any, *args: Any, **kwargs: Any) -> None:
        values = np.asarray(x, dtype=float).reshape(len(x), -1)
        self.current_n, self.current_mean = len(values), values.mean(axis=0)
        self.current_M2 = ((values - self.current_mean) ** 2).sum(axis=0)


#: What a formula can use without the caller importing it.
BUILTINS: dict[str, Any] = {
    **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__},
    **dict.fromkeys(["standardize", "scale"], patsy.stateful_transform(_Standardize)),
    **{"np": np, "numpy": np, "pd": pd, "log": np.log, "exp": np.exp, "sqrt": np.sqrt},
}


def names_in(code: str) -> tuple[list[str], set[str]]:
    """The names that an expression reads as values, and those that it calls."""
    try:
        nodes = list(ast.walk(ast.parse(code.strip(), mode="eval")))
    except SyntaxError:
        raise DataError(
            f"Cannot read {code!r} in the formula. Write a column name that has spaces or "
            'symbols as Q("the name").'
        ) from None
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    callees = [call.func for call in calls if isinstance(call.func, ast.Name)]
    values = [node.id for node in nodes if isinstance(node, ast.Name) and node not in callees]
    for call in calls:
        if getattr(call.func, "id", None) == "Q" and call.args:
            values += [str(call.args[0].value)] if isinstance(call.args[0], ast.Constant) else []
    return list(dict.fromkeys(values)), {callee.id for callee in callees}


@dataclass
class Factor:
    """An expression, with all that it learnt from the fitted rows."""

    code: str
    columns: list[str]
    #: The caller's variables and functions that the expression uses.
    namespace: dict[str, Any] = field(default_factory=dict)
    #: The state of each stateful transform, such as the mean inside ``center``.
    memory: list[State] = field(default_factory=list)
    #: None for a numeric factor.
    levels: list[Any] | None = None
    #: False if a row's value depends on the other rows, as in ``I(x - x.mean())``.
    rowwise: bool = True

    @property
    def is_column(self) -> bool:
        """Whether this is one column as it stands, or ``C`` of one with any options."""
        name = self.columns[0] if len(self.columns) == 1 else None
        forms = (name, f'Q("{name}")', f"Q('{name}')")
        return any(self.code in (e, f"C({e})") or self.code.startswith(f"C({e}, ") for e in forms)

    def learn(self, data: Mapping[str, pd.Series], index: pd.Index) -> tuple[Array, Any]:
        """Evaluate on the fitted rows: codes or a matrix of numbers, and any contrast."""
        result = self.evaluate(data, learning=True)
        contrast, levels = None, None
        if isinstance(result, _BOX):
            contrast, levels = result.contrast, result.levels
        elif np.asarray(_head(result, 1)).dtype.kind in "iuf" and not _is_categorical(result):
            values = self._numeric(result, index)
            self._check_rowwise(data, index, values)
            return values, None
        codes, found = self._encode(result, index)
        self.levels = found.tolist()
        if levels is not None:
            self.levels = [level for level in pd.Index(levels).tolist() if level in found]
            codes = self._recode(codes, found, index)
        self._check_rowwise(data, index, codes)
        return codes, contrast

    def apply(self, data: Mapping[str, pd.Series], index: pd.Index) -> Array:
        """Evaluate on new rows, exactly as on the fitted ones."""
        if not self.rowwise:
            raise DataError(
                f"{self.code} depends on all the rows at once, so it would mean something else "
                "on new data. Use center() or standardize(), or store it as a column, and refit."
            )
        result = self.evaluate(data)
        if self.levels is None:
            return self._numeric(result, index)
        return self._recode(*self._encode(result, index), index)

    def evaluate(self, data: Mapping[str, pd.Series], *, learning: bool = False) -> Any:
        """The expression's raw value."""
        if self.columns == [self.code]:
            return data[self.code]
        data = {name: data[name] for name in self.columns}
        factor, state = patsy.EvalFactor(self.code), dict[str, Any]()
        try:
            with np.errstate(all="ignore"):
                scope = patsy.EvalEnvironment([self.namespace, BUILTINS])
                passes = factor.memorize_passes_needed(state, scope)
                transforms = list(state["transforms"].values())
                if learning:
                    for each in range(passes):
                        factor.memorize_chunk(state, each, data)
                        factor.memorize_finish(state, each)
                    self.memory = [_remember(transform) for transform in transforms]
                for transform, memory in zip(transforms, self.memory, strict=True):
                    vars(transform).update(memory)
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

    def _encode(self, result: Any, index: pd.Index) -> tuple[Array, pd.Index]:
        values = result.data if isinstance(result, _BOX) else result
        self._check_length(values, index)
        if getattr(values, "dtype", np.dtype(int)).kind == "M" and not isinstance(result, _BOX):
            raise DataError(f"{self.code} holds dates. Use a number, or C({self.code}).")
        codes, found = encode(plain(pd.Series(values)), keep_order=True)
        refuse(codes < 0, index, f"{self.code} is undefined", "Correct or drop those rows.")
        return codes.astype(np.min_scalar_type(-len(found) - 1)), found

    def _recode(self, codes: Array, found: pd.Index, index: pd.Index) -> Array:
        known = {level: place for place, level in enumerate(self.levels or [])}
        places = np.array([known.get(level, -1) for level in found.tolist()], dtype=np.int32)
        unseen = listing(map(repr, found[places < 0].tolist()))
        refuse(
            places[codes] < 0,
            index,
            f"{self.code} has the level {unseen}, which the fit has not seen,",
            f"The fitted levels are {listing(map(repr, known), 12)}.",
        )
        return places[codes]

    def _check_length(self, values: Any, index: pd.Index) -> None:
        if np.shape(values)[:1] != (len(index),):
            raise DataError(f"{self.code} does not give one value for each row of the data.")

    def _check_rowwise(self, data: Mapping[str, pd.Series], index: pd.Index, full: Array) -> None:
        """Evaluate a few rows alone. A mean, quantile or rank shows in those at either extreme."""
        if self.is_column:
            return
        values = full.reshape(len(full), -1)[:, 0]
        for rows in (np.flatnonzero(values == end) for end in (values.min(), values.max())):
            for some in (rows[:: 1 + len(rows) // 50], rows[-1:]):
                part = {name: data[name].iloc[some] for name in self.columns}
                try:
                    same = np.allclose(self.apply(part, index[some]), full[some], 1e-9, 1e-12)
                except DataError:
                    same = False
                if not same:
                    self.rowwise = False
                    return


def _head(result: Any, rows: int) -> Any:
    return result[:rows] if np.ndim(result) else result


def _is_categorical(result: Any) -> bool:
    return isinstance(getattr(result, "dtype", None), pd.CategoricalDtype)


def _remember(transform: Any) -> State:
    """A transform's attributes in double precision, so that a saved copy is identical."""
    return {
        name: value.astype(float) if isinstance(value, np.ndarray) else value
        for name, value in vars(transform).items()
    }


def caller_namespace(depth: int) -> Mapping[str, Any]:
    """The variables visible ``depth`` frames above the function that calls this."""
    frame = inspect.currentframe()
    for _ in range(depth + 1):
        frame = frame.f_back if frame and frame.f_back else frame
    return {**frame.f_globals, **frame.f_locals} if frame else {}
