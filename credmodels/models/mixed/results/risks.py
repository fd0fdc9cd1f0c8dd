"""What a mixed distribution's fit knows of each risk, and of each group above it.

These statistics are all that prices need, and they are saved under their names. Every group has

- ``weight``, its exposure or number of claims, and ``total``, its claims or losses;
- ``scale``, the average a-priori mean of its rows in the latest period.

An innermost risk also has its kernel's statistics, such as ``n`` and ``s``, and under
heterogeneity the ``shape`` of its law. Under outer or crossed groupings, the kernel's statistics
are given those levels' means, and the risk has

- ``parent``, the mean level of its nested ancestors, and ``above``, that times the average level
  of its crossed groups;
- ``factor`` and ``extra``, the mean of the ancestors' level and the variance of its log, as they
  act on this risk's premium; and ``crossed_variance``, the same variance for its crossed groups.

An outer or crossed group has the posterior ``mean`` of its level, the variances ``spread`` and
``doubt`` of its log, its ``z``, and ``above``, the level that it would have without experience.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from credmodels._types import Array, Values
from credmodels.data.formula.basis import Basis
from credmodels.data.grouping import Grouping
from credmodels.data.portfolio import Portfolio
from credmodels.distributions.kernels.base import Experience
from credmodels.estimation.predicting.rows import Risks
from credmodels.models.mixed.engine.blocks import Block, Panel, PanelWithEffects
from credmodels.models.mixed.engine.heterogeneity import Heterogeneity
from credmodels.models.mixed.engine.posterior import Posterior
from credmodels.models.mixed.engine.search import MixedObjective
from credmodels.models.mixed.results.parameters import claim_totals, group_weights

if TYPE_CHECKING:
    from credmodels.models.mixed.results.base import MixedResults


def summarise_risks(fit: MixedResults, rows: Portfolio) -> Risks:
    """The statistics of every grouping of these rows, at the fit's parameters."""
    parameters = fit._parameters
    law_shapes = parameters.law_shapes_by_risk(rows)
    posterior = posterior_of(fit, rows) if rows.outer else None
    panel, coordinates = blocks_of(fit, given_outer_levels(fit, rows, posterior), law_shapes)

    def experience(block: Block, matrix: Array) -> Experience:
        shape = parameters.shapes_with(None if law_shapes is None else block.extra["law"][0])
        return parameters.kernel.experience(block.rows, block.eta(matrix, coordinates), shape)

    by_block = list(panel.map(experience))
    statistics = {
        name: np.concatenate([of_block[name] for of_block in by_block])[panel.slot]
        for name in by_block[0]
    }
    latest_sides = {name: side.at_latest() for name, side in rows.sides.items()}
    latest = replace(rows, design=rows.design.at_latest(), sides=latest_sides)
    scale = parameters.not_extra_zero(latest_sides) * parameters.scale(latest)
    statistics |= _totals(rows, rows.risks, scale)
    if law_shapes is not None:
        statistics["shape"] = law_shapes
    if posterior is None:
        return [(rows.risks.labels, statistics)]

    # A class without claims has a scale of zero, and averages are weighted by the scale.
    scale = np.maximum(scale, 1e-150)
    with np.errstate(all="ignore"):
        statistics |= _effect_of_outer_levels(fit, rows, posterior, statistics, scale)
        groups = _outer_groups(fit, rows, posterior, statistics, scale)
    nested = len(rows.groupings) - 1
    return [*groups[:nested], (rows.risks.labels, statistics), *groups[nested:]]


def _totals(rows: Portfolio, grouping: Grouping, scale: Array) -> dict[str, Array]:
    """Each group's ``weight``, its ``total``, and the average ``scale`` of its rows."""
    weight = group_weights(rows, grouping)
    capped = np.minimum(rows.y, rows.get("limit", np.inf))
    return {
        "weight": weight,
        "total": grouping.sum(capped * (rows.weights if rows.groupings else 1)),
        "scale": claim_totals(rows, grouping, scale) / weight,
    }


def _effect_of_outer_levels(
    fit: MixedResults, rows: Portfolio, posterior: Posterior, statistics: Experience, scale: Array
) -> Experience:
    """The statistics that outer and crossed groupings add to each innermost risk."""
    kernel = fit._parameters.kernel
    shape = fit._parameters.shapes_with(statistics.get("shape"))
    risks = rows.risks
    nested = len(rows.groupings) - 1
    nested_level, *crossed_levels = _mean_levels(rows, posterior)
    parent = risks.sum(nested_level) / risks.sum(None)

    # To first order, the share 1 - z of the parent's error passes to the risk's premium.
    parent_variance: Values = 0.0
    if nested:
        parents = risks.parents(rows.outer[nested - 1])
        parent_variance = posterior.groups[nested - 1].spread[parents]
    factor = parent
    extra = (1 - kernel.z(statistics, shape)) ** 2 * parent_variance
    moments = posterior.moments()
    if moments is not None:
        # The exact mean and second moment of the whole level, over those of the risk's own part.
        level, mse = kernel.posterior(statistics, shape)
        exact_extra = np.log(moments[1] / moments[0] ** 2 / (1 + mse / level**2))
        # Where a moment is infinite, the approximation stands.
        factor = np.where(np.isfinite(level), moments[0] / level, factor)
        extra = np.where(np.isfinite(exact_extra), exact_extra, extra)

    def average(values: Values) -> Array:
        return claim_totals(rows, risks, scale * values) / claim_totals(rows, risks, scale)

    above = parent * average(np.prod(crossed_levels, axis=0))
    added = {"parent": parent, "factor": factor, "extra": extra, "above": above}
    if rows.crossed:
        crossed = zip(posterior.groups[nested:], rows.crossed, strict=True)
        variance = sum(groups.spread[grouping.codes] for groups, grouping in crossed)
        added["crossed_variance"] = average(variance)
    return added


def _outer_groups(
    fit: MixedResults, rows: Portfolio, posterior: Posterior, statistics: Experience, scale: Array
) -> Risks:
    """The statistics of the outer groupings, and then of the crossed ones."""
    parameters = fit._parameters
    shape = parameters.shapes_with(statistics.get("shape"))
    codes = rows.risks.codes
    nested = len(rows.groupings) - 1
    crossed_levels = _mean_levels(rows, posterior)[1:]
    all_crossed = np.prod(crossed_levels, axis=0)
    own_level = parameters.kernel.posterior(statistics, shape).level
    known_risk = (statistics["factor"] * own_level)[codes]
    new_risk = np.broadcast_to(parameters.kernel.prior(shape)[0], len(own_level))[codes]

    outer = []
    for place, (grouping, groups) in enumerate(zip(rows.outer, posterior.groups, strict=True)):
        parent_level: Values = 1.0
        if place < nested:
            # An outer group's price is that of a newcomer to it.
            other_levels = (
                all_crossed * new_risk * parameters.outer_means[place + 1 : nested].prod()
            )
            if place:
                parents = grouping.parents(rows.outer[place - 1])
                parent_level = posterior.groups[place - 1].mean[parents]
        else:
            # A crossed group's price is that of its rows, given all their other levels.
            other_levels = all_crossed / crossed_levels[place - nested] * known_risk
        above = np.full(len(grouping.labels), parent_level * parameters.outer_means[place])
        totals = _totals(rows, grouping, scale * other_levels)
        outer.append((grouping.labels, totals | groups._asdict() | {"above": above}))
    return outer


def posterior_of(fit: MixedResults, rows: Portfolio) -> Posterior:
    """The posterior of the outer and crossed levels, given some rows."""
    if rows is fit.model._data.rows:
        return fit._fitted_posterior
    return find_posterior(fit, rows)


def find_posterior(fit: MixedResults, rows: Portfolio) -> Posterior:
    """Compute `posterior_of`, which is kept for the fitted rows."""
    model, parameters = fit.model, fit._parameters
    slopes = parameters.heterogeneity_slopes
    # These columns are not centred or scaled, as the reported slopes are not.
    heterogeneity = Heterogeneity("heterogeneity" in rows.sides) if slopes.size else None
    if rows is model._data.rows:
        objective = replace(model._objective, variation=heterogeneity)
    else:
        plain_basis = Basis(np.eye(rows.design.width))
        further_shapes = model._slopes + model._outer
        objective = MixedObjective.of(
            parameters.kernel, rows, plain_basis, further_shapes, heterogeneity
        )
    shape = parameters.shape.copy()
    if parameters.sd is not None:
        shape[:1] = parameters.sd
    coordinates = np.linalg.solve(objective.basis.matrix, parameters.coefficients)
    point = np.concatenate([coordinates, shape, slopes, np.sqrt(parameters.outer_variances)])
    with np.errstate(all="ignore"):
        return Posterior(objective, point, rows)


def _mean_levels(rows: Portfolio, posterior: Posterior) -> list[Array]:
    """In each row: the mean level of its nested ancestors together, then of each crossed group."""
    pairs = zip(posterior.groups, rows.outer, strict=True)
    levels = [groups.mean[grouping.codes] for groups, grouping in pairs]
    nested = len(rows.groupings) - 1
    # The mean of the innermost ancestor includes those of the groups above it.
    ancestors = levels[nested - 1] if nested else np.ones(len(rows.y))
    return [ancestors, *levels[nested:]]


def given_outer_levels(
    fit: MixedResults, rows: Portfolio, posterior: Posterior | None = None
) -> Portfolio:
    """The rows, with the means of their outer and crossed levels in the offset."""
    if not rows.outer:
        return rows
    levels = _mean_levels(rows, posterior or posterior_of(fit, rows))
    offset = rows.get("offset", 0) + np.log(levels).sum(axis=0)
    return replace(rows, columns=rows.columns | {"offset": offset})


def given_drawn_levels(fit: MixedResults, rows: Portfolio) -> Portfolio:
    """The rows, with a draw of their outer and crossed levels in the offset.

    A check of the rows' distribution needs this. The levels' means have followed the rows' own
    noise, and vary less than the true levels, so given those the rows have another distribution.
    """
    if not rows.outer:
        return rows
    offset = rows.get("offset", 0) + posterior_of(fit, rows).draw.offset
    return replace(rows, columns=rows.columns | {"offset": offset})


def blocks_of(
    fit: MixedResults,
    rows: Portfolio,
    law_shapes: Array | None = None,
    extra: dict[str, Array] | None = None,
) -> tuple[Panel, Array]:
    """Some rows in blocks of whole risks, and the coefficients in those blocks' basis.

    The blocks' ``extra`` holds these arrays, and under ``"law"`` the shape of each row's law.
    """
    coefficients = fit._coefficients
    extra = dict(extra or {})
    if law_shapes is not None:
        extra["law"] = law_shapes[rows.risks.codes]
    if rows is fit.model._data.rows and not extra:
        panel = fit.model._objective.panel
        return panel, np.linalg.solve(panel.basis.matrix, coefficients)
    panel = Panel(rows, fit._kernel, None, extra)
    if shrinkage := fit._fit.shrinkage:
        panel = PanelWithEffects(panel, shrinkage.effects)
    return panel, coefficients
