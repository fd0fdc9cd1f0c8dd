"""The kernels for Poisson and negative binomial claim counts.

Poisson rows
------------
Given Θ, a row's count y is Poisson with the mean ``exp(eta)·Θ``. The level is Θ, whose mean is one.
A risk's rows bear on Θ only through

    n = Σ y,    s = Σ exp(eta),                                                            (1)

its actual and its expected claims. With ``M(n, s) = E[Θⁿ·exp(-sΘ)]`` under the mixing law,

    log-likelihood = Σ (y·eta - log y!) + log M(n, s),                                     (2)
    E[Θʲ | rows]   = M(n + j, s) / M(n, s).                                                (3)

The Bayes premium of a new row is its ``exp(eta)`` times (3) at j = 1.

**The Poisson-gamma premium.** If Θ is gamma with shape and rate α, its posterior is gamma with
shape ``α + n`` and rate ``α + s``, so that

    E[Θ | rows] = (α + n) / (α + s) = z·n/s + (1 - z),    where z = s / (s + α).           (4)

`PoissonKernel.experience` computes (1). `PoissonKernel.posterior` gets (4) from the law, where
`GammaLaw.posterior_moments` writes it in the variance ``v = 1/α`` as ``(1 + v·n)/(1 + v·s)``.

Negative binomial rows
----------------------
Given Θ, a row has the mean ``μ = exp(eta)·Θ`` and the variance ``μ + kμ²``. With ``a = 1/k``,

    log f(y | Θ) = log[Γ(a + y) / (Γ(a)·aʸ)] - log y! + y·log μ - (y + a)·log(1 + kμ),     (5)
    log-likelihood = log ∫ Π f(y | Θ) dG(Θ).                                               (6)

No two sums hold all that these rows say of Θ, so (6) and the posterior are found by quadrature.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from credmodels._types import Array, Values
from credmodels.distributions.kernels.base import (
    Estimate,
    Experience,
    Kernel,
    chain_to_eta,
    chain_to_last_shape,
)
from credmodels.distributions.laws import GammaLaw, PointLaw
from credmodels.distributions.mixing import MixingLaw
from credmodels.distributions.quadrature import Conditional, NegativeBinomialRows, Tilt, integrate
from credmodels.distributions.shapes import Position, variance
from credmodels.distributions.special import centred, negative_binomial_logpmf, tail_integral
from credmodels.distributions.terms import EXACT, Mesh, Rows, Terms


class RowsGivenTheta(NamedTuple):
    """A count model taken row by row, which is how zero inflation needs it."""

    #: The rows' log-likelihood as a function of ``log Θ``, with each row's own derivatives.
    likelihood: NegativeBinomialRows
    #: The law of that Θ.
    law: MixingLaw
    #: A row has no claims with the probability ``(1 + k·mean·Θ)^(-1/k)``. ``mean`` is (T, R).
    mean: Array
    k: float


class PoissonKernel(Kernel):
    """Poisson rows. The other count kernels inherit from this one, and add a `dispersion`."""

    counts = True

    # The likelihood.

    def terms(self, rows: Rows, eta: Array, shape: Array, mesh: Mesh, derivatives: bool) -> Terms:
        """Return the log-likelihood (2), ``Σ (y·eta - log y!) + log M(n, s)``."""
        expected = rows.weigh(np.exp(eta))
        n = rows.claims
        s = expected.sum(axis=0)
        terms = self.law.expand(n, s, shape, mesh, derivatives)  # log M(n, s)
        if derivatives:
            terms = chain_to_eta(terms, expected, sign=1)
            terms.d_eta += rows.weigh(rows.y)  # The slope of Σ y·eta.
        terms.value = terms.value + rows.total(rows.y * eta) - rows.log_factorials
        return terms

    def collapse(self, rows: Rows, eta: Array) -> tuple[Rows, Array, Array] | None:
        """Replace a risk's rows by one row with n claims and the mean s."""
        # That is right for (2) only, and not for a subclass with another likelihood.
        if type(self).terms is not PoissonKernel.terms:
            return None
        expected = rows.weigh(np.exp(eta))
        s = np.maximum(expected.sum(axis=0), 1e-200)
        single_row, single_eta = self.condense(rows.claims, s)
        return single_row, single_eta, expected / s

    def conditional(self, rows: Rows, eta: Array, shape: Array) -> Conditional:
        """Return the rows' log-likelihood in ``u = log Θ``: ``n·u - s·exp(u)`` and a constant."""
        return Tilt(rows.claims, rows.total(np.exp(eta)))

    def rows_given_theta(self, rows: Rows, eta: Array, shape: Array) -> RowsGivenTheta:
        """Return the model row by row. A Poisson row is a negative binomial one with k = 0."""
        k = self.dispersion(1.0, shape)
        return RowsGivenTheta(NegativeBinomialRows(rows, eta, k), self.law, np.exp(eta), k)

    def level_at(self, theta: Array, shape: Array) -> Array:
        """Return the level that goes with the Θ of `rows_given_theta`."""
        return theta

    # The premium.

    def experience(self, rows: Rows, eta: Array, shape: Array) -> Experience:
        """Return the sums (1). Bühlmann's rule gives the observed level n/s the weight s."""
        actual = rows.claims
        expected = rows.total(np.exp(eta))
        return {"n": actual, "s": expected, "volume": expected, "signal": actual}

    def posterior(self, experience: Experience, shape: Array) -> Estimate:
        """Return the posterior mean of Θ, which is the Bayes premium's factor, and its variance.

        Under a gamma law the mean is (4), ``(α + n)/(α + s)``.
        """
        law_gives_moments = self.law.discrete or self.law.closed_form is not None
        if self.row_shapes or not law_gives_moments:
            # The general route takes the first two moments (3).
            return super().posterior(experience, shape)

        # These laws give the variance itself, which a difference of moments would round. They
        # return both as derivatives of log M(n, s) in s, which `Terms` holds in its eta fields:
        # the first derivative is -E[Θ | rows], and the second is Var[Θ | rows].
        log_m = self.law.expand(experience["n"], experience["s"], shape, EXACT, True)
        posterior_mean = -log_m.d_eta[0]
        posterior_variance = log_m.dd_eta[0]
        return Estimate(posterior_mean, posterior_variance)

    def moment(self, power: int, n: Values, s: Values, shape: Array) -> Array:
        """Return the posterior moment (3), ``M(n + power, s) / M(n, s)``."""
        law_shape = self.of_law(shape)
        return np.exp(self.law.log_m(n + power, s, law_shape) - self.law.log_m(n, s, law_shape))

    def prior(self, shape: Array) -> tuple[Values, Values]:
        """Return the level's mean, which is exactly one if it is finite, and its variance."""
        mean, level_variance = super().prior(shape)
        exact_mean = np.where(np.isfinite(mean), 1.0, mean)
        return exact_mean[()], level_variance

    def noise(self, shape: Array) -> float:
        """Return ``E[Θ] = 1``, as the observed level n/s has the variance Θ/s."""
        return 1.0

    def grid(self, rows: Rows, eta: Array, shape: Array, mesh: Mesh) -> tuple[Array, Array]:
        return self.law.posterior(self.conditional(rows, eta, shape), self.of_law(shape), mesh)

    def condense(self, n: Array, s: Array) -> tuple[Rows, Array]:
        eta = np.log(np.maximum(s, 1e-200))
        return Rows(n[None]), eta[None]

    def second_moment_mesh(self, shape: Array) -> Mesh:
        """Return a mesh that is deep enough for ``level²``, which shifts the integrand right."""
        if not self.law.discrete:
            spread = min(np.max(self.law.spread(shape)), 10)
        elif self.mixes_itself:
            spread = 5
        else:
            spread = 0
        return Mesh(EXACT.depth + 16 * spread + 2 * spread**2)

    # One row, given its risk's level.

    def dispersion(self, mean: Values, shape: Array) -> Values:
        """Return the k of a row's conditional variance ``μ + kμ²``, given its a-priori mean."""
        return 0.0

    def row_moment(self, power: int, mean: Array, counts: Values, shape: Array) -> Array:
        """Return ``Π (1 + i·k)`` over ``0 ≤ i < power``."""
        k = self.dispersion(mean, shape)
        return np.prod([1 + i * k for i in range(power)], axis=0)

    def conditional_logpmf(self, y: Values, scale: Values, level: Array, shape: Array) -> Array:
        """Return (5), the log probability of a row's count given its risk's level."""
        return negative_binomial_logpmf(y, scale * level, self.dispersion(scale, shape))

    def conditional_cdf(
        self, y: Array, scale: Array, level: Array, shape: Array, size: Values = 1.0
    ) -> Array:
        k = self.dispersion(scale, shape)
        mean = scale * level
        if np.max(k) < 1e-9:
            return special.gammaincc(y + 1, mean)  # Poisson.
        return special.betainc(1 / k, y + 1, 1 / (1 + k * mean))  # Negative binomial.

    # The claims of a new risk, whose level is unknown.

    def total_logpmf(self, claims: Array, years: Array, scale: float, shape: Array) -> Array:
        """Return the log probability of so many claims in so many years."""
        return self.marginal(claims, np.log(scale * years), shape)

    def survival(self, claims: Array, scale: float, shape: Array) -> Array:
        """Return the probability of more than so many claims, accurately where it is small."""
        if self.law.discrete:
            return self._survival_on_grid(claims, scale, shape)

        # In any mixed Poisson law, the slope of P(N > j) in the log mean is (j + 1)·P(N = j + 1).
        # So integrate that over the log mean, from minus infinity to the log of the scale.
        def log_probability_of_next(eta: Array) -> Array:
            return self.marginal(claims + 1, eta, shape)

        log_scale = np.full(len(claims), np.log(scale))
        return (claims + 1) * tail_integral(log_probability_of_next, log_scale, False)

    def _survival_on_grid(self, claims: Array, scale: float, shape: Array) -> Array:
        """Return ``Σ P(level)·P(N > claims | level)`` over the prior's levels."""
        # A kernel that mixes itself has a discrete law but continuous levels. Its nodes must lie
        # as close as a count's own standard deviation.
        mesh = Mesh(finer=min(2 + 2 * np.sqrt(claims.max()), 200))
        empty_row, eta = self.condense(np.zeros(1), np.zeros(1))
        levels, probabilities = self.grid(empty_row, eta, shape, mesh)

        k = self.dispersion(scale, shape)
        if k < 1e-14:
            tails = special.gammainc(claims + 1, scale * levels)  # Poisson.
        else:
            odds = k * scale * levels
            tails = special.betainc(claims + 1, 1 / k, odds / (1 + odds))  # Negative binomial.
        return (probabilities * tails).sum(axis=0)

    # Simulation.

    def draw_levels(self, size: int, shape: Array, rng: np.random.Generator) -> Array:
        return self.law.rvs(size, self.of_law(shape), rng)

    def draw(
        self, scale: Array, level: Array, counts: Values, shape: Array, rng: np.random.Generator
    ) -> Array:
        """Draw Poisson counts about gamma means, which makes them negative binomial if k > 0."""
        k = np.maximum(self.dispersion(scale, shape), 1e-100)
        mean = rng.gamma(1 / k, k * scale * level)
        # NumPy refuses a Poisson mean near the largest 64-bit integer.
        return rng.poisson(np.minimum(mean, 1e18))


class NegativeBinomialKernel(PoissonKernel):
    """Negative binomial rows with a common dispersion k, which is held internally as ``√k``."""

    row_shapes = (variance("k", at_lower="the rows are Poisson given the risk's level"),)
    sufficient = False
    special_cases = {PoissonKernel: Position.EDGE}
    wider = "Look for outlying rows, or fit BuhlmannStraub, which measures that variation."

    def dispersion(self, mean: Values, shape: Array) -> Values:
        return self._k(shape)

    def _k(self, shape: Array) -> float:
        return self.last_row_shape(shape) ** 2

    def as_rows(self, small: Kernel) -> Kernel:
        """Restate Poisson-gamma risks of one row each as unmixed negative binomial rows."""
        if type(small) is PoissonKernel and isinstance(small.law, GammaLaw):
            return NegativeBinomialKernel(PointLaw())
        return small

    def starts(self, between: float, within: float) -> list[Array]:
        """Return starts that share the variation between the law and the rows in several ways."""
        likeliest_law, *other_laws = self.law.starts(between)
        narrow_law = self.law.starts(between / 10)[0]
        # A row's whole excess variance is given by 1 + within = (1 + between)·(1 + k).
        k = np.clip((within - between) / (1 + between), 0.05, 3)

        shared = np.append(likeliest_law, np.sqrt(k))
        mostly_in_rows = np.append(narrow_law, np.sqrt(within))
        mostly_in_law = [np.append(law_start, 0.1) for law_start in other_laws]
        return [shared, mostly_in_rows, *mostly_in_law]

    def conditional(self, rows: Rows, eta: Array, shape: Array) -> NegativeBinomialRows:
        """Return the sum of (5) over each risk's rows, as a function of ``log Θ``."""
        return NegativeBinomialRows(rows, eta, self._k(shape))

    def terms(self, rows: Rows, eta: Array, shape: Array, mesh: Mesh, derivatives: bool) -> Terms:
        """Return the log-likelihood (6), by quadrature."""
        conditional = self.conditional(rows, eta, shape)
        nodes = self.law.nodes(conditional, shape[:-1], mesh, derivatives)
        root_k = self.last_row_shape(shape)

        # Nearer to the Poisson, the exact derivatives in k cancel, and finite differences take
        # over. They can also only follow a full set of derivatives in the law's shapes.
        exact_in_k = derivatives and root_k > 0.05 and len(nodes.du) == len(self.law.shapes)
        if exact_in_k:
            terms = integrate(conditional, nodes, derivatives, conditional.in_dispersion)
            _complete_dispersion_derivatives(terms, rows, root_k)
        else:
            terms = integrate(conditional, nodes, derivatives)
        terms.value += conditional.constant
        return terms

    def experience(self, rows: Rows, eta: Array, shape: Array) -> Experience:
        """Return the sums (1), Bühlmann's statistics, and the posterior mean and variance."""
        experience = super().experience(rows, eta, shape)

        # A row of a-priori mean m has the expected variance m·(1 + k·E[Θ²]·m), so in Bühlmann's
        # rule it is worth less than a Poisson row by that second factor.
        mean = np.exp(eta)
        _, level_variance = self.prior(shape)
        discount = 1 / (1 + self._k(shape) * (1 + level_variance) * mean)
        experience["volume"] = rows.total(discount * mean)
        experience["signal"] = rows.total(discount * rows.y)

        # The posterior cannot be recovered from n and s, so its moments are kept.
        levels, probabilities = self.grid(rows, eta, shape, self.second_moment_mesh(shape))
        experience["mean"], experience["variance"] = centred(levels, probabilities)
        return experience

    def posterior(self, experience: Experience, shape: Array) -> Estimate:
        """Return the posterior mean and variance that `experience` kept."""
        return Estimate(experience["mean"], experience["variance"])

    def total_logpmf(self, claims: Array, years: Array, scale: float, shape: Array) -> Array:
        """Treat the total of t years as one row, with t times the mean and the dispersion k/t."""
        log_probability = np.empty(len(years))
        for t in np.unique(years):
            selected = years == t
            root_k = shape[-1] / np.sqrt(t)
            total_shape = np.concatenate([shape[:-1], [root_k]])
            eta = np.log(scale * t)
            log_probability[selected] = self.marginal(claims[selected], eta, total_shape)
        return log_probability


def _complete_dispersion_derivatives(terms: Terms, rows: Rows, root_k: float) -> None:
    """Turn the integral's derivatives in ``λ = log k`` into the likelihood's in ``√k``, in place.

    The integral lacks the first term of (5), which does not depend on Θ.
    """
    slope, curvature = _log_rise_derivatives(rows, root_k**-2)
    terms.d_shape[-1] += slope
    terms.dd_shape[-1, -1] += curvature
    chain_to_last_shape(terms, 2 / root_k, -2 / root_k**2)  # λ = 2·log √k.


def _log_rise_derivatives(rows: Rows, a: float) -> tuple[Array, Array]:
    """Return two derivatives in ``λ = -log a`` of each risk's ``Σ log[Γ(a + y) / (Γ(a)·aʸ)]``.

    With ``A = a·(ψ(a + y) - ψ(a))`` and ``B = a²·(ψ'(a + y) - ψ'(a))``, a row adds ``y - A`` to the
    first and ``A + B`` to the second. Both are zero in a row with no claim or one.
    """
    several_claims = rows.y > 1
    y, position = np.unique(rows.y[several_claims], return_inverse=True)
    digamma_part = a * (special.digamma(a + y) - special.digamma(a))
    trigamma_part = a**2 * (special.polygamma(1, a + y) - special.polygamma(1, a))

    slope = np.zeros(rows.y.shape)
    slope[several_claims] = (y - digamma_part)[position]
    curvature = np.zeros(rows.y.shape)
    curvature[several_claims] = (digamma_part + trigamma_part)[position]
    return rows.total(slope), rows.total(curvature)
