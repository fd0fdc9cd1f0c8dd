"""Bring a model's data into one form, whether it came as a formula with a table or as arrays."""

import builtins
import copy
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import patsy

from credmodels._types import Array, Column, Values
from credmodels.data.formula.expressions import BUILTINS, Bar, names_in, split_bars
from credmodels.data.formula.factors import Factor
from credmodels.data.formula.shrunk import as_shrunk, check_stand_alone, refuse_shrunk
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
    """A model's table and formula, before any row has been checked."""

    frame: pd.DataFrame
    response: Factor
    #: The factors of each term. The intercept is a term without factors.
    terms: list[list[Factor]]
    #: None if the model was given arrays.
    formula: str | None = None
    #: With a subset: the whole table's index, and the positions in it of ``frame``'s rows.
    whole: tuple[pd.Index, Array] | None = None
    #: The formula's grouping terms, such as ``(1 | policy)``.
    bars: list[Bar] = field(default_factory=list)
    #: The terms of further formulas, such as ``zero_inflation=``, by the name of their argument.
    sides: dict[str, list[list[Factor]]] = field(default_factory=dict)
    #: The caller's variables, in which further formulas look for names that are not columns.
    namespace: Mapping[str, Any] = field(default_factory=dict)
    #: A Dask table, if the data is one. ``frame`` then has its columns and no rows.
    table: Any = None
    #: What to do about a missing value, in statsmodels' words. None drops its row, and warns.
    missing: str | None = None

    @property
    def factors(self) -> list[Factor]:
        """The factors of every term of every formula. A factor in several terms is repeated."""
        factors = []
        for terms in self.formulas.values():
            for term in terms:
                factors.extend(term)
        return factors

    @property
    def formulas(self) -> dict[str, list[list[Factor]]]:
        """The terms of every formula, by name. The main formula's name is the empty string."""
        return {"": self.terms, **self.sides}

    def with_side(self, name: str, formula: str) -> "Source":
        """Return a copy with a further formula, such as ``"~ channel"``, under this name."""
        is_one_sided = isinstance(formula, str) and formula.lstrip().startswith("~")
        if not is_one_sided or _bars(formula):
            raise DataError(f"{name} must be a formula such as '~ area'; got {formula!r}.")
        # The parser needs a response, which is then ignored.
        patsy_terms = _parse(f"y {formula}").rhs_termlist
        terms = _convert_terms(patsy_terms, self.frame, self.namespace)
        for term in terms:
            refuse_shrunk(term, f"in {name}=", "Write the variable there as an ordinary term.")
        return replace(self, sides=self.sides | {name: terms})

    def labels(self, value: Column) -> pd.Series:
        """Return each row's label in a grouping, which may combine columns as in ``"a:b"``."""
        if isinstance(value, str) and ":" in value:
            labels = find_labels(self.frame, value)
            if labels is not None:
                return labels
        return self.align(value, "groups")

    def align(self, value: Column, role: str) -> pd.Series:
        """Return one value for each row. With a subset, ``value`` may cover the whole table."""
        if self.whole is None or np.ndim(value) == 0:
            return align(value, role, self.frame)

        whole_index, chosen_rows = self.whole
        if isinstance(value, pd.Series | pd.DataFrame):
            covers_whole_table = value.index.equals(whole_index)
        else:
            covers_whole_table = len(value) == len(whole_index) and len(value) != len(chosen_rows)
        if covers_whole_table:
            whole_column = align(value, role, pd.DataFrame(index=whole_index))
            return whole_column.iloc[chosen_rows]
        return align(value, role, self.frame)


def from_formula(
    formula: str, data: Values, namespace: Mapping[str, Any], subset: Values
) -> Source:
    """Parse a formula, and find the columns and the variables that it uses."""
    if is_dask(data):
        if subset is not None:
            raise DataError(
                "A Dask table takes no subset=. Filter it first, as in data[data.year > 1]."
            )
        without_rows = from_formula(formula, data._meta, namespace, None)
        return replace(without_rows, table=data)

    description = _parse(formula)
    # `_make_factor` may add columns, which must not appear in the user's table.
    frame = as_frame(data).copy(deep=False)
    patsy_terms = description.lhs_termlist + description.rhs_termlist
    response_term, *terms = _convert_terms(patsy_terms, frame, namespace)

    refuse_shrunk(response_term, "as the response", "Put it on the right of ~.")

    whole = None
    if subset is not None:
        chosen_rows = _subset_positions(subset, frame)
        whole = (frame.index, chosen_rows)
        frame = frame.iloc[chosen_rows]
    return Source(
        frame=frame,
        response=response_term[0],
        terms=terms,
        formula=formula,
        whole=whole,
        bars=_bars(formula),
        namespace=namespace,
    )


def _subset_positions(subset: Values, frame: pd.DataFrame) -> Array:
    """Return the positions of the rows chosen by a mask, a column of flags or a list of labels."""
    if not isinstance(subset, str):
        if hasattr(subset, "to_pandas"):
            subset = to_pandas(subset).to_numpy()
        values = pd.Series(subset).dropna()
        is_boolean = pd.api.types.infer_dtype(values) == "boolean"
        # Zeros and ones are flags if there is one for each row: a list of labels would not repeat
        # two rows over the table's whole length.
        is_flags = len(subset) >= len(frame) > 2 and values.isin([0, 1]).all()
        if not is_boolean and not is_flags:
            return _positions_of_labels(values, frame.index)

    mask = numbers(align(subset, "subset", frame), "subset", frame.index)
    refuse(~np.isin(mask, [0, 1]), frame.index, "subset is neither true nor false", "Fill it in.")
    return np.flatnonzero(mask)


def _positions_of_labels(labels: pd.Series, index: pd.Index) -> Array:
    """Return the positions of all the rows with these index labels, in the order of the labels."""
    absent = labels[~labels.isin(index)]
    if absent.size:
        raise DataError(
            f"subset names rows that the data lacks: {listing(absent)}. Give index labels, "
            "or true or false for each row."
        )
    if not index.is_unique:
        labels = _without_needless_repeats(labels, index)
    positions = pd.Series(np.arange(len(index)), index)
    return positions.loc[labels.tolist()].to_numpy()


def _without_needless_repeats(labels: pd.Series, index: pd.Index) -> pd.Series:
    """Name only once each label that several rows share, since one mention takes them all.

    ``data.index[mask]`` names such a label once for each chosen row. If those are only some of the
    label's rows, nothing says which they are, so the subset is refused.
    """
    rows_with_label = labels.map(index.value_counts().to_dict())
    mentions = labels.map(labels.value_counts().to_dict())
    is_shared = rows_with_label > 1
    is_ambiguous = is_shared & (mentions > 1) & (mentions != rows_with_label)
    if is_ambiguous.any():
        raise DataError(
            f"subset names the labels {listing(labels[is_ambiguous].unique())}, which the data's "
            "index repeats, and does not say which of their rows to take. Give true or false for "
            "each row, or call reset_index() first."
        )
    return labels[~(is_shared & labels.duplicated())]


def formula_columns(formula: str) -> list[str]:
    """List the columns that a formula reads, if it can use nothing but columns and built-ins."""
    description = _parse(formula)
    columns = []
    for term in description.lhs_termlist + description.rhs_termlist:
        for factor in term.factors:
            value_names, _ = names_in(factor.code)
            for name in value_names:
                # A built-in's name is a column's when it is the whole factor.
                if name not in BUILTINS or name == factor.code:
                    columns.append(name)
    for bar in _bars(formula):
        for grouping in bar.groups:
            columns.extend(grouping.split(":"))
    return list(dict.fromkeys(columns))


def _bars(formula: str) -> list[Bar]:
    """Return a formula's grouping terms, such as ``(1 | policy)``."""
    _, bars = split_bars(formula)
    return bars


def _parse(formula: str) -> patsy.ModelDesc:
    """Parse a formula without its grouping terms, and check that it has one response."""
    if not isinstance(formula, str):
        raise TypeError(f"The formula must be a string such as 'claims ~ area'; got {formula!r}.")
    without_strings = re.sub(r"'[^']*'|\"[^\"]*\"", "", formula)
    if re.search(r"\boffset\s*\(", without_strings):
        raise DataError("A formula cannot hold offset(). Pass exposure= or offset= instead.")
    try:
        without_bars, _ = split_bars(formula)
        description = patsy.ModelDesc.from_formula(without_bars)
    except (patsy.PatsyError, SyntaxError) as error:
        reason = str(error).splitlines()[0]
        raise DataError(f"Cannot read the formula {formula!r}: {reason}") from None
    left_terms = description.lhs_termlist
    if len(left_terms) != 1 or len(left_terms[0].factors) != 1:
        raise DataError(f"The formula {formula!r} needs one response, as in 'claims ~ area'.")
    return description


def _convert_terms(
    patsy_terms: list[patsy.Term], frame: pd.DataFrame, namespace: Mapping[str, Any]
) -> list[list[Factor]]:
    """Convert patsy's terms to lists of factors. Terms with the same expression share a factor."""
    factors = {}
    for term in patsy_terms:
        for expression in term.factors:
            factors[expression.code] = _make_factor(expression.code, frame, namespace)
    terms = []
    for term in patsy_terms:
        terms.append([factors[expression.code] for expression in term.factors])
    check_stand_alone(terms)
    return terms


def _make_factor(code: str, frame: pd.DataFrame, namespace: Mapping[str, Any]) -> Factor:
    """Make the factor of one expression, and sort its names into columns and variables.

    A column takes precedence over a variable of the same name. A variable that has one value for
    each row is added to ``frame``, and is a column from then on.
    """
    value_names, function_names = names_in(code)
    factor = Factor(code, [])
    for name in [*value_names, *function_names]:
        is_value = name in value_names
        if is_value and name in frame.columns:
            factor.columns.append(name)
        elif name in namespace and namespace[name] is not BUILTINS.get(name):
            variable = namespace[name]
            is_array = isinstance(variable, pd.Series | np.ndarray)
            if is_array and np.shape(variable) == (len(frame),):
                frame[name] = align(variable, name, frame).array
                factor.columns.append(name)
            elif is_value or callable(variable):
                factor.namespace[name] = _snapshot(variable)
        elif is_value and name not in BUILTINS and not hasattr(builtins, name):
            # The name is unknown. `column` raises the error, with a suggestion.
            column(frame, name)
    if value_names and not factor.columns:
        # The expression reads no column, so its first name is reported as an absent one.
        column(frame, value_names[0])
    return as_shrunk(factor, partial(_make_factor, frame=frame, namespace=namespace))


def _snapshot(variable: object) -> object:
    """Copy a variable if possible, so that editing a mapping or knots later moves no price."""
    if callable(variable):
        return variable
    try:
        return copy.deepcopy(variable)
    except (TypeError, NotImplementedError, copy.Error):
        return variable


def from_arrays(endog: Values, exog: Values) -> Source:
    """Treat each column of ``exog`` as a numeric factor. Without ``exog``, fit an intercept."""
    # These are asked first, because polars and Arrow data gain an index on conversion.
    exog_has_index = isinstance(exog, pd.DataFrame | pd.Series)
    endog_has_index = hasattr(endog, "iloc")
    endog = to_pandas(endog)
    exog = to_pandas(exog)
    if isinstance(endog, pd.DataFrame) and endog.shape[1] == 1:
        endog = endog.iloc[:, 0]
    if np.ndim(endog) == 0:
        raise DataError("endog must hold one value a row. For a formula, use from_formula.")

    terms: list[list[Factor]]
    if exog is None:
        frame = pd.DataFrame(index=pd.RangeIndex(len(endog)))
        terms = [[]]
    else:
        frame = _exog_as_frame(exog)
        terms = [[Factor(name, [name])] for name in frame.columns]
    if len(frame) != len(endog):
        raise DataError(f"endog has {len(endog):,} rows, but exog has {len(frame):,}.")
    if endog_has_index and not exog_has_index:
        frame.index = endog.index

    response_name = str(getattr(endog, "name", None) or "y")
    while response_name in frame.columns:
        response_name += "_"
    if not endog_has_index:
        endog = np.asarray(endog)
    frame[response_name] = align(endog, "endog", frame).array
    return Source(frame, Factor(response_name, [response_name]), terms)


def _exog_as_frame(exog: Values) -> pd.DataFrame:
    """Convert ``exog`` to a table of floats whose columns have distinct names."""
    frame = pd.DataFrame(exog)
    columns = [
        numbers(values, f"exog column {name!r}", frame.index) for name, values in frame.items()
    ]
    has_names = isinstance(exog, pd.DataFrame) or getattr(exog, "name", None) not in (None, "")
    if has_names:
        names = [str(name) for name in frame.columns]
    else:
        names = _default_names(columns)
    if len(set(names)) < len(names):
        raise DataError("exog has several columns of one name. Rename all but one.")
    return pd.DataFrame(dict(zip(names, columns, strict=True)), index=frame.index)


def _default_names(columns: list[Array]) -> list[str]:
    """Name the first column of ones ``const``, and the other columns ``x1``, ``x2`` and so on."""
    names: list[str] = []
    n_covariates = 0
    for values in columns:
        if "const" not in names and (values == 1).all():
            names.append("const")
        else:
            n_covariates += 1
            names.append(f"x{n_covariates}")
    return names
