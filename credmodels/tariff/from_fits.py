"""The whole of a tariff from its fits: what they must be, and the check of the result."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from credmodels._types import Array
from credmodels.data.values.columns import encode
from credmodels.errors import (
    BoundaryWarning,
    DataError,
    FitWarning,
    UndefinedMomentError,
    check_choice,
    listing,
    silenced,
    suggestion,
    warn,
)
from credmodels.estimation.view import ModelView, View
from credmodels.tariff.building import FitPart, rating_tables
from credmodels.tariff.grid import MAX_ERROR, Grid
from credmodels.tariff.tables import Labels, RatingTable, Slope, line_numbers, plain_label

#: A tariff that is this near its fits' prices differs from them by rounding alone.
_ROUNDING = 1e-10
#: A relativity below this is that of a level without claims, which the fit holds near zero.
_ALL_BUT_ZERO = 1e-8
#: The name of the line that pays for the claims above a cap.
EXCESS_LOADING = "excess loading"


class Tabulated(NamedTuple):
    """What a `Tariff` is made of."""

    base: float
    tables: list[RatingTable]
    approximation: float


def tabulate(frequency: Any, severity: Any, at: Mapping[str, Any], rule: str) -> Tabulated:
    """Make the tables of `Tariff.from_fits`."""
    check_choice("rule", rule, ("bayes", "buhlmann", "plugin"))
    views = _checked_views(frequency, severity)
    columns = [name for view in views for name in view.layout.factor_columns]
    for name in at.keys() - columns:
        raise DataError(f"at= names {name!r}, which no formula reads. {suggestion(name, columns)}")
    grid = Grid(views, at)
    parts = [_part_of(view, rule, grid) for view in views]
    for part in parts:
        refuse_other_than_products(part.view)

    base_rates = [part.base_rate() for part in parts]
    base = float(np.prod(base_rates))
    if np.isinf(base):
        raise UndefinedMomentError(
            "The expected claim is infinite, so there is no base rate. Fit a severity with a "
            "finite mean, such as Gamma, or cap the claims."
        )
    if not base > 0:
        raise DataError(f"The base rate is {base:g}. Fit a model whose terms multiply.")

    tables = list(rating_tables(grid, parts))
    approximation = _largest_error(grid, parts, base_rates, tables)
    _warn_of_lines_without_price(tables)
    tables += [table for part in parts for table in _offset_tables(part)]
    for part in parts:
        loading = part.view.record.excess_loading
        if loading != 1:
            # The fit's base rate includes the loading, which now has a line of its own.
            base /= loading
            tables.append(_single_line(EXCESS_LOADING, loading, part))
    tables += _experience_tables(parts)
    return Tabulated(base, _with_distinct_names(tables), approximation)


def _checked_views(frequency: Any, severity: Any) -> list[View]:
    views = [View(frequency, "frequency")]
    if severity is not None:
        views.append(View(severity, "severity"))
        if not views[1].response.is_amount and views[0].response.is_amount:
            raise TypeError("The frequency comes first, and then the severity.")
        if views[0].response.is_amount or views[1].response.is_count:
            raise TypeError("frequency must be a fit of claim counts, and severity one of amounts.")
    for view in views:
        if view.layout.formula is None:
            raise DataError("A tariff needs fits from from_formula, so that it knows the columns.")
        if not view.record.converged:
            warn(f"The {view.name} fit did not converge: do not rely on its tariff.", FitWarning)
    return views


def _part_of(view: View, rule: str, grid: Grid) -> FitPart:
    column = None
    if len(grid.views) == 2:
        column = "frequency" if view is grid.views[0] else "severity"
    elif view.response.is_count or view.response.is_amount:
        column = "frequency" if view.response.is_count else "severity"
    # The plug-in rule differs only in a severity.
    own_rule = "bayes" if rule == "plugin" and not view.response.is_amount else rule
    return FitPart(view, column, own_rule, grid)


def refuse_other_than_products(view: View | ModelView) -> None:
    """Refuse a model whose prices can be no product of tables. It need not be fitted yet."""
    if not view.link.multiplies and (view.layout.coding.factors or view.layout.has_offset):
        raise DataError(
            f"The terms of {view.name} add, so its prices are no product of tables. Fit "
            "MultiplicativeCredibility, or a count or severity model."
        )
    if view.ratios_depend_on_level and (view.layout.coding.factors or view.layout.has_offset):
        raise DataError(
            f"The relativities of this {view.name} depend on one another, so they are no product "
            "of tables. Fit a severity such as Gamma, without heterogeneity='power'."
        )


def _offset_tables(part: FitPart) -> Iterator[RatingTable]:
    """The tables of a manual rate or an offset, which each row brings with it."""
    layout = part.view.layout
    for role, relativity in (("manual", 1.0), ("offset", np.e)):
        name = layout.roles.get(role, 0.0)
        if isinstance(name, float):
            continue
        if name is None or name in layout.presumed:
            raise DataError(f"A tariff reads the {role} from a column. Fit with {role}='its name'.")
        yield _single_line(name, relativity, part, Slope(name, is_rate=role == "manual"))


def _single_line(
    name: str, relativity: float, part: FitPart, slope: Slope | None = None
) -> RatingTable:
    """A table without axes, whose one line applies to every row."""
    numbers = line_numbers(1, relativity=relativity)
    for other in ("frequency", "severity") if part.column else ():
        numbers[other] = relativity if other == part.column else 1.0
    return RatingTable(name, [], np.zeros((1, 0), dtype=int), numbers, slope=slope)


def _experience_tables(parts: Sequence[FitPart]) -> Iterator[RatingTable]:
    """For each grouping, its known risks' modifications on top of those of the groups above."""
    by_grouping: dict[tuple[str, ...], list[pd.DataFrame]] = {}
    for part in parts:
        layout = part.view.layout
        # An outer or crossed level has only the Bayes premium.
        innermost = len(layout.groups) - 1
        paths = [layout.groups[: depth + 1] for depth in range(len(layout.groups))]
        for depth, path in enumerate(paths + [[name] for name in layout.crossed]):
            if None in path or not set(path).isdisjoint(layout.presumed):
                raise DataError("A tariff finds a risk by a column. Fit with groups='its name'.")
            premiums = part.view.premiums_of(depth, part.rule if depth == innermost else "bayes")
            modifications = premiums["premium"] / premiums["collective"]
            is_bad = ~(modifications > 0)
            if is_bad.any():
                raise DataError(
                    f"The premium of {listing(premiums.index[is_bad])} is not positive, so it is "
                    "no multiple of the tariff. Fit a model whose terms multiply."
                )
            columns = {part.column or "relativity": modifications, "exposure": premiums["weight"]}
            by_grouping.setdefault(tuple(map(str, path)), []).append(pd.DataFrame(columns))

    for names, (first, *others) in by_grouping.items():
        risks = first
        for other in others:
            risks = risks.join(other.drop(columns="exposure"), how="outer")
        # A risk that one fit does not know is a newcomer to it.
        factors = risks.reindex(columns=[part.column or "relativity" for part in parts]).fillna(1.0)
        numbers = line_numbers(len(risks), exposure=risks["exposure"].to_numpy())
        numbers[list(factors)] = factors.to_numpy()
        numbers["relativity"] = factors.prod(axis=1).to_numpy()
        axes, cells = _axes_of_risks(names, risks.index)
        yield RatingTable(names[-1], list(axes), cells, numbers, is_experience=True)


def _axes_of_risks(names: Sequence[str], risks: pd.Index) -> tuple[list[Labels], Array]:
    """An axis for each column that identifies the risks, and the risks' codes on them."""
    columns: dict[str, Any] = {}
    for depth, name in enumerate(names):
        labels = risks.get_level_values(depth)
        column_names = [piece.strip() for piece in name.split(":")]
        pieces = [_split_label(str(label)) for label in labels] if ":" in name else []
        if pieces and all(len(of_label) == len(column_names) for of_label in pieces):
            # The grouping "fleet:vehicle" joins the labels of two columns.
            columns |= dict(zip(column_names, zip(*pieces, strict=True), strict=True))
        else:
            columns[name] = labels
    encoded = {name: encode(pd.Series(labels)) for name, labels in columns.items()}
    axes = [
        Labels(name, list(map(plain_label, labels.tolist())))
        for name, (_, labels) in encoded.items()
    ]
    return axes, np.column_stack([codes for codes, _ in encoded.values()])


def _split_label(label: str) -> list[str]:
    """Split a joined label at its colons. A backslash escapes a colon or another backslash."""
    pieces = re.findall(r"((?:\\.|[^:\\])*):", label + ":", re.DOTALL)
    return [re.sub(r"\\(.)", r"\1", piece) for piece in pieces]


def _with_distinct_names(tables: list[RatingTable]) -> list[RatingTable]:
    """Rename a table whose name another has, or a column of `Tariff.explain`."""
    taken = {"base", "loadings", "premium"}
    renamed = []
    for table in tables:
        name = table.name
        while name in taken:
            name += " (experience)" if table.is_experience else " (factor)"
        taken.add(name)
        renamed.append(replace(table, name=name))
    return renamed


def _largest_error(
    grid: Grid, parts: Sequence[FitPart], base_rates: list[float], tables: list[RatingTable]
) -> float:
    """Compare the tables' prices with the fits' own on the fitted rows, and refuse a large gap."""
    rows = grid.priceable_rows(grid.views)
    if rows is None or not tables:
        # Without rows, only the terms that are tabulated exactly have come this far.
        return 0.0
    with silenced():
        multipliers = np.prod([table.multipliers(rows) for table in tables], axis=0)
    has_price = ~np.isnan(multipliers)
    prices = [grid.class_prices(part.view, rows[has_price], part.rule) for part in parts]
    ratios = np.prod(base_rates) * multipliers[has_price] / np.prod(prices, axis=0)
    error = float(np.abs(ratios - 1).max(initial=0))
    if not error < MAX_ERROR:
        raise DataError(
            f"These prices are no product of tables: the nearest is out by {error:.1%} in some "
            "rows. Write each number as smooth(x), and each interaction as shrink(a, b)."
        )
    return error if error > _ROUNDING else 0.0


def _warn_of_lines_without_price(tables: list[RatingTable]) -> None:
    """Warn of a level that one fit has never seen, or that has no claims."""
    for table in tables:
        if len(table.axes) != 1 or table.slope:
            continue
        is_faulty = ~(table.relativities > _ALL_BUT_ZERO)
        if is_faulty.any():
            levels = listing(repr(table.levels[line]) for line in np.flatnonzero(is_faulty))
            warn(
                f"{table.name} has no claims at {levels}, so the tariff has no usable price there. "
                f"Select one by override(), or write shrink({table.name}) in the formulas.",
                BoundaryWarning,
            )
