"""The kernel for lognormal claim amounts."""

from collections.abc import Iterator

import numpy as np
from scipy import interpolate, special

from credmodels._types import Array, Values
from credmodels.distributions.kernels.amounts import AmountKernel
from credmodels.distributions.kernels.base import Experience
from credmodels.distributions.kernels.claims import Claim, LognormalClaim
from credmodels.distributions.laws import LognormalLaw, PointLaw
from credmodels.distributions.quadrature import Nodes
from credmodels.distributions.shapes import positive, variance
from credmodels.distributions.special import HALF_LOG_2PI, normalise
from credmodels.distributions.terms import Mesh, Rows, Terms


class _NormalEffect(LognormalLaw):
    """Here ``log Θ`` has the mean zero, and ``n`` and ``s`` are a normal likelihood's."""

    shapes = (variance("tau2", upper=30.0),)

    def log_density(self, z: Array, shape: Array) -> Array:
        return -(z**2) / 2 - HALF_LOG_2PI

    def density_slopes(self, z: Array, shape: Array) -> tuple[Array, Values, Values]:
        return self.log_density(z, shape), -z, -1.0

    def shape_slopes(self, nodes: Nodes, z: Array, shape: Array) -> Nodes:
        return nodes._replace(du=[z], dw=[0.0], ddw=[[0.0]])

    def guess(self, n: Array, s: Array, spread: Values) -> Array:
        return s * spread**2 / (1 + n * spread**2)


class LognormalKernel(AmountKernel):
    """Log claims are normal about ``eta``, with variance ``sigma2`` and a risk effect ``tau2``."""

    row_shapes = (positive("sigma2", 1e-12, 600.0),)
    # Credibility rests on the log amounts, whose variance within risks is itself fitted.
    sign, measures_noise = 1, True

    def __init__(self, *, grouped: bool) -> None:
        super().__init__(_NormalEffect() if grouped else PointLaw())

    @property
    def integrates(self) -> bool:
        return False

    def _effect(self, n: Values, s: Values, shape: Array) -> tuple[Array, Array, float]:
        """The posterior mean and variance of the risk effect, and the rows' variance."""
        between, within = (shape[0] ** 2 if len(shape) > 1 else 0.0), np.exp(self.own(shape))
        spread = between * within / (within + n * between)
        return spread * s / within, spread, within

    def claim(self, shape: Array) -> Claim:
        return LognormalClaim(np.exp(self.own(shape) / 2))

    def log_level(self, shape: Array) -> tuple[float, float]:
        return 1.0, np.exp(self.own(shape)) / 2

    def pull(self, found: Experience, shape: Array) -> tuple[Array, Array]:
        return found["n"] / np.exp(self.own(shape)), found["s"] / np.exp(self.own(shape))

    def fine(self, shape: Array) -> Mesh:
        return Mesh(50.0, max_step=0.5 * np.exp(self.own(shape) / 2))

    def starts(self, between: float, within: float) -> list[Array]:
        if not self.law.shapes:
            return [np.log([within])]
        return [np.array([np.sqrt(w * within), np.log((1 - w) * within)]) for w in (0.3, 0.9)]

    def terms(self, rows: Rows, eta: Array, shape: Array, mesh: Mesh, derivatives: bool) -> Terms:
        log, n = np.log(rows.y), rows.total(1.0)
        s = rows.total(log - eta)
        mean, spread, within = self._effect(n, s, shape)
        inflation = n * (shape[0] ** 2 if len(shape) > 1 else 0.0) / within
        squares = rows.total((log - eta - s / n) ** 2) + s**2 / (n * (1 + inflation))
        value = -(squares / within + np.log1p(inflation) + n * self.own(shape)) / 2
        value -= n * HALF_LOG_2PI + rows.total(log)
        weight = rows.weigh(np.full_like(log, 1 / within))
        return Terms(value, weight * (log - eta - mean), -weight, (weight * np.sqrt(spread))[None])

    def statistics(self, rows: Rows, eta: Array, shape: Array) -> Experience:
        n, signal = rows.total(1.0), rows.total(rows.y * np.exp(-eta))
        return {"n": n, "s": rows.total(np.log(rows.y) - eta), "volume": n, "signal": signal}

    def price_totals(
        self, claims: Array, total: Array, shape: Array, rule: str, limit: float | None
    ) -> Array:
        level = super().price_totals(claims, total, shape, rule, limit)
        _, between, within = self._effect(0.0, 0.0, shape)
        if rule == "buhlmann" or between == 0:
            return level
        # A total is not sufficient here, so condition on it through the density of a sum.
        for count, log_density in _log_sums(np.sqrt(within), int(claims.max(initial=0))):
            for at in np.flatnonzero(claims == count):
                x = np.linspace(log_density.x[0], log_density.x[-1], 20_001)[:, None]
                effect = np.log(total[at]) - x
                p = normalise(log_density(x) - effect**2 / (2 * between))[1]
                levels = np.exp(effect + within / 2)
                if rule == "plugin":
                    levels, p = 1 / (p / levels).sum(), np.ones(1)
                if limit is not None and np.isfinite(limit):
                    levels = self.capped(levels, np.array(limit), shape)
                level[at] = (levels * p).sum()
        return level

    def moment(self, power: int, n: Values, s: Values, shape: Array) -> Array:
        mean, spread, within = self._effect(n, s, shape)
        with np.errstate(over="ignore"):
            return np.exp(power * (mean + within / 2) + power**2 * spread / 2)

    def row_moment(self, power: int, mean: Array, counts: Values, shape: Array) -> Array:
        return np.exp(np.exp(self.own(shape)) * power * (power - 1) / 2)

    def grid(self, rows: Rows, eta: Array, shape: Array, mesh: Mesh) -> tuple[Array, Array]:
        found = self.statistics(rows, eta, shape)
        mean, spread, within = self._effect(found["n"], found["s"], shape)
        # Half a deviation apart, or closer if the mesh asks.
        finer = (
            np.clip(np.sqrt(np.max(spread)) / 2 / mesh.max_step, mesh.finer, 100)
            if np.any(spread)
            else 0
        )
        z = np.linspace(-9, 9, int(36 * finer) + 1)[:, None] * bool(finer)
        level = np.exp(mean + within / 2 + np.sqrt(spread) * z)
        return level, np.broadcast_to(normalise(-(z**2) / 2)[1], level.shape)

    def condense(self, n: Array, s: Array) -> tuple[Rows, Array]:
        return Rows(np.ones((1, len(n))), n[None]), -s[None] / np.maximum(n, 1e-300)

    def survival(self, x: Values, counts: Values, shape: Array) -> Array:
        _, between, within = self._effect(0.0, 0.0, shape)
        return special.ndtr(-np.log(np.maximum(x, 1e-300)) / np.sqrt(within + between))

    def draw_levels(self, size: int, shape: Array, rng: np.random.Generator) -> Array:
        _, between, within = self._effect(0.0, 0.0, shape)
        return rng.lognormal(within / 2, np.sqrt(between), size)

    def draw(
        self, scale: Array, level: Array, counts: Values, shape: Array, rng: np.random.Generator
    ) -> Array:
        within = np.exp(self.own(shape))
        return rng.lognormal(np.log(scale * level) - within / 2, np.sqrt(within))


def _log_sums(sd: float, most: int) -> Iterator[tuple[int, interpolate.CubicSpline]]:
    """For 2, 3, ... claims, the log density of the log of their sum, up to a constant."""

    def single(x: Array) -> Array:
        return -((x / sd) ** 2) / 2

    before = single
    for count in range(2, most + 1):
        x = np.log(count) + sd * np.linspace(-14, 14 + sd, 600)
        # Integrate over the log odds of the earlier claims against the last one.
        odds = np.log(count - 1) + np.linspace(-1, 1, 1201)[:, None] * (16 * sd + np.log(count))
        earlier, last = x - np.logaddexp(0, -odds), x - np.logaddexp(0, odds)
        values = normalise(before(earlier) + single(last))[0]
        spline = interpolate.CubicSpline(x, values - values.max())
        yield count, spline

        def before(x: Array, spline: interpolate.CubicSpline = spline) -> Array:  # type: ignore[misc]
            return np.where(x < spline.x[0], -1e9, spline(np.maximum(x, spline.x[0])))
