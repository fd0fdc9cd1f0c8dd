"""Kernels for claim counts."""

import numpy as np
from scipy import special

from credmodels._types import Array, Values
from credmodels.distributions.kernels.base import Estimate, Experience, Kernel, chain
from credmodels.distributions.laws import GammaLaw, PointLaw
from credmodels.distributions.mixing import MixingLaw
from credmodels.distributions.quadrature import Conditional, NegativeBinomialRows, Tilt, integrate
from credmodels.distributions.shapes import Position, variance
from credmodels.distributions.special import centred, negative_binomial_logpmf, tail_integral
from credmodels.distributions.terms import EXACT, Mesh, Rows, Terms

ByRow = tuple[NegativeBinomialRows, MixingLaw, Array, float]


class PoissonKernel(Kernel):
    """Poisson rows. The other count kernels add dispersion to them."""

    counts = True

    def dispersion(self, mean: Values, shape: Array) -> Values:
        """``k`` in a row's conditional variance ``μ + kμ²``, given its a-priori mean."""
        return 0.0

    def terms(self, rows: Rows, eta: Array, shape: Array, mesh: Mesh, derivatives: bool) -> Terms:
        mean = rows.weigh(np.exp(eta))
        terms = self.law.expand(rows.claims, mean.sum(axis=0), shape, mesh, derivatives)
        if derivatives:
            terms = chain(terms, mean, 1)
            terms.d_eta += rows.weigh(rows.y)
        terms.value = terms.value + rows.total(rows.y * eta) - rows.log_factorials
        return terms

    def collapse(self, rows: Rows, eta: Array) -> tuple[Rows, Array, Array] | None:
        if type(self).terms is not PoissonKernel.terms:
            return None
        mean = rows.weigh(np.exp(eta))
        s = np.maximum(mean.sum(axis=0), 1e-200)
        return *self.condense(rows.claims, s), mean / s

    def experience(self, rows: Rows, eta: Array, shape: Array) -> Experience:
        n, s = rows.claims, rows.total(np.exp(eta))
        return {"n": n, "s": s, "volume": s, "signal": n}

    def moment(self, power: int, n: Values, s: Values, shape: Array) -> Array:
        law = self.of_law(shape)
        return np.exp(self.law.log_m(n + power, s, law) - self.law.log_m(n, s, law))

    def posterior(self, experience: Experience, shape: Array) -> Estimate:
        if not (self.law.discrete or self.law.closed_form) or self.row_shapes:
            return super().posterior(experience, shape)
        # These laws give the variance itself, which a difference of moments would round.
        terms = self.law.expand(experience["n"], experience["s"], shape, EXACT, True)
        return Estimate(-terms.d_eta[0], terms.dd_eta[0])

    def prior(self, shape: Array) -> tuple[Values, Values]:
        mean, spread = super().prior(shape)
        return np.where(np.isfinite(mean), 1.0, mean)[()], spread

    def row_moment(self, power: int, mean: Array, counts: Values, shape: Array) -> Array:
        k = self.dispersion(mean, shape)
        return np.prod([1 + i * k for i in range(power)], axis=0)

    def noise(self, shape: Array) -> float:
        return 1.0

    def conditional(self, rows: Rows, eta: Array, shape: Array) -> Conditional:
        """The rows' log-likelihood as a function of the log level."""
        return Tilt(rows.claims, rows.total(np.exp(eta)))

    def grid(self, rows: Rows, eta: Array, shape: Array, mesh: Mesh) -> tuple[Array, Array]:
        return self.law.posterior(self.conditional(rows, eta, shape), self.of_law(shape), mesh)

    def deep(self, shape: Array) -> Mesh:
        """A mesh for the square of the level, which shifts the integrand to the right."""
        reach = (
            5 * self.mixes_itself if self.law.discrete else min(np.max(self.law.spread(shape)), 10)
        )
        return Mesh(EXACT.depth + 16 * reach + 2 * reach**2)

    def by_row(self, rows: Rows, eta: Array, shape: Array) -> ByRow:
        """The rows given Θ, with each one's slopes; Θ's law; and a zero's mean and dispersion."""
        k = self.dispersion(1.0, shape)
        return NegativeBinomialRows(rows, eta, k), self.law, np.exp(eta), k

    def level_at(self, theta: Array, shape: Array) -> Array:
        """The level that goes with the Θ of `by_row`."""
        return theta

    def total_logpmf(self, claims: Array, years: Array, scale: float, shape: Array) -> Array:
        """The log probability of so many claims in so many years."""
        return self.marginal(claims, np.log(scale * years), shape)

    def conditional_logpmf(self, y: Values, scale: Values, level: Array, shape: Array) -> Array:
        """The log probability of a row's count, given its risk's level."""
        return negative_binomial_logpmf(y, scale * level, self.dispersion(scale, shape))

    def survival(self, k: Array, scale: float, shape: Array) -> Array:
        """The probability of more than ``k`` claims, where that is small."""
        if not self.law.discrete:
            # In any mixed Poisson law, its slope in the log mean is (k + 1)·P(k + 1).
            start = np.full(len(k), np.log(scale))
            return (k + 1) * tail_integral(
                lambda eta: self.marginal(k + 1, eta, shape), start, False
            )
        # A law that is no true set of classes needs nodes as close as a count's own deviation.
        mesh, spread = Mesh(finer=min(2 + 2 * np.sqrt(k.max()), 200)), self.dispersion(scale, shape)
        level, p = self.grid(*self.condense(np.zeros(1), np.zeros(1)), shape, mesh)
        odds = spread * scale * level
        if spread < 1e-14:
            return (p * special.gammainc(k + 1, scale * level)).sum(axis=0)
        return (p * special.betainc(k + 1, 1 / spread, odds / (1 + odds))).sum(axis=0)

    def condense(self, n: Array, s: Array) -> tuple[Rows, Array]:
        return Rows(n[None]), np.log(np.maximum(s, 1e-200))[None]

    def conditional_cdf(
        self, y: Array, scale: Array, level: Array, shape: Array, size: Values = 1.0
    ) -> Array:
        k, mean = self.dispersion(scale, shape), scale * level
        if np.max(k) < 1e-9:
            return special.gammaincc(y + 1, mean)
        return special.betainc(1 / k, y + 1, 1 / (1 + k * mean))

    def draw_levels(self, size: int, shape: Array, rng: np.random.Generator) -> Array:
        return self.law.rvs(size, self.of_law(shape), rng)

    def draw(
        self, scale: Array, level: Array, counts: Values, shape: Array, rng: np.random.Generator
    ) -> Array:
        k = np.maximum(self.dispersion(scale, shape), 1e-100)
        return rng.poisson(np.minimum(rng.gamma(1 / k, k * scale * level), 1e18))


class NegativeBinomialKernel(PoissonKernel):
    """Negative binomial rows with a common dispersion ``k``."""

    row_shapes = (variance("k", at_lower="the rows are Poisson given the risk's level"),)
    sufficient, special_cases = False, {PoissonKernel: Position.EDGE}
    wider = "Look for outlying rows, or fit BuhlmannStraub, which measures that variation."

    def dispersion(self, mean: Values, shape: Array) -> Values:
        return self.own(shape) ** 2

    def as_rows(self, small: Kernel) -> Kernel:
        same = type(small) is PoissonKernel and isinstance(small.law, GammaLaw)
        return NegativeBinomialKernel(PointLaw()) if same else small

    def starts(self, between: float, within: float) -> list[Array]:
        k = np.sqrt(np.clip((within - between) / (1 + between), 0.05, 3))
        first, *others = self.law.starts(between)
        tight = self.law.starts(between / 10)[0]
        wide = [np.r_[each, 0.1] for each in others]
        return [np.r_[first, k], np.r_[tight, np.sqrt(within)], *wide]

    def conditional(self, rows: Rows, eta: Array, shape: Array) -> NegativeBinomialRows:
        return NegativeBinomialRows(rows, eta, self.own(shape) ** 2)

    def total_logpmf(self, claims: Array, years: Array, scale: float, shape: Array) -> Array:
        # A sum of t rows has the dispersion k/t.
        out = np.empty(len(years))
        for t in np.unique(years):
            own = np.r_[shape[:-1], shape[-1] / np.sqrt(t)]
            out[years == t] = self.marginal(claims[years == t], np.log(scale * t), own)
        return out

    def terms(self, rows: Rows, eta: Array, shape: Array, mesh: Mesh, derivatives: bool) -> Terms:
        given = self.conditional(rows, eta, shape)
        nodes, root = self.law.nodes(given, shape[:-1], mesh, derivatives), self.own(shape)
        # Nearer to the Poisson these derivatives cancel, and differences take over.
        known = derivatives and root > 0.05 and len(nodes.du) == len(self.law.shapes)
        terms = integrate(given, nodes, derivatives, given.in_dispersion if known else None)
        terms.value += given.constant
        if known:
            first, second = _rise_slopes(rows, root**-2)
            terms.d_shape[-1] += first
            # From λ = log k to the root of k.
            terms.dd_shape[-1, -1] += second - terms.d_shape[-1] / 2
            for each in (terms.d_shape, terms.cross, terms.dd_shape, terms.dd_shape.swapaxes(0, 1)):
                each[-1] *= 2 / root
        return terms

    def experience(self, rows: Rows, eta: Array, shape: Array) -> Experience:
        found = super().experience(rows, eta, shape)
        mean, spread = np.exp(eta), self.prior(shape)[1]
        # A row is worth less than its expected claims by its extra-Poisson variance.
        worth = 1 / (1 + self.own(shape) ** 2 * (1 + spread) * mean)
        found |= {"volume": rows.total(worth * mean), "signal": rows.total(worth * rows.y)}
        level, p = self.grid(rows, eta, shape, self.deep(shape))
        found["mean"], found["variance"] = centred(level, p)
        return found

    def posterior(self, experience: Experience, shape: Array) -> Estimate:
        return Estimate(experience["mean"], experience["variance"])


def _rise_slopes(rows: Rows, a: float) -> tuple[Array, Array]:
    """Two derivatives in ``-log a`` of each risk's ``Σ log[Γ(a + y) / (Γ(a)·a^y)]``."""
    some, found = rows.y > 1, np.zeros((2, *rows.y.shape))
    y, which = np.unique(rows.y[some], return_inverse=True)
    rise = a * (special.digamma(a + y) - special.digamma(a))
    bend = a**2 * (special.polygamma(1, a + y) - special.polygamma(1, a))
    found[0][some], found[1][some] = (y - rise)[which], (rise + bend)[which]
    return rows.total(found[0]), rows.total(found[1])
