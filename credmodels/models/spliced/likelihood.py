"""The log-likelihood of spliced claims, which is the sum of three separate ones.

1. Which claims exceed the threshold u is a logistic regression, with the coefficients γ.
2. The others are a lognormal regression that is truncated at u, with the coefficients b and σ.
3. The excesses over u are generalised Pareto, with β and ξ.

The optimiser's ``x`` holds the coordinates of b, those of γ in the same basis, and then log σ,
log β and ξ.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from credmodels._types import Array
from credmodels.data.formula.basis import Basis
from credmodels.data.portfolio import Portfolio
from credmodels.distributions.shapes import Shape, positive
from credmodels.distributions.special import HALF_LOG_2PI
from credmodels.estimation.fitting.objective import Objective
from credmodels.estimation.fitting.optimiser import Optimum, Point
from credmodels.models.spliced.law import pareto_log_density
from credmodels.models.spliced.tail import TAIL_SHAPES, tail_start, tail_terms

_SIGMA = positive("sigma", 1e-4, 50.0)


def spliced_shapes(column_names: list[str]) -> tuple[Shape, ...]:
    """The parameters after b: γ for each of the design's columns, and then σ, β and ξ."""
    anywhere = (-np.inf, np.inf)
    of_tail = [Shape(f"tail[{name}]", *anywhere, span=anywhere) for name in column_names]
    return (*of_tail, _SIGMA, *TAIL_SHAPES)


class _RowTerms(NamedTuple):
    """Each row's log-likelihood, and its derivatives in μ, in the logit t, and in s = log σ."""

    value: Array
    d_mu: Array
    d_t: Array
    d_s: Array
    dd_mu: Array
    dd_t: Array
    dd_s: Array
    dd_mu_s: Array


class SplicedObjective(Objective):
    """The log-likelihood of some claims about one threshold."""

    def __init__(self, rows: Portfolio, basis: Basis, threshold: float) -> None:
        self.basis = basis
        self.shapes = spliced_shapes(rows.design.coding.names)
        self._design = rows.design
        self._copies = rows.get("freq_weights", 1)
        self._log_amounts = np.log(rows.y)
        self._log_threshold = np.log(threshold)
        self._in_tail = rows.y > threshold
        self._excess = rows.y[self._in_tail] - threshold

    def natural(self, shape: Array) -> Array:
        values = super().natural(shape)
        values[: self.width] = self.basis.matrix @ shape[: self.width]
        return values

    def internal(self, values: Array) -> Array:
        shape = super().internal(values)
        shape[: self.width] = np.linalg.solve(self.basis.matrix, values[: self.width])
        return shape

    def starts(self) -> list[Array]:
        """Start from the body's mean and deviation and the tail's share, for every class alike."""
        logs = self._log_amounts[~self._in_tail]
        share = np.average(self._in_tail, weights=self._copies)
        # The basis is orthonormal, so the mean row holds the coordinates that come nearest to one.
        constant = self._design.sum(None) @ self.basis.matrix / len(self._in_tail)
        regressions = [logs.mean() * constant, special.logit(share) * constant]
        return [np.hstack([*regressions, np.log(logs.std()), tail_start(self._excess)])]

    def is_ample(self, optimum: Optimum) -> bool:
        return True

    def _row_terms(self, x: Array) -> _RowTerms:
        """The first two parts, in which a claim of the tail has no body.

        With ``z = (log y - μ)/σ`` and ``w = (log u - μ)/σ``, a claim of the body has the log
        density ``-log(y·σ·√2π) - z²/2 - log Φ(w)``. The ratio ``λ = φ(w)/Φ(w)`` has the slope
        ``-λ·(w + λ)``.
        """
        coordinates = x[: 2 * self.width].reshape(2, self.width)
        mu, logit = self._design.dot(self.basis.matrix @ coordinates.T).T
        sigma = np.exp(x[-3])
        z = (self._log_amounts - mu) / sigma
        w = (self._log_threshold - mu) / sigma
        log_below = special.log_ndtr(w)
        ratio = np.exp(-(w**2) / 2 - HALF_LOG_2PI - log_below)
        ratio_slope = -ratio * (w + ratio)

        in_body = ~self._in_tail
        of_body = -self._log_amounts - x[-3] - HALF_LOG_2PI - z**2 / 2 - log_below
        p = special.expit(logit)
        return _RowTerms(
            value=special.log_expit(np.where(in_body, -logit, logit)) + in_body * of_body,
            d_mu=in_body * (z + ratio) / sigma,
            d_t=self._in_tail - p,
            d_s=in_body * (z**2 - 1 + ratio * w),
            dd_mu=in_body * -(1 + ratio_slope) / sigma**2,
            dd_t=-p * special.expit(-logit),
            dd_s=in_body * (-2 * z**2 - w * (ratio + ratio_slope * w)),
            dd_mu_s=in_body * -(2 * z + ratio + ratio_slope * w) / sigma,
        )

    def __call__(self, x: Array, derivatives: bool) -> Point:
        copies, tail_copies = self._copies, self._copies[self._in_tail]
        terms = self._row_terms(x)
        of_tail = pareto_log_density(self._excess, np.exp(x[-2]), x[-1])
        value = terms.value @ copies + of_tail @ tail_copies
        if not derivatives:
            return Point(value)

        _, d_tail, dd_tail = tail_terms(self._excess, x[-2:])
        by_coordinate = [self._sum(terms.d_mu), self._sum(terms.d_t)]
        gradient = np.hstack([*by_coordinate, terms.d_s @ copies, d_tail @ tail_copies])
        body, logistic = slice(self.width), slice(self.width, 2 * self.width)
        hessian = np.zeros((len(x), len(x)))
        hessian[body, body] = self._gram(terms.dd_mu)
        hessian[logistic, logistic] = self._gram(terms.dd_t)
        hessian[-3, body] = hessian[body, -3] = self._sum(terms.dd_mu_s)
        hessian[-3, -3] = terms.dd_s @ copies
        hessian[-2:, -2:] = dd_tail @ tail_copies
        return Point(value, gradient, hessian)

    def _sum(self, values: Array) -> Array:
        """``X'·values``, in the basis."""
        return self._design.sum(self._copies * values) @ self.basis.matrix

    def _gram(self, values: Array) -> Array:
        """``X'·diag(values)·X``, in the basis."""
        by_cell = self._design.totals(self._copies * values)
        gram = np.zeros((self.width, self.width))
        for cells, matrix in self._design.chunks():
            in_basis = matrix @ self.basis.matrix
            gram += (in_basis.T * by_cell[cells]) @ in_basis
        return gram

    def contributions(self, x: Array, derivatives: bool) -> tuple[Array, Array]:
        terms = self._row_terms(x)
        of_tail, d_tail, _ = tail_terms(self._excess, x[-2:])
        positions = np.arange(len(terms.value))
        if not derivatives:
            terms.value[self._in_tail] += of_tail
            return terms.value, positions
        matrix = self._design.dot(self.basis.matrix)
        in_tail_shapes = np.zeros((len(positions), 2))
        in_tail_shapes[self._in_tail] = d_tail.T
        in_coordinates = [matrix * slopes[:, None] for slopes in (terms.d_mu, terms.d_t)]
        return np.column_stack([*in_coordinates, terms.d_s, in_tail_shapes]), positions
