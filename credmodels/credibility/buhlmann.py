"""Bühlmann, Bühlmann-Straub and hierarchical credibility."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, ClassVar, Self

import numpy as np

from credmodels._cached import cached_property
from credmodels._types import Array, Column, Values
from credmodels.credibility.buhlmann_results import NestedResults
from credmodels.credibility.engine.nested import NestedCovariance, RemoteNestedCovariance, collapsed
from credmodels.credibility.linear import LinearModel, Variances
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
    _required = ()

    @property
    def _takes_partitions(self) -> bool:  # type: ignore[override]
        return not (self._options.cap or self._options.decay)

    def _preparer(self) -> Callable[[Portfolio], Any]:
        return collapsed

    @cached_property
    def _dependence(self) -> Any:
        return (
            RemoteNestedCovariance.of(self._data.prepared, self._data.partitions)
            if self._data.partitions
            else super()._dependence
        )

    def _check(self) -> None:
        # One risk is enough if fit is given k.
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
        nested, given = self._dependence, self._given(collective, method)
        if within is not None:
            check_choice("within", within, ("poisson",))
        epv = self._poisson_epv(method, collective) if within else None
        if k is not None:
            estimate = self._with_k(k, epv, method)
        else:
            nested.check_identified()
            epv = epv or nested.epv()
            if method in ("ml", "reml"):
                estimate = self._by_likelihood(method, maxiter, tol, disp, callback, given)
            else:
                estimate = self._judge(nested.moments(epv, method))
        if given is not None:
            estimate.coordinates, estimate.covariance, estimate.given = (
                given,
                np.zeros((1, 1)),
                estimate.given + 1,
            )
        elif collective == "exposure":
            self._weigh_by_exposure(estimate)
        if within:
            estimate.fixed[-1], estimate.given = True, estimate.given + 1
        estimate.options = FitOptions(collective=collective, within=within, k=k)
        return self._finish(estimate, method, cov_type, cov_kwds)

    def _with_k(self, k: float, epv: float | None, method: str) -> Variances:
        check_positive(k=k)
        if method != "moments":
            raise ValueError(
                "With k given there is no variance between risks to estimate. Leave out method."
            )
        with suppress(DataError):
            epv = epv or self._dependence.epv()
        theta = (epv or 1.0) * np.array([1 / k, 1])
        return Variances(theta, np.array([True, not epv]), [], given=1, unscaled=not epv)

    def _given(self, collective: str | float, method: str) -> Array | None:
        if isinstance(collective, str):
            check_choice("collective", collective, ("credibility", "exposure"))
            return None
        if (
            not self._data.representative_rows.design.is_intercept
            or not np.isfinite(collective)
            or method == "reml"
        ):
            raise ValueError(
                "A given collective must be a finite number, for a formula without covariates and "
                "a method other than 'reml'."
            )
        fitted = self._dependence.sample
        return (collective - fitted.coefficients) / fitted.basis[0]

    def _poisson_epv(self, method: str, collective: str | float) -> float:
        rows = self._data.representative_rows
        if method in ("ml", "reml") or not rows.design.is_intercept:
            raise ValueError(
                "within='poisson' is a moment method for a formula without covariates. For a "
                "likelihood or rating factors, fit PoissonGamma, whose premium is also linear."
            )
        mean = (
            self._dependence.sample.coefficients[0] if isinstance(collective, str) else collective
        )
        if mean <= 0 or rows.y.min() < 0:
            raise DataError("within='poisson' needs claim counts, none negative and not all zero.")
        return float(mean)

    def _weigh_by_exposure(self, estimate: Variances) -> None:
        # The sample's own coefficients are these, and its basis is orthonormal under the weights.
        nested, (vhm, epv) = self._dependence, estimate.theta
        total = nested.total(nested.leaves, lambda weight: weight)
        between = nested.cross(nested.leaves, np.square)[:-1, :-1] / total**2
        estimate.coordinates = np.zeros(len(between))
        estimate.covariance = vhm * between + epv / total * np.eye(len(between))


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
        names = [name or depth for depth, name in enumerate(self._layout.groups)]
        return (*(Shape(f"vhm[{name}]") for name in names), Shape("epv"))

    def _usual_fit(self) -> NestedResults:
        return self.fit() if self._portfolio.design.n_cells == 1 else self.fit("reml")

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
        epv = self._dependence.epv()
        if method in ("ml", "reml"):
            estimate = self._by_likelihood(method, maxiter, tol, disp, callback)
        elif self._portfolio.design.n_cells == 1:
            estimate = self._judge(self._dependence.moments(epv, method))
        else:
            raise DataError("A hierarchy with covariates needs method='reml' or method='ml'.")
        return self._finish(estimate, method, cov_type, cov_kwds)
