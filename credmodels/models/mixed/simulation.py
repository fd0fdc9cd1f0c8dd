"""Drawing a portfolio's responses from a fitted model, for parametric bootstraps."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._types import Array
from ...data.portfolio import Portfolio
from ...errors import DataError


def simulate(
    kernel: Any, shape: Array, rows: Portfolio, scale: Array, rng: np.random.Generator
) -> Portfolio:
    """The same rows, with responses drawn from the model."""
    counts, deductible, risks = rows.get("counts", 1), rows.get("deductible", 0), rows.risks
    if deductible.any() and not rows.groupings:
        above = kernel.survival(deductible / scale, 1.0, 0.0, 0.0, shape)
        y = scale * kernel.inverse_survival(above * (1 - rng.random(len(scale))), shape)
        return replace(rows, y=np.maximum(y, deductible))
    level = kernel.draw_levels(len(risks.labels), shape, rng)[risks.codes]
    y = counts * deductible + kernel.draw(scale, level, rows.get(kernel.size_role, 1), shape, rng)
    if "limit" in rows.columns and (counts > 1).any():
        raise DataError("A bootstrap cannot simulate totals of several claims under a limit.")
    return replace(rows, y=y)
