"""`Tariff`: a base rate and its tables, which an insurer can file and charge."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize

from credmodels._optional import require
from credmodels._types import Array, Column, State
from credmodels.data.grouping import find_labels
from credmodels.data.origins import warn_of_stray_labels
from credmodels.data.partitioned.folder_keys import find_keys, with_plain_keys
from credmodels.data.partitioned.tasks import aloud
from credmodels.data.values.columns import (
    align,
    as_frame,
    check_role,
    describe,
    is_dask,
    numbers,
    refuse,
)
from credmodels.errors import DataError, suggestion
from credmodels.storage.document import write_bytes
from credmodels.tariff import state
from credmodels.tariff.formats import csv_file, sql, workbook
from credmodels.tariff.from_fits import tabulate
from credmodels.tariff.state import Loadings, TariffData
from credmodels.tariff.tables import NUMBERS, Labels, RatingTable

#: By a file's ending, how a tariff becomes its content, and how its content becomes a tariff.
_FORMATS: dict[str, tuple[Callable[[TariffData], bytes], Callable[[bytes], TariffData]]] = {
    ".xlsx": (workbook.write, workbook.read),
    ".csv": (csv_file.write, csv_file.read),
    ".json": (state.write_json, state.read_json),
}


def check_tariff_suffix(path: str | os.PathLike[str]) -> str:
    """Return a tariff file's ending, and refuse one that is no format's."""
    suffix = Path(path).suffix.lower()
    if suffix not in _FORMATS:
        raise DataError(f"A tariff's file must end in {', '.join(_FORMATS)}; got {path}.")
    return suffix


def read_tariff_data(path: str | os.PathLike[str]) -> TariffData:
    """Read a tariff's content, in the format that the file's ending gives."""
    _, read = _FORMATS[check_tariff_suffix(path)]
    return state.read_file(path, read)


class Tariff:
    """A base rate, its relativities, and the known risks' modifications.

    A tariff is plain data, with no model inside, and no method changes it. Make one by `from_fits`
    or `read`.

    Examples
    --------
    >>> import credmodels as cm
    >>> data = cm.datasets.simulate_portfolio(500)
    >>> fit = cm.PoissonGamma.from_formula("claims ~ area", data, groups="policy").fit()
    >>> tariff = cm.Tariff.from_fits(fit)
    >>> list(tariff.explain(data).columns)
    ['base', 'area', 'policy', 'premium']
    """

    def __init__(self, data: TariffData) -> None:
        if not isinstance(data, TariffData):
            raise TypeError("Make a tariff by Tariff.from_fits(frequency, severity).")
        self._data = data

    @classmethod
    def from_fits(
        cls,
        frequency: Any,
        severity: Any = None,
        *,
        at: Mapping[str, Any] | None = None,
        rule: str = "bayes",
    ) -> Tariff:
        """Tabulate the prices of a frequency times a severity, or those of one fit.

        Factors, bands, their interactions and linear terms give exactly the fits' prices. Any
        other function of one number is cut into bands, and `approximation` says how well. A
        ``latest`` term is at its last period.

        Parameters
        ----------
        frequency : Results
            A fit of claim counts or, without a severity, of any response.
        severity : Results, optional
            A fit of the claims' amounts.
        at : dict, optional
            Columns that have one value in the whole tariff, such as ``{"year": 2027}``.
        rule : {"bayes", "buhlmann", "plugin"}
            The premium rule of the modifications.

        Returns
        -------
        Tariff

        Raises
        ------
        DataError
            If the prices are no product of tables.
        """
        return cls(TariffData(*tabulate(frequency, severity, at or {}, rule)))

    # What the tariff holds.

    @property
    def base(self) -> float:
        """The pure premium of one unit of exposure, at each factor's level with the most of it."""
        return self._data.base

    @property
    def approximation(self) -> float:
        """The largest relative error of a curve's bands on the fitted rows; zero if none."""
        return self._data.approximation

    @property
    def loadings(self) -> dict[str, float]:
        """The arguments of `with_loadings` that are in force."""
        return asdict(self._data.loadings)

    @property
    def columns(self) -> list[str]:
        """The columns that a price depends on. Those that name the risks come last."""
        return list(dict.fromkeys(name for table in self._data.tables for name in table.columns))

    @property
    def table(self) -> pd.DataFrame:
        """The relativities, by ``factor`` and ``level``.

        The ``relativity`` is what is charged. Its ``frequency`` and ``severity`` parts and its 95%
        limits, ``lower`` and ``upper``, stay those of the fits when it is overridden. A band has
        the edges ``from`` and ``to``. A linear term's relativity is for each unit above its
        ``origin``. The level ``(other)`` prices any label or cell that has no line.
        """
        frames = {t.name: t.as_frame() for t in self._data.tables if not t.is_experience}
        if not frames:
            index = pd.MultiIndex.from_tuples([], names=["factor", "level"])
            return pd.DataFrame(index=index, columns=[*NUMBERS, "from", "to"], dtype=float)
        return pd.concat(frames, names=["factor"])

    @property
    def modifications(self) -> pd.Series:
        """Each known risk's multiplier, by its label. Any other risk has 1.

        With several groupings, the index starts with the ``factor``, and a nested risk's multiplier
        comes on top of its parent's.
        """
        by_grouping = {
            table.name: pd.Series(table.relativities, _risk_labels(table), name="modification")
            for table in self._data.tables
            if table.is_experience
        }
        if len(by_grouping) > 1:
            return pd.concat(by_grouping, names=["factor", "level"])
        return next(iter(by_grouping.values()), pd.Series(name="modification", dtype=float)).copy()

    # Prices.

    def price(self, rows: Any, exposure: Column = None) -> pd.Series:
        """The premium of each row.

        Parameters
        ----------
        rows : DataFrame, dict or Dask DataFrame
            The tariff's `columns`. Without those that name the risks, every row is new business.
        exposure : str, float or array_like, optional
            Each row's exposure. By default, one unit.

        Returns
        -------
        Series
            A Dask table gives a lazy Dask series.

        Raises
        ------
        DataError
            If a row lacks a rating factor, or has a level for which the tariff has no line.
        """
        if is_dask(rows):
            return self._price_partitions(rows, exposure)
        frame = as_frame(rows)
        self._warn_of_stray_labels(frame)
        pure = _pure_premiums(self._data, frame)
        premium = self._data.loadings.charge(pure) * _exposures(frame, exposure)
        return pd.Series(premium, frame.index, name="premium")

    def explain(self, rows: Any) -> pd.DataFrame:
        """How each row's premium for one unit is built up.

        Parameters
        ----------
        rows : DataFrame or dict
            As in `price`.

        Returns
        -------
        DataFrame
            The ``base``, each table's multiplier, any ``loadings`` as one more multiplier, and
            their product, the ``premium``.
        """
        frame = as_frame(rows)
        self._warn_of_stray_labels(frame)
        columns = {"base": np.full(len(frame), self.base)}
        columns |= {table.name: table.priced_multipliers(frame) for table in self._data.tables}
        pure = np.prod(list(columns.values()), axis=0)
        premium = self._data.loadings.charge(pure)
        if self._data.loadings:
            columns["loadings"] = premium / pure
        return pd.DataFrame(columns | {"premium": premium}, frame.index)

    def _warn_of_stray_labels(self, frame: pd.DataFrame) -> None:
        """Warn if rows without the column of the risks seem to name them under another title."""
        for table in self._data.tables:
            innermost = table.axes[-1] if table.is_experience else None
            if not isinstance(innermost, Labels) or not len(frame):
                continue
            if find_labels(frame, innermost.column) is None:
                known = pd.Index(innermost.labels)
                remedy = f"Name that column {innermost.column!r} or, for new business, drop it."
                warn_of_stray_labels(frame, innermost.column, known, self.columns, remedy)

    def _price_partitions(self, rows: Any, exposure: Column) -> Any:
        if np.ndim(exposure):
            raise DataError("With a Dask table, exposure must be a column's name or a number.")
        # A column that the table lacks is refused at once, and not when the prices are computed.
        no_rows = require("dask.dataframe.utils", "dask").make_meta(rows)
        example = self.price(no_rows, exposure)
        keys = find_keys(rows, self.columns)
        # As one task, the tariff reaches each worker once.
        task = require("dask", "dask").delayed(self, pure=False, traverse=False)
        return rows.map_partitions(partial(_price_partition, keys, exposure), task, meta=example)

    # New tariffs.

    def override(
        self,
        relativities: Mapping[str, Mapping[Any, float]],
        rebalance: Any = None,
        *,
        exposure: Column = None,
    ) -> Tariff:
        """A new tariff with selected relativities or modifications.

        Parameters
        ----------
        relativities : dict
            By factor, the new relativity of each level, as in ``{"fuel": {"diesel": 1.1}}``. The
            names are those of `table`, or those of the groups and their risks.
        rebalance : DataFrame, optional
            Move the base rate so that the total premium of these rows stays as it is.
        exposure : str, float or array_like, optional
            The exposure of those rows. By default, one unit each.

        Returns
        -------
        Tariff
        """
        tables = {table.name: table for table in self._data.tables}
        for name, selected in relativities.items():
            if name not in tables:
                raise DataError(f"The tariff has no factor {name!r}. {suggestion(name, tables)}")
            tables[name] = _with_selected(tables[name], selected)
        changed = replace(self._data, tables=list(tables.values()))
        if rebalance is None:
            return Tariff(changed)

        frame = as_frame(rebalance)
        volumes = _exposures(frame, exposure)
        total = self.price(frame, volumes).sum()
        pure = _pure_premiums(changed, frame)
        if not total > 0:
            raise DataError("rebalance has no rows with any exposure, so it has no total to keep.")

        def excess(log_factor: float) -> float:
            return self._data.loadings.charge(np.exp(log_factor) * pure) @ volumes / total - 1

        # The total never falls as the base rises. If every row pays the minimum, any base will do.
        factor = 1.0 if excess(0) == 0 else np.exp(optimize.brentq(excess, -50, 50, xtol=1e-15))
        return Tariff(replace(changed, base=float(self.base * factor)))

    def with_loadings(
        self, fixed: float = 0, variable: float = 0, profit: float = 0, minimum: float = 0
    ) -> Tariff:
        """A new tariff that charges ``(pure + fixed) / (1 - variable - profit)`` for one unit.

        These loadings take the place of any that the tariff has.

        Parameters
        ----------
        fixed : float
            The expenses of one unit of exposure, in money.
        variable, profit : float
            The expenses and the profit, as shares of the premium.
        minimum : float
            The least premium of one unit.

        Returns
        -------
        Tariff
        """
        loadings = Loadings.checked(fixed, variable, profit, minimum)
        return Tariff(replace(self._data, loadings=loadings))

    # Files and queries.

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the tariff to a file, whole or not at all.

        Parameters
        ----------
        path : str or path
            Its ending gives the format: ``.xlsx``, ``.csv`` or ``.json``. A workbook has a sheet
            for each factor, and a calculator.
        """
        write, _ = _FORMATS[check_tariff_suffix(path)]
        write_bytes(write(self._data), path)

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> Tariff:
        """Open what `save` wrote, with any changes that were made to it by hand.

        Parameters
        ----------
        path : str or path
            The file.

        Returns
        -------
        Tariff

        Raises
        ------
        FormatError
            If the file is damaged or from a newer release, or if a change leaves no valid tariff.
            The message names the sheet and the cell.
        """
        return cls(read_tariff_data(path))

    def to_sql(self, table: str, *, exposure: str | None = None, name: str = "premium") -> str:
        """One ``SELECT`` that gives a table's columns and the ``premium``.

        Where `price` would refuse a row, its premium is NULL.

        Parameters
        ----------
        table : str
            The table's name, after any schema's and a dot. It must have all the `columns`.
        exposure : str, optional
            The column of each row's exposure. By default, one unit.
        name : str
            The name of the new column. Choose another if the table has a ``premium`` already.

        Returns
        -------
        str
        """
        return sql.query(self._data, table, exposure, name)

    def __repr__(self) -> str:
        names = ", ".join(table.name for table in self._data.tables) or "no factors"
        return f"<Tariff: base {self.base:.6g}; {names}>"

    def __reduce__(self) -> tuple[Callable[[State], Tariff], tuple[State]]:
        return unpickle_tariff, (state.to_state(self._data),)


def unpickle_tariff(saved: State) -> Tariff:
    """Pickles name this function, so it must not move."""
    return Tariff(state.from_state(saved))


def _pure_premiums(data: TariffData, frame: pd.DataFrame) -> Array:
    """The price of one unit before the loadings."""
    pure = np.full(len(frame), data.base)
    for table in data.tables:
        pure *= table.priced_multipliers(frame)
    return pure


def _price_partition(keys: Any, exposure: Column, frame: pd.DataFrame, tariff: Tariff) -> pd.Series:
    return aloud(partial(tariff.price, with_plain_keys(keys, frame), exposure))


def _exposures(frame: pd.DataFrame, exposure: Column) -> Array:
    if exposure is None:
        return np.ones(len(frame))
    name = describe("exposure", exposure)
    values = numbers(align(exposure, "exposure", frame), name, frame.index)
    refuse(np.isnan(values), frame.index, f"{name} is missing", "Fill those rows in.")
    check_role("exposure", values, name, frame.index)
    return values


def _risk_labels(table: RatingTable) -> pd.Index:
    """The risks' own labels or, if several columns make those, their joined texts."""
    (axis, *others) = table.axes
    if others or not isinstance(axis, Labels):
        return pd.Index(table.levels, name=table.name)
    return pd.Index(axis.labels, name=axis.column)[table.cells[:, 0]]


def _with_selected(table: RatingTable, selected: Any) -> RatingTable:
    if not isinstance(selected, Mapping | pd.Series):
        if len(table.levels) > 1:
            example = {table.name: {table.levels[0]: 1.1}}
            raise TypeError(f"Give each level's relativity, as in {example}.")
        selected = {table.levels[0]: selected}
    relativities = table.relativities.copy()
    for level, value in selected.items():
        if not state.is_positive_number(value):
            raise DataError(
                f"The relativity of {level!r} in {table.name} must be a positive number; got "
                f"{value!r}."
            )
        relativities[table.line_of(level)] = value
    return table.with_relativities(relativities)
