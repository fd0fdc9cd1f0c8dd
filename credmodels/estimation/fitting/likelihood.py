"""`LikelihoodModel`, the base class of the models that are fitted by maximum likelihood.

Start reading at `LikelihoodModel.fit`. It searches for the optimum, estimates the covariance there,
and records both in a `Fit`, with a note for each parameter that ended on a boundary.

The parameters have two forms. Users read ``params``: the regression coefficients, and then the
shapes on their natural scale. The optimiser works on ``x``: the coefficients' coordinates in a
nearly orthonormal basis, and then the shapes on their internal scale. So

    params = [basis.matrix @ x[:width], natural(x[width:])],

where ``width`` is the number of coefficients. In the shapes of arrays, P counts all the parameters
and S the shapes.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Generic, TypeVar

import numpy as np

from credmodels._cached import cached_property
from credmodels._types import Array, Column, Values
from credmodels.data.formula.basis import Basis, describe_empty, find_basis
from credmodels.data.formula.design import Design
from credmodels.data.formula.shrunk import refuse_shrunk
from credmodels.distributions.special import differentiate
from credmodels.errors import DataError, check_choice, check_whole
from credmodels.estimation.fitting.objective import Objective, Search
from credmodels.estimation.fitting.optimiser import (
    OTHER_METHODS,
    Optimum,
    invert_information,
    smooth,
)
from credmodels.estimation.inference.covariance import (
    find_clusters,
    small_sample_factor,
    standard_cov_type,
)
from credmodels.estimation.inference.profile import Profile, linear
from credmodels.estimation.model import Model
from credmodels.estimation.record import FLAT, Fit, FitOptions, NoEstimates
from credmodels.estimation.results import Results
from credmodels.estimation.shrinkage import ShrunkOptimum

Fitted = TypeVar("Fitted", bound=Results)

_CLASSES_COINCIDE = (
    "The data support fewer classes than the model has, so some classes coincide and the fit is "
    "that of the smaller model."
)


class LikelihoodModel(Model, Generic[Fitted]):
    """A model with a likelihood. A subclass must supply only `_shapes` and `_make_objective`."""

    # What a subclass supplies, or may override.

    @abstractmethod
    def _make_objective(self) -> Objective:
        """Return the log-likelihood of the fitted rows, in the coordinates of `_basis`."""

    @cached_property
    def _objective_without_effects(self) -> Any:
        """The result of `_make_objective`, which is built once."""
        return self._make_objective()

    @property
    def _objective(self) -> Any:
        """The log-likelihood, with the effects of any shrunk terms held at their estimates."""
        if not self._layout.coding.shrunk:
            return self._objective_without_effects
        if self._shrinkage is None:
            raise DataError(
                "The likelihood holds the shrunk terms' effects at their estimates, so call fit() "
                "first."
            )
        return self._objective_without_effects.with_effects(self._shrinkage.effects)

    def _fit_with_shrunk_terms(self, search: Search, start: Array | None) -> ShrunkOptimum:
        """Estimate the parameters together with the shrunk terms' variances and effects."""
        raise NotImplementedError

    @cached_property
    def _basis(self) -> Basis:
        """The basis of the coefficients. It holds fixed the directions that have no claims."""
        rows = self._portfolio
        return find_basis(rows.design, rows.y * rows.get("freq_weights", 1))

    @property
    def _cells(self) -> Design:
        """The design to whose cells `_basis` refers."""
        return self._portfolio.design

    def _by_moments(self, start: Array, cov_type: str) -> tuple[Optimum, Array]:
        """Return the method of moments' estimate of ``x``, and its covariance.

        ``start`` is the estimate by maximum likelihood.
        """
        raise ValueError(f"{type(self).__name__} has no method of moments.")

    def _approximated(self, nodes: int) -> Objective | None:
        """Return the objective under so many Gauss-Hermite nodes; None if it integrates nothing."""
        return None

    def _estimates_from(self, x: Array) -> Any:
        """Return what prices need besides the parameters, as the model's `_estimates_class`."""
        return NoEstimates()

    # Between the users' parameters and the optimiser's.

    def _to_x(self, params: Values) -> Array:
        """Convert ``params`` to ``x``. A shape outside its range becomes NaN."""
        coefficients, shapes = np.split(self._vector(params), [len(self.exog_names)])
        if shapes.size:
            lowest, highest = np.array([shape.span for shape in self._shapes]).T
            with np.errstate(all="ignore"):
                in_range = (lowest <= shapes) & (shapes <= highest)
                shapes = self._objective_without_effects.internal(
                    np.where(in_range, shapes, np.nan)
                )
        coordinates = np.linalg.solve(self._basis.matrix, coefficients)
        return np.concatenate([coordinates, shapes])

    def _to_params(self, x: Array) -> tuple[Array, Array]:
        """Convert ``x`` to ``params``, and also return the Jacobian ``∂params/∂x`` (P, P)."""
        width = len(self.exog_names)
        objective = self._objective_without_effects
        coefficients = self._basis.matrix @ x[:width]
        jacobian = np.eye(len(x))
        jacobian[:width, :width] = self._basis.matrix

        shapes = x[width:]
        if shapes.size:
            # The step is absolute for a shape that may be negative, and relative for the others.
            may_be_negative = objective.problem().lower[width:] < 0
            steps = 1e-5 * np.where(may_be_negative, 1, np.maximum(shapes, 1e-7))
            slopes, _ = differentiate(objective.natural, shapes, steps, mixed=False)
            jacobian[width:, width:] = slopes.T
            shapes = objective.natural(shapes)
        return np.concatenate([coefficients, shapes]), jacobian

    def _derivatives_of_x(self, params: Values) -> tuple[Array, Array]:
        """Return the Jacobian ``∂x/∂params`` (P, P), and the shapes' second derivatives (S, S, S).

        The last axis of the second derivatives is the entry of ``x``. The coordinates are linear in
        the coefficients, so they have none.
        """
        width = len(self.exog_names)
        values = self._vector(params)
        jacobian = np.eye(len(values))
        jacobian[:width, :width] = np.linalg.inv(self._basis.matrix)

        shapes = values[width:]
        if not shapes.size:
            return jacobian, np.zeros((0, 0, 0))
        # A shape whose range starts at zero gets a relative step, which keeps it in that range.
        least_sizes = [1e-12 if shape.span[0] == 0 else 1.0 for shape in self._shapes]
        with np.errstate(all="ignore"):
            steps = 1e-4 * (np.abs(shapes) + least_sizes)
            first, second = differentiate(self._objective_without_effects.internal, shapes, steps)
        jacobian[width:, width:] = first.T
        return jacobian, second

    def _start_at(self, params: Values) -> Array:
        """Convert ``params`` to a starting ``x``, with the coordinates that the basis holds."""
        x = self._to_x(params)
        if not np.isfinite(x).all():
            raise ValueError(f"start_params must be valid values of {self.param_names}.")
        basis = self._basis
        x[basis.free : len(basis.matrix)] = basis.held
        return x

    @property
    def _unbounded(self) -> Array:
        no_shapes = np.zeros(len(self._shapes), dtype=bool)
        return np.concatenate([self._basis.unbounded, no_shapes])

    # The log-likelihood and its derivatives, as statsmodels offers them.

    def loglike(self, params: Values) -> float:
        """The log-likelihood at parameters ordered and scaled as in ``results.params``."""
        x = self._to_x(params)
        if np.isnan(x).any():
            return -np.inf
        problem = self._objective.problem()
        return float(problem(x, False).value)

    def score(self, params: Values) -> Array:
        """The gradient of `loglike`."""
        point = self._objective(self._to_x(params), True)
        jacobian, _ = self._derivatives_of_x(params)
        return _times_jacobian(point.gradient, jacobian)

    def hessian(self, params: Values) -> Array:
        """The Hessian of `loglike`."""
        # With the gradient g and the Hessian H in x, and J = ∂x/∂params, the chain rule gives
        # JᵀHJ + Σ g_k·(the Hessian of x_k in params).
        point = self._objective(self._to_x(params), True)
        jacobian, second_derivatives = self._derivatives_of_x(params)
        half_converted = _times_jacobian(point.hessian, jacobian)
        hessian = _times_jacobian(half_converted.T, jacobian)
        width = len(self.exog_names)
        hessian[width:, width:] += second_derivatives @ point.gradient[width:]
        return hessian

    def loglikeobs(self, params: Values) -> Array:
        """Each risk's part of `loglike`: one for each row, unless there are groups."""
        return self._by_risk(params, derivatives=False)

    def score_obs(self, params: Values) -> Array:
        """Each risk's part of `score`."""
        scores = self._by_risk(params, derivatives=True)
        jacobian, _ = self._derivatives_of_x(params)
        return _times_jacobian(scores, jacobian)

    def _by_risk(self, params: Values, derivatives: bool) -> Array:
        """Return each risk's log-likelihood or, with ``derivatives``, its score in ``x``."""
        rows = self._portfolio
        distinct_parts, part_of_risk = self._objective.contributions(
            self._to_x(params), derivatives
        )
        parts = distinct_parts[part_of_risk]
        if rows.groupings:
            return parts
        # Without groups, a row stands for as many risks as its frequency weight.
        return (parts.T * rows.get("freq_weights", 1)).T

    # Fitting.

    def fit(
        self,
        start_params: Values = None,
        method: str = "newton",
        maxiter: int = 200,
        *,
        cov_type: str = "nonrobust",
        cov_kwds: Mapping[str, Column] | None = None,
        n_quad: int | None = None,
        disp: bool = False,
        callback: Callable[[Array], Any] | None = None,
        tol: float | None = None,
        full_output: bool = True,
    ) -> Fitted:
        """Fit by maximum likelihood, or by moments.

        Parameters
        ----------
        start_params : array_like, optional
            Where to start, ordered and scaled as ``results.params``.
        method : str
            ``"newton"``; ``"moments"``, for a model without covariates; or one of statsmodels'
            optimisers, such as ``"bfgs"``, whose answer Newton's method then verifies.
        maxiter : int
            The most iterations from each start.
        cov_type : {"nonrobust", "HC0", "cluster"}
            The robust forms treat each risk, or each cluster of risks, as independent. As in
            statsmodels, the case does not matter, and ``"HC1"`` to ``"HC3"`` equal ``"HC0"``.
            With crossed groups, the risks are independent given those groups' levels.
        cov_kwds : dict, optional
            ``{"groups": column}`` gives the clusters; by default they are the model's groups.
        n_quad : int, optional
            Maximise the approximation by this many adaptive Gauss-Hermite nodes (1 is Laplace's)
            in place of the exact integral. A closed-form likelihood ignores it.
        disp : bool
            Print the log-likelihood at each step.
        callback : callable, optional
            Called with the parameters at each step.
        tol : float, optional
            Stop once the next step is under so many standard errors. By default, at rounding.
        full_output : bool
            Has no effect: ``mle_retvals`` is always kept.

        Returns
        -------
        Results
        """
        if isinstance(start_params, str):
            raise TypeError(f"Write fit(method={start_params!r}): start_params comes first.")
        method = str(method).lower().replace("irls", "newton")
        check_choice("method", method, ("newton", "moments", *OTHER_METHODS))
        by_moments = method == "moments"
        rows = self._data.representative_rows
        if self._layout.coding.shrunk:
            self._refuse_beside_shrunk_terms(by_moments, n_quad, cov_type)

        approximation = None
        if n_quad is not None:
            approximation = self._approximated(check_whole("n_quad", n_quad, 1))
        if self._data.partitions and (by_moments or cov_kwds):
            raise ValueError(
                "A Dask table takes no method='moments', and no clusters but its risks."
            )
        cov_type = standard_cov_type(cov_type)
        clusters = find_clusters(rows, self._data.frame, cov_type, cov_kwds)

        # The exact optimum comes first. An approximation, or the method of moments, starts there.
        search_method = "newton" if by_moments else method
        search = Search.of(maxiter, tol, disp, self._callback_in_x(callback), search_method)
        start = None if start_params is None else self._start_at(start_params)
        if self._layout.coding.shrunk:
            return self._results_with_shrunk_terms(search, start)
        optimum = self._objective.optimum(search, start)
        if approximation:
            optimum = search.climb(approximation, optimum.x, after=optimum)
        if not np.isfinite(optimum.point.value):
            raise DataError(
                "The likelihood cannot be computed at the starting values. Check the data for "
                "extreme amounts, exposures or offsets, or give other start_params."
            )

        if by_moments:
            optimum, covariance = self._by_moments(optimum.x, cov_type)
            unidentified = np.zeros_like(optimum.fixed)
        else:
            covariance, unidentified = invert_information(-optimum.point.hessian, optimum.fixed)
            if cov_type != "nonrobust":
                covariance = self._robust_covariance(covariance, optimum.x, clusters)

        fit = self._record(optimum, covariance, unidentified, method, cov_type)
        fit.options = FitOptions(n_quad=n_quad if approximation else None)
        return self._results_class(self, fit)._check_and_warn()

    def _refuse_beside_shrunk_terms(self, by_moments: bool, n_quad: Any, cov_type: str) -> None:
        """Refuse the arguments of `fit` that have no meaning for penalised estimates."""
        is_given = {
            "method='moments'": by_moments,
            "n_quad=": n_quad is not None,
            f"cov_type={cov_type!r}": standard_cov_type(cov_type) != "nonrobust",
        }
        for argument, given in is_given.items():
            if given:
                refuse_shrunk(self._layout.coding.shrunk, f"with {argument}", "Leave that out.")

    def _results_with_shrunk_terms(self, search: Search, start: Array | None) -> Fitted:
        optimum, covariance, unidentified, shrinkage = self._fit_with_shrunk_terms(search, start)
        _, jacobian = self._to_params(optimum.x)
        self._shrinkage = replace(shrinkage, params_root=jacobian @ shrinkage.params_root)
        fit = self._record(optimum, covariance, unidentified, search.method, "nonrobust")
        return self._results_class(self, fit)._check_and_warn()

    def _callback_in_x(
        self, callback: Callable[[Array], Any] | None
    ) -> Callable[[Array], Any] | None:
        """Turn the user's callback, which takes ``params``, into one that takes ``x``."""
        if not callback:
            return callback

        def call_with_params(x: Array) -> None:
            # A finite mixture's search passes through models with fewer classes. Those are skipped.
            if len(x) == len(self.param_names):
                params, _ = self._to_params(x)
                callback(params)

        return call_with_params

    def _robust_covariance(self, bread: Array, x: Array, clusters: Array | None) -> Array:
        """Return the sandwich ``bread·(Σ score·scoreᵀ)·bread``, summed over risks or clusters.

        ``bread`` is the inverse of the information in ``x``.
        """
        partitions = self._data.partitions
        if not partitions:
            rows = self._data.representative_rows
            return self._objective.robust_covariance(bread, x, rows, clusters)

        # A Dask table's only clusters are its risks, so clustering adds only a factor.
        covariance = bread @ self._objective.outer_scores(x) @ bread
        if clusters is not None:
            covariance *= small_sample_factor(partitions.risks, self.nobs, len(x))
        return covariance

    def _record(
        self, optimum: Optimum, covariance: Array, unidentified: Array, method: str, cov_type: str
    ) -> Fit:
        """Make the record of a fit, in ``params``.

        ``covariance`` is that of ``x``, and is converted by the delta method. ``unidentified`` says
        along which entries of ``x`` the likelihood is flat.
        """
        width = len(self.exog_names)
        basis = self._basis
        params, jacobian = self._to_params(optimum.x)

        # A parameter has no standard error if it is infinite or fixed, or if it depends on an
        # unidentified entry of x.
        infinite_or_fixed = np.concatenate([basis.unbounded, optimum.fixed[width:]])
        depends_on_unidentified = np.abs(jacobian) @ unidentified > 0
        fit = Fit(
            params=params,
            covariance=jacobian @ covariance @ jacobian.T,
            undefined=infinite_or_fixed | depends_on_unidentified,
            llf=float(optimum.point.value),
            method=method,
            converged=optimum.converged,
            iterations=optimum.iterations,
            cov_type="HC0" if method == "moments" else cov_type,
            estimates=self._estimates_from(optimum.x),
            shrinkage=self._shrinkage,
        )

        if basis.held.size:
            fit.boundary.append(describe_empty(self._cells, basis))
            fit.unbounded = basis.held_directions
        self._note_fixed_shapes(fit, optimum)
        if unidentified.any() and optimum.converged:
            fit.boundary.append(FLAT)
        if optimum.wandering is not None:
            fit.cautions["convergence"] = self._why_stuck(optimum.wandering, optimum.iterations)
        return fit

    def _why_stuck(self, wandering: int, iterations: int) -> str:
        """Say why a search stopped early, given the entry of ``x`` that would not settle."""
        is_coefficient = wandering < len(self.exog_names)
        unsettled = "the coefficients" if is_coefficient else self.param_names[wandering]
        return (
            f"The fit stopped after {iterations} iterations, as it was getting no nearer to an "
            f"optimum: the estimate of {unsettled} would not settle. The data hardly determine it, "
            "so more iterations would not help. Choose a simpler model."
        )

    def _note_fixed_shapes(self, fit: Fit, optimum: Optimum) -> None:
        """Count the shapes that the user fixed, and add a note for those that the search fixed."""
        for position, shape in enumerate(self._objective.shapes, start=len(self.exog_names)):
            value = optimum.x[position]
            if shape.lower == shape.upper:
                fit.given += 1
            elif value <= shape.lower or value >= shape.upper:
                name = self.param_names[position]
                meaning = shape.at_lower if value <= shape.lower else shape.at_upper
                fit.boundary.append(
                    f"{name} is on its boundary, at {fit.params[position]:.4g}: {meaning}."
                )
            elif optimum.fixed[position] and _CLASSES_COINCIDE not in fit.boundary:
                fit.boundary.append(_CLASSES_COINCIDE)

    # The model at parameters other than the estimates.

    def _results_at(self, params: Array) -> Fitted:
        estimates = self._estimates_at(params, None)
        fit = replace(Fit.at(params, estimates), shrinkage=self._shrinkage)
        return self._results_class(self, fit)

    def _estimates_at(self, params: Array, fitted: Any) -> Any:
        return self._estimates_from(self._to_x(params))

    def _profile(self, fit: Fit, place: int) -> Profile | None:
        width = len(self.exog_names)
        objective = self._objective.quick()
        problem = objective.problem()
        estimate = self._start_at(fit.params)
        is_coefficient = place < width
        is_fixed_shape = not is_coefficient and problem.held[place]
        if self._unbounded[place] or is_fixed_shape:
            return None
        if is_coefficient:
            # The likelihood holds the effects, so it would understate a coefficient's error.
            remedy = "Use Wald's interval, or choose only shapes by cols=."
            refuse_shrunk(self._layout.coding.shrunk, "in a coefficient's profile", remedy)

        def to_params(x: Array) -> Array:
            coefficients = self._basis.matrix @ x[:width]
            if not self._shapes:
                return coefficients
            return np.concatenate([coefficients, objective.natural(x[width:])])

        if is_coefficient:
            # A coefficient is a linear combination of the coordinates.
            combination = np.zeros(len(estimate))
            combination[:width] = self._basis.matrix[place]
            return Profile(problem, estimate, linear(combination), to_params)

        shape = self._shapes[place - width]

        def profiled_shape(internal_shapes: Array) -> float:
            # The shape that users read may depend on several of the optimiser's, as in a finite
            # mixture. So it is computed from them all, and then put on its own internal scale.
            return shape.internal(objective.natural(internal_shapes)[place - width])

        quantity = smooth(profiled_shape, problem.lower, problem.upper, start=width)
        return Profile(problem, estimate, quantity, to_params, shape)


def _times_jacobian(values: Array, jacobian: Array) -> Array:
    """Return ``values @ jacobian``, in which a shape on its boundary spoils only its own column.

    Such a shape's column of the Jacobian is not finite, and its column of the result is NaN.
    """
    undefined = ~np.isfinite(jacobian).all(axis=0)
    product = np.nan_to_num(values) @ np.where(undefined, 0, jacobian)
    return np.where(undefined, np.nan, product)
