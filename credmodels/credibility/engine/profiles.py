"""The Gaussian mixed model's likelihood as a function of one parameter, for profile intervals.

A `Profile` holds one quantity at a trial value, and maximises the likelihood over a *point*. Here
the point has these entries:

1. the coordinates in which the `Dependence` is optimised;
2. the log of epv over its estimate;
3. only if a coefficient is profiled, that coefficient in units of its standard error.

The other coefficients are not in the point, because generalised least squares gives them exactly.
"""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache

import numpy as np

from credmodels._types import Array
from credmodels.credibility.engine.gaussian import Dependence, solve
from credmodels.distributions.shapes import Shape
from credmodels.estimation.fitting.optimiser import Problem, smooth
from credmodels.estimation.inference.profile import Profile, linear
from credmodels.estimation.record import Fit

#: How far log epv may move. An epv of all but zero can be this far from its interval's other end.
_LOG_EPV_REACH = 30.0


def gaussian_profile(
    dependence: Dependence, fit: Fit, place: int, shapes: tuple[Shape, ...], to_shapes: Array
) -> Profile | None:
    """Return the profile of ``fit.params[place]``, or None if the fit's options rule it out.

    There is none after ``fit(k=)``, of a given collective, or of the epv that ``within`` assumes.
    ``to_shapes`` is the matrix that takes ``theta`` to the ``shapes``.
    """
    n_coefficients = len(dependence.sample.basis)
    is_coefficient = place < n_coefficients
    is_epv = place == len(fit.params) - 1
    if fit.options.k:
        return None
    if is_coefficient and _has_given_collective(fit):
        return None
    if is_epv and fit.options.within:
        return None

    likelihood = _PointLikelihood(dependence, fit, place, to_shapes)
    lower, upper = likelihood.bounds()
    problem = Problem(smooth(likelihood.loglike, lower, upper), lower, upper, lower == upper)
    estimate = likelihood.estimate().clip(lower, upper)

    if is_coefficient:
        # The coefficient is the point's last entry times its standard error.
        slopes = np.zeros(len(estimate))
        slopes[-1] = likelihood.standard_error
        return Profile(problem, estimate, linear(slopes), likelihood.params)

    shape_position = place - n_coefficients
    shape = shapes[shape_position]
    if shape.span == (0, np.inf):
        # A variance is profiled as its square root.
        shape = replace(shape, natural=np.square, internal=np.sqrt)
    shape = replace(shape, lower=shape.span[0])

    def quantity(point: Array) -> float:
        return shape.internal(likelihood.shape_values(point)[shape_position])

    return Profile(problem, estimate, smooth(quantity, lower, upper), likelihood.params, shape)


def _has_given_collective(fit: Fit) -> bool:
    """Say whether the user gave the collective mean as a number."""
    return not isinstance(fit.options.collective, str | None)


class _PointLikelihood:
    """The log-likelihood and the parameters at a point, for profiling ``fit.params[place]``."""

    def __init__(self, dependence: Dependence, fit: Fit, place: int, to_shapes: Array) -> None:
        self.dependence = dependence
        self.fit = fit
        self.place = place
        self.to_shapes = to_shapes
        self.is_coefficient = place < len(dependence.sample.basis)
        self.standard_error = np.sqrt(fit.covariance[place, place])
        #: How many of the point's first entries belong to the dependence. Log epv follows them.
        self.size = len(dependence.lower)
        self.given_collective = _has_given_collective(fit)
        #: A fit by moments is judged by the restricted likelihood, since both allow for the
        #: estimation of the mean. A given mean needs no such allowance.
        self.reml = fit.method != "ml" and not self.given_collective

        # The pass over the data depends on the dependence's entries alone, so it is remembered.
        @lru_cache(64)
        def reduce(entries: tuple[float, ...]) -> tuple[float, Array]:
            return dependence.reduce(dependence.expand(np.array(entries), 1.0))

        self._reduce = reduce

    def estimate(self) -> Array:
        """Return the point of the fit's own estimates."""
        point = np.append(self.dependence.contract(self.fit.estimates.theta), 0.0)
        if self.is_coefficient:
            point = np.append(point, self.fit.params[self.place] / self.standard_error)
        return point

    def bounds(self) -> tuple[Array, Array]:
        """Return the lower and upper bounds of the point. An assumed epv cannot move."""
        reach = 0.0 if self.fit.options.within else _LOG_EPV_REACH
        lower = np.append(self.dependence.lower, -reach)
        upper = np.append(self.dependence.upper, reach)
        if self.is_coefficient:
            lower = np.append(lower, -np.inf)
            upper = np.append(upper, np.inf)
        return lower, upper

    def loglike(self, point: Array) -> float:
        """Return the log-likelihood, or NaN where a matrix is singular."""
        try:
            logdet, products = self._reduce(tuple(point[: self.size]))
            epv = self._epv(point)
            coordinates = self._coordinates(point)
            value, _ = self.dependence.evaluate(logdet, products, epv, coordinates, self.reml)
        except np.linalg.LinAlgError:
            return np.nan
        return value

    def shape_values(self, point: Array) -> Array:
        """Return the shape parameters, as users read them."""
        theta = self.dependence.expand(point[: self.size], self._epv(point))
        return self.to_shapes @ theta

    def params(self, point: Array) -> Array:
        """Return all the parameters, as in ``results.params``."""
        sample = self.dependence.sample
        coefficients = sample.coefficients + sample.basis @ self._coordinates(point)
        return np.concatenate([coefficients, self.shape_values(point)])

    def _epv(self, point: Array) -> float:
        return self.fit.estimates.theta[-1] * np.exp(point[self.size])

    def _coordinates(self, point: Array) -> Array:
        """Return the coefficients' coordinates that are best at this point."""
        sample = self.dependence.sample
        if self.given_collective:
            coefficients = self.fit.params[: len(sample.basis)]
            return np.linalg.solve(sample.basis, coefficients - sample.coefficients)

        _, products = self._reduce(tuple(point[: self.size]))
        unrestricted, _ = solve(products)
        if not self.is_coefficient:
            return unrestricted

        # Least squares under the one restriction r'c = t moves its solution ĉ to
        # ĉ + M⁻¹r·(t - r'ĉ) / (r'M⁻¹r), where M = X'V⁻¹X.
        restriction = sample.basis[self.place]
        target = self.standard_error * point[-1] - sample.coefficients[self.place]
        direction = np.linalg.solve(products[:-1, :-1], restriction)
        shortfall = target - restriction @ unrestricted
        return unrestricted + direction * shortfall / (restriction @ direction)
