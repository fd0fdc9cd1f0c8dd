"""The errors of a mixed distribution's prices: ``get_prediction``, and modifications' limits."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from credmodels._types import Array, Values
from credmodels.data.response import LOG
from credmodels.distributions.kernels.base import Experience
from credmodels.distributions.special import differentiate
from credmodels.estimation.inference.prediction import Prediction
from credmodels.estimation.inference.wald import critical_value
from credmodels.estimation.predicting.price import checked_price, price
from credmodels.estimation.predicting.rows import NEW, PricingRows
from credmodels.models.mixed.results.intervals import History, MixedIntervals
from credmodels.models.mixed.results.risks import blocks_of, given_outer_levels
from credmodels.models.mixed.results.unit_price import Levels, a_priori_scale, known_levels

if TYPE_CHECKING:
    from credmodels.models.mixed.results.base import MixedResults

#: The relative step in a limit by which the slope of a capped mean is measured.
_LIMIT_STEP = 1.0001


def predict_with_errors(fit: MixedResults, rows: PricingRows, rule: str) -> Prediction:
    """The rows' prices, with the errors of their risks' levels and of the parameters."""
    kernel = fit._kernel
    premium = checked_price(fit, rows, rule)
    levels = known_levels(fit, rows)
    of_predictor = fit._predictor_variance(rows)

    # The slope of the log price in the linear predictor.
    slope: Values = 1.0
    if rows.limit is not None:
        # A capped mean moves by less than the scale does. Raising the scale by some share is
        # lowering the limit by that share, and then scaling the price up.
        lowered = price(fit, rows.up_to(rows.limit / _LIMIT_STEP), rule).mean
        slope = 1 + np.log(lowered / premium.mean) / np.log(_LIMIT_STEP)
    of_parameters = slope**2 * of_predictor + _shapes_variance(fit, rows, levels, rule, slope)
    # Experience makes up for the share z of the parameters' error.
    z = kernel.z(levels.statistics, levels.shape)
    variance = (1 - z) ** 2 * np.maximum(of_parameters, 0)

    names_risks = rows.experience.names_risks
    intervals = MixedIntervals(
        kernel=kernel,
        shape=levels.shape,
        histories=list(_histories(fit, rows, levels.statistics)),
        scale=rows.volume * a_priori_scale(fit, rows) * levels.outer_mean,
        mean=premium.mean,
        variance=variance,
        names_risks=names_risks,
        class_variances=_class_variances(fit, rows, of_predictor),
        outer_variance=levels.outer_variance,
        exposure=rows.volume if kernel.size_role == "exposure" else None,
        limit=rows.limit,
        not_extra_zero=np.broadcast_to(fit._parameters.not_extra_zero(rows.sides), len(rows)),
    )
    # Rows that name no risk stand for their class, whose mean has no error of a risk's level.
    level_mse = premium.mse if names_risks else 0.0
    se = np.sqrt(level_mse + premium.mean**2 * variance)
    return Prediction(pd.Series(premium.mean, index=rows.index), se, intervals)


def _histories(fit: MixedResults, rows: PricingRows, statistics: Experience) -> Iterator[History]:
    """The observations behind each row's posterior: the risk's own, or one that says as much."""
    depth = fit._depth(None)
    condensed = np.arange(len(rows))
    if depth in rows.experience.positions and not fit._kernel.sufficient:
        # The statistics do not hold all that the rows say, so go back to the rows.
        past = rows.experience.history or fit.model._portfolio
        panel, coordinates = blocks_of(fit, given_outer_levels(fit, past))
        places = rows.experience.places(depth)
        slots = np.where(places == NEW, NEW, panel.slot[places])
        start = 0
        for block, eta in panel.map(lambda block, matrix: (block, block.eta(matrix, coordinates))):
            stop = start + len(block.count)
            positions = np.flatnonzero((slots >= start) & (slots < stop))
            columns = slots[positions] - start
            yield History(positions, block.rows.take(columns), eta[:, columns])
            start = stop
        condensed = np.flatnonzero(slots == NEW)
    observations, eta = fit._kernel.condense(statistics["n"][condensed], statistics["s"][condensed])
    yield History(condensed, observations, eta)


def _shapes_variance(
    fit: MixedResults, rows: PricingRows, levels: Levels, rule: str, slope: Values
) -> Values:
    """What the shapes' error adds to the log price's variance: ``2·slope·x'Cg + g'Dg``.

    Here g is the gradient in the shapes, D their covariance, and C that with the coefficients.
    """
    gradient = fit._shapes_gradient(rows, levels, rule)
    if gradient is None:
        return 0.0
    assert rows.design is not None
    width = len(fit._coefficients)
    covariance = fit._fit.covariance
    with_shapes = fit._fit.predictor_covariance(rows.design, slice(width, None))
    with_coefficients = (with_shapes * gradient).sum(axis=1)
    among_shapes = ((gradient @ covariance[width:, width:]) * gradient).sum(axis=1)
    return 2 * slope * with_coefficients + among_shapes


def _class_variances(fit: MixedResults, rows: PricingRows, of_predictor: Array) -> Array | None:
    """For a finite mixture, the variance (rows, classes) of a row's log mean in each class."""
    law = fit._kernel.law
    if not (law.discrete and law.shapes):
        return None
    assert rows.design is not None
    width = len(fit._coefficients)
    places = slice(width, width + len(law.shapes))
    covariance = fit._fit.covariance
    shapes = fit._fit.params[places]

    def log_levels(values: Array) -> Array:
        return np.log(law.classes(law.internal(values))[1])

    with np.errstate(all="ignore"):
        slopes = np.nan_to_num(differentiate(log_levels, shapes, 1e-6 * shapes, mixed=False)[0])
    of_levels = np.einsum("ik,ij,jk->k", slopes, covariance[places, places], slopes)
    with_coefficients = fit._fit.predictor_covariance(rows.design, places) @ slopes
    return np.maximum(of_predictor[:, None] + 2 * with_coefficients + of_levels, 0)


def modification_limits(
    fit: MixedResults, depth: int, premiums: pd.DataFrame, alpha: float
) -> Array:
    """The lower and the upper limits (2, groups) of one grouping's modifications."""
    statistics, kernel = fit._risks[depth][1], fit._kernel
    # In a class without claims the a-priori premium is all but zero, and the ratio still holds.
    modification = (premiums["premium"] / premiums["collective"]).to_numpy()
    if depth != fit._depth(None):
        se = modification * np.sqrt(np.expm1(statistics["doubt"]))
        return LOG.interval(modification, se, critical_value(alpha))
    if not kernel.sufficient or kernel.law.discrete:
        se = (premiums["se"] / premiums["collective"]).to_numpy()
        return LOG.interval(modification, se, critical_value(alpha))

    # The quantiles of the risk's own posterior. Its parent's error passes to it by the share z.
    parent_variance: Values = 0.0
    if depth:
        parent_variance = fit._risk_rows(depth).experience.statistic(depth - 1, "spread", 0.0)
    shape = fit._parameters.shapes_with(statistics.get("shape"))
    outer_correction = statistics.get("factor", 1.0) / statistics.get("parent", 1.0)
    observations, eta = kernel.condense(statistics["n"], statistics["s"])
    intervals = MixedIntervals(
        kernel=kernel,
        shape=shape,
        histories=[History(np.arange(len(modification)), observations, eta)],
        scale=np.broadcast_to(outer_correction / kernel.prior(shape)[0], len(modification)),
        mean=modification,
        variance=premiums["z"].to_numpy() ** 2 * parent_variance,
        names_risks=True,
    )
    return intervals(alpha, False).T
