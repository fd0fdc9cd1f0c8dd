"""The law of one claim given its risk's level, as a function of ``z = log(claim / mean)``."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import special

from credmodels._types import Array, Values
from credmodels.distributions.special import HALF_LOG_2PI, log_rise

#: A value, and its first two derivatives in z.
Slopes = tuple[Array, Array, Array]


class LogAmount(ABC):
    """What a likelihood needs of a law."""

    @abstractmethod
    def density(self, z: Array, counts: Values = 1.0) -> Slopes:
        """The log density of z; for a total of several claims, if it can be."""

    @abstractmethod
    def log_sf(self, z: Array) -> Array:
        """The log probability of exceeding z."""

    def tail(self, z: Array) -> Slopes:
        """`log_sf`. Its slope is minus the hazard h, and ``h' = h·(h + g')`` for a density eᵍ."""
        (value, slope, bend), log = self.density(z), self.log_sf(z)
        hazard = np.exp(np.minimum(value - log, 700))
        # Far out, that difference is all rounding, and the density alone decides.
        far = log < -1e5
        curve = hazard * (np.where(far, 0, hazard) + slope)
        return log, np.where(far, slope, -hazard), np.where(far, bend, -curve)


class Claim(LogAmount):
    """A law with mean one, and what a price needs of it."""

    @abstractmethod
    def cdf(self, z: Array) -> Array:
        """The probability of at most z."""

    @abstractmethod
    def isf(self, log_sf: Array) -> Array:
        """The inverse of `log_sf`."""

    @abstractmethod
    def log_share(self, z: Array) -> Array:
        """The log of the share of the mean that claims above z make up."""

    def mean(self, level: Array, above: Values, limit: Values) -> Array:
        """``E[min(X, limit) | X > above]``, where X has the mean ``level``."""
        with np.errstate(all="ignore"):
            low, high = (np.minimum(np.log(e) - np.log(level), 700) for e in (above, limit))
            seen, share = (self.log_sf(low), self.log_share(low)) if np.any(above) else (0.0, 0.0)
            within = np.exp(np.log(level) + share - seen)
            part = within * -np.expm1(self.log_share(high) - share)
            found = np.where(
                np.isfinite(limit), part + limit * np.exp(self.log_sf(high) - seen), within
            )
            # So far out, a claim exceeds ``above`` by nothing that a difference of logs could show.
            return np.minimum(np.maximum(np.where(seen < -1e8, 0, found), above), limit)


@dataclass
class GammaClaim(Claim):
    """``c·exp(z)`` is a standard gamma of shape c."""

    c: float

    def _standard(self, z: Array) -> Array:
        return self.c * np.exp(np.minimum(z, 600))

    def density(self, z: Array, counts: Values = 1.0) -> Slopes:
        order, w = self.c * counts, self._standard(z)
        return order * (z + np.log(self.c)) - w - special.gammaln(order), order - w, -w

    def log_sf(self, z: Array) -> Array:
        return _log_upper_gamma(self.c, self._standard(z))

    def cdf(self, z: Array) -> Array:
        return special.gammainc(self.c, self._standard(z))

    def isf(self, log_sf: Array) -> Array:
        # Past the smallest float the tail is exponential.
        rest = np.maximum(-700 - log_sf, 0)
        return np.log((special.gammainccinv(self.c, np.exp(log_sf + rest)) + rest) / self.c)

    def log_share(self, z: Array) -> Array:
        return _log_upper_gamma(self.c + 1, self._standard(z), near_one=True)


@dataclass
class WeibullClaim(Claim):
    """``(Γ(1 + 1/c)·exp(z))^c`` is a standard exponential."""

    c: float

    def _log_standard(self, z: Array) -> Array:
        return np.minimum(self.c * (z + special.gammaln(1 + 1 / self.c)), 600)

    def density(self, z: Array, counts: Values = 1.0) -> Slopes:
        w = np.exp(log := self._log_standard(z))
        return np.log(self.c) + log - w, self.c * (1 - w), -(self.c**2) * w

    def log_sf(self, z: Array) -> Array:
        return -np.exp(self._log_standard(z))

    def cdf(self, z: Array) -> Array:
        return -np.expm1(self.log_sf(z))

    def isf(self, log_sf: Array) -> Array:
        return np.log(-log_sf) / self.c - special.gammaln(1 + 1 / self.c)

    def log_share(self, z: Array) -> Array:
        return _log_upper_gamma(1 + 1 / self.c, -self.log_sf(z), near_one=True)


@dataclass
class LognormalClaim(Claim):
    """``z/sd + sd/2`` is a standard normal."""

    sd: Values

    def density(self, z: Array, counts: Values = 1.0) -> Slopes:
        t = z / self.sd + self.sd / 2
        return -(t**2) / 2 - np.log(self.sd) - HALF_LOG_2PI, -t / self.sd, 0 * t - self.sd**-2

    def log_sf(self, z: Array) -> Array:
        return special.log_ndtr(-z / self.sd - self.sd / 2)

    def cdf(self, z: Array) -> Array:
        return special.ndtr(z / self.sd + self.sd / 2)

    def isf(self, log_sf: Array) -> Array:
        return -self.sd * (special.ndtri_exp(log_sf) + self.sd / 2)

    def log_share(self, z: Array) -> Array:
        return special.log_ndtr(self.sd / 2 - z / self.sd)


@dataclass
class MixedGammaClaim(LogAmount):
    """A gamma claim of shape c under a gamma rate of variance v: the beta prime law.

    Here z is the log of the claim over its scale. The mean may be infinite.
    """

    c: Values
    v: Values

    def __post_init__(self) -> None:
        # The law is then the gamma to double precision.
        self.v = np.maximum(self.v, 1e-15)

    def density(self, z: Array, counts: Values = 1.0) -> Slopes:
        order, v, w = self.c * counts, self.v, self.c * np.exp(z)
        value = order * (z + np.log(self.c)) - special.gammaln(order) + log_rise(order, v)
        pull = (1 + order * v) * w / (1 + v * w)
        return value - (1 / v + order) * np.log1p(v * w), order - pull, -pull / (1 + v * w)

    def sf(self, z: Array, counts: Values = 1.0) -> Array:
        odds, order, alpha = np.broadcast_arrays(
            self.v * self.c * np.exp(z), self.c * counts, 1 / self.v
        )
        # Each form is given the one of x and 1 - x that keeps its digits.
        out, low = np.empty(odds.shape), odds < 1
        out[low] = special.betaincc(order[low], alpha[low], odds[low] / (1 + odds[low]))
        out[~low] = special.betainc(alpha[~low], order[~low], 1 / (1 + odds[~low]))
        return out

    def log_sf(self, z: Array) -> Array:
        return np.log(self.sf(z))


def _log_upper_gamma(order: float, w: Array, near_one: bool = False) -> Array:
    """``log Q(order, w)`` past where Q underflows; and, if asked, where it rounds to one."""
    w = np.asarray(w)
    q = special.gammaincc(order, w)
    out, far = np.array(np.log(np.maximum(q, 1e-300))), q < 1e-280
    if far.any():
        # Legendre's continued fraction. This is over 30 deviations out, where eight terms suffice.
        x = fraction = w[far]
        for i in range(8, 0, -1):
            fraction = x + 2 * i - 1 - order - i * (i - order) / fraction
        out[far] = order * np.log(x) - x - special.gammaln(order) - np.log(fraction)
    if near_one:
        out[q > 0.9] = np.log1p(-special.gammainc(order, w[q > 0.9]))
    return out
