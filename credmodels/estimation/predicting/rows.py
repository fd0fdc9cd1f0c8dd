"""The rows to be priced, each matched to the experience of its risk."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from credmodels._types import Array, Values
from credmodels.data.formula.design import Design
from credmodels.data.portfolio import Portfolio
from credmodels.estimation.record import Fit

#: For each grouping, the labels of its risks and their statistics by name.
Risks = list[tuple[pd.Index, dict[str, Array]]]
#: The position of a risk that the fit has not seen.
NEW = -1


@dataclass(frozen=True)
class RiskExperience:
    """What is known of the risks behind some rows.

    A grouping is identified by its *depth*: the nested groupings come first, from the outermost
    (depth 0) to the innermost, and the crossed groupings follow them.
    """

    #: The number of rows.
    size: int
    risks: Risks = field(default_factory=list)
    #: By depth, each row's position among ``risks``. A grouping that is absent has only new risks.
    positions: Mapping[int, Array] = field(default_factory=dict)
    #: The rows that ``risks`` summarise, unless those are the fitted rows.
    history: Portfolio | None = None
    #: The groupings whose risks are priced as newcomers, although they are known.
    ignored: frozenset[int] = frozenset()
    #: The groupings whose average effect is in the rows' offset already. A row that stands for a
    #: whole postcode, for example, includes the average level of the policies in it.
    averaged: frozenset[int] = frozenset()
    #: The variance that the ``averaged`` groupings add to the log of each row's level.
    averaged_variance: Values = 0.0

    @classmethod
    def of_own_rows(cls, risks: Risks, portfolio: Portfolio) -> RiskExperience:
        """Match the rows of a portfolio to the statistics that were computed from those rows."""
        groupings = portfolio.groupings + portfolio.crossed
        positions = {depth: grouping.codes for depth, grouping in enumerate(groupings)}
        return cls(len(portfolio.y), risks, positions)

    @property
    def names_risks(self) -> bool:
        """Whether the rows stand for particular risks, and not for their whole class."""
        return 0 in self.positions

    def identities(self, depth: int) -> Array:
        """Each row's position among the risks of one grouping, or `NEW`."""
        return self.positions.get(depth, np.broadcast_to(NEW, self.size))

    def places(self, depth: int) -> Array:
        """`identities`, but `NEW` wherever the experience is to be ignored."""
        if depth in self.ignored:
            return np.broadcast_to(NEW, self.size)
        return self.identities(depth)

    def statistic(self, depth: int, name: str, if_new: Values) -> Array:
        """One statistic of each row's risk, with ``if_new`` in the rows of new risks."""
        places = self.places(depth)
        is_known = places != NEW
        if not is_known.any():
            return np.broadcast_to(if_new, (self.size, *np.shape(if_new)[1:]))
        values = self.risks[depth][1][name].take(places, axis=0)
        if is_known.all():
            return values
        # A statistic may be a vector for each risk, so the condition runs along the first axis.
        return np.where(is_known.reshape(-1, *[1] * (values.ndim - 1)), values, if_new)

    def take(self, rows: Array) -> RiskExperience:
        """The experience of some of the rows."""
        positions = {depth: places[rows] for depth, places in self.positions.items()}
        variance = np.broadcast_to(self.averaged_variance, self.size)[rows]
        return replace(self, size=len(rows), positions=positions, averaged_variance=variance)


@dataclass(frozen=True)
class PricingRows:
    """All that a price depends on, for each of some rows."""

    index: pd.Index
    #: The rating factors; None if ``offset`` holds the whole linear predictor.
    design: Design | None
    #: The known part of the linear predictor. It includes the log of the manual rate.
    offset: Array
    #: The exposure, or the number of claims, that the price is a total over.
    volume: Array
    experience: RiskExperience
    #: The designs of ``zero_inflation=`` and ``heterogeneity=``, by those names.
    sides: Mapping[str, Design] = field(default_factory=dict)
    #: The most that one claim costs.
    limit: Array | None = None
    #: A claim is seen only above this amount, and its size includes this amount.
    deductible: Array | None = None
    #: The period, for a model whose risks drift.
    time: Array | None = None

    @classmethod
    def of_portfolio(cls, portfolio: Portfolio, experience: RiskExperience) -> PricingRows:
        """Rows as they were observed, under their own exposures, limits and deductibles."""
        return cls(
            index=portfolio.index,
            design=portfolio.design,
            offset=portfolio.known,
            volume=portfolio.volume,
            experience=experience,
            sides=portfolio.sides,
            limit=portfolio.columns.get("limit"),
            deductible=portfolio.columns.get("deductible"),
            time=portfolio.columns.get("time"),
        )

    @classmethod
    def of_newcomers(
        cls, design: Design | None, offset: Array, sides: Mapping[str, Design]
    ) -> PricingRows:
        """One unit of volume for each of some risks without experience."""
        size = len(offset)
        return cls(pd.RangeIndex(size), design, offset, np.ones(size), RiskExperience(size), sides)

    def __len__(self) -> int:
        return len(self.index)

    def predictor(self, fit: Fit) -> Array:
        """The linear predictor ``x'β + effects + offset``, for one unit of volume."""
        if self.design is None:
            return self.offset
        return fit.predictor(self.design) + self.offset

    def per_unit(self) -> PricingRows:
        """The same rows with one unit of exposure, or one claim, each."""
        return replace(self, volume=np.ones(len(self)))

    def at_latest(self, keep: Collection[str] = ()) -> PricingRows:
        """The same rows in the last period of each ``latest`` term, but for columns to ``keep``."""
        design = None if self.design is None else self.design.at_latest(keep)
        sides = {name: side.at_latest(keep) for name, side in self.sides.items()}
        return replace(self, design=design, sides=sides)

    def up_to(self, limit: Values) -> PricingRows:
        """The same rows with each claim capped at a limit; with None, not capped."""
        return replace(self, limit=self._for_each_row(limit))

    def above(self, deductible: Values) -> PricingRows:
        """The same rows for claims that are seen above a deductible; with None, for all claims."""
        return replace(self, deductible=self._for_each_row(deductible))

    def without_experience(self, depths: Collection[int]) -> PricingRows:
        """The same rows, with their risks in these groupings priced as newcomers."""
        ignored = self.experience.ignored | frozenset(depths)
        return replace(self, experience=replace(self.experience, ignored=ignored))

    def take(self, rows: Array) -> PricingRows:
        """Some of the rows, which may repeat."""
        # Every field that is an array holds one value for each row.
        arrays = {
            name: values[rows]
            for name, values in vars(self).items()
            if isinstance(values, np.ndarray)
        }
        return replace(
            self,
            index=self.index[rows],
            design=None if self.design is None else self.design.take(rows),
            experience=self.experience.take(rows),
            sides={name: side.take(rows) for name, side in self.sides.items()},
            **arrays,
        )

    def _for_each_row(self, values: Values) -> Array | None:
        if values is None:
            return None
        return np.broadcast_to(np.asarray(values, dtype=float), len(self))
