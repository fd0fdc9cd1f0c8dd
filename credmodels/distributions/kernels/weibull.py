"""The kernel for Weibull claims.

Given Θ, the power ``x = (y/m)^c`` of a claim y is exponential with the rate Θ, where
``m = exp(eta)``. The claim's mean over m is

    level = Γ(1 + 1/c)·Θ^(-1/c).                                                           (1)

So a risk's likelihood is that of `ExponentialKernel` for the powers x, times the Jacobian:

    log-likelihood = (the exponential one of x) + Σ (log c + c·log(y/m) - log y).          (2)

A deductible d enters as the deductible ``(d/m)^c`` of x, and a capped claim has no Jacobian. With
the n and s of the powers, and ``M(n, s) = E[Θⁿ·exp(-sΘ)]`` under the mixing law,

    E[levelʲ | rows] = Γ(1 + 1/c)ʲ · M(n - j/c, s) / M(n, s).                              (3)
"""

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
    """Weibull claims of shape c, which is held internally as its log."""

    # Above a deductible, c may fall for ever. At the lower bound m is still a float: it is about
    # exp(-130) of the deductible.
    row_shapes = (positive("c", 0.03, 100.0),)
    special_cases = {ExponentialKernel: Position.INSIDE}

    def __init__(self, law: MixingLaw, *, grouped: bool = True) -> None:
        super().__init__(law)
        self.grouped = grouped

    def _c(self, shape: Array) -> float:
        return float(np.exp(self.last_row_shape(shape)))

    def exponential(self, shape: Array) -> tuple[ExponentialKernel, float]:
        """Return the kernel of the powers ``(y/m)^c``, and c. Its shapes are the law's alone."""
        return ExponentialKernel(self.law, grouped=self.grouped), self._c(shape)

    def claim(self, shape: Array) -> Claim:
        return WeibullClaim(self._c(shape))

    def log_level(self, shape: Array) -> tuple[float, float]:
        """Return the slope and the intercept of the log of (1)."""
        c = self._c(shape)
        return -1 / c, special.gammaln(1 + 1 / c)

    def fine_mesh(self, shape: Array) -> Mesh:
        return Mesh(50.0, max_step=0.3 * min(2 * self._c(shape), 1))

    def starts(self, between: float, within: float) -> list[Array]:
        """Pair the law's starts with c, 2c, 3c, …, for the c that matches ``within``."""
        # ``within`` is the variance of log amounts, which is π²/(6c²) for a Weibull.
        c = np.pi / np.sqrt(6 * within)
        law_starts = self.law.starts(min(between, within))
        return [
            np.append(law_start, np.log(c * multiple))
            for multiple, law_start in enumerate(law_starts, start=1)
        ]

    # The likelihood.

    def terms(self, rows: Rows, eta: Array, shape: Array, mesh: Mesh, derivatives: bool) -> Terms:
        """Return the log-likelihood (2)."""
        exponential, c = self.exponential(shape)
        powers = _powers(rows, eta, c)
        terms = exponential.terms(powers, np.zeros_like(eta), self.of_law(shape), mesh, derivatives)

        log_y = np.log(rows.y)
        log_jacobian = np.log(c) + c * (log_y - eta) - log_y
        terms.value += rows.total(rows.exact * log_jacobian)

        # A change in eta acts as c times that change in the eta of the powers.
        return replace(
            terms,
            d_eta=c * terms.d_eta,
            dd_eta=c**2 * terms.dd_eta,
            factors=None if terms.factors is None else c * terms.factors,
            cross=c * terms.cross,
        )

    # The premium.

    def statistics(self, rows: Rows, eta: Array, shape: Array) -> Experience:
        """Return the n and s of the powers. Bühlmann's rule averages the claims themselves."""
        exponential, c = self.exponential(shape)
        statistics = exponential.statistics(_powers(rows, eta, c), np.zeros_like(eta), shape)
        statistics["signal"] = rows.total(rows.y * np.exp(-eta))
        return statistics

    def scaled_statistics(self, statistics: Experience, shape: Array) -> tuple[Array, Array]:
        return statistics["n"], statistics["s"]

    def moment(self, power: int, n: Values, s: Values, shape: Array) -> Array:
        """Return the posterior moment (3)."""
        slope, intercept = self.log_level(shape)
        law_shape = self.of_law(shape)
        log_numerator = self.law.log_m(n + power * slope, s, law_shape)
        log_ratio = log_numerator - self.law.log_m(n, s, law_shape)
        with np.errstate(over="ignore"):
            return np.exp(power * intercept + log_ratio)

    def grid(self, rows: Rows, eta: Array, shape: Array, mesh: Mesh) -> tuple[Array, Array]:
        statistics = self.statistics(rows, eta, shape)
        return self.grid_from(Tilt(statistics["n"], statistics["s"]), shape, mesh)

    def condense(self, n: Array, s: Array) -> tuple[Rows, Array]:
        # An amount of one is one under any power, so a row of that amount adds its weight to s.
        # It adds its weight times ``exact`` to n.
        weight = s[None] + 1e-200
        amount = np.ones((1, len(n)))
        return Rows(amount, weight=weight, exact=n / weight), np.zeros_like(amount)

    def heterogeneity(self, shape: Array) -> Values:
        exponential, _ = self.exponential(shape)
        return exponential.heterogeneity(self.of_law(shape))

    def z_without_variance(self, experience: Experience, shape: Array) -> Array:
        exponential, _ = self.exponential(shape)
        return exponential.z_without_variance(experience, self.of_law(shape))

    def price_totals(
        self, claims: Array, total: Array, shape: Array, rule: str, limit: float | None
    ) -> Array:
        """Price risks by their number of claims and their total, which does not determine s.

        The total is ``s^(1/c)·D``, where D depends only on how the claims share s. So each value of
        D implies an s, and the price is an average over the posterior of those.
        """
        prices = super().price_totals(claims, total, shape, rule, limit)
        if rule == "buhlmann" or self.law.constant:
            return prices

        c = self._c(shape)
        for count, log_d, weights in _log_d_rules(c, int(claims.max(initial=0))):
            for risk in np.flatnonzero(claims == count):
                s = np.exp(c * (np.log(total[risk]) - log_d))
                n = np.full(len(s), count)
                # The density of log s is proportional to sⁿ·M(n, s).
                log_density = n * np.log(s) + self.law.log_m(n, s, self.of_law(shape))
                _, probabilities = normalise(log_density + np.log(weights + 1e-300))
                prices[risk] = self._mixed_price(
                    {"n": n, "s": s}, probabilities, shape, rule, limit
                )
        return prices

    def _mixed_price(
        self, cases: Experience, probabilities: Array, shape: Array, rule: str, limit: float | None
    ) -> Array:
        """Price one risk whose experience is one of several cases, with these probabilities."""
        if rule == "bayes":
            return probabilities @ self.price(cases, shape, rule, limit).level
        mean_rate = probabilities @ (1 / self.plugin_level(cases, shape))
        return self.capped(1 / mean_rate, limit if limit else np.inf, shape)

    # The distribution of a row.

    def row_moment(self, power: int, mean: Array, counts: Values, shape: Array) -> Array:
        """Return ``Γ(1 + power/c) / Γ(1 + 1/c)^power``."""
        c = self._c(shape)
        return np.exp(special.gammaln(1 + power / c) - power * special.gammaln(1 + 1 / c))

    def survival(self, x: Values, counts: Values, shape: Array) -> Array:
        """Return the probability that the power of one claim exceeds ``x^c``."""
        exponential, c = self.exponential(shape)
        power_of_x = np.exp(np.minimum(c * np.log(x), 700))
        return exponential.survival(power_of_x, 1.0, self.of_law(shape))

    # Simulation.

    def draw_levels(self, size: int, shape: Array, rng: np.random.Generator) -> Array:
        theta = self.law.rvs(size, self.of_law(shape), rng)
        slope, intercept = self.log_level(shape)
        log_level = slope * np.log(theta + 1e-300) + intercept
        return np.exp(np.minimum(log_level, 600))

    def draw(
        self, scale: Array, level: Array, counts: Values, shape: Array, rng: np.random.Generator
    ) -> Array:
        """Draw by inversion: the log of a uniform tail probability is minus an exponential."""
        log_tail = -rng.exponential(size=np.broadcast(scale, level).shape)
        z = self.claim(shape).isf(log_tail)
        return np.maximum(scale * level * np.exp(z), 1e-300)


def _powers(rows: Rows, eta: Array, c: float) -> Rows:
    """Return the rows with ``(y/m)^c`` for each claim y, and ``(d/m)^c`` for each deductible d."""
    with np.errstate(divide="ignore", over="ignore"):
        y = np.exp(c * (np.log(rows.y) - eta))
        deductible = np.exp(c * (np.log(rows.deductible) - eta))
    return replace(rows, y=y, deductible=deductible)


def _log_d_rules(c: float, most_claims: int) -> Iterator[tuple[int, Array, Array]]:
    """Yield each number of claims from two up, and the nodes and weights of a rule for ``log D``.

    ``D = Σ v^(1/c)``, where the claims' shares v of s are uniform over all that add up to one. If
    the last claim has the share v, and D' belongs to the earlier claims among themselves, then

        D = v^(1/c) + (1 - v)^(1/c)·D',    where v is Beta(1, count - 1).

    At each step, the pairs of v and D' are reduced to a Gauss rule of 24 nodes.
    """
    # One claim has D = 1.
    log_d = np.zeros(1)
    weights = np.ones(1)
    for count in range(2, most_claims + 1):
        # The log odds of v have a density proportional to v·(1 - v)^(count - 1).
        log_odds = np.arange(-30, 30, 0.25 * min(c, 1))[:, None] - np.log(count - 1)
        log_last_share = -np.logaddexp(0, -log_odds)
        log_earlier_share = -np.logaddexp(0, log_odds)
        _, share_probabilities = normalise(log_last_share + (count - 1) * log_earlier_share)

        pair_probabilities = (share_probabilities * weights).reshape(-1, 1)
        pair_log_d = np.logaddexp(log_last_share / c, log_earlier_share / c + log_d).reshape(-1, 1)
        nodes, node_weights = gauss_rule(pair_log_d, pair_probabilities, 24)
        log_d = nodes[:, 0]
        weights = node_weights[:, 0]
        yield count, log_d, weights
