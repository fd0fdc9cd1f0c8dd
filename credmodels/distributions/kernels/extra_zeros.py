"""Counts whose rows are extra zeros with the probability ``π = expit(ζ)``, where ζ is linear.

If a row without claims has the log-likelihood l when it is no extra zero, it has
``log(exp(ζ) + exp(l)) - log(1 + exp(ζ))``, and is an extra one with the chance ``w = expit(ζ -
l)``. The first term's slopes in (l, ζ) are ``(1 - w, w)``, and its Hessian ``w(1 - w)·[[1, -1],
[-1, 1]]``.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from credmodels._types import Array, Values
from credmodels.distributions.kernels.base import Estimate, Experience, Kernel
from credmodels.distributions.kernels.counts import PoissonKernel
from credmodels.distributions.mixing import MixingLaw
from credmodels.distributions.quadrature import Local, NegativeBinomialRows, integrate
from credmodels.distributions.shapes import Position, Shape
from credmodels.distributions.special import TINY, centred, normalise
from credmodels.distributions.terms import Mesh, Rows, Terms

_NONE = "the data show no zeros beyond those of the count model, so the fit is that model's"
_ENDLESS = "the extra zeros are all but absent, or certain, in some class"


@dataclass
class _InflatedRows:
    """Given their risk's level. After the rows' predictors come the coordinates of ζ."""

    claims: NegativeBinomialRows
    #: Of the rows without claims: their weight (zero in the others), mean, dispersion and ζ.
    weight: Array
    mean: Array
    k: float
    zeta: Array
    #: The columns (K, T, R) of ζ.
    columns: Array

    def __post_init__(self) -> None:
        self.n = self.claims.n
        self.s = self.claims.s + (self.weight * self.mean * special.expit(-self.zeta)).sum(axis=0)

    @property
    def brackets(self) -> list[_InflatedRows]:
        """The integrand may have two modes. All lie between that for no extra zeros and for all."""
        return [replace(self, zeta=np.full_like(self.zeta, each)) for each in (-1e4, 1e4)]

    def value(self, u: Array) -> Array:
        return self.local(u).value

    def local(self, u: Array) -> Local:
        inner, weight, zeta = self.claims.local(u), self.weight[:, None], self.zeta[:, None]
        mean = self.mean[:, None] * np.exp(u)
        log, rest = -np.log1p(self.k * mean) / self.k, 1 / (1 + self.k * mean)
        extra, slope = special.expit(zeta - log), -mean * rest
        real = special.expit(log - zeta)
        #: The second derivatives in ζ, and in ζ and eta.
        self.in_zeta = weight * extra * real
        self.mixed = -self.in_zeta * slope
        first = weight * real * slope
        second = first * rest - self.mixed * slope
        own = (np.einsum("ktr,tqr->kqr", self.columns, e) for e in (weight * extra, self.mixed))
        of_zeta, with_u = own
        return Local(
            inner.value + (weight * np.logaddexp(zeta, log)).sum(axis=0),
            inner.du + first.sum(axis=0),
            inner.duu + second.sum(axis=0),
            np.concatenate([inner.d_eta + first, of_zeta]),
            np.concatenate([inner.d_eta_u + second, with_u]),
            np.concatenate([inner.dd_eta + second, 0 * of_zeta]),
        )


class InflatedKernel(PoissonKernel):
    """A count kernel, followed by the coordinates of ζ.

    Only the likelihood and the posterior know of the extra zeros, through the rows' ``side``. All
    else is of a row that is none, so a premium is ``1 - π`` times the kernel's.
    """

    sufficient = False

    def __init__(self, base: PoissonKernel, names: list[str], basis: Array, grouped: bool) -> None:
        super().__init__(base.law)
        self.base, self._names, self._basis, self._grouped = base, names, basis, grouped
        self.trailing, self.mixes_itself, self.remedy, self.wider = (
            len(names),
            base.mixes_itself,
            base.remedy,
            base.wider,
        )
        # expit(-30) is zero beside any likelihood's rounding.
        own = (
            Shape(
                f"inflation[{e}]",
                -30.0,
                30.0,
                at_lower=_ENDLESS if at else _NONE,
                at_upper=_ENDLESS,
                span=(-np.inf, np.inf),
            )
            for at, e in enumerate(names)
        )
        self.row_shapes = (*base.row_shapes, *own)

    def _of_base(self, shape: Array) -> Array:
        return shape[: len(shape) - self.trailing]

    @property
    def integrates(self) -> bool:
        return self.base.integrates or (
            self._grouped and (self.mixes_itself or not self.law.discrete)
        )

    def under(self, law: MixingLaw) -> Self:
        return type(self)(self.base.under(law), self._names, self._basis, self._grouped)

    def natural(self, shape: Array) -> Array:
        return np.r_[self.base.natural(self._of_base(shape)), self._basis @ shape[-self.trailing :]]

    def internal(self, values: Array) -> Array:
        own = np.linalg.solve(self._basis, values[-self.trailing :])
        return np.r_[self.base.internal(self._of_base(values)), own]

    def contains(self, small: Kernel) -> Position | None:
        if isinstance(small, InflatedKernel):
            return self.base.contains(small.base) if {*small._names} <= {*self._names} else None
        inner = self.base.contains(small)
        # Without extra zeros their slopes have no meaning, and two edges make a corner.
        regular = self.trailing == 1 and inner == Position.INSIDE
        return None if inner is None else Position.EDGE if regular else Position.IRREGULAR

    def starts(self, between: float, within: float) -> list[Array]:
        starts, unit = self.base.starts(between, within), np.eye(self.trailing)[0]
        # A fifth of the rows; then so many that they take the place of the other variation.
        tight = self.base.starts(between / 10, within / 10)[0]
        return [*(np.r_[each, -1.4 * unit] for each in starts), np.r_[tight, 0.5 * unit]]

    def _zeta(self, rows: Rows, shape: Array) -> tuple[Array, Array]:
        """ζ (T, R), and its columns in the coordinates."""
        columns = np.einsum("jk,jtr->ktr", self._basis, rows.side)
        own = shape[-self.trailing :].reshape(self.trailing, -1)[:, 0]
        return np.tensordot(own, columns, 1), columns

    def _given(
        self, rows: Rows, eta: Array, shape: Array
    ) -> tuple[_InflatedRows, MixingLaw, Array]:
        weight, own = rows.weigh(np.ones(eta.shape)), self._of_base(shape)
        claims, law, mean, k = self.base.by_row(
            replace(rows, weight=weight * (rows.y > 0)), eta, own
        )
        given = _InflatedRows(
            claims, weight * (rows.y == 0), mean, max(k, TINY), *self._zeta(rows, shape)
        )
        return given, law, self.of_law(shape)

    def terms(self, rows: Rows, eta: Array, shape: Array, mesh: Mesh, derivatives: bool) -> Terms:
        if rows.side is None:
            return self.base.terms(rows, eta, self._of_base(shape), mesh, derivatives)
        zeta, columns = self._zeta(rows, shape)
        route = self._of_panel if self._grouped else self._of_rows
        terms = route(rows, eta, shape, mesh, derivatives)
        terms.value = terms.value - rows.total(np.logaddexp(0, zeta))
        if derivatives:
            share, own = special.expit(zeta), slice(-self.trailing, None)
            terms.d_shape[own] -= (columns * rows.weigh(share)).sum(axis=1)
            terms.dd_shape[own, own] -= _gram(columns, rows.weigh(share * (1 - share)))
        return terms

    def _of_rows(
        self, rows: Rows, eta: Array, shape: Array, mesh: Mesh, derivatives: bool
    ) -> Terms:
        """Each row is its own risk, so its level is integrated out first."""
        inner = self.base.terms(rows, eta, self._of_base(shape), mesh, derivatives)
        (zeta, columns), zero = self._zeta(rows, shape), rows.y[0] == 0
        value = np.where(zero, np.logaddexp(zeta[0], inner.value), inner.value)
        if not derivatives:
            return Terms(value)
        extra, size = zero * special.expit(zeta[0] - inner.value), len(inner.d_shape)
        slopes = np.array([*inner.d_eta, *inner.d_shape, *-columns[:, 0]])
        first, second = slopes * (1 - extra), slopes[:, None] * slopes * extra * (1 - extra)
        first[1 + size :] = columns[:, 0] * extra
        second[0, 0] += (1 - extra) * inner.dd_eta[0]
        second[1 : 1 + size, 0] += (1 - extra) * inner.cross[:, 0]
        second[1 : 1 + size, 1 : 1 + size] += (1 - extra) * inner.dd_shape
        return Terms(
            value, first[:1], second[0, :1], None, first[1:], second[1:, 1:], second[1:, :1]
        )

    def _of_panel(
        self, rows: Rows, eta: Array, shape: Array, mesh: Mesh, derivatives: bool
    ) -> Terms:
        given, law, of_law = self._given(rows, eta, shape)
        nodes = law.nodes(given, of_law, mesh, derivatives)
        found, size = integrate(given, nodes, derivatives), len(eta)
        value = found.value + given.claims.constant
        if not derivatives:
            return Terms(value)
        assert found.factors is not None
        # The coordinates of ζ went through the integral as predictors, and now become shapes.
        p = normalise(given.value(nodes.u) + nodes.log_weight)[1]
        in_zeta, mixed = ((each * p).sum(axis=1) for each in (given.in_zeta, given.mixed))
        of_eta, of_zeta = np.split(found.factors, [size], axis=1)
        cross = np.einsum("qkr,qtr->ktr", of_zeta, of_eta) + given.columns * mixed
        own = np.einsum("qkr,qjr->kjr", of_zeta, of_zeta) + _gram(given.columns, in_zeta)
        both = found.cross[:, size:]
        second = np.concatenate(
            [np.hstack([found.dd_shape, both]), np.hstack([both.swapaxes(0, 1), own])]
        )
        return Terms(
            value,
            found.d_eta[:size],
            found.dd_eta[:size],
            None if law.constant else of_eta,
            np.concatenate([found.d_shape, found.d_eta[size:]]),
            second,
            np.concatenate([found.cross[:, :size], cross]),
        )

    def grid(self, rows: Rows, eta: Array, shape: Array, mesh: Mesh) -> tuple[Array, Array]:
        if rows.side is None:
            return self.base.grid(rows, eta, self._of_base(shape), mesh)
        given, law, of_law = self._given(rows, eta, shape)
        level, p = law.posterior(given, of_law, mesh)
        return self.base.level_at(level, self._of_base(shape)), p

    def experience(self, rows: Rows, eta: Array, shape: Array) -> Experience:
        own = self._of_base(shape)
        found = self.base.experience(rows, eta, own)
        if rows.side is None:
            return found | dict(
                zip(("mean", "variance"), self.base.posterior(found, own), strict=True)
            )
        share, mean = special.expit(self._zeta(rows, shape)[0]), np.exp(eta)
        # Given the level, a row is as dispersed as a negative binomial with (k + π)/(1 - π).
        excess = (self.dispersion(mean, shape) + share) * (1 + self.heterogeneity(shape))
        worth = 1 / (1 + excess * mean)
        found |= {
            "volume": rows.total(worth * (1 - share) * mean),
            "signal": rows.total(worth * rows.y),
        }
        moments = centred(*self.grid(rows, eta, shape, self.deep(shape)))
        for power, (name, value) in enumerate(zip(("mean", "variance"), moments, strict=True), 1):
            # All its zeros may be extra, so only its claims can make a risk's moments finite.
            bound = (
                self.moment(power, found["n"], rows.total(mean * (rows.y > 0)), shape)
                if self.mixes_itself
                else 0
            )
            found[name] = np.where(np.isfinite(bound), value, np.inf)
        return found

    def posterior(self, experience: Experience, shape: Array) -> Estimate:
        return Estimate(experience["mean"], experience["variance"])

    def dispersion(self, mean: Values, shape: Array) -> Values:
        return self.base.dispersion(mean, self._of_base(shape))

    def moment(self, power: int, n: Values, s: Values, shape: Array) -> Array:
        return self.base.moment(power, n, s, self._of_base(shape))

    def draw_levels(self, size: int, shape: Array, rng: np.random.Generator) -> Array:
        return self.base.draw_levels(size, self._of_base(shape), rng)


def _gram(columns: Array, weight: Array) -> Array:
    return np.einsum("ktr,jtr->kjr", columns * weight, columns)
