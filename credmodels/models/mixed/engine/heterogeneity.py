"""A variance between risks that depends on their class: ``Var Θ = sd²·exp(ζ)``.

ζ is linear in some columns, and its coefficients are the *slopes*. For ``heterogeneity="power"``
the one column is the log of the risk's a-priori mean, and its slope is the elasticity. Otherwise
the columns are the terms of a formula.

The optimiser works with the columns centred and scaled, so its ``sd`` is that of a typical risk.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from credmodels._types import Array, Values
from credmodels.data.formula.basis import find_basis
from credmodels.data.portfolio import Portfolio
from credmodels.data.values.columns import refuse
from credmodels.distributions.mixing import MixingLaw
from credmodels.distributions.shapes import Shape
from credmodels.errors import DataError
from credmodels.models.mixed.engine.blocks import Block

#: What it means when a slope is estimated on one of its bounds.
_AT_BOUND = "the variance between risks is as unequal as it may be, and all but zero in some class"
#: No law is computed beyond this standard deviation.
_LARGEST_SD = 1e4
#: In `Block.extra`, the names of the formula's columns begin with this.
_COLUMN_PREFIX = "heterogeneity "


def heterogeneity_shapes(names: list[str] | None) -> tuple[Shape, ...]:
    """Describe the slopes of ζ: one for each of a formula's columns, or else the elasticity."""
    if names is None:
        labels = ["elasticity"]
        bound = 5.0
    else:
        labels = [f"heterogeneity[{name}]" for name in names]
        bound = 15.0
    return tuple(
        Shape(label, -bound, bound, at_lower=_AT_BOUND, at_upper=_AT_BOUND, span=(-np.inf, np.inf))
        for label in labels
    )


@dataclass
class Heterogeneity:
    """The columns of ζ, which the optimiser sees as ``(column - centre) / unit``."""

    #: True if the columns are a formula's, without its intercept. False for the log mean.
    formula: bool
    centre: Values = 0.0
    unit: Values = 1.0

    @classmethod
    def of(cls, rows: Portfolio) -> Heterogeneity:
        """Centre and scale the columns on these rows."""
        design = rows.sides.get("heterogeneity")
        if design is None:
            mean = np.average(rows.y / rows.volume, weights=rows.volume * rows.weights)
            return cls(formula=False, centre=np.log(mean))
        columns = design.matrix(np.arange(design.n_cells))[:, 1:]
        # A dummy is left as it is, so that the variance of one class can reach zero.
        is_dummy = np.isin(columns, [0, 1]).all(axis=0)
        centre = np.where(is_dummy, 0, columns.mean(axis=0))
        unit = np.where(is_dummy, 1, columns.std(axis=0))
        return cls(formula=True, centre=centre, unit=unit)

    def extra(self, rows: Portfolio) -> dict[str, Array]:
        """Return the arrays that `columns` needs to find in `Block.extra`."""
        if not self.formula:
            return {"volume": rows.volume}
        design = rows.sides["heterogeneity"]
        columns = design.matrix(design.cell).T[1:]
        return {f"{_COLUMN_PREFIX}{position}": column for position, column in enumerate(columns)}

    def natural(self, law: MixingLaw, sd: float, slopes: Array) -> tuple[Values, Array]:
        """Undo the centring and scaling of the optimiser's ``sd`` and ``slopes``.

        Return the law's internal shape where the original columns are zero, and their slopes.
        """
        natural_slopes = slopes / self.unit
        sd_at_zero = sd * np.exp(-np.sum(natural_slopes * self.centre) / 2)
        return law.from_sd(sd_at_zero)[0], natural_slopes

    def internal(self, law: MixingLaw, shape: float, slopes: Array) -> tuple[float, Array]:
        """Return the optimiser's ``sd`` and slopes. This is the inverse of `natural`."""
        sd_at_centre = law.to_sd(shape) * np.exp(np.sum(slopes * self.centre) / 2)
        return sd_at_centre, slopes * self.unit

    def columns(self, block: Block, eta: Array) -> tuple[Array, Array | None]:
        """Return the centred and scaled columns of ζ, with one line for each of the block's risks.

        For a power of the mean, also return each row's share (T, R) in its risk's mean. That is
        the derivative of the column in the row's eta.
        """
        if self.formula:
            # The columns are constant within a risk, so its first row gives them.
            columns = [
                values[0] for name, values in block.extra.items() if name.startswith(_COLUMN_PREFIX)
            ]
            return (np.transpose(columns) - self.centre) / self.unit, None
        row_means = block.rows.weigh(block.rows.counts * np.exp(eta))
        # The floor keeps the log finite.
        risk_totals = np.maximum(row_means.sum(axis=0), 1e-300)
        log_mean = np.log(risk_totals / block.rows.total(block.extra["volume"]))
        return log_mean[:, None] - self.centre, row_means / risk_totals


class RiskStandardDeviations(NamedTuple):
    """The standard deviation of each risk's Θ."""

    #: The risk's own standard deviation, ``sd·exp(ζ/2)``.
    own: Array
    #: Its ratio to ``sd``.
    ratio: Array

    @classmethod
    def of(cls, sd: Values, zeta: Array) -> RiskStandardDeviations:
        """Compute them from each risk's ζ, and cap them at `_LARGEST_SD`."""
        largest_log_ratio = np.log(_LARGEST_SD / max(sd, 1e-100))
        ratio = np.exp(np.minimum(zeta / 2, largest_log_ratio))
        return cls(sd * ratio, ratio)


def check_heterogeneity(rows: Portfolio) -> None:
    """Refuse columns whose slopes cannot be estimated, such as one that is equal for all risks."""
    design = rows.sides.get("heterogeneity")
    if design is None:
        all_means_are_equal = rows.design.n_cells == 1 and np.ptp(rows.known) == 0
        if all_means_are_equal:
            raise DataError(
                "heterogeneity='power' needs rating factors, so that the risks' means differ."
            )
        return
    if design.coding.names[0] != "Intercept":
        raise DataError(
            "The formula of heterogeneity must keep its intercept: the law's own shape."
        )
    # This raises an error if the columns are collinear.
    find_basis(design)


def check_constant(rows: Portfolio) -> None:
    """Refuse a formula of heterogeneity whose variables change within a risk."""
    design = rows.sides.get("heterogeneity")
    if design is None:
        return
    for factor, values in zip(design.coding.factors, design.values, strict=True):
        # Compare each row with the last row of its risk.
        last_cell = np.empty(len(rows.risks.labels), dtype=int)
        last_cell[rows.risks.codes] = design.cell
        differs = values[design.cell] != values[last_cell[rows.risks.codes]]
        refuse(
            differs.reshape(len(rows.y), -1).any(axis=1),
            rows.index,
            f"heterogeneity's {factor.code} changes within a risk",
            "A risk has one variance: give all its rows one value, such as its first.",
        )
