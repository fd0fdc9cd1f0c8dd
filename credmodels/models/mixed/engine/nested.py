"""The integral over the levels of nested outer groupings, by adaptive Gauss-Hermite quadrature.

A group's log level is its parent's plus ``σz - σ²/2``, for a standard normal z. Given the levels
of the *finest* outer grouping, the risks are independent, and the blocks give their likelihood.

A *path* is a choice of one node for each grouping, from the outermost down. Each z is integrated
with Q nodes about its mode, given each of the K paths above it. The integral has three steps:

1. Approximate each finest group's log-likelihood by a quadratic in its log level (`_find_mode`).
2. Place the nodes where those quadratics put the posterior (`_place_nodes`).
3. Evaluate the blocks on every path, and sum out the groupings from the finest up (`_sum_out`).

Steps 2 and 3 are repeated with more nodes until the value settles. The derivatives are posterior
moments (Louis 1982): the score is the mean of the score given the levels, and the Hessian is the
mean Hessian plus the variance of that score.

In the shapes of arrays, G counts the groups of one grouping, and L the outer groupings. A
grouping's *depth* is its position, from 0 for the outermost.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from credmodels._types import Array
from credmodels.data.portfolio import Portfolio
from credmodels.distributions.special import HALF_LOG_2PI, hermite_rule, normalise
from credmodels.distributions.terms import Terms
from credmodels.estimation.fitting.optimiser import Point
from credmodels.models.mixed.engine.block_likelihood import (
    BlockLikelihood,
    times_hessian,
    with_outer_sds,
)

#: The numbers of nodes for each grouping that are tried in turn.
_NODE_COUNTS = (5, 7, 11, 17, 27, 43, 67, 101, 151)
#: A number of nodes is not tried if it makes more paths than this, unless it is 5 or 7.
_MOST_PATHS = 30_000
#: The number of rows times the number of paths that are evaluated at once.
_BATCH_SIZE = 2**14


class Nodes(NamedTuple):
    """One grouping's quadrature nodes: Q for each of its G groups, on each of K paths above it."""

    z: Array  # (K·Q, G)
    #: The group's log level at each node, with its parents' included.
    log_level: Array  # (K·Q, G)
    #: At first the log of each node's weight. After `NestedIntegral.integrate`, it is the node's
    #: posterior probability, given the path above it.
    weight: Array  # (K, Q, G)


class Batch(NamedTuple):
    """One block under K of the paths, which is evaluated as K copies of its risks."""

    likelihood: BlockLikelihood
    paths: slice
    #: Each risk's group in the finest outer grouping.
    group: Array  # (R,)
    #: What the outer levels add to the eta of each copy of each risk.
    shift: Array  # (1, K·R)


class _Quadratic(NamedTuple):
    """For each group, the approximate log-likelihood ``linear·w - precision·w²/2``.

    Here w is the group's log level, and a constant is left out.
    """

    precision: Array  # (G,)
    linear: Array  # (G,)


@dataclass
class NestedIntegral:
    """The integral over nested outer groupings, which are listed from the outermost."""

    #: For each grouping, the parent of each group. The outermost groups all have the parent 0.
    parents: list[Array]
    #: The last mode of the finest groups' log levels, where the next search for it starts.
    mode: Array

    @classmethod
    def of(cls, rows: Portfolio) -> NestedIntegral:
        """Set up the integral over all the groupings of ``rows`` but the innermost."""
        groupings = rows.groupings[:-1]
        parents = [np.zeros(len(groupings[0].labels), dtype=int)]
        for above, below in itertools.pairwise(groupings):
            parents.append(below.parents(above))
        return cls(parents, mode=np.zeros(len(parents[-1])))

    @staticmethod
    def extra(rows: Portfolio) -> dict[str, Array]:
        """Return what `Block.extra` must hold: each row's group in the finest outer grouping."""
        return {"parent": rows.groupings[-2].codes}

    @property
    def n_groupings(self) -> int:
        """The number of outer groupings."""
        return len(self.parents)

    @property
    def node_counts(self) -> list[int]:
        """The numbers of nodes that can be afforded with this many groupings, in rising order."""
        return [
            n_nodes
            for n_nodes in _NODE_COUNTS
            if n_nodes**self.n_groupings <= _MOST_PATHS or n_nodes <= 7
        ]

    def __call__(self, likelihoods: list[BlockLikelihood], derivatives: bool) -> Point:
        """Return the log-likelihood and, if they are asked for, its gradient and its Hessian.

        The integral runs over blocks that are collapsed to one row for each risk, where the kernel
        allows it. What collapsing leaves out does not depend on the outer levels. So it is added
        afterwards, as the original block's log-likelihood less the collapsed block's.
        """
        collapsed_likelihoods = [likelihood.collapsed() for likelihood in likelihoods]
        group_values, nodes = self.integrate(collapsed_likelihoods)
        value = group_values.sum()
        pairs = [
            (original, collapsed)
            for original, collapsed in zip(likelihoods, collapsed_likelihoods, strict=True)
            if collapsed is not original
        ]

        if not derivatives:
            left_out = 0.0
            for original, collapsed in pairs:
                difference = original.terms(order=0).value - collapsed.terms(order=0).value
                left_out += difference @ original.block.count
            return Point(value + left_out)

        scores, hessian = self._scores_and_hessian(collapsed_likelihoods, nodes)
        gradient = scores.sum(axis=0)
        for original, collapsed in pairs:
            added = original.point(original.terms(order=2))
            removed = collapsed.point(collapsed.terms(order=2))
            value = value + added.value - removed.value
            gradient = gradient + added.gradient - removed.gradient
            hessian = hessian + added.hessian - removed.hessian
        return Point(value, gradient, hessian)

    def contributions(self, likelihoods: list[BlockLikelihood], derivatives: bool) -> Array:
        """Return each outermost group's score (G, P), or else its log-likelihood (G,)."""
        group_values, nodes = self.integrate(likelihoods)
        if not derivatives:
            return group_values
        scores, _ = self._scores_and_hessian(likelihoods, nodes)
        return scores

    def integrate(self, likelihoods: list[BlockLikelihood]) -> tuple[Array, list[Nodes]]:
        """Return the outermost groups' log-likelihoods, and each grouping's posterior nodes.

        Unless the mesh fixes the number of nodes, it grows until the log-likelihood changes by
        less than 1e-7 for each finest group.
        """
        quadratic = self._find_mode(likelihoods)
        fixed_count = likelihoods[0].config.mesh.outer
        node_counts = [fixed_count] if fixed_count else self.node_counts
        tolerance = 1e-7 * len(self.mode)
        previous_total = None
        for n_nodes in node_counts:
            nodes = self._place_nodes(likelihoods[0].outer_sds, quadratic, n_nodes)
            group_values, posterior = self._sum_out(likelihoods, nodes)
            total = self._sum_by_parent(group_values, depth=0).item()
            if previous_total is not None and abs(total - previous_total) < tolerance:
                break
            previous_total = total
        return group_values[0], posterior

    def path_weights(self, nodes: list[Nodes]) -> list[Array]:
        """Return, for each grouping, the posterior probability (K·Q, G) of each path down to it.

        It is the product of the nodes' conditional probabilities along the path.
        """
        weights = []
        above: Array = np.ones((1, 1))
        for grouping, parents in zip(nodes, self.parents, strict=True):
            above = (above[:, None, parents] * grouping.weight).reshape(grouping.z.shape)
            weights.append(above)
        return weights

    @staticmethod
    def batches(likelihoods: list[BlockLikelihood], log_level: Array) -> Iterator[Batch]:
        """Yield every block under every path, a few paths at a time.

        ``log_level`` holds the log levels of the finest groups, with one line for each path.
        """
        for likelihood in likelihoods:
            group = likelihood.block.extra["parent"][0]
            sign = likelihood.config.kernel.sign
            n_paths = max(_BATCH_SIZE // likelihood.eta.size, 1)
            for start in range(0, len(log_level), n_paths):
                paths = slice(start, start + n_paths)
                shift = sign * log_level[paths, group].reshape(1, -1)
                yield Batch(likelihood, paths, group, shift)

    def _sum_by_parent(self, values: Array, depth: int) -> Array:
        """Sum ``values`` (K, G, ...) over each parent's groups, which lie next to each other."""
        first_children = np.flatnonzero(np.diff(self.parents[depth], prepend=-1))
        return np.add.reduceat(values, first_children, axis=1)

    def _find_mode(self, likelihoods: list[BlockLikelihood]) -> _Quadratic:
        """Return the finest groups' quadratics at the joint mode of the levels.

        The mode is found by Newton's method, and is kept as the start of the next search.
        """
        sds = likelihoods[0].outer_sds
        mode = self.mode
        longest_step = np.ones(len(mode))
        previous_step = np.zeros(len(mode))
        for _ in range(100):
            quadratic = self._expand_at(likelihoods, mode)
            # A single node lies at the mode of the posterior that the quadratics give.
            finest = self._place_nodes(sds, quadratic, n_nodes=1)[-1]
            step = finest.log_level[0] - mode
            if not np.isfinite(step).all():
                break
            # The nodes need the mode only to a small part of the posterior's width.
            if (np.abs(step) * np.sqrt(1 + quadratic.precision)).max() < 1e-3:
                self.mode = mode + step
                break
            # A group that has overshot may go only half as far from now on.
            has_turned = step * previous_step < 0
            longest_step = np.where(has_turned, longest_step / 2, longest_step)
            mode = mode + np.clip(step, -longest_step, longest_step)
            previous_step = step
        return quadratic

    def _expand_at(self, likelihoods: list[BlockLikelihood], log_level: Array) -> _Quadratic:
        """Expand the finest groups' log-likelihoods to second order about these log levels (G,)."""
        sign = likelihoods[0].config.kernel.sign
        n_groups = len(log_level)
        sums = np.zeros((2, n_groups))
        for batch in self.batches(likelihoods, log_level[None]):
            terms = batch.likelihood.terms(order=1, shift=batch.shift)
            # A group's log level moves the eta of all its rows together.
            risk_slopes = sign * terms.d_eta.sum(axis=0)
            risk_precisions = -times_hessian(terms, np.ones(1)).sum(axis=0)
            sums += _sum_by_group(np.array([risk_slopes, risk_precisions]), batch, n_groups)
        slope, precision = sums
        # Where a log-likelihood curves upward, it is treated as straight.
        precision = np.maximum(precision, 0)
        return _Quadratic(precision, linear=slope + precision * log_level)

    def _quadratics_by_depth(self, sds: Array, finest: _Quadratic) -> list[_Quadratic]:
        """Return every grouping's quadratics, from the outermost, given those of the finest.

        Integrating a group's z out of its quadratic leaves one in its parent's log level, with

            precision / (1 + σ²·precision)   and   (linear + precision·σ²/2) / (1 + σ²·precision).

        A parent's quadratic is the sum of these over its groups.
        """
        quadratics = [finest]
        for depth in range(len(sds) - 1, 0, -1):
            precision, linear = quadratics[0]
            variance = sds[depth] ** 2
            passed_up = np.array([precision, linear + precision * variance / 2])
            passed_up = passed_up / (1 + variance * precision)
            quadratics.insert(0, _Quadratic(*self._sum_by_parent(passed_up, depth)))
        return quadratics

    def _place_nodes(self, sds: Array, finest: _Quadratic, n_nodes: int) -> list[Nodes]:
        """Place each grouping's nodes on the posterior that the quadratics would give.

        Given the path above it, a group's log level has the prior mean ``m = parent's - σ²/2``.
        Its z then has a normal posterior, with the standard deviation ``s = (1 + σ²·precision)^-½``
        and the mean ``σ·(linear - precision·m)·s²``. A Gauss-Hermite point t of weight v, for the
        weight function ``exp(-t²/2)``, becomes the node ``z = mean + s·t`` with the weight
        ``v·s·exp(t²/2)·φ(z)``, where φ is the standard normal density.
        """
        quadratics = self._quadratics_by_depth(sds, finest)
        points, weights = hermite_rule(n_nodes)
        points = points[:, None]
        weights = weights[:, None]

        nodes = []
        log_level_above = np.zeros((1, 1))
        for sd, parents, (precision, linear) in zip(sds, self.parents, quadratics, strict=True):
            prior_mean = log_level_above[:, None, parents] - sd**2 / 2  # (K, 1, G)
            z_sd = (1 + sd**2 * precision) ** -0.5
            z_mean = sd * (linear - precision * prior_mean) * z_sd**2
            z = z_mean + z_sd * points  # (K, Q, G)
            log_weight = np.log(weights * z_sd) + (points**2 - z**2) / 2 - HALF_LOG_2PI
            log_level = (prior_mean + sd * z).reshape(-1, len(parents))
            nodes.append(Nodes(z.reshape(log_level.shape), log_level, log_weight))
            log_level_above = log_level
        return nodes

    def _sum_out(
        self, likelihoods: list[BlockLikelihood], nodes: list[Nodes]
    ) -> tuple[Array, list[Nodes]]:
        """Evaluate the blocks on every path, and sum over the nodes from the finest grouping up.

        Return the outermost groups' log-likelihoods (1, G), and the nodes with their posterior
        probabilities in place of their log weights.
        """
        finest_levels = nodes[-1].log_level
        # This holds each group's log-likelihood, given a path down to its own node (K·Q, G).
        given_node: Array = np.zeros(finest_levels.shape)
        for batch in self.batches(likelihoods, finest_levels):
            risk_values = batch.likelihood.terms(order=0, shift=batch.shift).value
            given_node[batch.paths] += _sum_by_group(risk_values, batch, given_node.shape[1])

        posterior = list(nodes)
        for depth in reversed(range(len(nodes))):
            log_weight = nodes[depth].weight
            log_terms = given_node.reshape(log_weight.shape) + log_weight  # (K, Q, G)
            # `normalise` sums over the first axis, so the nodes are moved there and back.
            given_parent, probability = normalise(log_terms.swapaxes(0, 1))
            posterior[depth] = nodes[depth]._replace(weight=probability.swapaxes(0, 1))
            given_node = self._sum_by_parent(given_parent, depth)
        return given_parent, posterior

    def _eta_slopes_in_sds(self, nodes: list[Nodes], sds: Array, sign: int) -> Array:
        """Return ``sign·(z - σ)``, the derivative of eta in each grouping's σ.

        The result (L, paths, G) has a value for each whole path and each finest group.
        """
        n_paths = len(nodes[-1].z)
        # This is each finest group's ancestor at the current depth.
        ancestor = np.arange(len(self.mode))
        slopes = []
        for depth in reversed(range(len(nodes))):
            z = nodes[depth].z
            of_ancestors = (z - sds[depth])[:, ancestor]
            slopes.append(sign * of_ancestors.repeat(n_paths // len(z), axis=0))
            ancestor = self.parents[depth][ancestor]
        return np.array(slopes[::-1])

    def _scores_and_hessian(
        self, likelihoods: list[BlockLikelihood], nodes: list[Nodes]
    ) -> tuple[Array, Array]:
        """Return the outermost groups' scores (G, P) and the whole Hessian, by Louis's formula."""
        n_parameters = len(likelihoods[0].x)
        sign = likelihoods[0].config.kernel.sign
        path_weights = self.path_weights(nodes)
        eta_slopes = self._eta_slopes_in_sds(nodes, likelihoods[0].outer_sds, sign)

        # Find the posterior mean of the Hessian, and each finest group's score on each path.
        hessian = np.zeros((n_parameters, n_parameters))
        scores = np.zeros((*path_weights[-1].shape, n_parameters))
        for batch in self.batches(likelihoods, nodes[-1].log_level):
            likelihood, paths, group, shift = batch
            batch_slopes = eta_slopes[:, paths, group].reshape(len(nodes), 1, -1)
            terms = with_outer_sds(likelihood.terms(order=2, shift=shift), batch_slopes, sign)
            mean_terms = _average_over_paths(terms, path_weights[-1][paths, group])
            hessian += likelihood.point(mean_terms).hessian
            _add_scores(scores[paths], batch, terms)

        # Add the variance of the score. By the law of total variance, each grouping adds the
        # variance over its own nodes, and passes the mean up to its parents.
        for depth in reversed(range(len(nodes))):
            probability = nodes[depth].weight
            scores = scores.reshape(*probability.shape, -1)  # (K, Q, G, P)
            mean_scores = np.einsum("kqg,kqgp->kgp", probability, scores)
            deviations = (scores - mean_scores[:, None]).reshape(-1, n_parameters)
            hessian += (deviations.T * path_weights[depth].ravel()) @ deviations
            scores = self._sum_by_parent(mean_scores, depth)
        return mean_scores[0], hessian


def _sum_by_group(values: Array, batch: Batch, n_groups: int) -> Array:
    """Sum K sets of values of a block's risks, (K·R,) or (K, R), by their finest group (K, G)."""
    values = values.reshape(-1, len(batch.group)) * batch.likelihood.block.count
    n_sets = len(values)
    bins = batch.group + n_groups * np.arange(n_sets)[:, None]
    sums = np.bincount(bins.ravel(), weights=values.ravel(), minlength=n_sets * n_groups)
    return sums.reshape(n_sets, n_groups)


def _average_over_paths(terms: Terms, weights: Array) -> Terms:
    """Sum the terms of K copies of the risks with these weights (K, R), to give R risks' terms."""

    def average(values: Array) -> Array:
        by_copy = values.reshape(*values.shape[:-1], *weights.shape)
        return np.einsum("...kr,kr->...r", by_copy, weights)

    d_eta = average(terms.d_eta)
    factors = None
    if terms.factors is not None:
        # Σ weight·f'f is itself F'F, where F stacks each copy's √weight·f.
        by_copy = terms.factors.reshape(*terms.factors.shape[:2], *weights.shape)  # (J, T, K, R)
        weighted = by_copy * np.sqrt(weights)
        factors = weighted.swapaxes(1, 2).reshape(-1, *d_eta.shape)  # (J·K, T, R)
    return Terms(
        value=average(terms.value),
        d_eta=d_eta,
        dd_eta=average(terms.dd_eta),
        factors=factors,
        d_shape=average(terms.d_shape),
        dd_shape=average(terms.dd_shape),
        cross=average(terms.cross),
    )


def _add_scores(scores: Array, batch: Batch, terms: Terms) -> None:
    """Add the gradients of the K copies of the risks to their groups' ``scores`` (K, G, P)."""
    likelihood = batch.likelihood
    block = likelihood.block
    n_copies = len(scores)
    n_risks = len(batch.group)
    groups, group_of_risk = np.unique(batch.group, return_inverse=True)

    def add_chain_rule(derivatives: Array, parameters: slice, jacobian: Array) -> None:
        """Add ``Σ derivative·(its line of the Jacobian)`` for each copy and each group."""
        # The sum is a sparse matrix times the Jacobian. That matrix has a line for each (copy,
        # group) and a column for each line of the Jacobian, with one entry for each copy.
        entries = derivatives.reshape(-1, n_copies, n_risks) * block.count
        entries = entries.swapaxes(1, 2)  # (T or 1, R, K)
        lines = group_of_risk[:, None] + len(groups) * np.arange(n_copies)
        lines = np.broadcast_to(lines, entries.shape)
        column_starts = np.arange(0, entries.size + 1, n_copies)
        shape = (n_copies * len(groups), len(jacobian))
        sums = sparse.csc_array((entries.ravel(), lines.ravel(), column_starts), shape) @ jacobian
        scores[:, groups, parameters] += sums.reshape(n_copies, len(groups), -1)

    d_eta = terms.d_eta.sum(axis=0) if block.has_one_cell_per_risk else terms.d_eta
    design_rows = likelihood.matrix[block.local.ravel()]
    add_chain_rule(d_eta, slice(likelihood.width), design_rows)
    for d_shape, parameters, jacobian in likelihood.by_shape(terms.d_shape):
        add_chain_rule(d_shape, parameters, jacobian)
