"""A variance between risks that depends on their class: ``Var Θ = sd²·exp(ζ)``.

``ζ`` is linear in some columns: the log of the risk's a-priori mean, or the terms of a formula.
The optimiser has them centred and scaled, and so its ``sd`` is that of a typical risk.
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

_ENDLESS = "the variance between risks is as unequal as it may be, and all but zero in some class"
#: No law is computed beyond this standard deviation.
_WIDEST = 1e4


def heterogeneity_shapes(names: list[str] | None) -> tuple[Shape, ...]:
    """The coefficients of ζ: of these terms, or else the elasticity."""
    bound, names = (
        (5.0, ["elasticity"]) if names is None else (15.0, [f"heterogeneity[{e}]" for e in names])
    )
    limits = {"at_lower": _ENDLESS, "at_upper": _ENDLESS, "span": (-np.inf, np.inf)}
    return tuple(Shape(name, -bound, bound, **limits) for name in names)  # type: ignore[arg-type]


@dataclass
class Heterogeneity:
    """The columns of ζ."""

    #: Whether they are those of a formula, but for its intercept, and not the log mean.
    formula: bool
    centre: Values = 0.0
    unit: Values = 1.0

    @classmethod
    def of(cls, rows: Portfolio) -> Heterogeneity:
        """Centred on these rows. A dummy is left as it is, so that one class can reach zero."""
        if (design := rows.sides.get("heterogeneity")) is None:
            return cls(
                False, np.log(np.average(rows.y / rows.volume, weights=rows.volume * rows.weights))
            )
        columns = design.matrix(np.arange(design.n_cells))[:, 1:]
        flags = np.isin(columns, [0, 1]).all(axis=0)
        return cls(
            True,
            np.where(flags, 0, columns.mean(axis=0)),
            np.where(flags, 1, columns.std(axis=0)),
        )

    def extra(self, rows: Portfolio) -> dict[str, Array]:
        """What a block must hold of each row."""
        if not self.formula:
            return {"volume": rows.volume}
        design = rows.sides["heterogeneity"]
        return {f"variation {at}": each for at, each in enumerate(design.matrix(design.cell).T[1:])}

    def natural(self, law: MixingLaw, sd: float, slopes: Array) -> tuple[float, Array]:
        """The law's internal shape where the columns are zero, and their own coefficients."""
        slopes = slopes / self.unit
        return law.from_sd(sd * np.exp(-np.sum(slopes * self.centre) / 2))[0], slopes  # type: ignore[return-value]

    def internal(self, law: MixingLaw, shape: float, slopes: Array) -> tuple[float, Array]:
        """The inverse of `natural`."""
        return law.to_sd(shape) * np.exp(np.sum(slopes * self.centre) / 2), slopes * self.unit

    def columns(self, block: Block, eta: Array) -> tuple[Array, Array | None]:
        """The risks' columns (R, K) and, for a power, each row's share in its risk's mean."""
        if self.formula:
            columns = [
                each[0] for name, each in block.extra.items() if name.startswith("variation")
            ]
            return (np.transpose(columns) - self.centre) / self.unit, None
        mean = block.rows.weigh(block.rows.counts * np.exp(eta))
        total = np.maximum(mean.sum(axis=0), 1e-300)
        return np.log(total / block.rows.total(block.extra["volume"]))[
            :, None
        ] - self.centre, mean / total


class RiskStandardDeviations(NamedTuple):
    """Each risk's standard deviation of Θ, and its ratio to ``sd``."""

    own: Array
    ratio: Array

    @classmethod
    def of(cls, sd: Values, zeta: Array) -> RiskStandardDeviations:
        ratio = np.exp(np.minimum(zeta / 2, np.log(_WIDEST / max(sd, 1e-100))))
        return cls(sd * ratio, ratio)


def check_heterogeneity(rows: Portfolio) -> None:
    """Refuse columns that are the same for all."""
    if (design := rows.sides.get("heterogeneity")) is None:
        if rows.design.n_cells == 1 and not np.ptp(rows.known):
            raise DataError(
                "heterogeneity='power' needs rating factors, so that the risks' means differ."
            )
        return
    if design.coding.names[0] != "Intercept":
        raise DataError(
            "The formula of heterogeneity must keep its intercept: the law's own shape."
        )
    find_basis(design)


def check_constant(rows: Portfolio) -> None:
    """Refuse columns that change within a risk."""
    if (design := rows.sides.get("heterogeneity")) is None:
        return
    for factor, values in zip(design.coding.factors, design.values, strict=True):
        own = np.empty(len(rows.risks.labels), dtype=int)
        own[rows.risks.codes] = design.cell
        changes = (values[design.cell] != values[own[rows.risks.codes]]).reshape(len(rows.y), -1)
        remedy = "A risk has one variance: give all its rows one value, such as its first."
        refuse(
            changes.any(axis=1),
            rows.index,
            f"heterogeneity's {factor.code} changes within a risk",
            remedy,
        )
