"""What ``predict`` and ``renew`` share: the user's file, read and then written with prices."""

import argparse
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

import pandas as pd

from credmodels.cli.console import is_workbook, open_table
from credmodels.tariff.view import TariffView


class Rows(NamedTuple):
    """A file as two tables."""

    #: The columns to price by. The rows are counted from 1, as in messages.
    data: pd.DataFrame
    #: All the columns, to be written again.
    output: pd.DataFrame


def read_rows(
    options: argparse.Namespace,
    required: Collection[str],
    optional: Collection[str],
    labels: Collection[str],
) -> Rows:
    """Read the command's file. The columns in ``labels`` stay text, even if all are digits."""
    with open_table(options.file, required, options) as table:
        in_use = table.match(required) | table.match(optional, optional=True)
        as_text = table.match(options.text) | table.match(labels, optional=True)
        data = table.frame(in_use, options.decimal, as_text)
        output = table.as_found(range(len(table.names)), is_workbook(options.out))

    # The columns in use take the model's names and, except for labels, the values that were read.
    for position, name in in_use.items():
        if position not in as_text:
            output.isetitem(position, data[name])
    output.columns = [in_use.get(position, name) for position, name in enumerate(output.columns)]

    # A model that uses no column still needs the rows.
    data = data.reindex(output.index)
    data.index += 1
    return Rows(data, output)


def read_tariff_rows(
    options: argparse.Namespace,
    tariff: TariffView,
    sources: Collection[float | str | None],
    fixed_columns: Collection[str] = (),
) -> Rows:
    """Read a tariff's columns, and those of the ``sources`` that name a column."""
    required = [name for name in tariff.factor_columns if name not in fixed_columns]
    required += [source for source in sources if isinstance(source, str)]
    labels = [*tariff.risk_columns, *tariff.text_columns]
    return read_rows(options, required, tariff.risk_columns, labels)


def append_columns(
    output: pd.DataFrame, columns: pd.DataFrame, other_name: Callable[[str], str]
) -> None:
    """Add the last columns, each under its ``other_name`` if the file has its own already."""
    for name, values in columns.items():
        title = other_name(name) if name in output else name
        output.insert(output.shape[1], title, values.to_numpy(), allow_duplicates=True)


def describe_matches(known_rows: Mapping[str, int], row_count: int) -> list[str]:
    """Say, for each grouping, how many rows were priced from their own risk's experience."""
    return [
        f"Matched {known_count:,} of {row_count:,} rows to a known {grouping}; "
        f"{row_count - known_count:,} are priced as new."
        for grouping, known_count in known_rows.items()
    ]


def describe_unit(exposure: float | str | None) -> list[str]:
    """Say what a tariff's premiums are for, if the user has not. It knows no exposure's column."""
    if exposure is not None:
        return []
    return ["The tariff's premiums are for one unit of exposure. For other cover, use --exposure."]
