"""The continuous mixing laws. Each has mean one."""

from dataclasses import replace

import numpy as np
from scipy import special

from credmodels._types import Array, Values
from credmodels.distributions.mixing import MixingLaw
from credmodels.distributions.quadrature import MAX_LOG, Conditional, Nodes
from credmodels.distributions.shapes import Position, Shape, precision, variance
from credmodels.distributions.special import (
    HALF_LOG_2PI,
    TINY,
    differentiate,
    exp_remainder,
    log_rise,
    stirling,
)
from credmodels.distributions.terms import Mesh


class GammaLaw(MixingLaw):
    """Gamma with shape and rate ``alpha``."""

    name = "gamma"

    def __init__(self, shape_name: str = "alpha") -> None:
        self.shapes = (precision(shape_name),)

    def closed_form(self, n: Array, s: Array, shape: Array) -> Array:
        v = np.maximum(shape[0] ** 2, TINY)
        return log_rise(n, v) - (1 / v + n) * np.log1p(v * s)

    def posterior_moments(self, n: Array, s: Array, shape: Array) -> tuple[Array, Array]:
        v = shape[0] ** 2
        rate = 1 + v * s
        mean = (1 + v * n) / rate
        return mean, v * mean / rate

    def log_density(self, z: Array, shape: Array) -> Array:
        constant = HALF_LOG_2PI + stirling(1 / np.maximum(shape[0] ** 2, TINY))
        return -(z**2) * exp_remainder(shape[0] * z) - constant

    def rvs(self, size: int, shape: Array, rng: np.random.Generator) -> Array:
        v = np.maximum(shape[0] ** 2, TINY)
        return rng.gamma(1 / v, v, size)

    def contains(self, law: MixingLaw) -> Position | None:
        return Position.INSIDE if isinstance(law, ExponentialLaw) else super().contains(law)


class InverseGaussianLaw(MixingLaw):
    """Inverse Gaussian with variance ``v``."""

    name = "inverse_gaussian"
    shapes = (variance("v"),)

    def log_density(self, z: Array, shape: Array) -> Array:
        u = np.maximum(shape[0] * z, -MAX_LOG)
        return -u / 2 - z**2 * special.exprel(u) * special.exprel(-u) / 2 - HALF_LOG_2PI

    def rvs(self, size: int, shape: Array, rng: np.random.Generator) -> Array:
        return rng.wald(1.0, 1 / np.maximum(shape[0] ** 2, 1e-30), size)


class LognormalLaw(MixingLaw):
    """``log Θ`` is normal with variance ``sigma2``."""

    name = "lognormal"
    shapes = (replace(variance("sigma2", upper=10.0), of_log=True),)

    def log_density(self, z: Array, shape: Array) -> Array:
        return -0.5 * (z + shape[0] / 2) ** 2 - HALF_LOG_2PI

    def rvs(self, size: int, shape: Array, rng: np.random.Generator) -> Array:
        return rng.lognormal(-(shape[0] ** 2) / 2, shape[0], size)

    def from_sd(self, sd: Values) -> tuple[Array, Values, Values]:
        # σ² = log(1 + sd²), so σσ' = sd/(1 + sd²); and σ' = 1, σ'' = 0 at zero.
        sd = np.maximum(sd, 1e-50)
        sigma, wide = np.sqrt(np.log1p(sd**2)), 1 + sd**2
        slope = sd / (wide * sigma)
        return sigma, slope, ((1 - sd**2) / wide**2 - slope**2) / sigma * (sd > 1e-6)

    def to_sd(self, shape: float) -> float:
        return np.sqrt(np.expm1(shape**2))

    # The rest are for speed alone: this is the law of most large fits.

    def guess(self, n: Array, s: Array, spread: Values) -> Array:
        # The mode solves x·exp(x) = y; this is Winitzki's approximation to the root.
        shift = spread**2 * (n - 0.5)
        log = np.logaddexp(0, np.log(s * spread**2 + TINY) + shift)
        root = log * (1 - np.log1p(log) / (2 + log))
        return np.where(log > 5, np.log((root + TINY) / (s * spread**2 + TINY)), shift - root)

    def density_slopes(self, z: Array, shape: Array) -> tuple[Array, Values, Values]:
        return self.log_density(z, shape), -shape[0] / 2 - z, -1.0

    def shape_slopes(self, nodes: Nodes, z: Array, shape: Array) -> Nodes:
        return nodes._replace(du=[z], dw=[-0.5 * z - shape[0] / 4], ddw=[[-0.25]])


class LindleyLaw(MixingLaw):
    """A share ``w`` of an exponential law, and the rest a gamma law of shape 2 and equal rate."""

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
        """The weight of the exponential part."""
        return float(shape[0])

    def closed_form(self, n: Array, s: Array, shape: Array) -> Array:
        w = self.share(shape)
        rate, total = 2 - w, 2 - w + s
        # Without the exponential part, one more negative moment is finite.
        finite = n > (-1 if w else -2)
        n = np.where(finite, n, 0.0)
        mix = (1 - w) * rate / total + (w / (n + 1) if w else 0)
        value = special.gammaln(n + 2) + np.log(rate * mix) - (n + 1) * np.log(total)
        return np.where(finite, value, np.inf)

    def posterior_moments(self, n: Array, s: Array, shape: Array) -> tuple[Array, Array]:
        # The posterior is gamma of shape n + 1 or, with probability q, n + 2.
        w = self.share(shape)
        total = 2 - w + s
        odds = (1 - w) * (2 - w) * (n + 1) / total
        q = odds / (odds + w)
        return (n + 1 + q) / total, (n + 1 + q * (2 - q)) / total**2

    def spread(self, shape: Array) -> Values:
        return 1.0

    def log_density(self, z: Array, shape: Array) -> Array:
        w = self.share(shape)
        x = (2 - w) * np.exp(z)
        return np.log(2 - w) + z + np.log(w + (1 - w) * x + 1e-300) - x

    def rvs(self, size: int, shape: Array, rng: np.random.Generator) -> Array:
        w = self.share(shape)
        return rng.gamma(1.0 + (rng.random(size) >= w), 1 / (2 - w))

    def starts(self, variance: float) -> list[Array]:
        return [np.array([w]) for w in (0.5, 0.05, 0.9)]

    def contains(self, law: MixingLaw) -> Position | None:
        cases: dict[type, Position] = {
            TiedLindleyLaw: Position.INSIDE,
            ExponentialLaw: Position.EDGE,
        }
        free = {} if self.tie or not self.shapes else cases
        return (free | {type(self): Position.INSIDE}).get(type(law))


class TiedLindleyLaw(LindleyLaw):
    """Lindley's own law, with ``w = θ/(θ + 1)`` and mean ``(θ + 2)/(θ(θ + 1))`` before scaling."""

    def tie(self, mean: float) -> float:
        return 4 / (3 + mean + np.sqrt((3 + mean) ** 2 - 8))


class ExponentialLaw(LindleyLaw):
    """The exponential law."""

    shapes = ()

    def share(self, shape: Array) -> float:
        return 1.0

    def starts(self, variance: float) -> list[Array]:
        return [np.zeros(0)]


# Mixing laws on finitely many levels.

_FAR = 30.0
MAX_COMPONENTS = 10


class FiniteLaw(MixingLaw):
    """``count`` classes. Users read the shares and levels of all but the highest.

    Internally the shapes are the logs of those shares and levels relative to the highest class,
    so that any values give a valid law with mean one.
    """

    discrete, varies = True, False

    def __init__(self, count: int, share_name: str = "p{}") -> None:
        self.count, self.constant = count, count == 1
        empty, free = "a class is empty", "one class has no claims at all (zero inflation)"
        numbers = range(1, count)
        self.shapes = (
            *(
                Shape(
                    share_name.format(j), -_FAR, _FAR, at_lower=empty, at_upper=empty, span=(0, 1)
                )
                for j in numbers
            ),
            *(Shape(f"level{j}", -_FAR, _FAR, at_lower=free, at_upper=free) for j in numbers),
        )

    def _logs(self, shape: Array) -> Array:
        """The log shares and the log levels."""
        logs = np.zeros((2, self.count))
        logs[:, :-1] = shape.reshape(2, -1)
        logs[0] -= np.logaddexp.reduce(logs[0])
        logs[1] -= np.logaddexp.reduce(logs[0] + logs[1])
        return logs

    def classes(self, shape: Array) -> Array:
        """The shares and the levels of all the classes."""
        return np.exp(self._logs(shape))

    @staticmethod
    def from_classes(shares: Array, levels: Array) -> Array:
        """The internal shapes of these classes, put in rising order."""
        logs = np.log(np.maximum([shares, levels], 1e-300))[:, np.argsort(levels, kind="stable")]
        return np.clip(logs[:, :-1] - logs[:, -1:], -_FAR, _FAR).ravel()

    def natural(self, shape: Array) -> Array:
        return self.classes(shape)[:, :-1].ravel()

    def internal(self, values: Array) -> Array:
        shares, levels = values.reshape(2, -1)
        # What the others leave of the risks and of the claims; rounding may leave nothing.
        left = np.array([1 - shares.sum(), 1 - shares @ levels])
        share, claims = np.where(left > -1e-12, np.maximum(left, 1e-16), np.nan)
        logs = np.log(np.array([shares / share, levels * share / claims]))
        return np.clip(logs, -_FAR, _FAR).ravel()

    def nodes(self, given: Conditional, shape: Array, mesh: Mesh, derivatives: bool) -> Nodes:
        log_shares, u = self._logs(shape)[..., None]
        if not derivatives:
            return Nodes(u, log_shares)
        first, second = (each[..., None] for each in differentiate(self._logs, shape, 1e-4))
        return Nodes(u, log_shares, first[:, 1], first[:, 0], second[:, :, 1], second[:, :, 0])

    def rvs(self, size: int, shape: Array, rng: np.random.Generator) -> Array:
        shares, levels = self.classes(shape)
        return rng.choice(levels, size, p=shares)

    def starts(self, variance: float) -> list[Array]:
        """Equal classes at the quantiles of a lognormal law."""
        points = special.ndtri((np.arange(self.count) + 0.5) / self.count)
        levels = np.exp(np.sqrt(np.log1p(variance)) * points)
        return [self.from_classes(np.ones(self.count), levels)]

    def contains(self, law: MixingLaw) -> Position | None:
        if not isinstance(law, FiniteLaw) or law.count > self.count:
            return None
        return Position.INSIDE if law.count == self.count else Position.IRREGULAR

    def splits(self, shape: Array, outlier: float) -> list[Array]:
        """Starts for a law with one more class: split each class, or add one at either end."""
        shares, levels = self.classes(shape)
        found = []
        for j in range(self.count):
            halved, lowered = shares.copy(), levels.copy()
            halved[j], lowered[j] = shares[j] / 2, max(levels[j], 1e-3) * 0.6
            found.append((np.r_[halved, halved[j]], np.r_[lowered, lowered[j] * 2.4]))
        found.append((np.r_[shares, shares[0] / 5], np.r_[levels, levels[0] / 20]))
        found.append((np.r_[shares, shares[-1] / 20], np.r_[levels, levels[-1] * 3]))
        found.append((np.r_[shares, 1e-3], np.r_[levels, outlier]))
        return [self.from_classes(*each) for each in found]

    def embed(self, shape: Array) -> Array:
        """The same law with one more class: the highest, cut in two equal halves."""
        shares, levels = self.classes(shape)
        shares[-1] /= 2
        return self.from_classes(np.r_[shares, shares[-1]], np.r_[levels, levels[-1]])


class PointLaw(FiniteLaw):
    """No mixing: every risk is at level one."""

    def __init__(self) -> None:
        super().__init__(1)

    def closed_form(self, n: Array, s: Array, shape: Array) -> Array:
        return -s

    def posterior_moments(self, n: Array, s: Array, shape: Array) -> tuple[Array, Array]:
        return np.ones_like(s), np.zeros_like(s)
