"""Kernels for exponential and gamma claims. Θ scales the rate, so a risk's level is ``1/Θ``."""

from dataclasses import replace

import numpy as np
from scipy import special

from credmodels._types import Array, Values
from credmodels.distributions.kernels.amounts import AmountKernel
from credmodels.distributions.kernels.base import Experience, chain
from credmodels.distributions.kernels.claims import Claim, GammaClaim, MixedGammaClaim
from credmodels.distributions.laws import GammaLaw
from credmodels.distributions.mixing import MixingLaw
from credmodels.distributions.quadrature import Tilt
from credmodels.distributions.shapes import Position, positive, precision
from credmodels.distributions.terms import Mesh, Rows, Terms


class ExponentialKernel(AmountKernel):
    """Exponential claims with rate ``Θ/m``; gamma claims are the same with ``c·n`` and ``c·s``."""

    forgets = True

    def __init__(self, law: MixingLaw, *, grouped: bool = True) -> None:
        super().__init__(law)
        self.grouped = grouped

    def c(self, shape: Array) -> float:
        """The gamma shape of one claim."""
        return 1.0

    def claim(self, shape: Array) -> Claim:
        return GammaClaim(self.c(shape))

    def log_level(self, shape: Array) -> tuple[float, float]:
        return -1.0, 0.0

    def pull(self, found: Experience, shape: Array) -> tuple[Array, Array]:
        return self.c(shape) * found["n"], self.c(shape) * found["s"]

    def fine(self, shape: Array) -> Mesh:
        return Mesh(50.0, max_step=0.5 / np.sqrt(self.c(shape) + 2))

    def _excess(self, rows: Rows, eta: Array) -> Array:
        amount = rows.y - rows.counts * rows.deductible if self.grouped else rows.y
        return rows.weigh(amount * np.exp(-eta))

    def terms(self, rows: Rows, eta: Array, shape: Array, mesh: Mesh, derivatives: bool) -> Terms:
        c, law = self.c(shape), self.of_law(shape)
        size, slope = c * rows.counts * rows.exact, c * self._excess(rows, eta)
        terms = self.law.expand(rows.total(size), slope.sum(axis=0), law, mesh, derivatives)
        if derivatives:
            terms = chain(terms, slope, -1)
            terms.d_eta -= rows.weigh(size)
        order = c * rows.counts
        constant = special.xlogy(order - 1, rows.y - rows.counts * rows.deductible)
        constant += order * (np.log(c) - eta) - special.gammaln(order)
        terms.value = terms.value + rows.total(rows.exact * constant)
        if not self.grouped and rows.deductible.any():
            slope = rows.counts * rows.deductible * np.exp(-eta)
            seen = self.law.expand(np.zeros(slope.shape[1]), slope[0], law, mesh, derivatives)
            _subtract(terms, chain(seen, slope, -1) if derivatives else seen)
        return terms

    def collapse(self, rows: Rows, eta: Array) -> tuple[Rows, Array, Array] | None:
        n, excess = rows.total(rows.counts * rows.exact)[None], self._excess(rows, eta)
        size, s = np.where(n > 0, n, 1.0), np.maximum(excess.sum(axis=0), 1e-200)
        return Rows(size, counts=size, exact=1.0 * (n > 0)), np.log(size / s), excess / s

    def statistics(self, rows: Rows, eta: Array, shape: Array) -> Experience:
        n, s = rows.total(rows.counts * rows.exact), self._excess(rows, eta).sum(axis=0)
        return {"n": n, "s": s, "volume": n, "signal": s}

    def moment(self, power: int, n: Values, s: Values, shape: Array) -> Array:
        c, law = self.c(shape), self.of_law(shape)
        return np.exp(self.law.log_m(c * n - power, c * s, law) - self.law.log_m(c * n, c * s, law))

    def row_moment(self, power: int, mean: Array, counts: Values, shape: Array) -> Array:
        return np.prod([1 + i / (self.c(shape) * counts) for i in range(power)], axis=0)

    def heterogeneity(self, shape: Array) -> Values:
        # Θ scales the rate. Unlike the level 1/Θ, it always has a variance.
        variance = self.moment(-2, 0.0, 0.0, shape) / self.moment(-1, 0.0, 0.0, shape) ** 2 - 1
        return np.where(variance > 1e-12, variance, 0.0)

    def z_without_variance(self, experience: Experience, shape: Array) -> Array:
        # The slope of the Bayes premium in the observed mean, which is Z when that is linear.
        n, s = experience["n"], experience["s"]
        excess = self.moment(1, n, s, shape) * self.moment(-1, n, s, shape) - 1
        return np.clip(self.c(shape) * n * np.where(n > 0, excess, 0), 0, 1)

    def grid(self, rows: Rows, eta: Array, shape: Array, mesh: Mesh) -> tuple[Array, Array]:
        given = Tilt(*self.pull(self.statistics(rows, eta, shape), shape))
        rate, p = self.law.posterior(given, self.of_law(shape), mesh)
        return 1 / rate[::-1], p[::-1]

    def condense(self, n: Array, s: Array) -> tuple[Rows, Array]:
        return Rows(s[None], counts=n[None]), np.zeros((1, len(n)))

    @property
    def exact_survival(self) -> bool:
        return not self.row_shapes or isinstance(self.law, GammaLaw)

    def survival(self, x: Values, counts: Values, shape: Array) -> Array:
        c, law = self.c(shape), self.of_law(shape)
        if np.all(c * counts == 1):
            return np.exp(self.law.log_m(0.0, x, law) - self.law.log_m(0.0, 0.0, law))
        if isinstance(self.law, GammaLaw):
            return MixedGammaClaim(c, law[0] ** 2).sf(np.log(x), counts)

        def tail(rate: Array, order: Array, x: Array) -> Array:
            return special.gammaincc(order, rate * x)

        mesh = Mesh(max_step=0.5 / np.sqrt(np.max(c * counts) + 2))
        return self.law.expect(tail, 0.0, 0.0, law, mesh, c * counts, c * x)

    def draw_levels(self, size: int, shape: Array, rng: np.random.Generator) -> Array:
        return 1 / np.maximum(self.law.rvs(size, self.of_law(shape), rng), 1e-150)

    def draw(
        self, scale: Array, level: Array, counts: Values, shape: Array, rng: np.random.Generator
    ) -> Array:
        c = self.c(shape)
        return np.maximum(rng.gamma(c * counts, scale * level / c), 1e-300)


def _subtract(terms: Terms, other: Terms) -> None:
    for name in ("value", "d_eta", "dd_eta", "d_shape", "dd_shape", "cross"):
        setattr(terms, name, getattr(terms, name) - getattr(other, name))


class GammaKernel(ExponentialKernel):
    """Gamma claims of shape ``c`` and mean ``m/Θ``."""

    row_shapes = (positive("c", 1e-4, 1e9),)
    special_cases, forgets = {ExponentialKernel: Position.INSIDE}, False

    def __init__(self, law: MixingLaw, *, grouped: bool = True) -> None:
        super().__init__(law, grouped=grouped)
        if law.shapes:
            # Mixing can take over all the variation, so large c is a boundary to be reached.
            meaning = (
                "claims hardly vary given the risk's level, so the mixing law is the whole model"
            )
            self.row_shapes = (replace(precision("c", 100.0), lower=1e-3, at_lower=meaning),)

    def c(self, shape: Array) -> float:
        return float(self.row_shapes[0].natural(self.own(shape)))

    def starts(self, between: float, within: float) -> list[Array]:
        # ``within`` is the variance of log amounts, about 1/c + 1/(2c²) for a gamma.
        c, own = (1 + np.sqrt(1 + 2 * within)) / (2 * within), self.row_shapes[0].internal
        starts = self.law.starts(min(between, within))
        return [np.r_[each, own(c * (1 + 3 * j))] for j, each in enumerate(starts)]
