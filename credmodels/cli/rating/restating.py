"""``--trend`` and ``--development``: the books' losses, restated before any model sees them.

As this is done to the data, the table, the report and a saved model are all at the restated level.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from credmodels._types import Array
from credmodels.cli.console import about, flag
from credmodels.cli.rating import candidates, inputs
from credmodels.cli.rating.inputs import Book
from credmodels.data.formula.base_class import period_names
from credmodels.data.sources import formula_columns, from_formula
from credmodels.data.values.columns import column, numbers
from credmodels.data.values.labels import spell
from credmodels.errors import DataError, listing
from credmodels.files.claims import totals_by_row
from credmodels.files.reader import read_table
from credmodels.pricing.restating import coming_period, restating_factors
from credmodels.reporting.verdict import Finding, totals


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the two flags to ``rate``."""
    group = parser.add_argument_group("restating past losses, by the periods of --time")
    group.add_argument(
        "--trend",
        type=_yearly_rate,
        metavar="RATE",
        help="a yearly rate such as 0.05, up to the coming period or that of --at",
    )
    group.add_argument(
        "--development",
        action="append",
        metavar="FACTORS",
        help="factors to the final cost: PERIOD=FACTOR,... or a file of both; may repeat",
    )


def _yearly_rate(text: str) -> float:
    """Read ``--trend``. A rate of 1 or more is surely a percentage or a factor."""
    try:
        rate = float(text[:-1]) / 100 if text.endswith("%") else float(text)
    except ValueError:
        rate = np.nan
    if not -1 < rate < 1:
        raise argparse.ArgumentTypeError("write a yearly rate between -1 and 1, such as 0.05 or 5%")
    return rate


def restate_books(
    book: Book, holdout: Book | None, time: str | None, options: argparse.Namespace
) -> tuple[argparse.Namespace, str]:
    """Restate the losses of both books to one level.

    Return the options that remain for the models, and that level in words.
    """
    if not inputs.is_restated(options):
        return options, ""
    losses = _column_of_losses(book.data, options)
    period = time or next(iter(period_names(book.data.columns)), None)
    if period is None:
        raise DataError(f"{_flag(options)} needs each row's period. Name its column with --time.")

    development = _read_development(options.development) if options.development else None
    steps = ["developed to their final cost"] if options.development else []
    target = None
    if options.trend is not None:
        target, options = _target(book.data[period], options)
        steps.append(f"trended by {100 * options.trend:.4g}% a year to {period} {target}")
    level = " and ".join(steps)

    def restate(part: Book) -> None:
        periods = column(part.data, period)
        factors = restating_factors(periods, target, options.trend or 0, development)
        weights = inputs.row_weights(options)
        before = totals(part.data, [losses], weights)
        _multiply(part, losses, factors, inputs.cap_amount(options))
        after = totals(part.data, [losses], weights)
        words = f"The losses are {level}, which turns {before} into {after}."
        words += f" The factors are {_by_period(periods, factors)}."
        if options.claim_cap is not None and part.listing is not None:
            words += " Each claim is restated first, and capped afterwards."
        part.findings.append(Finding(words))

    restate(book)
    if holdout is not None:
        with about("Holdout"):
            restate(holdout)
    caveat = (
        "Any backtest or holdout is scored on restated losses, and takes these factors as given. "
        "If they were estimated from the same periods, its balance is flattered."
    )
    book.findings.append(Finding(caveat))
    return options, level


def _flag(options: argparse.Namespace) -> str:
    return "--development" if options.trend is None else "--trend"


def _column_of_losses(data: pd.DataFrame, options: argparse.Namespace) -> str:
    """Name the column to restate, and refuse a response that cannot be restated."""
    for role in ("deductible", "limit"):
        if getattr(options, role) is not None:
            raise DataError(
                f"{_flag(options)} does not go with {flag(role)}, because restated claims would no "
                f"longer meet their {role}. Put the period in the formula, and price with --at."
            )
    source = from_formula(options.severity or options.formula, data, {}, None)
    if not source.response.is_column:
        raise DataError(
            f"{_flag(options)} needs a column of losses on the left of the formula, and not "
            f"{source.response.code}. Add that column to the file."
        )
    name = source.response.columns[0]
    is_guessed = not (options.kind or options.weights or options.counts)
    seems_count = is_guessed and candidates.are_counts(candidates.response_of(source))
    if not options.severity and (options.kind == "count" or seems_count):
        raise DataError(
            f"{_flag(options)} restates amounts, but {name} holds claim counts, which must stay "
            "whole. Add --severity, whose amounts are then restated; or put the period in the "
            "formula, as in latest(year); or give --kind ratio, for a model that takes fractions."
        )
    return name


def _target(periods: pd.Series, options: argparse.Namespace) -> tuple[str, argparse.Namespace]:
    """Find the period to trend to. If ``--at`` names it for the trend alone, take it from there."""
    period = str(periods.name)
    for assignment in options.at or ():
        name, _, value = (part.strip() for part in assignment.partition("="))
        if name.casefold() != period.casefold() or not value:
            continue
        in_formula = any(period in formula_columns(each) for each in inputs.formulas(options))
        models_use_it = in_formula or (options.time and not options.severity)
        if models_use_it:
            return value, options
        others = [each for each in options.at if each != assignment]
        return value, argparse.Namespace(**vars(options) | {"at": others})
    coming = coming_period(periods)
    if coming is None:
        raise DataError(
            f"The times in {period} do not show which period comes next. Give the time to trend "
            f"to, such as the middle of the coming cover, with --at {period}=VALUE."
        )
    return coming, options


def _multiply(book: Book, losses: str, factors: Array, claim_cap: float | None) -> None:
    """Multiply each row's losses by its factor."""
    data = book.data
    if book.listing is None or losses != "amount":
        restated = numbers(data[losses], losses, data.index) * factors
    else:
        # The cap is in the money of the period to price, so it applies to the restated claims.
        claims, rows = book.single_claims()
        restated_claims = claims * factors[rows]
        book.listing = pd.Series(restated_claims, data.index[rows])
        restated, book.kinds = totals_by_row(restated_claims, rows, data.index, claim_cap)
    book.data = data.assign(**{losses: restated})


def _by_period(periods: pd.Series, factors: Array) -> str:
    """List the periods' factors, such as "1.1025 for 2022, 1.05 for 2023"."""
    by_period = pd.Series(factors).groupby(periods.to_numpy()).first()
    return listing((f"{factor:.5g} for {spell(label)}" for label, factor in by_period.items()), 12)


def _read_development(sources: list[str]) -> pd.Series:
    """Gather the factors of every ``--development``, by their periods as text."""
    pairs: list[tuple[Any, Any]] = []
    for source in sources:
        if "=" not in source or Path(source).exists():
            pairs += _pairs_in_file(source)
            continue
        for pair in source.split(","):
            period, _, factor = (part.strip() for part in pair.partition("="))
            if not period or not factor:
                raise DataError(
                    f"Cannot read {pair!r} in --development. Write PERIOD=FACTOR with a decimal "
                    "point, such as 2022=1.05,2023=1.3."
                )
            pairs.append((period, factor))
    return pd.Series([factor for _, factor in pairs], [spell(period) for period, _ in pairs])


def _pairs_in_file(path: str) -> list[tuple[Any, Any]]:
    if not Path(path).exists():
        raise DataError(
            f"--development takes PERIOD=FACTOR pairs or a file, and there is no file {path!r}."
        )
    with about(f"--development {path}"):
        table = read_table(path)
    if table.shape[1] != 2:
        raise DataError(
            f"{path} must have two columns with headings, the period and then its development "
            f"factor. Its columns are {listing(map(repr, table.columns), 12)}."
        )
    return list(table.itertuples(index=False, name=None))
