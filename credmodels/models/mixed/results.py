"""What the results of count and amount models share."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._types import Array, Values
from ...data.design import Design
from ...data.portfolio import Portfolio
from ...data.response import LOG
from ...distributions.differences import differentiate
from ...distributions.kernel import Estimate, Experience
from ...distributions.terms import Rows
from ...errors import DataError, UndefinedMomentError, listing
from ...estimation.cases import Cases
from ...estimation.inference import critical_value
from ...estimation.prediction import Prediction
from ...estimation.results import premium_table
from ...estimation.summary import Table, facts_table, number, structure_table
from ...structure import Structure
from .diagnosis import Diagnosis
from .intervals import MixedIntervals, lognormal_nodes


class Known(NamedTuple):
    """What is known of the risk behind each of some rows."""

    experience: Experience
    shape: Array
    #: The outer levels' multiplier, and the variance that they add to the log; None without any.
    factor: Values = 1.0
    extra: Values = None


class MixedResults(Diagnosis):
    """A fitted mixed distribution."""

    def _own_level(self, known: Known, rule: str, limit: Values, above: Values = None) -> Estimate:
        return self._kernel.estimate(known.experience, known.shape, rule)

    def _level(self, known: Known, rule: str, limit: Values, above: Values = None) -> Estimate:
        """The multiplier on the scale, of which ``limit`` and ``above`` are multiples too."""
        if known.extra is None:
            return self._own_level(known, rule, limit, above)
        if limit is None and above is None:
            level, mse = self._own_level(known, rule, None)
            with np.errstate(invalid="ignore"):
                mse = np.maximum(mse * np.exp(known.extra) + level**2 * np.expm1(known.extra), 0)
            return Estimate(known.factor * level, known.factor**2 * mse)
        size = np.shape(above if limit is None else limit)
        factors, p = lognormal_nodes(np.broadcast_to(known.extra, size))
        factors = factors * known.factor
        covers = ([None if x is None else x / e for x in (limit, above)] for e in factors)
        levels, errors = np.swapaxes([self._own_level(known, rule, *e) for e in covers], 0, 1)
        level = (p * factors * levels).sum(axis=0)
        return Estimate(
            level, (p * (factors**2 * errors + (factors * levels - level) ** 2)).sum(axis=0)
        )

    def _premiums_of(
        self, depth: int, rule: str = "bayes", limit: float | None = None
    ) -> pd.DataFrame:
        (labels, risks), kernel = self._risks[depth], self._kernel
        scale, observed = risks["scale"], risks["total"] / risks["weight"]
        if depth != self._depth(None):
            if limit is not None or rule != "bayes":
                raise ValueError(
                    "An outer or crossed level has only the Bayes premium, without a limit."
                )
            kernel.require_finite(premium := scale * risks["mean"])
            columns = (
                scale * risks["above"],
                risks["z"],
                premium,
                premium * np.sqrt(np.expm1(risks["spread"])),
            )
            return self._captioned(premium_table(labels, risks["weight"], observed, *columns))
        own = Known(risks, self._with_law(risks.get("shape")))
        new = Known(kernel.no_experience(own.shape), own.shape)
        if "above" in risks:
            scale = scale * risks["above"]
            own = own._replace(factor=risks["factor"] / risks["parent"], extra=risks["extra"])
        scaled = None if limit is None else limit / scale
        level, mse = self._level(own, rule, scaled)
        kernel.require_finite(level)
        prior, z = self._level(new, rule, scaled).level, kernel.z(risks, own.shape)
        columns = scale * prior, z, scale * level, scale * np.sqrt(mse)
        return self._captioned(premium_table(labels, risks["weight"], observed, *columns))

    def _modifications(self, depth: int, alpha: float) -> pd.DataFrame:
        risks, kernel, critical = self._risks[depth][1], self._kernel, critical_value(alpha)
        premiums, inner = self._premiums_of(depth), depth == self._depth(None)
        shape = self._with_law(risks.get("shape"))
        prior = kernel.prior(shape)[0] if inner else risks["above"]
        kernel.require_finite(prior)
        # In a class without claims the a-priori premium is all but zero, and the ratio still holds.
        mean, se = (
            premiums[name].to_numpy() / premiums["collective"].to_numpy()
            for name in ("premium", "se")
        )
        limits = LOG.interval(
            mean, se if inner else mean * np.sqrt(np.expm1(risks["doubt"])), critical
        )
        if inner and kernel.sufficient and not kernel.law.discrete:
            # The parent's error passes to the risk's own level by the share z.
            outer = self._risks[depth - 1] if depth else None
            doubt = (
                outer[1]["spread"][outer[0].get_indexer(premiums.index.droplevel(-1))]
                if outer
                else 0.0
            )
            rows, eta = kernel.condense(risks["n"], risks["s"])
            history = [(np.arange(len(mean)), rows, eta)]
            scale = risks.get("factor", 1.0) / risks.get("parent", 1.0) / prior + 0 * mean
            variance = premiums["z"].to_numpy() ** 2 * doubt
            limits = MixedIntervals(kernel, shape, history, scale, mean, variance, True)(
                alpha, False
            ).T
        expected = risks.get("expected", risks["scale"] * risks["weight"]) * prior
        columns = {"weight": risks["weight"], "actual": risks["total"], "expected": expected}
        columns |= {
            "z": premiums["z"].to_numpy(),
            "modification": mean,
            "lower": limits[0],
            "upper": limits[1],
        }
        return pd.DataFrame(columns, index=premiums.index)

    def _known(self, cases: Cases) -> Known:
        """A new risk has no experience, and the level of its nearest known ancestor."""
        size, depth = len(cases.index), self._depth(None)
        where = cases.where[depth] if len(cases.where) > depth else np.full(size, -1)
        own, new, laws = cases.risks[depth][1] if cases.risks else {}, where < 0, None
        if self.model._slopes:
            laws = np.append(own.get("shape", []), 0.0)[where]
            if new.any():
                side = self._side(cases, "heterogeneity").get("heterogeneity")
                eta = cases.design.dot(self._coefficients) + cases.columns["offset"]
                laws = np.where(new, self._laws(np.exp(eta), side), laws)
        nothing = self._kernel.no_experience(
            self._with_law(None if laws is None else np.r_[laws[new], 0])
        )
        found = {name: np.append(own.get(name, []), 0.0)[where] for name in nothing}
        for name, column in found.items():
            column[new] = nothing[name] if laws is None else nothing[name][:-1]
        if not self.model._outer:
            return Known(found, self._with_law(laws))
        prior, variances = self._prior_outer, self._further[1]
        factor, extra = np.full(size, prior[:depth].prod()), np.full(size, variances[:depth].sum())
        for at, places in enumerate(cases.where):
            seen, values = places >= 0, cases.risks[at][1]
            mean, spread = ("factor", "extra") if at == depth else ("mean", "spread")
            factor[seen] = values[mean][places[seen]] * prior[at + 1 : depth].prod()
            extra[seen] = values[spread][places[seen]] + variances[at + 1 : depth].sum()
        for at in range(depth, len(prior)):
            values = (
                cases.risks[at + 1][1]
                if cases.across
                else dict.fromkeys(["mean", "spread"], prior[:0])
            )
            places = cases.across[at - depth] if cases.across else np.array(-1)
            factor *= np.append(values["mean"], prior[at])[places]
            extra += np.append(values["spread"], variances[at])[places]
        return Known(found, self._with_law(laws), factor, extra)

    def _cases_scale(self, cases: Cases) -> Array:
        eta = cases.design.dot(self._coefficients) + cases.columns["offset"]
        real = self._real(self._side(cases, "zero_inflation"))
        return np.exp(eta) * cases.columns.get("exposure", 1.0) * real

    def _side(self, cases: Cases, name: str) -> dict[str, Design]:
        """The designs of further formulas, with this one among them if the model has it."""
        if name in self.model._layout.sides and name not in cases.sides:
            cases.sides = cases.sides | {name: self.model._layout.design(cases.frame, name)}
        return cases.sides

    def _predict(self, cases: Cases, rule: str) -> pd.Series:
        scale = self._cases_scale(cases)
        cover = (
            cases.columns[e] / scale if e in cases.columns else None for e in ("limit", "above")
        )
        level = self._level(self._known(cases), rule, *cover).level
        self._kernel.require_finite(level)
        return pd.Series(scale * level, index=cases.index)

    def _expected(self, portfolio: Portfolio, rule: str = "bayes") -> Array:
        cases = Cases.of(self, portfolio)
        return self._cases_scale(cases) * self._level(self._known(cases), rule, None).level

    def _histories(
        self, cases: Cases, experience: Experience
    ) -> Iterator[tuple[Array, Rows, Array]]:
        """Some cases' positions, with rows and predictors that hold their risks' experience."""
        rest, depth = np.arange(len(cases.index)), self._depth(None)
        if len(cases.where) > depth and not self._kernel.sufficient:
            panel, x = self._panel(self._conditioned(cases.history or self.model._portfolio))
            slots, start = np.append(panel.slot, -1)[cases.where[depth]], 0
            for block, eta in panel.map(lambda block, matrix: (block, block.eta(matrix, x))):
                at = np.flatnonzero((slots >= start) & (slots < start + len(block.count)))
                yield at, block.rows.take(slots[at] - start), eta[:, slots[at] - start]
                start += len(block.count)
            rest = np.flatnonzero(slots < 0)
        rows, eta = self._kernel.condense(experience["n"][rest], experience["s"][rest])
        yield rest, rows, eta

    def _prediction(self, cases: Cases, rule: str) -> Prediction:
        known, scale = self._known(cases), self._cases_scale(cases)
        limit = cases.columns.get("limit")
        level, mse = self._level(known, rule, None if limit is None else limit / scale)
        self._kernel.require_finite(level)
        mean, width, own = scale * level, len(self._coefficients), bool(cases.where)
        of_scale = np.maximum(cases.design.quadratic(self._fit.covariance[:width, :width]), 0)
        # Experience makes up for the share Z of the coefficients' error.
        rest = (1 - self._kernel.z(known.experience, known.shape)) ** 2
        slope: Values = 1.0
        if limit is not None:
            # A capped mean moves by less than the scale does.
            moved = self._level(known, rule, limit / scale / 1.0001).level
            slope = 1 + np.log(moved / level) / np.log(1.0001)
        variance = rest * np.maximum(
            slope**2 * of_scale + self._shapes_variance(cases, known, rule, slope), 0
        )
        intervals = MixedIntervals(
            self._kernel,
            known.shape,
            list(self._histories(cases, known.experience)),
            scale * known.factor,
            mean,
            variance,
            own,
            self._class_variances(cases, of_scale),
            known.extra,
            cases.columns.get(self._kernel.size_role),
            limit,
            self._real(cases.sides) + 0 * mean,
        )
        se = np.sqrt((scale**2 * mse if own else 0.0) + mean**2 * variance)
        return Prediction(pd.Series(mean, index=cases.index), se, intervals)

    def _shapes_variance(
        self, cases: Cases, known: Known, rule: str, slope: Values = 1.0
    ) -> Values:
        """What the shapes' error adds to the log mean's, which moves with eta by ``slope``."""
        gradient, width = self._shapes_gradient(cases, known, rule), len(self._coefficients)
        if gradient is None:
            return 0.0
        covariance = self._fit.covariance[:, width:]
        both = (cases.design.dot(covariance[:width]) * gradient).sum(axis=1)
        return 2 * slope * both + ((gradient @ covariance[width:]) * gradient).sum(axis=1)

    def _shapes_gradient(self, cases: Cases, known: Known, rule: str) -> Array | None:
        """The slopes (cases, shapes) of the log of a class's mean, if the shapes move that."""
        return None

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

    @property
    def dist_params(self) -> pd.Series:
        """The parameters in the literature's terms, for the base class of `get_distribution`."""
        return self._class(None).params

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
        return self._class(exog)

    def _class(self, exog: Any, **options: Any) -> Any:
        layout, side = self.model._layout, None
        if exog is None:
            eta = self._base[0]
        else:
            frame = layout.frame(exog)
            if len(frame) != 1:
                raise DataError(f"exog must describe one class, but has {len(frame)} rows.")
            eta = layout.design(frame).dot(self._coefficients)[0]
            if manual := self.model._facts.get("manual"):
                own = layout.roles["manual"] in frame.columns
                eta += np.log(layout.numbers("manual", frame, None, None)[0] if own else manual)
            if "zero_inflation" in layout.sides:
                real = self._real({"zero_inflation": layout.design(frame, "zero_inflation")})
                options["zeros"] = 1 - real[0]
            side = (
                layout.design(frame, "heterogeneity") if "heterogeneity" in layout.sides else None
            )
        if abs(eta) > (650 if "above" in self._fit.settings else 300):
            raise DataError(
                "This class lies too far from the data to have a distribution. Pass exog= with "
                "a real class, or center() the covariates that are far from zero."
            )
        return self._distribution_at(
            eta, self._laws(np.exp([eta]), side) if side else None, **options
        )

    def _distribution_at(self, eta: Values, law: Values = None, **options: Any) -> Any:
        """That of a risk in an average outer group; by default with the base class's law."""
        model = self.model
        if law is None and "heterogeneity" not in model._layout.sides:
            law = self._laws(np.exp([eta]), None)
        shape = self._shape if law is None else self._with_law(np.ravel(law))[:, 0]
        scale, grouped = np.exp(eta) * self._prior_outer.prod(), bool(model._layout.groups)
        values = self._kernel.natural(shape)[: len(shape) - self._kernel.trailing]
        options = {"zeros": self._fit.settings.get("inflation")} | model._options | options
        options.pop("inflation", None)
        return model._distribution(scale, *values, grouped=grouped, **options)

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
        layout, nodes = self.model._layout, self._fit.settings["options"]["n_quad"]
        if nodes:
            notes.append(f"The likelihood is approximated by {nodes} Gauss-Hermite nodes.")
        elif layout.crossed:
            others = listing([*layout.groups[:-1], *layout.crossed])
            notes.append(
                f"The integral is exact over {layout.groups[-1]}, and by Laplace's method over "
                f"{others}."
            )
        if tables and self._kernel.trailing > 1:
            notes.append("Their share of extra zeros is the portfolio's average.")
        if tables and self.model._outer:
            notes.append("They are of a risk within its outer groups, whose levels are average.")
        return tables, notes
