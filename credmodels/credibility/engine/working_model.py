"""The linear mixed model that approximates crossed relativities near their estimates.

In units of a row's noise, it is ``Xβ + Σ Z_g·u_g + e``, with ``Var e = 1`` and ``Var u_g = G_g``,
the variance of grouping g over epv. A row's entry in ``Z_g`` is the root of its weight in the
Bühlmann-Straub step of g's hierarchy, so one hierarchy alone gives that step again. What the model
adds is how far each grouping can stand in for the others.

The grouping with most groups is eliminated exactly, as its block is diagonal. The *remaining*
unknowns, the other groups and then β, are held in a dense matrix.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from credmodels._cached import cached_property
from credmodels._types import Array
from credmodels.credibility.engine.gaussian import cross
from credmodels.credibility.engine.ohlsson import Step
from credmodels.data.grouping import Grouping

#: A variance is raised until an average group has this credibility. The traces are found by
#: dividing by the variance, and this leaves them ten digits.
_LEAST_CREDIBILITY = 1e-6
#: A matrix of up to this many elements is multiplied in less time than a sparse one takes to build.
_DENSE = 10_000


@dataclass
class FixedEffects:
    """X, whose row i is ``√weight[i]·matrix[cell[i]]``."""

    matrix: Array
    cell: Array
    weight: Array


class WorkingModel:
    """The model at the steps of one pass. Without ``fixed``, the tariff is taken as known.

    Groupings are numbered through the hierarchies, each from its outermost level.
    """

    def __init__(self, steps: list[Step], fixed: FixedEffects | None = None) -> None:
        groupings = [grouping for step in steps for grouping in step.nested.groupings]
        masses = [step.nested.sample.mass for step in steps for _ in step.nested.groupings]
        designs = [_indicators(*pair) for pair in zip(groupings, masses, strict=True)]
        sizes = np.array([len(grouping.labels) for grouping in groupings])
        innermost = np.cumsum([len(step.nested.groupings) for step in steps]) - 1
        #: The number of the grouping that is eliminated.
        self.largest = int(innermost[sizes[innermost].argmax()])
        #: Where each other grouping lies among the remaining unknowns.
        self.places: dict[int, slice] = {}
        self._random = 0
        for number, size in enumerate(sizes):
            if number != self.largest:
                self.places[number] = slice(self._random, self._random + size)
                self._random += size

        ratios = np.concatenate([step.theta[:-1] / step.theta[-1] for step in steps])
        mean_weights = np.array([mass.sum() for mass in masses]) / sizes
        #: G for each grouping.
        self.ratios = np.maximum(ratios, _LEAST_CREDIBILITY / mean_weights)
        #: The eliminated groups' weights, and their 1 - z given all else.
        self._weight = groupings[self.largest].sum(masses[self.largest])
        self._complement = 1 / (1 + self.ratios[self.largest] * self._weight)

        if fixed is None:
            rows = len(masses[0])
            fixed = FixedEffects(np.zeros((1, 0)), np.zeros(rows, dtype=int), np.zeros(rows))
        self._fixed = fixed
        cells = _indicators_of(fixed.cell, len(fixed.matrix), fixed.weight)
        others = sparse.hstack([designs[number] for number in self.places], format="csr")
        #: B: the cross-products of the eliminated groups with the other groups, and with X.
        self._with_groups = sparse.csr_array(designs[self.largest].T @ others)
        if np.prod(self._with_groups.shape) <= _DENSE:
            self._with_groups = self._with_groups.toarray()
        self._with_fixed = (designs[self.largest].T @ cells) @ fixed.matrix
        products = _symmetric(
            (others.T @ others).toarray(),
            (others.T @ cells) @ fixed.matrix,
            cross(np.bincount(fixed.cell, fixed.weight, len(fixed.matrix)), fixed.matrix),
        )
        products -= self._through_largest(self.ratios[self.largest] * self._complement)
        #: C: the covariance of the errors in the remaining unknowns, over epv.
        self.covariance = self._invert(products)

    def _through_largest(self, factors: Array) -> Array:
        """``B'·diag(factors)·B``."""
        if sparse.issparse(self._with_groups):
            scaled = sparse.diags_array(factors) @ self._with_groups
            of_groups = (scaled.T @ self._with_groups).toarray()
        else:
            scaled = factors[:, None] * self._with_groups
            of_groups = scaled.T @ self._with_groups
        return _symmetric(of_groups, scaled.T @ self._with_fixed, cross(factors, self._with_fixed))

    def _invert(self, products: Array) -> Array:
        """The inverse of Henderson's matrix: the products, plus 1/G for each group."""
        for number, place in self.places.items():
            positions = np.arange(place.start, place.stop)
            products[positions, positions] += 1 / self.ratios[number]
        root, failed = lapack.dpotrf(products.T, lower=True, overwrite_a=True)
        if failed:
            raise np.linalg.LinAlgError("The mixed model's equations are singular.")
        triangle = lapack.dpotri(root, lower=True, overwrite_c=True)[0]
        return triangle + np.tril(triangle, -1).T

    @property
    def fixed_covariance(self) -> Array:
        """The covariance of β, over epv."""
        return self.covariance[self._random :, self._random :]

    @cached_property
    def moments(self) -> tuple[Array, Array]:
        """``tr T_gg`` for each grouping, and the sum of the squares of ``T_gh`` for each pair.

        ``T_gh = Z_g'·P·Z_h``, where P is REML's projection (Searle, Casella and McCulloch 1992,
        chapter 6). The first is the expected sum of squares of g's residual totals, and the second
        is twice the information about G. With R = diag(1 - z) and W the weights of the eliminated
        grouping a, and b the others:

            T_bb = G⁻¹ - G⁻¹·C·G⁻¹      T_ab = R·B·C·G⁻¹      T_aa = R·W - R·B·C·B'·R
        """
        covariance = self.covariance
        largest = self.largest
        traces = np.empty(len(self.ratios))
        squares = np.empty((len(self.ratios), len(self.ratios)))

        alone = self._complement * self._weight
        shared = covariance @ self._through_largest(self._complement**2)
        overlap = np.einsum(
            "ij,ij->", covariance, self._through_largest(self._complement**2 * alone)
        )
        traces[largest] = alone.sum() - np.trace(shared)
        squares[largest, largest] = (
            alone @ alone - 2 * overlap + np.einsum("ij,ji->", shared, shared)
        )
        with_largest = np.einsum("ij,ij->i", shared, covariance)
        for number, place in self.places.items():
            ratio = self.ratios[number]
            squares[number, largest] = with_largest[place].sum() / ratio**2
            squares[largest, number] = squares[number, largest]
            for other, other_place in self.places.items():
                block = -covariance[place, other_place] / (ratio * self.ratios[other])
                if other == number:
                    block[np.diag_indices_from(block)] += 1 / ratio
                    traces[number] = np.trace(block)
                squares[number, other] = np.einsum("ij,ij->", block, block)
        return traces, squares

    def errors(self, first: int, groupings: list[Grouping], shares: Array | None) -> Array:
        """The mse, over epv, of each innermost group's effect plus those of its outer groups.

        ``groupings`` are nested, and numbered from ``first``. With ``shares``, it is the mse of
        the difference from the groups' average under those weights.
        """
        path = [
            self.places[number].start + groupings[-1].parents(grouping)
            for number, grouping in enumerate(groupings, first)
        ]
        errors = np.sum([self.covariance[one, other] for one in path for other in path], axis=0)
        if shares is None:
            return errors
        average = np.sum([np.bincount(one, shares, len(self.covariance)) for one in path], axis=0)
        with_average = self.covariance @ average
        return errors - 2 * with_average[np.array(path)].sum(axis=0) + average @ with_average


def _indicators(grouping: Grouping, weight: Array) -> sparse.csr_array:
    return _indicators_of(grouping.codes, len(grouping.labels), weight)


def _indicators_of(codes: Array, size: int, weight: Array) -> sparse.csr_array:
    """The matrix with the root of each row's weight in the column of its code."""
    starts = np.arange(len(codes) + 1)
    return sparse.csr_array((np.sqrt(weight), codes.astype(int), starts), (len(codes), size))


def _symmetric(first: Array, between: Array, second: Array) -> Array:
    return np.block([[first, between], [between.T, second]])
