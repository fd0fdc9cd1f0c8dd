"""The posterior of the outer groupings' levels, at the fitted parameters.

An outer group's own log level is ``σz - σ²/2``, for a z whose prior is standard normal. For nested
groupings the posterior moments are sums over the quadrature's nodes. Under Laplace's method they
come from the mode of z and the curvature there.

The checks of a fit need levels that vary as the true ones do, which posterior means do not. They
take one draw from the posterior (`Posterior.draw`).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from credmodels._cached import cached_property
from credmodels._types import Array
from credmodels.data.portfolio import Portfolio
from credmodels.models.mixed.engine.block_likelihood import BlockLikelihood
from credmodels.models.mixed.engine.crossed import DRAW_SEED, CrossedIntegral, LogPosterior
from credmodels.models.mixed.engine.likelihood import Likelihood
from credmodels.models.mixed.engine.nested import NestedIntegral, Nodes


class Group(NamedTuple):
    """The posterior of each group of one grouping. The fields are saved under these names."""

    #: The posterior mean of the group's multiplier on the premium, with its parents' included.
    mean: Array
    #: ``log(1 + CV²)`` of that multiplier, where CV is its posterior coefficient of variation.
    spread: Array
    #: The posterior variance of the group's own log level.
    doubt: Array
    #: The credibility of the group's own level.
    z: Array


class Draw(NamedTuple):
    """One draw of all the outer levels. Given it, the innermost risks are independent."""

    #: What the drawn levels add to each row's linear predictor.
    offset: Array  # (N,)
    #: Each risk's score given those levels, with zeros for the outer σ.
    #: They do not sum to zero, because the fit integrates the levels out.
    scores: Array  # (risks, P)


class Posterior:
    """The posterior of the outer levels at the parameters ``x``.

    ``groups`` has one `Group` for each outer grouping: first the nested ones, then the crossed.
    """

    def __init__(self, likelihood: Likelihood, x: Array, rows: Portfolio) -> None:
        self._likelihood = likelihood
        self._x = x
        self._rows = rows
        self._block_likelihoods = likelihood.block_likelihoods(x)
        self._sign = likelihood.kernel.sign
        self._sds = x[-len(rows.outer) :]
        integral = likelihood.outer
        assert integral is not None
        if isinstance(integral, CrossedIntegral):
            self.groups = self._groups_from_mode(integral, rows)
            return

        self._block_likelihoods = [original.collapsed() for original in self._block_likelihoods]
        _, self._nodes = integral.integrate(self._block_likelihoods)
        self._path_weights = integral.path_weights(self._nodes)
        self.groups = [
            self._group_from_nodes(nodes, weights, sd)
            for nodes, weights, sd in zip(self._nodes, self._path_weights, self._sds, strict=True)
        ]

    def _group_from_nodes(self, nodes: Nodes, path_weights: Array, sd: float) -> Group:
        """Summarise one nested grouping, from the posterior probabilities (K·Q, G) of its paths."""

        def posterior_mean(values: Array) -> Array:
            return (path_weights * values).sum(axis=0)

        multiplier = np.exp(self._sign * nodes.log_level)
        mean = posterior_mean(multiplier)
        squared_cv = posterior_mean((multiplier / mean - 1) ** 2)
        z_variance = posterior_mean((nodes.z - posterior_mean(nodes.z)) ** 2)

        # Credibility is the share of z's prior variance that the data remove, given the levels
        # above. So here z is centred on its mean given the path above it.
        z_by_path = nodes.z.reshape(nodes.weight.shape)  # (K, Q, G)
        mean_given_path = (nodes.weight * z_by_path).sum(axis=1, keepdims=True)
        deviation = (z_by_path - mean_given_path).reshape(path_weights.shape)
        variance_left = posterior_mean(deviation**2)
        credibility = np.clip(1 - variance_left, 0, 1)
        if sd <= 0:
            credibility = np.zeros_like(credibility)
        return Group(mean, spread=np.log1p(squared_cv), doubt=sd**2 * z_variance, z=credibility)

    def _groups_from_mode(self, integral: CrossedIntegral, rows: Portfolio) -> list[Group]:
        """Summarise every grouping by Laplace's method, which takes each level as lognormal."""
        at_mode = integral.find_mode(self._block_likelihoods)
        means, variances = _moments_of_z(integral, self._block_likelihoods, at_mode)

        groups: list[Group] = []
        for depth, sd in enumerate(self._sds):
            z_variance = variances[depth]
            credibility = np.clip(1 - z_variance, 0, 1)
            log_variance = sd**2 * z_variance
            log_mean = sd * (means[depth] - sd / 2)
            mean = np.exp(self._sign * log_mean + log_variance / 2)
            group = Group(mean, spread=log_variance, doubt=log_variance, z=credibility)

            has_parents = 0 < depth < len(rows.groupings) - 1
            if has_parents:
                parents = rows.groupings[depth].parents(rows.groupings[depth - 1])
                group = _include_parents(group, groups[-1], parents)
            groups.append(group)
        return groups

    @cached_property
    def draw(self) -> Draw:
        """One seeded draw of the outer levels from their posterior.

        If the model is true, the data and such a draw have the same joint law as the data and the
        true levels. So a check may take the drawn levels as known.
        """
        likelihood = self._likelihood
        if isinstance(likelihood.outer, NestedIntegral):
            log_level, scores = self._draw_from_nodes(likelihood.outer)
        else:
            assert likelihood.outer is not None
            log_level, scores = self._draw_about_mode(likelihood.outer)
        if likelihood.kernel.law.tie:
            tied_x = np.delete(self._x, likelihood.width)
            scores = likelihood.in_tied(scores, tied_x)
        return Draw(self._sign * log_level, scores[likelihood.panel.slot])

    def _draw_from_nodes(self, integral: NestedIntegral) -> tuple[Array, Array]:
        """Draw a node for each nested group, from the outermost down, given the path above it.

        Return each row's log level, and each distinct risk's score.
        """
        generator = np.random.default_rng(DRAW_SEED)
        path = np.zeros(1, dtype=int)
        for nodes, parents in zip(self._nodes, integral.parents, strict=True):
            groups = np.arange(len(parents))
            path_above = path[parents]
            probabilities = nodes.weight[path_above, :, groups]  # (G, Q)
            thresholds = probabilities.cumsum(axis=1)[:, :-1]
            node = (thresholds < generator.random((len(groups), 1))).sum(axis=1)
            path = path_above * probabilities.shape[1] + node
        log_level = self._nodes[-1].log_level[path, groups]

        # The scores need the blocks with all their rows, and not the collapsed ones.
        likelihoods = self._likelihood.block_likelihoods(self._x)
        scores = [
            batch.likelihood.scores(batch.likelihood.terms(order=2, shift=batch.shift))
            for batch in integral.batches(likelihoods, log_level[None])
        ]
        return log_level[self._rows.outer[-1].codes], np.concatenate(scores)

    def _draw_about_mode(self, integral: CrossedIntegral) -> tuple[Array, Array]:
        """Draw all the z together, from the normal law that Laplace's method gives them.

        Return each row's log level, and each distinct risk's score.
        """
        at_mode = integral.find_mode(self._block_likelihoods)
        means, _ = _moments_of_z(integral, self._block_likelihoods, at_mode)
        (deviation,) = at_mode.deviations(1)
        z = np.concatenate(means) + deviation

        rows = self._rows
        log_level = np.zeros(len(rows.y))
        for sd, group_z, grouping in zip(self._sds, integral.split(z), rows.outer, strict=True):
            log_level += sd * (group_z[grouping.codes] - sd / 2)
        return log_level, integral.scores_given_z(self._block_likelihoods, z)

    def moments(self) -> Array | None:
        """Return the posterior mean and mean square (2, risks) of each risk's whole multiplier.

        The whole multiplier is the risk's own level times its outer groups'. The moments are exact
        only for nested groupings, so under Laplace's method this returns None.
        """
        integral = self._likelihood.outer
        if not isinstance(integral, NestedIntegral):
            return None
        kernel = self._likelihood.kernel
        finest_levels = self._nodes[-1].log_level
        moments_by_block = []
        for block_likelihood in self._block_likelihoods:
            moments = np.zeros((2, block_likelihood.eta.shape[1]))
            for batch in integral.batches([block_likelihood], finest_levels):
                rows, eta, shape = block_likelihood.copies(batch.shift)
                level, mse = kernel.posterior(kernel.experience(rows, eta, shape), shape)
                mean = level * np.exp(batch.shift[0])
                mean_square = (mse + level**2) * np.exp(2 * batch.shift[0])
                # The floor keeps an infinite moment infinite, where zero would make it NaN.
                weights = np.maximum(self._path_weights[-1][batch.paths, batch.group], 1e-300)
                given_path = np.array([mean, mean_square]).reshape(2, *weights.shape)
                moments += (given_path * weights).sum(axis=1)
            moments_by_block.append(moments)
        return np.hstack(moments_by_block)[:, self._likelihood.panel.slot]


def _moments_of_z(
    integral: CrossedIntegral, likelihoods: list[BlockLikelihood], at_mode: LogPosterior
) -> tuple[list[Array], list[Array]]:
    """Return the posterior means and variances of each grouping's z, by Laplace's method.

    The mean of z is its mode less ``A⁻¹∇log|A|/2`` (Tierney and Kadane 1986). Only the sum of that
    gradient over a grouping is known, and the groups share it by credibility.
    """
    modes = integral.split(at_mode.z)
    variances = integral.split(at_mode.precision.variances())
    logdet_slopes = integral.logdet_slopes_in_z(likelihoods, at_mode)
    means = []
    for mode, variance, logdet_slope in zip(modes, variances, logdet_slopes, strict=True):
        credibility = np.clip(1 - variance, 0, 1)
        total_credibility = max(credibility.sum(), 1e-9)
        skew = variance * logdet_slope * credibility / total_credibility / 2
        means.append(mode - skew)
    return means, variances


def _include_parents(group: Group, above: Group, parents: Array) -> Group:
    """Include the parents' multipliers in the ``mean`` and the ``spread`` of nested groups.

    A parent's error and the group's own partly cancel, so the parent's spread counts with the
    factor ``1 - 2z``. The result is at least ``1 - z`` times the variance of the group's own level.
    """
    from_parent = above.spread[parents] * (1 - 2 * group.z).clip(min=-1)
    spread = np.maximum(group.spread + from_parent, group.doubt * (1 - group.z))
    return group._replace(mean=group.mean * above.mean[parents], spread=spread)
