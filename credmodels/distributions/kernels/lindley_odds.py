"""The kernel of the negative binomial-Lindley law, whose rows and mixing share a parameter."""

import numpy as np
from scipy import special

from credmodels._types import Array, Values
from credmodels.distributions.kernels.base import Experience, Kernel, chain
from credmodels.distributions.kernels.counts import ByRow, PoissonKernel
from credmodels.distributions.laws import ExponentialLaw, PointLaw
from credmodels.distributions.quadrature import Local, NegativeBinomialRows
from credmodels.distributions.shapes import Position, Shape, invert
from credmodels.distributions.special import harmonic, log_rise, normalise
from credmodels.distributions.terms import Mesh, Rows, Terms


class _OddsRows(NegativeBinomialRows):
    """In ``X = θΘ``, the rows are Poisson with means ``ρX`` and X is exponential, but for factors.

    Those are ``((1 - exp(-φX))/φX)^n·(1 + φX)/(1 + φ)``, and each row's rising factorial.
    """

    def __init__(self, rows: Rows, log_rho: Array, phi: float) -> None:
        super().__init__(rows, log_rho, 0.0)
        self._phi, k = max(phi, 1e-100), phi * np.exp(-log_rho)
        self.constant += rows.total(log_rise(rows.y, k)) - np.log1p(phi)
        first, second = (rows.weigh(harmonic(rows.y, k, power))[:, None] for power in (1, 2))
        self._slope, self._bend = first - self._claims, first - second

    def value(self, u: Array) -> Array:
        return self.local(u).value

    def local(self, u: Array) -> Local:
        inner, x = super().local(u), self._phi * np.exp(u) + 1e-300
        share, rest = 1 / special.exprel(np.minimum(x, 700)), x / (1 + x)
        return inner._replace(
            value=inner.value + self.n * np.log(special.exprel(-x)) + np.log1p(x),
            du=inner.du + self.n * (share - 1) + rest,
            duu=inner.duu + self.n * share * (1 - share - x) + rest / (1 + x),
            d_eta=inner.d_eta + self._slope,
            dd_eta=inner.d_eta_u + self._bend,
        )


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

    def by_row(self, rows: Rows, eta: Array, shape: Array) -> ByRow:
        log_rho = eta + np.log(self.size(shape))
        return _OddsRows(rows, log_rho, shape[0]), ExponentialLaw(), np.exp(log_rho), 0.0

    def level_at(self, theta: Array, shape: Array) -> Array:
        return self.size(shape) * theta * special.exprel(np.minimum(shape[0] * theta, 300))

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
