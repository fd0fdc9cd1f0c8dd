"""Drawing a portfolio's responses from a fitted model, for parametric bootstraps."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._types import Array, Values
from ...data.portfolio import Portfolio
from ...errors import DataError


def simulate(
    kernel: Any, shape: Array, rows: Portfolio, scale: Array, real: Values, rng: np.random.Generator
) -> Portfolio:
    """The same rows, with responses drawn from the model."""
    counts, deductible, risks = rows.get("counts", 1), rows.get("deductible", 0), rows.risks
    if deductible.any() and not kernel.grouped:
        y = scale * kernel.quantile_above(1 - rng.random(len(scale)), deductible / scale, shape)
        return replace(rows, y=np.maximum(y, deductible))
    level = kernel.draw_levels(len(risks.labels), shape, rng)[risks.codes]
    y = counts * deductible + draw_rows(kernel, shape, rows, scale, level, real, rng)
    if "limit" in rows.columns and (counts > 1).any():
        raise DataError("A bootstrap cannot simulate totals of several claims under a limit.")
    return replace(rows, y=y)


def draw_rows(
    kernel: Any,
    shape: Array,
    rows: Portfolio,
    scale: Array,
    level: Array,
    real: Values,
    rng: np.random.Generator,
) -> Array:
    """The responses given the rows' levels, less any deductibles; ``real`` as in `pearson`."""
    size = rows.get(kernel.size_role, 1)
    if "deductible" in rows.columns:
        return kernel.draw_excess(scale, level, size, rows.columns["deductible"], shape, rng)
    drawn = kernel.draw(scale, level, size, shape, rng)
    return drawn * (rng.random(len(drawn)) < real) if np.ndim(real) else drawn
