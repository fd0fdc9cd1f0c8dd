"""Joining a listing of claims to the policy rows that they belong to."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from credmodels._types import Array
from credmodels.data.grouping import find_labels
from credmodels.data.values.columns import as_frame, column, encode, numbers, refuse
from credmodels.data.values.labels import match, spell
from credmodels.data.values.periods import calendar, read_dates
from credmodels.errors import DataError, check_choice, check_positive, listing

_EPOCH = pd.Timestamp("1970-01-01")
_DAY = pd.Timedelta(days=1)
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
    """Do the work of `attach_claims`, and return the account of it beside the table.

    Policy rows that are not ``wanted`` get no claims. The claims that belong to them alone are
    left out, but do not count as unmatched.
    """
    check_choice("nil", nil, ("count", "drop"))
    check_choice("unmatched", unmatched, ("raise", "drop"))
    if (date is None) != (start is None) or (end and not start) or (cap is not None and not amount):
        raise DataError("date and start go together, end needs them, and cap needs amount.")
    if nil == "drop" and not amount:
        raise DataError("nil='drop' needs amount, the column that shows which claims are nil.")
    if cap is not None and cap != np.inf:
        check_positive(cap=cap)
    new_columns = ["claims", "amount"] if amount else ["claims"]
    for name in new_columns:
        if name in policies.columns:
            raise DataError(f"The policies have a column {name!r} already. Rename or drop it.")

    if wanted is None:
        wanted = np.ones(len(policies), dtype=bool)
    rows = _rows_of_claims(policies, claims, keys, date, start, end, wanted, unmatched)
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
    kinds = None
    if paid is not None:
        capped = np.minimum(paid[attached], np.inf if cap is None else cap)
        totals = np.bincount(rows[attached], weights=capped, minlength=len(policies))
        table["amount"] = totals.astype(float)
        kinds = claim_kinds(capped, 1).groupby(rows[attached]).sum()
        kinds = kinds.reindex(range(len(policies)), fill_value=0).set_axis(policies.index)
        reconciliation += f": {capped.sum():,.2f} of {paid.sum():,.2f}"
        if cap is not None:
            reconciliation += f", with {(paid[attached] - capped).sum():,.2f} above the cap"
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
    return Joined(table, reconciliation, left_out, kinds)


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
    wanted: Array,
    unmatched: str,
) -> Array:
    """The position of each claim's policy row, or else ``_UNMATCHED`` or ``_UNWANTED``."""
    policy_keys, claim_keys = _keys(policies, claims, keys)
    # Each pair is a claim and a policy row with the same keys.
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


class _Spans(NamedTuple):
    """The time that each value of a column covers: a day, a month, a year or a numbered period.

    Dates are in days since 1970. A blank value, or an end that is still open, is NaN.
    """

    begins: Array
    #: The first moment that the value no longer covers.
    stops: Array
    #: True for dates, False for plain numbers, and None if the column has no values.
    are_dates: bool | None


def _in_force(
    pairs: pd.DataFrame,
    policy_keys: pd.DataFrame,
    policies: pd.DataFrame,
    claims: pd.DataFrame,
    date: str,
    start: str,
    end: str | None,
    wanted: Array,
) -> pd.DataFrame:
    """Keep the pairs of a claim and a policy row whose period holds the claim's date."""
    dates = _spans(claims, date)
    starts = _spans(policies, start, lasts_a_year=True)
    refuse(np.isnan(dates.begins), claims.index, f"{date} is missing", "Fill it in.")
    refuse(wanted & np.isnan(starts.begins), policies.index, f"{start} is missing", "Fill it in.")

    # A row's cover runs from `first_day` until just before `stop`.
    first_day = starts.begins
    kinds_of_time = {dates.are_dates, starts.are_dates}
    if end is None:
        last_day = starts.stops
        stop = np.fmin(starts.stops, _next_start(policy_keys, first_day))
    else:
        ends = _spans(policies, end)
        last_day = ends.begins
        stop = ends.stops
        kinds_of_time.add(ends.are_dates)
    if kinds_of_time >= {True, False}:
        raise DataError(f"{date} and the policies' periods must both be dates, or both be numbers.")
    is_backwards = wanted & (stop <= first_day)
    refuse(is_backwards, policies.index, f"{end} is before {start}", "Correct those rows.")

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


def _spans(table: pd.DataFrame, name: str, lasts_a_year: bool = False) -> _Spans:
    """Read a column of dates, periods or numbers. A date lasts a day, or else a year."""
    values = _labels(table, name)
    codes, distinct = encode(values)
    is_open_end = np.array([_is_open_end(spell(label)) for label in distinct], dtype=bool)
    labels = distinct[~is_open_end].tolist()
    bounds = _calendar_bounds(labels, lasts_a_year)
    if bounds is None:
        periods = numbers(values, f"{name}, unless all dates,", table.index)
        return _Spans(periods, periods + 1, are_dates=False)

    def in_days(moments: pd.DatetimeIndex) -> Array:
        # A blank has the code -1, and so picks the extra NaN at the end.
        days = np.full(len(distinct) + 1, np.nan)
        days[np.flatnonzero(~is_open_end)] = (moments - _EPOCH) / _DAY
        return days[codes]

    begins, stops = bounds
    return _Spans(in_days(begins), in_days(stops), are_dates=True if labels else None)


def _is_open_end(text: str) -> bool:
    """Whether a date is in a year such as 9999, which systems write for an end that is open."""
    is_long_number = text.isdigit() and len(text) > 8
    return re.search(r"[2-9]999", text) is not None and not is_long_number


def _calendar_bounds(
    labels: list[Any], lasts_a_year: bool
) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex] | None:
    """Return when each label begins and stops, or None unless all are in the calendar."""
    if all(isinstance(label, pd.Period) for label in labels):
        begins = pd.DatetimeIndex([period.start_time for period in labels])
        stops = pd.DatetimeIndex([(period + 1).start_time for period in labels])
        return begins, stops

    texts = [spell(label) for label in labels]
    # A label such as "Jan 2020" is a whole period, and must not be read as its first day.
    names_periods = any(re.fullmatch(r"\w+[ -]\d{4}", text) for text in texts)
    days = None if names_periods else read_dates(labels, texts)
    if days is not None:
        if lasts_a_year:
            return days, days + pd.DateOffset(years=1)
        has_times_of_day = not all(days == days.normalize())
        if has_times_of_day:
            return days, days
        return days, days + _DAY

    # Other periods are counted in months since the year 0.
    if all(re.fullmatch(r"(19|20)\d\d", text) for text in texts):
        first_months = 12.0 * np.array(texts, float)
        length = 12
    else:
        periods = calendar(labels)
        if not periods:
            return None
        first_months = periods[0]
        length = max(periods[1], 1)
    months = (first_months.astype(int) - 12 * 1970).astype("datetime64[M]")
    begins = pd.DatetimeIndex(months.astype("datetime64[s]"))
    stops = pd.DatetimeIndex((months + length).astype("datetime64[s]"))
    return begins, stops
