"""Risk levels that drift, with the covariance ``vhm·ρ^|s - t|`` between the times s and t.

The rows of one risk at one time are pooled into a *point*. A Kalman filter runs along each risk's
points, for all the risks at once. It is linear, so it is applied to all of the sample's columns.
Variances are in units of epv here, and ``ratio`` is ``vhm / epv``.

`Drift` is this model. `Lasting` adds a level that each risk keeps for good.
"""

from __future__ import annotations

import copy
from typing import NamedTuple

import numpy as np
import pandas as pd

from credmodels._types import Array
from credmodels.credibility.engine.gaussian import Dependence, Sample, check_epv, cross
from credmodels.data.grouping import Grouping
from credmodels.errors import DataError
from credmodels.estimation.fitting.objective import Search

#: With more points than this, the optimiser tries fewer starts.
_MANY_POINTS = 20_000


class States(NamedTuple):
    """The estimates of the level at N points."""

    #: The level's predictor, applied to every column (N, columns).
    means: Array
    #: Its error variance over epv (N,).
    variance: Array


def find_points(risk: Array, time: Array) -> tuple[Array, Array, Array]:
    """Find the distinct pairs of risk and time, ordered by risk and then by time.

    The result is each row's point, and then the points' risks and their times.
    """
    order = np.lexsort([time, risk])
    risk = risk[order]
    time = time[order]
    is_new = np.ones(len(order), dtype=bool)
    is_new[1:] = (risk[1:] != risk[:-1]) | (time[1:] != time[:-1])
    points = np.empty(len(order), dtype=int)
    points[order] = np.cumsum(is_new) - 1
    return points, risk[is_new], time[is_new]


class Path:
    """The points of all the risks, ordered by risk and then by time.

    Each point has a ``risk``, a ``time``, a ``weight``, and its ``means`` of the columns.
    """

    def __init__(self, risk: Array, time: Array, weight: Array, means: Array) -> None:
        self.risk = risk
        self.time = time
        self.weight = weight
        self.means = means

        risk_changes = risk[1:] != risk[:-1]
        is_first = np.append(True, risk_changes)
        is_last = np.append(risk_changes, True)
        #: The time since the risk's previous point, or zero at its first.
        self.gap = np.where(is_first, 0, np.diff(time, prepend=0))
        #: The position of each risk's last point.
        self.last = np.flatnonzero(is_last)

        first_of_risk = np.flatnonzero(is_first)[np.cumsum(is_first) - 1]
        rank_in_risk = np.arange(len(risk)) - first_of_risk
        # NumPy sorts small integer types by radix, which is much faster.
        small_ranks = rank_in_risk.astype(np.min_scalar_type(rank_in_risk.max()))
        by_rank = np.argsort(small_ranks, kind="stable")
        #: ``steps[k]`` holds the position of every risk's k-th point.
        self.steps = np.split(by_rank, np.cumsum(np.bincount(rank_in_risk))[:-1])

    def with_ones(self) -> Path:
        """Return a copy with a last column of ones.

        The predictor of that column is the total weight given to experience: the credibility Z.
        """
        extended = copy.copy(self)
        extended.means = np.column_stack([self.means, np.ones(len(self.risk))])
        return extended

    def filter(
        self, ratio: float, rho: float, sums: Array | None = None
    ) -> tuple[States, float, Array]:
        """Return the states given each point and those before it, ``log|V·W|``, and ``D'V⁻¹D``.

        Suppose that a point of weight w has the forecast m, with the error variance P. Its
        innovation ``e = means - m`` then has the precision ``p = w/(1 + P·w)``. The updated state
        is ``m + P·p·e``, with the variance ``P/(1 + P·w)``. The point adds ``log(1 + P·w)`` to the
        log determinant, and ``p·e·e'`` to the cross-products.

        If ``sums`` (risks, columns) is passed, each risk's own cross-products with the last column
        are added to it.
        """
        n_columns = self.means.shape[1]
        states = States(np.empty(self.means.shape), np.empty(len(self.risk)))
        logdet = 0.0
        products = np.zeros((n_columns, n_columns))
        forecast: Array | float
        forecast_variance: Array | float
        for rank, points in enumerate(self.steps):
            if rank == 0:
                forecast = 0.0
                forecast_variance = ratio
            else:
                forecast, forecast_variance, _ = self._forecast(states, points, ratio, rho)

            weight = self.weight[points]
            innovation = self.means.take(points, axis=0) - forecast
            inflation = 1 + forecast_variance * weight
            precision = weight / inflation
            logdet += np.log(inflation).sum()
            products += cross(precision, innovation)
            if sums is not None:
                sums[self.risk[points]] += (precision * innovation[:, -1])[:, None] * innovation

            gain = forecast_variance * precision
            states.means[points] = forecast + gain[:, None] * innovation
            states.variance[points] = forecast_variance / inflation
        return states, logdet, products

    def _forecast(
        self, states: States, points: Array, ratio: float, rho: float
    ) -> tuple[Array, Array, Array]:
        """Carry the states forward to these points, from the ones just before them.

        With the decay ``d = ρ^gap``, a state m with the variance P becomes ``d·m``, with the
        variance ``ratio + d²·(P - ratio)``. The result is those two, and d.
        """
        previous = points - 1
        decay = rho ** self.gap[points]
        means = decay[:, None] * states.means.take(previous, axis=0)
        variance = ratio + decay**2 * (states.variance[previous] - ratio)
        return means, variance, decay

    def smooth(self, ratio: float, rho: float) -> States:
        """Return the states given all of a risk's points, by the Rauch-Tung-Striebel smoother."""
        states, _, _ = self.filter(ratio, rho)
        for points in reversed(self.steps[1:]):
            previous = points - 1
            forecast, forecast_variance, decay = self._forecast(states, points, ratio, rho)
            # Without variance between risks, both variances are zero and so is the gain.
            divisor = np.where(forecast_variance > 0, forecast_variance, 1)
            gain = decay * states.variance[previous] / divisor
            states.means[previous] += gain[:, None] * (states.means[points] - forecast)
            states.variance[previous] += gain**2 * (states.variance[points] - forecast_variance)
        return states

    def smooth_at(self, risk: Array, time: Array, ratio: float, rho: float) -> States:
        """Return the smoothed states at any times, which join the path as points of no weight."""
        points, merged_risk, merged_time = find_points(
            np.concatenate([self.risk, risk]), np.concatenate([self.time, time])
        )
        observed, wanted = np.split(points, [len(self.risk)])
        weight = np.zeros(len(merged_risk))
        weight[observed] = self.weight
        means = np.zeros((len(merged_risk), self.means.shape[1]))
        means[observed] = self.means

        states = Path(merged_risk, merged_time, weight, means).smooth(ratio, rho)
        return States(states.means[wanted], states.variance[wanted])


class Drift(Dependence):
    """The model of drifting levels. ``theta`` is vhm, rho and epv.

    For the optimiser, ``x[0]²`` is vhm over the variance of the noise in an average point, and
    ``x[1]`` is the decay over one ``period``.
    """

    linear = False
    lower = np.zeros(2)
    upper = np.array([1e3, 1.0])

    def __init__(self, sample: Sample) -> None:
        super().__init__(sample)
        points, risk, time = find_points(sample.rows.risks.codes, sample.rows.columns["time"])
        weight, means, within = sample.collapse(Grouping(points, pd.RangeIndex(len(risk))))
        self.path = Path(risk, time, weight, means)
        #: The columns' cross-products within the points.
        self.within = within

        gaps = self.path.gap[self.path.gap > 0]
        #: The usual time between two points of a risk: the lower median of the gaps.
        self.period = float(np.quantile(gaps, 0.5, method="lower")) if gaps.size else 1.0

    def reduce(self, theta: Array) -> tuple[float, Array]:
        _, logdet, products = self.path.filter(ratio=theta[0] / theta[-1], rho=theta[1])
        return logdet, products + self.within

    def expand(self, x: Array, epv: float) -> Array:
        vhm = epv * x[0] ** 2 / self.path.weight.mean()
        rho = x[1] ** (1 / self.period)
        return np.array([vhm, rho, epv])

    def contract(self, theta: Array) -> Array:
        # Every entry but rho is a variance, including the one that `Lasting` adds.
        x = np.sqrt(theta[:-1] / theta[-1] * self.path.weight.mean())
        x[1] = theta[1] ** self.period
        return x

    def starts(self) -> list[Array]:
        likeliest = np.array([1.0, 0.8])
        if len(self.path.risk) > _MANY_POINTS:
            return [likeliest]
        return [likeliest, np.array([0.3, 1.0]), np.array([2.0, 0.3])]

    def steps(self, theta: Array) -> Array:
        vhm, rho, *_, epv = theta
        # The size of rho is its distance from the nearer end of its range, unless it is on one.
        rho_size = min(rho, 1 - rho) if 0 < rho < 1 else 1.0
        return 1e-3 * np.array([self._variance_size(vhm, epv), rho_size, epv])

    def _variance_size(self, variance: float, epv: float) -> float:
        """A variance may be zero, so its size includes the noise in the portfolio's mean."""
        return variance + epv / self.path.weight.sum()

    def check_identified(self) -> None:
        """Raise an error if the data cannot show vhm, rho or epv."""
        if len(self.path.last) < 2:
            raise DataError("There is only one risk, and the variance between risks needs two.")
        if len(self.path.steps) < 3:
            raise DataError(
                "There are too few periods: rho needs some risk to be seen at three times. "
                "Use BuhlmannStraub."
            )
        # With vhm = 0, the last cross-product is the residuals' weighted sum of squares.
        _, products = Drift.reduce(self, np.array([0.0, 1, 1]))
        check_epv(products[-1, -1] / self.sample.rows.nobs, self.sample)

    def moments(self) -> Array:
        """Estimate ``theta`` by matching the residuals' autocovariances at lags 0, 1 and 2.

        With the decay d over one period, the autocovariances at one and two periods are ``vhm·d``
        and ``vhm·d²``. The weighted sum of squares is ``vhm·(total weight) + epv·nobs``.
        """
        products, weights = self._lagged_products()
        if not weights.all():
            raise DataError("method='moments' needs rows one and two periods apart. Use 'ml'.")
        lag_one, lag_two = products / weights

        total_weight = self.path.weight.sum()
        squares = self.path.weight @ self.path.means[:, -1] ** 2 + self.within[-1, -1]
        # This limit leaves a millionth of the squares to epv, which so stays positive.
        largest_vhm = squares / total_weight / (1 + self.upper[0] ** -2)
        if lag_one <= 0:
            vhm = 0.0
        elif lag_two >= lag_one:
            # The data show no decay, so both lags estimate vhm.
            vhm = min(products.sum() / weights.sum(), largest_vhm)
        elif lag_one**2 < largest_vhm * lag_two:
            vhm = lag_one**2 / lag_two
        else:
            vhm = largest_vhm

        if lag_two < lag_one and vhm != 0:
            decay = min(lag_one / vhm, 1)
        else:
            decay = 1.0
        epv = (squares - vhm * total_weight) / self.sample.rows.nobs
        return np.array([vhm, decay ** (1 / self.period), epv])

    def _lagged_products(self) -> tuple[Array, Array]:
        """Return the weighted sums of the residuals' products at lags 1 and 2, and their weights.

        A pair of points counts with the geometric mean of their weights.
        """
        path = self.path
        residual = path.means[:, -1]
        products = np.zeros(2)
        weights = np.zeros(2)
        # A lag is a time, so the points are paired with each of the two before them.
        for back in (1, 2):
            same_risk = path.risk[back:] == path.risk[:-back]
            periods_apart = (path.time[back:] - path.time[:-back]) / self.period
            pair_weight = np.sqrt(path.weight[back:] * path.weight[:-back])
            pair_product = residual[back:] * residual[:-back]
            for lag in (1, 2):
                # The tolerance allows for a leap year, which is 0.3% longer.
                at_lag = same_risk & np.isclose(periods_apart, lag, rtol=0.005)
                weight = np.where(at_lag, pair_weight, 0.0)
                products[lag - 1] += weight @ pair_product
                weights[lag - 1] += weight.sum()
        return products, weights


class Lasting(Drift):
    """Drift about a level that each risk keeps. ``theta`` is vhm, rho, that level's variance, epv.

    The lasting level is a random coefficient on a column of ones. Let V be the covariance of a
    risk's drift and noise, ``q = 1'V⁻¹1`` and ``b = 1'V⁻¹·columns``. The level's predictor is then
    ``r·b/(1 + r·q)``, where r is its variance over epv. The optimiser's ``x[2]`` stands for that
    variance as ``x[0]`` does for vhm.
    """

    lower = np.zeros(3)
    upper = np.array([1e3, 1.0, 1e7])

    def lasting(self, theta: Array) -> tuple[float, Array, Array, Array]:
        """Return the two results of `reduce` for the drift alone, and then each risk's b and q."""
        path = self.path.with_ones()
        sums = np.zeros((len(path.last), path.means.shape[1]))
        _, logdet, products = path.filter(ratio=theta[0] / theta[-1], rho=theta[1], sums=sums)
        b = sums[:, :-1]
        q = sums[:, -1]
        return logdet, products[:-1, :-1] + self.within, b, q

    def reduce(self, theta: Array) -> tuple[float, Array]:
        """Add ``r·11'`` to each risk's V, by the Sherman-Morrison formula."""
        drift_logdet, drift_products, b, q = self.lasting(theta)
        r = theta[2] / theta[-1]
        logdet = drift_logdet + np.log1p(r * q).sum()
        products = drift_products - cross(r / (1 + r * q), b)
        return logdet, products

    def expand(self, x: Array, epv: float) -> Array:
        lasting_variance = epv * x[2] ** 2 / self.path.weight.mean()
        return np.insert(super().expand(x, epv), 2, lasting_variance)

    def starts(self) -> list[Array]:
        """There are often several optima, so the starts build on the fit with drift alone."""
        _, drift_only = Drift(self.sample).maximise(None, False, Search(maxiter=200))
        sd, decay = drift_only.x
        sd = max(sd, 0.3)
        starts = [np.array([0.7 * sd, 0.5 * decay, 0.7 * sd]), np.array([sd, decay, 0.0])]
        if len(self.path.risk) <= _MANY_POINTS:
            starts.append(np.array([3 * sd, 0.5, sd]))
        return starts

    def steps(self, theta: Array) -> Array:
        lasting_step = 1e-3 * self._variance_size(theta[2], theta[-1])
        return np.insert(super().steps(theta), 2, lasting_step)

    def check_identified(self) -> None:
        super().check_identified()
        if len(self.path.steps) < 4:
            raise DataError(
                "permanent=True needs some risk to be seen at four times. Leave it out."
            )
