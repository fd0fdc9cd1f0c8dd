"""Newton's method in a trust region, with bounds that can be reached."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from statsmodels.base.optimizer import Optimizer

from credmodels._types import Array
from credmodels.distributions.special import differentiate

#: statsmodels' optimisers, any of which may run before Newton's method verifies the optimum.
OTHER_METHODS = ("nm", "bfgs", "lbfgs", "powell", "cg", "ncg", "basinhopping", "minimize")

Report = Callable[[int, float, Array], None]


class Point(NamedTuple):
    """An objective's value and, if they were asked for, its derivatives."""

    value: Any
    gradient: Array = np.zeros(0)
    hessian: Array = np.zeros((0, 0))


@dataclass
class Problem:
    """A function to maximise, called as ``objective(x, derivatives)``."""

    objective: Callable[[Array, bool], Point]
    lower: Array
    upper: Array
    #: Coordinates that keep their starting value.
    held: Array
    report: Report | None = None

    def __call__(self, x: Array, derivatives: bool) -> Point:
        """The objective, or minus infinity where it cannot be computed."""
        with np.errstate(all="ignore"):
            point = self.objective(x, derivatives)
        return point if all(np.isfinite(each).all() for each in point) else Point(-np.inf)

    def on_bound(self, x: Array) -> Array:
        return (x <= self.lower) | (x >= self.upper)

    def reach(self, x: Array) -> Array:
        """The longest sensible step: a factor e⁵ in a mean, or about a shape's own size."""
        return np.where(np.isfinite(self.lower), np.clip(np.abs(x), 1, 3 + x * (x > 30)), 5.0)


def smooth(
    function: Callable[[Array], float], lower: Array, upper: Array, start: int = 0
) -> Callable[[Array, bool], Point]:
    """Any function of the coordinates from ``start`` on, with its derivatives by differences."""
    limits = np.where(lower == upper, [[-np.inf], [np.inf]], [lower, upper])[:, start:]

    def quantity(x: Array, derivatives: bool) -> Point:
        own = x[start:]
        with np.errstate(all="ignore"):
            value = function(own)
            if not derivatives:
                return Point(value)
            first, second = differentiate(
                function, own, 1e-4 * (np.abs(own) + 0.5), *limits, value=value
            )
        return Point(value, np.pad(first, (start, 0)), np.pad(second, (start, 0)))

    return quantity


@dataclass
class Optimum:
    """Where a search ended."""

    x: Array
    point: Point
    converged: bool
    iterations: int
    #: Coordinates that are held or on a bound.
    fixed: Array


def maximise(problem: Problem, x: Array, maxiter: int, tolerance: float = 1e-11) -> Optimum:
    """Climb until no Newton step, direction of upward curvature, or bound does better.

    The *gain* is Newton's decrement ``g'H⁻¹g``: the squared distance to the optimum, in standard
    errors. The climb is done when the gain is under ``tolerance``, or is far below the objective's
    rounding (``noise``) and no longer halves in a step. If no step rises, it is done only if the
    gain is under 100 times the noise, so within about 0.003 standard errors.
    """
    x = np.clip(x, problem.lower, problem.upper)
    point = problem(x, True)
    radius, previous, converged, iteration = 1.0, np.inf, False, 0
    tried = problem.held.copy()
    while np.isfinite(point.value):
        if problem.report:
            problem.report(iteration, point.value, x)
        model = _Quadratic(problem, x, point)
        # Quadrature leaves about 1e-7, and a long sum loses four of its sixteen digits.
        noise = 1e-7 + 1e-12 * abs(point.value)
        done = model.gain < tolerance or previous / 2 < model.gain < noise / 100
        moved, previous = None, model.gain
        if not done:
            if iteration >= maxiter:
                break
            moved, radius = _step(problem, model, min(1.0, 4 * radius), noise)
            if moved is None and model.gain > 100 * noise:
                break
        if moved is None:
            moved = _escape(problem, x, point, noise) or _snap(problem, x, point, tried, noise)
            radius, previous = 1.0, np.inf
        if moved is None:
            if model.gain < tolerance:
                step = np.where(problem.on_bound(x), 0, model.step(1e-3))
                last = np.clip(x + step, problem.lower, problem.upper)
                rise = (point.gradient + point.hessian @ (last - x) / 2) @ (last - x)
                x, point = last, point._replace(value=point.value + rise)
            converged = True
            break
        if iteration >= maxiter:
            break
        (x, point), iteration = moved, iteration + 1
    return Optimum(x, point, converged, iteration, problem.held | problem.on_bound(x))


def _scaled_eigen(matrix: Array) -> tuple[Array, Array, Array]:
    scale = 1 / np.sqrt(np.maximum(np.abs(np.diag(matrix)), 1e-10))
    values, vectors = np.linalg.eigh(matrix * np.outer(scale, scale))
    return values, vectors, scale


class _Quadratic:
    """The local model on the free coordinates, with every curvature turned downward."""

    def __init__(self, problem: Problem, x: Array, point: Point) -> None:
        self.x, self.point, self.reach = x, point, problem.reach(x)
        inward = (x <= problem.lower) * 1.0 - (x >= problem.upper)
        self.free = ~problem.held & ((inward == 0) | (inward * point.gradient > 1e-7))
        while True:
            self._solve()
            leaving = inward * self.newton < 0
            if not leaving.any():
                break
            self.free &= ~leaving

    def _solve(self) -> None:
        self.gradient = self.point.gradient[self.free]
        values, vectors, scale = _scaled_eigen(self.point.hessian[np.ix_(self.free, self.free)])
        values = np.maximum(np.abs(values), 1e-11)
        self.root = vectors * np.sqrt(values) / scale[:, None]
        along = vectors.T @ (scale * self.gradient)
        self.newton = np.zeros(len(self.x))
        self.newton[self.free] = scale * (vectors @ (along / values))
        self.gain = float(along**2 @ (1 / values))

    def step(self, radius: float) -> Array:
        """The best step no longer than ``radius``, in units of the reach."""
        if np.linalg.norm(self.newton / self.reach) <= radius:
            return self.newton
        reach = self.reach[self.free]
        vectors, singular, _ = np.linalg.svd(self.root * reach[:, None])
        along = vectors.T @ (reach * self.gradient)
        damping = np.linalg.norm(along) / radius * 0.7 ** np.arange(120)
        steps = along / (singular**2 + damping[:, None])
        step = np.zeros(len(self.x))
        inside = np.linalg.norm(steps, axis=1) <= radius * (1 + 1e-9)
        step[self.free] = reach * (vectors @ steps[inside][-1])
        return step


_Move = tuple[Array, Point] | None


def _step(problem: Problem, model: _Quadratic, radius: float, noise: float) -> tuple[_Move, float]:
    for attempt in range(25):
        step = model.step(radius)
        x = np.clip(model.x + step, problem.lower, problem.upper)
        point = problem(x, attempt == 0)
        # Close to the optimum, rounding hides the rise that the gradient still sees.
        slack = noise if attempt == 0 and model.gain < 100 * noise else 0
        rise = max(1e-2 * model.point.gradient @ (x - model.x), 0)
        if point.value > model.point.value + rise - slack:
            point = problem(x, True) if attempt else point
            if np.isfinite(point.value):
                return (x, point), radius
        radius = float(np.linalg.norm(step / model.reach)) / 3
        if radius < 1e-13:
            break
    return None, 1.0


def _escape(problem: Problem, x: Array, point: Point, noise: float) -> _Move:
    """Leave a saddle. A zero standard deviation is one whenever a positive one would do better."""
    level = np.abs(point.gradient) < 1e-3 * np.sqrt(np.abs(np.diag(point.hessian)))
    free = ~problem.held & (~problem.on_bound(x) | level)
    values, vectors, scale = _scaled_eigen(point.hessian[np.ix_(free, free)])
    if not values.size or values[-1] < 1e-6:
        return None
    direction = np.zeros(len(x))
    direction[free] = scale * vectors[:, -1]
    direction /= np.linalg.norm(direction / problem.reach(x))
    for length in 4.0 ** -np.arange(1, 9):
        for sign in (1, -1):
            trial = np.clip(x + sign * length * direction, problem.lower, problem.upper)
            if problem(trial, False).value > point.value + noise / 10:
                return trial, problem(trial, True)
    return None


def _snap(problem: Problem, x: Array, point: Point, tried: Array, noise: float) -> _Move:
    """Move a coordinate to its bound if nothing is lost, as when it only tends to it."""
    for place in np.flatnonzero(~tried & ~problem.on_bound(x)):
        ends = np.array([problem.lower[place], problem.upper[place]])
        trial = x.copy()
        trial[place] = ends[np.argmin(np.abs(ends - x[place]))]
        distance = abs(trial[place] - x[place])
        if np.isfinite(distance) and abs(point.hessian[place, place]) * distance**2 < 1e-3:
            tried[place] = True
            if problem(trial, False).value > point.value - noise / 10:
                found = problem(trial, True)
                if np.isfinite(found.value):
                    return trial, found
    return None


def run_other(problem: Problem, x: Array, method: str, maxiter: int) -> Array:
    """Search with one of statsmodels' optimisers; keep its answer if that is an improvement."""
    free, start = ~problem.held, problem(x, False).value
    size = max(abs(start), 1.0)

    def full(values: Array) -> Array:
        out = x.copy()
        out[free] = values
        return np.clip(out, problem.lower, problem.upper)

    def derivative(values: Array, order: int) -> Array:
        point = problem(full(values), True)
        if not np.isfinite(point.value):
            return np.zeros((free.sum(),) * order)
        return -(point.gradient[free] if order == 1 else point.hessian[np.ix_(free, free)]) / size

    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        found = Optimizer()._fit(
            lambda values: -problem(full(values), False).value / size,
            lambda values: derivative(values, 1),
            x[free],
            (),
            {"niter": 5, "seed": 0} if method == "basinhopping" else {},
            hessian=lambda values: derivative(values, 2),
            method=method,
            maxiter=maxiter,
            disp=False,
        )[0]
    found = full(np.atleast_1d(found))
    return found if problem(found, False).value > start else x


def best(optima: list[Optimum]) -> Optimum:
    """The highest optimum; among equals, the first that converged."""
    top = max(each.point.value for each in optima)
    equal = [each for each in optima if each.point.value >= top - 1e-7]
    chosen = next((each for each in equal if each.converged), equal[0])
    return replace(chosen, iterations=sum(each.iterations for each in optima))


def invert_information(information: Array, fixed: Array) -> tuple[Array, Array]:
    """The covariance of the free coordinates, and which coordinates the data leave open."""
    free = np.ix_(~fixed, ~fixed)
    values, vectors, scale = _scaled_eigen(information[free])
    flat = values < 1e-9
    root = vectors[:, ~flat] / np.sqrt(values[~flat]) * scale[:, None]
    covariance, open_ = np.zeros_like(information), np.zeros(len(fixed), dtype=bool)
    covariance[free] = root @ root.T
    open_[~fixed] = (np.abs(vectors[:, flat]) > 1e-3).any(axis=1)
    return covariance, open_


def progress(disp: bool, callback: Callable[[Array], Any] | None = None) -> Report | None:
    """What the optimiser calls at each step."""

    def report(iteration: int, llf: float, x: Array) -> None:
        if disp:
            print(f"Iteration {iteration:3d}: log-likelihood {llf:.5f}", flush=True)
        if callback:
            callback(x)

    return report if disp or callback else None
