"""The fit of a model with shrunk terms, whose effects act on the likelihood as an offset.

The fit starts from the optimum without effects. One round then has two steps.

1. With the shapes held, a pass over the rows gives the gradient and the information in the
   coefficients and the effects. That is a `WorkingModel`, which estimates the variances. The
   coefficients and the effects take its Newton step, halved while their penalised likelihood falls.
2. With the effects held, the coefficients and the shapes take one step of the usual optimiser.

Under ``heterogeneity="power"`` a mean also sets its risk's variance, and so many effects could fit
the risks' spread in place of their claims. So step 1 takes each risk's variance as given, and step
2 moves only the shapes.

Each risk's own level is integrated out in both steps, exactly as in any other fit. The docstring of
the package `engine` defines C, R, T and W.
"""

from __future__ import annotations

import operator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from credmodels._types import Array
from credmodels.data.formula.design import Coding
from credmodels.distributions.kernels.base import Kernel
from credmodels.distributions.kernels.gamma import GammaKernel
from credmodels.distributions.special import differentiate
from credmodels.distributions.terms import Terms
from credmodels.errors import DataError
from credmodels.estimation.fitting.objective import Search
from credmodels.estimation.fitting.optimiser import (
    PATIENCE,
    Headway,
    Optimum,
    Point,
    invert_information,
    maximise,
)
from credmodels.estimation.fitting.variances import Priors, Solution, WorkingModel
from credmodels.estimation.shrinkage import Shrinkage, ShrunkOptimum, symmetric
from credmodels.models.mixed.engine.block_likelihood import (
    BlockConfig,
    BlockLikelihood,
    times_hessian,
)
from credmodels.models.mixed.engine.blocks import Block
from credmodels.models.mixed.engine.search import MixedObjective

#: Every variance starts here, where levels differ by about 10%.
_FIRST_VARIANCE = 0.01
#: The fit ends when the squared length of a round's steps, in standard errors, is less than this.
_TOLERANCE = 1e-8
#: The effects are near their optimum once the squared length of their step is less than this.
_NEAR = 1.0
#: A step that moves no unknown by more than this, on the log scale, is safe without a trial.
_SHORT_STEP = 0.1
#: At least this share of a step in the shapes is taken, so that one odd round cannot halt them.
_LEAST_STRIDE = 0.05
#: A shortened stride recovers by at most this factor in a round, lest the swinging start again.
_MOST_STRIDE_GROWTH = 1.5


def is_gamma_glm(kernel: Kernel) -> bool:
    """Tell whether the rows are whole gamma claims, of risks without a level of their own."""
    return type(kernel) is GammaKernel and kernel.law.constant


@dataclass
class ShrunkFit:
    """The estimates on their way to the optimum. Call `run`."""

    objective: MixedObjective
    coding: Coding
    search: Search

    def __post_init__(self) -> None:
        sizes = [len(factor.cells) for factor in self.coding.shrunk]
        are_smooth = [factor.is_smooth for factor in self.coding.shrunk]
        self._n_free = self.objective.basis.free
        self._priors = Priors(sizes, are_smooth, self._n_free)
        # How risks' variances depend on their class means little until the classes are priced. So
        # those slopes, which are the only further shapes, begin held at zero.
        at_zero = tuple(replace(slope, lower=0.0, upper=0.0) for slope in self.objective.further)
        self._first_objective = replace(self.objective, further=at_zero)
        self._quick = self._first_objective.quick()
        self._x = np.zeros(0)
        self._effects = np.zeros(sum(sizes))
        self._variances = np.full(len(sizes), _FIRST_VARIANCE)
        self._edf = np.zeros(len(sizes))
        #: The last full step in ``x``, and the share of each such step that is taken.
        self._last_step: Array | None = None
        self._stride = 1.0
        #: The information is "observed", or a "gamma" GLM's expected one. Where the observed one
        #: is not positive, it becomes the "concave" part of each row's own.
        self._curvature = "gamma" if is_gamma_glm(self.objective.kernel) else "observed"

    def run(self, start: Array | None) -> ShrunkOptimum:
        """Take rounds until neither step moves, or until the steps no longer shorten."""
        search = self.search
        self._x = self._first_objective.optimum(replace(search, report=None), start).x
        tolerance = np.clip(search.tol**2, _TOLERANCE, _NEAR)
        headway = Headway()
        wandering = None
        for n_rounds in range(1, max(search.maxiter, 1) + 1):
            information, solution, effects_step = self._move_effects()
            if effects_step < _NEAR:
                self._quick = self.objective.quick()
            shapes_step = self._move_shapes()
            if search.report:
                search.report(n_rounds, self._log_likelihood(self._x, self._effects), self._x)
            converged = solution.converged and effects_step + shapes_step < tolerance
            if converged:
                break
            headway.note(effects_step + shapes_step)
            if headway.idle_iterations >= 2 * PATIENCE:
                # The effects count with the coefficients, which come first in x.
                wandering = 0
                if self._last_step is not None and shapes_step > effects_step:
                    wandering = int(np.argmax(np.abs(self._last_step)))
                break
        return self._finish(information, solution, converged, n_rounds, wandering)

    def _log_likelihood(self, x: Array, effects: Array) -> float:
        return self._quick.with_effects(effects).problem()(x, False).value

    # Step 1: the variances, the effects and the coefficients.

    def _move_effects(self) -> tuple[Any, Solution, float]:
        """Return the information, the working model's solution, and its step's squared length."""
        weight = self._likelihood_weight()
        llf, gradient, information = self._derivatives()
        gradient, information = weight * gradient, weight * information
        # The coefficients are measured from their present values, which keeps the digits.
        present = np.concatenate([np.zeros(self._n_free), self._effects])
        working_model = WorkingModel(self._priors, information, gradient + information @ present)
        try:
            solution = working_model.solve(self._variances)
        except np.linalg.LinAlgError:
            solution = None
        if self._curvature == "observed" and not (solution and solution.converged):
            # The likelihood is not concave here, as can happen in a mixture or above a deductible.
            self._curvature = "concave"
            return self._move_effects()
        if solution is None:
            raise DataError(
                "The data do not determine the ordinary coefficients beside the shrunk terms. "
                "Check for extreme amounts or exposures, or choose a simpler model."
            )
        self._variances, self._edf = solution.variances, solution.edf

        precision = self._priors.precision(solution.variances)
        step = solution.unknowns - present
        squared_length = step @ (information + precision) @ step
        penalised = weight * llf - present @ precision @ present / 2
        for share in 0.5 ** np.arange(40):
            unknowns = present + share * step
            x = self._x.copy()
            x[: self._n_free] += unknowns[: self._n_free]
            effects = unknowns[self._n_free :]
            penalty = unknowns @ precision @ unknowns / 2
            is_short = share * np.abs(step).max() < _SHORT_STEP
            if is_short or weight * self._log_likelihood(x, effects) - penalty >= penalised:
                self._x, self._effects = x, effects
                break
        return information, solution, squared_length

    def _derivatives(self) -> tuple[float, Array, Any]:
        """Return the log-likelihood, and its gradient and its information in the unknowns."""
        objective = self._quick.with_effects(self._effects)
        of_block = partial(
            _block_derivatives,
            objective.config,
            objective.untied(self._x),
            self._curvature,
            self._n_free,
            len(self._effects),
        )
        with np.errstate(all="ignore"):
            sums = objective.panel.total(of_block, add=operator.add)
        llf, gradient, d_law_shape, ordinary, mixed, of_effects = sums
        if not np.isfinite(llf) or not np.isfinite(gradient).all():
            raise DataError(
                "The likelihood cannot be computed. Check the data for extreme amounts, exposures "
                "or offsets, or give other start_params."
            )
        if objective.kernel.law.tie:
            # The law's shape follows the average predictor, which every unknown moves.
            average_row = np.append(objective.centre[: self._n_free], objective.level_shares)
            gradient = gradient + d_law_shape * objective.tie_slopes(self._x)[0] * average_row
        blocks = [[ordinary, mixed.T], [mixed, of_effects]]
        hessian = sparse.block_array([[sparse.csr_array(part) for part in row] for row in blocks])
        return llf, gradient, -sparse.csr_array(hessian)

    def _likelihood_weight(self) -> float:
        """Return one or, in a gamma GLM, what puts Pearson's dispersion φ in the place of 1/c.

        Claims have heavier tails than a gamma's, so the likelihood's own 1/c understates their
        variance, and the levels would earn too much credibility. As in any GLM,
        ``φ = Σ claims·(y/mean - 1)² / (rows - edf)``.
        """
        if self._curvature != "gamma":
            return 1.0
        objective = self._quick.with_effects(self._effects)
        squares, n_rows = objective.panel.total(partial(_pearson_sums, self._x))
        residual_df = max(n_rows - self._n_free - self._edf.sum(), 1.0)
        c = objective.kernel.c(objective.shape(self._x))  # type: ignore[attr-defined]
        return residual_df / (c * max(squares, 1e-12))

    # Step 2: the shapes.

    def _move_shapes(self) -> float:
        """Take one step in ``x``, and return about its squared length."""
        objective = self._quick.with_effects(self._effects)
        problem = objective.problem()
        width = objective.width
        if problem.held[width:].all():
            return 0.0
        if objective.variation and not objective.variation.formula:
            problem.held[:width] = True
        tilt = self._allowance_for_edf(objective)

        def tilted(x: Array, derivatives: bool) -> Point:
            point = objective(x, derivatives)
            value = point.value + tilt @ x
            return (
                Point(value, point.gradient + tilt, point.hessian) if derivatives else Point(value)
            )

        optimum = maximise(replace(problem, objective=tilted), self._x, 1, _TOLERANCE / 100)
        step = optimum.x - self._x
        if not np.isfinite(optimum.point.value):
            self._x = optimum.x
            return np.inf
        information = -optimum.point.hessian
        self._adjust_stride(step, information)
        # A shape that has reached its bound goes all the way.
        self._x = np.where(optimum.fixed, optimum.x, self._x + self._stride * step)
        return float(np.abs(step @ information @ step))

    def _adjust_stride(self, step: Array, information: Array) -> None:
        """Set the share of a step to take, by Aitken's relaxation (Irons and Tuck 1969).

        A step holds the effects and their allowance fixed, so it overshoots in a shape that the
        data hardly determine. If the last stride turned the step d into d + Δ, a secant says that
        the step would have vanished at ``-d·Δ/Δ·Δ`` times that stride.
        """
        last_step, self._last_step = self._last_step, step
        if last_step is None:
            return
        change = step - last_step
        squared_change = change @ information @ change
        if not squared_change > 0:
            return
        factor = -last_step @ information @ change / squared_change
        # A negative factor means that the step has grown in its own direction, and not overshot.
        if not 0 < factor < _MOST_STRIDE_GROWTH:
            factor = _MOST_STRIDE_GROWTH
        self._stride = float(np.clip(self._stride * factor, _LEAST_STRIDE, 1))

    def _allowance_for_edf(self, objective: MixedObjective) -> Array:
        """Return the slope in ``x`` of ``-edf/2·log(information)``, for amounts and loss costs.

        The effects fit some of the rows' noise, so a dispersion that took them as known would be
        too small. This term is what integrating them out adds to the log-likelihood. For normal
        rows, it divides the sum of squares by ``rows - edf``.
        """
        tilt = np.zeros(len(self._x))
        if objective.kernel.counts or objective.kernel.law.tie:
            return tilt
        problem = objective.problem()
        free = np.flatnonzero(~problem.held & np.isfinite(problem.lower))

        def log_information(shapes: Array) -> float:
            x = self._x.copy()
            x[free] = shapes
            (total,) = objective.panel.total(partial(_block_information, objective.config, x))
            return np.log(total)

        shapes = self._x[free]
        steps = 1e-4 * (np.abs(shapes) + 0.01)
        with np.errstate(all="ignore"):
            slopes, _ = differentiate(
                log_information,
                shapes,
                steps,
                problem.lower[free],
                problem.upper[free],
                mixed=False,
            )
        tilt[free] = -self._edf.sum() / 2 * np.nan_to_num(slopes)
        return tilt

    # The result.

    def _finish(
        self,
        information: Any,
        solution: Solution,
        converged: bool,
        n_rounds: int,
        wandering: int | None,
    ) -> ShrunkOptimum:
        """Evaluate the exact likelihood, and find the errors of the parameters and the effects."""
        priors = replace(self._priors, n_ordinary=0)
        effects = np.where(np.repeat(solution.is_zero, priors.sizes), 0.0, self._effects)
        objective = self.objective.with_effects(effects)
        problem = objective.problem()
        point = problem(self._x, True)
        fixed = problem.held | problem.on_bound(self._x)
        optimum = Optimum(self._x, point, bool(converged), n_rounds, fixed, wandering)

        of_x, mixed = self._information_in_x(objective, information, point)
        of_effects = symmetric(information[self._n_free :, self._n_free :])
        # As x moves, the effects follow it by this matrix, and that takes information from x.
        follow = -priors.posterior(of_effects, solution.variances).solve(mixed)
        covariance, unidentified = invert_information(of_x + mixed.T @ follow, fixed)
        eigenvalues, eigenvectors = np.linalg.eigh(covariance)
        root = eigenvectors * np.sqrt(eigenvalues.clip(0))

        shrinkage = Shrinkage(
            sizes=list(priors.sizes),
            are_smooth=list(priors.are_smooth),
            variances=np.where(solution.is_zero, 0.0, solution.variances),
            edf=np.where(solution.is_zero, 0.0, solution.edf),
            plausible_variances=self._priors.plausible_variances(information, solution),
            effects=effects,
            information=of_effects,
            effects_root=follow @ root,
            params_root=root,
        )
        return ShrunkOptimum(optimum, covariance, unidentified, shrinkage)

    def _information_in_x(
        self, objective: MixedObjective, information: Any, point: Point
    ) -> tuple[Array, Array]:
        """Return the information in ``x`` (P, P), and that between the effects and ``x``.

        The coefficients' part is the working model's, as the effects' is. The intercept's error is
        a small difference between the two, so they must be of one kind.
        """
        n_free, width = self._n_free, objective.width
        # The rows are the unknowns, and the columns are the entries of x.
        with_x = np.zeros((information.shape[0], len(self._x)))
        with_x[:, :n_free] = information[:, :n_free].toarray()
        if self._curvature == "observed" and len(self._x) > width:
            of_block = partial(
                _block_cross,
                objective.config,
                objective.untied(self._x),
                n_free,
                len(self._effects),
            )
            (cross,) = objective.panel.total(of_block)
            # A tied law's shape comes first, and is no entry of x.
            with_x[:, width:] = -cross[:, width - len(self._x) :]

        of_x = np.zeros((len(self._x), len(self._x)))
        of_x[width:, width:] = -point.hessian[width:, width:]
        of_x[:n_free] = with_x[:n_free]
        of_x[:, :n_free] = with_x[:n_free].T
        return of_x, with_x[n_free:]


# The sums over one block. Dask sends these functions to its workers.


def _block_derivatives(
    config: BlockConfig,
    x: Array,
    curvature: str,
    n_free: int,
    n_effects: int,
    block: Block,
    matrix: Array,
) -> list[Any]:
    """Return the log-likelihood, its gradient, its slope in a tied shape, and its Hessian's blocks.

    Those blocks are of the coefficients, of the effects with them, and of the effects.
    """
    likelihood = BlockLikelihood(config, block, matrix, x)
    is_tied = bool(config.kernel.law.tie)
    terms = likelihood.terms(order=2 if is_tied else 1)
    ordinary = matrix[:, :n_free]
    dummies = block.dummies(n_effects)
    slopes = block.to_cells(terms.d_eta)

    diagonal, factors = terms.dd_eta, terms.factors
    if curvature == "concave":
        diagonal, factors = -row_information(block, terms), None
    elif curvature == "gamma":
        # A claim's expected information is its shape c.
        c = config.kernel.c(likelihood.shape)  # type: ignore[attr-defined]
        diagonal, factors = -c * block.row_weights() * block.rows.counts, None
    return [
        terms.value @ block.count,
        np.concatenate([slopes @ ordinary, dummies.T @ slopes]),
        terms.d_shape[0] @ block.count if is_tied else 0.0,
        block.gram(diagonal, factors, ordinary),
        block.gram(diagonal, factors, dummies, ordinary),
        block.gram(diagonal, factors, dummies, dummies),
    ]


def row_information(block: Block, terms: Terms) -> Array:
    """Return each row's information (T, R) about its own predictor, or zero if that is negative."""
    curvature = terms.dd_eta
    if terms.factors is not None:
        # The copies of a counted row each have a predictor of their own.
        copies = np.maximum(block.row_weights(), 1e-300)
        curvature = curvature + (terms.factors**2).sum(axis=0) / copies
    return np.maximum(-curvature, 0)


def _block_information(config: BlockConfig, x: Array, block: Block, matrix: Array) -> list[float]:
    """Return the information about a shift of all the predictors, as an effect makes in a level."""
    terms = BlockLikelihood(config, block, matrix, x).terms(order=1)
    curvature = times_hessian(terms, np.ones(block.offset.shape)).sum(axis=0)
    return [-curvature @ block.count]


def _block_cross(
    config: BlockConfig, x: Array, n_free: int, n_effects: int, block: Block, matrix: Array
) -> list[Array]:
    """Return the mixed second derivatives of the log-likelihood in the unknowns and in ``x``."""
    likelihood = BlockLikelihood(config, block, matrix, x)
    dummies = block.dummies(n_effects)
    cross = np.zeros((n_free + n_effects, len(x)))
    for values, parameters, jacobian in likelihood.by_shape(likelihood.terms(order=2).cross):
        weighted = jacobian * block.count[:, None]
        cross[:n_free, parameters] += block.by_risk(values[None], matrix[:, :n_free]).T @ weighted
        cross[n_free:, parameters] += block.by_risk(values[None], dummies).T @ weighted
    return [cross]


def _pearson_sums(x: Array, block: Block, matrix: Array) -> Array:
    """Return ``Σ claims·(y/mean - 1)²`` over a block's rows, and their number."""
    rows = block.rows
    ratios = rows.y / (rows.counts * np.exp(block.eta(matrix, x)))
    return np.array([rows.total(rows.counts * (ratios - 1) ** 2), rows.total(1.0)]) @ block.count
