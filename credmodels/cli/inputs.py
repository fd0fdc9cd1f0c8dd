"""The table that ``rate`` fits to, and its claims if they are kept apart."""

import argparse
from typing import Any

import pandas as pd

from ..data.bars import split_bars
from ..data.base_class import is_period, period_names
from ..data.grouping import find_labels
from ..data.sources import formula_columns
from ..errors import DataError
from ..files.claims import attach_claims
from .console import is_workbook, number_or_name, open_table, say

ROLES = {
    "exposure": "the volume behind each count or total",
    "weights": "the volume behind each ratio",
    "time": "each row's period, for backtests, drift and decay",
    "offset": "a known term of the linear predictor",
    "manual": "a known a-priori rate for one unit of exposure",
    "freq_weights": "how many times each row occurs",
    "counts": "the number of claims in each amount",
    "deductible": "the deductible of each amount, or one number",
    "limit": "the limit of each amount, or one number",
}
CLAIMS = {
    "amount": "each claim's amount",
    "date": "each claim's date",
    "start": "the first day of each policy row",
    "end": "its last day",
}


def arguments(options: argparse.Namespace) -> dict[str, Any]:
    """The options that are a model's arguments in Python."""
    found: dict[str, Any] = {
        r: number_or_name(v) for r in ROLES if (v := getattr(options, r)) is not None
    }
    if options.groups:
        found["groups"] = options.groups if len(options.groups) > 1 else options.groups[0]
    names = ("crossed", "heterogeneity", "zero_inflation", "cap", "decay", "power", "permanent")
    return found | {
        name: value
        for name in names
        if (value := getattr(options, name)) not in (None, [], False) or type(value) is float
    }


def group_names(options: argparse.Namespace) -> list[str]:
    """The groupings, wherever they are given."""
    return (
        options.groups
        + options.crossed
        + [e for bar in split_bars(options.formula)[1] for e in bar.groups]
    )


def read(path: str, options: argparse.Namespace, joined: bool) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The columns in use and, to label the premiums when there are no groups, the others."""
    keys, groups = options.on or options.groups, group_names(options)
    sides = [
        f"I(1) {each}"
        for each in (options.heterogeneity, options.zero_inflation)
        if each and "~" in each
    ]
    formulas = [options.formula, *filter(None, [options.severity]), *sides]
    numbers = [name for each in formulas for name in formula_columns(split_bars(each)[0])]
    names = numbers + [e for role in ROLES if isinstance(e := arguments(options).get(role), str)]
    if joined:
        dates = [each for each in (options.start, options.end) if each]
        names = [name for name in (*names, *keys, *dates) if name not in ("claims", "amount")]
    with open_table(path, names, options) as table:
        whole = table.match(groups, optional=True).values()
        groups = [
            part for name in groups for part in ([name] if name in whole else name.split(":"))
        ]
        wanted = table.match([*names, *groups])
        if groups and not (options.model or options.time):
            wanted = (
                table.match(period_names(dict.fromkeys(table.names))[:1], optional=True) | wanted
            )
        labels = table.match({*keys, *groups} - {*numbers}, optional=True)
        frame = table.frame(wanted, options.decimal, table.match(options.text), labels)
        rest = [at for at in range(len(table.names)) if at not in wanted and not groups]
        others = table.as_found(rest, is_workbook(options.out))
    frame = _with_claims(frame, keys, options) if joined else frame
    index = pd.RangeIndex(1, len(frame) + 1, name="row")
    return frame.set_axis(index), others.reindex(frame.index).set_axis(index)


def find_period(data: pd.DataFrame, options: argparse.Namespace) -> str | None:
    """The column of periods: as given, or else one that is so named and that risks pass through."""
    if options.time or not (groups := group_names(options)):
        return options.time
    risks = max(
        (pd.factorize(find_labels(data, each))[0] for each in groups), key=lambda e: e.max()
    )
    return next((name for name in period_names(data.columns) if is_period(data[name], risks)), None)


def _with_claims(
    policies: pd.DataFrame, keys: list[str], options: argparse.Namespace
) -> pd.DataFrame:
    if not keys:
        raise DataError("--claims needs --on or --groups, the column that both files share.")
    names = [name for name in (*keys, options.amount, options.date) if name]
    # The line of the header, and the sheet, are the policies' own.
    own = argparse.Namespace(**vars(options) | {"header": None, "sheet": options.claims_sheet})
    with open_table(options.claims, names, own) as table:
        text = table.match(options.text, optional=True)
        claims = table.frame(table.match(names), options.decimal, text, table.match(keys))
    claims.index += 1
    given = {name: getattr(options, name) for name in CLAIMS} | {"cap": options.claim_cap}
    joined = attach_claims(policies.set_axis(policies.index + 1), claims, on=keys, **given)
    say(joined.attrs.pop("reconciliation"))
    return joined.set_axis(policies.index)
