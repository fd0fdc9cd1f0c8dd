"""The variances of crossed groupings, estimated together.

Ohlsson's estimators take the tariff as known. Another grouping's relativities are not: they were
fitted to the same rows, and hold part of this grouping's differences and of the noise. Where risks
are nearly nested in a crossed factor, those estimators give all its variance to the risks.

So the variances solve the REML equations of the `WorkingModel`. For each grouping,

    Σ (a group's total of weight·residual)² = epv·tr T,

where the right side is the expectation of the left, given all that was fitted. These are moment
equations, and need no normal distribution. They are solved by Fisher's scoring, and Ohlsson's
iteration is run to its end at each trial of the variances.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from credmodels._types import Array
from credmodels.credibility.engine.fixed_point import fixed_point
from credmodels.credibility.engine.gaussian import volumes
from credmodels.credibility.engine.ohlsson import (
    Ohlsson,
    Solution,
    Step,
    TariffGLM,
    VarianceRule,
    as_given,
    by_moments,
    credibility_mean,
    relativities,
    within_variance,
)
from credmodels.credibility.engine.working_model import FixedEffects, WorkingModel
from credmodels.data.formula.basis import independent, stack

#: The variances settle to this multiple of the relativities' tolerance, whose error they magnify.
_SLACK = 1000
#: A grouping with fewer effective parameters than this is one that the formula already holds.
_ABSORBED = 1e-9
#: Scoring takes about ten trials, and each is costly.
_MOST_TRIALS = 100


class Scoring(NamedTuple):
    """The REML equations at one trial. G is each grouping's variance over its hierarchy's epv."""

    #: Each hierarchy's epv.
    epvs: Array
    #: The next trial of G.
    ratios: Array
    #: The information about G and the log of epv.
    information: Array


def solve_crossed(ohlsson: Ohlsson, state: Array, poisson: bool) -> tuple[Solution, Scoring]:
    """Fit the tariff, the relativities and the variances of all the groupings."""
    glm = ohlsson.glm
    coordinates, steps = ohlsson.one_pass(state, by_moments(poisson))
    solution = Solution(coordinates, steps, 0, False)
    scoring: Scoring | None = None
    passes = 0

    # A trial is -log(1 - z) for a group of average weight. That is zero with the variance, is
    # on a log scale when the variance is large, and does not change with the base class.
    def to_trial(ratios: Array) -> Array:
        return np.log1p(ratios * mean_weights / _weight_unit(glm, solution.coordinates))

    def next_trial(trial: Array) -> Array:
        nonlocal solution, scoring, passes
        constants = np.expm1(np.maximum(trial, 0)) / mean_weights
        solution = ohlsson.solve(solution.state, _at_ratios(constants, steps, glm.power))
        passes += solution.passes
        if not np.isfinite(solution.state).all():
            raise np.linalg.LinAlgError("The tariff is not finite.")
        scoring = _score(glm, solution, poisson)
        return to_trial(scoring.ratios)

    mean_weights = _weight_unit(glm, coordinates) * np.array(
        [
            step.nested.sample.mass.sum() / len(grouping.labels)
            for step in steps
            for grouping in step.nested.groupings
        ]
    )
    most = min(ohlsson.maxiter, _MOST_TRIALS)
    end = fixed_point(next_trial, to_trial(_ratios(steps)), most, _SLACK * ohlsson.tolerance)
    if ((end.state == 0) != (_ratios(solution.steps) == 0)).any():
        # The mixing left a variance a hair's breadth from the zero that it tends to.
        next_trial(end.state)
    assert scoring is not None
    scaled = [_with_epv(*pair) for pair in zip(solution.steps, scoring.epvs, strict=True)]
    converged = end.converged and solution.converged
    return Solution(solution.coordinates, scaled, passes, converged), scoring


def solve_at(ohlsson: Ohlsson, state: Array, thetas: list[Array]) -> Solution:
    """Iterate at given variances, of which each ends with the first hierarchy's epv."""
    solution = ohlsson.solve(state, as_given(thetas))
    if len(thetas) == 1:
        return solution

    def next_noise(logs: Array) -> Array:
        nonlocal solution
        scaled = [
            np.r_[theta[:-1], theta[-1] * noise]
            for theta, noise in zip(thetas, np.exp(logs), strict=True)
        ]
        solution = ohlsson.solve(solution.state, as_given(scaled))
        return np.log(_relative_noise(solution.steps))

    start = np.log(_relative_noise(solution.steps))
    fixed_point(next_noise, start, _MOST_TRIALS, 10 * ohlsson.tolerance)
    return solution


def coordinate_covariance(glm: TariffGLM, solution: Solution) -> Array:
    """The covariance of the tariff's free coordinates."""
    main = solution.steps[0]
    fixed = _fixed_effects(glm, main, glm.matrix[:, : glm.free])
    return WorkingModel(solution.steps, fixed).fixed_covariance * main.theta[-1] / main.mean**2


def variance_covariance(steps: list[Step], scoring: Scoring, poisson: bool) -> Array:
    """The covariance of each grouping's variance and then epv. A zero is taken as known."""
    ratios = _ratios(steps)
    free = np.r_[ratios > 0, not poisson]
    information = scoring.information[np.ix_(free, free)]
    scale = np.sqrt(np.outer(information.diagonal(), information.diagonal()))
    # The derivatives of the variances, G·epv, and of epv, in G and the log of epv.
    epvs = _by_grouping(scoring.epvs, steps)
    jacobian = np.diag(np.r_[epvs, scoring.epvs[0]])
    jacobian[:-1, -1] = ratios * epvs
    return jacobian[:, free] @ (np.linalg.pinv(information / scale) / scale) @ jacobian[:, free].T


def with_joint_errors(steps: list[Step], power: float, centred: bool) -> list[Step]:
    """The steps, with an ``mse`` that allows for the errors in the other hierarchies.

    The grouping with most groups keeps its own. As for the innermost of nested groups, that is
    the error of a group's premium, which its experience fixes however the levels share it.

    If an intercept was fitted, the relativities are ``centred``: an error that they all share
    is the intercept's, and is left out.
    """
    model = WorkingModel(steps)
    joint = []
    first = 0
    for step in steps:
        levels = []
        for depth, level in enumerate(step.levels):
            if first + depth != model.largest and level["replaced"].any():
                shares = level["replaced"] / level["replaced"].sum() if centred else None
                errors = model.errors(first, step.nested.groupings[: depth + 1], shares)
                mse = np.maximum(errors * step.theta[-1] / step.mean**2, level["mse"])
                # That is the average error. A group's own goes with U^p, like its rows' noise.
                size = level["mean"] ** power
                level = level | {"mse": mse * size / size.mean()}
            levels.append(level)
        joint.append(step._replace(levels=levels))
        first += len(levels)
    return joint


def _score(glm: TariffGLM, solution: Solution, poisson: bool) -> Scoring:
    """One step of Fisher's scoring, from relativities that have settled."""
    steps = solution.steps
    main = steps[0]
    columns = _columns_with_intercept(glm)
    model = WorkingModel(steps, _fixed_effects(glm, main, columns))
    traces, squares = model.moments
    ratios = _ratios(steps)
    noise = _relative_noise(steps)

    residuals = [_residuals(step) for step in steps]
    observed = np.array(
        [
            np.sum(grouping.sum(step.nested.sample.mass * residual) ** 2)
            for step, residual in zip(steps, residuals, strict=True)
            for grouping in step.nested.groupings
        ]
    )
    observed /= _by_grouping(noise, steps)
    freedom = glm.rows.nobs - columns.shape[1]
    information = np.block([[squares, traces[:, None]], [traces, freedom]]) / 2
    if poisson:
        epv = within_variance(main.nested, poisson)
        curvature = squares
    else:
        # REML's epv, given G. Its being estimated takes some of the information about G.
        epv = (main.nested.sample.mass @ residuals[0] ** 2 + ratios @ observed) / freedom
        curvature = squares - np.outer(traces, traces) / freedom

    shown = model.ratios * traces > _ABSORBED
    following = np.zeros(len(ratios))
    if shown.any():
        excess = observed / epv - traces
        following[shown] = _step_within_bounds(
            ratios[shown], excess[shown], curvature[np.ix_(shown, shown)]
        )
    return Scoring(epv * noise, following, information)


def _step_within_bounds(start: Array, score: Array, curvature: Array) -> Array:
    """The best point, none of it negative, of the quadratic with this slope and curvature."""
    scale = np.sqrt(np.abs(curvature.diagonal()))
    # The ridge keeps the step finite where two groupings can hardly be told apart.
    values, vectors = linalg.eigh(curvature / np.outer(scale, scale))
    root = (vectors * np.sqrt(np.maximum(values, 1e-8))).T
    target = root @ (start * scale) + np.linalg.solve(root.T, score / scale)
    return optimize.nnls(root, target)[0] / scale


def _residuals(step: Step) -> Array:
    """Each row's ratio over the tariff, less its group's credibility estimate.

    As in Ohlsson's estimators, the groups vary about their own mean, whatever μ prices use.
    """
    nested = step.nested
    mean = credibility_mean(nested, step.theta)
    replaced, experience = nested.predict(step.theta)[-1]["effect"].T
    estimate = experience + (1 - replaced) * mean
    return nested.sample.residual - estimate[nested.groupings[-1].codes]


def _relative_noise(steps: list[Step]) -> Array:
    """Each hierarchy's epv over that of the first.

    They differ because a hierarchy's epv holds the mean of its own ``U^p``. Each is measured as it
    enters a group's total: by the squares of ``weight·residual``, for one unit of weight.
    """
    noise = []
    for step in steps:
        sample = step.nested.sample
        squares = sample.mass @ (volumes(sample.rows) * _residuals(step) ** 2)
        noise.append(squares / sample.mass.sum())
    return np.array(noise) / noise[0]


def _columns_with_intercept(glm: TariffGLM) -> Array:
    """The tariff's free columns by cell, and a constant for the groups' own mean if it has none."""
    columns = glm.matrix[:, : glm.free]
    if glm.baseline is not None:
        return columns
    columns = np.column_stack([columns, np.ones(len(columns))])
    root = stack(np.zeros((glm.free + 1, glm.free + 1)), columns)
    return columns[:, independent(root)]


def _fixed_effects(glm: TariffGLM, main: Step, columns: Array) -> FixedEffects:
    """These columns under the GLM's working weights, ``w·(γU)^(2-p)``."""
    weight = main.nested.sample.mass * main.relativity ** (2 - glm.power)
    return FixedEffects(columns, glm.rows.design.cell, weight)


def _weight_unit(glm: TariffGLM, coordinates: Array) -> float:
    """``μ^(2-p)``, which turns a step's weights into ones that no base class affects."""
    return np.exp((2 - glm.power) * glm.intercept(coordinates))


def _at_ratios(ratios: Array, steps: list[Step], power: float) -> VarianceRule:
    """The rule for given G in that unit. The relativities depend on no more, so epv is one."""
    by_hierarchy = np.split(ratios, np.cumsum([len(step.levels) for step in steps]))
    return lambda position, nested, mean: np.r_[by_hierarchy[position] * mean ** (2 - power), 1]


def _ratios(steps: list[Step]) -> Array:
    """G for each grouping."""
    return np.concatenate([step.theta[:-1] / step.theta[-1] for step in steps])


def _by_grouping(values: Array, steps: list[Step]) -> Array:
    """Each hierarchy's value, repeated for each of its groupings."""
    return np.repeat(values, [len(step.levels) for step in steps])


def _with_epv(step: Step, epv: float) -> Step:
    """The same step with its variances on their true scale."""
    theta = step.theta / step.theta[-1] * epv
    return step._replace(theta=theta, levels=relativities(step.nested, theta, step.mean))
