"""A mixed distribution's price for one unit of exposure, or for one claim.

    price = exp(x'β + offset) · P(no extra zero) · E[outer levels] · E[risk's level]

Each expectation is given the experience. A limit or a deductible acts inside the expectation.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from credmodels._types import Array, Values
from credmodels.distributions.kernels.base import Estimate, Experience
from credmodels.distributions.quadrature import lognormal_nodes
from credmodels.estimation.predicting.price import Price
from credmodels.estimation.predicting.rows import NEW, PricingRows

if TYPE_CHECKING:
    from credmodels.models.mixed.results.base import MixedResults


class Levels(NamedTuple):
    """What is known of the hidden levels that multiply each of some rows."""

    #: The kernel's statistics of each row's risk.
    statistics: Experience
    #: The kernel's shapes, with a column for each row if the law differs by risk.
    shape: Array
    #: The mean of the outer and crossed levels together.
    outer_mean: Values = 1.0
    #: The variance of their log; None in a model without such levels.
    outer_variance: Array | None = None


def unit_price(fit: MixedResults, rows: PricingRows, rule: str) -> Price:
    """The formula above, with its mean squared error."""
    scale = a_priori_scale(fit, rows)
    if fit._depth(None) in rows.experience.averaged:
        # The row stands for an outer group, and its scale includes the levels of its risks.
        mean, variance = outer_levels(fit, rows)
        return Price(scale * mean, (scale * mean) ** 2 * np.expm1(variance))
    limit = None if rows.limit is None else rows.limit / scale
    deductible = None if rows.deductible is None else rows.deductible / scale
    level = expected_level(fit, known_levels(fit, rows), rule, limit, deductible)
    with np.errstate(invalid="ignore", over="ignore"):
        return Price(scale * level.level, scale**2 * level.mse)


def a_priori_scale(fit: MixedResults, rows: PricingRows) -> Array:
    """The part of the price that the hidden levels multiply."""
    return np.exp(rows.predictor(fit._fit)) * fit._parameters.not_extra_zero(rows.sides)


def known_levels(fit: MixedResults, rows: PricingRows) -> Levels:
    """Look up each row's risk and outer groups. A new risk has the statistics of no experience."""
    depth = fit._depth(None)
    shape = fit._parameters.shapes_with(law_shapes(fit, rows))
    statistics = {
        name: rows.experience.statistic(depth, name, if_new)
        for name, if_new in fit._kernel.no_experience(shape).items()
    }
    if not fit.model._outer:
        return Levels(statistics, shape)
    return Levels(statistics, shape, *outer_levels(fit, rows))


def law_shapes(fit: MixedResults, rows: PricingRows) -> Array | None:
    """Under heterogeneity, the shape of each row's mixing law: its risk's, or else its class's."""
    if not fit.model._slopes:
        return None
    depth = fit._depth(None)
    identities = rows.experience.identities(depth)
    is_known = identities != NEW
    shapes = np.zeros(len(rows))
    if not is_known.all():
        a_priori_mean = np.exp(rows.predictor(fit._fit))
        shapes[:] = fit._parameters.law_shapes(a_priori_mean, rows.sides.get("heterogeneity"))
    if is_known.any():
        shapes[is_known] = rows.experience.risks[depth][1]["shape"][identities[is_known]]
    return shapes


def outer_levels(fit: MixedResults, rows: PricingRows) -> tuple[Array, Array]:
    """The mean of the product of each row's outer and crossed levels, and its log's variance."""
    experience = rows.experience
    innermost = fit._depth(None)
    prior_means = fit._parameters.outer_means
    prior_variances = fit._parameters.outer_variances

    # A known group's statistics include its ancestors'. A new group multiplies its parent's.
    mean = np.ones(len(rows))
    variance = np.zeros(len(rows))
    for depth in range(innermost):
        if depth not in experience.averaged:
            mean = experience.statistic(depth, "mean", mean * prior_means[depth])
            variance = experience.statistic(depth, "spread", variance + prior_variances[depth])
    # A risk's own claims inform its ancestors too, so a known risk has its own values of both.
    mean = experience.statistic(innermost, "factor", mean)
    variance = experience.statistic(innermost, "extra", variance)

    # The crossed groupings follow the innermost one, which has no place among the priors.
    for place in range(innermost, len(prior_means)):
        depth = place + 1
        if depth not in experience.averaged:
            mean = mean * experience.statistic(depth, "mean", prior_means[place])
            variance = variance + experience.statistic(depth, "spread", prior_variances[place])
    return mean, variance + experience.averaged_variance


def expected_level(
    fit: MixedResults, levels: Levels, rule: str, limit: Values = None, deductible: Values = None
) -> Estimate:
    """The multiplier on the a-priori scale. The limit and deductible are in units of that scale."""
    if levels.outer_variance is None:
        return fit._risk_level(levels, rule, limit, deductible)
    if limit is None and deductible is None:
        level, mse = fit._risk_level(levels, rule, None, None)
        # The variance of a product of independent factors, of which one is lognormal.
        with np.errstate(invalid="ignore"):
            mse = mse * np.exp(levels.outer_variance) + level**2 * np.expm1(levels.outer_variance)
        return Estimate(levels.outer_mean * level, levels.outer_mean**2 * np.maximum(mse, 0))

    # A capped claim is not proportional to the outer levels, so price it at several of them.
    nodes, probabilities = lognormal_nodes(levels.outer_variance)
    means, errors = [], []
    for outer_level in levels.outer_mean * nodes:
        node_limit = None if limit is None else limit / outer_level
        node_deductible = None if deductible is None else deductible / outer_level
        level, mse = fit._risk_level(levels, rule, node_limit, node_deductible)
        means.append(outer_level * level)
        errors.append(outer_level**2 * mse)
    mean = (probabilities * means).sum(axis=0)
    with np.errstate(invalid="ignore"):
        return Estimate(mean, (probabilities * (errors + (means - mean) ** 2)).sum(axis=0))
