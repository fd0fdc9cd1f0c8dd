"""The method of moments for a mixed distribution without covariates."""

from collections.abc import Callable

import numpy as np
from scipy import optimize, special

from credmodels._types import Array
from credmodels.distributions.laws import FiniteLaw
from credmodels.distributions.special import differentiate
from credmodels.errors import UndefinedMomentError
from credmodels.estimation.fitting.optimiser import Optimum, Point
from credmodels.models.mixed.engine.blocks import Block
from credmodels.models.mixed.engine.likelihood import Likelihood


def match_moments(likelihood: Likelihood, start: Array) -> tuple[Optimum, Array]:
    """Match as many moments as there are parameters: the estimate and its sandwich covariance.

    Counts use factorial moments. The mean always matches; if the others cannot, they come as
    close as the bounds allow. ``start`` is the maximum-likelihood estimate.
    """
    kernel, problem = likelihood.kernel, likelihood.problem()
    powers = range(1, len(start) + 1)
    panel = likelihood.panel
    count = np.concatenate(list(panel.map(lambda block, _: block.count)))

    def seen(block: Block, _: Array) -> list[Array]:
        y = block.rows.y
        moments = (special.poch(y - j + 1, j) * (y >= j) if kernel.counts else y**j for j in powers)
        return [block.rows.total(each) for each in moments]

    def expected(x: Array) -> Array:
        shape = likelihood.shape(x)
        level = [kernel.moment(j, 0.0, 0.0, shape) for j in powers]

        def part(block: Block, matrix: Array) -> list[Array]:
            rows, scale = block.rows, np.exp(block.eta(matrix, x))
            factors = [kernel.row_moment(j, scale, rows.counts, shape) for j in powers]
            mean = scale * rows.counts
            return [rows.total(mean**j * factors[j - 1] * level[j - 1]) for j in powers]

        return np.concatenate(list(panel.map(part)), axis=1)

    observed = np.concatenate(list(panel.map(seen)), axis=1)
    target = observed @ count
    unit = panel.basis.matrix[0, 0]

    def with_mean(shape: Array) -> Array:
        x = np.r_[start[0], shape]
        x[0] += np.log(target[0] / (expected(x)[0] @ count)) / unit
        return x

    def misses(shape: Array) -> Array:
        return (1 - (target / (expected(with_mean(shape)) @ count)))[1:]

    with np.errstate(all="ignore"):
        lower, upper = problem.lower[1:], problem.upper[1:]
        shape = _finite_start(lambda shape: expected(np.r_[start[0], shape]), start[1:], lower)
        if len(shape):
            shape = _solve(misses, shape, lower, upper)
        if isinstance(kernel.law, FiniteLaw) and kernel.law.shapes:
            shape = _without_spread(misses, shape, len(kernel.law.shapes))
        x = with_mean(shape)
        fixed = problem.on_bound(x)
        solved = bool(np.abs(misses(shape)).max(initial=0) < 1e-7)
        limits, size = (problem.lower, problem.upper), expected(x) @ count
        slope = differentiate(lambda x: expected(x) @ count / size, x, 1e-5, *limits, mixed=False)
    if (
        not solved
        and isinstance(kernel.law, FiniteLaw)
        and not fixed[1 : 1 + len(kernel.law.shapes)].any()
    ):
        # The closest law has coinciding classes, whose shapes the moments do not settle.
        fixed[1:] = True
    used = int((~fixed).sum())
    errors = ((observed - expected(x)) / size[:, None])[:used]
    influence = np.zeros((len(x), len(count)))
    influence[~fixed] = np.linalg.pinv(slope[0][~fixed, :used].T) @ errors
    point = Point(problem(x, False).value)
    return Optimum(x, point, True, 0, fixed), (influence * count) @ influence.T


def _finite_start(expected: Callable[[Array], Array], shape: Array, lower: Array) -> Array:
    """Draw the first shape towards its bound until the moments exist."""
    shape = shape.copy()
    for _ in range(30):
        if np.isfinite(expected(shape)).all():
            return shape
        shape[:1] = (shape[:1] + lower[:1]) / 2
    raise UndefinedMomentError(
        "This model's moments are infinite, so they cannot be matched. Use the default fit, "
        "which is by maximum likelihood."
    )


def _without_spread(misses: Callable[[Array], Array], shape: Array, size: int) -> Array:
    """Equal classes, if the variance asks for less spread than none."""
    equal = np.r_[np.zeros(size), 0 * shape[size:]]
    return equal if misses(equal)[0] >= 0 else shape


def _solve(misses: Callable[[Array], Array], shape: Array, lower: Array, upper: Array) -> Array:
    # Every bound is a stationary point, so start clear of them.
    inside = np.clip(shape, lower + 0.05, upper - 0.05)
    inside = np.where(lower < -20, np.clip(inside, -5, 5), inside)
    shape = optimize.least_squares(
        misses, inside, "3-point", (lower, upper), xtol=1e-15, ftol=1e-15, gtol=1e-15
    ).x
    for place in range(len(shape)):
        for bound in (lower[place], upper[place]):
            trial = shape.copy()
            trial[place] = bound
            if np.linalg.norm(misses(trial)) <= np.linalg.norm(misses(shape)) + 1e-9:
                shape = trial
                break
    free = (shape > lower) & (shape < upper)
    if free.any() and not free.all():
        # The shapes that are still free go to the lowest moments.
        def lowest(values: Array) -> Array:
            trial = shape.copy()
            trial[free] = values
            return misses(trial)[: len(values)]

        shape[free] = _solve(lowest, shape[free], lower[free], upper[free])
    return shape
