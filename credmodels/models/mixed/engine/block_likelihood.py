"""The log-likelihood of one block at given parameters, and its derivatives in those parameters.

The kernel gives `Terms`: each risk's log-likelihood, with derivatives in its rows' linear
predictors eta and in the shapes. This module supplies by finite differences any derivative in a
shape that the kernel lacks, and applies the chain rule that leads to the parameters ``x``.

``x`` holds the coordinates, the kernel's shapes, the slopes of any `Heterogeneity`, and the
standard deviation of each outer grouping. The package's docstring defines R, T, W, S and P.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from credmodels._cached import cached_property
from credmodels._types import Array
from credmodels.distributions.kernels.base import Kernel
from credmodels.distributions.shapes import bounds
from credmodels.distributions.special import differentiate
from credmodels.distributions.terms import Mesh, Rows, Terms
from credmodels.estimation.fitting.optimiser import Point
from credmodels.models.mixed.engine.blocks import Block
from credmodels.models.mixed.engine.heterogeneity import Heterogeneity, RiskStandardDeviations


@dataclass
class BlockConfig:
    """All that a block needs to know of the model. It holds no rows, so Dask can send it."""

    kernel: Kernel
    mesh: Mesh
    #: The typical number of claims of the risks that weigh most. The likelihood changes with a
    #: shape on a scale of one over its root.
    typical_claims: float
    heterogeneity: Heterogeneity | None = None
    #: The number of outer groupings, nested or crossed.
    n_outer: int = 0


class ShapeDerivative(NamedTuple):
    """A derivative in one shape, with what the chain rule needs to carry it to ``x``."""

    #: The derivative, with the risks on its last axis.
    values: Array
    #: The part of ``x`` that the shape depends on.
    parameters: slice
    #: The derivatives of each risk's shape in those parameters, with one line for each risk.
    jacobian: Array


class _HeterogeneityJacobians(NamedTuple):
    """The derivatives in ``x`` of each risk's ζ, and of its standard deviation ω."""

    zeta: Array  # (R, P)
    omega: Array  # (R, P)
    #: If ζ follows the log of the risk's mean: that log's derivatives in the coordinates.
    mean_row: Array | None  # (R, W)


class BlockLikelihood:
    """One block's log-likelihood at the parameters ``x``.

    ``matrix`` is the design of the block's cells. Call `terms` for each risk's log-likelihood, and
    pass its result to `point` for the block's total or to `scores` for each risk's gradient.

    Attributes
    ----------
    eta
        The rows' linear predictors (T, R), without any outer levels.
    shape
        The kernel's shapes (S,). Under heterogeneity each risk has its own, so it is (S, R).
    shape_positions
        The positions in ``x`` of the kernel's shapes, and then of the outer standard deviations.
        `Terms` has its derivatives in this order.
    """

    def __init__(self, config: BlockConfig, block: Block, matrix: Array, x: Array) -> None:
        self.config = config
        self.block = block
        self.matrix = matrix
        self.x = x
        self.eta = block.eta(matrix, x)

        self.width = matrix.shape[1]
        slopes_start = self.width + len(config.kernel.shapes)
        outer_start = len(x) - config.n_outer
        self.shape = x[self.width : slopes_start]
        self.outer_sds = x[outer_start:]
        self.shape_positions = np.concatenate(
            [np.arange(self.width, slopes_start), np.arange(outer_start, len(x))]
        )
        self._slope_positions = slice(slopes_start, outer_start)
        if config.heterogeneity is not None:
            self._give_each_risk_its_shape(config.heterogeneity)

    def _give_each_risk_its_shape(self, heterogeneity: Heterogeneity) -> None:
        """Set the law's shape to τ(ω), where ``ω = sd·exp(ζ/2)`` is a risk's standard deviation."""
        # A `CollapsedLikelihood` replaces the block, but ζ still depends on the original rows.
        self._original_block = self.block
        self._original_matrix = self.matrix
        self._zeta_columns, self._share_of_mean = heterogeneity.columns(self.block, self.eta)
        zeta = self._zeta_columns @ self.x[self._slope_positions]
        self._risk_sds = RiskStandardDeviations.of(self.x[self.width], zeta)
        tau, self._d_tau, self._dd_tau = self.config.kernel.law.from_sd(self._risk_sds.own)
        self.shape = np.repeat(self.shape[:, None], len(self.block.count), axis=1)
        self.shape[0] = tau

    @property
    def _shape_differs_by_risk(self) -> bool:
        return self.shape.ndim > 1

    def terms(self, order: int, shift: Array | None = None) -> Terms:
        """Return each risk's log-likelihood, with as many derivatives as ``order`` asks for.

        Order 0 gives the value alone. Order 1 adds the first and second derivatives in eta, and
        order 2 those in all the shapes too. A ``shift`` (T or 1, K·R) is added to the eta of K
        copies of the risks, and the result then has K·R risks.
        """
        kernel = self.config.kernel
        if shift is None:
            rows, eta, shape = self.block.rows, self.eta, self.shape
        else:
            rows, eta, shape = self.copies(shift)

        def terms_at(shape: Array) -> Terms:
            terms = kernel.terms(rows, eta, shape, self.config.mesh, order > 0)
            # No shift changes the constant, so it is computed once and repeated for the copies.
            constant = kernel.constant(self.block.rows, shape)
            if constant is not None:
                terms.value = terms.value + np.resize(constant, len(terms.value))
            return terms

        terms = terms_at(shape)
        if order == 2 and len(terms.d_shape) < len(shape):
            _complete_shape_derivatives(self.config, terms, terms_at, shape)
        return terms

    def copies(self, shift: Array) -> tuple[Rows, Array, Array]:
        """Return the rows, shifted eta and shapes of K copies of the risks, laid end to end.

        ``shift`` is (T or 1, K·R).
        """
        n_risks = self.eta.shape[1]
        if shift.shape[1] == n_risks:
            return self.block.rows, self.eta + shift, self.shape
        risks = np.arange(shift.shape[1]) % n_risks
        shape = self.shape[:, risks] if self._shape_differs_by_risk else self.shape
        return self.block.rows.take(risks), self.eta[:, risks] + shift, shape

    def point(self, terms: Terms) -> Point:
        """Sum ``terms`` over the risks, and return the gradient and the Hessian in ``x`` too.

        A risk has ``eta = X·coordinates + offset``. So its gradient in the coordinates is
        ``X'·d_eta``, its Hessian is ``X'·(the Hessian in eta)·X``, and its mixed partials with a
        shape are ``X'·cross``.
        """
        block = self.block
        matrix = self.matrix
        width = self.width
        gradient = np.zeros(len(self.x))
        hessian = np.zeros((len(self.x), len(self.x)))
        gradient[:width] = block.to_cells(terms.d_eta) @ matrix
        hessian[:width, :width] = block.gram(terms.dd_eta, terms.factors, matrix)

        # The shapes that all the risks have in common are themselves entries of x.
        first_common = 1 if self._shape_differs_by_risk else 0
        common = slice(first_common, len(terms.d_shape))
        positions = self.shape_positions[common]
        if len(positions):
            gradient[positions] = terms.d_shape[common] @ block.count
            hessian[np.ix_(positions, positions)] = terms.dd_shape[common, common] @ block.count
            mixed_partials = [block.to_cells(cross) @ matrix for cross in terms.cross[common]]
            hessian[positions, :width] = mixed_partials
            hessian[:width, positions] = hessian[positions, :width].T
        if self._shape_differs_by_risk:
            self._add_heterogeneity(terms, positions, gradient, hessian)
        return Point(terms.value @ block.count, gradient, hessian)

    def scores(self, terms: Terms) -> Array:
        """Return each risk's gradient in ``x`` (R, P)."""
        scores = np.zeros((len(terms.value), len(self.x)))
        scores[:, : self.width] = self.block.by_risk(terms.d_eta[None], self.matrix)
        for d_shape, parameters, jacobian in self.by_shape(terms.d_shape):
            scores[:, parameters] += d_shape[:, None] * jacobian
        return scores

    def by_shape(self, derivatives: Array) -> list[ShapeDerivative]:
        """Pair each of the ``derivatives`` (S, ..., R) with the Jacobian of its shape in ``x``."""
        ones = np.ones((len(self.block.count), 1))
        paired = [
            ShapeDerivative(values, slice(position, position + 1), ones)
            for values, position in zip(derivatives, self.shape_positions, strict=False)
        ]
        if self._shape_differs_by_risk:
            jacobian_of_tau = (self._heterogeneity_jacobians.omega.T * self._d_tau).T
            paired[0] = ShapeDerivative(derivatives[0], slice(None), jacobian_of_tau)
        return paired

    @cached_property
    def _heterogeneity_jacobians(self) -> _HeterogeneityJacobians:
        """The gradients of ζ and of ``ω = sd·exp(ζ/2)``, which is ``ω/2·∇ζ + ratio·∇sd``."""
        d_zeta = np.zeros((len(self.block.count), len(self.x)))
        d_zeta[:, self._slope_positions] = self._zeta_columns
        mean_row = None
        if self._share_of_mean is not None:
            # Here ζ is the elasticity times the log mean, so it moves with the coordinates too.
            mean_row = self._original_block.average(self._share_of_mean, self._original_matrix)
            elasticity = self.x[self._slope_positions]
            d_zeta[:, : self.width] = elasticity * mean_row
        d_omega = d_zeta * (self._risk_sds.own / 2)[:, None]
        d_omega[:, self.width] = self._risk_sds.ratio
        return _HeterogeneityJacobians(d_zeta, d_omega, mean_row)

    def _add_heterogeneity(
        self, terms: Terms, common_positions: Array, gradient: Array, hessian: Array
    ) -> None:
        """Add to ``gradient`` and ``hessian`` what comes through each risk's own shape τ(ω).

        Let ℓ₁ and ℓ₂ be the derivatives of a risk's log-likelihood in ω, and m its mixed partials
        in ω and the parameters that act directly. The risk adds ``ℓ₁·∇ω`` to the gradient, and

            ℓ₂·∇ω ∇ω' + ∇ω m' + m ∇ω' + ℓ₁·∇²ω

        to the Hessian, where ``∇²ω = ratio/2·(∇sd ∇ζ' + ∇ζ ∇sd') + ω/4·∇ζ ∇ζ' + ω/2·∇²ζ``.
        The code builds a matrix ``half`` such that this sum is ``half + half'``.
        """
        d_zeta, d_omega, mean_row = self._heterogeneity_jacobians
        omega, ratio = self._risk_sds
        count = self.block.count
        width = self.width

        first = terms.d_shape[0] * self._d_tau
        second = terms.dd_shape[0, 0] * self._d_tau**2 + terms.d_shape[0] * self._dd_tau
        gradient += (count * first) @ d_omega

        # The first three terms: half of them is ∇ω times (ℓ₂/2·∇ω + m)'.
        partner = d_omega * (second / 2)[:, None]
        partner[:, :width] += self.block.by_risk((terms.cross[0] * self._d_tau)[None], self.matrix)
        partner[:, common_positions] += (terms.dd_shape[0, 1:] * self._d_tau).T
        half = (d_omega.T * count) @ partner

        # The last term, ℓ₁·∇²ω. The position of sd in x is ``width``.
        half += (d_zeta.T * (count * first * omega / 8)) @ d_zeta
        half[width] += (count * first * ratio / 2) @ d_zeta
        if mean_row is not None and self._share_of_mean is not None:
            # ∇²ζ is zero for a formula, but not for ζ = elasticity·log Σ exp(eta).
            weight = first * omega / 2
            elasticity = self.x[self._slope_positions]
            scatter = self._original_block.scatter(
                weight, self._share_of_mean, mean_row, self._original_matrix
            )
            half[self._slope_positions, :width] += (count * weight) @ mean_row
            half[:width, :width] += elasticity * scatter / 2
        hessian += half + half.T

    def collapsed(self) -> BlockLikelihood:
        """Return the same risks with one row each if that saves work, and otherwise this object."""
        if len(self.eta) == 1:
            return self
        single_rows = self.config.kernel.collapse(self.block.rows, self.eta)
        if single_rows is None:
            return self
        rows, eta, share = single_rows
        return CollapsedLikelihood(self, rows, eta, share)


class CollapsedLikelihood(BlockLikelihood):
    """Risks of one row each, whose log-likelihood moves under a shift as the real risks' does.

    The two log-likelihoods differ by an amount that no shift changes. The one row's eta is
    ``sign·log Σ w·exp(sign·eta)`` over the real rows, but for a constant, and ``share`` (T, R)
    holds its derivatives in the real rows' eta.
    """

    def __init__(self, original: BlockLikelihood, rows: Rows, eta: Array, share: Array) -> None:
        # The parameters and the shapes are the original's.
        vars(self).update(vars(original))
        self._original = original
        self._share_of_eta = share
        self.eta = eta
        # Each risk is a cell of its own, whose design row is computed only if it is needed.
        cells = np.arange(eta.size)
        self.block = replace(original.block, rows=rows, local=cells[None], cells=cells)
        del self.matrix

    @cached_property
    def matrix(self) -> Array:  # type: ignore[override]
        """The derivatives (R, W) of each risk's one eta in the coordinates."""
        return self._original.block.average(self._share_of_eta, self._original.matrix)

    def point(self, terms: Terms) -> Point:
        """Add the curvature of the one row's eta, which is not linear in the coordinates."""
        point = super().point(terms)
        weight = self.config.kernel.sign * terms.d_eta[0]
        point.hessian[: self.width, : self.width] += self._original.block.scatter(
            weight, self._share_of_eta, self.matrix, self._original.matrix
        )
        return point


def _complete_shape_derivatives(
    config: BlockConfig, terms: Terms, terms_at: Callable[[Array], Terms], shape: Array
) -> None:
    """Add to ``terms``, by finite differences, the derivatives in the shapes that it lacks.

    The kernel knows the derivatives in its first shapes and in its last ``kernel.trailing`` ones.
    The shapes between those are unknown. ``terms_at`` evaluates the kernel at other shapes.
    """
    kernel = config.kernel
    n_shapes = len(shape)
    n_known = len(terms.d_shape)
    n_leading = n_known - kernel.trailing
    unknown = slice(n_leading, n_shapes - kernel.trailing)

    def stack(terms: Terms) -> Array:
        """Stack the value (1, R), its slopes in eta (T, R), and its slopes in the known shapes."""
        # A step away the kernel may know more slopes, which must be left out.
        leading = terms.d_shape[:n_leading]
        trailing = terms.d_shape[len(terms.d_shape) - kernel.trailing :]
        return np.vstack([terms.value, terms.d_eta, *leading, *trailing])

    def stack_at(unknown_shapes: Array) -> Array:
        moved = np.concatenate([shape[: unknown.start], unknown_shapes, shape[unknown.stop :]])
        return stack(terms_at(moved))

    # The best step for a second difference is the fourth root of the rounding error, and that
    # error grows with the claims.
    claims = config.typical_claims
    steps = 1e-4 * claims**0.25 * (np.abs(shape[unknown]) + claims**-0.5)
    lower, upper = bounds(kernel.shapes)
    if shape.ndim > 1:
        # Under heterogeneity the bound is on the typical risk, and a risk's own shape may pass it.
        upper[0] = np.inf
    first, second = differentiate(
        stack_at, shape[unknown], steps, lower[unknown], upper[unknown], value=stack(terms)
    )
    of_value, of_d_eta, of_d_known = np.split(first, [1, 1 + len(terms.d_eta)], axis=1)

    # Assemble the derivatives with the known shapes first and the unknown ones last.
    d_shape = np.array([*terms.d_shape, *of_value[:, 0]])
    cross = np.array([*terms.cross, *of_d_eta])
    dd_shape = np.empty((n_shapes, n_shapes, len(terms.value)))
    dd_shape[:n_known, :n_known] = terms.dd_shape
    dd_shape[n_known:, n_known:] = second[:, :, 0]
    dd_shape[n_known:, :n_known] = of_d_known
    dd_shape[:n_known, n_known:] = of_d_known.swapaxes(0, 1)

    # Put them back in the kernel's order: leading, unknown, trailing.
    order = [*range(n_leading), *range(n_known, n_shapes), *range(n_leading, n_known)]
    terms.d_shape = d_shape[order]
    terms.dd_shape = dd_shape[order][:, order]
    terms.cross = cross[order]


def with_outer_sds(terms: Terms, eta_slopes: Array, sign: int) -> Terms:
    """Return ``terms`` with the standard deviations of the L outer groupings as further shapes.

    Each grouping adds ``sign·(σz - σ²/2)`` to eta. ``eta_slopes`` (L, T or 1, R) holds the first
    derivatives of that in σ, ``sign·(z - σ)``, and the second derivative is ``-sign``.
    """
    n_kernel_shapes = len(terms.cross)
    d_sds = (terms.d_eta * eta_slopes).sum(axis=1)
    d_shape = np.array([*terms.d_shape, *d_sds])
    cross_of_sds = [times_hessian(terms, slopes) for slopes in eta_slopes]
    cross = np.array([*terms.cross, *cross_of_sds])

    n_shapes = len(cross)
    kernel_shapes = slice(n_kernel_shapes)
    sds = slice(n_kernel_shapes, n_shapes)
    dd_shape = np.empty((n_shapes, n_shapes, len(terms.value)))
    dd_shape[kernel_shapes, kernel_shapes] = terms.dd_shape
    dd_shape[:, sds] = (cross[:, None] * eta_slopes).sum(axis=2)
    dd_shape[sds, kernel_shapes] = dd_shape[kernel_shapes, sds].swapaxes(0, 1)
    diagonal = np.arange(n_kernel_shapes, n_shapes)
    dd_shape[diagonal, diagonal] -= sign * terms.d_eta.sum(axis=0)
    return replace(terms, d_shape=d_shape, dd_shape=dd_shape, cross=cross)


def times_hessian(terms: Terms, direction: Array) -> Array:
    """Multiply each risk's Hessian in eta, ``diag(dd_eta) + factors'factors``, by ``direction``.

    The result (T, R) says how the slopes in eta change as eta moves in that direction.
    """
    product = terms.dd_eta * direction
    if terms.factors is None:
        return product
    projections = (terms.factors * direction).sum(axis=1)  # (J, R)
    return product + np.einsum("jtr,jr->tr", terms.factors, projections)
