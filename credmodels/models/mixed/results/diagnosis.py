"""A mixed distribution's fit against its own data, and against other fits."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from credmodels._types import Array, Seed, Values
from credmodels.data.portfolio import Portfolio
from credmodels.distributions.kernels.base import Kernel
from credmodels.distributions.laws import LognormalLaw, PointLaw
from credmodels.distributions.shapes import Position
from credmodels.errors import DataError, check_whole
from credmodels.estimation.diagnostics.checks import Check, fit_check
from credmodels.estimation.diagnostics.dispersion import Dispersion, Scatter, overdispersion, sample
from credmodels.estimation.inference.bootstrap import expand
from credmodels.estimation.results import Results
from credmodels.models.mixed.results.risks import RiskStatistics


class Diagnosis(RiskStatistics):
    """The part of the results that simulates, checks dispersion, and knows its special cases."""

    _scatter: type[Scatter]

    @property
    def _varies(self) -> bool:
        return bool(self._kernel.law.shapes)

    def _contains(self, small: Results) -> tuple[Position | None, bool]:
        if not isinstance(small, Diagnosis):
            return None, True
        inner, outer = small.model, self.model
        kernel = small._kernel if inner._layout.groups else self._kernel.as_rows(small._kernel)
        grouped, levels = not kernel.law.constant or bool(inner._outer), len(inner._outer)
        sizes = [
            each._data.summary.risks[: len(each._layout.groups)][-1:] for each in (inner, outer)
        ]
        if outer._outer and sizes[0] != sizes[1] and isinstance(kernel.law, LognormalLaw):
            # The smaller model's risks may be one of our outer groupings.
            kernel, levels = kernel.under(PointLaw()), levels + 1
        elif outer._outer and sizes[0] != sizes[1] and not kernel.law.constant:
            return None, True
        slopes = [{each.name for each in model._slopes} for model in (inner, outer)]
        position = self._kernel.contains(kernel)
        if position is None or not slopes[0] <= slopes[1] or (slopes[0] and kernel.law.constant):
            return None, True
        if slopes[1] and kernel.law.constant:
            # Without a variance, its slopes have no meaning.
            return Position.IRREGULAR, grouped
        return max(
            position, Position.EDGE if len(outer._outer) > levels else Position.INSIDE
        ), grouped

    def _variance(self, rows: Portfolio, mean: Array) -> Array:
        """That of each fitted row about its mean: given its risk's level if there are groups."""
        kernel = self._kernel
        size = rows.get(kernel.size_role, 1)
        real = np.maximum(self._not_extra_zero(rows.sides), 1e-50)
        unit_mean = np.maximum(mean / rows.get("counts", 1) / real, 1e-100)
        # The second moment over the squared mean.
        ratio = kernel.row_moment(2, unit_mean, size, self._shape) / real
        if not rows.groupings:
            laws = self._risk_laws(rows)
            level, variance = kernel.prior(self._with_law(laws))
            with np.errstate(invalid="ignore"):
                ratio = ratio * (1 + variance / level**2)
        return mean**2 * (ratio - 1) + mean * kernel.counts

    def _row_variances(self, rows: Portfolio, mean: Array, largest: float) -> Array:
        # A tail beyond the largest row may make the variance huge or infinite, yet it hardly
        # moves the usual total. Up to that row, E[Y²] is at most largest·E[Y].
        return np.fmin(self._variance(rows, mean), np.maximum(largest, mean) * mean)

    def _own_checks(self) -> Iterator[Check]:
        rows = self.model._portfolio
        has_cover = rows.columns.keys() & {"deductible", "limit"}
        ratio = np.nan
        if self._fit.diagnostics.dispersion is None and not has_cover:
            with np.errstate(all="ignore"):
                mean = self._expected(rows)
                squares = (rows.y - mean) ** 2 / self._variance(rows, mean)
                ratio = np.average(squares, weights=rows.weights)
        yield self._dispersion_check(ratio)
        if hasattr(self, "gof"):
            yield from fit_check(self)

    def _overdispersion(self) -> Dispersion | None:
        """Of the finest grouping that has a variance, given the others."""
        kernel, rows = self._kernel, self.model._data.sample
        if kernel.measures_noise:
            return None
        laws, outer = (
            self._risk_laws(rows),
            sorted(enumerate(rows.outer), key=lambda e: -len(e[1].labels)),
        )
        if np.any(kernel.heterogeneity(self._shape)) or (laws is not None and laws.any()):
            rows = self._conditioned(rows)
            rows = (
                rows
                if laws is None
                else replace(rows, columns=rows.columns | {"law": laws[rows.risks.codes]})
            )
            return self._scatter_of(rows, kernel, self._shape)
        for at, grouping in outer:
            if variance := self._further[1][at]:
                shape = np.r_[np.sqrt(variance), self._shape[len(kernel.law.shapes) :]]
                rows = replace(self._conditioned(rows), groupings=[grouping], crossed=[])
                return self._scatter_of(rows, kernel.under(LognormalLaw()), shape)
        return None

    def _scatter_of(self, rows: Portfolio, kernel: Kernel, common: Array) -> Dispersion | None:
        rows = sample(rows)
        # Repeated rows would be drawn as one, so spell them out unless they are past counting.
        rows = expand(rows) if "freq_weights" in rows.columns and rows.nobs < 1e6 else rows
        scale, counts = np.maximum(self._scale(rows), 1e-100), rows.get("counts", 1)
        width = len(common)
        if self.model._response.is_amount and (found := self._kernel.exponential(common)):
            # Weibull claims are checked as the powers of them that are exponential.
            kernel, width = found[0].under(kernel.law), width - 1
            cover = {
                e: (rows.columns[e] / scale) ** found[1]
                for e in {"deductible", "limit"} & {*rows.columns}
            }
            rows, scale = (
                replace(rows, y=(rows.y / scale) ** found[1], columns=rows.columns | cover),
                scale**0,
            )
        floor, limit = counts * rows.get("deductible", 0), rows.get("limit", np.inf)
        laws, size = rows.columns.get("law"), rows.get(kernel.size_role, 1)
        shape = (
            common if laws is None else self._with_law(rows.risks.sum(laws) / rows.risks.sum(None))
        )[:width]

        real = self._not_extra_zero(rows.sides)

        def draw(rng: np.random.Generator) -> Array:
            level = kernel.draw_levels(len(rows.risks.labels), shape, rng)[rows.risks.codes]
            return np.minimum(
                draw_rows(kernel, common, rows, scale, level, real, rng), limit - floor
            )

        excess = kernel.row_moment(2, scale, size, common) / np.maximum(real, 1e-50) - 1
        scatter = self._scatter(
            rows, np.maximum(scale * counts * real, 1e-100), excess, kernel.heterogeneity(shape)
        )
        return overdispersion(scatter, np.minimum(rows.y, limit) - floor, draw, kernel.wider)

    def _simulate(self, count: int, seed: Seed) -> Iterator[Portfolio]:
        rows, rng = expand(self.model._portfolio), np.random.default_rng(seed)
        scale, shape = self._scale(rows), self._with_law(self._risk_laws(rows))
        for _ in range(check_whole("bootstrap", count)):
            levels = zip(rows.outer, self._further[1], strict=True)
            logs = sum(
                rng.normal(-v / 2, np.sqrt(v), len(each.labels))[each.codes] for each, v in levels
            )
            yield simulate(
                self._kernel,
                shape,
                rows,
                scale * np.exp(self._kernel.sign * logs),
                self._not_extra_zero(rows.sides),
                rng,
            )


# Drawing a portfolio's responses from a fitted model, for parametric bootstraps.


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
