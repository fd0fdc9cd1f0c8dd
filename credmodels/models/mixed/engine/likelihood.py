"""A mixed model's log-likelihood and derivatives, summed over blocks."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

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
from credmodels.models.mixed.engine.blocks import Block, Panel
from credmodels.models.mixed.engine.crossed import CrossedIntegral
from credmodels.models.mixed.engine.heterogeneity import Heterogeneity
from credmodels.models.mixed.engine.nested import NestedIntegral


@dataclass
class Likelihood(Objective):
    """``Σ log ∫ Π f(y | x'β, Θ) dG(Θ)`` over the risks. Its subclass knows how to search it."""

    kernel: Kernel
    panel: Panel
    #: The average row of the design, in the basis, for a law that is tied to its mean.
    centre: Array
    claims: float
    #: The shapes after the kernel's: the variation's, then one for each outer grouping.
    further: tuple[Shape, ...] = ()
    variation: Heterogeneity | None = None
    outer: NestedIntegral | CrossedIntegral | None = None
    mesh: Mesh = EXACT
    #: Makes the panel of a fair sample of the risks.
    sample: Callable[[], Panel] | None = None

    def __post_init__(self) -> None:
        own, law = self.kernel.free_shapes, self.kernel.law
        if self.variation:
            own = (replace(own[0], upper=min(law.to_sd(min(own[0].upper, 20)), 1e3)), *own[1:])
        given = self.kernel.given
        own = tuple(
            replace(e, lower=given[e.name], upper=given[e.name]) if e.name in given else e
            for e in own
        )
        self.basis, self.shapes = self.panel.basis, own + self.further
        outer = self.outer
        depth = (
            0
            if outer is None
            else len(outer.parents if isinstance(outer, NestedIntegral) else outer.sizes)
        )
        self.setting = BlockConfig(self.kernel, self.mesh, self.claims, self.variation, depth)
        self._slopes = slice(len(own), len(self.shapes) - depth)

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
        kind = CrossedIntegral if rows.crossed or laplace else NestedIntegral
        outer = kind.of(rows) if rows.outer else None
        extra = (kind.extra(rows) if outer else {}) | (variation.extra(rows) if variation else {})
        return cls.on(kernel, Panel(rows, kernel, basis, extra), further, variation, outer)

    @classmethod
    def on(
        cls,
        kernel: Kernel,
        panel: Panel,
        further: tuple[Shape, ...],
        variation: Heterogeneity | None,
        outer: Any = None,
    ) -> Self:
        centre = _centre(panel) if kernel.law.tie else np.zeros(0)
        return cls(kernel, panel, centre, typical_claims(kernel, panel), further, variation, outer)

    def natural(self, shape: Array) -> Array:
        shape, size = shape.copy(), self._slopes.start
        if self.variation:
            shape[0], shape[self._slopes] = self.variation.natural(
                self.kernel.law, shape[0], shape[self._slopes]
            )
        own = self.kernel.free(self.kernel.natural, shape[:size])
        return np.r_[own, shape[self._slopes], shape[self._slopes.stop :] ** 2]

    def internal(self, values: Array) -> Array:
        size = self._slopes.start
        own = self.kernel.free(self.kernel.internal, values[:size])
        shape = np.r_[own, values[self._slopes], np.sqrt(values[self._slopes.stop :])]
        if self.variation:
            shape[0], shape[self._slopes] = self.variation.internal(
                self.kernel.law, shape[0], shape[self._slopes]
            )
        return shape

    def shape(self, x: Array) -> Array:
        """The kernel's shapes at ``x``."""
        return self.untied(x)[self.width : self.width + len(self.kernel.shapes)]

    def untied(self, x: Array) -> Array:
        """``x`` with a tied law's shape in its place."""
        tie = self.kernel.law.tie and self.kernel.tied(self.centre @ x[: self.width])
        return x if tie is None else np.insert(x, self.width, tie)

    def pieces(self, x: Array) -> list[BlockLikelihood]:
        return list(self.panel.map(partial(BlockLikelihood, self.setting, x=x)))

    def __call__(self, x: Array, derivatives: bool) -> Point:
        if derivatives and self.mesh.nodes:
            return self._fixed_mesh(x)
        if isinstance(self.outer, CrossedIntegral):
            point = self.outer(self.pieces, self.untied(x), derivatives)
        elif self.outer:
            point = self.outer(self.pieces(self.untied(x)), derivatives)
        else:
            point = Point(
                *self.panel.total(partial(_point, self.setting, self.untied(x), derivatives))
            )
        if not (point.gradient.size and self.kernel.law.tie):
            return point
        (jacobian, bend), (value, gradient, hessian) = self._tie(x), point
        hessian = jacobian.T @ hessian @ jacobian + gradient[self.width] * bend
        return Point(value, gradient @ jacobian, hessian)

    def _tie(self, x: Array) -> tuple[Array, Array]:
        """The Jacobian of `untied`, and the tied shape's Hessian."""
        centre = np.r_[self.centre, np.zeros(len(x) - self.width)]
        slope, bend = differentiate(
            lambda c: self.kernel.tied(c[0])[0], np.array([centre @ x]), 1e-4
        )
        return np.insert(np.eye(len(x)), self.width, slope * centre, 0), bend * np.outer(
            centre, centre
        )

    def _fixed_mesh(self, x: Array) -> Point:
        """A coarse mesh is not the integral whose derivatives the kernels give, so difference it.

        The exact Hessian steers the search and gives the standard errors.
        """
        problem, value = self.problem(), self(x, False).value
        limits = np.where(problem.held, [[-np.inf], [np.inf]], [problem.lower, problem.upper])
        slopes = differentiate(
            lambda x: self(x, False).value, x, 1e-4, *limits, value=value, mixed=False
        )
        return Point(value, slopes[0], replace(self, mesh=EXACT)(x, True).hessian)

    def outer_scores(self, x: Array) -> Array:
        """The sum over the risks of their scores' outer products."""
        of_block = partial(_contributions, self.setting, self.untied(x), True)

        def products(block: Block, matrix: Array) -> list[Array]:
            scores = of_block(block, matrix)
            return [(scores.T * block.count) @ scores]

        (total,) = self.panel.total(products)
        jacobian = self._tie(x)[0] if self.kernel.law.tie else np.eye(len(x))
        return jacobian.T @ total @ jacobian

    def contributions(self, x: Array, derivatives: bool) -> tuple[Array, Array]:
        if isinstance(self.outer, CrossedIntegral):
            raise DataError(
                "Crossed groups tie all the rows together, so the likelihood has no independent "
                "parts, and there is no robust covariance. Use the default cov_type."
            )
        if self.outer:
            out = self.outer.contributions(self.pieces(self.untied(x)), derivatives)
        else:
            parts = self.panel.map(
                partial(_contributions, self.setting, self.untied(x), derivatives)
            )
            out = np.concatenate(list(parts))
        out = out @ self._tie(x)[0] if derivatives and self.kernel.law.tie else out
        return out, np.arange(len(out)) if self.outer else self.panel.slot


def _centre(panel: Panel) -> Array:
    """The average row, but for those of classes that are held at zero."""
    free, held = panel.basis.free, panel.basis.held

    def sums(block: Block, matrix: Array) -> list[Array]:
        weights = block.to_cells(block.rows.weigh(np.ones(block.offset.shape)))
        weights = weights * (matrix[:, free:] @ held > -1)
        return [weights @ matrix, weights.sum()]

    return np.divide(*panel.total(sums))


def typical_claims(kernel: Kernel, panel: Panel) -> float:
    """One more than the risks' mean number of claims, when each is weighted by its claims."""

    def sums(block: Block, _: Array) -> Array:
        n = (
            block.rows.claims
            if kernel.counts
            else block.rows.total(block.rows.counts * (block.rows.y > 0))
        )
        return np.array([n**2, n]) @ block.count

    squares, claims = panel.total(sums, design=False)
    return 1 + squares / max(claims, 1e-300)


def _point(setting: BlockConfig, x: Array, derivatives: bool, block: Block, matrix: Array) -> Point:
    piece = BlockLikelihood(setting, block, matrix, x)
    return piece.point(piece.terms(2)) if derivatives else Point(piece.terms(0).value @ block.count)


def _contributions(
    setting: BlockConfig, x: Array, derivatives: bool, block: Block, matrix: Array
) -> Array:
    piece = BlockLikelihood(setting, block, matrix, x)
    return piece.scores(piece.terms(2)) if derivatives else piece.terms(0).value
