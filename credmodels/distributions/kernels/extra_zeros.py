"""The kernel for zero-inflated claim counts.

Each row is an *extra zero* with the probability ``π = expit(ζ)``, where ζ is a linear predictor of
its own. Otherwise the row follows a base count kernel. If l is the row's log-likelihood under that
kernel, its log-likelihood here is

    l                     - log(1 + exp(ζ))    if it has claims,                           (1)
    log(exp(ζ) + exp(l))  - log(1 + exp(ζ))    if it has none.                             (2)

A row without claims is an extra zero with the posterior probability ``w = expit(ζ - l)``. In
(l, ζ), the first term of (2) has

    the gradient (1 - w, w)    and    the Hessian w·(1 - w)·[[1, -1], [-1, 1]].            (3)

With groups, l is given the risk's Θ, which is then integrated out of the product over the rows.
Without groups every row is its own risk, so Θ is integrated out of l first.

The optimiser works on K *coordinates* of ζ. The coefficients of ζ are ``basis @ coordinates``.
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
from credmodels.distributions.shapes import LARGEST_LOGIT, Position, Shape
from credmodels.distributions.special import TINY, centred, normalise
from credmodels.distributions.terms import Mesh, Rows, Terms

#: What an estimate on a bound means.
_NO_EXTRA_ZEROS = (
    "the data show no zeros beyond those of the count model, so the fit is that model's"
)
_EXTREME_CLASS = "the extra zeros are all but absent, or certain, in some class"


class InflatedKernel(PoissonKernel):
    """A base count kernel with extra zeros. The coordinates of ζ follow the base's shapes.

    Only the likelihood and the posterior know of the extra zeros, through ``rows.side``, which is
    the design of ζ. Every other method describes a row that is not an extra zero, so the caller
    multiplies the kernel's premium by ``1 - π``.
    """

    sufficient = False

    def __init__(self, base: PoissonKernel, names: list[str], basis: Array, grouped: bool) -> None:
        super().__init__(base.law)
        self.base = base
        self._names = names
        self._basis = basis
        self._grouped = grouped
        self.row_shapes = (*base.row_shapes, *_inflation_shapes(names))
        self.trailing = len(names)
        self.mixes_itself = base.mixes_itself
        self.remedy = base.remedy
        self.wider = base.wider

    # The shape parameters.

    def _of_base(self, shape: Array) -> Array:
        """Return the base kernel's part of ``shape``."""
        return shape[: len(shape) - self.trailing]

    def natural(self, shape: Array) -> Array:
        coefficients = self._basis @ shape[-self.trailing :]
        return np.concatenate([self.base.natural(self._of_base(shape)), coefficients])

    def internal(self, values: Array) -> Array:
        coordinates = np.linalg.solve(self._basis, values[-self.trailing :])
        return np.concatenate([self.base.internal(self._of_base(values)), coordinates])

    def starts(self, between: float, within: float) -> list[Array]:
        """Return the base's starts with some extra zeros, and one start with many."""
        first_coordinate = np.eye(self.trailing)[0]
        # At ζ = -1.4, a fifth of the rows are extra zeros.
        starts = [
            np.concatenate([base_start, -1.4 * first_coordinate])
            for base_start in self.base.starts(between, within)
        ]
        # At ζ = 0.5, there are so many that they take the place of the other variation.
        narrow_start = self.base.starts(between / 10, within / 10)[0]
        starts.append(np.concatenate([narrow_start, 0.5 * first_coordinate]))
        return starts

    def _zeta(self, rows: Rows, shape: Array) -> tuple[Array, Array]:
        """Return ζ (T, R), and its design (K, T, R) in the coordinates."""
        design = np.einsum("jk,jtr->ktr", self._basis, rows.side)
        # If ``shape`` has a column for each risk, all the columns hold the same coordinates.
        coordinates = shape[-self.trailing :].reshape(self.trailing, -1)[:, 0]
        return np.tensordot(coordinates, design, 1), design

    # Related kernels.

    def under(self, law: MixingLaw) -> Self:
        return type(self)(self.base.under(law), self._names, self._basis, self._grouped)

    def contains(self, small: Kernel) -> Position | None:
        if isinstance(small, InflatedKernel):
            if set(small._names) <= set(self._names):
                return self.base.contains(small.base)
            return None

        base_position = self.base.contains(small)
        if base_position is None:
            return None
        # A model without extra zeros lies at the edge π = 0. That edge is irregular if ζ has
        # slopes, which have no meaning there, or if it meets an edge of the base in a corner.
        if self.trailing == 1 and base_position == Position.INSIDE:
            return Position.EDGE
        return Position.IRREGULAR

    # The likelihood.

    @property
    def integrates(self) -> bool:
        if self.base.integrates:
            return True
        has_continuous_levels = self.mixes_itself or not self.law.discrete
        return self._grouped and has_continuous_levels

    def terms(self, rows: Rows, eta: Array, shape: Array, mesh: Mesh, derivatives: bool) -> Terms:
        """Return each risk's log-likelihood, from (1) and (2)."""
        if rows.side is None:
            return self.base.terms(rows, eta, self._of_base(shape), mesh, derivatives)

        if self._grouped:
            terms = self._first_terms_with_groups(rows, eta, shape, mesh, derivatives)
        else:
            terms = self._first_terms_without_groups(rows, eta, shape, mesh, derivatives)

        # Every row also has -log(1 + exp(ζ)), whose derivatives in ζ are -π and -π·(1 - π).
        zeta, design = self._zeta(rows, shape)
        terms.value = terms.value - rows.total(np.logaddexp(0, zeta))
        if derivatives:
            pi = special.expit(zeta)
            of_zeta = slice(-self.trailing, None)
            terms.d_shape[of_zeta] -= (design * rows.weigh(pi)).sum(axis=1)
            terms.dd_shape[of_zeta, of_zeta] -= _gram(design, rows.weigh(pi * (1 - pi)))
        return terms

    def _first_terms_without_groups(
        self, rows: Rows, eta: Array, shape: Array, mesh: Mesh, derivatives: bool
    ) -> Terms:
        """Return the first term of (1) or (2), for risks of one row. The base integrates Θ out."""
        base = self.base.terms(rows, eta, self._of_base(shape), mesh, derivatives)  # l
        zeta, design = self._zeta(rows, shape)
        zeta = zeta[0]  # (R,)
        design = design[:, 0]  # (K, R)
        claim_free = rows.y[0] == 0
        value = np.where(claim_free, np.logaddexp(zeta, base.value), base.value)
        if not derivatives:
            return Terms(value)

        # The derivatives are stacked in the order: eta, the base's shapes, the coordinates of ζ.
        of_base = slice(1, 1 + len(base.d_shape))
        of_zeta = slice(of_base.stop, None)
        # With w = 0 in a row that has claims, (3) serves for (1) too.
        w = np.where(claim_free, special.expit(zeta - base.value), 0.0)
        difference_slopes = np.array([*base.d_eta, *base.d_shape, *-design])  # Those of l - ζ.

        # The gradient is (1 - w)·∇l + w·∇ζ.
        gradient = difference_slopes * (1 - w)
        gradient[of_zeta] = design * w

        # The Hessian is w·(1 - w)·∇(l - ζ)·∇(l - ζ)ᵀ + (1 - w)·∇²l. Its first row is not read.
        hessian = difference_slopes[:, None] * difference_slopes * w * (1 - w)
        hessian[0, 0] += (1 - w) * base.dd_eta[0]
        hessian[of_base, 0] += (1 - w) * base.cross[:, 0]
        hessian[of_base, of_base] += (1 - w) * base.dd_shape
        return Terms(
            value=value,
            d_eta=gradient[:1],
            dd_eta=hessian[0, :1],
            d_shape=gradient[1:],
            dd_shape=hessian[1:, 1:],
            cross=hessian[1:, :1],
        )

    def _first_terms_with_groups(
        self, rows: Rows, eta: Array, shape: Array, mesh: Mesh, derivatives: bool
    ) -> Terms:
        """Sum the first terms of (1) and (2) over each risk's rows, and integrate Θ out."""
        conditional, law = self._conditional_and_law(rows, eta, shape)
        nodes = law.nodes(conditional, self.of_law(shape), mesh, derivatives)
        integral = integrate(conditional, nodes, derivatives)
        value = integral.value + conditional.with_claims.constant
        if not derivatives:
            return Terms(value)

        # The coordinates of ζ went through the integral as K more predictors, after the T etas.
        # Here they become shapes, after the law's.
        of_eta = slice(None, len(eta))
        of_zeta = slice(len(eta), None)
        assert integral.factors is not None
        eta_factors = integral.factors[:, of_eta]  # (Q, T, R)
        zeta_factors = integral.factors[:, of_zeta]  # (Q, K, R)

        # A second derivative of the integral is the posterior covariance of two slopes, which the
        # factors give, plus the posterior mean of the second derivative given Θ (Louis 1982).
        # `integrate` has left those second derivatives, and the values, in the conditional.
        _, probabilities = normalise(conditional.at_nodes + nodes.log_weight)
        mean_dd_zeta = (conditional.dd_zeta * probabilities).sum(axis=1)
        mean_d_zeta_eta = (conditional.d_zeta_eta * probabilities).sum(axis=1)
        zeta_by_eta = np.einsum("qkr,qtr->ktr", zeta_factors, eta_factors)
        zeta_by_eta = zeta_by_eta + conditional.design * mean_d_zeta_eta
        zeta_by_zeta = np.einsum("qkr,qjr->kjr", zeta_factors, zeta_factors)
        zeta_by_zeta = zeta_by_zeta + _gram(conditional.design, mean_dd_zeta)

        law_by_zeta = integral.cross[:, of_zeta]
        law_rows = np.concatenate([integral.dd_shape, law_by_zeta], axis=1)
        zeta_rows = np.concatenate([law_by_zeta.swapaxes(0, 1), zeta_by_zeta], axis=1)
        return Terms(
            value=value,
            d_eta=integral.d_eta[of_eta],
            dd_eta=integral.dd_eta[of_eta],
            factors=None if law.constant else eta_factors,
            d_shape=np.concatenate([integral.d_shape, integral.d_eta[of_zeta]]),
            dd_shape=np.concatenate([law_rows, zeta_rows]),
            cross=np.concatenate([integral.cross[:, of_eta], zeta_by_eta]),
        )

    def _conditional_and_law(
        self, rows: Rows, eta: Array, shape: Array
    ) -> tuple[_InflatedRows, MixingLaw]:
        """Return the rows' log-likelihood as a function of ``log Θ``, and the law of that Θ."""
        weight = rows.weigh(np.ones(eta.shape))
        rows_with_claims = replace(rows, weight=np.where(rows.y > 0, weight, 0.0))
        base = self.base.rows_given_theta(rows_with_claims, eta, self._of_base(shape))
        all_rows = self.base.rows_given_theta(rows, eta, self._of_base(shape))
        zeta, design = self._zeta(rows, shape)
        conditional = _InflatedRows(
            with_claims=base.likelihood,
            none_extra=all_rows.likelihood,
            zero_weight=np.where(rows.y == 0, weight, 0.0),
            mean=base.mean,
            k=max(base.k, TINY),
            zeta=zeta,
            design=design,
        )
        return conditional, base.law

    # The premium.

    def grid(self, rows: Rows, eta: Array, shape: Array, mesh: Mesh) -> tuple[Array, Array]:
        base_shape = self._of_base(shape)
        if rows.side is None:
            return self.base.grid(rows, eta, base_shape, mesh)
        conditional, law = self._conditional_and_law(rows, eta, shape)
        theta, probabilities = law.posterior(conditional, self.of_law(shape), mesh)
        return self.base.level_at(theta, base_shape), probabilities

    def experience(self, rows: Rows, eta: Array, shape: Array) -> Experience:
        """Return the base's sums, Bühlmann's statistics, and the posterior mean and variance."""
        base_shape = self._of_base(shape)
        experience = self.base.experience(rows, eta, base_shape)
        if rows.side is None:
            experience["mean"], experience["variance"] = self.base.posterior(experience, base_shape)
            return experience

        # Given the level, a row is as dispersed as a negative binomial with (k + π)/(1 - π), and
        # has the a-priori mean (1 - π)·m. So Bühlmann's rule discounts it by 1 + (k + π)·E[Θ²]·m.
        zeta, _ = self._zeta(rows, shape)
        pi = special.expit(zeta)
        scale = np.exp(eta)
        excess = (self.dispersion(scale, shape) + pi) * (1 + self.heterogeneity(shape))
        discount = 1 / (1 + excess * scale)
        experience["volume"] = rows.total(discount * (1 - pi) * scale)
        experience["signal"] = rows.total(discount * rows.y)

        levels, probabilities = self.grid(rows, eta, shape, self.second_moment_mesh(shape))
        mean, variance = centred(levels, probabilities)
        if self.mixes_itself:
            # The level's moments may be infinite, which no grid shows. All of a risk's zeros may
            # be extra ones, so only its rows with claims can make them finite.
            n = experience["n"]
            s = rows.total(np.where(rows.y > 0, scale, 0.0))
            mean = np.where(np.isfinite(self.moment(1, n, s, shape)), mean, np.inf)
            variance = np.where(np.isfinite(self.moment(2, n, s, shape)), variance, np.inf)
        experience["mean"] = mean
        experience["variance"] = variance
        return experience

    def posterior(self, experience: Experience, shape: Array) -> Estimate:
        """Return the posterior mean and variance that `experience` kept."""
        return Estimate(experience["mean"], experience["variance"])

    # What the base kernel answers.

    def dispersion(self, mean: Values, shape: Array) -> Values:
        return self.base.dispersion(mean, self._of_base(shape))

    def moment(self, power: int, n: Values, s: Values, shape: Array) -> Array:
        return self.base.moment(power, n, s, self._of_base(shape))

    def draw_levels(self, size: int, shape: Array, rng: np.random.Generator) -> Array:
        return self.base.draw_levels(size, self._of_base(shape), rng)


@dataclass
class _InflatedRows:
    """The sum of the first terms of (1) and (2) over each risk's rows, in ``u = log Θ``.

    Its predictors are the T etas, and then the K coordinates of ζ.
    """

    #: The log-likelihood of the rows that have claims.
    with_claims: NegativeBinomialRows
    #: The log-likelihood of all the rows, if none of their zeros is extra.
    none_extra: NegativeBinomialRows
    #: The weights (T, R) of the rows without claims. The other rows have zero here.
    zero_weight: Array
    #: Such a row has ``l = -log(1 + k·mean·Θ)/k``, where ``mean`` is (T, R).
    mean: Array
    k: float
    #: ζ (T, R), and its design (K, T, R) in the coordinates.
    zeta: Array
    design: Array

    def __post_init__(self) -> None:
        # The search for the mode starts from the actual and the expected claims.
        expected_in_zeros = self.zero_weight * self.mean * special.expit(-self.zeta)
        self.n = self.with_claims.n
        self.s = self.with_claims.s + expected_in_zeros.sum(axis=0)
        # exp(ζ) (T, 1, R). Within these bounds it neither overflows nor vanishes.
        self._odds = np.exp(self.zeta.clip(-700, 700))[:, None]

    @property
    def brackets(self) -> list[NegativeBinomialRows]:
        """The same rows if none of their zeros is extra, and if all are.

        The integrand may have two modes. Every mode lies between the modes of these two cases.
        """
        return [self.none_extra, self.with_claims]

    def value(self, u: Array) -> Array:
        p_zero = self._p_zero(self.mean[:, None] * np.exp(u))
        return self.with_claims.value(u) + self._sum_over_zeros(np.log(self._odds + p_zero))

    def _p_zero(self, mean: Array) -> Array:
        """Return exp(l) (T, Q, R) for a row without claims, given its mean at each node."""
        return np.exp(np.log1p(self.k * mean) / -self.k)

    def _sum_over_zeros(self, values: Array) -> Array:
        """Sum ``values`` (T, Q, R) over each risk's rows without claims."""
        return np.einsum("tqr,tr->qr", values, self.zero_weight)

    def local(self, u: Array) -> Local:
        """Return the log-likelihood and its derivatives at the nodes ``u`` (Q, R).

        `Local` has no place for two of them, which are left in ``dd_zeta`` and ``d_zeta_eta``
        (T, Q, R): each row's second derivative in ζ, and its mixed one in ζ and eta. The
        log-likelihood is left in ``at_nodes``.
        """
        with_claims = self.with_claims.local(u)
        weight = self.zero_weight[:, None]

        # l for a row without claims. In eta, as in u, its curvature is l_slope·damping.
        mean = self.mean[:, None] * np.exp(u)
        p_zero = self._p_zero(mean)
        damping = 1 / (1 + self.k * mean)
        l_slope = -mean * damping
        either_zero = self._odds + p_zero
        self.at_nodes = with_claims.value + self._sum_over_zeros(np.log(either_zero))

        # The derivatives (3), taken on from l to eta.
        w = self._odds / either_zero
        one_minus_w = p_zero / either_zero
        self.dd_zeta = weight * w * one_minus_w
        self.d_zeta_eta = -self.dd_zeta * l_slope
        slope = weight * one_minus_w * l_slope
        curvature = slope * damping - self.d_zeta_eta * l_slope

        # The derivatives (K, Q, R) in the coordinates of ζ, and in those and u.
        d_coordinates = np.einsum("ktr,tqr->kqr", self.design, weight * w)
        d_coordinates_u = np.einsum("ktr,tqr->kqr", self.design, self.d_zeta_eta)
        return Local(
            value=self.at_nodes,
            du=with_claims.du + slope.sum(axis=0),
            duu=with_claims.duu + curvature.sum(axis=0),
            d_eta=np.concatenate([with_claims.d_eta + slope, d_coordinates]),
            d_eta_u=np.concatenate([with_claims.d_eta_u + curvature, d_coordinates_u]),
            dd_eta=np.concatenate([with_claims.dd_eta + curvature, np.zeros_like(d_coordinates)]),
        )


def _inflation_shapes(names: list[str]) -> list[Shape]:
    """Return a shape for each term of ζ. The first at its lower bound means no extra zeros."""
    return [
        Shape(
            f"inflation[{name}]",
            -LARGEST_LOGIT,
            LARGEST_LOGIT,
            at_lower=_NO_EXTRA_ZEROS if position == 0 else _EXTREME_CLASS,
            at_upper=_EXTREME_CLASS,
            span=(-np.inf, np.inf),
        )
        for position, name in enumerate(names)
    ]


def _gram(design: Array, weight: Array) -> Array:
    """Return each risk's ``Σ weight·x·xᵀ`` (K, K, R), over the rows x of a design (K, T, R)."""
    return np.einsum("ktr,jtr->kjr", design * weight, design)
