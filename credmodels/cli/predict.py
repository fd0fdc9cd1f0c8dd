"""The ``predict`` command, which writes a table out again with a saved model's prices."""

import argparse
import warnings
from collections.abc import Collection, Sequence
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
    # A saved bonus-malus system has two fits. The first gives the groups and the exposure.
    if isinstance(results, Results):
        fits = [View(results)]
    else:
        fits = [View(results.frequency), View(results.severity)]
    layouts = [fit.layout for fit in fits]

    overrides = _overrides(options, fits)
    fixed_values = _fixed_values(options.at, layouts)
    data, output = _read_rows(options, layouts, overrides, fixed_values)

    progress("Pricing ...")
    data = data.assign(**fixed_values)
    prices = results.predict(data, rule=options.rule, **overrides)
    if len(fits) == 1:
        prices = prices.to_frame("premium")
    _append_prices(output, prices)
    say(*_describe_matches(fits[0], data), *emit(output, options.out))


def _overrides(options: argparse.Namespace, fits: list[View]) -> dict[str, float | str]:
    """Collect the options that go to the model's ``predict``. Each is a number or a column."""
    if options.limit is not None and not fits[-1].response.is_amount:
        raise DataError("--limit needs a model of claim amounts.")
    if options.above is not None and not fits[0].response.is_amount:
        raise DataError("--above needs a model of claim amounts alone.")
    overrides = {}
    for role in ("exposure", "limit", "above"):
        value = getattr(options, role)
        if value is not None:
            overrides[role] = number_or_name(value)
    return overrides


def _fixed_values(settings: list[str], layouts: list[Layout]) -> dict[str, float | str]:
    """Read each ``--at COLUMN=VALUE``, which gives a column one value in all the rows."""
    texts = {}
    for setting in settings:
        name, _, text = setting.partition("=")
        texts[name] = text

    label_columns = _label_columns(layouts)
    values: dict[str, float | str] = {}
    for name, text in texts.items():
        is_in_use = any(name in layout.columns for layout in layouts)
        if not text or not is_in_use:
            hint = suggestion(name, layouts[0].columns)
            raise DataError(f"Write --at COLUMN=VALUE, for a column in use. {hint}")
        values[name] = text if name in label_columns else number_or_name(text)
    return values


def _read_rows(
    options: argparse.Namespace,
    layouts: list[Layout],
    overrides: dict[str, float | str],
    fixed_columns: Collection[str],
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Read the file into two tables: the columns to price by, and all of them to write again."""
    required = []
    for layout in layouts:
        required += [name for name in layout.factor_columns if name not in fixed_columns]
    main_layout = layouts[0]
    roles = {role: main_layout.roles.get(role) for role in ("exposure", "offset", "manual", "time")}
    sources = [*_group_columns(main_layout), *(roles | overrides).values()]
    optional = [source for source in sources if isinstance(source, str)]

    with open_table(options.file, required, options) as table:
        in_use = table.match(required) | table.match(optional, optional=True)
        as_text = table.match(options.text) | table.match(_label_columns(layouts), optional=True)
        data = table.frame(in_use, options.decimal, as_text)
        output = table.as_found(range(len(table.names)), is_workbook(options.out))
    for name in main_layout.groups:
        if name and find_labels(data, name) is None:
            say(
                f"warning: The file has no column {name!r}, so no row gets that level's experience."
            )

    # The columns in use take the model's names and, except for labels, the values that were read.
    for position, name in in_use.items():
        if position not in as_text:
            output.isetitem(position, data[name])
    output.columns = [in_use.get(position, name) for position, name in enumerate(output.columns)]

    # A model that uses no column still needs the rows. Messages count them from 1.
    data = data.reindex(output.index)
    data.index += 1
    return data, output


def _group_columns(layout: Layout) -> list[str]:
    """List the columns that may identify the risks. "a:b" may be one column, or a and b."""
    columns = []
    for grouping in layout.groups + layout.crossed:
        if grouping:
            columns += [grouping, *grouping.split(":")]
    return list(dict.fromkeys(columns))


def _label_columns(layouts: list[Layout]) -> list[str]:
    """List the columns that held labels in the fit. They stay text even if all are now digits."""
    columns = []
    for layout in layouts:
        columns += _group_columns(layout)
        for factor in layout.factors:
            has_text_levels = factor.is_column and _starts_with_text(factor.levels)
            for name in factor.columns:
                fitted_type = factor.schema.get(name, ColumnType("other"))
                was_text = fitted_type.kind in ("text", "not a number")
                if has_text_levels or was_text or _starts_with_text(fitted_type.labels):
                    columns.append(name)
    return columns


def _starts_with_text(labels: Sequence[Any] | None) -> bool:
    if not labels:
        return False
    return isinstance(labels[0], str)


def _append_prices(output: pd.DataFrame, prices: pd.DataFrame) -> None:
    """Add the prices as the last columns, under another name where the file has theirs already."""
    for name, values in prices.items():
        if name not in output:
            title = name
        elif name == "premium":
            title = "predicted"
        else:
            title = f"predicted_{name}"
        output.insert(output.shape[1], title, values.to_numpy(), allow_duplicates=True)


def _describe_matches(fit: View, data: pd.DataFrame) -> list[str]:
    """Say, for each grouping, how many rows were priced from their own risk's experience."""
    # Pricing has given the same warnings already.
    with warnings.catch_warnings(action="ignore"):
        group_columns = fit.layout.path(data, None)
        if not group_columns:
            return []
        known_risks = [labels for labels, _ in fit.risks]
        positions_by_grouping = locate(known_risks, group_columns)
    messages = []
    for grouping, positions in zip(fit.layout.groups, positions_by_grouping, strict=False):
        known_count = int((positions >= 0).sum())
        new_count = int((positions < 0).sum())
        messages.append(
            f"Matched {known_count:,} of {len(data):,} rows to a known {grouping}; "
            f"{new_count:,} are priced as new."
        )
    return messages
