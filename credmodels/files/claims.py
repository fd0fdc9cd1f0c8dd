"""Joining a listing of claims to the policy rows that they belong to."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._checks import check_positive
from .._types import Array
from ..data.columns import as_frame, column, encode, numbers, refuse
from ..data.grouping import find_labels
from ..data.labels import match, spell
from ..data.periods import calendar, read_dates
from ..errors import DataError, listing

_EPOCH, _DAY = pd.Timestamp("1970-01-01"), pd.Timedelta(days=1)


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

    Returns
    -------
    DataFrame
        A copy of ``policies`` with ``claims`` and, given amounts, ``amount``.
        ``attrs["reconciliation"]`` states the totals of both tables.

    Raises
    ------
    DataError
        If a claim matches no row, or several. The message lists those claims.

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
    policies, claims = as_frame(policies), as_frame(claims)
    if (date is None) != (start is None) or (end and not start) or (cap is not None and not amount):
        raise DataError("date and start go together, end needs them, and cap needs amount.")
    for name in ("claims", "amount")[: 1 + bool(amount)]:
        if name in policies.columns:
            raise DataError(f"The policies have a column {name!r} already. Rename or drop it.")
    keys = [on] if isinstance(on, str) else list(on)
    ours, theirs = _keys(policies, claims, keys)
    pairs = theirs.reset_index(names="claim").merge(ours.reset_index(names="row"))
    if date is not None and start is not None:
        pairs = _in_force(pairs, ours, policies, claims, date, start, end)

    found, shown = (
        np.bincount(pairs["claim"], minlength=len(claims)),
        [*keys, *filter(None, [date])],
    )
    when = "Check the policies' dates." if date else "Give date and start, or more columns in on."
    for bad, problem, remedy in (
        (found == 0, "no policy row", "Add those policy rows, or drop those claims."),
        (found > 1, "several policy rows", when),
    ):
        if bad.any():
            values = zip(*(_labels(claims, name)[bad][:9] for name in shown), strict=True)
            examples = listing(" ".join(map(spell, each)) for each in values)
            refuse(bad, claims.index, f"Claims match {problem}", f"They are {examples}. {remedy}")

    rows = pairs.sort_values("claim")["row"].to_numpy()
    joined = policies.assign(claims=np.bincount(rows, minlength=len(policies)))
    said = f"Attached {joined['claims'].sum():,} of {len(claims):,} claims"
    said += f" to {len(set(rows)):,} of {len(policies):,} policy rows"
    if amount:
        paid = numbers(column(claims, amount), amount, claims.index)
        refuse(~np.isfinite(paid), claims.index, f"{amount} is missing or infinite", "Fill it in.")
        check_positive(cap=1 if cap is None else min(cap, 1e300))
        kept = np.minimum(paid, np.inf if cap is None else cap)
        joined["amount"] = np.bincount(rows, kept, len(policies)).astype(float)
        said += f": {joined['amount'].sum():,.2f} of {paid.sum():,.2f}"
        said += f", with {(paid - kept).sum():,.2f} above the cap" * (cap is not None)
    joined.attrs["reconciliation"] = said + "."
    return joined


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
) -> pd.DataFrame:
    """The pairs of a claim and a row whose period holds the claim's date."""
    (when, _, dated), (first, year_on, kind) = _spans(claims, date), _spans(policies, start, True)
    refuse(np.isnan(when), claims.index, f"{date} is missing", "Fill it in.")
    refuse(np.isnan(first), policies.index, f"{start} is missing", "Fill it in.")
    last, stop, other = (year_on, year_on, kind) if end is None else _spans(policies, end)
    if len({each for each in (dated, kind, other) if each is not None}) > 1:
        raise DataError(f"{date} and the policies' periods must both be dates, or both be numbers.")
    if end is None:
        starts = keys.assign(first=first).drop_duplicates().sort_values("first")
        starts["next"] = starts.groupby(list(keys.columns))["first"].shift(-1)
        stop = np.fmin(stop, keys.assign(first=first).merge(starts, how="left")["next"].to_numpy())
    refuse(stop <= first, policies.index, f"{end} is before {start}", "Correct those rows.")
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
