"""One block at given parameters: its risks' terms, and those as derivatives in the parameters.

The parameters are the coordinates, the kernel's shapes, the slopes of any `Heterogeneity`, and the
standard deviation of each outer grouping.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from credmodels._cached import cached_property
from credmodels._types import Array, Values
from credmodels.distributions.kernels.base import Kernel
from credmodels.distributions.shapes import bounds
from credmodels.distributions.special import differentiate
from credmodels.distributions.terms import Mesh, Rows, Terms
from credmodels.estimation.fitting.optimiser import Point
from credmodels.models.mixed.engine.blocks import Block
from credmodels.models.mixed.engine.heterogeneity import Heterogeneity, RiskStandardDeviations


@dataclass
class BlockConfig:
    """All that a block needs to know of the model. It holds no rows, and so can travel."""

    kernel: Kernel
    mesh: Mesh
    #: Typical claims of the risks that weigh most. The shapes matter on a scale of its root.
    claims: float
    variation: Heterogeneity | None = None
    #: The number of outer groupings, nested or crossed.
    outer: int = 0


class BlockLikelihood:
    """A block's rows, their predictors and their shapes."""

    def __init__(self, setting: BlockConfig, block: Block, matrix: Array, x: Array) -> None:
        self.setting, self.block, self.matrix, self.x = setting, block, matrix, x
        self.eta, width = block.eta(matrix, x), matrix.shape[1]
        own = slice(width, width + len(setting.kernel.shapes))
        self.shape, self._slopes = x[own], slice(own.stop, len(x) - setting.outer)
        #: The places in ``x`` of the shapes that `Terms` has derivatives in.
        self.places = np.r_[own, self._slopes.stop : len(x)]
        if setting.variation:
            self._source = block, matrix
            self._columns, self._share = setting.variation.columns(block, self.eta)
            self._spread = RiskStandardDeviations.of(x[width], self._columns @ x[self._slopes])
            self.shape = np.repeat(self.shape[:, None], len(block.count), axis=1)
            self.shape[0], *self._bends = setting.kernel.law.from_sd(self._spread.own)

    def terms(self, order: int, shift: Values = None) -> Terms:
        """The value; at order 1 its derivatives in eta; at order 2 those in the shapes too.

        A ``shift`` of eta (T or 1, K·R) makes K copies of the risks.
        """
        kernel, mesh = self.setting.kernel, self.setting.mesh
        rows, eta, shape = self.block.rows, self.eta, self.shape
        if shift is not None:
            rows, eta, shape = self.copies(shift)

        def evaluate(shape: Array) -> Terms:
            terms = kernel.terms(rows, eta, shape, mesh, order > 0)
            if (constant := kernel.constant(self.block.rows, shape)) is not None:
                terms.value = terms.value + np.resize(constant, len(terms.value))
            return terms

        terms = evaluate(shape)
        count, size = len(terms.d_shape), len(shape)
        if order < 2 or count == size:
            return terms
        unknown = slice(count - kernel.trailing, size - kernel.trailing)

        def stack(terms: Terms) -> Array:
            """The value (1, R), its slopes in eta (T, R), and those in the known shapes."""
            # A step away, the kernel may know more of them.
            slopes = np.delete(terms.d_shape, slice(unknown.start, -kernel.trailing or None), 0)
            return np.vstack([terms.value, terms.d_eta, *slopes])

        def at(rest: Array) -> Array:
            return stack(evaluate(np.r_[shape[: unknown.start], rest, shape[unknown.stop :]]))

        # A second difference is best at the fourth root of the rounding, which grows with claims.
        rest, claims = shape[unknown], self.setting.claims
        steps = 1e-4 * claims**0.25 * (np.abs(rest) + claims**-0.5)
        lower, upper = bounds(kernel.shapes)
        upper[0] = upper[0] if shape.ndim == 1 else np.inf
        first, second = differentiate(
            at, rest, steps, lower[unknown], upper[unknown], value=stack(terms)
        )
        of_value, of_eta, of_known = np.split(first, [1, 1 + len(eta)], axis=1)
        both = np.empty((size, size, eta.shape[1]))
        both[:count, :count], both[count:, count:] = terms.dd_shape, second[:, :, 0]
        both[count:, :count], both[:count, count:] = of_known, of_known.swapaxes(0, 1)
        places = np.r_[: unknown.start, count:size, unknown.start : count]
        terms.d_shape = np.array([*terms.d_shape, *of_value[:, 0]])[places]
        terms.dd_shape = both[places][:, places]
        terms.cross = np.array([*terms.cross, *of_eta])[places]
        return terms

    def copies(self, shift: Array) -> tuple[Rows, Array, Array]:
        """The rows, predictors and shapes of as many copies of the risks as ``shift`` is for."""
        size = self.eta.shape[1]
        if shift.shape[1] == size:
            return self.block.rows, self.eta + shift, self.shape
        at = np.arange(shift.shape[1]) % size
        shape = self.shape if self.shape.ndim == 1 else self.shape[:, at]
        return self.block.rows.take(at), self.eta[:, at] + shift, shape

    def point(self, terms: Terms) -> Point:
        """The sum over the risks, with derivatives in ``x``, as ``eta = matrix @ coordinates``."""
        block, matrix, width, size = self.block, self.matrix, self.matrix.shape[1], len(self.x)
        gradient, hessian = np.zeros(size), np.zeros((size, size))
        gradient[:width] = block.to_cells(terms.d_eta) @ matrix
        hessian[:width, :width] = block.gram(terms.dd_eta, terms.factors, matrix)
        # The law's shape is left to _add_variation, if it differs by risk.
        first, places = int(self.shape.ndim > 1), self.places[: len(terms.d_shape)]
        if len(own := places[first:]):
            gradient[own] = terms.d_shape[first:] @ block.count
            hessian[np.ix_(own, own)] = terms.dd_shape[first:, first:] @ block.count
            hessian[own, :width] = [block.to_cells(each) @ matrix for each in terms.cross[first:]]
            hessian[:width, own] = hessian[own, :width].T
        if first:
            self._add_variation(terms, own, gradient, hessian)
        return Point(terms.value @ block.count, gradient, hessian)

    def scores(self, terms: Terms) -> Array:
        """Each risk's gradient (R, P)."""
        found = np.zeros((len(terms.value), len(self.x)))
        found[:, : self.matrix.shape[1]] = self.block.by_risk(terms.d_eta[None], self.matrix)
        for slope, place, jacobian in self.by_shape(terms.d_shape):
            found[:, place] += slope[:, None] * jacobian
        return found

    def by_shape(self, slopes: Array) -> list[tuple[Array, slice, Array]]:
        """Each of some slopes in the shapes, with the part of ``x`` that moves it, and how."""
        ones = np.ones((len(self.block.count), 1))
        found = [(e, slice(at, at + 1), ones) for e, at in zip(slopes, self.places, strict=False)]
        if self.shape.ndim > 1:
            found[0] = slopes[0], slice(None), (self._of_spread[1].T * self._bends[0]).T
        return found

    @cached_property
    def _of_spread(self) -> tuple[Array, Array, Array | None]:
        """The Jacobians (R, P) of ζ and of ``ω = sd·exp(ζ/2)``; for a power, the mean row."""
        (block, matrix), mean = self._source, None
        zeta = np.zeros((len(block.count), len(self.x)))
        zeta[:, self._slopes] = self._columns
        if self._share is not None:
            mean = block.average(self._share, matrix)
            zeta[:, : matrix.shape[1]] = self.x[self._slopes] * mean
        omega = zeta * (self._spread.own / 2)[:, None]
        omega[:, matrix.shape[1]] = self._spread.ratio
        return zeta, omega, mean

    def _add_variation(self, terms: Terms, others: Array, gradient: Array, hessian: Array) -> None:
        """The chain rule through each risk's own shape τ(ω), where

        ``∇²ω = ratio/2·(∇sd ∇ζ' + ∇ζ ∇sd') + ω/4·∇ζ ∇ζ' + ω/2·∇²ζ``.
        """
        (zeta, omega, mean), (slope, bend) = self._of_spread, self._bends
        count, width, (own, ratio) = self.block.count, self.matrix.shape[1], self._spread
        first, second = (
            terms.d_shape[0] * slope,
            terms.dd_shape[0, 0] * slope**2 + terms.d_shape[0] * bend,
        )
        gradient += (count * first) @ omega
        # Half of the symmetric matrix: ∇ω times the mixed partials, and half its own curvature.
        mixed = omega * (second / 2)[:, None]
        mixed[:, :width] += self.block.by_risk((terms.cross[0] * slope)[None], self.matrix)
        mixed[:, others] += (terms.dd_shape[0, 1:] * slope).T
        half = (omega.T * count) @ mixed + (zeta.T * (count * first * own / 8)) @ zeta
        half[width] += (count * first * ratio / 2) @ zeta
        if mean is not None and self._share is not None:
            (block, matrix), weight = self._source, first * own / 2
            half[self._slopes, :width] += (count * weight) @ mean
            half[:width, :width] += (
                self.x[self._slopes] * block.scatter(weight, self._share, mean, matrix) / 2
            )
        hessian += half + half.T

    def collapsed(self) -> CollapsedLikelihood | None:
        """The same risks as one row each, where that saves work."""
        found = (
            self.setting.kernel.collapse(self.block.rows, self.eta) if len(self.eta) > 1 else None
        )
        return found and CollapsedLikelihood(self, *found)


class CollapsedLikelihood(BlockLikelihood):
    """Risks of one row, whose log-likelihood moves under a shift as the real ones' does."""

    def __init__(self, piece: BlockLikelihood, rows: Rows, eta: Array, share: Array) -> None:
        vars(self).update(vars(piece))
        self._whole, self._parts, self.eta = piece, share, eta
        self.block = replace(
            piece.block, rows=rows, local=np.arange(eta.size)[None], cells=np.arange(eta.size)
        )
        del self.matrix

    @cached_property
    def matrix(self) -> Array:  # type: ignore[override]
        return self._whole.block.average(self._parts, self._whole.matrix)

    def point(self, terms: Terms) -> Point:
        point, whole, width = super().point(terms), self._whole, self.matrix.shape[1]
        slope = self.setting.kernel.sign * terms.d_eta[0]
        point.hessian[:width, :width] += whole.block.scatter(
            slope, self._parts, self.matrix, whole.matrix
        )
        return point


def with_outer(terms: Terms, slopes: Array, sign: int) -> Terms:
    """Add the outer groupings' standard deviations to the shapes.

    Each adds ``sign·(σz - σ²/2)`` to eta, whose ``slopes`` in σ are (L, T or 1, R).
    """
    moves = np.array([times_hessian(terms, each) for each in slopes])
    cross = np.array([*terms.cross, *moves])
    size, own = len(cross), len(terms.cross)
    both = np.empty((size, size, len(terms.value)))
    both[:own, :own] = terms.dd_shape
    both[:, own:] = (cross[:, None] * slopes).sum(axis=2)
    both[own:, :own] = both[:own, own:].swapaxes(0, 1)
    both[range(own, size), range(own, size)] -= sign * terms.d_eta.sum(axis=0)
    first = np.array([*terms.d_shape, *(terms.d_eta * slopes).sum(axis=1)])
    return replace(terms, d_shape=first, dd_shape=both, cross=cross)


def times_hessian(terms: Terms, move: Array) -> Array:
    """How the slopes in eta (T, R) change along a move of eta."""
    found = terms.dd_eta * move
    if terms.factors is None:
        return found
    return found + np.einsum("jtr,jr->tr", terms.factors, (terms.factors * move).sum(axis=1))
