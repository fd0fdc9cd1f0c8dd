"""Quantiles of a risk's expected claims, and of its next observation, under its posterior."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from credmodels._types import Array
from credmodels.distributions.quadrature import lognormal_nodes
from credmodels.distributions.special import bisect, least_whole_number
from credmodels.distributions.terms import Mesh, Rows
from credmodels.estimation.inference.wald import critical_value

#: This many rows have their posteriors on a grid at one time, which bounds the memory.
_AT_ONCE = 1024
#: No interval is wider than this on the log scale, so that its ends do not overflow.
_WIDEST = 300
_SIDES = np.array([-1, 1])


class History(NamedTuple):
    """The experience behind some of the rows to be priced."""

    positions: Array
    #: Their risks' observations and linear predictors, with a column for each position.
    observations: Rows
    eta: Array


class Grid(NamedTuple):
    """The posteriors of some rows' risks."""

    positions: Array
    #: Rising levels (nodes, rows), and their probabilities.
    levels: Array
    probabilities: Array


@dataclass
class MixedIntervals:
    """Called as ``intervals(alpha, obs)``, this gives each row's lower and upper limit."""

    kernel: Any
    shape: Array
    histories: list[History]
    #: What multiplies the risk's level in each row's mean.
    scale: Array
    mean: Array
    #: The variance that the parameters' error adds to the log of the mean.
    variance: Array
    #: Whether each mean is one risk's own, or else that of its class.
    names_risks: bool
    #: For a finite mixture, the variance of each row's log mean in each class.
    class_variances: Array | None = None
    #: The variance that outer groupings add to the log of each row's level.
    outer_variance: Array | None = None
    #: Each row's exposure, where the kernel needs it.
    exposure: Array | None = None
    #: The most that each row's claim costs.
    limit: Array | None = None
    #: The probability that each row is no extra zero, which ``scale`` includes.
    not_extra_zero: Array | None = None

    def __call__(self, alpha: float, obs: bool) -> Array:
        if obs:
            limits = self._of_next_observation(alpha)
        elif self.names_risks and self.class_variances is not None:
            limits = self._of_mean_in_classes(alpha, self.class_variances)
        else:
            limits = self._of_mean(alpha)
        return limits if self.limit is None else np.minimum(limits, self.limit[:, None])

    def _of_mean(self, alpha: float) -> Array:
        """The posterior's quantiles, widened by the parameters' error on the log scale."""
        log_ends = np.zeros((len(self.scale), 2))
        variance = self.variance
        if self.names_risks:
            variance = variance + self._outer_variance
            for grid in self._grids(Mesh(14.0, finer=8.0)):
                rows = grid.positions
                ends = np.transpose([_quantile(grid, share) for share in _tails(alpha)])
                ends = ends * self.scale[rows, None]
                if self.limit is not None:
                    ends = self.kernel.capped(ends, self.limit[rows, None], self.shape)
                log_ends[rows] = np.log(ends / self.mean[rows, None])
        # The two errors are independent, so the squares of their half widths add.
        of_level = np.maximum(log_ends * _SIDES, 0)
        squared = of_level**2 + critical_value(alpha) ** 2 * variance[:, None]
        half_widths = np.minimum(np.sqrt(squared.clip(0)), _WIDEST)
        return self.mean[:, None] * np.exp(half_widths * _SIDES)

    def _of_mean_in_classes(self, alpha: float, class_variances: Array) -> Array:
        """From the lowest plausible class to the highest, each with its own interval."""
        limits = np.zeros((len(self.scale), 2))
        for rows, levels, probabilities in self._grids(Mesh()):
            reached = probabilities.cumsum(axis=0)
            classes = np.transpose([np.argmax(reached >= share, axis=0) for share in _tails(alpha)])
            variance = class_variances[rows[:, None], classes]
            variance = variance + self._outer_variance[rows, None].clip(0)
            half_widths = np.minimum(critical_value(alpha) * np.sqrt(variance), _WIDEST)
            limits[rows] = (
                self.scale[rows, None] * levels[classes, 0] * np.exp(half_widths * _SIDES)
            )
        return limits

    def _of_next_observation(self, alpha: float) -> Array:
        """The quantiles of a row's own distribution, mixed over its risk's posterior."""
        if self.exposure is None:
            # The more claims a row expects, the more sharply its distribution moves with the level.
            most_claims = np.max(self.mean, initial=0) if self.kernel.counts else 1
            mesh = Mesh(18.0, max_step=0.5 / np.sqrt(1 + most_claims))
        else:
            # A compound total is a long sum at each node, and smooth in the level.
            mesh = Mesh(nodes=15)
        limits = np.zeros((len(self.scale), 2))
        for grid in self._grids(mesh):
            if self.outer_variance is not None:
                grid = _times_lognormal(grid, self.outer_variance[grid.positions])
            ends = [self._next_quantile(grid, share) for share in _tails(alpha)]
            limits[grid.positions] = np.transpose(ends)
        return limits

    @property
    def _outer_variance(self) -> Array:
        return np.zeros(len(self.scale)) if self.outer_variance is None else self.outer_variance

    def _grids(self, mesh: Mesh) -> Iterator[Grid]:
        """The posteriors of the rows that have any exposure, a few rows at a time."""
        for positions, observations, eta in self.histories:
            exposed = np.flatnonzero(self.mean[positions] > 0)
            for start in range(0, len(exposed), _AT_ONCE):
                columns = exposed[start : start + _AT_ONCE]
                rows = positions[columns]
                shape = self.shape if self.shape.ndim == 1 else self.shape[:, rows]
                nodes = self.kernel.grid(observations.take(columns), eta[:, columns], shape, mesh)
                yield Grid(rows, *nodes)

    def _next_quantile(self, grid: Grid, share: float) -> Array:
        """The least observation whose distribution function reaches this share."""
        rows, levels, probabilities = grid
        ones = np.ones(len(rows))
        exposure = ones if self.exposure is None else self.exposure[rows]
        real = ones if self.not_extra_zero is None else self.not_extra_zero[rows].clip(1e-100)
        # The extra zeros come first, so the other rows must reach this much of their own law.
        needed = 1 - (1 - share) / real
        scale = self.scale[rows] / real

        def is_reached(y: Array, part: Array | slice = slice(None)) -> Array:
            cdf = self.kernel.conditional_cdf(
                y, scale[part], levels[:, part], self.shape, exposure[part]
            )
            return (cdf * probabilities[:, part]).sum(axis=0) >= needed[part]

        if self.kernel.counts:
            return least_whole_number(is_reached, np.full(len(scale), -1))
        log_amount = bisect(lambda log: is_reached(scale * np.exp(log)), scale.shape, 34)
        # The search ends at its lower bound, -200, where the quantile is the mass at zero.
        return np.where(log_amount < -199, 0, scale * np.exp(log_amount))


def _tails(alpha: float) -> tuple[float, float]:
    return alpha / 2, 1 - alpha / 2


def _quantile(grid: Grid, share: float) -> Array:
    """Each posterior's quantile, interpolated between two nodes on the log scale."""
    _, levels, probabilities = grid
    if len(probabilities) == 1:
        return levels[0]
    # Half of a node's probability lies below it.
    below = np.cumsum(probabilities, axis=0) - probabilities / 2
    columns = np.arange(probabilities.shape[1])
    upper = np.clip(np.argmax(below >= share, axis=0), 1, len(probabilities) - 1)
    lower = upper - 1
    step = np.maximum(below[upper, columns] - below[lower, columns], 1e-300)
    weight = np.clip((share - below[lower, columns]) / step, 0, 1)
    return levels[lower, columns] ** (1 - weight) * levels[upper, columns] ** weight


def _times_lognormal(grid: Grid, log_variance: Array) -> Grid:
    """The posteriors of the levels times an independent lognormal factor of mean one."""
    factors, probabilities = lognormal_nodes(log_variance)
    size = len(grid.positions)
    levels = (factors[:, None] * grid.levels).reshape(-1, size)
    joint = (probabilities[:, None] * grid.probabilities).reshape(-1, size)
    return Grid(grid.positions, levels, joint)
