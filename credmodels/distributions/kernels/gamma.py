"""The kernels for exponential and gamma claims.

Given Θ, a claim is gamma with the shape c and the mean ``m/Θ``, where ``m = exp(eta)``. So Θ
multiplies the rate, and the level is ``1/Θ``. An exponential claim has c = 1. A row's y may be the
total of ``counts`` claims, and then has the shape ``a = c·counts``. With

    n = Σ counts,    s = Σ y/m,                                                            (1)

and ``M(n, s) = E[Θⁿ·exp(-sΘ)]`` under the mixing law, a risk has

    log-likelihood   = Σ ((a - 1)·log y + a·log(c/m) - log Γ(a)) + log M(c·n, c·s),        (2)
    E[levelʲ | rows] = M(c·n - j, c·s) / M(c·n, c·s).                                      (3)

Deductibles and limits
----------------------
An exponential claim exceeds x with the probability ``S(x) = exp(-Θ·x/m)``, so the closed form
survives both. Gamma claims have no such form: see covered.py.

- A claim that was capped at its limit y has S(y) in place of its density. It adds to s, but not to
  n or to the sum in (2).
- With groups, a deductible d divides the density given Θ by S(d). That replaces y by its excess:

      s = Σ (y - counts·d)/m.                                                              (4)

- Without groups, it divides the row's whole likelihood by ``E[S(d)]``, the probability that a
  claim is seen:

      log-likelihood = (2) - log M(0, d/m).                                                (5)
"""

from dataclasses import replace

import numpy as np
from scipy import special

from credmodels._types import Array, Values
from credmodels.distributions.kernels.amounts import AmountKernel
from credmodels.distributions.kernels.base import Experience, chain_to_eta, chain_to_last_shape
from credmodels.distributions.kernels.claims import Claim, GammaClaim, MixedGammaClaim
from credmodels.distributions.laws import GammaLaw
from credmodels.distributions.mixing import MixingLaw
from credmodels.distributions.quadrature import Tilt, integrate
from credmodels.distributions.shapes import Position, positive, precision
from credmodels.distributions.terms import Mesh, Rows, Terms


class ExponentialKernel(AmountKernel):
    """Exponential claims with the rate ``Θ/m``.

    The methods are written for any shape c, so that `GammaKernel` has only to supply that.
    """

    memoryless = True

    def __init__(self, law: MixingLaw, *, grouped: bool = True) -> None:
        super().__init__(law)
        self.grouped = grouped

    def c(self, shape: Array) -> float:
        """Return the gamma shape of one claim."""
        return 1.0

    def claim(self, shape: Array) -> Claim:
        return GammaClaim(self.c(shape))

    def log_level(self, shape: Array) -> tuple[float, float]:
        """Return the slope and the intercept of ``log level = -log Θ``."""
        return -1.0, 0.0

    def fine_mesh(self, shape: Array) -> Mesh:
        return Mesh(50.0, max_step=0.5 / np.sqrt(self.c(shape) + 2))

    # The likelihood.

    def terms(self, rows: Rows, eta: Array, shape: Array, mesh: Mesh, derivatives: bool) -> Terms:
        """Return the log-likelihood (2), with a deductible as in (4) or (5)."""
        c = self.c(shape)
        a = c * rows.counts

        # log M(c·n, c·s). With groups, the deductible is taken off the parts of s.
        n_parts = a * rows.exact
        s_parts = c * self._parts_of_s(rows, eta)
        n = rows.total(n_parts)
        terms = self._log_m(Tilt(n, s_parts.sum(axis=0)), shape, mesh, derivatives)
        if derivatives:
            terms = chain_to_eta(terms, s_parts, sign=-1)
            terms.d_eta -= rows.weigh(n_parts)  # The slope of Σ a·log(c/m).

        # The sum in (2), over the claims that were not capped.
        row_terms = special.xlogy(a - 1, rows.y - rows.counts * rows.deductible)
        row_terms += a * (np.log(c) - eta) - special.gammaln(a)
        terms.value = terms.value + rows.total(rows.exact * row_terms)

        if not self.grouped and rows.deductible.any():
            law_shape = self.of_law(shape)
            log_seen = self._log_probability_seen(rows, eta, law_shape, mesh, derivatives)
            _subtract(terms, log_seen)  # (5)
        return terms

    def _log_m(self, sums: Tilt, shape: Array, mesh: Mesh, derivatives: bool) -> Terms:
        """Return ``log M`` of the sums c·n and c·s, with its derivatives in c·s."""
        return self.law.expand(sums.n, sums.s, self.of_law(shape), mesh, derivatives)

    def _parts_of_s(self, rows: Rows, eta: Array) -> Array:
        """Return each row's weighted part (T, R) of s: as in (4) with groups, and (1) without."""
        if self.grouped:
            amount = rows.y - rows.counts * rows.deductible
        else:
            amount = rows.y
        return rows.weigh(amount * np.exp(-eta))

    def _log_probability_seen(
        self, rows: Rows, eta: Array, law_shape: Array, mesh: Mesh, derivatives: bool
    ) -> Terms:
        """Return the ``log M(0, d/m)`` of (5), for risks of one row each."""
        scaled_deductible = rows.counts * rows.deductible * np.exp(-eta)  # (1, R)
        no_claims = np.zeros(scaled_deductible.shape[1])
        log_m = self.law.expand(no_claims, scaled_deductible[0], law_shape, mesh, derivatives)
        if derivatives:
            return chain_to_eta(log_m, scaled_deductible, sign=-1)
        return log_m

    def collapse(self, rows: Rows, eta: Array) -> tuple[Rows, Array, Array] | None:
        """Replace a risk's rows by one total of n claims, whose eta gives it the same s."""
        n = rows.total(rows.counts * rows.exact)[None]
        s_parts = self._parts_of_s(rows, eta)
        s = np.maximum(s_parts.sum(axis=0), 1e-200)

        # A risk with no exact claim becomes one capped claim.
        has_exact_claims = n > 0
        counts = np.where(has_exact_claims, n, 1.0)
        single_row = Rows(counts, counts=counts, exact=has_exact_claims.astype(float))
        return single_row, np.log(counts / s), s_parts / s

    # The premium.

    def statistics(self, rows: Rows, eta: Array, shape: Array) -> Experience:
        """Return the sums (1) or (4). Bühlmann's rule gives the observed level s/n the weight n."""
        n = rows.total(rows.counts * rows.exact)
        s = self._parts_of_s(rows, eta).sum(axis=0)
        return {"n": n, "s": s, "volume": n, "signal": s}

    def scaled_statistics(self, statistics: Experience, shape: Array) -> tuple[Array, Array]:
        """Return ``c·n`` and ``c·s``."""
        c = self.c(shape)
        return c * statistics["n"], c * statistics["s"]

    def moment(self, power: int, n: Values, s: Values, shape: Array) -> Array:
        """Return the posterior moment (3), ``M(c·n - power, c·s) / M(c·n, c·s)``."""
        c = self.c(shape)
        law_shape = self.of_law(shape)
        log_numerator = self.law.log_m(c * n - power, c * s, law_shape)
        log_denominator = self.law.log_m(c * n, c * s, law_shape)
        return np.exp(log_numerator - log_denominator)

    def grid(self, rows: Rows, eta: Array, shape: Array, mesh: Mesh) -> tuple[Array, Array]:
        n, s = self.scaled_statistics(self.statistics(rows, eta, shape), shape)
        theta, probabilities = self.law.posterior(Tilt(n, s), self.of_law(shape), mesh)
        # The levels 1/Θ rise when Θ is reversed.
        return 1 / theta[::-1], probabilities[::-1]

    def condense(self, n: Array, s: Array) -> tuple[Rows, Array]:
        return Rows(s[None], counts=n[None]), np.zeros((1, len(n)))

    def heterogeneity(self, shape: Array) -> Values:
        """Return ``E[Θ²]/E[Θ]² - 1``. Unlike the level 1/Θ, Θ always has a variance."""
        theta_mean = self.moment(-1, 0.0, 0.0, shape)
        theta_second_moment = self.moment(-2, 0.0, 0.0, shape)
        squared_cv = theta_second_moment / theta_mean**2 - 1
        return np.where(squared_cv > 1e-12, squared_cv, 0.0)

    def z_without_variance(self, experience: Experience, shape: Array) -> Array:
        """Return the slope of the Bayes premium in the observed mean s/n.

        That is ``c·n·(E[1/Θ]·E[Θ] - 1)`` under the posterior. It equals z if the premium is linear.
        """
        n = experience["n"]
        s = experience["s"]
        excess = self.moment(1, n, s, shape) * self.moment(-1, n, s, shape) - 1
        slope = self.c(shape) * n * np.where(n > 0, excess, 0)
        return np.clip(slope, 0, 1)

    # The distribution of a row.

    def row_moment(self, power: int, mean: Array, counts: Values, shape: Array) -> Array:
        """Return ``Π (1 + i/a)`` over ``0 ≤ i < power``."""
        a = self.c(shape) * counts
        return np.prod([1 + i / a for i in range(power)], axis=0)

    @property
    def exact_survival(self) -> bool:
        """Whether `survival` has a closed form: for exponential claims, or under a gamma law."""
        return not self.row_shapes or isinstance(self.law, GammaLaw)

    def survival(self, x: Values, counts: Values, shape: Array) -> Array:
        """Return ``E[Q(a, c·x·Θ)]``, where Q is the tail of a standard gamma of shape a."""
        c = self.c(shape)
        a = c * counts
        law_shape = self.of_law(shape)
        if np.all(a == 1):
            # The total is then exponential, and E[exp(-c·x·Θ)] = M(0, c·x).
            log_tail = self.law.log_m(0.0, c * x, law_shape)
            return np.exp(log_tail - self.law.log_m(0.0, 0.0, law_shape))
        if isinstance(self.law, GammaLaw):
            rate_variance = law_shape[0] ** 2
            return MixedGammaClaim(c, rate_variance).sf(np.log(x), counts)

        def tail_given_theta(theta: Array, a: Array, scaled_x: Array) -> Array:
            return special.gammaincc(a, theta * scaled_x)

        mesh = Mesh(max_step=0.5 / np.sqrt(np.max(a) + 2))
        return self.law.expect(tail_given_theta, 0.0, 0.0, law_shape, mesh, a, c * x)

    # Simulation.

    def draw_levels(self, size: int, shape: Array, rng: np.random.Generator) -> Array:
        theta = self.law.rvs(size, self.of_law(shape), rng)
        return 1 / np.maximum(theta, 1e-150)

    def draw(
        self, scale: Array, level: Array, counts: Values, shape: Array, rng: np.random.Generator
    ) -> Array:
        c = self.c(shape)
        return np.maximum(rng.gamma(c * counts, scale * level / c), 1e-300)


class GammaKernel(ExponentialKernel):
    """Gamma claims with the shape c and the mean ``m/Θ``."""

    row_shapes = (positive("c", 1e-4, 1e9),)
    special_cases = {ExponentialKernel: Position.INSIDE}
    memoryless = False

    def __init__(self, law: MixingLaw, *, grouped: bool = True) -> None:
        super().__init__(law, grouped=grouped)
        if law.shapes:
            # Mixing can take over all the variation, so a large c is a boundary to be reached. It
            # is then held as 1/√c, whose lower bound is that boundary.
            meaning = (
                "claims hardly vary given the risk's level, so the mixing law is the whole model"
            )
            self.row_shapes = (replace(precision("c", 100.0), lower=1e-3, at_lower=meaning),)

    def c(self, shape: Array) -> float:
        return float(self.row_shapes[0].natural(self.last_row_shape(shape)))

    @property
    def _is_exact_in_c(self) -> bool:
        """Whether `terms` has the derivatives in c. They can only follow those in the law's shapes.

        A law with a closed form leaves its own shapes to finite differences.
        """
        return self.law.constant or self.law.closed_form is None

    def terms(self, rows: Rows, eta: Array, shape: Array, mesh: Mesh, derivatives: bool) -> Terms:
        """Return the log-likelihood (2) of whole claims, with its derivatives in c if it can."""
        terms = super().terms(rows, eta, shape, mesh, derivatives)
        if not (derivatives and self._is_exact_in_c):
            return terms

        # So far the derivatives in λ = log c are those of log M. A row of the sum in (2) has the
        # slope a·(log(c·y/m) + 1 - ψ(a)), and the curvature is that plus a - a²·ψ'(a).
        c = self.c(shape)
        a = c * rows.counts
        slope = rows.total(a * (np.log(c * rows.y) - eta + 1 - special.digamma(a)))
        distinct_a, position = np.unique(a, return_inverse=True)
        trigamma = special.polygamma(1, distinct_a)[position].reshape(a.shape)
        terms.d_shape[-1] += slope
        terms.dd_shape[-1, -1] += slope + rows.total(a - a**2 * trigamma)
        terms.cross[-1] -= rows.weigh(a)

        if self.row_shapes[0].natural is not np.exp:
            # The optimiser holds t = 1/√c, so λ = -2·log t.
            chain_to_last_shape(terms, -2 * np.sqrt(c), 2 * c)
        return terms

    def _log_m(self, sums: Tilt, shape: Array, mesh: Mesh, derivatives: bool) -> Terms:
        """Return ``log M``, with derivatives in ``λ = log c`` too if they are exact."""
        if not (derivatives and self._is_exact_in_c):
            return super()._log_m(sums, shape, mesh, derivatives)
        if self.law.constant:
            # log M = -c·s, which is its own derivative in λ.
            terms = super()._log_m(sums, shape, mesh, derivatives)
            in_c = -sums.s[None]
            return replace(terms, d_shape=in_c, dd_shape=in_c[None].copy(), cross=terms.d_eta[None])
        nodes = self.law.nodes(sums, self.of_law(shape), mesh, derivatives)
        return integrate(sums, nodes, derivatives, sums.in_scale)

    def starts(self, between: float, within: float) -> list[Array]:
        """Pair the law's starts with c, 4c, 7c, …, for the c that matches ``within``."""
        # ``within`` is the variance of log amounts, which is about 1/c + 1/(2c²) for a gamma.
        c = (1 + np.sqrt(1 + 2 * within)) / (2 * within)
        starts = []
        for position, law_start in enumerate(self.law.starts(min(between, within))):
            internal_c = self.row_shapes[0].internal(c * (1 + 3 * position))
            starts.append(np.append(law_start, internal_c))
        return starts


def _subtract(terms: Terms, other: Terms) -> None:
    """Subtract ``other`` from ``terms``. Both are of risks of one row, which have no factors."""
    terms.value = terms.value - other.value
    terms.d_eta = terms.d_eta - other.d_eta
    terms.dd_eta = terms.dd_eta - other.dd_eta
    terms.d_shape = terms.d_shape - other.d_shape
    terms.dd_shape = terms.dd_shape - other.dd_shape
    terms.cross = terms.cross - other.cross
