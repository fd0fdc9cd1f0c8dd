"""The base of the distribution-free models."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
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
from credmodels.estimation.inference.covariance import find_clusters, sandwich, spelt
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
class Variances:
    """Estimated variances, and anything about them that differs from the usual."""

    theta: Array
    #: The entries of ``theta`` on a boundary, and what that means.
    fixed: Array
    boundary: list[str]
    converged: bool = True
    iterations: int = 0
    #: The coefficients' coordinates and covariance, unless by generalised least squares.
    coordinates: Array | None = None
    covariance: Array | None = None
    given: int = 0
    options: FitOptions = FitOptions()
    #: These go into the `LinearEstimates`.
    unscaled: bool = False
    separately: bool = False
    period: float | None = None


class LinearModel(DistributionFreeModel):
    """A linear predictor and random effects, added: the Gaussian mixed model's premium."""

    _link = IDENTITY
    _dependence_class: ClassVar[type[Dependence]]

    _estimates_class = LinearEstimates
    _keywords = (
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
        rows = self._counted
        mass = masses(rows)
        basis = find_basis(rows.design, mass).matrix
        # The basis is orthonormal under the weights, so this is weighted least squares.
        coefficients = basis @ (rows.design.sum(mass * ratios(rows)) @ basis) / mass.sum()
        return self._depend(Sample(rows, basis, coefficients))

    def _depend(self, sample: Sample) -> Any:
        return self._dependence_class(sample)

    def _shapes_map(self) -> Array:
        """The matrix that takes ``theta`` to the shape parameters that users read."""
        return np.eye(len(self._shapes))

    def _split(self, params: Values) -> tuple[Array, Array]:
        """The coefficients' coordinates, and ``theta``."""
        coefficients, shapes = np.split(self._vector(params), [len(self.exog_names)])
        sample = self._dependence.sample
        coordinates = np.linalg.solve(sample.basis, coefficients - sample.coefficients)
        return coordinates, np.linalg.solve(self._shapes_map(), shapes)

    def _joined(self, coordinates: Array, theta: Array) -> Array:
        """The inverse of `_split`."""
        sample = self._dependence.sample
        return np.r_[sample.coefficients + sample.basis @ coordinates, self._shapes_map() @ theta]

    def loglike(self, params: Values) -> float:
        """The Gaussian mixed model's log-likelihood, at parameters as in ``results.params``."""
        coordinates, theta = self._split(params)
        with np.errstate(all="ignore"):
            value = self._dependence.loglike(theta, coordinates, False)
        return float(value) if np.isfinite(value) else -np.inf

    def _slopes(self, params: Values) -> tuple[Array, Array]:
        coordinates, theta = self._split(params)
        dependence, width = self._dependence, len(coordinates)
        reduce = lru_cache(None)(lambda key: dependence.reduce(np.array(key)))

        def function(x: Array) -> float:
            return dependence.evaluate(*reduce(tuple(x[width:])), x[-1], x[:width], False)[0]

        unit = np.sqrt(theta[-1] / dependence.sample.mass.mean())
        steps = np.r_[np.full(width, 1e-3 * unit), dependence.steps(theta) / 10]
        first, second = differentiate(function, np.r_[coordinates, theta], steps)
        back = np.linalg.inv(linalg.block_diag(dependence.sample.basis, self._shapes_map()))
        return first @ back, back.T @ second @ back

    def score(self, params: Values) -> Array:
        """The gradient of `loglike`."""
        return self._slopes(params)[0]

    def hessian(self, params: Values) -> Array:
        """The Hessian of `loglike`."""
        return self._slopes(params)[1]

    def loglikeobs(self, params: Values) -> Array:
        """Not offered: the rows are dependent. ``fit(cov_type=...)`` gives robust covariances."""
        raise NotImplementedError("This model's likelihood is not a sum over rows.")

    score_obs = loglikeobs

    def _by_likelihood(
        self,
        method: str,
        maxiter: int,
        tol: float | None,
        disp: bool,
        callback: Callable[[Array], Any] | None,
        coordinates: Array | None = None,
    ) -> Variances:
        dependence, reml = self._dependence, method == "reml"

        def told(x: Array) -> None:
            logdet, products = dependence.reduce(dependence.expand(x, 1.0))
            at = solve(products)[0] if coordinates is None else coordinates
            epv = dependence.evaluate(logdet, products, None, at, reml)[1]
            assert callback is not None
            callback(self._joined(at, dependence.expand(x, epv)))

        search = Search.of(maxiter, tol, disp, callback and told)
        theta, found = dependence.maximise(coordinates, reml, search)
        estimate = self._judge(theta)
        estimate.converged, estimate.iterations = found.converged, found.iterations
        return estimate

    def _judge(self, theta: Array) -> Variances:
        """Note the variances that are zero."""
        names = [each.name for each, x in zip(self._shapes, theta, strict=True) if x == 0]
        notes = [
            f"{name} is zero, its estimate being truncated there: these risks differ no more than "
            "by chance, so their own experience earns no credibility."
            for name in names
        ]
        return Variances(theta, theta == 0, notes)

    def _finish(
        self, estimate: Variances, method: str, cov_type: str, cov_kwds: Mapping[str, Column] | None
    ) -> Any:
        dependence, theta, rows = self._dependence, estimate.theta, self._data.representative_rows
        if (cov_type := spelt(cov_type)) != "nonrobust" and self._data.partitions:
            raise ValueError("BuhlmannStraub has no robust covariance for a Dask table.")
        clusters = find_clusters(rows, self._data.frame, cov_type, cov_kwds)
        sample, reml = dependence.sample, method == "reml"
        logdet, products = dependence.reduce(theta)
        coordinates, spread = estimate.coordinates, estimate.covariance
        if coordinates is None or spread is None:
            coordinates, spread = solve(products)[0], theta[-1] * np.linalg.inv(products[:-1, :-1])
        elif cov_type != "nonrobust":
            raise ValueError("A robust covariance needs the default collective, and center=False.")
        of_theta, undefined = dependence.covariance(theta, estimate.fixed, method != "ml")
        shapes_map = self._shapes_map()
        to_params = linalg.block_diag(sample.basis, shapes_map)
        fit = Fit(
            params=self._joined(coordinates, theta),
            covariance=to_params @ linalg.block_diag(spread, of_theta) @ to_params.T,
            undefined=np.r_[np.diag(spread) == 0, np.abs(shapes_map) @ undefined > 0],
            llf=float(dependence.evaluate(logdet, products, theta[-1], coordinates, reml)[0]),
            method=method,
            converged=estimate.converged,
            iterations=estimate.iterations,
            cov_type=cov_type,
            boundary=estimate.boundary,
            given=estimate.given,
            options=estimate.options,
            estimates=LinearEstimates(
                theta=theta,
                basis=sample.basis,
                spread=spread,
                unscaled=estimate.unscaled,
                separately=estimate.separately,
                period=estimate.period,
            ),
        )
        if not np.isfinite(fit.params).all() or not np.isfinite(fit.llf):
            raise DataError("The variances overflow. Rescale the response or the weights.")
        if estimate.unscaled:
            fit.params[len(spread) :], fit.llf, fit.undefined[:] = np.nan, np.nan, True
        results = self._results_class(self, fit)
        # A few recoveries do not make a negative premium any less wrong.
        has_negatives = bool(rows.y.min() < 0) and "exposure" not in rows.columns
        fit.estimates = replace(fit.estimates, signed=has_negatives and is_signed(results))
        if cov_type != "nonrobust":
            robust = self._sandwich(results, spread, clusters)
            fit.covariance[: len(spread), : len(spread)] = sample.basis @ robust @ sample.basis.T
        if self._options.cap:
            fit.loading = self._loading(results._capped(self._counted))
        return results._check_and_warn()

    def _sandwich(self, results: Any, bread: Array, clusters: Array | None) -> Array:
        """The coefficients' robust covariance, with each outermost risk as one observation."""
        rows, sample = self._counted, self._dependence.sample
        errors = (rows.y - results._capped(rows)) / rows.get("exposure", 1) * sample.mass
        outer = rows.groupings[0] if rows.groupings else rows.risks
        scores = np.column_stack([outer.sum(errors * x) for x in rows.design.dot(sample.basis).T])
        return sandwich(bread, scores / results._theta[-1], np.arange(len(scores)), rows, clusters)

    def _estimates_at(self, params: Array, fitted: LinearEstimates) -> LinearEstimates:
        return replace(fitted, theta=self._split(params)[1])

    def _profile(self, fit: Fit, place: int) -> Profile | None:
        return gaussian_profile(self._dependence, fit, place, self._shapes, self._shapes_map())

    @property
    def _variances(self) -> list[int]:
        shapes = enumerate(self._shapes, len(self.exog_names))
        # Only where levels drift can the noise be mistaken for their variance.
        noise = not self._dependence.linear
        return [at for at, e in shapes if e.span == (0, np.inf) and (noise or e.name != "epv")]

    def _results_at(self, params: Array) -> Any:
        basis = self._dependence.sample.basis
        estimates = LinearEstimates(self._split(params)[1], basis, np.zeros_like(basis))
        return self._results_class(self, Fit.at(params, estimates))
