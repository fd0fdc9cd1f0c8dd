"""What the multiplicative model's prices need to know of each group."""

from __future__ import annotations

import numpy as np

from .._types import Array
from ..data.portfolio import Portfolio
from ..estimation.record import Fit
from ..estimation.saving import Risks
from .free import FreeModel
from .gaussian import masses
from .ohlsson import hierarchies, hierarchy, relativities, residuals


def risk_statistics(model: FreeModel, fit: Fit, portfolio: Portfolio) -> Risks:
    """Each grouping's labels and statistics: the nested ones, and then the crossed."""
    settings = fit.settings
    rows = model._weighed(portfolio)
    coefficients = fit.params[: len(model.exog_names)]
    intercept = np.exp(coefficients @ model._baseline * model.k_constant)
    prior, groups = np.exp(rows.design.dot(coefficients) + rows.known), hierarchies(rows)
    each, found = [np.ones(len(prior))] * len(groups), [list[dict[str, Array]]()] * len(groups)
    # Crossed relativities depend on one another, and settle as they did in the fit.
    for _ in range(1000 if rows.crossed else 1):
        before = np.prod(each, axis=0)
        for at, own in enumerate(groups):
            tariff = prior / intercept * np.prod(each[:at] + each[at + 1 :], axis=0)
            nested = hierarchy(residuals(rows, own, tariff, model._options["power"]))[0]
            found[at] = relativities(nested, settings["thetas"][at], settings["means"][at])
            each[at] = found[at][-1]["mean"][own[-1].codes]
        if np.allclose(before, np.prod(each, axis=0), rtol=1e-11, atol=0):
            break
    now = np.exp(rows.design.at_latest().dot(coefficients) + rows.known) * masses(rows)
    risks, everything = [], np.prod(each, axis=0)
    for own, levels, relativity in zip(groups, found, each, strict=True):
        for depth, (grouping, values) in enumerate(zip(own, levels, strict=True)):
            above = levels[depth - 1]["mean"][grouping.parents(own[depth - 1])] if depth else 1.0
            weight = grouping.sum(masses(rows))
            scale = grouping.sum(now * everything / relativity) / weight
            risks.append(
                (
                    grouping.labels,
                    values | {"weight": weight, "scale": scale, "above": above + 0 * scale},
                )
            )
    return risks
