"""Risk levels that are constant in time, in groupings nested to any depth.

One grouping gives the Bühlmann-Straub model, and several give Jewell's hierarchical model. The
groups of one grouping are the *nodes* of a *tier*. Depth zero is the outermost tier, and the
innermost nodes are the *leaves*.

Everything is computed in one climb from the leaves outward. Let r be a tier's variance over epv,
and let a node's mean have the *precision* p, in units of 1/epv. A leaf's precision is its weight.

- The node's credibility is ``z = r·p/(1 + r·p)``.
- As an estimate of its parent's level, the node's mean has the precision ``p/(1 + r·p)``.
- The parent's precision is the sum of those, and its mean is the nodes' mean with those weights.

`RemoteNestedCovariance` does the same for one grouping whose risks lie with Dask's workers.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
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
    basis_from_root,
    null_space,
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
    """The G nodes of one grouping."""

    #: The precision (G,) of each node's mean, in units of 1/epv.
    precision: Array
    #: Each node's mean of the sample's columns (G, P + 1). The last column is the residual.
    means: Array


class _Stage(NamedTuple):
    """What the climb finds at one tier."""

    tier: Tier
    #: The tier's variance over epv.
    ratio: float
    #: The cross-products of the nodes' means about their parents' means.
    products: Array


def _precision_for_parent(ratio: float, precision: Array) -> Array:
    """Return ``p/(1 + r·p)``: the precision of a node's mean about its parent's level."""
    return precision / (1 + ratio * precision)


def _log_inflation(ratio: float, precision: Array) -> Array:
    """Return ``log(1 + r·p)``, which is a node's term in the likelihood's log determinant."""
    return np.log1p(ratio * precision)


class NestedCovariance(Dependence):
    """The nested model. ``theta`` is the variance at each tier, outermost first, and then epv."""

    constant = True

    def __init__(self, sample: Sample) -> None:
        super().__init__(sample)
        rows = sample.rows
        #: How many risks each leaf stands for. This exceeds one only in a frequency table.
        self.copies: Array | float
        if rows.groupings:
            self.groupings = rows.groupings
            self.copies = 1.0
        else:
            self.groupings = [rows.risks]
            self.copies = rows.get("freq_weights", 1)

        weight, means, within = sample.collapse(self.groupings[-1])
        self.leaves = Tier(weight, means)
        #: The columns' cross-products within the leaves.
        self.within = within
        #: For each tier, its nodes grouped by their parent. The outermost tier has None.
        self.parents: list[Grouping | None] = [None]
        for outer, inner in zip(self.groupings, self.groupings[1:], strict=False):
            self.parents.append(Grouping(inner.parents(outer), outer.labels))
        self.lower = np.zeros(len(self.groupings))
        self.upper = np.full(len(self.groupings), 1e7)

    @cached_property
    def size(self) -> int:
        """The number of leaves, not counting their copies."""
        return len(self.leaves.precision)

    def total(self, tier: Tier, weigh: Callable[[Array], Array]) -> float:
        """Return ``Σ weigh(p)`` over a tier's nodes, where p is a node's precision."""
        return float((self.copies * weigh(tier.precision)).sum())

    def cross(self, tier: Tier, weigh: Callable[[Array], Array]) -> Array:
        """Return ``Σ weigh(p)·m·m'`` over a tier's nodes, where m is a node's means."""
        return cross(self.copies * weigh(tier.precision), tier.means)

    def _total_precision(self, tier: Tier) -> float:
        """Return ``Σ p`` over a tier's nodes."""
        return self.total(tier, np.positive)

    def _pool(self, tier: Tier, ratio: float, depth: int) -> tuple[Tier, Array]:
        """Return the tier of these nodes' parents, and the nodes' cross-products about them.

        The outermost nodes have no parents. Their tier is returned as it is, and their
        cross-products are about zero.
        """
        parents = self.parents[depth]
        if parents is None:
            return tier, self.cross(tier, functools.partial(_precision_for_parent, ratio))

        weight = _precision_for_parent(ratio, tier.precision)
        parent_precision = parents.sum(weight)
        parent_means = np.column_stack(
            [parents.sum(weight * column) / parent_precision for column in tier.means.T]
        )
        deviations = tier.means - parent_means[parents.codes]
        return Tier(parent_precision, parent_means), cross(weight, deviations)

    def _climb(self, theta: Array) -> Iterator[_Stage]:
        """Pool the tiers one after another, from the leaves outward."""
        tier = self.leaves
        for depth in reversed(range(len(self.groupings))):
            ratio = theta[depth] / theta[-1]
            parent_tier, products = self._pool(tier, ratio, depth)
            yield _Stage(tier, ratio, products)
            tier = parent_tier

    def reduce(self, theta: Array) -> tuple[float, Array]:
        """Add up ``log(1 + r·p)`` over all nodes, and the cross-products over all tiers."""
        logdet = 0.0
        products = self.within
        for stage in self._climb(theta):
            logdet += self.total(stage.tier, functools.partial(_log_inflation, stage.ratio))
            products = products + stage.products
        return logdet, products

    def expand(self, x: Array, epv: float) -> Array:
        """Each ``x²`` is a tier's variance over that of the noise in an average leaf's mean."""
        variance_ratios = x**2 / self.leaves.precision.mean()
        return epv * np.append(variance_ratios, 1)

    def contract(self, theta: Array) -> Array:
        return np.sqrt(theta[:-1] / theta[-1] * self.leaves.precision.mean())

    def starts(self) -> list[Array]:
        """Share the variance of the leaves' means, beyond their noise, equally among the tiers."""
        weight, means = self.leaves
        n_tiers = len(self.groupings)
        variance_over_noise = np.var(means[:, -1]) * weight.mean() / self.epv()
        excess = max(variance_over_noise - 1, 0.1)
        start = np.full(n_tiers, np.sqrt(excess / n_tiers))
        if len(weight) > 1000:
            return [start]
        # With few risks of unequal weight, zero can be a separate optimum.
        return [start, start / 10, np.zeros(n_tiers)]

    def steps(self, theta: Array) -> Array:
        """A variance may be zero, so its size includes the noise in its tier's best mean."""
        noise = [theta[-1] / stage.tier.precision.max() for stage in self._climb(theta)]
        outermost_first = noise[::-1]
        return 1e-3 * (theta + np.append(outermost_first, 0))

    def epv(self) -> float:
        """Return the pooled variance within risks, after any covariates that change within them."""
        # The residual is regressed on those directions of the design that vary within the leaves.
        values, vectors = np.linalg.eigh(self.within[:-1, :-1])
        varies = values > 1e-10 * self._total_precision(self.leaves)
        explained = (vectors[:, varies].T @ self.within[:-1, -1]) ** 2 / values[varies]
        df = self.sample.nobs - self.size - varies.sum()
        if df <= 0 or not self.sample.rows.groupings:
            raise DataError(
                "There are too few periods: the variance within risks needs some risk to have "
                "more than one. For claim counts, fit BuhlmannStraub with within='poisson'."
            )

        total_squares = self.within[-1, -1]
        residual_squares = total_squares - explained.sum()
        if residual_squares <= 1e-13 * total_squares:
            # The covariates explain everything, and only rounding is left.
            residual_squares = 0.0
        return check_epv(residual_squares / df, self.sample)

    def moments(self, epv: float, method: str) -> Array:
        """Estimate each tier's variance by moments, from the leaves outward, and return ``theta``.

        Each parent gives an *excess* of squares beyond chance, whose expectation is its *scale*
        times the tier's variance. The method ``"buhlmann-gisler"`` averages the parents' estimates,
        each truncated at zero. The others pool the parents first, and then truncate. The method
        ``"iterative"`` goes on from a positive estimate to the iterative estimator's limit.
        """
        theta = np.append(np.zeros(len(self.groupings)), epv)
        tier = self.leaves
        for depth in reversed(range(len(self.groupings))):
            if depth > 0:
                excess, scale = self._excess_by_parent(tier, epv, depth)
            else:
                excess, scale = self._excess_at_top(tier, epv)

            if method == "buhlmann-gisler":
                theta[depth] = np.maximum(excess / scale, 0).mean()
            else:
                theta[depth] = max(excess.sum() / scale.sum(), 0)
            if method == "iterative" and theta[depth] > 0:
                theta[depth] = self._iterative_ratio(tier, theta[depth] / epv, epv, depth) * epv
            tier, _ = self._pool(tier, theta[depth] / epv, depth)
        return theta

    def _excess_by_parent(self, tier: Tier, epv: float, depth: int) -> tuple[Array, Array]:
        """Return the excess and the scale of each parent that has more than one node.

        For a parent of J nodes, with the precisions p and the means m of the residual::

            excess = Σ p·(m - the p-weighted mean of m)² - (J - 1)·epv
            scale  = Σ p - Σ p² / Σ p
        """
        parents = self.parents[depth]
        assert parents is not None
        pooled, _ = self._pool(tier, 0, depth)
        deviation = tier.means[:, -1] - pooled.means[parents.codes, -1]
        n_nodes = parents.sum(None)
        excess = parents.sum(tier.precision * deviation**2) - (n_nodes - 1) * epv
        scale = pooled.precision - parents.sum(tier.precision**2) / pooled.precision
        informative = n_nodes > 1
        return excess[informative], scale[informative]

    def _excess_at_top(self, tier: Tier, epv: float) -> tuple[Array, Array]:
        """Return the excess and the scale of the outermost tier, each as an array of one entry.

        The regression takes the place of a parent's mean. With covariates, this is Henderson's
        method III.
        """
        rss, df, products = self._top_regression(tier, 0)
        excess = rss - df * epv
        scale = self._total_precision(tier) - self._absorbed_precision(tier, products)
        return np.array([excess]), np.array([scale])

    def _top_regression(self, tier: Tier, ratio: float) -> tuple[float, float, Array]:
        """Regress the outermost nodes' means on the design, given their variance over epv.

        The result is the residual sum of squares, its degrees of freedom, and the cross-products.
        If there are covariates, the variation within the leaves takes part too.
        """
        _, products = self._pool(tier, ratio, 0)
        if self.sample.rows.design.n_cells > 1:
            products = products + self.within
            count = self.sample.nobs
        else:
            count = self.total(tier, np.ones_like)
        _, rss = solve(products)
        return rss, count - len(self.sample.basis), products

    def _absorbed_precision(self, tier: Tier, products: Array) -> float:
        """Return the part of the outermost nodes' ``Σ p`` that fitting the coefficients uses up.

        It is ``trace[(X'X)⁻¹·Σ p²·x·x']``, where x is a node's mean of the design and X'X is the
        design's block of ``products``. With only an intercept, that is ``Σ p² / Σ p``.
        """
        squared = self.cross(tier, np.square)
        return np.trace(np.linalg.solve(products[:-1, :-1], squared[:-1, :-1]))

    def _iterative_ratio(self, tier: Tier, start: float, epv: float, depth: int) -> float:
        """Return the limit of the iterative estimator of a tier's variance, over epv.

        At that limit, the nodes' credibility-weighted squares equal their expectation. It is found
        as a root, in a bracket that grows from ``start``.
        """
        parents = self.parents[depth]

        def excess(ratio: float) -> float:
            if parents is None:
                squares, df, _ = self._top_regression(tier, ratio)
            else:
                _, products = self._pool(tier, ratio, depth)
                squares = products[-1, -1]
                df = len(parents.codes) - len(parents.labels)
            return squares / epv - df

        if excess(0) <= 0:
            return 0.0
        upper = start
        for _ in range(60):
            if excess(upper) < 0:
                return optimize.brentq(excess, 0, upper, xtol=1e-300, rtol=1e-13, disp=False)
            upper *= 4
        return upper

    def check_identified(self) -> None:
        """Raise an error if the data cannot show the variance of some tier."""
        self._check_enough_nodes()
        if self.sample.rows.design.n_cells > 1:
            self._check_formula_leaves_variation()

    def _check_enough_nodes(self) -> None:
        """Raise an error if a tier has no more nodes than it has parents."""
        sizes = [len(grouping.labels) for grouping in self.groupings[:-1]] + [self.size]
        n_parents = 1
        for grouping, n_nodes in zip(self.groupings, sizes, strict=True):
            if n_nodes <= n_parents:
                if n_parents == 1:
                    problem = "There is only one risk"
                else:
                    problem = "Each parent has only one risk"
                column = grouping.labels.names[-1]
                if column:
                    problem += f" in {column!r}"
                raise DataError(
                    f"{problem}, and the variance between risks needs at least two. Add "
                    "risks, or leave that level out."
                )
            n_parents = n_nodes

    def _check_formula_leaves_variation(self) -> None:
        """Raise an error if the covariates can fit every outermost node's mean exactly."""
        no_variances = np.append(np.zeros(len(self.groupings)), 1)
        outermost = list(self._climb(no_variances))[-1].tier
        _, products = self.reduce(no_variances)
        absorbed = self._absorbed_precision(outermost, products)
        if absorbed > (1 - 1e-9) * self._total_precision(outermost):
            raise DataError(
                "The formula already gives each risk a mean of its own, so nothing is left "
                "to vary between risks. Drop the terms that identify a risk."
            )

    def predict(self, theta: Array) -> list[dict[str, Array]]:
        """Return these statistics of the nodes for each tier, outermost first.

        ``z`` is the credibility, ``means`` the node's means of the columns, and ``weight`` its
        total weight. ``effect`` is the best linear predictor, applied to every column, and ``mse``
        is its mean squared error::

            effect = z·means + (1 - z)·(the parent's effect)
            mse    = (1 - z)·(the tier's variance) + (1 - z)²·(the parent's mse)
        """
        stages = list(self._climb(theta))
        levels: list[dict[str, Array]] = []
        for depth, (tier, ratio, _) in enumerate(reversed(stages)):
            complement = 1 / (1 + ratio * tier.precision)
            z = ratio * tier.precision * complement
            effect = z[:, None] * tier.means
            mse = complement * theta[depth]
            parents = self.parents[depth]
            if parents is not None:
                outer = levels[-1]
                effect += complement[:, None] * outer["effect"][parents.codes]
                mse = mse + complement**2 * outer["mse"][parents.codes]
            levels.append({"z": z, "effect": effect, "mse": mse, "means": tier.means})

        weight = self.leaves.precision
        for level, parents in zip(reversed(levels), reversed(self.parents), strict=True):
            level["weight"] = weight
            if parents is not None:
                weight = parents.sum(weight)
        return levels


class PartitionSums(NamedTuple):
    """The statistics of one partition that add up over all the partitions."""

    #: The columns' cross-products within risks.
    within: Array
    #: The total weight, and ``X'Wy`` for the design X and the ratios y.
    mass: float
    moment: Array
    #: The sum of the rows' log volumes.
    log_weights: float


class PartitionSummary(NamedTuple):
    """What a Dask worker keeps of one partition.

    No basis is known yet, so the columns are the design's own and then the ratio.
    """

    leaves: Tier
    copies: Array | float
    #: The triangular factor R of the weighted design, so that ``R'R = X'WX``.
    root: Array
    sums: PartitionSums


def collapsed(rows: Portfolio) -> PartitionSummary:
    """Reduce one partition's rows to its risks' weights and means, and a few sums."""
    design = rows.design
    mass = masses(rows)
    sample = Sample(rows, np.eye(design.width), np.zeros(design.width))
    nested = NestedCovariance(sample)
    sums = PartitionSums(
        within=nested.within,
        mass=mass.sum(),
        moment=design.sum(mass * ratios(rows)),
        log_weights=sample.log_weights,
    )
    # `triangle` scales the weights to sum to one, which is undone here.
    root = triangle(design, design.totals(mass)) * np.sqrt(sums.mass)
    return PartitionSummary(nested.leaves, nested.copies, root, sums)


class RemoteNestedCovariance(NestedCovariance):
    """The Bühlmann-Straub model for risks that lie with Dask's workers.

    `total` and `cross` ask the workers, and so cover all the risks. The local ``leaves`` are only a
    sample, which serves for the starts and the finite-difference steps.
    """

    #: Dask's handles to the `PartitionSummary` of each partition.
    _summaries: list[Any]
    #: The matrix that takes a partition's columns to the design in the basis, and the residual.
    _to_sample_columns: Array

    @classmethod
    def of(cls, held: list[Any], parts: Partitions) -> RemoteNestedCovariance:
        """Build the model from the partitions' summaries, which `collapsed` made."""
        fetched = gather(lazily(lambda summary: (summary.root, summary.sums), held))
        roots, sums = zip(*fetched, strict=True)
        within, mass, moment, log_weights = map(sum, zip(*sums, strict=True))

        # The basis makes X'WX/mass the identity, so least squares needs no further solving.
        root = functools.reduce(stack, roots) / np.sqrt(mass)
        refuse_collinear(parts.representative_rows.design, null_space(root))
        basis = cast(Basis, basis_from_root(root)).matrix
        coefficients = basis @ (moment @ basis) / mass

        if parts.sample.design.n_cells > 1:
            local_rows = parts.sample
        else:
            # The representative rows have every level of every factor, which a sample may lack.
            local_rows = parts.representative_rows
        sample = Sample(local_rows, basis, coefficients)
        sample.nobs = parts.nobs
        sample.log_weights = log_weights

        to_sample_columns = np.block([[basis, -coefficients[:, None]], [np.zeros(len(basis)), 1]])
        nested = cls(sample)
        nested._summaries = held
        nested._to_sample_columns = to_sample_columns
        nested.size = parts.risks
        nested.within = to_sample_columns.T @ within @ to_sample_columns
        return nested

    def _sum_over_partitions(self, function: Callable[[PartitionSummary], Any]) -> Any:
        """Apply a function to each summary on its worker, and add up the results."""
        return sum(gather(lazily(function, self._summaries)))

    def total(self, tier: Tier, weigh: Callable[[Array], Array]) -> float:
        def partition_total(summary: PartitionSummary) -> float:
            return (summary.copies * weigh(summary.leaves.precision)).sum()

        return float(self._sum_over_partitions(partition_total))

    def cross(self, tier: Tier, weigh: Callable[[Array], Array]) -> Array:
        # The function below is sent to the workers, so it must not refer to `self`.
        to_sample_columns = self._to_sample_columns

        def partition_cross(summary: PartitionSummary) -> Array:
            weight = summary.copies * weigh(summary.leaves.precision)
            return cross(weight, summary.leaves.means @ to_sample_columns)

        return self._sum_over_partitions(partition_cross)
