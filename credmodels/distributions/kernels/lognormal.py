"""The kernel for lognormal claims.

A claim's log is ``eta + u + ε``. The risk's effect ``u = log Θ`` is normal with the mean zero and
the variance τ², and the claim's own ε is normal with the variance σ². Without groups, τ² = 0. The
claim's mean over ``exp(eta)`` is

    level = exp(u + σ²/2).                                                                 (1)

Let a risk have n claims, with the residuals ``r = log y - eta`` and their sum ``s = Σ r``. Its
effect has a normal posterior, with

    the variance V = τ²σ² / (σ² + nτ²)    and the mean V·s/σ²,                             (2)

and, with ``g = nτ²/σ²``, the risk has

    log-likelihood = -½·(SS/σ² + log(1 + g) + n·log 2πσ²) - Σ log y,                       (3)
    SS             = Σ (r - s/n)² + s² / (n·(1 + g)).

These hold for whole claims. For claims under a deductible or a limit, see covered.py.
"""

from collections.abc import Callable, Iterator
from functools import partial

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
    """The law of the risk's effect. Here ``log Θ`` has the mean zero, so Θ's mean is not one.

    The methods take ``z = u/τ``, which is a standard normal.
    """

    shapes = (variance("tau2", upper=30.0),)

    def log_density(self, z: Array, shape: Array) -> Array:
        return -(z**2) / 2 - HALF_LOG_2PI

    def density_slopes(self, z: Array, shape: Array) -> tuple[Array, Values, Values]:
        return self.log_density(z, shape), -z, -1.0

    def shape_slopes(self, nodes: Nodes, z: Array, shape: Array) -> Nodes:
        """Add the derivatives in τ: ``u = τ·z`` has the slope z, and the weights have none."""
        return nodes._replace(du=[z], dw=[0.0], ddw=[[0.0]])

    def guess(self, n: Array, s: Array, spread: Values) -> Array:
        """Return the posterior mean (2), from an n and s that are already divided by σ²."""
        return s * spread**2 / (1 + n * spread**2)


class LognormalKernel(AmountKernel):
    """Lognormal claims. The internal shapes are τ, if there are groups, and ``log σ²``."""

    row_shapes = (positive("sigma2", 1e-12, 600.0),)
    sign = 1
    # Credibility rests on the log amounts, whose variance within risks is itself fitted.
    measures_noise = True

    def __init__(self, *, grouped: bool) -> None:
        super().__init__(_NormalEffect() if grouped else PointLaw())

    def _sigma2(self, shape: Array) -> float:
        return np.exp(self.last_row_shape(shape))

    def _sigma(self, shape: Array) -> float:
        return np.exp(self.last_row_shape(shape) / 2)

    def _tau2(self, shape: Array) -> Values:
        return shape[0] ** 2 if len(shape) > 1 else 0.0

    def _effect(self, n: Values, s: Values, shape: Array) -> tuple[Array, Array]:
        """Return (2), the posterior mean and variance of the risk's effect u."""
        tau2 = self._tau2(shape)
        sigma2 = self._sigma2(shape)
        effect_variance = tau2 * sigma2 / (sigma2 + n * tau2)
        return effect_variance * s / sigma2, effect_variance

    def claim(self, shape: Array) -> Claim:
        return LognormalClaim(self._sigma(shape))

    def log_level(self, shape: Array) -> tuple[float, float]:
        """Return the slope and the intercept of the log of (1)."""
        return 1.0, self._sigma2(shape) / 2

    def fine_mesh(self, shape: Array) -> Mesh:
        return Mesh(50.0, max_step=0.5 * self._sigma(shape))

    def starts(self, between: float, within: float) -> list[Array]:
        """Give the risk's effect 30%, and then 90%, of ``within``, the log amounts' variance."""
        if not self.law.shapes:
            return [np.log([within])]
        starts = []
        for share in (0.3, 0.9):
            tau = np.sqrt(share * within)
            log_sigma2 = np.log((1 - share) * within)
            starts.append(np.array([tau, log_sigma2]))
        return starts

    # The likelihood.

    @property
    def integrates(self) -> bool:
        return False

    def terms(self, rows: Rows, eta: Array, shape: Array, mesh: Mesh, derivatives: bool) -> Terms:
        """Return the log-likelihood (3), always with its derivatives in eta."""
        log_sigma2 = self.last_row_shape(shape)
        sigma2 = self._sigma2(shape)
        log_y = np.log(rows.y)
        residual = log_y - eta
        n = rows.total(1.0)
        s = rows.total(residual)

        g = n * self._tau2(shape) / sigma2
        sum_of_squares = rows.total((residual - s / n) ** 2) + s**2 / (n * (1 + g))
        value = -(sum_of_squares / sigma2 + np.log1p(g) + n * log_sigma2) / 2
        value -= n * HALF_LOG_2PI + rows.total(log_y)

        # If p holds the rows' weights over σ², the gradient in eta is p·(r - E[u | rows]), and the
        # Hessian is -diag(p) + V·p·pᵀ.
        effect_mean, effect_variance = self._effect(n, s, shape)
        precision = rows.weigh(np.full_like(log_y, 1 / sigma2))
        return Terms(
            value=value,
            d_eta=precision * (residual - effect_mean),
            dd_eta=-precision,
            factors=(precision * np.sqrt(effect_variance))[None],
        )

    # The premium.

    def statistics(self, rows: Rows, eta: Array, shape: Array) -> Experience:
        """Return n and s. Bühlmann's rule averages the claims themselves, and not their logs."""
        n = rows.total(1.0)
        s = rows.total(np.log(rows.y) - eta)
        return {"n": n, "s": s, "volume": n, "signal": rows.total(rows.y * np.exp(-eta))}

    def scaled_statistics(self, statistics: Experience, shape: Array) -> tuple[Array, Array]:
        """Return ``n/σ²`` and ``s/σ²``."""
        sigma2 = self._sigma2(shape)
        return statistics["n"] / sigma2, statistics["s"] / sigma2

    def moment(self, power: int, n: Values, s: Values, shape: Array) -> Array:
        """Return a moment of the level (1), which is lognormal by (2)."""
        effect_mean, effect_variance = self._effect(n, s, shape)
        log_median = effect_mean + self._sigma2(shape) / 2
        with np.errstate(over="ignore"):
            return np.exp(power * log_median + power**2 * effect_variance / 2)

    def grid(self, rows: Rows, eta: Array, shape: Array, mesh: Mesh) -> tuple[Array, Array]:
        """Return the levels (1) at evenly spaced effects, within nine standard deviations."""
        statistics = self.statistics(rows, eta, shape)
        effect_mean, effect_variance = self._effect(statistics["n"], statistics["s"], shape)
        if np.any(effect_variance):
            # The nodes are half a standard deviation apart, or closer if the mesh asks for that.
            widest_step = np.sqrt(np.max(effect_variance)) / 2
            finer = np.clip(widest_step / mesh.max_step, mesh.finer, 100)
            z = np.linspace(-9, 9, int(36 * finer) + 1)[:, None]
        else:
            z = np.zeros((1, 1))

        levels = np.exp(effect_mean + self._sigma2(shape) / 2 + np.sqrt(effect_variance) * z)
        _, probabilities = normalise(-(z**2) / 2)
        return levels, np.broadcast_to(probabilities, levels.shape)

    def condense(self, n: Array, s: Array) -> tuple[Rows, Array]:
        # An amount of one has the residual -eta, and here it counts n times.
        eta = -s[None] / np.maximum(n, 1e-300)
        return Rows(np.ones((1, len(n))), weight=n[None]), eta

    def price_totals(
        self, claims: Array, total: Array, shape: Array, rule: str, limit: float | None
    ) -> Array:
        """Price risks by their number of claims and their total, which does not determine s.

        The log of the total is ``u + x``, where x is the log of a sum of lognormal claims whose
        median is one. So the posterior of u is its prior times the density of x at
        ``log(total) - u``.
        """
        prices = super().price_totals(claims, total, shape, rule, limit)
        _, prior_variance = self._effect(0.0, 0.0, shape)
        if rule == "buhlmann" or prior_variance == 0:
            return prices

        sigma2 = self._sigma2(shape)
        for count, log_density in _log_sum_densities(np.sqrt(sigma2), int(claims.max(initial=0))):
            for risk in np.flatnonzero(claims == count):
                x = np.linspace(log_density.x[0], log_density.x[-1], 20_001)[:, None]
                effect = np.log(total[risk]) - x
                _, probabilities = normalise(log_density(x) - effect**2 / (2 * prior_variance))
                levels = np.exp(effect + sigma2 / 2)
                prices[risk] = self._price_on_grid(levels, probabilities, shape, rule, limit)
        return prices

    def _price_on_grid(
        self, levels: Array, probabilities: Array, shape: Array, rule: str, limit: float | None
    ) -> float:
        """Price one risk from its posterior, by the Bayes or the plug-in rule."""
        if rule == "plugin":
            # All the probability goes to the level at the posterior mean of the rate.
            levels = 1 / (probabilities / levels).sum()
            probabilities = np.ones(1)
        if limit is not None and np.isfinite(limit):
            costs = self.capped(levels, np.array(limit), shape)
        else:
            costs = levels
        return (costs * probabilities).sum()

    # The distribution of a row.

    def row_moment(self, power: int, mean: Array, counts: Values, shape: Array) -> Array:
        """Return ``exp(σ²·power·(power - 1)/2)``."""
        return np.exp(self._sigma2(shape) * power * (power - 1) / 2)

    def survival(self, x: Values, counts: Values, shape: Array) -> Array:
        """Return the tail of a new risk's claim, whose log is normal with variance σ² + τ²."""
        _, prior_variance = self._effect(0.0, 0.0, shape)
        sd = np.sqrt(self._sigma2(shape) + prior_variance)
        return special.ndtr(-np.log(np.maximum(x, 1e-300)) / sd)

    # Simulation.

    def draw_levels(self, size: int, shape: Array, rng: np.random.Generator) -> Array:
        _, prior_variance = self._effect(0.0, 0.0, shape)
        return rng.lognormal(self._sigma2(shape) / 2, np.sqrt(prior_variance), size)

    def draw(
        self, scale: Array, level: Array, counts: Values, shape: Array, rng: np.random.Generator
    ) -> Array:
        sigma2 = self._sigma2(shape)
        return rng.lognormal(np.log(scale * level) - sigma2 / 2, np.sqrt(sigma2))


def _log_sum_densities(
    sd: float, most_claims: int
) -> Iterator[tuple[int, interpolate.CubicSpline]]:
    """Yield each number of claims from two up, and the log density of the log of their sum.

    The claims' logs are normal with the mean zero and this standard deviation. Each density is
    known up to a constant. It is the convolution of the one before with that of one more claim,
    taken as an integral over the log of the ratio of the earlier claims' sum to the last claim.
    """

    def of_one_claim(x: Array) -> Array:
        return -((x / sd) ** 2) / 2

    of_earlier_claims: Callable[[Array], Array] = of_one_claim
    for count in range(2, most_claims + 1):
        log_sum = np.log(count) + sd * np.linspace(-14, 14 + sd, 600)
        reach = 16 * sd + np.log(count)
        log_ratio = np.log(count - 1) + np.linspace(-1, 1, 1201)[:, None] * reach

        log_earlier = log_sum - np.logaddexp(0, -log_ratio)
        log_last = log_sum - np.logaddexp(0, log_ratio)
        log_density, _ = normalise(of_earlier_claims(log_earlier) + of_one_claim(log_last))
        spline = interpolate.CubicSpline(log_sum, log_density - log_density.max())
        yield count, spline

        of_earlier_claims = partial(_interpolated_log_density, spline)


def _interpolated_log_density(spline: interpolate.CubicSpline, x: Array) -> Array:
    """Evaluate a spline of a log density. Below its first knot, the density is taken as zero."""
    first_knot = spline.x[0]
    return np.where(x < first_knot, -1e9, spline(np.maximum(x, first_knot)))
