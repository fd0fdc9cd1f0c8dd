"""Kernels for claim counts."""

import numpy as np
from scipy import special

from .._types import Array, Values
from .finite import PointLaw
from .kernel import Estimate, Experience, Kernel, chain
from .laws import ExponentialLaw, GammaLaw
from .quadrature import Conditional, NegativeBinomialRows, Tilt
from .shapes import Position, Shape, invert, variance
from .special import centred, harmonic, log_rise, negative_binomial_logpmf, normalise
from .tails import tail_integral
from .terms import EXACT, Mesh, Rows, Terms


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

    def terms(self, rows: Rows, eta: Array, shape: Array, mesh: Mesh, derivatives: bool) -> Terms:
        given = self.conditional(rows, eta, shape)
        terms = self.law.integrate(given, shape[:-1], mesh, derivatives)
        terms.value += given.constant
        return terms

    def experience(self, rows: Rows, eta: Array, shape: Array) -> Experience:
        found = super().experience(rows, eta, shape)
        mean, spread = np.exp(eta), self.prior(shape)[1]
        # A row is worth less than its expected claims by its extra-Poisson variance.
        worth = 1 / (1 + self.own(shape) ** 2 * (1 + spread) * mean)
        found |= {"volume": rows.total(worth * mean), "signal": rows.total(worth * rows.y)}
        # The square of the level shifts the integrand to the right, so reach further.
        reach = 0 if self.law.discrete else min(np.max(self.law.spread(shape)), 10)
        level, p = self.grid(rows, eta, shape, Mesh(EXACT.depth + 16 * reach + 2 * reach**2))
        found["mean"], found["variance"] = centred(level, p)
        return found

    def posterior(self, experience: Experience, shape: Array) -> Estimate:
        return Estimate(experience["mean"], experience["variance"])


class LindleyOddsKernel(PoissonKernel):
    """Negative binomial rows of size ``r`` and probability ``exp(-Θ)``, where Θ is Lindley(θ).

    Everything is written in ``φ = 1/θ`` and ``ρ = r/θ``, which stay finite at the geometric limit.
    """

    row_shapes = (
        Shape(
            "theta",
            upper=0.99,
            natural=invert,
            internal=invert,
            at_lower="the law is at its geometric limit, the Poisson-exponential model",
            span=(1.0, np.inf),
        ),
    )
    mixes_itself = True
    remedy = "The mean needs theta > 1 and the variance theta > 2. Use rule='bayes' if theta > 1."

    def __init__(self) -> None:
        super().__init__(PointLaw())

    def contains(self, small: Kernel) -> Position | None:
        geometric = type(small) is PoissonKernel and isinstance(small.law, ExponentialLaw)
        return Position.EDGE if geometric else super().contains(small)

    @staticmethod
    def size(shape: Array) -> float:
        """ρ over ``exp(eta)``, which makes that the mean if there is one."""
        phi = shape[0]
        return (1 + phi) * (1 - phi) ** 2 / (1 + phi - phi**2) if phi < 1 else 1.0

    def dispersion(self, mean: Values, shape: Array) -> Values:
        return shape[0] / np.maximum(mean * self.size(shape), 1e-200)

    def starts(self, between: float, within: float) -> list[Array]:
        return [np.array([0.2]), np.array([0.6])]

    @staticmethod
    def _log_mixed(n: Array, base: Array, phi: float) -> Array:
        """The risk's part of the log-likelihood, where ``base = 1 + Σρ``."""
        v = phi / base
        front = special.gammaln(n + 1) - (n + 1) * np.log(base) - log_rise(n + 1, v)
        return front + np.log1p(v * harmonic(n + 1, v, 1)) - np.log1p(phi)

    def terms(self, rows: Rows, eta: Array, shape: Array, mesh: Mesh, derivatives: bool) -> Terms:
        phi, n, log_rho = shape[0], rows.claims, eta + np.log(self.size(shape))
        rho = np.exp(log_rho)
        base, k = 1 + rows.total(rho), self.dispersion(np.exp(eta), shape)
        value = rows.total(rows.y * log_rho + log_rise(rows.y, k)) - rows.log_factorials
        value += self._log_mixed(n, base, phi)
        if not derivatives:
            return Terms(value)
        # With Hₚ = Σ(1 + v·i)^-p over 0 ≤ i ≤ n, the risk's part is, but for a constant,
        # -Σ log(base + φi) + log(1 + v·H₁). These are its two derivatives in base.
        v = phi / base
        h1, h2, h3 = (harmonic(n + 1, v, power) for power in (1, 2, 3))
        extra = v / (1 + v * h1)
        slope = -(h1 + extra * h2) / base
        bend = (h2 + 2 * extra * h3 - (extra * h2) ** 2) / base**2
        terms = chain(Terms(value, slope[None], bend[None]), rows.weigh(rho), 1)
        first = rows.weigh(harmonic(rows.y, k, 1))
        terms.d_eta += first
        terms.dd_eta = terms.dd_eta + first - rows.weigh(harmonic(rows.y, k, 2))
        return terms

    def moment(self, power: int, n: Values, s: Values, shape: Array) -> Array:
        phi, size = shape[0], self.size(shape)
        n, base = np.asarray(n), 1 + size * np.asarray(s)
        finite = base > power * phi
        shifted = self._log_mixed(n + power, np.where(finite, base - power * phi, 1.0), phi)
        ratio = np.exp(shifted - self._log_mixed(n, base, phi))
        return np.where(finite, size**power * ratio, np.inf)

    def noise(self, shape: Array) -> float:
        return 1 + float(self.dispersion(1.0, shape) * self.moment(2, 0.0, 0.0, shape))

    def z_without_variance(self, experience: Experience, shape: Array) -> Array:
        # The limit of Bühlmann's factor as theta falls to 2: Σr / (Σr + 1).
        return experience["s"] / (experience["s"] + self.dispersion(1.0, shape))

    def grid(self, rows: Rows, eta: Array, shape: Array, mesh: Mesh) -> tuple[Array, Array]:
        # The odds exp(Θ) - 1 are beta-prime a posteriori, but for a factor 1 + Θ.
        theta, size = 1 / max(shape[0], 1e-12), self.size(shape)
        a, b = rows.claims + 1, theta * (1 + size * rows.total(np.exp(eta)))
        sd = np.sqrt(special.polygamma(1, a) + special.polygamma(1, b))
        u = np.log(a / b) + sd * np.linspace(-24, 24, int(200 * mesh.finer) + 1)[:, None]
        latent = np.logaddexp(0, u)
        p = normalise(a * u - (a + b) * latent + np.log1p(latent))[1]
        return size * theta * np.exp(u), p

    def draw_levels(self, size: int, shape: Array, rng: np.random.Generator) -> Array:
        phi = shape[0]
        scaled = rng.gamma(1.0 + (rng.random(size) < phi / (1 + phi)))
        return self.size(shape) * scaled * special.exprel(np.minimum(phi * scaled, 500))
