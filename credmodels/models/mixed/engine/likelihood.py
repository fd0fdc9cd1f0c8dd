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
from credmodels.estimation.fitting.optimiser import Point
from credmodels.models.mixed.engine.block_likelihood import BlockConfig, BlockLikelihood
from credmodels.models.mixed.engine.blocks import Block, Panel, PanelWithEffects
from credmodels.models.mixed.engine.crossed import CrossedIntegral
from credmodels.models.mixed.engine.heterogeneity import Heterogeneity
from credmodels.models.mixed.engine.nested import NestedIntegral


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
                "parts, and there is no robust covariance. Use the default cov_type."
            )
        untied = self.untied(x)
        if self.outer is not None:
            contributions = self.outer.contributions(self.block_likelihoods(untied), derivatives)
            positions = np.arange(len(contributions))
        else:
            of_block = partial(_block_contributions, self.config, untied, derivatives)
            contributions = np.concatenate(list(self.panel.map(of_block)))
            positions = self.panel.slot
        if derivatives and self.kernel.law.tie:
            jacobian, _ = self._tie_derivatives(x)
            contributions = contributions @ jacobian
        return contributions, positions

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
