"""Whether a risk's rows scatter more than the model allows, and so earn false credibility.

A model that understates the noise within risks must put the excess between them. With a risk's
noise ``φ`` times the model's, the share ``(φ - 1)(1 - Z)/Z`` of the variance between risks is
false. A likelihood weighs risks by ``Z²``, so over the portfolio that share is

    (φ - 1) · ΣZ(1 - Z) / ΣZ².

``φ`` is measured about each risk's own mean, so the mixing law does not enter it.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from credmodels._types import Array
from credmodels.data.portfolio import Portfolio

#: The false share at which the credibility counts as spoilt.
_SHARE = 0.4
#: Below this typical Z, experience hardly moves a premium.
_LEAST_Z = 0.05
#: The data must scatter more than all of these simulations: by chance, once in 200 fits.
_SIMULATIONS = 199
#: Rows enough to measure φ to about 1%. A larger portfolio gives a sample of whole risks.
_ROWS = 200_000


class Dispersion(NamedTuple):
    """φ, and the warning if it spoils the credibility."""

    ratio: float
    caution: str | None = None


class Scatter:
    """How rows should scatter about their risk's own mean.

    Given its level, a row has the mean ``μ = mean · level`` and the variance ``excess · μ²``, plus
    μ if it is a count. ``between`` is the variance of Θ.
    """

    #: The variance of each risk's observed level, where the true one is 1.
    noise: Array

    def __init__(self, rows: Portfolio, mean: Array, excess: Array, between: Array | float) -> None:
        self._copies, self._risks = rows.get("freq_weights", 1), rows.risks
        self._prepare(mean, excess)
        self.z = between / (between + self.noise)

    def _total(self, values: Array) -> Array:
        return self._risks.sum(self._copies * values)

    def _prepare(self, mean: Array, excess: Array) -> None:
        raise NotImplementedError

    def _squares(self, y: Array) -> tuple[Array, Array]:
        """Each risk's scatter, and its expectation given the total; both of the order of 1."""
        raise NotImplementedError

    def ratio(self, y: Array) -> float:
        """φ, for these responses."""
        seen, expected = self._squares(y)
        weight = self.z * (1 - self.z)
        return float(weight @ seen) / max(float(weight @ expected), 1e-300)


class CountScatter(Scatter):
    """Given their total, a risk's counts are multinomial; with an excess, Dirichlet too."""

    def _prepare(self, mean: Array, excess: Array) -> None:
        self._volume, codes = self._total(mean), self._risks.codes
        self._share = share = mean / self._volume[codes]
        squares, extra = self._total(share**2), self._total(excess * share**2)
        self.noise = 1 / self._volume + extra
        # Of a row's variance, the risk's own mean takes up all but 1 - 2p + Σp².
        rest = self._total(excess * share**2 * (1 - 2 * share + squares[codes]))
        self._linear, self._quadratic = (1 - squares) / (1 + extra), rest / (1 + extra)

    def _squares(self, y: Array) -> tuple[Array, Array]:
        total = self._total(y)
        seen = self._total((y - total[self._risks.codes] * self._share) ** 2)
        return seen / self._volume, total * (self._linear + total * self._quadratic) / self._volume


class AmountScatter(Scatter):
    """A jackknife of each risk's log mean, which is the scale on which its level is fitted.

    The share of a risk's total that its other rows make up is Beta(A - a, a), where ``a`` is the
    row's gamma shape and ``A`` their sum. Its log has the mean ψ(A - a) - ψ(A) and the variance
    ψ'(A - a) - ψ'(A). Pearson's statistic would hide a large claim behind the mean that it raises.
    """

    def _prepare(self, mean: Array, excess: Array) -> None:
        self._unit, shape = 1 / (excess * mean), self._total(1 / excess)
        self.noise, whole = 1 / shape, shape[self._risks.codes]
        self._shared = whole * excess > 1 + 1e-9
        others = np.where(self._shared, whole - 1 / excess, whole)
        places, distinct = pd.factorize(np.r_[others, whole])
        self._centre = np.subtract(*special.digamma(distinct)[places].reshape(2, -1))
        variance = np.subtract(*special.polygamma(1, distinct)[places].reshape(2, -1))
        self._expected = self._total(variance)

    def _squares(self, y: Array) -> tuple[Array, Array]:
        y = y * self._unit
        total = np.maximum(self._total(y), 1e-300)[self._risks.codes]
        # A claim counts as at most 50 times the others. Beyond that it is usually they that are
        # tiny, or at their deductible, which moves no price.
        others = np.log(np.maximum(1 - y / total, 0.02))
        seen, known = self._total(self._shared * (others - self._centre) ** 2), self._expected > 0
        return seen / np.where(known, self._expected, 1), 1.0 * known


class LossScatter(Scatter):
    """Pearson's squares about each risk's own mean, in units of the variance at its level."""

    def _prepare(self, mean: Array, excess: Array) -> None:
        self._mean, self._weight = mean, 1 / excess
        self.noise, self._df = 1 / self._total(self._weight), self._total(np.ones(len(mean))) - 1

    def _squares(self, y: Array) -> tuple[Array, Array]:
        own = self._total(self._weight * y / self._mean) * self.noise
        seen = self._total(self._weight * (y / self._mean - own[self._risks.codes]) ** 2)
        # The power is between one and two. The simulations allow for what this leaves.
        return seen / np.maximum(self._df, 1), (1 + self.z * (own - 1)) ** 1.5 * (self._df > 0)


def sample(rows: Portfolio) -> Portfolio:
    """The rows to check."""
    risks = rows.risks
    step = min(len(rows.y) // _ROWS, len(risks.labels) // 50)
    return rows if step < 2 else rows.take(np.flatnonzero(risks.codes % step == 0))


def overdispersion(
    scatter: Scatter, observed: Array, draw: Callable[[np.random.Generator], Array], remedy: str
) -> Dispersion:
    """With a warning, if the scatter is enough to matter, and beyond the model's own draws."""
    z, ratio = scatter.z, scatter.ratio(observed)
    if not z @ z > _LEAST_Z * z.sum():
        return Dispersion(ratio)
    reach = z @ (1 - z) / (z @ z)
    if not (ratio - 1) * reach >= _SHARE:
        return Dispersion(ratio)
    rng, simulated = np.random.default_rng(0), list[float]()
    while len(simulated) < _SIMULATIONS:
        simulated.append(scatter.ratio(draw(rng)))
        if simulated[-1] >= ratio:
            return Dispersion(ratio)
        # Twelve deviations are beyond doubt, even when ten draws have measured them.
        if len(simulated) >= 10 and ratio > np.mean(simulated) + 12 * np.std(simulated, ddof=1):
            break
    share = "all" if (ratio - 1) * reach >= 1 else f"about {(ratio - 1) * reach:.0%}"
    return Dispersion(
        ratio,
        f"Within a risk, the rows vary {ratio:.2f} times as much as the model allows. That noise "
        f"could explain {share} of the differences that it finds between risks, so experience "
        f"gets too much credibility. {remedy}",
    )
