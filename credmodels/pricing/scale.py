"""A bonus-malus scale: a ladder of levels, and the rules for moving on it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from credmodels._types import Array, Values
from credmodels.errors import UndefinedMomentError, check_positive, check_whole
from credmodels.estimation.pricer import Pricer, RatingClass
from credmodels.estimation.view import PricerView
from credmodels.models.counts import Poisson

MAX_LEVELS = 200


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
        self.levels, self.start = check_whole("levels", levels, 2), check_whole("start", start)
        if levels > MAX_LEVELS or start >= levels:
            raise ValueError(f"levels must be at most {MAX_LEVELS}, and start less than levels.")
        now = np.arange(levels)[:, None]
        if np.ndim(malus) == 0:
            step = levels if malus == "top" else check_whole("malus, unless 'top',", malus, 1)
            moves = np.r_[-check_whole("bonus", bonus), np.arange(step, levels - 1 + step, step)]
            table = np.clip(now + moves, 0, levels - 1)
        else:
            table = np.asarray(malus)
            if (
                table.ndim != 2
                or len(table) != levels
                or not table.size
                or not np.isin(table, now).all()
            ):
                raise ValueError(
                    f"A transition table needs {levels} rows, a column for each number of claims "
                    f"from 0, and entries from 0 to {levels - 1}."
                )
        self._table = table.astype(int)

    @property
    def transitions(self) -> pd.DataFrame:
        """The next level, by the present one and the year's claims."""
        claims = pd.RangeIndex(self._table.shape[1], name="claims")
        return pd.DataFrame(self._table, index=self._index, columns=claims, copy=True)

    @property
    def _index(self) -> pd.Index:
        return pd.RangeIndex(self.levels, name="level")

    def _policyholders(
        self, frequency: Any
    ) -> Iterator[tuple[Array, Array, Callable[[float], Array]]]:
        """By class: hidden levels, their shares, and their matrices at a multiple of the mean."""
        moves = np.eye(self.levels)[self._table.T]

        def matrices(of: RatingClass, level: Array, times: float) -> Array:
            odds = np.exp(of.logpmf(np.arange(len(moves) - 1), times * level[:, None]))
            odds = np.column_stack([odds, np.maximum(1 - odds.sum(axis=1), 0)])
            return np.tensordot(odds, moves, 1)

        for each in _classes(frequency):
            # The longer the ladder, the more sharply a place on it depends on the hidden level.
            level, p = each.levels(min(0.15, 1.5 / self.levels))
            some = np.flatnonzero(p * (1 + level) > 1e-17)
            for at in np.array_split(some, 1 + len(some) * self.levels**2 // 2**21):
                yield level[at], each.share * p[at], partial(matrices, each, level[at])

    def _occupancy(self, matrices: Array, years: int | None) -> Array:
        """Where each policyholder is after some years, or in the long run."""
        if years is not None:
            return np.linalg.matrix_power(matrices, check_whole("years", years))[:, self.start]
        # Squaring never subtracts, so rare levels keep their digits. Standing still half of the
        # time leaves the limit as it is, and gives periodic rules one.
        power = (matrices + np.eye(self.levels)) / 2
        for squarings in range(64):
            power, before = power @ power, power[:, self.start]
            power /= power.sum(axis=2, keepdims=True)
            power[power < 1e-150] = 0
            if squarings > 9 and np.allclose(power[:, self.start], before, rtol=1e-12, atol=1e-100):
                break
        return power[:, self.start]

    def _moments(self, frequency: Any, years: int | None) -> Array:
        """For each level, its share of policyholders, and that times their mean hidden level."""
        parts = (
            np.array([p, p * level]) @ self._occupancy(matrices(1.0), years)
            for level, p, matrices in self._policyholders(frequency)
        )
        return np.maximum(sum(parts, np.zeros((2, self.levels))), 0)

    def transition_matrix(self, frequency: Any) -> pd.DataFrame:
        """The probabilities of moving from each level (rows) to each level (columns) in a year.

        For a portfolio this is the average over its policyholders. Its powers are not the later
        years: use `distribution`.
        """
        parts = (
            np.tensordot(p, matrices(1.0), 1) for _, p, matrices in self._policyholders(frequency)
        )
        return pd.DataFrame(sum(parts), index=self._index, columns=self._index.rename("next"))

    def distribution(self, frequency: Any, years: int) -> pd.Series:
        """The share of policyholders at each level, ``years`` after they start."""
        return pd.Series(self._moments(frequency, years)[0], index=self._index, name="share")

    def stationary(self, frequency: Any) -> pd.Series:
        """The share of policyholders at each level in the long run."""
        return pd.Series(self._moments(frequency, None)[0], index=self._index, name="share")

    def relativities(
        self, frequency: Any, *, linear: bool = False, years: int | None = None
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

        Returns
        -------
        Series
            They average to one. Norberg's is NaN at a level that nobody occupies.
        """
        if not np.isfinite(_classes(frequency)[0].mean):
            raise UndefinedMomentError("The mean claim frequency is infinite. Use a lighter tail.")
        share, weighted = self._moments(frequency, years)
        if linear:
            distance = np.arange(self.levels) - np.arange(self.levels) @ share
            spread = distance**2 @ share
            values = weighted.sum() + distance * (
                distance @ weighted / spread if spread > 1e-20 else 0
            )
        else:
            values = weighted / np.where(share > 0, share, np.nan)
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
        relativities = frequency if relativities is None else relativities
        if isinstance(relativities, Pricer):
            relativities = self.relativities(relativities).fillna(1.0)
        prices = np.asarray(relativities, dtype=float)
        if prices.shape != (self.levels,) or not (np.isfinite(prices) & (prices > 0)).all():
            raise ValueError(f"relativities must be {self.levels} positive numbers.")
        if np.ndim(frequency):
            return np.array([self.efficiency(each, prices) for each in frequency])
        total, step = 0.0, 1e-5
        for _, p, matrices in self._policyholders(frequency):
            up, down = (self._occupancy(matrices(np.exp(h)), None) @ prices for h in (step, -step))
            total += p @ np.log(up / down) / (2 * step)
        return float(total)

    def __repr__(self) -> str:
        return f"<BonusMalusScale: {self.levels} levels, starting at {self.start}>"

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return type(self), (self.levels, self.start, 1, self._table.tolist())


def _classes(frequency: Any) -> list[RatingClass]:
    if isinstance(frequency, int | float | np.number):
        check_positive(frequency=frequency, zero=True)
        frequency = Poisson.from_params(max(float(frequency), 1e-100))
    if not isinstance(frequency, Pricer):
        raise TypeError("frequency must be a number, a count distribution or a fitted count model.")
    return PricerView(frequency).rating_classes()
