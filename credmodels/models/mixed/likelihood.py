"""A mixed model's log-likelihood and derivatives, summed over blocks."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._types import Array
from ...distributions.differences import differentiate
from ...distributions.kernel import Kernel
from ...distributions.shapes import bounds
from ...distributions.terms import EXACT, Mesh, Terms
from ...estimation.objective import Objective
from ...estimation.optimiser import Point
from .blocks import Block, Panel


@dataclass
class Likelihood(Objective):
    """``Σ log ∫ Π f(y | x'β, Θ) dG(Θ)`` over the risks. Its subclass knows how to search it."""

    kernel: Kernel
    panel: Panel
    #: The average row of the design, in the basis, for a law that is tied to its mean.
    centre: Array
    #: Typical claims of the risks that weigh most. The shapes matter on a scale of its root.
    claims: float
    mesh: Mesh = EXACT

    def __post_init__(self) -> None:
        self.basis, self.shapes = (
            self.panel.basis,
            () if self.kernel.law.tie else self.kernel.shapes,
        )

    @classmethod
    def of(cls, kernel: Kernel, panel: Panel, centre: Array) -> Self:
        def sums(block: Block, _: Array) -> Array:
            n = block.rows.claims if kernel.counts else block.rows.total(block.rows.counts)
            return np.array([n**2, n]) @ block.count

        return cls(kernel, panel, centre, 1 + np.divide(*panel.total(sums)))

    def natural(self, shape: Array) -> Array:
        return self.kernel.natural(shape)

    def internal(self, values: Array) -> Array:
        return self.kernel.internal(values)

    def approximated(self, nodes: int) -> Self | None:
        return replace(self, mesh=Mesh(nodes=nodes)) if self.kernel.integrates else None

    def shape(self, x: Array) -> Array:
        """The kernel's shapes at ``x``."""
        return self.kernel.tied(self.centre @ x) if self.kernel.law.tie else x[self.width :]

    def __call__(self, x: Array, derivatives: bool) -> Point:
        if derivatives and self.mesh.nodes:
            return self._fixed_mesh(x)
        shape = self.shape(x)

        def part(block: Block, matrix: Array) -> Point:
            terms = self._terms(block, block.eta(matrix, x), shape, derivatives)
            return (
                _summed(block, matrix, terms) if derivatives else Point(terms.value @ block.count)
            )

        value, gradient, hessian = point = Point(*self.panel.total(part))
        if not (derivatives and self.kernel.law.tie):
            return point
        jacobian, bend = self._tie(x)
        return Point(
            value, gradient @ jacobian, jacobian.T @ hessian @ jacobian + gradient[-1] * bend
        )

    def _tie(self, x: Array) -> tuple[Array, Array]:
        """The Jacobian of (coordinates, tied shape) in the coordinates, and the shape's Hessian."""
        at = np.array([self.centre @ x])
        slope, bend = differentiate(lambda c: self.kernel.tied(c[0])[0], at, 1e-4)
        jacobian = np.vstack([np.eye(len(x)), slope * self.centre])
        return jacobian, bend * np.outer(self.centre, self.centre)

    def _fixed_mesh(self, x: Array) -> Point:
        """A coarse mesh is not the integral whose derivatives the kernels give, so difference it.

        The exact Hessian steers the search and gives the standard errors.
        """
        problem, value = self.problem(), self(x, False).value
        limits = problem.lower, problem.upper
        slopes = differentiate(
            lambda x: self(x, False).value, x, 1e-4, *limits, value=value, mixed=False
        )
        return Point(value, slopes[0], replace(self, mesh=EXACT)(x, True).hessian)

    def _terms(self, block: Block, eta: Array, shape: Array, derivatives: bool) -> Terms:
        """The kernel's terms, with finite differences in the shapes that it leaves out."""
        terms = self.kernel.terms(block.rows, eta, shape, self.mesh, derivatives)
        known = len(terms.d_shape)
        if not derivatives or known == len(shape):
            return terms

        def stack(terms: Terms) -> Array:
            """The value (1, R), its slopes in eta (T, R), and those in the known shapes."""
            return np.vstack([terms.value, terms.d_eta, *terms.d_shape])

        def at(rest: Array) -> Array:
            return stack(
                self.kernel.terms(block.rows, eta, np.r_[shape[:known], rest], self.mesh, True)
            )

        # A second difference is best at the fourth root of the rounding, which grows with claims.
        rest = shape[known:]
        steps = 1e-4 * self.claims**0.25 * (np.abs(rest) + self.claims**-0.5)
        limits = bounds(self.kernel.shapes[known:])
        first, second = differentiate(at, rest, steps, *limits, value=stack(terms))
        of_value, of_eta, of_known = np.split(first, [1, 1 + len(eta)], axis=1)
        both = np.empty((len(shape), len(shape), eta.shape[1]))
        both[:known, :known], both[known:, known:] = terms.dd_shape, second[:, :, 0]
        both[known:, :known], both[:known, known:] = of_known, of_known.swapaxes(0, 1)
        terms.d_shape, terms.dd_shape = np.array([*terms.d_shape, *of_value[:, 0]]), both
        terms.cross = np.array([*terms.cross, *of_eta])
        return terms

    def contributions(self, x: Array, derivatives: bool) -> tuple[Array, Array]:
        def part(block: Block, matrix: Array) -> Array:
            terms = self._terms(block, block.eta(matrix, x), self.shape(x), derivatives)
            if not derivatives:
                return terms.value
            return np.column_stack([block.by_risk(terms.d_eta[None], matrix), *terms.d_shape])

        out = np.concatenate(list(self.panel.map(part)))
        return out @ self._tie(x)[
            0
        ] if derivatives and self.kernel.law.tie else out, self.panel.slot


def _summed(block: Block, matrix: Array, terms: Terms) -> Point:
    """A block's terms as derivatives in the coordinates, since ``eta = matrix @ coordinates``."""
    gradient = block.to_cells(terms.d_eta) @ matrix
    hessian = block.gram(terms.dd_eta, terms.factors, matrix)
    if len(terms.d_shape):
        cross = np.array([block.to_cells(each) @ matrix for each in terms.cross])
        gradient = np.r_[gradient, terms.d_shape @ block.count]
        hessian = np.block([[hessian, cross.T], [cross, terms.dd_shape @ block.count]])
    return Point(terms.value @ block.count, gradient, hessian)
