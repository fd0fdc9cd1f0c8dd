"""What the results of count and amount models share."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..._checks import check_whole
from ..._types import Array, Seed, Values
from ...data.portfolio import Portfolio
from ...distributions.differences import differentiate
from ...distributions.kernel import Estimate, Experience, Kernel
from ...distributions.shapes import Position
from ...distributions.terms import Rows
from ...errors import DataError, UndefinedMomentError
from ...estimation.bootstrap import expand
from ...estimation.cases import Cases
from ...estimation.dispersion import Scatter, overdispersion, sample
from ...estimation.prediction import Prediction
from ...estimation.results import Results, Risks, premium_table
from ...estimation.summary import Table, facts_table, number, structure_table
from ...structure import Structure
from .blocks import Panel
from .intervals import MixedIntervals
from .model import MixedModel
from .simulation import simulate


class MixedResults(Results):
    """A fitted mixed distribution."""

    model: MixedModel
    _scatter: type[Scatter]

    @property
    def _kernel(self) -> Any:
        return self.model._kernel

    @cached_property
    def _shape(self) -> Array:
        kernel: Kernel = self._kernel
        if kernel.law.tie:
            return kernel.tied(self._fit.settings["centre"])
        return kernel.internal(self._fit.params[len(self._coefficients) :])

    def _panel(self, portfolio: Portfolio) -> Panel:
        return self.model._objective.panel if portfolio is self.model._rows else Panel(portfolio)

    def _scale(self, portfolio: Portfolio) -> Array:
        return np.exp(portfolio.design.dot(self._coefficients) + portfolio.offset)

    def _summarise(self, portfolio: Portfolio) -> Risks:
        panel, risks = self._panel(portfolio), portfolio.risks
        x = np.linalg.solve(panel.basis.matrix, self._coefficients)
        parts = list(
            panel.map(lambda b, m: self._kernel.experience(b.rows, b.eta(m, x), self._shape))
        )
        found = {name: np.concatenate([e[name] for e in parts])[panel.slot] for name in parts[0]}
        copies = portfolio.get("freq_weights", 1) if portfolio.groupings else np.ones(1)
        counts = copies * portfolio.get("counts", 1)
        found["weight"] = risks.sum(counts * portfolio.get("exposure", 1))
        found["total"] = risks.sum(copies * np.minimum(portfolio.y, portfolio.get("limit", np.inf)))
        found["scale"] = risks.sum(counts * self._scale(portfolio)) / found["weight"]
        return [(risks.labels, found)]

    def _level(self, experience: Experience, rule: str, limit: Values) -> Estimate:
        return self._kernel.estimate(experience, self._shape, rule)

    def _premiums(self, rule: str, limit: float | None) -> pd.DataFrame:
        ((labels, risks),) = self._risks
        scale = risks["scale"]
        scaled = None if limit is None else limit / scale
        level, mse = self._level(risks, rule, scaled)
        self._kernel.require_finite(level)
        prior = self._level(self._kernel.no_experience(self._shape), rule, scaled).level
        z, observed = self._kernel.z(risks, self._shape), risks["total"] / risks["weight"]
        columns = risks["weight"], observed, scale * prior, z, scale * level, scale * np.sqrt(mse)
        return self._captioned(premium_table(labels, *columns))

    @property
    def _varies(self) -> bool:
        return bool(self._kernel.law.shapes)

    def _contains(self, small: Results) -> tuple[Position | None, bool]:
        if not isinstance(small, MixedResults):
            return None, True
        kernel = (
            small._kernel if small.model._layout.groups else self._kernel.as_rows(small._kernel)
        )
        return self._kernel.contains(kernel), not kernel.law.constant

    def _overdispersion(self) -> str | None:
        kernel, shape, rows = self._kernel, self._shape, self.model._portfolio
        between = kernel.heterogeneity(shape)
        if not between:
            return None
        rows = sample(rows)
        # Repeated rows would be drawn as one, so spell them out unless they are past counting.
        rows = expand(rows) if "freq_weights" in rows.columns and rows.nobs < 1e6 else rows
        scale, counts = np.maximum(self._scale(rows), 1e-100), rows.get("counts", 1)
        floor, limit = counts * rows.get("deductible", 0), rows.get("limit", np.inf)

        def draw(rng: np.random.Generator) -> Array:
            level = kernel.draw_levels(len(rows.risks.labels), shape, rng)[rows.risks.codes]
            return np.minimum(kernel.draw(scale, level, counts, shape, rng), limit - floor)

        excess = kernel.row_moment(2, scale, counts, shape) - 1
        scatter = self._scatter(rows, scale * counts, excess, between)
        return overdispersion(scatter, np.minimum(rows.y, limit) - floor, draw, kernel.wider)

    def _experience(self, cases: Cases) -> Experience:
        """The statistics of each case's risk."""
        nothing = self._kernel.no_experience(self._shape)
        if not cases.where:
            return {name: np.repeat(each, len(cases.index)) for name, each in nothing.items()}
        known = cases.risks[0][1]
        return {name: np.r_[known[name], each][cases.where[0]] for name, each in nothing.items()}

    def _cases_scale(self, cases: Cases) -> Array:
        eta = cases.design.dot(self._coefficients) + cases.columns["offset"]
        return np.exp(eta) * cases.columns.get("exposure", 1.0)

    def _predict(self, cases: Cases, rule: str, limit: Values = None) -> pd.Series:
        scale = self._cases_scale(cases)
        level = self._level(self._experience(cases), rule, None if limit is None else limit / scale)
        self._kernel.require_finite(level.level)
        return pd.Series(scale * level.level, index=cases.index)

    def _expected(self, portfolio: Portfolio, rule: str = "bayes") -> Array:
        cases = Cases.of(self, portfolio)
        return self._cases_scale(cases) * self._level(self._experience(cases), rule, None).level

    def _histories(self, cases: Cases) -> Iterator[tuple[Array, Rows, Array]]:
        """Some cases' positions, with rows and predictors that hold their risks' experience."""
        experience, rest = self._experience(cases), np.arange(len(cases.index))
        if cases.where and not self._kernel.sufficient:
            panel = self._panel(cases.history or self.model._portfolio)
            slots, start = np.append(panel.slot, -1)[cases.where[0]], 0
            x = np.linalg.solve(panel.basis.matrix, self._coefficients)
            for block, eta in panel.map(lambda block, matrix: (block, block.eta(matrix, x))):
                at = np.flatnonzero((slots >= start) & (slots < start + len(block.count)))
                yield at, block.rows.take(slots[at] - start), eta[:, slots[at] - start]
                start += len(block.count)
            rest = np.flatnonzero(slots < 0)
        rows, eta = self._kernel.condense(experience["n"][rest], experience["s"][rest])
        yield rest, rows, eta

    def _prediction(self, cases: Cases, rule: str) -> Prediction:
        experience, scale = self._experience(cases), self._cases_scale(cases)
        level, mse = self._level(experience, rule, None)
        self._kernel.require_finite(level)
        mean, width = scale * level, len(self._coefficients)
        of_scale = np.maximum(cases.design.quadratic(self._fit.covariance[:width, :width]), 0)
        # Experience makes up for the share Z of the coefficients' error.
        variance = (1 - self._kernel.z(experience, self._shape)) ** 2 * of_scale
        se = np.sqrt((scale**2 * mse if cases.where else 0.0) + mean**2 * variance)
        intervals = MixedIntervals(
            self._kernel,
            self._shape,
            list(self._histories(cases)),
            scale,
            mean,
            variance,
            bool(cases.where),
            self._class_variances(cases, of_scale),
        )
        return Prediction(pd.Series(mean, index=cases.index), se, intervals)

    def _class_variances(self, cases: Cases, of_scale: Array) -> Array | None:
        """For a finite mixture, the variance of each case's log mean were it in each class."""
        law, width = self._kernel.law, len(self._coefficients)
        if not (law.discrete and law.shapes):
            return None
        part, covariance = slice(width, width + len(law.shapes)), self._fit.covariance
        values = self._fit.params[part]
        with np.errstate(all="ignore"):
            first, _ = differentiate(
                lambda x: np.log(law.classes(law.internal(x))[1]),
                values,
                1e-6 * values,
                mixed=False,
            )
        slopes = np.nan_to_num(first)
        of_levels = np.einsum("ik,ij,jk->k", slopes, covariance[part, part], slopes)
        both = cases.design.dot(covariance[:width, part] @ slopes)
        return np.maximum(of_scale[:, None] + 2 * both + of_levels, 0)

    def _simulate(self, count: int, seed: Seed) -> Iterator[Portfolio]:
        rows, rng = expand(self.model._portfolio), np.random.default_rng(seed)
        scale = self._scale(rows)
        for _ in range(check_whole("bootstrap", count)):
            yield simulate(self._kernel, self._shape, rows, scale, rng)

    @property
    def dist_params(self) -> pd.Series:
        """The parameters in the literature's terms, for the base class of `get_distribution`."""
        return self.get_distribution().params

    def get_distribution(self, exog: Any = None) -> Any:
        """The fitted distribution of one class of risks, which needs no data.

        Parameters
        ----------
        exog : dict, Series or DataFrame of one row, optional
            The class's rating factors. By default, the class whose covariates are all zero:
            the reference level of each factor. Where that is far outside the data, as the year
            0 is, a typical row takes its place, and the summary says which.

        Returns
        -------
        CountDistribution or SeverityDistribution
        """
        layout = self.model._layout
        if exog is None:
            eta = self._base[0]
        else:
            frame = layout.frame(exog)
            if len(frame) != 1:
                raise DataError(f"exog must describe one class, but has {len(frame)} rows.")
            eta = layout.design(frame).dot(self._coefficients)[0]
        if abs(eta) > 300:
            raise DataError(
                "This class lies too far from the data to have a distribution. Pass exog= with "
                "a real class, or center() the covariates that are far from zero."
            )
        return self._distribution_at(eta)

    def _distribution_at(self, eta: Values) -> Any:
        model, values = self.model, self._kernel.natural(self._shape)
        grouped = bool(model._layout.groups)
        return model._distribution(np.exp(eta), *values, grouped=grouped, **model._options)

    def structure(self, exog: Any = None) -> Structure:
        """Bühlmann's parameters for one class, chosen as in `get_distribution`."""
        return self.get_distribution(exog).structure()

    def _structure_tables(self) -> tuple[list[Table], list[str]]:
        notes, tables = [], []
        try:
            facts = {name: number(value, 7) for name, value in self.dist_params.items()}
            tables.append(facts_table(facts, "Distribution"))
            tables.append(structure_table(self.structure()))
        except (UndefinedMomentError, DataError) as error:
            notes.append(str(error))
        notes += self._base_note if tables else []
        if nodes := self._fit.settings["options"]["n_quad"]:
            notes.append(f"The likelihood is approximated by {nodes} Gauss-Hermite nodes.")
        return tables, notes
