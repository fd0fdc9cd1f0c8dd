"""Recursive credibility: a risk's level drifts, so that older years count for less.

The drifting level has the covariance ``vhm·rho^|s - t|``. With ``permanent=True``, a risk also has
a *lasting* level, which does not change. ``theta`` is vhm, rho, the lasting level's variance if
there is one, and epv.

The Kalman filter in `engine.kalman` gives each risk's drifting level at its last observed time. The
results carry that level forward to a later time, and smooth the risk's rows for an earlier one.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from credmodels._types import Array, Column, Values
from credmodels.credibility.engine.kalman import Drift, Lasting
from credmodels.credibility.linear import LinearModel, VarianceEstimate
from credmodels.credibility.linear_results import Effects, LinearResults
from credmodels.credibility.results import RULES
from credmodels.data.formula.factors import Factor
from credmodels.data.portfolio import Portfolio
from credmodels.data.sources import Source
from credmodels.data.values.periods import PLAIN, label_of
from credmodels.distributions.shapes import Shape
from credmodels.errors import DataError, check_choice, check_whole
from credmodels.estimation.options import ModelOptions
from credmodels.estimation.predicting.price import Price
from credmodels.estimation.predicting.reading import risk_rows
from credmodels.estimation.predicting.rows import NEW, PricingRows, Risks
from credmodels.estimation.predicting.tables import Credibility, premium_table
from credmodels.structure import Structure


@dataclass(frozen=True)
class RecursiveStructure:
    """The parameters of the recursive model, from `RecursiveCredibility.from_params`.

    Parameters
    ----------
    mean, epv, vhm : float
        As in `Structure`.
    rho : float
        The correlation of a risk's levels one unit of time apart, from 0 to 1.
    permanent : float
        The variance of a lasting level beside the drifting one.
    """

    mean: float
    epv: float
    vhm: float
    rho: float
    permanent: float = 0.0

    def __post_init__(self) -> None:
        # Making a Structure checks the mean and the variances.
        for variance in (self.vhm, self.permanent):
            Structure(self.mean, self.epv, variance)
        if not (0 <= self.rho <= 1 and self.epv > 0):
            raise ValueError(f"rho must be from 0 to 1, and epv positive; got {self}.")

    def history_weights(self, t: int, weights: Values = 1.0) -> Array:
        """The weight of each past period in the next period's premium, oldest first.

        Parameters
        ----------
        t : int
            The number of periods.
        weights : array_like
            Their volumes; zero for a period that was not observed.

        Returns
        -------
        ndarray
            The collective mean takes the rest of the weight.
        """
        weights = np.broadcast_to(np.asarray(weights, dtype=float), check_whole("t", t))
        if not (np.isfinite(weights) & (weights >= 0)).all():
            raise DataError("weights must be finite and not negative.")
        # The covariance of the risk's levels in the t past periods and the next one.
        lags = linalg.toeplitz(np.arange(t + 1))
        covariance = self.permanent + self.vhm * self.rho**lags

        # The normal equations are (C + epv·W⁻¹)·a = c, where C is the covariance within the past
        # and c is that with the next period. They are multiplied by W, so that a weight may be 0.
        weighted = weights[:, None] * covariance[:-1]
        within_past = weighted[:, :-1] + self.epv * np.eye(t)
        with_next = weighted[:, -1]
        return np.linalg.solve(within_past, with_next)

    def premium(self, observed: Values, weights: Values = 1.0) -> float:
        """The next period's premium, from a risk's ratios and their volumes, oldest first."""
        observed = np.asarray(observed, dtype=float)
        credibilities = self.history_weights(len(observed), weights)
        return float(self.mean + credibilities @ (observed - self.mean))


class RecursiveResults(LinearResults):
    """A fitted recursive credibility model."""

    _depends_on_time = True

    @property
    def _drift_variance(self) -> float:
        """The variance of the drifting level, which is the parameter ``vhm``."""
        return self._theta[0]

    @property
    def _rho(self) -> float:
        return self._theta[1]

    @property
    def _lasting_variance(self) -> float:
        """The parameter ``permanent``, or zero if the model has none."""
        return self._theta[2] if len(self._theta) > 3 else 0.0

    @property
    def _vhm(self) -> float:
        """The whole variance between risks at one time."""
        return self._drift_variance + self._lasting_variance

    # The risks' statistics.

    def _summarise(self, portfolio: Portfolio) -> Risks:
        """Return the risks' labels and statistics.

        ``x`` is a risk's weighted average design row in the basis, and ``time`` is its last
        observed time. The `Effects` and ``z``, the total weight of the past, are those of the
        drifting level at that time. ``deviation`` is the mean residual, weighted as in the effect.
        """
        drift, contrast = self._dependence_and_contrast(portfolio)
        path = drift.path
        states, _, _ = path.with_ones().filter(self._drift_variance / self._epv, self._rho)
        effects, z = self._effects_of_states(
            states.means[path.last], states.variance[path.last], contrast
        )

        weight, means, _ = drift.sample.collapse(portfolio.risks)
        has_credibility = z > 0
        filtered_residual = effects.effect / np.where(has_credibility, z, 1)
        statistics = {
            "weight": weight,
            "x": means[:, :-1],
            "deviation": np.where(has_credibility, filtered_residual, means @ contrast),
            "time": path.time[path.last],
            "z": z,
            "effect": effects.effect,
            "mse": effects.mse,
            "replaced": effects.replaced,
        }
        if self._lasting_variance:
            statistics |= self._lasting_statistics(drift, contrast)
        statistics |= self._move_to_latest(portfolio, drift.sample.mass)
        return [(portfolio.risks.labels, statistics)]

    def _effects_of_states(
        self, means: Array, variance: Array, contrast: Array
    ) -> tuple[Effects, Array]:
        """Return the drifting level's effects and z, from states of the filter or the smoother.

        The columns of ``means`` predict the design in the basis, the provisional residual, and a
        column of ones, whose prediction is z. ``variance`` is in units of epv.
        """
        effects = Effects(
            effect=means[:, :-1] @ contrast,
            mse=self._epv * variance,
            replaced=means[:, :-2],
        )
        return effects, means[:, -1]

    def _lasting_statistics(self, drift: Lasting, contrast: Array) -> dict[str, Array]:
        """Return the effects and the credibility of each risk's lasting level.

        Let V be the covariance of a risk's drift and noise, over epv. Then ``q = 1'V⁻¹1`` acts as
        the risk's weight, and ``b = 1'V⁻¹·columns`` as its totals. With the lasting variance τ, the
        level is ``τ·b / (epv + τ·q)``, as in Bühlmann-Straub.
        """
        _, _, b, q = drift.lasting(self._theta)
        gain = self._lasting_variance / (self._epv + self._lasting_variance * q)
        return {
            "lasting_effect": gain * (b @ contrast),
            "lasting_mse": self._epv * gain,
            "lasting_replaced": gain[:, None] * b[:, :-1],
            "lasting_z": gain * q,
        }

    # Prices.

    def _effects(self, rows: PricingRows) -> Effects:
        """Return what each row's experience adds at the row's own time."""
        if not rows.experience.names_risks:
            return Effects(
                effect=np.zeros(len(rows)),
                mse=np.full(len(rows), self._vhm),
                replaced=np.zeros((len(rows), len(self._basis))),
            )
        assert rows.time is not None
        _, statistics = rows.experience.risks[0]
        places = rows.experience.places(0)
        effects, _ = self._carry_forward(statistics, places, rows.time)

        # A row before its risk's last observed time learns from the later rows too.
        is_past = (places != NEW) & (rows.time < statistics["time"][places])
        if is_past.any():
            history = rows.experience.history
            if history is None:
                history = self.model._portfolio
            smoothed = self._smooth(history, statistics, places[is_past], rows.time[is_past])
            effects.effect[is_past] = smoothed.effect
            effects.mse[is_past] = smoothed.mse
            effects.replaced[is_past] = smoothed.replaced
        return effects

    def _carry_forward(
        self, statistics: dict[str, Array], places: Array, time: Values
    ) -> tuple[Effects, Array]:
        """Return the effects of the risks at ``places`` at a later time, and their z at that time.

        With ``d = rho^(time since the risk was last observed)``, the drifting level's effect is d
        times the last one, and its error is ``vhm + d²·(last error - vhm)``. A new risk has d = 0.
        """
        vhm = self._drift_variance
        elapsed = np.maximum(time - statistics["time"][places], 0)
        decay = np.where(places != NEW, self._rho**elapsed, 0)
        drifting = Effects(
            effect=decay * statistics["effect"][places],
            mse=vhm + decay**2 * (statistics["mse"][places] - vhm),
            replaced=decay[:, None] * statistics["replaced"][places],
        )
        z = decay * statistics["z"][places]
        return self._add_lasting_level(drifting, z, statistics, places)

    def _smooth(
        self, history: Portfolio, statistics: dict[str, Array], places: Array, time: Array
    ) -> Effects:
        """Return the effects of known risks at past times, given all their rows in ``history``."""
        drift, contrast = self._dependence_and_contrast(history)
        path = drift.path.with_ones()
        means, variance = path.smooth_at(places, time, self._drift_variance / self._epv, self._rho)
        drifting, z = self._effects_of_states(means, variance, contrast)
        effects, _ = self._add_lasting_level(drifting, z, statistics, places)
        return effects

    def _add_lasting_level(
        self, drifting: Effects, z: Array, statistics: dict[str, Array], places: Array
    ) -> tuple[Effects, Array]:
        """Add any lasting level to the drifting level's effects and z.

        The drifting level was predicted as if there were no lasting one, and so has taken up the
        share z of it already. Only the share ``1 - z`` is added.
        """
        if not self._lasting_variance:
            return drifting, z
        is_known = places != NEW
        share = np.where(is_known, 1 - z, 0)
        known_mse = (1 - z) ** 2 * statistics["lasting_mse"][places]
        effects = Effects(
            effect=drifting.effect + share * statistics["lasting_effect"][places],
            mse=drifting.mse + np.where(is_known, known_mse, self._lasting_variance),
            replaced=drifting.replaced + share[:, None] * statistics["lasting_replaced"][places],
        )
        return effects, z + share * statistics["lasting_z"][places]

    # The table of premiums.

    def premiums(self, rule: str = "buhlmann", *, time: Any = None) -> pd.DataFrame:
        """Each risk's credibility premium for a coming period.

        Parameters
        ----------
        rule : {"buhlmann", "bayes"}
            The two are equal in the Gaussian model.
        time : float or str, optional
            The period, labelled as in the data; by default the one after the portfolio's last.

        Returns
        -------
        DataFrame
            The usual columns. ``observed`` weighs the past as the premium does. Terms in the time
            column alone are taken at that period, and other covariates at the risk's weighted
            average. The table's heading and ``attrs["period"]`` name the period.
        """
        check_choice("rule", rule, RULES)
        if time is None:
            return self._premiums_of(0, rule)
        # Read the label as the time column of a table with one row.
        layout = self.model._layout
        time = layout.numbers("time", pd.DataFrame(index=[0]), [time], None)[0]
        last_time = self._risk_statistics["time"].max()
        if not time >= last_time:
            last_label = label_of(last_time, layout.clock)
            raise ValueError(f"time must be {last_label} or later. For past periods, use predict.")
        return self._premiums_in_period(time, rule)

    @property
    def _coming_period(self) -> float:
        """The time one period after the portfolio's last."""
        return self._risk_statistics["time"].max() + self._fit.estimates.period

    @property
    def _latest_factors(self) -> list[Factor]:
        """The ``latest`` terms, unless the risks' statistics lack the move to the last period."""
        return super()._latest_factors if "to_latest" in self._risk_statistics else []

    def _premiums_of(self, depth: int, rule: str = "bayes") -> pd.DataFrame:
        return self._premiums_in_period(self._coming_period, rule)

    def _premiums_at(self, values: dict[str, Any], rule: str) -> pd.DataFrame:
        """Use `premiums` if only the time is set and there are no covariates, and else the rows."""
        time_name = self.model._layout.roles["time"]
        if list(values) == [time_name] and len(self._coefficients) == 1:
            (time,) = values.values()
            return self.premiums(rule, time=time)
        return super()._premiums_at(values, rule)

    def _premiums_in_period(self, time: float, rule: str) -> pd.DataFrame:
        heading = self._describe_period(time)
        return premium_table(self, 0, self._risk_rows(0, time), rule, heading)

    def _describe_period(self, time: float) -> str:
        """Name the period, and every trend that the premiums leave at each risk's own average."""
        layout = self.model._layout
        time_name = layout.roles["time"]
        moved: list[Any] = [factor.columns[0] for factor in self._latest_factors]
        if self._time_terms(time) is not None:
            moved.append(time_name)

        description = f"{time_name or 'time'} = {label_of(time, layout.clock)}"
        for trend in self.model._data.summary.trends:
            if trend not in moved:
                description += f", but own average {trend} in the formula"
        return description

    def _time_terms(self, time: float) -> tuple[list[int], Values] | None:
        """Return the design's columns that depend on the time alone, and their values at ``time``.

        The result is None if there are none, or if they cannot be computed: the time must be a
        named column of plain numbers, and the formula's terms must accept this value of it.
        """
        layout = self.model._layout
        time_name = layout.roles["time"]
        if not isinstance(time_name, str) or layout.clock != PLAIN:
            return None
        try:
            columns, values = layout.coding.columns_of(time_name, time)
        except DataError:
            return None
        if not columns:
            return None
        return columns, values

    def _risk_rows(self, depth: int, time: float | None = None) -> PricingRows:
        """Return each risk's average row, with the terms in the time alone moved to ``time``."""
        if time is None:
            time = self._coming_period
        x = self._mean_rows()
        time_terms = self._time_terms(time)
        if time_terms is not None:
            columns, values = time_terms
            design_rows = x @ np.linalg.inv(self._basis)
            design_rows[:, columns] = values
            x = design_rows @ self._basis
        rows = risk_rows(self, depth, self._from_basis(x))
        return replace(rows, time=np.full(len(rows), time))

    def _credibility(self, depth: int, rows: PricingRows, premium: Price) -> Credibility:
        """Explain each premium by the total weight of the past, z, and ``effect / z``."""
        statistics = self._risk_statistics
        effects, z = self._carry_forward(statistics, rows.experience.places(0), rows.time)
        if self._lasting_variance:
            deviation = effects.effect / np.maximum(z, 1e-300)
        else:
            # The effect and z decay alike, so their ratio is that at the last observed time.
            deviation = statistics["deviation"]
        x = self._in_basis(rows)
        observed = self._prior_mean(x) + deviation
        se = self._root_mse(effects.mse, x - effects.replaced)
        return Credibility(self._fit.loading * observed, np.minimum(z, 1), self._fit.loading * se)

    def _collected(self) -> float:
        """Return the total premium of the fitted rows, for the check that it matches the losses.

        The past is smoothed, and so balances however wrong the coming period's premiums are. So
        the rows are charged those premiums instead, unless a trend sets the periods apart.
        """
        layout = self.model._layout
        if self.model._data.summary.trends or layout.roles["time"] in layout.factor_columns:
            return super()._collected()
        rows = self.model._portfolio
        risk_premiums = self.premiums()["premium"].to_numpy()
        return risk_premiums[rows.risks.codes] @ (rows.weights * rows.volume)

    def history_weights(self, t: int, weights: Values = 1.0) -> Array:
        """`RecursiveStructure.history_weights` at the estimates."""
        structure = RecursiveStructure(
            mean=self.structure().mean,
            epv=self._epv,
            vhm=self._drift_variance,
            rho=self._rho,
            permanent=self._lasting_variance,
        )
        return structure.history_weights(t, weights)


class RecursiveCredibility(LinearModel):
    """Credibility for risk levels that drift, so that older years count for less.

    Notes
    -----
    A risk's levels at the times ``s`` and ``t`` have the covariance ``vhm·rho^|s - t|``. At ``rho =
    1`` this is Bühlmann-Straub. ``permanent=True`` adds a constant to that.
    There may be gaps in ``time``; ``rho`` is for one of its periods,
    or for a year of uneven dates.

    References
    ----------
    Sundt (1981), *Scandinavian Actuarial Journal*.

    Examples
    --------
    >>> import credmodels as cm
    >>> data = cm.datasets.load_hachemeister()
    >>> model = cm.RecursiveCredibility.from_formula(
    ...     "ratio ~ period", data, groups="state", weights="weight", time="period"
    ... )
    >>> print(model.fit().premiums().premium.round().tolist())
    [2466.0, 1650.0, 2108.0, 1610.0, 1732.0]
    """

    _results_class = RecursiveResults
    _wide_options = {"time": "period"}

    _keywords = (
        "groups",
        "time",
        "weights",
        "exposure",
        "freq_weights",
        "permanent",
        "cap",
        "var_weights",
        "missing",
    )
    _required = ("groups", "time")
    _defaults = {"permanent": False}

    def _checked_options(self, options: ModelOptions, source: Source) -> ModelOptions:
        options = replace(options, permanent=bool(options.permanent))
        return super()._checked_options(options, source)

    @property
    def _dependence_class(self) -> type[Drift]:  # type: ignore[override]
        return Lasting if self._options.permanent else Drift

    @property
    def _shapes(self) -> tuple[Shape, ...]:
        shapes = [Shape("vhm"), Shape("rho", span=(0.0, 1.0))]
        if self._options.permanent:
            shapes.append(Shape("permanent"))
        return (*shapes, Shape("epv"))

    @classmethod
    def from_params(
        cls, mean: float, epv: float, vhm: float, rho: float, permanent: float = 0.0
    ) -> RecursiveStructure:
        """The model with these parameters, which prices without data."""
        return RecursiveStructure(mean, epv, vhm, rho, permanent)

    def fit(
        self,
        method: str = "ml",
        *,
        maxiter: int = 200,
        cov_type: str = "nonrobust",
        cov_kwds: Mapping[str, Column] | None = None,
        disp: bool = False,
        callback: Callable[[Array], Any] | None = None,
        tol: float | None = None,
        full_output: bool = True,
    ) -> RecursiveResults:
        """Estimate the variances and ρ.

        Parameters
        ----------
        method : {"ml", "reml", "moments"}
            The Gaussian likelihood, full or restricted, or the autocovariances at one and two
            periods.
        maxiter, cov_type, cov_kwds, disp, callback, tol, full_output
            As in `BuhlmannStraub.fit`.

        Returns
        -------
        RecursiveResults
        """
        check_choice("method", method, ("ml", "reml", "moments"))
        if method == "moments" and self._options.permanent:
            raise ValueError("permanent=True is fitted by likelihood: use method='ml' or 'reml'.")
        if method == "moments":
            estimate = self._with_boundary_notes(self._dependence.moments())
        else:
            estimate = self._maximise_likelihood(method, maxiter, tol, disp, callback)
        estimate.period = self._dependence.period
        return self._finish(estimate, method, cov_type, cov_kwds)

    def _with_boundary_notes(self, theta: Array) -> VarianceEstimate:
        """Return ``theta`` as an estimate, with a note on each parameter that is on a boundary."""
        vhm = theta[0]
        rho = theta[1]
        epv = theta[-1]
        has_permanent = self._options.permanent
        permanent = theta[2] if has_permanent else 0.0
        if has_permanent and rho == 1:
            # A level that does not drift is a lasting one.
            return self._estimate_without_drift(permanent + vhm, epv)
        if vhm == 0:
            return self._estimate_without_drift(permanent, epv)

        fixed = np.zeros(len(theta), dtype=bool)
        fixed[1] = rho in (0, 1)
        notes = []
        if rho == 1:
            notes.append("rho is 1: the levels do not drift, and the model is Bühlmann-Straub.")
        elif rho == 0 and permanent == 0:
            notes.append(
                "rho is 0: a risk's past says nothing of its future, and earns no credibility."
            )
        elif rho == 0:
            notes.append("rho is 0: what does not last is new in each period.")

        if has_permanent and permanent == 0:
            fixed[2] = True
            notes.append("permanent is zero: no part of a risk's level lasts.")

        # The optimiser's first coordinate is √(vhm·average weight / epv), and has an upper bound.
        # epv counts as zero once the square of that coordinate is halfway to its own bound.
        drift = self._dependence
        if vhm * drift.path.weight.mean() >= 0.5 * drift.upper[0] ** 2 * epv:
            fixed[-1] = True
            notes.append("epv is all but zero: drift alone explains the variation within risks.")
        return VarianceEstimate(theta, fixed, notes)

    def _estimate_without_drift(self, permanent: float, epv: float) -> VarianceEstimate:
        """Return the estimate with ``vhm = 0``. Then rho has no effect, and is held at one."""
        if self._options.permanent:
            theta = np.array([0.0, 1.0, permanent, epv])
        else:
            theta = np.array([0.0, 1.0, epv])
        estimate = super()._with_boundary_notes(theta)
        estimate.fixed[1] = True
        if permanent:
            estimate.boundary = [
                "vhm is zero: the levels do not drift, and the model is Bühlmann-Straub."
            ]
        return estimate
