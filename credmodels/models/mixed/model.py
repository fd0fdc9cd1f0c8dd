"""The base of the mixed distributions: a kernel, a mixing law and a grouping."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from ..._checks import check_positive, check_whole
from ..._types import Array, Column, Values
from ...data.basis import Basis, describe_empty, find_basis
from ...data.layout import split_levels
from ...distributions.differences import differentiate
from ...distributions.kernel import Kernel
from ...distributions.mixing import MixingLaw
from ...errors import DataError, check_choice
from ...estimation.covariance import find_clusters, sandwich
from ...estimation.model import Model, progress
from ...estimation.optimiser import OTHER_METHODS, Optimum, invert_information
from ...estimation.record import Fit
from .blocks import Panel, row_offset
from .count_results import CountResults
from .distribution import CountDistribution, SeverityDistribution
from .likelihood import Likelihood
from .moments import match_moments
from .results import MixedResults
from .search import Search
from .severity_results import SeverityResults


class MixedModel(Model):
    """Rows that are independent given their risk's level. Use one of its subclasses."""

    _law: ClassVar[MixingLaw]
    _kernel_class: ClassVar[Any]
    _options: dict[str, Any] = {}

    @classmethod
    def _make_kernel(cls, options: Mapping[str, Any], grouped: bool) -> Kernel:
        return cls._kernel_class(cls._law)

    @classmethod
    def _literature(cls, kernel: Kernel, scale: float, values: Array) -> dict[str, float]:
        """The parameters as ``from_params`` takes them, from the scale and the natural shapes."""
        named = {"mean" if kernel.kind == "count" else "scale": scale}
        for shape, value in zip(kernel.shapes, values, strict=True):
            named |= {"v": np.expm1(value)} if shape.name == "sigma2" else {shape.name: value}
        return named

    @classmethod
    def _distribution(
        cls, scale: float, *values: float, grouped: bool = True, **options: Any
    ) -> Any:
        recipe = {"class": cls._saved_name(), "options": options, "grouped": grouped}
        kernel, shapes = cls._make_kernel(options, grouped), np.array(values, dtype=float)
        state = {"recipe": recipe, "scale": float(scale), "values": shapes}
        kind = CountDistribution if kernel.kind == "count" else SeverityDistribution
        return kind(state, kernel, cls._literature(kernel, float(scale), shapes))

    @classmethod
    def _from_named(cls, params: Mapping[str, float], **options: Any) -> Any:
        """The inverse of this class's `_literature`."""
        kernel = cls._make_kernel(options, True)
        names = list(MixedModel._literature(kernel, 1.0, np.ones(len(kernel.shapes))))
        if set(params) != set(names):
            raise TypeError(f"from_params takes {', '.join(names)}; got {', '.join(params)}.")
        for name in names:
            check_positive(**{name: params[name]}, zero=name in ("v", "k"))
        values = [
            np.log1p(params["v"]) if shape.name == "sigma2" else params[shape.name]
            for shape in kernel.shapes
        ]
        return cls._distribution(params[names[0]], *values, **options)

    def _start(self, endog: Values, exog: Values, groups: Column, **roles: Column) -> None:
        levels = [] if groups is None else split_levels(groups)
        if len(levels) > 1:
            raise DataError(
                "groups takes one column here. For nested ones, use HierarchicalCredibility."
            )
        self._kernel = self._make_kernel(self._options, bool(levels))
        self._read(endog, exog, levels, roles)

    def _configure(self) -> None:
        self._kernel = self._make_kernel(self._options, bool(self._layout.groups))

    @property
    def _kind(self) -> str:  # type: ignore[override]
        return self._kernel.kind

    @property
    def _results_class(self) -> type[MixedResults]:  # type: ignore[override]
        return CountResults if self._kind == "count" else SeverityResults

    @property
    def _shape_names(self) -> list[str]:
        return [] if self._kernel.law.tie else [each.name for each in self._kernel.shapes]

    def _conditions(self) -> dict[str, Array]:
        rows, neutral = self._portfolio, {"counts": 1, "deductible": 0, "limit": np.inf}
        cover = neutral if self._kind == "amount" else {}
        return {"offset": row_offset(rows), **{k: rows.get(k, x) for k, x in cover.items()}}

    def _check(self) -> None:
        rows, name = self._portfolio, self.endog_names
        if not rows.y.any():
            raise DataError(f"{name} is zero in every row, so there is no frequency to estimate.")
        if "limit" in rows.columns and (rows.y >= rows.columns["limit"]).all():
            raise DataError(f"{name} is at its limit in every row, so no amount is known.")
        self._basis  # noqa: B018  Collinear columns are refused here.
        if max(self.nobs, len(rows.y)) < len(self.param_names):
            raise DataError(
                f"{len(rows.y)} rows are too few to identify {len(self.param_names)} parameters."
            )
        if rows.groupings and self._kernel.law.shapes and self._shape_names:
            self._check_risks(len(rows.risks.labels))
        if self._kind == "amount" and self._kernel.row_shapes:
            each = rows.y / rows.get("counts", 1)
            if np.ptp(each) <= 1e-12 * each.max():
                raise DataError(f"{name} is the same for every claim, so it has no dispersion.")

    def _check_risks(self, count: int) -> None:
        if count < 2:
            raise DataError(
                "There is only one risk, and the variation between risks needs at least two. "
                "Leave out groups=, or add risks."
            )

    @cached_property
    def _basis(self) -> Basis:
        rows = self._portfolio
        weights = rows.columns.get("freq_weights")
        if self._kind == "amount":
            known = rows.y < rows.get("limit", np.inf)
            basis = find_basis(rows.design, known if weights is None else known * weights)
            if basis.held.size:
                raise DataError(
                    "Every claim of some class is at its limit, so that class has no finite "
                    "scale. Merge its level with another."
                )
            return basis
        return find_basis(rows.design, rows.y if weights is None else rows.y * weights)

    @property
    def _unbounded(self) -> Array:
        return np.r_[self._basis.unbounded, np.zeros(len(self._shape_names), dtype=bool)]

    @cached_property
    def _likelihood(self) -> Likelihood:
        rows, basis = self._portfolio, self._basis
        panel, centre = Panel(rows, basis), np.zeros(0)
        if self._kernel.law.tie:
            weights = rows.get("freq_weights", 1) * ~np.isin(rows.design.cell, basis.empty)
            centre = rows.design.sum(weights) @ basis.matrix / weights.sum()
        sums = np.zeros(2)
        for block in panel.blocks:
            n = block.rows.claims if self._kind == "count" else block.rows.total(block.rows.counts)
            sums += np.array([n**2, n]) @ block.count
        return Likelihood(self._kernel, panel, centre, 1 + sums[0] / sums[1])

    def _to_x(self, params: Values) -> Array:
        """The optimiser's coordinates; NaN for a shape outside its range."""
        coefficients, shapes = np.split(self._vector(params), [len(self.exog_names)])
        with np.errstate(all="ignore"):
            if shapes.size:
                spans = np.array([each.span for each in self._kernel.shapes]).T
                inside = (spans[0] <= shapes) & (shapes <= spans[1])
                shapes = self._kernel.internal(np.where(inside, shapes, np.nan))
        return np.r_[np.linalg.solve(self._basis.matrix, coefficients), shapes]

    def _to_params(self, x: Array) -> tuple[Array, Array]:
        """The parameters that users read, and their Jacobian in ``x``."""
        width, problem = len(self.exog_names), self._likelihood.problem()
        jacobian, shapes = np.eye(len(x)), x[width:]
        jacobian[:width, :width] = self._basis.matrix
        if shapes.size:
            steps = 1e-5 * np.where(problem.lower[width:] < 0, 1, np.maximum(shapes, 1e-7))
            slopes = differentiate(self._kernel.natural, shapes, steps, mixed=False)[0]
            jacobian[width:, width:], shapes = slopes.T, self._kernel.natural(shapes)
        return np.r_[self._basis.matrix @ x[:width], shapes], jacobian

    def _from_params_slopes(self, params: Values) -> tuple[Array, Array]:
        """The Jacobian of `_to_x`, and the second derivatives of its shapes."""
        width, values = len(self.exog_names), self._vector(params)
        jacobian, shapes = np.eye(len(values)), values[width:]
        jacobian[:width, :width] = np.linalg.inv(self._basis.matrix)
        if not shapes.size:
            return jacobian, np.zeros((0, 0, 0))
        with np.errstate(all="ignore"):
            first, second = differentiate(self._kernel.internal, shapes, 1e-4 * (shapes + 1e-12))
        jacobian[width:, width:] = first.T
        return jacobian, second

    def loglike(self, params: Values) -> float:
        """The log-likelihood at parameters ordered and scaled as in ``results.params``."""
        x = self._to_x(params)
        return -np.inf if np.isnan(x).any() else float(self._likelihood.problem()(x, False).value)

    def score(self, params: Values) -> Array:
        """The gradient of `loglike`."""
        gradient = self._likelihood(self._to_x(params), True).gradient
        return _times(gradient, self._from_params_slopes(params)[0])

    def hessian(self, params: Values) -> Array:
        """The Hessian of `loglike`."""
        point, width = self._likelihood(self._to_x(params), True), len(self.exog_names)
        jacobian, second = self._from_params_slopes(params)
        hessian = _times(_times(point.hessian, jacobian).T, jacobian)
        hessian[width:, width:] += second @ point.gradient[width:]
        return hessian

    def _by_risk(self, params: Values, derivatives: bool) -> Array:
        rows, likelihood = self._portfolio, self._likelihood
        values = likelihood.contributions(self._to_x(params), derivatives)[likelihood.panel.slot]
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
    ) -> Any:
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
            The robust forms treat each risk, or each cluster of risks, as independent.
        cov_kwds : dict, optional
            ``{"groups": column}`` gives the clusters; by default they are the model's groups.
        n_quad : int, optional
            Maximise the approximation by this many adaptive Gauss-Hermite nodes (1 is Laplace's)
            in place of the exact integral. A closed-form likelihood ignores it.
        disp : bool
            Print the log-likelihood at each step.

        Returns
        -------
        CountResults or SeverityResults
        """
        check_choice("method", method, ("newton", "moments", *OTHER_METHODS))
        check_whole("maxiter", maxiter)
        if n_quad is not None:
            n_quad = check_whole("n_quad", n_quad, 1) if self._kernel.integrates else None
        rows, likelihood = self._portfolio, self._likelihood
        clusters = find_clusters(rows, self._frame, cov_type, cov_kwds)
        if method == "moments":
            self._check_moments(cov_type)
        start = None if start_params is None else self._start_at(start_params)
        search = Search(likelihood, maxiter, progress(disp))
        found = search.run(start, "newton" if method == "moments" else method, n_quad)
        if not np.isfinite(found.point.value):
            raise DataError(
                "The likelihood cannot be computed at the starting values. Check the data for "
                "extreme amounts, exposures or offsets, or give other start_params."
            )
        if method == "moments":
            found, covariance = match_moments(likelihood, found.x)
            open_ = np.zeros_like(found.fixed)
        else:
            covariance, open_ = invert_information(-found.point.hessian, found.fixed)
            if cov_type != "nonrobust":
                scores = likelihood.contributions(found.x, True)
                covariance = sandwich(covariance, scores, likelihood.panel.slot, rows, clusters)
        fit = self._record(found, covariance, open_, method, cov_type)
        fit.settings |= {"options": {"n_quad": n_quad}, **self._cover()}
        return self._results_class(self, fit)._conclude()

    def _check_moments(self, cov_type: str) -> None:
        rows = self._portfolio
        if not rows.design.is_intercept or {"deductible", "limit"} & set(rows.columns):
            raise DataError(
                "method='moments' needs a model with an intercept alone, and no deductible or "
                "limit. Use the default fit, which is by maximum likelihood."
            )
        if cov_type == "cluster":
            raise ValueError("method='moments' has a sandwich covariance over risks, not clusters.")

    def _start_at(self, params: Values) -> Array:
        x, basis = self._to_x(params), self._basis
        if not np.isfinite(x).all():
            raise ValueError(f"start_params must be valid values of {self.param_names}.")
        x[basis.free : len(basis.matrix)] = basis.held
        return x

    def _cover(self) -> dict[str, list[float]]:
        """What tells this likelihood from one under other deductibles or limits."""
        rows = self._portfolio
        if self._kind == "count":
            return {}
        parts = [rows.get("deductible", 0) > 0, rows.y >= rows.get("limit", np.inf)]
        return {"cover": [float(each @ rows.get("freq_weights", 1)) for each in parts]}

    def _record(
        self, found: Optimum, covariance: Array, open_: Array, method: str, cov_type: str
    ) -> Fit:
        width, basis = len(self.exog_names), self._basis
        params, jacobian = self._to_params(found.x)
        fit = Fit(
            params,
            jacobian @ covariance @ jacobian.T,
            np.r_[basis.unbounded, found.fixed[width:]] | (np.abs(jacobian) @ open_ > 0),
            float(found.point.value),
            method,
            found.converged,
            found.iterations,
            "HC0" if method == "moments" else cov_type,
            settings=self._centre(found.x),
        )
        if basis.held.size:
            fit.boundary.append(describe_empty(self._portfolio.design, basis))
        for place, shape in enumerate(self._likelihood.shapes, width):
            x, name = found.x[place], self.param_names[place]
            if x <= shape.lower or x >= shape.upper:
                meaning = shape.at_lower if x <= shape.lower else shape.at_upper
                fit.boundary.append(
                    f"{name} is on its boundary, at {params[place]:.4g}: {meaning}."
                )
            elif found.fixed[place] and _COINCIDE not in fit.boundary:
                fit.boundary.append(_COINCIDE)
        if open_.any() and found.converged:
            fit.boundary.append(
                "The likelihood is flat in some direction: other values of the parameters "
                "without standard errors fit these data equally well."
            )
        return fit

    def _centre(self, x: Array) -> dict[str, Any]:
        return {"centre": float(self._likelihood.centre @ x)} if self._kernel.law.tie else {}

    def _results_at(self, params: Array) -> MixedResults:
        fit = Fit.at(params, np.nan)
        fit.settings = self._centre(self._to_x(params))
        return self._results_class(self, fit)


_COINCIDE = (
    "The data support fewer classes than the model has, so some classes coincide and the fit is "
    "that of the smaller model."
)


def _times(values: Array, jacobian: Array) -> Array:
    """``values @ jacobian``, where a shape on its boundary spoils only its own column."""
    undefined = ~np.isfinite(jacobian).all(axis=0)
    return np.where(undefined, np.nan, np.nan_to_num(values) @ np.where(undefined, 0, jacobian))
