"""A model's data: validated rows in memory, or the partitions of a Dask table."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from credmodels._types import Column, Values
from credmodels.data import sources
from credmodels.data.formula.base_class import (
    average,
    counted_quantiles,
    find_base,
    find_spreads,
    find_trends,
)
from credmodels.data.hierarchy import check_groupings
from credmodels.data.layout import Layout, build, split_levels
from credmodels.data.partitioned.partitions import Partitions, partition
from credmodels.data.portfolio import Portfolio, cleaned, variables
from credmodels.data.response import LOG, Response
from credmodels.errors import DataError, check_choice


class _NoRows(DataError, NotImplementedError):
    """statsmodels' own summaries pass over what is not implemented."""


class Holder:
    """The part of a model that reads its data and holds it."""

    _response: Response
    _link = LOG
    #: Whether it takes several nested groupings.
    _nests = False
    #: Whether it takes a Dask table; and that table, whose rows it then does not hold.
    _partitions = False
    _parts: Partitions | None = None
    _layout: Layout
    _rows: Portfolio | None
    #: ``nobs``; the number of ``risks`` at each level; the base class's row (``baseline``) and
    #: description (``base``); whether there is a ``constant``; the ``trends``' averages; the
    #: numeric columns' ``spreads``; the ``median_offset``; and any average ``manual`` rate.
    _facts: dict[str, Any]
    #: The user's table, for columns that are asked for after the fit.
    _frame: pd.DataFrame | None

    def _read(
        self,
        endog: Values,
        exog: Values,
        groups: Column,
        roles: Mapping[str, Column],
        crossed: Column = None,
        **sides: str | None,
    ) -> None:
        """Validate the data. Every constructor ends here. ``sides`` are further formulas."""
        source = endog if isinstance(endog, sources.Source) else sources.from_arrays(endog, exog)
        nested, across = (split_levels(each, source.frame) for each in (groups, crossed))
        if len(nested) > 1 and not self._nests:
            raise DataError(
                "groups takes one column here. For nested ones, use HierarchicalCredibility."
            )
        if across and not nested:
            raise DataError("crossed= needs groups=. Make the factor with most labels the groups.")
        for name, formula in sides.items():
            source = source if formula is None else source.with_side(name, formula)
        self._configure(bool(nested))
        source, roles = self._as_in_statsmodels(source, dict(roles))
        if source.table is not None:
            self._read_parts(source, roles, nested, across)
        else:
            self._layout, self._rows = build(source, self._response, roles, nested, across)
            if self._link.multiplies:
                check_groupings(self._rows.groupings, self._rows.crossed, not source.bars)
            self._frame, self._facts = source.frame, sizes(self._rows)
        self._check()
        rows, frame = self._representative_rows, self._parts.shown if self._parts else source.frame
        data = cleaned(variables(frame, self._layout.coding.factors), rows.kept)
        base = find_base(rows.design, data)
        self._facts |= {
            "baseline": base.row.tolist(),
            "base": base.words,
            "constant": base.constant,
        }
        self._facts["trends"] = self._trends(data)
        self._facts |= self._spreads()
        if "manual" in rows.columns:
            # A class is at the average manual rate, unless it has its own.
            own = (
                self._parts.manual
                if self._parts
                else average(rows, pd.Series(rows.columns["manual"]))
            )
            self._facts["manual"] = own

    def _as_in_statsmodels(
        self, source: sources.Source, roles: dict[str, Column]
    ) -> tuple[sources.Source, dict[str, Column]]:
        """Take ``missing`` out of the roles, and check ``var_weights``."""
        if (missing := roles.pop("missing", None)) is not None:
            check_choice("missing", missing, ("drop", "raise", "none"))
        if roles.get("var_weights") is not None:
            for role in ("exposure", "weights", "counts"):
                if roles.get(role) is not None:
                    raise TypeError(
                        f"var_weights= is the volume behind an average, so leave out {role}=."
                    )
            if self._response.volume == "weights":
                roles["weights"] = roles.pop("var_weights")
        return replace(source, missing=missing), roles

    def _per(self, rows: Portfolio) -> Values:
        """What divides a row's total, to give the response as the user has it."""
        return rows.volume if "var_weights" in self._layout.roles else 1.0

    def _read_parts(
        self,
        source: sources.Source,
        roles: Mapping[str, Column],
        nested: list[Column],
        across: list[Column],
    ) -> None:
        if not self._partitions or len(nested) > 1 or across:
            what = (
                "Several groupings take"
                if self._partitions
                else f"This {type(self).__name__} takes"
            )
            raise DataError(
                f"{what} no Dask table. The count and severity models with one grouping do, and "
                "BuhlmannStraub without cap or decay. Call compute() on it, or on a sample of "
                "risks."
            )
        self._parts = parts = partition(source, self._response, roles, nested)
        self._layout, self._rows, self._frame = parts.layout, None, None
        self._held = parts.prepare(self._preparer())
        self._facts = {"nobs": parts.nobs, "risks": [parts.risks] * len(nested)}

    def _preparer(self) -> Callable[[Portfolio], Any]:
        """What a worker keeps of a partition. It travels, so it must not hold the model."""
        raise NotImplementedError

    @property
    def _representative_rows(self) -> Portfolio:
        """The rows or, of a Dask table, a few that have every level and extreme."""
        return self._parts.representative_rows if self._parts else self._portfolio

    @property
    def _sample(self) -> Portfolio:
        """The rows or, of a Dask table, those of a fair sample of the risks."""
        return self._parts.sample if self._parts else self._portfolio

    @property
    def _has_data(self) -> bool:
        return self._rows is not None or self._parts is not None

    def _trends(self, data: Mapping[str, pd.Series]) -> dict[str, float]:
        """The covariates that move with time, which ``premiums`` must say its period of."""
        rows = self._sample
        if self._parts:
            data = cleaned(variables(self._parts.sampled, self._layout.coding.factors), None)
        return find_trends(rows, data)

    def _spreads(self) -> dict[str, Any]:
        """Where the numeric columns and the offset lie, for the base class of relativities."""
        rows = self._sample
        frame, kept = (self._parts.sampled, None) if self._parts else (self._frame, rows.kept)
        numeric = [factor for factor in self._layout.factors if factor.levels is None]
        median_offset = 0.0
        if self._layout.has_offset:
            copies = rows.columns.get("freq_weights")
            median_offset = float(counted_quantiles(rows.known, copies, 0.5))
        spreads = find_spreads(rows, cleaned(variables(frame, numeric), kept))
        return {"spreads": spreads, "median_offset": median_offset}

    def _check(self) -> None:
        """Refuse data that cannot identify the model."""

    @property
    def _portfolio(self) -> Portfolio:
        if self._parts:
            raise _NoRows(
                "This needs all the rows in memory, and the model was fitted to a Dask table. "
                "Use premiums() or predict(), or fit to a sample of the risks."
            )
        if self._rows is None:
            raise _NoRows(
                "This needs the fitted rows, which a loaded model, or one after remove_data(), "
                "does not hold. Pass the data in, or fit the model again."
            )
        return self._rows

    def _fitted_frame(self) -> pd.DataFrame:
        """The user's table in the fitted rows; without columns if it is no longer held."""
        rows = self._portfolio
        if self._frame is None:
            return pd.DataFrame(index=rows.index)
        return self._frame if rows.kept is None else self._frame[rows.kept]

    def _configure(self, grouped: bool) -> None:
        """Derive what the model needs from ``_options``."""


def sizes(rows: Portfolio) -> dict[str, Any]:
    return {
        "nobs": rows.nobs,
        "risks": [len(level.labels) for level in rows.groupings + rows.crossed],
    }
