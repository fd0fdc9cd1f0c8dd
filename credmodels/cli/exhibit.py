"""The table that ``rate`` writes."""

import argparse
from typing import Any

import pandas as pd

from ..errors import DataError, suggestion
from ..estimation.view import View
from ..pricing.bonus_malus import BonusMalus
from ..pricing.limits import limit_table
from .console import number_or_name, say


def exhibit(fits: list[Any], options: argparse.Namespace, others: pd.DataFrame) -> pd.DataFrame:
    """Each risk's premium; or for a listing of claims, their cost by limit."""
    view = View(fits[0])
    if len(fits) > 1:
        table = BonusMalus(*fits).premiums(options.rule)
    elif (
        view.response.is_amount and not view.layout.groups and (options.limits or not options.model)
    ):
        return limit_table(view, options.limits).reset_index()
    else:
        table = _premiums(view, options)
    if not view.layout.groups:
        table = pd.concat([others.loc[table.index], table], axis=1)
    return table.reset_index(allow_duplicates=True)


def _premiums(view: View, options: argparse.Namespace) -> pd.DataFrame:
    fit, level = view.results, options.level
    if level is not None and level not in (names := view.layout.groups + view.layout.crossed):
        raise DataError(f"There is no level {level!r}. {suggestion(level, names)}")
    if outer := level is not None and level != view.layout.groups[-1]:
        table = view.premiums_of(names.index(level))
    else:
        table = fit.premiums(options.rule)
    if options.at:
        if outer:
            raise DataError("--at prices the innermost groups. Leave out --level.")
        table = view.premiums_at(_values(options.at, view), options.rule)
    if period := table.attrs.get("period"):
        say(f"The premiums are at {period}." + " For another period, use --at." * (not options.at))
    table = table.rename_axis(columns=None)
    if not (options.modifications or (options.manual and view.layout.groups)):
        return table
    # Read from left to right, this is the calculation.
    found = fit.modifications(level).assign(modification=table["premium"] / table["collective"])
    return pd.concat([found, table[["collective", "premium"]]], axis=1)


def _values(given: list[str], view: View) -> dict[str, Any]:
    """The columns of ``--at``, by the model's own names for them."""
    known = {name.casefold(): name for name in view.fitted_frame().columns}
    found = {}
    for name, _, value in (each.partition("=") for each in given):
        if not value or name.casefold() not in known:
            raise DataError(
                f"Write --at COLUMN=VALUE, for a column in use. {suggestion(name, known.values())}"
            )
        column = view.fitted_frame()[known[name.casefold()]]
        found[column.name] = number_or_name(value) if column.dtype.kind in "iuf" else value
    return found
