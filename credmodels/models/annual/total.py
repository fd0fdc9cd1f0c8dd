"""The year's total S of a layer's claims, before any aggregate terms.

No one grid can resolve both a small total and a heavy tail. So the amounts are cut into ranges,
each of which ends four times as far out as the last. A range gets its own grid when a question
first needs it, and so no amount lies beyond the grid.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from credmodels._types import Array
from credmodels.errors import DataError
from credmodels.models.annual.claim import LayerClaim
from credmodels.models.annual.counts import Count, GammaCount
from credmodels.models.annual.grid import NOISE, TOLERANCE, Grid, refined

_GROWTH = 4.0
#: The lowest range ends at 4^-40, or 1e-24, of the usual total.
_RANGES_BELOW = 40
#: A sum of positive claims falls d deviations below its mean with a chance of at most exp(-d²/2),
#: if their count is Poisson or negative binomial. At 8 deviations that is 1e-14.
_DEVIATIONS = 8.0
#: A quantile's tail must be this many times the rounding, to leave it three good digits.
_ABOVE_NOISE = 1000
#: A variance that is found by subtraction must be this share of the whole, to keep its digits.
_LEAST_SHARE = 0.01


class Total:
    """The sum of the claims that reach a layer. Range 0 holds its usual values."""

    def __init__(self, count: Count, claim: LayerClaim) -> None:
        self._count, self._claim = count, claim
        self._grids: dict[int, Grid] = {}
        self.chance_of_any = count.chance_of_any
        self.mean = count.mean * claim.mean()

        # Claims are capped at about a year's largest, so that a heavy tail does not set the scale.
        n_claims = max(count.mean, 1.0) if np.isfinite(count.mean) else 1.0
        cap = claim.exceeded_by(0.5 / n_claims)
        usual = n_claims * claim.mean(cap)
        self._start = 0.0
        # The deviation is at least 1/√n of the mean, so fewer claims cannot lift the start.
        if isinstance(count, GammaCount) and count.mean > _DEVIATIONS**2:
            self._start = max(usual - _DEVIATIONS * np.sqrt(self._variance(cap)), 0.0)
        self._lowest = 0 if self._start else -_RANGES_BELOW

        # Every width is the limit times a power of two, so that a fine step divides the limit.
        unit = claim.limit if np.isfinite(claim.limit) else 1.0
        self._width = unit * 2.0 ** np.ceil(np.log2(1.5 * (usual - self._start) / unit))
        self._grid(0)

    @property
    def error(self) -> float:
        """The largest error of the grids so far."""
        return max(grid.error for grid in self._grids.values())

    def _variance(self, cap: float = np.inf) -> float:
        """``E M·Var Y + Var M·(E Y)²``, for claims up to a cap."""
        mean, mean_square = self._claim.mean(cap), self._claim.mean_square(cap)
        if np.isinf([mean, mean_square, self._count.variance]).any():
            return np.inf
        return self._count.mean * (mean_square - mean**2) + self._count.variance * mean**2

    # The ranges.

    def _end(self, place: int) -> float:
        return self._start + self._width * _GROWTH**place if place >= self._lowest else 0.0

    def _place(self, x: float) -> int:
        """The range that holds an amount."""
        if x <= self._end(self._lowest):
            return self._lowest
        return int(np.ceil(np.log((x - self._start) / self._width) / np.log(_GROWTH)))

    def _grid(self, place: int) -> Grid:
        if place not in self._grids:
            width = self._width * _GROWTH**place
            # No grid is held to its accuracy near zero, where a density may be infinite.
            bottom = self._end(place - 1) if self._start else width / _GROWTH
            self._grids[place] = refined(self._count, self._claim, self._start, width, bottom)
        return self._grids[place]

    def _is_last(self, place: int) -> bool:
        """Whether the chance of a total beyond this range is lost in rounding."""
        beyond = self._grid(place).survival(self._end(place))
        return bool(beyond < NOISE * self.chance_of_any)

    def _place_within_reach(self, x: float) -> int:
        """The range that holds an amount, or the last range if that is lower."""
        if x <= self._end(0):
            return self._place(x)
        return next(p for p in itertools.count() if x <= self._end(p) or self._is_last(p))

    def _parts(self, bottom: float, top: float) -> Iterator[tuple[Grid, float, float]]:
        """Cut some amounts into the parts that each grid integrates, from the highest down."""
        highest = self._place_within_reach(top)
        # The grids keep the mean, so one can integrate from zero across all the lower ranges.
        lowest = min(max(self._place_within_reach(bottom), 0), highest)
        for place in range(highest, lowest - 1, -1):
            low = bottom if place == lowest else self._end(place - 1)
            high = min(top, self._end(place))
            if low < high:
                yield self._grid(place), low, high

    def _refuse_lost_tail(self, top: float, power: int) -> None:
        """Refuse a moment up to ``top`` if claims beyond the last range add to it."""
        end = self._end(self._place_within_reach(top))
        moment = self._claim.mean if power == 1 else self._claim.mean_square
        if end < top and moment(end) < (1 - TOLERANCE) * moment(top):
            raise DataError(
                f"The answer rests on totals over {end:.3g}, which are too rare to compute. Give "
                "a limit or an aggregate_limit below that."
            )

    # The distribution.

    def survival(self, x: Array) -> Array:
        """``P(S > x)``, for finite amounts that are not negative."""
        survival = np.where(x == 0, self.chance_of_any, 0.0)
        if (x > 0).any():
            lowest = self._place_within_reach(x[x > 0].min())
            for place in range(lowest, self._place_within_reach(x.max()) + 1):
                low = 0.0 if place == lowest else self._end(place - 1)
                is_inside = (x > low) & (x <= self._end(place))
                if is_inside.any():
                    survival[is_inside] = self._grid(place).survival(x[is_inside])
        return survival

    def quantile(self, q: float) -> float:
        """The least amount at which the cdf reaches a q that exceeds the chance of no loss."""
        least = _ABOVE_NOISE * NOISE * self.chance_of_any
        if min(q, 1 - q) < 0.99 * least:  # The margin allows for the rounding of 1 - q.
            raise DataError(
                f"The quantile at {q!r} is lost in rounding. Keep q at least {least:.1g} away "
                "from 0 and 1."
            )
        place = 0
        while self._grid(place).survival(self._end(place)) > 1 - q:
            place += 1
        while self._lowest < place <= 0 and (
            self._grid(place).survival(self._end(place - 1)) <= 1 - q
        ):
            place -= 1
        return float(self._grid(place).amount_at(np.array(1 - q)))

    def layer_mean(self, bottom: float, top: float) -> float:
        """The mean of ``clip(S, bottom, top) - bottom``, which is ``∫ P(S > x) dx``."""
        if np.isfinite(top):
            self._refuse_lost_tail(top, 1)
            return sum((grid.integral(*ends) for grid, *ends in self._parts(bottom, top)), 0.0)
        if bottom == 0 or np.isinf(self.mean):
            return self.mean
        # One grid gives all of E min(S, bottom), so that its errors cancel as the mean is kept.
        self._refuse_lost_tail(bottom, 1)
        place = self._place_within_reach(bottom)
        if bottom > self._end(place):
            return 0.0
        return max(self.mean - self._grid(place).integral(0.0, bottom), 0.0)

    def _squares(self, bottom: float, top: float, centre: float) -> float:
        return sum(grid.integral(low, high, centre) for grid, low, high in self._parts(bottom, top))

    def layer_variance(self, bottom: float, top: float) -> float:
        """The variance of ``clip(S, bottom, top)``."""
        mean = self.layer_mean(bottom, top)
        if np.isinf(top):
            whole = self._variance()
            if bottom == 0 or np.isinf(whole):
                return whole
            # S - b is (S - b)₊ - (b - S)₊, and one of those two is always zero.
            shortfall = mean - (self.mean - bottom)
            shortfall_variance = self._squares(0.0, bottom, bottom) - shortfall**2
            variance = whole - shortfall_variance - 2 * mean * shortfall
            if variance > _LEAST_SHARE * whole:
                return variance
        self._refuse_lost_tail(top, 2)
        centre = bottom + mean
        return self._squares(bottom, centre, centre) + self._squares(centre, top, centre)
