"""The priors of shrunk terms, and the estimates of their variances in a working normal model.

Term k has an effect for each level, u_k, with a normal prior of mean 0 and precision ``P_k/v_k``.
The ordinary coefficients have no prior. The *unknowns* θ are those coefficients and then all the
effects, and S is the block diagonal of the priors' precisions.

Near the current estimates, the log-likelihood is the quadratic ``b'θ - θ'Hθ/2``. For given
variances the best unknowns are then ``θ = A⁻¹b``, with ``A = H + S``. Integrating θ out leaves the
restricted log-likelihood of the variances,

    ℓ(v) = (b'θ - log|A| + log|S|) / 2,                                                    (1)
    ∂ℓ/∂v_k = (u_k'P_k u_k / v_k - edf_k) / (2·v_k),                                       (2)
    edf_k = levels_k - trace(A⁻¹_kk P_k) / v_k.                                            (3)

The edf are the term's *effective degrees of freedom*. Where (2) is zero, ``v = u'Pu/edf``, which is
the fixed point of Wood and Fasiolo (2017). Their iteration needs hundreds of steps to approach a
variance of zero. Newton's method, with the average information of Gilmour, Thompson and Cullis
(1995), needs a few, and none of them reads the data.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from credmodels._cached import cached_property
from credmodels._types import Array
from credmodels.estimation.fitting.optimiser import Point, Problem, maximise
from credmodels.estimation.fitting.sparse_inverse import SparseInverse

#: The largest variance. Its levels would typically differ by a factor of e¹⁰.
MAX_VARIANCE = 100.0
#: A variance counts as zero at this share of the variance with which the book's mean is known.
#: Much less would leave no digits in the difference (3).
_AS_ZERO = 1e-6
#: The search ends within 1e-5 standard errors.
_TOLERANCE = 1e-10


@dataclass
class Priors:
    """The terms' numbers of levels, and which terms are smooths."""

    sizes: Sequence[int]
    are_smooth: Sequence[bool]
    #: The number of unknowns that come before the effects, and have no prior.
    n_ordinary: int = 0

    @cached_property
    def spans(self) -> list[slice]:
        """Each term's positions among the unknowns."""
        stops = self.n_ordinary + np.cumsum(self.sizes)
        return [slice(stop - size, stop) for size, stop in zip(self.sizes, stops, strict=True)]

    @cached_property
    def structures(self) -> list[Any]:
        """Each term's P: the identity or, for a smooth, `_smooth_structure`."""
        return [
            _smooth_structure(size) if is_smooth else sparse.csr_array(sparse.eye_array(size))
            for size, is_smooth in zip(self.sizes, self.are_smooth, strict=True)
        ]

    @cached_property
    def _all_structures(self) -> Any:
        no_prior = sparse.csr_array((self.n_ordinary, self.n_ordinary))
        return sparse.csr_array(sparse.block_diag([no_prior, *self.structures]))

    def precision(self, variances: Array) -> Any:
        """Return S."""
        by_unknown = np.repeat([0.0, *(1 / variances)], [self.n_ordinary, *self.sizes])
        return sparse.diags_array(by_unknown) @ self._all_structures

    def posterior(self, information: Any, variances: Array) -> SparseInverse:
        """Return ``A⁻¹ = (H + S)⁻¹``, the covariance of the unknowns."""
        unordered_sizes = np.where(self.are_smooth, 0, self.sizes)
        largest = self.spans[unordered_sizes.argmax()] if unordered_sizes.any() else slice(0, 0)
        return SparseInverse(information + self.precision(variances), largest)

    def edf(self, covariance: SparseInverse, variances: Array) -> Array:
        """Return the effective degrees of freedom (3)."""
        traces = []
        for span, structure, is_smooth in zip(
            self.spans, self.structures, self.are_smooth, strict=True
        ):
            if is_smooth:
                traces.append(np.sum(covariance.block(span) * structure.toarray()))
            else:
                traces.append(covariance.diagonal[span].sum())
        return self.sizes - np.array(traces) / variances

    def plausible_variances(self, information: Any, solution: Solution) -> Array:
        """Return the variances from which intervals come.

        An estimate of zero does not show that the levels are equal, so its standard error stands in
        for it. At zero the information in v is ``trace((H·P⁻¹)²)/2``, with H taken as diagonal.
        """
        variances = solution.variances.copy()
        for term in np.flatnonzero(solution.is_zero).tolist():
            own = information.diagonal()[self.spans[term]]
            if self.are_smooth[term]:
                # The intercept takes the bands' mean.
                centred = np.diag(own) - np.outer(own, own) / own.sum()
                ratio = np.linalg.solve(self.structures[term].toarray(), centred)
                squares = np.sum(ratio * ratio.T)
            else:
                squares = own @ own
            variances[term] = min(np.sqrt(2 / max(squares, 1e-12)), MAX_VARIANCE)
        if not solution.is_zero.any():
            return variances
        # A term that other terms give already has no doubt of its own.
        edf = self.edf(self.posterior(information, variances), variances)
        return np.where(edf > _AS_ZERO, variances, 0.0)


def _smooth_structure(n_bands: int) -> Any:
    """Return ``D'D + 11'/K``, where D takes the differences between the K neighbouring bands.

    So the variance is that of one step. The second part makes the matrix invertible: the effects
    then sum to zero, and no price depends on it.
    """
    differences = np.diff(np.eye(n_bands), axis=0)
    return sparse.csr_array(differences.T @ differences + 1 / n_bands)


class Solution(NamedTuple):
    """The working model's estimates."""

    #: They are all positive: `is_zero` says which stand for zero.
    variances: Array
    is_zero: Array
    edf: Array
    unknowns: Array
    converged: bool


@dataclass
class WorkingModel:
    """The quadratic log-likelihood ``b'θ - θ'Hθ/2``, with the priors."""

    priors: Priors
    #: H, which is sparse.
    information: Any
    #: b.
    pull: Array

    @cached_property
    def _unit(self) -> float:
        """The variance with which the book's mean is known; for counts, one over the claims.

        The search is in ``x = log(1 + v/unit)``. That is like log v for any variance that matters,
        and yet reaches zero.
        """
        total_information = np.abs(self.information.diagonal()[self.priors.spans[0]]).sum()
        return 1 / max(total_information, 1.0)

    def solve(self, start: Array) -> Solution:
        """Maximise (1), from these variances."""
        n_terms = len(start)
        lower = np.full(n_terms, _AS_ZERO)
        upper = np.full(n_terms, np.log1p(MAX_VARIANCE / self._unit))
        problem = Problem(self._restricted_likelihood, lower, upper, np.zeros(n_terms, dtype=bool))
        # The unit moves between rounds, and must not lift a variance of zero just off its bound.
        x = np.log1p(start / self._unit)
        optimum = maximise(problem, np.where(x < 1000 * _AS_ZERO, lower, x), 100, _TOLERANCE)

        variances = self._unit * np.expm1(optimum.x)
        covariance = self.priors.posterior(self.information, variances)
        edf = self.priors.edf(covariance, variances)
        # Without edf, other terms give all that this one can, and its variance means nothing.
        is_zero = (optimum.x <= lower) | (np.abs(edf) < _AS_ZERO)
        return Solution(variances, is_zero, edf, covariance.solve(self.pull), optimum.converged)

    def _restricted_likelihood(self, x: Array, derivatives: bool) -> Point:
        """Return (1) and its derivatives in x."""
        priors = self.priors
        variances = self._unit * np.expm1(x)
        try:
            covariance = priors.posterior(self.information, variances)
        except np.linalg.LinAlgError:
            return Point(-np.inf)
        unknowns = covariance.solve(self.pull)
        log_prior_determinant = -np.log(variances) @ priors.sizes
        value = (self.pull @ unknowns - covariance.log_determinant + log_prior_determinant) / 2
        if not derivatives:
            return Point(value)

        # Column k of W holds u_k/v_k in the term's own positions.
        scaled_effects = np.zeros((len(unknowns), len(x)))
        for term, span in enumerate(priors.spans):
            scaled_effects[span, term] = unknowns[span] / variances[term]
        # This is u'Pu/v², by term.
        squares = (priors.precision(variances) @ unknowns) @ scaled_effects
        gradient = (squares - priors.edf(covariance, variances) / variances) / 2

        # The average information is W'(H - H·A⁻¹·H)W / 2.
        moved = self.information @ scaled_effects
        information = (scaled_effects.T @ moved - moved.T @ covariance.solve(moved)) / 2
        slopes = variances + self._unit  # dv/dx
        return Point(value, gradient * slopes, -information * np.outer(slopes, slopes))
