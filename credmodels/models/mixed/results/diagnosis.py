"""Judging a mixed distribution: its rows' variances and scatter, and portfolios drawn from it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from credmodels._types import Array, Seed, Values
from credmodels.data.portfolio import Portfolio
from credmodels.distributions.kernels.base import Kernel
from credmodels.distributions.laws import LognormalLaw, PointLaw
from credmodels.distributions.shapes import Position
from credmodels.errors import DataError, check_whole
from credmodels.estimation.diagnostics.dispersion import Dispersion, overdispersion, sample
from credmodels.estimation.inference.bootstrap import expand
from credmodels.models.mixed.model import MixedModel
from credmodels.models.mixed.results.risks import given_outer_levels

if TYPE_CHECKING:
    from credmodels.models.mixed.results.base import MixedResults

#: Counted rows are written out for a simulation, unless they stand for more rows than this.
_MOST_WRITTEN_OUT = 1e6


def special_case(small: MixedModel, large: MixedModel) -> tuple[Position | None, bool]:
    """Where the small model's law lies in the large one's, or None; and if its groups matter."""
    kernel = small._kernel if small._layout.groups else large._kernel.as_rows(small._kernel)
    groups_matter = not kernel.law.constant or bool(small._outer)
    outer_levels = len(small._outer)
    if large._outer and _innermost_risks(small) != _innermost_risks(large):
        if isinstance(kernel.law, LognormalLaw):
            # The small model's risks may be one of the large model's outer groupings.
            kernel = kernel.under(PointLaw())
            outer_levels += 1
        elif not kernel.law.constant:
            return None, True

    position = large._kernel.contains(kernel)
    small_slopes = {shape.name for shape in small._slopes}
    large_slopes = {shape.name for shape in large._slopes}
    if position is None or not small_slopes <= large_slopes:
        return None, True
    if kernel.law.constant and small_slopes:
        return None, True
    if kernel.law.constant and large_slopes:
        # Without a variance between risks, its slopes have no meaning.
        return Position.IRREGULAR, groups_matter
    if len(large._outer) > outer_levels:
        # The small model has a variance of the large one at zero.
        position = max(position, Position.EDGE)
    return position, groups_matter


def _innermost_risks(model: MixedModel) -> int | None:
    nested = len(model._layout.groups)
    return model._data.summary.risks[nested - 1] if nested else None


def row_variances(fit: MixedResults, rows: Portfolio, mean: Array) -> Array:
    """The variance of each row about its mean: given its risk's level, if there are groups."""
    parameters, kernel = fit._parameters, fit._kernel
    not_extra_zero = np.maximum(parameters.not_extra_zero(rows.sides), 1e-50)
    unit_mean = np.maximum(mean / rows.get("counts", 1) / not_extra_zero, 1e-100)
    size = rows.get(kernel.size_role, 1)
    # The second moment over the squared mean. For counts it is the factorial moment.
    ratio = kernel.row_moment(2, unit_mean, size, parameters.shape) / not_extra_zero
    if not rows.groupings:
        level, variance = kernel.prior(parameters.shapes_by_row(rows))
        with np.errstate(invalid="ignore"):
            ratio = ratio * (1 + variance / level**2)
    variances = mean**2 * (ratio - 1)
    return variances + mean if kernel.counts else variances


def pearson_dispersion(fit: MixedResults) -> float:
    """The mean squared Pearson residual; NaN where deductibles or limits leave it undefined."""
    rows = fit.model._portfolio
    if rows.columns.keys() & {"deductible", "limit"}:
        return np.nan
    with np.errstate(all="ignore"):
        mean = fit._expected(rows)
        squares = (rows.y - mean) ** 2 / row_variances(fit, rows, mean)
        return np.average(squares, weights=rows.weights)


def scatter_within_risks(fit: MixedResults) -> Dispersion | None:
    """The scatter within the finest grouping that has a variance, given the other groupings."""
    parameters, kernel = fit._parameters, fit._kernel
    if kernel.measures_noise:
        return None
    rows = fit.model._data.sample
    law_shapes = parameters.law_shapes_by_risk(rows)
    some_risks_vary = law_shapes is not None and law_shapes.any()
    if np.any(kernel.heterogeneity(parameters.shape)) or some_risks_vary:
        rows = given_outer_levels(fit, rows)
        if law_shapes is not None:
            rows = replace(rows, columns=rows.columns | {"law": law_shapes[rows.risks.codes]})
        return _scatter(fit, rows, kernel, parameters.shape)

    outer = zip(rows.outer, parameters.outer_variances, strict=True)
    for grouping, variance in sorted(outer, key=lambda pair: -len(pair[0].labels)):
        if variance:
            # The groups of this grouping take the place of the risks, under their lognormal law.
            row_shapes = parameters.shape[len(kernel.law.shapes) :]
            shape = np.concatenate([[np.sqrt(variance)], row_shapes])
            rows = replace(given_outer_levels(fit, rows), groupings=[grouping], crossed=[])
            return _scatter(fit, rows, kernel.under(LognormalLaw()), shape)
    return None


def _scatter(
    fit: MixedResults, rows: Portfolio, kernel: Kernel, common_shape: Array
) -> Dispersion | None:
    """Set the scatter of some rows within their risks against that of simulated rows."""
    parameters = fit._parameters
    rows = sample(rows)
    if "freq_weights" in rows.columns and rows.nobs < _MOST_WRITTEN_OUT:
        # A counted row would be drawn as one.
        rows = expand(rows)
    scale = np.maximum(parameters.scale(rows), 1e-100)
    shape = common_shape
    if "law" in rows.columns:
        shape = parameters.shapes_with(rows.risks.sum(rows.columns["law"]) / rows.risks.sum(None))
    as_exponential = (
        fit._kernel.exponential(common_shape) if fit.model._response.is_amount else None
    )
    if as_exponential:
        # Weibull claims are checked as the powers of them that are exponential.
        exponential_kernel, power = as_exponential
        kernel = exponential_kernel.under(kernel.law)
        shape = shape[: len(common_shape) - 1]
        rows = _to_power(rows, scale, power)
        scale = np.ones(len(scale))

    counts = rows.get("counts", 1)
    floor = counts * rows.get("deductible", 0)
    limit = rows.get("limit", np.inf)
    not_extra_zero = parameters.not_extra_zero(rows.sides)

    def draw(rng: np.random.Generator) -> Array:
        level = kernel.draw_levels(len(rows.risks.labels), shape, rng)[rows.risks.codes]
        drawn = _draw_rows(kernel, common_shape, rows, scale, level, not_extra_zero, rng)
        return np.minimum(drawn, limit - floor)

    second_moment = kernel.row_moment(2, scale, rows.get(kernel.size_role, 1), common_shape)
    squared_cv = second_moment / np.maximum(not_extra_zero, 1e-50) - 1
    mean = np.maximum(scale * counts * not_extra_zero, 1e-100)
    scatter = fit._scatter(rows, mean, squared_cv, kernel.heterogeneity(shape))
    return overdispersion(scatter, np.minimum(rows.y, limit) - floor, draw, kernel.wider)


def _to_power(rows: Portfolio, scale: Array, power: float) -> Portfolio:
    """The rows with each amount, deductible and limit as ``(amount / scale) ** power``."""
    roles = rows.columns.keys() & {"deductible", "limit"}
    cover = {role: (rows.columns[role] / scale) ** power for role in roles}
    return replace(rows, y=(rows.y / scale) ** power, columns=rows.columns | cover)


def simulated_portfolios(fit: MixedResults, count: int, seed: Seed) -> Iterator[Portfolio]:
    """The fitted rows with new responses, drawn from the fit with all its levels drawn anew."""
    parameters, kernel = fit._parameters, fit._kernel
    rows = expand(fit.model._portfolio)
    rng = np.random.default_rng(seed)
    scale = parameters.scale(rows)
    shape = parameters.shapes_with(parameters.law_shapes_by_risk(rows))
    not_extra_zero = parameters.not_extra_zero(rows.sides)
    for _ in range(check_whole("bootstrap", count)):
        log_level = np.zeros(len(scale))
        for grouping, variance in zip(rows.outer, parameters.outer_variances, strict=True):
            by_group = rng.normal(-variance / 2, np.sqrt(variance), len(grouping.labels))
            log_level += by_group[grouping.codes]
        given_outer = scale * np.exp(kernel.sign * log_level)
        yield replace(
            rows, y=_draw_responses(kernel, shape, rows, given_outer, not_extra_zero, rng)
        )


def _draw_responses(
    kernel: Any,
    shape: Array,
    rows: Portfolio,
    scale: Array,
    not_extra_zero: Values,
    rng: np.random.Generator,
) -> Array:
    """Draw each risk's level, and then its rows."""
    counts = rows.get("counts", 1)
    deductible = rows.get("deductible", 0)
    if deductible.any() and not kernel.grouped:
        # Without groups the deductible also selects which levels are seen, so invert the tail.
        tail = 1 - rng.random(len(scale))
        amounts = scale * kernel.quantile_above(tail, deductible / scale, shape)
        return np.maximum(amounts, deductible)
    if "limit" in rows.columns and (counts > 1).any():
        raise DataError("A bootstrap cannot simulate totals of several claims under a limit.")
    level = kernel.draw_levels(len(rows.risks.labels), shape, rng)[rows.risks.codes]
    return counts * deductible + _draw_rows(kernel, shape, rows, scale, level, not_extra_zero, rng)


def _draw_rows(
    kernel: Any,
    shape: Array,
    rows: Portfolio,
    scale: Array,
    level: Array,
    not_extra_zero: Values,
    rng: np.random.Generator,
) -> Array:
    """Draw the responses given their risks' levels, less any deductibles."""
    size = rows.get(kernel.size_role, 1)
    if "deductible" in rows.columns:
        return kernel.draw_excess(scale, level, size, rows.columns["deductible"], shape, rng)
    drawn = kernel.draw(scale, level, size, shape, rng)
    if np.ndim(not_extra_zero) == 0:
        return drawn
    return np.where(rng.random(len(drawn)) < not_extra_zero, drawn, 0)
