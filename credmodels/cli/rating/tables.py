"""The table that ``rate`` writes."""

import argparse
import warnings
from typing import Any

import numpy as np
import pandas as pd

from credmodels._types import Array
from credmodels.cli.console import number_or_name
from credmodels.data.layout import Layout
from credmodels.errors import DataError, suggestion
from credmodels.estimation.results import Results
from credmodels.estimation.view import ModelView, View
from credmodels.pricing.limits import limit_table
from credmodels.reporting.exhibit import Exhibit

#: The name of the check, and so the objection to a model that fails it.
NEGATIVE = "negative premiums"


def plan_exhibit(
    options: argparse.Namespace, models: list[ModelView], data: pd.DataFrame
) -> Exhibit:
    """What the options ask for. Whatever the models could not give is refused before any fit."""
    layouts = [model.layout for model in models]
    for layout in layouts:
        if options.scale and not layout.kind.is_count:
            raise DataError("--scale needs a model of claim counts.")
        if options.limits and not (layout.kind.is_amount or options.severity):
            raise DataError("--limits needs a model of claim amounts.")
        _check_level(options, layout)
    if options.rule == "plugin" and not (layouts[0].kind.is_amount or options.severity):
        raise DataError("--rule plugin needs a model of claim amounts.")
    if options.modifications and is_by_limit(options, layouts[0]):
        raise DataError("Without --groups, claims are priced by limit and have no --modifications.")
    if options.limits and not options.report and not is_by_limit(options, layouts[0]):
        raise DataError(
            "With groups or --severity the table is by risk, so --limits needs --report."
        )
    # The table of a frequency and a severity is at each risk's own values.
    values = {} if options.severity else values_at(options, models, data)
    return Exhibit(options.rule, values, options.level, options.limits, options.scale)


def is_by_limit(options: argparse.Namespace, layout: Layout) -> bool:
    """Whether the table is of a listing's cost by limit, and not of premiums by risk."""
    if layout.groups or not layout.kind.is_amount or options.load_excess:
        return False
    return bool(options.limits) or not (options.model or options.weights)


def price_table(fit: Results, exhibit: Exhibit, options: argparse.Namespace) -> pd.DataFrame:
    """Each risk's premium; or for a listing of claims, their cost by limit."""
    view = View(fit)
    if is_by_limit(options, view.layout):
        return limit_table(view, exhibit.limits, exhibit.values)
    if options.modifications or (options.manual and view.layout.groups):
        return view.modifications_at(exhibit.level, exhibit.values, exhibit.rule)
    return exhibit.premiums(view)


def negative_premiums(fit: Results, exhibit: Exhibit) -> str | None:
    """Where a fit prices below zero, in its table or on its own rows; None if it never does.

    A response that takes either sign by nature may have negative premiums.
    """
    view = View(fit)
    if view.response.is_count or view.response.is_amount:
        return None
    with warnings.catch_warnings(action="ignore"):
        in_table = exhibit.premiums(view)["premium"].to_numpy()
        on_rows = view.expected(view.rows, exhibit.rule)
        allowed = all(check.ok for check in view.vital_checks() if check.name == NEGATIVE)
    if _count_negative(on_rows) and allowed:
        return None
    if count := _count_negative(in_table):
        return f"{count:,} of the {len(in_table):,} premiums are negative."
    if count := _count_negative(on_rows):
        return f"The premium is negative in {count:,} of the fitted rows."
    return None


def _count_negative(premiums: Array) -> int:
    # A premium of zero may be off by rounding.
    return int((premiums < -1e-9 * np.abs(premiums).mean()).sum())


def with_labels(table: pd.DataFrame, others: pd.DataFrame | None) -> pd.DataFrame:
    """A table as it is written: its index as columns, and then the file's unused columns."""
    table = table.rename_axis(columns=None)
    if others is not None:
        table = pd.concat([others.loc[table.index], table], axis=1)
    return table.reset_index(allow_duplicates=True)


def _check_level(options: argparse.Namespace, layout: Layout) -> None:
    if options.level is None:
        return
    names = layout.groups + layout.crossed
    if not names:
        raise DataError("--level needs --groups.")
    if options.level not in names:
        raise DataError(f"There is no level {options.level!r}. {suggestion(options.level, names)}")
    if options.at and options.level != layout.groups[-1]:
        raise DataError("--at prices the innermost groups. Leave out --level.")


def values_at(
    options: argparse.Namespace, models: list[ModelView], data: pd.DataFrame
) -> dict[str, Any]:
    """The columns of ``--at``, by the models' own names for them."""
    in_use = [name for model in models for name in model.layout.columns]
    if options.time:
        in_use.append(options.time)
    known = {name.casefold(): name for name in in_use if name in data.columns}
    values = {}
    for assignment in options.at or ():
        name, _, value = (part.strip() for part in assignment.partition("="))
        if not value or name.casefold() not in known:
            raise DataError(
                f"Write --at COLUMN=VALUE, for a column in use. {suggestion(name, known.values())}"
            )
        name = known[name.casefold()]
        values[name] = number_or_name(value) if data[name].dtype.kind in "iuf" else value
    for model in models if values else ():
        _check_values(values, model, data)
    return values


def _check_values(values: dict[str, Any], model: ModelView, data: pd.DataFrame) -> None:
    """Refuse a value that the model could not price, such as a level that it has not seen."""
    row = data.loc[model.rows.index[:1]].assign(**values)
    try:
        with warnings.catch_warnings(action="ignore"):
            for formula in ("", *model.layout.sides):
                model.layout.design(row, formula)
            for role, name in model.layout.roles.items():
                if name in values:
                    model.layout.numbers(role, row, None, None)
    except DataError as error:
        raise DataError(f"--at gives a value that cannot be priced. {error}") from None
