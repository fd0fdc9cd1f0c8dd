"""What the data say of the outer groupings' levels."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from credmodels._types import Array
from credmodels.data.portfolio import Portfolio
from credmodels.models.mixed.engine.crossed import CrossedIntegral
from credmodels.models.mixed.engine.likelihood import Likelihood
from credmodels.models.mixed.engine.nested import NestedIntegral, Tier


class Group(NamedTuple):
    """For each group of one grouping. These fields are saved under their own names."""

    #: The posterior mean of its multiplier on the premium, with its parents'; and log(1 + CV²).
    mean: Array
    spread: Array
    #: The posterior variance of its own log level, and that level's credibility.
    doubt: Array
    z: Array


class Posterior:
    """Of the nested outer groupings, and then the crossed ones."""

    def __init__(self, likelihood: Likelihood, x: Array, rows: Portfolio) -> None:
        self._likelihood, self._pieces = likelihood, likelihood.pieces(x)
        self._sign, self._sds = likelihood.kernel.sign, x[-len(rows.outer) :]
        if isinstance(outer := likelihood.outer, NestedIntegral):
            self._pieces = [each.collapsed() or each for each in self._pieces]
            self._tiers = outer.integrate(self._pieces)[1]
            self._weights = outer.path_weights(self._tiers)
            self.groups = list(map(self._of_nodes, self._tiers, self._weights, self._sds))
        else:
            assert outer is not None
            self.groups = self._of_mode(outer, rows)

    def _of_nodes(self, tier: Tier, weight: Array, sd: float) -> Group:
        multiplier = np.exp(self._sign * tier.level)
        mean = (weight * multiplier).sum(axis=0)
        spread = np.log1p((weight * (multiplier / mean - 1) ** 2).sum(axis=0))
        # Credibility is the share of z's variance that the data remove, given the levels above.
        z = tier.z.reshape(tier.weight.shape)
        given = (z - (tier.weight * z).sum(axis=1, keepdims=True)).reshape(weight.shape)
        whole = tier.z - (weight * tier.z).sum(axis=0)
        left, doubt = (weight * given**2).sum(axis=0), sd**2 * (weight * whole**2).sum(axis=0)
        return Group(mean, spread, doubt, np.clip(1 - left, 0, 1) * (sd > 0))

    def _of_mode(self, outer: CrossedIntegral, rows: Portfolio) -> list[Group]:
        state, found = outer.find_mode(self._pieces), list[Group]()
        modes, variances = outer.split(state.z), outer.split(state.matrix.variances())
        skews = outer.skews(self._pieces, state)
        for depth, (sd, mode, left) in enumerate(zip(self._sds, modes, variances, strict=True)):
            z, doubt = np.clip(1 - left, 0, 1), sd**2 * left
            # A mean is its mode less A⁻¹∇log|A|/2 (Tierney and Kadane 1986). The groups share
            # that gradient's sum by their credibility.
            centre = sd * (mode - sd / 2 - left * skews[depth] * z / max(z.sum(), 1e-9) / 2)
            mean, spread = np.exp(self._sign * centre + doubt / 2), doubt
            if 0 < depth < len(rows.groupings) - 1:
                parent = rows.groupings[depth].parents(rows.groupings[depth - 1])
                # The parent's error and the group's own partly cancel.
                shared = found[-1].spread[parent] * (1 - 2 * z).clip(min=-1)
                mean, spread = (
                    mean * found[-1].mean[parent],
                    np.maximum(spread + shared, doubt * (1 - z)),
                )
            found.append(Group(mean, spread, doubt, z))
        return found

    def moments(self) -> Array | None:
        """Each risk's whole multiplier's mean and mean square (2, R), where those are exact."""
        outer, kernel = self._likelihood.outer, self._likelihood.kernel
        if not isinstance(outer, NestedIntegral):
            return None
        sums = {id(each): np.zeros((2, each.eta.shape[1])) for each in self._pieces}
        for leaf, paths, parent, shift in outer.shifts(self._pieces, self._tiers[-1].level):
            rows, eta, shape = leaf.copies(shift)
            level, mse = kernel.posterior(kernel.experience(rows, eta, shape), shape)
            own = np.array([level * np.exp(shift[0]), (mse + level**2) * np.exp(2 * shift[0])])
            weight = np.maximum(self._weights[-1][paths, parent], 1e-300)
            sums[id(leaf)] += (own.reshape(2, *weight.shape) * weight).sum(axis=1)
        return np.hstack(list(sums.values()))[:, self._likelihood.panel.slot]
