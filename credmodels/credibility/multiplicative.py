"""A multiplicative tariff with credibility factors.

This module checks the options, starts the fit, and records its estimates and their covariance. The
iteration itself is in `engine.ohlsson`, which also defines μ, γ and *hierarchy*. The variances of
crossed groupings come from `engine.crossed`, and the prices from `multiplicative_results`.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from credmodels._cached import cached_property
from credmodels._types import Array, Values
from credmodels.credibility.base import DistributionFreeModel
from credmodels.credibility.engine.between_periods import RiskPeriods
from credmodels.credibility.engine.crossed import (
    coordinate_covariance,
    solve_at,
    solve_crossed,
    variance_covariance,
)
from credmodels.credibility.engine.gaussian import Sample, masses, ratios
from credmodels.credibility.engine.nested import NestedCovariance
from credmodels.credibility.engine.ohlsson import (
    MOST_PASSES,
    TOLERANCE,
    Ohlsson,
    Solution,
    TariffGLM,
    by_constant,
    by_moments,
    by_periods,
    known_within_variance,
    no_relativities,
    over_tariff,
)
from credmodels.credibility.multiplicative_results import (
    MultiplicativeEstimates,
    MultiplicativeResults,
)
from credmodels.data.formula.basis import Basis, describe_empty, find_basis, regress
from credmodels.data.sources import Source
from credmodels.distributions.shapes import Shape
from credmodels.errors import DataError, check_choice, check_positive, check_whole, warn
from credmodels.estimation.fitting.optimiser import Report
from credmodels.estimation.options import ModelOptions
from credmodels.estimation.record import Fit, FitOptions

_FLOORED = (
    "Some groups have a negative total, and were priced as if they had had no losses, so that no "
    "premium is negative."
)
_NO_RATE = (
    "The tariff has no finite rate in some class, as where its total is negative. Merge it with "
    "another."
)
#: A coordinate is a log rate, and one beyond this is on its way to infinity.
_LARGEST_COORDINATE = 100
#: Intercepts this close are one, but for the tolerance of the iterations that found them.
_SAME_INTERCEPT = 1e-8


class MultiplicativeCredibility(DistributionFreeModel):
    """A multiplicative tariff with credibility factors, for frequency, severity or loss cost.

    Notes
    -----
    A row's ratio has the mean ``exp(x'β)·U`` and a variance proportional to ``mean^power /
    weight``. A group's relativity is

        U = z·actual/expected + 1 - z,

    times those of its outer and crossed groups. No premium is negative.

    References
    ----------
    Ohlsson (2008), *Scandinavian Actuarial Journal*; Ohlsson and Johansson (2010), *Non-Life
    Insurance Pricing with Generalized Linear Models*, chapter 4.

    Examples
    --------
    >>> import credmodels as cm
    >>> data = cm.datasets.simulate_portfolio(1000)
    >>> model = cm.MultiplicativeCredibility.from_formula(
    ...     "claims ~ age", data, groups="policy", exposure="exposure", power=1
    ... )
    >>> print(model.fit().modifications().modification.head(3).round(2).tolist())
    [1.74, 1.91, 1.54]
    """

    _results_class = MultiplicativeResults
    _nests = True

    _estimates_class = MultiplicativeEstimates
    _keywords = (
        "groups",
        "crossed",
        "exposure",
        "weights",
        "offset",
        "manual",
        "freq_weights",
        "power",
        "cap",
        "decay",
        "time",
        "var_weights",
        "missing",
    )
    _required = ("groups",)
    _defaults = {"power": 1.5}

    def _checked_options(self, options: ModelOptions, source: Source) -> ModelOptions:
        power = options.power
        if power is None or not 1 <= power <= 2:
            raise ValueError(f"power must be from 1, for counts, to 2, for amounts; got {power!r}.")
        options = replace(options, power=float(power))
        return super()._checked_options(options, source)

    @property
    def _power(self) -> float:
        assert self._options.power is not None
        return self._options.power

    @property
    def _shapes(self) -> tuple[Shape, ...]:
        """A variance for each nested and then each crossed grouping, and then epv."""
        nested = [name or depth for depth, name in enumerate(self._layout.groups)]
        groupings = nested + self._layout.crossed
        between = [f"vhm[{name}]" for name in groupings] if len(groupings) > 1 else ["vhm"]
        return tuple(Shape(name) for name in [*between, "epv"])

    def _check(self) -> None:
        rows = self._counted
        if rows.design.width and not rows.weights @ rows.y > 0:
            raise DataError(
                f"The total of {self.endog_names} is not positive, so there is no rate to estimate."
            )
        self._basis  # noqa: B018  Collinear columns are refused here.

    @cached_property
    def _basis(self) -> Basis:
        """The basis of the coefficients, which only the rows with a positive ratio determine."""
        rows = self._counted
        return find_basis(rows.design, np.where(ratios(rows) > 0, masses(rows), 0.0))

    @property
    def _unbounded(self) -> Array:
        of_variances = np.zeros(len(self._shapes), dtype=bool)
        return np.concatenate([self._basis.unbounded, of_variances])

    def loglike(self, params: Values) -> Any:
        """Not offered: the model assumes only means and variances."""
        raise NotImplementedError("MultiplicativeCredibility has no likelihood. Use cm.backtest.")

    score = hessian = loglikeobs = score_obs = loglike

    def fit(
        self,
        method: str = "moments",
        *,
        collective: str = "credibility",
        within: str | None = None,
        between: str | None = None,
        k: float | None = None,
        balance: bool = True,
        maxiter: int = 500,
        disp: bool = False,
        callback: Callable[[Array], Any] | None = None,
        tol: float | None = None,
        full_output: bool = True,
    ) -> MultiplicativeResults:
        """Iterate between the tariff and the credibility of its groups.

        Parameters
        ----------
        method : {"moments"}
            Ohlsson's unbiased estimators of the variances. A negative one becomes zero. With
            ``crossed``, the variances solve the joint moment equations of REML.
        collective : {"credibility", "glm"}
            What the relativities are relative to: the mean weighted by credibility, or the GLM's
            own intercept.
        within : {None, "poisson"}
            With ``"poisson"``, at ``power=1``, the variance within groups is the mean.
        between : {None, "periods"}
            With ``"periods"`` the variance between groups comes from products of different periods
            only, so that no large claim is squared. It needs ``time``, and one grouping.
        k : float, optional
            A given credibility constant for one grouping: ``z = E/(E + k)``, where E sums
            ``weight·mean^(2 - power)``. At ``power=1`` that is the a-priori expected total.
            With ``math.inf`` no group has any credibility, and the fit is the plain GLM.
        balance : bool
            Move the intercept, if there is one, so that the premiums add up to the losses.
        maxiter : int
            The most passes; with ``crossed``, at each trial of the variances.
        disp : bool
            Print how far each pass moves the log premiums.
        callback : callable, optional
            Called with the coefficients after each pass.
        tol : float, optional
            Stop once a pass moves no log relativity or coordinate by this; by default 1e-10.
        full_output : bool
            Has no effect: ``mle_retvals`` is always kept.

        Returns
        -------
        MultiplicativeResults
        """
        check_choice("method", method, ("moments",))
        check_choice("collective", collective, ("credibility", "glm"))
        self._check_within(within)
        periods = self._risk_periods(between, k)
        if k is None:
            self._check_identified()
        else:
            self._check_constant(k)
        check_positive(tol=tol or 0.0, zero=True)
        basis = self._basis
        ohlsson = Ohlsson(
            self._glm(basis.matrix, basis.free),
            by_credibility=collective == "credibility",
            maxiter=check_whole("maxiter", maxiter, 1),
            tolerance=tol or TOLERANCE,
            report=self._reporter(disp, callback),
        )
        with np.errstate(all="ignore"):
            solution, fit = self._estimate(ohlsson, within is not None, k, periods)
        fit.options = FitOptions(
            collective=collective, within=within, between=between, k=k, balance=balance
        )
        if self._basis.held.size:
            fit.unbounded = self._basis.held_directions
        self._set_premium_level(fit, ohlsson.glm, solution, balance)
        return MultiplicativeResults(self, fit)._check_and_warn()

    def _check_within(self, within: str | None) -> None:
        if within is None:
            return
        check_choice("within", within, ("poisson",))
        if self._power != 1 or self._counted.y.min() < 0:
            raise DataError("within='poisson' is for claim counts, none negative, with power=1.")

    def _check_constant(self, k: float) -> None:
        if k != np.inf:
            check_positive(k=k)
        if self._counted.outer:
            raise ValueError("k is the constant of one grouping. Leave it out, or the others.")

    def _check_identified(self) -> None:
        """Refuse groups whose variance the data cannot show."""
        rows = self._counted
        design = rows.design if self._basis.free else None
        flat_tariff = np.ones(len(rows.y))
        linear_rows = over_tariff(rows, rows.groupings, flat_tariff, self._power, design)
        basis = find_basis(linear_rows.design).matrix
        sample = Sample(linear_rows, basis, np.zeros(len(basis)))
        NestedCovariance(sample).check_identified()

    def _glm(self, basis: Array, free: int) -> TariffGLM:
        """Return the GLM of the counted rows, in which the first ``free`` coordinates move."""
        baseline = self._baseline if self.k_constant else None
        power = self._power
        return TariffGLM(self._counted, power, basis, free, baseline, self._basis.empty)

    def _reporter(self, disp: bool, callback: Callable[[Array], Any] | None) -> Report:
        """Return the function that serves ``disp`` and ``callback`` after each pass."""
        matrix = self._basis.matrix
        numbers = itertools.count(1)

        def report(passes: int, size: float, state: Array) -> None:
            # The passes are numbered through all the trials of a crossed fit.
            if disp:
                print(f"Pass {next(numbers):3d}: moved by {size:.3g}", flush=True)
            if callback:
                callback(matrix @ state[: len(matrix)])

        return report

    def _estimate(
        self, ohlsson: Ohlsson, poisson: bool, k: float | None, periods: RiskPeriods | None
    ) -> tuple[Solution, Fit]:
        """Run the iteration, and record its estimates before any balancing."""
        glm = ohlsson.glm
        basis = self._basis
        start = np.concatenate([glm.start(basis.held), no_relativities(glm.rows)])
        if glm.rows.crossed:
            try:
                solution, scoring = solve_crossed(ohlsson, start, poisson)
            except np.linalg.LinAlgError:
                raise DataError(_NO_RATE) from None
        elif periods is not None:
            solution = ohlsson.solve(start, by_periods(periods, poisson))
        elif k is None:
            solution = ohlsson.solve(start, by_moments(poisson))
        else:
            solution = ohlsson.solve(start, by_constant(k, glm.power, poisson))
        if not (np.abs(solution.coordinates[: basis.free]) <= _LARGEST_COORDINATE).all():
            raise DataError(_NO_RATE)

        steps = solution.steps
        main = steps[0]
        # Each hierarchy has an epv of its own. The one reported is that of the nested groups.
        between = np.concatenate([step.theta[:-1] for step in steps])
        variances = np.append(between, main.theta[-1])
        if glm.rows.crossed:
            of_coordinates = coordinate_covariance(glm, solution)
            of_variances = variance_covariance(steps, scoring, poisson)
            undefined = variances == 0
        else:
            of_coordinates = self._nested_covariance(glm, solution)
            of_variances, undefined = main.nested.covariance(main.theta, main.theta == 0, True)
        if k is not None:
            undefined[0] = True
        if poisson:
            undefined[-1] = True
        free_basis = basis.matrix[:, : basis.free]
        of_coefficients = free_basis @ of_coordinates @ free_basis.T
        covariance = linalg.block_diag(of_coefficients, of_variances)

        notes = self._boundary_notes(solution, variances, estimated=k is None)
        unscaled = k is not None and known_within_variance(main.nested, poisson) is None
        if unscaled:
            variances = np.full(len(variances), np.nan)
        return solution, Fit(
            params=np.concatenate([basis.matrix @ solution.coordinates, variances]),
            covariance=np.nan_to_num(covariance),
            undefined=np.concatenate([basis.unbounded, undefined]) | unscaled,
            llf=np.nan,
            method="moments",
            converged=solution.converged,
            iterations=solution.passes,
            boundary=notes,
            given=int(poisson) + int(k is not None),
            estimates=_estimates(solution, unscaled=unscaled),
        )

    def _nested_covariance(self, glm: TariffGLM, solution: Solution) -> Array:
        """Return the free coordinates' covariance, ``epv/μ²·(X'V⁻¹X)⁻¹``.

        V is the covariance of the ratios over γ in their Gaussian mixed model, in units of epv.
        """
        if not glm.free:
            return np.zeros((0, 0))
        rows = glm.rows
        (step,) = solution.steps
        tariff = glm.tariff(solution.coordinates)
        relative = over_tariff(rows, rows.groupings, tariff, glm.power, rows.design)
        nested = NestedCovariance(Sample(relative, glm.basis, np.zeros(len(glm.basis))))
        _, products = nested.reduce(step.theta)
        epv = step.theta[-1]
        return epv / step.mean**2 * np.linalg.pinv(products[: glm.free, : glm.free])

    def _boundary_notes(self, solution: Solution, variances: Array, estimated: bool) -> list[str]:
        """Return notes on classes without claims, variances of zero and negative totals."""
        notes = []
        if self._basis.held.size:
            notes.append(describe_empty(self._counted.design, self._basis))
        for shape, variance in zip(self._shapes, variances, strict=True):
            if estimated and variance == 0:
                notes.append(
                    f"{shape.name} is zero, its estimate being truncated there: these groups "
                    "differ no more than by chance, so their own experience earns no credibility."
                )
        if any(step.floored for step in solution.steps):
            notes.append(_FLOORED)
        return notes

    @cached_property
    def _constant(self) -> Array:
        """The coefficients that add one to every row's linear predictor."""
        rows = self._counted
        return regress(rows.design, np.ones(len(rows.y)))[0].round(12)

    def _set_premium_level(
        self, fit: Fit, glm: TariffGLM, solution: Solution, balance: bool
    ) -> None:
        """Balance the intercept, and spread the excess over any cap."""
        fitted = glm.fitted(solution)
        if balance and self.k_constant:
            factor = glm.balance(solution)
            fit.params[: len(self.exog_names)] += np.log(factor) * self._constant
            fitted *= factor
        if self._options.cap:
            fit.loading = self._cap_loading(fitted)

    def _results_at(self, params: Array) -> MultiplicativeResults:
        coefficients, variances = np.split(params, [len(self.exog_names)])
        n_nested = len(self._layout.groups)
        epv = variances[-1]
        # The nested groupings are one hierarchy, and each crossed grouping is another.
        thetas = [np.append(variances[:n_nested], epv)]
        for crossed_variance in variances[n_nested:-1]:
            thetas.append(np.array([crossed_variance, epv]))
        mean = float(np.exp(coefficients @ self._baseline)) if self.k_constant else 1.0
        estimates = MultiplicativeEstimates(thetas, [mean] * len(thetas))
        if self._data.rows is not None and np.isfinite(params).all():
            with np.errstate(all="ignore"):
                estimates = self._recover_estimates(coefficients, thetas)
        return MultiplicativeResults(self, Fit.at(params, estimates))

    def _recover_estimates(
        self, coefficients: Array, thetas: list[Array]
    ) -> MultiplicativeEstimates:
        """Recover what the parameters lack: each hierarchy's μ, and a crossed one's epv.

        The rows give these again, by the iteration with only the intercept free. But μ differs
        from the intercept by a factor that depends on ``collective`` and ``balance``. The choice
        of those that comes nearest to the given intercept is taken, and at a fit's own parameters
        that is the fit's.
        """
        log_relativities = no_relativities(self._counted)
        if self.k_constant:
            # The first coordinate is a shift of the intercept. The second is held at one.
            glm = self._glm(np.column_stack([self._constant, coefficients]), free=1)
            start = np.concatenate([glm.start(held=np.ones(1)), log_relativities])
            shift, solution = _nearest_fit(glm, start, thetas)
        else:
            glm = self._glm(coefficients[:, None], free=0)
            shift = 0.0
            start = np.concatenate([[1.0], log_relativities])
            solution = solve_at(Ohlsson(glm, False, MOST_PASSES), start, thetas)
        if not solution.converged:
            warn(
                "The relativities did not settle at these parameters, so the prices are not exact. "
                "Use a fit's own predict.",
                ConvergenceWarning,
            )
        estimates = _estimates(solution)
        return replace(estimates, means=[float(mean * np.exp(-shift)) for mean in estimates.means])


def _nearest_fit(glm: TariffGLM, start: Array, thetas: list[Array]) -> tuple[float, Solution]:
    """Try each choice of ``collective`` and ``balance``, for the one that fits the intercept.

    The result is the least shift of the intercept that any choice needs, and its solution.
    """
    shifts = []
    solutions = []
    for by_credibility in (True, False):
        solution = solve_at(Ohlsson(glm, by_credibility, MOST_PASSES), start, thetas)
        unbalanced = solution.coordinates[0]
        balanced = unbalanced + np.log(glm.balance(solution))
        shifts += [balanced, unbalanced]
        solutions += [solution, solution]
        distances = np.nan_to_num(np.abs(shifts), nan=np.inf)
        if distances.min() < _SAME_INTERCEPT:
            break
    nearest = distances.argmin()
    return shifts[nearest], solutions[nearest]


def _estimates(solution: Solution, unscaled: bool = False) -> MultiplicativeEstimates:
    """Return what the prices need of a solution."""
    thetas = [step.theta for step in solution.steps]
    means = [float(step.mean) for step in solution.steps]
    return MultiplicativeEstimates(thetas, means, unscaled)
