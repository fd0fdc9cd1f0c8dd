"""Leaving out the columns that a formula makes too many of, as R does.

An interaction has one for each empty cell, and a natural spline repeats the intercept. Any other
collinear column is a mistake, which `find_basis` refuses.
"""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from .._types import Array
from .basis import independent, null_space, triangle
from .design import Aliases, Coding, Design

#: If so many cells tell the columns apart, the others need not be looked at.
_ENOUGH = 20_000


def without_aliases(design: Design) -> Design:
    """The design, less its spare columns."""
    if not _may_be_spare(design.coding).any():
        return design
    weights = np.zeros(design.n_cells)
    weights[:: 1 + design.n_cells // _ENOUGH] = 1
    root = triangle(design, weights)
    if not (weights.all() or independent(root).all()):
        root = triangle(design, np.ones(design.n_cells))
    return replace(design, coding=pruned(design.coding, root))


def pruned(coding: Coding, root: Array) -> Coding:
    """A coding less its spare columns, from the `triangle` of all its rows."""
    kept = independent(root)
    if kept.all() or not _may_be_spare(coding)[~kept].all():
        return coding
    names, before = np.array(coding.names, dtype=object), np.r_[0, np.cumsum(kept)].tolist()
    terms = {name: (before[start], before[stop]) for name, (start, stop) in coding.terms.items()}
    aliases = Aliases(names[~kept].tolist(), kept, null_space(root), coding.terms)
    return replace(coding, names=names[kept].tolist(), terms=terms, aliases=aliases)


def _may_be_spare(coding: Coding) -> Array:
    """Which columns are of an interaction with a categorical factor, or of a natural spline."""
    found, codes = np.zeros(len(coding.names), dtype=bool), [e.code for e in coding.factors]
    for term, (start, stop) in coding.terms.items():
        levelled = any(
            e.levels is not None and f":{e.code}:" in f":{term}:" for e in coding.factors
        )
        found[start:stop] = (levelled and term not in codes) or re.search(
            r"\b(cr|cc|te)\(|include_intercept", term
        ) is not None
    return found
