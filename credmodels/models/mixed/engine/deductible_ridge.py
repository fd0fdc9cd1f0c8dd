"""Fits in which the claims above a deductible say little of those below it.

A claim is seen only if it exceeds its deductible d, so its likelihood is ``f(y) / S(d)``, where S
is the survival function. The kernels compute that: see `credmodels.distributions.kernels`.

This module handles a consequence. The claims above d may be fitted ever better as a shape goes to
its extreme and the scale follows it, until nearly all claims are supposed to lie below d. The
likelihood then has a *ridge*, along which the claims that are seen hardly change.

- `refuse_truncated_totals` refuses the rows whose likelihood under a deductible is not available.
- `optimum_along_ridge` finds the optimum, even if it is at the end of a ridge.
- `note_unidentified_scales` tells the user which prices the data cannot support.
"""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import cast

import numpy as np

from credmodels._types import Array, Values
from credmodels.data.portfolio import Portfolio
from credmodels.data.values.columns import refuse
from credmodels.distributions.kernels.amounts import AmountKernel
from credmodels.distributions.kernels.base import Kernel
from credmodels.distributions.shapes import AT_LIMIT
from credmodels.distributions.special import bisect
from credmodels.estimation.fitting.objective import Search
from credmodels.estimation.fitting.optimiser import Optimum
from credmodels.estimation.record import FLAT, Fit
from credmodels.models.mixed.engine.blocks import Block
from credmodels.models.mixed.engine.likelihood import Likelihood

#: A log scale with a larger standard error is poorly known. At this one, the 95% interval is a
#: factor of seven either way.
_POORLY_KNOWN_SE = 1.0
#: A log scale with a larger standard error is not identified. Along a ridge the curvature fades
#: with the gain in likelihood, so the standard errors end in the thousands.
_UNIDENTIFIED_SE = 10.0
#: An ordinary fit converges within this many iterations.
_ORDINARY_ITERATIONS = 15
#: A fit by which a smaller share of claims exceeds the deductible may be on a ridge.
_LEAST_SHARE_SEEN = 1e-4
#: A ridge is followed with a sample of at most this many claims.
_SAMPLE_SIZE = 40


def refuse_truncated_totals(kernel: Kernel, rows: Portfolio) -> None:
    """Refuse a total of several claims above a deductible, unless the deductible only shifts it."""
    if kernel.stays:
        return
    is_truncated_total = (rows.get("counts", 1) > 1) & (rows.columns["deductible"] > 0)
    refuse(
        is_truncated_total,
        rows.index,
        "A total of several claims has a deductible",
        "Give one row a claim. Such a total needs groups=, and an exponential model.",
    )


def optimum_along_ridge(likelihood: Likelihood, search: Search, starts: list[Array]) -> Optimum:
    """Return the optimum of a likelihood that may have a ridge.

    Newton's method only creeps along a ridge. So a short search is made first. If that does not end
    at an ordinary optimum, each shape in turn is tried at the bound towards which it was moving.
    """
    short_search = replace(search, maxiter=min(search.maxiter, _ORDINARY_ITERATIONS))
    optimum = short_search.best_of(likelihood, starts)
    if search.maxiter < _ORDINARY_ITERATIONS:
        return optimum
    if optimum.converged and _share_seen(likelihood, optimum.x) > _LEAST_SHARE_SEEN:
        return optimum

    kernel_shapes = likelihood.shapes[: len(likelihood.kernel.shapes)]
    for position, shape in enumerate(kernel_shapes, start=likelihood.width):
        if optimum.fixed[position]:
            continue
        if optimum.x[position] > starts[0][position]:
            bound = shape.upper
        elif shape.lower < 0:
            bound = shape.lower
        else:
            # The lower end of a variance is the model without it, which is one of the starts.
            continue
        at_bound = _optimum_at_end_of_ridge(likelihood, search, optimum, position, bound)
        if at_bound is not None:
            return at_bound

    if optimum.converged:
        return optimum
    return search.climb(likelihood, optimum.x, tolerance=1e-9, after=optimum)


def _optimum_at_end_of_ridge(
    likelihood: Likelihood, search: Search, so_far: Optimum, position: int, bound: float
) -> Optimum | None:
    """Return the optimum with ``x[position]`` held at ``bound``; None if the best is not there.

    ``so_far`` is where the short search ended.
    """
    start = _move_along_ridge(likelihood, so_far.x, position, bound)
    if start is None:
        return None

    # The optimiser holds a shape whose bounds coincide.
    shapes = list(likelihood.shapes)
    shape_index = position - likelihood.width
    shapes[shape_index] = replace(shapes[shape_index], lower=bound, upper=bound)
    held_likelihood = copy.copy(likelihood)
    held_likelihood.shapes = tuple(shapes)

    at_bound = search.climb(held_likelihood, start, tolerance=1e-7, after=so_far)
    is_as_high = at_bound.point.value > so_far.point.value - 1e-6
    if not (at_bound.converged and is_as_high):
        return None

    # Rounding hides the slope at the bound, so compare with the point a quarter of the way back.
    inner_value = (3 * bound + so_far.x[position]) / 4
    inner = _move_along_ridge(likelihood, at_bound.x, position, inner_value)
    if inner is None:
        return at_bound
    inner_llf = likelihood.problem()(inner, False).value
    return at_bound if inner_llf < at_bound.point.value + 1e-5 else None


def _move_along_ridge(
    likelihood: Likelihood, x: Array, position: int, value: float
) -> Array | None:
    """Set the shape ``x[position]`` to ``value``, and rescale so that the seen claims still fit.

    Every log scale is shifted by one amount, which keeps `_mean_exceedance` as it was. The result
    is None if no shift does so.
    """
    claims = _sample_of_truncated(likelihood, x)
    target = _mean_exceedance(likelihood, x, claims)
    moved = x.copy()
    moved[position] = value

    def is_too_large(shift: Array) -> Array:
        return np.array(_mean_exceedance(likelihood, moved, claims, shift) >= target)

    # The bisection is between -200 and 200, and 16 steps find the shift to within 0.01.
    shift = bisect(is_too_large, (), steps=16)
    if abs(shift) >= 199:
        return None
    # These coordinates add one to every linear predictor, as nearly as the design allows.
    unit_shift = likelihood.panel.least_squares(lambda block: 1.0)
    moved[: likelihood.width] += shift * unit_shift
    return moved


def _sample_of_truncated(likelihood: Likelihood, x: Array) -> Array:
    """Return the amounts and deductibles (2, N) of some truncated claims, over their scales."""

    def sample_of_block(block: Block, matrix: Array) -> list[Array]:
        rows = block.rows
        truncated = np.flatnonzero(np.broadcast_to(rows.deductible, rows.y.shape))
        chosen = truncated[:: 1 + len(truncated) // _SAMPLE_SIZE]
        claims = np.array([rows.y.flat[chosen], rows.deductible.flat[chosen]])
        eta = block.eta(matrix, x).flat[chosen]
        return [claims * np.exp(-eta)]

    def larger(first: Array, second: Array) -> Array:
        return max(first, second, key=np.size)

    # The blocks' samples are not added up: the largest is kept.
    return likelihood.panel.total(sample_of_block, larger)[0]


def _share_seen(likelihood: Likelihood, x: Array) -> float:
    """Return the mean of ``S(d)``, the probability of exceeding the deductible, over a sample."""
    kernel = cast(AmountKernel, likelihood.kernel)
    _, deductibles = _sample_of_truncated(likelihood, x)
    shape = likelihood.shape(x)
    with np.errstate(all="ignore"):
        return kernel.survival(deductibles, 1.0, shape).mean()


def _mean_exceedance(likelihood: Likelihood, x: Array, claims: Array, shift: Values = 0.0) -> float:
    """Return the mean over ``claims`` of the probability that a seen claim exceeds their amount.

    ``claims`` is from `_sample_of_truncated`, and ``shift`` is added to their log scales.
    """
    kernel = cast(AmountKernel, likelihood.kernel)
    amounts, deductibles = claims * np.exp(-shift)
    shape = likelihood.shape(x)
    with np.errstate(all="ignore"):
        return kernel.survival_above(amounts, deductibles, 1.0, shape).mean()


def note_unidentified_scales(fit: Fit, likelihood: Likelihood, rows: Portfolio, x: Array) -> None:
    """Add a note to the fit if the data say little or nothing of the claims below a deductible.

    A row's scale is *unidentified* if, by the fit, most of its claims lie below its deductible, and
    either its standard error is huge or the fit has ended at an extreme. Prices from the ground up
    are then refused. If a scale is only poorly known, and few claims are seen, they get a caution.
    """
    kernel = cast(AmountKernel, likelihood.kernel)
    if kernel.stays:
        return
    width = likelihood.width
    log_scale_se = np.sqrt(fit.predictor_variance(rows.design))
    at_extreme = any(AT_LIMIT in note or note == FLAT for note in fit.boundary)
    is_truncated = rows.columns["deductible"] > 0
    doubtful = is_truncated & ((log_scale_se > _POORLY_KNOWN_SE) | at_extreme)
    if not doubtful.any():
        return

    # From here on, the arrays hold only the doubtful rows.
    deductible = rows.columns["deductible"][doubtful]
    scale = np.exp(fit.predictor(rows.design) + rows.offset)[doubtful]
    with np.errstate(all="ignore"):
        share_seen = kernel.survival(deductible / scale, 1.0, likelihood.shape(x))
    has_huge_se = log_scale_se[doubtful] > _UNIDENTIFIED_SE
    unidentified = (share_seen < 0.5) & (has_huge_se | at_extreme)

    if unidentified.any():
        _identify_only_above(fit, width, float(deductible[unidentified].min()))
    elif share_seen.min() < 0.05:
        fit.cautions["deductible"] = (
            f"By the fit, as few as {share_seen.min():.2g} of some class's claims exceed its "
            "deductible, and its scale is not known within a factor of seven. Prices from the "
            "ground up are a guess. Price the claims that can be seen, with above=."
        )


def _identify_only_above(fit: Fit, width: int, amount: float) -> None:
    """Record in the fit that the data identify only the claims above this amount."""
    fit.estimates = replace(fit.estimates, above=amount)
    fit.undefined[:width] |= np.diag(fit.covariance)[:width] > _UNIDENTIFIED_SE**2
    # The new note replaces the general ones, on a flat likelihood and on an unsuitable model.
    fit.boundary[:] = [note.replace(f": {AT_LIMIT}", "") for note in fit.boundary if note != FLAT]
    fit.boundary.append(
        "The fit has run off to a limit in which nearly all claims lie below the deductible. "
        f"The data identify only the claims above {amount:g}: price those with above={amount:g}. "
        "The scale means nothing, and no price from the ground up is given."
    )
