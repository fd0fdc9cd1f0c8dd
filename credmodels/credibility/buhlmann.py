"""Bühlmann, Bühlmann-Straub and hierarchical credibility, in which a risk's level is constant.

These classes check the options of a fit and choose its estimator. The estimators' formulas are in
`engine.nested`, and the premiums are in `buhlmann_results`.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, Self

import numpy as np

from credmodels._cached import cached_property
from credmodels._types import Array, Column, Values
from credmodels.credibility.buhlmann_results import NestedResults
from credmodels.credibility.engine.nested import NestedCovariance, RemoteNestedCovariance, collapsed
from credmodels.credibility.linear import LinearModel, VarianceEstimate
from credmodels.data.portfolio import Portfolio
from credmodels.data.wide import from_table
from credmodels.distributions.shapes import Shape
from credmodels.errors import DataError, check_choice, check_positive
from credmodels.estimation.record import FitOptions
from credmodels.structure import Structure


class BuhlmannStraub(LinearModel):
    """Bühlmann-Straub credibility: each risk has a level, seen through weighted observations.

    Notes
    -----
    The response is a ratio with ``weights``, or a total with ``exposure``. A risk of weight ``w``
    and mean ``ȳ`` has

        premium = z·ȳ + (1 - z)·collective,    z = w / (w + epv/vhm).

    The formula's terms are fixed covariates, which add. Without ``groups`` each row is a risk,
    which only ``fit(within="poisson")`` can estimate.

    References
    ----------
    Bühlmann and Straub (1970); Bühlmann and Gisler (2005), *A Course in Credibility Theory*,
    chapter 4.

    Examples
    --------
    >>> import credmodels as cm
    >>> data = cm.datasets.load_hachemeister()
    >>> model = cm.BuhlmannStraub.from_formula("ratio ~ 1", data, groups="state", weights="weight")
    >>> print(model.fit().premiums().premium.round().tolist())
    [2055.0, 1524.0, 1793.0, 1443.0, 1603.0]
    """

    _dependence_class = NestedCovariance
    _results_class = NestedResults
    _shapes = (Shape("vhm"), Shape("epv"))

    # Naming the keywords again gives this class its own constructor, in which groups is optional.
    _keywords = LinearModel._keywords
    _required = ()

    @property
    def _takes_partitions(self) -> bool:  # type: ignore[override]
        """Whether the data may stay in a Dask table, which they cannot with a cap or decay."""
        return not (self._options.cap or self._options.decay)

    def _preparer(self) -> Callable[[Portfolio], Any]:
        """Return the function by which a Dask worker reduces its rows to the risks' means."""
        return collapsed

    @cached_property
    def _dependence(self) -> Any:
        if self._data.partitions:
            return RemoteNestedCovariance.of(self._data.prepared, self._data.partitions)
        return super()._dependence

    def _check(self) -> None:
        # One risk is enough if fit is given k, so that case is left for fit to check.
        if self._dependence.size > 1:
            super()._check()

    @classmethod
    def from_table(cls, table: Values, **options: Any) -> Self:
        """Create a model from a frequency table, for ``fit(within="poisson")``.

        Parameters
        ----------
        table : list, dict or Series
            The numbers of policies with 0, 1, 2, ... claims, or a mapping from claims to policies.
        **options
            The class's other keyword arguments.

        Returns
        -------
        Model
        """
        claims, policies = from_table(table)
        return cls(claims, freq_weights=policies, **options)

    @classmethod
    def from_params(cls, mean: float, epv: float, vhm: float) -> Structure:
        """The structure with these parameters, which prices without data."""
        return Structure(mean, epv, vhm)

    def fit(
        self,
        method: str = "moments",
        *,
        collective: str | float = "credibility",
        within: str | None = None,
        between: str | None = None,
        k: float | None = None,
        maxiter: int = 200,
        cov_type: str = "nonrobust",
        cov_kwds: Mapping[str, Column] | None = None,
        disp: bool = False,
        callback: Callable[[Array], Any] | None = None,
        tol: float | None = None,
        full_output: bool = True,
    ) -> NestedResults:
        """Estimate the structure parameters.

        Parameters
        ----------
        method : {"moments", "iterative", "ml", "reml"}
            The unbiased estimators, the Bichsel-Straub pseudo-estimator, or the Gaussian
            likelihood, full or restricted.
        collective : {"credibility", "exposure"} or float
            The collective mean: weighted by credibility, so that premiums add up to the losses;
            weighted by exposure; or given.
        within : {None, "poisson"}
            With ``"poisson"`` the variance within risks is the mean, so one row a risk is enough.
        between : {None, "periods"}
            With ``"periods"`` the variance between risks comes from products of different periods
            only, so that no large claim is squared. It needs ``time``, and ``"moments"``.
        k : float, optional
            A given credibility constant, in the unit of the weights. Then one risk is enough.
        maxiter, cov_type, cov_kwds, disp, callback, tol, full_output
            As for the mixed distributions. Robust covariances are of the coefficients alone.
            Only ``"ml"`` and ``"reml"`` have steps to show or to stop.

        Returns
        -------
        NestedResults
        """
        check_choice("method", method, ("moments", "iterative", "ml", "reml"))
        periods = self._risk_periods(between, k)
        if periods is not None and method != "moments":
            raise ValueError(
                f"between='periods' is a moment estimator. Leave out between, or method={method!r}."
            )
        nested = self._dependence
        given_coordinates = self._coordinates_of_collective(collective, method)
        epv = None
        if within is not None:
            check_choice("within", within, ("poisson",))
            epv = self._poisson_epv(method, collective)

        # Estimate the variances.
        if k is not None:
            estimate = self._variances_from_k(k, epv, method)
        else:
            nested.check_identified()
            if epv is None:
                # This also refuses data that show no variance within risks, whatever the method.
                epv = nested.epv()
            if method in ("ml", "reml"):
                estimate = self._maximise_likelihood(
                    method, maxiter, tol, disp, callback, given_coordinates
                )
            elif periods is not None:
                vhm = periods.vhm(nested.sample, epv)
                estimate = self._with_boundary_notes(np.array([vhm, epv]))
            else:
                estimate = self._with_boundary_notes(nested.moments(epv, method))
        if within is not None:
            # epv is the mean, and no parameter of its own.
            estimate.fixed[-1] = True
            estimate.n_given += 1

        # Choose the collective mean. By default `_finish` weights it by credibility.
        if given_coordinates is not None:
            estimate.coordinates = given_coordinates
            estimate.covariance = np.zeros((1, 1))
            estimate.n_given += 1
        elif collective == "exposure":
            covariance = self._exposure_weighted_covariance(estimate.theta)
            # The coordinates are measured from least squares, which is weighted by exposure.
            estimate.coordinates = np.zeros(len(covariance))
            estimate.covariance = covariance

        estimate.options = FitOptions(collective=collective, within=within, between=between, k=k)
        return self._finish(estimate, method, cov_type, cov_kwds)

    def _variances_from_k(self, k: float, epv: float | None, method: str) -> VarianceEstimate:
        """Return the variances that a given credibility constant implies: ``vhm = epv/k``.

        If the data do not show epv, it is set to one and the estimate is marked as unscaled. The
        premiums depend only on the ratio of the variances, and so are still known.
        """
        check_positive(k=k)
        if method != "moments":
            raise ValueError(
                "With k given there is no variance between risks to estimate. Leave out method."
            )
        if epv is None:
            with suppress(DataError):
                epv = self._dependence.epv()
        unscaled = epv is None
        if epv is None:
            epv = 1.0
        theta = epv * np.array([1 / k, 1])
        fixed = np.array([True, unscaled])
        return VarianceEstimate(theta, fixed, boundary=[], n_given=1, unscaled=unscaled)

    def _coordinates_of_collective(self, collective: str | float, method: str) -> Array | None:
        """Check ``collective``. Return its coordinates if it is a number, and otherwise None."""
        if isinstance(collective, str):
            check_choice("collective", collective, ("credibility", "exposure"))
            return None
        has_covariates = not self._data.representative_rows.design.is_intercept
        if has_covariates or not np.isfinite(collective) or method == "reml":
            raise ValueError(
                "A given collective must be a finite number, for a formula without covariates and "
                "a method other than 'reml'."
            )
        sample = self._dependence.sample
        return (collective - sample.coefficients) / sample.basis[0]

    def _poisson_epv(self, method: str, collective: str | float) -> float:
        """Return the variance within risks of Poisson counts, which is the mean claim frequency."""
        rows = self._data.representative_rows
        if method in ("ml", "reml") or not rows.design.is_intercept:
            raise ValueError(
                "within='poisson' is a moment method for a formula without covariates. For a "
                "likelihood or rating factors, fit PoissonGamma, whose premium is also linear."
            )
        if isinstance(collective, str):
            mean = self._dependence.sample.coefficients[0]
        else:
            mean = collective
        if mean <= 0 or rows.y.min() < 0:
            raise DataError("within='poisson' needs claim counts, none negative and not all zero.")
        return float(mean)

    def _exposure_weighted_covariance(self, theta: Array) -> Array:
        """Return the covariance of the coordinates of weighted least squares.

        A risk has the weight w, and the mean design row x̄ in the basis. As the basis is orthonormal
        under the weights, the covariance is ``vhm·Σw²x̄x̄' / (Σw)² + epv·I / Σw``.
        """
        nested = self._dependence
        vhm, epv = theta
        total_weight = nested.total(nested.leaves, lambda weight: weight)
        concentration = nested.cross(nested.leaves, np.square)[:-1, :-1] / total_weight**2
        return vhm * concentration + epv / total_weight * np.eye(len(concentration))


class Buhlmann(BuhlmannStraub):
    """Bühlmann credibility: `BuhlmannStraub` with every observation of weight one.

    Notes
    -----
    After ``n`` periods with the mean ``ȳ``, the premium is ``z·ȳ + (1 - z)·collective``, where ``z
    = n / (n + epv/vhm)``.

    References
    ----------
    Bühlmann (1967), *ASTIN Bulletin* 4.

    Examples
    --------
    >>> import credmodels as cm
    >>> data = cm.datasets.load_hachemeister()
    >>> model = cm.Buhlmann.from_formula("ratio ~ 1", data, groups="state")
    >>> print(model.fit().premiums().premium.round().tolist())
    [2044.0, 1519.0, 1814.0, 1376.0, 1602.0]
    """

    _keywords = ("groups", "freq_weights", "cap", "decay", "time", "missing")


class HierarchicalCredibility(LinearModel):
    """Jewell's hierarchical credibility: risks within sectors within regions, to any depth.

    Notes
    -----
    ``groups`` is a list from the outermost level to the innermost, and an inner label may repeat
    under different parents. At each level the premium is ``z·ȳ + (1 - z)·parent's premium``, where
    ``ȳ`` weighs the level below by its own ``z``.

    References
    ----------
    Jewell (1975); Bühlmann and Gisler (2005), *A Course in Credibility Theory*, chapter 6.

    Examples
    --------
    >>> import credmodels as cm
    >>> data = cm.datasets.load_hachemeister().eval("cohort = state in (1, 3)")
    >>> model = cm.HierarchicalCredibility.from_formula(
    ...     "ratio ~ 1", data, groups=["cohort", "state"], weights="weight"
    ... )
    >>> print(model.fit().premiums().premium.round().tolist())
    [1522.0, 1489.0, 1587.0, 2050.0, 1864.0]
    """

    _dependence_class = NestedCovariance
    _results_class = NestedResults

    _nests = True

    @property
    def _shapes(self) -> tuple[Shape, ...]:
        """A variance for each level, and then epv. A level without a name goes by its depth."""
        names = [name or depth for depth, name in enumerate(self._layout.groups)]
        between = [Shape(f"vhm[{name}]") for name in names]
        return (*between, Shape("epv"))

    @property
    def _has_covariates(self) -> bool:
        return self._portfolio.design.n_cells != 1

    def _usual_fit(self) -> NestedResults:
        """Fit by the default method or, as that takes no covariates, by REML if there are any."""
        return self.fit("reml") if self._has_covariates else self.fit()

    def fit(
        self,
        method: str = "buhlmann-gisler",
        *,
        maxiter: int = 200,
        cov_type: str = "nonrobust",
        cov_kwds: Mapping[str, Column] | None = None,
        disp: bool = False,
        callback: Callable[[Array], Any] | None = None,
        tol: float | None = None,
        full_output: bool = True,
    ) -> NestedResults:
        """Estimate the variance at each level.

        Parameters
        ----------
        method : {"buhlmann-gisler", "ohlsson", "iterative", "ml", "reml"}
            The average of each parent's truncated estimate, their pooled estimate, the
            pseudo-estimator, or the Gaussian likelihood. Covariates need one of the last two.
        maxiter, cov_type, cov_kwds, disp, callback, tol, full_output
            As in `BuhlmannStraub.fit`.

        Returns
        -------
        NestedResults
        """
        check_choice("method", method, ("buhlmann-gisler", "ohlsson", "iterative", "ml", "reml"))
        # This also refuses data that show no variance within risks, whatever the method.
        epv = self._dependence.epv()
        if method in ("ml", "reml"):
            estimate = self._maximise_likelihood(method, maxiter, tol, disp, callback)
        elif self._has_covariates:
            raise DataError("A hierarchy with covariates needs method='reml' or method='ml'.")
        else:
            estimate = self._with_boundary_notes(self._dependence.moments(epv, method))
        return self._finish(estimate, method, cov_type, cov_kwds)
