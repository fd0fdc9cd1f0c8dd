"""The tables that ``rate`` reads: its rows, their claims if they are kept apart, and a holdout."""

import argparse
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from credmodels._types import Array
from credmodels.cli.console import about, is_workbook, number_or_name, open_table
from credmodels.cli.rating import where
from credmodels.data.formula.base_class import is_period, period_names
from credmodels.data.formula.expressions import split_bars
from credmodels.data.grouping import find_labels
from credmodels.data.sources import formula_columns
from credmodels.data.values.columns import numbers
from credmodels.errors import DataError, listing
from credmodels.files.claims import counted_noun, join_claims
from credmodels.files.reader import TableFile
from credmodels.reporting.verdict import Finding, Gravity, missing_values, totals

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


@dataclass
class Book:
    """A table to fit to or to score on. Its index is each row's number in the file."""

    data: pd.DataFrame
    #: The columns that are not in use, which label the premiums when there are no groups.
    others: pd.DataFrame
    #: What was done to the file's rows.
    findings: list[Finding] = field(default_factory=list)
    #: With a listing of amounts, each row's `claim_kinds`.
    kinds: pd.DataFrame | None = None
    #: With a listing of amounts, each claim's, restated but not capped, by the number of its row.
    listing: pd.Series | None = None
    #: Whether its claims come from the listing.
    listed: bool = False
    #: The columns of ``--blank-as-zero`` that this file has.
    filled: list[str] = field(default_factory=list)

    def keep(self, rows: Array) -> None:
        """Leave out all but these rows."""
        self.data = self.data[rows]
        if self.kinds is not None:
            self.kinds = self.kinds[rows]

    def single_claims(self) -> tuple[Array, Array]:
        """Return the listing's claims in the remaining rows, and each one's row's position."""
        assert self.listing is not None
        rows = self.data.index.get_indexer(self.listing.index)
        return self.listing.to_numpy()[rows >= 0], rows[rows >= 0]

    def drop_incomplete(
        self, rows: Array, needed: Collection[Any], options: argparse.Namespace
    ) -> None:
        """Leave out these rows, which have blanks in needed columns, and say so."""
        losses = loss_columns(options)
        finding = missing_values(self.data[rows], needed, losses, row_weights(options))
        if rows.all():
            raise DataError(f"No row can be used. {finding.words}")
        self.findings.append(finding)
        self.keep(~rows)


def arguments(options: argparse.Namespace) -> dict[str, Any]:
    """The options that are a model's arguments in Python."""
    given: dict[str, Any] = {}
    for role in ROLES:
        if getattr(options, role) is not None:
            given[role] = number_or_name(getattr(options, role))
    if options.groups:
        given["groups"] = options.groups if len(options.groups) > 1 else options.groups[0]
    for name in ("crossed", "permanent"):
        if getattr(options, name):
            given[name] = getattr(options, name)
    for name in ("heterogeneity", "zero_inflation", "cap", "decay", "power"):
        if getattr(options, name) is not None:
            given[name] = getattr(options, name)
    if options.threshold is not None and not options.severity:
        given["threshold"] = options.threshold
    return given


def cap_amount(options: argparse.Namespace) -> float | None:
    """``--claim-cap``, if it is an amount. A quantile must wait for the rows that are fitted."""
    return None if isinstance(options.claim_cap, str) else options.claim_cap


def fit_settings(options: argparse.Namespace) -> dict[str, Any]:
    """The options that are arguments of ``fit`` in Python."""
    settings = {"k": options.k, "within": options.within}
    return {name: value for name, value in settings.items() if value is not None}


def is_restated(options: argparse.Namespace) -> bool:
    """Whether the losses are to be trended or developed."""
    return options.trend is not None or bool(options.development)


def group_names(options: argparse.Namespace) -> list[str]:
    """The groupings, wherever they are given."""
    in_formula = [name for bar in split_bars(options.formula)[1] for name in bar.groups]
    return options.groups + options.crossed + in_formula


def formulas(options: argparse.Namespace) -> list[str]:
    """Every formula, without its random effects. One with no response is given a constant."""
    given = [options.formula, options.severity] if options.severity else [options.formula]
    for side in (options.heterogeneity, options.zero_inflation):
        if side and "~" in side:
            given.append(f"I(1) {side}")
    return [split_bars(formula)[0] for formula in given]


def loss_columns(options: argparse.Namespace) -> list[str]:
    """The columns on the left of the formulas."""
    responses = [formula.partition("~")[0] for formula in formulas(options)]
    return list(dict.fromkeys(name for left in responses for name in formula_columns(f"{left}~ 1")))


def row_weights(options: argparse.Namespace) -> list[Any]:
    """What multiplies a row's losses in a total."""
    return [arguments(options).get(role) for role in ("freq_weights", "weights")]


def read_books(options: argparse.Namespace) -> tuple[Book, Book | None]:
    """The rows to fit to, and the holdout."""
    if options.claims and not _keys(options):
        raise DataError("--claims needs --on or --groups, the column that both files share.")
    book = _read(options.file, options)
    holdout = None
    if options.holdout:
        with about("Holdout"):
            holdout = _read(options.holdout, options, may_have_claims=True)
    if options.claims:
        _attach([book, holdout] if holdout and holdout.listed else [book], options)
    _select(book, options)
    if holdout is not None:
        with about("Holdout"):
            _select(holdout, options)
    return book, holdout


def find_period(data: pd.DataFrame, options: argparse.Namespace) -> str | None:
    """The column of periods: as given, or else one that is so named and that risks pass through."""
    groups = group_names(options)
    if options.time or not groups:
        return options.time
    risks = max((pd.factorize(find_labels(data, name))[0] for name in groups), key=np.max)
    return next((name for name in period_names(data.columns) if is_period(data[name], risks)), None)


def _keys(options: argparse.Namespace) -> list[str]:
    return options.on or options.groups


def _joined_columns(options: argparse.Namespace) -> list[str]:
    """The columns that the listing of claims supplies."""
    if not options.claims:
        return []
    return ["claims", "amount"] if options.amount else ["claims"]


def _read(path: str, options: argparse.Namespace, may_have_claims: bool = False) -> Book:
    """One file, but for the columns that the listing supplies. A holdout may have its own."""
    terms = [name for formula in formulas(options) for name in formula_columns(formula)]
    roles = [arguments(options).get(role) for role in ROLES]
    names = terms + [name for name in roles if isinstance(name, str)]
    joined = _joined_columns(options)

    with open_table(path, [name for name in names if name not in joined], options) as table:
        if may_have_claims and table.match(["claims"], optional=True):
            joined = []
        lacks_amount = "amount" in names and not table.match(["amount"], optional=True)
        if joined and lacks_amount and not options.amount:
            raise _amount_not_named(options)
        if joined:
            names += [name for name in (*_keys(options), options.start, options.end) if name]
        names = [name for name in names if name not in joined]
        conditions = [name for name in where.columns_of(options.where) if name not in joined]
        groups = _group_columns(table, group_names(options))
        in_use = table.match([*names, *groups])
        periods = {}
        if not options.time and (groups or is_restated(options)):
            periods = table.match(period_names(dict.fromkeys(table.names))[:1], optional=True)
        if groups:
            in_use = periods | in_use
        labels = table.match({*_keys(options), *groups} - {*terms}, optional=True)
        # With a listing, a column to fill may be the listing's. `_read_claims` looks there.
        blanks = table.match(options.blank_as_zero, optional=bool(options.claims))
        tested = table.match(conditions)
        wanted = periods | blanks | tested | in_use
        data = table.frame(wanted, options.decimal, table.match(options.text), labels)
        unused = [place for place in range(len(table.names)) if place not in in_use]
        others = table.as_found([] if groups else unused, is_workbook(options.out))

    index = pd.RangeIndex(1, len(data) + 1, name="row")
    book = Book(data.set_axis(index), others.reindex(data.index).set_axis(index))
    for place in blanks:
        book.findings.append(_fill_blanks(book.data, wanted[place]))
    # --where may spell a column otherwise than the formula does.
    for place, name in tested.items():
        book.data[name] = book.data[wanted[place]]
    book.listed = bool(joined)
    book.filled = list(blanks.values())
    return book


def _amount_not_named(options: argparse.Namespace) -> DataError:
    """Make the error for a formula that uses the listing's amounts without ``--amount``."""
    with _open_claims(_keys(options), options) as table:
        columns = listing(map(repr, table.names), 12)
    return DataError(
        f"To use 'amount', name the claims file's column of amounts with --amount. "
        f"The columns of {options.claims} are {columns}."
    )


def _group_columns(table: TableFile, groups: list[str]) -> list[str]:
    """The columns of the groupings. ``a:b`` is two, unless a column has that very name."""
    whole = table.match(groups, optional=True).values()
    return [part for name in groups for part in ([name] if name in whole else name.split(":"))]


def _fill_blanks(table: pd.DataFrame, name: str) -> Finding:
    """Put zero in a column's blank cells."""
    values = numbers(table[name], f"{name}, which --blank-as-zero names,", table.index)
    blank = np.isnan(values)
    if blank.any():
        table[name] = np.where(blank, 0.0, values)
    return Finding(f"Took {counted_noun(blank.sum(), 'blank')} in {name} as zero.")


def _select(book: Book, options: argparse.Namespace) -> None:
    """Apply ``--where``."""
    if options.where is None:
        return
    kept = where.kept_rows(options.where, book.data)
    if not kept.any():
        raise DataError(f"--where {options.where!r} keeps none of the {len(kept):,} rows.")
    words = f"Kept {kept.sum():,} of {len(kept):,} rows, where {options.where.strip()}."
    losses = [name for name in loss_columns(options) if book.data[name][~kept].any()]
    if losses:
        words += f" The others hold {totals(book.data[~kept], losses, row_weights(options))}."
    book.findings.append(Finding(words))
    book.keep(kept)


def _attach(books: list[Book], options: argparse.Namespace) -> None:
    """Share the listing's claims among the rows of these books. The first keeps the account."""
    claims = _read_claims(books[0], options)
    # Rows that --where will remove must not compete for claims, unless it tests those claims.
    wanted = None
    conditions = where.columns_of(options.where)
    if conditions and set(conditions).isdisjoint(_joined_columns(options)):
        wanted = np.concatenate([where.kept_rows(options.where, book.data) for book in books])
    joined = join_claims(
        pd.concat([book.data for book in books]),
        claims,
        keys=_keys(options),
        **{name: getattr(options, name) for name in CLAIMS},
        cap=cap_amount(options),
        nil="count",
        unmatched=options.unmatched or "raise",
        date_order=options.date_order,
        wanted=wanted,
    )
    first_row = 0
    for book in books:
        rows = slice(first_row, first_row + len(book.data))
        first_row = rows.stop
        for name in _joined_columns(options):
            book.data[name] = joined.table[name].to_numpy()[rows]
        if joined.kinds is not None:
            book.kinds = joined.kinds.iloc[rows]
        if joined.listing is not None:
            positions = joined.listing.index - rows.start
            is_own = (positions >= 0) & (positions < len(book.data))
            book.listing = joined.listing[is_own].set_axis(book.data.index[positions[is_own]])
    books[0].findings.append(Finding(joined.reconciliation))
    if joined.unmatched:
        books[0].findings.append(Finding(joined.unmatched, Gravity.DOUBT))


def _open_claims(needed: list[str], options: argparse.Namespace) -> TableFile:
    # The line of the header, and the sheet, are the policies' own.
    reading = argparse.Namespace(**vars(options) | {"header": None, "sheet": options.claims_sheet})
    return open_table(options.claims, needed, reading)


def _read_claims(book: Book, options: argparse.Namespace) -> pd.DataFrame:
    keys = _keys(options)
    names = [name for name in (*keys, options.amount, options.date) if name]
    to_fill = list(options.blank_as_zero)
    if options.amount and "amount" in to_fill:
        # The listing's amounts go by that name in the formulas.
        to_fill[to_fill.index("amount")] = options.amount
    with _open_claims(names, options) as table:
        blanks = table.match(to_fill, optional=True)
        for name in to_fill:
            if name not in book.filled and name not in blanks.values():
                raise DataError(f"--blank-as-zero names {name!r}, a column that neither file has.")
        wanted = blanks | table.match(names)
        text = table.match(options.text, optional=True)
        claims = table.frame(wanted, options.decimal, text, table.match(keys))
    claims.index += 1
    for place in blanks:
        book.findings.append(_fill_blanks(claims, wanted[place]))
    return claims
