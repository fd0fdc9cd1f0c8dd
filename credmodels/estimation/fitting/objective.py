"""The log-likelihood that a family of models supplies, and the search for its highest optimum.

A family subclasses `Objective`. A `Search` holds the user's settings, and runs the optimiser from
one starting point or from several.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from credmodels._types import Array
from credmodels.data.formula.basis import Basis
from credmodels.data.portfolio import Portfolio
from credmodels.distributions.shapes import Shape, bounds, to_internal, to_natural
from credmodels.errors import check_positive, check_whole
from credmodels.estimation.fitting.optimiser import (
    TOLERANCE,
    Optimum,
    Point,
    Problem,
    Report,
    best,
    invert_information,
    maximise,
    progress,
    run_other,
)
from credmodels.estimation.inference.covariance import sandwich


@dataclass
class Search:
    """The optimiser's settings for one fit, and the ways to run it."""

    maxiter: int
    report: Report | None = None
    method: str = "newton"
    #: The user's ``tol``, in standard errors. It can only loosen the built-in tolerances, which
    #: are as tight as rounding allows.
    tol: float = 0.0

    @classmethod
    def of(
        cls,
        maxiter: int,
        tol: float | None,
        disp: bool,
        callback: Callable[[Array], object] | None,
        method: str = "newton",
    ) -> Search:
        """Check the arguments of ``fit``, and make the settings from them."""
        if not tol:
            tol = 0.0
        check_positive(tol=tol, zero=True)
        maxiter = check_whole("maxiter", maxiter)
        return cls(maxiter, progress(disp, callback), method, tol)

    def maximise(self, problem: Problem, x: Array, tolerance: float = TOLERANCE) -> Optimum:
        """Run the optimiser from ``x``, within the user's ``maxiter`` and ``tol``.

        ``tolerance`` is a squared distance in standard errors, so the user's ``tol`` is squared.
        """
        return maximise(problem, x, self.maxiter, max(tolerance, self.tol**2))

    def climb(
        self,
        objective: Objective,
        x: Array,
        tolerance: float = TOLERANCE,
        after: Optimum | None = None,
    ) -> Optimum:
        """Return the optimum nearest to ``x``.

        If this climb goes on ``after`` an earlier one, the iterations of both are counted.
        """
        optimum = self.maximise(objective.problem(self.report), x, tolerance)
        if after is None:
            return optimum
        return replace(optimum, iterations=optimum.iterations + after.iterations)

    def step(self, objective: Objective, x: Array) -> Optimum:
        """Take one Newton step from a point near an interior optimum.

        The objective is not evaluated where the step ends, so the result's ``point`` is that at the
        start, and the result does not count as converged.
        """
        problem = objective.problem()
        point = problem(x, True)
        if np.isfinite(point.value):
            if self.report:
                self.report(0, point.value, x)
            covariance, _ = invert_information(-point.hessian, problem.held)
            x = x + covariance @ point.gradient
        return Optimum(x, point, converged=False, iterations=1, fixed=problem.held)

    def best_of(self, objective: Objective, starts: list[Array]) -> Optimum:
        """Return the highest optimum that is reached from any of the starts.

        The later starts are skipped if the first converges, and the data are ample.
        """
        first_start, *other_starts = starts
        if self.method != "newton":
            first_start = run_other(objective.problem(), first_start, self.method, self.maxiter)
        first = objective.climb(self, first_start)

        optima = [first]
        settled = first.converged and objective.is_ample(first)
        if not settled:
            for start in other_starts:
                optima.append(objective.climb(self, start, found=optima))
        return best(optima)


class Objective(ABC):
    """A log-likelihood as a function of the optimiser's vector ``x``.

    That vector holds the regression coefficients' coordinates in ``basis``, and then the shape
    parameters on their internal scale.
    """

    basis: Basis
    shapes: tuple[Shape, ...]

    @abstractmethod
    def __call__(self, x: Array, derivatives: bool) -> Point:
        """Return the value and, if they are asked for, the gradient and the Hessian."""

    @abstractmethod
    def starts(self) -> list[Array]:
        """Return the points to climb from, the likeliest first."""

    @abstractmethod
    def contributions(self, x: Array, derivatives: bool) -> tuple[Array, Array]:
        """Split the log-likelihood, or with ``derivatives`` its score, into independent parts.

        Identical risks may share one part. The result is the distinct parts, and for each outermost
        risk the position of its part.
        """

    def robust_covariance(
        self, bread: Array, x: Array, rows: Portfolio, clusters: Array | None
    ) -> Array:
        """Return the sandwich covariance of ``x``, over the outermost risks or their clusters.

        ``bread`` is the inverse of the information.
        """
        scores, part_of_risk = self.contributions(x, True)
        return sandwich(bread, scores, part_of_risk, rows, clusters)

    @property
    def width(self) -> int:
        """The number of regression coefficients."""
        return len(self.basis.matrix)

    def natural(self, shape: Array) -> Array:
        """Convert the shapes to the scale on which users read them."""
        return to_natural(self.shapes, shape)

    def internal(self, values: Array) -> Array:
        """Convert the shapes to the optimiser's scale. This is the inverse of `natural`."""
        return to_internal(self.shapes, values)

    def problem(self, report: Report | None = None) -> Problem:
        """Return this objective with its bounds, as the optimiser takes it.

        The coordinates after the basis's free ones are held, as is any shape whose bounds coincide.
        """
        shape_lower, shape_upper = bounds(self.shapes)
        unbounded = np.full(self.width, np.inf)
        lower = np.concatenate([-unbounded, shape_lower])
        upper = np.concatenate([unbounded, shape_upper])

        held = np.zeros(len(lower), dtype=bool)
        held[self.basis.free : self.width] = True
        held[self.width :] = shape_lower == shape_upper
        return Problem(self, lower, upper, held, report)

    def optimum(self, search: Search, start: Array | None) -> Optimum:
        """Return the optimum reached from ``start`` or, without one, the highest from `starts`."""
        starts = self.starts() if start is None else [start]
        return search.best_of(self, starts)

    def climb(self, search: Search, x: Array, found: Sequence[Optimum] = ()) -> Optimum:
        """Return the optimum that is reached from the one start ``x``.

        A costly climb may end early if it nears an optimum that is already ``found``.
        """
        return search.climb(self, x)

    def quick(self) -> Objective:
        """Return this objective, or a cheaper one whose differences are right to about 0.001."""
        return self

    def is_ample(self, optimum: Optimum) -> bool:
        """Say whether there are so many data that this optimum needs no second start."""
        return False
