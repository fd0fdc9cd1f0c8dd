"""What a mixed distribution's fit knows of each risk, and of each group above it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from credmodels._cached import cached_property
from credmodels._types import Array, Values
from credmodels.data.formula.basis import Basis
from credmodels.data.formula.design import Design
from credmodels.data.grouping import Grouping
from credmodels.data.portfolio import Portfolio
from credmodels.distributions.kernels.base import Experience, Kernel
from credmodels.estimation.predicting.rows import Risks
from credmodels.estimation.results import Results
from credmodels.models.mixed.engine.blocks import Block, Panel
from credmodels.models.mixed.engine.heterogeneity import Heterogeneity, RiskStandardDeviations
from credmodels.models.mixed.engine.posterior import Posterior
from credmodels.models.mixed.engine.search import MixedObjective
from credmodels.models.mixed.model import MixedModel


class RiskStatistics(Results):
    """The part of the results that turns rows into statistics by risk.

    Besides its kernel's, a risk has its ``weight``, its ``total``, and its a-priori ``scale`` in
    the latest period. Under heterogeneity it has its law's ``shape``. Under outer
    groupings the kernel's are given those levels' means, whose average on its rows is ``above``.
    A row's premium is then its scale, times the level, times the risk's ``factor`` and its crossed
    levels; and ``extra`` is the variance that outer levels add to its log.
    """

    model: MixedModel

    @property
    def _kernel(self) -> Any:
        return self.model._kernel

    @cached_property
    def _shape(self) -> Array:
        """The kernel's shapes; under heterogeneity, those where ζ is zero."""
        kernel: Kernel = self._kernel
        values = self._fit.params[len(self._coefficients) :][: len(kernel.free_shapes)]
        shape = kernel.free(kernel.internal, values)
        if kernel.law.tie:
            return np.r_[kernel.tied(self._fit.estimates.centre), shape]
        if self.model._slopes:
            shape[0] = kernel.law.from_sd(self._fit.estimates.sd)[0]
        return shape

    @property
    def _further(self) -> list[Array]:
        """The slopes of ζ, and the outer groupings' variances."""
        start = len(self._fit.params) - len(self.model._outer)
        return [self._fit.params[start - len(self.model._slopes) : start], self._fit.params[start:]]

    @property
    def _prior_outer(self) -> Array:
        """The mean multiplier of each outer grouping. It divides an amount, and so exceeds one."""
        return np.exp(self._further[1] * (self._kernel.sign < 0))

    def _with_law(self, own: Values) -> Array:
        """The shapes (S, R) of risks whose laws have these; the common ones for None."""
        if own is None:
            return self._shape
        return np.vstack([own, np.repeat(self._shape[1:, None], len(own), axis=1)])

    def _laws(self, scale: Array, side: Design | None) -> Values:
        """The law's shape at these a-priori means, or in the rows of the formula's design."""
        if not (slopes := self._further[0]).size:
            return None
        zeta = side.dot(np.r_[0, slopes]) if side else slopes * np.log(np.maximum(scale, 1e-300))
        return self._kernel.law.from_sd(
            RiskStandardDeviations.of(self._fit.estimates.sd, zeta).own
        )[0]

    def _risk_laws(self, rows: Portfolio) -> Array | None:
        if not self.model._slopes:
            return None
        side, last = rows.sides.get("heterogeneity"), np.empty(len(rows.risks.labels), dtype=int)
        last[rows.risks.codes] = np.arange(len(rows.y))
        scale = _totals(rows, rows.risks, self._scale(rows)) / _weights(rows, rows.risks)
        return self._laws(scale, side and replace(side, cell=side.cell[last]))

    def _row_shapes(self) -> Array:
        """The shapes of each fitted row's risk."""
        laws = self._risk_laws(rows := self.model._portfolio)
        return self._with_law(None if laws is None else laws[rows.risks.codes])

    def _scale(self, portfolio: Portfolio) -> Array:
        return np.exp(portfolio.design.dot(self._coefficients) + portfolio.offset)

    def _not_extra_zero(self, sides: Mapping[str, Design]) -> Values:
        """The probability that each row is no extra zero."""
        if (design := sides.get("zero_inflation")) is None:
            return 1.0
        return special.expit(-design.dot(self._fit.params[self.model._inflation]))

    def _posterior(self, rows: Portfolio) -> Posterior:
        return self._own_posterior if rows is self.model._data.rows else self._find_posterior(rows)

    @cached_property
    def _own_posterior(self) -> Posterior:
        return self._find_posterior(self.model._portfolio)

    def _find_posterior(self, rows: Portfolio) -> Posterior:
        model, (slopes, variances), shape = self.model, self._further, self._shape.copy()
        variation = Heterogeneity("heterogeneity" in rows.sides) if slopes.size else None
        if rows is model._data.rows:
            likelihood = replace(model._objective, variation=variation)
        else:
            plain, further = Basis(np.eye(rows.design.width)), model._slopes + model._outer
            likelihood = MixedObjective.of(self._kernel, rows, plain, further, variation)
        if self._fit.estimates.sd is not None:
            shape[:1] = self._fit.estimates.sd
        coordinates = np.linalg.solve(likelihood.basis.matrix, self._coefficients)
        with np.errstate(all="ignore"):
            return Posterior(
                likelihood, np.r_[coordinates, shape, slopes, np.sqrt(variances)], rows
            )

    def _multipliers(self, rows: Portfolio, posterior: Posterior) -> list[Array]:
        """On each row: the mean of the nested outer levels together, then of each crossed one."""
        means = [e.mean[g.codes] for e, g in zip(posterior.groups, rows.outer, strict=True)]
        return [np.ones(len(rows.y)), *means][len(rows.groupings) - 1 :]

    def _conditioned(self, rows: Portfolio, posterior: Posterior | None = None) -> Portfolio:
        """The rows, with their outer levels' means in the offset."""
        if not rows.outer:
            return rows
        logs = np.log(self._multipliers(rows, posterior or self._posterior(rows))).sum(axis=0)
        return replace(rows, columns=rows.columns | {"offset": rows.get("offset", 0) + logs})

    def _panel(self, rows: Portfolio, laws: Array | None = None) -> tuple[Panel, Array]:
        """The blocks of some rows, and the coordinates of the coefficients there."""
        if rows is self.model._data.rows and laws is None:
            panel = self.model._objective.panel
            return panel, np.linalg.solve(panel.basis.matrix, self._coefficients)
        extra = {} if laws is None else {"law": laws[rows.risks.codes]}
        return Panel(rows, self._kernel, None, extra), self._coefficients

    def _summarise(self, portfolio: Portfolio) -> Risks:
        rows, risks, laws = portfolio, portfolio.risks, self._risk_laws(portfolio)
        posterior = self._posterior(rows) if rows.outer else None
        panel, x = self._panel(self._conditioned(rows, posterior), laws)

        def experience(block: Block, matrix: Array) -> Experience:
            shape = self._with_law(None if laws is None else block.extra["law"][0])
            return self._kernel.experience(block.rows, block.eta(matrix, x), shape)

        parts = list(panel.map(experience))
        found = {name: np.concatenate([e[name] for e in parts])[panel.slot] for name in parts[0]}
        latest_sides = {name: side.at_latest() for name, side in rows.sides.items()}
        latest = replace(rows, design=rows.design.at_latest(), sides=latest_sides)
        scale = self._not_extra_zero(latest.sides) * self._scale(latest)
        own = found | _basics(rows, risks, scale) | ({} if laws is None else {"shape": laws})
        if posterior is None:
            return [(risks.labels, own)]
        return self._with_outer(rows, posterior, own, scale)

    def _with_outer(
        self, rows: Portfolio, posterior: Posterior, own: Experience, scale: Array
    ) -> Risks:
        risks, depth, kernel = rows.risks, len(rows.groupings) - 1, self._kernel
        shape, prior = self._with_law(own.get("shape")), self._prior_outer
        scale = np.maximum(scale, 1e-150)
        multipliers = self._multipliers(rows, posterior)
        nested, across = multipliers[0], np.prod(multipliers[1:], axis=0)
        with np.errstate(all="ignore"):
            (level, mse), exact = kernel.posterior(own, shape), posterior.moments()
            parent = risks.sum(nested) / risks.sum(None)
            spread = (
                posterior.groups[depth - 1].spread[risks.parents(rows.outer[depth - 1])]
                if depth
                else 0.0
            )
            own |= {
                "parent": parent,
                "factor": parent,
                "extra": (1 - kernel.z(own, shape)) ** 2 * spread,
            }
            if exact is not None:
                # Where a moment is infinite, the approximation stands.
                extra = np.log(exact[1] / exact[0] ** 2 / (1 + mse / level**2))
                own["factor"] = np.where(np.isfinite(level), exact[0] / level, parent)
                own["extra"] = np.where(np.isfinite(extra), extra, own["extra"])
            total_scale = _totals(rows, risks, scale)
            own["above"] = parent * _totals(rows, risks, scale * across) / total_scale
            if rows.crossed:
                crossed = zip(posterior.groups[depth:], rows.crossed, strict=True)
                variance = sum(group.spread[grouping.codes] for group, grouping in crossed)
                own["crossed_variance"] = _totals(rows, risks, scale * variance) / total_scale
            newcomer = np.broadcast_to(kernel.prior(shape)[0], len(level))[risks.codes]
            groups = []
            for at, (grouping, group) in enumerate(zip(rows.outer, posterior.groups, strict=True)):
                if at < depth:
                    others = across * newcomer * prior[at + 1 : depth].prod()
                    above = (
                        posterior.groups[at - 1].mean[grouping.parents(rows.outer[at - 1])]
                        if at
                        else 1.0
                    )
                else:
                    others, above = (
                        across / multipliers[1 + at - depth] * (own["factor"] * level)[risks.codes],
                        1.0,
                    )
                values = _basics(rows, grouping, scale * others) | group._asdict()
                groups.append(
                    (grouping.labels, values | {"above": above * prior[at] + 0 * group.z})
                )
        return [*groups[:depth], (risks.labels, own), *groups[depth:]]


def _totals(rows: Portfolio, grouping: Grouping, each: Values) -> Array:
    """The sums of something that each claim, or each row of counts, has."""
    copies = rows.get("freq_weights", 1) if rows.groupings else np.ones(1)
    return grouping.sum(copies * rows.get("counts", 1) * each)


def _weights(rows: Portfolio, grouping: Grouping) -> Array:
    return _totals(rows, grouping, rows.get("exposure", 1))


def _basics(rows: Portfolio, grouping: Grouping, scale: Array) -> dict[str, Array]:
    """Each group's ``weight``, its ``total``, and the average ``scale`` of its rows."""
    weight = _weights(rows, grouping)
    capped = np.minimum(rows.y, rows.get("limit", np.inf))
    return {
        "weight": weight,
        "total": grouping.sum(capped * (rows.weights if rows.groupings else 1)),
        "scale": _totals(rows, grouping, scale) / weight,
    }
