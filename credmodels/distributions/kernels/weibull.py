"""The kernel for Weibull claims: ``(y/m)^c`` is exponential with the rate Θ."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from credmodels._types import Array, Values
from credmodels.distributions.kernels.amounts import AmountKernel
from credmodels.distributions.kernels.base import Experience
from credmodels.distributions.kernels.claims import Claim, WeibullClaim
from credmodels.distributions.kernels.gamma import ExponentialKernel
from credmodels.distributions.mixing import MixingLaw
from credmodels.distributions.quadrature import Tilt
from credmodels.distributions.shapes import Position, positive
from credmodels.distributions.special import gauss_rule, normalise
from credmodels.distributions.terms import Mesh, Rows, Terms


class WeibullKernel(AmountKernel):
    """A risk's level, which is its mean claim over m, is ``Γ(1 + 1/c)·Θ^(-1/c)``."""

    # Above a deductible c may fall for ever. Here m is still a float: about exp(-130) of that.
    row_shapes = (positive("c", 0.03, 100.0),)
    special_cases = {ExponentialKernel: Position.INSIDE}

    def __init__(self, law: MixingLaw, *, grouped: bool = True) -> None:
        super().__init__(law)
        self.grouped = grouped

    def _c(self, shape: Array) -> float:
        return float(np.exp(self.own(shape)))

    def exponential(self, shape: Array) -> tuple[ExponentialKernel, float]:
        return ExponentialKernel(self.law, grouped=self.grouped), self._c(shape)

    def _powers(self, rows: Rows, eta: Array, c: float) -> Rows:
        with np.errstate(divide="ignore", over="ignore"):
            y, floor = (np.exp(c * (np.log(each) - eta)) for each in (rows.y, rows.deductible))
        return replace(rows, y=y, deductible=floor)

    def claim(self, shape: Array) -> Claim:
        return WeibullClaim(self._c(shape))

    def log_level(self, shape: Array) -> tuple[float, float]:
        return -1 / self._c(shape), special.gammaln(1 + 1 / self._c(shape))

    def pull(self, found: Experience, shape: Array) -> tuple[Array, Array]:
        return found["n"], found["s"]

    def fine(self, shape: Array) -> Mesh:
        return Mesh(50.0, max_step=0.3 * min(2 * self._c(shape), 1))

    def starts(self, between: float, within: float) -> list[Array]:
        # ``within`` is the variance of log amounts, which is π²/6c² for a Weibull.
        c, starts = np.pi / np.sqrt(6 * within), self.law.starts(min(between, within))
        return [np.r_[each, np.log(c * (1 + j))] for j, each in enumerate(starts)]

    def terms(self, rows: Rows, eta: Array, shape: Array, mesh: Mesh, derivatives: bool) -> Terms:
        kernel, c = self.exponential(shape)
        terms = kernel.terms(self._powers(rows, eta, c), 0 * eta, shape[:-1], mesh, derivatives)
        log = np.log(rows.y)
        terms.value += rows.total(rows.exact * (np.log(c) + c * (log - eta) - log))
        factors = None if terms.factors is None else c * terms.factors
        slopes = {"d_eta": c * terms.d_eta, "dd_eta": c**2 * terms.dd_eta, "cross": c * terms.cross}
        return replace(terms, factors=factors, **slopes)

    def statistics(self, rows: Rows, eta: Array, shape: Array) -> Experience:
        kernel, c = self.exponential(shape)
        found = kernel.statistics(self._powers(rows, eta, c), 0 * eta, shape)
        return found | {"signal": rows.total(rows.y * np.exp(-eta))}

    def moment(self, power: int, n: Values, s: Values, shape: Array) -> Array:
        (slope, offset), law = self.log_level(shape), self.of_law(shape)
        ratio = self.law.log_m(n + power * slope, s, law) - self.law.log_m(n, s, law)
        with np.errstate(over="ignore"):
            return np.exp(power * offset + ratio)

    def row_moment(self, power: int, mean: Array, counts: Values, shape: Array) -> Array:
        c = self._c(shape)
        return np.exp(special.gammaln(1 + power / c) - power * special.gammaln(1 + 1 / c))

    def heterogeneity(self, shape: Array) -> Values:
        return self.exponential(shape)[0].heterogeneity(shape[:-1])

    def z_without_variance(self, experience: Experience, shape: Array) -> Array:
        return self.exponential(shape)[0].z_without_variance(experience, shape[:-1])

    def grid(self, rows: Rows, eta: Array, shape: Array, mesh: Mesh) -> tuple[Array, Array]:
        return self.levels(Tilt(*self.pull(self.statistics(rows, eta, shape), shape)), shape, mesh)

    def condense(self, n: Array, s: Array) -> tuple[Rows, Array]:
        # An amount of one is one under any power, so a capped one of weight s adds just that.
        return Rows(np.ones((1, len(n))), s[None] + 1e-200, exact=(n / (s + 1e-200))[None]), 0 * n[
            None
        ]

    def survival(self, x: Values, counts: Values, shape: Array) -> Array:
        kernel, c = self.exponential(shape)
        return kernel.survival(np.exp(np.minimum(c * np.log(x), 700)), 1.0, shape[:-1])

    def price_totals(
        self, claims: Array, total: Array, shape: Array, rule: str, limit: float | None
    ) -> Array:
        level, c = super().price_totals(claims, total, shape, rule, limit), self._c(shape)
        if rule == "buhlmann" or self.law.constant:
            return level
        # The total is ``s^(1/c)·D``, where D depends only on how the claims share s.
        for count, logs, weights in _log_shares(c, int(claims.max(initial=0))):
            for at in np.flatnonzero(claims == count):
                s, n = np.exp(c * (np.log(total[at]) - logs)), np.full(len(logs), count)
                density = n * np.log(s) + self.law.log_m(n, s, shape[:-1])
                p, found = normalise(density + np.log(weights + 1e-300))[1], {"n": n, "s": s}
                if rule == "bayes":
                    level[at] = p @ self.price(found, shape, rule, limit).level
                else:
                    own = 1 / (p @ (1 / self.plugin(found, shape)))
                    level[at] = self.capped(own, limit or np.inf, shape)
        return level

    def draw_levels(self, size: int, shape: Array, rng: np.random.Generator) -> Array:
        (slope, offset), rate = self.log_level(shape), self.law.rvs(size, self.of_law(shape), rng)
        return np.exp(np.minimum(slope * np.log(rate + 1e-300) + offset, 600))

    def draw(
        self, scale: Array, level: Array, counts: Values, shape: Array, rng: np.random.Generator
    ) -> Array:
        tail = -rng.exponential(size=np.broadcast(scale, level).shape)
        return np.maximum(scale * level * np.exp(self.claim(shape).isf(tail)), 1e-300)


def _log_shares(c: float, most: int) -> Iterator[tuple[int, Array, Array]]:
    """For 2, 3, ... claims, a Gauss rule for ``log D = log Σ v^(1/c)`` over uniform shares v."""
    logs, weights = np.zeros(1), np.ones(1)
    for count in range(2, most + 1):
        # The last claim's share is Beta(1, count - 1). These are its log odds.
        odds = np.arange(-30, 30, 0.25 * min(c, 1))[:, None] - np.log(count - 1)
        last, rest = -np.logaddexp(0, -odds), -np.logaddexp(0, odds)
        p = (normalise(last + (count - 1) * rest)[1] * weights).reshape(-1, 1)
        joint = np.logaddexp(last / c, rest / c + logs).reshape(-1, 1)
        logs, weights = (each[:, 0] for each in gauss_rule(joint, p, 24))
        yield count, logs, weights
