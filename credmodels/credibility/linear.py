"""The base class of the linear credibility models, whose premium is ``x'β + effect``.

The best linear premium is also the premium of a Gaussian mixed model, which supplies the likelihood
and the standard errors. A subclass names the `Dependence` that says how its risks' levels vary. Its
``fit`` makes a `VarianceEstimate`, and `LinearModel._finish` turns that into results.

The algebra does not work in the parameters that users read, but in these:

- the *coordinates*: ``β = least-squares β + basis @ coordinates``, where the design times
  ``basis`` is orthonormal under the weights;
- ``theta``: the parameters of the `Dependence`, and then epv, the variance within risks.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, ClassVar

import numpy as np
from scipy import linalg

from credmodels._cached import cached_property
from credmodels._types import Array, Column, Values
from credmodels.credibility.base import DistributionFreeModel
from credmodels.credibility.engine.gaussian import Dependence, Sample, masses, ratios, solve
from credmodels.credibility.engine.profiles import gaussian_profile
from credmodels.data.formula.basis import find_basis
from credmodels.data.response import IDENTITY
from credmodels.distributions.special import differentiate
from credmodels.errors import DataError
from credmodels.estimation.diagnostics.balance import is_signed
from credmodels.estimation.fitting.objective import Search
from credmodels.estimation.inference.covariance import find_clusters, sandwich, standard_cov_type
from credmodels.estimation.inference.profile import Profile
from credmodels.estimation.record import Fit, FitOptions


@dataclass(frozen=True)
class LinearEstimates:
    """What the prices of a linear model need besides its parameters."""

    #: The variances, on the scale that the model's `Dependence` works in.
    theta: Array
    #: The coefficients are this matrix times coordinates in which the design is orthonormal.
    basis: Array
    #: The covariance of those coordinates.
    spread: Array
    #: Whether the response takes either sign by nature, so that a premium may be negative.
    signed: bool = False
    #: Whether only the ratio of the variances is known, as after ``fit(k=)`` on one row a risk.
    unscaled: bool = False
    #: Whether each of Hachemeister's coefficients was estimated as a problem of its own.
    separately: bool = False
    #: The length of a period, where levels drift.
    period: float | None = None


@dataclass
class VarianceEstimate:
    """What a model's own estimator hands to `LinearModel._finish`."""

    theta: Array
    #: Which entries of ``theta`` are treated as known, as those on a boundary are.
    fixed: Array
    #: What each estimate on a boundary means, in words.
    boundary: list[str]
    converged: bool = True
    iterations: int = 0
    #: The coefficients' coordinates and their covariance. None asks for generalised least squares.
    coordinates: Array | None = None
    covariance: Array | None = None
    #: How many parameters were given or implied by the options, and so not estimated.
    n_given: int = 0
    options: FitOptions = FitOptions()
    #: These three are passed on to the `LinearEstimates`, which describes them.
    unscaled: bool = False
    separately: bool = False
    period: float | None = None


class LinearModel(DistributionFreeModel):
    """A model whose premium is a linear predictor plus the predicted effects of the risk."""

    _link = IDENTITY
    _dependence_class: ClassVar[type[Dependence]]

    _estimates_class = LinearEstimates
    _keywords: ClassVar[tuple[str, ...]] = (
        "groups",
        "weights",
        "exposure",
        "freq_weights",
        "cap",
        "decay",
        "time",
        "var_weights",
        "missing",
    )
    _required: ClassVar[tuple[str, ...]] = ("groups",)

    def _check(self) -> None:
        self._dependence.check_identified()

    @cached_property
    def _dependence(self) -> Any:
        """The `Dependence` of the counted rows, about their weighted least-squares coefficients."""
        rows = self._counted
        mass = masses(rows)
        basis = find_basis(rows.design, mass).matrix
        # With B the basis, B'X'WXB = ΣW·I. So least squares, (X'WX)⁻¹X'Wy, is BB'X'Wy / ΣW.
        weighted_totals = rows.design.sum(mass * ratios(rows))
        coefficients = basis @ (weighted_totals @ basis) / mass.sum()
        return self._make_dependence(Sample(rows, basis, coefficients))

    def _make_dependence(self, sample: Sample) -> Any:
        """Return this model's kind of `Dependence` for a sample of rows."""
        return self._dependence_class(sample)

    # Between the parameters that users read and those of the algebra.

    def _theta_to_shapes(self) -> Array:
        """Return the matrix that takes ``theta`` to the shape parameters that users read."""
        return np.eye(len(self._shapes))

    def _split_params(self, params: Values) -> tuple[Array, Array]:
        """Return the coordinates and ``theta`` of parameters as in ``results.params``."""
        coefficients, shapes = np.split(self._vector(params), [len(self.exog_names)])
        sample = self._dependence.sample
        coordinates = np.linalg.solve(sample.basis, coefficients - sample.coefficients)
        theta = np.linalg.solve(self._theta_to_shapes(), shapes)
        return coordinates, theta

    def _join_params(self, coordinates: Array, theta: Array) -> Array:
        """Return the parameters as in ``results.params``. This undoes `_split_params`."""
        sample = self._dependence.sample
        coefficients = sample.coefficients + sample.basis @ coordinates
        shapes = self._theta_to_shapes() @ theta
        return np.concatenate([coefficients, shapes])

    def _params_jacobian(self) -> Array:
        """Return the derivative of `_join_params` with respect to the coordinates and ``theta``."""
        return linalg.block_diag(self._dependence.sample.basis, self._theta_to_shapes())

    # The likelihood.

    def loglike(self, params: Values) -> float:
        """The Gaussian mixed model's log-likelihood, at parameters as in ``results.params``."""
        coordinates, theta = self._split_params(params)
        with np.errstate(all="ignore"):
            value = self._dependence.loglike(theta, coordinates, False)
        return float(value) if np.isfinite(value) else -np.inf

    def score(self, params: Values) -> Array:
        """The gradient of `loglike`."""
        gradient, _ = self._gradient_and_hessian(params)
        return gradient

    def hessian(self, params: Values) -> Array:
        """The Hessian of `loglike`."""
        _, hessian = self._gradient_and_hessian(params)
        return hessian

    def loglikeobs(self, params: Values) -> Array:
        """Not offered: the rows are dependent. ``fit(cov_type=...)`` gives robust covariances."""
        raise NotImplementedError("This model's likelihood is not a sum over rows.")

    score_obs = loglikeobs

    def _gradient_and_hessian(self, params: Values) -> tuple[Array, Array]:
        """Differentiate `loglike` by finite differences in the coordinates and ``theta``."""
        coordinates, theta = self._split_params(params)
        dependence = self._dependence
        width = len(coordinates)

        # The pass over the data depends on theta alone, so steps in the coordinates reuse it.
        @cache
        def reduce(trial_theta: tuple[float, ...]) -> tuple[float, Array]:
            return dependence.reduce(np.array(trial_theta))

        def loglike(point: Array) -> float:
            logdet, products = reduce(tuple(point[width:]))
            epv = point[-1]
            value, _ = dependence.evaluate(logdet, products, epv, point[:width], False)
            return value

        # A coordinate's step is a thousandth of the noise in a row of average weight.
        noise_sd = np.sqrt(theta[-1] / dependence.sample.mass.mean())
        steps = np.concatenate([np.full(width, 1e-3 * noise_sd), dependence.steps(theta) / 10])
        gradient, hessian = differentiate(loglike, np.concatenate([coordinates, theta]), steps)

        # The chain rule gives the derivatives in the parameters, which are linear in these.
        inverse_jacobian = np.linalg.inv(self._params_jacobian())
        return gradient @ inverse_jacobian, inverse_jacobian.T @ hessian @ inverse_jacobian

    # The steps of a fit.

    def _maximise_likelihood(
        self,
        method: str,
        maxiter: int,
        tol: float | None,
        disp: bool,
        callback: Callable[[Array], Any] | None,
        given_coordinates: Array | None = None,
    ) -> VarianceEstimate:
        """Estimate ``theta`` by ``"ml"`` or ``"reml"``, at any coefficients that were given."""
        dependence = self._dependence
        reml = method == "reml"

        def report_params(point: Array) -> None:
            # The optimiser's point lacks the coefficients and epv, which are profiled out.
            logdet, products = dependence.reduce(dependence.expand(point, 1.0))
            coordinates = given_coordinates
            if coordinates is None:
                coordinates, _ = solve(products)
            _, epv = dependence.evaluate(logdet, products, None, coordinates, reml)
            assert callback is not None
            callback(self._join_params(coordinates, dependence.expand(point, epv)))

        search = Search.of(maxiter, tol, disp, report_params if callback else None)
        theta, optimum = dependence.maximise(given_coordinates, reml, search)
        estimate = self._with_boundary_notes(theta)
        estimate.converged = optimum.converged
        estimate.iterations = optimum.iterations
        return estimate

    def _with_boundary_notes(self, theta: Array) -> VarianceEstimate:
        """Return ``theta`` as an estimate, with a note on each variance that is zero."""
        notes = [
            f"{shape.name} is zero, its estimate being truncated there: these risks differ no more "
            "than by chance, so their own experience earns no credibility."
            for shape, variance in zip(self._shapes, theta, strict=True)
            if variance == 0
        ]
        return VarianceEstimate(theta, fixed=theta == 0, boundary=notes)

    def _finish(
        self,
        estimate: VarianceEstimate,
        method: str,
        cov_type: str,
        cov_kwds: Mapping[str, Column] | None,
    ) -> Any:
        """Return the results of a fit, given its estimate of the variances."""
        rows = self._data.representative_rows
        cov_type = standard_cov_type(cov_type)
        is_robust = cov_type != "nonrobust"
        if is_robust and self._data.partitions:
            raise ValueError("BuhlmannStraub has no robust covariance for a Dask table.")
        clusters = find_clusters(rows, self._data.frame, cov_type, cov_kwds)

        fit = self._make_fit(estimate, method, cov_type)
        results = self._results_class(self, fit)

        # What remains of the record needs the premiums, and so the results.
        # A few recoveries do not make a negative premium any less wrong.
        has_negatives = bool(rows.y.min() < 0) and "exposure" not in rows.columns
        fit.estimates = replace(fit.estimates, signed=has_negatives and is_signed(results))
        if is_robust:
            width = len(self.exog_names)
            fit.covariance[:width, :width] = self._robust_covariance(results, clusters)
        if self._options.cap:
            fit.loading = self._cap_loading(results._unloaded_premiums(self._counted))
        return results._check_and_warn()

    def _make_fit(
        self, estimate: VarianceEstimate, method: str, cov_type: str
    ) -> Fit[LinearEstimates]:
        """Add the coefficients, the model's own covariance and the likelihood to the variances."""
        dependence = self._dependence
        theta = estimate.theta
        epv = theta[-1]
        logdet, products = dependence.reduce(theta)

        coordinates = estimate.coordinates
        coordinate_covariance = estimate.covariance
        if coordinates is None or coordinate_covariance is None:
            # Generalised least squares has the covariance epv·(X'V⁻¹X)⁻¹.
            coordinates, _ = solve(products)
            coordinate_covariance = epv * np.linalg.inv(products[:-1, :-1])
        elif cov_type != "nonrobust":
            raise ValueError("A robust covariance needs the default collective, and center=False.")

        # A fit by moments takes the variances' errors from the restricted likelihood too.
        theta_covariance, theta_undefined = dependence.covariance(
            theta, estimate.fixed, method != "ml"
        )
        jacobian = self._params_jacobian()
        covariance = linalg.block_diag(coordinate_covariance, theta_covariance)
        coefficient_undefined = np.diag(coordinate_covariance) == 0
        # A shape has no standard error if any entry of theta that enters it has none.
        shape_undefined = np.abs(self._theta_to_shapes()) @ theta_undefined > 0
        llf, _ = dependence.evaluate(logdet, products, epv, coordinates, method == "reml")

        fit = Fit(
            params=self._join_params(coordinates, theta),
            covariance=jacobian @ covariance @ jacobian.T,
            undefined=np.concatenate([coefficient_undefined, shape_undefined]),
            llf=float(llf),
            method=method,
            converged=estimate.converged,
            iterations=estimate.iterations,
            cov_type=cov_type,
            boundary=estimate.boundary,
            given=estimate.n_given,
            options=estimate.options,
            estimates=LinearEstimates(
                theta=theta,
                basis=dependence.sample.basis,
                spread=coordinate_covariance,
                unscaled=estimate.unscaled,
                separately=estimate.separately,
                period=estimate.period,
            ),
        )
        if not np.isfinite(fit.params).all() or not np.isfinite(fit.llf):
            raise DataError("The variances overflow. Rescale the response or the weights.")
        if estimate.unscaled:
            # The scale of theta is arbitrary, so nothing that depends on it is reported.
            fit.params[len(coordinates) :] = np.nan
            fit.llf = np.nan
            fit.undefined[:] = True
        return fit

    def _robust_covariance(self, results: Any, clusters: Array | None) -> Array:
        """Return the coefficients' sandwich covariance, each outermost risk being one observation.

        A risk's score is ``Σ weight·(ratio - premium)·x / epv`` over its rows, with x in the basis.
        """
        rows = self._counted
        sample = self._dependence.sample
        residual = (rows.y - results._unloaded_premiums(rows)) / rows.get("exposure", 1)
        weighted_residual = residual * sample.mass
        outermost = rows.groupings[0] if rows.groupings else rows.risks
        design = rows.design.dot(sample.basis)
        totals = np.column_stack([outermost.sum(weighted_residual * column) for column in design.T])
        scores = totals / results._theta[-1]
        bread = results._fit.estimates.spread
        of_coordinates = sandwich(bread, scores, np.arange(len(scores)), rows, clusters)
        return sample.basis @ of_coordinates @ sample.basis.T

    # What intervals and predictions at other parameters ask of the model.

    def _estimates_at(self, params: Array, fitted: LinearEstimates) -> LinearEstimates:
        _, theta = self._split_params(params)
        return replace(fitted, theta=theta)

    def _results_at(self, params: Array) -> Any:
        _, theta = self._split_params(params)
        basis = self._dependence.sample.basis
        estimates = LinearEstimates(theta, basis, spread=np.zeros_like(basis))
        return self._results_class(self, Fit.at(params, estimates))

    def _profile(self, fit: Fit, place: int) -> Profile | None:
        return gaussian_profile(self._dependence, fit, place, self._shapes, self._theta_to_shapes())

    @property
    def _variances(self) -> list[int]:
        """The positions in ``params`` of the variances whose error a premium's interval carries."""
        # Only where levels drift can the noise be mistaken for their variance.
        epv_matters = not self._dependence.linear
        positions = []
        for position, shape in enumerate(self._shapes, start=len(self.exog_names)):
            is_variance = shape.span == (0, np.inf)
            if is_variance and (epv_matters or shape.name != "epv"):
                positions.append(position)
        return positions
