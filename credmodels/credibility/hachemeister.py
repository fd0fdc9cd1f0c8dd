"""Hachemeister's regression credibility."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from credmodels._types import Array, Column
from credmodels.credibility.engine.gaussian import Sample
from credmodels.credibility.engine.regression import PartRegression, Regression, symmetric, times
from credmodels.credibility.linear import LinearModel, Variances
from credmodels.credibility.linear_results import Effects, LinearResults
from credmodels.credibility.results import RULES
from credmodels.data.formula.base_class import average
from credmodels.data.formula.factors import Factor
from credmodels.data.portfolio import Portfolio, variables
from credmodels.data.sources import Source
from credmodels.data.values.labels import spell
from credmodels.distributions.shapes import Shape
from credmodels.errors import DataError, check_choice, check_whole
from credmodels.estimation.options import ModelOptions
from credmodels.estimation.predicting.price import Price
from credmodels.estimation.predicting.reading import risk_rows
from credmodels.estimation.predicting.rows import NEW, PricingRows, Risks
from credmodels.estimation.predicting.tables import Credibility, premium_table
from credmodels.estimation.record import FitOptions
from credmodels.structure import Structure


class HachemeisterResults(LinearResults):
    """A fitted regression credibility model."""

    @property
    def _between(self) -> Array:
        return symmetric(self._theta[:-1], self._random.shape[1])

    @property
    def _random(self) -> Array:
        return self.model._to_random(self._basis)

    def _summarise(self, portfolio: Portfolio) -> Risks:
        regression, contrast = self._dependence(portfolio)
        between, epv = self._between, self._theta[-1]
        z = regression.gain(between / epv)
        if self._fit.estimates.separately:
            signal = np.diag(between) * np.einsum("rii->ri", regression.gram)
            z[regression.complete] = (np.eye(len(between)) * (signal / (signal + epv))[:, None])[
                regression.complete
            ]
        rest, x = np.eye(len(between)) - z, regression.means[:, :-1]
        values = {
            "weight": regression.weight,
            "observed": self._prior_mean(x) + regression.means @ contrast,
            "x": x,
            "z": z @ regression.columns[..., :-1],
            "effect": times(z, regression.columns @ contrast),
            "mse": rest @ between @ rest.swapaxes(1, 2)
            + epv * z @ regression.inverse @ z.swapaxes(1, 2),
        }
        values |= self._move_to_latest(portfolio, regression.sample.mass)
        return [(portfolio.risks.labels, values)]

    def _effects(self, rows: PricingRows) -> Effects:
        """Each row's design times its risk's deviations from the collective coefficients."""
        x = self._in_basis(rows) @ self._random
        effect = np.zeros(len(rows))
        mse = self._variance_between(x)
        replaced = np.zeros((len(rows), len(self._basis)))
        places = rows.experience.places(0)
        is_known = places != NEW
        if is_known.any():
            statistics = rows.experience.risks[0][1]
            x, places = x[is_known], places[is_known]
            effect[is_known] = np.einsum("ri,ri->r", x, statistics["effect"][places])
            mse[is_known] = np.einsum("ri,ri->r", x, times(statistics["mse"][places], x))
            replaced[is_known] = np.einsum("ri,rij->rj", x, statistics["z"][places])
        return Effects(effect, np.maximum(mse, 0), replaced)

    def _variance_between(self, x: Array) -> Array:
        """``x'Ax``: the variance between risks at each row of the varying terms' design."""
        return np.einsum("ij,ij->i", x @ self._between, x)

    def _risk_rows(self, depth: int) -> PricingRows:
        return risk_rows(self, depth, self._from_basis(self._mean_rows()))

    def _credibility(self, depth: int, rows: PricingRows, premium: Price) -> Credibility:
        x, effects = self._in_basis(rows), self._effects(rows)
        variance = self._variance_between(x @ self._random)
        z = np.clip((variance - effects.mse) / np.where(variance > 0, variance, 1), 0, 1)
        # Given the risk's true deviation at this point, the effect's mean is z times it.
        carried = self._prior_mean(x) + effects.effect / np.maximum(z, 1e-12)
        observed = np.where(z > 1e-12, carried, self._risks[depth][1]["observed"])
        se = self._se(effects.mse, x - effects.replaced)
        return Credibility(self._fit.loading * observed, z, self._fit.loading * se)

    @property
    def _latest_factors(self) -> list[Factor]:
        return super()._latest_factors if "to_latest" in self._risk_statistics else []

    def _point(self, exog: Any) -> Array:
        layout = self.model._layout
        x = layout.design(layout.frame(exog)).dot(self._basis)
        if len(x) != 1:
            raise DataError(f"exog must have one row, such as the next period, but has {len(x)}.")
        return x

    def premiums(self, rule: str = "buhlmann", *, exog: Any = None) -> pd.DataFrame:
        """Each risk's credibility premium at one point of its regression.

        Parameters
        ----------
        rule : {"buhlmann", "bayes"}
            The two are equal in the Gaussian model.
        exog : dict or DataFrame of one row, optional
            The point, such as ``{"period": 13}``. By default each risk's own weighted average,
            which is the middle of its past, not its future.

        Returns
        -------
        DataFrame
            The usual columns. Credibility is a matrix here, so ``z`` is the share of the
            variance between risks that experience removes at that point, and ``observed`` is the
            risk's experience carried to that point, as the premium weighs it. The table's
            heading and ``attrs["period"]`` name the point.
        """
        check_choice("rule", rule, RULES)
        if exog is None:
            return self._premiums_of(0, rule)
        point = np.broadcast_to(self._point(exog), self._risk_statistics["x"].shape)
        rows = risk_rows(self, 0, self._from_basis(point))
        return premium_table(self, 0, rows, rule, period=self._name(exog))

    def _premiums_at(self, values: dict[str, Any], rule: str) -> pd.DataFrame:
        whole = {*self.model._layout.factor_columns} <= {*values}
        return self.premiums(rule, exog=values) if whole else super()._premiums_at(values, rule)

    def _name(self, exog: Any) -> str:
        layout = self.model._layout
        data = variables(layout.frame(exog), layout.coding.factors)
        return ", ".join(f"{name} = {spell(values.iloc[0])}" for name, values in data.items())

    @property
    def _base_note(self) -> list[str]:
        return ["The last table is for the portfolio's average covariates."]

    @property
    def coefficients(self) -> pd.DataFrame:
        """Each risk's credibility-weighted coefficients."""
        ((labels, values),) = self._risks
        table = self._coefficients + values["effect"] @ (self._basis @ self._random).T
        return pd.DataFrame(table, index=labels, columns=self.model.exog_names)

    def _random_effects(self) -> pd.DataFrame:
        return (self.coefficients - self._coefficients).iloc[:, self.model._varying]

    @property
    def between(self) -> pd.DataFrame:
        """A, the covariance of the coefficients between risks."""
        at = self.model._varying
        names, basis = (
            [self.model.exog_names[each] for each in at],
            (self._basis @ self._random)[at],
        )
        return pd.DataFrame(basis @ self._between @ basis.T, index=names, columns=names)

    def structure(self, exog: Any = None) -> Structure:
        """Bühlmann's parameters at one point; by default the portfolio's weighted average."""
        values = self._risks[0][1]
        x = (
            np.average(values["x"], axis=0, weights=values["weight"])
            if exog is None
            else self._point(exog)[0]
        )
        own = x @ self._random
        return Structure(
            float(self._prior_mean(x)), self._theta[-1], max(own @ self._between @ own, 0)
        )


class Hachemeister(LinearModel):
    """Regression credibility: the coefficients of the formula vary by risk.

    Notes
    -----
    A risk's coefficients are ``Z·b + (I - Z)·β``, where ``b`` is its own least squares with the
    covariance ``V``, ``Z = A(A + V)⁻¹``, and ``A`` is the covariance between risks. A risk with too
    few periods for a regression of its own is still priced. In ``ratio ~ x + t + (t | risk)``,
    only the intercept and the slope on ``t`` vary.

    References
    ----------
    Hachemeister (1975), in *Credibility: Theory and Applications*.

    Examples
    --------
    >>> import credmodels as cm
    >>> data = cm.datasets.load_hachemeister()
    >>> model = cm.Hachemeister.from_formula(
    ...     "ratio ~ period", data, groups="state", weights="weight"
    ... )
    >>> print(model.fit(center=True).premiums(exog={"period": 13}).premium.round().tolist())
    [2457.0, 1651.0, 2071.0, 1597.0, 1698.0]
    """

    _dependence_class = Regression
    _results_class = HachemeisterResults

    @classmethod
    def _from_bars(cls, source: Source) -> dict[str, Any]:
        if len(source.bars) > 1 or len(source.bars[0].groups) > 1:
            raise DataError("Hachemeister takes one random term, as in ratio ~ x + t + (t | risk).")
        return {"groups": source.bars[0].groups[0]}

    def _checked_options(self, options: ModelOptions, source: Source) -> ModelOptions:
        if source.bars:
            (bar,) = source.bars
            varying = [term.name() for term in patsy.ModelDesc.from_formula(bar.terms).rhs_termlist]
            fixed = [
                ":".join(factor.code for factor in term) or "Intercept" for term in source.terms
            ]
            absent = [term for term in varying if term not in fixed]
            if absent or not varying:
                raise DataError(
                    "A term that varies by risk needs its mean too: add "
                    f"{absent[0] if absent else 'a term'} to the formula."
                )
            if len(varying) < len(fixed):
                options = replace(options, random=varying)
        return super()._checked_options(options, source)

    @property
    def _varying(self) -> list[int]:
        """The places of the coefficients that vary by risk."""
        terms = self._layout.coding.terms
        return sorted(at for each in self._options.random or terms for at in range(*terms[each]))

    def _to_random(self, basis: Array) -> Array:
        """From a basis of all the coefficients to an orthonormal one of those that vary."""
        if not self._options.random:
            return np.eye(len(basis))
        return np.linalg.qr(np.linalg.inv(basis)[:, self._varying])[0]

    def _depend(self, sample: Sample) -> Regression:
        part = bool(self._options.random)
        return PartRegression(sample, self._to_random(sample.basis)) if part else Regression(sample)

    @property
    def _shapes(self) -> tuple[Shape, ...]:
        names = [self.exog_names[at] for at in self._varying]
        pairs = [(names[i], names[j]) for i, j in zip(*np.tril_indices(len(names)), strict=True)]
        free = (-np.inf, np.inf)
        own = (
            Shape(f"var[{a}]") if a == b else Shape(f"cov[{b}, {a}]", span=free) for a, b in pairs
        )
        return (*own, Shape("epv"))

    def _trends(self, rows: Portfolio, data: Mapping[str, pd.Series]) -> dict[str, float]:
        numeric = {name: each for name, each in data.items() if each.dtype.kind in "iuf"}
        return {name: average(rows, x) for name, x in numeric.items() if np.ptp(x)}

    def _shapes_map(self) -> Array:
        regression, matrix = self._dependence, np.eye(len(self._shapes))
        basis = regression.basis[self._varying]
        for unit in matrix.T[:-1]:
            unit[:-1] = (basis @ regression.matrix(unit) @ basis.T)[regression.triangle]
        return matrix

    def _judge(self, theta: Array) -> Variances:
        values = np.linalg.eigvalsh(self._dependence.matrix(theta))
        singular = bool(values[0] <= 1e-12 * values[-1])
        note = (
            "The covariance between risks is singular: some combination of the coefficients does "
            "not vary by risk, and takes its collective value for all."
        )
        return Variances(theta, np.r_[np.full(len(theta) - 1, singular), False], [note] * singular)

    def fit(
        self,
        method: str | None = None,
        *,
        center: bool = False,
        maxiter: int = 20_000,
        cov_type: str = "nonrobust",
        cov_kwds: Mapping[str, Column] | None = None,
        disp: bool = False,
        callback: Callable[[Array], Any] | None = None,
        tol: float | None = None,
        full_output: bool = True,
    ) -> HachemeisterResults:
        """Estimate the collective regression and the covariance between risks.

        Parameters
        ----------
        method : {"iterative", "ml", "reml"}
            Hachemeister's pseudo-estimator, or the Gaussian likelihood, full or restricted. The
            default is the first or, where some coefficients are fixed, the last.
        center : bool
            Make the design orthogonal under the portfolio's weights, and take the coefficients
            as uncorrelated there. With the default method each is then a Bühlmann-Straub problem
            of its own, with the unbiased estimator.
        maxiter, cov_type, cov_kwds, disp, callback, tol, full_output
            As in `BuhlmannStraub.fit`.

        Returns
        -------
        HachemeisterResults
        """
        methods = ("reml", "ml") if self._options.random else ("iterative", "ml", "reml")
        check_choice("method", method := method or methods[0], methods)
        regression = self._dependence
        if method != "iterative":
            regression.restrict(diagonal=center)
            estimate = self._by_likelihood(method, min(maxiter, 500), tol, disp, callback)
        elif center:
            between, coordinates, covariance = regression.separately()
            estimate = self._judge(np.r_[between[regression.triangle], regression.epv])
            estimate.coordinates, estimate.covariance = coordinates, covariance
            estimate.separately = True
        else:
            between, iterations, converged = regression.iterate(check_whole("maxiter", maxiter))
            estimate = self._judge(np.r_[between[regression.triangle], regression.epv])
            estimate.iterations, estimate.converged = iterations, converged
        if center:
            estimate.given = regression.width * (regression.width - 1) // 2
        estimate.options = FitOptions(center=center)
        return self._finish(estimate, method, cov_type, cov_kwds)
