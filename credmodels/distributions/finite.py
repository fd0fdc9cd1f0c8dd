"""Mixing laws on finitely many levels."""

import numpy as np
from scipy import special

from .._types import Array
from .differences import differentiate
from .mixing import MixingLaw
from .quadrature import Conditional, Nodes
from .shapes import Position, Shape
from .terms import Mesh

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
