"""The Gaussian mixed model's likelihood, as a function of one parameter."""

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


def gaussian_profile(
    dependence: Dependence, fit: Fit, place: int, shapes: tuple[Shape, ...], to_shapes: Array
) -> Profile | None:
    """Its coordinates are the dependence's, log epv over its estimate, and perhaps a coefficient.

    A fit by moments is judged by the restricted likelihood, which like it allows for the mean.
    """
    sample, options = dependence.sample, fit.options
    width, size, epv = len(sample.basis), len(dependence.lower), fit.estimates.theta[-1]
    given = not isinstance(options.collective, str | None)
    known_epv = bool(options.within)
    if options.k or (given and place < width) or (known_epv and place == len(fit.params) - 1):
        return None
    reml, unit = fit.method != "ml" and not given, np.sqrt(fit.covariance[place, place])
    reduce = lru_cache(64)(lambda key: dependence.reduce(dependence.expand(np.array(key), 1.0)))

    def coordinates(x: Array) -> Array:
        if given:
            return np.linalg.solve(sample.basis, fit.params[:width] - sample.coefficients)
        products = reduce(tuple(x[:size]))[1]
        best = solve(products)[0]
        if place >= width:
            return best
        # Least squares under one restriction.
        row = sample.basis[place]
        way = np.linalg.solve(products[:-1, :-1], row)
        gap = unit * x[-1] - sample.coefficients[place] - row @ best
        return best + way * gap / (row @ way)

    def loglike(x: Array) -> float:
        try:
            parts = reduce(tuple(x[:size]))
            return dependence.evaluate(*parts, epv * np.exp(x[size]), coordinates(x), reml)[0]
        except np.linalg.LinAlgError:
            return np.nan

    def variances(x: Array) -> Array:
        return to_shapes @ dependence.expand(x[:size], epv * np.exp(x[size]))

    def params(x: Array) -> Array:
        return np.r_[sample.coefficients + sample.basis @ coordinates(x), variances(x)]

    # An epv of all but zero can be this far from the other end of its interval.
    reach, own = 0 if known_epv else 30, [fit.params[place] / unit] if place < width else []
    lower = np.r_[dependence.lower, -reach, [-np.inf] * len(own)]
    upper = np.r_[dependence.upper, reach, [np.inf] * len(own)]
    problem = Problem(smooth(loglike, lower, upper), lower, upper, lower == upper)
    x = np.r_[dependence.contract(fit.estimates.theta), 0, own].clip(lower, upper)
    if place < width:
        return Profile(problem, x, linear(unit * np.eye(len(x))[-1]), params)
    shape = shapes[place - width]
    if shape.span == (0, np.inf):
        shape = replace(shape, natural=np.square, internal=np.sqrt)
    shape = replace(shape, lower=shape.span[0])
    quantity = smooth(lambda x: shape.internal(variances(x)[place - width]), lower, upper)
    return Profile(problem, x, quantity, params, shape)
