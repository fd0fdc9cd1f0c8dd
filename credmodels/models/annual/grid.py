"""The year's total S of a layer's claims, on a grid of amounts with the step h.

Let ``s_k`` be the survival of one claim on the grid, and G the count's generating function. Then a
claim's generating function φ, and that of the total's survival from m steps on, are

    1 - φ(w) = (1 - w)·Σ s_k·w^k,                                                          (1)
    Σ P(S > (m + k)·h)·w^k = (1 - w^(-m)·G(φ(w))) / (1 - w).                               (2)

The fast Fourier transform evaluates (1) and inverts (2). Working with survivals keeps the digits
of a tiny frequency, and of a huge one. The points w lie inside the unit circle, which damps the
totals beyond the grid that would otherwise wrap round onto it (Grübel and Hermesmeier, 1999).
"""

from __future__ import annotations

import numpy as np
from scipy import fft, special

from credmodels._types import Array, Values
from credmodels.errors import DataError
from credmodels.models.annual.claim import LayerClaim
from credmodels.models.annual.counts import Count

#: The step is halved until that moves the distribution by less than this; see `Grid.distance`.
TOLERANCE = 1e-4
#: Rounding hides probabilities below this share of the chance of any loss.
NOISE = 1e-11
#: The transform is four times as long as the grid, and is damped by exp(-20) over its length. So
#: 2e-9 of the far tail wraps round, and undoing the damping magnifies rounding by exp(5) at most.
_PADDING, _DAMPING = 4, 20.0
#: A range is first cut into this many steps, and at most into that many, which take about a second.
_FIRST_STEPS, _MOST_STEPS = 2**11, 2**20


class Grid:
    """The survival of the total from ``start`` to at least ``end``."""

    #: The distance from the grid with twice the step, once `refined` has measured it.
    error = np.inf

    def __init__(
        self, count: Count, claim: LayerClaim, start: float, end: float, step: float
    ) -> None:
        self.step = step
        first = np.floor(start / step)
        size = int(np.ceil(end / step) - first) + 2
        self._edges = step * (first + np.arange(size + 1))

        length = fft.next_fast_len(_PADDING * size, real=True)
        damping = np.exp(-_DAMPING / length * np.arange(size))
        log_w = -(_DAMPING + 2j * np.pi * np.arange(length // 2 + 1)) / length
        one_less_w = -special.expm1(log_w)
        of_claim = claim.on_grid(step, size)
        if start > 0:  # Then every year has many claims.
            of_claim = claim.without_added_variance(of_claim, step)
        gap = one_less_w * fft.rfft(of_claim * damping[: len(of_claim)], length)  # (1)
        transform = count.complement(gap, -first * log_w) / one_less_w  # (2)

        chance_of_any = count.chance_of_any
        #: The mean of ``P(S > x)`` in each cell.
        self._cells = np.clip(fft.irfft(transform, length)[:size] / damping, 0, chance_of_any)
        self._amounts, self._survivals = self._curve(count, claim, chance_of_any)

    def _curve(self, count: Count, claim: LayerClaim, chance_of_any: float) -> tuple[Array, Array]:
        """Return the corners of the survival curve, which is straight between the cells' middles.

        It drops at zero, and at k limits by the exact chance of k total losses and no other.
        """
        amounts = np.append(self._edges[0], self._edges[:-1] + self.step / 2)
        survivals = np.append(chance_of_any, self._cells)
        if self.step <= claim.limit < self._edges[-1]:
            inner_edges = self._edges[1:-1]
            steps_in_limit = round(claim.limit / self.step)
            n_limits, remainder = np.divmod(np.rint(inner_edges / self.step), steps_in_limit)
            all_total = claim.survival(claim.limit) ** n_limits
            # The edge at place i lies between the cells i and i + 1.
            places = np.flatnonzero((remainder == 0) & (all_total > NOISE))
            atoms = count.pmf(n_limits[places]) * all_total[places]
            halfway = (self._cells[places] + self._cells[places + 1]) / 2
            sides = np.column_stack([halfway + atoms / 2, halfway - atoms / 2])
            before = np.repeat(places + 2, 2)
            amounts = np.insert(amounts, before, np.repeat(inner_edges[places], 2))
            survivals = np.insert(survivals, before, sides.ravel())
        return amounts, np.minimum.accumulate(survivals.clip(0))

    def survival(self, x: Values) -> Array:
        """``P(S > x)``."""
        return np.asarray(np.interp(x, self._amounts, self._survivals))

    def amount_at(self, survival: Array) -> Array:
        """The amount at which the survival falls to these values."""
        return np.interp(-survival, -self._survivals, self._amounts)

    def integral(self, bottom: float, top: float, centre: float | None = None) -> float:
        """Return ``∫ P(S > x) dx`` over a part of the grid, or what the part adds to a variance.

        With a ``centre`` c, the integrand is ``2(x - c)·P(S > x)`` for a part above c, and
        ``2(c - x)·P(S ≤ x)`` for a part below it.
        """
        edges = np.clip(self._edges, bottom, top)
        if centre is None:
            below_grid = max(min(self._edges[0], top) - bottom, 0)
            return float(below_grid + np.diff(edges) @ self._cells)
        weights = np.diff((edges - centre) ** 2)
        return float(weights @ (self._cells if bottom >= centre else self._cells - 1))

    def distance(self, coarser: Grid, bottom: float) -> float:
        """The largest relative difference from a coarser grid, at the amounts from ``bottom`` on.

        It is the least share by which the smaller tail probability and the amount, as measured from
        the grid's start, must both be allowed to move for the two curves to meet.
        """
        middles = self._edges[:-2] + self.step / 2
        survival = self.survival(middles)
        difference = np.abs(survival - coarser.survival(middles))
        # Of two neighbouring slopes at most one holds an atom, so the smaller is the density.
        slopes = np.abs(np.diff(survival, prepend=survival[0], append=survival[-1])) / self.step
        density = np.minimum(slopes[:-1], slopes[1:])

        smaller_tail = np.minimum(survival, 1 - survival)
        rounding = NOISE * self._survivals[0] / TOLERANCE
        allowance = smaller_tail + (middles - self._edges[0]) * density + rounding
        return float(np.max(difference / allowance, where=middles >= bottom, initial=0))


def refined(count: Count, claim: LayerClaim, start: float, width: float, bottom: float) -> Grid:
    """Return a grid over ``width`` from ``start``, which is accurate from ``bottom`` on."""
    n_steps = _FIRST_STEPS
    grid = Grid(count, claim, start, start + width, width / n_steps)
    while not grid.error <= TOLERANCE:
        if n_steps >= _MOST_STEPS:
            raise DataError(
                f"A year's loss of about {start + width:.3g} needs a grid of over {_MOST_STEPS:,} "
                f"points: with that many, its error is still {grid.error:.1g}. Raise the "
                "attachment, so that fewer claims reach the layer, or price the book in parts."
            )
        n_steps *= 2
        coarser, grid = grid, Grid(count, claim, start, start + width, width / n_steps)
        grid.error = grid.distance(coarser, bottom)
    return grid
