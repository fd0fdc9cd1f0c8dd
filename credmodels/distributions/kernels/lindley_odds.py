"""The kernel of the negative binomial-Lindley law, whose rows and mixing share a parameter.

Θ has Lindley's density ``θ²/(θ + 1)·(1 + Θ)·exp(-θΘ)``. Given Θ, a row is negative binomial with
the size r and the probability ``exp(-Θ)``:

    f(y | Θ) = Γ(r + y) / (Γ(r)·y!) · exp(-rΘ)·(1 - exp(-Θ))ʸ.

Everything is written in ``φ = 1/θ`` and ``ρ = r/θ``, which stay finite at the geometric limit
``θ → ∞``. A row has ``ρ = size·exp(eta)``, where `LindleyOddsKernel.size` depends on φ alone, and
the dispersion ``k = 1/r = φ/ρ``. Its mean is r times the odds ``exp(Θ) - 1``, so

    level = size·θ·(exp(Θ) - 1).                                                           (1)

With ``n = Σ y`` and ``b = 1 + Σ ρ``, a risk has

    log-likelihood = Σ (y·log ρ + log[Γ(r + y) / (Γ(r)·rʸ)] - log y!) + log W(n, b),       (2)
    W(n, b) = n! / Π (b + φi) · (1 + Σ φ/(b + φi)) / (1 + φ),    over 0 ≤ i ≤ n,           (3)
    E[levelʲ | rows] = sizeʲ·W(n + j, b - jφ) / W(n, b),    which is finite if b > jφ.     (4)
"""

import numpy as np
from scipy import special

from credmodels._types import Array, Values
from credmodels.distributions.kernels.base import Experience, Kernel, chain_to_eta
from credmodels.distributions.kernels.counts import PoissonKernel, RowsGivenTheta
from credmodels.distributions.laws import ExponentialLaw, PointLaw
from credmodels.distributions.quadrature import Local, NegativeBinomialRows
from credmodels.distributions.shapes import Position, Shape, invert
from credmodels.distributions.special import harmonic, log_rise, normalise
from credmodels.distributions.terms import Mesh, Rows, Terms


class LindleyOddsKernel(PoissonKernel):
    """Negative binomial rows of size r and probability ``exp(-Θ)``, where Θ is Lindley(θ).

    The one shape is held internally as φ. The kernel does its own mixing, so its ``law`` is a
    point mass that plays no part.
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
        """Add the Poisson-exponential model, at the edge φ = 0, to the special cases."""
        if type(small) is PoissonKernel and isinstance(small.law, ExponentialLaw):
            return Position.EDGE
        return super().contains(small)

    def starts(self, between: float, within: float) -> list[Array]:
        return [np.array([0.2]), np.array([0.6])]

    @staticmethod
    def size(shape: Array) -> float:
        """Return ``ρ / exp(eta)``, chosen so that ``exp(eta)`` is the mean if there is one.

        That is ``1 / (θ·E[exp(Θ) - 1])`` if φ < 1. Otherwise the mean is infinite, and it is one.
        """
        phi = shape[0]
        if phi < 1:
            return (1 + phi) * (1 - phi) ** 2 / (1 + phi - phi**2)
        return 1.0

    def dispersion(self, mean: Values, shape: Array) -> Values:
        """Return ``k = φ/ρ``."""
        phi = shape[0]
        rho = mean * self.size(shape)
        return phi / np.maximum(rho, 1e-200)

    # The likelihood.

    def terms(self, rows: Rows, eta: Array, shape: Array, mesh: Mesh, derivatives: bool) -> Terms:
        """Return the log-likelihood (2)."""
        phi = shape[0]
        log_rho = eta + np.log(self.size(shape))
        rho = np.exp(log_rho)
        k = self.dispersion(np.exp(eta), shape)
        n = rows.claims
        b = 1 + rows.total(rho)

        value = rows.total(rows.y * log_rho + log_rise(rows.y, k)) - rows.log_factorials
        value += _log_w(n, b, phi)
        if not derivatives:
            return Terms(value)

        slope_in_b, curvature_in_b = _log_w_derivatives(n, b, phi)
        in_b = Terms(value, slope_in_b[None], curvature_in_b[None])
        terms = chain_to_eta(in_b, rows.weigh(rho), sign=1)

        first_sum, second_sum = _harmonic_sums(rows, k)
        terms.d_eta += first_sum
        terms.dd_eta = terms.dd_eta + first_sum - second_sum
        return terms

    def rows_given_theta(self, rows: Rows, eta: Array, shape: Array) -> RowsGivenTheta:
        """Return the model row by row, in the variable ``X = θΘ`` of `_OddsRows`."""
        log_rho = eta + np.log(self.size(shape))
        likelihood = _OddsRows(rows, log_rho, shape[0])
        # A row has no claims with the probability exp(-rΘ) = exp(-ρX), as a Poisson row has.
        return RowsGivenTheta(likelihood, ExponentialLaw(), mean=np.exp(log_rho), k=0.0)

    def level_at(self, theta: Array, shape: Array) -> Array:
        """Return the level (1) at ``X = theta``. It is ``size·(exp(φX) - 1)/φ``."""
        phi = shape[0]
        return self.size(shape) * theta * special.exprel(np.minimum(phi * theta, 300))

    # The premium.

    def moment(self, power: int, n: Values, s: Values, shape: Array) -> Array:
        """Return the posterior moment (4), where ``s = Σ exp(eta)``."""
        phi = shape[0]
        size = self.size(shape)
        n = np.asarray(n)
        b = 1 + size * np.asarray(s)

        finite = b > power * phi
        shifted_b = np.where(finite, b - power * phi, 1.0)
        ratio = np.exp(_log_w(n + power, shifted_b, phi) - _log_w(n, b, phi))
        return np.where(finite, size**power * ratio, np.inf)

    def noise(self, shape: Array) -> float:
        """Return ``1 + k·E[level²]``, with the k of a row whose a-priori mean is one."""
        return 1 + float(self.dispersion(1.0, shape) * self.moment(2, 0.0, 0.0, shape))

    def z_without_variance(self, experience: Experience, shape: Array) -> Array:
        """Return ``Σr / (Σr + 1)``, the limit of Bühlmann's factor as θ falls to 2."""
        return experience["s"] / (experience["s"] + self.dispersion(1.0, shape))

    def grid(self, rows: Rows, eta: Array, shape: Array, mesh: Mesh) -> tuple[Array, Array]:
        """Return the levels (1) at evenly spaced log odds, and their posterior probabilities.

        The posterior of the odds ``exp(Θ) - 1`` is beta prime with the parameters ``α = n + 1`` and
        ``β = θ·b``, times the factor ``1 + Θ`` of Lindley's density.
        """
        theta = 1 / max(shape[0], 1e-12)
        size = self.size(shape)
        alpha = rows.claims + 1
        beta = theta * (1 + size * rows.total(np.exp(eta)))

        # The nodes reach 24 standard deviations to each side of the beta prime's mode in log odds.
        mode = np.log(alpha / beta)
        sd = np.sqrt(special.polygamma(1, alpha) + special.polygamma(1, beta))
        deviations = np.linspace(-24, 24, int(200 * mesh.finer) + 1)[:, None]
        log_odds = mode + sd * deviations

        lindley = np.logaddexp(0, log_odds)  # Θ = log(1 + odds)
        log_density = alpha * log_odds - (alpha + beta) * lindley + np.log1p(lindley)
        _, probabilities = normalise(log_density)
        return size * theta * np.exp(log_odds), probabilities

    def draw_levels(self, size: int, shape: Array, rng: np.random.Generator) -> Array:
        """Draw ``X = θΘ``, and return the levels (1).

        X is a standard gamma, of shape 2 with the probability ``φ/(1 + φ)`` and else of shape 1.
        """
        phi = shape[0]
        gamma_shape = np.where(rng.random(size) < phi / (1 + phi), 2.0, 1.0)
        x = rng.gamma(gamma_shape)
        return self.size(shape) * x * special.exprel(np.minimum(phi * x, 500))


def _log_w(n: Array, b: Array, phi: float) -> Array:
    """Return the log of (3), which is the part of the likelihood in which Θ was integrated out."""
    v = phi / b
    # Π (b + φi) = b^(n + 1)·Π (1 + v·i), and Σ φ/(b + φi) = v·Σ 1/(1 + v·i).
    log_quotient = special.gammaln(n + 1) - (n + 1) * np.log(b) - log_rise(n + 1, v)
    return log_quotient + np.log1p(v * harmonic(n + 1, v, 1)) - np.log1p(phi)


def _log_w_derivatives(n: Array, b: Array, phi: float) -> tuple[Array, Array]:
    """Return the first two derivatives of `_log_w` in b.

    Let ``v = φ/b``, and ``Hₚ = Σ (1 + v·i)^-p`` over ``0 ≤ i ≤ n``. Up to a constant, log W is
    ``-Σ log(b + φi) + log(1 + v·H₁)``. With ``g = v/(1 + v·H₁)``, its derivatives are

        -(H₁ + g·H₂) / b    and    (H₂ + 2g·H₃ - (g·H₂)²) / b².
    """
    v = phi / b
    h1 = harmonic(n + 1, v, 1)
    h2 = harmonic(n + 1, v, 2)
    h3 = harmonic(n + 1, v, 3)
    g = v / (1 + v * h1)
    slope = -(h1 + g * h2) / b
    curvature = (h2 + 2 * g * h3 - (g * h2) ** 2) / b**2
    return slope, curvature


def _harmonic_sums(rows: Rows, k: Array) -> tuple[Array, Array]:
    """Return each row's weighted ``Σ 1/(1 + k·i)`` and ``Σ 1/(1 + k·i)²``, over ``0 ≤ i < y``.

    A row's own term in (2) is ``Σ log(ρ + φi) - log y!``. Its slope in eta is the first of these
    sums, and its curvature is the first less the second.
    """
    return rows.weigh(harmonic(rows.y, k, 1)), rows.weigh(harmonic(rows.y, k, 2))


class _OddsRows(NegativeBinomialRows):
    """The rows' log-likelihood as a function of ``u = log X``, where ``X = θΘ``.

    The model is that of Poisson rows with the means ``ρX`` under a standard exponential X, times

        ((1 - exp(-φX)) / φX)ⁿ · (1 + φX)/(1 + φ) · Π Γ(r + y) / (Γ(r)·rʸ).

    The parent class, at a dispersion of zero, supplies the Poisson part.
    """

    def __init__(self, rows: Rows, log_rho: Array, phi: float) -> None:
        super().__init__(rows, log_rho, 0.0)
        self._phi = max(phi, 1e-100)
        k = phi * np.exp(-log_rho)
        self.constant += rows.total(log_rise(rows.y, k)) - np.log1p(phi)

        # The derivatives (T, 1, R) in eta of the last factor. The Poisson part has y·log ρ already.
        first_sum, second_sum = _harmonic_sums(rows, k)
        self._rise_slope = (first_sum - rows.weigh(rows.y))[:, None]
        self._rise_curvature = (first_sum - second_sum)[:, None]

    def value(self, u: Array) -> Array:
        return self.local(u).value

    def local(self, u: Array) -> Local:
        """Add ``n·log((1 - exp(-Θ))/Θ) + log(1 + Θ)`` to the Poisson part, with derivatives."""
        poisson = super().local(u)
        lindley = self._phi * np.exp(u) + 1e-300  # Θ = φX
        # The slopes in u of log(1 - exp(-Θ)), which is Θ/(exp(Θ) - 1), and of log(1 + Θ).
        claim_slope = 1 / special.exprel(np.minimum(lindley, 700))
        prior_slope = lindley / (1 + lindley)
        claims_curvature = self.n * claim_slope * (1 - claim_slope - lindley)
        prior_curvature = prior_slope / (1 + lindley)
        return poisson._replace(
            value=poisson.value + self.n * np.log(special.exprel(-lindley)) + np.log1p(lindley),
            du=poisson.du + self.n * (claim_slope - 1) + prior_slope,
            duu=poisson.duu + claims_curvature + prior_curvature,
            d_eta=poisson.d_eta + self._rise_slope,
            dd_eta=poisson.d_eta_u + self._rise_curvature,
        )
