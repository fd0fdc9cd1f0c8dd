"""A bonus-malus scale: a ladder of levels, and the rules for moving on it.

A policyholder has a hidden risk level Θ, which multiplies the claim frequency of its rating class.
Given Θ, its place on the ladder is a Markov chain with the transition matrix

    M(Θ) = Σ_k P(k claims in a year | Θ) · T_k,

where T_k[i, j] is 1 if k claims lead from level i to level j, and 0 otherwise. A portfolio's
figures are averages over the rating classes, and over a grid of values of Θ. In this module,
*level* means a step of the ladder, and Θ is called ``theta``.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from credmodels._types import Array, Values
from credmodels.errors import UndefinedMomentError, check_positive, check_whole
from credmodels.estimation.pricer import Pricer, RatingClass
from credmodels.estimation.view import PricerView
from credmodels.models.counts import Poisson

MAX_LEVELS = 200
#: The transition matrices that are held at once have about this many entries in all.
_BATCH_ENTRIES = 2**21


@dataclass(frozen=True)
class _Policyholders:
    """Some policyholders of one rating class, with one entry for each value of Θ."""

    rating_class: RatingClass
    theta: Array
    #: Each entry's share of the whole portfolio.
    shares: Array
    #: The matrices T_k, with the shape (numbers of claims, levels, levels).
    moves: Array

    def transition_matrices(self, frequency_factor: float = 1.0) -> Array:
        """Return M(frequency_factor · Θ), with the shape (values of Θ, levels, levels)."""
        claim_counts = np.arange(len(self.moves) - 1)
        theta = frequency_factor * self.theta[:, None]
        probabilities = np.exp(self.rating_class.logpmf(claim_counts, theta))
        # The last move serves for all higher numbers of claims too.
        tail = np.maximum(1 - probabilities.sum(axis=1), 0)
        return np.tensordot(np.column_stack([probabilities, tail]), self.moves, axes=1)


class BonusMalusScale:
    """A ladder of levels from 0, the best, upward.

    Each method takes a ``frequency``: a number, for one Poisson policyholder; a count
    distribution; or a fitted count model, for its whole portfolio with its mix of rating classes.

    Parameters
    ----------
    levels : int
        The number of levels, at most 200.
    start : int
        A newcomer's level.
    bonus : int
        Levels down for a year without claims.
    malus : int, "top" or array_like
        Levels up for each claim; the top level for any claim; or a transition table, whose entry
        ``[level, claims]`` is the next level. Its last column serves for more claims too, and
        ``bonus`` is then not used.
    """

    def __init__(
        self, levels: int, start: int, bonus: int = 1, malus: int | str | Values = 1
    ) -> None:
        self.levels = check_whole("levels", levels, 2)
        self.start = check_whole("start", start)
        if levels > MAX_LEVELS or start >= levels:
            raise ValueError(f"levels must be at most {MAX_LEVELS}, and start less than levels.")
        if np.ndim(malus) == 0:
            table = _table_from_steps(levels, bonus, malus)
        else:
            table = _checked_table(levels, malus)
        #: The next level, by the present level (rows) and the year's claims (columns).
        self._table = table.astype(int)

    @property
    def transitions(self) -> pd.DataFrame:
        """The next level, by the present one and the year's claims."""
        claims = pd.RangeIndex(self._table.shape[1], name="claims")
        return pd.DataFrame(self._table, index=self._index, columns=claims, copy=True)

    @property
    def _index(self) -> pd.Index:
        return pd.RangeIndex(self.levels, name="level")

    def _policyholders(self, frequency: Any) -> Iterator[_Policyholders]:
        """Yield the portfolio by rating class, in batches that keep the memory small."""
        moves = np.eye(self.levels)[self._table.T]
        # The longer the ladder, the more sharply a place on it depends on Θ, and so the finer the
        # grid of log Θ must be.
        grid_step = min(0.15, 1.5 / self.levels)
        for rating_class in _rating_classes(frequency):
            theta, probabilities = rating_class.levels(grid_step)
            # A point is dropped if it adds nothing either to the shares or to the mean of Θ.
            points = np.flatnonzero(probabilities * (1 + theta) > 1e-17)
            batch_count = 1 + len(points) * self.levels**2 // _BATCH_ENTRIES
            for batch in np.array_split(points, batch_count):
                shares = rating_class.share * probabilities[batch]
                yield _Policyholders(rating_class, theta[batch], shares, moves)

    def _occupancy(self, matrices: Array, years: int | None, horizon: int | None) -> Array:
        """Return P(level | Θ) after some years, or in the long run if ``years`` is None.

        It is the row of M(Θ)^years for the starting level, and has the shape (values of Θ, levels).
        With ``horizon``, it is the average of those rows over the first years.
        """
        if horizon is not None:
            return _first_years(matrices, self.start, check_whole("horizon", horizon, 1))
        if years is None:
            return _long_run(matrices, self.start)
        return np.linalg.matrix_power(matrices, check_whole("years", years))[:, self.start]

    def _moments(
        self, frequency: Any, years: int | None, horizon: int | None = None
    ) -> tuple[Array, Array]:
        """For each level, return its share P(level), and P(level) · E[Θ | level]."""
        moments = np.zeros((2, self.levels))
        for group in self._policyholders(frequency):
            occupancy = self._occupancy(group.transition_matrices(), years, horizon)
            moments += np.array([group.shares, group.shares * group.theta]) @ occupancy
        shares, theta_totals = np.maximum(moments, 0)
        return shares, theta_totals

    def transition_matrix(self, frequency: Any) -> pd.DataFrame:
        """The probabilities of moving from each level (rows) to each level (columns) in a year.

        For a portfolio this is the average over its policyholders. Its powers are not the later
        years: use `distribution`.
        """
        average = np.zeros((self.levels, self.levels))
        for group in self._policyholders(frequency):
            average += np.tensordot(group.shares, group.transition_matrices(), axes=1)
        return pd.DataFrame(average, index=self._index, columns=self._index.rename("next"))

    def distribution(self, frequency: Any, years: int) -> pd.Series:
        """The share of policyholders at each level, ``years`` after they start."""
        shares, _ = self._moments(frequency, years)
        return pd.Series(shares, index=self._index, name="share")

    def stationary(self, frequency: Any) -> pd.Series:
        """The share of policyholders at each level in the long run."""
        shares, _ = self._moments(frequency, years=None)
        return pd.Series(shares, index=self._index, name="share")

    def relativities(
        self,
        frequency: Any,
        *,
        linear: bool = False,
        years: int | None = None,
        horizon: int | None = None,
    ) -> pd.Series:
        """The premium at each level, relative to the a-priori premium, with least squared error.

        Parameters
        ----------
        frequency : distribution or results
            The claim count model.
        linear : bool
            Gilde and Sundt's form, with equal steps between levels, in place of Norberg's
            ``E[Θ | level]``.
        years : int, optional
            For policyholders of this age in the scale, in place of the long run.
        horizon : int, optional
            For a new scale's first so many years together, in place of the long run. Everybody
            spends the first year at ``start``, nobody leaves, and the years count alike.

        Returns
        -------
        Series
            They average to one: with ``horizon``, over those years together and not in each.
            Norberg's is NaN at a level that nobody occupies.
        """
        if years is not None and horizon is not None:
            raise ValueError(
                "Give years, for one age in the scale, or horizon, for all the first years; "
                "not both."
            )
        if not np.isfinite(_rating_classes(frequency)[0].mean):
            raise UndefinedMomentError("The mean claim frequency is infinite. Use a lighter tail.")
        shares, theta_totals = self._moments(frequency, years, horizon)
        if linear:
            values = _linear_relativities(shares, theta_totals)
        else:
            values = theta_totals / np.where(shares > 0, shares, np.nan)
        return pd.Series(values, index=self._index, name="relativity")

    def efficiency(self, frequency: Any, relativities: Values = None) -> Values:
        """Loimaranta's efficiency: the long-run premium's elasticity to the claim frequency.

        Parameters
        ----------
        frequency : float, array_like, distribution or results
            Numbers give the efficiency at each; a model gives its policyholders' average.
        relativities : array_like, distribution or results, optional
            The premium at each level, or a model whose `relativities` they are. By default,
            those of ``frequency``, which must then be a model.

        Returns
        -------
        float or ndarray
            1 would be a premium proportional to the frequency.
        """
        if relativities is None and not isinstance(frequency, Pricer):
            raise TypeError("The efficiency at a given frequency needs relativities=.")
        if relativities is None:
            relativities = frequency
        if isinstance(relativities, Pricer):
            relativities = self.relativities(relativities).fillna(1.0)
        prices = np.asarray(relativities, dtype=float)
        if prices.shape != (self.levels,) or not (np.isfinite(prices) & (prices > 0)).all():
            raise ValueError(f"relativities must be {self.levels} positive numbers.")
        if np.ndim(frequency):
            return np.array([self.efficiency(value, prices) for value in frequency])

        # The elasticity is d log(premium) / d log(frequency), taken by a central difference.
        step = 1e-5
        average = 0.0
        for group in self._policyholders(frequency):
            higher = _long_run(group.transition_matrices(np.exp(step)), self.start) @ prices
            lower = _long_run(group.transition_matrices(np.exp(-step)), self.start) @ prices
            average += group.shares @ np.log(higher / lower) / (2 * step)
        return float(average)

    def __repr__(self) -> str:
        return f"<BonusMalusScale: {self.levels} levels, starting at {self.start}>"

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return type(self), (self.levels, self.start, 1, self._table.tolist())


def _table_from_steps(levels: int, bonus: int, malus: Any) -> Array:
    """Build the transition table, with columns up to the claims that lead from 0 to the top."""
    if malus == "top":
        step_up = levels
    else:
        step_up = check_whole("malus, unless 'top',", malus, 1)
    step_down = check_whole("bonus", bonus)
    top = levels - 1
    moves_with_claims = np.arange(step_up, top + step_up, step_up)
    moves = np.append(-step_down, moves_with_claims)
    return np.clip(np.arange(levels)[:, None] + moves, 0, top)


def _checked_table(levels: int, transitions: Values) -> Array:
    """Return the user's transition table as an array, if it fits the ladder."""
    table = np.asarray(transitions)
    has_shape = table.ndim == 2 and len(table) == levels and table.size > 0
    if not has_shape or not np.isin(table, np.arange(levels)).all():
        raise ValueError(
            f"A transition table needs {levels} rows, a column for each number of claims "
            f"from 0, and entries from 0 to {levels - 1}."
        )
    return table


def _first_years(matrices: Array, start: int, horizon: int) -> Array:
    """Return each chain's distribution, averaged over the years after 0 to horizon - 1 moves."""
    this_year = np.zeros(matrices.shape[:2])
    this_year[:, start] = 1
    total = this_year.copy()
    for _ in range(horizon - 1):
        this_year = np.einsum("ti,tij->tj", this_year, matrices)
        total += this_year
    return total / horizon


def _long_run(matrices: Array, start: int) -> Array:
    """Return each chain's long-run distribution from a starting level, by repeated squaring.

    Squaring never subtracts, so rare levels keep their digits. The chain (M + I) / 2 stands still
    half of the time. That leaves the limit as it is, and gives a limit to periodic rules too.
    """
    power = (matrices + np.eye(matrices.shape[-1])) / 2
    for squarings in range(1, 65):
        previous = power[:, start]
        power = power @ power
        # Rounding must not let the rows' sums drift from one.
        power /= power.sum(axis=2, keepdims=True)
        # The product of two smaller numbers would come close to underflow.
        power[power < 1e-150] = 0
        # Convergence is tested only after 2**10 years.
        if squarings > 10 and np.allclose(power[:, start], previous, rtol=1e-12, atol=1e-100):
            break
    return power[:, start]


def _linear_relativities(shares: Array, theta_totals: Array) -> Array:
    """Regress Θ on the level L: E[Θ] + Cov(Θ, L) / Var(L) · (L - E[L]).

    ``shares`` are P(L), and ``theta_totals`` are P(L) · E[Θ | L].
    """
    levels = np.arange(len(shares))
    deviations = levels - levels @ shares
    variance = deviations**2 @ shares
    covariance = deviations @ theta_totals
    # If everybody is at one level, there is no slope to estimate.
    slope = covariance / variance if variance > 1e-20 else 0
    return theta_totals.sum() + deviations * slope


def _rating_classes(frequency: Any) -> list[RatingClass]:
    """Return the rating classes of a count model. A number stands for one Poisson policyholder."""
    if isinstance(frequency, int | float | np.number):
        check_positive(frequency=frequency, zero=True)
        frequency = Poisson.from_params(max(float(frequency), 1e-100))
    if not isinstance(frequency, Pricer):
        raise TypeError("frequency must be a number, a count distribution or a fitted count model.")
    return PricerView(frequency).rating_classes()
