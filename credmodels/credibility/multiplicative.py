"""A multiplicative tariff with credibility factors."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg

from .._cached import cached_property
from .._checks import check_positive, check_whole
from .._types import Array, Column, Values
from ..data.basis import Basis, describe_empty, find_basis, regress
from ..distributions.shapes import Shape
from ..errors import DataError, check_choice
from ..estimation.record import Fit
from .free import FreeModel
from .gaussian import Sample, masses, ratios
from .multiplicative_results import MultiplicativeResults
from .nested import Nested
from .ohlsson import Ohlsson, Step, residuals

_FLOORED = (
    "Some groups have a negative total, and were priced as if they had had no losses, so that no "
    "premium is negative."
)


class MultiplicativeCredibility(FreeModel):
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

    _results_class, _nests = MultiplicativeResults, True

    def __init__(
        self,
        endog: Values,
        exog: Values = None,
        *,
        groups: Column,
        crossed: Column = None,
        exposure: Column = None,
        weights: Column = None,
        offset: Column = None,
        manual: Column = None,
        freq_weights: Column = None,
        power: float = 1.5,
        cap: float | None = None,
        decay: float | None = None,
        time: Column = None,
        var_weights: Column = None,
        missing: str | None = None,
    ) -> None:
        if not 1 <= power <= 2:
            raise ValueError(f"power must be from 1, for counts, to 2, for amounts; got {power!r}.")
        self._options = {"power": float(power)}
        self._set_options(cap, decay, time)
        roles = {"exposure": exposure, "weights": weights, "offset": offset, "manual": manual}
        roles |= {"freq_weights": freq_weights, "time": time}
        roles |= {"var_weights": var_weights, "missing": missing}
        self._start(endog, exog, self._levels(groups), roles, crossed)

    @property
    def _shapes(self) -> tuple[Shape, ...]:
        names = [name or at for at, name in enumerate(self._layout.groups)] + self._layout.crossed
        own = [f"vhm[{name}]" for name in names] if len(names) > 1 else ["vhm"]
        return tuple(map(Shape, [*own, "epv"]))

    def _check(self) -> None:
        rows = self._counted
        if rows.design.width and not rows.weights @ rows.y > 0:
            raise DataError(
                f"The total of {self.endog_names} is not positive, so there is no rate to estimate."
            )
        self._basis  # noqa: B018  Collinear columns are refused here.

    @cached_property
    def _basis(self) -> Basis:
        rows = self._counted
        return find_basis(rows.design, masses(rows) * (ratios(rows) > 0))

    @property
    def _unbounded(self) -> Array:
        return np.r_[self._basis.unbounded, np.zeros(len(self._shapes), dtype=bool)]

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
            Ohlsson's unbiased estimators of the variances. A negative one becomes zero.
        collective : {"credibility", "glm"}
            What the relativities are relative to: the mean weighted by credibility, or the GLM's
            own intercept.
        within : {None, "poisson"}
            With ``"poisson"``, at ``power=1``, the variance within groups is the mean.
        k : float, optional
            A given credibility constant for one grouping: ``z = E/(E + k)``, where E sums
            ``weight·mean^(2 - power)``. At ``power=1`` that is the a-priori expected total.
            With ``math.inf`` no group has any credibility, and the fit is the plain GLM.
        balance : bool
            Move the intercept, if there is one, so that the premiums add up to the losses.
        maxiter : int
            The most passes.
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
        rows, power, basis = self._counted, self._options["power"], self._basis
        if within is not None:
            check_choice("within", within, ("poisson",))
            if power != 1 or rows.y.min() < 0:
                raise DataError(
                    "within='poisson' is for claim counts, none negative, with power=1."
                )
        if k is not None:
            if k != np.inf:
                check_positive(k=k)
            if rows.outer:
                raise ValueError("k is the constant of one grouping. Leave it out, or the others.")
        else:
            plain = residuals(
                rows,
                rows.groupings,
                np.ones(len(rows.y)),
                power,
                rows.design if basis.free else None,
            )
            matrix = find_basis(plain.design).matrix
            Nested(Sample(plain, matrix, np.zeros(len(matrix)))).check_identified()
        baseline = self._baseline if self.k_constant else None
        solver = Ohlsson(rows, basis, baseline, power, collective == "credibility", bool(within), k)
        check_positive(tol=tol or 0.0, zero=True)

        def report(passes: int, size: float, state: Array) -> None:
            if disp:
                print(f"Pass {passes:3d}: moved by {size:.3g}", flush=True)
            if callback:
                callback(basis.matrix @ state[: len(basis.matrix)])

        with np.errstate(all="ignore"):
            x, steps, passes, converged = solver.solve(
                check_whole("maxiter", maxiter, 1), tol, report
            )
            if not np.isfinite(x).all() or np.abs(x[: basis.free]).max(initial=0) > 100:
                raise DataError(
                    "The tariff has no finite rate in some class, as where its total is negative. "
                    "Merge it with another."
                )
            fit = self._record(solver, x, steps)
        fit.iterations, fit.converged, fit.given = passes, converged, bool(within) + (k is not None)
        fit.settings["options"] = {
            "collective": collective,
            "within": within,
            "k": k,
            "balance": balance,
        }
        self._level(fit, solver, x, steps, balance)
        return MultiplicativeResults(self, fit)._conclude()

    def _level(self, fit: Fit, solver: Ohlsson, x: Array, steps: list[Step], balance: bool) -> None:
        """Balance the intercept, and spread the excess over any cap."""
        rows, fitted = self._counted, np.multiply(*solver.tariff(x))
        for step in steps:
            fitted *= step.levels[-1]["mean"][step.nested.groupings[-1].codes]
        fitted *= rows.get("exposure", 1)
        if balance and self.k_constant:
            factor = (rows.weights @ rows.y) / (rows.weights @ fitted)
            fit.params[: len(x)] += np.log(factor) * regress(rows.design, np.ones(len(rows.y)))[
                0
            ].round(12)
            fitted *= factor
        if "cap" in self._options:
            fit.settings["loading"] = self._loading(fitted)

    def _record(self, solver: Ohlsson, x: Array, steps: list[Step]) -> Fit:
        """The covariances are those of the Gaussian mixed model of the relative residuals."""
        rows, basis, main = self._counted, self._basis, steps[0]
        theta = np.concatenate([*(step.theta[:-1] for step in steps), main.theta[-1:]])
        tariff, free = solver.tariff(x)[0], basis.matrix[:, : basis.free]
        spread = np.zeros((len(x), len(x)))
        for step in steps if basis.free else ():
            plain = residuals(rows, step.nested.groupings, tariff, solver.power, rows.design)
            nested = Nested(Sample(plain, basis.matrix, np.zeros(len(x))))
            # Each further hierarchy adds what it would add alone.
            for sign, variances in (
                (1, step.theta),
                (-(step is not main), np.r_[0 * step.theta[:-1], step.theta[-1]]),
            ):
                products = nested.reduce(variances)[1][: basis.free, : basis.free]
                spread += (
                    sign * variances[-1] / step.mean**2 * free @ np.linalg.pinv(products) @ free.T
                )
        parts = [step.nested.covariance(step.theta, step.theta == 0, True) for step in steps]
        order = np.r_[
            : len(main.theta) - 1,
            len(main.theta) + 2 * np.arange(len(steps) - 1),
            len(main.theta) - 1,
        ]
        of_theta = linalg.block_diag(*(each for each, _ in parts))[np.ix_(order, order)]
        undefined = np.concatenate([each for _, each in parts])[order]
        undefined[0], undefined[-1] = (
            undefined[0] or solver.k is not None,
            undefined[-1] or solver.poisson,
        )
        notes = [describe_empty(rows.design, basis)] if basis.held.size else []
        notes += [
            f"{shape.name} is zero, its estimate being truncated there: these groups differ no "
            "more than by chance, so their own experience earns no credibility."
            for shape, variance in zip(self._shapes, theta, strict=True)
            if variance == 0 and solver.k is None
        ]
        settings = {
            "thetas": [step.theta for step in steps],
            "means": [float(step.mean) for step in steps],
        }
        return Fit(
            params=np.r_[basis.matrix @ x, theta if main.scaled else np.nan * theta],
            covariance=np.nan_to_num(linalg.block_diag(spread, of_theta)),
            undefined=np.r_[basis.unbounded, undefined] | (not main.scaled),
            llf=np.nan,
            method="moments",
            boundary=notes + [_FLOORED] * any(step.floored for step in steps),
            settings=settings | {"unscaled": not main.scaled},
        )

    def _results_at(self, params: Array) -> MultiplicativeResults:
        coefficients, theta = np.split(params, [len(self.exog_names)])
        depth, mean = (
            len(self._layout.groups),
            float(np.exp(coefficients @ self._baseline * self.k_constant)),
        )
        thetas = [np.r_[each, theta[-1]] for each in (theta[:depth], *theta[depth:-1])]
        return MultiplicativeResults(
            self, Fit.at(params, {"thetas": thetas, "means": [mean] * len(thetas)})
        )
