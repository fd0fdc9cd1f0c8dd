"""Kernels for claim amounts. Θ scales the rate, so a risk's level is ``1/Θ``."""

from abc import abstractmethod
from dataclasses import replace

import numpy as np
from scipy import special

from .._types import Array, Values
from ..errors import check_choice
from .kernel import Estimate, Experience, Kernel, chain
from .laws import GammaLaw
from .mixing import MixingLaw
from .quadrature import Tilt
from .shapes import Position, positive, precision
from .special import bisect
from .terms import Mesh, Rows, Terms


class AmountKernel(Kernel):
    """What all claim amounts share. Amounts and limits are in units of the scale ``m``."""

    counts, sign = False, -1
    rules = ("bayes", "buhlmann", "plugin")
    remedy = "Pass limit= to price claims up to a policy limit, or use rule='plugin'."
    wider = "Cap the large claims, leave out groups=, or fit Lognormal or BuhlmannStraub."

    @abstractmethod
    def survival(self, x: Values, counts: Values, n: Values, s: Values, shape: Array) -> Array:
        """The probability that the total of ``counts`` further claims exceeds ``x``."""

    @abstractmethod
    def capped(self, level: Array, limit: Array, shape: Array) -> Array:
        """The mean of a claim capped at ``limit``, given the level."""

    @abstractmethod
    def capped_posterior(self, limit: Array, n: Array, s: Array, shape: Array) -> Estimate:
        """The posterior mean of `capped`, and its variance, summed about that mean."""

    def noise(self, shape: Array) -> Values:
        excess = self.row_moment(2, np.ones(()), 1.0, shape) - 1
        return excess * self.moment(2, 0.0, 0.0, shape)

    def price(self, experience: Experience, shape: Array, rule: str, limit: Values) -> Estimate:
        """`estimate`, of a claim that may be capped."""
        check_choice("rule", rule, self.rules)
        n, s = experience["n"], experience["s"]
        best = self.estimate(experience, shape, rule)
        plugin = 1 / self.moment(-1, n, s, shape) if rule == "plugin" else best.level
        if limit is not None and np.isfinite(limit).any():
            if rule == "buhlmann":
                raise ValueError("The linear rule takes no limit. Use rule='bayes' with limit=.")
            capped, limit = np.isfinite(limit), np.where(np.isfinite(limit), limit, 1.0)
            mean, variance = self.capped_posterior(limit, n, s, shape)
            best = Estimate(
                np.where(capped, mean, best.level), np.where(capped, variance, best.mse)
            )
            if rule == "plugin":
                plugin = np.where(capped, self.capped(plugin, limit, shape), plugin)
        return Estimate(plugin, best.mse + (best.level - plugin) ** 2) if rule == "plugin" else best

    def inverse_survival(self, tail: Array, shape: Array) -> Array:
        """The amount that a claim exceeds with probability ``tail``."""
        log = bisect(lambda x: self.survival(np.exp(x), 1.0, 0.0, 0.0, shape) <= tail, tail.shape)
        return np.exp(log)

    def price_totals(
        self, claims: Array, total: Array, shape: Array, rule: str, limit: float | None
    ) -> Array:
        """The levels of risks known only by their number of claims and their total."""
        some = claims > 0
        rows = Rows(np.where(some, total, 1.0)[None] / np.where(some, claims, 1.0), claims[None])
        experience = self.experience(rows, np.zeros_like(rows.y), shape)
        return self.price(experience, shape, rule, limit).level


class ExponentialKernel(AmountKernel):
    """Exponential claims with rate ``Θ/m``; gamma claims are the same with ``c·n`` and ``c·s``."""

    def __init__(self, law: MixingLaw, *, grouped: bool = True) -> None:
        super().__init__(law)
        #: With groups a deductible acts given Θ; without, it also selects which Θ are seen.
        self.grouped = grouped

    def c(self, shape: Array) -> float:
        """The gamma shape of one claim."""
        return 1.0

    def _excess(self, rows: Rows, eta: Array) -> Array:
        amount = rows.y - rows.counts * rows.deductible if self.grouped else rows.y
        return rows.weigh(amount * np.exp(-eta))

    def terms(self, rows: Rows, eta: Array, shape: Array, mesh: Mesh, derivatives: bool) -> Terms:
        c, law = self.c(shape), self.of_law(shape)
        size, slope = c * rows.counts * rows.exact, c * self._excess(rows, eta)
        terms = self.law.expand(rows.total(size), slope.sum(axis=0), law, mesh, derivatives)
        if derivatives:
            terms = chain(terms, slope, -1)
            terms.d_eta -= rows.weigh(size)
        order = c * rows.counts
        constant = special.xlogy(order - 1, rows.y - rows.counts * rows.deductible)
        constant += order * (np.log(c) - eta) - special.gammaln(order)
        terms.value = terms.value + rows.total(rows.exact * constant)
        if not self.grouped and rows.deductible.any():
            slope = rows.counts * rows.deductible * np.exp(-eta)
            seen = self.law.expand(np.zeros(slope.shape[1]), slope[0], law, mesh, derivatives)
            _subtract(terms, chain(seen, slope, -1) if derivatives else seen)
        return terms

    def collapse(self, rows: Rows, eta: Array) -> tuple[Rows, Array, Array] | None:
        n, excess = rows.total(rows.counts * rows.exact)[None], self._excess(rows, eta)
        size, s = np.where(n > 0, n, 1.0), np.maximum(excess.sum(axis=0), 1e-200)
        return Rows(size, counts=size, exact=1.0 * (n > 0)), np.log(size / s), excess / s

    def experience(self, rows: Rows, eta: Array, shape: Array) -> Experience:
        n, s = rows.total(rows.counts * rows.exact), self._excess(rows, eta).sum(axis=0)
        return {"n": n, "s": s, "volume": n, "signal": s}

    def moment(self, power: int, n: Values, s: Values, shape: Array) -> Array:
        c, law = self.c(shape), self.of_law(shape)
        return np.exp(self.law.log_m(c * n - power, c * s, law) - self.law.log_m(c * n, c * s, law))

    def row_moment(self, power: int, mean: Array, counts: Values, shape: Array) -> Array:
        return np.prod([1 + i / (self.c(shape) * counts) for i in range(power)], axis=0)

    def heterogeneity(self, shape: Array) -> Values:
        # Θ scales the rate. Unlike the level 1/Θ, it always has a variance.
        variance = self.moment(-2, 0.0, 0.0, shape) / self.moment(-1, 0.0, 0.0, shape) ** 2 - 1
        return np.where(variance > 1e-12, variance, 0.0)

    def z_without_variance(self, experience: Experience, shape: Array) -> Array:
        # The slope of the Bayes premium in the observed mean, which is Z when that is linear.
        n, s = experience["n"], experience["s"]
        excess = self.moment(1, n, s, shape) * self.moment(-1, n, s, shape) - 1
        return np.clip(self.c(shape) * n * np.where(n > 0, excess, 0), 0, 1)

    def grid(self, rows: Rows, eta: Array, shape: Array, mesh: Mesh) -> tuple[Array, Array]:
        found, c = self.experience(rows, eta, shape), self.c(shape)
        given = Tilt(c * found["n"], c * found["s"])
        rate, p = self.law.posterior(given, self.of_law(shape), mesh)
        return 1 / rate[::-1], p[::-1]

    def condense(self, n: Array, s: Array) -> tuple[Rows, Array]:
        return Rows(s[None], counts=n[None]), np.zeros((1, len(n)))

    def conditional_cdf(
        self, y: Array, scale: Array, level: Array, shape: Array, size: Values = 1.0
    ) -> Array:
        return special.gammainc(self.c(shape), self.c(shape) * y / (scale * level))

    def survival(self, x: Values, counts: Values, n: Values, s: Values, shape: Array) -> Array:
        c, law = self.c(shape), self.of_law(shape)
        if np.all(c * counts == 1):
            return np.exp(self.law.log_m(n, s + x, law) - self.law.log_m(n, s, law))
        if isinstance(self.law, GammaLaw) and np.all(law[0] > 1e-4):
            alpha = law[0] ** -2.0
            return special.betainc(alpha + c * n, c * counts, 1 / (1 + c * x / (alpha + c * s)))

        def tail(rate: Array, order: Array, x: Array) -> Array:
            return special.gammaincc(order, rate * x)

        mesh = Mesh(max_step=0.5 / np.sqrt(np.max(c * counts) + 2))
        return self.law.expect(tail, c * n, c * s, law, mesh, c * counts, c * x)

    def capped(self, level: Array, limit: Array, shape: Array) -> Array:
        c, ratio = self.c(shape), limit / level
        if c == 1:
            return limit * special.exprel(-ratio)
        return level * special.gammainc(c + 1, c * ratio) + limit * special.gammaincc(c, c * ratio)

    def capped_posterior(self, limit: Array, n: Array, s: Array, shape: Array) -> Estimate:
        def capped(rate: Array, limit: Array) -> Array:
            return self.capped(1 / rate, limit, shape)

        def square(rate: Array, limit: Array, mean: Array) -> Array:
            return (capped(rate, limit) - mean) ** 2

        c = self.c(shape)
        given = (c * n, c * s, self.of_law(shape), Mesh(50.0, max_step=0.5 / np.sqrt(c + 2)))
        mean = self.law.expect(capped, *given, limit)
        return Estimate(mean, self.law.expect(square, *given, limit, mean))

    def draw_levels(self, size: int, shape: Array, rng: np.random.Generator) -> Array:
        return 1 / np.maximum(self.law.rvs(size, self.of_law(shape), rng), 1e-150)

    def draw(
        self, scale: Array, level: Array, counts: Values, shape: Array, rng: np.random.Generator
    ) -> Array:
        c = self.c(shape)
        return np.maximum(rng.gamma(c * counts, scale * level / c), 1e-300)


def _subtract(terms: Terms, other: Terms) -> None:
    for name in ("value", "d_eta", "dd_eta", "d_shape", "dd_shape", "cross"):
        setattr(terms, name, getattr(terms, name) - getattr(other, name))


class GammaKernel(ExponentialKernel):
    """Gamma claims of shape ``c`` and mean ``m/Θ``."""

    row_shapes = (positive("c", 1e-4, 1e9),)
    special_cases = {ExponentialKernel: Position.INSIDE}

    def __init__(self, law: MixingLaw, *, grouped: bool = True) -> None:
        super().__init__(law, grouped=grouped)
        if law.shapes:
            # Mixing can take over all the variation, so large c is a boundary to be reached.
            meaning = (
                "claims hardly vary given the risk's level, so the mixing law is the whole model"
            )
            self.row_shapes = (replace(precision("c", 100.0), lower=1e-3, at_lower=meaning),)

    def c(self, shape: Array) -> float:
        return float(self.row_shapes[0].natural(self.own(shape)))

    def starts(self, between: float, within: float) -> list[Array]:
        # ``within`` is the variance of log amounts, about 1/c + 1/(2c²) for a gamma.
        c, own = (1 + np.sqrt(1 + 2 * within)) / (2 * within), self.row_shapes[0].internal
        starts = self.law.starts(min(between, within))
        return [np.r_[each, own(c * (1 + 3 * j))] for j, each in enumerate(starts)]
