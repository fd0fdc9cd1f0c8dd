"""Newton's method in a trust region, for maximising within bounds that can be reached.

`maximise` is the optimiser. Each iteration builds a quadratic model of the objective, and takes the
best step within the trust region, unless a logit that creeps towards its bound can leap there.
Where no step is left, it tries to leave a saddle point, to bring a logit back from its bound, and
to move a coordinate onto its bound. Throughout, g is the gradient and H is the Hessian.
"""

from __future__ import annotations

import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from statsmodels.base.optimizer import Optimizer

from credmodels._types import Array
from credmodels.distributions.shapes import LARGEST_LOGIT
from credmodels.distributions.special import differentiate

#: statsmodels' optimisers, any of which may run before Newton's method verifies the optimum.
OTHER_METHODS = ("nm", "bfgs", "lbfgs", "powell", "cg", "ncg", "basinhopping", "minimize")
#: By default, a climb ends when its squared distance to the optimum, in standard errors, is less.
TOLERANCE = 1e-11

#: A climb is stuck if this many iterations neither halve the decrement nor gain `_LEAST_GAIN`.
PATIENCE = 25
#: A gain in the log-likelihood of less than this changes no comparison of models.
_LEAST_GAIN = 1e-3

#: A function that is told the iteration's number, the objective's value, and ``x``.
Report = Callable[[int, float, Array], None]
#: SciPy's line searches swap the warning filters of the whole process, and two threads that do so
#: at once can leave them changed.
_ONE_AT_A_TIME = threading.RLock()


class Point(NamedTuple):
    """An objective's value and, if they were asked for, its derivatives."""

    value: Any
    gradient: Array = np.zeros(0)
    hessian: Array = np.zeros((0, 0))


@dataclass
class Problem:
    """A function to maximise, which is called as ``objective(x, derivatives)``, and its bounds."""

    objective: Callable[[Array, bool], Point]
    lower: Array
    upper: Array
    #: Which coordinates keep their starting value.
    held: Array
    report: Report | None = None

    def __call__(self, x: Array, derivatives: bool) -> Point:
        """Evaluate the objective. If any part of the result is not finite, the value is -inf."""
        with np.errstate(all="ignore"):
            point = self.objective(x, derivatives)
        if all(np.isfinite(part).all() for part in point):
            return point
        return Point(-np.inf)

    def clip(self, x: Array) -> Array:
        """Return the nearest point to ``x`` within the bounds."""
        return np.clip(x, self.lower, self.upper)

    def on_bound(self, x: Array) -> Array:
        """Say which coordinates lie on a bound."""
        return (x <= self.lower) | (x >= self.upper)

    def reach(self, x: Array) -> Array:
        """Return the longest sensible step in each coordinate, which is the trust region's unit.

        A coordinate with no lower bound may move by 5, which is a factor e⁵ in a mean. A shape may
        move by its own size, but at least by 1, and at most by 3 unless it is above 30.
        """
        longest = np.where(x > 30, 3 + x, 3)
        shape_reach = np.clip(np.abs(x), 1, longest)
        return np.where(np.isfinite(self.lower), shape_reach, 5.0)


@dataclass
class Optimum:
    """The place where a search ended."""

    x: Array
    point: Point
    converged: bool
    iterations: int
    #: Which coordinates are held or on a bound.
    fixed: Array
    #: If the search stopped because it was getting nowhere: the coordinate that was moving most.
    wandering: int | None = None


class Headway:
    """Counts the iterations since a search last halved its squared distance from the optimum."""

    def __init__(self) -> None:
        self.idle_iterations = 0
        self._distance = np.inf
        self._value = -np.inf

    def note(self, squared_distance: float, value: float = -np.inf) -> None:
        """Count an iteration. A clear gain in the objective's ``value`` is progress too."""
        if squared_distance < self._distance / 2 or value > self._value + _LEAST_GAIN:
            self.idle_iterations = 0
            self._distance = squared_distance
            self._value = value
        else:
            self.idle_iterations += 1


class _Move(NamedTuple):
    """A place to move to, and the objective with its derivatives there."""

    x: Array
    point: Point


def maximise(problem: Problem, x: Array, maxiter: int, tolerance: float = TOLERANCE) -> Optimum:
    """Climb from ``x`` until no Newton step, direction of upward curvature, or bound does better.

    Progress is measured by Newton's decrement ``g'(-H)⁻¹g``, which is the squared distance to the
    optimum in standard errors. The climb has arrived when the decrement is under ``tolerance``, or
    is far below the objective's rounding (``noise``) and no longer halves in a step. If no step
    rises, or five steps make no progress, it has arrived only if the decrement is under 100 times
    the noise, which is within about 0.003 standard errors. Further off, it gives up after
    `PATIENCE` such steps.
    """
    x = problem.clip(x)
    point = problem(x, True)
    radius = 1.0
    previous_decrement = np.inf
    headway = Headway()
    wandering = None
    was_creeping = np.zeros(len(x), dtype=bool)
    bound_tried = problem.held.copy()
    converged = False
    iteration = 0
    while np.isfinite(point.value):
        if problem.report:
            problem.report(iteration, point.value, x)
        model = _QuadraticModel(problem, x, point)
        # Quadrature leaves an error of about 1e-7, and a long sum loses four of its sixteen digits.
        noise = 1e-7 + 1e-12 * abs(point.value)
        within_tolerance = model.decrement < tolerance
        stalled = previous_decrement / 2 < model.decrement < noise / 100
        previous_decrement = model.decrement
        headway.note(model.decrement, point.value)
        # An approximate Hessian can keep the steps circling within the noise.
        circling = headway.idle_iterations >= 5 and model.decrement < 100 * noise

        move = None
        if not (within_tolerance or stalled or circling):
            if iteration >= maxiter:
                break
            if headway.idle_iterations >= PATIENCE:
                wandering = int(np.argmax(np.abs(model.newton_step) / model.reach))
                break
            is_creeping = _creeping(problem, model)
            move = _leap_to_bounds(problem, model, is_creeping & was_creeping)
            was_creeping = is_creeping
            if move is None:
                # The trust region may grow fourfold in an iteration, up to the full reach.
                move, radius = _trust_region_step(problem, model, min(1.0, 4 * radius), noise)
            if move is None and model.decrement > 100 * noise:
                break

        if move is None:
            # Newton's method has arrived, but perhaps at a saddle point, or just short of a bound.
            radius = 1.0
            previous_decrement = np.inf
            headway = Headway()
            move = _leave_saddle(problem, x, point, noise)
        if move is None:
            move = _return_from_bound(problem, x, point, noise)
        if move is None:
            move = _move_to_bound(problem, x, point, bound_tried, noise)
        if move is None:
            if within_tolerance:
                x, point = _final_step(problem, model)
            converged = True
            break

        if iteration >= maxiter:
            break
        x, point = move
        iteration += 1
    fixed = problem.held | problem.on_bound(x)
    return Optimum(x, point, converged, iteration, fixed, wandering)


def _scaled_eigen(matrix: Array) -> tuple[Array, Array, Array]:
    """Return the eigenvalues and eigenvectors of ``diag(scale)·matrix·diag(scale)``, and the scale.

    The scale makes the diagonal ±1, so that the eigenvalues do not depend on the parameters' units.
    """
    scale = 1 / np.sqrt(np.maximum(np.abs(np.diag(matrix)), 1e-10))
    values, vectors = np.linalg.eigh(matrix * np.outer(scale, scale))
    return values, vectors, scale


class _QuadraticModel:
    """The model ``g'd - d'Cd/2`` of the objective's rise in a step d of the free coordinates.

    C is -H with its scaled eigenvalues replaced by their absolute values, so that the model curves
    downward in every direction. A coordinate on a bound is free only if both the gradient and
    Newton's step lead inward from it.
    """

    def __init__(self, problem: Problem, x: Array, point: Point) -> None:
        self.x = x
        self.point = point
        self.reach = problem.reach(x)

        # The inward direction is +1 on a lower bound, -1 on an upper one, and otherwise zero.
        inward = np.zeros(len(x))
        inward[x <= problem.lower] += 1
        inward[x >= problem.upper] -= 1
        pulled_inward = inward * point.gradient > 1e-7
        self.free = ~problem.held & ((inward == 0) | pulled_inward)
        while True:
            self._solve()
            stepping_outside = inward * self.newton_step < 0
            if not stepping_outside.any():
                break
            self.free &= ~stepping_outside

    def _solve(self) -> None:
        """Compute Newton's step ``C⁻¹g`` and decrement ``g'C⁻¹g`` on the free coordinates."""
        self.gradient = self.point.gradient[self.free]
        hessian = self.point.hessian[np.ix_(self.free, self.free)]
        values, vectors, scale = _scaled_eigen(hessian)
        curvatures = np.maximum(np.abs(values), 1e-11)
        #: C is ``root @ root.T``.
        self.root = vectors * np.sqrt(curvatures) / scale[:, None]

        slopes = vectors.T @ (scale * self.gradient)
        self.newton_step = np.zeros(len(self.x))
        self.newton_step[self.free] = scale * (vectors @ (slopes / curvatures))
        self.decrement = float(slopes**2 @ (1 / curvatures))

    def step(self, radius: float) -> Array:
        """Return the best step that is no longer than ``radius``, in units of the reach.

        If Newton's step is too long, the step in those units is ``(C + λI)⁻¹g``. The damping
        ``λ = |g|/radius`` is always enough. Of a geometric sequence that falls from there, the
        least λ whose step fits is taken.
        """
        if np.linalg.norm(self.newton_step / self.reach) <= radius:
            return self.newton_step
        reach = self.reach[self.free]
        vectors, singular_values, _ = np.linalg.svd(self.root * reach[:, None])
        slopes = vectors.T @ (reach * self.gradient)

        dampings = np.linalg.norm(slopes) / radius * 0.7 ** np.arange(120)
        candidates = slopes / (singular_values**2 + dampings[:, None])
        fits = np.linalg.norm(candidates, axis=1) <= radius * (1 + 1e-9)
        longest = candidates[fits][-1]

        step = np.zeros(len(self.x))
        step[self.free] = reach * (vectors @ longest)
        return step


def _trust_region_step(
    problem: Problem, model: _QuadraticModel, radius: float, noise: float
) -> tuple[_Move | None, float]:
    """Shrink the trust region until its step rises. Return that move, if any, and the radius.

    A step must achieve 1% of the rise that the gradient predicts. If it does not, the next may be a
    third as long.
    """
    for attempt in range(25):
        first_attempt = attempt == 0
        step = model.step(radius)
        x = problem.clip(model.x + step)
        # The first attempt usually succeeds, so its derivatives are computed at once.
        point = problem(x, first_attempt)

        least_rise = max(1e-2 * model.point.gradient @ (x - model.x), 0)
        needed = model.point.value + least_rise
        if first_attempt and model.decrement < 100 * noise:
            # Close to the optimum, rounding hides the rise that the gradient still sees.
            needed = needed - noise
        if point.value > needed:
            if not first_attempt:
                point = problem(x, True)
            if np.isfinite(point.value):
                return _Move(x, point), radius

        radius = float(np.linalg.norm(step / model.reach)) / 3
        if radius < 1e-13:
            break
    return None, 1.0


def _creeping(problem: Problem, model: _QuadraticModel) -> Array:
    """Say which coordinates behave like the log of something whose best value is zero.

    If the objective is ``-a·p - b·p²`` in ``p = exp(x)``, Newton's step in x is between -1/2 and -1
    for ever, and nears -1 as p falls. A step under 1/2 would mean an optimum at a positive p.
    """
    length = np.abs(model.newton_step)
    # The other coordinates move too, and may lengthen the step a little beyond one.
    is_steady = (length > 0.5) & (length < 1.2)
    is_logit = np.abs(_bounds_ahead(problem, model)) == LARGEST_LOGIT
    return is_steady & is_logit


def _bounds_ahead(problem: Problem, model: _QuadraticModel) -> Array:
    """Return the bound that Newton's step heads for, in each coordinate."""
    return np.where(model.newton_step < 0, problem.lower, problem.upper)


def _leap_to_bounds(problem: Problem, model: _QuadraticModel, leaping: Array) -> _Move | None:
    """Take Newton's step, but put the ``leaping`` coordinates on the bounds that they creep to.

    On the objective ``-a·p - b·p²``, the leap rises by at least the decrement, and Newton's step by
    63% of it. The leap must beat the step. If it was wrong, `_return_from_bound` undoes it.
    """
    if not leaping.any():
        return None
    after_step = problem.clip(model.x + model.newton_step)
    x = np.where(leaping, _bounds_ahead(problem, model), after_step)
    value_to_beat = model.point.value + 0.7 * model.decrement
    if not problem(x, False).value > value_to_beat:
        return None
    point = problem(x, True)
    return _Move(x, point) if np.isfinite(point.value) else None


def _return_from_bound(problem: Problem, x: Array, point: Point, noise: float) -> _Move | None:
    """Bring a log back from its bound, if the slope there is inward and a small p does better.

    That slope is too slight for Newton's method to follow, but it has the right sign.
    """
    is_logit_on_bound = (np.abs(x) == LARGEST_LOGIT) & problem.on_bound(x)
    slopes_inward = x * point.gradient < 0
    for position in np.flatnonzero(is_logit_on_bound & slopes_inward & ~problem.held):
        # These logits are shares from 2% down to 2e-6, each about a twentieth of the last.
        for size in (4.0, 7.0, 10.0, 13.0):
            trial = x.copy()
            trial[position] = np.sign(x[position]) * size
            if problem(trial, False).value > point.value + noise / 10:
                return _Move(trial, problem(trial, True))
    return None


def _final_step(problem: Problem, model: _QuadraticModel) -> _Move:
    """Take a last, short Newton step without evaluating the objective again.

    Coordinates on a bound stay there. The value is raised by ``g'd + d'Hd/2``, for the step d.
    """
    point = model.point
    step = np.where(problem.on_bound(model.x), 0, model.step(1e-3))
    x = problem.clip(model.x + step)
    taken = x - model.x
    rise = (point.gradient + point.hessian @ taken / 2) @ taken
    return _Move(x, point._replace(value=point.value + rise))


def _leave_saddle(problem: Problem, x: Array, point: Point, noise: float) -> _Move | None:
    """Move along the direction of greatest upward curvature, if there is one and it rises.

    A standard deviation of zero is a saddle point whenever a positive one would do better. So a
    coordinate on a bound takes part if the objective has no slope in it.
    """
    no_slope = np.abs(point.gradient) < 1e-3 * np.sqrt(np.abs(np.diag(point.hessian)))
    free = ~problem.held & (~problem.on_bound(x) | no_slope)
    values, vectors, scale = _scaled_eigen(point.hessian[np.ix_(free, free)])
    if not values.size or values[-1] < 1e-6:
        return None

    direction = np.zeros(len(x))
    direction[free] = scale * vectors[:, -1]
    direction /= np.linalg.norm(direction / problem.reach(x))
    for length in 4.0 ** -np.arange(1, 9):
        for sign in (1, -1):
            trial = problem.clip(x + sign * length * direction)
            if problem(trial, False).value > point.value + noise / 10:
                return _Move(trial, problem(trial, True))
    return None


def _move_to_bound(
    problem: Problem, x: Array, point: Point, tried: Array, noise: float
) -> _Move | None:
    """Move one coordinate onto its nearer bound, if that loses nothing.

    This finishes a climb that only tends to a bound. Each coordinate is tried at most once in a
    climb, and is then marked in ``tried``.
    """
    for position in np.flatnonzero(~tried & ~problem.on_bound(x)):
        ends = np.array([problem.lower[position], problem.upper[position]])
        bound = ends[np.argmin(np.abs(ends - x[position]))]
        distance = abs(bound - x[position])
        curvature = abs(point.hessian[position, position])
        # curvature·distance² is the squared distance to the bound, in standard errors.
        is_near = np.isfinite(distance) and curvature * distance**2 < 1e-3
        if not is_near:
            continue

        tried[position] = True
        trial = x.copy()
        trial[position] = bound
        if problem(trial, False).value > point.value - noise / 10:
            trial_point = problem(trial, True)
            if np.isfinite(trial_point.value):
                return _Move(trial, trial_point)
    return None


def run_other(problem: Problem, x: Array, method: str, maxiter: int) -> Array:
    """Search with one of statsmodels' optimisers. Return its answer if that is better than ``x``.

    Those optimisers minimise without bounds. So they see only the free coordinates, and a loss that
    is minus the objective at the nearest point within the bounds, scaled to start at about one.
    """
    free = ~problem.held
    n_free = free.sum()
    start_value = problem(x, False).value
    scale = max(abs(start_value), 1.0)

    def whole_vector(free_values: Array) -> Array:
        whole = x.copy()
        whole[free] = free_values
        return problem.clip(whole)

    def loss(free_values: Array) -> float:
        return -problem(whole_vector(free_values), False).value / scale

    def gradient(free_values: Array) -> Array:
        point = problem(whole_vector(free_values), True)
        if not np.isfinite(point.value):
            return np.zeros(n_free)
        return -point.gradient[free] / scale

    def hessian(free_values: Array) -> Array:
        point = problem(whole_vector(free_values), True)
        if not np.isfinite(point.value):
            return np.zeros((n_free, n_free))
        return -point.hessian[np.ix_(free, free)] / scale

    options = {"niter": 5, "seed": 0} if method == "basinhopping" else {}
    with _ONE_AT_A_TIME, np.errstate(all="ignore"):
        solution, *_ = Optimizer()._fit(
            loss,
            gradient,
            x[free],
            (),
            options,
            hessian=hessian,
            method=method,
            maxiter=maxiter,
            disp=False,
        )
    candidate = whole_vector(np.atleast_1d(solution))
    if problem(candidate, False).value > start_value:
        return candidate
    return x


def best(optima: list[Optimum]) -> Optimum:
    """Return the highest optimum, with the iterations of all the searches added up.

    Values within 1e-7 count as equal. Among equals, the first that converged is preferred.
    """
    highest = max(optimum.point.value for optimum in optima)
    tied = [optimum for optimum in optima if optimum.point.value >= highest - 1e-7]
    converged = [optimum for optimum in tied if optimum.converged]
    chosen = converged[0] if converged else tied[0]
    return replace(chosen, iterations=sum(optimum.iterations for optimum in optima))


def smooth(
    function: Callable[[Array], float], lower: Array, upper: Array, start: int = 0
) -> Callable[[Array, bool], Point]:
    """Turn a function of ``x[start:]`` into an objective of ``x``, by finite differences.

    The differences stay within the bounds, except in a coordinate whose bounds coincide and so
    leave them no room.
    """
    pinned = lower == upper
    lower_limit = np.where(pinned, -np.inf, lower)[start:]
    upper_limit = np.where(pinned, np.inf, upper)[start:]

    def objective(x: Array, derivatives: bool) -> Point:
        arguments = x[start:]
        with np.errstate(all="ignore"):
            value = function(arguments)
            if not derivatives:
                return Point(value)
            steps = 1e-4 * (np.abs(arguments) + 0.5)
            gradient, hessian = differentiate(
                function, arguments, steps, lower_limit, upper_limit, value=value
            )
        # The derivatives in the coordinates before `start` are zero.
        return Point(value, np.pad(gradient, (start, 0)), np.pad(hessian, (start, 0)))

    return objective


def invert_information(information: Array, fixed: Array) -> tuple[Array, Array]:
    """Return the covariance of the estimates, and which of them the data leave unidentified.

    The ``fixed`` coordinates get zeros. A direction whose scaled information is under 1e-9 is flat,
    and is left out of the inverse. A coordinate is unidentified if it takes part in such a
    direction.
    """
    free_block = np.ix_(~fixed, ~fixed)
    values, vectors, scale = _scaled_eigen(information[free_block])
    flat = values < 1e-9

    root = vectors[:, ~flat] / np.sqrt(values[~flat]) * scale[:, None]
    covariance = np.zeros_like(information)
    covariance[free_block] = root @ root.T

    unidentified = np.zeros(len(fixed), dtype=bool)
    unidentified[~fixed] = (np.abs(vectors[:, flat]) > 1e-3).any(axis=1)
    return covariance, unidentified


def progress(disp: bool, callback: Callable[[Array], object] | None = None) -> Report | None:
    """Return the function that reports each iteration, or None if the user wants no reports."""
    if not disp and not callback:
        return None

    def report(iteration: int, llf: float, x: Array) -> None:
        if disp:
            print(f"Iteration {iteration:3d}: log-likelihood {llf:.5f}", flush=True)
        if callback:
            callback(x)

    return report
