"""The kernel for losses: a Poisson number of gamma claims, with variance ``φ·μ^p / exposure``.

For a row's loss ratio r, exposure w and mean ratio μ, the log density is

    log a(r, φ/w, p) - (w/φ)·(r·μ^(1-p)/(p - 1) + μ^(2-p)/(2 - p)).

So a risk's level meets its rows only through ``n = Σ w·r·μ^(1-p)`` and ``s = Σ w·μ^(2-p)``.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from credmodels._types import Array, Values
from credmodels.distributions.kernels.base import Experience, Kernel
from credmodels.distributions.mixing import MixingLaw, by_distinct
from credmodels.distributions.quadrature import Local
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


@dataclass
class _TwoTilts:
    """``tilt·u - n·exp((1-p)u)/(p - 1) - s·exp((2-p)u)/(2 - p)``, whose predictors are n and s."""

    n: Array
    s: Array
    p: float
    tilt: float = 0.0

    def value(self, u: Array) -> Array:
        return self.local(u).value

    def local(self, u: Array) -> Local:
        p = self.p
        down, up, _ = np.broadcast_arrays(
            np.exp(np.minimum((1 - p) * u, 600)), np.exp((2 - p) * u), self.n
        )
        slopes, pulls = np.array([down / (1 - p), up / (p - 2)]), np.array([down, -up])
        low, high = self.n * down, self.s * up
        value = self.tilt * u + low / (1 - p) + high / (p - 2)
        return Local(
            value, self.tilt + low - high, (1 - p) * low + (p - 2) * high, slopes, pulls, None
        )


class TweedieKernel(Kernel):
    """A row's ``y`` is its total loss, and ``exp(eta)`` the mean of that."""

    counts, size_role = False, "exposure"
    row_shapes = (_POWER, positive("dispersion", 1e-30, 1e30))
    wider = "Fit MultiplicativeCredibility, which measures that variation, or cap the large losses."

    def __init__(self, law: MixingLaw, power: float | None = None) -> None:
        super().__init__(law)
        self.given = {} if power is None else {"power": power}
        if power is not None and not _POWER.lower <= power <= _POWER.upper:
            raise ValueError(f"power must be from 1.01 to 1.99; got {power!r}.")

    def _own(self, shape: Array) -> tuple[float, float]:
        """p and φ."""
        return shape[-2].flat[0], np.exp(self.own(shape))

    def starts(self, between: float, within: float) -> list[Array]:
        own = [self.given.get("power", 1.5), np.log(within)]
        return [np.r_[each, own] for each in self.law.starts(between)]

    def _parts(self, rows: Rows, eta: Array, p: float) -> tuple[Array, Array]:
        """Each row's part of n and of s."""
        mean = np.exp(eta)
        unit = rows.weigh((mean / rows.exposure) ** (1 - p))
        return rows.y * unit, mean * unit

    def terms(self, rows: Rows, eta: Array, shape: Array, mesh: Mesh, derivatives: bool) -> Terms:
        p, phi = self._own(shape)
        n, s = self._parts(rows, eta, p)
        given = _TwoTilts(n.sum(axis=0) / phi, s.sum(axis=0) / phi, p)
        inner = self.law.integrate(given, self.of_law(shape), mesh, derivatives)
        if not derivatives:
            return inner
        # The slopes of the two predictors in eta.
        n *= (1 - p) / phi
        s *= (2 - p) / phi
        of_n, of_s = inner.d_eta[0] * n, inner.d_eta[1] * s
        terms = replace(
            inner, d_eta=of_n + of_s, dd_eta=(1 - p) * of_n + (2 - p) * of_s, factors=None
        )
        terms.cross = inner.cross[:, :1] * n + inner.cross[:, 1:] * s
        if not self.law.constant and inner.factors is not None:
            # The predictors' covariance over the nodes, as its Cholesky factor.
            (aa, ab), (_, bb) = np.einsum("qir,qjr->ijr", inner.factors, inner.factors)
            root = np.sqrt(np.maximum(aa, 1e-300))
            terms.factors = np.array(
                [root * n + ab / root * s, np.sqrt(np.maximum(bb - (ab / root) ** 2, 0)) * s]
            )
        return terms

    def constant(self, rows: Rows, shape: Array) -> Array:
        p, phi = key = self._own(shape)
        if key not in rows.memo:
            if len(rows.memo) > 30:
                rows.memo.clear()
            logs, some = np.zeros(rows.y.shape), rows.y > 0
            exposure = np.broadcast_to(rows.exposure, logs.shape)[some]
            logs[some] = _log_series(rows.y[some] / exposure, phi / exposure, p)
            rows.memo[key] = rows.total(logs)
        return rows.memo[key]

    def experience(self, rows: Rows, eta: Array, shape: Array) -> Experience:
        n, s = (each.sum(axis=0) for each in self._parts(rows, eta, self._own(shape)[0]))
        return {"n": n, "s": s, "volume": s, "signal": n}

    def moment(self, power: int, n: Values, s: Values, shape: Array) -> Array:
        p, phi = self._own(shape)

        def ratio(shape: Array, n: Array, s: Array) -> Array:
            tilts = (_TwoTilts(n / phi, s / phi, p, each) for each in (power, 0))
            return np.subtract(
                *(self.law.integrate(e, self.of_law(shape), EXACT, False).value for e in tilts)
            )

        return np.exp(by_distinct(ratio, shape, n, s))

    def prior(self, shape: Array) -> tuple[Values, Values]:
        variance = np.expm1(self.law.log_m(2.0, 0.0, self.of_law(shape)))
        return np.ones_like(variance)[()], np.where(variance > 1e-14, variance, 0.0)[()]

    def row_moment(self, power: int, mean: Array, counts: Values, shape: Array) -> Array:
        p, phi = self._own(shape)
        return 1 + (power - 1) * phi * (mean / counts) ** (p - 2) / counts

    def noise(self, shape: Array) -> Values:
        p, phi = self._own(shape)
        return phi * np.exp(self.law.log_m(p, 0.0, self.of_law(shape)))

    def process_variance(self, scale: float, shape: Array) -> float:
        return self.noise(shape) * scale ** self._own(shape)[0]

    def grid(self, rows: Rows, eta: Array, shape: Array, mesh: Mesh) -> tuple[Array, Array]:
        (p, phi), found = self._own(shape), self.experience(rows, eta, shape)
        return self.law.posterior(
            _TwoTilts(found["n"] / phi, found["s"] / phi, p), self.of_law(shape), mesh
        )

    def condense(self, n: Array, s: Array) -> tuple[Rows, Array]:
        s = np.maximum(s, 1e-200)[None]
        return Rows(n[None], exposure=s), np.log(s)

    def _compound(self, mean: Array, size: Values, shape: Array) -> tuple[Array, float, Array]:
        """The expected claims behind a total of this mean, and their gamma shape and scale."""
        p, phi = self._own(shape)
        claims, order = size * (mean / size) ** (2 - p) / (phi * (2 - p)), (2 - p) / (p - 1)
        return claims, order, phi * (p - 1) * (mean / size) ** (p - 1)

    def conditional_cdf(
        self, y: Array, scale: Array, level: Array, shape: Array, size: Values = 1.0
    ) -> Array:
        claims, order, unit = self._compound(scale * level, size, shape)
        # The sum over the number of claims is smooth, so a stride loses nothing.
        stride = np.maximum(np.floor(np.sqrt(claims / (1 + order)) / 1.5), 1)
        first, total = np.maximum(np.floor(claims - 5 * np.sqrt(claims)), 1), np.exp(-claims)
        for step in range(int(np.max((claims + 5 * np.sqrt(claims) + 4 - first) / stride)) + 1):
            j = first + step * stride
            p = np.exp(special.xlogy(j, claims) - claims - special.gammaln(j + 1))
            total += stride * p * special.gammainc(j * order, y / unit)
        return total

    def draw_levels(self, size: int, shape: Array, rng: np.random.Generator) -> Array:
        return self.law.rvs(size, self.of_law(shape), rng)

    def draw(
        self, scale: Array, level: Array, counts: Values, shape: Array, rng: np.random.Generator
    ) -> Array:
        claims, order, unit = self._compound(scale * level, counts, shape)
        return rng.gamma(order * rng.poisson(np.minimum(claims, 1e18)), unit)


def _log_series(ratio: Array, phi: Array, p: float) -> Array:
    """``log Σ z^j / (j!·Γ(jα)) - log r``, over the number of claims j (Dunn and Smyth 2005)."""
    order = (2 - p) / (p - 1)
    log_z = order * np.log(ratio / (p - 1)) - np.log(2 - p) - (1 + order) * np.log(phi)
    # The terms peak here, and are about normal. Nine deviations and ten terms miss under 1e-16.
    peak = ratio ** (2 - p) / ((2 - p) * phi)
    sd = np.sqrt(peak / (1 + order))
    # Every k-th term sums a smooth peak as well as all do: the error is exp(-2π²(sd/k)²).
    first, stride = np.maximum(np.floor(peak - 9 * sd - 2), 1), np.maximum(np.floor(sd / 1.5), 1)
    sizes, out = (
        np.nan_to_num(np.ceil((peak + 9 * sd + 10 - first) / stride / 8) * 8).clip(8, 96),
        np.empty(len(peak)),
    )
    for size in np.unique(sizes):
        at, steps = sizes == size, np.arange(size)[:, None]
        j = 1 + steps if (first[at] * stride[at] == 1).all() else first[at] + stride[at] * steps
        out[at] = normalise(j * log_z[at] - special.gammaln(j + 1) - special.gammaln(j * order))[0]
    return out + np.log(stride / ratio)
