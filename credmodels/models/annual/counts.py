"""The number M of a year's claims that reach a layer, and its generating function ``G(z) = E z^M``.

Given its level, each of our counts is Poisson or negative binomial. Keeping each claim with the
probability p therefore multiplies its mean by p, and leaves the rest as it is.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from credmodels._cached import cached_property
from credmodels._types import Array
from credmodels.distributions.kernels.counts import PoissonKernel
from credmodels.distributions.laws import GammaLaw
from credmodels.errors import DataError
from credmodels.models.mixed.frozen.counts import CountDistribution

#: A power of z is left out of G's series once it is below exp(-36), which is a float's rounding.
_DEPTH = 36.0
#: G's series has at most this many terms, since each may need an integral.
_MOST_COUNTS = 2**21
#: The series is summed in blocks of about this many powers, which bounds the memory.
_BLOCK = 2**18


@dataclass(frozen=True)
class GammaCount:
    """A negative binomial count with the variance ``mean + dispersion·mean²``, or a Poisson."""

    mean: float
    dispersion: float = 0.0

    @property
    def variance(self) -> float:
        return self.mean + self.dispersion * self.mean**2

    @property
    def chance_of_any(self) -> float:
        return float(-np.expm1(self._log_generating(np.array(1.0))))

    def thinned(self, share: float) -> GammaCount:
        return GammaCount(share * self.mean, self.dispersion)

    def pmf(self, k: Array) -> Array:
        # Below this excess of variance the two laws agree, and SciPy's nbinom loses its digits.
        if self.dispersion * self.mean < 1e-8:
            return stats.poisson.pmf(k, self.mean)
        return stats.nbinom.pmf(k, 1 / self.dispersion, self.mean / self.variance)

    def _log_generating(self, gap: Array) -> Array:
        if self.dispersion == 0:
            return -self.mean * gap
        # NumPy's log1p loses the digits of a small complex number, and SciPy's keeps them.
        return -special.log1p(self.dispersion * self.mean * gap) / self.dispersion

    def complement(self, gap: Array, log_factor: Array) -> Array:
        """Return ``1 - exp(log_factor)·G(1 - gap)``, with its digits where it is small."""
        return -special.expm1(log_factor + self._log_generating(gap))


class SeriesCount:
    """Any count distribution, of whose claims ``share`` is kept. G is summed as a series."""

    def __init__(self, distribution: CountDistribution, share: float = 1.0) -> None:
        self._distribution, self._share = distribution, share
        self._table = np.zeros(0)
        self.mean = share * float(distribution.mean())

    @property
    def variance(self) -> float:
        of_all = float(self._distribution.var())
        if np.isinf(of_all):
            return np.inf
        return self._share**2 * of_all + (1 - self._share) * self.mean

    @cached_property
    def chance_of_any(self) -> float:
        return float(self.complement(np.ones(1), np.zeros(1))[0].real)

    def thinned(self, share: float) -> SeriesCount:
        if self._distribution._kernel.mixes_itself:
            # The negative binomial-Lindley's scale is its size r, which thinning does not move.
            return SeriesCount(self._distribution, share)
        # `copy.copy` would go through the pickle's state, in which a shape may follow the scale.
        thinned = object.__new__(type(self._distribution))
        vars(thinned).update(vars(self._distribution))
        thinned._scale *= share
        thinned._pmf_table = np.zeros(0)
        return SeriesCount(thinned)

    def pmf(self, k: Array) -> Array:
        if self._share == 1 or not len(k):
            return self._distribution.pmf(k)
        # More claims than this leave as few as k with a chance of under exp(-depth).
        probabilities = self._probabilities(2 * (k.max() + 2 * _DEPTH) / self._share)
        before = np.arange(len(probabilities))
        return np.array([probabilities @ stats.binom.pmf(each, before, self._share) for each in k])

    def _probabilities(self, wanted: float) -> Array:
        """Return those of 0, 1, 2, ... claims, up to ``wanted`` or until none is left."""
        while len(self._table) <= wanted:
            length = len(self._table)
            left = self._distribution.sf(length - 1)
            if left < np.exp(-_DEPTH) * self._table[1:].sum():
                break
            if length >= _MOST_COUNTS:
                raise DataError(
                    f"This needs the probabilities of over {_MOST_COUNTS:,} counts. Give the "
                    "frequency as a Poisson mean or a PoissonGamma, which need none."
                )
            further = self._distribution.pmf(np.arange(length, max(2 * length, 32)))
            self._table = np.concatenate([self._table, further])
        return self._table

    def complement(self, gap: Array, log_factor: Array) -> Array:
        """Return ``1 - G(1 - gap) = P(N > 0) - Σ P(N = k)·z^k`` over k ≥ 1.

        N counts the claims before the share is kept, and ``z = 1 - share·gap``.
        """
        assert not log_factor.any(), "Only a GammaCount's grid starts above zero."
        z = 1 - self._share * gap
        with np.errstate(divide="ignore"):
            n_terms = _DEPTH / np.abs(np.log(np.abs(z)))
        probabilities = self._probabilities(n_terms.max())

        result = np.full(len(z), self._distribution.sf(0), dtype=complex)
        # Most z are small and drop out after a few terms, so the blocks of terms grow longer.
        active, power, count = np.arange(len(z)), np.ones(len(z), dtype=complex), 1
        while len(active) and count < len(probabilities):
            block = probabilities[count : count + max(_BLOCK // len(active), 4)]
            factors = np.broadcast_to(z[active], (len(block), len(active)))
            powers = power * np.cumprod(factors, axis=0)
            result[active] -= block @ powers
            count += len(block)
            goes_on = n_terms[active] >= count
            active, power = active[goes_on], powers[-1, goes_on]
        return result


Count = GammaCount | SeriesCount


def count_of(distribution: CountDistribution) -> Count:
    """Return a distribution's count, with G in closed form if it has one."""
    kernel = distribution._kernel
    is_mixed_poisson = type(distribution) is CountDistribution and type(kernel) is PoissonKernel
    if is_mixed_poisson and (kernel.law.constant or isinstance(kernel.law, GammaLaw)):
        _, level_variance = kernel.prior(distribution._shape)
        return GammaCount(float(distribution.mean()), float(level_variance))
    return SeriesCount(distribution)
