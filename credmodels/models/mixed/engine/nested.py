"""Outer groupings that are nested, integrated out exactly.

A group's log level is its parent's plus ``σz - σ²/2``, for a standard normal z. Each z is
integrated by Gauss-Hermite nodes about its mode, given each of the K *paths* of nodes above it. The
derivatives are posterior moments (Louis 1982): the mean Hessian, plus the variance of the score.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from credmodels._types import Array
from credmodels.data.portfolio import Portfolio
from credmodels.distributions.special import HALF_LOG_2PI, normalise
from credmodels.distributions.terms import Terms
from credmodels.estimation.fitting.optimiser import Point
from credmodels.models.mixed.engine.block_likelihood import (
    BlockLikelihood,
    CollapsedLikelihood,
    times_hessian,
    with_outer,
)

#: The numbers of nodes to try in turn, while the paths are no more than the second.
LADDER, MOST_PATHS = (5, 7, 11, 17, 27, 43, 67, 101, 151), 30_000
#: Rows times paths that are evaluated at once.
_AT_ONCE = 2**14


class Tier(NamedTuple):
    """One grouping's nodes, for K·Q paths and G groups."""

    z: Array
    #: The log level, its parents' included.
    level: Array
    #: The nodes' log weights (K, Q, G) or, once the data have been seen, their probabilities.
    weight: Array


@dataclass
class NestedIntegral:
    """The outer groupings, outermost first."""

    #: For each grouping, its groups' parents. All those of the first have one.
    parents: list[Array]
    #: The last mode of the finest grouping's log levels, where the next search for it starts.
    mode: Array

    @classmethod
    def of(cls, rows: Portfolio) -> NestedIntegral:
        outer = rows.groupings[:-1]
        parents = [np.zeros(len(outer[0].labels), dtype=int)]
        parents += [inner.parents(above) for above, inner in zip(outer, outer[1:], strict=False)]
        return cls(parents, np.zeros(len(parents[-1])))

    @staticmethod
    def extra(rows: Portfolio) -> dict[str, Array]:
        return {"parent": rows.groupings[-2].codes}

    @property
    def ladder(self) -> list[int]:
        return [each for each in LADDER if each ** len(self.parents) <= MOST_PATHS or each < 8]

    def __call__(self, pieces: list[BlockLikelihood], derivatives: bool) -> Point:
        leaves = [piece.collapsed() or piece for piece in pieces]
        values, tiers = self.integrate(leaves)
        value = values.sum()
        # What collapsing leaves out does not depend on the outer levels.
        rest = [
            (a, b)
            for a, b in zip(pieces, leaves, strict=True)
            if isinstance(b, CollapsedLikelihood)
        ]
        if not derivatives:
            return Point(
                value + sum((a.terms(0).value - b.terms(0).value) @ a.block.count for a, b in rest)
            )
        scores, hessian = self._slopes(leaves, tiers)
        gradient = scores.sum(axis=0)
        for whole, collapsed in rest:
            for sign, piece in ((1, whole), (-1, collapsed)):
                part = piece.point(piece.terms(2))
                value, gradient = value + sign * part.value, gradient + sign * part.gradient
                hessian += sign * part.hessian
        return Point(value, gradient, hessian)

    def contributions(self, pieces: list[BlockLikelihood], derivatives: bool) -> Array:
        """Each outermost group's log-likelihood or score."""
        values, tiers = self.integrate(pieces)
        return self._slopes(pieces, tiers)[0] if derivatives else values

    def integrate(self, leaves: list[BlockLikelihood]) -> tuple[Array, list[Tier]]:
        """The outermost groups' log-likelihoods, and the posterior on each grouping's nodes."""
        precision, mean = self._find_mode(leaves)
        setting, before = leaves[0].setting, None
        for count in [setting.mesh.outer] if setting.mesh.outer else self.ladder:
            tiers = self._place(leaves[0].x[-setting.outer :], precision, mean, count)
            values: Array = np.zeros(tiers[-1].level.shape)
            for leaf, paths, parent, shift in self.shifts(leaves, tiers[-1].level):
                values[paths] += _by_group(
                    leaf.terms(0, shift).value, leaf, parent, values.shape[1]
                )
            for depth, tier in reversed(list(enumerate(tiers))):
                logs = (values.reshape(tier.weight.shape) + tier.weight).swapaxes(0, 1)
                own, p = normalise(logs)
                tiers[depth] = tier._replace(weight=p.swapaxes(0, 1))
                values = self._up(own, depth)
            if before is not None and abs(values.item() - before) < 1e-7 * len(self.mode):
                break
            before = values.item()
        return own[0], tiers

    def path_weights(self, tiers: list[Tier]) -> list[Array]:
        """For each grouping, the posterior probability of each path (K·Q, G)."""
        found: list[Array] = [np.ones((1, 1))]
        for tier, parents in zip(tiers, self.parents, strict=True):
            found.append((found[-1][:, None, parents] * tier.weight).reshape(tier.z.shape))
        return found[1:]

    @staticmethod
    def shifts(
        leaves: list[BlockLikelihood], level: Array
    ) -> Iterator[tuple[BlockLikelihood, slice, Array, Array]]:
        """Each block under some of the paths: those, its risks' groups, and the shift of eta."""
        for leaf in leaves:
            parent, step = leaf.block.extra["parent"][0], max(_AT_ONCE // leaf.eta.size, 1)
            for start in range(0, len(level), step):
                paths = slice(start, start + step)
                yield (
                    leaf,
                    paths,
                    parent,
                    leaf.setting.kernel.sign * level[paths, parent].reshape(1, -1),
                )

    def _up(self, values: Array, depth: int) -> Array:
        """Sums (K, G, ...) over each parent's groups, which lie together."""
        return np.add.reduceat(values, np.flatnonzero(np.diff(self.parents[depth], prepend=-1)), 1)

    def _find_mode(self, leaves: list[BlockLikelihood]) -> tuple[Array, Array]:
        """The finest groups' log-likelihoods at the joint mode: ``mean·w - precision·w²/2``."""
        sign, sds = leaves[0].setting.kernel.sign, leaves[0].x[-len(self.parents) :]
        mode, most, before = self.mode, np.ones(len(self.mode)), 0.0
        for _ in range(100):
            slope, precision = sums = np.zeros((2, len(mode)))
            for leaf, _, parent, shift in self.shifts(leaves, mode[None]):
                terms = leaf.terms(1, shift)
                own = sign * terms.d_eta.sum(axis=0), -times_hessian(terms, np.ones(1)).sum(axis=0)
                sums += _by_group(np.array(own), leaf, parent, len(mode))
            precision = np.maximum(precision, 0)
            mean = slope + precision * mode
            step = self._place(sds, precision, mean, 1)[-1].level[0] - mode
            if not np.isfinite(step).all():
                break
            # The nodes need the mode only to a small part of the posterior's width.
            if (np.abs(step) * np.sqrt(1 + precision)).max() < 1e-3:
                self.mode = mode + step
                break
            most, before = np.where(step * before < 0, most / 2, most), step
            mode = mode + np.clip(step, -most, most)
        return precision, mean

    def _place(self, sds: Array, precision: Array, mean: Array, count: int) -> list[Tier]:
        """Nodes for the posterior that those quadratics would give."""
        messages = []
        for depth in reversed(range(len(sds))):
            messages.append((precision, mean))
            variance = sds[depth] ** 2
            up = np.array([precision, mean + precision * variance / 2]) / (1 + variance * precision)
            precision, mean = self._up(up, depth)
        points, weights = (each[:, None] for each in special.roots_hermitenorm(count))
        tiers, above = [], np.zeros((1, 1))
        for sd, parents, (precision, mean) in zip(sds, self.parents, messages[::-1], strict=True):
            prior, width = above[:, None, parents] - sd**2 / 2, (1 + sd**2 * precision) ** -0.5
            z = sd * (mean - precision * prior) * width**2 + width * points
            logs = np.log(weights * width) + (points**2 - z**2) / 2 - HALF_LOG_2PI
            above = (prior + sd * z).reshape(-1, len(parents))
            tiers.append(Tier(z.reshape(above.shape), above, logs))
        return tiers

    def _slopes(self, leaves: list[BlockLikelihood], tiers: list[Tier]) -> tuple[Array, Array]:
        """The outermost groups' scores, and the whole Hessian."""
        x, sign, weights = leaves[0].x, leaves[0].setting.kernel.sign, self.path_weights(tiers)
        slopes, at = [], np.arange(len(self.mode))
        for tier, parents, sd in list(zip(tiers, self.parents, x[-len(tiers) :], strict=True))[
            ::-1
        ]:
            slopes.append(sign * (tier.z - sd)[:, at].repeat(len(tiers[-1].z) // len(tier.z), 0))
            at = parents[at]
        of_sds, scores = np.array(slopes[::-1]), np.zeros((*weights[-1].shape, len(x)))
        hessian = np.zeros((len(x), len(x)))
        for leaf, paths, parent, shift in self.shifts(leaves, tiers[-1].level):
            terms = with_outer(
                leaf.terms(2, shift), of_sds[:, paths, parent].reshape(len(tiers), 1, -1), sign
            )
            hessian += leaf.point(_averaged(terms, weights[-1][paths, parent])).hessian
            _add_scores(scores[paths], leaf, parent, terms)
        for depth, tier in reversed(list(enumerate(tiers))):
            scores = scores.reshape(*tier.weight.shape, -1)
            mean = np.einsum("kqg,kqgp->kgp", tier.weight, scores)
            spread = (scores - mean[:, None]).reshape(-1, len(x))
            hessian += (spread.T * weights[depth].ravel()) @ spread
            scores = self._up(mean, depth)
        return mean[0], hessian


def _by_group(values: Array, leaf: BlockLikelihood, parent: Array, size: int) -> Array:
    """Sums (K, G) of the values of K copies of the risks."""
    values = values.reshape(-1, len(parent)) * leaf.block.count
    places = parent + size * np.arange(len(values))[:, None]
    return np.bincount(places.ravel(), values.ravel(), len(values) * size).reshape(-1, size)


def _averaged(terms: Terms, weights: Array) -> Terms:
    """The terms of K copies of the risks, summed with these weights (K, R)."""

    def mean(values: Array) -> Array:
        return np.einsum(
            "...kr,kr->...r", values.reshape(*values.shape[:-1], *weights.shape), weights
        )

    found = {name: mean(each) for name, each in vars(terms).items() if name != "factors"}
    if terms.factors is not None:
        factors = terms.factors.reshape(*terms.factors.shape[:2], *weights.shape) * np.sqrt(weights)
        found["factors"] = factors.swapaxes(1, 2).reshape(-1, *found["d_eta"].shape)
    return replace(terms, **found)


def _add_scores(scores: Array, leaf: BlockLikelihood, parent: Array, terms: Terms) -> None:
    """Add the gradients of K copies of the risks to their groups' (K, G, P)."""
    block, copies = leaf.block, len(scores)
    groups, owner = np.unique(parent, return_inverse=True)

    def add(values: Array, place: slice, jacobian: Array) -> None:
        # One column for each row of the Jacobian, with an entry for each copy.
        values = (values.reshape(-1, copies, len(parent)) * block.count).swapaxes(1, 2)
        rows = np.broadcast_to(owner[:, None] + len(groups) * np.arange(copies), values.shape)
        starts, shape = np.arange(0, values.size + 1, copies), (copies * len(groups), len(jacobian))
        sums = sparse.csc_array((values.ravel(), rows.ravel(), starts), shape) @ jacobian
        scores[:, groups, place] += sums.reshape(copies, len(groups), -1)

    slopes = terms.d_eta.sum(axis=0) if len(block.local) == 1 else terms.d_eta
    add(slopes, slice(leaf.matrix.shape[1]), leaf.matrix[block.local.ravel()])
    for each in leaf.by_shape(terms.d_shape):
        add(*each)
