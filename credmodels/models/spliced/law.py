"""The spliced law of one claim X, about the threshold u.

A claim exceeds u with the probability p. At or below u it is lognormal (μ, σ), truncated at u.
Above u, its excess e is generalised Pareto, with the survival

    G(e) = (1 + ξ·e/β)^(-1/ξ),                                                             (1)

which is ``exp(-e/β)`` at ξ = 0, and ends at ``e = -β/ξ`` if ξ is negative. With
``z(x) = (log x - μ)/σ`` and ``T = Φ(z(u))``, the cost of a layer from a to b is

    ∫ P(X > x) dx = p·(b - a) + (1 - p)·(B(b) - B(a))        below u,                      (2)
                  = p·∫ G(x - u) dx                          above u,                      (3)

where ``B(m) = [exp(μ + σ²/2)·Φ(z(m) - σ) + m·(T - Φ(z(m)))] / T`` is the body's limited mean.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from credmodels._types import Array, Values
from credmodels.distributions.special import HALF_LOG_2PI


def pareto_hazard(excess: Values, beta: Values, xi: float) -> Array:
    """Return ``-log G`` of (1). It is infinite from the end of a bounded tail on."""
    scaled = np.asarray(excess) / beta
    if xi == 0:
        return scaled
    with np.errstate(divide="ignore"):
        return np.log1p(np.maximum(xi * scaled, -1)) / xi


def pareto_log_density(excess: Values, beta: float, xi: float) -> Array:
    """Return the log density of the excess, ``-log β + (1 + ξ)·log G``."""
    return -np.log(beta) - (1 + xi) * pareto_hazard(excess, beta, xi)


def _decay_integral(rate: float, length: Array) -> Array:
    """Return ``∫ exp(-rate·t) dt`` from 0 to ``length``, which may be infinite."""
    if rate == 0:
        return length
    with np.errstate(over="ignore"):
        return -np.expm1(-rate * length) / rate


@dataclass(frozen=True)
class SplicedLaw:
    """The law's parameters. ``p`` and ``mu`` may have a value for each of some claims."""

    threshold: float
    p: Values
    mu: Values
    sigma: float
    beta: float
    xi: float

    def _z(self, x: Values) -> Array:
        with np.errstate(divide="ignore"):
            return (np.log(x) - self.mu) / self.sigma

    @property
    def _log_body(self) -> Array:
        """``log T``. A body that rises all the way to u has a T too small for a float."""
        return special.log_ndtr(self._z(self.threshold))

    def _log_body_cdf(self, x: Values) -> Array:
        return special.log_ndtr(self._z(np.clip(x, 0, self.threshold))) - self._log_body

    def _hazard(self, x: Values) -> Array:
        return pareto_hazard(np.maximum(x - self.threshold, 0), self.beta, self.xi)

    def log_density(self, x: Array) -> Array:
        """The log density at positive amounts."""
        of_body = -(self._z(x) ** 2) / 2 - HALF_LOG_2PI - np.log(self.sigma * x) - self._log_body
        of_tail = pareto_log_density(np.maximum(x - self.threshold, 0), self.beta, self.xi)
        with np.errstate(divide="ignore"):
            return np.where(
                x > self.threshold, np.log(self.p) + of_tail, np.log1p(-self.p) + of_body
            )

    def survival(self, x: Values) -> Array:
        """``P(X > x)``."""
        return self.p * np.exp(-self._hazard(x)) - (1 - self.p) * np.expm1(self._log_body_cdf(x))

    def cdf(self, x: Values) -> Array:
        """``P(X ≤ x)``, which keeps its digits where it is small."""
        return (1 - self.p) * np.exp(self._log_body_cdf(x)) - self.p * np.expm1(-self._hazard(x))

    def quantile(self, below: Array, above: Array) -> Array:
        """The amount with these two tails. They add up to one, and the smaller has the digits."""
        with np.errstate(divide="ignore", invalid="ignore"):
            log_share = np.minimum(np.log(below) - np.log1p(-self.p), 0)
            of_body = np.exp(self.mu + self.sigma * special.ndtri_exp(log_share + self._log_body))
            hazard = np.maximum(np.log(self.p) - np.log(above), 0)
        of_tail = self.threshold + self.beta * _decay_integral(-self.xi, hazard)
        return np.where(above < self.p, of_tail, np.minimum(of_body, self.threshold))

    def _body_moment(self, power: int, top: Values) -> Array:
        """``E[X^power; X ≤ top]`` in the body, for a ``top`` of at most u."""
        log_moment = power * self.mu + (power * self.sigma) ** 2 / 2
        log_share = special.log_ndtr(self._z(top) - power * self.sigma)
        return np.exp(log_moment + log_share - self._log_body)

    def _limited_body_mean(self, limit: Values) -> Array:
        """B, for a limit of at most u."""
        return self._body_moment(1, limit) - limit * np.expm1(self._log_body_cdf(limit))

    def layer(self, bottom: Values, top: Values) -> Array:
        """``E[min(X, top) - min(X, bottom)]``, which may be infinite."""
        low, high = np.minimum(bottom, self.threshold), np.minimum(top, self.threshold)
        of_body = self._limited_body_mean(high) - self._limited_body_mean(low)
        below_threshold = self.p * (high - low) + (1 - self.p) * of_body  # (2)

        # In the hazard h = -log G, the integral (3) is β·∫ exp(-(1 - ξ)·h) dh.
        start, end = self._hazard(bottom), self._hazard(top)
        can_reach = np.isfinite(start)
        start = np.where(can_reach, start, 0.0)
        rate = 1 - self.xi
        of_tail = self.beta * np.exp(-rate * start) * _decay_integral(rate, end - start)
        return below_threshold + self.p * np.where(can_reach, of_tail, 0.0)

    def limited_mean(self, limit: Values, above: Values = 0.0) -> Array:
        """``E[min(X, limit) | X > above]``."""
        with np.errstate(invalid="ignore", divide="ignore"):
            excess = self.layer(above, np.maximum(limit, above)) / self.survival(above)
        return np.minimum(above + excess, limit)

    def variance(self) -> Array:
        """The variance, which is infinite from ξ = 1/2."""
        if self.xi >= 0.5:
            return np.full(np.shape(self.p), np.inf)
        mean_excess = self.beta / (1 - self.xi)
        square_of_excess = 2 * self.beta * mean_excess / (1 - 2 * self.xi)
        of_tail = self.threshold**2 + 2 * self.threshold * mean_excess + square_of_excess
        second_moment = (1 - self.p) * self._body_moment(2, self.threshold) + self.p * of_tail
        return second_moment - self.limited_mean(np.inf) ** 2
