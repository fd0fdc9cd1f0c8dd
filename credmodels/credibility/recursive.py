"""Recursive credibility: a risk's level drifts, so that older years count for less."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from credmodels._types import Array, Column, Values
from credmodels.credibility.engine.kalman import Drift, Lasting
from credmodels.credibility.linear import LinearModel, Variances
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
from credmodels.estimation.predicting.rows import PricingRows, Risks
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
        lags = linalg.toeplitz(np.arange(t + 1))
        covariance = weights[:, None] * (self.permanent + self.vhm * self.rho**lags)[:-1]
        return np.linalg.solve(covariance[:, :-1] + self.epv * np.eye(t), covariance[:, -1])

    def premium(self, observed: Values, weights: Values = 1.0) -> float:
        """The next period's premium, from a risk's ratios and their volumes, oldest first."""
        observed = np.asarray(observed, dtype=float)
        return float(
            self.mean + self.history_weights(len(observed), weights) @ (observed - self.mean)
        )


class RecursiveResults(LinearResults):
    """A fitted recursive credibility model."""

    _depends_on_time = True

    @property
    def _lasting(self) -> float:
        return self._theta[2] if len(self._theta) > 3 else 0.0

    @property
    def _vhm(self) -> float:
        return self._theta[0] + self._lasting

    def _summarise(self, portfolio: Portfolio) -> Risks:
        drift, contrast = self._dependence(portfolio)
        (vhm, rho, *_, epv), old = self._theta, drift.path
        states = old.with_ones().filter(vhm / epv, rho)[0]
        last = states.means[old.last]
        weight, average, _ = drift.sample.collapse(portfolio.risks)
        effect, z = last[:, :-1] @ contrast, last[:, -1]
        values = {
            "weight": weight,
            "x": average[:, :-1],
            "deviation": np.where(z > 0, effect / np.where(z > 0, z, 1), average @ contrast),
            "time": old.time[old.last],
            "z": z,
            **Effects(effect, epv * states.variance[old.last], last[:, :-2])._asdict(),
        }
        if self._lasting:
            b, q = drift.lasting(self._theta)[2:]
            share = self._lasting / (epv + self._lasting * q)
            own = Effects(share * (b @ contrast), epv * share, share[:, None] * b[:, :-1])
            values |= {f"lasting_{name}": each for name, each in own._asdict().items()}
            values["lasting_z"] = share * q
        values |= self._move_to_latest(portfolio, drift.sample.mass)
        return [(portfolio.risks.labels, values)]

    def _carry(self, values: dict[str, Array], where: Array, time: Values) -> tuple[Effects, Array]:
        """Risks' last states carried forward to ``time``, and the weight of their past there."""
        vhm, rho = self._theta[:2]
        decay = np.where(where >= 0, rho ** np.maximum(time - values["time"][where], 0), 0)
        mse = vhm + decay**2 * (values["mse"][where] - vhm)
        found = Effects(
            decay * values["effect"][where], mse, decay[:, None] * values["replaced"][where]
        )
        return self._with_lasting(found, decay * values["z"][where], values, where)

    def _with_lasting(
        self, drift: Effects, z: Array, values: dict[str, Array], where: Array
    ) -> tuple[Effects, Array]:
        """The drift has taken up the share ``z`` of a lasting level already."""
        if not self._lasting:
            return drift, z
        effect, mse, replaced, own = (
            values[f"lasting_{e}"][where] for e in (*Effects._fields, "z")
        )
        rest, mse = (1 - z) * (where >= 0), np.where(where >= 0, (1 - z) ** 2 * mse, self._lasting)
        replaced = drift.replaced + rest[:, None] * replaced
        return Effects(drift.effect + rest * effect, drift.mse + mse, replaced), z + rest * own

    def _effects(self, rows: PricingRows) -> Effects:
        vhm, rho, *_, epv = self._theta
        size = len(rows)
        if not rows.experience.names_risks:
            return Effects(
                np.zeros(size), np.full(size, self._vhm), np.zeros((size, len(self._basis)))
            )
        assert rows.time is not None
        values, where, time = rows.experience.risks[0][1], rows.experience.places(0), rows.time
        found = self._carry(values, where, time)[0]
        past = (where >= 0) & (time < values["time"][where])
        if past.any():
            drift, contrast = self._dependence(rows.experience.history or self.model._portfolio)
            means, variance = drift.path.with_ones().smooth_at(
                where[past], time[past], vhm / epv, rho
            )
            then = Effects(means[:, :-1] @ contrast, epv * variance, means[:, :-2])
            for whole, part in zip(
                found, self._with_lasting(then, means[:, -1], values, where[past])[0], strict=True
            ):
                whole[past] = part
        return found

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
        layout = self.model._layout
        time = layout.numbers("time", pd.DataFrame(index=[0]), [time], None)[0]
        last = self._risk_statistics["time"].max()
        if not time >= last:
            least = label_of(last, layout.clock)
            raise ValueError(f"time must be {least} or later. For past periods, use predict.")
        return self._premiums_in(time, rule)

    @property
    def _coming_period(self) -> float:
        return self._risk_statistics["time"].max() + self._fit.estimates.period

    @property
    def _latest_factors(self) -> list[Factor]:
        return super()._latest_factors if "to_latest" in self._risk_statistics else []

    def _premiums_of(self, depth: int, rule: str = "bayes") -> pd.DataFrame:
        return self._premiums_in(self._coming_period, rule)

    def _premiums_in(self, time: float, rule: str) -> pd.DataFrame:
        layout = self.model._layout
        period = f"{layout.roles['time'] or 'time'} = {label_of(time, layout.clock)}"
        at_latest = [factor.columns[0] for factor in self._latest_factors]
        for name in self._at_time(self._mean_rows()[:0], time)[1]:
            if name not in at_latest:
                period += f", but own average {name} in the formula"
        return premium_table(self, 0, self._risk_rows(0, time), rule, period)

    def _risk_rows(self, depth: int, time: float | None = None) -> PricingRows:
        time = self._coming_period if time is None else time
        x = self._at_time(self._mean_rows(), time)[0]
        rows = risk_rows(self, depth, self._from_basis(x))
        return replace(rows, time=np.full(len(rows), time))

    def _credibility(self, depth: int, rows: PricingRows, premium: Price) -> Credibility:
        effects, z = self._carry(self._risk_statistics, rows.experience.places(0), rows.time)
        x = self._in_basis(rows)
        if self._lasting:
            deviation = effects.effect / np.maximum(z, 1e-300)
        else:
            deviation = self._risk_statistics["deviation"]
        observed = self._prior_mean(x) + deviation
        se = self._se(effects.mse, x - effects.replaced)
        return Credibility(self._fit.loading * observed, np.minimum(z, 1), self._fit.loading * se)

    def _premiums_at(self, values: dict[str, Any], rule: str) -> pd.DataFrame:
        if list(values) == [self.model._layout.roles["time"]] and len(self._coefficients) == 1:
            return self.premiums(rule, time=next(iter(values.values())))
        return super()._premiums_at(values, rule)

    def _collected(self) -> float:
        # The past is smoothed, and so balances however wrong the coming period's premiums are.
        if (
            self.model._data.summary.trends
            or self.model._layout.roles["time"] in self.model._layout.factor_columns
        ):
            return super()._collected()
        rows = self.model._portfolio
        return self.premiums()["premium"].to_numpy()[rows.risks.codes] @ (
            rows.weights * rows.volume
        )

    def _at_time(self, x: Array, time: float) -> tuple[Array, list[str]]:
        """Design rows with their trend moved to ``time``, and the trends that could not be."""
        layout = self.model._layout
        name, trends = layout.roles["time"], list(self.model._data.summary.trends)
        if not isinstance(name, str) or layout.clock != PLAIN:
            return x, trends
        try:
            columns, values = layout.coding.columns_of(name, time)
        except DataError:
            return x, trends
        if not columns:
            return x, trends
        rows = x @ np.linalg.inv(self._basis)
        rows[:, columns] = values
        return rows @ self._basis, [each for each in trends if each != name]

    def history_weights(self, t: int, weights: Values = 1.0) -> Array:
        """`RecursiveStructure.history_weights` at the estimates."""
        vhm, rho, *_, epv = self._theta
        structure = RecursiveStructure(self.structure().mean, epv, vhm, rho, self._lasting)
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
        lasting = [Shape("permanent")] if self._options.permanent else []
        return (Shape("vhm"), Shape("rho", span=(0.0, 1.0)), *lasting, Shape("epv"))

    @classmethod
    def from_params(
        cls, mean: float, epv: float, vhm: float, rho: float, permanent: float = 0.0
    ) -> RecursiveStructure:
        """The model with these parameters, which prices without data."""
        return RecursiveStructure(mean, epv, vhm, rho, permanent)

    def _judge(self, theta: Array) -> Variances:
        vhm, rho, *lasting, epv = theta
        if lasting and rho == 1:
            # A level that does not drift is a lasting one.
            vhm, lasting = 0.0, [lasting[0] + vhm]
        if vhm == 0:
            estimate = super()._judge(np.array([0.0, 1.0, *lasting, epv]))
            if any(lasting):
                estimate.boundary = [
                    "vhm is zero: the levels do not drift, and the model is Bühlmann-Straub."
                ]
            estimate.fixed[1] = True
            return estimate
        drift = self._dependence
        noiseless = vhm * drift.path.weight.mean() >= 0.5 * drift.upper[0] ** 2 * epv
        meanings = {
            "rho is 1: the levels do not drift, and the model is Bühlmann-Straub.": rho == 1,
            "rho is 0: a risk's past says nothing of its future, and earns no credibility.": rho
            == 0
            and not any(lasting),
            "rho is 0: what does not last is new in each period.": rho == 0 and any(lasting),
            "permanent is zero: no part of a risk's level lasts.": lasting == [0],
            "epv is all but zero: drift alone explains the variation within risks.": noiseless,
        }
        fixed = np.array([False, rho in (0, 1), *(each == 0 for each in lasting), noiseless])
        return Variances(theta, fixed, [note for note, holds in meanings.items() if holds])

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
            estimate = self._judge(self._dependence.moments())
        else:
            estimate = self._by_likelihood(method, maxiter, tol, disp, callback)
        estimate.period = self._dependence.period
        return self._finish(estimate, method, cov_type, cov_kwds)
