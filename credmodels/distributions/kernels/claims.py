"""The law of one claim X given its risk's level, as a function of ``z = log(X / its mean)``.

A likelihood needs the log density of z and the log of the tail probability ``S(z)``, each with two
derivatives (`LogAmount`). A price also needs ``H(z)``, the share of the mean that comes from claims
above z (`Claim`). If a deductible d and a limit L lie at ``z_d`` and ``z_L``, then

    E[min(X, L) | X > d] = (mean·(H(z_d) - H(z_L)) + L·S(z_L)) / S(z_d).                   (1)

Below, ``Q(a, w)`` is the probability that a standard gamma variable of shape a exceeds w. Exponents
are cut at 600 or 700, because ``exp`` overflows just beyond 709.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from credmodels._types import Array, Values
from credmodels.distributions.special import HALF_LOG_2PI, log_rise


class Derivatives(NamedTuple):
    """A function of z, and its first two derivatives."""

    value: Array
    slope: Array
    curvature: Array


class LogAmount(ABC):
    """What a likelihood needs of a claim's law."""

    @property
    def differs_by_risk(self) -> bool:
        """Whether a parameter has a value for each risk, so that z's last axis must be risks."""
        return False

    @abstractmethod
    def density(self, z: Array, counts: Values = 1.0) -> Derivatives:
        """Return the log density of z. The gamma laws also take a total of ``counts`` claims."""

    @abstractmethod
    def log_sf(self, z: Array) -> Array:
        """Return ``log S(z)``, the log probability of exceeding z."""

    def tail(self, z: Array) -> Derivatives:
        """Return ``log S(z)`` with its derivatives.

        If g is the log density, the hazard is ``h = exp(g)/S``. The slope of log S is ``-h``, and
        its curvature is ``-h·(h + g')``.
        """
        density = self.density(z)
        log_sf = self.log_sf(z)
        hazard = np.exp(np.minimum(density.value - log_sf, 700))

        # Far out, that difference of logs is all rounding, and the density's derivatives stand in.
        far = log_sf < -1e5
        hazard_slope = hazard * (np.where(far, 0, hazard) + density.slope)
        slope = np.where(far, density.slope, -hazard)
        curvature = np.where(far, density.curvature, -hazard_slope)
        return Derivatives(log_sf, slope, curvature)


class Claim(LogAmount):
    """A claim's law with the mean one, and what a price needs of it."""

    @abstractmethod
    def cdf(self, z: Array) -> Array:
        """Return the probability of at most z."""

    @abstractmethod
    def isf(self, log_sf: Array) -> Array:
        """Return the z at which `log_sf` has this value."""

    @abstractmethod
    def log_share(self, z: Array) -> Array:
        """Return ``log H(z)``, the log of the share of the mean that comes from claims above z."""

    def mean(self, level: Array, above: Values, limit: Values) -> Array:
        """Return (1), ``E[min(X, limit) | X > above]``, where X has the mean ``level``."""
        with np.errstate(all="ignore"):
            log_level = np.log(level)
            z_limit = np.minimum(np.log(limit) - log_level, 700)
            log_seen: Values = 0.0  # log S(z_d)
            log_share_seen: Values = 0.0  # log H(z_d)
            if np.any(above):
                z_deductible = np.minimum(np.log(above) - log_level, 700)
                log_seen = self.log_sf(z_deductible)
                log_share_seen = self.log_share(z_deductible)

            # mean·H(z_d)/S(z_d) is the result if there is no limit.
            unlimited = np.exp(log_level + log_share_seen - log_seen)
            below_limit = unlimited * -np.expm1(self.log_share(z_limit) - log_share_seen)
            at_limit = limit * np.exp(self.log_sf(z_limit) - log_seen)
            mean = np.where(np.isfinite(limit), below_limit + at_limit, unlimited)

            # So far out, a claim exceeds the deductible by nothing that a difference of logs could
            # show. The bounds below then make the result the deductible itself.
            mean = np.where(log_seen < -1e8, 0, mean)
            return np.minimum(np.maximum(mean, above), limit)


@dataclass
class GammaClaim(Claim):
    """A gamma claim of shape c: ``w = c·exp(z)`` is a standard gamma variable of that shape."""

    c: float

    def _w(self, z: Array) -> Array:
        return self.c * np.exp(np.minimum(z, 600))

    def density(self, z: Array, counts: Values = 1.0) -> Derivatives:
        """Return ``a·log w - w - log Γ(a)``, where the total has the shape ``a = c·counts``."""
        a = self.c * counts
        w = self._w(z)
        value = a * (z + np.log(self.c)) - w - special.gammaln(a)
        return Derivatives(value, a - w, -w)

    def log_sf(self, z: Array) -> Array:
        """Return ``log Q(c, w)``."""
        return _log_upper_gamma(self.c, self._w(z))

    def cdf(self, z: Array) -> Array:
        return special.gammainc(self.c, self._w(z))

    def isf(self, log_sf: Array) -> Array:
        # Past the smallest float the tail is exponential, so w rises by as much as log S falls.
        further_fall = np.maximum(-700 - log_sf, 0)
        w = special.gammainccinv(self.c, np.exp(log_sf + further_fall)) + further_fall
        return np.log(w / self.c)

    def log_share(self, z: Array) -> Array:
        """Return ``log Q(c + 1, w)``."""
        return _log_upper_gamma(self.c + 1, self._w(z))


@dataclass
class WeibullClaim(Claim):
    """A Weibull claim of shape c: ``w = (Γ(1 + 1/c)·exp(z))^c`` is a standard exponential."""

    c: float

    def _log_w(self, z: Array) -> Array:
        return np.minimum(self.c * (z + special.gammaln(1 + 1 / self.c)), 600)

    def density(self, z: Array, counts: Values = 1.0) -> Derivatives:
        """Return ``log c + log w - w``."""
        log_w = self._log_w(z)
        w = np.exp(log_w)
        value = np.log(self.c) + log_w - w
        return Derivatives(value, self.c * (1 - w), -(self.c**2) * w)

    def log_sf(self, z: Array) -> Array:
        """Return ``-w``."""
        return -np.exp(self._log_w(z))

    def cdf(self, z: Array) -> Array:
        return -np.expm1(self.log_sf(z))

    def isf(self, log_sf: Array) -> Array:
        return np.log(-log_sf) / self.c - special.gammaln(1 + 1 / self.c)

    def log_share(self, z: Array) -> Array:
        """Return ``log Q(1 + 1/c, w)``."""
        w = np.exp(self._log_w(z))
        return _log_upper_gamma(1 + 1 / self.c, w)


@dataclass
class LognormalClaim(Claim):
    """A lognormal claim: ``t = z/sd + sd/2`` is a standard normal, with the distribution Φ."""

    sd: float

    def _t(self, z: Array) -> Array:
        return z / self.sd + self.sd / 2

    def density(self, z: Array, counts: Values = 1.0) -> Derivatives:
        """Return ``-t²/2 - log sd - ½·log 2π``."""
        t = self._t(z)
        value = -(t**2) / 2 - np.log(self.sd) - HALF_LOG_2PI
        return Derivatives(value, -t / self.sd, np.full_like(t, -(self.sd**-2)))

    def log_sf(self, z: Array) -> Array:
        """Return ``log Φ(-t)``."""
        return special.log_ndtr(-self._t(z))

    def cdf(self, z: Array) -> Array:
        return special.ndtr(self._t(z))

    def isf(self, log_sf: Array) -> Array:
        return -self.sd * (special.ndtri_exp(log_sf) + self.sd / 2)

    def log_share(self, z: Array) -> Array:
        """Return ``log Φ(sd - t)``."""
        return special.log_ndtr(self.sd / 2 - z / self.sd)


@dataclass
class MixedGammaClaim(LogAmount):
    """A gamma claim of shape c whose rate is gamma with the variance v: the beta prime law.

    The mean may be infinite, so here z is the log of the claim over its *scale*. With
    ``w = c·exp(z)``, the odds ``v·w`` of a total of claims are beta prime with the parameters
    ``a = c·counts`` and ``α = 1/v``.
    """

    c: Values
    v: Values

    def __post_init__(self) -> None:
        # At this variance the law is already the gamma, to double precision.
        self.v = np.maximum(self.v, 1e-15)

    @property
    def differs_by_risk(self) -> bool:
        return np.ndim(self.v) > 0

    def density(self, z: Array, counts: Values = 1.0) -> Derivatives:
        """Return ``a·log w - log Γ(a) + log[Γ(α + a)/(Γ(α)·αᵃ)] - (α + a)·log(1 + v·w)``."""
        a = self.c * counts
        v = self.v
        w = self.c * np.exp(z)
        value = a * (z + np.log(self.c)) - special.gammaln(a) + log_rise(a, v)
        value = value - (1 / v + a) * np.log1p(v * w)
        last_term_slope = (1 + a * v) * w / (1 + v * w)
        return Derivatives(value, a - last_term_slope, -last_term_slope / (1 + v * w))

    def sf(self, z: Array, counts: Values = 1.0) -> Array:
        """Return the probability that a Beta(a, α) variable exceeds ``x = odds/(1 + odds)``."""
        odds = self.v * self.c * np.exp(z)
        odds, a, alpha = np.broadcast_arrays(odds, self.c * counts, 1 / self.v)

        # Each form is given the smaller of x and 1 - x, which keeps its digits.
        low = odds < 1
        high = ~low
        probability = np.empty(odds.shape)
        probability[low] = special.betaincc(a[low], alpha[low], odds[low] / (1 + odds[low]))
        probability[high] = special.betainc(alpha[high], a[high], 1 / (1 + odds[high]))
        return probability

    def log_sf(self, z: Array) -> Array:
        return np.log(self.sf(z))


def _log_upper_gamma(a: float, w: Array) -> Array:
    """Return ``log Q(a, w)``, even where Q underflows or would round to one."""
    w = np.asarray(w)
    # Up to w = 1.1, SciPy's series for Q is many times slower than that for P = 1 - Q. And Q is
    # near one only below the mean a. So P is tried first there, and kept if it loses under a digit.
    is_low = w <= max(a, 1.1)
    p = np.ones(w.shape)
    p[is_low] = special.gammainc(a, w[is_low])
    in_tail = p > 0.9
    log_q = np.empty(w.shape)
    log_q[~in_tail] = np.log1p(-p[~in_tail])

    tail_w = w[in_tail]
    q = special.gammaincc(a, tail_w)
    log_tail = np.log(np.maximum(q, 1e-300))
    far = q < 1e-280
    if far.any():
        log_tail[far] = _log_upper_gamma_far_out(a, tail_w[far])
    log_q[in_tail] = log_tail
    return log_q


def _log_upper_gamma_far_out(a: float, w: Array) -> Array:
    """Return ``log Q(a, w)`` by Legendre's continued fraction, which is

        Q = wᵃ·exp(-w) / (Γ(a)·F₁),    Fᵢ = w + 2i - 1 - a - i·(i - a)/Fᵢ₊₁.

    The caller's w is over 30 standard deviations out, where eight terms suffice.
    """
    fraction = w
    for i in range(8, 0, -1):
        fraction = w + 2 * i - 1 - a - i * (i - a) / fraction
    return a * np.log(w) - w - special.gammaln(a) - np.log(fraction)
