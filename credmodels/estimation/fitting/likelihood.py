"""A model that is fitted by maximum likelihood: the search, boundaries, covariances and record."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, Generic, TypeVar

import numpy as np

from credmodels._cached import cached_property
from credmodels._types import Array, Column, Values
from credmodels.data.formula.basis import Basis, describe_empty, find_basis
from credmodels.data.formula.design import Design
from credmodels.distributions.special import differentiate
from credmodels.errors import DataError, check_choice, check_whole
from credmodels.estimation.fitting.objective import Objective, Search
from credmodels.estimation.fitting.optimiser import (
    OTHER_METHODS,
    Optimum,
    invert_information,
    smooth,
)
from credmodels.estimation.inference.covariance import find_clusters, sandwich, small_sample, spelt
from credmodels.estimation.inference.profile import Profile, linear
from credmodels.estimation.model import Model
from credmodels.estimation.record import FLAT, Fit, FitOptions, NoEstimates
from credmodels.estimation.results import Results

Fitted = TypeVar("Fitted", bound=Results)


class LikelihoodModel(Model, Generic[Fitted]):
    """A family gives `_shapes` and `_make_objective`, and gets all the rest."""

    @abstractmethod
    def _make_objective(self) -> Objective:
        """The log-likelihood of the fitted rows, in the coordinates of `_basis`."""

    @cached_property
    def _objective(self) -> Any:
        return self._make_objective()

    @cached_property
    def _basis(self) -> Basis:
        rows = self._portfolio
        return find_basis(rows.design, rows.y * rows.get("freq_weights", 1))

    @property
    def _cells(self) -> Design:
        """The design whose cells the basis names."""
        return self._portfolio.design

    def _by_moments(self, start: Array, cov_type: str) -> tuple[Optimum, Array]:
        """The method of moments' estimate and covariance, from that by maximum likelihood."""
        raise ValueError(f"{type(self).__name__} has no method of moments.")

    def _approximated(self, nodes: int) -> Objective | None:
        """The objective under so many Gauss-Hermite nodes; None if it integrates nothing."""
        return None

    def _estimates_from(self, x: Array) -> Any:
        """The family's `_estimates_class`, at the optimiser's coordinates."""
        return NoEstimates()

    @property
    def _unbounded(self) -> Array:
        return np.r_[self._basis.unbounded, np.zeros(len(self._shapes), dtype=bool)]

    def _to_x(self, params: Values) -> Array:
        """The optimiser's coordinates; NaN for a shape outside its range."""
        coefficients, shapes = np.split(self._vector(params), [len(self.exog_names)])
        with np.errstate(all="ignore"):
            if shapes.size:
                spans = np.array([each.span for each in self._shapes]).T
                inside = (spans[0] <= shapes) & (shapes <= spans[1])
                shapes = self._objective.internal(np.where(inside, shapes, np.nan))
        return np.r_[np.linalg.solve(self._basis.matrix, coefficients), shapes]

    def _to_params(self, x: Array) -> tuple[Array, Array]:
        """The parameters that users read, and their Jacobian in ``x``."""
        width, problem = len(self.exog_names), self._objective.problem()
        jacobian, shapes = np.eye(len(x)), x[width:]
        jacobian[:width, :width] = self._basis.matrix
        if shapes.size:
            steps = 1e-5 * np.where(problem.lower[width:] < 0, 1, np.maximum(shapes, 1e-7))
            slopes = differentiate(self._objective.natural, shapes, steps, mixed=False)[0]
            jacobian[width:, width:], shapes = slopes.T, self._objective.natural(shapes)
        return np.r_[self._basis.matrix @ x[:width], shapes], jacobian

    def _from_params_slopes(self, params: Values) -> tuple[Array, Array]:
        """The Jacobian of `_to_x`, and the second derivatives of its shapes."""
        width, values = len(self.exog_names), self._vector(params)
        jacobian, shapes = np.eye(len(values)), values[width:]
        jacobian[:width, :width] = np.linalg.inv(self._basis.matrix)
        if not shapes.size:
            return jacobian, np.zeros((0, 0, 0))
        floor = [1e-12 if each.span[0] == 0 else 1.0 for each in self._shapes]
        with np.errstate(all="ignore"):
            first, second = differentiate(
                self._objective.internal, shapes, 1e-4 * (np.abs(shapes) + floor)
            )
        jacobian[width:, width:] = first.T
        return jacobian, second

    def loglike(self, params: Values) -> float:
        """The log-likelihood at parameters ordered and scaled as in ``results.params``."""
        x = self._to_x(params)
        return -np.inf if np.isnan(x).any() else float(self._objective.problem()(x, False).value)

    def score(self, params: Values) -> Array:
        """The gradient of `loglike`."""
        gradient = self._objective(self._to_x(params), True).gradient
        return _times(gradient, self._from_params_slopes(params)[0])

    def hessian(self, params: Values) -> Array:
        """The Hessian of `loglike`."""
        point, width = self._objective(self._to_x(params), True), len(self.exog_names)
        jacobian, second = self._from_params_slopes(params)
        hessian = _times(_times(point.hessian, jacobian).T, jacobian)
        hessian[width:, width:] += second @ point.gradient[width:]
        return hessian

    def _by_risk(self, params: Values, derivatives: bool) -> Array:
        rows = self._portfolio
        values, slot = self._objective.contributions(self._to_x(params), derivatives)
        values = values[slot]
        return values if rows.groupings else (values.T * rows.get("freq_weights", 1)).T

    def loglikeobs(self, params: Values) -> Array:
        """Each risk's part of `loglike`: one for each row, unless there are groups."""
        return self._by_risk(params, False)

    def score_obs(self, params: Values) -> Array:
        """Each risk's part of `score`."""
        return _times(self._by_risk(params, True), self._from_params_slopes(params)[0])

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
        rows, objective, moments = (
            self._data.representative_rows,
            self._objective,
            method == "moments",
        )
        rough = None if n_quad is None else self._approximated(check_whole("n_quad", n_quad, 1))
        if self._data.partitions and (moments or cov_kwds):
            raise ValueError(
                "A Dask table takes no method='moments', and no clusters but its risks."
            )
        cov_type, told = spelt(cov_type), callback and self._told(callback)
        clusters = find_clusters(rows, self._data.frame, cov_type, cov_kwds)
        search = Search.of(maxiter, tol, disp, told, "newton" if moments else method)
        found = objective.optimum(
            search, None if start_params is None else self._start_at(start_params)
        )
        found = search.climb(rough, found.x, after=found) if rough else found
        if not np.isfinite(found.point.value):
            raise DataError(
                "The likelihood cannot be computed at the starting values. Check the data for "
                "extreme amounts, exposures or offsets, or give other start_params."
            )
        if moments:
            found, covariance = self._by_moments(found.x, cov_type)
            open_ = np.zeros_like(found.fixed)
        else:
            covariance, open_ = invert_information(-found.point.hessian, found.fixed)
            if cov_type != "nonrobust" and self._data.partitions:
                covariance = covariance @ objective.outer_scores(found.x) @ covariance
                if clusters is not None:
                    covariance *= small_sample(self._data.partitions.risks, self.nobs, len(found.x))
            elif cov_type != "nonrobust":
                scores, slot = objective.contributions(found.x, True)
                covariance = sandwich(covariance, scores, slot, rows, clusters)
        fit = self._record(found, covariance, open_, method, cov_type)
        fit.options = FitOptions(n_quad=n_quad if rough else None)
        return self._results_class(self, fit)._check_and_warn()

    def _told(self, callback: Callable[[Array], Any]) -> Callable[[Array], Any]:
        # A finite mixture's search passes through models with fewer classes.
        return lambda x: len(x) == len(self.param_names) and callback(self._to_params(x)[0])

    def _start_at(self, params: Values) -> Array:
        x, basis = self._to_x(params), self._basis
        if not np.isfinite(x).all():
            raise ValueError(f"start_params must be valid values of {self.param_names}.")
        x[basis.free : len(basis.matrix)] = basis.held
        return x

    def _record(
        self, found: Optimum, covariance: Array, open_: Array, method: str, cov_type: str
    ) -> Fit:
        width, basis = len(self.exog_names), self._basis
        params, jacobian = self._to_params(found.x)
        fit = Fit(
            params=params,
            covariance=jacobian @ covariance @ jacobian.T,
            undefined=np.r_[basis.unbounded, found.fixed[width:]] | (np.abs(jacobian) @ open_ > 0),
            llf=float(found.point.value),
            method=method,
            converged=found.converged,
            iterations=found.iterations,
            cov_type="HC0" if method == "moments" else cov_type,
            estimates=self._estimates_from(found.x),
        )
        if basis.held.size:
            fit.boundary.append(describe_empty(self._cells, basis))
            fit.unbounded = basis.held_directions
        for place, shape in enumerate(self._objective.shapes, width):
            x, name = found.x[place], self.param_names[place]
            if shape.lower == shape.upper:
                fit.given += 1
            elif x <= shape.lower or x >= shape.upper:
                meaning = shape.at_lower if x <= shape.lower else shape.at_upper
                fit.boundary.append(
                    f"{name} is on its boundary, at {params[place]:.4g}: {meaning}."
                )
            elif found.fixed[place] and _COINCIDE not in fit.boundary:
                fit.boundary.append(_COINCIDE)
        if open_.any() and found.converged:
            fit.boundary.append(FLAT)
        return fit

    def _results_at(self, params: Array) -> Fitted:
        return self._results_class(self, Fit.at(params, self._estimates_at(params, None)))

    def _estimates_at(self, params: Array, fitted: Any) -> Any:
        return self._estimates_from(self._to_x(params))

    def _profile(self, fit: Fit, place: int) -> Profile | None:
        objective, width = self._objective.quick(), len(self.exog_names)
        problem, x = objective.problem(), self._start_at(fit.params)
        if self._unbounded[place] or (place >= width and problem.held[place]):
            return None

        def params(x: Array) -> Array:
            shapes = objective.natural(x[width:]) if self._shapes else []
            return np.r_[self._basis.matrix @ x[:width], shapes]

        if place < width:
            row = np.r_[self._basis.matrix[place], np.zeros(len(x) - width)]
            return Profile(problem, x, linear(row), params)
        shape = self._shapes[place - width]
        own = smooth(
            lambda x: shape.internal(objective.natural(x)[place - width]),
            problem.lower,
            problem.upper,
            width,
        )
        return Profile(problem, x, own, params, shape)


_COINCIDE = (
    "The data support fewer classes than the model has, so some classes coincide and the fit is "
    "that of the smaller model."
)


def _times(values: Array, jacobian: Array) -> Array:
    """``values @ jacobian``, where a shape on its boundary spoils only its own column."""
    undefined = ~np.isfinite(jacobian).all(axis=0)
    return np.where(undefined, np.nan, np.nan_to_num(values) @ np.where(undefined, 0, jacobian))
