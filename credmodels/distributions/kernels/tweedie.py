"""The kernel for total losses: a Poisson number of gamma claims, which is Tweedie's law.

A row has the total loss y, the exposure w and the loss ratio ``r = y/w``. Its a-priori mean ratio
is ``μ = exp(eta)/w``, and the level is Θ. Given Θ, the ratio has the mean μΘ and the variance
``φ·(μΘ)^p / w``, where the power p lies between 1 and 2. Its log density is

    log a(r, φ/w, p) - (w/φ)·(r·(μΘ)^(1-p)/(p - 1) + (μΘ)^(2-p)/(2 - p)),                  (1)

where a is a series that does not depend on the mean. So a risk's rows bear on Θ only through

    n = Σ w·r·μ^(1-p),    s = Σ w·μ^(2-p),                                                 (2)

and the risk has

    log-likelihood = Σ log a + log ∫ exp(-(n/φ)·Θ^(1-p)/(p - 1) - (s/φ)·Θ^(2-p)/(2 - p)) dG(Θ).  (3)

`TweedieKernel.constant` is the first term of (3), and `TweedieKernel.terms` is the second.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from credmodels._types import Array, Values
from credmodels.distributions.kernels.base import Experience, Kernel
from credmodels.distributions.mixing import MixingLaw, by_distinct
from credmodels.distributions.quadrature import InLevel, Local
from credmodels.distributions.shapes import Shape, positive
from credmodels.distributions.special import normalise
from credmodels.distributions.terms import EXACT, Mesh, Rows, Terms

_POWER = Shape(
    "power",
    1.01,
    1.99,
    at_lower="the losses are all but multiples of one amount, so fit a count model",
    at_upper="no loss is zero, so fit a severity model such as Gamma",
    span=(1.0, 2.0),
)

#: Rows forget the constants that they have cached once there are more than this many.
_MOST_CACHED = 30


class TweedieKernel(Kernel):
    """Tweedie rows, whose y is a total loss with the a-priori mean ``exp(eta)``.

    The rows' shapes are held internally as p and ``log φ``.
    """

    counts = False
    size_role = "exposure"
    row_shapes = (_POWER, positive("dispersion", 1e-30, 1e30))
    wider = "Fit MultiplicativeCredibility, which measures that variation, or cap the large losses."

    def __init__(self, law: MixingLaw, power: float | None = None) -> None:
        super().__init__(law)
        self.given = {} if power is None else {"power": power}
        if power is not None and not _POWER.lower <= power <= _POWER.upper:
            raise ValueError(f"power must be from 1.01 to 1.99; got {power!r}.")

    def _power_and_dispersion(self, shape: Array) -> tuple[float, float]:
        """Return p and φ, which are the same for every risk."""
        return shape[-2].flat[0], np.exp(self.last_row_shape(shape))

    def starts(self, between: float, within: float) -> list[Array]:
        row_start = [self.given.get("power", 1.5), np.log(within)]
        return [np.append(law_start, row_start) for law_start in self.law.starts(between)]

    # The likelihood.

    def terms(self, rows: Rows, eta: Array, shape: Array, mesh: Mesh, derivatives: bool) -> Terms:
        """Return the log of the integral in (3)."""
        p, phi = self._power_and_dispersion(shape)
        n_parts, s_parts = _parts_of_n_and_s(rows, eta, p)
        exponent = _Exponent(n_parts.sum(axis=0) / phi, s_parts.sum(axis=0) / phi, p)
        integral = self.law.integrate(exponent, self.of_law(shape), mesh, derivatives)
        if not derivatives:
            return integral

        # The integral's derivatives are in n/φ and s/φ, and the chain rule takes them to eta. A
        # row's parts of those are proportional to exp((1 - p)·eta) and exp((2 - p)·eta), so scaling
        # them, in place, gives their slopes.
        n_slopes = np.multiply(n_parts, (1 - p) / phi, out=n_parts)
        s_slopes = np.multiply(s_parts, (2 - p) / phi, out=s_parts)
        through_n = integral.d_eta[0] * n_slopes
        through_s = integral.d_eta[1] * s_slopes
        factors = None
        if not self.law.constant and integral.factors is not None:
            factors = _factors_in_eta(integral.factors, n_slopes, s_slopes)
        return replace(
            integral,
            d_eta=through_n + through_s,
            dd_eta=(1 - p) * through_n + (2 - p) * through_s,
            factors=factors,
            cross=integral.cross[:, :1] * n_slopes + integral.cross[:, 1:] * s_slopes,
        )

    def constant(self, rows: Rows, shape: Array) -> Array:
        """Return each risk's ``Σ log a`` in (3), which the rows cache. A zero loss has a = 1."""
        p, phi = self._power_and_dispersion(shape)
        if (p, phi) in rows.memo:
            return rows.memo[p, phi]
        if len(rows.memo) > _MOST_CACHED:
            rows.memo.clear()

        has_loss = rows.y > 0
        exposure = np.broadcast_to(rows.exposure, rows.y.shape)[has_loss]
        log_a = np.zeros(rows.y.shape)
        log_a[has_loss] = _log_series(rows.y[has_loss] / exposure, phi / exposure, p)
        rows.memo[p, phi] = rows.total(log_a)
        return rows.memo[p, phi]

    # The premium.

    def experience(self, rows: Rows, eta: Array, shape: Array) -> Experience:
        """Return the sums (2). Bühlmann's rule gives the observed level n/s the weight s."""
        p, _ = self._power_and_dispersion(shape)
        n_parts, s_parts = _parts_of_n_and_s(rows, eta, p)
        n = n_parts.sum(axis=0)
        s = s_parts.sum(axis=0)
        return {"n": n, "s": s, "volume": s, "signal": n}

    def moment(self, power: int, n: Values, s: Values, shape: Array) -> Array:
        """Return the integral in (3) with ``Θ^power`` in its integrand, over that without."""
        p, phi = self._power_and_dispersion(shape)

        def log_moment(shape: Array, n: Array, s: Array) -> Array:
            law_shape = self.of_law(shape)
            with_power = _Exponent(n / phi, s / phi, p, tilt=power)
            without_power = _Exponent(n / phi, s / phi, p)
            log_numerator = self.law.integrate(with_power, law_shape, EXACT, False).value
            log_denominator = self.law.integrate(without_power, law_shape, EXACT, False).value
            return log_numerator - log_denominator

        return np.exp(by_distinct(log_moment, shape, n, s))

    def prior(self, shape: Array) -> tuple[Values, Values]:
        """Return Θ's mean, which is one, and its variance ``E[Θ²] - 1``."""
        variance = np.expm1(self.law.log_m(2.0, 0.0, self.of_law(shape)))
        variance = np.where(variance > 1e-14, variance, 0.0)
        return np.ones_like(variance)[()], variance[()]

    def noise(self, shape: Array) -> Values:
        """Return ``φ·E[Θ^p]``."""
        p, phi = self._power_and_dispersion(shape)
        return phi * np.exp(self.law.log_m(p, 0.0, self.of_law(shape)))

    def process_variance(self, scale: float, shape: Array) -> float:
        """Return ``φ·E[Θ^p]·scale^p``, for one unit of exposure."""
        p, _ = self._power_and_dispersion(shape)
        return self.noise(shape) * scale**p

    def grid(self, rows: Rows, eta: Array, shape: Array, mesh: Mesh) -> tuple[Array, Array]:
        p, phi = self._power_and_dispersion(shape)
        experience = self.experience(rows, eta, shape)
        exponent = _Exponent(experience["n"] / phi, experience["s"] / phi, p)
        return self.law.posterior(exponent, self.of_law(shape), mesh)

    def condense(self, n: Array, s: Array) -> tuple[Rows, Array]:
        # With μ = 1, the sums (2) are the row's loss and its exposure.
        exposure = np.maximum(s, 1e-200)[None]
        return Rows(n[None], exposure=exposure), np.log(exposure)

    # One row, given its risk's level.

    def row_moment(self, power: int, mean: Array, counts: Values, shape: Array) -> Array:
        """Return one for the first moment, and ``1 + φ·μ^(p-2)/w`` for the second.

        The formula holds for those two powers only. ``counts`` is the exposure w.
        """
        p, phi = self._power_and_dispersion(shape)
        return 1 + (power - 1) * phi * (mean / counts) ** (p - 2) / counts

    def _compound_poisson(
        self, mean: Array, exposure: Values, shape: Array
    ) -> tuple[Array, float, Array]:
        """Return the expected claims behind a total of this mean, and their gamma shape and scale.

        For the mean ratio μ, they are ``w·μ^(2-p)/(φ·(2 - p))``, ``(2 - p)/(p - 1)`` and
        ``φ·(p - 1)·μ^(p-1)``.
        """
        p, phi = self._power_and_dispersion(shape)
        mean_ratio = mean / exposure
        expected_claims = exposure * mean_ratio ** (2 - p) / (phi * (2 - p))
        claim_shape = (2 - p) / (p - 1)
        claim_scale = phi * (p - 1) * mean_ratio ** (p - 1)
        return expected_claims, claim_shape, claim_scale

    def conditional_cdf(
        self, y: Array, scale: Array, level: Array, shape: Array, size: Values = 1.0
    ) -> Array:
        """Return ``P(no claim) + Σ P(j claims)·P(the total of j claims ≤ y)``."""
        expected, claim_shape, claim_scale = self._compound_poisson(scale * level, size, shape)

        # The sum covers five standard deviations of the number of claims to each side. Its terms
        # are smooth in j, so taking every stride-th one, times the stride, loses nothing.
        reach = 5 * np.sqrt(expected)
        first = np.maximum(np.floor(expected - reach), 1)
        last = expected + reach + 4
        stride = np.maximum(np.floor(np.sqrt(expected / (1 + claim_shape)) / 1.5), 1)
        term_count = int(np.max((last - first) / stride)) + 1

        cdf = np.exp(-expected)
        for step in range(term_count):
            j = first + step * stride
            poisson = np.exp(special.xlogy(j, expected) - expected - special.gammaln(j + 1))
            cdf += stride * poisson * special.gammainc(j * claim_shape, y / claim_scale)
        return cdf

    # Simulation.

    def draw_levels(self, size: int, shape: Array, rng: np.random.Generator) -> Array:
        return self.law.rvs(size, self.of_law(shape), rng)

    def draw(
        self, scale: Array, level: Array, counts: Values, shape: Array, rng: np.random.Generator
    ) -> Array:
        expected, claim_shape, claim_scale = self._compound_poisson(scale * level, counts, shape)
        # NumPy refuses a Poisson mean near the largest 64-bit integer.
        claims = rng.poisson(np.minimum(expected, 1e18))
        return rng.gamma(claim_shape * claims, claim_scale)


@dataclass
class _Exponent:
    """The exponent in (3) as a function of ``u = log Θ``, with ``tilt·u`` added for a moment:

        tilt·u - n·exp((1 - p)·u)/(p - 1) - s·exp((2 - p)·u)/(2 - p).

    Here n and s are already divided by φ. They are the two predictors in which `Local` holds
    derivatives.
    """

    n: Array
    s: Array
    p: float
    tilt: float = 0.0

    def value(self, u: Array) -> Array:
        return self.in_level(u).value

    def in_level(self, u: Array) -> InLevel:
        return self._in_level(u, *self._powers(u))

    def local(self, u: Array) -> Local:
        p = self.p
        # The nodes of a discrete law have one column, which must become one for each risk.
        falling, rising, _ = np.broadcast_arrays(*self._powers(u), self.n)
        return Local(
            *self._in_level(u, falling, rising),
            d_eta=np.array([falling / (1 - p), rising / (p - 2)]),
            d_eta_u=np.array([falling, -rising]),
            dd_eta=None,
        )

    def _powers(self, u: Array) -> tuple[Array, Array]:
        """Return ``Θ^(1-p)``, which falls with u, and ``Θ^(2-p)``, which rises."""
        falling = np.exp(np.minimum((1 - self.p) * u, 600))
        rising = np.exp((2 - self.p) * u)
        return falling, rising

    def _in_level(self, u: Array, falling: Array, rising: Array) -> InLevel:
        p = self.p
        n_term = self.n * falling
        s_term = self.s * rising
        return InLevel(
            value=self.tilt * u + n_term / (1 - p) + s_term / (p - 2),
            du=self.tilt + n_term - s_term,
            duu=(1 - p) * n_term + (p - 2) * s_term,
        )


def _parts_of_n_and_s(rows: Rows, eta: Array, p: float) -> tuple[Array, Array]:
    """Return each row's weighted parts (T, R) of (2): ``y·μ^(1-p)`` and ``exp(eta)·μ^(1-p)``."""
    expected_loss = np.exp(eta)
    weight = rows.weigh((expected_loss / rows.exposure) ** (1 - p))
    return rows.y * weight, expected_loss * weight


def _factors_in_eta(node_factors: Array, n_slopes: Array, s_slopes: Array) -> Array:
    """Return two factors (2, T, R) of the Hessian in eta, from Q factors (Q, 2, R) of that in n, s.

    The Hessian in (n, s) is a 2×2 covariance over the nodes. With its Cholesky factor L, and the
    slopes J of (n, s) in the rows' etas, the factors are the rows of ``Lᵀ·J``.
    """
    covariance = np.einsum("qir,qjr->ijr", node_factors, node_factors)
    l11 = np.sqrt(np.maximum(covariance[0, 0], 1e-300))
    l21 = covariance[0, 1] / l11
    l22 = np.sqrt(np.maximum(covariance[1, 1] - l21**2, 0))
    return np.array([l11 * n_slopes + l21 * s_slopes, l22 * s_slopes])


def _log_series(ratio: Array, phi: Array, p: float) -> Array:
    """Return the ``log a(r, φ, p)`` of (1), for positive ratios r (Dunn and Smyth 2005).

    The series runs over the number of claims j ≥ 1. With the claims' shape ``α = (2 - p)/(p - 1)``,

        a = (1/r)·Σ zʲ / (j!·Γ(jα)),    z = (r/(p - 1))^α / ((2 - p)·φ^(1+α)).
    """
    alpha = (2 - p) / (p - 1)
    log_z = alpha * np.log(ratio / (p - 1)) - np.log(2 - p) - (1 + alpha) * np.log(phi)

    # The terms are about normal in j. Nine standard deviations and ten terms miss under 1e-16.
    peak = ratio ** (2 - p) / ((2 - p) * phi)
    sd = np.sqrt(peak / (1 + alpha))
    first = np.maximum(np.floor(peak - 9 * sd - 2), 1)
    last = peak + 9 * sd + 10
    # Every k-th term sums a smooth peak as well as all do: the error is exp(-2π²(sd/k)²).
    stride = np.maximum(np.floor(sd / 1.5), 1)

    # The numbers of terms are rounded up to multiples of eight, so that rows form a few batches.
    term_counts = np.ceil((last - first) / stride / 8) * 8
    term_counts = np.nan_to_num(term_counts).clip(8, 96)

    log_sum = np.empty(len(peak))
    for term_count in np.unique(term_counts):
        batch = term_counts == term_count
        steps = np.arange(term_count)[:, None]
        if (first[batch] * stride[batch] == 1).all():
            # Every row sums j = 1, 2, …, so the gamma functions are needed for one column only.
            j = 1 + steps
        else:
            j = first[batch] + stride[batch] * steps
        log_terms = j * log_z[batch] - special.gammaln(j + 1) - special.gammaln(j * alpha)
        log_sum[batch], _ = normalise(log_terms)
    return log_sum + np.log(stride / ratio)
