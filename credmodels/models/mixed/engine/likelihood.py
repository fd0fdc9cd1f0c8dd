"""A mixed model's log-likelihood and its derivatives, for the whole portfolio.

Without outer groupings the log-likelihood is a sum over the blocks. With them, the blocks go to a
`NestedIntegral` or a `CrossedIntegral`.

A *tied* law has one shape, which follows from the portfolio's mean and so is not a parameter. The
optimiser's ``x`` lacks that shape, but the blocks need it. `Likelihood.untied` inserts it, and the
chain rule carries the derivatives back to ``x``.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import numpy as np

from credmodels._types import Array
from credmodels.data.formula.basis import Basis
from credmodels.data.portfolio import Portfolio
from credmodels.distributions.kernels.base import Kernel
from credmodels.distributions.shapes import Shape
from credmodels.distributions.special import differentiate
from credmodels.distributions.terms import EXACT, Mesh
from credmodels.errors import DataError
from credmodels.estimation.fitting.objective import Objective
from credmodels.estimation.fitting.optimiser import Point, invert_information
from credmodels.estimation.inference.covariance import sandwich
from credmodels.models.mixed.engine.block_likelihood import BlockConfig, BlockLikelihood
from credmodels.models.mixed.engine.blocks import Block, Panel, PanelWithEffects
from credmodels.models.mixed.engine.crossed import CrossedIntegral
from credmodels.models.mixed.engine.heterogeneity import Heterogeneity
from credmodels.models.mixed.engine.nested import NestedIntegral

#: The draws of the crossed levels in a robust covariance. They estimate only a small part of it.
_N_DRAWS = 16
#: The share of a draw by which the levels move, in a finite difference of the scores. It is small
#: enough for the scores to be linear, and large beside the error of their numerical derivatives.
_DRAW_STEP = 0.01


@dataclass
class Likelihood(Objective):
    """The log-likelihood ``Σ log ∫ Π f(y | eta, Θ) dG(Θ)`` over the risks, as a function of ``x``.

    The subclass `MixedObjective` adds the search for its maximum.
    """

    kernel: Kernel
    panel: Panel
    #: The average row of the design, in the basis. It is empty unless the law is tied.
    centre: Array
    #: The typical number of claims of the risks that weigh most.
    typical_claims: float
    #: The shapes after the kernel's: the heterogeneity's slopes, then one for each outer grouping.
    further: tuple[Shape, ...] = ()
    #: How the variance between risks depends on their class, if it does.
    variation: Heterogeneity | None = None
    #: The integral over the outer groupings' levels, if there are any.
    outer: NestedIntegral | CrossedIntegral | None = None
    mesh: Mesh = EXACT
    #: A function that makes the panel of a fair sample of the risks.
    sample: Callable[[], Panel] | None = None
    #: The share of the rows in each level of the shrunk terms. It is empty unless the law is tied.
    level_shares: Array = field(default_factory=lambda: np.zeros(0))
    #: What those levels' effects add to the average linear predictor.
    average_effect: float = 0.0

    def __post_init__(self) -> None:
        kernel_shapes = _kernel_shapes(self.kernel, self.variation)
        self.basis = self.panel.basis
        self.shapes = kernel_shapes + self.further
        self.n_outer = 0 if self.outer is None else self.outer.n_groupings
        self.config = BlockConfig(
            self.kernel, self.mesh, self.typical_claims, self.variation, self.n_outer
        )
        # These are the positions in ``shapes`` of its three parts.
        outer_start = len(self.shapes) - self.n_outer
        self._kernel_part = slice(len(kernel_shapes))
        self._slope_part = slice(len(kernel_shapes), outer_start)
        self._outer_part = slice(outer_start, None)

    @classmethod
    def of(
        cls,
        kernel: Kernel,
        rows: Portfolio,
        basis: Basis,
        further: tuple[Shape, ...] = (),
        variation: Heterogeneity | None = None,
        laplace: bool = False,
    ) -> Self:
        """Build the likelihood of a portfolio in memory.

        With ``laplace``, even nested groupings are integrated by Laplace's method.
        """
        outer: NestedIntegral | CrossedIntegral | None = None
        extra: dict[str, Array] = {}
        if rows.outer:
            if rows.crossed or laplace:
                outer = CrossedIntegral.of(rows)
            else:
                outer = NestedIntegral.of(rows)
            extra.update(outer.extra(rows))
        if variation is not None:
            extra.update(variation.extra(rows))
        panel = Panel(rows, kernel, basis, extra)
        return cls.on(kernel, panel, further, variation, outer)

    @classmethod
    def on(
        cls,
        kernel: Kernel,
        panel: Panel,
        further: tuple[Shape, ...],
        variation: Heterogeneity | None,
        outer: NestedIntegral | CrossedIntegral | None = None,
    ) -> Self:
        """Build the likelihood on a panel that already exists, which may be a remote one."""
        centre = _average_design_row(panel) if kernel.law.tie else np.zeros(0)
        return cls(kernel, panel, centre, _typical_claims(kernel, panel), further, variation, outer)

    def with_effects(self, effects: Array) -> Self:
        """Return the likelihood in which the shrunk terms' levels have these effects."""
        panel = PanelWithEffects(self.panel, effects)
        if not self.kernel.law.tie:
            return replace(self, panel=panel, sample=None)
        if not self.level_shares.size:
            self.level_shares = _level_shares(self.panel, len(effects))
        average_effect = float(self.level_shares @ effects)
        return replace(self, panel=panel, sample=None, average_effect=average_effect)

    def __call__(self, x: Array, derivatives: bool) -> Point:
        """Return the log-likelihood and, if they are asked for, its gradient and its Hessian."""
        if derivatives and self.mesh.nodes:
            return self._point_on_fixed_nodes(x)

        untied = self.untied(x)
        if isinstance(self.outer, CrossedIntegral):
            point = self.outer(self.block_likelihoods, untied, derivatives)
        elif isinstance(self.outer, NestedIntegral):
            point = self.outer(self.block_likelihoods(untied), derivatives)
        else:
            block_point = partial(_block_point, self.config, untied, derivatives)
            point = Point(*self.panel.total(block_point))

        if not self.kernel.law.tie or point.gradient.size == 0:
            return point
        jacobian, tie_hessian = self._tie_derivatives(x)
        d_tied_shape = point.gradient[self.width]
        hessian = jacobian.T @ point.hessian @ jacobian + d_tied_shape * tie_hessian
        return Point(point.value, point.gradient @ jacobian, hessian)

    def block_likelihoods(self, x: Array) -> list[BlockLikelihood]:
        """Return every block's likelihood at ``x``, which must already be `untied`."""
        return list(self.panel.map(partial(BlockLikelihood, self.config, x=x)))

    def _point_on_fixed_nodes(self, x: Array) -> Point:
        """Return the value and the derivatives when the user has fixed the number of nodes.

        The kernels give the derivatives of the exact integral, and a sum over a few nodes is not
        that integral. So its gradient comes from finite differences. The Hessian is the exact
        integral's, which steers the search and gives the standard errors.
        """

        def value_at(x: Array) -> float:
            return self(x, False).value

        problem = self.problem()
        value = value_at(x)
        # A held parameter may have equal bounds, between which no difference could be taken.
        lower = np.where(problem.held, -np.inf, problem.lower)
        upper = np.where(problem.held, np.inf, problem.upper)
        gradient, _ = differentiate(value_at, x, 1e-4, lower, upper, value=value, mixed=False)
        exact = replace(self, mesh=EXACT)
        return Point(value, gradient, exact(x, True).hessian)

    def contributions(self, x: Array, derivatives: bool) -> tuple[Array, Array]:
        """Return the log-likelihoods, or else the scores, of the data's independent parts.

        The parts are the outermost groups or, without outer groupings, the distinct risks. The
        second array gives the position among them of each outermost group or risk.
        """
        if isinstance(self.outer, CrossedIntegral):
            raise DataError(
                "Crossed groups tie all the rows together, so the likelihood has no independent "
                "parts. Use loglike and score, which are those of the whole portfolio."
            )
        untied = self.untied(x)
        if self.outer is not None:
            contributions = self.outer.contributions(self.block_likelihoods(untied), derivatives)
            positions = np.arange(len(contributions))
        else:
            of_block = partial(_block_contributions, self.config, untied, derivatives)
            contributions = np.concatenate(list(self.panel.map(of_block)))
            positions = self.panel.slot
        if derivatives:
            contributions = self.in_tied(contributions, x)
        return contributions, positions

    def robust_covariance(
        self, bread: Array, x: Array, rows: Portfolio, clusters: Array | None
    ) -> Array:
        """Return the sandwich covariance of ``x``, which crossed groupings change as follows.

        Given the outer levels z, the innermost risks are independent. Let θ be the parameters other
        than the outer σ, S the derivatives of the mode of z in θ, and ψ a risk's score along that
        path. To first order the score in θ is ``Σψ - S'z``, and so it has the variance

            V = Σ ψψ' + S'S.

        The first term is measured on the risks or their clusters. The second trusts the model, in
        which the z are independent with variance one. With B the ``bread``, and C the inverse
        information when the σ are held, the covariance is

            C·V·C + (B - C).

        ``B - C`` is what estimating the σ adds under the model. Every term is positive
        semi-definite, and if the model is true then V estimates ``C⁻¹`` and the sum estimates B.
        """
        integral = self.outer
        if not isinstance(integral, CrossedIntegral):
            return super().robust_covariance(bread, x, rows, clusters)
        if clusters is not None:
            # The clusters are given for the outermost groups.
            clusters = clusters[rows.risks.parents(rows.groupings[0])]

        # A σ on its boundary is held already, and has zeros in the bread.
        sds = slice(-self.n_outer, None)
        sds_covariance = bread[sds, sds]
        sds_precision, _ = invert_information(sds_covariance, sds_covariance.diagonal() == 0)
        from_sds = bread[:, sds] @ sds_precision @ bread[sds]
        held_bread = bread - from_sds

        likelihoods = self.block_likelihoods(self.untied(x))
        at_mode = integral.find_mode(likelihoods)
        mode_slopes = integral.mode_slopes(likelihoods, at_mode)
        influence_of_levels = self.in_tied(mode_slopes, x) @ held_bread
        from_levels = influence_of_levels.T @ influence_of_levels

        def scores_at(z: Array) -> Array:
            return self.in_tied(integral.scores_given_z(likelihoods, z, mode_slopes), x)

        scores = scores_at(at_mode.z)
        from_risks = sandwich(held_bread, scores, self.panel.slot, rows, clusters)
        # The mode is fitted to the same rows, so the ψ there are too small, most of all in small
        # groups. What they lack is their variance under the posterior of z.
        for deviation in at_mode.deviations(_N_DRAWS):
            change = (scores_at(at_mode.z + _DRAW_STEP * deviation) - scores) / _DRAW_STEP
            from_risks += sandwich(held_bread, change, self.panel.slot, rows, clusters) / _N_DRAWS
        return from_risks + from_levels + from_sds

    def outer_scores(self, x: Array) -> Array:
        """Return ``Σ score·score'`` over the risks (P, P), the middle of a sandwich covariance."""
        scores_of_block = partial(_block_contributions, self.config, self.untied(x), True)

        def outer_products(block: Block, matrix: Array) -> list[Array]:
            scores = scores_of_block(block, matrix)
            return [(scores.T * block.count) @ scores]

        (total,) = self.panel.total(outer_products)
        if self.kernel.law.tie:
            jacobian, _ = self._tie_derivatives(x)
        else:
            jacobian = np.eye(len(x))
        return jacobian.T @ total @ jacobian

    def natural(self, shape: Array) -> Array:
        """Convert the shapes from the optimiser's scale to the one on which users read them.

        An outer grouping's standard deviation becomes its variance.
        """
        kernel_shapes = shape[self._kernel_part].copy()
        slopes = shape[self._slope_part]
        if self.variation is not None:
            sd = kernel_shapes[0]
            kernel_shapes[0], slopes = self.variation.natural(self.kernel.law, sd, slopes)
        kernel_values = self.kernel.free(self.kernel.natural, kernel_shapes)
        outer_variances = shape[self._outer_part] ** 2
        return np.concatenate([kernel_values, slopes, outer_variances])

    def internal(self, values: Array) -> Array:
        """Convert the shapes to the optimiser's scale. This is the inverse of `natural`."""
        kernel_shapes = self.kernel.free(self.kernel.internal, values[self._kernel_part])
        slopes = values[self._slope_part]
        outer_sds = np.sqrt(values[self._outer_part])
        shape = np.concatenate([kernel_shapes, slopes, outer_sds])
        if self.variation is not None:
            sd, scaled_slopes = self.variation.internal(self.kernel.law, shape[0], slopes)
            shape[0] = sd
            shape[self._slope_part] = scaled_slopes
        return shape

    def shape(self, x: Array) -> Array:
        """Return the kernel's shapes at ``x``, a tied law's included."""
        return self.untied(x)[self.width : self.width + len(self.kernel.shapes)]

    def untied(self, x: Array) -> Array:
        """Return ``x`` with a tied law's shape inserted after the coordinates."""
        if not self.kernel.law.tie:
            return x
        return np.insert(x, self.width, self.kernel.tied(self.average_eta(x)))

    def in_tied(self, derivatives: Array, x: Array) -> Array:
        """Convert derivatives in the `untied` parameters, on their last axis, to those in ``x``."""
        if not self.kernel.law.tie:
            return derivatives
        jacobian, _ = self._tie_derivatives(x)
        return derivatives @ jacobian

    def average_eta(self, x: Array) -> float:
        """Return the average linear predictor, without offsets, which a tied shape follows."""
        return float(self.centre @ x[: self.width] + self.average_effect)

    def tie_slopes(self, x: Array) -> tuple[Array, Array]:
        """Return the first and the second derivative of the tied shape in `average_eta`."""

        def tied_shape(average_eta: Array) -> float:
            return self.kernel.tied(average_eta[0])[0]

        return differentiate(tied_shape, np.array([self.average_eta(x)]), 1e-4)

    def _tie_derivatives(self, x: Array) -> tuple[Array, Array]:
        """Return the Jacobian of `untied` (P + 1, P), and the tied shape's Hessian (P, P).

        The tied shape is a function t of ``centre·x``. So its gradient is ``t'·centre``, and its
        Hessian is ``t''·centre centre'``.
        """
        centre = np.concatenate([self.centre, np.zeros(len(x) - self.width)])
        first, second = self.tie_slopes(x)
        jacobian = np.insert(np.eye(len(x)), self.width, first * centre, axis=0)
        return jacobian, second * np.outer(centre, centre)


def _kernel_shapes(kernel: Kernel, heterogeneity: Heterogeneity | None) -> tuple[Shape, ...]:
    """Return the kernel's shapes that are parameters, with the bounds that the optimiser keeps."""
    shapes = list(kernel.free_shapes)
    if heterogeneity is not None:
        # The first parameter is now a typical risk's standard deviation, so its bound is one too.
        largest_shape = min(shapes[0].upper, 20)
        largest_sd = min(kernel.law.to_sd(largest_shape), 1e3)
        shapes[0] = replace(shapes[0], upper=largest_sd)
    for position, shape in enumerate(shapes):
        if shape.name in kernel.given:
            # Equal bounds hold a shape at the value that the user has given.
            value = kernel.given[shape.name]
            shapes[position] = replace(shape, lower=value, upper=value)
    return tuple(shapes)


def _average_design_row(panel: Panel) -> Array:
    """Return the average row of the design, without the classes whose mean is held at zero."""
    n_free = panel.basis.free
    held = panel.basis.held

    def sum_and_weight(block: Block, matrix: Array) -> list[Array]:
        # The held coordinates take the eta of those classes far below zero, and leave the others.
        has_positive_mean = matrix[:, n_free:] @ held > -1
        weights = np.where(has_positive_mean, block.to_cells(block.row_weights()), 0.0)
        return [weights @ matrix, weights.sum()]

    total, weight = panel.total(sum_and_weight)
    return np.divide(total, weight)


def _level_shares(panel: Panel, n_effects: int) -> Array:
    """Return the share of the rows in each level of the shrunk terms."""

    def sum_and_weight(block: Block, _: Array) -> list[Array]:
        weights = block.to_cells(block.row_weights())
        return [block.dummies(n_effects).T @ weights, weights.sum()]

    total, weight = panel.total(sum_and_weight, design=False)
    return np.divide(total, weight)


def _typical_claims(kernel: Kernel, panel: Panel) -> float:
    """Return ``1 + Σn²/Σn``, where n is a risk's number of claims.

    That is one more than the risks' mean number of claims, when each is weighted by its claims.
    """

    def sums(block: Block, _: Array) -> Array:
        rows = block.rows
        if kernel.counts:
            claims = rows.claims
        else:
            claims = rows.total(np.where(rows.y > 0, rows.counts, 0.0))
        return np.array([claims**2, claims]) @ block.count

    sum_of_squares, total_claims = panel.total(sums, design=False)
    return 1 + sum_of_squares / max(total_claims, 1e-300)


def _block_point(
    config: BlockConfig, x: Array, derivatives: bool, block: Block, matrix: Array
) -> Point:
    """Return one block's log-likelihood and, if they are asked for, its derivatives."""
    likelihood = BlockLikelihood(config, block, matrix, x)
    if derivatives:
        return likelihood.point(likelihood.terms(order=2))
    return Point(likelihood.terms(order=0).value @ block.count)


def _block_contributions(
    config: BlockConfig, x: Array, derivatives: bool, block: Block, matrix: Array
) -> Array:
    """Return the scores (R, P) of one block's risks, or else their log-likelihoods (R,)."""
    likelihood = BlockLikelihood(config, block, matrix, x)
    if derivatives:
        return likelihood.scores(likelihood.terms(order=2))
    return likelihood.terms(order=0).value
