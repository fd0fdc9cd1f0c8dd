"""Joining a listing of claims to the policy rows that they belong to."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from credmodels._types import Array
from credmodels.data.grouping import find_labels
from credmodels.data.values.columns import as_frame, column, encode, numbers, refuse
from credmodels.data.values.dates import ORDERS
from credmodels.data.values.labels import match, spell
from credmodels.data.values.quantiles import amount_or_quantile, quantile_share
from credmodels.data.values.spans import Spans, read_spans
from credmodels.errors import DataError, check_choice, check_positive, listing

#: This stands in place of the row of a claim that matches none.
_UNMATCHED = -1
#: This stands in place of the row of a claim that matches only rows which the user has left out.
_UNWANTED = -2


@dataclass
class Joined:
    """Policy rows with their claims, and an account of the claims that they do not hold."""

    table: pd.DataFrame
    #: The totals of both tables, in words.
    reconciliation: str
    #: The claims that were left out as they match no row, in words; empty if there are none.
    unmatched: str
    #: Given amounts, each row's `claim_kinds`.
    kinds: pd.DataFrame | None
    #: Given amounts, those of the attached claims before any cap, by the positions of their rows.
    listing: pd.Series | None


def attach_claims(
    policies: Any,
    claims: Any,
    *,
    on: str | Sequence[str],
    amount: str | None = None,
    date: str | None = None,
    start: str | None = None,
    end: str | None = None,
    cap: float | str | None = None,
    nil: str = "count",
    unmatched: str = "raise",
    date_order: str | None = None,
) -> pd.DataFrame:
    """Give each policy row the number and the total of its claims.

    Parameters
    ----------
    policies : DataFrame
        One row for each policy and period.
    claims : DataFrame
        One row a claim.
    on : str or list of str
        The columns that both tables share, such as the policy's number.
    amount : str, optional
        The claims' column of amounts.
    date : str, optional
        The claims' column of dates, years or periods. It needs ``start``.
    start, end : str, optional
        The policies' columns with each row's first and last day, year or period. A day on which
        one row ends and the next starts belongs to the next. A blank end is still open. Without
        ``end``, a row lasts until the policy's next one, and for a year at most.
    cap : float or str, optional
        The most that one claim counts for: an amount, or a quantile such as ``"95%"`` of the
        positive claims that are attached.
    nil : {"count", "drop"}
        Whether a claim of zero counts as a claim. ``"drop"`` needs ``amount``. A recovery, which
        is a claim below zero, counts in either case.
    unmatched : {"raise", "drop"}
        Whether a claim that matches no row is an error, or is left out.
    date_order : {"dmy", "mdy", "ymd"}, optional
        The order of day, month and year in dates such as ``01/04/2020`` or ``150623``. By default
        it is the order that fits all the dates of both tables.

    Returns
    -------
    DataFrame
        A copy of ``policies`` with ``claims`` and, given amounts, ``amount``.
        ``attrs["reconciliation"]`` states the totals of both tables, and what was left out.

    Raises
    ------
    DataError
        If a claim matches several rows or, unless ``unmatched="drop"``, none. The message lists
        those claims. Also if the dates fit several orders that would give a claim different rows.

    Examples
    --------
    >>> import credmodels as cm
    >>> policies = {"policy": [7, 7], "from": ["2020-04-01", "2021-04-01"]}
    >>> claims = {"policy": ["007"], "day": ["2021-03-31"], "paid": [900]}
    >>> cm.attach_claims(policies, claims, on="policy", amount="paid", date="day", start="from")
       policy        from  claims  amount
    0       7  2020-04-01       1   900.0
    1       7  2021-04-01       0     0.0
    """
    joined = join_claims(
        as_frame(policies),
        as_frame(claims),
        keys=[on] if isinstance(on, str) else list(on),
        amount=amount,
        date=date,
        start=start,
        end=end,
        cap=cap,
        nil=nil,
        unmatched=unmatched,
        date_order=date_order,
    )
    joined.table.attrs["reconciliation"] = f"{joined.reconciliation} {joined.unmatched}".strip()
    return joined.table


def join_claims(
    policies: pd.DataFrame,
    claims: pd.DataFrame,
    *,
    keys: list[str],
    amount: str | None,
    date: str | None,
    start: str | None,
    end: str | None,
    cap: float | str | None,
    nil: str,
    unmatched: str,
    date_order: str | None = None,
    wanted: Array | None = None,
) -> Joined:
    """Do the work of `attach_claims`, and return the account of it beside the table.

    Policy rows that are not ``wanted`` get no claims. The claims that belong to them alone are
    left out, but do not count as unmatched.
    """
    check_choice("nil", nil, ("count", "drop"))
    check_choice("unmatched", unmatched, ("raise", "drop"))
    if (date is None) != (start is None) or (end and not start) or (cap is not None and not amount):
        raise DataError("date and start go together, end needs them, and cap needs amount.")
    if date_order is not None:
        check_choice("date_order", date_order, ORDERS)
        if date is None:
            raise DataError("date_order needs date and start.")
    if nil == "drop" and not amount:
        raise DataError("nil='drop' needs amount, the column that shows which claims are nil.")
    if isinstance(cap, str):
        quantile_share("cap", cap)
    elif cap is not None and cap != np.inf:
        check_positive(cap=cap)
    new_columns = ["claims", "amount"] if amount else ["claims"]
    for name in new_columns:
        if name in policies.columns:
            raise DataError(f"The policies have a column {name!r} already. Rename or drop it.")

    if wanted is None:
        wanted = np.ones(len(policies), dtype=bool)
    rows = _rows_of_claims(policies, claims, keys, date, start, end, date_order, wanted, unmatched)
    attached = rows >= 0
    paid = _amounts(claims, amount, attached) if amount else None
    counted = attached
    if nil == "drop":
        counted = attached & (paid != 0)
    table = policies.assign(claims=np.bincount(rows[counted], minlength=len(policies)))
    reconciliation = (
        f"Attached {counted.sum():,} of {len(claims):,} claims "
        f"to {(table['claims'] > 0).sum():,} of {wanted.sum():,} policy rows"
    )
    kinds = amounts = None
    if paid is not None:
        amounts = pd.Series(paid[attached], rows[attached])
        is_quantile = isinstance(cap, str)
        if isinstance(cap, str):
            cap = amount_or_quantile("cap", cap, paid[attached & (paid > 0)])
        table["amount"], kinds = totals_by_row(paid[attached], rows[attached], policies.index, cap)
        capped = _capped(paid[attached], cap)
        reconciliation += f": {capped.sum():,.2f} of {paid.sum():,.2f}"
        if cap is not None:
            reconciliation += f", with {(paid[attached] - capped).sum():,.2f} above the cap"
        if is_quantile:
            reconciliation += f" of {cap:,.2f}"
    reconciliation += "."

    nil_count = (attached & ~counted).sum()
    if nil_count:
        reconciliation += f" Did not count {counted_noun(nil_count, 'nil claim')}."
    is_unwanted = rows == _UNWANTED
    if is_unwanted.any():
        reconciliation += f" The rows that were left out have {_in_words(is_unwanted, paid)}."
    is_unmatched = rows == _UNMATCHED
    left_out = ""
    if is_unmatched.any():
        left_out = f"Left out {_in_words(is_unmatched, paid)}, for want of a matching policy row."
    return Joined(table, reconciliation, left_out, kinds, amounts)


def totals_by_row(
    amounts: Array, rows: Array, index: pd.Index, cap: float | None
) -> tuple[Array, pd.DataFrame]:
    """Cap the claims, and return each policy row's total and its `claim_kinds`.

    ``rows`` holds the position in ``index`` of each claim's row.
    """
    capped = _capped(amounts, cap)
    totals = np.bincount(rows, weights=capped, minlength=len(index))
    kinds = claim_kinds(capped, 1).groupby(rows).sum()
    return totals.astype(float), kinds.reindex(range(len(index)), fill_value=0).set_axis(index)


def _capped(amounts: Array, cap: float | None) -> Array:
    return amounts if cap is None else np.minimum(amounts, cap)


def claim_kinds(amounts: Array, counts: Array | int) -> pd.DataFrame:
    """Sort amounts, each of ``counts`` claims, by their sign.

    The columns are the numbers of ``paid`` claims, ``nil`` claims and ``recoveries``, and the
    totals ``paid_amount`` and ``recovered``, neither of which is negative.
    """
    return pd.DataFrame(
        {
            "paid": np.where(amounts > 0, counts, 0),
            "nil": np.where(amounts == 0, counts, 0),
            # A late recovery stands in a row that has no claim of its own.
            "recoveries": np.where(amounts < 0, np.maximum(counts, 1), 0),
            "paid_amount": np.where(amounts > 0, amounts, 0.0),
            "recovered": np.where(amounts < 0, -amounts, 0.0),
        }
    )


def _amounts(claims: pd.DataFrame, amount: str, attached: Array) -> Array:
    """Each claim's amount. Only a claim that is left out may have none, and it counts as zero."""
    paid = numbers(column(claims, amount), amount, claims.index)
    remedy = f"Fill it in. If a blank means nil, the command line takes --blank-as-zero {amount}."
    known = np.isfinite(paid)
    refuse(attached & ~known, claims.index, f"{amount} is missing or infinite", remedy)
    return np.where(known, paid, 0.0)


def _in_words(chosen: Array, paid: Array | None) -> str:
    """The number of some claims, with their total if there are amounts."""
    words = counted_noun(chosen.sum(), "claim")
    return words if paid is None else f"{words} of {paid[chosen].sum():,.2f} in all"


def counted_noun(count: float, noun: str, plural: str | None = None) -> str:
    """Write a count with its noun, such as "1 claim" or "1,200 claims"."""
    if count == 1:
        return f"1 {noun}"
    return f"{count:,.0f} {plural or noun + 's'}"


def _rows_of_claims(
    policies: pd.DataFrame,
    claims: pd.DataFrame,
    keys: list[str],
    date: str | None,
    start: str | None,
    end: str | None,
    date_order: str | None,
    wanted: Array,
    unmatched: str,
) -> Array:
    """The position of each claim's policy row, or else ``_UNMATCHED`` or ``_UNWANTED``."""
    policy_keys, claim_keys = _keys(policies, claims, keys)
    # Each pair is a claim and a policy row with the same keys.
    pairs = claim_keys.reset_index(names="claim").merge(policy_keys.reset_index(names="row"))
    if date is not None and start is not None:
        dated = [_labels(claims, date).rename(date), _labels(policies, start).rename(start)]
        if end is not None:
            dated.append(_labels(policies, end).rename(end))
        pairs = _by_date(pairs, policy_keys, dated, date_order, wanted)
    rows = np.full(len(claims), _UNMATCHED)
    rows[pairs["claim"]] = _UNWANTED
    pairs = pairs[wanted[pairs["row"]]]
    rows[pairs["claim"]] = pairs["row"]

    def refuse_claims(bad: Array, problem: str, remedy: str) -> None:
        if bad.any():
            shown = [*keys, date] if date else keys
            values = zip(*(_labels(claims, name)[bad][:9] for name in shown), strict=True)
            examples = listing(" ".join(map(spell, labels)) for labels in values)
            refuse(bad, claims.index, f"Claims match {problem}", f"They are {examples}. {remedy}")

    if unmatched == "raise":
        refuse_claims(
            rows == _UNMATCHED,
            "no policy row",
            "Add those policy rows, or leave the claims out with unmatched='drop' "
            "(on the command line, --unmatched drop).",
        )
    refuse_claims(
        np.bincount(pairs["claim"], minlength=len(claims)) > 1,
        "several policy rows",
        "Check the policies' dates." if date else "Give date and start, or more columns in on.",
    )
    return rows


def _labels(table: pd.DataFrame, name: str) -> pd.Series:
    """Return a table's labels of this name, or raise the error for a missing column."""
    labels = find_labels(table, name)
    return column(table, name) if labels is None else labels


def _keys(
    policies: pd.DataFrame, claims: pd.DataFrame, names: list[str]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Encode both tables' keys with shared codes. A blank or unknown key equals no other."""
    policy_keys = {}
    claim_keys = {}
    for position, name in enumerate(names):
        policy_codes, policy_labels = encode(_labels(policies, name))
        claim_codes, claim_labels = encode(_labels(claims, name))
        # A blank has the code -1, and so picks the entry that is appended.
        translation = np.append(match(policy_labels, claim_labels).same, -1)
        shared_codes = translation[claim_codes]
        policy_keys[position] = policy_codes
        # The code -2 keeps a claim without a policy from matching a policy's blank.
        claim_keys[position] = np.where(shared_codes < 0, -2, shared_codes)
    return pd.DataFrame(policy_keys), pd.DataFrame(claim_keys)


def _by_date(
    pairs: pd.DataFrame,
    policy_keys: pd.DataFrame,
    dated: list[pd.Series],
    date_order: str | None,
    wanted: Array,
) -> pd.DataFrame:
    """Keep the pairs that are in force, provided that every reading of the dates keeps the same.

    ``dated`` holds the claims' dates, the policies' starts and, if they are given, their ends.
    """
    date, start = dated[:2]
    choices = read_spans(dated, date_order)
    dates, starts = choices[0][:2]
    refuse(np.isnan(dates.begins), date.index, f"{date.name} is missing", "Fill it in.")
    refuse(wanted & np.isnan(starts.begins), start.index, f"{start.name} is missing", "Fill it in.")

    if len(dated) == 3:
        # A reading is ruled out if it makes a row end before it starts.
        backwards = [wanted & (ends.stops <= starts.begins) for _, starts, ends in choices]
        fewest = min(backwards, key=np.count_nonzero)
        problem = f"{dated[2].name} is before {start.name}"
        refuse(fewest, start.index, problem, "Correct those rows.")
        choices = [spans for spans, bad in zip(choices, backwards, strict=True) if not bad.any()]

    in_force = _in_force(pairs, policy_keys, *choices[0])
    for other in choices[1:]:
        disputed = in_force.index.symmetric_difference(_in_force(pairs, policy_keys, *other).index)
        is_disputed = np.zeros(len(date), dtype=bool)
        is_disputed[pairs.loc[disputed, "claim"]] = True
        if is_disputed.any():
            remedy = (
                f"{_two_readings(dated, choices[0], other)} Give date_order='dmy', 'mdy' or 'ymd' "
                "(on the command line, --date-order), or write the dates as 2020-12-31."
            )
            problem = "The dates can be read in several ways, which changes the claim's policy row"
            refuse(is_disputed, date.index, problem, remedy)
    return in_force


def _two_readings(dated: list[pd.Series], one: list[Spans], other: list[Spans]) -> str:
    """Give an example of a value on which two readings differ."""
    for values, first, second in zip(dated, one, other, strict=True):
        differing = np.flatnonzero(np.abs(first.begins - second.begins) > 0)
        if differing.size:
            row = differing[0]
            text = spell(values.iloc[row])
            return f"In {values.name}, {text!r} may be {first.day(row)} or {second.day(row)}."
    return ""


def _in_force(
    pairs: pd.DataFrame,
    policy_keys: pd.DataFrame,
    dates: Spans,
    starts: Spans,
    ends: Spans | None = None,
) -> pd.DataFrame:
    """Keep the pairs of a claim and a policy row whose period holds the claim's date."""
    # A row's cover runs from `first_day` until just before `stop`.
    first_day = starts.begins
    if ends is None:
        last_day = starts.stops
        stop = np.fmin(starts.stops, _next_start(policy_keys, first_day))
    else:
        last_day = ends.begins
        stop = ends.stops

    row = pairs["row"].to_numpy()
    claim_day = dates.begins[pairs["claim"]]
    # The second test is negated so that an open end, which is NaN, passes it.
    is_covered = (first_day[row] <= claim_day) & ~(claim_day >= stop[row])
    pairs = pairs[is_covered]
    row = row[is_covered]
    claim_day = claim_day[is_covered]

    # On a row's last day, another row that starts on that day takes the claim.
    by_claim = pd.Series(first_day[row]).groupby(pairs["claim"].to_numpy())
    latest_start = by_claim.transform("max").to_numpy()
    is_on_last_day = claim_day >= last_day[row]
    is_renewed = latest_start >= last_day[row]
    starts_on_last_day = first_day[row] >= last_day[row]
    goes_to_renewal = is_on_last_day & is_renewed & ~starts_on_last_day
    return pairs[~goes_to_renewal]


def _next_start(policy_keys: pd.DataFrame, first_day: Array) -> Array:
    """For each policy row, find when the policy's next row starts. It is NaN for the last."""
    rows = policy_keys.assign(first_day=first_day)
    starts = rows.drop_duplicates().sort_values("first_day")
    starts["next_start"] = starts.groupby(list(policy_keys.columns))["first_day"].shift(-1)
    return rows.merge(starts, how="left")["next_start"].to_numpy()
