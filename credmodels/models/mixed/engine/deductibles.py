"""What claims above their deductibles cannot show of those below."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from credmodels._types import Array, Values
from credmodels.data.portfolio import Portfolio
from credmodels.data.values.columns import refuse
from credmodels.distributions.shapes import AT_LIMIT
from credmodels.distributions.special import bisect
from credmodels.estimation.fitting.objective import Search
from credmodels.estimation.fitting.optimiser import Optimum
from credmodels.estimation.record import FLAT, Fit
from credmodels.models.mixed.engine.blocks import Block
from credmodels.models.mixed.engine.likelihood import Likelihood

#: Standard errors of a log scale. On a run to a limit the curvature fades with the gain, so they
#: end in the thousands. One is a factor of seven either way.
_LOST, _LOOSE = 10.0, 1.0
#: The iterations in which an ordinary fit has converged.
_PATIENCE = 15


def check_totals(kernel: Any, rows: Portfolio) -> None:
    """Refuse a total of several claims above a deductible, unless that is just a shift."""
    if not kernel.stays:
        remedy = "Give one row a claim. Such a total needs groups=, and an exponential model."
        several = (rows.get("counts", 1) > 1) & (rows.columns["deductible"] > 0)
        refuse(several, rows.index, "A total of several claims has a deductible", remedy)


def settle(likelihood: Likelihood, search: Search, starts: list[Array]) -> Optimum:
    """The optimum, where a shape may run off along a ridge that Newton's method only creeps up.

    So a short search that has not settled jumps to the end of the ridge, and looks back.
    """
    short, width = replace(search, maxiter=min(search.maxiter, _PATIENCE)), likelihood.width
    found = short.best_of(likelihood, starts)
    if search.maxiter < _PATIENCE or (
        found.converged and _seen(likelihood, found.x, _truncated(likelihood, found.x))[0] > 1e-4
    ):
        return found
    for at, shape in enumerate(likelihood.shapes[: len(likelihood.kernel.shapes)], width):
        rising = found.x[at] > starts[0][at]
        # The other end of a variance is the model without it, which is one of the starts.
        if found.fixed[at] or not (rising or shape.lower < 0):
            continue
        end, shapes = shape.upper if rising else shape.lower, list(likelihood.shapes)
        x, held = _along_ridge(likelihood, found.x, at, end), copy.copy(likelihood)
        shapes[at - width] = replace(shape, lower=end, upper=end)
        held.shapes = tuple(shapes)
        far = search.climb(held, x, 1e-7, found) if x is not None else found
        if far is not found and far.converged and far.point.value > found.point.value - 1e-6:
            # Rounding hides the slope here, so compare with a point further in.
            inner = _along_ridge(likelihood, far.x, at, (3 * end + found.x[at]) / 4)
            if inner is None or likelihood.problem()(inner, False).value < far.point.value + 1e-5:
                return far
    return found if found.converged else search.climb(likelihood, found.x, 1e-9, found)


def _seen(likelihood: Any, x: Array, claims: Array, shift: Values = 0.0) -> tuple[float, float]:
    """Of some truncated claims: the mean chance of being seen, and then of exceeding their own."""
    (kernel, shape), (y, floor) = (likelihood.kernel, likelihood.shape(x)), claims * np.exp(-shift)
    with np.errstate(all="ignore"):
        return kernel.survival(floor, 1.0, shape).mean(), kernel.survival_above(
            y, floor, 1.0, shape
        ).mean()


def _truncated(likelihood: Likelihood, x: Array) -> Array:
    """Forty truncated claims and their deductibles (2, N), over their scales."""

    def some(block: Block, matrix: Array) -> list[Array]:
        rows = block.rows
        at = np.flatnonzero(rows.deductible + 0 * rows.y)
        at = at[:: 1 + len(at) // 40]
        return [
            np.array([rows.y.flat[at], rows.deductible.flat[at]])
            * np.exp(-block.eta(matrix, x).flat[at])
        ]

    return likelihood.panel.total(some, lambda a, b: max(a, b, key=np.size))[0]


def _along_ridge(likelihood: Likelihood, x: Array, at: int, value: float) -> Array | None:
    """``x`` with another value of one shape, and the scale that keeps the seen claims as large."""
    claims = _truncated(likelihood, x)
    moved, target = x.copy(), _seen(likelihood, x, claims)[1]
    moved[at] = value
    shift = bisect(
        lambda shift: np.array(_seen(likelihood, moved, claims, shift)[1] >= target), (), 16
    )
    moved[: likelihood.width] += shift * likelihood.panel.least_squares(lambda block: 1.0)
    return moved if abs(shift) < 199 else None


def judge_deductibles(fit: Fit, likelihood: Likelihood, rows: Portfolio, x: Array) -> None:
    """Note if the fit has run off to a limit in which no claim reaches the deductible."""
    kernel: Any = likelihood.kernel
    width, deductible = likelihood.width, rows.columns["deductible"]
    se = np.sqrt(np.maximum(rows.design.quadratic(fit.covariance[:width, :width]), 0))
    extreme = [each for each in fit.boundary if AT_LIMIT in each or each == FLAT]
    doubtful = (deductible > 0) & ((se > _LOOSE) | bool(extreme))
    if not doubtful.any() or kernel.stays:
        return
    scale = np.exp(rows.design.dot(fit.params[:width]) + rows.offset)[doubtful]
    with np.errstate(all="ignore"):
        seen = kernel.survival(deductible[doubtful] / scale, 1.0, likelihood.shape(x))
    lost = (seen < 0.5) & ((se[doubtful] > _LOST) | bool(extreme))
    if lost.any():
        floor = float(deductible[doubtful][lost].min())
        fit.estimates = replace(fit.estimates, above=floor)
        fit.undefined[:width] |= np.diag(fit.covariance)[:width] > _LOST**2
        fit.boundary[:] = [
            each.replace(f": {AT_LIMIT}", "") for each in fit.boundary if each != FLAT
        ]
        fit.boundary.append(
            "The fit has run off to a limit in which nearly all claims lie below the deductible. "
            f"The data identify only the claims above {floor:g}: price those with above={floor:g}. "
            "The scale means nothing, and no price from the ground up is given."
        )
    elif seen.min() < 0.05:
        fit.cautions["deductible"] = (
            f"By the fit, as few as {seen.min():.2g} of some class's claims exceed its deductible, "
            "and its scale is not known within a factor of seven. Prices from the ground up are "
            "a guess. Price the claims that can be seen, with above=."
        )
