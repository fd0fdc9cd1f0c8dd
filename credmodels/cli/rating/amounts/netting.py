"""Nil claims and recoveries, turned into counts and amounts that a frequency and a severity fit.

A severity takes positive amounts only. So the claims that were paid are the only ones counted, and
each gives up the same share of itself to the recoveries. The amounts then total the net losses. As
this is done to the data, a saved model gives the same prices as the table that ``rate`` writes.
"""

import argparse
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from credmodels._types import Array
from credmodels.cli.rating import inputs
from credmodels.cli.rating.candidates import response_of
from credmodels.cli.rating.inputs import Book
from credmodels.data.formula.expressions import split_bars
from credmodels.data.portfolio import needed
from credmodels.data.response import COUNT
from credmodels.data.sources import from_formula
from credmodels.data.values.columns import CORRECT, numbers, refuse
from credmodels.errors import DataError
from credmodels.files.claims import claim_kinds, counted_noun
from credmodels.reporting.verdict import Finding, Gravity, money


@dataclass
class Netted:
    """How the severity reads a book whose claims have been netted."""

    #: The rows with paid claims of a known amount.
    rows: pd.DataFrame
    #: The column of paid claims.
    count: str
    #: The severity's formula. If its response is computed, it now names a column.
    formula: str
    #: What the premiums should collect. A claim of unknown amount is at the average.
    losses: float


def net_claims(book: Book, options: argparse.Namespace) -> Netted:
    """Change the book's counts to its paid claims, and its amounts to theirs net of recoveries."""
    _drop_incomplete_rows(book, options)
    data = book.data
    frequency = from_formula(options.formula, data, {}, None)
    severity = from_formula(options.severity, data, {}, None)
    if not frequency.response.is_column:
        raise DataError("--severity needs a column of claim counts on the left of --formula.")
    count = frequency.response.columns[0]
    amount = severity.response.columns[0] if severity.response.is_column else severity.response.code
    counts = response_of(frequency)
    amounts = response_of(severity)
    COUNT.check(counts, {}, count, data.index)
    refuse(np.isinf(amounts), data.index, f"{amount} is infinite", CORRECT)
    unexplained = (counts == 0) & (amounts > 0)
    refuse(unexplained, data.index, f"{amount} is not zero although {count} is,", CORRECT)

    if book.kinds is not None and (count, amount) == ("claims", "amount"):
        kinds = book.kinds
    else:
        kinds = claim_kinds(amounts, counts)
    copies = row_copies(data, options)
    total = kinds.mul(copies, axis=0).sum()
    net = total["paid_amount"] - total["recovered"]
    if not net > 0:
        raise DataError(f"{amount} totals {money(net)}, so there are no losses to price.")
    net_amounts = kinds["paid_amount"].to_numpy() * (net / total["paid_amount"])
    if total["nil"] or total["recoveries"]:
        book.findings.append(Finding(_treatment(total, itemised=kinds is book.kinds)))

    # A claim whose amount is blank may still be open. It counts, and costs the average.
    unknown = np.where(np.isnan(amounts), counts, 0)
    unknown_claims = float(copies @ unknown)
    estimate = unknown_claims * net / total["paid"]
    if unknown_claims:
        words = (
            f"{amount} is blank for {counted_noun(unknown_claims, 'claim')}. Each is priced as an "
            f"average claim, which adds {money(estimate)} to the losses of {money(net)}. If a "
            f"blank means nil, give --blank-as-zero {severity.response.columns[0]}."
        )
        book.findings.append(Finding(words, Gravity.DOUBT))

    formula = options.severity
    changed = {count: (kinds["paid"].to_numpy() + unknown).astype(int)}
    if severity.response.is_column:
        changed[amount] = net_amounts
    elif total["recovered"] or unknown_claims:
        changed["net amount"] = net_amounts
        formula = f"Q('net amount') ~{formula.partition('~')[2]}"
    book.data = data.assign(**changed)
    return Netted(book.data[kinds["paid"].to_numpy() > 0], count, formula, net + estimate)


def one_row_a_claim(netted: Netted, book: Book) -> Netted:
    """Give each paid claim a row of its own, for a severity that cannot take their totals."""
    rows = netted.rows
    has_several = (rows[netted.count] > 1).to_numpy()
    if not has_several.any():
        return netted
    if book.listing is None or netted.formula.partition("~")[0].strip() != "amount":
        remedy = "Give the single claims with --claims and --amount, and write amount ~ ..."
        refuse(
            has_several,
            rows.index,
            f"Spliced needs single claims, but {netted.count} is over 1",
            remedy,
        )
    assert book.listing is not None
    paid = book.listing[(book.listing > 0) & book.listing.index.isin(rows.index)]
    claims = rows.loc[paid.index]
    share_of_row = paid / paid.groupby(level=0).transform("sum")
    amounts = claims["amount"].to_numpy() * share_of_row.to_numpy()
    return replace(netted, rows=claims.assign(**{"amount": amounts, netted.count: 1}))


def row_copies(data: pd.DataFrame, options: argparse.Namespace) -> Array:
    """How many times each row occurs."""
    given = inputs.arguments(options).get("freq_weights", 1.0)
    if isinstance(given, str):
        return numbers(data[given], given, data.index)
    return np.full(len(data), given)


def _treatment(total: pd.Series, itemised: bool) -> str:
    """What was done, in a line. Without a listing, a row's total stands for all its claims."""
    uncounted = []
    if total["nil"]:
        uncounted.append(counted_noun(total["nil"], "nil claim"))
    if total["recoveries"]:
        uncounted.append(counted_noun(total["recoveries"], "recovery", "recoveries"))
    words = f"The frequency does not count {' and '.join(uncounted)}"
    if not itemised:
        words += ", going by each row's total"
    paid = counted_noun(total["paid"], "paid claim")
    net = money(total["paid_amount"] - total["recovered"])
    if not total["recovered"]:
        return f"{words}. That leaves {paid} of {net} in all."
    return (
        f"{words}. The {money(total['recovered'])} recovered is taken off the {paid} in proportion "
        f"({total['recovered'] / total['paid_amount']:.1%} of each), which leaves the net {net}."
    )


def _drop_incomplete_rows(book: Book, options: argparse.Namespace) -> None:
    """Leave out of both models the rows that either cannot price, so that they fit one book."""
    data = book.data
    sources = [from_formula(formula, data, {}, None) for formula in inputs.formulas(options)]
    factors = [factor for source in sources for factor in source.factors]
    roles = inputs.arguments(options)
    severity_groups = [name for bar in split_bars(options.severity)[1] for name in bar.groups]
    groups = inputs.group_names(options) + severity_groups
    names = needed([sources[0].response, *factors])
    names |= {roles[role] for role in inputs.ROLES if role in roles and role != "time"}
    names |= {part.strip() for name in groups for part in (name, *name.split(":"))}
    incomplete = data[[name for name in data.columns if name in names]].isna().any(axis=1)
    if incomplete.any():
        book.drop_incomplete(incomplete.to_numpy(), names, options)
