"""Rewriting a plain formula with ``shrink`` and ``smooth`` terms, for ``--shrink``."""

import ast
import keyword
import math
from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from credmodels.data.formula.base_class import period_names
from credmodels.data.formula.expressions import callee, name_of, parse
from credmodels.data.formula.factors import Factor
from credmodels.data.formula.shrunk import ShrunkFactor
from credmodels.data.grouping import group
from credmodels.data.hierarchy import nested_and_crossed
from credmodels.data.sources import Source, from_formula

#: In an interaction a number is cut into this many bands, as in the screen for pairs.
_BANDS_IN_PAIR = 8
#: These keep the order of a number, so they change no band. Without them, a band's label is in
#: the column's own unit.
_KEEP_ORDER = ("I", "center", "standardize", "scale", "log", "log1p", "log10", "sqrt")


@dataclass(frozen=True)
class Specification:
    """A formula, with the groupings that the options add to it."""

    formula: str
    groups: tuple[str, ...] = ()
    crossed: tuple[str, ...] = ()

    def with_terms(self, terms: Iterable[str]) -> "Specification":
        return replace(self, formula=" + ".join([self.formula, *terms]))


@dataclass(frozen=True)
class _Variable:
    """A factor of the formula that can go into a shrunk term."""

    #: The expression that the new term takes.
    code: str
    #: The number of its levels; None for a number.
    levels: int | None


def rewrite(
    given: Specification, data: pd.DataFrame, time: str | None, wider_than: int | None = None
) -> Specification:
    """Put each factor into ``shrink``, each number into ``smooth``, and interactions into cells.

    With ``wider_than``, only the terms that have more levels than that are rewritten. The
    groupings are left as they are, and so is the whole formula if no term changes.
    """
    source = from_formula(given.formula, data, {}, None)
    terms = [term for term in source.terms if term]
    variables = _variables(terms, source.frame, time)

    written = []
    needs_intercept = False
    for term in terms:
        parts = [variables[factor.code] for factor in term if factor.code in variables]
        is_rewritten = len(parts) == len(term)
        if wider_than is not None and math.prod(part.levels or 1 for part in parts) <= wider_than:
            is_rewritten = False
        if is_rewritten:
            written.append(_shrunk_term(parts))
            # In "0 + area" the levels stood in for the intercept, which shrunk ones cannot do.
            needs_intercept |= all(part.levels for part in parts)
        else:
            written.append(_plain_term(term))
    if written == [_plain_term(term) for term in terms]:
        return given

    if [] not in source.terms and not needs_intercept:
        written.insert(0, "0")
    for bar in source.bars:
        written.append(f"({bar.terms} | {'/'.join(map(_grouping_code, bar.groups))})")
    return replace(given, formula=_joined(source, written))


def with_one_grouping(given: Specification, data: pd.DataFrame) -> Specification:
    """Keep the innermost grouping, and make a ``shrink`` term of each outer or crossed one.

    Shrunk terms go with one grouping only. A term gives its labels credibility as a grouping does.
    """
    source = from_formula(given.formula, data, {}, None)
    if any(bar.terms != "1" for bar in source.bars):
        return given
    if source.bars:
        nested, crossed = nested_and_crossed(source)
    else:
        nested, crossed = list(given.groups), list(given.crossed)
    if not nested or len(nested) + len(crossed) == 1:
        return given

    *outer, innermost = _identifying_names(nested, source)
    written = [_plain_term(term) for term in source.terms if term]
    if [] not in source.terms:
        written.insert(0, "0")
    for name in [*outer, *crossed]:
        columns = [name] if name in data.columns else name.split(":")
        written.append(f"shrink({', '.join(map(quoted, columns))})")
    if source.bars:
        return Specification(_joined(source, [*written, f"(1 | {_grouping_code(innermost)})"]))
    return Specification(_joined(source, written), (innermost,))


def _variables(
    terms: list[list[Factor]], frame: pd.DataFrame, time: str | None
) -> dict[str, _Variable]:
    """Find the factors that may be rewritten, by their codes. The others stay as they are."""
    factors = {factor.code: factor for term in terms for factor in term}
    # A trend must reach the coming period, and the last band of a smooth term would hold it flat.
    periods = {time, *period_names(frame.columns)}
    variables = {}
    for code, factor in factors.items():
        is_of_period = factor.is_latest or not periods.isdisjoint(factor.columns)
        if is_of_period or isinstance(factor, ShrunkFactor):
            continue
        if variable := _as_variable(factor, frame):
            variables[code] = variable

    # Several terms of one number, as in age + I(age**2), are a curve that the user has chosen.
    main_effects = [term[0] for term in terms if len(term) == 1]
    curves = Counter(
        tuple(factor.columns)
        for factor in main_effects
        if factor.code not in variables or variables[factor.code].levels is None
    )
    for factor in main_effects:
        is_number = factor.code in variables and variables[factor.code].levels is None
        if is_number and curves[tuple(factor.columns)] > 1:
            del variables[factor.code]

    # An interaction that stays plain is coded against its main effects, so those stay too.
    for _ in terms:
        for term in terms:
            if any(factor.code not in variables for factor in term):
                for factor in term:
                    variables.pop(factor.code, None)
    return variables


def _as_variable(factor: Factor, frame: pd.DataFrame) -> _Variable | None:
    """Say what a shrunk term would take for this factor; None for a spline or the like."""
    complete = frame[factor.columns].dropna(subset=factor.needs)
    if complete.empty:
        return None
    values = factor.evaluate(dict(complete.items()), learning=True)
    tree = parse(factor.code)
    if isinstance(tree, ast.Call) and callee(tree) == "C" and tree.args:
        # A shrunk term has no reference level, so the contrast is dropped with the C.
        inside = Factor(ast.unparse(tree.args[0]), factor.columns)
        values = inside.evaluate(dict(complete.items()), learning=True)
        return _Variable(inside.code, pd.Series(values).nunique())
    if np.ndim(values) != 1:
        return None
    values = pd.Series(values)
    if values.dtype.kind not in "iuf":
        return _Variable(factor.code, values.nunique())
    return _Variable(_without_rescaling(factor.code), None)


def _without_rescaling(code: str) -> str:
    """Reduce ``log(x)`` or ``center(x)`` to the column ``x``, and leave any other expression."""
    node = parse(code)
    while isinstance(node, ast.Call) and callee(node) in _KEEP_ORDER and len(node.args) == 1:
        node = node.args[0]
    name = name_of(node)
    return code if name is None else quoted(name)


def _shrunk_term(parts: list[_Variable]) -> str:
    if len(parts) == 1 and parts[0].levels is None:
        return f"smooth({parts[0].code})"
    arguments = []
    for part in parts:
        if part.levels is None:
            arguments.append(f"bands({part.code}, {_BANDS_IN_PAIR})")
        else:
            arguments.append(part.code)
    return f"shrink({', '.join(arguments)})"


def _plain_term(term: list[Factor]) -> str:
    return ":".join(factor.code for factor in term)


def _joined(source: Source, terms: Collection[str]) -> str:
    return f"{source.response.code} ~ {' + '.join(dict.fromkeys(terms))}"


def _identifying_names(nested: list[str], source: Source) -> list[str]:
    """Name each nested grouping so that it needs no other: ``a:b`` if labels of b recur in a."""
    names = nested[:1]
    for name in nested[1:]:
        outer_labels = source.labels(names[-1])
        inner_labels = source.labels(name)
        complete = outer_labels.notna() & inner_labels.notna()
        if group(inner_labels[complete], None).lies_in(group(outer_labels[complete], None)):
            names.append(name)
        else:
            names.append(f"{names[-1]}:{name}")
    return names


def _grouping_code(name: str) -> str:
    return ":".join(map(quoted, name.split(":")))


def quoted(name: str) -> str:
    """Write a column's name as a formula or a condition reads it."""
    if name.isidentifier() and not keyword.iskeyword(name):
        return name
    return f"Q({name!r})"
