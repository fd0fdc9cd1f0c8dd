"""What a claim X costs a layer, given that it reaches it: ``Y = min(X - attachment, limit)``."""

from __future__ import annotations

import numpy as np

from credmodels._types import Array, Values
from credmodels.models.mixed.frozen.severity import SeverityDistribution

#: A cell this many steps from zero is so narrow that Simpson's rule gives its mean survival.
_NARROW_FROM = 32
#: A layer thinner than this share of its attachment has a cost of under ten good digits.
_THIN = 1e-6
#: The second moment is integrated over octaves, from 2^-30 to 2^160 times the median claim.
_OCTAVES_BELOW, _OCTAVES_ABOVE = 30, 160
#: Each octave has this many Gauss-Legendre nodes, which is enough for a kink at a threshold.
_NODES = 64


class LayerClaim:
    """The cost Y of a claim that exceeds the attachment."""

    def __init__(self, severity: SeverityDistribution, attachment: float, limit: float) -> None:
        self._severity = severity
        self._attachment = attachment
        self.limit = limit
        #: The share of all claims that reach the layer.
        self.reach = float(severity.sf(attachment))

    def survival(self, y: Values) -> Array:
        """``P(Y > y)`` below the limit. At the limit, it is the chance of a total loss."""
        return self._severity.sf(self._attachment + y) / self.reach

    def exceeded_by(self, share: float) -> float:
        """An amount that at most this share of claims exceeds, within twice the least such."""
        amounts = np.minimum(2.0 ** np.arange(-100, 300), self.limit)
        is_high_enough = self.survival(amounts) <= share
        return float(amounts[np.argmax(is_high_enough) if is_high_enough.any() else -1])

    def mean(self, cap: float = np.inf) -> float:
        """``E min(Y, cap)``, which may be infinite."""
        return float(self._severity.layer(self._attachment, min(cap, self.limit))) / self.reach

    def mean_square(self, cap: float = np.inf) -> float:
        """``E min(Y, cap)² = ∫ 2y·P(Y > y) dy``, which may be infinite."""
        cap = min(cap, self.limit)
        median = min(self.exceeded_by(0.5), cap)
        top = min(cap, median * 2.0**_OCTAVES_ABOVE)
        n_octaves = int(np.log2(top / median)) + _OCTAVES_BELOW
        # Each octave runs from its bottom to twice that.
        bottoms = top * 2.0 ** np.arange(-n_octaves, 0)
        nodes, weights = np.polynomial.legendre.leggauss(_NODES)
        y = np.outer(bottoms, (nodes + 3) / 2)
        octaves = bottoms * ((y * self.survival(y)) @ weights)
        if top == cap or octaves[-1] == 0:
            return float(octaves.sum())

        # This far out a tail is a power law, whose further octaves are a geometric series.
        ratio = octaves[-1] / octaves[-2]
        if ratio > 1 - 1e-9:  # It is one but for rounding.
            return np.inf
        return float(octaves.sum() + octaves[-1] * ratio / (1 - ratio))

    def on_grid(self, step: float, size: int) -> Array:
        """Return ``s_k``, the mean of ``P(Y > y)`` from k steps to k + 1, for k under ``size``.

        That is the survival of a claim which is rounded up or down at random, so as to keep its
        mean. The array ends at the limit.
        """
        n_cells = int(min(size, np.ceil(self.limit / step)))
        edges = np.minimum(step * np.arange(n_cells + 1), self.limit)
        bottoms, widths = edges[:-1], np.diff(edges)

        at_edges = self.survival(edges)
        at_middles = self.survival(bottoms + widths / 2)
        areas = widths * (at_edges[:-1] + 4 * at_middles + at_edges[1:]) / 6
        is_wide = self._attachment + bottoms < _NARROW_FROM * widths
        if is_wide.any():
            exact = self._severity.layer(self._attachment + bottoms[is_wide], widths[is_wide])
            areas[is_wide] = exact / self.reach

        if edges[-1] > _THIN * self._attachment:
            # A far tail's cost is found by subtraction from the mean, so the mean must be exact.
            areas *= self.mean(edges[-1]) / areas.sum()
        return areas / step

    def without_added_variance(self, on_grid: Array, step: float) -> Array:
        """Take out of `on_grid` the variance that its rounding adds, which many claims pile up.

        Moving the probability c from each of 0 and 2 steps to 1 step keeps the mean, and lowers the
        mean square by ``2c·step²``. That may leave a negative probability, which only a sum of many
        claims smooths away.
        """
        rounded_square = (2 * np.arange(len(on_grid)) + 1) @ on_grid
        true_square = self.mean_square(len(on_grid) * step) / step**2
        # Rounding adds at most a quarter of a step squared.
        moved = np.clip(rounded_square - true_square, 0, 0.25) / 2
        corrected = np.append(on_grid, 0.0)
        corrected[:2] += [moved, -moved]
        return corrected[: max(len(on_grid), 2)]
