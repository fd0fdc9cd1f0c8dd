"""Well-scaled coordinates for a design's coefficients, and the columns that cannot be estimated.

Everything here starts from the *root* of the design X: the triangle R of the QR factors of
sqrt(W)·X, where the diagonal weights W sum to one. Then R'R = X'WX, so the columns of X·inv(R) are
orthonormal under those weights. The root also shows which columns depend on others, and each such
column meets one of three ends:

- A formula may make more columns than the data can tell apart. An interaction has a spare column
  for each empty cell, and a natural spline repeats the intercept. `without_aliases` leaves those
  out, as R does.
- Any other collinear column is a mistake, which `find_basis` refuses.
- A column may be dependent only among the rows that have claims, as when a level has none.
  `find_basis` then holds the frequency of the claim-free class at zero.
"""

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
#: A number is taken for rounding error if it is below this share of those that it came from.
_ROUNDING = 1e-7
#: A class without claims is held this far down on the log scale: zero to double precision.
_NO_CLAIMS = 40.0
#: If this many cells tell the columns apart, the other cells need not be looked at.
_ENOUGH_CELLS = 20_000
#: The splines whose columns add up to one, and so repeat the intercept.
_SPLINE_WITH_INTERCEPT = re.compile(r"\b(cr|cc|te)\(|include_intercept")


@dataclass
class Basis:
    """Coordinates in which the design is nearly orthonormal: coefficients = matrix @ coordinates.

    The last coordinates are not estimated, but fixed at ``held``. They take to zero the classes
    that have no claims and a coefficient of their own, which a likelihood would otherwise chase
    for ever.
    """

    #: Its shape is (coefficients, coordinates), and it is square.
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
        """A mask of the coefficients that are infinite in the limit."""
        return (self.held_directions != 0).any(axis=1)


def find_basis(design: Design, claims: Array | None = None) -> Basis:
    """Choose coordinates for the design's coefficients, and refuse collinear columns.

    If each row's ``claims`` are given, they are the weights, and classes without claims are
    looked for.
    """
    if not design.width:
        return Basis(np.zeros((0, 0)))
    weights = design.totals(claims)
    root = triangle(design, weights)
    basis = basis_from_root(root)
    if basis is not None:
        return basis

    row_counts = design.totals(None)
    refuse_collinear(design, null_space(triangle(design, row_counts)))

    # The columns are independent over all the rows, but not over the rows with claims.
    claim_free_cells = np.flatnonzero((weights == 0) & (row_counts > 0))
    empty_cells, direction = _separate(design, claim_free_cells, root)

    # The other cells give the free coordinates. What they cannot determine is held.
    row_counts[empty_cells] = 0
    root = triangle(design, row_counts)
    held_directions = null_space(root)
    kept = np.flatnonzero(independent(root))
    free_directions = np.zeros((design.width, len(kept)))
    free_directions[kept] = linalg.inv(np.linalg.qr(root[:, kept], mode="r"))
    held = _NO_CLAIMS * np.linalg.lstsq(held_directions, direction, rcond=None)[0]
    return Basis(np.hstack([free_directions, held_directions]), held, empty_cells)


def basis_from_root(root: Array) -> Basis | None:
    """Return the basis inv(R) for a `triangle` R, or None if its columns are not independent."""
    if null_space(root).size:
        return None
    if not root.size:
        return Basis(root)
    return Basis(linalg.solve_triangular(root, np.eye(len(root))))


def regress(design: Design, target: Array) -> tuple[Array, float]:
    """Regress ``target`` on the design. Return the coefficients and the largest residual.

    With the basis B, inv(X'X) = BB' / n, so the least-squares coefficients are BB'X'y / n.
    """
    basis = find_basis(design).matrix
    coefficients = np.zeros(design.width)
    residual = target
    # The second pass removes the rounding error of the first.
    for _ in range(2):
        coefficients += basis @ (design.sum(residual) @ basis) / len(target)
        residual = target - design.dot(coefficients)
    return coefficients, float(np.abs(residual).max())


# The root, and the columns that it shows to be dependent.


def triangle(design: Design, weights: Array) -> Array:
    """Return the root R, with R'R = X'WX, where W holds each cell's share of the ``weights``.

    R comes from QR factors because those, unlike X'X, keep the digits of a covariate near 1e6.
    """
    root = np.zeros((design.width, design.width))
    total = weights.sum()
    for cells, matrix in design.chunks(np.flatnonzero(weights)):
        matrix *= np.sqrt(weights[cells] / total)[:, None]
        root = stack(root, matrix)
    return root


def stack(root: Array, rows: Array) -> Array:
    """Return the root of the rows behind ``root`` together with these further ``rows``."""
    return np.asarray(np.linalg.qr(np.vstack([root, rows]), mode="r"))


def independent(root: Array) -> Array:
    """Return a mask of the columns that are not combinations of the columns before them."""
    lengths = np.linalg.norm(root, axis=0)
    # A diagonal element is the length that the earlier columns leave, if those are independent.
    is_independent = np.abs(np.diag(root)) > _COLLINEAR * lengths
    if is_independent.all():
        return is_independent

    # Otherwise use Gram-Schmidt, with orthonormal columns that span those accepted so far.
    accepted = np.zeros((len(root), 0))
    for column, residual in enumerate(root.T):
        # The second pass removes the rounding error of the first.
        for _ in range(2):
            residual = residual - accepted @ (accepted.T @ residual)
        residual_length = np.linalg.norm(residual)
        is_independent[column] = residual_length > _COLLINEAR * lengths[column]
        if is_independent[column]:
            accepted = np.column_stack([accepted, residual / residual_length])
    return is_independent


def null_space(root: Array) -> Array:
    """Return, for each dependent column, the combination of columns that gives zero.

    The result has shape (columns, dependent columns). Each combination is 1 at its dependent
    column, and minus that column's regression coefficients at the independent columns.
    """
    is_independent = independent(root)
    is_dependent = ~is_independent
    null = np.eye(len(root))[:, is_dependent]
    if null.size and is_independent.any():
        lengths = np.linalg.norm(root, axis=0)
        unit_columns = root[:, is_independent] / lengths[is_independent]
        coefficients = np.linalg.lstsq(unit_columns, root[:, is_dependent], rcond=None)[0]
        coefficients[np.abs(coefficients) <= _ROUNDING * lengths[is_dependent]] = 0
        null[is_independent] = -coefficients / lengths[is_independent, None]
    return null


def refuse_collinear(design: Design, null: Array) -> None:
    """Raise a DataError that names the first dependent column of a `null_space`, if it has one."""
    if not null.size:
        return
    *others, name = (design.coding.names[column] for column in np.flatnonzero(null[:, 0]))
    if others:
        problem = f"{name} is a combination of {listing(others, 8)}."
    else:
        problem = f"{name} is zero in every row."
    if len(design.cell) < design.width:
        problem += " There are fewer rows than coefficients."
    raise DataError(f"The design's columns are collinear: {problem} Drop a term or merge levels.")


# Classes without claims.


def _separate(design: Design, cells: Array, root: Array) -> tuple[Array, Array]:
    """Find those of the claim-free ``cells`` that can fall to zero while no other cell moves.

    ``root`` is that of the cells with claims, so a step in its null space moves none of them.
    Return the cells that can fall, and a change of the coefficients that lowers the linear
    predictor of each by at least 1.
    """
    null = null_space(root)
    chunk_slopes = []
    for _, matrix in design.chunks(cells):
        slopes = matrix @ null
        rounding = _ROUNDING * (np.abs(matrix) @ np.abs(null))
        chunk_slopes.append(np.where(np.abs(slopes) > rounding, slopes, 0))
    # How each cell's linear predictor moves along each null direction: (cells, directions).
    slopes = np.vstack(chunk_slopes)
    can_move = slopes.any(axis=1)
    cells = cells[can_move]
    slopes = slopes[can_move]

    scale = np.abs(slopes).max(axis=0)
    patterns, cell_pattern = np.unique(np.round(slopes / scale, 12), axis=0, return_inverse=True)
    falls, step = _step_down(patterns)
    return cells[falls[cell_pattern.ravel()]], null @ (step / scale)


def _step_down(slopes: Array) -> tuple[Array, Array]:
    """Find a step for which ``slopes @ step`` is nowhere positive, and negative wherever it can be.

    Return a mask of the rows that fall, and the step, scaled so that the least fall is 1.
    """
    falls = np.zeros(len(slopes), dtype=bool)
    step = np.zeros(slopes.shape[1])
    while not falls.all():
        # Lower the remaining rows as far as possible, by at most 1, while no row rises.
        remaining = slopes[~falls]
        solution = optimize.linprog(
            remaining.sum(axis=0),
            A_ub=np.vstack([slopes, -remaining]),
            b_ub=np.concatenate([np.zeros(len(slopes)), np.ones(len(remaining))]),
            bounds=(None, None),
        )
        if not solution.success or solution.fun > -1e-6:
            break
        step += solution.x
        falls = slopes @ step < -1e-9
    if falls.any():
        least_fall = -(slopes[falls] @ step).max()
        step /= least_fall
    return falls, step


def describe_empty(design: Design, basis: Basis) -> str:
    """Return a warning that names the levels, or else the coefficients, that have no claims."""
    is_empty = np.zeros(design.n_cells, dtype=bool)
    is_empty[basis.empty] = True
    empty_levels = []
    for factor, codes in zip(design.coding.factors, design.values, strict=True):
        if factor.levels is None or not factor.needs_seen_levels:
            continue
        for code in np.setdiff1d(codes[is_empty], codes[~is_empty]):
            empty_levels.append(f"level {factor.levels[code]!r} of {factor.code}")

    if empty_levels:
        where = listing(empty_levels, 10)
    else:
        names = np.array(design.coding.names)[basis.unbounded]
        where = f"the rows singled out by {listing(names, 10)}"
    return (
        f"There are no claims in {where}, so the fitted frequency there is zero and the "
        "coefficients involved have no standard errors. Merge such a level with another, "
        "or write its factor as shrink(factor), before setting prices."
    )


# Spare columns.


def without_aliases(design: Design) -> Design:
    """Return the design without the spare columns of its interactions and splines."""
    if not _may_be_spare(design.coding).any():
        return design
    # Try evenly spaced cells first, and all the cells only if some column then looks dependent.
    weights = np.zeros(design.n_cells)
    stride = 1 + design.n_cells // _ENOUGH_CELLS
    weights[::stride] = 1
    root = triangle(design, weights)
    if not weights.all() and not independent(root).all():
        root = triangle(design, np.ones(design.n_cells))
    return replace(design, coding=pruned(design.coding, root))


def pruned(coding: Coding, root: Array) -> Coding:
    """Return the coding without its spare columns, given the `triangle` of all its rows.

    If some dependent column is not a spare one, nothing is left out, and `find_basis` will refuse
    the design.
    """
    kept = independent(root)
    if kept.all() or not _may_be_spare(coding)[~kept].all():
        return coding
    names = np.array(coding.names, dtype=object)
    # A column's new position is the number of kept columns before it.
    new_position = [0, *np.cumsum(kept).tolist()]
    terms = {
        term: (new_position[start], new_position[stop])
        for term, (start, stop) in coding.terms.items()
    }
    aliases = Aliases(names[~kept].tolist(), kept, null_space(root), coding.terms)
    return replace(coding, names=names[kept].tolist(), terms=terms, aliases=aliases)


def _may_be_spare(coding: Coding) -> Array:
    """Return a mask of the columns of natural splines, and of interactions with a category."""
    codes = [factor.code for factor in coding.factors]
    categorical_codes = [factor.code for factor in coding.factors if factor.levels is not None]
    may_be_spare = np.zeros(len(coding.names), dtype=bool)
    for term, (start, stop) in coding.terms.items():
        is_interaction = term not in codes
        has_levels = any(f":{code}:" in f":{term}:" for code in categorical_codes)
        is_spline = _SPLINE_WITH_INTERCEPT.search(term) is not None
        may_be_spare[start:stop] = (is_interaction and has_levels) or is_spline
    return may_be_spare
