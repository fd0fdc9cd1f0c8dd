"""Measure whether a fit's premiums are finite, are positive, and add up to the losses.

Everything measured here is a sum or a maximum over whole risks. A Dask table, rows with frequency
weights and shuffled rows therefore give the same figures. The one exception is the probability of
an imbalance in a large book of claims, which is only very nearly the same.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import special

from credmodels._types import Array
from credmodels.data.partitioned.tasks import gather
from credmodels.data.portfolio import Portfolio
from credmodels.errors import silenced
from credmodels.estimation.predicting.partitioned import map_partitions

if TYPE_CHECKING:
    from credmodels.estimation.results import Results

#: A book may be this far out of balance, and one of its classes or periods twice as far.
TOLERANCE = 0.05
#: This many simulated totals measure a probability of 0.005 to within a tenth of itself.
_DRAWS = 20_000
#: Limited prices are costly, so this many rows stand for a book of over twice as many.
_STRATA = 2000
#: A response is clearly positive if its recoveries are under this share of its gross losses.
_RECOVERIES = 0.2


class Soundness(NamedTuple):
    """How the premiums compare with the fitted rows. It is saved, because the rows may not be."""

    #: The total premium divided by the total losses.
    balance: float
    #: The one-sided probability of losses so far from the premiums; NaN within the tolerance.
    chance: float
    #: The number of rows with an infinite premium.
    infinite: float
    #: The number of rows and of risks with a negative premium.
    negative: float


def actual(rows: Portfolio) -> Array:
    """Return the responses capped at any limit, as their expected values are."""
    return np.minimum(rows.y, rows.get("limit", np.inf))


def limited(rows: Portfolio, limit: float) -> Portfolio:
    """Cap each row's claims at ``limit``, or just above its deductible if that is higher."""
    lowest = rows.get("deductible", 0) * (1 + 1e-9)
    limits = np.minimum(rows.get("limit", np.inf), np.maximum(limit, lowest))
    return replace(rows, columns=rows.columns | {"limit": limits})


def finite_expected(fit: Results, rows: Portfolio) -> Array:
    """Return the expected responses. If a mean claim is infinite, cap all at the largest claim."""
    expected = fit._expected(rows)
    if np.isfinite(expected).all() or not fit.model._response.is_amount:
        return expected
    return fit._expected(limited(rows, _largest_claim(fit, rows)))


def measure(fit: Results) -> Soundness:
    """Compare a fit's premiums with the rows that it holds, in memory or as a Dask table."""
    model = fit.model
    collected, losses, infinite, negative = _sum(fit, _totals)
    ceiling = np.inf
    if infinite and model._response.is_amount:
        # An infinite total cannot be compared, so the claims are capped at the largest one seen.
        ceiling = max(_by_part(fit, _largest_claim))
        collected = _sum(
            fit, lambda part, rows: rows.weights @ part._expected(limited(rows, ceiling))
        )
    elif not (model._link.multiplies or model._data.partitions):
        # Where levels drift, the premiums to charge are not those of the fitted rows.
        collected = fit._collected()
    if negative and is_signed(fit):
        # A negative premium is no fault if the response takes either sign by nature.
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


def _by_part(fit: Results, function: Callable[[Results, Portfolio], Any]) -> list[Any]:
    """Apply a function to the fit and its rows. List its one result, or one for each partition."""

    def apply(part: Results, rows: Portfolio, *_: Any) -> Any:
        with np.errstate(all="ignore"):
            return function(part, rows)

    with silenced():
        if fit.model._data.partitions:
            values = gather(map_partitions(fit, apply).pieces)
            return [value for value in values if value is not None]
        return [apply(fit, fit.model._portfolio)]


def _sum(fit: Results, function: Callable[[Results, Portfolio], Any]) -> Array:
    """Add up the results of `_by_part`."""
    return np.sum(_by_part(fit, function), axis=0)


def _largest_claim(_: Results, rows: Portfolio) -> float:
    return float((rows.y / rows.get("counts", 1)).max())


def _totals(fit: Results, rows: Portfolio) -> list[Any]:
    """Return the premiums, the losses, and the numbers of infinite and negative premiums."""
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


def is_signed(fit: Results) -> bool:
    """Tell whether the response takes either sign by nature, so its mean is not clearly positive.

    The mean is clearly positive if the total is three standard errors above zero. One huge loss can
    spoil that test, so it is also enough that the negative responses are small beside the others.
    """

    def net_and_recovered(_: Results, rows: Portfolio) -> list[Any]:
        weights = rows.weights
        negative = np.flatnonzero(rows.y < 0)
        return [weights @ rows.y, -weights[negative] @ rows.y[negative]]

    def variance_of_total(_: Results, rows: Portfolio) -> list[Any]:
        by_group = rows.groupings[0].sum(rows.weights * rows.y)
        return [by_group @ by_group]

    net, recovered = _sum(fit, net_and_recovered)
    gross = net + recovered
    if recovered <= _RECOVERIES * gross:
        return False
    (variance,) = _sum(fit, variance_of_total)
    return bool(net < 3 * np.sqrt(variance))


def _chance_of_totals(fit: Results, collected: float, losses: float) -> float:
    """Return the tail probability of a total of counts, losses or ratios, by the normal law."""
    largest = max(_by_part(fit, lambda _, rows: float(np.abs(rows.y).max())))

    def variance(part: Results, rows: Portfolio) -> float:
        variances = part._row_variances(rows, part._expected(rows), largest)
        return (rows.weights * rows.get("weights", 1)) @ variances

    with np.errstate(all="ignore"):
        standard_error = np.sqrt(_sum(fit, variance))
        return special.ndtr(-abs(collected - losses) / standard_error)


def _representatives(fit: Results, rows: Portfolio) -> Portfolio:
    """Reduce a large book to one row for each narrow band of the mean claim.

    The middle row of a band stands for it, with a frequency weight that gives it the band's claims.
    """
    if len(rows.y) <= 2 * _STRATA:
        return rows
    counts = rows.get("counts", 1)
    claims = rows.weights * counts
    means = fit._expected(rows) / counts
    if not np.isfinite(means).all():
        # The linear predictor orders the rows as their means would.
        means = np.exp(fit._fit.predictor(rows.design) + rows.known)
    # Rows with one mean differ in their tails if their covers do, so those are kept apart.
    # `lexsort` sorts by its last key first.
    order = np.lexsort([rows.get("deductible", 0), rows.get("limit", np.inf), means])
    # A band is narrow both in its share of the claims and in its share of their cost.
    shares = claims / claims.sum() + claims * means / (claims @ means)
    # The shares add up to 2. Each row goes to the band that holds the middle of its own share.
    midpoints = np.cumsum(shares[order]) - shares[order] / 2
    band = np.floor(midpoints * _STRATA / 2)
    starts = np.flatnonzero(np.diff(band, prepend=-1))
    stops = np.append(starts[1:], len(order))
    middles = order[(starts + stops) // 2]
    chosen = rows.take(middles)
    copies = np.add.reduceat(claims[order], starts) / counts[middles]
    return replace(chosen, columns=chosen.columns | {"freq_weights": copies})


def _limited_totals(limits: list[float], fit: Results, rows: Portfolio) -> Array:
    """Sum the claims' expected amounts up to each limit, and their squares; shape (limits, 2)."""
    rows = _representatives(fit, rows)
    counts = rows.get("counts", 1)
    claims = rows.weights * counts
    sums = []
    for limit in limits:
        # A claim that is seen above a deductible beyond the limit costs the limit.
        means = np.minimum(fit._expected(limited(rows, limit)) / counts, limit)
        sums.append([claims @ means, claims @ means**2])
    return np.array(sums)


def _chance_of_claims(fit: Results, collected: float, losses: float, ceiling: float) -> float:
    """Return the tail probability of a total of claims, whose variance may be infinite.

    Let ``L(u)`` be the expected claim up to the limit u. The slope of L between two limits is the
    probability of exceeding an amount between them. A series of limits thus gives a discrete claim
    with the model's own tail, limits and deductibles, and multinomial draws give its totals.
    """
    claims = float(_sum(fit, lambda _, rows: rows.weights @ rows.get("counts", 1)))
    amounts, sums, has_whole_tail = _doubling_limits(fit, claims, collected, losses, ceiling)
    totals, squares = sums.T

    slopes = np.diff(totals) / np.diff(amounts) / claims
    # A probability of exceeding lies between 0 and 1, and never rises with the amount.
    exceeding = np.minimum.accumulate(np.clip(slopes, 0, 1))
    probabilities = -np.diff(np.concatenate([[1], exceeding.round(12), [0]]))

    whole_claims = max(round(claims), 1)
    claim_counts = np.random.default_rng(0).multinomial(whole_claims, probabilities, _DRAWS)
    simulated = claim_counts @ amounts * claims / whole_claims

    # The draws take each claim's class at random too, but the classes are known. So take the
    # variance between the classes' means out of them.
    mean = probabilities @ amounts
    variance = probabilities @ (amounts - mean) ** 2
    between_classes = squares[-1] / claims - mean**2
    remaining = variance - between_classes
    if has_whole_tail and np.isinf(ceiling) and not fit.model._layout.groups:
        # Fitted premiums follow the losses, so the gap has the variance of the losses less that of
        # the premiums (Hausman 1978). That holds only in large books, so a quarter always remains.
        remaining = np.fmax(remaining - _variance_of_premiums(fit) / claims, remaining / 4)
    shrinkage = np.sqrt(np.clip(remaining / max(variance, 1e-300), 0, 1))
    simulated = claims * mean + shrinkage * (simulated - claims * mean)

    if losses < collected:
        return float(np.mean(simulated <= losses))
    return float(np.mean(simulated >= losses))


def _doubling_limits(
    fit: Results, claims: float, collected: float, losses: float, ceiling: float
) -> tuple[Array, Array, bool]:
    """Price the book at the limit 0, and at limits that double from an eighth of the mean claim.

    Return the limits, their `_limited_totals`, and whether the last one takes in the whole tail,
    which here means 99.9% of the premiums.
    """
    # One claim of twice the losses puts a total above them, so no larger one need be told apart.
    highest = min(2 * losses, ceiling)
    limits = [0.0]
    sums = [np.zeros(2)]
    has_whole_tail = False
    next_limit = losses / claims / 8
    while limits[-1] < highest and not has_whole_tail:
        # Each pass over the rows prices four limits.
        doublings = next_limit * 2.0 ** np.arange(4)
        batch = np.unique(np.minimum(doublings, highest)).tolist()
        limits += batch
        sums += list(_sum(fit, partial(_limited_totals, batch)))
        has_whole_tail = sums[-1][0] > (1 - 1e-3) * collected
        next_limit = 2 * limits[-1]
    return np.array(limits), np.array(sums), has_whole_tail


def _variance_of_premiums(fit: Results) -> float:
    """Return the variance of the total premium of rows without groups, by the delta method."""
    record = fit._fit
    n_coefficients = len(fit.model.exog_names)
    step = 1e-4

    def gradient(part: Results, rows: Portfolio) -> Array:
        expected = part._expected(rows)
        # Every coefficient acts through the linear predictor, as the offset does.
        shifted = replace(rows, columns=rows.columns | {"offset": rows.get("offset", 0) + step})
        slopes = np.zeros(len(record.params))
        rise = part._expected(shifted) - expected
        slopes[:n_coefficients] = rows.design.sum(rows.weights * rise) / step
        # Each shape that has a standard error is moved by a small fraction of it.
        for place in n_coefficients + np.flatnonzero(~record.undefined[n_coefficients:]):
            params = record.params.copy()
            change = step * np.sqrt(record.covariance[place, place])
            params[place] += change
            moved = type(part)(part.model, replace(record, params=params))
            slopes[place] = rows.weights @ (moved._expected(rows) - expected) / change
        return np.append(slopes, rows.design.level_totals(rows.weights * rise) / step)

    slopes, in_effects = np.split(_sum(fit, gradient), [len(record.params)])
    return float(np.nan_to_num(record.variance_of(slopes[None], in_effects[None])[0]))
