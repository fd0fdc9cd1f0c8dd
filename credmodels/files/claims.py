"""Joining a listing of claims to the policy rows that they belong to."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from credmodels._types import Array
from credmodels.data.grouping import find_labels
from credmodels.data.values.columns import as_frame, column, encode, numbers, refuse
from credmodels.data.values.labels import match, spell
from credmodels.data.values.periods import calendar, read_dates
from credmodels.errors import DataError, check_choice, check_positive, listing

_EPOCH, _DAY = pd.Timestamp("1970-01-01"), pd.Timedelta(days=1)
#: In place of a claim's row: it has none, or only one that the user has left out.
_UNMATCHED, _UNWANTED = -1, -2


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


def attach_claims(
    policies: Any,
    claims: Any,
    *,
    on: str | Sequence[str],
    amount: str | None = None,
    date: str | None = None,
    start: str | None = None,
    end: str | None = None,
    cap: float | None = None,
    nil: str = "count",
    unmatched: str = "raise",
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
    cap : float, optional
        The most that one claim counts for.
    nil : {"count", "drop"}
        Whether a claim of zero counts as a claim. ``"drop"`` needs ``amount``. A recovery, which
        is a claim below zero, counts in either case.
    unmatched : {"raise", "drop"}
        Whether a claim that matches no row is an error, or is left out.

    Returns
    -------
    DataFrame
        A copy of ``policies`` with ``claims`` and, given amounts, ``amount``.
        ``attrs["reconciliation"]`` states the totals of both tables, and what was left out.

    Raises
    ------
    DataError
        If a claim matches several rows or, unless ``unmatched="drop"``, none. The message lists
        those claims.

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
    cap: float | None,
    nil: str,
    unmatched: str,
    wanted: Array | None = None,
) -> Joined:
    """The work of `attach_claims`. Rows that are not ``wanted`` get no claims, and the claims that
    belong to them alone are left out without being unmatched."""
    check_choice("nil", nil, ("count", "drop"))
    check_choice("unmatched", unmatched, ("raise", "drop"))
    if (date is None) != (start is None) or (end and not start) or (cap is not None and not amount):
        raise DataError("date and start go together, end needs them, and cap needs amount.")
    if nil == "drop" and not amount:
        raise DataError("nil='drop' needs amount, the column that shows which claims are nil.")
    if cap is not None and cap != np.inf:
        check_positive(cap=cap)
    for name in ["claims", "amount"] if amount else ["claims"]:
        if name in policies.columns:
            raise DataError(f"The policies have a column {name!r} already. Rename or drop it.")

    if wanted is None:
        wanted = np.ones(len(policies), dtype=bool)
    rows = _rows_of_claims(policies, claims, keys, date, start, end, wanted, unmatched)
    attached = rows >= 0
    paid = _amounts(claims, amount, attached) if amount else None
    counted = attached & (paid != 0) if nil == "drop" else attached
    table = policies.assign(claims=np.bincount(rows[counted], minlength=len(policies)))
    reconciliation = (
        f"Attached {counted.sum():,} of {len(claims):,} claims "
        f"to {(table['claims'] > 0).sum():,} of {wanted.sum():,} policy rows"
    )
    kinds = None
    if paid is not None:
        capped = np.minimum(paid[attached], np.inf if cap is None else cap)
        table["amount"] = np.bincount(rows[attached], capped, len(policies)).astype(float)
        kinds = claim_kinds(capped, 1).groupby(rows[attached]).sum()
        kinds = kinds.reindex(range(len(policies)), fill_value=0).set_axis(policies.index)
        reconciliation += f": {capped.sum():,.2f} of {paid.sum():,.2f}"
        if cap is not None:
            reconciliation += f", with {(paid[attached] - capped).sum():,.2f} above the cap"
    reconciliation += "."

    if nil_claims := (attached & ~counted).sum():
        reconciliation += f" Did not count {counted_noun(nil_claims, 'nil claim')}."
    if (unwanted := rows == _UNWANTED).any():
        reconciliation += f" The rows that were left out have {_in_words(unwanted, paid)}."
    lost = ""
    if (orphans := rows == _UNMATCHED).any():
        lost = f"Left out {_in_words(orphans, paid)}, for want of a matching policy row."
    return Joined(table, reconciliation, lost, kinds)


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
    """Such as "1 claim" or "1,200 claims"."""
    return f"1 {noun}" if count == 1 else f"{count:,.0f} {plural or noun + 's'}"


def _rows_of_claims(
    policies: pd.DataFrame,
    claims: pd.DataFrame,
    keys: list[str],
    date: str | None,
    start: str | None,
    end: str | None,
    wanted: Array,
    unmatched: str,
) -> Array:
    """The position of each claim's policy row, or else ``_UNMATCHED`` or ``_UNWANTED``."""
    policy_keys, claim_keys = _keys(policies, claims, keys)
    pairs = claim_keys.reset_index(names="claim").merge(policy_keys.reset_index(names="row"))
    if date is not None and start is not None:
        pairs = _in_force(pairs, policy_keys, policies, claims, date, start, end, wanted)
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
    found = find_labels(table, name)
    return column(table, name) if found is None else found


def _keys(policies: pd.DataFrame, claims: pd.DataFrame, names: list[str]) -> list[pd.DataFrame]:
    """Both tables' keys as shared codes. A blank or unknown one equals no other."""
    ours, theirs = {}, {}
    for at, name in enumerate(names):
        ours[at], known = encode(_labels(policies, name))
        codes, labels = encode(_labels(claims, name))
        places = np.append(match(known, labels).same, -1)[codes]
        theirs[at] = np.where(places < 0, -2, places)
    return [pd.DataFrame(ours), pd.DataFrame(theirs)]


def _in_force(
    pairs: pd.DataFrame,
    keys: pd.DataFrame,
    policies: pd.DataFrame,
    claims: pd.DataFrame,
    date: str,
    start: str,
    end: str | None,
    wanted: Array,
) -> pd.DataFrame:
    """The pairs of a claim and a row whose period holds the claim's date."""
    (when, _, dated), (first, year_on, kind) = _spans(claims, date), _spans(policies, start, True)
    refuse(np.isnan(when), claims.index, f"{date} is missing", "Fill it in.")
    refuse(wanted & np.isnan(first), policies.index, f"{start} is missing", "Fill it in.")
    last, stop, other = (year_on, year_on, kind) if end is None else _spans(policies, end)
    if len({each for each in (dated, kind, other) if each is not None}) > 1:
        raise DataError(f"{date} and the policies' periods must both be dates, or both be numbers.")
    if end is None:
        starts = keys.assign(first=first).drop_duplicates().sort_values("first")
        starts["next"] = starts.groupby(list(keys.columns))["first"].shift(-1)
        stop = np.fmin(stop, keys.assign(first=first).merge(starts, how="left")["next"].to_numpy())
    backwards = wanted & (stop <= first)
    refuse(backwards, policies.index, f"{end} is before {start}", "Correct those rows.")
    row, when = pairs["row"].to_numpy(), when[pairs["claim"]]
    pairs = pairs.assign(fresh=first[row] >= last[row], late=when >= last[row], first=first[row])
    pairs = pairs[(first[row] <= when) & ~(when >= stop[row])]
    # On a row's last day, a row that starts that day takes the claim.
    renewed = pairs.groupby("claim")["first"].transform("max") >= last[pairs["row"]]
    return pairs[~(pairs["late"] & renewed & ~pairs["fresh"])]


def _spans(
    table: pd.DataFrame, name: str, a_year: bool = False
) -> tuple[Array, Array, bool | None]:
    """When each value begins and is over, in days; and whether they are dates or plain numbers.

    With ``a_year``, a date lasts for a year, and not for a day.
    """
    codes, found = encode(_labels(table, name))
    # Systems write the year 9999 for an end that is still open.
    real = np.array(
        [not re.search(r"[2-9]999", e) or e.isdigit() and len(e) > 8 for e in map(spell, found)],
        bool,
    )
    labels = found[real].tolist()
    texts, spans = list(map(spell, labels)), np.full((len(found) + 1, 2), np.nan)
    years = all(re.fullmatch(r"(19|20)\d\d", each) for each in texts)
    periods = (12.0 * np.array(texts, float), 12) if years else None
    if all(isinstance(each, pd.Period) for each in labels):
        ends = [pd.DatetimeIndex([(e + step).start_time for e in labels]) for step in (0, 1)]
    elif (
        not any(re.fullmatch(r"\w+[ -]\d{4}", e) for e in texts)
        and (days := read_dates(labels, texts)) is not None
    ):
        ends = [
            days,
            days + pd.DateOffset(years=1)
            if a_year
            else days + _DAY * int(all(days == days.normalize())),
        ]
    elif periods := periods or calendar(labels):
        months = (periods[0].astype(int) - 12 * 1970).astype("datetime64[M]")
        ends = [
            pd.DatetimeIndex((months + e).astype("datetime64[s]")) for e in (0, max(periods[1], 1))
        ]
    else:
        values = numbers(_labels(table, name), f"{name}, unless all dates,", table.index)
        return values, values + 1, False
    spans[np.flatnonzero(real)] = np.transpose([(each - _EPOCH) / _DAY for each in ends])
    return spans[codes, 0], spans[codes, 1], True if labels else None
