"""The mixing laws: distributions of a risk's level Θ, each with mean one.

The continuous laws come first, and then those on finitely many levels. `MixingLaw` says what each
method must return. Throughout, ``M(n, s) = E[Θⁿ exp(-sΘ)]``, the posterior is the law reweighted by
``Θⁿ exp(-sΘ)``, and ``u = log Θ = spread·z``.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from credmodels._types import Array, Values
from credmodels.distributions.mixing import MixingLaw
from credmodels.distributions.quadrature import MAX_LOG, Conditional, Nodes
from credmodels.distributions.shapes import LARGEST_LOGIT, Position, Shape, precision, variance
from credmodels.distributions.special import (
    HALF_LOG_2PI,
    TINY,
    differentiate,
    exp_remainder,
    log_rise,
    stirling,
)
from credmodels.distributions.terms import Mesh

#: A finite mixture has at most this many classes.
MAX_COMPONENTS = 10


class GammaLaw(MixingLaw):
    """The gamma law with shape and rate ``alpha``.

    Its variance is ``v = 1/alpha``, and its internal shape is the standard deviation √v.
    """

    name = "gamma"

    def __init__(self, shape_name: str = "alpha") -> None:
        self.shapes = (precision(shape_name),)

    def closed_form(self, n: Array, s: Array, shape: Array) -> Array:
        """``M = Γ(alpha + n) / (Γ(alpha)·alphaⁿ) · (1 + v·s)^-(alpha + n)``."""
        v = np.maximum(shape[0] ** 2, TINY)
        return log_rise(n, v) - (1 / v + n) * np.log1p(v * s)

    def posterior_moments(self, n: Array, s: Array, shape: Array) -> tuple[Array, Array]:
        """The posterior is gamma with shape ``alpha + n`` and rate ``alpha + s``.

        Both are multiplied by v here, so that the formulas hold at v = 0.
        """
        v = shape[0] ** 2
        scaled_rate = 1 + v * s
        mean = (1 + v * n) / scaled_rate
        return mean, v * mean / scaled_rate

    def log_density(self, z: Array, shape: Array) -> Array:
        """The log density is ``-alpha·(exp(u) - 1 - u) - ½·log 2π - stirling(alpha)``.

        Writing ``alpha = z²/u²`` in the first term keeps it accurate as v falls to zero.
        """
        alpha = 1 / np.maximum(shape[0] ** 2, TINY)
        log_constant = HALF_LOG_2PI + stirling(alpha)
        return -(z**2) * exp_remainder(shape[0] * z) - log_constant

    def density_slopes(self, z: Array, shape: Array) -> tuple[Array, Values, Values]:
        """The slope in z is ``-z·(exp(u) - 1)/u``, and the curvature is ``-exp(u)``."""
        u = shape[0] * z
        return self.log_density(z, shape), -z * special.exprel(u), -np.exp(u)

    def rvs(self, size: int, shape: Array, rng: np.random.Generator) -> Array:
        v = np.maximum(shape[0] ** 2, TINY)
        return rng.gamma(1 / v, v, size)

    def contains(self, law: MixingLaw) -> Position | None:
        if isinstance(law, ExponentialLaw):
            return Position.INSIDE
        return super().contains(law)


class InverseGaussianLaw(MixingLaw):
    """The inverse Gaussian law with variance ``v``. Its internal shape is √v."""

    name = "inverse_gaussian"
    shapes = (variance("v"),)

    def log_density(self, z: Array, shape: Array) -> Array:
        """The log density is ``-u/2 - (Θ - 1)²/(2vΘ) - ½·log 2π``.

        With ``h = |u|/2``, the fraction ``(Θ - 1)²/(vΘ)`` is ``(z·sinh(h)/h)²``, which stays
        accurate as v falls to zero.
        """
        u = np.maximum(shape[0] * z, -MAX_LOG)
        h = np.maximum(np.abs(u) / 2, TINY)
        with np.errstate(over="ignore"):
            fraction = (z * (np.sinh(h) / h)) ** 2
        return -u / 2 - fraction / 2 - HALF_LOG_2PI

    def rvs(self, size: int, shape: Array, rng: np.random.Generator) -> Array:
        v = np.maximum(shape[0] ** 2, 1e-30)
        return rng.wald(1.0, 1 / v, size)


class LognormalLaw(MixingLaw):
    """The law under which ``log Θ`` is normal, with variance ``sigma2 = σ²`` and mean ``-σ²/2``.

    Its internal shape is σ. Most large fits use this law, so it overrides `guess`,
    `density_slopes` and `shape_slopes` for speed alone.
    """

    name = "lognormal"
    shapes = (replace(variance("sigma2", upper=10.0), of_log=True),)

    def log_density(self, z: Array, shape: Array) -> Array:
        """The variable z is normal with mean ``-σ/2`` and variance one."""
        sigma = shape[0]
        return -0.5 * (z + sigma / 2) ** 2 - HALF_LOG_2PI

    def rvs(self, size: int, shape: Array, rng: np.random.Generator) -> Array:
        sigma = shape[0]
        return rng.lognormal(-(sigma**2) / 2, sigma, size)

    def from_sd(self, sd: Values) -> tuple[Array, Values, Values]:
        """Return ``σ = √log(1 + sd²)`` and its first two derivatives in sd.

        Differentiating σ² gives ``σ·σ' = sd/(1 + sd²)``, and then
        ``σ·σ'' + σ'² = (1 - sd²)/(1 + sd²)²``. At sd = 0, the limits are σ' = 1 and σ'' = 0.
        """
        sd = np.maximum(sd, 1e-50)
        second_moment = 1 + sd**2
        sigma = np.sqrt(np.log1p(sd**2))
        slope = sd / (second_moment * sigma)
        curvature = ((1 - sd**2) / second_moment**2 - slope**2) / sigma
        # Near zero that difference cancels, so the limit takes its place.
        return sigma, slope, np.where(sd > 1e-6, curvature, 0.0)

    def to_sd(self, shape: float) -> float:
        return np.sqrt(np.expm1(shape**2))

    def guess(self, n: Array, s: Array, spread: Values) -> Array:
        """Return nearly the posterior mode of u, which solves ``u = σ²·(n - ½) - x``.

        Here ``x = s·σ²·exp(u)``. So ``x·exp(x) = y``, with ``y = s·σ²·exp(σ²·(n - ½))``. Winitzki's
        approximation to the root is ``x = L·(1 - log(1 + L)/(2 + L))``, with ``L = log(1 + y)``.
        """
        shift = spread**2 * (n - 0.5)
        scale = s * spread**2 + TINY
        log1p_y = np.logaddexp(0, np.log(scale) + shift)
        x = log1p_y * (1 - np.log1p(log1p_y) / (2 + log1p_y))
        # Both forms give u. For large x, the log is less sensitive to the error in x.
        return np.where(log1p_y > 5, np.log((x + TINY) / scale), shift - x)

    def density_slopes(self, z: Array, shape: Array) -> tuple[Array, Values, Values]:
        sigma = shape[0]
        return self.log_density(z, shape), -sigma / 2 - z, -1.0

    def shape_slopes(self, nodes: Nodes, z: Array, shape: Array) -> Nodes:
        """Differentiate ``u = σ·z`` and the log density ``-(z + σ/2)²/2`` in σ."""
        sigma = shape[0]
        return nodes._replace(du=[z], dw=[-0.5 * z - sigma / 4], ddw=[[-0.25]])


class LindleyLaw(MixingLaw):
    """A mixture of an exponential law, with the share ``w``, and a gamma law of shape 2.

    Both parts have the rate ``r = 2 - w``, which makes the mean one. The density of Θ is
    ``r·(w + (1 - w)·r·Θ)·exp(-r·Θ)``.
    """

    shapes: tuple[Shape, ...] = (
        Shape(
            "w",
            upper=1.0,
            at_lower="the mixing law is a gamma of shape 2, the least dispersed in its family",
            at_upper="the mixing law is exponential, the most dispersed in its family",
            span=(0.0, 1.0),
        ),
    )

    varies = False

    def share(self, shape: Array) -> float:
        """Return ``w``, the share of the exponential part."""
        return float(shape[0])

    def closed_form(self, n: Array, s: Array, shape: Array) -> Array:
        """``M = Γ(n + 2)·r·[(1 - w)·r/(r + s) + w/(n + 1)] / (r + s)^(n + 1)``."""
        w = self.share(shape)
        rate = 2 - w
        posterior_rate = rate + s
        # Without the exponential part, one more negative moment is finite.
        diverges_at = -1 if w else -2
        finite = n > diverges_at
        n = np.where(finite, n, 0.0)

        mixture = (1 - w) * rate / posterior_rate
        if w:
            mixture = mixture + w / (n + 1)
        value = special.gammaln(n + 2) + np.log(rate * mixture) - (n + 1) * np.log(posterior_rate)
        return np.where(finite, value, np.inf)

    def posterior_moments(self, n: Array, s: Array, shape: Array) -> tuple[Array, Array]:
        """The posterior is gamma with the rate ``r + s`` and a random shape.

        The shape is ``n + 2`` with probability q, and ``n + 1`` otherwise.
        """
        w = self.share(shape)
        rate = 2 - w
        posterior_rate = rate + s
        gamma_weight = (1 - w) * rate * (n + 1) / posterior_rate
        q = gamma_weight / (gamma_weight + w)
        mean = (n + 1 + q) / posterior_rate
        return mean, (n + 1 + q * (2 - q)) / posterior_rate**2

    def spread(self, shape: Array) -> Values:
        return 1.0

    def log_density(self, z: Array, shape: Array) -> Array:
        """The spread is one, so the density of z is Θ times the density of Θ."""
        w = self.share(shape)
        rate = 2 - w
        scaled_level = rate * np.exp(z)
        return np.log(rate) + z + np.log(w + (1 - w) * scaled_level + 1e-300) - scaled_level

    def rvs(self, size: int, shape: Array, rng: np.random.Generator) -> Array:
        w = self.share(shape)
        gamma_shapes = np.where(rng.random(size) >= w, 2.0, 1.0)
        return rng.gamma(gamma_shapes, 1 / (2 - w))

    def starts(self, variance: float) -> list[Array]:
        return [np.array([w]) for w in (0.5, 0.05, 0.9)]

    def contains(self, law: MixingLaw) -> Position | None:
        if type(law) is type(self):
            return Position.INSIDE
        share_is_free = self.tie is None and len(self.shapes) > 0
        if share_is_free and type(law) is TiedLindleyLaw:
            return Position.INSIDE
        if share_is_free and type(law) is ExponentialLaw:
            return Position.EDGE
        return None


class TiedLindleyLaw(LindleyLaw):
    """Lindley's own law, in which one parameter θ sets both the share and the mean.

    The share is ``w = θ/(θ + 1)``, and the mean before scaling is ``(θ + 2)/(θ·(θ + 1))``.
    """

    def tie(self, mean: float) -> float:
        """Return the share at this mean, which is the smaller root of ``w² - (3 + mean)·w + 2``."""
        return 4 / (3 + mean + np.sqrt((3 + mean) ** 2 - 8))


class ExponentialLaw(LindleyLaw):
    """The exponential law, which is the Lindley mixture at ``w = 1``. It has no parameter."""

    shapes = ()

    def share(self, shape: Array) -> float:
        return 1.0

    def starts(self, variance: float) -> list[Array]:
        return [np.zeros(0)]


class FiniteLaw(MixingLaw):
    """A law with ``count`` classes, each of which has a share of the risks and a level.

    Users read the shares, and then the levels, of all classes but the highest. The internal shapes
    are the logs of those shares and levels relative to the highest class's, so that any values give
    a valid law with mean one.
    """

    discrete = True
    varies = False

    def __init__(self, count: int, share_name: str = "p{}") -> None:
        self.count = count
        self.constant = count == 1
        empty = "a class is empty"
        claim_free = "one class has no claims at all (zero inflation)"
        limits = (-LARGEST_LOGIT, LARGEST_LOGIT)
        shares = [
            Shape(share_name.format(number), *limits, at_lower=empty, at_upper=empty, span=(0, 1))
            for number in range(1, count)
        ]
        levels = [
            Shape(f"level{number}", *limits, at_lower=claim_free, at_upper=claim_free)
            for number in range(1, count)
        ]
        self.shapes = (*shares, *levels)

    def _log_classes(self, shape: Array) -> Array:
        """Return the log shares and the log levels of all classes, as an array (2, count)."""
        logs = np.zeros((2, self.count))
        logs[:, :-1] = shape.reshape(2, -1)
        # These views are scaled in place: the shares to sum to one, the levels to have mean one.
        log_shares, log_levels = logs
        log_shares -= np.logaddexp.reduce(log_shares)
        log_levels -= np.logaddexp.reduce(log_shares + log_levels)
        return logs

    def classes(self, shape: Array) -> Array:
        """Return the shares and the levels of all classes, as an array (2, count)."""
        return np.exp(self._log_classes(shape))

    @staticmethod
    def from_classes(shares: Array, levels: Array) -> Array:
        """Return the internal shapes of these classes, after sorting them by rising level."""
        order = np.argsort(levels, kind="stable")
        logs = np.log(np.maximum([shares, levels], 1e-300))[:, order]
        log_ratios = logs[:, :-1] - logs[:, -1:]
        return np.clip(log_ratios, -LARGEST_LOGIT, LARGEST_LOGIT).ravel()

    def natural(self, shape: Array) -> Array:
        return self.classes(shape)[:, :-1].ravel()

    def internal(self, values: Array) -> Array:
        shares, levels = values.reshape(2, -1)
        # The highest class has what the others leave of the risks and of the claims. Rounding may
        # leave it nothing, which is allowed. A remainder that is truly negative gives NaN.
        remainders = np.array([1 - shares.sum(), 1 - shares @ levels])
        remainders = np.where(remainders > -1e-12, np.maximum(remainders, 1e-16), np.nan)
        top_share, top_claims = remainders
        # The highest class's level is top_claims / top_share.
        log_ratios = np.log(np.array([shares / top_share, levels * top_share / top_claims]))
        return np.clip(log_ratios, -LARGEST_LOGIT, LARGEST_LOGIT).ravel()

    def nodes(self, conditional: Conditional, shape: Array, mesh: Mesh, derivatives: bool) -> Nodes:
        """The nodes are the classes themselves, and are the same for every risk."""
        log_shares, log_levels = self._log_classes(shape)[..., None]
        if not derivatives:
            return Nodes(log_levels, log_shares)
        first, second = differentiate(self._log_classes, shape, 1e-4)
        return Nodes(
            u=log_levels,
            log_weight=log_shares,
            du=first[:, 1, :, None],
            dw=first[:, 0, :, None],
            ddu=second[:, :, 1, :, None],
            ddw=second[:, :, 0, :, None],
        )

    def rvs(self, size: int, shape: Array, rng: np.random.Generator) -> Array:
        shares, levels = self.classes(shape)
        return rng.choice(levels, size, p=shares)

    def starts(self, variance: float) -> list[Array]:
        """Start from equal classes, at the quantiles of a lognormal law with this variance."""
        normal_quantiles = special.ndtri((np.arange(self.count) + 0.5) / self.count)
        sigma = np.sqrt(np.log1p(variance))
        levels = np.exp(sigma * normal_quantiles)
        return [self.from_classes(np.ones(self.count), levels)]

    def contains(self, law: MixingLaw) -> Position | None:
        if not isinstance(law, FiniteLaw) or law.count > self.count:
            return None
        if law.count == self.count:
            return Position.INSIDE
        return Position.IRREGULAR

    def splits(self, shape: Array, outlier: float) -> list[Array]:
        """Return starting shapes for a law with one more class.

        Each class in turn is split into a lower and a higher half. Three more starts add a small
        class: below the lowest, above the highest, and at the level ``outlier``.
        """
        shares, levels = self.classes(shape)
        starts = []
        for position in range(self.count):
            half_share = shares[position] / 2
            lower_level = max(levels[position], 1e-3) * 0.6
            split_shares = np.append(shares, half_share)
            split_levels = np.append(levels, lower_level * 2.4)
            split_shares[position] = half_share
            split_levels[position] = lower_level
            starts.append(self.from_classes(split_shares, split_levels))

        small_classes = [
            (shares[0] / 5, levels[0] / 20),
            (shares[-1] / 20, levels[-1] * 3),
            (1e-3, outlier),
        ]
        for share, level in small_classes:
            starts.append(self.from_classes(np.append(shares, share), np.append(levels, level)))
        return starts

    def embed(self, shape: Array) -> Array:
        """Write the same law with one more class, by cutting the highest into two equal halves."""
        shares, levels = self.classes(shape)
        shares[-1] /= 2
        return self.from_classes(np.append(shares, shares[-1]), np.append(levels, levels[-1]))


class PointLaw(FiniteLaw):
    """The law without mixing, under which every risk is at level one."""

    def __init__(self) -> None:
        super().__init__(1)

    def closed_form(self, n: Array, s: Array, shape: Array) -> Array:
        return -s

    def posterior_moments(self, n: Array, s: Array, shape: Array) -> tuple[Array, Array]:
        return np.ones_like(s), np.zeros_like(s)
