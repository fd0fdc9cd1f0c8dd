"""What a family supplies for maximum likelihood, and the search for its highest optimum."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from credmodels._types import Array
from credmodels.data.formula.basis import Basis
from credmodels.distributions.shapes import Shape, bounds, to_internal, to_natural
from credmodels.errors import check_positive, check_whole
from credmodels.estimation.fitting.optimiser import (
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


@dataclass
class Search:
    """One fit's settings."""

    maxiter: int
    report: Report | None = None
    method: str = "newton"
    #: The user's ``tol``, in standard errors. Ours are as tight as rounding allows.
    tol: float = 0.0

    @classmethod
    def of(
        cls,
        maxiter: int,
        tol: float | None,
        disp: bool,
        callback: Callable[[Array], Any] | None,
        method: str = "newton",
    ) -> Search:
        """From the arguments of ``fit``."""
        check_positive(tol=tol or 0.0, zero=True)
        return cls(check_whole("maxiter", maxiter), progress(disp, callback), method, tol or 0.0)

    def maximise(self, problem: Problem, x: Array, tolerance: float = 1e-11) -> Optimum:
        """The optimiser's, within the user's ``maxiter`` and ``tol``."""
        return maximise(problem, x, self.maxiter, max(tolerance, self.tol**2))

    def climb(
        self, objective: Objective, x: Array, tolerance: float = 1e-11, after: Optimum | None = None
    ) -> Optimum:
        """The nearest optimum, with the iterations of the climb that it comes ``after``."""
        found = self.maximise(objective.problem(self.report), x, tolerance)
        return replace(found, iterations=found.iterations + (after.iterations if after else 0))

    def step(self, objective: Objective, x: Array) -> Optimum:
        """One Newton step from near an interior optimum, without a look at where it ends."""
        problem = objective.problem()
        if np.isfinite((point := problem(x, True)).value):
            if self.report:
                self.report(0, point.value, x)
            x = x + invert_information(-point.hessian, problem.held)[0] @ point.gradient
        return Optimum(x, point, False, 1, problem.held)

    def best_of(self, objective: Objective, starts: list[Array]) -> Optimum:
        """Climb from the first start, and from the others unless that settles it."""
        first, *others = starts
        if self.method != "newton":
            first = run_other(objective.problem(), first, self.method, self.maxiter)
        found = objective.climb(self, first)
        sure = found.converged and not found.fixed[objective.width :].any()
        others = [] if sure and objective.is_ample(found) else others
        return best([found, *(objective.climb(self, each) for each in others)])


class Objective(ABC):
    """A log-likelihood of ``x``: the basis's coordinates, then the shapes' internal values."""

    basis: Basis
    shapes: tuple[Shape, ...]

    @abstractmethod
    def __call__(self, x: Array, derivatives: bool) -> Point:
        """The value and, if they are asked for, the gradient and the Hessian."""

    @abstractmethod
    def starts(self) -> list[Array]:
        """Where to climb from, the likeliest first."""

    @abstractmethod
    def contributions(self, x: Array, derivatives: bool) -> tuple[Array, Array]:
        """The distinct independent parts' values or scores, and each outermost risk's place."""

    @property
    def width(self) -> int:
        return len(self.basis.matrix)

    def natural(self, shape: Array) -> Array:
        """The shapes as users read them."""
        return to_natural(self.shapes, shape)

    def internal(self, values: Array) -> Array:
        """The inverse of `natural`."""
        return to_internal(self.shapes, values)

    def problem(self, report: Report | None = None) -> Problem:
        lower, upper = bounds(self.shapes)
        held, wide = np.zeros(self.width + len(lower), dtype=bool), np.full(self.width, np.inf)
        held[self.basis.free : self.width], held[self.width :] = True, lower == upper
        return Problem(self, np.r_[-wide, lower], np.r_[wide, upper], held, report)

    def optimum(self, search: Search, start: Array | None) -> Optimum:
        """The highest optimum, or that from ``start`` if there is one."""
        return search.best_of(self, self.starts() if start is None else [start])

    def climb(self, search: Search, x: Array) -> Optimum:
        """The optimum from one start."""
        return search.climb(self, x)

    def quick(self) -> Objective:
        """The same, or a cheaper one whose differences are right to about 0.001."""
        return self

    def is_ample(self, found: Optimum) -> bool:
        """Whether the data are so many that this interior optimum needs no second start."""
        return False
