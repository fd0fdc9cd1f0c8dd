"""Well-scaled coordinates for the coefficients; collinear columns; levels without claims."""

from __future__ import annotations

import re
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import linalg, optimize

from credmodels._types import Array
from credmodels.data.formula.design import Aliases, Coding, Design
from credmodels.errors import DataError, listing

#: A column is collinear if the others leave less than this share of its length.
_COLLINEAR = 1e-11
#: A class without claims is held this far down on the log scale: zero to double precision.
_NO_CLAIMS = 40.0


@dataclass
class Basis:
    """Coefficients are ``matrix @ coordinates``, in which the design is nearly orthonormal.

    The last coordinates are held at ``held``. They take to zero the classes that have no claims
    and a coefficient of their own, which a likelihood would otherwise chase for ever.
    """

    matrix: Array
    held: Array = field(default_factory=lambda: np.zeros(0))
    #: The cells that the held coordinates take to zero.
    empty: Array = field(default_factory=lambda: np.zeros(0, dtype=int))

    @property
    def free(self) -> int:
        """The number of coordinates that are estimated."""
        return len(self.matrix) - len(self.held)

    @property
    def held_directions(self) -> Array:
        """The directions, as columns, in which the coefficients run off to infinity."""
        return self.matrix[:, self.free :]

    @property
    def unbounded(self) -> Array:
        """Which coefficients are infinite in the limit."""
        return (self.held_directions != 0).any(axis=1)


def find_basis(design: Design, claims: Array | None = None) -> Basis:
    """Choose coordinates. Given each row's ``claims``, look for classes that have none."""
    if not design.width:
        return Basis(np.zeros((0, 0)))
    weights = design.totals(claims)
    root = triangle(design, weights)
    if regular := of_root(root):
        return regular
    rows = design.totals(None)
    refuse_collinear(design, null_space(triangle(design, rows)))
    empty, direction = _separate(design, np.flatnonzero((weights == 0) & (rows > 0)), root)
    rows[empty] = 0
    root = triangle(design, rows)
    null = null_space(root)
    kept = np.flatnonzero(independent(root))
    free = np.zeros((design.width, len(kept)))
    free[kept] = linalg.inv(np.linalg.qr(root[:, kept], mode="r"))
    held = _NO_CLAIMS * np.linalg.lstsq(null, direction, rcond=None)[0]
    return Basis(np.hstack([free, null]), held, empty)


def of_root(root: Array) -> Basis | None:
    """From the `triangle` of weights that sum to one; None if its columns are not independent."""
    if null_space(root).size:
        return None
    return Basis(linalg.solve_triangular(root, np.eye(len(root))) if root.size else root)


def stack(root: Array, rows: Array) -> Array:
    """The triangle of some more rows as well."""
    return np.asarray(np.linalg.qr(np.vstack([root, rows]), mode="r"))


def regress(design: Design, target: Array) -> tuple[Array, float]:
    """The least-squares coefficients of a column, and its largest residual."""
    basis, coefficients, rest = find_basis(design).matrix, np.zeros(design.width), target
    # The second pass removes the rounding error of the first.
    for _ in range(2):
        coefficients += basis @ (design.sum(rest) @ basis) / len(target)
        rest = target - design.dot(coefficients)
    return coefficients, float(np.abs(rest).max())


def triangle(design: Design, weights: Array) -> Array:
    """R of the weighted design's QR factors, which unlike X'X keeps a covariate near 1e6."""
    root, total = np.zeros((design.width, design.width)), weights.sum()
    for cells, matrix in design.chunks(np.flatnonzero(weights)):
        matrix *= np.sqrt(weights[cells] / total)[:, None]
        root = stack(root, matrix)
    return root


def independent(root: Array) -> Array:
    """Which columns add something to those before them."""
    length = np.linalg.norm(root, axis=0)
    keep = np.abs(np.diag(root)) > _COLLINEAR * length
    if keep.all():
        return keep
    span = np.zeros((len(root), 0))
    for place, rest in enumerate(root.T):
        for _ in range(2):
            rest = rest - span @ (span.T @ rest)
        keep[place] = np.linalg.norm(rest) > _COLLINEAR * length[place]
        if keep[place]:
            span = np.column_stack([span, rest / np.linalg.norm(rest)])
    return keep


def null_space(root: Array) -> Array:
    """For each dependent column, the combination with the others that gives zero."""
    keep = independent(root)
    null = np.eye(len(root))[:, ~keep]
    if null.size and keep.any():
        length = np.linalg.norm(root, axis=0)
        share = np.linalg.lstsq(root[:, keep] / length[keep], root[:, ~keep], rcond=None)[0]
        share[np.abs(share) <= 1e-7 * length[~keep]] = 0
        null[keep] = -share / length[keep, None]
    return null


def refuse_collinear(design: Design, null: Array) -> None:
    if not null.size:
        return
    *others, name = (design.coding.names[place] for place in np.flatnonzero(null[:, 0]))
    cause = f"is a combination of {listing(others, 8)}" if others else "is zero in every row"
    few = " There are fewer rows than coefficients." if len(design.cell) < design.width else ""
    raise DataError(
        f"The design's columns are collinear: {name} {cause}.{few} Drop a term or merge levels."
    )


def _separate(design: Design, cells: Array, root: Array) -> tuple[Array, Array]:
    """The claim-free cells that can fall to zero while no other cell moves, and the way there."""
    null = null_space(root)
    moves = []
    for _, matrix in design.chunks(cells):
        move = matrix @ null
        moves.append(np.where(np.abs(move) > 1e-7 * (np.abs(matrix) @ np.abs(null)), move, 0))
    move = np.vstack(moves)
    cells, move = cells[move.any(axis=1)], move[move.any(axis=1)]
    scale = np.abs(move).max(axis=0)
    distinct, which = np.unique(np.round(move / scale, 12), axis=0, return_inverse=True)
    falls, way = np.zeros(len(distinct), dtype=bool), np.zeros(null.shape[1])
    while not falls.all():
        # Lower the remaining cells as far as possible, by at most 1, while none rises.
        best = optimize.linprog(
            distinct[~falls].sum(axis=0),
            A_ub=np.vstack([distinct, -distinct[~falls]]),
            b_ub=np.r_[np.zeros(len(distinct)), np.ones((~falls).sum())],
            bounds=(None, None),
        )
        if not best.success or best.fun > -1e-6:
            break
        way += best.x
        falls = distinct @ way < -1e-9
    if falls.any():
        way /= -(distinct[falls] @ way).max()
    return cells[falls[which.ravel()]], null @ (way / scale)


def describe_empty(design: Design, basis: Basis) -> str:
    """Name the levels, or else the coefficients, behind the classes without claims."""
    inside = np.zeros(design.n_cells, dtype=bool)
    inside[basis.empty] = True
    found = []
    for factor, codes in zip(design.coding.factors, design.values, strict=True):
        if factor.levels is not None:
            levels = np.setdiff1d(codes[inside], codes[~inside])
            found += [f"level {factor.levels[code]!r} of {factor.code}" for code in levels]
    names = np.array(design.coding.names)[basis.unbounded]
    where = listing(found, 10) if found else f"the rows singled out by {listing(names, 10)}"
    return (
        f"There are no claims in {where}, so the fitted frequency there is zero and the "
        "coefficients involved have no standard errors. Merge such a level with another "
        "before setting prices."
    )


# Leaving out the columns that a formula makes too many of, as R does.
#
# An interaction has one for each empty cell, and a natural spline repeats the intercept. Any other
# collinear column is a mistake, which `find_basis` refuses.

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
