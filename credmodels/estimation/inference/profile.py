"""Profile-likelihood limits for a function of the parameters.

Let ``l(x)`` be the log-likelihood and ``g(x)`` the quantity of interest. The profile at a value of
``g`` is the highest ``l`` among the points with that value. A confidence limit lies where the root
of the deviance, ``sqrt(2·(top - l))``, reaches a normal critical value.

We do not constrain ``g``, but pull it towards a target ``t`` by maximising

    l(x) - K·(g(x) - t)²/2.

Any maximum of that is also the highest point of ``l`` at its own value of ``g``, so it lies on the
profile. One search over ``t`` thus serves coefficients, shapes, and functions of several of them.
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

#: K times the square of the first step. A maximum then misses its target by about 1% of that step.
_STIFFNESS = 400.0
#: The error allowed in the root of the deviance. Interpolation removes most of it.
_ROOT_TOLERANCE = 0.01
#: The most targets that are tried for one limit.
_MAX_TRIALS = 40


class Limit(NamedTuple):
    """One end of an interval, and all the parameters there."""

    value: float
    params: Array


class _Trial(NamedTuple):
    """A point on the profile. It is *inside* the interval if its root is below the critical one."""

    #: How far its target lay from the estimate, on the quantity's internal scale.
    distance: float
    #: The root of the deviance.
    root: float
    x: Array


@dataclass
class Profile:
    """A log-likelihood, and a function of its coordinates whose limits are wanted."""

    problem: Problem
    #: The coordinates of the estimate.
    x: Array
    #: The function g. Like the objective, it is called as ``quantity(x, derivatives)``.
    quantity: Callable[[Array, bool], Point]
    #: This converts coordinates to the parameters as users read them.
    params: Callable[[Array], Array]
    #: If the quantity is a shape parameter on its internal scale, this is that shape.
    shape: Shape | None = None
    #: The highest log-likelihood, if ``problem`` is only a part of the model.
    top: float | None = None
    #: A second starting point, for a model where a climb from the first may stay on a lower ridge.
    spare: Array | None = None

    def __post_init__(self) -> None:
        # Each climb starts where an earlier one ended, so the latest evaluations are remembered.
        objective = self.problem.objective

        @lru_cache(maxsize=4)
        def evaluate(coordinates: tuple[float, ...], derivatives: bool) -> Point:
            return objective(np.array(coordinates), derivatives)

        def remembering_objective(x: Array, derivatives: bool) -> Point:
            return evaluate(tuple(x), derivatives)

        self.problem = replace(self.problem, objective=remembering_objective)

    def limit(self, side: int, critical: float) -> Limit | None:
        """Find where the log-likelihood has fallen by ``critical²/2``.

        ``side`` is -1 for the lower limit and 1 for the upper one. If the likelihood never falls so
        far, the limit is the end of the quantity's range. The result is None if the likelihood
        cannot be computed, or if even its peak lies that far below ``top``.
        """
        peak_x, peak = self._peak
        if not np.isfinite(peak.value):
            return None
        inside = _Trial(0.0, self._root_deviance(peak_x), peak_x)
        if inside.root > critical:
            return None

        # The search runs on the internal scale, which may fall as the natural one rises.
        lowest, highest = self._internal_range
        direction = side if self._natural(highest) > self._natural(lowest) else -side
        estimate = self._quantity_at(peak_x)
        end_of_range = highest if direction > 0 else lowest
        room = direction * (end_of_range - estimate)
        first_step = self._first_step(critical)
        if not room > 1e-7 * first_step:
            return self._end_of_range(side, peak_x)

        # `inside` and `outside` are the latest trials on either side of the limit.
        outside: _Trial | None = None
        stiffness = _STIFFNESS / first_step**2
        distance = min(first_step, room)
        for number in range(_MAX_TRIALS):
            previous = inside
            x = self._climb_towards(estimate + direction * distance, stiffness, previous.x)
            trial = _Trial(distance, self._root_deviance(x), x)
            if abs(trial.root - critical) < _ROOT_TOLERANCE:
                return self._interpolate(previous, trial, critical)
            if trial.root < critical:
                inside = trial
            else:
                outside = trial

            if outside is None:
                if distance >= room:
                    break
                distance = _extrapolated_distance(previous, inside, critical)
            else:
                if outside.distance - inside.distance < 1e-3 * outside.distance:
                    break
                # A secant can stick at one end of the bracket, so every third trial halves it.
                distance = _bracketed_distance(inside, outside, critical, halve=number % 3 == 2)
            distance = min(distance, room)

        if outside is None:
            return self._end_of_range(side, inside.x)
        return Limit(self._natural(self._quantity_at(inside.x)), self.params(inside.x))

    @cached_property
    def _peak(self) -> tuple[Array, Point]:
        """The coordinates of the maximum, and the log-likelihood with its derivatives there."""
        optimum = maximise(self.problem, self.x, 100, 1e-6)
        return optimum.x, optimum.point

    @property
    def _internal_range(self) -> Array:
        """The lowest and the highest value of the quantity, on its internal scale."""
        if self.shape is None:
            return np.array([-np.inf, np.inf])
        with np.errstate(all="ignore"):
            span = np.sort([self.shape.internal(end) for end in self.shape.span])
        return span.clip(self.shape.lower, self.shape.upper)

    def _natural(self, value: float) -> float:
        """Convert a value of the quantity to the scale on which users read it."""
        return float(value) if self.shape is None else self.shape.natural(value)

    def _quantity_at(self, x: Array) -> float:
        return self.quantity(x, False).value

    def _root_deviance(self, x: Array) -> float:
        """Return ``sqrt(2·(top - l(x)))``."""
        _, peak = self._peak
        top = peak.value if self.top is None else self.top
        fall = max(top - self.problem(x, False).value, 0)
        return float(np.sqrt(2 * fall))

    def _first_step(self, critical: float) -> float:
        """Return the distance to the Wald limit, shortened where the likelihood is flat."""
        x, peak = self._peak
        problem = self.problem
        _, gradient, hessian = self.quantity(x, True)

        # The delta method gives the quantity's variance. A coordinate on its bound is left out of
        # the covariance, and adds a variance of one over its own curvature.
        on_bound = problem.on_bound(x) & ~problem.held
        covariance = invert_information(-peak.hessian, on_bound | problem.held)[0]
        variance = gradient @ covariance @ gradient
        curvature_on_bound = np.abs(peak.hessian.diagonal()[on_bound]) + 1e-9
        variance += (gradient[on_bound] ** 2 / curvature_on_bound).sum()

        # This is how far the quantity moves if every coordinate takes its longest sensible step.
        longest_move = float(np.abs(gradient) @ problem.reach(x))
        if variance == 0:
            # The quantity does not move to first order, so its second derivatives set the scale.
            longest_move = max(longest_move, np.abs(hessian).max())
        if longest_move == 0:
            longest_move = 1.0

        wald_step = critical * np.sqrt(variance)
        if wald_step == 0:
            return float(longest_move / 2)
        return float(min(wald_step, longest_move / 2))

    def _climb_towards(self, target: float, stiffness: float, start: Array) -> Array:
        """Maximise ``l(x) - K·(g(x) - t)²/2`` for the target t and the stiffness K; return x."""

        def penalised(x: Array, derivatives: bool) -> Point:
            loglike = self.problem.objective(x, derivatives)
            quantity = self.quantity(x, derivatives)
            miss = quantity.value - target
            pull = stiffness * miss
            value = loglike.value - pull * miss / 2
            if loglike.gradient.size == 0:
                return Point(value)
            # The penalty has the gradient K·(g - t)·g', and the Hessian K·g'g'ᵀ + K·(g - t)·g''.
            penalty_gradient = pull * quantity.gradient
            gradient_products = np.outer(quantity.gradient, quantity.gradient)
            penalty_hessian = stiffness * gradient_products + pull * quantity.hessian
            gradient = loglike.gradient - penalty_gradient
            return Point(value, gradient, loglike.hessian - penalty_hessian)

        problem = replace(self.problem, objective=penalised)
        starts = [start] if self.spare is None else [start, self.spare]
        return best([maximise(problem, x, 40, 1e-4) for x in starts]).x

    def _interpolate(self, inside: _Trial, close: _Trial, critical: float) -> Limit:
        """Follow the line from a trial inside, through one close to the limit, to the limit."""
        rise = max(close.root - inside.root, _ROOT_TOLERANCE)
        share = (critical - inside.root) / rise
        inside_value = self._quantity_at(inside.x)
        close_value = self._quantity_at(close.x)
        value = inside_value + share * (close_value - inside_value)
        value = np.clip(value, *self._internal_range)
        return Limit(self._natural(value), self.params(close.x))

    def _end_of_range(self, side: int, x: Array) -> Limit:
        """Return the limit of a quantity that the likelihood does not bound on this side."""
        lowest, highest = (-np.inf, np.inf) if self.shape is None else self.shape.span
        return Limit(highest if side > 0 else lowest, self.params(x))


def _secant_share(near: _Trial, far: _Trial, critical: float) -> float:
    """Say where the line through two trials reaches the critical root: 0 at near, 1 at far."""
    # The root is infinite where the likelihood cannot be computed, so it counts as at most 50.
    rise = max(min(far.root, 50) - near.root, 1e-9)
    return (critical - near.root) / rise


def _extrapolated_distance(previous: _Trial, latest: _Trial, critical: float) -> float:
    """Choose the next target beyond two trials inside: by the secant, up to 4 times as far."""
    share = _secant_share(previous, latest, critical)
    distance = previous.distance + share * (latest.distance - previous.distance)
    return min(distance, 4 * latest.distance)


def _bracketed_distance(inside: _Trial, outside: _Trial, critical: float, halve: bool) -> float:
    """Choose the next target between two trials: halfway, or by the secant but not at an end."""
    share = 0.5 if halve else np.clip(_secant_share(inside, outside, critical), 0.02, 0.98)
    return inside.distance + share * (outside.distance - inside.distance)


def linear(row: Array) -> Callable[[Array, bool], Point]:
    """Return the quantity ``g(x) = row @ x``, whose gradient is ``row`` and Hessian is zero."""

    def quantity(x: Array, derivatives: bool) -> Point:
        return Point(row @ x, row, np.zeros(()))

    return quantity
