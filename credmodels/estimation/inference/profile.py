"""Profile likelihood: how far a function of the parameters goes before the fit is rejected.

Any maximum of ``l(x) - K·(g(x) - t)²/2`` is also the highest point of ``l`` at its own ``g``. So
one search in the target ``t`` serves coefficients, shapes, and whatever is made of several.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from credmodels._cached import cached_property
from credmodels._types import Array
from credmodels.distributions.shapes import Shape
from credmodels.estimation.fitting.optimiser import (
    Point,
    Problem,
    best,
    invert_information,
    maximise,
)

#: K, in units of the first step: the maximum then falls short of its target by about 1% of that.
_STIFFNESS = 400.0
#: The error allowed in the root of the deviance. Interpolation removes most of it.
_CLOSE = 0.01


class Limit(NamedTuple):
    """One end of an interval, and all the parameters there."""

    value: float
    params: Array


@dataclass
class Profile:
    """A log-likelihood, and a ``quantity`` of its coordinates that is called as it is."""

    problem: Problem
    #: The estimate.
    x: Array
    quantity: Callable[[Array, bool], Point]
    #: The parameters as users read them.
    params: Callable[[Array], Array]
    #: For a shape: it, whose internal scale the quantity is on.
    shape: Shape | None = None
    #: The highest log-likelihood, if ``problem`` is only a part of the model.
    top: float | None = None
    #: A second start, where a climb from the estimate may stay on a lower ridge.
    spare: Array | None = None

    def __post_init__(self) -> None:
        # Each climb starts where the last one ended.
        objective = self.problem.objective
        known = lru_cache(4)(lambda key, derivatives: objective(np.array(key), derivatives))
        self.problem = replace(self.problem, objective=lambda x, slopes: known(tuple(x), slopes))

    @cached_property
    def _peak(self) -> tuple[Array, Point]:
        found = maximise(self.problem, self.x, 100, 1e-6)
        return found.x, found.point

    @property
    def _ends(self) -> Array:
        if self.shape is None:
            return np.array([-np.inf, np.inf])
        with np.errstate(all="ignore"):
            span = np.sort([self.shape.internal(each) for each in self.shape.span])
        return span.clip(self.shape.lower, self.shape.upper)

    def _first_step(self, critical: float) -> float:
        """Wald's, but no longer than is sensible where the likelihood is flat."""
        (x, point), problem = self._peak, self.problem
        _, slope, bend = self.quantity(x, True)
        edge = problem.on_bound(x) & ~problem.held
        covariance = invert_information(-point.hessian, edge | problem.held)[0]
        variance = slope @ covariance @ slope
        variance += (slope[edge] ** 2 / (np.abs(point.hessian.diagonal()[edge]) + 1e-9)).sum()
        unit = max(np.abs(slope) @ problem.reach(x), np.abs(bend).max() * (not variance)) or 1.0
        return float(min(critical * np.sqrt(variance) or unit, unit / 2))

    def _toward(self, target: float, stiffness: float, x: Array) -> Array:
        def objective(x: Array, derivatives: bool) -> Point:
            point, own = self.problem.objective(x, derivatives), self.quantity(x, derivatives)
            pull = stiffness * (own.value - target)
            value = point.value - pull * (own.value - target) / 2
            if not point.gradient.size:
                return Point(value)
            bend = stiffness * np.outer(own.gradient, own.gradient) + pull * own.hessian
            return Point(value, point.gradient - pull * own.gradient, point.hessian - bend)

        problem = replace(self.problem, objective=objective)
        return best([maximise(problem, e, 40, 1e-4) for e in (x, self.spare) if e is not None]).x

    def limit(self, side: int, critical: float) -> Limit | None:
        """Where the log-likelihood is ``critical²/2`` down, below (-1) or above (1) the estimate.

        None if the likelihood cannot be computed, or is that far down throughout.
        """
        x, point = self._peak
        top = point.value if self.top is None else self.top

        def root(x: Array) -> float:
            return float(np.sqrt(2 * max(top - self.problem(x, False).value, 0)))

        if not np.isfinite(point.value) or root(x) > critical:
            return None
        ends, natural = self._ends, self.shape.natural if self.shape else float
        way = side if natural(ends[1]) > natural(ends[0]) else -side
        start, end = self.quantity(x, False).value, ends[int(way > 0)]
        step, room = self._first_step(critical), way * (end - start)
        # Each trial is its target's distance, its root, and its coordinates.
        inside, outside, distance = (0.0, root(x), x), None, min(step, room)
        for trial in range(40 * (room > 1e-7 * step)):
            x = self._toward(start + way * distance, _STIFFNESS / step**2, inside[2])
            found, before = (distance, root(x), x), inside
            if abs(found[1] - critical) < _CLOSE:
                # Carry on along the line from the last point inside.
                share = (critical - before[1]) / max(found[1] - before[1], _CLOSE)
                low, high = (self.quantity(e, False).value for e in (before[2], x))
                value = np.clip(low + share * (high - low), *ends)
                return Limit(natural(value), self.params(x))
            inside, outside = (found, outside) if found[1] < critical else (inside, found)
            if outside is None and distance >= room:
                break
            near, far = (inside, outside) if outside else (before, inside)
            share = (critical - near[1]) / max(min(far[1], 50) - near[1], 1e-9)
            if outside:
                # A secant can stick at one end, so every third trial halves.
                share = 0.5 if trial % 3 == 2 else np.clip(share, 0.02, 0.98)
            distance = min(near[0] + share * (far[0] - near[0]), 4 * far[0], room)
            if outside and outside[0] - inside[0] < 1e-3 * outside[0]:
                break
        x = inside[2]
        if outside:
            return Limit(natural(self.quantity(x, False).value), self.params(x))
        return Limit(self.shape.span[side > 0] if self.shape else side * np.inf, self.params(x))


def linear(row: Array) -> Callable[[Array, bool], Point]:
    """The quantity ``row @ x``."""
    return lambda x, derivatives: Point(row @ x, row, np.zeros(()))
