"""The ``predict`` command, which writes a table out again with a model's or a tariff's prices."""

import argparse
import warnings
from collections.abc import Collection, Sequence
from typing import Any

import pandas as pd

from credmodels.cli.console import check_outputs, emit, flag, number_or_name, progress, say
from credmodels.cli.rows import (
    Rows,
    append_columns,
    describe_matches,
    describe_unit,
    read_rows,
    read_tariff_rows,
)
from credmodels.cli.tariffs import is_tariff_file
from credmodels.data.grouping import find_labels, locate
from credmodels.data.layout import Layout
from credmodels.data.values.schema import ColumnType
from credmodels.errors import DataError, suggestion
from credmodels.estimation.results import Results
from credmodels.estimation.view import View
from credmodels.files.writer import check_suffix
from credmodels.pricing.loading import load
from credmodels.tariff.view import TariffView


def predict(options: argparse.Namespace) -> None:
    """Price the rows of a table with a saved model or a tariff."""
    check_outputs([options.model, options.file], [options.out])
    check_suffix(options.out)
    if is_tariff_file(options.model):
        _predict_by_tariff(options)
    else:
        _predict_by_model(options)


def _predict_by_tariff(options: argparse.Namespace) -> None:
    for name in ("limit", "above"):
        if getattr(options, name) is not None:
            raise DataError(f"{flag(name)} needs a saved model, and {options.model} is a tariff.")
    if options.rule != "bayes":
        raise DataError("A tariff keeps the rule that it was made with. Give --rule to rate.")
    view = TariffView(options.model)
    tariff = view.tariff
    exposure = None if options.exposure is None else number_or_name(options.exposure)
    fixed_values = _fixed_values(options.at, tariff.columns, view.text_columns)
    data, output = read_tariff_rows(options, view, [exposure], fixed_values)

    progress("Pricing ...")
    data = data.assign(**fixed_values)
    _warn_of_absent_groups(data, view.risk_columns)
    append_columns(output, tariff.price(data, exposure).to_frame(), _other_name)
    matches = describe_matches(view.known_rows(data), len(data))
    say(*matches, *describe_unit(exposure), *emit(output, options.out))


def _predict_by_model(options: argparse.Namespace) -> None:
    results: Any = load(options.model, trust=options.trust)
    # A saved bonus-malus system has two fits. The first gives the groups and the exposure.
    if isinstance(results, Results):
        fits = [View(results)]
    else:
        fits = [View(results.frequency), View(results.severity)]
    layouts = [fit.layout for fit in fits]

    overrides = _overrides(options, fits)
    in_use = [name for layout in layouts for name in layout.columns]
    fixed_values = _fixed_values(options.at, in_use, _label_columns(layouts))
    data, output = _read_rows(options, layouts, overrides, fixed_values)

    progress("Pricing ...")
    data = data.assign(**fixed_values)
    prices = results.predict(data, rule=options.rule, **overrides)
    if len(fits) == 1:
        prices = prices.to_frame("premium")
    append_columns(output, prices, _other_name)
    matches = describe_matches(_known_rows(fits[0], data), len(data))
    say(*matches, *emit(output, options.out))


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


def _fixed_values(
    settings: list[str], in_use: Collection[str], label_columns: Collection[str]
) -> dict[str, float | str]:
    """Read each ``--at COLUMN=VALUE``, which gives a column one value in all the rows."""
    texts = {}
    for setting in settings:
        name, _, text = setting.partition("=")
        texts[name] = text

    values: dict[str, float | str] = {}
    for name, text in texts.items():
        if not text or name not in in_use:
            hint = suggestion(name, dict.fromkeys(in_use))
            raise DataError(f"Write --at COLUMN=VALUE, for a column in use. {hint}")
        values[name] = text if name in label_columns else number_or_name(text)
    return values


def _read_rows(
    options: argparse.Namespace,
    layouts: list[Layout],
    overrides: dict[str, float | str],
    fixed_columns: Collection[str],
) -> Rows:
    """Read the columns that the models and the options name."""
    required = []
    for layout in layouts:
        required += [name for name in layout.factor_columns if name not in fixed_columns]
    main_layout = layouts[0]
    roles = {role: main_layout.roles.get(role) for role in ("exposure", "offset", "manual", "time")}
    sources = [*_group_columns(main_layout), *(roles | overrides).values()]
    optional = [source for source in sources if isinstance(source, str)]

    rows = read_rows(options, required, optional, _label_columns(layouts))
    _warn_of_absent_groups(rows.data, main_layout.groups)
    return rows


def _warn_of_absent_groups(data: pd.DataFrame, groups: Sequence[str | None]) -> None:
    for name in groups:
        if name and find_labels(data, name) is None:
            say(
                f"warning: The file has no column {name!r}, so no row gets that level's experience."
            )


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


def _other_name(name: str) -> str:
    """Name a column of prices, where the file has one of that name already."""
    return "predicted" if name == "premium" else f"predicted_{name}"


def _known_rows(fit: View, data: pd.DataFrame) -> dict[str, int]:
    """Count, for each grouping, the rows whose risk the fit has seen."""
    # Pricing has given the same warnings already.
    with warnings.catch_warnings(action="ignore"):
        group_columns = fit.layout.path(data, None)
        if not group_columns:
            return {}
        known_risks = [labels for labels, _ in fit.risks]
        positions_by_grouping = locate(known_risks, group_columns)
    return {
        str(grouping): int((positions >= 0).sum())
        for grouping, positions in zip(fit.layout.groups, positions_by_grouping, strict=False)
    }
