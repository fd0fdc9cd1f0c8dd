"""Hachemeister's regression credibility, in which the coefficients vary by risk.

A risk's coefficients deviate from the collective ones with the covariance matrix A. The algebra, in
`engine.regression`, holds A in an orthonormal basis of the terms that vary: the *varying basis*.
Users read A in terms of the formula's own coefficients.

In the shapes of arrays, R counts the risks, P the coefficients, and Q the coefficients that vary.
"""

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
from credmodels.credibility.linear import LinearModel, VarianceEstimate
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

#: A credibility this small counts as none, and nothing is divided by it.
_LEAST_CREDIBILITY = 1e-12
#: A is singular if its least eigenvalue is at most this share of its greatest.
_SINGULAR_RATIO = 1e-12
#: A likelihood fit takes at most this many steps. The default ``maxiter`` is for the iteration.
_MOST_LIKELIHOOD_STEPS = 500


class HachemeisterResults(LinearResults):
    """A fitted regression credibility model."""

    model: Hachemeister

    @property
    def _to_varying(self) -> Array:
        """The matrix (P, Q) that takes design rows from the basis to the varying basis."""
        return self.model._varying_basis(self._basis)

    @property
    def _between(self) -> Array:
        """A, the covariance between risks (Q, Q), in the varying basis."""
        return symmetric(self._theta[:-1], self._to_varying.shape[1])

    def _variance_between(self, x_varying: Array) -> Array:
        """Return ``x'Ax``, the variance between risks at design rows in the varying basis."""
        return np.einsum("ij,ij->i", x_varying @ self._between, x_varying)

    # The risks' statistics.

    def _summarise(self, portfolio: Portfolio) -> Risks:
        """Return the risks' labels and statistics.

        Let b be a risk's own least squares of its residuals, V their covariance, and Z the risk's
        credibility matrix. Besides ``weight`` and ``observed``, the statistics are:

        - ``x`` (R, P), the weighted average design row in the basis;
        - ``effect`` (R, Q), the predicted deviation of the coefficients, ``Z·b``;
        - ``mse`` (R, Q, Q), its error, ``(I - Z)A(I - Z)' + ZVZ'``, which holds for any Z;
        - ``z`` (R, Q, P), Z times the risk's least squares of the design's columns.
        """
        regression, contrast = self._dependence_and_contrast(portfolio)
        between = self._between
        z = self._credibility_matrices(regression)
        complement = np.eye(len(between)) - z
        error_of_collective = complement @ between @ complement.swapaxes(1, 2)
        error_of_experience = self._epv * z @ regression.inverse @ z.swapaxes(1, 2)

        mean_row = regression.means[:, :-1]
        mean_residual = regression.means @ contrast
        least_squares = regression.columns @ contrast
        statistics = {
            "weight": regression.weight,
            "observed": self._prior_mean(mean_row) + mean_residual,
            "x": mean_row,
            "z": z @ regression.columns[..., :-1],
            "effect": times(z, least_squares),
            "mse": error_of_collective + error_of_experience,
        }
        statistics |= self._move_to_latest(portfolio, regression.sample.mass)
        return [(portfolio.risks.labels, statistics)]

    def _credibility_matrices(self, regression: Regression) -> Array:
        """Return each risk's credibility matrix ``Z = A(A + V)⁻¹`` (R, Q, Q).

        If the coefficients were estimated separately, a risk that has a regression of its own has
        a diagonal Z instead. Each entry is Bühlmann-Straub's ``a·w / (a·w + epv)``, where a and w
        are on the diagonals of A and of the risk's ``X'WX``.
        """
        between = self._between
        z = regression.gain(between / self._epv)
        if self._fit.estimates.separately:
            weights = np.diagonal(regression.gram, axis1=1, axis2=2)
            signal = np.diag(between) * weights
            separate_z = signal / (signal + self._epv)
            diagonal_matrices = np.eye(len(between)) * separate_z[:, None]
            z[regression.complete] = diagonal_matrices[regression.complete]
        return z

    # Prices.

    def _effects(self, rows: PricingRows) -> Effects:
        """Multiply each row's design by its risk's deviations from the collective coefficients."""
        x_varying = self._in_basis(rows) @ self._to_varying

        # A new risk has no effect, and the whole variance between risks as its error.
        effect = np.zeros(len(rows))
        mse = self._variance_between(x_varying)
        replaced = np.zeros((len(rows), len(self._basis)))

        places = rows.experience.places(0)
        is_known = places != NEW
        if is_known.any():
            _, statistics = rows.experience.risks[0]
            x = x_varying[is_known]
            risk = places[is_known]
            effect[is_known] = np.einsum("ri,ri->r", x, statistics["effect"][risk])
            mse[is_known] = np.einsum("ri,ri->r", x, times(statistics["mse"][risk], x))
            replaced[is_known] = np.einsum("ri,rij->rj", x, statistics["z"][risk])
        return Effects(effect, np.maximum(mse, 0), replaced)

    def _risk_rows(self, depth: int) -> PricingRows:
        """Return a row for each risk, at the weighted average of its own design rows."""
        return risk_rows(self, depth, self._from_basis(self._mean_rows()))

    def _credibility(self, depth: int, rows: PricingRows, premium: Price) -> Credibility:
        """Explain each premium by one credibility, ``z = 1 - mse / x'Ax``, in place of a matrix."""
        x = self._in_basis(rows)
        effects = self._effects(rows)
        variance = self._variance_between(x @ self._to_varying)
        share_removed = (variance - effects.mse) / np.where(variance > 0, variance, 1)
        z = np.clip(share_removed, 0, 1)

        # Given the risk's true deviation at this point, the effect's mean is z times it.
        deviation = effects.effect / np.maximum(z, _LEAST_CREDIBILITY)
        observed_at_point = self._prior_mean(x) + deviation
        _, statistics = self._risks[depth]
        observed = np.where(z > _LEAST_CREDIBILITY, observed_at_point, statistics["observed"])

        se = self._root_mse(effects.mse, x - effects.replaced)
        return Credibility(self._fit.loading * observed, z, self._fit.loading * se)

    @property
    def _latest_factors(self) -> list[Factor]:
        """The ``latest`` terms, unless the risks' statistics lack the move to the last period."""
        return super()._latest_factors if "to_latest" in self._risk_statistics else []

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
        point = self._read_point(exog)
        x = np.broadcast_to(point, self._risk_statistics["x"].shape)
        rows = risk_rows(self, 0, self._from_basis(x))
        return premium_table(self, 0, rows, rule, period=self._describe_point(exog))

    def _premiums_at(self, values: dict[str, Any], rule: str) -> pd.DataFrame:
        """Price at one point if ``values`` sets every covariate, and else from the risks' rows."""
        if set(self.model._layout.factor_columns) <= set(values):
            return self.premiums(rule, exog=values)
        return super()._premiums_at(values, rule)

    def _read_point(self, exog: Any) -> Array:
        """Return the design row (1, P), in the basis, of the one row in ``exog``."""
        layout = self.model._layout
        x = layout.design(layout.frame(exog)).dot(self._basis)
        if len(x) != 1:
            raise DataError(f"exog must have one row, such as the next period, but has {len(x)}.")
        return x

    def _describe_point(self, exog: Any) -> str:
        """Return the one row in ``exog`` as text, such as ``period = 13``."""
        layout = self.model._layout
        columns = variables(layout.frame(exog), layout.coding.factors)
        return ", ".join(f"{name} = {spell(values.iloc[0])}" for name, values in columns.items())

    # The estimates as users read them.

    @property
    def coefficients(self) -> pd.DataFrame:
        """Each risk's credibility-weighted coefficients."""
        labels, statistics = self._risks[0]
        to_coefficients = self._basis @ self._to_varying
        deviations = statistics["effect"] @ to_coefficients.T
        table = self._coefficients + deviations
        return pd.DataFrame(table, index=labels, columns=self.model.exog_names)

    def _random_effects(self) -> pd.DataFrame:
        deviations = self.coefficients - self._coefficients
        return deviations.iloc[:, self.model._varying_positions]

    @property
    def between(self) -> pd.DataFrame:
        """A, the covariance of the coefficients between risks."""
        positions = self.model._varying_positions
        names = [self.model.exog_names[position] for position in positions]
        to_coefficients = (self._basis @ self._to_varying)[positions]
        covariance = to_coefficients @ self._between @ to_coefficients.T
        return pd.DataFrame(covariance, index=names, columns=names)

    def structure(self, exog: Any = None) -> Structure:
        """Bühlmann's parameters at one point; by default the portfolio's weighted average."""
        _, statistics = self._risks[0]
        if exog is None:
            x = np.average(statistics["x"], axis=0, weights=statistics["weight"])
        else:
            x = self._read_point(exog)[0]
        x_varying = x @ self._to_varying
        vhm = max(x_varying @ self._between @ x_varying, 0)
        return Structure(float(self._prior_mean(x)), self._epv, vhm)

    @property
    def _base_note(self) -> list[str]:
        return ["The last table is for the portfolio's average covariates."]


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
        """Return the options that a random term such as ``(t | risk)`` stands for."""
        if len(source.bars) > 1 or len(source.bars[0].groups) > 1:
            raise DataError("Hachemeister takes one random term, as in ratio ~ x + t + (t | risk).")
        return {"groups": source.bars[0].groups[0]}

    def _checked_options(self, options: ModelOptions, source: Source) -> ModelOptions:
        """Check a random term, and record its terms as ``random`` if some others do not vary."""
        if source.bars:
            (bar,) = source.bars
            description = patsy.ModelDesc.from_formula(bar.terms)
            varying_terms = [term.name() for term in description.rhs_termlist]
            all_terms = [_term_name(term) for term in source.terms]
            absent = [term for term in varying_terms if term not in all_terms]
            if absent or not varying_terms:
                needed = absent[0] if absent else "a term"
                raise DataError(
                    f"A term that varies by risk needs its mean too: add {needed} to the formula."
                )
            if len(varying_terms) < len(all_terms):
                options = replace(options, random=varying_terms)
        return super()._checked_options(options, source)

    @property
    def _varying_positions(self) -> list[int]:
        """The positions of the coefficients that vary by risk, in rising order."""
        column_ranges = self._layout.coding.terms
        varying_terms = self._options.random or column_ranges
        positions: list[int] = []
        for term in varying_terms:
            positions.extend(range(*column_ranges[term]))
        return sorted(positions)

    def _varying_basis(self, basis: Array) -> Array:
        """Return orthonormal columns (P, Q) that span the varying coefficients within the basis."""
        if not self._options.random:
            return np.eye(len(basis))
        # Column j of the inverse holds the coordinates of a unit change in coefficient j.
        directions = np.linalg.inv(basis)[:, self._varying_positions]
        orthonormal, _ = np.linalg.qr(directions)
        return orthonormal

    def _make_dependence(self, sample: Sample) -> Regression:
        if self._options.random:
            return PartRegression(sample, self._varying_basis(sample.basis))
        return Regression(sample)

    @property
    def _shapes(self) -> tuple[Shape, ...]:
        """The lower triangle of A, row by row, and then epv."""
        names = [self.exog_names[position] for position in self._varying_positions]
        shapes = []
        for row, name in enumerate(names):
            for earlier_name in names[:row]:
                shapes.append(Shape(f"cov[{earlier_name}, {name}]", span=(-np.inf, np.inf)))
            shapes.append(Shape(f"var[{name}]"))
        return (*shapes, Shape("epv"))

    def _theta_to_shapes(self) -> Array:
        """Return the matrix of the map from A in the varying basis to ``BAB'``, which users read.

        B takes the varying basis to the coefficients. The map is linear, so each column is the
        image of a ``theta`` that has a single one. The last entry, epv, maps to itself.
        """
        regression = self._dependence
        to_coefficients = regression.basis[self._varying_positions]
        identity = np.eye(len(self._shapes))
        matrix = identity.copy()
        for column, unit_theta in enumerate(identity[:-1]):
            covariance = to_coefficients @ regression.matrix(unit_theta) @ to_coefficients.T
            matrix[:-1, column] = covariance[regression.triangle]
        return matrix

    def _trends(self, rows: Portfolio, data: Mapping[str, pd.Series]) -> dict[str, float]:
        """Return the average of every numeric covariate that is not constant: each is a trend."""
        averages = {}
        for name, values in data.items():
            is_numeric = values.dtype.kind in "iuf"
            if is_numeric and np.ptp(values):
                averages[name] = average(rows, values)
        return averages

    def _with_boundary_notes(self, theta: Array) -> VarianceEstimate:
        """Return ``theta`` as an estimate. If A is singular, say so and treat it as known."""
        eigenvalues = np.linalg.eigvalsh(self._dependence.matrix(theta))
        fixed = np.zeros(len(theta), dtype=bool)
        notes = []
        if eigenvalues[0] <= _SINGULAR_RATIO * eigenvalues[-1]:
            fixed[:-1] = True
            notes.append(
                "The covariance between risks is singular: some combination of the coefficients "
                "does not vary by risk, and takes its collective value for all."
            )
        return VarianceEstimate(theta, fixed, notes)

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
        if not method:
            method = methods[0]
        check_choice("method", method, methods)

        regression = self._dependence
        if method != "iterative":
            regression.restrict(diagonal=center)
            most_steps = min(maxiter, _MOST_LIKELIHOOD_STEPS)
            estimate = self._maximise_likelihood(method, most_steps, tol, disp, callback)
        elif center:
            between, coordinates, covariance = regression.separately()
            estimate = self._estimate_from_matrix(between)
            estimate.coordinates = coordinates
            estimate.covariance = covariance
            estimate.separately = True
        else:
            between, iterations, converged = regression.iterate(check_whole("maxiter", maxiter))
            estimate = self._estimate_from_matrix(between)
            estimate.iterations = iterations
            estimate.converged = converged

        if center:
            # The entries of A below its diagonal are held at zero.
            estimate.n_given = regression.width * (regression.width - 1) // 2
        estimate.options = FitOptions(center=center)
        return self._finish(estimate, method, cov_type, cov_kwds)

    def _estimate_from_matrix(self, between: Array) -> VarianceEstimate:
        """Return the estimate that has this A, and the moment estimate of epv."""
        regression = self._dependence
        theta = np.append(between[regression.triangle], regression.epv)
        return self._with_boundary_notes(theta)


def _term_name(factors: list[Factor]) -> str:
    """Return the name that patsy gives to the term with these factors."""
    name = ":".join(factor.code for factor in factors)
    return name if name else "Intercept"
