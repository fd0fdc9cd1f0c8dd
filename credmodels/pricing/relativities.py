"""The rating factors' effects, as a tariff shows them: ratios of newcomers' prices."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from credmodels._types import Array
from credmodels.errors import DataError, check_choice
from credmodels.estimation.inference.wald import critical_value
from credmodels.estimation.results import Results
from credmodels.estimation.view import View
from credmodels.pricing.classes import (
    RatingClass,
    RatingFactors,
    Term,
    key_of,
)
from credmodels.pricing.contrasts import BASE, Changes, Contrast, Line, newcomer_rate, price_lines
from credmodels.pricing.shrunk_levels import codes_of

#: A class without claims is held about 40 below the others on the log scale, and no real
#: relativity is as far from one as half of that.
_UNBOUNDED = 20.0


class Effect(NamedTuple):
    """The lines' log relativities, or their effects where the terms add."""

    value: Array
    variance: Array


class BaseRate(NamedTuple):
    """A newcomer's price for one unit in the base class, before any offset or manual rate."""

    rate: float
    #: The base class, such as ``area = town, age = 43``; empty without rating factors.
    words: str


def relativities(results: Results, alpha: float = 0.05, *, base: str = "reference") -> pd.DataFrame:
    """Each rating factor's multiplier on the premium, with its interval.

    A relativity is the price of a newcomer at that level over the price of one in the base class.
    So it includes what the factor does through ``zero_inflation`` or ``heterogeneity``.

    Parameters
    ----------
    results : Results
        A fitted model.
    alpha : float
        One less the coverage.
    base : {"reference", "largest"}
        The base class: the formula's reference levels, or the levels with the most exposure and
        each number's median. The second also puts the levels in natural order and shows their
        ``exposure``. It gives a spline or a polynomial at some of its values, and an interaction
        by its combinations of levels. A shrunk term has no reference level, so the first base is
        an unseen level, or the geometric mean of a smooth's bands.

    Returns
    -------
    DataFrame
        ``relativity``, ``lower`` and ``upper`` by term and level, base levels included. A numeric
        term's is for one unit more. An interaction's multiplies those of its factors. An additive
        model has an ``effect`` in place of a relativity: the difference of the two prices. With
        shrunk terms, ``z`` is the credibility of each of their levels.
    """
    check_choice("base", base, ("reference", "largest"))
    view = View(results)
    factors = RatingFactors([view])
    if base == "largest":
        base_class = factors.largest_class()
        lines = _lines_from_largest(factors, base_class)
    else:
        base_class = factors.reference_class()
        lines = _lines_from_reference(factors, base_class)
    table = _with_interval(view, _effect(view, base_class, lines), alpha, _labels(lines))
    if base == "largest":
        table["exposure"] = [line.exposure for line in lines]
    if view.record.shrinkage:
        table["z"] = _credibility(view, lines)
    return table


def base_rate(view: View) -> BaseRate:
    """The rate that ``relativities(base="largest")`` multiplies."""
    return _base_rate(RatingFactors([view]))


def combined_relativities(frequency: View, severity: View) -> tuple[BaseRate, pd.DataFrame]:
    """The pure premium's base rate, and its relativities with the two parts of each."""
    factors = RatingFactors([frequency, severity])
    base_class = factors.largest_class()
    lines = _lines_from_largest(factors, base_class)
    of_frequency = _effect(frequency, base_class, lines)
    of_severity = _effect(severity, base_class, lines)
    # The two fits are independent, so the variances of their log relativities add.
    both = Effect(*np.add(of_frequency, of_severity))
    table = _with_interval(frequency, both, 0.05, _labels(lines))
    table.insert(0, "frequency", np.exp(of_frequency.value))
    table.insert(1, "severity", np.exp(of_severity.value))
    table["exposure"] = [line.exposure for line in lines]
    return _base_rate(factors), table


def curves(view: View, points: int) -> dict[str, pd.DataFrame]:
    """For each number with a spline or a polynomial, its relativity at evenly spaced values."""
    factors = RatingFactors([view])
    base_class = factors.largest_class()
    tables = {}
    for name in _curved_columns(factors):
        quantiles = factors.spreads[name]["quantiles"]
        values = np.linspace(quantiles[0], quantiles[-1], points)
        effect = _effect(view, base_class, _curve_lines(factors, name, values))
        tables[name] = _with_interval(view, effect, 0.05, pd.Index(values, name=name))
    return tables


def _base_rate(factors: RatingFactors) -> BaseRate:
    base_class = factors.largest_class()
    rate = math.prod(newcomer_rate(view, base_class) for view in factors.views)
    return BaseRate(rate, factors.describe_largest())


# Which lines a table has, and which prices each line compares.


def _lines_from_reference(factors: RatingFactors, base_class: RatingClass) -> list[Line]:
    (view,) = factors.views
    coding = view.layout.coding
    lines: list[Line] = []
    for term in factors.terms:
        is_main_effect = len(term.keys) == 1 and not factors.is_numeric(term.keys[0])
        if is_main_effect or not view.is_linear:
            lines += _term_lines(factors, base_class, term, largest=False)
            continue
        # From the reference class, the term's own coefficients are its lines, as in the summary.
        for place in range(*coding.terms[term.name]):
            name = coding.names[place]
            lines.append(Line(term.name, "" if name == term.name else name, {}, coefficient=place))
    return lines


def _lines_from_largest(factors: RatingFactors, base_class: RatingClass) -> list[Line]:
    curved = _curved_columns(factors)
    in_curves = {key for keys in curved.values() for key in keys}
    lines: list[Line] = []
    for term in factors.terms:
        if not in_curves.intersection(term.keys):
            lines += _term_lines(factors, base_class, term, largest=True)
    for name in curved:
        lines += _curve_lines(factors, name, np.unique(factors.spreads[name]["quantiles"]))
    return lines


def _term_lines(
    factors: RatingFactors, base_class: RatingClass, term: Term, largest: bool
) -> Iterator[Line]:
    """One line for each combination of the term's levels, and of its numbers' columns."""
    choices = [list(_choices(factors, base_class, key, largest)) for key in term.keys]
    for combination in itertools.product(*choices):
        labels, values, exposures = zip(*combination, strict=True)
        contrast = _contrast(factors, dict(zip(term.keys, values, strict=True)))
        exposure = exposures[0] if len(term.keys) == 1 else np.nan
        own = (term.keys[0], values[0]) if len(term.keys) == 1 else None
        yield Line(term.name, ":".join(filter(None, labels)), contrast, exposure, own=own)


def _choices(
    factors: RatingFactors, base_class: RatingClass, key: str, largest: bool
) -> Iterator[tuple[str, Any, float]]:
    """A factor's labels, values and exposures: its levels, or one unit more in each column."""
    levels = factors.levels.get(key)
    if levels is None:
        width = factors.widths[key]
        code = factors.factors[key].code
        for column, unit in enumerate(np.eye(width)):
            yield f"{code}[{column}]" if width > 1 else "", tuple(base_class[key] + unit), np.nan
    elif largest:
        exposures = factors.exposures(key)
        for place in factors.natural_order(key):
            yield str(levels[place]), levels[place], exposures[place]
    else:
        for level in levels:
            yield str(level), level, np.nan


def _contrast(factors: RatingFactors, changes: Mapping[str, Any]) -> Contrast:
    """What these changes do to the log price, beyond what the table's simpler lines do."""
    numbers = [key for key in changes if factors.is_numeric(key)]
    levels = {key: value for key, value in changes.items() if key not in numbers}
    contrast: Contrast = {}

    def add(changed: Changes, weight: float) -> None:
        contrast[changed] = contrast.get(changed, 0.0) + weight

    if not numbers:
        add(frozenset(levels.items()), 1.0)
        add(BASE, -1.0)
    else:
        # A slope is a difference at these levels, and that of a product is a repeated difference.
        for count in range(len(numbers) + 1):
            for raised in itertools.combinations(numbers, count):
                changed = levels | {key: changes[key] for key in raised}
                add(frozenset(changed.items()), (-1.0) ** (len(numbers) - count))
    for term in factors.terms if len(changes) > 1 else ():
        if set(numbers) <= set(term.keys) < changes.keys():
            simpler = _contrast(factors, {key: changes[key] for key in term.keys})
            for changed_class, weight in simpler.items():
                add(changed_class, -weight)
    return contrast


def _curved_columns(factors: RatingFactors) -> dict[str, list[str]]:
    """The numbers that fill several columns of a design, and share none; with their factors."""
    in_interactions = {key for term in factors.terms if len(term.keys) > 1 for key in term.keys}
    curved = {}
    for name, spread in factors.spreads.items():
        keys = [key for key in factors.widths if name in factors.factors[key].columns]
        stands_alone = all(factors.factors[key].columns == [name] for key in keys)
        width = sum(factors.widths[key] for key in keys)
        if width > 1 and stands_alone and not in_interactions.intersection(keys):
            # An expression that depends on all the rows at once has no value at a new point.
            with suppress(DataError):
                for key in keys:
                    factors.evaluate(key, {name: spread["median"]})
                curved[name] = keys
    return curved


def _curve_lines(factors: RatingFactors, name: str, values: Array) -> list[Line]:
    keys = [key for key in factors.widths if factors.factors[key].columns == [name]]
    lines = []
    for value in values:
        changes = frozenset((key, factors.evaluate(key, {name: value})) for key in keys)
        lines.append(Line(name, f"{value:.4g}", {changes: 1.0, BASE: -1.0}))
    return lines


# The prices of those classes, and their errors.


def _effect(view: View, base_class: RatingClass, lines: Sequence[Line]) -> Effect:
    """The lines' effects as a table shows them: NaN where the fit cannot give one."""
    value, variance, is_unbounded, is_priced = price_lines(view, base_class, lines)
    if view.link.multiplies:
        # A class without claims has a price of zero, and two such classes have no ratio.
        limit = np.where(np.abs(value) > _UNBOUNDED, np.copysign(np.inf, value), np.nan)
        value = np.where(is_unbounded, limit, value)
    return Effect(np.where(is_priced, value, np.nan), variance)


def _credibility(view: View, lines: Sequence[Line]) -> Array:
    """The z of each line that is a level of a shrunk term; NaN in the others."""
    shrinkage = view.record.shrinkage
    assert shrinkage is not None
    z = np.full(len(lines), np.nan)
    for factor, span in zip(view.layout.coding.shrunk, shrinkage.priors.spans, strict=True):
        key = key_of(factor)
        own = {
            row: line.own[1] for row, line in enumerate(lines) if line.own and line.own[0] == key
        }
        # An unseen level has no credibility.
        by_code = np.append(shrinkage.credibility[span], 0.0)
        z[list(own)] = by_code[codes_of(factor, list(own.values()))]
    return z


def _labels(lines: Sequence[Line]) -> pd.MultiIndex:
    columns = [[line.term for line in lines], [line.level for line in lines]]
    return pd.MultiIndex.from_arrays(columns, names=["term", "level"])


def _with_interval(view: View, effect: Effect, alpha: float, index: pd.Index) -> pd.DataFrame:
    half_width = critical_value(alpha) * np.sqrt(effect.variance)
    on_link = {
        view.link.effect: effect.value,
        "lower": effect.value - half_width,
        "upper": effect.value + half_width,
    }
    with np.errstate(over="ignore"):
        inverse = np.exp if view.link.multiplies else np.asarray
        return pd.DataFrame({name: inverse(values) for name, values in on_link.items()}, index)
