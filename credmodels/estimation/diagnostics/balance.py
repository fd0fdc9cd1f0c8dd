"""Whether a fit's premiums are finite, are positive, and add up to the losses but for chance.

All that is measured here is a sum or a maximum over whole risks. A Dask table, counted rows and
shuffled rows therefore give the same figures; in a large book of claims, a probability very near.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from credmodels._types import Array
from credmodels.data.partitioned.tasks import gather
from credmodels.data.portfolio import Portfolio
from credmodels.estimation.predicting.partitioned import map_partitions

#: A book may be this far out of balance, and one of its classes or periods twice as far.
TOLERANCE = 0.05
#: Totals that are drawn. They measure a probability of 0.005 to a tenth of itself.
_DRAWS = 20_000
#: Limited prices are costly, so this many rows stand for a book of over twice as many.
_STRATA = 2000
#: Recoveries under this share of the gross losses leave a response clearly positive.
_RECOVERIES = 0.2


class Soundness(NamedTuple):
    """What the fitted rows say of the premiums. It is saved, to outlast the rows."""

    #: Premiums over losses.
    balance: float
    #: The probability of losses so far from the premiums, on that side; NaN within the tolerance.
    chance: float
    #: The rows with an infinite premium, and the rows and risks with a negative one.
    infinite: float
    negative: float


def actual(rows: Portfolio) -> Array:
    """The responses on the basis of their expected values: up to any limit."""
    return np.minimum(rows.y, rows.get("limit", np.inf))


def limited(rows: Portfolio, limit: float) -> Portfolio:
    """The rows with each claim limited to this, or to just above a deductible that is higher."""
    lowest = rows.get("deductible", 0) * (1 + 1e-9)
    limits = np.minimum(rows.get("limit", np.inf), np.maximum(limit, lowest))
    return replace(rows, columns=rows.columns | {"limit": limits})


def finite_expected(fit: Any, rows: Portfolio) -> Array:
    """The expected responses. Where a claim's mean is infinite, those up to the largest claim."""
    expected = fit._expected(rows)
    if np.isfinite(expected).all() or not fit.model._response.is_amount:
        return expected
    return fit._expected(limited(rows, _largest_claim(fit, rows)))


def measure(fit: Any) -> Soundness:
    """Set a fit's premiums against the rows that it holds, in memory or as a Dask table."""
    model = fit.model
    collected, losses, infinite, negative = _sum(fit, _totals)
    ceiling = np.inf
    if infinite and model._response.is_amount:
        ceiling = max(_by_part(fit, _largest_claim))
        collected = _sum(
            fit, lambda part, rows: rows.weights @ part._expected(limited(rows, ceiling))
        )
    elif not (model._link.multiplies or model._data.partitions):
        # Where levels drift, the premiums to charge are not those of the fitted rows.
        collected = fit._collected()
    if negative and is_signed(fit):
        negative = 0
    with np.errstate(all="ignore"):
        balance = np.divide(collected, losses)
    chance = np.nan
    if np.isfinite(collected) and abs(balance - 1) > TOLERANCE:
        if model._response.is_amount:
            chance = _chance_of_claims(fit, collected, losses, ceiling)
        else:
            chance = _chance_of_totals(fit, collected, losses)
    return Soundness(float(balance), float(chance), float(infinite), float(negative))


def _by_part(fit: Any, function: Callable[[Any, Portfolio], Any]) -> list[Any]:
    """A function of the fit and its rows: once, or once for each partition."""

    def apply(part: Any, rows: Portfolio, *_: Any) -> Any:
        with np.errstate(all="ignore"):
            return function(part, rows)

    with warnings.catch_warnings(action="ignore"):
        if fit.model._data.partitions:
            return [
                value for value in gather(map_partitions(fit, apply).pieces) if value is not None
            ]
        return [apply(fit, fit.model._portfolio)]


def _sum(fit: Any, function: Callable[[Any, Portfolio], Any]) -> Array:
    return np.sum(_by_part(fit, function), axis=0)


def _largest_claim(_: Any, rows: Portfolio) -> float:
    return float((rows.y / rows.get("counts", 1)).max())


def _totals(fit: Any, rows: Portfolio) -> list[Any]:
    """The premiums, the losses, and the numbers of infinite and of negative premiums."""
    expected = fit._expected(rows)
    copies = rows.get("freq_weights", 1)
    negative: Any = 0.0
    if not fit.model._link.multiplies:
        negative = copies @ _below_zero(expected)
        negative += _below_zero(fit.premiums()["premium"].to_numpy()).sum()
    infinite = copies @ np.isinf(expected)
    return [rows.weights @ expected, rows.weights @ actual(rows), infinite, negative]


def _below_zero(premiums: Array) -> Array:
    # A premium that is zero may be off by rounding.
    return premiums < -1e-9 * np.abs(premiums).mean()


def is_signed(fit: Any) -> bool:
    """Whether the response takes either sign by nature, so that its mean is not clearly positive.

    It is clearly positive if the total is three standard errors above zero. One huge loss can
    spoil that test, so it is also enough that the negative responses are small beside the others.
    """

    def sums(_: Any, rows: Portfolio) -> list[Any]:
        totals = rows.weights * rows.y
        by_group = rows.groupings[0].sum(totals)
        return [totals[totals > 0].sum(), -totals[totals < 0].sum(), by_group @ by_group]

    gross, recovered, variance = _sum(fit, sums)
    return bool(recovered > _RECOVERIES * gross and gross - recovered < 3 * np.sqrt(variance))


def _chance_of_totals(fit: Any, collected: float, losses: float) -> float:
    """The tail probability of a total of counts, losses or ratios, by the normal law."""
    largest = max(_by_part(fit, lambda _, rows: float(np.abs(rows.y).max())))

    def variance(part: Any, rows: Portfolio) -> float:
        variances = part._row_variances(rows, part._expected(rows), largest)
        return (rows.weights * rows.get("weights", 1)) @ variances

    with np.errstate(all="ignore"):
        return special.ndtr(-abs(collected - losses) / np.sqrt(_sum(fit, variance)))


def _representatives(fit: Any, rows: Portfolio) -> Portfolio:
    """Of a large book, one row for each narrow band of the mean claim, with that band's claims."""
    if len(rows.y) <= 2 * _STRATA:
        return rows
    counts = rows.get("counts", 1)
    claims = rows.weights * counts
    means = fit._expected(rows) / counts
    if not np.isfinite(means).all():
        # The linear predictor orders the rows as their means would.
        means = np.exp(rows.design.dot(fit._coefficients) + rows.known)
    # Rows with one mean differ in their tails if their covers do, so those are kept apart.
    keys = [means, rows.get("limit", np.inf), rows.get("deductible", 0)]
    order = np.lexsort(keys[::-1])
    # A band is narrow both in its share of the claims and in its share of their cost.
    shares = claims / claims.sum() + claims * means / (claims @ means)
    band = np.floor((np.cumsum(shares[order]) - shares[order] / 2) * _STRATA / 2)
    starts = np.flatnonzero(np.diff(band, prepend=-1))
    middles = order[(starts + np.r_[starts[1:], len(order)]) // 2]
    chosen = rows.take(middles)
    copies = np.add.reduceat(claims[order], starts) / counts[middles]
    return replace(chosen, columns=chosen.columns | {"freq_weights": copies})


def _limited_totals(limits: list[float], fit: Any, rows: Portfolio) -> Array:
    """For each limit, the sum over all claims of their expected amounts, and of those squared."""
    rows = _representatives(fit, rows)
    counts = rows.get("counts", 1)
    claims = rows.weights * counts
    sums = []
    for limit in limits:
        # A claim that is seen above a deductible beyond the limit costs the limit.
        means = np.minimum(fit._expected(limited(rows, limit)) / counts, limit)
        sums.append([claims @ means, claims @ means**2])
    return np.array(sums)


def _chance_of_claims(fit: Any, collected: float, losses: float, ceiling: float) -> float:
    """The tail probability of a total of claims, whose variance may be infinite.

    With ``L(u)`` the expected claim up to the limit u, the slope of L between two limits is the
    probability of exceeding an amount between them. Limits that double thus give a discrete claim
    with the model's own tail, limits and deductibles, and multinomial draws give its totals.
    """
    claims = float(_sum(fit, lambda _, rows: rows.weights @ rows.get("counts", 1)))
    # One claim of twice the losses puts a total above them, so no larger one need be told apart.
    highest = min(2 * losses, ceiling)
    limits = [0.0]
    sums = [np.zeros(2)]
    whole_tail = False
    while limits[-1] < highest and not whole_tail:
        start = 2 * limits[-1] or losses / claims / 8
        batch = np.unique(np.minimum(start * 2.0 ** np.arange(4), highest)).tolist()
        limits += batch
        sums += list(_sum(fit, partial(_limited_totals, batch)))
        whole_tail = sums[-1][0] > (1 - 1e-3) * collected
    amounts = np.array(limits)
    totals, squares = np.transpose(sums)
    exceeding = np.minimum.accumulate(np.clip(np.diff(totals) / np.diff(amounts) / claims, 0, 1))
    shares = -np.diff(np.r_[1, exceeding.round(12), 0])
    drawn = np.random.default_rng(0).multinomial(max(round(claims), 1), shares, _DRAWS)
    drawn = drawn @ amounts * claims / max(round(claims), 1)
    # The draws take each claim's class at random too, but the classes are known. So take the
    # variance between the classes' means out of them.
    mean = shares @ amounts
    variance = shares @ (amounts - mean) ** 2
    left = variance - (squares[-1] / claims - mean**2)
    if whole_tail and np.isinf(ceiling) and not fit.model._layout.groups:
        # Fitted premiums follow the losses, so the gap has the variance of the losses less that of
        # the premiums (Hausman 1978). That holds in the limit, so a quarter is always left.
        left = np.fmax(left - _variance_of_premiums(fit) / claims, left / 4)
    shrinkage = np.sqrt(np.clip(left / max(variance, 1e-300), 0, 1))
    drawn = claims * mean + shrinkage * (drawn - claims * mean)
    return float(np.mean(drawn <= losses if losses < collected else drawn >= losses))


def _variance_of_premiums(fit: Any) -> float:
    """That which the estimates' errors give the total premium of rows without groups."""
    record = fit._fit
    width = len(fit.model.exog_names)
    step = 1e-4

    def gradient(part: Any, rows: Portfolio) -> Array:
        expected = part._expected(rows)
        # Every coefficient acts through the linear predictor, as the offset does.
        shifted = replace(rows, columns=rows.columns | {"offset": rows.get("offset", 0) + step})
        slopes = np.zeros(len(record.params))
        slopes[:width] = rows.design.sum(rows.weights * (part._expected(shifted) - expected)) / step
        for place in width + np.flatnonzero(~record.undefined[width:]):
            params = record.params.copy()
            change = step * np.sqrt(record.covariance[place, place])
            params[place] += change
            moved = type(part)(part.model, replace(record, params=params))
            slopes[place] = rows.weights @ (moved._expected(rows) - expected) / change
        return slopes

    slopes = _sum(fit, gradient)
    return float(np.nan_to_num(slopes @ record.covariance @ slopes))
