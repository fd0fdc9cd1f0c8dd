"""What the multiplicative model's prices need to know of each group."""

from __future__ import annotations

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._types import Array
from ..data.portfolio import Portfolio
from ..errors import DataError, warn
from ..estimation.record import Fit
from ..estimation.saving import Risks
from .crossed import with_joint_errors
from .fixed_point import fixed_point
from .free import FreeModel
from .gaussian import masses
from .nested import Nested
from .ohlsson import (
    MOST_PASSES,
    TOLERANCE,
    Step,
    credibility_steps,
    log_relativities,
    no_relativities,
    passes_remembered,
    relativities_by_row,
)


def risk_statistics(model: FreeModel, fit: Fit, portfolio: Portfolio) -> Risks:
    """Each grouping's labels and statistics: the nested ones, and then the crossed.

    Beside those of `ohlsson.relativities`, a group has its ``weight``; its ``scale``, the average
    tariff of its rows in the latest period, with the other hierarchies' relativities; and
    ``above``, the relativity of its parent.
    """
    rows = model._weighed(portfolio)
    coefficients = fit.params[: len(model.exog_names)]
    intercept = coefficients @ model._baseline if model.k_constant else 0.0
    tariff = np.exp(rows.design.dot(coefficients) + rows.known - intercept)
    power = model._options["power"]
    steps = _settle(rows, power, tariff, fit)
    if rows.crossed:
        # No intercept was fitted to a history that is given later.
        centred = bool(model.k_constant) and portfolio is model._rows
        steps = with_joint_errors(steps, power, centred)

    mass = masses(rows)
    latest_tariff = np.exp(rows.design.at_latest().dot(coefficients) + rows.known)
    premium = mass * latest_tariff * np.prod([step.relativity for step in steps], axis=0)
    risks = []
    for step in steps:
        groupings = step.nested.groupings
        for depth, grouping in enumerate(groupings):
            weight = grouping.sum(mass)
            scale = grouping.sum(premium / step.relativity) / weight
            if depth:
                above = step.levels[depth - 1]["mean"][grouping.parents(groupings[depth - 1])]
            else:
                above = np.ones(len(weight))
            statistics = step.levels[depth] | {"weight": weight, "scale": scale, "above": above}
            risks.append((grouping.labels, statistics))
    return risks


def _settle(rows: Portfolio, power: float, tariff: Array, fit: Fit) -> list[Step]:
    """The credibility steps at the fit's variances. Crossed ones depend on one another."""
    if np.isnan(np.concatenate(fit.settings["thetas"])).any():
        raise DataError(
            "The variances among the parameters are NaN, as after fit(k=) on one row a risk, so "
            "they do not say how credible a risk is. Use that fit's own predict, or give any two "
            "variances whose ratio is the credibility constant."
        )
    steps: list[Step] = []

    def structure(position: int, nested: Nested) -> tuple[Array, float]:
        return fit.settings["thetas"][position], fit.settings["means"][position]

    def advance(logs: Array) -> Array:
        nonlocal steps
        steps = credibility_steps(rows, power, tariff, relativities_by_row(rows, logs), structure)
        return log_relativities(steps)

    start = no_relativities(rows)
    if not rows.crossed:
        advance(start)
        return steps
    memory = passes_remembered(rows)
    if not fixed_point(advance, start, MOST_PASSES, TOLERANCE / 10, memory=memory).converged:
        warn(
            f"The crossed relativities had not settled after {MOST_PASSES} passes, so the "
            "premiums are not exact. If one grouping lies within another, nest them in groups=.",
            ConvergenceWarning,
        )
    return steps
