"""Levels that are constant in time, nested to any depth. One level is Bühlmann-Straub."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
from scipy import optimize

from credmodels._cached import cached_property
from credmodels._types import Array
from credmodels.credibility.engine.gaussian import (
    Dependence,
    Sample,
    check_epv,
    cross,
    masses,
    ratios,
    solve,
)
from credmodels.data.formula.basis import (
    Basis,
    null_space,
    of_root,
    refuse_collinear,
    stack,
    triangle,
)
from credmodels.data.grouping import Grouping
from credmodels.data.partitioned.partitions import Partitions
from credmodels.data.partitioned.tasks import gather, lazily
from credmodels.data.portfolio import Portfolio
from credmodels.errors import DataError


class Tier(NamedTuple):
    """The nodes of one level: the precision of each one's mean in units of 1/epv, and the mean."""

    precision: Array
    means: Array


class NestedCovariance(Dependence):
    """``theta`` is the variance at each level, outermost first, and then epv."""

    constant = True

    def __init__(self, sample: Sample) -> None:
        super().__init__(sample)
        self.groupings = sample.rows.groupings or [sample.rows.risks]
        weight, means, self.within = sample.collapse(self.groupings[-1])
        self.leaves = Tier(weight, means)
        #: How many risks each stands for, in a frequency table.
        self.copies = 1.0 if sample.rows.groupings else sample.rows.get("freq_weights", 1)
        #: Each level's nodes grouped by parent; None at the top.
        self.parents: list[Grouping | None] = [None]
        for outer, inner in zip(self.groupings, self.groupings[1:], strict=False):
            self.parents.append(Grouping(inner.parents(outer), outer.labels))
        self.lower, self.upper = np.zeros(len(self.groupings)), np.full(len(self.groupings), 1e7)

    @cached_property
    def size(self) -> int:
        """The number of innermost risks, but for their copies."""
        return len(self.leaves.precision)

    def total(self, tier: Tier, weigh: Callable[[Array], Array]) -> float:
        """The sum over a tier's nodes of a function of their precision."""
        return float((self.copies * weigh(tier.precision)).sum())

    def cross(self, tier: Tier, weigh: Callable[[Array], Array]) -> Array:
        """The same, times the outer product of their means."""
        return cross(self.copies * weigh(tier.precision), tier.means)

    def _pool(self, tier: Tier, ratio: float, depth: int) -> tuple[Tier, Array]:
        """The parents of a level's nodes, and the nodes' cross-products about them."""
        if (parents := self.parents[depth]) is None:
            return tier, self.cross(tier, lambda each: each / (1 + ratio * each))
        precision = tier.precision / (1 + ratio * tier.precision)
        total = parents.sum(precision)
        means = np.column_stack([parents.sum(precision * each) / total for each in tier.means.T])
        return Tier(total, means), cross(precision, tier.means - means[parents.codes])

    def _climb(self, theta: Array) -> Iterator[tuple[Tier, float, Array]]:
        """From the innermost level out: its nodes, variance over epv, and cross-products."""
        tier = self.leaves
        for depth in reversed(range(len(self.groupings))):
            above, products = self._pool(tier, theta[depth] / theta[-1], depth)
            yield tier, theta[depth] / theta[-1], products
            tier = above

    def reduce(self, theta: Array) -> tuple[float, Array]:
        logdet, total = 0.0, self.within
        for tier, ratio, products in self._climb(theta):
            logdet += self.total(tier, partial(_log_inflation, ratio))
            total = total + products
        return logdet, total

    def expand(self, x: Array, epv: float) -> Array:
        return epv * np.r_[x**2 / self.leaves.precision.mean(), 1]

    def contract(self, theta: Array) -> Array:
        return np.sqrt(theta[:-1] / theta[-1] * self.leaves.precision.mean())

    def starts(self) -> list[Array]:
        weight, means = self.leaves
        spread = np.var(means[:, -1]) * weight.mean() / self.epv()
        wide = np.full(len(self.groupings), np.sqrt(max(spread - 1, 0.1) / len(self.groupings)))
        # With few risks of unequal weight, zero can be a separate optimum.
        return [wide] if len(weight) > 1000 else [wide, wide / 10, 0 * wide]

    def steps(self, theta: Array) -> Array:
        noise = [theta[-1] / tier.precision.max() for tier, _, _ in self._climb(theta)]
        return 1e-3 * (theta + np.r_[noise[::-1], 0])

    def epv(self) -> float:
        """The pooled variance within risks, after any covariates that change within a risk."""
        values, vectors = np.linalg.eigh(self.within[:-1, :-1])
        varies = values > 1e-10 * self.total(self.leaves, np.positive)
        explained = (vectors[:, varies].T @ self.within[:-1, -1]) ** 2 / values[varies]
        df = self.sample.nobs - self.size - varies.sum()
        if df <= 0 or not self.sample.rows.groupings:
            raise DataError(
                "There are too few periods: the variance within risks needs some risk to have "
                "more than one. For claim counts, fit BuhlmannStraub with within='poisson'."
            )
        rest = self.within[-1, -1] - explained.sum()
        return check_epv(rest / df * (rest > 1e-13 * self.within[-1, -1]), self.sample)

    def moments(self, epv: float, method: str) -> Array:
        """Estimate each level's variance, from the innermost out. A negative one becomes zero."""
        theta, tier = np.r_[np.zeros(len(self.groupings)), epv], self.leaves
        for depth in reversed(range(len(self.groupings))):
            if depth:
                excess, scale = self._excess_by_parent(tier, epv, depth)
            else:
                excess, scale = self._excess_at_top(tier, epv)
            if method == "buhlmann-gisler":
                theta[depth] = np.maximum(excess / scale, 0).mean()
            else:
                theta[depth] = max(excess.sum() / scale.sum(), 0)
            if method == "iterative" and theta[depth] > 0:
                theta[depth] = self._fixed_point(tier, theta[depth] / epv, epv, depth) * epv
            tier = self._pool(tier, theta[depth] / epv, depth)[0]
        return theta

    def _excess_by_parent(self, tier: Tier, epv: float, depth: int) -> tuple[Array, Array]:
        """For each parent of several nodes: the squares beyond chance, and per unit variance."""
        parents, above = self.parents[depth], self._pool(tier, 0, depth)[0]
        assert parents is not None
        deviation, count = tier.means[:, -1] - above.means[parents.codes, -1], parents.sum(None)
        excess = parents.sum(tier.precision * deviation**2) - (count - 1) * epv
        scale = above.precision - parents.sum(tier.precision**2) / above.precision
        return excess[count > 1], scale[count > 1]

    def _top_squares(self, tier: Tier, ratio: float) -> tuple[float, float, Array]:
        """The residual squares at the top level, their degrees of freedom, and the products."""
        products, count = (
            self._pool(tier, ratio, 0)[1],
            self.total(tier, np.ones_like),
        )
        if self.sample.rows.design.n_cells > 1:
            products, count = products + self.within, self.sample.nobs
        return solve(products)[1], count - len(self.sample.basis), products

    def _excess_at_top(self, tier: Tier, epv: float) -> tuple[Array, Array]:
        """The same for the top level. With covariates this is Henderson's method III."""
        total, df, products = self._top_squares(tier, 0)
        leverage = np.linalg.solve(products[:-1, :-1], self.cross(tier, np.square)[:-1, :-1])
        return np.array([total - df * epv]), np.array(
            [self.total(tier, np.positive) - np.trace(leverage)]
        )

    def _fixed_point(self, tier: Tier, ratio: float, epv: float, depth: int) -> float:
        """The iterative estimator's limit: where the credibility-weighted squares match chance."""
        parents = self.parents[depth]

        def excess(ratio: float) -> float:
            if parents is None:
                total, df, _ = self._top_squares(tier, ratio)
                return total / epv - df
            total = self._pool(tier, ratio, depth)[1][-1, -1]
            return total / epv - (len(parents.codes) - len(parents.labels))

        if excess(0) <= 0:
            return 0.0
        for _ in range(60):
            if excess(ratio) < 0:
                return optimize.brentq(excess, 0, ratio, xtol=1e-300, rtol=1e-13, disp=False)
            ratio *= 4
        return ratio

    def check_identified(self) -> None:
        """Refuse a level whose variance the data cannot show."""
        sizes = [1, *(len(level.labels) for level in self.groupings[:-1]), self.size]
        for outer, size, level in zip(sizes, sizes[1:], self.groupings, strict=False):
            if size <= outer:
                name = f" in {level.labels.names[-1]!r}" if level.labels.names[-1] else ""
                where = "There is only one risk" if outer == 1 else "Each parent has only one risk"
                raise DataError(
                    f"{where}{name}, and the variance between risks needs at least two. Add "
                    "risks, or leave that level out."
                )
        if self.sample.rows.design.n_cells > 1:
            tier = list(self._climb(np.r_[np.zeros(len(self.groupings)), 1]))[-1][0]
            products = self.reduce(np.r_[np.zeros(len(self.groupings)), 1])[1][:-1, :-1]
            fitted = np.trace(np.linalg.solve(products, self.cross(tier, np.square)[:-1, :-1]))
            if fitted > (1 - 1e-9) * self.total(tier, np.positive):
                raise DataError(
                    "The formula already gives each risk a mean of its own, so nothing is left "
                    "to vary between risks. Drop the terms that identify a risk."
                )

    def predict(self, theta: Array) -> list[dict[str, Array]]:
        """For each level: Z, the best linear predictor of every column, and its error."""
        found: list[dict[str, Array]] = []
        for depth, (tier, ratio, _) in enumerate(reversed(list(self._climb(theta)))):
            rest = 1 / (1 + ratio * tier.precision)
            z = ratio * tier.precision * rest
            effect, mse = z[:, None] * tier.means, rest * theta[depth]
            if (parents := self.parents[depth]) is not None:
                effect += rest[:, None] * found[-1]["effect"][parents.codes]
                mse = mse + rest**2 * found[-1]["mse"][parents.codes]
            found.append({"z": z, "effect": effect, "mse": mse, "means": tier.means})
        weight = self.leaves.precision
        for level, parents in zip(found[::-1], self.parents[::-1], strict=True):
            level["weight"], weight = weight, weight if parents is None else parents.sum(weight)
        return found


def _log_inflation(ratio: float, precision: Array) -> Array:
    return np.log1p(ratio * precision)


# Bühlmann-Straub on risks that lie with Dask's workers, as their weights and means.


class Part(NamedTuple):
    """One partition. Its columns are the design's own and the ratio, as no basis is known yet."""

    leaves: Tier
    copies: Any
    #: The design's triangle, and the sums that add up over partitions.
    root: Array
    sums: list[Any]


def collapsed(rows: Portfolio) -> Part:
    width, mass = rows.design.width, masses(rows)
    nested = NestedCovariance(Sample(rows, np.eye(width), np.zeros(width)))
    sums = [
        nested.within,
        mass.sum(),
        rows.design.sum(mass * ratios(rows)),
        nested.sample.log_weights,
    ]
    return Part(
        nested.leaves,
        nested.copies,
        triangle(rows.design, rows.design.totals(mass)) * np.sqrt(mass.sum()),
        sums,
    )


class RemoteNestedCovariance(NestedCovariance):
    """Its own ``leaves`` are a sample, for starts and steps. Its sums are over all the risks."""

    _held: list[Any]
    #: What takes a partition's columns to the basis and the residual.
    _columns: Array

    @classmethod
    def of(cls, held: list[Any], parts: Partitions) -> RemoteNestedCovariance:
        roots, sums = zip(*gather(lazily(lambda each: (each.root, each.sums), held)), strict=True)
        within, mass, moment, log_weights = map(sum, zip(*sums, strict=True))
        root = functools.reduce(stack, roots) / np.sqrt(mass)
        refuse_collinear(parts.representative_rows.design, null_space(root))
        basis = cast(Basis, of_root(root)).matrix
        coefficients = basis @ (moment @ basis) / mass
        # The witness has every level, which a fair sample may lack.
        sample = Sample(
            parts.sample if parts.sample.design.n_cells > 1 else parts.representative_rows,
            basis,
            coefficients,
        )
        sample.nobs, sample.log_weights = parts.nobs, log_weights
        nested = cls(sample)
        nested._held, nested.size = held, parts.risks
        nested._columns = np.block([[basis, -coefficients[:, None]], [np.zeros(len(basis)), 1]])
        nested.within = nested._columns.T @ within @ nested._columns
        return nested

    def _sum(self, function: Callable[[Part], Any]) -> Any:
        return sum(gather(lazily(function, self._held)))

    def total(self, tier: Tier, weigh: Callable[[Array], Array]) -> float:
        return float(self._sum(lambda each: (each.copies * weigh(each.leaves.precision)).sum()))

    def cross(self, tier: Tier, weigh: Callable[[Array], Array]) -> Array:
        columns = self._columns
        return self._sum(
            lambda each: cross(
                each.copies * weigh(each.leaves.precision), each.leaves.means @ columns
            )
        )
