"""The ``predict`` command."""

import argparse
import warnings
from typing import Any

import pandas as pd

from credmodels.cli.console import (
    check_outputs,
    emit,
    is_workbook,
    number_or_name,
    open_table,
    progress,
    say,
)
from credmodels.data.grouping import find_labels, locate
from credmodels.data.layout import Layout
from credmodels.data.values.schema import ColumnType
from credmodels.errors import DataError, suggestion
from credmodels.estimation.results import Results
from credmodels.estimation.view import View
from credmodels.files.writer import check_suffix
from credmodels.pricing.loading import load


def predict(options: argparse.Namespace) -> None:
    """Price the rows of a table with a saved model."""
    check_outputs([options.model, options.file], [options.out])
    check_suffix(options.out)
    results: Any = load(options.model, trust=options.trust)
    parts = [results] if isinstance(results, Results) else [results.frequency, results.severity]
    layouts, given = [View(each).layout for each in parts], {}
    layout, fixed = (
        layouts[0],
        {name: value for name, _, value in (e.partition("=") for e in options.at)},
    )
    if options.limit is not None and not View(parts[-1]).response.is_amount:
        raise DataError("--limit needs a model of claim amounts.")
    if options.above is not None and not View(parts[0]).response.is_amount:
        raise DataError("--above needs a model of claim amounts alone.")
    roles = {role: layout.roles.get(role) for role in ("exposure", "offset", "manual", "time")}
    for role in ("exposure", "limit", "above"):
        if (value := getattr(options, role)) is not None:
            roles[role] = given[role] = number_or_name(value)
    if stray := [
        name
        for name, value in fixed.items()
        if not value or all(name not in e.columns for e in layouts)
    ]:
        raise DataError(
            f"Write --at COLUMN=VALUE, for a column in use. {suggestion(stray[0], layout.columns)}"
        )
    factors = [name for each in layouts for name in each.factor_columns if name not in fixed]
    optional = [
        name for name in (*_group_columns(layout), *roles.values()) if isinstance(name, str)
    ]
    labels = [name for each in layouts for name in _text_columns(each)]

    with open_table(options.file, factors, options) as table:
        wanted = table.match(factors) | table.match(optional, optional=True)
        text = {*table.match(options.text), *table.match(labels, optional=True)}
        data = table.frame(wanted, options.decimal, text)
        found = table.as_found(range(len(table.names)), is_workbook(options.out))
    for name in layout.groups:
        if name and find_labels(data, name) is None:
            say(
                f"warning: The file has no column {name!r}, so no row gets that level's experience."
            )
    # The columns in use take the model's names and, but for labels, the values that were read.
    for at, name in wanted.items():
        if at not in text:
            found.isetitem(at, data[name])
    found.columns = [wanted.get(at, name) for at, name in enumerate(found.columns)]
    data = data.reindex(found.index)
    data.index += 1

    progress("Pricing ...")
    data = data.assign(
        **{
            name: value if name in labels else number_or_name(value)
            for name, value in fixed.items()
        }
    )
    prices = results.predict(data, rule=options.rule, **given)
    for name, values in (prices if parts[1:] else prices.to_frame("premium")).items():
        title = (
            name if name not in found else "predicted" if name == "premium" else f"predicted_{name}"
        )
        found.insert(found.shape[1], title, values.to_numpy(), allow_duplicates=True)
    say(*_matches(parts[0], data), *emit(found, options.out))


def _group_columns(layout: Layout) -> list[str]:
    names = filter(None, layout.groups + layout.crossed)
    return list(dict.fromkeys(each for name in names for each in (name, *name.split(":"))))


def _text_columns(layout: Layout) -> list[str]:
    """Columns of labels, which must stay as they are even if all look like numbers now."""
    names = _group_columns(layout)
    for factor in layout.factors:
        labelled = factor.is_column and isinstance((factor.levels or [0])[0], str)
        for name in factor.columns:
            kind = factor.schema.get(name, ColumnType("other"))
            worded = isinstance((kind.labels or [0])[0], str)
            names += [name] * (labelled or worded or kind.kind in ("text", "not a number"))
    return names


def _matches(results: Any, data: pd.DataFrame) -> list[str]:
    """How many rows were priced from their own experience."""
    with warnings.catch_warnings(action="ignore"):
        path = View(results).layout.path(data, None)
        places = locate([labels for labels, _ in View(results).risks], path) if path else []
    return [
        f"Matched {int((where >= 0).sum()):,} of {len(data):,} rows to a known {name}; "
        f"{int((where < 0).sum()):,} are priced as new."
        for name, where in zip(View(results).layout.groups, places, strict=False)
    ]
