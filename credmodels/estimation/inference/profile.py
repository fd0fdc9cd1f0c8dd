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
    Optimum,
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
#: A climb stops when the log-likelihood has under half of this left to gain. Its last step, which
#: costs no evaluation, then gains nearly all of that.
_CLIMB_TOLERANCE = 4e-3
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
    #: The last point at which its climb evaluated the likelihood. That is one short step from
    #: ``x``, and its derivatives are remembered, so the next climb starts there.
    foothold: Array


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
        peak, foothold = self._peak
        if not np.isfinite(peak.point.value):
            return None
        inside = _Trial(0.0, self._root_deviance(peak.point.value), peak.x, foothold)
        if inside.root > critical:
            return None

        # The search runs on the internal scale, which may fall as the natural one rises.
        lowest, highest = self._internal_range
        direction = side if self._natural(highest) > self._natural(lowest) else -side
        estimate = self._quantity_at(peak.x)
        end_of_range = highest if direction > 0 else lowest
        room = direction * (end_of_range - estimate)
        first_step = self._first_step(critical)
        if not room > 1e-7 * first_step:
            return self._end_of_range(side, peak.x)

        # `inside` and `outside` are the latest trials on either side of the limit.
        outside: _Trial | None = None
        all_inside = [inside]
        stiffness = _STIFFNESS / first_step**2
        distance = min(first_step, room)
        for number in range(_MAX_TRIALS):
            target = estimate + direction * distance
            x, loglike, foothold = self._climb_towards(target, stiffness, inside.foothold)
            trial = _Trial(distance, self._root_deviance(loglike), x, foothold)
            if abs(trial.root - critical) < _ROOT_TOLERANCE:
                return self._interpolate(all_inside, trial, critical)
            if trial.root < critical:
                inside = trial
                all_inside.append(trial)
            else:
                outside = trial

            if outside is None:
                if distance >= room:
                    break
                distance = _extrapolated_distance(all_inside, critical)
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
    def _peak(self) -> tuple[Optimum, Array]:
        """The maximum of the log-likelihood, and the foothold beside it."""
        return _climb(self.problem, [self.x], 100, 1e-6)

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

    def _root_deviance(self, loglike: float) -> float:
        """Return ``sqrt(2·(top - loglike))``."""
        peak, _ = self._peak
        top = peak.point.value if self.top is None else self.top
        fall = max(top - loglike, 0)
        return float(np.sqrt(2 * fall))

    def _first_step(self, critical: float) -> float:
        """Return the distance to the Wald limit, shortened where the likelihood is flat."""
        optimum, _ = self._peak
        x, peak = optimum.x, optimum.point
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

    def _climb_towards(
        self, target: float, stiffness: float, start: Array
    ) -> tuple[Array, float, Array]:
        """Maximise ``l(x) - K·(g(x) - t)²/2`` for the target t and the stiffness K.

        The result is x, ``l(x)``, and the foothold beside x.
        """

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
        optimum, foothold = _climb(problem, starts, 40, _CLIMB_TOLERANCE)
        if not np.isfinite(optimum.point.value):
            return optimum.x, -np.inf, foothold
        # Adding the penalty back saves an evaluation of the likelihood.
        penalty = stiffness * (self._quantity_at(optimum.x) - target) ** 2 / 2
        return optimum.x, optimum.point.value + penalty, foothold

    def _interpolate(self, all_inside: list[_Trial], close: _Trial, critical: float) -> Limit:
        """Follow the curve from the trials inside, through one close to the limit, to the limit."""
        inside = all_inside[-1]
        rise = max(close.root - inside.root, _ROOT_TOLERANCE)
        share = (critical - inside.root) / rise
        if len(all_inside) >= 2:
            shares = _parabola_shares(all_inside[-2], inside, close, critical)
            share = min((each for each in shares if 0 < each < 2), default=share)
        inside_value = self._quantity_at(inside.x)
        close_value = self._quantity_at(close.x)
        value = inside_value + share * (close_value - inside_value)
        value = np.clip(value, *self._internal_range)
        return Limit(self._natural(value), self.params(close.x))

    def _end_of_range(self, side: int, x: Array) -> Limit:
        """Return the limit of a quantity that the likelihood does not bound on this side."""
        lowest, highest = (-np.inf, np.inf) if self.shape is None else self.shape.span
        return Limit(highest if side > 0 else lowest, self.params(x))


def _climb(
    problem: Problem, starts: list[Array], maxiter: int, tolerance: float
) -> tuple[Optimum, Array]:
    """Return the best optimum from these starts, and the visited point that is nearest to it."""
    visited = list(starts)
    watched = replace(problem, report=lambda _iteration, _value, x: visited.append(x))
    optimum = best([maximise(watched, start, maxiter, tolerance) for start in starts])
    return optimum, min(visited, key=lambda x: float(np.linalg.norm(x - optimum.x)))


def _secant_share(near: _Trial, far: _Trial, critical: float) -> float:
    """Say where the line through two trials reaches the critical root: 0 at near, 1 at far."""
    # The root is infinite where the likelihood cannot be computed, so it counts as at most 50.
    rise = max(min(far.root, 50) - near.root, 1e-9)
    return (critical - near.root) / rise


def _parabola_shares(first: _Trial, near: _Trial, far: _Trial, critical: float) -> list[float]:
    """Say where the parabola through three trials reaches the critical root, as a secant does."""
    if not first.distance < near.distance < far.distance:
        return []
    first_place = (first.distance - near.distance) / (far.distance - near.distance)
    shortfalls = [critical - trial.root for trial in (first, near, far)]
    parabola = np.linalg.solve(np.vander([first_place, 0, 1]), shortfalls)
    return [float(share.real) for share in np.roots(parabola) if np.isreal(share)]


def _extrapolated_distance(trials: list[_Trial], critical: float) -> float:
    """Choose the next target beyond all the trials, which are inside: up to 4 times as far.

    The root flattens as a standard deviation nears zero, and a secant then falls short time after
    time. So a parabola through the last three trials is preferred, if it reaches the critical root.
    """
    previous, latest = trials[-2:]
    share = _secant_share(previous, latest, critical)
    if len(trials) >= 3:
        shares = _parabola_shares(trials[-3], previous, latest, critical)
        share = min((each for each in shares if each > 1), default=share)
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
