"""A mixed distribution's parameters, in the form that its kernel computes with."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import special

from credmodels._types import Array, Values
from credmodels.data.formula.design import Design
from credmodels.data.grouping import Grouping
from credmodels.data.portfolio import Portfolio
from credmodels.estimation.record import Fit
from credmodels.models.mixed.engine.heterogeneity import RiskStandardDeviations
from credmodels.models.mixed.model import MixedEstimates, MixedModel


class MixedParameters:
    """The parts of ``results.params``, and what follows from them for some rows.

    The parameters come in this order: the coefficients, the kernel's shapes, the slopes of any
    heterogeneity, and the variances of any outer and crossed groupings.
    """

    def __init__(self, model: MixedModel, fit: Fit[MixedEstimates]) -> None:
        self._fit = fit
        self.kernel = kernel = model._kernel
        sizes = [len(model.exog_names), len(kernel.free_shapes), len(model._slopes)]
        coefficients, shapes, slopes, variances = np.split(fit.params, np.cumsum(sizes))
        self.coefficients = coefficients
        #: The variance between risks is ``sd²·exp(ζ)``, where ζ is these times some columns.
        self.heterogeneity_slopes = slopes
        self.sd = fit.estimates.sd
        #: The variance of the log level of each outer grouping, and then of each crossed one.
        self.outer_variances = variances
        #: The mean multiplier of each of those. A level divides an amount, so there it exceeds one.
        self.outer_means = np.exp(variances) if kernel.sign < 0 else np.ones(len(variances))
        self._zero_coefficients = fit.params[model._inflation]

        #: The kernel's shapes on its internal scale; under heterogeneity, those where ζ is zero.
        self.shape = kernel.free(kernel.internal, shapes)
        if kernel.law.tie:
            self.shape = np.concatenate([kernel.tied(fit.estimates.centre), self.shape])
        elif slopes.size:
            self.shape[0] = kernel.law.from_sd(self.sd)[0]

    def shapes_with(self, law_shapes: Array | None) -> Array:
        """The shapes (S, R) of risks whose mixing laws have these; the common shapes for None."""
        if law_shapes is None:
            return self.shape
        shared = np.repeat(self.shape[1:, None], len(law_shapes), axis=1)
        return np.vstack([law_shapes, shared])

    def law_shapes(self, a_priori_mean: Array, design: Design | None) -> Array | None:
        """The mixing law's shape in each row of the heterogeneity formula, or else at each mean."""
        slopes = self.heterogeneity_slopes
        if not slopes.size:
            return None
        if design is None:
            zeta = slopes * np.log(np.maximum(a_priori_mean, 1e-300))
        else:
            # The formula's intercept is in sd.
            zeta = design.dot(np.concatenate([[0], slopes]))
        return self.kernel.law.from_sd(RiskStandardDeviations.of(self.sd, zeta).own)[0]

    def law_shapes_by_risk(self, rows: Portfolio) -> Array | None:
        """The shape of each risk's mixing law, if that differs by risk."""
        if not self.heterogeneity_slopes.size:
            return None
        risks = rows.risks
        a_priori_mean = claim_totals(rows, risks, self.scale(rows)) / group_weights(rows, risks)
        design = rows.sides.get("heterogeneity")
        if design is not None:
            # The formula's terms are constant within a risk, so any one of its rows serves.
            example = np.empty(len(risks.labels), dtype=int)
            example[risks.codes] = np.arange(len(rows.y))
            design = replace(design, cell=design.cell[example])
        return self.law_shapes(a_priori_mean, design)

    def shapes_by_row(self, rows: Portfolio) -> Array:
        """The shapes of each row's risk."""
        by_risk = self.law_shapes_by_risk(rows)
        return self.shapes_with(None if by_risk is None else by_risk[rows.risks.codes])

    def scale(self, rows: Portfolio) -> Array:
        """``exposure · exp(x'β + offset)``: the mean of a row, or of a claim, at the level one."""
        return np.exp(self._fit.predictor(rows.design) + rows.offset)

    def not_extra_zero(self, sides: Mapping[str, Design]) -> Values:
        """The probability that each row is no extra zero."""
        design = sides.get("zero_inflation")
        if design is None:
            return 1.0
        return special.expit(-design.dot(self._zero_coefficients))


def claim_totals(rows: Portfolio, grouping: Grouping, values: Values) -> Array:
    """Each group's sum of a value that every claim, or every row of counts, has."""
    # Without groups each row is a risk, and its frequency weight counts risks that are like it.
    copies = rows.get("freq_weights", 1) if rows.groupings else np.ones(1)
    return grouping.sum(copies * rows.get("counts", 1) * values)


def group_weights(rows: Portfolio, grouping: Grouping) -> Array:
    """Each group's exposure, or its number of claims."""
    return claim_totals(rows, grouping, rows.get("exposure", 1))
