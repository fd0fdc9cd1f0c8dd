"""Levels that drift, with covariance ``vhm·ρ^|s - t|``: a Kalman filter over all risks at once."""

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


class States(NamedTuple):
    """At each point, the predictor of every column, and its error variance over epv."""

    means: Array
    variance: Array


class Path:
    """Points ordered by risk and then time. ``steps[k]`` holds every risk's k-th point."""

    def __init__(self, risk: Array, time: Array, weight: Array, means: Array) -> None:
        self.risk, self.time, self.weight, self.means = risk, time, weight, means
        first = np.r_[True, risk[1:] != risk[:-1]]
        self.gap = np.where(first, 0, np.diff(time, prepend=0))
        self.last = np.flatnonzero(np.r_[first[1:], True])
        step = np.arange(len(risk)) - np.flatnonzero(first)[np.cumsum(first) - 1]
        order = np.argsort(step.astype(np.min_scalar_type(step.max())), kind="stable")
        self.steps = np.split(order, np.cumsum(np.bincount(step))[:-1])

    def with_ones(self) -> Path:
        """With a last column of ones, whose filter is the total weight of the past, Z."""
        other = copy.copy(self)
        other.means = np.column_stack([self.means, np.ones(len(self.risk))])
        return other

    def filter(
        self, ratio: float, rho: float, sums: Array | None = None
    ) -> tuple[States, float, Array]:
        """The states given the past, and the likelihood's log determinant and cross-products.

        ``sums`` gains each risk's own cross-products with the last column.
        """
        states = States(np.empty(self.means.shape), np.empty(len(self.risk)))
        logdet, products = 0.0, np.zeros((self.means.shape[1],) * 2)
        for number, at in enumerate(self.steps):
            mean, variance = (0.0, ratio) if not number else self._ahead(states, at, ratio, rho)[:2]
            weight, surprise = self.weight[at], self.means.take(at, axis=0) - mean
            inflation = 1 + variance * weight
            precision = weight / inflation
            logdet, products = (
                logdet + np.log(inflation).sum(),
                products + cross(precision, surprise),
            )
            if sums is not None:
                sums[self.risk[at]] += (precision * surprise[:, -1])[:, None] * surprise
            states.means[at] = mean + (variance * precision)[:, None] * surprise
            states.variance[at] = variance / inflation
        return states, logdet, products

    def _ahead(self, states: States, at: Array, ratio: float, rho: float) -> tuple[Array, ...]:
        """The states carried from the point before to these, and the decay between."""
        decay = rho ** self.gap[at]
        variance = ratio + decay**2 * (states.variance[at - 1] - ratio)
        return decay[:, None] * states.means.take(at - 1, axis=0), variance, decay

    def smooth(self, ratio: float, rho: float) -> States:
        """The states given all of a risk's points."""
        states = self.filter(ratio, rho)[0]
        for at in self.steps[:0:-1]:
            mean, variance, decay = self._ahead(states, at, ratio, rho)
            gain = decay * states.variance[at - 1] / np.where(variance > 0, variance, 1)
            states.means[at - 1] += gain[:, None] * (states.means[at] - mean)
            states.variance[at - 1] += gain**2 * (states.variance[at] - variance)
        return states

    def smooth_at(self, risk: Array, time: Array, ratio: float, rho: float) -> States:
        """`smooth` at any times, which join the path as points of no weight."""
        points, risks, times = find_points(np.r_[self.risk, risk], np.r_[self.time, time])
        weight, means = np.zeros(len(risks)), np.zeros((len(risks), self.means.shape[1]))
        old, new = np.split(points, [len(self.risk)])
        weight[old], means[old] = self.weight, self.means
        states = Path(risks, times, weight, means).smooth(ratio, rho)
        return States(states.means[new], states.variance[new])


def find_points(risk: Array, time: Array) -> tuple[Array, Array, Array]:
    """Each row's point, and the risk and time of the distinct points in order."""
    order = np.lexsort([time, risk])
    risk, time = risk[order], time[order]
    new = np.r_[True, (risk[1:] != risk[:-1]) | (time[1:] != time[:-1])]
    points = np.empty(len(order), dtype=int)
    points[order] = np.cumsum(new) - 1
    return points, risk[new], time[new]


class Drift(Dependence):
    """``theta`` is vhm, rho and epv."""

    linear = False
    lower, upper = np.zeros(2), np.array([1e3, 1.0])

    def __init__(self, sample: Sample) -> None:
        super().__init__(sample)
        points, risk, time = find_points(sample.rows.risks.codes, sample.rows.columns["time"])
        weight, means, self.within = sample.collapse(Grouping(points, pd.RangeIndex(len(risk))))
        self.path = Path(risk, time, weight, means)
        gaps = self.path.gap[self.path.gap > 0]
        #: The usual time between two points. The optimiser works with the decay over it.
        self.period = float(np.quantile(gaps, 0.5, method="lower")) if gaps.size else 1.0

    def reduce(self, theta: Array) -> tuple[float, Array]:
        _, logdet, products = self.path.filter(theta[0] / theta[-1], theta[1])
        return logdet, products + self.within

    def expand(self, x: Array, epv: float) -> Array:
        return np.array([epv * x[0] ** 2 / self.path.weight.mean(), x[1] ** (1 / self.period), epv])

    def contract(self, theta: Array) -> Array:
        x = np.sqrt(theta[:-1] / theta[-1] * self.path.weight.mean())
        x[1] = theta[1] ** self.period
        return x

    def starts(self) -> list[Array]:
        starts = [np.array([1.0, 0.8]), np.array([0.3, 1.0]), np.array([2.0, 0.3])]
        return starts[: 1 if len(self.path.risk) > 20_000 else 3]

    def steps(self, theta: Array) -> Array:
        rho = min(theta[1], 1 - theta[1]) if 0 < theta[1] < 1 else 1.0
        return 1e-3 * np.array([theta[0] + theta[-1] / self.path.weight.sum(), rho, theta[-1]])

    def check_identified(self) -> None:
        if len(self.path.last) < 2:
            raise DataError("There is only one risk, and the variance between risks needs two.")
        if len(self.path.steps) < 3:
            raise DataError(
                "There are too few periods: rho needs some risk to be seen at three times. "
                "Use BuhlmannStraub."
            )
        check_epv(
            Drift.reduce(self, np.array([0.0, 1, 1]))[1][-1, -1] / self.sample.rows.nobs,
            self.sample,
        )

    def moments(self) -> Array:
        """Match the residuals' autocovariances at zero, one and two periods."""
        path, residual = self.path, self.path.means[:, -1]
        sums = np.zeros((2, 2))
        for back in (1, 2):
            same = path.risk[back:] == path.risk[:-back]
            lag = (path.time[back:] - path.time[:-back]) / self.period
            weight = np.sqrt(path.weight[back:] * path.weight[:-back])
            for row, wanted in zip(sums, (1, 2), strict=True):
                # A leap year is 0.3% longer.
                used = weight * (same & np.isclose(lag, wanted, rtol=0.005))
                row += used @ (residual[back:] * residual[:-back]), used.sum()
        if not sums[:, 1].all():
            raise DataError("method='moments' needs rows one and two periods apart. Use 'ml'.")
        first, second = sums[:, 0] / sums[:, 1]
        total = path.weight @ residual**2 + self.within[-1, -1]
        most = total / path.weight.sum() / (1 + self.upper[0] ** -2)
        if first <= 0:
            vhm = 0.0
        elif second >= first:
            vhm = min(sums[:, 0].sum() / sums[:, 1].sum(), most)
        else:
            vhm = first**2 / second if first**2 < most * second else most
        decay = min(first / vhm, 1) if second < first and vhm else 1.0
        epv = (total - vhm * path.weight.sum()) / self.sample.rows.nobs
        return np.array([vhm, decay ** (1 / self.period), epv])


class Lasting(Drift):
    """``theta`` is vhm, rho, the variance of a lasting level, and epv.

    The lasting level is a random coefficient on a column of ones. With V the covariance of a risk's
    drift and noise, ``q = 1'V⁻¹1`` and ``b = 1'V⁻¹·columns``, it is ``r·b/(1 + r·q)``, where r is
    its variance over epv.
    """

    lower, upper = np.zeros(3), np.array([1e3, 1.0, 1e7])

    def lasting(self, theta: Array) -> tuple[float, Array, Array, Array]:
        """`reduce` for the drift alone, then each risk's b and q."""
        path = self.path.with_ones()
        sums = np.zeros((len(path.last), path.means.shape[1]))
        _, logdet, products = path.filter(theta[0] / theta[-1], theta[1], sums)
        return logdet, products[:-1, :-1] + self.within, sums[:, :-1], sums[:, -1]

    def reduce(self, theta: Array) -> tuple[float, Array]:
        (logdet, products, b, q), ratio = self.lasting(theta), theta[2] / theta[-1]
        return logdet + np.log1p(ratio * q).sum(), products - cross(ratio / (1 + ratio * q), b)

    def expand(self, x: Array, epv: float) -> Array:
        return np.insert(super().expand(x, epv), 2, epv * x[2] ** 2 / self.path.weight.mean())

    def starts(self) -> list[Array]:
        # There are often several optima, so go on from that without a lasting level.
        size, rho = Drift(self.sample).maximise(None, False, Search(200))[1].x
        size = max(size, 0.3)
        starts = np.array(
            [[0.7 * size, 0.5 * rho, 0.7 * size], [size, rho, 0.0], [3 * size, 0.5, size]]
        )
        return list(starts[: 2 if len(self.path.risk) > 20_000 else 3])

    def steps(self, theta: Array) -> Array:
        return np.insert(
            super().steps(theta), 2, 1e-3 * (theta[2] + theta[-1] / self.path.weight.sum())
        )

    def check_identified(self) -> None:
        super().check_identified()
        if len(self.path.steps) < 4:
            raise DataError(
                "permanent=True needs some risk to be seen at four times. Leave it out."
            )
