"""The two ways to give a model its data, a formula or arrays, in one form."""

import builtins
import copy
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from credmodels._types import Array, Column, Values
from credmodels.data.formula.expressions import BUILTINS, Bar, names_in, split_bars
from credmodels.data.formula.factors import Factor
from credmodels.data.grouping import find_labels
from credmodels.data.values.columns import (
    align,
    as_frame,
    column,
    is_dask,
    numbers,
    refuse,
    to_pandas,
)
from credmodels.errors import DataError, listing


@dataclass
class Source:
    """A table, the response, and the factors of each term. The intercept has no factors."""

    frame: pd.DataFrame
    response: Factor
    terms: list[list[Factor]]
    formula: str | None = None
    #: With a subset: the whole table's index, and the positions in it of ``frame``'s rows.
    whole: tuple[pd.Index, Array] | None = None
    bars: list[Bar] = field(default_factory=list)
    #: The terms of further formulas, by the name of their argument, and where they find variables.
    sides: dict[str, list[list[Factor]]] = field(default_factory=dict)
    namespace: Mapping[str, Any] = field(default_factory=dict)

    #: A Dask table, of which ``frame`` has the columns and no rows.
    table: Any = None
    #: What to do about a missing value, in statsmodels' words. None drops its row, and warns.
    missing: str | None = None

    @property
    def factors(self) -> list[Factor]:
        """Those of every formula."""
        return [each for terms in self.formulas.values() for term in terms for each in term]

    @property
    def formulas(self) -> dict[str, list[list[Factor]]]:
        """The terms of every formula. That of the mean has no name."""
        return {"": self.terms, **self.sides}

    def with_side(self, name: str, formula: str) -> "Source":
        """With a further formula, such as ``"~ channel"``."""
        if (
            not isinstance(formula, str)
            or not formula.lstrip().startswith("~")
            or split_bars(formula)[1]
        ):
            raise DataError(f"{name} must be a formula such as '~ area'; got {formula!r}.")
        terms = _parse(f"y {formula}").rhs_termlist
        factors = {
            e.code: _factor(e.code, self.frame, self.namespace) for t in terms for e in t.factors
        }
        return replace(
            self, sides=self.sides | {name: [[factors[e.code] for e in t.factors] for t in terms]}
        )

    def labels(self, value: Column) -> pd.Series:
        """`align`, for groups, which may be a combination of columns."""
        found = find_labels(self.frame, value) if isinstance(value, str) and ":" in value else None
        return self.align(value, "groups") if found is None else found

    def align(self, value: Column, role: str) -> pd.Series:
        """One value for each row, from a column that may be as long as the whole table."""
        if self.whole is not None and np.ndim(value):
            index, rows = self.whole
            labelled = isinstance(value, pd.Series | pd.DataFrame)
            if value.index.equals(index) if labelled else len(value) == len(index) != len(rows):
                return align(value, role, pd.DataFrame(index=index)).iloc[rows]
        return align(value, role, self.frame)


def from_formula(formula: str, data: Any, namespace: Mapping[str, Any], subset: Values) -> Source:
    """Parse a formula and find the columns and variables that it uses."""
    if is_dask(data):
        if subset is not None:
            raise DataError(
                "A Dask table takes no subset=. Filter it first, as in data[data.year > 1]."
            )
        return replace(from_formula(formula, data._meta, namespace, None), table=data)
    description = _parse(formula)
    frame = as_frame(data).copy(deep=False)
    factors = {
        each.code: _factor(each.code, frame, namespace)
        for term in description.lhs_termlist + description.rhs_termlist
        for each in term.factors
    }
    whole = None if subset is None else (frame.index, _chosen(subset, frame))
    frame = frame if whole is None else frame.iloc[whole[1]]
    response = description.lhs_termlist[0].factors[0].code
    terms = [[factors[each.code] for each in term.factors] for term in description.rhs_termlist]
    return Source(
        frame, factors[response], terms, formula, whole, split_bars(formula)[1], {}, namespace
    )


def _chosen(subset: Values, frame: pd.DataFrame) -> Array:
    """The positions of the rows that a mask, a column of flags or a list of labels chooses."""
    if not isinstance(subset, str):
        subset = to_pandas(subset).to_numpy() if hasattr(subset, "to_pandas") else subset
        values = pd.Series(subset).dropna()
        # Labels would not repeat two rows over the table's whole length.
        flags = len(subset) >= len(frame) > 2 and values.isin([0, 1]).all()
        if pd.api.types.infer_dtype(values) != "boolean" and not flags:
            if (absent := values[~values.isin(frame.index)]).size:
                raise DataError(
                    f"subset names rows that the data lacks: {listing(absent)}. Give index labels, "
                    "or true or false for each row."
                )
            return pd.Series(np.arange(len(frame)), frame.index).loc[values.tolist()].to_numpy()
    mask = numbers(align(subset, "subset", frame), "subset", frame.index)
    refuse(~np.isin(mask, [0, 1]), frame.index, "subset is neither true nor false", "Fill it in.")
    return np.flatnonzero(mask)


def formula_columns(formula: str) -> list[str]:
    """The names that a formula reads, when it can use nothing but columns and the built-ins."""
    description = _parse(formula)
    codes = [
        f.code for term in description.lhs_termlist + description.rhs_termlist for f in term.factors
    ]
    names = (
        name for code in codes for name in names_in(code)[0] if name not in BUILTINS or name == code
    )
    return list(
        dict.fromkeys(
            [
                *names,
                *(
                    n
                    for bar in split_bars(formula)[1]
                    for each in bar.groups
                    for n in each.split(":")
                ),
            ]
        )
    )


def _parse(formula: str) -> patsy.ModelDesc:
    if not isinstance(formula, str):
        raise TypeError(f"The formula must be a string such as 'claims ~ area'; got {formula!r}.")
    unquoted = re.sub(r"'[^']*'|\"[^\"]*\"", "", formula)
    if re.search(r"\boffset\s*\(", unquoted):
        raise DataError("A formula cannot hold offset(). Pass exposure= or offset= instead.")
    try:
        description = patsy.ModelDesc.from_formula(split_bars(formula)[0])
    except (patsy.PatsyError, SyntaxError) as error:
        reason = str(error).splitlines()[0]
        raise DataError(f"Cannot read the formula {formula!r}: {reason}") from None
    left = description.lhs_termlist
    if len(left) != 1 or len(left[0].factors) != 1:
        raise DataError(f"The formula {formula!r} needs one response, as in 'claims ~ area'.")
    return description


def _factor(code: str, frame: pd.DataFrame, namespace: Mapping[str, Any]) -> Factor:
    """Sort an expression's names into columns and variables; row-long arrays join ``frame``."""
    values, called = names_in(code)
    factor = Factor(code, [])
    for name in [*values, *called]:
        if name in values and name in frame.columns:
            factor.columns.append(name)
        elif name in namespace and namespace[name] is not BUILTINS.get(name):
            found = namespace[name]
            if isinstance(found, pd.Series | np.ndarray) and np.shape(found) == (len(frame),):
                frame[name] = align(found, name, frame).array
                factor.columns.append(name)
            elif name in values or callable(found):
                factor.namespace[name] = _frozen(found)
        elif name not in BUILTINS and not hasattr(builtins, name) and name in values:
            column(frame, name)
    if not factor.columns and values:
        column(frame, values[0])
    return factor


def _frozen(value: Any) -> Any:
    """A copy, so that editing a mapping or a list of knots later moves no price."""
    try:
        return value if callable(value) else copy.deepcopy(value)
    except (TypeError, NotImplementedError, copy.Error):
        return value


def from_arrays(endog: Values, exog: Values) -> Source:
    """Treat each column of ``exog`` as a numeric factor; without ``exog``, fit an intercept."""
    labelled, indexed = isinstance(exog, pd.DataFrame | pd.Series), hasattr(endog, "iloc")
    endog, exog = to_pandas(endog), to_pandas(exog)
    if isinstance(endog, pd.DataFrame) and endog.shape[1] == 1:
        endog = endog.iloc[:, 0]
    if np.ndim(endog) == 0:
        raise DataError("endog must hold one value a row. For a formula, use from_formula.")
    frame = pd.DataFrame(index=pd.RangeIndex(len(endog))) if exog is None else _named(exog)
    if len(frame) != len(endog):
        raise DataError(f"endog has {len(endog):,} rows, but exog has {len(frame):,}.")
    if indexed and not labelled:
        frame.index = endog.index
    terms = [[Factor(name, [name])] for name in frame.columns] if exog is not None else [[]]
    name = str(getattr(endog, "name", None) or "y")
    while name in frame.columns:
        name += "_"
    frame[name] = align(endog if indexed else np.asarray(endog), "endog", frame).array
    return Source(frame, Factor(name, [name]), terms)


def _named(exog: Values) -> pd.DataFrame:
    frame = pd.DataFrame(exog)
    values = [numbers(each, f"exog column {name!r}", frame.index) for name, each in frame.items()]
    if isinstance(exog, pd.DataFrame) or getattr(exog, "name", None) not in (None, ""):
        names = [str(name) for name in frame.columns]
    else:
        names, count = [], 0
        for each in values:
            constant = "const" not in names and bool((each == 1).all())
            count += not constant
            names.append("const" if constant else f"x{count}")
    if len(set(names)) < len(names):
        raise DataError("exog has several columns of one name. Rename all but one.")
    return pd.DataFrame(dict(zip(names, values, strict=True)), index=frame.index)
