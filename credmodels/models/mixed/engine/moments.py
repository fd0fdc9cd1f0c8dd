"""The method of moments, for a mixed distribution without covariates.

With P parameters, the estimate solves the P equations

    Σ observed moment j = Σ expected moment j,   for j = 1, ..., P,

where the sums run over the rows. Counts use the factorial moments ``y(y - 1)...(y - j + 1)``, and
amounts the powers ``y^j``. The first equation gives the intercept for any shapes, so only the
shapes are searched for. In this module R counts the distinct risks of the whole portfolio.
"""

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

#: A function from the shapes to the relative errors of the moments, from the second on.
_Errors = Callable[[Array], Array]


def match_moments(likelihood: Likelihood, start: Array) -> tuple[Optimum, Array]:
    """Return the estimate by the method of moments, and its sandwich covariance.

    The mean always matches. If the other moments cannot, they come as close as the bounds allow.
    ``start`` is the maximum-likelihood estimate.
    """
    law = likelihood.kernel.law
    problem = likelihood.problem()
    equations = _MomentEquations(likelihood, start)

    with np.errstate(all="ignore"):
        lower = problem.lower[1:]
        upper = problem.upper[1:]
        shape = _start_with_finite_moments(equations, start, lower)
        if len(shape):
            shape = _solve(equations.errors, shape, lower, upper)
        if isinstance(law, FiniteLaw) and law.shapes:
            # If even equal classes give too large a second moment, the data ask for less than no
            # variance between risks, and equal classes are the closest law.
            equal_classes = np.zeros_like(shape)
            if equations.errors(equal_classes)[0] >= 0:
                shape = equal_classes
        x = equations.with_matching_mean(shape)
        fixed = problem.on_bound(x)
        is_solved = np.abs(equations.errors(shape)).max(initial=0) < 1e-7

        # Each equation is divided by its expected total, so that all are of one size.
        scale = equations.expected_totals(x)

        def scaled_totals(x: Array) -> Array:
            return equations.expected_totals(x) / scale

        slopes, _ = differentiate(scaled_totals, x, 1e-5, problem.lower, problem.upper, mixed=False)

    if not is_solved and isinstance(law, FiniteLaw):
        law_is_on_bound = fixed[1 : 1 + len(law.shapes)].any()
        if not law_is_on_bound:
            # The closest law has coinciding classes, whose shapes the moments do not settle.
            fixed[1:] = True

    residuals = (equations.observed - equations.expected(x)) / scale[:, None]
    covariance = _sandwich_covariance(slopes, residuals, equations.count, fixed)
    point = Point(problem(x, False).value)
    return Optimum(x, point, converged=True, iterations=0, fixed=fixed), covariance


class _MomentEquations:
    """The observed and the expected moments of each distinct risk, summed over its rows."""

    def __init__(self, likelihood: Likelihood, start: Array) -> None:
        self._likelihood = likelihood
        self._kernel = likelihood.kernel
        self._panel = likelihood.panel
        self._first_coordinate = start[0]
        self._orders = range(1, len(start) + 1)
        #: How many risks of the portfolio each distinct risk stands for (R,).
        self.count = np.concatenate(list(self._panel.map(lambda block, _: block.count)))
        #: Each risk's observed moments (P, R).
        self.observed = np.concatenate(list(self._panel.map(self._observed_in_block)), axis=1)
        self._observed_totals = self.observed @ self.count

    def _observed_in_block(self, block: Block, _: Array) -> list[Array]:
        y = block.rows.y
        moments = []
        for order in self._orders:
            if self._kernel.counts:
                row_moments = np.where(y >= order, special.poch(y - order + 1, order), 0.0)
            else:
                row_moments = y**order
            moments.append(block.rows.total(row_moments))
        return moments

    def expected(self, x: Array) -> Array:
        """Return each risk's expected moments (P, R).

        A row's moment j is ``mean^j·c·E[level^j]``, where the mean is that at level one, and c is
        the kernel's `row_moment`.
        """
        kernel = self._kernel
        shape = self._likelihood.shape(x)
        level_moments = {order: kernel.moment(order, 0.0, 0.0, shape) for order in self._orders}

        def expected_in_block(block: Block, matrix: Array) -> list[Array]:
            rows = block.rows
            scale = np.exp(block.eta(matrix, x))
            mean = scale * rows.counts
            moments = []
            for order, level_moment in level_moments.items():
                row_factor = kernel.row_moment(order, scale, rows.counts, shape)
                moments.append(rows.total(mean**order * row_factor * level_moment))
            return moments

        return np.concatenate(list(self._panel.map(expected_in_block)), axis=1)

    def expected_totals(self, x: Array) -> Array:
        """Return the expected moments (P,), summed over the portfolio."""
        return self.expected(x) @ self.count

    def with_matching_mean(self, shape: Array) -> Array:
        """Return the parameters that have these shapes and match the first moment."""
        x = np.hstack([self._first_coordinate, shape])
        expected_total = self.expected(x)[0] @ self.count
        # The mean is proportional to exp(intercept), and the intercept is a multiple of x[0].
        intercept_per_coordinate = self._panel.basis.matrix[0, 0]
        x[0] += np.log(self._observed_totals[0] / expected_total) / intercept_per_coordinate
        return x

    def errors(self, shape: Array) -> Array:
        """Return ``1 - observed/expected`` from the second moment on, when the first matches."""
        expected_totals = self.expected_totals(self.with_matching_mean(shape))
        return (1 - self._observed_totals / expected_totals)[1:]


def _start_with_finite_moments(equations: _MomentEquations, start: Array, lower: Array) -> Array:
    """Return the shapes of ``start``, with the first drawn to its bound until the moments exist."""
    shape = start[1:].copy()
    for _ in range(30):
        if np.isfinite(equations.expected(np.hstack([start[0], shape]))).all():
            return shape
        shape[:1] = (shape[:1] + lower[:1]) / 2
    raise UndefinedMomentError(
        "This model's moments are infinite, so they cannot be matched. Use the default fit, "
        "which is by maximum likelihood."
    )


def _solve(errors: _Errors, shape: Array, lower: Array, upper: Array) -> Array:
    """Return the shapes within the bounds that make the ``errors`` smallest, from ``shape``."""
    # Every bound is a stationary point, so the search starts clear of the bounds.
    inside = np.clip(shape, lower + 0.05, upper - 0.05)
    inside = np.where(lower < -20, np.clip(inside, -5, 5), inside)
    solution = optimize.least_squares(
        errors, inside, jac="3-point", bounds=(lower, upper), xtol=1e-15, ftol=1e-15, gtol=1e-15
    )
    shape = _snap_to_bounds(errors, solution.x, lower, upper)

    is_free = (shape > lower) & (shape < upper)
    if is_free.any() and not is_free.all():
        # There are now more equations than free shapes, so those shapes match the lowest moments.
        def lowest_errors(free_shapes: Array) -> Array:
            trial = shape.copy()
            trial[is_free] = free_shapes
            return errors(trial)[: len(free_shapes)]

        shape[is_free] = _solve(lowest_errors, shape[is_free], lower[is_free], upper[is_free])
    return shape


def _snap_to_bounds(errors: _Errors, shape: Array, lower: Array, upper: Array) -> Array:
    """Move each shape in turn to one of its bounds, if the moments match as well there."""
    for position in range(len(shape)):
        for bound in (lower[position], upper[position]):
            trial = shape.copy()
            trial[position] = bound
            if np.linalg.norm(errors(trial)) <= np.linalg.norm(errors(shape)) + 1e-9:
                shape = trial
                break
    return shape


def _sandwich_covariance(slopes: Array, residuals: Array, count: Array, fixed: Array) -> Array:
    """Return ``Σ influence·influence'`` over the risks, where ``influence = J⁻¹·residuals``.

    ``slopes`` (P, P) has the derivatives of the moments, with one line for each parameter, and
    ``residuals`` (P, R) has each risk's observed less expected moments. The Jacobian J covers the
    parameters that are not ``fixed``, and as many of the lowest moments.
    """
    is_free = ~fixed
    n_free = int(is_free.sum())
    jacobian = slopes[is_free, :n_free].T
    influence = np.zeros((len(fixed), len(count)))
    influence[is_free] = np.linalg.pinv(jacobian) @ residuals[:n_free]
    return (influence * count) @ influence.T
