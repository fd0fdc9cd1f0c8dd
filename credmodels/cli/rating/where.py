"""``--where``: the rows that an expression keeps."""

import numpy as np
import pandas as pd

from credmodels._types import Array
from credmodels.data.formula.expressions import BUILTINS, names_in
from credmodels.data.formula.factors import Factor
from credmodels.data.portfolio import cleaned
from credmodels.data.values.schema import ColumnType
from credmodels.errors import DataError
from credmodels.storage.safety import objection

_EXAMPLE = (
    "Join conditions in brackets by & and |, and negate them by ~, as in "
    "\"(year > 2020) & ~np.isin(area, ['a', 'b']) & age.notna()\"."
)


def columns_of(expression: str | None) -> list[str]:
    """The columns that an expression reads."""
    if expression is None:
        return []
    try:
        names = names_in(expression)[0]
    except DataError:
        raise DataError(
            f"Cannot read --where {expression!r}. Write == for equality, and a column name that "
            f'has spaces or symbols as Q("the name"). {_EXAMPLE}'
        ) from None
    columns = [name for name in names if name not in BUILTINS]
    if not columns:
        raise DataError(f"--where {expression!r} names no column. {_EXAMPLE}")
    return columns


def kept_rows(expression: str, table: pd.DataFrame) -> Array:
    """Whether the expression is true in each row. It may use only what a saved formula may."""
    expression = expression.strip()
    columns = columns_of(expression)
    data = cleaned({name: table[name] for name in columns}, None)
    schema = {name: vars(ColumnType.of(values, with_labels=False)) for name, values in data.items()}
    factor = Factor(expression, columns)
    if refused := objection(vars(factor) | {"schema": schema}):
        raise DataError(f"--where cannot use {refused}. {_EXAMPLE}")
    try:
        kept = np.asarray(factor.evaluate(data, learning=True))
    except DataError as error:
        raise DataError(f"--where: {str(error).rstrip('.')}. {_EXAMPLE}") from None
    if kept.shape != (len(table),) or not pd.Series(kept).isin([True, False]).all():
        raise DataError(f"--where {expression!r} must be true or false in each row. {_EXAMPLE}")
    return kept.astype(bool)
