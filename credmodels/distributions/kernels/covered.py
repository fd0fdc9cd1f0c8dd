"""The kernels for gamma and lognormal claims that were observed under a deductible or a limit.

A claim is *covered* if it has a deductible d, below which it would not have been seen, or if it was
capped at a limit. Let f and S be a claim's density and tail probability given Θ, and read S(y) for
f(y) where a claim was capped. A risk has the likelihood

    ∫ Π [f(y | Θ) / S(d | Θ)] dG(Θ)            with groups,                                (1)
    ∫ f(y | Θ) dG(Θ) / ∫ S(d | Θ) dG(Θ)        without groups, where a risk is one row.    (2)

`CoveredRows` (covered_rows.py) is the log of the product in (1), and `CoveredKernel.terms`
integrates it. `CoveredGammaKernel.terms` has (2) in closed form. Without a mixing law, (1) and (2)
are both ``f(y)/S(d)``.

The tails leave no sufficient statistic for Θ. So a risk's experience holds its posterior itself:
the mean, the variance, and a Gauss rule from which any layer can be priced.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from credmodels._types import Array, Values
from credmodels.distributions.kernels.amounts import AmountKernel, choose_estimate
from credmodels.distributions.kernels.base import Estimate, Experience
from credmodels.distributions.kernels.claims import MixedGammaClaim
from credmodels.distributions.kernels.covered_rows import CoveredRows
from credmodels.distributions.kernels.gamma import GammaKernel
from credmodels.distributions.kernels.lognormal import LognormalKernel
from credmodels.distributions.laws import PointLaw
from credmodels.distributions.mixing import MixingLaw
from credmodels.distributions.shapes import positive
from credmodels.distributions.special import centred, gauss_rule
from credmodels.distributions.terms import EXACT, Mesh, Rows, Terms

#: The number of levels in the Gauss rule that a risk keeps of its posterior. The logs of the levels
#: are saved under the keys ``log0``, ``log1``, …, and their probabilities under ``p0``, ``p1``, ….
_SAVED_LEVELS = 20


class CoveredKernel(AmountKernel):
    """What deductibles and limits change in a kernel for whole claims.

    A subclass lists this class first among its bases, and the kernel for whole claims second. Here
    ``super()`` is therefore that kernel, whose closed forms serve where no claim is covered.
    """

    @property
    def sufficient(self) -> bool:  # type: ignore[override]
        return self.law.constant

    @property
    def integrates(self) -> bool:
        return self.grouped and not self.law.constant

    # The likelihood.

    def terms(self, rows: Rows, eta: Array, shape: Array, mesh: Mesh, derivatives: bool) -> Terms:
        """Return the log of (1), by quadrature."""
        if _all_whole(rows):
            return super().terms(rows, eta, shape, mesh, derivatives)  # type: ignore[safe-super]
        conditional = self.conditional(rows, eta, shape)  # Σ log[f(y | Θ) / S(d | Θ)]
        terms = self.law.integrate(conditional, self.of_law(shape), mesh, derivatives)
        terms.value += conditional.constant
        return terms

    def collapse(self, rows: Rows, eta: Array) -> tuple[Rows, Array, Array] | None:
        if _all_whole(rows):
            return super().collapse(rows, eta)
        return None

    # A risk's experience.

    def grid(self, rows: Rows, eta: Array, shape: Array, mesh: Mesh) -> tuple[Array, Array]:
        if _all_whole(rows):
            return super().grid(rows, eta, shape, mesh)  # type: ignore[safe-super]
        return self.grid_from(self.conditional(rows, eta, shape), shape, mesh)

    def experience(self, rows: Rows, eta: Array, shape: Array) -> Experience:
        """Return the sums for whole claims, and each risk's posterior under (1).

        ``covered`` is one for a risk with any covered claim. Such a risk is priced from ``level``
        and ``mse``, the posterior's mean and variance, and from the Gauss rule.
        """
        experience = self.statistics(rows, eta, shape)
        if self.law.constant:
            return experience

        conditional = self.conditional(rows, eta, shape)
        levels, probabilities = self.grid_from(conditional, shape, self.fine_mesh(shape))
        is_covered = rows.total((rows.deductible > 0) | (rows.exact == 0)) > 0
        experience["covered"] = is_covered.astype(float)

        volume = self._equivalent_claims(conditional, levels, probabilities, shape)
        experience["volume"] = np.where(is_covered, volume, experience["volume"])

        experience["level"], experience["mse"] = self._posterior_moments(
            conditional, experience["n"], levels, probabilities, shape
        )
        return experience | _save_posterior(levels, probabilities)

    def _equivalent_claims(
        self, conditional: CoveredRows, levels: Array, probabilities: Array, shape: Array
    ) -> Array:
        """Return the number of whole claims that would say as much about each risk's level.

        A truncated or capped claim says less than a whole one. The measure is the information,
        which is minus the log-likelihood's curvature in ``log Θ``, averaged over the posterior.
        """
        slope, intercept = self.log_level(shape)
        log_theta = (np.log(levels) - intercept) / slope
        information = -(conditional.local(log_theta).duu * probabilities).sum(axis=0)
        whole_claim_information = -self.claim(shape).density(np.zeros(())).curvature
        return np.maximum(information / whole_claim_information, 0)

    def _posterior_moments(
        self, conditional: CoveredRows, n: Array, levels: Array, probabilities: Array, shape: Array
    ) -> Estimate:
        """Return the posterior mean and variance of the level.

        A wide posterior takes them from integrals of their own, which may be infinite. In a narrow
        one ``E[level²] - E[level]²`` loses its digits, so the sums over the grid are used.
        """
        mean = self.moment_from(conditional, 1, n, shape)
        second_moment = self.moment_from(conditional, 2, n, shape)
        with np.errstate(invalid="ignore"):
            narrow = second_moment < 1.001 * mean**2
            variance = np.where(np.isfinite(second_moment), second_moment - mean**2, np.inf)
        on_grid = Estimate(*centred(levels, probabilities))
        return choose_estimate(narrow, on_grid, Estimate(mean, variance))

    # Prices. A risk without covered claims keeps the price of the kernel for whole claims.

    def posterior(self, experience: Experience, shape: Array) -> Estimate:
        from_sums = super().posterior(experience, shape)
        if self.law.constant:
            return from_sums
        saved = Estimate(experience["level"], experience["mse"])
        return choose_estimate(experience["covered"] > 0, saved, from_sums)

    def plugin_level(self, experience: Experience, shape: Array) -> Array:
        from_sums = super().plugin_level(experience, shape)
        if self.law.constant:
            return from_sums
        levels, probabilities = _saved_posterior(experience)
        mean_rate = (probabilities / levels).sum(axis=0)
        return np.where(experience["covered"] > 0, 1 / mean_rate, from_sums)

    def posterior_cost(
        self, experience: Experience, shape: Array, above: Values, limit: Values
    ) -> Estimate:
        from_sums = super().posterior_cost(experience, shape, above, limit)
        if self.law.constant or not experience["covered"].any():
            return from_sums
        levels, probabilities = _saved_posterior(experience)
        saved = self.cost_on_grid(levels, probabilities, experience["level"], shape, above, limit)
        return choose_estimate(experience["covered"] > 0, saved, from_sums)


class CoveredGammaKernel(CoveredKernel, GammaKernel):
    """Gamma claims under deductibles or limits.

    Above a deductible, the shape c may fall to zero. The density is then proportional to
    ``exp(-y/scale)/y``.
    """

    def __init__(self, law: MixingLaw, *, grouped: bool = True) -> None:
        super().__init__(law, grouped=grouped)
        # Here c is held as its log, so the gamma kernel's lower bound becomes the upper one.
        meaning_of_large_c = self.row_shapes[0].at_lower
        # Beyond c = 1e4, a deductible would be a step in Θ that the nodes could not follow.
        self.row_shapes = (replace(positive("c", 1e-10, 1e4), at_upper=meaning_of_large_c),)

    def terms(self, rows: Rows, eta: Array, shape: Array, mesh: Mesh, derivatives: bool) -> Terms:
        """Return the log of (1) with groups, and of (2) without."""
        if self.grouped or _all_whole(rows):
            return super().terms(rows, eta, shape, mesh, derivatives)

        # The law is gamma here, so the two integrals of (2) are the density and the tail of a beta
        # prime claim. No Θ is left: the level's slope is zero, and a point law needs no mode.
        rate_variance = shape[0] ** 2
        mixed_claim = MixedGammaClaim(self.c(shape), rate_variance)
        unused_guess = (eta[0], eta[0])
        likelihood = CoveredRows(mixed_claim, rows, eta, level_slope=0.0, mode_guess=unused_guess)
        terms = PointLaw().integrate(likelihood, np.zeros(0), EXACT, derivatives)
        terms.value += likelihood.constant
        return terms


class CoveredLognormalKernel(CoveredKernel, LognormalKernel):
    """Lognormal claims under deductibles or limits.

    Above a deductible, ``sigma2`` may grow for ever while the median falls. The limit is a power
    law.
    """

    # At the upper bound, the median is about exp(-50·α) of the deductible, for a tail x^-α.
    row_shapes = (positive("sigma2", 1e-12, 50.0),)


def _all_whole(rows: Rows) -> bool:
    """Return whether no row is capped, and none has a deductible."""
    return bool(rows.exact.all() and not rows.deductible.any())


def _save_posterior(levels: Array, probabilities: Array) -> Experience:
    """Reduce a grid (Q, R) to a Gauss rule in the log level, with one statistic for each number."""
    log_levels, weights = gauss_rule(np.log(levels), probabilities, _SAVED_LEVELS)
    saved_levels = {f"log{node}": log_levels[node] for node in range(_SAVED_LEVELS)}
    saved_weights = {f"p{node}": weights[node] for node in range(_SAVED_LEVELS)}
    return saved_levels | saved_weights


def _saved_posterior(experience: Experience) -> tuple[Array, Array]:
    """Return the levels and the probabilities that `_save_posterior` kept."""
    log_levels = [experience[f"log{node}"] for node in range(_SAVED_LEVELS)]
    probabilities = [experience[f"p{node}"] for node in range(_SAVED_LEVELS)]
    return np.exp(log_levels), np.array(probabilities)
