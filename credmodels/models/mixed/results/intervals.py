"""Quantiles of a risk's expected claims, and of its next observation, under its posterior."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from credmodels._types import Array
from credmodels.distributions.quadrature import lognormal_nodes
from credmodels.distributions.special import bisect, first_whole
from credmodels.distributions.terms import Mesh, Rows
from credmodels.estimation.inference.wald import critical_value

_AT_ONCE = 1024


@dataclass
class MixedIntervals:
    """Called as ``intervals(alpha, obs)``, gives each case's lower and upper limit."""

    kernel: Any
    shape: Array
    histories: list[tuple[Array, Rows, Array]]
    scale: Array
    mean: Array
    #: The variance that the coefficients' error adds to the log of the mean.
    variance: Array
    #: Whether the mean is one risk's own, or else that of its class.
    own: bool
    #: For a finite mixture, the variance of each case's log mean in each class.
    classes: Array | None = None
    #: The variance that outer groupings add to the log of each case's level.
    extra: Array | None = None
    #: Each case's exposure, where the kernel needs it.
    size: Array | None = None
    #: The most that each case's claim costs.
    limit: Array | None = None
    #: The probability that each case is no extra zero, which ``scale`` includes.
    real: Array | None = None

    def __call__(self, alpha: float, obs: bool) -> Array:
        critical, tails = critical_value(alpha), (alpha / 2, 1 - alpha / 2)
        limits = np.zeros((len(self.scale), 2))
        if obs:
            most = np.max(self.mean, initial=0) if self.kernel.counts else 1
            # A compound total is a long sum at each node, and smooth in the level.
            mesh = (
                Mesh(18.0, max_step=0.5 / np.sqrt(1 + most))
                if self.size is None
                else Mesh(nodes=15)
            )
            for at, level, p in self._grids(mesh):
                if self.extra is not None:
                    factors, shares = lognormal_nodes(self.extra[at])
                    level, p = (
                        (a[:, None] * b).reshape(-1, len(at))
                        for a, b in ((factors, level), (shares, p))
                    )
                limits[at] = np.transpose([self._next(at, level, p, q) for q in tails])
            return limits if self.limit is None else np.minimum(limits, self.limit[:, None])
        extra = self.extra if self.own and self.extra is not None else 0 * self.variance
        if self.own and self.classes is not None:
            # From the lowest plausible class to the highest, each with its own interval.
            for at, level, p in self._grids(Mesh()):
                ends = np.transpose([np.argmax(p.cumsum(axis=0) >= q, axis=0) for q in tails])
                reach = np.minimum(
                    critical * np.sqrt(self.classes[at[:, None], ends] + extra[at, None].clip(0)),
                    300,
                )
                limits[at] = self.scale[at, None] * level[ends, 0] * np.exp(reach * [-1, 1])
            return limits
        if self.own:
            for at, level, p in self._grids(Mesh(14.0, finer=8.0)):
                ends = np.transpose([self._level(level, p, q) for q in tails])
                ends = ends * self.scale[at, None]
                if self.limit is not None:
                    ends = self.kernel.capped(ends, self.limit[at, None], self.shape)
                limits[at] = np.log(ends / self.mean[at, None])
        # The two errors combine in quadrature on the log scale.
        reach = (
            np.maximum(limits * [-1, 1], 0) ** 2 + critical**2 * (self.variance + extra)[:, None]
        )
        limits = self.mean[:, None] * np.exp(np.minimum(np.sqrt(reach.clip(0)), 300) * [-1, 1])
        return limits if self.limit is None else np.minimum(limits, self.limit[:, None])

    def _grids(self, mesh: Mesh) -> Iterator[tuple[Array, Array, Array]]:
        for at, rows, eta in self.histories:
            exposed = np.flatnonzero(self.mean[at] > 0)
            for start in range(0, len(exposed), _AT_ONCE):
                part = exposed[start : start + _AT_ONCE]
                shape = self.shape if self.shape.ndim == 1 else self.shape[:, at[part]]
                level, p = self.kernel.grid(rows.take(part), eta[:, part], shape, mesh)
                yield at[part], level, p

    def _level(self, level: Array, p: Array, q: float) -> Array:
        columns, below = np.arange(p.shape[1]), np.cumsum(p, axis=0)
        if len(p) == 1:
            return level[0]
        below -= p / 2
        upper = np.clip(np.argmax(below >= q, axis=0), 1, len(p) - 1)
        low, high = below[upper - 1, columns], below[upper, columns]
        share = np.clip((q - low) / np.maximum(high - low, 1e-300), 0, 1)
        return level[upper - 1, columns] ** (1 - share) * level[upper, columns] ** share

    def _next(self, cases: Array, level: Array, p: Array, q: float) -> Array:
        scale, size = (
            self.scale[cases],
            np.ones(len(cases)) if self.size is None else self.size[cases],
        )

        real = np.ones(len(cases)) if self.real is None else np.maximum(self.real[cases], 1e-100)
        scale, wanted = scale / real, 1 - (1 - q) / real

        def beyond(y: Array, at: Array | slice = slice(None)) -> Array:
            cdf = self.kernel.conditional_cdf(y, scale[at], level[:, at], self.shape, size[at])
            return (cdf * p[:, at]).sum(axis=0) >= wanted[at]

        if not self.kernel.counts:
            log = bisect(lambda x: beyond(scale * np.exp(x)), scale.shape, 34)
            return np.where(log < -199, 0, scale * np.exp(log))
        return first_whole(beyond, np.full(len(scale), -1))
