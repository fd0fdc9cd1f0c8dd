"""A mixed model's log-likelihood and derivatives, summed over blocks."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._types import Array
from ...distributions.differences import differentiate
from ...distributions.kernel import Kernel
from ...distributions.shapes import Shape, bounds
from ...distributions.terms import EXACT, Mesh, Terms
from ...estimation.optimiser import Point, Problem
from .blocks import Block, Panel


@dataclass
class Likelihood:
    """A function of ``x``: the basis's coordinates, then the kernel's internal shapes."""

    kernel: Kernel
    panel: Panel
    #: The average row of the design, in those coordinates, for a law tied to its mean.
    centre: Array
    #: Typical claims of the risks that weigh most. The shapes matter on a scale of its root.
    claims: float
    mesh: Mesh = EXACT

    @property
    def width(self) -> int:
        return self.panel.design.width

    @property
    def shapes(self) -> tuple[Shape, ...]:
        """The shapes that are estimated."""
        return () if self.kernel.law.tie else self.kernel.shapes

    def problem(self, report: Callable[[int, float], None] | None = None) -> Problem:
        assert self.panel.basis is not None
        lower, upper = bounds(self.shapes)
        held = np.zeros(self.width + len(lower), dtype=bool)
        held[self.panel.basis.free : self.width] = True
        wide = np.full(self.width, np.inf)
        return Problem(self, np.r_[-wide, lower], np.r_[wide, upper], held, report)

    def shape(self, x: Array) -> Array:
        """The kernel's shapes at ``x``."""
        return self.kernel.tied(self.centre @ x) if self.kernel.law.tie else x[self.width :]

    def __call__(self, x: Array, derivatives: bool) -> Point:
        if derivatives and self.mesh.nodes:
            return self._fixed_mesh(x)
        width, shape = self.width, self.shape(x)
        size = width + len(shape)
        value, gradient, hessian = 0.0, np.zeros(size), np.zeros((size, size))
        for block, matrix in self.panel:
            terms = self._terms(block, block.eta(matrix @ x[:width]), shape, derivatives)
            value += terms.value @ block.count
            if derivatives:
                gradient[:width] += block.to_cells(terms.d_eta) @ matrix
                hessian[:width, :width] += block.gram(terms.dd_eta, terms.factors, matrix)
                if len(shape):
                    gradient[width:] += terms.d_shape @ block.count
                    hessian[width:, width:] += terms.dd_shape @ block.count
                    hessian[width:, :width] += [block.to_cells(c) @ matrix for c in terms.cross]
        if not derivatives:
            return Point(value)
        hessian[:width, width:] = hessian[width:, :width].T
        if self.kernel.law.tie:
            jacobian, bend = self._tie(x)
            hessian = jacobian.T @ hessian @ jacobian + gradient[-1] * bend
            gradient = gradient @ jacobian
        return Point(value, gradient, hessian)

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
        problem = self.problem()
        value = self(x, False).value
        gradient, _ = differentiate(
            lambda x: self(x, False).value,
            x,
            1e-4,
            problem.lower,
            problem.upper,
            value=value,
            mixed=False,
        )
        exact = Likelihood(self.kernel, self.panel, self.centre, self.claims)
        return Point(value, gradient, exact(x, True).hessian)

    def _terms(self, block: Block, eta: Array, shape: Array, derivatives: bool) -> Terms:
        """The kernel's terms, with finite differences in the shapes that it leaves out."""
        terms = self.kernel.terms(block.rows, eta, shape, self.mesh, derivatives)
        known = len(terms.d_shape)
        if not derivatives or known == len(shape):
            return terms

        def stack(terms: Terms) -> Array:
            return np.vstack([terms.value, terms.d_eta, *terms.d_shape])

        def at(rest: Array) -> Array:
            return stack(
                self.kernel.terms(block.rows, eta, np.r_[shape[:known], rest], self.mesh, True)
            )

        rest = shape[known:]
        steps = 1e-4 * self.claims**0.25 * (np.abs(rest) + self.claims**-0.5)
        limits = bounds(self.kernel.shapes[known:])
        first, second = differentiate(at, rest, steps, *limits, value=stack(terms))
        both = np.empty((len(shape), len(shape), eta.shape[1]))
        both[:known, :known], both[known:, known:] = terms.dd_shape, second[:, :, 0]
        both[known:, :known] = first[:, 1 + len(eta) :]
        both[:known, known:] = both[known:, :known].swapaxes(0, 1)
        terms.dd_shape = both
        terms.d_shape = np.array([*terms.d_shape, *first[:, 0]])
        terms.cross = np.array([*terms.cross, *first[:, 1 : 1 + len(eta)]])
        return terms

    def contributions(self, x: Array, derivatives: bool) -> Array:
        """Each distinct risk's log-likelihood or, with ``derivatives``, its score."""
        shape, found = self.shape(x), []
        for block, matrix in self.panel:
            terms = self._terms(block, block.eta(matrix @ x[: self.width]), shape, derivatives)
            if derivatives:
                slopes = block.by_risk(terms.d_eta[None], matrix)
                found.append(np.column_stack([slopes, *terms.d_shape]))
            else:
                found.append(terms.value)
        out = np.concatenate(found)
        return out @ self._tie(x)[0] if derivatives and self.kernel.law.tie else out
