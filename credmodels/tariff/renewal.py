"""The renewal: from a tariff's premiums to what each customer is charged.

A renewing policy pays ``f × indicated``, clipped to its current premium times one plus each limit.
The total of those premiums is continuous in the factor f and never falls as f rises, so one f meets
any target that the limits allow. Clipping once and then scaling would break the limits.
"""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize

from credmodels._types import Array, Column
from credmodels.data.grouping import find_labels
from credmodels.data.values.columns import align, as_frame, column, describe, numbers, refuse
from credmodels.errors import DataError, UnmatchedWarning, warn
from credmodels.tariff.state import is_number
from credmodels.tariff.tariff import Tariff

#: The inner edges of the dislocation's bands of change.
_CHANGE_EDGES = (-0.2, -0.1, -0.05, -0.01, 0.01, 0.05, 0.1, 0.2)
NEW_BUSINESS = "new business"
#: Totals, and changes, that differ by less than this share differ by rounding alone.
_ROUNDING = 1e-12


class Renewal:
    """What each policy is charged at its renewal. `credmodels.renew` makes it.

    Attributes
    ----------
    table : DataFrame
        With the rows' index: the ``current`` premium, the one ``indicated`` by the tariff, the
        ``premium`` to charge, its ``change`` as a share of the current one, and whether a limit
        ``capped`` it. New business has no current premium and no change.
    factor : float
        What multiplies the indicated premiums, before the limits, to meet the target.
    limits : tuple of float
        The least and the greatest change. They are -1 and infinity where there is no limit.
    """

    def __init__(
        self, table: pd.DataFrame, factor: float, limits: tuple[float, float], rows: pd.DataFrame
    ) -> None:
        self.table = table
        self.factor = factor
        self.limits = limits
        self._rows = rows

    def dislocation(self, by: Column = None) -> pd.DataFrame:
        """Count the policies and their premium by band of change, or by a column.

        Parameters
        ----------
        by : str or array_like, optional
            A column of the rows, or a label for each, such as ``pd.cut(rows["age"], ...)``.

        Returns
        -------
        DataFrame
            For the renewing policies of each band or label: their number, ``policies``; the totals
            of their ``current`` and their new ``premium``; the ``change`` of that total; and how
            many are ``capped``. A last line has any new business.
        """
        table = self.table.reset_index(drop=True)
        is_new = table["current"].isna()
        if by is None:
            labels = _bands_of_change(table["change"])
        else:
            labels = align(by, "by", self._rows).reset_index(drop=True)
        renewing = table[~is_new].groupby(labels[~is_new], observed=by is not None, dropna=False)
        totals = renewing[["current", "premium", "capped"]].sum()
        totals.insert(0, "policies", renewing.size())
        totals.insert(3, "change", totals["premium"] / totals["current"] - 1)
        if not is_new.any():
            return totals
        line = {"policies": is_new.sum(), "premium": table["premium"][is_new].sum(), "capped": 0}
        with_new = pd.concat([totals, pd.DataFrame(line, index=[NEW_BUSINESS])])
        return with_new.rename_axis(totals.index.name)

    def __repr__(self) -> str:
        renewing = self.table.dropna(subset="current")
        text = f"<Renewal: {len(renewing):,} policies"
        if len(renewing):
            change = renewing["premium"].sum() / renewing["current"].sum() - 1
            text += f", {change:+.1%} in total, {renewing['capped'].sum():,} at a limit"
        return f"{text}; {len(self.table) - len(renewing):,} new; factor {self.factor:.6g}>"


def _bands_of_change(changes: pd.Series) -> pd.Series:
    """Each change's band. One at an edge, as a limit often is, lies in the milder band."""
    edges = [f"{edge:+.0%}" for edge in _CHANGE_EDGES]
    inner = [f"{lower} to {upper}" for lower, upper in itertools.pairwise(edges)]
    names = [f"below {edges[0]}", *inner, f"above {edges[-1]}"]
    milder = changes - np.sign(changes) * _ROUNDING
    return pd.cut(milder, [-np.inf, *_CHANGE_EDGES, np.inf], labels=names).rename("band")


def renew(
    tariff: Tariff,
    rows: Any,
    *,
    current: Column,
    exposure: Column = None,
    limits: tuple[float | None, float | None] | None = None,
    target: float | str | None = None,
) -> Renewal:
    """Move each policy toward the tariff, within limits, and meet a target for the total.

    Parameters
    ----------
    tariff : Tariff
        It gives each row's indicated premium.
    rows : DataFrame
        One row for each policy, with the tariff's columns.
    current : str or array_like
        Today's premiums. A row without one is new business, which no limit bounds and no total
        counts.
    exposure : str, float or array_like, optional
        The exposure that each premium is for. By default, one unit.
    limits : (float, float), optional
        The least and the greatest change of one policy: ``(-0.1, 0.2)`` is from -10% to +20%.
        Either may be None.
    target : float or "indicated", optional
        The change in the renewing policies' total after the limits: 0.03 is 3% more than today.
        ``"indicated"`` asks for the tariff's own total. Without a target, the factor is 1.

    Returns
    -------
    Renewal

    Raises
    ------
    DataError
        If the limits cannot reach the target. The message gives the range that they can.

    Examples
    --------
    >>> import credmodels as cm
    >>> data = cm.datasets.simulate_portfolio(500).assign(paid=100.0)
    >>> fit = cm.Poisson.from_formula("claims ~ area", data).fit()
    >>> tariff = cm.Tariff.from_fits(fit)
    >>> renewal = cm.renew(tariff, data, current="paid", limits=(-0.1, 0.2), target=0.03)
    >>> round(float(renewal.table["premium"].mean()), 6)
    103.0
    """
    if not isinstance(tariff, Tariff):
        raise TypeError("tariff must be a Tariff. Make one by Tariff.from_fits, or Tariff.read.")
    least, greatest = _checked_limits(limits)
    frame = as_frame(rows)
    paid = _current_premiums(frame, current)
    indicated = tariff.price(frame, exposure).to_numpy()
    for name in tariff.columns:
        # Any rating factor that is absent has been refused, so this names the risks.
        if find_labels(frame, name) is None:
            warn(
                f"The rows have no column {name!r}, so none gets its experience.", UnmatchedWarning
            )

    is_renewing = ~np.isnan(paid)
    floor = np.where(is_renewing, paid * (1 + least), 0.0)
    ceiling = np.where(is_renewing, paid * (1 + greatest), np.inf)
    factor = 1.0
    if target is not None:
        of_renewing = (values[is_renewing] for values in (paid, indicated, floor, ceiling))
        factor = _solve_factor(target, *of_renewing)

    unbounded = factor * indicated
    premium = np.clip(unbounded, floor, ceiling)
    columns = {
        "current": paid,
        "indicated": indicated,
        "premium": premium,
        "change": premium / paid - 1,
        "capped": np.abs(premium - unbounded) > _ROUNDING * premium,
    }
    table = pd.DataFrame(columns, frame.index)
    return Renewal(table, factor, (least, greatest), frame.copy(deep=False))


def _checked_limits(limits: Any) -> tuple[float, float]:
    if limits is None:
        limits = (None, None)
    if np.ndim(limits) == 1 and len(limits) == 2:
        least = -1.0 if limits[0] in (None, -np.inf) else limits[0]
        greatest = np.inf if limits[1] is None else limits[1]
        are_numbers = is_number(least) and (is_number(greatest) or greatest == np.inf)
        if are_numbers and -1 <= least <= greatest and greatest > -1:
            return float(least), float(greatest)
    raise DataError(
        "limits must be the least and the greatest change as shares, such as (-0.1, 0.2) for -10% "
        f"to +20%; got {limits!r}."
    )


def _current_premiums(frame: pd.DataFrame, current: Column) -> Array:
    name = describe("current premium", current)
    values = column(frame, current) if isinstance(current, str) else align(current, name, frame)
    paid = numbers(values, name, frame.index)
    refuse(
        (paid <= 0) | np.isinf(paid),
        frame.index,
        f"{name} is not a positive amount",
        "Correct those rows, or leave them blank if they are new business.",
    )
    return paid


def _solve_factor(
    target: Any, paid: Array, indicated: Array, floor: Array, ceiling: Array
) -> float:
    """Return the factor at which the renewing policies' total meets the target."""
    is_indicated = isinstance(target, str) and target == "indicated"
    if not is_indicated and not is_number(target):
        raise DataError(f"target must be a share such as 0.03, or 'indicated'; got {target!r}.")
    if not indicated.sum() > 0:
        raise DataError(
            "No row has both a current premium and some exposure, so there is no total for the "
            "target. Leave it out."
        )
    today = paid.sum()
    wanted = indicated.sum() if is_indicated else today * (1 + target)

    # A policy without exposure stays at its floor, whatever the factor.
    moves = indicated > 0
    lowest, highest = floor.sum(), np.where(moves, ceiling, floor).sum()
    if not (lowest * (1 - _ROUNDING) <= wanted <= highest * (1 + _ROUNDING) and wanted > 0):
        top = f"{100 * (highest / today - 1):+.4g}%" if np.isfinite(highest) else "any increase"
        raise DataError(
            f"The target is {100 * (wanted / today - 1):+.4g}% in total, but the limits allow only "
            f"{100 * (lowest / today - 1):+.4g}% to {top}. Widen the limits, or change the target."
        )

    def excess(factor: float) -> float:
        return np.clip(factor * indicated, floor, ceiling).sum() / wanted - 1

    if abs(excess(1.0)) <= _ROUNDING:
        return 1.0
    # Below the first factor every policy is at its floor. At the last, every one is at its ceiling,
    # unless that is more than the whole target.
    first = (floor[moves] / indicated[moves]).min()
    last = (np.minimum(ceiling, wanted)[moves] / indicated[moves]).max()
    if excess(first) >= -_ROUNDING:
        return float(first)
    if excess(last) <= _ROUNDING:
        return float(last)
    return float(optimize.brentq(excess, first, last, xtol=1e-300, rtol=1e-15, maxiter=500))
