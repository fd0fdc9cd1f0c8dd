"""The number M of a year's claims that reach a layer, and its generating function ``G(z) = E z^M``.

Given its level, each of our counts is Poisson or negative binomial. Keeping each claim with the
probability p therefore leaves the same family, with p times the scale.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special, stats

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
    """Any count distribution, whose G is summed from its probabilities."""

    def __init__(self, distribution: CountDistribution) -> None:
        self._distribution = distribution
        self._table = np.zeros(0)
        self.pmf = distribution.pmf
        self.mean = float(distribution.mean())

    @property
    def variance(self) -> float:
        return float(self._distribution.var())

    @property
    def chance_of_any(self) -> float:
        return float(self._distribution._far_survival(np.zeros(1))[0])

    def thinned(self, share: float) -> SeriesCount:
        # `copy.copy` would go through the pickle's state, in which a shape may follow the scale.
        thinned = object.__new__(type(self._distribution))
        vars(thinned).update(vars(self._distribution))
        thinned._scale *= share
        thinned._pmf_table = np.zeros(0)
        return SeriesCount(thinned)

    def _probabilities(self, wanted: float) -> Array:
        """Return those of 0, 1, 2, ... claims, up to ``wanted`` or until none is left."""
        while len(self._table) <= wanted:
            length = len(self._table)
            if length:
                left = self._distribution._far_survival(np.array([length - 1.0]))[0]
                if left < np.exp(-_DEPTH) * self._table[1:].sum():
                    break
            if length >= _MOST_COUNTS:
                raise DataError(
                    f"This needs the probabilities of over {_MOST_COUNTS:,} counts. Give the "
                    "frequency as a Poisson mean or a PoissonGamma, which need none."
                )
            further = self.pmf(np.arange(length, max(2 * length, 32)))
            self._table = np.concatenate([self._table, further])
        return self._table

    def complement(self, gap: Array, log_factor: Array) -> Array:
        """Return ``1 - G(z) = P(M > 0) - Σ P(M = k)·z^k`` over k ≥ 1, at ``z = 1 - gap``."""
        assert not log_factor.any(), "Only a GammaCount's grid starts above zero."
        z = 1 - gap
        with np.errstate(divide="ignore"):
            n_terms = _DEPTH / np.abs(np.log(np.abs(z)))
        probabilities = self._probabilities(n_terms.max())

        result = np.full(len(z), self.chance_of_any, dtype=complex)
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
    if type(distribution) is CountDistribution and type(kernel) is PoissonKernel:
        if kernel.law.constant or isinstance(kernel.law, GammaLaw):
            _, level_variance = kernel.prior(distribution._shape)
            return GammaCount(float(distribution.mean()), float(level_variance))
    return SeriesCount(distribution)
